"""The weighting loop: one-step, two-step, iterated and continuously updated."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skgmm._core.linear import LinearModel
from skgmm._core.linearisation import identify
from skgmm._core.objective import Objective, UpdatingObjective, limited_information
from skgmm._core.problem import Problem
from skgmm._core.search import Optimum, Search
from skgmm._core.solver import Solution
from skgmm._core.space import Chart, Restriction
from skgmm._core.weights import Weight, estimated_weight, initial_weight
from skgmm._linalg import Array, column_norms, finite, whiten
from skgmm._options import describe_point, listing
from skgmm._parallel import progress_bar
from skgmm.exceptions import ConvergenceWarning, SingularCovarianceWarning

# A CUE this many two-step standard errors from the two-step estimate has run off.
RUNAWAY = 100.0


@dataclass
class Step:
    weight: Weight
    solution: Solution


@dataclass
class Path:
    """The steps of a fit. With `exact`, the moments are met and no weight matters."""

    steps: list[Step] = field(default_factory=list)
    converged: bool = True
    exact: bool = False
    optima: list[Optimum] = field(default_factory=list)

    @property
    def params(self) -> Array:
        return self.steps[-1].solution.params

    @property
    def weight(self) -> Weight:
        return self.steps[-1].weight


class WeightingLoop:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.notes = problem, problem.model, problem.notes
        self.settings, self.space = problem.settings, problem.space
        self.search = Search(problem.space, problem.settings.solver)
        self.chart = Chart(problem.space, problem.start)
        self.path = Path()
        self.bar: Any = None

    def run(self) -> Path:
        self._check_counts()
        if self.settings.solver.verbose:
            self.bar = progress_bar(desc="step 1", unit=" evaluations")
        try:
            self._steps()
        finally:
            if self.bar is not None:
                self.bar.close()
        self.path.optima = self.search.optima
        return self.path

    def _check_counts(self) -> None:
        names, free = self.model.basis.names, len(self.chart.free)
        if len(names) < free:
            raise ValueError(
                f"{free} free parameters need at least {free} moments; got "
                f"{len(names)} ({listing(names)}). Add moments or instruments, or "
                "fix parameters with `restrictions`."
            )
        if not self.space.contains(self.chart.origin):
            raise ValueError(
                "The `restrictions` take the start outside `bounds`, to "
                f"{describe_point(self.space.names, self.chart.origin)}. Give a "
                "`start` that meets both."
            )

    def _minimise(self, objective: Objective, weight: Weight, start: Array) -> None:
        if self.bar is not None:
            bar, best = self.bar, [np.inf]
            bar.set_description(f"step {len(self.path.steps) + 1}")

            def observe(value: float) -> None:
                best[0] = min(best[0], value)
                bar.set_postfix(objective=f"{best[0]:.6g}", refresh=False)
                bar.update()

            objective.observer = observe
        self.path.steps.append(Step(weight, self.search(objective, start)))

    def _step(self, weight: Weight, start: Array) -> None:
        self._minimise(Objective(self.model, weight.C), weight, start)

    def _steps(self) -> None:
        model, path, weighting = self.model, self.path, self.settings.weighting
        start = self.chart.origin
        weight = initial_weight(self.problem)
        if weighting != "one-step" and model.constant_covariance:
            # S does not depend on the parameters, so the first step is not needed.
            weight, weighting = self._efficient(start, weight) or weight, "one-step"
        self._step(weight, start)
        path.exact = self._is_root(path.steps[-1].solution)
        if weighting == "one-step" or path.exact or not self._reweight():
            self._judge(path.steps)
            return
        if weighting == "iterated":
            self._iterate()
        elif weighting == "cue":
            self._update_continuously()
        self._judge(path.steps if weighting == "two-step" else path.steps[-1:])

    def _is_root(self, solution: Solution) -> bool:
        model, params = self.model, solution.params
        if solution.line is not None:
            return solution.line.rank == model.width
        if solution.lagging or model.rough:
            return False
        mean, slack = model.mean(params), 10 * max(self.settings.solver.tol, 1e-7)
        rounding = 1e-13 * np.abs(finite(model.jacobian(params))) @ np.abs(params)
        # Whitened, since nearly collinear moments can each look met and not be.
        gap = np.linalg.norm(whiten(model.pilot(params)).matrix @ mean)
        return bool(
            gap * np.sqrt(model.rows.n) <= slack or (np.abs(mean) <= rounding).all()
        )

    def _efficient(self, params: Array, before: Weight) -> Weight | None:
        """Return the inverse of S as a weight, unless it loses a parameter."""
        model = self.model
        weight = estimated_weight(model, self.settings.weight_rule, params, self.notes)
        if len(weight.C) == model.width:
            return weight
        assert weight.spread is not None
        effective = self.settings.weight_rule.degrees(model.rows, weight.spread)[1]
        if model.linear and effective > 2 * model.width:
            # With this much data, only rows that are fitted exactly, as by a dummy
            # of their own, make S singular. Their moments are exact, not redundant.
            ridged = whiten(weight.spread.S + 1e-9 * model.pilot(params))
            if not ridged.singular:
                return replace(weight, C=ridged.matrix)
        needed = min(len(self.chart.free), len(before.C))
        found = len(weight.C)
        if model.linear:
            D, N = model.jacobian(params), self.chart.tangent(params)
            needed, found = (
                len(identify(model, params, D, N, w.C)[0]) for w in (before, weight)
            )
        if found >= needed:
            return weight
        self.notes.add(
            SingularCovarianceWarning,
            f"The moments' covariance has rank {len(weight.C)}, too low to weight "
            f"{needed} parameters, so the earlier weight is kept. Use "
            'weighting="one-step", or a simpler `weight_covariance`.',
        )
        return None

    def _reweight(self) -> bool:
        weight = self._efficient(self.path.params, self.path.weight)
        if weight is not None:
            self._step(weight, self.path.params)
        return weight is not None

    def _distance(self, change: Array, C: Array, D: Array) -> float:
        return float(np.linalg.norm(C @ (D @ change)) * np.sqrt(self.model.rows.n))

    def _iterate(self) -> None:
        path, options = self.path, self.settings.solver
        if isinstance(self.model, LinearModel):
            self.model.design.hold()
        D = finite(self.model.jacobian(path.params))
        tol, last, period = 0.1 if self.model.rough else options.tol, np.inf, 0
        while True:
            earlier = [step.solution.params for step in path.steps[-2:-14:-1]]
            moves = [self._distance(path.params - p, path.weight.C, D) for p in earlier]
            # Once tiny, a move that no longer shrinks is rounding error.
            if moves[0] <= tol or last <= moves[0] < 1e-6:
                return
            last = moves[0]
            if last > 1e-3 and min(moves) < 1e-6 * last:
                period = int(np.argmax(np.array(moves) < 1e-6 * last)) + 1
            if period or len(path.steps) >= options.max_iter:
                break
            if not self._reweight():
                return
        change = np.abs(path.params - earlier[0]) * column_norms(path.weight.C @ D)
        moving = [
            self.space.names[j] for j in np.flatnonzero(change > 1e-3 * change.max())
        ]
        cause = (
            f"cycle among {period} points"
            if period
            else f"still move after max_iter={options.max_iter} steps"
        )
        self._fail(
            f"The iterated weights {cause}, in {listing(moving)}. "
            + ("Use" if period else "Raise `max_iter`, or use")
            + ' weighting="two-step" or "cue".'
        )

    def _update_continuously(self) -> None:
        model, path = self.model, self.path
        two_step, before = path.steps[-1].solution, path.weight
        assert before.spread is not None
        rule, start = self.settings.weight_rule.frozen(before.spread), two_step.params
        objective = UpdatingObjective(model, before.C, rule)
        if isinstance(model, LinearModel):
            model.design.hold()
            single = (
                rule.homoskedastic and model.n_residuals == 1 and model.offset is None
            )
            if two_step.line is not None and two_step.line.relations:
                # Keep redundant columns at zero, where a search would let them drift.
                held = list(two_step.line.relations)
                fixed = Restriction(np.eye(len(start))[held], start[held])
                self.search.space = self.problem.restricted(fixed).space
            if single and two_step.line is not None:
                start = limited_information(model, two_step.line)
        if not objective.value(start) < np.inf:
            self._fail(
                "The moments' covariance is not positive definite at the two-step "
                'estimate, so the CUE cannot start. Use weighting="two-step", or '
                "the Bartlett kernel."
            )
            return
        ruler = finite(model.jacobian(two_step.params))
        self._minimise(objective, before, start)
        params = path.params
        spread = model.spread(params, rule)
        path.steps[-1].weight = Weight(
            objective.whitener(params), "updated", spread, params
        )
        if self._distance(params - two_step.params, before.C, ruler) > RUNAWAY:
            moved = np.abs(params - two_step.params) * column_norms(before.C @ ruler)
            names = [
                self.space.names[j] for j in np.flatnonzero(moved > 0.1 * moved.max())
            ]
            self._fail(
                f"The CUE ran off, more than {RUNAWAY:.0f} standard errors from the "
                f"two-step estimate, in {listing(names)}: a sign of weak "
                'identification. Use weighting="two-step", `bounds`, or '
                "skgmm.inference.robust_confidence_set."
            )

    def _fail(self, message: str) -> None:
        self.path.converged = False
        self.notes.add(ConvergenceWarning, message)

    def _judge(self, steps: list[Step]) -> None:
        for step in steps:
            solution = step.solution
            if not solution.lagging:
                continue
            names = listing(self.space.names[j] for j in solution.lagging)
            if solution.capped:
                cause = f"stopped at max_iter={self.settings.solver.max_iter}"
                remedy = "Raise `max_iter` or improve `start`."
            elif np.array_equal(solution.params, self.chart.origin):
                cause = "never moved from the starting values"
                remedy = (
                    "Check that the moments depend on the parameters there, or try "
                    "another `start`, `n_starts`, or the default `optimizer`."
                )
            else:
                cause = "stopped short of a minimum"
                remedy = "Try another `start`, `n_starts` or `bounds`."
            which = "" if step is self.path.steps[-1] else " in the first step"
            self._fail(
                f"The optimiser did not converge{which}: it {cause}, and the "
                f"first-order conditions fail for {names}. {remedy}"
            )
