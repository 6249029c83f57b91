"""Moments that hold exactly, as when a dummy fits one row or one cluster.

S is singular in such a direction, but the moment is not redundant: it fixes the
dummy's coefficient. Adding D A D' to S changes neither the efficient estimate nor J
(Rao 1973, section 4i), so the weight inverts S with those directions filled in.
"""

from dataclasses import replace

import numpy as np

from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._gmm.murphy_topel import total_long_run
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Stated
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import (
    Array,
    column_norms,
    finite,
    null_directions,
    positive,
    whiten,
    without_rounding,
)
from skgmm._utils.validation import listing
from skgmm.covariance._base import LongRunCovariance

# A direction is exact if the Jacobian spans this share of it: in a linear model all
# of it, and otherwise most, since the slope differs between a cluster's rows.
LINEAR_SHARE, NONLINEAR_SHARE = 1 - 1e-7, 0.5
# A gap or a slope below this share of a moment's size is rounding error.
NEGLIGIBLE = 1e-8


def long_run_at(
    problem: Problem,
    params: Array,
    cov: CovarianceEstimator,
    g: VectorFunction | None = None,
    model: MomentModel | None = None,
) -> LongRunCovariance:
    """Estimate S, and find the directions in which it is only rounding error."""
    model = model or problem.model
    g = g or model.mean_function()
    long_run = total_long_run(model, g, params, cov)
    T = None if cov.homoskedastic else model.homoskedastic_S(params, g)
    # A census has no variance, whatever the regressors.
    if T is None or (cov.by_design and not long_run.S.any()):
        return long_run
    whitener = long_run.whitener
    if whitener is None or whitener.varies_beside(T):
        return long_run
    V = null_directions(long_run.S, T)
    if not V.size:
        return long_run
    long_run = replace(
        long_run, S=without_rounding(long_run.S, T, V), homoskedastic_S=T
    )
    C, units = whiten(T).matrix, cov.units(model.rows, long_run)[0]
    if len(C) - V.shape[1] >= units - 1:
        return long_run  # so few units make S singular whatever the regressors
    A = (
        C
        @ finite(g.jacobian(params))
        @ FreeParameters(problem.space, params).tangent(params)
    )
    left, sizes, _ = np.linalg.svd(A / positive(column_norms(A)), full_matrices=False)
    span = left[:, sizes > 1e-12]
    along, cosines, turn = np.linalg.svd(span.T @ C @ T @ V, full_matrices=False)
    exact = cosines**2 > (LINEAR_SHARE if g.linear else NONLINEAR_SHARE)
    if not exact.any():
        return long_run
    rao_term = T @ C.T @ span @ along[:, exact]
    return replace(long_run, exact=V @ turn[exact].T, rao_term=rao_term)


def holding_exactly(g: VectorFunction, exact: Array, params: Array) -> Restriction:
    """Return the restriction that these combinations of the moments are zero."""
    if not g.linear:
        return Restriction(func=lambda point: exact.T @ g(point))
    R = exact.T @ g.jacobian(params)
    return Restriction(R, R @ params - exact.T @ g(params))


def refuse_ignored(problem: Problem, g: VectorFunction, params: Array) -> None:
    """Refuse moments with no variance to be weighted by, unless they always hold."""
    if not isinstance(model := problem.model, Stated) or model.stated()[1].all():
        return
    S = total_long_run(model, g, params, problem.settings.weight_covariance).S
    errors = np.sqrt(S.diagonal() / g.n)
    if errors.all() or not errors.any():
        return
    tangent = FreeParameters(problem.space, params).tangent(params)
    D, noisy = finite(g.jacobian(params)) @ tangent, errors > 0
    # Each parameter moves by what the other moments leave open.
    moves = np.abs(D) / positive(column_norms(D[noisy] / errors[noisy, None]))
    gaps = np.abs(g(params)) + moves.sum(axis=1)
    sizes = np.abs(model.stated()[0])
    if (ignored := ~noisy & (gaps > NEGLIGIBLE * (sizes + errors[noisy].min()))).any():
        raise ValueError(
            f"The moments {listing(np.array(model.basis.names)[ignored])} have "
            "a standard error of zero, so they cannot be weighted, and the model does "
            "not always meet them. Impose them by `restrictions` or build them into "
            "the model, or else leave them out with `moments`."
        )
