"""The rows that a combination of columns can make positive, leaving none negative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls
from scipy.sparse.linalg import splu

from skgmm._utils.linalg import (
    Array,
    independent_columns,
    invert_upper,
    positive,
    triangular_factor,
)

# A combination may be negative by this share of its size, which is taken for rounding.
SLACK = 1e-6
# It is clearly positive above this share. Smaller values wait for a later round.
CLEAR = 1e-3


class Directions(NamedTuple):
    """Columns: many `local` ones, which are sparse, or None; and a few `dense` ones.

    `dense` holds a column in each row, and `errors` bounds its entries' rounding.
    """

    local: Any
    dense: Array
    errors: Array

    def take(self, rows: Array) -> "Directions":
        local = None if self.local is None else self.local[rows]
        if local is not None:
            local = local[:, np.unique(local.indices)] if local.nnz else None
        return Directions(local, self.dense.take(rows, 1), self.errors.take(rows, 1))

    def touched(self) -> Array:
        """Return the numbers of the rows that are not zero."""
        some = self.dense.any(axis=0)
        if self.local is not None:
            some |= np.diff(self.local.indptr) > 0
        return np.flatnonzero(some)

    def basis(self) -> Array:
        """Return orthonormal rows for what the dense columns add to the local ones."""
        Z = self.dense
        if self.local is not None and len(Z):
            Z = _residual_maker(self.local)(Z)
        R = triangular_factor(Z.T)
        kept = independent_columns(
            R, 1.0, np.sqrt(np.vecdot(self.errors, self.errors))
        ).kept
        if len(kept) < len(Z):
            R, Z = triangular_factor(R[:, kept]), Z[kept]
        return invert_upper(R).T @ Z


def _residual_maker(L: Any) -> Callable[[Array], Array]:
    """Return what projects rows off sparse columns, which may be collinear."""
    gram = L.T @ L
    gram = gram + 1e-12 * sparse.diags_array(positive(gram.diagonal()))
    factor = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def residuals(Z: Array) -> Array:
        for _ in range(4):  # until the ridge has left no trace
            Z = Z - (L @ factor.solve(L.T @ Z.T)).T
        return Z

    return residuals


def _by_projection(Q: Array) -> Array:
    """Project ones on the nonnegative combinations of Q's orthonormal rows.

    The result z has z'z = 1'z, so it is zero or has a length of one at least. Its dual
    is nonnegative least squares, to which rows are added as they are violated.
    """
    k, n = Q.shape
    target, slack = np.append(-Q.sum(axis=1), 0), SLACK / np.sqrt(n)
    rows = np.arange(0, n, max(1, n // (100 + 10 * k)))
    while True:
        A = np.vstack([Q[:, rows], np.full(len(rows), slack)])
        gap = A @ nnls(A, target, maxiter=30 * len(rows))[0] - target
        if gap[:k] @ gap[:k] < 0.25:
            return np.zeros(n, dtype=bool)
        z = gap[:k] @ Q
        floor = slack * (gap[k] + np.sqrt(gap[:k] @ gap[:k]))
        violated = np.setdiff1d(np.flatnonzero(z < -floor), rows, assume_unique=True)
        if not len(violated):
            return z > CLEAR * z.max()
        if len(violated) > (most := 100 + 10 * k):
            violated = violated[np.argpartition(z[violated], most)[:most]]
        rows = np.append(rows, violated)


def _by_programme(L: Any, Q: Array) -> Array:
    """Maximise the sum of a nonnegative combination with bounded coefficients."""
    A = sparse.hstack([L, sparse.csr_array(Q.T)], format="csr")
    A = A / positive(abs(A).max(axis=0).toarray())
    A = (A / positive(abs(A).max(axis=1).toarray())[:, None]).tocsr()
    slack = np.full(A.shape[0], SLACK * bool(len(Q)))
    found = linprog(-A.sum(axis=0), -A, slack, bounds=(-1, 1))
    if not found.success:
        raise ValueError(
            "The search for separated rows failed. Absorb fewer effects or slopes, or "
            f"leave out levels with few positive outcomes. {found.message}"
        )
    return A @ found.x > CLEAR


def can_be_positive(directions: Directions) -> Array:
    """Mark the rows in which some nonnegative combination is positive.

    A large multiple of one such combination outweighs any other in its rows. So these
    are set aside, and the search goes on in the rest.
    """
    found = np.zeros(directions.dense.shape[1], dtype=bool)
    rows = np.arange(len(found))
    while len(touched := directions.touched()):
        if len(touched) < len(rows):
            rows, directions = rows[touched], directions.take(touched)
        Q = directions.basis()
        if directions.local is not None:
            new = _by_programme(directions.local, Q)
        else:
            new = _by_projection(Q) if len(Q) else found[:0]
        if not new.any():
            break
        found[rows[new]] = True
        rows, directions = rows[~new], directions.take(np.flatnonzero(~new))
    return found
