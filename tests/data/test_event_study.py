"""i(...) against explicit dummies, and its plot."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit, panel

from skgmm import GMMRegressor
from skgmm.plot import EstimatesDisplay

plt.switch_backend("agg")
F = panel().assign(treated=lambda f: 1 * (f.firm < 20))
F["since"] = np.where(F.treated, F.year - 2003 - F.firm % 2, -1000)
YEARS = [2000, 2001, 2003, 2004, 2005, 2006, 2007]


def fitted(formula, frame=F):
    return GMMRegressor(formula=formula, clusters="firm").fit(frame)


def explicit(columns, rest):
    frame = F.assign(**{f"d{j}": 1.0 * column for j, column in enumerate(columns)})
    return fitted(f"y ~ {' + '.join(frame.columns[F.shape[1] :])} {rest}", frame)


@pytest.mark.parametrize(
    "term",
    [
        "i(year, treated, ref=2002)",
        "i(year, treated, 2002)",
        "i(year, var=firm < 20, ref='2002')",
        "i(year, ref=2002):treated",
        "C(year, Treatment(2002)):treated",
        "C(year, Treatment(2002)):C(treated)",
    ],
)
def test_each_spelling_leaves_out_the_reference(term):
    right = explicit([F.treated * (F.year == t) for t in YEARS], "| firm + year")
    fit = fitted(f"y ~ {term} | firm + year")
    assert_same_fit(fit, right)
    assert_allclose(fit.predict(F[:9]), fit.predict(F)[:9])


def test_dummies_in_place_of_absorbed_effects_keep_the_reference():
    term, model = "C(year, Treatment(2002)):treated", GMMRegressor()
    within = fitted(f"y ~ {term} | firm + year")
    model.set_params(formula=f"y ~ {term} + C(firm) + C(year)").fit(F)
    assert_allclose(model.params_[-7:], within.params_)


@pytest.mark.parametrize("ref", ["[-1, -1000]", "c(-1, -1000)"])
def test_several_references(ref):
    periods = [-4, -3, -2, 0, 1, 2, 3, 4]
    fit = fitted(f"y ~ i(since, ref={ref}) | firm + year")
    assert_same_fit(fit, explicit([F.since == t for t in periods], "| firm + year"))
    assert fit.param_names_ == [f"since::{t}" for t in periods]
    never = F.assign(since=F.since.astype(float).replace(-1000, np.inf))
    assert_same_fit(fitted("y ~ i(since, ref=[-1, np.inf]) | firm + year", never), fit)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("i(region)", ["const", "region::north", "region::west"]),
        ("0 + i(region)", ["region::east", "region::north", "region::west"]),
        ("0 + i(region, 'north')", ["region::east", "region::west"]),
        ("0 + i(region, x)", ["region::east:x", "region::north:x", "region::west:x"]),
    ],
)
def test_levels_and_names_are_those_of_fixest(terms, names):
    assert fitted(f"y ~ {terms}").param_names_ == names


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("i(year, treated)", "ref="),
        ("i(year, treated, ref=1999)", "no level 1999"),
        ("i(year, region, ref=2002)", "must hold numbers"),
    ],
)
def test_what_cannot_be_made_is_explained(term, words):
    with pytest.raises(ValueError, match=words):
        fitted(f"y ~ {term} | firm + year")


def drawn(display):
    points = [
        line.get_xydata() for line in display.ax_.lines if line.get_marker() == "o"
    ]
    plt.close(display.figure_)
    return points


def test_the_plot_runs_along_the_periods():
    fit = fitted("y ~ w + i(year, treated, ref=2002) | firm + year")
    estimates, reference = drawn(EstimatesDisplay.from_estimators(fit))
    assert_allclose(estimates, np.column_stack([YEARS, fit.params_[1:]]))
    assert_allclose(reference, [[2002, 0]])
    assert EstimatesDisplay.from_estimators(fit, params="w").periods is None


def test_the_plot_leaves_out_a_code_for_never():
    fit = fitted("y ~ i(since, ref=[-1, -1000]) | firm + year")
    assert_allclose(drawn(EstimatesDisplay.from_estimators(fit))[1], [[-1, 0]])


def test_the_plot_takes_dates_and_several_fits():
    frame = F.assign(year=pd.to_datetime(F.year.astype(str)))
    term = "i(year, treated, ref='2002-01-01')"
    fits = [fitted(f"y ~ {more}{term} | firm + year", frame) for more in ("", "w + ")]
    display = EstimatesDisplay.from_estimators(fits)
    assert display.ax_.get_xticklabels()[0].get_text() == "2000-01-01"
    assert_allclose(drawn(display)[1][:, 1], fits[1].params_[1:])
    assert EstimatesDisplay.from_estimators(fitted("y ~ i(region)")).periods is None
    plt.close("all")


def test_the_plot_passes_over_period_effects_and_spaces_months_evenly():
    frame = F.assign(t=F.year.map(lambda t: 201909 + t - 2000 + 88 * (t > 2003)))
    fit = fitted("y ~ treated + i(t) + i(t, treated, ref=201911)", frame)
    x = drawn(EstimatesDisplay.from_estimators(fit, params="t"))[0][:, 0]
    assert_allclose(x - x[0], np.subtract(YEARS, 2000))


def test_absorbed_slopes_hold_their_variable():
    right = explicit([F.x * (F.year == t) for t in YEARS], "| firm[x]")
    assert_same_fit(fitted("y ~ C(year, Treatment(2002)):x | firm[x]"), right)
