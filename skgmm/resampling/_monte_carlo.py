"""Monte Carlo studies of bias, coverage and size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._callables.parameter_names import by_entry, locate_params
from skgmm._callables.parameter_options import read_params
from skgmm._meta.transformers import fit_stages
from skgmm._meta.wrappers import named_estimators, split
from skgmm._results.table import Table
from skgmm._sequential.nesting import fit_step
from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import (
    check_count,
    check_level,
    choose,
    listing,
    seed_from,
    suggest,
)
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._spec import Reuse
from skgmm.resampling._bootstrap import run_bootstrap
from skgmm.resampling._bootstrap_result import read_interval
from skgmm.resampling._in_steps import plan_of
from skgmm.resampling._plan import METHODS
from skgmm.resampling._records import unconverged
from skgmm.resampling._runner import Runner, attempt, count_failures

BOOTSTRAP_DEFAULTS = {
    "method": "auto",
    "n_resamples": 399,
    "block_length": None,
    "interval": "studentized",
}


class MonteCarloResult(Table):
    """A Monte Carlo study, with a row for each estimator and parameter.

    The columns are "true", "bias", "rmse", "std" (the estimates' true spread),
    "mean_std_error", "std_error_ratio" (the two's ratio), "coverage",
    "coverage_error" (its Monte Carlo standard error), "width" (the intervals'
    median), "j_rejection" (at 1 - level) and "n_failed". Bootstrap intervals add
    the four before that again, prefixed ``bootstrap_``.

    Attributes
    ----------
    replications : dict
        For each estimator, arrays over its successful replications: their
        "index", and "params", "std_errors", "lower", "upper" and "j_pvalue".
    failures : dict
        For each estimator, the number of each failed replication and the reason.
    level : float
        The intervals' nominal coverage.
    """

    replications: dict[str, dict[str, Array]]
    failures: dict[str, dict[int, str]]
    level: float


def _truth(true_params: Any, names: list[str]) -> tuple[list[int], Array]:
    if isinstance(true_params, Mapping):
        true_params = by_entry("true_params", true_params, names)
        chosen = locate_params("true_params", list(true_params), names)
        return chosen, read_params(
            "true_params", list(true_params.values()), [names[j] for j in chosen]
        )
    return list(range(len(names))), read_params("true_params", true_params, names)


def _with_omitted(record: dict[str, Any], fit: Any) -> dict[str, Any]:
    """Give NaN to omitted regressors, and to those that take up their effects."""
    if not (omitted := fit._reading_.get("omitted")):
        return record
    lost = np.any([*omitted.values()], axis=0)
    for key, values in record.items():
        if isinstance(values, list):
            record[key] = values = [*values]
            for j, name in zip(omitted, fit.omitted_, strict=True):
                values.insert(j, name if key == "names" else np.nan)
            if key != "names":
                record[key] = np.where(lost, np.nan, values).tolist()
    return record


@dataclass
class _Replication:
    estimators: dict[str, Any]
    dgp: Callable[[np.random.Generator], Any]
    true_params: Any
    level: float
    bootstrap: dict[str, Any] | None

    def _fit(self, estimator: Any, X: Any, y: Any, seed: int) -> Any:
        extra = {}
        if self.bootstrap is None:
            stages, final = split(estimator)
            X, y = fit_stages(stages, X, y)[1:]
            fit = fit_step(final, X, y, None, Reuse(seed, replication=True))
        else:
            plan = plan_of(estimator)(estimator, X, y, None, seed, reseed=True)
            fit, options = plan.fitted, self.bootstrap
            runner = Runner("", seed + 1, 1, False, None)
            result = run_bootstrap(
                plan,
                options["method"],
                options["n_resamples"],
                options["block_length"],
                runner,
                Diagnostics(),
            )
            lower, upper = result.conf_int(self.level, options["interval"]).T.tolist()
            extra = {
                "bootstrap_lower": lower,
                "bootstrap_upper": upper,
                "bootstrap_j_pvalue": result.j_pvalue,
            }
        if not fit.converged_:
            return unconverged(fit.warnings_)
        lower, upper = fit.conf_int(self.level).T.tolist()
        values = {
            "params": fit.params_.tolist(),
            "std_errors": fit.std_errors_.tolist(),
        }
        values |= {"lower": lower, "upper": upper, "j_pvalue": fit.j_test().pvalue}
        return _with_omitted({"names": fit.param_names_, **values, **extra}, fit)

    def _one(self, rng: np.random.Generator) -> dict[str, Any]:
        data = attempt(self.dgp, rng)
        if isinstance(data, str):
            return dict.fromkeys(self.estimators, f"In dgp: {data}")
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError(
                "`dgp` must return a pair (X, y), where y may be None; got "
                f"{type(data).__name__}."
            )
        seed, records = int(rng.integers(2**62)), {}
        for name, estimator in self.estimators.items():
            record = attempt(self._fit, estimator, *data, seed)
            if not isinstance(record, str):
                chosen = _truth(self.true_params, record["names"])[0]
                lost = [
                    record["names"][j]
                    for j in chosen
                    if np.isnan(record["std_errors"][j])
                ]
                record = f"No standard error for {listing(lost)}." if lost else record
            records[name] = record
        return records

    def __call__(self, generators: list[np.random.Generator]) -> list[Any]:
        return [self._one(rng) for rng in generators]


def _interval_measures(
    draws: dict[str, Array], j: int, true: float, level: float, prefix: str = ""
) -> dict[str, float]:
    lower, upper, pvalues = (
        draws[prefix + key] for key in ("lower", "upper", "j_pvalue")
    )
    covered = np.mean((lower[:, j] <= true) & (true <= upper[:, j]))
    rejected = pvalues[~np.isnan(pvalues)] <= 1 - level + 1e-12
    measures = {
        "coverage": covered,
        "coverage_error": np.sqrt(covered * (1 - covered) / len(lower)),
        "width": np.median(upper[:, j] - lower[:, j]),
        "j_rejection": rejected.mean() if len(rejected) else np.nan,
    }
    return {prefix + key: value for key, value in measures.items()}


def _measures(
    draws: dict[str, Array], j: int, true: float, level: float
) -> dict[str, float]:
    errors, reported = draws["params"][:, j] - true, draws["std_errors"][:, j].mean()
    spread = errors.std(ddof=1) if len(errors) > 1 else np.nan
    measures = {
        "true": true,
        "bias": errors.mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "std": spread,
        "mean_std_error": reported,
        "std_error_ratio": reported / spread if spread else np.nan,
    }
    for prefix in ["", "bootstrap_"] if "bootstrap_lower" in draws else [""]:
        measures |= _interval_measures(draws, j, true, level, prefix)
    return measures


def _tabulate(
    records: list[Any], work: _Replication, single: bool, notes: Diagnostics
) -> MonteCarloResult:
    rows: dict[str, dict[str, float]] = {}
    replications, failures, remarks = {}, {}, []
    for name in work.estimators:
        own = {i: record[name] for i, record in enumerate(records)}
        failures[name] = failed = {
            i: record for i, record in own.items() if isinstance(record, str)
        }
        good = {i: record for i, record in own.items() if i not in failed}
        label = "" if single else f"{name}: "
        what = "replications" if single else f"replications of {name!r}"
        remarks += [
            f"{label}failed: {r}"
            for r in count_failures(failed, len(records), what, notes)
        ]
        replications[name] = draws = {"index": np.array(list(good), dtype=int)}
        if not good:
            rows[name] = {"coverage": np.nan, "n_failed": len(failed)}
            continue
        first = next(iter(good.values()))
        draws |= {
            key: np.array([r[key] for r in good.values()])
            for key in first
            if key != "names"
        }
        for j, true in zip(*_truth(work.true_params, first["names"]), strict=True):
            measures = _measures(draws, j, true, work.level)
            rows[label + first["names"][j]] = measures | {"n_failed": len(failed)}
    keys = max(rows.values(), key=len)
    columns = {
        key: np.array([row.get(key, np.nan) for row in rows.values()]) for key in keys
    }
    title = f"Monte Carlo: {len(records)} replications, {100 * work.level:g}% intervals"
    result = MonteCarloResult(list(rows), columns, title, remarks)
    result.replications = replications
    result.failures = failures
    result.level = work.level
    return result


def _bootstrap_options(bootstrap: Any) -> dict[str, Any] | None:
    if bootstrap is None or bootstrap is False:
        return None
    options = {} if bootstrap is True else dict(bootstrap)
    for key in options.keys() - BOOTSTRAP_DEFAULTS.keys():
        raise ValueError(
            f"`bootstrap` has the key {key!r}; the keys are "
            f"{listing(BOOTSTRAP_DEFAULTS)}." + suggest(key, BOOTSTRAP_DEFAULTS)
        )
    options = BOOTSTRAP_DEFAULTS | options
    check_count("n_resamples", options["n_resamples"], 2)
    method = choose("method", options["method"], METHODS)
    interval = read_interval(options["interval"])
    return options | {"method": method, "interval": interval}


def monte_carlo(
    estimators: Any,
    dgp: Callable[[np.random.Generator], Any],
    true_params: Any,
    *,
    n_replications: int,
    level: float = 0.95,
    bootstrap: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool | str = "auto",
    checkpoint: Any = None,
) -> MonteCarloResult:
    """Fit estimators to simulated samples, and measure bias, coverage and size.

    All estimators get the same samples. SMM draws new shocks for each, whatever
    its own `random_state`.

    Parameters
    ----------
    estimators : estimator, pipeline, or dict of them
        What to study.
    dgp : callable
        ``dgp(rng)`` returns ``(X, y)``, drawn from a NumPy generator.
    true_params : array-like or dict
        The true values of all parameters, or by name of those to study.
    n_replications : int
        Number of samples.
    level : float, default=0.95
        Level of the intervals; J is judged at 1 - level.
    bootstrap : bool or dict, default=None
        Whether to judge bootstrap intervals too. A dict may set "method",
        "n_resamples" (399), "block_length" and "interval" ("studentized").
    n_jobs, random_state, progress, checkpoint
        As in :func:`bootstrap`.

    Returns
    -------
    MonteCarloResult
        Failed replications are counted in it, with their reasons.

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.resampling import monte_carlo
    >>> result = monte_carlo(
    ...     GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4]),
    ...     lambda rng: make_iv(random_state=rng),
    ...     {"x0": 1.0},
    ...     n_replications=200,
    ...     random_state=0,
    ... )
    >>> bool(0.9 < result["x0", "coverage"] < 0.99)
    True
    """
    named = named_estimators(estimators)
    count = check_count("n_replications", n_replications)
    for estimator in named.values():
        split(estimator)[1].make_spec()  # a bad option would fail every replication
    if not callable(dgp):
        raise TypeError(
            f"`dgp` must be a function of a generator that returns (X, y); got {dgp!r}."
        )
    require_memory(
        200.0 * count * len(named),
        f"The results of {count:,} replications",
        "Lower `n_replications`.",
    )
    work = _Replication(
        named, dgp, true_params, check_level(level), _bootstrap_options(bootstrap)
    )
    runner = Runner("Monte Carlo", seed_from(random_state), n_jobs, progress, None)
    notes = Diagnostics()
    if checkpoint is not None:
        store = Checkpoint(checkpoint)
        runner = replace(
            runner, seed=store.seed(runner.seed, random_state), checkpoint=store
        )
        store.claim(
            "Monte Carlo", vars(work) | {"random_state": random_state}, runner.seed
        )
    single = not isinstance(estimators, Mapping) and len(named) == 1
    result = _tabulate(runner.run(work, count), work, single, notes)
    emit(notes)
    return result
