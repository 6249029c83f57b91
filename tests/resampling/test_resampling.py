"""The bootstrap and Monte Carlo studies."""

import numpy as np
import pytest
from arch.bootstrap import optimal_block_length
from models import (
    euler_gmm,
    iv,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    smm_iv,
    with_labels,
    within_monte_carlo_error,
)
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from threadpoolctl import threadpool_limits

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator, SystemGMM
from skgmm.covariance import ClusterCovariance, RobustCovariance
from skgmm.datasets import make_euler, make_iv, make_time_series_iv
from skgmm.exceptions import DataWarning, ReplicationWarning
from skgmm.moments import Autocovariances, OptimalInstruments
from skgmm.resampling import bootstrap, monte_carlo
from skgmm.resampling._schemes import Resampled

X, y = make_iv(1000, heteroskedastic=True, random_state=0)
SERIES = make_time_series_iv(2000, random_state=0)
GROUPED = with_labels(SERIES[0]), SERIES[1]
TWO_WAY = np.column_stack([GROUPED[0], np.arange(2000) % 10]), SERIES[1]
AR = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(2000, 1)), axis=0)


def autoregression(params, shocks, X):
    return lfilter([params[1]], [1, -params[0]], shocks)


CASES = {
    "pairs": (iv(), (X, y), "auto"),
    "pairs, one step": (iv(weighting="one-step"), (X, y), "auto"),
    "wild": (iv(), (X + 3, y), "wild"),
    "cluster": (iv(clusters=5), GROUPED, "auto"),
    "wild cluster": (iv(clusters=5), GROUPED, "wild-cluster"),
    "blocks": (iv(kernel="bartlett"), SERIES, "auto"),
    "stationary": (iv(kernel="bartlett"), SERIES, "stationary"),
    "panel": (iv(time=5, bandwidth=2), GROUPED, "auto"),
    "system": (
        SystemGMM(
            {
                "a": {"y": 5, "endogenous": 0, "instruments": [1, 2]},
                "b": {"y": 0, "exogenous": [1, 3]},
            }
        ),
        (np.column_stack([X, y]),),
        "wild",
    ),
    "nonlinear": (euler_gmm(), (make_euler(1000, random_state=0),), "auto"),
    "optimal": (
        nonlinear_iv(instruments=OptimalInstruments([1, 2], cv=2)),
        (X, y),
        "auto",
    ),
    "lags": (
        NonlinearGMM(lambda p, X, y: (X[1:] - p[0] * X[:-1]) * X[:-1], start=[0]),
        (AR,),
        "auto",
    ),
    "rolled": (
        NonlinearGMM(
            lambda p, X, y: (X - p[0] * np.roll(X, 1)) * np.roll(X, 1), start=[0]
        ),
        (AR,),
        "auto",
    ),
    "smm": (normal_smm(n_simulations=1), (normal_sample(2000),), "auto"),
    "conditional smm": (smm_iv(n_simulations=1), (X, y), "auto"),
    "smm with lags": (
        SMMEstimator(
            autoregression,
            Autocovariances(),
            start=[0, 1],
            n_simulations=1,
            kernel="bartlett",
        ),
        (AR,),
        "auto",
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_draws_centre_on_the_estimate_with_the_analytic_spread(name):
    model, data, method = CASES[name]
    result = bootstrap(model, *data, method=method, n_resamples=299, random_state=0)
    # 299 draws give their spread to 4% and their mean to 6% of it.
    assert_allclose(result.std_errors, result.fitted_std_errors, rtol=0.2)
    assert (
        np.abs(result.draws.mean(axis=0) - result.params) < 0.35 * result.std_errors
    ).all()
    assert not hasattr(model, "params_")


@pytest.mark.slow
def test_two_way_resamples_and_frequency_weights():
    model = GMMRegressor(exogenous=[], clusters=[5, 6])
    target = SERIES[1] + np.random.default_rng(0).normal(size=10)[np.arange(2000) % 10]
    result = bootstrap(model, TWO_WAY[0], target, n_resamples=299, random_state=0)
    assert_allclose(result.std_errors, result.fitted_std_errors, rtol=0.2)
    counts = np.arange(1000) % 3
    weighted = bootstrap(
        iv(), X, y, sample_weight=counts, n_resamples=20, random_state=0
    )
    repeated = bootstrap(
        iv(), X.repeat(counts, axis=0), y.repeat(counts), n_resamples=20, random_state=0
    )
    assert_allclose(weighted.draws, repeated.draws)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inference": "dof", "covariance": RobustCovariance(center=True)},
        {"exogenous": [4], "instruments": [1, 2, 3]},
        {"fit_intercept": False},
        {"weighting": "one-step"},
        {"clusters": 5, "inference": "dof"},
        {
            "clusters": 5,
            "weighting": "one-step",
            "covariance": ClusterCovariance(center=True),
        },
        {"bandwidth": 4},
        {"kernel": "parzen", "moments": [0, 1, 2]},
        {"bandwidth": 2, "time": 5, "inference": "dof"},
    ],
)
@pytest.mark.parametrize("shift", [0, 1e4])
@pytest.mark.slow_cases
def test_batched_resamples_equal_one_by_one_and_a_pipeline(options, shift, monkeypatch):
    data = X + shift * options.get("fit_intercept", True), y
    if options.keys() & {"clusters", "time"}:
        data = np.column_stack([data[0], np.arange(len(X)) ** 0.7 // 1]), y
    models = [iv(**options), make_pipeline(FunctionTransformer(), iv(**options))]
    singly, one = [], Resampled.one
    monkeypatch.setattr(Resampled, "one", lambda *args: singly.append(1) or one(*args))
    fast = bootstrap(models[0], *data, n_resamples=60, random_state=0)
    assert not singly
    slow = bootstrap(models[1], *data, n_resamples=60, random_state=0)
    assert len(singly) == 60
    for name in ("draws", "std_error_draws", "j_draws"):
        assert_allclose(getattr(fast, name), getattr(slow, name), rtol=1e-6, atol=1e-9)


def test_recentring_makes_j_draws_chi_squared_even_if_the_model_is_false():
    result = bootstrap(iv(), X, y + 0.5 * X[:, 1], random_state=0)
    assert result.j_pvalue == 1 / 1000
    assert stats.kstest(result.j_draws, stats.chi2(3).cdf).pvalue > 0.001
    assert np.isnan(bootstrap(GMMRegressor(), X, y, n_resamples=20).j_pvalue)


@pytest.mark.slow
def test_a_pipeline_is_refitted_whole():
    # Standardising makes the intercept the mean of y, which varies far more.
    pipeline = make_pipeline(StandardScaler(), iv())
    result = bootstrap(pipeline, X, y + 5 * X[:, 0], n_resamples=199, random_state=0)
    assert result.std_errors[0] == pytest.approx(
        np.std(y + 5 * X[:, 0]) / np.sqrt(1000), rel=0.2
    )
    assert result.j_draws.mean() == pytest.approx(3, abs=0.6)


@pytest.mark.slow
def test_intervals_match_scipy_and_their_definitions():
    sample = np.random.default_rng(0).exponential(size=60)
    result = bootstrap(
        GMMRegressor(exogenous=[]),
        np.ones((60, 1)),
        sample,
        n_resamples=9999,
        random_state=0,
    )
    for method in ("percentile", "bca"):
        peer = stats.bootstrap(
            [sample], np.mean, method=method, rng=0
        ).confidence_interval
        assert_allclose(
            result.conf_int(method=method)[0], peer, atol=0.15 * result.std_errors[0]
        )
    t = np.sort(((result.draws - result.params) / result.std_error_draws)[:, 0])
    centre, error = result.params[0], result.fitted_std_errors[0]
    assert_allclose(
        result.conf_int(method="equal-tailed")[0], centre - error * t[[9749, 249]]
    )
    assert result.conf_int(method="Studentised")[0, 1] == pytest.approx(
        centre + error * np.sort(np.abs(t))[9499]
    )


def test_block_length_is_near_archs():
    model = GMMRegressor(exogenous=[], bandwidth=9)
    peer = optimal_block_length(AR).iloc[0]
    for method, key in (("stationary", "stationary"), ("moving-block", "circular")):
        assert bootstrap(
            model, AR, AR, method=method, n_resamples=2
        ).block_length == pytest.approx(peer[key], rel=0.15)
    with pytest.warns(DataWarning, match="serial correlation"):
        bootstrap(model, AR, AR, method="pairs", n_resamples=2)


def test_failed_resamples_are_counted_with_their_reason():
    rare = np.column_stack([X[:, 0], np.arange(1000) < 2])
    with pytest.warns(ReplicationWarning, match="not identified"):
        result = bootstrap(GMMRegressor(), rare, y, n_resamples=99, random_state=0)
    assert within_monte_carlo_error(
        np.isin(np.arange(99), list(result.failures)), np.exp(-2)
    )
    assert len(result.draws) + result.n_failed == 99
    assert f"{result.n_failed} failed" in str(result.summary())


def iv_dgp(rng):
    return make_iv(200, random_state=rng)


@pytest.mark.slow
def test_the_table_summarises_the_replications():
    models = {"iv": iv(), "same": iv(), "ols": GMMRegressor(exogenous=[0])}
    result = monte_carlo(
        models, iv_dgp, [0, 1], n_replications=300, level=0.9, random_state=0
    )
    draws, row = result.replications["iv"], result.to_frame().loc["iv: x0"]
    assert np.array_equal(draws["params"], result.replications["same"]["params"])
    errors, reported = draws["params"][:, 1] - 1, draws["std_errors"][:, 1]
    covered = np.mean(np.abs(errors) < stats.norm.ppf(0.95) * reported)
    expected = {
        "bias": errors.mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "coverage": covered,
        "std_error_ratio": reported.mean() / errors.std(ddof=1),
        "coverage_error": np.sqrt(covered * (1 - covered) / 300),
        "width": 2 * stats.norm.ppf(0.95) * np.median(reported),
        "j_rejection": np.mean(draws["j_pvalue"] < 0.1),
    }
    assert_allclose(row[list(expected)].to_numpy(float), list(expected.values()))
    assert result["ols: x0", "bias"] == pytest.approx(0.25, abs=0.01)


@pytest.mark.slow
def test_a_study_can_judge_bootstrap_intervals():
    result = monte_carlo(
        iv(),
        iv_dgp,
        {"x0": 1},
        n_replications=300,
        bootstrap={"n_resamples": 99},
        random_state=0,
    )
    draws = result.replications["(1)"]
    hits = (draws["bootstrap_lower"][:, 1] < 1) & (draws["bootstrap_upper"][:, 1] > 1)
    assert within_monte_carlo_error(hits, 0.95)
    assert result["x0", "bootstrap_coverage"] == hits.mean()
    assert within_monte_carlo_error(draws["bootstrap_j_pvalue"] <= 0.05, 0.05)


def test_failures_neither_abort_nor_vanish():
    def dgp(rng):
        X, y = iv_dgp(rng)
        if X[0, 1] > 1:
            raise RuntimeError("no sample")
        return X, np.where(X[0, 1] < -1, np.nan, y)

    models = {"plain": iv(), "capped": iv(weighting="iterated", max_iter=2)}
    with pytest.warns(ReplicationWarning):
        result = monte_carlo(models, dgp, [0, 1], n_replications=40, random_state=0)
    assert {reason[:11] for reason in result.failures["plain"].values()} == {
        "In dgp: Run",
        "ValueError:",
    }
    assert (
        result["plain: x0", "n_failed"] + len(result.replications["plain"]["index"])
        == 40
    )
    assert len(result.failures["capped"]) == 40
    assert "Not converged" in str(result)


def test_progress_shows_only_where_asked(capsys):
    monte_carlo(iv(), iv_dgp, [0, 1], n_replications=3)
    assert capsys.readouterr().err == ""
    monte_carlo(iv(), iv_dgp, [0, 1], n_replications=3, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"bandwidth": 4}])
def test_batched_resamples_do_not_depend_on_the_threads(options):
    draws = []
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            result = bootstrap(iv(**options), X, y, n_resamples=300, random_state=0)
        draws.append(np.hstack([result.draws, result.std_error_draws]))
    np.testing.assert_array_equal(*draws)
