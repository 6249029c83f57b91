"""Steps that keep within limits which are no box around the free parameters.

Such walls are a space's margins, and the bounds of parameters that restrictions tie to
others. They are cheap to evaluate, so all here runs without a call of the model.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._utils.linalg import Array, positive

# Points keep this share of their step away from a wall, which rounding cannot cross.
CLEARANCE = 1e-7


def _slack(space: ParameterSpace, params: Array) -> Array:
    low, high = np.isfinite(space.lower), np.isfinite(space.upper)
    box = np.append((params - space.lower)[low], (space.upper - params)[high])
    return box if space.margins is None else np.append(box, space.margins(params))


def closest(
    space: ParameterSpace, origins: Array, directions: Array, target: Array
) -> Array:
    """Return the t nearest to `target` at which all origins + directions t are inside.

    It should be of order one. If there is none, the result is merely the last trial.
    """

    def slack(t: Array) -> Array:
        return np.hstack([_slack(space, origin + directions @ t) for origin in origins])

    zero = np.zeros(len(target))
    slopes = np.linalg.norm(np.atleast_2d(optimize.approx_fprime(zero, slack)), axis=1)
    live = slopes > 0
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda t: (np.sum(np.square(t - target)) / 2, t - target),
            zero,
            method="slsqp",
            jac=True,
            constraints={
                "type": "ineq",
                "fun": lambda t: slack(t)[live] / slopes[live] - CLEARANCE,
            },
            options={"ftol": 1e-15, "maxiter": 200},
        ).x
    return found if np.isfinite(found).all() else zero


def difference(
    func: Callable[[Array], Array], space: ParameterSpace, params: Array, move: Array
) -> Array:
    """Return the change per `move`, by what difference there is room for."""
    for h in 0.1 ** np.arange(8):
        ends = [0 if space.admit(params + t * move) is None else t for t in (h, -h)]
        if any(ends):
            ahead, behind = (func(params + t * move) for t in ends)
            return (ahead - behind) / (ends[0] - ends[1])
    return func(params) * np.nan


def pulled_in(space: ParameterSpace, centre: Array, point: Array) -> Array:
    """Clip a point to the bounds, and move it towards `centre` until admissible."""
    point = np.clip(point, space.lower, space.upper)
    for _ in range(40):
        if space.admit(point) is not None:
            return point
        point = (centre + point) / 2
    return centre


def brought_in(space: ParameterSpace, centre: Array, point: Array) -> Array:
    """Return the admissible point that stands for one which may lie outside."""
    found = space.admit(pulled_in(space, centre, point))
    return centre if found is None else found


def admissible_point(space: ParameterSpace, params: Array) -> Array:
    """Move a point that restrictions took out of the space into it, if possible."""
    if space.contains(params):
        return params
    free = FreeParameters(space, params)
    size = np.minimum(positive(np.abs(params)), space.upper - space.lower)
    moves = free.tangent(params) * size[free.columns] / 20
    return free.project(inward(space, params, moves.T)[0])


def inward(space: ParameterSpace, centre: Array, moves: Array) -> tuple[Array, float]:
    """Return a centre nearby, and a share of each move that fits on both its sides."""

    def fit(points: Array) -> bool:
        return all(space.admit(point) is not None for point in points)

    # A curved restriction bends a move, so that it needs more room.
    spare = 1.0 if space.flat else 1.2
    for share in 0.5 ** np.arange(0, 24, 2) if len(moves) else ():
        ends = share * np.vstack([moves, -moves])
        if fit(centre + ends):
            return centre, share
        shift = closest(space, centre + spare * ends, share * moves.T, 0 * moves[:, 0])
        if fit((moved := centre + share * shift @ moves) + ends):
            return moved, share
    return centre, 1.0
