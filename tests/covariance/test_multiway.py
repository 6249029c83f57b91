"""Interacted cluster labels, and three or more ways of clustering."""

import numpy as np
import polars as pl
import pytest
from models import normal_smm, uneven_panel
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import DynamicPanelGMM, GMMRegressor, NonlinearGMM
from skgmm._data.resample import Resampler
from skgmm._data.rows import Rows
from skgmm.covariance import ClusterCovariance
from skgmm.inference import compare, wild_test
from skgmm.resampling import bootstrap

pytestmark = pytest.mark.filterwarnings("ignore:The effective number of clusters")
FRAME, WAYS = uneven_panel(), ["firm", "g", "h"]


@pytest.mark.parametrize("ways", [WAYS, [*WAYS, "year"], ["ind", "firm", "year"]])
def test_rows_that_share_any_label_count_once(ways):
    G, counts = FRAME[["w"]].to_numpy() + 1, 1 + FRAME["g"].to_numpy() % 3
    labels = FRAME[ways].to_numpy()
    related = (labels[:, None] == labels).any(axis=2) * np.outer(counts, counts)
    fit = ClusterCovariance(center=False)
    fit.fit(G, clusters=FRAME[ways], sample_weight=counts)
    assert_allclose(fit.covariance_, G.T @ related @ G / counts.sum())
    assert fit.n_clusters_ == FRAME[ways].nunique().min()


def test_they_equal_r():
    # sandwich's vcovCL(type = "HC0", cadjust = FALSE), and fixest 0.14.2's feols.
    model = GMMRegressor(
        formula="y ~ x + e", clusters=[*WAYS, "year"], weighting="one-step"
    )
    model.fit(FRAME)
    assert_allclose(model.std_errors_, [0.04649566675, 0.04117429680, 0.04633318231])
    model.set_params(formula="y ~ x | firm[w, year] + g | e ~ z", clusters=WAYS)
    model.set_params(inference="dof", weight_type="sampling")
    model.fit(FRAME, sample_weight="s")
    assert model.std_errors_[0] == pytest.approx(0.08789035399)


@pytest.mark.parametrize("leverage", ["cr2", "cv3"])
def test_leverage_adjusts_each_term(leverage):
    def fit(clusters):
        model = GMMRegressor(formula="y ~ x", clusters=clusters, leverage=leverage)
        model.set_params(weight_type="sampling", weighting="one-step")
        return model.fit(FRAME, sample_weight="s")

    added = [fit(way) for way in [*WAYS, "firm^g^h"]]
    V = sum(one.cov_params_ for one in added)
    V -= sum(fit(pair).cov_params_ for pair in ["firm^g", "firm^h", "g^h"])
    assert_allclose(fit(WAYS).cov_params_, V)
    assert_allclose(fit(WAYS).param_df_, np.min([a.param_df_ for a in added[:3]], 0))


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(formula="~ x + year", inference="finite-sample"),
        GMMRegressor(exogenous="x", absorb="year^ind", inference="dof"),
        GMMRegressor(exogenous="x", instruments="z", weighting="el", time="year"),
        NonlinearGMM(lambda p, X, y: np.asarray(y)[:, None] - p, start=[0.0]),
    ],
)
@pytest.mark.slow_cases
def test_an_interaction_equals_a_column_of_its_pairs(model):
    frame = FRAME.assign(ind=FRAME["ind"].where(FRAME["h"] > 0))
    frame["pair"], y = frame["ind"] * 1e4 + frame["year"], frame["y"]
    model = clone(model).set_params(missing="drop", clusters="ind^year")
    by_hand = clone(model).set_params(clusters="pair").fit(frame, y)
    for X in [pl.from_pandas(frame), frame]:
        assert_allclose(model.fit(X, y).conf_int(), by_hand.conf_int())
    assert "ind^year" in str(compare({"a": model}))
    a, b = (
        bootstrap(m, frame, y, n_resamples=20, random_state=0) for m in (model, by_hand)
    )
    assert_allclose(a.std_errors, b.std_errors)


def test_a_columns_name_wins_and_parts_are_no_regressors():
    frame = FRAME[["x", "ind", "year"]]
    model = GMMRegressor(clusters="ind^year")
    assert model.fit(frame, FRAME["y"]).param_names_ == ["const", "x"]
    model.fit(frame.assign(**{"ind^year": FRAME["h"]}), FRAME["y"])
    assert model.covariance_estimator_.n_clusters_ == 13


def test_a_dynamic_panel_takes_groups_of_units():
    frame = FRAME.assign(a=FRAME["firm"] % 3, b=FRAME["firm"] % 15)
    model = DynamicPanelGMM(
        entity="firm", time="year", exogenous="x", collapse=True, weighting="one-step"
    )
    expected = clone(model).set_params(clusters="b").fit(frame, frame["y"])
    for clusters in ["a^ind", ["b", "firm", "firm^a"]]:
        model.set_params(clusters=clusters).fit(frame, frame["y"])
        assert_allclose(model.std_errors_, expected.std_errors_)


@pytest.mark.parametrize("clusters", ["ind^year", ["ind^year", "h", "firm"]], ids=str)
@pytest.mark.slow
def test_smm_hides_the_labels_and_clusters_by_them(clusters):
    labels = ["ind", "year"] + ["h", "firm"] * (len(clusters) == 3)
    fit = normal_smm(clusters=clusters, weighting="one-step")
    fit.fit(FRAME[["y", *labels]])
    pairs = FRAME.assign(pair=FRAME["ind"] * 10**4 + FRAME["year"])
    by_hand = clone(fit).set_params(clusters=["pair", *labels[2:]])
    by_hand.fit(pairs[["y", "pair", *labels[2:]]])
    assert_allclose(fit.conf_int(), by_hand.conf_int())
    assert fit.covariance_estimator_.n_clusters_ == (13 if labels[2:] else 40)


def test_a_resample_draws_the_labels_of_every_way():
    cube = np.indices((4, 5, 6)).reshape(3, -1)
    index, rows = Resampler(Rows(120, (*cube,)), "cluster").draw(
        np.random.default_rng(0)
    )
    assert rows.cluster_counts == [4, 5, 6]
    assert len(set(zip(*rows.clusters, strict=True))) == 120
    for old, new in zip(cube[:, index], rows.clusters, strict=True):
        assert len(set(old)) < len(set(zip(old, new, strict=True))) == new.max() + 1


def test_what_cannot_be_done_is_refused_by_name():
    def model(clusters, **options):
        return GMMRegressor(formula="y ~ x | e ~ z + w", clusters=clusters, **options)

    for clusters, words in [
        ("firm[year]", "no slopes"),
        ("firm^yaer", "Did you mean 'year'"),
        (["g", "g"], "twice"),
    ]:
        with pytest.raises(ValueError, match=f"`clusters`.*{words}"):
            model(clusters).fit(FRAME)
    with pytest.raises(ValueError, match="one-way `clusters`"):
        model(lambda X: WAYS, weighting="el").fit(FRAME)
    with pytest.raises(ValueError, match="`clusters` in one way"):
        wild_test(model(WAYS), FRAME, restrictions={"x": 1})
    with pytest.raises(ValueError, match="`time` takes one column"):
        ClusterCovariance().fit(FRAME[["x"]], time=FRAME[["year", "g"]])
