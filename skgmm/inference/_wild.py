"""The wild bootstrap test, with the null imposed, and its inverse."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skgmm._callables.parameter_options import read_restrictions
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import LinearIV
from skgmm._gmm.variance_options import PLAIN
from skgmm._meta.wrappers import problem_of, split
from skgmm._results.fit import fit_problem
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.postestimation import testable_rows
from skgmm._utils.linalg import Array, whiten
from skgmm._utils.validation import check_count, check_level, choose, seed_from
from skgmm._utils.warnings import emit
from skgmm.inference._wild_sums import BATCH, ClusterSums

MULTIPLIERS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3),
}
# With fewer clusters, two values give too few distinct samples (Webb 2023).
FEWEST_FOR_SIGNS = 12
# A draw that repeats the sample gives its statistic to within this share of it.
TIE = 1e-9
# Distances from the estimate at which a limit is looked for, in standard errors.
DISTANCES = np.array([1.5, 2.2, 3.2, 5, 8, 15, 30, 100, 1e3, 1e6])
HALVINGS = 14


class _Draws(NamedTuple):
    """The same multipliers at every call. With no `seed`, all that there are."""

    values: Array
    size: int
    seed: int | None

    def blocks(self, n_clusters: int) -> Iterator[Array]:
        rng, size = np.random.default_rng(self.seed), max(1, 4 * BATCH // n_clusters)
        for start in range(0, self.size, size):
            numbers = np.arange(start, min(start + size, self.size))
            if self.seed is None:
                places = np.unravel_index(numbers, (len(self.values),) * n_clusters)
                yield self.values[np.column_stack(places)]
            else:
                shape = len(numbers), n_clusters
                yield self.values[
                    rng.integers(len(self.values), size=shape, dtype=np.int8)
                ]

    def pvalue(self, sums: ClusterSums, R: Array, gap: Array) -> float:
        found = sums.draws(R, gap, self.blocks(sums.n_clusters))
        extreme = np.count_nonzero(~(found < (1 - TIE) * sums.statistic(R, gap)))
        # Random draws leave out the sample itself.
        return (extreme + (self.seed is not None)) / (
            self.size + (self.seed is not None)
        )


@dataclass(frozen=True, repr=False)
class WildTest(HypothesisTest):
    """The result of :func:`wild_test`, with the attributes of any test.

    `statistic` is the Wald statistic with no small-sample factor, and `pvalue` the
    share of the draws that reach it.
    """

    _state: dict[str, Any] = field(default_factory=dict, compare=False)

    def conf_int(self, level: float = 0.95) -> Array:
        """Return the least and greatest value that the test does not reject.

        Parameters
        ----------
        level : float, default=0.95
            The coverage.

        Returns
        -------
        ndarray of shape (2,)
            Limits for the one parameter, or combination, that was tested. Weak
            instruments can make them infinite.
        """
        if self.df != 1:
            raise ValueError(
                f"An interval needs one restriction; this test has {self.df}. Test "
                "them one at a time."
            )
        alpha, state = 1 - check_level(level), self._state
        sums = ClusterSums(**state["sums"])
        draws = _Draws(*state["draws"])
        R = state["R"]
        if draws.seed is not None and (draws.size + 1) * alpha < 1 - 1e-9:
            raise ValueError(f"`n_resamples` is too small for level={level}. Raise it.")
        error = float(np.linalg.norm(sums.scores(R)))

        def limit(unit: float) -> float:
            def pvalue(distance: float) -> float:
                return draws.pvalue(sums, R, np.array([-unit * distance]))

            accepted = np.flatnonzero([pvalue(d) > alpha + 1e-12 for d in DISTANCES])
            last = accepted.max(initial=-1)
            if last == len(DISTANCES) - 1:
                return unit * np.inf
            inside, outside = DISTANCES[last] if last >= 0 else 0.0, DISTANCES[last + 1]
            for _ in range(HALVINGS):
                middle = (inside + outside) / 2
                inside, outside = (
                    (middle, outside)
                    if pvalue(middle) > alpha + 1e-12
                    else (inside, middle)
                )
            return unit * (inside + outside) / 2

        return state["estimate"] + np.array([limit(-error), limit(error)])


def _two_stage(problem: Problem) -> Problem:
    """Return the problem of 2SLS, if the wild bootstrap suits it."""
    model, rows = problem.model, problem.model.rows
    if not isinstance(model, LinearIV) or problem.model.n_equations > 1:
        raise TypeError(
            "wild_test needs one linear equation, as in GMMRegressor. For other models "
            "use skgmm.resampling.bootstrap."
        )
    if problem.settings.serial or len(rows.clusters) > 1:
        raise ValueError(
            "wild_test needs independent rows or `clusters` in one way. Under a "
            '`kernel` or multiway clusters, use inference="finite-sample".'
        )
    rows.require_exchangeable()
    cov = CovarianceEstimator(None, False)  # the test makes its own clustered variance
    return problem.using(
        weighting="one-step",
        initial_weight="auto",
        covariance=cov,
        weight_covariance=cov,
        **PLAIN,
    )


def wild_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    restrictions: Any = None,
    *,
    n_resamples: int = 9999,
    multipliers: str = "auto",
    random_state: Any = 0,
    sample_weight: Any = None,
) -> WildTest:
    """Test linear restrictions by the wild (cluster) bootstrap, with the null imposed.

    This keeps its size with few or unequal clusters. With under about four treated
    clusters it seldom rejects. It tests the OLS or 2SLS estimate, whatever the
    estimator's weighting.

    Parameters
    ----------
    estimator : GMMRegressor or pipeline
        The model, fitted or not, whose `clusters` are used. It is not changed.
    X, y : array-like
        The data, as in ``fit``.
    restrictions : str, list of str, dict or tuple
        Linear ones, as in ``wald_test``.
    n_resamples : int, default=9999
        The number of draws. If there are no more distinct ones, each is taken once.
    multipliers : {"auto", "rademacher", "webb"}, default="auto"
        Random signs, or Webb's six values. "auto" takes those under 12 clusters.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the draws.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    WildTest

    References
    ----------
    Davidson and MacKinnon (2010); Roodman, Nielsen, MacKinnon and Webb (2019); Webb
    (2023).

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.inference import wild_test
    >>> model = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4])
    >>> test = wild_test(model, *make_iv(200, random_state=0), {"x0": 0})
    >>> low, high = test.conf_int()
    >>> bool(low < 1 < high)
    True
    """
    count = check_count("n_resamples", n_resamples)
    kind = choose("multipliers", multipliers, ["auto", *MULTIPLIERS])
    split(estimator)[1]._require_rows(X, "wild_test")
    given = problem_of(estimator, X, y, sample_weight)
    fit, names = fit_problem(_two_stage(given)), given.space.names
    restriction = read_restrictions(restrictions, names, linear_for="wild_test")
    if restriction is None or restriction.matrix is None:
        raise ValueError(
            "wild_test takes linear `restrictions`, such as 'educ = 0' or (R, r)."
        )
    R, gap = restriction.matrix, restriction(fit.params)
    kept = testable_rows(
        R, gap, True, names, fit.params, fit.std_errors, fit.sensitivity.tangent
    )
    sums, estimate = ClusterSums.of(fit), R[kept] @ fit.params
    R, gap, G = R[kept] @ sums.directions, gap[kept], sums.n_clusters
    scores = sums.scores(R)
    if (rank := whiten(scores @ scores.T).rank) < len(R):
        raise ValueError(
            f"The covariance of these {len(R)} `restrictions` has rank {rank}, as "
            "happens with few clusters. Test fewer at once."
        )
    if len(R) > 1:
        R, gap = (whiten(scores @ scores.T).matrix @ part for part in (R, gap))
    if kind == "auto":
        kind = "webb" if G < FEWEST_FOR_SIGNS else "rademacher"
    values = MULTIPLIERS[kind]
    draws = _Draws(values, count, seed_from(random_state))
    if G * np.log(len(values)) <= np.log(count + 1):
        draws = _Draws(values, len(values) ** G, None)
    emit(given.notes)
    note = (
        f"{'2SLS' if sums.endogenous.size else 'OLS'}, null imposed; "
        f"{'all ' * (draws.seed is None)}{draws.size} {kind.capitalize()} draws "
        f"over {G} {'clusters' if given.model.rows.clusters else 'rows'}"
    )
    state = {"sums": vars(sums), "draws": (*draws,), "R": R, "estimate": estimate[0]}
    outcome = sums.statistic(R, gap), len(R), draws.pvalue(sums, R, gap)
    return WildTest(*outcome, "Wild bootstrap test", "bootstrap", None, note, state)
