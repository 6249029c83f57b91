"""Frozen values that are quick to make."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """Make a dataclass that mypy keeps frozen, for the values that every fit makes.

    Python's own `frozen=True` would triple the cost of making one.
    """
    return dataclass(eq=False)(cls)
