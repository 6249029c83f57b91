"""Models that evaluate a user's function."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skgmm._core.derivatives import Differences
from skgmm._core.instruments import Instruments
from skgmm._core.model import Accuracy, Basis, MomentModel
from skgmm._core.residuals import InstrumentedModel
from skgmm._core.space import ParameterSpace
from skgmm._linalg import Array, finite
from skgmm._options import Notes
from skgmm._rows import MomentRows, Rows
from skgmm.exceptions import ConvergenceWarning


class Remembered:
    """A function of the parameters that keeps its latest results."""

    def __init__(self, func: Callable[[Array], Array], budget: int = 2**25) -> None:
        self.func, self.budget = func, budget
        self._results: dict[bytes, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_results": {}}

    def __call__(self, params: Array) -> Array:
        if params.dtype.kind == "c":
            return self.func(params)
        result = self._results.pop(params.tobytes(), None)
        if result is None:
            result = self.func(params)
        self.remember(params, result)
        return result

    def remember(self, params: Array, result: Array) -> None:
        self._results[params.tobytes()] = result
        if len(self._results) > min(max(2, self.budget // max(result.nbytes, 1)), 512):
            self._results.pop(next(iter(self._results.copy())), None)


class FunctionModel(MomentModel):
    """Adds derivatives to a mean: numerical, complex-step or the user's own."""

    def _differentiate(self, space: ParameterSpace, derivative: Any = None) -> None:
        self.space, self.derivative = space, derivative
        self._means, self._pilots = (
            Remembered(self._evaluate),
            Remembered(self._pilot, 0),
        )
        self._jacobians = Remembered(self._precise, 0)
        self._wide_jacobians = Remembered(self._wide, 0)
        self.differences = Differences(self._means, self.size, space.lower, space.upper)
        if derivative is not None:
            self.jacobian_error = 1e-12

    def afresh(self) -> Self:
        twin = copy.copy(self)
        twin.rough = False
        twin._differentiate(self.space, self.derivative)
        return twin

    @property
    def n_points(self) -> float:
        """Return how many observations can each make the mean jump."""
        return self.rows.n

    def _evaluate(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._mean(params)

    def mean(self, params: Array) -> Array:
        mean = self._means(params)
        return mean if self.offset is None else mean - self.offset

    def _pilot(self, params: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(MomentModel.pilot(self, params))

    def pilot(self, params: Array) -> Array:
        return self._pilots(params)

    def _precise(self, params: Array, columns: Array | None = None) -> Array:
        columns = self.space.movable if columns is None else columns
        if self.derivative is None:
            return self.differences.precise(params, columns)
        if callable(self.derivative):
            return self.basis.to_work @ self.derivative(params)[self.basis.positions]
        D = np.zeros((self.width, len(params)))
        for j in columns:
            point = params.astype(complex)
            point[j] += 1e-100j
            D[:, j] = self._evaluate(point).imag / 1e-100
        return D

    def _wide(self, params: Array) -> Array:
        return self.differences.wide(params, self.space.movable, self.n_points)

    def jacobian(self, params: Array, accuracy: Accuracy = "precise") -> Array:
        if self.rough:
            return self._wide_jacobians(params)
        if accuracy == "fast" and self.derivative is None:
            return self.differences.forward(params, self.space.movable)
        return self._jacobians(params)

    def full_jacobian(self, params: Array) -> Array:
        D = self.jacobian(params)
        fixed = np.setdiff1d(np.arange(len(params)), self.space.movable)
        if len(fixed):
            # A fixed parameter may sit where the function has no derivative.
            twin, D = self.afresh(), D.copy()
            D[:, fixed] = twin._precise(params, fixed)[:, fixed]
            stepped = fixed[twin.differences.unresolved[fixed] | self.rough]
            if len(stepped):
                wide = twin.differences.wide(params, stepped, self.n_points)
                D[:, stepped] = wide[:, stepped]
        return D

    def inspect(self, params: Array, thorough: bool) -> None:
        """Decide whether the moments are a step function around `params`."""
        if self.derivative is not None:
            return
        differences = self.differences
        D = self._jacobians(params)
        if (np.abs(self.mean(params)) < 1e-13 * (np.abs(D) @ np.abs(params))).all():
            self.rough = False  # all that is left of the moments is rounding
        elif differences.needs_wide_steps(params, self.n_points):
            self.rough = True
        elif thorough:
            self.rough = differences.has_jumps(params, D, self.rows.n)

    def steps(self, params: Array) -> Array:
        differences, movable = self.differences, self.space.movable
        if self.derivative is None:
            self.jacobian(params)
        else:
            differences.precise(params, movable)
        return finite(differences.wide_steps if self.rough else differences.steps)

    def slopes(self, func: Callable[[Array], Array], params: Array) -> list[Array]:
        """Differentiate `func` in each movable parameter, with the moments' steps."""
        steps = self.steps(params)
        return [
            self.differences.along(func, params, j, steps[j])
            for j in self.space.movable
        ]

    def check(self, params: Array, notes: Notes) -> None:
        super().check(params, notes)
        if self.derivative is None:
            return
        D = self.jacobian(params)
        delta = self.differences.direction(params, D, 1e-5)
        # Where the derivative claims no effect, move the parameter all the same.
        silent = self.space.movable[delta[self.space.movable] == 0]
        delta[silent] = 1e-5 * np.maximum(np.abs(params[silent]), 1.0)
        if self.differences.mismatch(params, D, delta) < 1e-3:
            return
        numerical = self.differences.precise(params, self.space.movable)
        size = self.size(params)[:, None]
        missed = np.abs((D - numerical) / size).max(axis=0)
        wrong = missed > 1e-3 * np.abs(numerical / size).max(axis=0)
        movable = self.space.movable
        wrong = movable[wrong[movable] & ~self.differences.unresolved[movable]]
        if not len(wrong):
            return
        names = ", ".join(repr(self.space.names[j]) for j in wrong)
        remedy = (
            "It must be the derivative of the moments' mean, one row per moment."
            if callable(self.derivative)
            else "Complex steps need an analytic function: no abs, real or maximum."
        )
        notes.add(
            ConvergenceWarning,
            f"`jacobian` disagrees with finite differences for {names}, so the "
            f"estimates and standard errors are wrong. {remedy} Or set jacobian=None.",
        )


class RowModel(FunctionModel):
    """A function that returns the moment matrix itself."""

    def __init__(
        self,
        func: Remembered,
        names: list[str],
        rows: Rows,
        space: ParameterSpace,
        derivative: Any,
    ) -> None:
        self.func, self.rows, self.basis = func, rows, Basis.plain(names)
        self._differentiate(space, derivative)

    def _matrix(self, params: Array) -> Array:
        G = self.func(params)
        if self.width < self.basis.n_all:
            G = G[:, self.basis.positions]
        return self.rows.scaled(G)

    def _mean(self, params: Array) -> Array:
        return self.rows.mean(self._matrix(params))

    def _moments(self, params: Array) -> MomentRows:
        return MomentRows.of(self._matrix(params))

    def select(self, positions: Array) -> Self:
        twin = self.afresh()
        twin.basis = Basis.plain(self.basis.names, positions)
        return twin


class ResidualModel(FunctionModel, InstrumentedModel):
    """A function that returns residuals, for instruments to multiply."""

    def __init__(
        self,
        func: Remembered,
        n_residuals: int,
        instruments: Instruments,
        space: ParameterSpace,
        derivative: Any,
    ) -> None:
        self.func, self.n_residuals = func, n_residuals
        self._use(instruments)
        self._differentiate(space, derivative)

    def residuals(self, params: Array) -> Array:
        return self.func(params)

    def with_instruments(self, instruments: Instruments) -> Self:
        twin = self.afresh()
        twin._use(instruments)
        return twin

    def select(self, positions: Array) -> Self:
        return self.with_instruments(self.instruments.select(positions))
