"""Moments from an auxiliary regression or any scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.base import is_regressor
from sklearn.utils.validation import has_fit_parameter

from skgmm._utils.linalg import regress
from skgmm._utils.validation import as_list, check_count
from skgmm.covariance._autoregression import lagged
from skgmm.moments._builder import (
    MomentBuilder,
    named_columns,
    seeded,
    unequal,
    variables,
)


def _weighting(model: Any, weights: Any) -> dict[str, Any]:
    """Return the arguments that give weights to each step that takes them."""
    if weights is None or not isinstance(model, sklearn.pipeline.Pipeline):
        return {} if weights is None else {"sample_weight": weights}
    steps = [(name, step) for name, step in model.steps if hasattr(step, "fit")]
    return {
        f"{name}__sample_weight": weights
        for name, step in steps
        if has_fit_parameter(step, "sample_weight")
    }


class RegressionMoments(MomentBuilder):
    """y, and its squared residual from a regression on X in the training data.

    These are the default moments of a conditional model, where X instruments
    the first.

    Attributes
    ----------
    coef_, intercept_ : ndarray and float
        The training regression.
    """

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        if np.ndim(y) != 1:
            raise ValueError(
                "RegressionMoments needs a y of one column. Give `moment_func`."
            )
        features, y = variables(X, None, None, panel)[0], np.asarray(y, dtype=float)
        weights = unequal(sample_weight)
        means, mean = np.average(features, 0, weights), np.average(y, 0, weights)
        self.coef_ = regress(features - means, y - mean, weights)
        self.intercept_ = float(mean - means @ self.coef_)
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        y = np.asarray(y, dtype=float)
        features = (
            np.asarray(X, dtype=float)
            if panel is None
            else variables(X, None, None, panel)[0]
        )
        residual = y - features @ self._learnt("coef_") - self.intercept_
        return {"y": y, "squared residual": residual**2}


class IndirectInference(MomentBuilder):
    """The estimates of an auxiliary model, refitted to each sample.

    Parameters
    ----------
    estimator : scikit-learn estimator or pipeline, default=None
        The auxiliary model; None is linear regression. It is fitted to (X, y)
        in a conditional model, and otherwise as `target` and `lags` say. Any
        `random_state` that it leaves unset is fixed.
    target : column, default=None
        In an unconditional model, the column to regress on the others. With
        `lags`, None takes the first; without, it fits the estimator to X alone.
    lags : int, default=0
        If positive, the target is regressed on this many lags of all columns;
        in a conditional model, on X and lags of y.
    statistics : list of str or callable, default=None
        Names of fitted attributes, or a function of the fitted estimator. None
        takes ``intercept_``, ``coef_`` and a regressor's residual variance.

    References
    ----------
    Gourieroux, Monfort and Renault (1993).

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.moments import IndirectInference
    >>> X = np.random.default_rng(0).normal(size=(50, 1))
    >>> list(IndirectInference(lags=2)(X))
    ['intercept', 'coef0', 'coef1', 'residual variance']
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        target: Any = None,
        lags: int = 0,
        statistics: list[str] | Callable[[Any], Any] | None = None,
    ) -> None:
        self.estimator = estimator
        self.target = target
        self.lags = lags
        self.statistics = statistics

    def _data(self, X: Any, y: Any, panel: Any) -> tuple[Any, Any]:
        lags = check_count("lags", self.lags, 0)
        if y is not None and self.target is not None:
            raise ValueError(
                "In a conditional model the target is y. Leave `target` unset."
            )
        if not lags and self.target is None:
            return X if panel is None else variables(X, None, None, panel)[0], y
        values, names = variables(X, None, None, panel)
        if y is not None:
            own = np.asarray(y, dtype=float).reshape(len(values), -1)
            return np.hstack([values[lags:], lagged(own, lags)]), np.asarray(y)[lags:]
        j = (
            0
            if self.target is None
            else names.index(variables(X, None, self.target)[1][0])
        )
        return (lagged(values, lags) if lags else np.delete(values, j, axis=1)), values[
            lags:, j
        ]

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        (features, target), weights = self._data(X, y, panel), unequal(sample_weight)
        weights = None if weights is None else weights[self.lags :]
        if panel is not None and self.lags:
            kept = panel.history[self.lags :] >= self.lags
            features, target = features[kept], target[kept]
            weights = None if weights is None else weights[kept]
        model = (
            sklearn.linear_model.LinearRegression()
            if self.estimator is None
            else seeded(self.estimator, 0)
        )
        final = model[-1] if isinstance(model, sklearn.pipeline.Pipeline) else model
        if weights is not None and not has_fit_parameter(final, "sample_weight"):
            raise ValueError(
                f"The auxiliary {type(final).__name__} takes no `sample_weight`, so it "
                "cannot apply sampling weights. Choose an `estimator` that does."
            )
        model.fit(features, target, **_weighting(model, weights))
        if callable(self.statistics):
            value = self.statistics(model)
            return named_columns(
                value if isinstance(value, dict) else np.ravel(value), "statistic"
            )
        moments: dict[str, Any] = {}
        wanted = as_list(self.statistics) or ["intercept_", "coef_"]
        if self.statistics is None and not getattr(final, "fit_intercept", True):
            wanted = ["coef_"]
        for attribute in wanted:
            if not hasattr(final, attribute):
                raise ValueError(
                    f"The fitted {type(final).__name__} has no {attribute!r}. Name "
                    "what to match in `statistics`."
                )
            values, name = np.ravel(getattr(final, attribute)), attribute.rstrip("_")
            moments |= (
                {name: values[0]} if len(values) == 1 else named_columns(values, name)
            )
        if self.statistics is None and is_regressor(model):
            moments["residual variance"] = np.mean(
                np.average(np.square(target - model.predict(features)), 0, weights)
            )
        return moments
