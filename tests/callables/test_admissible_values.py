"""Users' functions see only values within the bounds and the restrictions."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from skgmm import NonlinearGMM, SMMEstimator, inference
from skgmm.exceptions import BoundaryWarning, MultipleOptimaWarning
from skgmm.metrics import precision_scorer
from skgmm.model_selection import MomentSearchCV

SHARES = {"start": dict.fromkeys("abc", 1 / 3), "restrictions": "a + b + c = 1"}


def three_types(params, shocks, X):
    return ((shocks > params[0]) * 1 + (shocks > params[0] + params[1]))[:, None]


def type_shares(X, y):
    return np.arange(2) == X


TYPES = three_types([0.5, 0.4], np.random.default_rng(0).random(3000), None)


@pytest.mark.parametrize("bounds", [None, [(0, 1)] * 3])
def test_the_last_share_follows_from_the_others(bounds):
    def simulator(params, shocks, X):
        assert params.sum() == pytest.approx(1, abs=1e-12)
        assert bounds is None or params.min() >= 0
        return three_types(params, shocks, X)

    options = {"shocks": "uniform", "bounds": bounds, "random_state": 1, **SHARES}
    fit = SMMEstimator(simulator, type_shares, **options).fit(TYPES)
    shares = np.bincount(TYPES[:, 0]) / len(TYPES)
    errors = np.sqrt(1.05 * shares * (1 - shares) / len(TYPES))
    assert (np.abs(fit.params_ - shares) < errors).all()
    assert_allclose(fit.std_errors_, errors, rtol=0.1)


def test_a_fixed_parameter_is_never_moved():
    seen = set()

    def simulator(params, shocks, X):
        seen.add(params[2])
        return three_types(params, shocks, X)

    options = {"start": {"a": 0.3, "b": 0.3, "c": 0.5}, "restrictions": {"c": 0.1}}
    fit = SMMEstimator(simulator, type_shares, shocks="uniform", **options)
    fit.set_params(random_state=1).fit(TYPES)
    fit.delta_method(lambda p: seen.add(p[2]) or p)
    inference.distance_test(fit, TYPES, None, {"a": 0.5})
    assert seen == {0.1}
    assert np.isnan(fit.jacobian_[:, 2]).all()


def regression(n=400):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5))
    return X, np.exp(X[:, :3] @ [0.6, 0.8, 0.2] / 2) + rng.normal(size=n)


LIMITS = {
    "circle": (
        {"restrictions": "a^2 + b^2 = 1"},
        lambda a, b, c: abs(a * a + b * b - 1),
    ),
    "sum": ({"restrictions": "a + b = 1.4"}, lambda a, b, c: abs(a + b - 1.4)),
    "corner": (
        {"bounds": {"a": (0, 0.4), "c": (0.4, 1)}},
        lambda a, b, c: max(a - 0.4, 0.4 - c),
    ),
    "tied bound": (
        {"restrictions": "a = c", "bounds": {"a": (0, 2), "c": (0.5, 2)}},
        lambda a, b, c: max(abs(a - c), 0.5 - c),
    ),
}


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "finite-sample"},
        {"weighting": "cue", "inference": "finite-sample", "kernel": "bartlett"},
        {"variance": "misspecification-robust", "moments": [0, 1, 2, 3, 4]},
        {"n_starts": 3, "optimizer": "derivative-free"},
    ],
    ids=str,
)
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_fits_and_tools_keep_to_the_limits(limit, options):
    limits, excess = LIMITS[limit]
    worst = []

    def predict(params, X):
        worst.append(excess(*params))
        return np.exp(X[:, :3] @ params / 2)

    X, y = regression()
    start = {"a": 0.3, "b": 0.5, "c": 0.7}
    fit = NonlinearGMM(predict_func=predict, start=start, instruments=[0, 1, 2, 3, 4])
    fit.set_params(random_state=0, **limits, **options).fit(X, y)
    assert fit.converged_
    assert np.isfinite(fit.std_errors_).all()
    assert np.isfinite(fit.influence(X, y)).all()
    assert np.isfinite(precision_scorer(fit, X, y))
    assert np.isfinite(fit.delta_method(lambda p: predict(p, X[:2])).std_errors).all()
    assert np.isfinite(inference.kleibergen_test(fit, X, y, {"b": 0.7}).statistic)
    inference.lm_test(fit, X, y, {"b": 0.7})
    inference.stability_test(fit, X, y)
    assert max(worst) < 1e-9


@pytest.mark.slow
def test_a_search_among_moments_keeps_to_the_limits():
    def simulator(params, shocks, X):
        assert params[0] + params[2] == pytest.approx(1.5, abs=1e-12)
        return params[0] + params[1] * shocks

    X = np.random.default_rng(0).normal(1, 2, size=(500, 1))
    options = {
        "start": [0, 1, 0],
        "restrictions": ([[1, 0, 1]], [1.5]),
        "random_state": 0,
    }
    model = SMMEstimator(simulator, lambda X, y: X ** np.arange(1, 5), **options)
    found = MomentSearchCV(model, [[0, 1], [0, 1, 2]]).fit(X).best_estimator_
    assert_allclose(found.params_[:2], [X.mean(), X.std()], atol=0.1)


def test_a_tied_parameter_stops_at_its_own_bound():
    X = np.random.default_rng(0).normal([0.7, 0.6, -0.3], size=(500, 3))
    options = {"bounds": [(0, 1)] * 3, "weighting": "one-step", **SHARES}
    with pytest.warns(BoundaryWarning, match="at c="):
        fit = NonlinearGMM(lambda p, X, y: X - p, **options).fit(X)
    a = (1 + X[:, 0].mean() - X[:, 1].mean()) / 2
    assert fit.converged_
    assert_allclose(fit.params_, [a, 1 - a, 0], atol=1e-5)


def test_a_point_that_the_user_names_is_taken_as_it_is():
    X = np.random.default_rng(0).normal(1 / 3, size=(500, 3))
    fit = NonlinearGMM(lambda p, X, y: X - p, bounds=[(0, 1)] * 3, **SHARES).fit(X)
    assert_allclose(fit.moment_contributions(X, params=[2, 3, 4]), X - [2, 3, 4])


def test_a_given_jacobian_is_checked_along_the_restrictions():
    X = np.random.default_rng(0).normal(1 / 3, size=(500, 3))
    model = NonlinearGMM(lambda p, X, y: X - p, **SHARES)
    wanted = model.fit(X).std_errors_
    for jacobian in (lambda p, X, y: -np.eye(3)), "complex-step":
        assert_allclose(model.set_params(jacobian=jacobian).fit(X).std_errors_, wanted)


def ordered(params, shocks, X):
    increasing = (np.diff(params) > 0).all()
    return np.searchsorted(params, shocks)[:, None] if increasing else np.nan


def test_starts_where_the_model_is_undefined_are_replaced():
    X = ordered(np.array([-1, 0, 1]), np.random.default_rng(0).normal(size=1000), None)
    options = {"start": [-2, 0.5, 2], "bounds": [(-3, 3)] * 3, "n_simulations": 3}
    model = SMMEstimator(ordered, lambda X, y: np.arange(3) == X, n_starts=5, **options)
    assert model.set_params(random_state=0).fit(X).optima_["n_starts"].sum() == 5


def test_starts_that_cannot_be_replaced_are_reported():
    def narrow(params, X, y):
        return X - params if abs(params[0]) < 1 else X * np.nan

    options = {"start": [0], "bounds": [(-1e6, 1e6)], "n_starts": 4, "random_state": 0}
    with pytest.warns(MultipleOptimaWarning, match="Only 1 of the 4 starts"):
        NonlinearGMM(narrow, **options).fit(regression()[0][:, :1])


DRAWS = np.random.default_rng(2).normal(size=20_000)


def location_scale(shift=1.0):
    X = np.random.default_rng(0).normal(size=(1000, 1))
    X = 2 * (X - X.mean()) + shift

    def moments(params, X, y):
        return np.column_stack([X - params[0], (X - params[0]) ** 2 - params[1] ** 2])

    return NonlinearGMM(moments, start=[0.5, 1]).fit(X)


@pytest.mark.parametrize("n_draws", [5000, 20_000])
def test_the_delta_method_spans_the_jumps_of_a_simulation(n_draws):
    def simulated(p):
        x = p[0] + p[1] * DRAWS[:n_draws]
        share = np.mean(x > 0)
        return [share, np.mean((x + 5) * (x > 0)), share - p[0] / 5, np.exp(p[0]), 1]

    def exact(p):
        share, z = ndtr(p[0] / p[1]), p[0] / p[1]
        mean = (p[0] + 5) * share + p[1] * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return [share, mean, share - p[0] / 5, np.exp(p[0]), 1]

    fit = location_scale()
    found, wanted = (fit.delta_method(f).std_errors for f in (simulated, exact))
    assert_allclose(found, wanted, rtol=0.25, atol=1e-3)
    assert_allclose(found[3:], [np.exp(1) * fit.std_errors_[0], 0], rtol=1e-8)
    assert fit.wald_test(lambda p: simulated(p)[0] - 0.66).statistic == pytest.approx(
        fit.wald_test(lambda p: exact(p)[0] - 0.66).statistic, rel=0.7
    )


@pytest.mark.parametrize("shift", [0.003, 0.02, 0.05, 0.2])
def test_a_pole_a_kink_or_an_error_nearby_is_no_jump(shift):
    fit = location_scale(shift)
    mean, error = fit.params_[0], fit.std_errors_[0]
    cases = [
        (lambda p: 1 / p[0], mean**-2),
        (lambda p: abs(p[0]), 1),
        (lambda p: np.sqrt(p[0]), mean**-0.5 / 2),
        (lambda p: math.log(p[0]), 1 / mean),
        (lambda p: np.tanh(100 * p[0]) + p[0], 100 / np.cosh(100 * mean) ** 2 + 1),
    ]
    with warnings.catch_warnings(action="error"):
        for func, slope in cases:
            assert_allclose(fit.delta_method(func).std_errors, slope * error, rtol=1e-5)


def test_jumps_that_lie_close_together_are_found():
    fit, errors = location_scale(), []
    for seed in range(12):
        draws = np.sort(np.random.default_rng(seed).normal(size=1_000_000))
        found = fit.delta_method(lambda p, z=draws: z.searchsorted(p / [2, 4]) / 1e6)
        errors.append(found.std_errors)
    wanted = fit.delta_method(lambda p: ndtr(p / [2, 4])).std_errors
    assert_allclose(errors, [wanted] * 12, rtol=0.05)


@pytest.mark.parametrize("labels", [(1, 0), (True, False)])
def test_counts_that_change_their_order_keep_their_labels(labels):
    def shares(p):
        return pd.Series(np.where(DRAWS + p[0] > 0, *labels)).value_counts(True)

    fit = location_scale(0.02)
    wanted = fit.delta_method("ndtr(param0)").std_errors[0]
    assert_allclose(fit.delta_method(shares).std_errors, wanted, rtol=0.1)


@pytest.mark.slow
def test_kleibergens_test_follows_a_curved_restriction():
    X = np.random.default_rng(0).normal([2, 0.5, 1, 1], size=(1000, 4))
    options = {"start": {"a": 1.5, "b": 0.7, "c": 0.5}, "restrictions": "a*b = 1"}
    fit = NonlinearGMM(lambda p, X, y: X - p[[0, 1, 2, 2]], **options)
    other = NonlinearGMM(
        lambda p, X, y: X - [p[0], 1 / p[0], p[1], p[1]], start={"a": 1.5, "c": 0.5}
    )
    found = [inference.kleibergen_test(m, X, None, {"a": 2.2}) for m in (fit, other)]
    assert found[0].statistic == pytest.approx(found[1].statistic, rel=1e-4)


def test_criteria_refuse_a_hypothesis_about_a_calibrated_value():
    X = np.random.default_rng(0).normal(1, size=(300, 2))
    options = {"start": {"a": 0.5}, "calibrated": {"c": (0.2, 0.1)}}
    fit = NonlinearGMM(lambda p, X, y: X - p.sum(), **options).fit(X)
    for hypothesis in "a + c = 1.1", "a * c = 0.1":
        with pytest.raises(ValueError, match="involves 'c'.*wald_test"):
            inference.distance_test(fit, X, None, hypothesis)


def test_sensitivity_to_a_precise_value_spans_many_jumps():
    def simulator(params, shocks, X):
        return (shocks + params[0] > 0.8 * params[1]) * 1.0

    options = {"start": {"a": 0.5}, "calibrated": {"c": (1, 1e-4)}, "random_state": 0}
    X = simulator([1, 1], DRAWS[:3000, None], None)
    fit = SMMEstimator(simulator, lambda X, y: X, **options).fit(X)
    assert fit.sensitivity(to="calibrated")[0, 0] == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("truth", [(0, 1), (-0.5, 0.87), (0.87, -0.5)])
@pytest.mark.slow
def test_a_search_goes_round_a_circle(truth):
    X = np.random.default_rng(0).normal(truth, size=(2000, 2))
    options = {"start": [0.9, 0.4], "restrictions": "param0^2 + param1^2 = 1"}
    fit = NonlinearGMM(lambda p, X, y: X - p, weighting="one-step", **options).fit(X)
    nearest = X.mean(axis=0) / np.linalg.norm(X.mean(axis=0))
    along = np.array([-nearest[1], nearest[0]])
    assert_allclose(fit.params_, nearest, atol=1e-6)
    assert_allclose(
        fit.std_errors_, np.abs(along) * (X @ along).std() / 2000**0.5, 1e-4
    )
