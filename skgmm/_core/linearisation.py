"""The estimate as a linear function of the mean moments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._core.model import MomentModel
from skgmm._core.space import Chart
from skgmm._linalg import (
    Array,
    column_norms,
    finite,
    independent_columns,
    invert_upper,
    left_inverse,
    positive,
    triangular_factor,
    whiten,
)


@dataclass
class Linearisation:
    """A change in the mean moments moves the estimate by -H times that change.

    `columns` are the free parameters that the moments determine, and `tangent`
    the derivative of all parameters with respect to them. The other free ones
    are held fixed; `relations` gives each of them the columns that it repeats.
    """

    chart: Chart
    params: Array
    D: Array
    H: Array
    tangent: Array
    columns: Array
    relations: dict[int, list[int]]

    @property
    def rank(self) -> int:
        return len(self.columns)


def identify(
    model: MomentModel, params: Array, D: Array, N: Array, C: Array
) -> tuple[list[int], dict[int, list[int]]]:
    """Find the columns of D N that are independent, given what C weighs."""
    if len(C) == model.width and model.surely_identified:
        return list(range(N.shape[1])), {}
    size = model.size(params)
    if len(C) == model.width:
        A = D @ N / size[:, None]
    else:
        A = C @ D @ N / positive(column_norms((C * size).T))[:, None]
    norms = model.column_sizes(N)
    if norms is None:
        norms = column_norms(D / size[:, None]) @ np.abs(N)
    return independent_columns(A, model.jacobian_error, norms)


def linearise(
    model: MomentModel, chart: Chart, params: Array, C: Array, D: Array | None = None
) -> Linearisation:
    D = finite(model.jacobian(params)) if D is None else D
    N = chart.tangent(params)
    kept, relations = identify(model, params, D, N, C)
    N, free = N[:, kept] if relations else N, chart.free.tolist()
    H = N @ (left_inverse(C @ (D @ N)) @ C)
    named = {free[j]: [free[i] for i in partners] for j, partners in relations.items()}
    return Linearisation(chart, params, D, H, N, chart.free[kept], named)


class Neighbourhood:
    """Coordinates around an estimate, in units of about one standard error."""

    def __init__(self, model: MomentModel, line: Linearisation) -> None:
        pilot = model.pilot(line.params)
        scale = np.diag(1 / positive(np.sqrt(pilot.diagonal())))
        A = np.vstack([whiten(pilot).matrix, 1e-2 * scale]) @ (line.D @ line.tangent)
        self.R = triangular_factor(A) * np.sqrt(model.rows.n)
        self.directions = line.tangent @ invert_upper(self.R)
        self.line, self.step = line, 1.0 if model.rough else 1e-2

    def at(self, t: Array, origin: Array | None = None) -> Array:
        origin = self.line.params if origin is None else origin
        return self.line.chart.project(origin + self.directions @ t)

    def coordinates(self, change: Array) -> Array:
        """Express changes of the parameters, as columns, in these coordinates."""
        return self.R @ change[self.line.columns]

    def derivative(
        self, func: Callable[[Array], Any], origin: Array | None = None
    ) -> Array:
        """Differentiate `func(params)`; the last axis runs over coordinates."""
        slopes = [
            (func(self.at(t, origin)) - func(self.at(-t, origin))) / (2 * self.step)
            for t in self.step * np.eye(len(self.R))
        ]
        return np.stack(slopes, axis=-1)

    def hessian(
        self, func: Callable[[Array], Any], origin: Array | None = None
    ) -> Array:
        unit = self.step * np.eye(len(self.R))
        middle = func(self.at(np.zeros(len(unit)), origin))

        def bend(t: Array) -> float:
            return func(self.at(t, origin)) + func(self.at(-t, origin)) - 2 * middle

        hessian = np.diag([bend(t) for t in unit])
        for i, j in zip(*np.triu_indices(len(unit), 1), strict=True):
            mixed = bend(unit[i] + unit[j]) - hessian[i, i] - hessian[j, j]
            hessian[i, j] = hessian[j, i] = mixed / 2
        return hessian / self.step**2
