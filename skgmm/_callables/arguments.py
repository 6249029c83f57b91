"""X and y as a user's function gets them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skgmm._data.categorical import with_dummies
from skgmm._data.columns import Columns, is_number
from skgmm._data.dataset import Dataset
from skgmm._data.labels import label_values
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


def _frame_input(
    table: Columns, order: list[int], labels: Sequence[int], floats: bool
) -> Any:
    frame, changed = table.frame, []
    kept = (nw.Float64, nw.Boolean) + (() if floats else (nw.Int64,))
    keys = [table.keys[j] if j < table.width else table.names[j] for j in order]
    for j, key in zip(order, keys, strict=True):
        if j in labels and j >= table.width:
            values = label_values(table.raw(j))
            changed.append(nw.new_series(key, values, backend=frame.implementation))
            continue
        if j < table.width:
            if j in labels or not table.holds_numbers(j):
                continue
            series = frame.get_column(key)
            extension = frame.implementation.is_pandas() and not isinstance(
                series.to_native().dtype, np.dtype
            )
            if series.dtype in kept and not extension:
                continue
        values = table.matrix([j], checked=False)[:, 0]
        changed.append(nw.new_series(key, values, backend=frame.implementation))
    frame = frame.with_columns(*changed) if changed else frame
    if keys == frame.columns:
        return frame.to_native()
    return frame[:, [frame.columns.index(key) for key in keys]].to_native()


def _array_input(
    table: Columns, order: list[int], labels: Sequence[int], floats: bool
) -> Any:
    array, whole = table.native, order == list(range(table.width))
    if sparse.issparse(array):
        blocks = [array] if whole else table.views(order)
        # As an array, not a matrix, so that * and [:, 0] mean what they do in NumPy.
        return sparse.csr_array(sparse.hstack(blocks, format="csr", dtype=float))
    kept = array.dtype == np.float64 or (array.dtype == np.int64 and not floats)
    if kept and max(order) < table.width:
        return array if whole else array[:, order]
    out = np.empty((table.length, len(order)), order="F")
    for place, j in enumerate(order):
        try:
            out[:, place] = table.numeric(j)
        except (TypeError, ValueError):
            if j not in labels:
                raise
            # An array of floats can only hold codes.
            out[:, place] = np.unique(array[:, j].astype(str), return_inverse=True)[1]
    return out


def input_columns(data: Dataset, shown: Sequence[int]) -> list[int]:
    """Return the columns that a function gets. Of the labels, those are the `shown`."""
    table, order = data.X, list[int]()
    if data.declared is not None:
        order = table.expand(data.declared)
        return order + [j for j in shown if j not in order]
    for j in range(len(table.names)):
        order += [j] if j in shown else []
        if j in table.dummies or (j < table.width and j not in data.labels):
            order += table.expand([j])
    return order


def _input(
    table: Columns, order: list[int], labels: Sequence[int], floats: bool
) -> Any:
    convert = _array_input if table.frame is None else _frame_input
    return convert(table, order, labels, floats)


def with_checked_dummies(data: Dataset) -> Dataset:
    """Return the data with their dummies, which need a level in every row."""
    data = data if data.X.dummies else with_dummies(data)
    for j in data.categorical if data.spec.missing != "keep" else ():
        if count := np.count_nonzero(np.isnan(data.X.numeric(data.X.dummies[j][-1]))):
            raise ValueError(
                f"{data.X.title(j)} is missing (NaN) in {count} rows. Give them a "
                'level, or set missing="drop" or "keep".'
            )
    return data


def function_input(data: Dataset, shown: Sequence[int], floats: bool) -> Any:
    """Return X in full precision, with dummies in place of `categorical` columns.

    Narrow types would round or overflow silently. With `floats`, so could 64-bit
    integers. Columns of labels are dropped, except that the `shown` stay as they are.
    """
    order = input_columns(data, shown)
    if data.declared == []:
        raise ValueError("`columns` is empty. Name some, or use None for all.")
    if data.declared is None and all(j in data.labels for j in order):
        raise ValueError(
            "X has no column besides `clusters` and `time` "
            f"(n_features={data.X.width})."
        )
    return _input(data.X, order, list(data.labels), floats)


def function_target(data: Dataset, arrays: bool) -> Any:
    """Return y as it was passed, or with `arrays` one column as an array."""
    if data.y is None:
        return None
    y = _input(data.y, list(range(data.y.width)), (), floats=True)
    if data.y.width > 1:
        return y
    column: Array = Columns(y, "y").raw(0)
    return (
        column if data.y_form == "series" and not arrays else np.asarray(column, float)
    )


@contextmanager
def explaining(data: Dataset) -> Iterator[None]:
    """Point to columns of text, which a function may have taken for numbers."""
    try:
        yield
    except (AttributeError, LookupError) as error:
        if data.declared is not None:
            names = listing(data.X.names[j] for j in data.declared)
            error.add_note(f"The functions get only the `columns` {names}.")
        raise
    except (TypeError, ValueError) as error:
        X = data.X
        for j in (j for j in data.features if not X.is_numeric(j)):
            first = label_values(X.raw(j))[:20].tolist()
            if all(isinstance(v, str) and is_number(v.replace(",", "")) for v in first):
                X.numeric(j)  # raises the usual error, chained to this one
            error.add_note(f"{X.title(j)} holds text or labels, not numbers.")
        raise
