"""Moments that jump beside moments that do not, against their analytic derivatives."""

import numpy as np
import pytest
from models import within_monte_carlo_error
from numpy.testing import assert_allclose
from scipy.stats import lognorm, norm

from skgmm import NonlinearGMM, SMMEstimator
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.space import ParameterSpace
from skgmm.exceptions import GMMWarning

DENSITY = norm.pdf(0)


def sample(n, seed=0, spread=3.0):
    return np.random.default_rng(seed).normal(5, [spread, 1, 1], (n, 3))


def share_below_mean(params, X, y):
    return np.column_stack([X[:, 0] - params[0], (X[:, 1] <= params[0]) - params[1]])


def with_exponential(params, X, y):
    """Add a curved moment, which holds at a mean of 5."""
    curved = np.exp(X[:, 2] - params[0]) - np.exp(0.5)
    return np.column_stack([share_below_mean(params, X, y), curved])


def density_error(n, width):
    """Return 3.3 standard errors of a density taken from the rows within +-width."""
    return 3.3 * np.sqrt(DENSITY / (2 * width * n))


@pytest.mark.parametrize("n", [200, 1000, 100_000])
def test_a_share_below_an_estimated_mean(n):
    X = sample(n)
    fit = NonlinearGMM(share_below_mean, start=[4, 0.4]).fit(X)
    assert_allclose(fit.params_, [X[:, 0].mean(), (X[:, 1] <= X[:, 0].mean()).mean()])
    assert_allclose(fit.jacobian_[[0, 1], [0, 1]], -1, rtol=1e-7)
    assert fit.jacobian_[0, 1] == 0
    expected = np.sqrt((0.25 + 9 * DENSITY**2) / n)
    assert fit.std_errors_[1] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("moments", [share_below_mean, with_exponential])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_small_samples_show_their_jumps(moments):
    for seed in range(5):
        fit = NonlinearGMM(moments, start=[4, 0.4]).fit(sample(30, seed, spread=1))
        assert fit.jacobian_[1, 0] > 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "one-step"},
        {"weighting": "iterated"},
        {"weighting": "cue"},
        {"inference": "finite-sample"},
        {"optimizer": "derivative-free"},
        {"optimizer": "nelder-mead"},
        {"bounds": [(0, 9), (0, 1)], "n_starts": 2, "random_state": 0},
        {"n_starts": 2, "random_state": 0},
        {"moments": [0, 1]},
        {"moments": [1, 2]},
    ],
    ids=str,
)
def test_each_entry_gets_its_own_kind_of_step(options):
    X = sample(2000)
    fit = NonlinearGMM(with_exponential, start={"mean": 4.5, "share": 0.4}, **options)
    fit.fit(X)
    D, mean = fit.jacobian_, fit.params_[0]
    assert D[2, 0] == pytest.approx(-np.exp(X[:, 2] - mean).mean(), rel=1e-7)
    assert D[1, 0] == pytest.approx(DENSITY, abs=density_error(2000, 0.15))
    assert_allclose(D[:, 1], [0, -1, 0], rtol=1e-7)


def test_the_robust_variance_counts_the_jumps():
    fit = NonlinearGMM(share_below_mean, start=[4, 0.4])
    fit.set_params(variance="misspecification-robust").fit(sample(5000))
    expected = np.sqrt((0.25 + 9 * DENSITY**2) / 5000)
    assert fit.std_errors_[1] == pytest.approx(expected, rel=0.25)


def test_an_unfitted_share_beside_a_smooth_fit():
    def moments(params, X, y):
        return with_exponential([params[0], 0.5], X, y)

    X = sample(2000)
    fit = NonlinearGMM(moments, start=[4.5], moments=[0, 2]).fit(X)
    assert fit.jacobian_[1, 0] == pytest.approx(DENSITY, abs=density_error(2000, 0.15))
    exact = -np.exp(X[:, 2] - fit.params_[0]).mean()
    assert fit.jacobian_[2, 0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("jump", [1.0, 0.1])
@pytest.mark.parametrize("n", [500, 50_000])
def test_a_smooth_term_plus_a_jump(jump, n):
    def moments(params, X, y):
        return X[:, 2] - params[0] - jump * ((X[:, 1] <= params[0]) - 0.5)

    fit = NonlinearGMM(moments, start=[4.0]).fit(sample(n))
    added = (-1 - fit.jacobian_[0, 0]) / jump
    assert added == pytest.approx(DENSITY, abs=density_error(n, n**-0.2 / 2))


def test_a_weak_jump_gets_a_step_of_its_own_width():
    fit = NonlinearGMM(share_below_mean, start=[4, 0.4]).fit(sample(4000, spread=0.05))
    assert fit.jacobian_[1, 0] == pytest.approx(DENSITY, abs=density_error(4000, 0.1))


@pytest.mark.parametrize("j", range(5))
def test_a_jump_in_any_one_of_several_parameters(j):
    def moments(params, X, y):
        return np.column_stack(
            [X[:, :5] - params[:5], (X[:, 5] <= params[j]) - params[5]]
        )

    X = np.random.default_rng(j).normal(size=(100, 6))
    D = NonlinearGMM(moments, start=np.full(6, 0.3)).fit(X).jacobian_
    assert D[5, j] > 0
    D[5, j] = 0
    assert_allclose(D, -np.eye(6), rtol=1e-7)


def test_a_mean_that_falls_on_a_tie():
    x = np.tile(np.arange(101.0), 5)[:, None]
    fit = NonlinearGMM(share_below_mean, start=[40, 0.4]).fit(np.hstack([x, x]))
    assert fit.jacobian_[1, 0] == pytest.approx(1 / 101, rel=0.15)


def check_quantile(x, law, tau, start, with_mean):
    """Compare the estimate and its standard error with the law's own."""

    def moments(params, X, y):
        both = np.column_stack([(params[0] >= X) - tau, (X - params[-1]) / law.std()])
        return both[:, : len(params)]

    fit = NonlinearGMM(moments, start=[start] * (1 + with_mean)).fit(x[:, None])
    error = np.sqrt(tau * (1 - tau) / len(x)) / law.pdf(law.ppf(tau))
    assert fit.converged_
    assert "Jacobian" in fit.summary().conventions
    assert fit.params_[0] == pytest.approx(np.quantile(x, tau), abs=error)
    assert 1 / 1.5 < fit.std_errors_[0] / error < 1.5


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("level", [0, 1e5])
@pytest.mark.slow_cases
def test_a_quantile_whose_moment_is_exactly_zero(level, with_mean):
    for seed in range(10):
        x = np.random.default_rng(seed).normal(level, 1, 1000)
        check_quantile(x, norm(level), 0.5, level + 0.2, with_mean)


def even_sample(law, n):
    return law.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("row", [15, 43, 60])
def test_a_quantile_that_starts_on_an_observation(row, with_mean):
    law = lognorm(0.3, scale=250)
    x = even_sample(law, 88)
    check_quantile(x, law, 0.5, x[row], with_mean)


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("start", [250, 320, 400, 500])
@pytest.mark.slow_cases
def test_a_low_quantile_returns_from_beyond_the_data(start, with_mean):
    law = lognorm(0.7, scale=250)
    check_quantile(even_sample(law, 1000), law, 0.05, start, with_mean)


def test_a_quantile_and_an_exponential_equation_with_instruments():
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 4000))
    X = np.column_stack([1 + z, 0.5 * (1 + z) + u, np.exp(0.5 * (1 + z)) + v])

    def residuals(params, X, y):
        index = params[0] * X[:, 0]
        return np.column_stack([(X[:, 1] <= index) - 0.5, X[:, 2] - np.exp(index)])

    fit = NonlinearGMM(residual_func=residuals, instruments=[0], start=[0.3]).fit(X)
    x = X[:, 0]
    slope = -x * np.exp(fit.params_[0] * x)
    assert_allclose(fit.jacobian_[2:, 0], [slope.mean(), slope @ x / 4000], rtol=1e-7)
    assert_allclose(fit.jacobian_[:2, 0], [DENSITY, 2 * DENSITY], rtol=0.25)


@pytest.mark.parametrize("free_jumps", [False, True])
def test_a_jump_in_a_calibrated_parameter(free_jumps):
    def moments(params, X, y):
        cut, share = params
        own = (X[:, 0] <= 10 * share) - 0.5 if free_jumps else X[:, 0] - 10 * share
        curved = np.exp(X[:, 2] - cut) - np.exp(0.5)
        return np.column_stack([(X[:, 1] <= cut) - share, own, curved])

    X = sample(2000)
    options = {"start": {"cut": 5, "share": 0.4}, "calibrated": {"cut": (5.0, 0.2)}}
    D = NonlinearGMM(moments, **options).fit(X).jacobian_
    assert D[0, 0] == pytest.approx(DENSITY, abs=density_error(2000, 0.2))
    assert D[1, 0] == 0
    assert D[2, 0] == pytest.approx(-np.exp(X[:, 2] - 5).mean(), rel=1e-7)


def simulated(second, **options):
    def simulator(params, shocks, X):
        a, b = params
        return np.column_stack([np.exp(a + shocks[:, 0]), second(a, b, shocks[:, 1:])])

    def shocks(rng, n):
        return rng.normal(size=(n, 3))

    X = simulator([0.0, 0.5], shocks(np.random.default_rng(1), 1000), None)
    defaults = {"start": {"a": 0.3, "b": 0.3}, "shocks": shocks, "random_state": 0}
    return SMMEstimator(simulator, lambda X, y: X, **defaults | options).fit(X)


SEARCHES = [{}, {"bounds": [(-2, 2), (-2, 2)]}, {"optimizer": "trf"}]


@pytest.mark.parametrize(
    "options", [*SEARCHES, {"optimizer": "derivative-free"}], ids=str
)
@pytest.mark.parametrize(
    ("second", "slopes"),
    [
        (lambda a, b, e: e[:, 0] <= a + b - 0.5, [DENSITY, DENSITY]),
        (lambda a, b, e: (e[:, 0] <= a) + b + e[:, 1], [DENSITY, 1]),
    ],
    ids=["share", "share plus level"],
)
@pytest.mark.slow_cases
def test_simulated_jumps_beside_an_exponential(second, slopes, options):
    fit = simulated(second, **options)
    # Plain jumps make SMM take wide steps h < 0.25 throughout, which add h² / 6 here.
    assert fit.jacobian_[0, 0] == pytest.approx(-fit.simulated_moments_[0], rel=0.01)
    assert fit.jacobian_[0, 1] == 0
    assert_allclose(-fit.jacobian_[1], slopes, rtol=0.2)


def test_a_simulated_jump_in_a_calibrated_parameter():
    fit = simulated(lambda a, b, e: e[:, 0] <= b - 0.5, calibrated={"b": (0.5, 0.1)})
    assert_allclose(-fit.jacobian_[:, 1], [0, DENSITY], rtol=0.2)


def mean_function(moments, X, k):
    def noise(params):
        G = moments(params, X, None)
        return G.T @ G / len(X)

    space = ParameterSpace.unbounded(list("abc"[:k]))
    shape = moments(np.ones(k), X, None).shape
    return NonlinearFunction(
        lambda p: moments(p, X, None).mean(axis=0),
        None,
        noise,
        shape,
        len(X),
        space,
        None,
    )


def test_the_function_names_the_entries_that_jump():
    g, params = mean_function(with_exponential, sample(1000), 2), np.array([5, 0.5])
    g.inspect(params, thorough=True)
    assert g.nonsmooth
    assert g.jumps(params).tolist() == [[False, False], [True, False], [False, False]]


@pytest.mark.parametrize("n", [30, 300, 3000])
@pytest.mark.parametrize("shape", [np.tanh, np.sinh, np.sin, lambda u: u.clip(-1, 1)])
def test_curves_and_kinks_are_no_jumps(shape, n):
    for seed in range(5):
        X = sample(n, seed, spread=1)
        g = mean_function(lambda p, X, y: shape(X - p[0]), X, 1)
        g.inspect(np.array([5.0]), thorough=True)
        assert not g.smoothness.jumped


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_the_interval_of_a_share_covers(n):
    model, hits = NonlinearGMM(share_below_mean, start=[4, 0.4]), []
    for seed in range(200):
        model.fit(sample(n, seed))
        hits.append(abs(model.params_[1] - 0.5) < 1.96 * model.std_errors_[1])
    assert within_monte_carlo_error(hits, 0.95)


@pytest.mark.parametrize("start", [0.5, -25, -33, -45])
def test_an_effect_that_has_died_out_is_not_measured_far_away(start):
    def moments(params, X, y):
        error = y - np.exp(params[0]) - params[1] * X[:, 0]
        return np.column_stack([error * X[:, 0], error])

    # The intercept is negative, which no exponential reaches.
    x, u = np.random.default_rng(0).normal(size=(2, 200))
    with pytest.warns(GMMWarning, match="'param0' is not identified"):
        fit = NonlinearGMM(moments, start=[start, 0.5]).fit(x[:, None], x + u - 0.3)
    assert np.isnan(fit.std_errors_[0])
