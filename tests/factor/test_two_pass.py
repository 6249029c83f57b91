"""The classical two-pass errors against Cochrane's formulas; very many assets."""

import pickle
import re
import tracemalloc

import linearmodels
import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import french
from literal import form
from numpy.testing import assert_allclose

from skgmm import LinearFactorModel
from skgmm._factor import two_pass
from skgmm.exceptions import IdentificationWarning, SingularCovarianceWarning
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


@pytest.mark.filterwarnings("ignore:The betas are noisy")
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
@pytest.mark.slow_cases
def test_the_span_of_the_periods_gives_the_results_of_all_assets(options, monkeypatch):
    X, y = market(30, 150)
    if "missing" in options:
        y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    fast = pickle.loads(pickle.dumps(wide(X, y, **options)))
    assert (len(fast._state_.S) < 100) == ("moments" not in options)
    monkeypatch.setattr(two_pass, "_span", lambda *_: None)
    slow = wide(X, y, **options)
    for name in dir(slow):
        value = getattr(slow, name) if name.endswith("_") and name[0] != "_" else None
        if isinstance(value, np.ndarray | float):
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


@pytest.mark.parametrize("kernel", [None, "bartlett"])
@pytest.mark.slow
def test_no_matrix_of_assets_by_assets_is_formed(kernel):
    X, y = market(30, 3000)
    tracemalloc.start()
    str(wide(X, y, kernel=kernel).summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 2


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
def test_fama_macbeth_errors_follow_the_moments_restrictions_and_weight(weighting):
    fit = LinearFactorModel(
        moments=[0, 2, 3, 6], restrictions="x1 = 0", zero_beta=True, weighting=weighting
    ).fit(F, R)
    B, W = (
        np.column_stack([np.ones(4), fit.betas_[[0, 2, 3, 6], 0]]),
        fit.weight_matrix_,
    )
    W = W[np.ix_([0, 2, 3, 6], [0, 2, 3, 6])]
    slopes = np.linalg.solve(B.T @ W @ B, B.T @ W @ R[:, [0, 2, 3, 6]].T)
    assert_allclose(fit.params_[:2], slopes.mean(axis=1))
    assert_allclose(fit.fama_macbeth_std_errors_, [*slopes.std(axis=1) / 200**0.5, 0])


def test_leverage_makes_the_sandwich_the_default():
    default, named = (
        LinearFactorModel(leverage="hc3", variance=variance).fit(F, R).std_errors_
        for variance in (None, "sandwich")
    )
    assert_allclose(default, named)


def stocks(T):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(T, 1))
    X = 4 * (X - X.mean()) + 1
    return X, X @ rng.normal(1, 0.5, (1, 500)) + 12 * rng.normal(size=(T, 500))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SingularCovarianceWarning")
def test_noisy_betas_draw_a_warning_that_gives_the_bias():
    (X, y), model = stocks(60), LinearFactorModel(zero_beta=True)
    with pytest.warns(IdentificationWarning, match="errors in variables"):
        model.fit(X, y)
    said = float(re.search(r"'zero_beta' by about (\S+),", str(model.warnings_[-1]))[1])
    # Shanken's correction takes the betas' sampling variance from their spread.
    B, means = np.column_stack([np.ones(500), model.betas_]), y.mean(axis=0)
    noise = np.var(y - X @ model.betas_.T, axis=0).sum() / (60 * X.var())
    corrected = np.linalg.solve(B.T @ B - np.diag([0, noise]), B.T @ means)
    assert said == pytest.approx(model.params_[0] - corrected[0], rel=0.2)


def test_portfolios_draw_no_warning_of_noisy_betas():
    data = french.load()
    X, y = data[["MktRF", "SMB", "HML"]], data.loc[:, "NoDur":].sub(data.RF, axis=0)
    model = LinearFactorModel(zero_beta=True)
    assert not model.fit(X, y).warnings_
    for start in range(0, 720, 120):
        assert not model.fit(X[start:][:120], y[start:][:120]).warnings_
