"""The moments of each method for a linear factor model.

All but efficient GMM keep the betas out of the parameters. Their rows then hold each
period's effect through the estimated betas too, which has mean zero.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.checked_fit import Fit, Remark
from skgmm._factor.betas import Regression
from skgmm._gmm.basis import Basis
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import LinearFunction
from skgmm._utils.linalg import Array, finite, positive, root_diagonal, sandwich, whiten
from skgmm._utils.validation import listing
from skgmm.exceptions import GMMWarning

# Betas from data keep about this many of their digits.
BETA_ROUNDING = 1e-11
# With fewer returns for each coefficient, an alpha's 95% interval covers under 92%.
SHORT = 10
# Gaps are blamed for a doubtful J once they cost this share of the periods.
THINNED = 0.2


class Derived(NamedTuple):
    """Estimates, and n times each period's effect on them."""

    values: Array
    rows: Array


class FactorModel(MomentModel):
    """A subclass gives the `_rows` of all its moments, without weights."""

    title: str
    takes_start, moments_from = False, "assets"

    def __init__(
        self,
        first: Regression,
        zero_beta: bool,
        moments: list[str],
        start: dict[str, Any] | None = None,
        basis: Basis | None = None,
    ) -> None:
        self.first, self.zero_beta = first, zero_beta
        self.premia_names = ["zero_beta"] * zero_beta + first.factors
        start = start or dict.fromkeys(self.premia_names, 0.0)
        space = ParameterSpace.unbounded(list(start))
        super().__init__(
            basis or Basis.plain(moments),
            first.rows,
            space,
            np.array([*start.values()]),
            None,
            first.sample.notes,
        )

    def _rows(self, params: Array) -> Array:
        raise NotImplementedError

    def _moments(self, params: Array) -> MomentMatrix:
        return MomentMatrix.of(self.rows.scaled(self._working(self._rows(params))))

    def _working(self, raw: Array) -> Array:
        """Turn all raw moments, along the last axis, into the working ones."""
        return raw if self.width == raw.shape[-1] else raw[..., self.basis.positions]

    def loadings_of(self, betas: Array) -> Array:
        return np.column_stack([np.ones((len(betas), int(self.zero_beta))), betas])

    def betas(self, params: Array) -> Array:
        return self.first.betas

    def premia(self, params: Array, moves: Array) -> Derived:
        """Return the premia, given n times each period's effect on the parameters."""
        count = len(self.premia_names)
        return Derived(params[:count], moves[:, :count])

    def all_premia(self, own: Array, constant: float = 0.0) -> Array:
        """Add the premia of the redundant factors, along the last axis."""
        rate, others = np.split(own, [self.zero_beta], axis=-1)
        others = self.first.sample.factors.whole(others, constant)
        return np.concatenate([rate, others], axis=-1)

    def premia_errors(self, V: Array) -> Array:
        """Return all premia's standard errors, from the covariance of those fitted."""
        A = self.all_premia(np.eye(len(V))).T
        lost = (A[:, np.isnan(V.diagonal())] != 0).any(axis=1) | ~A.any(axis=1)
        return np.where(lost, np.nan, root_diagonal(sandwich(A, finite(V))))

    def _beta_rows(self, premia: Array, moves: Array) -> Array:
        """Return n times each period's effect on the betas times these premia."""
        return self.first.beta_rows(premia)

    def _realised(self, params: Array, moves: Array) -> Derived:
        """Return the premia that the model predicts for this sample's factors."""
        return self.premia(params, moves)

    def alphas(self, params: Array, moves: Array) -> Derived:
        """Return the mean returns less those that the model predicts."""
        first, B = self.first, self.loadings_of(self.betas(params))
        premia = self._realised(params, moves)
        rows = first.R - first.mean_returns - premia.rows @ B.T
        rows -= self._beta_rows(premia.values[self.zero_beta :], moves)
        return Derived(first.mean_returns - B @ premia.values, rows)

    @property
    def priced(self) -> Array:
        """The positions of the assets whose pricing errors are among the moments."""
        return self.basis.positions

    def leverage_kurtosis(self, params: Array) -> float:
        shares = self.first.shares[self.priced]
        return float(np.mean(1 / shares)) if len(shares) else 1.0

    def short_series(self) -> str:
        first, priced = self.first, self.priced
        if FactorModel.leverage_kurtosis(self, self.start) * (1 - THINNED) <= 1:
            return ""
        short = priced[first.shares[priced] < 1 - THINNED]
        short = short[np.argsort(first.shares[short], kind="stable")]
        return (
            f"{listing(first.assets[i] for i in short)} "
            f"{'has' if len(short) == 1 else 'have'} returns in as few as "
            f"{first.periods[short].min()} of the {self.rows.n} periods"
        )

    def diagnostics(self) -> list[GMMWarning]:
        if not len(self.priced):
            return []
        return self.first.of_assets(self.priced).weak_factors(self.zero_beta)

    def check_fit(self, fit: Fit) -> Iterator[GMMWarning]:
        first = self.first
        least = SHORT * (len(first.factors) + 1)
        if first.gaps and (short := first.periods < least).any():
            yield Remark(
                f"{listing(np.array(first.assets)[short])} have under {least} returns "
                "each, so their alphas' standard errors are too small, and their noisy "
                "betas weigh on any premia from the cross-section."
            )

    def conventions(self) -> dict[str, str]:
        first, (N, K) = self.first, self.first.betas.shape
        rate = ", with a zero-beta rate" * self.zero_beta
        words = {"Model": f"{self.title}; {N} assets on {K} factors{rate}"}
        if first.gaps:
            words["Periods"] = (
                f"each asset uses its own, from {first.periods.min()} to "
                f"{first.periods.max()}; mean returns are at the factors' means in all"
            )
        return words

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        first, sample = self.first, self.first.sample
        betas = np.zeros((len(sample.asset_names), len(sample.factor_names)))
        own = self.betas(params).T
        betas[:, sample.factors.kept] = sample.assets.whole(own, np.eye(len(own))).T
        return {
            "betas_": betas,
            "mean_returns_": sample.assets.whole(first.mean_returns, first.means),
            "factor_means_": sample.factors.whole(first.means, 1.0),
            "asset_names_": sample.asset_names,
            "risk_premia_names_": ["zero_beta"] * self.zero_beta + sample.factor_names,
        }


class LinearFactorMoments(FactorModel):
    """The mean moment is `level + D @ params`."""

    level: Array
    D: Array

    def _mean(self, params: Array) -> Array:
        return self._working(self.level + self.D @ params)

    def mean_function(self) -> LinearFunction:
        level, D = self._working(self.level), self._working(self.D.T).T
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
        noise = first.residuals - first.beta_rows(first.means + first.shifts)
        return np.hstack([first.F - params, first.intercepts + noise])

    @property
    def priced(self) -> Array:
        positions = self.basis.positions - len(self.first.factors)
        return positions[positions >= 0]

    def leverage_kurtosis(self, params: Array) -> float:
        first = self.first
        return super().leverage_kurtosis(params) * first.kurtosis_at(first.means)

    def diagnostics(self) -> list[GMMWarning]:
        return []  # a mean needs no betas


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
