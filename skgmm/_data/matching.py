"""Vectors and matrices whose labels name parameters or moments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skgmm._data.frames import as_frame, is_numbered, pandas_index
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing, locate


def _given(labels: Any) -> list[str] | None:
    if labels is None or is_numbered(labels):
        return None
    names = [str(label) for label in labels]
    # These are what polars calls the columns of a plain array.
    return None if names == [f"column_{j}" for j in range(len(names))] else names


def axis_labels(value: Any) -> list[list[str] | None]:
    """Return the labels of each axis, with None for an axis that has none."""
    if isinstance(value, Mapping):
        return [[str(key) for key in value]]
    rows, frame = _given(pandas_index(value)), as_frame(value)
    if frame is not None:
        return [rows, _given(frame.columns)]
    return [rows] + [None] * (np.ndim(value) - 1) if np.ndim(value) else []


def places(
    option: str, labels: Sequence[str], names: Sequence[str], kind: str
) -> Array:
    """Return where each of `names` stands among `labels`, which must be the same."""
    found = locate(option, labels, names, kind)
    if absent := [name for j, name in enumerate(names) if j not in found]:
        raise ValueError(
            f"`{option}` is matched by its labels, and lacks the {kind}s "
            f"{listing(absent)}. Add them, or pass an array in the order "
            f"{listing(names)}."
        )
    return np.argsort(found)


def by_labels(
    option: str, value: Any, *axes: tuple[Sequence[str], str], square: bool = False
) -> Any:
    """Put each labelled axis in the order of its names. The rest keep their order.

    An axis is its names and what they are of. In a `square` matrix, rows without
    labels follow the columns.
    """
    labels = axis_labels(value)
    if len(labels) != len(axes) or not any(labels):
        return value
    array = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
    if square and len(array) == len(array.T):
        labels = [labels[0] or labels[1], labels[1] or labels[0]]
    for axis, (given, (names, kind)) in enumerate(zip(labels, axes, strict=True)):
        if given is not None:
            array = array.take(places(option, given, names, kind), axis)
    return array
