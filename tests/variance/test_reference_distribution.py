"""The distributions of tests against SciPy's, and effects known only by number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skgmm import GMMRegressor
from skgmm._gmm.variance_options import VarianceOptions
from skgmm._variance import leverage
from skgmm._variance.small_sample import ReferenceDistribution
from skgmm.datasets import make_iv
from skgmm.inference import distance_test, lm_test

X, y = make_iv(80, n_instruments=3, random_state=0)
X = np.column_stack([X[:, :4], np.arange(80) % 10])
ROLES = {"endogenous": 0, "instruments": [1, 2, 3], "exogenous": []}


@pytest.mark.parametrize(
    ("inference", "df", "wald", "criterion"),
    [
        ("asymptotic", None, stats.chi2.sf(9, 3), stats.chi2.sf(9, 3)),
        ("dof", 17, stats.f.sf(9 / 3, 3, 17), stats.chi2.sf(9, 3)),
        (
            "finite-sample",
            17,
            stats.f.sf(9 * 15 / (17 * 3), 3, 15),
            stats.f.sf(9 * (19 - 2 - 3 + 1) / ((20 + 4) * 3), 3, 15),
        ),
    ],
)
def test_p_values(inference, df, wald, criterion):
    distribution = ReferenceDistribution(VarianceOptions(inference), (20, 19), df)
    assert_allclose(distribution.wald(9, 3).pvalue, wald)
    found = distribution.criterion(9, 3, j=4, df_j=2)
    assert_allclose(found.pvalue, criterion)
    assert_allclose(found.as_chi2(), stats.chi2.isf(criterion, 3))


@pytest.mark.parametrize("test", [distance_test, lm_test])
def test_finite_sample_nested_tests_allow_for_j(test):
    model = GMMRegressor(**ROLES, inference="finite-sample").fit(X, y)
    n, W, D = 80, model.weight_matrix_, model.jacobian_
    rise = n * (model.params_[1] - 0.8) ** 2 / np.linalg.inv(D.T @ W @ D)[1, 1]
    second = n - 1 - 2
    expected = rise * second / (n + n * model.objective_)
    found = test(model, X, y, {1: 0.8})
    assert_allclose(found.statistic, expected)
    assert_allclose(found.pvalue, stats.f.sf(expected, 1, second))


class Demeaned(GMMRegressor):
    """Says how many effects it took out, but not which."""

    def make_model(self, data, settings):
        return super().make_model(data, settings)._replace(absorber=None)


@pytest.mark.parametrize(
    "options", [{}, {"weighting": "one-step"}, {"k_class": "liml"}]
)
def test_effects_without_levels_take_their_mean_leverage(options, monkeypatch):
    options = ROLES | options | {"absorb": 4, "inference": "finite-sample"}
    own = Demeaned(**options).fit(X, y)
    monkeypatch.setattr(leverage, "MOST_COLUMNS", -1)
    assert_allclose(own.conf_int(), GMMRegressor(**options).fit(X, y).conf_int())


def test_leverage_is_refused_for_effects_without_levels():
    with pytest.raises(ValueError, match="`leverage` needs the levels of the 10 abs"):
        Demeaned(**ROLES, absorb=4, leverage="hc2").fit(X, y)
