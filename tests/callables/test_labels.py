"""Whatever carries labels is matched by them."""

import models
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import ROLES, assert_same_fit, panel
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator, inference
from skgmm.covariance import ClusterCovariance, HACCovariance
from skgmm.exceptions import DataWarning
from skgmm.resampling import bootstrap

FRAME = panel(share=1)
X, Y = FRAME[["x", "z0", "z1", "z2"]], FRAME["y"]
RIGHT = GMMRegressor(**ROLES).fit(X, Y)
INDEXES = {
    "numbered": FRAME.index,
    "shuffled": np.random.default_rng(0).permutation(len(FRAME)),
    "text": "row " + FRAME.index.astype(str),
    "dates": pd.date_range("1990", periods=len(FRAME), freq="MS"),
    "levels": pd.MultiIndex.from_frame(FRAME[["firm", "year"]].add_prefix("of_")),
}


def nonlinear(**options):
    return NonlinearGMM(
        **{"instruments": ROLES["instruments"], "start": [0, 0]} | options
    )


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("clusters", [None, "firm"])
@pytest.mark.parametrize(
    ("residuals", "rows"),
    [
        (lambda u: u.iloc[:-1], slice(0, -1)),
        (lambda u: u.iloc[::-1], slice(None)),
        (
            lambda u: u.iloc[np.arange(320) % 3 > 0].sort_values(),
            np.arange(320) % 3 > 0,
        ),
        (lambda u: {"u": u.iloc[5:-7]}, slice(5, -7)),
    ],
)
@pytest.mark.slow_cases
def test_residuals_meet_the_rows_of_their_index(index, clusters, residuals, rows):
    frame = FRAME.set_axis(INDEXES[index])
    part = frame.iloc[rows]
    model = nonlinear(
        residual_func=lambda p, X, y: residuals(y - p[0] - p[1] * X["x"]),
        clusters=clusters,
    )
    right = GMMRegressor(**ROLES, exogenous=[], clusters=clusters).fit(part, part["y"])
    assert_same_fit(model.fit(frame, frame["y"]), right, rtol=1e-6)


def test_a_newly_numbered_result_belongs_to_the_last_rows():
    def residuals(params, X, y):
        return pd.Series((y - params[0] - params[1] * X["x"]).to_numpy()[3:])

    right = GMMRegressor(**ROLES).fit(X[3:], Y[3:])
    assert_same_fit(nonlinear(residual_func=residuals).fit(X, Y), right, rtol=1e-6)


def test_leads_in_moments_predictions_and_instruments():
    def predict(params, X):
        return (params[0] + params[1] * X["x"].shift(-1)).dropna()

    def instruments(X):
        return X[ROLES["instruments"]].assign(one=1.0).shift(-1).dropna()[::-1]

    right = GMMRegressor(**ROLES).fit(X[1:], Y.to_numpy()[:-1])
    model = nonlinear(predict_func=predict, instruments=instruments).fit(X, Y)
    assert_same_fit(model, right, rtol=1e-6)
    assert_allclose(model.predict(X), [*right.predict(X[1:]), np.nan], rtol=1e-5)

    def moments(params, X, y):
        u = y - params[0]
        return {"lead": u.shift(-1).dropna(), "lag": u.shift(2).dropna()}

    G = NonlinearGMM(moments, start=[0]).fit(X, Y).moment_contributions(X, Y, [0])
    assert_allclose(G, np.column_stack([Y[3:], Y[:-3]]))


def test_an_index_that_names_no_rows_is_refused():
    frame = FRAME.set_axis(INDEXES["dates"])
    model = nonlinear(residual_func=lambda p, X, y: (y - p[0]).shift(freq="D"))
    with pytest.raises(ValueError, match="index of the result.*1990-01-02"):
        model.fit(frame, frame["y"])
    with pytest.raises(ValueError, match="only one has '0', '320'"):
        clone(RIGHT).fit(X, Y.set_axis(Y.index + 1))
    with pytest.raises(ValueError, match="clusters.*another order"):
        ClusterCovariance().fit(X, clusters=FRAME["firm"][::-1])


@pytest.mark.parametrize(
    "restriction",
    [
        (pd.DataFrame([[1.0, 0.0]], columns=["x", "const"]), [1.0]),
        (pd.DataFrame({"x": [2.0]}), 2.0),
        (pd.Series({"x": 1.0, "const": 0.0}), 1.0),
        (pl.DataFrame({"x": [1.0], "const": [0.0]}), [1.0]),
        ({"x": 1}, 1),
        (pd.DataFrame([[0.0, 1.0]]), [1.0]),
    ],
)
def test_restrictions(restriction):
    assert RIGHT.wald_test(restriction) == RIGHT.wald_test({"x": 1})
    assert clone(RIGHT).set_params(restrictions=restriction).fit(X, Y).params_[1] == 1


def test_restrictions_rows_and_unknown_labels():
    R = pd.DataFrame({"x": [1, 0], "const": [0, 1]}, index=["slope", "level"])
    found = RIGHT.wald_test((R, pd.Series({"level": 2, "slope": 1})))
    assert found.statistic == pytest.approx(
        RIGHT.wald_test({"x": 1, "const": 2}).statistic
    )
    with pytest.raises(ValueError, match="'educ'"):
        RIGHT.wald_test((R.rename(columns={"x": "educ"}), [1, 2]))


@pytest.mark.parametrize("moments", [None, ["const", "z0", "z2"]])
def test_weight_matrix(moments):
    names = RIGHT.moment_names_
    W = pd.DataFrame(np.diag([1.0, 3, 10, 100]) + 0.5, index=names, columns=names)
    model = GMMRegressor(**ROLES, weighting="one-step", moments=moments)
    right = clone(model).set_params(initial_weight=W.to_numpy()).fit(X, Y)
    for given in (W.iloc[::-1, [1, 0, 3, 2]], pl.from_pandas(W.iloc[::-1, ::-1])):
        assert_same_fit(model.set_params(initial_weight=given).fit(X, Y), right)
    with pytest.raises(ValueError, match="'z9'"):
        model.set_params(initial_weight=W.rename(columns={"z2": "z9"})).fit(X, Y)


def test_bandwidth_weights_jacobian_bounds_and_outcomes():
    weights = pd.Series([0, 1, 5, 20], RIGHT.moment_names_)
    widths = [
        GMMRegressor(**ROLES, covariance=HACCovariance(bandwidth_weights=w))
        .fit(X, Y)
        .bandwidth_
        for w in (weights.to_numpy(), weights[::-1], weights.to_numpy()[::-1])
    ]
    assert widths[0] == widths[1] != widths[2]
    D = pd.DataFrame(RIGHT.jacobian_, RIGHT.moment_names_, ["const", "x0"])
    model = models.nonlinear_iv(
        instruments=ROLES["instruments"],
        jacobian=lambda *_: D.iloc[::-1, ::-1],
        bounds=pd.DataFrame({"low": [0, -5], "high": [3, 5]}, index=["x0", "const"]),
    )
    assert_same_fit(model.fit(X, Y), RIGHT, rtol=1e-6)
    means = NonlinearGMM(
        predict_func=lambda p, X: pd.DataFrame({"w": p[0], "y": p[1]}, X.index),
        start=[0, 0],
    ).fit(X, FRAME[["y", "w"]])
    assert_allclose(means.params_, FRAME[["w", "y"]].mean())
    assert RIGHT.delta_method(lambda p: pd.Series({"sum": p.sum()})).index == ["sum"]


def test_integer_labels():
    years = X.set_axis([1990, "z0", 1991, 1992], axis=1)
    fit = GMMRegressor(endogenous=1990, instruments=["z0", "1991", 3]).fit(years, Y)
    assert_same_fit(fit, RIGHT)
    assert fit.param_names_ == ["const", "1990"]
    assert_allclose(fit.predict(years), RIGHT.predict(X))
    assert_allclose(fit.predict(years[[1990]]), RIGHT.predict(X))
    with pytest.raises(ValueError, match="must have the columns"):
        fit.predict(years.iloc[:, ::-1])
    rotated = X.set_axis([1, 2, 3, 0], axis=1)
    with pytest.warns(DataWarning, match="taken as the label"):
        assert_same_fit(
            GMMRegressor(endogenous=1, instruments=[2, 3, 0]).fit(rotated, Y), RIGHT
        )


@pytest.mark.parametrize("make", [models.iv, models.nonlinear_iv, models.smm_iv])
def test_made_up_names_behind_a_transformer_point_to_set_output(make):
    pipeline = make_pipeline(SimpleImputer(), make(instruments=["x1", "x2"]))
    with pytest.warns(DataWarning, match="set_output"):
        pipeline.fit(X, Y)


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(**ROLES),
        models.nonlinear_iv(instruments=ROLES["instruments"]),
        models.smm_iv(instruments=ROLES["instruments"]),
        SMMEstimator(random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow_cases
def test_roles_by_index_level_and_selector(model):
    frame = X.join(FRAME["firm"])
    right = clone(model).set_params(clusters="firm").fit(frame, Y)
    indexed = frame.set_index("firm", append=True)
    fit = clone(right)
    if fit.instruments:
        fit.set_params(instruments=make_column_selector("^z"))
    assert_same_fit(fit.fit(indexed, Y.to_numpy()), right, rtol=1e-6)
    draws = [
        bootstrap(m, data, Y.to_numpy(), n_resamples=2, random_state=0).draws
        for m, data in [(fit, indexed), (right, frame)]
    ]
    assert_allclose(*draws, rtol=1e-4)


def test_a_selector_of_exogenous_columns_leaves_out_other_roles():
    frame = FRAME.drop(columns=["y", "year", "weight"])
    model = GMMRegressor(
        **ROLES, exogenous=make_column_selector(dtype_include="number"), clusters="firm"
    )
    assert model.fit(frame, Y).exogenous_ == ["w"]
    with pytest.raises(ValueError, match="chose no column"):
        model.set_params(instruments=make_column_selector("^q")).fit(frame, Y)


def test_an_index_level_as_a_regressor():
    right = GMMRegressor(exogenous=["x", "year"]).fit(FRAME, Y)
    indexed = FRAME.set_index("year")
    fit = clone(right).fit(indexed, indexed["y"])
    assert_allclose(fit.predict(indexed), right.predict(FRAME))


def test_data_in_place_of_a_name_and_lazy_frames():
    with pytest.raises(ValueError, match="got data: a Series"):
        GMMRegressor(clusters=FRAME["firm"]).fit(X, Y)
    for use in (
        clone(RIGHT).fit,
        lambda *data: bootstrap(RIGHT, *data),
        lambda *data: inference.first_stage(RIGHT, *data),
    ):
        with pytest.raises(TypeError, match="collect"):
            use(pl.from_pandas(X).lazy(), Y.to_numpy())


@pytest.mark.parametrize("respell", [lambda firm: f" {firm} ", int])
def test_cluster_labels_spelt_in_two_ways(respell):
    model = GMMRegressor(**ROLES, clusters="firm")
    right = clone(model).fit(X.join(FRAME["firm"]), Y)
    labels = [respell(f) if i % 5 else str(f) for i, f in enumerate(FRAME["firm"])]
    with pytest.warns(DataWarning, match="'firm' spells 40"):
        assert_same_fit(model.fit(X.assign(firm=labels), Y), right)
