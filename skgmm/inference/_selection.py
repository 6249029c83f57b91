"""Andrews's criteria for choosing among sets of moments."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._gmm.model import MomentModel
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Regression
from skgmm._gmm.variance_options import PLAIN
from skgmm._meta.wrappers import problem_of
from skgmm._results.fit import fit_problem
from skgmm._results.postestimation import worst_case_test
from skgmm._results.table import Table
from skgmm._utils.parallel import check_n_jobs, parallel_map
from skgmm._utils.validation import choose, locate
from skgmm._utils.warnings import emit
from skgmm._variance.small_sample import Statistic
from skgmm.covariance._base import LongRunCovariance

# The Hannan-Quinn criterion is consistent for any constant above two.
HQ_CONSTANT = 2.01


class MomentSelection(Table):
    """Candidate sets of moments, best first, as :func:`select_moments` returns them.

    The columns are "n_moments", "J", "df", "pvalue", "bic", "hq" and "problem",
    which says why a candidate has no criterion.

    Attributes
    ----------
    best : list of str
        The chosen moments, ready to pass as `moments`.
    candidates : list of list of str
        Each row's moments.
    """

    best: list[str]
    candidates: list[list[str]]


def _judge(problem: Problem, positions: list[int]) -> tuple[float, int, float, str]:
    problem = problem.fitting(np.array(positions))
    try:
        result = fit_problem(problem)
    except ValueError as error:
        return np.nan, 0, np.nan, str(error).split(". ")[0]
    if result.sensitivity.relations:
        return np.nan, 0, np.nan, "not identified"
    if not result.converged:
        return np.nan, 0, np.nan, "not converged"
    if not result.efficient or (
        result.whitener.singular
        and (problem.model.rows.clusters or problem.settings.covariance.related)
    ):
        return np.nan, 0, np.nan, "singular covariance"
    J, df = result.j()
    if result.long_run.worst_case and df:
        return J, df, worst_case_test("", J, df, problem.model.width).pvalue, ""
    return J, df, Statistic(J, df).pvalue, ""


def _own_moments(model: MomentModel) -> list[str]:
    """Name the moments of exogenous regressors, which are not in doubt."""
    return model.space.names if isinstance(model, Regression) else []


def _default_candidates(problem: Problem) -> list[list[int]]:
    model = problem.model
    fitted, names = model.basis.positions.tolist(), model.basis.names
    fixed = _own_moments(model)
    doubtful = [i for i, name in zip(fitted, names, strict=True) if name not in fixed]
    return [fitted] + [
        [i for i in fitted if i != out] for out in doubtful if len(fitted) > 1
    ]


def select_moments(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    candidates: Any = None,
    *,
    criterion: str = "bic",
    n_jobs: int | None = None,
    sample_weight: Any = None,
) -> MomentSelection:
    """Find the largest set of moments that the data do not contradict.

    Each candidate is fitted efficiently, with a centred S. Its "bic" is
    J - df log n and its "hq" is J - 2.01 df log log n, where n counts clusters
    if there are any. Lower is better.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not. It is not changed.
    X, y : array-like, default=None
        The data, as in ``fit``. Leave them out after ``fit_moments``.
    candidates : list of lists, default=None
        Sets of moments, by name or index. In a linear model each gains the
        exogenous regressors' own moments. None takes the fitted moments, and
        those less each one in turn.
    criterion : {"bic", "hq", "aic"}, default="bic"
        Which one orders the table. "aic" adds the column J - 2 df, which needs no n but
        drops a valid moment now and then however large the sample is.
    n_jobs : int, default=None
        Processes for the candidates.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    MomentSelection

    References
    ----------
    Andrews (1999).
    """
    criterion = choose("criterion", criterion, ["bic", "hq", "aic"])
    problem = problem_of(estimator, X, y, sample_weight)
    full, settings, names = problem.full, problem.settings, problem.full.basis.names
    if not full.n_observations and criterion != "aic":
        raise ValueError(
            f"criterion={criterion!r} needs the size of the sample. Pass `n_samples` "
            'to fit_moments, or use criterion="aic".'
        )
    cov = replace(settings.covariance, center=not settings.covariance.homoskedastic)
    efficient = settings.weighting not in ("one-step", "k-class")
    weighting = settings.weighting if efficient else "two-step"
    problem = problem.using(
        covariance=cov, weight_covariance=cov, weighting=weighting, **PLAIN
    )
    if candidates is None:
        sets = _default_candidates(problem)
    else:
        own = [i for i, name in enumerate(names) if name in _own_moments(full)]
        sets = [
            sorted({*own, *locate("candidates", c, names, "moment")})
            for c in candidates
        ]
    if not sets or not all(sets):
        raise ValueError("`candidates` must be a list of non-empty lists of moments.")
    tasks = [(problem, positions) for positions in sets]
    J, df, pvalues, reasons = map(
        np.array, zip(*parallel_map(_judge, tasks, check_n_jobs(n_jobs)), strict=True)
    )
    if np.isnan(J).all():
        raise ValueError(f"None of the `candidates` could be fitted: {reasons[0]}.")
    count: float = full.rows.n_periods if cov.serial else full.rows.n
    if cov.related:
        count = cov.degrees(full.rows, LongRunCovariance(np.empty(0)))[0]
    log_n = np.log(min(full.rows.cluster_counts, default=count))
    log_n = log_n if full.n_observations else np.nan
    columns = {
        "n_moments": np.array([len(positions) for positions in sets]),
        "J": J,
        "df": df,
        "pvalue": pvalues,
        "bic": J - df * log_n,
        "hq": J - HQ_CONSTANT * df * np.log(log_n),
        **({"aic": J - 2 * df} if criterion == "aic" else {}),
        "problem": reasons,
    }
    order = np.argsort(columns[criterion], kind="stable")
    chosen = [[names[i] for i in sets[place]] for place in order]
    table = MomentSelection(
        [", ".join(moments) for moments in chosen],
        {name: values[order] for name, values in columns.items()},
        f"Moment selection by {criterion.upper()}, best first",
    )
    table.best, table.candidates = chosen[0], chosen
    emit(problem.notes)
    return table
