"""The covariance of moments that have no rows: published, or bootstrapped."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from skgmm._core.resample import Resampler, automatic_block_length, by_periods
from skgmm._core.spread import CovarianceRule, is_builtin
from skgmm._linalg import Array
from skgmm._rows import MomentRows, Rows
from skgmm.covariance._base import Spread
from skgmm.covariance._hac import HACCovariance
from skgmm.exceptions import CovarianceWarning


def sample_covariance(values: Array) -> Array:
    """Return the columns' covariance. One that varies by rounding alone has none."""
    deviations = values - values.mean(axis=0)
    deviations[
        :, np.abs(deviations).max(axis=0) <= 1e-13 * np.abs(values).max(axis=0)
    ] = 0
    return deviations.T @ deviations / (len(values) - 1)


class Statistics:
    def pilot(self) -> Array:
        raise NotImplementedError

    def spread(self, params: Array, rule: CovarianceRule) -> Spread:
        raise NotImplementedError


@dataclass
class PublishedStatistics(Statistics):
    S: Array

    def pilot(self) -> Array:
        return self.S

    def spread(self, params: Array, rule: CovarianceRule) -> Spread:
        return Spread(self.S, label="as given to fit_moments")


@dataclass
class BootstrappedStatistics(Statistics):
    """`compute(index)` gives the statistics of some rows of the data.

    In a conditional model, X varies across resamples but cancels from the
    moments. `contrast(params)` then gives a function that subtracts simulated
    statistics on the same rows, scaled to the variance of the data's part.
    """

    compute: Callable[[Array], Array]
    contrast: Callable[[Array], Callable[[Array], Array]] | None
    series: Callable[[], Array]
    rows: Rows
    rule: CovarianceRule
    n_resamples: int
    seed: int
    once: Callable[[str, Array, Callable[[], Array]], Array]
    only_pilot: bool
    _cache: dict[str, Spread] = field(default_factory=dict)

    def _resampler(self, rule: CovarianceRule) -> tuple[Resampler, Spread]:
        estimator, rows = rule.estimator, self.rows
        spread = Spread(np.empty(0))
        if not is_builtin(estimator) or not (
            estimator._serial or estimator._takes_counts
        ):
            raise ValueError(
                "Moments without rows get their covariance from a bootstrap, which "
                "follows `clusters`, `time` and `kernel` but no other `covariance`. "
                "Use those, or return one row of contributions per observation."
            )
        if not rule.serial:
            method = (
                "cluster" if rows.clusters and estimator._takes_clusters else "pairs"
            )
            spread.label = f"{method} bootstrap"
            return Resampler(rows, method), spread
        n = rows.n_periods
        if isinstance(estimator, HACCovariance) and not isinstance(
            estimator.bandwidth, str
        ):
            fixed = estimator._tune(MomentRows.of(np.empty((0, 0))), rows, None)
            length = round(fixed["bandwidth_"]) + 1
        else:
            series = by_periods(self.series(), rows)
            powers = np.hstack([series, (series - series.mean(axis=0)) ** 2])
            # Statistics that use lags need blocks much longer than the lags.
            length = round(max(automatic_block_length(powers, False), 2 * n ** (1 / 3)))
        length = min(length, max(n - 1, 1))
        spread.tuning = {"bandwidth_": length - 1}
        spread.degrees = HACCovariance()._degrees(rows, spread.tuning)
        spread.label = f"moving-block bootstrap, blocks of {length}"
        return Resampler(rows, "moving-block", length), spread

    def _bootstrap(
        self, rule: CovarianceRule, count: int, params: Array | None = None
    ) -> Spread:
        resampler, spread = self._resampler(rule)
        key = f"{count} of {spread.label}"

        def replicates() -> Array:
            compute = self.compute
            if params is not None and self.contrast is not None:
                compute = self.contrast(params)
            rng = np.random.default_rng(self.seed)
            return np.array([compute(resampler.draw(rng)[0]) for _ in range(count)])

        at = np.empty(0) if params is None else params
        cached = key + at.tobytes().hex()
        if cached not in self._cache:
            values = self.once(key, at, replicates)
            usable = np.isfinite(values).all(axis=1)
            if usable.sum() < count / 2:
                raise ValueError(
                    "`moment_func` is not finite in most bootstrap resamples of the "
                    'data. Use covariance_source="simulation", or other statistics.'
                )
            if not usable.all():
                spread.notes.add(
                    CovarianceWarning,
                    f"`moment_func` is not finite in {count - usable.sum()} of {count} "
                    "bootstrap resamples, which are left out of the covariance. "
                    'Consider covariance_source="simulation".',
                )
            spread.S = sample_covariance(values[usable]) * self.rows.n
            spread.label += f", {count} resamples"
            self._cache[cached] = spread
        return self._cache[cached]

    def pilot(self) -> Array:
        rough = self.only_pilot or self.contrast is not None
        return self._bootstrap(self.rule, 100 if rough else self.n_resamples).S

    def spread(self, params: Array, rule: CovarianceRule) -> Spread:
        return self._bootstrap(
            rule, self.n_resamples, None if self.contrast is None else params
        )
