"""The fixed effects of a data set: their singletons, number and values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from skgmm._data.absorption import Absorber, components
from skgmm._data.dataset import Dataset, drawn_rows, learning, without
from skgmm._data.effect_reading import learnt_effects, read_effect, read_regressors
from skgmm._data.far_origins import Hosted, hosted
from skgmm._data.labels import is_nested
from skgmm._data.level_basis import LevelBasis, Regressors
from skgmm._data.rows import compact, crossed
from skgmm._data.syntax import Effect
from skgmm._utils.linalg import Array

SINGLETONS = "alone in their fixed effect"

# Leaves out the rows that say nothing of a model, given the effects' codes and
# regressors. It returns the data that are left, and the mask of their rows.
Screen = Callable[[Dataset, list[Array], list[Regressors]], tuple[Dataset, Array]]


def _every_row(data: Dataset, *effects: Any) -> tuple[Dataset, Array]:
    return data, np.ones(data.X.length, dtype=bool)


def singleton_rounds(
    codes: list[Array], counts: Array | None, constants: list[int]
) -> list[tuple[int, Array]]:
    """Return, in turn, an effect and the rows that are then alone in their level.

    Such a row is fitted exactly, and leaving it out can leave another alone. Only the
    effects that have `constants` count.
    """
    sizes = [np.bincount(c, counts) for c in codes]
    if not any((sizes[effect] == 1).any() for effect in constants):
        return []
    counts = np.ones(len(codes[0])) if counts is None else counts
    # The sum of the row numbers in a level is, once one row is left, that row.
    totals = [np.bincount(c, counts * np.arange(len(c))) for c in codes]
    rounds: list[tuple[int, Array]] = []
    while True:
        before = len(rounds)
        for effect in constants:
            if len(rows := totals[effect][sizes[effect] == 1].astype(np.intp)):
                rounds.append((effect, rows))
                for c, s, t in zip(codes, sizes, totals, strict=True):
                    np.subtract.at(s, c[rows], 1)
                    np.subtract.at(t, c[rows], rows)
        if len(rounds) == before:
            return rounds


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of a data set's rows. `n_params` counts them for degrees of freedom.

    `levels` also holds those that only singletons have. These rows stay in `whole`,
    where `codes` and `regressors` describe every row, so that `solve` can give their
    levels a value.
    """

    effects: dict[str, Effect]
    levels: list[list[Any]]
    codes: list[Array]
    regressors: list[Regressors]
    hosted: Hosted
    absorber: Absorber
    n_params: int
    whole: Dataset
    kept: Array
    rounds: list[tuple[int, Array]]

    @property
    def names(self) -> list[str]:
        """Each effect as a formula writes it."""
        return [
            name
            + (("[{}]" if e.constant else "[[{}]]") * bool(e.slopes)).format(
                ", ".join(e.slopes)
            )
            for name, e in self.effects.items()
        ]

    def solve(self, residuals: Array) -> list[Array]:
        """Return levels by regressors by equations, from the residuals of `whole`."""
        values, codes = [], self.codes
        used = residuals.take(self.kept, axis=0)
        found = self.hosted.restored(self.absorber.effects(used))
        for levels, own, solved in zip(self.levels, codes, found, strict=True):
            values.append(solved)
            if len(solved) != len(levels):
                values[-1] = np.zeros((len(levels), *solved.shape[1:]))
                values[-1][np.flatnonzero(np.bincount(own[self.kept]))] = solved
        for effect, rows in reversed(self.rounds):
            left = residuals[rows] - self.sums(values, rows)
            values[effect][codes[effect][rows], 0] += left
        return values

    def sums(self, values: list[Array], rows: Array) -> Array:
        """Return what such values add up to in some rows of `whole`."""
        terms = [
            np.einsum("np,npm->nm", given.take(rows).matrix(len(rows)), v[c[rows]])
            if given.slopes
            else v[:, 0].take(c[rows], axis=0)
            for v, c, given in zip(values, self.codes, self.regressors, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def describe(self) -> str:
        bases = zip(self.names, self.absorber.bases, strict=False)
        levels = ", ".join(f"{name!r} ({b.n_levels} levels)" for name, b in bases)
        return f"{levels}; counted as {self.n_params} parameters"

    def groups(self) -> list[Array]:
        """Return the connected group of each level, where two effects have several."""
        if [given.constant for given in self.regressors] != [True, True]:
            return []
        count, group = components(self.codes[0], self.codes[1])
        return np.split(group, [len(self.levels[0])]) if count > 1 else []

    def relations(self) -> dict[str, Array]:
        """Return what a row must satisfy, in levels whose slopes are not determined."""
        every = zip(self.effects, self.codes, self.regressors, strict=True)
        bases = self.absorber.bases
        found = {
            name: LevelBasis.of(codes, given, None).relations()
            for (name, codes, given), basis in zip(every, bases, strict=False)
            if given.slopes and (self.rounds or basis.rank < basis.n_columns)
        }
        return {name: relations for name, relations in found.items() if relations.any()}


def _n_nonnested(
    codes: list[Array], regressors: list[Regressors], nested: list[list[bool]]
) -> int:
    """Count one constant, all slopes, and the levels that cross clusters."""
    count = int(any(given.constant for given in regressors))
    for c, given, within in zip(codes, regressors, nested, strict=True):
        count += (c.max() + 1) * len(given.slopes)
        count += c.max() if given.constant and not any(within) else 0
    return int(count)


def with_effects(data: Dataset, screen: Screen | None = None) -> Dataset:
    """Read the effects that the fit's `learnt` names, and drop their singletons."""
    effects, screen = learnt_effects(data.learnt), screen or _every_row
    read = [read_effect(data.X, effect) for effect in effects.values()]
    levels, codes = [pair[0] for pair in read], [pair[1] for pair in read]
    regressors = [read_regressors(data.X, effect) for effect in effects.values()]
    data, used_rows = screen(data, codes, regressors)
    if not used_rows.all():
        for a, own_codes in enumerate(c[used_rows] for c in codes):
            levels[a] = [*compress(levels[a], np.bincount(own_codes).tolist())]
            codes[a], regressors[a] = compact(own_codes), regressors[a].take(used_rows)
    whole, rounds, alone = data, [], np.zeros(data.X.length, dtype=bool)
    if data.spec.singletons == "drop" and not data.resampled:
        constants = [a for a, given in enumerate(regressors) if given.constant]
        rounds = singleton_rounds(codes, data.rows.counts, constants)
        for _, rows in rounds:
            alone[rows] = True
        data = without(data, alone, SINGLETONS)
    kept = np.flatnonzero(~alone)
    if (drawn := data.resample.drawn_moments) is not None:
        kept = kept[drawn[0]]
        data, used_rows = screen(
            drawn_rows(data),
            [compact(c[kept]) for c in codes],
            [given.take(kept) for given in regressors],
        )
        kept = kept[used_rows]
    every, clusters = drawn is None and not rounds, data.rows.clusters
    own = codes if every else [compact(c[kept]) for c in codes]
    if data.training:
        nested = [[is_nested(c, cluster) for cluster in clusters] for c in own]
        data = learning(data, nested=nested)
    nested = data.learnt["nested"]
    split = own
    if data.resampled or drawn is not None:
        # A cluster that is drawn twice brings its effects twice.
        split = [
            crossed(c, clusters[within.index(True)]) if any(within) else c
            for c, within in zip(own, nested, strict=True)
        ]
    used = hosted(split, [given.take(kept) for given in regressors])
    absorber = Absorber(used.codes, data.rows.weights, used.regressors)
    by_rank = data.spec.absorbed_dof == "rank"
    count = absorber.rank() if by_rank else _n_nonnested(own, regressors, nested)
    found = Effects(
        effects, levels, codes, regressors, used, absorber, count, whole, kept, rounds
    )
    return replace(data, effects=found)
