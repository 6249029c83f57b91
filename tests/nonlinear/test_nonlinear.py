"""NonlinearGMM: its forms, solvers and restrictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import Z, euler, euler_gmm, iv, line, line_residual, nonlinear_iv
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import ndtr
from sklearn.ensemble import HistGradientBoostingRegressor

from skgmm import NonlinearGMM, SystemGMM
from skgmm.covariance import FactorCovariance, VARCovariance
from skgmm.datasets import make_euler, make_iv, make_time_series_iv
from skgmm.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    MultipleOptimaWarning,
)
from skgmm.moments import OptimalInstruments

X, y = make_iv(heteroskedastic=True, random_state=0)
EULER = make_euler(random_state=0)


def assert_same_fit(first, second, rtol=1e-6):
    assert_allclose(
        first.params_, second.params_, rtol=rtol, atol=rtol * second.std_errors_.min()
    )
    assert_allclose(first.std_errors_, second.std_errors_, rtol=rtol)
    assert first.j_test().statistic == pytest.approx(
        second.j_test().statistic, rel=rtol
    )


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "cue"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "bartlett"},
        {"covariance": "homoskedastic"},
        {"covariance": VARCovariance()},
        {"covariance": FactorCovariance()},
        {"inference": "finite-sample", "bandwidth": 3},
        {"variance": "misspecification-robust"},
    ],
    ids=str,
)
@pytest.mark.slow_cases("Factor")
def test_equals_the_linear_estimator_on_a_linear_model(weighting, options):
    data = make_time_series_iv(random_state=0)
    fits = [
        make(weighting=weighting, **options).fit(*data) for make in (nonlinear_iv, iv)
    ]
    assert_same_fit(*fits)


def test_every_way_to_state_a_model_agrees():
    ones = np.column_stack([np.ones(500), X[:, Z]])
    expected, start = nonlinear_iv().fit(X, y), [0, 0]
    weight = np.linalg.inv(ones.T @ ones)
    forms = [
        NonlinearGMM(residual_func=line_residual, instruments=Z, start=start),
        NonlinearGMM(
            residual_func=line_residual,
            instruments=lambda X: ones[:, :, None],
            start=start,
        ),
        NonlinearGMM(
            lambda p, X, y: ones * (y - line(p, X))[:, None],
            start=start,
            initial_weight=weight,
        ),
        nonlinear_iv(jacobian="complex-step"),
        nonlinear_iv(
            jacobian=lambda p, X, y: (
                -ones.T @ np.column_stack([ones[:, 0], X[:, 0]]) / 500
            )
        ),
    ]
    for model in forms:
        assert_same_fit(model.fit(X, y), expected)
    assert_allclose(expected.predict(X), line(expected.params_, X))
    assert not hasattr(forms[0], "predict")


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
def test_weights_mean_what_they_do_in_the_linear_estimator(weight_type):
    weights = np.arange(500) % 4
    fits = [
        make(weight_type=weight_type).fit(X, y, weights) for make in (nonlinear_iv, iv)
    ]
    assert_same_fit(*fits)


def test_poisson_equals_statsmodels():
    counts = np.random.default_rng(0).poisson(np.exp(0.5 + 0.3 * X[:, 0]))
    fit = nonlinear_iv(
        predict_func=lambda p, X: np.exp(line(p, X)), instruments=[0]
    ).fit(X, counts)
    peer = sm.Poisson(counts, sm.add_constant(X[:, 0])).fit(cov_type="HC0", disp=0)
    assert_allclose(fit.params_, peer.params, rtol=1e-8)
    assert_allclose(fit.std_errors_, peer.bse, rtol=1e-7)


def test_each_residual_may_have_its_own_instruments():
    frame = pd.DataFrame(X, columns=list("xabcd")).assign(y=y, w=2 * y + X[:, 4] ** 3)

    def residuals(p, X, y):
        return {"y": X.y - p[0] - p[1] * X.x, "w": X.w - p[2] - p[3] * X.x}

    lists = {"w": ["c", "a"], "y": ["a", "b", "d"]}
    equations = {k: {"y": k, "endogenous": "x", "instruments": lists[k]} for k in "yw"}
    for options in ({}, {"covariance": "homoskedastic"}):
        fit = NonlinearGMM(
            residual_func=residuals, instruments=lists, start=np.zeros(4), **options
        ).fit(frame)
        system = SystemGMM(equations, **options).fit(frame)
        assert fit.moment_names_ == system.moment_names_
        assert_same_fit(fit, system)


@pytest.mark.filterwarnings("ignore:The instruments for")
def test_lagged_moments_align_to_the_last_rows_in_time_order():
    series, order = (
        np.cumsum(y)[:, None] * 0.01 + X[:, :1],
        np.random.default_rng(0).permutation(500),
    )
    data = np.column_stack([series, X[:, 1], np.arange(500)])

    def predict(p, X):
        return p[0] + p[1] * X[:-1, 0]

    options = {
        "predict_func": predict,
        "instruments": [0, 1],
        "start": [0, 0],
        "bandwidth": 3,
    }
    fit = NonlinearGMM(time=2, **options).fit(data[order], series[order, 0])
    columns = np.column_stack([series[:-1], data[1:, :2]])
    assert_same_fit(
        fit, iv(instruments=[1, 2], bandwidth=3).fit(columns, series[1:, 0])
    )
    assert_allclose(
        fit.predict(data[order]), np.append(np.nan, predict(fit.params_, data))[order]
    )
    with pytest.raises(ValueError, match="ambiguous"):
        NonlinearGMM(clusters=2, **options | {"bandwidth": None}).fit(data, series)


@pytest.mark.parametrize(
    "optimizer",
    [
        "Nelder-Mead",
        "BFGS",
        "L-BFGS-B",
        "Powell",
        "SLSQP",
        "TNC",
        "lm",
        "dogbox",
        lambda f, x0, bounds: optimize.minimize(f, x0, method="Nelder-Mead", tol=1e-12),
    ],
)
def test_other_optimisers_reach_the_same_estimate(optimizer):
    assert_same_fit(
        euler_gmm(optimizer=optimizer).fit(EULER), euler_gmm().fit(EULER), 1e-5
    )


def test_the_euler_design_has_its_stated_parameters():
    fit = euler_gmm().fit(make_euler(200_000, random_state=0))
    assert (np.abs(fit.params_ - [0.98, 2]) < 3.3 * fit.std_errors_).all()
    assert fit.std_errors_[1] < 0.01


@pytest.mark.parametrize("weighting", ["two-step", "cue"])
def test_a_nonlinear_restriction_equals_substitution(weighting):
    tied = euler_gmm(
        restrictions=lambda p: p[0] ** 2 * p[1] - 1.9, weighting=weighting
    ).fit(EULER)
    free = NonlinearGMM(
        residual_func=lambda p, X, y: euler([p[0], 1.9 / p[0] ** 2], X, y),
        instruments=[2, 3],
        start=[1],
        weighting=weighting,
    ).fit(EULER)
    implied = free.delta_method(lambda p: [p[0], 1.9 / p[0] ** 2])
    assert_allclose(tied.params_, implied.estimate, rtol=1e-8)
    assert_allclose(tied.std_errors_, implied.std_errors, rtol=1e-6)
    assert tied.j_test().df == free.j_test().df == 2


def test_an_estimate_on_a_bound_equals_the_fit_fixed_there():
    with pytest.warns(BoundaryWarning, match="risk_aversion=1.5"):
        bounded = euler_gmm(bounds={"risk_aversion": (None, 1.5)}).fit(EULER)
    fixed = euler_gmm(restrictions={"risk_aversion": 1.5}).fit(EULER)
    assert bounded.converged_
    assert_allclose(bounded.params_, fixed.params_, rtol=1e-8)
    assert fixed.std_errors_[1] == 0
    assert_same_fit(
        euler_gmm(bounds=[(0, 2), (1, 9)]).fit(EULER), euler_gmm().fit(EULER)
    )


def wave(params, X, y):
    return np.column_stack(
        [X[:, 1] + np.sin(3 * params[0]), X[:, 2] + 0.3 * (params[0] - np.pi)]
    )


@pytest.mark.parametrize(
    "options", [{"n_starts": 12}, {"optimizer": "differential-evolution"}]
)
def test_global_searches_leave_a_local_minimum(options):
    model = NonlinearGMM(wave, start=[0.0], bounds=[(-1, 6)], random_state=0)
    assert abs(model.fit(X).params_[0]) < 0.2
    assert model.set_params(**options).fit(X).params_[0] == pytest.approx(
        np.pi, abs=0.1
    )


def test_multistart_lists_rival_optima_whatever_the_workers():
    def squared(params, X, y):
        return np.column_stack([X[:, 1] + 4 - params[0] ** 2, X[:, 2]])

    fits = []
    for n_jobs in (1, 2):
        with pytest.warns(MultipleOptimaWarning):
            fits.append(
                NonlinearGMM(
                    squared,
                    start=[1],
                    bounds=[(-5, 5)],
                    n_starts=8,
                    n_jobs=n_jobs,
                    random_state=0,
                ).fit(X)
            )
    assert_allclose(fits[0].optima_["params"][:, 0], [2, -2], atol=0.05)
    assert fits[0].optima_["n_starts"].sum() == 8
    assert "optimum 2" in str(fits[0].summary())
    assert np.array_equal(fits[0].optima_["params"], fits[1].optima_["params"])


def test_a_median_regression_is_solved_as_a_step_function():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 1))
    target = 1 + 2 * x[:, 0] + rng.normal(size=4000)
    model = NonlinearGMM(
        residual_func=lambda p, X, y: (y <= line(p, X)) - 0.5,
        instruments=[0],
        start=[0, 0],
    )
    fit, peer = model.fit(x, target), sm.QuantReg(target, sm.add_constant(x)).fit()
    assert fit.converged_
    assert_allclose(fit.params_, peer.params, atol=0.01)
    assert_allclose(fit.std_errors_, np.sqrt(np.pi / 2 / 4000), rtol=0.15)
    assert "step function" in str(fit.summary())


def test_jumps_hidden_in_a_smooth_moment_enter_the_jacobian():
    x = np.random.default_rng(0).normal(size=(5000, 1))
    fit = NonlinearGMM(lambda p, X, y: (p[0] >= X) + 0.2 * p[0] - 0.5, start=[1]).fit(x)
    assert fit.jacobian_[0, 0] == pytest.approx(0.2 + 1 / np.sqrt(2 * np.pi), rel=0.1)


def test_the_search_backs_off_from_undefined_points():
    fit = NonlinearGMM(lambda p, X, y: np.log(p[0]) + 8 - X[:, 1], start=[50]).fit(X)
    assert fit.params_[0] == pytest.approx(np.exp(X[:, 1].mean() - 8))


def test_a_stationary_start_is_left():
    fit = NonlinearGMM(lambda p, X, y: X[:, 1] ** 2 - p[0] ** 2, start=[0]).fit(X)
    assert abs(fit.params_[0]) == pytest.approx(np.sqrt(np.mean(X[:, 1] ** 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"max_iter": 1, "start": {"discount": 3, "risk_aversion": -30}},
            "max_iter=1.*risk_aversion",
        ),
        ({"optimizer": lambda f, x0, bounds: x0}, "never moved.*discount"),
        ({"jacobian": lambda p, X, y: np.arange(6.0).reshape(3, 2) ** 2}, "disagrees"),
    ],
)
def test_failures_are_not_called_converged(options, message):
    with pytest.warns(ConvergenceWarning) as caught:
        fit = euler_gmm(**options).fit(EULER)
    assert not fit.converged_
    assert any(pd.Series([str(w.message) for w in caught]).str.contains(message))
    assert "Converged: NO" in str(fit.summary())


def test_a_complex_step_through_abs_is_caught():
    model = nonlinear_iv(
        predict_func=lambda p, X: p[0] + (p[1] + np.abs(p[1])) * X[:, 0],
        start=[0, 1],
        jacobian="complex-step",
    )
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(X, y)
    assert any("analytic" in str(w.message) for w in caught)


def test_moments_that_never_change_are_not_converged():
    with (
        pytest.warns(ConvergenceWarning, match="never moved"),
        pytest.warns(IdentificationWarning),
    ):
        fit = NonlinearGMM(lambda p, X, y: X[:, :2] + 1, start={"a": 1}).fit(X)
    assert not fit.converged_
    assert np.isnan(fit.std_errors_).all()


def test_unidentified_parameters_get_no_standard_error():
    model = nonlinear_iv(
        predict_func=lambda p, X: p[0] + p[1] * p[2] * X[:, 0],
        start={"c": 0, "a": 1, "b": 2},
    )
    with pytest.warns(
        IdentificationWarning, match="'b' is not identified apart from 'a'"
    ):
        fit = model.fit(X, y)
    plain = iv().fit(X, y)
    assert_allclose(fit.std_errors_, [plain.std_errors_[0], np.nan, np.nan], rtol=1e-6)
    assert (fit.j_test().df, fit.j_test().statistic) == (
        3,
        pytest.approx(plain.j_test().statistic),
    )
    with pytest.raises(ValueError, match="no standard error"):
        fit.wald_test({"a": 0})


def test_iterated_weights_that_cycle_or_hit_the_cap_warn():
    class Contrary:
        """Trusts whichever moment is further from zero, so the estimate flips."""

        def fit(self, G):
            self.covariance_ = np.diag(
                np.where(np.arange(2) == np.abs(G.mean(axis=0)).argmax(), 1, 9)
            )

    model = NonlinearGMM(
        lambda p, X, y: X[:, 1:3] + [0, 1] - p[0], start={"mu": 0}, weighting="iterated"
    )
    with pytest.warns(ConvergenceWarning, match="cycle among 2 points, in 'mu'"):
        assert not model.set_params(covariance=Contrary()).fit(X).converged_
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert not iv(weighting="iterated", max_iter=2).fit(X, y).converged_


def test_a_cue_that_runs_off_warns():
    # S grows with the parameter, so the criterion falls without end.
    centred = X - X.mean(axis=0)
    with pytest.warns(ConvergenceWarning) as caught:
        fit = NonlinearGMM(
            lambda p, X, y: np.column_stack(
                [X[:, 1] * p[0] + 1, X[:, 2] * p[0] ** 2 + p[0] - 1]
            ),
            start={"a": 1},
            weighting="cue",
        ).fit(centred)
    assert not fit.converged_
    assert any("ran off" in str(w.message) and "'a'" in str(w.message) for w in caught)


def heteroskedastic_sample(rng, n=1000):
    z = rng.uniform(-2, 2, n)
    x = z + z**2 + rng.normal(size=n)
    return np.column_stack([x, z]), 1 + x + np.exp(z) * rng.normal(size=n)


@pytest.mark.slow
def test_optimal_instruments_lower_the_variance_and_report_it():
    rng, estimates, errors = np.random.default_rng(0), [], []
    for _ in range(600):
        data = heteroskedastic_sample(rng)
        fits = [
            nonlinear_iv(instruments=z, random_state=0).fit(*data)
            for z in ([1], OptimalInstruments([1], cv=2))
        ]
        estimates.append([fit.params_[1] for fit in fits])
        errors.append(fits[1].std_errors_[1])
    plain, optimal = np.std(estimates, axis=0)
    assert optimal < plain / 2
    # 600 samples give the spread to 2.9%.
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(optimal, rel=0.095)


def test_optimal_instruments_take_any_regressor_and_score_new_data():
    rng = np.random.default_rng(0)
    data, chosen = (
        heteroskedastic_sample(rng),
        OptimalInstruments(
            [1], HistGradientBoostingRegressor(max_iter=50, max_depth=2)
        ),
    )
    fit = nonlinear_iv(instruments=chosen, random_state=0).fit(*data)
    assert (
        fit.std_errors_[1] < nonlinear_iv(instruments=[1]).fit(*data).std_errors_[1] / 2
    )
    assert np.isfinite(fit.score(*heteroskedastic_sample(rng)))
    assert not hasattr(chosen, "regressors_")


def test_probit_scores_match_maximum_likelihood():
    choice = (y > 0).astype(float)

    def generalised_residual(p, X, y):
        index = line(p, X)
        return (
            (y - ndtr(index)) * np.exp(-(index**2) / 2) / (ndtr(index) * ndtr(-index))
        )

    fit = NonlinearGMM(
        residual_func=generalised_residual, instruments=[0], start=[0, 0]
    ).fit(X / 3, choice)
    peer = sm.Probit(choice, sm.add_constant(X[:, 0] / 3)).fit(cov_type="HC0", disp=0)
    assert_allclose(fit.params_, peer.params, rtol=1e-7)
    assert_allclose(fit.std_errors_, peer.bse, rtol=1e-6)
