"""Where a search ended, as plain data from which another can go on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._optimize.driver import Solution
from skgmm._optimize.evaluations import InterpolationSet
from skgmm._optimize.multistart import Optimum
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.objective import Objective
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._optimize.trust_region import FIRST_RADIUS, TrustRegion, bounded_step
from skgmm._utils.linalg import Array, column_norms

# What finite differences learn of a function.
STEPS = "steps", "wide_steps", "unresolved", "reach", "idle"
# A step must promise this share of what chance adds to the objective.
WORTH_A_STEP = 0.05


def state_of(func: NonlinearFunction, optima: list[Optimum]) -> dict[str, Any]:
    """Describe the minima that were found, if any, and what is known of a function."""
    best = optima[0].solution if optima else func
    return {
        "optima": [
            [o.solution.params, o.solution.unconverged, o.n_starts, bool(o.competes)]
            for o in optima
        ],
        "value": optima[0].solution.value if optima else np.inf,
        "nonsmooth": bool(best.nonsmooth),
        "interpolation": best.interpolation and vars(best.interpolation),
        "steps": {name: getattr(func.differences, name).copy() for name in STEPS},
        "single": func.differences.single,
        "jumps": [bool(func.smoothness.jumped), bool(func.derivatives.mixed)],
    }


def _decoded(value: Any) -> Any:
    return np.array(value, dtype=float) if isinstance(value, list) else value


@dataclass(frozen=True)
class Finished:
    """A `state_of` a search, with what else was noted of it."""

    note: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.note[name]

    @property
    def params(self) -> Array:
        return np.array(self["optima"][0][0], dtype=float)

    @property
    def converged(self) -> bool:
        return not self["optima"][0][1]

    def interpolation(self) -> InterpolationSet | None:
        if (fields := self["interpolation"]) is None:
            return None
        found = InterpolationSet(**{k: _decoded(v) for k, v in fields.items()})
        chords = tuple((a, b, middle) for a, b, middle in found.chords)
        return replace(found, points=list(found.points), chords=chords)

    def teach(self, func: NonlinearFunction) -> None:
        """Tell a function what the search had learnt of it."""
        if self["single"]:
            func.coarsen()
        func.nonsmooth, func.provisional = self["nonsmooth"], False
        func.interpolation = self.interpolation()
        func.smoothness.jumped, func.derivatives.mixed = self["jumps"]
        for name, values in self["steps"].items():
            getattr(func.differences, name)[:] = values

    def optima(self, func: NonlinearFunction) -> list[Optimum]:
        """Return the minima, whose values are yet to be filled in."""
        found: list[Optimum] = []
        for params, unconverged, n_starts, competes in self["optima"]:
            solution = Solution(
                np.array(params, dtype=float),
                np.nan,
                unconverged,
                nonsmooth=func.nonsmooth,
                interpolation=None if found else func.interpolation,
            )
            found.append(Optimum(solution, n_starts, competes))
        return found


def head_start(
    objective: Objective, space: ParameterSpace, start: Array, D: Array
) -> Array:
    """Take Broyden steps from an earlier Jacobian, at one evaluation each."""
    free, func = FreeParameters(space, start), objective.func
    region, radius, failures = TrustRegion(objective, free), 3 * FIRST_RADIUS, 0
    slopes = D @ free.tangent(start) * region.scale
    norms = column_norms(objective.C @ slopes)
    for _ in range(len(free.columns) + 5):
        origin, before = region.best, region.value
        J, r = objective.whitener(origin) @ slopes, objective.residual(origin)
        step = bounded_step(J, r, radius, *region.box(origin))
        promised = before - np.sum(np.square(r + J @ step))
        if failures > 2 or not promised > WORTH_A_STEP * region.chance():
            break
        value = region.visit(point := region.point(step))[0]
        if value < np.inf and not func.nonsmooth:
            missed = func(point) - func(origin) - slopes @ step
            slopes += np.outer(missed, norms**2 * step) / np.sum((norms * step) ** 2)
        if not value < before:
            radius, failures = float(np.linalg.norm(step)) / 3, failures + 1
    return region.best
