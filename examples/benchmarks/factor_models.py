"""Time two-pass fits of many assets, and measure the coverage of factor models.

    python examples/benchmarks/factor_models.py [--quick] [scale] [coverage] [stocks]

The whole run takes about three minutes of processor time.
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from timing import peak_memory, race, size

from skgmm import LinearFactorModel

PREMIUM = 0.6


def market(rng: np.random.Generator, periods: int, assets: int, gaps: bool) -> Any:
    """With `gaps`, every other asset starts somewhere in the first three quarters."""
    factors = rng.normal(PREMIUM, 2, (periods, 2))
    returns = factors @ rng.uniform(0, 1.5, (2, assets))
    returns += rng.normal(size=returns.shape)
    if gaps:
        starts = rng.integers(periods * 3 // 4, size=assets) * (np.arange(assets) % 2)
        returns[np.arange(periods)[:, None] < starts] = np.nan
    return factors, returns


def scale() -> None:
    print("assets over 120 periods | time, memory | the same with missing returns")
    for assets in (500, 1000, 2000, 4000, 16000):
        cells = []
        for gaps in (False, True):
            data = market(np.random.default_rng(0), 120, size(assets, 150), gaps)
            run = partial(LinearFactorModel(missing="keep").fit, *data)
            cells.append(f"{race(run)[0][0]:.3g} s, {peak_memory(run) / 1e6:.0f} MB")
        print(f"| {assets} | {' | '.join(cells)} |", flush=True)


def covers(method: str, *design: Any) -> Any:
    """Return how often premia and alphas are covered, and how often the fit warns."""
    rng, found = np.random.default_rng(1), []
    for _ in range(size(500, 2)):
        fit = LinearFactorModel(method=method, missing="keep")
        fit.fit(*market(rng, *design))
        premia = np.abs(fit.risk_premia_ - PREMIUM) < 1.96 * fit.risk_premia_std_errors_
        alphas = np.abs(fit.alphas_) < 1.96 * fit.alphas_std_errors_
        found.append([premia.mean(), alphas.mean(), bool(fit.warnings_)])
    return np.mean(found, axis=0)


def coverage() -> None:
    print("periods | assets | gaps | premia, alphas, warns: gmm | two-pass")
    for design in [
        (600, 10, False),
        (120, 10, False),
        (360, 25, False),
        (2000, 25, False),
        (800, 10, True),
    ]:
        cells = [
            ", ".join(f"{share:.1%}" for share in covers(method, *design))
            for method in ("gmm", "two-pass")
        ]
        print(f"| {' | '.join([*map(str, design), *cells])} |", flush=True)


def stocks() -> None:
    print("periods | mean premium | the zero-beta rate is covered | warns of bias")
    rng = np.random.default_rng(5)
    for periods in (60, 240):
        betas, found = rng.normal(1, 0.5, (1, 500)), []
        for _ in range(size(100, 2)):
            factor = rng.normal(PREMIUM, 4, (periods, 1))
            returns = factor @ betas + 12 * rng.normal(size=(periods, 500))
            fit = LinearFactorModel(zero_beta=True).fit(factor, returns)
            covered = abs(fit.params_[0]) < 1.96 * fit.std_errors_[0]
            warns = any("errors in variables" in str(note) for note in fit.warnings_)
            found.append([fit.params_[1], covered, warns])
        print("| {} | {:.2f} | {:.0%} | {:.0%} |".format(periods, *np.mean(found, 0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = scale, coverage, stocks
    for study in [s for s in studies if s.__name__ in sys.argv] or studies:
        study()
