"""Which columns of y are assets, which periods count, and values that are no data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import MISSING, Dataset, require_y, without
from skgmm._data.labels import label_values
from skgmm._factor.date_columns import date_notes
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm.exceptions import DataWarning, GMMWarning

# What data vendors write for a missing return, in percent and divided by 100.
PERCENT_CODES = 66, 77, 88, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 99999
CODES = np.array([*PERCENT_CODES, 0.99, 0.9999, 9.99])
# Taking the risk-free rate from a code moves it down by up to this share.
SHIFT = 0.02
# A code is this many standard deviations from the other values; half, if it recurs.
FAR, RECURS = 8, 3


def _repeats(y: Columns, i: int, X: Columns, j: int) -> bool:
    """Tell whether a column of y has the values of a column of X."""
    if y.holds_numbers(i) and X.holds_numbers(j):
        return np.array_equal(y.numeric(i), X.numeric(j), equal_nan=True)
    if y.holds_numbers(i) or X.holds_numbers(j):
        return False
    return np.array_equal(label_values(y.raw(i)), label_values(X.raw(j)))


def asset_columns(data: Dataset) -> list[int]:
    """Return the columns of y, but for those that repeat X's labels or weights."""
    X, y, labels = data.X, require_y(data, "Pass the returns."), set()
    for j, option in data.labels.items():
        named = y.labelled and X.names[j] in y.names[: y.width]
        places = [y.names.index(X.names[j])] if named else range(y.width)
        # A bootstrap turns X's weights into repeated rows, and leaves y's as they are.
        weights = named and option == "sample_weight"
        found = [i for i in places if weights or _repeats(y, i, X, j)]
        if named and not found:
            raise ValueError(
                f"y has a column {X.names[j]!r}, like the `{option}` column of X, but "
                "with other values. Align the rows and drop it from y, or rename it if "
                "it is an asset."
            )
        labels.update(found)
    if len(labels) == y.width:
        raise ValueError("y has no column left for an asset. Pass the returns as y.")
    return [i for i in range(y.width) if i not in labels]


def with_periods(data: Dataset, columns: list[int], by_asset: bool) -> Dataset:
    """Leave out the periods that lack a factor, or a return that is needed."""
    if data.spec.missing == "raise" or data.resampled:
        return data
    keeps, spec = data.spec.missing == "keep", data.spec
    dropping = replace(data, spec=replace(spec, missing="drop"))
    data = replace(dropping.complete(target=False), spec=spec)
    lacking = np.isnan(require_y(data).matrix(columns, checked=False))
    counts = np.count_nonzero(lacking, axis=1)
    empty, partial = counts == len(columns), counts > 0
    if (keeps and by_asset) or np.array_equal(empty, partial):
        return without(data, empty, MISSING)
    short = np.flatnonzero(lacking[~empty].any(axis=0))
    names = listing(require_y(data).names[columns[i]] for i in short)
    remedy = "With " + 'method="two-pass" and ' * (not by_asset) + 'missing="keep"'
    remedy += " each asset uses its own periods."
    if keeps:
        raise ValueError(
            'method="sdf" weighs the assets by their joint second moments, so it needs '
            f"every return in every period, and some are missing for {names}. Use "
            f'missing="drop" for the common periods. {remedy}'
        )
    if 2 * (lost := np.sum(partial & ~empty)) > (total := np.sum(~empty)):
        data.X.notes.add(
            DataWarning,
            f"Returns are missing for {names}. All assets lose those {lost} of {total} "
            f"periods. Drop them yourself to accept this. {remedy}",
        )
    return without(data, partial, MISSING)


def _coded(values: Array) -> Array:
    """Return the entries of a column that are vendors' codes for a missing value."""
    shares = values[:, None] / -CODES
    exact = (np.abs(np.abs(shares) - 1) < 1e-6) & ((shares > 0) | (CODES > 99))
    shifted = ((shares > 1) & (shares < 1 + SHIFT)).any(axis=1)
    suspect = exact.any(axis=1) | (shifted & (shifted.sum() >= RECURS))
    if not suspect.any():
        return values[suspect]
    suspect &= np.abs(values) > np.abs(values[~suspect]).max(initial=0)
    found, others = values[suspect], values[~suspect]
    if len(others) < RECURS:
        return found
    far = FAR / 2 if len(found) >= RECURS else FAR
    return found[np.abs(found - others.mean()) > far * others.std()]


def doubtful_values(A: Array, names: list[str], label: str) -> Iterator[GMMWarning]:
    """Warn of codes for missing values, and of columns that count the periods."""
    ends = np.column_stack([np.fmin.reduce(A), np.fmax.reduce(A)])
    near = np.abs(np.abs(ends[:, :, None]) / CODES - 1) < SHIFT
    coded = {}
    for j in np.flatnonzero(near.any(axis=(1, 2))):
        if len(found := _coded(A[~np.isnan(A[:, j]), j])):
            coded[names[j]] = found
    if coded:
        values = np.concatenate([*coded.values()])
        yield DataWarning(
            f"In {label}, {listing(coded)} {'has' if len(coded) == 1 else 'have'} "
            f"values such as {values[0]:g} ({len(values)} in all), which look like "
            "codes for missing values, but are taken as data. Replace them by NaN, and "
            'set missing="keep".'
        )
    yield from date_notes(A, names, label)
