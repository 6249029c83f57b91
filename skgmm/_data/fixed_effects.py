"""The fixed effects that `absorb` names: their levels, singletons and number."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._data.absorption import Absorber, components
from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, drawn_rows, learning, without
from skgmm._data.interactions import find_effects, named_columns, read_cells
from skgmm._data.labels import is_nested, plain_labels
from skgmm._data.level_basis import LevelBasis, Regressors
from skgmm._data.rows import compact, crossed
from skgmm._data.syntax import Effect
from skgmm._utils.linalg import Array

SINGLETONS = "alone in their fixed effect"


def learnt_effects(learnt: dict[str, Any]) -> dict[str, Effect]:
    """Return the effects of a fit by their names."""
    slopes, alone = learnt.get("slopes", {}), learnt.get("slopes_alone", ())
    return {
        name: Effect(tuple(labels), tuple(slopes.get(name, ())), name not in alone)
        for name, labels in learnt.get("absorb", {}).items()
    }


def learning_effects(data: Dataset, absorb: Any) -> Dataset:
    """Record some more effects. Those with the same labels become one."""
    merged: dict[frozenset[str], Effect] = {}
    known = learnt_effects(data.learnt).values()
    for new in [*known, *find_effects(data.X, "absorb", absorb)]:
        old = merged.get(key := frozenset(new.labels), new)
        slopes = tuple(dict.fromkeys(old.slopes + new.slopes))
        merged[key] = Effect(old.labels, slopes, old.constant or new.constant)
    taken = [e.labels[0] for e in merged.values() if len(e.labels) == 1]
    effects = {}
    for effect in merged.values():
        name = "^".join(effect.labels)
        if len(effect.labels) > 1:
            quoted = "^".join(f"`{label}`" for label in effect.labels)
            taken.append(name := _unlike(quoted if name in taken else name, taken))
        effects[name] = effect
    values: dict[str, Any] = {"absorb": {n: [*e.labels] for n, e in effects.items()}}
    if slopes_of := {n: [*e.slopes] for n, e in effects.items() if e.slopes}:
        alone = [name for name, effect in effects.items() if not effect.constant]
        values |= {"slopes": slopes_of, "slopes_alone": alone}
    return learning(data, **values) if effects else data


def _unlike(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def effect_columns(X: Columns, learnt: dict[str, Any]) -> dict[int, str]:
    """Return the columns that the effects read, with their roles."""
    effects = learnt_effects(learnt).values()
    labels = named_columns(X, "absorb", (n for e in effects for n in e.labels))
    slopes = named_columns(X, "absorb", (n for e in effects for n in e.slopes))
    return dict.fromkeys(slopes, "slope") | dict.fromkeys(labels, "absorb")


def term_names(effects: dict[str, Effect]) -> list[list[str]]:
    """Name each effect's constants and slopes, as "firm" and "firm[[year]]"."""
    taken, found = [*effects], []
    for name, effect in effects.items():
        found.append([name] * effect.constant)
        for slope in effect.slopes:
            taken.append(_unlike(f"{name}[[{slope}]]", taken))
            found[-1].append(taken[-1])
    return found


def read_effect(X: Columns, effect: Effect) -> tuple[list[Any], Array]:
    """Return an effect's levels, and each row's place among them."""
    cells, parts = read_cells(X, "absorb", named_columns(X, "absorb", effect.labels))
    if len(parts) == 1:
        return plain_labels(parts[0][0]), cells
    some = np.unique(cells, return_index=True)[1]
    labels = [plain_labels(distinct[codes[some]]) for distinct, codes in parts]
    return list(zip(*labels, strict=True)), cells


def read_regressors(X: Columns, effect: Effect) -> Regressors:
    """Return the values of an effect's slope variables."""
    slopes = []
    for j in named_columns(X, "absorb", effect.slopes):
        title = f"The slope variable {X.names[j]!r} of an absorbed effect"
        try:
            slopes.append(np.asarray(X.numeric(j), dtype=float))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{title} must hold numbers. Convert it; for a level in each pair of "
                "labels, join the two columns by ^."
            ) from error
        if count := np.count_nonzero(~np.isfinite(slopes[-1])):
            drop = ', or set missing="drop"' * bool(np.isnan(slopes[-1]).any())
            raise ValueError(
                f"{title} is missing (NaN) or infinite in {count} rows. Fill or remove "
                f"them{drop}."
            )
    return Regressors(tuple(slopes), effect.constant)


def singleton_rounds(
    codes: list[Array], counts: Array | None, constants: list[int]
) -> list[tuple[int, Array]]:
    """Return, in turn, an effect and the rows that are then alone in their level.

    Such a row is fitted exactly, and leaving it out can leave another alone. Only the
    effects that have `constants` count.
    """
    counts = np.ones(len(codes[0])) if counts is None else counts
    sizes = [np.bincount(c, counts) for c in codes]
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
    levels a value. `hosts` are as `_hosts` returns them.
    """

    effects: dict[str, Effect]
    levels: list[list[Any]]
    codes: list[Array]
    regressors: list[Regressors]
    hosts: dict[int, int]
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
        found = self.absorber.effects(residuals[self.kept])
        for levels, own, solved in zip(self.levels, codes, found, strict=True):
            values.append(np.zeros((len(levels), *solved.shape[1:])))
            values[-1][np.flatnonzero(np.bincount(own[self.kept]))] = solved
        for a, host in self.hosts.items():
            within = np.empty(len(values[host]), dtype=np.intp)
            within[codes[host]] = codes[a]
            values[host][:, 0] += values[a][within, 0]
            values[a] = values[a][:, 1:]
        for effect, rows in reversed(self.rounds):
            fitted = sum(
                np.einsum("np,npm->nm", given.take(rows).matrix(len(rows)), v[c[rows]])
                for v, c, given in zip(values, codes, self.regressors, strict=True)
            )
            values[effect][codes[effect][rows], 0] += residuals[rows] - fitted
        return values

    def describe(self) -> str:
        bases = zip(self.names, self.absorber.bases, strict=True)
        levels = ", ".join(f"{name!r} ({b.n_levels} levels)" for name, b in bases)
        return f"{levels}; counted as {self.n_params} parameters"

    def groups(self) -> list[Array]:
        """Return the connected group of each level, where two effects have several."""
        if [given.constant for given in self.regressors] != [True, True]:
            return []
        count, group = components(*self.codes)
        return np.split(group, [len(self.levels[0])]) if count > 1 else []

    def relations(self) -> dict[str, Array]:
        """Return what a row must satisfy, in levels whose slopes are not determined."""
        found = {
            name: LevelBasis.of(codes, given, None).relations()
            for name, codes, given, basis in zip(
                self.effects,
                self.codes,
                self.regressors,
                self.absorber.bases,
                strict=True,
            )
            if given.slopes and (self.rounds or basis.rank < basis.n_columns)
        }
        return {name: relations for name, relations in found.items() if relations.any()}


def _hosts(codes: list[Array], regressors: list[Regressors]) -> dict[int, int]:
    """Find, for effects without constants, a finer effect that holds those anyway.

    Their slope variables can then be centred, which keeps the digits.
    """
    return {
        a: b
        for a, own in enumerate(regressors)
        for b, other in enumerate(regressors)
        if other.constant and not own.constant and is_nested(codes[b], codes[a])
    }


def _n_nonnested(
    codes: list[Array], regressors: list[Regressors], nested: list[list[bool]]
) -> int:
    """Count one constant, all slopes, and the levels that cross clusters."""
    count = int(any(given.constant for given in regressors))
    for c, given, within in zip(codes, regressors, nested, strict=True):
        count += (c.max() + 1) * len(given.slopes)
        count += c.max() if given.constant and not any(within) else 0
    return int(count)


def with_effects(data: Dataset) -> Dataset:
    """Read the effects that the fit's `learnt` names, and drop their singletons."""
    effects, whole = learnt_effects(data.learnt), data
    read = [read_effect(data.X, effect) for effect in effects.values()]
    levels, codes = [pair[0] for pair in read], [pair[1] for pair in read]
    regressors = [read_regressors(data.X, effect) for effect in effects.values()]
    rounds, alone = [], np.zeros(data.X.length, dtype=bool)
    if data.spec.singletons == "drop" and not data.resampled:
        constants = [a for a, given in enumerate(regressors) if given.constant]
        rounds = singleton_rounds(codes, data.rows.counts, constants)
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
            crossed(c, clusters[within.index(True)]) if any(within) else c
            for c, within in zip(own, nested, strict=True)
        ]
    hosts = _hosts(codes if split is own else split, regressors)
    used = [
        given.take(kept)._replace(constant=given.constant or a in hosts)
        for a, given in enumerate(regressors)
    ]
    absorber = Absorber(split, data.rows.weights, used)
    by_rank = data.spec.absorbed_dof == "rank"
    count = absorber.rank() if by_rank else _n_nonnested(own, regressors, nested)
    found = Effects(
        effects, levels, codes, regressors, hosts, absorber, count, whole, kept, rounds
    )
    return replace(data, effects=found)
