"""The covariance of margins: from the parameters, absorbed effects and the rows of X.

The effects solve D'w u = 0. With O the rows' weights times -du/d(index), and
v = D (D'OD)^- c, row i moves a margin with the gradients c in the effects and J in the
parameters by v_i w_i u_i + (J - X'Ov)' h_i, where h is the parameters' influence.
"""

from typing import Any, NamedTuple

import numpy as np

from skgmm._linear.predicted_effects import effect_solver
from skgmm._meta.fit_sample import Sample
from skgmm._results.combinations import idle_directions, unidentified, variances
from skgmm._utils.linalg import NO_VARIANCE, Array, finite, sandwich
from skgmm._utils.memory import require_memory
from skgmm.base._predictions import Prediction
from skgmm.inference._averages import Averages


class _Absorbed(NamedTuple):
    """What the effects add: each row's term, and the variance under equal errors."""

    terms: Array
    homoskedastic: Array
    undetermined: Array


def _through_effects(
    sample: Sample, fitted: Any, margins: Averages, J: Array
) -> _Absorbed:
    """Return the effects' own part in the margins' errors, and take theirs from J."""
    fit, data, count = sample.fit, sample.problem.data, len(J)
    assert data is not None
    U, omega = fit._working(sample.problem.model)
    w = np.ones(len(U)) if data.rows.weights is None else data.rows.weights
    # A singleton is fitted exactly, whatever its weight.
    weights, rows, whole = (
        np.zeros(sample.length),
        data.positions,
        data.effects.whole.positions,
    )
    whole = whole[np.isfinite(fitted.index[whole]).all(axis=1)]
    weights[whole] = np.mean(w * omega)
    weights[rows] = w * omega
    solve = effect_solver(fit, fitted.dummies, whole, weights)
    V, undetermined = np.zeros((sample.length, count)), np.zeros(count, bool)
    for i in np.flatnonzero(abs(margins.effects).sum(axis=1)):
        v = solve(margins.effects[[i]].toarray()[0])
        V[:, i], undetermined[i] = (0, True) if v is None else (v, False)
        passed = (weights * V[:, i]) @ fitted.design
        J[i] -= fitted.in_params(passed, margins.outcomes[i])
    outcomes, own = margins.outcomes, V[rows]
    equal = data.rows.cross(U, U)[np.ix_(outcomes, outcomes)] * ((own.T * w) @ own)
    V[:] = 0
    V[rows] = own * U[:, outcomes] * w[:, None]
    return _Absorbed(V, equal, undetermined)


def margin_covariance(
    fit: Any, fitted: Prediction, margins: Averages, sample: Sample | None
) -> tuple[Array, Any, Array]:
    """Return the covariance, the degrees of freedom, and what is not identified."""
    state, J = fit._state_, margins.gradient.copy()
    lost, added, floor = np.zeros(len(J), bool), np.zeros((len(J),) * 2), 0.0
    if sample is not None:
        if sample.covariance.ours and not sample.covariance.smooths:
            raise ValueError(
                f"{sample.purpose} cannot use a `covariance` that fits a model to the "
                "moments, as prewhitening does. Fit with a plain kernel or `clusters`."
            )
        require_memory(
            4.0 * sample.length * len(J),
            f"The errors of {len(J):,} margins",
            "Ask for fewer `variables`, values of `at` or groups at once.",
        )
        equal = sample.problem.settings.covariance.homoskedastic
        terms = np.zeros((sample.length, len(J)))
        absorbed = margins.effects is not None and margins.effects.count_nonzero()
        if absorbed:
            found = _through_effects(sample, fitted, margins, J)
            J[np.abs(J) < 1e-11 * margins.sizes] = 0
            lost, floor = found.undetermined, np.square(found.terms).sum(axis=0)
            terms = found.terms
        # The parameters' own part stays the fit's, with all its corrections.
        known = sample.influence @ finite(J).T
        if equal and absorbed:
            known, terms, added = known + terms, 0 * terms, found.homoskedastic
        if margins.terms is not None:
            terms = terms + margins.terms.T.toarray()
        added = added + sample.spread(known + terms) - sample.spread(known)
        added *= sample.factor
    lost |= unidentified(J, margins.sizes, idle_directions(fit))
    V = sandwich(J @ state.bread, state.meat) + added
    own = variances(state, J)
    if state.worst_case:
        V = np.where(np.eye(len(J)), own, np.nan)
    # Clusters that hold whole levels leave nothing of the effects' terms but rounding.
    vanished = ~(V.diagonal() >= NO_VARIANCE * floor)
    vanished |= np.isnan(own) & (np.diagonal(added) <= 0)
    unknown = lost | vanished | np.isnan(margins.values)
    V[unknown] = V[:, unknown] = np.nan
    return V, state.distribution.df_of(state.bread, finite(J)), lost
