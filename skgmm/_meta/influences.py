"""A fit as the sum of its rows' influences, and what else its variance holds."""

from typing import Any, NamedTuple, Self

import numpy as np

from skgmm._gmm.protocols import Simulated
from skgmm._gmm.variance_options import VarianceOptions
from skgmm._meta.fit_sample import Sample
from skgmm._meta.same_rows import require_same_rows
from skgmm._meta.wrappers import split, unwrap
from skgmm._utils.linalg import Array, column_norms, finite, positive, sandwich, whiten
from skgmm._utils.warnings import silence
from skgmm.base._influence import sensitivity


class Orthonormal(NamedTuple):
    """A matrix as `Q @ B.T`, which keeps its digits where columns are nearly collinear.

    Q has orthonormal columns, and `inverse @ B` is the identity.
    """

    Q: Array
    B: Array
    inverse: Array

    @classmethod
    def of(cls, h: Array) -> Self:
        scale = positive(column_norms(h))
        U, values, V = np.linalg.svd(h / scale, full_matrices=False)
        kept = values > 1e-12
        V, values = V[kept], values[kept, None]
        # Without a rotation, a bandwidth rule sees columns that are like h's.
        turn = V if kept.all() and len(V) == len(scale) else np.eye(len(V))
        B, inverse = turn.T @ (V * values * scale), turn.T @ (V / values / scale)
        return cls(U[:, kept] @ turn, B.T, inverse)


def _root(S: Array) -> Array:
    """Return the symmetric root, of the part of S that is positive."""
    values, vectors = np.linalg.eigh(S)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def nearest_map(S: Array, T: Array) -> Array:
    """Return the A with A S A' = T that is nearest to the identity, in S's units."""
    C = whiten(S, np.ones(len(S))).matrix
    change = _root(sandwich(C, T)) - np.eye(len(C))
    return np.eye(len(S)) + S @ C.T @ change @ C


def _plain(sample: Sample, basis: Orthonormal) -> Array:
    """Return the fit's sandwich for Q, without corrections or calibrated values."""
    fit, problem = sample.fit, sample.problem
    if problem.settings.weighting == "k-class":
        return sample.spread(basis.Q)
    S = problem.model.long_run(fit.params_, sample.covariance).S / fit._state_.n
    return sandwich(basis.inverse @ sensitivity(problem, fit._state_), S)


def _correction(sample: Sample, basis: Orthonormal, own: Array) -> Array:
    """Return an A such that A V A' is the fit's corrected sandwich."""
    settings, same = sample.problem.settings, np.eye(len(basis.B))
    if settings.covariance.homoskedastic:
        return same * np.sqrt(sample.factor)
    plain_options = settings.variance_options == VarianceOptions("asymptotic")
    if plain_options and sample.fit._state_.likelihood is None:
        return same
    change = nearest_map(_plain(sample, basis), own) - np.eye(len(own))
    return same + basis.B @ change @ basis.inverse


def _beyond_the_rows(sample: Sample, h: Array) -> tuple[Array, Array]:
    """Return the correction, and the variance from calibrated values and draws."""
    state, basis = sample.fit._state_, Orthonormal.of(h)
    bread, meat = state.bread, finite(state.meat)
    q = len(meat) - len(sample.problem.space.calibrated)
    own = sandwich(basis.inverse @ bread[:, :q], meat[:q, :q])
    A, extra = _correction(sample, basis, own), sandwich(bread[:, q:], meat[q:, q:])
    if not isinstance(sample.problem.model, Simulated):
        return A, extra
    draws = A @ basis.B @ _root(_plain(sample, basis) - sample.spread(basis.Q))
    return A, extra + draws @ draws.T


def plain_influence(fit: Any, X: Any, y: Any, weights: Any) -> Array:
    """Return `influence`, also for parameters without a standard error.

    Those still move the fit's predictions, as a collinear pair does.
    """
    if fit._overrides("influence"):
        return finite(np.asarray(fit.influence(X, y, weights), dtype=float))
    return fit._influence(X, y, weights)


class Influences(NamedTuple):
    """`h` has a row for each row of `X`, as the final estimator gets that.

    A row that is `used` stands for `counts` observations. The fit's own covariance is
    the sandwich of `h @ correction.T`, plus `extra`.
    """

    X: Any
    h: Array
    used: Array
    counts: Array
    correction: Array
    extra: Array

    @classmethod
    def plain(cls, X: Any, h: Array) -> Self:
        n, k = h.shape
        return cls(X, h, np.any(h, axis=1), np.ones(n), np.eye(k), np.zeros((k, k)))

    @classmethod
    def of(cls, sample: Sample) -> Self:
        fit, data = sample.fit, sample.problem.data
        assert data is not None
        if getattr(fit, "covariance_source", None) == "simulation":
            raise ValueError(
                f'{sample.purpose} has covariance_source="simulation", which does not '
                "say how the data's rows relate. Leave that unset, and give the fit "
                "the kernel or `clusters` that its data need."
            )
        with silence():
            given = sample.X, sample.y, sample.weights
            own = fit._overrides("influence")
            h = plain_influence(fit, *given) if own else sample.influence
            correction, extra = _beyond_the_rows(sample, h)
        found, rows = cls.plain(sample.X, h), sample.data.rows
        found.used[data.positions] = True
        if rows.counts is not None:
            found.used[sample.data.positions[rows.counts == 0]] = False
            found.counts[sample.data.positions] = positive(rows.counts)
        return found._replace(correction=correction, extra=extra)


def influences_of(
    estimator: Any, X: Any, y: Any, weights: Any, purpose: str
) -> Influences:
    """Return those of a fitted estimator or pipeline, which must get the fit's data."""
    final: Any = split(estimator)[1]
    with silence():
        weights = final._weights(weights, purpose)
        _, made, y = unwrap(estimator, X, y, weights)
        require_same_rows(X, made)
        if hasattr(final, "_influences"):  # it has several sets of moments
            return final._influences(made, y, weights, purpose)
    return Influences.of(Sample(final, made, y, weights, purpose))


def merged_counts(
    parts: list[tuple[Influences, Array]], length: int, remedy: str
) -> tuple[Array, Array]:
    """Return which of all rows are used, and their counts. Each part has its places."""
    used, counts = np.zeros(length, dtype=bool), np.ones(length)
    for part, places in parts:
        own, rows = part.counts[part.used], places[part.used]
        if (used[rows] & (counts[rows] != own)).any():
            raise ValueError(
                "The fits differ in how many observations a row stands for, by "
                f"`sample_weight`. {remedy}"
            )
        used[rows], counts[rows] = True, own
    return used, counts
