"""Builders that describe a distribution or a time series."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, Self

import numpy as np

from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, check_count, check_flag, is_integer
from skgmm.moments._builder import MomentBuilder, unequal, variables, with_history


def _quantiles(values: Array, levels: Any, weights: Array | None) -> Array:
    """Interpolate between the middles of the weights, as NumPy does for equal ones."""
    if weights is None:
        return np.quantile(values, levels, axis=0)
    values, weights, columns = values[weights > 0], weights[weights > 0], []
    for column in values.T:
        order = np.argsort(column)
        middles = np.cumsum(weights[order]) - weights[order] / 2
        targets = middles[0] + np.multiply(levels, middles[-1] - middles[0])
        columns.append(np.interp(targets, middles, column[order]))
    return np.column_stack(columns)


class Powers(MomentBuilder):
    """Powers of each variable.

    Parameters
    ----------
    orders : list of int, default=(1, 2)
        The exponents.
    columns : column or list of columns, default=None
        The variables. None takes y in a conditional model, and otherwise all of X.
    center : bool, default=False
        Whether to subtract the training mean first, which keeps high powers of
        a variable far from zero from being nearly collinear.

    Examples
    --------
    >>> from skgmm.moments import Powers
    >>> Powers([1, 2])([[2.0], [3.0]])
    {'x0': array([2., 3.]), 'x0^2': array([4., 9.])}
    """

    def __init__(
        self, orders: Any = (1, 2), *, columns: Any = None, center: bool = False
    ) -> None:
        self.orders = orders
        self.columns = columns
        self.center = center

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        self.mean_ = np.average(
            variables(X, y, self.columns, panel)[0], 0, unequal(sample_weight)
        )
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        values, names = variables(X, y, self.columns, panel)
        if check_flag("center", self.center):
            values = values - self._learnt("mean_")
        orders = [check_count("orders", order) for order in as_list(self.orders)]
        return {
            name if order == 1 else f"{name}^{order}": column**order
            for name, column in zip(names, values.T, strict=True)
            for order in orders
        }


class Autocovariances(MomentBuilder):
    """Products of each variable with its lags, around the sample's own mean.

    Parameters
    ----------
    lags : list of int, default=(0, 1)
        The lags; 0 gives the variance.
    columns : column or list of columns, default=None
        As in :class:`Powers`.
    transform : callable, default=None
        Applied to the variables first, such as ``np.abs`` or ``np.square``.
    """

    def __init__(
        self,
        lags: Any = (0, 1),
        *,
        columns: Any = None,
        transform: Callable[[Array], Array] | None = None,
    ) -> None:
        self.lags = lags
        self.columns = columns
        self.transform = transform

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        values, names = variables(X, y, self.columns, panel)
        if self.transform is not None:
            values = self.transform(values)
            names = [
                f"{getattr(self.transform, '__name__', 'f')}({name})" for name in names
            ]
        values = values - np.average(values, 0, unequal(sample_weight))
        lags = [check_count("lags", lag, 0) for lag in as_list(self.lags)]
        if max(lags, default=len(values)) >= len(values):
            raise ValueError(
                f"`lags` must hold lags below the {len(values)} rows; got {lags}."
            )
        return {
            f"acov({name}, {lag})": with_history(
                column[lag:] * column[: len(column) - lag], lag, panel
            )
            for name, column in zip(names, values.T, strict=True)
            for lag in lags
        }


class Quantiles(MomentBuilder):
    """Quantiles of each variable, as statistics without rows.

    Parameters
    ----------
    levels : list of float, default=(0.25, 0.5, 0.75)
        Probabilities strictly between 0 and 1.
    columns : column or list of columns, default=None
        As in :class:`Powers`.
    """

    def __init__(self, levels: Any = (0.25, 0.5, 0.75), *, columns: Any = None) -> None:
        self.levels = levels
        self.columns = columns

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        values, names = variables(X, y, self.columns, panel)
        levels = as_list(self.levels)
        if not levels or not all(0 < level < 1 for level in levels):
            raise ValueError(
                f"`levels` must lie strictly between 0 and 1; got {self.levels!r}."
            )
        quantiles = _quantiles(values, levels, unequal(sample_weight))
        return {
            f"quantile({name}, {level:g})": quantiles[i, j]
            for j, name in enumerate(names)
            for i, level in enumerate(levels)
        }


class BinShares(MomentBuilder):
    """Indicators of the bins lower <= value < upper.

    Parameters
    ----------
    bins : int or list of float, default=4
        The edges, or a number of equally full bins learnt from the training
        data. Of those the last is left out, since the shares sum to one.
    columns : column or list of columns, default=None
        As in :class:`Powers`.

    Attributes
    ----------
    edges_ : list of ndarray
        The learnt edges of each variable.
    """

    def __init__(self, bins: Any = 4, *, columns: Any = None) -> None:
        self.bins = bins
        self.columns = columns

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        if is_integer(self.bins):
            levels = np.linspace(0, 1, check_count("bins", self.bins, 2) + 1)[1:-1]
            quantiles = _quantiles(
                variables(X, y, self.columns, panel)[0], levels, unequal(sample_weight)
            )
            self.edges_ = [np.append(-np.inf, column) for column in quantiles.T]
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        values, names = variables(X, y, self.columns, panel)
        edges = (
            self._learnt("edges_")
            if is_integer(self.bins)
            else [as_list(self.bins)] * len(names)
        )
        if any(len(row) < 2 or (np.diff(row) <= 0).any() for row in edges):
            raise ValueError(
                f"`bins` must give increasing edges; got {edges[0]}. With many tied "
                "values, use fewer bins or give the edges."
            )
        # Numbered names stay the same from fold to fold, where learnt edges do not.
        return {
            f"bin({name}, {i})": ((low <= column) & (column < high)).astype(float)
            for name, column, row in zip(names, values.T, edges, strict=True)
            for i, (low, high) in enumerate(pairwise(row))
        }
