"""Columns as a formula sees them: pandas series, whichever library they came from."""

import datetime
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.design import stored_precision
from skgmm._data.frames import as_series, take_rows
from skgmm._data.labels import (
    category_order,
    encode,
    is_missing,
    label_values,
    own_levels,
    plain_labels,
)
from skgmm._utils.linalg import Array

# Floats hold every whole number up to this.
EXACT = 2**53


def _categories(X: Columns, j: int, lacking: Array) -> Any:
    import pandas as pd

    raw, present = X.raw(j), np.flatnonzero(~lacking)
    codes, levels = np.full(X.length, -1), []
    if len(present):
        labels = take_rows(raw, present) if lacking.any() else raw
        distinct, codes[present] = encode(X.title(j), labels, X.notes)
        levels = plain_labels(distinct)
    ordered = category_order(raw) is not None
    found = pd.Categorical.from_codes(codes, pd.Index(levels, object), ordered)
    own = own_levels(raw)
    return found if own is None else found.set_categories(pd.Index(own, object))


def _numbers(X: Columns, j: int, lacking: Array) -> Any:
    """Return floats, since narrow types overflow, but keep long codes exact."""
    import pandas as pd

    values = X.numeric(j)
    if values.dtype.kind == "b":
        return values
    floats = values.astype(float)
    if np.abs(floats[~lacking]).max(initial=0) < EXACT:
        return floats
    present = np.flatnonzero(~lacking)
    whole = label_values(take_rows(X.raw(j), present))
    if (whole := np.array(whole.tolist())).dtype.kind not in "iu":
        return floats
    codes = np.zeros(X.length, whole.dtype)
    codes[present] = whole
    return pd.arrays.IntegerArray(codes, lacking) if lacking.any() else codes


def _column(X: Columns, j: int, categorical: bool) -> Any:
    import pandas as pd

    lacking = X.missing([j])
    if categorical:
        return _categories(X, j, lacking)
    if X.plain(j) is not None:
        return _numbers(X, j, lacking)
    raw = X.raw(j)
    series, values = as_series(raw), label_values(raw)
    if zone := getattr(getattr(series, "dtype", None), "time_zone", None):
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
    if values.dtype.kind in "Mm":
        return values
    if isinstance(getattr(raw, "dtype", None), pd.PeriodDtype):
        return raw.array
    given = values[~lacking].tolist() if values.dtype.kind in "OUT" else []
    if own_levels(raw) is None and given and isinstance(given[0], datetime.date):
        return pd.to_datetime(pd.Series(values).mask(lacking))
    if X.is_numeric(j) and not any(isinstance(v, str) for v in given):
        return _numbers(X, j, lacking)
    return _categories(X, j, lacking)


def as_variable(X: Columns, j: int, categorical: bool) -> Any:
    """Return a column as numbers, dates or categories. Text becomes categories."""
    import pandas as pd

    return pd.Series(_column(X, j, categorical))


def is_categorical(values: Any) -> bool:
    return hasattr(getattr(values, "dtype", None), "categories")


def is_single(values: Any) -> bool:
    """Tell whether a column of floats was rounded to single precision."""
    if getattr(values, "dtype", None) != np.float64 or np.ndim(values) != 1:
        return False
    return bool(stored_precision([np.asarray(values)])[0])


def lacks_value(values: Any) -> Array:
    """Tell which rows are missing, in one column or in any of several."""
    import pandas as pd

    if isinstance(values, dict):
        return np.logical_or.reduce([*map(lacks_value, values.values())])
    if getattr(values.dtype, "kind", "") in "UT" and values.ndim == 1:
        return is_missing(values)
    lacking = np.asarray(pd.isna(values))
    return lacking if lacking.ndim == 1 else np.max(lacking, axis=1)
