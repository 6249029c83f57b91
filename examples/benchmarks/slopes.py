"""Time absorbed slopes beside the same effects without them, on a million rows.

python examples/benchmarks/slopes.py [--quick]
"""

import warnings
from functools import partial

import numpy as np
from speed_effects import workers
from timing import race, size

from skgmm import GMMRegressor

EFFECTS = {
    "worker": ["worker[year]", "worker[year, age]", "worker[[year]]"],
    "worker + year": ["worker[year] + year"],
    "worker + firm": [
        "worker[year] + firm",
        "worker + firm[year]",
        "worker[year] + firm[year]",
    ],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frame = workers(size(1_000_000, 20_000), False)
    frame["year"] = 2000 + frame.groupby("worker").cumcount()
    frame["age"] = np.random.default_rng(0).uniform(20, 60, len(frame))
    print("| effects | time | without slopes | ratio |\n| --- | --- | --- | --- |")
    for plain, sloped in EFFECTS.items():
        models = [
            GMMRegressor(
                formula=f"y ~ w | {effects} | x ~ z0 + z1",
                weighting="one-step",
                clusters="firm",
                inference="dof",
            )
            for effects in [plain, *sloped]
        ]
        (base, *times), _ = race(*(partial(model.fit, frame) for model in models))
        for effects, time in zip(sloped, times, strict=True):
            print(f"| {effects} | {time:.3g} s | {base:.3g} s | {time / base:.2g} |")
