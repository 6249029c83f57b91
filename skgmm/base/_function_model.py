"""The moment model that a new estimator makes from a function."""

from collections.abc import Callable
from functools import partial
from typing import Any

from skgmm._callables.alignment import BoundFunction
from skgmm._callables.parameter_options import entered, read_space, read_start
from skgmm._callables.row_function import RowFunction
from skgmm._data.dataset import Dataset
from skgmm._gmm.row_model import RowModel
from skgmm._utils.linalg import Array


class FunctionModel(RowModel):
    """The moment model of any function, for an estimator's ``make_model``.

    Derivatives, weights, clusters and resampling are taken care of.

    Parameters
    ----------
    func : callable
        ``func(params)`` returns the n by q moment matrix, with the rows of `data`
        in their order and without weights. A dict or data frame names the moments.
    data : Dataset
        What ``make_model`` was given.
    start : dict or array-like
        Starting values; a dict names the parameters. With an array or a structure
        from :mod:`skgmm.parameters` in it, `func` gets a dict too.
    bounds : dict or list of pairs, default=None
        Lower and upper limits, with None for no limit.
    """

    def __init__(
        self,
        func: Callable[[Array], Any],
        data: Dataset,
        start: Any,
        bounds: Any = None,
    ) -> None:
        names, values = read_start(start)
        space = read_space(names, values, bounds, data.spec.restrictions)
        space, values = entered(space, values)
        bound = BoundFunction("func", partial(_without_data, func), data.X.native)
        super().__init__(RowFunction("func", bound, data, space, values))
        self.effects = data.effects
        self.n_absorbed = 0 if data.effects is None else data.effects.n_params

    def conventions(self) -> dict[str, str]:
        return {} if self.effects is None else {"Absorbed": self.effects.describe()}


def _without_data(func: Callable[[Array], Any], params: Array, X: Any) -> Any:
    return func(params)
