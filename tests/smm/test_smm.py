"""SMMEstimator: its forms, its shocks and the noise in its standard errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import (
    first,
    iv,
    line,
    location_scale,
    normal_sample,
    normal_smm,
    outcome,
    powers,
    smm_iv,
    with_labels,
    within_monte_carlo_error,
)
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from scipy.special import ndtr
from sklearn.base import clone

from skgmm import GMMRegressor, SMMEstimator
from skgmm.covariance import (
    ClusterCovariance,
    FactorCovariance,
    HACCovariance,
    VARCovariance,
)
from skgmm.datasets import make_iv
from skgmm.exceptions import DataWarning, IdentificationWarning
from skgmm.moments import OptimalInstruments, Quantiles
from skgmm.resampling import monte_carlo

SAMPLE = normal_sample()
X, y = make_iv(random_state=0)


def shifted(params, shocks, X):
    return params[0] + shocks


def mean_model(moment_func=lambda X, y: X, **options):
    return normal_smm(moment_func, shifted, start={"mu": 0}, **options)


@pytest.mark.parametrize(("count", "length"), [(1, None), (5, None), (2, 2000)])
def test_the_mean_has_its_closed_form(count, length):
    shocks = np.random.default_rng(0).normal(size=(count, length or 500))
    fit = mean_model(shocks=shocks).fit(SAMPLE)
    assert fit.params_[0] == pytest.approx(SAMPLE.mean() - shocks.mean())
    expected = np.sqrt(SAMPLE.var() * (1 / 500 + 1 / shocks.size))
    assert fit.std_errors_[0] == pytest.approx(expected)
    drawn = mean_model(n_simulations=count, simulation_length=length, burn_in=50).fit(
        SAMPLE
    )
    assert drawn.std_errors_[0] == pytest.approx(expected)


def test_j_includes_the_simulation_noise():
    fit = normal_smm(n_simulations=2).fit(SAMPLE)
    S = 1.5 * np.cov(powers(SAMPLE, None).T, bias=True)
    assert_allclose(fit.moment_covariance_, S)
    assert fit.j_test().statistic == pytest.approx(
        500 * fit.moment_means_ @ np.linalg.solve(S, fit.moment_means_)
    )
    assert_allclose(fit.data_moments_, powers(SAMPLE, None).mean(axis=0))


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "cue"])
def test_a_conditional_model_is_gmm_on_the_differences(weighting):
    shocks = np.random.default_rng(0).normal(size=(3, 500))
    fit = smm_iv(shocks=shocks, weighting=weighting, clusters=5).fit(with_labels(X), y)
    linear = iv(
        weighting=weighting, clusters=5, covariance=ClusterCovariance(center=True)
    )
    linear.fit(with_labels(X), y - shocks.mean(axis=0))
    assert_allclose(fit.params_, linear.params_, atol=1e-5)
    assert_allclose(fit.std_errors_, linear.std_errors_, rtol=1e-4)


def test_nearly_collinear_moments_still_get_their_second_step():
    data = X + [0, 1e4, 1e4, 1e4, 1e4]
    model = smm_iv(instruments=None, weighting="iterated")
    model.set_params(
        moment_func=lambda X, y: np.column_stack([y, y[:, None] * X[:, 1:]])
    )
    assert_allclose(
        model.fit(data, y).params_,
        smm_iv(weighting="iterated").fit(X, y).params_,
        atol=1e-4,
    )


@pytest.mark.slow
def test_smm_tends_to_gmm():
    fit, linear = smm_iv(n_simulations=2000, vectorized=True).fit(X, y), iv().fit(X, y)
    assert_allclose(fit.params_, linear.params_, atol=0.1 * linear.std_errors_.max())
    assert_allclose(fit.std_errors_, linear.std_errors_, rtol=0.01)


def test_the_default_model_is_a_gaussian_regression():
    fit, ols = (
        SMMEstimator(random_state=0, n_simulations=50).fit(X, y),
        GMMRegressor().fit(X, y),
    )
    assert (np.abs(fit.params_[:-1] - ols.params_) < 0.5 * ols.std_errors_).all()
    assert fit.params_[-1] == pytest.approx(np.std(y - ols.predict(X)), rel=0.02)
    assert_allclose(fit.predict(X), fit.params_[0] + X @ fit.params_[1:-1])


@pytest.mark.slow
def test_every_form_of_shocks_gives_the_same_fit():
    expected = normal_smm().fit(SAMPLE).params_
    forms = [
        normal_smm(shocks=lambda rng, n: rng.standard_normal(n)),
        normal_smm(
            simulator=lambda p, rng, X: location_scale(
                p, rng.standard_normal(len(X)), X
            ),
            shocks="rng",
        ),
        normal_smm(vectorized=True),
    ]
    for model in forms:
        assert np.array_equal(model.fit(SAMPLE).params_, expected)
    assert not np.allclose(normal_smm(random_state=1).fit(SAMPLE).params_, expected)


@pytest.mark.slow
def test_functions_see_frames_without_the_label_columns():
    frame = pd.DataFrame(
        {"t": np.arange(500)[::-1], "v": SAMPLE[:, 0], "g": np.arange(500) // 5}
    )

    def moments(X, y):
        assert list(X.columns) == ["v"]
        return {"mean": X["v"], "square": X["v"] ** 2}

    fit = normal_smm(moments, time="t", clusters="g").fit(frame)
    assert fit.moment_names_ == ["mean", "square"]
    assert list(fit.simulate(frame, n_samples=7).columns) == ["v"]
    assert not hasattr(fit, "predict")


def study(model, dgp, truth, replications=400):
    result = monte_carlo(model, dgp, truth, n_replications=replications, random_state=0)
    draws = next(iter(result.replications.values()))
    # The spread of 400 draws is known to 3.5%.
    assert_allclose(result["std_error_ratio"], 1, atol=3.3 / np.sqrt(2 * replications))
    for j, value in enumerate(truth):
        assert within_monte_carlo_error(
            (draws["lower"][:, j] < value) & (value < draws["upper"][:, j]), 0.95
        )
    return result


def normal_dgp(rng):
    return normal_sample(seed=rng), None


def two_powers(X, y):
    return np.hstack([X, X * X])


@pytest.mark.parametrize("count", [1, 2, 10])
@pytest.mark.slow
def test_unconditional_intervals_cover(count):
    model = normal_smm(two_powers, n_simulations=count, vectorized=count > 2)
    study(model, normal_dgp, [1, 1])


@pytest.mark.parametrize("count", [1, 2, 10])
@pytest.mark.slow
def test_conditional_intervals_cover(count):
    model = smm_iv(n_simulations=count, vectorized=count > 2)
    study(model, lambda rng: make_iv(random_state=rng), [0, 1])


@pytest.mark.parametrize("reduction", ["antithetic", "sobol"])
@pytest.mark.slow
def test_variance_reduction_shows_in_the_standard_errors(reduction):
    model = normal_smm(
        two_powers, n_simulations=2, variance_reduction=reduction, n_covariance_draws=60
    )
    ratio = (
        model.fit(SAMPLE).std_errors_
        / normal_smm(two_powers, n_simulations=2).fit(SAMPLE).std_errors_
    )
    # Mirrored shocks cancel in the mean, but are one draw for the variance.
    expected = np.sqrt([1, 2 if reduction == "antithetic" else 1]) / np.sqrt(1.5)
    assert_allclose(ratio, expected, rtol=0.1)
    study(model, normal_dgp, [1, 1], 200)


@pytest.mark.parametrize("reduction", ["antithetic", "sobol"])
def test_variance_reduction_works_within_rows(reduction):
    plain, reduced = (
        smm_iv(n_simulations=4, variance_reduction=r).fit(X, y)
        for r in (None, reduction)
    )
    exact = iv().fit(X, y).std_errors_
    assert (reduced.std_errors_ < 1.06 * exact).all()
    assert (plain.std_errors_ > 1.06 * exact).all()


def test_sobol_shocks_leave_a_time_series_unbiased():
    def ar(params, shocks, X):
        return lfilter([1], [1, -params[0]], shocks)

    series = ar([0.5], np.random.default_rng(0).normal(size=5000), None)[:, None]
    model = normal_smm(
        lambda X, y: X[1:] * X[:-1],
        ar,
        start=[0],
        variance_reduction="sobol",
        kernel="bartlett",
    )
    fit = model.fit(series)
    assert abs(fit.params_[0] - 0.5) < 3.3 * fit.std_errors_[0] < 0.06


def test_the_second_set_of_draws_estimates_the_same_covariance():
    data = make_iv(5000, random_state=0)
    fits = [
        smm_iv(n_simulations=2, covariance_source=s, n_covariance_draws=n).fit(*data)
        for s, n in [("data", None), ("simulation", 40)]
    ]
    assert_allclose(fits[1].moment_covariance_, 1.5 * np.eye(5), atol=0.1)
    assert_allclose(fits[0].std_errors_, fits[1].std_errors_, rtol=0.04)


def probit_sample(rng, n=2000):
    x = rng.normal(size=(n, 2))
    return x, (0.3 + x @ [1, -0.5] + rng.normal(size=n) > 0).astype(float)


def choice(params, shocks, X):
    return params[0] + X @ params[1:] + shocks > 0


def probit(**options):
    return SMMEstimator(
        choice,
        outcome,
        instruments=[0, 1],
        start=np.zeros(3),
        random_state=0,
        **options,
    )


def test_a_frequency_simulator_lands_near_maximum_likelihood():
    x, chosen = probit_sample(np.random.default_rng(0))
    fit, peer = (
        probit().fit(x, chosen),
        sm.Probit(chosen, sm.add_constant(x)).fit(disp=0),
    )
    assert fit.converged_
    assert (np.abs(fit.params_ - peer.params) < 3 * fit.std_errors_).all()
    assert_allclose(fit.std_errors_, peer.bse, rtol=0.12)
    assert_allclose(fit.predict(x), ndtr(sm.add_constant(x) @ fit.params_), atol=0.003)
    assert set(fit.simulate(x, random_state=0)) == {0, 1}


@pytest.mark.slow
def test_frequency_simulator_intervals_cover():
    study(probit(n_simulations=2, vectorized=True), probit_sample, [0.3, 1, -0.5], 150)


def test_a_partly_analytic_simulator_has_less_noise():
    x, chosen = probit_sample(np.random.default_rng(0))

    def probability(params, shocks, X):
        return ndtr((params[0] + X @ params[1:] + 0.3 * shocks) / np.sqrt(1 - 0.3**2))

    smooth = (
        probit(n_simulations=1)
        .set_params(simulator=None, expected_moment_func=probability)
        .fit(x, chosen)
    )
    ratio = smooth.std_errors_ / probit(n_simulations=1).fit(x, chosen).std_errors_
    assert_allclose(ratio, np.sqrt(0.53), rtol=0.15)


def test_unconditional_expected_moments_add_only_their_own_noise():
    model = SMMEstimator(
        None,
        lambda X, y: X,
        expected_moment_func=lambda p, e, X: p[0] + 0.5 * e,
        start=[0],
        n_simulations=1,
        n_covariance_draws=2000,
        random_state=0,
    )
    assert model.fit(SAMPLE).moment_covariance_[0, 0] == pytest.approx(
        SAMPLE.var() + 0.25, abs=0.03
    )


def test_dynamic_moments_from_one_step_draws():
    series = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=3000))
    fit = smm_iv(instruments=[0], n_simulations=5).fit(series[:-1, None], series[1:])
    assert abs(fit.params_[1] - 0.6) < 3.3 * fit.std_errors_[1]
    assert fit.std_errors_[1] == pytest.approx(np.sqrt(1.2 * 0.64 / 3000), rel=0.1)


def test_optimal_instruments_help_a_simulated_model():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, size=(2000, 1))

    def simulator(params, shocks, X):
        return line(params, X) + np.exp(first(X)) * shocks

    target = simulator([0, 1], rng.normal(size=2000), x)
    plain, best = (
        smm_iv(instruments=z).set_params(simulator=simulator).fit(x, target)
        for z in ([0], OptimalInstruments([0]))
    )
    assert best.std_errors_[1] < 0.6 * plain.std_errors_[1]
    assert abs(best.params_[1] - 1) < 3.3 * best.std_errors_[1]


def mean_statistic(X, y):
    return np.array([np.mean(X)])


@pytest.mark.parametrize(
    "options", [{}, {"clusters": 1}, {"bandwidth": 9}, {"bandwidth": 4, "time": 1}]
)
@pytest.mark.slow_cases
def test_bootstrapped_statistics_follow_clusters_time_and_kernel(options):
    series = lfilter(
        [1], [1, -0.7], np.random.default_rng(0).normal(size=(2000, 1)), axis=0
    )
    data = with_labels(series, 5) if len(options) > ("bandwidth" in options) else series
    rows, bare = (
        mean_model(f, **options).fit(data) for f in (lambda X, y: X, mean_statistic)
    )
    assert bare.params_ == pytest.approx(rows.params_)
    assert bare.std_errors_ == pytest.approx(rows.std_errors_, rel=0.08)


@pytest.mark.parametrize("source", ["data", "simulation"])
@pytest.mark.slow
def test_the_median_gets_its_known_variance(source):
    n = 1001
    X = normal_sample(n)
    model = mean_model(Quantiles([0.5]), covariance_source=source)
    fit = model.set_params(n_covariance_draws=4000, n_simulations=1).fit(X)
    variance = np.pi / 2 / n
    if source == "data":
        # The bootstrap median is each order statistic with a known probability.
        chances = np.diff(
            stats.beta.cdf(np.arange(n + 1) / n, (n + 1) / 2, (n + 1) / 2)
        )
        variance = np.cov(np.sort(X[:, 0]), aweights=chances, ddof=0)
    # 4000 draws give a spread to 1.2%.
    assert fit.std_errors_[0] == pytest.approx(np.sqrt(2 * variance), rel=0.04)


def test_conditional_statistics_do_not_count_the_variation_of_x():
    x = 10 * np.random.default_rng(0).normal(size=(500, 1))
    model = SMMEstimator(
        lambda p, e, X: p[0] + X[:, 0] + e,
        lambda X, y: [y.mean()],
        start=[0],
        random_state=0,
    )
    fit = model.fit(x, x[:, 0] + normal_sample(seed=1)[:, 0])
    assert fit.std_errors_[0] == pytest.approx(np.sqrt(1.05 / 500), rel=0.12)


def test_published_moments_equal_the_fit_to_their_data():
    def named(X, y):
        return dict(zip("abc", powers(X, y).T, strict=True))

    fit, G = (
        normal_smm(named).fit(SAMPLE),
        pd.DataFrame(named(SAMPLE, None))[list("cab")],
    )
    published = normal_smm(named).fit_moments(G.mean(), G.cov(ddof=0) / 500, 500)
    # The draws' twentieth of S is measured, and not inferred.
    assert_allclose(published.params_, fit.params_, atol=0.02 * fit.std_errors_.min())
    assert_allclose(published.std_errors_, fit.std_errors_, rtol=0.01)
    assert published.j_test().pvalue == pytest.approx(fit.j_test().pvalue, abs=0.01)
    assert published.score(SAMPLE) == pytest.approx(fit.score(SAMPLE), rel=0.01)


def test_first_weights_are_what_their_names_say():
    G = powers(SAMPLE, None)
    weights = {
        "percent": G.mean(axis=0) ** -2,
        "diagonal": 1 / G.var(axis=0),
        "auto": 1 / G.var(axis=0),
        "identity": np.ones(3),
    }
    for name, diagonal in weights.items():
        fit = normal_smm(weighting="one-step", initial_weight=name).fit(SAMPLE)
        assert_allclose(fit.weight_matrix_, np.diag(diagonal))
    with pytest.raises(ValueError, match="zero: 'm0'"):
        normal_smm(weighting="one-step", initial_weight="percent").fit(
            SAMPLE - SAMPLE.mean()
        )


@pytest.mark.parametrize(
    "covariance", [VARCovariance(), FactorCovariance(), HACCovariance()], ids=repr
)
def test_any_covariance_weights_a_simulated_model(covariance):
    fit = normal_smm(covariance=covariance).fit(SAMPLE)
    expected = 1.05 * covariance.fit(powers(SAMPLE, None)).covariance_
    assert_allclose(np.linalg.inv(fit.weight_matrix_), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"n_simulations": 1},
        {},
        {"variance_reduction": "antithetic"},
        {"moments": [0, 1, 2]},
    ],
)
@pytest.mark.slow_cases
def test_a_scale_that_mean_predictions_cannot_identify_is_named(options):
    model = smm_iv(start={"const": 0, "slope": 0, "sigma": 1}, **options)
    model.set_params(simulator=lambda p, shocks, X: line(p, X) + p[2] * shocks)
    with pytest.warns(IdentificationWarning, match="'sigma' is not identified"):
        fit = clone(model).fit(X, y)
    assert np.isfinite(fit.std_errors_).tolist() == [True, True, False]
    held = model.set_params(restrictions={"sigma": 1}).fit(X, y)
    assert_allclose(fit.conf_int()[:2], held.conf_int()[:2], rtol=1e-5)
    assert fit.j_test().df == held.j_test().df


def test_randomness_outside_the_shocks_is_detected():
    with pytest.raises(ValueError, match="draws its own random numbers"):
        normal_smm(
            simulator=lambda p, e, X: np.random.default_rng().normal(p[0], p[1], len(e))
        ).fit(SAMPLE)
    with pytest.warns(DataWarning, match="ignore its shocks"):
        normal_smm(
            simulator=lambda p, e, X: np.random.default_rng(1).normal(
                p[0], p[1], len(e)
            )
        ).fit(SAMPLE)


def test_predict_uses_fresh_shocks_per_row_when_rows_depend_on_each_other():
    def simulator(params, shocks, X):
        return (params[0] + lfilter([0.6], [1, -0.8], shocks)) ** 2

    x = np.zeros((2000, 1))
    target = simulator([2], np.random.default_rng(0).normal(size=2000), x)
    fit = SMMEstimator(
        simulator, outcome, start=[1], kernel="bartlett", random_state=0
    ).fit(x, target)
    assert fit.predict(x).mean() == pytest.approx(fit.params_[0] ** 2 + 1, rel=0.02)


def test_an_array_of_shocks_serves_new_rows():
    fit = smm_iv(shocks=np.random.default_rng(0).normal(size=(4, 500))).fit(X, y)
    assert_allclose(fit.predict(X[:7]), fit.predict(X)[:7])
    assert_allclose(fit.predict(X), line(fit.params_, X), atol=3.3 / np.sqrt(1000))
    assert np.isfinite(fit.score(X[:50], y[:50]))


def test_progress_goes_to_standard_error(capsys):
    normal_smm(verbose=True).fit(SAMPLE)
    assert "objective=" in capsys.readouterr().err
    normal_smm().fit(SAMPLE)
    assert capsys.readouterr() == ("", "")
