"""Which rows of several tables are the same observation."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.frames import count_rows, is_numbered, pandas_index
from skgmm._data.labels import is_missing, label_values
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, listing, optional_import

NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


def both_given(
    first: Any, second: Any, pairs: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return two columns' values in the pairs of rows where neither is missing."""
    a, b = label_values(first)[pairs[0]], label_values(second)[pairs[1]]
    given = ~(is_missing(a) | is_missing(b))
    return a[given], b[given]


def common_rows(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the rows of each of two tables that have the same place."""
    return np.intersect1d(first, second, True, return_indices=True)[1:]


def overlaps(places: list[Array]) -> Iterator[tuple[int, int, tuple[Array, Array]]]:
    """Pair each table's rows with those of the first table that has them."""
    owner = np.full(1 + max(rows.max() for rows in places), -1)
    for b, rows in enumerate(places):
        for a in np.setdiff1d(owner[rows], -1).tolist():
            yield a, b, common_rows(places[a], rows)
        owner[rows[owner[rows] < 0]] = b


def _is_rescaled(a: Array, b: Array) -> bool:
    if "f" not in a.dtype.kind + b.dtype.kind or {a.dtype.kind, b.dtype.kind} - {
        *"fiu"
    }:
        return False
    with np.errstate(all="ignore"):
        return len(a) > 2 and abs(np.corrcoef(a, b)[0, 1]) > 1 - 1e-9


def conflicts(first: Columns, second: Columns, pairs: tuple[Array, Array]) -> list[str]:
    """Return the columns whose values show that these pairs are not the same rows.

    A column may have been changed on purpose, if the others tell the rows apart.
    """
    if not (first.labelled and second.labelled):
        return []
    shared = [
        n for n in first.names[: first.width] if n in second.names[: second.width]
    ]
    changed, kept = [], []
    for name in shared:
        raw = [table.raw(table.names.index(name)) for table in (first, second)]
        a, b = both_given(raw[0], raw[1], pairs)
        if np.array_equal(a, b):
            kept.append(raw[0])
        elif not _is_rescaled(a, b):
            changed.append(name)
    if changed and kept:
        values = (label_values(column)[pairs[0]].astype(str) for column in kept)
        if 2 * len(set(zip(*values, strict=True))) > len(pairs[0]):
            return []
    return changed


def are_identical(first: Columns, second: Columns) -> bool:
    if first.native is second.native:
        return True
    if (first.length, first.names) != (second.length, second.names):
        return False
    every = (np.arange(first.length),) * 2
    columns = ((first.raw(j), second.raw(j)) for j in range(first.width))
    return all(np.array_equal(*both_given(a, b, every)) for a, b in columns)


def require_same_rows(given: Any, made: Any) -> None:
    """Refuse a pipeline that moves or drops rows, which are followed by position."""
    ours, theirs = pandas_index(given), pandas_index(made)
    same = count_rows(given) == count_rows(made)
    if same and ours is not None and theirs is not None and not ours.equals(theirs):
        every = np.arange(len(ours))
        renumbered = is_numbered(theirs)
        same = renumbered and not conflicts(
            Columns(given), Columns(made), (every, every)
        )
    if not same:
        raise ValueError(
            "A step of the pipeline sorts or drops rows, so they cannot be matched "
            "with another fit's. Do that to X before passing it, and keep its index."
        )


def _kind(level: Any) -> str:
    kind = getattr(level, "categories", level).inferred_type
    detail = getattr(level, "tz", None) and " with a time zone"
    detail = f" {level.freqstr}" if kind == "period" else detail
    return "numbers" if kind in NUMBERS else kind + (detail or "")


def _keys(name: str, table: Columns, index: Any) -> Any:
    """Return the labels of a table's rows, as a MultiIndex."""
    own = pandas_index(table.native)
    if own is None and index is None:
        raise ValueError(
            f"The X of {name!r} has no index, and rows are never matched by position. "
            "Pass pandas frames, name the columns that identify a row in `index`, or "
            "set independent=True if the samples are unrelated."
        )
    pandas = optional_import("pandas", "stack", "examples")
    if index is None:
        levels = [own.get_level_values(i) for i in range(own.nlevels)]
        keys = pandas.MultiIndex.from_arrays(levels)
    else:
        levels = [label_values(table.raw(j)) for j in table.locate("index", index)]
        keys = pandas.MultiIndex.from_arrays(levels, names=as_list(index))
    if any(is_missing(level).any() for level in levels):
        raise ValueError(
            f"The index of {name!r} has missing labels. Give each row one."
        )
    if keys.has_duplicates:
        label = keys[keys.duplicated()][0]
        raise ValueError(
            f"The index of {name!r} repeats labels, such as {listing(label)}, so its "
            "rows cannot be matched. Give each observation a label of its own before "
            "taking subsets, or name the columns that identify a row in `index`."
        )
    return keys


def _alike(keys: dict[str, Any]) -> dict[str, Any]:
    """Put the levels of all indexes in one order, and refuse those that differ."""
    (lead, first), found = next(iter(keys.items())), {}
    for name, own in keys.items():
        if None not in own.names and set(own.names) == set(first.names):
            own = own.reorder_levels(first.names)
        kinds = [[*map(_kind, index.levels)] for index in (first, own)]
        names = zip(first.names, own.names, strict=False)
        if kinds[0] != kinds[1] or any(
            None not in two and two[0] != two[1] for two in names
        ):
            raise ValueError(
                f"The indexes of {lead!r} and {name!r} cannot be matched: one has the "
                f"levels {[*first.names]} of {listing(kinds[0])}, and the other "
                f"{[*own.names]} of {listing(kinds[1])}. Give both the same kind, or "
                "set independent=True if the samples are unrelated."
            )
        found[name] = own
    return found


def _refuse_other_rows(tables: Mapping[str, Columns], places: list[Array]) -> None:
    """Refuse labels whose rows' values tell another story."""
    names, X = [*tables], [*tables.values()]
    remedy = (
        "Keep the labels of the whole data, or name the columns that identify a row in "
        "`index`. Set independent=True if the samples are unrelated."
    )
    for a, b, pairs in overlaps(places):
        if X[a].native is not X[b].native and (found := conflicts(X[a], X[b], pairs)):
            raise ValueError(
                f"The indexes of {names[a]!r} and {names[b]!r} cannot be matched: rows "
                f"with the same label differ in {listing(found)}, as happens after "
                f"reset_index. {remedy} Rename a column that was changed on purpose."
            )
    for (a, ours), (b, theirs) in pairwise(enumerate(places)):
        if not np.isin(ours, theirs).any() and are_identical(X[a], X[b]):
            raise ValueError(
                f"The indexes of {names[a]!r} and {names[b]!r} cannot be matched: they "
                f"share no label, though the rows have the same values. {remedy}"
            )


def match_rows(tables: Mapping[str, Columns], index: Any) -> dict[str, Array]:
    """Return the place of each table's rows among the rows of all."""
    first, *others = tables.values()
    unlabelled = index is None and all(
        pandas_index(table.native) is None for table in tables.values()
    )
    if not others or (unlabelled and all(are_identical(first, t) for t in others)):
        return dict.fromkeys(tables, np.arange(first.length))
    keys = _alike({name: _keys(name, t, index) for name, t in tables.items()})
    largest = max(keys.values(), key=len)
    rest = [own for own in keys.values() if not own.equals(largest)]
    union = largest.append(rest).unique() if rest else largest
    if len(union) > len(largest) and all(
        k.is_monotonic_increasing for k in keys.values()
    ):
        union = union.sort_values()
    places = {name: union.get_indexer(own) for name, own in keys.items()}
    _refuse_other_rows(tables, [*places.values()])
    return places
