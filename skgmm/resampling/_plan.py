"""The fit to the whole sample, and the choices that its bootstrap needs."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from skgmm._data.data_spec import Resample
from skgmm._data.frames import count_rows
from skgmm._data.resample import Members, Resampler, automatic_block_length, by_periods
from skgmm._data.rows import Rows, group_sums
from skgmm._dml.partially_linear import PartiallyLinearGMM
from skgmm._gmm.protocols import AdditivelySeparable, Regression, Simulated
from skgmm._gmm.stacked import can_batch
from skgmm._linear.equations import Equations
from skgmm._meta.refit import Refit
from skgmm._meta.transformers import fit_stages
from skgmm._meta.wrappers import fit_copy, split
from skgmm._results.fit import fit_problem
from skgmm._smm.unconditional import SummaryStatistics
from skgmm._utils.linalg import Array, positive
from skgmm._utils.validation import check_number
from skgmm._utils.warnings import Diagnostics
from skgmm.base import MomentModel
from skgmm.base._spec import Reuse
from skgmm.exceptions import DataWarning
from skgmm.moments import OptimalInstruments
from skgmm.resampling._pipelines import RefittedStages
from skgmm.resampling._records import repeat_rows
from skgmm.resampling._schemes import Batched, Resampled, Scheme, Wild

METHODS = [
    "auto",
    "pairs",
    "cluster",
    "moving-block",
    "stationary",
    "wild",
    "wild-cluster",
]
BLOCKS = ("moving-block", "stationary")
# Simulations that pin down the model's true moments at the estimate.
CENTRING_DRAWS, CENTRING_SETS = 400, 20
# Resamples that measure what the joins between blocks do to a statistic.
JOIN_RESAMPLES = 1000


class Plan:
    """With `reseed`, the estimator takes `seed` even if it has one of its own."""

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any,
        seed: int,
        reseed: bool = False,
    ) -> None:
        stages, final = split(estimator)
        final._require_rows(X, "The bootstrap")
        spec = final.make_spec()
        given = repeat_rows(X, y, sample_weight, spec.data)
        residuals = isinstance(final, PartiallyLinearGMM)
        if residuals and given[0] is not X:
            raise ValueError(
                "The bootstrap repeats or drops rows by `sample_weight`, which would "
                "change the learners' folds. Use weight_type='sampling' without zeros, "
                "or the fit's own standard errors."
            )
        weights, self.notes = given[2], Diagnostics()
        stages, X, y = fit_stages(stages, *given)
        self.stages = None
        if any(stage.cross_fitted() for stage in stages):
            self.notes.add(
                DataWarning,
                "TargetEncoder would leak y between the copies of a row in a resample, "
                "so the pipeline's transformers are fitted once and held fixed. Their "
                "noise is not in the intervals.",
            )
        elif stages and residuals:
            self.notes.add(
                DataWarning,
                "The bootstrap resamples the learners' residuals, so the pipeline's "
                "transformers are held fixed. Their noise is not in the intervals.",
            )
        elif stages:
            self.stages = RefittedStages(
                [s.keeping_levels() for s in stages], *given, X
            )
        own = getattr(final, "_seed_", None)
        unseeded = spec.random_state is None and own is None
        reuse = Reuse(seed if reseed or unseeded else own, replication=True)
        fitted, self.problem = fit_copy(final, reuse, X, y, weights)
        self.fitted, self.refit = fitted, Refit(fitted, X, y, weights, reuse)
        self.problem.model.rows.require_exchangeable()
        assert self.problem.data is not None
        self.data = self.problem.data
        self.model = self.problem.full
        self.rows = self.problem.full.rows
        self.statistics = (
            self.model.source() if isinstance(self.model, SummaryStatistics) else None
        )
        self.cross_fitted = isinstance(
            getattr(fitted, "instruments_", None), OptimalInstruments
        )
        self.influence = np.zeros((self.rows.length, len(fitted.params_)))
        if self.statistics is None:
            self.influence = (
                self.model.raw_moments(fitted.params_) @ fitted._state_.influence.T
            )

    def is_linear(self) -> bool:
        return isinstance(self.model, Equations)

    def method(self, method: str, notes: Diagnostics) -> str:
        rows, serial = self.rows, self.problem.settings.covariance.serial
        if method == "auto":
            return "cluster" if rows.clusters else "moving-block" if serial else "pairs"
        if method.startswith("wild") and not self.is_linear():
            raise ValueError(
                f"method={method!r} needs a linear model. Use method='auto'."
            )
        if method.endswith("cluster") != bool(rows.clusters):
            raise ValueError(
                f"method={method!r} does not suit an estimator "
                f"with{'' if rows.clusters else 'out'} `clusters`. Change one of "
                "them, or use method='auto'."
            )
        if method == "wild-cluster" and len(rows.clusters) > 1:
            raise ValueError(
                "method='wild-cluster' clusters one way. Use method='cluster'."
            )
        if serial and method not in BLOCKS:
            notes.add(
                DataWarning,
                f"method={method!r} ignores the serial correlation that the "
                "estimator's covariance allows for. Use 'moving-block' or "
                "'stationary'.",
            )
        return method

    def block_length(self, method: str, given: Any) -> float | None:
        if method not in BLOCKS:
            if given is not None:
                raise ValueError(
                    f"`block_length` does not apply to method={method!r}. Remove it."
                )
            return None
        if given is None:
            series = self.statistics.series() if self.statistics else self.influence
            given = automatic_block_length(
                by_periods(series, self.rows), method == "stationary"
            )
        elif not 1 <= check_number("block_length", given) < self.rows.n_periods:
            raise ValueError(
                "`block_length` must be at least 1 and below the "
                f"{self.rows.n_periods} periods; got {given}."
            )
        return float(given if method == "stationary" else np.ceil(given))

    def _rows_stay(self) -> bool:
        """Tell whether a subclass passes on the rows and labels that it is given."""
        fitted, X, y, weights, reuse = vars(self.refit).values()
        if not fitted._overrides("fit", "make_problem"):
            return True
        try:
            given = fitted._data(X, y, weights, reuse)[0]
        except ValueError:
            return False
        a, b = ((d.positions, *astuple(d.rows)) for d in (given, self.data))
        return all(map(np.array_equal, a, b))

    def _evaluated(
        self, order: Array | None = None, seed: int | None = None
    ) -> MomentModel:
        """Return the model of the whole sample, with what the fit learnt."""
        source, rows = self.data.positions, self.data.rows
        if order is not None:
            source, rows = source[order], rows.take(order)
        return self.refit.problem(source, Resample(rows), seed).full

    def _uses_neighbours(self) -> bool:
        """Tell whether a row's moments depend on other rows, as with lags."""
        model, params, length = self.model, self.fitted.params_, self.data.rows.length
        if isinstance(model, Regression) or self.statistics is not None:
            return self.data.lagged and self.statistics is None
        if self.data.lagged or self.data.entity is not None:
            return True
        if self.rows.length < length or self.cross_fitted:
            return self.rows.length < length
        order = np.random.default_rng(0).permutation(length)
        before, after = model.observed(params), self._evaluated(order).observed(params)
        return not np.allclose(
            before[order], after, rtol=1e-6, atol=1e-9 * np.abs(before).max()
        )

    def _offset(self, resampler: Resampler, n_draws: int | None, seed: int) -> Array:
        """Return the moments' mean at the estimate, in the resampled population."""
        fitted, rng = self.fitted, np.random.default_rng(seed)
        if not (n_draws or self.cross_fitted or self.statistics):
            return fitted.moment_means_ * (
                len(fitted._state_.mean) > fitted._state_.D.shape[1]
            )
        seeds = [None]
        if n_draws:
            seeds = rng.integers(
                2**62, size=max(CENTRING_SETS, CENTRING_DRAWS // n_draws)
            ).tolist()
        models = (self._evaluated(seed=each) for each in seeds)
        offset = np.mean(
            [m.basis.to_raw @ m.mean(fitted.params_) for m in models], axis=0
        )
        if self.statistics is not None and resampler.method in BLOCKS:
            # Joins between blocks weaken any statistic that uses lags.
            draws = (resampler.draw(rng) for _ in range(JOIN_RESAMPLES))
            values = [self.statistics.compute(*drawn) for drawn in draws]
            offset += np.nanmean(values, axis=0) - fitted.data_moments_
        return offset

    def _wild(self) -> Wild:
        model = self.problem.model
        fitted = self.fitted
        problem = replace(self.problem, data=None)
        assert isinstance(model, Equations)
        if fitted._overrides("fit") and not np.array_equal(
            fit_problem(problem).params, fitted.params_
        ):
            raise ValueError(
                f"{type(fitted).__name__}.fit changes the estimate afterwards, "
                "which a wild bootstrap cannot follow. Use method='auto'."
            )
        groups = (
            self.rows.clusters[0] if self.rows.clusters else np.arange(self.rows.length)
        )
        return Wild(
            problem,
            model.wild_resamples(fitted.params_),
            groups,
            np.isfinite(fitted.std_errors_),
        )

    def _changed_rows(self, method: str, block_length: float, seed: int) -> Resampled:
        """Draw the user's own rows, for a subclass that drops, moves or weighs them."""
        whole = self.rows.length == self.data.rows.length
        if self.data.labels or not whole or isinstance(self.model, Simulated):
            raise ValueError(
                f"{type(self.fitted).__name__} changes the rows or their labels, "
                "so the bootstrap cannot tell which belong together. Make that change "
                "to the data before passing them."
            )
        length = count_rows(self.refit.X)
        resampler = Resampler(Rows(length), method, block_length)
        offset = self._offset(resampler, None, seed)
        return Resampled(
            self.refit,
            np.arange(length),
            None,
            resampler,
            offset,
            self.stages,
            False,
            False,
            calibration=self.model.calibration,
        )

    def scheme(self, method: str, block_length: float | None, seed: int) -> Scheme:
        if method.startswith("wild"):
            return self._wild()
        if not self._rows_stay():
            return self._changed_rows(method, block_length or 1.0, seed)
        model = self.problem.model
        fitted = self.fitted
        of_moments = self._uses_neighbours()
        n_draws = None
        # Resampled row differences carry their simulation noise with them.
        if isinstance(model, Simulated) and (
            isinstance(model, AdditivelySeparable) or not of_moments
        ):
            n_draws = model.n_draws()
            if n_draws is None:
                raise ValueError(
                    "The bootstrap redraws the shocks in each resample, which an array "
                    "of `shocks` does not allow. Pass 'normal', 'uniform', 'rng' or a "
                    "callable."
                )
        resampler = Resampler(self.rows, method, block_length or 1.0)
        offset, data = self._offset(resampler, n_draws, seed), self.data
        # A formula's lags need the rows that they used up, so it reads all of X again.
        whole = of_moments and bool(data.equations)
        plain = Resampled(
            self.refit,
            self.refit.everything() if whole else data.positions,
            None if whole else data.rows,
            resampler,
            offset,
            self.stages,
            of_moments,
            bool(n_draws),
            None if model.members is None else Members(model.members + 1),
            model.calibration,
        )
        direct = self.stages is None and not fitted._overrides("fit", "make_problem")
        # Two-way sums are often indefinite, and exact fits need their S filled in.
        regular = len(self.rows.clusters) < 2 and fitted._state_.reference is None
        if (
            direct
            and regular
            and isinstance(model, Equations)
            and can_batch(self.problem)
        ):
            batches = None if of_moments else model.batches(fitted.params_)
            if batches is not None:
                factor = fit_problem(self.problem).variance.factor
                return Batched(plain, batches, self.problem.settings, factor)
        return plain

    def acceleration(self, block_length: float | None) -> Array:
        """Return the BCa constant, a sixth of the influence's skewness (Efron 1987)."""
        groups = self.rows.groups if self.rows.clusters or block_length else None
        values = self.influence - self.influence.mean(axis=0)
        values = values if groups is None else group_sums(values, groups)
        if block_length:
            values = group_sums(values, np.arange(len(values)) // round(block_length))
        squares = values * values
        return (squares * values).sum(axis=0) / (
            6 * positive(squares.sum(axis=0)) ** 1.5
        )
