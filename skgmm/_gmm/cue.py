"""The continuously updated objective, and the Jacobian that is independent of g."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._gmm.murphy_topel import total_long_run
from skgmm._gmm.protocols import (
    AdditivelySeparable,
    ConstantJacobian,
    Homoskedastic,
    Linear,
)
from skgmm._optimize.objective import Objective
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Accuracy, Cached, VectorFunction
from skgmm._optimize.walls import inward
from skgmm._utils.linalg import (
    SINGULAR_INFLATION,
    Array,
    column_norms,
    sandwich,
    stable_cholesky,
    whiten,
)


def covariance_derivative(
    model: MomentModel, params: Array, cov: CovarianceEstimator, v: Array
) -> Array:
    """Return the derivative of S v = G'K G v / n, moments by parameters."""
    assert isinstance(model, ConstantJacobian)
    G, rows = model.moments(params), model.rows
    a = np.concatenate([block @ v for _, block in G.blocks()])
    smooth = cov.prepare(np.column_stack([a, model.row_slopes(v)]), rows)[1]
    smooth = rows.counted(smooth - rows.mean(smooth) if cov.center else smooth)
    through_rows = sum(block.T @ smooth[part, 1:] for part, block in G.blocks())
    return (model.summed_slopes(smooth[:, 0]) + through_rows) / rows.n


class UpdatingObjective(Objective):
    """g' S^-1 g with S at the same parameters (Hansen, Heaton and Yaron 1996).

    S is inverted within the space that the rows of C span, with the `rao_term` of any
    moments that hold exactly.
    """

    fixed_weight = False

    def __init__(
        self,
        model: MomentModel,
        cov: CovarianceEstimator,
        func: VectorFunction,
        C: Array,
        observer: Callable[[float], None] | None = None,
        rao_term: Array | None = None,
    ) -> None:
        super().__init__(func, C, observer)
        self.rao_term = rao_term
        self.model, self.cov, self._whiteners = model, cov, Cached(self._whiten)

    @property
    def quadratic(self) -> bool:
        return False

    def afresh(self) -> "UpdatingObjective":
        return UpdatingObjective(
            self.model, self.cov, self.func.afresh(), self.C, None, self.rao_term
        )

    def _whiten(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            long_run = replace(
                total_long_run(self.model, self.func, params, self.cov),
                rao_term=self.rao_term,
            )
            S = sandwich(self.C, long_run.filled)
            cholesky = stable_cholesky(S, SINGULAR_INFLATION)
        return (
            np.full(self.C.shape, np.nan)
            if cholesky is None
            else cholesky[1].T @ self.C
        )

    def whitener(self, params: Array) -> Array:
        return self._whiteners(params)

    def differences(
        self,
        func: Callable[[Array], Array],
        space: ParameterSpace,
        params: Array,
        D: Array,
        shape: tuple[int, ...],
    ) -> Array:
        """Differentiate `func` by a share of a standard error, within bounds."""
        precision = column_norms(self.whitener(params) @ D) * np.sqrt(self.func.n)

        def usable(point: Array) -> bool:
            return space.contains(point) and bool(np.isfinite(self.func(point)).all())

        return self.func.gradient(func, params, usable, precision, shape)

    def _covariance_slope(
        self, space: ParameterSpace, params: Array, v: Array, D: Array
    ) -> Array:
        """Return half the gradient of v' S v."""
        if self.cov.quadratic and isinstance(self.model, Linear):
            return self.model.covariance_slope(params, self.cov, v)

        def half(point: Array) -> Array:
            return v @ total_long_run(self.model, self.func, point, self.cov).S @ v / 2

        return self.differences(half, space, params, D, params.shape)

    def slope(
        self, space: ParameterSpace, params: Array, accuracy: Accuracy = "precise"
    ) -> Array:
        """Return D - g s' / g'Wg, where s is half the gradient of v'Sv at v = Wg."""
        D = super().slope(space, params, accuracy)
        C, mean = self.whitener(params), self.func(params)
        residual = C @ mean
        if not residual @ residual > 0:
            return D
        s = self._covariance_slope(space, params, C.T @ residual, D)
        return D - np.outer(mean, s) / (residual @ residual)


class Decorrelated(NamedTuple):
    """A Jacobian column less what the mean moment predicts of it, and its S."""

    column: Array
    S: Array


def decorrelate(column: Array, mean: Array, pair: Array) -> Decorrelated:
    """Return d - S_dg S_gg^-1 g, given the S of [g, d] (Kleibergen 2005)."""
    q = len(mean)
    C = whiten(pair[:q, :q]).matrix
    cross = pair[q:, :q] @ C.T
    return Decorrelated(column - cross @ (C @ mean), pair[q:, q:] - cross @ cross.T)


def _pair_covariance(
    model: MomentModel, cov: CovarianceEstimator, *points: Array
) -> Array:
    """Return the S of [g(params), g(ahead) - g(behind)], given those three points."""
    if cov.homoskedastic and isinstance(model, Homoskedastic):
        return model.homoskedastic_pair(*points)
    here, ahead, behind = (model.moments(point).array() for point in points)
    stack = MomentMatrix.of(np.hstack([here, ahead - behind]))
    return cov.for_pairs().apply(stack, model.rows).S


def decorrelated_jacobian(
    model: MomentModel, cov: CovarianceEstimator, params: Array, moves: Array
) -> Array:
    """Return the decorrelated change of the mean for each column of `moves`."""
    mean, columns = model.mean(params), []
    centre, share = inward(model.space, params, moves.T)
    for move in share * moves.T:
        ahead, behind = centre + move, centre - move
        column = model.mean(ahead) - model.mean(behind)
        if not isinstance(model, AdditivelySeparable):
            pair = _pair_covariance(model, cov, params, ahead, behind)
            column = decorrelate(column, mean, pair).column
        columns.append(column / (2 * share))
    return np.column_stack(columns)
