"""Tests that compare two fits under one S: distance, LM and C."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._callables.parameter_options import read_restrictions
from skgmm._diagnostics.overidentification import too_few_units
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Regression
from skgmm._meta.wrappers import problem_of
from skgmm._optimize.driver import Solution, solve
from skgmm._optimize.objective import Objective
from skgmm._optimize.sensitivity_matrix import linearise
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.walls import admissible_point
from skgmm._results.fit import fit_problem
from skgmm._results.hypothesis import HypothesisTest, hypothesis_test
from skgmm._utils.linalg import Array, sandwich, whiten
from skgmm._utils.validation import listing, locate
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.exceptions import ConvergenceWarning
from skgmm.inference._worst_case import bounded_test, misfit


def admissible_start(space: ParameterSpace, start: Array) -> Array:
    """Return `start`, unless imposing the restrictions on it leaves the space."""
    free = FreeParameters(space, start)
    if not free.walled or space.contains(free.origin):
        return start
    return admissible_point(space, free.origin)


SPENT = (
    "The fits inside this test ran out of `max_evaluations`, so it has no reliable "
    "statistic. Raise that, or set it to None."
)


class CommonWeight:
    """One efficient weight, and the fit of all the problem's moments under it.

    With `sparing`, a costly fit that has this weight already is not searched again.
    """

    def __init__(self, problem: Problem, sparing: bool = False) -> None:
        self.problem, self.model = problem, problem.model
        self.result = fit_problem(problem)
        if too_few_units(self.result):
            count, kind = self.result.units
            raise ValueError(
                f"This test inverts S, and {count} {kind} are too few for "
                f"{self.model.width} moments. Use wald_test."
            )
        self.g, self.notes = self.result.history.g, Diagnostics(self.result.notes)
        behind_weight = self.result.weight.long_run if self.result.efficient else None
        self.S = (behind_weight or self.result.long_run).filled
        self.C = whiten(self.S).matrix
        last, self.smaller = self.result.history.steps[-1], problem.space
        same = self.result.efficient and last.weight.kind == "estimated"
        self.larger = last.solution
        if not (sparing and same and self.g.costly):
            self.larger = self.minimise(self.C, problem.space, self.result.params)

    def minimise(self, C: Array, space: ParameterSpace, start: Array) -> Solution:
        options = replace(self.problem.settings.optimizer, n_starts=1)
        start = admissible_start(space, start)
        solution = solve(Objective(self.g, C), space, start, options)
        if solution.exhausted and solution.value == np.inf:
            raise ValueError(SPENT)
        if solution.value == np.inf:
            raise ValueError(
                "The moments are not finite, or `bounds` are broken, under the "
                "`restrictions`. Test values at which the model is defined, and not "
                "the edge of a structure, such as a share of zero."
            )
        if solution.exhausted:
            self.notes.add(ConvergenceWarning, SPENT)
        elif solution.unconverged:
            names = listing(space.names[j] for j in solution.unconverged)
            self.notes.add(
                ConvergenceWarning,
                f"A fit inside this test did not converge in {names}, so the statistic "
                "may be wrong. Raise `max_iter`, or set `bounds`.",
            )
        return solution

    def rank(self, C: Array, space: ParameterSpace, params: Array) -> int:
        return linearise(self.g, FreeParameters(space, params), params, C).rank

    def restrict(self, restrictions: Any) -> tuple[Solution, int]:
        """Return the restricted fit, and how many dimensions it gives up."""
        space, start = self.problem.space, self.larger.params
        restriction = read_restrictions(restrictions, space.names)
        if restriction is None:
            raise ValueError(
                "Give `restrictions` to test, such as restrictions={'educ': 0}."
            )
        space.refuse_fixed("restrictions", restriction.jacobian(start))
        smaller = self.smaller = space.restricted(restriction)
        solution = self.minimise(self.C, smaller, start)
        if solution.value < self.larger.value:
            self.larger = self.minimise(self.C, space, solution.params)
        origin = FreeParameters(smaller, admissible_start(smaller, start)).origin
        df = self.rank(self.C, space, start) - self.rank(self.C, smaller, origin)
        if df < 1:
            raise ValueError(
                "These `restrictions` cannot be tested: the estimator imposes them "
                "already, or they concern parameters that are not identified."
            )
        return solution, df

    def form(self, C: Array, space: ParameterSpace) -> Array | None:
        """Return Q, with g'Qg the gap to another fit, if correlations are unknown."""
        if not self.result.long_run.worst_case:
            return None
        params, forms = self.larger.params, []
        for weight, within in ((C, space), (self.C, self.problem.space)):
            found = linearise(self.g, FreeParameters(within, params), params, weight)
            forms.append(misfit(weight, found.D @ found.tangent))
        return forms[0] - forms[1]

    def referred(
        self, name: str, drop: float, df: int, form: Array | None
    ) -> HypothesisTest:
        variance, n = self.result.variance, self.model.rows.n
        value, extra = n * max(drop, 0.0), len(self.C) - self.result.sensitivity.rank
        if form is not None:
            return bounded_test(name, value, df, form, self.S)
        if variance.options.finite_sample:
            statistic = variance.distribution.criterion(
                value, df, n * self.larger.value, extra
            )
        else:
            statistic = variance.distribution.wald(value / variance.factor, df)
        return hypothesis_test(name, statistic)

    def test(self, name: str, drop: float, df: int) -> HypothesisTest:
        if self.g.interpolation is not None and self.g.interpolation.makeshift:
            self.notes.add(ConvergenceWarning, SPENT)
        emit(self.notes)
        return self.referred(name, drop, df, self.form(self.C, self.smaller))


def distance_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    restrictions: Any = None,
    *,
    sample_weight: Any = None,
) -> HypothesisTest:
    """Test restrictions by how much they raise the efficient criterion.

    Both fits use the S behind the unrestricted efficient weight, so the
    statistic is never negative, and does not depend on how a nonlinear
    restriction is written.

    Parameters
    ----------
    estimator : estimator or pipeline
        The unrestricted model, fitted or not. It is not changed.
    X, y : array-like, default=None
        The data, as in ``fit``. Leave them out after ``fit_moments``.
    restrictions : str, list of str, dict, tuple or callable
        As in ``wald_test``.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    HypothesisTest
    """
    common = CommonWeight(problem_of(estimator, X, y, sample_weight))
    restricted, df = common.restrict(restrictions)
    return common.test("Distance test", restricted.value - common.larger.value, df)


def lm_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    restrictions: Any = None,
    *,
    sample_weight: Any = None,
) -> HypothesisTest:
    """Test restrictions by the criterion's slope at the restricted estimate.

    Parameters
    ----------
    estimator, X, y, restrictions, sample_weight
        As in :func:`distance_test`, whose S this test shares.

    Returns
    -------
    HypothesisTest
    """
    common = CommonWeight(problem_of(estimator, X, y, sample_weight))
    restricted, df = common.restrict(restrictions)
    g, params = common.g, restricted.params
    sensitivity = linearise(
        g, FreeParameters(common.problem.space, params), params, common.C
    )
    explained = common.C @ sensitivity.D @ (sensitivity.H @ g(params))
    return common.test("LM test", float(explained @ explained), df)


def _with_regressors(problem: Problem, tested: list[Any]) -> Problem:
    """Add the tested endogenous regressors of a regression to its instruments."""
    full = problem.full
    added = [
        j
        for j, name in enumerate(full.space.names)
        if name in tested and name not in full.basis.names
    ]
    if not (added and isinstance(full, Regression)):
        return problem
    larger = full.taking_as_exogenous(added)
    fitted = {*problem.model.basis.names, *(full.space.names[j] for j in added)}
    positions = np.flatnonzero([name in fitted for name in larger.basis.names])
    wider = replace(problem, full=larger, model=larger)
    return wider.using(initial_weight="auto").fitting(positions)


def c_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    moments: Any = None,
    *,
    sample_weight: Any = None,
) -> HypothesisTest:
    """Test some moments, or a regressor's exogeneity, taking the rest to be valid.

    The statistic is J with the tested moments less J without them. Both use
    the S of the larger set, so it is never negative.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not. It is not changed.
    X, y : array-like, default=None
        The data, as in ``fit``. Leave them out after ``fit_moments``.
    moments : names or indices
        The moments to test, fitted or not. In a regression, the name of an
        endogenous regressor tests that it is exogenous.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    HypothesisTest
    """
    problem = problem_of(estimator, X, y, sample_weight)
    names = problem.full.basis.names
    # A regressor may be named too, and becomes a moment.
    regressors = problem.space.names if isinstance(problem.full, Regression) else []
    known = list(dict.fromkeys([*names, *regressors]))
    wanted = [
        known[j] for j in locate("moments", moments, known, "moment", "", len(names))
    ]
    if not wanted:
        raise ValueError("Give the `moments` to test, such as moments=['huseduc'].")
    problem = _with_regressors(problem, wanted)
    tested = locate("moments", wanted, problem.full.basis.names, "moment")
    problem = problem.fitting(np.union1d(problem.model.basis.positions, tested))
    common, basis = CommonWeight(problem), problem.model.basis
    kept = np.flatnonzero(~np.isin(basis.positions, tested))
    start, space = common.larger.params, problem.space
    C = np.empty((0, problem.model.width))
    if len(kept):
        narrow = (
            problem.full.select(basis.positions[kept]).basis.to_work
            @ basis.to_raw[kept]
        )
        C = whiten(sandwich(narrow, common.S)).matrix @ narrow
    rank = common.rank(common.C, space, start)
    if len(C) < rank or common.rank(C, space, start) < rank or len(C) == len(common.C):
        if len(common.C) < problem.model.width:
            raise ValueError(
                f"{listing(wanted)} cannot be tested, since the moments' covariance is "
                "singular or indefinite. Drop moments that repeat others; with several "
                "columns of `clusters`, cluster one way."
            )
        raise ValueError(
            f"{listing(wanted)} cannot be tested: without them the other moments must "
            "still identify the parameters, and must not imply them. Test fewer "
            "`moments`."
        )
    smaller = common.minimise(C, space, start)
    emit(common.notes)
    whole, rest = (problem.model.rows.n * fit.value for fit in (common.larger, smaller))
    if (form := common.form(C, space)) is not None:
        drop = common.larger.value - smaller.value
        return common.referred("C test", drop, len(common.C) - len(C), form)
    statistic = common.result.variance.distribution.criterion(
        max(whole - rest, 0.0), len(common.C) - len(C), rest, len(C) - rank
    )
    return hypothesis_test("C test", statistic)
