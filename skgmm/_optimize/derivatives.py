"""The one service for derivatives: of a mean, and of anything that moves with it.

It chooses the steps. `differences` has the stencils, `smoothness` finds the jumps, and
`interpolation` reuses the points of a derivative-free search.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from skgmm._optimize.differences import Differences
from skgmm._optimize.evaluations import Evaluations, within_budget
from skgmm._optimize.rounding import DOUBLE, Digits
from skgmm._optimize.smoothness import Smoothness
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.walls import difference
from skgmm._utils.linalg import Array, finite

# A step that must span many jumps, in standard errors.
NONSMOOTH_STEP = 1.0
# A weak jump's step is at most so many times that of the smooth outputs beside it.
WIDEST = 20.0
# Over a small step, a smooth output bends by less than this share of its change.
IRREGULAR = 0.05


class Jacobian(NamedTuple):
    """A derivative, the entries that span jumps, and a step for each parameter."""

    D: Array
    jumps: Array
    steps: Array


class Derivatives:
    """Numerical derivatives of a mean of `n` terms, which can jump in `n_jumps` places.

    Smoothness is judged for each output and parameter. `costly` is as in `Smoothness`.
    """

    def __init__(
        self,
        func: Callable[[Array], Array],
        size: Callable[[Array], Array],
        space: ParameterSpace,
        n: int,
        n_jumps: float,
        costly: Evaluations | None = None,
    ) -> None:
        self.func, self.size, self.space, self.n_jumps = func, size, space, n_jumps
        self.differences = Differences(func, size, space.lower, space.upper)
        self.smoothness = Smoothness(self.differences, n, n_jumps, costly)
        # Whether a function with jumps was found to have smooth entries too.
        self.mixed = False
        self._entries: dict[bytes, Jacobian] = {}

    def complex_step(self, params: Array, columns: Array) -> Array:
        """Return Im f(x + ih) / h (Squire and Trapp)."""
        slopes = []
        for j in columns:
            point = params.astype(complex)
            point[j] += 1e-100j
            slopes.append(self.func(point).imag / 1e-100)
        D = np.zeros((len(slopes[0] if slopes else self.func(params)), len(params)))
        D[:, columns] = np.transpose(slopes)
        return D

    def wide(self, params: Array, columns: Array) -> Array:
        """Difference over many jumps; N^(-1/5) balances their noise with curvature."""
        return self.differences.wide(params, columns, self.n_jumps**-0.2)

    def needs_wide_steps(
        self, params: Array, D: Array, root: bool, noisy: Array
    ) -> bool:
        """Tell whether the small steps of D failed for a parameter that does matter.

        Rounding excuses that at a `root`, but not in the outputs that are `noisy`.
        """
        steps = self.differences
        columns = np.flatnonzero(steps.unresolved & (D.any(axis=0) | (not root)))
        wide = self.wide(params, columns)
        if root and len(columns):
            # A jump at the root itself makes its output look noiseless, by a slope
            # that dwarfs the wide one.
            near, far = (steps.effects(params, A)[columns] for A in (D, wide))
            columns = columns[D[noisy][:, columns].any(axis=0) | (near > 10 * far)]
        return not steps.idle[columns].all()

    def by_entry(self, params: Array, wide: Array, widths: Array) -> Jacobian:
        """Keep wide differences only in the entries that jump within those `widths`."""
        key, smoothness = params.tobytes() + wide.tobytes(), self.smoothness
        if key in self._entries:
            return self._entries[key]
        found = Jacobian(wide, wide != 0, widths)
        with within_budget():
            if self.mixed or smoothness.is_mixed(params, wide, widths):
                D, jumps, steps = (part.copy() for part in found)
                for j in np.flatnonzero(widths).tolist():
                    D[:, j], jumps[:, j], steps[j] = self._column(
                        params, j, wide[:, j], widths[j]
                    )
                found = Jacobian(D, jumps, steps)
                self.mixed |= bool(D[~jumps].any())
        self._entries = dict([*self._entries.items(), (key, found)][-4:])
        return found

    def _column(
        self, params: Array, j: int, wide: Array, h: float
    ) -> tuple[Array, Array, float]:
        small, jumps = self.smoothness.by_output(params, j, h)
        if not jumps.any():
            return small, jumps, 1e-4 * h
        size = self.differences.wide_size(params)
        changes = np.abs(wide) * h / size
        if changes[jumps].max() < changes.max() / 2:
            # A smooth output set this step, and it spans too few of the weaker jumps.
            watched = np.where(jumps | (small == 0), size, np.inf)
            found = self.differences.widen(
                params, j, watched, changes.max(), h, WIDEST * h
            )
            if found is not None:
                wide, h, _ = found
                jumps = jumps | ((small == 0) & (wide != 0))
        return np.where(jumps, wide, small), jumps, h


class CalibratedDerivatives(Derivatives):
    """Derivatives in fixed parameters, by steps from their standard errors.

    No search has moved these, so their jumps are still to find.
    """

    # The latest derivative, which has to do once the budget is spent.
    last: Jacobian | None = None
    _jumps: bool | None = None

    @property
    def _step(self) -> float:
        return self.differences.digits.error_step

    def jacobian(self, params: Array, errors: Array, wide: bool, test: bool) -> Array:
        """Take `wide` steps or small ones, and with `test` judge each entry."""
        steps = errors * (NONSMOOTH_STEP if wide else self._step)
        with within_budget():
            D = self._differences(params, steps)
            found = Jacobian(D, (D != 0) & wide, steps)
            if test and wide:
                found = self.by_entry(params, D, steps)
            elif test and self._has_jumps(params, D, errors):
                wider = self.by_entry(params, self._differences(params, errors), errors)
                found = wider if wider.jumps.any() else found
            self.last = found
        return np.zeros((1, len(params))) if self.last is None else self.last.D

    def _ends(self, params: Array, j: int, h: float) -> list[Array]:
        ends, space = [params.copy(), params.copy()], self.space
        for end, move in zip(ends, (h, -h), strict=True):
            end[j] = np.clip(params[j] + move, space.lower[j], space.upper[j])
        return [end if np.isfinite(self.func(end)).all() else params for end in ends]

    def _differences(self, params: Array, steps: Array) -> Array:
        slopes = {}
        for j in np.flatnonzero(steps).tolist():
            ahead, behind = self._ends(params, j, steps[j])
            if ahead[j] == behind[j]:
                raise ValueError(
                    f"The moments are not finite on either side of the calibrated "
                    f"{self.space.names[j]!r}. Check its value and its standard error."
                )
            slopes[j] = (self.func(ahead) - self.func(behind)) / (ahead - behind)[j]
        zero = np.zeros_like(next(iter(slopes.values())))
        return np.column_stack([slopes.get(j, zero) for j in range(len(params))])

    def _has_jumps(self, params: Array, D: Array, errors: Array) -> bool:
        """Look once: in the small steps' own values, and further if that is free."""
        if self._jumps is not None:
            return self._jumps
        size, self._jumps = self.differences.size(params), False
        for j in np.flatnonzero(errors).tolist():
            ahead, behind = self._ends(params, j, self._step * errors[j])
            change = np.abs(D[:, j]) * (ahead - behind)[j] / size
            bend = self.func(ahead) + self.func(behind) - 2 * self.func(params)
            limit = IRREGULAR * (change + change.max() / 10) + 1e-12
            central = np.isclose((ahead - params)[j], (params - behind)[j], atol=0)
            irregular = central and (np.abs(bend) / size > limit).any()
            if irregular or not change.any():
                self._jumps |= self._jumps_over(params, j, errors[j])
        if not self._jumps and self.smoothness.costly is None:
            move = self.smoothness.spread(params, errors)
            self._jumps = bool(self.smoothness.along(params, D, move))
        self.mixed = self._jumps
        return self._jumps

    def _jumps_over(self, params: Array, j: int, h: float) -> bool:
        D = np.zeros((len(self.func(params)), len(params)))
        D[:, j], jumps = self.smoothness.by_output(params, j, h)
        move = self.smoothness.spread(params, h * np.eye(len(params))[j])
        flat = (jumps & (D[:, j] == 0)).any()
        return bool(flat or (jumps.any() and self.smoothness.along(params, D, move)))


class Differentiable:
    """A mean, whose smoothness sets the steps for whatever is made of the same rows."""

    # Whether any entry of the Jacobian spans jumps.
    nonsmooth = False
    # Whether an imaginary part of the parameters gives exact derivatives of the rows.
    automatic = False

    def steps(self, params: Array) -> Array:
        """Return a step for each parameter that suits a central difference."""
        raise NotImplementedError

    @property
    def digits(self) -> Digits:
        return DOUBLE

    @property
    def error_step(self) -> float:
        """The step around a minimiser, in standard errors."""
        return NONSMOOTH_STEP if self.nonsmooth else self.digits.error_step

    def row_derivatives(
        self,
        func: Callable[[Array], Array],
        params: Array,
        space: ParameterSpace,
        columns: Iterable[int],
    ) -> Iterator[Array]:
        """Yield the derivative of an array, such as the rows, in each of `columns`."""
        for unit in np.eye(len(params))[list(columns)]:
            yield self.directional_derivative(func, params, space, unit)

    def directional_derivative(
        self,
        func: Callable[[Array], Array],
        params: Array,
        space: ParameterSpace,
        direction: Array,
    ) -> Array:
        """Return the derivative of an array as the parameters move in a direction."""
        if self.automatic:
            return finite(func(params + 1e-100j * direction).imag / 1e-100)
        steps = self.steps(params)
        moves = (steps > 0) & (direction != 0)
        if not moves.any():
            return np.zeros_like(func(params))
        h = np.min(steps[moves] / np.abs(direction[moves]))
        return finite(difference(func, space, params, h * direction) / h)

    def gradient(
        self,
        func: Callable[[Array], Any],
        params: Array,
        usable: Callable[[Array], bool],
        precision: Array,
        shape: tuple[int, ...],
    ) -> Array:
        """Differentiate `func` for a search; `precision` is 1 / standard errors."""
        step = NONSMOOTH_STEP if self.nonsmooth else self.digits.gradient_step
        slope = np.zeros(shape)
        for j in np.flatnonzero(precision):
            ends = [params.copy(), params.copy()]
            for end, sign in zip(ends, (1, -1), strict=True):
                end[j] += sign * step / precision[j]
            ahead, behind = (end if usable(end) else params for end in ends)
            if length := ahead[j] - behind[j]:
                slope[..., j] = (func(ahead) - func(behind)) / length
        return slope
