"""Poisson, logit and probit means against fixest, Stata, R's gmm and delicatessen."""

import warnings

import numpy as np
import pytest
import reference_cases as cases
from numpy.testing import assert_allclose

from skgmm import GeneralizedLinearGMM, GMMRegressor
from skgmm.exceptions import GMMWarning


def fit(case, **options):
    frame = cases.data(case)
    # A column may be an instrument and give clusters only as a copy.
    labels = {f"by {name}": frame[name] for name in case["cluster"]}
    frame = frame.assign(**labels)
    options = {
        "exogenous": case["exog"],
        "endogenous": case["endog"],
        "instruments": case["instruments"],
        "absorb": case["absorb"] or None,
        "clusters": [*labels] or None,
        "weighting": case.get("estimator", "two_step").replace("_", "-"),
    } | options
    if case["link"] == "identity":
        model = GMMRegressor(**options)
    else:
        model = GeneralizedLinearGMM(
            link=case["link"].replace("exp", "log"),
            offset=case["offset"],
            errors=case.get("errors", "additive"),
            **options,
        )
    if case["kind"] == "iv_mean" and not case["instruments"]:
        # A regressor that is its own instrument gives the plain moments.
        *others, last = case["exog"]
        frame["copy"] = frame[last]
        model.set_params(exogenous=others, endogenous=last, instruments="copy")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GMMWarning)
        model.fit(frame.drop(columns=case["y"]), frame[case["y"]])
    assert model.converged_
    assert model.param_names_ == case["param_names"]
    return model, frame


def every(*kinds):
    found = [case for kind in kinds for case in cases.load_further(kind)]
    return pytest.mark.parametrize("case", found, ids=[case["id"] for case in found])


@every("poisson", "iv_mean", "fractional")
def test_estimates(case):
    model, expected, rtol = fit(case)[0], case["expected"], case["rtol"]
    assert model.n_samples_ == expected["nobs"]
    assert_allclose(model.params_, expected["coef"], rtol)
    if "se" in expected:
        assert_allclose(model.std_errors_, expected["se"], rtol)
    if expected.get("j"):
        assert_allclose(model.j_test().statistic, expected["j"], rtol)


@every("poisson")
def test_degrees_of_freedom_and_dropped_rows(case):
    (model, frame), expected = fit(case, inference="dof"), case["expected"]
    n, k, errors = model.n_samples_, len(model.params_), model.std_errors_
    if case["dof"] == "clusters_only":
        errors = errors * np.sqrt((n - k) / (n - 1))
    assert_allclose(errors, expected["se_dof"], case["rtol"])
    data = model.make_problem(frame.drop(columns=case["y"]), frame[case["y"]]).data
    assert frame.index.difference(data.index).tolist() == expected.get(
        "dropped_rows", []
    )


@every("misspecified")
def test_misspecification_robust_errors(case):
    model, expected = fit(case, variance="misspecification-robust")[0], case["expected"]
    assert_allclose(model.params_, expected["coef"], case["rtol"])
    assert_allclose(model.std_errors_, expected["se"], case["rtol"])
    if "se_conventional" in expected:
        assert_allclose(
            fit(case)[0].std_errors_, expected["se_conventional"], case["rtol"]
        )
