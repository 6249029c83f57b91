"""Models in float32 give the results of their twins in float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgmm import NonlinearGMM, SMMEstimator

BOX = [(-2, 2), (0.05, 2)]
SAMPLE = np.random.default_rng(0).lognormal(0.5, 0.4, size=(1000, 1))
# Which of the parameters, the other inputs and the result are rounded.
ROUNDED = {"all": (1, 1, 1), "inside": (1, 1, 0), "params": (1, 0, 0), "end": (0, 0, 1)}


def in_single(func, how):
    params, data, result = (np.float32 if part else float for part in ROUNDED[how])

    def rounded(values, *arrays):
        arrays = [None if a is None else a.astype(data) for a in arrays]
        found = func(values.astype(params), *arrays).astype(result)
        return found if result is np.float32 else found * 1.1 / 1.1

    return rounded


def is_stepped(fit):
    return "step function" in str(fit.summary()) or "jump" in str(fit.summary())


def assert_twins(single, double):
    assert not is_stepped(single)
    assert (np.abs(single.params_ - double.params_) <= 5e-3 * double.std_errors_).all()
    assert_allclose(single.std_errors_, double.std_errors_, rtol=2e-3)


def lognormal(params, shocks, X):
    return np.exp(params[0] + params[1] * shocks)


def powers(X, y):
    return np.column_stack([X, X**2, X**3])


def smm(simulator, moments=powers, **options):
    defaults = {"start": [0.1, 0.2], "n_simulations": 5, "random_state": 1}
    return SMMEstimator(simulator, moments, **defaults | options).fit(SAMPLE)


@pytest.mark.parametrize("bounds", [None, BOX])
@pytest.mark.parametrize("how", ROUNDED)
@pytest.mark.slow_cases
def test_a_simulator_in_single_precision_is_smooth(how, bounds):
    single = smm(in_single(lognormal, how), bounds=bounds)
    assert_twins(single, smm(lognormal, bounds=bounds))


@pytest.mark.slow
def test_a_store_remembers_the_precision(tmp_path):
    options = {"optimizer": "trf", "checkpoint": tmp_path / "fit.db"}
    smm(in_single(lognormal, "all"), **options)
    assert_twins(smm(in_single(lognormal, "all"), **options), smm(lognormal))


@pytest.mark.parametrize("bounds", [None, BOX])
@pytest.mark.parametrize("smooth", [0, 1])
def test_jumps_are_found_in_single_precision(smooth, bounds):
    def moments(X, y):
        return np.column_stack([X > 1, X > 2, X > 3] + [X, X**2] * smooth)

    single = smm(in_single(lognormal, "all"), moments, bounds=bounds)
    double = smm(lognormal, moments, bounds=bounds)
    assert is_stepped(single)
    assert_allclose(single.std_errors_, double.std_errors_, rtol=0.1)


def counts(params, X, y):
    Z = np.column_stack([X[:, 0] ** 0, X, X**2])
    return Z * (y - np.exp(params[0] + X @ params[1:]))[:, None]


def count_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    return X, 1.0 * rng.poisson(np.exp(0.3 + X @ [0.5, -0.2]))


@pytest.mark.parametrize(
    ("how", "options"),
    [(how, {}) for how in ROUNDED]
    + [
        ("all", {"weighting": "iterated"}),
        ("all", {"weighting": "cue"}),
        ("all", {"inference": "finite-sample"}),
        ("all", {"moments": [0, 1, 2]}),
        ("all", {"n_starts": 2, "bounds": [(-1, 1)] * 3}),
        ("inside", {"calibrated": {"param1": (0.5, 0.02)}}),
    ],
)
@pytest.mark.slow_cases
def test_moments_in_single_precision_are_smooth(how, options):
    single, double = (
        NonlinearGMM(func, start=[0, 0, 0], **options).fit(*count_data())
        for func in (in_single(counts, how), counts)
    )
    assert_twins(single, double)


def test_a_median_in_single_precision_is_a_step_function():
    def below(params, X, y):
        return np.float32(0.5) - params[0] * 0 - np.less(X, params[0])

    assert is_stepped(NonlinearGMM(in_single(below, "all"), start=[1]).fit(SAMPLE))


def test_single_precision_does_not_hide_a_repeated_parameter():
    def repeated(params, X, y):
        return counts(np.array([params[0] + 3 * params[3], *params[1:3]]), X, y)

    model = NonlinearGMM(in_single(repeated, "all"), start=[0.1] * 4)
    with pytest.warns(Warning, match="not identified apart from"):
        model.fit(*count_data())
