"""Simulated panels: units, periods, lags and resamples."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.model_selection import GroupKFold, cross_val_score

from skgmm import SMMEstimator
from skgmm.exceptions import DataWarning
from skgmm.moments import Autocovariances, Powers
from skgmm.resampling import bootstrap

YEARS = 5


def shocks(rng, n):
    return rng.standard_normal((n // YEARS, YEARS + 1))


def labelled(y):
    firm, year = np.divmod(np.arange(y.size), YEARS)
    return pd.DataFrame({"firm": firm, "year": 2000 + year, "y": y.ravel()})


def random_effects(params, shocks, X):
    return labelled(params[0] * shocks[:, :1] + shocks[:, 1:])


def autoregression(params, shocks, X):
    rho, sigma = params
    e = sigma * shocks[:, 1:] / np.r_[np.sqrt(1 - rho**2), np.ones(YEARS - 1)]
    return labelled(lfilter([1], [1, -rho], e, axis=1))


def sample(simulator, params, n=1500):
    return simulator(params, shocks(np.random.default_rng(0), n), None)


def panel_smm(simulator, moment_func, **options):
    defaults = {"entity": "firm", "time": "year", "shocks": shocks, "random_state": 0}
    defaults |= {"n_simulations": 10, "start": [0.5], "bounds": [(0, 3)]}
    return SMMEstimator(simulator, moment_func, **defaults | options)


def between(X, y):
    return {"between": X.groupby("firm")["y"].mean().var()}


@pytest.mark.slow
def test_functions_group_by_the_unit_and_a_unit_drawn_twice_is_two():
    X = sample(random_effects, [1.0])
    fit = panel_smm(random_effects, between, n_covariance_draws=400).fit(X)
    variance = between(X, None)["between"]
    right = np.sqrt(variance - 1 / YEARS)
    assert fit.params_[0] == pytest.approx(right, abs=0.05)
    error = variance * np.sqrt(1.1 * 2 / 300) / (2 * right)
    assert fit.std_errors_[0] == pytest.approx(error, rel=0.15)


@pytest.mark.slow
def test_an_id_beside_the_clusters_is_renamed_in_resamples_too():
    def simulator(params, shocks, X):
        return pd.DataFrame({"id": np.arange(len(shocks)) // 5, "y": params + shocks})

    X = simulator([3.0], np.random.default_rng(0).normal(size=1500), None)
    fit = SMMEstimator(
        simulator,
        lambda X, y: {"total": X.groupby("id")["y"].sum().mean()},
        start=[1.0],
        clusters="firm",
        n_covariance_draws=300,
        random_state=0,
    ).fit(X.assign(firm=X["id"]))
    assert fit.std_errors_[0] == pytest.approx(np.sqrt(1.05 / 1500), rel=0.15)


def dynamic(moment_func=None, simulator=autoregression, **options):
    options = {"start": [0.3, 2], "bounds": [(0, 0.95), (0.1, 3)]} | options
    return panel_smm(simulator, moment_func or Autocovariances([0, 1]), **options)


@pytest.mark.slow
def test_no_order_or_kind_of_frame_changes_the_fit():
    X = sample(autoregression, [0.7, 1.0])
    fit = dynamic().fit(X)
    assert (abs(fit.params_ - [0.7, 1]) < 3 * fit.std_errors_).all()

    def by_year(*args):
        return autoregression(*args).sort_values(["year", "firm"])

    shuffled = X.sample(frac=1, random_state=0)
    others = [
        dynamic(simulator=by_year).fit(shuffled),
        dynamic().fit(shuffled.set_index(["firm", "year"])),
        dynamic().fit(shuffled.assign(firm=lambda X: "f" + X["firm"].astype(str))),
        dynamic(simulator=lambda *a: pl.from_pandas(by_year(*a))).fit(
            pl.from_pandas(shuffled)
        ),
        dynamic(simulator=lambda *a: by_year(*a).to_numpy(), entity=0, time=1).fit(
            shuffled.to_numpy()
        ),
        dynamic(simulator=lambda *a: autoregression(*a)["y"].to_numpy()).fit(X),
    ]
    for other in others:
        assert_allclose(other.params_, fit.params_, rtol=1e-5)
        assert_allclose(other.std_errors_, fit.std_errors_, rtol=1e-4)


@pytest.mark.slow
def test_lags_cross_neither_units_nor_gaps():
    X = sample(autoregression, [0.7, 1.0]).sample(frac=0.9, random_state=0)
    fit = dynamic(simulation_length=1500).fit(X)
    centred = X.assign(y=X["y"] - X["y"].mean())
    pairs = centred.merge(centred.assign(year=X["year"] + 1), on=["firm", "year"])
    assert fit.n_samples_ == len(pairs)
    assert fit.data_moments_[1] == pytest.approx((pairs["y_x"] * pairs["y_y"]).mean())


@pytest.mark.slow
def test_a_users_own_shifts_give_the_same_fit_as_a_builder():
    def moments(X, y):
        now = X["y"] - X["y"].mean()
        return {"var": now**2, "cov": now * now.groupby(X["firm"]).shift()}

    X = sample(autoregression, [0.7, 1.0])
    own, built = dynamic(moments).fit(X), dynamic().fit(X)
    assert_allclose(own.params_, built.params_, rtol=1e-5)
    assert_allclose(own.std_errors_, built.std_errors_, rtol=1e-4)


@pytest.mark.slow
def test_units_are_the_default_clusters():
    X = sample(random_effects, [2.0])
    model = panel_smm(
        lambda params, shocks, X: labelled(params + 2 * shocks[:, :1] + shocks[:, 1:]),
        Powers([1]),
        bounds=None,
    )
    means = X.groupby("firm")["y"].mean()
    right = means.std(ddof=0) * np.sqrt(1.1 / len(means))
    assert model.fit(X).std_errors_[0] == pytest.approx(right)


@pytest.mark.slow
def test_tools_take_a_panel():
    X = sample(autoregression, [0.7, 1.0], 750)
    fit = pickle.loads(pickle.dumps(dynamic(n_simulations=3).fit(X)))
    draws = bootstrap(fit, X, n_resamples=30, random_state=0)
    assert_allclose(draws.std_errors, fit.std_errors_, rtol=0.4)
    scores = cross_val_score(fit, X, cv=GroupKFold(2), groups=X["firm"])
    assert np.isfinite(scores).all()
    assert list(fit.simulate(X, random_state=0).columns) == ["firm", "year", "y"]


def test_time_without_entity_warns_where_the_order_matters():
    def moments(X, y):
        return [X["y"].to_numpy().reshape(-1, YEARS).mean(axis=1).var()]

    model = panel_smm(
        lambda *args: random_effects(*args)[["y"]],
        moments,
        entity=None,
        clusters="firm",
        n_covariance_draws=50,
    )
    with pytest.warns(DataWarning, match="name its unit in `entity`"):
        model.fit(sample(random_effects, [1.0]))


def test_a_hidden_cluster_column_is_explained_and_not_read_as_data():
    with pytest.raises(KeyError) as caught:
        panel_smm(random_effects, between, entity=None, clusters="firm").fit(
            sample(random_effects, [1.0])
        )
    assert "`clusters` hides the column 'firm'" in " ".join(caught.value.__notes__)

    def simulator(params, shocks, X):
        return np.column_stack([params[0] + shocks, np.arange(len(shocks)) // 5])

    X = simulator([2.0], np.random.default_rng(0).normal(size=500), None)
    options = {"start": [0.0], "clusters": 1, "random_state": 0}
    fit = SMMEstimator(simulator, lambda X, y: [X.mean()], **options).fit(X)
    assert fit.params_[0] == pytest.approx(X[:, 0].mean(), abs=0.05)
