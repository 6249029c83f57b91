"""The held-out score, for choosing bandwidths and moments by cross-validation."""

from functools import partial
from typing import Any

from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skgmm._meta.transformers import apply_stages
from skgmm._meta.wrappers import split

__all__ = ["moment_scorer"]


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
    `moments`. It cannot compare those that differ in `instruments`, `formula`,
    `absorb`, `fit_intercept`, `scored_moments`, the moment function or a scaler.
    It takes every scored moment to be valid: a false one rewards the candidate
    that fits it.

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


def _request(alias: bool | str | None) -> MetadataRequest:
    request = MetadataRequest(owner="moment_scorer")
    request.score.add_request(param="sample_weight", alias=alias)
    return request


def _as_scorer(func: Any, alias: bool | str | None) -> Any:
    """Give a function what scikit-learn's searches ask of a scorer."""
    func.get_metadata_routing = partial(_request, alias)
    func.set_score_request = _requesting
    # Without routing, a search asks this of each scorer in a dict.
    func._accept_sample_weight = partial(bool, True)
    return func


def _requesting(*, sample_weight: bool | str | None = True) -> Any:
    if sample_weight is True:
        return moment_scorer
    return _as_scorer(partial(moment_scorer), sample_weight)


_as_scorer(moment_scorer, True)
