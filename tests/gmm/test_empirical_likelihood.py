"""Empirical likelihood and exponential tilting, against a general optimiser."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from models import iv, nonlinear_iv, normal_sample, normal_smm, smm_iv, with_labels
from numpy.testing import assert_allclose
from scipy import optimize

from skgmm import NonlinearGMM
from skgmm.covariance import CosineCovariance
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.resampling import bootstrap

X, y = make_iv(240, heteroskedastic=True, random_state=0)
R, Z = (np.column_stack([np.ones(240), A]) for A in (X[:, 0], X[:, 1:]))
KINDS = pytest.mark.parametrize("kind", ["el", "et"])
RHO = {"el": lambda v: np.log(np.maximum(1 - v, 1e-300)), "et": lambda v: 1 - np.exp(v)}


@KINDS
@pytest.mark.parametrize(
    ("options", "sums", "overlap"),
    [
        ({}, np.eye(240), 1),
        ({"clusters": 5}, np.eye(120).repeat(2, axis=1), 1),
        ({"bandwidth": 2}, sum(np.eye(242, 240, -lag) for lag in range(3)), 3),
    ],
    ids=["rows", "clusters", "kernel"],
)
@pytest.mark.slow_cases
def test_it_finds_the_saddle_point(kind, options, sums, overlap):
    def profile(params):
        U = sums @ (Z * (y - R @ params)[:, None])
        inner = optimize.minimize(
            lambda m: -RHO[kind](U @ m).sum(), np.zeros(5), jac="3-point", tol=1e-9
        )
        return -2 * inner.fun / overlap, inner.x

    data = with_labels(X, 2)
    fit = pickle.loads(
        pickle.dumps(iv(weighting=kind, exogenous=[], **options).fit(data, y))
    )
    statistic, multipliers = profile(fit.params_)
    assert fit.j_test("lr").statistic == pytest.approx(statistic)
    assert_allclose(fit.multipliers_, multipliers, atol=1e-6)
    for move in 0.01 * np.diag(fit.std_errors_):
        ahead, behind = (
            profile(fit.params_ + s * move)[0] - statistic for s in (1, -1)
        )
        assert ahead == pytest.approx(behind, rel=0.01)
        assert ahead > 0
    p = fit.implied_probabilities(data, y)
    assert p.sum() == pytest.approx(1)
    assert_allclose(p @ fit.moment_contributions(data, y), 0, atol=1e-12)
    other = nonlinear_iv(weighting=kind, **options).fit(data, y)
    assert_allclose(other.conf_int(), fit.conf_int(), atol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_ratio_for_a_mean_is_owens():
    model = NonlinearGMM(
        lambda p, X, y: X - p, start=[0], restrictions={0: 0.2}, weighting="el"
    )
    statistic, pvalue = sm.emplike.DescStat(X[:, 0]).test_mean(0.2)
    test = model.fit(X[:, :1]).j_test("lr")
    assert_allclose([test.statistic, test.pvalue], [statistic, pvalue], rtol=1e-6)


@KINDS
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
@pytest.mark.slow_cases
def test_a_long_series_agrees_with_the_cue(kind, kernel):
    data = make_time_series_iv(6000, random_state=0)
    fit, cue = (
        iv(weighting=w, kernel=kernel, bandwidth=9).fit(*data) for w in (kind, "cue")
    )
    assert (abs(fit.params_ - cue.params_) < 0.1 * cue.std_errors_).all()
    assert_allclose(fit.std_errors_, cue.std_errors_, rtol=0.02)
    for form in ("auto", "lr", "lm"):
        assert fit.j_test(form).statistic == pytest.approx(
            cue.j_test().statistic, rel=0.1
        )


@KINDS
def test_weights_units_and_exact_moments(kind):
    counts, model = np.arange(240) % 3, iv(weighting=kind)
    rows = np.repeat(np.arange(240), counts)
    expected = model.fit(X[rows], y[rows]).conf_int()
    p = np.bincount(rows, model.implied_probabilities(X[rows], y[rows]))
    assert_allclose(model.fit(X, y, counts).conf_int(), expected, atol=1e-7)
    assert_allclose(model.implied_probabilities(X, y, counts), p, rtol=1e-6)
    expected = model.fit(X, y).conf_int()
    assert_allclose(
        model.fit(X * [1, 1e6, 1, 1e-5, 1] + [0, 0, 1e4, 0, 0], y).conf_int(),
        expected,
        atol=1e-7,
    )
    expected = model.fit(X[1:], y[1:]).params_[-1]
    with pytest.warns(match="dummies fit a row"):
        model.fit(np.column_stack([X, np.eye(240)[0]]), y)
    assert model.params_[-1] == pytest.approx(expected)


@KINDS
def test_a_just_identified_fit_has_equal_probabilities(kind):
    fit = iv(instruments=[1], weighting=kind).fit(X, y)
    assert_allclose(fit.conf_int(), iv(instruments=[1]).fit(X, y).conf_int())
    assert_allclose(fit.implied_probabilities(X, y), 1 / 240)
    assert not fit.multipliers_.any()
    assert fit.j_test("lr").df == 0


@KINDS
@pytest.mark.slow
def test_tools_and_corrections_follow_it(kind):
    fit = iv(weighting=kind).fit(X, y)
    found = bootstrap(fit, X, y, n_resamples=60, random_state=0)
    assert_allclose(found.std_errors, fit.std_errors_, rtol=0.3)
    wider = iv(weighting=kind, inference="finite-sample").fit(X, y)
    assert_allclose(wider.params_, fit.params_, atol=1e-7)
    assert ((ratio := wider.std_errors_ / fit.std_errors_) > 1).all()
    assert (ratio < 1.3).all()
    simulated = smm_iv(weighting=kind).fit(X, y)
    assert (abs(simulated.params_ - fit.params_) < fit.std_errors_).all()


@KINDS
def test_zero_outside_the_convex_hull_is_said(kind):
    model = NonlinearGMM(
        lambda p, X, y: np.column_stack([X[:, 0] - p, X[:, 1] ** 2]),
        start=[0],
        weighting=kind,
    )
    with pytest.raises(ValueError, match="outside the convex hull"):
        model.fit(X)
    with pytest.raises(ValueError, match="outside the convex hull"):
        iv(weighting=kind).fit(X, y).implied_probabilities(X, y + 100)


def test_what_it_cannot_do_is_refused():
    for options, message in [
        ({"covariance": "homoskedastic"}, "needs a robust `covariance`"),
        ({"covariance": CosineCovariance()}, "needs a robust `covariance`"),
        ({"variance": "misspecification-robust"}, "does not apply"),
    ]:
        with pytest.raises(ValueError, match=message):
            iv(weighting="el", **options).fit(X, y)
    with pytest.raises(ValueError, match="unconditional SMM"):
        normal_smm(weighting="et").fit(normal_sample())
    with pytest.raises(ValueError, match='needs weighting="el"'):
        iv().fit(X, y).j_test("lr")
    with pytest.raises(ValueError, match='need weighting="el"'):
        iv().fit(X, y).implied_probabilities(X, y)
