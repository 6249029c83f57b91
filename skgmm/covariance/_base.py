"""What all covariance estimators share."""

from dataclasses import field
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skgmm._data.frames import check_aligned, pandas_index
from skgmm._data.labels import encode, label_columns, label_values
from skgmm._data.rows import MomentMatrix, Rows, read_weights
from skgmm._data.time import note_index, note_spacing, read_rows
from skgmm._utils.linalg import Array, Whitener, whiten
from skgmm._utils.memory import require_square_memory
from skgmm._utils.record import record
from skgmm._utils.validation import check_auto_flag, listing
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.covariance._score import as_units, block_means, distinct_moments, log_density
from skgmm.exceptions import SingularCovarianceWarning
from skgmm.storage import StoredEstimator


@record
class LongRunCovariance:
    """An estimate of the long-run covariance S, with its attributes and warnings.

    `tuning` holds the data-driven choices, which can be imposed on another fit.
    """

    S: Array
    tuning: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    notes: Diagnostics = field(default_factory=Diagnostics)
    # The user's own fitted estimator, if S came from one.
    estimator: Any = None
    # How S was obtained and how precise it is, where no covariance estimator says.
    label: str = ""
    degrees: tuple[float, float] | None = None
    # Where S is singular: the homoskedastic S, the combinations of moments that hold
    # exactly, and as many columns F that fill S in their directions.
    homoskedastic_S: Array | None = None
    exact: Array | None = None
    rao_term: Array | None = None
    # The part of S that comes from calibrated parameters, and not from these rows.
    calibrated: Array | float = 0.0
    # Whether only the diagonal of S is known.
    worst_case: bool = False
    # What can make this S indefinite, and what helps.
    if_indefinite: str = (
        "The truncated and Tukey-Hanning kernels and multiway clustering can cause "
        "this: use the Bartlett, Parzen or quadratic spectral kernel, or cluster one "
        'way. With several ways, weighting="one-step" needs no inverse.'
    )

    @property
    def n_exact(self) -> int:
        """How many combinations of moments hold exactly."""
        return 0 if self.exact is None else self.exact.shape[1]

    @property
    def filled(self) -> Array:
        """S + FF', which is the matrix to invert."""
        return (
            self.S
            if self.rao_term is None
            else self.S + self.rao_term @ self.rao_term.T
        )

    @cached_property
    def whitener(self) -> Whitener | None:
        """The factor of its inverse, and so its rank; None unless S is finite."""
        return whiten(self.filled) if np.isfinite(self.S).all() else None


def note_singular(
    notes: Diagnostics,
    whitener: Whitener,
    names: list[str],
    long_run: LongRunCovariance,
) -> None:
    if not whitener.singular:
        return
    state, remedy = "singular", "Drop redundant moments, or add data."
    if whitener.indefinite:
        state = "indefinite (not positive semi-definite)"
        remedy = long_run.if_indefinite
    notes.add(
        SingularCovarianceWarning,
        f"The moments' covariance is {state}, with rank {whitener.rank} of "
        f"{whitener.matrix.shape[1]}, in the moments {listing(names)}. A "
        f"pseudo-inverse is used, with degrees of freedom from the rank. {remedy}",
    )


def by_period(G: MomentMatrix, rows: Rows) -> Array:
    """Return one row per period: in a panel, the period's sum."""
    if rows.periods is None:
        return G.array()
    if rows.n_periods < 2:
        raise ValueError(
            "`time` has one period only, so no serial correlation can be "
            "estimated. Check the column, or use the robust covariance."
        )
    return G.group_sums(rows.periods)


def _label_columns(option: str, given: Any, length: int) -> list[Any]:
    columns = label_columns(given)
    for labels in columns:
        if np.shape(labels) != (length,) and label_values(labels).shape != (length,):
            raise ValueError(
                f"`{option}` must have one label for each of the {length} rows; got "
                f"shape {np.shape(labels)}."
            )
    return columns


class BaseCovariance(OneToOneFeatureMixin, TransformerMixin, StoredEstimator):
    """Subclasses give `_estimate`, on moments that are sorted and centred."""

    center: bool | str
    # Which of `clusters`, `time` and `sample_weight` the estimate depends on.
    _uses: tuple[str, ...] = ()

    @property
    def _equivariant(self) -> bool:
        """Whether, for fixed tuning, the estimate for G A is A' S A."""
        return True

    @property
    def _quadratic(self) -> bool:
        """Whether S = G' K G / n for a fixed matrix K, which `_smooth` applies."""
        return True

    @property
    def _lags(self) -> int | None:
        """How many lags the estimate counts by the rows' `dates`, if it needs them."""
        return None

    def _tune(self, G: MomentMatrix, rows: Rows, basis: Any) -> dict[str, Any]:
        """Make the data-driven choices. `basis` maps G to the user's moments."""
        return {}

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        raise NotImplementedError

    def _smooth(self, A: Array, rows: Rows, tuning: dict[str, Any]) -> Array:
        return A

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        """Return (a, b) such that a S is about Wishart on b degrees of freedom."""
        return rows.n, rows.n - 1

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        raise NotImplementedError

    def _in_raw_basis(self, details: dict[str, Any], basis: Any) -> dict[str, Any]:
        """Restate fitted attributes for the user's moments."""
        return details

    def _long_run(
        self,
        G: MomentMatrix,
        rows: Rows,
        center: bool,
        tuning: dict[str, Any] | None = None,
        basis: Any = None,
    ) -> LongRunCovariance:
        if center:
            G = G.centered(rows)
        if tuning is None:
            tuning = self._tune(G, rows, basis)
        return self._estimate(G, rows, tuning)

    def _store(
        self, long_run: LongRunCovariance, whitening: Array, center: bool
    ) -> None:
        q = len(long_run.S)
        padded = np.zeros((q, q))
        padded[: len(whitening)] = whitening
        self.__dict__.update(
            long_run.tuning,
            **long_run.details,
            covariance_=long_run.S,
            precision_=whitening.T @ whitening,
            whitening_=padded,
            rank_=len(whitening),
            center_=center,
            n_features_in_=q,
            warnings_=list(long_run.notes),
            _scored_=np.arange(q),
        )

    def _read(
        self,
        X: Any,
        G: Array,
        clusters: Any,
        time: Any,
        sample_weight: Any,
        **fields: Any,
    ) -> tuple[Array, Rows, Diagnostics]:
        check_aligned(X, clusters, "clusters")
        check_aligned(X, time, "time")
        check_aligned(X, sample_weight, "sample_weight")
        if clusters is not None and "clusters" not in self._uses:
            raise ValueError(
                f"{type(self).__name__} cannot use `clusters`. Use ClusterCovariance."
            )
        notes, times = Diagnostics(), _label_columns("time", time, len(G))
        if len(times) > 1:
            raise ValueError(f"`time` takes one column; got {len(times)}.")
        ways = _label_columns("clusters", clusters, len(G))
        for key, values in fields.get("columns", {}).items():
            _label_columns(key, values, len(G))
        order, rows = read_rows(
            len(G),
            [encode("`clusters`", column, notes)[1] for column in ways],
            ("`time`", times[0]) if times else None,
            read_weights(sample_weight, "frequency", len(G)) | fields,
            notes,
            self._lags,
        )
        if times and "time" in self._uses:
            note_spacing("`time`", times[0], notes)
        elif "time" in self._uses:
            note_index(pandas_index(X), notes)
        return G if order is None else G[order], rows, notes

    def _fit(
        self, X: Any, clusters: Any, time: Any, sample_weight: Any, **fields: Any
    ) -> Self:
        fresh = self._copy()
        fresh._replace_fitted({})
        center = check_auto_flag("center", self.center, True)
        G = validate_data(fresh, X, dtype=np.float64, ensure_min_samples=2)
        require_square_memory(G.shape[1])
        G, rows, notes = self._read(X, G, clusters, time, sample_weight, **fields)
        moments = MomentMatrix.of(G)
        long_run = self._long_run(moments, rows, center)
        long_run.notes.extend(notes)
        whitener = whiten(long_run.S)
        names = getattr(fresh, "feature_names_in_", np.arange(G.shape[1]))
        involved = [names[i] for i in whitener.involved]
        note_singular(long_run.notes, whitener, involved, long_run)
        fresh._store(long_run, whitener.matrix, center)
        if whitener.singular:
            moments = moments.centered(rows) if center else moments
            fresh._scored_ = distinct_moments(moments.second_moments(rows), rows.n)
        emit(long_run.notes)
        self.__dict__ = fresh.__dict__
        return self

    def fit(
        self, X: Any, y: Any = None, clusters: Any = None, time: Any = None
    ) -> Self:
        """Estimate the long-run covariance of the columns of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            The moments G, one row per observation.
        y : None
            Not used.
        clusters : None
            Only :class:`ClusterCovariance` takes cluster labels.
        time : array-like of shape (n_samples,), default=None
            Orders the rows. Where it repeats, an estimator of serial
            correlation sums the moments by period (Driscoll-Kraay).

        Returns
        -------
        self
        """
        return self._fit(X, clusters, time, None)

    def transform(self, X: Any) -> Array:
        """Whiten moments. They are not centred: their mean is the signal.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            Moments.

        Returns
        -------
        ndarray of shape (n_samples, n_moments)
            ``X @ whitening_.T``, whose long-run covariance is the identity.
            Columns beyond ``rank_`` are zero.
        """
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.whitening_.T

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        time: Any = None,
    ) -> float:
        """Return the held-out score of :func:`skgmm.metrics.moment_scorer`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            Held-out moments, whose mean should be zero.
        y : None
            Not used.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights.
        clusters, time : array-like, default=None
            As in ``fit``.

        Returns
        -------
        float
            Higher is better.
        """
        return self._score(X, clusters, time, sample_weight)

    def _score(
        self, X: Any, clusters: Any, time: Any, sample_weight: Any, **fields: Any
    ) -> float:
        check_is_fitted(self)
        G = validate_data(self, X, dtype=np.float64, reset=False)
        G, rows, _ = self._read(X, G, clusters, time, sample_weight, **fields)
        kept = self._scored_
        blocks = block_means(as_units(G[:, kept], rows))
        return log_density(blocks, self.covariance_[np.ix_(kept, kept)])
