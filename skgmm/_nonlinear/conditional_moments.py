"""Conditional moments: a user's residuals times the `instruments` option."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._callables.alignment import BoundFunction, Placed
from skgmm._callables.calling import call, check_finite_moments, read_jacobian
from skgmm._data.columns import constant_name
from skgmm._data.dataset import Dataset, moment_rows
from skgmm._data.design import Design, NonFiniteError
from skgmm._data.roles import assign_roles, labels_taken, with_base_level
from skgmm._data.rows import Rows
from skgmm._gmm.basis import Basis
from skgmm._gmm.instruments import ColumnInstruments, Instruments, MatrixInstruments
from skgmm._gmm.problem import Problem
from skgmm._gmm.residuals import ResidualModel
from skgmm._gmm.settings import Settings
from skgmm._gmm.steps import take_steps
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_square_memory
from skgmm._utils.validation import locate
from skgmm.moments import OptimalInstruments


def selected_columns(instruments: Any, data: Dataset, X: Any) -> Any:
    """Return the columns that a selector chooses; any other option stays as it is."""
    if not callable(instruments) or isinstance(instruments, OptimalInstruments):
        return instruments
    value = call("instruments", instruments, X)
    keys = value if isinstance(value, list | tuple) or np.ndim(value) == 1 else ()
    is_key = [isinstance(key, str | int | np.integer | np.bool_) for key in keys]
    if len(is_key) > len(data.X.names) or not all(is_key) or keys is not value:
        return instruments
    return [
        data.X.key(data.X.names[j]) for j in data.X.locate("instruments", instruments)
    ]


def _called(func: Any, X: Any, n: int) -> Placed:
    result = BoundFunction("instruments", func, X)()
    if result.values.ndim not in (2, 3) or len(result.values) > n:
        raise ValueError(
            f"A function as `instruments` must return shape ({n}, q, m): for each row, "
            "one line per moment and one column per residual; got "
            f"{result.values.shape}."
        )
    return result


def _listed_columns(instruments: Any, data: Dataset) -> list[int]:
    if isinstance(instruments, OptimalInstruments):
        both = instruments.columns, instruments.initial
        return [j for keys in both for j in _listed_columns(keys, data)]
    if callable(instruments):
        return []
    lists = instruments.values() if isinstance(instruments, Mapping) else [instruments]
    return [j for keys in lists for j in data.X.locate("instruments", keys)]


def instrument_columns(instruments: Any, data: Dataset, X: Any) -> list[int]:
    """Return the columns of X that the `instruments` option names."""
    return _listed_columns(selected_columns(instruments, data, X), data)


def with_instrument_values(
    result: Placed, instruments: Any, data: Dataset, X: Any
) -> tuple[Array, Array]:
    """Return a result beside all that `instruments` reads, and which rows have one."""
    n, instruments = data.X.length, selected_columns(instruments, data, X)
    named = data.X.expand(_listed_columns(instruments, data))
    parts = [result.spread(n), data.X.matrix(named, checked=False)]
    if callable(func := getattr(instruments, "initial", instruments)):
        parts.append(_called(func, X, n).spread(n))
    present = result.present(n)
    return np.where(present[:, None], np.hstack(parts), np.nan), present


def _check_complete(data: Dataset, columns: list[int]) -> None:
    kept = ' missing="keep" leaves NaN to your functions, but not in `instruments`.'
    data.X.check_finite(
        data.X.expand(columns), remedy=kept * (data.spec.missing == "keep")
    )


def _listed(
    instruments: Any,
    constant: bool,
    data: Dataset,
    residuals: list[str],
    positions: Array,
    rows: Rows,
) -> Instruments:
    """Read one list of columns for all residuals, or a dict with one for each."""
    table, given = data.X, [instruments] * len(residuals)
    if isinstance(instruments, Mapping):
        places = locate("instruments", list(instruments), residuals, "residual")
        for missing in sorted(set(range(len(residuals))) - set(places)):
            raise ValueError(
                f"`instruments` has no list for the residual {residuals[missing]!r}. "
                "Give each residual one; an empty list means the constant alone."
            )
        for place, keys in zip(places, instruments.values(), strict=True):
            given[place] = keys
    lists = [
        assign_roles(table, labels_taken(data), "instruments", keys) for keys in given
    ]
    lists = lists if constant else [with_base_level(table, listed) for listed in lists]
    if not (constant or all(lists)):
        raise ValueError(
            "With instrument_constant=False every residual needs `instruments`. Add "
            "some, or keep the constant."
        )
    require_square_memory(sum(map(len, lists)) + len(lists))
    used = list(dict.fromkeys(j for columns in lists for j in columns))
    whole = np.array_equal(positions, np.arange(table.length))
    try:
        design = Design(
            [v if whole else v[positions] for v in table.views(used)], rows, constant
        )
    except NonFiniteError:
        _check_complete(data, used)
        raise
    design.materialise()
    labels = [table.names[j] for j in used]
    labels.insert(0, constant_name(labels))
    lists = [[0] * constant + [1 + used.index(j) for j in columns] for columns in lists]
    if not used and (len(residuals) > 1 or residuals[0] != "u0"):
        return ColumnInstruments(design, lists, residuals)
    names = [
        labels[j] if len(residuals) == 1 else f"{residual}:{labels[j]}"
        for residual, columns in zip(residuals, lists, strict=True)
        for j in columns
    ]
    return ColumnInstruments(design, lists, names)


@dataclass(frozen=True)
class ConditionalMoments:
    """Residuals that await instruments.

    `make(instruments, **options)` returns their model. They have `length`
    rows, which belong to the `placed` ones of the data or else to the last. `X` and `y`
    are as the user's functions get them.
    """

    make: Callable[..., ResidualModel]
    names: list[str]
    length: int
    data: Dataset
    X: Any
    y: Any
    constant: bool
    jacobian: Any
    params: list[str]
    placed: Array | None = None

    @cached_property
    def _rows(self) -> tuple[Array, Rows]:
        """The data's row behind each row of moments, and their description."""
        data, n = self.data, self.data.X.length
        index, rows = moment_rows(data, self.length, "residual_func", self.placed)
        positions = (
            np.arange(n - self.length, n) if self.placed is None else self.placed
        )
        return positions if index is None else positions[index], rows

    def _matrices(self, A: Array, names: list[str], learnt: Any = None) -> Instruments:
        return MatrixInstruments(A, self._rows[1], Basis.plain(names), learnt)

    def _from_function(self, func: Any) -> Instruments:
        n, m = self.data.X.length, len(self.names)
        result = _called(func, self.X, n)
        shape = result.values.shape[1:] + (1,) * (result.values.ndim == 2)
        if shape[1] != m or not np.isin(self._rows[0], result.positions(n)).all():
            raise ValueError(
                f"A function as `instruments` must return shape ({self.length}, q, "
                f"{m}): for each row of the residuals, one line per moment and one "
                f"column per residual; got {result.values.shape}."
            )
        A = result.spread(n)[self._rows[0]].reshape(-1, *shape)
        names = result.names or [f"m{j}" for j in range(A.shape[1])]
        check_finite_moments(
            A.sum(axis=2), names, "instruments", "for X", self.data.spec.missing
        )
        return self._matrices(A, names)

    def model(self, instruments: Any, settings: Settings, learnt: Any) -> ResidualModel:
        """Return the model; `learnt` is an earlier fit's `instruments_`, if any."""
        instruments = selected_columns(instruments, self.data, self.X)
        if isinstance(instruments, OptimalInstruments):
            return self._optimal(instruments, settings, learnt)
        if callable(instruments):
            chosen = self._from_function(instruments)
        else:
            chosen = _listed(
                instruments, self.constant, self.data, self.names, *self._rows
            )
        moments = chosen.basis.names
        derivative = read_jacobian(self.jacobian, self.X, self.y, moments, self.params)
        return self.make(chosen, derivative=derivative)

    def _optimal(
        self, optimal: OptimalInstruments, settings: Settings, learnt: Any
    ) -> ResidualModel:
        """Learn Chamberlain's (1987) instruments from a first, two-step fit."""
        if callable(self.jacobian):
            raise ValueError(
                "OptimalInstruments make their own moments. Leave `jacobian` unset."
            )
        derivative = read_jacobian(self.jacobian, self.X, self.y, [], [])
        Z = optimal._conditioning(self.data)[self._rows[0]]
        if not np.isfinite(Z).all():
            _check_complete(self.data, _listed_columns(optimal.columns, self.data))
            self.data.columns(optimal.columns)  # names the column
        if learnt is not None:
            chosen = self._matrices(learnt._matrices(Z), learnt.moment_names_, learnt)
            return self.make(chosen, derivative=derivative)
        initial = optimal.columns if optimal.initial is None else optimal.initial
        first = self.model(initial, settings, None)
        problem = Problem.of(first, settings)
        history = take_steps(problem.using(initial_weight="auto", weighting="two-step"))
        params, space = history.params, first.space
        slopes = list(
            history.g.row_derivatives(first.residuals, params, space, space.movable)
        )
        learnt = clone(optimal)
        learnt.moment_names_ = [space.names[j] for j in space.movable]
        folds = learnt._folds(first.rows, settings.covariance.serial, settings.seed)
        U = first.residuals(params)
        A = learnt._learn(Z, U, np.stack(slopes, axis=1), folds, settings.seed)
        chosen = self._matrices(A, learnt.moment_names_, learnt)
        return self.make(
            chosen, start=params, derivative=derivative, notes=history.notes
        )
