"""Resamples of one linear equation, many at a time.

A resample is a vector of counts, so its cross-products are one row of a matrix
product with the data's own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skgmm._data.rows import CACHED, MomentMatrix, Rows, group_sums
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.stacked import Batch
from skgmm._linear.linear_model import LinearModel
from skgmm._utils.linalg import Array

# The products of all pairs of columns are held, up to 160 MB.
MOST_PRODUCTS = 2e7


class Batches:
    """Resamples' moments, recentred to hold at `params`.

    They are written in shifted regressors and the residual at `params`, which keeps
    their cross-products well conditioned.
    """

    def __init__(self, model: LinearModel, params: Array) -> None:
        whole, listed = model.design.whole(), model.instruments.lists[0]
        endogenous = [c for c in model.columns if c not in listed]
        self.params, self.offset = params, model.mean(params)
        self.X, self.u = whole[model.columns], model.residuals(params)[:, 0]
        self.Z = whole[list(listed)]
        self.others = np.vstack([whole[endogenous], self.u])
        self.columns = [[*listed, *endogenous].index(c) for c in model.columns]
        self.basis, self.rows, self.centres = model.basis, model.rows, listed[0] == 0
        self.unshift = np.eye(len(params))
        self.unshift[0] -= model.design.shift[model.columns]
        # Where each entry of Z'Z lies among the products.
        upper = np.zeros((len(listed),) * 2, dtype=np.intp)
        upper[np.triu_indices(len(listed))] = np.arange(
            len(listed) * (len(listed) + 1) // 2
        )
        self.square = np.maximum(upper, upper.T)

    @staticmethod
    def suit(model: LinearModel) -> bool:
        design = model.design
        small = model.rows.length * design.width**2 <= MOST_PRODUCTS
        return (
            model.n_equations == 1
            and design.well_conditioned
            and small
            and model.rows.weights is None
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_")}

    @cached_property
    def _products(self) -> Array:
        Z = self.Z
        pairs = [(z, Z[i:]) for i, z in enumerate(Z)] + [(v, Z) for v in self.others]
        products, start = np.empty((sum(len(B) for _, B in pairs), len(self.u))), 0
        for a, B in pairs:
            np.multiply(a, B, out=products[start : start + len(B)])
            start += len(B)
        return products

    def _cross(self, sums: Array) -> Array:
        """Return [Z, the other regressors, u]' Z, from sums of the products."""
        rest = sums[:, self.square.max() + 1 :].reshape(len(sums), -1, len(self.Z))
        return np.concatenate([sums[:, self.square], rest], axis=1)

    def _batch(
        self, n: Array, sums: Array, covariance: Callable[[Array, Array], Array]
    ) -> Batch:
        cross = self._cross(sums / n[:, None])
        level, D = cross[:, -1] - self.offset, -cross[:, self.columns].mT
        ZZ = cross[:, : len(self.Z)]
        return Batch(n, level, D, ZZ, covariance, self.params, self.unshift)

    def of_rows(self, counts: Array, center: bool) -> Batch:
        """Return the resamples that hold each row `counts` times, under a robust S."""
        n, pairs = counts.shape[1], self._products[: self.square.max() + 1]
        Xu = np.vstack([self.X, self.u])

        def covariance(change: Array, mean: Array) -> Array:
            squares = np.column_stack([change, np.full(len(change), -1)]) @ Xu
            squares *= squares
            squares *= counts
            S, raw = (np.dot(squares, pairs.T) / n)[:, self.square], mean + self.offset
            S -= raw[:, :, None] * raw[:, None]
            return S if center else S + mean[:, :, None] * mean[:, None]

        return self._batch(
            np.full(len(counts), n), counts @ self._products.T, covariance
        )

    @cached_property
    def _by_cluster(self) -> tuple[Array, Array, Array]:
        """Return the clusters' sizes, their sums of products, and Z'[u, -X] of each."""
        sums = group_sums(self._products.T, self.rows.clusters[0])
        cross = self._cross(sums).transpose(1, 2, 0)
        terms = np.concatenate([cross[-1:], -cross[self.columns]])
        return (
            np.bincount(self.rows.clusters[0]) * 1.0,
            sums,
            terms.reshape(len(terms), -1),
        )

    def of_clusters(self, counts: Array, center: bool) -> Batch:
        """Return the resamples that hold each cluster `counts` times."""
        sizes, sums, terms = self._by_cluster
        n, roots, q = counts @ sizes, np.sqrt(counts), len(self.Z)

        def covariance(change: Array, mean: Array) -> Array:
            S, shift = np.empty((len(n), q, q)), self.offset + center * mean
            factors = np.column_stack([np.ones(len(n)), change])
            step = max(CACHED // terms.shape[1], 1)
            for part in (slice(b, b + step) for b in range(0, len(n), step)):
                h = (factors[part] @ terms).reshape(-1, q, len(sizes))
                h -= shift[part, :, None] * sizes
                h *= roots[part, None]
                S[part] = h @ h.mT
            return S / n[:, None, None]

        return self._batch(n, counts @ sums, covariance)

    def of_draws(
        self, draws: list[tuple[Array, Rows]], cov: CovarianceEstimator
    ) -> Batch:
        """Return the resamples of these rows, in their order, under any rule for S."""
        counts = np.empty((len(draws), len(self.u)))
        for row, (index, _) in zip(counts, draws, strict=True):
            row[:] = np.bincount(index, minlength=len(row))
        n = counts.sum(axis=1)
        means = counts @ self.Z[1:].T / n[:, None]

        def covariance(change: Array, mean: Array) -> Array:
            found, demeaned = [], np.eye(len(self.Z))
            Z, offset = self.Z.T.copy(), np.tile(self.offset, (int(n.max()), 1))
            basis = replace(self.basis, to_demeaned=demeaned)
            for (index, rows), u, centre in zip(
                draws, self.u - change @ self.X, means, strict=True
            ):
                G = Z.take(index, axis=0)
                G *= u[index, None]
                G -= offset[: len(G)]
                demeaned[1:, 0] = -centre * self.centres
                found.append(cov.apply(MomentMatrix.of(G), rows, basis).S)
            return np.array(found)

        return self._batch(n, counts @ self._products.T, covariance)
