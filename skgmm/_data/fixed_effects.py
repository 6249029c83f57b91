"""The fixed effects that `absorb` names: their levels, singletons and number."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._data.absorption import Absorber, components
from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, drawn_rows, learning, without
from skgmm._data.labels import encode, is_nested, plain_labels
from skgmm._data.reading import titled
from skgmm._data.rows import compact
from skgmm._data.syntax import Effect, parse_effect
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, choose

SINGLETONS = "alone in their fixed effect"


def effect_columns(X: Columns, absorb: Any) -> dict[str, list[str]]:
    """Return each effect's columns. "firm^year" has a level for each pair."""
    if callable(absorb) or hasattr(absorb, "shape"):
        absorb = [X.names[j] for j in X.locate("absorb", absorb)]
    effects = {}
    for key in as_list(absorb):
        if isinstance(key, str) and key not in X.names:
            key = parse_effect(key)
        if isinstance(key, Effect):
            if key.slopes:
                raise ValueError("`absorb` takes no slopes.")
            key = key.labels
        names = [X.names[j] for j in X.locate("absorb", key)]
        effects["^".join(names)] = names
    return effects


def read_effect(X: Columns, names: list[str]) -> tuple[list[Any], Array]:
    """Return an effect's levels, and each row's place among them."""
    parts = [
        encode(*titled(X, "absorb", j), X.notes)
        for j in X.locate("absorb", [X.key(name) for name in names])
    ]
    if len(parts) == 1:
        return plain_labels(parts[0][0]), parts[0][1]
    cells = parts[0][1]
    for _, codes in parts[1:]:
        cells = _crossed(cells, codes)
    some = np.unique(cells, return_index=True)[1]
    labels = [plain_labels(distinct[codes[some]]) for distinct, codes in parts]
    return list(zip(*labels, strict=True)), cells


def _crossed(first: Array, second: Array) -> Array:
    cells = first * (int(second.max()) + 1) + second
    return np.unique(cells, return_inverse=True)[1]


def singleton_rounds(
    codes: list[Array], counts: Array | None
) -> list[tuple[int, Array]]:
    """Return, in turn, an effect and the rows that are then alone in their level.

    Such a row is fitted exactly, and leaving it out can leave another alone.
    """
    counts = np.ones(len(codes[0])) if counts is None else counts
    sizes = [np.bincount(c, counts) for c in codes]
    # The sum of the row numbers in a level is, once one row is left, that row.
    totals = [np.bincount(c, counts * np.arange(len(c))) for c in codes]
    rounds: list[tuple[int, Array]] = []
    while True:
        before = len(rounds)
        for effect, (size, total) in enumerate(zip(sizes, totals, strict=True)):
            if len(rows := total[size == 1].astype(np.intp)):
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
    where `codes` places every row, so that `solve` can give their levels a value.
    """

    names: list[str]
    levels: list[list[Any]]
    codes: list[Array]
    absorber: Absorber
    n_params: int
    whole: Dataset
    kept: Array
    rounds: list[tuple[int, Array]]

    def solve(self, residuals: Array) -> list[Array]:
        """Return each level's effect, from the residuals of all rows of `whole`."""
        values = []
        found = self.absorber.effects(residuals[self.kept])
        for levels, codes, solved in zip(self.levels, self.codes, found, strict=True):
            values.append(np.zeros((len(levels), residuals.shape[1])))
            values[-1][np.flatnonzero(np.bincount(codes[self.kept]))] = solved
        for effect, rows in reversed(self.rounds):
            fitted = sum(v[c[rows]] for v, c in zip(values, self.codes, strict=True))
            values[effect][self.codes[effect][rows]] += residuals[rows] - fitted
        return values

    def describe(self) -> str:
        sizes = zip(self.names, self.absorber.sizes, strict=True)
        levels = ", ".join(f"{name!r} ({len(size)} levels)" for name, size in sizes)
        return f"{levels}; counted as {self.n_params} parameters"

    def groups(self) -> list[Array]:
        """Return the connected group of each level, where two effects have several."""
        if len(self.codes) != 2:
            return []
        count, group = components(*self.codes)
        return np.split(group, [len(self.levels[0])]) if count > 1 else []


def with_effects(data: Dataset) -> Dataset:
    """Read the effects that the fit's `learnt` names, and drop their singletons."""
    drop = choose("singletons", data.spec.singletons, ["drop", "keep"]) == "drop"
    rule = choose("absorbed_dof", data.spec.absorbed_dof, ["nonnested", "rank"])
    columns, whole = data.learnt["absorb"], data
    levels, codes = zip(
        *(read_effect(data.X, c) for c in columns.values()), strict=True
    )
    rounds, alone = [], np.zeros(data.X.length, dtype=bool)
    if drop and not data.resampled:
        rounds = singleton_rounds(list(codes), data.rows.counts)
        for _, rows in rounds:
            alone[rows] = True
        data = without(data, alone, SINGLETONS)
    kept = np.flatnonzero(~alone)
    if (drawn := data.resample.drawn_moments) is not None:
        kept, data = kept[drawn[0]], drawn_rows(data)
    own, clusters = [compact(c[kept]) for c in codes], data.rows.clusters
    if data.training:
        nested = [[is_nested(c, cluster) for cluster in clusters] for c in own]
        data = learning(data, nested=nested)
    nested = data.learnt["nested"]
    split = own
    if data.resampled or drawn is not None:
        # A cluster that is drawn twice brings its effects twice.
        split = [
            _crossed(c, clusters[within.index(True)]) if any(within) else c
            for c, within in zip(own, nested, strict=True)
        ]
    absorber = Absorber(split, data.rows.weights)
    free = [c.max() for c, within in zip(own, nested, strict=True) if not any(within)]
    count = absorber.rank() if rule == "rank" else 1 + int(sum(free))
    effects = Effects(
        list(columns), list(levels), list(codes), absorber, count, whole, kept, rounds
    )
    return replace(data, effects=effects)
