"""Each row's influence on a fitted estimate, in the rows of the user's X."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset, expanded
from skgmm._data.frames import pandas_index
from skgmm._data.rows import MomentMatrix
from skgmm._gmm.basis import Basis
from skgmm._gmm.k_class import k_class_influence
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.problem import Problem
from skgmm._optimize.sensitivity_matrix import sensitivity_matrix
from skgmm._results.state import FittedState
from skgmm._utils.linalg import Array, positive
from skgmm._utils.validation import optional_import
from skgmm.covariance._base import LongRunCovariance


def sensitivity(problem: Problem, state: FittedState) -> Array:
    """Return how the estimate moves with the problem's working moments."""
    basis = problem.model.basis
    if 0 < state.D.shape[1] <= len(state.C) and np.array_equal(
        basis.to_raw, state.to_raw
    ):
        # Passing through the raw moments would cost digits where they are collinear.
        return -state.tangent @ sensitivity_matrix(state.C, state.D)
    return state.influence[:, basis.positions] @ basis.to_raw


def _in_rows_of_X(
    problem: Problem, shares: Array, places: Array | None, length: int
) -> Array:
    data = problem.data
    assert data is not None
    data = expanded(data) if problem.repeats_rows else data
    if places is None and 2 * len(shares) <= data.X.length:
        raise ValueError(
            f"The moments have {len(shares)} rows for {data.X.length} rows of X, and "
            "`influence` cannot tell which belong together. Return a pandas result "
            "that has X's index, or give X one row for each row of the moments."
        )
    out = np.zeros((length, shares.shape[1]))
    rows = data.positions[slice(-len(shares), None) if places is None else places]
    np.add.at(out, rows, shares)
    return out


def influence_of_rows(
    problem: Problem,
    state: FittedState,
    params: Array,
    kappa: float | None,
    length: int,
) -> Array:
    """Return the influence of each of `length` rows, from which the data came."""
    model, settings = problem.model, problem.settings
    if settings.weighting == "k-class" and kappa is not None:
        estimated = isinstance(settings.k_class, str)
        shares = k_class_influence(model, params, state.tangent, kappa, estimated)
        places = None
    else:
        shares, places = model.shares(params, sensitivity(problem, state).T)
    return _in_rows_of_X(problem, shares / state.n, places, length)


def moments_of_rows(problem: Problem, params: Array, length: int) -> Array:
    """Return each row's share of the means of all working moments."""
    model = problem.full
    shares, places = model.shares(params, np.eye(model.width))
    return _in_rows_of_X(problem, shares / model.rows.n, places, length)


def covariance_of_sums(
    terms: Array, data: Dataset, cov: CovarianceEstimator, basis: Basis | None = None
) -> LongRunCovariance:
    """Estimate the covariance of the columns' sums. They have X's rows, weighted."""
    rows, terms = data.rows, terms[data.positions]
    terms = terms if rows.counts is None else terms / positive(rows.counts)[:, None]
    long_run = cov.apply(MomentMatrix.of(terms), rows, basis)
    return replace(long_run, S=rows.n * long_run.S)


def labelled_influence(h: Array, X: Any, fit: Any) -> Any:
    """Return what `influence` does: NaN without a standard error, and X's index."""
    h[np.ix_(h.any(axis=1), np.isnan(fit.std_errors_))] = np.nan
    if (index := pandas_index(X)) is None:
        return h
    pandas = optional_import("pandas", "influence", "examples")
    return pandas.DataFrame(h, index, fit.param_names_)
