"""The noise that calibrated parameters add (Gourinchas and Parker 2002, appendix B).

With V their covariance and D their slope in the moments, S gains n D V D'.
"""

from dataclasses import replace

import numpy as np

from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import Array, root_diagonal, sandwich
from skgmm.covariance._base import LongRunCovariance

# A very precise value is differentiated as if its error were this share of it.
STAND_IN = 0.05


def calibrated_jacobian(
    model: MomentModel, g: VectorFunction, params: Array, wide: bool = False
) -> Array:
    """Return the moments' derivative in each calibrated parameter."""
    columns, errors = model.space.calibrated, np.zeros(len(params))
    if model.calibration is not None:
        errors[columns] = root_diagonal(model.calibration.cov)
    if not errors.any():
        return np.zeros((model.width, len(columns)))
    D = g.calibrated_jacobian(model.mean, params, model.space, errors, wide)
    return D[:, columns]


def reported_slopes(
    model: MomentModel, g: VectorFunction, params: Array
) -> dict[int, Array]:
    """Return the derivative in each calibrated parameter, also in a precise one."""
    if (given := model.calibration) is None:
        return {}
    columns, own = model.space.calibrated, root_diagonal(given.cov)
    found = dict(zip(columns, calibrated_jacobian(model, g, params).T, strict=True))
    fresh, unit = g.afresh().assuming(g.nonsmooth), g.size(params) / np.sqrt(g.n)
    for j, error in zip(columns, own, strict=True):
        errors = np.zeros(len(params))
        errors[j] = STAND_IN * (abs(params[j]) or 1.0)
        # A step of a small standard error spans too few jumps.
        few = g.nonsmooth and np.abs(found[j] * error / unit).max() < 1
        if error and not (few and error < errors[j] / 3):
            continue
        fresh._calibrated = None
        try:
            found[j] = fresh.calibrated_jacobian(
                model.mean, params, model.space, errors
            )[:, j]
        except ValueError:  # the model is defined at that value alone
            found[j] = np.full(model.width, np.nan)
        if fresh._calibrated is None or fresh._calibrated.last is None:
            found[j] = np.full(model.width, np.nan)  # no evaluation was left
    return found


def total_long_run(
    model: MomentModel, g: VectorFunction, params: Array, cov: CovarianceEstimator
) -> LongRunCovariance:
    """Estimate S, with what any calibrated parameters add to it."""
    long_run = model.long_run(params, cov)
    if model.calibration is None:
        return long_run
    D = calibrated_jacobian(model, g, params)
    added = model.rows.n * sandwich(D, model.calibration.cov)
    return replace(long_run, S=long_run.S + added, calibrated=added)
