"""Columns of numbers that tell the date, and so are neither factors nor returns."""

from collections.abc import Iterator

import numpy as np

from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm.exceptions import DataWarning, GMMWarning

# A pattern is no accident in so many values, or in so many distinct ones or changes.
LONG_RUN, SEVERAL = 20, 8
FIRST_YEAR, LAST_YEAR = 1600, 2300
# What follows the year in yyyyq, yyyymm and yyyymmdd: each field's base and top value.
FIELDS = [(10, 4)], [(100, 12)], [(100, 12), (100, 31)]
# Weekends and dropped rows leave at least this share of a calendar regular.
REGULAR = 0.7


def _in_years(low: Array, high: Array) -> Array:
    return (low >= FIRST_YEAR) & (high < LAST_YEAR)


def _even(sizes: Array) -> bool:
    """Tell whether most sizes are about the same."""
    if not len(sizes):
        return True
    return bool(np.mean(np.abs(sizes / np.median(sizes) - 1) < 0.25) >= REGULAR)


def _is_code(distinct: Array, fields: list[tuple[int, int]]) -> bool:
    """Tell whether these are like 198001, or 1980.01 even in single precision."""
    if _in_years(distinct[0], distinct[-1]):
        distinct = distinct * np.prod([base for base, _ in fields])
    rest = distinct.round()
    valid = np.abs(distinct - rest) < 0.02
    for base, top in reversed(fields):
        rest, field = np.divmod(rest, base)
        valid &= (field >= 1) & (field <= top)
    return bool(valid.all() and _in_years(rest[0], rest[-1]))


def _counts_round(values: Array) -> bool:
    """Tell whether these go by equal steps, but for new starts, as months do."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < SEVERAL or not (unit := np.median(steps)):
        return False
    steps = steps * np.sign(unit)
    starts = steps < -np.ptp(values) / 2
    onward, regular = starts | (steps > 0), starts | (steps == abs(unit))
    return bool(onward.mean() > 0.95 and regular.mean() >= REGULAR)


def _pattern(values: Array) -> str:
    """Say what makes a column look like dates, if anything does."""
    steps, whole = np.diff(values), not (values % 1).any()
    if whole and ((steps > 0).all() or (steps < 0).all()):
        return "whole numbers in strict order, like dates"
    if values.min() < 0:
        return ""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) >= SEVERAL and any(_is_code(distinct, f) for f in FIELDS):
        return "numbers that read as dates"
    # A calendar stays equally long at each value, but for the first and the last.
    if not (_even(counts[1:-1]) and _even(gaps := np.diff(distinct))):
        return ""
    # Unlike a rounded price index, whole years are in order, or have a row a month.
    ordered = (steps >= 0).all() or (steps <= 0).all() or _counts_round(values)
    years = (ordered or np.median(counts) >= 12) if whole else np.ptp(values) > 1
    if years and _in_years(distinct[0], distinct[-1]):
        return "numbers that read as years" * bool(np.mean(gaps <= 1) >= REGULAR)
    cycles = whole and len(distinct) >= 4 and _counts_round(values)
    return "whole numbers that count periods, like months" * cycles


def date_notes(A: Array, names: list[str], label: str) -> Iterator[GMMWarning]:
    """Warn of the columns that look like dates. A may hold NaN."""
    whole = ~(np.floor(A) < A).any(axis=0)
    long = np.count_nonzero(~np.isnan(A), axis=0) >= LONG_RUN
    low, high = np.fmin.reduce(A), np.fmax.reduce(A)
    found: dict[str, list[str]] = {}
    for j in np.flatnonzero(long & (low < high) & (whole | _in_years(low, high))):
        if pattern := _pattern(A[~np.isnan(A[:, j]), j]):
            found.setdefault(pattern, []).append(names[j])
    for pattern, columns in found.items():
        yield DataWarning(
            f"In {label}, {listing(columns)} holds {pattern}, but is taken as data. "
            "Drop it, or move it to the index."
        )
