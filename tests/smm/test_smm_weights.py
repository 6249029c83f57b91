"""Survey weights in simulated moments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from skgmm import SMMEstimator
from skgmm.exceptions import DataWarning
from skgmm.moments import BinShares, IndirectInference, Powers, Quantiles
from skgmm.resampling import bootstrap


def shifted(moment_func, **options):
    defaults = {"start": [0.0], "weight_type": "sampling", "random_state": 0}
    return SMMEstimator(
        lambda params, shocks, X: params[0] + shocks, moment_func, **defaults | options
    )


def survey(seed=0, n=4000):
    """A N(1, 1) population, of which the rich are four times as likely to be asked."""
    rng = np.random.default_rng(seed)
    x = 1 + rng.normal(size=n)
    chance = np.where(x > 1.5, 0.9, 0.22)
    kept = rng.random(n) < chance
    return x[kept, None], 1 / chance[kept]


def weighted_mean(X, y, sample_weight):
    return [np.average(np.asarray(X)[:, 0], weights=sample_weight)]


@pytest.mark.parametrize("source", ["data", "simulation"])
@pytest.mark.parametrize("moment_func", [Powers([1]), weighted_mean])
@pytest.mark.slow_cases
def test_unequal_weights_widen_the_errors(moment_func, source):
    X, w = survey()
    fit = shifted(moment_func, covariance_source=source).fit(X, sample_weight=w)
    mean = w @ X[:, 0] / w.sum()
    assert fit.data_moments_[0] == pytest.approx(mean)
    variance = np.sum(np.square(w * (X[:, 0] - mean))) / w.sum() ** 2
    right = np.sqrt(variance + 1 / (20 * len(X)))
    assert fit.std_errors_[0] == pytest.approx(right, rel=0.15)


@pytest.mark.parametrize(
    "builder",
    [Quantiles([0.5]), BinShares(3), Powers([1]) + Quantiles([0.25]), Powers([1, 2])],
    ids=repr,
)
@pytest.mark.slow_cases
def test_builders_describe_the_population_and_not_the_survey(builder):
    X, w = survey()
    fit = shifted(builder, n_covariance_draws=200).fit(X, sample_weight=w)
    assert abs(fit.params_[0] - 1) < 3 * fit.std_errors_[0] < 0.2
    assert abs(X.mean() - 1) > 0.4


@pytest.mark.slow
def test_an_auxiliary_model_is_fitted_with_the_weights():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(300, 1)), rng.uniform(0.2, 3, 300)
    y = 1 + 2 * X[:, 0] + rng.normal(size=300)
    fit = SMMEstimator(
        lambda params, shocks, X: params[0] + params[1] * X[:, 0] + shocks,
        IndirectInference(LinearRegression()),
        start=[0.0, 0.0],
        weight_type="sampling",
        n_simulations=3,
        n_covariance_draws=20,
        weighting="one-step",
        random_state=0,
    ).fit(X, y, sample_weight=w)
    line = LinearRegression().fit(X, y, sample_weight=w)
    for value in (line.intercept_, line.coef_[0]):
        assert np.isclose(fit.data_moments_, value).any()


def test_weighted_quantiles_with_whole_weights_are_those_of_repeated_rows():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(400, 1)), rng.integers(1, 4, 400)
    builder = Quantiles([0.1, 0.5, 0.9])
    repeated = builder(np.repeat(X, w, axis=0))
    assert_allclose(
        list(builder(X, None, w).values()), list(repeated.values()), atol=0.02
    )


@pytest.mark.slow
def test_a_named_column_of_weights_goes_through_the_bootstrap():
    X, w = survey(n=1500)
    frame = pd.DataFrame({"x": X[:, 0], "w": w})
    model = shifted(weighted_mean, n_covariance_draws=100, n_simulations=5)
    fit = model.fit(frame, sample_weight="w")
    result = bootstrap(fit, frame, sample_weight="w", n_resamples=40, random_state=0)
    assert_allclose(result.std_errors, fit.std_errors_, rtol=0.35)


def test_statistics_that_ignore_weights_are_refused():
    X, w = survey()
    with pytest.raises(ValueError, match=r"moment_func\(X, y, sample_weight\)"):
        shifted(lambda X, y: [np.median(X)]).fit(X, sample_weight=w)


def test_large_whole_weights_are_not_silently_frequencies():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(100, 1)), rng.integers(200, 600, size=100)
    model = shifted(Powers([1]), weight_type="auto", n_simulations=2)
    with pytest.warns(DataWarning, match="weight_type"):
        model.fit(X, sample_weight=w)
