"""The terms, periods and residuals of a dynamic panel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit

from skgmm import DynamicPanelGMM
from skgmm.datasets import make_dynamic_panel
from skgmm.exceptions import IdentificationWarning
from skgmm.resampling import bootstrap

F = make_dynamic_panel(300, 8, random_state=0)
F = F.assign(time=F.time - F.time.min() + 2000, emp=np.exp(F.y), wage=np.exp(F.x))
F["z"] = np.random.default_rng(1).normal(size=len(F))
F["treated"], F["kind"] = 1.0 * (F.unit < 150), np.where(F.z > 0.5, "b", "a")
BY_UNIT = F.groupby("unit")


def model(**options):
    roles = {"dependent": "y", "entity": "unit", "time": "time", "exogenous": "x"}
    return DynamicPanelGMM(**roles | options)


@pytest.mark.parametrize(
    "first_lag", [None, "L1.np.log(emp)", "np.log(L1.emp)", "lag(np.log(emp), 1)"]
)
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.slow_cases
def test_transforms_stand_in_every_role(first_lag, system):
    holes = F.sample(frac=0.9, random_state=0)
    fit = model(
        dependent="np.log(emp)",
        endogenous=first_lag,
        exogenous="L(0/1).np.log(wage)",
        gmm_instruments={"np.log(emp)": (2, 4)},
        system=system,
    ).fit(holes)
    right = model(exogenous="L(0/1).x", gmm_instruments={"y": (2, 4)}, system=system)
    assert_same_fit(fit := pickle.loads(pickle.dumps(fit)), right.fit(holes))
    assert fit.param_names_[-2:] == ["L1.np.log(wage)", "L1.np.log(emp)"]
    assert_allclose(fit.long_run_effects().estimate, right.long_run_effects().estimate)
    assert_allclose(fit.predict(F), right.predict(F))
    assert fit.score(F) == pytest.approx(right.score(F))
    draws = (bootstrap(m, holes, n_resamples=3, random_state=0) for m in (fit, right))
    assert_allclose(*(result.draws for result in draws))


@pytest.mark.parametrize("role", ["exogenous", "predetermined"])
@pytest.mark.parametrize(
    ("term", "made"),
    [
        ("D.z", BY_UNIT.z.diff()),
        ("F1.z", BY_UNIT.z.shift(-1)),
        ("z^2", F.z**2),
        ("x:L1.z", F.x * BY_UNIT.z.shift()),
        ("C(kind)", 1.0 * (F.kind == "b")),
        ("I(z - z.mean())", F.z - F.z.mean()),
    ],
)
def test_a_term_equals_its_column(role, term, made):
    options = {
        "exogenous": None,
        "collapse": True,
        "gmm_instruments": {"y": (2, 4), "z": (0, 1)},
        "instruments": "x",
    }
    fit = model(**options | {role: term}).fit(F)
    right = model(**options | {role: "made"}, missing="drop").fit(
        frame := F.assign(made=made)
    )
    assert_same_fit(fit, right)
    assert_allclose(fit.predict(F[:80]), right.predict(frame[:80]))


def test_an_event_study_in_a_dynamic_panel():
    frame = F.assign(period=F.time.clip(2003, 2005))
    fit = model(exogenous=["x", "i(period, treated, ref=2003)"]).fit(frame)
    made = {f"d{t}": F.treated * (frame.period == t) for t in (2004, 2005)}
    assert_same_fit(fit, model(exogenous=["x", *made]).fit(F.assign(**made)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exogenous": "np.exp(L1.y)"}, "holds the error"),
        ({"exogenous": "L1.y:x"}, "holds the error"),
        ({"instruments": "D.y"}, "holds the error"),
        ({"exogenous": "x - z"}, "I\\(a - b\\)"),
        ({"exogenous": "np.log(x)"}, "undefined"),
        ({"exogenous": "np.log(wages)"}, "'wages'"),
        ({"dependent": "L1.y"}, "without a lag"),
    ],
)
def test_terms_that_cannot_be_used_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        model(**options).fit(F)


def test_ready_made_lags_count_in_the_long_run():
    frame = F.assign(y_lag=BY_UNIT.y.shift(), x_lag=BY_UNIT.x.shift().astype("float32"))
    fit = model(endogenous="y_lag", exogenous=["x", "x_lag"], missing="drop").fit(frame)
    now, before, rho = fit.params_
    effects = fit.long_run_effects()
    assert list(effects.index) == ["x"]
    assert_allclose(effects.estimate, (now + before) / (1 - rho))
    with pytest.raises(ValueError, match="'L1.y:z' are made of the outcome"):
        model(endogenous=["L1.y", "L1.y:z"], collapse=True).fit(F).long_run_effects()


def test_residuals_by_unit_and_period():
    holes = F.sample(frac=0.9, random_state=0).set_index(["unit", "time"])
    fit = model(transform="orthogonal").fit(holes)
    wide = holes.unstack("unit").sort_index()
    U = wide.y - fit.params_[0] * wide.x - fit.params_[1] * wide.y.shift()
    later = U[::-1].expanding()
    count, mean = later.count()[::-1].shift(-1), later.mean()[::-1].shift(-1)
    deviations = (U - mean) * np.sqrt(count / (count + 1))
    for equation, right in {
        "levels": U,
        "difference": U.diff(),
        "transformed": deviations,
    }.items():
        found = fit.residuals(holes, equation=equation)
        assert found.index.equals(holes.index)
        assert_allclose(found, right.unstack().reindex(holes.index))
    assert found.count() == fit.n_samples_


def test_residuals_in_levels_of_a_system_lack_the_constant_and_time_effects():
    fit = model(system=True, time_effects=True, weighting="one-step").fit(F)
    found = fit.residuals(F)
    table = fit.summary()
    effects = F.time.map(lambda t: table[f"time_{t}", "estimate"] if t > 2001 else 0)
    slopes = fit.params_[1] * F.x + fit.params_[2] * BY_UNIT.y.shift()
    assert_allclose(found, F.y - fit.params_[0] - slopes - effects)


def test_an_index_of_dates_and_then_units():
    dated = F.assign(time=pd.to_datetime(F.time.astype(str)))
    for options in ({"entity": None, "time": None}, {"entity": None}, {"time": None}):
        fit = model(**options).fit(dated.set_index(["time", "unit"]))
        assert_same_fit(fit, model().fit(F))
    with pytest.raises(ValueError, match="first looks like the period"):
        model(entity=None, time=None).fit(
            F.rename(columns={"time": "a"}).set_index(["a", "unit"])
        )


@pytest.mark.parametrize(
    "labels", ["96 97 98 99 00 01 02 03", "FY98 FY99 FY00 FY01 FY02 FY03 FY04 FY05"]
)
def test_short_years_run_into_the_next_century(labels):
    frame = F.assign(time=np.array(labels.split())[F.time - 2000])
    assert_same_fit(model().fit(frame), model().fit(F))


@pytest.mark.parametrize(
    "labels",
    [
        ["Sep", "Oct", "Nov", "Dec", "Jan", "Feb", "Mar", "Apr"],
        ["W49", "W50", "W51", "W52", "W01", "W02", "W03", "W04"],
        ["Q3", "Q4", "Q1", "Q2"],
        [96, 97, 98, 99, 0, 1, 2, 3],
    ],
)
def test_periods_that_may_wrap_round_are_refused(labels):
    frame = F[F.time < 2000 + len(labels)]
    frame = frame.assign(time=np.array(labels)[frame.time - 2000])
    with pytest.raises(ValueError, match="order of the rows is unknown"):
        model().fit(frame)
    ordered = frame.assign(time=pd.Categorical(frame.time, labels, ordered=True))
    assert_same_fit(model().fit(ordered), model().fit(F.loc[frame.index]))


def test_ordered_categories_with_an_absent_period():
    frame = F[F.time != 2003]
    ordered = frame.assign(time=pd.Categorical(frame.time, ordered=True))
    assert_same_fit(model().fit(ordered), model().fit(frame))


def test_time_dummies_start_anew_after_a_gap():
    frame = F[F.time != 2003]
    fit = model(time_effects=True).fit(frame)
    made = {f"time_{t}": 1.0 * (frame.time == t) for t in (2002, 2006, 2007)}
    right = model(exogenous=["x", *made]).fit(frame.assign(**made))
    order = [right.param_names_.index(name) for name in fit.param_names_]
    assert_allclose(fit.params_, right.params_[order])
    assert_allclose(fit.std_errors_, right.std_errors_[order])
    # No prediction compares the two sides of the gap.
    moved = frame.assign(y=frame.y + 9 * (frame.time < 2003))
    late = (frame.time > 2003).to_numpy()
    assert_allclose(fit.predict(moved)[late], fit.predict(frame)[late])


def test_messages_name_the_cause():
    with pytest.warns(IdentificationWarning, match="once lags"):
        model(exogenous=["x", "I(time == 2000)"]).fit(F)
    ends = {"year": F.time, "month": np.where(F.unit % 3, 12, 6), "day": 30}
    with pytest.raises(ValueError, match="fiscal"):
        model().fit(F.assign(time=pd.to_datetime(ends)))


def test_very_many_instruments_are_refused_at_once():
    long = make_dynamic_panel(100, 80, random_state=0)
    with pytest.raises(ValueError, match="3,082 instruments for 100 units.*collapse"):
        model().fit(long)
    assert model(collapse=True).fit(long).n_instruments_ == 79


def test_the_long_run_knows_a_variable_under_another_name():
    right = model(exogenous="L(0/1).x").fit(F).long_run_effects()
    fit = model(
        endogenous="L1.np.log(emp)",
        exogenous=["x", "L1.log(wage)"],
        gmm_instruments={"y": (2, None)},
    )
    assert_allclose(fit.fit(F).long_run_effects().estimate, right.estimate)
    with pytest.raises(ValueError, match="another regressor"):
        model(exogenous=["x", "x.rolling(2).mean()"]).fit(F).long_run_effects()
    events = model(exogenous="i(time, treated, ref=[2000, 2001, 2003])").fit(F)
    assert list(events.long_run_effects().index) == events.param_names_[:-1]


def test_the_lag_of_a_difference_is_named_as_one():
    assert model(dependent="y - z").fit(F).param_names_ == ["x", "L1.(y - z)"]
