"""Kernels, their lag weights, and fast weighted sums of autocovariances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from skgmm._data.rows import CACHED, MomentMatrix, block_slices, moving_sums
from skgmm._utils.linalg import Array, symmetric
from skgmm._utils.validation import choose

# The longest window that is summed by doubling.
DOUBLED = 256


def _bartlett(x: Array) -> Array:
    return np.maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * _bartlett(x) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    a = 1.2 * np.pi * x
    # The closed form cancels near zero, where the series is exact to rounding.
    far, square = np.maximum(a, 0.05), a * a
    series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54))
    return np.where(a < 0.05, series, 3 * (np.sin(far) / far - np.cos(far)) / far**2)


def _tukey_hanning(x: Array) -> Array:
    return (1 + np.cos(np.pi * np.minimum(x, 1))) / 2


def _truncated(x: Array) -> Array:
    return (x <= 1).astype(float)


@dataclass(frozen=True)
class Kernel:
    """Lag j weighs `function(j / (bandwidth + offset))`.

    `order`, `constant` and `pilot_rate` belong to the bandwidth rules.
    """

    name: str
    function: Callable[[Array], Array]
    offset: int
    order: int
    constant: float
    pilot_rate: float
    compact: bool = True

    def weights(self, bandwidth: float, n: int) -> Array:
        """Return the weights of lags 0, 1, ..., without trailing zeros."""
        if bandwidth < 1e-9:  # every lag then weighs less than rounding
            return np.ones(1)
        width = bandwidth + self.offset
        lags = np.arange(min(n, int(width) + 1) if self.compact else n)
        weights = self.function(lags / width)
        return weights[: np.flatnonzero(weights)[-1] + 1]


KERNELS = {
    kernel.name: kernel
    for kernel in [
        Kernel("bartlett", _bartlett, 1, 1, 1.1447, 2 / 9),
        Kernel("parzen", _parzen, 1, 2, 2.6614, 4 / 25),
        Kernel("quadratic-spectral", _quadratic_spectral, 0, 2, 1.3221, 2 / 25, False),
        Kernel("tukey-hanning", _tukey_hanning, 1, 2, 1.7462, 4 / 25),
        Kernel("truncated", _truncated, 0, 2, 0.6611, 4 / 25),
    ]
}


def kernel_area(function: Callable[[Array], Array]) -> float:
    """Integrate the kernel's square over the whole line."""
    return 2e-2 * float(np.square(function(np.arange(5e-3, 10, 1e-2))).sum())


def _user_kernel(kernel: Callable[[Any], Any]) -> Kernel:
    """Wrap a user's kernel and measure the constants that the rules need."""

    def function(x: Array) -> Array:
        try:
            weights = np.broadcast_to(np.asarray(kernel(x), dtype=float), x.shape)
        except (TypeError, ValueError):  # written for one number at a time
            weights = np.array([kernel(value) for value in x], dtype=float)
        if not (np.abs(weights) <= 1 + 1e-9).all():
            raise ValueError(
                "`kernel` must return weights between -1 and 1 for every x >= 0. "
                "It is called beyond x = 1 too: return 0 there to cut it off."
            )
        return weights

    at_zero, near, further = function(np.array([0, 1e-4, 2e-4]))
    if abs(at_zero - 1) > 1e-9:
        raise ValueError(f"`kernel` must give weight 1 at x = 0; got {at_zero:g}.")
    order = 1 if 1 - further < 3 * (1 - near) else 2
    area = kernel_area(function)
    slope = (1 - near) / 1e-4**order
    constant = (order * slope**2 / area) ** (1 / (2 * order + 1))
    return Kernel(
        "user's", function, 1, order, constant, (2 / 9, 4 / 25)[order - 1], False
    )


def read_kernel(kernel: Any) -> Kernel:
    if callable(kernel):
        return _user_kernel(kernel)
    return KERNELS[choose("kernel", kernel, KERNELS, "a callable")]


def _entering_and_leaving(
    G: MomentMatrix, lag: int
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each block's size, its rows of G, and the rows `lag` before those."""
    earlier = np.empty((0, G.width))
    for part in block_slices(G.length + lag, G.width):
        start, stop = (min(end, G.length) for end in (part.start, part.stop))
        entering = G.block(slice(start, stop)) if stop > start else earlier[:0]
        start, stop = (max(end - lag, 0) for end in (part.start, part.stop))
        if lag * G.width > CACHED or G.whole is not None:
            leaving = G.block(slice(start, stop)) if stop > start else entering[:0]
        else:
            earlier = np.concatenate([earlier, entering]) if len(earlier) else entering
            leaving, earlier = earlier[: stop - start], earlier[stop - start :]
        yield part.stop - part.start, entering, leaving


def _bartlett_sum(G: MomentMatrix, width: float) -> Array:
    """Bartlett weights are the overlap of moving windows, so sum their squares."""
    whole, fraction, q = int(width), width % 1, G.width
    total, carry = np.zeros((q, q)), np.zeros(q)
    if whole <= DOUBLED and G.length * q <= CACHED:
        A = G.array()
        for length, share in [(whole, 1 - fraction), (whole + 1, fraction)]:
            if share:
                windows = moving_sums(A, length)
                total += share * np.dot(windows.T, windows)
        return total / width
    for size, entering, leaving in _entering_and_leaving(G, whole):
        windows = np.zeros_like(entering, shape=(size, q))
        windows[: len(entering)] = entering
        windows[size - len(leaving) :] -= leaving
        windows[0] += carry
        np.cumsum(windows, axis=0, out=windows)
        carry = windows[-1].copy()
        total += (1 - fraction) * (windows.T @ windows)
        if fraction:  # a fractional width mixes the two whole widths around it
            windows[size - len(leaving) :] += leaving
            total += fraction * (windows.T @ windows)
    return total / width


def _transfer(weights: Array, n: int) -> tuple[int, Array]:
    """Return an FFT length free of wrap-around, and the weights' transform."""
    size = fft.next_fast_len(n + len(weights), real=True)
    return size, 2 * fft.rfft(weights, size).real - weights[0]


def kernel_sum(moments: MomentMatrix, kernel: Kernel, bandwidth: float) -> Array:
    """Return the sum over s and t of weight(|s - t|) g_s g_t'."""
    if kernel.name == "bartlett":
        return _bartlett_sum(moments, bandwidth + 1)
    G = moments.array()
    weights = kernel.weights(bandwidth, len(G))
    if len(weights) <= 12:
        total = G.T @ G
        for lag in range(1, len(weights)):
            total += 2 * weights[lag] * (G[lag:].T @ G[:-lag])
        return symmetric(total)
    size, transfer = _transfer(weights, len(G))
    transfer[1 : (size + 1) // 2] *= 2  # these stand for their mirror images too
    spectrum = np.ascontiguousarray(fft.rfft(G.T, size)).view(float)
    transfer = np.repeat(transfer / size, 2)
    total = np.zeros((G.shape[1], G.shape[1]))
    for part in block_slices(len(transfer), G.shape[1]):
        total += (spectrum[:, part] * transfer[part]) @ spectrum[:, part].T
    return symmetric(total)


def kernel_smooth(A: Array, weights: Array) -> Array:
    """Return, for each t, the sum over s of weight(|s - t|) a_s."""
    size, transfer = _transfer(weights, len(A))
    return fft.irfft(fft.rfft(A.T, size) * transfer, size).T[: len(A)]


def kernel_degrees(weights: Array, n: int) -> tuple[float, float]:
    """Match the mean and variance of the centred estimate to a Wishart's.

    With K the matrix of weights and M the centring matrix, these come from the
    traces of M K M and of its square. No lags give (n, n - 1).
    """
    # Beyond the lags' reach from both ends, all rows of K have the same sum.
    length = min(n, 2 * len(weights) + 1)
    running = np.cumsum(np.append(weights, np.zeros(length - len(weights))))
    row_sums, shares = running + running[::-1] - weights[0], np.full(length, 1 / n)
    shares[length // 2] += 1 - length / n
    pairs, mean = 2.0 * (n - np.arange(len(weights))), shares @ row_sums
    pairs[0] = n
    trace, square = n - mean, pairs @ weights**2 - 2 * shares @ row_sums**2 + mean**2
    if trace <= 0 or square <= 0:
        return 1.0, 0.0
    return n * trace / square, trace**2 / square
