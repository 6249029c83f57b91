"""The model of a function that returns the moment matrix itself."""

from typing import Any

import numpy as np

from skgmm._callables.row_function import RowFunction
from skgmm._data.rows import MomentMatrix
from skgmm._gmm.basis import Basis
from skgmm._gmm.model import MomentModel
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import Array, root_diagonal, whiten

# A row with this leverage is alone in some combination of the moments.
FULL_LEVERAGE = 1 - 1e-6


class RowModel(MomentModel):
    """The model of a function that returns the moment matrix itself."""

    def __init__(self, function: RowFunction, derivative: Any = None) -> None:
        basis, rows = Basis.plain(function.names), function.rows
        super().__init__(basis, rows, function.space, function.start, derivative)
        self.func = function.values

    def _matrix(self, params: Array) -> Array:
        G = self.func(params)
        if self.width < self.basis.n_all:
            G = G[:, self.basis.positions]
        return self.rows.scaled(G)

    def _mean(self, params: Array) -> Array:
        return self.rows.mean(self._matrix(params))

    def _moments(self, params: Array) -> MomentMatrix:
        return MomentMatrix.of(self._matrix(params))

    def homoskedastic_S(self, params: Array, g: VectorFunction) -> Array:
        """Return G'G / n; if a row is fitted exactly, with that of G's derivatives."""
        T, rows = self.preliminary(params), self.rows
        whitener = whiten(T)
        white = self.moments(params).array() @ whitener.matrix.T
        leverage = rows.counted(np.vecdot(white, white)) / rows.n
        if not (whitener.singular or leverage.max() > FULL_LEVERAGE):
            return T
        size, space = root_diagonal(T), self.space
        for slope in g.row_derivatives(self._matrix, params, space, space.movable):
            squares = MomentMatrix.of(slope).second_moments(rows)
            moved = (squares.diagonal() > 0) & (size > 0)
            if moved.any():
                # As if the parameter moved enough to double a typical variance.
                T = T + squares / np.quantile(
                    squares.diagonal()[moved] / size[moved] ** 2, 0.5, method="lower"
                )
        return T
