"""Wild bootstrap statistics from each cluster's cross-products alone.

A draw multiplies each cluster's restricted residuals by one number, and with them its
first-stage residuals (Davidson and MacKinnon 2010). All that 2SLS and its clustered
variance need is linear in those numbers (Roodman, Nielsen, MacKinnon and Webb 2019).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skgmm._data.effect_basis import dummies
from skgmm._data.rows import by_size
from skgmm._gmm.protocols import LinearIV
from skgmm._results.fit import Fit
from skgmm._utils.linalg import Array, invert_upper, regress, triangular_factor
from skgmm._utils.memory import require_memory

# A regressor is exogenous if the instruments leave less than this share of its square.
EXOGENOUS = 1e-9
# Numbers in the arrays of one batch of draws.
BATCH = 2**18


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Columns are u, X, Z and any absorbed dummies N, each set orthonormal.

    u is the residual of 2SLS, and `directions` turns X's coefficients into parameters.
    `gram` holds all cross-products of u, X and Z. `instruments[g]` is Z_g' times all
    columns, and `effects[g]` is N_g' times u, X and Z.
    """

    directions: Array
    gram: Array
    instruments: Array
    effects: Array

    @classmethod
    def of(cls, fit: Fit) -> "ClusterSums":
        model = fit.problem.model
        rows = fit.problem.model.rows
        N = fit.sensitivity.tangent
        assert isinstance(model, LinearIV)
        whole, C = model.factors(fit.params, N)[:2]
        N = N @ invert_upper(triangular_factor(whole[:, 1:]))
        codes = rows.clusters[0] if rows.clusters else np.arange(rows.length)
        absorbed = dummies(
            fit.problem.model.absorber, codes, rows.length, "wild_test"
        ).dense * np.sqrt(rows.n)
        A = np.hstack(
            [
                model.residual_columns(fit.params, -N),
                model.loadings(C.T)[:, 0],
                absorbed,
            ]
        )
        scale = rows.weights if rows.clusters else rows.scale
        A *= rows.n**-0.5 if scale is None else np.sqrt(scale / rows.n)[:, None]
        if not rows.clusters and rows.counts is not None:
            A = A[rows.repeated()[0]]  # each copy of a row has its own multiplier
            codes = np.arange(len(A))
        start, end = 1 + N.shape[1], 1 + N.shape[1] + len(C)
        require_memory(
            3.0 * (codes.max() + 1) * end * A.shape[1], "wild_test", "Use `clusters`."
        )
        sums = np.concatenate(
            [(B := A[index])[..., :end].mT @ B for index in by_size(codes)]
        )
        sums = sums[sums.any(axis=(1, 2))]
        return cls(N, sums[..., :end].sum(axis=0), sums[:, start:], sums[..., end:].mT)

    @property
    def n_clusters(self) -> int:
        return len(self.instruments)

    @property
    def endogenous(self) -> Array:
        """The combinations of X that the instruments do not reproduce."""
        k = self.directions.shape[1]
        _, correlations, turn = np.linalg.svd(self.gram[1 + k :, 1 : 1 + k])
        return turn[1 - correlations**2 > EXOGENOUS].T

    def _wald(self, change: Array, scores: Array) -> Array:
        """Return the statistics of each draw's changes, given its clusters' scores."""
        if change.shape[1] == 1:
            with np.errstate(divide="ignore", invalid="ignore"):
                return change[:, 0] ** 2 / np.vecdot(scores[:, 0], scores[:, 0])
        inverse = np.linalg.pinv(scores @ scores.mT, hermitian=True)
        return np.einsum("br,brs,bs->b", change, inverse, change)

    def _influence(self, R: Array) -> tuple[Array, Array]:
        """Return Z'X, and how Z'u moves R times the coefficients."""
        k = self.directions.shape[1]
        ZX = self.gram[1 + k :, 1 : 1 + k]
        return ZX, R @ np.linalg.pinv(ZX)

    def scores(self, R: Array) -> Array:
        """Return each cluster's effect on R times the coefficients."""
        return self._influence(R)[1] @ self.instruments[:, :, 0].T

    def statistic(self, R: Array, gap: Array) -> float:
        """Return the sample's Wald statistic, where the null is missed by `gap`."""
        return float(self._wald(gap[None], self.scores(R)[None])[0])

    def _under_null(self, R: Array, gap: Array) -> tuple[Array, Array, Array]:
        """Return the errors that draws multiply, their part in X, and the rest of X.

        The first and last are combinations of the columns. The first stage also takes
        the restricted residual as a regressor, which makes it efficient.
        """
        (ZX, h), k, gram = self._influence(R), self.directions.shape[1], self.gram
        unit = np.eye(len(gram))
        X, Z = unit[:, 1 : 1 + k], unit[:, 1 + k :]
        u = unit[:, 0] + X @ np.linalg.pinv(ZX) @ h.T @ np.linalg.solve(h @ h.T, gap)
        axes, given = self.endogenous, np.column_stack([Z, u])
        fitted = Z @ regress(given.T @ gram @ given, given.T @ gram @ X)[:-1]
        V = (X - fitted) @ axes
        return np.column_stack([u, V]), axes.T, X - V @ axes.T

    def draws(self, R: Array, gap: Array, multipliers: Iterable[Array]) -> Array:
        """Return the Wald statistic of each row of multipliers, under the null."""
        errors, share, fixed = self._under_null(R, gap)
        width, (G, q, _) = len(self.gram), self.instruments.shape
        A, C = (self.instruments[..., :width] @ B for B in (errors, fixed))
        effects = (self.effects @ errors).reshape(G, -1)
        level, (_, h) = C.sum(axis=0), self._influence(R)
        # A cluster's score is its own errors, less what the effects and X take of them.
        own, taken = A, np.concatenate([self.instruments[..., width:], C], axis=2)
        if not len(share):
            own, taken = h @ own, h @ taken  # X is fixed, and so is the influence
        own, taken = own.reshape(G, -1).T, taken.reshape(G, -1).T
        size, found = max(1, BATCH // (len(R) * max(G, len(taken)))), []
        for block in multipliers:
            for v in np.array_split(block, -(-len(block) // size)):
                Ze, B = (v @ A.reshape(G, -1)).reshape(len(v), q, -1), len(v)
                if len(share):
                    ZX = level + Ze[..., 1:] @ share
                    H = np.linalg.solve(ZX.mT @ ZX, ZX.mT)
                    change, left = np.einsum("bkq,bq->bk", H, Ze[..., 0]), R @ H
                else:
                    change = Ze[..., 0] @ np.linalg.pinv(level).T
                    left = np.eye(len(R))[None]
                mix = np.column_stack([np.ones(B), -change @ share.T])
                absorbed = np.einsum(
                    "ble,be->bl", (v @ effects).reshape(B, -1, mix.shape[1]), mix
                )
                first, second = (
                    (left[..., None] * w[:, None, None]).reshape(B * len(R), -1)
                    for w in (mix, np.hstack([absorbed, change]))
                )
                scores = (first @ own).reshape(B, len(R), G) * v[:, None]
                scores -= (second @ taken).reshape(B, len(R), G)
                found.append(self._wald(change @ R.T, scores))
        return np.concatenate(found)
