"""A criterion's minimum over some parameters, as the others are led away from a fit.

Each search starts where the nearest finished one's Jacobian says that it will end. On
a costly function it goes on with that Jacobian, mended by Broyden's update at each
step, and pays for a new one only where the old could hide a gain that matters.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from skgmm._optimize.driver import solve
from skgmm._optimize.evaluations import refuse_evaluation, within_budget
from skgmm._optimize.objective import Objective
from skgmm._optimize.optimizer_options import OptimizerOptions
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.walls import admissible_point, closest
from skgmm._utils.linalg import Array, column_norms, finite, positive, regress

# Gains below these, on the chi-squared scale, are not worth a costly evaluation.
SMOOTH_GAIN, NONSMOOTH_GAIN = 2e-3, 0.1
# In standard errors: how far a Jacobian serves until its ageing has been measured. Then
# it serves at most so many times as far as that was measured over.
UNTESTED, FARTHER = 0.5, 2.0
# Gauss-Newton steps at one point, before a full search takes over.
STEPS = 25
# A step that gains twice its promise is on a straight slope, whose end Gauss-Newton
# cannot foresee. Below this share of a small gain, rounding would blur that test.
FLAT, TRIFLE = 1.7, 1e-4
# One that gains this much more may mix such a slope with others, so another is tried.
BENT = 1.15


@dataclass(frozen=True)
class _Point:
    """`slope` is the residual's Jacobian, and was last measured at `anchor`.

    `ageing` is the gain that the Jacobian before it hid, over its squared age and the
    criterion. That age was `tested`.
    """

    params: Array
    residual: Array
    slope: Array
    anchor: Array
    ageing: float = 0.0
    tested: float = 0.0

    @property
    def value(self) -> float:
        return float(self.residual @ self.residual)


class Walk:
    """The minimum of `objective` at any values of the parameters `columns`.

    `errors` are their standard errors, which set the scale of what is small.
    `unsettled` lists the values at which a search did not converge, and `spent` says
    that the budget of evaluations ran out.
    """

    def __init__(
        self,
        objective: Objective,
        space: ParameterSpace,
        centre: Array,
        columns: list[int],
        errors: Array,
        options: OptimizerOptions,
    ) -> None:
        self.objective, self.g, self.space = objective, objective.func, space
        self.columns = columns
        self.options = replace(options, n_starts=1, verbose=False)
        self.errors = np.where(errors > 0, errors, np.maximum(abs(centre[columns]), 1))
        slope = objective.C @ finite(self.g.jacobian(centre))
        self.points = [_Point(centre, objective.residual(centre), slope, centre)]
        self.metric = slope.T @ slope
        # Under any weight, a move of one standard error raises chi-squared by one.
        rises = [
            self._rise(centre, slope, j) * error**2
            for j, error in zip(columns, errors, strict=True)
        ]
        unit = min((rise for rise in rises if rise > 0), default=1 / self.g.n)
        self.small = unit * (NONSMOOTH_GAIN if self.g.nonsmooth else SMOOTH_GAIN)
        self.unsettled: list[Array] = []
        self.spent = False

    def _rise(self, centre: Array, slope: Array, j: int) -> float:
        """Return the profile's second-order term in parameter j."""
        N = FreeParameters(self.space, centre).tangent(centre)
        scale = positive(column_norms(slope @ N))
        variance = np.square(N[j] / scale @ np.linalg.pinv(slope @ N / scale)).sum()
        return 1 / variance if variance > 0 else 0.0

    def _distance(self, params: Array, values: Array) -> float:
        return float(np.linalg.norm((params[self.columns] - values) / self.errors))

    def _step(self, free: FreeParameters, at: _Point) -> tuple[Array, float]:
        """Return the Gauss-Newton step within bounds, and the gain that it promises."""
        if not len(own := free.columns):
            return np.zeros(0), 0.0
        A = at.slope @ (N := free.tangent(at.params))
        scale = positive(column_norms(A))
        low, high = ((b - at.params)[own] * scale for b in self._bounds)
        move = regress(A / scale, -at.residual)
        if ((move < low) | (move > high)).any():
            box = low, np.maximum(high, np.nextafter(low, np.inf))
            move = optimize.lsq_linear(A / scale, -at.residual, box, "bvls").x
        if free.walled and not self.space.contains(at.params + N @ (move / scale)):
            # In these coordinates the best admissible step is the nearest one.
            inverse = np.linalg.pinv(A / scale) * (size := np.sqrt(at.value) or 1.0)
            moves = N @ (inverse / scale[:, None])
            move = inverse @ closest(
                self.space, at.params[None], moves, -at.residual / size
            )
        left = at.residual + A @ (move / scale)
        return move / scale, at.value - float(left @ left)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.space.lower, self.space.upper

    def _moved(self, free: FreeParameters, at: Array, move: Array) -> Array:
        low, high = (bound[free.columns] for bound in self._bounds)
        return free.expand(np.clip(at[free.columns] + move, low, high), at)

    def _visit(self, params: Array, before: _Point) -> _Point | None:
        """Evaluate a point, and mend the Jacobian along the way that led there."""
        if not self.space.contains(params):
            return None
        if not np.isfinite(residual := self.objective.residual(params)).all():
            return None
        change, slope = params - before.params, before.slope
        pull = self.metric @ change
        # Over a short way, jumps would pass for a change of slope.
        if pull @ change > (40 if self.g.nonsmooth else 1e-6) * self.small:
            surprise = residual - before.residual - slope @ change
            slope = slope + np.outer(surprise, pull / (pull @ change))
        return replace(before, params=params, residual=residual, slope=slope)

    def _predicted(self, free: FreeParameters, near: _Point) -> _Point | None:
        """Visit the minimum that `near` predicts, or a defined point on the way."""
        origin = free.origin
        residual = near.residual + near.slope @ (origin - near.params)
        move = self._step(free, replace(near, params=origin, residual=residual))[0]
        for share in (1, 0.5, 0) if len(move) else (0,):
            if found := self._visit(self._moved(free, origin, share * move), near):
                return found
        # Restrictions or a structure's limits may leave room only elsewhere.
        return self._visit(admissible_point(free.space, origin), near)

    def _is_stale(self, at: _Point) -> bool:
        age = self._distance(at.anchor, at.params[self.columns])
        if age > max(UNTESTED, FARTHER * at.tested) or at.ageing == np.inf:
            return age > 0
        # A new one costs an evaluation for each parameter.
        price = min(len(self.space.movable), 3 if self.g.nonsmooth else 10)
        return at.ageing * age**2 * at.value > price * self.small

    def _renewed(self, free: FreeParameters, at: _Point) -> _Point:
        slope = self.objective.C @ finite(self.g.jacobian(at.params, "fast"))
        new = replace(at, slope=slope, anchor=at.params)
        age = self._distance(at.anchor, at.params[self.columns])
        if not (age > UNTESTED / 2 and at.value > 0):
            return new
        ageing = self._step(free, new)[1] / (age**2 * at.value)
        return replace(new, ageing=ageing, tested=max(age, at.tested))

    def _descend(self, free: FreeParameters, at: _Point) -> tuple[_Point, bool]:
        """Take Gauss-Newton steps, and tell whether little is left to gain."""
        share, doubted, smooth = 1.0, False, not self.g.nonsmooth
        for _ in range(STEPS if len(free.columns) else 0):
            (move, gain), fresh = self._step(free, at), at.anchor is at.params
            # A new Jacobian's step is always tried, to see how the criterion bends.
            if gain < self.small * (TRIFLE if fresh and smooth else 1):
                if fresh or not (doubted or self._is_stale(at)):
                    return at, True
                at = self._renewed(free, at)
                # Where the last Jacobian hid much, this one's steps may too.
                doubted = smooth and self._step(free, at)[1] > 5 * self.small
                continue
            found = self._visit(self._moved(free, at.params, share * move), at)
            if found is not None and found.value < at.value:
                kept = (at.value - found.value) / gain if smooth and fresh else 1.0
                if kept > FLAT:
                    return replace(found, ageing=np.inf), False
                doubted |= kept > BENT and gain > self.small
                at, share = found, min(2 * share, 1.0)
            elif share == 1 and smooth and not fresh:
                at = self._renewed(free, at)
            elif share**2 * gain > 4 * self.small:
                share /= 2
            elif not smooth and self._is_stale(at):
                at, share = self._renewed(free, at), 1.0
            else:
                return at, gain < 10 * self.small
        return at, not len(free.columns)

    def _search(self, values: Array) -> _Point | None:
        near = min(self.points, key=lambda p: self._distance(p.params, values))
        if near is not self.points[0] and not self._distance(near.params, values):
            return near
        fixed = self.space.restricted(
            Restriction.fixing(len(near.params), self.columns, values)
        )
        try:
            free = FreeParameters(fixed, near.params)
        except ValueError:  # no parameters meet the restrictions there
            return None
        if (at := self._predicted(free, near)) is None:
            return None
        if self.g.costly is not None:
            at, settled = self._descend(free, at)
            if settled:
                return at
        solution = solve(self.objective, fixed, at.params, self.options)
        if solution.exhausted:
            refuse_evaluation()
        self.unsettled += [values] * bool(solution.unconverged)
        found = self._visit(solution.params, at)
        return found if found is not None and found.value < at.value else at

    def at(self, values: Array) -> tuple[Array, float]:
        """Return the minimiser and the minimum; NaN where there is none."""
        found = None
        with within_budget() as search:
            found = self._search(np.asarray(values, dtype=float))
        self.spent |= search.spent
        if found is None:
            return np.full(len(self.space.names), np.nan), np.nan
        self.points.append(found)
        return found.params, found.value

    def along(self, grid: Array) -> tuple[Array, Array]:
        """Return the minimisers and minima at rows of values, walking outward."""
        centre = self.points[0].params
        order = np.argsort([self._distance(centre, row) for row in grid], kind="stable")
        found = {i: self.at(grid[i]) for i in order}
        params, values = zip(*(found[i] for i in range(len(grid))), strict=True)
        return np.array(params), np.array(values)
