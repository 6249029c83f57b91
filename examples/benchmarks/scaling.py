"""Time each workload at its benchmark size and at ten times that.

    python examples/benchmarks/scaling.py [--quick] [workload ...]

It needs 6 GB of memory, 4 GB in the temporary folder, and Linux for its memory cap.
The workloads' names are the keys of WORKLOADS, and "capped".
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
from designs import linear_data, linear_model
from factor_models import market
from sklearn.linear_model import Ridge
from speed_counts import visits
from speed_effects import workers
from timing import QUICK, peak_memory, size

from skgmm import (
    DynamicPanelGMM,
    GeneralizedLinearGMM,
    GMMRegressor,
    LinearFactorModel,
    MinimumDistance,
    PartiallyLinearGMM,
    SequentialGMM,
    SystemGMM,
)
from skgmm.covariance import HACCovariance, SpatialCovariance, SurveyCovariance
from skgmm.datasets import make_dynamic_panel
from skgmm.inference import margins, profile, stack
from skgmm.resampling import bootstrap

Run = Callable[[], Any]


def linear(n: int, **options: Any) -> Run:
    X, y = linear_data(n)
    return lambda: linear_model(**options).fit(X, y)


def mapped(n: int) -> Run:
    X, y = linear_data(n)
    path = Path(FOLDER.name) / f"{n}.npy"
    np.save(path, X)
    X = np.load(path, mmap_mode="r")
    return lambda: linear_model().fit(X, y)


def clustered(n_clusters: int) -> Run:
    X, y = linear_data(10 * n_clusters)
    X = np.column_stack([X, np.arange(len(X)) % n_clusters])
    return lambda: linear_model(clusters=20).fit(X, y)


def many_moments(n: int) -> Run:
    X, y = linear_data(n, 491)
    return lambda: linear_model(491).fit(X, y)


def long_run(n: int, q: int, *options: Any) -> Run:
    G = designs.moment_series(n, q)
    return lambda: HACCovariance(*options).fit(G)


def exponential(n: int) -> Run:
    X, y = designs.exponential_data(n)
    return lambda: designs.exponential_model().fit(X, y)


def smm(n: int) -> Run:
    X, shocks = designs.volatility_data(n)
    return lambda: designs.volatility_model(shocks).fit(X)


def resamples(n: int) -> Run:
    X, y = linear_data(n)
    return lambda: bootstrap(linear_model(), X, y, random_state=0)


def absorbed(n: int, effects: str = "worker + firm") -> Run:
    frame = workers(n, False).assign(year=2000 + np.arange(n) % 10)
    formula = f"y ~ w | {effects} | x ~ z0 + z1"
    model = GMMRegressor(formula=formula, weighting="one-step", clusters="firm")
    return lambda: model.fit(frame)


def people(n: int) -> Any:
    """Return a survey, whose places are as densely settled at any size."""
    rng, rows = np.random.default_rng(0), np.arange(n)
    z0, z1, w, u, v = rng.standard_normal((5, n))
    x = z0 + z1 + u + v
    east, north = rng.uniform(0, np.sqrt(n), (2, n))
    columns = {"y": x + w + u, "x": x, "w": w, "z0": z0, "z1": z1}
    columns |= {"count": rng.poisson(np.exp(0.2 * (x + w))), "works": 1 * (w + v > 0)}
    columns |= {"east": east, "north": north, "stratum": rows // 200, "psu": rows // 20}
    return pd.DataFrame(columns | {"weight": rng.uniform(50, 150, n)})


def on_people(model: Any, **options: Any) -> Callable[[int], Run]:
    return lambda n: partial(model.fit, people(n), **options)


def poisson(n: int) -> Run:
    model = GeneralizedLinearGMM(
        formula="y ~ x + w + z0 | worker + firm", clusters="firm"
    )
    return partial(model.fit, visits(n, False))


def distance(n: int) -> Run:
    rng, upper = np.random.default_rng(0), np.triu_indices(6)
    wages = rng.standard_normal((n, 1)) + rng.standard_normal((n, 6))
    model = MinimumDistance(
        lambda p: (p[0] + p[1] * np.eye(6))[upper],
        lambda X, y: X[:, upper[0]] * X[:, upper[1]],
        start=[0.5, 0.5],
    )
    return partial(model.fit, wages)


def with_residual(first: Any, X: Any) -> Any:
    return X.assign(residual=X["x"] - first.predict(X))


def learnt(n: int) -> Run:
    frame = people(n)
    model = PartiallyLinearGMM(
        Ridge(), "x", instruments=["z0", "z1"], controls=["w", "east"], random_state=0
    )
    return partial(model.fit, frame, frame["y"])


def panel(n_units: int) -> Run:
    model = DynamicPanelGMM(
        dependent="y", entity="unit", time="time", endogenous=["L1.y", "x"]
    )
    return partial(model.fit, make_dynamic_panel(n_units, 12, random_state=0))


def factors(periods: int, assets: int, **options: Any) -> Run:
    data = market(np.random.default_rng(0), periods, assets, False)
    return partial(LinearFactorModel(**options).fit, *data)


def stacked(n: int) -> Run:
    frame = people(n)
    models = {"iv": GMMRegressor(formula=IV), "ols": GMMRegressor(formula="y ~ w + x")}
    return partial(stack, {k: (model.fit(frame), frame) for k, model in models.items()})


def slopes_of_a_probit(n: int) -> Run:
    frame = people(n)
    model = GeneralizedLinearGMM(formula="works ~ x * w + z0", link="probit")
    return partial(margins, model.fit(frame), frame)


def profiled(n: int) -> Run:
    X, y = designs.exponential_data(n)
    return partial(profile, designs.exponential_model().fit(X, y), X, 4, y=y)


IV = "y ~ w + [x ~ z0 + z1]"
SPATIAL = SpatialCovariance(("east", "north"), cutoff=5, metric="euclidean")
SURVEY = SurveyCovariance("stratum", "psu")
SYSTEM = SystemGMM(
    {
        name: {"y": name, "endogenous": "x", "exogenous": "w", "instruments": Z}
        for name, Z in [("y", ["z0", "z1"]), ("count", ["z0"]), ("works", ["z1"])]
    }
)
CONTROL_FUNCTION = SequentialGMM(
    GMMRegressor(formula="x ~ w + z0 + z1"),
    GeneralizedLinearGMM(formula="count ~ w + x + residual"),
    with_residual,
)

# By name: what grows, the maker of a run, and the usual size.
WORKLOADS: dict[str, tuple[str, Callable[[int], Run], int]] = {
    "large": ("two-step, rows", linear, 1_000_000),
    "small": ("two-step, small, rows", linear, 500),
    "mapped": ("two-step on a read-only memory map, rows", mapped, 1_000_000),
    "clusters": ("two-step, clusters of 10", clustered, 10_000),
    "moments": ("two-step with 500 moments, rows", many_moments, 10_000),
    "kernel": (
        "two-step, Bartlett 50 lags, rows",
        partial(linear, bandwidth=50),
        200_000,
    ),
    "bartlett": (
        "Bartlett S, rows",
        lambda n: long_run(n, 20, "bartlett", 100),
        1_000_000,
    ),
    "spectral": (
        "quadratic spectral S, rows",
        lambda n: long_run(n, 10, "quadratic-spectral", 20),
        100_000,
    ),
    "spatial": (
        "spatial S with 80 neighbours, rows",
        on_people(GMMRegressor(formula=IV, covariance=SPATIAL)),
        20_000,
    ),
    "survey": (
        "survey S with strata of 200, rows",
        on_people(GMMRegressor(formula=IV, covariance=SURVEY), sample_weight="weight"),
        100_000,
    ),
    "cue": ("linear CUE, rows", partial(linear, weighting="cue"), 20_000),
    "absorbed": ("2SLS absorbing two effects, rows", absorbed, 1_000_000),
    "slopes": (
        "the same with a trend for each worker, rows",
        partial(absorbed, effects="worker[year] + firm"),
        250_000,
    ),
    "system": ("system of three equations, rows", on_people(SYSTEM), 100_000),
    "counts": (
        "Poisson IV, rows",
        on_people(GeneralizedLinearGMM(formula="count ~ w + [x ~ z0 + z1]")),
        100_000,
    ),
    "poisson": ("Poisson absorbing two effects, rows", poisson, 250_000),
    "exponential": ("exponential IV, rows", exponential, 100_000),
    "panel": ("dynamic panel of 12 periods, units", panel, 10_000),
    "assets": ("two-pass factor model, assets", partial(factors, 120), 1000),
    "periods": (
        "GMM factor model of 25 assets, periods",
        partial(factors, assets=25, method="gmm"),
        700,
    ),
    "learnt": ("partially linear IV with ridge, rows", learnt, 100_000),
    "sequential": (
        "control function in two steps, rows",
        on_people(CONTROL_FUNCTION),
        20_000,
    ),
    "distance": ("minimum distance on 21 covariances, rows", distance, 100_000),
    "smm": ("SMM, rows per path", smm, 5000),
    "stack": ("stack of two fits, rows", stacked, 100_000),
    "margins": ("margins of a probit, rows", slopes_of_a_probit, 50_000),
    "profile": ("profile of exponential IV, rows", profiled, 10_000),
    "resamples": ("999 pairs resamples, rows", resamples, 2000),
}


def measure(run: Run) -> tuple[float, float]:
    """Return the better time of two runs, and the first one's extra memory."""
    times, peak = [], 0
    for traced in [False] if QUICK else [True, False]:
        begun = time.perf_counter()
        if traced:
            peak = peak_memory(run)
        else:
            run()
        times.append(time.perf_counter() - begun)
    return min(times), peak / 1e6


CAPPED = """
import resource, sys, time, numpy as np
from designs import linear_model
X, y = (np.load(path, mmap_mode="r") for path in sys.argv[1:])
linear_model(exogenous=range(8)).fit(X[:100_000], y[:100_000])
used = next(int(s.split()[1]) for s in open("/proc/self/status") if "VmData" in s)
resource.setrlimit(resource.RLIMIT_DATA, (1024 * used + 400_000_000,) * 2)
for options in [{}, {"clusters": 20}, {"bandwidth": 50}, {"kernel": "bartlett"}]:
    begun = time.perf_counter()
    linear_model(exogenous=range(8), **options).fit(X, y)
    print(f"{X.nbytes / 1e6:.0f} MB under a cap of 400 MB more, {options}:", end=" ")
    print(f"{time.perf_counter() - begun:.1f} s")
"""


def capped(n: int) -> None:
    """Fit a memory map in a process that may not allocate a quarter of its size."""
    X, y = linear_data(n)
    paths = [Path(FOLDER.name) / name for name in ("X.npy", "y.npy")]
    np.save(paths[0], np.column_stack([X, np.arange(n) % 1000]))
    np.save(paths[1], y)
    subprocess.run(
        [sys.executable, "-c", CAPPED, *paths], cwd=Path(__file__).parent, check=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    known = [*WORKLOADS, "capped"]
    names = [word for word in sys.argv[1:] if word != "--quick"] or known
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"No workload is called {unknown[0]}. Choose from {', '.join(known)}.")
    print("| workload | size | time at ten times the size | seconds there | extra MB |")
    print("| --- " * 5 + "|")
    with (FOLDER := tempfile.TemporaryDirectory()):
        for label, make, usual in (WORKLOADS[n] for n in names if n != "capped"):
            sizes = [size(usual, 600)] if QUICK else [usual, 10 * usual]
            found = [measure(make(n)) for n in sizes]
            (seconds, _), (longer, memory) = found[0], found[-1]
            growth = f"{longer / seconds:.1f}x | {longer:.2g} | {memory:.0f}"
            print(f"| {label} | {usual:,} | {growth} |", flush=True)
        if "capped" in names and sys.platform == "linux":
            capped(size(10_000_000))
