"""Redundant columns, labels among the returns, and codes for missing values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import LinearFactorModel
from skgmm.exceptions import (
    CovarianceWarning,
    DataWarning,
    IdentificationWarning,
    SingularCovarianceWarning,
)
from skgmm.resampling import bootstrap

each_method = pytest.mark.parametrize(
    "method", ["two-pass", "time-series", "gmm", "sdf"]
)


def market(rng, T=400, N=6):
    F = pd.DataFrame(rng.normal(0.5, 3, (T, 2)), columns=["mkt", "hml"])
    R = F @ rng.uniform(0, 1.5, (2, N)) + rng.normal(size=(T, N))
    return F, R.add_prefix("p")


F, R = market(np.random.default_rng(0))
R += [0.2, -0.1, 0, 0.1, -0.2, 0.1]


def assert_same_results(fit, plain):
    assert_allclose(fit.params_, plain.params_, 1e-6)
    assert_allclose(fit.std_errors_, plain.std_errors_, 1e-6)
    for ours, theirs in (
        (fit.j_test(), plain.j_test()),
        (fit.grs_test(), plain.grs_test()),
    ):
        assert (ours.statistic, ours.df) == pytest.approx((theirs.statistic, theirs.df))


@each_method
def test_portfolios_of_the_assets_change_nothing(method):
    more = R.assign(spread=R.p0 - R.p1, mean=R.mean(axis=1), twin=R.p2)
    plain = LinearFactorModel(method=method).fit(F, R)
    with pytest.warns(SingularCovarianceWarning, match="'spread', 'mean', 'twin' are"):
        fit = LinearFactorModel(method=method).fit(F, more)
    assert_same_results(fit := pickle.loads(pickle.dumps(fit)), plain)
    weights = np.linalg.lstsq(R, more)[0]
    assert_allclose(fit.alphas_, plain.alphas_ @ weights, 1e-6)
    assert_allclose(fit.predict(F), plain.predict(F) @ weights, atol=1e-8)
    assert fit.alphas_std_errors_[-1] == pytest.approx(plain.alphas_std_errors_[2])
    scores = [m.set_params(scoring="moments").score for m in (fit, plain)]
    assert scores[0](F[:99], more[:99]) == pytest.approx(scores[1](F[:99], R[:99]))


@each_method
def test_redundant_factors_change_nothing(method):
    more = F.assign(both=F.mkt - F.hml, one=0.1)[["one", "mkt", "hml", "both"]]
    plain = LinearFactorModel(method=method).fit(F, R)
    with pytest.warns(IdentificationWarning) as caught:
        fit = LinearFactorModel(method=method).fit(more, R)
    assert [str(w.message).split(", so")[0] for w in caught] == [
        "The factor 'one' is constant",
        "The factor 'both' is collinear with 'mkt', 'hml'",
    ]
    assert_same_results(fit, plain)
    assert_allclose(fit.risk_premia_[1:], plain.risk_premia_ @ [[1, 0, 1], [0, 1, -1]])
    assert_allclose(fit.risk_premia_std_errors_[1:3], plain.risk_premia_std_errors_)
    assert np.isnan(fit.risk_premia_std_errors_[0])
    assert_allclose(fit.predict(more), plain.predict(F))
    assert "both" in str(fit.summary()).split("Warning")[0]


def test_assets_that_are_factors_have_no_alpha():
    more = R.assign(m=F.mkt, s=F.sum(axis=1).astype("float32"), hedged=R.p0 - F.mkt)
    plain = LinearFactorModel(method="time-series").fit(F, R)
    with pytest.warns(SingularCovarianceWarning):
        fit = LinearFactorModel(method="time-series").fit(F, more)
    assert_same_results(fit, plain)
    assert_allclose(fit.alphas_[6:], [0, 0, plain.alphas_[0]])
    assert_allclose(fit.alphas_std_errors_[6:], [0, 0, plain.alphas_std_errors_[0]])
    assert_allclose(fit.betas_[6:8], [[1, 0], [1, 1]], atol=1e-6)
    # Efficient weights price the factors themselves exactly.
    both = pd.concat([R, F], axis=1)
    gls = LinearFactorModel(weighting="two-step", variance="shanken").fit(F, both)
    assert_allclose(gls.risk_premia_, F.mean())
    assert not gls.alphas_[6:].any()


@each_method
def test_labels_and_weights_among_the_returns_are_not_priced(method):
    labels = {
        "month": pd.date_range("1990", periods=400, freq="MS"),
        "pair": np.arange(400) // 2,
        "w": 1 + np.arange(400) % 2,
    }
    model = LinearFactorModel(method=method, time="month", clusters="pair")
    X, y = F.assign(**labels), R.assign(**labels)
    expected = model.fit(X, R, "w").params_
    assert_allclose(model.fit(X, y, "w").params_, expected)
    assert model.asset_names_ == list(R)
    assert_allclose(
        model.fit(X, y.drop(columns="month").to_numpy(), "w").params_, expected
    )
    with pytest.raises(ValueError, match="'pair', like the `clusters` column"):
        model.fit(X, y.assign(pair=R.p0), "w")


def test_an_undeclared_date_draws_a_warning():
    with pytest.warns(DataWarning, match="'date' holds whole numbers in strict order"):
        LinearFactorModel(method="time-series").fit(F, R.assign(date=F.index + 1600))


@each_method
def test_new_returns_are_matched_by_name(method):
    fit = LinearFactorModel(method=method, scoring="precision").fit(F, R)
    turned = R[R.columns[::-1]]
    assert fit.score(F, turned) == fit.score(F, R)
    assert_allclose(fit.influence(F, turned), fit.influence(F, R))
    with pytest.raises(ValueError, match="y must have the columns 'p0'"):
        fit.score(F, R.rename(columns={"p0": "q"}))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SingularCovarianceWarning")
@pytest.mark.slow
def test_resamples_keep_the_columns_of_the_fit():
    w = 1 + np.arange(400) % 2
    found = [
        bootstrap(
            LinearFactorModel(),
            F.assign(w=w),
            y,
            sample_weight="w",
            n_resamples=39,
            random_state=0,
        ).std_errors
        for y in (R, R.assign(w=w, spread=R.p0 - R.p1))
    ]
    assert_allclose(*found)


@pytest.mark.parametrize(
    ("unit", "codes"),
    [
        (1, [-99.99]),
        (1, [-99] * 300),
        (1, [-999, -99.99]),
        (1, [-100.3, -100.4, -100.2]),
        (0.01, [-0.9999]),
        (0.01, [-9.99] * 5),
    ],
)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.IdentificationWarning")
def test_codes_for_missing_values_draw_a_warning(unit, codes):
    for label in ("X", "y"):
        data = {"X": F * unit, "y": R * unit}
        data[label].iloc[: len(codes), 1] = codes
        with pytest.warns(DataWarning, match=f"In {label}, .*{len(codes)} in all"):
            LinearFactorModel().fit(**data)


def test_returns_that_happen_to_equal_a_code_draw_none():
    points = (R * 20).round()
    points.iloc[:4, 0] = -99
    assert not LinearFactorModel().fit(F, points).warnings_


def test_efficient_gmm_warns_of_many_assets():
    with pytest.warns(
        CovarianceWarning, match='cover about 8.%. Use method="two-pass"'
    ):
        LinearFactorModel(method="gmm").fit(*market(np.random.default_rng(0), 360, 25))
    model = LinearFactorModel(method="gmm")
    assert not model.fit(*market(np.random.default_rng(0), 3000, 25)).warnings_


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.CovarianceWarning")
def test_the_alphas_of_efficient_gmm_cover_with_many_assets():
    rng, model = np.random.default_rng(0), LinearFactorModel(method="gmm")
    fits = (model.fit(*market(rng, 360, 25)) for _ in range(60))
    covered = [np.abs(fit.alphas_) < 1.96 * fit.alphas_std_errors_ for fit in fits]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


MONTHS = pd.date_range("1980-04", periods=400, freq="MS")
DAYS = pd.bdate_range("2001-03-07", periods=400)
DATES = {
    "year": MONTHS.year,
    "short year": MONTHS.year - 1900,
    "month": MONTHS.month,
    "quarter": MONTHS.quarter,
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyyq": MONTHS.year * 10 + MONTHS.quarter,
    "yyyy.mm": (MONTHS.year + MONTHS.month / 100).astype("float32"),
    "decimal": np.round(MONTHS.year + (MONTHS.month - 1) / 12, 2),
    "day": DAYS.day,
    "weekday": DAYS.day_of_week,
    "year of days": DAYS.year,
    "stacked": np.tile(DAYS[:100].strftime("%Y%m%d").astype(int), 4),
}


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.filterwarnings("ignore:The betas")
def test_dates_of_any_form_draw_a_warning(kind):
    dates = np.array(DATES[kind], dtype=float)
    dates[50] = np.nan
    for label, missing, step in [("X", "drop", 1), ("y", "drop", -1), ("y", "keep", 1)]:
        data = {"X": F, "y": R}
        data[label] = data[label].assign(when=dates[::step])
        with pytest.warns(DataWarning, match=f"In {label}, 'when' holds"):
            LinearFactorModel(missing=missing).fit(**data)


def test_dummies_counts_and_trends_are_not_taken_for_dates():
    rng, t = np.random.default_rng(0), np.arange(400)
    walk = rng.normal(size=400).cumsum()
    X = F.assign(
        january=t % 12 == 0,
        after=t > 250,
        regime=t // 150,
        rating=rng.integers(1, 13, 400),
        events=rng.poisson(0.3, 400).cumsum(),
        trend=t / 400,
        prices=100 * np.exp(rng.uniform(0, 0.01, 400).cumsum()),
        level=2000 + 5 * walk,
        points=np.round(2000 + 5 * walk),
        season=np.sin(t * np.pi / 6),
    )
    assert not LinearFactorModel(method="time-series").fit(X, R.round()).warnings_


def test_predict_takes_the_factors_alone():
    X = F.assign(t=np.arange(400), w=1 + np.arange(400) % 2)[["t", "mkt", "w", "hml"]]
    expected = LinearFactorModel().fit(F, R, X.w).predict(F)
    fit = LinearFactorModel(time="t").fit(X, R, "w")
    for given in (X, F, X[["hml", "t", "mkt"]], F.to_numpy()):
        assert_allclose(fit.predict(given), expected)
    with pytest.raises(ValueError, match="'hml'"):
        fit.predict(X[["t", "mkt"]])
    fit = LinearFactorModel(time=0).fit(A := X.drop(columns="w").to_numpy(), R, X.w)
    for given in (A, A[:, 1:]):
        assert_allclose(fit.predict(given), expected)
    fit = LinearFactorModel(time="t").fit(F.rename_axis("t"), R, X.w.to_numpy())
    assert_allclose(fit.predict(F), expected)
