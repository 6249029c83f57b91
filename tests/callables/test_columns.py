"""What a user's function reads: declared in `columns`, kept, or found by trial."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit

from skgmm import DynamicPanelGMM, GMMRegressor, NonlinearGMM, SMMEstimator
from skgmm.exceptions import DataWarning
from skgmm.resampling import bootstrap

RNG = np.random.default_rng(0)
SURVEY = pd.DataFrame(RNG.normal(size=(300, 3)), columns=["x", "w", "v"]).assign(
    age=RNG.integers(18, 80, 300) * 1.0,
    job=RNG.integers(1, 13, 300) * 1.0,
    state=[*"abcdefghij"] * 30,
    firm=np.arange(300) // 6,
    y=lambda f: 1 + f["x"] + RNG.normal(size=300),
)


def holes(columns, rows=range(5, 300, 13)):
    frame = SURVEY.copy()
    frame.loc[list(rows), columns] = np.nan
    return frame


def regression(regressor, **options):
    def moments(params, X, y):
        Z = np.column_stack([np.ones(len(X)), np.asarray(regressor(X), float)])
        return Z * (X["y"].to_numpy() - Z @ params)[:, None]

    return NonlinearGMM(moments, start=[0, 0], **options)


def by_firm(X, column="x"):
    return X.groupby("firm")[column]


WITHOUT_LAGS = {
    "band": (["age"], lambda X: X["age"].between(25, 35)),
    "narrow band": (["x"], lambda X: X["x"].between(0.3, 0.34)),
    "code": (["job"], lambda X: X["job"] == 3),
    "label": (["state"], lambda X: X["state"] == "i"),
    "two columns": (["w", "v"], lambda X: (X["w"] > 1) & (X["v"] > 0.5)),
    "median split": (["x"], lambda X: X["x"] > X["x"].median()),
    "split of codes": (["job"], lambda X: X["job"] > X["job"].median()),
    "winsorised": (["x"], lambda X: X["x"].clip(*X["x"].quantile([0.05, 0.95]))),
    "quartile": (["x"], lambda X: pd.qcut(X["x"], 20, labels=False)),
    "rank": (["x"], lambda X: X["x"].rank(method="first") / 300),
    "group mean": (["x"], lambda X: X["x"] - by_firm(X).transform("mean")),
    "group median": (["x"], lambda X: X["x"] > by_firm(X).transform("median")),
}


@pytest.mark.parametrize("rows", [[40], range(5, 300, 13)], ids=["one", "many"])
@pytest.mark.parametrize("name", WITHOUT_LAGS)
@pytest.mark.slow_cases
def test_trials_leave_just_the_complete_rows(name, rows):
    columns, regressor = WITHOUT_LAGS[name]
    frame = holes(columns, rows).assign(unused=SURVEY["w"].mask(SURVEY["w"] > 1))
    fit = regression(regressor, missing="drop").fit(frame)
    assert_same_fit(fit, regression(regressor).fit(SURVEY.drop(index=rows)), 1e-6)
    said = fit.summary().conventions["Columns with missing values"]
    assert said.startswith(f"{', '.join(map(repr, columns))} read; 'unused' not needed")
    with pytest.raises(ValueError, match=f"'{columns[0]}'.*missing=\"keep\""):
        regression(regressor).fit(frame)


def in_order(X):
    return by_firm(X.sort_index())


WITH_LAGS = {
    "band of a lag": lambda X: X["x"].shift().between(0.2, 0.5),
    "own value and band": lambda X: X["x"] + X["x"].shift().between(0.2, 0.5),
    "window": lambda X: X["x"].rolling(5, min_periods=1).mean(),
    "sorted and filled": lambda X: in_order(X).shift().fillna(0).loc[X.index],
}


@pytest.mark.parametrize("name", WITH_LAGS)
@pytest.mark.slow
def test_no_lag_jumps_across_a_hole(name):
    regressor, frame = WITH_LAGS[name], holes("x")
    empty = frame["x"].isna()
    needs = {
        "band of a lag": empty.shift(fill_value=False),
        "own value and band": empty | empty.shift(fill_value=False),
        "window": empty.rolling(5, min_periods=1).max() > 0,
        "sorted and filled": empty.groupby(frame["firm"]).shift(fill_value=False),
    }[name]
    made = SURVEY.assign(r=regressor(SURVEY))[~needs]
    right = regression(lambda X: X["r"]).fit(made)
    assert_same_fit(regression(regressor, missing="drop").fit(frame), right, 1e-6)
    if name != "sorted and filled":
        declared = regression(regressor, missing="drop", columns=["x", "y"])
        assert_same_fit(declared.fit(frame), right, 1e-6)


@pytest.mark.slow
def test_lags_beside_a_quantile_lose_no_rows_by_their_value():
    model = regression(lambda X: X["x"].shift() > X["x"].median(), missing="drop")
    with pytest.warns(DataWarning, match="gaps"):
        assert model.fit(holes("x")).n_samples_ == holes("x")["x"].count()


@pytest.mark.slow
def test_cells_that_a_guard_skips_are_not_needed():
    frame = SURVEY.assign(x=SURVEY["x"].mask(SURVEY["w"] < 0))
    fit = regression(lambda X: np.where(X["w"] < 0, 0, X["x"])).fit(frame)
    assert fit.n_samples_ == 300
    assert "'x' not needed" in str(fit.summary())


@pytest.mark.parametrize(
    "regressor",
    [lambda X: X["x"] + (X["age"] > 90), lambda X: X["x"] + X["age"].isna()],
    ids=["never seen", "missingness"],
)
@pytest.mark.slow_cases
def test_a_doubt_names_the_declaration(regressor):
    with pytest.warns(DataWarning, match="cannot tell.*'age'.*`columns`"):
        regression(regressor, missing="drop").fit(holes("age"))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, np.array])
def test_declared_columns_are_all_that_a_function_sees(library):
    frame, seen = holes(["age", "w"]).drop(columns="state"), []
    frame.loc[[1, 2], "v"] = frame.loc[[3], "x"] = np.nan

    def residual(params, X, y):
        seen.append(np.asarray(X))
        return seen[-1][:, 0] - params[0] - params[1] * (seen[-1][:, 1] > 90)

    keys = frame.columns.get_loc if library is np.array else str
    model = NonlinearGMM(
        residual_func=residual,
        columns=[keys("y"), keys("age")],
        instruments=[keys("v")],
        clusters=keys("firm"),
        restrictions={1: 0},
        start=[0, 0],
        missing="drop",
    ).fit(library(frame))
    complete = frame.dropna(subset=["age", "v"])[["y", "age"]].to_numpy()
    assert model.n_samples_ == len(complete)
    for values in seen:
        assert np.array_equal(*(A[np.argsort(A[:, 0])] for A in (values, complete)))
    assert "Columns with missing values" not in model.summary().conventions
    with pytest.raises(ValueError, match='NaN.*missing="keep"'):
        model.set_params(missing="raise").fit(library(frame))


def test_an_undeclared_column_is_explained():
    with pytest.raises(KeyError) as caught:
        regression(lambda X: X["x"], columns="y").fit(SURVEY)
    assert "only the `columns` 'y'" in " ".join(caught.value.__notes__)


@pytest.mark.parametrize("conditional", [False, True])
def test_a_simulated_model_takes_columns(conditional):
    def simulator(params, shocks, X):
        assert list(X.columns) == ["x"]
        return params[0] + shocks + (X["x"] if conditional else 0)

    def moments(X, y):
        return y if conditional else X["x"]

    frame = holes("x").assign(w=np.nan)
    complete = frame.dropna(subset="x")
    model = SMMEstimator(simulator, moments, start=[0], random_state=0, n_simulations=2)
    right = model.fit(complete[["x"]], complete["y"] if conditional else None).params_
    model.set_params(columns="x", missing="drop")
    assert_allclose(
        model.fit(frame, frame["y"] if conditional else None).params_, right
    )


def test_keep_shows_a_function_every_row():
    frame = holes("x")
    model = regression(lambda X: X["x"].fillna(0), missing="keep")
    right = regression(lambda X: X["x"])
    assert_same_fit(model.fit(frame), right.fit(frame.fillna(0)), 1e-9)
    draws = (
        bootstrap(m, X, n_resamples=2, random_state=0).draws
        for m, X in [(model, frame), (right, frame.fillna(0))]
    )
    assert_allclose(*draws)
    with pytest.raises(ValueError, match="non-finite"):
        regression(lambda X: X["x"], missing="keep").fit(frame)


def test_keep_lets_a_simulator_leave_outcomes_unobserved():
    def simulator(params, shocks, X):
        wage = params[0] + shocks
        return np.where(wage > 0, wage, np.nan)

    wages = simulator([0.5], np.random.default_rng(1).normal(size=300), None)
    model = SMMEstimator(
        simulator,
        lambda X, y: np.nan_to_num(y),
        start=[0],
        missing="keep",
        random_state=0,
    ).fit(SURVEY[["x"]], wages)
    assert model.n_samples_ == 300
    assert abs(model.params_[0] - 0.5) < 3.3 * model.std_errors_[0] < 0.3


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(exogenous="x"),
        GMMRegressor(formula="y ~ x"),
        NonlinearGMM(columns="x"),
        SMMEstimator(columns="x"),
        DynamicPanelGMM(dependent="y", entity="firm", time="age"),
    ],
    ids=repr,
)
def test_keep_needs_a_function(model):
    with pytest.raises(ValueError, match='"keep" is for functions of your own'):
        model.set_params(missing="keep").fit(SURVEY, SURVEY["y"])


@pytest.mark.parametrize("columns", [None, ["x", "y"]])
@pytest.mark.slow
def test_a_run_of_holes_invents_no_changes(columns):
    frame = holes("x", [*range(20), 50, 51])
    right = regression(lambda X: X["r"]).fit(frame.assign(r=frame["x"].diff()).dropna())
    model = regression(lambda X: X["x"].diff(), missing="drop", columns=columns)
    assert_same_fit(model.fit(frame), right, 1e-6)
    # Of a 0/1 column, only a rise needs both of its values.
    frame["x"] = np.sign(frame["x"]).clip(0)
    unknown = frame["x"].diff().isna() & (frame["x"] != 0) & (frame["x"].shift() != 1)
    model = regression(lambda X: X["x"].diff() == 1, missing="drop", columns=columns)
    assert model.fit(frame).n_samples_ == 300 - unknown[1:].sum()


@pytest.mark.slow
def test_a_recursion_gets_the_complete_rows():
    model = regression(lambda X: X["x"].ewm(alpha=0.5).mean(), missing="drop")
    with pytest.warns(DataWarning, match="gaps"):
        assert model.fit(holes("x")).n_samples_ == holes("x")["x"].count()


@pytest.mark.slow
def test_declared_lags_of_sorted_rows_skip_the_holes():
    def moments(params, X, y):
        last = in_order(X).shift()
        return ((X["y"] - params[0] * last) * last).dropna()

    frame, columns = holes("x"), ["x", "y", "firm"]
    fit = NonlinearGMM(moments, start=[0], missing="drop", columns=columns).fit(frame)
    assert fit.n_samples_ == by_firm(frame).shift().count()


@pytest.mark.slow
def test_a_panels_statistics_are_told_of_the_gaps():
    model = SMMEstimator(
        lambda p, shocks, X: X.assign(x=p[0] * shocks),
        lambda X, y: [by_firm(X).diff().std()],
        start=[1],
        entity="firm",
        columns="x",
        missing="drop",
        n_simulations=2,
        n_covariance_draws=10,
        random_state=0,
    )
    with pytest.warns(DataWarning, match="gaps within the units"):
        model.fit(holes("x"))


def test_a_kept_category_is_missing_in_every_dummy():
    model = regression(lambda X: X["state[b]"], missing="keep", categorical="state")
    with pytest.raises(ValueError, match="non-finite"):
        model.fit(holes("state"))
    with pytest.raises(ValueError, match="column 'state' of X is missing"):
        model.set_params(missing="raise").fit(holes("state"))


@pytest.mark.parametrize("columns", [None, "age"])
def test_a_few_new_rows_count_no_hole_as_no(columns):
    model = NonlinearGMM(
        predict_func=lambda p, X: p[0] + p[1] * (X["age"] > 50),
        instruments="age",
        start=[0, 0],
        columns=columns,
        missing="drop",
    ).fit(SURVEY[["age", "x"]], SURVEY["y"])
    for ages in ([np.nan], [np.nan, 25, 30]):
        values = model.predict(pd.DataFrame({"age": ages, "x": 0.0}))
        assert np.array_equal(np.isnan(values), np.isnan(ages))
