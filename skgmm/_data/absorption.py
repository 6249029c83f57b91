"""Residuals from regressions on the dummies of several fixed effects.

The effect with most levels is swept out exactly, by its means, which leaves a
`ReducedSystem` for the others. Slopes are dummies times a variable, made orthogonal to
the rest of their effect.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from skgmm._data.cross_table import CrossTable, pair_counts
from skgmm._data.level_basis import LevelBasis, Regressors, Term
from skgmm._data.reduced_system import ReducedSystem, Solved
from skgmm._utils.linalg import EPS, Array
from skgmm._utils.threads import map_in_threads

# A column is done once the dummies' means of it are below this share of its size.
TOLERANCE = 1e-13
# That leaves at most this share of it unabsorbed, even along a long chain.
ACCURACY = 1e-9
# Up to this many unknowns, the rank is found from the dense system.
DENSE = 4000
# Up to this many entries, dense tables are quicker than sparse ones.
SMALL = 20_000
# Above this many rows, a column is worth a thread.
LONG = 100_000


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
    group = np.arange(size)
    # Some of the rows mostly connect all that the others do.
    for step in [len(few) // (16 * size)] * (len(few) > SMALL + 32 * size) + [1]:
        start, end = group[few[::step]], group[joined][many[::step]]
        apart = np.flatnonzero(start != end)
        edges = np.ones(len(apart), dtype=bool), (start[apart], end[apart])
        graph = sparse.coo_array(edges, shape=(size, size))
        size, found = csgraph.connected_components(graph, directed=False)
        group = found[group]
        if size == 1:
            break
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
        self.others = [
            t for a, b in enumerate(self.bases) if a != self.first for t in b.terms
        ]
        self.ends = np.cumsum([len(t.size) for t in self.others], dtype=np.intp)
        self.constant = any(given.constant for given in self.regressors)
        self.sloped = any(given.slopes for given in self.regressors)
        # The layout of each pair of effects, shared by the `reweighted` absorbers.
        self._layouts: dict[tuple[int, int], CrossTable] | None = None
        # The first columns to be absorbed. A fit's residuals are a combination of them.
        self._known: Solved | None = None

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

    def _table(self, a: Term, b: Term) -> Any:
        """Return the weighted cross-products of two effects' terms."""
        i, j = (self._effect(term) for term in (a, b))
        if i == j:
            return None
        shape, products = (len(a.size), len(b.size)), a.weighted
        if b.values is not None:
            products = b.values if products is None else products * b.values
        if (size := shape[0] * shape[1]) <= SMALL:
            sums = np.bincount(a.codes * shape[1] + b.codes, products, size)
            return sums.reshape(shape).astype(float)
        if products is None:
            return pair_counts(a.codes, b.codes, shape)
        layouts = {} if self._layouts is None else self._layouts
        if (i, j) not in layouts:
            layouts[i, j] = CrossTable.of(a.codes, b.codes, shape)
        return layouts[i, j].sums(products)

    def _effect(self, term: Term) -> int:
        holds = (any(own is term for own in basis.terms) for basis in self.bases)
        return [*holds].index(True)

    @cached_property
    def _system(self) -> ReducedSystem:
        return ReducedSystem(self.swept, self.others, self._table)

    @property
    def _factor(self) -> Any:
        return self._system.factor

    def _sweep(self, x: Array) -> None:
        for term in self.swept:
            x -= term.times(term.coefficients(x))

    def _each(self, func: Callable[[int], Any], count: int) -> Array:
        """Stack what `func` gives for each column. Long columns share the threads."""
        each: Any = map_in_threads if len(self.codes[0]) > LONG and count > 1 else map
        return np.array([*each(func, range(count))])

    def _reduced(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return the rows of `columns` less the largest effect.

        With them come their sums in the other effects, and the goal for matching those.
        """
        out = np.empty(np.shape(columns))
        rhs = np.empty((sum(len(term.size) for term in self.others), len(out)))

        def squares(x: Array) -> float:
            return np.dot(x, x if self.weights is None else x * self.weights)

        def reduce(i: int) -> float:
            out[i], x = columns[i], out[i]
            rounding = EPS**2 * squares(x)
            self._sweep(x)
            self._sweep(x)  # again, for the rounding error in the first means
            if self.others:
                rhs[:, i] = np.concatenate([term.sums(x) for term in self.others])
            return TOLERANCE**2 * squares(x) + rounding

        return out, rhs, self._each(reduce, len(out))

    def residuals(self, columns: Array) -> Array:
        """Return each row of `columns`, which holds one variable, less its effects."""
        out, rhs, goal = self._reduced(columns)
        if not self.others:
            return out
        B, parts = self._system.solve(rhs, goal), self._system.parts
        self._known = self._known or Solved(B, rhs, goal)

        def finish(i: int) -> None:
            for term, part in zip(self.others, parts, strict=True):
                out[i] -= term.times(B[part, i].copy())
            self._sweep(out[i])

        self._each(finish, len(out))
        return out

    def step(self, scores: Array, sizes: Array, share: float) -> Array:
        """Return D (D'WD)^- D's for each row s of `scores`, as Newton's method needs.

        For s = Wx that is the effects' part of x, whose weighted sum of squares is in
        `sizes`. The search may end once it has left a `share` of the work.
        """

        def sums(terms: list[Term]) -> Array:
            each = [[term.totals(s) for term in terms] for s in scores]
            return np.column_stack([np.concatenate(parts) for parts in each])

        solved = [sums([term]) / term.size[:, None] for term in self.swept]
        if self.others:
            system = self._system
            rhs = sums(self.others) - system.sums_of(solved)
            whole = np.einsum("ij,ij->j", rhs, rhs / system.diagonal[:, None])
            B = system.solve(rhs, share**2 * whole + TOLERANCE**2 * sizes)
            solved = [*map(np.subtract, solved, system.swept_fit(B))]
            solved += np.split(B, self.ends[:-1])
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
        own = [np.column_stack([t.coefficients(u) for u in U.T]) for t in self.swept]
        solved = []
        if self.others:
            B = self._system.solve(*self._reduced(U.T)[1:], self._known)
            own = [*map(np.subtract, own, self._system.swept_fit(B))]
            solved = np.split(B, self.ends[:-1])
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
        B = self._system.solve(rhs[:, None], np.array([ACCURACY**2 * size]))[:, 0]
        solved = zip(self.others, np.split(B, self.ends[:-1]), strict=True)
        rest = np.sum([term.times(values) for term, values in solved], axis=0)
        return v + rest - sum(t.times(t.coefficients(rest)) for t in self.swept)

    @cached_property
    def _rank(self) -> int:
        if self.others and self.ends[-1] <= DENSE and (self.sloped or self.others[1:]):
            used = ~np.concatenate([term.empty for term in self.others])
            scale = used * self._system.diagonal**-0.5
            A = self._system.explicit().toarray() * scale * scale[:, None]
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
