"""The rows that a combination of columns can make positive, leaving none negative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr_delete, qr_insert
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from skgmm._utils.linalg import (
    Array,
    column_norms,
    independent_columns,
    invert_upper,
    positive,
    triangular_factor,
)

# A combination may be negative by its rounding, held within these shares of its size.
SLACK = 1e-10, 1e-4
# It is clearly positive above this share. Smaller values wait for a later round.
CLEAR = 1e-3
FAILED = (
    "The search for separated rows failed. Leave out regressors, effects or slopes "
    "that are nearly collinear."
)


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

    def basis(self) -> tuple[Array, float]:
        """Return what the dense columns add as orthonormal rows, and its rounding."""
        Z = self.dense
        if self.local is not None and len(Z):
            Z = _residual_maker(self.local)(Z)
        R, errors = triangular_factor(Z.T), column_norms(self.errors.T)
        kept = independent_columns(R, 1.0, errors).kept
        if len(kept) < len(Z):
            R, Z = triangular_factor(R[:, kept]), Z[kept]
        change = invert_upper(R).T
        return change @ Z, float((np.abs(change) @ errors[kept]).max(initial=0.0))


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


def _by_projection(Q: Array, rounding: float) -> Array:
    """Project ones on the nonnegative combinations of Q's orthonormal rows.

    The result z has z'z = 1'z, so it is zero or has a length of one at least. Its dual
    is nonnegative least squares, solved by Lawson and Hanson's method. SciPy's version
    has no tolerance, and takes rows that differ by rounding for independent.
    """
    k, n = Q.shape
    total, scale = Q.sum(axis=1), 1 / (column_norms(Q) + n**-0.5)
    slack = min(max(rounding, SLACK[0]), SLACK[1])
    # The rows that are held at zero, factorised as U R, and their multipliers.
    U, R, held = np.eye(k), np.empty((k, 0)), np.empty(0)
    for _ in range(100 + 50 * k):
        free = total @ U[:, len(held) :]
        if (length := np.sqrt(free @ free)) < 0.5:
            return np.zeros(n, dtype=bool)
        z = (U[:, len(held) :] @ free) @ Q
        worst = (z * scale).argmin()
        if z[worst] * scale[worst] >= -slack * length:
            return z > CLEAR * z.max()
        U, R = qr_insert(U, R, Q[:, worst], len(held), "col", check_finite=False)
        held = np.append(held, 0)
        while m := len(held):
            best = lapack.dtrtrs(R[:m], -total @ U[:, :m])[0]
            if not len(negative := np.flatnonzero(best < 0)):
                held = best
                break
            shares = held[negative] / (held - best)[negative]
            freed = negative[shares.argmin()]
            held = np.delete(held + shares.min() * (best - held), freed)
            U, R = qr_delete(U, R, freed, which="col", check_finite=False)
    raise ValueError(FAILED)


def _by_programme(L: Any, Q: Array) -> Array:
    """Maximise the sum of a nonnegative combination with bounded coefficients."""
    A = sparse.hstack([L, sparse.csr_array(Q.T)], format="csr")
    A = A / positive(abs(A).max(axis=0).toarray())
    A = (A / positive(abs(A).max(axis=1).toarray())[:, None]).tocsr()
    slack = np.full(A.shape[0], CLEAR**2 * bool(len(Q)))
    found = linprog(-A.sum(axis=0), -A, slack, bounds=(-1, 1))
    if not found.success:
        raise ValueError(FAILED)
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
        Q, rounding = directions.basis()
        if directions.local is not None:
            new = _by_programme(directions.local, Q)
        else:
            new = _by_projection(Q, rounding) if len(Q) else found[:0]
        if not new.any():
            break
        found[rows[new]] = True
        rows, directions = rows[~new], directions.take(np.flatnonzero(~new))
    return found
