"""The J statistic, from the arrays that a fit keeps."""

from typing import Any

import numpy as np

from skgmm._utils.linalg import (
    Array,
    column_norms,
    complement,
    positive,
    root_diagonal,
    whiten,
)


def weighted_j(mean: Array, C: Array, n: int, n_params: int) -> tuple[Any, int]:
    """Return n g'Wg (Hansen 1982) and its degrees of freedom; C may be a stack."""
    whitened = C @ mean if mean.ndim == 1 else (C @ mean[..., None])[..., 0]
    return n * np.square(whitened).sum(axis=-1), max(C.shape[-2] - n_params, 0)


def general_j(mean: Array, D: Array, S: Array, n: int) -> tuple[float, int]:
    """Return the J of any weight, from the covariance of the fitted moments.

    That covariance lives in the directions that no parameter can move.
    """
    scale = positive(root_diagonal(S))
    A = D / scale[:, None]
    U = complement(A / positive(column_norms(A))).T / scale
    C = whiten(U @ S @ U.T, np.ones(len(U))).matrix
    return weighted_j(U @ mean, C, n, 0)


def j_statistic(
    mean: Array,
    D: Array,
    S: Array,
    C: Array,
    efficient: bool,
    n: int,
    form: str = "auto",
) -> tuple[float, int, str]:
    """Return J in one of its forms, its degrees of freedom, and the form's name."""
    if form == "auto":
        form = "last-weight" if efficient else "general"
    if form == "general":
        return *general_j(mean, D, S, n), form
    C = C if form == "last-weight" else whiten(S).matrix
    return *weighted_j(mean, C, n, D.shape[1]), form
