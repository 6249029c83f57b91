"""Each asset's return regressed on the factors, and what that says of the betas."""

import numpy as np
from scipy import special

from skgmm._data.dataset import Dataset, drawn_rows, require_y
from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array, independent_columns, positive, whiten
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import IdentificationWarning

# Betas are weak unless a test of their rank rejects at this level.
RANK_LEVEL = 0.01
# A factor is named if it has this share of the largest loading on a weak direction.
INVOLVED = 0.4
# A factor repeats others to within this share of it.
COLLINEAR = 1e-7


class Regression:
    """R = intercepts + F @ betas' + residuals, by weighted least squares.

    Row t moves the betas by its residuals times `pull[t]`, over n.
    """

    def __init__(self, data: Dataset) -> None:
        data = drawn_rows(data)
        y, self.rows = require_y(data, "Pass the returns."), data.rows
        (F, self.factors), R = data.columns(), y.matrix(range(y.width))
        self.F, self.R, self.assets = F, R, y.names[: y.width]
        self.single = data.y_form != "table"
        self.means, self.mean_returns = self.mean(F), self.mean(R)
        self.centred, deviations = F - self.means, R - self.mean_returns
        self.notes = self._collinear()
        self.factor_cov = self.rows.cross(self.centred, self.centred)
        self.root = whiten(self.factor_cov).matrix
        self.pull = self.centred @ self.root.T @ self.root
        self.betas = self.rows.cross(deviations, self.pull)
        self.intercepts = self.mean_returns - self.betas @ self.means
        self.residuals = deviations - self.centred @ self.betas.T
        # What is left of an asset that the factors span is rounding error.
        floor = COLLINEAR**2 * self.mean(R * R)
        self.spanned = self.mean(self.residuals**2) <= floor
        self.residuals[:, self.spanned] = 0
        self.intercepts[self.spanned & (self.intercepts**2 <= floor)] = 0

    def mean(self, A: Array) -> Array:
        return self.rows.mean(self.rows.scaled(A))

    def _collinear(self) -> Diagnostics:
        """Name factors that repeat others, and leave constant ones no variation."""
        F, rows, notes = self.F, self.rows, Diagnostics()
        if not self.factors:
            raise ValueError("X has no column left for a factor. Add one.")
        A = np.column_stack([np.ones(len(F)), F])
        A = A if rows.weights is None else A * np.sqrt(rows.weights)[:, None]
        for j, partners in independent_columns(A, COLLINEAR).relations.items():
            others = listing(self.factors[i - 1] for i in partners if i)
            self.centred[:, j - 1] *= bool(others)
            notes.add(
                IdentificationWarning,
                f"The factor {self.factors[j - 1]!r} is "
                f"{f'collinear with {others}' if others else 'constant'}, so it has no "
                "betas of its own. Drop it.",
            )
        return notes

    def grs(self) -> float:
        """Return Gibbons, Ross and Shanken's (1989) F; NaN if it does not exist."""
        (N, K), n = self.betas.shape, self.rows.n
        scale = np.sqrt(self.mean(np.square(self.R - self.mean_returns)))
        found = whiten(self.rows.cross(self.residuals, self.residuals), scale)
        if found.singular or self.notes:
            return np.nan
        squares = [
            np.sum(v * v)
            for v in (found.matrix @ self.intercepts, self.root @ self.means)
        ]
        return float((n - N - K) / N * squares[0] / (1 + squares[1]))

    def weak_factors(self, zero_beta: bool) -> Diagnostics:
        """Test the betas' rank by canonical correlations (Cragg and Donald 1997)."""
        R, K, n = self.R - self.mean_returns, len(self.factors), self.rows.n
        R = R[:, 1:] - R[:, :1] if zero_beta else R
        S, most, notes = self.rows.cross(R, R), max(K, (n - K) // 2), Diagnostics()
        C = whiten(S).matrix
        if len(C) > most:
            # So many assets would fit any factor, so take their main components.
            values, vectors = np.linalg.eigh(S)
            C = (vectors[:, -most:] / np.sqrt(values[-most:])).T
        if len(C) < K or self.notes:
            return notes
        joint = C @ self.rows.cross(R, self.centred) @ self.root.T
        squares, directions = np.linalg.eigh(joint.T @ joint)
        first, second = len(C) - K + 1, max(n - len(C) - 1, 1)
        F = squares.clip(0) / np.maximum(1 - squares, 1e-300) * second / first
        pvalues = special.fdtrc(first, second, F)
        if (weak := pvalues > RANK_LEVEL).any():
            loadings = np.abs(self.root.T @ directions[:, weak]).T
            loadings *= np.sqrt(self.factor_cov.diagonal())
            named = (loadings > INVOLVED * positive(loadings.max(axis=1))[:, None]).any(
                axis=0
            )
            notes.add(
                IdentificationWarning,
                f"The betas on {listing(np.array(self.factors)[named])} are near zero, "
                f"or collinear with others{' or with a constant' * zero_beta} (rank "
                f"test p = {pvalues.max():.2g}). A premium can then look significant "
                "by accident. Drop the factor, or add assets whose betas on it differ.",
            )
        return notes


def fama_macbeth(R: Array, loadings: Array, rows: Rows) -> Array:
    """Return the standard errors from each period's own cross-sectional slopes."""
    slopes = R @ np.linalg.pinv(loadings).T
    deviations = rows.scaled(slopes - rows.mean(rows.scaled(slopes)))
    return np.sqrt(rows.mean(deviations**2) / rows.n)
