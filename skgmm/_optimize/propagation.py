"""The slopes that carry an estimate's noise into a function of it.

A simulated share is a step function of the parameters, which small steps find flat.
Such outputs are differenced over a standard error, and the others over small steps.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from skgmm._optimize.differences import differentiate
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Cached
from skgmm._optimize.walls import difference, inward
from skgmm._utils.linalg import Array, finite, matrix_root, positive, root_diagonal

Function = Callable[[Array], Array]
# Shares of a standard error: a step that seldom meets a jump, one to compare that with,
# and one that stands clear of a solver's tolerance.
TINY, SMALL, FORWARD = 1e-6, 1e-4, 3e-3
# A move is halved so often to pin down a jump, for at most so many outputs.
HALVINGS, SUSPECTS = 10, 20


class _Line:
    """A function along one move within the sampling error, from t = -1 to 1."""

    def __init__(
        self, func: Function, space: ParameterSpace, params: Array, move: Array
    ) -> None:
        self.func = func
        for length in 0.25 ** np.arange(8):
            self.centre, share = inward(space, params, length * move[None])
            self.move = share * length * move
            if np.isfinite(change := self(1) - self(-1)).all():
                break
        self.change, self.share = change, share * length

    def __call__(self, t: float) -> Array:
        return self.func(self.centre + t * self.move)

    def slope(self, t: float, step: float = TINY) -> Array:
        step = -step if t > 0 else step
        return (self(t + step) - self(t)) / step

    def jumping(self, costly: bool) -> Array:
        """Return the outputs that are flat, or whose slopes miss part of the change."""
        behind, middle, ahead = slopes = np.array([self.slope(t) for t in (-1, 0, 1)])
        # Simpson's rule closes nearly all of a smooth output's gap to its tangent.
        left = np.abs(self.change - (behind + 4 * middle + ahead) / 3)
        rounding = 1e-4 * np.abs(middle) + 1e-14 / TINY * np.abs(self(0))
        found = left > np.abs(self.change - 2 * middle) / 10 + rounding
        plain = ~slopes.any(axis=0)
        # Jumps that lie close together make a slope depend on its step.
        for t in (0,) if costly else (-1, 0, 1):
            size = np.maximum(np.abs(slopes[t + 1]), np.abs(self.change))
            plain |= np.abs(self.slope(t, SMALL) - slopes[t + 1]) > size / 50 + rounding
        if not costly and len(doubtful := np.flatnonzero(found & ~plain)):
            pinned = [self._has_jump(i, left[i]) for i in doubtful[:SUSPECTS]]
            found[doubtful] = any(pinned)
            found[doubtful[:SUSPECTS]] = pinned
        return found | plain

    def _has_jump(self, i: int, gap: float) -> bool:
        """Close in on a gap. It goes at a curve or a kink, and grows at a pole."""

        def excess(ends: tuple[float, float]) -> float:
            a, b = ends
            low, high = sorted((b - a) * self.slope(t)[i] for t in ends)
            change = self(b)[i] - self(a)[i]
            return float(abs(change - np.clip(change, low, high)))

        def error(ends: tuple[float, float]) -> float:
            a, b = ends
            mean = (self.slope(a)[i] + self.slope(b)[i]) / 2
            return float(abs(self(b)[i] - self(a)[i] - (b - a) * mean))

        a, b = -1.0, 1.0
        for _ in range(HALVINGS):
            a, b = max((a, (a + b) / 2), ((a + b) / 2, b), key=error)
        return gap * (b - a) / 20 < excess((a, b)) < 4 * gap


def _tangents(
    func: Function, space: ParameterSpace, params: Array, steps: Array, costly: bool
) -> Array:
    """Differentiate in each parameter that has a step; if costly, by one point each."""
    columns, moves, here = np.flatnonzero(steps), np.diag(steps), func(params)
    R = np.zeros((len(here), len(params)))

    def of_columns(values: Array) -> Array:
        point = params.copy()
        point[columns] = values
        return func(point)

    if costly:
        for j in columns:
            R[:, j] = (func(params + FORWARD * moves[j]) - here) / (FORWARD * steps[j])
    elif len(columns):
        R[:, columns] = differentiate(of_columns, params[columns], steps[columns])
    for j in columns[np.isnan(R[:, columns]).all(axis=0)]:  # on a bound
        R[:, j] = difference(func, space, params, TINY * moves[j]) / (TINY * steps[j])
    return R


def _secants(
    func: Function, space: ParameterSpace, params: Array, moves: Array, steps: Array
) -> Array:
    """Return the slopes that match the changes over the moves."""
    lines, free = [_Line(func, space, params, move) for move in moves], steps > 0
    changes = np.array([line.change / (2 * line.share) for line in lines])
    found = np.linalg.lstsq(moves[:, free] / steps[free], finite(changes))[0]
    found[np.abs(found) < 1e-10 * np.abs(found).max(axis=0)] = 0
    R = np.zeros((changes.shape[1], len(params)))
    R[:, free] = found.T / steps[free]
    return np.where(np.isfinite(changes).all(axis=0)[:, None], R, np.nan)


def slopes(
    func: Function,
    space: ParameterSpace,
    params: Array,
    V: Array,
    smooth: bool = False,
    costly: bool = False,
    wide: bool = False,
) -> Array:
    """Return R, so that `func` of an estimate with covariance V has R V R'.

    `func` gets only admissible values, and each of them once. If `wide`, all outputs
    are differenced over a standard error.
    """
    known = Cached(func)
    undefined = known(params) * np.nan

    def admitted(point: Array, wary: bool = False) -> Array:
        if (inside := space.admit(point)) is not None:
            # A function need not work far from the estimate.
            with suppress(*[Exception] * wary):
                return known(inside)
        return undefined

    errors, free = finite(root_diagonal(V)), np.zeros(len(params), dtype=bool)
    free[space.movable] = True
    steps = np.where(errors > 0, errors, positive(np.abs(params))) * free
    tangents = partial(_tangents, admitted, space, params, steps, costly)
    # V's own axes, since one of several correlated parameters would move too far alone.
    moves = np.empty(0) if smooth or not errors.any() else matrix_root(finite(V))
    if not len(moves):
        return tangents()
    far, turns = partial(admitted, wary=True), np.cos(2.4 * np.arange(len(moves)))
    line = _Line(far, space, params, (turns + np.sign(turns)) / 2 @ moves)
    stepped = np.ones(len(undefined), bool) if wide else line.jumping(costly)
    R = np.zeros((len(stepped), len(params))) if stepped.all() else tangents()
    moves = np.vstack([moves, np.diag(steps)[np.isnan(V.diagonal()) & free]])
    for length in 1, 3:  # a rare event may have no jump within one standard error
        if stepped.any():
            R[stepped] = _secants(far, space, params, length * moves, steps)[stepped]
            stepped &= ~R.any(axis=1)
    return R
