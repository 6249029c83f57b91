"""Finite-sample inference under kernels, and what J says of itself."""

import numpy as np
import pytest
from models import iv, with_labels, within_monte_carlo_error
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.signal import lfilter

from skgmm import GMMRegressor
from skgmm.datasets import make_iv
from skgmm.resampling import bootstrap, monte_carlo

FINITE = {"inference": "finite-sample"}


def test_the_kernels_bias_is_undone_for_an_autoregression():
    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=200_000))
    ones, truth = np.ones((len(series), 1)), 1 / 0.2 / np.sqrt(len(series))
    plain, corrected = (
        GMMRegressor(fit_intercept=False, bandwidth=15, **options).fit(ones, series)
        for options in ({}, FINITE)
    )
    assert plain.std_errors_[0] < 0.9 * truth
    assert corrected.std_errors_[0] == pytest.approx(truth, rel=0.03)


def test_a_regressor_that_moves_in_few_periods_has_few_degrees_of_freedom():
    x = (np.arange(300) >= 280) * 1.0
    y = np.random.default_rng(0).normal(size=300)
    fit = GMMRegressor(bandwidth=9, **FINITE).fit(x[:, None], y)
    mean = GMMRegressor(bandwidth=9, fit_intercept=False, **FINITE)
    K = linalg.toeplitz((1 - np.arange(300) / 10).clip(0)) ** 2
    shares = np.linalg.pinv(np.column_stack([np.ones(300), x])) ** 2
    spread = [w @ K @ w / w.sum() ** 2 for w in [np.ones(300), *shares]]
    even = mean.fit(np.ones((300, 1)), y).param_df_[0]
    assert_allclose(fit.param_df_, even * spread[0] / np.array(spread[1:]))
    assert fit.param_df_[1] < 5


@pytest.mark.parametrize("weighting", ["iterated", "cue", "el"])
def test_the_finite_sample_j_is_taken_after_two_steps(weighting):
    X, y = make_iv(150, heteroskedastic=True, random_state=0)
    test = iv(weighting=weighting, **FINITE).fit(X, y).j_test()
    assert test.pvalue == pytest.approx(iv(**FINITE).fit(X, y).j_test().pvalue)
    assert "two-step" in test.note


def test_j_says_where_it_may_not_keep_its_size():
    X, y = make_iv(600, random_state=0)
    assert "unreliable" not in iv().fit(X, y).j_test().note
    uneven = np.column_stack([X, np.maximum(np.arange(600) // 10, 25)])
    assert "so unequal" in iv(clusters=5, **FINITE).fit(uneven, y).j_test().note
    result = bootstrap(iv(clusters=5), with_labels(X, 30), y, n_resamples=39)
    assert "bootstrap J is unreliable" in str(result)


def few_treated(rng):
    g = np.repeat(np.arange(16), np.geomspace(3, 135, 16).astype(int))
    x = (rng.permutation(16) < 4)[g] * 1.0
    u = 0.5 * rng.normal(size=16)[g] + rng.normal(size=len(g))
    return np.column_stack([x, g]), x + u


def skewed(rng):
    X = rng.lognormal(size=(40, 2))
    return X, X[:, 0] + rng.normal(size=40) * (1 + X.sum(axis=1))


def overlapping(rng):
    x = lfilter([1], [1, -0.95], rng.normal(size=700))[200:]
    return x[:, None], x + np.convolve(rng.normal(size=511), np.ones(12), "valid")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dgp", "options"),
    [
        (few_treated, {"clusters": 1}),
        (skewed, {}),
        (overlapping, {"kernel": "bartlett"}),
    ],
)
def test_one_switch_makes_intervals_cover(dgp, options):
    models = {
        "plain": GMMRegressor(**options),
        "finite": GMMRegressor(**options, **FINITE),
    }
    result = monte_carlo(models, dgp, {"x0": 1}, n_replications=600, random_state=0)
    draws = result.replications["finite"]
    assert result["coverage"][0] < 0.9
    assert within_monte_carlo_error(
        (draws["lower"][:, 1] < 1) & (draws["upper"][:, 1] > 1), 0.95
    )
