"""Degrees of freedom from the mean and the spread of an estimated variance."""

from typing import Any, NamedTuple

import numpy as np

from skgmm._data.rows import block_slices
from skgmm._utils.linalg import Array, positive, whiten

# Heavy tails take the degrees of freedom no lower than this.
FEWEST = 3.0


class Satterthwaite(NamedTuple):
    """Each parameter's degrees of freedom; NaN where it has no variance.

    `mean` is that of the sandwich's meat under a working model, and `cov[a, b, c, d]`
    the covariance of its entries ab and cd. Large models keep neither. Heavy `tails`
    multiply that covariance.
    """

    param_df: Array
    mean: Array | None = None
    cov: Array | None = None
    tails: float = 1.0

    @classmethod
    def of(cls, bread: Array, mean: Array, cov: Array) -> "Satterthwaite":
        """Find 2 E(v)² / Var(v) for each parameter's variance v."""
        return cls(_each(bread, mean, cov), mean, cov)

    def times(self, share: float) -> "Satterthwaite":
        cov = None if self.cov is None else self.cov / share
        return Satterthwaite(self.param_df * share, self.mean, cov)

    def with_tails(self, tails: float) -> "Satterthwaite":
        heavy = self._replace(tails=tails)
        return heavy._replace(param_df=heavy._lowered(self.param_df))

    def _lowered(self, df: Any, fewest: float = FEWEST) -> Array:
        return np.maximum(df / self.tails, np.minimum(df, fewest))

    def each(self, R: Array, bread: Array) -> Array:
        """Return those of each combination R @ params, or of its poorest term."""
        if self.mean is None or self.cov is None:
            involved = (R != 0) & np.isfinite(self.param_df)
            return np.fmin.reduce(np.where(involved, self.param_df, np.nan), axis=1)
        return self._lowered(_each(R @ bread[:, : len(self.mean)], self.mean, self.cov))

    def joint(self, R: Array, bread: Array) -> float:
        """Return those of the Wishart with the total variance of R V R'.

        This is Pustejovsky and Tipton's (2018) approximate Hotelling test.
        """
        if self.mean is None or self.cov is None:
            each = self.each(R, bread)
            return float(each.mean())
        C = np.linalg.qr((R @ bread[:, : len(self.mean)]).T)[0].T
        C = whiten(C @ self.mean @ C.T).matrix @ C
        P, p = C.T @ C, len(C)
        total = np.einsum("abcd,ac,bd->", self.cov, P, P)
        df = p * (p + 1) / total if total > 0 else np.nan
        return float(self._lowered(df, FEWEST + p - 1))


def _each(C: Array, mean: Array, cov: Array) -> Array:
    C = C / positive(np.abs(C).max(axis=1, keepdims=True))
    centre, spread = np.empty((2, len(C)))
    for part in block_slices(len(C), mean.size):
        squares = (C[part, :, None] * C[part, None]).reshape(-1, mean.size)
        centre[part] = squares @ mean.ravel()
        spread[part] = np.vecdot(squares @ cov.reshape(mean.size, -1), squares)
    return np.where(centre > 1e-12, 2 * centre**2 / positive(spread), np.nan)
