"""The options that estimators share, and the checks of how they combine."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from sklearn.base import clone

from skgmm._callables.calling import names_argument
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.variance_options import VarianceOptions
from skgmm._optimize.optimizer_options import (
    FINE_TOL,
    OPTIMIZERS,
    WITHOUT_BOUNDS,
    OptimizerOptions,
)
from skgmm._utils.memory import require_memory
from skgmm._utils.parallel import check_n_jobs
from skgmm._utils.validation import (
    as_list,
    check_auto_flag,
    check_count,
    check_number,
    choose,
    is_integer,
)
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance import ClusterCovariance, HACCovariance, RobustCovariance
from skgmm.covariance._base import BaseCovariance
from skgmm.covariance._related import RelatedCovariance
from skgmm.exceptions import DataWarning

WEIGHTINGS = ["two-step", "one-step", "iterated", "cue", "el", "et"]
VARIANCES = [
    "sandwich",
    "efficient",
    "last-weight",
    "windmeijer",
    "misspecification-robust",
]
INFERENCES = ["asymptotic", "dof", "finite-sample"]
LEVERAGES = {"hc2": "hc2", "hc3": "hc3", "cr2": "hc2", "cv3": "hc3"}


class Options(NamedTuple):
    """Options as the user gave them, with the defaults of an estimator without them."""

    weighting: Any = "two-step"
    initial_weight: Any = "auto"
    weight_covariance: Any = None
    kernel: Any = None
    bandwidth: Any = None
    covariance: Any = None
    clusters: Any = None
    time: Any = None
    weight_type: Any = "auto"
    missing: Any = "raise"
    categorical: Any = None
    moments: Any = None
    scored_moments: Any = None
    restrictions: Any = None
    variance: Any = "sandwich"
    inference: Any = "asymptotic"
    leverage: Any = None
    max_iter: Any = 500
    tol: Any = 1e-8
    optimizer: Any = "auto"
    n_starts: Any = 1
    n_jobs: Any = None
    random_state: Any = 0
    verbose: Any = False
    # The rest count only if `make_spec` is given them, since an estimator may have an
    # option of the same name and another meaning.
    formula: Any = None
    fit_intercept: Any = True
    absorb: Any = None
    singletons: Any = "drop"
    absorbed_dof: Any = "nonnested"
    offset: Any = None
    columns: Any = None
    entity: Any = None
    by_unit: bool = False
    center: bool = False
    k_class: Any = None
    fuller: Any = 1.0
    start: Any = None
    bounds: Any = None
    calibrated: Any = None
    jacobian: Any = None
    named_params: Any = False
    costly: bool = False
    max_evaluations: Any = None
    checkpoint: Any = None
    shares_checkpoint: bool = False
    warm_starts: bool = False
    own: Any = None


SHARED = Options._fields[: Options._fields.index("formula")]
DEFAULTS = Options()


def read_optimizer(options: Options) -> OptimizerOptions:
    optimizer, budget = options.optimizer, options.max_evaluations
    if not callable(optimizer):
        optimizer = choose("optimizer", optimizer, OPTIMIZERS, "a callable")
        if optimizer in WITHOUT_BOUNDS and options.bounds is not None:
            raise ValueError(
                f"optimizer={optimizer!r} cannot respect `bounds`. Use 'auto' or "
                "'L-BFGS-B'."
            )
    count = check_count("n_starts", options.n_starts)
    require_memory(100.0 * count, f"{count:,} starts", "Lower `n_starts`.")
    auto_tol = options.costly and isinstance(options.tol, str)
    if auto_tol:
        choose("tol", options.tol, ["auto"], "a number")
    return OptimizerOptions(
        check_count("max_iter", options.max_iter),
        FINE_TOL if auto_tol else check_number("tol", options.tol),
        optimizer,
        count,
        check_n_jobs(options.n_jobs),
        verbose=bool(options.verbose),
        derivative_free=options.costly,
        budget=None if budget is None else check_count("max_evaluations", budget),
        auto_tol=auto_tol,
    )


def _check_declaration(option: str, covariance: Any) -> None:
    declare, name = covariance.required_columns, type(covariance).__name__
    declared = declare() if callable(declare) else None
    if not isinstance(declared, Mapping) or not all(
        isinstance(key, str) or is_integer(key)
        for keys in declared.values()
        for key in as_list(keys)
    ):
        raise TypeError(
            f"In `{option}`, {name}.required_columns() must return a dict from "
            "arguments of its `fit` to columns of X, such as {'coordinates': ['lat', "
            f"'lon']}}; got {declared or declare!r}."
        )
    # A subclass of ours may pass all its arguments on.
    ours = isinstance(covariance, RelatedCovariance)
    for argument in (
        () if ours and inspect.getfullargspec(covariance.fit).varkw else declared
    ):
        if not names_argument(covariance.fit, argument):
            raise TypeError(
                f"In `{option}`, {name} declares columns for {argument!r}, but its "
                "`fit` has no argument of that name. Add it."
            )


def _covariance(option: str, covariance: Any, centre: bool) -> CovarianceEstimator:
    if isinstance(covariance, str):
        named = choose(
            option, covariance, ["homoskedastic", "robust"], "a covariance object"
        )
        if named == "homoskedastic":
            return CovarianceEstimator(None, False)
        return CovarianceEstimator(RobustCovariance(), centre)
    if isinstance(covariance, type) or not hasattr(covariance, "fit"):
        raise TypeError(
            f"`{option}` must be None, 'homoskedastic' or a covariance object such as "
            f"HACCovariance(), with its parentheses; got {covariance!r}."
        )
    if isinstance(covariance, BaseCovariance):
        centre = check_auto_flag("center", covariance.center, centre)
    if hasattr(covariance, "required_columns"):
        _check_declaration(option, covariance)
    return CovarianceEstimator(clone(covariance, safe=False), centre)


def _for_inference(
    options: Options, centre: bool, finite: bool, notes: Diagnostics
) -> CovarianceEstimator:
    given = options.covariance
    # A model that sums each unit's rows is clustered by them, unless told otherwise.
    by_unit = options.by_unit and (
        given is None or isinstance(given, ClusterCovariance)
    )
    clustered = by_unit or bool(as_list(options.clusters))
    kernel = {"kernel": options.kernel, "bandwidth": options.bandwidth}
    kernel = {name: value for name, value in kernel.items() if value is not None}
    if options.covariance is not None:
        if kernel:
            raise ValueError(
                "Give `covariance`, or `kernel` and `bandwidth`, but not both. To tune "
                "a covariance object, use covariance__bandwidth."
            )
        cov = _covariance("covariance", options.covariance, centre)
    elif kernel:
        if finite:
            kernel.setdefault("bandwidth", "testing")
        cov = CovarianceEstimator(HACCovariance(**kernel), centre)
    else:
        cov = CovarianceEstimator(
            ClusterCovariance() if clustered else RobustCovariance(), centre
        )
    if clustered and cov.related:
        raise ValueError(
            f"`clusters` is set, but {type(cov.estimator).__name__} says itself which "
            "rows belong together. Remove `clusters`"
            + (", and name that column in `psu`." if cov.by_design else ".")
        )
    if clustered and not cov.accepts("clusters"):
        name = "'homoskedastic'" if cov.homoskedastic else type(cov.estimator).__name__
        raise ValueError(
            f"`clusters` is set, but the covariance {name} cannot use it. Leave "
            "`covariance`, `kernel` and `bandwidth` unset to cluster, or use `time` "
            "with a kernel for a panel."
        )
    both = cov.estimator, options.weight_covariance
    if not clustered and any(isinstance(c, ClusterCovariance) for c in both):
        notes.add(
            DataWarning,
            "ClusterCovariance has no `clusters`, so each row is its own cluster. "
            "Name the column of labels in `clusters`.",
        )
    return cov


def _same(first: CovarianceEstimator, second: CovarianceEstimator) -> bool:
    if first.homoskedastic or second.homoskedastic:
        return first.homoskedastic and second.homoskedastic
    if type(first.estimator) is not type(second.estimator) or not first.ours:
        return False
    a, b = (
        repr({**vars(cov.estimator), "center": cov.center}) for cov in (first, second)
    )
    return a == b


def _leverage(options: Options, cov: CovarianceEstimator) -> str | None:
    if options.leverage is None:
        return None
    kind = LEVERAGES[choose("leverage", options.leverage, LEVERAGES, "None")]
    if not cov.independent:
        raise ValueError(
            "`leverage` adjusts the robust or the clustered covariance. With any "
            'other, remove it and use inference="finite-sample".'
        )
    if options.variance not in ("sandwich", "efficient", "windmeijer"):
        raise ValueError(
            f"`leverage` does not apply to variance={options.variance!r}. Remove one."
        )
    return kind


def _k_class(options: Options, notes: Diagnostics) -> dict[str, Any]:
    choice, fuller = options.k_class, check_number("fuller", options.fuller)
    if not isinstance(choice, str) and fuller not in (0, DEFAULTS.fuller):
        fuller = 0.0
        notes.add(
            DataWarning,
            f"`fuller` does nothing where `k_class` is {choice!r}. Set "
            "k_class='fuller' for Fuller's estimator, or leave `fuller` unset.",
        )
    if choice is None:
        return {}
    if isinstance(choice, str):
        choice = choose("k_class", choice, ["liml", "fuller"], "a number or None")
    else:
        choice = check_number("k_class", choice)
    usual = {
        "weighting": ("two-step", "one-step"),
        "initial_weight": ("auto",),
        "weight_covariance": (None,),
        "variance": ("sandwich",),
    }
    for option, values in usual.items():
        value = getattr(options, option)
        if not (isinstance(value, str | None) and value in values):
            raise ValueError(
                f"`k_class` has its own weight and variance. Leave `{option}` at "
                f"{values[0]!r}, or remove `k_class`."
            )
    if choice != "fuller" and fuller == DEFAULTS.fuller:
        fuller = 0.0
    return {"weighting": "k-class", "k_class": choice, "fuller": fuller}


def _check_likelihood(options: Options, cov: CovarianceEstimator) -> None:
    if not (cov.independent or cov.windowed):
        raise ValueError(
            f"weighting={options.weighting!r} needs a robust `covariance`, one-way "
            '`clusters`, or a kernel without prewhitening. Otherwise use "cue".'
        )
    if options.variance == "misspecification-robust":
        raise ValueError(
            f"variance={options.variance!r} does not apply to "
            f'weighting={options.weighting!r}. Use "sandwich", or "cue".'
        )


def read_settings(options: Options) -> dict[str, Any]:
    """Return the fields of the engine's `Settings`."""
    notes = Diagnostics()
    weighting = choose("weighting", options.weighting, WEIGHTINGS)
    variance = choose("variance", options.variance, VARIANCES)
    inference = choose("inference", options.inference, INFERENCES)
    finite = VarianceOptions(inference).finite_sample
    if variance == "windmeijer" and (finite or weighting == "one-step"):
        variance = "sandwich"  # the first has the correction, and the second needs none
    centre = options.center or finite
    cov = weight_covariance = _for_inference(options, centre, finite, notes)
    if options.weight_covariance is not None:
        if weighting == "one-step":
            raise ValueError(
                'weighting="one-step" uses `initial_weight` alone, so '
                "`weight_covariance` would do nothing. Remove one of them."
            )
        if options.weight_covariance is not options.covariance:
            other = _covariance("weight_covariance", options.weight_covariance, centre)
            weight_covariance = cov if _same(cov, other) else other
    uncentred = [
        r for r in (cov, weight_covariance) if not (r.center or r.homoskedastic)
    ]
    if finite and uncentred:
        raise ValueError(
            'inference="finite-sample" needs centred moments. Remove center=False '
            "from the covariance."
        )
    if weighting in ("el", "et"):
        _check_likelihood(options, weight_covariance)
    k_class = _k_class(options, notes)
    return {
        "weighting": weighting,
        "initial_weight": options.initial_weight,
        "covariance": cov,
        "weight_covariance": weight_covariance,
        "variance": variance,
        "inference": inference,
        "optimizer": read_optimizer(options),
        "notes": tuple(notes),
        "leverage": _leverage(options, cov),
    } | k_class
