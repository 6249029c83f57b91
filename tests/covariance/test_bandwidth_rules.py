"""The automatic bandwidths against their formulas, written out term by term."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.signal import lfilter

from skgmm import GMMRegressor
from skgmm.covariance import HACCovariance


class Constants(NamedTuple):
    order: int  # 1 - k(x) grows like x to this power
    factor: float
    pilot_rate: float
    area: float  # under k(x) squared
    offset: int  # lag j weighs k(j / (bandwidth + offset))


KERNELS = {
    "bartlett": Constants(1, 1.1447, 2 / 9, 2 / 3, 1),
    "parzen": Constants(2, 2.6614, 4 / 25, 151 / 280, 1),
    "quadratic-spectral": Constants(2, 1.3221, 2 / 25, 1, 0),
    "tukey-hanning": Constants(2, 1.7462, 4 / 25, 3 / 4, 1),
    "truncated": Constants(2, 0.6611, 4 / 25, 2, 0),
}
WEIGHTS = np.array([1.0, 0.5, 3.0])


def series(n, roots=(0.7, -0.4, 0.3)):
    """Return centred ARMA(1, 1) columns of unequal size."""
    shocks = np.random.default_rng(0).normal(size=(len(roots), n))
    G = [lfilter([1, 0.3], [1, -r], e) for r, e in zip(roots, shocks, strict=True)]
    G = np.transpose(G) * np.arange(1, len(roots) + 1)
    return G - G.mean(axis=0)


def width(G, kernel, rule, **options):
    fit = HACCovariance(kernel, rule, **options).fit(G)
    return fit.bandwidth_ + KERNELS[kernel].offset


def andrews(G, weights, kernel):
    order, factor, *_ = KERNELS[kernel]
    top = bottom = 0
    for g, weight in zip(G.T, weights, strict=True):
        rho, level = np.polyfit(g[:-1], g[1:], 1)
        sigma4 = np.mean((g[1:] - level - rho * g[:-1]) ** 2) ** 2
        if order == 1:
            top += weight * 4 * rho**2 * sigma4 / ((1 - rho) ** 6 * (1 + rho) ** 2)
        else:
            top += weight * 4 * rho**2 * sigma4 / (1 - rho) ** 8
        bottom += weight * sigma4 / (1 - rho) ** 4
    return factor * (top / bottom * len(G)) ** (1 / (2 * order + 1))


def newey_west(h, n, kernel, pilot=4):
    order, factor, rate, *_ = KERNELS[kernel]
    last = int(pilot * (n / 100) ** rate)
    gamma = {j: h[abs(j) :] @ h[: len(h) - abs(j)] for j in range(-last, last + 1)}
    ratio = sum(abs(j) ** order * g for j, g in gamma.items()) / sum(gamma.values())
    return factor * (ratio**2 * n) ** (1 / (2 * order + 1))


@pytest.mark.parametrize("kernel", KERNELS)
def test_andrews_rule(kernel):
    G = series(400)
    assert width(G, kernel, "andrews", bandwidth_weights=WEIGHTS) == pytest.approx(
        andrews(G, WEIGHTS, kernel), rel=1e-9
    )
    assert width(G, kernel, "andrews") == pytest.approx(
        andrews(G / G.std(axis=0), np.ones(3), kernel), rel=1e-9
    )


# The pilot's lags are rounded down, so only a long series tells their rates apart.
@pytest.mark.parametrize("n", [400, 30_000])
@pytest.mark.parametrize("kernel", KERNELS)
def test_newey_wests_rule(kernel, n):
    G = series(n)
    assert width(G, kernel, "newey-west", bandwidth_weights=WEIGHTS) == pytest.approx(
        newey_west(G @ WEIGHTS, n, kernel), rel=1e-9
    )
    assert width(G, kernel, "newey-west") == pytest.approx(
        newey_west((G / G.std(axis=0)).sum(axis=1), n, kernel), rel=1e-9
    )


@pytest.mark.parametrize("kernel", ["bartlett", "quadratic-spectral"])
def test_after_prewhitening_the_rules_see_the_residuals(kernel):
    G, options = series(400), {"prewhiten": True, "bandwidth_weights": WEIGHTS}
    E = G[1:] - G[:-1] @ np.linalg.lstsq(G[:-1], G[1:])[0]
    assert width(G, kernel, "andrews", **options) == pytest.approx(
        andrews(E, WEIGHTS, kernel), rel=1e-9
    )
    assert width(G, kernel, "newey-west", **options) == pytest.approx(
        newey_west(E @ WEIGHTS, 400, kernel, pilot=3), rel=1e-9
    )


# The truncated kernel's S is indefinite at such widths; only the width matters here.
@pytest.mark.filterwarnings("ignore:The moments' covariance is indefinite")
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_testing_rule(kernel):
    """A width b is worth n / (b area) cosine terms, or degrees of freedom."""
    n, area = 400, KERNELS[kernel].area
    terms = 0.4 * n ** (2 / 3)
    usual = 1.3 * np.sqrt(n) if kernel == "bartlett" else n / (terms * area)
    # The package integrates the kernel numerically, to about five digits.
    assert width(series(n, [0.1, 0]), kernel, "testing") == pytest.approx(usual, 1e-4)
    assert width(series(n, [0] * 16), kernel, "testing") == pytest.approx(
        n / (2 * 16 * area), 1e-4
    )
    persistent = series(n, [0.95])
    assert andrews(persistent, [1], kernel) > usual
    assert width(persistent, kernel, "testing") == pytest.approx(
        andrews(persistent, [1], kernel), rel=1e-9
    )


def test_a_users_kernel_gets_the_factor_of_its_slope_and_area():
    G = series(400)
    fit = HACCovariance(lambda x: np.maximum(1 - x * x, 0)).fit(G)
    factor = (2 / (16 / 15)) ** (1 / 5)
    rest = andrews(G / G.std(axis=0), np.ones(3), "parzen") / KERNELS["parzen"].factor
    assert fit.bandwidth_ + 1 == pytest.approx(factor * rest, rel=1e-4)


def test_a_kernel_alone_takes_the_rule_that_suits_the_inference():
    G = series(400, [0.3, 0])
    model = GMMRegressor(exogenous=[], kernel="bartlett")
    assert model.fit(G, G[:, 0]).bandwidth_ + 1 == pytest.approx(
        andrews(G[:, :1], [1], "bartlett")
    )
    model.set_params(inference="finite-sample")
    assert model.fit(G, G[:, 0]).bandwidth_ + 1 == pytest.approx(1.3 * 20)
