"""Runs a simulator over many draws: in parallel when that pays, and only once."""

import copy
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from skgmm._optimize.evaluations import refuse_evaluation
from skgmm._optimize.space import ParameterSpace
from skgmm._smm.contributions import Contributions
from skgmm._smm.kept import Kept
from skgmm._smm.shocks import Draws
from skgmm._smm.solutions import Undefined
from skgmm._smm.store import Store, key_of
from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.linalg import Array
from skgmm._utils.parallel import (
    backend_is_default,
    n_workers,
    parallel_map,
    shares_memory,
)

# Handing work to local processes costs 10 ms or so, and starting them seconds.
WORTH_DISPATCHING = 0.1
# The most bytes of draws that are simulated before they are asked for.
EARLY_BYTES = 2**27


def _run(
    func: Contributions, params: Array, draws: Draws, average: bool
) -> list[Array]:
    return list(_stream(func, params, draws, average))


def _stream(
    func: Contributions, params: Array, draws: Draws, average: bool
) -> Iterator[Array]:
    """Yield each draw's contributions, or their mean over rows."""
    for values in func(params, draws):
        with np.errstate(all="ignore"):
            result = np.ones(len(values)) @ values / len(values) if average else values
        yield result


def _gather(each: Iterable[Array], by_row: bool) -> Array:
    """Stack the draws' means, or average their rows in a fixed order."""
    if not by_row:
        return np.array(list(each))
    draws = iter(each)
    total, count = next(draws).copy(), 1
    with np.errstate(all="ignore"):
        for values in draws:
            total += values
            count += 1
    return total / count


def simulated(func: Contributions, params: Array, draws: Draws, by_row: bool) -> Array:
    """Return each draw's means, or each row's mean over the draws."""
    return func.judged(
        params, _gather(_stream(func, params, draws, not by_row), by_row)
    )


def own_key(draws: Draws, by_row: bool) -> str:
    return f"{'rows' if by_row else 'means'} of {draws.key}"


def _ahead(
    func: Contributions, params: Array, draws: Draws | None, by_row: bool
) -> Array | None:
    """Simulate further draws one by one, if the solution will not be kept for them."""
    solutions = func.simulator.solutions
    if draws is None or solutions is None or not solutions.heavy:
        return None
    return np.array(_run(func, params, draws, not by_row))


def _at_point(
    func: Contributions,
    params: Array,
    draws: Draws,
    later: Draws | None,
    by_row: bool,
    local: bool,
) -> tuple[Array, Array | None, Kept | None]:
    """Solve and simulate at one of several points."""
    result = simulated(func, params, draws, by_row)
    ahead, solutions = _ahead(func, params, later, by_row), func.simulator.solutions
    kept = None if solutions is None else solutions.hand_over(params)
    return result, ahead, kept if kept and (local or not kept.live) else None


class Runs:
    """Simulated moments at any parameters, by default from the fit's own `draws`.

    `tried` holds every point that was asked for, in order, with its draws' means if
    there are any. Those that the `store` did not hold are `solved`, and count against
    the `budget`. The draws `later` are likely to be asked for at earlier points.
    """

    def __init__(
        self,
        func: Contributions,
        draws: Draws,
        by_row: bool,
        n_jobs: int | None,
        store: Store | None,
        budget: int | None,
        space: ParameterSpace,
    ) -> None:
        self.space = space
        self.func, self.draws, self.rowwise = func, draws, by_row
        self.n_jobs, self.store, self.budget = n_jobs, store, budget
        # The check of a store's values is made at points that it holds.
        checked = [] if store and store.horizon else [func.start.tobytes()]
        self.tried: dict[bytes, Array | None] = dict.fromkeys(checked)
        self.solved = {*self.tried, *(store.checked if store else ())}
        self.later: Draws | None = None
        self._ready: dict[str, Array] = {}
        self._early: dict[bytes, Array] = {}
        self._seconds_per_draw, self._seconds_per_point = 0.0, func.seconds

    @property
    def archive(self) -> Store | None:
        """The store, if searches are to start from what it holds."""
        lasting = self.store is not None and isinstance(self.store.file, Checkpoint)
        return self.store if lasting else None

    def ranked_by(self, criterion: Callable[[bytes], float]) -> None:
        if (solutions := self.func.simulator.solutions) is not None:
            solutions.rank = criterion

    def _is_worth_dispatching(self, seconds: float) -> bool:
        cheap = seconds < WORTH_DISPATCHING and backend_is_default()
        return n_workers(self.n_jobs) > 1 and not cheap

    def _can_travel(self) -> bool:
        solutions = self.func.simulator.solutions
        if solutions is None or shares_memory():
            return True
        return solutions.portable and not solutions.unreliable

    def _each(self, params: Array, draws: Draws, average: bool) -> Iterator[Array]:
        started = time.perf_counter()
        if self.func.simulator.solutions is not None:
            with suppress(Undefined):
                self.func.simulator.solutions(params)
        begun, workers = time.perf_counter(), min(n_workers(self.n_jobs), len(draws))
        seconds = self._seconds_per_draw * len(draws)
        if workers > 1 and self._is_worth_dispatching(seconds) and self._can_travel():
            edges = np.linspace(0, len(draws), workers + 1).astype(int)
            tasks = [
                (self.func, params, draws[a:b], average) for a, b in pairwise(edges)
            ]
            yield from chain.from_iterable(parallel_map(_run, tasks, self.n_jobs))
            return
        yield from _stream(self.func, params, draws, average)
        self._seconds_per_draw = (time.perf_counter() - begun) / len(draws)
        if draws is self.draws:
            self._seconds_per_point = max(
                time.perf_counter() - started, self.func.seconds
            )

    def _stored(self, key: str) -> Array | None:
        if key in self._ready or self.store is None:
            return self._ready.pop(key, None)
        return self.store.get(key)

    def _pay(self, params: Array) -> None:
        if (key := params.tobytes()) in self.tried or key in self.solved:
            return
        if len(self.solved) >= (self.budget or np.inf):
            refuse_evaluation()
        self.solved.add(key)

    def once(self, what: str, params: Array, compute: Callable[[], Array]) -> Array:
        """Return a result from the store, or else compute and record it."""
        if (result := self._stored(key := key_of(what, params))) is None:
            if len(params):
                self._pay(params)
            result = compute()
            if self.store is not None:
                self.store.add(key, result)
        self.count([params] if len(params) else [])
        return result

    def _admitted(self, points: Iterable[Array]) -> list[Array]:
        return [point for point in map(self.space.admit, points) if point is not None]

    def count(self, points: Iterable[Array]) -> None:
        for point in self._admitted(points):
            self.tried.setdefault(point.tobytes())

    def _forked(self) -> Contributions:
        func, simulator = copy.copy(self.func), self.func.simulator
        solutions = simulator.solutions and simulator.solutions.fork()
        func.simulator = replace(simulator, solutions=solutions)
        return func

    def _in_parallel(self) -> bool:
        """Tell whether several points can and should be solved at once."""
        solutions = self.func.simulator.solutions
        if not self._is_worth_dispatching(self._seconds_per_point):
            return False
        if solutions is not None and solutions.unreliable:
            return False  # they may all be one file
        if solutions is not None and shares_memory():
            return solutions.overwrites is False
        return solutions is None or not solutions.warm or solutions.portable

    def prepare(self, points: list[Array]) -> None:
        """Simulate at several points, side by side if that pays."""
        solutions = self.func.simulator.solutions
        if not (self._in_parallel() or (solutions is not None and solutions.warm)):
            return
        what, waiting = own_key(self.draws, self.rowwise), dict[str, Array]()
        for point in self._admitted(points):
            key = key_of(what, point)
            if point.tobytes() in self.tried or key in self._ready:
                continue
            room = self.budget is None or len(self.solved) + len(waiting) < self.budget
            if room and (self.store is None or self.store.get(key) is None):
                waiting[key] = point
        if len(waiting) < 2:
            return
        n_jobs = self.n_jobs if self._in_parallel() else 1
        tasks = [
            (self._forked(), point, self.draws, self.later, self.rowwise, n_jobs == 1)
            for point in waiting.values()
        ]
        for (key, point), (result, ahead, kept) in zip(
            waiting.items(), parallel_map(_at_point, tasks, n_jobs), strict=True
        ):
            self._ready[key] = result
            self._pay(point)
            self._keep_early(point, ahead)
            if solutions is not None and kept is not None:
                solutions.keep(point.tobytes(), kept)
            if self.store is not None:
                self.store.add(key, result)

    def _keep_early(self, params: Array, results: Array | None) -> None:
        if results is not None:
            self._early[params.tobytes()] = results
            if len(self._early) * results.nbytes > EARLY_BYTES:
                del self._early[next(iter(self._early))]

    def _compute(self, params: Array, draws: Draws, by_row: bool) -> Array:
        later, early = self.later, self._early.get(params.tobytes())
        if later is not None and early is not None and by_row == self.rowwise:
            part = slice(draws.indices.start, draws.indices.stop)
            if later[part].key == draws.key:
                return _gather(early[part], by_row)
        result = _gather(self._each(params, draws, not by_row), by_row)
        if draws is self.draws:
            self._keep_early(params, _ahead(self.func, params, later, self.rowwise))
        return self.func.judged(params, result)

    def _result(self, params: Array, draws: Draws | None, by_row: bool) -> Array:
        chosen = self.draws if draws is None else draws
        if (point := self.space.admit(params)) is None:
            length, width = self.func.first.shape
            return np.full((length if by_row else len(chosen), width), np.nan)
        if point.dtype.kind == "c" and self.func.simulator.options.jax:
            # JAX differentiates at a point that has been tried, and at no new one.
            return simulated(self.func, point, chosen, by_row)
        compute = partial(self._compute, point, chosen, by_row)
        result = self.once(own_key(chosen, by_row), point, compute)
        if chosen is self.draws and not by_row:
            self.tried[point.tobytes()] = result
        return result

    def by_draw(self, params: Array, draws: Draws | None = None) -> Array:
        """Return each draw's mean contributions."""
        return self._result(params, draws, False)

    def by_row(self, params: Array, draws: Draws | None = None) -> Array:
        """Return each row's contributions, averaged over the draws."""
        return self._result(params, draws, True)

    def further(self, stream: int, count: int, plain: bool, option: str = "") -> Draws:
        """Return draws independent of the fit's, or its own if the user gave them."""
        shocks = (self.draws.plain() if plain else self.draws).shocks
        if shocks is None:
            if option:
                raise ValueError(
                    f"{option} needs further draws, which an array of `shocks` cannot "
                    "give. Pass `shocks` as 'normal', 'uniform', 'rng' or a callable."
                )
            return self.draws[:count]
        return Draws(shocks, stream, range(-(-count // shocks.unit) * shocks.unit))
