"""Factor models against linearmodels, literal moments and simulated truth."""

import pickle

import linearmodels
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from models import within_monte_carlo_error
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator

from skgmm import LinearFactorModel, NonlinearGMM
from skgmm._utils.distributions import weighted_chi2_tail
from skgmm.exceptions import IdentificationWarning, SingularCovarianceWarning
from skgmm.plot import PricingErrorDisplay
from skgmm.resampling import bootstrap

plt.switch_backend("agg")
METHODS = ["two-pass", "time-series", "gmm", "sdf"]
BETAS, PREMIA = np.random.default_rng(0).normal(0.7, 0.6, (8, 2)), np.array([0.5, 0.3])


def market(rng, n=600):
    F = PREMIA + rng.normal(size=(n, 2)) @ [[1, 0.3], [0, 1]]
    R = F @ BETAS.T + rng.normal(size=(n, 8)) * np.sqrt(0.5 + 0.5 * F[:, :1] ** 2)
    return pd.DataFrame(F, columns=["mkt", "hml"]), pd.DataFrame(R).add_prefix("p")


F, R = market(np.random.default_rng(1))
MISPRICED = R + np.arange(8) / 10


@pytest.mark.parametrize("zero_beta", [False, True])
def test_two_pass_equals_linearmodels(zero_beta):
    ours = LinearFactorModel(zero_beta=zero_beta).fit(F, MISPRICED)
    peer = linearmodels.LinearFactorModel(MISPRICED, F, risk_free=zero_beta).fit(
        debiased=False
    )
    assert_allclose(ours.risk_premia_, peer.risk_premia)
    assert_allclose(ours.risk_premia_std_errors_, peer.risk_premia_se)
    assert_allclose(ours.alphas_, peer.alphas)
    assert_allclose(ours.betas_, peer.betas)


@pytest.mark.filterwarnings("ignore:The standard errors of .param")
def test_the_discount_factor_equals_its_literal_moments():
    fit = LinearFactorModel(method="sdf", bandwidth=3).fit(F, MISPRICED)
    f, r = F.to_numpy(), MISPRICED.to_numpy()
    W, D = np.linalg.inv(r.T @ r / 600), r.T @ f / 600

    def moments(p, X, y):
        m, centred = (1 - f @ p[:2])[:, None], f - p[2:4]
        premia = centred * (centred @ p[:2])[:, None] - m * p[4:6]
        alphas = r * m / (1 - p[2:4] @ p[:2]) - p[6:]
        return np.hstack([r * m @ W @ D, centred, premia, alphas])

    whole = NonlinearGMM(moments, start=np.zeros(14), bandwidth=3).fit(f)
    assert_allclose(fit.params_, whole.params_[:2])
    assert_allclose(fit.risk_premia_, whole.params_[4:6])
    assert_allclose(fit.risk_premia_std_errors_, whole.std_errors_[4:6], rtol=1e-6)
    assert_allclose(fit.alphas_, whole.params_[6:], rtol=1e-6)
    assert_allclose(fit.alphas_std_errors_, whole.std_errors_[6:], rtol=1e-6)
    g = r.mean(axis=0) - D @ fit.params_
    assert fit.hj_distance_ == pytest.approx(np.sqrt(g @ W @ g))


@pytest.mark.parametrize(("x", "df"), [(1e-3, 1), (3, 1), (50, 3), (40, 95), (400, 95)])
def test_equal_weights_give_the_chi_squared(x, df):
    assert weighted_chi2_tail(2 * x, np.full(df, 2.0)) == pytest.approx(
        stats.chi2.sf(x, df), rel=1e-8
    )


def test_unequal_weights_give_a_mixture_of_exponentials():
    exact = (5 * np.exp(-30 / 10) - 0.01 * np.exp(-30 / 0.02)) / (5 - 0.01)
    assert weighted_chi2_tail(30, np.array([5, 5, 0.01, 0.01])) == pytest.approx(exact)


def reported(fit):
    parts = (
        fit.risk_premia_,
        fit.risk_premia_std_errors_,
        fit.alphas_,
        fit.alphas_std_errors_,
    )
    return np.concatenate([*parts, [fit.j_test().statistic, fit.grs_test().statistic]])


@pytest.mark.parametrize("method", METHODS)
def test_weights_missing_rows_and_time_equal_their_long_forms(method):
    fit, counts = LinearFactorModel(method=method), np.arange(600) % 3
    rows = F.index.repeat(counts)
    expected = reported(fit.fit(F.loc[rows], R.loc[rows]))
    assert_allclose(reported(fit.fit(F, R, counts)), expected, rtol=1e-6)
    fit.set_params(missing="drop").fit(
        F, R.assign(p3=R["p3"].where(counts > 0)), counts + (counts == 0)
    )
    assert_allclose(reported(pickle.loads(pickle.dumps(fit))), expected, rtol=1e-6)
    expected, order = (
        reported(fit.set_params(bandwidth=4).fit(F, R)),
        F["mkt"].argsort(),
    )
    fit.set_params(time="t").fit(F.assign(t=F.index).loc[order], R.loc[order])
    assert_allclose(reported(fit), expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_the_bootstrap_agrees_under_sampling_weights(method):
    fit, w = (
        LinearFactorModel(method=method, weight_type="sampling"),
        1 + np.arange(600) % 4,
    )
    result = bootstrap(fit, F, R, sample_weight=w, n_resamples=99, random_state=0)
    assert_allclose(result.std_errors[:2], fit.fit(F, R, w).std_errors_[:2], rtol=0.25)


def test_predictions_and_the_plot():
    fit = LinearFactorModel(zero_beta=True).fit(F, MISPRICED)
    expected = fit.risk_premia_[0] + fit.betas_ @ fit.risk_premia_[1:]
    assert_allclose(fit.predict(F).mean(axis=0), expected)
    assert_allclose(np.diff(fit.predict(F), axis=0), np.diff(F, axis=0) @ fit.betas_.T)
    display = PricingErrorDisplay.from_estimator(fit)
    assert_allclose(display.ax_.lines[0].get_xydata().T, [expected, MISPRICED.mean()])
    plt.close("all")
    assert "Fama-MacBeth" in str(fit.summary())


@pytest.mark.parametrize("method", ["two-pass", "gmm", "sdf"])
@pytest.mark.filterwarnings("ignore:The optimiser did not converge")
@pytest.mark.slow_cases
def test_useless_and_collinear_betas_draw_a_warning(method):
    noise = np.random.default_rng(2).normal(size=600)
    with pytest.warns(IdentificationWarning, match="betas on 'junk' are near zero"):
        LinearFactorModel(method=method).fit(F.assign(junk=noise), R)
    with pytest.warns(IdentificationWarning, match="betas on 'mkt', 'twin' are"):
        LinearFactorModel(method=method).fit(
            F.assign(mkt=F["mkt"] + noise, twin=F["mkt"] - noise),
            R + 3 * np.outer(noise, BETAS[:, 0]),
        )


def test_equal_betas_are_collinear_with_the_zero_beta_rate():
    flat = R - np.outer(F["mkt"], BETAS[:, 0] - 1)
    LinearFactorModel().fit(F, flat)
    with pytest.warns(IdentificationWarning, match="'mkt'.*or with a constant"):
        LinearFactorModel(zero_beta=True).fit(F, flat)


def test_a_factor_among_the_assets_and_more_assets_than_periods():
    with pytest.warns(SingularCovarianceWarning):
        fit = LinearFactorModel(method="time-series").fit(F, R.assign(m=F["mkt"]))
    plain = LinearFactorModel(method="time-series").fit(F, R).j_test()
    assert (fit.j_test().statistic, fit.j_test().df) == pytest.approx(
        (plain.statistic, 8)
    )
    with pytest.warns(SingularCovarianceWarning):
        wide = LinearFactorModel().fit(
            F[:30],
            np.hstack(
                [R[:30] + R[i : i + 30].to_numpy() / 9 for i in range(30, 180, 30)]
            ),
        )
    assert np.isnan([wide.j_test().pvalue, wide.grs_test().pvalue]).all()


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, (R, F), "8 premia need at least as many assets"),
        ({}, (F * 0 + 0.1, R), "Every factor is constant"),
        ({}, (F.assign(day="Mon"), R), "drop it, or name it in `clusters`"),
        ({}, (F, R.assign(day="Mon")), "or leave it out of y"),
        ({"method": "gmm"}, (F, R.assign(m=R["p0"] - F["mkt"])), "assets span 'm'"),
        ({"method": "gmm"}, (F[:20], R[:20]), "needs more periods"),
        ({"method": "gmm"}, (F, R.assign(m=F["mkt"])), "span 'm' exactly"),
        ({"method": "sdf", "zero_beta": True}, (F, R), "For `zero_beta` use"),
        ({"method": "time-series", "weighting": "cue"}, (F, R), "no `weighting`"),
        ({"covariance": "homoskedastic"}, (F, R), "grs_test"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises(ValueError, match=message):
        LinearFactorModel(**options).fit(*data)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_and_tests_keep_their_size(method):
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        fit = LinearFactorModel(method=method).fit(*market(rng, 2000))
        test = fit.hj_test() if method == "sdf" else fit.j_test()
        gaps = (
            (fit.risk_premia_ - PREMIA) / fit.risk_premia_std_errors_,
            fit.alphas_ / fit.alphas_std_errors_,
        )
        found.append(
            [abs(gaps[0][0]) > 1.96, abs(gaps[1][0]) > 1.96, test.pvalue < 0.05]
        )
    assert all(within_monte_carlo_error(hits, 0.05) for hits in np.transpose(found))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow_cases(
    r"^(Nonlinear|SMM|Minimum|Sequential|MomentSearch).*\w=|Factor|band|kernel|iter"
)
def test_every_check_passes():
    results = check_estimator(LinearFactorModel(method="time-series"), on_fail=None)
    assert not {
        r["check_name"]: r["exception"] for r in results if r["status"] != "passed"
    }
