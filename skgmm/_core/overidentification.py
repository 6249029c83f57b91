"""The J statistic, from the arrays that a fit keeps."""

import numpy as np

from skgmm._linalg import (
    Array,
    column_norms,
    complement,
    positive,
    root_diagonal,
    whiten,
)


def weighted_j(mean: Array, C: Array, n: int, n_params: int) -> tuple[float, int]:
    """Return n g'Wg and its degrees of freedom."""
    return n * float(np.sum(np.square(C @ mean))), max(len(C) - n_params, 0)


def general_j(mean: Array, D: Array, S: Array, n: int) -> tuple[float, int]:
    """Return the J of any weight, from the covariance of the fitted moments.

    That covariance lives in the directions that no parameter can move.
    """
    scale = positive(root_diagonal(S))
    A = D / scale[:, None]
    U = complement(A / positive(column_norms(A))).T / scale
    C = whiten(U @ S @ U.T, np.ones(len(U))).matrix
    return weighted_j(U @ mean, C, n, 0)
