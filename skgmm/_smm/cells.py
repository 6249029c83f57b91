"""Statistics in tables of any shape, flattened and matched by label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._callables.calling import as_numbers
from skgmm._data.frames import as_frame, pandas_index
from skgmm._data.labels import plain_label
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing

# A cell is a statistic's value, and whether it counts rows, so that absent means zero.
Cell = tuple[Any, bool]


def _label(names: Sequence[Any], label: Any) -> str:
    parts = [
        plain_label(part) for part in (label if isinstance(label, tuple) else [label])
    ]
    return ", ".join(
        str(part)
        if name is None or (len(parts) == 1 and isinstance(part, str))
        else f"{name}={part}"
        for name, part in zip([*names, *[None] * len(parts)], parts, strict=False)
    )


def _counts_rows(name: Any, values: Array, kind: str) -> bool:
    """Tell whether a column holds counts or shares."""
    shares = (values >= 0).all() and abs(np.sum(values) - 1) < 1e-9
    whole = kind in "iu" and name in (None, "size", "len")
    return bool(shares or whole or name in ("count", "proportion"))


def row_labels(
    value: Any, columns: Sequence[Any]
) -> tuple[list[str] | None, list[Any]]:
    """Return the labels of a table's rows, and those of its columns that hold them.

    Without an index, labels are in leading columns named like the data's `columns`.
    """
    index, frame = pandas_index(value), as_frame(value)
    if index is not None and (index.names != [None] or index.dtype.kind not in "iu"):
        return [_label(index.names, label) for label in index], []
    keys: list[Any] = []
    for key in [] if frame is None else frame.columns[:-1]:
        column = frame.get_column(key)
        text = not (column.dtype.is_numeric() or column.dtype == nw.Boolean)
        if not (text or (key in columns and not (column.to_numpy() % 1).any())):
            break
        keys.append(key)
        rows = list(zip(*(frame.get_column(k).to_list() for k in keys), strict=True))
        if len(set(rows)) == len(rows):
            return [_label(keys, row if len(row) > 1 else row[0]) for row in rows], keys
    return None, []


def _cells(value: Any, columns: Sequence[Any]) -> dict[str, Cell] | None:
    """Return a result's cells by name; None if nothing in it has a name."""
    if isinstance(value, Mapping):
        cells: dict[str, Cell] = {}
        for key, part in value.items():
            inner, numbers = _cells(part, columns), None
            if inner is None:
                numbers = as_numbers(part, "moment_func")
                places = (
                    ", ".join(map(str, p))
                    for p in product(*map(range, np.squeeze(numbers).shape))
                )
                inner = {
                    p: (v, False) for p, v in zip(places, numbers.ravel(), strict=True)
                }
            cells |= {
                f"{key}[{name}]" if name else str(key): c for name, c in inner.items()
            }
        return cells
    (rows, keys), frame = row_labels(value, columns), as_frame(value)
    if frame is None:
        if rows is None:
            return None
        values = as_numbers(value, "moment_func")
        counts = _counts_rows(value.name, values, value.dtype.kind)
        return {row: (v, counts) for row, v in zip(rows, values, strict=True)}
    rows = rows or ([""] if len(frame) == 1 else [str(i) for i in range(len(frame))])
    levels, cells = getattr(getattr(value, "columns", None), "names", ()), {}
    for j, key in enumerate(frame.columns):
        if key not in keys:
            column = (
                np.asarray(value.iloc[:, j])
                if hasattr(value, "iloc")
                else frame[key].to_numpy()
            )
            name, values = _label(levels, key), as_numbers(column, "moment_func")
            counts = bool(
                len(rows) > 1 and _counts_rows(key, values, column.dtype.kind)
            )
            cells |= {
                f"{name}[{row}]" if row else name: (v, counts)
                for row, v in zip(rows, values, strict=True)
            }
    return cells


@dataclass(frozen=True)
class Cells:
    """The data's statistics, which those of every other sample are matched to.

    A count or share that a sample lacks is zero, and any other statistic NaN. Those
    that only the sample has are left out. `names` is None for unnamed statistics.
    """

    names: list[str] | None
    counts: list[bool]
    columns: list[Any]

    @classmethod
    def of(cls, value: Any, columns: Sequence[Any]) -> "Cells":
        if (cells := _cells(value, columns)) is None:
            return cls(None, [False] * as_numbers(value, "moment_func").size, [])
        return cls(list(cells), [counts for _, counts in cells.values()], list(columns))

    def read(self, value: Any, option: str = "moment_func") -> Array:
        cells = _cells(value, self.columns)
        if cells is None or self.names is None:
            values = as_numbers(
                [v for v, _ in cells.values()] if cells else value, option
            ).ravel()
            if len(values) != len(self.counts):
                raise ValueError(
                    f"`{option}` gave {len(values)} statistics for one sample and "
                    f"{len(self.counts)} for the data, so it changed the shape of its "
                    "result. They must be the same moments. Return a dict or a pandas "
                    "table, whose labels say which are absent."
                )
            return values
        if cells and cells.keys().isdisjoint(self.names) and not any(self.counts):
            raise ValueError(
                f"`{option}` gave the statistics {listing(cells)} for one sample and "
                f"{listing(self.names)} for the data. They must be the same moments."
            )
        absent = (0.0 if counts else np.nan for counts in self.counts)
        return np.array(
            [cells.get(n, (v,))[0] for n, v in zip(self.names, absent, strict=True)]
        )
