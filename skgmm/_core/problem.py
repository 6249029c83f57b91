"""Everything that defines one estimation."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skgmm._core.model import MomentModel
from skgmm._core.solver import SolverOptions
from skgmm._core.space import ParameterSpace, Restriction
from skgmm._core.spread import CovarianceRule
from skgmm._linalg import Array
from skgmm._options import Notes


@dataclass(frozen=True)
class Settings:
    """The shared options, checked. `weight_rule` is `rule` unless they differ."""

    weighting: str
    initial_weight: Any
    rule: CovarianceRule
    weight_rule: CovarianceRule
    variance: str
    inference: str
    solver: SolverOptions


@dataclass
class Problem:
    """`full` holds all moments, and `model` those that are fitted."""

    full: MomentModel
    model: MomentModel
    space: ParameterSpace
    start: Array
    settings: Settings
    scored: Array
    n_equations: int = 1
    notes: Notes = field(default_factory=Notes)
    # Fitted attributes that the estimator learnt while it built the model.
    attributes: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)

    def subset(self, positions: Array) -> MomentModel:
        for model in (self.model, self.full):
            if np.array_equal(positions, model.basis.positions):
                return model
        return self.full.select(positions)

    def fitting(self, positions: Array) -> "Problem":
        return replace(self, model=self.subset(positions), notes=Notes())

    def solved_in_turn(self) -> "Problem":
        solver = replace(self.settings.solver, n_jobs=1)
        return replace(self, settings=replace(self.settings, solver=solver))

    def restricted(self, restriction: Restriction) -> "Problem":
        space = replace(
            self.space, restriction=restriction.also(self.space.restriction)
        )
        return replace(self, space=space, notes=Notes())
