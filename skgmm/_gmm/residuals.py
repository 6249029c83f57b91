"""Models whose moments are instruments times residuals."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._gmm.instruments import Instruments
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import Array
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import GMMWarning


class ResidualModel(MomentModel):
    """`func(params)` gives U, with a column for each of `n_equations` residuals."""

    root: Array | None = None

    def __init__(
        self,
        func: Callable[[Array], Array] | None,
        n_equations: int,
        instruments: Instruments,
        space: ParameterSpace,
        start: Array,
        derivative: Any = None,
        notes: Sequence[GMMWarning] = (),
    ) -> None:
        basis, rows = instruments.basis, instruments.rows
        MomentModel.__init__(self, basis, rows, space, start, derivative, notes)
        self.func, self._n_equations, self.instruments = func, n_equations, instruments

    @property
    def n_equations(self) -> int:
        return self._n_equations

    def select(self, positions: Array) -> Self:
        chosen = self.instruments.select(positions)
        return self._replace(instruments=chosen, basis=chosen.basis, offset=None)

    def residuals(self, params: Array) -> Array:
        assert self.func is not None
        return self.func(params)

    def _mean(self, params: Array) -> Array:
        return self.instruments.mean(self.residuals(params))

    def _moments(self, params: Array) -> MomentMatrix:
        U, multiply = self.residuals(params), self.instruments.moments
        return MomentMatrix(len(U), self.width, lambda part: multiply(U[part], part))

    def loadings(self, B: Array, part: slice | None = None) -> Array:
        return self.instruments.project(B, part)

    def homoskedastic(self, params: Array) -> Array:
        """Return S with the blocks (u_a'u_b / n) Z_a'Z_b / n."""
        U = self.residuals(params)
        return self.instruments.covariance(self.rows.cross(U, U))

    def plain_covariance(self, params: Array) -> Array:
        return self.homoskedastic(params)

    def homoskedastic_S(self, params: Array, g: VectorFunction) -> Array:
        return self.homoskedastic(params)

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        if cov.homoskedastic:
            return LongRunCovariance(self.homoskedastic(params))
        return super().long_run(params, cov)

    def homoskedastic_pair(self, params: Array, ahead: Array, behind: Array) -> Array:
        """Return the homoskedastic S of [g(params), g(ahead) - g(behind)]."""
        U, m = self.residuals, self.n_equations
        pair = np.hstack([U(params), U(ahead) - U(behind)])
        Sigma = self.rows.cross(pair, pair)
        halves, covariance = (slice(0, m), slice(m, None)), self.instruments.covariance
        return np.block([[covariance(Sigma[a, b]) for b in halves] for a in halves])

    def _first_variances(self) -> Array:
        """Return the residual variances that the first weight assumes."""
        return np.ones(self.n_equations)

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if name != "auto":
            return super().first_weight(name, cov)
        return "instruments", self.instruments.whitener(self._first_variances())

    def _instrument_rows(self, Sigma: Array, v: Array, B: Array) -> Array:
        """Return each row's share of B' S v, for a homoskedastic S with this Sigma."""
        project = self.instruments.project
        left = project(v[:, None])[:, :, 0] @ Sigma
        return self.rows.scaled(np.einsum("nm,nmk->nk", left, project(B)))

    def first_weight_rows(self, kind: str, v: Array, B: Array) -> Array | float:
        if kind != "instruments":
            return 0.0
        return self._instrument_rows(np.diag(self._first_variances()), v, B)

    def homoskedastic_rows(self, params: Array, v: Array, B: Array) -> Array:
        """Return each row's effect on B' S v, through Z'Z and through Sigma."""
        U, project = self.residuals(params), self.instruments.project
        left = self.rows.counted(self.rows.scaled(project(v[:, None])[:, :, 0]))
        cross = np.einsum("na,nbk->abk", left, project(B)) / self.rows.n
        through_sigma = self.rows.scaled(np.einsum("na,nb,abk->nk", U, U, cross))
        through_instruments = self._instrument_rows(self.rows.cross(U, U), v, B)
        # A product of two means: counting the level once keeps the rows' mean right.
        return through_instruments + through_sigma - self.rows.mean(through_sigma)

    def diagnostics(self) -> list[GMMWarning]:
        return self.instruments.redundant()

    def conventions(self) -> dict[str, str]:
        if self.instruments.learnt is None:
            return {}
        return {"Instruments": "estimated optimal ones, cross-fitted"}

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        learnt = self.instruments.learnt
        return {} if learnt is None else {"instruments_": learnt}
