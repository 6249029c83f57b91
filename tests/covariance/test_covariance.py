"""Covariance estimators against literal sums, peers and known truth."""

import numpy as np
import pandas as pd
import pytest
from arch.covariance import kernel as arch_kernels
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter
from statsmodels.stats import sandwich_covariance

from skgmm.covariance import (
    ClusterCovariance,
    CosineCovariance,
    FactorCovariance,
    HACCovariance,
    RobustCovariance,
    VARCovariance,
)
from skgmm.exceptions import CovarianceWarning, DataWarning, SingularCovarianceWarning


def persistent(n=300, q=3, rho=0.5, seed=0):
    rng = np.random.default_rng(seed)
    return lfilter([1], [1, -rho], rng.normal(size=(n, q)) @ (np.eye(q) + 0.3), axis=0)


def literal_weight(kernel, lag, bandwidth):
    if kernel == "truncated":
        return float(lag <= bandwidth)
    if kernel == "quadratic-spectral":
        a = 6 * np.pi * lag / bandwidth / 5
        return 3 * (np.sin(a) / a - np.cos(a)) / a**2
    x = min(lag / (bandwidth + 1), 1)
    parzen = 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * (1 - x) ** 3
    return {
        "bartlett": 1 - x,
        "parzen": parzen,
        "tukey-hanning": (1 + np.cos(np.pi * x)) / 2,
    }[kernel]


def literal_hac(G, kernel, bandwidth):
    S = G.T @ G
    for lag in range(
        1, len(G) if kernel == "quadratic-spectral" else int(bandwidth) + 2
    ):
        product = G[lag:].T @ G[:-lag]
        S += literal_weight(kernel, lag, bandwidth) * (product + product.T)
    return S / len(G)


@pytest.mark.parametrize(
    "kernel", ["bartlett", "parzen", "quadratic-spectral", "tukey-hanning", "truncated"]
)
@pytest.mark.parametrize("bandwidth", [1, 2.5, 7, 30.3])
@pytest.mark.parametrize(("center", "mean"), [(True, 0), (True, 1e6), (False, 1e3)])
def test_kernels_equal_the_literal_sum(kernel, bandwidth, center, mean):
    G = persistent(2000) + mean
    fit = HACCovariance(kernel, bandwidth, center=center).fit(G)
    exact = (G - mean) - (G - mean).mean(axis=0) if center else G
    expected = literal_hac(exact, kernel, bandwidth)
    assert_allclose(fit.covariance_, expected, rtol=1e-10)


@pytest.mark.parametrize("bandwidth", [3, 40.5, 3000])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.slow_cases
def test_bartlett_is_right_across_blocks(bandwidth, order):
    G = np.asarray(persistent(6000, 24) + 50, order=order)
    fit = HACCovariance(bandwidth=bandwidth, center=False).fit(G)
    assert_allclose(fit.covariance_, literal_hac(G, "bartlett", bandwidth), rtol=1e-11)


@pytest.mark.parametrize(
    ("kernel", "peer"),
    [
        ("bartlett", "Bartlett"),
        ("parzen", "Parzen"),
        ("quadratic-spectral", "QuadraticSpectral"),
    ],
)
def test_kernels_equal_arch(kernel, peer):
    G = persistent()
    expected = getattr(arch_kernels, peer)(G, bandwidth=6).cov.long_run
    assert_allclose(HACCovariance(kernel, 6).fit(G).covariance_, expected, rtol=1e-10)


def test_panels_equal_statsmodels():
    G, rng = persistent(240), np.random.default_rng(1)
    firm, year = np.divmod(np.arange(240), 20)
    expected = sandwich_covariance.S_hac_groupsum(G, year, nlags=3) / 240
    order = rng.permutation(240)
    fit = HACCovariance(bandwidth=3, center=False).fit(G[order], time=year[order])
    assert_allclose(fit.covariance_, expected)
    fit = ClusterCovariance(center=False).fit(G, clusters=[f"é{f}" for f in firm])
    assert_allclose(fit.covariance_, sandwich_covariance.S_crosssection(G, firm) / 240)


def test_two_way_clusters_keep_pairs_that_share_a_label():
    G, labels = persistent(200, 2), np.random.default_rng(0).integers(30, size=(200, 2))
    shared = (labels[:, None] == labels[None]).any(axis=2)
    fit = ClusterCovariance(center=False).fit(G, clusters=pd.DataFrame(labels))
    assert_allclose(fit.covariance_, G.T @ shared @ G / 200)


def test_frequency_weights_repeat_rows_within_their_cluster():
    G, counts, labels = persistent(60), np.arange(60) % 4, np.arange(60) // 5
    weighted = ClusterCovariance().fit(G, clusters=labels, sample_weight=counts)
    repeated = ClusterCovariance().fit(
        G.repeat(counts, axis=0), clusters=labels.repeat(counts)
    )
    assert_allclose(weighted.covariance_, repeated.covariance_)


def test_a_users_kernel_matches_the_builtin_and_its_rule():
    G = persistent()
    own, builtin = HACCovariance(lambda x: max(1 - x, 0)).fit(G), HACCovariance().fit(G)
    assert own.bandwidth_ == pytest.approx(builtin.bandwidth_, rel=1e-3)
    assert_allclose(own.covariance_, builtin.covariance_, rtol=1e-3)
    with pytest.raises(ValueError, match="beyond x = 1"):
        HACCovariance(lambda x: 1 - x, 3).fit(G)


@pytest.mark.parametrize("kernel", ["bartlett", "quadratic-spectral", "truncated"])
@pytest.mark.parametrize("bandwidth", [0, 1e-307])
def test_zero_bandwidth_means_no_lags(kernel, bandwidth):
    G = persistent()
    assert_allclose(
        HACCovariance(kernel, bandwidth).fit(G).covariance_, np.cov(G.T, bias=True)
    )


def test_cosine_equals_its_definition():
    G = persistent(100)
    basis = np.sqrt(2 / 100) * np.cos(
        np.pi * np.outer(np.arange(1, 9), (np.arange(100) + 0.5) / 100)
    )
    assert_allclose(
        CosineCovariance(8).fit(G).covariance_, (basis @ G).T @ (basis @ G) / 8
    )


def test_var_equals_the_lyapunov_formula():
    G = persistent()
    G -= G.mean(axis=0)
    Phi = np.linalg.lstsq(G[:-1], G[1:])[0].T
    errors = G[1:] - G[:-1] @ Phi.T
    Sigma = solve_discrete_lyapunov(Phi, errors.T @ errors / len(G))
    ahead = np.linalg.solve(np.eye(3) - Phi, Phi @ Sigma)
    fit = VARCovariance().fit(G)
    assert_allclose(fit.covariance_, Sigma + ahead + ahead.T)
    assert_allclose(fit.coefs_[0], Phi)


def test_var_finds_the_order_and_the_long_run_covariance():
    A1, A2 = np.array([[0.5, 0.2], [0.0, 0.3]]), np.array([[-0.2, 0.0], [0.1, 0.3]])
    root = np.array([[1.0, 0.0], [0.5, 1.0]])
    G = np.random.default_rng(0).normal(size=(100_000, 2)) @ root.T
    for t in range(2, len(G)):
        G[t] += A1 @ G[t - 1] + A2 @ G[t - 2]
    total = np.linalg.solve(np.eye(2) - A1 - A2, root)
    fit = VARCovariance("bic", max_order=5).fit(G)
    assert fit.order_ == 2
    assert_allclose(fit.covariance_, total @ total.T, rtol=0.05)


def test_a_unit_root_warns_and_stays_finite():
    with pytest.warns(CovarianceWarning, match="unit root.*shrunk"):
        fit = VARCovariance().fit(persistent(5000, 2, rho=1.0))
    assert np.isfinite(fit.covariance_).all()
    assert fit.largest_root_ > 0.99


def test_factor_models_recover_the_truth_alone_and_inside_a_var():
    rng = np.random.default_rng(0)
    B, v = rng.uniform(0.5, 1.5, size=(8, 1)), rng.uniform(0.5, 1, 8)
    errors = rng.normal(size=(50_000, 1)) @ B.T + rng.normal(
        size=(50_000, 8)
    ) * np.sqrt(v)
    truth, fit = B @ B.T + np.diag(v), FactorCovariance().fit(errors)
    assert_allclose(fit.covariance_, truth, rtol=0.05)
    assert_allclose(fit.noise_variance_, v, rtol=0.05)
    both = VARCovariance(innovations=FactorCovariance()).fit(
        lfilter([1], [1, -0.5], errors, axis=0)
    )
    assert_allclose(both.covariance_, 4 * truth, rtol=0.15)
    off_diagonal = both.innovation_covariance_[:4, 4:]
    assert np.linalg.matrix_rank(off_diagonal, tol=1e-9) == 1


def test_transform_whitens_without_centring():
    G = persistent() + 3
    fit = HACCovariance(bandwidth=4).fit(G)
    white = fit.transform(G)
    assert_allclose(
        HACCovariance(bandwidth=4).fit(white).covariance_, np.eye(3), atol=1e-10
    )
    mean = G.mean(axis=0)
    assert np.sum(white.mean(axis=0) ** 2) == pytest.approx(
        mean @ np.linalg.solve(fit.covariance_, mean)
    )
    assert_allclose(fit.precision_, np.linalg.inv(fit.covariance_))


def test_score_is_the_log_density_of_block_means():
    fit, held = HACCovariance(bandwidth=4).fit(persistent()), persistent(125, seed=1)
    blocks = [5 * held[t : t + 25].mean(axis=0) for t in range(101)]
    assert fit.score(held) == pytest.approx(
        stats.multivariate_normal(cov=fit.covariance_).logpdf(blocks).mean()
    )


def test_a_singular_covariance_names_its_moments():
    G = pd.DataFrame(persistent(), columns=list("abc")).assign(
        d=lambda f: 1e9 * (f.a - f.c)
    )
    with pytest.warns(SingularCovarianceWarning, match="rank 3 of 4.*'a', 'c', 'd'"):
        fit = RobustCovariance().fit(G)
    S = fit.covariance_
    assert_allclose(S @ fit.precision_ @ S, S, rtol=1e-7)
    assert fit.score(G) == pytest.approx(
        RobustCovariance().fit(G[list("abc")]).score(G[list("abc")])
    )


def test_an_indefinite_covariance_warns_and_scores_minus_infinity():
    G = np.tile([[1.0], [-1.0]], (50, 1))
    with pytest.warns(SingularCovarianceWarning, match="indefinite"):
        fit = HACCovariance("truncated", 1).fit(G)
    with pytest.warns(SingularCovarianceWarning, match="minus infinity"):
        assert fit.score(G) == -np.inf


@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2000", periods=60, freq="ME"),
        pd.date_range("2000", periods=60, freq="B", tz="UTC"),
        pd.period_range("2000", periods=60, freq="Q"),
        [f"{2000 + i // 4}Q{i % 4 + 1}" for i in range(60)],
        [f"t{i}" for i in range(60)],
        [day.date() for day in pd.date_range("2000", periods=60)],
        2000 + np.arange(60) / 12,
    ],
    ids=lambda time: str(time[1]),
)
def test_time_labels_order_rows_and_gaps_are_found(time):
    G, time, order = (
        persistent(60),
        pd.Series(time),
        np.random.default_rng(0).permutation(60),
    )
    expected = HACCovariance(bandwidth=3).fit(G).covariance_
    assert_allclose(
        HACCovariance(bandwidth=3).fit(G[order], time=time[order]).covariance_, expected
    )
    with pytest.warns(DataWarning, match="gaps"):
        HACCovariance(bandwidth=3).fit(G[:-1], time=time.drop(30))


def test_text_of_unknown_order_warns_and_ordered_categories_do_not():
    months = pd.date_range("2000", periods=24, freq="MS").strftime("%b %Y")
    G = persistent(24)
    with pytest.warns(DataWarning, match="holds text"):
        HACCovariance(bandwidth=2).fit(G, time=list("abcdefghijklmnopqrstuvwx"))
    ordered = pd.Series(pd.Categorical(months, months, ordered=True))
    fit = HACCovariance(bandwidth=2).fit(G[::-1], time=ordered[::-1])
    assert_allclose(fit.covariance_, HACCovariance(bandwidth=2).fit(G).covariance_)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.CovarianceWarning")
@given(
    st.sampled_from(["bartlett", "parzen", "quadratic-spectral"]),
    st.floats(0, 19),
    st.floats(-0.95, 0.95),
    st.booleans(),
    st.integers(0, 1000),
)
def test_these_kernels_are_positive_semi_definite(
    kernel, bandwidth, rho, prewhiten, seed
):
    S = (
        HACCovariance(kernel, bandwidth, prewhiten=prewhiten)
        .fit(persistent(20, 4, rho, seed))
        .covariance_
    )
    assert np.linalg.eigvalsh(S).min() > -1e-12 * np.trace(S)


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
@pytest.mark.parametrize(
    "estimator",
    [
        HACCovariance(),
        HACCovariance("parzen", "newey-west", prewhiten=True),
        VARCovariance("aic"),
        FactorCovariance(),
        CosineCovariance(),
    ],
    ids=repr,
)
@pytest.mark.slow_cases
def test_units_change_only_the_units(estimator, exponents):
    G, scale = persistent(), 10.0 ** np.array(exponents)
    expected = estimator.fit(G).covariance_ * np.outer(scale, scale)
    assert_allclose(estimator.fit(G * scale).covariance_, expected, rtol=1e-7)
