"""Speed of linear fits and of covariance estimators."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import bare
import designs
import numpy as np
import pandas as pd
import polars as pl
from arch.covariance.kernel import QuadraticSpectral
from designs import Array, linear_data, linear_model, with_constant
from linearmodels.iv import IVGMM, IVGMMCUE
from numpy.testing import assert_allclose
from other_programs import timed
from statsmodels.sandbox.regression import gmm
from statsmodels.stats.sandwich_covariance import S_hac_simple
from timing import Race, Rows, peak_memory, race, size

from skgmm import GMMRegressor
from skgmm._results.fit import fit_problem
from skgmm.covariance import HACCovariance, RobustCovariance
from skgmm.inference import wild_test

NAMES = [f"x{j}" for j in range(20)]
EXOGENOUS, EXCLUDED = " + ".join(NAMES[:8]), " + ".join(NAMES[10:])


def ours_linear(X: Any, y: Any, **options: object) -> Callable[[], Any]:
    def run() -> Any:
        fit = linear_model(**options).fit(X, y)
        return fit.params_, fit.std_errors_

    return run


def statsmodels_fit(y: Array, regressors: Array, Z: Array, **options: object) -> Any:
    options = {"wargs": {"centered": False}, "maxiter": 2} | options
    fit = gmm.LinearIVGMM(y, regressors, Z).fit(optim_args={"disp": 0}, **options)
    return fit.params, fit.bse


def peer_matrices(X: Array) -> tuple[Array, Array]:
    return with_constant(X[:, :10]), with_constant(np.delete(X, [8, 9], axis=1))


def linearmodels_fit(
    X: Array, y: Array, kind: Any = IVGMM, **options: object
) -> Callable[[], Any]:
    parts = with_constant(X[:, :8]), X[:, 8:10].copy(), X[:, 10:].copy()

    def run() -> Any:
        fit = kind(y, *parts).fit(**options)
        return fit.params.to_numpy(), fit.std_errors.to_numpy(), fit.j_stat.stat

    return run


def two_step(n: int, **repeats: int) -> Rows:
    X, y = linear_data(size(n))
    matrices, label = peer_matrices(X), f"two-step, n = {n:,}"
    columns = {name: column.copy() for name, column in zip(NAMES, X.T, strict=True)}
    table = pd.DataFrame(columns | {"y": y})

    def from_formula() -> Any:
        formula = f"y ~ {EXOGENOUS} + [x8 + x9 ~ {EXCLUDED}]"
        fit = GMMRegressor(formula=formula).fit(table)
        return fit.params_, fit.std_errors_

    runs = (
        ours_linear(X, y),
        lambda: statsmodels_fit(y, *matrices),
        ours_linear(pd.DataFrame(columns), pd.Series(y)),
        ours_linear(pl.DataFrame(columns), pl.Series(y)),
        from_formula,
    )
    (ours, statsmodels, *tables), results = race(*runs, **repeats)
    # Apart, since it slows whatever runs after it.
    (linearmodels,), found = race(peer := linearmodels_fit(X, y), **repeats)
    for other in results[2:] + found:
        assert_allclose(results[0], other[:2], rtol=1e-8)
    assert_allclose(results[0][0], results[1][0], rtol=1e-8)
    yield Race(label, "statsmodels", ours, statsmodels)
    yield Race(label, "linearmodels", ours, linearmodels)
    kinds = "a pandas frame", "a polars frame", "a formula"
    for kind, seconds in zip(kinds, tables, strict=True):
        share = seconds / statsmodels
        yield f"At n = {n:,}, from {kind}: {share:.2f} of statsmodels' time."
    if n > 10_000:
        ours, theirs = (peak_memory(f) / (X.nbytes + y.nbytes) for f in (runs[0], peer))
        yield (
            f"Extra memory is {ours:.2g} times the input; in linearmodels {theirs:.2g}."
        )


def large() -> Rows:
    return two_step(1_000_000, rounds=10)


def small() -> Rows:
    return two_step(500, rounds=15, calls=20)


def fixed_costs() -> Rows:
    X, y = linear_data(500)
    matrices, model = peer_matrices(X), linear_model()
    stages = {
        "the bare arithmetic": lambda: bare.Estimator().fit(X, y).std_errors_,
        "make_problem": lambda: model.make_problem(X, y),
        "that and the engine": lambda: fit_problem(model.make_problem(X, y)),
        "a whole fit": lambda: model.fit(X, y).std_errors_,
        "a whole fit of 50 rows": lambda: model.fit(X[:50], y[:50]),
    }
    (theirs, *times), results = race(
        lambda: statsmodels_fit(y, *matrices), *stages.values(), rounds=15, calls=20
    )
    assert_allclose(results[1], results[4], rtol=1e-8)
    for stage, seconds in zip(stages, times, strict=True):
        yield f"At n = 500, {stage}: {seconds / theirs:.2f} of statsmodels' time."


def other_programs() -> Rows:
    for n in (500, 100_000):
        X, y = linear_data(size(n))
        frame = pd.DataFrame(X, columns=NAMES).assign(y=y)
        regressors, Z = " ".join(NAMES[:10]), " ".join(NAMES[:8] + NAMES[10:])
        formula = f"y ~ {EXOGENOUS} + x8 + x9"
        for program, peer, label, options, command in [
            (
                "gretl",
                "gretl",
                "2SLS",
                {"weighting": "one-step"},
                f"tsls y const {regressors} ; const {Z} --robust --quiet",
            ),
            (
                "R",
                "R's gmm",
                "two-step",
                {},
                f"coef(gmm({formula}, ~ {EXOGENOUS} + {EXCLUDED}, data = d, vcov = "
                '"MDS", '
                "centeredVcov = FALSE))",
            ),
        ]:
            if found := timed(program, frame, command):
                (ours,), results = race(ours_linear(X, y, **options), rounds=10)
                assert_allclose(results[0][0], found[1], rtol=1e-6)
                yield Race(f"{label}, n = {n:,}", peer, ours, found[0])
    command = f"sqrt(diag(NeweyWest(lm({formula}, d), lag = 50, prewhite = FALSE)))"
    if found := timed("R", frame, command):
        (ours,), (fit,) = race(lambda: GMMRegressor(bandwidth=50).fit(X[:, :10], y))
        assert_allclose(fit.std_errors_, found[1], rtol=1e-6)
        yield Race("OLS, Bartlett 50 lags, n = 100,000", "R's sandwich", ours, found[0])


def two_stage() -> Rows:
    formula, feols = (
        f"y ~ {EXOGENOUS} | x8 ~ {EXCLUDED}",
        import_module("pyfixest").feols,
    )
    model = GMMRegressor(formula=formula, weighting="one-step", inference="dof")
    for n in (500, 1_000_000):
        X, y = linear_data(size(n))
        frame = pd.DataFrame(X, columns=NAMES).assign(y=y)
        times, (fit, peer) = race(
            lambda frame=frame: model.fit(frame),
            lambda frame=frame: feols(formula, frame, vcov="hetero"),
        )
        assert_allclose(fit.std_errors_[-1], peer.se()["x8"], rtol=1e-6)
        yield Race(f"2SLS from a formula, n = {n:,}", "pyfixest", *times)


def kernel() -> Rows:
    X, y = linear_data(size(200_000, 20_000))
    matrices, options = peer_matrices(X), {"maxlag": 50, "centered": False}
    times, results = race(
        ours_linear(X, y, bandwidth=50),
        lambda: statsmodels_fit(y, *matrices, weights_method="hac", wargs=options),
    )
    # Its variance is the efficient form, which nears the sandwich as n grows.
    assert_allclose(*results, rtol=20 / len(y))
    yield Race("two-step, Bartlett 50 lags, n = 200,000", "statsmodels", *times)


def bartlett() -> Rows:
    G = designs.moment_series(size(1_000_000, 20_000), 20)

    def ours(lags: int) -> Callable[[], Array]:
        return lambda: HACCovariance(bandwidth=lags, center=False).fit(G).covariance_

    times, results = race(
        ours(100), lambda: S_hac_simple(G, 100) / len(G), ours(10), ours(10_000)
    )
    assert_allclose(results[0], results[1], atol=1e-10)
    yield Race("Bartlett S, 1,000,000 by 20, 100 lags", "statsmodels", *times[:2])
    yield f"10,000 Bartlett lags take {times[3] / times[2]:.2f} times as long as 10."


def spectral() -> Rows:
    G = designs.moment_series(size(20_000), 10)
    times, results = race(
        lambda: HACCovariance("quadratic-spectral", 20).fit(G).covariance_,
        lambda: QuadraticSpectral(G, bandwidth=20).cov.long_run,
    )
    assert_allclose(*results, atol=1e-10)
    yield Race("quadratic spectral S, 20,000 by 10", "arch", *times)


def cue() -> Rows:
    X, y = linear_data(size(20_000))
    model = linear_model(weighting="cue", covariance=RobustCovariance(center=True))
    times, (fit, peer) = race(lambda: model.fit(X, y), linearmodels_fit(X, y, IVGMMCUE))
    # J is not compared, since linearmodels 6 reports it with an uncentred weight.
    assert_allclose(fit.params_, peer[0], rtol=0, atol=1e-3 * fit.std_errors_.min())
    yield Race("linear CUE, n = 20,000", "linearmodels", *times)


def few_clusters() -> Rows:
    X, y = linear_data(size(1_000_000))
    X = np.column_stack([X, np.random.default_rng(0).integers(50, size=len(X))])
    model = linear_model(clusters=20, weighting="one-step")
    (plain, adjusted, wild), _ = race(
        lambda: model.fit(X, y),
        lambda: linear_model(clusters=20, weighting="one-step", leverage="cr2").fit(
            X, y
        ),
        lambda: wild_test(model, X, y, {"x8": 1}),
    )
    yield (
        f"On 1,000,000 rows in 50 clusters, CR2 takes {adjusted / plain:.2g} times as "
        "long as a plain clustered fit, and a wild test of 9,999 draws "
        f"{wild / plain:.2g}."
    )


WORKLOADS = [
    large,
    small,
    fixed_costs,
    other_programs,
    two_stage,
    kernel,
    bartlett,
    spectral,
    cue,
    few_clusters,
]
