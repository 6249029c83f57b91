"""Pairs resamples of one linear equation, many at a time.

A resample is a vector of counts, so its cross-products are one row of a matrix
product with the data's own.
"""

from typing import Any

import numpy as np

from skgmm._core.linear import LinearModel
from skgmm._core.problem import Problem
from skgmm._linalg import Array
from skgmm.covariance import RobustCovariance
from skgmm.resampling._schemes import Resampled, Scheme

UNIT = 250
MOST_PRODUCTS = 2e7


def can_batch(problem: Problem) -> bool:
    model, settings = problem.model, problem.settings
    return (
        isinstance(model, LinearModel)
        and model.n_residuals == 1
        and model.design.sound
        and model.rows.weights is None
        and model.rows.length * model.design.width**2 <= MOST_PRODUCTS
        and problem.space.restriction is None
        and type(settings.rule.estimator) is RobustCovariance
        and settings.weight_rule is settings.rule
        and settings.weighting == "two-step"
        and isinstance(settings.initial_weight, str)
        and settings.initial_weight == "auto"
        and settings.variance == "sandwich"
        and settings.inference != "finite-sample"
    )


def _inverse_roots(S: Array) -> Array:
    """Return C with C'C the inverse of each matrix; raise if one is near singular."""
    lower = np.linalg.cholesky(S)
    pivots = np.einsum("bii->bi", lower)
    if (pivots**2 < 1e-5 * np.einsum("bii->bi", S)).any():
        raise np.linalg.LinAlgError
    # Forward substitution, a row at a time for the whole batch.
    inverse = np.zeros_like(lower)
    for i in range(S.shape[1]):
        inverse[:, i, :i] = -(lower[:, i : i + 1, :i] @ inverse[:, :i, :i])[:, 0]
        inverse[:, i, i] = 1
        inverse[:, i] /= pivots[:, i, None]
    return inverse


class BatchedPairs(Scheme):
    def __init__(self, problem: Problem, plain: Resampled) -> None:
        model = problem.model
        assert isinstance(model, LinearModel)
        self.plain, self.n, self.params = plain, model.rows.n, plain.fitted.params_
        self.center = problem.settings.rule.center
        self.factor = (
            self.n / (self.n - len(self.params))
            if problem.settings.inference == "dof"
            else 1.0
        )
        whole, listed = model.design.block(slice(0, self.n)), model.instruments.lists[0]
        # Work with shifted regressors and the fit's residual, and map back at the end.
        self.X, self.u = whole[model.columns], model.residuals(self.params)[:, 0]
        self.unshift = np.eye(len(self.params))
        self.unshift[0] -= model.design.shift[model.columns]
        self.offset = model.mean(self.params)
        self.Z = whole[list(listed)]
        self.others = np.vstack(
            [whole[[c for c in model.columns if c not in listed]], self.u]
        )
        place = {
            c: i
            for i, c in enumerate(
                [*listed, *(c for c in model.columns if c not in listed)]
            )
        }
        self.columns = [place[c] for c in model.columns]
        self._products: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_products": None}

    def _prepare(self) -> Array:
        if self._products is None:
            Z, q = self.Z, len(self.Z)
            pairs = [Z[i] * Z[i:] for i in range(q)] + [
                other * Z for other in self.others
            ]
            self._products = np.vstack(pairs) / self.n
            self.square = np.zeros((q, q), dtype=np.intp)
            self.square[np.triu_indices(q)] = np.arange(q * (q + 1) // 2)
            self.square = np.maximum(self.square, self.square.T)
        return self._products

    def _fit(self, counts: Array) -> Array:
        products, q = self._prepare(), len(self.Z)
        n_pairs = q * (q + 1) // 2
        sums = counts @ products.T
        ZZ = sums[:, self.square]
        cross = np.concatenate(
            [ZZ, sums[:, n_pairs:].reshape(len(sums), -1, q)], axis=1
        )
        ZX, Zu = cross[:, self.columns].mT, cross[:, -1] - self.offset

        def solve(S: Array) -> tuple[Array, Array, Array, Array]:
            C = _inverse_roots(S)
            A = C @ ZX
            root = _inverse_roots(A.mT @ A)
            H = root.mT @ (root @ A.mT @ C)
            change = (H @ Zu[..., None])[..., 0]
            return change, Zu - (ZX @ change[..., None])[..., 0], H, C

        def spread(change: Array, mean: Array) -> Array:
            squares = change @ self.X
            squares -= self.u
            squares *= squares
            squares *= counts
            S = (squares @ products[:n_pairs].T)[:, self.square]
            raw = mean + self.offset
            S -= raw[:, :, None] * raw[:, None, :]
            return S if self.center else S + mean[:, :, None] * mean[:, None, :]

        change, mean, H, C = solve(spread(*solve(ZZ)[:2]))
        H = self.unshift @ H
        variances = np.einsum("bkq,bkq->bk", H @ spread(change, mean), H) * (
            self.factor / self.n
        )
        j = self.n * np.square(C @ mean[..., None]).sum(axis=1)
        return np.hstack([self.params + change @ self.unshift.T, np.sqrt(variances), j])

    def __call__(self, generators: list[np.random.Generator]) -> list[Any]:
        n, counts = self.n, np.empty((len(generators), self.n))
        for row, rng in zip(counts, generators, strict=True):
            row[:] = np.bincount(rng.integers(n, size=n), minlength=n)
        try:
            return self._fit(counts).tolist()
        except np.linalg.LinAlgError:
            # Some resample lost a column, which only the general fit can name.
            seeds = (rng.bit_generator.seed_seq for rng in generators)
            return self.plain([np.random.default_rng(seed) for seed in seeds])  # type: ignore[arg-type]
