"""The stages of a survey's design, each of which draws units within groups."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.labels import is_nested
from skgmm._data.rows import MomentMatrix, group_sums
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


class Stage(NamedTuple):
    """`units` numbers each row's unit. The other arrays have an entry for each unit.

    S adds the squared deviations of the units' totals, times their `weights`. A
    `lonely` unit deviates from the mean of all, which has these `shares` of them.
    """

    units: Array
    groups: Array
    weights: Array
    lonely: Array
    shares: Array
    # How many units and groups have rows in the domain, and the rank of the term.
    n_units: int
    n_groups: int
    rank: int

    def deviations(self, G: MomentMatrix, counts: Array | None) -> Array:
        sums = G.group_sums(self.units, counts)
        totals = np.pad(sums, [(0, len(self.groups) - len(sums)), (0, 0)])
        means = group_sums(totals, self.groups) / np.bincount(self.groups)[:, None]
        centres = means[self.groups]
        centres[self.lonely] = self.shares @ totals
        return totals - centres

    def smooth(self, A: Array, counts: Array | None) -> Array:
        pulls = self.deviations(MomentMatrix.of(A), counts) * self.weights[:, None]
        pulls -= np.outer(self.shares, pulls[self.lonely].sum(axis=0))
        return pulls[self.units]


class Draw(NamedTuple):
    """Each row's group and unit at one stage, and how messages name the groups."""

    groups: Array
    units: Array
    kind: str
    label: Callable[[int], str]

    def named(self, which: Array) -> str:
        first = np.unique(self.groups, return_index=True)[1][which]
        return f"{self.kind} {listing(map(self.label, first))}"


def _fractions(draw: Draw, drawn: Array, key: Any, values: Array) -> Array:
    """Return the share of each group's units that was drawn."""
    try:
        given = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`fpc` ({key!r}) must hold numbers: {error}") from error
    if count := np.count_nonzero(np.isnan(given)):
        raise ValueError(
            f"`fpc` ({key!r}) is missing (NaN) in {count} rows. Fill them."
        )
    sizes = np.empty(len(drawn))
    sizes[draw.groups] = given
    meaning = "It is the number of units in the population from which these were drawn"
    if not is_nested(draw.groups, given):
        varying = np.unique(draw.groups[sizes[draw.groups] != given])
        raise ValueError(
            f"`fpc` ({key!r}) varies within {draw.named(varying)}. {meaning}, so give "
            "it one value there, or check `strata`."
        )
    if len(short := np.flatnonzero(sizes < drawn)):
        raise ValueError(
            f"`fpc` ({key!r}) is below the number of sampled units in "
            f"{draw.named(short)}: {sizes[short[0]]:g} for {drawn[short[0]]}. {meaning}"
            ", and not a sampling fraction. Divide the sampled number by a fraction."
        )
    return drawn / sizes


def make_stages(
    draws: Sequence[Draw],
    fpc: Sequence[tuple[Any, Array]],
    among: Array,
    used: Array,
    remedy: str,
) -> list[Stage]:
    """Weigh the units of all rows. Moments are those `among` them, and some `used`."""
    stages, chance = [], np.ones(draws[0].groups.max() + 1)
    for i, draw in enumerate(draws):
        groups = np.empty(draw.units.max() + 1, dtype=np.intp)
        groups[draw.units] = draw.groups
        drawn = np.bincount(groups)
        fractions = _fractions(draw, drawn, *fpc[i]) if fpc else np.zeros(len(drawn))
        present = np.bincount(groups[np.unique(draw.units[used])], minlength=len(drawn))
        inside = present > 0
        lonely = inside & (drawn == 1) & (fractions < 1) & (chance > 0)
        weights = inside * chance * (1 - fractions) * drawn / np.maximum(drawn - 1, 1)
        if lonely.any() and remedy == "raise":
            raise ValueError(
                f"There is only one {'sampled unit' if i else 'PSU'} in "
                f"{draw.named(lonely)}, so its variance is unknown. Merge it with a "
                'similar one, or set `lonely_psu` to "certainty", "centered" or '
                '"scaled". To study a part of a survey, pass all rows and give the '
                "others a weight of zero. In a search, the folds can cause this in a "
                'valid design: set lonely_psu="centered" there.'
            )
        if remedy != "centered":
            weights[lonely] = 0
        if remedy == "scaled":
            weights *= inside.sum() / max((inside & ~lonely).sum(), 1)
        rank = np.minimum(present, drawn - 1 + lonely)[weights > 0].sum()
        counts = int(present.sum()), int(inside.sum()), int(rank)
        shares = inside[groups] / inside[groups].sum()
        stages.append(
            Stage(
                draw.units[among],
                groups,
                weights[groups],
                lonely[groups],
                shares,
                *counts,
            )
        )
        # The next stage adds what the correction at this one took away.
        chance = (chance * fractions)[groups]
    return stages
