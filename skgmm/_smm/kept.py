"""A solution that is kept while its solver goes on, and perhaps overwrites it."""

import io
import pickle
import zlib
from contextlib import suppress
from inspect import isfunction
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

PLAIN = (str, bytes, int, float, bool, type(None), tuple, list, dict, np.ndarray)


class Lost(Exception):
    """A solution is no longer what it was."""


class _Sink:
    """Takes the checksum of all that is written, and keeps it if it is short."""

    def __init__(self, limit: int) -> None:
        self.parts: list[bytes] = []
        self.room, self.checksum = limit, 0

    def write(self, data: Any) -> None:
        view = pickle.PickleBuffer(data).raw()
        self.room -= view.nbytes
        self.checksum = zlib.crc32(view, self.checksum)
        if self.room >= 0:
            self.parts.append(bytes(view))


class _Freezer(pickle.Pickler):
    """Refers to code, and to the `opaque` objects that cannot be copied."""

    def __init__(self, sink: _Sink) -> None:
        super().__init__(sink, protocol=5)
        self.named: list[Any] = []
        self.opaque: list[Any] = []

    def persistent_id(self, value: Any) -> Any:
        if type(value) in PLAIN or isinstance(value, pickle.PickleBuffer):
            return None
        if any(value is part for part in self.opaque):
            return -1
        closes = isinstance(value, FunctionType) and bool(
            # NumPy rebuilds every array with a function whose default is None.
            value.__closure__ or any(d is not None for d in value.__defaults__ or ())
        )
        code = isinstance(value, type | FunctionType | ModuleType)
        if (code and not closes) or type(value) is object:
            self.named.append(value)
            return len(self.named) - 1
        with suppress(Exception):
            value.__reduce_ex__(5)
            return None
        self.opaque.append(value)
        # What it shows of its state goes into the checksum.
        if closes:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return [cells, value.__defaults__]
        return [getattr(value, "__dict__", None)]


def _hides(part: Any) -> bool:
    return not (hasattr(part, "__dict__") or type(part).__module__ == "_thread")


class Kept:
    """One solution. Once sealed, a small one is bytes, and any other has a checksum."""

    def __init__(self, solution: Any, defined: bool = True) -> None:
        self.defined = defined
        self.live: list[Any] = [solution]
        self.data: bytes | None = None
        self.checksum: int | None = None
        self.named: list[Any] = []
        # The parts whose state nothing shows, such as handles of compiled code.
        self.hidden: list[Any] = []
        # Whether it can be sent to another process.
        self.sealed = self.portable = False
        # Whether the solver has failed since, perhaps in this very memory.
        self.doubted = False

    def seal(self, limit: int) -> "Kept":
        """Record the solution as it is now, as a copy if that fits in `limit` bytes."""
        if self.sealed:
            return self
        self.sealed, sink = True, _Sink(limit)
        freezer = _Freezer(sink)
        with suppress(Exception):  # without a checksum it counts as lost
            freezer.dump(self.live[0])
            self.checksum = sink.checksum
            parts = [p for p in freezer.opaque if not isfunction(p)]
            self.hidden, self.portable = list(filter(_hides, parts)), not parts
            if sink.room >= 0 and not freezer.opaque:
                self.named = freezer.named
                self._thaw(data := b"".join(sink.parts))
                self.data, self.live = data, []
        return self

    def shares_hidden(self, other: "Kept") -> bool:
        return any(own is theirs for own in self.hidden for theirs in other.hidden)

    def _thaw(self, data: bytes) -> Any:
        reader = pickle.Unpickler(io.BytesIO(data))
        reader.persistent_load = self.named.__getitem__  # type: ignore[method-assign]
        return reader.load()

    def open(self) -> Any:
        """Return the solution as it was sealed, or raise `Lost`."""
        if self.data is not None:
            return self._thaw(self.data)
        if self.sealed and (
            self.checksum is None or Kept(*self.live).seal(0).checksum != self.checksum
        ):
            raise Lost
        return self.live[0]
