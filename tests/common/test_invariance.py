"""The same problem, stated differently, has the same answer."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import (
    euler,
    euler_gmm,
    iv,
    line,
    nonlinear_iv,
    normal_sample,
    normal_smm,
    powers,
    smm_iv,
    with_labels,
)
from numpy.testing import assert_allclose

from skgmm import GMMRegressor, NonlinearGMM
from skgmm.covariance import CosineCovariance, HACCovariance, VARCovariance
from skgmm.datasets import make_euler, make_iv, make_time_series_iv
from skgmm.exceptions import (
    IdentificationWarning,
    SingularCovarianceWarning,
    WeightWarning,
)
from skgmm.inference import (
    c_test,
    clr_test,
    distance_test,
    first_stage,
    std_error_growth,
)
from skgmm.metrics import moment_scorer
from skgmm.moments import Powers

X, y = make_time_series_iv(300, autocorrelation=0.5, random_state=0)
EULER = make_euler(300, random_state=0)
OPTIONS = st.sampled_from(
    [
        {},
        {"weighting": "one-step"},
        {"weighting": "iterated"},
        {"weighting": "cue"},
        {"weighting": "cue", "covariance": "homoskedastic"},
        {"kernel": "bartlett"},
        {"kernel": "parzen", "bandwidth": "newey-west"},
        {"covariance": HACCovariance("quadratic-spectral", prewhiten=True)},
        {"covariance": VARCovariance("aic")},
        {"covariance": CosineCovariance(), "inference": "finite-sample"},
        {"variance": "misspecification-robust"},
        {"moments": [0, 2, 3, 4], "kernel": "bartlett"},
    ]
)
MAKERS = st.sampled_from([iv, nonlinear_iv, smm_iv])


def scales(count):
    return st.lists(st.integers(-9, 9), min_size=count, max_size=count).map(
        lambda e: 10.0 ** np.array(e)
    )


def assert_equivalent(fit, base, scale=1.0, part=slice(None), rtol=1e-5):
    assert fit.converged_
    errors = base.std_errors_[part]
    assert_allclose(
        (fit.params_ / scale)[part] / errors,
        base.params_[part] / errors,
        rtol=0,
        atol=30 * rtol,
    )
    assert_allclose((fit.std_errors_ / scale)[part], errors, rtol=rtol)
    assert fit.j_test().df == base.j_test().df
    assert fit.j_test().statistic == pytest.approx(base.j_test().statistic, rel=rtol)
    assert (fit.bandwidth_ or 0) == pytest.approx(base.bandwidth_ or 0, rel=rtol)


@given(MAKERS, OPTIONS, scales(5))
@pytest.mark.slow
def test_units_of_columns(make, options, scale):
    assert_equivalent(
        make(**options).fit(X * scale, y), make(**options).fit(X, y), [1, 1 / scale[0]]
    )


@given(st.sampled_from([iv, nonlinear_iv]), OPTIONS, scales(1))
@pytest.mark.slow
def test_units_of_the_target(make, options, scale):
    assert_equivalent(
        make(**options).fit(X, y * scale), make(**options).fit(X, y), scale
    )


@given(MAKERS, OPTIONS, st.lists(st.sampled_from([0, 1e6]), min_size=5, max_size=5))
@pytest.mark.slow
def test_shifts_of_columns(make, options, shift):
    rtol = 1e-6 if make is iv else 1e-3
    assert_equivalent(
        make(**options).fit(X + shift, y),
        make(**options).fit(X, y),
        part=slice(1, None),
        rtol=rtol,
    )


@given(scales(2), st.booleans())
@pytest.mark.slow
def test_units_of_parameters(scale, at_zero):
    start = np.array([1.0, 0.0 if at_zero else 1.0]) * scale
    model = NonlinearGMM(
        residual_func=lambda p, X, y: euler(p / scale, X, y),
        instruments=[2, 3],
        start=start,
    )
    assert_equivalent(model.fit(EULER), euler_gmm().fit(EULER), scale)


@given(scales(3), scales(2))
@pytest.mark.slow
def test_units_of_simulated_moments_and_their_parameters(scale, unit):
    sample = normal_sample()
    model = normal_smm(
        lambda X, y: powers(X, y) * scale,
        lambda p, e, X: p[0] / unit[0] + p[1] / unit[1] * e,
        start=[0, unit[1]],
    )
    assert_equivalent(model.fit(sample), normal_smm().fit(sample), unit)


@given(scales(2))
def test_units_of_just_identified_moments(scale):
    def moments(params, X, y):
        error = y - params[0]
        return np.column_stack([error, error**2 - params[1] ** 2]) * scale

    fit = NonlinearGMM(moments, start=[1, 1]).fit(X, y)
    assert_allclose(fit.params_, [y.mean(), y.std()], rtol=1e-8)
    assert fit.std_errors_[0] == pytest.approx(y.std() / np.sqrt(300))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.slow
def test_a_start_in_other_units_than_the_data(scale):
    fit = normal_smm().fit(normal_sample() * scale)
    # The sign of sigma is not identified, and from so far away rounding picks it.
    start = {"mu": 0, "sigma": np.sign(fit.params_[1])}
    base = normal_smm(start=start).fit(normal_sample())
    assert_equivalent(fit, base, scale, rtol=1e-4)


def test_powers_far_from_zero_still_identify_a_scale():
    fits = [
        normal_smm(Powers(), start=[shift, 2]).fit(normal_sample() + shift)
        for shift in (1000, 0)
    ]
    assert fits[0].std_errors_ == pytest.approx(fits[1].std_errors_, rel=1e-5)


def test_an_identity_weight_on_wild_scales_warns():
    with pytest.warns(WeightWarning, match="'x2'"):
        iv(initial_weight="identity").fit(X * [1, 1, 1e7, 1, 1], y)


@given(MAKERS, OPTIONS, st.permutations(range(1, 5)))
@pytest.mark.slow
def test_order_of_columns(make, options, order):
    options = {key: value for key, value in options.items() if key != "moments"}
    assert_equivalent(
        make(**options).fit(X[:, [0, *order]], y), make(**options).fit(X, y)
    )


@given(
    MAKERS,
    st.sampled_from([{}, {"clusters": 5}, {"time": 5, "bandwidth": 3}]),
    st.sampled_from([1, 5]),
    st.integers(0, 99),
)
@pytest.mark.slow
def test_order_of_rows(make, options, size, seed):
    data, order = (
        with_labels(X, size) if options else X,
        np.random.default_rng(seed).permutation(300),
    )
    assert_equivalent(
        make(**options).fit(data[order], y[order]), make(**options).fit(data, y)
    )


@given(
    st.integers(0, 999), st.sampled_from(["one-step", "two-step", "iterated", "cue"])
)
def test_a_just_identified_fit_ignores_the_weight(seed, weighting):
    root = np.random.default_rng(seed).normal(size=(4, 2))
    fit = iv(
        instruments=[1], exogenous=[], initial_weight=root.T @ root, weighting=weighting
    ).fit(X, y)
    assert fit.params_[1] == pytest.approx(
        np.cov(y, X[:, 1])[0, 1] / np.cov(X[:, 0], X[:, 1])[0, 1], rel=1e-9
    )
    assert np.isnan(fit.j_test().pvalue)


@given(st.integers(0, 999), OPTIONS)
@pytest.mark.slow
def test_linear_equals_nonlinear(seed, options):
    data = make_iv(200, random_state=seed)
    assert_equivalent(nonlinear_iv(**options).fit(*data), iv(**options).fit(*data))


@given(st.integers(0, 999))
@pytest.mark.slow
def test_smm_nears_gmm_as_draws_grow(seed):
    data = make_iv(200, random_state=seed)
    fit, exact = (
        smm_iv(n_simulations=100, vectorized=True, random_state=seed).fit(*data),
        iv().fit(*data),
    )
    assert (
        np.abs(fit.params_ - exact.params_) < 5 / np.sqrt(100) * exact.std_errors_
    ).all()


@given(scales(5), st.sampled_from([0, 1e6]))
@pytest.mark.slow
def test_diagnostics_ignore_units_and_shifts(scale, shift):
    def statistics(X, unit):
        model = iv(kernel="bartlett").fit(X, y)
        tests = [
            c_test(model, X, y, "x0"),
            c_test(model, X, y, 4),
            clr_test(model, X, y, [unit]),
            distance_test(model, X, y, {"x0": unit}),
        ]
        tests += [
            model.wald_test(lambda p: np.log(p[1] / unit)),
            model.wald_test({"const": 0, "x0": 0}),
        ][: 1 if shift else 2]
        growth = std_error_growth(model)["x2", "x0"]
        return [
            first_stage(model, X, y).effective_f,
            growth,
            *(test.statistic for test in tests),
        ]

    assert_allclose(
        statistics((X + shift) * scale, 1 / scale[0]), statistics(X, 1.0), rtol=1e-6
    )


def test_the_score_ignores_shifts_and_tracks_units():
    base = moment_scorer(iv().fit(X[:200], y[:200]), X[200:], y[200:])
    moved = (X + 1e6) * [1, 10, 1, 1, 1]
    assert moment_scorer(
        iv().fit(moved[:200], y[:200]), moved[200:], y[200:]
    ) == pytest.approx(base - np.log(10))


def exact_least_squares(A, b):
    A, b = (np.vectorize(Fraction, otypes=[object])(values) for values in (A, b))
    system = np.column_stack([A.T @ A, A.T @ b])
    for i in range(len(system)):
        system[i] /= system[i, i]
        system -= np.outer(system[:, i] * (np.arange(len(system)) != i), system[i])
    return system[:, -1].astype(float)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("copies", [1, 2500])
def test_polynomials_in_the_year_keep_as_many_digits_as_qr(degree, copies):
    A = np.arange(1960.0, 2021)[:, None] ** np.arange(degree + 1)
    b = np.sin(np.arange(61) / 9) + np.random.default_rng(0).normal(size=61) / 10
    exact = exact_least_squares(A, b)
    A, b = np.tile(A, (copies, 1)), np.tile(b, copies)
    Q, R = np.linalg.qr(A)
    fit = GMMRegressor().fit(A[:, 1:], b)
    ours, qr = (
        np.abs(params / exact - 1).max()
        for params in (fit.params_, np.linalg.solve(R, Q.T @ b))
    )
    assert ours < 10 * qr
    centred = GMMRegressor().fit((A[:, 1:2] - 1990) ** np.arange(1, degree + 1), b)
    assert fit.std_errors_[-1] == pytest.approx(centred.std_errors_[-1], rel=1e-6)


WHOLE = np.column_stack([np.round(3 * X[:, :4]), X[:, 4] > 0])
FRAME = pd.DataFrame(WHOLE, columns=["größe", "価格", "b", "c", "d"])
INTEGERS = FRAME.astype(int).astype({"d": bool})


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "float32": WHOLE.astype(np.float32),
    "int8": WHOLE.astype(np.int8),
    "int64": WHOLE.astype(np.int64),
    "object": WHOLE.astype(object),
    "list": WHOLE.tolist(),
    "read-only": read_only(WHOLE),
    "fortran": np.asfortranarray(WHOLE),
    "pandas": INTEGERS,
    "pandas float32": FRAME.astype("float32"),
    "pandas numbered": pd.DataFrame(WHOLE, index=np.arange(300)[::-1]).astype(
        "float32"
    ),
    "nullable": INTEGERS.convert_dtypes(),
    "arrow": INTEGERS.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas(INTEGERS),
}


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow_cases
def test_any_form_of_x(make, form):
    fit, base = make().fit(FORMS[form], y), make().fit(WHOLE, y)
    assert_equivalent(fit, base, rtol=1e-8)
    assert_allclose(fit.predict(FORMS[form]), base.predict(WHOLE), atol=1e-8)
    assert fit.score(FORMS[form], y) == pytest.approx(base.score(WHOLE, y))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_any_form_of_an_unconditional_sample(form):
    def model():
        return normal_smm(simulator=lambda p, e, X: np.tile(p[0] + p[1] * e, (5, 1)).T)

    assert_equivalent(model().fit(FORMS[form]), model().fit(WHOLE), rtol=1e-8)


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
@pytest.mark.parametrize(
    "target",
    [
        y[:, None],
        y.tolist(),
        pd.DataFrame({"t": y}),
        pd.Series(y, dtype="Float64"),
        pl.Series(y),
        pl.DataFrame({"t": y}),
    ],
    ids=lambda target: type(target).__name__,
)
def test_any_form_of_y(make, target):
    assert_equivalent(make().fit(X, target), make().fit(X, y), rtol=1e-10)


CODES = np.arange(300) // 5
DATES = pd.Timestamp("2000") + pd.to_timedelta(CODES, "D")


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
@pytest.mark.parametrize(
    "options", [{"clusters": 5}, {"time": 5, "bandwidth": 2}], ids=["clusters", "time"]
)
@pytest.mark.parametrize(
    "labelled",
    [
        pd.DataFrame(X, columns=list("abcde")).assign(g=[f"é{c}" for c in CODES]),
        pd.DataFrame(X, columns=list("abcde")).assign(g=pd.Categorical(CODES)),
        pd.DataFrame(X, columns=list("abcde")).assign(g=DATES),
        pl.DataFrame(X).with_columns(g=pl.Series(DATES).dt.date()),
        pl.DataFrame(X).with_columns(
            g=pl.Series([f"t{c}" for c in CODES], dtype=pl.Categorical)
        ),
        [[*row, f"t{code}"] for row, code in zip(X, CODES, strict=True)],
    ],
    ids=["text", "categorical", "dates", "polars dates", "polars categorical", "list"],
)
@pytest.mark.slow_cases
def test_any_type_of_label(make, options, labelled):
    assert_equivalent(
        make(**options).fit(labelled[::-1], y[::-1]),
        make(**options).fit(with_labels(X, 5), y),
    )


def test_option_strings_forgive_case_and_underscores():
    loose = iv(
        weighting="Two_Step",
        kernel="QUADRATIC_spectral",
        bandwidth="Newey_West",
        inference="DOF",
    )
    assert_equivalent(
        loose.fit(X, y),
        iv(kernel="quadratic-spectral", bandwidth="newey-west", inference="dof").fit(
            X, y
        ),
    )


DUMMIES = np.eye(3)[np.arange(300) % 3]


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "bartlett", "inference": "dof"}, {"weighting": "cue"}]
)
@pytest.mark.parametrize(
    ("extra", "needed", "named", "lost"),
    [
        (np.full((300, 1), 0.1), 0, "'x5'.*constant.*'const'", ["x5"]),
        (
            DUMMIES,
            2,
            "'x7' is collinear with 'const', 'x5', 'x6'",
            ["const", "x5", "x6", "x7"],
        ),
        (
            DUMMIES[:, [0, 0]] + [0, 1e6],
            1,
            "'x6' is collinear with 'const', 'x5'",
            ["const", "x5", "x6"],
        ),
    ],
)
def test_redundant_regressors(options, extra, needed, named, lost):
    with pytest.warns(IdentificationWarning, match=named):
        fit = iv(**options).fit(np.hstack([X, extra]), y)
    clean = iv(**options).fit(np.hstack([X, extra[:, :needed]]), y)
    assert list(np.array(fit.param_names_)[np.isnan(fit.std_errors_)]) == lost
    assert_allclose(fit.conf_int()[-1], clean.conf_int()[-1], rtol=1e-7)
    assert fit.params_[0] == pytest.approx(clean.params_[0])
    assert (fit.j_test().df, fit.j_test().statistic) == (
        3,
        pytest.approx(clean.j_test().statistic),
    )
    assert "IdentificationWarning" in str(fit.summary())


@pytest.mark.parametrize("make", [iv, nonlinear_iv, smm_iv])
def test_a_duplicated_instrument(make):
    data = np.column_stack([X, 2 * X[:, 1] - X[:, 3]])
    with pytest.warns(IdentificationWarning, match="'x5' is collinear with 'x1', 'x3'"):
        fit = make(instruments=[1, 2, 3, 4, 5], kernel="bartlett").fit(data, y)
    clean = make(kernel="bartlett").fit(X, y)
    assert_equivalent(fit, clean)
    assert moment_scorer(fit, data, y) == pytest.approx(moment_scorer(clean, X, y))


def test_a_dummy_for_one_row_equals_dropping_it():
    with pytest.warns(SingularCovarianceWarning):
        fit = iv().fit(np.column_stack([X, np.arange(300) == 0]), y)
    assert_equivalent(
        iv().fit(X[1:], y[1:]),
        SimpleNamespace(
            params_=fit.params_[[0, 2]],
            std_errors_=fit.std_errors_[[0, 2]],
            j_test=fit.j_test,
            bandwidth_=None,
        ),
    )


def test_an_exact_fit_is_recovered():
    with pytest.warns(Warning, match="singular|rank"):
        fit = iv().fit(X, line([1, 2], X))
    assert_allclose(fit.params_, [1, 2])
    assert_allclose(fit.std_errors_, 0, atol=1e-12)
