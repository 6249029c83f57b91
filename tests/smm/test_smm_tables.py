"""Statistics with labels: tables, counts, absent cells and published moments."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skgmm import SMMEstimator
from skgmm.exceptions import CovarianceWarning

CHOICES = np.array(["home", "school", "work"])


def two_normals(rng, n):
    return rng.standard_normal((n, 2))


def workers(params, shocks, X):
    age = np.arange(len(shocks)) % 8
    wage, hours = (params + shocks).T
    return pd.DataFrame({"age": age, "wage": wage + 0.3 * age, "hours": hours - age})


def profile_fit(moment_func, convert=lambda frame: frame):
    X = workers(np.array([1, 2]), two_normals(np.random.default_rng(0), 1600), None)
    options = {"n_simulations": 3, "n_covariance_draws": 250, "random_state": 0}
    model = SMMEstimator(
        lambda *args: convert(workers(*args)),
        moment_func,
        start=[0, 0],
        shocks=two_normals,
        weighting="one-step",
        **options,
    )
    return model.fit(convert(X)), X


def by_hand(X, y):
    age, values = X["age"].to_numpy(), X[["wage", "hours"]].to_numpy()
    return [values[age == a, j].mean() for j in range(2) for a in range(8)]


@pytest.mark.parametrize(
    ("moment_func", "convert"),
    [
        (lambda X, y: X.groupby("age").mean(), pd.DataFrame),
        (lambda X, y: X.groupby("age", as_index=False).mean(), pd.DataFrame),
        (lambda X, y: X.groupby("age", sort=False).mean(), pd.DataFrame),
        (lambda X, y: dict(X.groupby("age").mean().items()), pd.DataFrame),
        # Polars gives the groups in a new order at each call.
        (lambda X, y: X.group_by("age").mean(), pl.from_pandas),
    ],
)
@pytest.mark.slow
def test_a_table_is_its_cells(moment_func, convert):
    (fit, X), plain = profile_fit(moment_func, convert), profile_fit(by_hand)[0]
    assert len(fit.moment_names_) == 16
    cell = fit.moment_names_.index("hours[age=3]")
    assert fit.data_moments_[cell] == pytest.approx(X["hours"][X["age"] == 3].mean())
    assert_allclose(fit.params_, plain.params_, rtol=1e-6)
    assert_allclose(fit.std_errors_, plain.std_errors_, rtol=1e-6)
    assert_allclose(fit.std_errors_, np.sqrt((1 + 1 / 3) / 1600), rtol=0.15)


def chooser(params, shocks, X):
    return pd.DataFrame({"choice": CHOICES[np.argmax(shocks + np.r_[0, params], 1)]})


def gumbels(rng, n):
    return rng.gumbel(size=(n, 3))


def shares(X, y):
    return X["choice"].value_counts(normalize=True)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SingularCovarianceWarning")
@pytest.mark.parametrize(
    ("truth", "start", "n"),
    # The order by size changes on the way; a rare choice is absent from some draws.
    [([-0.7, 0.6], [0.5, -0.5], 2000), ([-3.5, 0.6], [-1.0, 0.0], 500)],
)
@pytest.mark.slow
def test_shares_are_matched_by_label(truth, start, n):
    X = chooser(truth, gumbels(np.random.default_rng(0), n), None)
    options = {"n_simulations": 5, "n_covariance_draws": 100, "random_state": 0}
    fit = SMMEstimator(chooser, shares, start=start, shocks=gumbels, **options).fit(X)
    counts = X["choice"].value_counts().sort_index().to_numpy()
    errors = np.sqrt(1 / counts[1:] + 1 / counts[0])
    assert (abs(fit.params_ - np.log(counts[1:] / counts[0])) < 1.5 * errors).all()
    assert sorted(fit.moment_names_) == list(CHOICES)
    # New data are matched to the fit's cells, though they lack one.
    others = X[X["choice"] != "school"]
    gaps = pickle.loads(pickle.dumps(fit)).moment_contributions(others)[0]
    assert gaps[fit.moment_names_.index("school")] < 0
    assert gaps.sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_a_cell_that_resamples_lack_is_named_and_has_its_variance_from_the_rest():
    group = np.r_[np.arange(297) % 3, 3, 3, 3]
    X = pd.DataFrame({"group": group, "w": np.random.default_rng(0).normal(1, 1, 300)})
    model = SMMEstimator(
        lambda params, shocks, X: pd.DataFrame({"group": group, "w": params + shocks}),
        lambda X, y: X.groupby("group")["w"].mean(),
        start=[0.0],
        n_covariance_draws=200,
        random_state=0,
    )
    with pytest.warns(CovarianceWarning, match="group=3.*bootstrap resamples"):
        model.fit(X)
    assert model.params_[0] == pytest.approx(X["w"].mean(), abs=0.1)
    assert model.std_errors_[0] == pytest.approx(np.sqrt(1.05 / 300), rel=0.2)


def test_a_statistic_that_further_draws_lack_is_named():
    X = 1 + np.random.default_rng(0).normal(size=(160, 1))

    def tail(X, y):
        far = X[X > 2.9]
        return {"mean": X.mean(), "tail": far.mean() if len(far) else np.nan}

    model = SMMEstimator(
        lambda params, shocks, X: params[0] + shocks,
        tail,
        start=[1.0],
        weighting="one-step",
        initial_weight=np.diag([1, 0.01]),
        covariance_source="simulation",
        random_state=0,
    )
    with pytest.warns(CovarianceWarning, match="'tail' are not finite"):
        assert model.fit(X).params_[0] == pytest.approx(X.mean(), abs=0.05)


def spread_model(**options):
    return SMMEstimator(
        lambda params, shocks, X: params[0] + params[1] * shocks,
        lambda X, y: {"mean": X.mean(), "sd": X.std(), "q90": np.quantile(X, 0.9)},
        **{"start": {"mu": 0, "sigma": 1}, "random_state": 0} | options,
    )


@pytest.mark.slow
def test_published_moments_and_their_covariance_are_matched_by_name():
    values = pd.Series({"mean": 1.0, "sd": 2.0, "q90": 3.5})
    V = [[4.0, 0, 4], [0, 2, 2.6], [4, 2.6, 12]]
    cov = pd.DataFrame(V, values.index, values.index) / 1000
    fit = spread_model().fit_moments(values.to_numpy(), cov.to_numpy(), 1000)
    mixed = cov.loc[["sd", "q90", "mean"], ["q90", "mean", "sd"]]
    other = spread_model().fit_moments(values[::-1], mixed, 1000)
    assert_allclose(other.params_, fit.params_)
    assert_allclose(other.cov_params_, fit.cov_params_)


def test_only_the_published_moments_are_matched():
    model = spread_model(restrictions={"sigma": 2})
    fit = model.fit_moments({"mean": 1.0}, [[0.004]], 1000)
    assert fit.moment_names_ == ["mean"]
    assert fit.params_[0] == pytest.approx(1.0, abs=0.05)
    assert fit.std_errors_[0] == pytest.approx(np.sqrt(0.004 * 1.05), rel=0.01)
    with pytest.raises(ValueError, match=r"3 statistics|same moments"):
        model.fit_moments([1.0], [[0.004]], 1000)
    with pytest.raises(ValueError, match="median"):
        model.fit_moments({"median": 1.0}, [[0.004]], 1000)
