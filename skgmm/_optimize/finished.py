"""Where a search ended, as plain data from which another can go on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._optimize.driver import Solution
from skgmm._optimize.evaluations import InterpolationSet
from skgmm._optimize.interpolation import NONSMOOTH_REACH, SMOOTH_REACH, WIDE
from skgmm._optimize.multistart import Optimum
from skgmm._optimize.trust_region import sampling_ruler
from skgmm._optimize.vector_function import NonlinearFunction
from skgmm._utils.linalg import Array

# What finite differences learn of a function.
STEPS = "steps", "wide_steps", "unresolved", "reach", "idle"
# A step that moves the outputs by this many standard errors is no small one.
NOT_SMALL = 0.3


def state_of(func: NonlinearFunction, optima: list[Optimum]) -> dict[str, Any]:
    best = optima[0].solution
    return {
        "optima": [
            [o.solution.params, o.solution.unconverged, o.n_starts, bool(o.competes)]
            for o in optima
        ],
        "value": best.value,
        "nonsmooth": bool(best.nonsmooth),
        "interpolation": best.interpolation and vars(best.interpolation),
        "steps": {name: getattr(func.differences, name) for name in STEPS},
        "jumps": [bool(func.smoothness.jumped), bool(func.derivatives.mixed)],
    }


def _decoded(value: Any) -> Any:
    return np.array(value, dtype=float) if isinstance(value, list) else value


@dataclass(frozen=True)
class Finished:
    """A `state_of` a search, with what else was noted of it."""

    note: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.note[name]

    @property
    def params(self) -> Array:
        return np.array(self["optima"][0][0], dtype=float)

    def interpolation(self) -> InterpolationSet | None:
        if (fields := self["interpolation"]) is None:
            return None
        found = InterpolationSet(**{k: _decoded(v) for k, v in fields.items()})
        chords = tuple(tuple(chord) for chord in found.chords)
        return replace(found, points=list(found.points), chords=chords)

    def teach(self, func: NonlinearFunction) -> None:
        """Tell a function what the search had learnt of it."""
        func.nonsmooth, func.provisional = self["nonsmooth"], False
        func.interpolation = self.interpolation()
        func.smoothness.jumped, func.derivatives.mixed = self["jumps"]
        for name, values in self["steps"].items():
            getattr(func.differences, name)[:] = values

    def optima(self, func: NonlinearFunction) -> list[Optimum]:
        """Return the minima, whose values are yet to be filled in."""
        found = []
        for params, unconverged, n_starts, competes in self["optima"]:
            solution = Solution(
                np.array(params, dtype=float),
                np.nan,
                unconverged,
                nonsmooth=func.nonsmooth,
                interpolation=None if found else func.interpolation,
            )
            found.append(Optimum(solution, n_starts, competes))
        return found


def _mirror(points: Array, i: int, centre: Array) -> int | None:
    """Return where the point opposite to point `i` is, if it was tried."""
    move = points[i] - centre
    slack = 1e-6 * np.abs(move) + 4 * np.spacing(np.abs(centre))
    found = np.flatnonzero((np.abs(points - centre + move) <= slack).all(axis=1))
    return int(found[-1]) if len(found) else None


def _pairs(
    points: Array, marked: Array, centre: Array, columns: Array
) -> list[tuple[int, int | None]] | None:
    """Return the last difference that was taken in each parameter, by positions."""
    moved, pairs = points != centre, []
    alone = moved.sum(axis=1) == 1
    for j in columns:
        own = np.flatnonzero(alone & moved[:, j]).tolist()
        if not own:
            return None
        mirrors = {i: _mirror(points, i, centre) for i in own}
        ahead = [i for i in own if points[i, j] > centre[j] and mirrors[i] is not None]
        i = ([i for i in own if marked[i]] or ahead or own)[-1]
        pairs.append((i, mirrors[i]))
    return pairs


def _turned(points: Array, centre: Array, after: int) -> list[tuple[Array, Array]]:
    """Return the last central difference along each further direction."""
    found: dict[int, tuple[Array, Array]] = {}
    directions: list[Array] = []
    for i in range(after + 1, len(points) - 1):
        if _mirror(points, i, centre) != i + 1:
            continue
        move = (points[i] - centre) / np.linalg.norm(points[i] - centre)
        directions.append(move)
        first = next(n for n, d in enumerate(directions) if d @ move > 1 - 1e-9)
        found[first] = points[i], points[i + 1]
    return list(found.values())


def last_jacobians(
    func: NonlinearFunction, points: Array, marked: Array
) -> list[tuple[InterpolationSet, bool]]:
    """Find differences among the points of an unrecorded search, the latest first.

    Each comes with whether it is wide. Further draws were made at the `marked` points,
    which shows that a fit used them.
    """
    found, columns = [], func.space.movable
    for c in reversed(np.flatnonzero(marked) if marked.any() else range(len(points))):
        centre = points[c]
        if not len(columns) or not (at := _pairs(points, marked, centre, columns)):
            continue
        pairs = [(points[a], centre if b is None else points[b]) for a, b in at]
        steps, ruler = np.zeros(len(centre)), sampling_ruler(func, centre)
        steps[columns] = [
            (a - centre)[j] for j, (a, _) in zip(columns, pairs, strict=True)
        ]
        sizes = [np.linalg.norm(ruler @ (func(a) - func(centre))) for a, _ in pairs]
        wide, reach = bool(np.median(sizes) > NOT_SMALL), SMOOTH_REACH
        if not np.isfinite(sizes).all() or not (wide or min(sizes)):
            continue
        if wide:
            pairs += _turned(points, centre, max(max(a, b or 0) for a, b in at))
            reach = NONSMOOTH_REACH * np.clip(func.n**0.5 * func.n_jumps**-0.2, *WIDE)
        among = InterpolationSet.between(centre, pairs, steps, np.empty(0))
        chords = tuple((a, b, centre) for a, b in pairs if wide and b is not centre)
        ruler = ruler @ among.jacobian(func) / reach
        found.append((replace(among, ruler=ruler, chords=chords), wide))
    return found
