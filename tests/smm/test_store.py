"""A checkpoint serves every fit and tool of its model, and no other model."""

import pickle
import shutil

import models
import numpy as np
import pytest
import stored_state
from models import normal_sample, normal_smm, powers
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skgmm import SMMEstimator, inference
from skgmm._utils.checkpoint import Checkpoint
from skgmm.datasets import make_iv
from skgmm.exceptions import CheckpointError, ConvergenceWarning
from skgmm.model_selection import MomentSearchCV
from skgmm.moments import BinShares

X, BOX = normal_sample(200), [(-5, 5), (0.1, 5)]
KINDS = {
    "smooth": {},
    "bounded": {"bounds": BOX},
    "steps": {"moment_func": BinShares(5)},
    "single": {"moment_func": lambda X, y: powers(X, y).astype(np.float32)},
}


class Counter:
    """Makes estimators, and tells which points they have solved."""

    def __init__(self, path=None, **options):
        self.calls, self.seen = [], set()
        self.options = {"checkpoint": path, "n_simulations": 4} | options

    def __call__(self, **options):
        def solve(params):
            self.calls.append(tuple(params))
            return params

        def simulator(params, shocks, X, solution):
            return solution[0] + solution[1] * shocks

        own = {"simulator": simulator, "solve_func": solve}
        return normal_smm(**own | self.options | options)

    def new(self):
        """Return how many points were solved for the first time since the last call."""
        found = set(self.calls) - self.seen
        self.seen |= found
        self.calls.clear()
        return len(found)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_change_that_leaves_the_estimate_alone_costs_nothing(kind, tmp_path):
    model = Counter(tmp_path / "fit.db", **KINDS[kind])
    first = model().fit(X)
    assert model.new() == first.n_evaluations_
    assert_array_equal(first.cov_params_, model(checkpoint=None).fit(X).cov_params_)
    model.new()
    for change in (
        {},
        {"inference": "dof"},
        {"bounds": [(-9, 9), (0.01, 9)]},
        {"start": {"mu": 1.5, "sigma": 1.1}},
        {"optimizer": "nelder-mead", "max_evaluations": 8},
    ):
        again = model(**change).fit(X)
        assert len(model.calls) == 2
        assert model.new() == 0
        assert again.converged_
        assert_array_equal(again.params_, first.params_)
        factor = np.sqrt(200 / 198) if "inference" in change else 1
        assert_allclose(again.std_errors_, first.std_errors_ * factor, rtol=1e-10)
        assert ("Checkpoint" in str(again.summary())) >= ("start" in change)


@pytest.mark.parametrize("kind", ["smooth", "steps"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"weighting": "one-step"}),
        ({}, {"kernel": "bartlett"}),
        ({}, {"moments": [0, 1]}),
        ({"bounds": {"mu": (None, 0.8), "sigma": (0.1, None)}}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*bound")
@pytest.mark.slow
def test_another_search_starts_from_what_is_stored(kind, before, after, tmp_path):
    model = Counter(tmp_path / "fit.db", start={"mu": -2, "sigma": 3}, **KINDS[kind])
    model.options["bounds"] = {"sigma": (0.1, None)}
    if kind == "steps" and "moments" in after:
        after = {"moments": [0, 1, 3]}
    first = model(**before).fit(X)
    model.new()
    second, cost = model(**after).fit(X), model.new()
    assert_array_equal(model(**after).fit(X).cov_params_, second.cov_params_)
    assert_array_equal(model(**before).fit(X).cov_params_, first.cov_params_)
    assert model.new() == 0
    fresh = model(checkpoint=None, **after).fit(X)
    assert cost < 0.8 * fresh.n_evaluations_
    slack = 1e-3 if kind == "smooth" else 0.5
    assert (abs(second.params_ - fresh.params_) < slack * fresh.std_errors_).all()
    assert_allclose(second.std_errors_, fresh.std_errors_, rtol=slack / 2)


@pytest.mark.slow
def test_checkpoint_serves_a_clone_with_a_wider_bound(tmp_path):
    first = normal_smm(bounds=[(-5, 5), (0.1, 0.8)], checkpoint=tmp_path / "fit.db")
    with pytest.warns(match="bound"):
        first.set_params(start=[0, 0.5]).fit(X)
    second = clone(first).set_params(bounds=BOX).fit(X)
    assert_allclose(second.params_, normal_smm().fit(X).params_, rtol=1e-4)
    assert len(list(tmp_path.iterdir())) == 1


def test_both_steps_of_a_conditional_model_are_served(tmp_path):
    points, data = set(), make_iv(100, random_state=0)

    def simulator(params, shocks, X):
        points.add(tuple(params))
        return models.noisy_line(params, shocks, X)

    model = models.smm_iv(n_simulations=3, checkpoint=tmp_path / "fit.db")
    cov, count = (
        model.set_params(simulator=simulator).fit(*data).cov_params_,
        len(points),
    )
    model.set_params(start={"const": 0.0, "x0": 0.5}).fit(*data)
    assert len(points) == count
    assert_allclose(model.cov_params_, cov, rtol=1e-10)


def test_restrictions_see_no_stored_point_that_breaks_them(tmp_path):
    model = Counter(tmp_path / "fit.db")
    model().fit(X)
    model.new()
    fit = model(restrictions={"sigma": 1.05}).fit(X)
    assert_allclose([sigma for _, sigma in model.calls], 1.05, rtol=1e-3)
    model.new()
    model(restrictions={"sigma": 1.05}).fit(X)
    assert model.new() == 0
    fresh = model(restrictions={"sigma": 1.05}, checkpoint=None).fit(X)
    assert_allclose(fit.params_, fresh.params_, rtol=1e-5)


@pytest.mark.slow
def test_other_published_values_are_served(tmp_path):
    def fit(values, **options):
        return model(**options).fit_moments(values, np.diag([4, 2, 3]) / 1e3, 300)

    model = Counter(
        tmp_path / "fit.db", moment_func=lambda X, y: [X.mean(), X.std(), X.max()]
    )
    fit([1, 2, 7]), model.new()
    fit([1, 2, 7], start={"mu": 0.5, "sigma": 1.5})
    assert model.new() == 0
    second, cost = fit([1.1, 2, 7]), model.new()
    fresh = fit([1.1, 2, 7], checkpoint=None)
    assert cost < fresh.n_evaluations_
    assert_allclose(second.params_, fresh.params_, rtol=1e-5)


def test_resampled_statistics_follow_the_clusters(tmp_path):
    data = np.column_stack([X, np.arange(200) // 2, np.arange(200) % 50])
    options = {"columns": [0], "n_covariance_draws": 50, "weighting": "one-step"}
    model = Counter(
        tmp_path / "a", moment_func=lambda X, y: [X.mean(), X.std()], **options
    )
    model(clusters=1).fit(data)
    served, fresh = (
        model(clusters=2, **o).fit(data) for o in ({}, {"checkpoint": None})
    )
    assert_allclose(served.std_errors_, fresh.std_errors_, rtol=1e-4)


@pytest.mark.parametrize("change", [{"start": [2.0]}, {"n_starts": 6}])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow_cases
def test_a_stored_minimum_hides_no_better_one(change, tmp_path):
    def simulator(params, shocks, X):
        return params[0] ** 2 + (1 + params[0] / 5) * shocks

    data = simulator([1.0], np.random.default_rng(0).normal(size=(500, 1)), None)
    options = {"start": [-2.0], "bounds": [(-3, 3)], "checkpoint": tmp_path / "a"}
    model = normal_smm(simulator=simulator, n_simulations=4, **options)
    assert model.fit(data).params_[0] < 0
    assert model.set_params(**change).fit(data).params_[0] == pytest.approx(1, abs=0.1)
    assert len(model.optima_["objective"]) > 1


def test_a_budget_goes_on_under_other_options(tmp_path):
    model = Counter(tmp_path / "fit.db", bounds=BOX, start={"mu": -3, "sigma": 4})
    for budget in range(5):
        with pytest.warns(ConvergenceWarning) if not budget else np.errstate():
            model(max_evaluations=200 if budget else 8, weighting="one-step").fit(X)
        assert (model.new() > 0) == (budget < 2)


def test_a_solver_with_a_warm_start_of_its_own_is_recognised(tmp_path):
    def fit():
        last = [1]

        def simulator(params, shocks, X):
            old = np.inf
            while abs(last[0] - old) > 1e-5:
                old, last[0] = last[0], (params[0] + last[0]) / 2
            return last[0] + params[1] * shocks

        options = {"n_simulations": 4, "checkpoint": tmp_path / "fit.db"}
        return normal_smm(BinShares(5), simulator, **options).fit(X).params_

    assert_array_equal(fit(), fit())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot compare fits")
def test_processes_share_the_file_of_their_problem(tmp_path):
    def search(**options):
        grid = {"weighting": ["one-step", "two-step"], "kernel": [None, "bartlett"]}
        model = normal_smm(n_simulations=4, scoring="precision", **options)
        search = GridSearchCV(model, grid, cv=2, n_jobs=2, error_score="raise")
        return search.fit(X).cv_results_["mean_test_score"]

    first = search(checkpoint=tmp_path / "fit.db")
    assert len(list(tmp_path.iterdir())) == 1 + 3
    assert_array_equal(search(checkpoint=tmp_path / "fit.db"), first)
    assert_allclose(first, search(), rtol=1e-3)


CONSTANT = {"cap": np.inf}


def capped(params, shocks, X):
    return params[0] + params[1] * np.minimum(shocks, CONSTANT["cap"])


def sly_changes():
    shocks = np.random.default_rng(0).uniform(-1, 1, size=(6, 200))
    shocks[3, 7] = 2
    other = shocks.copy()
    other[4] *= -1

    def bent(edge):
        return lambda p, e, X: p[0] + p[1] * e + 0.1 * max(p[0] - edge, 0)

    def far(edge):
        return lambda p, e, X: p[0] + p[1] * e + 0.1 * (edge < p[0] < -1)

    return {
        "a closure, away from the start": (
            {"simulator": bent(9)},
            {"simulator": bent(0.5)},
        ),
        "away from the estimate": ({"simulator": far(0)}, {"simulator": far(-9)}),
        "one later draw": ({"shocks": shocks}, {"shocks": other}),
        "a global, in one draw": ({"shocks": shocks, "simulator": capped}, {}),
        "moments": ({}, {"moment_func": lambda X, y: powers(X, y) * [1, 1, 1.001]}),
        "names": ({}, {"start": {"sigma": -2, "mu": 1}}),
        "draws": ({}, {"n_simulations": 7}),
        "seed": ({}, {"random_state": 1}),
    }


@pytest.mark.parametrize("change", sly_changes())
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_another_model_never_gets_old_values(change, tmp_path, monkeypatch):
    (before, after), path = sly_changes()[change], tmp_path / "fit.db"
    options = {"start": {"mu": -2, "sigma": 1}, "n_simulations": 6} | before
    in_memory = normal_smm(**options).fit(X)
    normal_smm(checkpoint=path, **options).fit(X)
    stored = path.read_bytes()
    if not after:
        monkeypatch.setitem(CONSTANT, "cap", 1.5)
    changed = normal_smm(checkpoint=path, **options | after)
    with pytest.raises(CheckpointError, match="different problem"):
        changed.fit(X)
    fresh = normal_smm(**options | after)
    assert_array_equal(clone(changed).fit(X).params_, fresh.fit(X).params_)
    assert path.read_bytes() == stored
    if change != "seed":  # a tool keeps the seed of a fit
        tests = (
            inference.distance_test(model, X, None, {"mu": 1}).statistic
            for model in (in_memory.set_params(**after), clone(fresh))
        )
        assert next(tests) == next(tests)


TOOLS = {
    "distance": lambda m: inference.distance_test(m, X, None, {"mu": 1}).statistic,
    "lm": lambda m: inference.lm_test(m, X, None, {"mu": 1}).statistic,
    "set": lambda m: (
        inference.robust_confidence_set(m, X, param=0, grid=[0.7, 1, 1.3]).pvalues
    ),
    "influence": lambda m: m.fit(X).influence(X),
    "search": lambda m: MomentSearchCV(m, [[0, 1], [0, 1, 2]]).fit(X).best_score_,
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_a_tool_costs_nothing_the_second_time(tool, fitted, tmp_path):
    model = Counter(tmp_path / "fit.db", bounds=BOX)
    estimator = model().fit(X) if fitted else model()
    first, _ = TOOLS[tool](estimator), model.new()
    assert_array_equal(TOOLS[tool](pickle_free(estimator)), first)
    assert len(model.calls) <= 6
    assert model.new() == 0


def pickle_free(estimator):
    """Return the estimator as a new session would have it."""
    twin = object.__new__(SMMEstimator)
    twin.__setstate__(estimator.__getstate__())
    return twin


def test_a_tool_does_not_pay_for_the_fit_again():
    model = Counter()
    fit = model().fit(X)
    model.new()
    statistic = TOOLS["distance"](fit)
    calls, new = len(model.calls), model.new()
    assert calls == new + 2
    assert TOOLS["distance"](model()) == statistic
    other = (inference.lm_test(m, X + 1, None, {"mu": 2}) for m in (fit, model()))
    assert next(other).statistic == next(other).statistic


def test_a_tool_does_without_a_folder_that_is_gone(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    fit = normal_smm(checkpoint=folder / "fit.db", n_simulations=2).fit(X)
    expected = TOOLS["distance"](fit)
    shutil.rmtree(folder)
    assert TOOLS["distance"](pickle.loads(pickle.dumps(fit))) == expected


@pytest.mark.parametrize(
    ("release", "name"), [("0.1.0", "fit"), ("0.2.0", "fit"), ("0.2.0-final", "steps")]
)
def test_files_of_earlier_releases_serve_other_options(release, name, tmp_path):
    with (stored_state.FOLDER / release / "fits.pickle").open("rb") as file:
        data = pickle.load(file)["GMMRegressor"][1]
    path = shutil.copy(stored_state.FOLDER / release / f"{name}.checkpoint", tmp_path)
    points, fits, keys = set(), [], " ".join(Checkpoint(path).keys())

    def simulator(params, shocks, X):
        points.add(params.tobytes().hex())
        return models.location_scale(params, shocks, X)

    options = {"simulator": simulator, "checkpoint": path, "shocks": data[:, 1:3].T}
    if name == "steps":
        options |= {"shocks": "normal", "n_simulations": 4, "moment_func": BinShares(4)}
    for change in ({"start": {"mu": 0, "sigma": 1.2}, "bounds": [(-9, 9)] * 2}, {}):
        fits.append(normal_smm(**options | change).fit(data[:, :1]))
        assert all(point in keys for point in points)
    assert_allclose(fits[0].params_, fits[1].params_, rtol=1e-4)
    assert_allclose(fits[0].std_errors_, fits[1].std_errors_, rtol=1e-4)


def shifted(params, shocks, X, solution):
    return solution + params[1] * shocks


@pytest.mark.parametrize("n_simulations", [1, 4])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_a_loose_warm_solver_keeps_its_checkpoint(n_simulations, tmp_path):
    class Grid:
        shift = 0  # an integer, which the fingerprint takes for a tally

    def solve(params, previous=None):
        old, new = np.inf, 9.0 if previous is None else previous
        while abs(new - old) > 5e-5:
            old, new = new, 0.96 * new + 0.04 * params[0]
        return new + Grid.shift * 1e-4

    for seed in range(4):
        options = {"checkpoint": tmp_path / f"{seed}.db", "random_state": seed}
        options |= {"solve_func": solve, "n_simulations": n_simulations}
        model = normal_smm(simulator=shifted, **options)
        assert_array_equal(model.fit(X).params_, model.fit(X).params_)
    Grid.shift = 1
    with pytest.raises(CheckpointError, match="other moments"):
        model.fit(X)


@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_an_edit_that_moves_where_the_solver_fails_is_noticed(kind, tmp_path):
    class Solver:
        limit = kind(70)

    def solve(params):
        return params[0] if 100 * params[0] < Solver.limit else np.nan

    options = {"checkpoint": tmp_path / "fit.db", "n_simulations": 2}
    model = normal_smm(simulator=shifted, solve_func=solve, **options)
    assert_array_equal(model.fit(X).params_, model.fit(X).params_)
    Solver.limit = kind(75)
    with pytest.raises(CheckpointError, match="other moments"):
        model.fit(X)


@pytest.mark.filterwarnings("ignore:.*bound")
def test_a_bound_that_cuts_off_the_estimate_costs_no_second_search(tmp_path):
    model = Counter(tmp_path / "fit.db", bounds=BOX, start=[0, 0.5])
    model().fit(X), model.new()
    tight = {"bounds": [(-5, 0.7), (0.1, 5)], "start": [-3, 4]}
    served, cost = model(**tight).fit(X), model.new()
    fresh = model(checkpoint=None, **tight).fit(X)
    assert cost <= fresh.n_evaluations_
    assert_allclose(served.params_, fresh.params_, rtol=1e-4)
