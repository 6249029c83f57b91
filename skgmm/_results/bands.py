"""Confidence bands that cover several estimates at once."""

from typing import Any

import numpy as np
from scipy import special

from skgmm._data.rows import block_slices
from skgmm._utils.linalg import Array

# So many directions give the critical value to about 0.002. Long bands take fewer.
DIRECTIONS, FEWEST, NUMBERS = 2**16, 2**12, 2**23


def _reach(correlations: Array) -> tuple[Array, int]:
    """Return the largest |z| per unit of length, in random directions, and the rank."""
    values, vectors = np.linalg.eigh(correlations)
    kept = values > 1e-10 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    count = min(DIRECTIONS, max(FEWEST, NUMBERS // len(root)))
    rng, found = np.random.default_rng(0), np.empty(count)
    for part in block_slices(count, len(root)):
        z = rng.normal(size=(part.stop - part.start, root.shape[1]))
        found[part] = np.abs(z @ root.T).max(axis=1) / np.linalg.norm(z, axis=1)
    return found, root.shape[1]


def simultaneous_level(level: float, V: Array, df: Any) -> float:
    """Return the level that each interval needs, if all are to cover with `level`.

    The length of a normal vector is integrated out exactly, and its direction by
    simulation. Without the correlations, this is Bonferroni's bound.
    """
    from scipy.optimize import brentq  # slow to import, and no linear fit needs it

    varies = V.diagonal() > 0
    if (count := np.count_nonzero(varies)) < 2:
        return level
    V, alpha = V[np.ix_(varies, varies)], 1 - level
    if np.isnan(V).any():
        return 1 - alpha / count
    errors = np.sqrt(V.diagonal())
    reach, rank = _reach(V / errors / errors[:, None])
    df = np.inf if df is None else np.broadcast_to(df, len(varies))[varies].min()

    def excess(each: float) -> float:
        squares = np.square(special.stdtrit(df, each / 2) / reach)
        if np.isinf(df):
            return special.chdtrc(rank, squares).mean() - alpha
        return special.fdtrc(rank, df, squares / rank).mean() - alpha

    # The truth lies between a single interval and Šidák's bound.
    fewest = -np.expm1(np.log(level) / count)
    if not excess(fewest) < 0:
        return 1 - fewest
    if not excess(alpha) > 0:
        return level
    return 1 - brentq(excess, fewest, alpha, xtol=1e-6 * fewest)
