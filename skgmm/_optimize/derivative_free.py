"""A search for functions whose every evaluation is costly.

A trust region comes within a standard error or so of the minimum. One set of small
steps then shows whether the function is smooth. If it is, Gauss-Newton steps find the
last digits. If it is nonsmooth, wide differences give the Jacobian, and steps with them
go on until what is left to gain is small against the sampling noise.
"""

from dataclasses import replace

import numpy as np

from skgmm._optimize.evaluations import InterpolationSet
from skgmm._optimize.interpolation import (
    small_steps,
    smooth_interpolation,
    tangent_if_smooth,
    wide_interpolation,
)
from skgmm._optimize.objective import Objective
from skgmm._optimize.optimizer_options import OptimizerOptions
from skgmm._optimize.rounding import MISSED, SINGLE
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.trust_region import (
    FIRST_RADIUS,
    TrustRegion,
    bounded_step,
    sampling_ruler,
)
from skgmm._utils.linalg import Array, positive

# A gain below this share of what chance adds to the objective is not worth a step.
NEGLIGIBLE = 0.05
# Nor, in a loose search, is a gain below this share worth new wide differences.
SLIGHT = 2.0
# Over so many standard errors a smooth function is a parabola, up to so many more.
PARABOLA_LENGTH, PARABOLA_ERROR = 0.5, 1e-5
# Rounds of a new Jacobian and steps with it.
ROUNDS = 8


class DerivativeFreeSearch:
    def __init__(
        self, objective: Objective, free: FreeParameters, options: OptimizerOptions
    ) -> None:
        self.objective, self.free, self.options = objective, free, options
        self.region = region = TrustRegion(objective, free)
        self.func, self.capped = region.func, False
        # From here on, every value is kept.
        self.func.func = self.func.evaluations
        self.func(free.origin)

    def _ranges(self) -> Array:
        """Return the search's scale for every parameter, free or not."""
        space, ranges = self.free.space, positive(np.abs(self.region.best))
        ranges[self.free.columns] = self.region.scale
        return np.minimum(ranges, space.upper - space.lower)

    def _guess(self) -> Array:
        """Return the Jacobian as well as it is known without another evaluation."""
        func, best = self.func, self.region.best
        if (served := func.served(best)) is not None:
            return served.jacobian(func)
        return InterpolationSet.among(best, func.evaluations.defined()[0]).jacobian(
            func
        )

    def _step(
        self, D: Array, origin: Array, radius: float = 1e6
    ) -> tuple[Array, float]:
        """Return the Gauss-Newton step from a point, and the gain that it promises."""
        region, objective = self.region, self.objective
        J = objective.whitener(origin) @ D @ self.free.tangent(origin) * region.scale
        r = objective.residual(origin)
        step = bounded_step(J, r, radius, *region.box(origin))
        return step, float(r @ r - np.sum(np.square(r + J @ step)))

    def _binds(self, point: Array, origin: Array) -> bool:
        """Tell whether the step to a point ends on a bound."""
        space = self.free.space
        room = np.minimum(point - space.lower, space.upper - point)
        return bool((room < 1e-6 * np.abs(point - origin)).any())

    def has_kinks(self) -> bool:
        """Tell whether the curvature changes by its own size within a standard error.

        Sample quantiles are like that: they keep near a line, but their slope is noise.
        """
        region, D = self.region, self._guess()
        ruler, step = (
            sampling_ruler(self.func, region.best),
            self._step(D, region.best)[0],
        )
        length = np.linalg.norm(ruler @ D @ (region.point(step) - region.best))
        if not length > 0:
            return False
        shares = np.linspace(0, PARABOLA_LENGTH / length, 4)
        points = [region.point(share * step) for share in shares]
        if not np.allclose(np.diff(points, 3, axis=0), 0, atol=1e-9 * self._ranges()):
            return False  # a bound or a restriction bends the line
        values = np.array(self.func.evaluations.many(points)) @ ruler.T
        second, third = (np.linalg.norm(np.diff(values, n, axis=0)) for n in (2, 3))
        if not third > max(second * PARABOLA_LENGTH / 3, PARABOLA_ERROR):
            return False
        terms = self.func.size(region.best) + np.abs(D) @ np.abs(region.best)
        if third > 30 * SINGLE.rounding * np.linalg.norm(ruler * terms):
            return True
        self.func.proves_single(region.best, D)
        return not self.func.differences.single

    def _is_grainy(self, D: Array, centre: Array, point: Array) -> bool:
        """Tell whether a tiny step missed the tangent, as rounding makes it do."""
        func, move = self.func, point - centre
        missed, size = np.abs(func(point) - func(centre) - D @ move), func.size(centre)
        change = (np.abs(D) @ np.abs(move) / size).max()
        return bool((missed / size > MISSED * change + 1e-10).any())

    def polish(self, interpolation: InterpolationSet) -> bool:
        """Take Gauss-Newton steps on a smooth function; return False if they stall."""
        func, region = self.func, self.region
        tol = max(self.options.tol, 1e-9, 2 * func.digits.resolution)
        ruler, last, chords = (
            sampling_ruler(func, region.best),
            np.inf,
            interpolation.chords,
        )
        loose = self.options.loose
        for _ in range(3 * ROUNDS if loose else ROUNDS):
            centre, D = interpolation.centre, interpolation.jacobian(func)
            point = region.point(self._step(D, centre)[0], centre)
            length = float(np.linalg.norm(ruler @ D @ (point - centre)))
            if loose and length <= tol and not self._binds(point, centre):
                # Stay where the Jacobian is, which makes it that of the estimate.
                func.interpolation = replace(interpolation, chords=chords)
                kinked = self.has_kinks()
                region.stay_at(centre)
                return not kinked
            # Steps shrink by a steady factor, which tells what this one will leave.
            left = length * min(length / last, 1.0) if last < np.inf else length
            if interpolation.serves(point) and left <= tol:
                interpolation = smooth_interpolation(
                    func, centre, interpolation.steps, central=True
                )
                func.interpolation = replace(interpolation, chords=chords)
                point = region.point(
                    self._step(interpolation.jacobian(func), centre)[0], centre
                )
                if np.isfinite(region.visit(point)[0]):
                    region.best = point
                    if self._is_grainy(D, centre, point) and func.proves_single(
                        centre, D
                    ):
                        return False
                return interpolation.serves(region.best)
            before = region.value
            if not region.visit(point)[0] < before:
                if not (loose and self._shorten(D, centre, point)):
                    return False
            elif length > 0.1:
                # A second step with the same Jacobian mends most of the curvature.
                region.visit(region.point(self._step(D, point)[0], point))
            steps = small_steps(func, region.best, D, self._ranges())
            interpolation, last = (
                smooth_interpolation(func, region.best, steps, False),
                length,
            )
        return False

    def _shorten(self, D: Array, centre: Array, point: Array) -> bool:
        """Try shorter steps than the one to a point; tell whether any gained."""
        region, before = self.region, self.region.value
        length = np.linalg.norm((point - centre)[self.free.columns] / region.scale)
        for radius in length / np.array([2, 6, 20]):
            point = region.point(self._step(D, centre, radius)[0], centre)
            if np.isfinite(region.visit(point)[0]):
                region.visit(region.point(self._step(D, point, radius / 3)[0], point))
            if region.value < before:
                return True
        return False

    def _slide(self, D: Array) -> None:
        """Take steps with one Jacobian while they gain, bent back into a valley."""
        region, radius, failures = self.region, 3 * FIRST_RADIUS, 0
        allowed = 1 if self.options.loose else 2
        for _ in range(2 * ROUNDS):
            step, promised = self._step(D, region.best, radius)
            before, point = region.value, region.point(step)
            if promised < NEGLIGIBLE * region.chance() or failures > allowed:
                return
            length, value = float(np.linalg.norm(step)), region.visit(point)[0]
            if before <= value < np.inf:
                region.visit(region.point(self._step(D, point, length / 3)[0], point))
            if region.value >= before:
                radius, failures = length / 3, failures + 1

    def settle(self) -> None:
        """Alternate wide differences and steps, until the steps stay within them."""
        func, region = self.func, self.region
        for left in range(ROUNDS, -1, -1):
            origin, before = region.best, region.value
            if func.interpolation is None or not func.interpolation.serves(region.best):
                func.interpolation = wide_interpolation(
                    func, region.best, self._guess(), self._ranges() / 3
                )
                if not left:
                    return
                if self.free.restriction is None:
                    region.visit(*func.interpolation.points)
            self._slide(func.interpolation.jacobian(func))
            if func.interpolation.serves(region.best):
                return
            if self.options.loose and before - region.value < SLIGHT * region.chance():
                return region.stay_at(origin)  # not worth another Jacobian

    def approach(self) -> InterpolationSet | None:
        """Come near the minimum; return small differences there, if they serve."""
        func, region = self.func, self.region
        # A later step starts near its minimum, with the Jacobian of the one before.
        if func.interpolation is None:
            region.survey()
            limit, hasty = self.options.max_iter, self.options.loose
            self.capped = not region.descend(FIRST_RADIUS, limit, hasty)
        elif not (func.nonsmooth or func.interpolation.serves(region.best)):
            steps = small_steps(func, region.best, self._guess(), self._ranges())
            func.interpolation = smooth_interpolation(
                func, region.best, steps, central=False
            )
        if func.nonsmooth:
            return None
        return func.interpolation or self.tangent()

    def tangent(self) -> InterpolationSet | None:
        """Return small differences at the best point, unless they mislead."""
        func, best, guess = self.func, self.region.best, self._guess()
        # A loose search takes no tiny last step, which would show the rounding.
        if func.suspect or self.options.loose:
            func.proves_single(best, guess)
        return tangent_if_smooth(func, best, guess, self._ranges())
