"""Estimators that users write or subclass work with every tool."""

import dataclasses
import inspect
import pickle
import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import iv, nonlinear_iv, normal_sample, normal_smm, smm_iv, with_labels
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import skgmm
from skgmm import GMMRegressor, NonlinearGMM, covariance, inference, plot
from skgmm._results.fit import fit_problem
from skgmm.base import Dataset, MomentModel, Problem
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap, monte_carlo

plt.switch_backend("agg")
X, y = make_time_series_iv(300, random_state=0)
GROUPED = with_labels(X)
ROLES = {"endogenous": [0], "instruments": [1, 2, 3, 4]}


def from_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    module = sys.modules["manual"] = types.ModuleType("manual")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], vars(module))
    return module.ExpectileRegressor


Expectile = from_the_manual()


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_the_manuals_estimator_passes_every_check():
    results = check_estimator(Expectile(), on_fail=None)
    assert not [
        (r["check_name"], r["exception"]) for r in results if r["status"] != "passed"
    ]
    assert len(results) > 50


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clusters": 5, "inference": "finite-sample"},
        {"kernel": "bartlett", "bandwidth": 3, "time": 5},
        {"covariance": covariance.VARCovariance(), "weight_type": "sampling"},
        {"restrictions": {"x1": 0}, "weighting": "iterated"},
    ],
    ids=str,
)
@pytest.mark.slow_cases
def test_the_middle_expectile_is_ols_in_every_tool(options):
    weights = 1 + X[:, 1] ** 2 if "weight_type" in options else None
    data = {"X": GROUPED, "y": y, "sample_weight": weights}
    new, ols = Expectile(**options).fit(**data), GMMRegressor(**options).fit(**data)
    assert_allclose(new.cov_params_, ols.cov_params_, rtol=1e-4, atol=1e-9)
    assert_allclose(
        pickle.loads(pickle.dumps(new)).predict(GROUPED[::-1]),
        ols.predict(GROUPED[::-1]),
        atol=1e-6,
    )
    for tool in (
        lambda m: m.wald_test({"x0": 1}).statistic,
        lambda m: inference.distance_test(m, restrictions={"x0": 1}, **data).statistic,
        lambda m: inference.kleibergen_test(m, params={"x0": 1.3}, **data).statistic,
        lambda m: bootstrap(m, n_resamples=5, random_state=0, **data).draws,
        lambda m: (
            plot.ObjectiveDisplay.from_estimator(
                m, params="x0", n_points=2, **data
            ).values
        ),
    ):
        assert_allclose(tool(new), tool(ols), rtol=2e-4, atol=1e-6)
    plt.close("all")


def test_a_new_estimator_can_be_searched_and_studied():
    persistent = make_time_series_iv(1000, autocorrelation=0.9, random_state=0)
    search = GridSearchCV(
        Expectile(tau=0.7), {"bandwidth": [0, 15]}, scoring=moment_scorer
    )
    assert search.fit(*persistent).best_params_ == {"bandwidth": 15}
    models = {"new": Expectile(), "ols": GMMRegressor()}
    study = monte_carlo(
        models, lambda rng: make_iv(50, random_state=rng), {"x0": 1}, n_replications=3
    )
    assert study["new: x0", "rmse"] == pytest.approx(study["ols: x0", "rmse"])


class Doubles(GMMRegressor):
    def fit(self, X, y):
        return super().fit(X, 2 * y)


class DoublesProblem(GMMRegressor):
    def make_problem(self, X, y=None, sample_weight=None):
        return super().make_problem(X, 2 * y, sample_weight)


@pytest.mark.parametrize("kind", [Doubles, DoublesProblem])
@pytest.mark.parametrize("options", [{}, {"clusters": 5}, {"time": 5, "bandwidth": 2}])
@pytest.mark.slow_cases
def test_tools_follow_a_subclass(kind, options):
    options = ROLES | {"exogenous": []} | options
    wild = (
        "wild-cluster"
        if "clusters" in options
        else "auto"
        if "time" in options
        else "wild"
    )
    for tool in (
        lambda m, y: bootstrap(m, GROUPED, y, n_resamples=5, random_state=0).draws,
        lambda m, y: (
            bootstrap(m, GROUPED, y, method=wild, n_resamples=5, random_state=0).draws
        ),
        lambda m, y: inference.distance_test(m, GROUPED, y, {"x0": 2}).statistic,
        lambda m, y: inference.robust_confidence_set(m, GROUPED, y).intervals,
        lambda m, y: monte_carlo(m, lambda _: (GROUPED, y), [0, 1], n_replications=1)[
            "bias"
        ],
    ):
        assert_allclose(tool(kind(**options), y), tool(GMMRegressor(**options), 2 * y))


def test_a_nonlinear_subclass_keeps_its_lags_in_the_bootstrap():
    class Shifts(NonlinearGMM):
        def fit(self, X, y=None):
            return super().fit(X - 1)

    def moments(params, X, y):
        return (X[1:, 0] - params[0] * X[:-1, 0]) * X[:-1, 0]

    draws = [
        bootstrap(kind(moments, start=[0]), data, n_resamples=5, random_state=0).draws
        for kind, data in [(Shifts, X), (NonlinearGMM, X - 1)]
    ]
    assert_allclose(*draws)


def test_the_bootstrap_repeats_what_fit_does_afterwards():
    class Shrinks(GMMRegressor):
        def fit(self, X, y):
            self.params_ = super().fit(X, y).params_ / 2
            return self

    shrunk, plain = (
        bootstrap(m, X, y, n_resamples=5, random_state=0)
        for m in (Shrinks(), GMMRegressor())
    )
    assert_allclose(shrunk.draws, plain.draws / 2)
    with pytest.raises(ValueError, match="Shrinks.fit changes the estimate"):
        bootstrap(Shrinks(), X, y, method="wild")


def test_a_subclass_that_drops_rows_is_rerun_or_refused():
    class Trims(GMMRegressor):
        def fit(self, X, y):
            kept = y < np.quantile(y, 0.8)
            return super().fit(X[kept], y[kept])

    result = bootstrap(Trims(), X, y, n_resamples=2, random_state=0)
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    rows = rng.integers(300, size=300)
    assert_allclose(result.draws[0], Trims().fit(X[rows], y[rows]).params_)
    with pytest.raises(ValueError, match="Trims changes the rows"):
        bootstrap(Trims(clusters=5), GROUPED, y)


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "finite-sample"},
        {"weighting": "cue"},
        {"variance": "misspecification-robust"},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", covariance.__all__)
@pytest.mark.slow
def test_a_covariance_subclass_that_changes_nothing_changes_nothing(name, options):
    parent = getattr(covariance, name)

    class Same(parent):
        def fit(self, *args, **kwargs):
            return super().fit(*args, **kwargs)

    if "variance" in options and name[0] in "FV":
        options = {"inference": "dof"}
    options = options | {"exogenous": [], "clusters": 5 if name[:2] == "Cl" else None}
    given = {"coordinates": [5], "cutoff": 2, "metric": "euclidean"}
    given = given if name == "SpatialCovariance" else {}
    own, ours = (
        iv(covariance=kind(**given), **options).fit(GROUPED + 2, y)
        for kind in (Same, parent)
    )
    assert_allclose(own.conf_int(), ours.conf_int(), rtol=1e-9)
    assert type(own.covariance_estimator_) is Same


def test_a_covariance_subclass_that_changes_s_is_obeyed():
    class Inflated(covariance.ClusterCovariance):
        def fit(self, X, y=None, clusters=None):
            self.covariance_ = 4 * super().fit(X, clusters=clusters).covariance_
            return self

    options = {"clusters": 5, "weighting": "one-step", "inference": "finite-sample"}
    own, ours = (
        iv(covariance=c, **options).fit(GROUPED, y) for c in (Inflated(), None)
    )
    assert_allclose(np.ptp(own.conf_int(), axis=1), 2 * np.ptp(ours.conf_int(), axis=1))


@pytest.mark.parametrize(
    "module",
    [skgmm, *(getattr(skgmm, name) for name in skgmm.__all__ if name.islower())],
    ids=lambda m: m.__name__,
)
def test_the_source_of_public_names_can_be_found(module):
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            assert re.search(
                f"(class|def) {name}", "".join(inspect.getsourcelines(value)[0])
            )


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (iv(), (X, y)),
        (nonlinear_iv(n_starts=2, random_state=0), (X, y)),
        (smm_iv(n_simulations=2), (X, y)),
        (normal_smm(skgmm.moments.BinShares(4)), (normal_sample(),)),
    ],
)
def test_a_problem_is_frozen_and_solving_it_leaves_no_trace(model, data):
    before = dict(vars(model))
    problem = model.make_problem(*data)
    assert vars(model) == before
    assert isinstance(problem, Problem)
    assert isinstance(problem.data, Dataset)
    assert isinstance(problem.model, MomentModel)
    for frozen in (problem, problem.data):
        with pytest.raises(dataclasses.FrozenInstanceError):
            frozen.rows = None
    fits = [fit_problem(problem).covariance for _ in range(2)]
    assert np.array_equal(*fits)
    assert np.array_equal(fits[0], model.fit(*data).cov_params_)


def test_a_dataset_keeps_row_and_column_labels():
    frame, target = make_iv(20, as_frame=True, random_state=0)
    frame = frame.assign(t=np.arange(20)[::-1]).set_axis(list("abcdefghijklmnopqrst"))
    data = GMMRegressor(time="t").make_problem(frame, target.to_numpy()).data
    assert list(data.index) == list(frame.index[::-1])
    assert data.columns()[1] == ["x", "z0", "z1", "z2", "z3"]
    assert np.array_equal(data.target(), target[::-1])
