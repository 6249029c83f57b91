"""Conley's covariance, against a literal sum over all pairs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from skgmm import GMMRegressor, MinimumDistance, NonlinearGMM, inference
from skgmm._utils import memory
from skgmm.covariance import SpatialCovariance, SurveyCovariance, VARCovariance, _pairs
from skgmm.datasets import make_iv
from skgmm.exceptions import CovarianceWarning, DataWarning, SingularCovarianceWarning
from skgmm.metrics import precision_scorer
from skgmm.resampling import bootstrap

RNG, N = np.random.default_rng(0), 300
X, y = make_iv(N, as_frame=True, random_state=0)
ROLES = {"exogenous": [], "endogenous": "x", "instruments": list(X.columns[1:])}
# Sixty places across the date line, with longitudes written both ways.
PLACE = RNG.integers(0, 60, N)
X = X.assign(
    place=PLACE,
    lat=RNG.uniform(40, 70, 60)[PLACE],
    lon=RNG.uniform(150, 210, 60)[PLACE],
    year=RNG.choice([2000, 2001, 2002, 2005, 2006], N),
)
X["lon"] -= 360 * ((X["lon"] > 180) & (RNG.random(N) < 0.5))
WHERE, G = X[["lat", "lon"]].to_numpy(), RNG.normal(size=(N, 2))


def distances(where, metric="haversine"):
    if metric == "euclidean":
        return cdist(where, where)
    lat, lon = np.radians(where.T)
    north, east = lat - lat[:, None], np.angle(np.exp(1j * (lon - lon[:, None])))
    if metric == "equirectangular":
        return 6371 * np.hypot(north, np.cos((lat + lat[:, None]) / 2) * east)
    rings = np.outer(np.cos(lat), np.cos(lat))
    return 12742 * np.arcsin(
        np.sqrt(np.sin(north / 2) ** 2 + rings * np.sin(east / 2) ** 2)
    )


def nearness(d, cutoff, kernel="bartlett"):
    return (d <= cutoff) * (1 - d / cutoff * (kernel == "bartlett"))


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("metric", ["haversine", "equirectangular", "euclidean"])
def test_literal_sum(kernel, metric, monkeypatch):
    monkeypatch.setattr(_pairs, "PAIRS_AT_ONCE", 40)
    cutoff, counts = 5 if metric == "euclidean" else 500, np.arange(N) % 3
    spatial = SpatialCovariance(cutoff=cutoff, kernel=kernel, metric=metric)
    spatial.fit(G, coordinates=WHERE, sample_weight=counts)
    A, where = (np.repeat(rows, counts, axis=0) for rows in (G, WHERE))
    A, K = A - A.mean(axis=0), nearness(distances(where, metric), cutoff, kernel)
    assert_allclose(spatial.covariance_, A.T @ K @ A / len(A))


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("serial", ["near", "same-place"])
@pytest.mark.parametrize("lags", [0, 3])
@pytest.mark.parametrize("periods", [X["year"].to_numpy(), np.arange(N) % 150])
def test_lags_count_absent_periods(kernel, serial, lags, periods):
    gaps = np.abs(periods - periods[:, None])
    K = nearness(distances(WHERE), 500, kernel)
    if serial == "near":
        K *= nearness(gaps, lags + 1, kernel) * (gaps <= lags)
    else:
        K = np.where(gaps, nearness(gaps, lags + 1) * np.equal.outer(PLACE, PLACE), K)
    spatial = SpatialCovariance(kernel=kernel, lags=lags, serial=serial)
    model = GMMRegressor(exogenous="x", covariance=spatial, time="year")
    h = model.fit(X.assign(year=periods), y).influence(X.assign(year=periods), y)
    assert_allclose(model.cov_params_, h.T @ K @ h.to_numpy())

    rows = model.make_problem(X.assign(year=periods), y).model.rows
    M = np.eye(N) - 1 / N
    trace, square = np.trace(M @ K), np.square(M @ K @ M).sum()
    assert_allclose(spatial._degrees(rows, {}), [N * trace / square, trace**2 / square])


def test_no_lags_need_no_even_periods():
    spatial = SpatialCovariance(lags=0, center=False)
    spatial.fit(G, coordinates=WHERE, time=np.sqrt(X["year"] - 2000))
    K = nearness(distances(WHERE), 500) * np.equal.outer(*[X["year"].to_numpy()] * 2)
    assert_allclose(spatial.covariance_, G.T @ K @ G / N)


@pytest.mark.parametrize(
    ("where", "cutoff", "metric", "paired"),
    [
        ([[90, 10], [90, -120]], 0, "haversine", True),
        ([[5, -170.3], [5, 189.7]], 0, "haversine", True),
        ([[5, 0], [5, 1e-7]], 0, "haversine", False),
        ([[0, 179.5], [0, -179.5]], 6371 * np.pi / 180, "haversine", True),
        ([[0, 179.5], [0, -179.5]], 6370.999 * np.pi / 180, "haversine", False),
        ([[89.9, 0], [89.9, 180]], 23, "haversine", True),
        ([[0, 0], [0, 180]], 20016, "haversine", True),
        ([[0.1, 0], [0.4, 0.4]], 0.5, "euclidean", True),
    ],
)
def test_edges(where, cutoff, metric, paired):
    spatial = SpatialCovariance(
        cutoff=cutoff, kernel="uniform", metric=metric, center=False
    )
    S = spatial.fit([[1.0], [2.0]], coordinates=where).covariance_
    assert S.item() == pytest.approx(4.5 if paired else 2.5)


@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "iterated"},
        {"weighting": "cue"},
        {"variance": "windmeijer"},
        {"variance": "misspecification-robust"},
        {"absorb": "place", "weight_type": "sampling"},
    ],
)
def test_a_cutoff_of_zero_clusters_by_place(options):
    ways = {"covariance": SpatialCovariance(cutoff=0)}, {"clusters": "place"}
    fits = [GMMRegressor(**ROLES, **options, **w).fit(X, y, PLACE % 4) for w in ways]
    found = [[*m.params_, *m.std_errors_, m.j_test().statistic] for m in fits]
    assert_allclose(*found, 1e-6)


def test_tools_follow_the_places():
    def results(**way):
        model = GMMRegressor(**ROLES, **way, time="year").fit(X, y)
        return [
            precision_scorer(model, X, y),
            inference.kleibergen_test(model, X, y, {"x": 1}).statistic,
            inference.stability_test(model, X, y, break_at=2002).statistic,
            *inference.select_moments(model, X, y)["J"],
        ]

    spatial = results(covariance=SpatialCovariance(cutoff=0))
    assert_allclose(spatial, results(clusters="place"), 1e-6)


def test_the_weight_is_spatial_and_pairs_are_found_once(monkeypatch):
    searches, search = [], _pairs._candidates
    monkeypatch.setattr(
        _pairs, "_candidates", lambda *a: searches.append(1) or search(*a)
    )
    model = GMMRegressor(**ROLES, covariance=SpatialCovariance()).fit(X, y)
    assert len(searches) == 1
    first = model.moment_contributions(X, y, model.history_[0]["params"])
    S = first.T @ nearness(distances(WHERE), 500) @ first / N
    assert_allclose(pickle.loads(pickle.dumps(model)).weight_matrix_, np.linalg.inv(S))


def test_coordinates_are_regressors_only_if_named():
    model = GMMRegressor(covariance=SpatialCovariance())
    assert model.fit(X[["x", "lat", "lon"]], y).param_names_ == ["const", "x"]
    assert model.set_params(exogenous="lat").fit(X, y).param_names_ == ["const", "lat"]


@pytest.mark.parametrize(
    ("own", "options", "columns", "message"),
    [
        ({}, {}, {"lat": np.nan}, "'lat' of X contains NaN"),
        ({}, {}, {"lon": "12E"}, "'lon' must hold numbers"),
        ({}, {}, {"lon": -999}, "longitude 'lon' lies outside"),
        ({}, {}, {"lat": X["lon"], "lon": X["lat"]}, "'lat' lies outside.*swapped"),
        ({"coordinates": ("lon", "lat")}, {}, {}, "latitude and then longitude"),
        ({"coordinates": None}, {}, {}, "`coordinates` must name"),
        ({"cutoff": -1}, {}, {}, "`cutoff` must be"),
        ({"lags": 1}, {}, {}, "`lags` needs `time`"),
        ({"lags": 1}, {"time": "year"}, {"year": (PLACE % 4) ** 0.5}, "uneven steps"),
        ({"serial": "same-place"}, {}, {}, "needs a number of `lags`"),
        ({}, {"clusters": "place"}, {}, "Remove `clusters`"),
        ({}, {"leverage": "hc2"}, {}, "`leverage` adjusts"),
        ({}, {"weighting": "el"}, {}, "needs a robust `covariance`"),
    ],
)
def test_wrong_input_is_named(own, options, columns, message):
    model = GMMRegressor(**ROLES, covariance=SpatialCovariance(**own), **options)
    with pytest.raises(ValueError, match=message):
        model.fit(X.assign(**columns), y)


@pytest.mark.parametrize("covariance", [SpatialCovariance(), SurveyCovariance()])
def test_what_cannot_follow_the_rows_refuses(covariance):
    with pytest.raises(ValueError, match="resampling cannot follow"):
        bootstrap(GMMRegressor(**ROLES, covariance=covariance), X, y)
    statistic = MinimumDistance(
        lambda p: p, lambda X, y: np.array([X["x"].median()]), start=[0]
    )
    with pytest.raises(ValueError, match="no other `covariance`"):
        statistic.set_params(covariance=covariance).fit(X)
    short = NonlinearGMM(lambda p, X, y: y.to_numpy()[:-5, None] - p, start=[0])
    with pytest.raises(ValueError, match="ambiguous which rows"):
        short.set_params(covariance=covariance).fit(X, y)
    with pytest.raises(ValueError, match="`innovations` gets the residuals alone"):
        VARCovariance(innovations=covariance).fit(G)


def test_a_search_for_the_cutoff_warns():
    model = GMMRegressor(**ROLES, covariance=SpatialCovariance(), scoring="precision")
    with pytest.warns(DataWarning, match="cannot compare.*`cutoff`"):
        GridSearchCV(model, {"covariance__cutoff": [100, 200]}, cv=2).fit(X, y)


def test_doubtful_estimates_warn(monkeypatch):
    line = SpatialCovariance(cutoff=1, kernel="uniform", metric="euclidean")
    with pytest.warns(SingularCovarianceWarning, match="indefinite.*smaller `cutoff`"):
        line.fit((-1.0) ** np.arange(40)[:, None], coordinates=np.arange(40))
    with pytest.warns(DataWarning, match="got no `coordinates`"):
        SpatialCovariance().fit(G)
    days = np.datetime64("2000-06-30") + 365 * (np.arange(N) % 5) + (np.arange(N) == 0)
    with pytest.warns(DataWarning, match="shortest step from 2000-06-30.* 2000-07-01"):
        SpatialCovariance(lags=2).fit(G, coordinates=WHERE, time=days)
    with pytest.warns(CovarianceWarning, match=r"only 1\.\d independent pieces"):
        SpatialCovariance(cutoff=9000).fit(G, coordinates=WHERE)
    monkeypatch.setattr(memory, "_usable_bytes", lambda: 10_000)
    with pytest.raises(MemoryError, match="Lower `cutoff`"):
        SpatialCovariance(cutoff=9000).fit(G, coordinates=WHERE)


def test_a_subclass_gets_places_and_periods():
    class Doubled(SpatialCovariance):
        def fit(self, X, y=None, *, coordinates=None, time=None):
            super().fit(X, coordinates=coordinates, time=time).covariance_ *= 2
            return self

    own, plain = (
        GMMRegressor(**ROLES, covariance=kind(lags=2), time="year").fit(X, y)
        for kind in (Doubled, SpatialCovariance)
    )
    assert_allclose(own.cov_params_, 2 * plain.cov_params_)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.parametrize("covariance", [SpatialCovariance(), SurveyCovariance()])
def test_estimator_checks(covariance):
    check_estimator(covariance)


@pytest.mark.slow
def test_bartlett_intervals_cover():
    rng, n = np.random.default_rng(0), 1000
    frame = pd.DataFrame(rng.uniform(0, 100, (n, 2)), columns=["east", "north"])
    shared = (cdist(frame, frame) <= 4) * 1.0
    shared /= np.sqrt(shared.sum(axis=1, keepdims=True))
    spatial = SpatialCovariance(("east", "north"), 16, metric="euclidean")
    models = (
        GMMRegressor(exogenous="x"),
        GMMRegressor(covariance=spatial, inference="finite-sample"),
    )
    covered = []
    for _ in range(250):
        frame["x"], noise = rng.normal(size=(2, n)) @ shared.T
        ends = [np.asarray(m.fit(frame, noise).conf_int())[1] for m in models]
        covered.append([low < 0 < high for low, high in ends])
    robust, conley = np.mean(covered, axis=0)
    assert robust < 0.8
    assert 0.88 < conley < 0.99
