"""What a part of a formula evaluates to, and why a row has no value."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.labels import plain_labels
from skgmm._data.operators import dtype_kind
from skgmm._data.series import is_categorical, lacks_value
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, listing

# Why a row has no value. Of several causes, the last in this list counts.
NO_LAG, UNDEFINED, NO_DATA = 1, 2, 3


@dataclass(frozen=True)
class Categorical:
    """What C(...) and i(...) return. Their levels wait until the rows are known."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True
    # Of i(...) alone: the levels without a dummy, and the column that multiplies.
    ref: list[Any] | None = None
    times: Any = None

    @classmethod
    def of(
        cls,
        data: Any,
        contrasts: Any = None,
        *,
        levels: Any = None,
        spans_intercept: bool = True,
    ) -> "Categorical":
        import pandas as pd

        if np.ndim(data) != 1:
            raise TypeError("its first argument must be one column.")
        return cls(pd.Series(data), contrasts, levels, spans_intercept)

    def take(self, rows: Array) -> "Categorical":
        times = None if self.times is None else self.times[rows]
        return replace(self, values=self.values.iloc[rows], times=times)


class Basis(dict[Any, Array]):
    """The columns of a spline or a polynomial, by their numbers."""

    spans_intercept = False

    @classmethod
    def of(cls, made: Any) -> Any:
        """Unwrap what a transform of formulaic returns."""
        known, made = (
            getattr(made, "__formulaic_metadata__", None),
            getattr(made, "__wrapped__", made),
        )
        if known is None:
            return made
        if not isinstance(made, dict):
            made = zip(known.column_names, made.T, strict=True)
        basis = cls(made)
        basis.spans_intercept = known.spans_intercept
        return basis

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, tuple):
            return np.column_stack([*self.values()])[key]
        return super().__getitem__(key)


def indicators(
    factor: Any, var: Any = None, ref: Any = None, **others: Any
) -> Categorical:
    """Return fixest's i(): a dummy for each level but `ref`, times `var`."""
    if others:
        raise TypeError(
            f"i() takes `ref`, and not {listing(others)}. To bin levels, write "
            "i(x.clip(-5, 5), ref=-1)."
        )
    if ref is None and not getattr(var, "shape", ()):
        var, ref = None, var
    if var is not None and (
        is_categorical(var) or np.asarray(var).dtype.kind not in "fiub"
    ):
        raise TypeError(
            "its second argument must hold numbers. For categories g, write "
            "i(f, ref=...):g, or pick one as in i(f, g == 'a')."
        )
    found = Categorical.of(factor, spans_intercept=var is None and ref is None)
    times = None if var is None else np.asarray(var, float)
    return replace(found, ref=plain_labels(np.array(as_list(ref), object)), times=times)


class Value(NamedTuple):
    """`cause` has an entry for each row, and is None for a constant or a statistic.

    A `window` is an object such as x.rolling(3), which still awaits its method.
    """

    data: Any
    cause: Any = None
    window: bool = False

    @property
    def is_column(self) -> bool:
        return self.cause is not None and bool(dtype_kind(self.data))

    def take(self, rows: Array) -> "Value":
        if isinstance(self.data, Categorical):
            return Value(self.data.take(rows), self.cause[rows])
        return Value(each_column(lambda v: _take(v, rows), self.data), self.cause[rows])

    def blanked(self) -> Any:
        """Return the data with NaN in each row that has no value."""
        data, kind = self.data, dtype_kind(self.data)
        if not self.is_column or not self.cause.any() or len(data) != len(self.cause):
            return data
        if hasattr(data, "mask"):
            return (data.astype(float) if kind == "b" else data).mask(self.cause > 0)
        return np.where(self.cause > 0, np.nan, data.T).T if kind in "fiub" else data

    def blaming(self, cause: int) -> "Value":
        """Give a cause to the missing values that have none yet."""
        new = np.int8(cause) * lacks_value(self.data)
        return Value(self.data, np.where(self.cause > 0, self.cause, new))


def worst(values: Iterable[Value]) -> Array | None:
    causes = [value.cause for value in values if value.cause is not None]
    return reduce(np.maximum, causes) if causes else None


def each_column(func: Callable[[Any], Any], data: Any) -> Any:
    """Apply a function to one column, or to each of several."""
    if not isinstance(data, dict):
        return func(data)
    made = copy.copy(data)
    made.update({key: func(column) for key, column in data.items()})
    return made


def _take(data: Any, rows: Array) -> Any:
    labelled = hasattr(data, "iloc")
    return data.iloc[rows].reset_index(drop=True) if labelled else data[rows]


def has_rows(data: Any, length: int) -> bool:
    """Tell whether there is one value, or one of each column, for each row."""
    import pandas as pd

    if isinstance(data, dict):
        return bool(data) and all(has_rows(v, length) for v in data.values())
    if not dtype_kind(data) or np.shape(data)[:1] != (length,):
        return False
    return not hasattr(data, "iloc") or data.index.equals(pd.RangeIndex(length))


def in_row_order(data: Any, length: int) -> Any:
    """Sorting, and a window within groups, return the rows in another order."""
    import pandas as pd

    if not isinstance(data, pd.Series | pd.DataFrame) or len(data) != length:
        return data
    if isinstance(data, pd.DataFrame):
        return {key: in_row_order(column, length) for key, column in data.items()}
    rows = data.index.get_level_values(-1)
    if has_rows(data, length) or rows.dtype.kind != "i":
        return data
    permuted = np.array_equal(np.sort(rows), np.arange(length))
    return _take(data, np.argsort(rows)) if permuted else data
