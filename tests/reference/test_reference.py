"""Results recorded from Stata, R, other packages and print, at their own tolerances."""

import warnings

import numpy as np
import pytest
import reference_cases as cases

from skgmm import LinearFactorModel, inference
from skgmm.exceptions import MultipleOptimaWarning, SingularCovarianceWarning

LEFT_OUT = {
    "grunfeld_two_way_small_r": "no small-sample factor per cluster term",
    "investment_ols_neweywest_default": "the Newey-West bandwidth is not rounded down",
}
SINGULAR = ("scores_bins_printed", "scores_smm_bins_value", "brock_mirman_smm")

CASES = cases.load_cases()
pytestmark = pytest.mark.skipif(
    not cases.FOLDER.is_dir(),
    reason="the reference results are not beside this checkout",
)


def fitted_values(case):
    build = {"linear_iv": cases.linear, "wald": cases.linear}.get(case["kind"])
    model, X, y = (build or getattr(cases, case["kind"]))(case)
    model.fit(X, y, X[case["sample_weight"]] if case["sample_weight"] else None)
    assert model.converged_
    j = model.j_test(
        {"final_s": "final", None: "auto"}.get(case["j_form"], case["j_form"])
    )
    values = {
        "nobs": model.n_samples_,
        "coef": model.params_,
        "coef_without_mu": model.params_[:-1],
        "se": model.std_errors_,
        "cov": model.cov_params_,
        "objective": model.objective_,
        "j": j.statistic,
        "j_df": j.df,
        "j_pvalue": j.pvalue,
    }
    if case["kind"] in ("linear_iv", "system"):
        assert model.param_names_ == case["param_names"]
    if isinstance(case["bandwidth"], str):
        values["bandwidth"] = model.bandwidth_
        values["bandwidth_weighting"] = model.history_[-1]["bandwidth"]
    if hasattr(model, "kappa_"):
        values["kappa"] = model.kappa_
    if case["kind"] == "smm":
        noise = np.sqrt(1 + 1 / case["options"]["n_sim"])
        values["se_without_simulation_noise"] = model.std_errors_ / noise
        values["data_moments"] = model.data_moments_
        values["simulated_moments"] = model.simulated_moments_
    if case["kind"] == "wald":
        test = model.wald_test((case["options"]["R"], case["options"]["q"]))
        values |= {"stat": test.statistic, "df": test.df, "pvalue": test.pvalue}
    return values


def long_run_cov(case):
    G = cases.data(case)[case["options"]["columns"]]
    fit = cases.covariance(case, "hac", G.shape[1]).fit(G)
    bandwidth = fit.bandwidth_ + cases.lag_offset(case)
    return {"nobs": len(G), "S": fit.covariance_, "bandwidth": bandwidth}


def first_stage(case):
    model, X, y = cases.linear(case)
    result = inference.first_stage(model, X, y)
    return vars(result) | {
        "nobs": len(X),
        "first_stage_wald": result.wald,
        "first_stage_f": result.f,
        "rk_wald_f": result.kleibergen_paap_f,
        "rk_lm": result.kleibergen_paap_lm.statistic,
        "rk_df": result.kleibergen_paap_lm.df,
    }


def c_test(case):
    model, X, y = cases.linear(case)
    test = inference.c_test(model, X, y, case["options"]["tested"])
    return {
        "nobs": len(X),
        "stat": test.statistic,
        "df": test.df,
        "pvalue": test.pvalue,
    }


def weak_iv(case):
    model, X, y = cases.linear(case)
    null, values = case["options"]["beta0"], {"nobs": len(X)}
    for key, test in [
        ("ar", inference.anderson_rubin_test(model, X, y, null)),
        ("k", inference.kleibergen_test(model, X, y, null)),
        ("clr", inference.clr_test(model, X, y, null)),
    ]:
        values |= {f"{key}_stat": test.statistic, f"{key}_pvalue": test.pvalue}
    values["ar_chi2"] = values["ar_wald_chi2"] = values["ar_stat"]
    if "ar_set_95" in case["expected"]:
        (values["ar_set_95"],) = inference.robust_confidence_set(model, X, y).intervals
    if "stock_wright_s" in case["expected"]:
        # Stata's S holds the exogenous coefficients at least squares under the null.
        exogenous = np.column_stack([np.ones(len(X)), X[case["exog"]]])
        rest = np.linalg.lstsq(exogenous, y - X[case["endog"]] @ null)[0]
        values["stock_wright_s"] = inference.anderson_rubin_test(
            model, X, y, [*rest, *null]
        ).statistic
    return values


def k_test(case):
    model, X, y = cases.nonlinear(case)
    k = inference.kleibergen_test(model, X, y, case["options"]["theta0"])
    s = inference.anderson_rubin_test(model, X, y, case["options"]["theta0"])
    return {
        "nobs": len(X),
        "k_stat": k.statistic,
        "k_pvalue": k.pvalue,
        "stock_wright_s": s.statistic,
    }


def absorbed(case):
    model, X, y = cases.linear(case)
    weights = case["sample_weight"]
    model.set_params(**case["options"]).fit(X, y, weights)
    values = {
        "nobs": model.n_samples_,
        "coef": model.params_,
        "se": model.std_errors_,
        "k_total": len(model.params_) + model._state_.n_absorbed,
        "df_t": model._state_.df,
        "j": model.j_test().statistic,
        "j_df": model.j_test().df,
    }
    model.set_params(inference="asymptotic").fit(X, y, weights)
    return values | {"se_unadjusted": model.std_errors_}


def leverage(case):
    model, X, y = cases.linear(case)
    options = case["options"]
    model.set_params(leverage=options["adjustment"], absorb=options["absorb"] or None)
    model.set_params(singletons="keep").fit(X, y)
    return {
        "nobs": model.n_samples_,
        "coef": model.params_,
        "se": model.std_errors_,
        "satterthwaite_df": model.param_df_,
    }


def gel(case):
    model, X, y = (cases.nonlinear if case["model"] else cases.linear)(case)
    j, lr = model.fit(X, y).j_test(), model.j_test("lr")
    p, D = model.implied_probabilities(X, y), model.jacobian_
    plain = np.linalg.inv(D.T @ model.weight_matrix_ @ D) / len(X)
    assert model.converged_
    return {
        "nobs": model.n_samples_,
        "coef": model.params_,
        "se": model.std_errors_,
        "se_plain_jacobian": np.sqrt(plain.diagonal()),
        "multipliers": model.multipliers_,
        "lr": lr.statistic,
        "lr_pvalue": lr.pvalue,
        "lm": model.j_test("lm").statistic,
        "j": j.statistic,
        "j_df": j.df,
        "prob_range": [p.min(), p.max()],
    }


def dynamic_panel(case):
    model, frame = cases.dynamic_panel(case), cases.data(case)
    j = model.fit(frame).j_test()
    tests = [model.difference_in_hansen(g) for g in case["options"]["diff_hansen"]]
    assert model.param_names_ == case["param_names"]
    return {
        "nobs": model.n_samples_,
        "n_units": model.n_entities_,
        "n_instruments": model.n_instruments_,
        "coef": model.params_,
        "se": model.std_errors_,
        "ar1": model.ar_test(1).statistic,
        "ar2": model.ar_test(2).statistic,
        "sargan": model.sargan_test().statistic,
        "j": j.statistic,
        "j_df": j.df,
        "j_excluding": [j.statistic - test.statistic for test in tests],
        "diff_hansen": [test.statistic for test in tests],
        "diff_hansen_df": [test.df for test in tests],
        "se_uncorrected": model.set_params(weighting="two-step", variance="last-weight")
        .fit(frame)
        .std_errors_,
    }


def factor_model(case):
    frame, options = cases.data(case), case["options"]
    fit = LinearFactorModel(
        method=case["model"].replace("efficient_", ""),
        zero_beta=options["zero_beta"],
        bandwidth=case["bandwidth"] and case["bandwidth"] - 1,
    ).fit(frame[options["factors"]], frame[options["returns"]])
    j, grs = fit.j_test(), fit.grs_test()
    assert fit.risk_premia_names_ == case["param_names"]
    return {
        "nobs": fit.n_samples_,
        "coef": fit.risk_premia_,
        "se": fit.risk_premia_std_errors_,
        "se_fama_macbeth": getattr(fit, "fama_macbeth_std_errors_", None),
        "beta": fit.betas_,
        "alpha": fit.alphas_,
        "alpha_se": fit.alphas_std_errors_,
        "j": j.statistic,
        "j_df": j.df,
        "grs": grs.statistic,
        "grs_df": [grs.df, grs.df_denominator],
        "grs_pvalue": grs.pvalue,
    }


RUNNERS = {
    f.__name__: f
    for f in (
        absorbed,
        long_run_cov,
        first_stage,
        c_test,
        weak_iv,
        k_test,
        leverage,
        gel,
        dynamic_panel,
        factor_model,
    )
}


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case["id"] not in LEFT_OUT],
    ids=lambda case: case["id"],
)
@pytest.mark.slow_cases("brock_mirman|cue|iterated")
def test_case(case):
    with warnings.catch_warnings():
        if case["id"] in SINGULAR:
            warnings.simplefilter("ignore", SingularCovarianceWarning)
        if case["id"] == "brock_mirman_smm":
            warnings.filterwarnings("ignore", ".*depend on the order of the rows")
        if case["id"] == "macro_uncentered_andrews_prewhitened":
            warnings.filterwarnings("ignore", ".*near or beyond a unit root")
        values = RUNNERS.get(case["kind"], fitted_values)(case)
    for key, expected in case["expected"].items():
        error = np.abs(np.asarray(values[key]) - expected)
        allowed = np.asarray((case["atol"] or {}).get(key, 0)) + (
            case["rtol"] or 0
        ) * np.abs(expected)
        assert np.all(error <= allowed), f"{key}: {values[key]} against {expected}"


def test_all_cases_are_found():
    assert len(CASES) >= 192
    assert set(LEFT_OUT) <= {case["id"] for case in CASES}


@pytest.mark.slow
def test_multistart_finds_both_optima_of_the_binned_scores():
    model, X, y = cases.nonlinear(
        next(c for c in CASES if c["id"] == "scores_bins_printed")
    )
    model.set_params(
        start=[400, 70], bounds=[(200, 500), (10, 200)], n_starts=16, random_state=0
    )
    with (
        pytest.warns(SingularCovarianceWarning),
        pytest.warns(MultipleOptimaWarning, match="49.5"),
    ):
        model.fit(X, y)
    np.testing.assert_allclose(
        model.optima_["params"][:2], [[361.65, 92.14], [363.87, 49.59]], atol=0.01
    )
    np.testing.assert_allclose(model.params_, [361.65, 92.14], atol=0.01)
