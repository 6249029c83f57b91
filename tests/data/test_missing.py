"""Incomplete rows: dropped as a user would drop them, or refused by name."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import ROLES, assert_same_fit, panel
from sklearn.base import clone

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator, SystemGMM, inference
from skgmm.exceptions import DataWarning
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap

USED = ["y", "x", "w", "z0", "firm", "weight"]
FRAME = panel().assign(unused=lambda f: f["w"].mask(f["year"] == 2003))
FRAME[USED] = FRAME[USED].mask(np.random.default_rng(1).random((len(FRAME), 6)) < 0.03)
COMPLETE = FRAME.dropna(subset=USED)


def residual(params, X, y):
    return (
        y
        - params[0]
        - params[1] * np.greater(X["w"].to_numpy(), 0)
        - params[2] * X["x"]
    )


def moments(params, X, y):
    u = np.asarray(residual(params, X, y))
    return np.column_stack([u, *(u * X[name].to_numpy() for name in ("z0", "z1", "w"))])


MODELS = {
    "linear": GMMRegressor(**ROLES, exogenous="w"),
    "absorbed": GMMRegressor(**ROLES, exogenous="w", absorb=["firm", "year"]),
    "categories": GMMRegressor(
        **ROLES, exogenous=["w", "region"], categorical="region"
    ),
    "formula": GMMRegressor(formula="y ~ center(w) + [x ~ z0 + z1]"),
    "system": SystemGMM({"a": {"y": "y", **ROLES}, "b": {"y": "w", "exogenous": "z1"}}),
    "residuals": NonlinearGMM(
        residual_func=residual, instruments=["z0", "z1", "w"], start=[0, 0, 0]
    ),
    "moments": NonlinearGMM(moments, start=[0, 0, 0]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_cases
def test_fits_and_tools_drop_the_same_rows(name):
    model = clone(MODELS[name]).set_params(clusters="firm", weight_type="sampling")
    drop = clone(model).set_params(missing="drop")
    pairs = [(drop, FRAME, FRAME["y"]), (model, COMPLETE, COMPLETE["y"])]
    assert_same_fit(*(m.fit(X, y, X["weight"]) for m, X, y in pairs), rtol=1e-6)
    count = len(FRAME) - len(COMPLETE)
    assert f"{count} with missing" in drop.summary().conventions["Observations"]
    for tool in (
        lambda m, X, y: moment_scorer(m, X, y, X["weight"]),
        lambda m, X, y: (
            inference.distance_test(
                m, X, y, {1: 0}, sample_weight=X["weight"]
            ).statistic
        ),
        lambda m, X, y: (
            bootstrap(
                m, X, y, sample_weight="weight", n_resamples=3, random_state=0
            ).draws
        ),
    ):
        assert_allclose(*(tool(*pair) for pair in pairs), rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_by_default_a_used_column_is_named(name):
    frame = COMPLETE.assign(w=COMPLETE["w"].mask(COMPLETE["year"] == 2001))
    with pytest.raises(ValueError, match=r"'w'.*missing=\"drop\""):
        MODELS[name].fit(frame, frame["y"])


@pytest.mark.parametrize("name", ["linear", "residuals"])
def test_infinity_is_never_dropped(name):
    frame = FRAME.assign(x=FRAME["x"].mask(FRAME["year"] == 2001, np.inf))
    with pytest.raises(ValueError, match="'x' of X contains.* infinity"):
        clone(MODELS[name]).set_params(missing="drop").fit(frame, frame["y"])


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("name", ["categories", "formula", "moments"])
def test_empty_rows_of_a_spreadsheet(read, name):
    text = COMPLETE.to_csv(index=False) + ("," * (COMPLETE.shape[1] - 1) + "\n") * 3
    sheet, model = (
        read(io.StringIO(text)),
        clone(MODELS[name]).set_params(clusters="year"),
    )
    right = clone(model).fit(COMPLETE, COMPLETE["y"])
    assert_same_fit(
        model.set_params(missing="drop").fit(sheet, sheet["y"]), right, 1e-6
    )


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(),
        NonlinearGMM(),
        NonlinearGMM(
            predict_func=lambda p, X: p[0] + X @ p[1:],
            instruments=[0, 1],
            start=[0, 0, 0],
        ),
        SMMEstimator(random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_predictions_keep_their_rows(model):
    X, y = FRAME[["w", "x"]].to_numpy(), FRAME["y"].to_numpy()
    known = ~np.isnan(X).any(axis=1)
    whole = known & ~np.isnan(y)
    fit = clone(model).set_params(missing="drop").fit(X, y)
    assert_same_fit(fit, model.fit(X[whole], y[whole]), rtol=1e-6)
    assert np.isnan(fit.predict(X)[~known]).all()
    assert_allclose(fit.predict(X)[known], model.predict(X[known]), rtol=1e-5)
    assert fit.score(X, y) == pytest.approx(model.score(X[whole], y[whole]), rel=1e-5)


def by_slices(params, X, y):
    c = X["c"].to_numpy()
    u = c[1:] - params[0] - params[1] * c[:-1]
    return np.column_stack([u, u * c[:-1]])


def by_shift(params, X, y):
    u = X["c"] - params[0] - params[1] * X["c"].shift()
    return {"level": u, "lag": u * X["c"].shift()}


def after_sorting(params, X, y):
    return by_shift(params, X.sort_values("t"), y)


@pytest.mark.parametrize("func", [by_slices, by_shift, after_sorting])
@pytest.mark.parametrize("holes", [[], [30, 70, 71]])
@pytest.mark.slow_cases
def test_lags_are_formed_before_rows_are_dropped(func, holes):
    c = np.convolve(np.random.default_rng(0).normal(size=149), 0.8 ** np.arange(30))
    X = pd.DataFrame({"c": c[29:149], "t": np.arange(120)})
    X.loc[holes, "c"] = np.nan
    made = X.assign(last=X["c"].shift()).dropna()
    right = GMMRegressor(exogenous="last").fit(made, made["c"])
    model = NonlinearGMM(func, start=[0, 0], missing="drop")
    assert_same_fit(model.fit(X), right, rtol=1e-6)
    ours, theirs = (
        bootstrap(*given, n_resamples=3, random_state=0).draws
        for given in [(model, X), (right, made, made["c"])]
    )
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("kind", ["conditional", "rows", "statistics"])
@pytest.mark.slow_cases
def test_smm_needs_only_the_columns_that_it_reads(kind, missing):
    if kind == "conditional":
        functions = lambda p, shocks, X: p[0] + p[1] * X["w"] + shocks, lambda X, y: y
        model, used = SMMEstimator(*functions, instruments="z0"), ["w", "z0", "y"]
    else:
        moments = {
            "rows": lambda X, y: X[["x"]].to_numpy() ** [1, 2],
            "statistics": lambda X, y: [X["x"].mean(), X["x"].median()],
        }
        model = SMMEstimator(
            lambda p, shocks, X: pd.DataFrame({"x": p[0] + p[1] * shocks**2}),
            moments[kind],
            n_covariance_draws=20 if kind == "statistics" else None,
            conditional=False,
        )
        used = ["x"]
    model.set_params(start=[0, 1], random_state=0, n_simulations=2)
    complete = FRAME.dropna(subset=used)
    frame = FRAME if missing == "drop" else complete
    fit = (
        clone(model)
        .set_params(missing=missing)
        .fit(frame[[*used, "unused"]], frame["y"] if kind == "conditional" else None)
    )
    assert_same_fit(
        fit,
        model.fit(complete[used], complete["y"] if kind == "conditional" else None),
        1e-6,
    )
    with pytest.raises(ValueError, match=f"'{used[0]}'.*NaN"):
        model.fit(FRAME[used], FRAME["y"] if kind == "conditional" else None)


def test_smm_forms_lags_before_rows_are_dropped():
    series = FRAME[["x"]].to_numpy()
    model = SMMEstimator(
        lambda p, shocks, X: p[0] + shocks,
        lambda X, y: X[1:] * X[:-1],
        start=[1],
        missing="drop",
        bandwidth=0,
        random_state=0,
    )
    with pytest.warns(DataWarning, match="gaps"):
        model.fit(series + 3)
    products = (series[1:] + 3) * (series[:-1] + 3)
    assert model.n_samples_ == np.isfinite(products).sum()
    assert_allclose(model.data_moments_, np.nanmean(products))


@pytest.mark.slow
def test_lags_within_firms_keep_their_clusters():
    frame = panel(share=1).assign(w=lambda f: f["w"].mask(f.index % 37 == 5))

    def lagged(params, X, y):
        return y - params[0] - params[1] * X.groupby("firm")["w"].shift()

    made = frame.assign(last=frame.groupby("firm")["w"].shift())
    right = GMMRegressor(exogenous="last", clusters="firm", missing="drop")
    model = NonlinearGMM(
        residual_func=lagged,
        instruments=lambda X: pd.DataFrame(
            {"one": 1.0, "last": X.groupby("firm")["w"].shift()}
        ),
        start=[0, 0],
        clusters="firm",
        missing="drop",
    )
    assert_same_fit(model.fit(frame, frame["y"]), right.fit(made, made["y"]), rtol=1e-6)


def test_rows_where_the_model_is_undefined_are_not_dropped():
    model = NonlinearGMM(
        lambda p, X, y: np.log(X["z1"] - p[0]), start=[0], missing="drop"
    )
    with pytest.raises(ValueError, match="non-finite"):
        model.fit(FRAME)


def test_a_function_that_demeans_gets_the_complete_rows():
    def variance(params, X, y):
        return (X["x"] - X["x"].mean()) ** 2 - params[0]

    fit = NonlinearGMM(variance, start=[1], missing="drop").fit(FRAME)
    assert fit.params_[0] == pytest.approx(FRAME["x"].var(ddof=0))


def test_a_kernel_is_told_of_the_gaps_but_not_of_lost_ends():
    model = GMMRegressor(exogenous="w", bandwidth=2, missing="drop")
    with pytest.warns(DataWarning, match="gaps"):
        model.fit(FRAME, FRAME["y"])
    frame = COMPLETE.assign(w=COMPLETE["w"].shift(2))
    assert model.fit(frame, frame["y"]).n_samples_ == len(frame) - 2
