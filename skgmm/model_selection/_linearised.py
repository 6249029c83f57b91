"""The estimate from any set of moments, by one Gauss-Newton step from a fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from skgmm._gmm.model import MomentModel
from skgmm._gmm.problem import Problem
from skgmm._gmm.weighting import initial_weight
from skgmm._results.fit import Fit
from skgmm._utils.linalg import RANK_TOLERANCE, Array, column_norms, positive
from skgmm._utils.memory import require_memory

# A Jacobian by differences cannot tell a smaller singular value from zero.
UNIDENTIFIED = 1e-7


def _whiteners(S: Array) -> Array:
    """Whiten a stack. Like a fit, give no weight to what has no variance."""
    scale = positive(np.sqrt(np.abs(np.einsum("bii->bi", S))))[:, None]
    values, vectors = np.linalg.eigh(S / scale / scale.mT)
    roots = np.sqrt(np.where(values > RANK_TOLERANCE, values, np.inf))
    return vectors.mT / roots[..., None] / scale


@dataclass(frozen=True)
class Linearised:
    """All working moments of some samples, along the first axis, at `params`.

    D is their Jacobian along `tangent`. A D or S that all samples share comes once.
    """

    problem: Problem
    params: Array
    tangent: Array
    means: Array
    D: Array
    S: Array

    def _weights(self, positions: list[int]) -> Iterator[Array]:
        """Yield the efficient weights if they are asked for, and then the first."""
        problem = self.problem.fitting(np.array(positions))
        raw = problem.full.basis.to_raw[positions]
        T = problem.model.basis.to_work @ raw
        if problem.settings.weighting != "one-step":
            yield _whiteners(T @ self.S @ T.T) @ T
        if (weight := initial_weight(problem)).kind in ("diagonal", "variances"):
            yield raw / positive(np.sqrt(np.vecdot(raw @ self.S, raw)))[..., None]
        else:
            yield (weight.C @ T)[None]

    def sensitivity(self, positions: list[int]) -> tuple[Array, Array] | None:
        """Return each sample's H and weight C, if these moments identify the model."""
        for C in self._weights(positions):
            A = C @ self.D
            scale = positive(column_norms(A.reshape(-1, A.shape[2])))
            # One resample can lack a rare dummy, so the rank is that of their mean.
            usual = C[:10] @ self.D.mean(axis=0) / scale
            if np.linalg.matrix_rank(usual, rtol=UNIDENTIFIED).max() == len(scale):
                return np.linalg.pinv(A / scale, UNIDENTIFIED) @ C / scale[:, None], C
        return None

    def estimates(self, positions: list[int]) -> Array:
        """Return each sample's estimate; NaN if these moments do not identify it."""
        if (found := self.sensitivity(positions)) is None:
            return np.full((len(self.means), len(self.params)), np.nan)
        return self.params - (found[0] @ self.means[..., None])[..., 0] @ self.tangent.T


def row_jacobians(fit: Fit, model: MomentModel) -> Array:
    """Return the slopes along the fit's tangent, rows by moments by directions."""
    space, tangent = fit.problem.space, fit.sensitivity.tangent
    shape = model.rows.length, model.width, tangent.shape[1]
    require_memory(prod(shape), "The rows' Jacobians", "Use a subsample.")
    slopes, columns = np.zeros(shape), np.flatnonzero(tangent.any(axis=1))
    found = fit.history.g.row_derivatives(
        lambda p: model.moments(p).array(), fit.params, space, columns
    )
    for slope, along in zip(found, tangent[columns], strict=True):
        slopes += slope[..., None] * along
    return slopes
