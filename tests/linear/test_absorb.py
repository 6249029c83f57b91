"""Absorbed fixed effects, against explicit dummies and literal least squares."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import ROLES, assert_same_fit, dummies, panel, slopes
from scipy import sparse
from sklearn.model_selection import GridSearchCV, GroupKFold
from threadpoolctl import threadpool_limits

from skgmm import GMMRegressor, SystemGMM, inference
from skgmm._data import absorption, reduced_system
from skgmm._data.absorption import Absorber
from skgmm._data.cross_table import pair_counts
from skgmm._data.level_basis import Regressors
from skgmm.exceptions import DataWarning, GMMWarning, IdentificationWarning
from skgmm.resampling import bootstrap

FRAME = panel()
Y = FRAME["y"]
EFFECTS = ["firm", "year"]


def absorbing(absorb=EFFECTS, **options):
    return GMMRegressor(**{**ROLES, "exogenous": ["w"], "absorb": absorb, **options})


def explicit(frame, effects=EFFECTS, weights=None, **options):
    frame, names = dummies(frame, *effects)
    model = GMMRegressor(**ROLES, exogenous=["w", *names], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GMMWarning)  # about the dummies' own errors
        return model.fit(frame, frame["y"], weights), frame


@pytest.mark.parametrize("effects", [["firm"], EFFECTS, [*EFFECTS, "region"]])
@pytest.mark.parametrize("weight_type", [None, "frequency", "sampling"])
@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "one-step", "inference": "dof"},
        {},
        {"covariance": "homoskedastic", "inference": "dof"},
        {"covariance": "homoskedastic", "weighting": "cue"},
        {"weighting": "one-step", "clusters": "firm"},
    ],
    ids=str,
)
def test_slopes_equal_those_with_dummies(effects, weight_type, options):
    weights = weight_type and FRAME["weight"]
    options = options | {"weight_type": weight_type or "auto"}
    fit = absorbing(effects, absorbed_dof="rank", **options).fit(FRAME, Y, weights)
    right, frame = explicit(FRAME, effects, weights, **options)
    assert fit.param_names_ == ["w", "x"]
    # The sandwich of two steps takes the dummies' moments at another estimate.
    assert_allclose(slopes(fit)[0], slopes(right)[0], rtol=1e-7)
    assert_allclose(
        slopes(fit)[1],
        slopes(right)[1],
        rtol=1e-7 if options.keys() - {"weight_type"} else 0.02,
    )
    if effects == ["firm"] or "clusters" not in options:
        assert fit.j_test().df == right.j_test().df
    if options.get("weighting") == "one-step":
        assert_allclose(fit.predict(FRAME), right.predict(frame), rtol=1e-7)


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "cue"])
@pytest.mark.parametrize(
    "options", [{"clusters": "firm"}, {"time": "year", "bandwidth": 1}, {}], ids=str
)
def test_every_weighting_works_on_the_demeaned_data(weighting, options):
    D = np.column_stack([np.ones(len(FRAME)), dummies(FRAME, *EFFECTS)[0].iloc[:, 10:]])
    numbers = ["y", "w", "x", *ROLES["instruments"]]
    within = FRAME.copy()
    within[numbers] -= D @ np.linalg.lstsq(D, FRAME[numbers])[0]
    plain = absorbing(None, fit_intercept=False, weighting=weighting, **options)
    fit = absorbing(weighting=weighting, **options).fit(FRAME, Y)
    assert_same_fit(fit, plain.fit(within, within["y"]), rtol=1e-6)


def test_diagnostics_equal_those_with_dummies():
    right, frame = explicit(FRAME)
    model = absorbing(absorbed_dof="rank")
    ours, theirs = (
        inference.first_stage(model, FRAME, Y),
        inference.first_stage(right, frame, Y),
    )
    for name in ("f", "pvalue", "partial_r2", "cragg_donald_f", "effective_f"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7)
    for test, null in [
        (inference.anderson_rubin_test, {"x": 1}),
        (inference.clr_test, {"x": 1}),
        (inference.distance_test, {"x": 1}),
        (inference.c_test, "z0"),
    ]:
        expected = test(right, frame, Y, null).statistic
        assert test(model, FRAME, Y, null).statistic == pytest.approx(
            expected, rel=1e-6
        )


def test_singletons_go_until_none_is_left_and_are_still_predicted():
    # The second row is alone only once the first has gone.
    chain = FRAME.iloc[:2].assign(firm=[100, 101], year=[1990, 1990])
    chain = pd.concat([chain, FRAME.iloc[[2]].assign(firm=101)])
    frame = pd.concat([FRAME, chain], ignore_index=True)
    fit = absorbing().fit(frame, frame["y"])
    assert_same_fit(fit, absorbing().fit(FRAME, Y))
    assert "3 alone in their fixed effect" in fit.summary().conventions["Observations"]
    assert_allclose(fit.predict(frame)[-3:], chain["y"])
    kept = absorbing(singletons="keep").fit(frame, frame["y"])
    assert kept.n_samples_ == len(frame)
    assert_allclose(kept.params_, fit.params_)
    assert_allclose(kept.predict(frame), fit.predict(frame))
    twice = absorbing().fit(frame, frame["y"], np.where(frame["firm"] == 100, 2, 1))
    assert twice.n_samples_ == len(frame) + 1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("made", ["firm * 0.37", "year - firm * 0.37"])
def test_an_absorbed_regressor_is_named(made, dtype):
    frame = FRAME.assign(age=FRAME.eval(made).astype(dtype))
    with pytest.warns(IdentificationWarning, match="'age'.*absorbed by.*'firm'"):
        fit = absorbing(exogenous=["w", "age"]).fit(frame, Y)
    assert np.isnan(fit.std_errors_[1])
    assert_allclose(slopes(fit), slopes(absorbing().fit(FRAME, Y)))


def test_regressors_that_differ_by_an_effect_are_collinear():
    frame = FRAME.assign(twin=FRAME["w"] + 1e3 * np.sin(FRAME["firm"]) + FRAME["year"])
    with pytest.warns(IdentificationWarning, match="'twin' is collinear with 'w'"):
        absorbing(exogenous=["w", "twin"]).fit(frame, Y)


@pytest.mark.parametrize("mobility", ["chain", "random", "islands", "none"])
@pytest.mark.parametrize("third", [False, True])
@pytest.mark.slow
def test_residuals_are_exact_however_levels_connect(mobility, third):
    rng = np.random.default_rng(0)
    worker = np.arange(3000) // 4
    firm = {
        "chain": worker // 3 + rng.integers(2, size=3000),
        "random": rng.integers(250, size=3000),
        "islands": worker // 75 * 5 + rng.integers(5, size=3000),
        "none": worker // 10,
    }[mobility]
    codes = [worker, np.unique(firm, return_inverse=True)[1]]
    codes += [np.arange(3000) % 4] * third
    weights, x = rng.lognormal(size=3000), rng.normal(size=(2, 3000)) + 0.1 * firm
    D = np.hstack([np.eye(c.max() + 1)[c] for c in codes])
    root = np.sqrt(weights)[:, None]
    solution, _, rank, _ = np.linalg.lstsq(D * root, x.T * root, rcond=1e-10)
    absorber = Absorber(codes, weights)
    assert_allclose(absorber.residuals(x), x - (D @ solution).T, atol=1e-9)
    assert np.abs(absorber.residuals(np.sin(firm[None]))).max() < 1e-9
    assert absorber.rank() == rank
    assert (absorber._factor is not None) == (mobility == "chain")


def movers():
    """Return the codes of 200 workers, their 120 firms and 4 years."""
    rng, rows = np.random.default_rng(0), np.arange(800)
    return [rows // 4, rng.permutation(rows % 120), rows % 4], rng


@pytest.mark.parametrize("sloped", [False, True])
@pytest.mark.parametrize("short", [0, 5])
def test_strips_and_threads_leave_the_residuals_of_least_squares(
    sloped, short, monkeypatch
):
    codes, rng = movers()
    x, slope = rng.normal(size=(3, 800)), rng.normal(size=800)
    D = np.hstack([np.eye(c.max() + 1)[c] for c in codes])
    D = np.hstack([D, D[:, :200] * slope[:, None] * sloped])
    regressors = [Regressors((slope,) * sloped), Regressors(), Regressors()]
    monkeypatch.setattr(absorption, "LONG", 0)
    monkeypatch.setattr(reduced_system, "STRIP", 70)
    monkeypatch.setattr(reduced_system, "SHORT", short)
    alone = Absorber(codes, None, regressors).residuals(x)
    assert_allclose(alone, x - (D @ np.linalg.lstsq(D, x.T, 1e-10)[0]).T, atol=1e-10)
    with threadpool_limits(2):
        assert_array_equal(Absorber(codes, None, regressors).residuals(x), alone)


@pytest.mark.parametrize("related", [True, False])
def test_effects_start_from_those_of_the_columns(related, monkeypatch):
    codes, rng = movers()
    # Columns in far-apart units, one twice, and one that is absorbed whole.
    x = rng.normal(size=(3, 800)) * [[1e-9], [1], [1e9]]
    x = np.vstack([x, x[1], np.sin(codes[0])])
    u = ([1e9, 1, 1e-9, 1, 1] @ x if related else rng.normal(size=800))[:, None]
    expected, absorber = Absorber(codes, None).effects(u), Absorber(codes, None)
    absorber.residuals(x)
    steps, apply = [], absorber._system._apply
    monkeypatch.setattr(
        absorber._system, "_apply", lambda B: steps.append(1) or apply(B)
    )
    assert_allclose(np.vstack(absorber.effects(u)), np.vstack(expected), atol=1e-11)
    assert (len(steps) < 8) == related


@pytest.mark.parametrize("size", [2**15 - 1, 2**15, 2**16 - 1, 2**16])
def test_pairs_are_counted_at_the_limits_of_short_numbers(size):
    shape, rng = (2**16 - 1, size), np.random.default_rng(0)
    pairs = [rng.choice([0, 1, n - 1], 50) for n in shape]
    expected = sparse.csr_array((np.ones(50), pairs), shape)
    assert not (pair_counts(*pairs, shape) != expected).nnz


@pytest.mark.parametrize("bridged", [False, True])
def test_one_row_among_many_can_connect_two_groups(bridged):
    rng, worker = np.random.default_rng(0), np.arange(30_000) // 3
    firm = rng.integers(10, size=30_000) + 10 * (worker % 2)
    firm[1] += 10 * bridged
    assert Absorber([worker, firm], None).rank() == 10_020 - 2 + bridged


def test_effects_are_stored_plainly_and_unseen_ones_are_named():
    fit = pickle.loads(pickle.dumps(absorbing().fit(FRAME, Y)))
    effects = sum(FRAME[name].map(fit.fixed_effects_[name]) for name in EFFECTS)
    by_hand = FRAME[["w", "x"]] @ fit.params_ + effects
    assert_allclose(fit.predict(FRAME[["year", "x", "w", "firm"]]), by_hand)
    assert_allclose(fit.predict(pl.from_pandas(FRAME)), by_hand)
    new = FRAME.iloc[:3].assign(firm=[0, 777, 0])
    with pytest.warns(DataWarning, match="'777' of 'firm'"):
        assert np.isnan(fit.predict(new)).tolist() == [False, True, False]


def test_levels_that_no_rows_connect_have_no_prediction():
    frame = FRAME.assign(year=FRAME["year"] + 100 * (FRAME["firm"] >= 20))
    fit = absorbing().fit(frame, Y)
    with pytest.warns(DataWarning, match="connect"):
        assert np.isnan(
            fit.predict(frame.iloc[:2].assign(year=[2001, 2101]))
        ).tolist() == [False, True]


def test_effects_by_index_level_position_and_pair():
    right = absorbing().fit(FRAME, Y)
    indexed = FRAME.set_index(EFFECTS)
    fit = absorbing().fit(indexed, indexed["y"])
    assert_same_fit(fit, right)
    assert_allclose(fit.predict(indexed), right.predict(FRAME))
    array = FRAME[["x", "z0", "z1", "z2", "w", *EFFECTS]].to_numpy()
    fit = GMMRegressor(endogenous=0, instruments=[1, 2, 3], absorb=[5, 6]).fit(array, Y)
    assert_same_fit(fit, right)
    assert_allclose(fit.predict(array), right.predict(FRAME))
    cells = FRAME.assign(cell=FRAME["region"] + FRAME["year"].astype(str))
    fit, right = (absorbing(["firm", e]).fit(cells, Y) for e in ("region^year", "cell"))
    assert_same_fit(fit, right)
    assert_allclose(fit.predict(cells), right.predict(cells))


def test_a_system_absorbs_in_every_equation():
    equations = {
        "a": {"y": "y", "exogenous": ["w", "x"]},
        "b": {"y": "x", "exogenous": "z0"},
    }
    fit = SystemGMM(equations, absorb=EFFECTS).fit(FRAME)
    second = GMMRegressor(exogenous="z0", absorb=EFFECTS).fit(FRAME, FRAME["x"])
    assert_allclose(slopes(fit, ["b:z0"]), slopes(second, ["z0"]))
    assert_allclose(fit.predict(FRAME)[:, 1], second.predict(FRAME))


@pytest.mark.parametrize(
    ("method", "clusters"),
    [("pairs", None), ("cluster", "firm"), ("wild", None), ("wild-cluster", "firm")],
)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow_cases
def test_resamples_equal_those_with_dummies(method, clusters):
    options = {"weighting": "one-step", "clusters": clusters}
    right, frame = explicit(FRAME, **options)
    ours, theirs = (
        bootstrap(model, X, Y, method=method, n_resamples=10, random_state=0)
        for model, X in [(absorbing(**options), FRAME), (right, frame)]
    )
    assert not ours.failures
    both = [i for i in range(10) if i not in theirs.failures]
    assert len(both) > 5
    assert_allclose(ours.draws[both], theirs.draws[:, [1, -1]], rtol=1e-6)
    if method.startswith("wild"):
        assert_allclose(ours.std_error_draws[:, 1], theirs.std_error_draws[:, -1], 1e-6)


def test_a_cluster_drawn_twice_keeps_its_effect_nested():
    fits = [
        absorbing(clusters="firm", inference=kind) for kind in ("asymptotic", "dof")
    ]
    plain, dof = (bootstrap(m, FRAME, Y, n_resamples=5, random_state=0) for m in fits)
    factor = dof.fitted_std_errors / plain.fitted_std_errors
    assert_allclose(dof.std_error_draws / plain.std_error_draws / factor, 1, rtol=0.003)


def test_a_search_over_held_out_firms():
    model = absorbing(clusters="firm", scoring="moments")
    search = GridSearchCV(
        model,
        {"weighting": ["one-step", "two-step"]},
        cv=GroupKFold(2),
        error_score="raise",
    )
    assert np.isfinite(search.fit(FRAME, Y, groups=FRAME["firm"]).best_score_)


def test_summary_says_when_errors_ignore_many_effects():
    assert "absorbed parameters" in str(absorbing().fit(FRAME, Y).summary())
    assert "absorbed parameters" not in str(
        absorbing(clusters="firm").fit(FRAME, Y).summary()
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_effects_are_recovered_where_long_sums_round(seed):
    rng, rows = np.random.default_rng(seed), np.arange(400_000)
    moves = rng.integers(-2, 3, (100_000, 4)) * (rng.random((100_000, 4)) < 0.03)
    firm = (rng.integers(2000, size=(100_000, 1)) + moves.cumsum(axis=1)).clip(0, 1999)
    kept = rng.random(len(rows)) < 0.8
    codes = [rows // 4, firm.ravel(), rows % 4]
    codes = [np.unique(c[kept], return_inverse=True)[1] for c in codes]
    u = sum(rng.normal(size=c.max() + 1)[c] for c in codes)
    found = Absorber(codes, None).effects(u[:, None])
    total = sum(values.ravel()[c] for values, c in zip(found, codes, strict=True))
    assert_allclose(total, u, atol=1e-7)
