"""Weights, transformers and searches around an estimator."""

import pickle

import models
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from panels import assert_same_fit
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
    TargetEncoder,
)

from skgmm import GMMRegressor, inference
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.exceptions import DataWarning, ReplicationWarning
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap, monte_carlo

X, Y = make_iv(600, as_frame=True, random_state=0)
SERIES = make_time_series_iv(1000, autocorrelation=0.9, as_frame=True, random_state=1)
WEIGHTS = np.random.default_rng(0).integers(1, 4, 600)
ESTIMATORS = [models.iv, models.nonlinear_iv, models.smm_iv]
FEW = {"n_resamples": 39, "random_state": 0}


def before(model, transformer, columns):
    step = make_column_transformer(
        (transformer, columns), remainder="passthrough", verbose_feature_names_out=False
    )
    return make_pipeline(step, model).set_output(transform="pandas")


def iv(**options):
    return GMMRegressor(endogenous="x", instruments=["z0", "z1", "z2", "z3"], **options)


@pytest.mark.parametrize("make", ESTIMATORS[:2])
def test_survey_weights_draw_a_warning_and_counts_do_not(make):
    large = 500 * WEIGHTS + np.arange(600)
    with pytest.warns(DataWarning, match="weight_type"):
        fit = make().fit(X, Y, large)
    assert_same_fit(fit, make(weight_type="frequency").fit(X, Y, large))
    make().fit(X, Y, WEIGHTS)
    table = np.sign(X.assign(y=Y)).value_counts().reset_index()
    make().fit(table[X.columns], table["y"], 100 * table["count"])


@pytest.mark.parametrize("make", ESTIMATORS)
@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
@pytest.mark.slow
def test_a_column_of_weights_follows_the_fit_into_every_tool(make, weight_type):
    frame = X.assign(w=WEIGHTS)
    fit = make(weight_type=weight_type).fit(frame, Y, sample_weight="w")
    right = make(weight_type=weight_type).fit(X, Y, WEIGHTS)
    assert_same_fit(fit, right, rtol=1e-6)
    assert_allclose(fit.predict(frame), right.predict(X), rtol=1e-6)
    for tool in (
        moment_scorer,
        lambda m, *data, **w: m.score(*data, **w),
        lambda *given, **w: inference.lm_test(*given, {1: 1}, **w).statistic,
        lambda *given, **w: bootstrap(*given, n_resamples=2, random_state=0, **w).draws,
    ):
        assert_allclose(
            tool(fit, frame, Y), tool(right, X, Y, sample_weight=WEIGHTS), 1e-5
        )
        with pytest.warns(DataWarning, match="no `sample_weight`"):
            tool(right, X, Y)


def test_weights_reach_the_transformers_that_ask_for_them():
    weights = np.where(X["x"] > 1, 10.0, 1.0)
    with config_context(enable_metadata_routing=True):
        model = models.iv(weight_type="sampling").set_fit_request(sample_weight=True)
        pipeline = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=True), model
        )
        unfitted = clone(pipeline)
        pipeline.fit(X, Y, sample_weight=weights)
        result = bootstrap(unfitted, X, Y, sample_weight=weights, **FEW)
        test = inference.distance_test(unfitted, X, Y, {1: 2}, sample_weight=weights)
    assert_allclose(result.params, model.params_)
    assert (np.abs(result.draws.mean(axis=0) - result.params) < result.std_errors).all()
    assert test.statistic == pytest.approx(model.wald_test({1: 2}).statistic, rel=0.02)


def test_the_scorer_gets_weights_with_and_without_routing():
    array, y, model = X.to_numpy(), Y.to_numpy(), models.iv()
    right = [
        moment_scorer(model.fit(array[a], y[a], WEIGHTS[a]), array[b], y[b], WEIGHTS[b])
        for a, b in KFold().split(X)
    ]
    # Before version 1.7, a search without routing gives weights to `fit` alone.
    if not sklearn.__version__.startswith("1.6"):
        search = GridSearchCV(
            model, {}, scoring={"m": moment_scorer, "r2": "r2"}, refit="m"
        )
        search.fit(X, Y, sample_weight=WEIGHTS)
        assert search.best_score_ == pytest.approx(np.mean(right))
    with config_context(enable_metadata_routing=True):
        for name in ("sample_weight", "survey"):
            alias = name == "sample_weight" or name
            scorer = pickle.loads(
                pickle.dumps(moment_scorer.set_score_request(sample_weight=alias))
            )
            model.set_fit_request(sample_weight=alias)
            found = cross_validate(
                model, X, Y, scoring={"m": scorer}, params={name: WEIGHTS}
            )
            assert_allclose(found["test_m"], right)


def test_scoring_chooses_what_score_is():
    grid = {"bandwidth": [0, 15]}
    with pytest.warns(DataWarning, match="precision_scorer"):
        default = GridSearchCV(iv(), grid).fit(*SERIES)
    assert (
        GridSearchCV(iv(scoring="r2"), grid).fit(*SERIES).best_score_
        == default.best_score_
    )
    moments = GridSearchCV(iv(scoring="moments"), grid).fit(*SERIES)
    assert moments.best_params_ == {"bandwidth": 15}
    assert moments.score(*SERIES) == moment_scorer(moments, *SERIES)
    with pytest.raises(ValueError, match="`scoring`"):
        iv(scoring="aic").fit(X, Y)


@pytest.mark.parametrize("labels", ["array", "numbers", "dates", "time"])
@pytest.mark.slow_cases
def test_only_shuffled_folds_draw_a_warning(labels):
    (frame, y), model = SERIES, models.iv(bandwidth=3, scoring="moments")
    days = pd.date_range("2000", periods=1000)
    frame = {
        "array": frame.to_numpy(),
        "dates": frame.set_axis(days),
        "time": frame.assign(day=days),
    }.get(labels, frame)
    model.set_params(time="day" if labels == "time" else None)
    y = y.to_numpy()
    for folds in (KFold(), TimeSeriesSplit()):
        cross_val_score(model, frame, y, cv=folds, error_score="raise")
    if labels == "array":
        return  # nothing in its rows says where they stood
    for folds in (KFold(shuffle=True, random_state=0), ShuffleSplit(2, random_state=0)):
        with pytest.warns(DataWarning) as caught:
            GridSearchCV(model, {}, cv=folds).fit(frame, y)
        assert any("shuffled folds" in str(w.message) for w in caught)
    with pytest.warns(DataWarning):
        HalvingGridSearchCV(model, {"bandwidth": [0, 1, 2, 3]}, random_state=0).fit(
            frame, y
        )
    cross_val_score(
        models.iv(scoring="moments"),
        X,
        Y,
        cv=KFold(shuffle=True, random_state=0),
        error_score="raise",
    )


def test_a_shuffled_split_by_hand_shows_in_the_index():
    train, test, y_train, y_test = train_test_split(*SERIES, random_state=0)
    with pytest.warns(DataWarning, match="do not follow"):
        moment_scorer(iv(bandwidth=3).fit(train, y_train), test, y_test)


@pytest.mark.parametrize("scaled", [False, True])
def test_products_of_an_endogenous_column_are_named(scaled):
    frame = X.assign(w=np.random.default_rng(1).normal(1, 1, 600))
    products = PolynomialFeatures(include_bias=False)
    step = make_pipeline(products, StandardScaler()) if scaled else products
    with pytest.warns(DataWarning, match=r"'x\^2', 'x w' are made from the endogenous"):
        before(iv(), step, ["x", "w"]).fit(frame, Y)
    array = frame.assign(both=frame["x"] * frame["w"]).to_numpy()
    with pytest.warns(DataWarning, match="'x6' are made"):
        models.iv().fit(array, Y)
    models.iv(exogenous=[5, 6]).fit(array, Y)
    iv().fit(frame.rename(columns={"w": "parent x"}), Y)


def test_a_target_encoder_does_not_leak_into_the_tools():
    frame = X.assign(town=(np.arange(600) // 4).astype(str))
    try:
        encoder = TargetEncoder(cv=KFold(shuffle=True, random_state=0)).fit(
            frame[["town"]], Y
        )
    except ValueError:  # older versions take only a number of folds
        encoder = TargetEncoder(random_state=0)
    pipeline = before(iv(), encoder, ["town"]).fit(frame, Y)
    test = inference.distance_test(pipeline, frame, Y, {"town": 0})
    assert test.statistic == pytest.approx(
        pipeline[-1].wald_test({"town": 0}).statistic, 0.02
    )
    with pytest.warns(DataWarning, match="held fixed"):
        result = bootstrap(pipeline, frame, Y, **FEW)
    assert (np.abs(result.draws.mean(axis=0) - result.params) < result.std_errors).all()
    with pytest.warns(DataWarning, match="new folds"):
        inference.first_stage(
            before(iv(), TargetEncoder(), ["town"]).fit(frame, Y), frame, Y
        )


@pytest.mark.slow
def test_a_component_that_flips_is_turned_back():
    a, noise = np.random.default_rng(1).normal(size=(2, 600))
    frame = X.assign(income=a, poverty=-a + 0.5 * noise)
    pipeline = before(
        iv(), make_pipeline(StandardScaler(), PCA(1)), ["income", "poverty"]
    )
    result = bootstrap(pipeline, frame, Y + a, **FEW)
    assert not result.failures
    assert_allclose(result.std_errors, result.fitted_std_errors, rtol=0.5)


def test_a_column_that_changes_between_resamples_has_no_interval():
    rng = np.random.default_rng(0)
    array = rng.normal(size=(600, 3))
    y = array @ [1, -1, 0] + rng.normal(size=600)
    pipeline = make_pipeline(SelectKBest(f_regression, k=1), GMMRegressor())
    with pytest.warns(ReplicationWarning, match="another column"):
        result = bootstrap(pipeline, array, y, **FEW)
    assert np.nanstd(result.draws[:, 1]) < 2 * result.fitted_std_errors[1]


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_an_encoder_keeps_the_levels_that_a_resample_lacks():
    frame, model = (
        X.assign(firm=np.arange(600) % 15),
        iv(clusters="firm", weighting="one-step"),
    )
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    result = bootstrap(
        before(model, encoder, ["copy"]), frame.assign(copy=frame["firm"]), Y, **FEW
    )
    right = bootstrap(model.set_params(absorb="firm"), frame, Y, **FEW)
    assert_allclose(result.draws[:, -1], right.draws[:, -1], rtol=1e-6)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_transformed_target(fitted):
    wrapper = TransformedTargetRegressor(iv(), func=np.log, inverse_func=np.exp)
    wrapper = wrapper.fit(X, np.exp(Y)) if fitted else wrapper
    tools = [
        lambda *given: inference.c_test(*given, "x").statistic,
        lambda *given: bootstrap(*given, n_resamples=3, random_state=0).draws,
        lambda m, X, y: monte_carlo(m, lambda rng: (X, y), [0, 1], n_replications=1)[
            "bias"
        ],
    ]
    for tool in tools + [moment_scorer] * fitted:
        assert_allclose(
            tool(wrapper, X, np.exp(Y)), tool(iv().fit(X, Y), X, Y), rtol=1e-6
        )
