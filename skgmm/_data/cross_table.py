"""Sums of rows by two labels, as a sparse table whose layout is found once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skgmm._utils.linalg import Array

Shape = tuple[int, int]


def _keys(first: Array, second: Array, shape: Shape) -> Array:
    keys = first.astype(np.int64, copy=False) << shape[1].bit_length()
    keys |= second
    return keys


def _layout(keys: Array, shape: Shape) -> tuple[Array, Array]:
    """Return a CSR matrix's `indices` and `indptr`, from its cells' sorted keys."""
    bits = shape[1].bit_length()
    index = sparse.get_index_dtype(maxval=max(len(keys), *shape))
    ends = keys.searchsorted(np.arange(shape[0] + 1, dtype=keys.dtype) << bits)
    return (keys & (2**bits - 1)).astype(index), ends.astype(index)


def pair_counts(first: Array, second: Array, shape: Shape) -> Any:
    """Return the number of rows in each cell, without finding each row's cell."""
    # Short numbers are quicker to sort.
    short = shape[0].bit_length() + shape[1].bit_length() < 32
    keys = _keys(first, second, shape).astype(np.int32 if short else np.int64)
    keys, counts = np.unique(keys, return_counts=True)
    return sparse.csr_array((counts.astype(float), *_layout(keys, shape)), shape)


class CrossTable(NamedTuple):
    """The pairs of levels that occur, in a CSR matrix's order, and each row's pair."""

    cells: Array
    layout: tuple[Array, Array]
    shape: Shape

    @classmethod
    def of(cls, first: Array, second: Array, shape: Shape) -> "CrossTable":
        keys, n = _keys(first, second, shape), len(first)
        row_bits = n.bit_length()
        if shape[0].bit_length() + shape[1].bit_length() + row_bits < 64:
            # Sorting numbers is several times as quick as finding their order.
            keys = np.sort(keys << row_bits | np.arange(n))
            order, keys = keys & (2**row_bits - 1), keys >> row_bits
        else:
            keys = keys[order := np.argsort(keys)]
        new = np.append(True, keys[1:] != keys[:-1])
        cells = np.empty(n, np.intp)
        cells[order] = np.cumsum(new) - 1
        return cls(cells, _layout(keys[new], shape), shape)

    def sums(self, values: Array) -> Any:
        """Return the sum of `values` in each cell."""
        sums = np.bincount(self.cells, values)
        return sparse.csr_array((sums, *self.layout), self.shape)
