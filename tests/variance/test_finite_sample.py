"""Corrected variances against literal formulas, the jackknife and simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
from models import (
    euler_gmm,
    iv,
    normal_sample,
    normal_smm,
    with_labels,
    within_monte_carlo_error,
)
from numpy.testing import assert_allclose
from scipy import fft, linalg, stats

from skgmm import GMMRegressor, NonlinearGMM
from skgmm.covariance import CosineCovariance, RobustCovariance
from skgmm.datasets import make_euler, make_iv, make_time_series_iv
from skgmm.exceptions import CovarianceWarning
from skgmm.resampling import monte_carlo

X, y = make_iv(120, heteroskedastic=True, random_state=0)
R, Z = (
    np.column_stack([np.ones(120), X[:, 0]]),
    np.column_stack([np.ones(120), X[:, 1:]]),
)


def test_a_mean_gets_students_interval():
    fit = GMMRegressor(exogenous=[], inference="finite-sample").fit(X, y)
    assert_allclose(fit.conf_int()[0], stats.ttest_1samp(y, 0).confidence_interval())
    no_lags = GMMRegressor(exogenous=[], inference="finite-sample", bandwidth=0).fit(
        X, y
    )
    assert_allclose(no_lags.conf_int(), fit.conf_int())


def test_two_means_get_hotellings_test():
    fit = GMMRegressor(exogenous=[], inference="finite-sample").fit(X, X[:, 1:3])
    mean = X[:, 1:3].mean(axis=0)
    t2 = 120 * mean @ np.linalg.solve(np.cov(X[:, 1:3].T), mean)
    assert fit.wald_test((np.eye(2), 0)).pvalue == pytest.approx(
        stats.f.sf(t2 * 118 / (2 * 119), 2, 118)
    )


def test_cosine_inference_is_an_exact_regression_in_a_location_model():
    """Gaussian cosine terms are independent, so least squares on them is exact."""
    model = NonlinearGMM(
        lambda p, X, y: X[:, :4] - [p[0], 0, 0, 0],
        start=[0],
        covariance=CosineCovariance(10),
        inference="finite-sample",
    )
    terms = fft.dct(X[:, :4], axis=0, norm="ortho")[:11]
    level = np.sqrt(120) * np.eye(11)[0]
    exact = sm.OLS(terms[:, 0], np.column_stack([level, terms[:, 1:]])).fit()
    assert_allclose(model.fit(X).conf_int()[0], exact.conf_int()[0], rtol=1e-7)


def test_two_step_equals_windmeijers_formula_times_the_factor():
    n, D = 120, -Z.T @ R / 120

    def step(W):
        bread = np.linalg.solve(D.T @ W @ D, D.T @ W)
        return -bread @ Z.T @ y / n, bread

    first, bread = step(np.linalg.inv(Z.T @ Z))
    G = Z * (y - R @ first)[:, None]
    S = np.cov(G.T, bias=True)
    second, H = step(W := np.linalg.inv(S))
    mean = Z.T @ (y - R @ second) / n
    cross = [np.cov((-Z * x[:, None]).T, G.T, bias=True)[:5, 5:] for x in R.T]
    F = np.column_stack([H @ (c + c.T) @ W @ mean for c in cross])
    V1, V2 = bread @ S @ bread.T / n, np.linalg.inv(D.T @ W @ D) / n
    corrected, J = V2 + F @ V2 + V2 @ F.T + F @ V1 @ F.T, n * mean @ W @ mean
    fit = iv(inference="finite-sample", variance="last-weight").fit(X, y)
    assert_allclose(fit.cov_params_, corrected * (1 + J / n) * n / (n - 4), rtol=1e-7)
    assert_allclose(
        np.diff(fit.conf_int())[:, 0] / 2, fit.std_errors_ * stats.t.ppf(0.975, n - 4)
    )
    assert fit.j_test().pvalue == pytest.approx(
        stats.f.sf(J * (n - 3) / (3 * n), 3, n - 3)
    )


def test_clustered_two_step_equals_the_literal_correction():
    A = Z.reshape(20, 6, 5).mT @ R.reshape(20, 6, 2)
    b = (Z * y[:, None]).reshape(20, 6, 5).sum(axis=1)
    D, spread = A.mean(axis=0), A - A.mean(axis=0)

    def step(W):
        H = np.linalg.solve(D.T @ W @ D, D.T @ W)
        sums = b - A @ H @ b.mean(axis=0)
        return H, sums - sums.mean(axis=0), sums.mean(axis=0)

    H1, h1, _ = step(np.linalg.inv(Z.T @ Z))
    H2, _, mean = step(W := np.linalg.inv(h1.T @ h1 / 20))
    F = np.column_stack(
        [H2 @ (d.T @ h1 + h1.T @ d) @ W @ mean / 20 for d in spread.T.mT]
    )
    H = H2 + F @ H1
    Q, u = np.linalg.qr(Z @ H.T)[0], y - R @ H2 @ b.mean(axis=0)
    M, loadings = np.eye(120) - Q @ Q.T, (Z @ H.T).reshape(20, 6, 2) / 20
    stretched = [
        linalg.fractional_matrix_power(M[g, g], -0.75) @ (M @ u)[g]
        for g in (slice(i, i + 6) for i in range(0, 120, 6))
    ]
    scores = np.einsum("cik,ci->ck", loadings, stretched)
    expected = scores.T @ scores * (1 - 1 / 20) ** 0.5 * 19 * (1 + mean @ W @ mean) / 16
    fit = iv(clusters=5, inference="finite-sample").fit(with_labels(X, 6), y)
    assert_allclose(fit.cov_params_, expected, rtol=1e-7)


def test_the_leverage_correction_lies_between_hc2_and_the_jackknife():
    options = [{"leverage": "hc2"}, {"inference": "finite-sample"}, {"leverage": "hc3"}]
    fits = [GMMRegressor(exogenous=[0], **option).fit(X, y) for option in options]
    assert (np.diff([fit.std_errors_[1] for fit in fits]) > 0).all()
    assert_allclose(fits[1].param_df_, fits[0].param_df_)


def test_homoskedastic_least_squares_gets_its_exact_intervals():
    fits = [
        GMMRegressor(covariance="homoskedastic", inference=i).fit(X, y)
        for i in ("dof", "finite-sample")
    ]
    assert_allclose(fits[0].conf_int(), fits[1].conf_int())


@pytest.mark.slow
def test_iterated_matches_the_response_to_shifted_moments():
    """Under centring, shifting every row's moments is a change in their mean."""

    def fit(shift, **options):
        model = NonlinearGMM(
            lambda p, X, y: Z * (y - R @ p)[:, None] + shift,
            start=[0, 1],
            weighting="iterated",
            tol=1e-11,
            **options,
        )
        return model.fit(X, y)

    centred = {"covariance": RobustCovariance(center=True)}
    response = np.column_stack(
        [
            (fit(h, **centred).params_ - fit(-h, **centred).params_) / 2e-4
            for h in 1e-4 * np.eye(5)
        ]
    )
    ours = fit(0, inference="finite-sample", variance="last-weight")
    factor = (120 + 120 * ours.objective_) / 116
    assert_allclose(
        ours.cov_params_,
        factor * response @ ours.moment_covariance_ @ response.T / 120,
        rtol=1e-4,
    )


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "cue"])
@pytest.mark.parametrize(
    "case", ["linear", "centred", "clusters", "homoskedastic weight", "nonlinear"]
)
@pytest.mark.slow
def test_misspecification_robust_equals_the_infinitesimal_jackknife(weighting, case):
    if case == "nonlinear":
        data, make = (make_euler(60, random_state=0), None), euler_gmm
        data[0][:, 1] *= data[0][:, 3] ** 0.2
    else:
        data, make = (X[:60], y[:60] + 0.3 * X[:60, 1]), iv
    options = {"weighting": weighting, "weight_type": "frequency"}
    if case == "centred":
        options["covariance"] = RobustCovariance(center=True)
    if case == "homoskedastic weight" and weighting != "one-step":
        options["weight_covariance"] = "homoskedastic"
    size = 3 if case == "clusters" else 1
    units = np.arange(60) // size

    def refit(unit, change):
        # Many copies of each unit let one more or less stand for a derivative.
        counts = 200 + change * (np.arange(60 // size) == unit)
        if size == 1:
            return make(**options).fit(*data, counts).params_
        rows = np.arange(60).reshape(-1, size).repeat(counts, axis=0).ravel()
        return (
            make(clusters=5, **options)
            .fit(with_labels(data[0][rows], size), data[1][rows])
            .params_
        )

    influence = np.array(
        [100 * (refit(unit, 1) - refit(unit, -1)) for unit in np.unique(units)]
    )
    labelled = (with_labels(data[0], size), data[1]) if size > 1 else data
    fit = make(
        variance="misspecification-robust", clusters=5 if size > 1 else None, **options
    ).fit(*labelled)
    assert_allclose(fit.std_errors_, np.sqrt(np.sum(influence**2, axis=0)), rtol=1e-3)


@pytest.mark.slow
def test_misspecification_robust_errors_match_the_spread_under_false_moments():
    def dgp(rng):
        X, y = make_iv(1000, strength=0.2, random_state=rng)
        return X, y + 0.5 * (X[:, 1] - X[:, 2])

    models = {v: iv(variance=v) for v in ("sandwich", "misspecification-robust")}
    ratios = monte_carlo(models, dgp, {"x0": 1}, n_replications=500, random_state=0)[
        "std_error_ratio"
    ]
    assert ratios[0] < 0.7
    assert ratios[1] == pytest.approx(1, abs=3.3 / np.sqrt(1000))


def test_misspecification_robust_smm_agrees_when_the_model_is_right():
    sample = normal_sample(20_000)
    for weighting in ("one-step", "two-step"):
        errors = [
            normal_smm(n_simulations=2, variance=v, weighting=weighting)
            .fit(sample)
            .std_errors_
            for v in ("sandwich", "misspecification-robust")
        ]
        assert_allclose(*errors, rtol=0.03)


def test_finite_sample_smm_counts_the_noise_in_its_weight():
    sample = normal_sample(200)
    options = [{"inference": "finite-sample"}, {"variance": "misspecification-robust"}]
    fit, robust = (normal_smm(**option).fit(sample) for option in options)
    assert_allclose(
        fit.cov_params_, robust.cov_params_ * 200 * (1 + fit.objective_) / 198
    )


def clustered(rng):
    (X, y), (shared, common) = (
        make_iv(n, strength=0.6, random_state=rng) for n in (500, 20)
    )
    return with_labels((X + shared.repeat(25, axis=0)) / np.sqrt(2), 25), (
        y + common.repeat(25)
    ) / np.sqrt(2)


DESIGNS = {
    "persistent": (
        lambda rng: make_time_series_iv(250, strength=0.6, random_state=rng),
        {"covariance": CosineCovariance()},
    ),
    "heteroskedastic": (
        lambda rng: make_iv(
            150,
            n_instruments=10,
            endogeneity=0.3,
            heteroskedastic=True,
            random_state=rng,
        ),
        {"instruments": range(1, 11)},
    ),
    "clustered": (clustered, {"clusters": 5}),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_intervals_cover_where_textbook_ones_do_not(design):
    dgp, options = DESIGNS[design]
    models = {i: iv(inference=i, **options) for i in ("asymptotic", "finite-sample")}
    result = monte_carlo(models, dgp, {"x0": 1}, n_replications=1000, random_state=0)
    draws = result.replications["finite-sample"]
    assert result["coverage"][0] < 0.92
    assert within_monte_carlo_error(
        (draws["lower"][:, 1] < 1) & (draws["upper"][:, 1] > 1), 0.95
    )
    assert within_monte_carlo_error(draws["j_pvalue"] < 0.05, 0.05)
    assert result["width"][1] < 1.6 * result["width"][0]


def test_summary_points_to_finite_sample_inference_only_when_it_matters():
    hint = 'inference="finite-sample"'
    assert hint in str(iv(clusters=5).fit(with_labels(X), y).summary())
    assert hint not in str(
        iv(clusters=5, inference="finite-sample").fit(with_labels(X), y).summary()
    )
    assert hint not in str(iv().fit(*make_iv(random_state=0)).summary())


def test_no_degrees_of_freedom_means_no_standard_errors():
    with pytest.warns(CovarianceWarning) as caught:
        fit = iv(inference="finite-sample", bandwidth=119).fit(X, y)
    assert any("no degrees of freedom" in str(w.message) for w in caught)
    assert np.isnan(fit.std_errors_).all()


@pytest.mark.filterwarnings("ignore:HACCovariance takes no frequency weights")
@pytest.mark.filterwarnings("ignore:Rows whose `sample_weight` is zero")
@pytest.mark.parametrize("kind", ["frequency", "sampling"])
def test_a_kernels_corrections_follow_rows_that_are_repeated_or_left_out(kind):
    X, y = make_time_series_iv(300, random_state=0)
    w = np.random.default_rng(0).integers(0, 3 if kind == "frequency" else 2, 300)
    options = {"bandwidth": 4, "inference": "finite-sample"}
    weighted = iv(weight_type=kind, **options).fit(X, y, w)
    plain = iv(**options).fit(X.repeat(w, axis=0), y.repeat(w))
    assert_allclose(weighted.std_errors_, plain.std_errors_, rtol=1e-6)
    assert_allclose(weighted.param_df_, plain.param_df_, rtol=1e-6)
