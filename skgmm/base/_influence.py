"""Each row's influence on a fitted estimate, in the rows of the user's X."""

import numpy as np

from skgmm._data.dataset import expanded
from skgmm._gmm.k_class import k_class_influence
from skgmm._gmm.problem import Problem
from skgmm._optimize.sensitivity_matrix import sensitivity_matrix
from skgmm._results.state import FittedState
from skgmm._utils.linalg import Array


def _sensitivity(problem: Problem, state: FittedState) -> Array:
    """Return how the estimate moves with the problem's working moments."""
    basis = problem.model.basis
    if 0 < state.D.shape[1] <= len(state.C) and np.array_equal(
        basis.to_raw, state.to_raw
    ):
        # Passing through the raw moments would cost digits where they are collinear.
        return -state.tangent @ sensitivity_matrix(state.C, state.D)
    return state.influence[:, basis.positions] @ basis.to_raw


def influence_of_rows(
    problem: Problem,
    state: FittedState,
    params: Array,
    kappa: float | None,
    length: int,
) -> Array:
    """Return the influence of each of `length` rows, from which the data came."""
    data, model, settings = problem.data, problem.model, problem.settings
    assert data is not None
    if settings.weighting == "k-class" and kappa is not None:
        estimated = isinstance(settings.k_class, str)
        shares = k_class_influence(model, params, state.tangent, kappa, estimated)
        places = None
    else:
        shares, places = model.shares(params, _sensitivity(problem, state).T)
    data = expanded(data) if problem.repeats_rows else data
    if places is None and 2 * len(shares) <= data.X.length:
        raise ValueError(
            f"The moments have {len(shares)} rows for {data.X.length} rows of X, and "
            "`influence` cannot tell which belong together. Return a pandas result "
            "that has X's index, or give X one row for each row of the moments."
        )
    h = np.zeros((length, len(params)))
    rows = data.positions[slice(-len(shares), None) if places is None else places]
    np.add.at(h, rows, shares / state.n)
    return h
