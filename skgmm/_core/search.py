"""Global search: several starts, or differential evolution, around local solves."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from skgmm._core.objective import Objective
from skgmm._core.solver import LocalSearch, Solution, SolverOptions, solve
from skgmm._core.space import Chart, ParameterSpace
from skgmm._linalg import Array, column_norms, finite, whiten
from skgmm._parallel import parallel_map


@dataclass
class Optimum:
    solution: Solution
    n_starts: int
    competes: bool = False


def sobol_points(count: int, dimension: int, seed: int) -> Array:
    engine = stats.qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return engine.random_base2(int(count - 1).bit_length())[:count]


class Search:
    """Solves each weighting step, carrying the distinct optima to the next."""

    def __init__(self, space: ParameterSpace, options: SolverOptions) -> None:
        self.space, self.options = space, options
        self.optima: list[Optimum] = []
        self._steps = 0

    def __call__(self, objective: Objective, start: Array) -> Solution:
        options, self._steps = self.options, self._steps + 1
        if options.optimizer == "differential-evolution" and self._steps <= 2:
            start = self._evolve(objective, start)
        if options.n_starts == 1:
            return solve(objective, self.space, start, options)
        if self.optima:
            starts = [optimum.solution.params for optimum in self.optima]
            counts = [optimum.n_starts for optimum in self.optima]
        else:
            starts = self._scatter(objective, start)
            counts = [1] * len(starts)
        # Every start begins from the same state, whichever process runs it.
        observer, objective.observer = objective.observer, None
        tasks = [(objective, self.space, point, options) for point in starts]
        solutions = []
        for solution in parallel_map(_solve_afresh, tasks, options.n_jobs):
            solutions.append(solution)
            if observer is not None:
                observer(solution.value)
        self.optima = self._distinct(objective, solutions, counts)
        return self.optima[0].solution

    def _evolve(self, objective: Objective, start: Array) -> Array:
        chart, space = Chart(self.space, start), self.space
        low, high = space.lower[chart.free], space.upper[chart.free]
        if not len(low):
            return start
        if not np.isfinite(high - low).all():
            open_ended = chart.free[~np.isfinite(high - low)]
            raise ValueError(
                'optimizer="differential-evolution" searches within `bounds`. Give '
                f"finite ones for {[space.names[j] for j in open_ended]}."
            )

        def value(values: Array) -> float:
            params = chart.expand(values)
            return objective.value(params) if space.contains(params) else np.inf

        local = LocalSearch(objective, chart, self.options)
        local.start_at(chart.origin)
        with np.errstate(invalid="ignore", over="ignore"):
            result = optimize.differential_evolution(
                value,
                optimize.Bounds(low, high),
                strategy="rand1bin",
                maxiter=self.options.max_iter,
                atol=1e-3 * local.noise**2,
                init="sobol",
                polish=False,
                rng=np.random.default_rng(self.options.seed),
            )
        return (
            chart.expand(result.x)
            if result.fun < value(chart.origin[chart.free])
            else start
        )

    def _scatter(self, objective: Objective, start: Array) -> list[Array]:
        """Spread Sobol points over the bounds, or around the start without them."""
        chart = Chart(self.space, start)
        if not len(chart.free):
            return [start]
        local = LocalSearch(objective, chart, self.options)
        local.inspect(chart.origin, thorough=False)
        local.start_at(chart.origin)
        radius = 2 * np.maximum(np.abs(local.origin), local.scale)
        low, high = self.space.lower[chart.free], self.space.upper[chart.free]
        boxed = np.isfinite(high - low)
        low = np.where(boxed, low, np.maximum(low, local.origin - radius))
        high = np.where(boxed, high, np.minimum(high, local.origin + radius))
        points = sobol_points(self.options.n_starts - 1, len(low), self.options.seed)
        starts = [chart.expand(low + u * (high - low)) for u in points]
        return [chart.origin, *(point for point in starts if np.isfinite(point).all())]

    def _distinct(
        self, objective: Objective, solutions: list[Solution], counts: list[int]
    ) -> list[Optimum]:
        model = objective.model
        ranked = sorted(
            zip(solutions, counts, strict=True), key=lambda pair: pair[0].value
        )
        best = ranked[0][0]
        # The user's own start wins ties, such as between sigma and -sigma.
        if (
            solutions[0].value <= best.value * (1 + 1e-9) + 1e-300
            and not solutions[0].lagging
        ):
            ranked.sort(key=lambda pair: pair[0] is not solutions[0])
            best = solutions[0]
        model.rough = best.rough
        pilot, n = model.pilot(best.params), model.rows.n
        ruler = whiten(pilot).matrix @ finite(model.jacobian(best.params)) * np.sqrt(n)
        C = objective.whitener(best.params)
        noise = np.trace(C @ pilot @ C.T) / len(C) / n
        margin = noise * stats.chi2.ppf(0.95, len(best.params))
        optima: list[Optimum] = []
        for solution, count in ranked:
            if solution.value == np.inf:
                continue
            gaps = np.array([solution.params - o.solution.params for o in optima])
            distances = column_norms(ruler @ gaps.reshape(-1, len(best.params)).T)
            if len(optima) and distances.min() < (2.0 if best.rough else 0.05):
                optima[int(distances.argmin())].n_starts += count
            else:
                close = solution.value - best.value < margin and not solution.lagging
                optima.append(Optimum(solution, count, close and bool(optima)))
        return optima


def _solve_afresh(
    objective: Objective, space: ParameterSpace, start: Array, options: SolverOptions
) -> Solution:
    return solve(objective.afresh(), space, start, options)
