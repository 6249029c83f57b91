"""Bad input gets a message that names the cause, and leaves nothing half done."""

import pickle
import traceback
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from models import (
    iv,
    line,
    location_scale,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    smm_iv,
    with_labels,
)
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from skgmm import GMMRegressor, NonlinearGMM, SystemGMM
from skgmm.covariance import HACCovariance, RobustCovariance
from skgmm.datasets import make_iv
from skgmm.exceptions import DataWarning, SingularCovarianceWarning
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap, monte_carlo

X, y = make_iv(100, random_state=0)
FRAME = pd.DataFrame(X, columns=["price", "cost", "rain", "wind", "tax"])
SAMPLE = normal_sample(100)
EVERY = pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])


@EVERY
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "two-stpe"}, "`weighting`.*Did you mean 'two-step'"),
        ({"kernel": "bartlet"}, "Did you mean 'bartlett'"),
        ({"instruments": ["cots"]}, "`instruments`.*Did you mean 'cost'"),
        ({"instruments": [1, 1]}, "'cost' twice"),
        ({"instruments": [9]}, "indices of columns"),
        ({"moments": ["const"]}, "2 free parameters need at least 2 moments; got 1"),
        ({"moments": ["rian"]}, "Did you mean 'rain'"),
        ({"scored_moments": []}, "`scored_moments` is empty"),
        ({"clusters": "cost"}, "'cost' is given two roles"),
        ({"bandwidth": 100}, "`bandwidth` is 100.*100 periods"),
        ({"bandwidth": -1}, "`bandwidth`"),
        ({"bandwidth": 2, "covariance": HACCovariance()}, "not both"),
        ({"initial_weight": np.eye(3)}, r"shape \(5, 5\)"),
        ({"initial_weight": np.diag([1, 1, 1, 1, -1])}, "indefinite"),
        ({"initial_weight": np.tri(5)}, "symmetric"),
        (
            {"weighting": "one-step", "weight_covariance": "homoskedastic"},
            "would do nothing",
        ),
        ({"restrictions": {"cosnt": 0}}, "Did you mean 'const'"),
        ({"restrictions": ([[1, 0], [2, 0]], [0, 1])}, "contradict"),
        ({"restrictions": ([[1, 0, 0]], [0])}, "one column for each of the 2"),
        (
            {
                "inference": "finite-sample",
                "covariance": RobustCovariance(center=False),
            },
            "centred",
        ),
        ({"max_iter": 0}, "`max_iter`"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_options(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options).fit(FRAME, y)


@EVERY
@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 2},
        {"covariance": "homoskedastic"},
        {"covariance": RobustCovariance()},
    ],
)
def test_clusters_are_never_ignored(make, options):
    with pytest.raises(ValueError, match="`clusters` is set"):
        make(clusters=5, **options).fit(with_labels(X), y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            GMMRegressor(endogenous=[0, 1], instruments=[2]),
            "2 endogenous columns need at least 2 instruments; got 1",
        ),
        (
            GMMRegressor(endogenous="price", instruments="cost"),
            "set_output.*verbose_feature_names_out",
        ),
        (iv(initial_weight="percent"), "only SMMEstimator"),
        (iv(restrictions=np.sin), "use NonlinearGMM"),
        (SystemGMM({"a": {"y": 0, "instrument": [1]}}), "Did you mean 'instruments'"),
        (SystemGMM({"a": {"y": 0, "exogenous": [0]}}), "two roles"),
        (nonlinear_iv(start=None), "`start` is needed"),
        (nonlinear_iv(bounds={"x0": (1, 2)}), "outside `bounds`, at x0=0"),
        (nonlinear_iv(bounds=[(0, 1)]), "one pair for each of the 2"),
        (
            nonlinear_iv(bounds=[(0, 1)] * 2, optimizer="BFGS"),
            "cannot respect `bounds`",
        ),
        (nonlinear_iv(optimizer="differential-evolution"), "finite ones for"),
        (nonlinear_iv(jacobian=lambda p, X, y: np.ones((2, 5))), r"shape \(5, 2\)"),
        (nonlinear_iv(moment_func=np.sin), "do not apply"),
        (
            NonlinearGMM(lambda p, X, y: X - p, start=[0], covariance="homoskedastic"),
            "residuals",
        ),
        (smm_iv(simulation_length=500), "does not apply"),
        (smm_iv(variance_reduction="antithetic", n_simulations=3), "even"),
        (smm_iv(shocks=np.ones((3, 100)), n_simulations=5), "fixes the draws"),
        (smm_iv(shocks=np.ones(100)), "first axis"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


@EVERY
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((FRAME.assign(rain=FRAME.rain.shift(2)), y), "'rain'.*NaN in 2 rows.*lagged"),
        (
            (FRAME.assign(rain=FRAME.rain.shift(2)).convert_dtypes(), y),
            "'rain'.*NaN in 2 rows",
        ),
        (
            (pl.from_pandas(FRAME.assign(rain=FRAME.rain.shift(2))), y),
            "'rain'.*NaN in 2 rows",
        ),
        ((np.where(X[3, 1] == X, np.inf, X), y), "'x1'.*infinity in 1 rows"),
        ((X, np.append(y[1:], np.nan)), "y contains NaN in 1 rows"),
        ((FRAME.assign(tax="1,5"), y), "'tax'.*text, such as '1,5'"),
        ((FRAME, pd.Series(y)[::-1]), "different pandas indexes"),
        ((X, y[1:]), "100 and 99 rows"),
        ((X, y, np.full(100, 0.5)), 'fractional.*weight_type="sampling"'),
        ((X, y, -np.ones(100)), "negative"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_bad_data(make, data, message):
    with pytest.raises(ValueError, match=message):
        make().fit(*data)


@EVERY
@pytest.mark.slow_cases
def test_label_faults(make):
    with pytest.raises(ValueError, match="`clusters` column 'g' is missing.*in 1 rows"):
        make(clusters="g").fit(FRAME.assign(g=["a", "b"] * 49 + ["c", None]), y)
    with pytest.warns(DataWarning, match="gaps.*after 49"):
        make(time="t", bandwidth=2).fit(
            FRAME.assign(t=np.arange(100) + (np.arange(100) > 49)), y
        )
    with pytest.warns(SingularCovarianceWarning) as caught:
        fit = make(clusters=5).fit(with_labels(X, 25), y)
    assert any("clusters (4) for the moments (5)" in str(w.message) for w in caught)
    assert np.isnan([fit.j_test().statistic, fit.j_test().pvalue]).all()
    with pytest.raises(ValueError, match="test fold has 2"):
        moment_scorer(make().fit(X, y), X[:2], y[:2])


def test_an_indefinite_two_way_covariance_gives_no_standard_error():
    labels = np.array([(i, j) for i in range(4) for j in range(4)])
    with pytest.warns(SingularCovarianceWarning, match="indefinite"):
        fit = GMMRegressor(clusters=[0, 1]).fit(labels, (-1.0) ** labels.sum(axis=1))
    assert np.isnan(fit.std_errors_).all()


@pytest.mark.parametrize(
    ("func", "message"),
    [
        (lambda p, X, y: (X - p).mean(axis=0), "looks like means"),
        (lambda p, X, y: (X - p).mean(axis=0, keepdims=True), "looks like means"),
        (lambda p, X, y: (X - p).T, "transposed"),
        (lambda p, X, y: y - p * X[:, :1], "broadcast"),
        (lambda p, X, y: (X - p)[X[:, 0] > p], "changed the shape"),
        (
            lambda p, X, y: {"fine": y - p, "root": np.sqrt(p - 3) * y},
            "at the start, a=0.5, in 'root'",
        ),
        (
            lambda p, X, y: y - p + np.random.default_rng().normal(size=100),
            "own random numbers",
        ),
        (lambda p, X, y: None, "must return numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_moment_functions(func, message):
    with pytest.raises(ValueError, match=message):
        NonlinearGMM(func, start={"a": 0.5}).fit(X - 0.3, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": lambda p, e, X: np.log(e)}, "non-finite.*mu=0, sigma=1"),
        (
            {
                "simulator": lambda p, e, X: np.column_stack([e, e]),
                "moment_func": lambda X, y: X,
            },
            "same moments",
        ),
        ({"moment_func": lambda X, y: np.vstack([X.T, X.T**2])}, "transposed"),
        ({"instruments": [0]}, "conditional"),
        ({"shocks": np.eye(100), "simulation_length": 500}, "returned 100 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_simulators(options, message):
    with pytest.raises(ValueError, match=message):
        normal_smm(**options).fit(SAMPLE)


def test_text_that_breaks_a_users_function_is_named():
    with pytest.raises(ValueError, match="'tax'.*such as '1,5'"):
        NonlinearGMM(lambda p, X, y: X["tax"] - p[0], start=[0]).fit(
            FRAME.assign(tax="1,5")
        )


def test_functions_cannot_write_into_arrays():
    def scribble(params, shocks, X):
        shocks *= params[1]
        return params[0] + shocks

    shocks, data = np.ones((2, 100)), X.copy()
    for fit in (
        lambda: normal_smm(simulator=scribble, shocks=shocks).fit(SAMPLE),
        lambda: normal_smm(simulator=scribble, vectorized=True).fit(SAMPLE),
        lambda: NonlinearGMM(lambda p, X, y: X.__isub__(p), start=[1]).fit(data),
    ):
        with pytest.raises(ValueError, match="read-only: work on a copy"):
            fit()
    assert (shocks == 1).all()
    assert np.array_equal(data, X)
    assert data.flags.writeable


def test_writes_into_frames_parameters_and_buffers_do_no_harm():
    buffer = np.empty(100)

    def scribble(params, X, y):
        buffer[:] = y - line(params, X)
        params[:], X["price"], y.iloc[0] = 0, 0.0, 9.0
        X.iloc[0, 1] = 7.0
        return buffer

    frame, target = FRAME.copy(), pd.Series(y.copy())
    fit = nonlinear_iv(residual_func=scribble).fit(frame, target)
    assert_allclose(fit.params_, iv().fit(X, y).params_)
    assert frame.equals(FRAME)
    assert np.array_equal(target, y)


def test_a_users_exception_keeps_its_traceback():
    def broken(params, shocks, X):
        raise KeyError("wage")

    with pytest.raises(KeyError, match="`simulator` at mu=0, sigma=1") as caught:
        normal_smm(simulator=broken).fit(SAMPLE)
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"


def test_a_failed_or_interrupted_fit_keeps_the_old_state_whole():
    calls = []

    def simulator(params, shocks, X):
        calls.append(1)
        if len(X) == 50 and len(calls) > 60:
            raise KeyboardInterrupt
        return location_scale(params, shocks, X)

    fit = normal_smm(simulator=simulator).fit(SAMPLE)
    before = dict(vars(fit))
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        fit.fit(pd.DataFrame({"v": SAMPLE[:50, 0]}))
    assert vars(fit).keys() == before.keys()
    assert all(vars(fit)[key] is value for key, value in before.items())


@pytest.mark.parametrize("model", [iv(), HACCovariance()], ids=repr)
def test_a_warning_raised_as_an_error_stores_nothing(model):
    duplicated = FRAME.assign(tax=FRAME.cost)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning):
            model.fit(duplicated, y)
        with pytest.raises(NotFittedError):
            model.score(FRAME, y)
        stored = pickle.dumps(model.fit(FRAME, y))
        with pytest.raises(UserWarning):
            model.fit(duplicated.to_numpy(), y)
    assert pickle.dumps(model) == stored
    assert not hasattr(model.fit(X, y), "feature_names_in_")


@pytest.mark.parametrize(
    "run",
    [
        lambda: normal_smm(n_simulations=10**12).fit(SAMPLE),
        lambda: normal_smm(simulation_length=10**12).fit(SAMPLE),
        lambda: normal_smm(
            simulator=lambda p, rng, X: X, shocks="rng", n_simulations=10**13
        ).fit(SAMPLE),
        lambda: normal_smm(
            n_covariance_draws=10**13, covariance_source="simulation"
        ).fit(SAMPLE),
        lambda: RobustCovariance().fit(np.ones((3, 10**6))),
        lambda: NonlinearGMM(lambda p, X, y: np.ones((3, 10**6)) - p, start=[0]).fit(
            X[:3]
        ),
        lambda: GMMRegressor().fit(np.ones((3, 10**6)), y[:3]),
        lambda: iv(bandwidth=2).fit(X, y, np.full(100, 10**11)),
        lambda: nonlinear_iv(n_starts=10**12).fit(X, y),
        lambda: bootstrap(iv(), X, y, n_resamples=10**12),
        lambda: monte_carlo(iv(), make_iv, [0, 1], n_replications=10**12),
    ],
)
def test_impossible_sizes_are_refused_at_once(run):
    with pytest.raises(MemoryError, match="would take [\\d,]+ GB.*machine has"):
        run()
