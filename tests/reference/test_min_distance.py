"""Covariance structures against lavaan."""

import numpy as np
import pandas as pd
import pytest
import reference_cases as cases
from numpy.testing import assert_allclose

from skgmm import MinimumDistance

WEIGHTS = {
    "equal": {"weighting": "one-step", "initial_weight": "identity"},
    "diagonal": {"weighting": "one-step", "initial_weight": "diagonal"},
    "optimal": {},
}


def factors(case):
    X, groups = cases.data(case)[case["variables"]], case["options"]["factors"]

    def implied(params):
        given = dict(zip(case["param_names"], params, strict=True))
        L = np.array(
            [
                [
                    given.get(f"{f}=~{x}", float(x == own[0]))
                    for f, own in groups.items()
                ]
                for x in X
            ]
        )
        Phi = [
            [given.get(f"{f}~~{h}", given.get(f"{h}~~{f}")) for f in groups]
            for h in groups
        ]
        return L @ Phi @ L.T + np.diag([given[f"{x}~~{x}"] for x in X])

    return X, implied


def permanent_transitory(case):
    unit, time, variable = case["options"]["wide"].values()
    X = cases.data(case).pivot_table(variable, unit, time)
    t = np.arange(X.shape[1])
    return X, lambda p: p[0] + p[1] * np.minimum.outer(t, t) + p[2] * np.eye(len(t))


def products(X, y):
    centred, (i, j) = np.asarray(X - X.mean()), np.triu_indices(X.shape[1])
    return centred[:, i] * centred[:, j]


@pytest.mark.parametrize(
    "case", cases.load_further("min_distance"), ids=lambda case: case["id"]
)
@pytest.mark.slow
def test_lavaan(case):
    X, implied = {"factors": factors}.get(case["model"], permanent_transitory)(case)
    start = dict(zip(case["param_names"], case["start"], strict=True))
    options = {"start": start, **WEIGHTS[case["weighting"]]}
    upper, expected = np.triu_indices(X.shape[1]), case["expected"]
    of_rows = MinimumDistance(lambda p: implied(p)[upper], products, **options).fit(X)
    cov = pd.DataFrame(products(X, None)).cov(ddof=0).to_numpy() / (len(X) - 1)
    of_table = MinimumDistance(implied, **options).fit_moments(X.cov(), cov)
    assert of_rows.n_samples_ == expected["nobs"]
    for fit, ending in ((of_rows, "_n"), (of_table, "")):
        found = {
            "coef": fit.params_,
            "se": fit.std_errors_,
            "j": fit.j_test().statistic,
        }
        for key, value in found.items():
            assert_allclose(value, expected[key + ending], case["rtol"])
        assert fit.j_test().df == expected["j_df"]
