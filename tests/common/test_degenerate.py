"""Dummies that fit rows or clusters exactly, and covariances without information."""

import warnings

import models
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import slopes
from sklearn.model_selection import GridSearchCV

from skgmm import GMMRegressor, NonlinearGMM, SystemGMM, inference
from skgmm.covariance import CosineCovariance
from skgmm.datasets import load_mroz, make_iv, make_time_series_iv
from skgmm.exceptions import (
    CovarianceWarning,
    IdentificationWarning,
    ReplicationWarning,
    SingularCovarianceWarning,
)
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap

X, Y = make_iv(300, as_frame=True, random_state=0)
Z = ["z0", "z1", "z2", "z3"]
ROW = np.arange(300)
dummy_warnings = pytest.mark.filterwarnings("ignore:The standard errors of")


def iv(**options):
    return GMMRegressor(**{"endogenous": "x", "instruments": Z} | options)


def partialled(unit):
    """Return data with a dummy for unit 0, and the same with it partialled out."""
    net = X.assign(one=1.0, y=Y)
    net.loc[unit == 0] -= net.loc[unit == 0].mean()
    return X.assign(unit=unit, first=unit == 0), net.assign(unit=unit)


UNITS = {
    "row": (ROW, {}),
    "cluster": (ROW % 15, {"clusters": "unit"}),
    "period": (ROW % 30, {"time": "unit", "bandwidth": 2}),
}


@dummy_warnings
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "one-step"},
        {"weighting": "iterated"},
        {"weighting": "cue"},
        {"variance": "efficient"},
        {"variance": "last-weight"},
    ],
    ids=str,
)
def test_an_exact_dummy_equals_partialling_it_out(unit, options):
    labels, own = UNITS[unit]
    frame, net = partialled(labels)
    fit = iv(exogenous="first", **own, **options).fit(frame, Y)
    right = iv(exogenous="one", fit_intercept=False, **own, **options).fit(
        net, net["y"]
    )
    assert_allclose(slopes(fit, "x"), slopes(right, "x"), rtol=1e-6)
    assert fit.converged_
    for form in ("auto", "final"):
        assert fit.j_test(form).df == 3
        assert fit.j_test(form).statistic == pytest.approx(
            right.j_test(form).statistic, 1e-5
        )


@dummy_warnings
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("test", "null"),
    [
        (inference.c_test, "x"),
        (inference.c_test, "z0"),
        (inference.distance_test, {"x": 0.9}),
        (inference.lm_test, {"x": 0.9}),
        (inference.anderson_rubin_test, {"x": 0.9}),
        (inference.clr_test, {"x": 0.9}),
    ],
)
def test_tests_with_an_exact_dummy(unit, test, null):
    labels, own = UNITS[unit]
    frame, net = partialled(labels)
    found = test(iv(exogenous="first", **own), frame, Y, null)
    right = test(iv(exogenous="one", fit_intercept=False, **own), net, net["y"], null)
    assert (found.statistic, found.df) == (
        pytest.approx(right.statistic, 1e-6),
        right.df,
    )


@dummy_warnings
@pytest.mark.parametrize(
    "options",
    [
        {"inference": "finite-sample"},
        {"inference": "finite-sample", "weighting": "cue"},
        {"variance": "misspecification-robust"},
        {"initial_weight": "identity", "weighting": "iterated"},
    ],
    ids=str,
)
def test_corrections_with_a_singleton_are_those_of_dropping_it(options):
    fit, right = (
        iv(**options).fit(X.assign(first=ROW == 0), Y),
        iv(**options).fit(X[1:], Y[1:]),
    )
    # One more row enters the mean that is subtracted, and the degrees of freedom.
    assert_allclose(slopes(fit, "x"), slopes(right, "x"), rtol=1e-3)


@dummy_warnings
@pytest.mark.parametrize("weighting", ["two-step", "cue"])
@pytest.mark.slow_cases
def test_a_singleton_in_nonlinear_models_and_systems(weighting):
    frame, y = X.assign(first=1.0 * (ROW == 0)), np.exp(Y / 4)

    def model(*dummy):
        return NonlinearGMM(
            predict_func=lambda p, X: np.exp(p[0] + X[["x", *dummy]] @ p[1:]),
            instruments=[*Z, *dummy],
            start=np.zeros(2 + len(dummy)),
            weighting=weighting,
        )

    fit, right = model("first").fit(frame, y), model().fit(X[1:], y[1:])
    assert_allclose(slopes(fit, ["param1"]), slopes(right, ["param1"]), rtol=1e-5)
    assert fit.j_test().df == 3

    def system(terms):
        return SystemGMM(
            {"a": f"y ~ {terms} + [x ~ z0 + z1]", "b": f"x ~ {terms} + z0"},
            weighting=weighting,
        )

    frame["y"] = Y
    fit, right = system("first").fit(frame), system("1").fit(frame[1:])
    assert_allclose(slopes(fit, ["a:x", "b:z0"]), slopes(right, ["a:x", "b:z0"]), 1e-5)


@dummy_warnings
@pytest.mark.parametrize(
    ("unit", "weighting"),
    [("row", "iterated"), ("row", "cue"), ("cluster", "iterated")],
)
@pytest.mark.slow
def test_an_exact_dummy_in_a_function_of_moments(unit, weighting):
    labels, options = UNITS[unit]
    frame = partialled(labels)[0].astype(float)

    # Thousands of calls, for which pandas would be slow.
    regressors, target = frame[["first", "x"]].to_numpy(), Y.to_numpy()
    instruments = frame[["first", *Z]].assign(one=1.0).to_numpy()

    def moments(params, X, y):
        return instruments * (target - params[0] - regressors @ params[1:])[:, None]

    fit = NonlinearGMM(
        moments, start={"c": 0, "first": 0, "x": 0}, weighting=weighting, **options
    )
    right = iv(exogenous="first", weighting=weighting, **options).fit(frame, Y)
    assert_allclose(slopes(fit.fit(frame, Y), "x"), slopes(right, "x"), rtol=1e-5)
    assert fit.j_test().df == 3


def test_cell_means_in_a_function_clustered_by_cell_have_no_errors():
    def moments(params, X, y):
        return np.eye(2)[X[:, 0]] * (y - params[X[:, 0]])[:, None]

    with pytest.warns(SingularCovarianceWarning, match="withheld"):
        fit = NonlinearGMM(moments, start=[0, 0], clusters=0).fit(
            ROW[:, None] % [2, 2], Y.to_numpy()
        )
    assert np.isnan(fit.std_errors_).all()


@dummy_warnings
def test_singletons_among_many_dummies_and_as_the_omitted_category():
    frame, y = load_mroz(return_X_y=True, as_frame=True)
    model = GMMRegressor(
        endogenous="educ",
        instruments=["motheduc", "fatheduc"],
        exogenous="exper",
        categorical="exper",
    )
    kept = frame.groupby("exper")["exper"].transform("size") > 1
    right = inference.c_test(model, frame[kept], y[kept], "educ")
    assert inference.c_test(model, frame, y, "educ").statistic == pytest.approx(
        right.statistic
    )
    frame = X.assign(group=np.append(0, 1 + ROW[1:] % 140))
    fits = [iv(categorical="group").fit(frame[i:], Y[i:]) for i in (0, 1)]
    assert_allclose(*(slopes(fit, "x") for fit in fits), rtol=1e-7)


def test_errors_that_omit_a_rows_own_noise_are_named():
    with pytest.warns(SingularCovarianceWarning, match="of 'first' are too small"):
        fit = GMMRegressor().fit(X.assign(first=ROW == 0), Y)
    own_row = np.append(1, [*X.iloc[0], 1])
    with pytest.raises(ValueError, match="rank 0"):
        fit.wald_test((own_row, 0))
    assert np.isnan(fit.delta_method(lambda params: own_row @ params).std_errors[0])
    arms = pd.get_dummies(np.append(0, 1 + ROW[1:] % 2), prefix="arm")
    with pytest.warns(SingularCovarianceWarning, match="of 'arm_0' are zero"):
        fit = GMMRegressor(fit_intercept=False).fit(arms, Y)
    assert np.isnan(fit.std_errors_).tolist() == [True, False, False]


@pytest.mark.parametrize("inference", ["asymptotic", "dof", "finite-sample"])
def test_a_saturated_design_clustered_by_cell_has_no_errors(inference):
    cell = ROW % 4
    frame = pd.DataFrame({"a": cell // 2, "b": cell % 2, "ab": cell == 3, "cell": cell})
    with pytest.warns(SingularCovarianceWarning, match="withheld"):
        fit = GMMRegressor(clusters="cell", inference=inference).fit(frame, Y)
    assert np.isnan(fit.std_errors_).all()


def test_an_exact_fit_says_so():
    with pytest.warns(SingularCovarianceWarning) as caught:
        iv().fit(X.assign(wage=3 * Y + 1), Y)
    assert "not among the regressors" in str(caught[0].message)
    assert len(caught) == 1


@dummy_warnings
@pytest.mark.slow
def test_cluster_bootstrap_with_cluster_dummies_gives_the_slope_its_interval():
    frame, options = X.assign(firm=ROW % 15), {"n_resamples": 59, "random_state": 0}
    right = bootstrap(iv(clusters="firm", absorb="firm"), frame, Y, **options)
    with pytest.warns(ReplicationWarning, match="dummy"):
        result = bootstrap(iv(clusters="firm", categorical="firm"), frame, Y, **options)
    assert not result.failures
    assert_allclose(result.conf_int()[-1], right.conf_int()[-1], rtol=0.01)
    assert np.isnan(result.std_errors[:-1]).all()
    assert "do not determine" in str(result)


@dummy_warnings
def test_a_dummy_for_one_date_leaves_the_search_as_it_was():
    frame, y = make_time_series_iv(
        2000, autocorrelation=0.9, as_frame=True, random_state=0
    )
    search = GridSearchCV(iv(), {"bandwidth": [0, 3, 15]}, scoring=moment_scorer)
    right = np.diff(search.fit(frame, y).cv_results_["mean_test_score"])
    with pytest.warns(IdentificationWarning, match="strike"):
        search.fit(frame.assign(strike=np.arange(2000) == 1000), y)
    assert_allclose(np.diff(search.cv_results_["mean_test_score"]), right, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "units"),
    [
        ({"time": "unit", "bandwidth": 1}, "periods"),
        ({"clusters": "unit"}, "clusters"),
        ({"time": "unit", "covariance": CosineCovariance(3)}, "cosine terms"),
    ],
)
@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
def test_no_j_from_fewer_sums_than_moments(options, units, weighting):
    frame, model = X.assign(unit=ROW % 4), iv(**options, weighting=weighting)
    with pytest.warns(SingularCovarianceWarning) as caught:
        test = model.fit(frame, Y).j_test()
    assert np.isnan(test.pvalue)
    assert f"too few {units}" in test.note
    assert any('"one-step"' in str(w.message) for w in caught) == (
        weighting != "one-step"
    )
    with pytest.raises(ValueError, match=f"{units} are too few"):
        inference.c_test(model, frame, Y, "z0")


def test_a_j_that_cannot_reject_says_so():
    frame, y = make_iv(3000, n_instruments=24, as_frame=True, random_state=0)
    model = iv(instruments=list(frame.columns[1:]), clusters="g")
    frame, y = frame.assign(g=np.arange(3000) % 30), y + 5 * frame["z0"]
    with pytest.warns(CovarianceWarning, match="never reject"):
        assert "cannot exceed about 30" in model.fit(frame, y).j_test().note
    assert (
        model.set_params(inference="finite-sample").fit(frame, y).j_test().pvalue < 0.01
    )
    wide = iv(bandwidth=59).fit(X, Y + 50 * X["z0"] ** 3).j_test()
    assert wide.statistic < 6
    assert "cannot exceed about 6" in wide.note


def test_two_way_clusters_warn_only_where_it_matters():
    frame = X.assign(firm=ROW // 10, year=ROW % 10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The effective number of clusters")
        GMMRegressor(clusters=["firm", "year"], categorical=["firm", "year"]).fit(
            frame, Y
        )
    assert {w.category for w in caught} == {SingularCovarianceWarning}


def test_judge_dummies_clustered_by_judge_have_no_first_stage_f():
    frame = X.assign(judge=ROW % 12)
    model = iv(instruments="judge", exogenous=[], categorical="judge", clusters="judge")
    with pytest.warns(SingularCovarianceWarning, match="withheld"):
        stage = inference.first_stage(model, frame, Y)
    assert np.isnan([*stage.f, stage.effective_f, stage.kleibergen_paap_f]).all()


@pytest.mark.parametrize("stored", ["float32", "float64"])
def test_collinearity_in_single_precision(stored):
    frame = X.assign(total=X["z2"] + X["z3"]).astype("float32").astype(stored)
    with pytest.warns(IdentificationWarning, match="'total' is collinear"):
        fit = iv(instruments=["z0", "z1"]).fit(frame, Y)
    assert_allclose(
        slopes(fit, "x"), slopes(iv(instruments=["z0", "z1"]).fit(X, Y), "x"), 1e-5
    )
    with pytest.warns(IdentificationWarning, match="instrument 'total'"):
        assert iv(instruments=[*Z, "total"]).fit(frame, Y).j_test().df == 3
    years = pd.DataFrame(
        {"t": 2000 + ROW % 4, "tt": (2000 + ROW % 4) ** 2}, dtype=stored
    )
    assert np.isfinite(GMMRegressor().fit(years, Y).std_errors_).all()


@pytest.mark.parametrize("covariance", ["homoskedastic", "robust"])
def test_exact_first_stages_are_the_limit_of_nearly_exact_ones(covariance):
    noise = np.random.default_rng(1).normal(size=300)

    def results(size):
        frame = X.assign(
            exper=X["z3"] - X["x"] + size * noise, copy=X["z0"] + size * noise
        )
        both = iv(endogenous=["x", "exper"], exogenous=[], covariance=covariance)
        one = iv(endogenous="copy", exogenous=[], covariance=covariance)
        tests = (
            inference.clr_test(both, frame, Y, {"x": 0.9, "exper": 0}),
            inference.clr_test(one, frame, Y - X["x"], {"copy": 0.05}),
        )
        return [(t.statistic, t.pvalue) for t in tests], inference.first_stage(
            one, frame, Y
        )

    (exact, stage), near = results(0), results(1e-4)[0]
    assert_allclose(exact, near, rtol=2e-3)
    assert stage.cragg_donald_f == stage.f[0] == stage.effective_f == np.inf


def test_an_irrelevant_instrument_has_an_f_of_zero():
    frame = pd.DataFrame({"x": ROW // 2 % 2, "z": ROW % 2})
    stage = inference.first_stage(iv(instruments="z"), frame, Y)
    assert_allclose([*stage.f, *stage.shea_r2, stage.cragg_donald_f], 0, atol=1e-20)


@pytest.mark.filterwarnings(
    "ignore::skgmm.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)
@pytest.mark.slow
def test_a_far_start_ends_at_the_estimate_or_says_that_it_did_not():
    x, (a, b, c) = np.arange(50.0, 130, 5), (0.0056096, 6181.35, 345.224)
    curve = a * np.exp(b / (x + c))
    frame = np.column_stack([x, curve / a, curve / (x + c), -curve * b / (x + c) ** 2])
    fit = models.nonlinear_iv(
        predict_func=lambda p, X: p[0] * np.exp(p[1] / (X[:, 0] + p[2])),
        instruments=[1, 2, 3],
        instrument_constant=False,
        start=[2, 4e5, 2.5e4],
        weighting="one-step",
    ).fit(frame, curve.round())
    assert fit.converged_ == (fit.params_[1] == pytest.approx(b, rel=0.01))
