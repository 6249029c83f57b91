"""The fallback where `columns` is not given: finding by trial what a function reads.

The empty cells of a column are filled with values from its other cells. If a result
then changes, the function needs them.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, take
from skgmm._data.labels import is_missing, label_values
from skgmm._data.panel import read_panel
from skgmm._utils.linalg import Array
from skgmm.exceptions import DataWarning

# Gives a matrix with a row for each of the data's, and tells which rows have a result.
Evaluate = Callable[[Dataset], tuple[Array, Array]]
# What a function raises if it relies on something that a trial has changed.
RELIES = (AssertionError, AttributeError, LookupError, TypeError, ValueError)
# The most values that are tried in all of a column's empty cells at once; trials with
# another value in each cell; and complete rows to take further values from.
MOST_VALUES, SCATTERS, DONORS = 64, 32, 5
# Results differ by these shares through rounding, and if a solver sums in another
# order.
ROUNDING, REORDERED = 1e-12, 1e-7


class EmptyCells:
    """A column of "X" or "y" that is `empty` in some rows.

    `levels` are rows that hold its distinct values, in increasing order. A "source"
    gives the row that each row takes its value from; `filled` is the usual one.
    """

    def __init__(self, side: str, table: Columns, j: int, empty: Array) -> None:
        self.side, self.j, self.empty = side, j, empty
        self.numeric, self.seen = table.holds_numbers(j), np.flatnonzero(~empty)
        self.name = "y" if table.title(j) == "y" else table.names[j]
        if self.numeric:
            self.values = labels = table.numeric(j).astype(float)
        else:
            self.values = table.frame.get_column(table.keys[j])
            labels = label_values(table.raw(j)).astype(str)
        self.levels = self.seen[np.unique(labels[self.seen], return_index=True)[1]]
        if self.numeric and len(self.levels) < 2:
            only = labels[self.levels].sum()
            self.values = np.append(labels, [only, only + 1])
            self.levels = len(empty) + np.arange(2)
        self.filled = self.scattered(0)

    def some_levels(self, count: int) -> Array:
        """Return evenly spaced levels, from the lowest to the highest."""
        places = np.linspace(0, len(self.levels) - 1, min(count, len(self.levels)))
        return self.levels[places.round().astype(np.intp)]

    def scattered(self, seed: int) -> Array:
        """Return a source that gives each empty cell a value of its own."""
        source = np.arange(len(self.empty))
        if len(self.levels):
            rng = np.random.default_rng([seed, self.j])
            source[self.empty] = rng.choice(self.levels, self.empty.sum())
        return source

    def constant(self, level: int) -> Array:
        """Return a source that gives every empty cell the value of one row."""
        return np.where(self.empty, level, self.filled)

    def taken_from(self, data: Dataset, source: Array) -> Dataset:
        """Return the data with the values of these rows in this column."""
        table = getattr(data, self.side)
        if self.numeric:
            table = table.replacing(self.j, self.values[source])
        else:
            column = self.values[source.tolist()]
            table = table.holding(table.frame.with_columns(column).to_native())
        return replace(data, **{self.side: table})


def empty_cells(data: Dataset, columns: Collection[int]) -> list[EmptyCells]:
    """Return those of these columns of X, and those of y, that lack a usable value."""
    found = []
    for side, table in (("X", data.X), ("y", data.y)):
        if table is None:
            continue
        stored = table.native.data if sparse.issparse(table.native) else table.native
        plain = isinstance(stored, np.ndarray) and stored.dtype.kind in "fiub"
        if plain and np.isfinite(stored).all():
            continue
        for j in [j for j in range(table.width) if side == "y" or j in columns]:
            if table.holds_numbers(j):
                empty = ~np.isfinite(table.numeric(j))
            elif data.spec.drop:
                empty = is_missing(table.raw(j))
            else:
                empty = table.frame.get_column(table.keys[j]).is_null().to_numpy()
            found += [EmptyCells(side, table, j, empty)] if empty.any() else []
    return found


def differ(A: Array, B: Array, share: float) -> Array:
    """Tell which rows differ, by more than a share of their column's size."""
    if A.shape != B.shape:
        return np.ones(len(B), dtype=bool)
    size = np.abs(B).max(axis=0, initial=0.0, where=np.isfinite(B))
    return np.any(~np.isclose(A, B, 0, share * size, equal_nan=True), axis=1)


def _changes_with(
    order: Array, data: Dataset, evaluate: Evaluate, before: Array
) -> bool | None:
    """Tell whether results change in this order of rows; None if it is refused."""
    try:
        after = evaluate(take(data, order, data.rows.take(order)))[0]
    except RELIES:
        return None
    return bool(differ(before[order], after, REORDERED).any())


def depends_on_order(data: Dataset, evaluate: Evaluate) -> bool:
    """Tell whether a row's result changes when the rows are shuffled, as lags do."""
    order = np.random.default_rng(0).permutation(data.X.length)
    return _changes_with(order, data, evaluate, evaluate(data)[0]) is not False


def check_within_units(data: Dataset, evaluate: Evaluate) -> None:
    """Refuse lags that run into another unit, and warn of those that skip a period."""
    assert data.entity is not None
    panel = read_panel(data.X, data.entity, data.time)[1]
    before, present = evaluate(data)
    order = np.argsort(-panel.unit, kind="stable")
    if (crosses := _changes_with(order, data, evaluate, before)) is None:
        return
    if crosses:
        raise ValueError(
            "The function's results change with the order of the units of `entity`, "
            "as when a lag takes the row before from another unit. Take lags within "
            "units, as with X.groupby(unit).shift(), or make them as columns of X."
        )
    after_gap = (panel.history == 0) & (np.diff(panel.unit, prepend=-1) == 0)
    after_gap &= present & np.isfinite(before).all(axis=1)
    count = np.sum(after_gap & (True if data.usable is None else data.usable))
    if count and (data.usable is not None or depends_on_order(data, evaluate)):
        data.X.notes.add(
            DataWarning,
            f"The function takes lags, and has a result in {count} rows whose unit "
            "lacks the period before. A shift by rows jumps across such gaps. Give "
            "each unit a row for every period, with its labels and weight, or make "
            "the lags as columns of X.",
        )


class Probe:
    """A function on the data with every empty cell `filled`, and on variations of that.

    `result` and `present` are what it gives there. `changed` marks the rows that some
    value in the empty cells has been seen to change.
    """

    def __init__(
        self, data: Dataset, evaluate: Evaluate, columns: list[EmptyCells]
    ) -> None:
        self.evaluate, self.columns, self.filled = evaluate, columns, data
        for column in columns:
            self.filled = column.taken_from(self.filled, column.filled)
        self.result, self.present = evaluate(self.filled)
        self.changed = np.zeros(len(self.result), dtype=bool)

    def trial(
        self, column: EmptyCells, source: Array, data: Dataset | None = None
    ) -> Array:
        """Return the result with other values in a column; NaN if they are refused."""
        try:
            return self.evaluate(column.taken_from(data or self.filled, source))[0]
        except RELIES:  # as pandas.qcut refuses many equal values
            return np.where((source != column.filled)[:, None], np.nan, self.result)

    def _matters(self, other: Array, result: Array) -> bool:
        # A running sum carries rounding on, far beyond its window.
        changed = differ(other, result, ROUNDING)
        self.changed |= changed
        return bool(changed.any())

    def fill(self, column: EmptyCells, count: int) -> Iterator[bool]:
        """Try so many values in the empty cells, and yield whether each mattered."""
        for level in column.some_levels(count):
            yield self._matters(self.trial(column, column.constant(level)), self.result)

    def _redrawn(self, column: EmptyCells) -> tuple[Array, Array]:
        """Give every row another's value; return those rows and the results changed."""
        if not len(column.seen):
            return column.filled, np.zeros(len(self.result), dtype=bool)
        source = np.random.default_rng(0).choice(column.seen, len(column.empty))
        changed = differ(self.trial(column, source), self.result, ROUNDING)
        if not changed.any():
            # A statistic, such as a median of whole numbers, can survive that.
            source[:] = column.levels[0]
            changed = differ(self.trial(column, source), self.result, ROUNDING)
        return source, changed

    def search(self, column: EmptyCells) -> Iterator[bool]:
        """Try many values, and then changes that mattered in complete rows."""
        yield from self.fill(column, MOST_VALUES)
        # A change from one period to the next needs neighbours that differ.
        for seed in range(1, 1 + SCATTERS * (column.empty.sum() > 1)):
            yield self._matters(self.trial(column, column.scattered(seed)), self.result)
        source, changed = self._redrawn(column)
        for row in np.flatnonzero(changed & ~column.empty)[:DONORS]:
            data = self.filled
            for other in self.columns:
                data = other.taken_from(data, other.constant(other.filled[row]))
            values = column.filled[row], source[row]
            pair = (self.trial(column, column.constant(v), data) for v in values)
            yield self._matters(*pair)

    def _needs_name(self, column: EmptyCells) -> bool:
        """Tell whether the function looks a frame's column up by its name."""
        table = getattr(self.filled, column.side)
        if table.frame is None or not table.named:
            return not len(column.seen)  # no values to try, and no name to hide
        key = table.keys[column.j]
        renamed = table.holding(table.frame.rename({key: f"{key} "}).to_native())
        renamed.keys = renamed.frame.columns
        hidden: dict[str, Any] = {column.side: renamed}
        try:
            other = self.evaluate(replace(self.filled, **hidden))[0]
        except Exception:  # each library has its own error for an absent column
            return True
        return bool(differ(other, self.result, ROUNDING).any())

    def reads(self, column: EmptyCells) -> bool | None:
        """Tell whether any result needs the column's empty cells; None if in doubt."""
        if sum(self.fill(column, 2)):
            return True
        changed = self._redrawn(column)[1]
        if not (changed.any() or self._needs_name(column)):
            return False
        if any(self.search(column)):
            return True
        # It reads the column elsewhere, as np.where(employed, wage, 0) does.
        smooth = changed.sum() > len(column.seen) / 2 > 0
        tried_all = changed.any() and len(column.levels) <= MOST_VALUES
        return False if smooth or tried_all else None
