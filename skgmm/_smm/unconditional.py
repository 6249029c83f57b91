"""The data's moments less their mean over whole simulated samples."""

from dataclasses import replace
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.basis import Basis
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._optimize.objective import LARGEST
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Cached
from skgmm._smm.sample_moments import Observed
from skgmm._smm.shocks import COVARIANCE, Draws
from skgmm._smm.simulated_model import MOST_FRESH_SAMPLES, SimulatedModel, Simulation
from skgmm._smm.statistics import (
    BootstrappedStatistics,
    Statistics,
    available_mean,
    sample_covariance,
)
from skgmm._utils.linalg import (
    RANK_TOLERANCE,
    Array,
    finite,
    positive,
    root_diagonal,
    sandwich,
)
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import DataWarning, GMMWarning

# A moment that shuffling moves by this many standard errors depends on the order.
ORDERED = 5
# A moment that never varies is given this share of its value as its scale.
STAND_IN = 1e-2
# Draws that show the size of the statistics' noise, for steps and tolerances.
PRELIMINARY_DRAWS = 20
# Points at which the further draws' moments are kept.
KEPT_POINTS = 8


def _stretch(weighted: Array, plain: Array) -> Array:
    """Return A with A plain A' = weighted, from their symmetric roots."""
    scale = positive(root_diagonal(plain))

    def power(S: Array, exponent: float) -> Array:
        values, vectors = np.linalg.eigh(S / scale / scale[:, None])
        kept = values > RANK_TOLERANCE * values.max()
        return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T

    return scale[:, None] * (power(weighted, 0.5) @ power(plain, -0.5)) / scale


class UnconditionalModel(SimulatedModel):
    """Moments with a row of contributions for each observation.

    With `independent`, the covariance takes rows to be so, which `diagnostics` checks.
    """

    def __init__(
        self,
        simulation: Simulation,
        observed: Observed,
        rows: Rows,
        space: ParameterSpace,
        start: Array,
        derivative: Any,
        independent: bool,
    ) -> None:
        super().__init__(Basis.plain(observed.names), rows, space, start, derivative)
        self.simulation = simulation
        self.data = observed.values
        self.independent = independent
        self.func, self._preliminaries = Cached(self.runs.by_draw), dict[bytes, Array]()
        self._further: dict[bytes, Array] = {}
        self._all_means = self._means_of_data()

    def _means_of_data(self) -> Array:
        return self.rows.mean(self.rows.scaled(self.data))

    def data_means(self) -> Array:
        return self._all_means[self.basis.positions]

    def _data_rows(self) -> Array:
        means = self.data_means()
        return self.rows.scaled(self.data[:, self.basis.positions] - means) + means

    def _draw_means(self, params: Array, draws: Draws) -> Array:
        if draws.stream != COVARIANCE:
            return self.runs.by_draw(params, draws)[:, self.basis.positions]
        # Every set of moments, and every tool, asks for S at the same few points.
        if (key := draws.key.encode() + params.tobytes()) not in self._further:
            if len(self._further) >= KEPT_POINTS:
                del self._further[next(iter(self._further))]
            self._further[key] = self.runs.by_draw(params, draws)
        return self._further[key][:, self.basis.positions]

    def _simulated(self, params: Array) -> Array:
        return available_mean(self.func(params))[self.basis.positions]

    def _mean(self, params: Array) -> Array:
        return self.data_means() - self._simulated(params)

    def _moments(self, params: Array) -> MomentMatrix:
        G = self.data[:, self.basis.positions] - self._simulated(params)
        return MomentMatrix.of(self.rows.scaled(G))

    def _data_covariance(self) -> Array:
        """Return the covariance of the data's rows, as if they were independent."""
        key = self.basis.positions.tobytes()
        if key not in self._preliminaries:
            centred = MomentMatrix.of(self._data_rows()).centered(self.rows)
            self._preliminaries[key] = centred.second_moments(self.rows)
        return self._preliminaries[key]

    def _scale_covariance(self) -> Array:
        return self._data_covariance()

    def redundancy(self, params: Array) -> Array:
        return self._data_covariance()

    def preliminary(self, params: Array) -> Array:
        S = self._scale_covariance()
        gap = np.clip(finite(self.mean(params)), -LARGEST, LARGEST)
        stand_in = (
            (root_diagonal(S) == 0) * STAND_IN * positive(np.abs(self.data_means()))
        )
        # Far from the solution, the gap itself sets the moments' scale.
        return S + np.diag(stand_in**2) + np.outer(gap, gap)

    def diagnostics(self) -> list[GMMWarning]:
        return [
            *super().diagnostics(),
            *(self._order_diagnostics() if self.independent else ()),
            *(self._overruled() if self.options.simulated_covariance else ()),
        ]

    def _overruled(self) -> list[GMMWarning]:
        """Name the rules for S that the spread of whole simulations replaces."""
        rules = "kernel", "bandwidth", "covariance", "weight_covariance", "clusters"
        given = [f"`{name}`" for name in rules if name in self.options.need_rows]
        message = (
            'Under covariance_source="simulation", S is the spread of whole simulated '
            f"samples, so the standard errors do not use {' or '.join(given)}. They "
            "allow only for the dependence that `simulator` makes. Remove what is not "
            'used, or set covariance_source="data".'
        )
        return [DataWarning(message)] if given else []

    def _order_diagnostics(self) -> list[GMMWarning]:
        shuffled = self.runs.func.moments.shuffled_means(self.basis.n_all)
        change = np.abs(shuffled[self.basis.positions] - self.data_means())
        error = root_diagonal(self._data_covariance()) / np.sqrt(self.rows.n)
        ordered = np.flatnonzero((error > 0) & (change > ORDERED * error))
        message = (
            f"The moments {listing(self.basis.names[i] for i in ordered)} depend "
            "on the order of the rows, but the covariance takes rows to be "
            "independent, so standard errors and J may be wrong. Set "
            "kernel='bartlett'"
            + ("." if self.options.exact else ", or covariance_source='simulation'.")
        )
        return [DataWarning(message)] if len(ordered) else []

    def _inflation(self) -> float | None:
        """Return 1 + n / simulated rows, if draws vary as the data do."""
        if self.options.exact:
            return 1.0
        shocks = self.runs.draws.shocks
        plain = self.options.expected is None and not (shocks and shocks.reduction)
        plain = plain and self.simulation.like_data
        # Sampling weights make the data noisier, but not the draws.
        plain = plain and (self.rows.scale is None or shocks is None)
        return 1 + self.rows.n / self.n_terms if plain else None

    def noise_factor(self) -> float | None:
        return None if self.options.simulated_covariance else self._inflation()

    def _draws_for_covariance(self) -> bool:
        return self.noise_factor() is None

    def has_constant_covariance(self, centred: bool) -> bool:
        return centred and self.noise_factor() is not None

    def _noise_words(self) -> str:
        factor = self._inflation()
        return (
            "as measured across draws" if factor is None else f"as S times {factor:.4g}"
        )

    def _across(self, params: Array, draws: Draws, notes: Diagnostics) -> Array:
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
        return sample_covariance(means, self.basis.names, "further draws", notes) * unit

    def _from_data(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        if cov.homoskedastic or not cov.center:
            return super().long_run(params, cov)
        return cov.apply(MomentMatrix.of(self._data_rows()), self.rows, self.basis)

    def _design_effect(self) -> tuple[Array, Array]:
        """Return S with the sampling weights, and S in a sample of the population."""
        centred = self.data[:, self.basis.positions] - self.data_means()
        return self._data_covariance(), self.rows.scaled(
            centred
        ).T @ centred / self.rows.n

    def from_simulations(self, params: Array) -> LongRunCovariance:
        """Return the S of data that the model made, without the simulation noise."""
        option = 'covariance_source="simulation"'
        draws = self.runs.further(COVARIANCE, self._covariance_draws, True, option)
        label = f"across {len(draws)} simulated samples at the estimate"
        notes = Diagnostics()
        S = self._across(params, draws, notes) * self.simulation.length
        if self.rows.scale is not None:
            S, label = (
                sandwich(_stretch(*self._design_effect()), S),
                f"{label}, times the weights' design effect",
            )
        return LongRunCovariance(
            S, notes=notes, label=label, degrees=(len(draws) - 1.0,) * 2
        )

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        """Return the data's S plus the simulated mean's (Duffie and Singleton 1993)."""
        if self.options.simulated_covariance:
            own = self.from_simulations(params)
        else:
            own = self._from_data(params, cov)
        if (factor := self._inflation()) is not None:
            return replace(own, S=own.S * factor)
        draws = self.runs.further(COVARIANCE, self._covariance_draws, plain=False)
        notes = Diagnostics(own.notes)
        noise = self._across(params, draws, notes) * self.rows.n / len(self.runs.draws)
        # Bounds over all correlations need a diagonal S, and cover the draws' too.
        noise = np.diag(noise.diagonal()) if own.worst_case else noise
        return replace(own, S=own.S + noise, notes=notes)


@runtime_checkable
class SummaryStatistics(Protocol):
    """Moments are statistics of the whole sample, so G has one row."""

    def source(self) -> Any:
        """Return the `Statistics` that give their covariance."""


class SummaryStatisticsModel(UnconditionalModel):
    """Moments without rows, whose covariance `statistics` gives."""

    def __init__(self, statistics: Statistics, *shared: Any) -> None:
        self.statistics = statistics
        super().__init__(*shared)

    def source(self) -> Statistics:
        return self.statistics

    def shares(self, params: Array, B: Array) -> tuple[Array, Array | None]:
        raise ValueError(
            "`influence` needs moments with rows, but `moment_func` returns "
            "statistics of the whole sample. Return each row's contribution, as the "
            "builders in skgmm.moments do. For this fit's errors alone, there is "
            "skgmm.resampling.bootstrap."
        )

    def moments_of(self, sample: Any, params: Array) -> tuple[Array, Rows | None]:
        return self.runs.func.moments(sample).values.reshape(1, -1), None

    def _n_fresh_samples(self, n: int) -> int:
        return MOST_FRESH_SAMPLES  # each gives only one row

    def _chosen(self, S: Array) -> Array:
        return S[np.ix_(self.basis.positions, self.basis.positions)]

    def _means_of_data(self) -> Array:
        return self.data[0]

    def _data_rows(self) -> Array:
        return self.data[:, self.basis.positions]

    def _data_covariance(self) -> Array:
        return self._chosen(self.statistics.preliminary())

    def _scale_covariance(self) -> Array:
        if not self.options.simulated_covariance:
            return self._data_covariance()
        # Resampling rows would scramble a series, whose statistics this option is for.
        if (
            key := b"draws " + self.basis.positions.tobytes()
        ) not in self._preliminaries:
            draws = self.runs.further(
                COVARIANCE, PRELIMINARY_DRAWS + 2 * self.basis.n_all, True
            )
            S = self._across(self._anchor, draws, Diagnostics())
            S = S * self.simulation.length
            size = root_diagonal(self._data_covariance())
            shrink = np.where(
                S.diagonal() > 0, np.minimum(root_diagonal(S) / positive(size), 1), 1
            )
            self._preliminaries[key] = self._data_covariance() * np.outer(
                shrink, shrink
            )
        return self._preliminaries[key]

    def _design_effect(self) -> tuple[Array, Array]:
        weighted, plain = cast(BootstrappedStatistics, self.statistics).design_effect()
        return self._chosen(weighted), self._chosen(plain)

    def _data_variances(self, cov: CovarianceEstimator) -> Array:
        return self._data_covariance().diagonal()

    def noise_factor(self) -> float | None:
        return None

    def _draws_for_covariance(self) -> bool:
        resampled = isinstance(self.statistics, BootstrappedStatistics)
        return resampled or super().noise_factor() is None

    def has_constant_covariance(self, centred: bool) -> bool:
        conditional = self.runs.func.simulator.conditional
        return super().noise_factor() is not None and not conditional

    def _from_data(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        long_run = self.statistics.long_run(params, cov)
        return replace(long_run, S=self._chosen(long_run.S))
