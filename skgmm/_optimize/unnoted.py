"""The ends of searches that left only their points, as those of older releases did."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skgmm._optimize.evaluations import InterpolationSet
from skgmm._optimize.finished import Finished
from skgmm._optimize.objective import Objective
from skgmm._optimize.trust_region import sampling_ruler
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import Array

# A step that moves the outputs by this many standard errors is no small one.
NOT_SMALL = 0.3
# How far those searches let a Jacobian serve: a smooth one in standard errors, and a
# wide one as a share of its steps, which were between these many standard errors long.
SMOOTH_REACH, NONSMOOTH_REACH, WIDE = 5e-4, 0.4, (2.0, 8.0)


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


def _jacobians(
    func: VectorFunction, points: Array, marked: Array, columns: Array
) -> Iterator[tuple[InterpolationSet, bool]]:
    """Yield the differences among the points, latest first, and if they are wide."""
    for c in reversed(np.flatnonzero(marked) if marked.any() else range(len(points))):
        centre = points[c]
        if not (at := _pairs(points, marked, centre, columns)):
            continue
        if any(b is None and not marked[a] for a, b in at):
            continue  # these may be any steps of the search
        pairs = [(points[a], centre if b is None else points[b]) for a, b in at]
        steps = np.sum([a - centre for a, _ in pairs], axis=0)
        ruler = sampling_ruler(func, centre)  # type: ignore[arg-type]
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
        yield replace(among, ruler=ruler, chords=chords), wide


def pieced_together(
    objective: Objective, columns: Array, points: Array, marked: Array, n_starts: int
) -> list[Finished]:
    """Return each Jacobian that serves at the lowest of the points, with that point.

    Further draws were made at the `marked` points, which shows that a fit ended there.
    """
    func, values = objective.func, np.array([objective.value(p) for p in points])
    used = list(_jacobians(func, points, marked, columns)) if marked.any() else []
    # The first step of two leaves no marks.
    others = list(_jacobians(func, points, marked & False, columns))
    found, hull = [], np.array([points.min(axis=0), points.max(axis=0)])
    for interpolation, wide in used + others:
        served = np.array([interpolation.serves(point) for point in points])
        # A small step can be lower than the estimate, within the tolerance.
        rivals = wide | ((points != interpolation.centre).sum(axis=1) != 1)
        rivals |= len(columns) == 1 and ~served
        best = np.argmin(np.where(served & rivals, values, np.inf))
        lowest = values[best] <= values[rivals].min() * (1 + 1e-6) + 1e-300
        note = {
            "optima": [[points[best], [], n_starts, False]],
            "nonsmooth": wide,
            "interpolation": vars(interpolation),
            "single": False,
            "steps": {},
            "jumps": [False, False],
            "bounds": hull,
            "n_starts": n_starts,
            "global": False,
            "lowest": lowest,
            "ended": bool(used),
        }
        # Whether the function jumps was settled last.
        found += [Finished(note)] * (wide == (used + others)[0][1])
    return sorted(found, key=lambda record: not record["lowest"])
