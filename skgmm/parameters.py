"""Parameters with a structure, for the entries of `start`.

Your functions get each as an array that keeps its structure. Estimates, standard
errors, bounds and tests are all on that natural scale.
"""

from typing import Any

import numpy as np

from skgmm._utils.linalg import Array
from skgmm.storage import publish as _publish

__all__ = ["Increasing", "PositiveDefinite", "Simplex"]

# Values keep this far, in relative terms, from where a log or a root of them fails.
_INSIDE = 1e-10


class _Block:
    """An array of parameters without constraints, or a single one."""

    # Whether the entries add up to one.
    _shares = False
    # What it means that a margin is zero, and the remedy.
    _edge = ""

    def __init__(self, start: Any) -> None:
        try:
            self.start = np.array(start, dtype=float)
        except (TypeError, ValueError):
            self.start = np.array(np.nan)
        if not (self.start.size and np.isfinite(self.start).all()):
            self._refuse("finite numbers", start)

    def _refuse(self, wanted: str, got: Any) -> None:
        who = "`start`" if type(self) is _Block else type(self).__name__
        raise ValueError(f"{who} must hold {wanted}; got {got!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.start.tolist()})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.start, dtype)

    def _cells(self) -> list[tuple[int, ...]]:
        """Return the places of the distinct entries."""
        return list(np.ndindex(self.start.shape))

    def _shaped(self, values: Array) -> Any:
        return values.reshape(self.start.shape)[()]

    def _bounds(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def _margins(self, values: Array) -> Array:
        """Return what must not be negative, beside the bounds."""
        return np.empty(0)


class Simplex(_Block):
    """Positive shares that add up to one.

    Parameters
    ----------
    start : array-like of shape (k,)
        At least two positive starting values that add up to one. The estimates are
        named ``"shares[0]"`` and so on, and count as k - 1 free parameters.

    Examples
    --------
    >>> from skgmm.parameters import Simplex
    >>> start = {"beta": 0.9, "shares": Simplex([0.3, 0.3, 0.4])}
    """

    _shares = True

    def __init__(self, start: Any) -> None:
        super().__init__(start)
        values = self.start
        if values.ndim != 1 or len(values) < 2 or values.min() <= 0:
            self._refuse("at least two positive shares", start)
        if abs(values.sum() - 1) > 1e-6:
            self._refuse(f"shares that add up to one, not to {values.sum():.7g}", start)

    def _bounds(self) -> tuple[Any, Any]:
        return min(_INSIDE, self.start.min()), 1.0


class Increasing(_Block):
    """Numbers in strictly increasing order, such as the cuts of an ordered choice.

    Parameters
    ----------
    start : array-like of shape (k,)
        Starting values, each above the one before. The estimates are named
        ``"cuts[0]"`` and so on.

    Examples
    --------
    >>> from skgmm.parameters import Increasing
    >>> start = {"cuts": Increasing([-1, 0, 1])}
    """

    _edge = "two of its entries coincide. Merge the categories between them"

    def __init__(self, start: Any) -> None:
        super().__init__(start)
        if self.start.ndim != 1 or (np.diff(self.start) <= 0).any():
            self._refuse("a list of numbers, each above the one before", start)

    def _margins(self, values: Array) -> Array:
        return np.diff(values) / np.diff(self.start) - _INSIDE


class PositiveDefinite(_Block):
    """A symmetric, positive definite matrix, such as a covariance.

    Parameters
    ----------
    start : array-like of shape (k, k)
        The starting matrix. The estimates are its lower triangle, row by row:
        ``"V[0,0]"``, ``"V[1,0]"``, ``"V[1,1]"`` and so on.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.parameters import PositiveDefinite
    >>> start = {"V": PositiveDefinite(np.eye(2))}
    """

    _edge = "the matrix is singular. Estimate a factor of lower rank"

    def __init__(self, start: Any) -> None:
        super().__init__(start)
        V = self.start
        if V.ndim != 2 or V.shape != V.T.shape or not np.allclose(V, V.T, atol=0):
            self._refuse("a symmetric matrix", start)
        if not (self._margins(V[np.tril_indices(len(V))]) >= 0).all():
            self._refuse("a positive definite matrix", start)

    def _cells(self) -> list[tuple[int, ...]]:
        return [(i, j) for i, j in np.ndindex(self.start.shape) if j <= i]

    def _shaped(self, values: Array) -> Any:
        V, (i, j) = np.empty(self.start.shape, values.dtype), np.array(self._cells()).T
        V[i, j] = V[j, i] = values
        return V

    def _bounds(self) -> tuple[Any, Any]:
        least = _INSIDE * self.start
        return [least[i, j] if i == j else -np.inf for i, j in self._cells()], np.inf

    def _margins(self, values: Array) -> Array:
        V = self._shaped(values)
        scale = np.sqrt(np.maximum(np.abs(V.diagonal()), 1e-300))
        return np.linalg.eigvalsh(V / scale / scale[:, None]) - _INSIDE


_publish(globals())
