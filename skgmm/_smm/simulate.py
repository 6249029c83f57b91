"""Simulating from a fitted model: one sample, or the mean of y."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skgmm._data.dataset import Dataset
from skgmm._smm.kept import Kept, Lost
from skgmm._smm.runs import Runs
from skgmm._smm.shocks import PREDICT, Draws, read_shocks
from skgmm._smm.simulation_options import LearntSimulation, SimulationOptions
from skgmm._smm.simulator import Simulator, make_simulator
from skgmm._smm.solutions import Solutions, Undefined
from skgmm._smm.store import Memory
from skgmm._utils.fingerprint import fingerprint
from skgmm._utils.linalg import Array, finite
from skgmm._utils.validation import choose

# Enough for the mean's own noise to be under a tenth of y's.
FEWEST_DRAWS = 200


@dataclass(eq=False)
class Held:
    """What a fitted estimator holds for the session, and leaves out of its pickles.

    `memory` has the fit's simulations, and `solution` is what `solver` gave at the end.
    It serves while the `stamp` stays the same. Whether solutions are `fleeting` is None
    unless a fit has compared several.
    """

    memory: Memory | None = None
    solver: Any = None
    solution: Kept | None = None
    fleeting: bool | None = None
    stamp: Any = None

    def now(self) -> Any:
        """Return what changes with the solver's code, or with what it may overwrite."""
        return fingerprint(self.solver), self.fleeting is False or Solutions.runs

    @classmethod
    def after(cls, runs: Runs, params: Array, covariance: Array) -> "Held":
        """Close a fit's work."""
        store, solutions, held = runs.store, runs.func.simulator.solutions, cls()
        if store is not None:
            store.describe("estimate", params)
            store.describe("covariance", finite(covariance))
            held.memory = store.file if isinstance(store.file, Memory) else None
        if solutions is not None:
            held.solver, held.solution = solutions.func, solutions.hand_over(params)
            held.fleeting = solutions.unreliable if solutions.several else None
            held.stamp = held.now()
        return held


def solution_of(options: SimulationOptions, learnt: LearntSimulation) -> Any:
    """Return the solution at the estimate. It is solved for again if it is not held."""
    held: Held = learnt.held
    if options.solve is None:
        return None
    with suppress(Lost):
        if held.solution and held.solver == options.solve and held.stamp == held.now():
            return held.solution.open()
    solutions = Solutions(options.solve, learnt.names, options.undefined)
    solution, solutions.fleeting = solutions(learnt.params), bool(held.fleeting)
    held.solver, held.solution = options.solve, solutions.hand_over(learnt.params)
    held.stamp = held.now()
    with suppress(Lost):
        return held.solution.open() if held.solution else solution
    return solution


def solver_near(
    options: SimulationOptions, learnt: LearntSimulation
) -> Callable[[Array], Any]:
    """Return what solves the model around the estimate, for a function to change."""
    if options.solve is None:
        return lambda _: None
    solutions = Solutions(options.solve, learnt.names, options.undefined)
    solutions.start_from(learnt.params, solution_of(options, learnt))
    solutions.fleeting = learnt.held.fleeting is not False
    return solutions.unshared


def _is_rowwise(simulator: Simulator, params: Array, draws: Draws) -> bool:
    """Tell whether each row's outcome depends on its own shocks alone."""
    first = next(iter(draws))
    if not isinstance(first, np.ndarray) or first.shape[:1] != (len(simulator.X),):
        return False
    if first.dtype == np.uint32 and first.shape == (2,):
        return False  # a JAX key, whatever the number of rows
    mixed = first.copy()
    mixed[::2] = next(iter(draws[-1:]))[::-1][::2]
    pair = Draws(None, PREDICT, range(2), np.stack([first, mixed]))
    before, after = (
        np.asarray(sample)[1::2] for sample in simulator.samples(params, pair)
    )
    return np.array_equal(before, after, equal_nan=True)


def _common_draws(shocks: Any, draws: Draws, length: int) -> Draws:
    if draws.shocks is None:
        given = np.asarray(shocks)
        values = given.reshape(-1, 1, *given.shape[2:])[
            : max(len(given), 5 * FEWEST_DRAWS)
        ]
    elif isinstance(shocks, str):
        # Evenly spaced quantiles integrate one shock better than random ones.
        values = (np.arange(len(draws)) + 0.5) / len(draws)
        if choose("shocks", shocks, ["normal", "uniform"]) == "normal":
            values = ndtri(values)
        values = values[:, None]
    else:
        values = Draws(
            replace(draws.shocks, n_rows=1), PREDICT, draws.indices
        ).stacked()
    held = np.broadcast_to(values, (len(values), length, *values.shape[2:]))
    return Draws(None, PREDICT, range(len(held)), held)


def _fitted(
    options: SimulationOptions,
    learnt: LearntSimulation,
    data: Dataset | None,
    length: int,
    seed: int,
    params: Array,
) -> tuple[Simulator, Draws]:
    simulator = make_simulator(options, data, learnt.conditional, False)
    simulator = simulator.named(learnt.names)
    if simulator.solutions is not None and np.array_equal(params, learnt.params):
        simulator.solutions.current = params.tobytes(), solution_of(options, learnt)
    draws = read_shocks(options, length + options.burn_in, seed, PREDICT, learnt)
    return simulator, draws.plain()


def simulated_sample(
    options: SimulationOptions,
    learnt: LearntSimulation,
    data: Dataset | None,
    length: int,
    seed: int,
    params: Array,
) -> Any:
    """Draw one sample with fresh shocks, or with one entry of an array of them."""
    simulator, draws = _fitted(options, learnt, data, length, seed, params)
    first = seed % len(draws) if draws.shocks is None else 0
    try:
        return next(simulator.samples(params, draws[first : first + 1]))
    except Undefined as error:
        raise ValueError(f"{error} Choose `params` where it is defined.") from None


def simulated_mean(
    options: SimulationOptions,
    learnt: LearntSimulation,
    data: Dataset,
    seed: int,
    averaged: bool,
) -> Callable[[Array], Array]:
    """Return the mean of y as a function of the parameters.

    Every row gets the same shocks where that is right. But random ones that all rows
    share would leave their noise in a mean that is `averaged` over the rows.
    """
    length = data.X.length
    simulator, draws = _fitted(options, learnt, data, length, seed, learnt.params)
    if draws.shocks is not None:
        draws = replace(draws, indices=range(max(len(draws), FEWEST_DRAWS)))
    shared = isinstance(options.shocks, str) or not averaged
    if shared and _is_rowwise(simulator, learnt.params, draws):
        draws = _common_draws(options.shocks, draws, length)

    def mean(params: Array) -> Array:
        batches = (draws[start : start + 20] for start in range(0, len(draws), 20))
        samples = (s for batch in batches for s in simulator.samples(params, batch))
        try:
            return sum(map(np.asarray, samples), np.zeros(())) / len(draws)
        except Undefined:
            if np.array_equal(params, learnt.params):
                raise
            return mean(learnt.params) * np.nan

    return mean
