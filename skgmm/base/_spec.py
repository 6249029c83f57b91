"""An estimator's options, read once into one frozen value."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Generic, NamedTuple, Self, TypeVar

from skgmm._callables.parameter_options import ParameterSpec, read_calibrated
from skgmm._data.data_spec import DataSpec, Resample
from skgmm._gmm.settings import Settings
from skgmm._optimize.space import Calibration
from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.validation import as_list, check_flag, choose, seed_from
from skgmm.base._options import Options, read_settings

Own = TypeVar("Own")
PLAIN = frozenset({str, int, float, bool, type(None)})


class Reuse(NamedTuple):
    """How the problem of a tool or a score differs from that of the user's own fit.

    With what a fit `learnt`, the data are new ones. A `replication` is one of many, so
    it runs quietly in one process. Neither uses a checkpoint, nor the simulations that
    a fit has in `memory`. An `unlimited` one has no bounds or restrictions, for a point
    that the user chose.
    """

    seed: int | None = None
    learnt: dict[str, Any] | None = None
    resample: Resample | None = None
    calibration: Calibration | None = None
    replication: bool = False
    unlimited: bool = False
    memory: Any = None


class Published(NamedTuple):
    """What `fit_moments` was given, which stands in for X in that fit and its tools.

    `layout` holds the fields of a `Layout`, for an estimator that matches by one. Any
    other has the values' bare `labels`, which count even if they are whole numbers.
    `df` are the degrees of freedom of `cov`, where `Estimates` have some.
    """

    values: Any
    names: list[str] | None
    cov: Any
    n_samples: int | None
    worst_case: bool
    layout: dict[str, Any] | None
    labels: list[str] | None = None
    df: float | None = None


@dataclass(frozen=True, kw_only=True)
class Spec(Settings, Generic[Own]):
    """The engine's settings, and all else that the options say.

    `own` holds a model family's own options. `n_jobs` are the processes that the model
    may use itself. With `warm_starts`, each evaluation builds on the last. If it
    `stores` its evaluations, that is in the `checkpoint` or else in memory.
    """

    data: DataSpec
    parameters: ParameterSpec
    moments: Any
    scored_moments: Any
    random_state: Any
    n_jobs: int | None
    checkpoint: Any
    shares_checkpoint: bool
    warm_starts: bool
    own: Own
    stores: bool = True
    memory: Any = None

    def _searching(self, **changes: Any) -> Self:
        return _changed(self, optimizer=_changed(self.optimizer, **changes))

    def _seeded(self) -> Self:
        seed = seed_from(self.random_state)
        if self.checkpoint is None:
            return self._searching(seed=seed)
        return self._checkpointed(seed, self.random_state)

    def _checkpointed(self, seed: int, random_state: Any) -> Self:
        file = Checkpoint(self.checkpoint)
        if self.shares_checkpoint:
            file.start_search(seed)
        # An old file's simulations are at the points of the search that made them.
        return self._searching(
            seed=file.seed(seed, random_state),
            derivative_free=not file.is_from_first_release(),
        )

    def _reused(self, reuse: Reuse) -> Self:
        # A tool leaves the user's generator as it is.
        seed = seed_from(
            deepcopy(self.random_state) if reuse.seed is None else reuse.seed
        )
        spec = self._searching(seed=seed)
        if reuse.replication or reuse.learnt is not None:
            spec = _changed(spec, checkpoint=None, stores=False)
        elif self.checkpoint is None or not Checkpoint.is_reachable(self.checkpoint):
            spec = _changed(spec, checkpoint=None, memory=reuse.memory)
        else:
            # Like a clone, a tool gets a file of its own for another problem.
            own = None if reuse.seed is None and self.random_state is None else seed
            spec = replace(spec, shares_checkpoint=True)._checkpointed(seed, own)
        if reuse.calibration is not None:
            parameters = self.parameters._replace(calibration=reuse.calibration)
            spec = replace(spec, parameters=parameters)
        if reuse.unlimited:
            parameters = spec.parameters._replace(bounds=None, restrictions=None)
            data = replace(spec.data, restrictions=None)
            spec = replace(spec, parameters=parameters, data=data)
        if reuse.replication:
            spec = _changed(spec, n_jobs=1)._searching(n_jobs=1, verbose=False)
        if reuse.learnt is None:
            return spec
        # The estimate is a good start, so no global search is needed.
        method = self.optimizer.optimizer
        method = "auto" if method == "differential-evolution" else method
        return spec._searching(n_starts=1, optimizer=method)

    def resolved(self, reuse: Reuse | None) -> Self:
        """Return the spec of one problem, with its seed and its share of processes."""
        spec = self._seeded() if reuse is None else self._reused(reuse)
        if spec.optimizer.n_starts == 1:
            return spec
        # Starts that share a file, a budget or solutions must take turns.
        if spec.warm_starts or spec.optimizer.budget or spec.checkpoint is not None:
            return spec._searching(n_jobs=1)
        return spec if spec.n_jobs == 1 else replace(spec, n_jobs=None)


def _changed(value: Own, **fields: Any) -> Own:
    """Replace fields, unless they are as they were: small fits would feel that."""
    for name, new in fields.items():
        if getattr(value, name) is not new:
            return replace(value, **fields)  # type: ignore[type-var]
    return value


def _formulas(formula: Any) -> dict[str, Any]:
    if formula is None:
        return {}
    return dict(formula) if isinstance(formula, Mapping) else {"": formula}


def read_spec(options: Options) -> Spec[Any]:
    # A small fit would feel the checks, and plain values give the same spec each time.
    return (
        _of_plain(*options) if PLAIN.issuperset(map(type, options)) else _read(options)
    )


@lru_cache(maxsize=64, typed=True)
def _of_plain(*values: Any) -> Spec[Any]:
    return _read(Options(*values))


def _read(options: Options) -> Spec[Any]:
    settings = read_settings(options)
    both = settings["covariance"], settings["weight_covariance"]
    needed = (
        key for cov in both for keys in cov.columns.values() for key in as_list(keys)
    )
    weight_type = choose(
        "weight_type", options.weight_type, ["auto", "frequency", "sampling"]
    )
    if any(cov.by_design for cov in both):
        if weight_type == "frequency":
            raise ValueError(
                "Under SurveyCovariance the weights are sampling weights. Remove "
                'weight_type="frequency", and repeat any rows that stand for several.'
            )
        if options.by_unit and any(
            c.by_design and "psu" not in c.columns for c in both
        ):
            raise ValueError(
                "This model sums each unit's rows, so a row cannot be a PSU. Name the "
                "column of `entity`, or of larger units, in SurveyCovariance's `psu`."
            )
        weight_type = "sampling"
    data = DataSpec(
        options.clusters,
        options.time,
        options.entity,
        weight_type,
        choose("missing", options.missing, ["raise", "drop", "keep"]),
        options.categorical,
        options.columns,
        tuple(dict.fromkeys(needed)),
        _formulas(options.formula),
        check_flag("fit_intercept", options.fit_intercept),
        options.absorb,
        choose("singletons", options.singletons, ["drop", "keep"]),
        choose("absorbed_dof", options.absorbed_dof, ["nonnested", "rank"]),
        both[0].serial or both[1].serial,
        options.by_unit,
        options.restrictions,
        options.offset,
        both[0].estimator._blocks if both[0].related else None,
        max((cov.lags for cov in both if cov.lags is not None), default=None),
    )
    parameters = ParameterSpec(
        options.start,
        options.bounds,
        options.restrictions,
        read_calibrated(options.calibrated),
        options.jacobian,
        check_flag("named_params", options.named_params),
        options.costly,
    )
    return Spec(
        **settings,
        data=data,
        parameters=parameters,
        moments=options.moments,
        scored_moments=options.scored_moments,
        random_state=options.random_state,
        n_jobs=options.n_jobs,
        checkpoint=options.checkpoint,
        shares_checkpoint=options.shares_checkpoint,
        warm_starts=options.warm_starts,
        own=options.own,
    )
