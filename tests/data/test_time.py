"""Periods however they are written: their order, and their gaps."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar
from panels import assert_same_fit
from sklearn.base import clone

from skgmm import GMMRegressor, NonlinearGMM
from skgmm.datasets import make_time_series_iv
from skgmm.exceptions import DataWarning

N = 300
X, Y = make_time_series_iv(N, as_frame=True, random_state=0)
MODEL = GMMRegressor(endogenous="x", instruments=["z0", "z1", "z2", "z3"], bandwidth=4)
RIGHT = clone(MODEL).fit(X, Y)
ORDER = np.random.default_rng(0).permutation(N)
DAYS = pd.date_range("2023-12-01", periods=N)
MONTHS = pd.period_range("1985-03", periods=N, freq="M")
QUARTERS = pd.period_range("1947Q2", periods=N, freq="Q")
WORKING = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
WRITTEN = {
    **{
        f: DAYS.strftime(f)
        for f in [
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y-%m-%d %H:%M:%S",
            "%m/%d/%y",
        ]
    },
    **{
        f: MONTHS.strftime(f)
        for f in [
            "%b %Y",
            "%B %Y",
            "%Y-%m",
            "%Ym%m",
            "%m/%Y",
            "01/%m/%Y",
            "%m/01/%Y",
            "%b-%y",
            "%Y:%m",
            "%Y %b",
        ]
    },
    **{
        f: QUARTERS.strftime(f) for f in ["%YQ%q", "Q%q %Y", "%Y-Q%q", "%qQ%y", "%Y:%q"]
    },
    "yyyymm": MONTHS.strftime("%Y%m").astype(int),
    "yyyy.mm": MONTHS.strftime("%Y.%m").astype(float),
    "yyyyq": QUARTERS.strftime("%Y%q").astype(int),
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
    "fiscal": [f"{year}-{(year + 1) % 100:02}" for year in range(1750, 1750 + N)],
    "weeks": pd.date_range("2015-01-05", periods=N, freq="W-MON").strftime("%G-W%V"),
    "clock": pd.date_range("2020-01-10", periods=N, freq="h").strftime(
        "%m/%d/%Y %I:%M %p"
    ),
    "waves": [f"wave {i}" for i in range(N)],
    "berlin": pd.date_range("2020-01-06", periods=N, freq="B", tz="Europe/Berlin"),
    "tokyo": pd.date_range("2000-01-01", periods=N, freq="MS", tz="Asia/Tokyo"),
    "summer time": pd.date_range("2020-03-25", periods=N, freq="h", tz="Europe/Berlin"),
    "winter time": pd.date_range("2020-10-20", periods=N, freq="h", tz="Europe/Berlin"),
    "trading days": pd.date_range("2021-01-04", periods=N, freq=WORKING),
    "periods": MONTHS,
}


@pytest.mark.parametrize("form", WRITTEN)
def test_periods_are_ordered_and_only_true_gaps_are_found(form):
    frame, model = X.assign(when=WRITTEN[form]), clone(MODEL).set_params(time="when")
    assert_same_fit(model.fit(frame.iloc[ORDER], Y.iloc[ORDER]), RIGHT)
    kept = frame.drop(range(100, 110))
    with pytest.warns(DataWarning, match="'when' has gaps"):
        model.fit(kept, Y[kept.index])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_a_polars_category_is_not_ordered_by_appearance(dtype):
    frame = pl.from_pandas(X.assign(when=WRITTEN["%YQ%q"]).iloc[ORDER]).cast(
        {"when": dtype}
    )
    model = clone(MODEL).set_params(time="when")
    assert_same_fit(model.fit(frame, Y.to_numpy()[ORDER]), RIGHT)


def test_an_enum_keeps_its_own_order_and_polars_zones_have_no_gaps():
    names = [f"p{i}" for i in ORDER]
    for when in (pl.Series(names, dtype=pl.Enum(names)), pl.Series(WRITTEN["berlin"])):
        frame = pl.from_pandas(X).with_columns(when=when)[ORDER]
        model = clone(MODEL).set_params(time="when")
        assert_same_fit(model.fit(frame, Y.to_numpy()[ORDER]), RIGHT)


@pytest.mark.parametrize(
    "labels",
    [
        [f"{1 + i % 12:02}/{1 + i // 12 % 5:02}/{2000 + i // 60}" for i in range(N)],
        [f"{('spring', 'summer', 'fall')[i % 3]} {1900 + i // 3}" for i in range(N)],
        [*DAYS[:100].strftime("%d/%m/%Y"), *DAYS[100:].strftime("%Y-%m-%d")],
    ],
)
def test_dates_without_one_reading_are_refused_where_order_matters(labels):
    frame, model = X.assign(when=labels), clone(MODEL).set_params(time="when")
    with pytest.raises(ValueError, match="'when'.*exactly one way"):
        model.fit(frame, Y)
    assert model.set_params(bandwidth=None).fit(frame, Y).n_samples_ == N


@pytest.mark.parametrize("form", ["periods", "berlin", "trading days"])
def test_a_date_index(form):
    frame, y = X.set_axis(WRITTEN[form]), Y.set_axis(WRITTEN[form])
    assert_same_fit(clone(MODEL).fit(frame, y), RIGHT)
    with pytest.warns(DataWarning, match="index.*sorted"):
        assert_same_fit(clone(MODEL).fit(frame.iloc[ORDER], y.iloc[ORDER]), RIGHT)
    kept = np.r_[:100, 110:N]
    with pytest.warns(DataWarning, match="index of X has gaps"):
        clone(MODEL).fit(frame.iloc[kept], y.iloc[kept])
    GMMRegressor().fit(frame.iloc[ORDER[:200]], y.iloc[ORDER[:200]])


def test_a_kernel_down_a_stacked_panel_points_to_time():
    index = pd.MultiIndex.from_product([range(10), DAYS[:30]], names=["firm", "day"])
    with pytest.warns(DataWarning, match="repeat, as in a panel"):
        clone(MODEL).fit(X.set_axis(index), Y.to_numpy())
    clone(MODEL).set_params(time="day").fit(X.set_axis(index), Y.to_numpy())


@pytest.mark.parametrize(
    ("lag", "lagged"),
    [
        (lambda x: x[1:] * x[:-1], True),
        (lambda x: x * np.roll(x, 1), True),
        (lambda x: (x - x.mean()) ** 2, False),
    ],
)
@pytest.mark.parametrize("fault", ["gaps", "reversed", "text"])
def test_order_is_checked_exactly_where_moments_use_lags(lag, lagged, fault):
    frame, time = {
        "gaps": (X.assign(t=np.arange(N) * 3 // 2), "t"),
        "reversed": (X.set_axis(DAYS)[::-1], None),
        "text": (X.assign(t=[chr(200 + i) for i in range(N)]), "t"),
    }[fault]
    model = NonlinearGMM(
        lambda p, X, y: lag(X["x"].to_numpy()) - p, start=[0], time=time
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(frame)
    assert [w.category for w in caught] == [DataWarning] * lagged


def test_text_dates_order_the_lags_of_a_function():
    model = NonlinearGMM(
        lambda p, X, y: X["x"].to_numpy()[1:] * X["z0"].to_numpy()[:-1] - p,
        start=[0],
        time="when",
    )
    fit = model.fit(X.assign(when=WRITTEN["%d/%m/%Y"]).iloc[ORDER])
    assert_allclose(fit.params_, (X["x"] * X["z0"].shift()).mean())
