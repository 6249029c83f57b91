"""Simulations by draws and point, in a checkpoint file or in memory."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from skgmm._optimize.resuming import Unrecorded
from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.linalg import Array

# The most bytes of simulated moments that a fit without a checkpoint holds on to.
MEMORY_BYTES = 2**25
# Keys that begin like this describe the store, and may be overwritten.
ABOUT = "sample"


def key_of(what: str, params: Array) -> str:
    return f"{what} at {params.tobytes().hex()}"


class Memory:
    """Stands in for the file of the problem that `identity` describes, until full."""

    def __init__(self, identity: Any) -> None:
        self.identity, self.room = identity, MEMORY_BYTES
        self.results: dict[str, Array] = {}

    def keys(self) -> list[str]:
        return list(self.results)

    def get(self, key: str) -> Array | None:
        return self.results.get(key)

    def put(self, results: dict[str, Array], replace: bool = True) -> None:
        for key, value in results.items():
            size = 0 if replace else value.nbytes + len(key) + 200
            if size <= self.room and (replace or key not in self.results):
                self.results[key], self.room = value, self.room - size


class Store:
    """The simulations of one problem, in the order in which they were made.

    `what` names those of the fit's own draws, at points of `size` parameters. Entries
    are only ever added, so the first so many are the same for every later reader. This
    is the `Archive` of a search.
    """

    def __init__(self, file: Checkpoint | Memory, what: str, size: int) -> None:
        self.file, self.what, self.size = file, what, size
        self.entries = self._entries()
        self.horizon, self.remark = len(self.entries), ""
        self.same_criterion, self.every_output, self.old_starts = False, False, 1
        # The points at which its values have been checked.
        self.checked: list[bytes] = []
        self._replaying = False
        self._allowed: set[str] | None = None

    def _entries(self) -> list[str]:
        keys = self.file.keys()
        return [key for key in keys if not key.startswith(ABOUT)]

    def _first(self, count: int | None) -> list[str]:
        if count is not None and count > len(self.entries):
            self.entries = self._entries()
        return self.entries[:count]

    def get(self, key: str) -> Array | None:
        hidden = self._allowed is not None and key not in self._allowed
        found = None if hidden else self.file.get(key)
        if found is None and self._replaying and not key.endswith(" at "):
            raise Unrecorded
        return found

    def add(self, key: str, value: Array) -> None:
        self.file.put({key: value}, replace=False)

    def about(self, name: str) -> Array | None:
        return self.file.get(f"{ABOUT} {name}")

    def describe(self, name: str, value: Array) -> None:
        if not np.array_equal(self.about(name), value):  # type: ignore[arg-type]
            self.file.put({f"{ABOUT} {name}": value})

    def points(self, count: int | None = None, further: bool = False) -> list[Array]:
        """Return the points of the first entries: of the fit's draws, or of others."""
        parts = (key.rpartition(" at ") for key in self._first(count))
        found = {
            text: None
            for what, _, text in parts
            if what and (what == self.what) != further and len(text) == 16 * self.size
        }
        return [np.frombuffer(bytes.fromhex(text)).copy() for text in found]

    def notes(self, prefix: str, count: int) -> list[Any]:
        return [self.note(key) for key in self._first(count) if key.startswith(prefix)]

    def note(self, key: str) -> Any:
        found = self.file.get(key)
        return None if found is None else json.loads(found.tobytes())

    def write(self, key: str, note: Any) -> None:
        text = json.dumps(note, default=lambda array: array.tolist())
        self.add(key, np.frombuffer(text.encode(), np.uint8))

    def before(self, prefix: str) -> int:
        """Return how many entries come before the first that begins like this."""
        marks = [key.startswith(prefix) for key in self.entries[: self.horizon]]
        return [*marks, True].index(True)

    @contextmanager
    def replaying(self, count: int | None = None) -> Iterator[None]:
        self._replaying = True
        self._allowed = None if count is None else set(self._first(count))
        try:
            yield
        finally:
            self._replaying, self._allowed = False, None
