"""Separation in Poisson, logit and probit models (Correia, Guimarães and Zylkin).

A row is *inside* if its outcome is at no limit. It is separated if some combination of
the columns and dummies is zero in all rows inside, nowhere points away from a row's
limit, and is not zero in this row. So only the null space of the rows inside matters.

Two facts let the work be done in parts. Rows that are found to be separated can be left
out, and rows that are found not to be can be counted as inside.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skgmm._data.absorption import ACCURACY, Absorber, components
from skgmm._data.design import WELL_CONDITIONED, stored_precision
from skgmm._data.far_origins import hosted
from skgmm._data.inequalities import Directions, can_be_positive
from skgmm._data.level_basis import Regressors
from skgmm._data.rows import compact
from skgmm._utils.linalg import (
    EPS,
    Array,
    column_norms,
    independent_columns,
    invert_upper,
    stable_cholesky,
    triangular_factor,
)
from skgmm._utils.memory import require_memory

# About this many rows are tried first: what has full rank in them has it in all.
SAMPLE, PER_LEVEL = 4000, 10
# Rounding in a row outside a fit can be this many times that within it.
MARGIN = 4


class Separation(NamedTuple):
    """The separated `rows`, and the columns that are `spanned` in the other rows.

    There, `relations.T @ columns` lies in the span of the effects. Each relation has a
    one at its own column, and otherwise involves only earlier ones that are kept.
    """

    rows: Array
    spanned: list[int]
    relations: Array


class _Model(NamedTuple):
    columns: Array
    side: Array
    codes: list[Array]
    regressors: list[Regressors]

    def take(self, rows: Array) -> "_Model":
        return _Model(
            self.columns.take(rows, axis=1),
            self.side[rows],
            [compact(c[rows]) for c in self.codes],
            [given.take(rows) for given in self.regressors],
        )

    def split(self) -> tuple[Array, Array]:
        """Return the numbers of the rows inside, and of those outside."""
        return np.flatnonzero(self.side == 0), np.flatnonzero(self.side != 0)

    def constants(self) -> list[Array]:
        pairs = zip(self.codes, self.regressors, strict=True)
        return [c for c, given in pairs if given.constant]

    def absorber(self) -> Absorber:
        """Return what fits the effects inside, and subtracts them from every row."""
        return Absorber(self.codes, (self.side == 0).astype(float), self.regressors)


def _links(model: _Model) -> list[tuple[Array, Array]]:
    """Return, for each pair of effects, the groups of each outside row's two levels.

    A group is a set of levels that the rows inside connect. Raising its levels of one
    effect, and lowering those of the other, changes only rows that link it to another.
    """
    links, constants = [], model.constants()
    if len(constants) < 2:
        return []
    inside, outside = model.split()
    parts = [(int(c.max()) + 1, c[inside], c[outside]) for c in constants]
    for (size, a, a_out), (count, b, b_out) in combinations(parts, 2):
        group = components(a, b, (size, count))[1]
        links.append((group[a_out], group[size:][b_out]))
    return links


def _separated_by_constants(model: _Model) -> Array:
    """Mark levels without a row inside, and links that lie on no directed cycle."""
    inside, outside = model.split()
    found = np.zeros(len(outside), dtype=bool)
    for c in model.constants():
        found |= (np.bincount(c[inside], minlength=c.max() + 1) == 0)[c[outside]]
    for start, end in _links(model):
        if len(rows := np.flatnonzero((start != end) & ~found)):
            size = max(start.max(), end.max()) + 1
            edges = np.ones(len(rows)), (start[rows], end[rows])
            graph = sparse.coo_array(edges, shape=(size, size))
            cycle = csgraph.connected_components(graph, connection="strong")[1]
            found[rows] = cycle[start[rows]] != cycle[end[rows]]
    separated = np.zeros(len(model.side), dtype=bool)
    separated[outside[found]] = True
    return separated


def _local_directions(model: _Model, absorber: Absorber) -> Any:
    """Return the outside rows of the null space's sparse part, or None.

    It has a column for each group, and for each slope that its level leaves open.
    """
    outside, blocks = np.flatnonzero(model.side != 0), []

    def add(values: Array, rows: Array, places: Array) -> None:
        if len(rows):
            shape = len(outside), int(places.max()) + 1
            blocks.append(sparse.csr_array((values, (rows, places)), shape=shape))

    for start, end in _links(model):
        rows = np.flatnonzero(start != end)
        signs = np.repeat([1.0, -1.0], len(rows))
        add(signs, np.tile(rows, 2), np.append(start[rows], end[rows]))
    for c, given, basis in zip(
        model.codes, model.regressors, absorber.bases, strict=True
    ):
        for j, term in enumerate(basis.terms):
            if term.empty.any():
                terms = given.take(outside).matrix(len(outside))
                terms *= basis.relations()[c[outside], :, j]
                values = terms.sum(axis=1)
                rows = np.flatnonzero(abs(values) > 1e3 * EPS * abs(terms).sum(axis=1))
                add(values[rows], rows, c[outside[rows]])
    return sparse.hstack(blocks, format="csr") if blocks else None


def _effect_directions(model: _Model, absorber: Absorber) -> Directions:
    """Return the outside rows of all sums of effects that are zero inside.

    What is not local is found from random effects less their fit inside, which are
    drawn until one adds nothing.
    """
    outside = np.flatnonzero(model.side != 0)
    none = np.empty((0, len(outside)))
    found = Directions(_local_directions(model, absorber), none, none)
    if len(model.codes) < 2 or (len(model.codes) == 2 and not absorber.sloped):
        return found
    rng, length = np.random.default_rng(0), len(model.side)
    while True:
        count = min(len(found.dense) + 1, 16)
        require_memory(
            6.0 * len(outside) * len(found.dense),
            "The search for separated rows",
            "Absorb fewer effects or slopes.",
        )
        drawn = np.zeros((count, length))
        for z in drawn:
            for term in absorber.others:
                z += term.times(rng.normal(size=len(term.size)) * term.size**-0.5)
        Z = absorber.residuals(drawn).take(outside, axis=1)
        errors = MARGIN * ACCURACY * (np.abs(drawn.take(outside, axis=1)) + 1)
        Z[np.abs(Z) <= errors] = 0
        if not Z.any():
            return found
        found = _joined(found, Z, errors)
        if len(found.take(found.touched()).basis()[0]) < len(found.dense):
            return found


def _joined(found: Directions, Z: Array, errors: Array) -> Directions:
    return Directions(
        found.local, np.vstack([found.dense, Z]), np.vstack([found.errors, errors])
    )


class _Rank(NamedTuple):
    """The relations among columns in the rows inside, and what they leave outside."""

    spanned: list[int]
    relations: Array
    values: Array
    errors: Array


def _relation(R: Array, errors: Array, earlier: Array, column: int) -> Array:
    """Regress a column on earlier ones, leaving out those that only fit rounding."""
    relation = np.zeros(len(errors))
    relation[column] = 1
    while len(earlier) and R[:, column].any():
        T = triangular_factor(R[:, [*earlier, column]])
        inverse = invert_upper(T[:-1, :-1])
        slopes = inverse @ T[:-1, -1]
        noise = errors[column] + np.abs(slopes) @ errors[earlier]
        # What the residual would grow to without each column, and without all minor.
        loss = np.abs(slopes) / column_norms(inverse.T)
        minor = loss <= noise
        if not minor.any():
            relation[earlier] = -slopes
            break
        if abs(triangular_factor(R[:, [*earlier[~minor], column]])[-1, -1]) > noise:
            minor = np.arange(len(loss)) == loss.argmin()
        earlier = earlier[~minor]
    return relation


def _rank(model: _Model, absorber: Absorber | None) -> _Rank:
    """Judge the columns' rank inside as `Design` does, after absorption."""
    columns, k = model.columns, len(model.columns)
    inside, outside = model.split()
    count = max(len(inside), 1)
    tolerance = EPS * max(32, count**0.5 / 2)
    raw = within = columns.take(inside, axis=1)
    full = _Rank([], np.empty((k, 0)), *np.empty((2, 0, len(outside))))
    if not k or (
        absorber is None and stable_cholesky(raw @ raw.T, WELL_CONDITIONED) is not None
    ):
        return full
    precision = np.maximum(stored_precision([columns.T]), 32 * EPS)
    if not len(inside) and absorber is None:
        return _Rank([*range(k)], np.eye(k), columns, precision[:, None] * abs(columns))
    errors, left = precision * column_norms(raw.T) / count**0.5, columns
    if absorber is not None and len(inside):
        errors += ACCURACY * raw.std(axis=1) * bool(absorber.others or absorber.sloped)
        left = absorber.residuals(columns - absorber.constant * raw.mean(1)[:, None])
        within = left.take(inside, axis=1)
    R = triangular_factor(within.T) / count**0.5
    R[:, column_norms(R) <= errors] = 0
    errors = np.maximum(errors, tolerance * column_norms(R))
    kept = np.array(independent_columns(R, 1.0, errors).kept, dtype=np.intp)
    if not (spanned := [j for j in range(k) if j not in kept]):
        return full
    relations = np.column_stack(
        [_relation(R, errors, kept[kept < j], j) for j in spanned]
    )
    left = left.take(outside, axis=1)
    # A relation's own error counts for more in rows with high leverage.
    reach = column_norms(invert_upper(triangular_factor(R[:, kept])).T @ left[kept])
    noise = precision[:, None] * np.abs(columns.take(outside, axis=1))
    noise = MARGIN * np.abs(relations.T) @ (noise + errors[:, None] * (1 + reach))
    values = relations.T @ left
    values[np.abs(values) <= noise] = 0
    return _Rank(spanned, relations, values, noise)


def _sample(model: _Model) -> Array | None:
    """Return some rows of a large model: whole levels inside, if it has effects."""
    if not model.codes:
        step = len(model.side) // (SAMPLE + 50 * len(model.columns))
        return np.arange(0, len(model.side), step) if step > 3 else None
    inside = np.flatnonzero(model.side == 0)
    if len(inside) < 4 * SAMPLE:
        return None
    pairs = zip(model.codes, model.regressors, strict=True)
    effects = [(int(c.max()) + 1, given.width, c[inside]) for c, given in pairs]
    *others, (count, _, largest) = sorted(effects, key=lambda e: e[0] * e[1])
    # Every other level should keep some rows, however few it has.
    draws = np.random.default_rng(0).random(count)
    chosen, own = draws < SAMPLE / len(inside), draws[largest]
    for _, width, c in others:
        chosen[largest[own * np.bincount(c)[c] < PER_LEVEL * width]] = True
    rows = inside[chosen[largest]]
    return rows if 0 < len(rows) < 0.4 * len(inside) else None


def _determines_effects(model: _Model, some: Array, rest: Array) -> bool:
    """Tell whether `some` rows inside leave no sum of effects open in the `rest`.

    Random effects less their fit in those rows are then the largest effect's alone.
    """
    if any(given.slopes for given in model.regressors):
        return False
    rng = np.random.default_rng(0)
    drawn = [(rng.normal(size=int(c.max()) + 1), c) for c in model.codes]

    def sums(rows: Array) -> Array:
        return np.sum([values[c[rows]] for values, c in drawn], axis=0)

    fitted = model.take(some).absorber().effects(sums(some)[:, None])
    for (values, c), fit in zip(drawn, fitted, strict=True):
        values[np.flatnonzero(np.bincount(c[some]))] -= fit[:, 0, 0]
    largest = Absorber([max(model.codes, key=np.max)[rest]], None)
    return bool(np.abs(largest.residuals(sums(rest)[None])).max() < MARGIN * ACCURACY)


def _search(model: _Model) -> Separation:
    """Search the null space of the rows inside."""
    while True:
        absorber = model.absorber() if model.codes else None
        rank = _rank(model, absorber)
        outside = np.flatnonzero(model.side != 0)
        directions = Directions(None, rank.values * model.side[outside], rank.errors)
        if absorber is not None and len(outside):
            directions = _joined(_effect_directions(model, absorber), *directions[1:])
        found = can_be_positive(directions)
        side = model.side.copy()
        side[outside[~found]] = 0
        # The other rows join those inside, which checks the finding by their rank.
        if found.all() or not (rank.spanned or found.any()):
            return Separation(side != 0, rank.spanned, rank.relations)
        model = model._replace(side=side)


def find_separation(
    columns: Array, side: Array, codes: list[Array], regressors: list[Regressors]
) -> Separation:
    """Find every separated row, and the columns that the other rows cannot identify.

    `columns` holds a variable in each row. `side` is -1 where the outcome is at its
    lower limit, 1 at its upper one, and 0 inside. With effects it is never 1.
    """
    k = len(columns)
    if not all(given.constant for given in regressors):
        codes, regressors, _ = hosted(codes, regressors)
    model = _Model(columns, side.astype(np.int8), codes, regressors)
    rows = _separated_by_constants(model)
    if rows.all():
        return Separation(rows, [*range(k)], np.eye(k))
    used, some, rest = np.arange(k), _sample(model), np.flatnonzero(~rows)
    if k and some is not None:
        # A column that is in no relation in some of the rows is in none in all.
        used = np.flatnonzero(_search(model.take(some)).relations.any(axis=1))
        model = model._replace(columns=columns[used])
    plain = len(codes) <= 2 and not any(given.slopes for given in regressors)
    if not len(used) and (
        plain or (some is not None and _determines_effects(model, some, rest))
    ):
        return Separation(rows, [], np.empty((k, 0)))
    found = _search(model.take(rest) if rows.any() else model)
    rows[rest] = found.rows
    relations = np.zeros((k, len(found.spanned)))
    relations[used] = found.relations
    return Separation(rows, used[found.spanned].tolist(), relations)
