"""One data set, sorted by time, with the roles of its columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._input.table import Table, as_series, check_aligned, read_target
from skgmm._labels import read_rows
from skgmm._linalg import Array
from skgmm._options import Notes
from skgmm._rows import Rows, read_weights


@dataclass(frozen=True)
class Sample:
    """`order` sorted the user's rows, if they needed it.

    A bootstrap that must leave X whole, because moments use neighbouring rows,
    sets `resampled` to the rows of the moment matrix that it drew.
    """

    X: Table
    y: Table | None
    rows: Rows
    labels: dict[int, str]
    order: Array | None = None
    y_is_series: bool = False
    resampled: tuple[Array, Rows] | None = None

    @property
    def features(self) -> list[int]:
        """Return the columns of X that hold no labels."""
        return [j for j in range(self.X.width) if j not in self.labels]

    def take(self, index: Array, rows: Rows) -> "Sample":
        y = None if self.y is None else self.y.take(index)
        return replace(self, X=self.X.take(index), y=y, rows=rows)

    def expanded(self) -> "Sample":
        """Repeat each row by its frequency weight."""
        return self if self.rows.counts is None else self.take(*self.rows.repeated())

    def moment_rows(self, length: int, source: str) -> tuple[Array | None, Rows]:
        """Describe a moment matrix of this length, and which of its rows to use."""
        return self.resampled or (None, self.rows.tail(length, source))

    def target_for_functions(self, arrays: bool) -> Any:
        if self.y is None:
            return None
        y = self.y.for_functions((), drop=False, floats=True)
        if self.y.width > 1:
            return y
        column = Table(y, "y").raw(0)
        return (
            column
            if self.y_is_series and not arrays
            else np.asarray(column, dtype=float)
        )


def assign_roles(X: Table, taken: dict[int, str], option: str, keys: Any) -> list[int]:
    """Find an option's columns, and record them in `taken`."""
    columns = X.locate(option, keys)
    for j in columns:
        if j in taken:
            raise ValueError(
                f"The column {X.names[j]!r} is given two roles, `{taken[j]}` and "
                f"`{option}`. Keep one; for both, add a copy of the column to X."
                + (
                    " Exogenous regressors are their own instruments already."
                    if {taken[j], option} == {"exogenous", "instruments"}
                    else ""
                )
            )
        taken[j] = option
    return columns


def read_sample(
    X: Any,
    y: Any,
    sample_weight: Any,
    weight_type: str,
    clusters: Any,
    time: Any,
    spacing_notes: Notes | None,
    labels_only: bool = False,
) -> Sample:
    """With `labels_only`, find the label columns but leave the rows as they are."""
    table = X if isinstance(X, Table) else Table(X)
    target = None if y is None else read_target(y, table)
    check_aligned(table.native, sample_weight, "sample_weight")
    cluster_columns, time_columns = (
        table.locate("clusters", clusters),
        table.locate("time", time),
    )
    if len(time_columns) > 1:
        raise ValueError(f"`time` takes one column; got {len(time_columns)}.")
    # A year may order the rows and define clusters too.
    labels = dict.fromkeys(time_columns, "time") | dict.fromkeys(
        cluster_columns, "clusters"
    )
    sample = Sample(
        table, target, Rows(table.length), labels, None, as_series(y) is not None
    )
    if labels_only:
        return sample

    def titled(option: str, j: int) -> tuple[str, Any]:
        return f"The `{option}` column {table.names[j]!r}", table.raw(j)

    order, rows = read_rows(
        table.length,
        [titled("clusters", j) for j in cluster_columns],
        titled("time", time_columns[0]) if time_columns else None,
        read_weights(sample_weight, weight_type, table.length),
        spacing_notes,
    )
    if order is None:
        return replace(sample, rows=rows)
    return replace(sample.take(order, rows), order=order)
