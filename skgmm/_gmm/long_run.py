"""Any covariance estimator, applied to working moments."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._callables.calling import names_argument
from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.basis import Basis
from skgmm._utils.linalg import Array, root_diagonal, sandwich, symmetric
from skgmm._utils.record import record
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import BaseCovariance, LongRunCovariance
from skgmm.covariance._hac import HACCovariance
from skgmm.covariance._related import RelatedCovariance
from skgmm.covariance._robust import RobustCovariance
from skgmm.covariance._spatial import SpatialCovariance
from skgmm.covariance._survey import SurveyCovariance
from skgmm.exceptions import DataWarning

# These only read their input, and then make the estimate that the engine makes.
OWN_FITS = (
    BaseCovariance.fit,
    RobustCovariance.fit,
    SpatialCovariance.fit,
    SurveyCovariance.fit,
)
# Correlations that differ by less are the same sum in another order.
SAME = 1e-11


@record
class CovarianceEstimator:
    """An unfitted covariance estimator, or None for the homoskedastic form.

    With `tuning`, its data-driven choices are frozen. A subclass of one of ours has
    its parent's traits, and is `altered` once its own `fit` has given another S.
    """

    estimator: Any
    center: bool
    tuning: dict[str, Any] | None = None
    altered: bool = False

    @property
    def homoskedastic(self) -> bool:
        return self.estimator is None

    @property
    def ours(self) -> bool:
        return isinstance(self.estimator, BaseCovariance)

    @property
    def overridden(self) -> bool:
        """Whether the estimator has a `fit` of the user's, which must be run."""
        return not self.homoskedastic and type(self.estimator).fit not in OWN_FITS

    @property
    def columns(self) -> Mapping[str, Any]:
        """The columns that it declares, by the argument of `fit` that gets them."""
        declare = getattr(self.estimator, "required_columns", None)
        return (
            {}
            if declare is None
            else {k: v for k, v in declare().items() if v is not None}
        )

    def _names(self, argument: str) -> bool:
        return names_argument(self.estimator.fit, argument)

    def accepts(self, argument: str) -> bool:
        """Tell whether the estimate uses "clusters", "time" or "sample_weight"."""
        if not self.ours:
            return not self.homoskedastic and self._names(argument)
        inherited = argument in self.estimator._uses
        if argument == "time" or not self.overridden:
            return inherited
        options = inspect.signature(self.estimator.fit).parameters.values()
        passes_on = any(option.kind is option.VAR_KEYWORD for option in options)
        return self._names(argument) or (inherited and passes_on)

    @property
    def serial(self) -> bool:
        return self.accepts("time")

    @property
    def smooths(self) -> bool:
        """Whether a fixed matrix K says which rows are correlated."""
        return self.ours and self.estimator._quadratic

    @property
    def quadratic(self) -> bool:
        """Whether S = G' K G / n."""
        return self.smooths and not self.altered

    @property
    def independent(self) -> bool:
        """Whether S is a sum over independent rows or clusters."""
        return isinstance(self.estimator, RobustCovariance)

    @property
    def related(self) -> bool:
        """Whether S relates rows by their places, or by a survey's design."""
        return isinstance(self.estimator, RelatedCovariance)

    @property
    def by_design(self) -> bool:
        """Whether S is a survey's, which needs no factor and has its own degrees."""
        return isinstance(self.estimator, SurveyCovariance)

    @property
    def lags(self) -> int | None:
        """How many lags S counts by the rows' `dates`, if it needs them."""
        return self.estimator._lags if self.ours else None

    @property
    def windowed(self) -> bool:
        """Whether S weighs each lag by a kernel."""
        return isinstance(self.estimator, HACCovariance) and self.quadratic

    @property
    def equivariant(self) -> bool:
        """Whether the estimate for G A is A' S A."""
        return self.ours and self.estimator._equivariant

    def frozen(self, long_run: LongRunCovariance) -> "CovarianceEstimator":
        """Return the rule with the choices that it made for this estimate."""
        altered = long_run.estimator is not None
        return CovarianceEstimator(
            self.estimator, self.center, long_run.tuning, altered
        )

    def lag_weights(self, rows: Rows, long_run: LongRunCovariance) -> Array:
        """Return the weight that each lag had in this estimate."""
        return self.estimator._weights(self.seen(rows)[1], long_run.tuning)

    def for_pairs(self) -> "CovarianceEstimator":
        """Drop any factor structure, which moments beside their derivative lack."""
        if not self.ours or self.equivariant:
            return self
        if self.serial:
            return replace(
                self, estimator=clone(self.estimator).set_params(innovations=None)
            )
        return replace(self, estimator=RobustCovariance())

    def _repeats(self, rows: Rows) -> bool:
        """Tell whether frequency weights must be turned into repeated rows."""
        return rows.counts is not None and not self.accepts("sample_weight")

    def _why_repeated(self, rows: Rows) -> str:
        name = type(self.estimator).__name__
        if rows.scale is not None:
            return (
                f"Rows whose `sample_weight` is zero are dropped, and {name} takes the "
                "others as if they had no gaps. Drop them yourself to accept this."
            )
        return (
            f"{name} takes no frequency weights, so each row is repeated in place "
            "`sample_weight` times, and rows of weight zero are dropped. For survey "
            'weights use weight_type="sampling".'
        )

    def apply(
        self, G: MomentMatrix, rows: Rows, basis: Basis | None = None
    ) -> LongRunCovariance:
        """Estimate S from working moments."""
        notes = Diagnostics()
        if self._repeats(rows):
            notes.add(DataWarning, self._why_repeated(rows))
            index, rows = rows.repeated()
            G = MomentMatrix.of(G.array()[index])
        own = self._fit_users(G, rows, basis) if self.overridden else None
        long_run = own or self._fit_ours(G, rows, basis)
        return (
            replace(long_run, notes=Diagnostics([*long_run.notes, *notes]))
            if notes
            else long_run
        )

    def _fit_ours(
        self, G: MomentMatrix, rows: Rows, basis: Basis | None
    ) -> LongRunCovariance:
        if basis is None or self.equivariant:
            return self.estimator._long_run(G, rows, self.center, self.tuning, basis)
        raw = MomentMatrix.of(G.array() @ basis.to_raw.T)
        long_run = self.estimator._long_run(raw, rows, self.center, self.tuning)
        return replace(long_run, S=sandwich(basis.to_work, long_run.S))

    def _fit_users(
        self, moments: MomentMatrix, rows: Rows, basis: Basis | None
    ) -> LongRunCovariance | None:
        """Run a user's `fit` on raw moments; None if it only repeats its parent's."""
        if self.by_design and rows.passed and rows.n < rows.passed[0].length:
            raise ValueError(
                f"{type(self.estimator).__name__} has its own `fit`, which would not "
                "see the rows that are dropped or have weight zero, though they belong "
                "to the design. Use SurveyCovariance itself."
            )
        G = moments.array() if basis is None else moments.array() @ basis.to_raw.T
        estimator = clone(self.estimator, safe=False)
        if getattr(estimator, "center", None) == "auto":
            estimator.center = self.center
        if self.tuning and hasattr(estimator, "bandwidth"):
            estimator.bandwidth = self.tuning["bandwidth_"]
            if getattr(estimator, "bandwidth_weights", None) is not None:
                estimator.bandwidth_weights = None
        given = {
            "time": rows.periods if self.lags is None else rows.dates,
            "sample_weight": rows.counts,
        }
        if rows.clusters:
            given["clusters"] = np.squeeze(np.column_stack(rows.clusters))
        given = {
            name: value
            for name, value in given.items()
            if value is not None and (self.accepts(name) or self._names(name))
        }
        for name, keys in self.columns.items():
            one = np.ndim(keys) == 0
            values = [rows.columns[key] for key in ([keys] if one else keys)]
            given[name] = values[0].copy() if one else np.column_stack(values)
        estimator.fit(np.array(G), **given)
        S = np.atleast_2d(
            np.asarray(getattr(estimator, "covariance_", np.nan), dtype=float)
        )
        if S.shape != (G.shape[1],) * 2 or not np.isfinite(S).all():
            raise ValueError(
                f"The `covariance` object {type(estimator).__name__} must set "
                f"`covariance_` in fit, to a finite {G.shape[1]} by {G.shape[1]} "
                f"matrix; got shape {S.shape}."
            )
        tuning = {}
        if self.ours:
            parent = estimator._long_run(MomentMatrix.of(G), rows, self.center)
            scale = root_diagonal(S)
            if (np.abs(parent.S - S) <= SAME * np.outer(scale, scale)).all():
                return None
            tuning = parent.tuning
        if hasattr(estimator, "bandwidth_"):
            tuning = tuning | {"bandwidth_": estimator.bandwidth_}
        S = symmetric(S) if basis is None else sandwich(basis.to_work, symmetric(S))
        return LongRunCovariance(S, tuning, estimator=estimator)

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

    def seen(self, rows: Rows) -> tuple[Array | slice, Rows]:
        """Return the index of the rows as the estimator takes them, and those rows."""
        return rows.repeated() if self._repeats(rows) else (slice(None), rows)

    def degrees(self, rows: Rows, long_run: LongRunCovariance) -> tuple[float, float]:
        """Return (a, b) such that a S is about Wishart on b degrees of freedom."""
        if long_run.degrees is not None:
            return long_run.degrees
        if self.ours:
            return self.estimator._degrees(self.seen(rows)[1], long_run.tuning)
        count = min(rows.cluster_counts, default=rows.n)
        return count, count - 1

    def units(self, rows: Rows, long_run: LongRunCovariance) -> tuple[int, str]:
        """Return the number of terms in S, which bounds its rank, and their kind."""
        if self.related and not long_run.label:
            return self.estimator._units(self.seen(rows)[1], self.center)
        if rows.clusters:
            return min(rows.cluster_counts), "clusters"
        if "n_terms_" in long_run.tuning:
            # They are free of the mean, so centring costs none of them.
            return long_run.tuning["n_terms_"] + self.center, "cosine terms"
        return (rows.n_periods, "periods") if self.serial else (rows.n, "rows")

    def describe(self, rows: Rows, long_run: LongRunCovariance) -> str:
        """Say in words how S was estimated."""
        if long_run.label:
            return long_run.label
        if self.homoskedastic:
            return "homoskedastic, divisor n"
        if long_run.estimator is not None:
            return f"the user's {type(self.estimator).__name__}"
        text = self.estimator._describe(self.seen(rows)[1], long_run.tuning)
        if self.serial and rows.periods is not None:
            text += f", on sums over {rows.n_periods} periods (Driscoll-Kraay)"
        return f"{text}, {'centred' if self.center else 'not centred'}, divisor n"
