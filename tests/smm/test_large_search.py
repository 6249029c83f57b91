"""Models with ten or more parameters, and budgets that run out at any point."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from skgmm import SMMEstimator
from skgmm.exceptions import ConvergenceWarning, IdentificationWarning
from skgmm.inference import distance_test, lm_test

TRUTH = np.array([0.2, -0.1, 0.4, 0, 0.3, 0.2, 0.25, 0.15, 0.2, 0.3, 0.25, 0.2])
START = np.array([0] * 4 + [0.4] * 8)
BOX = [(-1, 1)] * 4 + [(0, 1)] * 4 + [(0.02, 1)] * 4
SHOCKS = np.random.default_rng(1).normal(size=(2, 600, 5))


def sectors(params, shocks, X=None):
    level, loading, own = params.reshape(3, 4)
    return np.exp(level + loading * shocks[:, :1] + own * shocks[:, 1:])


def products(X, y=None):
    i, j = np.triu_indices(4)
    return np.hstack([X, np.log(X), X[:, i] * X[:, j]])


DATA = sectors(TRUTH, np.random.default_rng(0).normal(size=(600, 5)))


def large(**options):
    defaults = {"simulator": sectors, "moment_func": products, "start": START}
    return SMMEstimator(shocks=SHOCKS, **defaults | options)


@pytest.mark.parametrize("bounds", [BOX, None])
@pytest.mark.slow_cases
def test_a_large_search_stops_near_the_minimum_unless_asked_for_more(bounds):
    fit, fine = (large(bounds=bounds, tol=tol).fit(DATA) for tol in ("auto", 1e-4))
    root = np.linalg.cholesky(fit.weight_matrix_).T * np.sqrt(len(DATA))

    def residual(params):
        simulated = [products(sectors(params, each)) for each in SHOCKS]
        return root @ (products(DATA).mean(axis=0) - np.mean(simulated, axis=(0, 1)))

    best = least_squares(residual, fit.params_, "3-point", xtol=1e-12, ftol=1e-14)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert (np.abs(fit.params_ - best.x) < 0.15 * errors).all()
    assert (np.abs(fine.params_ - best.x) < 1e-3 * errors).all()
    assert_allclose(fit.std_errors_, errors, rtol=0.02)
    assert fit.n_evaluations_ < 0.8 * fine.n_evaluations_


def test_a_large_search_without_bounds_finds_its_own_units():
    units = np.array([1e-4, 1e4, 1e-2, 100, 1e-3, 1e3, 1, 1, 1e5, 1, 1e-5, 1])
    fit = large(
        simulator=lambda params, shocks, X: sectors(params / units, shocks),
        start=START * units,
    ).fit(DATA)
    plain = large().fit(DATA)
    assert (np.abs(fit.params_ / units - plain.params_) < 0.3 * plain.std_errors_).all()


@pytest.mark.slow
def test_only_free_parameters_make_a_problem_large():
    fixed = {"bounds": BOX, "restrictions": {f"param{j}": TRUTH[j] for j in range(3)}}
    fit, fine = (large(tol=tol, **fixed).fit(DATA) for tol in ("auto", 1e-4))
    assert_array_equal(fit.params_, fine.params_)


@pytest.mark.slow
def test_starts_that_stop_early_share_one_optimum():
    assert list(large(bounds=BOX, n_starts=3).fit(DATA).optima_["n_starts"]) == [3]


def test_a_large_search_ends_on_a_bound_that_binds():
    edge = large(bounds=BOX).fit(DATA).params_[0] - 0.003
    with pytest.warns(Warning, match="lies on a bound"):
        large(bounds=[(-1, edge), *BOX[1:]]).fit(DATA)


def test_tol_is_a_number_or_auto():
    with pytest.raises(ValueError, match=r"tol.*'auto'.*a number"):
        large(tol="fine").fit(DATA)


def nearly_twins(gap):
    """Two parameters move thirty shares alike, but for `gap`."""
    signs = np.resize([1, -1], 30)

    def simulator(params, shocks, X):
        index = params[0] + params[1] * (1 + gap * signs)
        return 1.0 * (shocks < index + params[2] * np.repeat([1, -1], 15))

    def shocks(rng, n):
        return rng.normal(size=(n, 30))

    model = SMMEstimator(
        simulator,
        lambda X, y: X,
        shocks=shocks,
        start={"a": 0.1, "b": 0.1, "c": 0.1},
        bounds=[(-2, 2)] * 3,
        n_simulations=1,
        random_state=1,
    )
    return model.fit(simulator([0, 0, 0.3], shocks(np.random.default_rng(0), 500), 0))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_noise_that_passes_for_information_is_named():
    with pytest.warns(IdentificationWarning, match=r"of 'a', 'b' are.*n_simulations"):
        fit = nearly_twins(0.005)
    # A probit's information, halved by the one simulation.
    exact = 1 / (0.005 * np.sqrt(500 * 30 * 0.616 / 2))
    assert fit.std_errors_[1] < 0.8 * exact
    fit = nearly_twins(0.5)
    assert not fit.warnings_
    assert fit.std_errors_[1] == pytest.approx(exact / 100, rel=0.15)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_a_strong_bend_in_a_large_model_is_named():
    def simulator(params, shocks, X):
        return sectors(np.r_[params[:3], np.exp(params[3]) + edge, params[4:]], shocks)

    fit = large(bounds=BOX).fit(DATA)
    edge = fit.params_[3] - 0.7 * fit.std_errors_[3]
    model = large(simulator=simulator, bounds=[*BOX[:3], (-30, 1), *BOX[4:]])
    with pytest.warns(IdentificationWarning, match=r"'param3'.*far from quadratic"):
        model.set_params(start=np.r_[START[:3], -3, START[4:]]).fit(DATA)


def choices(params, shocks, X):
    return (shocks[:, :-1] + params[-1] * shocks[:, -1:] > params[:-1]) * 1.0


def choice_model(points, **options):
    def simulator(params, shocks, X):
        points.add(tuple(params))
        return choices(params, shocks, X)

    model = SMMEstimator(
        simulator,
        lambda X, y: np.column_stack([X, X[:, 1:] * X[:, :-1]]),
        shocks=lambda rng, n: rng.normal(size=(n, 7)),
        start=[0] * 6 + [0.4],
        bounds=[(-3, 3)] * 6 + [(0, 3)],
        n_simulations=2,
        random_state=0,
    )
    shocks = np.random.default_rng(0).normal(size=(300, 7))
    X = choices(np.r_[np.linspace(-1, 1, 6), 0.8], shocks, None)
    return model.set_params(**options), X


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_starts": 3, "inference": "finite-sample"},
        {"bounds": None, "moments": list(range(9))},
        {"calibrated": {"param6": (0.8, 0.05)}, "optimizer": "trf"},
    ],
)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow
def test_any_budget_ends_in_a_fit(options):
    for budget in range(18, 60, 4):
        model, X = choice_model(points := set(), max_evaluations=budget, **options)
        assert np.isfinite(model.fit(X).params_).all()
        assert len(points) <= budget


@pytest.mark.parametrize("weighting", ["two-step", "cue", "el"])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
@pytest.mark.slow_cases
def test_any_budget_ends_in_a_conditional_fit(weighting):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 1))
    y = 1.0 * (0.2 + X[:, 0] + rng.normal(size=150) > 0)
    for budget in range(8, 40, 5):
        fit = SMMEstimator(
            lambda params, shocks, X: 1.0 * (params[0] + params[1] * X[:, 0] > shocks),
            lambda X, y: y[:, None] * X ** np.arange(3),
            start=[0, 0.5],
            weighting=weighting,
            n_simulations=2,
            max_evaluations=budget,
            random_state=0,
        ).fit(X, y)
        assert np.isfinite(fit.params_).all()
        assert fit.n_evaluations_ <= budget


@pytest.mark.parametrize("test", [distance_test, lm_test])
def test_a_test_that_runs_out_of_evaluations_says_so(test):
    model, X = choice_model(set())
    model.set_params(max_evaluations=model.fit(X).n_evaluations_ + 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test(model, X, None, {"param6": 0.3})
    said = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    assert "max_evaluations" in " ".join(said)
