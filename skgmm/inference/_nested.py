"""Tests that compare two fits under one S: distance, LM and C."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._core.diagnosis import too_few_clusters
from skgmm._core.engine import estimate
from skgmm._core.instruments import ColumnInstruments
from skgmm._core.linear import LinearModel
from skgmm._core.linearisation import linearise
from skgmm._core.objective import Objective
from skgmm._core.problem import Problem
from skgmm._core.solver import Solution, solve
from skgmm._core.space import Chart, ParameterSpace
from skgmm._estimators.pipelines import problem_of
from skgmm._input.parameters import read_restrictions
from skgmm._linalg import Array, sandwich, whiten
from skgmm._options import as_list, listing, locate
from skgmm._results.hypothesis import HypothesisTest, chi2_test, restriction_test
from skgmm.exceptions import ConvergenceWarning


class CommonWeight:
    """One efficient weight, and the fit of all the problem's moments under it."""

    def __init__(self, problem: Problem) -> None:
        if too_few_clusters(problem):
            raise ValueError(
                f"This test inverts S, and {min(problem.model.rows.cluster_counts)} "
                f"clusters are too few for {problem.model.width} moments. Use "
                "wald_test."
            )
        self.problem, self.model, self.result = (
            problem,
            problem.model,
            estimate(problem),
        )
        spread = self.result.weight.spread if self.result.efficient else None
        self.S = (spread or self.result.spread).S
        self.C = whiten(self.S).matrix
        self.larger = self.minimise(self.C, problem.space, self.result.params)

    def minimise(self, C: Array, space: ParameterSpace, start: Array) -> Solution:
        options = replace(self.problem.settings.solver, n_starts=1)
        solution = solve(Objective(self.model, C), space, start, options)
        if solution.value == np.inf:
            raise ValueError(
                "The moments are not finite, or `bounds` are broken, under the "
                "`restrictions`. Test values at which the model is defined."
            )
        if solution.lagging:
            names = listing(space.names[j] for j in solution.lagging)
            self.problem.notes.add(
                ConvergenceWarning,
                f"A fit inside this test did not converge in {names}, so the statistic "
                "may be wrong. Raise `max_iter`, or set `bounds`.",
            )
        return solution

    def rank(self, C: Array, space: ParameterSpace, params: Array) -> int:
        return linearise(self.model, Chart(space, params), params, C).rank

    def restrict(self, restrictions: Any) -> tuple[Solution, int]:
        """Return the restricted fit, and how many dimensions it gives up."""
        space, start = self.problem.space, self.larger.params
        restriction = read_restrictions(restrictions, space.names)
        if restriction is None:
            raise ValueError(
                "Give `restrictions` to test, such as restrictions={'educ': 0}."
            )
        smaller = self.problem.restricted(restriction).space
        solution = self.minimise(self.C, smaller, start)
        if solution.value < self.larger.value:
            self.larger = self.minimise(self.C, space, solution.params)
        df = self.rank(self.C, space, start) - self.rank(
            self.C, smaller, Chart(smaller, start).origin
        )
        if df < 1:
            raise ValueError(
                "These `restrictions` cannot be tested: the estimator imposes them "
                "already, or they concern parameters that are not identified."
            )
        return solution, df

    def test(self, name: str, drop: float, df: int) -> HypothesisTest:
        result, inference = self.result, self.problem.settings.inference
        statistic, second = self.model.rows.n * max(drop, 0.0), result.df
        if inference == "finite-sample":
            (a, b), extra = result.degrees, len(self.C) - result.line.rank
            second = b - extra
            statistic *= second / (a + self.model.rows.n * self.larger.value)
        else:
            statistic /= result.factor
        self.problem.notes.emit()
        return restriction_test(name, statistic, df, inference, second)


def distance_test(
    estimator: Any,
    X: Any,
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
    X, y : array-like
        The data, as in ``fit``.
    restrictions : dict, tuple or callable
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
    X: Any,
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
    model, params = common.model, restricted.params
    line = linearise(model, Chart(common.problem.space, params), params, common.C)
    explained = common.C @ line.D @ (line.H @ model.mean(params))
    return common.test("LM test", float(explained @ explained), df)


def _with_regressors(problem: Problem, tested: list[Any]) -> Problem:
    """Add the tested endogenous regressors of a linear model to its instruments."""
    full = problem.full
    if not isinstance(full, LinearModel):
        return problem
    added = [
        j
        for j, name in enumerate(full.param_names)
        if name in tested and name not in full.basis.names
    ]
    if not added:
        return problem
    lists, names, old = [], [], iter(full.basis.names)
    for a, columns in enumerate(full.instruments.lists):
        own = [j for j in added if full.owner[j] == a]
        lists.append([*columns, *full.columns[own]])
        names += [next(old) for _ in columns] + [full.param_names[j] for j in own]
    larger = LinearModel(
        ColumnInstruments(full.design, lists, names), full.equations, full.param_names
    )
    fitted = {*problem.model.basis.names, *(full.param_names[j] for j in added)}
    positions = np.array([i for i, name in enumerate(names) if name in fitted])
    settings = replace(problem.settings, initial_weight="auto")
    return replace(problem, full=larger, model=larger, settings=settings).fitting(
        positions
    )


def c_test(
    estimator: Any,
    X: Any,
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
    X, y : array-like
        The data, as in ``fit``.
    moments : names or indices
        The moments to test, fitted or not. In a linear model, the name of an
        endogenous regressor tests that it is exogenous.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    HypothesisTest
    """
    problem = problem_of(estimator, X, y, sample_weight)
    names = problem.full.basis.names
    wanted = [
        k if isinstance(k, str) else names[locate("moments", k, names, "moment")[0]]
        for k in as_list(moments)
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
        raise ValueError(
            f"{listing(wanted)} cannot be tested: without them the other moments must "
            "still identify the parameters, and must not imply them. Test fewer "
            "`moments`."
        )
    smaller = common.minimise(C, space, start)
    n, (a, b), df = problem.model.rows.n, common.result.degrees, len(common.C) - len(C)
    statistic = n * max(common.larger.value - smaller.value, 0.0)
    problem.notes.emit()
    if problem.settings.inference != "finite-sample":
        return chi2_test("C test", statistic, df)
    second = b - (len(C) - rank)
    return restriction_test(
        "C test",
        statistic * second / (a + n * smaller.value),
        df,
        "finite-sample",
        second,
    )
