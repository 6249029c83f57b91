"""Compare searches over moments and instruments with the best set in hindsight.

    python examples/benchmarks/moment_search.py [--quick] [part of a design's name]

The whole run takes about an hour of processor time.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils.parallel import Parallel, delayed

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator
from skgmm.metrics import precision_scorer
from skgmm.model_selection import MomentSearchCV

Array, Generator = np.ndarray, np.random.Generator
QUICK, CHOSEN = "--quick" in sys.argv, [a for a in sys.argv[1:] if a[0] != "-"]


class Design(NamedTuple):
    """`draw(rng)` gives X and y. The last of the `grid`'s candidates has everything."""

    model: Any
    draw: Callable[[Generator], tuple[Array, Array | None]]
    truth: Sequence[float]
    grid: dict[str, list[Any]]
    samples: int


def lognormal(params: Array, shocks: Array, X: Any = None) -> Array:
    return np.exp(params[0] + params[1] * shocks)


def levels_and_logs(X: Array, y: None) -> Array:
    return np.hstack([X, X * X, X**3, np.log(X), np.log(X) ** 2])


def autoregression(params: Array, shocks: Array, X: Any = None) -> Array:
    return lfilter([params[1]], [1, -params[0]], shocks)


def moving_average(params: Array, shocks: Array, X: Any = None) -> Array:
    return lfilter([params[1], params[0] * params[1]], [1], shocks)


def lagged_products(X: Array, y: None) -> Array:
    return np.hstack([X[8:] * X[8 - lag : len(X) - lag] for lag in (0, 1, 2, 4, 8)])


def simulated(
    simulator: Any, moments: Any, truth: list[float], sets: list[Any], **options: Any
) -> Design:
    def draw(rng: Generator) -> tuple[Array, None]:
        return simulator(truth, rng.normal(size=600))[:, None], None

    model = SMMEstimator(simulator, moments, **options)
    return Design(model, draw, truth, {"moments": sets}, 120)


def gamma_moments(params: Array, X: Array, y: None) -> Array:
    (shape, scale), powers = params, np.array([1, 2, 3, 0.5])
    means = scale**powers * special.poch(shape, powers)
    return np.hstack([X**powers - means, np.log(X / scale) - special.digamma(shape)])


def normal_moments(params: Array, X: Array, y: None) -> Array:
    means = [1, params[0]]
    for k in range(1, 6):
        means.append(params[0] * means[-1] + k * params[1] ** 2 * means[-2])
    return X ** np.arange(1, 7) - means[1:]


def instrumented(
    rng: Generator, slopes: Array, correlation: float, n: int, group: int = 1
) -> tuple[Array, Array]:
    """Return [x, instruments, cluster] and the error. Clusters share half of each."""
    draws = rng.normal(size=(n, len(slopes) + 2))
    if group > 1:
        shared = rng.normal(size=(n // group, draws.shape[1])).repeat(group, axis=0)
        draws = (draws + shared) / np.sqrt(2)
    u, Z = draws[:, 0], draws[:, 2:]
    x = Z @ slopes + correlation * u + np.sqrt(1 - correlation**2) * draws[:, 1]
    return np.column_stack([x, Z, np.arange(n) // group]), u


def linear(
    slopes: Any, correlation: float, sets: list[Any], n: int = 400, group: int = 1
) -> Design:
    model = GMMRegressor(endogenous=0, exogenous=[], clusters=-1 if group > 1 else None)
    draw = partial(
        instrumented, slopes=np.array(slopes), correlation=correlation, n=n, group=group
    )
    return Design(model, draw, [0, 0], {"instruments": sets}, 400)


def counts(rng: Generator) -> tuple[Array, Array]:
    X, u = instrumented(rng, np.array([0.4] * 2 + [0] * 18), 0.7, 500)
    return X, rng.poisson(np.exp(0.5 + 0.3 * X[:, 0] + 0.5 * u - 0.125))


def multiplicative(params: Array, X: Array, y: Array) -> Array:
    return y * np.exp(-params[0] - params[1] * X[:, 0]) - 1


def first(*sizes: int) -> list[list[int]]:
    return [list(range(1, 1 + size)) for size in sizes]


ALL = [0, 1, 2, 3, 4]
PAIRS = [list(pair) for pair in combinations(ALL, 2)] + [ALL]
LAGS = [[0, *more] for size in (1, 2) for more in combinations(ALL[1:], size)] + [ALL]
SKEWED = {"start": [0.1, 0.5], "bounds": [(-3, 3), (0.05, 3)]}
SERIAL = {"start": [0.3, 1.2], "bounds": [(0, 0.95), (0.1, 3)], "kernel": "bartlett"}
POWERS = [[0, 1], [0, 3], [1, 2], [2, 3], ALL[:3], ALL[:4], [*ALL, 5]]
NOISY = [*first(1, 2, 10), list(range(3, 13)), *first(32)]
DESIGNS = {
    "SMM, lognormal 0.6": simulated(
        lognormal, levels_and_logs, [0.3, 0.6], PAIRS, **SKEWED
    ),
    "SMM, lognormal 1.0": simulated(
        lognormal, levels_and_logs, [0.3, 1.0], PAIRS, **SKEWED
    ),
    "SMM, autoregression": simulated(
        autoregression, lagged_products, [0.7, 1.0], LAGS, **SERIAL
    ),
    "SMM, moving average": simulated(
        moving_average, lagged_products, [0.4, 1.0], [[0, 1], ALL[:3], ALL], **SERIAL
    ),
    "GMM, gamma": Design(
        NonlinearGMM(gamma_moments, start=[1.5, 1.5], bounds=[(0.1, 30), (0.05, 30)]),
        lambda rng: (rng.gamma(2, size=(300, 1)), None),
        [2, 1],
        {"moments": PAIRS},
        200,
    ),
    "GMM, normal's powers": Design(
        NonlinearGMM(normal_moments, start=[0.3, 1.2], bounds=[(-5, 5), (0.05, 5)]),
        lambda rng: (rng.normal(0.5, 1, size=(300, 1)), None),
        [0.5, 1],
        {"moments": POWERS},
        200,
    ),
    "IV, 2 good and 30 of noise": linear([0.25] * 2 + [0] * 30, 0.8, NOISY),
    "IV, the same in clusters": linear([0.35] * 2 + [0] * 30, 0.8, NOISY, 800, 8),
    "IV, 30 of falling strength": linear(
        0.25 * 0.7 ** np.arange(30), 0.5, first(1, 2, 3, 5, 10, 20, 30)
    ),
    "IV, 10 equally strong": linear([0.2] * 10, 0.5, first(2, 4, 6, 8, 10)),
    "IV, 30 equally weak": linear([0.12] * 30, 0.5, first(2, 5, 10, 20, 30)),
    "IV, 30 of noise, x nearly exogenous": linear([0.25] * 2 + [0] * 30, 0.1, NOISY),
    "IV, counts, 2 good and 18 of noise": Design(
        NonlinearGMM(residual_func=multiplicative, start=[0, 0]),
        counts,
        [0.5, 0.3],
        {"instruments": first(1, 2, 5, 10, 20)},
        200,
    ),
}


def one_sample(design: Design, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    model, calls = clone(design.model), [0]

    def counted(*args: Any) -> Array:
        calls[0] += 1
        return design.model.simulator(*args)

    if isinstance(model, SMMEstimator):
        model.set_params(simulator=counted, random_state=seed)
    data, ((option, sets),) = (
        design.draw(np.random.default_rng(seed)),
        design.grid.items(),
    )
    fits = [clone(model).set_params(**{option: c}).fit(*data) for c in sets]
    errors = np.array([fit.params_ - design.truth for fit in fits])
    margins = 1.96 * np.array([fit.std_errors_ for fit in fits])
    found: dict[str, Any] = {"errors": errors, "covered": np.abs(errors) < margins}
    for name, search in {
        "grid": GridSearchCV(model, design.grid, scoring=precision_scorer),
        "held-out": MomentSearchCV(model, design.grid, "held-out"),
        "risk": MomentSearchCV(model, design.grid),
    }.items():
        calls[0] = 0
        found[name] = search.fit(*data).best_index_, calls[0]
    return found


def report(name: str, design: Design) -> None:
    if QUICK:
        grid = {option: [sets[0], sets[-1]] for option, sets in design.grid.items()}
        design = design._replace(grid=grid, samples=1)
    count = design.samples
    runs = Parallel(-1)(delayed(one_sample)(design, seed) for seed in range(count))
    squares = np.square([run["errors"] for run in runs]).sum(axis=2)
    covered = np.array([run["covered"] for run in runs]).mean(axis=2)
    best, cost = squares.mean(axis=0).min(), np.sum([run["grid"][1] for run in runs])

    def cell(chosen: Any) -> str:
        picked = np.arange(count), chosen
        error = np.sqrt(squares[picked].mean() / best)
        return f"{error:.2f}, {covered[picked].mean():.0%}"

    cells = [f"all {cell(-1)}"]
    for search in ("grid", "held-out", "risk"):
        chosen, calls = np.transpose([run[search] for run in runs])
        saved = f" ({cost / calls.sum():.0f} times fewer simulations)" if cost else ""
        cells.append(f"{search} {cell(chosen)}" + saved * (search != "grid"))
    print(f"{name}, {count} samples:", "; ".join(cells), flush=True)


if __name__ == "__main__":
    for name, design in DESIGNS.items():
        if all(part in name for part in CHOSEN):
            report(name, design)
