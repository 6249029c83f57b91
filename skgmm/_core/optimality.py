"""Our own first-order check, and the last digits of a minimum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from skgmm._core.linearisation import Linearisation, linearise
from skgmm._core.objective import Objective
from skgmm._core.space import Chart
from skgmm._linalg import (
    Array,
    column_norms,
    invert_upper,
    positive,
    root_diagonal,
    sandwich,
    triangular_factor,
)

# The Gauss-Newton step that a converged estimate may leave, in standard errors.
SMOOTH_SLACK, ROUGH_SLACK = 1e-3, 1.0


@dataclass
class Assessment:
    """What remains to be gained at a point: a Gauss-Newton step within bounds."""

    line: Linearisation
    J: Array
    residual: Array
    step: Array
    active: Array
    covariance: Array
    remaining: Array

    def lagging(self, slack: float) -> list[int]:
        return self.line.columns[~(self.remaining <= slack)].tolist()


def assess(objective: Objective, chart: Chart, params: Array) -> Assessment:
    model, space = objective.model, chart.space
    residual, C = objective.residual(params), objective.whitener(params)
    line = linearise(model, chart, params, C, objective.slope(chart, params))
    columns, J = line.columns, C @ (line.D @ line.tangent)
    step = -(line.H @ model.mean(params))[columns]
    low, high = (space.lower - params)[columns], (space.upper - params)[columns]
    active = np.zeros(len(columns), dtype=bool)
    if ((step < low) | (step > high)).any():
        scale = column_norms(J) / (np.linalg.norm(residual) or 1.0)
        target = -residual / (np.linalg.norm(residual) or 1.0)
        bounded = lsq_linear(
            J / column_norms(J), target, (low * scale, high * scale), "bvls"
        )
        step, active = bounded.x / scale, bounded.active_mask != 0
        step[active] = np.where(bounded.active_mask < 0, low, high)[active]
    H = line.H[columns]
    covariance = sandwich(H, model.pilot(params)) / model.rows.n
    # Rounding in the moments moves the minimum too, which matters in exact fits.
    rounding = 1e-14 * (np.abs(H) @ (np.abs(line.D) @ np.abs(params)))
    remaining = np.maximum(np.abs(step) - rounding, 0) / positive(
        root_diagonal(covariance)
    )
    return Assessment(line, J, residual, step, active, covariance, remaining)


def refine(objective: Objective, chart: Chart, params: Array, tol: float) -> Assessment:
    """Solve the first-order conditions by quasi-Newton steps.

    Comparing values of the criterion locates a minimum to only half the digits;
    its gradient locates it to nearly all.
    """
    space, now = chart.space, assess(objective, chart, params)
    frame: tuple[Array, Array] | None = None
    for _ in range(30):
        columns, params = now.line.columns, now.line.params
        snapped = not now.step[now.active].any()
        if (snapped and not now.lagging(tol)) or now.lagging(1.0):
            break
        free = ~now.active
        if frame is None or not np.array_equal(frame[0], columns[free]):
            # In these coordinates the Gauss-Newton Hessian is the identity.
            frame = columns[free], invert_upper(triangular_factor(now.J[:, free]))
            hessian = np.eye(free.sum())
        gradient = (now.J[:, free] @ frame[1]).T @ now.residual
        move, step = -np.linalg.solve(hessian, gradient), now.step.copy()
        if snapped:
            step[free] = frame[1] @ move
        trial = params.copy()
        trial[columns] += step
        trial = chart.project(np.clip(trial, space.lower, space.upper))
        value = now.residual @ now.residual
        if not (space.contains(trial) and objective.value(trial) < np.inf):
            break
        after = assess(objective, chart, trial)
        if not np.array_equal(after.line.columns, columns):
            break
        new_gradient = (after.J[:, free] @ frame[1]).T @ after.residual
        change, better = new_gradient - gradient, False
        if snapped and change @ move > 0:
            pushed = hessian @ move
            hessian += np.outer(change, change) / (change @ move)
            hessian -= np.outer(pushed, pushed) / (pushed @ move)
            better = change @ move > 1.5 * (pushed @ move)  # overshot: try shorter
        lower = after.residual @ after.residual <= value * (1 + 1e-9)
        if lower and (not snapped or new_gradient @ new_gradient < gradient @ gradient):
            now = after
        elif not (better and now.lagging(1e-6)):
            break
    return now
