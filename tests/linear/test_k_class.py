"""LIML, Fuller and other k-class estimators, and what fits say of weak instruments."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVLIML
from models import iv, with_labels, within_monte_carlo_error
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import GMMRegressor, inference
from skgmm.datasets import make_iv
from skgmm.exceptions import IdentificationWarning
from skgmm.resampling import bootstrap, monte_carlo

X, y = make_iv(200, heteroskedastic=True, random_state=0)
R, Z = (np.column_stack([np.ones(200), A]) for A in (X[:, 0], X[:, 1:]))
P = Z @ np.linalg.pinv(Z)
MANY = {"instruments": range(1, 31)}


def many(rng):
    return make_iv(200, n_instruments=30, strength=0.15, random_state=rng)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("liml", {}),
        ("liml", {"fuller": 4}),
        ("fuller", {"fuller": 4}),
        (0.8, {"kappa": 0.8}),
    ],
)
@pytest.mark.parametrize("covariance", ["homoskedastic", "robust"])
def test_it_equals_linearmodels_with_weights(ours, theirs, covariance):
    w = np.exp(np.sin(np.arange(200)))
    options = {"covariance": covariance, "weight_type": "sampling"}
    fit = iv(k_class=ours, fuller=theirs.get("fuller", 1.0), **options).fit(X, y, w)
    peer = IVLIML(y, R[:, :1], X[:, :1], X[:, 1:], weights=w, **theirs)
    peer = peer.fit(cov_type=covariance)
    assert fit.kappa_ == pytest.approx(peer.kappa, rel=1e-12)
    assert_allclose(fit.params_, peer.params)
    assert_allclose(fit.cov_params_, peer.cov)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fuller": "one", "k_class": "liml"}, "`fuller` must"),
        ({"singletons": "kep"}, "`singletons` must"),
        ({"absorbed_dof": "ranks"}, "`absorbed_dof` must"),
    ],
)
def test_an_option_is_checked_where_it_would_do_nothing(options, words):
    with pytest.raises(ValueError, match=words):
        iv(**options).fit(X, y)


@pytest.mark.parametrize(
    "options", [{"leverage": "hc2"}, {"inference": "finite-sample"}], ids=str
)
def test_kappa_zero_is_ols_and_one_is_2sls(options):
    for kappa, other in [
        (0, GMMRegressor(exogenous=[0])),
        (1, iv(weighting="one-step")),
    ]:
        fit, same = (
            iv(k_class=kappa, **options).fit(X, y),
            other.set_params(**options).fit(X, y),
        )
        assert_allclose(fit.conf_int(), same.conf_int())
        assert fit.wald_test({"const": 0, "x0": 1}).pvalue == pytest.approx(
            same.wald_test({"const": 0, "x0": 1}).pvalue
        )


def test_finite_sample_liml_has_bekkers_variance():
    options = {"covariance": "homoskedastic", "inference": "finite-sample"}
    fit = iv(k_class="liml", **options).fit(X, y)
    u = y - R @ fit.params_
    alpha, rest = u @ P @ u / (u @ u), R - np.outer(u, u @ R) / (u @ u)
    bread = np.linalg.inv(R.T @ P @ R - alpha * R.T @ R)
    meat = rest.T @ ((1 - alpha) ** 2 * P + alpha**2 * (np.eye(200) - P)) @ rest
    assert_allclose(fit.cov_params_, bread @ meat @ bread * (u @ u) / 198)
    assert_allclose(
        iv(weighting="cue", **options).fit(X, y).conf_int(), fit.conf_int(), rtol=1e-4
    )


@pytest.mark.parametrize("options", [{}, {"leverage": "cr2"}], ids=str)
def test_absorbed_effects_counts_and_restrictions_equal_their_long_forms(options):
    frame = pd.DataFrame(with_labels(X, 5), columns=[*"xabcdg"]).assign(
        t=np.arange(200) % 5
    )
    options = options | {"k_class": "fuller", "clusters": "g"}
    dummies = GMMRegressor(formula="~ C(t) + [x ~ a + b + c + d]", **options).fit(
        frame, y
    )
    model = GMMRegressor(formula="~ 1 | t | x ~ a + b + c + d", **options).fit(frame, y)
    assert_allclose(model.conf_int()[-1], dummies.conf_int()[-1])
    counts = np.arange(200) % 3
    rows = np.repeat(np.arange(200), counts)
    repeated = clone(model).fit(frame.iloc[rows], y[rows])
    assert_allclose(model.fit(frame, y, counts).conf_int(), repeated.conf_int())
    longer = GMMRegressor(
        formula="~ a + [x ~ b + c + d]", restrictions={"a": 0}, **options
    )
    shorter = GMMRegressor(formula="~ [x ~ a + b + c + d]", **options).fit(frame, y)
    assert_allclose(longer.fit(frame, y).conf_int()[-1], shorter.conf_int()[-1])


@pytest.mark.parametrize("k_class", ["liml", "fuller", 0.5])
@pytest.mark.parametrize("method", ["pairs", "wild"])
@pytest.mark.slow
def test_tools_follow_the_k_class(k_class, method):
    model = iv(k_class=k_class, leverage="hc2")
    found = bootstrap(model, X, y, method=method, n_resamples=150, random_state=0)
    assert_allclose(found.std_errors, found.fitted_std_errors, rtol=0.25)
    if (k_class, method) != (0.5, "wild"):
        assert (
            abs(found.draws.mean(axis=0) - found.params) < 0.3 * found.std_errors
        ).all()
    for test in (inference.anderson_rubin_test, inference.clr_test):
        assert test(model, X, y, 1).pvalue == pytest.approx(test(iv(), X, y, 1).pvalue)


def test_just_identified_liml_is_2sls_and_fuller_is_not():
    plain, liml, fuller = (
        iv(instruments=[1], exogenous=[], k_class=k).fit(X, y)
        for k in (None, "liml", "fuller")
    )
    assert_allclose(liml.conf_int(), plain.conf_int())
    assert (liml.kappa_, fuller.kappa_) == (1, 1 - 1 / 198)
    assert "Fuller(1), kappa = 0.99" in str(fuller.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k_class": "nagar"}, "`k_class` must be"),
        ({"k_class": -1}, "`k_class` must be"),
        ({"k_class": 50}, "not positive definite"),
        ({"k_class": "fuller", "fuller": -1}, "`fuller` must be"),
        ({"k_class": "liml", "weighting": "cue"}, "Leave `weighting`"),
        ({"k_class": "liml", "initial_weight": np.eye(5)}, "Leave `initial_weight`"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        iv(**options).fit(X, y)
    with pytest.raises(ValueError, match="takes one equation"):
        iv(k_class="liml").fit(X, np.column_stack([y, y**2]))


def test_weak_and_many_instruments_are_reported_with_their_strength():
    data = many(0)
    f = inference.first_stage(iv(**MANY), *data)
    figures = f"{f.cragg_donald_f:.3g} .effective F {f.effective_f:.3g}"
    with pytest.warns(IdentificationWarning, match=f"many and weak.*{figures}.*fuller"):
        iv(**MANY).fit(*data)
    remedy = iv(k_class="fuller", inference="finite-sample", **MANY).fit(*data)
    assert "weak" not in str(remedy.summary())
    with pytest.warns(IdentificationWarning, match="weak.*robust_confidence_set"):
        iv().fit(*make_iv(200, strength=0.03, random_state=0))
    assert "are weak" in str(
        iv().fit(*make_iv(1000, strength=0.07, random_state=0)).summary()
    )
    assert "weak" not in str(iv().fit(X, y).summary())


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["homoskedastic", "robust"])
def test_intervals_cover_with_many_instruments(covariance):
    model = iv(
        k_class="fuller", inference="finite-sample", covariance=covariance, **MANY
    )
    result = monte_carlo(model, many, {"x0": 1}, n_replications=800, random_state=0)
    (draws,) = result.replications.values()
    covered = (draws["lower"][:, 1] < 1) & (draws["upper"][:, 1] > 1)
    assert within_monte_carlo_error(covered, 0.95)


@pytest.mark.parametrize("k_class", [None, 0.8])
def test_a_constant_without_fullers_estimator_is_reported(k_class):
    with pytest.warns(match="`fuller` does nothing"):
        fit = iv(k_class=k_class, fuller=4).fit(X, y)
    assert_allclose(fit.params_, iv(k_class=k_class).fit(X, y).params_)
