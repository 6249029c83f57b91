"""From SMMEstimator's options to a simulated moment model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._checkpoint import Checkpoint
from skgmm._core.shocks import COVARIANCE, FIT, Draws
from skgmm._core.simulated import RowDifferences, SampleDifferences, SimulatedModel
from skgmm._core.simulation import Simulations
from skgmm._core.space import ParameterSpace
from skgmm._core.statistics import (
    BootstrappedStatistics,
    PublishedStatistics,
    Statistics,
)
from skgmm._estimators.base import Built, Job
from skgmm._estimators.functional import least_squares_start
from skgmm._input.functions import check_callable, protected
from skgmm._input.published import read_published
from skgmm._input.sample import Sample
from skgmm._input.shocks import read_shocks
from skgmm._input.simulator import MomentFunction, Simulator
from skgmm._input.table import Table
from skgmm._linalg import Array
from skgmm._memory import require_memory
from skgmm._options import check_auto_flag, check_count, check_flag, choose, locate
from skgmm._rows import Rows
from skgmm.moments import OptimalInstruments, Powers, RegressionMoments

# A conditional bootstrap subtracts the mean of this many simulated statistics.
CONTRAST_DRAWS = 3


def _gaussian_linear(params: Array, shocks: Array, X: Array) -> Array:
    return params[0] + X @ params[1:-1] + params[-1] * shocks


class SimulationPlan:
    def __init__(self, estimator: Any, job: Job) -> None:
        self.estimator, self.job, self.fitting = estimator, job, job.at is None
        check_callable("simulator", estimator.simulator, "(params, shocks, X)")
        check_callable(
            "expected_moment_func",
            estimator.expected_moment_func,
            "(params, shocks, X)",
        )
        check_callable("moment_func", estimator.moment_func, "(X, y)")
        self.burn_in = check_count("burn_in", estimator.burn_in, 0)
        self.vectorized = check_flag("vectorized", estimator.vectorized)
        source = choose(
            "covariance_source", estimator.covariance_source, ["data", "simulation"]
        )
        self.simulated_covariance = source == "simulation"
        self.n_covariance_draws = estimator.n_covariance_draws
        if self.n_covariance_draws is not None:
            count = check_count("n_covariance_draws", self.n_covariance_draws, 10)
            require_memory(
                20.0 * count, f"{count:,} further draws", "Lower `n_covariance_draws`."
            )
        self.checkpoint: Checkpoint | None = None

    def draws(self, length: int, stream: int = FIT, **layout: Any) -> Draws:
        job, n_rows = self.job, length + self.burn_in
        return read_shocks(
            self.estimator, n_rows, job.seed, stream, job.learnt, **layout
        )

    def _length(self, n: int, conditional: bool) -> int:
        length = self.estimator.simulation_length
        if length is None:
            return n
        if conditional:
            raise ValueError(
                "A conditional model simulates y for each row of X, so "
                "`simulation_length` does not apply. Raise `n_simulations` instead."
            )
        return check_count("simulation_length", length, 2)

    def _data(self, sample: Sample, conditional: bool) -> Any:
        labels = list(sample.labels)
        if self.estimator._is_default():
            return sample.X.matrix(sample.features)
        return sample.X.for_functions(labels, drop=True, floats=not conditional)

    def _simulator(
        self,
        X: Any,
        like: Any,
        conditional: bool,
        names: list[str],
        samples: bool = False,
    ) -> Simulator:
        estimator = self.estimator
        func, option = estimator.simulator or _gaussian_linear, "simulator"
        if estimator.expected_moment_func is not None and not samples:
            func, option = estimator.expected_moment_func, "expected_moment_func"
        return Simulator(
            func, X, like, conditional, self.burn_in, self.vectorized, names, option
        )

    def fitted_simulator(self, sample: Sample | None) -> Simulator:
        conditional = self.estimator.conditional_
        X = None if sample is None else self._data(sample, conditional)
        like = None if conditional else X
        return self._simulator(
            X, like, conditional, self.estimator.param_names_, samples=True
        )

    def _moment_func(self, X: Any, y: Any) -> Any:
        job, func = self.job, self.estimator.moment_func
        if job.learnt is not None and job.learnt.moment_func_ is not None:
            func = job.learnt.moment_func_
        elif func is None or hasattr(func, "fit"):
            default = Powers() if y is None else RegressionMoments()
            func = default if func is None else clone(func, safe=False)
            if X is not None:
                func.fit(protected(X), protected(y))
        job.attributes["moment_func_"] = func if hasattr(func, "fit") else None
        return func

    def _open_checkpoint(self, data: dict[str, Any]) -> None:
        estimator, job = self.estimator, self.job
        if estimator.checkpoint is None or not self.fitting or job.learnt is not None:
            return
        options = estimator.get_params(deep=False)
        for harmless in ("checkpoint", "n_jobs", "verbose", "max_iter", "tol"):
            del options[harmless]
        self.checkpoint = Checkpoint(
            estimator.checkpoint, "SMM", options | data, job.seed
        )
        job.seed = self.checkpoint.seed
        job.settings = replace(
            job.settings, solver=replace(job.settings.solver, seed=job.seed)
        )

    def _simulations(
        self,
        function: MomentFunction,
        draws: Draws,
        data: Array,
        space: ParameterSpace,
        start: Array,
    ) -> tuple[Simulations, int]:
        """Check the first simulation. Also return how many rows one draw has."""
        first = function.begin(start, draws, data, self.fitting)
        if self.checkpoint is not None:
            # A start such as zero can hide a change, so try a second point too.
            nearby = np.clip(start * 1.01 + 1e-3, space.lower, space.upper)
            sample = np.hstack(
                [
                    v.mean(axis=0)
                    for v in (data, first, next(function(nearby, draws[:1])))
                ]
            )
            self.checkpoint.verify(
                "sample", sample, "the functions or shocks give other moments"
            )
        wanted = self.estimator.simulation_length
        if wanted is not None and not function.expected and function.n_rows != wanted:
            raise ValueError(
                f"`simulation_length` is {wanted}, but `simulator` returned "
                f"{function.n_rows} rows after `burn_in`. Return one row per shock, "
                "or leave it unset."
            )
        solver = self.job.settings.solver
        n_jobs = solver.n_jobs if solver.n_starts == 1 or self.checkpoint else None
        length = len(first) if function.has_rows else function.n_rows
        return Simulations(function, draws, n_jobs, self.checkpoint), length

    def _configure(self, model: SimulatedModel) -> None:
        model.simulated_covariance = self.simulated_covariance
        model.noise_factor = None if self.simulated_covariance else 1.0
        learnt = self.job.learnt
        model.cleared_of_noise = (
            learnt is not None and np.isfinite(learnt.std_errors_).all()
        )
        model.n_covariance_draws = self.n_covariance_draws
        model.exact_expectation = self.estimator.expected_moment_func is not None

    def for_sample(self, sample: Sample) -> Built:
        estimator, job = self.estimator, self.job
        conditional = check_auto_flag(
            "conditional", estimator.conditional, sample.y is not None
        )
        if job.learnt is not None:
            conditional = job.learnt.conditional_
        if conditional or estimator._is_default():
            estimator._require_y(sample, "An unconditional model needs `simulator`.")
        if not conditional and estimator._is_default():
            raise ValueError(
                "conditional=False needs `simulator`; the default model is conditional."
            )
        job.attributes["conditional_"] = conditional
        self._open_checkpoint(
            {
                "X": sample.X.native,
                "y": sample.y and sample.y.native,
                "weights": sample.rows.weights,
            }
        )
        sample = sample.expanded()
        X = self._data(sample, conditional)
        y = sample.target_for_functions(arrays=True) if conditional else None
        default = None
        if estimator._is_default():
            names, values = least_squares_start(sample)
            spread = np.std(y - values[0] - X @ values[1:])
            default = [*names, "sigma"], np.append(values, spread)
        space, start = estimator._space(X, job, default)
        simulator = self._simulator(
            X, y if conditional else X, conditional, space.names
        )
        with estimator._explaining(sample):
            function = MomentFunction(self._moment_func(X, y), simulator)
            data, names = function.observed("m")
        paired, has_rows = conditional and function.has_rows, function.has_rows
        layout = {"dealt_to": sample if conditional else None, "per_row": paired}
        draws = self.draws(self._length(len(X), conditional), FIT, **layout).hold()
        simulations, length = self._simulations(function, draws, data, space, start)
        if paired:
            return self._paired(sample, simulations, (X, y, names, data), space, start)
        if estimator.instruments is not None or not estimator.instrument_constant:
            raise ValueError(
                "`instruments` multiply the rows of a conditional model's "
                "contributions. Pass y and return rows from `moment_func`, or leave "
                "them unset."
            )
        statistics, rows = None, sample.rows
        if has_rows:
            index, rows = sample.moment_rows(len(data), "moment_func")
            data = data if index is None else data[index]
        else:
            statistics = self._bootstrap(function, simulations, sample, data.shape[1])
        derivative = estimator._derivative(X, y, len(names), len(start))
        model = SampleDifferences(
            simulations, data, names, rows, statistics, space, derivative
        )
        self._finish(model, length, varying=conditional)
        dependent = (
            job.settings.rule.serial or self.simulated_covariance or rows.clusters
        )
        if not dependent and rows.scale is None and job.learnt is None:
            model.shuffled_means = function.shuffled_means
        return Built(model, space, start)

    def _paired(
        self,
        sample: Sample,
        simulations: Simulations,
        observed: tuple[Any, Any, list[str], Array],
        space: ParameterSpace,
        start: Array,
    ) -> Built:
        X, y, names, data = observed
        instruments = self.estimator.instruments
        if self.estimator.moment_func is None:
            if instruments is None:
                instruments = sample.features
            if not (
                isinstance(instruments, dict | OptimalInstruments)
                or callable(instruments)
            ):
                instruments = {names[0]: instruments, names[1]: []}
        index = sample.moment_rows(len(data), "moment_func")[0]

        def make(chosen: Any, derivative: Any) -> RowDifferences:
            model = RowDifferences(simulations, data, index, chosen, space, derivative)
            self._configure(model)
            return model

        described = (X, y, names, len(data))
        return self.estimator._instrumented(
            make, instruments, sample, described, space, start, self.job
        )

    def _bootstrap(
        self,
        function: MomentFunction,
        simulations: Simulations,
        sample: Sample,
        width: int,
    ) -> Statistics:
        simulator = function.simulator
        if sample.rows.scale is not None:
            raise ValueError(
                "Statistics without rows cannot take sampling weights. Return one row "
                "of contributions per observation from `moment_func`."
            )
        contrast = None
        if simulator.conditional and not function.expected:
            draws = simulations.further(COVARIANCE, CONTRAST_DRAWS, plain=True)
            contrast = partial(function.contrast, draws=draws)

        def series() -> Array:
            table = Table(
                np.reshape(simulator.like, (-1, 1))
                if len(simulator.like.shape) == 1
                else simulator.like
            )
            return table.matrix([j for j in range(table.width) if table.is_numeric(j)])

        count = self.n_covariance_draws or max(1000, 20 * width)
        return BootstrappedStatistics(
            function.statistics,
            contrast,
            series,
            sample.rows,
            self.job.settings.rule,
            count,
            self.job.seed,
            simulations.once,
            self.simulated_covariance,
        )

    def _finish(self, model: SampleDifferences, length: int, varying: bool) -> None:
        settings = self.job.settings
        self._configure(model)
        model.n_simulated = length * len(model.simulations.draws)
        if self.simulated_covariance and model.exact_expectation:
            raise ValueError(
                "covariance_source='simulation' needs full draws, which vary as data "
                "do; those of `expected_moment_func` vary less. Use 'data'."
            )
        plain = model.plain_draws and not self.simulated_covariance
        centred = model.statistics is not None or (
            settings.rule.center and settings.weight_rule.center
        )
        model.constant_covariance = plain and centred and not varying
        rowwise = plain and model.statistics is None
        model.noise_factor = 1 + model.rows.n / model.n_simulated if rowwise else None

    def for_published(self, values: Any, cov: Any, n_samples: Any) -> Built:
        estimator, job = self.estimator, self.job
        for option in (
            "kernel",
            "bandwidth",
            "covariance",
            "weight_covariance",
            "clusters",
            "time",
            "instruments",
        ):
            if getattr(estimator, option) is not None:
                raise ValueError(
                    f"fit_moments has no rows for `{option}` to apply to. Leave it "
                    "unset."
                )
        if estimator._is_default() or estimator.conditional is True:
            raise ValueError("fit_moments needs an unconditional `simulator`.")
        given, data, V = read_published(values, cov)
        n = check_count("n_samples", n_samples, 2)
        job.attributes["conditional_"] = False
        self._open_checkpoint({"values": data, "cov": V, "n_samples": n})
        space, start = estimator._space(None, job, None)
        simulator = self._simulator(None, None, False, space.names)
        draws = self.draws(self._length(n, False)).hold()
        function = MomentFunction(self._moment_func(None, None), simulator)
        function.n_rows = self._length(n, False)
        names = function.published(given, len(data), start, draws)
        if given is not None and len(names) == len(given):
            order = np.argsort(locate("values", given, names, "moment"))
            data, V = data[order], V[np.ix_(order, order)]
        simulations, length = self._simulations(
            function, draws, data[None], space, start
        )
        derivative = estimator._derivative(None, None, len(names), len(start))
        statistics = PublishedStatistics(V * n)
        model = SampleDifferences(
            simulations, data[None], names, Rows(n), statistics, space, derivative
        )
        self._finish(model, length, varying=False)
        return Built(model, space, start)
