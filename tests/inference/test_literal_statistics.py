"""Statistics, degrees of freedom and p-values of a linear equation's tests.

Here S is a sum over rows or clusters, not a mean, so that no n appears in a statistic.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from literal import assert_chi2, assert_f, form, linear_gmm
from models import iv, nonlinear_iv, with_labels
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skgmm import GMMRegressor, inference
from skgmm.datasets import make_iv

N, CLUSTERS = 120, 30
DATA, y = make_iv(N, heteroskedastic=True, random_state=0)
LABELLED = with_labels(DATA, N // CLUSTERS)
X, Z = sm.add_constant(DATA[:, :1]), sm.add_constant(DATA[:, 1:])
TSLS = linear_gmm(y, X, Z, Z.T @ Z)[0]
NULL = {"const": 0.1, "x0": 1.2}
FINITE = {"inference": "finite-sample"}
BY_UNITS = pytest.mark.parametrize("units", [N, CLUSTERS])


def model(units=N, make=iv, **options):
    options |= {"exogenous": []} if make is iv else {}
    return make(clusters=None if units == N else 5, **options)


def fitted(units=N, **options):
    return model(units, **options).fit(LABELLED, y)


def spread(Z, u, units=N, center=False):
    G = (Z * u[:, None]).reshape(units, -1, Z.shape[1]).sum(axis=1)
    G = G - center * G.mean(axis=0)
    return G.T @ G


def partialled(A):
    return A - A.mean(axis=0)


def hotelling(statistic, df, a, b):
    """Return the F form of a quadratic in the inverse of a Wishart on b, over a."""
    return statistic * (b - df + 1) / (a * df), df, b - df + 1


@BY_UNITS
def test_j(units):
    j = linear_gmm(y, X, Z, spread(Z, y - X @ TSLS, units))[1]
    for options in [{}, {"inference": "dof"}, {"weighting": "one-step"}]:
        assert_chi2(fitted(units, **options).j_test(), j, 3)
    j = linear_gmm(y, X, Z, spread(Z, y - X @ TSLS, units, center=True))[1]
    for weighting in ["two-step", "iterated"]:
        test = fitted(units, weighting=weighting, **FINITE).j_test()
        assert_f(test, *hotelling(j, 3, units, units - 1))


def test_j_at_the_final_estimate_and_under_a_restriction():
    u = y - X @ linear_gmm(y, X, Z, spread(Z, y - X @ TSLS))[0]
    assert_chi2(fitted().j_test("final"), form(Z.T @ u, spread(Z, u)), 3)
    rest, ones = y - 1.2 * X[:, 1], X[:, :1]
    j = linear_gmm(rest, ones, Z, spread(Z, partialled(rest)))[1]
    assert_chi2(fitted(restrictions={"x0": 1.2}).j_test(), j, 4)


def test_sargan_is_n_times_an_r_squared():
    r2 = sm.OLS(y - X @ TSLS, Z).fit().rsquared
    assert_chi2(fitted(covariance="homoskedastic").j_test(), N * r2, 3)


@BY_UNITS
def test_wald(units):
    A = np.linalg.pinv(Z @ np.linalg.lstsq(Z, X)[0])
    V = spread(A.T, y - X @ TSLS, units)
    wald = form(TSLS - list(NULL.values()), V)
    assert_chi2(fitted(units, weighting="one-step").wald_test(NULL), wald, 2)
    factor = (N - 1) / (N - 2) * units / (units - 1)
    test = fitted(units, weighting="one-step", inference="dof").wald_test(NULL)
    assert_f(test, wald / factor / 2, 2, N - 2 if units == N else units - 1)


def rise(null, S):
    """Return how much the null raises the criterion, its slope's form, and J."""
    beta, j = linear_gmm(y, X, Z, S)
    if "const" in null:
        beta = np.array(list(null.values()))
    else:
        rest = y - null["x0"] * X[:, 1]
        beta = np.append(linear_gmm(rest, X[:, :1], Z, S)[0], null["x0"])
    g, A = Z.T @ (y - X @ beta), X.T @ Z @ np.linalg.inv(S)
    return form(g, S) - j, form(A @ g, A @ Z.T @ X), j


@BY_UNITS
@pytest.mark.parametrize("null", [{"x0": 1.2}, NULL], ids=len)
@pytest.mark.parametrize("make", [iv, nonlinear_iv])
@pytest.mark.slow_cases
def test_distance_and_lm(make, null, units):
    tests, p = (inference.distance_test, inference.lm_test), len(null)
    *statistics, _ = rise(null, spread(Z, y - X @ TSLS, units))
    for test, statistic in zip(tests, statistics, strict=True):
        assert_chi2(test(model(units, make), LABELLED, y, null), statistic, p)
    # Three overidentifying moments cost three degrees of freedom, and J inflates
    # the variance (Hwang and Sun).
    *statistics, j = rise(null, spread(Z, y - X @ TSLS, units, center=True))
    for test, statistic in zip(tests, statistics, strict=True):
        found = test(model(units, make, **FINITE), LABELLED, y, null)
        assert_f(found, *hotelling(statistic, p, units + j, units - 1 - 3))


@BY_UNITS
def test_c(units):
    def criteria(center):
        S = spread(Z, y - X @ TSLS, units, center)
        return linear_gmm(y, X, Z, S)[1], linear_gmm(y, X, Z[:, :3], S[:3, :3])[1]

    whole, rest = criteria(False)
    test = inference.c_test(model(units), LABELLED, y, ["x3", "x4"])
    assert_chi2(test, whole - rest, 2)
    whole, rest = criteria(True)
    test = inference.c_test(model(units, **FINITE), LABELLED, y, ["x3", "x4"])
    assert_f(test, *hotelling(whole - rest, 2, units + rest, units - 1 - 1))


def test_c_for_a_regressors_exogeneity():
    wider = np.column_stack([Z, X[:, 1]])
    S = spread(wider, sm.OLS(y, X).fit().resid)
    c = linear_gmm(y, X, wider, S)[1] - linear_gmm(y, X, Z, S[:5, :5])[1]
    assert_chi2(inference.c_test(iv(), DATA, y, "x0"), c, 1)


@BY_UNITS
def test_anderson_rubin(units):
    u, z = partialled(y - 1.2 * X[:, 1]), partialled(Z[:, 1:])
    for name, e in [("wald", sm.OLS(u, Z).fit().resid), ("score", u)]:
        test = inference.anderson_rubin_test(model(units), LABELLED, y, 1.2, form=name)
        assert_chi2(test, form(z.T @ u, spread(z, e, units)), 4)


def test_homoskedastic_anderson_rubin_is_the_regressions_f_test():
    ols = sm.OLS(y - 1.2 * X[:, 1], Z).fit()
    plain = iv(covariance="homoskedastic")
    assert_chi2(inference.anderson_rubin_test(plain, DATA, y, 1.2), 4 * ols.fvalue, 4)


def test_homoskedastic_kleibergen():
    u, x, z = (partialled(A) for A in (y - 1.2 * X[:, 1], X[:, 1], Z[:, 1:]))
    P = z @ np.linalg.pinv(z)
    M = np.eye(N) - P
    direction = P @ (x - u * (u @ M @ x) / (u @ M @ u))
    k = (u @ direction) ** 2 / (direction @ direction) / (u @ M @ u / (N - 5))
    test = inference.kleibergen_test(iv(covariance="homoskedastic"), DATA, y, 1.2)
    assert_chi2(test, k, 1)


@pytest.mark.parametrize("finite", [False, True])
def test_stock_wright_and_kleibergen_for_all_parameters(finite):
    G = Z * (y - X @ list(NULL.values()))[:, None]
    g, G = G.sum(axis=0), G - finite * G.mean(axis=0)
    S = G.T @ G
    # Each column of the Jacobian, less what the moments predict of it.
    D = np.column_stack(
        [Z.T @ x - (Z * x[:, None]).T @ G @ np.linalg.solve(S, g) for x in X.T]
    )
    A = D.T @ np.linalg.inv(S)
    s, k = form(g, S), form(A @ g, A @ D)
    whole, score = (
        test(nonlinear_iv(**FINITE if finite else {}), DATA, y, NULL)
        for test in (inference.anderson_rubin_test, inference.kleibergen_test)
    )
    if finite:
        assert_f(whole, *hotelling(s, 5, N, N - 1))
        assert_f(score, *hotelling(k, 2, N + s - k, N - 1 - 3))
    else:
        assert_chi2(whole, s, 5)
        assert_chi2(score, k, 2)


@BY_UNITS
def test_the_first_stage_f_and_the_underidentification_test(units):
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": LABELLED[:, 5].astype(int)}}
    options = {"cov_type": "HC1"} if units == N else groups
    peer = sm.OLS(X[:, 1], Z).fit(use_t=True, **options).f_test(np.eye(5)[1:])
    stage = inference.first_stage(model(units), LABELLED, y)
    assert_allclose([stage.f[0], stage.kleibergen_paap_f], peer.fvalue)
    assert_allclose(stage.pvalue, peer.pvalue)
    x, z = partialled(X[:, 1]), partialled(Z[:, 1:])
    assert_chi2(stage.kleibergen_paap_lm, form(z.T @ x, spread(z, x, units)), 4)


def test_two_endogenous_regressors_are_judged_by_the_least_canonical_correlation():
    second = DATA[:, 1] - 0.3 * DATA[:, 2] + np.random.default_rng(1).normal(size=N)
    data = np.column_stack([DATA, second])
    r2 = np.cos(linalg.subspace_angles(*map(partialled, (data[:, [0, 5]], Z[:, 1:]))))
    r2 = r2.min() ** 2
    plain = iv(endogenous=[0, 5], covariance="homoskedastic")
    stage = inference.first_stage(plain, data, y)
    assert stage.cragg_donald_f == pytest.approx(r2 / (1 - r2) * (N - 5) / 4)
    assert_chi2(stage.kleibergen_paap_lm, N * r2, 4 - 2 + 1)


def test_a_break_at_a_known_date():
    parts = [sm.OLS(y[r], X[r]).fit(cov_type="HC0") for r in (slice(70), slice(70, N))]
    gap = parts[0].params - parts[1].params
    wald = form(gap, parts[0].cov_params() + parts[1].cov_params())
    assert_chi2(inference.stability_test(GMMRegressor(), DATA[:, :1], y, 70), wald, 2)


def test_the_p_values_in_a_summary_follow_each_parameters_distribution():
    for fit in (fitted(CLUSTERS, inference="dof"), fitted(CLUSTERS, **FINITE)):
        t = fit.params_ / fit.std_errors_
        assert_allclose(fit.summary()["pvalue"], stats.f.sf(t**2, 1, fit.param_df_))
