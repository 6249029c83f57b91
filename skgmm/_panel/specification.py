"""The tests of a dynamic panel, and what a fit keeps for them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from skgmm._data.rows import MomentMatrix, group_sums
from skgmm._gmm.j_test import general_j
from skgmm._optimize.driver import solve
from skgmm._optimize.objective import Objective
from skgmm._panel.panel_model import PanelModel
from skgmm._results.fit import Fit
from skgmm._results.hypothesis import HypothesisTest, chi2_test, hypothesis_test
from skgmm._results.table import Table
from skgmm._utils.linalg import Array, independent_columns, sandwich, whiten
from skgmm._utils.validation import as_list, listing, locate

# What is left of a parameter's whitened slope, below which it is not identified.
UNIDENTIFIED = 1e-9


def _serial_correlations(fit: Fit, model: PanelModel) -> Array:
    """Return Arellano and Bond's (1991, equation 8) statistic for each order."""
    rows, H, G = model.rows, fit.sensitivity.H, model.moments(fit.params)
    weights = np.ones(rows.length) if rows.weights is None else rows.weights
    e, sums = model.differenced(fit.params, weights)
    orders = range(1, len(e))
    s = np.column_stack([np.einsum("tu,tu->u", e[j:], e[:-j]) for j in orders])
    slopes = np.array([sums.trace(j) for j in orders])
    total, V = weights @ s, sandwich(fit.variance.bread, fit.variance.meat)
    if fit.problem.settings.covariance.homoskedastic:
        V = sandwich(H, G.second_moments(rows)) / rows.n
    # How far each unit moves the sum of products, directly and through the estimate.
    B = H.T @ slopes.T / rows.n
    s, moved = rows.scaled(s), np.concatenate([block @ B for _, block in G.blocks()])
    if (cov := fit.problem.settings.covariance).columns or cov.related:
        # Only that covariance knows which units belong together.
        cov = replace(cov.frozen(fit.long_run), center=False)
        both = np.hstack([s, s + 2 * moved])
        own = rows.n * cov.apply(MomentMatrix.of(both), rows).S.diagonal(len(orders))
        if cov.by_design:
            # Put back the mean that a design removes: under the null it is zero.
            own += total * rows.mean(s + 2 * moved) * rows.n / fit.degrees[0]
    else:
        if rows.groups is not None:
            s, moved = (group_sums(rows.counted(A), rows.groups) for A in (s, moved))
        own = np.vecdot((s if rows.clusters else rows.counted(s)).T, (s + 2 * moved).T)
    variance = own + np.vecdot(slopes @ V, slopes)
    return total / np.sqrt(np.where(variance > 0, variance, np.nan))


def panel_state(fit: Fit) -> dict[str, Any]:
    """Return plain values from which the tests need no data."""
    problem, model = fit.problem, fit.problem.model
    assert isinstance(model, PanelModel)
    design, settings = model.design, problem.settings
    objective = Objective(
        fit.history.g, model.first_weight("auto", settings.covariance)[1]
    )
    first = solve(objective, problem.space, problem.start, settings.optimizer)
    spread = model.error_variance(first.params)
    behind = fit.weight.long_run if fit.efficient else None
    return {
        "ar": _serial_correlations(fit, model),
        "sargan": model.rows.n * first.value / spread if spread else np.nan,
        "groups": [design.instruments[i].group for i in model.basis.positions],
        "S": (behind or fit.long_run).filled,
    }


def ar_test(state: dict[str, Any], order: int) -> HypothesisTest:
    name = f"AR({order}) test"
    z = float(state["ar"][order - 1]) if order <= len(state["ar"]) else np.nan
    note = f"too few residuals at a lag of {order}" * bool(np.isnan(z))
    pvalue = float(2 * special.ndtr(-abs(z)))
    return HypothesisTest(z, 1, pvalue, name, "normal", note=note)


def sargan_test(fit: Any) -> HypothesisTest:
    df = len(fit._state_.mean) - fit._state_.D.shape[1]
    note = "needs errors of equal variance" if df else "no overidentifying restrictions"
    return chi2_test("Sargan test", fit._panel_["sargan"], df, note)


def _excluding(fit: Any, groups: list[str]) -> tuple[HypothesisTest, float]:
    """Return the test of some groups, and J without them under the same S."""
    state, S = fit._state_, fit._panel_["S"]
    name = f"Difference-in-Hansen test of {listing(groups)}"
    R = state.to_raw[~np.isin(fit._panel_["groups"], groups)]
    C = whiten(sandwich(R, S)).matrix @ R
    k, full = state.D.shape[1], whiten(S)
    sizes = np.linalg.norm(full.matrix @ state.D, axis=0)
    if state.few_clusters:
        note = "too few units for the instruments"
    elif len(C) == full.rank:
        note = "the other instruments imply them"
    elif len(independent_columns(C @ state.D, UNIDENTIFIED, sizes).kept) < k:
        note = "the other instruments do not identify the model"
    else:
        rest = general_j(C @ state.mean, C @ state.D, np.eye(len(C)), state.n)[0]
        whole = general_j(state.mean, state.D, S, state.n)[0]
        statistic = state.distribution.criterion(
            max(whole - rest, 0.0), full.rank - len(C), rest, len(C) - k
        )
        return hypothesis_test(name, statistic), rest
    return HypothesisTest(np.nan, 0, np.nan, name, note=note), np.nan


def difference_in_hansen(fit: Any, groups: Any) -> HypothesisTest | Table:
    known = list(dict.fromkeys(fit._panel_["groups"]))
    if groups is not None:
        aliases = {g.removeprefix("gmm:"): g for g in known} | {"exogenous": "exog"}
        wanted = [g if g in known else aliases.get(g, g) for g in as_list(groups)]
        if not wanted:
            raise ValueError(f"`groups` is empty. Name some of {listing(known)}.")
        chosen = locate("groups", wanted, known, "group")
        return _excluding(fit, [known[i] for i in chosen])[0]
    known = [group for group in known if group != "const"]
    found = [_excluding(fit, [group]) for group in known]
    columns: dict[str, Any] = {"j_excluding": [rest for _, rest in found]}
    for key in ("statistic", "df", "pvalue"):
        columns[key] = [getattr(test, key) for test, _ in found]
    if any(notes := [test.note for test, _ in found]):
        columns["problem"] = notes
    return Table(known, columns, "Difference-in-Hansen tests")
