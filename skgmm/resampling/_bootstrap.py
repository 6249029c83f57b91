"""The bootstrap."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._diagnostics.overidentification import FEW_PER_MOMENT
from skgmm._meta.wrappers import split
from skgmm._results.postestimation import fitted_j
from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import check_count, choose, listing, seed_from
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.exceptions import ReplicationWarning
from skgmm.resampling._bootstrap_result import MOST_LOST, BootstrapResult
from skgmm.resampling._in_steps import plan_of
from skgmm.resampling._plan import METHODS, Plan
from skgmm.resampling._runner import Runner, count_failures


def _undetermined(fitted: Any, record: list[float]) -> str:
    names = [
        n for n, v in zip(fitted.param_names_, record, strict=False) if np.isnan(v)
    ]
    return (
        f"The parameter {names[0]!r} is not identified in the resample, or a pipeline "
        "gives another column in its place."
    )


def run_bootstrap(
    plan: Plan,
    method: str,
    n_resamples: int,
    block_length: Any,
    runner: Runner,
    notes: Diagnostics,
) -> BootstrapResult:
    fitted, k = plan.fitted, len(plan.fitted.params_)
    notes.extend([*fitted.warnings_, *plan.notes])
    method = plan.method(method, notes)
    block_length = plan.block_length(method, block_length)
    scheme = plan.scheme(method, block_length, runner.seed)
    records = runner.run(scheme, n_resamples, scheme.unit)
    partial = [not isinstance(r, str) and any(map(math.isnan, r[:k])) for r in records]
    if sum(partial) <= MOST_LOST * n_resamples:
        # So few can be left out whole, which keeps the draws free of NaN.
        records = [
            _undetermined(fitted, r) if lacks else r
            for r, lacks in zip(records, partial, strict=True)
        ]
    failures = {
        i: record for i, record in enumerate(records) if isinstance(record, str)
    }
    table = np.array([r for r in records if not isinstance(r, str)]).reshape(
        -1, 2 * k + 1
    )
    remarks = count_failures(failures, n_resamples, "resamples", notes)
    lost = np.isnan(table[:, :k]).sum(axis=0) * np.isfinite(fitted.std_errors_)
    if lost.any():
        remarks.append(
            f"Up to {lost.max()} resamples do not determine "
            f"{listing(np.array(fitted.param_names_)[lost > 0])}, as when they lack a "
            "dummy's rows or a pipeline gives another column. Intervals come from the "
            f"other resamples, and are blank if over {MOST_LOST:.0%} are lost. The "
            "other parameters use all resamples."
        )
        notes.add(ReplicationWarning, remarks[-1])
    statistic = np.nan
    if not np.isnan(fitted.j_test().pvalue):
        statistic = fitted_j(fitted._state_)[0]
        size, width = fitted._state_.degrees[0], len(fitted._state_.mean)
        if size < FEW_PER_MOMENT * width:
            remarks.append(
                f"With {size:.0f} effective observations for {width} moments, the "
                "bootstrap J is unreliable: it rejects too rarely. Use j_test() with "
                'inference="finite-sample".'
            )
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
        remarks,
    )


def bootstrap(
    estimator: Any,
    X: Any = None,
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

    References
    ----------
    Hall and Horowitz (1996); Politis and White (2004); Efron (1987).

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
    method = choose("method", method, METHODS)
    count = check_count("n_resamples", n_resamples, 2)
    require_memory(
        40.0 * count, f"The results of {count:,} resamples", "Lower `n_resamples`."
    )
    runner = Runner("bootstrap", seed_from(random_state), n_jobs, progress, None)
    notes = Diagnostics()
    sample_weight = split(estimator)[1]._weights(sample_weight, "The bootstrap")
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
        store = Checkpoint(checkpoint)
        runner = replace(
            runner, seed=store.seed(runner.seed, random_state), checkpoint=store
        )
        store.claim("bootstrap", problem, runner.seed)
    plan = plan_of(estimator)(estimator, X, y, sample_weight, runner.seed)
    result = run_bootstrap(plan, method, count, block_length, runner, notes)
    emit(notes)
    return result
