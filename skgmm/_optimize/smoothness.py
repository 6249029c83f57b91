"""Which outputs of a function jump, and in which parameters.

Small steps fall between a function's jumps, so they miss the slope that those add.
Longer moves show it as a gap to the tangent. A curve or a kink leaves a gap too, and
most of the work here is to tell them apart in few evaluations. Changes are in units of
each output's size.
"""

from typing import NamedTuple

import numpy as np

from skgmm._optimize.differences import Differences
from skgmm._optimize.evaluations import Evaluations
from skgmm._utils.linalg import Array, finite, positive

# A smooth function departs from its tangent by less, over a sampling error or two.
SMOOTH_MISMATCH = 0.03
# Smaller gaps, as a share of the change, are not worth an evaluation.
NEGLIGIBLE_GAP = 2e-3
# A move should change an output by so many terms' worth, to meet a jump in any sample.
JUMPS = 30
# So many outputs with the widest gaps are searched for a jump.
SUSPECTS = 3


class Gaps(NamedTuple):
    """The odd and even parts of the gap to the tangent, and the tangent's change."""

    odd: Array
    even: Array
    change: Array

    @property
    def share(self) -> Array:
        return np.abs(self.odd) / self.change

    @property
    def curve(self) -> Array:
        """The share to expect of a curve: about the square of its second-order term."""
        ratio = np.minimum(np.abs(self.even), self.change) / self.change
        return np.minimum(2 * ratio**2, 0.1)


class Smoothness:
    """Tests of a mean of `n` terms, which can jump in `n_jumps` places.

    `costly` holds the values of a function whose evaluations are paid for. That is
    evaluated for these tests only if the values at hand give cause.
    """

    def __init__(
        self,
        differences: Differences,
        n: int,
        n_jumps: float,
        costly: Evaluations | None,
    ) -> None:
        self.differences, self.func = differences, differences.func
        self.n, self.n_jumps, self.costly = n, n_jumps, costly
        # Whether a jump has been pinned down. One is proof for all later points.
        self.jumped = False
        # Whether a gap was looked into in vain, so that small ones need not be again.
        self._explained = False
        # Whether a function that takes wide steps showed no jump over them.
        self._continuous = False
        # The first point that was inspected, with its Jacobian.
        self.first: tuple[Array, Array] | None = None

    def _is_flat(self, params: Array, D: Array) -> bool:
        """Tell whether an output stays put where its slope says that it must move."""
        steps = self.differences
        if steps.single:
            # No move is tiny there, so try one that meets few jumps.
            move = steps.direction(params, D, steps.digits.target / 4)
            return steps.mismatch(params, D, move) > SMOOTH_MISMATCH
        tiny = np.clip(
            params + steps.direction(params, D, 1e-9), steps.lower, steps.upper
        )
        expected = np.abs(D @ (tiny - params)) > 1e-11 * steps.size(params)
        return bool((expected & (self.func(tiny) == self.func(params))).any())

    def departs(self, params: Array, D: Array) -> bool:
        """Tell whether small steps plainly miss part of the function's slope."""
        if self._is_flat(params, D):
            return True
        steps = self.differences
        delta = self._sampling_move(params, D)
        missed = steps.mismatch(params, D, delta)
        if missed < SMOOTH_MISMATCH:
            return False
        # Curvature falls with the square of the move, a kink drops out, and jumps stay.
        for shrink in (4, 16):
            last, missed = missed, steps.mismatch(params, D, delta / shrink)
            if last / 40 < missed < last / 8 or missed < SMOOTH_MISMATCH / 1e3:
                return False
        return True

    def _sampling_move(self, params: Array, D: Array) -> Array:
        return self.differences.direction(params, D, min(0.2, 2 / np.sqrt(self.n)))

    def has_jumps(self, params: Array, D: Array, root: bool) -> bool:
        """Tell whether any output jumps near a minimum, which may be an exact `root`.

        An exact fit leaves no noise to measure gaps against, so a root is judged by
        jumps that can be pinned down, and by nothing else.
        """
        steps, move = self.differences, self._sampling_move(params, D)
        if self.jumped or (not root and self._is_flat(params, D)):
            return True
        if self.costly is not None or self._explained:
            if root and self.costly and not self._strayed(params, D):
                return False
            if not root and self.departs(params, D):
                self.look_closer(params, D, move, 4)
                return True
            return bool(self.along(params, D, move))
        # If evaluations are free, move far enough to meet even a weak effect's jumps.
        # They hide best behind a zero, and a straight line makes a long move safe.
        few, effect = min(JUMPS / self.n_jumps, 0.3), steps.effects(params, D)
        far = (D == 0).any(axis=0) | (steps.reach == np.inf)
        change = np.maximum(few, np.where(far, self.n_jumps**-0.2, 2 / np.sqrt(self.n)))
        reach = np.where(far, 0.3, max(few, 0.1)) * steps.reach
        lengths = np.minimum(change / positive(effect), reach)
        found = self.along(params, D, self.spread(params, lengths * (effect > 0)))
        doubtful = found is None or bool((np.abs(move) > steps.room(params)).any())
        self._explained |= doubtful
        return bool(found or (doubtful and not root and self.departs(params, D)))

    def spread(self, params: Array, lengths: Array) -> Array:
        """Return a move of about these lengths, in which effects seldom cancel."""
        turns = np.cos(2.4 * np.arange(len(params)))
        lengths = np.minimum(lengths, self.differences.room(params) / 2)
        return lengths * (turns + np.sign(turns)) / 2

    def _strayed(self, params: Array, D: Array) -> bool:
        """Tell whether the way from the start gained what neither end's slope gives."""
        if self.first is None:
            return False
        start, first = self.first
        way, change = params - start, self.func(params) - self.func(start)
        gap = np.abs(change - (first + D) @ way / 2)
        allowed = (2 * np.abs(first - D) + NEGLIGIBLE_GAP * np.abs(D)) @ np.abs(way)
        return bool((gap > allowed).any())

    def _gaps(self, params: Array, D: Array, move: Array) -> Gaps | None:
        steps = self.differences
        if not (move.any() and (np.abs(move) <= steps.room(params)).all()):
            return None
        here, size = self.func(params), steps.size(params)
        ahead, behind = self.func(params + move) - here, self.func(params - move) - here
        change = 2 * np.abs(D) @ np.abs(move) / size
        change += 0.1 * change.max()
        if not (np.isfinite(ahead + behind).all() and change.all()):
            return None
        odd, even = (ahead - behind - 2 * D @ move) / size, (ahead + behind) / size
        return Gaps(odd, even, change)

    def look_closer(self, params: Array, D: Array, move: Array, shrink: int) -> None:
        """Seek a jump behind a plain gap, if a smooth output would gain by that."""
        if self.costly is not None or (gaps := self._gaps(params, D, move)) is None:
            return
        smooth = gaps.share < np.minimum(gaps.curve, 0.01) + 2e-4
        if (D @ move)[smooth].any():
            self.along(params, D, move, shrink)

    def along(
        self, params: Array, D: Array, move: Array, shrink: int = 4
    ) -> bool | None:
        """Tell whether any output jumps within `move` of the parameters, either way.

        None stands for a gap that neither a jump nor a curve explains.
        """
        if (gaps := self._gaps(params, D, move)) is None:
            return None
        least: Array | float = SMOOTH_MISMATCH
        if self.costly is None and not self._explained:
            # One term's jump moves a mean by about its size over their number.
            least = np.clip(0.5 / self.n_jumps / gaps.change, NEGLIGIBLE_GAP, least)
        elif (
            self.costly and (params + move / shrink).tobytes() not in self.costly.values
        ):
            # A further evaluation takes more cause, such as an entry that looks flat.
            least = np.where((D[:, move != 0] == 0).any(axis=1), least, 3 * least)
        suspect = gaps.share > np.maximum(least, gaps.curve)
        if suspect.any() and (near := self._gaps(params, D, move / shrink)):
            # A curve's gap falls with the cube of the move.
            ratio = near.odd * shrink**3 / np.where(suspect, gaps.odd, 1)
            suspect, self._explained = suspect & (np.abs(ratio - 1.5) > 1.1), True
        if not suspect.any():
            return False
        # Kinks turn the slope by more than the gap; jumps leave it as it was.
        size, slopes = self.differences.size(params), self._slopes(params, move)
        odd = gaps.odd + 2 * (D @ move - slopes[1]) / size
        suspect &= np.abs(np.diff(slopes, 2, axis=0)[0]) / size < np.abs(odd) / 2
        suspect &= np.abs(odd) > NEGLIGIBLE_GAP * gaps.change
        worst = np.argsort(-gaps.share * suspect)[: min(suspect.sum(), SUSPECTS)]
        self.jumped |= any(
            self._pins_a_jump(params, move, i, slopes[1][i], odd[i], gaps.even[i])
            for i in worst
        )
        return self.jumped or None

    def _pins_a_jump(
        self, params: Array, move: Array, i: int, slope: float, odd: float, even: float
    ) -> bool:
        """Halve the move towards output i's gap, which only a jump keeps open."""
        size = self.differences.size(params)[i]
        here, floor = self.func(params)[i], abs(odd) / (4 * self.n_jumps)
        floor = max(floor, 50 * self.differences.digits.rounding)

        def gap(t: float) -> float:
            value = self.func(params + t * move)[i] - here - t * slope
            return float(value / size - t * t * even / 2)

        (a, low), (b, high), kept = (-1.0, gap(-1.0)), (1.0, gap(1.0)), 0
        while kept < 8 and b - a > 1e-12:
            before, middle = abs(high - low), gap(t := (a + b) / 2)
            if abs(middle - low) > abs(high - middle):
                b, high = t, middle
            else:
                a, low = t, middle
            if not abs(high - low) > floor:
                return False
            kept = kept + 1 if abs(high - low) > 0.8 * before else 0
        return kept == 8 and abs(high - low) > 4 * (b - a) * abs(odd)

    @property
    def _small(self) -> float:
        """A step of this share of a wide one seldom meets a jump."""
        if self.differences.single:
            return 1e-2
        return float(np.clip(0.1 / self.n_jumps, 1e-8, 1e-5))

    def _slopes(self, params: Array, move: Array) -> tuple[Array, Array, Array]:
        """Return the local change per `move`, at both its ends and in the middle."""
        step, behind, ahead = self._small * move, params - move, params + move
        pairs = (behind, behind + step), (params, params + step), (ahead - step, ahead)
        first, second, third = (
            (self.func(b) - self.func(a)) * (move @ move) / ((b - a) @ move or np.nan)
            for a, b in pairs
        )
        return first, second, third

    def is_mixed(self, params: Array, wide: Array, widths: Array) -> bool:
        """Tell whether a function with these wide differences both jumps and slopes.

        One that is only kinked or noisy keeps its wide differences throughout. So does
        a costly one whose jumps were plain, since the smooth entries would gain little.
        """
        if self._continuous or (self.costly is not None and not self.jumped):
            return False
        if self.differences.single:
            return False  # no step is both above rounding and between the jumps
        steps, here = self.differences, self.func(params)
        nudge = self._small * widths * np.sqrt(2 + np.arange(len(params))) / 10
        nudge *= np.where(params + nudge <= steps.upper, 1, -1)
        change = self.func(params + nudge) - here
        if not change.any():
            return False
        if self.jumped or wide[change == 0].any():
            return True
        if (move := self.spread(params, widths)).any():
            # Only the slope along the move is needed.
            step = (params + self._small * move) - params
            slope = self.func(params + step) - here - wide @ step
            self.along(params, wide + np.outer(slope, step) / (step @ step), move)
        self._continuous = not self.jumped
        return self.jumped

    def by_output(self, params: Array, j: int, h: float) -> tuple[Array, Array]:
        """Return small-step slopes in parameter j, and which outputs jump within h.

        Simpson's rule on three local slopes gives a smooth output's whole change, and
        none of what jumps add. So it closes the gap to the tangent, or leaves it.
        """
        steps, unit = self.differences, np.eye(len(params))[j]
        here = self.func(params)
        small = steps.stencil(params, j, self._small * h, here)
        for shift, half in (0, h), (h / 2, h / 2), (-h / 2, h / 2):
            centre, move = params + shift * unit, half * unit
            if small is None or steps.room(centre)[j] < half * (1 - 1e-9):
                continue
            change = self.func(centre + move) - self.func(centre - move)
            if not np.isfinite(change).all():
                continue
            behind, middle, ahead = self._slopes(centre, move)
            left = np.abs(change - (behind + 4 * middle + ahead) / 3)
            terms = steps.size(params) + np.abs(small.slope * params[j])
            rounding = 1e-4 * np.abs(middle) + 1e-14 / self._small * terms
            smooth = left <= np.abs(change - 2 * middle) / 10 + rounding
            return finite(small.slope), ~smooth
        return np.zeros(len(here)), np.ones(len(here), dtype=bool)
