"""Finite differences whose steps come from the function, not from its units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skgmm._optimize.rounding import DOUBLE, SINGLE
from skgmm._utils.linalg import (
    Array,
    column_norms,
    finite,
    invert_upper,
    positive,
    triangular_factor,
)

# Changes are shares of an output's size: its standard deviation across terms.
# Wide steps need a floor on sizes only where noise is below this share of the terms.
FAINT = 1e-9
# Columns whose QR pivot lies in this range are nearly, but not exactly, collinear.
COLLINEAR = 1e-11, 1e-4
# Even over a wide step, a parameter that changes less has no effect.
IDLE = 1e-10
# Trials of a step, each of which may change it a thousandfold.
TRIALS = 12


class Stencil(NamedTuple):
    """A first difference over its step, and the second difference."""

    slope: Array
    bend: Array


def on_grid(steps: Any) -> Any:
    """Return the powers of two below, which rounding a parameter leaves as they are."""
    return np.ldexp(np.sign(steps), np.frexp(steps)[1] - 1)


class Differences:
    """Derivatives of a vector function within bounds.

    `size(params)` gives each output's standard deviation, the unit in which
    changes are judged. Steps are kept from call to call, and adjusted whenever
    the second difference shows them too wide or the change too small.
    """

    def __init__(
        self,
        func: Callable[[Array], Array],
        size: Callable[[Array], Array],
        lower: Array,
        upper: Array,
    ) -> None:
        self.func, self._size, self.lower, self.upper = func, size, lower, upper
        self.steps = np.full(len(lower), np.nan)
        self.wide_steps = np.full(len(lower), np.nan)
        # How far each parameter can move before the function bends much.
        self.reach = np.full(len(lower), np.inf)
        self.unresolved = np.zeros(len(lower), dtype=bool)
        # Parameters that change nothing, however far they move.
        self.idle = np.zeros(len(lower), dtype=bool)
        self.collinear = False
        self._floor: Array | float = 0.0
        self.digits = DOUBLE

    @property
    def single(self) -> bool:
        """Whether the function is known to round as single precision does."""
        return self.digits == SINGLE

    def coarsen(self) -> None:
        """Take steps for single precision from now on."""
        self.digits, self._floor, self.collinear = SINGLE, 0.0, False
        self.steps[:], self.reach[:], self.unresolved[:] = np.nan, np.inf, False

    def size(self, params: Array) -> Array:
        """Return the outputs' sizes."""
        # Where large terms cancel, rounding is set by them, not by the result.
        return np.maximum(self._size(params), self._floor)

    def wide_size(self, params: Array) -> Array:
        """Return the sizes for wide steps: the noise, unless that is mere rounding."""
        size, terms = self._size(params), self._floor / self.digits.cancellation
        return np.where(size < FAINT * terms, self._floor, size)

    def moved(self, params: Array, j: int, offset: float) -> Array:
        """Return the point with parameter j moved."""
        point = params.copy()
        point[j] += offset
        return point

    def room(self, params: Array) -> Array:
        """Return how far each parameter can move both ways within bounds."""
        return np.minimum(params - self.lower, self.upper - params)

    def inside(self, params: Array, j: int, offset: float) -> bool:
        """Tell whether moving parameter j keeps it within bounds."""
        return bool(self.lower[j] <= params[j] + offset <= self.upper[j])

    def stencil(self, params: Array, j: int, h: float, here: Array) -> Stencil | None:
        """Take a central difference, or a one-sided one of the same order."""
        h = (params[j] + h) - params[j]
        for a, b in [(h, -h), (h, 2 * h), (-h, -2 * h)] if h else ():
            if not (self.inside(params, j, a) and self.inside(params, j, b)):
                continue
            first = self.func(self.moved(params, j, a)) - here
            second = self.func(self.moved(params, j, b)) - here
            if not np.isfinite(first + second).all():
                continue
            if b == -a:
                return Stencil((first - second) / (2 * a), first + second)
            return Stencil((4 * first - second) / (2 * a), second - 2 * first)
        return None

    def _calibrate(self, params: Array, j: int, here: Array, size: Array) -> Array:
        """Return the slope in parameter j, from the step of least error.

        The relative error is about (bend / change)^2 from truncation, and
        eps / change from rounding. Steps are bracketed between too small and too wide.
        """
        unit, digits = abs(params[j]), self.digits
        h = self.steps[j] if self.steps[j] > 0 else digits.first_step * (unit or 1.0)
        h = min(
            max(h, digits.smallest_step * unit), (self.upper[j] - self.lower[j]) / 4
        )
        low, high, flat = 0.0, np.inf, 0.0
        best, slope, best_change = np.inf, np.full(len(here), np.nan), 0.0
        for _ in range(TRIALS):
            h = on_grid(h) if self.single else h
            stencil = self.stencil(params, j, h, here)
            if stencil is None:
                high, proposal = h, h / 100
            else:
                scale = np.maximum(
                    size, digits.cancellation * unit * np.abs(stencil.slope)
                )
                change = float(np.max(np.abs(stencil.slope) * h / scale))
                bend = float(np.max(np.abs(stencil.bend) / scale))
                error = 1e9
                if change > digits.no_change:
                    error = (
                        min(bend / change, 1e4) ** 2
                        + digits.rounding / change
                        + change * change / 100
                    )
                if error < best:
                    best, best_change, self.steps[j] = error, change, h
                    slope = (
                        stencil.slope
                        if change > digits.no_change
                        else np.zeros(len(here))
                    )
                    self.reach[j] = (
                        h * change / bend if bend > digits.no_bend else np.inf
                    )
                if error < digits.good_error:
                    break
                if change == bend == 0:
                    flat = max(flat, h)
                if change > digits.wide_change or bend > max(
                    digits.no_bend, digits.wide_bend * change
                ):
                    shrink = min(
                        digits.target / max(change, bend),
                        digits.aimed_bend * change / (bend or 1e-99),
                    )
                    high, proposal = h, h * max(min(shrink, 0.3), 1e-6)
                elif change < digits.no_change and h > 10 * max(unit, 1.0):
                    break
                else:
                    low, proposal = h, h * min(digits.target / max(change, 1e-99), 1e3)
            if high < 10 * low or (proposal < h <= 1.1 * digits.smallest_step * unit):
                break
            h = proposal if low < proposal < high else np.sqrt(low * high)
            h = max(h, digits.smallest_step * unit)
        # No change at all where the slope predicts one is the mark of a step.
        stepped = (
            flat > 0 and best_change * flat / self.steps[j] > 1e3 * digits.rounding
        )
        self.unresolved[j] = best > digits.bad_error or stepped
        return slope

    def precise(self, params: Array, columns: Array) -> Array:
        """Return central differences in some columns; the others are zero."""
        stale, steps = (self._floor > self._size(params)).any(), self.steps.copy()
        D = self._central(params, columns)
        if stale and self.unresolved[columns].any():
            # The floor came from another point, where the terms were far larger.
            self._floor, self.steps = 0.0, steps
            D = self._central(params, columns)
        return self._sharpen(params, D, columns[~self.unresolved[columns]])

    def _central(self, params: Array, columns: Array) -> Array:
        here = self.func(params)
        D, pending = np.zeros((len(here), len(params))), columns
        for _ in range(2):
            size = self.size(params)
            for j in pending:
                D[:, j] = self._calibrate(params, j, here, size)
            # An unresolved slope may be a jump over a tiny step, and no term at all.
            terms = np.abs(finite(D)) @ np.abs(params * ~self.unresolved)
            self._floor = self.digits.cancellation * terms
            pending = pending[self.unresolved[pending]]
            if not (len(pending) and (self._floor > 10 * size).any()):
                break
        return D

    def _sharpen(self, params: Array, D: Array, columns: Array) -> Array:
        """Difference again along combinations whose effects nearly cancel.

        One parameter at a time, rounding swamps what tells such columns apart,
        as with the intercept and the slope of a regressor far from zero.
        """
        self.collinear = False
        if self.single or not 1 < len(columns) <= len(D):
            return D
        A = D[:, columns] / self._size(params)[:, None]
        norms = positive(column_norms(A))
        R = triangular_factor(A / norms)
        pivots = np.abs(R.diagonal())
        if not COLLINEAR[0] < pivots.min() < COLLINEAR[1]:
            return D
        directions = np.eye(len(params))[:, columns] @ (
            invert_upper(R) / norms[:, None]
        )
        here, size = self.func(params), self.size(params)

        def turned(t: Array) -> Array:
            point = params + directions @ t
            inside = ((self.lower <= point) & (point <= self.upper)).all()
            return self.func(point) if inside else np.full(len(here), np.nan)

        unbounded, slopes = np.full(len(columns), np.inf), D @ directions
        inner = Differences(turned, lambda _: size, -unbounded, unbounded)
        inner.steps[:] = 30 * DOUBLE.target
        for j in np.flatnonzero(pivots < 1e-2).tolist():
            slope = inner._calibrate(np.zeros(len(columns)), j, here, size)
            slopes[:, j] = slope if not inner.unresolved[j] else slopes[:, j]
        D[:, columns], self.collinear = slopes @ (R * norms), True
        return D

    def forward(self, params: Array, columns: Array) -> Array:
        """Take one evaluation per parameter, with steps already calibrated."""
        if self.collinear or self.single or not (self.steps[columns] > 0).all():
            return self.precise(params, columns)
        here = self.func(params)
        D = np.zeros((len(here), len(params)))
        for j in columns:
            h = max(self.steps[j] / 100, 1e-12 * abs(params[j]))
            point = self.moved(params, j, h if self.inside(params, j, h) else -h)
            D[:, j] = (self.func(point) - here) / (point[j] - params[j])
        return D if np.isfinite(D).all() else self.precise(params, columns)

    def widen(
        self, params: Array, j: int, size: Array, target: float, h: float, limit: float
    ) -> tuple[Array, float, bool] | None:
        """Find a step, from h up to `limit`, that changes an output by `target`.

        Return the slope over it, the step, and whether the parameter is idle.
        """
        here, limit = self.func(params), min(limit, (self.upper[j] - self.lower[j]) / 3)
        h, found, last_change, last_h = min(h, limit), None, 0.0, h
        for _ in range(TRIALS):
            stencil = self.stencil(params, j, h, here)
            if stencil is None:
                h = limit = h / 3
                continue
            change = np.max(
                (np.abs(stencil.slope) * h + np.abs(stencil.bend) / 2) / size
            )
            grew = h > last_h and last_change > target / 10
            if grew and change / h < 0.7 * last_change / last_h:
                break  # the parameter's effect levels off before the target
            # An effect that has died out here may explode far away, which is no slope.
            moves = IDLE < np.max(np.abs(stencil.slope) * h / size) < 1e6 * target
            found = stencil.slope * moves, h, bool(change < IDLE)
            if target / 1.5 < change < target * 1.5 or (change < target and h >= limit):
                break
            last_change, last_h = change, h
            h = min(h * min(target / max(change, 1e-99), 10), limit)
        return found

    def wide(self, params: Array, columns: Array, target: float) -> Array:
        """Return slopes over steps that change an output by `target`; keep those."""
        size = self.wide_size(params)
        D = np.zeros((len(size), len(params)))
        for j in columns:
            unit, last = abs(params[j]), self.wide_steps[j]
            h = last if last > 0 else 0.02 * (unit or 1)
            if found := self.widen(params, j, size, target, h, 1e3 * max(unit, 1.0)):
                D[:, j], self.wide_steps[j], self.idle[j] = found
        return D

    def mismatch(self, params: Array, D: Array, delta: Array) -> float:
        """Return by what share a move of `delta` departs from what D predicts."""
        if not (cramped := np.abs(delta) > self.room(params)).any():
            ahead, behind = params + delta, params - delta
            move, change = ahead - behind, self.func(ahead) - self.func(behind)
        else:
            # Beside a bound, step inwards by a rule in which curvature cancels too.
            up, down = self.upper - params, params - self.lower
            length = np.minimum(np.abs(delta), np.maximum(up, down) / 2)
            move = np.where(cramped, np.where(up > down, length, -length), delta)
            near, far = (
                self.func(np.clip(params + t * move, self.lower, self.upper))
                for t in (0.5, 1)
            )
            change = 4 * near - far - 3 * self.func(params)
        size = self.size(params)
        missed = np.abs(change - D @ move) / size
        predicted = np.abs(D) @ np.abs(move) / size
        if not (np.isfinite(missed).all() and predicted.any()):
            return 0.0
        return float(np.max(missed / (predicted + 0.1 * predicted.max())))

    def effects(self, params: Array, D: Array) -> Array:
        """Return each parameter's largest slope, in the outputs' sizes."""
        return np.max(np.abs(D) / self.size(params)[:, None], axis=0)

    def direction(self, params: Array, D: Array, change: float) -> Array:
        """Return a move in all parameters, each changing an output by `change`."""
        effect = self.effects(params, D)
        length = np.divide(change, effect, out=np.zeros(len(effect)), where=effect > 0)
        return np.minimum(length, 0.1 * self.reach) * np.cos(
            2.4 * np.arange(len(length))
        )


def bounded_difference(
    func: Callable[[Array], Array],
    params: Array,
    j: int,
    h: float,
    lower: Array,
    upper: Array,
) -> Array:
    """Return the central difference in parameter j, or a one-sided one at a bound."""
    ahead, behind = params.copy(), params.copy()
    ahead[j] += h if params[j] + h <= upper[j] else 0
    behind[j] -= h if params[j] - h >= lower[j] else 0
    return (func(ahead) - func(behind)) / (ahead[j] - behind[j])


def differentiate(func: Callable[[Array], Array], params: Array, scale: Array) -> Array:
    """Differentiate a cheap, smooth function of parameters of the given scale.

    Central differences over h and 2h are combined by Richardson extrapolation,
    once h is small enough for them to share five digits. An output that is mere noise
    never gets there, so each keeps the step at which they were closest.
    """
    with np.errstate(all="ignore"):
        columns, size = [], np.abs(func(params))
    for j, h in enumerate(np.maximum(1e-3 * scale, 1e-9 * np.abs(params))):
        step, best, least = np.zeros(len(params)), np.array(np.nan), np.array(np.inf)
        for _ in range(TRIALS):
            step[j] = (params[j] + h) - params[j]
            with np.errstate(all="ignore"):
                near = (func(params + step) - func(params - step)) / (2 * step[j])
                far = (func(params + 2 * step) - func(params - 2 * step)) / (
                    4 * step[j]
                )
                rounding = 1e-13 * size / step[j]
                gap = np.abs(far - near)
                gap = np.where(gap <= 1e-5 * np.abs(near) + rounding, 0, gap)
                best = np.where(gap < least, near + (near - far) / 3, best)
                least = np.fmin(gap, least)
            if not least.any() or h < 1e-8 * abs(params[j]):
                break
            h /= 10
        columns.append(best)
    return np.column_stack(columns)
