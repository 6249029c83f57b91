"""Conditional moments: each row's contribution less its simulated mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.instruments import Instruments
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.residuals import ResidualModel
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Cached
from skgmm._smm.shocks import COVARIANCE, Draws
from skgmm._smm.simulated_model import SimulatedModel, Simulation
from skgmm._smm.store import key_of
from skgmm._utils.linalg import Array, positive
from skgmm._utils.memory import require_memory
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import GMMWarning


class ConditionalModel(SimulatedModel, ResidualModel):
    """The differences are residuals, and contain their own simulation noise."""

    def __init__(
        self,
        instruments: Instruments,
        simulation: Simulation,
        data: Array,
        index: Array | None,
        space: ParameterSpace,
        start: Array,
        derivative: Any,
        notes: Sequence[GMMWarning] = (),
    ) -> None:
        self.index = slice(None) if index is None else index
        self.simulation, self.data = simulation, data[self.index]
        self._logged: dict[bytes, Array] = {}
        func, count = Cached(self._differences), data.shape[1]
        ResidualModel.__init__(
            self, func, count, instruments, space, start, derivative, notes
        )

    def _simulated(self, params: Array, draws: Draws | None = None) -> Array:
        return self.runs.by_row(params, draws)[self.index]

    def _differences(self, params: Array) -> Array:
        simulated = self._simulated(params)
        if (point := self.runs.space.admit(params)) is not None:
            self._log(point.tobytes(), simulated)
        return self.data - simulated

    def _log(self, key: bytes, simulated: Array) -> None:
        with np.errstate(all="ignore"):
            self._logged[key] = self.basis.to_raw @ self.instruments.mean(simulated)

    def simulated_at(self, key: bytes) -> Array | None:
        # A first fit, for optimal instruments, had other moments of the same rows.
        if key not in self._logged and (store := self.runs.store) is not None:
            rows = store.get(key_of(store.what, np.frombuffer(key)))
            if rows is not None:
                self._log(key, rows[self.index])
        return self._logged.get(key)

    def data_means(self) -> Array:
        return self.basis.to_raw @ self.instruments.mean(self.data)

    def _data_rows(self) -> Array:
        return self.instruments.moments(self.data, slice(None)) @ self.basis.to_raw.T

    def _draw_means(self, params: Array, draws: Draws) -> Array:
        singles = (self._simulated(params, draws[s : s + 1]) for s in range(len(draws)))
        return np.array([self.instruments.mean(values) for values in singles])

    def moments_of(self, sample: Any, params: Array) -> tuple[Array, Rows | None]:
        values = self.runs.func.moments(sample).values
        U = values.reshape(len(values), -1)[self.index] - self._simulated(params)
        return self.instruments.moments(U, slice(None)), self.rows

    def _first_variances(self) -> Array:
        centred = self.data - self.rows.mean(self.rows.scaled(self.data))
        return positive(self.rows.cross(centred, centred).diagonal())

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if name == "auto" and not self.instruments.only_constant:
            return ResidualModel.first_weight(self, name, cov)
        return super().first_weight(name, cov)

    def noise_factor(self) -> float | None:
        return None if self.options.simulated_covariance else 1.0

    def _noise_words(self) -> str:
        if self.options.simulated_covariance:
            return "from a second set of draws"
        return "in the row-wise differences"

    def _long_run_of(
        self, U: Array, cov: CovarianceEstimator, offset: Array | None = None
    ) -> LongRunCovariance:
        if cov.homoskedastic:
            return LongRunCovariance(self.instruments.covariance(self.rows.cross(U, U)))
        G = MomentMatrix.of(self.instruments.moments(U, slice(None)))
        return cov.apply(
            G if offset is None else G.minus(offset), self.rows, self.basis
        )

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        """Estimate S from the differences, or as Gourieroux and Monfort (1996) do.

        Theirs is the S of the data around a precise simulated mean, plus that of
        simulated means like the fit's around it.
        """
        if not self.options.simulated_covariance:
            return super().long_run(params, cov)
        size = len(self.runs.draws)
        sets = max(2, -(-self._covariance_draws // size))
        require_memory(
            sets * self.data.size,
            "The further simulations",
            "Lower `n_covariance_draws`.",
        )
        draws = self.runs.further(
            COVARIANCE, sets * size, False, 'covariance_source="simulation"'
        )
        means = [
            self._simulated(params, draws[s * size : (s + 1) * size])
            for s in range(sets)
        ]
        precise = np.mean(means, axis=0)
        own = self._long_run_of(self.data - precise, cov, self.offset)
        noise = [self._long_run_of(mean - precise, cov.frozen(own)).S for mean in means]
        return replace(own, S=own.S + np.mean(noise, axis=0))
