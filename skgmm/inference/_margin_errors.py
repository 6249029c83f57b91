"""The covariance of margins: from the parameters, absorbed effects and the rows of X.

The effects solve D'w u = 0. With O the rows' weights times -du/d(index), and
v = D (D'OD)^- c, row i moves a margin with the gradients c in the effects and J in the
parameters by v_i w_i u_i + (J - X'Ov)' h_i, where h is the parameters' influence.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.frames import count_rows
from skgmm._data.reading import in_date_order
from skgmm._data.rows import MomentMatrix
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._linear.predicted_effects import effect_solver
from skgmm._meta.wrappers import unwrap
from skgmm._results.combinations import idle_directions, unidentified, variances
from skgmm._utils.linalg import (
    NO_VARIANCE,
    Array,
    finite,
    positive,
    root_diagonal,
    sandwich,
)
from skgmm._utils.memory import require_memory
from skgmm._utils.warnings import silence
from skgmm.base._influence import influence_of_rows
from skgmm.base._predictions import Prediction
from skgmm.covariance import RobustCovariance
from skgmm.inference._averages import Averages

# The same data give the same mean moments, up to this share of their standard errors.
SAME = 1e-6


class Sample:
    """The data of a fit, for the `purpose` that needs them."""

    def __init__(
        self, estimator: Any, X: Any, y: Any, weights: Any, purpose: str
    ) -> None:
        self.purpose = purpose
        try:
            with silence():
                self.fit, X, y = unwrap(estimator, X, y, weights)
                fit, reuse = self.fit, self.fit._as_fitted()
                self.problem = fit._problem_for(reuse, X, y, weights)
                data = fit._read(X, y, weights, fit.make_spec(), reuse)
        except ValueError as error:
            raise self._refusal(f"These cannot be read as such: {error}") from error
        # Singletons and rows without an outcome have a prediction, but no moments.
        self.data: Dataset = in_date_order(data) if data.spec.serial else data
        self.length = count_rows(X)
        if not self._is_the_fits():
            raise self._refusal("These differ. For some of the rows, use `by`.")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.purpose} needs the X, y and `sample_weight` of the fit. {reason}"
        )

    def _is_the_fits(self) -> bool:
        fit, model, state = self.fit, self.problem.model, self.fit._state_
        counts = model.rows.n, tuple(model.rows.cluster_counts)
        if counts != (state.n, state.cluster_counts):
            return False
        params, fitted = fit.params_, fit.fitted_moments_
        gap = model.basis.to_raw @ model.mean(params) - fit.moment_means_[fitted]
        errors = root_diagonal(sandwich(state.to_raw, state.S)) / np.sqrt(state.n)
        rounding = 1e-12 * np.abs(finite(fit.jacobian_[fitted])) @ np.abs(params)
        if not (np.abs(gap) <= SAME * errors + rounding).all():
            return False
        if self.data.spec.serial and self.data.time is None and not self._in_order():
            raise self._refusal("Under a kernel, their order must be the same too.")
        if "fixed_effects_" not in vars(fit):
            return True
        # Moments do not show a change that the effects absorb.
        again = model.attributes(params, fit.moment_means_)["fixed_effects_"]
        new, old = (
            np.concatenate([np.ravel([*e.values()]) for e in effects.values()])
            for effects in (again, fit.fixed_effects_)
        )
        close = SAME * np.abs(finite(old)).max()
        return len(new) == len(old) and np.allclose(new, old, 0, close, equal_nan=True)

    def _in_order(self) -> bool:
        """Compare S with the fit's, unless that holds more than the rows' own."""
        model, state = self.problem.model, self.fit._state_
        if state.likelihood or state.calibrated or state.reference is not None:
            return True
        S = model.long_run(self.fit.params_, self.covariance).S
        pairs = (model.basis.to_raw, S), (state.to_raw, state.S)
        new, old = (root_diagonal(sandwich(*pair)) for pair in pairs)
        return np.allclose(new, old, 1e-4, 0)

    @cached_property
    def influence(self) -> Array:
        fit, kappa = self.fit, getattr(self.fit, "kappa_", None)
        return influence_of_rows(
            self.problem, fit._state_, fit.params_, kappa, self.length
        )

    @cached_property
    def covariance(self) -> CovarianceEstimator:
        """The fit's estimator of S, with the choices that it made there."""
        cov, fit = self.problem.settings.covariance, self.fit
        if cov.homoskedastic:
            return CovarianceEstimator(RobustCovariance(), False)
        if cov.ours and not cov.smooths:
            raise ValueError(
                f"{self.purpose} cannot use a `covariance` that fits a model to the "
                "moments, as prewhitening does. Fit with a plain kernel or `clusters`."
            )
        if cov.independent:
            return cov
        tuning = self.problem.model.long_run(fit.params_, cov).tuning
        own = {"bandwidth_": fit.bandwidth_} if "bandwidth_" in tuning else {}
        return replace(cov, tuning=tuning | own)

    def spread(self, terms: Array) -> Array:
        """Return the covariance of the sums of the columns, which hold the weights."""
        rows, terms = self.data.rows, terms[self.data.positions]
        terms = terms if rows.counts is None else terms / positive(rows.counts)[:, None]
        return rows.n * self.covariance.apply(MomentMatrix.of(terms), rows).S

    @cached_property
    def factor(self) -> float:
        """How much the fit's small-sample corrections raise a typical variance."""
        settings, state = self.problem.settings, self.fit._state_
        if not (settings.variance_options.dof or settings.variance_options.corrected):
            return 1.0
        if settings.covariance.homoskedastic:
            return state.n / (state.df or state.n)
        plain = self.spread(self.influence).diagonal()
        own = self.fit.std_errors_**2
        known = (plain > 0) & (own > 0)
        return float(np.median(own[known] / plain[known])) if known.any() else np.nan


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
