"""Columns of labels in simulated samples and in resamples."""

from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.labels import encode, label_values
from skgmm._data.panel import Panel, read_panel
from skgmm._data.rows import Rows
from skgmm._data.time import read_periods
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics


def renumbered(sample: Any) -> Any:
    """Give a pandas frame the index 0, 1, 2, ..."""
    return sample.reset_index(drop=True) if hasattr(sample, "iloc") else sample


def relabelled(X: Any, ids: list[int], time: int | None, rows: Rows) -> Any:
    """Give each copy of a resampled cluster its own ids, or number fresh periods."""
    table = Columns(X)
    for j in ids if rows.clusters else ():
        codes = encode("", table.raw(j), Diagnostics())[1]
        for clusters in rows.clusters:
            codes = np.unique(
                clusters * (codes.max() + 1) + codes, return_inverse=True
            )[1]
        table = table.replacing(j, codes)
    if time is not None and not rows.clusters and rows.periods is not None:
        table = table.replacing(time, rows.periods)
    return table.native


@dataclass(frozen=True)
class SampleLabels:
    """Where the data have labels, so that a simulated sample can be read alike.

    `names` are all the data's columns, and `hidden` those that functions do not see.
    `entity` and `time` are positions among the ones that they do see.
    """

    names: list[str]
    hidden: dict[int, str]
    entity: int | None = None
    time: int | None = None
    _last: dict[str, Any] = field(default_factory=dict)

    @property
    def shown(self) -> list[int]:
        return [j for j in (self.entity, self.time) if j is not None]

    def arrange(self, X: Any) -> tuple[Array | None, Panel | None]:
        """Return the order that sorts a panel, unless it is sorted, and that panel."""
        if self.entity is None:
            return None, None
        table = Columns(X)
        labels = [label_values(table.raw(j)) for j in self.shown]
        # Most simulations have the same units and periods as the last.
        last = self._last.get("panel")
        if last is None or not all(map(np.array_equal, labels, last[0])):
            order, panel = read_panel(table, self.entity, self.time)
            last = labels, None if (np.diff(order) > 0).all() else order, panel
            self._last["panel"] = last
        return last[1], last[2]

    def without_hidden(self, sample: Any) -> Any:
        """Drop labels that a simulator returned, after sorting by a hidden `time`."""
        table = Columns(sample)
        if table.frame is not None and table.named:
            found = {
                table.names.index(self.names[j]): role
                for j, role in self.hidden.items()
                if self.names[j] in table.keys
            }
        else:
            found = self.hidden if table.width == len(self.names) else {}
        kept = [j for j in range(table.width) if j not in found]
        if not found or not kept:
            return sample
        for j in (j for j, role in found.items() if role == "time"):
            order = np.argsort(
                read_periods("`time`", table.raw(j), Diagnostics()).codes, kind="stable"
            )
            table = table.take(order)
        return (
            table.native[:, kept]
            if table.frame is None
            else renumbered(table.frame[:, kept].to_native())
        )

    def with_panel(self, sample: Any, like: Any) -> Any:
        """Return a simulated panel with the data's columns, in the data's order."""
        own, data = Columns(sample), Columns(like)
        others = [j for j in range(data.width) if j not in self.shown]
        if own.frame is not None and own.named:
            source = {
                j: own.keys.index(n) for j, n in enumerate(data.names) if n in own.keys
            }
        elif own.width in (data.width, len(others)):
            source = dict(
                zip(
                    others if own.width < data.width else range(data.width),
                    range(own.width),
                    strict=True,
                )
            )
        else:
            raise ValueError(
                "With `entity`, `simulator` must return a data frame, or an array "
                f"with the columns {data.names}, of which it may leave out the labels; "
                f"got {own.width} columns."
            )
        columns = {j: label_values(own.raw(i)) for j, i in source.items()}
        if self.entity not in source:
            columns |= self._borrowed(data, own.length)
        elif self.time is not None and self.time not in source:
            order, panel = read_panel(own, source[self.entity], None)
            columns[self.time] = panel.history[np.argsort(order)]
        if data.frame is None:
            return np.column_stack([columns[j] for j in range(data.width)])
        named = {
            data.keys[j]: columns.get(j, np.full(own.length, np.nan))
            for j in range(data.width)
            if j in columns or j < max(self.shown)
        }
        extra = {
            key: label_values(own.raw(i))
            for i, key in enumerate(own.keys)
            if i not in source.values()
        }
        return nw.from_dict(
            named | extra, backend=data.frame.implementation
        ).to_native()

    def borrows(self) -> bool:
        """Tell whether a sample has come without its units."""
        return "borrowed" in self._last

    def _borrowed(self, data: Columns, length: int) -> dict[int, Array]:
        """Return labels for a sample that has none: the data's, or more like them."""
        assert self.entity is not None
        self._last["borrowed"] = True
        if length == data.length:
            return {j: label_values(data.raw(j)) for j in self.shown}
        sizes = np.bincount(read_panel(data, self.entity, self.time)[1].unit)
        if np.ptp(sizes) or length % sizes[0]:
            raise ValueError(
                f"`simulator` returned {length} rows without the `entity` column, and "
                "the data's units do not divide them evenly. Return that column too."
            )
        unit, period = np.divmod(np.arange(length), sizes[0])
        times = (
            {}
            if self.time is None
            else {self.time: label_values(data.raw(self.time))[period]}
        )
        return {self.entity: unit} | times
