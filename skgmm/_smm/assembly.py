"""From data and SMMEstimator's options to a simulated moment model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._callables.arguments import explaining, with_checked_dummies
from skgmm._callables.calling import call, read_jacobian
from skgmm._data.dataset import Dataset, expanded, moment_rows, require_y
from skgmm._data.rows import Rows
from skgmm._gmm.model import MomentModel
from skgmm._gmm.settings import Settings
from skgmm._nonlinear.conditional_moments import ConditionalMoments, selected_columns
from skgmm._nonlinear.starts import least_squares_start, read_parameters
from skgmm._optimize.space import ParameterSpace
from skgmm._smm.conditional import ConditionalModel
from skgmm._smm.contributions import Contributions
from skgmm._smm.data_checks import check_data
from skgmm._smm.exact import themselves, with_formula
from skgmm._smm.recognition import Recognition
from skgmm._smm.runs import Runs
from skgmm._smm.sample_labels import relabelled
from skgmm._smm.sample_moments import Observed, SampleMoments
from skgmm._smm.shocks import COVARIANCE, FIT, NOISE, Draws, read_shocks
from skgmm._smm.simulated_model import MANY_DRAWS, Simulation
from skgmm._smm.simulation_options import LearntSimulation, SimulationOptions
from skgmm._smm.simulator import Simulator, make_simulator
from skgmm._smm.statistics import (
    RESAMPLES,
    RESAMPLES_PER_MOMENT,
    BootstrappedStatistics,
)
from skgmm._smm.unconditional import SummaryStatisticsModel, UnconditionalModel
from skgmm._utils.fingerprint import fingerprint
from skgmm._utils.linalg import Array
from skgmm.base._spec import Spec
from skgmm.moments import OptimalInstruments, Powers, RegressionMoments
from skgmm.moments._builder import moment_keywords, takes_weights

# A conditional bootstrap subtracts the mean of this many simulated statistics.
CONTRAST_DRAWS = 3
# Samples are of about one size if the smaller has this share of the other's rows.
SIMILAR = 0.8


def simulated_model(
    data: Dataset, settings: Spec[SimulationOptions], learnt: LearntSimulation | None
) -> MomentModel:
    """Return the model of a data set. On new data, keep what the fit learnt."""
    options, jacobian = settings.own, settings.parameters.jacobian
    data, conditional = (
        with_checked_dummies(data),
        is_conditional(options, data, learnt),
    )
    given = {
        "X": data.X.native,
        "y": data.y and data.y.native,
        "weights": data.rows.weights,
    }
    data = expanded(data)
    if data.rows.scale is not None and not np.ptp(data.rows.scale):
        # Equal weights are none, and so keep the exact factor for simulation noise.
        data = replace(data, rows=replace(data.rows, scale=None))
    simulator = make_simulator(options, data, conditional, options.expected is not None)
    known = learnt and learnt.statistics
    if known and known["ids"] and data.resampled and not data.resample.drawn_moments:
        X = relabelled(
            simulator.X, list(known["ids"]), simulator.labels.time, data.rows
        )
        simulator = replace(simulator, X=X, like=simulator.like if conditional else X)
    X, y, default = simulator.X, simulator.like if conditional else simulator.y, None
    if options.default:
        names, values = least_squares_start(data)
        sigma = np.std(y - values[0] - X @ values[1:])
        default = [*names, "sigma"], np.append(values, sigma)
    elif options.expected is themselves and learnt is None:
        own = _sample_moments(data, simulator, None)[1]
        default = own.names, np.nanmean(own.values, axis=0)
    space, start = read_parameters(settings.parameters, X, learnt, default)
    moments, observed = _sample_moments(data, simulator.named(space.names), learnt)
    moments = with_formula(moments, observed) if options.exact else moments
    paired, length = conditional and observed.has_rows, options.length or len(X)
    n_rows, dealt_to = length + options.burn_in, data if conditional else None
    draws = read_shocks(
        options, n_rows, settings.seed, FIT, learnt, dealt_to, paired
    ).materialise()
    simulation = checked_simulation(
        moments, observed, space, start, draws, len(X), given, settings, learnt
    )
    if not (conditional or _is_like_data(simulation, len(X), data)):
        simulation = replace(simulation, like_data=False)
    if data.training:
        simulation = replace(
            simulation, notes=tuple(check_data(data, moments, observed, settings))
        )

    rows, index = data.rows, None
    if observed.has_rows:
        index, rows = moment_rows(
            data, len(observed.values), "moment_func", observed.placed
        )
    if paired:
        cov = settings.covariance
        if cov.by_design and "fpc" in cov.columns and not options.exact:
            raise ValueError(
                "`fpc` would shrink the noise of a conditional model's simulations "
                "along with that of the sample. Leave it unset in the `covariance`."
            )
        make = partial(
            ConditionalModel,
            simulation=simulation,
            data=observed.values,
            index=index,
            space=space,
            start=start,
        )
        residuals = ConditionalMoments(
            make,
            observed.names,
            len(observed.values),
            data,
            X,
            y,
            options.constant,
            jacobian,
            space.names,
            observed.placed,
        )
        instruments = _instruments(options, data, X, observed.names)
        return residuals.model(instruments, settings, learnt and learnt.instruments)
    if options.instruments is not None or not options.constant:
        raise ValueError(
            "`instruments` multiply the rows of a conditional model's contributions. "
            "Pass y and return rows from `moment_func`, or leave them unset."
        )
    check_covariance_source(options)
    if index is not None:
        observed = replace(observed, values=observed.values[index])
    derivative = read_jacobian(jacobian, X, y, observed.names, space.names)
    dependent = (
        settings.covariance.serial
        or options.simulated_covariance
        or rows.clusters
        or rows.blocks
    )
    independent = (
        data.training and rows.scale is None and data.entity is None and not dependent
    )
    shared = simulation, observed, rows, space, start, derivative, independent
    if observed.has_rows:
        return UnconditionalModel(*shared)
    return SummaryStatisticsModel(
        _bootstrapped(simulation, observed, rows, settings), *shared
    )


def _is_like_data(simulation: Simulation, n: int, data: Dataset) -> bool:
    """Tell whether a simulated row can be taken to tell as much as one of the data.

    It cannot if a simulator makes several rows of each shock, or longer histories. Nor
    can it if the data's rows are related by their places or by a survey's design.
    """
    if data.rows.blocks:
        return False
    func, draws, options = (
        simulation.runs.func,
        simulation.runs.draws,
        simulation.options,
    )
    if func.n_rows is None or SIMILAR < func.n_rows / n < 1 / SIMILAR:
        return data.entity is None or SIMILAR < func.ratio < 1 / SIMILAR
    if draws.shocks is None:
        asked = np.shape(draws.held)[1] - options.burn_in
        return len(draws) < 2 or (func.n_rows == asked and not data.rows.clusters)
    return options.length is not None and not data.rows.clusters


def _sample_moments(
    data: Dataset, simulator: Simulator, learnt: LearntSimulation | None
) -> tuple[SampleMoments, Observed]:
    """Return the moment function as a fit has learnt it, and the data's moments."""
    func, known = (learnt.moment_func, learnt.statistics) if learnt else (None, None)
    weights = data.rows.scale
    try:
        with explaining(data):
            func = func or fitted_moment_func(
                simulator.options.moment_func, simulator, weights
            )
            moments = SampleMoments(func, simulator, weights)
            if known is None:
                moments = moments.fitted_to(simulator.like)
            elif known["table"] is not None:
                moments = replace(moments, table=moments.kind(**known["table"]))
            observed = moments.observed(data.usable)
    except (AttributeError, LookupError, ValueError) as error:
        for j, role in data.labels.items():
            if f"'{data.X.names[j]}'" in str(error) and j in simulator.labels.hidden:
                error.add_note(
                    f"`{role}` hides the column {data.X.names[j]!r} from the "
                    "functions. Name a panel's unit in `entity`, which shows it and "
                    "`time`."
                )
        raise
    if observed.has_rows:
        return moments, observed
    if weights is not None and not takes_weights(func):
        raise ValueError(
            "Statistics without rows cannot take sampling weights, unless "
            "`moment_func` applies them. Write it as moment_func(X, y, sample_weight)."
        )
    ids = moments.id_columns(observed, data.rows) if known is None else known["ids"]
    return replace(moments, ids=tuple(ids)), observed


def is_conditional(
    options: SimulationOptions, data: Dataset, learnt: LearntSimulation | None
) -> bool:
    conditional = options.conditional if learnt is None else learnt.conditional
    conditional = data.y is not None if conditional is None else conditional
    if conditional or options.default:
        require_y(data, "An unconditional model needs `simulator`.")
    if options.default and not conditional:
        raise ValueError(
            "conditional=False needs `simulator`; the default model is conditional."
        )
    if conditional and options.length is not None:
        raise ValueError(
            "A conditional model simulates y for each row of X, so "
            "`simulation_length` does not apply. Raise `n_simulations` instead."
        )
    return conditional


def check_covariance_source(options: SimulationOptions) -> None:
    if options.simulated_covariance and options.expected is not None:
        raise ValueError(
            "covariance_source='simulation' needs full draws, which vary as data "
            "do; those of `expected_moment_func` vary less. Use 'data'."
        )


def known_point(
    settings: Spec[SimulationOptions],
    given: dict[str, Any],
    space: ParameterSpace,
    start: Array,
    draws: Draws,
) -> Array:
    """Return a point for a first look at a model without rows: a stored one, if any."""
    recognition = Recognition(settings, given, space, draws, False)
    stored = (recognition.probes(store) for store in recognition.candidates())
    return next((probes[0] for probes in stored if probes), start)


def fitted_moment_func(func: Any, simulator: Simulator, weights: Array | None) -> Any:
    """Return a user's function, or a builder that has learnt from the data."""
    if func is not None and not hasattr(func, "fit"):
        return func
    X, y = simulator.X, simulator.like if simulator.conditional else simulator.y
    orders = (1,) if simulator.options.exact else (1, 2)
    default = RegressionMoments() if simulator.conditional else Powers(orders)
    builder = default if func is None else clone(func, safe=False)
    if X is not None:
        panel = simulator.labels.arrange(X)[1]
        keywords = moment_keywords(builder.fit, X, weights, panel)
        call("moment_func", builder.fit, X, y, **keywords)
    return builder


def checked_simulation(
    moments: SampleMoments,
    observed: Observed,
    space: ParameterSpace,
    start: Array,
    draws: Draws,
    n: int,
    given: dict[str, Any],
    settings: Spec[SimulationOptions],
    learnt: LearntSimulation | None,
) -> Simulation:
    """Check the simulator on its first draw, and against what is stored.

    The data have `n` rows.
    """
    options, budget = moments.simulator.options, settings.optimizer.budget
    if budget is not None and budget < (fewest := 2 * len(start) + 4):
        raise ValueError(
            f"`max_evaluations` is {budget}, too few for {len(start)} parameters. "
            f"Allow at least {fewest}; a fit needs about 10 per parameter."
        )
    by_row = moments.simulator.conditional and observed.has_rows
    make = partial(Contributions, moments, observed, draws=draws, n=n)
    if learnt is None and settings.stores:
        func, store = Recognition(settings, given, space, draws, by_row).open(
            make, start
        )
    else:
        func, store = make(start), None
        if learnt is None:
            func.check_repeatable(start, draws)
    if options.length is not None and func.n_rows not in (None, options.length):
        raise ValueError(
            f"`simulation_length` is {options.length}, but `simulator` returned "
            f"{func.n_rows} rows after `burn_in`. Return one row per shock, or leave "
            "it unset."
        )
    length = len(func.first) if func.has_rows else func.n_rows or options.length or n
    identified = learnt is not None and learnt.identified
    runs = Runs(func, draws, by_row, settings.n_jobs, store, budget, space)
    if not identified:
        runs.later = runs.further(NOISE, max(MANY_DRAWS, len(draws)), plain=True)
    return Simulation(runs, options, length, identified)


def _instruments(
    options: SimulationOptions, data: Dataset, X: Any, names: list[str]
) -> Any:
    """Return the `instruments` option. Of the default moments, only y's takes any."""
    instruments = selected_columns(options.instruments, data, X)
    whole = isinstance(instruments, dict | OptimalInstruments) or callable(instruments)
    if options.moment_func is not None or whole:
        return instruments
    return {
        names[0]: [data.X.key(data.X.names[j]) for j in data.features]
        if instruments is None
        else instruments,
        names[1]: [],
    }


def _once_by_clusters(runs: Runs, rows: Rows, what: str, *rest: Any) -> Array:
    """Store resamples under their clusters, which another fit may choose otherwise."""
    return runs.once(f"{what} by {fingerprint(*rows.clusters).hex()[:16]}", *rest)


def _bootstrapped(
    simulation: Simulation, observed: Observed, rows: Rows, settings: Settings
) -> BootstrappedStatistics:
    runs, options, contrast = simulation.runs, simulation.options, None
    moments, simulator = runs.func.moments, runs.func.simulator
    if simulator.conditional and not simulator.expected:
        draws = runs.further(COVARIANCE, CONTRAST_DRAWS, plain=True)
        contrast = partial(moments.contrast, draws=draws)
    default = max(RESAMPLES, RESAMPLES_PER_MOMENT * len(observed.names))
    return BootstrappedStatistics(
        moments.statistics,
        contrast,
        observed.names,
        simulator.like,
        [] if simulator.conditional else simulator.labels.shown,
        rows,
        settings.covariance,
        options.n_covariance_draws or default,
        settings.seed,
        partial(_once_by_clusters, runs, rows) if rows.clusters else runs.once,
        options.simulated_covariance,
    )
