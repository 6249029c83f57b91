"""Measure how often 95% intervals cover, and how often J rejects a true model.

    python examples/benchmarks/interval_coverage.py [--quick] [name ...]

A name is "analytic", "bootstrap" or a design. The whole run takes about an hour
of processor time.
"""

import sys
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator
from skgmm.covariance import CosineCovariance
from skgmm.datasets import make_euler, make_iv, make_time_series_iv
from skgmm.exceptions import ReplicationWarning
from skgmm.resampling import monte_carlo

Array = np.ndarray


def persistent(rng: np.random.Generator) -> Any:
    return make_time_series_iv(250, strength=0.6, random_state=rng)


def heteroskedastic(rng: np.random.Generator) -> Any:
    return make_iv(
        150, n_instruments=10, endogeneity=0.3, heteroskedastic=True, random_state=rng
    )


def clustered(rng: np.random.Generator) -> Any:
    own, shared = (
        np.column_stack(make_iv(n, strength=0.6, random_state=rng)) for n in (500, 20)
    )
    data = (own + shared.repeat(25, axis=0)) / np.sqrt(2)
    return np.column_stack([data[:, :-1], np.arange(500) // 25]), data[:, -1]


def euler_data(rng: np.random.Generator) -> Any:
    return make_euler(200, random_state=rng), None


def euler(params: Array, X: Array, y: None) -> Array:
    return params[0] * X[:, 0] ** -params[1] * X[:, 1] - 1


def normal_data(rng: np.random.Generator) -> Any:
    return rng.normal(1, 1, size=(200, 1)), None


def simulator(params: Array, shocks: Array, X: Array) -> Array:
    return params[0] + params[1] * shocks


def powers(X: Array, y: None) -> Array:
    return np.hstack([X, X * X, X * X * X])


def iv(n_instruments: int, **options: Any) -> GMMRegressor:
    return GMMRegressor(
        endogenous=[0], instruments=range(1, n_instruments + 1), **options
    )


SLOPE = {"x0": 1.0}
DESIGNS = {
    "persistent-cosine": (iv(4, covariance=CosineCovariance()), persistent, SLOPE),
    "persistent-bartlett": (iv(4, kernel="bartlett"), persistent, SLOPE),
    "heteroskedastic": (iv(10), heteroskedastic, SLOPE),
    "clustered": (iv(4, clusters=5), clustered, SLOPE),
    "euler": (
        NonlinearGMM(
            residual_func=euler, instruments=[2, 3], start={"discount": 1, "gamma": 1}
        ),
        euler_data,
        {"gamma": 2.0},
    ),
    "smm": (
        SMMEstimator(simulator, powers, start={"mu": 0, "sigma": 1}, n_simulations=2),
        normal_data,
        {"sigma": 1.0},
    ),
}


def study(estimators: Any, design: str, replications: int, **options: Any) -> Any:
    count = 2 if "--quick" in sys.argv else replications
    return monte_carlo(
        estimators,
        *DESIGNS[design][1:],
        n_replications=count,
        n_jobs=-1,
        random_state=0,
        **options,
    )


def show(design: str, method: str, result: Any, row: int, prefix: str = "") -> None:
    covered, rejected = (
        result[prefix + key][row] for key in ("coverage", "j_rejection")
    )
    width, failed = (
        result[prefix + "width"][row] / result["width"][0],
        result["n_failed"][row],
    )
    print(
        f"| {design} | {method} | {covered:.1%} | {width:.2f} | {rejected:.1%} | "
        f"{failed} |",
        flush=True,
    )


def analytic(design: str) -> None:
    model = DESIGNS[design][0]
    models = {
        "textbook": model,
        "finite-sample": clone(model).set_params(inference="finite-sample"),
    }
    for weighting in (
        ("one-step", "iterated", "cue") if isinstance(model, GMMRegressor) else ()
    ):
        models[f"finite-sample, {weighting}"] = clone(
            models["finite-sample"]
        ).set_params(weighting=weighting)
    result = study(models, design, 4000)
    for row, method in enumerate(models):
        show(design, method, result, row)


def bootstrap(design: str) -> None:
    count = 39 if design == "smm" else 99
    result = study(DESIGNS[design][0], design, 1000, bootstrap={"n_resamples": count})
    show(design, "studentised bootstrap", result, 0, "bootstrap_")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ReplicationWarning)  # the table counts them
    print(
        "| design | interval | covers | width | J rejects | failed |\n"
        + "| --- " * 6
        + "|"
    )
    for design in [name for name in DESIGNS if name in sys.argv] or DESIGNS:
        for part in [f for f in (analytic, bootstrap) if f.__name__ in sys.argv] or (
            analytic,
            bootstrap,
        ):
            part(design)
