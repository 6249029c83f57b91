"""Tests and diagnostics: identities, size and power."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVGMM
from models import (
    euler_gmm,
    iv,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    with_labels,
    within_monte_carlo_error,
)
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import GMMRegressor, SystemGMM
from skgmm.covariance import (
    CosineCovariance,
    FactorCovariance,
    HACCovariance,
    RobustCovariance,
    VARCovariance,
)
from skgmm.datasets import make_euler, make_iv, make_time_series_iv
from skgmm.inference import (
    anderson_rubin_test,
    c_test,
    clr_test,
    distance_test,
    first_stage,
    kleibergen_test,
    lm_test,
    robust_confidence_set,
    select_moments,
    sensitivity,
    std_error_growth,
)

X, y = make_iv(heteroskedastic=True, random_state=0)
EULER = make_euler(random_state=0)


@pytest.mark.parametrize("options", [{}, {"inference": "dof"}, {"bandwidth": 3}])
def test_wald_distance_and_lm_agree_in_a_linear_model(options):
    model, null = iv(variance="last-weight", **options), {"const": 0.05, "x0": 1.1}
    wald = model.fit(X, y).wald_test(null)
    for test in (distance_test, lm_test):
        result = test(model, X, y, null)
        assert_allclose(
            [result.statistic, result.pvalue, result.df],
            [wald.statistic, wald.pvalue, 2],
        )


def test_distance_ignores_how_a_restriction_is_written():
    forms = [
        {"risk_aversion": 1.8},
        lambda p: 1 / p[1] - 1 / 1.8,
        lambda p: np.exp(p[1]) - np.exp(1.8),
    ]
    statistics = [
        distance_test(euler_gmm(), EULER, restrictions=form).statistic for form in forms
    ]
    assert statistics[0] > 0.1
    assert_allclose(statistics, statistics[0], rtol=1e-7)


def rejections(rng, slope=1.0, invalid=0.0):
    X, y = make_iv(2000, heteroskedastic=True, random_state=rng)
    y = y + (slope - 1) * X[:, 0] + invalid * X[:, 4]
    fit, null = iv().fit(X, y), {"x0": 1}
    tests = [
        fit.wald_test(null),
        distance_test(fit, X, y, null),
        lm_test(fit, X, y, null),
    ]
    return [
        test.pvalue < 0.05 for test in (*tests, c_test(fit, X, y, "x4"), fit.j_test())
    ]


@pytest.mark.slow
def test_size_and_power_of_the_five_tests():
    rng = np.random.default_rng(0)
    for hits in np.transpose([rejections(rng) for _ in range(1000)]):
        assert within_monte_carlo_error(hits, 0.05)
    assert (
        np.mean([rejections(rng, slope=1.15) for _ in range(50)], axis=0)[:3] > 0.9
    ).all()
    assert (
        np.mean([rejections(rng, invalid=0.15) for _ in range(50)], axis=0)[3:] > 0.9
    ).all()


def test_c_tests_agree_across_estimators_and_with_unfitted_moments():
    expected = c_test(iv(), X, y, ["x3", "x4"])
    assert expected.df == 2
    for model in (
        nonlinear_iv(),
        iv(moments=[0, 1, 2]),
        make_pipeline(StandardScaler(), iv()),
    ):
        assert c_test(model, X, y, [3, 4]).statistic == pytest.approx(
            expected.statistic
        )
    assert c_test(iv(), X, y, [2, 3, 4]).statistic == pytest.approx(
        iv().fit(X, y).j_test().statistic
    )
    with pytest.raises(ValueError, match="still identify"):
        c_test(iv(), X, y, [1, 2, 3, 4])


def test_an_endogenous_regressor_is_found_out():
    assert c_test(iv(), X, y, "x0").pvalue < 1e-6
    as_exogenous = GMMRegressor(instruments=[1, 2, 3, 4])
    assert c_test(as_exogenous, X, y, "x0").statistic == pytest.approx(
        c_test(iv(), X, y, "x0").statistic
    )


@pytest.mark.slow
def test_moment_t_statistics_point_at_the_false_moment():
    fit = iv().fit(X, y + 0.5 * X[:, 3])
    assert np.nanargmax(np.abs(fit.summary().moments["t"])) == 3
    rng = np.random.default_rng(0)
    ratios = [
        iv(moments=[0, 1, 2]).fit(*make_iv(random_state=rng)).summary().moments["t"]
        for _ in range(500)
    ]
    assert_allclose(np.std(ratios, axis=0)[1:], 1, atol=3.3 / np.sqrt(1000))


def test_first_stage_equals_linearmodels_and_its_special_cases():
    peer = (
        IV2SLS(y, np.ones(500), X[:, 0], X[:, 1:]).fit().first_stage.diagnostics.iloc[0]
    )
    robust, plain = (
        first_stage(iv(), X, y),
        first_stage(iv(covariance="homoskedastic"), X, y),
    )
    assert_allclose(
        [robust.partial_r2[0], robust.wald[0]],
        [peer["partial.rsquared"], peer["f.stat"]],
    )
    assert_allclose(
        [plain.effective_f, plain.kleibergen_paap_f, plain.f[0]], plain.cragg_donald_f
    )
    single = first_stage(iv(instruments=[1], exogenous=[2]), X, y)
    assert single.effective_f == pytest.approx(single.f[0])
    assert single.effective_f_critical == pytest.approx(23.1, abs=0.02)
    assert "heteroskedasticity-robust" in str(robust)


def test_the_effective_f_equals_its_definition():
    z, x = (
        X[:, 1:] - X[:, 1:].mean(axis=0),
        (X[:, 0] - X[:, 0].mean()) * (1 + X[:, 1] ** 2),
    )
    x -= x.mean()
    pi = np.linalg.lstsq(z, x)[0]
    scores = z * (x - z @ pi)[:, None] @ np.linalg.inv(z.T @ z)
    expected = pi @ z.T @ z @ pi / np.trace(scores.T @ scores @ z.T @ z) * 495 / 500
    data = np.column_stack([x, X[:, 1:]])
    assert first_stage(iv(), data, y).effective_f == pytest.approx(expected)
    equation = {"y": 5, "endogenous": [0], "instruments": [1, 2, 3, 4]}
    system = SystemGMM({"a": {"y": 5, "exogenous": [1]}, "b": equation})
    assert first_stage(
        system, np.column_stack([data, y]), equation="b"
    ).effective_f == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instruments for")
def test_robust_sets_cover_where_wald_intervals_do_not():
    rng, hits = np.random.default_rng(0), []
    for _ in range(500):
        data = make_iv(
            1000, strength=np.sqrt(1 / 1000), endogeneity=0.9, random_state=rng
        )
        fit = iv().fit(*data)
        tests = [
            test(fit, *data, [1])
            for test in (anderson_rubin_test, kleibergen_test, clr_test)
        ]
        hits.append(
            [test.pvalue >= 0.05 for test in (*tests, fit.wald_test({"x0": 1}))]
        )
    *robust, wald = np.transpose(hits)
    assert all(within_monte_carlo_error(covered, 0.95) for covered in robust)
    assert wald.mean() < 0.8


@pytest.mark.parametrize("test", ["anderson-rubin", "kleibergen", "clr"])
@pytest.mark.slow_cases
def test_a_set_is_exactly_what_its_test_accepts(test):
    run = {
        "anderson-rubin": anderson_rubin_test,
        "kleibergen": kleibergen_test,
        "clr": clr_test,
    }[test]
    rng, shapes = np.random.default_rng(0), set()
    for _ in range(12):
        data = make_iv(300, strength=0.06, endogeneity=0.8, random_state=rng)
        found = robust_confidence_set(iv(), *data, test=test)
        shapes.add((found.is_bounded, found.is_disjoint))
        for end in np.ravel(found.intervals):
            assert np.isinf(end) or run(iv(), *data, [end]).pvalue == pytest.approx(
                0.05, rel=1e-6
            )
        for value in 1 + rng.standard_cauchy(10):
            assert (value in found) == (run(iv(), *data, [value]).pvalue >= 0.05)
    assert {(False, True), (True, test == "kleibergen")} <= shapes


def test_false_moments_give_an_empty_set():
    found = robust_confidence_set(iv(), X, y + X[:, 1] - X[:, 2])
    assert found.is_empty
    assert "empty" in str(found)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": HACCovariance(), "inference": "finite-sample"},
        {"covariance": HACCovariance(prewhiten=True)},
        {"covariance": VARCovariance()},
        {"covariance": CosineCovariance(), "inference": "finite-sample"},
        {"clusters": 5, "inference": "finite-sample"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_weak_tests_keep_their_size_under_dependence(options):
    rng, hits = np.random.default_rng(0), []
    for _ in range(200):
        X, y = make_time_series_iv(
            1500, autocorrelation=0.5, strength=0.03, endogeneity=0.9, random_state=rng
        )
        X = with_labels(X, 50) if "clusters" in options else X
        hits.append(
            [
                test(iv(**options), X, y, [1]).pvalue < 0.05
                for test in (anderson_rubin_test, kleibergen_test, clr_test)
            ]
        )
    assert all(within_monte_carlo_error(column, 0.05) for column in np.transpose(hits))


@pytest.mark.parametrize(
    "covariance",
    [FactorCovariance(), VARCovariance(innovations=FactorCovariance())],
    ids=repr,
)
@pytest.mark.slow_cases
def test_weak_tests_under_factor_covariances_are_near_the_robust_ones(covariance):
    data = make_iv(20_000, strength=0.02, endogeneity=0.9, random_state=0)
    for test in (anderson_rubin_test, kleibergen_test, clr_test):
        expected = test(iv(), *data, [0]).statistic
        assert test(iv(covariance=covariance), *data, [0]).statistic == pytest.approx(
            expected, rel=0.05
        )


@pytest.mark.slow
def test_nonlinear_weak_tests_concentrate_out_the_rest():
    model = euler_gmm(covariance=RobustCovariance(center=True))
    null = {"risk_aversion": 2}
    cue = model.set_params(weighting="cue", restrictions=null).fit(EULER).j_test()
    model.set_params(weighting="two-step", restrictions=None)
    test = anderson_rubin_test(model, EULER, params=null)
    assert (test.statistic, test.df) == (pytest.approx(cue.statistic), 2)
    found = robust_confidence_set(
        model, EULER, param="risk_aversion", test="kleibergen"
    )
    wald = model.fit(EULER).conf_int()[1]
    piece = next(p for p in found.intervals if p[0] < model.params_[1] < p[1])
    assert_allclose(piece, wald, atol=0.3 * np.ptp(wald))
    estimate = model.set_params(weighting="cue").fit(EULER).params_
    assert kleibergen_test(model, EULER, params=estimate).statistic < 1e-9


def test_the_score_form_equals_the_nonlinear_test_without_exogenous_regressors():
    linear = anderson_rubin_test(iv(fit_intercept=False), X, y, [1], form="score")
    model = nonlinear_iv(instrument_constant=False)
    assert linear.statistic == pytest.approx(
        anderson_rubin_test(model, X, y, [0, 1]).statistic
    )


def test_tools_take_simulated_models():
    sample, model = normal_sample(), normal_smm()
    wald = model.fit(sample).wald_test({"mu": 0.9}).statistic
    for test in (distance_test, lm_test, kleibergen_test):
        assert test(model, sample, None, {"mu": 0.9}).statistic == pytest.approx(
            wald, rel=0.15
        )
    assert c_test(model, sample, moments=2).statistic == pytest.approx(
        model.j_test().statistic
    )


def test_sensitivity_predicts_the_bias_from_a_false_moment():
    fit = iv(weighting="one-step").fit(X, y)
    shift = 0.1 * X[:, 2]
    bias = iv(weighting="one-step").fit(X, y + shift).params_ - fit.params_
    assert_allclose(
        fit.sensitivity() @ np.append(shift.mean(), shift @ X[:, 1:] / 500), bias
    )
    scale = np.sqrt(np.diag(fit.moment_covariance_) / 500) / fit.std_errors_[1]
    assert_allclose(
        sensitivity(fit, standardize=True)["x0"], fit.sensitivity()[1] * scale
    )


def test_std_error_growth_matches_refitting():
    data = make_iv(50_000, random_state=0)
    fit = iv().fit(*data)
    growth = std_error_growth(fit)
    assert growth["x2", "x0"] == pytest.approx(
        iv(moments=[0, 1, 3, 4]).fit(*data).std_errors_[1] / fit.std_errors_[1],
        rel=0.01,
    )
    assert np.isinf(std_error_growth(iv(moments=[0, 1]).fit(*data))["x1", "x0"])


@pytest.mark.parametrize("criterion", ["bic", "hq"])
def test_select_moments_drops_a_planted_instrument(criterion):
    rng, right = np.random.default_rng(0), []
    for _ in range(30):
        X, y = make_iv(2000, random_state=rng)
        right.append(
            select_moments(iv(), X, y + 0.3 * X[:, 3], criterion=criterion).best
            == ["const", "x1", "x2", "x4"]
        )
    assert np.mean(right) >= 0.9


@pytest.mark.slow
def test_select_moments_tabulates_andrews_criteria_in_parallel():
    table = select_moments(
        iv(), X, y, [["x1", "x2", "x3"], ["x1"], ["const"]], n_jobs=2
    )
    j = IVGMM(y, np.ones(500), X[:, 0], X[:, 1:4], center=True).fit().j_stat.stat
    assert_allclose(
        [table["bic"][0], table["hq"][0]],
        [j - 2 * np.log(500), j - 4.02 * np.log(np.log(500))],
    )
    assert "need at least 2 moments" in table["problem"][-1]


def test_clr_p_values_match_simulation():
    data = make_iv(strength=0.08, random_state=3)
    model = iv(covariance="homoskedastic")
    s, k, clr = (
        test(model, *data, [0.5])
        for test in (anderson_rubin_test, kleibergen_test, clr_test)
    )
    rank = clr.statistic * (clr.statistic - s.statistic) / (k.statistic - clr.statistic)
    along, across = stats.chi2.rvs([[1], [3]], size=(2, 400_000), random_state=0)
    total = along + across
    draws = (total - rank + np.sqrt((total + rank) ** 2 - 4 * across * rank)) / 2
    assert within_monte_carlo_error(draws > clr.statistic, clr.pvalue)
