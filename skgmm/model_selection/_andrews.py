"""A rule for which bandwidth a search refits."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skgmm._meta.wrappers import fit_copy, unwrap, with_bandwidth
from skgmm._utils.warnings import emit
from skgmm.base._spec import Reuse
from skgmm.exceptions import DataWarning
from skgmm.model_selection._cv_results import fold_scores, standard_error


class NearestToAndrews:
    """A ``refit=`` rule that leaves Andrews's bandwidth only for a clear gain.

    Among the bandwidths whose mean score is within one standard error of the best, it
    takes the one nearest to Andrews's, in the logarithm of one plus the bandwidth. The
    standard error is that of the best candidate's mean over the folds. All other
    options of the search keep the best candidate's values.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model of the search. A copy is fitted at once, with Andrews's rule.
    X, y : array-like
        The data of the search. They are not kept.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        Weights, as in ``fit``.
    scorer : str, default="score"
        Which entry to follow, if the search has a dict of scorers.

    Attributes
    ----------
    bandwidth_ : float
        Andrews's bandwidth.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_time_series_iv
    >>> from skgmm.model_selection import NearestToAndrews
    >>> X, y = make_time_series_iv(1000, autocorrelation=0.8, random_state=0)
    >>> model = GMMRegressor(endogenous=0, instruments=[1, 2], scoring="precision")
    >>> rule = NearestToAndrews(model, X, y)
    >>> search = GridSearchCV(model, {"bandwidth": [0, 3, 24, 96]}, refit=rule)
    >>> search.fit(X, y).best_params_
    {'bandwidth': 24}
    """

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        scorer: str = "score",
    ) -> None:
        final, X, y = unwrap(with_bandwidth(estimator, "andrews"), X, y, sample_weight)
        self.bandwidth_ = fit_copy(final, Reuse(), X, y, sample_weight)[0].bandwidth_
        self.scorer = scorer

    def __repr__(self) -> str:
        return f"NearestToAndrews(bandwidth_={self.bandwidth_:.3g})"

    def _distance(self, bandwidth: Any) -> float:
        if isinstance(bandwidth, Real):
            return abs(np.log1p(float(bandwidth)) - np.log1p(self.bandwidth_))
        return 0.0 if bandwidth == "andrews" else np.inf

    def __call__(self, cv_results: Mapping[str, Any]) -> int:
        """Return the index of the candidate to refit.

        Parameters
        ----------
        cv_results : dict
            The search's ``cv_results_``.

        Returns
        -------
        int
        """
        scores, params = fold_scores(cv_results, self.scorer), cv_results["params"]
        means = np.nan_to_num(scores.mean(axis=0), nan=-np.inf, neginf=-np.inf)
        best = int(means.argmax())
        options = {name.split("__")[-1]: name for name in params[best]}
        if "bandwidth" not in options or {"kernel", "prewhiten"} & set(options):
            message = (
                "NearestToAndrews needs a search over `bandwidth` with one kernel, set "
                "on the estimator. So the best score is taken."
            )
            emit([DataWarning(message)])
            return best
        key = options["bandwidth"]
        error = standard_error(scores[:, best])
        rest = {name: value for name, value in params[best].items() if name != key}
        near = [
            i
            for i, own in enumerate(params)
            if means[i] >= means[best] - error
            and own.keys() == params[best].keys()
            and all(repr(own[name]) == repr(value) for name, value in rest.items())
        ]
        return min(
            near,
            key=lambda i: (self._distance(params[i][key]), -means[i]),
            default=best,
        )
