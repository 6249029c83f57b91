"""Joint covariances, against literal sums of influences and single joint fits."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skgmm
from skgmm import GeneralizedLinearGMM, GMMRegressor, MinimumDistance, SystemGMM
from skgmm.covariance import (
    HACCovariance,
    SpatialCovariance,
    SurveyCovariance,
    VARCovariance,
)
from skgmm.datasets import make_dynamic_panel
from skgmm.exceptions import ConvergenceWarning, CovarianceWarning
from skgmm.inference import margins, stack
from skgmm.moments import Powers


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 300
    x, z, u, v = rng.normal(size=(4, n))
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "a": 1 + x + u * (1 + x**2),
            "b": 2 + x - z + u + v,
            "count": rng.poisson(np.exp(x / 2 + u / 3)),
            "firm": np.arange(n) // 5,
            "town": rng.choice(list("abcdefghijklmnopqrst"), n),
            "year": 1700 + np.arange(n),
            "lat": rng.uniform(0, 20, n),
            "lon": rng.uniform(0, 20, n),
            "w": rng.integers(1, 4, n),
        },
        index=1000 + 3 * np.arange(n),
    )


def fitted(formula, rows, weights=None, **options):
    fit = GMMRegressor(formula=formula, **options).fit(rows, sample_weight=weights)
    return (fit, rows) if weights is None else (fit, rows, None, weights)


def overlapping(frame, weights=None, **options):
    early, late = frame.iloc[:200], frame.iloc[120:]
    return {
        "a": fitted("a ~ x", early, weights, **options),
        "b": fitted("b ~ x + z", late, weights, **options),
    }


def side_by_side(fits, frame):
    parts = [fit.influence(*data).reindex(frame.index) for fit, *data in fits.values()]
    return pd.concat(parts, axis=1).fillna(0).to_numpy()


def same(labels):
    return np.equal.outer(*[labels.to_numpy()] * 2) * 1.0


def test_equals_one_fit_of_both_equations(frame):
    system = SystemGMM({"a": "a ~ x", "b": "b ~ x + z"}, weighting="one-step")
    fits = {"a": fitted("a ~ x", frame), "b": fitted("b ~ x + z", frame)}
    joint = stack(fits)
    assert joint.index == ["a.const", "a.x", "b.const", "b.x", "b.z"]
    assert_allclose(joint.cov, system.fit(frame).cov_params_, 1e-9, 1e-15)
    for ours, theirs in [
        ("a.x = b.x", "a:x = b:x"),
        ("a.x / b.x = 2", "a:x / b:x = 2"),
    ]:
        expected = system.wald_test(theirs).statistic
        assert joint.wald_test(ours).statistic == pytest.approx(expected, 1e-7)
    ratio = joint.delta_method(lambda p: p["a.x"] / p["b.z"])
    assert_allclose(ratio.std_errors, system.delta_method("a:x / b:z").std_errors, 1e-7)


KERNELS = {
    "robust": ({}, lambda f: np.eye(len(f))),
    "clusters": ({"clusters": "town"}, lambda f: same(f["town"])),
    "two ways": (
        {"clusters": ["town", "firm"]},
        lambda f: np.maximum(same(f["town"]), same(f["firm"])),
    ),
    "kernel": (
        {"covariance": HACCovariance(bandwidth=3), "time": "year"},
        lambda f: np.maximum(
            1 - abs(np.subtract.outer(*[f["year"].to_numpy()] * 2)) / 4, 0
        ),
    ),
    "space": (
        {"covariance": SpatialCovariance(("lat", "lon"), 2, metric="euclidean")},
        lambda f: np.maximum(
            1
            - np.hypot(
                *(np.subtract.outer(v, v) for v in f[["lat", "lon"]].to_numpy().T)
            )
            / 2,
            0,
        ),
    ),
}


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("inherited", [False, True])
def test_overlapping_samples_give_the_literal_sum(frame, kind, inherited):
    options, kernel = KERNELS[kind]
    fits = overlapping(
        frame.sample(frac=1, random_state=0) if kind != "kernel" else frame,
        **(options if inherited else {}),
    )
    joint, h = stack(fits, **({} if inherited else options)), side_by_side(fits, frame)
    assert_allclose(joint.cov, h.T @ kernel(frame) @ h, 1e-8, 1e-14)


def test_a_kernel_takes_the_order_of_the_index(frame):
    fits = dict(reversed(overlapping(frame).items()))
    by_time = stack(fits, **KERNELS["kernel"][0])
    assert_allclose(stack(fits, covariance=HACCovariance(bandwidth=3)).cov, by_time.cov)
    fits["b"] = fitted("b ~ x + z", frame.iloc[:119:-1])
    with pytest.raises(ValueError, match="one order of all rows.*`time`"):
        stack(fits, covariance=HACCovariance(bandwidth=3))


def test_domains_of_a_survey_keep_its_design(frame):
    frame = frame.assign(stratum=frame["firm"] // 6)
    design = SurveyCovariance(strata="stratum", psu="firm")
    fits = {
        name: fitted("a ~ x", frame, frame["w"] * rows, covariance=design)
        for name, rows in {"low": frame["z"] < 0, "high": frame["z"] >= 0}.items()
    }
    totals = (
        pd.DataFrame(side_by_side(fits, frame)).groupby(frame["firm"].to_numpy()).sum()
    )
    gaps = (totals - totals.groupby(totals.index // 6).transform("mean")).to_numpy()
    for joint in stack(fits), stack(fits, covariance=design):
        assert_allclose(joint.cov, gaps.T @ gaps * 6 / 5, 1e-8)
    assert joint.df == 50
    fit = fits["low"][0]
    for alone in (
        stack({"a": fits["low"]}),
        stack({"a": fits["low"]}, covariance=design),
    ):
        assert alone.wald_test("a.x = a.const = 1").pvalue == pytest.approx(
            fit.wald_test("x = const = 1").pvalue
        )


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "dof"},
        {"inference": "dof", "clusters": "town"},
        {"inference": "finite-sample", "clusters": "town"},
        {"leverage": "hc3"},
        {"kernel": "bartlett"},
        {"covariance": VARCovariance()},
        {"inference": "finite-sample", "bandwidth": 5},
    ],
    ids=str,
)
def test_a_fit_keeps_its_own_errors(frame, options):
    fits = overlapping(frame, **options)
    joint, (a, _), (b, _) = stack(fits), *fits.values()
    assert_allclose(joint.cov[:2, :2], a.cov_params_, 1e-8)
    assert_allclose(joint.cov[2:, 2:], b.cov_params_, 1e-8)
    assert_allclose(joint.conf_int(), np.vstack([a.conf_int(), b.conf_int()]), 1e-8)
    assert joint.wald_test("b.z = -1").pvalue == pytest.approx(
        b.wald_test("z = -1").pvalue
    )


def test_named_clusters_say_that_corrections_are_gone(frame):
    joint = stack(overlapping(frame, inference="dof"), clusters="town")
    assert_allclose(joint.cov, stack(overlapping(frame), clusters="town").cov)
    assert "corrections of 'a', 'b'" in " ".join(joint.notes)


def test_homoskedastic_errors_become_robust(frame):
    joint = stack(overlapping(frame, covariance="homoskedastic"))
    assert_allclose(joint.cov, stack(overlapping(frame)).cov)


@pytest.mark.parametrize("options", [{}, {"clusters": "town"}], ids=str)
def test_frequencies_are_repeated_rows(frame, options):
    long = frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True)
    early, late = (long[rows] for rows in (long["year"] < 1900, long["year"] >= 1820))
    expected = {"a": fitted("a ~ x", early), "b": fitted("b ~ x + z", late)}
    found = stack(overlapping(frame, "w"), **options)
    assert_allclose(found.cov, stack(expected, **options).cov, 1e-8)


def test_missing_rows_equal_subsets(frame):
    holed = frame.assign(a=frame["a"].iloc[:200], b=frame["b"].iloc[120:])
    fits = {
        "a": fitted("a ~ x", holed, missing="drop"),
        "b": fitted("b ~ x + z", holed, missing="drop"),
    }
    assert_allclose(stack(fits).cov, stack(overlapping(frame)).cov, 1e-9)


class Mean:
    """An estimator that owes nothing to skgmm."""

    def fit(self, X):
        self.params_ = X[["a"]].mean().to_numpy()
        return self

    def influence(self, X):
        return (X[["a"]] - self.params_) / len(X)


def test_any_mix_of_estimators(frame):
    X, y = frame[["x", "z"]], frame["b"]
    pipeline = make_pipeline(StandardScaler(), GMMRegressor()).fit(X, y)
    counts = GeneralizedLinearGMM(formula="count ~ x | town").fit(frame)
    fits = {
        "pipe": (pipeline, X, y),
        "counts": (counts, frame),
        "own": (Mean().fit(frame), frame),
    }
    h = np.column_stack(
        [
            pipeline[-1].influence(pipeline[0].transform(X), y),
            counts.influence(frame),
            Mean().fit(frame).influence(frame),
        ]
    )
    joint = stack(fits, clusters="firm")
    assert joint.index[-2:] == ["counts.x", "own.p0"]
    assert_allclose(joint.cov, h.T @ same(frame["firm"]) @ h, 1e-8)


def test_a_dynamic_panel_is_clustered_by_its_units():
    frame = make_dynamic_panel(80, 5, random_state=0)
    panel = skgmm.DynamicPanelGMM(
        dependent="y", entity="unit", time="time", exogenous="x"
    )
    fits = {
        "gmm": (panel.fit(frame), frame),
        "ols": fitted("y ~ x", frame, clusters="unit"),
    }
    assert_allclose(stack(fits).cov[:2, :2], panel.cov_params_, 1e-7)
    h = side_by_side(fits, frame)
    assert_allclose(stack(fits, "unit").cov, h.T @ same(frame["unit"]) @ h, 1e-8)
    for options in {"covariance": "robust"}, {"clusters": "time"}:
        with pytest.raises(ValueError, match="whole units, such as 'unit'"):
            stack(fits, **options)


def test_noise_outside_the_rows_is_each_fits_own(frame):
    X = frame[["x"]]
    fits = {
        str(seed): (
            skgmm.SMMEstimator(
                lambda p, shocks, X: p[0] + shocks,
                Powers([1]),
                start=[0],
                n_simulations=2,
                random_state=seed,
            ).fit(X),
            X,
        )
        for seed in (0, 1)
    }
    fits["known"] = (
        skgmm.NonlinearGMM(
            lambda p, X, y: X - p[0] - p[1],
            start={"m": 0, "c": 0},
            calibrated={"c": (0, 0.1)},
        ).fit(X),
        X,
    )
    V, data = stack(fits).cov, X["x"].var(ddof=0) / len(X)
    expected = np.full((3, 3), data) + np.diag([data / 2, data / 2, 0.01])
    assert_allclose(V[:3, :3], expected, 1e-5)
    assert_allclose(V[3, 2:], [-0.01, 0.01], 1e-5)


def test_independent_samples_need_no_rows(frame):
    (a, X), (b, _) = overlapping(frame, inference="dof").values()
    joint = stack(
        {"a": (a, X), "b": b, "c": b.delta_method({"sum": "x + z"})}, independent=True
    )
    assert joint.index[-1] == "c.sum"
    assert_allclose(joint.cov[2:5, 2:5], b.cov_params_)
    gap = joint.delta_method("a.x - b.x")
    assert gap.std_errors[0] == pytest.approx(
        np.hypot(a.std_errors_[1], b.std_errors_[1])
    )
    assert gap.df == [177]
    fits = overlapping(frame)
    expected = stack(fits, "town").cov
    expected[:2, 2:] = expected[2:, :2] = 0
    assert_allclose(stack(fits, "town", independent=True).cov, expected, 1e-9)


def test_the_result_feeds_minimum_distance(frame):
    joint = pickle.loads(pickle.dumps(stack(overlapping(frame))))
    common = MinimumDistance(
        lambda p: {
            "a.x": p[0],
            "b.x": p[0],
            "a.const": p[1],
            "b.const": p[2],
            "b.z": p[3],
        },
        start=np.zeros(4),
    ).fit_moments(joint)
    expected = joint.wald_test("a.x = b.x").statistic
    assert common.j_test().statistic == pytest.approx(expected, 1e-6)


def test_rows_are_matched_by_other_labels(frame):
    expected = stack(overlapping(frame), "town").cov
    tables = {k: (fit, pl.from_pandas(X)) for k, (fit, X) in overlapping(frame).items()}
    assert_allclose(stack(tables, "town", index="year").cov, expected)
    (a, X), (b, Z) = overlapping(frame).values()
    X, Z = (
        X.set_index(["firm", "year"], drop=False),
        Z.set_index(["year", "firm"], drop=False),
    )
    assert_allclose(stack({"a": (a, X), "b": (b, Z)}, "town").cov, expected)


def test_one_array_is_the_same_rows(frame):
    X, fits = frame[["x"]].to_numpy(), {}
    for name in "ab":
        fits[name] = GMMRegressor().fit(X, frame[name]), X.copy(), frame[name]
    expected = stack({name: fitted(f"{name} ~ x", frame) for name in "ab"})
    assert_allclose(stack(fits).cov, expected.cov)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.reset_index(drop=True), "differ in 'x'.*reset_index"),
        (lambda X: X.set_index(X["firm"].to_numpy()), "index of 'a' repeats"),
        (
            lambda X: X.set_index(X.index.astype(str)) if len(X) < 200 else X,
            "cannot be matched",
        ),
        (lambda X: X.rename_axis(f"key{len(X)}"), "cannot be matched"),
        (lambda X: X.set_index(X.index.where(X.index > 1000)), "missing labels"),
        (pl.from_pandas, "no index.*never matched by position"),
        (
            lambda X: X.assign(town=X["town"] + "!" * (len(X) < 200)),
            "different labels in 'town'",
        ),
        (lambda X: X.assign(town=X["town"].iloc[1:]), "1 of the rows in use lack"),
        (lambda X: X.iloc[1:], "'a' needs the X, y and `sample_weight` of the fit"),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(frame, change, message):
    fits = {name: (fit, change(X)) for name, (fit, X) in overlapping(frame).items()}
    with pytest.raises(ValueError, match=message):
        stack(fits, clusters="town")


def test_other_input_is_refused_by_name(frame):
    a, b = overlapping(frame).values()
    refused = [
        (
            {"a": a, "b": fitted("b ~ x", frame, clusters="town")},
            {},
            "'b' has clusters=.'town'",
        ),
        ({"a": a, "b": fitted("b ~ x", frame, "w")}, {}, "same frequency weights"),
        ({"a": a, "b": b[0]}, {}, "'b' needs the data"),
        ({"a": a, "b": b[0].delta_method("x")}, {}, "independent=True"),
        ({"a": (GMMRegressor(), frame)}, {}, "'a' is not fitted"),
        ({"a": (LinearRegression(), frame)}, {}, "'a' must be .fit, X, y."),
        ([a, b], {}, "must be a dict"),
        ({"a": a}, {"covariance": "homoskedastic"}, "no homoskedastic"),
        ({"a": a}, {"time": "year"}, "`time` does nothing"),
        ({"a": a}, {"clusters": "tonw"}, "Did you mean 'town'"),
        ({"a": a, "b": b}, {"clusters": 6}, "by name"),
    ]
    for fits, options, message in refused:
        with pytest.raises((ValueError, TypeError), match=message):
            stack(fits, **options)


def test_what_cannot_be_tested_is_refused(frame):
    a = fitted("a ~ x + z", frame, restrictions={"z": 0})
    joint = stack({"a": a, "twin": a})
    assert np.isnan(joint.delta_method("a.x - twin.x").std_errors[0])
    with pytest.raises(ValueError, match="has rank 0"):
        joint.wald_test("a.x = twin.x")
    with pytest.raises(ValueError, match="held fixed"):
        joint.wald_test("a.z = 1")


def test_doubtful_results_warn(frame):
    with pytest.warns(CovarianceWarning, match="negative or zero"):
        joint = stack({"a": fitted("a ~ town", frame)}, clusters="town")
    assert np.isnan(joint.std_errors).all()
    fit, X = fitted("a ~ x", frame)
    fit.converged_ = False
    with pytest.warns(ConvergenceWarning, match="'a' did not converge"):
        stack({"a": (fit, X)})


def test_nearly_collinear_regressors_keep_their_digits(frame):
    fit, X = fitted("a ~ year + I(year**2) + I(year**3)", frame)
    slopes = [f"a.{name}" for name in fit.param_names_]
    found = stack({"a": (fit, X), "b": fitted("b ~ x", frame)}).wald_test(slopes)
    assert found.statistic == pytest.approx(
        fit.wald_test(fit.param_names_).statistic, 1e-6
    )
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.statistic, 4))


def test_a_function_finds_nothing_in_rounding(frame):
    fit, X = fitted("a ~ x + z", frame)
    for estimates in (
        margins(fit, X, "x", by="w"),
        stack({"a": (fit, X), "b": (fit, X)}),
    ):
        other = len(estimates) // 2
        gap = estimates.delta_method(lambda p, other=other: p[0] - p[other])
        assert np.isnan(gap.std_errors[0])


def test_clusters_are_matched_as_the_user_gave_them(frame):
    def recoded(X):
        return X.assign(firm=X["firm"].rank(method="dense"))

    halves = {"a": frame.iloc[::2], "b": frame.iloc[11::2]}
    plain = {name: fitted("a ~ x", X, clusters="firm") for name, X in halves.items()}
    piped = {
        name: (make_pipeline(FunctionTransformer(recoded), fit).fit(X), X)
        for name, (fit, X) in plain.items()
    }
    assert_allclose(stack(piped).cov, stack(plain).cov)


def test_the_labels_of_another_object_count(frame):
    class Means:
        params_ = frame[["a", "b"]].mean()

        def influence(self, X):
            return (X[["b", "a"]] - X[["b", "a"]].mean()).sort_index() / len(X)

    joint = stack({"m": (Means(), frame)})
    assert joint.index == ["m.a", "m.b"]
    assert_allclose(joint.std_errors, frame[["a", "b"]].sem(ddof=0))
    with pytest.raises(ValueError, match="different pandas indexes"):
        stack({"m": (Means(), frame[::-1])})


def test_the_same_rows_under_other_labels_are_refused(frame):
    fit, X = fitted("a ~ x", frame)
    with pytest.raises(ValueError, match="share no label"):
        stack({"a": (fit, X), "b": (fit, X.set_axis(X.index + 1))})


def test_few_degrees_of_freedom_reach_minimum_distance(frame):
    slope = stack(overlapping(frame, clusters="town", inference="dof")).delta_method(
        "a.x"
    )
    model = MinimumDistance(lambda p: p, start=[0])
    with pytest.warns(CovarianceWarning, match="only 19 degrees of freedom"):
        model.fit_moments(slope)
    model.set_params(inference="finite-sample").fit_moments(slope)
    assert_allclose(model.conf_int(), slope.conf_int(), 1e-6)
