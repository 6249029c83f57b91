"""The engine's one entry: from a problem to a fit."""

from dataclasses import fields, replace

from skgmm._diagnostics.checked_fit import Fit
from skgmm._diagnostics.checks import diagnose
from skgmm._gmm.point_estimate import PointEstimate, estimate
from skgmm._gmm.problem import Problem
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.warnings import Diagnostics
from skgmm._variance.variance import Variance
from skgmm.exceptions import ConvergenceWarning

PARTS = [field.name for field in fields(PointEstimate)]


def fit_problem(problem: Problem, g: VectorFunction | None = None) -> Fit:
    """Weight, solve, find the variance and diagnose. `g` is as in `take_steps`."""
    at = estimate(problem, g)
    fit = Fit(**{name: getattr(at, name) for name in PARTS}, variance=Variance(at))
    own = [*at.notes, *fit.variance.notes, *diagnose(fit, "estimate")]
    if not (own or problem.notes):
        return fit
    notes = Diagnostics()
    notes.merge([*problem.notes, *own])
    converged = not any(isinstance(note, ConvergenceWarning) for note in own)
    return replace(fit, notes=tuple(notes), converged=converged)
