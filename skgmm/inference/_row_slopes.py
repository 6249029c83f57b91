"""The derivative of each row's index in one column of X.

Each row finds its own step, since log(x) needs a small one near zero and a column far
from zero a large one. Steps stay within the range of the data, where splines and
users' functions are defined.
"""

from typing import Any, NamedTuple

import numpy as np

from skgmm._utils.linalg import Array, finite, positive
from skgmm.base._predictions import LinearPrediction, Prediction
from skgmm.inference._scenarios import Scenario
from skgmm.inference._variables import scattered

# Multiples of the step. The first two alone give a slope of second order.
CENTRAL, FORWARD = np.array([[1.0, -1, 2, -2]]).T, np.array([[1.0, 2, 3, 4]]).T
# The first step in standard deviations, and how often and how much it may shrink.
FIRST, ROUNDS, SHRINK = 1 / 8, 6, 32
# The slope of second order may miss that of fourth by this share; or, if smaller steps
# only add rounding error, by that.
GOOD, FAIR = 1e-5, 1e-3


def _weights(offsets: Array) -> Array:
    """Return what each change counts for in the slope of the polynomial through all."""
    weights = 1 / offsets
    for i, own in enumerate(offsets):
        for other in np.delete(offsets, i, axis=0):
            weights[i] *= other / (other - own)
    return weights


class _Stencil(NamedTuple):
    """Slopes from some offsets, their distance from cruder ones, and their scale."""

    derivative: Prediction
    error: Array
    scale: Array


class _Column:
    def __init__(self, scenario: Scenario, j: int, x: Array, observed: Array) -> None:
        self.scenario, self.j, self.x = scenario, j, x
        self.here: Any = scenario.holding(j, x).prediction
        self.wanted = np.isfinite(self.here.index).all(axis=1) & np.isfinite(x)
        observed = observed[np.isfinite(observed)]
        self.low = np.min(x[self.wanted], initial=observed.min())
        self.high = np.max(x[self.wanted], initial=observed.max())
        self.spread = observed.std() if np.ptp(observed) else self.high - self.low
        if not self.spread:
            self.spread, self.low, self.high = abs(self.low) or 1.0, -np.inf, np.inf
        self.spread = min(self.spread, self.high - self.low)

    def offsets(self, h: Array, side: int = 0) -> Array:
        """Return four offsets for each row: to this side if it can, or else to both."""
        x, h = self.x, np.maximum(h, 1e-14 * np.abs(self.x))
        reach = (4 if side else 2) * h
        sides = np.where(x + reach > self.high, -1, side)
        sides = np.where(x - reach < self.low, 1, sides)
        return (x + h * np.where(sides == 0, CENTRAL, sides * FORWARD)) - x

    def stencil(self, offsets: Array) -> _Stencil:
        here, x = self.here, self.x
        moves = np.where(self.wanted, finite(offsets), 0)
        others = [self.scenario.holding(self.j, x + move).prediction for move in moves]
        derivative = here.changes(others, _weights(offsets))
        gap = np.abs(
            derivative.index - here.changes(others[:2], _weights(offsets[:2])).index
        )
        secant = np.abs((others[0].index - here.index) / offsets[0, :, None])
        return _Stencil(derivative, gap, np.maximum(secant, np.abs(derivative.index)))

    def exact(self) -> Prediction:
        """Return the slopes, with NaN for a row that sits on a pole."""
        x, h = self.x, np.full(len(self.x), FIRST * self.spread)
        best, chosen = np.full(len(x), np.inf), self.offsets(h)
        done, floor, last, failure = ~self.wanted, None, None, None
        # A row that sits on a jump has a slope to one side only.
        for attempt, side in enumerate([0] * ROUNDS + [1, -1]):
            step = np.full(len(x), FIRST * self.spread / SHRINK**2) if side else h
            offsets = np.where(done, chosen, self.offsets(step, side))
            h = h / SHRINK
            h = np.minimum(h, positive(np.abs(x)) / 256) if attempt > 1 else h
            try:
                found = self.stencil(offsets)
            except ValueError as error:  # beyond where the model is defined
                failure = error
                continue
            if floor is None:
                floor = 1e-3 * finite(found.scale)
                # What the fit leaves open would pass for rounding in a smaller step.
                if isinstance(self.here, LinearPrediction):
                    done = done | np.isnan(found.error).any(axis=1)
            share = (found.error / positive(found.scale + floor)).max(axis=1)
            better, last = ~done & (share < best), (offsets, found.derivative)
            best[better], chosen[:, better] = share[better], offsets[:, better]
            if (done := done | (best <= np.where(better, GOOD, FAIR))).all():
                break
        if last is None:
            raise ValueError(
                f"The predictions have no slope in {self.scenario.X.names[self.j]!r}: "
                f"{failure}"
            ) from failure
        chosen[:, self.wanted & (best > FAIR)] = np.nan
        if np.array_equal(chosen[:, self.wanted], last[0][:, self.wanted]):
            return last[1]
        return self.stencil(chosen).derivative

    def beside_jumps(self) -> Prediction:
        """Return `exact`, also for rows on a lone point, such as that of I(x == 0)."""
        found = self.exact()
        if not (stuck := self.wanted & np.isnan(found.index).any(axis=1)).any():
            return found
        inwards = stuck * np.where(self.x < self.high, self.spread, -self.spread)
        near, far = (
            _Column(self.scenario, self.j, self.x + share * inwards, self.x).exact()
            for share in (1e-9, 1e-7)
        )
        # Beside a pole, the slope has no limit.
        typical = np.abs(finite(found.index)).mean()
        agree = np.allclose(near.index[stuck], far.index[stuck], FAIR, FAIR * typical)
        return near if agree else found

    def across_jumps(self, relative: bool) -> Prediction:
        """Return slopes over wide steps, if small ones miss a simulation's jumps."""
        h, x = np.full(len(self.x), self.spread / 4), self.x
        h = np.clip(x / 3, h / 16, h) if self.low > 0 else h
        h = np.minimum(h, (self.high - self.low) / 8)
        # Rows with the same values would all meet the same jumps.
        wide = self.stencil(self.offsets(h * (1 - scattered(len(x)) / 2)))
        narrow = self.stencil(self.offsets(1e-6 * h)).derivative.index
        missed = np.nansum(np.abs(wide.derivative.index - narrow), axis=0)
        allowed = np.nansum(2 * wide.error + 1e-3 * wide.scale, axis=0)
        flat = np.mean(narrow[self.wanted] == 0, axis=0) > 0.99
        if not (flat | (missed > allowed)).any():
            return self.exact()
        if relative:
            raise ValueError(
                "kind='elasticity' divides by each row's prediction, and simulated "
                "ones that jump are too coarse for that. Use kind='slope'."
            )
        return wide.derivative


def row_slopes(
    scenario: Scenario, j: int, x: Array, observed: Array, relative: bool
) -> tuple[Prediction, Prediction]:
    """Return the predictions where column j is x, and the derivative of their index.

    The column's `observed` values give the scale of the steps. A `relative` slope is
    to be divided by the prediction.
    """
    with np.errstate(all="ignore"):
        column = _Column(scenario, j, x, observed)
        simulated = getattr(column.here, "simulated", False)
        slopes = column.across_jumps(relative) if simulated else column.beside_jumps()
        return column.here, slopes
