"""The outcome: y as it is passed, and a formula's, which X or y may hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset
from skgmm._data.formula import Formula, variables
from skgmm._data.frames import (
    as_array,
    as_frame,
    as_series,
    check_aligned,
    pandas_index,
    series_frame,
)
from skgmm._utils.validation import listing
from skgmm._utils.warnings import emit
from skgmm.exceptions import DataWarning


def _in_order_of(target: Columns, names: Sequence[str]) -> Columns:
    """Give several outcomes the order that they had in the fit."""
    given = target.names[: target.width]
    if not target.labelled or len(given) != len(names) or given == list(names):
        return target
    if sorted(given) != sorted(names):
        raise ValueError(
            f"y must have the columns {listing(names)} of the fit; got "
            f"{listing(given)}. Rename them, or pass an array in that order."
        )
    return Columns(target.frame[:, [*map(given.index, names)]].to_native(), "y")


def read_target(y: Any, X: Columns, names: Sequence[str] = ()) -> Columns:
    """Read y as a table, aligned with X, whose columns are any `names` of a fit."""
    if isinstance(y, str):
        raise ValueError(f"y takes values, and no column's name. Pass X[{y!r}].")
    if hasattr(y, "iloc") and y.ndim == 1:
        name = y.name if isinstance(y.name, str) and y.name else "y"
        target = Columns(series_frame(y, name), "y")
    elif (series := as_series(y)) is not None:
        name = series.name if isinstance(series.name, str) and series.name else "y"
        target = Columns(series.alias(name).to_frame().to_native(), "y")
    elif as_frame(y) is not None:
        target = _in_order_of(Columns(y, "y"), names)
    else:
        array = y if hasattr(y, "toarray") or isinstance(y, np.ndarray) else as_array(y)
        target = Columns(array.reshape(-1, 1) if array.ndim < 2 else array, "y")
    if target.length != X.length:
        raise ValueError(
            "X and y have inconsistent numbers of samples: "
            f"{X.length} and {target.length} rows. Give y one entry per row of X."
        )
    check_aligned(X.native, y, "y")
    return target


def paired_by_position(X: Any, y: Any) -> Any:
    """Give a fold of a permuted y the index of the fold of X, with a warning."""
    rows, given = pandas_index(X), pandas_index(y)
    if rows is None or given is None:
        return y
    ordered = given.is_monotonic_increasing or len(rows) != len(given)
    if ordered or rows.isin(given).all():
        return y
    message = (
        "X and y have different pandas indexes, and are matched by position, as "
        "permutation_test_score needs. If y is not meant to be permuted, align it "
        "with y.loc[X.index]. Pass y.to_numpy() to silence this."
    )
    emit([DataWarning(message)], 4)
    return y.set_axis(rows)


def with_outcome(data: Dataset, formula: Formula) -> Dataset:
    """Let y stand for the formula's outcome variable, if X has no such column."""
    X, y = data.X, data.y
    if y is None or not formula.targets:
        return data
    given = y.names[: y.width] if y.labelled else []
    wanted = [name for name in variables(formula.targets) if name not in X.names]
    # scikit-learn calls a column "x0" if it has no name.
    if len(wanted) == y.width == 1 and given in ([], ["y"], ["x0"], wanted):
        return replace(data, X=X.adding(wanted, y.matrix([0], checked=False)))
    chosen = [name for name in wanted if name in given]
    values = y.matrix([given.index(name) for name in chosen], checked=False)
    return replace(data, X=X.adding(chosen, values))


def check_outcome(data: Dataset, formula: Formula, targets: list[int]) -> None:
    """Refuse a y that is neither the outcome nor the variable that it is made of."""
    X, y = data.X, data.y
    if y is None or not targets:
        return
    given = y.matrix(range(y.width), checked=False)
    raw = [X.names.index(name) for name in variables(formula.targets)]
    named = [
        X.names.index(n) for n in y.names[: y.width] if y.labelled and n in X.names
    ]
    for columns in (targets, raw, named if {*named} <= {*raw} else []):
        same = len(columns) == y.width and all(map(X.is_numeric, columns))
        if same and np.allclose(given, X.matrix(columns, False), 1e-6, 0, True):
            return
    raise ValueError(
        f"y differs from {listing(X.names[j] for j in targets)}, the outcome in "
        '`formula`. Pass X alone, or start the formula at "~" to use y.'
    )
