"""Speed of Poisson fits with absorbed effects."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from other_programs import fixest
from speed_effects import workers
from timing import Race, Rows, peak_memory, race, size

from skgmm import GeneralizedLinearGMM


def visits(n: int, random: bool) -> Any:
    """The linear benchmark's workers, or the same with a random firm in each year."""
    rng, frame = np.random.default_rng(1), workers(n, False).drop(columns="z1")
    if random:
        frame["firm"] = rng.permutation(frame["firm"])
    index = 0.2 * frame["x"] - 0.2 * frame["w"] + 0.1 * frame["z0"]
    for label in ("worker", "firm"):
        index += rng.normal(0, 0.4, n)[frame[label]]
    return frame.assign(y=rng.poisson(np.exp(index) * rng.gamma(2, 0.5, n)))


def trade(countries: int, years: int = 20) -> Any:
    rng = np.random.default_rng(0)
    i, j, t = np.indices((countries, countries, years)).reshape(3, -1)
    i, j, t = (label[i != j] for label in (i, j, t))
    sizes = rng.normal(0, 1.5, (countries, 1)) + rng.normal(
        0, 0.3, (2, countries, years)
    )
    pairs = rng.normal(size=(countries, countries))
    treaty = 1.0 * (t >= rng.integers(-years, 4 * years, pairs.shape)[i, j])
    tariff = rng.normal(size=len(t))
    index = (
        1 + 0.3 * treaty - 0.1 * tariff + sizes[0, i, t] + sizes[1, j, t] + pairs[i, j]
    )
    y = rng.poisson(np.exp(index) * rng.gamma(2, 0.5, len(t)))
    labels = {"it": i * years + t, "jt": j * years + t, "pair": i * countries + j}
    return pd.DataFrame({"y": y, "treaty": treaty, "tariff": tariff} | labels)


def _races(name: str, frame: Any, formula: str, cluster: str) -> Rows:
    def ours() -> Any:
        model = GeneralizedLinearGMM(formula=formula, clusters=cluster, inference="dof")
        return model.fit(frame).params_, model.std_errors_

    def peer() -> Any:
        fit = import_module("pyfixest").fepois(formula, frame, vcov={"CRV1": cluster})
        return fit.coef().to_numpy(), fit.se().to_numpy()

    times, (found, theirs) = race(ours, peer)
    assert_allclose(found[0], theirs[0], rtol=1e-5)
    assert_allclose(found[1], theirs[1], rtol=1e-2)
    yield Race(name, "pyfixest", *times)
    if timing := fixest(frame, f"fepois({formula}, d, ~{cluster}, notes=F)"):
        assert_allclose(np.concatenate(found), timing[1], rtol=1e-4)
        yield Race(name, "R's fixest", times[0], timing[0])
    share = peak_memory(ours) / frame.memory_usage().sum()
    yield f"{name}: {share:.2g} times the input in extra memory."


def poisson() -> Rows:
    formula = "y ~ x + w + z0 | worker + firm"
    for kind, n in [
        ("random", 1_000_000),
        ("lasting", 1_000_000),
        ("lasting", 250_000),
    ]:
        frame = visits(size(n, 4000), kind == "random")
        yield from _races(f"Poisson, {kind} jobs, n = {n:,}", frame, formula, "firm")


def gravity() -> Rows:
    frame, formula = trade(size(150, 15)), "y ~ treaty + tariff | it + jt + pair"
    name = f"Poisson, three-way gravity, n = {len(frame):,}"
    yield from _races(name, frame, formula, "pair")


WORKLOADS = [poisson, gravity]
