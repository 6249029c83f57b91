"""The parameters of a model that the user gives as a function."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skgmm._callables.calling import call
from skgmm._callables.parameter_names import entries, extended
from skgmm._callables.parameter_options import (
    ParameterSpec,
    entered,
    read_params,
    read_space,
    read_start,
)
from skgmm._data.columns import constant_name
from skgmm._data.dataset import Dataset
from skgmm._data.design import Design
from skgmm._optimize.space import ParameterSpace
from skgmm._utils.linalg import Array, independent_columns, left_inverse
from skgmm._utils.memory import require_square_memory


@dataclass(frozen=True)
class Learnt:
    """What new data keep of a fit: its parameters, and any `instruments_`."""

    names: list[str]
    params: Array
    instruments: Any


def least_squares_start(data: Dataset) -> tuple[list[str], Array]:
    """Return the names and least-squares values of the default linear models."""
    if data.y is None or data.y.width > 1:
        raise ValueError("The default linear model takes a y of one column.")
    require_square_memory(len(data.features))
    X, names = data.columns()
    design = Design([*X.T, data.y.matrix([0])[:, 0]], data.rows, shifted=True)
    R = design.raw_factor
    kept = independent_columns(R[:, :-1], design.tolerance).kept
    values = np.zeros(len(names) + 1)
    values[kept] = left_inverse(R[:, kept]) @ R[:, -1]
    return [constant_name(names), *names], values


def near_start(space: ParameterSpace, start: Array) -> Array:
    """Move off the start, where a parameter of zero would hide the column it scales."""
    step = 1e-3 * np.minimum(np.abs(start) + (start == 0), space.upper - space.lower)
    step = np.where(start + step < space.upper, step, -step)
    found = (space.admit(start + share * step) for share in (1, -1, 1e-3, -1e-3))
    return next((point for point in found if point is not None), start)


def read_parameters(
    spec: ParameterSpec,
    X: Any,
    learnt: Learnt | None,
    default: tuple[list[str], Array] | None = None,
) -> tuple[ParameterSpace, Array]:
    """Return the parameter space, and a first point that meets its restrictions.

    On new data, a fitted estimator starts from its estimate.
    """
    given, bounds, calibration = spec.start, spec.bounds, spec.calibration
    if learnt is None and callable(given):
        given = call("start", given, X)
    if learnt is not None:
        names, start = learnt.names, learnt.params
    elif default is None:
        names, start = read_start(given, spec.named)
    elif spec.named:
        raise ValueError("`named_params` needs a function of your own. Leave it unset.")
    elif given is None:
        names, start = default
        box = read_space(names, np.full(len(names), np.nan), bounds, None)
        start = np.clip(start, box.lower, box.upper)
    else:
        names, start = default[0], read_params("start", given, *default)
    if calibration is not None:
        # Those that `start` does not name come after its own.
        more = {name: 0.0 for name in calibration.names if name not in names}
        for name in filter(partial(entries, names=names), more):
            raise ValueError(
                f"`calibrated` takes single entries, and {name!r} is an array. Name "
                f"each, such as {next(iter(entries(name, names)))!r}."
            )
        names = extended(names, more)
        columns = [names.index(name) for name in calibration.names]
        start = np.append(start, np.zeros(len(names) - len(start)))
        start[columns] = calibration.values
        if isinstance(bounds, list | tuple) and len(bounds) >= len(names) - len(
            columns
        ):
            bounds = [*bounds, *[None] * (len(names) - len(bounds))]
    space = read_space(names, start, bounds, spec.restrictions)
    return entered(replace(space, calibration=calibration), start, spec.costly)
