"""Conley's errors against R's fixest, and those of surveys against R's survey."""

import pytest
from numpy.testing import assert_allclose
from reference_cases import data, load_further

from skgmm import GeneralizedLinearGMM, GMMRegressor
from skgmm.covariance import SpatialCovariance, SurveyCovariance


def cases(kind):
    return pytest.mark.parametrize("case", load_further(kind), ids=lambda c: c["id"])


def fitted(case, covariance, **options):
    frame, weights = data(case), None
    if "sample_weight" in case:
        domain = case["options"]["domain"]
        weights = frame[case["sample_weight"]] * (frame.eval(domain) if domain else 1)
    options |= {
        "exogenous": case["exog"],
        "endogenous": case["endog"],
        "instruments": case["instruments"],
        "absorb": case["absorb"] or None,
        "covariance": covariance,
        "weighting": "one-step",
    }
    link = {"exp": "log", "logit": "logit"}.get(case["link"])
    model = (
        GeneralizedLinearGMM(link=link, **options) if link else GMMRegressor(**options)
    )
    model.fit(frame.drop(columns=case["y"]), frame[case["y"]], weights)
    assert model.param_names_ == case["param_names"]
    return model


def check(case, **found):
    for name, values in found.items():
        assert_allclose(values, case["expected"][name], case["rtol"], err_msg=name)


@cases("conley")
def test_conley(case):
    given = case["options"]
    spatial = SpatialCovariance(
        (given["lat"], given["lon"]),
        given["cutoff_km"] * 6371 / given["radius_km"],
        given["kernel"],
        {"spherical": "haversine", "triangular": "equirectangular"}[given["distance"]],
    )
    model, dof = fitted(case, spatial), fitted(case, spatial, inference="dof")
    check(case, coef=model.params_, se=model.std_errors_, cov=model.cov_params_)
    check(case, se_dof=dof.std_errors_, nobs=model.n_samples_)


@cases("survey")
def test_survey(case):
    given = case["options"]
    strata, psu, fpc = given["strata"], given["psu"], given["fpc"]
    survey = SurveyCovariance(strata, psu, fpc)
    model, dof = fitted(case, survey), fitted(case, survey, inference="dof")
    check(case, coef=model.params_, se=model.std_errors_, df_design=model.param_df_)
    check(case, se=dof.std_errors_, df_t=dof.param_df_)
    df = case["expected"]["df_design"]
    assert (
        f"{df} design degrees of freedom" in model.summary().conventions["Covariance"]
    )
    if fpc:
        check(case, se_no_fpc=fitted(case, SurveyCovariance(strata, psu)).std_errors_)
    if "second_stage" in given:
        both = [psu, given["second_stage"]], [fpc, given["second_stage_fpc"]]
        two_stage = fitted(case, SurveyCovariance(strata, *both))
        check(case, se_two_stage=two_stage.std_errors_)
