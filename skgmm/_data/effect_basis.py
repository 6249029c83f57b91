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
