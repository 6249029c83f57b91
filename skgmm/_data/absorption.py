"""Residuals from regressions on the dummies of several fixed effects.

The effect with most levels is swept out exactly, by its means. With D the dummies of
the others and M that sweep, what is left is the system D'MD b = D'M x, with one
unknown per level. Conjugate gradients solve it quickly where the levels are well
connected. Where they are not, as along a chain, a sparse factorisation is cheap.
Slopes are dummies times a variable, made orthogonal to the rest of their effect.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from skgmm._data.cross_table import CrossTable
from skgmm._data.level_basis import LevelBasis, Regressors, Term
from skgmm._utils.linalg import EPS, Array, positive

# A column is done once the dummies' means of it are below this share of its size.
TOLERANCE = 1e-13
# That leaves at most this share of it unabsorbed, even along a long chain.
ACCURACY = 1e-9
# With well-connected levels, this many steps shrink the squared residual this much.
PATIENCE, PROGRESS = 40, 1e-8
# Added to the diagonal, so that the singular system can be factorised.
RIDGE = 1e-12
# Up to this many unknowns, the rank is found from the dense system.
DENSE = 4000
# Up to this many entries, dense tables are quicker than sparse ones.
SMALL = 20_000


class InseparableEffects(ValueError):
    """The effects' equations could not be solved."""


def components(
    first: Array, second: Array, sizes: tuple[int, int] | None = None
) -> tuple[int, Array]:
    """Count the groups of levels that rows connect, and give each level's group.

    `sizes` are the numbers of levels, where the last may have no row.
    """
    sizes = sizes or (int(first.max()) + 1, int(second.max()) + 1)
    swap, size = sizes[0] > sizes[1], min(sizes)
    few, many = (second, first) if swap else (first, second)
    # Each of the many levels joins one of the few, which makes the graph small.
    joined = np.full(max(sizes), -1)
    joined[many] = few
    start, end, group = few, joined[many], np.arange(size)
    # Some of the rows mostly connect all that the others do.
    for step in [len(few) // (8 * size)] * (len(few) > SMALL + 16 * size) + [1]:
        edges = np.ones(len(start[::step]), dtype=bool), (start[::step], end[::step])
        graph = sparse.coo_array(edges, shape=(size, size))
        size, found = csgraph.connected_components(graph, directed=False)
        start, end, group = found[start], found[end], found[group]
        apart = np.flatnonzero(start != end)
        start, end = start[apart], end[apart]
    absent = np.flatnonzero(joined < 0)
    joined = group[joined]
    joined[absent] = size + np.arange(len(absent))
    both = (joined, group) if swap else (group, joined)
    return size + len(absent), np.concatenate(both)


class Absorber:
    """Projects off the dummies of `codes`, which number each effect's levels from 0.

    With `regressors`, it projects off the dummies times these.
    """

    def __init__(
        self,
        codes: list[Array],
        weights: Array | None,
        regressors: list[Regressors] | None = None,
    ) -> None:
        self.codes, self.weights = codes, weights
        self.regressors = regressors or [Regressors()] * len(codes)
        self.bases = [
            LevelBasis.of(c, given, weights)
            for c, given in zip(codes, self.regressors, strict=True)
        ]
        self.first = int(np.argmax([basis.n_columns for basis in self.bases]))
        self.swept = self.bases[self.first].terms
        self._others = [
            (a, t) for a, b in enumerate(self.bases) if a != self.first for t in b.terms
        ]
        self.others = [term for _, term in self._others]
        self.ends = np.cumsum([len(t.size) for t in self.others], dtype=np.intp)
        self.constant = any(given.constant for given in self.regressors)
        self.sloped = any(given.slopes for given in self.regressors)
        self._factor: Any = None
        # The layout of each pair of effects, shared by the `reweighted` absorbers.
        self._layouts: dict[tuple[int, int], CrossTable] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factor": None}

    def only(self, effects: list[int]) -> "Absorber":
        """Return the absorber of some of the effects."""
        regressors = [self.regressors[a] for a in effects]
        return Absorber([self.codes[a] for a in effects], self.weights, regressors)

    def reweighted(self, weights: Array) -> "Absorber":
        """Return the absorber of the same effects under other weights."""
        twin = Absorber(self.codes, weights, self.regressors)
        self._layouts = {} if self._layouts is None else self._layouts
        twin._layouts = self._layouts
        return twin

    def _table(self, i: int, a: Term, j: int, b: Term) -> Any:
        """Return the weighted cross-products of terms of the effects i and j."""
        shape, products = (len(a.size), len(b.size)), a.weighted
        if i == j:
            diagonal = a.size * (a is b)
            table = (
                np.diag if self._small else partial(sparse.diags_array, format="csr")
            )
            return table(diagonal)
        if b.values is not None:
            products = b.values if products is None else products * b.values
        if self._small:
            cells = a.codes * shape[1] + b.codes
            return (
                np.bincount(cells, products, shape[0] * shape[1]).reshape(shape) * 1.0
            )
        layouts = {} if self._layouts is None else self._layouts
        if (i, j) not in layouts:
            layouts[i, j] = CrossTable.of(a.codes, b.codes)
        return layouts[i, j].sums(products)

    @property
    def _small(self) -> bool:
        return self.ends[-1] * max(self.ends[-1], len(self._scale)) <= SMALL

    @cached_property
    def _system(self) -> tuple[Any, Any]:
        """Return N and C such that D'MD = N - C'C."""

        def tables(terms: list[tuple[int, Term]]) -> Any:
            blocks = [[self._table(*a, *b) for b in self._others] for a in terms]
            if len(terms) == len(self._others) == 1:
                return blocks[0][0]
            return (
                np.block(blocks)
                if self._small
                else sparse.block_array(blocks, format="csr")
            )

        C = tables([(self.first, term) for term in self.swept])
        if self._small:
            C *= self._scale[:, None]
        else:
            C.data *= self._scale.repeat(np.diff(C.indptr))
        return tables(self._others), C

    @cached_property
    def _scale(self) -> Array:
        return np.concatenate([term.size for term in self.swept]) ** -0.5

    def _apply(self, B: Array) -> Array:
        N, C = self._system
        return N @ B - C.T @ (C @ B)

    def _iterate(
        self, B: Array, R: Array, goal: Array, limit: int
    ) -> tuple[Array, Array, bool]:
        """Improve B, whose residuals are R, by Jacobi's conjugate gradients."""
        scale = self._system[0].diagonal()[:, None]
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

    def _explicit(self) -> Any:
        N, C = self._system
        return sparse.csr_array(N - C.T @ C)

    def _ordered(self) -> tuple[Any, Array, float]:
        """Return the system in a banded order, that order, and the cost of its LU."""
        A = self._explicit()
        # Levels that touch most others, as years do, would widen the whole band.
        hubs = np.diff(A.indptr) > 10 * np.sqrt(A.shape[0])
        rest = np.flatnonzero(~hubs)
        if len(rest):
            rest = rest[csgraph.reverse_cuthill_mckee(A[rest][:, rest], True)]
        order = np.append(rest, np.flatnonzero(hubs))
        A = (A + RIDGE * sparse.diags_array(self._system[0].diagonal()))[order][
            :, order
        ]
        starts = np.minimum.reduceat(A.indices, A.indptr[:-1])
        widths = np.cumsum(np.bincount(starts, minlength=len(order)) - 1.0)
        return A.tocsc(), order, float(widths @ widths)

    def _refine(self, B: Array, rhs: Array, goal: Array) -> tuple[Array, bool]:
        """Improve B with the factorisation, until its ridge has left no trace."""
        (factor, order), scale = self._factor, self._system[0].diagonal()[:, None]
        for _ in range(PATIENCE):
            R = rhs - self._apply(B)
            # Large effects that cancel leave rounding error of their own.
            floor = np.square(1e-15 * B * np.sqrt(scale)).sum(axis=0)
            if (np.einsum("ij,ij->j", R, R / scale) <= goal + floor).all():
                return B, True
            B[order] += factor.solve(R[order])
        return B, False

    def _solve(self, rhs: Array, goal: Array) -> Array:
        B, done = np.zeros_like(rhs), False
        R, before = rhs, np.inf
        while self._factor is None and not done:
            left = (np.square(R).sum(axis=0) / positive(goal)).max()
            if not left < PROGRESS * before:
                break
            (B, R, done), before = self._iterate(B, R, goal, PATIENCE), left
        if not done and self._factor is None:
            # Iterate for as long as factorising would take, and then factorise.
            A, order, cost = self._ordered()
            steps = cost / (4 * rhs.shape[1] * self._system[1].size)
            B, R, done = self._iterate(B, R, goal, int(steps))
            # The iteration overflows on a system that has no solution.
            if not done and np.isfinite(R).all():
                options = {"SymmetricMode": True}
                self._factor = splu(A, "NATURAL", 0.0, options=options), order
        if not done and self._factor is not None:
            B, done = self._refine(B, rhs, goal)
        if not done:
            raise InseparableEffects(
                "The effects in `absorb` cannot be separated accurately: few rows "
                "connect their levels, or weights differ too much. Absorb fewer."
            )
        return B

    def _absorb(self, columns: Array) -> tuple[Array, list[Array]]:
        """Return the rows of `columns` less their effects, and those of `others`."""
        out = np.array(columns, dtype=float)

        def sweep(x: Array) -> None:
            for term in self.swept:
                x -= term.times(term.coefficients(x))

        def squares() -> Array:
            return np.vecdot(out, out if self.weights is None else out * self.weights)

        rounding = EPS**2 * squares()
        for x in out:
            sweep(x)
            sweep(x)  # again, for the rounding error in the first means
        if not self.others:
            return out, []
        rhs = [np.concatenate([term.sums(x) for term in self.others]) for x in out]
        B = self._solve(np.column_stack(rhs), TOLERANCE**2 * squares() + rounding)
        solved = np.split(B, self.ends[:-1])
        for i, x in enumerate(out):
            for term, values in zip(self.others, solved, strict=True):
                x -= term.times(values[:, i].copy())
            sweep(x)
        return out, solved

    def residuals(self, columns: Array) -> Array:
        """Return each row of `columns`, which holds one variable, less its effects."""
        return self._absorb(columns)[0]

    def step(self, scores: Array, sizes: Array, share: float) -> Array:
        """Return D (D'WD)^- D's for each row s of `scores`, as Newton's method needs.

        For s = Wx that is the effects' part of x, whose weighted sum of squares is in
        `sizes`. The search may end once it has left a `share` of the work.
        """

        def sums(terms: list[Term]) -> Array:
            each = [[term.totals(s) for term in terms] for s in scores]
            return np.column_stack([np.concatenate(parts) for parts in each])

        first, solved = sums(self.swept) * self._scale[:, None], []
        if self.others:
            N, C = self._system
            rhs = sums(self.others) - C.T @ first
            whole = np.einsum("ij,ij->j", rhs, rhs / N.diagonal()[:, None])
            B = self._solve(rhs, share**2 * whole + TOLERANCE**2 * sizes)
            first, solved = first - C @ B, np.split(B, self.ends[:-1])
        solved[:0] = np.split(first * self._scale[:, None], len(self.swept))
        terms, out = self.swept + self.others, np.empty_like(scores)
        for i, x in enumerate(out):
            x[:] = terms[0].times(solved[0][:, i].copy())
            for term, values in zip(terms[1:], solved[1:], strict=True):
                x += term.times(values[:, i].copy())
        return out

    def effects(self, U: Array) -> list[Array]:
        """Return each effect's coefficients: levels by regressors by columns of U.

        The first effect with a constant holds the overall level.
        """
        solved, rest = self._absorb(U.T)[1] if self.others else [], np.array(U.T)
        for term, values in zip(self.others, solved, strict=True):
            rest -= [term.times(column) for column in values.T]
        own = [np.column_stack([t.coefficients(u) for u in rest]) for t in self.swept]
        start = sum(len(basis.terms) for basis in self.bases[: self.first])
        solved[start:start] = own
        ends = np.cumsum([len(basis.terms) for basis in self.bases])
        found = [
            np.stack(solved[end - len(basis.terms) : end], axis=1)
            for basis, end in zip(self.bases, ends, strict=True)
        ]
        constants = [a for a, given in enumerate(self.regressors) if given.constant]
        for a in constants[1:]:
            mean = np.average(found[a][:, 0], 0, self.bases[a].terms[0].size)
            found[a][:, 0] -= mean
            found[constants[0]][:, 0] += mean
        return [b.change @ v for b, v in zip(self.bases, found, strict=True)]

    def spread(self, totals: list[Array]) -> Array:
        """Return D (D'WD)^- c. Each effect has its part of c, levels by regressors."""
        parts = [
            np.einsum("lp,lpj->jl", c, basis.change)
            for c, basis in zip(totals, self.bases, strict=True)
        ]
        first = zip(self.swept, parts.pop(self.first), strict=True)
        v = np.sum([t.times(~t.empty * c / t.size) for t, c in first], axis=0)
        if not self.others:
            return v
        pairs = [*zip(self.others, (c for part in parts for c in part), strict=True)]
        rhs = np.concatenate([~t.empty * c - t.sums(v) for t, c in pairs])
        size = sum(np.sum(~t.empty * c**2 / t.size) for t, c in pairs)
        size += v @ (v if self.weights is None else v * self.weights)
        B = self._solve(rhs[:, None], np.array([ACCURACY**2 * size]))[:, 0]
        solved = zip(self.others, np.split(B, self.ends[:-1]), strict=True)
        rest = np.sum([term.times(values) for term, values in solved], axis=0)
        return v + rest - sum(t.times(t.coefficients(rest)) for t in self.swept)

    @cached_property
    def _rank(self) -> int:
        if self.others and self.ends[-1] <= DENSE and (self.sloped or self.others[1:]):
            used = ~np.concatenate([term.empty for term in self.others])
            scale = used * self._system[0].diagonal() ** -0.5
            A = self._explicit().toarray() * scale * scale[:, None]
            # LAPACK takes the first pivot however small it is.
            some = A.diagonal().max() > ACCURACY
            more = lapack.dpstrf(A, tol=ACCURACY)[2] if some else 0
            return self.bases[self.first].rank + int(more)
        pairs = zip(self.codes, self.regressors, strict=True)
        codes = [c for c, given in pairs if given.constant]
        repeats = (
            max(components(codes[a], codes[b])[0] for a in range(b))
            for b in range(1, len(codes))
        )
        return sum(basis.rank for basis in self.bases) - sum(repeats)

    def rank(self) -> int:
        """Return the rank; for large effects, but two plain ones, an upper bound."""
        return self._rank
