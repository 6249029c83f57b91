"""Margins against derivatives that are worked out by hand."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.special import ndtr
from scipy.stats import norm
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from skgmm import (
    DynamicPanelGMM,
    GeneralizedLinearGMM,
    GMMRegressor,
    LinearFactorModel,
    NonlinearGMM,
    SMMEstimator,
    SystemGMM,
)
from skgmm.base import FunctionModel, MomentEstimator
from skgmm.exceptions import DataWarning, GMMWarning, IdentificationWarning
from skgmm.inference import margins
from skgmm.plot import MarginsDisplay

N = 300


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    z, e, w = rng.normal(size=(3, N))
    frame = pd.DataFrame({"x": z + e / 2, "w": w, "z": z, "p": rng.lognormal(size=N)})
    frame["d"], frame["k"] = rng.integers(2, size=N), rng.integers(1, 4, size=N)
    frame["g"], frame["c"] = rng.choice([*"abc"], N), rng.integers(25, size=N)
    index = 0.3 * frame.x + 0.2 * w + 0.4 * frame.d + 0.3 * (frame.g == "b")
    return frame.assign(y=index + e, count=rng.poisson(np.exp(index)))


def same(found, expected, rtol=1e-7):
    assert_allclose(found.estimate, expected.estimate, rtol=rtol)
    scale = np.outer(expected.std_errors, expected.std_errors)
    assert np.isfinite(scale).all()
    assert_allclose(found.cov / scale, expected.cov / scale, atol=10 * rtol)


def by_hand(fit, *rows):
    return fit.delta_method(lambda params: np.array(rows) @ np.asarray(params))


@pytest.mark.parametrize(
    "options",
    [{"clusters": "c", "inference": "finite-sample"}, {"inference": "dof"}],
    ids=str,
)
@pytest.mark.slow
def test_slopes_pass_through_terms_and_spare_the_other_roles(frame, options):
    formula = "y ~ w*d + I(w**2) + np.log(p) + g + [x ~ z]"
    fit = GMMRegressor(formula=formula, **options).fit(frame)
    found, mean = margins(fit, frame), frame.mean(numeric_only=True)
    expected = fit.delta_method(
        {
            "slope(w)": f"w + {mean.d} * `w:d` + {2 * mean.w} * `I(w ** 2)`",
            "difference(d: 1 - 0)": f"d + {mean.w} * `w:d`",
            "slope(p)": f"{(1 / frame.p).mean()} * `np.log(p)`",
            "difference(g: b - a)": "`g[T.b]`",
            "difference(g: c - a)": "`g[T.c]`",
            "slope(x)": "x",
        }
    )
    assert found.index == expected.index
    same(found, expected)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    "column",
    [
        lambda p: p.astype("float32"),
        lambda p: (10 * p + 1).astype("int16"),
        lambda p: p * 1e-12,
        lambda p: p**7,
        lambda p: p + 1e5,
    ],
    ids=["float32", "integers", "tiny", "near zero", "far from zero"],
)
@pytest.mark.slow_cases
def test_slopes_are_accurate_in_any_column(frame, column):
    frame["p"] = column(frame.p)
    p = frame.p.to_numpy(float)
    fit = GMMRegressor(formula="y ~ np.log(p)").fit(frame)
    same(margins(fit, frame), by_hand(fit, [0, np.mean(1 / p)]))
    X = frame[["p"]].assign(z=np.log(p))
    fit = NonlinearGMM(
        predict_func=lambda b, X: b[0] + b[1] * np.log(X["p"]),
        instruments="z",
        start=fit.params_,
    ).fit(X, frame.y)
    same(margins(fit, X), by_hand(fit, [0, np.mean(1 / p)]), 1e-6)


def test_a_huge_level_costs_a_linear_slope_no_digits(frame):
    frame["x"] += 1e10
    fit = GMMRegressor(formula="y ~ x + w").fit(frame)
    same(margins(fit, frame), by_hand(fit, [0, 1, 0], [0, 0, 1]), 1e-10)


def test_splines_have_slopes_up_to_their_ends(frame):
    fit = GMMRegressor(formula="y ~ bs(x, knots=[-1, 0.5])").fit(frame)
    knots = [frame.x.min()] * 4 + [-1, 0.5] + [frame.x.max()] * 4
    slopes = BSpline(knots, np.eye(6), 3).derivative()(frame.x).mean(axis=0)
    same(margins(fit, frame), by_hand(fit, [0, *slopes[1:]]))


def test_rows_on_a_jump_have_a_slope_and_steps_alone_have_none(frame):
    fit = GMMRegressor(formula="y ~ c + I(c >= 10)").fit(frame)
    same(margins(fit, frame), by_hand(fit, [0, 1, 0]))
    fit = GMMRegressor(formula="y ~ I(x > 0)").fit(frame)
    with pytest.warns(IdentificationWarning, match="No parameter moves"):
        found = margins(fit, frame)
    assert np.isnan([found.estimate, found.std_errors]).all()


@pytest.mark.parametrize(
    ("options", "base"),
    [
        ({"formula": "y ~ C(k)"}, 1),
        ({"formula": "y ~ C(k, Treatment(2))"}, 2),
        ({"formula": "y ~ i(k, ref=3)"}, 3),
        ({"exogenous": "k", "categorical": "k"}, 1),
    ],
    ids=str,
)
def test_categories_differ_from_the_fits_base_even_if_x_lacks_it(frame, options, base):
    fit = GMMRegressor(**options).fit(frame, None if "formula" in options else frame.y)
    found = margins(fit, frame[frame.k != base])
    assert found.index == [f"difference(k: {k} - {base})" for k in {1, 2, 3} - {base}]
    same(found, by_hand(fit, [0, 1, 0], [0, 0, 1]))


def test_a_grid_by_groups_with_weights(frame):
    options = {"formula": "count ~ x + w + d", "weight_type": "sampling"}
    fit = GeneralizedLinearGMM(**options).fit(frame, sample_weight="p")
    found = margins(fit, frame, "x", at={"x": [-1, 0.5], "d": 1}, by="g")
    assert found.index[4] == "slope(x) at x=0.5, d=1 for g=b"

    def literal(b):
        return [
            np.average(b[1] * np.exp(b[0] + b[1] * x + b[2] * g.w + b[3]), weights=g.p)
            for x in (-1, 0.5)
            for _, g in frame.groupby("g")
        ]

    same(found, fit.delta_method(literal))
    same(margins(fit, frame, "x", at={"x": [-1, 0.5], "d": 1}, by=frame.g), found)


@pytest.mark.slow
def test_elasticities_offsets_and_means_of_dummies(frame):
    fit = GeneralizedLinearGMM(formula="count ~ np.log(p) + g", offset="w").fit(frame)
    found = margins(fit, frame, kind="elasticity")
    assert found.index[:2] == ["elasticity(p)", "log difference(g: b - a)"]
    same(found, by_hand(fit, *np.eye(4)[1:]))

    def literal(b):
        shares = [(frame.g == g).mean() for g in "bc"]
        return np.exp(
            b @ np.array([1, np.log(frame.p.mean()), *shares]) + frame.w.mean()
        )

    same(margins(fit, frame, kind="mean", at="means"), fit.delta_method(literal))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clusters": ["c", "k"]},
        {"clusters": "c", "inference": "dof"},
        {"kernel": "bartlett", "bandwidth": 3, "time": "z"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_the_unconditional_mean_prediction_is_the_mean_of_y(frame, options):
    options = options | {"weight_type": "sampling"}
    fit = GeneralizedLinearGMM(formula="count ~ x + w", **options)
    found = margins(
        fit.fit(frame, sample_weight="p"), frame, kind="mean", unconditional=True
    )
    plain = GMMRegressor(formula="count ~ 1", **options).fit(frame, sample_weight="p")
    factor = np.sqrt((N - 1) / (N - 3)) if "inference" in options else 1
    assert_allclose(found.estimate, plain.params_)
    assert_allclose(found.std_errors, plain.std_errors_ * factor, rtol=1e-6)


def test_frequency_weights_repeat_rows(frame):
    model = GeneralizedLinearGMM(formula="count ~ x + d", weight_type="frequency")
    long, counts = frame.loc[frame.index.repeat(frame.k - 1)], frame.k - 1
    expected = margins(model.fit(long), long, by="g", unconditional=True)
    model.fit(frame, sample_weight=counts)
    found = margins(model, frame, by="g", sample_weight=counts, unconditional=True)
    same(found, expected)
    with pytest.warns(DataWarning, match="gets no `sample_weight`"):
        margins(model, frame)


def test_unconditional_errors_need_the_fits_data(frame):
    X = frame[["x", "w"]]
    fit = GMMRegressor().fit(X, frame.y)
    for data, y in [(X, None), (X[1:], frame.y[1:]), (X, frame.z), (X + 1, frame.y)]:
        with pytest.raises(ValueError, match="needs the X, y and `sample_weight` of"):
            margins(fit, data, y=y, unconditional=True)


@pytest.mark.parametrize(
    "container", [np.asarray, sparse.csr_array, pl.from_pandas, pa.table]
)
@pytest.mark.slow_cases
def test_other_containers(frame, container):
    X = frame[["x", "d", "z", "k"]]
    fit = GeneralizedLinearGMM(endogenous=0, instruments=2, categorical=3)
    options = {"y": frame["count"].to_numpy(), "unconditional": True, "by": 1}
    expected = margins(fit.fit(X, options["y"]), X, **options)
    fit = pickle.loads(pickle.dumps(fit.fit(container(X), options["y"])))
    same(margins(fit, container(X), **options), expected)
    assert len(expected) == 8


@pytest.mark.parametrize("unknown", ["error", "ignore"])
@pytest.mark.slow
def test_pipelines_and_searches_equal_the_formula(frame, unknown):
    X, y = frame[["x", "k", "z"]], frame["count"]
    steps = make_column_transformer(
        (make_pipeline(StandardScaler(), PolynomialFeatures(include_bias=False)), [0]),
        (OneHotEncoder(drop="first", handle_unknown=unknown), [1]),
    )
    pipeline = make_pipeline(steps, GeneralizedLinearGMM())
    grid = {"generalizedlineargmm__singletons": ["drop"]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X, y)
    fit = GeneralizedLinearGMM(formula="~ x + I(x**2) + C(k)").fit(X, y)
    for options in [{"unconditional": True, "y": y}, {"at": "means"}]:
        found, expected = (margins(model, X, **options) for model in (search, fit))
        assert found.index == expected.index
        same(found, expected, 1e-6)
    errors = search.best_estimator_.predict(X, return_std=True)
    assert_allclose(errors, fit.predict(X, return_std=True), rtol=1e-6)


def exponential(b, X):
    return np.exp(b[0] + b[1] * X["x"] + b[2] * X["d"])


@pytest.mark.slow
def test_a_function_equals_the_same_model_by_formula(frame):
    X, y = frame[["x", "d", "c", "g"]], frame["count"]
    own = NonlinearGMM(
        predict_func=exponential, instruments=["x", "d"], start=[0, 0, 0], clusters="c"
    ).fit(X, y)
    fit = GeneralizedLinearGMM(formula="~ x + d", clusters="c").fit(X, y)
    for options in [
        {"unconditional": True, "y": y, "by": "g"},
        {"kind": "elasticity"},
        {"at": "means"},
    ]:
        same(margins(own, X, **options), margins(fit, X, **options), 1e-6)
    expected = fit.delta_method(lambda b: exponential(b, X).to_numpy())
    for model in own, fit:
        values, errors = model.predict(X, return_std=True)
        assert np.array_equal(values, model.predict(X))
        assert_allclose(errors, expected.std_errors, rtol=1e-6)


@pytest.mark.slow
def test_simulated_choices_get_wide_steps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1))
    y = 1.0 * (0.2 + 0.8 * X[:, 0] + rng.normal(size=500) > 0)
    fit = SMMEstimator(
        lambda b, shocks, X: 1.0 * (b[0] + b[1] * X[:, 0] + shocks > 0),
        conditional=True,
        moments=[0, 1],
        start=[0.1, 0.5],
        random_state=0,
    ).fit(X, y)
    for at, x in [(None, X[:, 0]), ("means", X.mean())]:
        exact = fit.delta_method(
            lambda b, x=x: np.mean(b[1] * norm.pdf(b[0] + b[1] * x))
        )
        found = margins(fit, X, at=at)
        assert_allclose(found.estimate, exact.estimate, atol=exact.std_errors[0] / 5)
        assert_allclose(found.std_errors, exact.std_errors, rtol=0.1)
    exact = fit.delta_method(lambda b: ndtr(b[0] + b[1] * X[:, 0]))
    errors = fit.predict(X, return_std=True)[1]
    assert np.median(np.abs(errors / exact.std_errors - 1)) < 0.1


@pytest.mark.slow
def test_a_smooth_simulation_gets_small_steps(frame):
    X = frame[["x"]]
    fit = SMMEstimator(random_state=0).fit(X, frame.y)
    same(margins(fit, X), by_hand(fit, *np.eye(len(fit.params_))[1:2]), 1e-6)


def test_each_equation_of_a_system_has_its_margins(frame):
    fit = SystemGMM(formula={"a": "y ~ x + w", "b": "z ~ w"}).fit(frame)
    found = margins(fit, frame, "w")
    assert found.index == ["a: slope(w)", "b: slope(w)"]
    same(found, fit.delta_method(["`a:w`", "`b:w`"]))
    peer = smf.ols("z ~ w", frame).fit(cov_type="HC0").get_prediction(frame)
    assert_allclose(fit.predict(frame, return_std=True)[1][:, 1], peer.se_mean)


def test_lagged_variables_are_refused_and_their_rows_counted(frame):
    frame["t"] = np.random.default_rng(0).permutation(N)
    fit = GMMRegressor(formula="y ~ x + L1.x + I(w**2)", time="t").fit(frame)
    found = margins(fit, frame)
    same(found, by_hand(fit, [0, 0, 0, 2 * frame.w[frame.t > 0].mean()]))
    assert "1 rows that lack a prediction" in found.notes[0]
    assert "'x' is left out" in found.notes[1]
    with pytest.raises(ValueError, match="'x' in `variables` also moves .* other rows"):
        margins(fit, frame, "x")
    errors = fit.predict(frame, return_std=True)[1]
    assert np.array_equal(np.isnan(errors), frame.t == 0)


@pytest.mark.slow
def test_missing_rows_are_left_out(frame):
    frame.loc[:9, "x"], frame.loc[10:14, "g"] = np.nan, None
    fit = GeneralizedLinearGMM(formula="count ~ x + g", missing="drop").fit(frame)
    for options in [{"unconditional": True}, {"at": "means"}]:
        found = margins(fit, frame, **options)
        same(found, margins(fit, frame[15:], **options))
        assert found.notes[0].startswith("15 rows")


@pytest.mark.parametrize("model", [GMMRegressor, GeneralizedLinearGMM])
@pytest.mark.slow_cases
def test_collinear_regressors_have_no_slopes_but_predictions_have_errors(frame, model):
    frame["twice"] = 2 * frame.x + 1
    with pytest.warns(GMMWarning):
        fit = model(formula="count ~ x + twice + w").fit(frame)
    with pytest.warns(IdentificationWarning, match=r"'slope\(x\)', 'slope\(twice\)'"):
        found = margins(fit, frame)
    assert np.isnan([found.estimate[:2], found.std_errors[:2]]).all()
    plain = model(formula="count ~ x + w").fit(frame)
    assert_allclose(found.std_errors[2], margins(plain, frame, "w").std_errors)
    assert_allclose(fit.predict(frame, True), plain.predict(frame, True), rtol=1e-6)


@dataclass(repr=False, eq=False, kw_only=True)
class Line(MomentEstimator):
    def make_model(self, data, settings):
        X, y = np.insert(data.columns()[0], 0, 1, axis=1), data.target()
        return FunctionModel(lambda b: X * (y - X @ b)[:, None], data, [0.0, 0.0])

    def predict(self, X):
        return self.params_[0] + self.read_data(X).columns()[0] @ self.params_[1:]


class Doubled(GMMRegressor):
    def predict(self, X):
        return 2 * super().predict(X)


def test_a_users_predict_is_followed_only_through_params(frame):
    X, y = frame[["x"]], frame.y
    same(margins(Line().fit(X, y), X), margins(GMMRegressor().fit(X, y), X), 1e-6)
    with pytest.raises(ValueError, match="`predict` of Doubled reads .*coef_"):
        margins(Doubled().fit(X, y), X)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_estimators_without_margins_say_so(frame):
    X = frame[["x"]]
    panel = frame.assign(unit=np.arange(N) // 6, t=np.arange(N) % 6)
    dynamic = DynamicPanelGMM(entity="unit", time="t")
    panel = panel[["x", "unit", "t"]]
    for fit, data in [
        (LinearFactorModel().fit(X, frame[["y", "z", "w"]]), X),
        (dynamic.fit(panel, frame.y), panel),
    ]:
        message = f"{type(fit).__name__} has no `margins` and no `return_std`"
        with pytest.raises(ValueError, match=message):
            margins(fit, data)
        with pytest.raises(ValueError, match=message):
            fit.predict(data, return_std=True)
    with pytest.raises(TypeError, match="an estimator that predicts"):
        margins(NonlinearGMM(lambda b, X, y: X - b, start=[0]).fit(X), X)
    logs = TransformedTargetRegressor(GMMRegressor(), func=np.log, inverse_func=np.exp)
    with pytest.raises(ValueError, match="TransformedTargetRegressor"):
        margins(logs.fit(X, frame.p), X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "odds"}, "`kind` must be"),
        ({"at": "medians"}, "`at` must be"),
        ({"at": {"x": []}}, "one value or more"),
        ({"at": {"x": "high"}}, "needs finite numbers"),
        ({"at": {"x": np.nan}}, "`at` needs a value"),
        ({"at": {"g": "q"}}, "did not see"),
        ({"at": {"xx": 1}}, "xx"),
        ({"variables": "z"}, "'z' in `variables` does not enter"),
        ({"variables": "x", "kind": "mean"}, "takes no `variables`"),
        ({"sample_weight": "w"}, "negative"),
    ],
    ids=str,
)
def test_bad_arguments(frame, options, message):
    fit = GMMRegressor(formula="y ~ g + [x ~ z]").fit(frame)
    with pytest.raises(ValueError, match=message):
        margins(fit, frame, **options)


@pytest.mark.slow
def test_the_plot_draws_the_margins(frame):
    from matplotlib.figure import Figure

    fit = GeneralizedLinearGMM(formula="count ~ x + d + g").fit(frame)
    options = {"kind": "mean", "at": {"d": 1, "x": [1, -1, 0]}, "by": "g"}
    found = margins(fit, frame, **options)
    shown = MarginsDisplay.from_estimator(
        fit, frame, level=0.9, ax=Figure().subplots(), **options
    )
    assert shown.names == [f"mean at d=1 for g={g}" for g in "abc"]
    assert_allclose(shown.values[1, :, 1:], found.conf_int(0.9)[1::3])
    drawn = shown.ax_.lines[1].get_xydata()
    assert_allclose(drawn.T, [[-1, 0, 1], found.estimate[[4, 7, 1]]])
    for at in None, {"g": ["c", "a"]}:
        found = margins(fit, frame, "x", at=at)
        shown = MarginsDisplay.from_estimator(
            fit, frame, "x", at=at, ax=Figure().subplots()
        )
        assert_allclose(shown.ax_.lines[0].get_data()[bool(at)], found.estimate)
