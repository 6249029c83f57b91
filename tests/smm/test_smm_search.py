"""Models that are costly to solve, sometimes have no solution, or are rough."""

import warnings

import numpy as np
import pytest
from models import normal_sample, normal_smm, powers
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.signal import lfilter
from scipy.sparse.linalg import splu

from skgmm import NonlinearGMM, SMMEstimator
from skgmm.exceptions import ConvergenceWarning, CovarianceWarning
from skgmm.inference import robust_confidence_set
from skgmm.moments import Autocovariances

BOX = [(-5, 5), (0.1, 5)]
MILES = np.arange(40)


def solve_bus(params, previous=None):
    value, old = np.zeros(40) if previous is None else previous[0], np.inf
    while np.abs(value - old).max() > 1e-10:
        later = 0.4 * value + 0.6 * value[np.minimum(MILES + 1, 39)]
        keep = -params[1] * MILES + 0.9 * later
        old, value = value, np.logaddexp(keep, keep[0] - params[0])
    return value, 1 / (1 + np.exp(keep - keep[0] + params[0]))


def buses(params, shocks, X, solution):
    x = np.zeros(len(shocks), int)
    for t in range(25):
        seen, replaced = x, shocks[:, t, 0] < solution[1][x]
        x = np.where(replaced, 0, x) + (shocks[:, t, 1] < 0.6)
    return np.column_stack([seen, replaced])


def bus_moments(X, y):
    x, d = X.T
    return np.column_stack([d, x, x * x, d * x, d * (x < 6)])


def bus_shocks(rng, n):
    return rng.random((n, 25, 2))


def bus_data(seed=0):
    shocks = bus_shocks(np.random.default_rng(seed), 3000)
    return buses(None, shocks, None, solve_bus([5.0, 0.1])).astype(float)


def bus_smm(**options):
    defaults = {"solve_func": solve_bus, "start": [3.0, 0.2], "shocks": bus_shocks}
    defaults |= {"bounds": [(0.5, 15), (0.001, 1)], "n_simulations": 3}
    return SMMEstimator(buses, bus_moments, random_state=1, **defaults | options)


def counting(calls):
    def solve(params, previous=None):
        calls.append((tuple(params), previous is not None))
        return solve_bus(params, previous)

    return solve


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "cue"])
@pytest.mark.slow_cases
def test_a_rough_model_is_solved_few_times_and_once_at_each_point(weighting):
    calls, X = [], bus_data()
    fit = bus_smm(solve_func=counting(calls), weighting=weighting).fit(X)
    assert len(calls) == len({point for point, _ in calls}) == fit.n_evaluations_ <= 60
    assert [warm for _, warm in calls] == [False] + [True] * (len(calls) - 1)
    gap = fit.moment_contributions(X, params=[5.0, 0.1]).mean(axis=0)
    assert len(X) * (fit.objective_ - gap @ fit.weight_matrix_ @ gap) < 1


@pytest.mark.parametrize("n_starts", [1, 3])
@pytest.mark.slow
def test_processes_change_no_result(n_starts):
    from joblib import parallel_config

    X = bus_data()
    one = bus_smm(n_starts=n_starts).fit(X)
    with parallel_config("threading"):
        two = bus_smm(n_starts=n_starts, n_jobs=2).fit(X)
    assert np.array_equal(one.cov_params_, two.cov_params_)
    assert np.array_equal(one.params_, two.params_)
    assert one.n_evaluations_ == two.n_evaluations_


@pytest.mark.slow
def test_a_budget_keeps_the_best_point_and_a_checkpoint_goes_on(tmp_path):
    X, calls = bus_data(), []
    whole = bus_smm().fit(X)
    model = bus_smm(solve_func=counting(calls), checkpoint=tmp_path / "fit")
    with pytest.warns(ConvergenceWarning, match="max_evaluations=12"):
        model.set_params(max_evaluations=12).fit(X)
    assert len(calls) == model.n_evaluations_ == 12
    assert not model.converged_
    tried = [model.moment_contributions(X, params=p).mean(0) for p, _ in calls[2:12]]
    lowest = min(gap @ model.weight_matrix_ @ gap for gap in tried)
    assert model.objective_ == pytest.approx(lowest)
    calls.clear()
    model.set_params(max_evaluations=200).fit(X)
    assert model.converged_
    assert (abs(model.params_ - whole.params_) < 0.3 * whole.std_errors_).all()
    assert len(calls) < model.n_evaluations_


@pytest.mark.parametrize("budget", [8, 11, 15, 20])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": BOX},
        {"bounds": BOX, "n_starts": 3},
        {"bounds": BOX, "optimizer": "differential-evolution"},
        {"optimizer": "nelder-mead", "moments": [0, 1]},
        {"covariance_source": "simulation", "weighting": "cue"},
        {"inference": "finite-sample"},
    ],
)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow_cases
def test_no_option_oversteps_the_budget(options, budget):
    points = set()

    def simulator(params, shocks, X):
        points.add(tuple(params))
        return params[0] + params[1] * shocks

    fit = normal_smm(simulator=simulator, max_evaluations=budget, **options)
    fit.fit(normal_sample(100))
    assert len(points) == fit.n_evaluations_ <= budget
    assert np.isfinite(fit.params_).all()


def test_progress_shows_solutions_and_the_best_criterion(capsys):
    bus_smm(verbose=True).fit(bus_data())
    shown = capsys.readouterr().err
    assert " solutions" in shown
    assert "objective=" in shown


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "one-step"},
        {"restrictions": {"sigma": 1.1}},
        {"restrictions": lambda p: p[0] * p[1] - 1, "start": [1, 1]},
        {"covariance_source": "simulation", "weighting": "cue"},
        {"inference": "finite-sample"},
    ],
)
@pytest.mark.slow_cases
def test_a_smooth_fit_is_as_precise_without_derivatives(options):
    X = normal_sample()
    fit = normal_smm(bounds=BOX, **options).fit(X)
    precise = normal_smm(optimizer="trf", tol=1e-8, **options).fit(X)
    assert (abs(fit.params_ - precise.params_) <= 1e-3 * precise.std_errors_).all()
    assert_allclose(fit.std_errors_, precise.std_errors_, rtol=1e-4)


def test_any_nonlinear_model_can_be_searched_without_derivatives():
    def moments(params, X, y):
        mu, sigma = params
        return powers(X, y) - [mu, mu**2 + sigma**2, mu**3 + 3 * mu * sigma**2]

    model, X = NonlinearGMM(moments, start=[0.0, 2.0], bounds=BOX), normal_sample()
    params, errors = model.fit(X).params_, model.std_errors_
    model.set_params(optimizer="derivative-free").fit(X)
    assert_allclose(model.params_, params, rtol=1e-6)
    assert_allclose(model.std_errors_, errors, rtol=1e-5)


class Explosive(Exception):
    pass


def refuse(rho):
    raise Explosive


@pytest.mark.parametrize("bounds", [None, [(0, 2), (0.1, 3)]])
@pytest.mark.parametrize("in_solver", [False, True])
@pytest.mark.parametrize("answer", [lambda rho: np.nan, refuse])
@pytest.mark.slow_cases
def test_the_search_backs_off_where_there_is_no_solution(answer, in_solver, bounds):
    beyond = []

    def solve(params):
        beyond.append(abs(params[0]) >= 0.965)
        return answer(params[0]) if beyond[-1] else np.array([1, -params[0]])

    def simulator(params, shocks, X, solution=None):
        a = solve(params) if solution is None else solution
        return lfilter([params[1]], a, shocks) if np.ndim(a) else a

    x = simulator([0.95, 1], np.random.default_rng(0).normal(size=3000), None)
    model = SMMEstimator(
        simulator,
        lambda X, y: np.column_stack([X[1:] ** 2, X[1:] * X[:-1]]),
        solve_func=solve if in_solver else None,
        undefined=Explosive,
        start={"rho": 0.8, "sigma": 0.9},
        bounds=bounds,
        kernel="bartlett",
        random_state=0,
    )
    slope = x[1:] @ x[:-1] / (x[1:] @ x[1:])
    assert model.fit(x[:, None]).params_[0] == pytest.approx(slope, abs=0.01)
    assert any(beyond) or not bounds
    if answer is refuse and bounds:
        with pytest.raises(Explosive) as caught:
            model.set_params(undefined=()).fit(x[:, None])
        assert "rho" in str(caught.value.__notes__)
        assert "`undefined`" in str(caught.value.__notes__)


def test_a_solver_with_its_own_warm_start_is_not_taken_for_random():
    last = {"value": 1.0}

    def simulator(params, shocks, X):
        old, value = np.inf, last["value"]
        while abs(value - old) > 1e-8:
            old, value = value, params[0] + 0.9 * value
        last["value"] = value
        return value + params[1] * shocks

    X = 10 + np.random.default_rng(0).normal(size=(1000, 1))
    fit = SMMEstimator(simulator, start=[0.5, 2], random_state=0).fit(X)
    assert_allclose(np.abs(fit.params_), [X.mean() / 10, X.std()], rtol=0.02)


@pytest.mark.parametrize("start", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow_cases
def test_choice_shares_move_every_parameter(start, seed):
    def simulator(params, shocks, X):
        return np.argmax(shocks + np.r_[0, params], axis=1)

    def shocks(rng, n):
        return rng.gumbel(size=(n, 3))

    choice = simulator([-0.7, 0.6], shocks(np.random.default_rng(seed), 2000), None)
    fit = SMMEstimator(
        simulator,
        lambda X, y: np.column_stack([X == 1, X == 2]),
        start=[start, start],
        shocks=shocks,
        random_state=seed,
    ).fit(choice[:, None])
    counts = np.bincount(choice)
    assert_allclose(fit.params_, np.log(counts[1:] / counts[0]), atol=0.07)
    errors = np.sqrt(1.05 * (1 / counts[1:] + 1 / counts[0]))
    assert_allclose(fit.std_errors_, errors, rtol=0.1)


def filtered_walk(**options):
    D = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (198, 200))
    trend = splu((sparse.eye(200) + 1600 * D.T @ D).tocsc()).solve

    def simulator(params, shocks, X):
        return np.cumsum(0.02 + params[0] * shocks)

    def volatility(X, y):
        return [np.std(X[:, 0] - trend(X[:, 0].copy()))]

    X = simulator([0.01], np.random.default_rng(0).normal(size=200), None)[:, None]
    model = SMMEstimator(simulator, volatility, start=[0.02], random_state=0)
    return model.set_params(**options).fit(X)


def test_a_smooth_statistic_of_a_trending_series_keeps_its_slope():
    fit = filtered_walk(covariance_source="simulation")
    assert fit.jacobian_[0, 0] == pytest.approx(-fit.data_moments_[0] / fit.params_[0])


@pytest.mark.slow
def test_series_too_persistent_for_blocks_or_a_kernel_are_named():
    with pytest.warns(CovarianceWarning, match="'x0' trend, or are too persistent"):
        filtered_walk(kernel="bartlett", bounds=[(1e-4, 1)], n_covariance_draws=50)

    def simulator(params, shocks, X):
        z = lfilter([0.01], [1, -params[0]], shocks)
        return np.column_stack([z, np.exp(lfilter([0.1], [1, -0.95], z))])

    X = simulator([0.9], np.random.default_rng(0).normal(size=700), None)[200:]
    options = {"start": [0.5], "bounds": [(0, 0.99)], "burn_in": 200, "random_state": 0}
    model = SMMEstimator(simulator, Autocovariances([0, 1]), **options)
    with pytest.warns(CovarianceWarning, match=r"acov\(x1, 0\).*too persistent"):
        model.set_params(kernel="bartlett").fit(X)
    fit = model.set_params(kernel=None, covariance_source="simulation").fit(X)
    assert abs(fit.params_[0] - 0.9) < 3 * fit.std_errors_[0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_cases
def test_quantiles_that_pass_for_smooth_are_not_chased_through_their_kinks(seed):
    def simulator(params, shocks, X):
        return params[0] * shocks[:, 0] + np.exp(params[1] * shocks[:, 1])

    def shocks(rng, n):
        return rng.normal(size=(n, 2))

    X = simulator([0.5, 0.7], shocks(np.random.default_rng(seed), 3000), None)[:, None]
    model = SMMEstimator(
        simulator,
        lambda X, y: np.quantile(X, [0.05, 0.25, 0.5, 0.75, 0.95]),
        shocks=shocks,
        start=[1, 1],
        bounds=[(0.1, 3), (0.1, 3)],
        n_covariance_draws=200,
        random_state=seed,
    ).fit(X)
    assert model.n_evaluations_ < 60
    assert (np.abs(model.params_ - [0.5, 0.7]) < 3.3 * model.std_errors_).all()


@pytest.mark.slow
def test_a_robust_set_of_a_costly_model_takes_few_solutions():
    calls, X = [], bus_data()
    found = robust_confidence_set(bus_smm(solve_func=counting(calls)), X, param=0)
    assert len(calls) < 200
    (low, high), grid = found.intervals[0], np.linspace(3.5, 7, 15)
    ((slow_low, slow_high),) = robust_confidence_set(
        bus_smm(), X, param=0, grid=grid
    ).intervals
    assert_allclose([low, high], [slow_low, slow_high], atol=0.15 * (high - low))


@pytest.mark.parametrize(("n", "curved"), [(12, True), (5000, False)])
def test_the_summary_says_when_the_criterion_is_far_from_quadratic(n, curved):
    X = np.random.default_rng(0).normal(size=(n, 1))
    model = SMMEstimator(
        lambda params, shocks, X: np.exp(params[0]) + shocks,
        lambda X, y: X,
        start=[0],
        bounds=[(-9, 3)],
        random_state=0,
    ).fit(X - X.mean() + 0.3)
    assert ("robust_confidence_set" in str(model.summary())) == curved


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow_cases
def test_finite_sample_inference_takes_no_bend_from_jumps(seed):
    def mixture(params, shocks, X):
        return params[2:][np.searchsorted(params[:2].cumsum(), shocks[0])] + shocks[1]

    def shocks(rng, n):
        return rng.random(n), rng.normal(size=n)

    truth, cuts = np.array([0.5, 0.3, -3, 0, 3]), np.linspace(-4, 4, 9)
    X = mixture(truth, shocks(np.random.default_rng(seed), 3000), None)[:, None]
    options = {"start": [0.3, 0.3, -2, 0.5, 2], "n_simulations": 4, "random_state": 3}
    model = SMMEstimator(mixture, lambda X, y: cuts > X, shocks=shocks, **options)
    errors, count = model.fit(X).std_errors_, model.n_evaluations_
    model.set_params(inference="finite-sample").fit(X)
    # In so large a sample the correction is small.
    assert model.std_errors_ == pytest.approx(errors, rel=0.1)
    assert model.n_evaluations_ == count


@pytest.mark.parametrize("edge", [1.7, 1.9])
@pytest.mark.slow
def test_an_estimate_at_the_edge_of_an_undefined_region_is_named(edge):
    def simulator(params, shocks, X):
        return params[0] + params[1] * shocks if params[1] < edge else np.nan

    X = np.random.default_rng(0).normal(1, 2, size=(2000, 1))
    options = {"start": [0, 1], "bounds": [(-5, 5), (0.1, 5)], "random_state": 0}
    model = SMMEstimator(simulator, lambda X, y: X ** np.arange(1, 4), **options)
    with warnings.catch_warnings(action="ignore"):
        summary = " ".join(str(model.fit(X).summary()).split())
    assert "edge of where the model is defined" in summary
    assert "step function" not in summary
