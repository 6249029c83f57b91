"""Two-pass regressions, their classical standard errors, and very many assets."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._factor.betas import Regression
from skgmm._factor.methods import LinearFactorMoments
from skgmm._gmm.basis import Basis
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.settings import Settings
from skgmm._optimize.vector_function import ROUNDING
from skgmm._utils.linalg import Array, column_norms, positive
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import SingularCovarianceWarning

CLASSICAL = {
    "shanken": "Shanken's, for estimated betas and errors of constant variance",
    "fama-macbeth": "Fama and MacBeth's, from each period's premia, betas as known",
}


def check_classical(variance: str, method: str, settings: Settings) -> None:
    """Refuse the options that Shanken's or Fama and MacBeth's formula cannot take."""
    given, cov = f'variance="{variance}"', settings.covariance
    if method != "two-pass":
        raise ValueError(
            f'{given} is for method="two-pass"; got method="{method}". Leave '
            "`variance` unset."
        )
    if settings.leverage is not None:
        raise ValueError(f"`leverage` does not apply to {given}. Remove one.")
    if variance == "shanken" and (not cov.independent or cov.accepts("clusters")):
        raise ValueError(
            f"{given} takes the periods to be independent. Leave `kernel`, "
            "`bandwidth`, `clusters` and `covariance` unset, or keep them with "
            'variance="sandwich", which allows for estimated betas too.'
        )


def _span(first: Regression, settings: Settings) -> Basis | None:
    """Return a basis of all that the moments can be, if the assets are many more.

    It is orthonormal, so least squares on it is least squares on the assets.
    """
    (T, N), K, cov = first.R.shape, len(first.factors), settings.covariance
    weight = settings.initial_weight
    plain = settings.weighting == "one-step" and isinstance(weight, str)
    linear = cov.independent or (
        cov.windowed and cov.estimator.bandwidth_weights is None
    )
    size = 1 + T + first.gaps * (T + 1) * K
    if not (plain and weight == "auto" and linear and max(size, first.rows.n) < N):
        return None
    if cov.overridden:
        return None
    used = slice(None) if first.rows.weights is None else first.rows.weights > 0
    parts = [np.ones(N), first.R[used]]
    if first.gaps:
        parts += [first.betas.T, *(first.beta_rows(x)[used] for x in np.eye(K))]
    A = np.vstack(parts).T
    Q, sizes, _ = np.linalg.svd(A / positive(column_norms(A)), full_matrices=False)
    Q = Q[:, sizes > ROUNDING * sizes[0]]
    if Q.shape[1] <= K + 1:
        return None  # too few to tell the premia apart, which the plain fit explains
    return Basis(first.assets, np.arange(N), N, np.arange(Q.shape[1]), Q, Q.T)


class TwoPass(LinearFactorMoments):
    """Mean returns are the betas times the premia."""

    title = "two-pass regressions"

    def __init__(
        self, first: Regression, zero_beta: bool, settings: Settings, variance: Any
    ) -> None:
        if variance == "shanken" and first.gaps:
            raise ValueError(
                'variance="shanken" needs the same periods for all assets, and some '
                'returns are missing. Use variance="sandwich", or drop those periods.'
            )
        basis = _span(first, settings)
        super().__init__(first, zero_beta, first.assets, basis=basis)
        self.variance, self.compressed = variance, basis is not None
        self.level, self.D = first.mean_returns, -self.loadings_of(first.betas)

    def select(self, positions: Array) -> Self:
        return super().select(positions)._replace(compressed=False)

    def _working(self, raw: Array) -> Array:
        return raw @ self.basis.to_raw if self.compressed else super()._working(raw)

    def _beta_rows(self, premia: Array, moves: Array) -> Array:
        first = self.first
        if self.variance == "fama-macbeth":
            return np.zeros(first.R.shape)
        if self.variance == "shanken":
            # The residuals are orthogonal to the factors, so these rows have exactly
            # the covariance B Cov(f) B' + (1 + c) Cov(e).
            c = np.sum(np.square(first.root @ premia))
            return first.residuals * (1 - np.sqrt(1 + c))
        return first.beta_rows(premia)

    def _rows(self, params: Array) -> Array:
        noise = self._beta_rows(params[self.zero_beta :], params)
        return self.first.R + self.D @ params - noise

    def leverage_kurtosis(self, params: Array) -> float:
        if self.variance in CLASSICAL:
            return super().leverage_kurtosis(params)
        return self.first.kurtosis_at(params[self.zero_beta :])

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        if not self.compressed:
            return super().long_run(params, cov)
        if cov.windowed and cov.tuning is None:
            # A bandwidth rule reads each asset's own moment.
            index, rows = cov.seen(self.rows)
            raw = MomentMatrix.of(self.raw_moments(params)[index])
            raw = raw.centered(rows) if cov.center else raw
            cov = replace(cov, tuning=cov.estimator._tune(raw, rows, None))
        found = super().long_run(params, cov)
        note = SingularCovarianceWarning(
            f"There are more assets ({len(self.level)}) than periods ({self.rows.n}), "
            "so the moments' covariance is singular and there is no J test. The premia "
            "and their standard errors do not need its inverse. For the test, group "
            "the assets into portfolios."
        )
        return replace(found, notes=Diagnostics([*found.notes, note]))

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        # Each period's own cross-sectional slopes.
        slopes, rows = self.first.R @ np.linalg.pinv(self.D).T, self.rows
        deviations = rows.scaled(slopes - self.first.mean(slopes))
        V = deviations.T @ rows.counted(deviations) / rows.n**2
        return super().attributes(params, moment_means) | {
            "fama_macbeth_std_errors_": self.premia_errors(V)
        }
