"""Finding the store of a problem, and checking that its values are still right."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from skgmm._callables.calling import names_argument
from skgmm._optimize.resuming import FOUND, admissible
from skgmm._optimize.space import ParameterSpace
from skgmm._smm.contributions import Contributions
from skgmm._smm.runs import own_key, simulated
from skgmm._smm.shocks import Draws
from skgmm._smm.simulation_options import SimulationOptions
from skgmm._smm.store import Memory, Store, key_of
from skgmm._utils.checkpoint import (
    ROUNDING,
    Checkpoint,
    changes,
    deciding_options,
    describe,
    differences,
)
from skgmm._utils.fingerprint import fingerprint
from skgmm._utils.linalg import Array, finite, positive
from skgmm.base._spec import Spec
from skgmm.exceptions import CheckpointError

# These decide the criterion, and the others its search and the inference. None of them
# changes what is simulated at a point.
CRITERION = (  # noqa: SIM905
    "weighting initial_weight weight_covariance kernel bandwidth covariance clusters "
    "moments instruments instrument_constant covariance_source n_covariance_draws "
    "restrictions calibrated values cov std_errors"
).split()
SEARCH = (  # noqa: SIM905
    "start bounds jacobian optimizer n_starts max_iter tol max_evaluations undefined "
    "scored_moments variance inference leverage named_params token"
).split()
FUNCTIONS = (  # noqa: SIM905
    "simulator expected_moment_func model_func solve_func moment_func shocks"
).split()
# Unchanged code may differ by this share through a solver's tolerance.
SAME_CODE = 1e-6
# A solver with a warm start may miss by this share of the spread of draws or rows.
WARM = 0.02
# If its code is unchanged, it may miss by these shares of the values and the spread.
SAME_WARM = 2e-3, 0.25
# An undefined point is beside the estimate within this share of the stored range.
BESIDE = 0.1
OTHER_MOMENTS = "the functions or shocks give other moments"


def _agree(stored: Array, found: Array, share: float, slack: Array | float) -> bool:
    if stored.shape != found.shape or (np.isnan(stored) != np.isnan(found)).any():
        return False
    with np.errstate(all="ignore"):
        gap = np.sqrt(np.mean(finite(stored - found) ** 2, axis=0))
        return bool((gap <= share * np.abs(finite(stored)).max(axis=0) + slack).all())


@dataclass
class Recognition:
    """One problem, as a store knows it: `given` are its data, and `draws` its own."""

    settings: Spec[SimulationOptions]
    given: dict[str, Any]
    space: ParameterSpace
    draws: Draws
    by_row: bool

    def __post_init__(self) -> None:
        own = self.settings.own
        self.options = deciding_options(own.identity.options) | self.given
        self.problem = {
            name: value
            for name, value in self.options.items()
            if name not in CRITERION and name not in SEARCH
        } | {"parameters": list(self.space.names)}
        self.code = np.frombuffer(self._fingerprint(strict=False), np.uint8)
        self.warm = own.solve is not None and names_argument(own.solve, "previous")

    def _fingerprint(self, strict: bool) -> bytes:
        return fingerprint(*map(self.options.get, FUNCTIONS), strict=strict)

    def _store(self, file: Checkpoint | Memory) -> Store:
        return Store(file, own_key(self.draws, self.by_row), len(self.space.names))

    def _changes(self, header: dict[str, Any]) -> list[str]:
        """Name what differs from the problem of a file, as far as its header tells."""
        if header["kind"] != "SMM":
            return ["kind"]
        stored = header["problem"]
        kept = {k: v for k, v in stored.items() if k not in CRITERION + SEARCH}
        if "parameters" not in stored:
            kept["parameters"] = _old_names(stored, list(self.space.names))
        defaults, seed = self.settings.own.identity.defaults, self.settings.seed
        return changes(header | {"problem": kept}, self.problem, seed, defaults)

    def _usable(self, store: Store) -> list[Array]:
        return [point for point in store.points() if admissible(self.space, point)]

    def candidates(self) -> list[Store]:
        """Return the stores whose description fits, those with most to give first."""
        settings, files = self.settings, list[Checkpoint | Memory]()
        if settings.checkpoint is not None:
            for file in Checkpoint(settings.checkpoint).family():
                # The file that the user names is checked again if it is to be used.
                with suppress(CheckpointError):
                    files += [] if self._changes(file.header()) else [file]
        elif settings.memory is not None and settings.memory.identity == self._named():
            files.append(settings.memory)
        stores = [store for store in map(self._store, files) if store.points()]
        return sorted(stores, key=lambda store: -len(self._usable(store)))

    def _named(self) -> Any:
        return [describe(self.problem), self.settings.seed]

    def probes(self, store: Store) -> list[Array]:
        """Return stored points to check: a far one, any at the edges, and the best.

        Edges are those of the range, and of where the model is defined. The functions
        are called only where this fit may call them.
        """
        if not len(points := np.array(self._usable(store))):
            return []
        best = store.about("estimate")
        if best is None or not (points == best).all(axis=1).any():
            best = points[-1]
        gaps = np.abs(points - best) / positive(np.ptp(points, axis=0))
        order = np.argsort(-gaps.sum(axis=1), kind="stable")
        far = next((p for p in points[order] if self._is_defined(store, p)), best)
        code, edges = store.about("code"), list[Array]()
        if edited := code is not None and not np.array_equal(code, self.code):
            edges = [
                far,
                *points[points.argmin(axis=0)],
                *points[points.argmax(axis=0)],
            ]
        if (edited or self.warm) and self._is_defined(store, points[0]):
            # The first solution had no warm start, so it can be repeated exactly.
            far = far if np.array_equal(points[0], best) else points[0]
        nearest = (i for i in order[::-1] if not self._is_defined(store, points[i]))
        # With a warm start, where a solver fails can depend on the path.
        if (edited or not self.warm) and (i := next(nearest, None)) is not None:
            if edited or gaps[i].max() < BESIDE:
                edges.append(points[i])
            around = np.abs(points - points[i]) / positive(np.ptp(points, axis=0))
            beside = points[np.argsort(around.sum(axis=1), kind="stable")]
            if edited:
                edges.append(
                    next((p for p in beside if self._is_defined(store, p)), best)
                )
        others = {point.tobytes(): point for point in (far, *edges)}
        others.pop(best.tobytes(), None)
        return [*others.values(), best]

    @staticmethod
    def _is_defined(store: Store, point: Array) -> bool:
        return bool(np.isfinite(store.get(key_of(store.what, point))).any())  # type: ignore[arg-type]

    def holds(self, store: Store, func: Contributions) -> bool:
        """Tell whether the functions still give what is stored."""
        probes, draws, options = self.probes(store), self.draws, self.settings.own
        code, warm = store.about("code"), self.warm
        same = code is not None and np.array_equal(code, self.code)
        edited = code is not None and not same
        # An interrupted run may restart often, and with the same code.
        brief = same and store.before(FOUND) == store.horizon
        brief &= store.about("estimate") is None
        store.checked = [point.tobytes() for point in probes]
        share, doubtful = SAME_CODE if same else ROUNDING, False
        for i, point in enumerate(probes):
            stored = store.get(key_of(store.what, point))
            assert stored is not None
            part = slice(-2 if brief else 0, None) if i == len(probes) - 1 else slice(1)
            if self.by_row or options.vectorized or edited:
                part = slice(None)
            if part.stop and np.array_equal(point, func.start):
                found = func.first.mean(axis=0, keepdims=True)
            else:
                found = simulated(func, point, draws[part], self.by_row)
            if _agree(stored[part], found, share, 0.0):
                continue
            cold = i == 0 and np.array_equal(point, store.about("start"))  # type: ignore[arg-type]
            if cold and warm and np.array_equal(point, func.start):
                return False
            of_values, of_spread = SAME_WARM if same and warm else (share, WARM)
            spread = finite(stored).std(axis=0)
            if warm and len(stored) == 1:  # as much as one draw's mean would vary
                spread = finite(func.first).std(axis=0) / np.sqrt(len(func.first))
            if not _agree(stored[part], found, of_values, of_spread * spread):
                return False
            doubtful = not warm
        return bool(probes) and (not doubtful or self._drifts(func))

    def _drifts(self, func: Contributions) -> bool:
        """Tell whether results depend on earlier calls, as with a hidden warm start."""
        if func.simulator.solutions is not None:
            func.simulator.solutions.forget()
        again = next(func(func.start, self.draws[:1]))
        return not np.array_equal(again, func.first, equal_nan=True)

    def open(
        self, make: Callable[[Array], Contributions], start: Array
    ) -> tuple[Contributions, Store]:
        """Return the checked functions, and their store."""
        stores, func = self.candidates(), None
        for store in stores:
            if not (probes := self.probes(store)):
                continue
            try:
                func = func or make(probes[0])
            except ValueError:  # it is another model, or fails at the start too
                continue
            if self.holds(store, func):
                return func, self._joined(store)
        if func is None or not np.array_equal(func.start, start):
            if func is not None and func.simulator.solutions is not None:
                func.simulator.solutions.forget()  # a store begins with a cold start
            func = make(start)
        func.check_repeatable(start, self.draws)
        if self.settings.checkpoint is None:
            store = self._store(Memory(self._named()))
        else:
            store = self._new_file(func, stores)
        store.describe("code", self.code)
        if not store.horizon:
            store.describe("start", start)
        return func, store

    def _joined(self, store: Store) -> Store:
        if isinstance(store.file, Checkpoint):
            store.file.join()
            if "token" not in (old := store.file.header()["problem"]):
                asked = {k: v for k, v in self.options.items() if k in CRITERION}
                defaults = self.settings.own.identity.defaults
                store.same_criterion = not differences(old, asked, defaults)
                store.every_output = old.get("moments") is None
                store.old_starts = int(float(old.get("n_starts", 1)))
        store.describe("code", self.code)
        return store

    def _new_file(self, func: Contributions, stores: list[Store]) -> Store:
        """Start a file: the one named, or one beside it if that may not be taken."""
        settings, named = self.settings, Checkpoint(self.settings.checkpoint)
        # Other restrictions or bounds can leave no stored point at which to check.
        apart = [store for store in stores if not self._usable(store)]
        beside = settings.shares_checkpoint or any(
            isinstance(s.file, Checkpoint) and s.file.path == named.path for s in apart
        )
        if not beside and named.path.exists() and self._is_taken(named):
            changed = self._changes(named.header())
            named.refuse(
                f"it differs in {', '.join(changed)}" if changed else OTHER_MOMENTS
            )
        first = func.start.tobytes() + func.first.tobytes() + self._fingerprint(True)
        problem = self.problem | {"token": hashlib.sha256(first).hexdigest()}
        file = named
        for i in count() if beside else ():
            name = json.dumps([describe(problem), settings.seed, i]).encode()
            file = named.beside(hashlib.sha256(name).hexdigest())
            if not (file.path.exists() and self._is_taken(file)):
                break
            # Another process may have begun this very problem in the meantime.
            store, seen = self._store(file), [s.file for s in stores]
            new = all(getattr(other, "path", None) != file.path for other in seen)
            if new and self.holds(store, func):
                return self._joined(store)
        file.begin("SMM", problem, settings.seed)
        store = self._store(file)
        for other in apart[:1]:
            store.describe("hint", self._hint(other))
        return store

    def _hint(self, store: Store) -> Array:
        """Guess this fit's estimate from that of a fit under other restrictions."""
        params, V = store.about("estimate"), store.about("covariance")
        if params is None or V is None or self.space.restriction is None:
            return store.points()[-1] if params is None else params
        R = self.space.restriction.jacobian(params)
        with np.errstate(all="ignore"):
            gaps = finite(self.space.restriction(params))
        return params - V @ R.T @ np.linalg.pinv(finite(R @ V @ R.T)) @ gaps

    def _is_taken(self, file: Checkpoint) -> bool:
        if file.header()["kind"] != "SMM":
            return file.holds_work()
        keys = file.keys()
        return any(" of " in key and not key.endswith(" at ") for key in keys)


def _old_names(problem: dict[str, Any], names: list[str]) -> list[str]:
    """Return the parameters' names, as far as an older file's `start` tells them."""
    start = problem.get("start")
    if not isinstance(start, list) or not start:
        return names
    if all(isinstance(item, str) for item in start):
        found = [f"param{j}" for j in range(len(start))]
    elif all(isinstance(item, list) and len(item) == 2 for item in start):
        found = [item[0] for item in start]
    else:
        return names
    # The default model's `start` need not name all, and calibrated ones come after.
    default = problem["simulator"] is None and problem["expected_moment_func"] is None
    return names if default else found + names[len(found) :]
