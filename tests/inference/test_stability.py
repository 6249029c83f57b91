"""Tests for a break against separate fits, published tables and simulation."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from models import (
    iv,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    with_labels,
    within_monte_carlo_error,
)
from numpy.testing import assert_allclose

from skgmm import DynamicPanelGMM, GMMRegressor, NonlinearGMM
from skgmm._utils.distributions import supremum_tail
from skgmm.covariance import RobustCovariance
from skgmm.datasets import make_dynamic_panel, make_iv, make_time_series_iv
from skgmm.inference import stability_test
from skgmm.plot import StabilityDisplay

plt.switch_backend("agg")
X, y = make_iv(300, heteroskedastic=True, random_state=0)
LATE = np.arange(300) >= 180
BROKEN = y + 2 * LATE * X[:, 0]


@pytest.mark.parametrize("model", [iv(), iv(bandwidth=3), nonlinear_iv()])
@pytest.mark.slow_cases
def test_a_known_date_compares_separate_fits(model):
    test, parts = stability_test(model, X, y, 180), []
    for rows in (~LATE, LATE):
        model.fit(X[rows], y[rows])
        parts.append((model.params_, model.cov_params_, model.j_test().statistic))
    gap, (_, V, j) = parts[0][0] - parts[1][0], map(sum, zip(*parts, strict=True))
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(V, gap))
    assert (test.overidentifying.statistic, test.overidentifying.df) == pytest.approx(
        (j, 6)
    )
    one = stability_test(model, X, y, 180, params="x0")
    assert (one.statistic, one.df) == pytest.approx((gap[1] ** 2 / V[1, 1], 1))
    wide = stability_test(model, X, y, form="wald", trim=0.39)
    assert wide.statistics[wide.dates.index(180)] == pytest.approx(test.statistic)


def test_clusters_that_span_the_break_give_the_test_of_interactions():
    frame = pd.DataFrame({"x": X[:, 0], "y": y, "late": 1.0 * LATE})
    frame = frame.assign(firm=np.arange(300) % 30, year=1990 + np.arange(300) // 30)
    shuffled = frame.sample(frac=1, random_state=0)
    test = stability_test(
        GMMRegressor(formula="y ~ x", clusters="firm", time="year"),
        shuffled,
        break_at=1996,
    )
    both = GMMRegressor(formula="y ~ x * late", clusters="firm").fit(frame)
    assert test.statistic == pytest.approx(
        both.wald_test({"late": 0, "x:late": 0}).statistic
    )


@pytest.mark.parametrize("covariance", ["robust", "homoskedastic"])
def test_the_lm_form_is_the_regression_of_residuals_on_interactions(covariance):
    R = np.column_stack([np.ones(300), X[:, 0]])
    M = np.eye(300) - R @ np.linalg.pinv(R)
    u, added = M @ y, M @ (R * LATE[:, None])
    G = added * (u[:, None] if covariance == "robust" else u.std())
    expected = u @ added @ np.linalg.solve(G.T @ G, added.T @ u)
    test = stability_test(GMMRegressor(covariance=covariance), X[:, :1], y)
    assert test.statistics[test.dates.index(180)] == pytest.approx(expected)
    assert (test.dates[0], test.dates[-1]) == (45, 255)


@pytest.mark.parametrize(
    ("df", "critical"), [(1, [7.12, 8.68, 12.16]), (2, [10.00, 11.72, 15.56])]
)
def test_p_values_match_the_published_table(df, critical):
    """Andrews's values, which Stock and Watson print divided by df."""
    shares = np.arange(540, 3061) / 3600
    assert_allclose(
        [supremum_tail(x, df, shares) for x in critical], [0.1, 0.05, 0.01], rtol=0.05
    )


@pytest.mark.parametrize(("n", "df", "extra"), [(7, 3, 0), (40, 12, 0), (100, 2, 2)])
@pytest.mark.slow_cases
def test_p_values_match_a_simulated_bridge(n, df, extra):
    rng, s = np.random.default_rng(0), np.arange(1, n + 1) / n
    B, inner = (
        rng.normal(size=(20_000, n, df)).cumsum(axis=1) / np.sqrt(n),
        np.abs(s - 0.5) < 0.36,
    )
    Q = (
        np.square(B - s[:, None] * B[:, -1:]).sum(axis=2)[:, inner]
        / (s * (1 - s))[inner]
    )
    Q = Q.max(axis=1) + np.square(rng.normal(size=(20_000, extra))).sum(axis=1)
    assert supremum_tail(np.quantile(Q, 0.95), df, s[inner], extra) == pytest.approx(
        0.05, abs=0.006
    )


def test_dates_come_from_the_index_and_reach_the_plot():
    index = pd.date_range("2000-01-01", periods=300, freq="MS")
    frame = pd.DataFrame(X, index).add_prefix("x")
    test = pickle.loads(pickle.dumps(stability_test(iv(), frame, BROKEN)))
    assert test.pvalue < 1e-4 < 0.05 < test.overidentifying.pvalue
    assert abs(index.get_loc(test.break_at) - 180) < 15
    expected = stability_test(iv(), X, y, 180).statistic
    for date in ("2015-01", index[180]):
        assert stability_test(iv(), frame, y, date).statistic == pytest.approx(expected)
    lines = StabilityDisplay.from_result(test).ax_.lines
    assert lines[0].get_ydata().max() == test.statistic
    assert lines[1].get_ydata()[0] == pytest.approx(11.3, abs=0.3)
    plt.close("all")


def test_lags_and_leads_keep_their_dates():
    frame = pd.DataFrame({"y": BROKEN, "x": X[:, 0]}, index=1000 + np.arange(300))
    made = frame.assign(ahead=frame["y"].shift(-2), behind=frame["y"].shift()).dropna()

    def moments(p, X, y):
        return (X["y"].shift(-2) - p[0]).dropna().iloc[1:]

    for ours, theirs in [
        (NonlinearGMM(moments, start=[0]), GMMRegressor(formula="ahead ~ 1")),
        (GMMRegressor(formula="y ~ lag(y)"), GMMRegressor(formula="y ~ behind")),
    ]:
        rows = (
            made
            if theirs.formula == "ahead ~ 1"
            else frame.assign(behind=frame["y"].shift())[1:]
        )
        found = stability_test(ours.set_params(missing="drop"), frame, break_at=1180)
        assert found.statistic == pytest.approx(
            stability_test(theirs, rows, break_at=1180).statistic
        )


def test_simulation_noise_cancels_between_the_parts():
    sample = normal_sample(600)
    exact = NonlinearGMM(
        lambda p, X, y: X - p[0], start=[0], covariance=RobustCovariance(center=True)
    )
    simulated = normal_smm(lambda X, y: X, restrictions={"sigma": 1}, n_simulations=1)
    for date in (None, 300):
        found = [
            stability_test(m, sample, break_at=date).statistic
            for m in (exact, simulated)
        ]
        assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_what_cannot_be_tested_is_named():
    with pytest.raises(ValueError, match="from 1 to 299; got 300"):
        stability_test(iv(), X, y, 300)
    with pytest.raises(ValueError, match="do not identify the parameters at any date"):
        stability_test(GMMRegressor(categorical=5), with_labels(X, 30), y)
    with pytest.raises(TypeError, match="dynamic panel"):
        stability_test(
            DynamicPanelGMM(dependent="y", entity="unit", time="time"),
            make_dynamic_panel(random_state=0),
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_size_and_power():
    rng, found = np.random.default_rng(0), []
    for _ in range(250):
        X, y = make_time_series_iv(300, autocorrelation=0, random_state=rng)
        null, late = stability_test(iv(), X, y), LATE * X[:, 0]
        # Each part is a small sample, where the textbook Wald test rejects 8%.
        known = stability_test(iv(inference="finite-sample"), X, y, 180)
        tests = null, null.overidentifying, known
        false = stability_test(iv(), X, y + LATE * (X[:, 1] - X[:, 2])).overidentifying
        found.append(
            [
                t.pvalue < 0.05
                for t in (*tests, stability_test(iv(), X, y + 0.6 * late), false)
            ]
        )
    assert all(within_monte_carlo_error(hits, 0.05) for hits in np.transpose(found)[:3])
    assert (np.mean(found, axis=0)[3:] > 0.8).all()


@pytest.mark.parametrize(
    ("periods", "between"),
    [
        (1600 + 2 * np.arange(200), 1799),
        (pd.date_range("2000-01-31", periods=200, freq="ME"), "2008-05"),
        (
            pd.date_range("2000-01-31", periods=200, freq="ME"),
            pd.Timestamp("2008-05-07"),
        ),
    ],
)
def test_a_date_between_two_periods_stands_for_the_later(periods, between):
    X, y = make_iv(200, random_state=0, as_frame=True)
    X["t"], model = periods, GMMRegressor(exogenous=[0], time="t")
    found, expected = (
        stability_test(model, X, y, at) for at in (between, periods[100])
    )
    assert (found.statistic, found.break_at) == (expected.statistic, expected.break_at)
    with pytest.raises(ValueError, match="must be a period"):
        stability_test(model, X, y, 99999)
