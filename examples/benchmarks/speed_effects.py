"""Speed of linear fits with absorbed effects."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from other_programs import fixest
from timing import Race, Rows, peak_memory, race, size

from skgmm import GMMRegressor


def workers(n: int, chain: bool) -> Any:
    """Ten years per worker and 200 rows per firm, with moves in a fifth of years."""
    rng, n_firms = np.random.default_rng(0), n // 200
    worker = np.arange(n) // 10
    spell = np.cumsum((rng.random(n) < 0.2) | (np.arange(n) % 10 == 0))
    firm = rng.integers(n_firms, size=n + 1)[spell]
    if chain:
        firm = np.minimum(worker // 20 + firm % 2, n_firms - 1)
    effects = rng.normal(size=n // 10)[worker] + rng.normal(size=n_firms)[firm]
    z0, z1, w, u, v = rng.normal(size=(5, n))
    x = z0 + z1 + effects + u + v
    columns = {"y": x + w + effects + u, "x": x, "w": w, "z0": z0, "z1": z1}
    return pd.DataFrame(columns | {"worker": worker, "firm": firm})


def absorbed() -> Rows:
    formula = "y ~ w | worker + firm | x ~ z0 + z1"

    def ours(frame: Any) -> Callable[[], Any]:
        def run() -> Any:
            options = {"weighting": "one-step", "clusters": "firm", "inference": "dof"}
            fit = GMMRegressor(formula=formula, **options).fit(frame)
            return fit.params_, fit.std_errors_

        return run

    def peer() -> Any:
        fit = import_module("pyfixest").feols(formula, mixed, vcov={"CRV1": "firm"})
        return fit.coef()[["w", "x"]].to_numpy(), fit.se()[["w", "x"]].to_numpy()

    mixed, chain = (
        workers(size(1_000_000, 20_000), False),
        workers(size(1_000_000, 20_000), True),
    )
    (first, theirs, second), results = race(ours(mixed), peer, ours(chain))
    assert_allclose(results[0], results[1], rtol=1e-5)
    name = "2SLS absorbing two effects, n = 1,000,000"
    yield Race(name, "pyfixest", first, theirs)
    if timing := fixest(mixed, f"feols({formula}, d, ~firm, notes=F)"):
        # It lists the endogenous regressor first.
        assert_allclose(results[0], timing[1].reshape(2, 2)[:, ::-1], rtol=1e-6)
        yield Race(name, "R's fixest", first, timing[0])
    yield (
        f"Absorbing takes {peak_memory(ours(mixed)) / mixed.memory_usage().sum():.2g} "
        "times the input in extra memory. If workers move only between neighbouring "
        f"firms it takes {second / first:.2f} times as long."
    )


WORKLOADS = [absorbed]
