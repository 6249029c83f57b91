"""Each asset's return regressed on the factors, and what that says of the betas."""

import numpy as np
from scipy import special

from skgmm._factor.redundancy import COLLINEAR, REPLICATED
from skgmm._factor.sample import Sample
from skgmm._utils.linalg import Array, positive, triangular_factor, whiten
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import IdentificationWarning

# Betas are weak unless a test of their rank rejects at this level.
RANK_LEVEL = 0.01
# A factor is named if it has this share of the largest loading on a weak direction.
INVOLVED = 0.4


class Regression:
    """R = intercepts + F @ betas' + residuals, by weighted least squares.

    Each asset uses its own periods. Its residuals are zero in the others, and divided
    by its `shares` of all. Its mean return is its fitted line at the factors' means
    over all periods (Stambaugh 1997), and `R` holds each period's part in that mean.
    Without gaps these are the plain residuals, means and returns.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.F, self.rows = sample, sample.F, sample.rows
        self.factors = [sample.factor_names[j] for j in sample.factors.kept]
        self.assets = [sample.asset_names[j] for j in sample.assets.kept]
        self.seen = ~np.isnan(sample.R)
        self.observed = R = np.where(self.seen, sample.R, 0.0)
        self.means, self.shares = self.mean(self.F), self.mean(self.seen * 1.0)
        self.centred = self.F - self.means
        self.centred *= self.mean(self.centred**2) > COLLINEAR**2 * self.mean(self.F**2)
        self.factor_cov = self.rows.cross(self.centred, self.centred)
        whitener = whiten(self.factor_cov)
        self.root, self.collinear = whitener.matrix, whitener.singular
        self.gaps = bool((self.mean(~self.seen * 1.0) > 0).any())
        # Each asset's factors have their own mean, less `means`, and precision.
        self.shifts, self.precisions = self._own_factors()
        own_means = self.mean(R) / self.shares
        deviations = (R - own_means) * self.seen / self.shares
        self.betas = self._solved(self.rows.cross(deviations, self.centred))
        self.mean_returns = own_means - np.vecdot(self.betas, self.shifts)
        self.intercepts = self.mean_returns - self.betas @ self.means
        self.fitted = self.mean_returns + self.centred @ self.betas.T
        self.residuals = (R - self.fitted) * self.seen / self.shares
        # What is left of an asset that the factors span is rounding error.
        self.rounding = REPLICATED * np.sqrt(self.mean(R * R) / self.shares)
        self.spanned = self.mean(self.residuals**2) * self.shares <= self.rounding**2
        self.residuals[:, self.spanned] = 0
        self.intercepts[self.spanned & (np.abs(self.intercepts) <= self.rounding)] = 0
        self.R = R
        if self.gaps:
            self.R = self.fitted + self.residuals - self.beta_rows(self.shifts)

    def of_assets(self, chosen: Array) -> "Regression":
        """Return the regressions of some assets, given in increasing order."""
        sample = self.sample
        if len(chosen) == len(self.assets):
            return self
        assets = sample.assets._replace(kept=[sample.assets.kept[i] for i in chosen])
        return Regression(sample._replace(R=sample.R[:, chosen], assets=assets))

    def mean(self, A: Array) -> Array:
        return self.rows.mean(self.rows.scaled(A))

    @property
    def periods(self) -> Array:
        """The number of each asset's returns."""
        return np.round(self.rows.mean(self.seen * 1.0) * self.rows.n).astype(int)

    def _own_factors(self) -> tuple[Array, Array]:
        K = len(self.factors)
        if not self.gaps:
            return np.zeros(K), self.root.T @ self.root
        z, parts = self.centred @ self.root.T, self.seen / positive(self.shares)
        shifts, products = self.rows.cross(parts, z), z[:, :, None] * z[:, None]
        squares = self.rows.cross(parts, products.reshape(len(z), -1))
        cov = (
            squares.reshape(-1, *products.shape[1:])
            - shifts[..., None] * shifts[:, None]
        )
        flat = np.linalg.eigvalsh(cov).min(axis=1, initial=1) < COLLINEAR
        if (short := flat | (self.periods < K + 2)).any():
            raise ValueError(
                f"y has too few returns for {listing(np.array(self.assets)[short])}: "
                f"betas need at least {K + 2} periods, in which the factors vary "
                "independently. Drop those assets, or in a search shuffle the folds."
            )
        precisions = self.root.T @ np.linalg.inv(cov) @ self.root
        return self.rows.cross(parts, self.centred), precisions

    def _solved(self, A: Array) -> Array:
        """Multiply a vector, or one for each asset, by the factors' precision."""
        return (self.precisions @ A[..., None])[..., 0]

    def beta_rows(self, x: Array) -> Array:
        """Return n times each period's effect on the betas times x."""
        pulls = np.atleast_2d(self._solved(x))
        return self.residuals * (self.centred @ pulls.T - np.vecdot(pulls, self.shifts))

    def kurtosis_at(self, premia: Array) -> float:
        """Return that of the weights which residuals have in an alpha, without gaps."""
        weights = 1 - self.centred @ (self.root.T @ self.root @ premia)
        return float(self.mean(weights**4) / self.mean(weights**2) ** 2)

    def independent_errors(self) -> float:
        """Return how many equal, independent errors the assets' errors count as."""
        E, weights = self.residuals, self.rows.weights
        E = E if weights is None else (E * np.sqrt(weights)[:, None])[weights > 0]
        S = E.T @ E if E.shape[1] < len(E) else E @ E.T
        # Chance alone correlates the residuals, by the second term.
        df = max(len(E) - len(self.factors) - 1, 1)
        excess = np.sum(S * S) - S.trace() ** 2 / df
        return float(min(S.trace() ** 2 / excess if excess > 0 else np.inf, E.shape[1]))

    def grs(self) -> float:
        """Return Gibbons, Ross and Shanken's (1989) F; NaN if it does not exist."""
        (N, K), n = self.betas.shape, self.rows.n
        if self.gaps or n <= N + K:
            return np.nan
        scale = np.sqrt(self.mean(np.square(self.R - self.mean_returns)))
        found = whiten(self.rows.cross(self.residuals, self.residuals), scale)
        if found.singular or self.collinear:
            return np.nan
        squares = [
            np.sum(v * v)
            for v in (found.matrix @ self.intercepts, self.root @ self.means)
        ]
        return float((n - N - K) / N * squares[0] / (1 + squares[1]))

    def weak_factors(self, zero_beta: bool) -> Diagnostics:
        """Test the betas' rank by canonical correlations (Cragg and Donald 1997)."""
        K, n = len(self.factors), self.rows.n
        R = self.fitted + self.residuals - self.mean_returns
        R = R[:, 1:] - R[:, :1] if zero_beta else R
        if R.shape[1] < K:
            return Diagnostics()
        if R.shape[1] > len(R):
            R = triangular_factor(R.T).T  # a rotation, which keeps the components
        S, most, notes = self.rows.cross(R, R), max(K, (n - K) // 2), Diagnostics()
        C = whiten(S).matrix
        if len(C) > most:
            # So many assets would fit any factor, so take their main components.
            values, vectors = np.linalg.eigh(S)
            C = (vectors[:, -most:] / np.sqrt(values[-most:])).T
        if len(C) < K or self.collinear:
            return notes
        joint = C @ self.rows.cross(R, self.centred) @ self.root.T
        squares, directions = np.linalg.eigh(joint.T @ joint)
        first, second = len(C) - K + 1, max(n - len(C) - 1, 1)
        F = squares.clip(0) / np.maximum(1 - squares, 1e-300) * second / first
        pvalues = special.fdtrc(first, second, F)
        if (weak := pvalues > RANK_LEVEL).any():
            loadings = np.abs(self.root.T @ directions[:, weak]).T
            loadings *= np.sqrt(self.factor_cov.diagonal())
            named = (loadings > INVOLVED * positive(loadings.max(axis=1))[:, None]).any(
                axis=0
            )
            notes.add(
                IdentificationWarning,
                f"The betas on {listing(np.array(self.factors)[named])} are near zero, "
                f"or collinear with others{' or with a constant' * zero_beta} (rank "
                f"test p = {pvalues.max():.2g}). A premium can then look significant "
                "by accident. Drop the factor, or add assets whose betas on it differ.",
            )
        return notes
