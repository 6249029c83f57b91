"""Every estimator on real data, against another package that is run here.

The data ship with skgmm or with its test extras, so nothing here is ever skipped.
"""

import linearmodels as lm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.datasets import french, wage_panel
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

from skgmm import (
    DynamicPanelGMM,
    GMMRegressor,
    LinearFactorModel,
    NonlinearGMM,
    SMMEstimator,
    SystemGMM,
)
from skgmm.datasets import load_grunfeld, load_mroz, load_us_macro

MROZ = load_mroz(as_frame=True).frame
MACRO = load_us_macro(as_frame=True).frame
WAGE = "lwage ~ 1 + exper + [educ ~ motheduc + fatheduc + huseduc]"


def assert_agree(fit, params, cov, rtol=1e-7):
    assert_allclose(fit.params_, params, rtol=rtol)
    # In units of the standard errors, since a covariance may be near zero.
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert_allclose(fit.cov_params_ / scale, np.asarray(cov) / scale, 0, rtol)


def assert_same_test(test, peer, rtol=1e-7):
    assert test.df == peer.df
    assert_allclose([test.statistic, test.pvalue], [peer.stat, peer.pval], rtol)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
def test_regressor_on_the_phillips_curve(kernel):
    frame = MACRO.assign(
        lead=MACRO["infl"].shift(-1),
        last=MACRO["infl"].shift(1),
        older=MACRO["infl"].shift(2),
        rate=MACRO["tbilrate"].shift(1),
    ).dropna()
    formula = "infl ~ 1 + last + unemp + [lead ~ older + rate]"
    options = {"kernel": kernel, "bandwidth": 4}
    model = lm.IVGMM.from_formula(formula, frame, weight_type="kernel", **options)
    peer = model.fit(cov_type="kernel", **options)
    fit = GMMRegressor(formula=formula, **options).fit(frame)
    assert_agree(fit, peer.params, peer.cov)
    assert_same_test(fit.j_test(), peer.j_stat)


def test_regressor_with_firm_and_year_effects():
    frame = load_grunfeld(as_frame=True).frame
    peer = lm.PanelOLS.from_formula(
        "invest ~ value + capital + EntityEffects + TimeEffects",
        frame.set_index(["firm", "year"]),
    ).fit()
    fit = GMMRegressor(
        formula="invest ~ value + capital | firm + year",
        covariance="homoskedastic",
        inference="dof",
    ).fit(frame)
    assert_agree(fit, peer.params, peer.cov)
    assert_allclose(fit.conf_int(), peer.conf_int())


LABOUR = {
    "supply": "hours ~ 1 + kidslt6 + nwifeinc + [lwage ~ educ + exper + expersq]",
    "wage": "lwage ~ 1 + educ + exper + [hours ~ kidslt6 + nwifeinc + expersq]",
}


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.IdentificationWarning")
def test_system_on_labour_supply():
    peer = lm.IVSystemGMM.from_formula(LABOUR, MROZ).fit()
    fit = SystemGMM(LABOUR).fit(MROZ)
    assert_agree(fit, peer.params, peer.cov)
    assert_same_test(fit.j_test(), peer.j_stat)
    peer = lm.IV3SLS.from_formula(LABOUR, MROZ).fit(cov_type="unadjusted")
    fit = SystemGMM(LABOUR, covariance="homoskedastic", variance="last-weight")
    assert_agree(fit.fit(MROZ), peer.params, peer.cov)


def test_nonlinear_on_the_consumption_euler_equation():
    consumption = MACRO["realcons"] / MACRO["pop"]
    now = pd.DataFrame(
        {"growth": consumption / consumption.shift(), "ret": 1 + MACRO["realint"] / 400}
    )
    frame = now.join(100 * (now.shift() - 1).add_suffix("_lag")).dropna()

    def discounted(params, X):
        X = np.asarray(X)
        return params[0] * X[:, 0] ** -params[1] * X[:, 1]

    lags, ones = ["growth_lag", "ret_lag"], np.ones(len(frame))
    Z = sm.add_constant(frame[lags].to_numpy())
    model = NonlinearIVGMM(ones, frame.to_numpy(), Z, discounted)
    peer = model.fit(
        np.ones(2),
        maxiter=2,
        inv_weights=Z.T @ Z / len(Z),
        wargs={"centered": False},
        optim_method="nm",
        optim_args={"xtol": 1e-10, "ftol": 1e-14, "disp": False},
    )
    fit = NonlinearGMM(
        predict_func=discounted, instruments=lags, start=[1, 1], variance="efficient"
    ).fit(frame, ones)
    # The peer's search compares values, so it finds half of the digits.
    assert_agree(fit, peer.params, peer.cov_params(), rtol=1e-5)
    test = fit.j_test()
    assert_allclose([test.statistic, test.pvalue, test.df], peer.jtest(), rtol=1e-5)


def test_nonlinear_on_a_poisson_regression_with_clusters():
    columns, groups = ["educ", "age"], MROZ["exper"]
    X = sm.add_constant(MROZ[columns])
    peer = sm.GLM(MROZ["kidsge6"], X, sm.families.Poisson()).fit(
        cov_type="cluster",
        cov_kwds={"groups": groups, "use_correction": False},
        tol=1e-12,
    )
    fit = NonlinearGMM(
        predict_func=lambda p, X: np.exp(p[0] + p[1] * X["educ"] + p[2] * X["age"]),
        instruments=columns,
        start=np.zeros(3),
        clusters="exper",
    ).fit(MROZ, MROZ["kidsge6"])
    assert_agree(fit, peer.params, peer.cov_params())


def wage_smm(**options):
    return SMMEstimator(
        lambda p, shocks, X: p[0] + p[1] * X["exper"] + p[2] * X["educ"] + shocks,
        lambda X, y: y,
        instruments=["exper", "motheduc", "fatheduc", "huseduc"],
        start=np.zeros(3),
        **options,
    ).fit(MROZ, MROZ["lwage"])


def test_smm_with_mirrored_shocks_is_the_wage_equations_gmm():
    """The shocks of a linear model cancel in pairs, which leaves no noise."""
    fit = wage_smm(variance_reduction="antithetic", n_simulations=2, random_state=0)
    peer = lm.IVGMM.from_formula(WAGE, MROZ, center=True).fit(center=True)
    assert_agree(fit, peer.params, peer.cov)
    assert_same_test(fit.j_test(), peer.j_stat)


def test_smm_with_given_shocks_is_gmm_on_the_outcome_less_their_mean():
    shocks = np.random.default_rng(0).normal(size=(3, len(MROZ)))
    fit = wage_smm(shocks=shocks)
    noisy = MROZ.assign(lwage=MROZ["lwage"] - shocks.mean(axis=0))
    peer = lm.IVGMM.from_formula(WAGE, noisy, center=True).fit(center=True)
    assert_agree(fit, peer.params, peer.cov)
    assert_same_test(fit.j_test(), peer.j_stat)


def test_smm_of_mean_inflation_adds_the_noise_of_its_simulations():
    shocks = np.random.default_rng(0).normal(size=(4, len(MACRO)))
    fit = SMMEstimator(
        lambda p, shocks, X: p[0] + shocks,
        lambda X, y: X,
        start=[0],
        shocks=shocks,
        bandwidth=12,
    ).fit(MACRO[["infl"]].to_numpy())
    peer = sm.OLS(MACRO["infl"] - shocks.mean(), np.ones(len(MACRO))).fit(
        cov_type="HAC", cov_kwds={"maxlags": 12}
    )
    assert_agree(fit, peer.params, peer.cov_params() * (1 + 1 / 4))


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.slow_cases
def test_dynamic_panel_on_young_mens_wages(collapse, steps):
    frame = wage_panel.load().sort_values(["nr", "year"])
    y, x = (frame[name].to_numpy(float).reshape(-1, 8) for name in ("lwage", "union"))
    dy, dx, units = np.diff(y), np.diff(x), len(y)
    if collapse:
        lags = [linalg.toeplitz(own[:6], np.zeros(6)) for own in y]
    else:
        lags = [linalg.block_diag(*(own[:t] for t in range(1, 7))) for own in y]
    Z = np.column_stack([dx[:, 1:].ravel(), np.vstack(lags)])
    H = linalg.toeplitz([2, -1, 0, 0, 0, 0])
    first = np.linalg.inv(sum(z.T @ H @ z for z in np.split(Z, units)))
    clusters = np.repeat(np.arange(units), 6)
    peer = lm.IVGMM(
        dy[:, 1:].ravel(),
        Z[:, :1],
        dy[:, :-1].ravel(),
        Z[:, 1:],
        weight_type="clustered",
        clusters=clusters,
    ).fit(
        iter_limit=steps, initial_weight=first, cov_type="clustered", clusters=clusters
    )
    fit = DynamicPanelGMM(
        dependent="lwage",
        entity="nr",
        time="year",
        exogenous="union",
        collapse=collapse,
        weighting=["one-step", "two-step"][steps - 1],
        variance="sandwich",
    ).fit(frame)
    assert (fit.n_samples_, fit.n_instruments_) == Z.shape
    assert_agree(fit, peer.params, peer.cov)
    if steps == 2:
        assert_same_test(fit.j_test(), peer.j_stat)


@pytest.fixture(scope="module")
def stocks():
    frame = french.load()
    portfolios = [f"S{size}V{value}" for size in (1, 3, 5) for value in (1, 3, 5)]
    return frame[["MktRF", "SMB", "HML"]], frame[portfolios].sub(frame["RF"], axis=0)


@pytest.mark.parametrize("bandwidth", [None, 6])
@pytest.mark.parametrize(
    ("method", "model"),
    [("two-pass", lm.LinearFactorModel), ("time-series", lm.TradedFactorModel)],
)
def test_factor_model_on_size_and_value_portfolios(stocks, method, model, bandwidth):
    factors, returns = stocks
    options = {"cov_type": "kernel", "bandwidth": bandwidth} if bandwidth else {}
    peer = model(returns, factors).fit(debiased=False, **options)
    fit = LinearFactorModel(method=method, bandwidth=bandwidth).fit(factors, returns)
    assert_allclose(fit.risk_premia_, peer.risk_premia)
    assert_allclose(fit.risk_premia_std_errors_, peer.risk_premia_se)
    assert_allclose(fit.betas_, peer.betas)
    assert_allclose(fit.alphas_, peer.alphas)
    assert_allclose(fit.alphas_std_errors_, peer.std_errors["alpha"])
    if method == "time-series":
        assert_same_test(fit.j_test(), peer.j_statistic)
