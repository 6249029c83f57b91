"""Linear equations whose columns come from a data set, by their roles."""

from functools import partial
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from skgmm._data.absorption import ACCURACY
from skgmm._data.columns import constant_name
from skgmm._data.dataset import Dataset
from skgmm._data.design import Design, NonFiniteError, some_rows, stored_precision
from skgmm._data.effect_reading import term_names
from skgmm._data.fixed_effects import Effects
from skgmm._data.frames import dense
from skgmm._data.roles import ROLES, Roles
from skgmm._data.row_major import RowMajor
from skgmm._diagnostics.instrument_strength import FirstStages, Strength
from skgmm._gmm.instruments import ColumnInstruments
from skgmm._linear.batched_resamples import Batches
from skgmm._linear.linear_model import Equation, LinearModel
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
class Equations(FirstStages, Protocol):
    """What the tools can ask of linear equations with instruments."""

    def reduced_form(self, equation: int) -> ReducedForm:
        """Return an equation's first stage."""

    def taking_as_exogenous(self, columns: list[int]) -> Self:
        """Return the model with these parameters' regressors as instruments too."""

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


def _absorbed_design(data: Dataset, used: list[int]) -> Design:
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
        return _absorbed_design(data, used)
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


class EquationsModel(LinearModel):
    """One or several equations, with coefficients that map back to X's columns."""

    def __init__(self, data: Dataset, system: list[Roles]) -> None:
        self.system, self.names, self.labels = system, data.X.names, sorted(data.labels)
        self.effects: Effects | None = data.effects
        self.n_features = data.X.width
        y = data.y
        given = [] if y is None else ["y"] if y.anonymous and y.width == 1 else y.names
        self.outcomes = [(self.names + given)[roles.y] for roles in system]
        self.derived = bool(data.equations or data.X.dummies)
        used = [j for role in ROLES for roles in system for j in getattr(roles, role)]
        self.used = used = list(dict.fromkeys(used + [roles.y for roles in system]))
        require_square_memory(sum(1 + len(r.exogenous + r.instruments) for r in system))
        design = _design(data, used, all(roles.intercept for roles in system))
        place = {j: i for i, j in enumerate(used, 1)}
        labels = [self.names[j] if j < len(self.names) else "" for j in used]
        labels.insert(0, constant_name(labels))
        # Absorbed slopes change the constant, which then is a column like any other.
        one = len(labels) * (self.effects is not None and not data.absorbs_constant)
        labels.append(labels[0])
        equations, lists, params, moments = [], [], [], []
        for roles in system:
            exogenous = [one] * roles.intercept + [place[j] for j in roles.exogenous]
            regressors = exogenous + [place[j] for j in roles.endogenous]
            equations.append(Equation(place[roles.y], regressors))
            lists.append(exogenous + [place[j] for j in roles.instruments])
            prefix = f"{roles.name}:" if roles.name else ""
            params += [prefix + labels[i] for i in regressors]
            moments += [prefix + labels[i] for i in lists[-1]]
        effects = self.effects
        absorbed = (
            (0, None) if effects is None else (effects.n_params, effects.absorber)
        )
        instruments = ColumnInstruments(design, lists, moments)
        super().__init__(instruments, equations, params, *absorbed)

    def equation_names(self) -> list[str]:
        return [roles.name for roles in self.system]

    def endogenous(self, equation: int) -> list[int]:
        return endogenous_columns(self, equation)

    def reduced_form(self, equation: int) -> ReducedForm:
        return ReducedForm(self, equation)

    def strength(self, equation: int) -> Strength | None:
        return strength(self, equation)

    def taking_as_exogenous(self, columns: list[int]) -> Self:
        lists, names, old = [], [], iter(self.basis.names)
        for a, listed in enumerate(self.instruments.lists):
            own = [j for j in columns if self.owner[j] == a]
            lists.append([*listed, *self.columns[own]])
            names += [next(old) for _ in listed] + [self.space.names[j] for j in own]
        return self.with_instruments(ColumnInstruments(self.design, lists, names))

    def wild_resamples(self, params: Array) -> WildResamples:
        return WildResamples(self, params)

    def batches(self, params: Array) -> Batches | None:
        suits = self.effects is None and Batches.suit(self)
        return Batches(self, params) if suits else None

    def why_constant(self, column: int) -> str:
        if self.effects is None or self.design.norms[self.columns[column]]:
            return super().why_constant(column)
        return f"absorbed by the fixed effects {listing(self.effects.names)}"

    def _named(self, roles: Roles, role: str) -> list[str]:
        return [self.names[j] for j in getattr(roles, role)]

    def conventions(self) -> dict[str, str]:
        words = {
            f"Endogenous in {roles.name}" if roles.name else "Endogenous": (
                f"{listing(self._named(roles, 'endogenous')) or 'none'}; excluded "
                f"instruments {listing(self._named(roles, 'instruments')) or 'none'}"
            )
            for roles in self.system
            if roles.endogenous or roles.instruments
        }
        words["Dependent variable"] = ", ".join(self.outcomes)
        if self.effects is not None:
            words["Absorbed"] = self.effects.describe()
        return words

    def _fixed_effects(self, params: Array) -> dict[str, Any]:
        effects = self.effects
        if effects is None:
            return {}
        A = self.slopes(params[:, None])[:, :, 0]
        A[self.targets, np.arange(self.n_equations)] += 1
        values = effects.solve(_stacked(effects.whole, self.used).T @ A[1:])
        single = not self.system[0].name
        found = {
            name: dict(zip(levels, v[:, 0].tolist() if single else v, strict=True))
            for names, levels, own in zip(
                term_names(effects.effects), effects.levels, values, strict=True
            )
            for name, v in zip(names, own.swapaxes(0, 1), strict=True)
        }
        return {
            "fixed_effects_": found,
            "_effect_groups_": effects.groups(),
            "_effect_relations_": effects.relations(),
        }

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        system, single = self.system, not self.system[0].name
        # The last column, numbered -1, takes the intercepts.
        columns = [[-1] * r.intercept + r.exogenous + r.endogenous for r in system]
        table = np.zeros((len(system), len(self.names) + 1))
        table[self.owner, [j for regressors in columns for j in regressors]] = params
        shown = list(dict.fromkeys(j for listed in columns for j in listed if j >= 0))
        if not self.derived and max(shown, default=0) < self.n_features:
            shown = list(range(self.n_features))
        outcomes = [self.names[r.y] if r.y < len(self.names) else "" for r in system]
        attributes: dict[str, Any] = {
            "coef_": table[0, shown] if single else table[:, shown],
            "coef_names_": [self.names[j] for j in shown],
            "intercept_": float(table[0, -1]) if single else table[:, -1],
            "_columns_": {
                "equations": columns,
                "targets": [roles.y for roles in system],
                "instruments": sorted({j for r in system for j in r.instruments}),
                "labels": self.labels,
                "outcomes": outcomes if self.derived and all(outcomes) else None,
                "by_name": self.derived or max(shown, default=0) >= self.n_features,
            },
        }
        for role in ROLES:
            found = {roles.name: self._named(roles, role) for roles in system}
            attributes[f"{role}_"] = found.get("", found)
        return attributes | self._fixed_effects(params)
