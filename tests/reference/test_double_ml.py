"""PartiallyLinearGMM against DoubleML, on the same folds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import data, load_further
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit

from skgmm import PartiallyLinearGMM


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("case", load_further("dml"), ids=lambda case: case["id"])
@pytest.mark.slow_cases
def test_double_ml(case, listed):
    frame, options, expected = data(case), case["options"], case["expected"]
    units = np.arange(len(frame))
    if case["cluster"]:
        units = np.unique(frame[case["cluster"][0]], return_inverse=True)[1]
    cv = PredefinedSplit(units % options["n_folds"])
    fit = PartiallyLinearGMM(
        Ridge(options["alpha"]),
        case["treatment"],
        case["instruments"] or None,
        case["exog"],
        list(cv.split()) if listed else cv,
        clusters=case["cluster"] or None,
    ).fit(frame, frame[case["y"]])
    found = {
        "nobs": fit.n_samples_,
        "coef": fit.params_,
        "se": fit.std_errors_,
        "rmse_y": fit.learner_rmse_[case["y"]],
        "rmse_treatment": fit.learner_rmse_[case["treatment"]],
    }
    assert fit.param_names_ == case["param_names"]
    assert fit.j_test().df == max(len(case["instruments"]) - 1, 0)
    for name, value in expected.items():
        assert_allclose(found[name], value, case["rtol"], err_msg=name)
