"""A minimiser as a linear function of the outputs, and coordinates around it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import VectorFunction
from skgmm._optimize.walls import inward
from skgmm._utils.linalg import (
    Array,
    finite,
    invert_upper,
    left_inverse,
    positive,
    triangular_factor,
    whiten,
)
from skgmm._utils.record import record


@record
class Sensitivity:
    """A change in the outputs moves the minimiser by -H times that change.

    `columns` are the free parameters that the outputs determine, and `tangent`
    the derivative of all parameters with respect to them. The other free ones
    are held fixed; `relations` gives each of them the columns that it repeats.
    """

    free: FreeParameters
    params: Array
    D: Array
    H: Array
    tangent: Array
    columns: Array
    relations: dict[int, list[int]]

    @property
    def rank(self) -> int:
        return len(self.columns)

    def moved_to(self, params: Array) -> "Sensitivity":
        """Return the same at another point, for a linear function."""
        parts = self.D, self.H, self.tangent, self.columns, self.relations
        return Sensitivity(self.free, params, *parts)


def sensitivity_matrix(C: Array, D: Array) -> Array:
    """Return (D'WD)^-1 D'W for the weight W = C'C; C and D may be stacks."""
    return left_inverse(C @ D) @ C


def linearise(
    func: VectorFunction,
    free: FreeParameters,
    params: Array,
    C: Array,
    D: Array | None = None,
) -> Sensitivity:
    """Return H = N (N'D'WDN)^-1 N'D'W, where N spans the identified directions."""
    if D is None:
        D = func.jacobian(params) if func.linear else finite(func.jacobian(params))
    N, own = free.tangent(params), free.columns
    kept, relations = func.independent(params, D, N, C)
    if free.restriction is None and not relations:
        return Sensitivity(free, params, D, sensitivity_matrix(C, D), N, own, {})
    N = N[:, kept] if relations else N
    named = {int(own[j]): own[partners].tolist() for j, partners in relations.items()}
    H = N @ sensitivity_matrix(C, D @ N)
    return Sensitivity(free, params, D, H, N, own.take(kept), named)


class StandardisedCoordinates:
    """Coordinates around a minimiser, in units of about one standard error."""

    def __init__(self, func: VectorFunction, sensitivity: Sensitivity) -> None:
        noise = func.noise(sensitivity.params)
        scale = np.diag(1 / positive(np.sqrt(noise.diagonal())))
        # A little of each output keeps the directions that singular noise drops.
        A = np.vstack([whiten(noise).matrix, 1e-2 * scale]) @ (
            sensitivity.D @ sensitivity.tangent
        )
        self.R = triangular_factor(A) * np.sqrt(func.n)
        self.directions = sensitivity.tangent @ invert_upper(self.R)
        self.sensitivity, self.step = sensitivity, func.error_step

    def at(self, t: Array, origin: Array | None = None) -> Array:
        """Return the parameters at coordinates t."""
        origin = self.sensitivity.params if origin is None else origin
        return self.sensitivity.free.project(origin + self.directions @ t)

    def coordinates(self, change: Array) -> Array:
        """Express changes of the parameters, as columns, in these coordinates."""
        return self.R @ change[self.sensitivity.columns]

    def stencil(self, origin: Array | None, reach: int = 1) -> tuple[Array, float]:
        """Return a centre and a step, so that `reach` steps stay within the space."""
        origin = self.sensitivity.params if origin is None else origin
        moves = reach * self.step * self.directions.T
        centre, share = inward(self.sensitivity.free.space, origin, moves)
        return centre, share * self.step

    def derivative(
        self, func: Callable[[Array], Any], origin: Array | None = None
    ) -> Array:
        """Differentiate `func(params)`; the last axis runs over coordinates."""
        origin, step = self.stencil(origin)
        slopes = [
            (func(self.at(t, origin)) - func(self.at(-t, origin))) / (2 * step)
            for t in step * np.eye(len(self.R))
        ]
        return np.stack(slopes, axis=-1)

    def hessian(
        self, func: Callable[[Array], Any], origin: Array | None = None
    ) -> Array:
        """Return second derivatives of a scalar function, by central differences."""
        origin, step = self.stencil(origin, 2)
        unit = step * np.eye(len(self.R))
        middle = func(self.at(np.zeros(len(unit)), origin))

        def bend(t: Array) -> float:
            return func(self.at(t, origin)) + func(self.at(-t, origin)) - 2 * middle

        hessian = np.diag([bend(t) for t in unit])
        for i, j in zip(*np.triu_indices(len(unit), 1), strict=True):
            mixed = bend(unit[i] + unit[j]) - hessian[i, i] - hessian[j, j]
            hessian[i, j] = hessian[j, i] = mixed / 2
        return hessian / step**2
