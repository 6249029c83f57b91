import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import (
    DynamicPanelGMM,
    GMMRegressor,
    LinearFactorModel,
    NonlinearGMM,
    SystemGMM,
)
from skgmm.datasets import make_dynamic_panel, make_iv

DIAGONAL = {"initial_weight": "diagonal", "weighting": "one-step"}
X, Y = make_iv(random_state=0)
ROLES = {"endogenous": [0], "instruments": [1, 2, 3, 4]}
PANEL = make_dynamic_panel(200, 5, random_state=0)
RNG = np.random.default_rng(0)
FACTOR = RNG.normal(1, 2, size=(300, 1))
RETURNS = FACTOR * [0.5, 1, 1.5, 2] + RNG.normal(size=(300, 4)) * [1, 2, 3, 4]


def skewed(params, X, y, units=1):
    error = y - params[0]
    return np.column_stack([error, error**2 - params[1], error**3]) * units


CASES = [
    (GMMRegressor(**ROLES), X, Y),
    (SystemGMM(), X[:, 1:], np.column_stack([Y, X[:, 0]])),
    (NonlinearGMM(skewed, start=[0, 1]), X, Y),
    (DynamicPanelGMM(dependent="y", entity="unit", time="time"), PANEL, None),
    (LinearFactorModel(variance="sandwich"), FACTOR, RETURNS),
    (LinearFactorModel(method="sdf", variance="sandwich"), FACTOR, RETURNS),
    (LinearFactorModel(method="gmm", variance="sandwich"), FACTOR, RETURNS),
]


@pytest.mark.parametrize(("model", "X", "y"), CASES)
def test_the_weight_holds_the_variances_at_its_own_estimate(model, X, y):
    fit = clone(model).set_params(**DIAGONAL).fit(X, y)
    W = np.diag(1 / fit.moment_contributions(X, y).var(axis=0))
    assert_allclose(fit.weight_matrix_, W, rtol=1e-5, atol=1e-9 * W.max())
    given = clone(fit).set_params(initial_weight=W).fit(X, y)
    assert_allclose(given.params_, fit.params_, rtol=1e-5)
    assert_allclose(given.std_errors_, fit.std_errors_, rtol=1e-5)


def test_neither_units_nor_the_start_matter():
    fit = NonlinearGMM(skewed, start=[0, 1], **DIAGONAL).fit(X, Y)
    other = NonlinearGMM(
        lambda p, X, y: skewed(p, X, y, [1e4, 1, 1e-3]), start=[2, 9], **DIAGONAL
    )
    assert_allclose(other.fit(X, Y).params_, fit.params_, rtol=1e-5)


def test_windmeijers_correction_starts_from_the_settled_step():
    W = GMMRegressor(**ROLES, **DIAGONAL).fit(X, Y).weight_matrix_
    fit, given = (
        GMMRegressor(**ROLES, initial_weight=w, variance="windmeijer").fit(X, Y)
        for w in ("diagonal", W)
    )
    assert fit.n_iter_ == 2
    assert_allclose(fit.cov_params_, given.cov_params_, rtol=1e-6)


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
@pytest.mark.slow_cases
def test_the_robust_variance_follows_each_row_through_the_weight(weighting):
    X, y = make_iv(60, random_state=0)
    y = y + X[:, 1]  # so that the moments are false
    Z, R = (np.column_stack([np.ones(60), A]) for A in (X[:, 1:], X[:, 0]))

    def estimate(w):
        def solve(W):
            D = Z.T * w @ R
            return np.linalg.solve(D.T @ W @ D, D.T @ W @ (Z.T * w @ y))

        params = np.zeros(2)
        for _ in range(40):
            G = Z * (y - R @ params)[:, None]
            params = solve(np.diag(1 / (w @ (G - w @ G) ** 2)))
        return params if weighting == "one-step" else solve(np.linalg.inv(G.T * w @ G))

    even, moves = np.full(60, 1 / 60), 1e-6 * (np.eye(60) - 1 / 60)
    h = np.array([estimate(even + m) - estimate(even - m) for m in moves]) / 120e-6
    fit = GMMRegressor(**ROLES, initial_weight="diagonal", weighting=weighting)
    fit.set_params(variance="misspecification-robust").fit(X, y)
    assert_allclose(fit.cov_params_, h.T @ h, rtol=1e-4)
