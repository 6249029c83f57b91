"""What finite-sample inference adds under a kernel: its bias, and uneven regressors."""

import numpy as np
import scipy
from scipy import linalg

from skgmm._data.resample import by_periods
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.protocols import InstrumentedResiduals, least_squares
from skgmm._optimize.sensitivity_matrix import StandardisedCoordinates
from skgmm._utils.linalg import Array, positive, symmetric, whiten
from skgmm._variance.satterthwaite import Satterthwaite
from skgmm.covariance._kernels import kernel_smooth

# The correction for bias at most multiplies or divides a variance by this.
LARGEST_CORRECTION = 2.0


def _series(A: Array, at: PointEstimate) -> Array:
    """Return what a kernel sees: each row as often as it counts, summed by period."""
    index, rows = at.problem.settings.covariance.seen(at.problem.model.rows)
    return by_periods(A[index], rows)


def _autocorrelations(x: Array) -> Array:
    """Return those of the autoregression that Schwarz's criterion picks, to lag n."""
    n = len(x)
    longest = min(int(2 * np.sqrt(n)), n // 4, 100)
    r = scipy.signal.correlate(x, x)[n - 1 : n + longest] / (x @ x)
    # Durbin and Levinson's recursion.
    coefs, best, variance, lowest = np.empty(0), np.empty(0), 1.0, 0.0
    for p in range(1, longest + 1):
        last = (r[p] - coefs @ r[p - 1 : 0 : -1]) / variance
        coefs = np.append(coefs - last * coefs[::-1], last)
        variance *= 1 - last**2
        if not variance > 0:
            break
        if (criterion := n * np.log(variance) + p * np.log(n)) < lowest:
            best, lowest = coefs, criterion
    p, denominator = len(best), np.append(1, -best)
    if not p:
        return np.eye(1, n)[0]
    state = scipy.signal.lfiltic([1.0], denominator, r[p:0:-1])
    return np.append(
        r[: p + 1],
        scipy.signal.lfilter([1.0], denominator, np.zeros(n - p - 1), zi=state)[0],
    )


def _kept_share(x: Array, weights: Array) -> float:
    """Return the share of a series' long-run variance that the kernel keeps."""
    r = _autocorrelations(x) * (1 - np.arange(len(x)) / len(x))
    kept, whole = 2 * r[: len(weights)] @ weights - 1, 2 * r.sum() - 1
    share = kept / whole if min(kept, whole) > 0 else 1.0
    return float(np.clip(share, 1 / LARGEST_CORRECTION, 1.0))


def without_kernel_bias(at: PointEstimate, H: Array, weights: Array) -> Array:
    """Stretch H by what the kernel misses, were each direction an autoregression.

    The directions are uncorrelated, also at lag one, so units do not matter.
    """
    model = at.problem.model
    near = StandardisedCoordinates(at.history.g, at.sensitivity)
    A = near.coordinates(H)
    series = _series(model.moments(at.params).array() @ A.T, at)
    series = series - series.mean(axis=0)
    C = whiten(series.T @ series).matrix
    white = series @ C.T
    axes = linalg.eigh(symmetric(white[1:].T @ white[:-1]))[1] if len(C) else C[:, :0]
    stretch = np.array([_kept_share(x, weights) for x in (white @ axes).T]) ** -0.5
    back = series.T @ (white @ axes)
    return H + near.directions @ (back * (stretch - 1)) @ axes.T @ C @ A


def kernel_degrees(
    at: PointEstimate, H: Array, weights: Array, df: float
) -> Satterthwaite | None:
    """Lower `df` for each parameter whose information lies in a part of the sample.

    With w_t its share in period t and independent errors, the variance of its variance
    is in proportion to the sum of w_s w_t K_st².
    """
    model = at.problem.model
    if not isinstance(model, InstrumentedResiduals):
        return None
    squares = np.square(least_squares(model, at.params).loadings(H.T)).sum(axis=1)
    shares = _series(model.rows.scaled(model.rows.scaled(squares)), at)
    shares = np.column_stack([np.ones(len(shares)), shares])
    shares /= positive(shares.sum(axis=0))
    spread = np.vecdot(shares.T, kernel_smooth(shares, weights**2).T)
    ratio = np.minimum(spread[0] / positive(spread[1:]), 1)
    return Satterthwaite(np.where(spread[1:] > 0, df * ratio, np.nan))
