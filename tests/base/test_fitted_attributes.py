"""Fits share what depends only on columns, and derive some attributes on first use."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skgmm import GMMRegressor
from skgmm.covariance import HACCovariance
from skgmm.datasets import make_time_series_iv

X, y = make_time_series_iv(300, as_frame=True, random_state=0)
ROLES = {"endogenous": ["x"], "instruments": ["z0", "z1", "z2"]}
DERIVED = "moment_std_errors_", "moment_covariance_", "weight_matrix_"


def test_changing_a_fits_attributes_leaves_the_next_fit_alone():
    first = GMMRegressor(**ROLES).fit(X, y)
    before = pickle.loads(pickle.dumps(first))
    public = [name for name in vars(first) if name[-1] == "_" and name[0] != "_"]
    for name in public:
        if isinstance(value := getattr(first, name), list):
            value.append("changed")
        elif isinstance(value, np.ndarray):
            value[...] = 0
    second = GMMRegressor(**ROLES).fit(X, y)
    for name in set(public) - {"history_"}:
        assert_array_equal(getattr(second, name), getattr(before, name), name)
    for name in DERIVED:
        assert_array_equal(getattr(first, name), getattr(before, name), name)


def test_columns_of_the_same_names_may_have_other_roles_or_order():
    Z = np.column_stack([np.ones(len(X)), X[["z3", "z0", "z1", "z2"]]])
    fitted = Z @ np.linalg.lstsq(Z, X["x"])[0]
    expected = np.linalg.lstsq(np.column_stack([Z[:, :2], fitted]), y)[0]
    for frame in (X, X[X.columns[::-1]]):
        GMMRegressor(endogenous=["z3"], instruments=ROLES["instruments"]).make_problem(
            frame, y
        )
        fit = GMMRegressor(**ROLES, weighting="one-step").fit(frame, y)
        assert_allclose(fit.params_, expected)
        assert_allclose(fit.coef_[list(frame).index("x")], expected[-1])


def test_derived_attributes_are_those_of_the_latest_fit():
    model = GMMRegressor(**ROLES, covariance=HACCovariance(bandwidth=2))
    for name in (*DERIVED, "covariance_estimator_"):
        assert not hasattr(model, name)
    with pytest.raises(NotFittedError):
        model.summary()
    stale = [getattr(model.fit(X[:100], y[:100]), name) for name in DERIVED]
    model.fit(X, y).set_params(covariance__bandwidth=9)
    G = model.moment_contributions(X, y)
    S = HACCovariance(bandwidth=2, center=False).fit(G).covariance_
    for fit in (pickle.loads(pickle.dumps(model)), model):
        assert_allclose(fit.moment_covariance_, S)
        assert_allclose(fit.covariance_estimator_.covariance_, S)
        assert fit.covariance_estimator_.bandwidth == 2
        g = fit.moment_means_
        assert_allclose(g @ fit.weight_matrix_ @ g, fit.objective_)
        for name, old in zip(DERIVED, stale, strict=True):
            assert not np.allclose(getattr(fit, name), old)


def test_a_fit_holds_no_rows():
    sizes = [
        len(pickle.dumps(GMMRegressor(**ROLES).fit(pd.concat([X] * k), np.tile(y, k))))
        for k in (1, 30)
    ]
    assert sizes[1] < sizes[0] + 100


def test_repeated_labels_and_a_name_as_y_are_refused():
    with pytest.raises(ValueError, match="unique|twice|more than once"):
        GMMRegressor().fit(X.set_axis([*"aabcd"], axis=1), y)
    with pytest.raises(ValueError, match=r"Pass X\['x'\]"):
        GMMRegressor().fit(X, "x")


def test_zero_sampling_weights_under_a_kernel_warn_of_gaps():
    weights = np.where(np.arange(len(X)) % 50, 1.5, 0)
    model = GMMRegressor(**ROLES, bandwidth=3, weight_type="sampling")
    with pytest.warns(UserWarning, match="as if they had no gaps"):
        errors = model.fit(X, y, weights).std_errors_
    assert_allclose(errors, model.fit(X[weights > 0], y[weights > 0]).std_errors_)
