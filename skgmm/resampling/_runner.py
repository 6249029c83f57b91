"""Runs seeded replications in batches, with progress, checkpoints and retries."""

import json
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.parallel import check_n_jobs, n_workers, parallel_map, progress_bar
from skgmm._utils.threads import one_thread
from skgmm._utils.validation import check_auto_flag
from skgmm._utils.warnings import Diagnostics, silence
from skgmm.exceptions import ReplicationWarning

# Long enough to hide the cost of dispatch, and little to lose when killed.
BATCH_SECONDS = 0.5
RETRIES = 3

# A record is JSON data: lists of floats, or a string that says why there are none.
Replicate = Callable[[list[np.random.Generator]], list[Any]]


def attempt(compute: Callable[..., Any], *args: Any) -> Any:
    """Return a replication's result, or the reason that it failed."""
    try:
        return compute(*args)
    except MemoryError:
        raise  # it says nothing of the replication, which a resumed run repeats
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def count_failures(
    failures: dict[int, str], total: int, what: str, notes: Diagnostics
) -> list[str]:
    """Warn of failed replications, and return their commonest reasons."""
    reasons = [
        f"{count} x {reason}"
        for reason, count in Counter(failures.values()).most_common(3)
    ]
    if failures:
        notes.add(
            ReplicationWarning,
            f"{len(failures)} of {total} {what} failed and are left out, which can "
            f"bias the rest. See `failures`. The commonest reason: {reasons[0]}",
        )
    return reasons


@dataclass
class _Work:
    """Replications come in fixed units, so that batching cannot change a result."""

    replicate: Replicate
    seed: int
    total: int
    unit: int

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Silence warnings, and hold BLAS to one thread unless `replicate` does."""
        # Threads would oversubscribe the workers, and change sums in their last digit.
        own = getattr(self.replicate, "threaded", False)
        with nullcontext() if own else one_thread(), silence():
            yield

    def indices(self, unit: int) -> range:
        return range(unit * self.unit, min((unit + 1) * self.unit, self.total))

    def key(self, unit: int) -> str:
        return f"replications {self.indices(unit).start}-{self.indices(unit).stop}"

    def __call__(self, units: list[int]) -> dict[int, list[Any]]:
        def generators(unit: int) -> list[np.random.Generator]:
            seeds = (
                np.random.SeedSequence(self.seed, spawn_key=(i,))
                for i in self.indices(unit)
            )
            return [np.random.Generator(np.random.PCG64(seed)) for seed in seeds]

        with self.quietly():
            return {unit: self.replicate(generators(unit)) for unit in units}


def _numbers(record: Any) -> list[float]:
    if isinstance(record, dict):
        record = list(record.values())
    if isinstance(record, list):
        return [number for item in record for number in _numbers(item)]
    return [] if isinstance(record, str) else [record]


def _lost_worker(error: BaseException) -> bool:
    names = ("KilledWorker", "CommClosedError", "FutureCancelledError")
    return (
        isinstance(error, BrokenExecutor | CancelledError)
        or type(error).__name__ in names
    )


@dataclass
class Runner:
    label: str
    seed: int
    n_jobs: int | None
    progress: Any
    checkpoint: Checkpoint | None

    def run(self, replicate: Replicate, total: int, unit: int = 1) -> list[Any]:
        check_n_jobs(self.n_jobs)
        shown = check_auto_flag("progress", self.progress, True)
        # None lets tqdm hide the bar where no terminal or notebook shows it.
        automatic = isinstance(self.progress, str)
        self._bar = progress_bar(
            total=total,
            desc=self.label,
            disable=None if automatic else not shown,
            delay=2 * automatic,
        )
        self._work = _Work(replicate, self.seed, total, unit)
        self._done, self._succeeded = dict[int, list[Any]](), False
        units = range(-(-total // unit))
        # Held here too, so that the limit is not lifted between units.
        with self._bar, self._work.quietly():
            begun = time.perf_counter()
            first = self._work([0])
            seconds = time.perf_counter() - begun
            self._resume(first[0], units)
            self._keep({} if 0 in self._done else first)
            self._finish(units, seconds)
        return [record for u in units for record in self._done[u]]

    def _resume(self, first: list[Any], units: range) -> None:
        if self.checkpoint is None:
            return
        sample = np.array(_numbers(first[0]), dtype=float)
        self.checkpoint.verify(
            "sample", sample, "its first replication gives other numbers"
        )
        # Another release may have stored the replications in other units.
        records: dict[int, Any] = {}
        for key, value in self.checkpoint.items().items():
            span, text = re.fullmatch(r"replications (\d+)-\d+", key), value.tobytes()
            # Files of the first release can hold a shortage of memory as a result.
            if span and b"MemoryError: " not in text:
                records.update(enumerate(json.loads(text), int(span[1])))
        for unit in units:
            if all(i in records for i in self._work.indices(unit)):
                self._done[unit] = [records[i] for i in self._work.indices(unit)]
                self._bar.update(len(self._done[unit]))

    def _keep(self, results: dict[int, list[Any]]) -> None:
        # Failures alone, as from a misspelt name, must not tie the file to this run.
        self._succeeded = self._succeeded or any(
            _numbers(record) for records in results.values() for record in records
        )
        if self.checkpoint is not None and results and self._succeeded:
            encoded = {
                self._work.key(u): json.dumps(r).encode() for u, r in results.items()
            }
            self.checkpoint.put(
                {k: np.frombuffer(v, np.uint8) for k, v in encoded.items()}
            )
        self._done |= results
        self._bar.update(sum(map(len, results.values())))

    def _in_turn(self, units: list[int]) -> None:
        pending: dict[int, list[Any]] = {}
        saved = time.perf_counter()
        try:
            for unit in units:
                pending |= self._work([unit])
                if time.perf_counter() - saved > BATCH_SECONDS / 5:
                    ready, pending, saved = pending, {}, time.perf_counter()
                    self._keep(ready)
        finally:
            self._keep(pending)

    def _finish(self, units: range, seconds: float) -> None:
        workers, failures = n_workers(self.n_jobs), 0
        if workers > 1 and seconds < BATCH_SECONDS:
            # The first unit also paid for warming up, so time another.
            second = [u for u in units if u not in self._done][:1]
            begun = time.perf_counter()
            results = self._work(second)
            seconds = time.perf_counter() - begun
            self._keep(results)
        while left := [unit for unit in units if unit not in self._done]:
            if workers == 1:
                self._in_turn(left)
                continue
            size = max(
                1,
                min(
                    int(BATCH_SECONDS / max(seconds, 1e-6)), len(left) // (4 * workers)
                ),
            )
            tasks = [(left[i : i + size],) for i in range(0, len(left), size)]
            before = len(self._done)
            try:
                for results in parallel_map(self._work, tasks, self.n_jobs):
                    self._keep(results)
            except BaseException as error:
                failures = 1 if len(self._done) > before else failures + 1
                if not _lost_worker(error) or failures > RETRIES:
                    raise
