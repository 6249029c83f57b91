"""Two-pass regressions, their classical standard errors, and very many assets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.checked_fit import Fit
from skgmm._factor.betas import Regression
from skgmm._factor.methods import LinearFactorMoments
from skgmm._gmm.basis import Basis
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.settings import Settings
from skgmm._optimize.vector_function import ROUNDING
from skgmm._utils.linalg import Array, column_norms, positive
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import (
    GMMWarning,
    IdentificationWarning,
    SingularCovarianceWarning,
)

# With a bias of more standard errors, a 95% interval covers under 90%.
LARGEST_BIAS = 0.65
# The bias would be infinite if all the betas' spread were noise, so its share is cut.
MOST_NOISE = 0.9
# The noise of fewer independent errors, as in portfolios, is too erratic to foretell.
MANY_ERRORS = 20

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
        of_gaps = super().leverage_kurtosis(params)
        if self.variance in CLASSICAL:
            return of_gaps
        return of_gaps * self.first.kurtosis_at(params[self.zero_beta :])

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

    def fama_macbeth_errors(self, fit: Fit) -> Array:
        """Return the errors from each period's premia, found as the fit's own are."""
        slopes, rows = self._working(self.first.R) @ fit.sensitivity.H.T, self.rows
        deviations = rows.scaled(slopes - self.first.mean(slopes))
        V = deviations.T @ rows.counted(deviations) / rows.n**2
        lost = np.isnan(fit.std_errors)
        V[lost, lost] = np.nan
        return self.premia_errors(V)

    def _bias(self, fit: Fit) -> Array:
        """Return the premia's errors-in-variables bias (Shanken 1992).

        The betas' noise adds to their spread over the assets, and so flattens the line.
        """
        first, rows, zero = self.first, self.rows, int(self.zero_beta)
        C, found = fit.weight.C, fit.sensitivity
        inverse = found.tangent @ np.linalg.pinv(C @ found.D @ found.tangent)
        # Noise along the betas themselves only rescales them, either way.
        across = C - C @ found.D @ inverse @ C
        noise = np.array(
            [
                rows.scaled(self._working(first.beta_rows(x))) @ across.T
                for x in np.eye(len(first.factors))
            ]
        )
        counted = np.array([rows.counted(A) for A in noise])
        variance = np.tensordot(noise, counted, ((1, 2), (1, 2))) / rows.n**2
        share = inverse @ inverse.T @ np.pad(variance, (zero, 0))
        share /= max(np.abs(np.linalg.eigvals(share)).max() / MOST_NOISE, 1)
        return fit.params - np.linalg.solve(np.eye(len(share)) - share, fit.params)

    def check_fit(self, fit: Fit) -> Iterator[GMMWarning]:
        yield from super().check_fit(fit)
        # A weight that moves with the premia allows for the betas' noise.
        if fit.problem.settings.weighting in ("cue", "el", "et"):
            return
        if self.first.of_assets(self.priced).independent_errors() < MANY_ERRORS:
            return
        bias, errors = self._bias(fit), fit.std_errors
        sizes = np.abs(bias) / np.where(errors > 0, errors, np.inf)
        if sizes.max() > LARGEST_BIAS and not self.diagnostics():
            j, names = sizes.argmax(), np.array(self.premia_names)
            yield IdentificationWarning(
                "The betas are noisy for their spread over the assets, which biases "
                f"the premia of {listing(names[sizes > LARGEST_BIAS])} (errors in "
                f"variables): that of {self.premia_names[j]!r} by about "
                f"{bias[j]:+.2g}, or {sizes[j]:.1f} standard errors. No `variance` "
                "allows for this. Group the assets into portfolios, or use more "
                "periods."
            )
