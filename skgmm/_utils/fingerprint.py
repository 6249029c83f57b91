"""A digest of functions with the constants that they reach.

It can miss a change, and can change for no reason that matters. So it only decides
how closely the functions' results are checked.
"""

import dis
import hashlib
import sys
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

# How far to follow references, and the most objects or items that are read.
DEEPEST, WIDEST = 7, 1000


def _is_library(module: Any) -> bool:
    """Tell whether code is installed, and so not what the user is editing."""
    name = str(module).split(".")[0]
    path = str(getattr(sys.modules.get(name), "__file__", ""))
    return name in ("skgmm", *sys.stdlib_module_names) or "-packages" in path


@lru_cache(1024)
def _names(code: CodeType, *operations: str) -> tuple[str, ...]:
    """Return the names that some operations take, in inner functions too."""
    steps = dis.get_instructions(code)
    found = [step.argval for step in steps if step.opname in operations]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            found += _names(constant, *operations)
    return tuple(dict.fromkeys(found))


def _of_function(func: FunctionType) -> list[Any]:
    code = func.__code__
    parts: list[Any] = [code, func.__defaults__, func.__kwdefaults__]
    # What a function assigns is its state, such as a count of its calls.
    written = _names(code, "STORE_DEREF", "STORE_GLOBAL")
    cells = zip(code.co_freevars, func.__closure__ or (), strict=True)
    parts += [_Cell(cell) for name, cell in cells if name not in written]
    for name in _names(code, "LOAD_GLOBAL"):
        value = None if name in written else func.__globals__.get(name)
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            parts += map(vars(value).get, _names(code, "LOAD_ATTR", "LOAD_METHOD"))
        parts.append(value)
    return parts


class _Cell:
    def __init__(self, cell: Any) -> None:
        try:
            self.value = cell.cell_contents
        except ValueError:  # not yet assigned
            self.value = None


def _parts(value: Any, strict: bool) -> list[Any]:
    """Return what an object refers to. Unless `strict`, leave out likely tallies."""
    if isinstance(value, _Cell):
        return [value.value]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, list):
        # A list that gathers calls would change with every fit.
        return [v for v in value[:WIDEST] if strict or type(v) is float]
    if isinstance(value, ModuleType):
        return []
    own = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    if inner := own.get("py_func") or own.get("__wrapped__"):  # compiled or decorated
        return [inner, *(_of_function(value) if _is_own_function(value) else ())]
    if isinstance(value, FunctionType):
        return _of_function(value) if _is_own_function(value) else [value.__name__]
    kind = value if isinstance(value, type) else type(value)
    if not isinstance(value, dict) and _is_library(kind.__module__):
        # These hold what the user gave them.
        holder = kind is SimpleNamespace or (kind is not value and hasattr(kind, "fit"))
        own = own if holder else {}
    items = [v for k, v in own.items() if isinstance(k, str) and k[:2] != "__"]
    items = [v for v in items if strict or not isinstance(v, int | None)]
    return [*items, own.get("__call__"), *([] if kind is value else [kind])]


def _is_own_function(value: Any) -> bool:
    return isinstance(value, FunctionType) and not _is_library(value.__module__)


def fingerprint(*values: Any, strict: bool = False) -> bytes:
    """Digest code, defaults, closures, globals and attributes, as far as they show."""
    digest, seen = hashlib.sha256(), list[Any]()

    def visit(value: Any, depth: int) -> None:
        if isinstance(value, str | bytes | int | float | complex | np.generic):
            digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray):
            if not value.dtype.hasobject:
                digest.update(value.tobytes())
        elif value is not None and depth < DEEPEST and len(seen) < WIDEST:
            if any(value is other for other in seen):
                return
            # Whether equal constants are one object depends on how code was loaded.
            if not isinstance(value, tuple | CodeType):
                seen.append(value)
            for part in _parts(value, strict)[:WIDEST]:
                visit(part, depth + (not isinstance(value, _Cell | CodeType)))

    for value in values:
        visit(value, 0)
    return digest.digest()
