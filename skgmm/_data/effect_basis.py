"""Absorbed dummies as orthonormal columns, for what depends on their leverage."""

from typing import NamedTuple

import numpy as np

from skgmm._data.absorption import ACCURACY, DENSE, Absorber
from skgmm._data.labels import is_nested
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory


class Dummies(NamedTuple):
    """Columns whose weighted cross-product is the identity.

    Between independent rows, the largest effect is kept apart: a row has the entries
    `own` in the columns of its `level`, and none in the others.
    """

    dense: Array
    own: Array | None = None
    level: Array | None = None


def _swept(absorber: Absorber, clusters: Array | None) -> list[int]:
    if clusters is None:
        return [absorber.first]
    return [a for a, codes in enumerate(absorber.codes) if is_nested(codes, clusters)]


def n_dense(absorber: Absorber | None, clusters: Array | None) -> int:
    """Return the number of dense columns that `dummies` needs."""
    if absorber is None:
        return 0
    swept = _swept(absorber, clusters)
    return sum(b.n_columns for a, b in enumerate(absorber.bases) if a not in swept)


def dummies(
    absorber: Absorber | None, clusters: Array | None, length: int, user: str
) -> Dummies:
    """Return the effects that link clusters, or rows. Nested ones link none."""
    if absorber is None:
        return Dummies(np.empty((length, 0)))
    swept, count = _swept(absorber, clusters), n_dense(absorber, clusters)
    remedy = "Use `clusters` in which the large effects are nested."
    if count > DENSE:
        raise ValueError(
            f"{user} needs a column for each of {count:,} levels in `absorb`, and "
            f"takes at most {DENSE:,}. {remedy}"
        )
    require_memory(3.0 * length * count, f"{user} with `absorb`", remedy)
    D, start = np.zeros((count, length)), 0
    for a, basis in enumerate(absorber.bases):
        for term in basis.terms if a not in swept else ():
            D[start + term.codes, np.arange(length)] = term.unit()
            start += basis.n_levels
    if swept and count:
        D = absorber.only(swept).residuals(D)
    weighted = D if absorber.weights is None else D * absorber.weights
    values, vectors = np.linalg.eigh(weighted @ D.T)
    kept = values > ACCURACY
    dense = D.T @ (vectors[:, kept] / np.sqrt(values[kept]))
    if clusters is not None:
        return Dummies(dense)
    own = np.column_stack([term.unit() for term in absorber.swept])
    return Dummies(dense, own, absorber.codes[absorber.first])


class NestedDummies:
    """The effects that are nested in clusters, as columns of each cluster's own."""

    def __init__(self, absorber: Absorber | None, clusters: Array, user: str) -> None:
        self.weights = None if absorber is None else absorber.weights
        # Each row's column within its cluster, and its entry there, for every term.
        self.entries: list[tuple[Array, Array]] = []
        widths = np.zeros(int(clusters.max()) + 1, dtype=np.intp)
        bases = (
            [absorber.bases[a] for a in _swept(absorber, clusters)] if absorber else []
        )
        for term in (term for basis in bases for term in basis.terms):
            owner = np.empty(len(term.size), dtype=np.intp)
            owner[term.codes] = clusters
            counts = np.bincount(owner, minlength=len(widths))
            place = np.argsort(np.argsort(owner, kind="stable"))
            place += (widths + counts - np.cumsum(counts))[owner]
            self.entries.append((place[term.codes], term.unit()))
            widths += counts
        self.width, self.orthogonal = int(widths.max()), len(bases) < 2
        if self.width > DENSE:
            raise ValueError(
                f"{user} needs a column for each of {self.width:,} levels of `absorb` "
                f"in one cluster, and takes at most {DENSE:,}. Use leverage='cv3'."
            )

    def of(self, index: Array) -> Array:
        """Return orthonormal or zero columns for clusters, whose rows `index` lists."""
        width = max((place[index].max() + 1 for place, _ in self.entries), default=0)
        N = np.zeros((*index.shape, width))
        for place, unit in self.entries:
            np.put_along_axis(N, place[index, None], unit[index, None], axis=2)
        if self.orthogonal:
            return N
        weighted = N if self.weights is None else N * self.weights[index, None]
        values, vectors = np.linalg.eigh(weighted.mT @ N)
        scale = (values > ACCURACY) / np.sqrt(np.maximum(values, ACCURACY))
        return N @ (vectors * scale[:, None])
