"""The matrix K that weighs each pair of rows by their distance in space and time."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from skgmm._data.rows import MomentMatrix, compact, crossed
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory

EARTH_RADIUS = 6371.0
# A distance that exceeds the cutoff by this share is on it, up to rounding.
EDGE = 1e-11
# Pairs are found about so many at a time, judging by every so-manyth point.
PAIRS_AT_ONCE, PROBE = 10**6, 64
# A table of places by periods pays if at least this share of it is filled.
FILLED = 1 / 8


class Reach(NamedTuple):
    """The options that weigh a pair, checked."""

    cutoff: float
    kernel: str
    metric: str
    lags: int | None
    same_place: bool

    @property
    def on_globe(self) -> bool:
        return self.metric != "euclidean"

    @property
    def limit(self) -> float:
        return self.cutoff * (1 + EDGE) + (EDGE if self.on_globe else 1e-100)

    def points(self, places: Array) -> Array:
        """Return points whose straight distance is at most that of the metric."""
        if not self.on_globe:
            return places
        lat, lon = np.radians(places.T)
        ring = np.cos(lat)
        unit = ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)
        return EARTH_RADIUS * np.column_stack(unit)

    def in_space(self, places: Array, points: Array, i: Array, j: Array) -> Array:
        """Return the weights of the pairs of places (i, j)."""
        if self.metric == "equirectangular":
            lat, lon = places.T
            east = (lon[i] - lon[j] + 180) % 360 - 180
            east *= np.cos(np.radians(lat[i] + lat[j]) / 2)
            d = EARTH_RADIUS * np.radians(np.hypot(lat[i] - lat[j], east))
        else:
            d = np.sqrt(sum(np.square(axis[i] - axis[j]) for axis in points.T))
        if self.metric == "haversine":
            d = 2 * EARTH_RADIUS * np.arcsin(np.minimum(d / (2 * EARTH_RADIUS), 1))
        if self.kernel == "uniform" or not self.cutoff:
            return (d <= self.limit) * 1.0
        return np.maximum(1 - d / self.cutoff, 0)

    def in_time(self, gaps: Array) -> Array:
        """Return the weights of rows that are so many periods apart."""
        falling = np.maximum(1 - np.abs(gaps) / ((self.lags or 0) + 1), 0)
        flat = self.kernel == "uniform" and not self.same_place
        return np.sign(falling) if flat else falling


def number_rows(values: Array) -> Array:
    """Give equal rows the same number, from zero."""
    codes = np.zeros(len(values), dtype=np.intp)
    for column in values.T:
        codes = crossed(codes, np.unique(column, return_inverse=True)[1])
    return codes


def _number_places(places: Array, reach: Reach) -> Array:
    if reach.on_globe:
        # A meridian has two longitudes, and a pole has all.
        lat, lon = np.round(places.T * 1e10)
        places = np.column_stack([lat, lon % 360e10 * (np.abs(lat) < 90e10)])
    return number_rows(places)


def _candidates(
    points: Array, radius: float, norm: float
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield runs of points, with the pairs i < j within the radius that start there."""
    tree = KDTree(points)
    counts = tree.query_ball_point(points[::PROBE], radius, norm, return_length=True)
    total = np.cumsum(np.repeat(counts, PROBE)[: len(points)])
    require_memory(
        2.0 * total[-1],
        f"Pairing each place with about {total[-1] // len(points):,} others",
        "Lower `cutoff`, or round the coordinates so that rows share places.",
    )
    starts = np.unique(total // PAIRS_AT_ONCE, return_index=True)[1]
    for start, stop in pairwise([*starts, len(points)]):
        near = KDTree(points[start:stop]).sparse_distance_matrix(
            tree, radius, norm, output_type="ndarray"
        )
        i, j = near["i"] + start, near["j"]
        yield slice(start, stop), i[i < j], j[i < j]


class Pairs:
    """K, held as the near pairs of nodes and the weights of the lags.

    Rows are summed into a table of nodes by periods, and `cells` says where. A node is
    a place. If places seldom recur, it is a place in one period, and the table has one
    column.
    """

    def __init__(
        self, places: Array, dates: Array | None, counts: Array | None, reach: Reach
    ) -> None:
        self.counts, self.same_place = counts, reach.same_place
        place = nodes = _number_places(places, reach)
        period, self.n_periods = 0, 1
        if dates is not None:
            cells, span = crossed(place, compact(dates)), int(np.ptp(dates)) + 1
            if cells.max() + 1 >= FILLED * (place.max() + 1) * span:
                period, self.n_periods, dates = dates - dates.min(), span, None
            else:
                nodes = cells
        longest = min(reach.lags or 0, self.n_periods - 1)
        self.lag_weights = reach.in_time(np.arange(-longest, longest + 1))

        first = np.unique(nodes, return_index=True)[1]
        points, radius = reach.points(places[first]), reach.limit * (1 + 1e-6)
        searched, norm = points, 2.0
        if dates is not None:
            # The search is for a box, whose side along time holds the lags.
            along = dates[first] * (radius / ((reach.lags or 0) + 0.5))
            searched, norm = np.column_stack([points, along]), np.inf
        # In the tree's order, a run of nodes lies close together.
        order = KDTree(searched).indices
        first, points, self.n_nodes = first[order], points[order], len(order)
        self.cells = np.argsort(order)[nodes] * self.n_periods + period
        self.upper = []
        for part, i, j in _candidates(searched[order], radius, norm):
            weights = reach.in_space(places[first], points, i, j)
            if dates is not None:
                gaps = dates[first[i]] - dates[first[j]]
                weights *= reach.in_time(gaps)
                if reach.same_place:
                    weights *= (gaps == 0) | (place[first[i]] == place[first[j]])
            kept = weights > 0
            at = (i[kept] - part.start).astype(np.int32), j[kept].astype(np.int32)
            shape = part.stop - part.start, self.n_nodes
            self.upper.append((part, sparse.csr_array((weights[kept], at), shape)))

    def table(self, G: MomentMatrix) -> Array:
        """Return the sum of the rows in each cell."""
        sums = G.group_sums(self.cells, self.counts)
        return np.pad(sums, [(0, self.n_nodes * self.n_periods - len(sums)), (0, 0)])

    def smooth(self, table: Array, power: int = 1) -> Array:
        """Return each cell's sum over its neighbours, with the weights to a power."""
        own = table.reshape(self.n_nodes, self.n_periods, -1)
        lagged = ndimage.convolve1d(own, self.lag_weights**power, 1, mode="constant")
        total = lagged.reshape(self.n_nodes, -1)
        shared = np.array(own if self.same_place else lagged, order="C").reshape(
            total.shape
        )
        for part, block in self.upper:
            weights = block if power == 1 else block.power(power)
            total[part] += weights @ shared
            total += weights.T @ shared[part]
        return total.reshape(table.shape)

    @cached_property
    def sizes(self) -> Array:
        """The number of observations in each cell."""
        return self.table(MomentMatrix.of(np.ones((len(self.cells), 1))))

    @cached_property
    def _row_sums(self) -> Array:
        return self.smooth(self.sizes)

    @cached_property
    def pieces(self) -> float:
        """One over the mean weight of all pairs: for equal clusters, their number."""
        return float(self.sizes.sum() ** 2 / np.vdot(self.sizes, self._row_sums))

    @cached_property
    def degrees(self) -> tuple[float, float]:
        """Match the centred estimate to a Wishart's, as `kernel_degrees` does."""
        sizes, n = self.sizes, self.sizes.sum()
        sums, mean = self._row_sums, n / self.pieces
        square = np.vdot(sizes, self.smooth(sizes, 2) - 2 * sums**2 / n) + mean**2
        if (trace := n - mean) <= 1e-9 * n or square <= 0:
            return 1.0, 0.0
        return float(n * trace / square), float(trace**2 / square)
