"""The held-out score: a Gaussian log density of overlapping block means."""

import numpy as np

from skgmm._data.rows import Rows, group_sums, moving_sums
from skgmm._utils.linalg import Array, independent_columns, matrix_root, whiten
from skgmm._utils.warnings import emit
from skgmm.exceptions import SingularCovarianceWarning

MINIMUM_ROWS = 3


def finite_moments(G: Array) -> Array:
    if not np.isfinite(G).all():
        raise ValueError(
            "The held-out moments are not finite at the fitted parameters. Check "
            "that the model is defined for every row, or set `bounds`."
        )
    return G


def distinct_moments(second_moments: Array, n: int) -> Array:
    """Return the moments that are no exact combination of earlier ones."""
    root = matrix_root(second_moments)
    if len(root) >= n - 1:
        # So few rows make any moments look redundant.
        return np.arange(len(second_moments))
    return np.array(independent_columns(root, 1e-6).kept, dtype=np.intp)


def as_units(G: Array, rows: Rows) -> Array:
    """Return a row for each observation, or for each cluster or period."""
    if rows.counts is not None:
        index, rows = rows.repeated()
        G = G[index]
    unit = "rows"
    if rows.groups is not None:
        G = group_sums(G, rows.groups)
        # S is per row, and a group's sum has that variance times its size.
        G, unit = G * np.sqrt(len(G) / rows.n), "clusters or periods"
    if len(G) < (MINIMUM_ROWS if rows.groups is None else 1):
        raise ValueError(
            f"The held-out score needs at least {MINIMUM_ROWS} {unit}; the test "
            f"fold has {len(G)}. Use fewer, larger folds."
        )
    return G


def block_means(G: Array, power: float = 2 / 3) -> Array:
    """Return sqrt(L) times the mean of every run of L = len(G)^power rows."""
    length = round(len(G) ** power)
    return moving_sums(G, length)[length - 1 : len(G)] / np.sqrt(length)


def log_density(blocks: Array, S: Array) -> float:
    """Average the log density of the rows of `blocks` under N(0, S)."""
    whitener = whiten(S)
    if whitener.singular or not len(S):
        message = (
            "The covariance of the scored moments is singular or indefinite, so "
            "the score is minus infinity. Score fewer moments, or use more data "
            "or a kernel such as 'bartlett'."
        )
        emit([SingularCovarianceWarning(message)])
        return -np.inf
    whitened = blocks @ whitener.matrix.T
    squares = np.vdot(whitened, whitened) / len(blocks)
    log_det = np.linalg.slogdet(whitener.matrix)[1]
    return float(log_det - (len(S) * np.log(2 * np.pi) + squares) / 2)


def held_out_score(
    G: Array, rows: Rows, to_work: Array, pivots: Array, S: Array
) -> float:
    """Score raw moments, given their triangular basis, its diagonal, and S in it."""
    G = G @ to_work.T
    if len(G) < rows.length:
        blocks = G * np.sqrt(rows.n)
    else:
        blocks = block_means(as_units(G, rows))
    return log_density(blocks, S) + float(np.log(np.abs(pivots)).sum())
