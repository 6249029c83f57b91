"""Jacobians of a costly function, from as few evaluations as are sound."""

from dataclasses import replace

import numpy as np

from skgmm._optimize.differences import on_grid
from skgmm._optimize.evaluations import InterpolationSet
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.trust_region import sampling_ruler
from skgmm._optimize.walls import pulled_in
from skgmm._utils.linalg import Array, column_norms

# A smooth function's Jacobian serves this far, in standard errors.
SMOOTH_REACH = 5e-4
# A nonsmooth one's serves over this share of its own steps.
NONSMOOTH_REACH = 0.4
# A smooth function keeps within this share of its tangent over two standard errors,
# or at least over an eighth of that.
SMOOTH_MISMATCH = 0.05
# Wide steps change the outputs by at least and at most so many standard errors.
WIDE = 2.0, 8.0
# A step is too wide if the second difference exceeds this share of the change.
BENT = 0.6


def _ends(
    func: NonlinearFunction, centre: Array, moves: Array
) -> list[tuple[Array, Array]]:
    """Return two points for each move: on both sides if the function allows that."""
    space, pairs = func.space, []
    for move in moves:
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = np.array([space.lower - centre, space.upper - centre]) / move
        limits = np.sort(limits[:, move != 0], axis=0)
        behind, ahead = min(-limits[0].max(), 1.0), min(limits[1].min(), 1.0)
        if min(behind, ahead) > 0.4:
            behind = ahead = min(behind, ahead)
        ends = (pulled_in(space, centre, centre + t * move) for t in (ahead, -behind))
        pairs.append(tuple(ends))
    values = func.evaluations.many([point for pair in pairs for point in pair])
    defined = np.isfinite(values.reshape(-1, 2, func.width).sum(axis=2))
    return [
        (a if ok[0] else centre, b if ok[1] else centre)
        for (a, b), ok in zip(pairs, defined, strict=True)
    ]


def is_centred(ahead: Array, behind: Array, centre: Array) -> bool:
    return np.allclose(ahead - centre, centre - behind, rtol=1e-6, atol=0)


def _steps_of(centre: Array, pairs: dict[int, tuple[Array, Array]]) -> Array:
    steps = np.zeros(len(centre))
    for j, (ahead, behind) in pairs.items():
        steps[j] = (ahead - centre)[j] or (behind - centre)[j]
    return steps


def small_steps(
    func: NonlinearFunction, centre: Array, D: Array, fallback: Array
) -> Array:
    """Return steps for a smooth function whose Jacobian is about D, within bounds."""
    digits, size = func.digits, func.size(centre)
    if single := func.differences.single:
        size = np.maximum(size, digits.cancellation * np.abs(D) @ np.abs(centre))
    effect = np.maximum(np.abs(D / size[:, None]).max(axis=0), 1e-99)
    most, least = (3e-3, 1e-4) if single else (1e-4, 1e-9)
    steps = np.minimum(digits.target / effect, most * fallback)
    steps = np.maximum(steps, least * np.abs(centre))
    steps = on_grid(steps) if single else steps
    steps *= np.where(centre + steps <= func.space.upper, 1, -1)
    return steps * np.isin(np.arange(len(centre)), func.space.movable)


def smooth_interpolation(
    func: NonlinearFunction, centre: Array, steps: Array, central: bool
) -> InterpolationSet:
    """Take forward differences, or central ones, which reuse those."""
    moves = np.diag(steps)[steps != 0]
    if central:
        pairs = _ends(func, centre, moves)
    else:
        defined = np.isfinite(func.evaluations.many(list(centre + moves))).all(axis=1)
        pairs = [(centre + move, centre) for move in moves]
        pairs = pairs if defined.all() else _ends(func, centre, moves)
    steps = _steps_of(centre, dict(zip(np.flatnonzero(steps), pairs, strict=True)))
    interpolation = InterpolationSet.between(centre, pairs, steps, np.empty(0))
    ruler = sampling_ruler(func, centre) @ interpolation.jacobian(func)
    return replace(
        interpolation, ruler=ruler / max(SMOOTH_REACH, 5 * func.digits.resolution)
    )


def tangent_if_smooth(
    func: NonlinearFunction, centre: Array, guess: Array, ranges: Array
) -> InterpolationSet | None:
    """Return forward differences, or None if they mislead. `guess` is a rough D."""
    steps, here = small_steps(func, centre, guess, ranges), func(centre)
    # One step often settles it: a step function does not move at all.
    first = np.diag(steps)[np.argmax(np.abs(guess * steps).sum(axis=0))]
    if (func(centre + first) == here).all():
        return None
    interpolation = smooth_interpolation(func, centre, steps, central=False)
    D, ruler = interpolation.jacobian(func), sampling_ruler(func, centre)
    if (~D.any(axis=1) & guess.any(axis=1)).any():
        return None
    _, sizes, turn = np.linalg.svd(ruler @ D * np.abs(steps), full_matrices=False)
    # Mostly along the direction that is least well determined, which bends most.
    shares = np.append(np.full(len(sizes) - 1, 0.5 / np.sqrt(len(sizes))), 1.0)
    shares /= np.maximum(sizes, 1e-6 * sizes[0] + 1e-300)
    move = 2 * shares @ turn * np.abs(steps)
    move += ranges * ~D.any(axis=0) * (steps != 0) / 20
    move /= max(1.0, 5 * np.abs(move / ranges).max())
    space, chords = func.space, interpolation.chords
    for shrink in (1, 8):
        ends = [pulled_in(space, centre, centre + s * move / shrink) for s in (1, -1)]
        defined = np.isfinite(func.evaluations.many(ends).sum(axis=1))
        if shrink > 1 and defined.any():  # one side must do, as it does at a bound
            ends = list(np.where(defined[:, None], ends, centre))
        ahead, behind = (
            ruler @ (value - func.evaluations(centre) - D @ (end - centre))
            for end, value in zip(ends, func.evaluations.many(ends), strict=True)
        )
        change = np.linalg.norm(ruler @ D @ (ends[0] - ends[1]))
        if shrink == 1 and is_centred(ends[0], ends[1], centre):
            chords = ((ends[0], ends[1], centre),)
        if np.linalg.norm(ahead - behind) <= SMOOTH_MISMATCH * change:
            jumps = func.smoothness.along(centre, D, move, 8)
            return None if jumps else replace(interpolation, chords=chords)
    func.smoothness.look_closer(centre, D, move, 8)
    return None


def wide_interpolation(
    func: NonlinearFunction, centre: Array, D: Array, longest: Array
) -> InterpolationSet:
    """Difference a nonsmooth function over many jumps, given that D is about right.

    The width n^(-1/5) balances their noise against curvature. Parameters are moved one
    at a time, and then together wherever their effects nearly cancel, since the noise
    would otherwise pass for information in just those directions.
    """
    ruler, here = sampling_ruler(func, centre), func(centre)
    target = float(np.clip(np.sqrt(func.n) * func.n_jumps**-0.2, *WIDE))

    def measure(pair: tuple[Array, Array]) -> tuple[float, float]:
        """Return the change per side and the second difference, in standard errors."""
        ahead, behind = (ruler @ (func(point) - here) for point in pair)
        two_sided = is_centred(*pair, centre)
        change = np.linalg.norm(ahead - behind) / (1 + two_sided)
        return float(change), float(np.linalg.norm(ahead + behind)) * two_sided

    def settle(moves: Array) -> list[tuple[Array, Array]]:
        """Return the ends of these moves, once each has about the right length."""
        pairs, pending = [(centre, centre)] * len(moves), np.arange(len(moves))
        for _ in range(4):
            room = 1 / np.abs(moves / longest).max(axis=1, initial=1e-99)
            moves, room = moves * np.minimum(room, 1)[:, None], np.maximum(room, 1)
            factors = np.ones(len(moves))
            for i, pair in zip(
                pending, _ends(func, centre, moves[pending]), strict=True
            ):
                (change, bend), pairs[i] = measure(pair), pair
                if (pair[0] == pair[1]).all():
                    factors[i] = 0.25
                elif change > 2 * target or (
                    change > 2 * WIDE[0] and bend > 2 * BENT * change
                ):
                    factors[i] = min(target / change, 0.5)
                elif change < target / 2.5 and bend < target and room[i] > 1.5:
                    factors[i] = min(target / max(change, 1e-99), 10)
            if not len(pending := np.flatnonzero(factors != 1)):
                break
            moves = moves * factors[:, None]
        return pairs

    columns = func.space.movable
    lengths = target / np.maximum(column_norms(ruler @ D), 1e-99)
    found = settle(np.diag(np.minimum(lengths, longest))[columns])
    live = {j: p for j, p in zip(columns, found, strict=True) if measure(p)[0] > 1e-7}
    steps, pairs = _steps_of(centre, live), list(live.values())
    A = (
        ruler
        @ InterpolationSet.between(centre, pairs, steps, np.empty(0)).jacobian(func)
        * steps
    )
    if len(live) > 1:
        _, sizes, turn = np.linalg.svd(A[:, list(live)], full_matrices=False)
        weak = sizes < target / 2.5
        moves = np.zeros((weak.sum(), len(centre)))
        moves[:, list(live)] = (
            turn[weak] * (target / 2 / np.maximum(sizes[weak], 1e-6))[:, None]
        )
        pairs += settle(moves * steps)
    interpolation = InterpolationSet.between(centre, pairs, steps, np.empty(0))
    chords = tuple((*pair, centre) for pair in pairs if is_centred(*pair, centre))
    ruler = ruler @ interpolation.jacobian(func) / (NONSMOOTH_REACH * target)
    return replace(interpolation, ruler=ruler, chords=chords)
