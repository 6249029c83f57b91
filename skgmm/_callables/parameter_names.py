"""Named parameters: one flat vector for the engine, and a dict for users' functions."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from skgmm._optimize.restriction import Restriction
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, locate
from skgmm.parameters import _Block

_ENTRY = re.compile(r"(.*)\[(\d+(?:,\d+)*)\]", re.DOTALL)


def _entry_name(key: str, cell: tuple[int, ...]) -> str:
    return f"{key}[{','.join(map(str, cell))}]" if cell else key


class ParameterNames(list[str]):
    """The parameters' names, and the entry of `start` that each belongs to."""

    def __init__(self, start: Mapping[Any, Any]) -> None:
        self.blocks = {
            key: value if isinstance(value, _Block) else _Block(value)
            for key, value in start.items()
        }
        self.parts: dict[Any, slice] = {}
        for key, block in self.blocks.items():
            first = len(self)
            self.extend(_entry_name(str(key), cell) for cell in block._cells())
            self.parts[key] = slice(first, len(self))
        for name in {name for name in self if self.count(name) > 1}:
            raise ValueError(f"`start` names {name!r} twice. Rename one of them.")

    def __reduce__(self) -> Any:
        return ParameterNames, (self.blocks,)

    def start(self) -> Array:
        blocks = self.blocks.values()
        return np.array([b.start[cell] for b in blocks for cell in b._cells()])

    def named(self, params: Array) -> dict[Any, Any]:
        """Return the parameters as users' functions get them."""
        own = params.copy()
        return {k: b._shaped(own[self.parts[k]]) for k, b in self.blocks.items()}

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.empty((2, len(self)))
        for key, block in self.blocks.items():
            lower[self.parts[key]], upper[self.parts[key]] = block._bounds()
        return lower, upper

    def sums(self) -> Restriction | None:
        """Return the restriction that each set of shares adds up to one."""
        shares = [self.parts[key] for key, b in self.blocks.items() if b._shares]
        R = np.zeros((len(shares), len(self)))
        for row, part in zip(R, shares, strict=True):
            row[part] = 1
        return Restriction(R, np.ones(len(R))) if shares else None

    def margins(self, params: Array) -> Array:
        """Return what is negative where some entry has lost its structure."""
        return np.hstack([self._margins(key, params) for key in self.blocks])

    def _margins(self, key: Any, params: Array) -> Array:
        return self.blocks[key]._margins(params[self.parts[key]])

    def broken(self, params: Array) -> list[Any]:
        """Return the entries of `start` that lack their structure at this point."""
        lower, upper = self.bounds()
        return [
            key
            for key, part in self.parts.items()
            if (self._margins(key, params) < 0).any()
            or (params < np.minimum(lower, 0))[part].any()
            or (params > upper)[part].any()
            or (self.blocks[key]._shares and abs(params[part].sum() - 1) > 1e-6)
        ]


def as_given(names: Sequence[str], params: Array) -> Any:
    """Return a copy of the parameters in the form that users' functions get."""
    return names.named(params) if isinstance(names, ParameterNames) else params.copy()


def structure_of(names: Sequence[str]) -> dict[Any, Any] | None:
    """Return a `start` that gives these names again, if functions get a dict."""
    if not isinstance(names, ParameterNames):
        return None
    return {k: b.start if type(b) is _Block else b for k, b in names.blocks.items()}


def extended(names: list[str], more: Mapping[str, float]) -> list[str]:
    """Return the names, followed by those of further single parameters."""
    if isinstance(names, ParameterNames):
        return ParameterNames(names.blocks | dict(more))
    return [*names, *more]


def entries(key: Any, names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """Return the name and the place of each entry, if `key` names a whole array."""
    if not isinstance(key, str) or key in names:
        return {}
    found = (_ENTRY.fullmatch(name) for name in names if name.startswith(f"{key}["))
    cells = {m[0]: tuple(map(int, m[2].split(","))) for m in found if m and m[1] == key}
    return {} if any(next(iter(cells.values()), ())) else cells


def locate_params(option: str, keys: Any, names: Sequence[str]) -> list[int]:
    """Return the positions of parameters. An array's name stands for its entries."""
    keys = [name for key in as_list(keys) for name in entries(key, names) or [key]]
    return locate(option, keys, names, "parameter")


def matching_params(
    option: str, keys: Any, names: Sequence[str], kind: str = "parameter"
) -> list[int]:
    """Return the positions of the names that are given, or match a pattern with a *."""
    found = []
    for key in as_list(keys):
        pattern = str(key).replace("[", "[[]")
        alike = [] if key in names else [n for n in names if fnmatchcase(n, pattern)]
        found += locate(
            option, alike or list(entries(key, names)) or [key], names, kind
        )
    return list(dict.fromkeys(found))


def by_entry(
    option: str, given: Mapping[Any, Any], names: Sequence[str]
) -> dict[Any, Any]:
    """Spell out a dict's arrays by entry. One number stands for all of an array's."""
    found: dict[Any, Any] = {}
    for key, value in given.items():
        if not (cells := entries(key, names)):
            found[key] = value
            continue
        shape = tuple(np.max(list(cells.values()), axis=0) + 1)
        array = np.asarray(value)
        array = np.full(shape, value) if not array.ndim else array
        symmetric = len(cells) < np.prod(shape)
        if array.shape != shape or (symmetric and _is_asymmetric(array)):
            raise ValueError(
                f"In `{option}`, {key!r} takes one number, or "
                f"{'a symmetric' if symmetric else 'an'} array of shape "
                f"{tuple(map(int, shape))}; got {value!r}."
            )
        for name, cell in cells.items():
            if name not in given:
                found[name] = array[cell]
    return found


def _is_asymmetric(array: Array) -> bool:
    values = array.astype(float)
    return not np.allclose(values, values.T, atol=0, equal_nan=True)
