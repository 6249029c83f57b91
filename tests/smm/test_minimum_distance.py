import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skgmm import GMMRegressor, MinimumDistance, NonlinearGMM
from skgmm.exceptions import ConvergenceWarning
from skgmm.model_selection import MomentSearchCV
from skgmm.resampling import bootstrap

RNG = np.random.default_rng(0)
YEARS = [81, 82, 83]
WAGES = pd.DataFrame(
    RNG.normal(size=(400, 1)) * [1, 2, 3] + RNG.normal(size=(400, 3)), columns=YEARS
)
UPPER = np.triu_indices(3)
START = {"a": 1.5, "b": 1.5, "c": 1.5, "noise": 0.5}
DECAY = np.array([2.0, 1.62, 1.27, 1.03])


def implied(params):
    return np.outer(params[:3], params[:3]) + params[3] * np.eye(3)


def distinct(params):
    return implied(params)[UPPER]


def products(X, y):
    X = np.asarray(X)
    return X[:, UPPER[0]] * X[:, UPPER[1]]


def decay(params):
    return params[0] * params[1] ** np.arange(4)


@pytest.mark.parametrize("weighting", ["iterated", "cue", "el"])
@pytest.mark.slow_cases
def test_contributions_give_the_gmm_fit(weighting):
    fit = MinimumDistance(distinct, products, start=START, weighting=weighting)
    same = NonlinearGMM(
        lambda p, X, y: products(X, y) - distinct(p), start=START, weighting=weighting
    )
    fit.fit(WAGES), same.fit(WAGES)
    assert_allclose(fit.params_, same.params_, rtol=1e-5)
    assert_allclose(fit.std_errors_, same.std_errors_, rtol=1e-4)
    assert_allclose(fit.model_moments_, distinct(fit.params_))
    assert_allclose(fit.data_moments_, products(WAGES, None).mean(axis=0))
    assert "Simulation" not in fit.summary().conventions
    assert not hasattr(fit, "simulated_moments_")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": [(0, 5)] * 4},
        {"weighting": "cue", "inference": "finite-sample"},
        {"calibrated": {"noise": (1, 0.1)}},
        {"moments": [0, 1, 2, 3, 5], "n_starts": 3, "bounds": [(0, 5)] * 4},
    ],
)
def test_the_model_is_called_once_at_each_point(options):
    points = []

    def counted(params):
        points.append(tuple(params))
        return distinct(params)

    fit = MinimumDistance(counted, products, start=START, **options).fit(WAGES)
    assert len(points) == len(set(points)) == fit.n_evaluations_


def backwards(params):
    return pd.DataFrame(implied(params), YEARS, YEARS).iloc[::-1, [1, 2, 0]]


@pytest.mark.parametrize(
    ("model", "statistics"),
    [
        (backwards, lambda X, y: X.cov()),
        (implied, lambda X, y: X.rename_axis(columns="year").cov()),
        (lambda p: pd.DataFrame(implied(p), YEARS, YEARS), lambda X, y: np.cov(X.T)),
        (lambda p: {"spare": 0, "V": backwards(p)}, lambda X, y: {"V": X.cov()}),
        (lambda p: {"V": implied(p)}, lambda X, y: {"V": X.cov()}),
    ],
)
@pytest.mark.slow
def test_a_symmetric_table_counts_each_entry_once(model, statistics):
    options = {"start": START, "n_covariance_draws": 50}
    fit = MinimumDistance(model, statistics, **options).fit(WAGES)
    plain = MinimumDistance(distinct, lambda X, y: np.cov(X.T)[UPPER], **options)
    assert fit.j_test().df == 2
    assert_allclose(fit.params_, plain.fit(WAGES).params_, rtol=1e-6)
    assert_allclose(fit.std_errors_, plain.std_errors_, rtol=1e-5)


def responses(params):
    return np.column_stack([decay(params), -0.5 * decay(params)])


TABLE = pd.DataFrame({"y": DECAY, "r": -0.4 * DECAY}).rename_axis("h")


@pytest.mark.parametrize(
    "model",
    [
        responses,
        lambda p: pd.DataFrame(responses(p), columns=["y", "r"]).iloc[::-1, ::-1],
        lambda p: {"r": responses(p)[:, 1], "y": responses(p)[:, 0]},
        lambda p: pl.DataFrame(responses(p), ["y", "r"]),
    ],
)
def test_responses_are_matched_by_label_or_by_shape(model):
    errors = (0.1 + 0.1 * TABLE.abs()).iloc[::-1]
    fit = MinimumDistance(model, start=[1, 0.5])
    fit.fit_moments(TABLE, std_errors=errors, correlations="independent")
    plain = MinimumDistance(lambda p: responses(p).ravel(), start=[1, 0.5])
    plain.fit_moments(np.ravel(TABLE), np.diag(np.ravel(errors[::-1]) ** 2))
    assert_allclose(fit.params_, plain.params_, rtol=1e-7)
    assert_allclose(fit.std_errors_, plain.std_errors_, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda p: responses(p).ravel(),
        lambda p: responses(p).T,
        lambda p: responses(p)[:3],
        lambda p: {"y": decay(p)},
    ],
)
def test_a_result_that_could_be_misread_is_refused(model):
    with pytest.raises(ValueError, match="`model_func` lacks the statistics"):
        MinimumDistance(model, start=[1, 0.5]).fit_moments(TABLE, np.eye(8))


def test_integer_labels_are_labels():
    def model(params):
        return pd.Series(decay(params))[::-1]

    values, cov = pd.Series(DECAY)[[2, 0, 1]], np.diag([1.0, 2, 3])
    fit = MinimumDistance(model, start=[1, 0.5]).fit_moments(values, cov)
    assert_allclose(fit.model_moments_, decay(fit.params_)[[2, 0, 1]])


def test_unlabelled_values_take_the_models_names():
    model = MinimumDistance(
        lambda p: dict(zip("abcd", decay(p), strict=True)), start=[1, 0.5]
    )
    assert model.fit_moments(DECAY, np.eye(4)).moment_names_ == list("abcd")
    sample = DECAY + np.random.default_rng(0).normal(size=(50, 4))
    assert_allclose(model.fit(sample).data_moments_, sample.mean(axis=0))


def test_a_start_with_any_nan_is_refused():
    with pytest.raises(ValueError, match="Choose a `start`"):
        MinimumDistance(lambda p: [p[0], np.nan], start=[1]).fit_moments(
            [1, 1], np.eye(2)
        )


def test_without_functions_the_statistics_are_the_parameters():
    fit = MinimumDistance().fit(WAGES)
    assert_allclose(fit.params_, WAGES.mean())
    assert_allclose(fit.std_errors_, WAGES.sem(ddof=0))


def test_statistics_of_y_follow_the_clusters():
    rng, firm = np.random.default_rng(0), np.arange(600) // 6
    X = pd.DataFrame({"x": rng.normal(size=100)[firm], "firm": firm})
    y = X["x"] + rng.normal(size=100)[firm] + rng.normal(size=600)
    fit = MinimumDistance(
        moment_func=lambda X, y: np.polyfit(X["x"], y, 1)[::-1],
        clusters="firm",
        n_covariance_draws=400,
    ).fit(X, y)
    ols = GMMRegressor(clusters="firm").fit(X, y)
    assert_allclose(fit.params_, ols.params_)
    assert_allclose(fit.std_errors_, ols.std_errors_, rtol=0.15)


def test_undefined_points_and_a_budget():
    def model(params):
        if params[1] > 0.81:
            raise FloatingPointError
        return decay(params)

    fit = MinimumDistance(model, start=[1, 0.5], undefined=FloatingPointError)
    assert fit.fit_moments(DECAY, 0.01 * np.eye(4)).params_[1] == pytest.approx(
        0.8, 1e-3
    )
    with pytest.warns(ConvergenceWarning, match="max_evaluations"):
        fit.set_params(max_evaluations=9).fit_moments(DECAY, 0.01 * np.eye(4))
    assert fit.n_evaluations_ <= 9


@pytest.mark.slow
def test_searches_the_bootstrap_and_pickles():
    model = MinimumDistance(distinct, products, start=START, scoring="precision")
    grid = {"weighting": ["one-step", "two-step"]}
    assert np.isfinite(GridSearchCV(model, grid, cv=2).fit(WAGES).best_score_)
    search = MomentSearchCV(model, "forward", n_samples=30).fit(WAGES)
    fit = pickle.loads(pickle.dumps(model.fit(WAGES)))
    assert_allclose(search.best_estimator_.params_, fit.params_, atol=0.2)
    drawn = bootstrap(fit, WAGES, n_resamples=60, random_state=0)
    assert_allclose(drawn.std_errors, fit.std_errors_, rtol=0.35)


@pytest.mark.parametrize(
    ("statistics", "cells"),
    [
        (lambda X, y: X.cov(), lambda A: A[UPPER]),
        (lambda X, y: np.cov(X.T), lambda A: A[UPPER]),
        (lambda X, y: X.quantile([0.25, 0.75]), lambda A: A.T.ravel()),
    ],
)
def test_without_a_model_a_table_is_the_parameters(statistics, cells):
    fit = MinimumDistance(None, statistics, n_covariance_draws=30).fit(WAGES)
    assert_allclose(fit.params_, cells(np.asarray(statistics(WAGES, None))))


def test_a_symmetric_table_takes_a_vector_of_errors():
    errors = np.arange(1.0, 7)
    fit = MinimumDistance().fit_moments(WAGES.cov(), std_errors=errors)
    assert_allclose(fit.params_, np.cov(WAGES.T)[UPPER])
    assert_allclose(fit.std_errors_, errors)
