"""What a fit keeps of its solutions and its points, and shocks of any type."""

import pickle
import random
import threading
import weakref

import models
import numpy as np
import pytest
from joblib import parallel_config
from models import normal_sample, normal_smm
from numpy.testing import assert_allclose, assert_array_equal

from skgmm import SMMEstimator, inference
from skgmm._smm import solutions
from skgmm._smm.simulate import Held
from skgmm.datasets import make_iv
from skgmm.moments import BinShares

X, BOX = normal_sample(200), [(-5, 5), (0.1, 5)]


class Economy:
    def __init__(self, lock=False):
        self.values, self.lock = np.zeros(2), lock and threading.Lock()

    def solve(self, params):
        self.values[:] = params
        return self

    def warm(self, params, previous=None):
        return self.solve(params)

    def buffer(self, params):
        return (self.solve(params).values,)

    def closure(self, params):
        values = self.solve(params).values
        return lambda: values


def values_of(solution):
    if isinstance(solution, Economy):
        return solution.values
    return solution() if callable(solution) else solution[0]


def simulator(params, shocks, X, solution):
    return values_of(solution)[0] + values_of(solution)[1] * shocks


def solved(solve, **options):
    options = {"n_simulations": 4, "bounds": BOX} | options
    return normal_smm(simulator=simulator, solve_func=solve, **options)


@pytest.mark.parametrize("method", ["solve", "warm", "buffer", "closure"])
@pytest.mark.parametrize(("lock", "n_jobs"), [(False, 1), (True, 1), (False, 2)])
@pytest.mark.slow_cases
def test_a_solver_may_overwrite_its_result(method, lock, n_jobs):
    fresh = solved(lambda p: Economy().solve(p)).fit(X)
    solve = getattr(Economy(lock), method)
    with parallel_config("threading"):
        fit = solved(solve, n_jobs=n_jobs).fit(X)
    assert_array_equal(fit.cov_params_, fresh.cov_params_)
    for _ in range(2):
        assert_array_equal(values_of(fit.solution_), fit.params_)
        assert_array_equal(fit.simulate(random_state=0), fresh.simulate(random_state=0))
        solve(np.array([7.0, 7.0]))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"moment_func": BinShares(5), "covariance_source": "simulation"}]
)
@pytest.mark.slow_cases
def test_few_solutions_are_alive_and_none_is_found_twice(large, options, monkeypatch):
    alive, counts, calls = weakref.WeakSet(), [], []
    if large:
        monkeypatch.setattr(solutions, "KEPT_BYTES", 100)

    def solve(params):
        calls.append(tuple(params))
        alive.add(solution := Economy().solve(params))
        counts.append(len(alive))
        return solution

    fit = solved(solve, n_covariance_draws=20 if options else None, **options).fit(X)
    assert max(counts) <= 4
    assert len(alive) <= 1
    assert_array_equal(fit.solution_.values, fit.params_)
    fit.simulate()
    assert len(calls) == len(set(calls)) == fit.n_evaluations_


def test_a_solver_may_hide_what_it_overwrites():
    state = np.zeros(2)
    handle = (state.copy() for _ in iter(int, 1))

    def solve(params):
        state[:] = params
        return handle

    def drawing(params, shocks, X, solution):
        return models.location_scale(next(solution), shocks, X)

    fit = normal_smm(simulator=drawing, solve_func=solve, n_simulations=4).fit(X)
    assert_array_equal(fit.cov_params_, normal_smm(n_simulations=4).fit(X).cov_params_)
    for _ in range(2):
        solve(np.ones(2))
        assert_array_equal(next(fit.solution_), fit.params_)


def slow_economy(params):
    return Economy(lock=True).solve(params)


def test_a_pickle_holds_no_solution():
    fit = solved(slow_economy).fit(X)
    stored = pickle.dumps(fit)
    assert b"Economy" not in stored
    again = pickle.loads(stored)
    assert_array_equal(again.solution_.values, fit.params_)
    assert again.solution_ is again.solution_
    assert normal_smm().fit(X).solution_ is None
    assert not hasattr(normal_smm(), "solution_")


def test_simulate_at_other_parameters():
    fit = solved(slow_economy).fit(X)
    moved = fit.simulate(params={"mu": 10}, random_state=0)
    assert_allclose(
        moved - 10, fit.simulate(random_state=0) - fit.params_[0], atol=1e-12
    )
    assert_array_equal(fit.simulate(params=[3, 0]), 3)
    with pytest.raises(ValueError, match="`params`.*'nu'"):
        fit.simulate(params={"nu": 1})


def test_evaluations_list_every_point_in_order():
    calls, shocks = [], np.random.default_rng(1).normal(size=(3, 200))

    def partial(params, shocks, X):
        calls.append(tuple(params))
        return (
            np.nan
            if params[0] > 0.9 * X.mean() + 0.3
            else params[0] + params[1] * shocks
        )

    def moments(X, y):
        return dict(
            zip(["mu", "criterion", "cube"], models.powers(X, y).T, strict=True)
        )

    options = {"shocks": shocks, "bounds": [(-9, 9), (0.1, 5)], "moments": [0, 1]}
    fit = normal_smm(moments, partial, **options).fit(X)
    table, points = fit.evaluations_, np.array(list(dict.fromkeys(calls)))
    assert len(table) == fit.n_evaluations_
    names = ["mu", "sigma", "mu (moment)", "criterion (moment)", "cube", "criterion"]
    assert list(table.columns) == names
    assert_array_equal(np.column_stack([table["mu"], table["sigma"]]), points)
    defined = points[:, 0] <= 0.9 * X.mean() + 0.3
    assert not defined.all()
    assert_array_equal(np.isfinite(table["criterion"]), defined)
    samples = points[defined, :1] + points[defined, 1:] * shocks.ravel()
    means = np.column_stack([(samples**power).mean(axis=1) for power in (1, 2, 3)])
    assert_allclose(table["cube"][defined], means[:, 2], atol=1e-12)
    gaps = fit.data_moments_ - means
    expected = np.einsum("ij,jk,ik->i", gaps, fit.weight_matrix_, gaps)
    assert_allclose(table["criterion"][defined], expected, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{}, {"moments": [0, 1, 2]}, {"n_starts": 2, "n_jobs": 2}, {"jacobian": None}],
)
def test_the_lowest_evaluation_of_a_conditional_model_is_the_estimate(options):
    with parallel_config("threading"):
        fit = models.smm_iv(n_simulations=2, **options).fit(
            *make_iv(99, random_state=0)
        )
    table = fit.evaluations_
    assert table["criterion"].min() == pytest.approx(fit.objective_, rel=1e-6)
    row = [table[2 + j][table["criterion"].argmin()] for j in range(5)]
    assert_allclose(row, fit.simulated_moments_, atol=1e-3)


def jax_keys(kind):
    keys = pytest.importorskip("jax").random
    if kind == "typed function":
        return lambda rng, n: keys.key(rng.integers(99))
    made = keys.split(keys.PRNGKey(0) if kind == "raw" else keys.key(0), 3)
    return list(made) if kind == "typed list" else made


SEEDS = {
    "list": (lambda: [1, 2, 2**70], "int"),
    "range": (lambda: range(3), "int"),
    "vector": (lambda: np.arange(3, dtype=np.uint32), "uint32"),
    "matrix": (lambda: [[1, 2], [3, 4], [5, 6]], "int64"),
    "function": (lambda: lambda rng, n: rng.integers(2**63, dtype=np.uint64), "uint64"),
    "single": (lambda: list(np.float32([[1, 2], [3, 4], [5, 6]])), "float32"),
    "raw": (lambda: jax_keys("raw"), "uint32"),
    "typed": (lambda: jax_keys("typed"), "key<fry>"),
    "typed list": (lambda: jax_keys("typed list"), "key<fry>"),
    "typed function": (lambda: jax_keys("typed function"), "key<fry>"),
}


@pytest.mark.parametrize("kind", SEEDS)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_seeds_and_keys_keep_their_type(kind, tmp_path):
    seen, (make, expected) = set(), SEEDS[kind]

    def simulator(params, seed, X):
        seen.add(str(getattr(seed, "dtype", type(seed).__name__)))
        if "key" in expected:
            seed = pytest.importorskip("jax").random.key_data(seed)
        rng = np.random.default_rng(random.Random(str(seed)).getrandbits(32))
        return params[0] * X[:, 0] + rng.normal(size=len(X))

    options = {"start": [0.0], "n_simulations": 3, "checkpoint": tmp_path / "a"}
    model = SMMEstimator(simulator, models.outcome, shocks=make(), **options)
    first = model.fit(X, X[:, 0] + X[::-1, 0] - 1).params_
    assert_array_equal(model.fit(X, X[:, 0] + X[::-1, 0] - 1).params_, first)
    assert first == pytest.approx(1, abs=0.2)
    model.simulate(X[:2]), model.predict(X[:2]), model.predict(X[:5])
    inference.distance_test(model, X, X[:, 0], {0: 1})
    assert seen == {expected}


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.slow_cases
def test_a_solution_may_only_point_to_a_file(labelled, warm, tmp_path):
    def solve(params):
        np.save(path := tmp_path / "solution.npy", params)
        return path, labelled and params[0]

    def reading(params, shocks, X, solution):
        return models.location_scale(np.load(solution[0]), shocks, X)

    solver = (lambda params, previous=None: solve(params)) if warm else solve
    fit = normal_smm(simulator=reading, solve_func=solver, n_simulations=2).fit(X)
    fresh = normal_smm(n_simulations=2).fit(X)
    assert_array_equal(fit.cov_params_, fresh.cov_params_)
    for each in (fit, pickle_free(fit)):
        each.simulate(), each.simulate(params={"mu": 9})
        assert_array_equal(np.load(each.solution_[0]), fit.params_)


def pickle_free(fit):
    """Return the fit without what it holds for the session."""
    vars(fit._learnt().held).update(vars(Held()))
    return fit


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow_cases
def test_a_solution_at_an_undefined_point_warms_no_other(shared):
    economy, failures = Economy(lock=True), []

    def solve(params, previous=None):
        assert previous is None or np.isfinite(previous.values).all()
        failures.append(params[0] > 0.9 * X.mean())
        values = [np.nan, 1] if failures[-1] else params
        return (economy if shared else Economy()).solve(values)

    solved(solve).fit(X)
    assert any(failures)


def test_an_edit_of_the_solver_drops_the_held_solution():
    constants = {"shift": 0.0}
    fit = solved(lambda params: (params + constants["shift"],)).fit(X)
    assert_array_equal(fit.solution_[0], fit.params_)
    constants["shift"] = 1.0
    assert_array_equal(fit.solution_[0], fit.params_ + 1)
