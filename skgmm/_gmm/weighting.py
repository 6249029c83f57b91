"""Weight matrices, each held as a factor C with C'C = W."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.matching import by_labels
from skgmm._gmm.model import MomentModel
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import InstrumentedResiduals, Simulated, Stated
from skgmm._gmm.singular import long_run_at
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import ROUNDING, VectorFunction
from skgmm._utils.linalg import (
    Array,
    Whitener,
    matrix_root,
    positive,
    root_diagonal,
    sandwich,
    whiten,
)
from skgmm._utils.record import record
from skgmm._utils.validation import choose
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance, note_singular
from skgmm.exceptions import SingularCovarianceWarning

# The inverse of a badly scaled covariance can be this far from symmetric.
ASYMMETRY = 1e-6
# A diagonal weight takes no variance to be below this share of the homoskedastic one.
LEAST_VARIANCE = 1e-6


@record
class Weight:
    """An estimated weight also has its S, and the parameters it was taken at."""

    C: Array
    kind: str
    long_run: LongRunCovariance | None = None
    at: Array | None = None


def _given_weight(problem: Problem, given: Any) -> Array:
    """Check a user's W, and return its factor."""
    basis = problem.model.basis
    whole = np.shape(given)[:1] == (basis.n_all,)
    axis = (problem.full.basis if whole else basis).names, "moment"
    given = by_labels("initial_weight", given, axis, axis, square=True)
    W, q = np.asarray(given, dtype=float), len(basis.names)
    if W.shape == (basis.n_all, basis.n_all):
        W = W[np.ix_(basis.positions, basis.positions)]
    if W.shape != (q, q):
        raise ValueError(
            f"`initial_weight` must have shape ({q}, {q}), one row and column per "
            f"moment; got {W.shape}."
        )
    scale = root_diagonal(W)
    if not (
        np.isfinite(W).all()
        and (np.abs(W - W.T) <= ASYMMETRY * np.outer(scale, scale)).all()
    ):
        raise ValueError("`initial_weight` must be finite and symmetric.")
    W = (W + W.T) / 2
    if whiten(W).indefinite or not W.any():
        raise ValueError(
            "`initial_weight` must be positive semi-definite and not zero; this one "
            "is indefinite or zero. Pass the inverse of a covariance, or a.T @ a."
        )
    return matrix_root(W)


def inverse_variances(problem: Problem, params: Array) -> Weight:
    """Weigh each raw moment by one over its variance at `params`."""
    model, cov = problem.model, problem.settings.weight_covariance
    to_raw = model.basis.to_raw

    def variances(S: Array) -> Array:
        return np.abs(np.vecdot(to_raw @ S, to_raw))

    centred = cov if cov.homoskedastic else replace(cov, center=True)
    found = variances(model.long_run(params, centred).S)
    # A dummy for one row takes that row's moment, and so its variance, to zero.
    if (usual := model.homoskedastic_S(params, model.mean_function())) is not None:
        found = np.maximum(found, LEAST_VARIANCE * variances(usual))
    # A moment that never varies has no variance to be weighted by.
    means = np.abs(to_raw @ model.mean(params))
    scale = np.where(np.sqrt(found) > ROUNDING * means, np.sqrt(found), positive(means))
    return Weight(to_raw / scale[:, None], "variances")


def initial_weight(problem: Problem) -> Weight:
    """Return the first step's weight."""
    model, settings = problem.model, problem.settings
    if not isinstance(settings.initial_weight, str):
        return Weight(
            _given_weight(problem, settings.initial_weight) @ model.basis.to_raw,
            "given",
        )
    names = ["auto", "identity", "percent", "diagonal"]
    name = choose("initial_weight", settings.initial_weight, names, "an array")
    if name == "identity":
        return Weight(model.basis.to_raw, name)
    if name == "diagonal" and not isinstance(model, Simulated):
        return inverse_variances(
            problem, FreeParameters(problem.space, problem.start).origin
        )
    kind, C = model.first_weight(name, settings.weight_covariance)
    return Weight(C, kind)


def _fits_exactly(model: MomentModel, long_run: LongRunCovariance) -> bool:
    return not long_run.filled.any() and isinstance(model, InstrumentedResiduals)


def invert_long_run(
    model: MomentModel, long_run: LongRunCovariance, notes: Diagnostics
) -> Whitener:
    """Whiten S, and pass on what is doubtful about it."""
    notes.merge(long_run.notes)
    if (whitener := long_run.whitener) is None:
        raise ValueError(
            "The moments are too large to square in floating point. Rescale them, "
            "or start nearer the solution."
        )
    if not whitener.singular:
        return whitener
    basis = model.basis
    explained = any(type(n) is SingularCovarianceWarning for n in long_run.notes)
    if _fits_exactly(model, long_run) and not explained:
        notes.add(
            SingularCovarianceWarning,
            "The fit is exact: every residual is zero, so the moments' covariance is "
            "singular and the standard errors are zero. Check that y, or a function of "
            "it, is not among the regressors.",
        )
    # A fit refuses moments with a stated variance of zero, unless they always hold.
    varying = np.count_nonzero(long_run.S.diagonal())
    meant = isinstance(model, Stated) and len(whitener.matrix) == varying
    if not (meant or any(type(n) is SingularCovarianceWarning for n in notes)):
        raw = whiten(sandwich(basis.to_raw[basis.kept], long_run.filled))
        involved = basis.kept[list(raw.involved or whitener.involved)]
        note_singular(notes, whitener, [basis.names[i] for i in involved], long_run)
    return whitener


def estimated_weight(
    problem: Problem, g: VectorFunction, params: Array, notes: Diagnostics
) -> Weight:
    """Return the efficient weight, the inverse of S at `params`."""
    long_run = long_run_at(problem, params, problem.settings.weight_covariance, g)
    C = invert_long_run(problem.model, long_run, notes).matrix
    return Weight(C, "estimated", long_run, params)


def efficient_weight(
    problem: Problem,
    g: VectorFunction,
    params: Array,
    before: Weight,
    notes: Diagnostics,
) -> Weight | None:
    """Return the inverse of S as a weight, unless it loses a parameter."""
    weight = estimated_weight(problem, g, params, notes)
    if len(weight.C) == problem.model.width:
        return weight
    assert weight.long_run is not None
    if _fits_exactly(problem.model, weight.long_run):
        return None
    free = FreeParameters(problem.space, problem.start)
    needed, found = min(len(free.columns), len(before.C)), len(weight.C)
    if g.linear:
        D, N = g.jacobian(params), free.tangent(params)
        needed, found = (
            len(g.independent(params, D, N, w.C).kept) for w in (before, weight)
        )
    if found >= needed:
        return weight
    notes.add(
        SingularCovarianceWarning,
        f"The moments' covariance has rank {len(weight.C)}, too low to weight "
        f"{needed} parameters, so the earlier weight is kept. Use "
        'weighting="one-step", or a simpler `weight_covariance`.',
    )
    return None
