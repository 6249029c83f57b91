"""Which rows a formula's lags and windows take their values from."""

from functools import cached_property

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.frames import pandas_index
from skgmm._data.grid import Grid
from skgmm._data.reading import order_notes
from skgmm._utils.linalg import Array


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
                "A lag goes by `time`, and only `entity` is given. Name the column of "
                "periods in `time`."
            )
        return Grid.of(data.X, data.entity, data.time, data.learnt.get("places"))

    @property
    def used_grid(self) -> Grid | None:
        return vars(self).get("grid")

    def _require_series(self) -> None:
        data, index = self.data, pandas_index(self.data.X.native)
        stacked = index is not None and (index.nlevels > 1 or not index.is_unique)
        stacked |= "absorb" in data.learnt or bool(data.rows.clusters)
        if data.rows.periods is not None or (data.time is None and stacked):
            raise ValueError(
                "It takes the rows before, which in a panel belong to another unit. "
                "Name the unit in `entity` and the period in `time`. For one series, "
                "name its `time` alone."
            )

    def use_row_order(self) -> None:
        """Check that the rows are one series, whose order a window may use."""
        self._require_series()
        self.data.X.notes.merge(order_notes(self.data, serial=False))

    def earlier(self, lag: int, by_time: bool) -> Array:
        """Return each row's row of `lag` steps before, or -1 if there is none."""
        if self.panel:
            return self.grid.earlier(lag)
        if by_time and self.data.time is not None:
            self._require_series()
            return self.grid.earlier(lag)
        self.use_row_order()
        rows = np.arange(self.data.X.length) - lag
        return np.where((rows >= 0) & (rows < len(rows)), rows, -1)
