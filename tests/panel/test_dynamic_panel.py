"""Dynamic panels against stacked equations, simulated truth and every tool."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from models import within_monte_carlo_error
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from skgmm import DynamicPanelGMM, GMMRegressor, inference
from skgmm._panel import instrument_matrix as design
from skgmm.covariance import HACCovariance
from skgmm.datasets import make_dynamic_panel
from skgmm.exceptions import DataWarning, IdentificationWarning, WeightWarning
from skgmm.metrics import moment_scorer
from skgmm.resampling import bootstrap, monte_carlo

PANEL = make_dynamic_panel(300, 6, random_state=0)
PANEL = PANEL.assign(group=PANEL["unit"] // 5, w=1 + PANEL["unit"] % 3)
PANEL["z"] = PANEL["x"] + np.random.default_rng(1).normal(size=len(PANEL))
HOLES = PANEL.sample(frac=0.85, random_state=0)


def model(**options):
    roles = {"dependent": "y", "entity": "unit", "time": "time", "exogenous": "x"}
    return DynamicPanelGMM(**roles | options)


def numbers(fit):
    tests = fit.j_test(), fit.sargan_test(), fit.ar_test(1), fit.ar_test(2)
    return np.concatenate([fit.params_, fit.std_errors_, [t.statistic for t in tests]])


def stacked(frame):
    """Write out the differenced rows, with a column for each instrument."""
    indexed = frame.set_index(["unit", "time"])

    def lag(name, j):
        keys = pd.MultiIndex.from_arrays([frame["unit"], frame["time"] - j])
        return indexed[name].reindex(keys).to_numpy()

    rows = frame[["unit", "group", "w"]].assign(
        dy=lag("y", 0) - lag("y", 1),
        dlag=lag("y", 1) - lag("y", 2),
        dx=lag("x", 0) - lag("x", 1),
        dz=lag("z", 0) - lag("z", 1),
    )
    for j in range(2, 6):
        for t in range(j + 1, 7):
            rows[f"y{j}_{t}"] = np.nan_to_num(lag("y", j)) * (frame["time"] == t)
    return rows.dropna()


@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "one-step"},
        {},
        {"clusters": "group"},
        {"weight_type": "sampling"},
        {"weighting": "iterated"},
        {"weighting": "cue", "variance": "sandwich"},
        {"variance": "misspecification-robust"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The instruments for 'dlag'")
def test_it_equals_clustered_gmm_on_stacked_rows(options):
    rows, weights = stacked(HOLES), "w" if "weight_type" in options else None
    theirs = GMMRegressor(
        endogenous=["dlag", "dx"],
        exogenous=[],
        instruments=list(rows.columns[6:]),
        fit_intercept=False,
        **{"clusters": "unit", "variance": "windmeijer"} | options,
    ).fit(rows, rows["dy"], weights)
    ours = model(
        exogenous=None,
        endogenous=["L1.y", "x"],
        instruments="z",
        gmm_instruments={"y": (2, None)},
        initial_weight="identity",
        **options,
    ).fit(HOLES, sample_weight=weights)
    assert ours.n_samples_ == len(rows)
    assert_allclose(ours.params_, theirs.params_, rtol=1e-7)
    assert_allclose(ours.std_errors_, theirs.std_errors_, rtol=1e-6)
    assert ours.j_test().statistic == pytest.approx(theirs.j_test().statistic)


def test_differences_and_deviations_agree_in_a_balanced_panel():
    fits = [
        model(exogenous=None, transform=t).fit(PANEL)
        for t in ("difference", "orthogonal")
    ]
    assert_allclose(*(np.delete(numbers(fit), 3) for fit in fits), rtol=1e-9)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.sort_values("x"),
        lambda f: f.set_index(["unit", "time"]),
        pl.from_pandas,
        lambda f: f.assign(unit="firm " + f["unit"].astype(str)),
        lambda f: f.assign(time=1960 + 5 * f["time"]),
        lambda f: f.assign(time=pd.to_datetime("2020-0" + f["time"].astype(str))),
        lambda f: f.assign(time=[pd.Period("2019Q3") + t for t in f["time"]]),
    ],
)
def test_labels_and_order_change_nothing(change):
    fit = model(system=True, time_effects=True)
    expected = numbers(fit.fit(HOLES))
    assert_allclose(numbers(fit.fit(change(HOLES))), expected, rtol=1e-9)


def test_other_ways_to_pass_the_data():
    expected, indexed = numbers(model().fit(HOLES)), HOLES.set_index(["unit", "time"])
    by_position = DynamicPanelGMM(dependent=2, entity=0, time=1, exogenous=3)
    apart = DynamicPanelGMM(exogenous="x").fit(indexed[["x"]], indexed["y"])
    assert_allclose(numbers(by_position.fit(HOLES.to_numpy())), expected)
    assert_allclose(numbers(apart), expected)
    assert_allclose(
        apart.predict(indexed[["x"]], indexed["y"]),
        by_position.predict(HOLES.to_numpy()),
    )
    assert model(endogenous="L(1/2).y").fit(HOLES).param_names_ == ["x", "L1.y", "L2.y"]


def test_a_period_that_all_units_lack_is_a_hole():
    long = make_dynamic_panel(200, 9, random_state=0)
    blank = long.assign(
        y=long["y"].mask(long["time"] == 5), x=long["x"].mask(long["time"] == 5)
    )
    fit = model().fit(long[long["time"] != 5])
    assert fit.n_samples_ == 4 * 200
    assert_allclose(numbers(fit), numbers(model(missing="drop").fit(blank)))
    with pytest.raises(ValueError, match='missing="drop"'):
        model().fit(blank)


def test_counts_are_repeated_units():
    copies = [
        HOLES[HOLES["w"] > i].assign(unit=lambda f, i=i: f["unit"] + 1000 * i)
        for i in range(3)
    ]
    fit, long = model().fit(HOLES, sample_weight="w"), model().fit(pd.concat(copies))
    assert_allclose(numbers(fit), numbers(long))
    assert (fit.n_entities_, fit.n_samples_) == (long.n_entities_, long.n_samples_)
    with pytest.raises(ValueError, match="cannot repeat a panel's units"):
        bootstrap(fit, HOLES)
    with pytest.raises(ValueError, match="changes within a unit"):
        model().fit(HOLES, sample_weight="time")


def test_blocks_that_are_not_held_give_the_same(monkeypatch):
    large, fit = (
        make_dynamic_panel(4000, 6, random_state=0),
        model(system=True, time_effects=True),
    )
    expected = numbers(fit.fit(large))
    monkeypatch.setattr(design, "HELD", 0)
    monkeypatch.setattr(
        design,
        "block_slices",
        lambda n, _: (slice(i, min(i + 700, n)) for i in range(0, n, 700)),
    )
    assert_allclose(numbers(fit.fit(large)), expected, rtol=1e-9)


def test_instruments_that_repeat_others_are_not_counted():
    late = PANEL[(PANEL["time"] < 6) | (PANEL["unit"] < 3)]
    fit = model().fit(late)
    assert (len(fit.moment_names_), fit.n_instruments_) == (11, 10)
    assert fit.j_test().df == 8


@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_a_regressor_that_differencing_removes_is_named(transform):
    frame = HOLES.assign(size=np.sqrt(HOLES["unit"]))
    with pytest.warns(IdentificationWarning, match="'size'.*differencing removes"):
        fit = model(exogenous=["size", "x"], transform=transform).fit(frame)
    assert_allclose(fit.params_[1:], model(transform=transform).fit(frame).params_)
    assert np.isnan(fit.std_errors_[0])


def test_many_instruments_draw_a_warning():
    small = make_dynamic_panel(30, 12, random_state=0)
    with pytest.warns(Warning, match="instruments|singular") as caught:
        model().fit(small)
    assert any(
        w.category is WeightWarning and "collapse=True" in str(w.message)
        for w in caught
    )
    text = " ".join(str(model(collapse=True).fit(small).summary()).split())
    for part in [
        "Units: 30",
        "11 (exog 1, gmm:y 10)",
        "AR(2)",
        "Sargan",
        "Hansen J",
        "Periods",
    ]:
        assert part in text


@pytest.mark.parametrize("system", [False, True])
def test_the_summary_notes_weak_instruments_near_a_unit_root(system):
    fit = model(exogenous=None, system=system)
    for persistence, weak in [(0.3, False), (0.97, True)]:
        fit.fit(make_dynamic_panel(persistence=persistence, slope=0, random_state=0))
        assert any("weak instruments" in note for note in fit.summary().notes) == weak


def test_difference_in_hansen_is_the_c_test():
    fit = model(system=True).fit(HOLES)
    test = inference.c_test(
        fit, HOLES, moments=[n for n in fit.moment_names_ if "D." in n]
    )
    assert fit.difference_in_hansen("levels").statistic == pytest.approx(test.statistic)
    assert fit.difference_in_hansen()["levels", "pvalue"] == pytest.approx(test.pvalue)
    assert "do not identify" in model().fit(HOLES).difference_in_hansen("y").note
    with pytest.raises(ValueError, match="Did you mean 'levels'"):
        fit.difference_in_hansen("level")


def test_long_run_effects_follow_the_delta_method():
    fit = model(exogenous=["x", "L1.x"], endogenous=["L1.y", "L2.y"]).fit(PANEL)
    top, left = fit.params_[:2].sum(), 1 - fit.params_[2:].sum()
    slope, found = np.repeat([1 / left, top / left**2], 2), fit.long_run_effects()
    assert found["x", "estimate"] == pytest.approx(top / left)
    assert found.std_errors[0] ** 2 == pytest.approx(slope @ fit.cov_params_ @ slope)
    with pytest.warns(IdentificationWarning, match="not stable"):
        model(restrictions={"L1.y": 1.01}).fit(PANEL).long_run_effects()


def test_predictions_use_the_past_alone():
    fit = pickle.loads(pickle.dumps(model().fit(PANEL)))
    new = make_dynamic_panel(1, 9, random_state=5).assign(group=0, w=1, z=0)
    fitted = new[["x"]].assign(lag=new["y"].shift()) @ fit.params_
    expected = fitted + (new["y"] - fitted).expanding().mean().shift()
    assert_allclose(fit.predict(new[::-1]), expected[::-1])
    assert_allclose(
        fit.predict(new.assign(y=new["y"].mask(new["time"] == 9))), expected
    )
    dated = model(time_effects=True, system=True).fit(PANEL)
    with pytest.warns(
        DataWarning, match="no time effect for the periods '7', '8', '9'"
    ):
        assert np.isfinite(dated.predict(new)).sum() == 4


@pytest.mark.slow
def test_the_score_is_one_yardstick_and_peaks_at_the_truth():
    new = make_dynamic_panel(5000, 6, random_state=1).assign(group=0, w=1, z=0)

    def score(rho, **options):
        fixed = {"x": 1, "L1.y": rho} | ({"const": 0} if "system" in options else {})
        return model(restrictions=fixed, **options).fit(PANEL).score(new)

    others = [{"collapse": True}, {"gmm_instruments": {"y": (3, 4)}}, {"system": True}]
    assert_allclose([score(0.4, **options) for options in others], score(0.4))
    assert score(0.5) > max(score(0.4), score(0.6))
    grid = {"collapse": [False, True], "restrictions": [None, {"L1.y": 0.1}]}
    for scoring in (None, moment_scorer):
        search = GridSearchCV(model(), grid, cv=GroupKFold(3), scoring=scoring)
        assert (
            search.fit(PANEL, groups=PANEL["unit"]).best_params_["restrictions"] is None
        )


@pytest.mark.slow
def test_the_bootstrap_draws_units_through_a_pipeline():
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(
        scaler.set_output(transform="pandas"), model(time_effects=True)
    )
    result = bootstrap(pipeline, HOLES, n_resamples=99, random_state=0)
    assert not result.failures
    assert_allclose(result.std_errors, pipeline.fit(HOLES)[-1].std_errors_, rtol=0.25)


@pytest.mark.parametrize(
    ("options", "frame", "message"),
    [
        (
            {},
            pd.concat([PANEL, PANEL[8:9]]),
            "unit 1 of `entity` has the period 3 twice",
        ),
        (
            {},
            PANEL.assign(time=PANEL["time"].map({1: 0, 2: 2, 3: 5, 4: 7, 5: 9, 6: 11})),
            "evenly",
        ),
        ({}, PANEL[PANEL["time"] < 3], "No unit has two complete rows"),
        ({"entity": None}, PANEL, "`entity` must name one column"),
        ({"exogenous": "L1.y"}, PANEL, "cannot be in `exogenous`"),
        ({"endogenous": "x"}, PANEL, "Give it one role"),
        ({"endogenous": "L1.yy"}, PANEL, "Did you mean 'y'"),
        ({"gmm_instruments": {"y": (1, 3)}}, PANEL, "lag 2 or later"),
        ({"gmm_instruments": {"y": (3, 2)}}, PANEL, "no smaller"),
        ({"clusters": "time"}, PANEL, "whole units"),
        ({"covariance": HACCovariance()}, PANEL, "taken over units"),
        (
            {"covariance": "homoskedastic", "system": True},
            PANEL,
            "hold the unit effects",
        ),
    ],
)
def test_bad_input_is_named(options, frame, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"system": True, "transform": "orthogonal"}, {"covariance": "homoskedastic"}],
    ids=str,
)
def test_intervals_cover_and_tests_keep_their_size(options):
    rng, found = np.random.default_rng(0), []
    for _ in range(500):
        frame = make_dynamic_panel(400, 6, random_state=rng).sample(
            frac=0.9, random_state=rng
        )
        fit = model(**options).fit(frame)
        low, high = fit.conf_int()[-1]
        found.append(
            [
                not low < 0.5 < high,
                fit.j_test().pvalue < 0.05,
                fit.ar_test(2).pvalue < 0.05,
            ]
        )
    assert all(within_monte_carlo_error(hits, 0.05) for hits in np.transpose(found))


def test_monte_carlo_and_compare_take_it():
    result = monte_carlo(
        model(),
        lambda rng: (make_dynamic_panel(random_state=rng), None),
        {"L1.y": 0.5},
        n_replications=20,
        random_state=0,
    )
    assert abs(result["bias"][0]) < 0.03
    assert "1200" in str(inference.compare([model().fit(PANEL)]))


class Numbered(DynamicPanelGMM):
    """Takes scikit-learn's plain arrays for panels of three periods."""

    def _read(self, X, y, sample_weight, spec, reuse):
        plain = replace(spec.data, by_unit=False, entity=None, time=None)
        data = super()._read(X, y, sample_weight, replace(spec, data=plain), reuse)
        labels = np.column_stack(np.divmod(np.arange(data.X.length), 3))
        X, j = data.X.adding(["unit", "time"], labels), len(data.X.names)
        return replace(data, X=X, y=None, spec=spec.data, entity=j, time=j + 1)


# A row's prediction needs the rows before it, and its weight must be its unit's.
# An outcome that is to be forecast may be NaN.
NEED_A_PANEL = ("sample_weight", "_invariance", "nan_inf")


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_every_check_that_can_apply_passes():
    numbered = Numbered(entity="unit", time="time", dependent=0)
    results = check_estimator(numbered, on_fail=None)
    assert len(results) > 40
    assert not {
        r["check_name"]: str(r["exception"])
        for r in results
        if r["status"] != "passed"
        and not any(w in r["check_name"] for w in NEED_A_PANEL)
    }
    assert (
        clone(model(transform="orthogonal")).get_params()["transform"] == "orthogonal"
    )


@pytest.mark.parametrize("kind", ["dof", "finite-sample"])
def test_a_units_frequency_weight_repeats_it_in_the_degrees_of_freedom_too(kind):
    rows = PANEL.loc[PANEL.index.repeat(PANEL["w"])]
    rows = rows.assign(unit=10 * rows["unit"] + rows.groupby(level=0).cumcount())
    fit = model(endogenous="L1.y", inference=kind)
    weighted, repeated = clone(fit).fit(PANEL, sample_weight="w"), fit.fit(rows)
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-6)
    assert_allclose(weighted.param_df_, repeated.param_df_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_more_instruments_than_units_leave_no_cue_and_no_robust_test():
    few, roles = PANEL[PANEL["unit"] < 15], {"endogenous": "L1.y", "system": True}
    fit, two_step = (model(weighting=w, **roles).fit(few) for w in ("cue", "two-step"))
    assert fit.n_instruments_ >= fit.n_entities_
    assert not fit.converged_
    assert any("is the two-step one" in str(note) for note in fit.warnings_)
    assert_allclose(fit.std_errors_, two_step.std_errors_, rtol=1e-6)
    for weights in (None, "w"):
        with pytest.raises(ValueError, match="singular or indefinite"):
            inference.anderson_rubin_test(
                model(**roles),
                few[few["unit"] < 13],
                None,
                {"L1.y": 0.5},
                sample_weight=weights,
            )
