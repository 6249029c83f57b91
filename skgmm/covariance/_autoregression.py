"""Vector autoregressions without a constant, for prewhitening and VAR covariances."""

import numpy as np

from skgmm._utils.linalg import Array, column_norms, positive, regress, sandwich
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import CovarianceWarning

PERSISTENT_ROOT = 0.97


def lagged(G: Array, order: int) -> Array:
    """Return lags 1 to `order` side by side, for rows `order` onwards."""
    lags = [G[order - j : len(G) - j] for j in range(1, order + 1)]
    return np.hstack(lags) if lags else np.empty((len(G), 0))


def fit_autoregression(G: Array, order: int) -> tuple[Array, Array]:
    """Return coefficient matrices, one per lag, and the residuals."""
    q = G.shape[1]
    if order == 0:
        return np.empty((0, q, q)), G
    past = lagged(G, order)
    stacked = regress(past, G[order:])
    return stacked.reshape(order, q, q).transpose(0, 2, 1), G[order:] - past @ stacked


def largest_root(coefs: Array) -> float:
    order, q, _ = coefs.shape
    if order == 0:
        return 0.0
    companion = np.eye(order * q, k=-q)
    companion[:q] = np.hstack(list(coefs))
    return float(np.abs(np.linalg.eigvals(companion)).max())


def recolour(S: Array, coefs: Array, G: Array) -> Array:
    """Turn the residuals' long-run covariance into that of G."""
    scale = positive(column_norms(G))
    polynomial = np.eye(len(S)) - coefs.sum(axis=0) * scale / scale[:, None]
    return sandwich(np.linalg.pinv(polynomial) * scale[:, None] / scale, S)


def note_persistence(notes: Diagnostics, root: float, outcome: str = "") -> None:
    if root > PERSISTENT_ROOT:
        notes.add(
            CovarianceWarning,
            f"The moments' autoregression has a root of {root:.3f}, near or beyond "
            f"a unit root, so their long-run covariance is unreliable.{outcome} "
            "Difference or detrend the data so that the moments are stationary.",
        )
