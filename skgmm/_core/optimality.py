"""Our own first-order check, and the last digits of a minimum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from skgmm._core.linearisation import Linearisation, linearise
from skgmm._core.model import Accuracy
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


def assess(
    objective: Objective, chart: Chart, params: Array, accuracy: Accuracy = "precise"
) -> Assessment:
    model, space = objective.model, chart.space
    residual, C = objective.residual(params), objective.whitener(params)
    line = linearise(model, chart, params, C, objective.slope(chart, params, accuracy))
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


def _descend(
    objective: Objective, now: Assessment, tol: float, accuracy: Accuracy
) -> tuple[Assessment, Accuracy]:
    """Take quasi-Newton steps, with cheap Jacobians until the end is in sight."""
    chart, space = now.line.chart, now.line.chart.space
    frame: tuple[Array, Array] | None = None
    for _ in range(30):
        columns, free = now.line.columns, ~now.active
        snapped = not now.step[now.active].any()
        if (snapped and not now.lagging(tol)) or now.lagging(1.0):
            break
        if frame is None or not np.array_equal(frame[0], columns[free]):
            # In these coordinates the Gauss-Newton Hessian is the identity.
            frame = columns[free], invert_upper(triangular_factor(now.J[:, free]))
            hessian = np.eye(free.sum())
        gradient = (now.J[:, free] @ frame[1]).T @ now.residual
        move, step = -np.linalg.solve(hessian, gradient), now.step.copy()
        if snapped:
            step[free] = frame[1] @ move
        trial = now.line.params.copy()
        trial[columns] += step
        trial = chart.project(np.clip(trial, space.lower, space.upper))
        if not (space.contains(trial) and objective.value(trial) < np.inf):
            break
        wanted: Accuracy = accuracy if now.lagging(max(100 * tol, 1e-3)) else "precise"
        after = assess(objective, chart, trial, wanted)
        if not np.array_equal(after.line.columns, columns):
            break
        new_gradient = (after.J[:, free] @ frame[1]).T @ after.residual
        change, overshot = new_gradient - gradient, False
        if snapped and change @ move > 0:
            pushed = hessian @ move
            hessian += np.outer(change, change) / (change @ move)
            hessian -= np.outer(pushed, pushed) / (pushed @ move)
            overshot = change @ move > 1.5 * (pushed @ move)
        lower = after.residual @ after.residual <= now.residual @ now.residual * (
            1 + 1e-9
        )
        if lower and (not snapped or new_gradient @ new_gradient < gradient @ gradient):
            now, accuracy = after, wanted
        elif not (overshot and now.lagging(1e-6)):
            break
    return now, accuracy


def refine(objective: Objective, chart: Chart, params: Array, tol: float) -> Assessment:
    """Solve the first-order conditions, from a point near the minimum.

    Comparing values of the criterion locates a minimum to only half the digits;
    its gradient locates it to nearly all.
    """
    now, accuracy = _descend(
        objective, assess(objective, chart, params, "fast"), tol, "fast"
    )
    if accuracy == "fast":
        now = _descend(
            objective, assess(objective, chart, now.line.params), tol, "precise"
        )[0]
    return now
