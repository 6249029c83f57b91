"""The rows below a comparison's estimates, against other packages and by hand."""

import copy
import pickle
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from models import iv, uneven_panel
from numpy.testing import assert_allclose
from sklearn.covariance import EmpiricalCovariance
from sklearn.linear_model import LinearRegression

from skgmm import (
    DynamicPanelGMM,
    GeneralizedLinearGMM,
    GMMRegressor,
    PartiallyLinearGMM,
    SystemGMM,
)
from skgmm.covariance import CosineCovariance, SurveyCovariance, VARCovariance
from skgmm.datasets import make_dynamic_panel, make_iv
from skgmm.exceptions import IdentificationWarning
from skgmm.inference import compare, first_stage

WHOLE = uneven_panel()
# With missing cells, and three firms of one row each.
FRAME = WHOLE.assign(x=WHOLE["x"].mask(WHOLE.index % 17 == 3)).query(
    "firm > 2 or year == 2001"
)
OLS = GMMRegressor(formula="y ~ x | firm", clusters="ind").fit(WHOLE)


def shown(fit, *stats):
    cells = compare(fit, keep=[], stats=stats, decimals=10)["(1)"]
    return [float(value) for cell in cells for value in cell.split(", ")]


def fitted(formula, weights, **options):
    options |= {"missing": "drop", "weighting": "one-step", "weight_type": "sampling"}
    return GMMRegressor(formula=formula, **options).fit(FRAME, sample_weight=weights)


# From fixest 0.14.2, with fixef.rm="singletons": nobs, r2, wr2, and the weighted mean
# of its rows. For IV its own r2 is the second stage's, so these are from its resid().
@pytest.mark.parametrize(
    ("formula", "weights", "expected"),
    [
        ("y ~ x + w", None, [207, 0.18153811, -0.07563273]),
        ("y ~ x + w", "s", [207, 0.18302814, -0.17406574]),
        ("y ~ x + w | firm", None, [204, 0.26295292, 0.20999112, -0.09779952]),
        ("y ~ x + w | firm + year", "s", [204, 0.37995658, 0.21091357, -0.22075033]),
        ("y ~ x | firm[w] + year", "s", [204, 0.54536598, 0.10292602, -0.22075033]),
        ("y ~ x + [e ~ z + w]", "s", [207, 0.64519915, -0.17406574]),
    ],
)
def test_fit_and_mean_are_fixests(formula, weights, expected):
    found = shown(fitted(formula, weights), "n", "r2", "within_r2", "mean")
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("effects", "weights", "f"),
    [("", None, 82.708164), ("", "s", 22.363335), ("| firm + year", "s", 28.758675)],
)
def test_the_clustered_f_is_fixests_ivwald(effects, weights, f):
    fit = fitted(f"y ~ x + [e ~ z + w] {effects}", weights, clusters="ind")
    assert f"First-stage F = {f:.6f} for" in str(fit.summary(digits=8))
    table = compare(fit, notes=False)
    assert table["First-stage F", "(1)"] == f"{f:.1f}"
    assert "First-stage F: Kleibergen-Paap, clustered." in table.notes
    assert "First-stage" not in str(compare(fit, drop="First-stage F"))


def test_the_within_r2_of_iv_is_that_of_the_demeaned_data():
    fit = GMMRegressor(formula="y ~ [e ~ z] | firm").fit(WHOLE)
    within = WHOLE - WHOLE.groupby("firm").transform("mean")
    left = within["y"] - fit.params_[0] * within["e"]
    expected = 1 - left.var() / np.array([WHOLE["y"].var(), within["y"].var()])
    assert_allclose(shown(fit, "r2", "within_r2"), expected, atol=1e-9)


@pytest.mark.parametrize("formula", ["y ~ x + C(year)", "y ~ 0 + x + C(year)"])
def test_frequency_weights_repeat_rows_far_from_the_origin(formula):
    frame, counts = WHOLE.assign(y=WHOLE["y"] + 1e4), np.arange(240) % 3
    peer = smf.ols(formula, frame.loc[frame.index.repeat(counts)]).fit()
    fit = GMMRegressor(formula=formula).fit(frame, sample_weight=counts)
    assert_allclose(shown(fit, "r2", "mean"), [peer.rsquared, peer.model.endog.mean()])


def test_other_estimators_have_the_mean_of_the_rows_that_they_use():
    frame = WHOLE.assign(n=WHOLE["g"] * (WHOLE["firm"] > 3))
    counts = GeneralizedLinearGMM(formula="n ~ x | firm").fit(frame)
    assert_allclose(shown(counts, "r2", "mean"), [frame.query("firm > 3")["n"].mean()])
    learnt = PartiallyLinearGMM(treatment="x", learner=LinearRegression())
    learnt.fit(WHOLE[["x", "w"]], WHOLE["y"])
    assert_allclose(shown(learnt, "r2", "mean"), [WHOLE["y"].mean()], atol=1e-9)
    system = SystemGMM({"a": "y ~ x", "b": "e ~ x"}).fit(WHOLE)
    expected = [*WHOLE[["y", "e"]].mean(), *WHOLE.corr().loc["x", ["y", "e"]] ** 2]
    assert_allclose(shown(system, "mean", "r2"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "periods"),
    [
        ({}, [2, 3, 4]),
        ({"system": True}, [1, 2, 3, 4]),
        ({"transform": "orthogonal"}, [1, 2, 3]),
    ],
)
def test_a_panels_mean_is_in_levels(options, periods):
    frame = make_dynamic_panel(200, 5, random_state=0)
    fit = DynamicPanelGMM(
        dependent="y", entity="unit", time="time", exogenous="x", **options
    )
    used = frame["y"][(frame["time"] - frame["time"].min()).isin(periods)]
    found = shown(fit.fit(frame), "n", "mean")
    assert_allclose(found, [len(used), used.mean()], atol=1e-9)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_an_outcome_that_does_not_vary_has_no_r2():
    fit = GMMRegressor(formula="y ~ x").fit(WHOLE.assign(y=0.1))
    assert shown(fit, "r2", "mean") == [0.1]
    fit = GMMRegressor(formula="y ~ x | firm").fit(WHOLE.assign(y=WHOLE["firm"] / 7))
    assert shown(fit, "r2", "within_r2") == [1]


def summary_f(fit):
    text = " ".join(str(fit.summary(digits=10)).split())
    value, kind = re.search(r"First-stage F = (\S+) .*?; ([^;)]+)", text).groups()
    return float(value), kind


@pytest.mark.parametrize("endogenous", ["e", "e + k"])
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "robust"),
        ({"clusters": ["firm", "h"]}, "clustered"),
        ({"bandwidth": "andrews"}, "HAC"),
        ({"bandwidth": "andrews", "weighting": "cue"}, "HAC"),
        ({"bandwidth": "andrews", "weighting": "one-step"}, "HAC"),
        ({"bandwidth": "andrews", "k_class": "liml"}, "HAC"),
        ({"covariance": VARCovariance()}, "HAC"),
        ({"covariance": CosineCovariance(20)}, "HAC"),
        ({"covariance": SurveyCovariance()}, "survey"),
    ],
)
def test_the_f_suits_the_covariance(endogenous, options, kind):
    fit = GMMRegressor(formula=f"y ~ [{endogenous} ~ z + w + x]", **options).fit(WHOLE)
    expected = pytest.approx(first_stage(fit, WHOLE).kleibergen_paap_f)
    assert summary_f(fit) == (expected, f"Kleibergen-Paap, {kind}")


@pytest.mark.parametrize("weight_type", [None, "sampling", "frequency"])
def test_the_robust_f_of_a_large_array_read_in_place(weight_type):
    X, y = make_iv(90_000, heteroskedastic=True, random_state=0)
    X, w = np.ascontiguousarray(X + 3), weight_type and 1 + np.arange(len(y)) % 3
    fit = iv(weight_type=weight_type or "auto").fit(X, y, w)
    assert fit.make_problem(X, y, w).model.design.row_major is not None
    expected = first_stage(fit, X, y, sample_weight=w).kleibergen_paap_f
    assert summary_f(fit)[0] == pytest.approx(expected)


def test_any_other_f_says_that_it_is_not_robust():
    X, y = make_iv(heteroskedastic=True, random_state=0)
    robust = iv().fit(X, y)
    state = copy.deepcopy(robust.__getstate__())
    del state["_outcome_"], state["_state_"]["robust_f"]
    old = object.__new__(GMMRegressor)
    old.__setstate__(state)
    others = [
        iv(covariance=c).fit(X, y) for c in ("homoskedastic", EmpiricalCovariance())
    ]
    plain = pytest.approx(first_stage(robust, X, y).cragg_donald_f)
    for fit in (old, *others):
        assert summary_f(fit) == (plain, "Cragg-Donald, not robust")
    table = compare([robust, old], stats="all", notes=False)
    assert table.notes[1:] == [
        "First-stage F in (1): Kleibergen-Paap, robust.",
        "First-stage F in (2): Cragg-Donald, not robust.",
    ]
    assert table["R²", "(1)"] == f"{robust.score(X, y):.3f}"
    assert table["R²", "(2)"] == table["Mean of outcome", "(2)"] == ""
    assert str(compare(pickle.loads(pickle.dumps(robust)), stats="all")) == str(
        compare(robust, stats="all")
    )


@pytest.mark.parametrize(
    ("stats", "rows"),
    [
        (None, ["firm fixed effects", "Observations", "Clustered by", "Clusters"]),
        (["Within R²", "R-squared", "nobs"], ["Within R²", "R²", "Observations"]),
        (["r2_within", "R^2", "r2", "ymean"], ["Within R²", "R²", "Mean of outcome"]),
        (("N", "FE", "j"), ["Observations", "firm fixed effects"]),
        ("clusters", ["Clustered by", "Clusters"]),
        ([], []),
    ],
)
def test_stats_chooses_and_orders_rows(stats, rows):
    assert compare(OLS, stats=stats).index[2:] == rows


def test_stats_adds_to_the_default_and_names_what_it_knows():
    assert compare(OLS, stats=["default", "r2"]).index == [*compare(OLS).index, "R²"]
    with pytest.raises(ValueError, match="`stats`.*'within_r2'.*got 'aic'.*`extra`"):
        compare(OLS, stats=["r2", "aic"])


@pytest.mark.parametrize(
    ("term", "said"),
    [
        ("C(year)", "yes"),
        ("C(year, contr.sum)", "yes"),
        ("i(year)", "yes"),
        ("i(year, ref=2003)", "yes"),
        ("year", "no"),
        ("C(year):w", "no"),
        ("i(year, w)", "no"),
        ("C(year // 4)", "no"),
        ("i(year, ref=[2001, 2002, 2003])", "no"),
    ],
)
def test_year_dummies_count_as_year_effects(term, said):
    fits = [
        GMMRegressor(formula=f"y ~ x {t}").fit(WHOLE) for t in (f"+ {term}", "| year")
    ]
    assert compare(fits)["year fixed effects", "(1)"] == said


def test_dummies_count_however_they_were_made():
    X, y = WHOLE[["x", "year"]], WHOLE["y"]
    fits = [
        GMMRegressor(absorb="year").fit(X, y),
        GMMRegressor(categorical="year").fit(X, y),
        GMMRegressor(formula="y ~ x + year").fit(WHOLE.astype({"year": "category"})),
        GMMRegressor().fit(pd.get_dummies(X, columns=["year"], drop_first=True), y),
        SystemGMM({"a": "y ~ x + C(year)", "b": "e ~ x + C(year)"}).fit(WHOLE),
    ]
    assert {*compare(fits).to_frame().loc["year fixed effects"]} == {"yes"}
    # Alone, they get a row only in place of their own.
    assert "year fixed effects" not in compare(fits[1]).index
    assert compare(fits[1], drop="year*").index[4] == "year fixed effects"
    assert compare(fits[1], keep="x", drop="*effects").index[2] == "Observations"


def test_crossed_effects_in_any_order_are_one_row():
    terms = "| ind^year", "| year^ind", "+ C(year):C(ind)"
    fits = [GMMRegressor(formula=f"y ~ x {term}").fit(WHOLE) for term in terms]
    table = compare(fits, keep="x", stats="effects").to_frame()
    assert table.loc["ind^year fixed effects"].tolist() == ["yes"] * 3
    assert "year^ind fixed effects" not in table.index


@pytest.mark.parametrize(
    "options", [{}, {"clusters": "firm"}, {"covariance": "homoskedastic"}]
)
@pytest.mark.parametrize("effects", ["", "| year"])
@pytest.mark.parametrize(
    ("formula", "restrictions", "same"),
    [
        ("y ~ x + w + [e ~ z]", {"w": 0.3}, "y ~ x + [e ~ z + w]"),
        ("y ~ x + w + [e ~ z]", "x = 2 * w", "y ~ I(2 * x + w) + [e ~ z + w]"),
        ("y ~ x + [e + k ~ z + w]", {"k": 1}, "y ~ x + [e ~ z + w]"),
        ("y ~ x + [e + k ~ z + w]", "e = k", "y ~ x + [I(e + k) ~ z + w]"),
        ("y ~ x + [e ~ z]", "e + x = 1", "y ~ [I(e - x) ~ z + x]"),
    ],
)
def test_restrictions_have_the_f_of_the_model_that_they_leave(
    formula, restrictions, same, effects, options
):
    frame = WHOLE.assign(x=WHOLE["x"] + 50, gap=WHOLE["e"] - WHOLE["x"] - 50)
    same = same.replace("I(e - x)", "gap")
    fit = GMMRegressor(formula=formula + effects, restrictions=restrictions, **options)
    right = summary_f(GMMRegressor(formula=same + effects, **options).fit(frame))
    assert summary_f(fit.fit(frame)) == (pytest.approx(right[0]), right[1])


def test_restrictions_on_the_constant_or_on_all_that_is_endogenous():
    frame = WHOLE.assign(one=1.0, e=WHOLE["e"] + 3)
    fit = GMMRegressor(formula="y ~ x + [e ~ z]", restrictions={"const": 0}).fit(frame)
    right = GMMRegressor(formula="y ~ 0 + x + [e ~ z + one]").fit(frame)
    assert summary_f(fit)[0] == pytest.approx(summary_f(right)[0])
    fit.set_params(restrictions={"e": 1}).fit(frame)
    assert "First-stage" not in str(fit.summary())


def test_weak_instruments_are_named_under_restrictions():
    X, y = make_iv(200, strength=0.01, random_state=0)
    fit = GMMRegressor(endogenous=[0], instruments=[1, 2], restrictions={"x3": 0})
    with pytest.warns(IdentificationWarning, match="instruments for 'x0' are weak"):
        fit.fit(X, y)


def test_an_indefinite_covariance_is_not_called_exact_identification():
    found = []
    for seed in range(40):
        X, y = make_iv(48, n_instruments=2, random_state=seed)
        X = np.column_stack([X[:, :3], np.arange(48) % 4, np.arange(48) // 12])
        model = GMMRegressor(endogenous=[0], instruments=[1, 2], clusters=[3, 4])
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            test = model.fit(X, y).j_test()
            found += [test.note] * (test.df == 0)
    assert {*found} == {"the moments' covariance is singular or indefinite"}
