"""Arithmetic, logic and comparisons in a formula, as R means them."""

import ast
import operator
from functools import partial, reduce
from typing import Any

import numpy as np

from skgmm._data.series import is_categorical, is_single
from skgmm._data.time import read_periods
from skgmm._utils.warnings import Diagnostics

ARITHMETIC: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv},
    **{ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul},
}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le"}
_COMPARISONS |= {ast.Gt: "gt", ast.GtE: "ge", ast.In: "isin", ast.NotIn: "notin"}


def dtype_kind(data: Any) -> str:
    return getattr(getattr(data, "dtype", None), "kind", "")


def _labels(values: Any) -> list[Any]:
    """Return the distinct values of a constant, a list or a column of labels."""
    import pandas as pd

    if is_categorical(values):
        return list(values.cat.categories)
    if hasattr(values, "dtype") and np.ndim(values):
        kind = values.dtype.kind
        if kind in "OUT":
            return [v for v in pd.unique(np.asarray(values, object)) if not pd.isna(v)]
        return [0] if kind in "fiub" else []
    return list(values) if isinstance(values, list | tuple | set | range) else [values]


def _comparable(left: Any, right: Any, ordering: bool) -> tuple[Any, Any]:
    """Return two sides as values that compare by meaning, and not by spelling."""
    import pandas as pd

    sides = [_labels(left), _labels(right)]
    texts = [any(isinstance(v, str) for v in side) for side in sides]
    numbers = [bool(s) and all(map(pd.api.types.is_number, s)) for s in sides]
    if (texts[0] and numbers[1]) or (texts[1] and numbers[0]):
        raise TypeError(
            "it compares text with a number. Convert the column, or put quotes around "
            "text alone."
        )
    if all(numbers):
        # In single precision 0.3 is another number, which a constant must match.
        if is_single(left) and not dtype_kind(right):
            right = np.array(sides[1] if np.iterable(right) else right, "f4").tolist()
        elif is_single(right) and not dtype_kind(left):
            left = float(np.float32(left))
    own = [v for v in (left, right) if is_categorical(v) and v.cat.ordered]
    order = [*own[0].cat.categories] if own else []
    if ordering and own and {*sides[0], *sides[1]} <= {*order}:
        rank = {label: i for i, label in enumerate(order)}
    elif ordering and all(texts):
        labels = np.array([*dict.fromkeys(sides[0] + sides[1])], object)
        periods = read_periods("The text", labels, Diagnostics())
        if periods.ambiguous:
            raise TypeError("its text has no one order in time. Convert it to dates.")
        rank = dict(zip(labels, periods.codes, strict=True))
    else:
        left, right = (
            v.astype(object).infer_objects() if is_categorical(v) else v
            for v in (left, right)
        )
        return left, right
    left, right = (
        pd.Series(v).astype(object).map(rank).astype(float) if np.ndim(v) else rank[v]
        for v in (left, right)
    )
    return left, right


def arithmetic(symbol: type, left: Any, right: Any) -> Any:
    if symbol is ast.Pow and dtype_kind(left) == dtype_kind(right) == "b":
        raise TypeError('^ is a power. For "exclusive or" write a != b.')
    # Truth values count as 0 and 1, and long codes overflow in a product.
    kinds = "biu" if symbol in (ast.Mult, ast.Pow) else "b"
    left, right = (
        v * 1.0 if dtype_kind(v) and dtype_kind(v) in kinds else v
        for v in (left, right)
    )
    return ARITHMETIC[symbol](left, right)


def arguments(func: Any, given: list[Any]) -> list[Any]:
    """NumPy would add truth values as "or", and take their exp in half precision."""
    numeric = isinstance(func, np.ufunc) and any(t[-1] == "d" for t in func.types)
    if not numeric or func in (np.maximum, np.minimum):
        return given
    return [value * 1.0 if dtype_kind(value) == "b" else value for value in given]


def truth(data: Any) -> Any:
    """Read a 0/1 column as truth values. Its missing rows have a cause already."""
    import pandas as pd

    values = np.asarray(pd.Series(data).to_numpy(float, na_value=np.nan))
    return pd.Series(values != 0) if np.ndim(data) else bool(data)


def _compare(name: str, left: Any, right: Any) -> Any:
    import pandas as pd

    left, right = _comparable(left, right, name in ("lt", "le", "gt", "ge"))
    if name in ("isin", "notin"):
        found = pd.Series(left).isin(right if np.iterable(right) else [right])
        return found if name == "isin" else ~found
    found = getattr(operator, name)(left, right)
    return found.fillna(False).astype(bool) if hasattr(found, "fillna") else found


def _between(values: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    ends = {"both": "ee", "neither": "tt", "left": "et", "right": "te"}[inclusive]
    return _compare(f"g{ends[0]}", values, left) & _compare(
        f"l{ends[1]}", values, right
    )


def chained(symbols: list[ast.cmpop], sides: list[Any]) -> Any:
    """Return a comparison such as a < b, or a < b < c."""
    if not all(type(symbol) in _COMPARISONS for symbol in symbols):
        raise TypeError("for missing values, use np.isnan(x) or x.isna().")
    links = zip(symbols, sides, sides[1:], strict=False)
    found = (_compare(_COMPARISONS[type(symbol)], a, b) for symbol, a, b in links)
    return reduce(operator.and_, found)


def unary(symbol: type, data: Any) -> Any:
    if symbol in (ast.Not, ast.Invert):
        return np.logical_not(truth(data))
    return arithmetic(ast.Sub if symbol is ast.USub else ast.Add, 0, data)


# The methods of a column that compare.
METHODS: dict[str, Any] = {
    name: partial(_compare, name) for name in _COMPARISONS.values()
}
METHODS["between"] = _between
