"""What a fitted factor model reports beyond its parameters."""

from typing import Any

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._factor.methods import DiscountFactor, FactorModel
from skgmm._results.fit import Fit
from skgmm._results.hypothesis import HypothesisTest, hypothesis_test
from skgmm._utils.distributions import weighted_chi2_tail
from skgmm._utils.linalg import (
    RANK_TOLERANCE,
    complement,
    positive,
    root_diagonal,
    sandwich,
)
from skgmm._variance.corrections import row_influence
from skgmm._variance.small_sample import Statistic


def _hansen_jagannathan(fit: Fit) -> HypothesisTest:
    """Test n times the squared distance (Jagannathan and Wang 1996, theorem 3)."""
    name, first = "Hansen-Jagannathan test", fit.history.steps[0]
    C, statistic = first.weight.C, fit.history.g.n * first.solution.value
    left = complement(C @ fit.sensitivity.D @ fit.sensitivity.tangent).T @ C
    weights = np.linalg.eigvalsh(sandwich(left, fit.long_run.S))
    weights = weights[weights > RANK_TOLERANCE * weights.max(initial=0)]
    if not len(weights):
        return HypothesisTest(
            0.0, 0, np.nan, name, note="no overidentifying restrictions"
        )
    pvalue = weighted_chi2_tail(statistic, weights)
    note = f"distance {np.sqrt(first.solution.value):.4g}"
    return HypothesisTest(
        statistic, len(weights), pvalue, name, "weighted chi2", note=note
    )


def factor_attributes(fit: Fit) -> dict[str, Any]:
    model, cov = fit.problem.model, fit.problem.settings.covariance.frozen(fit.long_run)
    assert isinstance(model, FactorModel)
    rows, (N, K), moves = model.rows, model.first.betas.shape, row_influence(fit)
    moves = moves if rows.scale is None else moves / positive(rows.scale)[:, None]
    moves = moves - model.first.mean(moves)
    premia, alphas = model.premia(fit.params, moves), model.alphas(fit.params, moves)
    stack = MomentMatrix.of(rows.scaled(np.hstack([premia.rows, alphas.rows])))
    errors = root_diagonal(
        cov.for_pairs().apply(stack, rows).S * fit.variance.factor / rows.n
    )
    count, grs = len(premia.values), model.first.grs()
    statistic = Statistic(grs, N, rows.n - N - K)
    test = hypothesis_test("GRS test", statistic, "needs independent normal errors")
    if np.isnan(grs) and rows.n > N + K:
        note = "some asset or factor is spanned by the others"
        test = HypothesisTest(np.nan, N, np.nan, "GRS test", note=note)
    found = {
        "risk_premia_": premia.values,
        "risk_premia_std_errors_": fit.std_errors[:count],
        "alphas_": alphas.values,
        "alphas_std_errors_": errors[count:],
        "_tests_": {"grs": test},
        "_single_": model.first.single,
    }
    if isinstance(model, DiscountFactor):
        lost = np.isnan(fit.std_errors).any()
        found["risk_premia_std_errors_"] = errors[:count] * (np.nan if lost else 1)
        if fit.history.steps[0].weight.kind == "returns":
            found["hj_distance_"] = float(np.sqrt(fit.history.steps[0].solution.value))
            found["_tests_"] = {"grs": test, "hj": _hansen_jagannathan(fit)}
    return found
