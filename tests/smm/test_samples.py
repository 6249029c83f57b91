"""How simulated samples are matched to the data, and options that cannot act."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skgmm import SMMEstimator
from skgmm.exceptions import DataWarning
from skgmm.inference import stability_test
from skgmm.moments import Autocovariances, BinShares, Powers

X = np.random.default_rng(0).normal(1, 2, (200, 1))


def location(params, shocks, X):
    return params[0] + params[1] * shocks


def smm(simulator=location, moment_func=None, **options):
    options = {"start": [0.5, 1.5], "n_simulations": 4, "random_state": 0} | options
    return SMMEstimator(simulator, moment_func, **options)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("keys", ["ba", "cba"])
@pytest.mark.slow
def test_a_simulated_dict_is_matched_by_name(library, keys):
    def simulator(p, shocks, X):
        return {key: p[int(key == "b")] + shocks for key in keys}

    frame = library({"a": X[:, 0], "b": X[::-1, 0] + 5})
    fit = smm(simulator, lambda X, y: X.to_numpy()[:, :2], moments=[0, 1])
    fit.set_params(weighting="one-step", variance_reduction="antithetic")
    assert_allclose(fit.fit(frame).params_, X.mean() + np.array([0, 5]), rtol=1e-5)


def test_columns_that_match_neither_way_are_refused():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[::-1, 0]})
    model = smm(lambda p, s, X: {"b": p[1] + s, "A": p[0] + s}, lambda X, y: X.values)
    with pytest.raises(ValueError, match="neither by name nor by position"):
        model.fit(frame)


def test_a_simulated_series_is_matched_by_its_index():
    def simulator(p, shocks, X):
        return p[0] + p[1] * X["x"] + shocks

    frame, y = pd.DataFrame({"x": X[:, 0]}), X[:, 0] + X[::-1, 0]
    plain, shuffled = (
        smm(func, lambda X, y: y, instruments="x").fit(frame, y).params_
        for func in (simulator, lambda *given: simulator(*given).sort_values())
    )
    assert_allclose(shuffled, plain)


def test_sums_of_a_longer_simulation_give_what_means_do():
    def sums(X, y):
        return {"sum": X.sum(), "sd": X.std()}

    options = {"simulation_length": 900, "n_covariance_draws": 50}
    fit = smm(location, sums, **options).fit(X)
    expected = smm(location, lambda X, y: [X.mean(), X.std()], **options).fit(X)
    assert_allclose(fit.params_, expected.params_, rtol=1e-4)
    assert_allclose(fit.std_errors_, expected.std_errors_, rtol=1e-3)
    assert "sums 'sum' scaled" in " ".join(str(fit.summary()).split())
    own_length = smm(location, sums, shocks=lambda rng, n: rng.normal(size=900))
    with pytest.warns(DataWarning, match="'sum' are counts or sums"):
        own_length.fit(X)


def autoregression(axis=-1, **options):
    return smm(
        lambda p, shocks, X: lfilter([p[1]], [1, -p[0]], shocks, axis=axis),
        Autocovariances([0, 1]),
        start=[0, 1],
        **options,
    )


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_a_vectorized_simulator_must_keep_its_simulations_apart():
    series = lfilter([1], [1, -0.6], X - 1, axis=0)
    options = {"vectorized": True, "kernel": "bartlett"}
    assert not autoregression(1, **options).fit(series).warnings_
    assert "mixes them" in str(autoregression(0, **options).fit(series).warnings_)


def test_equal_sampling_weights_change_nothing():
    model = smm(location, Powers() + BinShares(3), weight_type="sampling")
    expected = model.fit(X).std_errors_
    assert_allclose(model.fit(X, sample_weight=np.full(200, 3.7)).std_errors_, expected)


@pytest.mark.parametrize("form", ["wald", "lm"])
@pytest.mark.slow
def test_stability_takes_the_simulated_covariance(form):
    """The mean of an AR(1) with a root of 0.6 has a long-run variance of 6.25."""

    def simulator(p, shocks, X):
        return p[0] + lfilter([1], [1, -0.6], shocks)

    series = simulator([0], np.random.default_rng(1).normal(size=400), None)[:, None]
    options = {"covariance_source": "simulation", "n_covariance_draws": 1000}
    model = smm(simulator, Powers([1]), start=[0], **options)
    gap = series[:200].mean() - series[200:].mean()
    test = stability_test(model, series, break_at=200, form=form)
    assert test.statistic == pytest.approx(gap**2 / (2 * 6.25 / 200), rel=0.15)
    model.set_params(kernel="bartlett")
    with pytest.warns(DataWarning, match="do not use `kernel`"):
        other = stability_test(model, series, break_at=200, form=form)
    assert other.statistic == pytest.approx(test.statistic, rel=1e-3)


@pytest.mark.parametrize("reduction", ["antithetic", "sobol"])
def test_variance_reduction_that_cannot_reach_the_shocks(reduction):
    model = smm(variance_reduction=reduction, shocks=lambda rng, n: rng.normal(size=n))
    assert not model.fit(X).warnings_
    with pytest.warns(DataWarning, match="does not reach"):
        model.set_params(shocks=lambda rng, n: rng.standard_t(9, n)).fit(X)
