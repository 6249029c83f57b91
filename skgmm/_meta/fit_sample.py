"""The data of a fit, read again and checked to be those."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.frames import count_rows
from skgmm._data.reading import in_date_order
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._meta.wrappers import unwrap
from skgmm._utils.linalg import Array, finite, root_diagonal, sandwich
from skgmm._utils.warnings import silence
from skgmm.base._influence import covariance_of_sums, influence_of_rows
from skgmm.covariance import RobustCovariance

# The same data give the same mean moments, up to this share of their standard errors.
SAME = 1e-6


class Sample:
    """The data of a fit, for the `purpose` that needs them."""

    def __init__(
        self, estimator: Any, X: Any, y: Any, weights: Any, purpose: str, hint: str = ""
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
        self.X, self.y, self.weights, self.length = X, y, weights, count_rows(X)
        if not self._is_the_fits():
            raise self._refusal("These differ." + hint)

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
        if cov.independent:
            return cov
        tuning = self.problem.model.long_run(fit.params_, cov).tuning
        own = {"bandwidth_": fit.bandwidth_} if "bandwidth_" in tuning else {}
        return replace(cov, tuning=tuning | own)

    def spread(self, terms: Array) -> Array:
        """Return the covariance of the sums of the columns, which hold the weights."""
        return covariance_of_sums(terms, self.data, self.covariance).S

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
