"""Factorisations that do not depend on the units of their columns."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
# Eigenvalues of a correlation matrix below this share of the largest count as zero.
RANK_TOLERANCE = 1e-12
# A variance below this share of its homoskedastic value is rounding error.
NO_VARIANCE = 1e-11
# Up to this sum of variance inflation factors, Cholesky sees the rank rightly.
FULL_RANK_INFLATION = 1e10
# Beyond this one, a matrix is singular to rounding.
SINGULAR_INFLATION = 1e14
# Up to this one, normal equations keep 13 digits.
ACCURATE_INFLATION = 1e3
# A stack has no QR to fall back on, so its Cholesky pivots must keep 11 digits.
SMALLEST_PIVOT = 1e-5
# A column takes part in a dependence if its share of it is more than rounding.
EIGENVECTOR_SHARE, COEFFICIENT_SHARE = 1e-4, 1e-7


def identity(size: int) -> Array:
    """Return np.eye(size), in a third of its time."""
    matrix = np.zeros(size * size)
    matrix[:: size + 1] = 1
    return matrix.reshape(size, size)


def positive(scale: Array) -> Array:
    """Replace zeros, so that a scale can be divided by."""
    return np.where(scale > 0, scale, 1.0)


def finite(A: Array) -> Array:
    """Set to zero what could not be computed."""
    return np.where(np.isfinite(A), A, 0.0)


def column_norms(A: Array) -> Array:
    """Return each column's Euclidean length."""
    return np.sqrt(np.vecdot(A.T, A.T))


def root_diagonal(S: Array) -> Array:
    """Return the standard deviations of a covariance matrix."""
    return np.sqrt(np.abs(S.diagonal()))


def symmetric(S: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return (S + S.mT) * 0.5


def sandwich(bread: Array, meat: Array) -> Array:
    """Return bread @ meat @ bread', for matrices or stacks of them."""
    return symmetric(bread @ meat @ bread.mT)


def worst_case(bread: Array, meat: Array) -> Array:
    """Return the largest variances that any correlations in `meat` could give.

    Each is the square of the sum of its terms' sizes (Cocci and Plagborg-Møller 2025).
    No one matrix has them all, so the covariances are NaN.
    """
    V = np.full((len(bread),) * 2, np.nan)
    np.fill_diagonal(V, np.square(np.abs(bread) @ root_diagonal(meat)))
    return V


def triangular_factor(A: Array) -> Array:
    """Return the square R of A = QR, padded with zero rows if A is wide."""
    n, p = A.shape
    if n < p:
        A = np.vstack([A, np.zeros((p - n, p))])
    if p == 0:
        return np.zeros((0, 0))
    order = np.arange(p)
    return np.where(order[:, None] > order, 0.0, lapack.dgeqrf(A, lwork=64 * p)[0][:p])


def invert_upper(R: Array) -> Array:
    """Return the inverse of an upper triangular matrix."""
    return lapack.dtrtri(R)[0] if R.size else R


def stable_cholesky(S: Array, limit: float) -> tuple[Array, Array] | None:
    """Return R with R'R = S and its inverse, unless S is ill-conditioned.

    `limit` bounds the trace of the inverse of S as a correlation matrix.
    """
    if not S.size:
        return S, S
    R, failed = lapack.dpotrf(S)
    if failed:
        return None
    inverse = lapack.dtrtri(R)[0]
    inflation = S.diagonal().dot(np.vecdot(inverse, inverse))
    return (R, inverse) if inflation <= limit else None


class Whitener(NamedTuple):
    """`matrix` has one row per unit of rank, and matrix S matrix' = I."""

    matrix: Array
    indefinite: bool = False
    involved: tuple[int, ...] = ()

    @property
    def rank(self) -> int:
        return len(self.matrix)

    @property
    def singular(self) -> bool:
        return len(self.matrix) < self.matrix.shape[1]

    def varies_beside(self, T: Array) -> bool:
        """Tell whether S surely has no `null_directions` on the scale of T."""
        C = self.matrix
        # The trace of T over S bounds each of their ratios.
        return not self.singular and np.vdot(C.dot(T), C) < 1e-3 / NO_VARIANCE


def whiten(S: Array, scale: Array | None = None) -> Whitener:
    """Factor the inverse of S, or its pseudo-inverse as a correlation matrix.

    Directions with negative eigenvalues are dropped too. `scale` replaces the
    root of the diagonal where that may itself be rounding error.
    """
    if scale is None:
        cholesky = stable_cholesky(S, FULL_RANK_INFLATION)
        if cholesky is not None:
            return Whitener(cholesky[1].T)
        scale = root_diagonal(S)
    scale = positive(scale)
    values, vectors = np.linalg.eigh(S / scale / scale[:, None])
    floor = RANK_TOLERANCE * values.max(initial=1.0)
    keep = values > floor
    share = np.abs(vectors[:, ~keep]).max(axis=1, initial=0.0)
    return Whitener(
        (vectors[:, keep] / np.sqrt(values[keep])).T / scale,
        bool((values < -100 * floor).any()),
        tuple(np.flatnonzero(share > EIGENVECTOR_SHARE).tolist()),
    )


def null_directions(S: Array, T: Array) -> Array:
    """Return V with V'TV = I and S V = 0, up to rounding on the scale of T."""
    usable = S.size and np.isfinite(S + T).all()
    if not (usable and lapack.dpotrf(S - 1e3 * NO_VARIANCE * T)[1]):
        return np.empty((len(S), 0))
    C = whiten(T).matrix
    values, vectors = np.linalg.eigh(sandwich(C, S))
    floor = max(NO_VARIANCE, 0.1 * RANK_TOLERANCE * values.max(initial=0.0))
    return C.T @ vectors[:, np.abs(values) <= floor]


def without_rounding(S: Array, T: Array, V: Array) -> Array:
    """Make S exactly zero in its `null_directions` V."""
    S = sandwich(np.eye(len(S)) - T @ V @ V.T, S)
    varies = np.abs(S.diagonal()) > NO_VARIANCE * T.diagonal()
    return S * varies * varies[:, None]


def matrix_root(S: Array) -> Array:
    """Return C with C'C = S and one row per unit of rank."""
    cholesky = stable_cholesky(S, FULL_RANK_INFLATION)
    return whiten(S).matrix @ S if cholesky is None else cholesky[0]


class Independence(NamedTuple):
    """Columns to keep, and for each other one the kept columns that make it."""

    kept: list[int]
    relations: dict[int, list[int]]


def independent_columns(
    A: Array, tolerance: float, norms: Array | None = None
) -> Independence:
    """Keep, in order, each column that the earlier ones do not reproduce.

    A column is reproduced if what is left of it is within `tolerance` of the
    terms that cancel. Their sizes are `norms`, by default those of A's columns.
    """
    A = A / positive(column_norms(A) if norms is None else norms)
    kept = list(range(A.shape[1]))
    relations: dict[int, list[int]] = {}
    while kept:
        R = triangular_factor(A[:, kept])
        small = np.flatnonzero(np.abs(R.diagonal()) <= tolerance)
        first = int(small[0]) if len(small) else len(kept)
        inverse = invert_upper(R[:first, :first])
        unstable = np.flatnonzero(np.abs(inverse).sum(axis=0) * tolerance >= 1)
        if len(unstable):
            first = int(unstable[0])
        if first == len(kept):
            break
        terms = np.abs(inverse[:first, :first] @ R[:first, first])
        partners = np.flatnonzero(terms > COEFFICIENT_SHARE * terms.max(initial=1.0))
        column = kept.pop(first)
        relations[column] = [kept[i] for i in partners]
    return Independence(kept, relations)


def left_inverse(A: Array) -> Array:
    """Return (A'A)^-1 A' for A of full column rank, by QR if it is ill-conditioned."""
    if A.ndim == 3:
        root = whiten_each(A.mT @ A)
        return root.mT @ (root @ A.mT)
    n, p = A.shape
    if p == 0:
        return np.zeros((0, n))
    cholesky = stable_cholesky(A.T.dot(A), ACCURATE_INFLATION)
    if cholesky is not None:
        return cholesky[1].dot(A.dot(cholesky[1]).T)
    scale = positive(column_norms(A))
    A = A / scale
    # Sorted rows and pivoted columns keep QR accurate when rows differ in size.
    order = np.argsort(-np.abs(A).max(axis=1), kind="stable")
    factored, pivots, tau = lapack.dgeqp3(A[order])[:3]
    Q = lapack.dorgqr(factored, tau)[0]
    inverse = np.empty((p, n))
    # LAPACK's triangular solve wakes a thread pool, which costs far more than this.
    inverse[(pivots - 1)[:, None], order] = invert_upper(np.triu(factored[:p])) @ Q.T
    return inverse / scale[:, None]


def whiten_each(stack: Array) -> Array:
    """Return C with C S C' = I for each S of a stack; raise if one is near singular."""
    lower = np.linalg.cholesky(stack)
    pivots = np.einsum("bii->bi", lower)
    if (pivots**2 < SMALLEST_PIVOT * np.einsum("bii->bi", stack)).any():
        raise np.linalg.LinAlgError
    # Forward substitution, a row at a time for the whole stack.
    inverse = np.zeros_like(lower)
    for i in range(stack.shape[1]):
        inverse[:, i, :i] = -(lower[:, i : i + 1, :i] @ inverse[:, :i, :i])[:, 0]
        inverse[:, i, i] = 1
        inverse[:, i] /= pivots[:, i, None]
    return inverse


def regress(X: Array, Y: Array, weights: Array | None = None) -> Array:
    """Return least-squares coefficients; collinear columns share theirs."""
    if weights is not None:
        X, Y = (X.T * np.sqrt(weights)).T, (Y.T * np.sqrt(weights)).T
    scale = positive(column_norms(X))
    solution = np.linalg.lstsq(X / scale, Y, rcond=1e-10)[0]
    return (solution.T / scale).T


def solve_exactly(A: Array, B: Array) -> Array:
    """Return an X with A X = B, where there is one, whatever the units of the rows."""
    scale = positive(column_norms(A.T))
    return regress((A.T / scale).T, (B.T / scale).T)


def complement(A: Array) -> Array:
    """Return an orthonormal basis of what is orthogonal to A's columns."""
    return np.linalg.qr(A, mode="complete")[0][:, A.shape[1] :]
