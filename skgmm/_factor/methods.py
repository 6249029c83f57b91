"""The moments of each method for a linear factor model.

All but efficient GMM keep the betas out of the parameters. Their rows then hold each
period's effect through the estimated betas too, which has mean zero.
"""

from typing import Any, NamedTuple

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._factor.betas import Regression, fama_macbeth
from skgmm._gmm.basis import Basis
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import LinearFunction
from skgmm._utils.linalg import Array, positive, regress, whiten
from skgmm._utils.validation import listing
from skgmm.exceptions import GMMWarning

# Betas from data keep about this many of their digits.
BETA_ROUNDING = 1e-11


class Derived(NamedTuple):
    """Estimates, and n times each period's effect on them."""

    values: Array
    rows: Array


class FactorModel(MomentModel):
    """A subclass gives the `_rows` of all its moments, without weights."""

    title: str

    def __init__(
        self,
        first: Regression,
        zero_beta: bool,
        moments: list[str],
        start: dict[str, Any] | None = None,
    ) -> None:
        self.first, self.zero_beta = first, zero_beta
        self.premia_names = ["zero_beta"] * zero_beta + first.factors
        start = start or dict.fromkeys(self.premia_names, 0.0)
        space = ParameterSpace.unbounded(list(start))
        super().__init__(
            Basis.plain(moments),
            first.rows,
            space,
            np.array([*start.values()]),
            None,
            first.notes,
        )

    def _rows(self, params: Array) -> Array:
        raise NotImplementedError

    def _moments(self, params: Array) -> MomentMatrix:
        G = self._rows(params)
        G = G if self.width == G.shape[1] else G[:, self.basis.positions]
        return MomentMatrix.of(self.rows.scaled(G))

    def loadings_of(self, betas: Array) -> Array:
        return np.column_stack([np.ones((len(betas), int(self.zero_beta))), betas])

    def betas(self, params: Array) -> Array:
        return self.first.betas

    def premia(self, params: Array, moves: Array) -> Derived:
        """Return the premia, given n times each period's effect on the parameters."""
        count = len(self.premia_names)
        return Derived(params[:count], moves[:, :count])

    def _beta_rows(self, premia: Array, moves: Array) -> Array:
        """Return n times each period's effect on the betas times these premia."""
        return self.first.residuals * (self.first.pull @ premia)[:, None]

    def alphas(self, params: Array, moves: Array) -> Derived:
        """Return the mean returns less those that the model predicts."""
        first, B = self.first, self.loadings_of(self.betas(params))
        premia = self.premia(params, moves)
        rows = first.R - first.mean_returns - premia.rows @ B.T
        rows -= self._beta_rows(premia.values[self.zero_beta :], moves)
        return Derived(first.mean_returns - B @ premia.values, rows)

    def diagnostics(self) -> list[GMMWarning]:
        return self.first.weak_factors(self.zero_beta)

    def conventions(self) -> dict[str, str]:
        N, K = self.first.betas.shape
        rate = ", with a zero-beta rate" * self.zero_beta
        return {"Model": f"{self.title}; {N} assets on {K} factors{rate}"}

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        first = self.first
        return {
            "betas_": self.betas(params),
            "mean_returns_": first.mean_returns,
            "factor_means_": first.means,
            "asset_names_": first.assets,
            "risk_premia_names_": self.premia_names,
        }


class LinearFactorMoments(FactorModel):
    """The mean moment is `level + D @ params`."""

    level: Array
    D: Array

    def _mean(self, params: Array) -> Array:
        return (self.level + self.D @ params)[self.basis.positions]

    def mean_function(self) -> LinearFunction:
        level, D = self.level[self.basis.positions], self.D[self.basis.positions]
        sizes = positive(np.sqrt(self.rows.mean(self.moments(self.start).array() ** 2)))
        norms = positive(np.linalg.norm(D / sizes[:, None], axis=0))
        parts = level, D, self.offset, self.rows.n, self.preliminary, sizes
        return LinearFunction(*parts, norms, 1 / norms, BETA_ROUNDING, False)

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if name != "auto":
            return super().first_weight(name, cov)
        return "least squares", np.eye(self.width)


class TimeSeries(LinearFactorMoments):
    """The premia are the factors' means, and each regression's intercept is zero."""

    title = "time-series regressions"

    def __init__(self, first: Regression, zero_beta: bool) -> None:
        names = [f"mean:{name}" for name in first.factors] + first.assets
        self.level = np.append(first.means, first.intercepts)
        self.D = -np.eye(len(names), len(first.factors))
        super().__init__(first, zero_beta, names)

    def _rows(self, params: Array) -> Array:
        first = self.first
        noise = first.residuals * (1 - first.pull @ first.means)[:, None]
        return np.hstack([first.F - params, first.intercepts + noise])

    def diagnostics(self) -> list[GMMWarning]:
        return []  # a mean needs no betas


class TwoPass(LinearFactorMoments):
    """Mean returns are the betas times the premia."""

    title = "two-pass regressions"

    def __init__(self, first: Regression, zero_beta: bool) -> None:
        super().__init__(first, zero_beta, first.assets)
        self.level, self.D = first.mean_returns, -self.loadings_of(first.betas)

    def _rows(self, params: Array) -> Array:
        noise = self._beta_rows(params[self.zero_beta :], params)
        return self.first.R + self.D @ params - noise

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        errors = fama_macbeth(self.first.R, -self.D, self.rows)
        return super().attributes(params, moment_means) | {
            "fama_macbeth_std_errors_": errors
        }


class DiscountFactor(LinearFactorMoments):
    """Each excess return has the price zero under m = 1 - b'f."""

    title = "discount factor 1 - b'f"

    def __init__(self, first: Regression, zero_beta: bool) -> None:
        super().__init__(first, zero_beta, first.assets)
        self.level, self.D = first.mean_returns, -first.rows.cross(first.R, first.F)

    def _rows(self, params: Array) -> Array:
        return self.first.R * (1 - self.first.F @ params)[:, None]

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if name != "auto":
            return super().first_weight(name, cov)
        R = self.first.R[:, self.basis.positions]
        return "returns", whiten(self.first.rows.cross(R, R)).matrix

    def first_weight_rows(self, kind: str, v: Array, B: Array) -> Array | float:
        R = self.first.R[:, self.basis.positions]
        return (
            self.rows.scaled((R @ v)[:, None] * (R @ B)) if kind == "returns" else 0.0
        )

    def premia(self, params: Array, moves: Array) -> Derived:
        """Return Cov(f) b / E(m)."""
        first, level = self.first, 1 - self.first.means @ params
        values, shift = first.factor_cov @ params / level, first.centred @ params
        rows = (
            first.centred * shift[:, None] - level * values + moves @ first.factor_cov
        )
        rows += np.outer(shift + moves @ first.means, values)
        return Derived(values, rows / level)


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
        if first.notes:
            raise ValueError(str(first.notes[0]))
        if first.spanned.any():
            raise ValueError(
                f"The factors span {listing(np.array(assets)[first.spanned])} exactly, "
                'which leaves method="gmm" no errors to weigh. Drop it, or use '
                '"two-pass".'
            )
        super().__init__(first, zero_beta, moments + means, start)
        self.Z = np.column_stack([np.ones(len(first.F)), first.F])
        self.ZZ = first.rows.cross(self.Z, self.Z)
        self.RZ = first.rows.cross(first.R, self.Z)
        self.derivative = self._slope

    def _split(self, params: Array) -> tuple[Array, Array, Array]:
        """Return the means, the premia less them, and the regressions' coefficients."""
        K, betas = len(self.first.factors), self.betas(params)
        premia, means = params[self.zero_beta :][: 2 * K].reshape(2, K)
        intercepts = betas @ (premia - means) + params[0] * self.zero_beta
        return means, premia - means, np.column_stack([intercepts, betas])

    def betas(self, params: Array) -> Array:
        return params[-self.first.betas.size :].reshape(self.first.betas.shape)

    def _rows(self, params: Array) -> Array:
        means, _, coefficients = self._split(params)
        errors = self.first.R - self.Z @ coefficients.T
        G = (errors[:, :, None] * self.Z[:, None]).reshape(len(errors), -1)
        return np.hstack([G, self.first.F - means])

    def _mean(self, params: Array) -> Array:
        means, _, coefficients = self._split(params)
        mean = np.append(self.RZ - coefficients @ self.ZZ, self.first.means - means)
        return mean[self.basis.positions]

    def _slope(self, params: Array) -> Array:
        betas, gap = self.betas(params), self._split(params)[1]
        (N, K), L = betas.shape, len(self.premia_names)
        shared = np.kron(np.hstack([self.loadings_of(betas), -betas]), self.ZZ[:, :1])
        own = np.kron(np.eye(N), self.ZZ[:, 1:] + np.outer(self.ZZ[0], gap))
        return -np.vstack([np.hstack([shared, own]), np.eye(K, len(params), L)])

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if name != "auto":
            return super().first_weight(name, cov)
        return "two-pass", whiten(self.long_run(self.start, cov).S).matrix

    def _beta_rows(self, premia: Array, moves: Array) -> Array:
        shape = self.first.betas.shape
        return moves[:, -self.first.betas.size :].reshape(-1, *shape) @ premia


METHODS = {
    "two-pass": TwoPass,
    "time-series": TimeSeries,
    "gmm": Efficient,
    "sdf": DiscountFactor,
}
