"""Models that compare data with simulations, and count the simulations' noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import stats

from skgmm._core.functions import FunctionModel, Remembered, ResidualModel
from skgmm._core.instruments import ColumnInstruments, Instruments
from skgmm._core.model import Basis
from skgmm._core.shocks import COVARIANCE, NOISE, Draws
from skgmm._core.simulation import Simulations
from skgmm._core.space import ParameterSpace
from skgmm._core.spread import CovarianceRule
from skgmm._core.statistics import Statistics, sample_covariance
from skgmm._linalg import Array, finite, positive, root_diagonal, whiten
from skgmm._memory import require_memory
from skgmm._options import Notes, listing
from skgmm._rows import MomentRows, Rows
from skgmm.covariance._base import Spread
from skgmm.exceptions import DataWarning


class SimulatedModel(FunctionModel):
    """Moments are data minus simulation. `data` holds the data's contributions."""

    simulations: Simulations
    data: Array
    n_simulated: int
    simulated_covariance: bool
    n_covariance_draws: int | None
    exact_expectation = False
    # Whether an earlier fit showed that no derivative is mere noise.
    cleared_of_noise = False
    _shockless = False

    @property
    def n_points(self) -> float:
        return self.n_simulated

    @property
    def _covariance_draws(self) -> int:
        return self.n_covariance_draws or max(200, 10 * self.basis.n_all)

    def data_means(self) -> Array:
        """Return the raw data moments."""
        raise NotImplementedError

    def _data_rows(self) -> Array:
        raise NotImplementedError

    def _data_variances(self, rule: CovarianceRule) -> Array:
        centred = replace(rule, center=True)
        if rule.homoskedastic:
            return self._data_rows().var(axis=0)
        return np.abs(
            centred.apply(MomentRows.of(self._data_rows()), self.rows).S.diagonal()
        )

    def _draw_means(self, params: Array, draws: Draws) -> Array:
        raise NotImplementedError

    def named_weight(self, name: str, rule: CovarianceRule) -> Array:
        means = np.abs(self.data_means())
        if name == "diagonal":
            # A moment that never varies has no variance to be weighted by.
            variances = self._data_variances(rule)
            scale = np.where(variances > 0, np.sqrt(variances), positive(means))
            return self.basis.to_raw / scale[:, None]
        zero = np.flatnonzero(means <= 1e-13 * np.abs(self._data_rows()).mean(axis=0))
        if len(zero):
            raise ValueError(
                'initial_weight="percent" divides by the data moments, but these are '
                f"zero: {listing(self.basis.names[i] for i in zero)}. Use 'diagonal', "
                "or 'identity' for errors in levels."
            )
        return self.basis.to_raw / means[:, None]

    def natural_weight(self, rule: CovarianceRule) -> tuple[str, Array]:
        return "diagonal", self.named_weight("diagonal", rule)

    def weight_rows(self, kind: str, C: Array, v: Array, B: Array) -> Array | float:
        if kind not in ("diagonal", "percent"):
            return super().weight_rows(kind, C, v, B)
        means, to_work = self.data_means(), self.basis.to_work
        centred = self._data_rows() - means
        shares = centred**2 if kind == "diagonal" else means**2 + 2 * means * centred
        return (shares * (to_work.T @ v)) @ (to_work.T @ B)

    def _is_noise(self, params: Array, j: int, draws: Draws, here: Array) -> bool:
        differences, h = self.differences, self.steps(params)[j]
        moved = differences.moved(
            params, j, h if differences.inside(params, j, h) else -h
        )
        # Also whitened, since a signal can drown in the noise that moments share.
        views = np.vstack([np.eye(self.width), whiten(self.pilot(params)).matrix]).T
        changes = (self._draw_means(moved, draws) - here) @ views
        error = changes.std(axis=0, ddof=1) / np.sqrt(len(draws))
        critical = stats.t.isf(5e-5 / self.width, len(draws) - 1)
        rounding = 1e-13 * np.abs(here).max(axis=0) @ np.abs(views)
        return bool((np.abs(changes.mean(axis=0)) <= critical * error + rounding).all())

    def noise_columns(self, params: Array) -> list[int]:
        """Compare each derivative with its spread across independent draws."""
        suspects = [] if self.cleared_of_noise else self.space.movable.tolist()
        # A few draws clear most parameters; more of them decide on the rest.
        for count in (8, max(40, len(self.simulations.draws))):
            draws = self.simulations.further(NOISE, count, plain=True)
            if not suspects or (count > 8 and len(draws) < 8) or len(draws) < 2:
                return []
            here = self._draw_means(params, draws)
            self._shockless = not self.exact_expectation and (here == here[0]).all()
            suspects = [j for j in suspects if self._is_noise(params, j, draws, here)]
        return suspects

    def check(self, params: Array, notes: Notes) -> None:
        super().check(params, notes)
        if self._shockless:
            notes.add(
                DataWarning,
                "Every simulation gives the same moments, so `simulator` seems to "
                "ignore its shocks, and the simulation noise is misjudged. Take all "
                "randomness from the `shocks` argument, or use `expected_moment_func`.",
            )


class RowDifferences(SimulatedModel, ResidualModel):
    """Conditional moments: each row's contribution less its simulated mean."""

    def __init__(
        self,
        simulations: Simulations,
        data: Array,
        index: Array | None,
        instruments: Instruments,
        space: ParameterSpace,
        derivative: Any,
    ) -> None:
        self.index = slice(None) if index is None else index
        self.simulations, self.data = simulations, data[self.index]
        self.n_simulated = len(data) * len(simulations.draws)
        func = Remembered(self._differences)
        ResidualModel.__init__(
            self, func, data.shape[1], instruments, space, derivative
        )

    def _simulated(self, params: Array, draws: Draws | None = None) -> Array:
        return self.simulations.by_row(params, draws)[self.index]

    def _differences(self, params: Array) -> Array:
        return self.data - self._simulated(params)

    def data_means(self) -> Array:
        return self.basis.to_raw @ self.instruments.mean(self.data)

    def _data_rows(self) -> Array:
        return self.instruments.moments(self.data, slice(None)) @ self.basis.to_raw.T

    def _draw_means(self, params: Array, draws: Draws) -> Array:
        singles = (self._simulated(params, draws[s : s + 1]) for s in range(len(draws)))
        return np.array([self.instruments.mean(values) for values in singles])

    def first_variances(self) -> Array:
        centred = self.data - self.rows.mean(self.rows.scaled(self.data))
        return positive(self.cross_products(centred).diagonal())

    def natural_weight(self, rule: CovarianceRule) -> tuple[str, Array]:
        instruments = self.instruments
        if isinstance(instruments, ColumnInstruments) and instruments.design.width == 1:
            return SimulatedModel.natural_weight(self, rule)
        return ResidualModel.natural_weight(self, rule)

    def _spread_of(
        self, U: Array, rule: CovarianceRule, offset: Array | None = None
    ) -> Spread:
        if rule.homoskedastic:
            return Spread(self.instruments.covariance(self.cross_products(U)))
        G = MomentRows.of(self.instruments.moments(U, slice(None)))
        return rule.apply(
            G if offset is None else G.minus(offset), self.rows, self.basis
        )

    def spread(self, params: Array, rule: CovarianceRule) -> Spread:
        if not self.simulated_covariance:
            return super().spread(params, rule)
        # Gourieroux and Monfort: data around a precise mean, plus the noise of
        # simulated means like the fit's around it.
        size = len(self.simulations.draws)
        sets = max(2, -(-self._covariance_draws // size))
        require_memory(
            sets * self.data.size,
            "The further simulations",
            "Lower `n_covariance_draws`.",
        )
        draws = self.simulations.further(
            COVARIANCE, sets * size, False, 'covariance_source="simulation"'
        )
        means = [
            self._simulated(params, draws[s * size : (s + 1) * size])
            for s in range(sets)
        ]
        precise = np.mean(means, axis=0)
        spread = self._spread_of(self.data - precise, rule, self.offset)
        noise = [
            self._spread_of(mean - precise, rule.frozen(spread)).S for mean in means
        ]
        spread.S = spread.S + np.mean(noise, axis=0)
        return spread


class SampleDifferences(SimulatedModel):
    """The data's moments less their mean over whole simulated samples.

    `statistics` is set if the moments have no rows; `data` is then one row.
    """

    rows_vary = False
    # Set where the covariance takes rows to be independent.
    shuffled_means: Callable[[], Array] | None = None

    def __init__(
        self,
        simulations: Simulations,
        data: Array,
        names: list[str],
        rows: Rows,
        statistics: Statistics | None,
        space: ParameterSpace,
        derivative: Any,
    ) -> None:
        self.simulations, self.data, self.statistics = simulations, data, statistics
        self.rows, self.basis = rows, Basis.plain(names)
        self.func = Remembered(simulations.by_draw)
        self._sampling: dict[bytes, Array] = {}
        self._all_means = data[0] if statistics else rows.mean(rows.scaled(data))
        self._differentiate(space, derivative)

    def select(self, positions: Array) -> Self:
        twin = self.afresh()
        twin.basis = Basis.plain(self.basis.names, positions)
        return twin

    @property
    def plain_draws(self) -> bool:
        shocks = self.simulations.draws.shocks
        return not self.exact_expectation and (
            shocks is None or shocks.reduction is None
        )

    def _chosen(self, S: Array) -> Array:
        return S[np.ix_(self.basis.positions, self.basis.positions)]

    def data_means(self) -> Array:
        return self._all_means[self.basis.positions]

    def _data_rows(self) -> Array:
        rows = self.data[:, self.basis.positions]
        return (
            rows
            if self.statistics
            else self.rows.scaled(rows - self.data_means()) + self.data_means()
        )

    def _data_variances(self, rule: CovarianceRule) -> Array:
        if self.statistics is None:
            return super()._data_variances(rule)
        return self._chosen(self.statistics.pilot()).diagonal()

    def _draw_means(self, params: Array, draws: Draws) -> Array:
        return self.simulations.by_draw(params, draws)[:, self.basis.positions]

    def _simulated(self, params: Array) -> Array:
        return self.func(params).mean(axis=0)[self.basis.positions]

    def _mean(self, params: Array) -> Array:
        return self.data_means() - self._simulated(params)

    def _moments(self, params: Array) -> MomentRows:
        G = self.data[:, self.basis.positions] - self._simulated(params)
        return MomentRows.of(G if self.statistics else self.rows.scaled(G))

    def sampling_pilot(self) -> Array:
        key = self.basis.positions.tobytes()
        if key not in self._sampling:
            if self.statistics is not None:
                self._sampling[key] = self._chosen(self.statistics.pilot())
            else:
                centred = MomentRows.of(self._data_rows()).centered(self.rows)
                self._sampling[key] = centred.second_moments(self.rows)
        return self._sampling[key]

    def redundancy(self, params: Array) -> Array:
        return self.sampling_pilot()

    def _pilot(self, params: Array) -> Array:
        S, gap = (
            self.sampling_pilot(),
            np.clip(finite(self.mean(params)), -1e150, 1e150),
        )
        stand_in = (root_diagonal(S) == 0) * 1e-2 * positive(np.abs(self.data_means()))
        # Far from the solution, the gap itself sets the moments' scale.
        return S + np.diag(stand_in**2) + np.outer(gap, gap)

    def check(self, params: Array, notes: Notes) -> None:
        super().check(params, notes)
        if self.shuffled_means is None:
            return
        change = np.abs(self.shuffled_means()[self.basis.positions] - self.data_means())
        noise = root_diagonal(self.sampling_pilot()) / np.sqrt(self.rows.n)
        ordered = np.flatnonzero((noise > 0) & (change > 5 * noise))
        if len(ordered):
            notes.add(
                DataWarning,
                f"The moments {listing(self.basis.names[i] for i in ordered)} depend "
                "on the order of the rows, but the covariance takes rows to be "
                "independent, so standard errors and J may be wrong. Set "
                "kernel='bartlett', or covariance_source='simulation'.",
            )

    def _across(self, params: Array, draws: Draws) -> Array:
        """Return the covariance of the simulated moments across independent units."""
        unit = 1 if draws.shocks is None else draws.shocks.unit
        means = (
            self._draw_means(params, draws).reshape(-1, unit, self.width).mean(axis=1)
        )
        if len(means) < 2:
            raise ValueError(
                "The noise of `expected_moment_func` is measured across draws, so an "
                "array of `shocks` needs at least 2 of them."
            )
        return sample_covariance(means) * unit

    def _sampling_spread(self, params: Array, rule: CovarianceRule) -> Spread:
        if self.simulated_covariance:
            option = 'covariance_source="simulation"'
            draws = self.simulations.further(
                COVARIANCE, self._covariance_draws, True, option
            )
            length = self.n_simulated / len(self.simulations.draws)
            label = f"across {len(draws)} simulated samples at the estimate"
            degrees = (len(draws) - 1.0,) * 2
            return Spread(
                self._across(params, draws) * length, label=label, degrees=degrees
            )
        if self.statistics is not None:
            spread = self.statistics.spread(params, rule)
            return replace(spread, S=self._chosen(spread.S))
        if rule.homoskedastic or not rule.center:
            return super().spread(params, rule)
        return rule.apply(MomentRows.of(self._data_rows()), self.rows, self.basis)

    def spread(self, params: Array, rule: CovarianceRule) -> Spread:
        spread, n = self._sampling_spread(params, rule), self.rows.n
        if self.plain_draws:
            return replace(spread, S=spread.S * (1 + n / self.n_simulated))
        draws = self.simulations.further(
            COVARIANCE, self._covariance_draws, plain=False
        )
        noise = self._across(params, draws) * n / len(self.simulations.draws)
        return replace(spread, S=spread.S + noise)
