"""Resamples of rows, clusters and blocks of periods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from skgmm._data.rows import Rows, compact, group_sums
from skgmm._utils.linalg import Array, positive


def automatic_block_length(series: Array, stationary: bool) -> float:
    """Apply Politis and White's (2004) rule to each column, and take the longest.

    The length is (2 n (B / S)^2 / d)^(1/3), where S and B are flat-top sums of the
    autocovariances and of |lag| times them; d is 2 for random lengths, or else 4/3.
    """
    n = len(series)
    series = series - series.mean(axis=0)
    quiet = max(5, int(np.sqrt(np.log10(n))))
    most = min(int(np.ceil(np.sqrt(n))) + quiet, n - 1)
    size = fft.next_fast_len(2 * n)
    gamma = fft.irfft(np.abs(fft.rfft(series, size, axis=0)) ** 2, size, axis=0)[:n] / n
    rho = gamma / positive(gamma[0])
    lengths = [1.0]
    for column in rho.T[gamma[0] > 0]:
        small = np.abs(column[1 : most + quiet]) < 2 * np.sqrt(np.log10(n) / n)
        runs = [m for m in range(len(small) - quiet + 1) if small[m : m + quiet].all()]
        width = min(2 * max(runs[0], 1), most) if runs else most
        lags = np.arange(1, width + 1)
        weighted = np.minimum(1, 2 * (1 - lags / width)) * column[lags]
        bias, level = 2 * lags @ weighted, 1 + 2 * weighted.sum()
        if level:
            lengths.append(
                (2 * n * (bias / level) ** 2 / (2 if stationary else 4 / 3)) ** (1 / 3)
            )
    return float(min(max(lengths), np.ceil(min(3 * np.sqrt(n), n / 3))))


def by_periods(G: Array, rows: Rows) -> Array:
    """Return one row per period: in a panel, the period's sum."""
    return G if rows.periods is None else group_sums(G, rows.periods)


class Members:
    """The rows of each group, for gathering drawn groups at once."""

    def __init__(self, codes: Array) -> None:
        self.order, self.sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        self.starts = np.cumsum(self.sizes) - self.sizes

    def gather(self, drawn: Array) -> tuple[Array, Array]:
        """Return the rows of the drawn groups, and which draw each came with."""
        sizes = self.sizes[drawn]
        draw = np.repeat(np.arange(len(drawn)), sizes)
        within = np.arange(len(draw)) - (np.cumsum(sizes) - sizes)[draw]
        return self.order[self.starts[drawn][draw] + within], draw


@dataclass(frozen=True)
class Resampler:
    """`method` is "pairs", "cluster", "moving-block" or "stationary".

    Blocks wrap around the end, so that every row is equally likely. `rows` must
    have no frequency weights.
    """

    rows: Rows
    method: str
    block_length: float = 1.0

    def __post_init__(self) -> None:
        self.rows.require_exchangeable()

    @cached_property
    def _members(self) -> Members | None:
        codes = self.rows.clusters[0] if self.method == "cluster" else self.rows.periods
        return None if codes is None else Members(codes)

    def _periods(self, rng: np.random.Generator) -> Array:
        """Draw as many periods as there are, in blocks."""
        n = self.rows.n_periods
        if self.method == "moving-block":
            length = round(self.block_length)
            starts = rng.integers(n, size=-(-n // length))
            return (starts[:, None] + np.arange(length)).ravel()[:n] % n
        steps, fresh = np.arange(n), rng.random(n) < 1 / self.block_length
        fresh[0] = True
        block = np.cumsum(fresh) - 1
        starts = rng.integers(n, size=block[-1] + 1)
        return (starts[block] + steps - np.flatnonzero(fresh)[block]) % n

    def draw(self, rng: np.random.Generator) -> tuple[Array, Rows]:
        """Return an index of rows, and their description with fresh labels."""
        rows, members = self.rows, self._members
        clusters: tuple[Array, ...] = ()
        periods = None
        if self.method == "pairs":
            index = rng.integers(rows.length, size=rows.length)
            if rows.periods is not None:
                index.sort()
            return index, rows.take(index)
        if self.method == "cluster":
            assert members is not None
            count = len(members.sizes)
            index, first = members.gather(rng.integers(count, size=count))
            clusters = (first,)
            for codes in rows.clusters[1:]:
                # A row comes once for each combination of drawn labels.
                crossing = Members(compact(codes[index]))
                count = len(crossing.sizes)
                chosen, last = crossing.gather(rng.integers(count, size=count))
                index = index[chosen]
                clusters = (*(compact(drawn[chosen]) for drawn in clusters), last)
        else:
            index = self._periods(rng)
            if members is not None:
                index, periods = members.gather(index)
        scale = None if rows.scale is None else rows.take(index).scale
        return index, Rows(len(index), clusters, periods, scale=scale)
