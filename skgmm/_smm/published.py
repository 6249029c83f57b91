"""The simulated model of moments that come without their data."""

from typing import Any

import numpy as np

from skgmm._callables.calling import read_jacobian, read_output
from skgmm._data.rows import Rows
from skgmm._gmm.model import MomentModel
from skgmm._nonlinear.starts import read_parameters
from skgmm._smm.assembly import (
    check_covariance_source,
    checked_simulation,
    fitted_moment_func,
    known_point,
)
from skgmm._smm.sample_moments import Observed, SampleMoments
from skgmm._smm.shocks import FIT, Draws, read_shocks
from skgmm._smm.simulation_options import SimulationOptions
from skgmm._smm.simulator import make_simulator
from skgmm._smm.statistics import PublishedStatistics, read_published
from skgmm._smm.unconditional import SummaryStatisticsModel
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, locate
from skgmm.base._spec import Spec


def published_model(
    values: Any,
    cov: Any,
    n_samples: Any,
    unknown: bool,
    settings: Spec[SimulationOptions],
) -> MomentModel:
    """Return the model of moments that come without their data."""
    options = settings.own
    for option in options.need_rows:
        raise ValueError(
            f"fit_moments has no rows for `{option}` to apply to. Leave it unset."
        )
    if options.default or options.conditional:
        raise ValueError("fit_moments needs an unconditional `simulator`.")
    check_covariance_source(options)
    names, data, V = read_published(values, cov, unknown)
    n = check_count("n_samples", n_samples, 2)
    given = {"values": data, "cov": V, "n_samples": n}
    space, start = read_parameters(settings.parameters, None, None)
    if unknown and (
        options.simulated_covariance
        or not settings.variance_options.asymptotic
        or settings.variance != "sandwich"
    ):
        raise ValueError(
            'correlations="unknown" has standard errors of its own. Leave '
            "`covariance_source`, `variance` and `inference` unset."
        )
    simulator = make_simulator(options, None, False, options.expected is not None)
    simulator = simulator.named(space.names)
    length = options.length or n
    draws = read_shocks(
        options, length + options.burn_in, settings.seed, FIT, None
    ).materialise()
    func = fitted_moment_func(options.moment_func, simulator, None)
    first = known_point(settings, given, space, start, draws)
    moments, observed, order = _published_moments(
        SampleMoments(func, simulator), data, names, first, draws
    )
    simulation = checked_simulation(
        moments, observed, space, start, draws, n, given, settings, None
    )
    statistics = PublishedStatistics(V[np.ix_(order, order)] * n, unknown)
    derivative = read_jacobian(
        settings.parameters.jacobian, None, None, observed.names, space.names
    )
    return SummaryStatisticsModel(
        statistics, simulation, observed, Rows(n), space, start, derivative, False
    )


def _published_moments(
    moments: SampleMoments,
    data: Array,
    names: list[str] | None,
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
    given = None if has_rows and values.ndim == 1 else given
    found = given or names or [f"m{j}" for j in order]
    if names is not None and given is not None:
        order = np.argsort(locate("values", names, given, "moment"))
        found = [names[i] for i in order]
        moments = moments.only(found)
    return moments, Observed(data[None, order], found, has_rows), order
