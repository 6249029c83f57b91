"""The covariance of combinations R @ params, and which of them a fit identifies."""

from typing import Any

import numpy as np

from skgmm._data.frames import dense
from skgmm._data.rows import block_slices
from skgmm._results.state import FittedState
from skgmm._utils.linalg import (
    COEFFICIENT_SHARE,
    NO_VARIANCE,
    Array,
    column_norms,
    root_diagonal,
)


def idle_directions(fit: Any) -> Array:
    """Return, as columns, the moves of the parameters that change no fitted moment."""
    state, fitted, lost = fit._state_, fit.fitted_moments_, np.isnan(fit.std_errors_)
    held = np.flatnonzero(lost & ~state.tangent.any(axis=1))
    if not len(held):
        return np.empty((len(lost), 0))
    D = fit.jacobian_[fitted]
    N = np.eye(len(lost))[:, held] + state.influence[:, fitted] @ D[:, held]
    norms = column_norms(D)
    rounding = np.abs(N) * norms[:, None] < COEFFICIENT_SHARE * norms[held]
    return np.where(rounding, 0, N)


def unidentified(R: Any, sizes: Any, idle: Array) -> Array:
    """Tell which rows of R, sums of terms of these `sizes`, move with `idle`."""
    return ~(np.abs(R @ idle) <= COEFFICIENT_SHARE * (sizes @ np.abs(idle))).all(axis=1)


def variances(state: FittedState, R: Any) -> Array:
    """Return the variance of each row of R times the estimate; NaN if it has none."""
    out = np.empty(R.shape[0])
    for part in block_slices(len(out), max(state.bread.shape)):
        rows = dense(R[part])
        A = rows @ state.bread
        if state.worst_case:
            out[part] = np.square(np.abs(A) @ root_diagonal(state.meat))
            continue
        found, floor = np.vecdot(A @ state.meat, A), 0.0
        if state.reference is not None:
            floor = NO_VARIANCE * np.abs(np.vecdot(rows @ state.reference, rows))
        out[part] = np.where(found < floor, np.nan, found)
    return out
