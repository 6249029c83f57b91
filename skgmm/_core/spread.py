"""Any covariance estimator, applied to working moments."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._core.model import Basis
from skgmm._linalg import Array, sandwich, symmetric
from skgmm._options import Notes
from skgmm._rows import MomentRows, Rows
from skgmm.covariance._base import BaseCovariance, Spread
from skgmm.covariance._robust import RobustCovariance
from skgmm.exceptions import DataWarning


def is_builtin(estimator: Any) -> bool:
    """Tell our estimators from a user's, which is run through its own `fit`."""
    return isinstance(estimator, BaseCovariance) and type(
        estimator
    ).fit.__module__.startswith("skgmm.")


def accepts(estimator: Any, argument: str) -> bool:
    if is_builtin(estimator):
        return {
            "clusters": estimator._takes_clusters,
            "sample_weight": estimator._takes_counts,
            "time": estimator._serial,
        }[argument]
    return argument in inspect.signature(estimator.fit).parameters


@dataclass(frozen=True)
class CovarianceRule:
    """An unfitted covariance estimator, or None for the homoskedastic form.

    With `tuning`, its data-driven choices are frozen.
    """

    estimator: Any
    center: bool
    tuning: dict[str, Any] | None = None

    @property
    def homoskedastic(self) -> bool:
        return self.estimator is None

    @property
    def serial(self) -> bool:
        return not self.homoskedastic and accepts(self.estimator, "time")

    @property
    def quadratic(self) -> bool:
        return is_builtin(self.estimator) and self.estimator._quadratic

    @property
    def equivariant(self) -> bool:
        return is_builtin(self.estimator) and self.estimator._equivariant

    def frozen(self, spread: Spread) -> "CovarianceRule":
        return replace(self, tuning=spread.tuning)

    def for_pairs(self) -> "CovarianceRule":
        """Drop any factor structure, which moments beside their derivative lack."""
        if not is_builtin(self.estimator) or self.equivariant:
            return self
        if self.serial:
            return replace(
                self, estimator=clone(self.estimator).set_params(innovations=None)
            )
        return replace(self, estimator=RobustCovariance())

    def _repeats(self, rows: Rows) -> bool:
        return rows.counts is not None and not accepts(self.estimator, "sample_weight")

    def apply(self, G: MomentRows, rows: Rows, basis: Basis | None = None) -> Spread:
        notes = Notes()
        if self._repeats(rows):
            index, rows = rows.repeated()
            G = MomentRows.of(G.array()[index])
            notes.add(
                DataWarning,
                f"{type(self.estimator).__name__} takes no frequency weights, so each "
                "row is repeated in place `sample_weight` times, and rows of weight "
                'zero are dropped. For survey weights use weight_type="sampling".',
            )
        raw = basis if not self.equivariant else None
        if raw is not None:
            G = MomentRows.of(G.array() @ raw.to_raw.T)
        if is_builtin(self.estimator):
            working = basis if raw is None else None
            spread = self.estimator._spread(G, rows, self.center, self.tuning, working)
        else:
            spread = self._fit_users(G.array(), rows)
        if raw is not None:
            spread.S = sandwich(raw.to_work, spread.S)
        spread.notes.extend(notes)
        return spread

    def _fit_users(self, G: Array, rows: Rows) -> Spread:
        estimator = clone(self.estimator, safe=False)
        if getattr(estimator, "center", None) == "auto":
            estimator.center = self.center
        if self.tuning and hasattr(estimator, "bandwidth"):
            estimator.bandwidth = self.tuning["bandwidth_"]
        given = {"time": rows.periods, "sample_weight": rows.counts}
        if rows.clusters:
            given["clusters"] = np.squeeze(np.column_stack(rows.clusters))
        estimator.fit(
            np.array(G),
            **{
                k: v
                for k, v in given.items()
                if v is not None and accepts(estimator, k)
            },
        )
        S = np.atleast_2d(
            np.asarray(getattr(estimator, "covariance_", np.nan), dtype=float)
        )
        if S.shape != (G.shape[1],) * 2 or not np.isfinite(S).all():
            raise ValueError(
                f"The `covariance` object {type(estimator).__name__} must set "
                f"`covariance_` in fit, to a finite {G.shape[1]} by {G.shape[1]} "
                f"matrix; got shape {S.shape}."
            )
        tuning = (
            {"bandwidth_": estimator.bandwidth_}
            if hasattr(estimator, "bandwidth_")
            else {}
        )
        return Spread(symmetric(S), tuning, estimator=estimator)

    def prepare(self, A: Array, rows: Rows) -> tuple[Array, Array]:
        """Return A, centred if the rule is, and K A, where S = G' K G / n."""
        assert self.tuning is not None
        if self.center:
            A = A - rows.mean(A)
        if not self._repeats(rows):
            return A, self.estimator._smooth(A, rows, self.tuning)
        index, repeated = rows.repeated()
        total = np.zeros(A.shape)
        np.add.at(total, index, self.estimator._smooth(A[index], repeated, self.tuning))
        return A, total / np.maximum(np.bincount(index, minlength=len(A)), 1)[:, None]

    def _as_seen(self, rows: Rows) -> Rows:
        return rows.repeated()[1] if self._repeats(rows) else rows

    def degrees(self, rows: Rows, spread: Spread) -> tuple[float, float]:
        if spread.degrees is not None:
            return spread.degrees
        if is_builtin(self.estimator):
            return self.estimator._degrees(self._as_seen(rows), spread.tuning)
        count = min(rows.cluster_counts, default=rows.n)
        return count, count - 1

    def describe(self, rows: Rows, spread: Spread) -> str:
        if spread.label:
            return spread.label
        if self.homoskedastic:
            return "homoskedastic, divisor n"
        if not is_builtin(self.estimator):
            return f"the user's {type(self.estimator).__name__}"
        text = self.estimator._describe(self._as_seen(rows), spread.tuning)
        if self.serial and rows.periods is not None:
            text += f", on sums over {rows.n_periods} periods (Driscoll-Kraay)"
        return f"{text}, {'centred' if self.center else 'not centred'}, divisor n"
