"""Pipelines, searches and the held-out score."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from models import (
    first,
    iv,
    location_scale,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    smm_iv,
    with_labels,
)
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm.covariance import HACCovariance
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.exceptions import SingularCovarianceWarning
from skgmm.metrics import moment_scorer

X, y = make_iv(300, random_state=0)
NAMES = list("xabcd")
INPUTS = {
    "default": X,
    "pandas": pd.DataFrame(X, columns=NAMES),
    "polars": pl.DataFrame(X, schema=NAMES),
}


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow_cases
def test_pipelines_searches_and_pickles(make, kind, routing):
    data, options = (
        INPUTS[kind],
        {} if kind == "default" else {"instruments": NAMES[1:]},
    )
    model = make(**options, **{"n_simulations": 2} if make is smm_iv else {})
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform=kind)
    grid = {f"{pipeline.steps[1][0]}__bandwidth": [0, 2]}
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(
            pipeline, grid, scoring=moment_scorer, cv=2, n_jobs=2, error_score="raise"
        ).fit(data, y)
        scores = cross_validate(pipeline, data, y, cv=2, n_jobs=2, error_score="raise")[
            "test_score"
        ]
    scaler = StandardScaler().fit(X[150:])
    by_hand = model.set_params(instruments=[1, 2, 3, 4]).fit(
        scaler.transform(X[150:]), y[150:]
    )
    held = scaler.transform(X[:150]), y[:150]
    assert scores[0] == pytest.approx(by_hand.score(*held))
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(
        moment_scorer(by_hand, *held)
    )
    restored = pickle.loads(pickle.dumps(search))
    assert np.array_equal(restored.predict(data), search.predict(data))
    assert moment_scorer(restored, data, y) == search.score(data, y)


def test_routed_weights_reach_fit_and_score():
    weights = np.arange(300) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            nonlinear_iv()
            .set_fit_request(sample_weight=True)
            .set_score_request(sample_weight=True)
        )
        score = cross_validate(model, X, y, cv=2, params={"sample_weight": weights})[
            "test_score"
        ][0]
    first_half, second = (
        np.repeat(half, weights[half]) for half in np.arange(300).reshape(2, -1)
    )
    assert score == pytest.approx(
        nonlinear_iv().fit(X[second], y[second]).score(X[first_half], y[first_half])
    )


def test_prefixed_names_get_their_remedy():
    scale = make_column_transformer((StandardScaler(), ["a"]), remainder="passthrough")
    with pytest.raises(ValueError, match="verbose_feature_names_out=False"):
        make_pipeline(scale, iv(endogenous="x")).set_output(transform="pandas").fit(
            INPUTS["pandas"], y
        )


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 3},
        {"moments": [0, 1], "scored_moments": [1, 3, 4], "bandwidth": 3},
    ],
)
def test_the_score_is_the_density_of_block_means(options):
    fit, (held, target) = iv(**options).fit(X + 1, y), make_iv(64, random_state=1)
    kept = options.get("scored_moments", slice(None))
    S = (
        HACCovariance(bandwidth=3, center=False)
        .fit(fit.moment_contributions(X + 1, y)[:, kept])
        .covariance_
    )
    G = fit.moment_contributions(held + 1, target)[:, kept]
    blocks = [4 * G[t : t + 16].mean(axis=0) for t in range(49)]
    assert moment_scorer(fit, held + 1, target) == pytest.approx(
        stats.multivariate_normal(cov=S).logpdf(blocks).mean()
    )


def test_clusters_are_scored_by_their_sums():
    data = with_labels(X, 5)
    fit = iv(clusters=5).fit(data, y)
    sums = fit.moment_contributions(data[:40], y[:40]).reshape(8, 5, 5).sum(
        axis=1
    ) / np.sqrt(5)
    blocks = [2 * sums[t : t + 4].mean(axis=0) for t in range(5)]
    expected = (
        stats.multivariate_normal(cov=fit.moment_covariance_).logpdf(blocks).mean()
    )
    assert moment_scorer(fit, data[:40][::-1], y[:40][::-1]) == pytest.approx(expected)
    scores = cross_validate(
        fit, data, y, groups=data[:, 5], cv=GroupKFold(3), scoring=moment_scorer
    )
    assert np.isfinite(scores["test_score"]).all()


def test_statistics_are_scored_as_one_block():
    fit = normal_smm(
        lambda X, y: [X.mean(), X.std(), np.median(X)], n_covariance_draws=50
    ).fit(normal_sample())
    held = normal_sample(100, seed=1)
    expected = stats.multivariate_normal(cov=fit.moment_covariance_).logpdf(
        10 * fit.moment_contributions(held)
    )
    assert fit.score(held) == pytest.approx(expected)


def test_shares_that_sum_to_one_are_dropped_alike():
    def shares(count):
        return lambda X, y: np.digitize(X, [0, 1, 2]) == np.arange(count)

    sample = normal_sample(2000)
    with pytest.warns(SingularCovarianceWarning):
        full = normal_smm(shares(4)).fit(sample)
    assert full.j_test().df == 1
    for fitted in ([0, 1], [1, 3]):
        some = normal_smm(shares(4), moments=fitted).fit(sample)
        same = normal_smm(shares(3), restrictions=(np.eye(2), some.params_)).fit(sample)
        assert moment_scorer(some, sample) == pytest.approx(same.score(sample))


@pytest.mark.parametrize(
    ("autocorrelation", "low", "high"), [(0, 0, 3), (0.9, 15, 127)]
)
@pytest.mark.slow
def test_a_search_finds_a_bandwidth_that_suits_the_data(autocorrelation, low, high):
    search = GridSearchCV(
        iv(), {"bandwidth": [0, 1, 3, 7, 15, 31, 63, 127]}, scoring=moment_scorer
    )
    samples = (
        make_time_series_iv(2000, autocorrelation=autocorrelation, random_state=seed)
        for seed in range(11)
    )
    assert (
        low
        <= np.median(
            [search.fit(*sample).best_params_["bandwidth"] for sample in samples]
        )
        <= high
    )


def four_moments(X, y):
    x = first(X)
    return {"y": x, "y2": x * x, "cos": np.cos(3 * x), "sin": np.sin(3 * x)}


CHOICES = [["y", "y2"], ["y", "cos"], ["y2", "sin"], ["y", "y2", "cos", "sin"]]


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.parametrize(
    "splitter", [KFold(3), TimeSeriesSplit(3)], ids=["KFold", "TimeSeriesSplit"]
)
@pytest.mark.slow
def test_a_search_prefers_informative_moments(splitter):
    model = normal_smm(four_moments, location_scale, n_simulations=10, vectorized=True)
    search = GridSearchCV(
        model, {"moments": CHOICES}, cv=splitter, refit=False, error_score="raise"
    )
    picks = [search.fit(normal_sample(seed=seed)).best_index_ for seed in range(12)]
    assert stats.binom.cdf(np.isin(picks, [0, 3]).sum(), 12, 0.85) > 0.01


def test_a_covariance_object_is_tuned_by_its_nested_name():
    data = make_time_series_iv(1000, autocorrelation=0.9, random_state=0)
    searches = [
        GridSearchCV(model, {key: [0, 15]}, scoring=moment_scorer).fit(*data)
        for model, key in [
            (iv(covariance=HACCovariance()), "covariance__bandwidth"),
            (iv(), "bandwidth"),
        ]
    ]
    assert_allclose(*(search.cv_results_["mean_test_score"] for search in searches))
