"""Tests that need a fit's stored arrays but no data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from skgmm._callables.parameter_options import read_restrictions
from skgmm._gmm.j_test import j_statistic
from skgmm._optimize.space import MET, REPEATED, independent_rows
from skgmm._results.hypothesis import HypothesisTest, chi2_test, hypothesis_test
from skgmm._results.state import FittedState
from skgmm._utils.linalg import (
    Array,
    null_directions,
    positive,
    regress,
    root_diagonal,
    sandwich,
    whiten,
    worst_case,
)
from skgmm._utils.validation import choose, listing

if TYPE_CHECKING:
    from skgmm._results.estimates import Results

J_FORMS = {
    "general": "from the covariance of the fitted moments",
    "last-weight": "n g'Wg with the last weight",
    "final": "with S at the estimate",
    "lr": "likelihood ratio",
    "lm": "Lagrange multiplier",
}
TWO_STEP = "at the two-step estimate, where it keeps its size better"


def fitted_j(s: FittedState, form: str = "auto") -> tuple[float, int, str]:
    form = choose("form", form, ["auto", *J_FORMS])
    parts = s.mean, s.D, s.S, s.C, s.efficient, s.n
    if form in ("lr", "lm") and s.likelihood is None:
        raise ValueError(f'form={form!r} needs weighting="el" or "et". Use "auto".')
    if form in ("lr", "lm") or form in s.other_j:
        return s.other_j.get(form, 0.0), j_statistic(*parts)[1], form
    return j_statistic(*parts, form)


def worst_case_test(
    name: str, statistic: float, df: int, trace: float
) -> HypothesisTest:
    """Bound the p-value of a quadratic form whose mean is at most `trace`.

    Its tail is largest when all weight is in one direction, up to a p-value of 0.215
    (Székely and Bakirov 2003; Cocci and Plagborg-Møller 2025).
    """
    bound = float(special.chdtrc(1, statistic / trace))
    note = "the p-value is an upper bound over all correlations of the moments"
    bound = bound if bound <= 0.215 else 1.0
    return HypothesisTest(float(statistic), df, bound, name, "worst-case", note=note)


def j_test(state: FittedState, form: str) -> HypothesisTest:
    statistic, df, form = fitted_j(state, form)
    overidentified = len(state.mean) > state.D.shape[1]
    if state.few_clusters and overidentified:
        return HypothesisTest(
            np.nan, df, np.nan, "J test", note=f"too few {state.units} for the moments"
        )
    if not df:
        note = (
            "the moments' covariance is singular or indefinite"
            if overidentified
            else "no overidentifying restrictions"
        )
        return HypothesisTest(0.0, 0, np.nan, "J test", note=note)
    note = J_FORMS.get(form, TWO_STEP)
    if state.worst_case:
        return worst_case_test("J test", statistic, df, len(state.mean))
    if whiten(state.S).indefinite:
        note += "; unreliable, since the moments' covariance is indefinite"
    elif state.j_doubt:
        note += f"; may be unreliable, since {state.j_doubt}"
    referred = state.distribution.criterion(statistic, df)
    powerless = special.chdtri(df, 0.05) > max(state.largest_j / 2, statistic)
    if powerless and referred.second is None:
        note += (
            f"; with so few {state.units} it cannot exceed about "
            f"{state.largest_j:.3g}, so it has little or no power"
        )
    return hypothesis_test("J test", referred, note)


def _quadratic_form(state: FittedState, R: Array, gap: Array) -> float:
    """Return gap' (R V R')^-1 gap, without forming the ill-conditioned R V R'."""
    scale = positive(root_diagonal(state.meat))
    Q, T = np.linalg.qr((R @ state.bread * scale).T)
    C = whiten(sandwich(Q.T / scale, state.meat), np.ones(len(T))).matrix
    rank = len(C)
    if state.reference is not None:
        V = sandwich(R @ state.bread, state.meat)
        rank = min(
            rank, len(R) - null_directions(V, sandwich(R, state.reference)).shape[1]
        )
    if rank < len(R):
        raise ValueError(
            f"The covariance of these {len(R)} `restrictions` has rank {rank}, as "
            "happens where some follow from others, with few clusters, or with "
            "dummies that fit a row or a cluster exactly. Test fewer at once."
        )
    return float(np.sum(np.square(C @ np.linalg.solve(T.T, gap))))


def testable_rows(
    R: Array,
    gap: Array,
    linear: bool,
    names: list[str],
    params: Array,
    errors: Array,
    tangent: Array,
) -> list[int]:
    """Return the restrictions that do not repeat others, or those of the fit."""
    if not (np.isfinite(gap).all() and np.isfinite(R).all()):
        raise ValueError(
            "`restrictions` must be finite and differentiable at the estimate."
        )
    lost = np.isnan(errors) & R.any(axis=0)
    if lost.any():
        raise ValueError(
            f"`restrictions` involve {listing(np.array(names)[lost])}, with no "
            "standard error; see `warnings_`. Test identified parameters only."
        )
    moving = R @ tangent
    moving[np.abs(moving) <= REPEATED * np.abs(R) @ np.abs(tangent)] = 0
    rows = independent_rows(moving)
    implied = regress(moving[rows].T, moving.T).T @ gap[rows] if rows else 0.0
    slack = MET * (np.abs(R) @ np.abs(params) + np.abs(gap))
    if not rows or (linear and (np.abs(gap - implied) > slack).any()):
        raise ValueError(
            "`restrictions` cannot be tested: they contradict each other, or concern "
            "what the fit held fixed, by its own `restrictions` or as `calibrated`. "
            "Test them on a fit that estimates those parameters."
        )
    return rows


def wald_test(results: "Results", restrictions: Any) -> HypothesisTest:
    names, params, _, errors, state, _ = results
    restriction = read_restrictions(restrictions, names)
    if restriction is None:
        raise ValueError("`restrictions` is empty. Give some, such as {'educ': 0}.")
    gap, R, linear = restriction(params), restriction.matrix, restriction.func is None
    if R is None:
        R = results.slopes(restriction, smooth=not callable(restrictions))
    rows = testable_rows(R, gap, linear, names, params, errors, state.tangent)
    if state.worst_case and len(rows) == 1:
        spread = worst_case(R[rows] @ state.bread, state.meat)[0, 0]
        return chi2_test("Wald test", gap[rows[0]] ** 2 / spread, 1, "worst case")
    statistic = _quadratic_form(state, R[rows], gap[rows])
    if state.worst_case:
        return worst_case_test("Wald test", statistic, len(rows), len(state.meat))
    distribution = state.distribution
    own = distribution.own and distribution.own.joint(R[rows], state.bread)
    return hypothesis_test("Wald test", distribution.wald(statistic, len(rows), own))
