"""Which columns make up each equation, and the way back from parameters to X."""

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


class EquationColumns:
    """The columns that are `used`, and their places in a design behind a constant.

    `equations` and `lists` have the regressors and the instruments, which `params` and
    `moments` name. The outcomes come last, or `with_outcomes` is false.
    """

    def __init__(
        self, data: Dataset, system: list[Roles], with_outcomes: bool = True
    ) -> None:
        self.system, self.names, self.labels = system, data.X.names, sorted(data.labels)
        self.effects: Effects | None = data.effects
        self.n_features = data.X.width
        y = data.y
        given = [] if y is None else ["y"] if y.anonymous and y.width == 1 else y.names
        self.outcomes = [(self.names + given)[roles.y] for roles in system]
        self.derived = bool(data.equations or data.X.dummies)
        used = [j for role in ROLES for roles in system for j in getattr(roles, role)]
        used += [roles.y for roles in system] * with_outcomes
        self.used = list(dict.fromkeys(used))
        place = {j: i for i, j in enumerate(self.used, 1)}
        labels = [self.names[j] if j < len(self.names) else "" for j in self.used]
        labels.insert(0, constant_name(labels))
        # Absorbed slopes change the constant, which then is a column like any other.
        one = len(labels) * (self.effects is not None and not data.absorbs_constant)
        labels.append(labels[0])
        self.equations, self.lists = list[Equation](), list[list[int]]()
        self.params, self.moments = list[str](), list[str]()
        for roles in system:
            exogenous = [one] * roles.intercept + [place[j] for j in roles.exogenous]
            regressors = exogenous + [place[j] for j in roles.endogenous]
            self.equations.append(Equation(place.get(roles.y, 0), regressors))
            self.lists.append(exogenous + [place[j] for j in roles.instruments])
            prefix = f"{roles.name}:" if roles.name else ""
            self.params += [prefix + labels[i] for i in regressors]
            self.moments += [prefix + labels[i] for i in self.lists[-1]]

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

    def effect_terms(self, values: list[Array]) -> dict[str, Array]:
        """Return what `Effects.solve` found as levels by equations, for each term."""
        assert self.effects is not None
        return {
            name: v
            for names, own in zip(term_names(self.effects.effects), values, strict=True)
            for name, v in zip(names, own.swapaxes(0, 1), strict=True)
        }

    def effect_attributes(self, values: list[Array]) -> dict[str, Any]:
        effects, single = self.effects, not self.system[0].name
        assert effects is not None
        each = zip(effects.levels, values, strict=True)
        levels = [own for own, v in each for _ in range(v.shape[1])]
        found = {
            name: dict(zip(own, v[:, 0].tolist() if single else v, strict=True))
            for own, (name, v) in zip(
                levels, self.effect_terms(values).items(), strict=True
            )
        }
        return {
            "fixed_effects_": found,
            "_effect_groups_": effects.groups(),
            "_effect_relations_": effects.relations(),
        }

    def attributes(self, params: Array) -> dict[str, Any]:
        system, single = self.system, not self.system[0].name
        # The last column, numbered -1, takes the intercepts.
        columns = [[-1] * r.intercept + r.exogenous + r.endogenous for r in system]
        table = np.zeros((len(system), len(self.names) + 1))
        owner = np.arange(len(system)).repeat([*map(len, columns)])
        table[owner, [j for regressors in columns for j in regressors]] = params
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
        return attributes
