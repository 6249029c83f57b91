"""Searches that go on from the work of earlier runs.

A search notes how many entries its archive had when it was first run, and never looks
beyond those. So to run it again repeats its path, at no cost as far as it had come. A
new search takes over a finished one if that has its criterion, and otherwise starts at
the best point that is stored.
"""

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np

from skgmm._optimize.driver import NOISY_SLACK, NUDGE, SMOOTH_SLACK
from skgmm._optimize.evaluations import BudgetSpent, InterpolationSet
from skgmm._optimize.finished import Finished, last_jacobians, state_of
from skgmm._optimize.multistart import Optimum, _distinct, find_optima
from skgmm._optimize.objective import Objective
from skgmm._optimize.optimality import assess
from skgmm._optimize.optimizer_options import OptimizerOptions
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.trust_region import sampling_ruler
from skgmm._optimize.vector_function import NonlinearFunction
from skgmm._utils.linalg import Array, column_norms, finite, positive

# Between two minima of a parabola's square, the ridge is where a Gauss-Newton step with
# the slope at one of them covers this share of the way to it.
RIDGE = 0.5
# A start counts as explored up to this multiple of how far earlier searches have been.
EXPLORED = 2.0
BEGUN, FOUND = "search ", "found "
NOT_SEARCHED = (
    "the search went on from stored work and not from `start`, which seems to lie in "
    "the same basin; raise `n_starts` to look for other minima"
)


class Unrecorded(Exception):
    """A replay needs a value that the archive lacks."""


class Archive(Protocol):
    """Evaluations and notes, in order. It had `horizon` entries when this run began.

    If it began before searches were noted, its first fit had `old_starts` starts, and
    perhaps the `same_criterion` as this one.
    """

    horizon: int
    same_criterion: bool
    old_starts: int
    remark: str

    def points(
        self, count: int | None = None, further: bool = False
    ) -> list[Array]: ...
    def about(self, name: str) -> Array | None: ...
    def note(self, key: str) -> Any: ...
    def notes(self, prefix: str, count: int) -> list[Any]: ...
    def write(self, key: str, note: Any) -> None: ...
    def before(self, prefix: str) -> int: ...
    def replaying(self, count: int | None = None) -> AbstractContextManager[None]:
        """Raise `Unrecorded` for any value that the first entries do not hold."""


class Search(NamedTuple):
    """The arguments of `find_optima`, and the names of the function's outputs."""

    objective: Objective
    space: ParameterSpace
    start: Array
    options: OptimizerOptions
    earlier: Sequence[Optimum]
    evolving: bool
    outputs: list[str]

    def run(self, **changes: Any) -> list[Optimum]:
        return find_optima(*self._replace(**changes)[:6])

    def described(self) -> dict[str, Any]:
        """Return what decides a search's result, other than the function's values."""
        options, free = self.options, FreeParameters(self.space, self.start)
        return {
            "kind": [type(self.objective).__name__, *self.outputs],
            "weights": column_norms(self.objective.C),
            "bounds": np.array([self.space.lower, self.space.upper]),
            "start": free.origin,
            "free": free.columns,
            "n_starts": options.n_starts,
            "global": options.optimizer == "differential-evolution",
            "tol": options.tol,
        }


def admissible(space: ParameterSpace, point: Array) -> bool:
    """Tell whether a point is within the bounds, and meets the restrictions."""
    if not space.contains(point) or space.restriction is None:
        return space.contains(point)
    terms = np.abs(space.restriction.jacobian(point)) @ np.abs(point)
    return bool((np.abs(space.restriction(point)) <= 1e-9 * terms).all())


def _known_value(objective: Objective, key: bytes) -> float:
    func = objective.func
    if func.costly is None or key not in func.costly.values:
        return np.inf
    value = np.sum(np.square(objective.C @ func(np.frombuffer(key))))
    return float(value) if value < np.inf else np.inf


def resumed(search: Search) -> list[Optimum]:
    """Return what `find_optima` does, with as few new evaluations as may be."""
    func = search.objective.func
    payer = func.costly and func.costly.evaluation_budget
    if hasattr(payer, "ranked_by"):
        payer.ranked_by(partial(_known_value, search.objective))  # type: ignore[union-attr]
    archive: Archive | None = getattr(payer, "archive", None)
    if archive is None or not isinstance(func, NonlinearFunction):
        return search.run()
    described, first = search.described(), len(func.evaluations.values) <= 2
    optimizer = getattr(search.options.optimizer, "__name__", search.options.optimizer)
    parts = [np.asarray(part).tolist() for part in described.values()]
    name = hashlib.sha256(repr([parts, optimizer]).encode()).hexdigest()[:32]
    for attempt in count():
        key = f"{name} {attempt}"
        archive.write(BEGUN + key, archive.horizon)
        resumption = _Resumption(
            search, func, archive, archive.note(BEGUN + key), first
        )
        if archive.note(FOUND + key) is None:
            break
        # On another machine, or for other data moments, the path can be another.
        with suppress(Unrecorded), archive.replaying():
            return resumption.run()
    optima = resumption.run()
    if not (optima[0].solution.exhausted or optima[0].solution.capped):
        archive.write(FOUND + key, described | state_of(func, optima))
    return optima


@dataclass
class _Resumption:
    """One search, given the archive's entries up to `horizon`.

    Unless it is the `first`, the function comes with what an earlier step has learnt.
    """

    search: Search
    func: NonlinearFunction
    archive: Archive
    horizon: int
    first: bool

    def __post_init__(self) -> None:
        self.objective, self.space = self.search.objective, self.search.space
        self.free = FreeParameters(self.space, self.search.start)
        self.asked = self.search.described()

    @cached_property
    def points(self) -> list[Array]:
        found = self.archive.points(self.horizon)
        return [point for point in found if admissible(self.space, point)]

    @cached_property
    def records(self) -> list[Finished]:
        return [Finished(note) for note in self.archive.notes(FOUND, self.horizon)]

    def run(self) -> list[Optimum]:
        if not len(self.free.columns) or not self.horizon:
            return self._from_hint()
        old = min(self.archive.before(BEGUN), self.horizon)
        if old and self.archive.same_criterion:
            with suppress(Unrecorded), self.archive.replaying(old):
                return self.search.run()
        taken = self._taken_over(old)
        if not self.first:
            return taken or self.search.run()
        for point in self.points:
            self.func.evaluations(point)
        try:
            found = taken or self._from_stored()
            if found is None or not found[0].solution.value < np.inf:
                return self.search.run()
            if self._is_in_basin(found[0].solution.params):
                return found
            own = self.search.run(objective=self.objective.afresh())
        except BudgetSpent:
            return self.search.run()
        self.func.evaluations.merge(own[0].solution.values)
        return _distinct(self.objective, [*own, *found])

    def _from_hint(self) -> list[Optimum]:
        """Start near the estimate of a fit whose points this one may not visit."""
        hint, space, value = (
            self.archive.about("hint"),
            self.space,
            self.objective.value,
        )
        if hint is not None and self.first and self.asked["n_starts"] == 1:
            with suppress(BudgetSpent):
                near = self.free.project(np.clip(hint, space.lower, space.upper))
                if space.contains(near) and value(self.free.origin) > value(near):
                    return self.search.run(start=near)
        return self.search.run()

    def _was_as_wide(self, record: Finished) -> bool:
        """Tell whether a search looked for other minima wherever this one should."""
        asked, (lower, upper) = self.asked, record["bounds"]
        if asked["n_starts"] == 1 and not asked["global"]:
            return True
        within = (lower <= self.space.lower).all() and (upper >= self.space.upper).all()
        more = asked["n_starts"] > record["n_starts"]
        return bool(within and not more and record["global"] >= asked["global"])

    def _has_criterion(self, record: Finished) -> bool:
        asked, params = self.asked, record.params
        return bool(
            record["kind"] == asked["kind"]
            and record["free"] == asked["free"].tolist()
            and np.allclose(record["weights"], asked["weights"], rtol=1e-9, atol=0)
            and admissible(self.space, params)
            and np.isclose(self.objective.value(params), record["value"], 1e-9, 1e-20)
        )

    def _stands(self, params: Array, bounds: Any, slack: float) -> bool:
        """Tell whether a point is a minimum, and was not held by the old `bounds`."""
        now = assess(self.objective, FreeParameters(self.space, params), params)
        target = params + now.sensitivity.tangent @ now.step
        target = np.clip(target, self.space.lower, self.space.upper)
        within = ((bounds[0] <= target) & (target <= bounds[1])).all()
        return bool(within and not now.unconverged(slack))

    def _taken_over(self, old: int) -> list[Optimum] | None:
        """Return the minima of a finished search, if they are this one's."""
        func, options = self.func, self.search.options
        before = func.nonsmooth, func.interpolation
        for record in sorted(self.records, key=lambda record: record["value"]):
            usable = record["tol"] <= options.tol and not record["optima"][0][1]
            with suppress(Unrecorded), self.archive.replaying(self.horizon):
                if usable and self._was_as_wide(record) and self._has_criterion(record):
                    record.teach(func)
                    if self._stands(record.params, record["bounds"], NOISY_SLACK):
                        return self._valued(record.optima(func))
            func.nonsmooth, func.interpolation = before
        wide = self.asked["global"] or options.n_starts > self.archive.old_starts
        for record in self._unnoted(old) if old and not wide else ():
            slack = max(SMOOTH_SLACK, options.tol)
            if record["nonsmooth"]:
                slack = NOISY_SLACK * (self.archive.same_criterion and record["used"])
            with suppress(Unrecorded), self.archive.replaying(self.horizon):
                record.teach(func)
                if self._stands(record.params, record["bounds"], slack):
                    return self._valued(record.optima(func))
            func.nonsmooth, func.interpolation = before
        return None

    def _valued(self, optima: list[Optimum]) -> list[Optimum]:
        return [
            replace(o, solution=replace(s, value=self.objective.value(s.params)))
            for o in optima[: self.search.options.n_starts]
            if admissible(self.space, (s := o.solution).params)
        ]

    def _unnoted(self, old: int) -> list[Finished]:
        """Piece together the ends of the searches of an older release."""
        stored = self.archive.points(old)
        points = np.array([p for p in stored if admissible(self.space, p)])
        if not len(points) or self.func.derivative is not None:
            return []
        further = {point.tobytes() for point in self.archive.points(old, True)}
        marked = np.array([point.tobytes() in further for point in points])
        values = np.array([self.objective.value(point) for point in points])
        jacobians = last_jacobians(self.func, points, marked)
        if marked.any():  # the first step of two leaves no marks
            jacobians += last_jacobians(self.func, points, marked & False)
        bounds, found = np.array([np.min(stored, 0), np.max(stored, 0)]), []
        for interpolation, wide in jacobians:
            served = np.array([interpolation.serves(point) for point in points])
            best = np.argmin(np.where(served, values, np.inf))
            if values[best] > values.min() * (1 + 1e-6) + 1e-300:
                continue
            state = {
                "optima": [[points[best], [], self.archive.old_starts, False]],
                "nonsmooth": wide,
                "interpolation": vars(interpolation),
                "steps": {},
                "jumps": [False, False],
                # A smooth function's first-order conditions tell if a bound binds.
                "bounds": bounds if wide else self.asked["bounds"],
                "used": bool(marked.any())
                or self.archive.about("estimate") is not None,
            }
            found.append(Finished(state))
        return found

    def _from_stored(self) -> list[Optimum] | None:
        """Search from the best stored point, or from each minimum of several starts."""
        ended = [record for record in self.records if not record["optima"][0][1]]
        if self.asked["n_starts"] > 1 or self.asked["global"]:
            for record in filter(self._was_as_wide, reversed(ended)):
                earlier = self._valued(record.optima(self.func))
                if len(earlier) == len(record["optima"]) and not self.asked["global"]:
                    return self.search.run(earlier=earlier)
            return None
        if not self.points:
            return None
        near = [self._brought_in(record.params) for record in ended[-1:]]
        best = min([*self.points, *near], key=self.objective.value)
        unit = positive(np.ptp([*self.points, best], axis=0))
        ended.sort(key=lambda record: np.abs((record.params - best) / unit).sum())
        old = min(self.archive.before(BEGUN), self.horizon)
        for record in ended[:1] or (self._unnoted(old)[:1] if old else ()):
            self._inherit(record, best)
        return self.search.run(start=best)

    def _brought_in(self, params: Array) -> Array:
        """Return a point near an earlier minimum, that this search may visit."""
        point = self.free.project(np.clip(params, self.space.lower, self.space.upper))
        return point if self.space.contains(point) else self.points[0]

    def _inherit(self, record: Finished, best: Array) -> None:
        """Start with another search's Jacobian, as a second step does with the first's."""
        func, found = self.func, record.interpolation()
        if found is None or func.derivative is not None:
            return
        known = record.note.get("kind", self.asked["kind"])[1:]
        fewer = known != self.search.outputs
        if not (
            set(self.search.outputs) <= set(known)
            and found.steps[self.space.movable].all()
        ):
            return
        with suppress(Unrecorded):
            with self.archive.replaying(self.horizon):
                D = found.jacobian(func)
            if not np.isfinite(D).all():
                return
            # The outputs that jump may be among those left out.
            if record["nonsmooth"] and (fewer or "kind" not in record.note):
                nudge = NUDGE * np.abs(found.steps) * np.sqrt(2 + np.arange(len(best)))
                nudged = self._brought_in(best + 1e3 * nudge)
                if not (D.any(axis=1) & (func(nudged) == func(best))).any():
                    return
            func.nonsmooth, func.interpolation = record["nonsmooth"], found

    def _is_in_basin(self, params: Array) -> bool:
        """Tell whether a search from the start would probably have ended here too.

        That is taken for granted where stored points lead here, and otherwise judged
        by the function's value at the start.
        """
        func, start = self.func, self.free.origin
        ended = [r for r in self.records if np.array_equal(r["start"], start)]
        if self.asked["n_starts"] > 1 and ended:
            return True
        if any(np.array_equal(r.params, params) for r in ended):
            return True
        served = func.served(params)
        served = served or InterpolationSet.among(params, func.evaluations.defined()[0])
        ruler = sampling_ruler(func, params)
        A = ruler @ finite(served.jacobian(func))[:, self.free.columns]
        H = (
            np.linalg.pinv(A / positive(column_norms(A)))
            / positive(column_norms(A))[:, None]
        )

        def leads_here(point: Array, judged: Any = ()) -> bool:
            way = (point - params)[self.free.columns]
            step = H @ ruler @ (func(point) - func(params))
            along = (A @ way) @ (A @ step) > RIDGE * np.sum(np.square(A @ way))
            near = np.linalg.norm(A @ way) < NOISY_SLACK
            each = (step * way > RIDGE * way**2)[np.flatnonzero(judged)].all()
            return bool(near or (along and each))

        basin = np.array([params, *filter(leads_here, self.points)])
        far = np.abs(start - params) > EXPLORED * np.abs(basin - params).max(axis=0)
        # Models are often alike on both sides of zero.
        far |= ~(basin * start >= 0).any(axis=0)
        if far.any() or start.tobytes() in func.evaluations.values:
            value = self.objective.value
            if value(start) < np.inf and not (
                value(start) >= value(params)
                and leads_here(start, far[self.free.columns])
            ):
                return False
        self.archive.remark = "" if ended else NOT_SEARCHED
        return True
