"""Formulas, against columns made by hand and against linearmodels."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose
from panels import ROLES, assert_same_fit, panel
from sklearn.model_selection import GridSearchCV, cross_val_score

from skgmm import GMMRegressor, SystemGMM, inference
from skgmm.exceptions import DataWarning
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap

FRAME = panel().assign(size=lambda f: np.exp(f["z0"] / 3 + f["w"] / 5) + 1)
STAGE = "[x ~ z0 + z1 + z2]"


def fitted(formula, frame=FRAME, **options):
    return GMMRegressor(formula=formula, **options).fit(frame)


@pytest.mark.parametrize(
    "terms",
    [
        "1 + w",
        "1 + C(region) + np.log(size) + I(w**2)",
        "1 + w * region",
        "1 + bs(w, df=4) + C(year)",
        "0 + C(region) + w",
    ],
)
def test_agrees_with_linearmodels(terms):
    formula = f"y ~ {terms} + {STAGE}"
    fit, peer = fitted(formula), IVGMM.from_formula(formula, FRAME).fit()
    names = [name.replace("const", "Intercept") for name in fit.param_names_]
    assert_allclose(fit.params_, peer.params[names], rtol=1e-7)
    assert_allclose(fit.std_errors_, peer.std_errors[names], rtol=1e-7)
    assert_allclose(fit.predict(FRAME), peer.fitted_values.squeeze(), rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y ~ w + {STAGE}", {}),
        (f"y ~ {STAGE} + w - 1", {"fit_intercept": False}),
        ("y ~ w | x ~ z0 + z1 + z2", {}),
        ("y ~ w | 0 | (x ~ z0 + z1 + z2)", {}),
        ("y ~ w | firm + year | x ~ z0 + z1 + z2", {"absorb": ["firm", "year"]}),
        (f"y ~ w + {STAGE} | region^year", {"absorb": "region^year"}),
        (f"y ~ . - firm - year - region - weight - size + {STAGE}", {}),
    ],
)
def test_each_syntax_gives_the_same_roles(formula, options):
    right = GMMRegressor(**ROLES, exogenous="w", **options).fit(FRAME, FRAME["y"])
    fit = fitted(formula)
    assert_same_fit(fit, right)
    assert fit.param_names_ == right.param_names_
    assert fit.score(FRAME) == pytest.approx(right.score(FRAME, FRAME["y"]))


@pytest.mark.filterwarnings("ignore:The instruments for")
@pytest.mark.parametrize(
    ("formula", "endogenous"),
    [
        ("y ~ w + x:w + I(x**2) + [x ~ z0 + z1 + z2]", {"x", "x:w", "I(x ** 2)"}),
        ("y ~ w + [x + x:w ~ z0 + z0:w]", {"x", "x:w"}),
        ("y ~ w + I(w**2) + [x:w ~ z0:w]", {"x:w"}),
        ("y ~ x + w + [x ~ z0]", {"x"}),
        ("y ~ np.exp(x / 9) + [np.tanh(x) ~ z0 + z1]", {"np.tanh(x)", "np.exp(x / 9)"}),
    ],
)
def test_a_term_with_an_endogenous_variable_is_endogenous(formula, endogenous):
    assert set(fitted(formula).endogenous_) == endogenous


def test_an_endogenous_term_by_category_is_coded_without_repeats():
    fit = fitted("y ~ region + x:region + [x ~ z0 + z0:region]")
    assert len(fit.params_) == 6
    for name, group in FRAME.groupby("region"):
        alone = fitted("y ~ [x ~ z0]", group)
        assert_allclose(fit.predict(group), alone.predict(group), err_msg=name)


def test_what_fit_learns_serves_predict_after_pickling():
    terms = "center(w) + bs(size, df=4) + poly(year, 2) + C(region, contr.sum)"
    fit = fitted(f"y ~ {terms} + {STAGE}")
    stored = pickle.dumps(fit)
    assert b"formulaic" not in stored
    assert b"pandas" not in stored
    some = FRAME["region"] == "west"
    few = FRAME.loc[some, ["x", "region", "year", "size", "w"]]
    assert_allclose(pickle.loads(stored).predict(few), fit.predict(FRAME)[some])
    with pytest.raises(ValueError, match="'south', which the fit did not see"):
        fit.predict(few.assign(region="south"))


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.convert_dtypes]
)
def test_any_frame_library(convert):
    formula, frame = f"y ~ w:region + C(year) + {STAGE}", FRAME.reset_index(drop=True)
    fit, right = fitted(formula, convert(frame)), fitted(formula)
    assert_same_fit(fit, right)
    assert fit.param_names_ == right.param_names_
    assert "C(year)[T.2001]" in fit.param_names_
    assert_allclose(right.predict(convert(frame)), right.predict(FRAME))


def test_categories_keep_their_order_and_lose_unused_levels():
    levels = ["west", "south", "north", "east"]
    frame = FRAME.assign(region=pd.Categorical(FRAME["region"], levels))
    names = fitted("y ~ region", frame).param_names_
    assert names == ["const", "region[T.north]", "region[T.east]"]


def test_the_outcome_may_come_as_y():
    frame = FRAME.assign(y=FRAME["y"] + 50)
    X, y, right = frame.drop(columns="y"), frame["y"], fitted("np.log(y) ~ w", frame)
    for formula, data in [
        ("np.log(y) ~ w", (X, y)),
        ("np.log(y) ~ w", (X, y.to_numpy())),
        ("np.log(y) ~ w", (frame, np.log(y))),
        ("~ w", (X, np.log(y))),
    ]:
        fit = GMMRegressor(formula=formula).fit(*data)
        assert_same_fit(fit, right)
        assert fit.score(*data) == pytest.approx(right.score(frame))
    with pytest.raises(ValueError, match="y differs from"):
        GMMRegressor(formula="y ~ w").fit(frame, 2 * y)


def test_missing_rows_go_before_anything_is_learnt():
    frame = FRAME.assign(
        w=FRAME["w"].mask(FRAME["year"] == 2000),
        region=FRAME["region"].mask(FRAME["firm"] == 3),
        unused=np.nan,
    )
    formula = f"y ~ scale(w) + I(w > 0) + region + C(year) + {STAGE}"
    complete = frame.dropna(subset=["w", "region"])
    fit = fitted(formula, frame, missing="drop", clusters="firm")
    assert_same_fit(fit, fitted(formula, complete, clusters="firm"))
    assert_allclose(
        pd.Series(fit.predict(frame), frame.index).dropna(), fit.predict(complete)
    )
    with pytest.raises(ValueError, match="'w', 'region'.*missing=\"drop\""):
        fitted(formula, frame)


def test_lags_are_formed_in_time_order_before_rows_are_dropped():
    series = FRAME.assign(t=np.arange(len(FRAME)))
    series.loc[series.index[50], "w"] = np.nan
    formula = "y ~ lag(w) + I(1.0 * (lag(w) > 0))"
    mixed = series.sample(frac=1, random_state=0)
    made = series.assign(
        up=1.0 * (series["w"].shift() > 0), last=series["w"].shift()
    ).dropna(subset="last")
    right = GMMRegressor(exogenous=["last", "up"]).fit(made, made["y"])
    model = GMMRegressor(formula=formula, time="t", missing="drop")
    assert_same_fit(model.fit(mixed), right)
    predicted = pd.Series(model.predict(mixed), mixed.index).dropna().sort_index()
    assert_allclose(predicted, right.predict(made))
    ours, theirs = (
        bootstrap(*given, n_resamples=5, random_state=0).draws
        for given in [(model, mixed), (right, made, made["y"])]
    )
    assert_allclose(ours, theirs)
    with pytest.raises(ValueError, match="panel"):
        fitted("y ~ lag(w)", time="year", missing="drop")


def test_a_system_has_a_formula_per_equation():
    formulas = {"a": f"y ~ w + {STAGE}", "b": "size ~ w + z0"}
    columns = {
        "a": {"y": "y", "exogenous": "w", **ROLES},
        "b": {"y": "size", "exogenous": ["w", "z0"]},
    }
    right = SystemGMM(columns).fit(FRAME)
    for model in (SystemGMM(formulas), SystemGMM(formula=formulas)):
        assert_same_fit(model.fit(FRAME), right)
        assert_allclose(model.predict(FRAME), right.predict(FRAME))
        assert model.score(FRAME) == pytest.approx(right.score(FRAME))
    both = fitted("y + size ~ w")
    assert_same_fit(both, GMMRegressor().fit(FRAME[["w"]], FRAME[["y", "size"]]))


def test_searches_and_tools():
    grid = {"formula": [f"y ~ {STAGE}", f"y ~ w + {STAGE}"]}
    search = GridSearchCV(GMMRegressor(), grid, error_score="raise").fit(FRAME)
    assert search.best_params_["formula"] == grid["formula"][1]
    model, plain = search.best_estimator_, GMMRegressor(**ROLES, exogenous="w")
    for tool in (
        lambda *given: cross_val_score(*given, scoring=moment_scorer),
        lambda *given: inference.first_stage(*given).f,
        lambda *given: bootstrap(*given, n_resamples=5, random_state=0).draws,
    ):
        assert_allclose(tool(model, FRAME), tool(plain, FRAME, FRAME["y"]))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ wage", "'wage', which is not among"),
        ("y ~ np.log(wage)", "wage"),
        ("y w", "must look like"),
        ("y ~ w +", "cannot be read"),
        ("y ~ [x ~ z0]:w", "inside the brackets"),
        ("y ~ x:w + [x ~ z0]", "2 endogenous columns need"),
        ("region ~ w", "must be numbers"),
        ("~ w", "requires y"),
        (["y ~ w"], "must be text"),
    ],
)
def test_bad_formulas_are_explained(formula, words):
    with pytest.raises(ValueError, match=words):
        fitted(formula)


def test_roles_come_from_one_place_and_doubtful_instruments_are_named():
    with pytest.raises(ValueError, match="Leave `endogenous` unset"):
        fitted("y ~ x", endogenous="x")
    with pytest.warns(DataWarning, match="'firm' holds numbers as text"):
        fitted("y ~ firm", FRAME.astype({"firm": str}))
    with pytest.warns(DataWarning, match="'x:z0'"):
        fitted("y ~ [x ~ z0 + x:z0]")


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ . - w", "y ~ . + np.exp(w) + x:g"])
@pytest.mark.parametrize(
    "name", ['x`+print("ran")+`w', 'print("ran")', "a + b", "`", "{print('ran')}"]
)
def test_a_dot_takes_a_columns_name_as_text(formula, name, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 4)), columns=["y", "x", "w", "v"])
    frame["g"] = list("ab") * 25
    plain = GMMRegressor(formula=formula).fit(frame)
    odd = GMMRegressor(formula=formula).fit(
        renamed := frame.rename(columns={"v": name})
    )
    assert odd.param_names_ == [name if n == "v" else n for n in plain.param_names_]
    assert_allclose(odd.predict(renamed), plain.predict(frame))
    assert not capsys.readouterr().out
