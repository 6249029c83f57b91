"""Efficient GMM on betas and premia together."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from skgmm._diagnostics.checked_fit import Fit
from skgmm._factor.betas import Regression
from skgmm._factor.methods import Derived, FactorModel
from skgmm._factor.redundancy import REPLICATED, combinations
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._utils.linalg import Array, regress, whiten
from skgmm._utils.validation import listing
from skgmm.exceptions import CovarianceWarning, GMMWarning

# A fit warns if it expects a premium's 95% interval to cover less than this.
LEAST_COVERAGE = 0.91
# The spread exceeds the standard error by about these multiples of the overidentifying
# moments per period, and per effective observation of S. Simulations gave them.
PER_PERIOD, PER_OBSERVATION = 1.5, 1.4


def _refuse_exact_errors(first: Regression) -> None:
    """Refuse assets whose errors are zero, or those of others."""
    Z = np.column_stack([np.ones(len(first.F)), first.F])
    used = slice(None) if first.rows.weights is None else first.rows.weights > 0
    found = combinations(Z[used], first.sample.R[used], REPLICATED).left_out
    exact = first.spanned | np.isin(np.arange(len(first.assets)), found)
    if exact.any():
        others = "" if first.spanned[exact].all() else " and the other assets"
        raise ValueError(
            f"The factors{others} span {listing(np.array(first.assets)[exact])} "
            'exactly, which leaves method="gmm" no errors to weigh. Drop it, or use '
            '"two-pass".'
        )


class Efficient(FactorModel):
    """The errors R - zero-beta rate - betas (premia + f - means) are orthogonal to f.

    The parameters are the premia, the factors' means, and each asset's betas.
    """

    title = "efficient GMM"

    def __init__(self, first: Regression, zero_beta: bool) -> None:
        self.zero_beta, factors, assets = zero_beta, first.factors, first.assets
        means = [f"mean:{name}" for name in factors]
        names = ["zero_beta"] * zero_beta + factors + means
        names += [f"{asset}:{name}" for asset in assets for name in factors]
        premia = regress(self.loadings_of(first.betas), first.mean_returns)
        start = dict(
            zip(names, [*premia, *first.means, *first.betas.flat], strict=True)
        )
        moments = [
            f"{asset}:{name}" for asset in assets for name in ["const", *factors]
        ]
        if len(moments + means) >= first.rows.n:
            raise ValueError(
                f'method="gmm" has {len(moments + means)} moments, and needs more '
                f'periods than that; got {first.rows.n}. Use "two-pass", or fewer '
                "assets."
            )
        if first.collinear:
            raise ValueError(
                f"The factors {listing(factors)} are constant or collinear in these "
                "periods. Drop those that do not vary on their own."
            )
        _refuse_exact_errors(first)
        super().__init__(first, zero_beta, moments + means, start)
        self.Z = Z = np.column_stack([np.ones(len(first.F)), first.F])
        # Each asset's moments are means over its own periods.
        self.parts = first.seen / first.shares
        products = (Z[:, :, None] * Z[:, None]).reshape(len(Z), -1)
        self.ZZ = first.rows.cross(self.parts, products).reshape(-1, *[Z.shape[1]] * 2)
        self.RZ = first.rows.cross(first.observed * self.parts, Z)
        self.derivative = self._slope

    def _split(self, params: Array) -> tuple[Array, Array, Array]:
        """Return the means, the premia less them, and the regressions' coefficients."""
        K, betas = len(self.first.factors), self.betas(params)
        premia, means = params[self.zero_beta :][: 2 * K].reshape(2, K)
        intercepts = betas @ (premia - means) + params[0] * self.zero_beta
        return means, premia - means, np.column_stack([intercepts, betas])

    @property
    def priced(self) -> Array:
        assets, places = np.divmod(self.basis.positions, self.Z.shape[1])
        return assets[(places == 0) & (assets < len(self.first.assets))]

    def betas(self, params: Array) -> Array:
        return params[-self.first.betas.size :].reshape(self.first.betas.shape)

    def _rows(self, params: Array) -> Array:
        means, _, coefficients = self._split(params)
        errors = (self.first.observed - self.Z @ coefficients.T) * self.parts
        G = (errors[:, :, None] * self.Z[:, None]).reshape(len(errors), -1)
        return np.hstack([G, self.first.F - means])

    def _mean(self, params: Array) -> Array:
        means, _, coefficients = self._split(params)
        errors = self.RZ - (self.ZZ @ coefficients[..., None])[..., 0]
        return np.append(errors, self.first.means - means)[self.basis.positions]

    def _slope(self, params: Array) -> Array:
        betas, gap = self.betas(params), self._split(params)[1]
        (N, K), L, Z = betas.shape, len(self.premia_names), self.ZZ[:, :, :1]
        shared = Z * np.hstack([self.loadings_of(betas), -betas])[:, None]
        own = np.zeros((N, K + 1, N, K))
        own[np.arange(N), :, np.arange(N)] = self.ZZ[:, :, 1:] + Z * gap
        errors = np.hstack([A.reshape(N * (K + 1), -1) for A in (shared, own)])
        return -np.vstack([errors, np.eye(K, len(params), L)])

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if name != "auto":
            return super().first_weight(name, cov)
        return "two-pass", whiten(self.long_run(self.start, cov).S).matrix

    def _beta_rows(self, premia: Array, moves: Array) -> Array:
        shape = self.first.betas.shape
        return moves[:, -self.first.betas.size :].reshape(-1, *shape) @ premia

    def _realised(self, params: Array, moves: Array) -> Derived:
        # The premia share the bias of the estimated means, which cancels here.
        first, premia = self.first, self.premia(params, moves)
        count, K = len(premia.values), len(first.factors)
        means, into = slice(count, count + K), np.eye(count)[-K:]
        return Derived(
            premia.values + (first.means - params[means]) @ into,
            premia.rows + (first.centred - moves[:, means]) @ into,
        )

    def _coverage(self, fit: Fit) -> Array:
        """Return about how often each factor's 95% interval holds its premium.

        S is estimated from the same periods as the moments. That makes the estimate
        noisier than it seems, and pushes the factors' means away from zero (Newey and
        Smith 2004).
        """
        first, factors = self.first, slice(self.zero_beta, len(self.premia_names))
        premia, errors = fit.params[factors], fit.std_errors[factors]
        df = (self.width - fit.sensitivity.rank) * self.leverage_kurtosis(fit.params)
        sharpe = np.sum(np.square(first.root @ premia))
        bias = 2 * premia * df / self.rows.n / (1 + sharpe)
        z = bias / np.where(errors > 0, errors, np.nan)
        spread = 1 + df * (PER_PERIOD / self.rows.n + PER_OBSERVATION / fit.degrees[0])
        spread = 1 if fit.variance.options.finite_sample else spread
        return special.ndtr((1.96 - z) / spread) - special.ndtr((-1.96 - z) / spread)

    def check_fit(self, fit: Fit) -> Iterator[GMMWarning]:
        yield from super().check_fit(fit)
        coverage = self._coverage(fit)
        if (coverage < LEAST_COVERAGE).any():
            yield CovarianceWarning(
                f'With {len(self.first.assets)} assets, method="gmm" weighs '
                f"{self.width} moments, which is many for {self.rows.n} periods: the "
                "premia are biased, and their 95% intervals cover about "
                f'{np.nanmin(coverage):.0%}. Use method="two-pass", or fewer assets.'
            )
