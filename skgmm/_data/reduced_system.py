"""The equations of some fixed effects, once the largest has been swept out.

With D the dummies of the others and M that sweep, they are D'MD b = D'M x, with one
unknown per level. Conjugate gradients solve them quickly where the levels are well
connected. Where they are not, as along a chain, a sparse factorisation is cheap.
"""

from collections.abc import Callable
from functools import reduce
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from skgmm._data.level_basis import Term
from skgmm._utils.linalg import Array, positive
from skgmm._utils.threads import map_in_threads

# With well-connected levels, this many steps shrink the squared residual this much.
PATIENCE, PROGRESS = 40, 1e-8
# Added to the diagonal, so that the singular system can be factorised.
RIDGE = 1e-12
# Long sums, as over a year's rows, round so that no b matches them. A residual that no
# longer shrinks may exceed its goal this many times.
STALLED = 1e4
# This many swept levels stay in the cache between two products, in one thread.
STRIP = 2**15
# Each strip costs a pass over the levels of the other effects.
MOST_STRIPS = 8
# With fewer cells than this in a row, one loop over all cells beats one for each row.
SHORT = 5


class InseparableEffects(ValueError):
    """The effects' equations could not be solved."""


class Solved(NamedTuple):
    """The solutions `B` for the sums `rhs`, each to within its `goal`."""

    B: Array
    rhs: Array
    goal: Array


def _rows(T: Any, levels: slice) -> Any:
    """Return some rows of a table in the form that is quickest."""
    if not sparse.issparse(T):
        return T[levels]
    ends = T.indptr[levels.start : levels.stop + 1]
    cells, shape = slice(ends[0], ends[-1]), (len(ends) - 1, T.shape[1])
    T = sparse.csr_array((T.data[cells], T.indices[cells], ends - ends[0]), shape)
    return T.tocoo(copy=False) if T.nnz < SHORT * shape[0] else T


def _times(T: Any, B: Array) -> Array:
    """SciPy multiplies the rows of a table by a few columns faster one at a time."""
    if B.shape[1] in (2, 3) and getattr(T, "format", None) == "csr":
        return np.column_stack([T @ column for column in B.T])
    return T @ B


class _Strip:
    """Some levels of a swept term, with their table for each other term."""

    def __init__(self, tables: list[Any], size: Array, levels: slice) -> None:
        self.levels, self.size = levels, size[levels, None]
        self.tables = [_rows(T, levels) for T in tables]
        self.transposed = [T.T for T in self.tables]

    def fit(self, parts: list[Array]) -> Array:
        return reduce(np.add, map(_times, self.tables, parts)) / self.size

    def sums(self, coefficients: Array) -> Array:
        return np.concatenate([T @ coefficients for T in self.transposed])


def _strips(tables: list[Any], size: Array) -> list[_Strip]:
    count = min(1 + len(size) // STRIP, MOST_STRIPS)
    ends = [len(size) * i // count for i in range(count + 1)]
    return [_Strip(tables, size, levels) for levels in map(slice, ends, ends[1:])]


class ReducedSystem:
    """`table(a, b)` gives two terms' cross-products, or None if they are orthogonal."""

    def __init__(
        self, swept: list[Term], others: list[Term], table: Callable[[Term, Term], Any]
    ) -> None:
        self.diagonal = np.concatenate([term.size for term in others])
        ends = np.cumsum([0] + [len(term.size) for term in others]).tolist()
        self.parts = [*map(slice, ends, ends[1:])]
        self.sizes = [term.size for term in swept]
        self.links = [[table(a, b) for b in others] for a in swept]
        self.strips = [*map(_strips, self.links, self.sizes)]
        pairs = combinations(range(len(others)), 2)
        tables = {(i, j): table(others[i], others[j]) for i, j in pairs}
        self.upper = {pair: T for pair, T in tables.items() if T is not None}
        self.lower = [T.T for T in self.upper.values()]
        self.factor: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"factor": None}

    def swept_fit(self, B: Array) -> list[Array]:
        """Return the coefficients of D b on each swept term."""
        parts = [B[part] for part in self.parts]
        return [np.concatenate([s.fit(parts) for s in own]) for own in self.strips]

    def sums_of(self, coefficients: list[Array]) -> Array:
        """Return D'W times the swept terms with these coefficients."""
        terms = zip(self.strips, coefficients, strict=True)
        return reduce(np.add, (s.sums(A[s.levels]) for own, A in terms for s in own))

    def _apply(self, B: Array) -> Array:
        parts, out = [B[part] for part in self.parts], self.diagonal[:, None] * B
        each: Any = map_in_threads if self.strips[0][1:] else map
        for sums in each(lambda s: s.sums(s.fit(parts)), chain(*self.strips)):
            out -= sums
        for ((i, j), T), lower in zip(self.upper.items(), self.lower, strict=True):
            out[self.parts[i]] += _times(T, parts[j])
            out[self.parts[j]] += lower @ parts[i]
        return out

    def explicit(self) -> Any:
        blocks: Any = np.full((len(self.parts),) * 2, None)
        for i, part in enumerate(self.parts):
            blocks[i, i] = sparse.diags_array(self.diagonal[part])
        for (i, j), T in self.upper.items():
            blocks[i, j], blocks[j, i] = sparse.csr_array(T), sparse.csr_array(T.T)
        links = [[*map(sparse.csr_array, row)] for row in self.links]
        scale = sparse.diags_array(np.concatenate(self.sizes) ** -0.5)
        C = scale @ sparse.block_array(links, format="csr")
        return (sparse.block_array(blocks, format="csr") - C.T @ C).tocsr()

    def _iterate(
        self, B: Array, R: Array, goal: Array, limit: int
    ) -> tuple[Array, Array, bool]:
        """Improve B, whose residuals are R, by Jacobi's conjugate gradients."""
        scale = self.diagonal[:, None]
        P = R / scale
        size = np.einsum("ij,ij->j", R, P)
        for _ in range(limit):
            if not (active := size > goal).any():
                break
            AP = self._apply(P)
            step = active * size / positive(np.einsum("ij,ij->j", P, AP))
            B, R = B + step * P, R - step * AP
            size, before = np.einsum("ij,ij->j", R, R / scale), size
            P = R / scale + active * size / positive(before) * P
        return B, R, bool((size <= goal).all())

    def _ordered(self) -> tuple[Any, Array, float]:
        """Return the system in a banded order, that order, and the cost of its LU."""
        A = self.explicit()
        # Levels that touch most others, as years do, would widen the whole band.
        hubs = np.diff(A.indptr) > 10 * np.sqrt(A.shape[0])
        rest = np.flatnonzero(~hubs)
        if len(rest):
            rest = rest[csgraph.reverse_cuthill_mckee(A[rest][:, rest], True)]
        order = np.append(rest, np.flatnonzero(hubs))
        A = (A + RIDGE * sparse.diags_array(self.diagonal))[order][:, order]
        starts = np.minimum.reduceat(A.indices, A.indptr[:-1])
        widths = np.cumsum(np.bincount(starts, minlength=len(order)) - 1.0)
        return A.tocsc(), order, float(widths @ widths)

    def _refine(self, B: Array, rhs: Array, goal: Array) -> tuple[Array, bool]:
        """Improve B with the factorisation, until its ridge has left no trace."""
        (factor, order), scale = self.factor, self.diagonal[:, None]
        left = np.full(len(goal), np.inf)
        for _ in range(PATIENCE):
            R = rhs - self._apply(B)
            left, before = np.einsum("ij,ij->j", R, R / scale), left
            # Large effects that cancel leave rounding error of their own.
            floor = np.square(1e-15 * B * np.sqrt(scale)).sum(axis=0)
            if (left <= np.where(left > before / 2, STALLED, 1) * goal + floor).all():
                return B, True
            B[order] += factor.solve(R[order])
        return B, False

    def _combine(self, known: Solved, rhs: Array, goal: Array) -> Array | None:
        """Return the solution, if a few steps lead to it from those that are known."""
        # In units of their own error, sums that are mere rounding count for nothing.
        scale, error = self.diagonal[:, None] ** -0.5, np.sqrt(positive(known.goal))
        sums, wanted = known.rhs * scale / error, rhs * scale
        if not np.isfinite(np.square(sums).sum() + np.square(wanted).sum()):
            return None
        B = known.B / error @ np.linalg.lstsq(sums, wanted, PROGRESS)[0]
        R = rhs - self._apply(B)
        if (np.square(R * scale).sum(0) > PROGRESS * np.square(wanted).sum(0)).any():
            return None
        B, _, done = self._iterate(B, R, goal, PATIENCE)
        return B if done else None

    def solve(self, rhs: Array, goal: Array, known: Solved | None = None) -> Array:
        """Return b, once the scaled squares of its residuals are within `goal`."""
        known = known if self.factor is None else None
        if known and (found := self._combine(known, rhs, goal)) is not None:
            return found
        B, done = np.zeros_like(rhs), False
        R, before = rhs, np.inf
        while self.factor is None and not done:
            left = (np.square(R).sum(axis=0) / positive(goal)).max()
            if not left < PROGRESS * before:
                break
            (B, R, done), before = self._iterate(B, R, goal, PATIENCE), left
        if not done and self.factor is None:
            # Iterate for as long as factorising would take, and then factorise.
            A, order, cost = self._ordered()
            steps = cost / (4 * rhs.shape[1] * sum(T.size for T in self.links[0]))
            B, R, done = self._iterate(B, R, goal, int(steps))
            # The iteration overflows on a system that has no solution.
            if not done and np.isfinite(R).all():
                options = {"SymmetricMode": True}
                self.factor = splu(A, "NATURAL", 0.0, options=options), order
        if not done and self.factor is not None:
            B, done = self._refine(B, rhs, goal)
        if not done:
            raise InseparableEffects(
                "The effects in `absorb` cannot be separated accurately: few rows "
                "connect their levels, or weights differ too much. Absorb fewer."
            )
        return B
