import pickle

import numpy as np
import pandas as pd
import pytest
from models import iv, nonlinear_iv, normal_sample, normal_smm, smm_iv, with_labels
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import GMMRegressor, SMMEstimator, SystemGMM
from skgmm.datasets import make_iv
from skgmm.exceptions import DataWarning, IdentificationWarning
from skgmm.inference import c_test
from skgmm.metrics import make_precision_scorer, precision_scorer
from skgmm.model_selection import MomentSearchCV
from skgmm.moments import Powers, Quantiles

SETS = [[0, 1], [0, 2, 3], [0, 1, 2, 3, 4]]


def rmse(search):
    return np.transpose([v for k, v in search.cv_results_.items() if "rmse" in k])


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
@pytest.mark.parametrize("kind", ["plain", "clusters", "kernel", "sampling", "counts"])
@pytest.mark.slow_cases
def test_in_a_large_sample_the_risk_is_each_fits_variance(make, kind):
    X, y = make_iv(2000, strength=1.0, random_state=0)
    model, w = make(), None
    if kind == "clusters":
        X, model = with_labels(X, 5), make(clusters=5)
    elif kind == "kernel":
        model = make(kernel="bartlett", bandwidth=3)
    elif kind != "plain":
        w = np.random.default_rng(0).integers(1, 4, len(y))
        model = make(weight_type="sampling" if kind == "sampling" else "frequency")
    if make is smm_iv:
        model.set_params(n_simulations=10)
    search = MomentSearchCV(model, SETS, refit=False).fit(X, y, w)
    fits = [clone(model).set_params(moments=s).fit(X, y, w) for s in SETS]
    assert_allclose(rmse(search), [fit.std_errors_ for fit in fits], rtol=0.25)
    assert_allclose(
        search.cv_results_["mean_test_score"], -np.square(rmse(search)).sum(1)
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "one-step"},
        {"moment_func": Powers([1, 2]) + Quantiles([0.9]), "n_covariance_draws": 100},
        {"covariance_source": "simulation", "simulation_length": 900},
        {"shocks": np.random.default_rng(1).normal(size=(20, 600))},
        {"start": {"mu": 0}, "calibrated": {"sigma": (1.0, 0.1)}},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.slow
def test_so_it_is_for_every_kind_of_simulated_model(options):
    X, sets, model = normal_sample(600), [[0, 1], [0, 2]], normal_smm(**options)
    search = MomentSearchCV(model, sets, refit=False, n_samples=150).fit(X)
    fits = [clone(model).set_params(moments=s).fit(X) for s in sets]
    count = len(model.start)
    errors = np.array([fit.std_errors_ for fit in fits])
    assert_allclose(rmse(search)[:, :count], errors[:, :count], rtol=0.3)


@pytest.mark.parametrize("make", [iv, nonlinear_iv])
@pytest.mark.slow_cases
def test_held_out_scores_of_a_linear_model_are_those_of_a_grid_search(make):
    X, y = make_iv(400, random_state=0)
    model, cv = make(weighting="one-step"), KFold(4, shuffle=True, random_state=0)
    ours = MomentSearchCV(model, SETS, "held-out", cv).fit(X, y)
    grid = GridSearchCV(model, {"moments": SETS}, scoring=precision_scorer, cv=cv).fit(
        X, y
    )
    for key in ("split0_test_score", "mean_test_score", "rank_test_score"):
        assert_allclose(ours.cv_results_[key], grid.cv_results_[key], rtol=1e-7)
    assert ours.best_params_ == grid.best_params_
    assert np.array_equal(ours.predict(X), grid.predict(X))


@pytest.mark.slow
def test_held_out_scores_of_a_simulated_model_are_near_those_of_a_grid_search():
    X, sets = normal_sample(1500), [[0, 1], [0, 2], None]
    # With weights neither search simulates fresh rows, which would differ between them.
    model, w = normal_smm(weight_type="sampling"), 1 + np.arange(1500) % 2 / 100
    ours = MomentSearchCV(model, sets, "held-out").fit(X, None, w).cv_results_
    grid = GridSearchCV(model, {"moments": sets}, scoring=precision_scorer)
    grid = grid.fit(X, sample_weight=w).cv_results_
    assert_allclose(ours["mean_test_score"], grid["mean_test_score"], atol=0.02)


def lognormal(calls):
    def simulator(params, shocks, X):
        calls.append(1)
        return np.exp(params[0] + params[1] * shocks)

    def moments(X, y):
        x, log = X[:, 0], np.log(X[:, 0])
        return {"x": x, "x2": x * x, "x3": x**3, "log": log, "log2": log * log}

    return SMMEstimator(simulator, moments, start=[0.1, 0.5], random_state=0)


@pytest.mark.parametrize("sigma", [0.6, 1.0])
@pytest.mark.slow_cases
def test_forward_finds_the_sufficient_statistics_for_the_cost_of_few_fits(sigma):
    X, calls = np.random.default_rng(0).lognormal(0.3, sigma, size=(600, 1)), []
    lognormal(calls).fit(X)
    one_fit = len(calls)
    search = MomentSearchCV(lognormal(calls), "forward").fit(X)
    assert {"log", "log2"} <= set(search.best_params_["moments"])
    assert "x3" not in search.best_params_["moments"]
    assert search.cv_results_["n_moments"].max() == 5
    assert len(calls) - one_fit < 3 * one_fit


def test_params_says_whose_error_counts():
    X, sets = normal_sample(), [[0, 2], [1, 2]]
    search = MomentSearchCV(normal_smm(), sets, params="mu").fit(X)
    assert search.best_score_ == pytest.approx(-(search.cv_results_["rmse_mu"][0] ** 2))


@pytest.mark.slow
def test_many_useless_instruments_are_left_out():
    rng = np.random.default_rng(0)
    Z, u = rng.normal(size=(300, 25)), rng.normal(size=300)
    x = 0.4 * Z[:, 0] + 0.9 * u + 0.45 * rng.normal(size=300)
    model = GMMRegressor(endogenous=[0], instruments=list(range(1, 26)))
    search = MomentSearchCV(model, "forward").fit(np.column_stack([x, Z]), x + u)
    assert search.best_params_["moments"][:2] == ["const", "x1"]
    assert len(search.best_params_["moments"]) < 13


@pytest.mark.parametrize("criterion", ["risk", "held-out"])
@pytest.mark.slow_cases
def test_it_works_with_frames_pipelines_systems_pickles_and_tools(criterion):
    X, y = make_iv(400, as_frame=True, random_state=0)
    model = GMMRegressor(endogenous="x", instruments=["z0", "z1", "z2", "z3"])
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform="pandas")
    w = np.arange(400) % 2 + 1
    search = MomentSearchCV(pipeline, "forward", criterion).fit(X, y, w)
    search = pickle.loads(pickle.dumps(search))
    again = clone(pipeline).set_params(**search.best_params_)
    again.fit(X, y, gmmregressor__sample_weight=w)
    assert np.array_equal(search.predict(X), again.predict(X))
    ours, plain = (c_test(m, X, y, "x", sample_weight=w) for m in (search, again))
    assert ours.statistic == pytest.approx(plain.statistic)
    assert len(pd.DataFrame(search.cv_results_)) > 4

    frame = X.assign(y=y, g=np.arange(400) // 8)
    frame.loc[3, "z1"] = np.nan
    options = {"missing": "drop", "clusters": "g"}
    for other in (
        GMMRegressor(formula="y ~ 1 | g | x ~ z0 + z1 + z2", **options),
        SystemGMM({"a": "y ~ [x ~ z0 + z1]", "b": "z2 ~ z3"}, **options),
    ):
        best = MomentSearchCV(other, "forward", criterion).fit(frame).best_estimator_
        assert np.isfinite(best.std_errors_).all()


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
@pytest.mark.parametrize("criterion", ["risk", "held-out"])
@pytest.mark.slow_cases
def test_candidate_instruments_are_sets_of_moments(make, criterion):
    X, y = make_iv(400, random_state=0)
    model = make(
        instruments=None, **{"exogenous": []} if make is iv else {"random_state": 0}
    )
    sets = [[2], [2, 3], [2, 3, 4]]
    ours = MomentSearchCV(make_pipeline(model), {"instruments": sets}, criterion)
    ours.set_params(params="x0").fit(X, y)
    model = clone(model).set_params(instruments=sets[-1])
    same = MomentSearchCV(model, [[0, 1], [0, 1, 2], None], criterion, params="x0")
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (ours, same.fit(X, y))))
    assert list(ours.best_params_.values()) == [sets[same.best_index_]]
    assert_allclose(ours.predict(X), same.predict(X), atol=1e-3)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.IdentificationWarning")
def test_a_fold_may_lack_a_rare_dummy():
    X, y = make_iv(400, random_state=0)
    X, grid = (
        np.column_stack([X, np.arange(400) < 10]),
        {"instruments": [[1], [1, 2, 3]]},
    )
    model = iv(exogenous=[5], weighting="one-step")
    ours = MomentSearchCV(model, grid, "held-out", params="x0").fit(X, y)
    plain = GridSearchCV(model, grid, scoring=make_precision_scorer("x0")).fit(X, y)
    scores = (search.cv_results_["mean_test_score"] for search in (ours, plain))
    assert_allclose(*scores, atol=0.02)
    assert ours.score(X, y) == ours.best_estimator_.score(X, y)


def test_shuffled_folds_draw_a_warning_under_a_kernel():
    cv = KFold(shuffle=True, random_state=0)
    search = MomentSearchCV(iv(bandwidth=3), SETS, "held-out", cv)
    with pytest.warns(DataWarning, match="shuffled"):
        search.fit(*make_iv(400, as_frame=True, random_state=0))


def test_risk_warns_if_its_choice_overfits():
    rng = np.random.default_rng(0)
    X, u = rng.normal(size=(400, 31)), rng.normal(size=400)
    X[:, 0] += 0.3 * X[:, 1] + u
    search = MomentSearchCV(iv(exogenous=[]), {"instruments": [[1]]}, refit=False)
    search.fit(X, u)
    with pytest.warns(IdentificationWarning, match='overfit.*"held-out"'):
        search.set_params(candidates={"instruments": [range(1, 31)]}).fit(X, u)


def test_instruments_given_as_moments_draw_a_warning():
    X, y = make_iv(400, random_state=0)
    with pytest.warns(IdentificationWarning, match="none of them has 'const'"):
        MomentSearchCV(iv(), [["x1", "x2"]], "held-out", refit=False).fit(X + 1, y)


@pytest.mark.parametrize("criterion", ["risk", "held-out"])
def test_weights_may_be_named(criterion):
    X, y = make_iv(400, as_frame=True, random_state=0)
    model, w = iv(), np.arange(400) % 3
    named, given = (
        MomentSearchCV(model, SETS, criterion).fit(*data).cv_results_["mean_test_score"]
        for data in [(X.assign(w=w), y, "w"), (X, y, w)]
    )
    assert_allclose(named, given)


def test_bad_candidates_and_idle_options_are_named():
    X, y = make_iv(100, random_state=0)
    with pytest.warns(IdentificationWarning, match=r"\[1\].*do not identify"):
        search = MomentSearchCV(iv(), [[1], [0, 1]]).fit(X, y)
    assert search.cv_results_["rank_test_score"].tolist() == [2, 1]
    for options, message in [
        ({"candidates": [[1]]}, "None of the `candidates`"),
        ({"candidates": []}, "non-empty"),
        ({"candidates": "backward"}, "'forward'"),
        ({"candidates": [["const", "x9"]]}, "'x9'"),
        ({"candidates": {"kernel": [["parzen"]]}}, "instruments"),
        ({"candidates": {"instruments": [None]}}, "must list columns"),
        ({"candidates": {"instruments": [[1], [1, 2]]}}, r"exogenous=\[\]"),
        (
            {"estimator__moments": [0, 1], "candidates": {"instruments": [[1]]}},
            "has no",
        ),
        ({"estimator__restrictions": {"x0": 1}, "params": "x0"}, "a free one"),
        ({"params": "slope"}, "'slope'"),
    ]:
        with pytest.raises(ValueError, match=message):
            MomentSearchCV(iv(), SETS).set_params(**options).fit(X, y)
