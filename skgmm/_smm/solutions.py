"""The model's solution at each parameter value, found once."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from skgmm._callables.calling import call, names_argument
from skgmm._utils.linalg import Array
from skgmm._utils.validation import describe_point

# A search returns to recent points for standard errors. So many solutions are kept.
KEPT = 100


class Undefined(ValueError):
    """The model has no solution at these parameters."""


def is_nan(value: Any) -> bool:
    """Tell whether a result is NaN throughout, whatever its shape."""
    if isinstance(value, dict | tuple | list):
        items = list(value.values() if isinstance(value, dict) else value)
        return bool(items) and all(map(is_nan, items))
    values = (
        np.asarray(value)
        if hasattr(value, "dtype") or isinstance(value, float)
        else None
    )
    if values is None or values.dtype.kind != "f" or not values.size:
        return False
    return bool(np.isnan(values.flat[0]) and np.isnan(values).all())


def call_model(
    option: str,
    func: Callable[..., Any],
    *data: Any,
    params: Array,
    names: list[str],
    undefined: tuple[type[Exception], ...],
    **keywords: Any,
) -> Any:
    """Call a user's function, whose `undefined` exceptions mean no solution."""
    try:
        return call(option, func, *data, params=params, names=names, **keywords)
    except undefined as error:
        where = describe_point(names, params.real)
        raise Undefined(f"`{option}` raised {error!r} at {where}.") from error
    except Exception as error:
        error.add_note(
            "If the model has no solution there, return NaN, or list this exception in "
            "`undefined`. The search then backs off."
        )
        raise


class Solutions:
    """`solve_func`, remembered. If it names `previous`, it gets the last solution.

    Points that are solved side by side all get the same one, so that no result depends
    on the number of processes.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        names: list[str],
        undefined: tuple[type[Exception], ...],
    ) -> None:
        self.func, self.names, self.undefined = func, names, undefined
        self.warm, self.previous = names_argument(func, "previous"), None
        self.kept: dict[bytes, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": dict(list(self.kept.items())[-1:])}

    def keep(self, params: Array, solution: Any) -> None:
        self.kept.pop(params.tobytes(), None)
        self.kept[params.tobytes()] = solution
        if len(self.kept) > KEPT:
            del self.kept[next(iter(self.kept))]

    def find(self, params: Array) -> Any:
        """Return the solution, or the `Undefined` that stands for it."""
        if params.tobytes() in self.kept:
            return self.kept[params.tobytes()]
        warm = {"previous": copy.deepcopy(self.previous)} if self.warm else {}
        try:
            solution = call_model(
                "solve_func",
                self.func,
                params=params,
                names=self.names,
                undefined=self.undefined,
                **warm,
            )
        except Undefined as error:
            return error
        if is_nan(solution):
            where = describe_point(self.names, params.real)
            return Undefined(f"`solve_func` returned NaN at {where}.")
        return solution

    def __call__(self, params: Array) -> Any:
        new, solution = params.tobytes() not in self.kept, self.find(params)
        self.keep(params, solution)
        if isinstance(solution, Undefined):
            raise solution
        self.previous = solution if new and self.warm else self.previous
        return solution
