"""Kernel estimates of the long-run covariance."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from skgmm._data.matching import axis_labels, by_labels
from skgmm._data.rows import LARGE, MomentMatrix, Rows
from skgmm._utils.linalg import Array, positive
from skgmm._utils.validation import check_flag, check_number, choose
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._autoregression import (
    fit_autoregression,
    largest_root,
    note_persistence,
    recolour,
)
from skgmm.covariance._bandwidth import andrews, lag_products, newey_west, testing
from skgmm.covariance._base import BaseCovariance, LongRunCovariance, by_period
from skgmm.covariance._kernels import (
    Kernel,
    kernel_degrees,
    kernel_smooth,
    kernel_sum,
    read_kernel,
)
from skgmm.exceptions import CovarianceWarning


@lru_cache(maxsize=64)
def _degrees(kernel: Kernel, bandwidth: float, n: int) -> tuple[float, float]:
    return kernel_degrees(kernel.weights(bandwidth, n), n)


def _series(G: MomentMatrix, rows: Rows) -> MomentMatrix:
    """Return one row per period. A large matrix stays in blocks."""
    large = rows.periods is None and G.length * G.width > LARGE
    return G if large else MomentMatrix.of(by_period(G, rows))


class HACCovariance(BaseCovariance):
    """Heteroskedasticity- and autocorrelation-consistent kernel covariance.

    Parameters
    ----------
    kernel : str or callable, default="bartlett"
        "bartlett" (Newey-West), "parzen", "quadratic-spectral",
        "tukey-hanning", "truncated" (Hansen-Hodrick), or a function k(x) of
        x >= 0 with k(0) = 1.
    bandwidth : float, "andrews", "newey-west" or "testing", default="andrews"
        A number of lags, which may be fractional. Lag j weighs
        k(j / (bandwidth + 1)); the truncated kernel keeps lags up to
        `bandwidth`; the quadratic spectral uses k(j / bandwidth). Zero means
        no lags. The first two rules minimise the error of S. "testing" is wider,
        and at least "andrews": it trades noise in S, which finite-sample
        inference allows for, against bias, which nothing does.
    prewhiten : bool, default=False
        Whether to apply the kernel to the residuals of a VAR(1) and recolour.
    bandwidth_weights : array-like of shape (n_moments,), default=None
        Weights of the raw columns in a bandwidth rule, as in R. None
        standardises the columns, so that units do not matter.
    center : bool or "auto", default="auto"
        As in :class:`RobustCovariance`, which also lists the shared attributes.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth used, on the scale of `bandwidth`.

    References
    ----------
    Newey and West (1987, 1994); Andrews (1991); Andrews and Monahan (1992); Driscoll
    and Kraay (1998).

    Examples
    --------
    >>> from skgmm.covariance import HACCovariance
    >>> HACCovariance(bandwidth=1).fit([[1.0], [1.0], [-1.0], [-1.0]]).covariance_
    array([[1.25]])
    """

    _uses = ("time",)

    def __init__(
        self,
        kernel: str | Callable[[Array], Array] = "bartlett",
        bandwidth: float | str = "andrews",
        *,
        prewhiten: bool = False,
        bandwidth_weights: Any = None,
        center: bool | str = "auto",
    ) -> None:
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.prewhiten = prewhiten
        self.bandwidth_weights = bandwidth_weights
        self.center = center

    @property
    def _quadratic(self) -> bool:
        return not self.prewhiten

    def _rule(self) -> str:
        return choose(
            "bandwidth",
            self.bandwidth,
            ["andrews", "newey-west", "testing"],
            "a number",
        )

    def _column_weights(self, basis: Any, width: int) -> Array:
        given = self.bandwidth_weights
        if basis is not None and (labels := next(iter(axis_labels(given)), None)):
            # Those of moments that are not fitted may be there too.
            if len(labels) == basis.n_all > len(basis.names):
                given = {name: given[name] for name in labels if name in basis.names}
            given = by_labels("bandwidth_weights", given, (basis.names, "moment"))
        weights = np.asarray(given, dtype=float)
        if basis is not None:
            width = len(basis.to_raw)
            if weights.shape == (basis.n_all,):
                weights = weights[basis.positions]
        if weights.shape != (width,) or not (weights >= 0).all() or not weights.any():
            raise ValueError(
                f"`bandwidth_weights` must hold {width} non-negative numbers, one "
                f"per moment and not all zero; got {self.bandwidth_weights!r}."
            )
        return weights

    def _tune(self, G: MomentMatrix, rows: Rows, basis: Any) -> dict[str, Any]:
        kernel, n = read_kernel(self.kernel), rows.n_periods
        prewhiten = check_flag("prewhiten", self.prewhiten)
        if not isinstance(self.bandwidth, str):
            bandwidth = check_number("bandwidth", self.bandwidth)
            if bandwidth >= n:
                raise ValueError(
                    f"`bandwidth` is {bandwidth:g}, but there are only {n} periods. "
                    f"Use a bandwidth well below {n}, or 'andrews'. In a search, take "
                    "longer training folds: KFold's, not TimeSeriesSplit's."
                )
            if self.bandwidth_weights is not None:
                raise ValueError(
                    "`bandwidth_weights` only steers a bandwidth rule. Remove it, "
                    "or set `bandwidth` to 'andrews' or 'newey-west'."
                )
            return {"bandwidth_": self.bandwidth}
        rule = self._rule()
        if kernel.constant == 0:
            raise ValueError(
                "This `kernel` is flat at zero, so no rule applies to it. Give "
                "`bandwidth` as a number."
            )
        series = E = _series(G, rows)
        if prewhiten:
            E = MomentMatrix.of(fit_autoregression(series.array(), 1)[1])
        if self.bandwidth_weights is None:
            if basis is not None and basis.to_demeaned is not None:
                series, E = (A.times(basis.to_demeaned.T) for A in (series, E))
            spread = np.sqrt(lag_products(series)[0])
            E, weights = E.over(positive(spread)), np.ones(G.width)
        else:
            weights = self._column_weights(basis, G.width)
            E = E if basis is None else E.times(basis.to_raw.T)
        if rule == "newey-west":
            width = newey_west(E, weights, kernel, n)
        else:
            width = andrews(E, weights, kernel)
        if rule == "testing":
            width = max(width, testing(n, G.width, kernel))
        return {"bandwidth_": float(np.clip(width - kernel.offset, 0, n - 1))}

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        kernel, bandwidth = read_kernel(self.kernel), tuning["bandwidth_"]
        series, notes = _series(G, rows), Diagnostics()
        if isinstance(self.bandwidth, str) and bandwidth >= series.length - 1:
            notes.add(
                CovarianceWarning,
                f"The automatic bandwidth reached the sample's length and is cut to "
                f"{bandwidth:g}: the moments look non-stationary. Difference or "
                "detrend the data.",
            )
        if not self.prewhiten:
            return LongRunCovariance(
                kernel_sum(series, kernel, bandwidth) / rows.n, tuning, {}, notes
            )
        coefs, residuals = fit_autoregression(whole := series.array(), 1)
        note_persistence(notes, largest_root(coefs))
        S = kernel_sum(MomentMatrix.of(residuals), kernel, bandwidth) / rows.n
        return LongRunCovariance(recolour(S, coefs, whole), tuning, {}, notes)

    def _weights(self, rows: Rows, tuning: dict[str, Any]) -> Array:
        return read_kernel(self.kernel).weights(tuning["bandwidth_"], rows.n_periods)

    def _smooth(self, A: Array, rows: Rows, tuning: dict[str, Any]) -> Array:
        series = by_period(MomentMatrix.of(A), rows)
        smooth = kernel_smooth(series, self._weights(rows, tuning))
        return smooth if rows.periods is None else smooth[rows.periods]

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        kernel = read_kernel(self.kernel)
        # A user's function may have changed since it was last called.
        degrees = _degrees.__wrapped__ if callable(self.kernel) else _degrees
        return degrees(kernel, float(tuning["bandwidth_"]), rows.n_periods)

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        kernel = read_kernel(self.kernel)
        rule = f" by the {self._rule()} rule" if isinstance(self.bandwidth, str) else ""
        width = tuning["bandwidth_"] + kernel.offset
        return (
            f"HAC, {kernel.name} kernel, bandwidth {tuning['bandwidth_']:.4g}{rule} "
            + (f"(lag j weighs k(j / {width:.4g}))" if width else "(no lags)")
            + (", VAR(1) prewhitening" if self.prewhiten else "")
        )
