"""Study many instruments, the wild test, and high powers in SMM.

    python examples/benchmarks/small_samples.py [--quick] [study ...]

The whole run takes about twenty minutes of processor time.
"""

import sys
import warnings
from functools import partial
from typing import Any

import hard_designs
import interval_coverage
import numpy as np
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from skgmm import GMMRegressor
from skgmm.datasets import make_iv
from skgmm.inference import wild_test
from skgmm.resampling import monte_carlo

REPLICATIONS = 2 if "--quick" in sys.argv else 1000
FINITE = {"inference": "finite-sample"}


def study(models: dict[str, Any], dgp: Any, truth: dict[str, float]) -> Any:
    return monte_carlo(
        models, dgp, truth, n_replications=REPLICATIONS, n_jobs=-1, random_state=0
    )


def spread_thinly(rng: np.random.Generator, count: int) -> Any:
    """The instruments' joint strength is the same however many there are."""
    strength = np.sqrt(0.6 / count)
    return make_iv(200, n_instruments=count, strength=strength, random_state=rng)


def instruments() -> None:
    """Median bias and coverage as the instruments grow in number."""
    options: dict[str, dict[str, Any]] = {
        "two-step": {},
        "el": {"weighting": "el"},
        "et": {"weighting": "et"},
        "liml": {"k_class": "liml"},
        "two-step, finite-sample": FINITE,
        "el, finite-sample": {"weighting": "el", **FINITE},
        "liml, finite-sample": {"k_class": "liml", **FINITE},
        "fuller, finite-sample": {"k_class": "fuller", **FINITE},
    }
    for count in (3, 10, 30):
        models = {k: interval_coverage.iv(count, **v) for k, v in options.items()}
        result = study(models, partial(spread_thinly, count=count), {"x0": 1.0})
        for row, (name, draws) in enumerate(result.replications.items()):
            print(
                f"{count} instruments, {name}: median bias "
                f"{np.nanmedian(draws['params'][:, 1]) - 1:.3f}, covers "
                f"{result['coverage'][row]:.1%}, {result['n_failed'][row]} failed",
                flush=True,
            )


def accepts(name: str, iv: bool, seed: int) -> bool:
    generate, shape, options = hard_designs.DESIGNS[name]
    roles = {"endogenous": [0], "exogenous": [1], "instruments": [2, 3, 4]}
    model = GMMRegressor(**(roles if iv else {"exogenous": [0, 1]}), **options)
    X, y = generate(np.random.default_rng(seed), iv, **shape)
    return (
        wild_test(model, X, y, {"x0": 1}, n_resamples=399, random_state=seed).pvalue
        > 0.05
    )


def wild() -> None:
    """How often the wild test accepts the truth, after OLS and after 2SLS."""
    for name in hard_designs.DESIGNS:
        if not name.startswith("overlapping"):
            shares = [
                np.mean(
                    Parallel(-1)(
                        delayed(accepts)(name, iv, s) for s in range(REPLICATIONS)
                    )
                )
                for iv in (False, True)
            ]
            print(f"{name}: {shares[0]:.1%}, {shares[1]:.1%}", flush=True)


def powers() -> None:
    """SMM on three powers of 200 normal values, with S from the data or the model."""
    model, dgp, truth = interval_coverage.DESIGNS["smm"]
    models = {
        f"{source}, {inference}": clone(model).set_params(
            covariance_source=source, inference=inference
        )
        for source in ("data", "simulation")
        for inference in ("asymptotic", "finite-sample")
    }
    result = study(models, dgp, truth)
    for row, name in enumerate(models):
        print(
            f"{name}: covers {result['coverage'][row]:.1%}, width "
            f"{result['width'][row] / result['width'][0]:.2f}, J rejects "
            f"{result['j_rejection'][row]:.1%}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = [instruments, wild, powers]
    for part in [f for f in studies if f.__name__ in sys.argv] or studies:
        part()
