"""SMMEstimator's own options, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from skgmm._callables.autodiff import asks_for_jax, differentiated
from skgmm._callables.calling import check_callable
from skgmm._nonlinear.starts import Learnt
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import (
    as_list,
    check_auto_flag,
    check_count,
    check_flag,
    choose,
)

NEED_ROWS = (
    "kernel bandwidth covariance weight_covariance clusters time entity instruments "
    "columns"
)


def gaussian_linear(params: Array, shocks: Array, X: Array) -> Array:
    """Simulate the default model: an intercept, slopes and sigma."""
    return params[0] + X @ params[1:-1] + params[-1] * shocks


class Identity(NamedTuple):
    """What a checkpoint knows an estimator by."""

    options: Mapping[str, Any]
    defaults: Mapping[str, Any]


@dataclass(frozen=True)
class SimulationOptions:
    """`default` says that the user gave no model. `conditional` is None for "auto"."""

    simulator: Callable[..., Any]
    expected: Callable[..., Any] | None
    default: bool
    moment_func: Any
    conditional: bool | None
    instruments: Any
    constant: bool
    shocks: Any
    n_simulations: int | None
    reduction: str | None
    length: int | None
    burn_in: int
    vectorized: bool
    simulated_covariance: bool
    n_covariance_draws: int | None
    solve: Callable[..., Any] | None
    undefined: tuple[type[Exception], ...]
    # The options that are set, and that only data with rows can serve.
    need_rows: tuple[str, ...]
    identity: Identity
    jax: bool = False
    # Whether `expected` is a formula, `model_func`, which takes no shocks.
    exact: bool = False


@dataclass(frozen=True)
class LearntSimulation(Learnt):
    """`statistics` says how moments without rows were read, and `held` is a `Held`."""

    conditional: bool
    moment_func: Any
    statistics: dict[str, Any] | None
    n_samples: int
    identified: bool
    held: Any = None


def _count(option: str, value: Any, minimum: int) -> int | None:
    return None if value is None else check_count(option, value, minimum)


def read_options(options: Mapping[str, Any], identity: Identity) -> SimulationOptions:
    simulator, expected, solve = (
        differentiated(options["jacobian"], option, options[option])
        for option in ("simulator", "expected_moment_func", "solve_func")
    )
    check_callable("simulator", simulator, "(params, shocks, X)")
    check_callable("expected_moment_func", expected, "(params, shocks, X)")
    check_callable("moment_func", options["moment_func"], "(X, y)")
    check_callable("solve_func", solve, "(params)")
    if count := _count("n_covariance_draws", options["n_covariance_draws"], 10):
        require_memory(
            20.0 * count, f"{count:,} further draws", "Lower `n_covariance_draws`."
        )
    source = choose(
        "covariance_source", options["covariance_source"], ["data", "simulation"]
    )
    if solve is not None and simulator is None and expected is None:
        raise ValueError("`solve_func` needs a `simulator` to take its solution.")
    undefined = tuple(as_list(options["undefined"]))
    if not all(
        isinstance(kind, type) and issubclass(kind, Exception) for kind in undefined
    ):
        raise TypeError(
            "`undefined` must hold classes of exceptions, such as (LinAlgError,); got "
            f"{options['undefined']!r}."
        )
    if options["entity"] is not None and options["burn_in"]:
        raise ValueError(
            "`burn_in` drops the first rows of a sample, and not those of each unit of "
            "`entity`. Drop the early periods in `simulator`."
        )
    conditional, reduction = options["conditional"], options["variance_reduction"]
    check_auto_flag("conditional", conditional, True)
    if reduction is not None:
        reduction = choose(
            "variance_reduction", reduction, ["antithetic", "sobol"], "None"
        )
    return SimulationOptions(
        simulator or gaussian_linear,
        expected,
        simulator is None and expected is None,
        options["moment_func"],
        None if isinstance(conditional, str) else bool(conditional),
        options["instruments"],
        check_flag("instrument_constant", options["instrument_constant"]),
        options["shocks"],
        _count("n_simulations", options["n_simulations"], 1),
        reduction,
        _count("simulation_length", options["simulation_length"], 2),
        check_count("burn_in", options["burn_in"], 0),
        check_flag("vectorized", options["vectorized"]),
        source == "simulation",
        count,
        solve,
        undefined,
        tuple(name for name in NEED_ROWS.split() if options[name] is not None),
        identity,
        asks_for_jax(options["jacobian"]),
    )
