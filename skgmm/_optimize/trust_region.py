"""Least squares without derivatives, on linear models of the outputs.

Each model is fitted to the points evaluated so far, and is trusted within a radius
that grows and shrinks with its success (Cartis and Roberts 2019). Most steps thus cost
one evaluation, and a new weight starts from the points of the last.
"""

import numpy as np
from scipy.optimize import brentq

from skgmm._optimize.evaluations import slope_weights
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.objective import Objective
from skgmm._optimize.space import FreeParameters
from skgmm._utils.linalg import Array, positive, whiten

# The first radius, as a share of each parameter's range.
FIRST_RADIUS = 0.1
# A range is at most this many times the start, or than one; without bounds, a tenth.
WIDEST = 30.0
# A step that gains these shares of what the model promised is poor, fair or good.
POOR, FAIR, GOOD = 0.1, 0.4, 0.6
# The nearby points span every direction if their weighted offsets are this regular.
POISED = 0.25
# The search ends once the minimum, or the radius, is within so many standard errors.
CLOSE, FINEST = 1.0, 2.0
# A hasty search ends once so many steps for each parameter have gained less than what
# chance adds to the objective in so many outputs.
PATIENCE, STALLED = 1.4, 3.0


def bounded_step(J: Array, r: Array, radius: float, low: Array, high: Array) -> Array:
    """Minimise |r + J s| within a ball and a box, holding each bound that is hit."""
    step, loose = np.zeros(len(low)), np.ones(len(low), dtype=bool)
    while loose.any():
        left = np.sqrt(max(radius**2 - float(step[~loose] @ step[~loose]), 0.0))
        U, sizes, V = np.linalg.svd(J[:, loose], full_matrices=False)
        pull = -sizes * (U.T @ (r + J[:, ~loose] @ step[~loose]))

        def excess(
            damping: float, pull: Array = pull, sizes: Array = sizes, left: float = left
        ) -> float:
            return float(np.linalg.norm(pull / (sizes**2 + np.exp(damping))) - left)

        wanted = np.zeros(loose.sum())
        if left and pull.any():
            least, most = (
                np.log(1e-20 * sizes[0] ** 2),
                np.log(2 * np.linalg.norm(pull) / left),
            )
            damping = least if excess(least) <= 0 else brentq(excess, least, most)
            wanted = V.T @ (pull / (sizes**2 + np.exp(damping)))
        allowed = np.clip(wanted, low[loose], high[loose])
        step[loose] = allowed
        if (allowed == wanted).all():
            break
        shares = np.divide(allowed, wanted, np.ones(len(wanted)), where=wanted != 0)
        loose[np.flatnonzero(loose)[np.argmin(shares)]] = False
    return step


def sampling_ruler(func: NonlinearFunction, params: Array) -> Array:
    """Return the matrix that measures changes of the outputs in standard errors."""
    size = func.size(params)
    # A little of each output keeps the directions that singular noise drops.
    return whiten(func.noise(params) + np.diag(1e-8 * size**2)).matrix * np.sqrt(func.n)


def usable_points(func: NonlinearFunction, free: FreeParameters) -> tuple[Array, Array]:
    """Return the evaluated points that meet the restrictions, and their values."""
    points, values = func.evaluations.defined()
    if free.restriction is None:
        return points, values
    kept = [np.allclose(free.project(p), p, rtol=1e-9, atol=0) for p in points]
    return points[kept], values[kept]


class TrustRegion:
    """`best` is the lowest point so far. Steps are in free parameters over `scale`."""

    def __init__(self, objective: Objective, free: FreeParameters) -> None:
        assert isinstance(objective.func, NonlinearFunction)
        self.objective, self.func, self.free = objective, objective.func, free
        self.lower = free.space.lower[free.columns]
        self.upper = free.space.upper[free.columns]
        self.best, self.value = free.origin, objective.value(free.origin)
        size, width = positive(np.abs(self.best[free.columns])), self.upper - self.lower
        self.scale = np.minimum(
            width, size * np.where(width < np.inf, WIDEST, WIDEST / 10)
        )

    def point(self, step: Array, origin: Array | None = None) -> Array:
        origin = self.best if origin is None else origin
        values = origin[self.free.columns] + step * self.scale
        return self.free.expand(np.clip(values, self.lower, self.upper), origin)

    def box(self, origin: Array) -> tuple[Array, Array]:
        here = origin[self.free.columns]
        return (self.lower - here) / self.scale, (self.upper - here) / self.scale

    def visit(self, *points: Array) -> list[float]:
        """Return the objective at some points, and move to the lowest."""
        inside = [point for point in points if self.free.space.contains(point)]
        self.func.evaluations.many(inside)
        values = [
            self.objective.value(point) if self.free.space.contains(point) else np.inf
            for point in points
        ]
        if values and min(values) < self.value:
            self.best, self.value = points[int(np.argmin(values))], min(values)
        return values

    def stay_at(self, point: Array) -> None:
        self.best, self.value = point, self.objective.value(point)

    def chance(self) -> float:
        """Return what sampling noise adds to the objective, per output."""
        C = self.objective.whitener(self.best)
        return (
            float(np.trace(C @ self.func.noise(self.best) @ C.T)) / len(C) / self.func.n
        )

    def model(self, radius: float) -> tuple[Array, Array | None]:
        """Return the outputs' slopes, and a direction that no nearby point covers."""
        (points, values), k = usable_points(self.func, self.free), len(self.scale)
        offsets = (points - self.best)[:, self.free.columns] / (self.scale * radius)
        used, design, A = slope_weights(offsets, 3 * k)
        _, sizes, directions = np.linalg.svd(np.vstack([design, np.zeros((k, k))]))
        J = (values[used] - self.func.evaluations(self.best)).T @ A / radius
        return J, directions[-1] if sizes[-1] < POISED else None

    def survey(self) -> None:
        """Move each parameter in turn, and further if that changes too little."""
        start, pending = self.best, np.arange(len(self.scale))
        here, ruler = self.func(start), sampling_ruler(self.func, start)
        signs = np.where(self.box(start)[1] >= FIRST_RADIUS, 1.0, -1.0)
        for _ in range(5):
            steps = FIRST_RADIUS * np.diag(signs)[pending]
            points = [self.point(step, start) for step in steps]
            defined = np.isfinite(self.visit(*points))
            seen = [
                not ok or np.linalg.norm(ruler @ (self.func(point) - here)) > CLOSE
                for point, ok in zip(points, defined, strict=True)
            ]
            wider = np.minimum(4 * self.scale, self.upper - self.lower)[pending]
            blind = ~np.array(seen) & (wider > self.scale[pending])
            self.scale[pending[blind]] = wider[blind]
            # Where the function is undefined, try the other side, and then nearer.
            turned = pending[~defined]
            self.scale[turned] /= np.where(signs[turned] < 0, 4, 1)
            signs[turned] *= -1
            if not len(pending := pending[blind | ~defined]):
                break

    def _bend_back(self, J: Array, point: Array, radius: float, wanted: float) -> None:
        """Step from a point that left a curved valley, if that promises enough."""
        r = self.objective.residual(point)
        step = bounded_step(J, r, radius, *self.box(point))
        if np.sum(np.square(r + J @ step)) < wanted:
            self.visit(self.point(step, point))

    def descend(self, radius: float, limit: int, hasty: bool = False) -> bool:
        """Search from this radius; return False if `limit` steps were too few.

        A `hasty` search follows curved valleys, and leaves a slow tail undone.
        """
        values, patience = [], int(PATIENCE * len(self.scale))
        for done in range(limit):
            values.append(self.value)
            gain = values[done - patience] - self.value if done >= patience else np.inf
            if hasty and gain < STALLED * self.chance():
                return True
            (slopes, uncovered), origin, before = (
                self.model(radius),
                self.best,
                self.value,
            )
            J, r = (
                self.objective.whitener(origin) @ slopes,
                self.objective.residual(origin),
            )
            step = bounded_step(J, r, radius, *self.box(origin))
            promised, length = (
                before - np.sum(np.square(r + J @ step)),
                float(np.linalg.norm(step)),
            )
            errors = sampling_ruler(self.func, origin) @ slopes
            finest = radius * np.linalg.norm(errors, 2) < FINEST
            close = np.linalg.norm(errors @ step) < CLOSE and length < 0.9 * radius
            success = 0.0
            if promised > 0 and length:
                success = (before - self.visit(self.point(step))[0]) / promised
                if hasty and -np.inf < success < FAIR:
                    wanted = before - 2 * max(success, POOR) * promised
                    self._bend_back(J, self.point(step, origin), length / 3, wanted)
                    success = max(success, (before - self.value) / promised)
            if close and (uncovered is None or success > POOR):
                return True
            if success > POOR:
                radius = (
                    max(2 * length, radius)
                    if success > GOOD
                    else max(length, radius / 2)
                )
                radius = min(radius, 4 * length)
            elif uncovered is not None:
                # The model may be at fault and not the radius, so mend that first.
                radius = max(min(radius, 2 * length), radius / 2) if length else radius
                sides = [
                    np.clip(s * radius * uncovered, *self.box(self.best))
                    for s in (1, -1)
                ]
                room = max(map(np.linalg.norm, sides))
                sides = [s for s in sides if np.linalg.norm(s) > 0.7 * room]
                side = min(sides, key=lambda s: np.linalg.norm(r + J @ s))
                known = self.point(side).tobytes() in self.func.evaluations.values
                if known or self.visit(self.point(side))[0] == np.inf:
                    radius /= 2
            elif finest:
                return True
            else:
                radius = min(radius, length or radius) / 2
            if radius < 1e-12:
                return True
        return False
