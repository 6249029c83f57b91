"""Joint and two-step errors, against R's sandwich, Stata and delicatessen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import data, load_further

from skgmm import GeneralizedLinearGMM, GMMRegressor, NonlinearGMM, SequentialGMM
from skgmm.inference import stack


def each(kind):
    return pytest.mark.parametrize("case", load_further(kind), ids=lambda c: c["id"])


def regression(link, formula, **options):
    if link == "identity":
        return GMMRegressor(formula=formula, weighting="one-step", **options)
    link = "log" if link == "exp" else link
    return GeneralizedLinearGMM(formula=formula, link=link, **options)


def terms(*names):
    return " + ".join(name.replace("mage:mage", "I(mage**2)") for name in names)


@each("joint")
@pytest.mark.parametrize("inherited", [False, True])
def test_joint_covariance(case, inherited):
    frame, expected, fits = data(case), case["expected"], {}
    clusters = {"clusters": case["cluster"] or None}
    for model in case["models"]:
        formula = f"{model['y']} ~ {terms(*model['exog'])}"
        if model["endog"]:
            formula += f" + [{terms(*model['endog'])} ~ {terms(*model['instruments'])}]"
        rows = frame.query(model["subset"]) if model["subset"] else frame
        fit = regression(model["link"], formula, **(clusters if inherited else {}))
        fits[model["name"]] = fit.fit(rows), rows
    joint = stack(fits, **({} if inherited else clusters))
    assert joint.index == case["param_names"]
    assert_allclose(joint.estimate, expected["coef"], case["rtol"])
    assert_allclose(joint.std_errors, expected["se"], case["rtol"])
    assert_allclose(joint.cov, expected["cov"], case["rtol"])
    test = joint.wald_test([" = ".join(pair) for pair in case["equal"]])
    assert test.statistic == pytest.approx(expected["wald"], case["rtol"])
    assert test.df == expected["wald_df"]
    units = "clusters" if case["cluster"] else "observations"
    assert f"{expected['n_units']} {units}" in str(joint)


def weighting(case):
    a, y = case["treatment"], case["y"]

    def with_weights(first, X):
        p = first.predict(X)
        weights = np.where(X[a], 1 / p, 1 / (1 - p))
        return X.assign(w=weights * p if case["estimand"] == "atet" else weights)

    def unscaled(params, X, _):
        arms = np.column_stack([1 - X[a], X[a]]) * (X["w"] * X[y]).to_numpy()[:, None]
        return arms - [params[0], params[0] + params[1]]

    first = regression(case["link"], f"{a} ~ {terms(*case['exog'])}")
    if case["normalize"]:
        second = GMMRegressor(formula=f"{y} ~ {a}")
        return SequentialGMM(first, second, with_weights, second_weight="w"), [1, 0]
    return SequentialGMM(first, NonlinearGMM(unscaled, start=[6, 0]), with_weights), [
        1,
        0,
    ]


def control_function(case):
    (x,), options = case["endog"], {"clusters": case["cluster"] or None}
    first = f"{x} ~ {terms(*case['exog'], *case['instruments'])}"
    second = f"{case['y']} ~ {terms(*case['exog'], x, 'residual')}"
    return SequentialGMM(
        regression("identity", first, **options),
        regression(case["link"], second, **options),
        lambda fit, X: X.assign(residual=X[x] - fit.predict(X)),
    ), slice(None)


@each("two_step")
@pytest.mark.slow_cases
def test_two_step_errors(case):
    model, order = (weighting if case["model"] == "ipw" else control_function)(case)
    model, expected = model.fit(data(case)), case["expected"]
    assert model.n_samples_ == expected["nobs"]
    found = {
        "coef": model.params_[order],
        "se": model.std_errors_[order],
        "se_uncorrected": model.second_.std_errors_[order],
        "first_coef": model.first_.params_,
        "first_se": model.first_.std_errors_,
    }
    for key in expected.keys() - {"nobs"}:
        assert_allclose(found[key], expected[key], case["rtol"], err_msg=key)
