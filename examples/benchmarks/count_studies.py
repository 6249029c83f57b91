"""Study intervals for counts and shares, and the bias of effects in short groups.

    python examples/benchmarks/count_studies.py [--quick] [study ...]

The whole run takes about twenty minutes of processor time.
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from skgmm import GeneralizedLinearGMM
from skgmm.resampling import monte_carlo

QUICK = "--quick" in sys.argv
SLOPE = 0.5


def counts(rng: np.random.Generator, n: int, size: int = 1, iv: bool = False) -> Any:
    """A gamma error of variance 2, and a third of the outcomes set to zero."""
    group, (w, v, z0, z1, z2) = np.arange(n) // size, rng.normal(size=(5, n))
    effect = rng.normal(0, 0.5, n)[group] * (size > 1)
    x = (z0 + z1 + z2 + v) / 2 + effect
    error = rng.gamma(0.5, 2, n) * (rng.random(n) > 1 / 3) * np.exp(0.5 * v * iv)
    y = rng.poisson(np.exp(SLOPE * x - 0.3 * w + effect) * error)
    columns = {"y": y, "x": x, "w": w, "z0": z0, "z1": z1, "z2": z2, "group": group}
    return pd.DataFrame(columns), None


def shares(rng: np.random.Generator, count: int, mean: Any, treated: int = 0) -> Any:
    """Clusters of 5 to 60 rows. Each shifts its rows' shares, but not their mean."""
    group = np.arange(count).repeat(np.geomspace(5, 60, count).astype(int))
    n = len(group)
    x = (rng.normal(size=count)[group] + rng.normal(size=n)) / 2**0.5
    x = (rng.permutation(count) < treated)[group] * 1.0 if treated else x
    w = rng.normal(size=n)
    latent = (rng.normal(size=count)[group] + rng.normal(size=(5, n))) / 2**0.5
    y = (ndtr(latent) < mean(SLOPE * x - 0.3 * w - 0.5)).mean(axis=0)
    return pd.DataFrame({"y": y, "x": x, "w": w, "group": group}), None


PLAIN, BY_GROUP = {"formula": "y ~ x + w"}, {"clusters": "group"}
ABSORBED = {"formula": "y ~ x + w | group"}
INSTRUMENTED = {"formula": "y ~ w + [x ~ z0 + z1 + z2]"}
LOGIT, PROBIT = (PLAIN | BY_GROUP | {"link": link} for link in ("logit", "probit"))
DESIGNS = {
    "counts, n = 100": (partial(counts, n=100), PLAIN),
    "counts, n = 500": (partial(counts, n=500), PLAIN),
    "counts, 100 absorbed groups of 5": (partial(counts, n=500, size=5), ABSORBED),
    "the same, clustered": (partial(counts, n=500, size=5), ABSORBED | BY_GROUP),
    "counts, n = 500, 3 instruments": (partial(counts, n=500, iv=True), INSTRUMENTED),
    "the same, multiplicative": (
        partial(counts, n=500, iv=True),
        INSTRUMENTED | {"errors": "multiplicative"},
    ),
    "logit shares, 15 clusters": (partial(shares, count=15, mean=expit), LOGIT),
    "probit shares, 40 clusters": (partial(shares, count=40, mean=ndtr), PROBIT),
    "logit shares, 20 clusters, 6 treated": (
        partial(shares, count=20, mean=expit, treated=6),
        LOGIT,
    ),
}


def study(models: Any, dgp: Any, replications: int) -> Any:
    return monte_carlo(
        models,
        dgp,
        {"x": SLOPE},
        n_replications=3 if QUICK else replications,
        n_jobs=-1,
        random_state=0,
    )


def coverage() -> None:
    """The share of zeros, and the coverage of textbook and finite-sample intervals."""
    for name, (dgp, options) in DESIGNS.items():
        models = {
            inference: GeneralizedLinearGMM(**options, inference=inference)
            for inference in ("asymptotic", "finite-sample")
        }
        found, rng = study(models, dgp, 2000), np.random.default_rng(0)
        zeros = np.mean([(dgp(rng)[0]["y"] == 0).mean() for _ in range(20)])
        covered = " | ".join(f"{100 * share:.1f}" for share in found["coverage"])
        failed = max(found["n_failed"])
        print(f"| {name} | {100 * zeros:.0f} | {covered} | {failed} |", flush=True)


def endogenous_panel(rng: np.random.Generator, size: int, n: int = 4000) -> Any:
    """An omitted variable in the index has a correlation of 0.7 with x's own noise."""
    group, (z, v, e) = np.arange(n) // size, rng.normal(size=(3, n))
    effect = rng.normal(0, 0.5, n)[group]
    x, omitted = 0.7 * (z + v) + effect, 0.7 * v + 0.51**0.5 * e
    y = rng.poisson(np.exp(SLOPE * x + effect + 0.7 * omitted))
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "group": group})
    within = frame[["x", "z"]] - frame.groupby("group")[["x", "z"]].transform("mean")
    slope = within["x"] @ within["z"] / (within["z"] @ within["z"])
    return frame.assign(residual=within["x"] - slope * within["z"]), None


def short_groups() -> None:
    """Bias, the same in standard deviations, and coverage, by the groups' length."""
    model = partial(GeneralizedLinearGMM, clusters="group", inference="dof")
    models = {
        "additive": model(formula="y ~ 1 | group | x ~ z"),
        "multiplicative": model(
            formula="y ~ 1 | group | x ~ z", errors="multiplicative"
        ),
        "control function": model(formula="y ~ x + residual | group"),
    }
    for size in (2, 5, 10, 25, 50, 100)[: 1 if QUICK else None]:
        found = study(models, partial(endogenous_panel, size=size), 400)
        cells = [
            f"{bias:.3f}, {abs(bias) / spread:.1f}, {covered:.0%}"
            for bias, spread, covered in zip(
                found["bias"], found["std"], found["coverage"], strict=True
            )
        ]
        print(f"| {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = [coverage, short_groups]
    for part in [f for f in studies if f.__name__ in sys.argv] or studies:
        part()
