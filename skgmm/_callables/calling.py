"""Calling a user's function safely, and reading what it returns."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._callables.parameter_names import as_given
from skgmm._data.frames import as_frame
from skgmm._data.matching import by_labels
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import choose, describe_point, listing


def read_only(value: Any) -> Any:
    """Return shocks or other values in a form that cannot be changed."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, tuple | list):
        value = tuple(read_only(item) for item in value)
    elif isinstance(value, dict):
        value = {key: read_only(item) for key, item in value.items()}
    elif hasattr(value, "columns") or hasattr(value, "index"):
        value = copy.deepcopy(value)
    return value


def protected(data: Any) -> Any:
    """Return a view or copy through which `data` cannot be changed."""
    if isinstance(data, np.ndarray):
        return read_only(data)
    if sparse.issparse(data):
        return type(data)((read_only(data.data), data.indices, data.indptr), data.shape)
    if hasattr(data, "clone"):
        return data.clone()
    if hasattr(data, "iloc"):
        import pandas

        # From pandas 3 on, a shallow copy copies a column when it is written to.
        return data.copy(deep=int(pandas.__version__.split(".")[0]) < 3)
    return data


def check_callable(option: str, func: Any, signature: str) -> None:
    if func is not None and not callable(func):
        raise TypeError(f"`{option}` must be a function {signature}; got {func!r}.")


def call(
    option: str,
    func: Callable[..., Any],
    *data: Any,
    params: Array | None = None,
    names: Sequence[str] = (),
    **keywords: Any,
) -> Any:
    """Return `func(params, *data)`. Every call of a user's function goes through here.

    It gets a dict if the `names` ask for one, and cannot change its arguments. Its
    exceptions keep their traceback, and gain a note of where they arose.
    """
    first = () if params is None else (as_given(names, params),)
    try:
        # A search visits points where the model overflows, and backs off.
        with np.errstate(all="ignore"):
            return func(*first, *map(protected, data), **keywords)
    except Exception as error:
        where = ""
        if params is not None and len(names):
            where = f" at {describe_point(names, params.real)}"
        error.add_note(f"Raised while skgmm called `{option}`{where}.")
        if "read-only" in str(error):
            error.add_note("The data and the shocks are read-only: work on a copy.")
        raise


@lru_cache(256)
def _arguments(func: Any) -> frozenset[str]:
    try:
        return frozenset(inspect.signature(func).parameters)
    except (TypeError, ValueError):  # some compiled functions have no signature
        return frozenset()


def names_argument(func: Any, name: str) -> bool:
    """Tell whether a function, or a builder's call, has an argument of this name."""
    plain = getattr(
        func, "__func__", type(func).__call__ if hasattr(func, "fit") else func
    )
    find = _arguments if inspect.isfunction(plain) else _arguments.__wrapped__
    return name in find(plain)


def as_numbers(value: Any, option: str) -> Array:
    """Copy a result, since a function may reuse its buffer."""
    try:
        array = np.array(value)
        if value is None or array.dtype.kind in "US":
            raise TypeError(f"got {value!r:.60}")
        return array if array.dtype.kind == "c" else array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{option}` must return numbers: an array, a data frame, or a dict of "
            f"columns ({error})."
        ) from error


def read_output(value: Any, option: str) -> tuple[Array, list[str] | None]:
    """Return a function's result as an array, with its columns' names if any."""
    if isinstance(value, np.ndarray):
        return as_numbers(value, option), None
    frame = as_frame(value)
    if frame is not None:
        return as_numbers(frame.to_numpy(), option), [str(key) for key in frame.columns]
    if not isinstance(value, Mapping):
        index: Any = getattr(value, "index", ())
        named = hasattr(index, "equals") and len(index) and isinstance(index[0], str)
        return as_numbers(value, option), [str(key) for key in index] if named else None
    columns = [np.squeeze(as_numbers(column, option)) for column in value.values()]
    names = [str(key) for key in value]
    if {column.ndim for column in columns} == {0}:
        return np.array(columns), names
    if {column.ndim for column in columns} != {1}:
        shapes = {
            name: column.shape for name, column in zip(names, columns, strict=True)
        }
        raise ValueError(
            f"The dict from `{option}` must hold one column per moment, or one number "
            f"per moment; got shapes {shapes}."
        )
    # Columns with more lags are shorter, and all end at the last row.
    length = min(map(len, columns))
    return np.array([column[len(column) - length :] for column in columns]).T, names


def check_rows(shape: tuple[int, ...], n: int, option: str) -> None:
    """Refuse a result that is not one row per observation."""
    wanted = (
        f"`{option}` must return one row per observation: {n} rows, or fewer with lags"
    )
    if (
        len(shape) == 2
        and shape[0] != n
        and shape[0] < shape[1]
        and n / 2 < shape[1] <= n
    ):
        raise ValueError(
            f"{wanted}. Shape {shape} looks transposed: use np.column_stack."
        )
    length = shape[0] if shape else 0
    means = not shape or length == 1 < n or (len(shape) == 1 and length <= n / 2)
    if means:
        raise ValueError(
            f"{wanted}. Shape {shape} looks like means: do not average, since the "
            "covariance needs the rows."
        )
    if len(shape) > 2 or length > n or not all(shape):
        raise ValueError(f"{wanted}, with one column per moment; got shape {shape}.")
    if len(shape) == 2 and shape[1] == n > 30:
        raise ValueError(
            f"{wanted}, with one column per moment; shape {shape} suggests that a "
            "column was broadcast against a vector. Flatten it, as with X[:, 0]."
        )
    require_memory(
        8.0 * np.prod(shape), f"Working on moments of shape {shape}", "Use fewer."
    )


# What to do about moments that are not finite, for each value of `missing`.
NOT_FINITE = {
    "raise": 'Leave out the rows that lags make incomplete, or set missing="drop".',
    "drop": "Rows with missing values are left out already, so look for a log, a root "
    "or a ratio that is undefined.",
    "keep": 'Under missing="keep" the function gets every row, and must itself turn '
    "NaN into numbers, as np.where can.",
}


def check_finite_moments(
    values: Array, names: Sequence[str], option: str, where: str, missing: str
) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        start = "Choose a `start` where the model is defined. " * ("start" in where)
        raise ValueError(
            f"`{option}` returned non-finite values (NaN or infinity) {where}, in "
            f"{listing(np.array(names)[bad.any(axis=0)])} "
            f"({np.count_nonzero(bad.any(axis=1))} rows). {start}{NOT_FINITE[missing]}"
        )


def check_repeatable(
    first: Array, second: Array, option: str, remedy: str, slack: Array | float = 0.0
) -> None:
    size = np.abs(first).max(initial=0.0, where=np.isfinite(first))
    if first.shape != second.shape or not np.allclose(
        first, second, 1e-12, 1e-14 * size + slack, True
    ):
        raise ValueError(
            f"`{option}` gave two different results for the same arguments, so it "
            f"draws its own random numbers, and no optimiser can work on that. {remedy}"
        )


class Shape:
    """What a function returned first, which every later result must match."""

    def __init__(self, option: str, values: Array, names: list[str] | None) -> None:
        self.option, self.shape, self.names = option, values.shape, names

    def conform(self, values: Array, names: list[str] | None) -> Array:
        if (
            names != self.names
            and names
            and self.names
            and sorted(names) == sorted(self.names)
        ):
            values, names = (
                values[..., [names.index(n) for n in self.names]],
                self.names,
            )
        if values.shape != self.shape or names != self.names:
            raise ValueError(
                f"`{self.option}` changed the shape or names of its result, from "
                f"{self.shape} to {values.shape}. It must return the same rows and "
                "moments at all parameters: return NaN where the model is undefined."
            )
        return values.reshape(len(values), -1)


def read_jacobian(
    jacobian: Any, X: Any, y: Any, moments: Sequence[str], names: Sequence[str]
) -> Any:
    """Read the `jacobian` option, and bind a function to its data."""
    if not callable(jacobian):
        others = "None or a callable"
        return (
            None
            if jacobian is None
            else choose("jacobian", jacobian, ["complex-step", "jax"], others)
        )

    def derivative(params: Array) -> Array:
        value = call("jacobian", jacobian, X, y, params=params, names=names)
        value = by_labels("jacobian", value, (moments, "moment"), (names, "parameter"))
        D, shape = as_numbers(value, "jacobian"), (len(moments), len(params))
        flat = 1 in shape and D.ndim < 2 and D.size == np.prod(shape)
        if D.shape != shape and not flat:
            raise ValueError(
                f"`jacobian` must return the mean derivative with shape {shape}, one "
                f"row per moment and one column per parameter; got {D.shape}."
            )
        return D.reshape(shape)

    return derivative
