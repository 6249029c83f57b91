"""Arrays, sparse matrices and the frames of any library, treated alike."""

import math
import sys
from functools import lru_cache
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing

# Up to this many numbers, a copy costs less than reading column by column.
SMALL_FRAME, FLOAT = 500_000, np.dtype(float)
# narwhals takes long to find that these are not its own.
PLAIN = np.ndarray, np.generic, list, tuple, dict, float, int, type(None)


def as_frame(data: Any) -> Any:
    """Return a narwhals frame, or None for anything that is no data frame."""
    if isinstance(data, PLAIN):
        return None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            f"A {type(data).__name__} is a query and holds no rows yet. Pass its "
            "result, as collect() returns it."
        )
    return frame if isinstance(frame, nw.DataFrame) else None


def is_pandas(data: Any, kind: str = "DataFrame") -> bool:
    return type(data) is getattr(sys.modules.get("pandas"), kind, None)


def column_labels(data: Any) -> list[Any] | None:
    """Return the labels of a data frame's columns; None for all else, or if empty."""
    if is_pandas(data):
        keys = data.columns.tolist()
        if len(set(keys)) == len(keys):
            return keys if all(data.shape) else None
    frame = as_frame(data)  # refuses labels that are repeated
    return frame.columns if frame is not None and all(frame.shape) else None


def as_series(data: Any) -> Any:
    if isinstance(data, PLAIN):
        return None
    series = nw.from_native(data, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


@lru_cache(maxsize=16)
def _one_label(name: str) -> Any:
    return sys.modules["pandas"].Index([name])


def series_frame(series: Any, name: str) -> Any:
    """Return `series.to_frame(name)`, most of whose time goes into the label."""
    if not (is_pandas(series, "Series") and series.dtype == FLOAT):
        return series.to_frame(name)
    values, make = series.to_numpy()[:, None], sys.modules["pandas"].DataFrame
    return make(values, series.index, _one_label(name), copy=False)


def as_array(data: Any) -> Array:
    array = np.asarray(data)
    # NumPy would turn the numbers of a mixed list into text.
    return np.array(data, dtype=object) if array.dtype.kind in "US" else array


def dense(values: Any) -> Array:
    return values if isinstance(values, np.ndarray) else values.toarray()


def count_rows(data: Any) -> int:
    as_frame(data)  # refuses a lazy frame by name
    return data.shape[0] if hasattr(data, "shape") else len(data)


def small_floats(data: Any) -> Array | None:
    """Return a small frame of floats as one array, which is quickest to read."""
    if math.prod(data.shape) > SMALL_FRAME:
        return None
    if is_pandas(data) or (frame := as_frame(data)).implementation.is_pandas():
        return data.to_numpy() if set(data.dtypes.tolist()) == {FLOAT} else None
    return frame.to_numpy() if set(frame.schema.values()) == {nw.Float64()} else None


def plain_numbers(frame: Any, key: Any) -> Array | None:
    """Return a frame's column, if it is stored as NumPy would store its numbers."""
    if not frame.implementation.is_pandas():
        column = frame.get_column(key)
        plain = column.dtype.is_float() or column.dtype.is_integer()
        values = column.to_numpy() if plain else None
        return values if values is not None and values.dtype.kind in "fiu" else None
    column = frame.to_native()[key]
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return column.to_numpy() if plain else None


def _without_views(wrapped: Any) -> Any:
    """Arrow cannot take rows of the text type that polars and DuckDB hand over."""
    data = wrapped.to_native()
    if not wrapped.implementation.is_pyarrow():
        return wrapped
    arrow = wrapped.implementation.to_native_namespace()
    plain = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    if not hasattr(data, "schema"):
        return as_series(data.cast(plain.get(str(data.type), data.type)))
    fields = [f.with_type(plain.get(str(f.type), f.type)) for f in data.schema]
    return as_frame(data.cast(arrow.schema(fields)))


def take_rows(data: Any, index: Array) -> Any:
    """Return some rows. None and a column's name have none, and stay as they are."""
    if data is None or isinstance(data, str):
        return data
    if hasattr(data, "iloc"):
        return data.iloc[index]
    for wrapped in (as_frame(data), as_series(data)):
        if wrapped is not None:
            return _without_views(wrapped)[index].to_native()
    if sparse.issparse(data):
        return data.tocsr()[index]
    return (data if hasattr(data, "shape") else as_array(data))[index]


def pandas_index(data: Any) -> Any:
    """Return the labels of the rows, or None if there are none."""
    return data.index if hasattr(data, "iloc") else None


def is_numbered(labels: Any) -> bool:
    """Tell whether labels are 0, 1, 2, ..., which pandas gives where none are given."""
    return list(labels) == list(range(len(labels)))


def check_aligned(X: Any, other: Any, label: str) -> None:
    """Refuse rows whose labels differ from those of X.

    They are not reordered: a reset index can hold the same labels for other rows.
    """
    first, second = pandas_index(X), pandas_index(other)
    if first is None or second is None or first.equals(second):
        return
    first, second = first.to_flat_index(), second.to_flat_index()
    lone = [*first[~first.isin(second)][:3], *second[~second.isin(first)][:3]]
    how = f"only one has {listing(lone)}" if lone else "in another order"
    raise ValueError(
        f"X and {label} have different pandas indexes ({how}), so their rows may not "
        f"belong together. Align them, as with {label}.loc[X.index], or pass "
        f"{label}.to_numpy() to match rows by position."
    )
