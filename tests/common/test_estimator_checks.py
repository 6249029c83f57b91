import numpy as np
import pytest
from models import first, line
from sklearn.linear_model import Ridge
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

from skgmm import (
    GeneralizedLinearGMM,
    GMMRegressor,
    MinimumDistance,
    NonlinearGMM,
    PartiallyLinearGMM,
    SequentialGMM,
    SMMEstimator,
    SystemGMM,
    covariance,
)
from skgmm.model_selection import MomentSearchCV

# The checks fit collinear and constant data, of which the estimators rightly warn.
pytestmark = pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")


def mean_and_variance(params, X, y):
    error = first(X) - params[0]
    return np.column_stack([error, error**2 - params[1], error**3])


def simulate_line(params, shocks, X):
    return line(params, X) + 0.5 * shocks


def times_regressor(X, y):
    return np.column_stack([y, y * first(X)])


def simulate_column(params, shocks, X):
    return params[0] + shocks


def first_column(X, y):
    return first(X)


def mean_and_square(params):
    return [params[0], params[0] ** 2 + 1]


def first_powers(X, y):
    return np.column_stack([first(X), first(X) ** 2])


def centred(means, X):
    return np.asarray(X, dtype=float) - means.params_[0]


VARIANTS = [
    {},
    {"weighting": "one-step"},
    {"weighting": "iterated"},
    {"weighting": "cue"},
    {"kernel": "bartlett", "bandwidth": 2},
    {"kernel": "quadratic-spectral"},
]
ESTIMATORS = [
    *(
        kind(**options)
        for kind in (GMMRegressor, SystemGMM, NonlinearGMM)
        for options in VARIANTS
    ),
    *(
        SMMEstimator(
            simulate_line, times_regressor, start=[0, 0], n_simulations=2, **options
        )
        for options in VARIANTS
    ),
    SMMEstimator(),
    GeneralizedLinearGMM(),
    GeneralizedLinearGMM(errors="multiplicative", inference="finite-sample"),
    GMMRegressor(covariance="homoskedastic", inference="dof"),
    GMMRegressor(covariance=covariance.VARCovariance(), inference="finite-sample"),
    NonlinearGMM(mean_and_variance, start=[0, 1]),
    NonlinearGMM(predict_func=line, instruments=[0], start=[0, 0]),
    SMMEstimator(simulate_column, first_column, start=[0], conditional=False),
    MinimumDistance(),
    MinimumDistance(kernel="bartlett", bandwidth=2, weighting="one-step"),
    MinimumDistance(mean_and_square, first_powers, start=[0]),
    PartiallyLinearGMM(Ridge(), 0, cv=2),
    SequentialGMM(MinimumDistance(), GMMRegressor(), centred),
    MomentSearchCV(GMMRegressor(), "forward", n_samples=20),
    covariance.RobustCovariance(),
    covariance.ClusterCovariance(),
    covariance.HACCovariance(),
    covariance.HACCovariance("parzen", "newey-west", prewhiten=True),
    covariance.HACCovariance("truncated", 2),
    covariance.CosineCovariance(),
    covariance.VARCovariance(),
    covariance.VARCovariance("bic", innovations=covariance.FactorCovariance()),
    covariance.FactorCovariance(),
]


@pytest.mark.parametrize(
    "estimator", ESTIMATORS, ids=lambda e: " ".join(repr(e).split())[:70].split("<")[0]
)
@pytest.mark.slow_cases(r"^SMM|^Seq|^(Nonlinear|Minimum)\w+\(\w|Factor|kernel|iterated")
def test_every_check_passes(estimator):
    results = check_estimator(estimator, on_fail=None)
    others = {
        r["check_name"]: repr(r["exception"])
        for r in results
        if r["status"] != "passed"
    }
    assert not others
    assert len(results) > 35
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
