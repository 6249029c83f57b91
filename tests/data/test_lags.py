"""Lags, leads and windows in formulas, against columns made by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit, panel
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, cross_val_score

from skgmm import GMMRegressor, LinearFactorModel, NonlinearGMM, SystemGMM, inference
from skgmm.exceptions import DataWarning
from skgmm.resampling import bootstrap

F = panel().sample(frac=1, random_state=0)
PANEL = {"entity": "firm", "time": "year"}


def fitted(formula, frame=F, sample_weight=None, **options):
    model = GMMRegressor(formula=formula, **PANEL | options)
    return model.fit(frame, sample_weight=sample_weight)


def lag(name, k=1, frame=F):
    """Look each row's earlier period up by its labels."""
    wanted = zip(frame.firm, frame.year - k, strict=True)
    found = frame.set_index(["firm", "year"])[name].reindex([*wanted])
    return pd.Series(found.to_numpy(), frame.index)


def by_hand(made, formula="y ~ made", frame=F, sample_weight=None, **options):
    model = GMMRegressor(formula=formula, missing="drop", **options)
    return model.fit(frame.assign(made=made), sample_weight=sample_weight)


IN_ORDER = F.sort_values("year").groupby("firm").x


@pytest.mark.parametrize(
    ("term", "values"),
    [
        *((t, lag("x")) for t in ("L1.x", "L.x", "l.x", "lag(x)", "l(x)", "L1.`x`")),
        *((t, lag("x", 2)) for t in ("L2.x", "lag(x, 2)", "x.shift(2)", "LL.x")),
        *((t, lag("x", -1)) for t in ("F1.x", "f(x, 1)", "lag(x, -1)")),
        *((t, F.x - lag("x")) for t in ("D.x", "d(x)", "x.diff()")),
        ("d(x, 2)", F.x - lag("x", 2)),
        ("D2.x", F.x - 2 * lag("x") + lag("x", 2)),
        ("L1.D.x", lag("x") - lag("x", 2)),
        ("D.np.exp(w)", np.exp(F.w) - np.exp(lag("w"))),
        ("np.exp(L1.w)", np.exp(lag("w"))),
        ("L1.x^2", lag("x") ** 2),
        ("L1.x:w", lag("x") * F.w),
        ("I(D.x > 0)", ((F.x > lag("x")) * 1.0).mask(lag("x").isna())),
        ("lag(x > 0)", ((lag("x") > 0) * 1.0).mask(lag("x").isna())),
        ("center(L1.x)", lag("x") - lag("x").mean()),
        ("L1.x.fillna(0)", lag("x").fillna(0)),
        ("L1.region", lag("region")),
        ("x.rolling(2).mean()", (F.x + lag("x")) / 2),
        ("L1.x.rolling(2).sum()", lag("x") + lag("x", 2)),
        ("x.cumsum()", IN_ORDER.cumsum()),
        ("x.expanding().max()", IN_ORDER.cummax()),
        ("x.groupby(firm).shift()", IN_ORDER.shift()),
        ("x.groupby(firm).rolling(2).sum()", IN_ORDER.rolling(2).sum().droplevel(0)),
    ],
)
def test_lags_stay_in_their_unit_and_go_by_time(term, values):
    fit, right = fitted(f"y ~ {term}"), by_hand(values)
    assert_same_fit(fit, right)
    assert_allclose(fit.predict(F), right.predict(F.assign(made=values)))


def test_a_range_of_lags_and_its_names():
    fit = fitted("D.y ~ L(0/2).x + F(1/2).w + L.D.z0")
    assert fit.param_names_[1:] == ["x", "L1.x", "L2.x", "F1.w", "F2.w", "L1.D.z0"]
    assert "without their lags" in fit.summary().conventions["Observations"]


def test_columns_may_be_named_like_the_operators():
    frame = F.rename(columns={"x": "L", "w": "D"})
    found = fitted("y ~ L + D.L + L.D + D.shift(2)", frame)
    assert_same_fit(found, fitted("y ~ x + D.x + L.w + L2.w"))


@pytest.mark.parametrize(
    "periods",
    [
        lambda t: pd.to_datetime(t.astype(str)),
        lambda t: t.map(lambda v: f"{1500 + v // 4}Q{v % 4 + 1}"),
        lambda t: 5 * t,
        lambda t: pd.Categorical(t, ordered=True),
        lambda t: t.map(lambda v: f"{(v - 3) % 100:02d}"),
    ],
    ids=["dates", "quarters", "every fifth", "ordered", "short years"],
)
def test_a_period_that_no_unit_has_is_a_hole(periods):
    frame = F[F.year != 2004]
    right = by_hand(lag("x", 1, frame), frame=frame)
    assert_same_fit(fitted("y ~ L1.x", frame.assign(year=periods(frame.year))), right)


def test_new_rows_keep_the_step_of_the_fit():
    fit = pickle.loads(pickle.dumps(fitted("y ~ L2.x", clusters="region")))
    even = F[F.year % 2 == 0]
    assert_allclose(
        fit.predict(pl.from_pandas(even[["firm", "year", "x"]])),
        fit.predict(F)[F.year % 2 == 0],
    )


def test_a_row_without_a_label_or_weight_still_gives_its_lag():
    frame = F.assign(weight=F.weight.mask(F.year == 2002), y=F.y.mask(F.year == 2004))
    frame = frame.assign(region=F.region.mask(F.year == 2000))
    frame.loc[frame.year == 2005, "weight"] = 0
    options = {"frame": frame, "sample_weight": "weight", "clusters": "firm^region"}
    fit = fitted("y ~ L1.x | region", missing="drop", **options)
    assert_same_fit(fit, by_hand(lag("x"), "y ~ made | region", **options))


def test_a_missing_cell_is_an_error_only_where_it_is_needed():
    assert fitted("y ~ L1.x", F.assign(x=F.x.mask(F.year == 2007))).converged_
    with pytest.raises(ValueError, match="from 'x'.*missing=\"drop\""):
        fitted("y ~ L1.x", F.assign(x=F.x.mask(F.year == 2003)))


def test_a_lag_of_an_endogenous_variable_may_instrument_it():
    fit = fitted("D.y ~ L1.D.y:w + [L1.D.y ~ L2.y + L2.y:w]", weighting="one-step")
    assert fit.endogenous_ == ["L1.D.y", "L1.D.y:w"]
    assert fitted(
        "y ~ L1.x + D.x + [x ~ z0 + z1]", restrictions={"x": 1}
    ).exogenous_ == ["L1.x"]


@pytest.mark.parametrize(
    "options",
    [{}, {"clusters": "firm"}, {"time": "year", "bandwidth": 1}],
    ids=["robust", "clustered", "Driscoll-Kraay"],
)
@pytest.mark.slow_cases
def test_tools_see_the_same_model(options):
    ordered = F.sort_values(["firm", "year"])
    frame = ordered.assign(made=lag("w"))
    fit = fitted("y ~ L1.w + [x ~ z0 + z1] | year", **options)
    right = by_hand(lag("w"), "y ~ made + [x ~ z0 + z1] | year", ordered, **options)
    assert_same_fit(fit, right)
    assert_allclose(
        fit.influence(F).loc[frame.index], right.influence(frame), atol=1e-12
    )
    assert_allclose(
        inference.first_stage(fit, F).f, inference.first_stage(right, frame).f
    )
    ours, theirs = (
        bootstrap(*given, n_resamples=4, random_state=0).draws
        for given in [(fit, F), (right, frame)]
    )
    assert_allclose(ours, theirs)


def test_folds_of_whole_units_score_as_with_ready_made_lags():
    folds = {"cv": GroupKFold(3), "groups": F.firm}
    ours = cross_val_score(fitted("y ~ L1.x"), F, **folds)
    assert_allclose(
        ours, cross_val_score(by_hand(lag("x")), F.assign(made=lag("x")), **folds)
    )


def test_the_bootstrap_repeats_no_row_that_has_a_lag():
    fit = fitted("y ~ L1.x", sample_weight="weight")
    with pytest.raises(ValueError, match='weight_type="sampling"'):
        bootstrap(fit, F, n_resamples=2)


def test_one_series_counts_periods_or_rows():
    series = F[:60].assign(t=np.delete(np.arange(62), [20, 40]))
    options = {"entity": None, "time": "t"}
    assert fitted("y ~ L1.x", series, **options).n_samples_ == 57
    with pytest.warns(DataWarning, match="gaps"):
        assert fitted("y ~ lag(x)", series, **options).n_samples_ == 59


@pytest.mark.parametrize(
    "term",
    ["L1.x", "lag(x)", "x.diff()", "x.ewm(span=3).mean()", "x.cummax()", "np.cumsum(x)"]
    + ["x.ffill()", "x.transform('cumsum')", "x.pipe(lambda s: s.shift())", "x[::-1]"],
)
def test_no_window_runs_across_units(term):
    for options in ({"time": "year"}, {"clusters": "firm"}, {"absorb": "firm"}):
        with pytest.raises(ValueError, match="another unit.*`entity`"):
            GMMRegressor(formula=f"y ~ {term}", **options).fit(F)


@pytest.mark.parametrize(
    ("formula", "options", "frame", "words"),
    [
        ("y ~ L1.x", {"time": None}, F, "Name the column of periods"),
        ("y ~ np.roll(x, 1)", {}, F, "another unit"),
        ("y ~ L9.x", {}, F, "No row has all the lags"),
        ("y ~ L1.(x + w)", {}, F, "lag\\(x \\+ w\\)"),
        ("y ~ l(x, 1:2)", {}, F, "L\\(1/3\\).x"),
        ("y ~ L1.x", {}, pd.concat([F, F[:1]]), "twice"),
        ("y ~ L1.x", {}, F.replace({"year": {2007: 2007.5}}), "not evenly"),
    ],
)
def test_lags_that_cannot_be_formed_are_explained(formula, options, frame, words):
    with pytest.raises(ValueError, match=words):
        fitted(formula, frame, **options)


def test_entity_is_no_regressor_and_no_cluster():
    X = F[["firm", "year", "x"]]
    assert_same_fit(
        GMMRegressor(**PANEL).fit(X, F.y), GMMRegressor().fit(X[["x"]], F.y)
    )


def test_a_production_function_by_two_equations():
    rng, n, rows = np.random.default_rng(0), 3000, []
    productivity, k, wage = np.zeros((3, n))
    for year in range(-20, 5):
        k = 0.7 * k + 0.3 * productivity + 0.5 * rng.normal(size=n)
        productivity = 0.7 * productivity + 0.3 * rng.normal(size=n)
        wage = 0.8 * wage + 0.4 * rng.normal(size=n)
        labour = productivity + 0.3 * k - wage
        y = 0.6 * labour + 0.3 * k + productivity + 0.2 * rng.normal(size=n)
        columns = {"y": y, "l": labour, "k": k, "m": productivity + 0.5 * k}
        rows += [pd.DataFrame(columns).assign(firm=range(n), year=year)] * (year >= 0)
    equations = {"a": "y ~ l + k + m", "b": "y ~ k + L1.k + L1.m + [l ~ L1.l]"}
    tie = pd.DataFrame({"a:l": [1], "b:l": [-1]}), 0
    model = SystemGMM(equations, restrictions=tie, clusters="firm", **PANEL)
    table = model.fit(pd.concat(rows)).summary()
    assert table["a:l", "estimate"] == pytest.approx(table["b:l", "estimate"])
    for name, truth in {"b:l": 0.6, "b:k": 0.3}.items():
        assert (
            abs(table[name, "estimate"] - truth) < 3 * table[name, "std_error"] < 0.03
        )


def within(params, X, y):
    last = X.groupby("firm")["x"].shift()
    error = X["y"] - params[0] - params[1] * last
    return np.column_stack([error, error * last])


def across(params, X, y):
    return within(params, X.assign(firm=0), y)


@pytest.mark.parametrize("columns", [None, ["y", "x", "firm"]])
@pytest.mark.slow
def test_a_users_function_gets_the_rows_by_unit_and_time(columns):
    whole = panel(share=1).sample(frac=1, random_state=0)
    model = NonlinearGMM(within, start=[0, 0], missing="drop", columns=columns, **PANEL)
    right = fitted("y ~ L1.x", whole)
    assert_same_fit(model.fit(whole), right, 1e-6)
    assert_allclose(model.influence(whole), right.influence(whole), atol=1e-7)
    ours, theirs = (
        bootstrap(m, whole, n_resamples=3, random_state=0) for m in (model, right)
    )
    assert_allclose(ours.draws, theirs.draws, 1e-5)
    with pytest.warns(DataWarning, match="jumps across"):
        model.fit(F)
    with pytest.raises(ValueError, match="from another unit"):
        model.set_params(moment_func=across).fit(whole)


def test_entity_is_no_factor():
    X, returns = F[["firm", "year", "x"]], F[["y", "w", "z0"]]
    fit = LinearFactorModel(**PANEL).fit(X, returns)
    assert_same_fit(fit, LinearFactorModel().fit(X[["x"]], returns))


def test_an_outcome_that_comes_as_y_has_lags_too():
    X, right = F.drop(columns="y"), fitted("y ~ L1.y + D.L.x")
    fit = GMMRegressor(formula="y ~ L1.y + D.L.x", **PANEL).fit(X, F.y)
    assert fit.score(X, F.y) == pytest.approx(right.score(F))
    assert fit.wald_test(["L.y", "D.L.x"]) == right.wald_test({1: 0, 2: 0})
    with pytest.raises(ValueError, match="need it as a column"):
        fit.predict(X)


def test_a_kernel_in_a_panel_needs_the_periods():
    assert_same_fit(
        fitted("y ~ x", bandwidth=1), fitted("y ~ x", bandwidth=1, entity=None)
    )
    with pytest.warns(DataWarning, match="without `time`"):
        fitted("y ~ x", time=None, bandwidth=1)


@pytest.mark.parametrize(
    "formula", ["D.y ~ x + C(year)", "F2.y ~ i(year) + [x ~ z0 + L1.x]"]
)
def test_rows_that_lags_used_up_do_not_stop_a_score(formula):
    fit = fitted(formula, missing="raise")
    predicted = fit.predict(F)
    assert np.isnan(predicted[F.year == 2000]).all()
    observed = F.y - lag("y") if formula[0] == "D" else lag("y", -2)
    both = observed.notna() & ~np.isnan(predicted)
    assert fit.score(F) == pytest.approx(r2_score(observed[both], predicted[both]))


def test_a_panel_without_its_options_is_noticed():
    with pytest.warns(DataWarning, match="'year' starts anew"):
        GMMRegressor(formula="D.y ~ D.x").fit(panel())


def test_new_trading_days_have_their_own_holidays():
    days = pd.bdate_range("2019-10-01", periods=len(F) + 3)
    days = days.drop(["2019-12-25", "2020-01-01", "2020-07-03"])
    series = F.assign(day=days)
    fit = fitted("y ~ L1.x", series[:150], entity=None, time="day")
    late = series[200:]
    assert_allclose(fit.predict(late), fit.params_[0] + fit.params_[1] * late.x.shift())
