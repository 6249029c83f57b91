"""The precision score, and the searches that use it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from models import (
    Z,
    iv,
    line_residual,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    powers,
    smm_iv,
    with_labels,
    within_monte_carlo_error,
)
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import GMMRegressor, NonlinearGMM
from skgmm.datasets import load_us_macro, make_iv, make_time_series_iv
from skgmm.exceptions import CovarianceWarning, DataWarning
from skgmm.metrics import make_precision_scorer, moment_scorer, precision_scorer
from skgmm.model_selection import NearestToAndrews

X, y = make_iv(300, random_state=0)
HELD = make_iv(64, random_state=1)
quiet = pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")


def literal(fit, X, y, size=None):
    """Return each parameter's term of the manual's formula, for linear IV."""
    m, n, one = len(y), fit.n_samples_, np.ones((len(y), 1))
    R, I = np.hstack([one, X[:, :1]]), np.hstack([one, X[:, 1:5]])  # noqa: E741
    D, W = fit.jacobian_, fit.weight_matrix_
    H = -np.linalg.solve(D.T @ W @ D, D.T @ W)
    G = I * (y - R @ fit.params_)[:, None]

    def units(v):
        return v if size is None else v.reshape(-1, size).sum(axis=1) / np.sqrt(size)

    def long_run(v):
        v, each = units(v), []
        for L in [1] if size else [4, 8, 16]:
            means = [v[t : t + L].mean() for t in range(len(v) - L + 1)]
            each.append(L * np.mean(np.square(means)))
        return np.mean(each)

    s = G @ W @ fit.moment_means_
    t = s.mean() / np.sqrt(long_run(s - s.mean()) / m)
    moves, terms = H @ fit.instrument_squares @ H.T, []
    for j, V in enumerate(fit.std_errors_**2):
        h = G @ H[j]
        squares = units(h) ** 2
        doubt = squares.std() / squares.mean() / np.sqrt(n / (size or 1))
        T = long_run(h) * (1 + 1.645 * doubt)
        a = (I @ H[j]) * (R @ moves[j] / moves[j, j])
        a = a.mean() - 1.645 * units(a - a.mean()).std() / np.sqrt(n)
        log = np.log(a) if a > 1 / 3 else np.log(1 / 3) + 3 * a - 1
        density = stats.norm.logpdf(np.sqrt(T / n), scale=np.sqrt(V))
        terms.append(density + 2 * log - np.log(max(1, t / 1.645)))
    return np.array(terms), t, a


def fitted(model, X, y):
    instruments = np.column_stack([np.ones(len(X)), X[:, 1:5]])
    model.fit(X, y).instrument_squares = instruments.T @ instruments
    return model


@pytest.mark.parametrize(
    "options", [{}, {"bandwidth": 3}, {"weighting": "one-step"}, {"moments": [0, 1, 3]}]
)
def test_the_score_is_the_manuals_formula(options):
    fit = fitted(iv(**options), X, y)
    terms = literal(fit, *HELD)[0]
    assert precision_scorer(fit, *HELD) == pytest.approx(terms.sum())
    assert make_precision_scorer(["x0"])(fit, *HELD) == pytest.approx(terms[1])
    assert fit.set_params(scoring="precision").score(*HELD) == pytest.approx(sum(terms))


@quiet
def test_so_it_is_with_a_false_instrument_and_a_lost_first_stage():
    fit = fitted(iv(), X, y + 2 * X[:, 1] - 2 * X[:, 2])
    held = np.column_stack([HELD[0][::-1, 0], HELD[0][:, 1:]])
    target = held[:, 0] + 2 * held[:, 1] - 2 * held[:, 2]
    terms, t, a = literal(fit, held, target)
    assert t > 1.645
    assert a < 1 / 3
    assert precision_scorer(fit, held, target) == pytest.approx(terms.sum())


def test_clusters_are_added_up_and_need_no_order():
    fit = fitted(iv(clusters=5), with_labels(X, 4), y)
    held, order = with_labels(HELD[0], 4), np.random.default_rng(0).permutation(64)
    held[:, 5] = order[held[:, 5].astype(int)]
    expected = literal(fit, held, HELD[1], 4)[0].sum()
    assert precision_scorer(fit, held[order], HELD[1][order]) == pytest.approx(expected)


def test_controls_count_as_their_median():
    fit = iv(instruments=[1, 2]).fit(X, y)
    *controls, slope = (make_precision_scorer(j)(fit, *HELD) for j in range(4))
    assert precision_scorer(fit, *HELD) == pytest.approx(slope + np.median(controls))


def test_the_same_fit_scores_the_same_however_it_is_written():
    expected = precision_scorer(iv(weighting="iterated").fit(X, y), *HELD)
    scale = make_column_transformer(("passthrough", [0]), (StandardScaler(), Z))
    for model in (
        iv(weighting="iterated", bandwidth=0),
        nonlinear_iv(weighting="iterated"),
        make_pipeline(scale, iv(weighting="iterated")),
    ):
        assert precision_scorer(model.fit(X, y), *HELD) == pytest.approx(expected)


def test_finite_sample_corrections_do_not_steer_the_bandwidth():
    fits = (
        iv(moments=[0, 1], bandwidth=5, inference=kind).fit(X, y)
        for kind in ("asymptotic", "finite-sample")
    )
    assert_allclose(*(precision_scorer(fit, *HELD) for fit in fits))


@pytest.mark.parametrize("fixed", [{"const": 0.1}, ([[3.0, 0]], [0.3])])
def test_a_fixed_parameter_does_not_count(fixed):
    fit = iv(restrictions=fixed).fit(X, y)
    assert precision_scorer(fit, *HELD) == make_precision_scorer("x0")(fit, *HELD)


def test_the_noise_of_a_calibrated_parameter_is_no_contradiction():
    model = NonlinearGMM(
        lambda params, X, y: X - sum(params), start={"a": 0}, calibrated={"b": (0, 100)}
    ).fit(normal_sample())
    # Nearly all of the variance comes from outside, so no rows can contradict it.
    assert precision_scorer(model, normal_sample(seed=1)) == pytest.approx(
        stats.norm.logpdf(100, scale=100), abs=1e-5
    )


@quiet
def test_a_fit_that_identifies_nothing_or_sits_on_a_bound_loses():
    sample, held = normal_sample(), normal_sample(200, seed=1)

    def moments(params, X, y):
        mean, sd = params
        return np.hstack([X - mean, X * X - mean**2 - sd**2, 2 * (X - mean)])

    model = NonlinearGMM(moments, start=[0, 0.4], moments=[0, 1], scoring="precision")
    good = model.fit(sample).score(held)
    for options, loss in [
        ({"moments": [0, 2]}, 1e5),
        ({"bounds": [(-9, 9), (0.1, 0.95)]}, 9),
    ]:
        assert clone(model).set_params(**options).fit(sample).score(held) < good - loss
    data = np.column_stack([X, np.zeros(300)])
    search = GridSearchCV(iv(scoring="precision"), {"moments": [[0, 1, 2], None]})
    assert np.ptp(search.fit(data, y).cv_results_["mean_test_score"]) > 0.01


@quiet
def test_a_bound_in_a_fold_or_two_does_not_hand_the_search_to_noise():
    rng = np.random.default_rng(40)
    Z, u = rng.normal(size=(500, 2)), rng.normal(size=500)
    x = Z[:, 0] + 0.7 * u + 0.7 * rng.normal(size=500)
    model = nonlinear_iv(bounds={"x0": (0, None)}, start={"const": 0, "x0": 0.5})
    search = GridSearchCV(model, {"instruments": [[2], [1]]}, scoring=precision_scorer)
    results = search.fit(np.column_stack([x, Z]), 0.05 * x + u).cv_results_
    assert results["std_test_score"][1] > 3
    assert search.best_index_ == 1


@pytest.mark.slow
def test_statistics_without_rows_cannot_choose_a_bandwidth():
    model = normal_smm(lambda X, y: [X.mean(), X.std()], scoring="precision")
    with pytest.warns(DataWarning, match="without rows.*'bandwidth'"):
        GridSearchCV(model, {"bandwidth": [2]}, cv=2, refit=False).fit(
            normal_sample(100)
        )


@pytest.mark.slow
def test_simulated_rows_show_the_tails_that_a_sample_lacks():
    short = np.random.default_rng(0).uniform(-1, 1, size=(500, 1))
    options = {"moments": [0, 2], "start": [0.1, 1], "n_simulations": 200}
    options["moment_func"] = lambda X, y: np.hstack([X, X**2, X**4])
    drawn = normal_smm(**options).fit(short)
    given = normal_smm(
        shocks=np.random.default_rng(1).normal(size=(200, 500)), **options
    )
    # The fourth power's variance is 96 s^8 if normal, and 16 s^8 if uniform.
    scorer = make_precision_scorer(1)
    assert scorer(given.fit(short), short) - scorer(drawn, short) == pytest.approx(
        (6 - 1) / 2, rel=0.35
    )


@pytest.mark.slow
def test_statistics_without_rows_prefer_the_mean_of_a_normal_to_a_quantile():
    model = normal_smm(lambda X, y: [X.mean(), X.std(), np.quantile(X, 0.95)])
    grid = {"moments": [[1, 2], [0, 1]]}
    search = GridSearchCV(model, grid, scoring=precision_scorer, cv=3, refit=False)
    assert search.fit(normal_sample()).best_index_ == 1


def noisy_instruments(seed, controls=0):
    rng = np.random.default_rng(seed)
    X, u = rng.normal(size=(400, 33 + controls)), rng.normal(size=400)
    X[:, 0] = 0.25 * (X[:, 1] + X[:, 2]) + 0.8 * u + 0.6 * X[:, 0]
    return X, u


class FirstStage(TransformerMixin, BaseEstimator):
    def __init__(self, neighbours=None):
        self.neighbours = neighbours

    def fit(self, X, y=None):
        self.learner_ = KNeighborsRegressor(self.neighbours).fit(X[:, 1:3], X[:, 0])
        return self

    def transform(self, X):
        return np.column_stack([X[:, 0], self.learner_.predict(X[:, 1:3])])


@quiet
def test_an_instrument_that_was_learnt_by_heart_loses():
    pipeline = Pipeline([("first", FirstStage()), ("iv", iv(instruments=[1]))])
    grid = {"first__neighbours": [2, 150]}
    search = GridSearchCV(pipeline, grid, scoring=precision_scorer)
    assert all(search.fit(*noisy_instruments(seed)).best_index_ for seed in range(3))


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("controls", [0, 8])
def test_a_search_over_instruments_comes_near_the_best_set(controls):
    sets = [[1, 2], range(1, 11), range(3, 13), range(1, 33)]
    model = iv(exogenous=range(33, 33 + controls), scoring="precision")
    search, errors = GridSearchCV(model, {"instruments": sets}, refit=False), []
    for seed in range(80):
        data = noisy_instruments(seed, controls)
        each = [model.set_params(instruments=s).fit(*data).params_[-1] for s in sets]
        errors.append([*each, each[search.fit(*data).best_index_]])
    *each, chosen = np.sqrt(np.square(errors).mean(axis=0))
    assert chosen < 1.25 * min(each) < each[-1]


@quiet
@pytest.mark.slow
def test_a_search_sees_the_seasons_that_andrews_rule_misses():
    search = GridSearchCV(
        GMMRegressor(scoring="precision"), {"bandwidth": [0, 4, 12, 24, 48]}
    )
    covered = []
    for seed in range(100):
        shocks = np.random.default_rng(seed).normal(size=(1000, 3))
        series = lfilter([1], [1, 0, 0, 0, -0.8], shocks, axis=0)[200:]
        data = series[:, 1:], series[:, 0]
        fits = (
            search.fit(*data).best_estimator_,
            GMMRegressor(kernel="bartlett").fit(*data),
        )
        covered.append([np.prod(fit.conf_int(), axis=1)[1:] < 0 for fit in fits])
    chosen, andrews = np.transpose(covered, (1, 0, 2)).reshape(2, -1)
    assert within_monte_carlo_error(chosen, 0.88)
    assert andrews.mean() < 0.75


def test_us_inflation_gets_the_error_of_andrews_rule():
    macro = load_us_macro(as_frame=True).frame[1:]
    model = GMMRegressor(formula="infl ~ unemp", scoring="precision")
    search = GridSearchCV(model, {"bandwidth": [0, 1, 2, 4, 8, 16, 32]}).fit(macro)
    assert search.best_estimator_.std_errors_[1] == pytest.approx(0.205, abs=0.01)


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
def test_weights_reach_the_scorers_by_any_way(make):
    w, model = (
        np.arange(300) % 3,
        make(**{"n_simulations": 2} if make is smm_iv else {}),
    )
    first, second = (np.repeat(half, w[half]) for half in np.arange(300).reshape(2, -1))
    slope = make_precision_scorer("x0")
    fit = clone(model).fit(X[second], y[second])
    right = [score(fit, X[first], y[first]) for score in (precision_scorer, slope)]
    with config_context(enable_metadata_routing=True):
        scorers = {
            name: pickle.loads(
                pickle.dumps(s.set_score_request(sample_weight="survey"))
            )
            for name, s in {"all": precision_scorer, "x": slope}.items()
        }
        model.set_fit_request(sample_weight="survey")
        found = cross_validate(
            model, X, y, scoring=scorers, cv=2, params={"survey": w}, n_jobs=2
        )
    assert_allclose([found["test_all"][0], found["test_x"][0]], right, 1e-4)


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="`params` is empty"):
        make_precision_scorer([])
    with pytest.raises(ValueError, match="only fixed"):
        make_precision_scorer("x0")(iv(restrictions={"x0": 1}).fit(X, y), *HELD)
    with pytest.raises(ValueError, match="'slope'"):
        make_precision_scorer("slope")(iv().fit(X, y), *HELD)
    with pytest.raises(ValueError, match="`scoring`.*'precision'"):
        nonlinear_iv(scoring="r2").fit(X, y)


SETS = {"instruments": [[1, 2], Z]}


@pytest.mark.parametrize(
    ("model", "grid", "scoring", "message"),
    [
        (iv(exogenous=[]), SETS, None, "R².*'instruments'.*precision"),
        (iv(), {"k_class": [0, 1]}, None, "R².*'k_class'"),
        (iv(), {"moments": [[0, 1]]}, None, "R².*`moments`.*precision"),
        (nonlinear_iv(), {"moments": [[0, 1]]}, None, "`moments`.*precision"),
        (nonlinear_iv(), SETS, None, "'instruments'.*precision"),
        (iv(exogenous=[]), SETS, moment_scorer, "'instruments'.*precision"),
        (iv(), SETS, precision_scorer, r"become regressors.*exogenous=\[\]"),
        (iv(), {"fit_intercept": [True, False]}, precision_scorer, "'fit_intercept'"),
        (
            make_pipeline(NonlinearGMM(instruments=Z, start=[0, 0])),
            {"nonlineargmm__residual_func": [line_residual]},
            None,
            "'residual_func'",
        ),
    ],
)
def test_a_search_that_its_score_cannot_decide_says_so(model, grid, scoring, message):
    with pytest.warns(DataWarning, match=message):
        GridSearchCV(model, grid, scoring=scoring, cv=2).fit(X, y)


@pytest.mark.slow
def test_other_uses_of_a_score_are_silent():
    sample = normal_sample()
    for model, grid, data in [
        (iv(exogenous=[], scoring="precision"), SETS, (X, y)),
        (iv(exogenous=[], scoring="r2"), SETS, (X, y)),
        (iv(instruments=[1, 2]), {"exogenous": [[], [3]]}, (X, y)),
        (normal_smm(scoring="precision"), {"moment_func": [powers]}, (sample,)),
        (normal_smm(scoring="moments"), {"moments": [[0, 1]]}, (sample,)),
    ]:
        search = GridSearchCV(model, grid, cv=2, error_score="raise")
        assert np.isfinite(search.fit(*data).best_score_)
    assert iv().set_params(instruments=Z).fit(X, y).score(X, y) > 0


def test_held_out_rows_that_lack_several_dummies_draw_a_warning():
    dummies = np.eye(4)[np.arange(300) // 75, 1:]
    fit = iv().fit(data := np.hstack([X, dummies]), y)
    with pytest.warns(DataWarning, match="none of 'x6', 'x7'.*shuffle"):
        precision_scorer(fit, data[:100], y[:100])
    assert np.isfinite(make_precision_scorer("x0")(fit, data[:100], y[:100]))


@pytest.mark.parametrize("inference", ["asymptotic", "finite-sample"])
def test_short_training_folds_draw_a_warning(inference):
    model = GMMRegressor(inference=inference, scoring="precision")
    search = GridSearchCV(model, {"bandwidth": [0, 16]}, error_score="raise")
    search.fit(X, y)
    with pytest.warns(CovarianceWarning, match="10.*KFold's"):
        search.set_params(cv=TimeSeriesSplit()).fit(X, y)


def test_a_bandwidth_beyond_a_fifth_of_the_sample_draws_a_warning():
    assert not GMMRegressor(bandwidth=60).fit(X, y).warnings_
    with pytest.warns(CovarianceWarning, match="too long for 300 periods.*at most 60"):
        GMMRegressor(bandwidth=61).fit(X, y)


def test_the_refit_rule_takes_the_nearest_to_andrews_among_the_good():
    series = make_time_series_iv(1000, autocorrelation=0.8, random_state=0)
    rule = NearestToAndrews(make_pipeline(StandardScaler(), iv()), *series)
    scaled = StandardScaler().fit_transform(series[0]), series[1]
    assert rule.bandwidth_ == pytest.approx(
        iv(kernel="bartlett").fit(*scaled).bandwidth_
    )
    assert 15 < rule.bandwidth_ < 35

    def pick(means, weighting="aaaaa"):
        params = [
            {"bandwidth": b, "weighting": w}
            for b, w in zip([0, 8, 24, 48, 200], weighting, strict=True)
        ]
        # The standard error of each mean is one.
        folds = {
            f"split{i}_test_score": np.add(means, d) for i, d in enumerate([-1, 1])
        }
        return rule(folds | {"params": params})

    assert pick([5, 4.5, 3.9, 3.9, 0]) == 1
    assert pick([5, 4.5, 4.1, 4.5, 0]) == 2
    assert pick([5, 4.5, 4.1, 0, 0], "aabaa") == 1
    assert pick([0, 0, np.nan, 4.5, 5]) == 3

    scorers = {"p": precision_scorer, "m": moment_scorer}
    rule = NearestToAndrews(iv(), *series, scorer="p")
    search = GridSearchCV(iv(), {"bandwidth": [0, 24, 96]}, scoring=scorers, refit=rule)
    search = pickle.loads(pickle.dumps(search.set_params(cv=KFold()).fit(*series)))
    assert search.best_estimator_.bandwidth_ == 24
    with pytest.raises(ValueError, match="no scorer 'score'.*'p', 'm'"):
        NearestToAndrews(iv(), *series)(search.cv_results_)
    other = pd.DataFrame(search.cv_results_).assign(params=[{"kernel": "parzen"}] * 3)
    with pytest.warns(DataWarning, match="one kernel"):
        assert rule(other) == search.cv_results_["rank_test_p"].argmin()
