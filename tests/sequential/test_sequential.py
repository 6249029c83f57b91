"""Two-step errors, against refits with other weights, and against stacked moments."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skgmm import (
    GeneralizedLinearGMM,
    GMMRegressor,
    NonlinearGMM,
    PartiallyLinearGMM,
    SequentialGMM,
    inference,
)
from skgmm.covariance import SurveyCovariance
from skgmm.exceptions import DataWarning, IdentificationWarning
from skgmm.metrics import precision_scorer
from skgmm.resampling import bootstrap, monte_carlo


def draw(rng, n=240):
    x, z, z2, u, v, e = rng.normal(size=(6, n))
    price = z + z2 / 2 + x / 2 + v
    works = (0.4 + z + x / 2 + u > 0) * 1
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "z2": z2,
            "price": price,
            "sales": 1 + x - price + 2 * v + e,
            "visits": rng.poisson(np.exp(0.5 + price / 5 + v / 3)),
            "works": works,
            "wage": np.where(works, 1 + x + u + e / 2, np.nan),
            "treated": (x / 2 + rng.logistic(size=n) > 0) * 1,
            "firm": np.arange(n) // 4,
            "town": rng.choice(list("abcde"), n),
            "size": rng.integers(1, 4, n),
        },
        index=500 + 2 * np.arange(n),
    )


@pytest.fixture(scope="module")
def frame():
    return draw(np.random.default_rng(0))


def ols(formula, **options):
    return GMMRegressor(formula=formula, **options)


def residual(first, X):
    return X.assign(v=X["price"] - first.predict(X))


def control_function(generate=residual, **options):
    first = ols("price ~ x + z + z2", **options)
    return SequentialGMM(first, ols("sales ~ x + price + v", **options), generate)


def mills(first, X):
    index = first.intercept_ + X[first.coef_names_] @ first.coef_
    return X.assign(mills=norm.pdf(index) / norm.cdf(index))


def selected(first, X):
    return mills(first, X)[X["works"] == 1]


def heckman(generate=selected, **options):
    first = GeneralizedLinearGMM(formula="works ~ x + z", link="probit", **options)
    return SequentialGMM(first, ols("wage ~ x + mills", **options), generate)


def inverse_probability(first, X):
    p = first.predict(X)
    return X.assign(w=np.where(X["treated"], 1 / p, 1 / (1 - p)))


def weighting(**options):
    first = GeneralizedLinearGMM(formula="treated ~ x", link="logit", **options)
    return SequentialGMM(
        first, ols("sales ~ treated", **options), inverse_probability, "w"
    )


def with_effects(**options):
    second = GeneralizedLinearGMM(formula="visits ~ price + v | town", **options)
    return SequentialGMM(ols("price ~ z + z2 | town", **options), second, residual)


def both_residuals(earlier, X):
    X = residual(earlier.first_, X)
    return X.assign(square=np.square(X["sales"] - earlier.predict(X)))


def nested_first(**options):
    return SequentialGMM(
        control_function(**options), ols("square ~ I(v**2)", **options), both_residuals
    )


def squared_residual(fit, X):
    return X.assign(square=np.square(X["sales"] - fit.predict(X)))


def nested_second(**options):
    first, second = (
        control_function(**options).first,
        control_function(**options).second,
    )
    later = SequentialGMM(second, ols("square ~ I(v**2)", **options), squared_residual)
    return SequentialGMM(first, later, residual)


def instruments(X):
    return X[["x", "z", "z2", "price"]]


def in_pipelines(**options):
    first, second = control_function(**options).first, weighting(**options)
    second = make_pipeline(
        FunctionTransformer(), second.second.set_params(formula="sales ~ v")
    )
    return SequentialGMM(
        make_pipeline(FunctionTransformer(instruments), first),
        second,
        lambda fit, X: residual(fit, X).eval("w = exp(v / 4)"),
        second_weight="w",
    )


class Derived(GMMRegressor):
    def make_attributes(self, fit):
        return super().make_attributes(fit) | {"table_": {"z": fit.params[2]}}

    def fit(self, X, y=None, sample_weight=None):
        super().fit(X, y, sample_weight)
        self.slope_ = float(self.params_[1])
        return self


def own_attributes(**options):
    return SequentialGMM(
        Derived(formula="price ~ x + z", **options),
        ols("sales ~ v", **options),
        lambda f, X: X.assign(v=f.slope_ * X["x"] + f.table_["z"] * X["z"]),
    )


MODELS = [
    control_function,
    heckman,
    weighting,
    with_effects,
    nested_first,
    nested_second,
    in_pipelines,
    own_attributes,
]


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.slow_cases
def test_influence_is_the_slope_in_a_rows_weight(frame, make):
    weights = frame["size"].to_numpy() / 2
    fit = make(weight_type="sampling").fit(frame, sample_weight=weights)
    h = fit.influence(frame, sample_weight=weights)
    assert h.index.equals(frame.index)
    assert_allclose(h.T @ h, fit.cov_params_, 1e-8)
    assert_array_equal(
        fit.params_, getattr(fit.second_, "steps", [[0, fit.second_]])[-1][1].params_
    )
    move = 1e-6 * np.random.default_rng(1).normal(size=len(frame))
    moved = clone(fit).fit(frame, sample_weight=weights * (1 + move))
    assert_allclose(
        moved.params_ - fit.params_, move @ h, 0, 2e-10 * fit.std_errors_.max()
    )


def stacked(params, X, y):
    Z = np.column_stack([np.ones(len(X)), X["x"], X["z"], X["z2"]])
    v = X["price"].to_numpy() - Z @ params[:4]
    R = np.column_stack([Z[:, :2], X["price"], v])
    return np.hstack(
        [Z * v[:, None], R * (X["sales"].to_numpy() - R @ params[4:])[:, None]]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"clusters": "firm"},
        {"bandwidth": 3},
        {"covariance": SurveyCovariance(strata="town", psu="firm")},
    ],
    ids=["clusters", "kernel", "survey"],
)
@pytest.mark.slow_cases
def test_errors_are_those_of_the_stacked_moments(frame, options):
    fit = control_function().set_params(
        **{f"second__{k}": v for k, v in options.items()}
    )
    fit.fit(frame)
    start = [*fit.first_.params_, *fit.params_]
    X = frame.drop(columns=["wage"] + ["town"] * ("covariance" not in options))
    whole = NonlinearGMM(stacked, start=start, **options).fit(X)
    assert_allclose(fit.cov_params_, whole.cov_params_[4:, 4:], 1e-6)
    first = clone(fit.first).set_params(**options).fit(frame)
    joint = inference.stack({"first": (first, frame), "second": (fit, frame)})
    assert_allclose(joint.cov, whole.cov_params_, 1e-6, 1e-12)


def test_j_counts_the_first_step(frame):
    second = NonlinearGMM(
        lambda p, X, y: X[["v", "x"]] - p[0], start=[0.0], columns=["v", "x"]
    )
    fit = SequentialGMM(
        ols("price ~ z"), second, lambda f, X: X.assign(v=X["z2"] + f.params_[0])
    )
    fit.fit(frame)
    h = fit.first_.influence(frame)["const"] * len(frame)
    G = fit.second_.moment_contributions(
        frame.assign(v=frame["z2"] + fit.first_.params_[0])
    )
    gap = G[:, 0] + h - G[:, 1]
    assert fit.j_test().statistic == pytest.approx(gap.sum() ** 2 / (gap @ gap), 1e-6)
    with pytest.raises(ValueError, match="`form`"):
        fit.j_test("last-weight")


def test_calibrated_noise_passes_through(frame):
    first = NonlinearGMM(
        lambda p, X, y: X[["x"]] - p[0] - p[1],
        start={"m": 0, "c": 0},
        calibrated={"c": (0, 0.1)},
        columns="x",
    )
    fit = SequentialGMM(
        first, ols("v ~ 1"), lambda f, X: X.assign(v=X["z"] + f.params_[0])
    )
    expected = frame.eval("x + z").var(ddof=0) / len(frame) + 0.01
    assert fit.fit(frame).cov_params_[0, 0] == pytest.approx(expected, 1e-6)
    assert inference.stack({"a": (fit, frame)}).cov[0, 0] == pytest.approx(
        expected, 1e-6
    )


@pytest.mark.parametrize(
    "options",
    [{"inference": "dof"}, {"inference": "finite-sample", "clusters": "firm"}],
    ids=str,
)
def test_the_second_steps_corrections_stay(frame, options):
    # What the first step generates here is the same, whatever its constant.
    def demeaned(first, X):
        return X.assign(v=X["z"] + first.params_[0])

    model = SequentialGMM(ols("price ~ 1"), ols("sales ~ x + v", **options), demeaned)
    own = model.fit(frame).second_
    assert_allclose(
        model.conf_int()[1:], own.conf_int()[1:], 0.01 * ("clusters" in options) + 1e-7
    )
    assert model.std_errors_[0] != pytest.approx(own.std_errors_[0], 0.01)


@pytest.mark.slow
def test_forms_of_the_same_data_agree(frame):
    fit = heckman(clusters="firm").fit(frame)
    others = [
        heckman(mills, clusters="firm", missing="drop").fit(frame),
        heckman(lambda f, X: selected(f, X)[::-1], clusters="firm").fit(frame),
    ]
    for other in others:
        assert_allclose(other.cov_params_, fit.cov_params_, 1e-7)
    assert fit.influence(frame)[frame["works"] == 0].all(axis=None)
    assert_array_equal(np.isnan(fit.predict(frame)), frame["works"] == 0)
    fit = control_function().fit(frame)
    polars = control_function(lambda f, X: X.with_columns(v=X["price"] - f.predict(X)))
    assert_allclose(
        polars.fit(pl.from_pandas(frame)).cov_params_, fit.cov_params_, 1e-7
    )


@pytest.mark.slow
def test_frequencies_are_repeated_rows(frame):
    long = frame.loc[frame.index.repeat(frame["size"])].reset_index(drop=True)
    fit = heckman().fit(frame, sample_weight="size")
    assert_allclose(fit.cov_params_, heckman().fit(long).cov_params_, 1e-6)


def test_the_units_of_a_column_are_free(frame):
    fit = control_function().fit(frame)
    other = control_function().fit(
        frame.assign(x=1e12 * frame["x"], z=1e-9 * frame["z"])
    )
    assert_allclose(other.std_errors_ * [1, 1e12, 1, 1], fit.std_errors_, 1e-6)


def test_rows_that_are_lost_track_of_are_refused(frame):
    shuffled = frame.reset_index(drop=True).sample(frac=1, random_state=0)
    fresh = SequentialGMM(
        ols("price ~ z"), GMMRegressor(), lambda f, X: pd.DataFrame({"p": f.predict(X)})
    )
    with pytest.raises(ValueError, match="numbered anew"):
        fresh.fit(shuffled, shuffled["sales"])
    recoded = heckman(lambda f, X: selected(f, X).eval("firm = firm // 5"))
    with pytest.raises(ValueError, match="keep them as they are"):
        recoded.set_params(second__clusters="firm").fit(frame)
    for move in pd.DataFrame.sort_index, lambda X: X[1:]:
        moving = make_pipeline(FunctionTransformer(move), control_function().second)
        with pytest.raises(ValueError, match="sorts or drops rows"):
            control_function().set_params(second=moving).fit(shuffled)
        rows = shuffled.assign(v=shuffled["z"])
        with pytest.raises(ValueError, match="sorts or drops rows"):
            inference.stack({"a": (moving.fit(rows), rows)})


@pytest.mark.slow
def test_generate_cannot_change_the_users_frame(frame):
    def in_place(first, X):
        X["v"] = X["price"] - first.predict(X)
        return X

    copy = frame.copy()
    assert_allclose(
        control_function(in_place).fit(copy).cov_params_,
        control_function().fit(frame).cov_params_,
    )
    pd.testing.assert_frame_equal(copy, frame)


def test_a_generated_column_may_jump():
    x = np.random.default_rng(0).normal(size=4000)
    share = SequentialGMM(
        ols("x ~ 1"),
        ols("below ~ 1"),
        lambda f, X: X.assign(below=(X["x"] < f.params_[0]) * 1.0),
    )
    found = share.fit(pd.DataFrame({"x": x})).cov_params_[0, 0] * len(x)
    assert found == pytest.approx(0.25 - 1 / (2 * np.pi), rel=0.1)


def test_it_is_an_estimator_like_the_others(frame):
    fit = heckman(clusters="firm").fit(frame)
    stored = pickle.loads(pickle.dumps(fit))
    assert b"skgmm._" not in pickle.dumps(fit)
    assert str(stored.summary()) == str(fit.summary())
    assert_allclose(stored.influence(frame), fit.influence(frame))
    assert "First step: GeneralizedLinearGMM, 3 parameters, 240" in str(fit.summary())
    assert f"({fit.std_errors_[-1]:.4f})" in str(
        inference.compare([fit, fit.second_], decimals=4)
    )
    assert fit.wald_test("mills").statistic == pytest.approx(
        (fit.params_[-1] / fit.std_errors_[-1]) ** 2
    )
    assert not hasattr(fit.first, "params_")
    before = fit.params_
    with pytest.raises(ValueError, match="works"):
        fit.fit(frame.drop(columns="works"))
    assert fit.params_ is before


@pytest.mark.parametrize("scoring", [None, precision_scorer])
@pytest.mark.slow
def test_a_search_finds_the_better_first_step(frame, scoring):
    grid = {"first__formula": ["price ~ x + z2", "price ~ x + z + z2"]}
    search = GridSearchCV(control_function(), grid, scoring=scoring, cv=2).fit(frame)
    assert search.best_index_ == 1


def test_the_precision_score_counts_the_first_step(frame):
    fit = control_function().set_params(scoring="precision").fit(frame)
    assert fit.score(frame) == precision_scorer(fit, frame)
    claimed = -np.log(2 * np.pi * np.e * fit.std_errors_[2] ** 2) / 2
    assert fit.std_errors_[2] > 2 * fit.second_.std_errors_[2]
    assert -0.7 < precision_scorer(fit, frame, params="price") - claimed < 0.2


def refusals():
    def twice(first, X):
        return inverse_probability(first, X).eval("w = w * size")

    changes = [
        (lambda f, X: residual(f, X).reset_index(drop=True), "index that X lacks"),
        (
            lambda f, X: residual(f, X).sort_values("v").set_axis(X.index),
            "differ from X's in 'x'",
        ),
        (lambda f, X: pd.concat([residual(f, X)] * 2), "return no row twice"),
        (lambda f, X: residual(f, X).to_numpy()[1:], "only a pandas index"),
        (lambda f, X: residual(f, X)["v"], "must return the second step's X"),
        (
            lambda f, X: residual(f, X).assign(
                x=np.random.default_rng().normal(size=len(X))
            ),
            "two different results",
        ),
        (None, "`generate` must be a function"),
        (
            lambda f, X: residual(f, X).assign(v=pd.qcut(f.predict(X), 3)),
            "labels in the generated column 'v'",
        ),
        (lambda f, X: pd.DataFrame({"v": [1, 2]}, X.index[:2]), "may be groups"),
    ]
    yield from ((control_function(generate), None, text) for generate, text in changes)
    yield (
        control_function().set_params(first=LogisticRegression()),
        None,
        "`first` must be an skgmm",
    )
    yield (
        control_function(bandwidth=2).set_params(first__time="firm"),
        None,
        "or `time`",
    )
    yield control_function().set_params(first=GMMRegressor()), None, "`first` gets no y"
    yield (
        control_function().set_params(first__clusters="firm"),
        None,
        "errors follow `second`",
    )
    yield (
        control_function().set_params(second__k_class=0.5),
        None,
        "number as `k_class`",
    )
    yield (
        with_effects().set_params(second__formula="visits ~ price + v"),
        None,
        "absorbed effects 'town'",
    )
    yield weighting().set_params(second_weight="ww"), None, "`second_weight` names 'ww'"
    yield (
        weighting().set_params(second__weight_type="frequency"),
        None,
        "sampling weights",
    )
    yield weighting(), "size", "how many observations a row stands for"
    yield (
        weighting(weight_type="sampling").set_params(generate=twice),
        "size",
        "holds 'size' already",
    )


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [*refusals()],
    ids=lambda v: v if isinstance(v, str) else "",
)
@pytest.mark.slow_cases("labels in the generated")
def test_bad_steps_are_refused_by_name(frame, model, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(frame, sample_weight=weights)


def test_a_redundant_column_of_the_first_step_changes_nothing(frame):
    model = control_function().set_params(first__formula="price ~ x + z + z2 + I(2*z)")
    with pytest.warns(IdentificationWarning, match="First step"):
        model.fit(frame)
    h = model.influence(frame)
    assert_allclose(model.cov_params_, control_function().fit(frame).cov_params_, 1e-6)
    assert_allclose(h.T @ h, model.cov_params_)


@pytest.mark.slow
def test_group_means_in_a_formula_follow_the_first_step(frame):
    def with_means(first, X):
        X = residual(first, X)
        return X.assign(means=X.groupby("firm")["v"].transform("mean"))

    made, written = (
        control_function(with_means)
        .set_params(second__formula=f"sales ~ price + {term}")
        .fit(frame)
        for term in ("means", "v.groupby(firm).transform('mean')")
    )
    assert_allclose(written.cov_params_, made.cov_params_, 1e-6)
    first, second = (
        bootstrap(fit, frame, n_resamples=2, random_state=0) for fit in (made, written)
    )
    assert_allclose(first.draws, second.draws)


def test_a_residual_near_a_pole_does_not_decide_the_slope():
    half = np.random.default_rng(0).normal(size=500)
    frame = pd.DataFrame({"x": [*half, *-half, 1e-4]})
    model = SequentialGMM(
        ols("x ~ 1"),
        ols("v ~ 1"),
        lambda f, X: X.assign(v=np.log((X["x"] - f.params_[0]) ** 2)),
    ).fit(frame)
    # By symmetry the mean's noise leaves the expected logarithm as it is.
    assert model.std_errors_ == pytest.approx(model.second_.std_errors_, 0.05)


def test_steps_side_by_side_serve_a_later_one(frame):
    both = SequentialGMM(ols("x ~ 1"), ols("z ~ 1"), lambda first, X: X)
    model = SequentialGMM(
        both,
        ols("v ~ 1"),
        lambda f, X: X.assign(v=X["z2"] + f.first_.params_[0] + f.params_[0]),
    )
    assert model.fit(frame).std_errors_[0] == pytest.approx(
        frame.eval("x + z + z2").sem(ddof=0)
    )


def test_a_first_step_that_is_not_used_warns(frame):
    own = ols("price ~ x + z").fit(frame)
    with pytest.warns(DataWarning, match="do not change with the estimates"):
        control_function(lambda _, X: residual(own, X)).fit(frame)


def test_tools_for_one_set_of_moments_refuse(frame):
    fit = control_function().fit(frame)
    tools = [
        lambda: inference.distance_test(fit, frame, None, "x = 1"),
        lambda: inference.anderson_rubin_test(fit, frame, None, {"x": 1}),
        lambda: inference.first_stage(fit, frame),
        lambda: inference.stability_test(fit, frame),
        lambda: inference.wild_test(fit, frame, None, "x = 1"),
        lambda: inference.margins(fit, frame, "x"),
        lambda: fit.moment_contributions(frame),
        lambda: fit.predict(frame, return_std=True),
    ]
    for tool in tools:
        with pytest.raises(ValueError, match="SequentialGMM has"):
            tool()


@pytest.mark.slow
def test_the_bootstrap_refits_both_steps(frame):
    # Four copies of each row make a cluster, which carries one row's information.
    long = frame.iloc[np.arange(len(frame)) // 4]
    fit = control_function(clusters="firm").fit(
        long := long.assign(firm=frame["firm"].to_numpy())
    )
    result = bootstrap(fit, long, n_resamples=6, random_state=0)
    assert result.method == "cluster"
    for params, errors in zip(result.draws, result.std_error_draws, strict=True):
        assert not np.allclose(params, fit.params_)
        assert errors == pytest.approx(fit.std_errors_, 0.6)


@pytest.mark.slow
def test_the_bootstrap_takes_the_second_steps_kind_of_weights(frame):
    both, second = control_function(weight_type="sampling"), control_function()
    second.set_params(second__weight_type="sampling")
    found, expected = (
        bootstrap(model, frame, sample_weight="size", n_resamples=2, random_state=0)
        for model in (second, both)
    )
    assert_allclose(found.draws, expected.draws)


@pytest.mark.slow
def test_the_bootstrap_refuses_lags(frame):
    def lagged(first, X):
        return X.assign(v=residual(first, X)["v"].shift(fill_value=0))

    with pytest.raises(ValueError, match="rows beside a row"):
        bootstrap(control_function(lagged), frame)
    with pytest.raises(ValueError, match="needs a linear model"):
        bootstrap(control_function(), frame, method="wild")


@pytest.mark.slow
def test_a_learner_serves_where_its_noise_is_known(frame):
    learnt = PartiallyLinearGMM(LinearRegression(), "price", controls="x", cv=2)
    weighted = weighting().set_params(second=learnt, second__random_state=0)
    fit = weighted.fit(frame, frame["sales"])
    weights = inverse_probability(fit.first_, frame)["w"].to_numpy()
    own = clone(fit.second_).fit(frame, frame["sales"], weights)
    assert_allclose(fit.params_, own.params_)
    assert fit.std_errors_ == pytest.approx(own.std_errors_, 0.1)
    with pytest.raises(ValueError, match="cannot cross-fit"):
        bootstrap(fit, frame, frame["sales"])
    model = control_function().set_params(second=learnt, second__controls="v")
    with pytest.raises(ValueError, match="one of the `controls`"):
        model.fit(frame, frame["sales"])


@pytest.mark.slow
def test_monte_carlo_counts_both_steps():
    result = monte_carlo(
        heckman(),
        lambda rng: (draw(rng), None),
        {"x": 1},
        n_replications=2,
        random_state=0,
    )
    assert result["x", "n_failed"] == 0
    assert 0.05 < result["x", "mean_std_error"] < 0.2
