"""Measure SMM's coverage.

    python examples/benchmarks/smm_studies.py [--quick]

The whole run takes about a quarter of an hour of processor time.
"""

import sys
from typing import Any

import numpy as np

from skgmm import SMMEstimator
from skgmm.datasets import make_iv
from skgmm.resampling import monte_carlo

Array = np.ndarray
SHARE = 0.004 if "--quick" in sys.argv else 1


def normal_sample(rng: np.random.Generator) -> Any:
    return rng.normal(1, 1, size=(500, 1)), None


def location_scale(params: Array, shocks: Array, X: Array) -> Array:
    return params[0] + params[1] * shocks


def line(params: Array, shocks: Array, X: Array) -> Array:
    return params[0] + params[1] * X[:, 0] + shocks


def choice(params: Array, shocks: Array, X: Array) -> Array:
    return params[0] + X @ params[1:] + shocks > 0


def choices(rng: np.random.Generator) -> Any:
    X = rng.normal(size=(2000, 2))
    return X, choice(np.array([0.3, 1, -0.5]), rng.normal(size=2000), X)


def outcome(X: Array, y: Array) -> Array:
    return y


def report(
    name: str, model: SMMEstimator, dgp: Any, truth: list[float], count: int
) -> None:
    study = monte_carlo(
        model,
        dgp,
        truth,
        n_replications=round(SHARE * count),
        n_jobs=-1,
        random_state=0,
    )
    ratios = ", ".join(f"{ratio:.2f}" for ratio in study["std_error_ratio"])
    covered = ", ".join(f"{share:.1%}" for share in study["coverage"])
    print(
        f"| {name} | {model.n_simulations} | {ratios} | {covered} | "
        f"{study['n_failed'][0]} of {round(SHARE * count)} |",
        flush=True,
    )


if __name__ == "__main__":
    print(
        "| model | simulations | standard error / spread | covers | failed |\n"
        + "| --- " * 5
        + "|"
    )
    for count in (1, 2, 10):
        model = SMMEstimator(location_scale, start=[0, 1], n_simulations=count)
        report("unconditional", model, normal_sample, [1, 1], 2000)
    for count in (1, 2, 10):
        model = SMMEstimator(
            line, outcome, instruments=[1, 2, 3, 4], start=[0, 0], n_simulations=count
        )
        report(
            "conditional", model, lambda rng: make_iv(random_state=rng), [0, 1], 2000
        )
    model = SMMEstimator(
        choice,
        outcome,
        instruments=[0, 1],
        start=[0, 0, 0],
        n_simulations=10,
        vectorized=True,
    )
    report("probit", model, choices, [0.3, 1, -0.5], 500)
