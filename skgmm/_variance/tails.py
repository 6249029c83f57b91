"""How much heavy tails add to the noise in an estimated variance."""

import numpy as np

from skgmm._data.rows import group_sums
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.protocols import Reweighted
from skgmm._utils.linalg import positive, whiten


def heavy_tails(at: PointEstimate) -> float:
    """Return (kurtosis - 1) / 2 for a GLM's rows or clusters, and at least one.

    Degrees of freedom take the errors to be normal, which counts are far from. Each
    unit counts by its leverage.
    """
    model, rows = at.problem.model, at.problem.model.rows
    if not (isinstance(model, Reweighted) and model.weighs_by_variance()):
        return 1.0
    if not at.problem.settings.covariance.independent:
        return 1.0
    linear = model.working(at.params)
    P = rows.scaled(linear.loadings(at.sensitivity.H.T)[:, 0])
    P = P @ whiten(rows.counted(P).T @ P).matrix.T
    scores, leverage = P * linear.residuals(at.params), np.vecdot(P, P)
    counts = np.ones(len(P)) if rows.counts is None else rows.counts
    if rows.clusters and rows.groups is not None:
        sums = group_sums(
            rows.counted(np.column_stack([scores, leverage])), rows.groups
        )
        scores, leverage, counts = sums[:, :-1], sums[:, -1], np.ones(len(sums))
    squares = np.vecdot(scores, scores)
    if not (total := counts @ squares) > 0:
        return 1.0
    fourth = counts @ (np.square(squares / total) / positive(leverage))
    return max(float(fourth * (counts @ leverage) - 1) / 2, 1.0)
