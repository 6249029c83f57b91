"""Functions of the parameters alone, given as code or as text."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skgmm._callables.calling import as_numbers, call, check_repeatable
from skgmm._callables.expressions import Expression, parse_function
from skgmm._callables.parameter_names import ParameterNames
from skgmm._data.frames import pandas_index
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


def _flat(option: str, value: Any) -> Array:
    if isinstance(value, Mapping):
        return np.hstack([[], *(as_numbers(v, option).ravel() for v in value.values())])
    return as_numbers(value, option).ravel()


def _labels(value: Any) -> list[str]:
    """Name a result's entries, and those of arrays in a dict as "own[0]"."""
    if (index := pandas_index(value)) is not None:
        # Even 0, 1, ... are labels: value_counts orders them by their counts.
        if np.size(value) == len(index):
            return [str(row) for row in index]
        return [f"{column}[{row}]" for row in index for column in value.columns]
    if not isinstance(value, Mapping):
        return next(iter(axis_labels(value)), None) or []
    return [
        str(key) if np.size(entry) == 1 else f"{key}[{label}]"
        for key, entry in value.items()
        for label in _labels(entry) or map(str, range(np.size(entry)))
    ]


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

    def __call__(self, params: Array) -> Array:
        option, solved = self.option, [self.solve(params)] if self.solve else []
        named = _named(option, self.names, params)
        value = call(option, partial(self.func, named, *solved))
        values, labels = _flat(option, value), _labels(value)
        self.labels = self.labels or labels
        if labels != self.labels and len(labels) == len(values) == len(set(labels)):
            # A result that is absent here, such as an empty cell, is undefined.
            found = dict(zip(labels, values, strict=True))
            return np.array([found.get(label, np.nan) for label in self.labels])
        return values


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
        numbered = flat.labels == [str(j) for j in range(len(first))]
        return Transformation(known, [] if numbered else flat.labels)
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
