"""The course of a search from one start: which algorithm runs, and when it is done.

The algorithms only move. Here it is decided when the function is inspected for jumps,
which of them takes over then, and what is kept once the budget is spent.
"""

from dataclasses import field, replace

import numpy as np

from skgmm._optimize.derivative_free import DerivativeFreeSearch
from skgmm._optimize.evaluations import InterpolationSet, within_budget
from skgmm._optimize.least_squares import LocalSearch
from skgmm._optimize.nonlinear_function import NonlinearFunction, SmoothFunction
from skgmm._optimize.objective import Objective
from skgmm._optimize.optimality import Assessment, assess, refine, slide
from skgmm._optimize.optimizer_options import LEAST_SQUARES, OptimizerOptions
from skgmm._optimize.rounding import SINGLE
from skgmm._optimize.sensitivity_matrix import Sensitivity, linearise
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.trust_region import usable_points
from skgmm._utils.linalg import Array, positive
from skgmm._utils.record import record

# The Gauss-Newton step that a converged search may leave, in standard errors. Jumps
# keep the lowest point from the Jacobian's minimum, the more so with few evaluations.
SMOOTH_SLACK, NONSMOOTH_SLACK, NOISY_SLACK = 1e-3, 1.0, 2.0
# A relative step that moves a smooth function, and seldom a step function.
NUDGE = 1e-9
# Without bounds, a parameter's range moves the outputs by so many times their size.
RANGE = 2.0
# A search may run into walls and come off them so many times.
WALL_ROUNDS = 10
# The others move so many times as far as a free parameter that has ceased to be one.
STEEP = 300.0


@record
class Solution:
    """`unconverged` lists the parameters whose first-order condition fails."""

    params: Array
    value: float
    unconverged: list[int] = field(default_factory=list)
    capped: bool = False
    nonsmooth: bool = False
    sensitivity: Sensitivity | None = None
    # Whether the budget ran out, and what the search learnt of a costly function.
    exhausted: bool = False
    interpolation: InterpolationSet | None = None
    values: dict[bytes, Array] = field(default_factory=dict)
    # How many standard errors the search was allowed to leave.
    tol: float = 0.0
    # Whether the function proved to be in single precision.
    single: bool = False


def solve(
    objective: Objective, space: ParameterSpace, start: Array, options: OptimizerOptions
) -> Solution:
    """Return a local minimum; that of a quadratic objective is start - H f(start)."""
    func, free = objective.func, FreeParameters(space, start)
    start, every = free.origin, free.columns.tolist()
    if not every:
        return Solution(start, objective.value(start), nonsmooth=func.nonsmooth)
    if objective.quadratic and space.flat:
        sensitivity = linearise(func, free, start, objective.C)
        params = free.project(start - sensitivity.H.dot(func(start)))
        residual = objective.C.dot(func(params))
        return Solution(
            params,
            float(residual.dot(residual)),
            sensitivity=sensitivity.moved_to(params),
        )
    options = options.for_size(len(every), func.width)
    with within_budget() as search:
        if not (space.contains(start) and objective.value(start) < np.inf):
            return Solution(start, np.inf, every, nonsmooth=func.nonsmooth)
        solution = _Driver(objective, free, options).run()
        solution = (
            solution if space.flat else _turned(objective, free, options, solution)
        )
    if search.spent:
        solution = _best_so_far(objective, free)
    values = func.evaluations.values if isinstance(func, NonlinearFunction) else {}
    solution = replace(solution, tol=options.tol, single=func.digits == SINGLE)
    return replace(solution, interpolation=func.interpolation, values=values)


def _turned(
    objective: Objective,
    free: FreeParameters,
    options: OptimizerOptions,
    found: Solution,
) -> Solution:
    """Go on where a curved restriction has turned, so that others must be free."""
    for _ in found.params:
        size = positive(np.abs(free.origin))
        slopes = free.tangent(found.params) * size[free.columns] / size[:, None]
        if np.abs(slopes).max() < STEEP:
            return found
        last, free = free, FreeParameters(free.space, found.params)
        if np.array_equal(free.columns, last.columns):
            break
        found = _Driver(objective, free, options).run()
    return replace(found, unconverged=free.columns.tolist())


def _best_so_far(objective: Objective, free: FreeParameters) -> Solution:
    """Return the lowest point whose objective takes no further evaluation."""
    func, every = objective.func, free.columns.tolist()
    assert isinstance(func, NonlinearFunction)
    best, lowest = free.origin, np.inf
    for point in usable_points(func, free)[0] if func.evaluations.values else ():
        with within_budget():
            value = objective.value(point) if free.space.contains(point) else np.inf
            if value < lowest:
                best, lowest = point, value
    return Solution(best, lowest, every, True, func.nonsmooth, exhausted=True)


class _Driver:
    def __init__(
        self, objective: Objective, free: FreeParameters, options: OptimizerOptions
    ) -> None:
        self.objective, self.free, self.options = objective, free, options
        self.func, self.local = objective.func, LocalSearch(objective, free, options)
        self.sparing = options.derivative_free and options.optimizer == "auto"
        self.scale: Array | None = None

    @property
    def slack(self) -> float:
        if self.func.nonsmooth:
            if self.func.interpolation is None:
                return NONSMOOTH_SLACK
            # The noise of every column adds to the step.
            many = len(self.free.columns) ** 0.5 if self.options.loose else 0.0
            return max(NOISY_SLACK, many)
        return max(SMOOTH_SLACK, self.options.tol, 5 * self.func.digits.resolution)

    def run(self) -> Solution:
        start = params = self.free.origin
        finished = capped = False
        if isinstance(self.func, SmoothFunction):
            # Its model may have found the minimum already.
            there = assess(self.objective, self.free, start)
            finished = not there.unconverged(self.options.tol)
        elif self._starts_without_derivatives():
            params, finished, capped = self._without_derivatives(self.free)
            self.func.interpolation = self.func.interpolation if finished else None
        if finished:
            now = assess(self.objective, self.free, params)
        else:
            now, capped = self._with_derivatives(params), self.local.capped
        if self.free.walled and not capped:
            now = self._along_walls(now)
        params, unconverged = now.sensitivity.params, now.unconverged(self.slack)
        stuck = np.array_equal(params, start) and not now.sensitivity.rank
        if stuck and now.residual.any():
            unconverged = self.free.columns.tolist()
        value = float(now.residual @ now.residual)
        return Solution(params, value, unconverged, capped, self.func.nonsmooth)

    def _along_walls(self, now: Assessment) -> Assessment:
        """Go on where a search has jammed at a wall, which it takes for undefined."""
        tol = self.slack / 10 if self.func.nonsmooth else max(self.options.tol, 1e-5)
        for _ in range(WALL_ROUNDS):
            if not now.unconverged(tol if now.blocked else self.slack):
                break
            before, now = now, slide(self.objective, now, tol, self.options.max_iter)
            if now.blocked or now is before:
                break
            now = self._with_derivatives(now.sensitivity.params)
        return now

    def _starts_without_derivatives(self) -> bool:
        """Spare evaluations within bounds, or if the function is nonsmooth."""
        func, free = self.func, self.free
        space, start = free.space, free.origin
        if not isinstance(func, NonlinearFunction):
            return False
        if not self.sparing or func.derivative is not None:
            return self.options.optimizer == "derivative-free"
        bounded = np.isfinite(space.upper - space.lower)[free.columns].all()
        if bounded or func.interpolation:
            return True
        if len(func.evaluations.values) > 2:
            return func.nonsmooth  # an earlier step has found out
        nudge = NUDGE * positive(np.abs(start)) * np.sqrt(2 + np.arange(len(start)))
        nudged = start + nudge * np.where(start + nudge <= space.upper, 1, -1)
        nudged = free.expand(nudged[free.columns])
        if space.contains(nudged) and (func(nudged) == func(start)).all():
            return True
        func.inspect(start, thorough=False)
        # Jumps this far from the minimum only choose the search, which looks again.
        if func.nonsmooth or func.smoothness.departs(start, func.jacobian(start)):
            return True
        if self.options.loose:
            # The derivatives at the start give the scales that bounds would.
            self.local.start_at(start)
            self.scale = RANGE * self.local.scale
        return self.options.loose

    def _without_derivatives(self, free: FreeParameters) -> tuple[Array, bool, bool]:
        """Return the lowest point, whether it is final, and whether it was capped."""
        search = DerivativeFreeSearch(self.objective, free, self.options)
        if self.scale is not None:
            search.region.scale = np.minimum(
                self.scale, search.region.upper - search.region.lower
            )
        tangent = search.approach()
        while tangent is not None:
            # Its last steps know nothing of a weight that moves with the parameters.
            fixed, digits = self.objective.fixed_weight, self.func.digits
            finished = fixed and search.polish(tangent)
            kinked = fixed and not finished and search.has_kinks()
            if not kinked and self.func.digits == digits:
                return search.region.best, finished, search.capped
            self.func.interpolation = None
            # Once more if it was single precision that spoilt the steps.
            tangent = None if kinked else search.tangent()
        self.func.nonsmooth, self.func.provisional = True, False
        search.settle()
        return search.region.best, True, search.capped

    def _with_derivatives(self, params: Array) -> Assessment:
        """Search as the options say, and assess the point that is reached."""
        optimizer, local = self.options.optimizer, self.local
        self.func.inspect(params, thorough=False)
        if optimizer == "auto" and not self.func.linear:
            params = min(params, local.approach(params), key=self.objective.value)
        if optimizer in LEAST_SQUARES:
            return self._least_squares(params, str(optimizer))
        if optimizer in ("auto", "derivative-free", "differential-evolution"):
            return self._least_squares(params, "trf")
        local.start_at(params)
        params = (
            local.users(optimizer) if callable(optimizer) else local.scalar(optimizer)
        )
        self.func.inspect(params, thorough=True)
        if callable(optimizer) or local.capped or self.func.nonsmooth:
            return assess(self.objective, self.free, params)
        return refine(self.objective, self.free, params, self.options.tol)

    def _least_squares(self, params: Array, method: str) -> Assessment:
        """Run least squares and polish; again if the function proves nonsmooth."""
        objective, free, tol = self.objective, self.free, self.options.tol
        func, local = self.func, self.local
        for attempt in range(4):
            nonsmooth, digits = func.nonsmooth, func.digits
            local.start_at(params)
            params = local.least_squares(method, "precise" if attempt else "fast")
            if not nonsmooth and not local.capped:
                params = refine(objective, free, params, tol).sensitivity.params
            elif not local.capped:
                now = assess(objective, free, params)
                # Smooth entries can bring a function with jumps to an exact root.
                if not func.mixed or now.unconverged(max(tol, 1e-6)):
                    params = local.simplex(now)
            func.inspect(params, thorough=True)
            if func.nonsmooth and self.sparing:
                there = FreeParameters(free.space, params)
                return assess(objective, free, self._without_derivatives(there)[0])
            now = assess(objective, free, params)
            finest = max(tol, 1e-6, func.digits.resolution)
            slack = self.slack if attempt or nonsmooth else finest
            same = (func.nonsmooth, func.digits) == (nonsmooth, digits)
            settled = same and not now.unconverged(slack)
            if local.capped:
                break
            if nonsmooth and (back := local.retreat(now, slack)) is not None:
                params = back
            elif settled:
                break
        return now
