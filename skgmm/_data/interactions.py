"""Labels that cross several columns, as "firm^year" does in `absorb` and `clusters`."""

from typing import Any

from skgmm._data.columns import Columns
from skgmm._data.labels import encode
from skgmm._data.rows import crossed
from skgmm._data.syntax import Effect, parse_effect
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list


def titled(X: Columns, option: str, j: int) -> tuple[str, Any]:
    """Return a column of labels, after the words that name it in messages."""
    return f"The `{option}` column {X.names[j]!r}", X.raw(j)


def named_columns(X: Columns, option: str, names: Any) -> list[int]:
    """Return the positions of names that X, or a table like it, gave."""
    return X.locate(option, [X.key(name) for name in dict.fromkeys(names)])


def find_effects(X: Columns, option: str, keys: Any) -> list[Effect]:
    """Return what an option lists, by X's own names. A column's name is no syntax."""
    if callable(keys) or getattr(keys, "shape", ())[:1] > (len(X.names),):
        keys = [X.key(X.names[j]) for j in X.locate(option, keys)]

    def names(keys: Any) -> tuple[str, ...]:
        return tuple(X.names[j] for j in X.locate(option, keys))

    found = []
    for key in as_list(keys):
        if isinstance(key, str) and key not in X.names:
            key = parse_effect(key)
        labels, slopes, constant = key if isinstance(key, Effect) else (key, (), True)
        found.append(Effect(names(labels), names(slopes), constant))
        if not found[-1].labels:
            raise ValueError(f"`{option}` lists {key!r}, which names no column.")
    return found


def cluster_columns(X: Columns, keys: Any) -> tuple[list[int], ...]:
    """Return the columns of each way of clustering."""
    ways: list[list[int]] = []
    for effect in [] if keys is None else find_effects(X, "clusters", keys):
        name = "^".join(effect.labels)
        if effect.slopes:
            raise ValueError(
                f"`clusters` takes labels, and no slopes. Write {name!r} without the "
                "brackets."
            )
        if (way := named_columns(X, "clusters", effect.labels)) in ways:
            raise ValueError(f"`clusters` lists {name!r} twice. Remove one.")
        ways.append(way)
    return tuple(ways)


def read_cells(
    X: Columns, option: str, columns: list[int]
) -> tuple[Array, list[tuple[Array, Array]]]:
    """Number the combinations of labels, and give each column's labels and codes."""
    parts = [encode(*titled(X, option, j), X.notes) for j in columns]
    cells = parts[0][1]
    for _, codes in parts[1:]:
        cells = crossed(cells, codes)
    return cells, parts
