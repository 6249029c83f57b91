"""The value of a formula's factor in each row, and why a row has none.

Python would evaluate the same tree, but it would hide a missing value behind a
comparison, add truth values as "or", and take a mean anew from the rows to predict.
"""

import ast
import builtins
import copy
import operator
import re
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.coding import Basis, Categorical, indicators
from skgmm._data.expression import (
    COLUMN,
    DIFFERENCE,
    FILLS,
    LAG,
    TESTS,
    Factor,
    called,
    column_of,
    is_window,
    name_of,
    receiver,
)
from skgmm._data.labels import plain_label
from skgmm._data.neighbours import Neighbours
from skgmm._data.series import as_variable, comparable, lacks_value
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import silence

# Why a row has no value. Of several causes, the last in this list counts.
NO_LAG, UNDEFINED, NO_DATA = 1, 2, 3
_ARITHMETIC = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv},
    **{ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul},
}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le"}
_COMPARISONS |= {ast.Gt: "gt", ast.GtE: "ge", ast.In: "isin", ast.NotIn: "notin"}
# Their value in one row depends on all others, in a way that a fit cannot keep.
_RELATIVE = {"rank", "argsort", "duplicated", "pipe", "transform", "len"}


class Value(NamedTuple):
    """`cause` has an entry for each row, and is None for a constant or a statistic.

    A `window` is an object such as x.rolling(3), which still awaits its method.
    """

    data: Any
    cause: Array | None = None
    window: bool = False


@cache
def _functions() -> dict[str, Any]:
    import pandas as pd
    from formulaic.transforms import TRANSFORMS

    own = {"C": Categorical.of, "i": indicators, "c": lambda *values: list(values)}
    own |= {"isna": pd.isna, "ifelse": np.where, "exp10": lambda x: 10.0**x}
    hashed = TRANSFORMS["hashed"]
    own["hashed"] = lambda *a, **k: Categorical.of(np.asarray(hashed(*a, **k)))
    own |= {name: getattr(np, name) for name in ("sqrt", "log1p", "asinh")}
    return (
        vars(builtins)
        | TRANSFORMS
        | own
        | {"TRUE": True, "FALSE": False, "Inf": np.inf}
    )


def _worst(values: Iterable[Value]) -> Array | None:
    causes = [value.cause for value in values if value.cause is not None]
    return reduce(np.maximum, causes) if causes else None


def _kind(data: Any) -> str:
    return getattr(getattr(data, "dtype", None), "kind", "")


def _each(func: Callable[[Any], Any], data: Any) -> Any:
    """Apply a function to one column, or to each of several."""
    if not isinstance(data, dict):
        return func(data)
    made = copy.copy(data)
    made.update({key: func(column) for key, column in data.items()})
    return made


def _rows(data: Any, index: Array) -> Any:
    return (
        data.iloc[index].reset_index(drop=True)
        if hasattr(data, "iloc")
        else data[index]
    )


def take_values(value: Value, rows: Array) -> Value:
    assert value.cause is not None
    if isinstance(value.data, Categorical):
        return Value(value.data.take(rows), value.cause[rows])
    return Value(_each(lambda v: _rows(v, rows), value.data), value.cause[rows])


def _blanked(value: Value) -> Any:
    """Return the data with NaN in each row that has no value."""
    data, cause = value.data, value.cause
    if cause is None or not cause.any() or not _kind(data):
        return data
    if hasattr(data, "mask"):
        return (data.astype(float) if _kind(data) == "b" else data).mask(cause > 0)
    return np.where(cause > 0, np.nan, data.T).T if _kind(data) in "fiub" else data


def _arithmetic(symbol: type, left: Any, right: Any) -> Any:
    if symbol is ast.Pow and _kind(left) == _kind(right) == "b":
        raise TypeError('^ is a power. For "exclusive or" write a != b.')
    # Truth values count as 0 and 1, and long codes overflow in a product.
    kinds = "biu" if symbol in (ast.Mult, ast.Pow) else "b"
    left, right = (
        v * 1.0 if _kind(v) and _kind(v) in kinds else v for v in (left, right)
    )
    return _ARITHMETIC[symbol](left, right)


def _truth(data: Any) -> Any:
    """Read a 0/1 column as truth values. Its missing rows have a cause already."""
    import pandas as pd

    values = np.asarray(pd.Series(data).to_numpy(float, na_value=np.nan))
    return pd.Series(values != 0) if np.ndim(data) else bool(data)


def _compare(name: str, left: Any, right: Any) -> Any:
    import pandas as pd

    left, right = comparable(left, right, name in ("lt", "le", "gt", "ge"))
    if name in ("isin", "notin"):
        found = pd.Series(left).isin(right if np.iterable(right) else [right])
        return found if name == "isin" else ~found
    found = getattr(operator, name)(left, right)
    return found.fillna(False).astype(bool) if hasattr(found, "fillna") else found


def _between(values: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    low, high = {"both": "ee", "neither": "tt", "left": "et", "right": "te"}[inclusive]
    return _compare(f"g{low}", values, left) & _compare(f"l{high}", values, right)


def _stored(data: Any) -> dict[str, Any] | None:
    """Return a statistic as plain values, if it is one that can be kept."""
    import pandas as pd

    if isinstance(data, pd.Series):
        index, values = ([*map(plain_label, part)] for part in (data.index, data))
        return {"index": index, "statistic": values}
    if isinstance(data, pd.Timestamp | pd.Timedelta):
        naive = getattr(data, "tz", None) is None
        return {"statistic": data.to_numpy() if naive else data.to_pydatetime()}
    plain = isinstance(data, np.ndarray | np.generic | int | float | str)
    return {"statistic": data} if plain else None


class Evaluator:
    """Evaluates factors on a data set's rows. `learnt` has what its transforms learnt.

    `relative` names the calls whose values depend on all rows that were given.
    """

    def __init__(self, neighbours: Neighbours, option: str) -> None:
        self.data, self.neighbours, self.option = neighbours.data, neighbours, option
        self.length = self.data.X.length
        self.learnt = copy.deepcopy(self.data.learnt.get("transforms", {}))
        self.relative: list[str] = []
        self._columns: dict[str, Value] = {}
        self._tested: set[str] = set()
        self._statistics: list[tuple[str, dict[str, Any]]] = []

    def column(self, name: str) -> Value:
        if name not in self._columns:
            X, listed = self.data.X, self.data.learnt.get("categorical", ())
            values = as_variable(X, X.locate(self.option, [name])[0], name in listed)
            self._columns[name] = Value(values, np.int8(NO_DATA) * lacks_value(values))
        return self._columns[name]

    def __call__(self, factor: Factor) -> Value:
        for name, _ in factor.reads:
            self.column(name)
        if factor.column is not None:
            return self.column(factor.column)
        tests = (node for node in ast.walk(factor.tree) if called(node) in TESTS)
        self._tested = {name_of(found) for n in tests if (found := receiver(n))}
        try:
            with silence(), np.errstate(all="ignore"):
                data, cause, _ = self._value(factor.tree)
            if not isinstance(data, Categorical):
                cause = self._with_gaps(data, cause, NO_DATA)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"The term {factor.name!r} of `{self.option}` cannot be evaluated: {error}"
            ) from error
        self.learnt |= dict(self._statistics)
        return Value(data, cause)

    def _with_gaps(self, data: Any, cause: Array | None, new: int) -> Array:
        if not self._has_rows(data):
            raise ValueError("it must give one value for each row.")
        cause = np.zeros(self.length, np.int8) if cause is None else cause
        return np.where(cause > 0, cause, np.int8(new) * lacks_value(data))

    def _has_rows(self, data: Any) -> bool:
        if isinstance(data, dict):
            return bool(data) and all(map(self._has_rows, data.values()))
        if np.shape(data)[:1] != (self.length,) if _kind(data) else True:
            return False
        index = getattr(data, "index", None)
        return index is None or index.equals(type(index)(range(self.length)))

    def _in_row_order(self, data: Any) -> Any:
        """Sorting, and a window within groups, return the rows in another order."""
        import pandas as pd

        if isinstance(data, pd.DataFrame) and len(data) == self.length:
            return {key: self._in_row_order(column) for key, column in data.items()}
        if not isinstance(data, pd.Series) or len(data) != self.length:
            return data
        if isinstance(data.index, pd.RangeIndex) and data.index.step == 1:
            return data
        rows = data.index.get_level_values(-1)
        if rows.dtype.kind == "i" and np.array_equal(np.sort(rows), range(len(rows))):
            return _rows(data, np.argsort(rows))
        return data

    def _state(self, key: str) -> dict[str, Any]:
        # Earlier releases stored a quoted name with underscores for its signs.
        old = re.sub(r"`([^`]*)`", lambda m: re.sub(r"\W|^(?=\d)", "_", m[1]), key)
        known = key in self.learnt or self.data.training or old not in self.learnt
        return self.learnt.setdefault(key if known else old, {})

    def _value(self, node: Any) -> Value:
        """Evaluate a node. A statistic of the fit's rows stays what it was."""
        import pandas as pd

        if isinstance(node, ast.Constant):
            return Value(node.value)
        key, count = name_of(node), len(self._statistics)
        if "statistic" in (kept := self.learnt.get(key, {})):
            index, statistic = kept.get("index"), kept["statistic"]
            return Value(statistic if index is None else pd.Series(statistic, index))
        relative = len(self.relative)
        data, cause, window = found = self._evaluated(node)
        if cause is None or window:
            return found
        data = self._in_row_order(data)
        if self._has_rows(data):
            if key in self._tested:
                return Value(_blanked(Value(data, cause)), np.zeros_like(cause))
            return Value(data, self._with_gaps(data, cause, UNDEFINED))
        size = called(node) == "len" or getattr(node, "attr", "") in ("size", "shape")
        if size or is_window(node) or (statistic := _stored(data)) is None:
            return found
        # Only the outermost statistic is needed again.
        self._statistics[count:], self.relative[relative:] = [(key, statistic)], []
        return Value(data)

    def _evaluated(self, node: Any) -> Value:
        if (name := column_of(node)) is not None:
            return self.column(name)
        if isinstance(node, ast.Name):
            if node.id not in _functions():
                raise NameError(
                    f"there is no function {node.id!r}. A term can use the columns, "
                    "`np` and formulaic's transforms."
                )
            return Value(_functions()[node.id])
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            left, right = parts = [self._value(node.left), self._value(node.right)]
            data = _arithmetic(type(node.op), left.data, right.data)
        elif isinstance(node, ast.UnaryOp):
            data = (parts := [self._value(node.operand)])[0].data
            if isinstance(node.op, ast.Not | ast.Invert):
                data = np.logical_not(_truth(data))
            elif isinstance(node.op, ast.USub):
                data = -(data * 1.0 if _kind(data) == "b" else data)
        elif isinstance(node, ast.BoolOp):
            parts = [*map(self._value, node.values)]
            join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
            data = reduce(join, (_truth(part.data) for part in parts))
        elif isinstance(node, ast.Compare) and type(node.ops[0]) in _COMPARISONS:
            parts = [*map(self._value, [node.left, *node.comparators])]
            links = zip(node.ops, parts, parts[1:], strict=False)
            found = (
                _compare(_COMPARISONS[type(o)], a.data, b.data) for o, a, b in links
            )
            data = reduce(operator.and_, found)
        elif isinstance(node, ast.Attribute):
            owner = self._value(node.value)
            return owner._replace(data=getattr(owner.data, node.attr))
        elif isinstance(node, ast.Subscript):
            if is_window(node):
                self._use_row_order()
            owner, key = parts = [self._value(node.value), self._value(node.slice)]
            data = owner.data[key.data]
        elif isinstance(node, ast.List | ast.Tuple):
            parts = self._arguments(node.elts)
            data = (list if isinstance(node, ast.List) else tuple)(
                p.data for p in parts
            )
        else:
            return self._by_python(node)
        return Value(data, _worst(parts))

    def _by_python(self, node: Any) -> Value:
        """Evaluate a lambda, a dict or a slice."""
        used = [name for name, _ in Factor.of(node).reads]
        own = dict.fromkeys((COLUMN, "Q"), lambda name: self.column(name).data)
        if isinstance(node, ast.Slice):
            ends = (node.lower, node.upper, node.step)
            return Value(slice(*(end and self._value(end).data for end in ends)))
        data = eval(ast.unparse(node), _functions() | own)
        return Value(data, _worst(map(self.column, used)))

    def _arguments(self, nodes: list[Any]) -> list[Value]:
        found = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                found += map(Value, self._value(node.value).data)
            else:
                found.append(self._value(node))
        return found

    def _call(self, node: Any) -> Value:
        import pandas as pd

        name, given = called(node), self._arguments(node.args)
        named = {option.arg: self._value(option.value) for option in node.keywords}
        owner = self._value(node.func.value) if hasattr(node.func, "value") else None
        parts = [*filter(None, [owner]), *given, *named.values()]
        # These look at other rows, or at what is missing, so they must see it.
        sees = is_window(node) or name in {*TESTS, *FILLS, "groupby"}
        read = _blanked if sees else operator.attrgetter("data")
        args, options = [*map(read, given)], {k: read(v) for k, v in named.items()}
        column = (
            owner is not None and owner.cause is not None and bool(_kind(owner.data))
        )
        if owner is None and name in (LAG, DIFFERENCE, "lag", "l", "f", "d"):
            return self._lag(name, given[0], *args[1:], **options)
        if column and name in ("shift", "diff") and options.keys() <= {"periods"}:
            return self._lag(name, parts[0], *args, *options.values())
        if owner is not None and (owner.window or is_window(node)):
            return self._window(name, owner, column, args, options, _worst(parts))
        if column and name in _COMPARISONS.values() and not options:
            data = _compare(name, parts[0].data, *args)
        elif column and name == "between":
            data = _between(parts[0].data, *args, **options)
        else:
            func = getattr(read(owner), name) if owner else self._value(node.func).data
            if getattr(func, "__is_stateful_transform__", False):
                data = self._transform(name_of(node), func, given[0], args[1:], options)
            else:
                data = func(*args, **options)
        if name in _RELATIVE and (
            column or not hasattr(owner, "data") or owner.cause is None
        ):
            self.relative.append(name_of(node))
        cause = _worst(parts)
        if name in TESTS | FILLS and cause is not None:
            data = pd.Series(data) if np.ndim(data) == 1 else data
            cause = cause * lacks_value(data)
        return Value(data, cause)

    def _transform(
        self,
        key: str,
        func: Any,
        first: Value,
        args: list[Any],
        options: dict[str, Any],
    ) -> Any:
        """Apply a transform that learns, such as center, to the rows with a value."""
        assert first.cause is not None, "its first argument must be a column."
        rows = np.flatnonzero(first.cause == 0)
        if not len(rows):
            return np.full(self.length, np.nan)
        given = _each(lambda v: np.asarray(v, float)[rows], first.data)
        made = func(given, *args, **options, _state=self._state(key))

        def spread(values: Array) -> Array:
            out = np.full((self.length, *values.shape[1:]), np.nan)
            out[rows] = values
            return out

        return _each(spread, Basis.of(made))

    def _shifted(self, value: Value, lag: Any, by_time: bool) -> Value:
        if value.cause is None or np.ndim(lag) or lag != int(lag):
            raise TypeError(
                "a lag takes a column and one whole number. For several, write L(1/3).x."
            )
        rows = self.neighbours.earlier(int(lag), by_time)
        cause = np.where(rows < 0, np.int8(NO_LAG), value.cause[rows])
        data = take_values(value, rows).data
        # Truth values keep their type, so that their levels keep their names.
        plain = _kind(data) == "b"
        return Value(data if plain else _blanked(Value(data, cause)), cause)

    def _lag(self, name: str, value: Value, k: Any = 1, offset: Any = None) -> Value:
        k, by_time = (
            k if offset is None else offset,
            name not in ("lag", "shift", "diff"),
        )
        if name not in (DIFFERENCE, "d", "diff"):
            return self._shifted(value, -k if name == "f" else k, by_time)
        # Stata's D2 is a difference of differences, and d(x, 2) spans two periods.
        for lag in [1] * k if name == DIFFERENCE else [k]:
            before = self._shifted(value, lag, by_time)
            change = _arithmetic(ast.Sub, value.data, before.data)
            value = Value(change, _worst([value, before]))
        return value

    def _use_row_order(self) -> None:
        if self.neighbours.panel:
            raise TypeError(
                "it would run from one unit into the next. Use L1.x, or a method such "
                "as x.cumsum() or x.rolling(3).mean(), which stays within `entity`."
            )
        self.neighbours.use_row_order()

    def _window(
        self,
        name: str,
        owner: Value,
        column: bool,
        args: list[Any],
        options: dict[str, Any],
        cause: Array | None,
    ) -> Value:
        """Call a method that runs along the rows; in a panel, along each unit's periods."""
        import pandas as pd

        data, panel = _blanked(owner), self.neighbours.panel
        # Groups are the user's own statement of where a unit ends.
        grouped = "groupby" in type(data).__name__.lower()
        if panel and (column or owner.window) and not grouped:
            grid = self.neighbours.grid
            data, *args = (
                pd.DataFrame(grid.spread(np.asarray(v, float)))
                if self._has_rows(v)
                else v
                for v in (data, *args)
            )
        elif not (grouped or owner.window):
            self._use_row_order()
        data = getattr(data, name)(*args, **options)
        if isinstance(data, pd.DataFrame) and panel and not grouped:
            data = pd.Series(self.neighbours.grid.by_row(data.to_numpy(float)))
        if not _kind(data):
            return Value(data, cause, window=True)
        if not self._has_rows(data := self._in_row_order(data)):
            return Value(data, cause)
        worst = max(NO_LAG, 0 if cause is None else int(cause.max()))
        return Value(data, np.int8(worst) * lacks_value(data))
