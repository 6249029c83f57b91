"""The point estimate, with the Jacobian and S at it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Simulated
from skgmm._gmm.singular import long_run_at
from skgmm._gmm.steps import History, take_steps
from skgmm._gmm.weighting import Weight, estimated_weight, invert_long_run
from skgmm._optimize.evaluations import within_budget
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.sensitivity_matrix import (
    Sensitivity,
    linearise,
    sensitivity_matrix,
)
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import Array, Whitener, finite, sandwich, whiten
from skgmm._utils.record import record
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import GMMWarning


@record
class PointEstimate:
    """`efficient` says that the weight estimates the inverse of `long_run`.

    `whitener` factors that inverse, and `degrees` is the covariance rule's (a, b).
    """

    problem: Problem
    history: History
    sensitivity: Sensitivity
    weight: Weight
    long_run: LongRunCovariance
    whitener: Whitener
    efficient: bool
    degrees: tuple[float, float]
    notes: tuple[GMMWarning, ...]

    @property
    def params(self) -> Array:
        return self.history.params

    @cached_property
    def mean(self) -> Array:
        return self.history.g(self.params)


def _solve(
    problem: Problem, g: VectorFunction | None
) -> tuple[History, Sensitivity, Diagnostics]:
    """Take the steps; again without any parameters that only fit simulation noise."""
    model = problem.model
    history = take_steps(problem, g)
    start = problem.start
    notes = Diagnostics()
    if (sensitivity := history.steps[-1].solution.sensitivity) is not None:
        return history, sensitivity, notes
    noise: list[int] = []
    if isinstance(model, Simulated):
        noise = model.noise_columns(history.g, history.params, notes)
        back = history.params.copy()
        back[noise] = start[noise]
        idle = False
        with within_budget():
            idle = bool(
                (back != history.params).any()
                and np.isfinite(history.g(back)).all()
                and model.noise_columns(history.g, back, notes) == noise
            )
        if idle:
            held = Restriction.fixing(len(back), noise, back[noise])
            history = take_steps(problem.restricted(held), history.g)
    history.g.inspect_end(history.params, start)
    D = finite(history.g.jacobian(history.params))
    D[:, noise] = 0
    free = FreeParameters(problem.space, history.params)
    sensitivity = linearise(history.g, free, history.params, history.weight.C, D)
    if history.likelihood is not None:
        D = history.likelihood.D
        sensitivity = replace(
            sensitivity,
            D=D,
            H=sensitivity.tangent
            @ sensitivity_matrix(history.weight.C, D @ sensitivity.tangent),
        )
    return history, sensitivity, notes


def estimate(problem: Problem, g: VectorFunction | None = None) -> PointEstimate:
    """Solve a problem, and estimate S at the solution. `g` is as in `take_steps`."""
    model, settings = problem.model, problem.settings
    history, sensitivity, found = _solve(problem, g)
    params, weight, notes = (
        history.params,
        history.weight,
        Diagnostics([*history.notes, *found]),
    )
    one_rule = settings.weight_covariance is settings.covariance
    current = weight.kind == "updated" or (
        not history.g.linear and problem.constant_covariance
    )
    if one_rule and current and weight.long_run is not None:
        long_run = weight.long_run
    else:
        long_run = long_run_at(problem, params, settings.covariance, history.g)
    diagnostics = Diagnostics()
    whitener = invert_long_run(model, long_run, diagnostics)
    # Multiway and spatial sums are often indefinite. One step never inverts S, so that
    # matters only if it reaches the estimate's covariance, or to J, whose note says so.
    unharmed = (
        whitener.indefinite
        and settings.weighting == "one-step"
        and settings.variance == "sandwich"
        and (len(model.rows.clusters) > 1 or settings.covariance.related)
        and whiten(sandwich(sensitivity.H, long_run.S)).rank == sensitivity.rank
    )
    notes.merge(long_run.notes if unharmed else diagnostics)
    if history.exact and settings.weighting not in ("one-step", "k-class"):
        # Any weight gives this estimate, so report the one that was asked for.
        weight = Weight(whitener.matrix, "estimated", long_run, params)
        if not one_rule:
            weight = estimated_weight(problem, history.g, params, notes)
    efficient = one_rule and weight.long_run is not None
    degrees = settings.covariance.degrees(model.rows, long_run)
    if settings.covariance.homoskedastic:
        used = sensitivity.rank / model.n_equations + model.n_absorbed
        degrees = model.rows.n, model.rows.n - max(used, 1)
    return PointEstimate(
        problem,
        history,
        sensitivity,
        weight,
        long_run,
        whitener,
        efficient,
        degrees,
        tuple(notes),
    )
