"""Measure coverage with high leverage, unequal clusters and overlapping returns.

    python examples/benchmarks/hard_designs.py [--quick] [word ...]

A word picks the designs whose names hold it. The whole run takes about half an hour
of processor time. The true coefficient of x is 1.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

from skgmm import GMMRegressor
from skgmm.resampling import monte_carlo

Array = np.ndarray
Sample = tuple[Array, Array]
REPLICATIONS = 3 if "--quick" in sys.argv else 2000
# The columns of X: x, a control, three instruments, the cluster, and an effect.
INSTRUMENTS, CLUSTER, EFFECT = [2, 3, 4], 5, 6


def sample(
    rng: np.random.Generator, iv: bool, w: Array, Z: Array, u: Array, v: Array, g: Array
) -> Sample:
    """Without `iv`, x is the first column of Z. With it, x moves with u through v."""
    x = Z @ [1, 0.3, 0.3] + v if iv else Z[:, 0]
    effect = rng.permutation(len(u)) % 5
    return np.column_stack([x, w, Z, g, effect]), x + w + u


def skewed(rng: np.random.Generator, iv: bool, n: int, power: float) -> Sample:
    """Lognormal regressors, and errors whose spread is a power of the mean."""
    w, Z, (e, v) = (
        rng.lognormal(size=n),
        rng.lognormal(size=(n, 3)),
        rng.normal(size=(2, n)),
    )
    u = e * (1 + w + Z[:, 0]) ** power
    return sample(rng, iv, w, Z, u, 0.25 * e + 0.4 * v, np.arange(n))


def clustered(
    rng: np.random.Generator, iv: bool, sizes: Any, treated: int, shared: float
) -> Sample:
    """Errors share a part of their variance in a cluster, and regressors half."""
    g = np.repeat(np.arange(len(sizes)), sizes)

    def draw(share: float) -> Array:
        common = rng.normal(size=len(sizes))[g]
        return np.sqrt(share) * common + np.sqrt(1 - share) * rng.normal(size=len(g))

    u, Z = draw(shared), np.column_stack([draw(0.5) for _ in range(3)])
    if treated:
        Z[:, 0] = 2 * (rng.permutation(len(sizes)) < treated)[g]
    return sample(rng, iv, draw(0.5), Z, u, 0.25 * u + 0.4 * draw(shared), g)


def staggered(rng: np.random.Generator, iv: bool, sizes: Any, treated: int) -> Sample:
    """Some clusters are treated from a period on. Their own shocks persist."""
    g = np.repeat(np.arange(len(sizes)), 5 * np.asarray(sizes))
    period, n = np.arange(len(g)) % 5, len(g)
    shocks = lfilter([0.3], [1, -0.7], rng.normal(size=(len(sizes), 5)))
    u, Z = shocks[g, period] + rng.normal(size=n), rng.normal(size=(n, 3))
    starts = np.where(
        rng.permutation(len(sizes)) < treated, rng.integers(1, 5, len(sizes)), 5
    )
    Z[:, 0] = 2 * (period >= starts[g])
    X, y = sample(
        rng, iv, rng.normal(size=n), Z, u, 0.25 * u + 0.4 * rng.normal(size=n), g
    )
    X[:, EFFECT] = period
    return X, y


def overlapping(
    rng: np.random.Generator, iv: bool, n: int, root: float, link: float
) -> Sample:
    """Twelve periods' returns, whose shocks have a `link` to the predictor's."""
    e = rng.normal(size=(n + 312, 6))
    series = lfilter([np.sqrt(1 - root**2)], [1, -root], e[:, :4], axis=0)[
        300 : n + 300
    ]
    returns = link * e[:, 0] + np.sqrt(1 - link**2) * e[:, 4]
    u = np.convolve(returns[301:], np.ones(12) / np.sqrt(12), "valid")
    v = 0.25 * u + 0.4 * e[:n, 5]
    return sample(rng, iv, series[:, 3], series[:, :3], u, v, np.arange(n))


def growing(count: int, smallest: int, largest: int) -> Array:
    return np.geomspace(smallest, largest, count).round().astype(int)


BY_CLUSTER, KERNEL = {"clusters": CLUSTER}, {"kernel": "bartlett"}
HALF, SIXTEEN = [220] + [20] * 11, growing(16, 3, 135)
DESIGNS: dict[str, tuple[Callable[..., Sample], dict[str, Any], dict[str, Any]]] = {
    "skewed, n = 40, spread as the mean": (skewed, {"n": 40, "power": 1}, {}),
    "skewed, n = 40, equal spread": (skewed, {"n": 40, "power": 0}, {}),
    "skewed, n = 150, spread as the mean": (skewed, {"n": 150, "power": 1}, {}),
    "skewed, n = 60, spread as its square": (skewed, {"n": 60, "power": 2}, {}),
    "16 clusters of 3 to 135, 4 treated": (
        clustered,
        {"sizes": SIXTEEN, "treated": 4, "shared": 0.2},
        BY_CLUSTER,
    ),
    "30 clusters of 2 to 100, 8 treated": (
        clustered,
        {"sizes": growing(30, 2, 100), "treated": 8, "shared": 0.5},
        BY_CLUSTER,
    ),
    "20 clusters of 5 to 80, 2 treated": (
        clustered,
        {"sizes": growing(20, 5, 80), "treated": 2, "shared": 0.2},
        BY_CLUSTER,
    ),
    "12 clusters, one with half the rows": (
        clustered,
        {"sizes": HALF, "treated": 0, "shared": 0.2},
        BY_CLUSTER,
    ),
    "12 clusters, one with half, 6 treated": (
        clustered,
        {"sizes": HALF, "treated": 6, "shared": 0.2},
        BY_CLUSTER,
    ),
    "20 clusters in a panel, 6 treated": (
        staggered,
        {"sizes": growing(20, 1, 25), "treated": 6},
        BY_CLUSTER,
    ),
    "overlapping, n = 500, root 0.95": (
        overlapping,
        {"n": 500, "root": 0.95, "link": 0},
        KERNEL,
    ),
    "overlapping, n = 240, root 0.9": (
        overlapping,
        {"n": 240, "root": 0.9, "link": 0},
        KERNEL,
    ),
    "overlapping, n = 600, root 0.98, linked": (
        overlapping,
        {"n": 600, "root": 0.98, "link": -0.5},
        KERNEL,
    ),
}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "OLS": {"exogenous": [0, 1]},
    "2SLS": {"weighting": "one-step"},
    "two-step": {},
}


def cell(name: str, estimator: str, absorb: bool, inference: str) -> str:
    generate, shape, options = DESIGNS[name]
    iv = estimator != "OLS"
    roles = {"endogenous": [0], "exogenous": [1], "instruments": INSTRUMENTS}
    options = options | (roles if iv else {}) | ESTIMATORS[estimator]
    if absorb:
        options["absorb"] = [EFFECT] + [CLUSTER] * (generate is staggered)
    result = monte_carlo(
        GMMRegressor(inference=inference, **options),
        partial(generate, iv=iv, **shape),
        {"x0": 1.0},
        n_replications=REPLICATIONS,
        n_jobs=-1,
        random_state=0,
    )
    return f"{100 * result['coverage'][0]:.1f}" + "*" * bool(result["n_failed"][0])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    words = [word for word in sys.argv[1:] if word != "--quick"] or [""]
    print("design | textbook OLS | OLS, 2SLS, two-step | the same, absorbing effects")
    for name in (name for name in DESIGNS if any(word in name for word in words)):
        cells = [cell(name, "OLS", False, "asymptotic")] + [
            ", ".join(cell(name, e, absorb, "finite-sample") for e in ESTIMATORS)
            for absorb in (False, True)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
