"""Linear equations, whose moments' mean needs no pass over the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skgmm._core.instruments import ColumnInstruments
from skgmm._core.model import Accuracy
from skgmm._core.residuals import InstrumentedModel
from skgmm._linalg import Array, cholesky_if_sound, column_norms, positive
from skgmm._options import Notes
from skgmm._rows import MomentRows


@dataclass(frozen=True)
class Equation:
    """Columns of a design. The exogenous ones include the constant, if any."""

    y: int
    exogenous: list[int]
    endogenous: list[int]
    excluded: list[int]

    @property
    def regressors(self) -> list[int]:
        return self.exogenous + self.endogenous

    @property
    def instruments(self) -> list[int]:
        return self.exogenous + self.excluded


class LinearModel(InstrumentedModel):
    """The mean moment is `level + D @ params`."""

    linear = True
    instruments: ColumnInstruments

    def __init__(
        self,
        instruments: ColumnInstruments,
        equations: Sequence[Equation],
        param_names: list[str],
    ) -> None:
        self._use(instruments)
        self.design, self.equations = instruments.design, equations
        self.param_names, self.n_residuals = param_names, len(equations)
        self.jacobian_error = self.design.tolerance
        self.targets = np.array([equation.y for equation in equations])
        self.columns = np.array([c for e in equations for c in e.regressors], np.intp)
        sizes = [len(equation.regressors) for equation in equations]
        self.owner = np.arange(len(equations)).repeat(sizes)
        cross = instruments.factor.T @ self.design.raw_factor
        self.level = cross[np.arange(self.width), self.targets[instruments.owner]]
        own = instruments.owner[:, None] == self.owner
        self.D = -cross[:, self.columns] * own
        self._instrument_sizes = positive(column_norms(instruments.factor))
        if self.design.sound:
            # Judged on the shifted columns, and far from the rank tolerance.
            A = (instruments.factor.T @ self.design.factor)[:, self.columns] * own
            A /= self._instrument_sizes[:, None]
            strong = column_norms(A) > 1e-4 * self.design.norms[self.columns]
            self.surely_identified = (
                bool(strong.all()) and cholesky_if_sound(A.T @ A, 1e8) is not None
            )

    def select(self, positions: Array) -> "LinearModel":
        chosen = self.instruments.select(positions)
        return LinearModel(chosen, self.equations, self.param_names)

    def slopes(self, directions: Array) -> Array:
        """Return how the residuals' coefficients move: columns by residuals by k."""
        A = np.zeros((self.design.width, self.n_residuals, directions.shape[1]))
        A[self.columns, self.owner] = -directions
        A[0] += np.tensordot(self.design.shift, A, axes=1)
        return A

    def coefficients(self, params: Array) -> Array:
        """Return A such that the residuals are the shifted design times A."""
        design = self.design
        A = np.zeros((design.width, self.n_residuals))
        A[self.columns, self.owner] = -params
        A[self.targets, np.arange(self.n_residuals)] += 1
        if not design.sound:
            # An exact fit leaves rounding error, which is no sampling variation.
            rounding = design.tolerance / 8 * (design.norms @ np.abs(A))
            A[:, column_norms(design.raw_factor @ A) <= rounding] = 0
        A[0] += design.shift @ A
        return A

    def residuals(self, params: Array) -> Array:
        whole = self.design.block(slice(0, self.rows.length))
        return (self.coefficients(params).T @ whole).T

    def residual_covariance(self, params: Array) -> Array:
        root = self.design.factor @ self.coefficients(params)
        return root.T @ root

    def _mean(self, params: Array) -> Array:
        return self.level + self.D @ params

    def _moments(self, params: Array) -> MomentRows:
        A, multiply = self.coefficients(params), self.instruments.linear_moments
        return MomentRows(self.rows.length, self.width, lambda part: multiply(A, part))

    def jacobian(self, params: Array, accuracy: Accuracy = "precise") -> Array:
        return self.D

    def steps(self, params: Array) -> Array:
        scale = self.design.norms[self.targets[self.owner]]
        return positive(scale) / positive(self.design.norms[self.columns])

    def pilot(self, params: Array) -> Array:
        return self.homoskedastic(params)

    def size(self, params: Array) -> Array:
        return self._instrument_sizes

    def column_sizes(self, tangent: Array) -> Array:
        return self.design.norms[self.columns] @ np.abs(tangent)

    def check(self, params: Array, notes: Notes) -> None:
        self.instruments.note_redundant(notes, skip=self.param_names)
