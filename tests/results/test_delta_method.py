"""The delta method on many values, and the names of its results."""

import pickle
import tracemalloc
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skgmm import GMMRegressor, MinimumDistance, SMMEstimator
from skgmm.exceptions import SingularCovarianceWarning
from skgmm.inference import Estimates

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 11))
Y = X[:, 0] + RNG.normal(size=120)
FIT = GMMRegressor().fit(X[:, :2], Y)
AT = np.array([1.0, 2.0])
Pair = namedtuple("Pair", ["own", "cross"])


def with_a_lone_row():
    with pytest.warns(SingularCovarianceWarning):
        return GMMRegressor(fit_intercept=False).fit(
            np.eye(3)[np.append(0, 1 + np.arange(119) % 2)], Y
        )


FITS = {
    "robust": lambda: FIT,
    "Satterthwaite": lambda: GMMRegressor(leverage="hc2", inference="dof").fit(X, Y),
    "worst case": lambda: MinimumDistance(
        lambda p: [p[0], p[1], p[0] + p[1]], start=[1, 1]
    ).fit_moments([1, 2, 3.1], std_errors=[0.1, 0.2, 0.3]),
    "no error": with_a_lone_row,
}


def peak_of(func):
    tracemalloc.start()
    try:
        return func(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", FITS)
def test_many_values_need_little_memory_and_agree_with_few(kind):
    fit = FITS[kind]()
    R = np.random.default_rng(1).normal(size=(5000, len(fit.params_)))
    R[::2, 0] = 0

    def used():
        found = fit.delta_method(lambda p: R @ p)
        found.conf_int(), found.to_frame()
        return pickle.loads(pickle.dumps(found))

    many, peak = peak_of(used)
    assert peak < 25e6  # their covariance takes 200 MB
    few = fit.delta_method(lambda p: R[-6:] @ p)
    assert_allclose(many.to_frame()[-6:], few.to_frame(), rtol=1e-6)
    assert ("df" in many.columns) == (kind == "Satterthwaite")
    assert np.isnan(many.std_errors).sum() == 2500 * (kind == "no error")

    R = R[:300]
    some = pickle.loads(pickle.dumps(fit.delta_method(lambda p: R @ p)))
    assert len(str(some).splitlines()) == 302
    V = R @ np.nan_to_num(fit.cov_params_) @ R.T
    if kind == "no error":
        V[1::2] = V[:, 1::2] = np.nan
    if kind == "worst case":
        V = np.where(np.eye(300), some.std_errors**2, np.nan)
    assert_allclose(some.cov, V, rtol=1e-6, atol=1e-9)
    assert_allclose(some.std_errors**2, V.diagonal(), rtol=1e-6)


def test_many_counterfactuals_need_little_memory():
    fit = SMMEstimator(
        lambda p, shocks, X: p[0] + p[1] * shocks,
        lambda X, y: X ** np.arange(1, 3),
        start=[0, 1],
        random_state=0,
    ).fit(X[:, :1])
    R = np.column_stack([np.ones(5000), np.linspace(-2, 2, 5000)])
    found, peak = peak_of(lambda: fit.counterfactual(lambda p, _: {"q": R @ p}))
    assert peak < 25e6
    assert found.index[-1] == "q[4999]"
    assert_allclose(found.std_errors**2, np.vecdot(R @ fit.cov_params_, R), rtol=1e-6)


def test_a_covariance_beyond_memory_is_refused(monkeypatch):
    found = FIT.delta_method(lambda p: p[0] + p[1] * np.arange(1000))
    monkeypatch.setattr("skgmm._utils.memory._usable_bytes", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"1,000 estimates.*`std_errors`"):
        _ = found.cov


def test_estimates_keep_a_given_covariance():
    cov = np.array([[4.0, 1], [1, 9]])
    found = pickle.loads(pickle.dumps(Estimates(["a", "b"], AT, cov, None)))
    # This is the state that earlier releases stored.
    assert_allclose(vars(found)["cov"], cov)
    assert_allclose(found.cov, cov)
    assert_allclose(found.std_errors, [2, 3])


BY_KEY, BY_ROW = "own[0] own[1] cross[0] cross[1]", "own[0] cross[0] own[1] cross[1]"
RESULTS = {
    "array": (lambda v: v, "f0 f1 f2 f3"),
    "dict": (lambda v: {"own": v[:2], "cross": v[2:]}, BY_KEY),
    "named tuple": (lambda v: Pair(v[:2], v[2:]), BY_KEY),
    "nested": (
        lambda v: {"a": {"b": v[0]}, "c": Pair(v[1:3], {"d": v[3]})},
        "a[b] c[own][0] c[own][1] c[cross][d]",
    ),
    "series": (lambda v: pd.Series(v, [*"abcd"], name="own"), "a b c d"),
    "numbered series": (pd.Series, "f0 f1 f2 f3"),
    "named series": (lambda v: pd.Series(v, name="q"), "q[0] q[1] q[2] q[3]"),
    "series in a dict": (
        lambda v: {"q": pd.Series(v, [*"abcd"], name="x")},
        "q[a] q[b] q[c] q[d]",
    ),
    "frame": (lambda v: pd.DataFrame({"own": v[::2], "cross": v[1::2]}), BY_ROW),
    "one column": (lambda v: pd.DataFrame({"q": v}), "q[0] q[1] q[2] q[3]"),
    "polars series": (lambda v: pl.Series("q", v), "q[0] q[1] q[2] q[3]"),
    "polars frame": (lambda v: pl.DataFrame({"own": v[::2], "cross": v[1::2]}), BY_ROW),
    "polars row": (
        lambda v: pl.DataFrame(dict(zip("abcd", v, strict=True))),
        "a[0] b[0] c[0] d[0]",
    ),
    "polars with text": (
        lambda v: pl.DataFrame({"own": v[::2], "g": ["n", "s"], "cross": v[1::2]}),
        "own[n] cross[n] own[s] cross[s]",
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_results_keep_their_names(kind):
    wrap, names = RESULTS[kind]
    R = np.array([[0, 1, 0], [0, 2, 0], [0, 0, 1], [1, 0, 2.0]])
    found = FIT.delta_method(lambda p: wrap(R @ p))
    assert found.index == names.split()
    assert_allclose(found.estimate, R @ FIT.params_)
    assert_allclose(found.cov, R @ FIT.cov_params_ @ R.T, rtol=1e-6)


def test_groups_in_a_changing_order_are_matched_by_name():
    rng = np.random.default_rng(0)

    def groups(p):
        return pl.DataFrame({"g": [*"abc"], "mean": np.array(p)})[rng.permutation(3)]

    found = FIT.delta_method(groups).to_frame().sort_index()
    assert_allclose(found["std_error"], FIT.std_errors_, rtol=1e-6)


@pytest.mark.parametrize("result", [{"a": {"b": "text"}}, pl.DataFrame({"g": ["a"]})])
def test_results_without_numbers_are_refused(result):
    with pytest.raises(ValueError, match="`func` must return numbers"):
        FIT.delta_method(lambda p: result)
