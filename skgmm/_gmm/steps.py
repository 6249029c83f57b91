"""The steps of a fit: one, two, iterated, continuously updated, or a k-class's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._gmm.cue import UpdatingObjective
from skgmm._gmm.gel import OUTSIDE_HULL, RHO, GELFit, GELObjective
from skgmm._gmm.k_class import KClass, k_class
from skgmm._gmm.murphy_topel import calibrated_jacobian
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Linear, LinearIV, Simulated, Stated, noise_factor
from skgmm._gmm.singular import holding_exactly, long_run_at, refuse_ignored
from skgmm._gmm.weighting import (
    Weight,
    efficient_weight,
    initial_weight,
    inverse_variances,
)
from skgmm._optimize.driver import Solution
from skgmm._optimize.multistart import Optimum
from skgmm._optimize.objective import Objective
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.resuming import Search, resumed
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.vector_function import ROUNDING, VectorFunction
from skgmm._utils.linalg import Array, column_norms, finite, sandwich, whiten
from skgmm._utils.parallel import progress_bar
from skgmm._utils.record import record
from skgmm._utils.validation import describe_point, listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import ConvergenceWarning, GMMWarning

# These are in standard errors. A CUE this far from the two-step estimate has run off.
RUNAWAY = 100.0
# Iterating on nonsmooth moments cannot settle more finely.
NONSMOOTH_TOLERANCE = 0.1
# A move this small that no longer shrinks is rounding error.
STALLED = 1e-6
# Iterated weights are checked for cycles up to this long.
LONGEST_CYCLE = 12
# A diagonal weight that has not settled after so many steps never will.
MOST_VARIANCE_STEPS = 200


@record
class Step:
    """One weight, and the minimum under it."""

    weight: Weight
    solution: Solution


@record
class History:
    """The steps of a fit. With `exact`, the moments are met and no weight matters.

    `g` is the mean moment, with what the search learnt of its derivatives.
    """

    steps: tuple[Step, ...]
    optima: tuple[Optimum, ...]
    exact: bool
    g: VectorFunction
    notes: tuple[GMMWarning, ...]
    k_class: KClass | None = None
    likelihood: GELFit | None = None

    @property
    def params(self) -> Array:
        return self.steps[-1].solution.params

    @property
    def weight(self) -> Weight:
        return self.steps[-1].weight


def take_steps(problem: Problem, g: VectorFunction | None = None) -> History:
    """Weight and minimise in turn. `g` carries on from an earlier search."""
    verbose = problem.settings.optimizer.verbose
    unit = " solutions" if isinstance(problem.model, Simulated) else " evaluations"
    bar = progress_bar(desc="step 1", unit=unit) if verbose else None
    try:
        return _Loop(problem, g or problem.model.mean_function(), bar).run()
    finally:
        if bar is not None:
            bar.close()


class _Loop:
    """The working state of `take_steps`."""

    def __init__(self, problem: Problem, g: VectorFunction, bar: Any) -> None:
        self.problem, self.model, self.space = problem, problem.model, problem.space
        self.g, self.bar, self.options = g, bar, problem.settings.optimizer
        self.free = FreeParameters(problem.space, problem.start)
        self.steps: list[Step] = []
        self.optima: list[Optimum] = []
        self.notes = Diagnostics()
        self.k_class: KClass | None = None
        self.likelihood: GELFit | None = None
        # Whether the estimator has `start`, `bounds` and the like, for advice.
        self.steered = self.model.takes_start and not g.linear

    @property
    def params(self) -> Array:
        return self.steps[-1].solution.params

    def run(self) -> History:
        problem, start = self.problem, self.free.origin
        self._check_start()
        if self.options.budget is not None:
            # In case none of the budget is left later.
            calibrated_jacobian(self.model, self.g, start, wide=True)
        weight, weighting = initial_weight(problem), problem.settings.weighting
        if (
            weighting not in ("one-step", *RHO)
            and not self.g.linear
            and problem.constant_covariance
        ):
            # S does not depend on the parameters, so the first step is not needed.
            weight = (
                efficient_weight(problem, self.g, start, weight, self.notes) or weight
            )
            weighting = "one-step"
        self._step(weight, start)
        exact = self._is_root(self.steps[-1].solution)
        if weight.kind == "variances":
            exact = self._settle_variances(exact)
        if weighting == "k-class":
            self._take_k_class()
        elif weighting == "one-step" or exact or not self._reweight():
            weighting = "one-step"
        elif weighting == "iterated":
            self._iterate()
        elif weighting != "two-step":
            self._update_continuously(weighting)
        for step in self.steps if weighting == "two-step" else self.steps[-1:]:
            self._judge(step)
        chosen = self.steps[-1].weight.kind in ("identity", "percent", "given")
        if not chosen and self.model.width > len(self.free.columns):
            refuse_ignored(problem, self.g, self.params)
        return History(
            tuple(self.steps),
            tuple(self.optima),
            exact,
            self.g,
            tuple(self.notes),
            self.k_class,
            self.likelihood,
        )

    def _check_start(self) -> None:
        names, free = self.model.basis.names, len(self.free.columns)
        if len(names) < free:
            raise ValueError(
                f"{free} free parameters need at least {free} moments; got "
                f"{len(names)} ({listing(names)}). Add moments or instruments, or "
                "fix parameters with `restrictions`."
            )
        weighting, model = self.problem.settings.weighting, self.model
        if weighting in RHO and (noise_factor(model) != 1 or model.calibration):
            raise ValueError(
                f"weighting={weighting!r} needs moments whose rows hold all their "
                'noise, unlike unconditional SMM or with `calibrated`. Use "cue".'
            )
        if not self.space.contains(self.free.origin):
            raise ValueError(
                "The `restrictions` take the start outside `bounds`, to "
                f"{describe_point(self.space.names, self.free.origin)}. Give a "
                "`start` that meets both."
            )

    def _observer(self) -> Callable[[float], None] | None:
        bar, best, model = self.bar, np.inf, self.model
        if bar is None:
            return None
        bar.set_description(f"step {len(self.steps) + 1}")

        def observe(value: float) -> None:
            nonlocal best
            best = min(best, value)
            bar.set_postfix(objective=f"{best:.6g}", refresh=False)
            bar.update(
                model.n_evaluations() - bar.n if isinstance(model, Simulated) else 1
            )

        return observe

    def _minimise(
        self, objective: Objective, space: ParameterSpace, start: Array
    ) -> Solution:
        """Minimise from `start`, or from each distinct optimum of the last step."""
        search = objective, space, start, self.options, self.optima, len(self.steps) < 2
        self.optima = resumed(Search(*search, self.model.basis.names))
        best = self.optima[0].solution
        self.g = self.g.assuming(best.nonsmooth, best.interpolation)
        return best

    def _step(self, weight: Weight, start: Array) -> None:
        objective = Objective(self.g, weight.C, self._observer())
        self.steps.append(Step(weight, self._minimise(objective, self.space, start)))

    def _reweight(self) -> bool:
        """Take a step under the inverse of S at the last estimate, if there is one."""
        before = self.steps[-1].weight
        weight = efficient_weight(self.problem, self.g, self.params, before, self.notes)
        if weight is not None:
            self._step(weight, self.params)
        return weight is not None

    def _is_root(self, solution: Solution) -> bool:
        """Tell whether all moments are zero, within the optimiser's tolerance."""
        g, params = self.g, solution.params
        if solution.sensitivity is not None:
            return solution.sensitivity.rank == g.width
        if solution.unconverged or (g.nonsmooth and not g.mixed):
            return False
        mean, slack = (
            g(params),
            10 * max(self.options.tol, 1e-7, g.digits.resolution / 5),
        )
        rounding = ROUNDING * np.abs(finite(g.jacobian(params))) @ np.abs(params)
        # Whitened, since nearly collinear moments can each look met and not be.
        gap = np.linalg.norm(whiten(g.noise(params)).matrix @ mean)
        return bool(gap * np.sqrt(g.n) <= slack or (np.abs(mean) <= rounding).all())

    def _distance(self, origin: Array, C: Array, D: Array) -> float:
        """Return how far the estimate lies from `origin`, in standard errors."""
        return float(
            np.linalg.norm(C @ (D @ (self.params - origin))) * np.sqrt(self.g.n)
        )

    def _movers(self, origin: Array, C: Array, D: Array, share: float) -> str:
        """Name the parameters that moved by at least a share of the largest move."""
        moved = np.abs(self.params - origin) * column_norms(C @ D)
        return listing(np.array(self.space.names)[moved > share * moved.max()])

    def _iterate(self) -> None:
        """Reweight until the estimate stays put (Hansen, Heaton and Yaron 1996)."""
        if isinstance(self.model, Linear):
            self.model.materialise()
        D, max_iter = finite(self.g.jacobian(self.params)), self.options.max_iter
        tol, last = (
            NONSMOOTH_TOLERANCE
            if self.g.nonsmooth
            else max(self.options.tol, self.g.digits.resolution),
            np.inf,
        )
        while True:
            earlier = [
                step.solution.params for step in self.steps[-2::-1][:LONGEST_CYCLE]
            ]
            C = self.steps[-1].weight.C
            moves = np.array([self._distance(params, C, D) for params in earlier])
            if moves[0] <= tol or last <= moves[0] < STALLED:
                return
            last = moves[0]
            returns = np.flatnonzero((moves < STALLED * last) & (last > 1e-3))
            if len(returns) or len(self.steps) >= max_iter:
                break
            if not self._reweight():
                return
        cause = f"still move after max_iter={max_iter} steps"
        remedy = "Raise `max_iter`, or use"
        if len(returns):
            cause, remedy = f"cycle among {returns[0] + 1} points", "Use"
        self.notes.add(
            ConvergenceWarning,
            f"The iterated weights {cause}, in {self._movers(earlier[0], C, D, 1e-3)}. "
            f'{remedy} weighting="two-step" or "cue".',
        )

    def _settle_variances(self, exact: bool) -> bool:
        """Redo the first step until its weight has the variances at its own estimate.

        So that step depends neither on the start nor on the moments' units.
        """
        tol = max(self.options.tol, STALLED)
        for _ in range(min(self.options.max_iter, MOST_VARIANCE_STEPS)):
            before = self.params
            weight = inverse_variances(self.problem, before)
            if exact:
                self.steps[0] = Step(weight, self.steps[0].solution)
                return True
            self._step(weight, before)
            del self.steps[0]
            exact = self._is_root(self.steps[0].solution)
            moved = self._distance(before, weight.C, finite(self.g.jacobian(before)))
            if moved <= (NONSMOOTH_TOLERANCE if self.g.nonsmooth else tol):
                return exact
        self.notes.add(
            ConvergenceWarning,
            'Under initial_weight="diagonal", the variances and the estimate at which '
            "they are taken did not settle. Raise `max_iter`, or give `initial_weight` "
            "as an array.",
        )
        return exact

    def _take_k_class(self) -> None:
        settings, first = self.problem.settings, self.steps[-1]
        if (sensitivity := first.solution.sensitivity) is None:
            return  # every parameter is fixed
        found = k_class(self.model, sensitivity, settings.k_class, settings.fuller)
        params, weight = found.params, first.weight
        if settings.covariance.homoskedastic and found.estimated:
            # LIML is the CUE there, and J its criterion.
            weight = (
                efficient_weight(self.problem, self.g, params, weight, self.notes)
                or weight
            )
        value = Objective(self.g, weight.C).value(params)
        solution = Solution(params, value, sensitivity=sensitivity.moved_to(params))
        self.steps.append(Step(weight, solution))
        self.k_class = found

    def _update_continuously(self, kind: str) -> None:
        """Find the CUE, EL or ET from the two-step estimate, keeping its bandwidth."""
        model, space, two_step = self.model, self.space, self.params
        before = self.steps[-1].weight
        sensitivity = self.steps[-1].solution.sensitivity
        start = two_step
        assert before.long_run is not None
        cov = self.problem.settings.weight_covariance.frozen(before.long_run)
        count, units = cov.units(model.rows, before.long_run)
        needed = model.width - before.long_run.n_exact
        few = needed >= count and not isinstance(model, Stated)
        if kind == "cue" and cov.quadratic and few:
            # The mean is then a combination of S's own terms, whatever the parameters.
            self.notes.add(
                ConvergenceWarning,
                f"With {count} {units} for {model.width} moments the CUE's criterion "
                "says nothing of the parameters, so the estimate is the two-step one. "
                "Use fewer moments, or another `weighting`.",
            )
            return
        if sensitivity is not None and isinstance(model, Linear):
            model.materialise()
            if held := list(sensitivity.relations):
                # Keep redundant columns at zero, where a search would let them drift.
                space = space.restricted(
                    Restriction.fixing(len(start), held, start[held])
                )
            single = isinstance(model, LinearIV) and self.model.n_equations == 1
            if cov.homoskedastic and single:
                liml = k_class(self.model, sensitivity, "liml")
                start, asked = liml.params, self.problem.settings.variance_options
                if asked.finite_sample and asked.form == "sandwich":
                    self.k_class = liml
        there = long_run_at(self.problem, start, cov, self.g)
        exact, rao_term = there.exact, there.rao_term
        if exact is not None:
            # A residual there would only inflate S, which the CUE would reward.
            space = space.restricted(holding_exactly(self.g, exact, start))
            try:
                FreeParameters(space, start)
            except ValueError:
                self.notes.add(
                    ConvergenceWarning,
                    "Some moments have no variance at the two-step estimate, and no "
                    f"parameters meet them exactly, so the {kind.upper()} cannot "
                    "start. The estimate is the two-step one.",
                )
                return
        objective = UpdatingObjective(
            model, cov, self.g, before.C, self._observer(), rao_term
        )
        if not objective.value(start) < np.inf:
            self.notes.add(
                ConvergenceWarning,
                "The moments' covariance is not positive definite at the two-step "
                'estimate, so the CUE cannot start. Use weighting="two-step", or '
                "fewer moments.",
            )
            return
        D = finite(self.g.jacobian(two_step))
        if kind in RHO:
            updating, parts = objective, (self.g, before.C, self._observer(), rao_term)
            objective = GELObjective(kind, self.model, cov, *parts)
            if not objective.value(start) < np.inf:
                start = self._minimise(updating, space, start).params
            if not objective.value(start) < np.inf:
                where = "at both the two-step and the continuously updated estimate"
                raise ValueError(OUTSIDE_HULL.format(where=where))
        solution = self._minimise(objective, space, start)
        params = solution.params
        long_run = long_run_at(self.problem, params, cov, self.g)
        C = objective.whitener(params)
        if isinstance(objective, GELObjective):
            objective.func.inspect_end(params, self.problem.start)
            self.likelihood = objective.at(space, params)
            long_run = replace(long_run, S=self.likelihood.S)
            C = whiten(sandwich(before.C, long_run.filled)).matrix @ before.C
        self.steps.append(Step(Weight(C, "updated", long_run, params), solution))
        if self._distance(two_step, before.C, D) > RUNAWAY:
            self.notes.add(
                ConvergenceWarning,
                f"The {kind.upper()} ran off, more than {RUNAWAY:.0f} standard errors "
                "from the two-step estimate, in "
                f"{self._movers(two_step, before.C, D, 0.1)}: a sign of weak "
                'identification. Use weighting="two-step", '
                f"{'`bounds`, ' * self.steered}or "
                "skgmm.inference.robust_confidence_set.",
            )

    def _judge(self, step: Step) -> None:
        """Warn if a step's first-order conditions fail."""
        solution = step.solution
        if not solution.unconverged:
            return
        if solution.exhausted:
            self.notes.add(
                ConvergenceWarning,
                f"The search stopped at max_evaluations={self.options.budget}. The "
                "estimate is the best point so far, and its standard errors are rough. "
                "Raise the budget; with a `checkpoint`, the fit then goes on from "
                "here.",
            )
            return
        if solution.capped:
            cause = f"stopped at max_iter={self.options.max_iter}"
            remedy = "Raise `max_iter` or improve `start`."
        elif np.array_equal(solution.params, self.free.origin):
            cause = "never moved from the starting values"
            remedy = (
                "Check that the moments depend on the parameters there, or try "
                "another `start`, `n_starts`, or the default `optimizer`."
            )
        else:
            cause = "stopped short of a minimum"
            remedy = "Try another `start`, `n_starts` or `bounds`."
        if not self.steered:
            updated = self.problem.settings.weighting in ("cue", *RHO)
            remedy = "Raise `max_iter`, or check" if solution.capped else "Check"
            remedy += " that the parameters are well identified."
            remedy += ' weighting="two-step" needs less of a search.' * updated
        which = "" if step is self.steps[-1] else " in the first step"
        names = listing(self.space.names[j] for j in solution.unconverged)
        self.notes.add(
            ConvergenceWarning,
            f"The optimiser did not converge{which}: it {cause}, and the "
            f"first-order conditions fail for {names}. {remedy}",
        )
