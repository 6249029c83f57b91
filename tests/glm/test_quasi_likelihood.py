"""Means without absorbed effects, against statsmodels and moments written by hand."""

import numpy as np
import pytest
import statsmodels.api as sm
from counts import slopes, visits
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, ndtr
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import GeneralizedLinearGMM, GMMRegressor, NonlinearGMM, inference
from skgmm.exceptions import (
    DataWarning,
    IdentificationWarning,
    SingularCovarianceWarning,
)
from skgmm.model_selection import MomentSearchCV
from skgmm.resampling import bootstrap, monte_carlo

DATA = visits()
IV = "y ~ w + [x ~ z0 + z1]"
LINKS, FAMILIES = sm.families.links, sm.families


def fit(formula, frame=DATA, **options):
    return GeneralizedLinearGMM(formula=formula, **options).fit(frame)


def peer(outcome, family, frame=DATA, **options):
    X = sm.add_constant(frame[["w", "x"]])
    return sm.GLM(frame[outcome], X, family, offset=frame["exposure"], **options)


@pytest.mark.parametrize(
    ("outcome", "family", "options"),
    [
        ("y", FAMILIES.Poisson(), {}),
        ("s", FAMILIES.Binomial(), {"link": "logit"}),
        ("s", FAMILIES.Binomial(LINKS.Probit()), {"link": "probit"}),
        ("weight", FAMILIES.Gamma(LINKS.Log()), {"errors": "multiplicative"}),
    ],
)
def test_estimates_errors_and_means_equal_statsmodels(outcome, family, options):
    ours = fit(f"{outcome} ~ w + x", offset="exposure", **options)
    model = peer(outcome, family)
    start = model.fit().params
    theirs = model.fit(start, method="newton", tol=1e-13, cov_type="HC0")
    assert_allclose(ours.params_, theirs.params, 1e-8)
    assert_allclose(ours.std_errors_, theirs.bse, 1e-7)
    assert_allclose(ours.predict(DATA), theirs.fittedvalues, 1e-8)


@pytest.mark.parametrize(("leverage", "power"), [("hc2", 1), ("hc3", 2)])
def test_leverage_is_that_of_the_weighted_regression(leverage, power):
    ours = fit("y ~ w + x", offset="exposure", leverage=leverage)
    X, mean = sm.add_constant(DATA[["w", "x"]]).to_numpy(), ours.predict(DATA)
    bread = np.linalg.inv((X.T * mean) @ X)
    hat = mean * np.vecdot(X @ bread, X)
    meat = (X.T * ((DATA["y"].to_numpy() - mean) ** 2 / (1 - hat) ** power)) @ X
    assert_allclose(ours.cov_params_, bread @ meat @ bread, 1e-7)


def test_heavy_tails_lower_the_degrees_of_freedom():
    options = {"offset": "exposure", "inference": "finite-sample"}
    frame = DATA.assign(y=DATA["y"] ** 2)
    ours = fit("y ~ w + x", frame, **options)
    normal = fit("y ~ w + x", frame, offset="exposure", leverage="hc2").param_df_
    X, mean = sm.add_constant(DATA[["w", "x"]]).to_numpy(), ours.predict(frame)
    hat = mean * np.vecdot(X @ np.linalg.inv((X.T * mean) @ X), X)
    squares = (frame["y"] - mean) ** 2 / mean
    kurtosis = np.average(squares**2, 0, hat) / np.average(squares, 0, hat) ** 2
    assert kurtosis > 5
    assert_allclose(ours.param_df_, np.maximum(normal * 2 / (kurtosis - 1), 3), 1e-6)
    low, high = ours.conf_int()[2]
    assert ours.wald_test({"x": low}).pvalue == pytest.approx(0.05)
    assert_allclose(ours.delta_method("x").conf_int(), [[low, high]])


@pytest.mark.parametrize(
    ("link", "errors", "options"),
    [
        ("log", "additive", {"weighting": "iterated", "clusters": "group"}),
        ("log", "multiplicative", {"weighting": "cue"}),
        ("log", "multiplicative", {"variance": "windmeijer", "bandwidth": 3}),
        ("log", "additive", {"moments": ["w", "z0", "z1"], "restrictions": {0: 0.4}}),
        ("logit", "multiplicative", {"weighting": "el"}),
        ("probit", "additive", {"variance": "misspecification-robust"}),
    ],
)
@pytest.mark.slow_cases
def test_instruments_equal_the_moments_written_by_hand(link, errors, options):
    mean = {"log": np.exp, "logit": expit, "probit": ndtr}[link]
    outcome = "y" if link == "log" else "s"

    def residual(params, X, y):
        m = mean(params[0] + params[1] * X["w"] + params[2] * X["x"] + X["exposure"])
        return y - m if errors == "additive" else y / m - 1

    roles = {"link": link, "errors": errors, "offset": "exposure"}
    ours = fit(outcome + IV[1:], **roles, **options)
    theirs = NonlinearGMM(
        residual_func=residual, instruments=["w", "z0", "z1"], start=[0.4, 0, 0]
    )
    theirs.set_params(**options).fit(DATA, DATA[outcome])
    assert_allclose(ours.params_, theirs.params_, 1e-6)
    assert_allclose(ours.std_errors_, theirs.std_errors_, 1e-5)
    assert_allclose(ours.j_test().statistic, theirs.j_test().statistic, 1e-5)


def test_one_step_under_restrictions_is_the_restricted_quasi_likelihood():
    held = fit("y ~ w + x", restrictions="w = 1", weighting="one-step")
    assert_allclose(slopes(held, "x"), slopes(fit("y ~ x", offset="w"), "x"), 1e-7)


@pytest.mark.parametrize("formula", ["y ~ w + x", IV, "y ~ w + x | a + b"])
def test_units_and_origins_are_free(formula):
    plain = fit(formula, offset="exposure")
    moved = DATA.assign(
        y=DATA["y"] * 1e40,
        x=DATA["x"] + 1e7,
        w=(DATA["w"] + 2000) * 1e-12,
        exposure=DATA["exposure"] + 900,
    )
    other = fit(formula, moved, offset="exposure")
    assert_allclose(slopes(other) * [1e-12, 1], slopes(plain), 1e-6)
    assert_allclose(other.predict(moved) / 1e40, plain.predict(DATA), 1e-6)


def test_a_cubic_in_calendar_years_keeps_its_digits():
    formula = "y ~ w + x + year + year^2 + year^3"
    centred = fit(formula, DATA.assign(year=DATA["year"] - 2010))
    assert_allclose(slopes(fit(formula)), slopes(centred), 1e-6)


def test_an_exact_fit_has_no_noise():
    with pytest.warns(SingularCovarianceWarning, match="exact"):
        found = fit("y ~ w + x", DATA.assign(y=np.exp(DATA["x"] - DATA["w"])))
    assert found.converged_
    assert_allclose(slopes(found), [[-1, 1], [0, 0]], 1e-12)


def test_arrays_sparse_matrices_and_pipelines_agree():
    X, y = DATA[["w", "x", "exposure"]].to_numpy(), DATA["y"]
    named, model = fit("y ~ w + x", offset="exposure"), GeneralizedLinearGMM(offset=2)
    for given in (X, sparse.csr_array(X)):
        assert_allclose(model.fit(given, y).params_, named.params_)
        assert_allclose(model.predict(given), named.predict(DATA))
    assert_allclose(model.coef_, [*named.coef_, 0])
    piped = make_pipeline(StandardScaler(), GeneralizedLinearGMM()).fit(X[:, :2], y)
    assert_allclose(piped.predict(X[:, :2]), fit("y ~ w + x").predict(DATA))


def test_rows_without_an_offset_are_dropped_and_not_predicted():
    holed = DATA.assign(exposure=DATA["exposure"].mask(DATA.index < 5))
    found = fit("y ~ w + x", holed, offset="exposure", missing="drop")
    assert_allclose(
        found.params_, fit("y ~ w + x", DATA[5:], offset="exposure").params_
    )
    assert np.isnan(found.predict(holed)).tolist() == (DATA.index < 5).tolist()


def test_the_score_is_the_share_of_deviance_explained():
    train, test = DATA[:200], DATA[200:]
    X, weights = test[["w", "x"]], test["weight"]
    theirs = PoissonRegressor(alpha=0, tol=1e-12, solver="newton-cholesky")
    theirs.fit(train[["w", "x"]], train["y"])
    ours = fit("y ~ w + x", train)
    expected = theirs.score(X, test["y"], weights)
    assert ours.score(test, sample_weight=weights) == pytest.approx(expected)
    r2 = r2_score(test["y"], theirs.predict(X))
    assert ours.set_params(scoring="r2").score(test) == pytest.approx(r2)
    binary = DATA.assign(s=DATA["s"] > 0.5)
    logit, y = fit("s ~ w + x", binary, link="logit"), binary["s"]
    own, null = (log_loss(y, p) for p in (logit.predict(binary), y * 0 + y.mean()))
    assert logit.score(binary) == pytest.approx(1 - own / null)


def test_searches_run_and_the_deviance_says_what_it_cannot_choose():
    model, grid = GeneralizedLinearGMM(formula=IV), {"weighting": ["one-step", "cue"]}
    with pytest.warns(DataWarning, match="D² favours.*'weighting'"):
        GridSearchCV(model, grid, cv=2).fit(DATA)
    search = GridSearchCV(model.set_params(scoring="precision"), grid, cv=2).fit(DATA)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    model.set_params(formula="y ~ w + [x ~ z0 + z1 + year]")
    sets = [["const", "w", "year"], ["const", "w", "z0", "z1"]]
    assert MomentSearchCV(model, sets).fit(DATA).best_index_ == 1


def test_the_deviance_does_not_compare_the_log_link_with_others():
    model = GeneralizedLinearGMM(formula="s ~ w + x")
    with pytest.warns(DataWarning, match='log `link`.*scoring="r2"'):
        GridSearchCV(model, {"link": ["log", "logit"]}, cv=2).fit(DATA)
    GridSearchCV(model, {"link": ["probit", "logit"]}, cv=2).fit(DATA)


def test_exogeneity_is_tested_by_the_regressors_name():
    frame = DATA.assign(twin=DATA["x"])
    wider = fit("y ~ w + [x ~ z0 + z1 + twin]", frame)
    by_name = inference.c_test(fit(IV), DATA, moments="x")
    by_copy = inference.c_test(wider, frame, moments="twin")
    assert by_name.statistic == pytest.approx(by_copy.statistic, 1e-5)


def test_weak_instruments_are_judged_by_the_linear_first_stage():
    formula = "y ~ w + [x ~ year + weight]"
    with pytest.warns(IdentificationWarning, match="weak") as ours:
        fit(formula, errors="multiplicative")
    with pytest.warns(IdentificationWarning, match="weak") as linear:
        GMMRegressor(formula=formula).fit(DATA)
    assert str(ours[0].message) == str(linear[0].message)


@pytest.mark.slow
def test_a_robust_set_stays_where_the_test_has_power():
    model = fit(IV, errors="multiplicative")
    found = inference.robust_confidence_set(model, DATA, param="x")
    (ends,) = found.intervals
    for end in ends:
        test = inference.anderson_rubin_test(model, DATA, params={"x": end})
        assert test.pvalue == pytest.approx(0.05, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("formula", [IV, "y ~ w + x | a", "y ~ w + x + L1.x"])
def test_the_bootstrap_agrees_with_the_sandwich(formula):
    frame = visits(1200).assign(time=np.arange(1200))
    model = fit(formula, frame, time="time")
    found = bootstrap(model, frame, n_resamples=150, random_state=0)
    assert_allclose(found.std_errors, model.std_errors_, 0.25)


def zero_inflated(rng):
    x, w = rng.normal(size=(2, 100))
    error = rng.gamma(0.5, 2, 100) * (rng.random(100) > 1 / 3)
    return np.column_stack([x, w]), rng.poisson(np.exp(0.5 * x - 0.3 * w) * error)


def clustered_shares(rng):
    group = np.arange(15).repeat(np.arange(5, 35, 2))
    x, *errors = (
        rng.normal(size=(6, 15))[:, group] + rng.normal(size=(6, 285))
    ) / 2**0.5
    return np.column_stack([x, group]), (ndtr(errors) < expit(0.5 * x)).mean(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dgp", "options"),
    [(zero_inflated, {}), (clustered_shares, {"link": "logit", "clusters": 1})],
)
def test_finite_sample_intervals_cover(dgp, options):
    model = GeneralizedLinearGMM(inference="finite-sample", **options)
    found = monte_carlo(model, dgp, {"x0": 0.5}, n_replications=600, random_state=0)
    assert abs(found["coverage"][0] - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / 600)


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("x ~ w", {}, {}, "'x' must be at least 0.*GMMRegressor"),
        ("y ~ w", {}, {"link": "logit"}, "'y' must be between 0 and 1"),
        ("y ~ w", {"y": 0}, {}, "'y' is 0 in all 360 rows"),
        ("s ~ w", {"s": 1}, {"link": "probit"}, "'s' is 1 in all 360 rows"),
        ("y ~ w", {"y": DATA["y"] * 1e200}, {}, "overflow.*Rescale"),
        ("y ~ w", {"x": DATA["x"] * 1e3}, {"offset": "x"}, "overflow.*logarithm"),
        ("y ~ w + offset(x)", {}, {}, "`offset`"),
        ("y ~ w", {}, {"offset": ["x", "z0"]}, "`offset` takes one column"),
        ("y + s ~ w", {}, {}, "one outcome; got 2"),
        ("s ~ w | a", {}, {"link": "logit"}, "`absorb`.*incidental.*dummies"),
        ("s ~ w", {}, {"link": "probit", "absorb": "a"}, "`absorb`.*Mundlak"),
        ("y ~ w", {}, {"link": "exp"}, "`link` must be one of"),
        ("y ~ w", {}, {"errors": "both"}, "`errors` must be one of"),
        ("y ~ w", {}, {"weight_covariance": "homoskedastic"}, "Leave them unset"),
        (
            "y ~ w + x",
            {},
            {"restrictions": "w = 0", "variance": "misspecification-robust"},
            "takes no `restrictions`",
        ),
        (
            "y ~ x",
            {"x": np.where(DATA["y"] > 0, DATA["weight"], -9)},
            {"errors": "multiplicative"},
            'no finite solution.*errors="additive"',
        ),
    ],
)
def test_refusals(formula, changes, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA.assign(**changes), **options)


def test_a_prediction_that_overflows_is_refused():
    with pytest.raises(ValueError, match="overflows in 360 rows"):
        fit("y ~ w + x").predict(DATA.assign(x=1e4))
