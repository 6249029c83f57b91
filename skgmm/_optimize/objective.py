"""The objective f'Wf, as a least-squares problem in whitened outputs."""

from collections.abc import Callable

import numpy as np

from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Accuracy, VectorFunction
from skgmm._utils.linalg import Array, finite

# Larger outputs cannot be squared in floating point.
LARGEST = 1e150


class Objective:
    """The squared length of C @ func(params), for a fixed C with C'C = W.

    `observer` is told each value, for a progress bar.
    """

    # Whether C stays the same at all parameters.
    fixed_weight = True

    def __init__(
        self,
        func: VectorFunction,
        C: Array,
        observer: Callable[[float], None] | None = None,
    ) -> None:
        self.func, self.C, self.observer = func, C, observer

    @property
    def quadratic(self) -> bool:
        """Whether one Gauss-Newton step finds the minimum."""
        return self.func.linear

    def afresh(self) -> "Objective":
        """Return the objective as it was before any search, and unobserved."""
        return Objective(self.func.afresh(), self.C)

    def whitener(self, params: Array) -> Array:
        """Return C, which in a subclass may depend on the parameters."""
        return self.C

    def residual(self, params: Array) -> Array:
        """Return C @ func(params), or NaN where the function is undefined."""
        if not (
            np.isfinite(params).all()
            and (np.abs(f := self.func(params)) < LARGEST).all()
        ):
            return np.full(len(self.C), np.nan)
        residual = self.whitener(params) @ f
        if self.observer is not None:
            self.observer(float(residual @ residual))
        return residual

    def value(self, params: Array) -> float:
        """Return f'Wf, or infinity where the function is undefined."""
        residual = self.residual(params)
        return float(residual @ residual) if np.isfinite(residual).all() else np.inf

    def slope(
        self, space: ParameterSpace, params: Array, accuracy: Accuracy = "precise"
    ) -> Array:
        """Return D such that D'Wf is half the gradient."""
        return finite(self.func.jacobian(params, accuracy))
