"""Signs that held-out rows without labels were picked from all over a series.

Such rows are distributed as those of the fit are, but lie further from their
neighbours. A block of the series has steps like the fit's, or other levels too.
"""

from typing import Any

import numpy as np

from skgmm._utils.linalg import EPS, Array, positive
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

# In standard errors. A sign must be this clear, since a search has many folds.
CLEAR = 4.0
# More rows add nothing to that, and with fewer there is no telling.
MOST_ROWS, FEWEST_ROWS = 2000, 20
# Keeps the logarithm of a step finite where dummies do not move.
FLOOR = 1e-3


def _columns(X: Any) -> Array | None:
    """Return the start of an array of numbers, transposed, if it is long enough."""
    usable = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "fiub"
    if not (usable and len(X) > FEWEST_ROWS):
        return None
    return np.array(X[:MOST_ROWS].T, float, order="C")


def _signs(Z: Array) -> Array:
    """Return the means of step, relative step, level and columns; then their noise."""
    moves, width = Z[:, 1:] - Z[:, :-1], len(Z)
    steps, levels = (np.einsum("jt,jt->t", A, A) / width for A in (moves, Z))
    signs = np.empty((3 + width, len(steps)))
    signs[0], signs[2] = np.log(steps + FLOOR), np.log(levels[1:] + FLOOR)
    signs[1], signs[3:] = steps / (levels[1:] + levels[:-1] + EPS), Z[:, 1:]
    means = signs.sum(axis=1) / len(steps)
    return np.array(
        [means, (np.vecdot(signs, signs) / len(steps) - means**2) / len(steps)]
    )


def succession(X: Any) -> list[Array] | None:
    """Measure how the rows of a fit follow one another."""
    if (A := _columns(X)) is None:
        return None
    with np.errstate(all="ignore"):
        A -= (centre := A.sum(axis=1, keepdims=True) / A.shape[1])
        spread = positive(np.sqrt(np.vecdot(A, A) / A.shape[1]))[:, None]
        return [centre, spread, _signs(A / spread)]


def note_picked(X: Any, fitted: list[Array] | None, notes: Diagnostics) -> None:
    """Warn of rows that look like a random part of those whose rest was `fitted`."""
    if fitted is None or (A := _columns(X)) is None or len(A) != len(fitted[0]):
        return
    centre, spread, known = fitted
    with np.errstate(all="ignore"):
        own = _signs((A - centre) / spread)
        z = (own[0] - known[0]) / np.sqrt(own[1] + known[1])
    # In a period that is merely more volatile, steps grow only as the levels do.
    if z[0] > CLEAR and z[1] > CLEAR - 1 and not (np.abs(z[2:]) > CLEAR).any():
        notes.add(
            DataWarning,
            "The held-out rows lie further from their neighbours than those of the fit "
            "do, as in shuffled folds. That breaks the serial correlation that the "
            "covariance is scored on. Use KFold without shuffling; if you do, pass a "
            "data frame, whose index shows it.",
        )
