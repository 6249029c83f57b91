"""From what `fit` is given to a data set: labels, weights and order."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec, Resample
from skgmm._data.dataset import MISSING, Dataset, take, without
from skgmm._data.frames import as_series, check_aligned, pandas_index
from skgmm._data.interactions import cluster_columns, read_cells, titled
from skgmm._data.labels import label_values
from skgmm._data.outcomes import read_target
from skgmm._data.panel import index_levels, read_panel
from skgmm._data.rows import Rows, as_weights, read_weights
from skgmm._data.time import index_periods, note_index, note_spacing, read_rows
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

# Whole weights of this median are seldom counts, unless the rows are a table's cells.
SURVEY_WEIGHT = 20


def weight_values(X: Columns, sample_weight: Any) -> Array | None:
    """Return the weights that are given, or those in the column that is named."""
    if isinstance(sample_weight, str):
        sample_weight = X.numeric(X.locate("sample_weight", sample_weight)[0])
    check_aligned(X.native, sample_weight, "sample_weight")
    return None if sample_weight is None else as_weights(sample_weight, X.length)


def is_table_of_counts(data: Dataset, counts: Array) -> bool:
    """Tell whether rows are distinct combinations of columns with few values."""
    X, length = data.X, data.X.length
    columns = [
        X.raw(j) for j in range(X.width) if data.labels.get(j) != "sample_weight"
    ]
    columns += [] if data.y is None else map(data.y.raw, range(data.y.width))
    cells = np.zeros(length, dtype=np.intp)
    for column in map(np.asarray, columns):
        if np.array_equal(column, counts):
            continue
        values = column.astype(str) if column.dtype.kind == "O" else column
        distinct, codes = np.unique(values, return_inverse=True)
        if len(distinct) > max(2, length / 2):
            return False
        cells = np.unique(cells * len(distinct) + codes, return_inverse=True)[1]
    return cells.max() + 1 == length


def _note_survey_weights(data: Dataset) -> None:
    counts = data.rows.counts
    if counts is None or np.median(counts[counts > 0]) < SURVEY_WEIGHT:
        return
    if not is_table_of_counts(data, counts):
        data.X.notes.add(
            DataWarning,
            "`sample_weight` looks like survey weights, but is taken to count repeated "
            f"rows: {len(counts):,} rows become {data.rows.n:,} observations, and "
            'standard errors shrink with them. Set weight_type="sampling", or '
            'weight_type="frequency" if they are counts.',
        )


def _one_column(X: Columns, option: str, key: Any, needed: bool) -> int | None:
    """Find `time`, `entity` or `offset`."""
    if key is None and not needed:
        return None
    found = X.locate(option, key)
    if needed and len(found) != 1:
        raise ValueError(
            f"`{option}` must name one column of X, or a named level of its index; "
            f"got {key!r}."
        )
    if len(found) > 1 or (option != "time" and not found):
        raise ValueError(f"`{option}` takes one column; got {len(found)}.")
    return found[0] if found else None


def _covariance_values(X: Columns, j: int) -> Array:
    if X.holds_numbers(j):
        X.check_finite([j])
        values = np.asarray(X.numeric(j))
        # Floats would merge labels this long.
        return values if np.abs(values).max() < 2**53 else label_values(X.raw(j))
    if count := np.count_nonzero(X.missing([j])):
        raise ValueError(
            f"{titled(X, 'covariance', j)[0]} is missing in {count} rows. Fill them, "
            'or set missing="drop".'
        )
    return label_values(X.raw(j))


def read_dataset(
    X: Columns,
    y: Any,
    sample_weight: Any,
    spec: DataSpec,
    learnt: dict[str, Any] | None = None,
    resample: Resample | None = None,
) -> Dataset:
    """Find the labels and weights, and sort the rows by time.

    New data come with what the fit `learnt`.
    """
    target = None if y is None else read_target(y, X, (learnt or {}).get("y", ()))
    ways = cluster_columns(X, spec.clusters)
    clusters = [j for way in ways for j in way]
    keys = spec.entity, spec.time
    keys = index_levels(X, *keys) if spec.by_unit else keys
    entity = _one_column(X, "entity", keys[0], spec.by_unit)
    time = _one_column(X, "time", keys[1], spec.by_unit)
    if entity is not None and entity == time:
        raise ValueError("`entity` and `time` name the same column. Give each its own.")
    needed = {key: X.locate("covariance", key)[0] for key in spec.covariance_columns}
    weights, training = weight_values(X, sample_weight), learnt is None
    if learnt is None:
        named = isinstance(sample_weight, str)
        learnt = {"weights": sample_weight if named else weights is not None}
        learnt |= {} if X.named or X.anonymous else {"names": X.names[: X.width]}
        if target is not None and target.labelled and target.width > 1:
            learnt["y"] = target.names[: target.width]
    labels = dict.fromkeys(needed.values(), "covariance") | {
        X.names.index(name): "sample_weight"
        for name in (learnt.get("weights"), sample_weight)
        if isinstance(name, str) and name in X.names
    }
    if (offset := _one_column(X, "offset", spec.offset, False)) is not None:
        labels[offset] = "offset"
        learnt = learnt | {"offset": X.names[offset]}
    # A year may order the rows and define clusters too.
    labels |= {} if time is None or time in clusters else {time: "time"}
    labels |= dict.fromkeys(clusters, "clusters")
    labels |= {} if entity is None else {entity: "entity"}
    labels |= {time: "time"} if spec.by_unit and time is not None else {}
    form = "series" if hasattr(y, "iloc") or as_series(y) is not None else "vector"
    resample = resample or Resample()
    data = Dataset(
        X,
        target,
        resample.rows or Rows(X.length),
        labels,
        spec,
        training,
        y_form="table" if len(getattr(y, "shape", ())) == 2 else form,
        time=time,
        entity=entity,
        cluster_columns=ways,
        declared=None if spec.columns is None else X.locate("columns", spec.columns),
        learnt=learnt,
        resample=resample,
    )
    return data if data.resampled else _with_rows(data, needed, weights)


def _with_rows(
    data: Dataset, needed: dict[str | int, int], weights: Array | None
) -> Dataset:
    X, spec, clusters = data.X, data.spec, data.cluster_columns
    if not (data.labels or spec.drop or spec.blocks) and weights is None:
        return data
    labelled = (
        ~X.missing(needed.values()) if spec.drop and needed else np.ones(X.length, bool)
    )
    passed = X if labelled.all() else X.take(np.flatnonzero(labelled))
    if spec.drop:
        lacking = X.missing(j for j, r in data.labels.items() if r != "sample_weight")
        lacking |= False if weights is None else np.isnan(weights)
        data = replace(data, unfiltered=data) if lacking.any() else data
        data = without(data, lacking, MISSING)
        X, weights = data.X, None if weights is None else weights[~lacking]
    fields = read_weights(weights, spec.weight_type, X.length)
    if related := bool(needed or spec.blocks):
        # A survey's design keeps the rows that are dropped, here or later.
        columns = {key: _covariance_values(passed, j) for key, j in needed.items()}
        among = (np.cumsum(labelled) - 1)[data.positions]
        fields |= {
            "columns": {key: values[among] for key, values in columns.items()},
            "passed": (Rows(passed.length, columns=columns), among),
            "blocks": spec.blocks,
        }
    order, rows = read_rows(
        X.length,
        [read_cells(X, "clusters", way)[0] for way in clusters],
        None if data.time is None or spec.by_unit else titled(X, "time", data.time),
        fields,
        X.notes,
        spec.lags,
    )
    if order is not None:
        data = take(data, order, rows)
    elif clusters or related or weights is not None or rows.periods is not None:
        data = replace(data, rows=rows)
    if weights is not None and spec.weight_type == "auto":
        _note_survey_weights(data)
    return data


def in_date_order(data: Dataset) -> Dataset:
    """Sort rows by a shuffled date index. A reversed one may be meant, and stays."""
    if data.time is not None:
        return data
    periods = index_periods(pandas_index(data.X.native))
    if periods is None or len(periods.labels) < data.X.length:
        return data
    steps = np.diff(periods.codes)
    if (steps > 0).all() or (steps < 0).all():
        return data
    data.X.notes.add(
        DataWarning,
        "The dates in the index of X are out of order, so the rows are sorted by them. "
        "Sort X first to silence this, or reset the index to keep its order.",
    )
    order = np.argsort(periods.codes)
    return take(data, order, data.rows.take(order))


def in_panel_order(data: Dataset, entity: int) -> Dataset:
    """Sort rows by unit, and by time within each."""
    order, rows = read_panel(data.X, entity, data.time)[0], data.rows
    if (np.diff(order) > 0).all():
        return data
    if data.time is not None and rows.periods is None and rows.length > 1:
        # The order of the rows will no longer tell their order in time.
        rows = replace(rows, periods=np.arange(rows.length))
    return take(data, order, rows.take(order))


def order_notes(data: Dataset, serial: bool) -> Diagnostics:
    """Return what is doubtful about the order of rows, for a model that takes lags."""
    X, notes = data.X, Diagnostics()
    if data.resampled:
        return notes
    if serial and data.usable is not None:
        data = without(data, ~data.usable, MISSING)
        X = data.X
    if data.time is not None:
        note_spacing(*titled(X, "time", data.time), notes)
        return notes
    if serial and data.entity is not None:
        notes.add(
            DataWarning,
            "`entity` is set without `time`, so the covariance's lags run from one "
            "unit into the next. Name the periods in `time`, or use `clusters`.",
        )
    note_index(pandas_index(X.native), notes, serial)
    if notes or MISSING not in data.dropped:
        return notes
    if holes := np.count_nonzero(np.diff(np.sort(data.positions)) > 1):
        notes.add(
            DataWarning,
            f"Dropping incomplete rows leaves gaps ({holes}) in the series. Lags are "
            "counted over the rows that are left, as if there were no gaps. Fill them, "
            "or drop them yourself to accept this.",
        )
    return notes
