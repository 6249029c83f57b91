"""The simulated model of moments that come without their data."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from skgmm._callables.calling import read_jacobian, read_output
from skgmm._data.rows import Rows
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._nonlinear.starts import read_parameters
from skgmm._smm.assembly import (
    check_covariance_source,
    checked_simulation,
    fitted_moment_func,
    known_point,
)
from skgmm._smm.exact import Formula, themselves, with_formula
from skgmm._smm.layout import Layout, bare_cells
from skgmm._smm.sample_moments import Observed, SampleMoments
from skgmm._smm.shocks import FIT, Draws, read_shocks
from skgmm._smm.simulated_model import Simulation
from skgmm._smm.simulation_options import SimulationOptions
from skgmm._smm.simulator import make_simulator
from skgmm._smm.solutions import Undefined
from skgmm._smm.statistics import PublishedStatistics
from skgmm._smm.unconditional import SummaryStatisticsModel
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing, locate
from skgmm._utils.warnings import Diagnostics
from skgmm.base._spec import Published, Spec
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import CovarianceWarning

# With fewer entries in an array of shocks, their spread costs intervals their coverage.
FEWEST_GIVEN = 4
# The degrees of freedom of a covariance that has to be taken as exact.
UNCOUNTED = 1e15, 1e15
# A given covariance with fewer, or under five for each moment, is too noisy for that.
FEW_DEGREES = 30


class PublishedModel(SummaryStatisticsModel):
    """A sample of unknown size counts as one row, so S is the covariance given."""

    @property
    def n_observations(self) -> int:
        return self.rows.n if self.rows.n > 1 else 0

    def stated(self) -> tuple[Array, Array]:
        return self.data_means(), self._data_covariance().diagonal()

    def _from_data(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        found = super()._from_data(params, cov)
        counted = self.n_observations or found.degrees
        return found if counted else replace(found, degrees=UNCOUNTED)


def _check_options(given: Published, settings: Spec[SimulationOptions]) -> None:
    options, asymptotic = settings.own, settings.variance_options.asymptotic
    for option in options.need_rows:
        raise ValueError(
            f"fit_moments has no rows for `{option}` to apply to. Leave it unset."
        )
    if options.default or options.conditional:
        raise ValueError("fit_moments needs an unconditional `simulator`.")
    check_covariance_source(options)
    if given.worst_case and (
        options.simulated_covariance
        or not asymptotic
        or settings.variance != "sandwich"
    ):
        raise ValueError(
            'correlations="unknown" has standard errors of its own. Leave '
            "`covariance_source`, `variance` and `inference` unset."
        )
    if given.n_samples is not None:
        return
    counted = asymptotic or (given.df and settings.variance_options.finite_sample)
    if options.simulated_covariance or not counted:
        option = "inference" if not counted else "covariance_source"
        raise ValueError(
            f"`{option}` needs the size of the data. Pass `n_samples` to fit_moments, "
            "or leave it unset."
        )
    shocks = options.shocks
    by_row = callable(shocks) or (isinstance(shocks, str) and shocks != "rng")
    if by_row and options.length is None:
        raise ValueError(
            "Nothing says how long a simulated sample is. Set `simulation_length`, or "
            "pass `n_samples` to fit_moments."
        )


def _measuring(simulation: Simulation, given: Published) -> Simulation:
    """Return the simulation, set to measure its noise wherever draws can show it."""
    func, draws, n = simulation.runs.func, simulation.runs.draws, given.n_samples
    options, notes = simulation.options, Diagnostics(simulation.notes)
    if n is None and func.totals.any():
        raise ValueError(
            f"The moments {listing(np.array(func.names)[func.totals])} are counts or "
            "sums, which grow with the sample. Pass `n_samples`, or use shares."
        )
    if options.simulated_covariance:
        if func.n_rows != (options.length or n):
            raise ValueError(
                'covariance_source="simulation" scales the spread of the draws by '
                f"their {func.n_rows} rows over `n_samples`, which is {n}. Count both "
                "in rows, and give the first as `simulation_length`."
            )
        return simulation
    if options.exact or draws.shocks is not None or len(draws) >= FEWEST_GIVEN:
        return replace(simulation, like_data=False)
    remedy = f"Give at least {FEWEST_GIVEN}, or `shocks` as a function."
    if len(draws) > 1:
        said = f"is roughly measured, across {len(draws)} entries of `shocks`"
    elif n is not None:
        said = (
            "cannot be measured from one entry of `shocks`. The standard errors take "
            "each simulated row to tell as much as each of the `n_samples`"
        )
    else:
        raise ValueError(
            f"Simulation noise cannot be measured from one entry of `shocks`. {remedy}"
        )
    notes.add(CovarianceWarning, f"The simulation noise {said}. {remedy}")
    return replace(simulation, like_data=len(draws) == 1, notes=tuple(notes))


def _names_of(
    moments: SampleMoments, start: Array, draws: Draws, names: list[str]
) -> list[str]:
    """Name unlabelled values as `model_func` names its results."""
    formula = cast(Formula, moments.simulator)
    with suppress(Undefined):  # the check of the start reports it
        next(formula.outputs(start, draws))
    return formula.names if len(formula.names) == len(names) else names


def published_model(given: Published, settings: Spec[SimulationOptions]) -> MomentModel:
    """Return the model of moments that come without their data."""
    _check_options(given, settings)
    options, data, n = settings.own, given.values, given.n_samples or 1
    names = given.names or [f"m{j}" for j in range(len(data))]
    default = (names, data) if options.expected is themselves else None
    space, start = read_parameters(settings.parameters, None, None, default)
    simulator = make_simulator(options, None, False, options.expected is not None)
    simulator = simulator.named(space.names)
    length = options.length or n
    draws = read_shocks(
        options, length + options.burn_in, settings.seed, FIT, None
    ).materialise()
    identity = {"values": data, "cov": given.cov, "n_samples": n}
    first = known_point(settings, identity, space, start, draws)
    if given.layout is not None:
        observed, order = Observed(data[None], names, False), np.arange(len(data))
        moments = SampleMoments(themselves, simulator, table=Layout(**given.layout))
        moments = with_formula(moments, observed)
        if given.names is None:
            observed = replace(observed, names=_names_of(moments, first, draws, names))
    else:
        func = fitted_moment_func(options.moment_func, simulator, None)
        moments, observed, order = _published_moments(
            SampleMoments(func, simulator),
            data,
            given.names,
            given.labels,
            first,
            draws,
        )
    simulation = checked_simulation(
        moments, observed, space, start, draws, n, identity, settings, None
    )
    simulation = _measuring(simulation, given)
    few = given.df is not None and given.df < max(FEW_DEGREES, 5 * len(data))
    if few and not settings.variance_options.finite_sample:
        note = CovarianceWarning(
            f"The covariance of `values` has only {given.df:.3g} degrees of freedom, "
            "but is taken as known, so intervals are too short. Set "
            'inference="finite-sample".'
        )
        simulation = replace(simulation, notes=(*simulation.notes, note))
    S = given.cov[np.ix_(order, order)] * n
    derivative = read_jacobian(
        settings.parameters.jacobian, None, None, observed.names, space.names
    )
    shared = simulation, observed, Rows(n), space, start, derivative, False
    return PublishedModel(PublishedStatistics(S, given.worst_case, given.df), *shared)


def _published_moments(
    moments: SampleMoments,
    data: Array,
    names: list[str] | None,
    labels: list[str] | None,
    start: Array,
    draws: Draws,
) -> tuple[SampleMoments, Observed, Array]:
    """Return the function of just the published moments, those in its order, and it."""
    simulator, order = moments.simulator, np.arange(len(data))
    if simulator.expected:
        first = next(simulator.outputs(start, draws[:1]))
        values, given = read_output(first, simulator.option)
        has_rows = values.ndim == 2 or values.size != len(data)
    else:
        sample = next(simulator.samples(start, draws[:1]))
        moments = moments.fitted_to(sample)
        (values, given, _), has_rows = moments(sample), moments.table is None
        first = moments.raw(sample) if labels else None
    given = None if has_rows and values.ndim == 1 else given
    found = given or names or [f"m{j}" for j in order]
    heads = map(str, getattr(first, "columns", ()))
    own = list(heads if has_rows else bare_cells(first, simulator.option))
    if labels and {*labels} <= {*own}:
        places = [own.index(label) for label in labels]
        if given is None and len(own) == len(labels):
            order = np.argsort(places)
            found = [names[i] for i in order] if names else found
        elif len(given or ()) == len(own) and (names or len(own) == len(labels)):
            names = [cast(list[str], given)[j] for j in places]
    if names is not None and given is not None:
        order = np.argsort(locate("values", names, given, "moment"))
        found = [names[i] for i in order]
        moments = moments.only(found)
    return moments, Observed(data[None, order], found, has_rows), order
