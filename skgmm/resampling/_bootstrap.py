"""The bootstrap."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._checkpoint import Checkpoint
from skgmm._core.linear import LinearModel
from skgmm._core.problem import Problem
from skgmm._core.resample import Resampler, automatic_block_length, by_periods
from skgmm._core.simulated import RowDifferences, SampleDifferences, SimulatedModel
from skgmm._core.statistics import BootstrappedStatistics
from skgmm._estimators.pipelines import split, unwrap
from skgmm._input.sample import Sample
from skgmm._linalg import Array, positive
from skgmm._memory import require_memory
from skgmm._options import Notes, check_count, check_number, choose, seed_from
from skgmm._results.postestimation import j_statistic
from skgmm._rows import group_sums
from skgmm.exceptions import DataWarning
from skgmm.moments import OptimalInstruments
from skgmm.resampling._batched import UNIT, BatchedPairs, can_batch
from skgmm.resampling._bootstrap_result import BootstrapResult
from skgmm.resampling._fits import fit_quietly, for_replications
from skgmm.resampling._runner import Runner, count_failures
from skgmm.resampling._schemes import Resampled, Scheme, Stages, Wild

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


class Plan:
    """The fit to the whole sample, and the choices that its bootstrap needs."""

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any,
        seed: int,
        reseed: bool = False,
    ) -> None:
        final, transformed = unwrap(estimator, X, y, refit=True)
        self.fitted = fitted = for_replications(final)
        given = getattr(final, "random_state", None)
        job = fitted._job(
            seed
            if reseed
            else getattr(final, "_seed_", seed if given is None else None)
        )
        sample = fitted._sample(transformed, y, sample_weight, job)
        source = np.arange(sample.rows.length) if sample.order is None else sample.order
        if sample.rows.counts is not None:
            source = source[sample.rows.repeated()[0]]
        stages = split(estimator)[0]
        self.stages = Stages(stages, X, y, source) if stages else None
        self.sample: Sample = sample.expanded()
        self.problem: Problem = fitted._problem(self.sample, job)
        fit_quietly(fitted, self.problem)
        self.model, self.rows = self.problem.full, self.problem.full.rows
        self.statistics = getattr(self.model, "statistics", None)
        self.cross_fitted = isinstance(
            getattr(fitted, "instruments_", None), OptimalInstruments
        )
        self.influence = np.zeros((self.rows.length, len(fitted.params_)))
        if self.statistics is None:
            self.influence = (
                self.model.raw_moments(fitted.params_) @ fitted._state_["influence"].T
            )

    def method(self, method: str) -> str:
        rows, serial = self.rows, self.problem.settings.rule.serial
        if method == "auto":
            return "cluster" if rows.clusters else "moving-block" if serial else "pairs"
        if method.startswith("wild") and not isinstance(self.model, LinearModel):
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
            self.problem.notes.add(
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

    def _evaluated(self, sample: Sample, seed: int) -> Any:
        fitted = self.fitted
        return fitted._build(
            sample, fitted._job(seed, learnt=fitted, at=fitted.params_)
        ).model

    def _uses_neighbours(self) -> bool:
        """Tell whether a row's moments depend on other rows, as with lags."""
        model, fitted, length = self.model, self.fitted, self.sample.rows.length
        if isinstance(model, LinearModel) or self.statistics is not None:
            return False
        if self.rows.length < length or self.cross_fitted:
            return self.rows.length < length
        order = np.random.default_rng(0).permutation(length)
        shuffled = self._evaluated(
            self.sample.take(order, self.rows.take(order)), fitted._seed_
        )
        before, after = (
            m.data if isinstance(m, SimulatedModel) else m.raw_moments(fitted.params_)
            for m in (model, shuffled)
        )
        return not np.allclose(
            before[order], after, rtol=1e-6, atol=1e-9 * np.abs(before).max()
        )

    def _offset(self, resampler: Resampler, fresh_shocks: bool, seed: int) -> Array:
        """Return the moments' mean at the estimate, in the resampled population."""
        fitted, model = self.fitted, self.model
        if not (fresh_shocks or self.cross_fitted):
            return fitted.moment_means_ * (
                len(fitted._state_["mean"]) > fitted._state_["D"].shape[1]
            )
        rng, sets = np.random.default_rng(seed), 1
        if fresh_shocks:
            sets = max(CENTRING_SETS, CENTRING_DRAWS // len(model.simulations.draws))
        seeds = (
            rng.integers(2**62, size=sets).tolist() if fresh_shocks else [fitted._seed_]
        )
        models = (self._evaluated(self.sample, each) for each in seeds)
        offset = np.mean(
            [m.basis.to_raw @ m.mean(fitted.params_) for m in models], axis=0
        )
        if (
            isinstance(self.statistics, BootstrappedStatistics)
            and resampler.method in BLOCKS
        ):
            # Joins between blocks weaken any statistic that uses lags.
            values = [
                self.statistics.compute(resampler.draw(rng)[0]) for _ in range(1000)
            ]
            offset += np.nanmean(values, axis=0) - model.data_means()
        return offset

    def scheme(
        self, method: str, block_length: float | None, seed: int
    ) -> tuple[Scheme, int]:
        if method.startswith("wild"):
            return Wild(
                self.problem,
                self.fitted,
                self.rows.groups if self.rows.clusters else None,
            ), 1
        model, of_moments = self.model, self._uses_neighbours()
        # Resampled row differences carry their simulation noise with them.
        fresh = isinstance(model, SampleDifferences) or (
            isinstance(model, RowDifferences) and not of_moments
        )
        if fresh and model.simulations.draws.shocks is None:
            raise ValueError(
                "The bootstrap redraws the shocks in each resample, which an array "
                "of `shocks` does not allow. Pass 'normal', 'uniform', 'rng' or a "
                "callable."
            )
        resampler = Resampler(self.rows, method, block_length or 1.0)
        offset = self._offset(resampler, fresh, seed)
        plain = Resampled(
            self.fitted, self.sample, resampler, offset, self.stages, of_moments, fresh
        )
        if method == "pairs" and self.stages is None and can_batch(self.problem):
            return BatchedPairs(self.problem, plain), UNIT
        return plain, 1

    def acceleration(self, block_length: float | None) -> Array:
        groups = self.rows.groups if self.rows.clusters or block_length else None
        values = self.influence - self.influence.mean(axis=0)
        values = values if groups is None else group_sums(values, groups)
        if block_length:
            values = group_sums(values, np.arange(len(values)) // round(block_length))
        squares = values * values
        return (squares * values).sum(axis=0) / (
            6 * positive(squares.sum(axis=0)) ** 1.5
        )


def run_bootstrap(
    plan: Plan,
    method: str,
    n_resamples: int,
    block_length: Any,
    runner: Runner,
    notes: Notes,
) -> BootstrapResult:
    fitted, k = plan.fitted, len(plan.fitted.params_)
    method = plan.method(method)
    block_length = plan.block_length(method, block_length)
    scheme, unit = plan.scheme(method, block_length, runner.seed)
    records = runner.run(scheme, n_resamples, unit)
    failures = {
        i: record for i, record in enumerate(records) if isinstance(record, str)
    }
    table = np.array([r for r in records if not isinstance(r, str)]).reshape(
        -1, 2 * k + 1
    )
    statistic = np.nan
    if not np.isnan(fitted.j_test().pvalue):
        statistic = j_statistic(fitted._state_, fitted.n_samples_, "auto")[0]
    notes.extend(plan.problem.notes)
    return BootstrapResult(
        fitted.params_,
        fitted.std_errors_,
        fitted.param_names_,
        table[:, :k],
        table[:, k:-1],
        statistic,
        table[:, -1],
        plan.acceleration(block_length),
        method,
        block_length,
        failures,
        count_failures(failures, n_resamples, "resamples", notes),
    )


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    method: str = "auto",
    n_resamples: int = 999,
    block_length: float | None = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool | str = "auto",
    checkpoint: Any = None,
) -> BootstrapResult:
    """Refit a model to resamples, for standard errors, intervals and a J test.

    Moments are recentred, so that they hold in the resampled population (Hall
    and Horowitz). SMM redraws its shocks in each resample, and a pipeline is
    refitted whole. Where a moment function uses neighbouring rows, its rows are
    resampled and not those of X.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not. It is not changed.
    X, y : array-like
        The data, as in ``fit``.
    method : str, default="auto"
        "pairs", "cluster", "moving-block" or "stationary"; for linear models
        also "wild" or "wild-cluster". "auto" follows the estimator's covariance:
        clusters, moving blocks under serial correlation, and otherwise pairs.
    n_resamples : int, default=999
        Number of resamples.
    block_length : float, default=None
        The blocks' (mean) length. None takes Politis and White's rule.
    sample_weight : array-like, default=None
        As in ``fit``.
    n_jobs : int, default=None
        Number of workers. Results depend on neither it nor the backend.
    random_state : int, Generator or RandomState, default=None
        Seeds the resamples.
    progress : bool or "auto", default="auto"
        "auto" shows a bar on long runs at a terminal or in a notebook.
    checkpoint : path, default=None
        A file of finished resamples, from which a killed run resumes.

    Returns
    -------
    BootstrapResult
        Failed resamples are counted in it, with their reasons.

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.resampling import bootstrap
    >>> model = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4])
    >>> result = bootstrap(model, *make_iv(random_state=0), random_state=0)
    >>> result.conf_int().shape
    (2, 2)
    """
    method, count = (
        choose("method", method, METHODS),
        check_count("n_resamples", n_resamples, 2),
    )
    require_memory(
        40.0 * count, f"The results of {count:,} resamples", "Lower `n_resamples`."
    )
    runner, notes = (
        Runner("bootstrap", seed_from(random_state), n_jobs, progress, None),
        Notes(),
    )
    if checkpoint is not None:
        problem = {
            "estimator": estimator,
            "X": X,
            "y": y,
            "sample_weight": sample_weight,
        }
        problem |= {
            "method": method,
            "block_length": block_length,
            "random_state": random_state,
        }
        store = Checkpoint(checkpoint, "bootstrap", problem, runner.seed)
        runner = replace(runner, seed=store.seed, checkpoint=store)
    plan = Plan(estimator, X, y, sample_weight, runner.seed)
    result = run_bootstrap(plan, method, count, block_length, runner, notes)
    notes.emit()
    return result
