"""Categorical columns and sparse matrices, against dense dummies."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit, dummies, panel
from scipy import sparse
from sklearn.base import clone

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator, inference
from skgmm.exceptions import DataWarning
from skgmm.resampling import bootstrap

FRAME = panel()
Y = FRAME["y"]
MADE, REGIONS = dummies(FRAME, "region")


@pytest.mark.parametrize("role", ["exogenous", "instruments", "endogenous"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
@pytest.mark.filterwarnings("ignore:The instruments for")
def test_a_category_takes_any_role(role, convert):
    roles = {"exogenous": ["w"], "endogenous": ["x"], "instruments": ["z0", "z1", "z2"]}
    right = GMMRegressor(**roles | {role: roles[role] + REGIONS}).fit(MADE, Y)
    model = GMMRegressor(
        **roles | {role: roles[role] + ["region"]}, categorical="region"
    )
    assert_same_fit(model.fit(convert(FRAME), Y.to_numpy()), right)
    west = FRAME["region"] == "west"
    assert_allclose(model.predict(convert(FRAME[west])), right.predict(MADE[west]))
    assert "region[west]" in model.param_names_ + model.moment_names_


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(),
        NonlinearGMM(),
        SMMEstimator(random_state=0),
        NonlinearGMM(
            predict_func=lambda p, X: p[0] + np.asarray(X) @ p[1:],
            instruments=lambda X: np.column_stack([np.ones(len(X)), X]),
            start=np.zeros(4),
        ),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.slow_cases
def test_dummies_stand_in_the_columns_place(model, as_array):
    X, made = FRAME[["region", "w"]], MADE[[*REGIONS, "w"]]
    X = X.to_numpy() if as_array else X
    fit = clone(model).set_params(categorical=0).fit(X, Y)
    assert_same_fit(fit, model.fit(made, Y), rtol=1e-6)
    assert_allclose(fit.predict(X[:2]), model.predict(made[:2]), rtol=1e-6)
    assert fit.n_features_in_ == 2


def test_without_an_intercept_every_level_has_a_dummy():
    fit = GMMRegressor(categorical="region", fit_intercept=False).fit(
        FRAME[["region"]], Y
    )
    assert_allclose(fit.coef_, Y.groupby(FRAME["region"]).mean())
    assert fit.coef_names_ == ["region[east]", "region[north]", "region[west]"]


def test_the_first_category_of_pandas_is_the_base():
    X = pd.DataFrame(
        {"region": pd.Categorical(FRAME["region"], ["west", "south", "north", "east"])}
    )
    fit = GMMRegressor(categorical="region").fit(X, Y.to_numpy())
    assert fit.param_names_ == ["const", "region[north]", "region[east]"]


def test_a_year_can_be_dummies_and_clusters():
    X = FRAME[["w", "year"]]
    fit = GMMRegressor(categorical="year", time="year").fit(X, Y)
    assert_allclose(fit.predict(X.astype(float)), fit.predict(X))
    assert len(fit.params_) == 9


def test_unseen_levels_other_text_and_stray_spaces_are_named():
    X, model = FRAME[["w", "region"]], GMMRegressor(categorical="region")
    right = clone(model).fit(X, Y)
    with pytest.raises(ValueError, match="'region' has the levels 'south'"):
        right.predict(X.assign(region="south"))
    with pytest.raises(ValueError, match="'region'.*`categorical`"):
        GMMRegressor().fit(X, Y)
    with pytest.warns(DataWarning, match="two ways"):
        model.fit(X.assign(region=X["region"].mask(X["w"] > 1, X["region"] + " ")), Y)
    assert_same_fit(model, right)


def one_hot(n, levels, seed=0):
    rng = np.random.default_rng(seed)
    z0, z1, u = rng.normal(size=(3, n))
    level, x = rng.integers(levels, size=n), z0 + z1 + u
    plain = np.column_stack([x, z0, z1, rng.integers(4 * levels, size=n)])
    hot = sparse.csr_array((np.ones(n), level, np.arange(n + 1)))[:, 1:]
    return sparse.hstack([plain, hot], format="csr"), x + u + np.sin(
        level
    ) + rng.normal(size=n)


@pytest.mark.parametrize(
    "options",
    [{}, {"clusters": 3}, {"bandwidth": 2}, {"weighting": "cue"}, {"absorb": 3}],
    ids=str,
)
@pytest.mark.slow_cases
def test_sparse_equals_dense(options):
    X, y = one_hot(20_000, 30)
    model, weights = GMMRegressor(endogenous=0, instruments=[1, 2], **options), 1 + y**2
    fit, right = (
        clone(model).set_params(weight_type="sampling").fit(data, y, weights)
        for data in (sparse.csc_matrix(X), X.toarray())
    )
    assert_same_fit(fit, right, rtol=1e-6)
    assert_allclose(fit.predict(X), right.predict(X.toarray()), atol=1e-6)
    for tool in (
        lambda X: inference.first_stage(model, X, y).f,
        lambda X: bootstrap(model, X, y, n_resamples=2, random_state=0).draws,
    ):
        assert_allclose(tool(X), tool(X.toarray()), atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"clusters": 3}, {"weighting": "iterated", "tol": 0.1}], ids=str
)
@pytest.mark.slow
def test_a_sparse_matrix_is_never_dense_at_once(options):
    X, y = one_hot(100_000, 150)
    tracemalloc.start()
    GMMRegressor(endogenous=0, instruments=[1, 2], **options).fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(X.shape) / 2


@pytest.mark.parametrize("dense", [False, True])
def test_a_function_gets_a_sparse_matrix_if_it_can_use_one(dense):
    X, y = one_hot(500, 4)
    X, seen = X[:, 4:], set()

    def predict(params, X):
        values = params[0] + (np.asarray(X) if dense else X) @ params[1:]
        seen.add(sparse.issparse(X))
        return values

    fit = NonlinearGMM(predict_func=predict, instruments=[0, 1, 2], start=np.zeros(4))
    assert_allclose(fit.fit(X, y).predict(X), GMMRegressor().fit(X, y).predict(X), 1e-6)
    assert seen == {not dense}


def test_missing_cells_of_a_sparse_matrix_and_sparse_frames():
    X, y = one_hot(500, 4)
    frame = pd.DataFrame(X.toarray()).astype(pd.SparseDtype(float, 0))
    assert_same_fit(GMMRegressor().fit(frame, y), GMMRegressor().fit(X, y))
    X[0, 1] = np.nan
    with pytest.raises(ValueError, match="'x1' of X contains NaN"):
        GMMRegressor().fit(X, y)
    assert_same_fit(
        GMMRegressor(missing="drop").fit(X, y), GMMRegressor().fit(X[1:], y[1:])
    )
