"""A start from the data. Without instruments it is the estimate itself."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skgmm._data.design import Design
from skgmm._glm.links import Residual
from skgmm._glm.newton import Newton, Root
from skgmm._optimize.space import FreeParameters
from skgmm._utils.linalg import Array, independent_columns, regress


def first_guess(newton: Newton, index: Array, columns: Array) -> tuple[Array, Array]:
    """Return coefficients, and an index whose means are of the outcomes' size."""
    y, absorber, weights = newton.y, newton.absorber, newton.weights
    if absorber is not None and absorber.constant:
        return np.zeros(len(columns)), index - index.max()
    target = newton.residual.link.inverse((y + np.average(y, weights=weights)) / 2)
    coef = regress(columns.T, target - index, weights) if len(columns) else np.zeros(0)
    return coef, index + coef @ columns


def quasi_likelihood(newton: Newton, index: Array, columns: Array) -> Root | None:
    coef, index = first_guess(newton, index, columns)
    found = newton.solve(index, columns)
    return found and replace(found, coef=coef + found.coef)


class Starts:
    """Searches along combinations of a design's columns. A @ params is the index's."""

    def __init__(self, newton: Newton, design: Design, A: Array, offset: Array) -> None:
        self.newton, self.design, self.A, self.offset = newton, design, A, offset

    def _along(
        self, newton: Newton, origin: Array, N: Array, controls: Array | None = None
    ) -> tuple[Array, Array] | None:
        """Return the parameters and index that solve for the directions N."""
        design, directions = self.design, self.A @ N
        if controls is not None:
            directions = np.hstack([directions, controls])
        sizes = design.rounding @ np.abs(directions)
        kept = independent_columns(design.factor @ directions, design.tolerance, sizes)
        directions = directions[:, kept.kept]
        # Orthonormal columns keep the digits of regressors that are nearly collinear.
        turn = np.linalg.inv(np.linalg.qr(design.factor @ directions, mode="r"))
        index = self.offset + (self.A @ origin) @ design.whole()
        found = quasi_likelihood(newton, index, (directions @ turn).T @ design.whole())
        if found is None:
            return None
        coef = np.zeros(len(sizes))
        coef[kept.kept] = turn @ found.coef
        return origin + N @ coef[: N.shape[1]], found.index

    def best(
        self,
        free: FreeParameters,
        endogenous: list[int],
        instruments: list[int],
        criterion: Callable[[Array], float],
    ) -> tuple[Array, Array] | None:
        """Return the parameters and their index, or None if none solve the moments.

        Endogenous coefficients come from the quasi-likelihood, with or without the
        first stage's residuals as controls. The others then meet their own moments.
        """
        own, origin, N = self.newton, free.origin, free.tangent(free.origin)
        if not endogenous:
            return self._along(own, origin, N)
        score = Residual(own.residual.link, "score")
        likelihood = Newton(score, own.y, own.weights, own.absorber)
        R, controls = self.design.factor, self.A[:, endogenous]
        controls[instruments] -= regress(R[:, instruments], R @ controls)
        guesses = [self._along(likelihood, origin, N, c) for c in (controls, None)]
        exogenous = N[:, ~N[endogenous].any(axis=0)]
        points = [guess[0] for guess in guesses if guess is not None] or [origin]
        found = filter(None, (self._along(own, point, exogenous) for point in points))
        return min(found, key=lambda pair: criterion(pair[1]), default=None)
