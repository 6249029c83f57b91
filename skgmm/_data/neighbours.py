"""A formula's lags and windows, which take their values from the rows beside a row."""

import ast
import datetime
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.expression import DIFFERENCE
from skgmm._data.frames import pandas_index
from skgmm._data.grid import Grid
from skgmm._data.operators import arithmetic, dtype_kind
from skgmm._data.panel import repeated_periods
from skgmm._data.reading import order_notes
from skgmm._data.series import lacks_value
from skgmm._data.values import NO_LAG, Value, has_rows, in_row_order, worst
from skgmm._utils.linalg import Array
from skgmm.exceptions import DataWarning


class Neighbours:
    """In a panel they lie in a row's own unit, and go by period."""

    def __init__(self, data: Dataset, grid: Grid | None = None) -> None:
        self.data, self.panel = data, data.entity is not None
        if grid is not None:
            self.grid = grid

    @cached_property
    def grid(self) -> Grid:
        data = self.data
        if data.time is None:
            raise ValueError(
                "a lag goes by `time`, and only `entity` is given. Name the column of "
                "periods in `time`."
            )
        known = data.learnt.get("places")
        # Which days are holidays is told from the data, so new ones have their own.
        days = [label for label in known or () if isinstance(label, datetime.date)]
        daily = any(abs(b - a) == datetime.timedelta(1) for a, b in pairwise(days))
        try:
            return Grid.of(data.X, data.entity, data.time, known)
        except ValueError:
            if not daily:
                raise
            return Grid.of(data.X, data.entity, data.time)

    @property
    def used_grid(self) -> Grid | None:
        return vars(self).get("grid")

    def _require_series(self) -> None:
        data, index = self.data, pandas_index(self.data.X.native)
        stacked = index is not None and (index.nlevels > 1 or not index.is_unique)
        stacked |= "absorb" in data.learnt or bool(data.rows.clusters)
        if data.rows.periods is not None or (data.time is None and stacked):
            raise ValueError(
                "it takes the rows before, which in a panel belong to another unit. "
                "Name the unit in `entity` and the period in `time`. For one series, "
                "name its `time` alone."
            )
        if data.time is None and data.training and (name := repeated_periods(data.X)):
            data.X.notes.add(
                DataWarning,
                f"The column {name!r} starts anew, as the periods of a panel do, but "
                "the lags in `formula` run from row to row. Name the unit in `entity` "
                "and the period in `time`. For one series, name its `time` alone.",
            )

    def use_row_order(self) -> None:
        """Check that the rows are one series, whose order a window may use."""
        if self.panel:
            raise ValueError(
                "it would run on into another unit. Use L1.x, or a method such as "
                "x.cumsum() or x.rolling(3).mean(), which stays within `entity`."
            )
        self._require_series()
        self.data.X.notes.merge(order_notes(self.data, serial=False))

    def _earlier(self, lag: int, by_time: bool) -> Array:
        """Return each row's row of `lag` steps before, or -1 if there is none."""
        if self.panel:
            return self.grid.earlier(lag)
        if by_time and self.data.time is not None:
            self._require_series()
            return self.grid.earlier(lag)
        self.use_row_order()
        rows = np.arange(self.data.X.length) - lag
        return np.where((rows >= 0) & (rows < len(rows)), rows, -1)

    def _shifted(self, value: Value, lag: Any, by_time: bool) -> Value:
        if value.cause is None or np.ndim(lag) or lag != int(lag):
            raise TypeError(
                "a lag takes a column and a whole number. For several, write L(1/3).x."
            )
        rows = self._earlier(int(lag), by_time)
        data, cause, _ = value.take(rows)
        found = Value(data, np.where(rows < 0, np.int8(NO_LAG), cause))
        # Truth values keep their type, so that their levels keep their names.
        return (
            found if dtype_kind(data) == "b" else found._replace(data=found.blanked())
        )

    def lag(self, name: str, value: Value, k: Any = 1, offset: Any = None) -> Value:
        """Return the lag, lead or difference that a function of this name gives."""
        k = k if offset is None else offset
        # In one series these count rows, and the others count periods.
        by_time = name not in ("lag", "shift", "diff")
        if name not in (DIFFERENCE, "d", "diff"):
            return self._shifted(value, -k if name == "f" else k, by_time)
        # Stata's D2 is a difference of differences, and d(x, 2) spans two periods.
        for lag in [1] * k if name == DIFFERENCE else [k]:
            before = self._shifted(value, lag, by_time)
            change = arithmetic(ast.Sub, value.data, before.data)
            value = Value(change, worst([value, before]))
        return value

    def window(
        self, name: str, owner: Value, given: list[Value], options: dict[str, Any]
    ) -> Value:
        """Call a method that runs along the rows, or along each unit's periods."""
        import pandas as pd

        length, cause = self.data.X.length, worst([owner, *given])
        data, *args = (value.blanked() for value in (owner, *given))
        # Groups are the user's own statement of where a unit ends.
        grouped = "groupby" in type(data).__name__.lower()
        wide = self.panel and (owner.is_column or owner.window) and not grouped
        if wide:
            data, *args = (
                pd.DataFrame(self.grid.spread(v)) if has_rows(v, length) else v
                for v in (data, *args)
            )
        elif not (grouped or owner.window):
            self.use_row_order()
        data = getattr(data, name)(*args, **options)
        if wide and isinstance(data, pd.DataFrame):
            data = pd.Series(self.grid.by_row(data.to_numpy(float)))
        if not has_rows(data := in_row_order(data, length), length):
            return Value(data, cause, window=not dtype_kind(data))
        blamed = max(NO_LAG, 0 if cause is None else int(cause.max()))
        return Value(data, np.int8(blamed) * lacks_value(data))
