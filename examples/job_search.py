"""
Job search and the length of benefits
=====================================

Estimate a model with twelve parameters, check it on moments that it was not fitted to,
see what identifies what, and predict the effect of a longer benefit.

The unemployed are of three types, which the data do not show. Types differ in the wages
that they are offered, and in how often. Offers get worse as a spell goes on, and
benefits run out after six months. A worker takes any offer above a reservation wage.
A survey asks for the length of each spell, the new wage, and the offers turned down.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtr

from skgmm import SMMEstimator, plot
from skgmm.parameters import Increasing, Simplex

Array = np.ndarray
MONTHS, REPLACEMENT = 12, 0.8
TRUTH = {
    "shares": np.array([0.3, 0.45, 0.25]),
    "wages": np.array([0.0, 1.0, 2.0]),
    "offers": np.array([0.3, 0.4, 0.5]),
    "spread": 0.2,
    "decay": 0.01,
    "stigma": 0.2,
    "patience": 0.9,
}


def solve(params: dict[str, Any], benefit_months: int = 6) -> Array:
    """Return the reservation log wage, over the type's mean, by month and type."""
    patience, spread = params["patience"], params["spread"]
    lowest, found = np.zeros(3), []
    # After the last month nothing changes, so go back from far beyond it.
    for month in range(MONTHS + 100, -1, -1):
        level = -params["decay"] * min(month + 1, MONTHS)
        z = (level - lowest) / spread
        gain = spread * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        income = np.log(REPLACEMENT) - params["stigma"] * (month >= benefit_months)
        lowest = (1 - patience) * income + patience * (lowest + params["offers"] * gain)
        found.append(lowest)
    return np.array(found[::-1][:MONTHS])


def shocks(rng: np.random.Generator, n_rows: int) -> tuple[Array, Array, Array]:
    shape = n_rows, MONTHS
    return rng.random(n_rows), rng.random(shape), rng.normal(size=shape)


def simulate(params: dict[str, Any], shocks: Any, X: Any, solution: Array) -> Array:
    """Return each spell's months, its last log wage, and the offers turned down."""
    birth, luck, quality = shocks
    kind = np.searchsorted(np.cumsum(params["shares"][:-1]), birth)
    offer = params["spread"] * quality - params["decay"] * np.arange(MONTHS)
    arrives = luck < params["offers"][kind, None]
    taken = arrives & (offer > solution.T[kind])
    first, found = taken.argmax(axis=1), taken.any(axis=1)
    wage = params["wages"][kind] + offer[np.arange(len(kind)), first]
    months = np.where(found, first, MONTHS)
    refused = (arrives & (np.arange(MONTHS) < months[:, None])).sum(axis=1)
    return np.column_stack([months, wage * found, refused])


def moments(X: Array, y: None) -> dict[str, Array]:
    months, wage, refused = X.T
    rows = {}
    for middle, name in enumerate(["low", "middle", "high"]):
        hired = (months < MONTHS) & (np.clip(wage.round(), 0, 2) == middle)
        rows[f"{name}: hired early"] = hired & (months < 3)
        rows[f"{name}: hired later"] = hired & (months >= 3)
        rows[f"{name}: offers refused"] = hired * refused
        rows[f"{name}: wage"] = hired * (wage - middle)
        rows[f"{name}: squared wage"] = hired * (wage - middle) ** 2
        rows[f"{name}: wage times months"] = hired * (wage - middle) * months
    rows["untargeted: hired at once"] = months == 0
    rows["untargeted: months"] = months
    rows["untargeted: wage over 2.2"] = wage > 2.2
    return rows


def longer_benefits(params: dict[str, Any], solution: Array) -> dict[str, float]:
    """Compare the same workers under six and under twelve months of benefits."""
    workers = shocks(np.random.default_rng(1), 50_000)
    before, after = (
        simulate(params, workers, None, rule)[:, 0]
        for rule in (solution, solve(params, benefit_months=12))
    )
    return {
        "more months out of work": after.mean() - before.mean(),
        "more spells of over half a year": np.mean(after > 5) - np.mean(before > 5),
    }


def estimate(rng: np.random.Generator) -> SMMEstimator:
    X = simulate(TRUTH, shocks(rng, 10_000), None, solve(TRUTH))
    return SMMEstimator(
        simulate,
        moments,
        solve_func=solve,
        shocks=shocks,
        start={
            "shares": Simplex([1 / 3] * 3),
            "wages": Increasing([0.1, 0.9, 1.9]),
            "offers": np.full(3, 0.4),
            "spread": 0.15,
            "decay": 0.0,
            "stigma": 0.1,
        },
        bounds={
            "wages": (-0.5, 2.5),
            "offers": (0.05, 1),
            "spread": (0.05, 0.4),
            "decay": (-0.05, 0.1),
            "stigma": (-0.5, 1),
        },
        calibrated={"patience": (rng.normal(0.9, 0.005), 0.005)},
        moments=[name for name in moments(X, None) if "untargeted" not in name],
        n_simulations=3,
        random_state=0,
    ).fit(X)


if __name__ == "__main__":
    fit = estimate(np.random.default_rng(0))
    print(fit.summary())
    print(f"\nThe model was solved {fit.n_evaluations_} times.")

    # %%
    # The moments that were not fitted test the model.
    plot.MomentFitDisplay.from_estimator(fit)

    # %%
    # Each type's wage leans on its own moments, and the decay on wages by month.
    plot.SensitivityDisplay.from_estimator(fit)

    # %%
    # The intervals count the noise of every parameter, the calibrated one too.
    print(fit.counterfactual(longer_benefits))
    truth = longer_benefits(TRUTH, solve(TRUTH))
    print("The truth is", np.round(list(truth.values()), 4))
    plt.show()
