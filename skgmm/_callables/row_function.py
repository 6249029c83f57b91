"""A user's function with a row per observation, checked once and cached."""

from collections.abc import Callable

import numpy as np

from skgmm._callables.alignment import Placed
from skgmm._callables.calling import (
    Shape,
    check_finite_moments,
    check_repeatable,
    check_rows,
)
from skgmm._data.dataset import Dataset, moment_rows
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Cached
from skgmm._utils.linalg import Array
from skgmm._utils.validation import describe_point


class RowFunction:
    """`func(params)` with a row per observation, checked at `start` and remembered.

    `length` is the number of its rows, and `names` are those of its columns. They
    belong to the `placed` rows of the data, or else to the last.
    """

    def __init__(
        self,
        option: str,
        func: Callable[[Array, list[str]], Placed],
        data: Dataset,
        space: ParameterSpace,
        start: Array,
        prefix: str = "m",
    ) -> None:
        self.option, self.func, self.space, self.start = option, func, space, start
        self.n = data.X.length
        values, given, self.placed = result = self._call(start)
        check_rows(values.shape, data.X.length, option)
        self.shape = Shape(option, values, given)
        first = self.shape.conform(values, given)
        given = given if values.ndim == 2 else None
        self.names = given or [f"{prefix}{j}" for j in range(first.shape[1])]
        self.length, self.positions = len(first), result.positions(self.n)
        self.index, self.rows = moment_rows(data, self.length, option, self.placed)
        first = first if self.index is None else first[self.index]
        if data.training:
            where = f"at the start, {describe_point(space.names, start)}"
            check_finite_moments(first, self.names, option, where, data.spec.missing)
            remedy = "Draw them once outside it, or use SMMEstimator."
            check_repeatable(values, self._call(start)[0], option, remedy)
        self.values, self._size = Cached(self._values), first.shape
        self.values.remember(start, first)

    def _call(self, params: Array) -> Placed:
        result = self.func(params, self.space.names)
        if (result.values.dtype.kind == "c") != (params.dtype.kind == "c"):
            raise ValueError(
                f"`{self.option}` returned complex numbers. Return NaN where the "
                "model is undefined."
                if result.values.dtype.kind == "c"
                else f'jacobian="complex-step" needs `{self.option}` to carry complex '
                "parameters through to its result. Use jacobian=None."
            )
        return result

    def _values(self, params: Array) -> Array:
        if (point := self.space.admit(params)) is None:
            return np.full(self._size, np.nan, params.dtype)
        values, names, placed = result = self._call(point)
        matrix = self.shape.conform(values, names)
        if not (
            placed is self.placed
            or np.array_equal(result.positions(self.n), self.positions)
        ):
            raise ValueError(
                f"`{self.option}` changed the index of its result. It must return the "
                "same rows at all parameters: return NaN where the model is undefined."
            )
        return matrix if self.index is None else matrix[self.index]
