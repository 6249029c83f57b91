"""A panel's rows as periods by units, where a lag is a shift."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.interactions import titled
from skgmm._data.labels import encode, label_text, match_levels, plain_labels
from skgmm._data.panel import repeated_period
from skgmm._data.time import CONVERT, in_steps, note_text, read_periods
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

NUMBER_THEM = "Number the periods 1, 2, 3, ..., skipping any that are absent."


def shifted(A: Array, lag: int) -> Array:
    """Return the values of `lag` periods earlier, or NaN where there are none."""
    if not lag:
        return A
    out = np.full(A.shape, np.nan)
    if 0 < lag < len(A):
        out[lag:] = A[:-lag]
    elif 0 < -lag < len(A):
        out[:lag] = A[-lag:]
    return out


def _steps(
    title: str, labels: Any, notes: Diagnostics
) -> tuple[list[Any], Array, Array]:
    """Return the periods, their steps from the first, and each row's period."""
    periods = read_periods(title, labels, notes)
    note_text(title, periods, notes)
    count = len(periods.labels)
    steps, uneven = in_steps(
        np.arange(count) if periods.places is None else periods.places
    )
    for i in np.flatnonzero(uneven)[:1]:
        raise ValueError(
            f"{title} is not evenly spaced: from {periods.labels[i]} to "
            f"{periods.labels[i + 1]} is {steps[i]:.3g} times the shortest step. "
            f"{NUMBER_THEM}"
        )
    places = np.append(0, steps.round().cumsum()).astype(np.intp)
    return plain_labels(periods.labels), places, periods.codes


def _places(X: Columns, time: int, known: dict[Any, int] | None) -> tuple[Any, ...]:
    """Return the periods, their places on the line of those `known`, and the codes."""
    title, column = titled(X, "time", time)
    if known is None:
        return _steps(title, column, X.notes)
    distinct, codes = encode(title, column, X.notes)
    labels, places = plain_labels(distinct), np.array([*known.values()])
    if (found := match_levels(labels, list(known))).min() >= 0:
        return labels, places[found], codes
    new = [label for label, i in zip(labels, found, strict=True) if i < 0]
    try:
        _, line, order = _steps(title, np.array([*known, *new], object), X.notes)
    except TypeError:
        line = order = np.zeros(len(known), np.intp)
    line = line[order] - line[order[0]]
    if not np.array_equal(line[: len(known)], places):
        raise ValueError(
            f"{title} has the periods {listing(new)}, which do not lie whole steps "
            f"from those of the fit, {listing(known)}. {CONVERT}"
        )
    found[found < 0] = np.arange(len(known), len(line))
    return labels, line[found], codes


@dataclass(frozen=True)
class Grid:
    """Each row's unit and period. `places` maps the periods' labels to the grid."""

    X: Columns
    unit: Array
    period: Array
    shape: tuple[int, int]
    places: dict[Any, int]
    time_name: str

    @classmethod
    def of(
        cls,
        X: Columns,
        entity: int | None,
        time: int,
        known: dict[Any, int] | None = None,
    ) -> "Grid":
        """With `known` places, the grid spans those periods too."""
        units, unit = np.zeros(1), np.zeros(X.length, np.intp)
        if entity is not None:
            units, unit = encode(*titled(X, "entity", entity), X.notes)
        labels, places, codes = _places(X, time, known)
        found = dict(zip(labels, places.tolist(), strict=True)) | (known or {})
        first, last = min(found.values()), max(found.values())
        period, shape = places[codes] - first, (last - first + 1, len(units))
        found = {label: t - first for label, t in found.items()}
        grid = cls(X, unit, period, shape, found, X.names[time])
        order, cells = grid._sorted
        steps = np.diff(cells)
        for row in order[1:][steps == 0][:1]:
            raise repeated_period(units[unit[row]], labels[codes[row]])
        steps = steps[np.diff(unit[order]) == 0]
        if known is None and len(steps) and 10 * np.sum(steps == 1) < len(steps):
            X.notes.add(DataWarning, f"Few rows have a lag. {grid.describe_step()}")
        return grid

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """The order of the rows by unit and period, and their cells in that order."""
        cells = self.unit * self.shape[0] + self.period
        order = np.argsort(cells, kind="stable")
        return order, cells[order]

    def describe_step(self) -> str:
        label = {t: label_text(label) for label, t in self.places.items()}
        if (start := min((t for t in label if t + 1 in label), default=None)) is None:
            return f"`time` has the one period {label[0]}."
        return (
            f"One period is the shortest step of `time`, as from {label[start]} to "
            f"{label[start + 1]}. If a unit's own step is longer, as with fiscal years "
            "that end in different months, give `time` a column that counts such steps."
        )

    def earlier(self, lag: int) -> Array:
        """Return each row's row of `lag` periods before, or -1 if its unit has none."""
        (order, cells), period = self._sorted, self.period - lag
        wanted = self.unit * self.shape[0] + period
        place = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
        found = (cells[place] == wanted) & (period >= 0) & (period < self.shape[0])
        return np.where(found, order[place], -1)

    def require_memory(self, n_numbers: float) -> None:
        require_memory(
            n_numbers,
            f"A panel of {self.shape[0]:,} periods and {self.shape[1]:,} units",
            "Check `time`, whose shortest step counts as one period.",
        )

    def spread(self, values: Array) -> Array:
        """Return the rows' values by period and unit, with NaN where there is none."""
        self.require_memory(4.0 * self.shape[0] * self.shape[1])
        A = np.full(self.shape, np.nan)
        A[self.period, self.unit] = values
        return A

    def values(self, column: int, lag: int = 0) -> Array:
        return shifted(self.spread(self.X.numeric(column)), lag)

    def by_row(self, A: Array) -> Array:
        return A[self.period, self.unit]

    def firsts(self) -> Array:
        """Return one row of each unit."""
        rows = np.empty(self.shape[1], np.intp)
        rows[self.unit] = np.arange(len(self.unit))
        return rows
