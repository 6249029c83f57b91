"""X or y as the user passed it, read column by column."""

import copy
import re
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import groupby, pairwise, repeat
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skgmm._data.frames import (
    as_array,
    as_frame,
    as_series,
    column_labels,
    dense,
    is_numbered,
    pandas_index,
    plain_numbers,
    small_floats,
    take_rows,
)
from skgmm._data.labels import is_missing, label_values
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, is_integer, locate
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

SET_OUTPUT = (
    'In a pipeline, call set_output(transform="pandas"), and give a '
    "ColumnTransformer verbose_feature_names_out=False."
)


@lru_cache(maxsize=16)
def _numbered(label: str, *keys: Any) -> tuple[str, ...]:
    return tuple(f"{label.lower()}{j}" for j in keys)


class Columns:
    """An array, a sparse matrix or a data frame, uncopied.

    Given `names` stand in for its own if it has none, or if it is read as `positional`.
    It has `width` columns. `names` goes on to the levels of a pandas index, and then
    to the columns that `adding` made. `dummies` gives those of a categorical column,
    its base level first. `notes` gathers what reading the columns had to warn of.
    """

    # Whether the estimator has the option `categorical`, which messages may advise.
    takes_dummies = True

    def __init__(
        self,
        data: Any,
        label: str = "X",
        names: Sequence[str] = (),
        positional: bool = False,
    ) -> None:
        self.label = label
        if (keys := column_labels(data)) is not None:
            self.native, self.keys, self.is_frame = data, keys, True
        else:
            self.native, self.is_frame = self._checked(data), False
            self.keys = list(range(self.native.shape[1]))
        self.length, self.width = self.native.shape
        # scikit-learn takes labels for names only if all of them are text.
        self.named = self.is_frame and all(map(isinstance, self.keys, repeat(str)))
        own = self.is_frame and (self.named or not is_numbered(self.keys))
        self.labelled = own and not positional
        self.anonymous = not (self.labelled or names)
        self.names = [*map(str, self.keys)] if self.labelled else list(names)
        if not self.names:
            self.names = [*_numbered(label, *self.keys)]
        if (index := pandas_index(self.native)) is not None:
            levels = [n for n in index.names if isinstance(n, str)]
            self.names += [n for n in levels if n not in self.names]
        self.dummies: dict[int, list[int]] = {}
        # Added columns that were computed from single precision.
        self.rounded: frozenset[int] = frozenset()
        self.notes = Diagnostics()
        self._blocks: list[Any] = []
        self._added: dict[int, tuple[int, int]] = {}
        self._numbers: dict[int, Array | None] = {}

    @cached_property
    def frame(self) -> Any:
        """The narwhals frame, if this is one. A small fit would feel making it."""
        return as_frame(self.native) if self.is_frame else None

    def _checked(self, data: Any) -> Any:
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(float), np.nan)
        if isinstance(data, list | tuple):
            data = as_array(data)
        plain = isinstance(data, np.ndarray) and data.dtype.kind in "fiub"
        if plain and data.ndim == 2 and data.size:
            return np.asarray(data)
        return check_array(
            data,
            accept_sparse="csr" if self.label == "X" else False,
            dtype=None,
            ensure_all_finite=False,
            input_name=self.label,
        )

    def adding(
        self, names: Sequence[str], block: Any, dummies_of: int | None = None
    ) -> "Columns":
        """Return the table with further columns, from a dense or sparse matrix."""
        twin, start = copy.copy(self), len(self.names)
        new = {start + i: (len(self._blocks), i) for i in range(len(names))}
        twin.names, twin._blocks = [*self.names, *names], [*self._blocks, block]
        twin._added = self._added | new
        if dummies_of is not None:
            twin.dummies = self.dummies | {dummies_of: list(new)}
        return twin

    def holding(self, native: Any) -> "Columns":
        """Return the table with other values in its own columns."""
        twin = copy.copy(self)
        twin.native, twin.frame, twin.length = native, as_frame(native), native.shape[0]
        twin.is_frame, twin._numbers = twin.frame is not None, {}
        vars(twin).pop("_matrix", None)
        return twin

    def replacing(self, j: int, values: Array) -> "Columns":
        """Return the table with other numbers in one of its own columns."""
        if self.frame is not None:
            series = nw.new_series(
                self.keys[j], values, backend=self.frame.implementation
            )
            return self.holding(self.frame.with_columns(series).to_native())
        native = self.native.copy()
        native[:, [j]] = values[:, None]
        return self.holding(native)

    def key(self, name: str) -> str | int:
        """Return what `locate` takes for a name that this table gave."""
        given = self.anonymous and name in self.names[: self.width]
        return self.names.index(name) if given else name

    def latest(self, names: Iterable[str]) -> list[int]:
        """Find a fit's regressors. A term's own column counts, not a namesake in X."""
        added = {self.names[j]: j for j in self._added}
        return [
            added[name] if name in added else self.locate("X", [self.key(name)])[0]
            for name in names
        ]

    def take(self, index: Array) -> "Columns":
        twin = self.holding(take_rows(self.native, index))
        twin._blocks = [block[index] for block in self._blocks]
        return twin

    def _by_label(self, option: str, key: Any) -> Any:
        """Read an integer that labels a column as that column."""
        if self.anonymous and isinstance(key, str) and key in self.names[: self.width]:
            self.notes.add(
                DataWarning,
                f"{self.label} has no column names, so {key!r} in `{option}` is taken "
                f"as column {self.names.index(key)}, counting from 0. If that is "
                f"meant, give the number. {SET_OUTPUT}",
            )
        if self.named or not self.labelled or not is_integer(key):
            return key
        if key not in self.keys:
            return key
        position = self.keys.index(key)
        if 0 <= key < self.width and key != position:
            self.notes.add(
                DataWarning,
                f"In `{option}`, {key} is the label of one column and the position "
                f"of another. It is taken as the label. Write '{key}' to say so.",
            )
        return position

    def locate(self, option: str, keys: Any) -> list[int]:
        """Find columns by name, label, position, index level or selector."""
        if keys is None:
            return []
        if callable(keys):
            keys = self._selected(option, keys)
        elif getattr(keys, "shape", ())[:1] > (len(self.names),):
            raise ValueError(
                f"`{option}` takes names or positions of columns, and got data: a "
                f"{type(keys).__name__} of {len(keys)} rows. Add it to X and give its "
                "name, so that folds and resamples keep the rows together."
            )
        keys = as_list(keys)
        if not self.labelled and {int}.issuperset(map(type, keys)):
            return locate(option, keys, self.names, "column", "", self.width)
        if not self.named:
            keys = [self._by_label(option, key) for key in keys]
        wanted = [key for key in keys if isinstance(key, str) and key not in self.names]
        hint = ""
        if self.anonymous:
            hint = f" X has no column names: use a data frame or indices. {SET_OUTPUT}"
        if wanted and any(name.endswith(f"__{wanted[0]}") for name in self.names):
            hint = f" A ColumnTransformer has prefixed it. {SET_OUTPUT}"
        elif wanted and self._is_term(wanted[0]):
            hint = " It takes columns, and no terms. Add the term to X as a column."
        return locate(option, keys, self.names, "column", hint, self.width)

    def _is_term(self, key: str) -> bool:
        """Tell whether a name is like D.x or log(x), for which x is no remedy."""
        words = re.findall(r"\w+", key)
        return bool(re.search(r"[.(:*^/+-]", key) and set(words) & set(self.names))

    def _selected(self, option: str, selector: Any) -> list[Any]:
        keys = as_list(selector(self.native))
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            keys = [key for key, used in zip(self.keys, keys, strict=True) if used]
        if not keys:
            raise ValueError(
                f"The selector in `{option}` chose no column of X. Check its pattern "
                "or type."
            )
        return [str(key) if self.labelled and key in self.keys else key for key in keys]

    def expand(self, columns: Iterable[int]) -> list[int]:
        """Replace each categorical column by its dummies, less the base level."""
        if not self.dummies:
            return list(columns)
        return [i for j in columns for i in self.dummies.get(j, [j, j])[1:]]

    def title(self, j: int) -> str:
        if self.label == "y" and self.width == 1:
            return "y"
        return f"The column {self.names[j]!r} of {self.label}"

    def _block(self, j: int) -> tuple[Any, int]:
        """Return the matrix that holds a column and its place; None in a frame."""
        if j in self._added:
            block, place = self._added[j]
            return self._blocks[block], place
        return None if self.is_frame else self.native, j

    def raw(self, j: int) -> Any:
        block, place = self._block(j)
        if block is not None:
            return dense(block[:, place : place + 1])[:, 0]
        if j >= self.width:
            index = self.native.index
            return index.get_level_values(self.names[j]).to_series(index=index)
        return self.frame.get_column(self.keys[j]).to_native()

    def _series(self, j: int) -> Any:
        if j >= self.width:
            return as_series(self.raw(j))
        return self.frame.get_column(self.keys[j])

    def _other_roles(self) -> str:
        if self.label == "y":
            return "or leave it out of y."
        first = "name it in `categorical` to make dummies of it, or"
        first = first if self.takes_dummies else "drop it, or name it"
        return f"{first} in `clusters` or `time` if it holds labels."

    def _convert(self, values: Array, j: int, strict: bool) -> Array:
        missing = [v is None or str(v) == "<NA>" for v in values.tolist()]
        values = np.where(missing, np.nan, values.astype(object))
        text = [value for value in values if isinstance(value, str | bytes)]
        if not (text and strict):
            try:
                return values.astype(float)
            except ValueError:
                text = text or [values[0]]
            except TypeError as error:
                raise TypeError(
                    f"{self.title(j)} must hold numbers: {error}"
                ) from error
        example = next((value for value in text if not is_number(value)), text[0])
        raise ValueError(
            f"{self.title(j)} holds text, such as {example!r}, where numbers are "
            f"needed. Convert it (check the decimal mark), {self._other_roles()}"
        )

    @cached_property
    def _matrix(self) -> Any:
        """The table's own columns as one matrix, where that costs little."""
        return small_floats(self.native) if self.is_frame else self.native

    def plain(self, j: int) -> Array | None:
        """Return a frame's column, if it holds numbers that need no conversion."""
        if not self.is_frame or j >= self.width:
            return None
        if self._matrix is not None:
            return self._matrix[:, j]
        if j not in self._numbers:
            self._numbers[j] = plain_numbers(self.frame, self.keys[j])
        return self._numbers[j]

    def numeric(self, j: int) -> Array:
        """Return a column of numbers, without a copy where possible."""
        if (plain := self.plain(j)) is not None:
            return plain
        if self._block(j)[0] is not None:
            values = self.raw(j)
            numbers = values.dtype.kind in "fiub"
            return values if numbers else self._convert(values, j, False)
        series = self._series(j)
        values, dtype = label_values(series.to_native()), series.dtype
        if (
            dtype in (nw.Categorical, nw.Enum)
            or dtype.is_temporal()
            or values.dtype.kind == "c"
        ):
            raise ValueError(
                f"{self.title(j)} has type {dtype}, where real numbers are needed. "
                f"Convert it, {self._other_roles()}"
            )
        return values if values.dtype.kind in "fiub" else self._convert(values, j, True)

    def _view(self, j: int) -> Any:
        """Return one column of numbers; one that pandas holds as sparse stays so."""
        values = self.numeric(j)
        if self.plain(j) is not None or pandas_index(self.native) is None:
            return values
        if getattr(getattr(self.raw(j), "dtype", None), "fill_value", None) == 0:
            return sparse.csr_array(values[:, None])
        return values

    def views(self, columns: Sequence[int]) -> list[Any]:
        """Return columns as they are stored, with neighbours in a matrix together."""
        matrix = self._matrix
        numbers = matrix is not None and matrix.dtype.kind in "fiub"
        if numbers and max(columns, default=0) < self.width:
            ends = [
                i for i in range(1, len(columns)) if columns[i] != columns[i - 1] + 1
            ]
            runs = pairwise([0, *ends, len(columns)] if columns else [])
            return [matrix[:, columns[a] : columns[b - 1] + 1] for a, b in runs]

        def neighbours(pair: tuple[int, int]) -> tuple[int, int]:
            block, place = self._added.get(pair[1], (-1, pair[1]))
            return block, place - pair[0]

        found = []
        for _, run in groupby(enumerate(columns), neighbours):
            span = [j for _, j in run]
            block, start = self._block(span[0])
            if block is not None and block.dtype.kind in "fiub":
                found.append(block[:, start : start + len(span)])
            else:
                found += [self._view(j) for j in span]
        return found

    def row_block(self, first: int, stop: int) -> Array | None:
        """Return neighbouring columns as one matrix, if they are stored as one."""
        if self.frame is None:
            dense_rows = isinstance(self.native, np.ndarray)
            return self.native[:, first:stop] if dense_rows else None
        # A column of pandas that is strided is a view of such a matrix.
        columns = (self.plain(j) for j in range(first, stop))
        if pandas_index(self.native) is None or not all(
            c is not None and c.strides[0] > c.itemsize for c in columns
        ):
            return None
        return self.native.iloc[:, first:stop].to_numpy()

    def missing(self, columns: Iterable[int]) -> Array:
        """Tell for each row whether any of these columns lacks its value."""
        lacking, columns = np.zeros(self.length, dtype=bool), list(columns)
        if sparse.issparse(self.native):
            cells = self.native.tocoo()
            empty = np.isnan(cells.data) & np.isin(cells.col, columns)
            lacking[cells.row[empty]] = True
            columns = [j for j in columns if j >= self.width]
        for j in columns:
            plain = self.plain(j)
            lacking |= is_missing(self.raw(j) if plain is None else plain)
        return lacking

    def check_finite(
        self, columns: Iterable[int], missing_ok: bool = False, remedy: str = ""
    ) -> None:
        if sparse.issparse(self.native):
            suspect = set(self.native.indices[~np.isfinite(self.native.data)].tolist())
            columns = [j for j in columns if j in suspect or j >= self.width]
        faults, lacking = [], False
        for j in columns:
            values = self.numeric(j)
            if not np.isfinite(values).all():
                gaps = 0 if missing_ok else np.count_nonzero(np.isnan(values))
                infinite = np.count_nonzero(np.isinf(values))
                lacking |= bool(gaps)
                counts = [f"NaN in {gaps} rows"] * bool(gaps)
                counts += [f"infinity in {infinite} rows"] * bool(infinite)
                if counts:
                    faults.append(f"{self.title(j)} contains {' and '.join(counts)}.")
        if faults and not lacking:
            raise ValueError(
                f"{' '.join(faults[:8])} Infinity is no missing value: remove those "
                "rows or correct them. The log of zero and a division by zero give it."
            )
        if faults:
            raise ValueError(
                f"{' '.join(faults[:8])} Drop or fill those rows first, or set "
                'missing="drop" to leave out rows with NaN, such as the first rows of '
                f"lagged instruments.{remedy}"
            )

    def matrix(self, columns: Sequence[int], checked: bool = True) -> Array:
        """Return columns as floats, which must be finite if they are `checked`."""
        out, start = np.empty((self.length, len(columns)), order="F"), 0
        for view in self.views(columns):
            view = dense(view).reshape(self.length, -1)
            out[:, start : start + view.shape[1]] = view
            start += view.shape[1]
        if checked and not np.isfinite(out).all():
            self.check_finite(columns)
        return out

    def times(self, columns: Sequence[int], B: Array) -> Array:
        """Return these columns times B, which has a row for each of them."""
        views = self.views(columns)
        if not any(map(sparse.issparse, views)):
            return self.matrix(columns, checked=False) @ B
        parts = [
            sparse.csr_array(view.reshape(self.length, -1) * 1.0) for view in views
        ]
        return sparse.hstack(parts, format="csr") @ B

    def is_numeric(self, j: int) -> bool:
        if self._block(j)[0] is not None or self.plain(j) is not None:
            return True
        dtype = self._series(j).dtype
        return dtype.is_numeric() or dtype in (nw.Boolean, nw.Object)

    def holds_numbers(self, j: int) -> bool:
        """Tell whether a column is one of numbers, even if its type is `object`."""
        if self.frame is None or j >= self.width or self._series(j).dtype != nw.Object:
            return self.is_numeric(j)
        values = self._series(j).to_numpy()
        return all(map(is_number, values[~is_missing(values)][:20]))


def constant_name(others: Sequence[str]) -> str:
    """Name the constant, unlike any of the columns."""
    name = "const"
    while name in others:
        name = "intercept" if name == "const" else name + "_"
    return name


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
