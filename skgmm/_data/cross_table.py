"""Sums of rows by two labels, as a sparse table whose layout is found once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skgmm._utils.linalg import Array


class CrossTable(NamedTuple):
    """The pairs of levels that occur, in a CSR matrix's order, and each row's pair."""

    cells: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, first: Array, second: Array) -> "CrossTable":
        shape, n = (int(first.max()) + 1, int(second.max()) + 1), len(first)
        bits, row_bits = shape[1].bit_length(), n.bit_length()
        keys = first.astype(np.int64) << bits | second
        if shape[0].bit_length() + bits + row_bits < 64:
            # Sorting numbers is several times as quick as finding their order.
            keys = np.sort(keys << row_bits | np.arange(n))
            order, keys = keys & (2**row_bits - 1), keys >> row_bits
        else:
            keys = keys[order := np.argsort(keys)]
        new = np.append(True, keys[1:] != keys[:-1])
        cells, keys = np.empty(n, np.intp), keys[new]
        cells[order] = np.cumsum(new) - 1
        index = sparse.get_index_dtype(maxval=max(n, *shape))
        ends = np.searchsorted(keys, np.arange(shape[0] + 1) << bits)
        indices = keys & (2**bits - 1)
        return cls(cells, indices.astype(index), ends.astype(index), shape)

    def sums(self, values: Array | None) -> Any:
        """Return the sum of `values` in each cell, or the number of its rows."""
        sums = np.bincount(self.cells, values).astype(float, copy=False)
        return sparse.csr_array((sums, self.indices, self.indptr), self.shape)
