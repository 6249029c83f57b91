"""Returns that are missing by asset, against regressions and literal moments."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from models import within_monte_carlo_error
from numpy.testing import assert_allclose

from skgmm import LinearFactorModel, NonlinearGMM
from skgmm.exceptions import DataWarning
from skgmm.resampling import bootstrap

BETAS = np.random.default_rng(0).normal(0.8, 0.6, (5, 2))
METHODS = ["two-pass", "time-series", "gmm"]


def market(rng, T=500):
    F = rng.normal(0.5, 2, (T, 2))
    whole = F @ BETAS.T + rng.normal(size=(T, 5)) + 0.5 * rng.normal(size=(T, 1))
    R = whole.copy()
    R[: T * 3 // 4, 0] = R[T // 2 :, 1] = R[::7, 2] = np.nan
    return F, R, whole


F, R, WHOLE = market(np.random.default_rng(1))
SEEN, Z = ~np.isnan(R), sm.add_constant(F)


def errors(coefficients):
    """Return each asset's regression moments, which are zero where it is absent."""
    E = np.nan_to_num(R - Z @ coefficients.T)
    return (E[:, :, None] * Z[:, None]).reshape(500, -1)


def test_each_asset_has_its_own_regression():
    fit = LinearFactorModel(method="time-series", missing="keep").fit(F, R)
    for i, seen in enumerate(SEEN.T):
        own = sm.OLS(R[seen, i], Z[seen]).fit(cov_type="HC0")
        assert_allclose([fit.alphas_[i], *fit.betas_[i]], own.params)
        assert fit.alphas_std_errors_[i] == pytest.approx(own.bse[0])
    assert_allclose(fit.risk_premia_, F.mean(axis=0))
    assert fit.n_samples_ == 500
    assert "each asset uses its own, from 125 to 500" in str(fit.summary())
    assert "same periods" in fit.grs_test().note


@pytest.mark.parametrize("options", [{}, {"bandwidth": 4}])
def test_two_pass_equals_its_stacked_moments(options):
    def moments(p, X, y):
        coefficients, means = p[10:].reshape(5, 3), p[3:5]
        B = np.column_stack([np.ones(5), coefficients[:, 1:]])
        alphas = coefficients @ [1, *means] - B @ p[:3]
        constant = np.tile([*(B.T @ alphas), *(alphas - p[5:10])], (500, 1))
        return np.hstack([errors(coefficients), F - means, constant])

    start = np.append(np.zeros(10), np.column_stack([np.zeros(5), BETAS]))
    whole = NonlinearGMM(moments, start=start, weighting="one-step", **options)
    whole.fit(F)
    fit = LinearFactorModel(missing="keep", zero_beta=True, **options).fit(F, R)
    assert_allclose(fit.risk_premia_, whole.params_[:3], 1e-6)
    assert_allclose(fit.std_errors_, whole.std_errors_[:3], 1e-5)
    assert_allclose(fit.alphas_, whole.params_[5:10], 1e-5)


def test_efficient_gmm_equals_its_literal_moments():
    def moments(p, X, y):
        B = p[4:].reshape(5, 2)
        lines = np.column_stack([B @ (p[:2] - p[2:4]), B])
        return np.hstack([errors(lines), F - p[2:4]])

    options = {"weighting": "iterated", "variance": "efficient"}
    whole = NonlinearGMM(moments, start=[0.5] * 4 + [*BETAS.flat], **options).fit(F)
    fit = LinearFactorModel(method="gmm", missing="keep", **options).fit(F, R)
    assert_allclose(fit.params_, whole.params_, 1e-5)
    assert_allclose(fit.std_errors_, whole.std_errors_, 1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_weights_and_polars_nulls(method):
    model, counts = LinearFactorModel(method=method, missing="keep"), np.arange(500) % 3
    rows = np.repeat(np.arange(500), counts)
    expected = model.fit(F[rows], R[rows]).alphas_std_errors_
    model.fit(F, pl.DataFrame(R).fill_nan(None), counts)
    assert_allclose(model.alphas_std_errors_, expected, 1e-6)


@pytest.mark.slow
def test_the_bootstrap_agrees():
    fit = LinearFactorModel(missing="keep").fit(F, R)
    result = bootstrap(fit, F, R, n_resamples=199, random_state=0)
    assert_allclose(result.std_errors, fit.std_errors_, rtol=0.2)


def test_a_spread_with_a_short_leg_is_redundant():
    plain = LinearFactorModel(missing="keep").fit(F, R[:, [0, 2, 3, 4]])
    more = np.column_stack([R[:, [0, 2, 3, 4]], R[:, 0] - R[:, 4]])
    with pytest.warns(match="'y4' are combinations"):
        fit = LinearFactorModel(missing="keep").fit(F, more)
    assert fit.j_test() == plain.j_test()


def test_what_needs_common_periods_says_so():
    short = pd.DataFrame(WHOLE, columns=list("abcde")).assign(a=R[:, 0])
    for method in ("sdf", "two-pass"):
        with pytest.warns(DataWarning, match="'a'. All assets lose those 375 of 500"):
            fit = LinearFactorModel(method=method, missing="drop").fit(F, short)
        right = LinearFactorModel(method=method).fit(F[375:], WHOLE[375:])
        assert_allclose(fit.params_, right.params_)
    for options, data, message in [
        ({"method": "sdf", "missing": "keep"}, short, "every return in every period"),
        ({"variance": "shanken", "missing": "keep"}, short, "same periods"),
        ({"missing": "keep"}, short.assign(b=short.b[:3]), "too few returns for 'b'"),
        ({"missing": "keep"}, short.assign(b=np.nan), "too few returns for 'b'"),
        ({}, short, "'a' of y contains NaN in 375 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            LinearFactorModel(**options).fit(F, data)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-pass", "gmm"])
def test_intervals_cover_and_j_keeps_its_size(method):
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        fit = LinearFactorModel(method=method, missing="keep")
        fit.fit(*market(rng, 1500)[:2])
        z = (
            (fit.risk_premia_[0] - 0.5) / fit.risk_premia_std_errors_[0],
            fit.alphas_[0] / fit.alphas_std_errors_[0],
        )
        found.append([*(np.abs(z) > 1.96), fit.j_test().pvalue < 0.05])
    assert all(within_monte_carlo_error(hits, 0.05) for hits in np.transpose(found))


def test_a_period_without_a_factor_is_left_out():
    holes, model = F.copy(), LinearFactorModel(missing="keep")
    holes[:9, 0] = np.nan
    assert_allclose(model.fit(holes, R).params_, model.fit(F[9:], R[9:]).params_)
