"""An estimator's predictions for some rows, as a function of its parameters.

A prediction is a link of an index, which has a row for each of X's and a column for
each outcome. An index that is linear in the parameters has exact derivatives. Any other
is a function for the derivative service. Standard errors and margins rest on these two.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from skgmm._results.combinations import idle_directions, unidentified, variances
from skgmm._utils.linalg import Array, finite
from skgmm._utils.validation import check_flag, listing
from skgmm._utils.warnings import silence


class Curve(NamedTuple):
    """The mean as a function of the index, and its first two derivatives."""

    mean: Callable[[Array], Array] = np.asarray
    slope: Callable[[Array], Array] = np.ones_like
    bend: Callable[[Array], Array] = np.zeros_like


def _scaled(A: Any, by: Array) -> Any:
    return sparse.diags_array(by) @ A if sparse.issparse(A) else A * by[:, None]


@dataclass(frozen=True, eq=False)
class LinearPrediction:
    """The index is `design @ coefficients + rest`, and `rest` is NaN where it has none.

    `places` has each parameter's row and column in `coefficients`. `rest` holds any
    offset and absorbed effects, and `dummies` what those effects multiply.
    """

    design: Any
    coefficients: Array
    places: tuple[Array, Array]
    rest: Array
    dummies: Any = None
    link: Curve = Curve()  # noqa: RUF009

    @cached_property
    def index(self) -> Array:
        return self.design @ self.coefficients + self.rest

    def changes(self, others: Sequence[Self], weights: Array) -> Self:
        """Return the sum of the changes to others, weighted row by row.

        Columns are differenced one by one, so those that stay cost no digits.
        """

        def total(name: str, weights: Array) -> Any:
            own, moved = getattr(self, name), [getattr(p, name) for p in others]
            if name == "dummies" and all(A is own for A in moved):
                return None if own is None else sparse.csr_array(own.shape)
            terms = (_scaled(A - own, w) for A, w in zip(moved, weights, strict=True))
            return sum(terms, next(terms))

        parts = {name: total(name, finite(weights)) for name in ("design", "dummies")}
        return replace(self, rest=total("rest", weights), **parts)

    def in_params(self, columns: Any, outcome: int) -> Any:
        """Turn derivatives in an outcome's coefficients into those in `params`."""
        own = np.flatnonzero(self.places[1] == outcome)
        shape = len(self.coefficients), len(self.places[1])
        cells = np.ones(len(own)), (self.places[0][own], own)
        return columns @ sparse.csr_array(cells, shape=shape)

    def jacobian(self, fit: Any, outcome: int) -> Any:
        slope = finite(self.link.slope(self.index[:, outcome]))
        return self.in_params(_scaled(self.design, slope), outcome)


@dataclass(frozen=True, eq=False)
class FunctionPrediction:
    """The index is `func(params)`. One that is `simulated` may jump all over."""

    func: Callable[[Array], Array]
    params: Array
    simulated: bool = False
    link: Curve = Curve()  # noqa: RUF009

    @classmethod
    def of_no_row(cls, length: int, params: Array) -> Self:
        return cls(lambda _: np.full(length, np.nan), params)

    def at(self, params: Array) -> Array:
        if np.array_equal(params, self.params):
            return self.index
        with silence(), np.errstate(all="ignore"):
            return self._matrix(params)

    def _matrix(self, params: Array) -> Array:
        values = np.asarray(self.func(params), dtype=float)
        return values.reshape(len(values), -1)

    @cached_property
    def index(self) -> Array:
        return self._matrix(self.params)

    def changes(self, others: Sequence[Self], weights: Array) -> Self:
        """Return the sum of the changes to others, weighted row by row."""

        def func(params: Array) -> Array:
            own, pairs = self.at(params), zip(others, weights, strict=True)
            return np.sum([_scaled(p.at(params) - own, w) for p, w in pairs], axis=0)

        return replace(self, func=func)

    def jacobian(self, fit: Any, outcome: int) -> Array:
        rows = np.isfinite(self.index[:, outcome])
        R = np.zeros((len(rows), len(self.params)))
        if rows.any():
            R[rows] = fit._parameter_results().slopes(
                lambda params: self.at(params)[rows, outcome]
            )
        return R


Prediction = LinearPrediction | FunctionPrediction


def with_errors(fit: Any, values: Array, X: Any, return_std: bool) -> Any:
    """Return what `predict` does: the values, and if asked their standard errors."""
    if not check_flag("return_std", return_std):
        return values
    if "fixed_effects_" in vars(fit):
        raise ValueError(
            "`return_std` needs the uncertainty of the absorbed effects, which a fit "
            "does not keep. Fit them as dummies, with C(...) or `categorical`. For "
            "mean predictions, use inference.margins(kind='mean') on the fit's data."
        )
    with silence():
        prediction, idle = fit._prediction(X), idle_directions(fit)
        errors = np.empty(prediction.index.shape)
    for outcome, column in enumerate(errors.T):
        R = prediction.jacobian(fit, outcome)
        column[:] = np.sqrt(variances(fit._state_, R))
        if idle.size:
            column[unidentified(R, abs(R), idle)] = np.nan
    return values, np.where(np.isfinite(values), errors.reshape(values.shape), np.nan)


def _through_predict(fit: Any, X: Any) -> FunctionPrediction:
    """Run a user's `predict` on a copy of the fit with other `params_`."""

    def func(params: Array, **others: Any) -> Array:
        twin = copy.copy(fit)
        vars(twin).update(others, params_=params)
        return twin.predict(X)

    prediction = FunctionPrediction(func, fit.params_)
    # Estimates that are read from elsewhere would pass for known.
    blank = {
        name: np.full(np.shape(value), np.nan)
        for name, value in vars(fit).items()
        if name.endswith("_") and name != "params_" and _holds_floats(value)
    }

    def reads(names: Sequence[str]) -> bool:
        with silence():
            values = np.ravel(func(fit.params_, **{n: blank[n] for n in names}))
        return not np.array_equal(np.isnan(values), np.isnan(prediction.index.ravel()))

    if reads([*blank]):
        raise ValueError(
            f"The `predict` of {type(fit).__name__} reads "
            f"{listing(name for name in blank if reads([name]))}, whose uncertainty "
            "cannot be followed. Compute the predictions from `params_` alone."
        )
    return prediction


def _holds_floats(value: Any) -> bool:
    return isinstance(value, float) or getattr(value, "dtype", None) == np.float64


def prediction_of(fit: Any, X: Any, memo: dict[str, Any]) -> Prediction:
    """Return any estimator's predictions, to be averaged over the rows.

    The `memo` is the estimator's, for what several versions of one X have in common.
    """
    for cls in type(fit).__mro__:
        if "predict" in vars(cls) and not cls.__module__.startswith("skgmm."):
            return _through_predict(fit, X)
        if "_prediction" in vars(cls):
            break
    return fit._prediction(X, memo)
