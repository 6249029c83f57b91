"""The user's functions on data with missing values: which rows can they do without?"""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._callables.alignment import Placed
from skgmm._callables.arguments import explaining
from skgmm._callables.calling import read_output
from skgmm._callables.incomplete import usable_rows
from skgmm._data.categorical import with_dummies
from skgmm._data.dataset import Dataset, densified
from skgmm._nonlinear.conditional_moments import (
    instrument_columns,
    with_instrument_values,
)
from skgmm._nonlinear.starts import near_start, read_parameters
from skgmm._smm.assembly import fitted_moment_func, is_conditional
from skgmm._smm.sample_moments import SampleMoments
from skgmm._smm.shocks import FIT, read_shocks
from skgmm._smm.simulation_options import LearntSimulation, SimulationOptions
from skgmm._smm.simulator import Simulator, make_simulator
from skgmm._utils.linalg import Array
from skgmm.base._spec import Spec


def _in_every_row(values: Array, length: int) -> Placed:
    return Placed(np.tile(values.ravel(), (length, 1)), None)


class _Trials:
    """The user's functions, on versions of one data set."""

    def __init__(
        self,
        spec: Spec[SimulationOptions],
        learnt: LearntSimulation | None,
        conditional: bool,
    ) -> None:
        self.spec, self.options = spec, spec.own
        self.learnt, self.conditional = learnt, conditional
        self.solutions: Any = None
        self.func = learnt and learnt.moment_func

    def _simulator(self, data: Dataset) -> Simulator:
        expected = self.options.expected is not None
        return make_simulator(self.options, data, self.conditional, expected)

    def instruments(self, data: Dataset) -> list[int]:
        instruments = self.options.instruments
        X = self._simulator(with_dummies(data)).X if callable(instruments) else None
        return instrument_columns(instruments, data, X)

    def simulated(self, data: Dataset) -> tuple[Array, Array]:
        """Return one draw."""
        simulator, n = self._simulator(with_dummies(data)), data.X.length
        space, start = read_parameters(self.spec.parameters, simulator.X, self.learnt)
        simulator = simulator.named(space.names)
        simulator = replace(simulator, solutions=self.solutions or simulator.solutions)
        self.solutions = simulator.solutions
        draws = read_shocks(self.options, n + self.options.burn_in, 0, FIT, self.learnt)
        output = next(simulator.outputs(near_start(space, start), draws.plain()[:1]))
        values = read_output(output, simulator.option)[0]
        whole = values.ndim and len(values) >= n
        result = Placed(values[-n:], None) if whole else _in_every_row(values, n)
        return result.spread(n), result.present(n)

    def observed(self, data: Dataset) -> tuple[Array, Array]:
        """Return the data's contributions and instruments. Statistics fill all rows."""
        data = with_dummies(data)
        simulator, n = self._simulator(data), data.X.length
        with explaining(data):
            self.func = self.func or fitted_moment_func(
                self.options.moment_func, simulator, None
            )
            moments = SampleMoments(self.func, simulator).fitted_to(simulator.like)
            result = moments(simulator.like)
        if moments.table is not None or (
            result.rows is None and not n / 2 < len(result.values) <= n
        ):
            result = _in_every_row(result.values, n)
        return with_instrument_values(
            result, self.options.instruments, data, simulator.X
        )


def simulable_rows(
    data: Dataset, spec: Spec[SimulationOptions], learnt: LearntSimulation | None
) -> Dataset:
    """Refuse or leave out the rows that lack a value which the functions read."""
    data = densified(data)
    # The default functions read every column.
    if spec.own.default or spec.own.moment_func is None:
        data = data.complete()
        data.X.check_finite(
            j
            for j in data.features
            if data.X.holds_numbers(j) and j not in data.categorical
        )
        return data
    conditional = learnt.conditional if learnt else is_conditional(spec.own, data, None)
    trials = _Trials(spec, learnt, conditional)
    observed = None if conditional and data.y is None else trials.observed
    return usable_rows(
        data, observed, trials.instruments, trials.simulated if conditional else None
    )
