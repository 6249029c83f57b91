"""Which rows of X a function's result belongs to.

A pandas result says so by its index. Any other belongs to the last rows, as with lags.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from skgmm._callables.calling import call, read_output
from skgmm._data.frames import is_numbered, pandas_index
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


class Placed(NamedTuple):
    """A result in the order of X's rows. `rows` is None for the last ones."""

    values: Array
    names: list[str] | None
    rows: Array | None = None

    def positions(self, length: int) -> Array:
        """Return its rows among the `length` of X."""
        last = np.arange(length - len(self.values), length)
        return last if self.rows is None else self.rows

    def present(self, length: int) -> Array:
        """Tell which of X's rows have a result."""
        return np.isin(np.arange(length), self.positions(length))

    def spread(self, length: int) -> Array:
        """Return a matrix with a row for each of X's, and NaN where there is none."""
        out = np.full((length, self.values[0].size), np.nan)
        out[self.positions(length)] = self.values.reshape(len(self.values), -1)
        return out


def _parts(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


class BoundFunction:
    """`func(params, X, ...)` on one data set, with its result placed among X's rows.

    Functions on data sets with the same index can share what they have `seen`.
    """

    def __init__(
        self, option: str, func: Callable[..., Any], *data: Any, seen: Any = None
    ) -> None:
        self.option, self.func, self.data = option, func, data
        self.index = pandas_index(data[0])
        self._seen: dict[int, tuple[Any, Array | None]] = {} if seen is None else seen

    def __call__(
        self, params: Array | None = None, names: Sequence[str] = ()
    ) -> Placed:
        at = partial(call, self.option, self.func, params=params, names=names)
        value = at(*self.data)
        if self.index is None or isinstance(value, np.ndarray):
            return Placed(*read_output(value, self.option))
        parts = _parts(value)
        found = [self._rows(i, pandas_index(part), at) for i, part in enumerate(parts)]
        if all(rows is None for rows in found):
            return Placed(*read_output(value, self.option))
        n = len(self.index)
        own = [
            np.arange(n - len(part), n) if rows is None else rows
            for part, rows in zip(parts, found, strict=True)
        ]
        common = reduce(np.intersect1d, own, np.sort(own[0]))
        chosen = []
        for part, rows in zip(parts, own, strict=True):
            order = np.argsort(rows)
            index = order[np.searchsorted(rows, common, sorter=order)]
            chosen.append(part.iloc[index] if hasattr(part, "iloc") else part[index])
        if isinstance(value, Mapping):
            chosen = [dict(zip(value, chosen, strict=True))]
        return Placed(*read_output(chosen[0], self.option), common)

    def _rows(self, part: int, index: Any, at: Callable[..., Any]) -> Array | None:
        if index is None or index.equals(self.index):
            return None
        if part not in self._seen or not self._seen[part][0].equals(index):
            self._seen[part] = index, self._match(part, index, at)
        return self._seen[part][1]

    def _match(self, part: int, index: Any, at: Callable[..., Any]) -> Array | None:
        own, n, m = self.index, len(self.index), len(index)
        known = index.nlevels == own.nlevels and index.isin(own).all()
        if known and own.dtype.kind in "iu" and self._is_fresh(part, index, at):
            return None
        if known and own.is_unique and index.is_unique:
            return own.get_indexer(index)
        ends = [s for s in (0, n - m) if known and index.equals(own[s : s + m])]
        if len(ends) == 1:
            return ends[0] + np.arange(m)
        # A result with far fewer rows has units of its own, such as firms.
        if not known and (is_numbered(index) or m <= n / 2):
            return None
        strange = [label for label in index[:1000] if label not in own][:3]
        cause = f"X has no rows {listing(strange)}" if strange else "labels repeat"
        raise ValueError(
            f"The index of the result of `{self.option}` does not say which rows of X "
            f"it belongs to: {cause}. Keep X's index, and make it unique."
        )

    def _is_fresh(self, part: int, index: Any, at: Callable[..., Any]) -> bool:
        """Tell whether an index of numbers stays the same when that of X is shifted.

        Rows 0 to n - 2 can be X's own, after a lead, or be newly numbered.
        """
        shifted = self.index + len(self.index)
        data = (d.set_axis(shifted) if hasattr(d, "iloc") else d for d in self.data)
        try:
            value = at(*data)
            return bool(index.equals(_parts(value)[part].index))
        except (LookupError, TypeError, ValueError):
            return is_numbered(index)  # the function relies on the labels
