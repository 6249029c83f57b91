"""The hat matrix of the linearised model, in one block for each cluster or row.

With Q an orthonormal basis of the instruments that the estimate uses, unit g has the
leverage L = Q_g'Q_g and the score Q_g'u_g. A power of I - Q_g Q_g', applied to its
residuals, is the same power of I - L applied to its score. So nothing of the size of a
cluster squared is needed.
"""

from typing import NamedTuple

import numpy as np

from skgmm._data.effect_basis import dummies
from skgmm._data.rows import Rows, by_size, group_sums
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.protocols import (
    AdditivelySeparable,
    InstrumentedResiduals,
    Reweighted,
    least_squares,
)
from skgmm._optimize.sensitivity_matrix import StandardisedCoordinates
from skgmm._utils.linalg import (
    Array,
    finite,
    invert_upper,
    positive,
    stable_cholesky,
    symmetric,
    whiten,
)
from skgmm._utils.memory import require_memory
from skgmm._variance.weighted_clusters import AdjustedClusters, adjusted_clusters

# A numerical derivative is symmetric, or not negative, to within this share of it.
ASYMMETRY = 1e-5


class Blocks(NamedTuple):
    """Units along the first axis, with L = vectors diag(values) vectors'.

    The first coordinates are the parameters', and any others those of absorbed effects.
    Of these the last `n_own` are shared only by units of one `level`.
    """

    values: Array
    vectors: Array
    scores: Array
    counts: Array
    level: Array | None = None
    n_own: int = 0


class Hat(NamedTuple):
    """The estimate's error is `bread` times the sum of the parameters' scores.

    Under sampling weights CR2 has no `blocks`, and comes `adjusted` already.
    """

    bread: Array
    blocks: list[Blocks]
    adjusted: AdjustedClusters | None = None


def _spectra(Q: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of each Q'Q, from Q's shorter side."""
    if Q.shape[1] >= Q.shape[2]:
        return np.linalg.eigh(Q.mT @ Q)
    if Q.shape[1] == 1:
        values, vectors = np.vecdot(Q, Q), Q.mT
    else:
        values, left = np.linalg.eigh(Q @ Q.mT)
        vectors = Q.mT @ left
    return values, vectors * (values > 1e-14)[:, None] / np.sqrt(positive(values))[
        :, None
    ]


def _row_counts(rows: Rows) -> Array:
    return np.ones(rows.length) if rows.counts is None else rows.counts


def _of_projection(
    at: PointEstimate, A: Array, clusters: Array | None, weighted_cr2: bool
) -> Hat:
    """Project on the instruments that the estimate uses, as in 2SLS's second stage."""
    model, rows = least_squares(at.problem.model, at.params), at.problem.model.rows
    U, P = model.residuals(at.params), model.loadings(A.T)
    (n, m, k), weights = P.shape, rows.weights
    if m > 1:
        # Each equation counts in its own units.
        spread = positive(np.sqrt(np.average(U * U, axis=0, weights=weights)))
        U, P = U / spread, P * spread[:, None]
    flat = P.reshape(-1, k)
    weighted = flat if weights is None else flat * weights.repeat(m)[:, None]
    gram = weighted.T @ flat
    C = whiten(gram).matrix
    Q = flat @ C.T
    # Only an estimated weight leaves the residuals a part along these instruments.
    U = U - (Q @ (C @ (U.ravel() @ weighted))).reshape(n, m)
    Q = Q.reshape(n, m, len(C))
    effects = dummies(model.absorber, clusters, n, "`leverage`")
    extra = [effects.dense] + ([] if effects.own is None else [effects.own])
    if model.absorber is not None:
        each = np.eye(m)[:, :, None]
        if model.root is not None:
            extra = [E * model.root[:, None] for E in extra]
        Q = np.dstack(
            [Q, *((E[:, None, None] * each).reshape(n, m, -1) for E in extra)]
        )
    bread = gram @ C.T / rows.n
    if weighted_cr2 and weights is not None and clusters is not None:
        found = adjusted_clusters(Q, U, len(C), weights, clusters, model)
        return Hat(bread, [], found)
    scale = rows.scale if clusters is None else weights
    if scale is not None:
        Q, U = Q * np.sqrt(scale)[:, None, None], U * np.sqrt(scale)[:, None]

    def blocks(Q: Array, u: Array, counts: Array) -> Blocks:
        return Blocks(*_spectra(Q), np.einsum("gi,gik->gk", u, Q), counts)

    if clusters is None:
        own = blocks(Q, U, _row_counts(rows))
        n_own = 0 if effects.own is None else m * effects.own.shape[1]
        return Hat(bread, [own._replace(level=effects.level, n_own=n_own)])
    return Hat(
        bread,
        [
            blocks(
                Q[index].reshape(len(index), -1, Q.shape[2]),
                U[index].reshape(len(index), -1),
                np.ones(len(index)),
            )
            for index in by_size(clusters)
        ],
    )


def _gradient_metric(at: PointEstimate, near: StandardisedCoordinates) -> Array | None:
    """Return the root of the criterion's Hessian, if the moments are its gradient."""
    to_raw, N = at.problem.model.basis.to_raw, near.directions
    if to_raw.shape != (len(N),) * 2 or at.history.g.nonsmooth:
        return None
    hessian = N.T @ to_raw @ at.sensitivity.D @ N
    cholesky = stable_cholesky(symmetric(hessian) * np.sign(hessian[0, 0]), 1e10)
    mirrored = np.abs(hessian - hessian.T).max() <= ASYMMETRY * np.abs(hessian).max()
    return cholesky[0] if cholesky is not None and mirrored else None


def _of_derivatives(
    at: PointEstimate,
    near: StandardisedCoordinates,
    A: Array,
    clusters: Array | None,
    T: Array | None,
) -> tuple[Hat, bool]:
    """Take each unit's share of the Jacobian, and say whether that was symmetric.

    In the metric T of a likelihood or of least squares it is. Other shares are replaced
    by the nearest that are, and nonsmooth or constant ones by the share of the rows.
    """
    model, rows, k = at.problem.model, at.problem.model.rows, len(A)
    T = np.eye(k) if T is None else T
    inverse = invert_upper(T)

    def by_unit(values: Array) -> Array:
        return (
            values if clusters is None else group_sums(rows.counted(values), clusters)
        )

    def scores(params: Array) -> Array:
        return by_unit(model.moments(params).array() @ (T @ A).T) / rows.n

    here = scores(at.params)
    counts = _row_counts(rows) if clusters is None else np.ones(len(here))
    require_memory(4.0 * here.size * k, "`leverage`", "Use `clusters`, or fewer rows.")
    if at.history.g.nonsmooth or isinstance(model, AdditivelySeparable):
        L = (
            by_unit(rows.scaled(np.ones((rows.length, 1))))[..., None]
            * np.eye(k)
            / rows.n
        )
    else:
        L = finite(near.derivative(scores)) @ inverse
    values, vectors = np.linalg.eigh(symmetric(L))
    is_symmetric = (
        max(np.abs(L - L.mT).max(), -values.min()) <= ASYMMETRY * values.max()
    )
    if not is_symmetric:
        L = vectors * values.clip(0)[:, None] @ vectors.mT
        sizes, axes = np.linalg.eigh(np.tensordot(counts, L, 1))
        root = axes / np.sqrt(positive(sizes)) @ axes.T
        values, vectors = np.linalg.eigh(root @ L @ root)
    centred = here - (vectors * values[:, None] @ vectors.mT) @ (counts @ here)
    return Hat(inverse, [Blocks(values, vectors, centred, counts)]), bool(is_symmetric)


def hat_matrix(
    at: PointEstimate, H: Array, clusters: Array | None, weighted_cr2: bool
) -> Hat:
    """Return the blocks for an estimate that moves by -H times the mean moment."""
    near = StandardisedCoordinates(at.history.g, at.sensitivity)
    model = at.problem.model
    A, projects = near.coordinates(H), isinstance(model, InstrumentedResiduals)
    linearised = at.history.g.linear or isinstance(model, Reweighted)
    metric = None if linearised else _gradient_metric(at, near)
    hat, is_symmetric = None, False
    if metric is not None or not projects:
        hat, is_symmetric = _of_derivatives(at, near, A, clusters, metric)
    if hat is None or (projects and not is_symmetric):
        hat = _of_projection(at, A, clusters, weighted_cr2)
    return hat._replace(bread=near.directions @ hat.bread)
