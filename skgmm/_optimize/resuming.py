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
from itertools import chain, count
from typing import Any, NamedTuple, Protocol

import numpy as np

from skgmm._optimize.basins import shares_basin
from skgmm._optimize.driver import NOISY_SLACK, SMOOTH_SLACK, Solution
from skgmm._optimize.evaluations import within_budget
from skgmm._optimize.finished import Finished, head_start, state_of
from skgmm._optimize.interpolation import smooth_interpolation
from skgmm._optimize.multistart import Optimum, _distinct, find_optima, sobol_points
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.objective import Objective
from skgmm._optimize.optimality import assess
from skgmm._optimize.optimizer_options import OptimizerOptions
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.unnoted import pieced_together
from skgmm._utils.linalg import Array, column_norms, finite, positive

# This share of a wide step moves a smooth output, and seldom one that jumps.
NUDGE = 1e-6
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
    perhaps the `same_criterion` as this one, or at least `every_output`.
    """

    horizon: int
    same_criterion: bool
    every_output: bool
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
        return find_optima(*(self._replace(**changes) if changes else self)[:6])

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
            "tol": options.for_size(len(free.columns), len(self.outputs)).tol,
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
    best = optima[0].solution
    makeshift = best.interpolation is not None and best.interpolation.makeshift
    if not (best.exhausted or best.capped or makeshift):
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

    @cached_property
    def old(self) -> int:
        """The number of entries from before searches were noted."""
        return min(self.archive.before(BEGUN), self.horizon)

    @cached_property
    def unnoted(self) -> list[Finished]:
        archive, space = self.archive, self.space
        points = [p for p in archive.points(self.old) if admissible(space, p)]
        known = archive.same_criterion or archive.every_output
        if not (points and known) or self.func.derivative is not None:
            return []
        further = {point.tobytes() for point in archive.points(self.old, True)}
        marked = np.array([point.tobytes() in further for point in points])
        return pieced_together(
            self.objective, space.movable, np.array(points), marked, archive.old_starts
        )

    def run(self) -> list[Optimum]:
        if not len(self.free.columns) or not self.horizon:
            return self._from_hint()
        if self.old and self.archive.same_criterion:
            with suppress(Unrecorded), self.archive.replaying(self.old):
                return self.search.run()
        taken = self._taken_over()
        if not self.first:
            return taken or self.search.run()
        for point in self.points:
            self.func.evaluations(point)
        with within_budget():
            found = taken or self._from_stored()
            if found is None or not found[0].solution.value < np.inf:
                return self._from_hint()
            return self._with_own(found)
        return self.search.run()

    def _with_own(self, found: list[Optimum]) -> list[Optimum]:
        """Search from the start too, if that may end elsewhere, and rank the minima."""
        end = found[0].solution
        # A search can stick where an earlier one did, and yet not from the start.
        settled = not (end.unconverged or end.capped)
        if end.exhausted or end.capped or (settled and self._answers_start(end.params)):
            return found
        own = self.search.run(objective=self.objective.afresh())
        self.func.evaluations.merge(own[0].solution.values)
        best = _distinct(self.objective, [*own, *found])
        if own[0].solution.exhausted:  # it may yet go lower
            every = self.free.columns.tolist()
            solution = replace(best[0].solution, unconverged=every, exhausted=True)
            best[0] = replace(best[0], solution=solution)
        return best

    def _answers_start(self, params: Array) -> bool:
        """Tell whether a search from the start would probably add nothing."""
        start, first = self.free.origin, self.archive.points(self.horizon)[:1]
        ends = [
            self._brought_in(record.params)
            for record in self.records
            if record.converged and np.array_equal(record["start"], start)
        ]
        judge = partial(shares_basin, self.objective, self.free, params)
        # Where a search from this start has ended is the better guide.
        if any(end is not None and judge(end) for end in ends):
            return True
        if not self.records and np.array_equal(first, [start]):
            return True  # all that is stored has come from it
        if not judge(start):
            return False
        self.archive.remark = NOT_SEARCHED
        return True

    def _from_hint(self) -> list[Optimum]:
        """Start near the estimate of a fit whose points this one may not visit."""
        hint, value = self.archive.about("hint"), self.objective.value
        if hint is not None and self.first and self.asked["n_starts"] == 1:
            with within_budget():
                near = self._brought_in(hint)
                if near is not None and value(self.free.origin) > value(near):
                    return self._with_own(self.search.run(start=near))
        return self.search.run()

    def _brought_in(self, params: Array) -> Array | None:
        """Return a point near another, that this search may visit."""
        point = self.free.project(np.clip(params, self.space.lower, self.space.upper))
        return point if self.space.contains(point) else None

    def _further_starts(self, record: Finished) -> list[Array] | None:
        """Return the starts beyond a search's bounds; None if it had too few within."""
        asked, (lower, upper), free = self.asked, np.array(record["bounds"]), self.free
        if asked["n_starts"] == 1 and not asked["global"]:
            return []
        if asked["n_starts"] > record["n_starts"] or asked["global"] > record["global"]:
            return None
        if (lower <= self.space.lower).all() and (upper >= self.space.upper).all():
            return []
        low, high = asked["bounds"][:, free.columns]
        if asked["global"] or not np.isfinite(high - low).all():
            return None
        shares = sobol_points(asked["n_starts"] - 1, len(low), self.search.options.seed)
        starts = (free.expand(low + share * (high - low)) for share in shares)
        return [start for start in starts if ((start < lower) | (start > upper)).any()]

    def _has_criterion(self, record: Finished) -> bool:
        asked, params = self.asked, record.params
        return bool(
            record["kind"] == asked["kind"]
            and record["free"] == asked["free"].tolist()
            and np.allclose(record["weights"], asked["weights"], rtol=1e-9, atol=0)
            and admissible(self.space, params)
            and np.isclose(self.objective.value(params), record["value"], 1e-9, 1e-20)
        )

    def _slack(self, record: Finished) -> float | None:
        """Return how far from a minimum a search's end may be, if it can serve."""
        tol, noisy = self.asked["tol"], max(NOISY_SLACK, len(self.free.columns) ** 0.5)
        if self._further_starts(record) != []:
            return None
        if "kind" in record.note:
            usable = record["tol"] <= tol and record.converged
            return noisy if usable and self._has_criterion(record) else None
        if not record["lowest"]:
            return None
        if not record["nonsmooth"]:
            return max(SMOOTH_SLACK, tol)
        return noisy if self.archive.same_criterion and record["ended"] else None

    def _stands(self, record: Finished, slack: float) -> bool:
        """Tell whether a search's end is a minimum, at which no old bound held it."""
        params, (lower, upper) = record.params, record["bounds"]
        now = assess(self.objective, FreeParameters(self.space, params), params)
        target = params + now.sensitivity.tangent @ now.step
        target = np.clip(target, self.space.lower, self.space.upper)
        within = ((lower <= target) & (target <= upper)).all()
        return bool(within and not now.unconverged(slack))

    def _taken_over(self) -> list[Optimum] | None:
        """Return the minima of a finished search, if they are this one's."""
        func = self.func
        before = Finished(state_of(func, []))
        noted = sorted(self.records, key=lambda record: record["value"])
        for record in chain(noted, self.unnoted):
            with suppress(Unrecorded), self.archive.replaying(self.horizon):
                if (slack := self._slack(record)) is None:
                    continue
                record.teach(func)
                if self._stands(record, slack):
                    return self._valued(record.optima(func))
            before.teach(func)
        return None

    def _valued(self, optima: list[Optimum]) -> list[Optimum]:
        return [
            replace(o, solution=replace(s, value=self.objective.value(s.params)))
            for o in optima[: self.search.options.n_starts]
            if admissible(self.space, (s := o.solution).params)
        ]

    def _from_stored(self) -> list[Optimum] | None:
        """Search from the best stored point, or from each minimum of several starts."""
        ended = [record for record in self.records if record.converged]
        if self.asked["n_starts"] > 1 or self.asked["global"]:
            for record in () if self.asked["global"] else reversed(ended):
                further = self._further_starts(record)
                earlier = self._valued(record.optima(self.func))
                if further is not None and len(earlier) == len(record["optima"]):
                    earlier += [Optimum(Solution(p, np.inf)) for p in further]
                    return self.search.run(earlier=earlier)
            return None
        # A bound that cuts off every stored minimum takes their Jacobians too, and a
        # search that begins on it does no better than one from the start.
        inside = [self.space.contains(record.params) for record in ended]
        if not self.points or (ended and not any(inside)):
            return None
        near = [self._brought_in(record.params) for record in ended[-1:]]
        points = [point for point in (*self.points, *near) if point is not None]
        best, unit = min(points, key=self.objective.value), positive(np.ptp(points, 0))
        ended.sort(key=lambda record: np.abs((record.params - best) / unit).sum())
        options = self.search.options
        sparing = options.derivative_free and options.optimizer == "auto"
        if self.func.derivative is None and sparing:
            for record in (ended or self.unnoted)[:1]:
                with suppress(Unrecorded):
                    if (D := self._inherit(record, best)) is not None:
                        best = head_start(self.objective, self.space, best, D)
        return self.search.run(start=best)

    def _inherit(self, record: Finished, best: Array) -> Array | None:
        """Take over an earlier Jacobian, as a second step does the first's."""
        func, found, outputs = self.func, record.interpolation(), self.search.outputs
        known = record["kind"][1:] if "kind" in record.note else None
        if known is not None and not set(outputs) <= set(known):
            return None
        with self.archive.replaying(self.horizon):
            if found is None:
                if record["nonsmooth"] or any(record["steps"]["unresolved"]):
                    return None
                params, steps = (
                    record.params,
                    finite(np.array(record["steps"]["steps"])),
                )
                found = smooth_interpolation(
                    func, params, params + steps - params, True
                )
            D = found.jacobian(func)
        if not (np.isfinite(D).all() and found.steps[self.space.movable].all()):
            return None
        if record["nonsmooth"] and known != outputs:
            # The outputs that jump may be among those left out.
            nudge = NUDGE * found.steps * np.sqrt(2 + np.arange(len(best)))
            nudged = self._brought_in(best + nudge)
            if nudged is None or not (D.any(1) & (func(nudged) == func(best))).any():
                return None
        cut = np.isin(record["bounds"], found.points) & (
            record["bounds"] != self.asked["bounds"]
        )
        if known is not None and cut.any():
            # A bound that is gone cut its steps short, so it serves only as a guess.
            found = replace(found, ruler=found.ruler * 1e9)
        if record["single"]:
            func.coarsen()
        func.nonsmooth, func.interpolation = record["nonsmooth"], found
        return D
