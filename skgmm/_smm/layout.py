"""Statistics in tables, and the entries of a model's result that belong to them.

A cell has several spellings, from the most telling to the least: by its labels and the
names of their levels, by its labels alone, and by its place in a table of that shape.
Two cells match in the most telling spelling that both have.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skgmm._callables.calling import as_numbers
from skgmm._data.frames import as_frame, pandas_index
from skgmm._smm.cells import Cells, _counts_rows, _label, row_labels
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing

# Entries that differ by this share of the largest beside them mirror each other.
MIRRORED = 1e-9
# A label in words, with its levels' names, and without those.
Label = tuple[str, str, str]


class Entry(NamedTuple):
    """A cell. One that `repeats` is the mirror image of an earlier one."""

    name: str
    spellings: list[str]
    value: Any
    counts: bool = False
    repeats: bool = False
    # Whether a vector could list the cells of its table in several likely orders.
    tangled: bool = False

    @property
    def bare(self) -> str:
        """Return its labels without the names of their levels."""
        return self.spellings[1] if self.spellings[2:] else self.name


def spelled(index: Any) -> list[Label]:
    levels = list(getattr(index, "names", ()))
    order = sorted(range(len(levels)), key=lambda j: str(levels[j]))
    named = len(levels) > 1 and None not in levels
    return [
        (
            _label(levels, label),
            _label([levels[j] for j in order], tuple(label[j] for j in order))
            if named
            else _label((), label),
            _label((), label),
        )
        for label in index
    ]


def _repeated(A: Array, places: Sequence[int]) -> Array:
    """Mark a symmetric matrix's upper triangle, if row i is column `places[i]`."""
    square = A[np.argsort(places)]
    size = np.sqrt(np.abs(np.outer(square.diagonal(), square.diagonal())))
    mirrored = np.abs(square - square.T) <= MIRRORED * (size + np.abs(square))
    return np.less.outer(places, np.arange(len(A))) & mirrored.all()


def _within(path: str, name: str) -> str:
    return f"{path}[{name}]" if path and name else path or name


def _place(path: str, place: Sequence[int], shape: Sequence[int]) -> str:
    """Spell a position, in which axes of length one do not count."""
    kept = [(i, size) for i, size in zip(place, shape, strict=True) if size > 1]
    return f"{path} at {kept}" if kept or not path else path


def _of_array(value: Any, path: str, option: str) -> Iterator[Entry]:
    A = np.squeeze(as_numbers(value, option))
    repeats = np.zeros(A.shape, dtype=bool)
    if A.ndim == 2 and len(A) == len(A.T):
        repeats = _repeated(A, range(len(A))).T
    tangled = bool(repeats.any())
    for place in np.ndindex(A.shape):
        name = _within(path, ", ".join(map(str, place)))
        spellings = [_place(path, place, A.shape)]
        yield Entry(name, spellings, A[place], False, bool(repeats[place]), tangled)


def _of_series(value: Any, path: str, option: str) -> Iterator[Entry]:
    values = as_numbers(value, option)
    counts = _counts_rows(value.name, values.real, value.dtype.kind)
    for i, (name, *labels) in enumerate(spelled(value.index)):
        spellings = [_within(path, label) for label in labels]
        spellings.append(_place(path, [i], values.shape))
        yield Entry(_within(path, name), spellings, values[i], counts)


def _of_frame(
    value: Any, path: str, columns: Sequence[Any], option: str
) -> Iterator[Entry]:
    (texts, keys), frame = row_labels(value, columns), as_frame(value)
    assert frame is not None
    if keys or pandas_index(value) is None:
        heads = [(str(key),) * 3 for key in frame.columns if key not in keys]
        plain = zip(*(frame.get_column(key).to_list() for key in keys), strict=True)
        bare = [_label((), row) for row in plain] or list(map(str, range(len(frame))))
        rows = [(a, b, b) for a, b in zip(texts or bare, bare, strict=True)]
        A = as_numbers(frame.drop(keys).to_numpy(), option)
    else:
        heads, rows = spelled(value.columns), spelled(value.index)
        A = as_numbers(value, option)
    if [row[2] for row in rows] == ["0"]:
        rows = [("", "", "")]
    repeats, across = np.zeros(A.shape, dtype=bool), [head[1] for head in heads]
    if sorted(across) == sorted(row[1] for row in rows):
        repeats = _repeated(A, [across.index(row[1]) for row in rows])
    elif len(rows) == len(heads) and pandas_index(value) is None and not keys:
        repeats = _repeated(A, range(len(A)))
    for j, head in enumerate(heads):
        counts = len(A) > 1 and _counts_rows(head[0], A[:, j].real, "f")
        for i, row in enumerate(rows):
            name, *spellings = (
                _within(path, _within(a, b)) for a, b in zip(head, row, strict=True)
            )
            spellings.append(_place(_within(path, head[2]), [i], [len(A)]))
            spellings.append(_place(path, [i, j], A.shape))
            flags = counts, bool(repeats[i, j]), min(A.shape) > 1
            yield Entry(name, spellings, A[i, j], *flags)


def entries(
    value: Any, columns: Sequence[Any], option: str, path: str = ""
) -> list[Entry]:
    """Return the cells of a number, an array, a table or a dict of those."""
    if isinstance(value, Mapping):
        paths = (_within(path, _label((), key)) for key in value)
        found = [
            entry
            for inner, part in zip(paths, value.values(), strict=True)
            for entry in entries(part, columns, option, inner)
        ]
        for i, entry in enumerate(found * (len(found) == len(value))):
            entry.spellings.append(_place(path, [i], [len(found)]))
        return found
    if as_frame(value) is not None:
        return list(_of_frame(value, path, columns, option))
    read = _of_array if pandas_index(value) is None else _of_series
    return list(read(value, path, option))


def bare_cells(value: Any, option: str) -> dict[str, Any]:
    """Return a table's cells by their labels alone, if those tell which is which."""
    found = [] if value is None else entries(value, [], option)
    cells = {entry.bare: entry.value for entry in found}
    # Levels with names may come in any order.
    levels = any(", " in entry.bare and entry.bare != entry.name for entry in found)
    labelled = any(entry.spellings[1:] for entry in found)
    return cells if labelled and not levels and len(cells) == len(found) else {}


@dataclass(frozen=True)
class Layout(Cells):
    """The data's distinct statistics. With `flat`, a vector can list them in order."""

    spellings: list[list[str]]
    flat: bool

    @classmethod
    def of(
        cls, value: Any, columns: Sequence[Any], option: str = "moment_func"
    ) -> "Layout":
        found = entries(value, columns, option)
        kept = [entry for entry in found if not entry.repeats]
        names = [entry.name for entry in kept]
        if len(set(names)) < len(names):
            twice = dict.fromkeys(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"`{option}` has the labels {listing(twice)} more than once. Give "
                "each statistic its own."
            )
        labelled = isinstance(value, Mapping) or any(e.spellings[1:] for e in kept)
        return cls(
            names if labelled or np.ndim(np.squeeze(value)) > 1 else None,
            [entry.counts for entry in kept],
            list(columns),
            [entry.spellings for entry in kept],
            not any(entry.tangled for entry in kept),
        )

    @classmethod
    def named(cls, names: list[str]) -> "Layout":
        """Return the layout of a vector. The names m0, m1, ... are no labels."""
        if names == [f"m{j}" for j in range(len(names))]:
            return cls.of(np.zeros(len(names)), [])
        return cls.of(dict.fromkeys(names, 0.0), [])

    def find(self, value: Any, option: str) -> list[Any]:
        """Return each statistic's entry in a result, or None where that lacks it."""
        if self.flat and isinstance(value, np.ndarray | list | tuple):
            values = as_numbers(value, option)
            vector = self.names is None or np.squeeze(values).ndim < 2
            if vector and values.size == len(self.counts):
                return list(values.ravel())
        found = entries(value, self.columns, option)
        best = {entry.spellings[0]: entry.value for entry in found}
        every = {text: entry.value for entry in found for text in entry.spellings}
        return [
            every.get(own[0], next((best[text] for text in own if text in best), None))
            for own in self.spellings
        ]

    def read(self, value: Any, option: str = "moment_func") -> Array:
        found = self.find(value, option)
        if all(entry is None for entry in found) and not any(self.counts):
            return self.matched(value, option)
        absent = (0.0 if counts else np.nan for counts in self.counts)
        return np.array(
            [a if v is None else v for v, a in zip(found, absent, strict=True)]
        )

    def matched(self, value: Any, option: str) -> Array:
        """Return the statistics from a result that must have them all."""
        found = self.find(value, option)
        if lacking := [j for j, entry in enumerate(found) if entry is None]:
            names = self.names or [f"m{j}" for j in range(len(found))]
            given = [entry.name for entry in entries(value, self.columns, option)]
            raise ValueError(
                f"`{option}` lacks the statistics {listing(names[j] for j in lacking)}"
                f", of {len(found)} in all; its {len(given)} entries are "
                f"{listing(given)}. It must have the statistics' labels, or else their "
                "shape: for a symmetric matrix, the whole matrix."
            )
        return np.array(found)
