"""What describes the rows of a moment matrix: clusters, periods and weights."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.record import record
from skgmm._utils.threads import sum_in_threads
from skgmm._utils.validation import choose, listing

# Numbers in a block that stays in the processor's cache, and in one of 32 MB.
CACHED, LARGE = 98304, 2**22
# A thread takes this many blocks at a time. On wider ones, BLAS's own threads pay.
RUN, THIN = 16, 96


def block_slices(n_rows: int, width: int, numbers: int = CACHED) -> Iterator[slice]:
    """Cut rows into blocks of about so many numbers."""
    size = max(1024, numbers // max(width, 1))
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def block_sum(func: Callable[[slice], Array], n_rows: int, width: int) -> Array:
    """Return the sum of `func` over blocks of rows, always in the same order."""

    def total(run: list[slice]) -> Array:
        return sum(map(func, run[1:]), func(run[0]))

    if n_rows * max(width, 1) <= CACHED:
        return func(slice(0, n_rows))
    parts = list(block_slices(n_rows, width))
    if len(parts) < 2 * RUN or width > THIN:
        return total(parts)
    return sum_in_threads(
        total, [parts[i : i + RUN] for i in range(0, len(parts), RUN)]
    )


def moving_sums(A: Array, width: int) -> Array:
    """Return the sum of every run of `width` rows, with zeros beyond both ends.

    Runs are doubled, which up to some hundred rows is quicker than a running sum.
    """
    padded = np.empty_like(A, dtype=float, shape=(len(A) + width - 1, A.shape[1]))
    padded[: len(A)], padded[len(A) :] = A, 0
    # Shift the memory as a whole. The zeros keep one column out of the next.
    single = sums = padded.ravel("K")
    row = done = 1 if padded.flags.f_contiguous else A.shape[1]
    for digit in f"{width:b}"[1:]:
        short, sums = sums, np.empty_like(sums)
        sums[:done] = short[:done]
        np.add(short[done:], short[:-done], out=sums[done:])
        done *= 2
        if digit == "1":
            sums[done:] += single[:-done]
            done += row
    return sums.reshape(padded.shape, order="F" if row == 1 else "C")


def compact(codes: Array) -> Array:
    """Renumber non-negative codes from zero, keeping their order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def crossed(first: Array, second: Array) -> Array:
    """Number the pairs of codes that occur, in their order."""
    cells = first * (int(second.max()) + 1) + second
    if cells.max() < 4 * len(cells):
        return compact(cells)
    return np.unique(cells, return_inverse=True)[1]


def group_sums(A: Array, codes: Array) -> Array:
    """Return the sum of A's rows in each group."""
    n = len(codes)
    if A.flags.f_contiguous and A.shape[1]:
        return np.column_stack([np.bincount(codes, column) for column in A.T])
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1))) @ A


def by_size(codes: Array) -> Iterator[Array]:
    """Yield the rows of each group, as one matrix for all groups of a size."""
    sizes = np.bincount(codes)
    # NumPy sorts short integers in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size, None] + np.arange(size)]


@record
class Rows:
    """Rows in time order.

    `counts` says how many observations each row stands for, and `scale` holds
    sampling weights of mean one, which multiply the moments. `periods` is set
    only where a period has several rows. Rows of moments that are not the last rows
    of the data have their `places` in those. `columns` holds the values that a
    covariance estimator has asked for, and `dates` each row's period, counting absent
    ones. For such an estimator, `passed` has the rows before any were dropped and the
    places of these among them, and `blocks` numbers groups that are about independent.
    """

    length: int
    clusters: tuple[Array, ...] = ()
    periods: Array | None = None
    counts: Array | None = None
    scale: Array | None = None
    places: Array | None = None
    columns: Mapping[str | int, Array] = field(default_factory=dict)
    dates: Array | None = None
    passed: "tuple[Rows, Array] | None" = None
    blocks: "Callable[[Rows], Array] | None" = None

    @cached_property
    def found(self) -> dict[str, Any]:
        """What covariance estimators have worked out from `columns`."""
        return {}

    @cached_property
    def n(self) -> int:
        return self.length if self.counts is None else round(self.counts.sum())

    @property
    def weights(self) -> Array | None:
        return self.counts if self.scale is None else self.scale

    @cached_property
    def cluster_counts(self) -> list[int]:
        return [
            int(np.count_nonzero(np.bincount(codes, self.counts)))
            for codes in self.clusters
        ]

    @property
    def n_periods(self) -> int:
        return self.n if self.periods is None else int(self.periods.max()) + 1

    @cached_property
    def groups(self) -> Array | None:
        """Codes of the coarsest units whose rows belong together."""
        if self.clusters:
            return self.clusters[int(np.argmin(self.cluster_counts))]
        return self.periods if self.blocks is None else self.blocks(self)

    def mean(self, A: Array) -> Array:
        """Average rows that already carry the sampling weights."""
        counts = np.ones(len(A)) if self.counts is None else self.counts
        return (A.T @ counts).T / self.n

    def scaled(self, A: Array) -> Array:
        """Multiply rows by their sampling weights."""
        return A if self.scale is None else (A.T * self.scale).T

    def counted(self, A: Array) -> Array:
        """Multiply rows by their frequency weights."""
        return A if self.counts is None else (A.T * self.counts).T

    def cross(self, A: Array, B: Array) -> Array:
        """Return the weighted A'B / n."""
        return (A.T if self.weights is None else A.T * self.weights) @ B / self.n

    def take(self, index: Array) -> "Rows":
        """Return some rows, with labels renumbered and weights of mean one."""
        rows = Rows(
            len(index),
            tuple(compact(codes[index]) for codes in self.clusters),
            None if self.periods is None else compact(self.periods[index]),
            None if self.counts is None else self.counts[index],
            columns={key: values[index] for key, values in self.columns.items()},
            dates=None if self.dates is None else self.dates[index],
            passed=self.passed and (self.passed[0], self.passed[1][index]),
            blocks=self.blocks,
        )
        if self.scale is None:
            return rows
        scale = self.scale[index]
        return replace(rows, scale=scale * (rows.n / (scale.sum() or 1.0)))

    def require_exchangeable(self) -> None:
        """Refuse to resample rows whose dependence only a covariance knows of."""
        if self.columns or self.blocks:
            means = listing(self.columns) or "a survey's design"
            raise ValueError(
                f"The `covariance` relates rows by {means}, "
                "which resampling cannot follow. Use the fit's own standard errors and "
                "tests, or `clusters` in place of that covariance."
            )

    def repeated(self) -> tuple[Array, "Rows"]:
        """Return the index that repeats each row by its count, and those rows."""
        assert self.counts is not None
        require_memory(
            10.0 * self.n,
            f"Repeating rows by `sample_weight`, to {self.n:,} in all,",
            'For survey weights use weight_type="sampling".',
        )
        index = np.repeat(np.arange(self.length), self.counts.astype(np.intp))
        return index, replace(self, counts=None).take(index)

    def tail(self, length: int, source: str) -> "Rows":
        """Align a shorter matrix, as lags make, to the last rows."""
        if length == self.length:
            return self
        if self.clusters or self.periods is not None or self.blocks:
            raise ValueError(
                f"`{source}` returned {length} rows for {self.length} rows of X. "
                "With `clusters`, a repeated `time`, or a spatial or survey "
                "`covariance`, it is ambiguous which rows "
                "these are. Build the lags as columns of X and return every row."
            )
        return self.take(np.arange(self.length - length, self.length))


def as_weights(sample_weight: Any, length: int) -> Array:
    """Return one float for each row, with NaN where a weight is missing."""
    given = np.asarray(sample_weight)
    if given.dtype.kind == "O":
        given = np.where([str(w) == "<NA>" for w in given.flat], np.nan, given)
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`sample_weight` must hold numbers: {error}") from error
    if weights.ndim and weights.shape != (length,):
        raise ValueError(
            f"`sample_weight` must have shape ({length},), one entry per row of X; "
            f"got {weights.shape}."
        )
    return weights if weights.ndim else np.full(length, weights)


def read_weights(sample_weight: Any, weight_type: str, length: int) -> dict[str, Any]:
    """Check sample weights and return them as fields of `Rows`."""
    kind = choose("weight_type", weight_type, ["auto", "frequency", "sampling"])
    if sample_weight is None:
        return {}
    weights = as_weights(sample_weight, length)
    bad = np.count_nonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad:
        drop = ', or for NaN set missing="drop"' * bool(np.isnan(weights).any())
        raise ValueError(
            f"`sample_weight` is negative, NaN or infinite in {bad} rows. Drop them or "
            f"give them weight zero{drop}."
        )
    used = weights > 0
    if not used.any():
        raise ValueError("Every `sample_weight` is zero. Give some rows a weight.")
    if kind == "sampling":
        counts = None if used.all() else used.astype(float)
        return {"scale": weights / weights[used].mean(), "counts": counts}
    if np.abs(weights - weights.round()).max() > 1e-9:
        raise ValueError(
            "`sample_weight` has fractional entries, but frequency weights count "
            "repeated rows and so set the sample size. For survey or analytic "
            'weights use weight_type="sampling".'
        )
    return {} if (weights == 1).all() else {"counts": weights.round()}


@record
class MomentMatrix:
    """An n by q moment matrix that need not be held in memory at once.

    `squares` is a shorter way to G'G, with the rows' counts.
    """

    length: int
    width: int
    block: Callable[[slice], Array]
    whole: Array | None = None
    squares: Callable[[], Array] | None = None

    @classmethod
    def of(cls, G: Array) -> "MomentMatrix":
        return cls(len(G), G.shape[1], G.__getitem__, G)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        for part in block_slices(self.length, self.width):
            yield part, self.block(part)

    def array(self) -> Array:
        if self.whole is not None:
            return self.whole
        if self.length * self.width <= CACHED:
            return self.block(slice(0, self.length))
        for part, block in self.blocks():
            if not part.start:
                G = np.empty((self.length, self.width), block.dtype, order="F")
            G[part] = block
        return G

    def group_sums(self, codes: Array, counts: Array | None = None) -> Array:
        """Return the sum of the rows in each group, each row taken `counts` times."""
        if self.length * self.width <= LARGE:
            G = self.array()
            return group_sums(G if counts is None else (G.T * counts).T, codes)
        total = np.zeros((int(codes.max()) + 1, self.width))
        for part in block_slices(self.length, self.width, LARGE // 4):
            G, present = self.block(part), np.bincount(codes[part]) > 0
            G = G if counts is None else (G.T * counts[part]).T
            total[np.flatnonzero(present)] += group_sums(G, compact(codes[part]))
        return total

    def times(self, B: Array) -> "MomentMatrix":
        return MomentMatrix(self.length, B.shape[1], lambda s: self.block(s) @ B)

    def over(self, scales: Array) -> "MomentMatrix":
        return MomentMatrix(self.length, self.width, lambda s: self.block(s) / scales)

    def minus(self, vector: Array) -> "MomentMatrix":
        return MomentMatrix(self.length, self.width, lambda s: self.block(s) - vector)

    def centered(self, rows: Rows) -> "MomentMatrix":
        """Subtract the mean row."""
        # Measured from a row of its own, a constant column becomes exactly zero.
        first = 0 if rows.counts is None else int(np.argmax(rows.counts > 0))
        origin = self.block(slice(first, first + 1))[0]
        total = np.zeros(self.width)
        for part, block in self.minus(origin).blocks():
            counts = np.ones(len(block)) if rows.counts is None else rows.counts[part]
            total += counts @ block
        return self.minus(origin).minus(total / rows.n)

    def second_moments(self, rows: Rows) -> Array:
        """Return G'G / n."""
        if self.squares is not None:
            return self.squares() / rows.n
        if self.whole is not None and rows.counts is None and self.whole.size <= CACHED:
            return self.whole.T.dot(self.whole) / rows.n

        def squares(part: slice) -> Array:
            block = self.block(part)
            if rows.counts is not None:
                block = block * np.sqrt(rows.counts[part])[:, None]
            return np.dot(block.T, block)

        return block_sum(squares, self.length, self.width) / rows.n
