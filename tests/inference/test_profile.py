import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skgmm import GMMRegressor, MinimumDistance, NonlinearGMM
from skgmm.datasets import make_iv
from skgmm.exceptions import ConvergenceWarning
from skgmm.inference import anderson_rubin_test, distance_test, profile
from skgmm.parameters import Simplex
from skgmm.plot import ObjectiveDisplay

CRITICAL = stats.chi2.isf(0.05, 1)
T = np.arange(12)
TRUTH = np.array([2.0, 0.8, 0.5, -0.3])
VALUES = np.random.default_rng(0).normal(size=12) * 0.1


def response(params):
    return params[0] * params[1] ** T + params[2] * np.cos(params[3] * T)


def fitted(func=response, **options):
    start = dict(zip(["size", "decay", "wave", "speed"], TRUTH, strict=True))
    model = MinimumDistance(func, start=start, **options)
    return model.fit_moments(response(TRUTH) + VALUES, 0.01 * np.eye(12))


def test_a_linear_models_interval_is_walds():
    X, y = make_iv(random_state=0)
    fit = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4], variance="last-weight")
    found = profile(fit.fit(X, y), X, 1, y=y, level=0.9)
    assert_allclose(found.interval, fit.conf_int(0.9)[1], rtol=1e-7)
    assert_allclose(found["statistic"], np.linspace(-3, 3, 9) ** 2, atol=1e-8)
    assert found.minimum == pytest.approx(fit.j_test().statistic)


@pytest.mark.parametrize("name", range(4))
@pytest.mark.slow_cases
def test_the_walk_finds_what_full_searches_do(name):
    found = profile(fitted(), name=name)

    def least(value, start):
        def residual(rest):
            return 10 * (
                response(np.insert(rest, name, value)) - response(TRUTH) - VALUES
            )

        return 2 * optimize.least_squares(residual, np.delete(start, name)).cost

    exact = [least(*each) for each in zip(found.grid, found.params, strict=True)]
    assert_allclose(found.criterion, exact, atol=0.05)
    for end in found.interval:
        lowest = min(least(end, start) for start in (TRUTH, *found.params[[0, -1]]))
        assert lowest - found.minimum == pytest.approx(CRITICAL, abs=0.03)


def test_an_inefficient_weight_does_not_reach_the_interval():
    weight = np.diag(np.geomspace(1, 1e3, 12))
    found = profile(fitted(weighting="one-step", initial_weight=weight), "decay")
    assert_allclose(found.interval, profile(fitted(), "decay").interval, rtol=1e-3)
    assert "efficient" in str(found)


def test_a_profile_costs_less_than_a_fit_at_each_point():
    points = set()

    def counted(params):
        points.add(tuple(params))
        return response(params)

    fit = fitted(counted)
    profile(fit, "decay")
    assert len(points) - fit.n_evaluations_ < 3 * fit.n_evaluations_


@pytest.mark.parametrize(
    ("func", "bounds", "end", "kind"),
    [
        (lambda p: p, [(0, 0.6)], 0.6, "bound"),
        (lambda p: 0.6 * np.tanh(p), None, np.inf, "open"),
        (lambda p: np.where(p < 0.6, p, np.nan), None, 0.6, "undefined"),
    ],
)
def test_an_end_that_is_no_crossing_says_what_it_is(func, bounds, end, kind):
    fit = MinimumDistance(func, start=[0.4], bounds=bounds).fit_moments([0.5], [[0.01]])
    found = pickle.loads(pickle.dumps(profile(fit)))
    assert found.ends == ("crossing", kind)
    assert found.interval[1] == pytest.approx(end, abs=2e-3)
    assert "The upper end" in str(found)
    assert found.estimate in found
    assert ObjectiveDisplay.from_result(found).values.shape == (9,)


def test_bounds_and_restrictions_hold_along_the_way():
    fit = fitted(bounds={"wave": (0.3, 0.6)}, restrictions="size + speed = 1.7")
    found = profile(fit, "decay", grid=[0.86, 0.74])
    assert_allclose(found.params[:, 0] + found.params[:, 3], 1.7)
    for value, statistic in zip(found.grid, found["statistic"], strict=True):
        test = distance_test(fit, restrictions={"decay": value})
        assert statistic == pytest.approx(test.statistic, abs=0.05)


@pytest.mark.slow
def test_a_profile_goes_on_along_the_edge_of_a_simplex():
    model = MinimumDistance(lambda p: p["s"], start={"s": Simplex([0.3, 0.3, 0.4])})
    fit = model.fit_moments([0.5, 0.45, 0.05], 0.01 * np.eye(3))
    found = profile(fit, "s[1]", grid=[0.7])
    assert_allclose(found.params, [[0.3, 0.7, 0]], atol=1e-3)
    assert found.ends == ("crossing", "crossing")
    assert distance_test(fit, None, None, {1: 0.7}).df == 1
    for test in (distance_test, anderson_rubin_test):
        assert test(fit, None, None, {1: 0.7}).statistic == pytest.approx(10.5, abs=0.1)


def test_a_better_minimum_is_reported_and_used():
    def moments(params, X, y):
        return X - [params[0] ** 2, 0.05 * params[0]]

    X = np.random.default_rng(0).normal([1, 0.2], 1, size=(400, 2))
    model = NonlinearGMM(moments, start=[-1])
    with pytest.warns(ConvergenceWarning, match="lower criterion"):
        assert profile(model, X, grid=[-1, 1]).estimate > 0


def test_a_spent_budget_leaves_gaps():
    fit = fitted().set_params(max_evaluations=12)
    with pytest.warns(ConvergenceWarning, match="max_evaluations"):
        result = profile(fit, "decay", n_points=99)
    assert "unknown" in result.ends
    assert "nan" not in str(result)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "Choose one parameter"),
        ({"name": "wave"}, "`calibrated`"),
        ({"name": "size", "grid": 9}, "`n_points`"),
        ({"name": "size", "grid": [-1, 2]}, "`bounds`"),
    ],
)
def test_refusals(options, said):
    fit = fitted(calibrated={"wave": (0.5, 0.01)}, bounds={"size": (0, 9)})
    with pytest.raises(ValueError, match=said):
        profile(fit, **options)
