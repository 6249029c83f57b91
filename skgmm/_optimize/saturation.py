"""Parameters whose effect has smoothly died out, as under separation.

Small steps show no slope there, as in a step function. But wide steps, which suit
that, would bias the slopes in all other parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from skgmm._optimize.derivatives import Derivatives, Jacobian
from skgmm._optimize.differences import Differences
from skgmm._utils.linalg import Array, finite

# In an output's size: the change that marks a plateau's edge, and the most upon it.
EDGE, LEVEL = 1e-3, 1e-6
# An output's noise has died out too if it falls below this share of that at the start.
FADED = 1e-4
# After so many halvings of a move, only a jump keeps this share of its change.
HALVINGS, JUMP = 50, 1e-6


def _at_least(size: Callable[[Array], Array], floor: Array, params: Array) -> Array:
    return np.fmax(size(params), floor)


def _terrain(
    steps: Differences, params: Array, j: int
) -> Literal["idle", "plateau", "rough"]:
    """Move parameter j ever further both ways, and look at the first change."""
    here, size = steps.func(params), steps.size(params)

    def change(t: float) -> Array:
        t = np.clip(t, steps.lower[j] - params[j], steps.upper[j] - params[j])
        return (steps.func(steps.moved(params, j, t)) - here) / size

    for h in 0.02 * max(abs(params[j]), 1.0) * 2.0 ** np.arange(12):
        sizes = np.array([np.abs(change(t)).max() for t in (h, -h)])
        if not sizes.max() < EDGE:
            break
    else:
        return "idle" if sizes.max() < LEVEL else "rough"
    if not sizes.min() < LEVEL:
        return "rough"
    a, b = 0.0, h if sizes[0] > sizes[1] else -h
    low, high = np.zeros(len(here)), change(b)
    for _ in range(HALVINGS):
        middle = change(t := (a + b) / 2)
        if np.abs(middle - low).max() > np.abs(high - middle).max():
            b, high = t, middle
        else:
            a, low = t, middle
    return "plateau" if np.abs(high - low).max() < JUMP * sizes.max() else "rough"


class Plateau(NamedTuple):
    """Small steps, which serve all parameters but the `saturated` ones."""

    differences: Differences
    saturated: Array

    def jacobian(self, params: Array, wide: Array, widths: Array) -> Jacobian:
        """Keep wide differences only where they reach back over the edge."""
        steps, flat = self
        small = steps.precise(params, np.flatnonzero((widths > 0) & ~flat))
        D = np.where(flat, wide, finite(small))
        return Jacobian(D, flat & (D != 0), np.where(flat, widths, finite(steps.steps)))


def find_plateau(old: Derivatives, params: Array, start: Array) -> Plateau | None:
    """Tell whether a plateau, and no jump, made the small steps of `old` fail.

    This looks afresh, so that a function with jumps keeps its steps, and since the
    rounding on a plateau may have passed for a jump.
    """
    if old.smoothness.costly is not None:
        return None
    floor, movable = finite(old.size(start)), old.space.movable
    size = partial(_at_least, old.size, floor * (old.size(params) < FADED * floor))
    new = Derivatives(old.func, size, old.space, old.smoothness.n, old.n_jumps)
    steps, saturated = new.differences, np.zeros(len(params), dtype=bool)
    D = steps.precise(params, movable)
    faint = steps.effects(params, D) * np.maximum(np.abs(params), 1) < EDGE
    for j in movable[(steps.unresolved | faint)[movable]].tolist():
        terrain = _terrain(steps, params, j)
        if terrain == "rough" and steps.unresolved[j]:
            return None
        saturated[j] = terrain == "plateau"
    D[:, saturated] = 0
    if not saturated.any() or new.smoothness.has_jumps(params, D, root=True):
        return None
    return Plateau(steps, saturated)
