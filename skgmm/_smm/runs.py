"""Runs a simulator over many draws: in parallel when that pays, and only once."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import numpy as np

from skgmm._optimize.evaluations import refuse_evaluation
from skgmm._optimize.space import ParameterSpace
from skgmm._smm.contributions import Contributions
from skgmm._smm.shocks import Draws
from skgmm._smm.solutions import Undefined
from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.linalg import Array
from skgmm._utils.parallel import backend_is_default, n_workers, parallel_map

# Handing work to local processes costs 10 ms or so, and starting them seconds.
WORTH_DISPATCHING = 0.1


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


def _at_point(
    func: Contributions, params: Array, draws: Draws, by_row: bool
) -> tuple[Array, Any]:
    """Solve and simulate at one of several points, none of which warms another."""
    solutions, solution = func.simulator.solutions, None
    if solutions is not None:
        solutions.keep(params, solution := solutions.find(params))
    return _gather(_stream(func, params, draws, not by_row), by_row), solution


class Runs:
    """Simulated moments at any parameters, by default from the fit's own `draws`.

    `tried` holds every point that was asked for. Those that no checkpoint held are
    `solved`, and count against the `budget`.
    """

    def __init__(
        self,
        func: Contributions,
        draws: Draws,
        by_row: bool,
        n_jobs: int | None,
        checkpoint: Checkpoint | None,
        budget: int | None,
        checked: list[Array],
        space: ParameterSpace,
    ) -> None:
        self.space = space
        self.func, self.draws, self.rowwise = func, draws, by_row
        self.n_jobs, self.checkpoint, self.budget = n_jobs, checkpoint, budget
        self.tried = {point.tobytes() for point in checked}
        self.solved = set(self.tried)
        self._ready: dict[str, Array] = {}
        self._seconds_per_draw, self._seconds_per_point = 0.0, func.seconds

    def _is_worth_dispatching(self, seconds: float) -> bool:
        cheap = seconds < WORTH_DISPATCHING and backend_is_default()
        return n_workers(self.n_jobs) > 1 and not cheap

    def _each(self, params: Array, draws: Draws, average: bool) -> Iterator[Array]:
        started = time.perf_counter()
        if self.func.simulator.solutions is not None:
            with suppress(Undefined):
                self.func.simulator.solutions(params)
        begun, workers = time.perf_counter(), min(n_workers(self.n_jobs), len(draws))
        if workers > 1 and self._is_worth_dispatching(
            self._seconds_per_draw * len(draws)
        ):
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
        if key in self._ready or self.checkpoint is None:
            return self._ready.pop(key, None)
        return self.checkpoint.get(key)

    def _pay(self, params: Array) -> None:
        key = params.tobytes()
        if key not in self.tried | self.solved and len(self.solved) >= (
            self.budget or np.inf
        ):
            refuse_evaluation()
        if key not in self.tried:
            self.solved.add(key)

    def once(self, what: str, params: Array, compute: Callable[[], Array]) -> Array:
        """Return a result from the checkpoint, or else compute and record it."""
        key = f"{what} at {params.tobytes().hex()}"
        if (result := self._stored(key)) is None:
            if len(params):
                self._pay(params)
            result = compute()
            if self.checkpoint is not None:
                self.checkpoint.put({key: result})
        self.count([params] if len(params) else [])
        return result

    def _admitted(self, points: Iterable[Array]) -> list[Array]:
        return [point for point in map(self.space.admit, points) if point is not None]

    def count(self, points: Iterable[Array]) -> None:
        self.tried.update(point.tobytes() for point in self._admitted(points))

    def prepare(self, points: list[Array]) -> None:
        """Simulate at several points, side by side if that pays."""
        what = f"{'rows' if self.rowwise else 'means'} of {self.draws.key}"
        waiting: dict[str, Array] = {}
        for point in self._admitted(points):
            key = f"{what} at {point.tobytes().hex()}"
            stored = (
                self.checkpoint is not None and self.checkpoint.get(key) is not None
            )
            room = self.budget is None or len(self.solved) + len(waiting) < self.budget
            if room and not stored and point.tobytes() not in self.tried:
                waiting[key] = point
        solutions = self.func.simulator.solutions
        parallel = self._is_worth_dispatching(self._seconds_per_point)
        if len(waiting) < 2 or not (
            parallel or (solutions is not None and solutions.warm)
        ):
            return
        tasks = [
            (self.func, point, self.draws, self.rowwise) for point in waiting.values()
        ]
        results = parallel_map(_at_point, tasks, self.n_jobs if parallel else 1)
        for (key, point), (result, solution) in zip(
            waiting.items(), results, strict=True
        ):
            self._ready[key] = result
            self._pay(point)
            if solutions is not None:
                solutions.keep(point, solution)
            if self.checkpoint is not None:
                self.checkpoint.put({key: result})

    def _result(self, params: Array, draws: Draws | None, by_row: bool) -> Array:
        chosen = self.draws if draws is None else draws
        if (point := self.space.admit(params)) is None:
            length, width = self.func.first.shape
            return np.full((length if by_row else len(chosen), width), np.nan)
        return self.once(
            f"{'rows' if by_row else 'means'} of {chosen.key}",
            point,
            lambda: _gather(self._each(point, chosen, not by_row), by_row),
        )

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
