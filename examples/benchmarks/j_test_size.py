"""Measure how often J rejects a true model, and how often its note doubts it.

    python examples/benchmarks/j_test_size.py [--quick] [word ...]

A word picks the designs whose names hold it. The whole run takes about ten minutes
of processor time.
"""

import sys
import warnings
from functools import partial
from typing import Any

import hard_designs
import interval_coverage
import numpy as np
from interval_coverage import iv
from sklearn.base import clone

from skgmm import DynamicPanelGMM, LinearFactorModel, NonlinearGMM
from skgmm.covariance import CosineCovariance
from skgmm.datasets import make_dynamic_panel, make_iv, make_time_series_iv

REPLICATIONS = 2 if "--quick" in sys.argv else 500
Rng = np.random.Generator


def independent(rng: Rng, n: int, q: int, errors: str = "normal") -> Any:
    X, y = make_iv(
        n, n_instruments=q, heteroskedastic=errors == "unequal", random_state=rng
    )
    others = {
        "t(3)": rng.standard_t(3, n),
        "lognormal": rng.lognormal(size=n),
        "explosive": rng.normal(size=n) * np.exp(X[:, 1]),
        "counts": rng.poisson(np.exp(X[:, 1]) * rng.gamma(0.5, 2, n)) - np.exp(X[:, 1]),
    }
    return X, X[:, 0] + others[errors] if errors in others else y


def serial(rng: Rng, n: int, root: float) -> Any:
    return make_time_series_iv(n, autocorrelation=root, random_state=rng)


def clustered(rng: Rng, sizes: Any) -> Any:
    return hard_designs.clustered(rng, True, sizes, 0, 0.5)


def panel(rng: Rng, units: int, periods: int) -> Any:
    return make_dynamic_panel(units, periods, random_state=rng), None


def normal(rng: Rng, n: int) -> Any:
    return rng.normal(size=(n, 1)), None


def powers(params: Any, X: Any, y: None, count: int) -> Any:
    e, variance = X - params[0], params[1]
    expected = [0, variance, 0, 3 * variance**2, 0, 15 * variance**3]
    return e ** np.arange(1, count + 1) - expected[:count]


def market(rng: Rng, periods: int, assets: int) -> Any:
    factors = rng.normal(0.6, 2, (periods, 2))
    noise = rng.normal(size=(periods, assets))
    return factors, factors @ rng.uniform(0, 1.5, (2, assets)) + noise


DESIGNS: dict[str, tuple[Any, Any]] = {}
for n, q, errors in [
    (60, 4, "normal"),
    (500, 4, "normal"),
    (200, 30, "normal"),
    (100, 40, "normal"),
    (150, 10, "unequal"),
    (200, 4, "t(3)"),
    (200, 10, "lognormal"),
    (200, 4, "explosive"),
    (200, 4, "counts"),
    (200, 10, "counts"),
]:
    name = f"IV, n = {n}, {q} instruments, {errors} errors"
    DESIGNS[name] = iv(q), partial(independent, n=n, q=q, errors=errors)
for n, q in [(100, 4), (200, 30)]:
    for name, options in {
        "2SLS": {"weighting": "one-step"},
        "Sargan": {"covariance": "homoskedastic"},
    }.items():
        model, sample = iv(q, **options), partial(independent, n=n, q=q)
        DESIGNS[f"{name}, n = {n}, {q} instruments"] = model, sample
for n, root in [(100, 0.5), (250, 0.7), (250, 0.9), (2000, 0.8)]:
    sample = partial(serial, n=n, root=root)
    DESIGNS[f"Bartlett, n = {n}, root {root}"] = iv(4, kernel="bartlett"), sample
for n in (250, 2000):
    model, sample = iv(4, covariance=CosineCovariance()), partial(serial, n=n, root=0.7)
    DESIGNS[f"cosine, n = {n}, root 0.7"] = model, sample
for name, sizes in {
    "10 clusters": [20] * 10,
    "20 clusters": [20] * 20,
    "60 clusters": [10] * 60,
    "30 clusters of 2 to 100": hard_designs.growing(30, 2, 100),
    "100 clusters of 2 to 100": hard_designs.growing(100, 2, 100),
    "12 clusters, one with half the rows": hard_designs.HALF,
    "50 clusters, one with half the rows": [490] + [10] * 49,
}.items():
    model = iv(3).set_params(instruments=[2, 3, 4], exogenous=[1], clusters=5)
    DESIGNS[name] = model, partial(clustered, sizes=sizes)
for name in ("euler", "smm"):
    DESIGNS[name] = interval_coverage.DESIGNS[name][:2]
for n, count in [(100, 4), (500, 4), (5000, 4), (500, 6), (5000, 6)]:
    model = NonlinearGMM(partial(powers, count=count), start=[0, 1])
    DESIGNS[f"{count} powers of {n} normal values"] = model, partial(normal, n=n)
for units, periods in [(200, 7), (60, 8)]:
    model = DynamicPanelGMM(dependent="y", exogenous="x", entity="unit", time="time")
    sample = partial(panel, units=units, periods=periods)
    DESIGNS[f"panel of {units} units, {periods} periods"] = model, sample
for periods, assets in [(600, 10), (120, 10), (360, 25), (120, 25), (60, 25)]:
    sample = partial(market, periods=periods, assets=assets)
    for method in ("two-pass", "sdf"):
        name = f"{method}, {assets} assets, {periods} periods"
        DESIGNS[name] = LinearFactorModel(method=method), sample


def cell(name: str, inference: str) -> str:
    model, sample = DESIGNS[name]
    model, rng = clone(model).set_params(inference=inference), np.random.default_rng(1)
    tests = [model.fit(*sample(rng)).j_test() for _ in range(REPLICATIONS)]
    rejects = np.mean([test.pvalue < 0.05 for test in tests])
    notes = np.mean(["unreliable" in test.note for test in tests])
    return f"{rejects:.1%} | {notes:.0%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    words = [word for word in sys.argv[1:] if word != "--quick"] or [""]
    print("design | J rejects | noted | finite-sample J rejects | noted")
    for name in (name for name in DESIGNS if any(word in name for word in words)):
        cells = [cell(name, inference) for inference in ("asymptotic", "finite-sample")]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
