"""Uncertainty that comes from outside the data: calibration, unknown correlations."""

import itertools
import pickle

import numpy as np
import pytest
from models import normal_sample, normal_smm, within_monte_carlo_error
from numpy.testing import assert_allclose

from skgmm import MinimumDistance, NonlinearGMM, SMMEstimator, inference
from skgmm.plot import SensitivityDisplay
from skgmm.resampling import bootstrap


def two_means(params, X, y):
    a, r = params
    return X - [a + r, a + 3 * r]


def with_rate(value=0.5, error=0.05, **options):
    calibrated = {"r": (value, error)}
    return NonlinearGMM(two_means, start={"a": 0}, calibrated=calibrated, **options)


def pairs(rng, n=400):
    return np.array([1.5, 2.5]) + rng.normal(size=(n, 2))


def test_calibration_is_generalised_least_squares_on_the_summed_covariance():
    X = pairs(np.random.default_rng(0))
    fit = with_rate(weighting="iterated").fit(X)
    G, slope = two_means(fit.params_, X, None), np.array([1.0, 3.0])
    W = np.linalg.inv(G.T @ G / len(X) ** 2 + 0.05**2 * np.outer(slope, slope))
    gap = X.mean(axis=0) - 0.5 * slope
    assert fit.param_names_ == ["a", "r"]
    assert_allclose(fit.params_, [W.sum(axis=0) @ gap / W.sum(), 0.5])
    assert_allclose(fit.std_errors_, [W.sum() ** -0.5, 0.05])
    assert fit.j_test().statistic == pytest.approx(G.mean(0) @ W @ G.mean(0))
    assert "Calibrated" in str(pickle.loads(pickle.dumps(fit)).summary())


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
@pytest.mark.slow
def test_intervals_and_j_hold_when_the_calibration_is_noisy(weighting):
    rng, covered, rejected = np.random.default_rng(0), [], []
    for _ in range(250):
        fit = with_rate(rng.normal(0.5, 0.1), 0.1, weighting=weighting).fit(pairs(rng))
        total = fit.delta_method(np.sum).conf_int()[0]
        covered.append([*fit.conf_int()[0] - 1, *total - 1.5] * np.tile([-1, 1], 2) > 0)
        rejected.append(fit.j_test().pvalue < 0.05)
    covered = np.reshape(covered, (-1, 2, 2)).all(axis=2)
    assert all(within_monte_carlo_error(hits, 0.95) for hits in covered.T)
    assert within_monte_carlo_error(rejected, 0.05)


def test_earlier_estimates_bring_their_covariance():
    rng = np.random.default_rng(0)
    first = normal_smm().fit(normal_sample(200, 1) ** 2)
    earlier = first.delta_method(lambda p: {"mu": p[0], "sigma": p[1]})
    X = rng.normal(6, 1, size=(300, 1))
    fit = SMMEstimator(
        lambda params, shocks, X: params.sum() + shocks,
        lambda X, y: X,
        start={"shift": 0.0},
        calibrated=earlier,
        random_state=0,
    ).fit(X)
    right = X.var() * 1.05 / 300 + earlier.cov.sum()
    assert fit.cov_params_[0, 0] == pytest.approx(right)
    assert_allclose(fit.cov_params_[1:, 1:], earlier.cov)


@pytest.mark.slow
def test_the_bootstrap_redraws_the_calibration():
    X = pairs(np.random.default_rng(0))
    fit = with_rate(error=0.2, weighting="one-step").fit(X)
    result = bootstrap(fit, X, n_resamples=150, random_state=0)
    assert_allclose(result.std_errors, fit.std_errors_, rtol=0.2)


def linear_model(A, **options):
    return SMMEstimator(
        expected_moment_func=lambda params, shocks, X: A @ params,
        start=np.zeros(A.shape[1]),
        random_state=0,
        **options,
    )


def test_worst_case_errors_are_the_largest_that_any_correlations_give():
    rng = np.random.default_rng(0)
    A, errors = rng.normal(size=(4, 2)), rng.uniform(0.5, 2, 4)
    values = A @ [1.0, 2.0] + errors * rng.normal(size=4)
    model = linear_model(A, weighting="one-step")
    fit = model.fit_moments(values, np.diag(errors**2), 100, correlations="unknown")
    H = np.linalg.pinv(A / errors[:, None]) / errors
    assert_allclose(fit.params_, H @ values)
    extremes = [errors * s for s in itertools.product([-1, 1], repeat=4)]
    assert_allclose(fit.std_errors_, np.abs(extremes @ H.T).max(axis=0))
    gap = fit.delta_method(lambda p: p[0] - p[1]).std_errors[0]
    assert gap == pytest.approx(np.abs(extremes @ (H[0] - H[1])).max())


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
@pytest.mark.slow
def test_worst_case_intervals_and_tests_hold_under_strong_correlation(weighting):
    rng, A = np.random.default_rng(0), np.array([[1.0], [1.0], [2.0]])
    model, outcomes = linear_model(A, weighting=weighting, n_simulations=2), []
    model.set_params(n_covariance_draws=10)
    for _ in range(200):
        values = A[:, 0] + 0.1 * rng.normal() + 0.001 * rng.normal(size=3)
        fit = model.fit_moments(values, 0.01 * np.eye(3), 100, correlations="unknown")
        low, high = fit.conf_int()[0]
        pvalues = fit.wald_test({0: 1}).pvalue, fit.j_test().pvalue
        outcomes.append([low < 1 < high, *np.greater(pvalues, 0.05)])
    covered, wald, j = np.transpose(outcomes)
    assert within_monte_carlo_error(covered, 0.95)
    assert within_monte_carlo_error(wald, 0.95)
    assert j.mean() > 0.92


@pytest.mark.parametrize("error", [0.0, 0.02])
def test_sensitivity_to_a_calibrated_value_is_what_a_refit_finds(error):
    def fitted(rate):
        model = MinimumDistance(
            lambda p: p[0] * np.exp(-p[2] * np.arange(4)) + p[1],
            start={"size": 1, "floor": 0},
            calibrated={"rate": (rate, error)},
            weighting="one-step",
        )
        return model.fit_moments(2 * np.exp(-0.5 * np.arange(4)) + 1, 0.01 * np.eye(4))

    fit = fitted(0.5)
    slope = (fitted(0.501).params_ - fitted(0.499).params_) / 0.002
    assert_allclose(fit.sensitivity(to="calibrated")[:, 0], slope, rtol=1e-4)
    table = inference.sensitivity(fit, to="calibrated", standardize=True)
    assert table["rate", "size"] == pytest.approx(
        slope[0] * error / fit.std_errors_[0], 1e-4
    )
    shown = SensitivityDisplay.from_estimator(fit, to="calibrated", standardize=False)
    assert_allclose(shown.values[:, 0], slope[:2], rtol=1e-4)
    assert fit.sensitivity().shape == (3, 4)
