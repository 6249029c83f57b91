"""The covariance of the moments with their own derivative."""

from typing import NamedTuple

import numpy as np

from skgmm._core.model import MomentModel
from skgmm._core.residuals import InstrumentedModel
from skgmm._core.spread import CovarianceRule
from skgmm._linalg import Array, whiten
from skgmm._rows import MomentRows


class Decorrelated(NamedTuple):
    """A Jacobian column less what the mean moment predicts of it, and its S."""

    column: Array
    S: Array


def pair_covariance(
    model: MomentModel, rule: CovarianceRule, params: Array, ahead: Array, behind: Array
) -> Array:
    """Return the S of [g(params), g(ahead) - g(behind)]."""
    if rule.homoskedastic:
        assert isinstance(model, InstrumentedModel)
        U, m = model.residuals, model.n_residuals
        Sigma = model.cross_products(np.hstack([U(params), U(ahead) - U(behind)]))
        halves, covariance = (slice(0, m), slice(m, None)), model.instruments.covariance
        return np.block([[covariance(Sigma[a, b]) for b in halves] for a in halves])
    G = [model.moments(point).array() for point in (params, ahead, behind)]
    stack = MomentRows.of(np.hstack([G[0], G[1] - G[2]]))
    return rule.for_pairs().apply(stack, model.rows).S


def decorrelate(column: Array, mean: Array, pair: Array) -> Decorrelated:
    """Make a Jacobian column independent of the mean moment, as Kleibergen does."""
    q = len(mean)
    C = whiten(pair[:q, :q]).matrix
    cross = pair[q:, :q] @ C.T
    return Decorrelated(column - cross @ (C @ mean), pair[q:, q:] - cross @ cross.T)


def decorrelated_jacobian(
    model: MomentModel, rule: CovarianceRule, params: Array, moves: Array
) -> Array:
    """Return the decorrelated change of the mean for each column of `moves`."""
    mean, columns = model.mean(params), []
    for move in moves.T:
        ahead, behind = params + move, params - move
        column = model.mean(ahead) - model.mean(behind)
        if model.rows_vary:
            pair = pair_covariance(model, rule, params, ahead, behind)
            column = decorrelate(column, mean, pair).column
        columns.append(column / 2)
    return np.column_stack(columns)
