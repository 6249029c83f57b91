"""Checks of single arguments, and the wording that messages share."""

import difflib
import importlib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skgmm._utils.spelling import Spellings

# What may be named after a formula's terms, and so can be found as those were typed.
TERMS = ("parameter", "moment", "row")


def listing(names: Iterable[Any], limit: int = 12) -> str:
    """Quote names for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def describe_point(names: Sequence[str], params: Iterable[float]) -> str:
    return ", ".join(f"{n}={v:.6g}" for n, v in zip(names, params, strict=True))


def suggest(value: Any, valid: Iterable[str]) -> str:
    """Offer the valid name nearest to a misspelt one."""
    lowered = {name.lower(): name for name in valid}
    near = difflib.get_close_matches(str(value).lower(), lowered, n=1, cutoff=0.5)
    return f" Did you mean {lowered[near[0]]!r}?" if near else ""


def choose(option: str, value: Any, valid: Iterable[str], other: str = "") -> str:
    """Return the entry of `valid` that `value` spells, whatever its case."""
    if type(value) is str and value in valid:
        return value
    valid = list(valid)
    if isinstance(value, str):
        spelt = value.strip().lower().replace("_", "-")
        if spelt in valid:
            return spelt
    also = f", or {other}" if other else ""
    raise ValueError(
        f"`{option}` must be one of {listing(valid, 20)}{also}; got {value!r}."
        + suggest(value, valid)
    )


def is_integer(value: Any) -> bool:
    return type(value) is int or (
        isinstance(value, int | np.integer) and not isinstance(value, bool)
    )


def check_count(option: str, value: Any, minimum: int = 1) -> int:
    if not is_integer(value) or value < minimum:
        raise ValueError(
            f"`{option}` must be an integer of at least {minimum}; got {value!r}."
        )
    return int(value)


def check_number(option: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= float(value) < np.inf):
        raise ValueError(
            f"`{option}` must be a finite number of at least 0; got {value!r}."
        )
    return float(value)


def check_flag(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{option}` must be True or False; got {value!r}.")
    return bool(value)


def check_auto_flag(option: str, value: Any, auto: bool) -> bool:
    """Resolve an option that is True, False or "auto"."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    choose(option, value, ["auto"], "True or False")
    return auto


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(
            f"`level` must lie between 0 and 1, such as 0.95; got {level!r}."
        )
    return float(level)


def as_list(value: Any) -> list[Any]:
    """Read None as no entries and a single name or index as one."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _position(option: str, key: str, names: Sequence[str], kind: str, hint: str) -> int:
    if key in names:
        return names.index(key)
    if kind in TERMS:
        spellings = Spellings(names)
        if len(found := spellings.find(key)) == 1:
            return found[0]
        alike = listing(names[j] for j in found)
        near = f" Write one of {alike}." if found else spellings.suggest(key)
    else:
        near = suggest(key, names)
    raise ValueError(
        f"`{option}` names {key!r}, which is not among the {kind}s "
        f"({listing(names)}).{hint or near}"
    )


def locate(
    option: str,
    keys: Any,
    names: Sequence[str],
    kind: str,
    hint: str = "",
    n_numbered: int | None = None,
) -> list[int]:
    """Return the positions of names, or of indices among the first `n_numbered`."""
    found: list[int] = []
    size = len(names) if n_numbered is None else n_numbered
    for key in as_list(keys):
        if isinstance(key, str):
            position = _position(option, str(key), names, kind, hint)
        elif is_integer(key) and -size <= key < size:
            position = int(key) % size
        else:
            shown = repr(key) if np.ndim(key) == 0 else f"a {type(key).__name__}"
            count = f"n_features={size}" if kind == "column" else size
            raise ValueError(
                f"`{option}` must hold names or indices of {kind}s ({count} in "
                f"all); got {shown}."
            )
        if position in found:
            raise ValueError(
                f"`{option}` lists the {kind} {names[position]!r} twice. List each "
                f"{kind} once, by name or index; pass no data or mask here."
            )
        found.append(position)
    return found


def optional_import(module: str, purpose: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}. Install it, or skgmm's extra "
            f'"{extra}": pip install ".[{extra}]" in the source folder '
            f"(skgmm[{extra}])."
        ) from error


def seed_from(random_state: Any) -> int:
    """Reduce any of the usual `random_state` values to one integer."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**62))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**62))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**62, dtype=np.int64))
    return check_count("random_state", random_state, 0)
