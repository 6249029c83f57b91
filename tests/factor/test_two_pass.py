"""The classical two-pass errors against Cochrane's formulas; very many assets."""

import pickle
import tracemalloc

import linearmodels
import numpy as np
import pandas as pd
import pytest
from literal import form
from numpy.testing import assert_allclose

from skgmm import LinearFactorModel
from skgmm._factor import two_pass
from skgmm.exceptions import SingularCovarianceWarning
from skgmm.resampling import bootstrap


def market(T, N):
    rng = np.random.default_rng(0)
    F = rng.normal(0.8, 2, (T, 2))
    return F, 0.1 + F @ rng.uniform(0, 1.5, (2, N)) + rng.normal(size=(T, N))


F, R = market(200, 7)


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
@pytest.mark.parametrize("zero_beta", [False, True])
def test_shanken_equals_the_textbook(zero_beta, weighting):
    options = {"zero_beta": zero_beta, "weighting": weighting}
    fit = LinearFactorModel(variance="shanken", **options).fit(F, R)
    fit, Z = pickle.loads(pickle.dumps(fit)), np.column_stack([np.ones(200), F])
    coefficients = np.linalg.lstsq(Z, R)[0]
    Sigma, of_factors = (
        np.cov((R - Z @ coefficients).T, bias=True),
        np.cov(F.T, bias=True),
    )
    B = np.column_stack([np.ones((7, int(zero_beta))), coefficients[1:].T])
    W = np.eye(7) if weighting == "one-step" else np.linalg.inv(Sigma)
    A = np.linalg.solve(B.T @ W @ B, B.T @ W)
    premia = A @ R.mean(axis=0)
    inflated = Sigma * (1 + form(premia[-2:], of_factors)) / 200
    V = A @ inflated @ A.T + np.pad(of_factors, (int(zero_beta), 0)) / 200
    assert_allclose(fit.params_, premia)
    assert_allclose(fit.cov_params_, V)
    assert_allclose(fit.risk_premia_std_errors_, np.sqrt(V.diagonal()))
    wald = fit.wald_test({"x0": 0, "x1": 0}).statistic
    assert wald == pytest.approx(form(premia[-2:], V[-2:, -2:]))
    M, alphas = np.eye(7) - B @ A, R.mean(axis=0) - B @ premia
    of_alphas = M @ inflated @ M.T
    assert_allclose(fit.alphas_std_errors_, np.sqrt(of_alphas.diagonal()))
    if weighting == "one-step":
        j = alphas @ np.linalg.pinv(of_alphas, 1e-10) @ alphas
        assert fit.j_test().statistic == pytest.approx(j)
    assert fit.summary().conventions["Variance"].startswith("Shanken's")


@pytest.mark.parametrize("bandwidth", [None, 5])
def test_fama_macbeth_equals_linearmodels(bandwidth):
    options = {"zero_beta": True, "bandwidth": bandwidth}
    fit = LinearFactorModel(variance="fama-macbeth", **options).fit(F, R)
    index = pd.MultiIndex.from_product([range(7), range(200)])
    B = np.column_stack([np.ones(7), fit.betas_])
    peer = linearmodels.FamaMacBeth(
        pd.Series(R.T.ravel(), index), pd.DataFrame(B.repeat(200, axis=0), index)
    ).fit(cov_type="kernel", bandwidth=bandwidth or 0, debiased=False)
    assert_allclose(fit.params_, peer.params)
    assert_allclose(fit.cov_params_, peer.cov)
    if bandwidth is None:
        slopes = np.linalg.lstsq(B, R.T)[0]
        assert_allclose(fit.std_errors_, slopes.std(axis=1) / np.sqrt(200))
        assert_allclose(fit.std_errors_, fit.fama_macbeth_std_errors_)
        spread = (R.T - B @ slopes).std(axis=1) / np.sqrt(200)
        assert_allclose(fit.alphas_std_errors_, spread)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "shanken", "kernel": "bartlett"}, "Leave `kernel`"),
        ({"variance": "shanken", "clusters": 1}, "independent"),
        ({"variance": "shanken", "method": "gmm"}, 'is for method="two-pass"'),
        ({"variance": "fama-macbeth", "leverage": "hc3"}, "`leverage` does not"),
        ({"variance": "shanke"}, "fama-macbeth"),
    ],
)
def test_what_the_classical_errors_cannot_take_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        LinearFactorModel(**options).fit(F, R)


def wide(X, y, weights=None, **options):
    with pytest.warns(SingularCovarianceWarning):
        return LinearFactorModel(**options).fit(X, y, weights)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zero_beta": True, "variance": "shanken"},
        {"kernel": "bartlett", "zero_beta": True},
        {"kernel": "parzen", "inference": "finite-sample", "variance": "sandwich"},
        {"missing": "keep", "zero_beta": True},
        {"weights": np.arange(30) % 3},
        {"weight_type": "sampling", "weights": 1 + np.arange(30) % 3},
        {"restrictions": {"x0": 0.5}},
        {"moments": range(100)},
    ],
)
def test_the_span_of_the_periods_gives_the_results_of_all_assets(options, monkeypatch):
    X, y = market(30, 150)
    if "missing" in options:
        y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    fast = pickle.loads(pickle.dumps(wide(X, y, **options)))
    assert ("moment_covariance_" in vars(fast)) == ("moments" in options)
    monkeypatch.setattr(two_pass, "_span", lambda *_: None)
    slow = wide(X, y, **options)
    for name, value in vars(slow).items():
        if isinstance(value, np.ndarray | float) and name.endswith("_"):
            assert_allclose(getattr(fast, name), value, 1e-6, 1e-9, err_msg=name)
    assert_allclose(fast.sensitivity(True), slow.sensitivity(True), 1e-6, 1e-9)
    assert_allclose(
        *(f.covariance_estimator_.covariance_ for f in (fast, slow)), atol=1e-9
    )
    assert fast.summary().conventions == slow.summary().conventions
    assert np.isnan(fast.j_test().pvalue)
    # Shanken's rows bend, so the score's wide differences depend on the basis.
    if "weights" not in options and options.get("variance") != "shanken":
        for fit in (fast, slow):
            fit.set_params(scoring="precision")
        expected = slow.score(X, y), slow.influence(X, y)
        monkeypatch.undo()
        assert fast.score(X, y) == pytest.approx(expected[0])
        assert_allclose(fast.influence(X, y), expected[1], atol=1e-9)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SingularCovarianceWarning")
def test_resamples_of_many_assets(monkeypatch):
    X, y = market(30, 60)
    fast = bootstrap(LinearFactorModel(), X, y, n_resamples=39, random_state=0)
    monkeypatch.setattr(two_pass, "_span", lambda *_: None)
    slow = bootstrap(LinearFactorModel(), X, y, n_resamples=39, random_state=0)
    assert_allclose(fast.conf_int(), slow.conf_int(), 1e-6)


def test_no_matrix_of_assets_by_assets_is_formed():
    X, y = market(30, 3000)
    tracemalloc.start()
    str(wide(X, y).summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 2
