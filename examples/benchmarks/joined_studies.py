"""Coverage of two-step errors, of tests across fits, and of simultaneous bands."""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from scipy.stats import norm

from skgmm import GeneralizedLinearGMM, GMMRegressor, SequentialGMM
from skgmm.inference import stack

N = 1000


def _covers(model: SequentialGMM, frame: pd.DataFrame, name: str) -> list[bool]:
    """Tell whether 1 is covered, with and without the first step's noise."""
    fits = model.fit(frame), model.second_
    return [low < 1 < high for fit in fits for low, high in fit.conf_int(params=name)]


def control_function(rng: np.random.Generator) -> list[bool]:
    z, v = rng.normal(0, 0.5, (2, N))
    frame = pd.DataFrame({"z": z, "x": z + v, "y": rng.poisson(np.exp(1 + z + 2 * v))})
    model = SequentialGMM(
        GMMRegressor(formula="x ~ z"),
        GeneralizedLinearGMM(formula="y ~ x + v"),
        lambda first, X: X.assign(v=X["x"] - first.predict(X)),
    )
    return _covers(model, frame, "x")


def selection(rng: np.random.Generator) -> list[bool]:
    x, z, u = rng.normal(size=(3, N))
    frame = pd.DataFrame({"x": x, "z": z, "seen": (x + z + u > 0) * 1, "y": x + u})

    def with_mills_ratio(first: GeneralizedLinearGMM, X: pd.DataFrame) -> pd.DataFrame:
        index = first.intercept_ + X[["x", "z"]] @ first.coef_
        return X.assign(mills=norm.pdf(index) / norm.cdf(index))[X["seen"] == 1]

    probit = GeneralizedLinearGMM(formula="seen ~ x + z", link="probit")
    second = GMMRegressor(formula="y ~ x + mills")
    return _covers(SequentialGMM(probit, second, with_mills_ratio), frame, "x")


def weighting(rng: np.random.Generator) -> list[bool]:
    x, u = rng.normal(size=(2, N))
    d = (rng.random(N) < special.expit(x / 2)) * 1

    def with_weights(first: GeneralizedLinearGMM, X: pd.DataFrame) -> pd.DataFrame:
        return X.assign(w=1 / np.abs(1 - X["d"] - first.predict(X)))

    logit = GeneralizedLinearGMM(formula="d ~ x", link="logit")
    model = SequentialGMM(logit, GMMRegressor(formula="y ~ d"), with_weights, "w")
    return _covers(model, pd.DataFrame({"x": x, "d": d, "y": d + 2 * x + u}), "d")


def overlap(rng: np.random.Generator) -> list[bool]:
    firm = np.arange(N) % 100
    x, u = rng.normal(size=(2, N)) + rng.normal(size=(2, 100))[:, firm]
    frame = pd.DataFrame({"x": x, "y": x + u, "firm": firm})
    model = {"formula": "y ~ x", "clusters": "firm", "inference": "dof"}
    samples = {"a": frame[:600], "b": frame[400:]}
    fits = {name: (GMMRegressor(**model).fit(X), X) for name, X in samples.items()}
    joint = stack(fits), stack(fits, independent=True)
    return [each.wald_test("a.x = b.x").pvalue > 0.05 for each in joint]


def band(rng: np.random.Generator) -> list[bool]:
    firm, year = np.divmod(np.arange(N), 10)
    y = rng.normal(size=(N // 10, 10)).cumsum(axis=1).ravel()
    fit = GMMRegressor(
        formula="y ~ i(year, treated, ref=4) | firm + year",
        clusters="firm",
        inference="dof",
    ).fit(pd.DataFrame({"y": y, "firm": firm, "year": year, "treated": firm % 2}))
    limits = fit.conf_int(simultaneous=True), fit.conf_int()
    return [bool((each.prod(axis=1) < 0).all()) for each in limits]


def coverage(study: Callable[[np.random.Generator], list[bool]], count: int) -> None:
    generators = np.random.default_rng(0).spawn(count)
    hits = Parallel(n_jobs=-1 if count > 10 else 1)(map(delayed(study), generators))
    print(study.__name__, np.mean(hits, axis=0).round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    replications = 2 if parser.parse_args().quick else 1000
    for each in control_function, selection, weighting, overlap, band:
        coverage(each, replications)
