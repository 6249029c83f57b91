"""A panel's columns as periods by units, where a lag is a shift."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.labels import encode, match_levels, plain_labels
from skgmm._data.panel import repeated_period
from skgmm._data.reading import titled
from skgmm._data.time import CONVERT, note_text, read_periods
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import as_list, listing
from skgmm._utils.warnings import Diagnostics

LAG = re.compile(r"[Ll](?:(\d*)|\((\d+)[/:](\d+)\))\.(.+)")
# Steps are whole multiples of the shortest if they miss one by less than this.
UNEVEN = 0.2


class Term(NamedTuple):
    """A column of X, `lag` periods earlier."""

    column: int
    lag: int = 0

    def name(self, X: Columns) -> str:
        return f"L{self.lag}." * bool(self.lag) + X.names[self.column]


def read_terms(X: Columns, option: str, keys: Any) -> list[Term]:
    """Read columns and their lags, such as "w", "L1.w" and "L(1/3).w"."""
    terms = []
    for key in X.locate(option, keys) if callable(keys) else as_list(keys):
        lags = range(1)
        found = isinstance(key, str) and key not in X.names and LAG.fullmatch(key)
        if found:
            first, last = (int(found[1] or found[i] or 1) for i in (2, 3))
            key, lags = found[4], range(min(first, last), max(first, last) + 1)
        columns = X.expand(X.locate(option, X.key(str(key)) if found else [key]))
        terms += [Term(j, lag) for lag in lags for j in columns]
    return terms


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
    steps = np.diff(np.arange(count) if periods.places is None else periods.places)
    steps = steps / steps.min() if count > 1 else steps
    for i in np.flatnonzero(np.abs(steps - steps.round()) > UNEVEN)[:1]:
        raise ValueError(
            f"{title} is not evenly spaced: from {periods.labels[i]} to "
            f"{periods.labels[i + 1]} is {steps[i]:.3g} times the shortest step. "
            "Number the periods 1, 2, 3, ..., skipping any that are absent."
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
        cls, X: Columns, entity: int, time: int, known: dict[Any, int] | None = None
    ) -> "Grid":
        """With `known` places, the grid spans those periods too."""
        units, unit = encode(*titled(X, "entity", entity), X.notes)
        labels, places, codes = _places(X, time, known)
        found = dict(zip(labels, places.tolist(), strict=True)) | (known or {})
        first, last = min(found.values()), max(found.values())
        period, shape = places[codes] - first, (last - first + 1, len(units))
        require_memory(
            8.0 * shape[0] * (shape[0] + shape[1]),
            f"A panel of {shape[0]:,} periods and {shape[1]:,} units",
            "Check `time`, whose shortest step counts as one period.",
        )
        cells = period * len(units) + unit
        for row in np.flatnonzero(np.bincount(cells)[cells] > 1)[:1]:
            raise repeated_period(units[unit[row]], labels[codes[row]])
        found = {label: t - first for label, t in found.items()}
        return cls(X, unit, period, shape, found, X.names[time])

    def values(self, term: Term) -> Array:
        """Return a term by period and unit, with NaN where it has no value."""
        A = np.full(self.shape, np.nan)
        A[self.period, self.unit] = self.X.numeric(term.column)
        return shifted(A, term.lag)

    def by_row(self, A: Array) -> Array:
        return A[self.period, self.unit]

    def firsts(self) -> Array:
        """Return one row of each unit."""
        rows = np.empty(self.shape[1], np.intp)
        rows[self.unit] = np.arange(len(self.unit))
        return rows
