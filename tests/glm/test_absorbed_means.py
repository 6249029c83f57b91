"""Absorbed effects and separation, against fits with dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from counts import slopes, visits
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skgmm import GeneralizedLinearGMM, NonlinearGMM
from skgmm.exceptions import CovarianceWarning, DataWarning, IdentificationWarning
from skgmm.plot import EstimatesDisplay
from skgmm.resampling import bootstrap, monte_carlo

DATA = visits()
SAMPLING = {"weight_type": "sampling", "sample_weight": "weight"}
# Other tests are about these.
quiet = pytest.mark.filterwarnings(
    "ignore:The groups are short",
    "ignore:The standard errors of",
    "ignore:The moments' cov",
    "ignore:The effective number of clusters",
    "ignore:With .* clusters",
)


def fit(formula, frame=DATA, sample_weight=None, **options):
    model = GeneralizedLinearGMM(formula=formula, **options)
    return model.fit(frame, sample_weight=sample_weight)


@quiet
@pytest.mark.parametrize("errors", ["additive", "multiplicative"])
@pytest.mark.parametrize("x", ["x", "[x ~ z0]"])
@pytest.mark.parametrize(
    ("effects", "dummies", "options"),
    [
        ("a", "C(a)", {"offset": "exposure"}),
        ("a + b", "C(a) + C(b)", {"clusters": "group"} | SAMPLING),
        ("a + b + c", "C(a) + C(b) + C(c)", {"bandwidth": 2}),
        ("b[year] + c", "C(b) * year + C(c)", SAMPLING),
        ("c[[z1]]", "C(c):z1", {}),
    ],
)
@pytest.mark.slow_cases
def test_absorbing_equals_dummies(effects, dummies, options, x, errors):
    ours = fit(f"y ~ w + {x} | {effects}", errors=errors, **options)
    theirs = fit(f"y ~ w + {x} + {dummies}", errors=errors, **options)
    assert_allclose(slopes(ours), slopes(theirs), 1e-6)
    assert_allclose(ours.predict(DATA), theirs.predict(DATA), 1e-6)
    assert_allclose(*(f.influence(DATA)["x"] for f in (ours, theirs)), 1e-5, 1e-9)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"leverage": "hc2"},
        {"leverage": "hc3", "errors": "multiplicative"} | SAMPLING,
        {"leverage": "cr2", "clusters": "group"},
        {"leverage": "cr2", "clusters": "a"} | SAMPLING,
        {"leverage": "cv3", "clusters": "a"},
        {"inference": "finite-sample"},
    ],
)
def test_the_effects_leverage_equals_that_of_dummies(options):
    ours = fit("y ~ w + x | a + b", **options)
    theirs = fit("y ~ C(a) + C(b) + w + x", **options)
    assert_allclose(slopes(ours), slopes(theirs), 1e-6)
    if "leverage" in options:
        assert_allclose(ours.param_df_, theirs.param_df_[-2:], 1e-6)


@pytest.mark.parametrize("weighting", ["two-step", "cue"])
@pytest.mark.slow_cases
def test_overidentified_fits_equal_the_moments_concentrated_by_hand(weighting):
    Z, group = DATA[["w", "z0", "z1"]], DATA["a"]

    def moments(params, X, y):
        mean = np.exp(X[["w", "x"]] @ params)
        mean *= y.groupby(group).transform("sum") / mean.groupby(group).transform("sum")
        shares = mean / mean.groupby(group).transform("sum")
        centres = Z.mul(shares, axis=0).groupby(group).transform("sum")
        return (Z - centres).mul(y - mean, axis=0).to_numpy()

    within = (Z - Z.groupby(group).transform("mean")).to_numpy()
    first = np.linalg.inv(within.T @ within)
    theirs = NonlinearGMM(moments, start=[0, 0], initial_weight=first)
    theirs.set_params(weighting=weighting).fit(DATA, DATA["y"])
    ours = fit("y ~ w | a | x ~ z0 + z1", weighting=weighting)
    assert_allclose(slopes(ours), [theirs.params_, theirs.std_errors_], 1e-5)


def test_firms_along_a_chain_meet_their_first_order_conditions():
    rng, worker = np.random.default_rng(0), np.arange(6000) // 6
    firm = worker // 3 + rng.integers(2, size=6000)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "x": rng.normal(size=6000)})
    frame["y"] = rng.gamma(2, np.exp(0.5 * frame["x"] + rng.normal(0, 2, 1000)[worker]))
    frame["mean"] = fit("y ~ x | worker + firm", frame).predict(frame)
    for label in ("worker", "firm"):
        sums = frame.groupby(label)[["y", "mean"]].sum()
        assert_allclose(sums["mean"], sums["y"], 1e-7)
    assert_allclose(frame["x"] @ frame["mean"], frame["x"] @ frame["y"], 1e-8)


def test_levels_of_zeros_and_singletons_are_counted_and_change_nothing():
    extra = DATA[:5].assign(a=[20, 20, 20, 21, 22], y=[0, 0, 0, 0, 7])
    frame = pd.concat([DATA, extra], ignore_index=True)
    found = fit("y ~ w + x | a + b", frame, offset="exposure")
    assert_allclose(slopes(found), slopes(fit("y ~ w + x | a + b", offset="exposure")))
    assert (found.n_separated_, found.omitted_, found.n_samples_) == (4, [], 360)
    assert "4 separated, 1 alone" in str(found.summary())
    with pytest.warns(DataWarning, match="4 rows have no fixed effect"):
        assert_allclose(found.predict(frame)[-5:], [np.nan] * 4 + [7])


def separated():
    """Return data in which p - q is one in some rows of zeros, and zero elsewhere."""
    marked = (DATA["y"] == 0) & (DATA.index % 5 == 0)
    return DATA.assign(p=DATA["z1"] + marked, q=DATA["z1"], mark=marked * 1), marked


@pytest.mark.parametrize(
    ("terms", "kept", "omitted"),
    [
        ("x + mark", "x", "mark"),
        ("x + p + q", "x + p", "q"),
        ("x + p + I(q + a) | a + b", "x + p | a + b", "I(q + a)"),
        ("[x ~ z0] + mark", "[x ~ z0]", "mark"),
        ("[x + mark ~ z0 + z1]", "[x ~ z0 + z1]", "mark"),
    ],
)
def test_separating_regressors_go_with_their_rows(terms, kept, omitted):
    frame, marked = separated()
    with pytest.warns(
        IdentificationWarning, match=f"{marked.sum()} rows are separated"
    ):
        found = pickle.loads(pickle.dumps(fit(f"y ~ w + {terms}", frame)))
    rest = fit(f"y ~ w + {kept}", frame[~marked])
    assert found.converged_
    assert (found.omitted_, found.param_names_) == ([omitted], rest.param_names_)
    assert_allclose(found.cov_params_, rest.cov_params_, 1e-6)
    with pytest.warns(DataWarning, match=f"{marked.sum()} rows depend on the omitted"):
        predicted = found.predict(frame)
    assert_allclose(predicted, np.where(marked, np.nan, rest.predict(frame)), 1e-7)
    h = found.influence(frame)
    assert_allclose(h[~marked], rest.influence(frame[~marked]), 1e-5, 1e-9)
    assert not h[marked].any(axis=None)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_shares_are_separated_at_both_limits(link):
    sure = (DATA["s"] % 1 == 0) & (DATA.index % 4 == 0)
    frame = DATA.assign(sign=sure * (2 * DATA["s"] - 1))
    with pytest.warns(IdentificationWarning, match="'sign' is zero"):
        found = fit("s ~ w + x + sign", frame, link=link)
    assert_allclose(slopes(found), slopes(fit("s ~ w + x", frame[~sure], link=link)))


def test_a_regressor_that_the_effects_span_is_omitted():
    with pytest.warns(IdentificationWarning, match="'size' is absorbed by the effects"):
        found = fit("y ~ size + w + x | a", DATA.assign(size=DATA["a"] ** 2))
    assert (found.omitted_, found.n_separated_) == (["size"], 0)
    assert_allclose(slopes(found), slopes(fit("y ~ w + x | a")))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(x > 0) ~ x", {"link": "logit"}, "Every row is separated"),
        ("y ~ mark | a", {}, "'mark' is absorbed.*No regressor is left"),
        ("y ~ x + mark", {"restrictions": "mark = 0"}, "`restrictions`"),
        ("y ~ [x ~ mark]", {}, "instruments 'mark' separate"),
    ],
)
def test_separation_that_leaves_no_estimate_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, separated()[0], **options)


def test_a_spare_instrument_that_separates_is_named():
    with pytest.warns(IdentificationWarning, match="instruments 'mark' separate"):
        fit("y ~ [x ~ z0 + mark]", separated()[0])


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.ReplicationWarning")
def test_a_resample_that_is_separated_gives_no_runaway():
    # One row keeps this dummy from separating, and a third of the resamples lack it.
    frame, _ = separated()
    frame.loc[frame["y"].idxmax(), "mark"] = 1
    model = fit("y ~ x + mark", frame)
    draws = bootstrap(model, frame, n_resamples=30, random_state=0).draws
    assert 0 < np.isnan(draws[:, 2]).sum() < 30
    assert np.nanmin(draws[:, 2]) > -5
    assert np.isfinite(draws[:, 1]).all()


@pytest.mark.parametrize(
    ("effects", "cause"),
    [("i^t + j^t + i^j", "undetermined effects"), ("i[t] + j^t", "too few values")],
)
def test_rows_that_effects_leave_undetermined_have_no_prediction(effects, cause):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.indices((9, 9, 4)).reshape(3, -1).T, columns=[*"ijt"])
    frame["x"], frame["y"] = rng.normal(size=324), rng.poisson(0.3, 324)
    frame.loc[frame["i"] < 3, "y"] *= frame["t"] == 3
    found = fit(f"y ~ x | {effects}", frame)
    used = found.make_problem(frame).data.effects.whole.index
    with pytest.warns(DataWarning) as caught:
        predicted = found.predict(frame)
    assert any(cause in str(w.message) for w in caught)
    assert np.flatnonzero(~np.isnan(predicted)).tolist() == used.tolist()


def test_options_by_position_are_refused_once_a_regressor_is_omitted():
    frame, formula = separated()[0], "y ~ mark + [x ~ z0 + z1 + w]"
    for moments in ([0, 1, 2, 3], ["const", "mark", "z0"]):
        with pytest.raises(ValueError, match="'mark' unidentified.*`moments`"):
            fit(formula, frame, moments=moments)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.IdentificationWarning")
def test_a_study_gives_nan_to_regressors_that_a_sample_omits():
    def dgp(rng):
        X = np.column_stack([np.arange(100) < 3, rng.normal(size=100)])
        return X, rng.poisson(np.exp(X @ [-1.2, 0.5]))

    found = monte_carlo(
        GeneralizedLinearGMM(), dgp, {"x1": 0.5}, n_replications=20, random_state=0
    )
    (draws,) = found.replications.values()
    assert 0 < np.isnan(draws["params"][:, 1]).sum() < len(draws["index"]) == 20
    assert draws["params"][:, 2].mean() == pytest.approx(0.5, abs=0.1)


def test_an_event_study_whose_base_is_separated_draws_no_false_base():
    frame = DATA.assign(treated=DATA["a"] < 6)
    frame["y"] *= ~(frame["treated"] & (frame["b"] == 2))
    with pytest.warns(IdentificationWarning, match="collinear"):
        found = fit("y ~ i(b, treated, ref=2) | a + b", frame)
    display = EstimatesDisplay.from_estimators(found, ax=Figure().subplots())
    assert (display.periods, display.references) == (None, ())


def test_finite_sample_inference_says_when_the_levels_are_too_many():
    frame = visits(6000).assign(a=lambda f: f.index // 4, y=lambda f: f["y"] + 1)
    with pytest.warns(CovarianceWarning, match='corrects little.*leverage="cr2"'):
        fit("y ~ x | a", frame, clusters="group", inference="finite-sample")


def test_short_groups_are_warned_of_where_they_bias():
    frame = DATA.assign(a=DATA.index // 4, y=DATA["y"] + 1)
    assert not fit("y ~ w + x | a", frame).warnings_
    with pytest.warns(IdentificationWarning, match="90 levels.*instruments.*biased"):
        fit("y ~ w | a | x ~ z0", frame)
    with pytest.warns(IdentificationWarning, match="multiplicative.*biased"):
        fit("y ~ w + x | a", frame, errors="multiplicative")
    assert "short" not in str(fit("y ~ w | a | x ~ z0").summary())
