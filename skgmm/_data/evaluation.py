"""The value of a formula's factor in each row.

Python would evaluate the same tree, but it would hide a missing value behind a
comparison, add truth values as "or", and take a mean anew from the rows to predict.
"""

import ast
import builtins
import copy
import operator
import re
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from skgmm._data import expression, operators
from skgmm._data.expression import FILLS, TESTS, Factor, called, is_window, name_of
from skgmm._data.labels import match_levels, plain_label
from skgmm._data.neighbours import Neighbours
from skgmm._data.number_text import as_integers, without_points
from skgmm._data.series import as_variable, lacks_value
from skgmm._data.values import (
    NO_DATA,
    UNDEFINED,
    Basis,
    Categorical,
    Value,
    each_column,
    has_rows,
    in_row_order,
    indicators,
    worst,
)
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import silence

# These look at other rows, or at what is missing, so they must see its NaN.
_SEE_NAN = TESTS | FILLS | {"groupby", "mean", "sum", "std", "var", "min", "max"}
# Their value in one row depends on all others, in a way that a fit cannot keep.
_RELATIVE = {"rank", "argsort", "duplicated", "pipe", "transform", "len", "ngroup"}


@cache
def _functions() -> dict[str, Any]:
    import pandas as pd
    from formulaic.transforms import TRANSFORMS

    def hashed(data: Any, levels: int, spans_intercept: bool = False) -> Categorical:
        codes = np.asarray(TRANSFORMS["hashed"](data, levels))
        return Categorical.of(
            codes, levels=range(levels), spans_intercept=spans_intercept
        )

    own: dict[str, Any] = {"C": Categorical.of, "i": indicators, "hashed": hashed}
    # formulaic's own exp10 is the tenth power.
    own |= {"exp10": lambda x: 10.0**x, "c": lambda *values: list(values)}
    own |= {"isna": pd.isna, "ifelse": np.where, "TRUE": True, "FALSE": False}
    own |= {"sqrt": np.sqrt, "log1p": np.log1p, "asinh": np.arcsinh, "Inf": np.inf}
    return vars(builtins) | TRANSFORMS | own


def _plain(label: Any) -> Any:
    return tuple(map(_plain, label)) if isinstance(label, tuple) else plain_label(label)


def _stored(data: Any) -> dict[str, Any] | None:
    """Return a statistic as plain values, if it is one that can be kept."""
    import pandas as pd

    if isinstance(data, pd.Series):
        return {"index": [*map(_plain, data.index)], "statistic": data.to_numpy()}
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

    def _bare(self, name: str) -> Value:
        """Return a column that stands alone. One of floats needs no pandas for that."""
        X, learnt = self.data.X, self.data.learnt
        values = X.plain(X.names.index(name)) if name in X.names else None
        coded = name in learnt.get("categorical", ()) or name in learnt.get(
            "categories", ()
        )
        if values is None or values.dtype != float or coded:
            return self.column(name)
        cause = np.isnan(values).view(np.int8)
        return Value(values, cause * NO_DATA if np.count_nonzero(cause) else cause)

    def __call__(self, factor: Factor) -> Value:
        if factor.column is not None:
            return self._bare(factor.column)
        for name, _ in factor.reads:
            self.column(name)
        tests = (node for node in ast.walk(factor.tree) if called(node) in TESTS)
        self._tested = {name_of(x) for n in tests if (x := expression.receiver(n))}
        try:
            with silence(), np.errstate(all="ignore"):
                value = self._value(factor.tree)
            if not isinstance(value.data, Categorical):
                if value.cause is None or not has_rows(value.data, self.length):
                    raise ValueError("it must give one value for each row of X.")
                value = value.blaming(NO_DATA)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"The term {factor.name!r} of `{self.option}` cannot be evaluated: "
                f"{error}"
            ) from error
        self.learnt |= dict(self._statistics)
        return value

    def _value(self, node: Any) -> Value:
        """Evaluate a node. A statistic of the fit's rows stays what it was."""
        import pandas as pd

        if isinstance(node, ast.Constant):
            return Value(node.value)
        key, column = name_of(node), expression.column_of(node)
        if column is None and "statistic" in (kept := self.learnt.get(key, {})):
            index, statistic = kept.get("index"), kept["statistic"]
            return Value(statistic if index is None else pd.Series(statistic, index))
        statistics, relative = len(self._statistics), len(self.relative)
        value = self._evaluated(node) if column is None else self.column(column)
        if value.cause is None or value.window:
            return value
        value = value._replace(data=in_row_order(value.data, self.length))
        if has_rows(value.data, self.length):
            if key in self._tested:
                return Value(value.blanked(), np.zeros_like(value.cause))
            return value.blaming(UNDEFINED)
        size = called(node) == "len" or getattr(node, "attr", "") in ("size", "shape")
        if size or is_window(node) or (kept := _stored(value.data)) is None:
            return value
        # Only the outermost statistic is needed again.
        self._statistics[statistics:], self.relative[relative:] = [(key, kept)], []
        return Value(value.data)

    def _evaluated(self, node: Any) -> Value:
        match node:
            case ast.Name(name) if name in _functions():
                return Value(_functions()[name])
            case ast.Name("L" | "F"):
                raise NameError("write L1.x, or L(1/3).x as a whole term on the right.")
            case ast.Name("offset"):
                raise NameError(
                    "there is no function 'offset'. Give GeneralizedLinearGMM the "
                    "column as `offset`. In a linear model, subtract it on the left."
                )
            case ast.Name(name):
                raise NameError(
                    f"there is no function {name!r}. A term can use the columns, `np` "
                    "and formulaic's transforms."
                )
            case ast.Call():
                return self._call(node)
            case ast.Attribute(inner, name):
                owner = self._value(inner)
                return owner._replace(data=getattr(owner.data, name))
            case ast.BinOp(left, symbol, right) if type(symbol) in operators.ARITHMETIC:
                parts = self._values([left, right])
                data = operators.arithmetic(type(symbol), parts[0].data, parts[1].data)
            case ast.UnaryOp(symbol, inner):
                parts = self._values([inner])
                data = operators.unary(type(symbol), parts[0].data)
            case ast.BoolOp(symbol, sides):
                parts = self._values(sides)
                join = operator.and_ if isinstance(symbol, ast.And) else operator.or_
                data = reduce(join, (operators.truth(part.data) for part in parts))
            case ast.Compare(left, symbols, rest):
                parts = self._values([left, *rest])
                data = operators.chained(symbols, [part.data for part in parts])
            case ast.Subscript(inner, key):
                if is_window(node):
                    self.neighbours.use_row_order()
                parts = self._values([inner, key])
                data = parts[0].data[parts[1].data]
            case ast.Slice():
                ends = (node.lower, node.upper, node.step)
                return Value(slice(*(end and self._value(end).data for end in ends)))
            case ast.List(entries) | ast.Tuple(entries):
                parts = self._values(entries)
                data = [part.data for part in parts]
                data = tuple(data) if isinstance(node, ast.Tuple) else data
            case _:  # a lambda, a dict or a comprehension
                parts = [self.column(name) for name, _ in Factor.of(node).reads]
                read = partial(self._read, isinstance(node, ast.ListComp))
                own = dict.fromkeys((expression.COLUMN, "Q"), read)
                data = eval(ast.unparse(node), _functions() | own)
                data = np.array(data) if parts and isinstance(data, list) else data
        return Value(data, worst(parts))

    def _read(self, singly: bool, name: str, quoted: bool = False) -> Any:
        values = self.column(name).data
        return as_integers(values, partial(self._whole, name)) if singly else values

    def _whole(self, key: str, found: bool) -> bool:
        """Tell whether the fit found some numbers whole, so that their text agrees."""
        if found and self.data.training:
            self.learnt[f"whole: {key}"] = {}
        return f"whole: {key}" in self.learnt

    def _values(self, nodes: list[Any]) -> list[Value]:
        found: list[Value] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                found += map(Value, self._value(node.value).data)
            else:
                found.append(self._value(node))
        return found

    def _call(self, node: Any) -> Value:
        import pandas as pd

        name, given, key = called(node), self._values(node.args), name_of(node)
        named = {option.arg: self._value(option.value) for option in node.keywords}
        method = isinstance(node.func, ast.Attribute)
        read = Value.blanked if name in _SEE_NAN else operator.attrgetter("data")
        args, options = [*map(read, given)], {k: read(v) for k, v in named.items()}
        if not method and name in expression.SHIFTS:
            return self.neighbours.lag(name, given[0], *args[1:], **options)
        owner = self._value(node.func.value if method else node.func)
        if (
            owner.is_column
            and name in ("shift", "diff")
            and options.keys() <= {"periods"}
        ):
            return self.neighbours.lag(name, owner, *args, *options.values())
        if method and (owner.window or is_window(node)):
            return self.neighbours.window(name, owner, given, options)
        func = getattr(read(owner), name) if method else owner.data
        of_groups = isinstance(owner.data, pd.api.typing.SeriesGroupBy)
        of_text = method and getattr(node.func.value, "attr", "") == "str"
        whole, singly = partial(self._whole, key), name in ("map", "apply") and args
        if singly and callable(args[0]) and not isinstance(args[0], np.ufunc):
            func = getattr(as_integers(owner.data, whole), name)
        if owner.is_column and name in operators.METHODS:
            data = operators.METHODS[name](owner.data, *args, **options)
        elif getattr(func, "__is_stateful_transform__", False):
            data = self._transform(key, func, given[0], args[1:], options)
        elif (
            of_groups
            and name == "transform"
            and isinstance(args[0], str)
            and args[0] != "rank"
        ):
            data = self._by_group(key, owner.data, *args, **options)
        else:
            data = func(*operators.arguments(func, args), **options)
            self.relative += [key] * (name in _RELATIVE and not of_text)
            if not of_text:
                data = without_points(data, [owner.data, *args], whole)
        cause = worst([owner, *given, *named.values()])
        if name in TESTS | FILLS and cause is not None:
            data = pd.Series(data)
            cause = cause * lacks_value(data)
        return Value(data, cause)

    def _transform(
        self, key: str, func: Any, first: Value, args: list[Any], options: Any
    ) -> Any:
        """Apply a transform that learns, such as center, to the rows with a value."""
        if first.cause is None:
            raise TypeError("its first argument must be a column.")
        if not len(rows := np.flatnonzero(first.cause == 0)):
            return np.full(self.length, np.nan)
        # Earlier releases stored a quoted name with underscores for its signs.
        old = re.sub(r"`([^`]*)`", lambda m: re.sub(r"\W|^(?=\d)", "_", m[1]), key)
        stored = not self.data.training and key not in self.learnt
        state = self.learnt.setdefault(old if stored else key, {})
        given = each_column(lambda v: np.asarray(v, float)[rows], first.data)

        def spread(values: Array) -> Array:
            out = np.full((self.length, *values.shape[1:]), np.nan)
            out[rows] = values
            return out

        return each_column(
            spread, Basis.of(func(given, *args, **options, _state=state))
        )

    def _by_group(self, key: str, groups: Any, *args: Any, **options: Any) -> Any:
        """Give each row its group's statistic: that of the fit, unless it is new."""
        found = groups.agg(*args, **options)[groups.size() > 0]
        kept = self.learnt.setdefault(
            key, {"groups": [*map(_plain, found.index)], "values": found.to_numpy()}
        )
        known = match_levels([*map(_plain, found.index)], kept["groups"])
        values = np.where(known < 0, found, kept["values"][known])
        codes = groups.ngroup()
        return (
            codes.where(codes >= 0).rank(method="dense").map(dict(enumerate(values, 1)))
        )
