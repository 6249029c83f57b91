"""Linear equations whose columns come from a data set, by their roles."""

from functools import partial
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from skgmm._data.absorption import ACCURACY
from skgmm._data.dataset import Dataset
from skgmm._data.design import Design, NonFiniteError, some_rows, stored_precision
from skgmm._data.fixed_effects import Effects
from skgmm._data.frames import dense
from skgmm._data.roles import Roles
from skgmm._data.row_major import RowMajor
from skgmm._diagnostics.instrument_strength import FirstStages, Strength
from skgmm._gmm.instruments import ColumnInstruments
from skgmm._gmm.protocols import Regression
from skgmm._linear.batched_resamples import Batches
from skgmm._linear.equation_columns import effect_attributes, equation_columns
from skgmm._linear.linear_model import LinearModel
from skgmm._linear.reduced_form import (
    ReducedForm,
    WildResamples,
    endogenous_columns,
    strength,
)
from skgmm._utils.linalg import EPS, Array
from skgmm._utils.memory import require_memory, require_square_memory
from skgmm._utils.validation import listing


@runtime_checkable
class Equations(FirstStages, Regression, Protocol):
    """What the tools can ask of linear equations with instruments."""

    def reduced_form(self, equation: int) -> ReducedForm:
        """Return an equation's first stage."""

    def wild_resamples(self, params: Array) -> WildResamples:
        """Return the maker of wild resamples around an estimate."""

    def batches(self, params: Array) -> Batches | None:
        """Return the maker of many resamples at once, if the data suit it."""


def _views(data: Dataset, used: list[int]) -> list[Any]:
    """Return columns of X and y. Those of y come last in `used`."""
    X, y, count = data.X, data.y, len(data.X.names)
    views = X.views([j for j in used if j < count])
    return views + (
        [] if y is None else y.views([j - count for j in used if j >= count])
    )


def _check_finite(data: Dataset, used: list[int]) -> None:
    count = len(data.X.names)
    data.X.check_finite(j for j in used if j < count)
    if data.y is not None:
        data.y.check_finite(j - count for j in used if j >= count)


def _stacked(data: Dataset, used: list[int]) -> Array:
    """Return the columns as rows of one array, then a constant if effects lack it."""
    blocks = [dense(view).reshape(data.X.length, -1).T for view in _views(data, used)]
    blocks += [] if data.absorbs_constant else [np.ones((1, data.X.length))]
    return np.concatenate(blocks, dtype=float)


def absorbed_design(data: Dataset, used: list[int]) -> Design:
    """Return the columns less their fixed effects (Frisch, Waugh and Lovell)."""
    rows, absorber = data.rows, data.effects.absorber
    require_memory(
        2.0 * rows.length * len(used),
        f"Absorbing effects from {len(used):,} columns",
        "Move columns of dummies to `absorb`.",
    )
    values = _stacked(data, used)
    if data.effects.rounds or not np.isfinite(values).all():
        _check_finite(data.effects.whole, used)

    def size(A: Array) -> Array:
        weighted = A if rows.weights is None else A * rows.weights
        return np.sqrt(np.vecdot(A, weighted) / rows.n)

    some = some_rows([values.T], rows)
    precision = stored_precision([values.T], [j in data.X.rounded for j in used])
    errors = np.maximum(precision, 32 * EPS) * size(values)
    errors += ACCURACY * some.std(axis=0) * bool(absorber.others or absorber.sloped)
    values = absorber.residuals(values)
    values[size(values) <= errors] = 0
    return Design([values.T], rows, False, errors)


def _design(data: Dataset, used: list[int], shifted: bool) -> Design:
    if data.effects is not None:
        return absorbed_design(data, used)
    views = _views(data, used)
    try:
        return Design(
            views,
            data.rows,
            shifted,
            None,
            partial(RowMajor.of, data.X, used[:-1], views[-1]),
            [j in data.X.rounded for j in used],
        )
    except NonFiniteError:
        # The design's one pass over the data is the check; this finds the cause.
        _check_finite(data, used)
        raise


def with_instruments_added(model: LinearModel, columns: list[int]) -> ColumnInstruments:
    """Return the model's instruments, and the regressors of these parameters."""
    lists, names, old = [], [], iter(model.basis.names)
    for a, listed in enumerate(model.instruments.lists):
        own = [j for j in columns if model.owner[j] == a]
        lists.append([*listed, *model.columns[own]])
        names += [next(old) for _ in listed] + [model.space.names[j] for j in own]
    return ColumnInstruments(model.design, lists, names)


class EquationsModel(LinearModel):
    """One or several equations, with coefficients that map back to X's columns."""

    def __init__(self, data: Dataset, system: list[Roles]) -> None:
        self.layout = layout = equation_columns(data, system)
        self.system = system
        self.effects: Effects | None = data.effects
        require_square_memory(sum(1 + len(r.exogenous + r.instruments) for r in system))
        design = _design(data, layout.used, all(roles.intercept for roles in system))
        effects = self.effects
        absorbed = (
            (0, None) if effects is None else (effects.n_params, effects.absorber)
        )
        instruments = ColumnInstruments(design, layout.lists, layout.moments)
        super().__init__(instruments, layout.equations, layout.params, *absorbed)

    def equation_names(self) -> list[str]:
        return [roles.name for roles in self.system]

    def endogenous(self, equation: int) -> list[int]:
        return endogenous_columns(self, equation)

    def reduced_form(self, equation: int) -> ReducedForm:
        return ReducedForm(self, equation)

    def strength(self, equation: int, tangent: Array | None) -> Strength | None:
        return strength(self, equation, tangent)

    def taking_as_exogenous(self, columns: list[int]) -> Self:
        return self.with_instruments(with_instruments_added(self, columns))

    def wild_resamples(self, params: Array) -> WildResamples:
        return WildResamples(self, params)

    def batches(self, params: Array) -> Batches | None:
        suits = self.effects is None and Batches.suit(self)
        return Batches(self, params) if suits else None

    def why_constant(self, column: int) -> str:
        if self.effects is None or self.design.norms[self.columns[column]]:
            return super().why_constant(column)
        return f"absorbed by the fixed effects {listing(self.effects.names)}"

    def conventions(self) -> dict[str, str]:
        return self.layout.conventions(self.effects)

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        layout, effects = self.layout, self.effects
        found = layout.attributes(params) | {"_outcome_": self._outcome(params)}
        if effects is None:
            return found
        A = self.slopes(params[:, None])[:, :, 0]
        A[self.targets, np.arange(self.n_equations)] += 1
        values = effects.solve(_stacked(effects.whole, layout.used).T @ A[1:])
        return found | effect_attributes(effects, values, layout.single)

    def _outcome(self, params: Array) -> dict[str, Array]:
        """Return the outcomes' means, and the mean squares that make an R²."""
        design, targets = self.design, self.targets
        left = self.coefficients(params).T.dot(design.factor.T)
        found = {"residual": np.vecdot(left, left)}
        if self.effects is None:
            own = design.raw_factor.T.take(targets, axis=0)
            mean, rest = own[:, 0] / design.factor[0, 0], own[:, 1:]
            return found | {"mean": mean, "total": np.vecdot(rest, rest)}
        whole, kept = self.effects.whole, self.effects.kept
        views = [_views(whole, [roles.y])[0] for roles in self.system]
        Y = np.array([dense(view).ravel()[kept] for view in views], float)
        mean = np.average(Y, 1, self.rows.weights)
        total = np.average(np.square(Y - mean[:, None]), 1, self.rows.weights)
        within = np.square(design.norms[targets])
        return found | {"mean": mean, "total": total, "within": within}
