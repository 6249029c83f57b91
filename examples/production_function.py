"""
A production function
=====================

Wooldridge estimates a production function from two equations with tied coefficients.
Materials ``m`` and capital ``k`` stand in for productivity: this period's in the first
equation, and last period's in the second. Here productivity is a random walk, so both
have the same coefficients. The true elasticities of labour and capital are 0.6 and 0.3.
"""

import numpy as np
import pandas as pd

from skgmm import SystemGMM


def firm_years(rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """Simulate n firms over ten years, in logs."""
    omega, k, wage = np.zeros((3, n))
    years = []
    for year in range(10):
        k = 0.7 * k + 0.3 * omega + 0.5 * rng.normal(size=n)
        omega = omega + 0.3 * rng.normal(size=n)
        wage = 0.8 * wage + 0.4 * rng.normal(size=n)
        labour, m = omega - wage, omega + 0.5 * k
        y = 0.6 * labour + 0.3 * k + omega + 0.2 * rng.normal(size=n)
        columns = {"firm": range(n), "year": year, "y": y, "l": labour, "k": k, "m": m}
        years.append(pd.DataFrame(columns))
    return pd.concat(years)


def production_function(rng: np.random.Generator) -> SystemGMM:
    """Fit both equations, with labour instrumented by its lag in the second."""
    return SystemGMM(
        {"now": "y ~ l + k + m", "last": "y ~ k + L1.k + L1.m + [l ~ L1.l]"},
        restrictions=[
            "now:l = last:l",
            "now:m = last:L1.m",
            "now:k = last:k + last:L1.k",
        ],
        entity="firm",
        time="year",
        clusters="firm",
    ).fit(firm_years(rng))


if __name__ == "__main__":
    fit = production_function(np.random.default_rng(0))
    print(fit.delta_method({"labour": "last:l", "capital": "last:k"}))
