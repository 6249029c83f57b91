"""Time each workload at its benchmark size and at ten times that.

    python examples/benchmarks/scaling.py

It needs about 6 GB of memory, and 2 GB in the temporary folder.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import designs
import numpy as np
from designs import linear_data, linear_model

from skgmm.covariance import HACCovariance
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


WORKLOADS: dict[str, tuple[Callable[[int], Run], int]] = {
    "two-step, rows": (linear, 1_000_000),
    "two-step, small, rows": (linear, 500),
    "two-step on a read-only memory map, rows": (mapped, 1_000_000),
    "two-step, clusters of 10": (clustered, 10_000),
    "two-step with 500 moments, rows": (many_moments, 10_000),
    "two-step, Bartlett 50 lags, rows": (lambda n: linear(n, bandwidth=50), 200_000),
    "Bartlett S, rows": (lambda n: long_run(n, 20, "bartlett", 100), 1_000_000),
    "quadratic spectral S, rows": (
        lambda n: long_run(n, 10, "quadratic-spectral", 20),
        100_000,
    ),
    "linear CUE, rows": (lambda n: linear(n, weighting="cue"), 20_000),
    "exponential IV, rows": (exponential, 100_000),
    "SMM, rows per path": (smm, 5000),
    "999 pairs resamples, rows": (resamples, 2000),
}


def measure(run: Run) -> tuple[float, float]:
    """Return the better time of two runs, and the first one's extra memory."""
    times = []
    tracemalloc.start()
    for _ in range(2):
        begun = time.perf_counter()
        run()
        times.append(time.perf_counter() - begun)
        if tracemalloc.is_tracing():
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    return min(times), peak / 1e6


if __name__ == "__main__":
    print(
        "| workload | size | seconds | at ten times the size | extra MB there |\n"
        + "| --- " * 5
        + "|"
    )
    with (FOLDER := tempfile.TemporaryDirectory()):
        for name, (make, size) in WORKLOADS.items():
            (seconds, _), (longer, memory) = (
                measure(make(n)) for n in (size, 10 * size)
            )
            print(
                f"| {name} | {size:,} | {seconds:.2g} | {longer / seconds:.1f}x | "
                f"{memory:.0f} |",
                flush=True,
            )
