"""Starting values, bounds and restrictions, as the optimisers take them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skgmm._callables.expressions import parse_equations
from skgmm._callables.parameter_names import ParameterNames, by_entry, entries
from skgmm._callables.transformations import (
    VectorValued,
    as_texts,
    linear_form,
    stacked,
)
from skgmm._data.matching import axis_labels, by_labels
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.space import Calibration, FreeParameters, ParameterSpace
from skgmm._optimize.walls import admissible_point
from skgmm._utils.linalg import Array
from skgmm._utils.spelling import Spellings
from skgmm._utils.validation import as_list, describe_point, locate
from skgmm.parameters import _Block


class ParameterSpec(NamedTuple):
    """What the options say of the parameters, whose names only a model knows."""

    start: Any = None
    bounds: Any = None
    restrictions: Any = None
    calibration: Calibration | None = None
    jacobian: Any = None
    named: bool = False
    costly: bool = False


def _named(value: Any) -> Any:
    """Read a pandas Series as the dict that it is."""
    return value.to_dict() if hasattr(value, "iloc") and value.ndim == 1 else value


def _numbers(option: str, value: Any) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"`{option}` must hold finite numbers; got {value!r}.")
    return array


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(np.ndim(value))


def read_start(start: Any, as_dict: bool = False) -> tuple[list[str], Array]:
    """Return the names and values; `ParameterNames` if functions get a dict."""
    if start is None:
        raise ValueError(
            "`start` is needed with your own function: give a dict from parameter "
            "names to starting values, such as start={'beta': 1.0}."
        )
    start = _named(start)
    named = isinstance(start, Mapping)
    if named and start and (as_dict or any(map(_is_array, start.values()))):
        return (names := ParameterNames(start)), names.start()
    structured = isinstance(start, _Block)
    if as_dict or structured:
        raise ValueError(
            f"{type(start).__name__ if structured else '`named_params`'} needs `start` "
            f"as a dict from names to values, such as {{'theta': {start!r}}}."
        )
    values = np.atleast_1d(_numbers("start", list(start.values()) if named else start))
    if values.ndim != 1 or not len(values):
        raise ValueError(f"`start` must hold one number per parameter; got {start!r}.")
    numbered = [f"param{j}" for j in range(len(values))]
    return [str(name) for name in start] if named else numbered, values


def read_params(
    option: str, params: Any, names: list[str], base: Array | None = None
) -> Array:
    """Read a full vector, or a dict that changes some entries of `base`."""
    params = _named(params)
    if isinstance(params, Mapping):
        params = by_entry(option, params, names)
        values = np.full(len(names), np.nan) if base is None else base.copy()
        values[locate(option, list(params), names, "parameter")] = _numbers(
            option, list(params.values())
        )
    else:
        values = np.atleast_1d(_numbers(option, params))
    if values.shape != (len(names),) or np.isnan(values).any():
        raise ValueError(
            f"`{option}` must give {len(names)} numbers, for {names}; got {params!r}."
        )
    if isinstance(names, ParameterNames) and (broken := names.broken(values)):
        key = broken[0]
        raise ValueError(
            f"In `{option}`, {key!r} must stay a {type(names.blocks[key]).__name__}; "
            f"got {names.named(values)[key].tolist()}. Give all its entries."
        )
    return values


def _bounds_by_entry(bounds: Mapping[Any, Any], names: list[str]) -> dict[Any, Any]:
    """Spell out the pair of a whole array, whose ends are numbers, None or arrays."""
    found: dict[Any, Any] = {}
    for key, pair in bounds.items():
        if entries(key, names) and pair is not None:
            if len(ends := as_list(pair)) != 2:
                raise ValueError(
                    f"The `bounds` of {key!r} must be one pair (lower, upper), each a "
                    f"number, None or an array like it; got {pair!r}."
                )
            if np.shape(ends[0]) == np.shape(ends[1]) == (2,):
                raise ValueError(
                    f"The `bounds` of {key!r} could be a pair for each entry, or all "
                    f"lower and all upper limits. Give those of '{key}[0]' and "
                    f"'{key}[1]' by name."
                )
            low, high = (by_entry("bounds", {key: end}, names) for end in ends)
            found |= {name: (low[name], high[name]) for name in low}
    return found | {k: pair for k, pair in bounds.items() if not entries(k, names)}


def _read_bounds(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    pairs: list[Any] = [None] * len(names)
    if hasattr(bounds, "iloc"):
        listed = bounds.to_numpy().tolist()
        rows = axis_labels(bounds)[0]
        bounds = listed if rows is None else dict(zip(rows, listed, strict=True))
    if isinstance(bounds, Mapping):
        bounds = _bounds_by_entry(bounds, names)
        for j, pair in zip(
            locate("bounds", list(bounds), names, "parameter"),
            bounds.values(),
            strict=True,
        ):
            pairs[j] = pair
    elif hasattr(bounds, "lb"):
        pairs = list(
            zip(
                *np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(len(names)))[:2],
                strict=True,
            )
        )
    elif bounds is not None:
        pairs = list(bounds) if np.iterable(bounds) else []
    pairs = [(None, None) if pair is None else pair for pair in pairs]
    if len(pairs) != len(names) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(
            f"`bounds` must be a dict of (lower, upper) pairs, or one pair for each of "
            f"the {len(names)} parameters; got {bounds!r}."
        )
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], dtype=float)
    upper = np.array(
        [np.inf if high is None else high for _, high in pairs], dtype=float
    )
    for j in np.flatnonzero(~(lower < upper)).tolist():
        raise ValueError(
            f"The `bounds` of {names[j]!r} must have lower < upper; got "
            f"{tuple(pairs[j])}. To fix a parameter, use `restrictions`."
        )
    return lower, upper


def _by_names(option: str, R: Any, r: Any, names: list[str]) -> tuple[Array, Array]:
    """Read (R, r). Labelled columns of R name parameters, and the others get zeros."""
    *rows, columns = axis_labels(R) or [None]
    if rows and rows[0] is not None:
        r = by_labels(option, r, (rows[0], "restriction"))
    given = list(R.values()) if isinstance(R, Mapping) else R
    matrix = np.atleast_2d(_numbers(option, given))
    if columns is not None:
        values = (
            matrix.reshape(len(columns), -1).T if isinstance(R, Mapping) else matrix
        )
        matrix = np.zeros((len(values), len(names)))
        matrix[:, locate(option, columns, names, "parameter")] = values
    return matrix, _numbers(option, r)


def _from_text(
    option: str, texts: list[str], names: list[str], linear_for: str
) -> Restriction:
    spellings = Spellings(names)
    gaps = [gap for text in texts for gap in parse_equations(option, text, spellings)]
    if (rows := linear_form(option, gaps, len(names))) is not None:
        return Restriction(rows[:, :-1], 0.0 - rows[:, -1])
    if linear_for:
        text = next(gap.text for gap in gaps if gap.coefficients(len(names)) is None)
        raise ValueError(
            f"{linear_for} takes linear `{option}`, and {text!r} is not linear. Write "
            "a ratio such as 'a / b = 2' as 'a = 2*b'. wald_test and distance_test "
            "can test any."
        )
    return Restriction(func=stacked(gaps))


def read_restrictions(
    restrictions: Any,
    names: list[str],
    option: str = "restrictions",
    linear_for: str = "",
) -> Restriction | None:
    """Read any form of them. `linear_for` names what refuses nonlinear text."""
    if (texts := as_texts(restrictions)) is not None:
        return _from_text(option, texts, names, linear_for) if texts else None
    restrictions = _named(restrictions)
    if restrictions is None or (isinstance(restrictions, Mapping) and not restrictions):
        return None
    if callable(restrictions):
        return Restriction(func=VectorValued(option, restrictions, names))
    if isinstance(restrictions, Mapping):
        restrictions = by_entry(option, restrictions, names)
        rows = locate(option, list(restrictions), names, "parameter")
        values = _numbers(option, list(restrictions.values()))
        return Restriction.fixing(len(names), rows, values)
    pair = isinstance(restrictions, tuple | list) and len(restrictions) == 2
    if not pair or any(as_texts(part) for part in restrictions):
        raise ValueError(
            f"`{option}` must be text such as 'a = 2*b' or a list of such, a dict from "
            "names to values, a pair (R, r) for R @ params = r, or a function that is "
            f"zero under them; got {restrictions!r}."
        )
    R, r = _by_names(option, restrictions[0], restrictions[1], names)
    if R.ndim != 2 or R.shape[1] != len(names) or r.size not in (1, len(R)):
        raise ValueError(
            f"In `{option}`, R must have one column for each of the {len(names)} "
            f"parameters {names}, and r one entry per row of R; got shapes {R.shape} "
            f"and {r.shape}."
        )
    return Restriction(R, np.broadcast_to(r.ravel(), len(R)))


def read_calibrated(calibrated: Any) -> Calibration | None:
    """Read {name: (value, std_error)}, or the `Estimates` of an earlier fit."""
    if calibrated is None or (isinstance(calibrated, Mapping) and not calibrated):
        return None
    if hasattr(calibrated, "estimate") and hasattr(calibrated, "cov"):
        values, cov = (
            _numbers("calibrated", v) for v in (calibrated.estimate, calibrated.cov)
        )
        return Calibration(list(calibrated.index), values, cov)
    pairs: Any = calibrated.values() if isinstance(calibrated, Mapping) else [None]
    if any(np.shape(pair) != (2,) or pair[1] < 0 for pair in pairs):
        raise ValueError(
            "`calibrated` must be a dict such as {'r': (0.03, 0.002)}, with a value "
            f"and its standard error, or an Estimates object; got {calibrated!r}. For "
            "a value that is known exactly, use `restrictions`."
        )
    values, errors = _numbers("calibrated", list(pairs)).T
    return Calibration([str(name) for name in calibrated], values, np.diag(errors**2))


def read_space(
    names: list[str], start: Array, bounds: Any, restrictions: Any
) -> ParameterSpace:
    lower, upper = _read_bounds(bounds, names)
    outside = np.flatnonzero((start < lower) | (start > upper))
    if len(outside):
        where = describe_point([names[j] for j in outside], start[outside])
        raise ValueError(
            f"`start` lies outside `bounds`, at {where}. Move one of them."
        )
    space = ParameterSpace(names, lower, upper, read_restrictions(restrictions, names))
    return _structured(space, names) if isinstance(names, ParameterNames) else space


def entered(
    space: ParameterSpace, start: Array, costly: bool = False
) -> tuple[ParameterSpace, Array]:
    """Return the space as functions need it, and an admissible point near `start`."""
    space = space.enforced(start, costly)
    start = FreeParameters(space, start).origin
    if not space.contains(start := admissible_point(space, start)):
        raise ValueError(
            "The `restrictions` take the start outside `bounds`, or break its "
            f"structure, at {describe_point(space.names, start)}. Give a `start` that "
            "meets them all."
        )
    return space, start


def _structured(space: ParameterSpace, names: ParameterNames) -> ParameterSpace:
    """Add what the structure of each entry asks for."""
    if (sums := names.sums()) is not None:
        space = space.restricted(sums)
    lower, upper = names.bounds()
    # A share may be fixed at zero, though no search goes there.
    held = np.setdiff1d(np.arange(len(names)), space.varying)
    lower[held] = np.minimum(lower[held], 0)
    return replace(
        space,
        lower=np.maximum(space.lower, lower),
        upper=np.minimum(space.upper, upper),
        margins=names.margins if names.margins(names.start()).size else None,
    )
