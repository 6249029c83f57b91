"""SMMEstimator's options for shocks, as draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rankdata

from skgmm._core.shocks import Draws, Shocks
from skgmm._input.functions import as_numbers
from skgmm._input.sample import Sample
from skgmm._linalg import Array
from skgmm._memory import require_memory
from skgmm._options import check_count, choose

DEFAULT_SIMULATIONS = 20


def _normal(rng: np.random.Generator, n_rows: int) -> Array:
    return rng.standard_normal(n_rows)


def _uniform(rng: np.random.Generator, n_rows: int) -> Array:
    return rng.random(n_rows)


MAKERS: dict[str, Callable[..., Array] | None] = {
    "normal": _normal,
    "uniform": _uniform,
    "rng": None,
}


def _canonical_order(sample: Sample) -> Array:
    """Rank rows by their content, so that shuffling them leaves each its shocks."""
    X, y = sample.X, sample.y
    assert y is not None
    # Ranks, and a sum that ignores the columns' order, keep this free of units.
    key = np.zeros(X.length, dtype=np.int64)
    for j in filter(X.is_numeric, sample.features):
        key += (1e6 * np.sqrt(rankdata(X.numeric(j)))).astype(np.int64)
    return np.argsort(np.lexsort([key, *y.matrix(range(y.width)).T]))


def _given(estimator: Any, n_rows: int, stream: int, learnt: Any) -> Draws:
    shocks = estimator.shocks
    array = shocks if isinstance(shocks, np.ndarray) else as_numbers(shocks, "shocks")
    if array.ndim < 2 or not len(array) or not np.isfinite(array).all():
        raise ValueError(
            "An array of `shocks` must be finite, with one entry per simulation along "
            f"its first axis, such as (n_simulations, n_rows); got shape {array.shape}."
        )
    if (
        estimator.n_simulations not in (None, len(array))
        or estimator.variance_reduction
    ):
        raise ValueError(
            f"An array of `shocks` fixes the draws: {len(array)} along its first "
            "axis. Leave `n_simulations` and `variance_reduction` unset."
        )
    per_row = learnt is not None and array.shape[1] == learnt.n_samples_
    if per_row and learnt.conditional_ and n_rows != array.shape[1]:
        # New rows borrow the shocks of the rows that were fitted.
        array = array[:, np.arange(n_rows) % array.shape[1]]
    return Draws(None, stream, range(len(array)), array)


def read_shocks(
    estimator: Any,
    n_rows: int,
    seed: int,
    stream: int,
    learnt: Any,
    dealt_to: Sample | None = None,
    per_row: bool = False,
) -> Draws:
    """Return the draws. Independent shocks go to `dealt_to`'s rows by their content."""
    make, count = estimator.shocks, estimator.n_simulations
    if not (isinstance(make, str) or callable(make)):
        return _given(estimator, n_rows, stream, learnt)
    count = (
        DEFAULT_SIMULATIONS if count is None else check_count("n_simulations", count)
    )
    require_memory(
        20.0 * count + n_rows,
        f"{count:,} simulations of {n_rows:,} rows",
        "Lower `n_simulations` or `simulation_length`.",
    )
    reduction = estimator.variance_reduction
    if reduction is not None:
        reduction = choose(
            "variance_reduction", reduction, ["antithetic", "sobol"], "None"
        )
    if reduction == "antithetic" and count % 2:
        raise ValueError(
            f"Antithetic draws come in pairs: make `n_simulations` even; got {count}."
        )
    if isinstance(make, str):
        make = MAKERS[choose("shocks", make, MAKERS, "a callable or an array")]
    if make is None and estimator.vectorized:
        raise ValueError('vectorized=True needs arrays of shocks, so not shocks="rng".')
    order = None
    if (
        make in (_normal, _uniform)
        and dealt_to is not None
        and dealt_to.X.length == n_rows
    ):
        order = _canonical_order(dealt_to)
    shocks = Shocks(make, n_rows, count, seed, reduction, per_row, order)
    return Draws(shocks, stream, range(count))
