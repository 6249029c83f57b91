"""What all models share whose moments are data less simulation."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._diagnostics.checked_fit import Fit
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.evaluations import EvaluationBudget, within_budget
from skgmm._optimize.resuming import admissible
from skgmm._optimize.vector_function import ROUNDING, VectorFunction
from skgmm._smm.contributions import SOLVER_NOISE
from skgmm._smm.runs import Runs
from skgmm._smm.shocks import NOISE, REPLICAS, Draws
from skgmm._smm.simulation_options import SimulationOptions
from skgmm._smm.solutions import Undefined
from skgmm._smm.statistics import available_mean
from skgmm._utils.linalg import Array, finite, positive, whiten
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning, GMMWarning

# A few draws show that most derivatives are real; more of them decide on the rest.
FEW_DRAWS, MANY_DRAWS = 8, 40
# The chance of taking a derivative that is only noise for a real one.
FALSE_SIGNAL = 1e-4
# Draws for a simulated covariance: at least this many, and this many per moment.
COVARIANCE_DRAWS, DRAWS_PER_MOMENT = 200, 10
MOST_FRESH_SAMPLES = 100


@dataclass(frozen=True)
class Simulation:
    """A checked simulator with its draws, each of `length` rows.

    `identified` says that an earlier fit found no derivative to be mere noise.
    """

    runs: Runs
    options: SimulationOptions
    length: int
    identified: bool
    notes: tuple[GMMWarning, ...] = ()
    # Whether a draw's noise follows from the data's and from its length.
    like_data: bool = True


class SimulatedModel(MomentModel):
    """`data` holds the data's contributions."""

    simulation: Simulation
    data: Array

    @property
    def runs(self) -> Runs:
        return self.simulation.runs

    @property
    def options(self) -> SimulationOptions:
        return self.simulation.options

    @property
    def n_terms(self) -> float:
        return self.simulation.length * len(self.runs.draws)

    @property
    def _covariance_draws(self) -> int:
        default = max(COVARIANCE_DRAWS, DRAWS_PER_MOMENT * self.basis.n_all)
        return self.options.n_covariance_draws or default

    @property
    def _anchor(self) -> Array:
        """The start, or that of the fit that began the store, which is solved."""
        store = self.runs.store
        first = None if store is None else store.about("start")
        if store is not None and first is None:
            first = store.points()[0]
        usable = first is not None and admissible(self.space, first)
        return first if first is not None and usable else self.start

    def simulated_at(self, key: bytes) -> Array | None:
        """Return the raw simulated moments at a point's bytes, if they are known."""
        means = self.runs.tried[key]
        return None if means is None else available_mean(means)

    def conventions(self) -> dict[str, str]:
        remark = self.runs.store and self.runs.store.remark
        return {"Checkpoint": remark} if remark else {}

    def data_means(self) -> Array:
        """Return the raw data moments."""
        raise NotImplementedError

    def _data_rows(self) -> Array:
        """Return the raw contributions of the data, with their weights."""
        raise NotImplementedError

    def _draw_means(self, params: Array, draws: Draws) -> Array:
        """Return each draw's simulated working moments."""
        raise NotImplementedError

    def _noise_words(self) -> str:
        raise NotImplementedError

    def evaluation_budget(self) -> EvaluationBudget:
        return self.runs

    def looks_single(self) -> bool:
        return self.runs.func.single

    def n_evaluations(self) -> int:
        return len(self.runs.tried)

    def _totals(self) -> str:
        """Name the fitted counts and sums, if samples differ from the data in size."""
        func = self.runs.func
        names = np.array(func.names)[func.totals]
        return listing(name for name in names if name in self.basis.names)

    def diagnostics(self) -> list[GMMWarning]:
        found, options = [*self.simulation.notes, *super().diagnostics()], self.options
        if options.n_covariance_draws is not None and not self._draws_for_covariance():
            message = (
                "`n_covariance_draws` is not used, since this model's S needs no "
                "further draws. Remove it"
                + ("." if options.exact else ', or set covariance_source="simulation".')
            )
            found.append(DataWarning(message))
        if (shocks := self.runs.draws.shocks) and not shocks.is_steered():
            message = (
                f"variance_reduction={shocks.reduction!r} does not reach these shocks: "
                "it steers only the generator's `random`, `uniform`, `standard_normal` "
                "and `normal`. Draw those and transform them, or remove it."
            )
            found.append(DataWarning(message))
        ratio = self.runs.func.ratio
        if options.length is None and not 0.8 < ratio < 1.25 and self._totals():
            message = (
                f"The moments {self._totals()} are counts or sums, but `simulator` "
                f"returns samples {ratio:.3g} times as large as the data. Use shares "
                "or means, or give the samples' rows as `simulation_length`."
            )
            found.append(DataWarning(message))
        return found

    def check_fit(self, fit: Fit) -> Iterator[GMMWarning]:
        """Warn if a vectorized simulator mixes its draws, which a start can hide."""
        runs, draws = self.runs, self.runs.draws
        if not self.options.vectorized or len(draws) < 2:
            return
        together = runs.by_draw(fit.params)
        alone = runs.by_draw(fit.params, draws[-1:])[0]
        slack = SOLVER_NOISE * together.std(axis=0) + 1e-9 * np.abs(alone)
        if (np.abs(together[-1] - alone) > slack + ROUNDING).any():
            yield DataWarning(
                "With vectorized=True, a simulation alone gives other moments than "
                f"among the rest, so `{runs.func.simulator.option}` mixes them and "
                "the estimates are wrong. The first axis of `shocks` is the "
                "simulations: run lags, sums and filters along axis=1, or set "
                "vectorized=False."
            )

    def _draws_for_covariance(self) -> bool:
        return self.options.simulated_covariance

    def observed(self, params: Array) -> Array:
        return self.data

    def _data_variances(self, cov: CovarianceEstimator) -> Array:
        if cov.homoskedastic:
            return self._data_rows().var(axis=0)
        centred, G = replace(cov, center=True), MomentMatrix.of(self._data_rows())
        return np.abs(centred.apply(G, self.rows).S.diagonal())

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        """Weigh by 1 / the data moments' squares, or by 1 / their variances."""
        means = np.abs(self.data_means())
        if name != "percent":
            # A moment that never varies has no variance to be weighted by.
            variances = self._data_variances(cov)
            scale = np.where(variances > 0, np.sqrt(variances), positive(means))
            return "diagonal", self.basis.to_raw / scale[:, None]
        zero = np.flatnonzero(
            means <= ROUNDING * np.abs(self._data_rows()).mean(axis=0)
        )
        if len(zero):
            raise ValueError(
                'initial_weight="percent" divides by the data moments, but these are '
                f"zero: {listing(self.basis.names[i] for i in zero)}. Use 'diagonal', "
                "or 'identity' for errors in levels."
            )
        return name, self.basis.to_raw / means[:, None]

    def first_weight_rows(self, kind: str, v: Array, B: Array) -> Array | float:
        if kind not in ("diagonal", "percent"):
            return super().first_weight_rows(kind, v, B)
        means, to_work = self.data_means(), self.basis.to_work
        centred = self._data_rows() - means
        shares = centred**2 if kind == "diagonal" else means**2 + 2 * means * centred
        return (shares * (to_work.T @ v)) @ (to_work.T @ B)

    def _is_noise(
        self, g: VectorFunction, params: Array, j: int, draws: Draws, here: Array
    ) -> bool:
        """Test whether moving parameter j changes the moments by zero on average."""
        moved, h = params.copy(), g.steps(params)[j]
        moved[j] += h if params[j] + h <= self.space.upper[j] else -h
        if (served := g.served(params)) is not None:
            # The point of the Jacobian's own step needs no new solution.
            own = [
                p for p in served.points if np.flatnonzero(p != params).tolist() == [j]
            ]
            if not own:
                return not h
            moved = own[0]
        # Also whitened, since a signal can drown in the noise that moments share.
        views = np.vstack([np.eye(self.width), whiten(g.noise(params)).matrix]).T
        changes = (self._draw_means(moved, draws) - here) @ views
        changes = changes[np.isfinite(changes).all(axis=1)]
        if len(changes) < 2:
            return False
        error = changes.std(axis=0, ddof=1) / np.sqrt(len(changes))
        critical = stats.t.isf(FALSE_SIGNAL / 2 / self.width, len(changes) - 1)
        rounding = ROUNDING * np.abs(finite(here)).max(axis=0) @ np.abs(views)
        return bool((np.abs(changes.mean(axis=0)) <= critical * error + rounding).all())

    def noise_columns(
        self, g: VectorFunction, params: Array, notes: Diagnostics
    ) -> list[int]:
        """Compare each derivative with its spread across independent draws."""
        if (served := g.served(params)) is not None:
            params = served.centre
        with within_budget():
            return self._noise_columns(g, params, notes)
        return []

    def _noise_columns(
        self, g: VectorFunction, params: Array, notes: Diagnostics
    ) -> list[int]:
        suspects = [] if self.simulation.identified else self.space.movable.tolist()
        for count, fewest in (
            (FEW_DRAWS, 2),
            (max(MANY_DRAWS, len(self.runs.draws)), FEW_DRAWS),
        ):
            draws = self.runs.further(NOISE, count, plain=True)
            if not suspects or len(draws) < fewest:
                return []
            here = self._draw_means(params, draws)
            suspects = [
                j for j in suspects if self._is_noise(g, params, j, draws, here)
            ]
            last = count > FEW_DRAWS or not suspects or len(draws) < FEW_DRAWS
            if last and self.options.expected is None and (here == here[0]).all():
                notes.add(
                    DataWarning,
                    "Every simulation gives the same moments, so `simulator` seems to "
                    "ignore its shocks, and the simulation noise is misjudged. Take "
                    "all randomness from the `shocks` argument, or use "
                    "`expected_moment_func`.",
                )
        return suspects

    @property
    def can_replicate(self) -> bool:
        """Whether further draws would be like the data, which weights are not."""
        drawable = self.runs.draws.shocks is not None and self.options.expected is None
        return drawable and self.rows.weights is None

    def samples(self, params: Array, count: int) -> Iterator[Any]:
        """Simulate samples as long as the data, leaving out any that are undefined."""
        simulator, shocks = self.runs.func.simulator, self.runs.draws.plain().shocks
        assert shocks is not None
        shocks = replace(shocks, n_rows=len(simulator.X) + self.options.burn_in)
        for i in range(count):
            draws = Draws(shocks, REPLICAS, range(i, i + 1))
            with suppress(Undefined):
                yield next(simulator.samples(params, draws))

    def moments_of(self, sample: Any, params: Array) -> tuple[Array, Rows | None]:
        """Return a sample's side of the moments, and its rows if those are known."""
        G, rows = self.runs.func.moments(sample).values, self.rows
        G = G.reshape(len(G), -1)
        if len(G) == rows.length:
            return G, rows
        # Clusters and periods can be taken over only by a sample of the same length.
        return G, None if rows.groups is not None or rows.columns else Rows(len(G))

    def _n_fresh_samples(self, n: int) -> int:
        return min(-(-n // self.rows.n), MOST_FRESH_SAMPLES)

    def fresh_moments(self, params: Array, n: int) -> list[tuple[Array, Rows]]:
        if not self.can_replicate:
            return []
        found = []
        for sample in self.samples(params, self._n_fresh_samples(n)):
            with suppress(Undefined):
                G, rows = self.moments_of(sample, params)
                G = G if rows else G.mean(axis=0, keepdims=True)
                found.append((G @ self.basis.to_raw.T, rows or self.rows))
        return [(G, rows) for G, rows in found if np.isfinite(G).all()]

    def n_draws(self) -> int | None:
        if self.options.exact:
            return 0
        return None if self.runs.draws.shocks is None else len(self.runs.draws)

    def describe_draws(self) -> str:
        if self.options.exact:
            return ""
        draws = self.runs.draws
        kind = (draws.shocks and draws.shocks.reduction) or "independent"
        text = f"{len(draws)} {kind} draws; noise included {self._noise_words()}"
        if (totals := self._totals()) and self.options.length is not None:
            text += f"; the counts or sums {totals} scaled to the data's size"
        return text

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        moments, data = self.runs.func.moments, self.data_means()
        own: dict[str, Any] = {"model_moments_": data - moment_means}
        if not self.options.exact:
            own = {
                "simulated_moments_": data - moment_means,
                "conditional_": moments.simulator.conditional,
            }
        return (
            super().attributes(params, moment_means)
            | own
            | {
                "data_moments_": data,
                "moment_func_": moments.func if hasattr(moments.func, "fit") else None,
                "n_evaluations_": self.n_evaluations(),
                "_statistics_": {
                    "table": moments.table and vars(moments.table),
                    "ids": moments.ids,
                },
            }
        )
