"""The model's solution at each parameter value, found once."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from skgmm._callables.calling import call, names_argument
from skgmm._smm.kept import Kept, Lost
from skgmm._utils.linalg import Array
from skgmm._utils.validation import describe_point

# A search returns to recent points for standard errors. Copies of small solutions are
# kept for that, in so many bytes and up to this number more than four Jacobians need.
KEPT_BYTES, KEPT = 2**25, 100
# Of any others, only the best and so many of the latest stay.
LATEST = 2


class Undefined(ValueError):
    """The model has no solution at these parameters."""


def is_nan(value: Any) -> bool:
    """Tell whether a result is NaN throughout, whatever its shape."""
    if isinstance(value, dict | tuple | list):
        items = list(value.values() if isinstance(value, dict) else value)
        return bool(items) and all(map(is_nan, items))
    values = (
        np.asarray(value)
        if hasattr(value, "dtype") or isinstance(value, float)
        else None
    )
    if values is None or values.dtype.kind != "f" or not values.size:
        return False
    return bool(np.isnan(values.flat[0]) and np.isnan(values).all())


def call_model(
    option: str,
    func: Callable[..., Any],
    *data: Any,
    params: Array,
    names: list[str],
    undefined: tuple[type[Exception], ...],
    **keywords: Any,
) -> Any:
    """Call a user's function, whose `undefined` exceptions mean no solution."""
    try:
        return call(option, func, *data, params=params, names=names, **keywords)
    except undefined as error:
        where = describe_point(names, params.real)
        raise Undefined(f"`{option}` raised {error!r} at {where}.") from error
    except Exception as error:
        error.add_note(
            "If the model has no solution there, return NaN, or list this exception in "
            "`undefined`. The search then backs off."
        )
        raise


class Solutions:
    """`solve_func`, remembered. If it names `previous`, it gets the last solution.

    Only the `current` one is in use. It is sealed before the solver runs again, which
    may overwrite it. `heavy` says that solutions are too large or impossible to copy,
    and `rank` then gives the criterion at a point's bytes. They are `fleeting` if
    they only point to what the solver overwrites. To find that out, an early one is the
    `sentinel`: what a simulation `shows` of it must stay the same.
    """

    # How often any solver has run in this process.
    runs = 0

    def __init__(
        self,
        func: Callable[..., Any],
        names: list[str],
        undefined: tuple[type[Exception], ...],
    ) -> None:
        self.func, self.names, self.undefined = func, names, undefined
        self.warm = names_argument(func, "previous")
        self.previous: Kept | None = None
        self.current: tuple[bytes, Any] | None = None
        self.kept: dict[bytes, Kept] = {}
        self.limit = KEPT_BYTES // (4 * len(names) + 20)
        self.rank: Callable[[bytes], float] | None = None
        self.heavy = self.portable = self.fleeting = False
        # Whether the solver overwrites its results; None until it has run twice.
        self.overwrites: bool | None = None
        self.shows: Callable[[Array, Any], int | None] | None = None
        self.sentinel: tuple[Array, Kept, int | None] | None = None
        self.count, self.several, self.looks = 0, False, set[Any]()
        # The last point that was solved, and the warm start that it had.
        self.fallback: tuple[bytes, Kept | None] = b"", None

    def __getstate__(self) -> dict[str, Any]:
        unsent = dict.fromkeys(["rank", "shows", "sentinel"])
        return vars(self) | unsent | {"kept": {}, "fallback": (b"", None)}

    @property
    def unreliable(self) -> bool:
        """Whether they are fleeting, or all look alike and so may hold nothing."""
        return self.fleeting or (self.several and len(self.looks) == 1)

    def fork(self) -> "Solutions":
        """Return a solver for one of several points, none of which warms another."""
        self._seal()
        self.current = None  # which the twin may overwrite
        twin = copy.copy(self)  # without what `__getstate__` leaves out
        twin.looks = set(self.looks)
        return twin

    def forget(self) -> None:
        self.kept, self.current, self.previous = {}, None, None

    def _seal(self) -> None:
        for kept in self.kept.values():
            if not kept.sealed:
                # Solutions can grow with the parameters.
                self.heavy |= kept.seal(self.limit).data is None
            if len(self.looks) < 2 and kept.defined:
                # Parts that hide their state are told apart by `shares_hidden`.
                self.looks.add(object() if kept.hidden else kept.checksum)

    def keep(self, key: bytes, kept: Kept) -> None:
        self.kept.pop(key, None)
        self.kept[key] = kept
        self.several |= len(self.kept) > 1
        self._trim(LATEST + 1)

    def _trim(self, latest: int) -> None:
        live = [key for key, kept in self.kept.items() if kept.live]
        best = min(live, key=self.rank) if self.rank and live else None
        for key in live[: max(len(live) - latest, 0)]:
            if key != best:
                del self.kept[key]
        sizes = [len(kept.data or b"") for kept in self.kept.values()]
        while sum(sizes) > KEPT_BYTES or len(sizes) > KEPT + 8 * len(self.names):
            del self.kept[next(iter(self.kept))], sizes[0]

    def _start(self) -> Any:
        """Return a copy of the last solution, or else that itself."""
        if (previous := self.previous) is None or not previous.live:
            return previous and previous.open()
        try:
            if previous.doubted:
                previous.open()
        except Lost:
            return None
        try:
            return copy.deepcopy(previous.live[0])
        except Exception:
            return previous.live[0]

    def _solve(self, params: Array) -> Any:
        """Return the solution, or the `Undefined` that stands for it."""
        Solutions.runs += 1
        try:
            solution = call_model(
                "solve_func",
                self.func,
                params=params,
                names=self.names,
                undefined=self.undefined,
                **({"previous": self._start()} if self.warm else {}),
            )
        except Undefined as error:
            return Undefined(*error.args)  # a traceback would hold the solver's arrays
        if is_nan(solution):
            where = describe_point(self.names, params.real)
            return Undefined(f"`solve_func` returned NaN at {where}.")
        return solution

    def _new(self, params: Array) -> Any:
        last = self.current if self.overwrites is None else None
        before = None if last is None else Kept(last[1]).seal(0)
        self.current = None
        self._seal()
        self._trim(LATEST)
        solution = self._solve(params)
        kept = Kept(solution, defined=not isinstance(solution, Undefined))
        self.fallback = params.tobytes(), self.previous
        if not kept.defined:
            self.reject(params)
        elif params.dtype.kind != "c":
            self._watch(params, solution)
            if self.overwrites is None or self.heavy:
                self._examine(solution, before)
            self.previous = kept if self.warm else None
        self.keep(params.tobytes(), kept)
        return solution

    def reject(self, params: Array) -> None:
        """Let the solution at a point that has proved undefined warm no other."""
        if self.fallback[0] == params.tobytes():
            self._verify()
            self.previous = None if self.unreliable else self.fallback[1]
            if self.previous is not None:
                self.previous.doubted = True

    def _verify(self) -> None:
        """See whether the sentinel still gives the simulation that it gave."""
        if self.sentinel is not None and self.shows is not None and not self.fleeting:
            point, kept, shown = self.sentinel
            with suppress(Lost):
                self.fleeting = self.shows(point, kept.open()) != shown
            # One that is no copy would take up memory.
            self.sentinel = None if kept.live else self.sentinel

    def _watch(self, params: Array, solution: Any) -> None:
        """Verify the sentinel, or appoint one, ever less often."""
        self.count += 1
        due = self.count.bit_count() == 1
        if due or (self.sentinel is not None and self.sentinel[1].live):
            self._verify()
        if due and self.sentinel is None and self.shows and not self.fleeting:
            shown = self.shows(params, solution)
            self.sentinel = params.copy(), Kept(solution).seal(self.limit), shown

    def _examine(self, solution: Any, before: Kept | None) -> None:
        """Find out what kind of solutions these are."""
        trial = Kept(solution).seal(self.limit)
        self.heavy |= trial.data is None
        self.portable = trial.portable
        # A part that hides its state may have changed, if the solver has used it again.
        self.fleeting |= any(map(trial.shares_hidden, self.kept.values()))
        if before is not None and not isinstance(before.live[0], Undefined):
            after = Kept(before.live[0]).seal(0).checksum
            self.overwrites = self.fleeting or after is None or before.checksum != after

    def __call__(self, params: Array) -> Any:
        key = params.tobytes()
        if self.current is None or self.current[0] != key:
            found = []
            with suppress(KeyError, Lost):
                kept = self.kept[key]
                self._seal()
                self._verify()
                found = [] if self.unreliable and kept.defined else [kept.open()]
                self.keep(key, kept)
            self.current = key, found[0] if found else self._new(params)
        if isinstance(self.current[1], Undefined):
            raise Undefined(*self.current[1].args)
        return self.current[1]

    def start_from(self, params: Array, solution: Any) -> None:
        """Take over the solution at a point, which is also the first warm start."""
        self.keep(params.tobytes(), kept := Kept(solution))
        self.current = params.tobytes(), solution
        self.previous = kept if self.warm else None

    def unshared(self, params: Array) -> Any:
        """Return a solution for a caller who may change it, or run the solver."""
        solution, self.current = self(params), None
        self._seal()
        with suppress(Lost):
            return self.kept[params.tobytes()].open()
        return solution

    def hand_over(self, params: Array) -> Kept | None:
        """Return the solution at a point if it is at hand, and let go of live ones."""
        self._seal()
        self._verify()
        found, self.rank = self.kept.get(params.tobytes()), None
        self.current = self.previous = self.sentinel = None
        self.fallback = b"", None
        self._trim(0)
        return None if self.unreliable else found
