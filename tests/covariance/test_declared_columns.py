"""A user's covariance gets the values of the columns that it declares."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

from skgmm import DynamicPanelGMM, GMMRegressor, NonlinearGMM, inference
from skgmm.datasets import make_dynamic_panel, make_iv
from skgmm.exceptions import DataWarning
from skgmm.resampling import bootstrap

X, y = make_iv(200, as_frame=True, random_state=0)
RNG = np.random.default_rng(0)
X = X[["x"]].assign(
    lat=RNG.uniform(0, 9, 200),
    lon=RNG.uniform(0, 9, 200),
    zone=[*"ab"] * 100,
    t=RNG.permutation(200),
)


def nearness(place, zone):
    gaps = np.abs(place[:, None] - place)
    return np.maximum(1 - gaps, 0).prod(axis=2) * (zone[:, None] == zone)


class Spatial(BaseEstimator):
    def required_columns(self):
        return {"place": ("lat", "lon"), "zone": "zone"}

    def fit(self, G, place, zone):
        self.covariance_ = G.T @ nearness(place, zone) @ G / len(G)
        return self


@pytest.mark.parametrize("kind", [GMMRegressor, NonlinearGMM])
def test_values_follow_their_rows(kind):
    frame = X.assign(lat=X["lat"].mask(X["t"] == 3), x=X["x"].mask(X["t"] == 9))
    model = kind(covariance=Spatial(), time="t", missing="drop").fit(frame, y)
    used = frame.dropna()
    h = (
        GMMRegressor()
        .fit(used[["x"]], y[used.index])
        .influence(used[["x"]], y[used.index])
    )
    K = nearness(used[["lat", "lon"]].to_numpy(), used["zone"].to_numpy())
    assert model.param_names_ == ["const", "x"]
    assert_allclose(
        pickle.loads(pickle.dumps(model)).cov_params_, h.T @ K @ h.to_numpy(), 1e-6
    )
    with pytest.raises(ValueError, match="'lat' of X contains NaN"):
        model.set_params(missing="raise").fit(frame, y)


def test_a_declared_column_can_be_a_regressor_too():
    model = GMMRegressor(exogenous=["x", "lat"], covariance=Spatial()).fit(X, y)
    assert model.param_names_ == ["const", "x", "lat"]


@pytest.mark.parametrize(
    "tool", [bootstrap, lambda *args: inference.wild_test(*args, {"x": 0})]
)
def test_resampling_is_refused(tool):
    with pytest.raises(ValueError, match="relates rows by 'lat', 'lon', 'zone'"):
        tool(GMMRegressor(covariance=Spatial()), X, y)


def test_coordinates_as_clusters_draw_a_warning():
    class Coded(BaseEstimator):
        def fit(self, G, clusters):
            self.covariance_ = G.T @ G / len(G)
            return self

    model = GMMRegressor(exogenous="x", covariance=Coded(), clusters=["lat", "lon"])
    with pytest.warns(DataWarning, match="'lat', 'lon' as codes.*required_columns"):
        model.fit(X, y)
    assert not model.set_params(clusters="t").fit(X, y).warnings_


@pytest.mark.parametrize(
    ("declared", "error", "message"),
    [
        (["lat"], TypeError, "must return a dict"),
        ({"where": "lat"}, TypeError, "no argument of that name"),
        ({"place": "lt"}, ValueError, "`covariance` names 'lt'"),
    ],
)
def test_a_wrong_declaration_is_named(declared, error, message):
    wrong = type("Wrong", (Spatial,), {"required_columns": lambda self: declared})
    with pytest.raises(error, match=message):
        GMMRegressor(covariance=wrong()).fit(X, y)


class Grouped(BaseEstimator):
    def required_columns(self):
        return {"group": "group"}

    def fit(self, G, group):
        self.covariance_ = G.T @ (group[:, None] == group) @ G / len(G)
        return self


def test_tests_follow_the_declared_dependence():
    frame = make_dynamic_panel(120, 6, random_state=0)
    frame["group"] = frame["unit"] // 4
    roles = {
        "dependent": "y",
        "entity": "unit",
        "time": "time",
        "weighting": "one-step",
    }
    ways = {"covariance": Grouped()}, {"clusters": "group"}
    own, ours = (DynamicPanelGMM(**roles, **way).fit(frame).ar_test() for way in ways)
    assert own.statistic == pytest.approx(ours.statistic)
    own, ours = (
        inference.stability_test(
            GMMRegressor(formula="y ~ x", time="time", **way), frame, break_at=3
        )
        for way in ways
    )
    assert own.statistic == pytest.approx(ours.statistic)
