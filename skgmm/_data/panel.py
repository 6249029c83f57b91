"""The units of a panel, and each row's place in its unit's history."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dates import readings
from skgmm._data.frames import pandas_index
from skgmm._data.labels import encode, label_values
from skgmm._data.time import read_periods
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics

PERIODS = "t", "time", "period", "date", "year", "wave"


def _counted_from(starts: Array) -> Array:
    """Count rows from the latest one that `starts` marks."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(rows * starts)


@dataclass(frozen=True)
class Panel:
    """Rows sorted by unit, and by time within each.

    `labels` are the columns that say so. `history` is the number of periods that come
    straight before a row in its own unit, and so the longest lag that it has.
    """

    labels: list[int]
    unit: Array
    history: Array

    @property
    def firsts(self) -> Array:
        """Each unit's first row."""
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    def lost_to_lags(self, lacking: Array) -> bool:
        """Tell whether these are just the first or last rows of each unit or spell."""
        for starts in (self.history == 0, np.diff(self.unit, prepend=-1) > 0):
            before = _counted_from(starts)
            after = _counted_from(np.append(starts[1:], True)[::-1])[::-1]
            if not lacking.all():
                ends = (before < before[~lacking].min()) | (
                    after < after[~lacking].min()
                )
                if (ends == lacking).all():
                    return True
        return False


def repeated_period(unit: Any, period: Any) -> ValueError:
    return ValueError(
        f"The unit {unit} of `entity` has the period {period} twice. Keep one row for "
        "each unit and period."
    )


def read_panel(X: Columns, entity: int, time: int | None) -> tuple[Array, Panel]:
    """Return the order that sorts rows by unit and time, and the sorted panel."""
    title = f"The `entity` column {X.names[entity]!r}"
    units, unit = encode(title, X.raw(entity), Diagnostics())
    if time is None:
        order = np.argsort(unit, kind="stable")
        starts = np.diff(unit[order], prepend=-1) > 0
        return order, Panel([entity], unit[order], _counted_from(starts))
    periods = read_periods(
        f"The `time` column {X.names[time]!r}", X.raw(time), Diagnostics()
    )
    order = np.lexsort([periods.codes, unit])
    unit, codes = unit[order], periods.codes[order]
    same, steps = np.diff(unit, prepend=-1) == 0, np.diff(codes, prepend=-1)
    for row in np.flatnonzero(same & (steps == 0))[:1]:
        raise repeated_period(units[unit[row]], periods.labels[codes[row]])
    follows = (
        same
        & (steps == 1)
        & ~np.isin(codes - 1, [] if periods.gaps is None else periods.gaps)
    )
    return order, Panel([entity, time], unit, _counted_from(~follows))


def _looks_like_time(level: Any) -> bool:
    values = np.asarray(level)
    if str(level.name).lower() in (*PERIODS, "month"):
        return True
    if values.dtype.kind in "iuf":
        return bool(1800 < values.min() <= values.max() < 2100)
    has_year = all(re.search(r"(?<!\d)(19|20)\d\d(?!\d)", str(v)) for v in values)
    return has_year and bool(readings(values))


def repeated_periods(X: Columns) -> str | None:
    """Return a column that is named as periods are, and runs through them again."""
    for j, name in enumerate(X.names[: X.width]):
        values = label_values(X.raw(j)) if name.lower() in PERIODS else np.empty(0, "U")
        if values.dtype.kind in "iufM" and 2 * len(np.unique(values)) <= len(values):
            rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
            if rises.any() and falls.any():
                return name
    return None


def index_levels(X: Columns, entity: Any, time: Any) -> tuple[Any, Any]:
    """Take a panel's unit and period from a pandas index, where the options do not."""
    index = pandas_index(X.native)
    if index is None or index.nlevels != 2 or (entity is not None and time is not None):
        return entity, time
    first, second = (name if isinstance(name, str) else None for name in index.names)
    if entity is not None:
        return entity, first if isinstance(entity, str) and entity == second else second
    if time is not None:
        return second if isinstance(time, str) and time == first else first, time
    dated = [v.dtype.kind == "M" or hasattr(v, "to_timestamp") for v in index.levels]
    if dated == [True, False]:
        return second, first
    if not dated[1] and [*map(_looks_like_time, index.levels)] == [True, False]:
        raise ValueError(
            f"The index of X has the levels {listing(index.names)}, of which the first "
            "looks like the period. Name them in `entity` and `time`."
        )
    return first, second
