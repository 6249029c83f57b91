"""Each row's influence, against literal formulas and against refits."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from models import iv, nonlinear_iv, normal_sample, normal_smm, smm_iv
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import DynamicPanelGMM, GMMRegressor, LinearFactorModel, NonlinearGMM
from skgmm.datasets import make_dynamic_panel, make_iv
from skgmm.exceptions import DataWarning, IdentificationWarning

X, y = make_iv(300, random_state=0)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(X, columns=list("xabcd"), index=RNG.permutation(300) + 1000)
FRAME = FRAME.assign(y=y, t=RNG.permutation(300), g=RNG.integers(20, size=300))
ONES = np.ones((300, 1))


def two_stage(regressors, instruments, outcome):
    fitted = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    inverse = np.linalg.inv(fitted.T @ regressors)
    return (
        fitted
        * (outcome - regressors @ inverse @ fitted.T @ outcome)[:, None]
        @ inverse
    )


@pytest.mark.parametrize("make", [iv, nonlinear_iv])
def test_two_stage_least_squares(make):
    h = make(weighting="one-step").fit(X, y).influence(X, y)
    right = two_stage(np.hstack([ONES, X[:, :1]]), np.hstack([ONES, X[:, 1:]]), y)
    assert_allclose(h, right, atol=1e-8)


@pytest.mark.parametrize("kappa", [0.0, 1.0])
def test_a_k_class_has_the_influence_of_the_estimator_that_it_equals(kappa):
    regressors = np.hstack([ONES, X[:, :1]])
    instruments = np.hstack([ONES, X[:, 1:]]) if kappa else regressors
    h = iv(k_class=kappa).fit(X, y).influence(X, y)
    assert_allclose(h, two_stage(regressors, instruments, y), atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(formula="y ~ a + [x ~ b]", time="t"),
        GMMRegressor(formula="y ~ a | g | x ~ b"),
        GMMRegressor(formula="y ~ a + b + c", restrictions={"c": 0}, moments=[0, 1, 2]),
    ],
    ids=["sorted", "absorbed", "restricted"],
)
def test_it_is_the_derivative_in_a_rows_weight(model):
    model.set_params(weight_type="sampling")
    w, step = 1 + FRAME["a"].abs().to_numpy(), 1e-5
    h = model.fit(FRAME, sample_weight=w).influence(FRAME, sample_weight=w)
    assert list(h.index) == list(FRAME.index)
    assert list(h.columns) == model.param_names_
    for i in (0, 17, 299):
        moved = w * (1 + step * (np.arange(300) == i))
        change = clone(model).fit(FRAME, sample_weight=moved).params_ - model.params_
        assert_allclose(h.iloc[i], change / step, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
def test_a_frequency_weight_sums_its_copies(make):
    w = np.arange(300) % 3
    copies = np.repeat(np.arange(300), w)
    each = make().fit(X[copies], y[copies]).influence(X[copies], y[copies])
    right = np.zeros((300, 2))
    np.add.at(right, copies, each)
    assert_allclose(make().fit(X, y, w).influence(X, y, w), right, atol=1e-7)


def lagged(params, X, y):
    u = X["y"] - params[0] - params[1] * X["x"].shift()
    return np.column_stack([u, u * X["x"].shift()])


@pytest.mark.parametrize(
    "model",
    [
        GMMRegressor(formula="y ~ lag(x)"),
        NonlinearGMM(lagged, start=[0, 0]),
        NonlinearGMM(lagged, start=[0, 0], columns=["x", "y"]),
    ],
    ids=["formula", "by trial", "declared"],
)
@pytest.mark.slow_cases
def test_rows_that_are_left_out_are_zero(model):
    frame = FRAME.assign(x=FRAME["x"].mask(FRAME["t"] % 50 == 7))
    made = frame.sort_values("t").assign(x=lambda f: f["x"].shift()).dropna()
    regressors = np.column_stack([np.ones(len(made)), made["x"]])
    right = pd.DataFrame(
        two_stage(regressors, regressors, made["y"].to_numpy()), made.index
    )
    h = model.set_params(time="t", missing="drop").fit(frame).influence(frame)
    assert_allclose(h, right.reindex(frame.index, fill_value=0), atol=1e-8)


def test_collinear_moments_cost_no_digits():
    year = 2000 + np.arange(300) % 10
    raw, centred = (np.column_stack([t, t**2]) for t in (year, year - 2005))
    h, right = (GMMRegressor().fit(A, y).influence(A, y)[:, 2] for A in (raw, centred))
    assert_allclose(h, right, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_a_panels_units_give_the_sandwich(system, transform):
    frame = make_dynamic_panel(80, 6, random_state=0).sample(frac=0.93, random_state=0)
    roles = {"dependent": "y", "entity": "unit", "time": "time", "exogenous": "x"}
    model = DynamicPanelGMM(
        **roles, system=system, transform=transform, variance="sandwich"
    )
    h = model.fit(frame).influence(frame)
    sums = h.groupby(frame["unit"]).sum()
    assert_allclose(sums.T @ sums, model.cov_params_, rtol=1e-8)
    assert not h[frame["time"] == frame["time"].min()].to_numpy().any()
    assert h.any(axis=1).sum() == model.n_samples_


def test_a_factor_model_counts_its_estimated_betas():
    factor = RNG.normal(1, 1, (300, 1))
    returns = factor * [0.5, 1, 2] + X[:, 1:4]
    model = LinearFactorModel(variance="sandwich").fit(factor, returns)
    h = model.influence(factor, returns)[:, 0]
    without = [
        model.params_[0]
        - clone(model).fit(*(np.delete(A, i, 0) for A in (factor, returns))).params_[0]
        for i in range(20)
    ]
    assert np.corrcoef(h[:20], without)[0, 1] > 0.999
    assert h @ h == pytest.approx(model.cov_params_[0, 0])


def test_unconditional_simulation_noise_is_in_no_row():
    sample = normal_sample()
    model = normal_smm(n_simulations=4).fit(sample)
    h = model.influence(sample)
    assert_allclose(h.T @ h * (1 + 1 / 4), model.cov_params_, rtol=1e-4)


def test_moments_without_rows_are_refused():
    sample = normal_sample()
    model = normal_smm(lambda X, y: [X.mean(), X.std()], n_covariance_draws=20)
    with pytest.raises(ValueError, match="`influence` needs moments with rows"):
        model.fit(sample).influence(sample)
    by_firm = NonlinearGMM(
        lambda p, X, y: X.reshape(-1, 5, 1).mean(axis=1) - p, start=[0]
    )
    with pytest.raises(ValueError, match="cannot tell which belong together"):
        by_firm.fit(sample).influence(sample)


def test_an_unidentified_parameter_has_no_influence():
    twice = np.hstack([X[:, :2], X[:, 1:2]])
    with pytest.warns(IdentificationWarning):
        model = GMMRegressor().fit(twice, y)
    assert np.isnan(model.influence(twice, y)).all(axis=0).tolist() == [0, 0, 1, 1]


def test_other_frames_pickles_and_remembered_weights():
    frame = FRAME.assign(w=1 + FRAME["g"] / 7)
    model = GMMRegressor(formula="y ~ a", weight_type="sampling")
    h = model.fit(frame, sample_weight="w").influence(frame)
    assert_allclose(h.T @ h, model.cov_params_)
    other = pickle.loads(pickle.dumps(model)).influence(pl.from_pandas(frame))
    assert type(other) is np.ndarray
    assert_allclose(other, h)
    with pytest.warns(DataWarning, match="`influence` gets no `sample_weight`"):
        model.fit(frame, sample_weight=frame["w"]).influence(frame)
