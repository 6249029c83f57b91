"""Random combinations of options, held to what must be true of every fit.

An estimator joins with a function under `@generator`, and a property with one under
`@invariant`. Case i of an estimator is the same in every run, and a failure prints it.
For a wider search, set SKGMM_CASES to the number of cases for each estimator.
"""

import copy
import os
import pickle
import re
import zlib
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LinearRegression

import skgmm
from skgmm import inference
from skgmm.covariance import CosineCovariance, RobustCovariance, VARCovariance
from skgmm.datasets import make_dynamic_panel
from skgmm.metrics import precision_scorer
from skgmm.moments import Powers
from skgmm.storage import option_defaults

# Odd combinations earn the package's warnings, but never NumPy's.
pytestmark = pytest.mark.filterwarnings(
    "ignore::skgmm.exceptions.GMMWarning", "error::RuntimeWarning"
)
GENERATORS, INVARIANTS = {}, []


@dataclass(frozen=True)
class Case:
    """An unfitted model and its data."""

    model: BaseEstimator
    frame: pd.DataFrame  # with "group", "period" and "weight", whether used or not
    target: str | list[str] | None  # the columns that are passed as y
    column: str  # one that every row's moments need
    scalable: bool = True  # whether that column's units are free
    entity: str | None = None  # the column whose rows are weighted together
    library: str = "pandas"  # or "polars", or "numpy" for roles by position

    @property
    def options(self):
        return self.model.get_params(deep=False)

    @property
    def serial(self):
        return self.entity is None and self.options["time"] is not None

    @property
    def weighted(self):
        return self.options["weight_type"] != "auto"

    def using(self, frame=None, **options):
        model = clone(self.model).set_params(**options)
        return replace(self, model=model, frame=self.frame if frame is None else frame)

    def _tables(self):
        """Return X, with only the labels that the model names, and y."""
        named = self.options["clusters"], self.options["time"]
        spare = [name for name in ("group", "period", "weight") if name not in named]
        X = self.frame.drop(columns=spare)
        if self.target is None:
            return X, None
        return X.drop(columns=self.target), self.frame[self.target]

    def data(self):
        """Return X, y and the weights."""
        read = {"pandas": copy.copy, "polars": pl.from_pandas, "numpy": np.array}
        X, y = (t if t is None else read[self.library](t) for t in self._tables())
        return X, y, np.array(self.frame["weight"]) if self.weighted else None

    def fit(self):
        model = clone(self.model)
        for label in ("clusters", "time"):
            if self.library == "numpy" and (name := self.options[label]):
                model.set_params(**{label: self._tables()[0].columns.get_loc(name)})
        return model.fit(*self.data())


def generator(estimator, count):
    """Register a function that draws a `Case` of this class, to run `count` times."""

    def register(draw):
        GENERATORS[estimator] = draw, int(os.environ.get("SKGMM_CASES", count))
        return draw

    return register


def invariant(applies=lambda case: True):
    """Register a check of a case and its fit, which must change neither."""

    def register(check):
        INVARIANTS.append(pytest.param(check, applies, id=check.__name__))
        return check

    return register


# The cases


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def now_and_then(rng, **choices):
    """Set about one option in four."""
    drawn = {name: one_of(rng, *values) for name, values in choices.items()}
    return {name: value for name, value in drawn.items() if rng.random() < 0.25}


def common_options(rng, serial=True):
    plain = one_of(rng, None, "homoskedastic", RobustCovariance(center=True))
    dependence = [{}, {"covariance": plain}, {"clusters": "group"}]
    if serial:
        rule = one_of(
            rng,
            {"bandwidth": 2},
            {"kernel": "parzen"},
            {"covariance": CosineCovariance(30)},
            {"covariance": VARCovariance()},
        )
        dependence.append({"time": "period", **rule})
    return one_of(rng, *dependence) | now_and_then(
        rng,
        weighting=["one-step", "one-step", "iterated", "cue", "el", "et"],
        variance=["efficient", "last-weight", "windmeijer", "misspecification-robust"],
        inference=["dof", "finite-sample"],
        leverage=[None, "hc2", "hc3"],
        weight_type=["sampling"],
    )


def labelled(rng, columns):
    frame = pd.DataFrame(columns)
    n = len(frame)
    return frame.assign(
        group=rng.permutation(n) // 3,
        period=1800 + np.arange(n),
        weight=rng.uniform(0.5, 2, n),
    )


def market(rng, n=150):
    """Return a demand curve with three instruments for its price."""
    cost, rain, tax, income, taste, noise = rng.normal(size=(6, n))
    price = cost + rain + tax + taste + noise
    sales = 2 - price + income + taste * np.sqrt(1 + income**2)
    columns = {"cost": cost, "rain": rain, "tax": tax, "income": income}
    return labelled(rng, columns | {"price": price, "sales": sales})


SHIFTERS = ["cost", "rain", "tax"]
DEMAND = "sales ~ income + [price ~ cost + rain + tax]"
ROLES = {"endogenous": "price", "instruments": SHIFTERS}


@generator(skgmm.GMMRegressor, 16)
def regression(rng):
    frame, options = market(rng), common_options(rng)
    options |= now_and_then(rng, k_class=[None, "liml", "fuller"])
    options |= now_and_then(rng, restrictions=[{"income": 1}])
    frame["town"] = rng.choice(list("abcd"), len(frame))
    column = one_of(rng, "price", "cost")
    if rng.random() < 0.4:
        formula = DEMAND + one_of(rng, "", " + town", " + I(income**2)")
        return Case(skgmm.GMMRegressor(formula=formula, **options), frame, None, column)
    options |= one_of(
        rng, {"absorb": "town"}, {"categorical": "town"}, {"exogenous": ["income"]}
    )
    return Case(skgmm.GMMRegressor(**ROLES, **options), frame, "sales", column)


@generator(skgmm.GeneralizedLinearGMM, 12)
def counts_and_shares(rng):
    frame, options = market(rng, 240), common_options(rng)
    options |= now_and_then(rng, restrictions=[{"income": 0.25}], offset=["season"])
    options |= {"link": one_of(rng, "log", "log", "log", "logit", "probit")}
    index, column = (frame["sales"] - 2) / 4, one_of(rng, "price", "cost")
    frame["town"] = rng.choice(list("abcd"), len(frame))
    frame["season"] = rng.normal(0, 0.2, len(frame))
    if options["link"] == "log":
        options |= now_and_then(rng, errors=["multiplicative"])
        frame["sales"] = rng.poisson(2 * np.exp(index))
        # A town without sales is separated.
        frame.loc[::40, ["town", "sales"]] = "e", 0
        towns = one_of(rng, {"absorb": "town"}, {"categorical": "town"})
    else:
        frame["sales"] = rng.binomial(4, expit(index)) / 4
        towns = {"categorical": "town"}
    if rng.random() < 0.5:
        formula = one_of(rng, DEMAND, "sales ~ income + price + cost")
        formula += " | town" if "absorb" in towns else " + town"
        model = skgmm.GeneralizedLinearGMM(formula=formula, **options)
        return Case(model, frame, None, column)
    model = skgmm.GeneralizedLinearGMM(**one_of(rng, ROLES, {}), **towns, **options)
    return Case(model, frame, "sales", column)


class ByColumn(BaseEstimator):
    """Folds that stay with their rows, however those are ordered or repeated."""

    def split(self, X, y, groups):
        folds = np.asarray(X["fold"])
        return [(folds != fold, folds == fold) for fold in (0, 1)]


@generator(skgmm.PartiallyLinearGMM, 4)
def learnt_controls(rng):
    frame, options = market(rng), common_options(rng)
    options |= now_and_then(rng, k_class=[None, "liml"])
    frame = frame.assign(fold=frame["group"] % 2, town=rng.choice(list("ab"), 150))
    options |= one_of(
        rng,
        {"controls": "income", "instruments": SHIFTERS},
        {
            "controls": ["income", "town"],
            "categorical": "town",
            "instruments": SHIFTERS,
        },
        {"controls": ["income", "cost"]},
    )
    model = skgmm.PartiallyLinearGMM(
        LinearRegression(), "price", cv=ByColumn(), **options
    )
    return Case(model, frame, "sales", one_of(rng, "price", "cost"))


@generator(skgmm.SystemGMM, 8)
def system(rng):
    frame = market(rng)
    frame["stock"] = frame["rain"] + rng.normal(size=len(frame))
    frame["town"] = rng.integers(4, size=len(frame))
    roles = {
        "demand": {"y": "sales", "exogenous": "income", **ROLES},
        "storage": {"y": "stock", "exogenous": "rain", "instruments": "tax"},
    }
    equations = one_of(rng, roles, {"demand": DEMAND, "storage": "stock ~ rain"})
    options = common_options(rng) | now_and_then(
        rng, absorb=["town"], restrictions=[{"storage:rain": 1}]
    )
    model = skgmm.SystemGMM(equations, **options)
    return Case(model, frame, None, one_of(rng, "price", "tax"))


def demand(params, X):
    income, price = np.asarray(X).T[3:5]
    return params[0] + params[1] * price + np.exp(params[2]) * income


def surprise(params, X, y):
    return np.asarray(y) - demand(params, X)


def noisy_demand(params, shocks, X):
    return demand(params, X) + shocks


def outcome(X, y):
    return y


def search_options(rng):
    start = {"level": 1, "slope": 0, "elasticity": 0.5}
    options = {"start": start, "instruments": [0, 1, 2, 3], "random_state": 0}
    return options | one_of(
        rng,
        {},
        {"bounds": {"elasticity": (-3, 3)}},
        {"restrictions": {"level": 2}},
        {"calibrated": {"elasticity": (0, 0.05)}},
        {"moments": [0, 1, 2, 4]},
    )


@generator(skgmm.NonlinearGMM, 10)
def nonlinear(rng):
    options = common_options(rng) | search_options(rng)
    options |= one_of(rng, {"predict_func": demand}, {"residual_func": surprise})
    model = skgmm.NonlinearGMM(**options)
    return Case(
        model, market(rng), "sales", one_of(rng, "price", "cost"), library="numpy"
    )


def normal(params, shocks, X):
    return params[0] + params[1] * shocks


@generator(skgmm.SMMEstimator, 8)
def simulated(rng):
    options = common_options(rng) | now_and_then(rng, variance_reduction=["antithetic"])
    options |= {"n_simulations": 4, "n_covariance_draws": 20}
    if rng.random() < 0.5:
        options |= search_options(rng)
        model = skgmm.SMMEstimator(noisy_demand, outcome, **options)
        return Case(model, market(rng), "sales", "cost", library="numpy")
    options |= now_and_then(rng, burn_in=[10], vectorized=[True])
    model = skgmm.SMMEstimator(
        normal, Powers([1, 2, 3]), start=[0.5, 1.5], random_state=0, **options
    )
    frame = labelled(rng, {"size": rng.normal(1, 1, 150)})
    return Case(model, frame, None, "size", scalable=False, library="numpy")


def normal_powers(params):
    mean, variance = params[0], params[1] ** 2
    return [mean, mean**2 + variance, mean**3 + 3 * mean * variance]


def mean_and_spread(X):
    return [np.mean(np.asarray(X)), np.std(np.asarray(X))]


@generator(skgmm.MinimumDistance, 8)
def distance(rng):
    options = common_options(rng) | now_and_then(rng, bounds=[[(-3, 3), (0.1, 3)]])
    model = skgmm.MinimumDistance(
        normal_powers, Powers([1, 2, 3]), start=mean_and_spread, **options
    )
    frame = labelled(rng, {"size": rng.normal(1, 1, 150)})
    return Case(model, frame, None, "size", scalable="bounds" not in options)


@generator(skgmm.DynamicPanelGMM, 8)
def panel(rng):
    frame = make_dynamic_panel(120, 5, random_state=rng)
    frame = frame.assign(
        group=frame["unit"] // 2, period=frame["time"], weight=1.5 + frame["unit"] % 3
    )
    frame = frame[rng.random(len(frame)) < one_of(rng, 1, 0.95)].drop(columns="time")
    options = common_options(rng, serial=False) | now_and_then(
        rng,
        system=[True],
        collapse=[True],
        transform=["orthogonal"],
        time_effects=[True],
    )
    options[one_of(rng, "exogenous", "predetermined")] = "x"
    model = skgmm.DynamicPanelGMM(
        dependent="y", entity="unit", time="period", **options
    )
    return Case(model, frame, None, "x", entity="unit")


@generator(skgmm.LinearFactorModel, 10)
def factors(rng):
    assets, factor = list("abcd"), rng.normal(0.8, 2, 150)
    returns = np.outer([0.4, 0.8, 1.2, 1.6], factor) + rng.normal(size=(4, 150))
    frame = labelled(rng, {"market": factor} | dict(zip(assets, returns, strict=True)))
    options = common_options(rng)
    options["method"] = one_of(rng, "two-pass", "time-series", "gmm", "sdf")
    if options["method"] in ("two-pass", "gmm"):
        options |= now_and_then(rng, zero_beta=[True])
    return Case(skgmm.LinearFactorModel(**options), frame, assets, "market")


class StepsCase(Case):
    """The options are those of both steps."""

    @property
    def options(self):
        return self.model.second.get_params(deep=False)

    def using(self, frame=None, **options):
        steps = "first", "second"
        both = {f"{step}__{key}": v for key, v in options.items() for step in steps}
        return super().using(frame, **both)


def with_residual(first, X):
    residual = np.asarray(X["price"]) - first.predict(X)
    return (
        nw.from_native(X)
        .with_columns(nw.new_series("v", residual, backend=nw.get_native_namespace(X)))
        .to_native()
    )


@generator(skgmm.SequentialGMM, 3)
def control_function(rng):
    options = common_options(rng)
    first = skgmm.GMMRegressor(formula="price ~ cost")
    first.set_params(weight_type=options.get("weight_type", "auto"))
    formula = one_of(rng, "sales ~ price + v", "sales ~ v + [price ~ cost + tax]")
    second = skgmm.GMMRegressor(formula=formula, **options)
    return StepsCase(
        skgmm.SequentialGMM(first, second, with_residual), market(rng), None, "cost"
    )


# The invariants


def assert_same_fit(fit, other):
    """Compare in standard errors. A search counts as converged within 0.001 of one."""
    assert (fit.param_names_, fit.n_samples_) == (other.param_names_, other.n_samples_)
    tolerance = 1e-3
    unit = np.where(fit.std_errors_ > 0, fit.std_errors_, 1)
    assert_allclose(other.params_ / unit, fit.params_ / unit, 0, tolerance)
    assert_allclose(other.std_errors_, fit.std_errors_, tolerance)
    assert_allclose(other.param_df_, fit.param_df_, tolerance)
    assert_allclose(
        other.j_test().statistic, fit.j_test().statistic, tolerance, tolerance
    )


def refusing_steps(case):
    """Expect a tool that needs one set of moments to refuse an estimator in steps."""
    if isinstance(case, StepsCase):
        return pytest.raises(ValueError, match="one set of moments")
    return nullcontext()


def assert_identical(fit, other):
    assert_array_equal(other.params_, fit.params_)
    assert_array_equal(other.cov_params_, fit.cov_params_)
    assert str(other.summary()) == str(fit.summary())


def assert_names_an_option(error, case):
    """A refusal is our own ValueError, and names an option that was set."""
    defaults = option_defaults(getattr(case.model, "second", case.model))
    given = {name for name, v in case.options.items() if v != defaults.get(name)}
    given |= {"sample_weight"} if case.weighted else set()
    named = {a or b for a, b in re.findall(r"`(\w+)`|(\w+)=", str(error))}
    if type(error) is not ValueError or not given & named:
        raise error


@invariant()
def the_results_are_numbers(case, fit):
    assert fit.converged_
    assert np.isfinite(fit.params_).all()
    assert_allclose(np.diag(fit.cov_params_), fit.std_errors_**2, equal_nan=False)
    assert_allclose(fit.cov_params_, fit.cov_params_.T)


@invariant()
def the_summary_prints(case, fit):
    summary = fit.summary()
    assert all(name in str(summary) for name in fit.param_names_)
    assert summary.to_html().count("<tr") > len(fit.param_names_)
    assert_array_equal(summary.to_frame()["estimate"], fit.params_)


@invariant()
def a_clone_fits_the_same_and_changes_no_input(case, fit):
    model, data = clone(fit), case.data()
    options, before = repr(model.get_params()), copy.deepcopy(data)
    assert_identical(fit, model.fit(*data))
    assert repr(model.get_params()) == options
    for old, new in zip(before, data, strict=True):
        if old is not None:
            pd.testing.assert_frame_equal(
                pd.DataFrame(new), pd.DataFrame(old), check_exact=True
            )


@invariant()
def a_pickle_keeps_the_results(case, fit):
    stored = pickle.loads(pickle.dumps(fit))
    assert_identical(fit, stored)
    assert stored.score(*case.data()) == fit.score(*case.data())


@invariant(lambda case: case.options["variance"] not in ("efficient", "last-weight"))
def the_rows_of_a_fit_bear_out_its_precision(case, fit):
    stored = pickle.loads(pickle.dumps(fit)).set_params(scoring="precision")
    score = stored.score(*case.data())
    assert score == precision_scorer(fit, *case.data())
    free = fit.std_errors_ > 0
    free &= ~np.isin(fit.param_names_, list(case.options.get("calibrated") or ()))
    for j in np.flatnonzero(free)[-2:]:
        found = precision_scorer(fit, *case.data(), params=j)
        claimed = -np.log(2 * np.pi * np.e * fit.std_errors_[j] ** 2) / 2
        assert -3 < found - claimed < 1


@invariant()
def the_frame_library_is_free(case, fit):
    assert_same_fit(fit, replace(case, library="polars").fit())


@invariant()
def the_order_of_rows_is_free(case, fit):
    shuffled = case.frame.sample(frac=1, random_state=0)
    assert_same_fit(fit, case.using(shuffled).fit())


@invariant(lambda case: case.scalable)
def the_units_of_a_column_are_free(case, fit):
    frame = case.frame.assign(**{case.column: 1000 * case.frame[case.column]})
    other, free = case.using(frame).fit(), fit.std_errors_ > 0
    ratios = [f.params_[free] / f.std_errors_[free] for f in (fit, other)]
    assert_allclose(*ratios, 1e-3, 1e-3)
    assert_allclose(other.j_test().statistic, fit.j_test().statistic, 1e-3, 1e-3)


@invariant()
def influences_add_up_to_the_plain_sandwich(case, fit):
    X, y, weights = case.data()
    try:
        h = np.asarray(fit.influence(X, y, weights))
    except ValueError as error:
        if "needs moments with rows" not in str(error):
            raise
        return
    assert h.shape == (len(case.frame), len(fit.params_))
    assert np.isfinite(h).all()
    said, options = fit.summary().conventions, case.options
    plain = said["Inference"].startswith("asymptotic") and "likelihood" not in str(said)
    plain &= said["Variance"].endswith(("S at the estimate", "k-class's own"))
    plain &= said["Covariance"].startswith(("hetero", "cluster"))
    if plain and "S times" not in str(said) and not options.get("calibrated"):
        if unit := options["clusters"] or case.entity:
            h = pd.DataFrame(h).groupby(case.frame[unit].to_numpy()).sum().to_numpy()
        if (
            "efficient" not in said["Variance"]
            and ", centred" not in said["Covariance"]
        ):
            assert_allclose(np.sqrt((h * h).sum(axis=0)), fit.std_errors_, 1e-6, 1e-12)


@invariant(lambda case: not case.serial)
def frequencies_are_repeated_rows(case, fit):
    frame, entity = case.frame, case.entity
    counts = (frame[entity] if entity else frame.index) % 4
    frame = frame.assign(weight=np.array([1, 2, 0, 1])[counts])
    copies = [frame[frame["weight"] > i] for i in (0, 1)]
    if entity:
        copies[1] = copies[1].assign(**{entity: -copies[1][entity]})
    long = pd.concat(copies).sort_index().reset_index(drop=True)
    assert_same_fit(
        case.using(long, weight_type="auto").fit(),
        case.using(frame, weight_type="frequency").fit(),
    )


@invariant()
def missing_rows_are_dropped(case, fit):
    frame, gone = case.frame, np.arange(len(case.frame)) % 17 == 3
    # A panel's incomplete row still supplies lags, unless all its values are missing.
    columns = [case.column, "y"] if case.entity else [case.column]
    holed = frame.assign(**{name: frame[name].mask(gone) for name in columns})
    assert_same_fit(
        case.using(frame[~gone]).fit(), case.using(holed, missing="drop").fit()
    )


@invariant()
def tools_run_and_leave_the_fit_alone(case, fit):
    (X, y, weights), before = case.data(), copy.deepcopy(fit)
    free = np.flatnonzero(fit.std_errors_ > 0)[0]
    null = {fit.param_names_[free]: fit.params_[free] + fit.std_errors_[free]}
    assert fit.wald_test(null).statistic == pytest.approx(1)
    with refusing_steps(case):
        test = inference.distance_test(fit, X, y, null, sample_weight=weights)
        assert 0 < test.pvalue <= 1
    assert_identical(before, fit)


@invariant(lambda case: not case.options.get("k_class"))
def a_diagonal_first_weight_works_or_is_refused_by_name(case, fit):
    case = case.using(initial_weight="diagonal")
    try:
        other = case.fit()
    except ValueError as error:
        assert_names_an_option(error, case)
    else:
        the_results_are_numbers(case, other)


@invariant()
def a_profiles_ends_are_where_the_distance_test_rejects(case, fit):
    (X, y, weights), j = case.data(), int(np.flatnonzero(fit.std_errors_ > 0)[0])
    with refusing_steps(case):
        found = inference.profile(fit, X, j, y=y, sample_weight=weights, n_points=2)
        null = {j: found.interval[1]}
        test = inference.distance_test(fit, X, y, null, sample_weight=weights)
        assert test.pvalue == pytest.approx(0.05, abs=1e-3)


@invariant()
def a_stack_of_one_keeps_its_errors(case, fit):
    said = fit.summary().conventions
    try:
        joint = inference.stack({"a": (fit, *case.data())})
    except ValueError as error:
        if "needs moments with rows" not in str(error):
            raise
        return
    assert_array_equal(joint.estimate, fit.params_)
    if said["Covariance"].startswith(("hetero", "cluster", "HAC")):
        assert_allclose(joint.std_errors, fit.std_errors_, 1e-5, 1e-12)


# The tests


@cache
def outcomes(estimator):
    """Return each case, with its fit or the error that it raised."""
    (draw, count), found = GENERATORS[estimator], []
    for number in range(count):
        seed = zlib.crc32(estimator.__name__.encode()), number
        case = draw(np.random.default_rng(seed))
        try:
            found.append((case, case.fit()))
        except Exception as error:
            found.append((case, error))
    return found


def check_each(estimator, check, chosen):
    """Check the chosen cases, and report all that fail."""
    errors = []
    for number, (case, result) in enumerate(outcomes(estimator)):
        try:
            if chosen(case, result):
                check(case, result)
        except Exception as error:
            model = " ".join(case.model.__repr__(N_CHAR_MAX=10_000).split())
            error.add_note(f"Case {number}: {model}")
            errors.append(error)
    if errors:
        raise ExceptionGroup(f"Cases of {estimator.__name__} failed", errors)


def refused(case, result):
    return isinstance(result, Exception)


EACH_ESTIMATOR = pytest.mark.parametrize(
    "estimator", GENERATORS, ids=lambda estimator: estimator.__name__
)


def test_every_public_estimator_has_a_generator():
    public = [getattr(skgmm, name) for name in skgmm.__all__]
    classes = {
        c for c in public if isinstance(c, type) and issubclass(c, BaseEstimator)
    }
    assert classes == set(GENERATORS)


@EACH_ESTIMATOR
def test_most_cases_fit_and_the_rest_are_refused_by_name(estimator):
    check_each(estimator, lambda case, e: assert_names_an_option(e, case), refused)
    assert all(type(case.model) is estimator for case, _ in outcomes(estimator))
    assert np.mean([refused(*outcome) for outcome in outcomes(estimator)]) < 0.5


@pytest.mark.parametrize(("check", "applies"), INVARIANTS)
@EACH_ESTIMATOR
@pytest.mark.slow_cases(
    "SMM|Sequential|profile|missing|frequencies|library|diagonal|precision"
)
def test_invariant(estimator, check, applies):
    def chosen(case, result):
        return not refused(case, result) and applies(case)

    assert any(chosen(*outcome) for outcome in outcomes(estimator))
    check_each(estimator, check, chosen)
