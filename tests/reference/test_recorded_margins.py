"""Margins against Stata, statsmodels, marginaleffects and delicatessen."""

import numpy as np
import pytest
import reference_cases as cases
from numpy.testing import assert_allclose

from skgmm import GeneralizedLinearGMM
from skgmm.inference import margins


def fitted(case, frame):
    terms = [t.split(":") for t in case["exog"]]
    terms = [f"I({t[0]}**2)" if t == t[:1] * 2 else ":".join(t) for t in terms]
    return GeneralizedLinearGMM(
        formula=f"{case['y']} ~ {' + '.join(terms)}",
        link={"exp": "log"}.get(case["link"], case["link"]),
        clusters=case["cluster"] or None,
    ).fit(frame)


def margin(case, fit, frame, request, unconditional):
    variable = request.get("variable")
    if request["type"] == "slope" and frame[variable].isin([0, 1]).all():
        # The peer took the derivative in a dummy.
        frame = frame.assign(**{variable: frame[variable] + 1})
        fit = fitted(case, frame)
    found = margins(
        fit,
        frame,
        variable,
        kind={"difference": "slope"}.get(request["type"], request["type"]),
        at="means" if request.get("at_means") else request.get("at"),
        unconditional=unconditional,
    )
    assert found.index[0].startswith(request["type"])
    return found.estimate.item(), found.std_errors.item()


@pytest.mark.parametrize(
    "case", cases.load_further("margins"), ids=lambda case: case["id"]
)
@pytest.mark.slow_cases
def test_recorded_margins(case):
    expected, frame = case["expected"], cases.data(case)
    given = case, fitted(case, frame), frame
    for key in {"se", "se_unconditional"} & {*expected}:
        found = np.array([margin(*given, r, key != "se") for r in case["requests"]])
        assert_allclose(found[:, 0], expected["estimate"], rtol=case["rtol"])
        assert_allclose(found[:, 1], expected[key], rtol=case["rtol"])
