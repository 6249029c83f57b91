"""Numeric columns behind a constant, read in blocks and factorised once."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from itertools import chain, repeat
from typing import Any

import numpy as np

from skgmm._data.frames import dense
from skgmm._data.row_major import RowMajor
from skgmm._data.rows import Rows, block_slices, block_sum
from skgmm._utils.linalg import (
    EPS,
    Array,
    column_norms,
    stable_cholesky,
    triangular_factor,
)

# Up to this sum of variance inflation factors, cross-products keep 12 digits.
WELL_CONDITIONED = 1e4
# Up to this many numbers, a copy of the matrix costs less than making blocks twice.
SMALL = 500_000
SINGLE_EPS = float(np.finfo(np.float32).eps)


def some_rows(columns: Sequence[Any], rows: Rows) -> Array:
    """Return about a thousand evenly spaced rows that have weight."""
    used = range(rows.length) if rows.weights is None else np.flatnonzero(rows.weights)
    some = np.asarray(used[:: max(1, len(used) // 1024)])
    return np.column_stack([dense(block[some]) for block in columns]).astype(float)


def _is_single(column: Any, rounded: bool) -> bool:
    column = column if isinstance(column, np.ndarray) else column.data
    for part in block_slices(len(column) * (column.dtype.kind == "f"), 1, 2**12):
        values = column[part].ravel().astype(float)
        # Whole numbers, and those with bits to spare such as 1990.25, are exact.
        values = values[
            (np.abs(values - values.round()) > 0) | (np.abs(values) > 2**24)
        ]
        if len(values := values[np.frexp(values)[0] * 2**16 % 1 > 0]):
            return rounded or bool((values.astype(np.float32) == values).all())
    return False


def stored_precision(blocks: Sequence[Any], rounded: Sequence[bool] = ()) -> Array:
    """Return the relative rounding of columns that were once in single precision.

    Their type need not show it. Those that are `rounded` were computed from such.
    """
    blocks = [b if isinstance(b, np.ndarray) else b.tocsc() for b in blocks]
    columns = (
        block if block.ndim == 1 else block[:, j : j + 1]
        for block in blocks
        for j in range(1 if block.ndim == 1 else block.shape[1])
    )
    with np.errstate(over="ignore", invalid="ignore"):
        found = [*map(_is_single, columns, chain(rounded, repeat(False)))]
    return SINGLE_EPS * np.array(found)


class NonFiniteError(ValueError):
    """The columns' cross-products are not finite."""


class Design:
    """The matrix [1, columns], less a shift near the columns' means.

    Each entry of `columns` is one column, or several in a dense or sparse matrix.
    A column is known to within `tolerance` times its entry of `rounding`. That is its
    norm, unless it was stored with fewer digits or comes with `errors` of its own.

    `factor` is R with R'R the weighted mean cross-product of the shifted
    matrix. It comes from Cholesky if the matrix is `well_conditioned`, and otherwise
    from QR. `raw_factor` is the same for the unshifted matrix. `row_major()` finds the
    same columns, where they lie side by side.
    """

    def __init__(
        self,
        columns: Sequence[Any],
        rows: Rows,
        shifted: bool,
        errors: Array | None = None,
        row_major: Callable[[], RowMajor | None] | None = None,
        rounded: Sequence[bool] = (),
    ) -> None:
        self.columns, self.rows, self.shifted = columns, rows, shifted
        self._widths = [1 if block.ndim == 1 else block.shape[1] for block in columns]
        self.width = 1 + sum(self._widths)
        self.sparse = not all(isinstance(block, np.ndarray) for block in columns)
        self.shift = np.zeros(self.width)
        self._whole: Array | None = None
        with np.errstate(invalid="ignore", over="ignore"):
            if rows.length * self.width <= SMALL:
                self.sparse = False
                self.materialise()
            self.row_major = None if self.held or not row_major else row_major()
            if shifted and columns:
                self._choose_shift()
            self._factorise()
        self.raw_factor = self.factor + self.factor[:, :1] * self.shift
        self.norms = column_norms(self.raw_factor)
        self.tolerance = EPS * max(32, rows.length**0.5 / 2)
        self.rounding = self.norms
        if errors is None and not self.well_conditioned and columns:
            errors = stored_precision(columns, rounded) * self.norms[1:]
        if errors is not None:
            self.rounding = np.maximum(
                self.norms, np.append(0, errors) / self.tolerance
            )

    def materialise(self) -> None:
        """Keep a dense matrix in memory, for a fit that reads it many times."""
        if self._whole is None and not self.sparse:
            whole = np.empty((self.width, self.rows.length))
            for part in block_slices(self.rows.length, self.width):
                self._fill(whole[:, part], part)
            self._whole = whole

    def holding(self, values: Array) -> "Design":
        """Return the design with other values in its blocks, but the same factor."""
        twin = copy(self)
        twin._whole = np.vstack([np.ones(self.rows.length), values])
        return twin

    def _fill(self, out: Array, part: slice) -> Array:
        out[0] = 1
        start = 1
        for columns, width in zip(self.columns, self._widths, strict=True):
            if columns.ndim == 1:
                out[start] = columns[part]
            else:
                out[start : start + width] = dense(columns[part]).T
            start += width
        for j in self.shift.nonzero()[0]:
            out[j] -= self.shift[j]
        return out

    @property
    def held(self) -> bool:
        return self._whole is not None

    def block(self, part: slice) -> Array:
        """Return some rows, transposed: a view if `held`, and otherwise a copy."""
        if self._whole is not None:
            return self._whole[:, part]
        return self._fill(np.empty((self.width, part.stop - part.start)), part)

    def whole(self) -> Array:
        """Return all rows, as `block` does."""
        return self.block(slice(0, self.rows.length))

    def parts(self) -> Iterable[slice]:
        """Return the rows in as few blocks as keep a sparse matrix from filling up."""
        length = self.rows.length
        return block_slices(length, self.width) if self.sparse else [slice(0, length)]

    def times(self, A: Array, part: slice | None = None) -> Array:
        """Return the matrix, or some of its rows, times A."""
        start, stop, _ = (part or slice(None)).indices(self.rows.length)
        if self.held or stop <= start:
            return A.T.dot(self.block(slice(start, stop))).T
        parts = block_slices(stop - start, self.width)
        blocks = (self.block(slice(start + s.start, start + s.stop)) for s in parts)
        return np.hstack([A.T.dot(block) for block in blocks]).T

    def factor_of(self, columns: Sequence[int]) -> Array:
        """Return the triangular factor of some columns, in this order."""
        if list(columns) == list(range(count := len(columns))):
            return self.factor[:count, :count]
        return triangular_factor(self.factor.take(columns, axis=1))

    def _choose_shift(self) -> None:
        """Shift by the means, or in a large matrix by those of some rows."""
        weights = self.rows.weights
        if self._whole is not None:
            means = self._whole.dot(self._whole[0] if weights is None else weights)
            self.shift[1:] = means[1:] / means[0]
            self._whole -= self.shift[:, None]
            return
        values = some_rows(self.columns, self.rows)
        means = values.mean(axis=0)
        # A mean within the column's own spread costs no digits.
        self.shift[1:] = means * (np.abs(means) > values.std(axis=0))

    def _weighted_block(self, part: slice) -> Array:
        weights = self.rows.weights
        block = self.block(part)
        return block if weights is None else block * np.sqrt(weights[part])

    def _block_squares(self, part: slice) -> Array:
        block = self._weighted_block(part)
        return np.dot(block, block.T)

    def squares(self, a: Array | None = None) -> Array:
        assert self.row_major is not None
        return self.row_major.squares(self.shift, self.rows, a)

    def _factorise(self) -> None:
        """Find R from the cross-products, or by QR if they lose too many digits."""
        if self.row_major is not None:
            gram = self.squares()
        else:
            gram = block_sum(self._block_squares, self.rows.length, self.width)
        if not np.isfinite(gram).all():
            raise NonFiniteError(
                "The data are too large to square in floating point. Rescale them."
            )
        cholesky = stable_cholesky(gram / self.rows.n, WELL_CONDITIONED)
        self.well_conditioned = cholesky is not None
        if cholesky is not None:
            self.factor = cholesky[0]
            return
        factor = np.empty((0, self.width))
        for part in block_slices(self.rows.length, self.width):
            factor = triangular_factor(
                np.hstack([factor.T, self._weighted_block(part)]).T
            )
        self.factor = factor / np.sqrt(self.rows.n)
