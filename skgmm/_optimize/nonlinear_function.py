"""A vector function that learns its steps and its smoothness as it is used."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skgmm._optimize.derivatives import Derivatives, Jacobian
from skgmm._optimize.evaluations import (
    EvaluationBudget,
    Evaluations,
    InterpolationSet,
    within_budget,
)
from skgmm._optimize.rounding import Digits, is_single
from skgmm._optimize.saturation import find_plateau
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import (
    NOISELESS,
    ROUNDING,
    Accuracy,
    Cached,
    VectorFunction,
)
from skgmm._utils.linalg import (
    Array,
    Independence,
    column_norms,
    finite,
    independent_columns,
    root_diagonal,
)

# The relative error of a given Jacobian, within which its columns count as dependent.
EXACT_ERROR = 1e-12
# A given derivative is wrong if it misses finite differences by more.
DISAGREEMENT = 1e-3


class NonlinearFunction(VectorFunction):
    """`func(params) - target`, which learns its steps and smoothness as it is used.

    `derivative` is None for finite differences, "complex-step", "jax" or a function.
    `n_jumps` terms can each make the mean jump. With a budget, calls are costly, and
    single precision is looked for only if it was `seen` in the terms, or on cause.
    """

    def __init__(
        self,
        func: Callable[[Array], Array],
        target: Array | None,
        noise: Callable[[Array], Array],
        shape: tuple[int, int],
        n_jumps: float,
        space: ParameterSpace,
        derivative: Any,
        evaluation_budget: EvaluationBudget | None = None,
        seen: bool = False,
    ) -> None:
        self.seen = seen
        self.evaluations = Evaluations(func, evaluation_budget)
        self.func = func if evaluation_budget is None else self.evaluations
        self.target, self.noise = target, Cached(noise, 0)
        self.n, self.width = shape
        self.n_jumps, self.space, self.derivative = n_jumps, space, derivative
        self.automatic = derivative == "jax"
        self._given = func, target, noise, shape, n_jumps, space, derivative
        self._jacobians = Cached(self._precise, 0)
        self._wide_jacobians = Cached(self._wide, 0)
        self.costly = None if evaluation_budget is None else self.evaluations
        self.derivatives = Derivatives(
            self.func, self.size, space, self.n, n_jumps, self.costly
        )
        self.differences = self.derivatives.differences
        self.smoothness = self.derivatives.smoothness

    def afresh(self) -> Self:
        return type(self)(*self._given, self.evaluations.evaluation_budget, self.seen)

    @property
    def digits(self) -> Digits:
        return self.differences.digits

    @property
    def suspect(self) -> bool:
        """Whether to look for single precision without further cause."""
        return self.seen or self.costly is None

    def coarsen(self) -> None:
        """Take the function to be in single precision, and forget what misled."""
        if not self.differences.single:
            self.differences.coarsen()
            self._jacobians = Cached(self._precise, 0)
            self.smoothness.jumped, self.smoothness.first = False, None

    def proves_single(self, params: Array, D: Array) -> bool:
        """Tell whether single precision comes to light here. D need only be rough."""
        if self.differences.single or (self.costly and self.smoothness.jumped):
            return False
        up, down = self.space.upper - params, self.space.lower - params
        movable = np.isin(np.arange(len(params)), self.space.movable)
        room = np.where(movable, np.where(up >= -down, up, down), 0.0)
        # No search learns of these points, so they change no path.
        parts = params, D, self.size(params), room, self.n_jumps
        if found := is_single(self.evaluations.func, *parts, self.seen):
            self.coarsen()
        return found

    def __call__(self, params: Array) -> Array:
        value = self.func(params)
        return value if self.target is None else value - self.target

    def _precise(self, params: Array) -> Array:
        columns = self.space.movable
        if self.derivative is None:
            return self.differences.precise(params, columns)
        if callable(self.derivative):
            return self.derivative(params)
        return self.derivatives.complex_step(params, columns)

    def _wide(self, params: Array) -> Array:
        return self.derivatives.wide(params, self.space.movable)

    def _by_entry(self, params: Array, accuracy: Accuracy = "precise") -> Jacobian:
        """Differentiate a nonsmooth function; if fast, by wide steps alone."""
        if (served := self.served(params)) is not None:
            wide, widths = served.jacobian(self), np.abs(served.steps)
        else:
            wide, widths = self._wide_jacobians(params), finite(self.wide_steps())
        if accuracy == "fast" or self.provisional:
            return Jacobian(wide, wide != 0, widths)
        if self.plateau is not None:
            return self.plateau.jacobian(params, wide, widths)
        return self.derivatives.by_entry(params, wide, widths)

    def jacobian(self, params: Array, accuracy: Accuracy = "precise") -> Array:
        with within_budget():
            if self.nonsmooth:
                return self._by_entry(params, accuracy).D
            if (served := self.served(params)) is not None:
                return served.jacobian(self)
            if accuracy == "fast" and self.derivative is None:
                return self.differences.forward(params, self.space.movable)
            return self._jacobians(params)
        points = self.evaluations.defined()[0]
        self.interpolation = InterpolationSet.among(params, points)
        return self.interpolation.jacobian(self)

    def jumps(self, params: Array) -> Array:
        found = super().jumps(params)
        if self.nonsmooth:
            self.jacobian(params)  # which makes do if the budget is spent
            found |= self._by_entry(params).jumps
        if self._calibrated is not None and self._calibrated.last is not None:
            found |= self._calibrated.last.jumps
        return found

    @property
    def mixed(self) -> bool:
        return self.nonsmooth and (self.derivatives.mixed or self.plateau is not None)

    def full_jacobian(self, params: Array, known: dict[int, Array]) -> Array:
        D = self.jacobian(params).copy()
        if not callable(self.derivative):
            # A step in any other parameter would break the restrictions.
            D[:, np.setdiff1d(np.arange(len(params)), self.space.movable)] = np.nan
        for j, column in known.items():
            D[:, j] = column
        return D

    def steps(self, params: Array) -> Array:
        differences = self.differences
        if self.derivative is None:
            self.jacobian(params)
        else:
            differences.precise(params, self.space.movable)
        if self.mixed:
            return self._by_entry(params).steps
        if (served := self.served(params)) is not None:
            return np.abs(served.steps)
        return finite(differences.wide_steps if self.nonsmooth else differences.steps)

    def _met_size(self, params: Array, D: Array) -> Array:
        """An output that is met in every term has no noise to be measured against."""
        size, terms = self.size(params), np.abs(D) @ np.abs(params)
        return np.where(size < NOISELESS * terms, terms, size)

    def independent(self, params: Array, D: Array, N: Array, C: Array) -> Independence:
        size = self._met_size(params, D)
        norms = column_norms(D / size[:, None]) @ np.abs(N)
        exact = self.derivative is not None and not self.differences.single
        error = EXACT_ERROR if exact else self.digits.dependent
        return independent_columns(self._scaled(size, D @ N, C), error, norms)

    def reach(self) -> Array | None:
        return None if self.nonsmooth else self.differences.reach

    def wide_steps(self) -> Array:
        return np.where(self.differences.idle, 0, self.differences.wide_steps)

    def inspect(self, params: Array, thorough: bool) -> None:
        if self.interpolation is not None or self.automatic:
            return
        before = self.nonsmooth, self.provisional
        if self.suspect and self.proves_single(params, self._jacobians(params)):
            self.nonsmooth, self.provisional = before = False, False
        if self.derivative is not None:
            return
        self._inspect(params, thorough)
        cause = self.nonsmooth and not (self.suspect or before[0])
        if cause and self.proves_single(params, self._jacobians(params)):
            self.nonsmooth, self.provisional = before
            self._inspect(params, thorough)

    def _inspect(self, params: Array, thorough: bool) -> None:
        D, smoothness = self._jacobians(params), self.smoothness
        smoothness.first = smoothness.first or (params, D)
        terms = np.abs(D) @ np.abs(params)
        root = bool((np.abs(self(params)) < ROUNDING * terms).all())
        noisy = root_diagonal(self.noise(params)) > NOISELESS * terms
        known = self.nonsmooth and not self.provisional
        if self.derivatives.needs_wide_steps(params, D, root, noisy):
            self.nonsmooth = True
        elif thorough:
            self.nonsmooth = smoothness.has_jumps(params, D, root)
        elif root:
            self.nonsmooth = smoothness.jumped
        self.provisional = self.nonsmooth and not (thorough or known)

    def inspect_end(self, params: Array, start: Array) -> None:
        if self.nonsmooth:
            self.plateau = find_plateau(self.derivatives, params, start)

    def _jumping_columns(self, params: Array, D: Array) -> list[int]:
        """Return the parameters in which JAX sees only the slope between jumps."""
        if not (self.automatic and self.smoothness.has_jumps(params, D, root=True)):
            return []
        self.derivatives.wide(params, movable := self.space.movable)
        widths, jumps = finite(self.wide_steps()), self.smoothness.by_output
        return [
            j for j in movable if widths[j] and jumps(params, j, widths[j])[1].any()
        ]

    def wrong_columns(self, params: Array) -> list[int]:
        if self.derivative is None:
            return []
        single = self.differences.single
        movable, small = self.space.movable, self.digits.target if single else 1e-5
        allowed = 10 * DISAGREEMENT if single else DISAGREEMENT
        D = self.space.along(self.jacobian(params), params)
        delta = self.differences.direction(params, D, small)
        # Where the derivative claims no effect, move the parameter all the same.
        silent = movable[delta[movable] == 0]
        delta[silent] = small * np.maximum(np.abs(params[silent]), 1.0)
        if self.differences.mismatch(params, D, delta) < allowed:
            return self._jumping_columns(params, D)
        numerical = self.differences.precise(params, movable)
        size = self.size(params)[:, None]
        missed = np.abs((D - numerical) / size).max(axis=0)
        wrong = missed > allowed * np.abs(numerical / size).max(axis=0)
        return movable[wrong[movable] & ~self.differences.unresolved[movable]].tolist()


class SmoothFunction(NonlinearFunction):
    """One that is known to be smooth, with a derivative that needs no check.

    Its `noise` vanishes in no single output.
    """

    def inspect(self, params: Array, thorough: bool) -> None:
        pass

    def wrong_columns(self, params: Array) -> list[int]:
        return []

    def _met_size(self, params: Array, D: Array) -> Array:
        return self.size(params)
