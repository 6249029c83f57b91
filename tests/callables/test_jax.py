"""Automatic derivatives, against formulas and against finite differences."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import MinimumDistance, NonlinearGMM, SMMEstimator
from skgmm.exceptions import ConvergenceWarning
from skgmm.metrics import precision_scorer
from skgmm.moments import OptimalInstruments, Powers
from skgmm.parameters import Simplex

jax = pytest.importorskip("jax")
jnp = jax.numpy
RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 3))
Y = RNG.poisson(np.exp(0.5 + X[:, :2] @ [0.3, -0.2]))


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def mean(p, X):
    return jnp.exp(jnp.abs(p["level"]) + X[:, :2] @ p["b"])


def counts(**options):
    given = {"start": {"level": 0.1, "b": np.zeros(2)}, "instruments": [0, 1, 2]}
    return NonlinearGMM(predict_func=mean, jacobian="jax", **given | options)


@pytest.mark.slow
def test_the_jacobian_is_exact():
    weights = np.random.default_rng(1).uniform(1, 2, len(X))
    fit = counts(weight_type="sampling").fit(X, Y, weights)
    Z = np.column_stack([np.ones(len(X)), X])
    D = -(Z.T * weights * fit.predict(X)) @ Z[:, :3] / weights.sum()
    assert_allclose(fit.jacobian_, D, rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "cue", "inference": "finite-sample"},
        {"restrictions": "b[0] = -b[1]", "calibrated": {"level": (0.5, 0.1)}},
        {"instruments": OptimalInstruments(columns=[0, 1, 2]), "random_state": 0},
    ],
    ids=["cue", "restricted", "optimal"],
)
@pytest.mark.slow_cases
def test_means_and_rows_agree_with_differences(options):
    fit = counts(**options).fit(X, Y)
    other = counts(**options).set_params(jacobian=None).fit(X, Y)
    assert_allclose(fit.params_, other.params_, rtol=1e-5)
    assert_allclose(fit.std_errors_, other.std_errors_, rtol=1e-5)
    scores = [precision_scorer(each, X, Y) for each in (fit, other)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-5)


def test_named_moments_and_shares_in_workers():
    def moments(p, X, y):
        return {"z": X[:, 0] + 0.3 - p["w"][0], "a": X[:, 1] + 0.7 - p["w"].at[1].get()}

    options = {"start": {"w": Simplex([0.5, 0.5])}, "weighting": "one-step"}
    fit = NonlinearGMM(moments, jacobian="jax", n_starts=2, n_jobs=2, **options).fit(X)
    first = 0.3 + (X[:, 0] - X[:, 1]).mean() / 2
    assert fit.moment_names_ == ["z", "a"]
    assert_allclose(fit.params_, [first, 1 - first], rtol=1e-8)


@pytest.mark.parametrize(
    "moments",
    [
        Powers([1, 2, 3]),
        lambda X, y: [X["x"].mean(), X["x"].abs().mean(), X["x"].std()],
    ],
    ids=["rows", "statistics"],
)
@pytest.mark.slow
def test_a_solver_and_a_simulator_are_differentiated(moments):
    solved = []

    def solve(params):
        solved.append(params)
        return {"sd": jnp.sqrt(params[1]), "states": jnp.arange(3)}

    def simulator(params, shocks, X, solution):
        return {"x": params[0] + solution["sd"] * jnp.asarray(shocks)}

    frame = pd.DataFrame({"x": 1 + 2 * X[:, 0]})
    options = {"solve_func": solve, "start": [0.5, 1], "n_simulations": 2}
    model = SMMEstimator(simulator, moments, random_state=0, **options)
    model.set_params(n_covariance_draws=None if hasattr(moments, "fit") else 50)
    params, errors = model.fit(frame).params_, model.std_errors_
    model.set_params(jacobian="jax").fit(frame)
    assert_allclose(model.params_, params, rtol=1e-4)
    assert_allclose(model.std_errors_, errors, rtol=1e-3)


def test_minimum_distance_calls_its_function_once_for_a_jacobian():
    calls = []

    def response(p):
        calls.append(p)
        return p["size"] * p["decay"] ** jnp.arange(4)

    options = {"start": {"size": 1, "decay": 0.5}, "named_params": True}
    fit = MinimumDistance(response, jacobian="jax", **options)
    size, decay = fit.fit_moments([2.0, 1.62, 1.27, 1.03], 0.01 * np.eye(4)).params_
    lags = np.arange(4)
    D = np.column_stack([decay**lags, size * lags * decay ** (lags - 1)])
    assert_allclose(fit.jacobian_, -D, rtol=1e-12)
    assert len(fit.evaluations_) == fit.n_evaluations_ > len(calls) / 2


def test_jumps_that_jax_cannot_see_are_named():
    def moments(p, X, y):
        return {"mean": X[:, 0] - p[0], "share": (X[:, 1] < p[0]) - p[1]}

    with pytest.warns(ConvergenceWarning, match="'mean'.*JAX misses the jumps"):
        NonlinearGMM(moments, start={"mean": 0.1, "share": 0.4}, jacobian="jax").fit(X)


def test_what_jax_cannot_do_is_explained(monkeypatch):
    model = NonlinearGMM(lambda p, X, y: X - np.exp(p), start=[0] * 3, jacobian="jax")
    with pytest.raises(TypeError, match="`moment_func`. Write it with jax.numpy"):
        model.fit(X + 2)
    model.set_params(moment_func=lambda p, X, y: (X - p).astype(jnp.float32))
    with pytest.raises(ValueError, match="`moment_func` returned float32"):
        model.fit(X)
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(ValueError, match="single precision.*jax_enable_x64"):
        model.fit(X)
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"needs jax.*skgmm\[jax\]"):
        model.fit(X)
