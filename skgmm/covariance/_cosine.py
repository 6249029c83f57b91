"""The equal-weighted cosine estimate of the long-run covariance."""

from typing import Any

from scipy import fft

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, choose
from skgmm.covariance._base import BaseCovariance, LongRunCovariance, by_period


class CosineCovariance(BaseCovariance):
    """Equal-weighted cosine covariance: an average over the lowest frequencies.

    The estimate is never indefinite, and its t and F distributions under
    ``inference="finite-sample"`` need no approximation of a kernel.

    Parameters
    ----------
    n_terms : int or "auto", default="auto"
        Number K of cosine terms. Fewer terms allow more persistence and give
        wider intervals. "auto" takes 0.4 n^(2/3), and at least two more than
        the number of moments.
    center : bool or "auto", default="auto"
        Only recorded: cosines are orthogonal to a constant, so the estimate is
        always centred. :class:`RobustCovariance` lists the shared attributes.

    Attributes
    ----------
    n_terms_ : int
        The number of terms used.

    References
    ----------
    Lazarus, Lewis, Stock and Watson (2018).

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.covariance import CosineCovariance
    >>> G = np.random.default_rng(0).normal(size=(250, 2))
    >>> CosineCovariance().fit(G).n_terms_
    16
    """

    _uses = ("time",)

    def __init__(
        self, n_terms: int | str = "auto", *, center: bool | str = "auto"
    ) -> None:
        self.n_terms = n_terms
        self.center = center

    def _tune(self, G: MomentMatrix, rows: Rows, basis: Any) -> dict[str, Any]:
        n = rows.n_periods
        if isinstance(self.n_terms, str):
            choose("n_terms", self.n_terms, ["auto"], "an integer")
            return {"n_terms_": min(max(round(0.4 * n ** (2 / 3)), G.width + 2), n - 1)}
        if check_count("n_terms", self.n_terms) >= n:
            raise ValueError(
                f"`n_terms` is {self.n_terms}, but {n} periods give at most "
                f"{n - 1} cosine terms. Use fewer, or 'auto'."
            )
        return {"n_terms_": int(self.n_terms)}

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        series, count = by_period(G, rows), tuning["n_terms_"]
        terms = fft.dct(series, axis=0, norm="ortho")[1 : count + 1]
        return LongRunCovariance(
            terms.T @ terms * (len(series) / count / rows.n), tuning
        )

    def _smooth(self, A: Array, rows: Rows, tuning: dict[str, Any]) -> Array:
        count = tuning["n_terms_"]
        terms = fft.dct(by_period(MomentMatrix.of(A), rows), axis=0, norm="ortho")
        terms[0] = terms[count + 1 :] = 0
        smooth = fft.idct(terms, axis=0, norm="ortho") * (len(terms) / count)
        return smooth if rows.periods is None else smooth[rows.periods]

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        return tuning["n_terms_"], tuning["n_terms_"]

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        return f"equal-weighted cosine, {tuning['n_terms_']} terms"
