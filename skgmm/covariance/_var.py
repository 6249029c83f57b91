"""The long-run covariance that a vector autoregression implies."""

from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._utils.linalg import Array, sandwich, whiten
from skgmm._utils.validation import check_count, choose
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._autoregression import (
    fit_autoregression,
    largest_root,
    note_persistence,
    recolour,
)
from skgmm.covariance._base import BaseCovariance, LongRunCovariance, by_period
from skgmm.covariance._robust import RobustCovariance

LARGEST_ROOT = 0.99


class VARCovariance(BaseCovariance):
    """Long-run covariance of a VAR fitted to the moments by least squares.

    S = (I - A)^-1 Q (I - A)^-T, where A is the sum of the coefficient matrices
    and Q the residuals' covariance with divisor n. A root above 0.97 gives a
    warning, and one above 0.99 is shrunk to 0.99, so S is always finite.

    Parameters
    ----------
    order : int, "aic" or "bic", default=1
        Number of lags, or the criterion that chooses it, from zero up.
    max_order : int, default=None
        Largest order that a criterion tries. None takes n^(1/3), and no more
        than leaves three rows per coefficient of an equation.
    innovations : covariance estimator, default=None
        Estimates Q from the residuals. ``FactorCovariance()`` gives a VAR with
        factor errors. None uses their second moments.
    center : bool or "auto", default="auto"
        As in :class:`RobustCovariance`, which also lists the shared attributes.

    Attributes
    ----------
    order_ : int
        The order used.
    coefs_ : ndarray of shape (order, n_moments, n_moments)
        The coefficient matrix of each lag.
    innovation_covariance_ : ndarray of shape (n_moments, n_moments)
        Q.
    largest_root_ : float
        Largest modulus among the fitted VAR's roots, before any shrinking.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.covariance import VARCovariance
    >>> G = np.random.default_rng(0).normal(size=(500, 2))
    >>> VARCovariance(order="bic").fit(G).order_
    0
    """

    _uses = ("time",)

    def __init__(
        self,
        order: int | str = 1,
        *,
        max_order: int | None = None,
        innovations: Any = None,
        center: bool | str = "auto",
    ) -> None:
        self.order = order
        self.max_order = max_order
        self.innovations = innovations
        self.center = center

    @property
    def _equivariant(self) -> bool:
        return self.innovations is None

    @property
    def _quadratic(self) -> bool:
        return False

    def _check_order(self, option: str, order: Any, n: int) -> int:
        if check_count(option, order, 0) >= n - 1:
            raise ValueError(
                f"`{option}` is {order}, but there are only {n} periods. Use fewer "
                "lags."
            )
        return int(order)

    def _tune(self, G: MomentMatrix, rows: Rows, basis: Any) -> dict[str, Any]:
        n = rows.n_periods
        if not isinstance(self.order, str):
            if self.max_order is not None:
                raise ValueError(
                    "`max_order` only limits a criterion. Remove it, or set `order` "
                    "to 'aic' or 'bic'."
                )
            return {"order_": self._check_order("order", self.order, n)}
        criterion = choose("order", self.order, ["aic", "bic"], "an integer")
        series = by_period(G, rows)
        series = series @ whiten(series.T @ series).matrix.T  # drops redundant moments
        q = series.shape[1]
        if self.max_order is None:
            last = min(round(n ** (1 / 3)), n // (3 * q + 1))
        else:
            last = self._check_order("max_order", self.max_order, n)
        used = n - last
        penalty = (2 if criterion == "aic" else np.log(used)) * q * q / used
        losses = []
        for order in range(last + 1 if q else 1):
            residuals = fit_autoregression(series[last - order :], order)[1]
            losses.append(
                np.linalg.slogdet(residuals.T @ residuals)[1] + order * penalty
            )
        return {"order_": int(np.argmin(losses))}

    def _innovation_covariance(self, residuals: Array) -> Array:
        inner = RobustCovariance() if self.innovations is None else self.innovations
        if isinstance(inner, BaseCovariance) and not hasattr(inner, "required_columns"):
            rows = Rows(len(residuals))
            return inner._long_run(
                MomentMatrix.of(residuals), rows, inner.center is True
            ).S
        if isinstance(inner, type) or not hasattr(inner, "fit"):
            raise TypeError(
                "`innovations` must be None or a covariance object such as "
                f"FactorCovariance(), with its parentheses; got {inner!r}."
            )
        if hasattr(inner, "required_columns"):
            raise ValueError(
                "`innovations` gets the residuals alone, and no columns of X. Pass "
                f"{type(inner).__name__} as the `covariance` itself."
            )
        return np.asarray(clone(inner, safe=False).fit(residuals).covariance_)

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        series, notes = by_period(G, rows), Diagnostics()
        coefs, residuals = fit_autoregression(series, tuning["order_"])
        root, outcome = largest_root(coefs), ""
        if root > LARGEST_ROOT:
            powers = np.arange(1, len(coefs) + 1)[:, None, None]
            coefs = coefs * (LARGEST_ROOT / root) ** powers
            outcome = f" The root is shrunk to {LARGEST_ROOT}."
        note_persistence(notes, root, outcome)
        Q = self._innovation_covariance(residuals) * (len(residuals) / rows.n)
        details = {"coefs_": coefs, "innovation_covariance_": Q, "largest_root_": root}
        return LongRunCovariance(recolour(Q, coefs, series), tuning, details, notes)

    def _in_raw_basis(self, details: dict[str, Any], basis: Any) -> dict[str, Any]:
        if not details:
            return details
        return details | {
            "coefs_": basis.to_raw @ details["coefs_"] @ basis.to_work,
            "innovation_covariance_": sandwich(
                basis.to_raw, details["innovation_covariance_"]
            ),
        }

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        # At frequency zero an order p varies like a flat kernel over 2p + 1 lags.
        count = rows.n_periods / (2 * tuning["order_"] + 1)
        return count, count - 1

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        errors = "" if self.innovations is None else f", errors by {self.innovations!r}"
        return f"VAR({tuning['order_']}){errors}"
