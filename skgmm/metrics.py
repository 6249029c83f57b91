"""Held-out scores, to choose moments, instruments and bandwidths."""

from functools import partial
from operator import methodcaller
from typing import Any

from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skgmm._meta.transformers import apply_stages
from skgmm._meta.wrappers import split
from skgmm._utils.validation import as_list

__all__ = ["make_precision_scorer", "moment_scorer", "precision_scorer"]

# What a scorer asks for as its weights: them, nothing, or metadata of another name.
Alias = bool | str | None


def precision_scorer(
    estimator: Any,
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    *,
    params: Any = None,
) -> float:
    """Score a fit by whether its parameters are as precise on new rows as it claims.

    The fit's sensitivity maps the held-out moments to the parameters. Their block
    means then get a Gaussian log density under each parameter's claimed variance. So
    small standard errors win, unless the held-out rows contradict them. The score also
    falls if those rows show a weaker Jacobian than the fit had, or repeat its misfit.
    Where there is a simulator, fresh simulated rows can contradict the fit too.

    It compares candidates that estimate the same parameters, in the same units. They
    may differ in `moments`, instruments, moment functions, scalers of instruments,
    weighting, kernel or bandwidth. It takes every candidate's moments to be valid.

    It works alone or in a dict of scorers. Under metadata routing it asks for
    `sample_weight`; ``set_score_request(sample_weight=...)`` returns a scorer that
    asks for an alias, or for nothing.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline that ends in one
        The candidate.
    X, y : array-like
        Held-out data, as in ``fit``.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        Weights, as in ``fit``.
    params : names or indices, default=None
        The parameters to score. None takes all. For a search, set it with
        :func:`make_precision_scorer`.

    Returns
    -------
    float
        Higher is better. A fit on a bound loses 10, and a scored parameter without a
        standard error a million.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_time_series_iv
    >>> from skgmm.metrics import precision_scorer
    >>> X, y = make_time_series_iv(2000, autocorrelation=0.9, random_state=0)
    >>> model = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4])
    >>> search = GridSearchCV(model, {"bandwidth": [0, 31]}, scoring=precision_scorer)
    >>> search.fit(X, y).best_params_
    {'bandwidth': 31}
    """
    stages, final = split(estimator)
    check_is_fitted(final)
    return final._precision(*apply_stages(stages, X, y), sample_weight, params)


def make_precision_scorer(params: Any = None) -> Any:
    """Return :func:`precision_scorer` for the parameters of interest.

    Parameters
    ----------
    params : names or indices, default=None
        The parameters to score. None takes all.

    Returns
    -------
    callable
        A scorer for scikit-learn's searches.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.metrics import make_precision_scorer
    >>> X, y = make_iv(1000, as_frame=True, random_state=0)
    >>> model = GMMRegressor(endogenous="x", exogenous=[])
    >>> grid = {"instruments": [["z0"], ["z0", "z1", "z2", "z3"]]}
    >>> search = GridSearchCV(model, grid, scoring=make_precision_scorer(["x"]))
    >>> search.fit(X, y).best_params_
    {'instruments': ['z0', 'z1', 'z2', 'z3']}
    """
    if params is not None and not as_list(params):
        raise ValueError(
            "`params` is empty. Name some parameters, or use None for all."
        )
    return _Scorer(precision_scorer, params, True)


def moment_scorer(
    estimator: Any, X: Any, y: Any = None, sample_weight: Any = None
) -> float:
    """Score held-out moments against the covariance that the fit estimated.

    The score is the mean Gaussian log density, under N(0, S), of the moments'
    overlapping block means ``sqrt(L) * mean(G[t : t + L])``, with L = m^(2/3)
    for m held-out rows. G holds the estimator's `scored_moments` at the fitted
    parameters, and S is their long-run covariance in the training data. Sums
    over clusters or periods take the place of rows, where there are any. The
    score is minus infinity, with a warning, if S is singular or indefinite once
    exactly redundant moments are dropped.

    It compares candidates that differ in bandwidth, covariance, weighting or
    `moments`, though :func:`precision_scorer` chooses better among them. It cannot
    compare those that differ in `instruments`, `formula`, `absorb`, `fit_intercept`,
    `scored_moments`, the moment function or a scaler. It takes every scored moment to
    be valid: a false one rewards the candidate that fits it.

    It works alone or in a dict of scorers. Under metadata routing it asks for
    `sample_weight`.
    ``moment_scorer.set_score_request(sample_weight=...)`` returns a scorer that
    asks for an alias, or for nothing.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline that ends in one
        The candidate.
    X, y : array-like
        Held-out data, as in ``fit``.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        Weights, as in ``fit``.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_time_series_iv
    >>> from skgmm.metrics import moment_scorer
    >>> X, y = make_time_series_iv(2000, autocorrelation=0.9, random_state=0)
    >>> model = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4])
    >>> search = GridSearchCV(model, {"bandwidth": [0, 31]}, scoring=moment_scorer)
    >>> search.fit(X, y).best_params_
    {'bandwidth': 31}
    """
    stages, final = split(estimator)
    check_is_fitted(final)
    return final._moment_score(*apply_stages(stages, X, y), sample_weight)


# Pickles of format 2 name `_request` and `_requesting`, so both must stay.
def _request(alias: Alias, owner: str = "moment_scorer") -> MetadataRequest:
    request = MetadataRequest(owner=owner)
    request.score.add_request(param="sample_weight", alias=alias)
    return request


def _requesting(
    func: Any = moment_scorer, params: Any = None, *, sample_weight: Alias = True
) -> Any:
    plain = sample_weight is True and params is None
    return func if plain else _Scorer(func, params, sample_weight)


def _as_scorer(scorer: Any, func: Any, params: Any, alias: Alias) -> None:
    """Give a callable what scikit-learn's searches ask of a scorer."""
    scorer.get_metadata_routing = partial(_request, alias, func.__name__)
    scorer.set_score_request = partial(_requesting, func, params)
    # Without routing, a search asks this of each scorer in a dict.
    scorer._accept_sample_weight = partial(bool, True)


class _Scorer:
    """A scorer with options. A `partial` would lose its attributes in a worker."""

    def __init__(self, func: Any, params: Any, alias: Alias) -> None:
        self.func, self.params, self.alias = func, params, alias
        _as_scorer(self, func, params, alias)

    def __call__(
        self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None
    ) -> float:
        options = {} if self.params is None else {"params": self.params}
        return self.func(estimator, X, y, sample_weight, **options)

    def __repr__(self) -> str:
        if self.params is None:
            return self.func.__name__
        return f"make_precision_scorer({self.params!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the public calls that made it."""
        if self.alias is True:
            return make_precision_scorer, (self.params,)
        request = methodcaller("set_score_request", sample_weight=self.alias)
        return request, (_requesting(self.func, self.params),)


_as_scorer(moment_scorer, moment_scorer, None, True)
_as_scorer(precision_scorer, precision_scorer, None, True)
