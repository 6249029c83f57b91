"""Cross-products of columns that lie side by side in rows, taken where they lie.

Turning such rows into columns would cost as much as the products themselves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.rows import Rows, block_sum
from skgmm._utils.linalg import Array


class RowMajor(NamedTuple):
    """The columns [1, ..., y]; `order` has each middle one's place in `matrix`."""

    matrix: Array
    order: Array
    y: Array

    @classmethod
    def of(cls, X: Columns, columns: Sequence[int], y: Any) -> "RowMajor | None":
        """Return the block of X that the columns fill, if its rows lie together."""
        if not columns or not isinstance(y, np.ndarray) or y.size != X.length:
            return None
        first, stop = min(columns), max(columns) + 1
        if stop - first != len(columns) or stop > X.width:
            return None
        matrix = X.row_block(first, stop)
        if (
            matrix is None
            or matrix.dtype != float
            or matrix.strides[1] != matrix.itemsize
        ):
            return None
        return cls(matrix, np.subtract(columns, first), y.reshape(-1))

    def squares(self, shift: Array, rows: Rows, a: Array | None = None) -> Array:
        """Return the shifted columns' weighted cross-products.

        With `a`, each row is first multiplied by its own product with it, and those
        of y are left out.
        """
        width, back = len(self.order), np.argsort(self.order)
        moved = shift[1:-1][back] if shift[1:-1].any() else None
        slopes, weights = (
            (None, rows.weights) if a is None else (a[1:-1][back], rows.counts)
        )

        def of_block(part: slice) -> Array:
            X, y = self.matrix[part], self.y[part] - shift[-1]
            X, u = X if moved is None else X - moved, np.ones(len(y))
            if a is not None:
                u = X @ slopes + a[-1] * y + a[0]
                u = u if rows.scale is None else u * rows.scale[part]
            u = u if weights is None else u * np.sqrt(weights[part])
            if a is not None or weights is not None:
                X = X * u[:, None]
            lower = np.zeros((width + 2,) * 2)
            lower[:width, :width] = np.dot(X.T, X)
            lower[width, :width], lower[width, width] = np.dot(u, X), u @ u
            if a is None:
                y = y * u
                lower[-1, :width], lower[-1, width:] = np.dot(y, X), (y @ u, y @ y)
            return lower

        total = block_sum(of_block, len(self.y), width)
        index = [width, *self.order, width + 1]
        return (np.tril(total) + np.tril(total, -1).T)[np.ix_(index, index)]
