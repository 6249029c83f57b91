"""Linear equations, whose moments' mean needs no pass over the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from skgmm._data.absorption import Absorber
from skgmm._data.design import Design
from skgmm._data.rows import CACHED, MomentMatrix
from skgmm._gmm.instruments import ColumnInstruments
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.residuals import ResidualModel
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import LinearFunction
from skgmm._utils.linalg import Array, column_norms, positive, stable_cholesky
from skgmm.exceptions import GMMWarning

# Regressors are surely identified if the instruments explain this share of each,
# with a sum of variance inflation factors below this. Both are far from rounding.
STRONG_SHARE, STRONG_INFLATION = 1e-4, 1e8


class Equation(NamedTuple):
    """Columns of a design; column 0 is the constant."""

    y: int
    regressors: tuple[int, ...]


@lru_cache(maxsize=16)
def _places(equations: tuple[Equation, ...], width: int) -> tuple[Array, ...]:
    """Return the outcomes' columns, and each parameter's column and equation.

    Then come the outcomes as combinations of the columns, and each parameter's cell
    in that matrix.
    """
    targets = np.array([equation.y for equation in equations])
    columns = np.array([c for e in equations for c in e.regressors], np.intp)
    owner = np.arange(len(equations)).repeat([len(e.regressors) for e in equations])
    outcomes = np.equal.outer(np.arange(width), targets) * 1.0
    return targets, columns, owner, outcomes, columns * len(equations) + owner


@dataclass
class _Point:
    key: bytes
    A: Array
    G: Array | None = None
    homoskedastic: Array | None = None


class LinearModel(ResidualModel):
    """The mean moment is `level + D @ params`: Z'y / n less Z'X / n times them.

    `columns` has each parameter's column of the design, and `owner` its equation.
    """

    instruments: ColumnInstruments

    def __init__(
        self,
        instruments: ColumnInstruments,
        equations: Sequence[Equation],
        names: list[str],
        n_absorbed: int = 0,
        absorber: Absorber | None = None,
    ) -> None:
        space, start = ParameterSpace.unbounded(names), np.zeros(len(names))
        super().__init__(None, len(equations), instruments, space, start)
        self.design, self.equations = instruments.design, equations
        self.n_absorbed, self.absorber = n_absorbed, absorber
        places = _places(tuple(equations), self.design.width)
        self.targets, self.columns, self.owner, self._outcomes, self._cells = places
        cross = instruments.factor.T.dot(self.design.raw_factor)
        self.level = cross[np.arange(len(cross)), self.targets[instruments.owner]]
        self.D = -self._of_regressors(cross)
        self._latest: _Point | None = None

    def _of_regressors(self, cross: Array) -> Array:
        """Return Z'X from Z' times the design. Each equation has its own block."""
        found = cross.take(self.columns, axis=1)
        if len(self.equations) == 1:
            return found
        return found * (self.instruments.owner[:, None] == self.owner)

    def with_instruments(self, instruments: ColumnInstruments) -> Self:
        """Return the same equations with other instruments."""
        rebuilt = LinearModel(
            instruments,
            self.equations,
            self.space.names,
            self.n_absorbed,
            self.absorber,
        )
        return self._replace(**vars(rebuilt) | {"notes": self.notes})

    def select(self, positions: Array) -> Self:
        return self.with_instruments(self.instruments.select(positions))

    def mean_function(self) -> LinearFunction:
        design, Z = self.design, self.instruments.factor
        sizes, norms, strong = column_norms(Z), design.norms, False
        if design.well_conditioned:
            # Judged on the shifted columns, which are better conditioned.
            A = self._of_regressors((Z / sizes).T.dot(design.factor))
            squares = A.T.dot(A)
            strong = all(squares.diagonal() > (STRONG_SHARE * norms[self.columns]) ** 2)
            strong = strong and stable_cholesky(squares, STRONG_INFLATION) is not None
        else:
            sizes, norms = positive(sizes), positive(norms)
        units = norms[self.targets[self.owner]] / norms[self.columns]
        return LinearFunction(
            self.level,
            self.D,
            self.offset,
            self.rows.n,
            self.preliminary,
            sizes,
            design.rounding[self.columns],
            units,
            design.tolerance,
            strong,
        )

    def slopes(self, directions: Array) -> Array:
        """Return how the residuals' coefficients move: columns by residuals by k."""
        A = np.zeros((self.design.width, self.n_equations, directions.shape[1]))
        A[self.columns, self.owner] = -directions
        A[0] += np.tensordot(self.design.shift, A, axes=1)
        return A

    def coefficients(self, params: Array) -> Array:
        """Return A such that the residuals are the shifted design times A."""
        return self._at(params).A

    def _at(self, params: Array) -> _Point:
        """Keep what is known of the latest point, which a fit asks for many times."""
        point = self._latest
        if point is None or point.key != params.tobytes():
            point = self._latest = _Point(params.tobytes(), self._coefficients(params))
        return point

    def _coefficients(self, params: Array) -> Array:
        design, A = self.design, self._outcomes.copy()
        A.ravel()[self._cells] -= params
        if not design.well_conditioned:
            # An exact fit leaves rounding error, which is no sampling variation.
            rounding = design.tolerance / 8 * (design.rounding @ np.abs(A))
            A[:, column_norms(design.raw_factor @ A) <= rounding] = 0
        A[0] += design.shift.dot(A)
        return A

    def residuals(self, params: Array) -> Array:
        return self.design.times(self.coefficients(params))

    def _mean(self, params: Array) -> Array:
        return self.level + self.D @ params

    def _moments(self, params: Array) -> MomentMatrix:
        point, instruments, length = (
            self._at(params),
            self.instruments,
            self.rows.length,
        )
        A, block = point.A, partial(instruments.linear_moments, point.A)
        if length * self.width <= CACHED:
            if point.G is None:
                point.G = block(slice(0, length))
            return MomentMatrix.of(point.G)
        return MomentMatrix(
            self.rows.length, self.width, block, None, instruments.direct_squares(A)
        )

    def homoskedastic(self, params: Array) -> Array:
        point = self._at(params)
        if point.homoskedastic is None:
            root = self.design.factor.dot(point.A)
            point.homoskedastic = self.instruments.covariance(root.T.dot(root))
        return point.homoskedastic

    def preliminary(self, params: Array) -> Array:
        """Return the homoskedastic S, which needs no pass over the data."""
        return self.homoskedastic(params)

    def diagnostics(self) -> list[GMMWarning]:
        return self.instruments.redundant(skip=self.space.names)

    def materialise(self) -> None:
        """Keep the data in memory, for a fit that reads them many times."""
        self.design.materialise()

    def are_intercepts(self, columns: list[int]) -> bool:
        """Tell whether these parameters all multiply the constant."""
        return not self.columns[columns].any()

    def why_constant(self, column: int) -> str:
        """Say why the moments do not move with a parameter."""
        return "constant or unrelated to the instruments"

    def covariance_slope(
        self, params: Array, cov: CovarianceEstimator, v: Array
    ) -> Array:
        """Return half the gradient of v' S v = a' K a / n, where a = G v."""
        rows = self.rows
        P = rows.scaled(self.instruments.project(v[:, None])[:, :, 0])
        a = np.einsum("nm,nm->n", P, self.residuals(params))[:, None]
        if self.offset is not None:
            a = a - self.offset @ v
        smooth = rows.counted(cov.prepare(a, rows)[1])
        if cov.center:
            smooth = smooth - rows.counted(np.ones_like(smooth)) * smooth.sum() / rows.n
        slopes = self.slopes(np.eye(len(params)))
        V, design = P * smooth, self.design
        cross = sum(design.block(part) @ V[part] for part in design.parts())
        return np.tensordot(cross, slopes, axes=2) / rows.n

    def _combinations(self, params: Array, directions: Array) -> Array:
        return np.hstack([self.coefficients(params), self.slopes(directions)[:, 0]])

    def residual_columns(self, params: Array, directions: Array) -> Array:
        return self.design.times(self._combinations(params, directions))

    def factors(self, params: Array, directions: Array) -> tuple[Array, ...]:
        whole = self.design.factor @ self._combinations(params, directions)
        C = self.instruments.whitener(np.ones(1))
        Z = C @ self.instruments.factor.T
        return whole, C, Z @ whole, whole - Z.T @ (Z @ whole)

    def with_columns(self, columns: Array, instruments: Array) -> "LinearModel":
        k = instruments.shape[1]
        design = Design([columns[:, 0], -columns[:, 1:], instruments], self.rows, False)
        names, places = self.space.names[:k], list(range(2, 2 + 2 * k))
        return LinearModel(
            ColumnInstruments(design, [places[k:]], names),
            [Equation(1, tuple(places[:k]))],
            names,
            self.n_absorbed,
            self.absorber,
        )
