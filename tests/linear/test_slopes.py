"""Absorbed slopes, against dummies times the slope variable, and against fixest."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from models import uneven_panel
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import GMMRegressor, SystemGMM
from skgmm.exceptions import DataWarning, GMMWarning
from skgmm.inference import compare, wild_test
from skgmm.resampling import bootstrap

pytestmark = pytest.mark.filterwarnings("ignore:The effective number of clusters")
FRAME = uneven_panel()
# Each specification's labels, with what their dummies multiply.
EFFECTS = {
    "firm[year]": [("firm", "1 year")],
    "firm[w, year] + g": [("firm", "1 w year"), ("g", "1")],
    "firm[[w]]": [("firm", "w")],
    "firm[[year]] + year": [("firm", "year"), ("year", "1")],
    "firm[year] + year": [("firm", "1 year"), ("year", "1")],
    "ind^year[w] + firm": [("ind year", "1 w"), ("firm", "1")],
    "ind[[year]] + firm": [("ind", "year"), ("firm", "1")],
    "firm[year] + ind[[year]]": [("firm", "1 year")],
    "firm[k] + h[w]": [("firm", "1 k"), ("h", "1 w")],
    "firm[[k]] + h[[w]]": [("firm", "k"), ("h", "w")],
}


def explicit(effects, frame=FRAME):
    """Return the frame with a basis of the effects' columns, and their names."""
    table, blocks = frame.assign(**{"1": 1.0}), []
    for labels, slopes in EFFECTS[effects]:
        D = pd.get_dummies(frame.groupby(labels.split()).ngroup()).to_numpy(float)
        blocks += [D * table[[name]].to_numpy() for name in slopes.split()]
    basis, values, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    basis = pd.DataFrame(basis[:, values > 1e-9], frame.index).add_prefix("d")
    return pd.concat([frame, basis], axis=1), list(basis)


def both(effects, frame=FRAME, weights=None, **options):
    options |= {"endogenous": "e", "instruments": "z", "weighting": "one-step"}
    model = GMMRegressor(
        exogenous="x", absorb=effects.split(" + "), absorbed_dof="rank", **options
    )
    model.fit(frame, frame["y"], weights)
    wide, names = explicit(effects, frame)
    dummies = GMMRegressor(
        exogenous=[*names, "x"], fit_intercept="const" in model.param_names_, **options
    )
    with warnings.catch_warnings(action="ignore", category=GMMWarning):
        return model, dummies.fit(wide, frame["y"], weights), wide


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(
    "options",
    [
        {"inference": "dof", "clusters": "g", "weight_type": "sampling"},
        {"inference": "dof", "covariance": "homoskedastic"},
        {"inference": "finite-sample"},
        {"leverage": "hc3", "weight_type": "frequency"},
        {"leverage": "cr2", "clusters": "firm", "weight_type": "sampling"},
        {"leverage": "cv3", "clusters": "g"},
        {"k_class": "fuller", "clusters": "firm"},
    ],
    ids=str,
)
@pytest.mark.slow_cases
def test_slopes_equal_dummies_times_the_variable(effects, options):
    kinds = {"sampling": FRAME["s"], "frequency": 1 + FRAME["h"] % 3}
    weights = kinds.get(options.get("weight_type"))
    model, dummies, wide = both(effects, weights=weights, **options)
    assert ("const" in model.param_names_) == (
        effects in ("firm[[w]]", "firm[[k]] + h[[w]]")
    )
    assert_allclose(model.params_[-2:], dummies.params_[-2:], rtol=1e-8)
    assert_allclose(model.std_errors_[-2:], dummies.std_errors_[-2:], rtol=1e-7)
    assert_allclose(model.param_df_[-2:], dummies.param_df_[-2:], rtol=1e-6)
    stored = pickle.loads(pickle.dumps(model))
    assert_allclose(stored.predict(FRAME), dummies.predict(wide), atol=1e-8)
    if "const" in model.param_names_:
        assert_allclose(model.conf_int()[0], dummies.conf_int()[0], rtol=1e-6)


# From fixest 0.14.2: feols(formula, weights = ~s if there is an instrument).
@pytest.mark.parametrize(
    ("formula", "clusters", "estimate", "error"),
    [
        ("y ~ x | firm[year] + year", None, 0.9399146224, 0.1420606524),
        ("y ~ x | firm[year] + year", "firm", 0.9399146224, 0.1212282949),
        ("y ~ x | firm[[w]]", "firm", 0.8210345843, 0.1087312457),
        ("y ~ x | firm[w, year] + g | e ~ z", "ind^year", 0.9390721004, 0.1650474984),
    ],
)
def test_they_count_as_in_fixest(formula, clusters, estimate, error):
    model = GMMRegressor(
        formula=formula, clusters=clusters, inference="dof", weight_type="sampling"
    ).fit(FRAME, sample_weight=FRAME["s"] if "z" in formula else None)
    j = model.param_names_.index("x")
    assert_allclose([model.params_[j], model.std_errors_[j]], [estimate, error], 1e-8)


@pytest.mark.parametrize(
    "effects",
    ["firm[t]", "g[t] + firm[w, t]", "firm + ind[[t]]", "firm[[t]] + firm + year"],
)
@pytest.mark.parametrize("scale", [1, 1e-150, 1e100])
def test_a_far_origin_costs_no_digits(effects, scale):
    model = GMMRegressor(formula=f"y ~ x | {effects}", leverage="hc2")
    near = clone(model).fit(FRAME.assign(t=FRAME["year"] - 2004))
    far = model.fit(
        FRAME.assign(t=(FRAME["year"] + 2**40) * 2.0 ** round(np.log2(scale)))
    )
    assert_allclose(far.conf_int(), near.conf_int(), rtol=1e-11)


@pytest.mark.parametrize("origin", [1e5, 1e8, 1e9])
@pytest.mark.parametrize(("sloped", "other"), [("firm", "g"), ("g", "firm")])
def test_nor_does_it_for_slopes_alone_beside_another_effect(origin, sloped, other):
    frame = FRAME.assign(t=FRAME["year"] + origin)
    # The slopes' sum, less a constant, stands in for the first of them.
    D = pd.get_dummies(frame[sloped], drop_first=True).mul(frame["t"] / origin, axis=0)
    X = np.column_stack(
        [D, frame["year"] - 2000, pd.get_dummies(frame[other]), frame.x]
    )
    options = {"inference": "dof", "leverage": "hc2"}
    dummies = GMMRegressor(fit_intercept=False, **options).fit(X, frame["y"])
    model = GMMRegressor(formula=f"y ~ x | {sloped}[[t]] + {other}", **options)
    assert_allclose(model.fit(frame).conf_int(), dummies.conf_int()[-1:])
    assert_allclose(model.predict(frame), dummies.predict(X), atol=1e-6)


def test_levels_with_too_few_values_keep_their_rows_and_predict_only_those():
    frame = FRAME.drop(index=[*range(1, 8), *range(10, 16)])
    frame.loc[frame["firm"] == 2, "year"] = 2003
    model, dummies, wide = both("firm[year]", frame, singletons="keep", inference="dof")
    assert_allclose(model.conf_int(), dummies.conf_int()[-2:])
    model.set_params(singletons="drop").fit(frame, frame["y"])
    assert model.n_samples_ == len(frame) - 1
    assert_allclose(model.predict(frame), dummies.predict(wide))
    later = frame.drop_duplicates("firm").assign(year=2020)
    with pytest.warns(
        DataWarning, match="too few values of 'year'.* '0', '2' of 'firm'"
    ):
        predicted = model.predict(later)
    assert np.flatnonzero(np.isnan(predicted)).tolist() == [0, 2]
    effects = model.fixed_effects_
    assert list(effects) == ["firm", "firm[[year]]"]
    by_hand = later[["x", "e"]] @ model.params_ + later["firm"].map(effects["firm"])
    by_hand += 2020 * later["firm"].map(effects["firm[[year]]"])
    assert_allclose(predicted[3:], by_hand[3:])


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "~ x + year | firm[year]"},
        {"exogenous": ["x", "year"], "absorb": "firm[year]"},
    ],
)
def test_a_regressor_that_the_slopes_absorb_is_named(options):
    with pytest.warns(GMMWarning, match=r"'year'.*absorbed.*'firm\[year\]'"):
        model = GMMRegressor(**options).fit(FRAME, FRAME["y"])
    plain = GMMRegressor(absorb="firm[year]").fit(FRAME[["x", "firm", "year"]], FRAME.y)
    assert plain.param_names_ == ["x"]
    assert_allclose(model.std_errors_, [*plain.std_errors_, np.nan])


def test_a_slope_variable_may_be_missing_or_a_label_but_must_be_numbers():
    model = GMMRegressor(formula="y ~ x | firm[year]")
    holes = FRAME.assign(year=FRAME["year"].where(FRAME["h"] > 0))
    with pytest.raises(ValueError, match=r"slope variable 'year'.*missing=\"drop\""):
        model.fit(holes)
    for kind in [str, "category", "datetime64[s]"]:
        with pytest.raises(
            ValueError, match=r"slope variable 'year'.*must hold numbers"
        ):
            model.fit(FRAME.astype({"year": kind}))
    model.set_params(clusters="year", time="year", missing="drop")
    expected = clone(model).fit(holes.dropna())
    model.fit(pl.from_pandas(holes))
    assert_allclose(model.conf_int(), expected.conf_int())
    assert (np.isnan(model.predict(holes)) == holes["year"].isna()).all()
    assert model.score(holes) == pytest.approx(expected.score(holes.dropna()))


@pytest.mark.parametrize("effects", ["firm[year] + year", "firm[[w]]"])
@pytest.mark.slow
def test_a_system_and_the_tools(effects):
    model, dummies, wide = both(effects, clusters="firm")
    tests = [
        wild_test(fit, X, FRAME["y"], {"x": 0.8}, n_resamples=199, random_state=0)
        for fit, X in [(model, FRAME), (dummies, wide)]
    ]
    assert 0 < tests[0].pvalue == tests[1].pvalue < 1
    for method in ["cluster", "wild-cluster"]:
        found = bootstrap(
            model, FRAME, FRAME["y"], method=method, n_resamples=60, random_state=0
        )
        assert_allclose(found.std_errors, model.std_errors_, rtol=0.4)
    assert f"'{effects.split()[0]}' (30 levels)" in str(model.summary())
    assert "]] fixed effects" in str(compare({"a": model}))
    assert np.isfinite(model.set_params(scoring="precision").score(FRAME, FRAME["y"]))

    formulas = {"a": f"y ~ x | {effects} | e ~ z", "b": f"s ~ x | {effects}"}
    system = SystemGMM(formula=formulas, clusters="firm").fit(FRAME)
    assert_allclose(system.std_errors_[: len(model.params_)], model.std_errors_)
    assert_allclose(system.predict(FRAME)[:, 0], model.predict(FRAME))


def test_names_are_data_and_never_clash():
    frame = FRAME.assign(**{"ind^year": FRAME["g"], "firm[[w]]": FRAME["h"]})
    model = GMMRegressor(
        formula="y ~ x | ind^year + firm[[w]]", absorb=["ind^year", "firm[[w]]"]
    ).fit(frame)
    expected = GMMRegressor(formula="y ~ x | g + h + ind^year + firm[[w]]").fit(FRAME)
    assert_allclose(model.predict(frame), expected.predict(FRAME))
    names = ["ind^year", "firm[[w]]", "`ind`^`year`", "firm[[w]]_"]
    assert list(model.fixed_effects_) == names


@pytest.mark.parametrize("lacking", ["x", "y", "s"])
def test_rows_that_a_score_leaves_out_draw_no_warning(lacking):
    frame = FRAME.assign(**{lacking: FRAME[lacking].where(FRAME["year"] > 2001)})
    model = GMMRegressor(
        formula="y ~ x | firm + year", missing="drop", weight_type="sampling"
    ).fit(frame, sample_weight="s")
    expected = model.score(frame.dropna(), sample_weight="s")
    assert model.score(frame, sample_weight="s") == pytest.approx(expected)
