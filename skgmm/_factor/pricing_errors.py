"""What a fitted factor model reports beyond its parameters."""

from typing import Any

import numpy as np
from scipy import special

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._diagnostics.overidentification import largest_j
from skgmm._factor.methods import DiscountFactor, FactorModel, TimeSeries
from skgmm._factor.redundancy import REPLICATED
from skgmm._factor.two_pass import TwoPass
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._results.fit import Fit
from skgmm._results.hypothesis import HypothesisTest, hypothesis_test
from skgmm._utils.distributions import weighted_chi2_tail
from skgmm._utils.linalg import (
    RANK_TOLERANCE,
    Array,
    complement,
    positive,
    root_diagonal,
    sandwich,
)
from skgmm._variance.corrections import row_influence
from skgmm._variance.small_sample import Statistic

# Variances are found for so many assets at a time.
BLOCK = 128


def _hansen_jagannathan(fit: Fit) -> HypothesisTest:
    """Test n times the squared distance (Jagannathan and Wang 1996, theorem 3)."""
    name, first = "Hansen-Jagannathan test", fit.history.steps[0]
    C, statistic = first.weight.C, fit.history.g.n * first.solution.value
    model, rows = fit.problem.model, fit.problem.model.rows
    df = model.width - fit.sensitivity.rank
    periods = rows.length if rows.weights is None else np.count_nonzero(rows.weights)
    if df and model.width >= periods:
        note = (
            f"too few periods ({periods}) for the assets ({model.width}): the distance "
            "is the same whatever their returns"
        )
        return HypothesisTest(np.nan, df, np.nan, name, note=note)
    left = complement(C @ fit.sensitivity.D @ fit.sensitivity.tangent).T @ C
    weights = np.linalg.eigvalsh(sandwich(left, fit.long_run.S))
    weights = weights[weights > RANK_TOLERANCE * weights.max(initial=0)]
    if not len(weights):
        return HypothesisTest(
            0.0, 0, np.nan, name, note="no overidentifying restrictions"
        )
    pvalue = weighted_chi2_tail(statistic, weights)
    note = f"distance {np.sqrt(first.solution.value):.4g}"
    # Like J, the statistic is at most about the number of independent sums.
    if pvalue > 0.05 and special.chdtri(df, 0.05) > min(largest_j(fit), periods) / 2:
        kind = "periods" if fit.units[1] == "rows" else fit.units[1]
        note += (
            f"; with so few {kind} for {model.width} assets it has little or no power"
        )
    return HypothesisTest(
        statistic, len(weights), pvalue, name, "weighted chi2", note=note
    )


def _grs(model: FactorModel) -> HypothesisTest:
    if not len(model.priced):
        return HypothesisTest(
            np.nan, 0, np.nan, "GRS test", note="no asset is in `moments`"
        )
    first = model.first.of_assets(model.priced)
    (N, K), n, grs = first.betas.shape, first.rows.n, first.grs()
    if first.gaps:
        note = "it needs the same periods for all assets; the J test does not"
    elif np.isnan(grs) and n > N + K:
        note = "some asset or factor is spanned by the others"
    else:
        statistic = Statistic(grs, N, n - N - K)
        return hypothesis_test("GRS test", statistic, "needs independent normal errors")
    return HypothesisTest(np.nan, N, np.nan, "GRS test", note=note)


def _long_run(
    premia: Array, alphas: Array, rows: Rows, cov: CovarianceEstimator
) -> tuple[Array, Array]:
    """Return the premia's long-run covariance and the alphas' spreads, from rows."""
    count, N, spreads = premia.shape[1], alphas.shape[1], []
    # A rule that fits a model to the columns must see them together.
    size = BLOCK if cov.quadratic and not cov.overridden else N
    for j in range(0, N, size):
        stack = rows.scaled(np.hstack([premia, alphas[:, j : j + size]]))
        S = cov.apply(MomentMatrix.of(stack), rows).S
        spreads.append(root_diagonal(S)[count:])
    return S[:count, :count], np.concatenate(spreads)


def factor_attributes(fit: Fit) -> dict[str, Any]:
    model, cov = fit.problem.model, fit.problem.settings.covariance.frozen(fit.long_run)
    assert isinstance(model, FactorModel)
    rows, first, moves = model.rows, model.first, row_influence(fit)
    moves = moves if rows.scale is None else moves / positive(rows.scale)[:, None]
    moves = moves - first.mean(moves)
    premia, alphas = model.premia(fit.params, moves), model.alphas(fit.params, moves)
    count, zero, sample = len(premia.values), int(model.zero_beta), first.sample
    # A factor's own alpha counts where a redundant asset holds the factor.
    values = sample.assets.whole(alphas.values, first.means - premia.values[zero:])
    A = sample.assets.whole(alphas.rows, first.centred - premia.rows[:, zero:])
    S, errors = _long_run(premia.rows, A, rows, cov.for_pairs())
    # An alpha that holds by construction is rounding error, and so is its spread.
    sizes = sample.assets._replace(weights=np.abs(sample.assets.weights))
    rounding = sizes.whole(first.rounding, REPLICATED * np.sqrt(first.mean(first.F**2)))
    exact, unit = errors <= rounding, np.sqrt(fit.variance.factor / rows.n)
    tests = {"grs": _grs(model)}
    found = {
        "alphas_": np.where(exact & (np.abs(values) <= rounding), 0.0, values),
        "alphas_std_errors_": np.where(exact, 0.0, errors) * unit,
        "_tests_": tests,
        "_single_": sample.single,
    }
    V = fit.covariance[:count, :count]
    if isinstance(model, DiscountFactor):
        V = S * unit**2 * (np.nan if np.isnan(fit.std_errors).any() else 1)
        if fit.history.steps[0].weight.kind == "returns":
            found["hj_distance_"] = float(np.sqrt(fit.history.steps[0].solution.value))
            tests["hj"] = _hansen_jagannathan(fit)
    if isinstance(model, TwoPass):
        found["fama_macbeth_std_errors_"] = model.fama_macbeth_errors(fit)
    # Only as a mean does a premium move with a constant that is added to its factor.
    constant = float(isinstance(model, TimeSeries))
    return found | {
        "risk_premia_": model.all_premia(premia.values, constant),
        "risk_premia_std_errors_": model.premia_errors(V),
    }
