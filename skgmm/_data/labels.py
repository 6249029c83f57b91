"""Labels of any type, as integer codes."""

import re
import unicodedata
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._data.frames import as_frame, as_series
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

# Whole numbers are counted, not sorted, if their range is within this multiple of n.
DENSE_RANGE = 4


def label_columns(labels: Any) -> list[Any]:
    """Split one or several columns of labels."""
    if labels is None:
        return []
    if (frame := as_frame(labels)) is not None:
        return [frame.get_column(name).to_native() for name in frame.columns]
    return list(np.asarray(labels).T) if np.ndim(labels) == 2 else [labels]


def _arrow_dictionary(labels: Any) -> Any:
    """Return a column that Arrow holds as codes, whether or not pandas wraps it."""
    if hasattr(getattr(labels, "dtype", None), "pyarrow_dtype"):
        labels = getattr(labels, "array", labels).__arrow_array__()
    coded = hasattr(getattr(labels, "type", None), "index_type")
    return labels if coded and hasattr(labels, "chunks") else None


def label_values(labels: Any) -> Array:
    dtype = getattr(labels, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return np.asarray(labels)
    if (coded := _arrow_dictionary(labels)) is not None:
        # Arrow's own conversion gives a null the last level.
        kind = coded.type.value_type
        if "view" in str(kind):
            return np.array(coded.to_pylist(), object)
        labels = coded.cast(kind)
    series = as_series(labels)
    return np.asarray(labels) if series is None else series.to_numpy()


def _lacks_value(label: Any) -> bool:
    if isinstance(label, str):
        return not label.strip()
    return label is None or str(label) in ("nan", "NaT", "<NA>")


def is_missing(labels: Any) -> Array:
    """Tell which entries are NaN, None or blank text."""
    values = label_values(labels)
    if values.dtype.kind in "fMm":
        return np.isnan(values)
    if values.dtype.kind not in "OUT":
        return np.zeros(len(values), dtype=bool)
    return np.fromiter(map(_lacks_value, values.tolist()), bool, len(values))


def category_order(labels: Any) -> list[Any] | None:
    """Return the categories of a column that was given an order of its own."""
    if (coded := _arrow_dictionary(labels)) is not None:
        parts = coded.chunks if coded.type.ordered else []
        return [
            *dict.fromkeys(v for p in parts for v in p.dictionary.to_pylist())
        ] or None
    series = as_series(labels)
    if series is None or not nw.is_ordered_categorical(series):
        return None
    # Some versions of polars call the order of first appearance an order.
    if series.implementation.is_polars():
        return list(series.dtype.categories) if series.dtype == nw.Enum else None
    return series.cat.get_categories().to_list()


def own_levels(labels: Any) -> list[Any] | None:
    """Return the levels in the column's own order, which pandas always keeps."""
    found = category_order(labels)
    if found is None and hasattr(labels, "iloc"):
        found = getattr(labels.dtype, "categories", None)
    return None if found is None else [*dict.fromkeys(map(plain_label, found))]


def natural_key(label: Any) -> list[Any]:
    """Split text at its numbers, so that "wave 2" sorts before "wave 10"."""
    pieces = re.split(r"(\d+)", str(label))
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _plain_text(label: str) -> str:
    """Give one spelling to spaces, and to letters with accents."""
    label = re.sub("[\u200b\u2060\ufeff]", "", unicodedata.normalize("NFC", label))
    return re.sub(r"[^\S\x00-\x7f]", " ", label).strip()


def plain_label(label: Any) -> Any:
    """Return a label as a built-in value that is the same from every library."""
    if isinstance(label, str):
        return str(label).strip() if label.isascii() else _plain_text(label)
    if isinstance(label, np.datetime64):
        return label.astype("datetime64[us]").item()
    if hasattr(label, "to_pydatetime"):
        return label.to_pydatetime()
    if hasattr(label, "freqstr") or hasattr(label, "closed"):
        return str(label)  # a period or an interval of pandas
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def label_text(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def plain_labels(distinct: Array) -> list[Any]:
    if distinct.dtype.kind in "iub":
        return distinct.tolist()
    return [plain_label(label) for label in distinct]


def _encode_numbers(values: Array) -> tuple[Array, Array]:
    if values.dtype.kind in "if":
        low, high = int(values.min()), int(values.max())
        if high - low < DENSE_RANGE * len(values) and max(-low, high) < 2**53:
            shifted = values.astype(np.intp)
            if values.dtype.kind == "i" or np.array_equal(shifted, values):
                shifted -= low
                present = np.zeros(high - low + 1, dtype=bool)
                present[shifted] = True
                distinct = (np.flatnonzero(present) + low).astype(values.dtype)
                if len(distinct) == len(present):
                    return distinct, shifted
                return distinct, (np.cumsum(present) - 1)[shifted]
    return np.unique(values, return_inverse=True)


def _spellings(title: str, found: list[Any], notes: Diagnostics) -> dict[Any, Any]:
    """Map labels that differ only in their spaces, or as 1 and "1", to the first."""
    first: dict[str, Any] = {}
    same = {label: first.setdefault(str(plain_label(label)), label) for label in found}
    if twins := [(one, other) for other, one in same.items() if one is not other]:
        notes.add(
            DataWarning,
            f"{title} spells {len(twins)} of its labels in two ways, such as "
            f"{twins[0][0]!r} and {twins[0][1]!r}. These are taken to be the same. "
            "Clean the column to silence this.",
        )
    return same


def _refuse_missing(title: str, count: int, droppable: bool = True) -> None:
    if count:
        drop = ', or set missing="drop"' * droppable
        raise ValueError(
            f"{title} is missing (NaN) or infinite in {count} rows. Give them labels "
            f"or remove them{drop}."
        )


def _listed(labels: Any) -> list[Any]:
    coded = _arrow_dictionary(labels)
    return as_series(labels).to_list() if coded is None else coded.to_pylist()


def encode(title: str, labels: Any, notes: Diagnostics) -> tuple[Array, Array]:
    """Return the distinct labels in order, and each row's place among them.

    `title` names the column in messages.
    """
    values = label_values(labels)
    if values.dtype.kind in "fMm":
        count = int(np.count_nonzero(~np.isfinite(values)))
        _refuse_missing(title, count, bool(count and np.isnan(values).any()))
    order = category_order(labels)
    if values.dtype.kind not in "OUST" and order is None:
        return _encode_numbers(values)
    listed = values.tolist() if order is None else _listed(labels)
    distinct = list(dict.fromkeys(listed))
    if any(_lacks_value(label) and not isinstance(label, str) for label in distinct):
        _refuse_missing(title, int(is_missing(labels).sum()))
    same = {label: label for label in distinct}
    if order is not None:
        distinct = [label for label in order if label in same]
    elif any(isinstance(label, str) for label in distinct):
        same = _spellings(title, distinct, notes)
        distinct = list(dict.fromkeys(same.values()))
        try:
            distinct.sort(key=float)
        except (TypeError, ValueError):
            distinct.sort(key=lambda label: natural_key(str(label).strip()))
    else:
        distinct.sort()
    rank = {label: i for i, label in enumerate(distinct)}
    rank = {label: rank[one] for label, one in same.items()}
    codes = np.fromiter(map(rank.__getitem__, listed), np.intp, len(listed))
    return np.fromiter(distinct, dtype=object), codes


def is_nested(codes: Array, clusters: Array) -> bool:
    """Tell whether each level lies within one cluster."""
    owner = np.empty(int(codes.max()) + 1, dtype=clusters.dtype)
    owner[codes] = clusters
    return bool((owner[codes] == clusters).all())


def _match_key(label: Any) -> Any:
    """Return what is the same for 1 and True, or for 0.3 in either precision."""
    if isinstance(label, float) and label % 1 and float(np.float32(label)) == label:
        return str(np.float32(label))
    if isinstance(label, tuple):
        return tuple(map(_match_key, label))
    return (
        str(int(label)) if isinstance(label, bool) else label_text(plain_label(label))
    )


def match_levels(found: list[Any], levels: list[Any]) -> Array:
    """Return each label's place among the levels of a fit, or -1 if it has none."""
    place = {str(level): i for i, level in enumerate(levels)}
    places = np.array([place.get(str(label), -1) for label in found], dtype=np.intp)
    if len(others := np.flatnonzero(places < 0)):
        place = {_match_key(level): i for i, level in enumerate(levels)}
        places[others] = [place.get(_match_key(found[i]), -1) for i in others]
    return places
