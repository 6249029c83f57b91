"""Our own first-order check, and the last digits of a minimum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from skgmm._optimize.objective import Objective
from skgmm._optimize.sensitivity_matrix import Sensitivity, linearise
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import Accuracy
from skgmm._optimize.walls import closest
from skgmm._utils.linalg import (
    Array,
    column_norms,
    invert_upper,
    positive,
    root_diagonal,
    sandwich,
    triangular_factor,
)

# Rounding in a function's terms, as a share of them.
ROUNDING = 1e-14
# Forward differences mislead within this many standard errors of the minimum.
NEAR = 1e-3


@dataclass(frozen=True)
class Assessment:
    """What remains to be gained at a point: a Gauss-Newton step within bounds.

    `remaining` is that step in standard errors, and `active` marks its bounds. If
    `blocked`, it also has to keep within walls.
    """

    sensitivity: Sensitivity
    J: Array
    residual: Array
    step: Array
    active: Array
    covariance: Array
    remaining: Array
    blocked: bool = False

    def unconverged(self, slack: float) -> list[int]:
        """Return the parameters that have more than `slack` left to move."""
        return self.sensitivity.columns[~(self.remaining <= slack)].tolist()


def assess(
    objective: Objective,
    free: FreeParameters,
    params: Array,
    accuracy: Accuracy = "precise",
) -> Assessment:
    """Return the Gauss-Newton step -H f, by bounded least squares if it must be."""
    func, space = objective.func, free.space
    residual, C = objective.residual(params), objective.whitener(params)
    sensitivity = linearise(
        func, free, params, C, objective.slope(space, params, accuracy)
    )
    columns, J = sensitivity.columns, C @ (sensitivity.D @ sensitivity.tangent)
    step = -(sensitivity.H @ func(params))[columns]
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
    blocked = free.walled and _crosses_wall(sensitivity, step)
    if blocked:
        step, active = _walled_step(sensitivity, J, residual), active & False
    H = sensitivity.H[columns]
    covariance = sandwich(H, func.noise(params)) / func.n
    # Rounding in the function moves the minimum too, which matters in exact fits.
    rounding = ROUNDING * (np.abs(H) @ (np.abs(sensitivity.D) @ np.abs(params)))
    remaining = np.maximum(np.abs(step) - rounding, 0) / positive(
        root_diagonal(covariance)
    )
    parts = step, active, covariance, remaining, blocked
    return Assessment(sensitivity, J, residual, *parts)


def _moved(sensitivity: Sensitivity, step: Array) -> Array:
    free, columns = sensitivity.free, sensitivity.columns
    point, space = sensitivity.params.copy(), free.space
    point[columns] += step
    return free.expand(np.clip(point, space.lower, space.upper)[free.columns], point)


def _crosses_wall(sensitivity: Sensitivity, step: Array) -> bool:
    return not sensitivity.free.space.contains(_moved(sensitivity, step))


def _walled_step(sensitivity: Sensitivity, J: Array, residual: Array) -> Array:
    """Minimise |residual + J step| within the space."""
    Q, R = np.linalg.qr(J)
    target = -Q.T @ residual
    length = np.linalg.norm(target) or 1.0
    unit, origins = invert_upper(R) * length, sensitivity.params[None]
    space, directions = sensitivity.free.space, sensitivity.tangent @ unit
    return unit @ closest(space, origins, directions, target / length)


def slide(objective: Objective, now: Assessment, tol: float, limit: int) -> Assessment:
    """Take Gauss-Newton steps along the walls that stopped a search, or off them."""
    for _ in range(limit):
        before = now.residual @ now.residual
        shares = 0.3 ** np.arange(12 if now.unconverged(1.0) else 3)
        for share in shares if now.unconverged(tol) else ():
            point = _moved(now.sensitivity, share * now.step)
            inside = now.sensitivity.free.space.contains(point)
            if inside and objective.value(point) < before:
                break
        else:
            return now
        if not (now := assess(objective, now.sensitivity.free, point)).blocked:
            break
    return now


def _descend(
    objective: Objective, now: Assessment, tol: float, accuracy: Accuracy
) -> tuple[Assessment, Accuracy]:
    """Take BFGS steps, with cheap Jacobians until the end is in sight."""
    free, space = now.sensitivity.free, now.sensitivity.free.space
    frame: tuple[Array, Array] | None = None
    for _ in range(30):
        columns, inside = now.sensitivity.columns, ~now.active
        snapped = not now.step[now.active].any()
        if (snapped and not now.unconverged(tol)) or now.unconverged(1.0):
            break
        if frame is None or not np.array_equal(frame[0], columns[inside]):
            # In these coordinates the Gauss-Newton Hessian is the identity.
            frame = columns[inside], invert_upper(triangular_factor(now.J[:, inside]))
            hessian = np.eye(inside.sum())
        gradient = (now.J[:, inside] @ frame[1]).T @ now.residual
        try:
            move, step = -np.linalg.solve(hessian, gradient), now.step.copy()
        except np.linalg.LinAlgError:
            break  # the criterion has flattened out, with no minimum in sight
        if snapped:
            step[inside] = frame[1] @ move
        trial = now.sensitivity.params.copy()
        trial[columns] += step
        trial = free.project(np.clip(trial, space.lower, space.upper))
        if not (space.contains(trial) and objective.value(trial) < np.inf):
            break
        wanted: Accuracy = (
            accuracy if now.unconverged(max(100 * tol, NEAR)) else "precise"
        )
        after = assess(objective, free, trial, wanted)
        if not np.array_equal(after.sensitivity.columns, columns):
            break
        new_gradient = (after.J[:, inside] @ frame[1]).T @ after.residual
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
        elif not (overshot and now.unconverged(1e-6)):
            break
    return now, accuracy


def refine(
    objective: Objective, free: FreeParameters, params: Array, tol: float
) -> Assessment:
    """Solve the first-order conditions, from a point near the minimum.

    Comparing values of the criterion locates a minimum to only half the digits;
    its gradient locates it to nearly all.
    """
    now, accuracy = _descend(
        objective, assess(objective, free, params, "fast"), tol, "fast"
    )
    if accuracy == "fast":
        now = _descend(
            objective, assess(objective, free, now.sensitivity.params), tol, "precise"
        )[0]
    return now
