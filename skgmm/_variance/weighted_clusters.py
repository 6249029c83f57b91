"""CR2 under sampling weights, for errors that have one variance whatever their weight.

With Q'WQ = I and P = WQ, the residuals are M e for M = I - QP'. A cluster's are
multiplied by the inverse root of its block of MM' (Pustejovsky and Tipton 2018). That
block is the identity outside the span of its rows of Q and P, and is found within it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skgmm._data.effect_basis import NestedDummies
from skgmm._data.rows import LARGE, by_size
from skgmm._gmm.protocols import LeastSquares
from skgmm._utils.linalg import Array, invert_upper, triangular_factor

# An eigenvalue below this share of its block's largest is zero.
NULL = 1e-12


class AdjustedClusters(NamedTuple):
    """Each cluster's adjusted score, and the covariances of these for unit errors.

    That of clusters g and h is [g = h] own_g + plus_g'plus_h - minus_g'minus_h.
    """

    scores: Array
    own: Array
    plus: Array
    minus: Array


def _batches(clusters: Array, width: int) -> Iterator[Array]:
    for index in by_size(clusters):
        count = max(1, LARGE // (index.shape[1] * width))
        yield from np.split(index, range(count, len(index), count))


def _adjusted(
    Q: Array, N: Array, u: Array, w: Array, R: Array, k: int
) -> AdjustedClusters:
    """Adjust clusters of one size. N holds their nested effects, and R'R is P'P."""
    A = np.dstack([Q, w * Q, N, w * N, u])
    if A.shape[1] > A.shape[2]:
        A = np.asarray(np.linalg.qr(A, mode="r"))
    ends = np.cumsum([Q.shape[2]] * 2 + [N.shape[2]] * 2)
    Q, P, N, WN, u = np.split(A, ends, axis=2)
    within = np.eye(A.shape[1]) - N @ WN.mT
    # MM' is that of the nested effects alone, plus FF' less EE'.
    E = within @ P @ invert_upper(R)
    F = Q @ R.T - E
    values, vectors = np.linalg.eigh(within @ within.mT + F @ F.mT - E @ E.mT)
    kept = values > NULL * np.maximum(values[:, -1:], 1)
    stretch = kept / np.sqrt(np.where(kept, values, 1))
    a = vectors @ (stretch[..., None] * (vectors.mT @ P[..., :k]))
    local = within.mT @ a
    return AdjustedClusters((u.mT @ a)[:, 0], local.mT @ local, F.mT @ a, E.mT @ a)


def adjusted_clusters(
    Q: Array, U: Array, k: int, weights: Array, clusters: Array, model: LeastSquares
) -> AdjustedClusters:
    """Q is rows by equations by columns, of which the first k are the parameters'."""
    (_, m, width), used = Q.shape, (weights > 0)[:, None, None]
    R = triangular_factor((Q * weights[:, None, None]).reshape(-1, width))
    Q, parts = Q * used, []
    nested = NestedDummies(model.absorber, clusters, "CR2 with sampling weights")
    for index in _batches(clusters, 2 * m * (width + m * nested.width)):
        N = nested.of(index) * used[index, 0]
        N = N if model.root is None else N * model.root[index, None]
        N = N[:, :, None, None] * np.eye(m)[:, :, None]
        shape = len(index), index.shape[1] * m
        parts.append(
            _adjusted(
                Q[index].reshape(*shape, width),
                N.reshape(*shape, m * N.shape[-1]),
                U[index].reshape(*shape, 1),
                weights[index].repeat(m, axis=1)[..., None],
                R,
                k,
            )
        )
    return AdjustedClusters(*map(np.concatenate, zip(*parts, strict=True)))
