"""The k-class, which solves X'(I - kappa M) u = 0 (Theil 1958; Fuller 1977).

M projects off the instruments. So kappa = 0 is OLS, and kappa = 1 is 2SLS.
"""

from typing import NamedTuple

import numpy as np

from skgmm._gmm.model import MomentModel
from skgmm._gmm.protocols import LinearIV
from skgmm._optimize.sensitivity_matrix import Sensitivity
from skgmm._utils.linalg import (
    SINGULAR_INFLATION,
    Array,
    invert_upper,
    stable_cholesky,
    triangular_factor,
)


class KClass(NamedTuple):
    """An estimate, with `root @ root.T` the inverse of X'(I - kappa M) X / n.

    `H` applies that inverse to X'Z (Z'Z)^-1. `estimated` says that kappa depends on y.
    """

    kappa: float
    estimated: bool
    params: Array
    root: Array
    H: Array
    error_variance: float


def _orthonormal(model: LinearIV, params: Array, tangent: Array) -> Array:
    """Return directions that span `tangent`, and whose regressors are orthonormal."""
    whole = model.factors(params, tangent)[0]
    return tangent @ invert_upper(triangular_factor(whole[:, 1:]))


def k_class(
    model: MomentModel,
    sensitivity: Sensitivity,
    choice: str | float,
    fuller: float = 0.0,
) -> KClass:
    """Step from 2SLS. LIML's kappa is the least u'u / u'Mu; Fuller's is a bit less."""
    assert isinstance(model, LinearIV)
    N = _orthonormal(model, sensitivity.params, sensitivity.tangent)
    whole, C, explained, rest = model.factors(sensitivity.params, N)
    kappa = 1.0 if isinstance(choice, str) else choice
    if isinstance(choice, str):
        if model.offset is not None:
            explained[:, 0] -= C @ model.offset
        if whole[:, 0].any() and len(explained) > sensitivity.rank:
            inverse = invert_upper(triangular_factor(np.vstack([explained, rest])))
            share = np.linalg.svd(explained @ inverse, compute_uv=False)[-1] ** 2
            kappa = 1 / max(1 - share, 1 / SINGULAR_INFLATION)
        if fuller:
            # Every effect is an instrument, however the standard errors count it.
            absorbed = model.absorber.rank() if model.absorber else model.n_absorbed
            kappa -= fuller / max(model.rows.n - len(C) - absorbed, 1)
    K = explained.T @ explained + (1 - kappa) * rest.T @ rest
    cholesky = stable_cholesky(K[1:, 1:], SINGULAR_INFLATION)
    if cholesky is None:
        raise ValueError(
            f"With kappa = {kappa:.6g}, X'(I - kappa M) X is not positive definite, so "
            "there is no k-class estimate. Use a smaller `k_class`, or 'fuller'."
        )
    inverse = cholesky[1] @ cholesky[1].T
    step = -inverse @ K[1:, 0]
    return KClass(
        float(kappa),
        isinstance(choice, str),
        sensitivity.free.project(sensitivity.params + N @ step),
        N @ cholesky[1],
        N @ inverse @ explained[:, 1:].T @ C,
        float(np.sum(np.square(whole @ np.append(1, step)))),
    )


def just_identified(
    model: MomentModel, sensitivity: Sensitivity, fit: KClass
) -> MomentModel:
    """Return the model of the free parameters' errors, with the k-class's instruments.

    These are (I - kappa M) X. An estimated kappa first takes from X what u predicts of
    it, which gives Bekker's (1994) variance for many instruments.
    """
    assert isinstance(model, LinearIV)
    whole, C, explained, rest = model.factors(fit.params, fit.root)
    values = model.residual_columns(fit.params, fit.root)
    Z = (1 - fit.kappa) * values + fit.kappa * model.loadings(C.T @ explained)[:, 0]
    if fit.estimated and fit.error_variance:
        u, size = whole[:, 0], whole[:, 0] @ whole[:, 0]
        left = (size - fit.kappa * rest[:, 0] @ rest[:, 0]) / size
        Z[:, 1:] -= np.outer(Z[:, 0] - left * values[:, 0], u @ whole[:, 1:] / size)
    return model.with_columns(
        model.residual_columns(fit.params, sensitivity.tangent), Z[:, 1:]
    )


def k_class_influence(
    model: MomentModel, params: Array, tangent: Array, kappa: float, estimated: bool
) -> Array:
    """Return n times each row's influence, (X'(I - kappa M) X / n)^-1 z u.

    Here z is the row of (I - kappa M) X. An estimated kappa tends to one, and takes
    2SLS's z, as its reported variance does.
    """
    assert isinstance(model, LinearIV)
    N = _orthonormal(model, params, tangent)
    _, C, explained, rest = model.factors(params, N)
    K = explained.T @ explained + (1 - kappa) * rest.T @ rest
    values, Z = model.residual_columns(params, N), model.loadings(C.T @ explained)[:, 0]
    Z = Z if estimated else (1 - kappa) * values + kappa * Z
    scores = model.rows.counted(model.rows.scaled(Z[:, 1:] * values[:, :1]))
    return -scores @ np.linalg.solve(K[1:, 1:], N.T)
