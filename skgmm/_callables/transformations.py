"""Functions of the parameters alone, given as code or as text."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._callables.calling import as_numbers, call, check_repeatable
from skgmm._callables.expressions import Expression, parse_function
from skgmm._callables.parameter_names import ParameterNames
from skgmm._data.frames import as_frame, as_series, pandas_index
from skgmm._data.matching import axis_labels
from skgmm._optimize.vector_function import Cached
from skgmm._utils.linalg import Array, finite
from skgmm._utils.spelling import Spellings
from skgmm._utils.validation import locate

# A solver that starts from its last answer repeats itself to about this share.
SOLVER_ERROR = 1e-5


def as_texts(value: Any) -> list[str] | None:
    """Return one text or a collection of them as a list, and None for all else."""
    if isinstance(value, str):
        return [str(value)]
    listed = isinstance(value, Collection) or hasattr(value, "to_list")
    if not listed or isinstance(value, Mapping) or getattr(value, "ndim", 1) != 1:
        return None
    if not all(isinstance(entry, str) for entry in value):
        return None
    return (sorted if isinstance(value, set | frozenset) else list)(map(str, value))


class NamedArray(np.ndarray):
    """The parameters, which names can index too. What is computed from it is plain."""

    option = ""
    labels: Sequence[str] | None = None

    def _index(self, key: Any) -> Any:
        if self.labels is None or not as_texts(key):
            return key
        found = locate(self.option, key, self.labels, "parameter")
        return found[0] if isinstance(key, str) else found

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self._index(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[self._index(key)] = value

    def __array_wrap__(
        self, array: Any, context: Any = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array) if array.ndim else array[()]

    def copy(self, order: Any = "C") -> Any:
        twin = super().copy(order)
        twin.option, twin.labels = self.option, self.labels
        return twin


class NamedDict(dict[Any, Any]):
    """The parameters as a dict, in which single entries can be looked up too."""

    flat: NamedArray

    def __missing__(self, key: Any) -> Any:
        return self.flat[key]


def _named(option: str, names: Sequence[str], params: Array) -> NamedArray | NamedDict:
    flat = params.copy().view(NamedArray)
    flat.option, flat.labels = option, names
    if not isinstance(names, ParameterNames):
        return flat
    named = NamedDict(names.named(params))
    named.flat = flat
    return named


class _Part(NamedTuple):
    """An array in a result: the keys that lead to it, and its axes' own labels."""

    keys: tuple[str, ...]
    size: int
    rows: list[Any] | None = None
    columns: list[Any] | None = None

    def labels(self) -> list[str]:
        """Name the entries, as "own[0]" or "region[north][0]"."""
        own = [str(row) for row in self.rows or range(self.size)]
        if self.columns and self.size > len(own):
            own = [f"{column}[{row}]" for row in own for column in self.columns]
        if not self.keys:
            return own
        path = self.keys[0] + "".join(f"[{key}]" for key in self.keys[1:])
        return [path] if self.size == 1 else [f"{path}[{label}]" for label in own]


def _labelled(value: Any) -> tuple[Any, list[Any] | None, list[Any] | None]:
    """Return a series' or frame's numbers, and the labels of its rows and columns."""
    if (index := pandas_index(value)) is not None:
        # Even 0, 1, ... are labels: value_counts orders them by their counts.
        return (
            value,
            index.tolist(),
            [*value.columns] if value.ndim == 2 else [value.name],
        )
    if (series := as_series(value)) is not None:
        return value, [*range(len(series))], [series.name]
    if (frame := as_frame(value)) is None:
        return value, None, None
    # Without an index, it is the columns of text or dates that name the rows.
    kinds = frame.schema.items()
    names = [name for name, kind in kinds if kind.is_numeric() or kind == nw.Boolean]
    if not names:
        return None, None, None
    rows: list[Any] = [*range(len(frame))]
    if len(names) < len(kinds):
        rows = [row if row[1:] else row[0] for row in frame.drop(names).rows()]
    return np.column_stack([frame[name].to_numpy() for name in names]), rows, names


def _parts(
    option: str, value: Any, keys: tuple[str, ...] = ()
) -> Iterator[tuple[_Part, Array]]:
    """Walk through dicts and named tuples, and flatten the arrays in them."""
    value = value._asdict() if hasattr(type(value), "_asdict") else value
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _parts(option, entry, (*keys, str(key)))
        return
    value, rows, columns = _labelled(value)
    values = as_numbers(value, option).ravel()
    yield _Part(keys, len(values), rows, columns), values


class VectorValued:
    """A user's function as one from a vector to a vector.

    Its results keep the `labels` and their order from the first, wherever they are
    evaluated. With `solve`, it gets the model's solution too.
    """

    def __init__(
        self,
        option: str,
        func: Any,
        names: Sequence[str],
        solve: Callable[[Array], Any] | None = None,
    ) -> None:
        self.option, self.func, self.names, self.solve = option, func, names, solve
        self.labels: list[str] = []
        self._layout: list[_Part] = []

    def __call__(self, params: Array) -> Array:
        option, solved = self.option, [self.solve(params)] if self.solve else []
        named = _named(option, self.names, params)
        value = call(option, partial(self.func, named, *solved))
        parts = list(_parts(option, value))
        layout = [part for part, _ in parts]
        values = np.hstack([[], *(values for _, values in parts)])
        if layout == self._layout or not any(p.keys or p.rows for p in layout):
            return values
        labels = [label for part in layout for label in part.labels()]
        if not self.labels:
            self.labels, self._layout = labels, layout
        if labels != self.labels and len(labels) == len(values) == len(set(labels)):
            # A result that is absent here, such as an empty cell, is undefined.
            found = dict(zip(labels, values, strict=True))
            return np.array([found.get(label, np.nan) for label in self.labels])
        return values

    def shown(self) -> list[str]:
        """Return the labels; if they only count, with their column's name or none."""
        if self.labels != [str(j) for j in range(len(self.labels))]:
            return self.labels
        name = self._layout and (self._layout[0].columns or [None])[0]
        return [f"{name}[{label}]" for label in self.labels] if name else []


def _evaluate(expressions: Sequence[Expression], params: Array) -> Array:
    return np.array([expression(params) for expression in expressions])


def stacked(expressions: Sequence[Expression]) -> Callable[[Array], Array]:
    return partial(_evaluate, expressions)


def linear_form(
    option: str, expressions: Sequence[Expression], count: int
) -> Array | None:
    """Return each expression's slopes and constant as a row, if all are linear."""
    rows = []
    for expression in expressions:
        if (row := expression.coefficients(count)) is None:
            return None
        if not np.isfinite(row).all():
            raise ValueError(
                f"In `{option}`, {expression.text!r} is not finite, whatever the "
                "parameters are. Check its numbers."
            )
        rows.append(row)
    return np.array(rows)


class Transformation(NamedTuple):
    """What `delta_method` estimates. `slopes` are known for linear text."""

    func: Callable[[Array], Array]
    labels: list[str]
    slopes: Array | None = None


def read_transformation(
    func: Any, names: list[str], params: Array, solve: Any = None
) -> Transformation:
    if callable(func):
        known = Cached(flat := VectorValued("func", func, names, solve))
        remedy = "Draw the shocks outside it, or seed its generator inside it."
        slack = SOLVER_ERROR * np.abs(finite(first := known(params)))
        check_repeatable(first, flat(params), "func", remedy, slack)
        return Transformation(known, flat.shown())
    texts = as_texts(list(func.values()) if isinstance(func, Mapping) else func)
    if not texts:
        raise TypeError(
            "`func` must be a function of the parameter array, text such as "
            f"'-b / (2*c)', or a list or a dict of such texts; got {func!r}."
        )
    spellings = Spellings(names)
    expressions = [parse_function("func", text, spellings) for text in texts]
    rows = linear_form("func", expressions, len(names))
    labelled = isinstance(func, Mapping) or hasattr(func, "iloc")
    labels = (axis_labels(func)[0] if labelled else None) or texts
    slopes = None if rows is None else rows[:, :-1]
    return Transformation(stacked(expressions), labels, slopes)
