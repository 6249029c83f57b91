"""The simulated mean of y, with the same shocks for every row where that is right."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skgmm._core.shocks import PREDICT, Draws
from skgmm._estimators.smm_model import SimulationPlan
from skgmm._input.sample import Sample
from skgmm._input.simulator import Simulator
from skgmm._linalg import Array
from skgmm._options import choose

FEWEST_DRAWS = 200


def _is_rowwise(simulator: Simulator, params: Array, draws: Draws) -> bool:
    """Tell whether each row's outcome depends on its own shocks alone."""
    first = next(iter(draws))
    if not isinstance(first, np.ndarray) or first.shape[:1] != (len(simulator.X),):
        return False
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


def simulated_mean(plan: SimulationPlan, sample: Sample) -> Array:
    estimator, length = plan.estimator, sample.X.length
    simulator, params = plan.fitted_simulator(sample), estimator.params_
    draws = plan.draws(length, PREDICT).plain()
    if draws.shocks is not None:
        draws = replace(draws, indices=range(max(len(draws), FEWEST_DRAWS)))
    if _is_rowwise(simulator, params, draws):
        draws = _common_draws(estimator.shocks, draws, length)
    batches = (draws[start : start + 20] for start in range(0, len(draws), 20))
    samples = (
        np.asarray(s) for batch in batches for s in simulator.samples(params, batch)
    )
    return sum(samples, np.zeros(())) / len(draws)
