"""The covariance of moments that have no rows: published, or bootstrapped."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.resample import Members, Resampler, automatic_block_length, by_periods
from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._optimize.vector_function import ROUNDING
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.covariance._hac import HACCovariance
from skgmm.exceptions import CovarianceWarning

# Resamples for a covariance that only sets scales.
PRELIMINARY_RESAMPLES = 100
# Resamples for the covariance of statistics: at least this many, and per moment.
RESAMPLES, RESAMPLES_PER_MOMENT = 1000, 20


def available_mean(values: Array) -> Array:
    """Average each statistic over the draws that have it, if half of them do.

    A draw without any is one where the model is undefined, which makes all NaN.
    """
    present = ~np.isnan(values)
    if present.all() or not present.any(axis=1).all():
        return values.mean(axis=0)
    count = present.sum(axis=0)
    return np.where(present, values, 0).sum(axis=0) / np.where(
        2 * count >= len(values), count, np.nan
    )


def sample_covariance(
    values: Array, names: list[str], what: str, notes: Diagnostics
) -> Array:
    """Return the columns' covariance. One that varies by rounding alone has none.

    A statistic that some rows lack has its variance from the others.
    """
    present = np.isfinite(values)
    count, lacking = present.sum(axis=0), np.flatnonzero(~present.all(axis=0))
    if len(lacking):
        said = (
            f"The moments {listing(names[j] for j in lacking)} are not finite (NaN) in "
            f"up to {len(values) - count.min()} of {len(values)} {what}"
        )
        if 2 * count.min() < len(values):
            raise ValueError(
                f"{said}, which is most. Use wider cells, or other statistics."
            )
        notes.add(
            CovarianceWarning,
            f"{said}, which are left out of their covariance. Wider cells avoid this.",
        )
    values = np.where(present, values, 0.0)
    deviations = (values - values.sum(axis=0) / count) * present
    deviations[
        :, np.abs(deviations).max(axis=0) <= ROUNDING * np.abs(values).max(axis=0)
    ] = 0
    deviations /= np.sqrt(np.maximum(count - 1, 1))
    return deviations.T @ deviations


class Statistics(Protocol):
    """A source of n times the covariance of the data's statistics."""

    def preliminary(self) -> Array:
        """Return a cheap version, which only sets scales."""

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        """Return the estimate that enters the weight and the standard errors."""


@dataclass(frozen=True)
class PublishedStatistics:
    S: Array
    worst_case: bool
    df: float | None = None

    def preliminary(self) -> Array:
        return self.S

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        return LongRunCovariance(
            self.S,
            label="as given to fit_moments",
            worst_case=self.worst_case,
            degrees=None if self.df is None else (self.df, self.df),
        )


@dataclass(frozen=True)
class BootstrappedStatistics:
    """`compute(index, rows)` gives the statistics of some rows of the data.

    In a conditional model, X varies across resamples but cancels from the
    moments. `contrast(params)` then gives a function that subtracts simulated
    statistics on the same rows, scaled to the variance of the data's part.
    """

    compute: Callable[[Array, Rows], Array]
    contrast: Callable[[Array], Callable[[Array, Rows], Array]] | None
    names: list[str]
    sample: Any
    labels: list[int]
    rows: Rows
    cov: CovarianceEstimator
    n_resamples: int
    seed: int
    once: Callable[[str, Array, Callable[[], Array]], Array]
    only_preliminary: bool
    _cache: dict[str, LongRunCovariance] = field(default_factory=dict)

    def series(self) -> Array:
        """Return the numeric columns of the data, whose persistence sets a block."""
        vector = len(self.sample.shape) == 1
        table = Columns(np.reshape(self.sample, (-1, 1)) if vector else self.sample)
        numeric = [
            j
            for j in range(table.width)
            if table.is_numeric(j) and j not in self.labels
        ]
        values = table.matrix(numeric, checked=False)
        return values[:, np.isfinite(values).all(axis=0)]

    def resampler(
        self, cov: CovarianceEstimator
    ) -> tuple[Resampler, LongRunCovariance]:
        """Return the resampler that a rule implies, and an S that describes it."""
        estimator, rows, S = cov.estimator, self.rows, np.empty(0)
        if not (cov.ours and estimator._uses) or cov.overridden or cov.related:
            raise ValueError(
                "Moments without rows get their covariance from a bootstrap, which "
                "follows `clusters`, `time` and `kernel` but no other `covariance`. "
                "Use those, or return one row of contributions per observation."
            )
        if not cov.serial:
            method = "cluster" if rows.clusters and cov.accepts("clusters") else "pairs"
            return Resampler(rows, method), LongRunCovariance(
                S, label=f"{method} bootstrap"
            )
        n = rows.n_periods
        if isinstance(estimator, HACCovariance) and not isinstance(
            estimator.bandwidth, str
        ):
            fixed = estimator._tune(MomentMatrix.of(np.empty((0, 0))), rows, None)
            length = round(fixed["bandwidth_"]) + 1
        else:
            series = by_periods(self.series(), rows)
            powers = np.hstack([series, (series - series.mean(axis=0)) ** 2])
            # Statistics that use lags need blocks much longer than the lags.
            length = round(max(automatic_block_length(powers, False), 2 * n ** (1 / 3)))
        length = min(length, max(n - 1, 1))
        # Moving blocks estimate what a Bartlett kernel of their length does.
        tuning = {"bandwidth_": length - 1}
        label = f"moving-block bootstrap, blocks of {length}"
        described = LongRunCovariance(
            S, tuning, label=label, degrees=HACCovariance()._degrees(rows, tuning)
        )
        return Resampler(rows, "moving-block", length), described

    def _bootstrap(
        self, cov: CovarianceEstimator, count: int, params: Array | None = None
    ) -> LongRunCovariance:
        """Return n times the statistics' covariance across `count` resamples."""
        resampler, described = self.resampler(cov)
        key = f"{count} of {described.label}"

        def replicates() -> Array:
            compute = self.compute
            if params is not None and self.contrast is not None:
                compute = self.contrast(params)
            rng = np.random.default_rng(self.seed)
            return np.array([compute(*resampler.draw(rng)) for _ in range(count)])

        at = np.empty(0) if params is None else params
        cached = key + at.tobytes().hex()
        if cached not in self._cache:
            values = self.once(key, at, replicates)
            notes = Diagnostics()
            S = (
                sample_covariance(values, self.names, "bootstrap resamples", notes)
                * self.rows.n
            )
            label = f"{described.label}, {count} resamples"
            self._cache[cached] = replace(described, S=S, notes=notes, label=label)
        return self._cache[cached]

    def design_effect(self) -> tuple[Array, Array]:
        """Return S with the sampling weights, and S in a sample of the population."""
        rows, rng = self.rows, np.random.default_rng(self.seed)
        assert rows.scale is not None
        units = Members(rows.clusters[0] if rows.clusters else np.arange(rows.length))
        chance = np.add.reduceat(rows.scale[units.order], units.starts) / units.sizes

        def replicate() -> Array:
            index, draw = units.gather(
                rng.choice(len(chance), len(chance), p=chance / chance.sum())
            )
            return self.compute(index, Rows(len(index), (draw,) * bool(rows.clusters)))

        values = self.once(
            "population resamples",
            np.empty(0),
            lambda: np.array([replicate() for _ in range(RESAMPLES)]),
        )
        S = (
            sample_covariance(values, self.names, "bootstrap resamples", Diagnostics())
            * rows.n
        )
        return self._bootstrap(self.cov, RESAMPLES).S, S

    def preliminary(self) -> Array:
        rough = self.only_preliminary or self.contrast is not None
        return self._bootstrap(
            self.cov, PRELIMINARY_RESAMPLES if rough else self.n_resamples
        ).S

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        return self._bootstrap(
            cov, self.n_resamples, None if self.contrast is None else params
        )
