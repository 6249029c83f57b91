"""Which columns make up each equation, and the way back from parameters to X."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from skgmm._data.columns import constant_name
from skgmm._data.dataset import Dataset
from skgmm._data.effect_reading import term_names
from skgmm._data.fixed_effects import Effects
from skgmm._data.roles import ROLES, Roles
from skgmm._linear.linear_model import Equation
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


@dataclass(eq=False)
class EquationColumns:
    """The columns that are `used`, and their places in a design behind a constant.

    `equations` and `lists` have the regressors and the instruments, which `params` and
    `moments` name. The outcomes come last, or `with_outcomes` is false. Fits of the
    same columns share one of these, so it holds no data and must not be changed.
    """

    system: tuple[Roles, ...]
    # Those of X's columns, of which `n_features` are the user's, and those of y's.
    names: tuple[str, ...]
    y_names: tuple[str, ...]
    n_features: int
    labels: tuple[int, ...]
    derived: bool
    # Absorbed slopes change the constant, which then is a column like any other.
    own_constant: bool
    with_outcomes: bool

    def __post_init__(self) -> None:
        system, names = self.system, self.names
        used = [j for role in ROLES for roles in system for j in getattr(roles, role)]
        used += [roles.y for roles in system] * self.with_outcomes
        self.used = list(dict.fromkeys(used))
        place = {j: i for i, j in enumerate(self.used, 1)}
        labels = [names[j] if j < len(names) else "" for j in self.used]
        labels.insert(0, constant_name(labels))
        one = len(labels) * self.own_constant
        labels.append(labels[0])
        self.equations, self.lists = list[Equation](), list[list[int]]()
        self.params, self.moments = list[str](), list[str]()
        for roles in system:
            exogenous = [one] * roles.intercept + [place[j] for j in roles.exogenous]
            regressors = exogenous + [place[j] for j in roles.endogenous]
            self.equations.append(Equation(place.get(roles.y, 0), (*regressors,)))
            self.lists.append(exogenous + [place[j] for j in roles.instruments])
            prefix = f"{roles.name}:" if roles.name else ""
            self.params += [prefix + labels[i] for i in regressors]
            self.moments += [prefix + labels[i] for i in self.lists[-1]]
        self.single = not system[0].name
        self._named = {
            role: {r.name: [names[j] for j in getattr(r, role)] for r in system}
            for role in ROLES
        }

    @cached_property
    def _words(self) -> dict[str, str]:
        endogenous, instruments = self._named["endogenous"], self._named["instruments"]
        words = {
            f"Endogenous in {name}" if name else "Endogenous": (
                f"{listing(endogenous[name]) or 'none'}; excluded "
                f"instruments {listing(instruments[name]) or 'none'}"
            )
            for name in endogenous
            if endogenous[name] or instruments[name]
        }
        outcomes = ((self.names + self.y_names)[roles.y] for roles in self.system)
        return words | {"Dependent variable": ", ".join(outcomes)}

    def conventions(self, effects: Effects | None) -> dict[str, str]:
        return self._words | (
            {} if effects is None else {"Absorbed": effects.describe()}
        )

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, list[str], dict[str, Any]]:
        """Return the parameters' cells in a table of equations by columns.

        Then come the columns that `coef_` shows, their names, and what `predict` reads.
        """
        system, names = self.system, self.names
        # The last column, numbered -1, takes the intercepts.
        columns = [[-1] * r.intercept + r.exogenous + r.endogenous for r in system]
        width = len(names) + 1
        cells = [a * width + j % width for a, own in enumerate(columns) for j in own]
        shown = list(dict.fromkeys(j for listed in columns for j in listed if j >= 0))
        if not self.derived and max(shown, default=0) < self.n_features:
            shown = list(range(self.n_features))
        outcomes = [names[r.y] if r.y < len(names) else "" for r in system]
        reading = {
            "equations": columns,
            "targets": [roles.y for roles in system],
            "instruments": sorted({j for r in system for j in r.instruments}),
            "labels": sorted(self.labels),
            "outcomes": outcomes if self.derived and all(outcomes) else None,
            "by_name": self.derived or max(shown, default=0) >= self.n_features,
        }
        places = np.array(cells, np.intp), np.array(shown, np.intp)
        return *places, [names[j] for j in shown], reading

    def attributes(self, params: Array) -> dict[str, Any]:
        cells, shown, names, reading = self._coefficients
        table = np.zeros((len(self.system), len(self.names) + 1))
        table.put(cells, params)
        attributes: dict[str, Any] = {
            "coef_": table[0][shown] if self.single else table[:, shown],
            "coef_names_": [*names],
            "intercept_": float(table[0, -1]) if self.single else table[:, -1],
            "_columns_": reading,
        }
        for role, named in self._named.items():
            attributes[f"{role}_"] = (
                [*named[""]] if self.single else {k: [*v] for k, v in named.items()}
            )
        return attributes


_shared = lru_cache(maxsize=16)(EquationColumns)


def equation_columns(
    data: Dataset, system: list[Roles], with_outcomes: bool = True
) -> EquationColumns:
    X, y = data.X, data.y
    given = [] if y is None else ["y"] if y.anonymous and y.width == 1 else y.names
    return _shared(
        (*system,),
        (*X.names,),
        (*given,),
        X.width,
        (*data.labels,),
        bool(data.equations or X.dummies),
        data.effects is not None and not data.absorbs_constant,
        with_outcomes,
    )


def effect_terms(effects: Effects, values: list[Array]) -> dict[str, Array]:
    """Return what `Effects.solve` found as levels by equations, for each term."""
    return {
        name: v
        for names, own in zip(term_names(effects.effects), values, strict=True)
        for name, v in zip(names, own.swapaxes(0, 1), strict=True)
    }


def effect_attributes(
    effects: Effects, values: list[Array], single: bool
) -> dict[str, Any]:
    each = zip(effects.levels, values, strict=True)
    levels = [own for own, v in each for _ in range(v.shape[1])]
    terms = effect_terms(effects, values).items()
    found = {
        name: dict(zip(own, v[:, 0].tolist() if single else v, strict=True))
        for own, (name, v) in zip(levels, terms, strict=True)
    }
    return {
        "fixed_effects_": found,
        "_effect_groups_": effects.groups(),
        "_effect_relations_": effects.relations(),
    }
