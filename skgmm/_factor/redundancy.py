"""Factors and assets that are combinations of others, and so add nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skgmm._utils.linalg import (
    FULL_RANK_INFLATION,
    Array,
    independent_columns,
    regress,
    stable_cholesky,
)
from skgmm._utils.validation import listing
from skgmm.exceptions import (
    GMMWarning,
    IdentificationWarning,
    SingularCovarianceWarning,
)

# A factor repeats others to within this share of it. Returns may be single precision.
COLLINEAR, REPLICATED = 1e-7, 1e-6


class Combinations(NamedTuple):
    """The columns that are `left_out` are `[given, kept columns] @ weights`."""

    kept: list[int]
    left_out: list[int]
    weights: Array

    @classmethod
    def none(cls, count: int, n_given: int) -> "Combinations":
        return cls(list(range(count)), [], np.zeros((n_given + count, 0)))

    def whole(self, own: Array, given: Array | float = 0.0) -> Array:
        """Extend what is linear in the kept columns, along the last axis, to all."""
        if not self.left_out:
            return own
        count = len(self.weights) - len(self.kept)
        values = np.empty((*own.shape[:-1], len(self.kept) + len(self.left_out)))
        values[..., self.kept] = own
        values[..., self.left_out] = (
            own @ self.weights[count:]
            + np.broadcast_to(given, (*own.shape[:-1], count)) @ self.weights[:count]
        )
        return values


def combinations(given: Array, A: Array, tolerance: float) -> Combinations:
    """Find the columns of A that `given` and earlier or longer columns make."""
    k, N, seen = given.shape[1], A.shape[1], ~np.isnan(A)
    order = np.append(np.arange(k), k + np.argsort(-seen.sum(axis=0), kind="stable"))
    both = np.hstack([given, A])
    common, made = both[seen.all(axis=1)], {}
    # Cross-products show most columns to be far from dependent, and spare a slow QR.
    limit = min(FULL_RANK_INFLATION, tolerance**-2 / (k + N))
    if len(common) <= k + N or stable_cholesky(common.T @ common, limit):
        return Combinations.none(N, k)
    found = independent_columns(common[:, order], tolerance)
    # So few distinct periods make any columns look redundant.
    if found.relations and len(found.kept) >= len(np.unique(common, axis=0)):
        return Combinations.none(N, k)
    for place, partners in found.relations.items():
        j, others = order[place], order[partners]
        own = both[~np.isnan(both[:, j])]
        weights = regress(common[:, others], common[:, j])
        sizes = np.abs(own[:, j]) + np.abs(own[:, others]) @ np.abs(weights)
        # It must hold in all of the column's own periods too.
        gap = np.linalg.norm(own[:, j] - own[:, others] @ weights)
        if j >= k and gap <= 10 * tolerance * np.linalg.norm(sizes):
            made[j - k] = np.bincount(others, weights, k + N)
    kept, left_out = [j for j in range(N) if j not in made], sorted(made)
    if not (kept and left_out):
        return Combinations.none(N, k)
    weights = np.column_stack([made[j] for j in left_out])
    return Combinations(kept, left_out, weights[[*range(k), *np.add(kept, k)]])


def redundant_factors(F: Array) -> Combinations:
    """Find the factors that a constant and the others make."""
    return combinations(np.ones((len(F), 1)), F, COLLINEAR)


def redundant_assets(F: Array, R: Array, traded: bool) -> Combinations:
    """Find the portfolios of other assets, and of the factors if they are `traded`."""
    found = combinations(F if traded else F[:, :0], R, REPLICATED)
    unused = np.zeros((0 if traded else F.shape[1], len(found.left_out)))
    return found._replace(weights=np.vstack([unused, found.weights]))


def factor_notes(found: Combinations, names: list[str]) -> Iterator[GMMWarning]:
    for j, weights in zip(found.left_out, found.weights.T, strict=True):
        others = listing(names[found.kept[i]] for i in np.flatnonzero(weights[1:]))
        yield IdentificationWarning(
            f"The factor {names[j]!r} is "
            f"{f'collinear with {others}' if others else 'constant'}, so it has no "
            "betas of its own, and is left out of the fit. "
            + ("Its premium follows from theirs. Drop it." if others else "Drop it.")
        )


def asset_notes(
    found: Combinations, names: list[str], factors: list[str]
) -> Iterator[GMMWarning]:
    if not found.left_out:
        return
    sources = np.array(factors + [names[j] for j in found.kept])
    others = listing(sources[found.weights.any(axis=1)])
    yield SingularCovarianceWarning(
        f"The returns of {listing(names[j] for j in found.left_out)} are "
        f"{f'combinations of {others}' if others else 'zero'}, which would make the "
        "moments' covariance singular. They are left out of the premia and the tests, "
        "and their betas and alphas follow from the others'. Drop them, or the assets "
        "that you would rather lose."
    )
