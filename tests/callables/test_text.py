"""Hypotheses, functions and restrictions as text."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skgmm import (
    DynamicPanelGMM,
    GMMRegressor,
    LinearFactorModel,
    NonlinearGMM,
    SMMEstimator,
    SystemGMM,
    inference,
)
from skgmm._callables.parameter_options import read_restrictions
from skgmm._utils.validation import locate
from skgmm.datasets import make_dynamic_panel
from skgmm.moments import Powers

ODD = [
    *("x:w", "C(year)[T.2001]", "I(x ** 2)", "np.log(w)", "L1.y", "rel::-2", "a + b"),
    *("year::2003:treated", "firm[Atlantic Refining]", "R&D (%)", "x=1", "p, q", "exp"),
    *("np.log(`my col`)", "it's", "größe"),
]
PROPERTY = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 5)), columns=list("xwzuv"))
    frame["x"] += frame["z"]
    y = 1 + frame["x"] + 0.5 * frame["w"] - 0.3 * frame["x"] ** 2
    return frame.assign(y=y + frame["u"], q=y + frame["v"])


@pytest.fixture(scope="module")
def fit(frame):
    return GMMRegressor(formula="y ~ x + w + I(x**2) + x:w").fit(frame)


def rows(text, names):
    restriction = read_restrictions(text, list(names))
    return np.column_stack([restriction.matrix, restriction.target]).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = 2*b", [[1, -2, 0, 0]]),
        ("a = b = 0", [[1, 0, 0, 0], [0, 1, 0, 0]]),
        (["a", "c"], [[1, 0, 0, 0], [0, 0, 1, 0]]),
        (("a", "c"), [[1, 0, 0, 0], [0, 0, 1, 0]]),
        (pd.Index(["b"]), [[0, 1, 0, 0]]),
        ("a == 1e-1, -(b - c)/4 = +2^-1", [[1, 0, 0, 0.1], [0, -0.25, 0.25, 0.5]]),
        ("a - b - c*2**3**2 = -2^2 + sqrt(9)", [[1, -1, -512, -1]]),
        ("a/2/4 + b^1", [[0.125, 1, 0, 0]]),
    ],
)
def test_linear_text_is_an_exact_matrix(text, expected):
    assert rows(text, "abc") == expected


def test_a_comma_beside_the_digit_of_a_name_splits_no_number():
    names = ["x1", "bin(1,5]"]
    assert rows("x1,2*bin(1,5] = 3", names) == [[1, 0, 0], [0, 2, 3]]
    assert rows("x1=1,bin(1,5]=2", names) == [[1, 0, 1], [0, 1, 2]]
    assert rows("x1=1, 2*bin(1,5]", names) == [[1, 0, 1], [0, 2, 0]]


def test_odd_names_need_no_backticks():
    for j, name in enumerate(ODD):
        unit = np.eye(len(ODD))[j].tolist()
        assert rows(name, ODD) == [[*unit, 0]]
        assert rows(f"2*{name} - ({name}) = 3", ODD) == [[*unit, 3]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a-b", ["a", "b", "a-b"]),
        ("a-b = 1", ["a", "b", "a-b"]),
        ("a = 2", ["a", "2"]),
        ("x + x^2 = 0", ["x", "I(x ** 2)"]),
        ("log(w) = 0", ["w", "np.log(w)"]),
        ("log(w)", ["w", "np.log(w)"]),
    ],
)
def test_two_readings_are_refused_and_both_can_be_written(text, names):
    with pytest.raises(ValueError, match="backticks") as caught:
        read_restrictions(text, names)
    readings = re.search("readings: '(.*)' and '(.*)'\\.", str(caught.value)).groups()
    point = np.arange(2.0, 2 + len(names)) ** 3
    first, second = (read_restrictions(each, names)(point) for each in readings)
    assert first != second


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("educ = expre", "'expre' is not among.*Did you mean 'exper'"),
        ("educ > 0", "inequality"),
        ("educ =", "ends where"),
        ("", "ends where"),
        ("(educ + 1", "not closed"),
        ("educ)", "cannot follow"),
        ("1 = 1", "names no parameter"),
        ("educ = -1,000", "comma stands between digits"),
        ("educ = -1,500", "comma stands between digits"),
        ("educ = 0,5*exper", "comma stands between digits"),
        ("educ = (1,000 + exper)", "comma stands between digits"),
        ("educ = 1, 000", "one of these names no parameter"),
        ("0 = 0, educ", "one of these names no parameter"),
        ("educ / 0", "not finite"),
        ("print(educ)", "among the functions"),
        ("__import__('os').getcwd()", "not among the parameters"),
        (["educ", 0], "must be text"),
    ],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        read_restrictions(text, ["educ", "exper"])


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        *((typed, "I(x ** 2)") for typed in ("I(x**2)", "I( x^2 )", "x^2", "x ** 2")),
        ("w:x", "x:w"),
        ("L.y", "L1.y"),
        ("lag(y, 1)", "L1.y"),
        ("treated:year::2003", "year::2003:treated"),
    ],
)
def test_a_term_is_found_as_it_was_typed(typed, name):
    names = ["x", *ODD]
    assert locate("params", typed, names, "parameter") == [names.index(name)]
    assert rows(typed, names) == rows({typed: 0}, names) == rows({name: 0}, names)


def test_an_equations_prefix_is_no_factor():
    names = ["demand:price", "demand:x:w", "price:cost"]
    assert locate("params", "demand:w:x", names, "parameter") == [1]
    for typed in ("price:demand", "x:demand:w"):
        with pytest.raises(ValueError, match="not among"):
            locate("params", typed, names, "parameter")


@pytest.mark.parametrize("typed", ["D.x", "L2.y", "F1.y", "I(x^3)", "C(year)[T.2000]"])
def test_no_other_quantity_is_advised(typed):
    for form in (typed, {typed: 0}):
        with pytest.raises(ValueError, match="not among") as caught:
            read_restrictions(form, ["x", *ODD])
        assert "Did you mean" not in str(caught.value)


NAMES = st.lists(
    st.text("ab2 +-*^=(),:.[]'L", min_size=1, max_size=4)
    | st.sampled_from(ODD)
    | st.text(max_size=6),
    min_size=1,
    max_size=5,
    unique=True,
)


@PROPERTY
@given(NAMES, st.data(), st.booleans())
@pytest.mark.slow
def test_any_names_give_the_hand_made_matrix_or_an_error(names, data, quoted):
    # Bare, a name cannot start or end with a space or a backtick.
    quoted = quoted or any(
        name != name.strip().strip("`") or not name for name in names
    )
    slopes = [data.draw(st.integers(-9, 9)) + 0.5 for _ in names]
    words = [f"`{name}`" if quoted else name for name in names]
    text = " + ".join(f"{a} * {w}" for a, w in zip(slopes, words, strict=True))
    try:
        found = rows(f"{text} = 1.25", names)
    except ValueError as error:
        assert "backticks" in str(error)  # noqa: PT017
        assert not quoted or "`" in "".join(names)
    else:
        assert found == [[*slopes, 1.25]]


@PROPERTY
@given(NAMES, st.text("ab2 +-*/^=(),`.e", max_size=12))
def test_any_text_is_read_or_refused(names, text):
    try:
        restriction = read_restrictions(text, names)
    except ValueError as error:
        assert "`restrictions`" in str(error)  # noqa: PT017
    else:
        assert restriction(np.ones(len(names))).ndim == 1


@PROPERTY
@given(
    st.recursive(
        st.sampled_from(["a", "b", "c"]),
        lambda inner: (
            st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map(
                " ".join
            )
            | st.tuples(
                st.sampled_from(["-{}", "({})", "np.tanh({})", "0.5 * {}"]), inner
            ).map(lambda pair: pair[0].format(pair[1]))
        ),
        max_leaves=8,
    )
)
def test_arithmetic_is_pythons(text):
    point = np.array([0.7, 1.3, 1.9])
    with np.errstate(all="ignore"):
        expected = eval(text, {"np": np, **dict(zip("abc", point, strict=True))})
    if np.isfinite(expected) and not re.search(r"(\w) - \1", text):
        found = read_restrictions(text, list("abc"))(point)
        assert_allclose(found, expected, atol=1e-12)


def test_a_long_sum_needs_no_recursion():
    names = [f"d{j}" for j in range(1500)]
    assert rows(" + ".join(names) + " = 1", names) == [[1] * 1501]


def test_wald_tests_agree(fit):
    b, V = fit.params_[1:3], fit.cov_params_[1:3, 1:3]
    assert fit.wald_test(["x", "w"]).statistic == pytest.approx(
        b @ np.linalg.solve(V, b)
    )
    by_position = fit.wald_test(lambda p: p[1] / p[2] - 2).statistic
    for form in ("x / w = 2", lambda p: p["x"] / p["w"] - 2):
        assert fit.wald_test(form).statistic == pytest.approx(by_position)


def test_delta_method_against_the_gradient(fit):
    j, k = (fit.param_names_.index(name) for name in ("x", "I(x ** 2)"))
    b, c = fit.params_[[j, k]]
    slope = np.array([-1 / (2 * c), b / (2 * c * c)])
    error = np.sqrt(slope @ fit.cov_params_[np.ix_([j, k], [j, k])] @ slope)
    texts = ["-x / (2*I(x^2))", "np.exp(x) - 1"]
    table = fit.delta_method(texts)
    assert list(table.index) == texts
    assert_allclose(table.estimate, [-b / (2 * c), np.expm1(b)])
    assert_allclose(table.std_errors, [error, np.exp(b) * fit.std_errors_[j]])
    assert list(fit.delta_method({"peak": texts[0]}).index) == ["peak"]
    assert fit.delta_method("x^2").std_errors == pytest.approx(fit.std_errors_[k])
    with pytest.raises(ValueError, match="wald_test"):
        fit.delta_method("x = w")


def test_functions_get_an_array_that_names_index_too(fit):
    def func(p):
        assert type(2 * p) is type(p[1:]) is type(p[["w", "x"]]) is np.ndarray
        assert isinstance(p @ p, float)
        assert isinstance(p.sum(), float)
        assert_array_equal(p[["w", "x"]], p[[2, 1]])
        return {"own": p["x"] * np.array([1, 2]), "square": p.copy()["x^2"]}

    assert list(fit.delta_method(func).index) == ["own[0]", "own[1]", "square"]
    with pytest.raises(ValueError, match="not among the parameters"):
        fit.delta_method(lambda p: p["z"])


@pytest.mark.parametrize("name", ["distance_test", "lm_test", "wild_test"])
def test_tools_take_text(fit, frame, name):
    tool = getattr(inference, name)
    expected = tool(fit, frame, restrictions=([0, 1, -2, 0, 0], 0.1))
    assert tool(fit, frame, restrictions="x = 2*w + 0.1").pvalue == expected.pvalue


def test_weak_instrument_tests_take_values_as_text(frame):
    model = GMMRegressor(formula="y ~ w + [x ~ z + v]")
    test = inference.anderson_rubin_test
    assert test(model, frame, params="2*x = 1") == test(model, frame, params={"x": 0.5})
    with pytest.raises(ValueError, match="one value to each"):
        test(model, frame, params="x = w")


def test_nonlinear_text_is_refused_where_it_must_be_linear(fit, frame):
    with pytest.raises(ValueError, match=r"'x\*w = 1' is not linear"):
        clone(fit).set_params(restrictions=["x = 1", "x*w = 1"]).fit(frame)
    with pytest.raises(ValueError, match="wild_test takes linear"):
        inference.wild_test(fit, frame, restrictions="x*w = 1")


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.DataWarning")
def test_coefficients_tied_across_equations(frame):
    ties = ["first:x = second:x", "first:w = second:w"]
    equations = {"first": "y ~ x + w", "second": "q ~ x + w"}
    model = SystemGMM(equations, restrictions=ties)
    R = np.array([[0, 1, 0, 0, -1, 0], [0, 0, 1, 0, 0, -1]])
    expected = SystemGMM(equations, restrictions=(R, 0)).fit(frame)
    copy = pickle.loads(pickle.dumps(clone(model).fit(frame)))
    assert_array_equal(copy.params_, expected.params_)
    assert_array_equal(copy.std_errors_, expected.std_errors_)
    search = GridSearchCV(model, {"restrictions": [ties, ties[0]]}, cv=2).fit(frame)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def location(params, shocks, X):
    return params[0] + params[1] * shocks


@pytest.mark.slow
def test_every_family_takes_text(frame, tmp_path):
    panel = DynamicPanelGMM(dependent="y", entity="unit", time="time", exogenous="x")
    panel.set_params(restrictions="x = 2*L.y").fit(make_dynamic_panel(random_state=0))
    assert panel.delta_method("x / L.y").estimate == pytest.approx(2)
    factor = LinearFactorModel(restrictions="x = w")
    factor.fit(frame[["x", "w"]], frame[["y", "q", "z"]])
    assert factor.delta_method("x - w").estimate == pytest.approx(0, abs=1e-10)
    options = {"start": {"m": 1, "s": 1}, "restrictions": "m * s = 0.5"}
    X = frame[["u"]].to_numpy() + 0.5
    moments = NonlinearGMM(
        lambda p, X, y: np.hstack([X - p[0], (X - p[0]) ** 2 - p[1] ** 2]), **options
    )
    assert moments.fit(X).params_.prod() == pytest.approx(0.5)
    options |= {"checkpoint": tmp_path / "runs", "random_state": 0}
    first, resumed = (SMMEstimator(location, Powers(), **options).fit(X) for _ in "12")
    assert first.params_.prod() == pytest.approx(0.5)
    assert_array_equal(pickle.loads(pickle.dumps(resumed)).params_, first.params_)
