"""Counterfactuals, against the delta method on their formulas."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from skgmm import MinimumDistance, SMMEstimator
from skgmm.parameters import Simplex

X = np.random.default_rng(0).normal(1, 2, size=(1000, 1))
DRAWS = np.random.default_rng(1).normal(size=50_000)


class Economy:
    """A solver that returns itself."""

    solved = 0

    def solve(self, p):
        Economy.solved += 1
        self.mean, self.sd = p["wage"] * (1 - p["tax"]), p["sd"]
        return self


def simulator(p, shocks, X, solution):
    return solution.mean + solution.sd * shocks


def powers(X, y):
    return X ** np.arange(1, 4)


def fitted():
    options = {
        "named_params": True,
        "calibrated": {"tax": (0.3, 0.03)},
        "random_state": 0,
    }
    model = SMMEstimator(simulator, powers, solve_func=Economy().solve, **options)
    return model.set_params(start={"wage": 1, "sd": 1}).fit(X)


def test_a_smooth_result_takes_one_solution_for_each_parameter():
    fit, before = fitted(), Economy.solved
    found = fit.counterfactual(lambda p, s: {"ratio": s.mean / s.sd, "tax": p["tax"]})
    wanted = fit.delta_method(["wage * (1 - tax) / sd", "tax"])
    assert Economy.solved - before <= 3 + 6
    assert found.index == ["ratio", "tax"]
    assert_allclose(found.estimate, wanted.estimate)
    assert_allclose(found.cov, wanted.cov, rtol=1e-3, atol=1e-8)


def test_a_simulated_share_under_a_policy_that_reuses_the_solver():
    def poverty(p, economy):
        before = np.mean(simulator(p, DRAWS, None, economy) < 0)
        after = np.mean(simulator(p, DRAWS, None, economy.solve(p | {"tax": 0})) < 0)
        return {"before": before, "change": after - before}

    def exact(p):
        before = ndtr(-p["wage"] * (1 - p["tax"]) / p["sd"])
        return [before, ndtr(-p["wage"] / p["sd"]) - before]

    fit = fitted()
    wanted, mean = fit.delta_method(exact), fit.solution_.mean
    for each in fit, pickle.loads(pickle.dumps(fit)):
        found = each.counterfactual(poverty)
        assert_allclose(found.estimate, wanted.estimate, atol=0.005)
        assert_allclose(found.std_errors, wanted.std_errors, rtol=0.1)
    assert fit.solution_.mean == mean


def test_shares_stay_shares_without_a_solver():
    def first(p, solution):
        assert solution is None
        assert p["w"].sum() == pytest.approx(1, abs=1e-12)
        return p["w"][2]

    model = MinimumDistance(lambda p: p["w"][:2], start={"w": Simplex([0.3, 0.3, 0.4])})
    found = model.fit_moments([0.5, 0.3], 1e-4 * np.eye(2)).counterfactual(first)
    assert_allclose([found.estimate, found.std_errors], [[0.2], [2e-4**0.5]], rtol=1e-6)


def test_shares_under_unknown_correlations():
    model = MinimumDistance(lambda p: p["w"][:2], start={"w": Simplex([0.3, 0.3, 0.4])})
    model.fit_moments([0.5, 0.3], std_errors=[0.01, 0.02])
    found = model.counterfactual(lambda p, _: np.mean(ndtr(DRAWS) < p["w"][2]))
    assert found.std_errors == pytest.approx(0.03, rel=0.1)


def test_fresh_draws_are_refused():
    with pytest.raises(ValueError, match="`func` gave two different results"):
        fitted().counterfactual(lambda p, s: np.random.default_rng().normal(s.mean))
