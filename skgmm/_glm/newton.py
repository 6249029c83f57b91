"""Newton's method for residuals that are orthogonal to some columns and to effects.

Each residual falls as its index rises, so these are the first-order conditions of a
concave function, such as a quasi-likelihood. Where there is a solution it is found from
any start, in any units.
"""

from dataclasses import dataclass

import numpy as np

from skgmm._data.absorption import Absorber
from skgmm._data.reduced_system import InseparableEffects
from skgmm._glm.links import Residual
from skgmm._utils.linalg import Array, invert_upper, stable_cholesky, triangular_factor

# The last step moves the index by less than these: in a typical row, and in any.
TYPICAL, LARGEST = 1e-8, 1e-4
# Over a step this short the working weights hardly change, so it cannot overshoot.
SHORT = 0.3
# The effects' equations are solved only as well as the step deserves, within these.
ROUGH, FINE = 0.03, 1e-6
MOST_STEPS, MOST_HALVINGS = 200, 60


@dataclass(frozen=True)
class Root:
    """The solution. Its `columns` are less their effects, as `absorber` weighs them."""

    coef: Array
    index: Array
    columns: Array
    absorber: Absorber | None


class Newton:
    """Solves for the outcomes y, with the rows' `weights` and any absorbed effects."""

    def __init__(
        self,
        residual: Residual,
        y: Array,
        weights: Array | None,
        absorber: Absorber | None,
    ) -> None:
        self.residual, self.y = residual, y
        self.weights, self.absorber = weights, absorber
        # Each level's mean working weight at a solution, if it has a constant.
        self._targets: list[tuple[Array, Array]] = []
        if absorber is not None:
            target = np.ones(len(y)) if self._multiplies else y
            target = target if weights is None else target * weights
            pairs = zip(absorber.codes, absorber.regressors, strict=True)
            self._targets = [
                (c, np.bincount(c, target)) for c, given in pairs if given.constant
            ]

    @property
    def _multiplies(self) -> bool:
        return self.residual.errors == "multiplicative"

    def _weighted(self, index: Array) -> tuple[Array, Array]:
        u, omega = self.residual(self.y, index)
        w = self.weights
        return (u, omega) if w is None else (u * w, omega * w)

    def _balanced(self, index: Array) -> Array:
        """Solve for each effect in turn, which the log link allows in closed form."""
        w = self._weighted(index)[1]
        for codes, target in self._targets:
            ratio = target / np.bincount(codes, w)
            shift = np.log(ratio) * (-1 if self._multiplies else 1)
            index, w = index + shift.take(codes), w * ratio.take(codes)
        return index

    def _length(self, index: Array, step: Array, largest: float) -> float:
        """Return a share of the step that is sure to gain, by the slopes along it."""
        length, end = 1.0, None
        for _ in range(MOST_HALVINGS):
            if length * largest < SHORT:
                break
            if end is None:
                end = self._weighted(index + step)[0] @ step
            if end >= 0:
                break
            middle = self._weighted(index + length / 2 * step)[0] @ step
            if middle + end > 0:
                break
            length, end = length / 2, middle
        return length

    def solve(self, index: Array, columns: Array | None = None) -> Root | None:
        """Move `index` along the rows of `columns` and the effects, if that ends."""
        columns = np.empty((0, len(index))) if columns is None else columns
        with np.errstate(all="ignore"):
            try:
                return self._solve(index, columns)
            except InseparableEffects:
                return None

    def _solve(self, index: Array, columns: Array) -> Root | None:
        coef, size, largest, absorber = np.zeros(len(columns)), 1.0, 1.0, None
        scores = np.empty((len(columns) + 1, len(index)))
        for _ in range(MOST_STEPS):
            if self._targets and largest > SHORT:
                index = self._balanced(index)
            u, w = self._weighted(index)
            if not np.isfinite(total := w.sum() + np.abs(u).sum()):
                return None
            weighted, step = np.multiply(columns, w, out=scores[1:]), 0.0
            share = float(np.clip(size, FINE, ROUGH))
            if self.absorber is not None:
                absorber, scores[0] = self.absorber.reweighted(w), u
                sizes = np.append(total, np.vecdot(weighted, columns))
                moves = absorber.step(scores, sizes, share)
                columns = np.subtract(columns, moves[1:], out=moves[1:])
                weighted, step = np.multiply(columns, w, out=weighted), moves[0]
            root = _inverse_root(weighted, columns, w)
            change = root @ (root.T @ (columns @ u))
            step = step + change @ columns
            size = np.sqrt((w * step) @ step / w.sum())
            if not np.isfinite(largest := max(step.max(), -step.min()) + 0 * size):
                return None
            length = self._length(index, step, largest)
            index, coef = index + length * step, coef + length * change
            thorough = absorber is None or share < ROUGH
            if thorough and size < TYPICAL and largest < LARGEST:
                return Root(coef, index, columns, absorber)
        return None


def _inverse_root(weighted: Array, columns: Array, w: Array) -> Array:
    """Return T with T T' the inverse of the columns' weighted cross-products."""
    if not len(columns):
        return np.empty((0, 0))
    if (found := stable_cholesky(weighted @ columns.T, 1e8)) is not None:
        return found[1]
    return invert_upper(triangular_factor((columns * np.sqrt(w)).T))
