"""Separation, models without a solution, and messages that must name the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

from skgmm import NonlinearGMM, SMMEstimator, inference
from skgmm.moments import Powers

pytestmark = pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
START = {"const": 0, "x": 0, "d": 0}


def data(n=400):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    X = np.column_stack([x, np.arange(n) < 40, z])
    return X, 1.0 * (rng.random(n) < expit(x))


def index_model(mean, instruments=(0, 1), **options):
    return NonlinearGMM(
        predict_func=lambda p, X: mean(p[0] + X[:, :2] @ p[1:]),
        instruments=list(instruments),
        start=START,
        **options,
    )


def said(fit):
    return " ".join(map(str, fit.warnings_))


@pytest.mark.parametrize("mean", [expit, ndtr, np.exp])
@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "cue", "el"])
@pytest.mark.slow_cases
def test_a_dummy_that_predicts_zeros_is_named(mean, weighting):
    X, y = data()
    fit = index_model(mean, (0, 1, 2), weighting=weighting).fit(X, y * (1 - X[:, 1]))
    assert not fit.converged_
    assert "no finite estimate of 'd':" in said(fit)
    assert "dummies fit a row" not in said(fit)


@pytest.mark.parametrize("form", ["prediction", "moments"])
@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.parametrize("seed", range(6, 10))
@pytest.mark.slow_cases
def test_the_other_errors_are_those_without_the_separated_rows(seed, outcome, form):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=300), np.arange(300) < 4])
    y = 1.0 * (rng.random(300) < expit(-3 + 4 * X[:, 0]))
    y[:4], R = outcome, sm.add_constant(X)
    model = index_model(expit)
    if form == "moments":
        model = NonlinearGMM(lambda p, X, y: (R.T * (y - expit(R @ p))).T, start=START)
    assert not model.fit(X, y).converged_
    assert "no finite estimate of 'd':" in said(model)
    logit = sm.Logit(y[4:], R[4:, :2]).fit(disp=0, cov_type="HC0")
    assert_allclose(model.std_errors_[:2], logit.bse, rtol=1e-3)
    assert "step function" not in " ".join(str(model.summary()).split())


def test_a_plateau_does_not_hide_the_jumps_in_other_parameters():
    X, y = data()

    def moments(p, X, y):
        group = X[:, 1] * (y - expit(p[1]))
        return np.column_stack([(X[:, 0] < p[0]) - 0.5, group])

    fit = NonlinearGMM(moments, start=[0.3, 0]).fit(X, y * (1 - X[:, 1]))
    assert fit.std_errors_[0] == pytest.approx(np.sqrt(np.pi / 2 / len(X)), rel=0.2)


@pytest.mark.parametrize("mean", [expit, ndtr])
@pytest.mark.slow_cases
def test_separation_by_several_parameters(mean):
    X, y = data()
    assert "of 'const', 'd':" in said(index_model(mean).fit(X, y * X[:, 1]))
    assert "of 'const', 'x'" in said(index_model(mean).fit(X, 1.0 * (X[:, 0] > 0.2)))


@pytest.mark.parametrize("mean", [expit, ndtr, np.exp])
def test_one_event_is_enough_for_an_estimate(mean):
    X, y = data()
    y[:40] = np.arange(40) == 0
    assert not index_model(mean).fit(X, y).warnings_


def test_a_group_on_a_tiny_scale_has_an_estimate():
    X, y = data()
    fit = index_model(np.exp).fit(X, (1 + y) * 1e-4 ** X[:, 1])
    assert fit.converged_
    assert fit.params_[2] == pytest.approx(np.log(1e-4), abs=0.2)


def test_separation_in_a_simulated_probit():
    X, y = data()
    model = SMMEstimator(
        lambda p, shocks, X: 1.0 * (p[0] + X @ p[1:] + shocks > 0),
        lambda X, y: y,
        instruments=[0, 1],
        start=START,
        random_state=0,
    ).fit(X[:, :2], y * (1 - X[:, 1]))
    assert not model.converged_
    assert "no finite estimate of 'd':" in said(model)


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "cue"])
@pytest.mark.slow
def test_a_mean_that_the_model_cannot_reach(weighting):
    X = np.random.default_rng(0).normal(-1, 1, (200, 1))
    options = {"start": {"a": 0.5}, "weighting": weighting, "random_state": 0}
    for model in (
        NonlinearGMM(lambda p, X, y: X - np.exp(p), **options),
        NonlinearGMM(lambda p, X, y: X - p**2, **options),
        SMMEstimator(lambda p, shocks, X: np.exp(p + shocks), Powers([1]), **options),
    ):
        assert not model.fit(X).converged_
        assert "of 'a'" in said(model)


def test_a_selection_model_without_a_solution():
    def moments(p, X, y):
        index = X[:, :3] @ p[3:]
        mills = np.exp(-index * index / 2) / np.sqrt(2 * np.pi) / ndtr(index)
        R = np.column_stack([X[:, :2], mills])
        error = X[:, 3] - R @ p[:3]
        return np.column_stack([R * error[:, None], X[:, :3] * mills[:, None]])

    rng = np.random.default_rng(0)
    school, age = rng.normal(12, 2, 100).round(), rng.normal(40, 8, 100).round()
    X = np.column_stack([np.ones(100), school, age, rng.normal(size=100)])
    assert not NonlinearGMM(moments, start=np.zeros(6), max_iter=100).fit(X).converged_


def test_a_smooth_fit_on_a_bound_keeps_its_exact_jacobian():
    X = np.random.default_rng(0).normal(1, 2, (300, 1))
    fit = NonlinearGMM(
        lambda p, X, y: (X - p[0]) ** [1, 2, 3] - [0, p[1] ** 2, 0],
        start=[0, 1],
        bounds=[(-1, 0.5), (0.1, 1.5)],
    ).fit(X)
    assert "on a bound" in said(fit)
    assert "wide differences" not in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    "test", [inference.lm_test, inference.distance_test, inference.kleibergen_test]
)
def test_a_calibrated_parameter_is_refused_by_name(test):
    model = index_model(expit, calibrated={"d": (0.1, 0.05)})
    with pytest.raises(ValueError, match="'d', which `calibrated` holds"):
        test(model, *data(), "d = 0")


def test_errors_under_keep_say_what_it_does_not_cover():
    X, y = data()
    X[:5, 2] = np.nan
    for model in (
        index_model(expit, (0, 1, 2)),
        NonlinearGMM(lambda p, X, y: X[:, 2] - p, start=[0]),
        SMMEstimator(lambda p, shocks, X: p + shocks, Powers(columns=2), start=[0]),
    ):
        with pytest.raises(ValueError, match='missing="keep"'):
            model.set_params(missing="keep").fit(X, y)


def test_a_groups_first_value_is_no_lag():
    def moments(p, X, y):
        change = X["x"] - X.groupby("g")["x"].transform("first")
        return change * (X["z"] - p[0] * change)

    X = data()[0]
    frame = pd.DataFrame({"x": X[:, 0], "z": X[:, 2], "g": np.arange(400) // 5})
    frame.loc[::13, "x"] = np.nan
    model = NonlinearGMM(moments, start=[0], missing="drop")
    expected = model.fit(frame.dropna()).params_
    assert_allclose(model.fit(frame).params_, expected)
