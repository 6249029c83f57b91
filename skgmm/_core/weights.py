"""Weight matrices, each held as a factor C with C'C = W."""

from dataclasses import dataclass

import numpy as np

from skgmm._core.model import MomentModel
from skgmm._core.problem import Problem
from skgmm._core.spread import CovarianceRule
from skgmm._linalg import Array, Whitener, matrix_root, root_diagonal, sandwich, whiten
from skgmm._options import Notes, choose
from skgmm.covariance._base import Spread, note_singular
from skgmm.exceptions import SingularCovarianceWarning


@dataclass
class Weight:
    """An estimated weight also has its S, and the parameters it was taken at."""

    C: Array
    kind: str
    spread: Spread | None = None
    at: Array | None = None


def _given_weight(model: MomentModel, given: object) -> Array:
    basis = model.basis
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
        and (np.abs(W - W.T) <= 1e-6 * np.outer(scale, scale)).all()
    ):
        raise ValueError("`initial_weight` must be finite and symmetric.")
    W = (W + W.T) / 2
    if whiten(W).indefinite or not W.any():
        raise ValueError(
            "`initial_weight` must be positive semi-definite and not zero; this one "
            "is indefinite or zero. Pass the inverse of a covariance, or a.T @ a."
        )
    return matrix_root(W)


def initial_weight(problem: Problem) -> Weight:
    model, settings = problem.model, problem.settings
    if not isinstance(settings.initial_weight, str):
        return Weight(
            _given_weight(model, settings.initial_weight) @ model.basis.to_raw, "given"
        )
    names = ["auto", "identity", "percent", "diagonal"]
    name = choose("initial_weight", settings.initial_weight, names, "an array")
    if name == "auto":
        kind, C = model.natural_weight(settings.weight_rule)
        return Weight(C, kind)
    if name == "identity":
        return Weight(model.basis.to_raw, name)
    return Weight(model.named_weight(name, settings.weight_rule), name)


def invert_spread(model: MomentModel, spread: Spread, notes: Notes) -> Whitener:
    """Whiten S, and pass on what is doubtful about it."""
    for note in spread.notes:
        notes.add(type(note), str(note))
    if not np.isfinite(spread.S).all():
        raise ValueError(
            "The moments are too large to square in floating point. Rescale them, "
            "or start nearer the solution."
        )
    whitener, basis = whiten(spread.S), model.basis
    if whitener.singular and not any(
        type(n) is SingularCovarianceWarning for n in notes
    ):
        raw = whiten(sandwich(basis.to_raw[basis.kept], spread.S))
        involved = basis.kept[list(raw.involved or whitener.involved)]
        note_singular(notes, whitener, [basis.names[i] for i in involved])
    return whitener


def estimated_weight(
    model: MomentModel, rule: CovarianceRule, params: Array, notes: Notes
) -> Weight:
    spread = model.spread(params, rule)
    return Weight(
        invert_spread(model, spread, notes).matrix, "estimated", spread, params
    )
