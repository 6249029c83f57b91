"""Count how often a fit solves a structural model, beside DFO-LS if it is installed.

    python examples/benchmarks/solutions.py [--quick]

DFO-LS is under the GPL, so skgmm does not install it. It minimises the same
criterion, scaled to the bounds, and gives no standard errors.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm import SMMEstimator

sys.path.append(str(Path(__file__).parents[1]))
firms = import_module("firm_investment")

Array = np.ndarray
Case = tuple[SMMEstimator, Array, list[float]]
SAMPLES = 1 if "--quick" in sys.argv else 20


def investment(rng: np.random.Generator) -> Case:
    truth = list(firms.TRUTH.values())
    X = firms.simulate(truth, firms.shocks(rng, 4000), None, firms.solve(truth))
    return firms.MODEL, X, truth


def entry(rng: np.random.Generator) -> Case:
    """Firms enter a market while it pays, so every moment is a step function."""

    def markets(params: Any, shocks: Array, X: Any) -> Array:
        size, cost = shocks[:, 0], params[2] * shocks[:, 1]
        room = np.exp(params[0] + params[1] * size - cost)
        return np.column_stack([size, np.minimum(np.floor(room), 5)])

    def moments(X: Array, y: None) -> Array:
        size, count = X.T
        return np.column_stack([count == 0, count == 1, count > 3, count * size, count])

    def shocks(rng: np.random.Generator, n_rows: int) -> Array:
        return rng.standard_normal((n_rows, 2))

    options = {"start": [0, 1, 1], "bounds": [(-2, 3), (0, 3), (0.05, 3)]}
    model = SMMEstimator(markets, moments, shocks=shocks, n_simulations=5, **options)
    return model, markets([0.7, 0.5, 0.4], shocks(rng, 2000), None), [0.7, 0.5, 0.4]


def sectors(rng: np.random.Generator) -> Case:
    """Four sectors' output in two years, moved by a common cycle that persists."""

    def output(params: Any, shocks: Array, X: Any) -> Array:
        (level, loading, own), rho = np.reshape(params[:12], (3, 4)), params[12]
        first = shocks[:, :1]
        second = rho * first + np.sqrt(1 - rho**2) * shocks[:, 1:2]
        years = (first, shocks[:, 2:6]), (second, shocks[:, 6:])
        return np.exp(np.hstack([level + loading * c + own * e for c, e in years]))

    def moments(X: Array, y: None) -> Array:
        (a, b), (i, j) = np.hsplit(X, 2), np.triu_indices(4)
        return np.hstack([a + b, a[:, i] * a[:, j] + b[:, i] * b[:, j], a * b])

    def shocks(rng: np.random.Generator, n_rows: int) -> Array:
        return rng.standard_normal((n_rows, 10))

    truth = [0.2, -0.1, 0.4, 0, 0.3, 0.2, 0.25, 0.15, 0.2, 0.3, 0.25, 0.2, 0.7]
    bounds = [(-1, 1)] * 4 + [(0, 1)] * 4 + [(0.02, 1)] * 4 + [(0, 0.98)]
    options = {"start": [0] * 4 + [0.4] * 9, "bounds": bounds}
    model = SMMEstimator(output, moments, shocks=shocks, n_simulations=5, **options)
    return model, output(truth, shocks(rng, 2000), None), truth


def sectors_to_the_last_digit(rng: np.random.Generator) -> Case:
    model, X, truth = sectors(rng)
    return model.set_params(tol=1e-4), X, truth


def one_sample(case: Callable[[np.random.Generator], Case], seed: int) -> list[float]:
    """Return each search's solutions, and its criterion less that at the truth."""
    model, X, truth = case(np.random.default_rng(seed))
    fit = clone(model).set_params(random_state=seed + 1000).fit(X)
    problem, root = fit.make_problem(X), np.linalg.cholesky(fit.weight_matrix_).T

    def residual(params: Array) -> Array:
        return np.sqrt(fit.n_samples_) * root @ problem.model.mean(np.array(params))

    at_truth = np.sum(residual(np.array(truth)) ** 2)
    found = [fit.n_evaluations_, fit.n_samples_ * fit.objective_ - at_truth]
    if find_spec("dfols"):
        peer = import_module("dfols").solve(
            residual,
            problem.start,
            bounds=tuple(np.array(model.bounds, dtype=float).T),
            scaling_within_bounds=True,
            rhoend=1e-3,
        )
        found += [peer.nf, np.sum(peer.resid**2) - at_truth]
    return found


if __name__ == "__main__":
    for case in (investment, entry, sectors, sectors_to_the_last_digit):
        runs = np.array([one_sample(case, seed) for seed in range(SAMPLES)]).T
        for name, counts, gaps in zip(
            ["skgmm", "DFO-LS"], runs[::2], runs[1::2], strict=False
        ):
            print(
                f"{case.__name__}, {name}: {np.median(counts):.0f} solutions; the "
                f"criterion ends over 1 above the truth's in {(gaps > 1).sum()} of "
                f"{SAMPLES} samples"
            )
