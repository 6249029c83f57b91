"""Moment builders, indirect inference and EMM."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from models import normal_sample, normal_smm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, cross_validate
from statsmodels.tsa.api import VAR

from skgmm import SMMEstimator
from skgmm.exceptions import DataWarning
from skgmm.moments import (
    Autocovariances,
    BinShares,
    DensityScores,
    GARCHScores,
    IndirectInference,
    Instrumented,
    Powers,
    Quantiles,
    VARScores,
)

SAMPLE = normal_sample()


def assert_recovers(fit, truth, largest_error):
    assert fit.converged_
    assert (np.abs(fit.params_ - truth) < 3.3 * fit.std_errors_).all()
    assert (fit.std_errors_ < largest_error).all()


def test_builders_give_their_named_moments():
    frame = pd.DataFrame({"a": [1.0, 2.0, 6.0], "z": [1.0, 0.0, 2.0]})
    union = (
        Powers([2], columns="a", center=True)
        + Autocovariances([1], columns="a")
        + BinShares([0, 2, 6], columns="a")
    )
    expected = {
        "a^2": [4, 1, 9],
        "acov(a, 1)": [2, -3],
        "bin(a, 0)": [1, 0, 0],
        "bin(a, 1)": [0, 1, 0],
    }
    assert {k: list(v) for k, v in clone(union).fit(frame)(frame).items()} == expected
    assert (Quantiles([0.5], columns="a") + Powers([1], columns="z"))(frame) == {
        "quantile(a, 0.5)": 2,
        "z": 1,
    }
    moments = Instrumented(Autocovariances([1]), "z", constant=False)(frame, frame.a)
    assert {k: list(v) for k, v in moments.items()} == {"acov(y, 1):z": [0, -6]}


@pytest.mark.slow
def test_builders_learn_from_the_training_fold_alone():
    builder = BinShares(4)
    model = normal_smm(builder, n_simulations=5)
    folds = cross_validate(model, SAMPLE, cv=2, return_estimator=True)["estimator"]
    assert_allclose(
        folds[0].moment_func_.edges_[0][1:],
        np.quantile(SAMPLE[250:], [0.25, 0.5, 0.75]),
    )
    assert not hasattr(builder, "edges_")
    search = GridSearchCV(
        normal_smm(Powers(), scoring="precision"),
        {"moment_func__center": [False, True]},
        cv=2,
    ).fit(SAMPLE)
    assert np.isfinite(search.best_score_)


def test_bin_shares_recover_a_normal():
    assert_recovers(normal_smm(BinShares(6)).fit(normal_sample(3000)), [1, 1], 0.03)


def moving_average(params, shocks, X):
    return params[1] * lfilter([1, params[0]], [1], shocks)


def ma_variances(lags):
    """Return n times the variances of GMM on autocovariances, by Bartlett's formula."""

    def gamma(lag):
        return {0: 4 * 1.25, 1: 4 * 0.5}.get(abs(lag), 0)

    S = [
        [
            sum(gamma(k) * (gamma(k + j - i) + gamma(k + j + i)) for k in (-1, 0, 1))
            for j in range(lags + 1)
        ]
        for i in range(lags + 1)
    ]
    D = np.zeros((lags + 1, 2))
    D[:2] = [[2 * 0.5 * 4, 2 * 2 * 1.25], [4, 2 * 2 * 0.5]]
    return np.linalg.inv(D.T @ np.linalg.solve(S, D)).diagonal()


def ma_sample(n=2000):
    return moving_average([0.5, 2], np.random.default_rng(0).normal(size=n), None)[
        :, None
    ]


@pytest.mark.parametrize(
    ("builder", "options"),
    [
        (IndirectInference(lags=3), {"kernel": "bartlett", "n_covariance_draws": 1000}),
        (
            IndirectInference(lags=3),
            {"covariance_source": "simulation", "n_covariance_draws": 1000},
        ),
        (VARScores(3), {"kernel": "bartlett"}),
    ],
)
@pytest.mark.slow
def test_a_moving_average_is_recovered_nearly_as_by_likelihood(builder, options):
    model = SMMEstimator(
        moving_average,
        builder,
        start=[0, 1],
        bounds=[(-0.95, 0.95), (0, None)],
        burn_in=1,
        n_simulations=1,
        random_state=0,
        **options,
    )
    fit = model.fit(ma_sample(40_000))
    assert_recovers(fit, [0.5, 2], 0.02)
    # One simulation doubles the variance of the best use of three autocorrelations.
    assert_allclose(fit.std_errors_, np.sqrt(2 * ma_variances(3) / 40_000), rtol=0.07)


def test_lags_without_a_kernel_warn():
    with pytest.warns(DataWarning, match=r"'acov\(x0, 1\)' depend on the order"):
        SMMEstimator(
            moving_average, Autocovariances(), start=[0, 1], random_state=0
        ).fit(ma_sample())


@pytest.mark.slow
def test_any_scikit_learn_estimator_can_be_the_auxiliary_model():
    unsupervised = IndirectInference(
        GaussianMixture(init_params="random"), statistics=["means_", "covariances_"]
    )
    fit = normal_smm(unsupervised, n_simulations=3, n_covariance_draws=100).fit(SAMPLE)
    assert_recovers(fit, [1, 1], 0.07)

    def choice(params, shocks, X):
        return (params[0] * X[:, 0] + shocks > 0).astype(float)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 1))
    logit = IndirectInference(LogisticRegression(fit_intercept=False))
    model = SMMEstimator(
        choice,
        logit,
        start=[0.3],
        n_simulations=3,
        covariance_source="simulation",
        n_covariance_draws=100,
        random_state=0,
    )
    assert_recovers(model.fit(x, choice([1], rng.normal(size=1000), x)), [1], 0.1)


def volatility(params, shocks, X):
    level, persistence, spread = params
    return (
        np.exp((level + lfilter([spread], [1, -persistence], shocks[:, 0])) / 2)
        * shocks[:, 1]
    )


def returns():
    return volatility(
        [-1, 0.9, 0.35], np.random.default_rng(0).normal(size=(8000, 2)), None
    )[:, None]


def test_stochastic_volatility_is_recovered_by_emm():
    model = SMMEstimator(
        volatility,
        GARCHScores(),
        start=[0, 0.7, 0.2],
        bounds=[(None, None), (0, 0.99), (0.01, 2)],
        shocks=lambda rng, n: rng.standard_normal((n, 2)),
        burn_in=200,
        n_simulations=5,
        kernel="bartlett",
        random_state=0,
    )
    truth = np.array([-1, 0.9, 0.35])
    assert_recovers(model.fit(returns()), truth, np.abs(truth) / 10)


def test_garch_matches_arch_and_its_scores_match_differences():
    data = returns()
    builder = GARCHScores().fit(data)
    series = (data[:, 0] - data.mean()) / data.std()
    assert_allclose(
        builder.params_,
        arch_model(series).fit(disp="off", backcast=1.0).params,
        atol=1e-4,
    )

    def log_density(params, X, y):
        error, variance = series[:300] - params[0], np.ones(300)
        for t in range(1, 300):
            variance[t] = (
                params[1] + params[2] * error[t - 1] ** 2 + params[3] * variance[t - 1]
            )
        return stats.norm.logpdf(error, scale=np.sqrt(variance))

    for h, score in zip(1e-6 * np.eye(4), builder(data).values(), strict=True):
        slope = (
            log_density(builder.params_ + h, None, None)
            - log_density(builder.params_ - h, None, None)
        ) / 2e-6
        assert_allclose(score[:300], slope, atol=1e-6)


def test_var_scores_vanish_at_statsmodels_estimate():
    data = lfilter(
        [1], [1, -0.5], np.random.default_rng(0).normal(size=(300, 2)), axis=0
    )
    builder, peer = VARScores(2).fit(data), VAR(data).fit(2)
    assert_allclose(builder.coef_[1:], peer.params[1:])
    assert_allclose(builder.covariance_, peer.sigma_u_mle)
    assert_allclose(
        [column.mean() for column in builder(data).values()], np.zeros(13), atol=1e-12
    )


def normal_density(params, X, y):
    return -np.log(params[1]) - ((X[:, 0] - params[0]) / params[1]) ** 2 / 2


def test_a_users_log_density_gives_its_scores():
    builder = DensityScores(
        normal_density, {"m": 0, "s": 2}, bounds={"s": (0.01, None)}
    )
    fit = normal_smm(builder).fit(SAMPLE)
    mean, deviation = SAMPLE.mean(), SAMPLE.std()
    assert_allclose(fit.moment_func_.params_, [mean, deviation], rtol=1e-6)
    assert_allclose(
        fit.moment_func_(SAMPLE)["score m"],
        (SAMPLE[:, 0] - mean) / deviation**2,
        atol=1e-5,
    )
    assert_allclose(fit.params_, normal_smm(Powers()).fit(SAMPLE).params_, rtol=1e-5)
