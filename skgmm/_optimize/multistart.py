"""Global search: several starts, or differential evolution, around local solves."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import optimize, stats

from skgmm._optimize.driver import Solution, solve
from skgmm._optimize.evaluations import within_budget
from skgmm._optimize.least_squares import LocalSearch
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.objective import Objective
from skgmm._optimize.optimizer_options import OptimizerOptions
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._utils.linalg import Array, column_norms, finite, whiten
from skgmm._utils.parallel import parallel_map
from skgmm._utils.record import record

# Minimisers within this many standard errors are the same optimum.
SAME_SMOOTH, SAME_NONSMOOTH = 0.05, 2.0
# Objectives that differ by this share are tied.
TIE = 1e-9
# So many points are tried for each start.
SPARE = 32


@record
class Optimum:
    """A local minimum. It `competes` if it is within sampling noise of the best."""

    solution: Solution
    n_starts: int = 1
    competes: bool = False


def sobol_points(count: int, dimension: int, seed: int) -> Array:
    """Return scrambled Sobol points in the unit cube."""
    engine = stats.qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return engine.random_base2(int(count - 1).bit_length())[:count]


def find_optima(
    objective: Objective,
    space: ParameterSpace,
    start: Array,
    options: OptimizerOptions,
    earlier: Sequence[Optimum] = (),
    evolving: bool = False,
) -> list[Optimum]:
    """Return the distinct minima, best first; `earlier` ones replace the starts.

    Only if `evolving` does differential evolution, when asked for, find the start.
    """
    if evolving and options.optimizer == "differential-evolution":
        with within_budget():  # the search below then keeps the best point
            start = _evolve(objective, space, start, options)
    if options.n_starts == 1:
        return [Optimum(solve(objective, space, start, options))]
    starts = [o.solution.params for o in earlier] or _scatter(
        objective, space, start, options
    )
    counts = [optimum.n_starts for optimum in earlier] or [1] * len(starts)
    # Every start begins from the same state, whichever process runs it.
    tasks = ((objective.afresh(), space, point, options) for point in starts)
    found = []
    for solution, count in zip(
        parallel_map(solve, tasks, options.n_jobs), counts, strict=True
    ):
        found.append(Optimum(solution, count))
        if isinstance(objective.func, NonlinearFunction):
            objective.func.evaluations.merge(solution.values)
            if solution.single:
                objective.func.coarsen()
        if objective.observer is not None:
            objective.observer(solution.value)
    return _distinct(objective, found)


def _evolve(
    objective: Objective, space: ParameterSpace, start: Array, options: OptimizerOptions
) -> Array:
    """Return the best point of differential evolution (Storn and Price), or `start`."""
    free = FreeParameters(space, start)
    low, high = space.lower[free.columns], space.upper[free.columns]
    if not len(low):
        return start
    if not np.isfinite(high - low).all():
        open_ended = free.columns[~np.isfinite(high - low)]
        raise ValueError(
            'optimizer="differential-evolution" searches within `bounds`. Give '
            f"finite ones for {[space.names[j] for j in open_ended]}."
        )

    def value(values: Array) -> float:
        params = free.expand(values)
        return objective.value(params) if space.contains(params) else np.inf

    local = LocalSearch(objective, free, options)
    local.start_at(free.origin)
    with np.errstate(invalid="ignore", over="ignore"):
        result = optimize.differential_evolution(
            value,
            optimize.Bounds(low, high),
            strategy="rand1bin",
            maxiter=options.max_iter,
            atol=1e-3 * local.noise**2,
            init="sobol",
            polish=False,
            rng=np.random.default_rng(options.seed),
        )
    return free.expand(result.x) if result.fun < value(local.origin) else start


def _scatter(
    objective: Objective, space: ParameterSpace, start: Array, options: OptimizerOptions
) -> list[Array]:
    """Spread Sobol points over the bounds, or around the start without them.

    Those where the model is undefined are replaced, up to a limit.
    """
    free = FreeParameters(space, start)
    if not len(free.columns):
        return [start]
    low, high = space.lower[free.columns], space.upper[free.columns]
    if not (boxed := np.isfinite(high - low)).all():
        local = LocalSearch(objective, free, options)
        with within_budget():
            objective.func.inspect(free.origin, thorough=False)
        local.start_at(free.origin)
        radius = 2 * np.maximum(np.abs(local.origin), local.scale)
        low = np.where(boxed, low, np.maximum(low, local.origin - radius))
        high = np.where(boxed, high, np.minimum(high, local.origin + radius))
    wanted = options.n_starts - 1
    cube = sobol_points(SPARE * wanted, len(low), options.seed)
    values, here = low + cube * (high - low), free.origin[free.columns]
    # Where too few are usable, as among many shares, they are drawn towards `start`.
    pulls = 1 - 0.7 ** np.arange(20)
    drawn = (row + (here - row) * pull for pull in pulls for row in values)
    inside = filter(space.contains, map(free.expand, drawn))
    found = [free.origin]
    with within_budget():
        for point in islice(inside, SPARE * wanted):
            if objective.value(point) < np.inf:
                found.append(point)
            if len(found) > wanted:
                break
    return found


def _distinct(objective: Objective, found: list[Optimum]) -> list[Optimum]:
    """Merge minima that coincide, and mark those within a 95% region of the best."""
    ranked, own = sorted(found, key=lambda o: o.solution.value), found[0].solution
    # The user's own start wins ties, such as between sigma and -sigma.
    if (
        own.value <= ranked[0].solution.value * (1 + TIE) + 1e-300
        and not own.unconverged
    ):
        ranked.sort(key=lambda optimum: optimum.solution is not own)
    best = ranked[0].solution
    func, C = (
        objective.func.assuming(best.nonsmooth, best.interpolation),
        objective.whitener(best.params),
    )
    noise, k = func.noise(best.params), len(best.params)
    ruler = whiten(noise).matrix @ finite(func.jacobian(best.params)) * np.sqrt(func.n)
    margin = np.trace(C @ noise @ C.T) / len(C) / func.n * stats.chi2.ppf(0.95, k)
    optima = ranked[:1]
    for other in ranked[1:]:
        solution = other.solution
        if solution.value == np.inf:
            continue
        gaps = np.array([solution.params - o.solution.params for o in optima])
        distances = column_norms(ruler @ gaps.T)
        same = SAME_NONSMOOTH if best.nonsmooth or solution.nonsmooth else SAME_SMOOTH
        if distances.min() < max(same, 5 * best.tol):
            i = int(distances.argmin())
            optima[i] = replace(optima[i], n_starts=optima[i].n_starts + other.n_starts)
        else:
            close = solution.value - best.value < margin and not solution.unconverged
            optima.append(replace(other, competes=close))
    return optima
