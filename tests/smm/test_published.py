"""Moments without their data: their precision, simulation noise, and the tools."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from models import within_monte_carlo_error
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skgmm import MinimumDistance, SMMEstimator, inference, plot
from skgmm.exceptions import CovarianceWarning, DataWarning
from skgmm.resampling import bootstrap

X = np.random.default_rng(0).normal(1, 2, size=(500, 1))


def powers(X, y):
    return X ** np.arange(1, 5)


def normal_powers(params):
    m, v = params[0], params[1] ** 2
    return [m, m**2 + v, m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2]


def normal(params, shocks, X):
    return params[0] + params[1] * shocks


def firm_years(params, shocks, X):
    return np.repeat(params[0] + shocks, 20)[:, None]


def mean(X, y):
    return [X.mean()]


G, START = powers(X, None), {"mu": 0.5, "sd": 1.5}
VALUES, COV = G.mean(axis=0), np.cov(G.T, ddof=0) / len(G)
MODEL = MinimumDistance(normal_powers, powers, start=START)


def shifted(simulator=firm_years, **options):
    return SMMEstimator(simulator, mean, start=[0.0], random_state=0, **options)


@pytest.mark.parametrize(
    ("options", "n_samples", "noise"),
    [
        ({"n_simulations": 1}, 500, 1),
        ({"n_simulations": 2}, 125, 2),
        ({"n_simulations": 2, "variance_reduction": "antithetic"}, 500, 0),
        ({"shocks": np.random.default_rng(1).normal(size=(100, 5))}, None, 1),
    ],
)
def test_the_noise_of_a_simulated_panel_is_measured(options, n_samples, noise):
    model = shifted(**options).fit_moments([1.0], [[1 / 500]], n_samples)
    assert model.std_errors_[0] == pytest.approx(np.sqrt((1 + noise) / 500), rel=0.1)


def test_moments_from_samples_of_two_sizes():
    def simulator(params, shocks, X):
        return params + shocks

    model = SMMEstimator(
        simulator,
        lambda X, y: X.mean(axis=0),
        shocks=lambda rng, n: rng.normal(size=(n, 2)),
        start=[0, 0],
        n_simulations=1,
        simulation_length=400,
        random_state=0,
    )
    errors = np.sqrt(1 / np.array([100, 10_000]))
    for n, correlations in itertools.product([None, 100], ["independent", "auto"]):
        model.fit_moments([1, 2], None, n, errors, correlations=correlations)
        assert_allclose(model.std_errors_, np.sqrt(errors**2 + 1 / 400), rtol=0.1)


def test_a_fit_to_data_measures_the_noise_of_samples_unlike_them():
    sample = np.random.default_rng(0).normal(size=(500, 1))
    fit = shifted(n_simulations=1).fit(sample)
    assert fit.std_errors_[0] == pytest.approx(np.sqrt(2 / 500), rel=0.1)
    assert "measured" in fit.summary().conventions["Simulation"]


def test_too_few_given_shocks_cannot_show_their_noise():
    shocks = np.random.default_rng(0).normal(size=(2, 50))
    for count, said in ((1, "cannot be measured"), (2, "roughly measured")):
        with pytest.warns(CovarianceWarning, match=said):
            shifted(shocks=shocks[:count]).fit_moments([1.0], [[0.02]], 50)
    with pytest.raises(ValueError, match="one entry of `shocks`"):
        shifted(shocks=shocks[:1]).fit_moments([1.0], [[0.02]])


@pytest.mark.slow
def test_intervals_cover_with_one_simulated_panel():
    rng, covered = np.random.default_rng(0), []
    for seed in range(200):
        model = shifted(n_simulations=1, n_covariance_draws=50)
        model.set_params(random_state=seed)
        low, high = model.fit_moments([rng.normal(1, 0.1)], [[0.01]], 100).conf_int()[0]
        covered.append(low < 1 < high)
    assert within_monte_carlo_error(covered, 0.95)


def test_no_result_needs_the_size_of_the_sample():
    given, without = (clone(MODEL).fit_moments(VALUES, COV, n) for n in (500, None))
    assert without.n_samples_ is None
    assert_allclose(without.params_, given.params_, rtol=1e-7)
    assert_allclose(without.cov_params_, given.cov_params_, rtol=1e-5)
    assert_allclose(without.moment_covariance_, COV)
    assert "effective observations" not in str(without.summary())
    with pytest.raises(ValueError, match="`n_samples`"):
        inference.select_moments(without)
    assert inference.select_moments(without, criterion="aic").best


def test_estimates_bring_their_covariance():
    estimates = MinimumDistance(moment_func=powers).fit(X).delta_method(lambda p: p)
    fit = clone(MODEL).fit_moments(estimates)
    assert_allclose(fit.cov_params_, clone(MODEL).fit(X).cov_params_, rtol=1e-5)


def test_standard_errors_alone_leave_the_correlations_unknown():
    errors, cov = np.sqrt(COV.diagonal()), np.diag(COV.diagonal())
    for said, meant in (("auto", "unknown"), ("independent", "known")):
        fit = clone(MODEL).fit_moments(VALUES, std_errors=errors, correlations=said)
        same = clone(MODEL).fit_moments(VALUES, cov, correlations=meant)
        assert_allclose(fit.std_errors_, same.std_errors_)


@pytest.mark.parametrize(
    ("model", "given", "said"),
    [
        (MODEL, {}, "as `cov`, or as `std_errors`"),
        (MODEL, {"cov": COV, "std_errors": [1] * 4}, "once"),
        (MODEL, {"std_errors": [1] * 4, "correlations": "known"}, "needs `cov`"),
        (MODEL, {"std_errors": [1, 1, -1, 1]}, "zero or more"),
        (MODEL, {"std_errors": [1, 1]}, "`std_errors` lacks"),
        (clone(MODEL).set_params(inference="dof"), {"cov": COV}, "`n_samples`"),
        (SMMEstimator(normal, powers, start=START), {"cov": COV}, "simulation_length"),
    ],
)
def test_what_is_not_said_is_asked_for(model, given, said):
    with pytest.raises(ValueError, match=said):
        clone(model).fit_moments(VALUES, **given)


def test_standard_errors_are_matched_by_label():
    model = SMMEstimator(
        normal, lambda X, y: {"a": X.mean(), "b": X.std()}, start=START, random_state=0
    )
    values, errors = {"a": 0.25, "b": 0.75}, pd.Series({"b": 0.2, "a": 0.1})
    fit = model.fit_moments(values, None, 500, errors, correlations="independent")
    assert_allclose(fit.std_errors_, [0.1, 0.2], rtol=0.05)
    with pytest.raises(ValueError, match="`std_errors`"):
        model.fit_moments(pd.Series(values), None, 500, errors[:1])


NULL = {"sd": 1.9}
TOOLS = {
    "distance": lambda *a: inference.distance_test(*a, restrictions=NULL).statistic,
    "lm": lambda *a: inference.lm_test(*a, restrictions=NULL).statistic,
    "c": lambda *a: inference.c_test(*a, moments=[3]).statistic,
    "ar": lambda *a: inference.anderson_rubin_test(*a, params=NULL).statistic,
    "k": lambda *a: inference.kleibergen_test(*a, params=NULL).statistic,
    "set": lambda *a: (
        inference.robust_confidence_set(*a, param=1, grid=[1.5, 2, 3]).intervals
    ),
    "selection": lambda *a: inference.select_moments(*a)["bic"],
    "profile": lambda *a: inference.profile(*a, name="sd").interval,
    "plot": lambda *a: plot.ObjectiveDisplay.from_estimator(*a, params=1).values,
}


@pytest.fixture(scope="module")
def fits():
    published = clone(MODEL).fit_moments(VALUES, COV, len(X))
    return pickle.loads(pickle.dumps(published)), clone(MODEL).fit(X)


@pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)
@pytest.mark.slow_cases
def test_a_tool_gives_what_it_does_with_the_data(tool, fits):
    published, fit = fits
    assert_allclose(tool(published), tool(fit, X), rtol=1e-4)
    with pytest.warns(DataWarning, match="given X.*not to the moments"):
        assert_allclose(tool(published, X), tool(fit, X), rtol=1e-4)
    with pytest.raises(ValueError, match="pass X"):
        tool(fit)


def test_tools_of_a_simulated_model_keep_its_shocks():
    fit = SMMEstimator(normal, powers, start=START, n_covariance_draws=20)
    fit.fit_moments(VALUES, COV, len(X))
    test = inference.distance_test(fit, None, None, {"sd": fit.params_[1]})
    assert test.statistic < 1e-4
    assert_allclose(fit.moment_contributions()[0], fit.moment_means_)


def test_what_needs_rows_names_fit_moments(fits):
    fit, tools = fits[0], (bootstrap, inference.stability_test, inference.wild_test)
    methods = type(fit).influence, type(fit).score
    for tool, data in itertools.product(tools + methods, [(), (X,)]):
        with pytest.raises(ValueError, match="fitted by fit_moments"):
            tool(fit, *data)
    assert pickle.loads(pickle.dumps(fit)).fit(X).influence(X).shape == (500, 2)


def test_tests_under_unknown_correlations_take_the_worst_case():
    A, errors = np.array([[1.0, 0], [1, 1], [2, -1], [0, 1]]), np.array([1, 2, 1, 0.5])
    fit = MinimumDistance(lambda p: A @ p, start=[0, 0])
    fit.fit_moments([5.0, 2, 4, -1], std_errors=errors)
    wald = fit.wald_test({0: 0})
    for test in (inference.distance_test, inference.lm_test, inference.kleibergen_test):
        assert test(fit, None, None, {0: 0}).pvalue == pytest.approx(wald.pvalue, 1e-4)
    assert_allclose(inference.profile(fit, name=0).interval, fit.conf_int()[0], 1e-4)
    # The C test compares the first moment with its prediction from the others.
    weights = np.append(
        1, -A[0] @ np.linalg.pinv(A[1:] / errors[1:, None]) / errors[1:]
    )
    z = weights @ fit.data_moments_ / (np.abs(weights) @ errors)
    assert inference.c_test(fit, moments=[0]).pvalue == pytest.approx(
        2 * stats.norm.sf(abs(z))
    )
    whole = inference.anderson_rubin_test(fit, params=[0, 0])
    assert whole.pvalue == pytest.approx(stats.chi2.sf(whole.statistic / 4, 1))


def by_label(kind, result):
    if kind == "formula":
        return MinimumDistance(lambda p: result(p[0]), start=[0.5])
    return SMMEstimator(
        lambda p, shocks, X: p[0] + 1e-9 * shocks,
        lambda X, y: result(X.mean()),
        start=[0.5],
        n_simulations=2,
        n_covariance_draws=20,
        simulation_length=50,
    )


@pytest.mark.parametrize("kind", ["formula", "simulator"])
@pytest.mark.parametrize("name", [None, "h"])
@pytest.mark.parametrize("labels", [[2, 0, 1], [0, 1, 2], [30, 10, 20]])
@pytest.mark.slow_cases
def test_whole_numbers_are_labels_everywhere(kind, name, labels):
    index = pd.Index(labels, name=name)
    values, slopes, errors = (
        pd.Series(v, index) for v in ([1, 0.6, 0.4], [1.0, 3, 2], [1.0, 2, 3])
    )
    cov = pd.DataFrame(np.diag(errors**2), index, index)
    expected = (slopes * values / errors**2).sum() / ((slopes / errors) ** 2).sum()
    for order in sorted(labels), labels[::-1]:
        model = by_label(kind, lambda m, order=order: m * slopes.loc[order])
        for given in (
            {"cov": cov.loc[order, order]},
            {"cov": cov.loc[order]},
            {"cov": pd.DataFrame(cov.loc[order, order].to_numpy(), columns=order)},
            {"std_errors": errors.loc[order]},
            {"std_errors": errors.loc[order].to_dict()},
        ):
            model.fit_moments(values, **given, correlations="independent")
            assert_allclose(model.params_, expected, rtol=1e-6)
    if labels != [0, 1, 2]:
        with pytest.raises(ValueError, match=r"`std_errors`|their precision"):
            model.fit_moments(values, std_errors=errors.set_axis(index + 1))


@pytest.mark.parametrize("kind", ["formula", "simulator"])
def test_tables_and_their_levels_are_matched_by_label(kind):
    table = pd.DataFrame({"y": [1, 0.6, 0.4], "r": [3, 2, 5]}, [2, 0, 1])
    errors = 1 + table
    model = by_label(kind, lambda m: m * table.sort_index())
    model.fit_moments(table, std_errors=errors.sort_index(), correlations="independent")
    expected = [1, np.sum((table / errors).to_numpy() ** 2) ** -0.5]
    assert_allclose([*model.params_, *model.std_errors_], expected, rtol=1e-6)
    values, errors = (t.stack().rename_axis(["h", "of"]) for t in (table, errors))
    swapped = errors.swaplevel().sort_index()
    cov = pd.DataFrame(np.diag(swapped**2), swapped.index, swapped.index)
    model = by_label(kind, lambda m: m * values).fit_moments(values, cov)
    assert_allclose([*model.params_, *model.std_errors_], expected, rtol=1e-6)


@pytest.mark.parametrize("correlations", ["independent", "unknown"])
def test_a_moment_without_error_is_met_or_refused(correlations):
    values, errors = np.array([1, 0.62, 0.55, 0.3]), np.array([0, 0.05, 0.05, 0.05])
    given = {"values": values, "std_errors": errors, "correlations": correlations}
    model = MinimumDistance(
        lambda p: p[0] * p[1] ** np.arange(4), start={"a": 0.8, "rho": 0.5}
    )
    for numbers in values, 0.6 ** np.arange(4):
        with pytest.raises(ValueError, match=r"'m0' have a standard error of zero"):
            model.fit_moments(**given | {"values": numbers})
    with pytest.raises(ValueError, match="standard error of zero"):
        clone(model).set_params(moments=[0, 1, 2]).fit_moments(**given)
    diagonal = clone(model).set_params(weighting="one-step")
    with pytest.raises(ValueError, match="standard error of zero"):
        diagonal.fit_moments(**given)
    diagonal.set_params(initial_weight="identity").fit_moments(**given)
    clone(model).set_params(moments=[1, 2, 3]).fit_moments(**given)
    rest = MinimumDistance(lambda p: p[0] ** np.arange(1, 4), start=[0.5])
    rest.fit_moments(values[1:], std_errors=errors[1:], correlations=correlations)
    built_in = MinimumDistance(lambda p: p[0] ** np.arange(4), start=[0.5])
    for fit in model.set_params(restrictions="a = 1"), built_in:
        fit.fit_moments(**given)
        assert_allclose(fit.params_[-1], rest.params_, rtol=1e-6)
        assert_allclose(fit.std_errors_[-1], rest.std_errors_, rtol=1e-5)
        assert_allclose(fit.j_test().pvalue, rest.j_test().pvalue, rtol=1e-5)


def test_the_cue_needs_no_sample_size():
    model = clone(MODEL).set_params(weighting="cue", calibrated={"sd": (2, 0.1)})
    fits = [clone(model).fit_moments(VALUES, COV, n) for n in (None, 500)]
    assert_allclose(fits[0].params_, fits[1].params_, rtol=1e-5)
    assert_allclose(fits[0].std_errors_, fits[1].std_errors_, rtol=1e-4)


def test_worst_case_estimates_are_standard_errors_alone():
    first = clone(MODEL).fit_moments(VALUES, std_errors=np.sqrt(COV.diagonal()))
    values = first.delta_method(["mu", "sd"])
    second = MinimumDistance(lambda p: [p[0] + p[1], p[0] - p[1]], start=[1, 0])
    assert_allclose(second.fit_moments(values).std_errors_, first.std_errors_.mean())
    with pytest.raises(ValueError, match="worst-case Estimates"):
        second.fit_moments(values, correlations="known")


def test_weak_identification_tests_pass_over_a_moment_that_is_always_met():
    values, errors = np.array([1, 0.82, 0.61, 0.5]), np.array([0, 0.05, 0.05, 0.05])
    found = []
    for lags in np.arange(4), np.arange(1, 4):
        model = MinimumDistance(lambda p, lags=lags: p[0] ** lags, start={"rho": 0.5})
        model.fit_moments(values[lags], np.diag(errors[lags] ** 2))
        found.append(inference.anderson_rubin_test(model, params={"rho": 0.75}))
    assert found[0].df == found[1].df
    assert found[0].statistic == pytest.approx(found[1].statistic)
