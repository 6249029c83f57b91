"""Margins after absorbed effects, against fits with explicit dummies."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import GeneralizedLinearGMM, GMMRegressor
from skgmm.exceptions import CovarianceWarning, GMMWarning, IdentificationWarning
from skgmm.inference import margins


def panel(n=240, levels=8):
    rng = np.random.default_rng(0)
    a, b, c = (rng.integers(count, size=n) for count in (levels, 4, 30))
    z, e, t = rng.normal(size=(3, n))
    x, d = z + e / 2 + a / levels, rng.integers(2, size=n)
    y = rng.poisson(np.exp(1 + 0.3 * x + 0.2 * d + a / levels - b / 5))
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "d": d, "a": a, "b": b, "c": c})
    return frame.assign(t=t + 2000, w=rng.integers(1, 4, size=n), k=c % 3)


def same(found, expected):
    assert found.index == expected.index
    assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
    scale = np.outer(expected.std_errors, expected.std_errors)
    assert np.isfinite(scale).all()
    assert_allclose(found.cov / scale, expected.cov / scale, atol=1e-6)


ONE, TWO = ("x + d | a", "x + d + C(a)"), ("x + d | a + b", "x + d + C(a) + C(b)")
CASES = {
    "one": (*ONE, {}, None),
    "three": ("x + d | a + b + k", "x + d + C(a) + C(b) + C(k)", {}, None),
    "slopes": ("d | a[x] + b[t]", "d + C(a)*x + C(b)*t", {}, None),
    "frequency": (*TWO, {"weight_type": "frequency"}, "w"),
    "sampling": (*TWO, {"weight_type": "sampling", "clusters": "c"}, "w"),
    "dof": (*TWO, {"inference": "dof", "clusters": "c"}, None),
    "kernel": (*ONE, {"kernel": "bartlett", "bandwidth": 2}, None),
    "instruments": ("d | a | x ~ z", "d + C(a) + [x ~ z]", {}, None),
}


@pytest.mark.parametrize(
    "model", [pytest.param(GMMRegressor, marks=pytest.mark.slow), GeneralizedLinearGMM]
)
@pytest.mark.parametrize(
    "case",
    [*CASES][:5] + [pytest.param(c, marks=pytest.mark.slow) for c in [*CASES][5:]],
)
@pytest.mark.slow
def test_margins_equal_those_with_dummies(model, case):
    frame, (*formulas, options, weights) = panel(), CASES[case]
    fits = [
        model(formula=f"y ~ {formula}", **options).fit(frame, sample_weight=weights)
        for formula in formulas
    ]
    for request in [
        {"variables": ["x", "d"], "by": "k", "unconditional": True},
        {"kind": "mean", "at": {"x": [0, 1], "a": 3}},
        {"variables": "x", "kind": "elasticity", "at": "means"},
    ]:
        same(*(margins(fit, frame, **request) for fit in fits))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_zeros_count_under_multiplicative_errors():
    frame = panel()
    fits = [
        GeneralizedLinearGMM(formula=f"y ~ {f}", errors="multiplicative").fit(frame)
        for f in TWO
    ]
    same(*(margins(fit, frame, ["x", "d"]) for fit in fits))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (GeneralizedLinearGMM, {}),
        (GMMRegressor, {}),
        (GMMRegressor, {"covariance": "homoskedastic", "inference": "dof"}),
    ],
    ids=["poisson", "linear", "homoskedastic"],
)
@pytest.mark.slow_cases
def test_singletons_count_in_the_average(model, options):
    frame = panel()
    frame.loc[:2, "a"], frame.loc[:2, "y"] = [20, 21, 22], 4
    options = options | {"singletons": "keep"} if options else options
    fits = [model(formula=f"y ~ {f}", **options).fit(frame) for f in TWO]
    for unconditional in False, True:
        request = {"kind": "mean", "at": {"x": 1}, "unconditional": unconditional}
        same(*(margins(fit, frame, **request) for fit in fits))


def test_only_margins_that_depend_on_the_effects_need_the_fits_data():
    frame = panel()
    X, y = frame[["x", "d", "a"]], frame.y
    linear = GMMRegressor(absorb="a").fit(X, y)
    poisson = GeneralizedLinearGMM(absorb="a").fit(X, y)
    assert_allclose(margins(linear, X[:50]).std_errors, linear.std_errors_)
    found = margins(poisson, X[:50], kind="elasticity")
    assert_allclose(found.std_errors, poisson.std_errors_ * [abs(X.x[:50].mean()), 1])
    for fit in linear, poisson:
        for data, outcome in [(X, None), (X[:99], y[:99]), (X.assign(x=X.x + 1), y)]:
            with pytest.raises(ValueError, match="absorbed effects needs the X, y"):
                margins(fit, data, kind="mean", y=outcome)
        with pytest.raises(ValueError, match="`return_std` needs .* absorbed effects"):
            fit.predict(X, return_std=True)


def test_clusters_that_hold_the_levels_leave_a_mean_no_conditional_error():
    frame = panel()
    fit = GeneralizedLinearGMM(formula="y ~ x | c", clusters="c").fit(frame)
    with pytest.warns(CovarianceWarning, match="unconditional=True"):
        assert np.isnan(margins(fit, frame, kind="mean").std_errors).all()
    plain = GMMRegressor(formula="y ~ 1", clusters="c").fit(frame)
    found = margins(fit, frame, kind="mean", unconditional=True)
    assert_allclose(found.std_errors, plain.std_errors_, rtol=1e-6)


@pytest.mark.parametrize("model", [GMMRegressor, GeneralizedLinearGMM])
@pytest.mark.slow_cases
def test_a_regressor_that_the_effects_absorb_has_no_margin(model):
    frame = panel()
    frame["fixed"] = np.sin(frame.a)
    with pytest.warns(GMMWarning):
        fit = model(formula="y ~ x + fixed | a").fit(frame)
    with pytest.warns(IdentificationWarning, match=r"determine 'slope\(fixed\)'"):
        found = margins(fit, frame)
    assert np.isnan([found.estimate[1], found.std_errors[1]]).all()
    plain = model(formula="y ~ x | a").fit(frame)
    for request in {"variables": "x"}, {"kind": "mean"}:
        same(margins(fit, frame, **request), margins(plain, frame, **request))


def test_a_sum_of_three_effects_that_no_row_determines_is_nan():
    frame = panel()
    fit = GMMRegressor(formula="y ~ x | c + k + b").fit(frame)
    with pytest.warns(IdentificationWarning, match="for k=1', 'mean at c=0 for k=2'"):
        found = margins(fit, frame, kind="mean", at={"c": 0}, by="k")
    assert np.isnan([found.estimate[1:], found.std_errors[1:]]).all()
    plain = GMMRegressor(formula="y ~ x + C(c) + C(b)").fit(frame)
    expected = margins(plain, frame, kind="mean", at={"c": 0}, by="k")
    assert_allclose(found.std_errors[0], expected.std_errors[0], rtol=1e-6)


def test_separated_rows_are_left_out():
    frame = panel()
    frame.loc[frame.a == 0, "y"] = 0
    rest, model = frame[frame.a > 0], GeneralizedLinearGMM(formula="y ~ x | a + b")
    expected = margins(model.fit(rest), rest, unconditional=True)
    with pytest.warns(GMMWarning):
        found = margins(model.fit(frame), frame, unconditional=True)
    same(found, expected)
    assert found.notes[0].startswith(f"{len(frame) - len(rest)} rows")


@pytest.mark.slow
def test_memory_grows_with_the_rows_and_not_with_the_levels():
    frame = panel(20_000, 1000)
    fit = GeneralizedLinearGMM(formula="y ~ x | a + b").fit(frame)
    tracemalloc.start()
    found = margins(fit, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found.estimate, fit.params_ * frame.y.mean())
    assert peak < 8 * 200 * len(frame)
