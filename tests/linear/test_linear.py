"""Linear models against linearmodels, statsmodels and literal formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE, IVLIML
from linearmodels.system import IV3SLS, SUR, IVSystemGMM
from models import iv, with_labels
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator

from skgmm import GMMRegressor, SystemGMM
from skgmm.covariance import (
    FactorCovariance,
    HACCovariance,
    RobustCovariance,
    VARCovariance,
)
from skgmm.datasets import load_grunfeld, load_mroz, make_iv, make_time_series_iv
from skgmm.exceptions import DataWarning, WeightWarning

MROZ = load_mroz(as_frame=True).frame.assign(const=1.0)
ROLES = {
    "exogenous": ["exper", "expersq"],
    "endogenous": "educ",
    "instruments": ["motheduc", "fatheduc", "huseduc"],
}
PEER = (
    MROZ.lwage,
    MROZ[["const", "exper", "expersq"]],
    MROZ.educ,
    MROZ[ROLES["instruments"]],
)


def mroz(weights=None, **options):
    return GMMRegressor(**ROLES | options).fit(
        MROZ[MROZ.columns[1:-1]], MROZ.lwage, weights
    )


def matrices(X, y):
    ones = np.ones((len(X), 1))
    return np.hstack([ones, X[:, :1]]), np.hstack([ones, X[:, 1:5]]), y


PEER_FITS = {
    "default": ({}, lambda: IVGMM(*PEER).fit()),
    "iterated": (
        {"weighting": "iterated"},
        lambda: IVGMM(*PEER).fit(iter_limit=99, tol=1e-22),
    ),
    "kernel": (
        {"kernel": "parzen", "bandwidth": 5},
        lambda: IVGMM(*PEER, weight_type="kernel", kernel="parzen", bandwidth=5).fit(
            cov_type="kernel", kernel="parzen", bandwidth=5
        ),
    ),
    "2sls dof": (
        {"weighting": "one-step", "covariance": "homoskedastic", "inference": "dof"},
        lambda: IV2SLS(*PEER).fit(cov_type="unadjusted", debiased=True),
    ),
    "clusters": (
        {"weighting": "one-step", "clusters": "age"},
        lambda: IV2SLS(*PEER).fit(cov_type="clustered", clusters=MROZ.age),
    ),
    "sampling": (
        {"weight_type": "sampling", "weights": MROZ.age},
        lambda: IVGMM(*PEER, weights=MROZ.age).fit(),
    ),
}


@pytest.mark.parametrize("name", PEER_FITS)
def test_equals_linearmodels(name):
    ours, peer = mroz(**PEER_FITS[name][0]), PEER_FITS[name][1]()
    assert ours.param_names_ == list(peer.params.index)
    assert_allclose(ours.params_, peer.params, rtol=1e-8)
    assert_allclose(ours.cov_params_, peer.cov, rtol=1e-7)
    assert_allclose(ours.conf_int(0.9), peer.conf_int(0.9), rtol=1e-7)
    assert_allclose(ours.summary()["pvalue"], peer.pvalues, rtol=1e-6)
    if hasattr(peer, "j_stat"):
        assert ours.j_test().pvalue == pytest.approx(peer.j_stat.pval)


def test_cue_equals_liml_and_is_no_worse_than_linearmodels():
    liml = mroz(weighting="cue", covariance="homoskedastic")
    assert_allclose(liml.params_, IVLIML(*PEER).fit().params, rtol=1e-9)
    ours, peer = (
        mroz(weighting="cue", covariance=RobustCovariance(center=True)),
        IVGMMCUE(*PEER, center=True).fit(),
    )
    assert ours.j_test().statistic <= peer.j_stat.stat
    assert ours.j_test().statistic == pytest.approx(peer.j_stat.stat, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "peer"),
    [({}, {"cov_type": "HC1"}), ({"clusters": "firm"}, {"cov_type": "cluster"})],
)
def test_ols_with_dof_equals_statsmodels(options, peer):
    X, y = load_grunfeld(return_X_y=True, as_frame=True)
    keywords = {"groups": pd.factorize(X.firm)[0]} if options else None
    peer = sm.OLS(y, sm.add_constant(X[["value", "capital"]])).fit(
        **peer, cov_kwds=keywords, use_t=True
    )
    ours = GMMRegressor(exogenous=["value", "capital"], inference="dof", **options).fit(
        X, y
    )
    assert_allclose(ours.conf_int(), peer.conf_int())
    test, expected = (
        ours.wald_test({"value": 0.1, "capital": 0.3}),
        peer.f_test("value = 0.1, capital = 0.3"),
    )
    assert_allclose([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue])
    assert ours.score(X, y) == pytest.approx(peer.rsquared)


@pytest.mark.parametrize("n", [300, 120_000])
@pytest.mark.parametrize("shift", [0, 100])
def test_attributes_equal_the_textbook_formulas(n, shift):
    X, y = make_iv(n, heteroskedastic=True, random_state=0)
    fit, (R, Z, _) = iv().fit(X + shift, y), matrices(X + shift, y)
    D, W = -Z.T @ R / n, np.linalg.inv(Z.T @ Z / n)
    for _ in range(2):
        last, bread = W, np.linalg.solve(D.T @ W @ D, D.T @ W)
        params = -bread @ Z.T @ y / n
        G = Z * (y - R @ params)[:, None]
        W = np.linalg.inv(S := G.T @ G / n)
    mean, remainder = G.mean(axis=0), np.eye(5) - D @ bread
    expected = {
        "params_": params,
        "cov_params_": bread @ S @ bread.T / n,
        "jacobian_": D,
        "weight_matrix_": last,
        "moment_covariance_": S,
        "objective_": mean @ last @ mean,
        "moment_std_errors_": np.sqrt(np.diag(remainder @ S @ remainder.T) / n),
    }
    for name, value in expected.items():
        assert_allclose(
            getattr(fit, name), value, rtol=1e-4 if shift else 1e-9, err_msg=name
        )
    assert_allclose(fit.sensitivity(), -bread, rtol=1e-5)
    assert_allclose(fit.moment_contributions(X + shift, y), G, atol=1e-4)
    assert_allclose(fit.covariance_estimator_.covariance_, fit.moment_covariance_)
    assert_allclose(fit.predict(X + shift), R @ params, atol=1e-6)


def test_j_under_an_inefficient_weight_uses_the_fitted_moments_covariance():
    X, y = make_iv(heteroskedastic=True, random_state=0)
    fit = iv(weighting="one-step", initial_weight=np.diag([1, 5, 1, 0.2, 3])).fit(X, y)
    remainder = np.eye(5) + fit.jacobian_ @ fit.sensitivity()
    inverse = np.linalg.pinv(
        remainder @ fit.moment_covariance_ @ remainder.T, rcond=1e-10
    )
    expected = 500 * fit.moment_means_ @ inverse @ fit.moment_means_
    assert (fit.j_test().statistic, fit.j_test().df) == (pytest.approx(expected), 3)
    assert fit.j_test("last-weight").statistic == pytest.approx(500 * fit.objective_)


def test_a_singular_weight_solves_chosen_combinations():
    X, y = make_iv(random_state=0)
    a = np.array([[1, 0, 0, 0, 0], [0, 1, 2, 0, 1.0]])
    fit = iv(weighting="one-step", initial_weight=a.T @ a).fit(X, y)
    assert_allclose(a @ fit.moment_means_, 0, atol=1e-12)
    assert fit.j_test().df == 3


def test_an_efficient_formula_with_an_inefficient_weight_warns():
    with pytest.warns(WeightWarning, match="last-weight"):
        mroz(weighting="one-step", variance="last-weight")


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "bartlett"}, {"covariance": VARCovariance()}]
)
def test_fitting_some_moments_equals_having_only_those(options):
    X, y = make_time_series_iv(random_state=0)
    some = iv(moments=["const", "x1", "x3"], **options).fit(X, y)
    only = iv(instruments=[1, 3], exogenous=[], **options).fit(X, y)
    assert_allclose(some.cov_params_, only.cov_params_)
    assert some.j_test().statistic == pytest.approx(only.j_test().statistic)
    assert_allclose(some.moment_means_, some.moment_contributions(X, y).mean(axis=0))
    assert some.objective_ == pytest.approx(
        some.moment_means_ @ some.weight_matrix_ @ some.moment_means_
    )


@pytest.mark.filterwarnings("ignore:The instruments for")
def test_the_constants_moment_can_be_left_out():
    X, y = make_iv(random_state=0)
    R, Z, _ = matrices(X + 1, y)
    fit = iv(moments=[1, 2, 3], weighting="one-step").fit(X + 1, y)
    assert_allclose(fit.params_, IV2SLS(y, None, R, Z[:, 1:4]).fit().params)


@pytest.mark.parametrize("weighting", ["two-step", "iterated", "cue"])
def test_restrictions_equal_substitution(weighting):
    X, y = make_iv(random_state=0)
    w = np.random.default_rng(1).normal(size=500)
    tied = iv(restrictions=([0, 1, 1], 1), weighting=weighting).fit(
        np.column_stack([X, w]), y
    )
    substituted = iv(instruments=[1, 2, 3, 4, 5], weighting=weighting)
    substituted.fit(np.column_stack([X[:, 0] - w, X[:, 1:], w]), y - w)
    slope, error = substituted.params_[1], substituted.std_errors_[1]
    assert_allclose(tied.params_[1:], [1 - slope, slope], rtol=1e-7)
    assert_allclose(tied.std_errors_[1:], error, rtol=1e-7)
    assert tied.j_test().df == substituted.j_test().df == 4
    with pytest.raises(ValueError, match="cannot be tested"):
        tied.wald_test(([0, 1, 1], 1))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "cue"},
        {"clusters": 5, "inference": "finite-sample"},
        {"variance": "misspecification-robust"},
    ],
)
def test_frequency_weights_repeat_rows(options):
    X, y = make_iv(200, random_state=0)
    X, counts = with_labels(X, 4), np.arange(200) % 3
    weighted = iv(**options).fit(X, y, counts)
    repeated = iv(**options).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(weighted.conf_int(), repeated.conf_int(), rtol=1e-6)
    assert weighted.n_samples_ == counts.sum()


def test_frequency_weights_under_a_kernel_repeat_in_place_and_warn():
    (X, y), counts = make_time_series_iv(200, random_state=0), np.arange(200) % 3
    with pytest.warns(DataWarning, match="repeated in place"):
        weighted = iv(kernel="bartlett").fit(X, y, counts)
    repeated = iv(kernel="bartlett").fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(weighted.cov_params_, repeated.cov_params_)


def test_a_zero_sampling_weight_drops_the_row():
    (X, y), weights = make_iv(200, random_state=0), np.arange(200) % 3 * 0.7
    model, kept = iv(weight_type="sampling", inference="dof"), weights > 0
    assert_allclose(
        model.fit(X, y, weights).conf_int(),
        model.fit(X[kept], y[kept], weights[kept]).conf_int(),
    )


class Diagonal(BaseEstimator):
    def fit(self, G):
        self.covariance_ = np.diag(np.mean(G**2, axis=0))
        return self


@pytest.mark.parametrize(
    "covariance",
    [
        Diagonal(),
        FactorCovariance(center=False),
        VARCovariance(center=False),
        HACCovariance(bandwidth=3, prewhiten=True, center=False),
    ],
    ids=repr,
)
def test_any_covariance_object_sees_the_raw_moments(covariance):
    X, y = make_time_series_iv(random_state=0)
    fit = iv(covariance=covariance).fit(X + 2, y)
    assert not hasattr(covariance, "covariance_")
    direct = type(covariance)(**covariance.get_params()).fit(
        fit.moment_contributions(X + 2, y)
    )
    assert_allclose(fit.moment_covariance_, direct.covariance_, rtol=1e-6, atol=1e-14)
    assert_allclose(
        getattr(fit.covariance_estimator_, "coefs_", 0),
        getattr(direct, "coefs_", 0),
        rtol=1e-6,
    )


def test_delta_method_and_nonlinear_wald():
    fit = mroz()
    _, b1, b2, _ = fit.params_
    gradient = np.array([0, -1 / (2 * b2), b1 / (2 * b2**2), 0])
    error = np.sqrt(gradient @ fit.cov_params_ @ gradient)
    peak = fit.delta_method(lambda p: {"peak": -p[1] / (2 * p[2])})
    assert_allclose(
        [peak.estimate[0], peak.std_errors[0]], [-b1 / (2 * b2), error], rtol=1e-9
    )
    test = fit.wald_test(lambda p: -p[1] / (2 * p[2]) - 20)
    assert test.pvalue == pytest.approx(
        2 * stats.norm.sf(abs(peak["peak", "estimate"] - 20) / error)
    )


def test_repeated_restrictions_count_once_and_contradictions_fail():
    fit, R = mroz(), [[0, 0, 0, 1], [0, 0, 0, 2]]
    assert fit.wald_test((R, [0.1, 0.2])) == fit.wald_test({"educ": 0.1})
    with pytest.raises(ValueError, match="contradict"):
        fit.wald_test((R, [0.1, 0.3]))


def test_predict_needs_only_the_regressors():
    fit = mroz()
    expected = fit.predict(MROZ[MROZ.columns[1:-1]])
    assert_allclose(fit.predict(MROZ[["expersq", "educ", "exper"]]), expected)
    assert np.count_nonzero(fit.coef_) == 3
    X, y = make_iv(random_state=0)
    fit = iv(clusters=5).fit(with_labels(X), y)
    for columns in ([0], [0, 5]):
        assert_allclose(
            fit.predict(with_labels(X)[:, columns]),
            fit.intercept_ + fit.coef_[0] * X[:, 0],
        )


EQUATIONS = {
    "hours": {
        "y": "hours",
        "exogenous": ["educ", "kidslt6"],
        "endogenous": ["lwage"],
        "instruments": ["exper", "expersq"],
    },
    "wage": {
        "y": "lwage",
        "exogenous": ["educ", "exper", "expersq"],
        "endogenous": ["hours"],
        "instruments": ["kidslt6"],
    },
}
PEER_EQUATIONS = {
    name: {
        "dependent": MROZ[e["y"]],
        "exog": MROZ[["const", *e["exogenous"]]],
        "endog": MROZ[e["endogenous"]],
        "instruments": MROZ[e["instruments"]],
    }
    for name, e in EQUATIONS.items()
}


def test_systems_equal_linearmodels():
    ours, peer = (
        SystemGMM(EQUATIONS).fit(MROZ),
        IVSystemGMM(PEER_EQUATIONS).fit(cov_type="robust"),
    )
    assert_allclose(ours.params_, peer.params, rtol=1e-7)
    assert_allclose(ours.std_errors_, peer.std_errors, rtol=1e-7)
    assert_allclose(ours.predict(MROZ), peer.fitted_values, rtol=1e-6)
    ours = SystemGMM(EQUATIONS, covariance="homoskedastic", variance="last-weight").fit(
        MROZ
    )
    peer = IV3SLS(PEER_EQUATIONS).fit(cov_type="unadjusted")
    assert_allclose(ours.params_, peer.params, rtol=1e-7)
    assert_allclose(ours.std_errors_, peer.std_errors, rtol=1e-7)


def test_sur_with_a_cross_equation_restriction_equals_linearmodels():
    frame = MROZ.assign(log_hours=np.log(MROZ.hours))
    equations = {
        "wage": {
            "y": "lwage",
            "exogenous": ["educ", "exper"],
            "instruments": "kidslt6",
        },
        "hours": {
            "y": "log_hours",
            "exogenous": ["kidslt6", "exper"],
            "instruments": "educ",
        },
    }
    R = [[0, 0, 1, 0, 0, -1]]
    ours = SystemGMM(equations, covariance="homoskedastic", restrictions=(R, 0)).fit(
        frame
    )
    peer = SUR(
        {
            n: (frame[e["y"]], frame[["const", *e["exogenous"]]])
            for n, e in equations.items()
        }
    )
    peer.add_constraints(pd.DataFrame(R))
    assert_allclose(ours.params_, peer.fit(cov_type="unadjusted").params, rtol=1e-8)


def test_a_two_column_y_is_a_system_with_common_columns():
    X = MROZ[["educ", "exper", "motheduc", "fatheduc"]]
    roles = {
        "exogenous": "exper",
        "endogenous": "educ",
        "instruments": ["motheduc", "fatheduc"],
    }
    joint = GMMRegressor(**roles).fit(X, MROZ[["lwage", "hours"]])
    system = SystemGMM({y: {"y": y, **roles} for y in ("lwage", "hours")}).fit(MROZ)
    assert joint.param_names_ == system.param_names_
    assert_allclose(joint.cov_params_, system.cov_params_)
    assert joint.coef_.shape == (2, 4)
    assert joint.score(X, MROZ[["lwage", "hours"]]) == pytest.approx(system.score(MROZ))
