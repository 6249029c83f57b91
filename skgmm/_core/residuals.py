"""Models whose moments are instruments times residuals."""

from typing import TYPE_CHECKING

import numpy as np

from skgmm._core.instruments import Instruments
from skgmm._core.model import MomentModel
from skgmm._linalg import Array
from skgmm._options import Notes
from skgmm._rows import MomentRows

if TYPE_CHECKING:
    from skgmm._core.spread import CovarianceRule


class InstrumentedModel(MomentModel):
    instruments: Instruments
    n_residuals: int

    def _use(self, instruments: Instruments) -> None:
        self.instruments = instruments
        self.basis, self.rows = instruments.basis, instruments.rows

    def residuals(self, params: Array) -> Array:
        raise NotImplementedError

    def _mean(self, params: Array) -> Array:
        return self.instruments.mean(self.residuals(params))

    def _moments(self, params: Array) -> MomentRows:
        U = self.residuals(params)
        return MomentRows(
            len(U), self.width, lambda part: self.instruments.moments(U[part], part)
        )

    def cross_products(self, U: Array) -> Array:
        weights = self.rows.weights
        return (U.T if weights is None else U.T * weights) @ U / self.rows.n

    def residual_covariance(self, params: Array) -> Array:
        return self.cross_products(self.residuals(params))

    def homoskedastic(self, params: Array) -> Array:
        return self.instruments.covariance(self.residual_covariance(params))

    def first_variances(self) -> Array:
        """Return the residual variances that the first-step weight assumes."""
        return np.ones(self.n_residuals)

    def natural_weight(self, rule: "CovarianceRule") -> tuple[str, Array]:
        return "instruments", self.instruments.whitener(self.first_variances())

    def _instrument_rows(self, Sigma: Array, v: Array, B: Array) -> Array:
        left = self.instruments.project(v[:, None])[:, :, 0] @ Sigma
        return self.rows.scaled(
            np.einsum("nm,nmk->nk", left, self.instruments.project(B))
        )

    def weight_rows(self, kind: str, C: Array, v: Array, B: Array) -> Array | float:
        if kind != "instruments":
            return 0.0
        return self._instrument_rows(np.diag(self.first_variances()), v, B)

    def homoskedastic_rows(self, params: Array, v: Array, B: Array) -> Array:
        """Return each row's effect on B' S v, through Z'Z and through Sigma."""
        U, project = self.residuals(params), self.instruments.project
        left = self.rows.counted(self.rows.scaled(project(v[:, None])[:, :, 0]))
        cross = np.einsum("na,nbk->abk", left, project(B)) / self.rows.n
        through_sigma = self.rows.scaled(np.einsum("na,nb,abk->nk", U, U, cross))
        through_instruments = self._instrument_rows(self.cross_products(U), v, B)
        # A product of two means: counting the level once keeps the rows' mean right.
        return through_instruments + through_sigma - self.rows.mean(through_sigma)

    def check(self, params: Array, notes: Notes) -> None:
        self.instruments.note_redundant(notes)
