"""Tails of two distributions that SciPy lacks."""

from functools import lru_cache

import numpy as np
from scipy import integrate, linalg, optimize, special

from skgmm._utils.linalg import Array

# Cells between zero and the barrier; the error falls with their square.
CELLS = 120
# Smaller probabilities drown in the rounding of the eigenvalues.
SMALLEST = 1e-8
# A walk seen at steps of one deviation crosses a barrier as a continuous one crosses a
# barrier so much further away (Siegmund 1985).
OVERSHOOT = 0.5826


def weighted_chi2_tail(x: float, weights: Array) -> float:
    """Return P(sum of weights times independent chi-squared(1) > x).

    The moment generating function is inverted along a ray from its saddle point, which
    keeps the digits of a small tail.
    """
    if not x > 0:
        return 1.0
    x, w = x / weights.max(), weights / weights.max()

    def log_integrand(z: complex) -> complex:
        return -np.log(1 - 2 * w * z).sum() / 2 - z * x - np.log(z)

    def slope(z: float) -> float:
        return (w / (1 - 2 * w * z)).sum() - x - 1 / z

    saddle = optimize.brentq(slope, 1e-300, 0.5 - min(0.25 / (x + 4), 1e-3))
    width = (2 * np.sum((w / (1 - 2 * w * saddle)) ** 2) + saddle**-2) ** -0.5
    ray, peak = width * np.exp(0.4j * np.pi), log_integrand(saddle).real

    def along(t: float) -> float:
        return (
            np.exp(log_integrand(saddle + np.sinh(t) * ray) - peak) * ray * np.cosh(t)
        ).imag

    return min(
        np.exp(peak)
        * integrate.quad(along, 0, 50, points=[1, 3], limit=200)[0]
        / np.pi,
        1.0,
    )


# The search for a critical value visits the same barriers in every sample of a study.
@lru_cache(256)
def _crossing(barrier: float, df: int, span: float) -> float:
    """Return the chance that the norm of a stationary Ornstein-Uhlenbeck process starts
    below the barrier and reaches it, by the eigenvalues of its generator on a grid.
    """
    lowest = np.sqrt(special.chdtri(df, 1 - 1e-12))
    if barrier <= lowest:
        return 0.0
    points, h = np.linspace(lowest * (df > 4), barrier, 2 * CELLS + 1, retstep=True)
    log_density = special.xlogy(df - 1, points[1:]) - points[1:] ** 2 / 2
    log_density -= (df / 2 - 1) * np.log(2) + special.gammaln(df / 2)
    leading = np.exp(log_density[-1]) / (2 * barrier) * ((barrier**2 - df) * span + 2)
    if barrier**2 > df and special.chdtrc(df, barrier**2) + leading < SMALLEST:
        return float(leading)
    cell, edge = log_density[::2], log_density[1::2]
    up, down = np.exp(edge - cell), np.append(0, np.exp(edge[:-1] - cell[1:]))
    up[-1] *= 2  # the barrier is half a cell from the last centre
    beside = -np.exp(edge[:-1] - (cell[:-1] + cell[1:]) / 2)
    rates, shapes = linalg.eigh_tridiagonal(up + down, beside)
    shares = np.square(np.sqrt(2 * h * np.exp(cell)) @ shapes)
    return float(shares @ -np.expm1(-rates * span / (8 * h * h)))


def supremum_tail(x: float, df: int, shares: Array, extra: int = 0) -> float:
    """Return P(max over `shares` s of |B(s)|² / (s (1 - s)) > x) (Andrews 1993).

    B is a Brownian bridge of `df` dimensions. An independent chi-squared on `extra`
    degrees of freedom is added to the maximum, as in Hall and Sen's (1999) test.
    """
    if extra:
        # The square root takes the pole out of the density on one degree of freedom.
        nodes, weights = special.roots_legendre(24)
        top = np.sqrt(min(x, special.chdtri(extra, 1e-12)))
        r = top * (nodes + 1) / 2
        log_density = (extra - 1) * np.log(r) - r * r / 2 - special.gammaln(extra / 2)
        density = np.exp(log_density - (extra / 2 - 1) * np.log(2))
        tails = [supremum_tail(x - value, df, shares) for value in r * r]
        return min(
            float(special.chdtrc(extra, x) + top / 2 * (weights * density) @ tails), 1.0
        )
    single, steps = special.chdtrc(df, x), np.diff(special.logit(shares))
    if not len(steps) or not x > 0:
        return float(single)
    barrier = np.sqrt(x) + OVERSHOOT * np.sum(steps**1.5) / steps.sum()
    # Each end stands for half a step beyond it.
    span = steps.sum() + (steps[0] + steps[-1]) / 2
    tail = special.chdtrc(df, barrier**2) + _crossing(barrier, df, span)
    return float(np.clip(tail, single, min(len(shares) * single, 1)))
