"""Warnings, gathered during a computation and given once at its end."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from skgmm.exceptions import GMMWarning

_SILENT = ContextVar("silent", default=False)


class Diagnostics(list[GMMWarning]):
    """Distinct warnings, in the order in which they arose."""

    def add(self, category: type[GMMWarning], message: str) -> None:
        if all(str(note) != message for note in self):
            self.append(category(message))

    def merge(self, notes: Iterable[GMMWarning]) -> None:
        for note in notes:
            self.add(type(note), str(note))


def emit(notes: Iterable[GMMWarning], depth: int = 1) -> None:
    """Give each distinct warning, from the user's line `depth` calls above."""
    for text, category in {str(note): type(note) for note in notes}.items():
        # A new object, so that a warning raised as an error leaves no traceback
        # on the one that is stored.
        warnings.warn(category(text), stacklevel=depth + 2)


class _WhileSilent(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _SILENT.get() or category is cls


class _Silenced(Warning, metaclass=_WhileSilent):
    """As a filter's category, this matches every warning of a silent thread."""


@contextmanager
def silence() -> Iterator[None]:
    """Ignore all warnings, in this thread alone.

    `warnings.catch_warnings` would hide those of other threads too, and leaves its
    filter behind when two threads end out of order.
    """
    entry, filters = ("ignore", None, _Silenced, None, 0), warnings.filters
    token = _SILENT.set(True)
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        _SILENT.reset(token)
        with suppress(ValueError):
            filters.remove(entry)  # type: ignore[attr-defined]
