"""Minimisation of one criterion from one starting point."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from skgmm._core.functions import FunctionModel
from skgmm._core.linearisation import Linearisation, linearise
from skgmm._core.model import Accuracy
from skgmm._core.objective import Objective
from skgmm._core.optimality import ROUGH_SLACK, SMOOTH_SLACK, Assessment, assess, refine
from skgmm._core.space import Chart, ParameterSpace
from skgmm._linalg import (
    Array,
    column_norms,
    finite,
    matrix_root,
    positive,
    root_diagonal,
)

# Ratio of weighted moments' sizes beyond which they are first balanced.
UNBALANCED = 1e5
LEAST_SQUARES = ["trf", "dogbox", "lm"]
WITH_GRADIENT = ["l-bfgs-b", "bfgs", "cg", "newton-cg", "tnc", "slsqp", "trust-constr"]
WITHOUT_GRADIENT = ["nelder-mead", "powell", "cobyla", "cobyqa"]
WITHOUT_BOUNDS = ["lm", "bfgs", "cg", "newton-cg"]
OPTIMIZERS = [
    "auto",
    "differential-evolution",
    *LEAST_SQUARES,
    *WITH_GRADIENT,
    *WITHOUT_GRADIENT,
]


@dataclass(frozen=True)
class SolverOptions:
    max_iter: int
    tol: float
    optimizer: str | Callable[..., Any] = "auto"
    n_starts: int = 1
    n_jobs: int | None = None
    seed: int = 0
    verbose: bool = False


@dataclass
class Solution:
    """`lagging` lists the parameters whose first-order condition fails."""

    params: Array
    value: float
    lagging: list[int] = field(default_factory=list)
    capped: bool = False
    rough: bool = False
    line: Linearisation | None = None


class _Finished(Exception):
    """Ends a SciPy search whose next step would gain nothing."""


class LocalSearch:
    """Searches run on free parameters, scaled so that one unit moves the moments.

    The start is the vector of ones, which gives SciPy's relative tolerances and
    first trust radius the same meaning in any units.
    """

    def __init__(
        self, objective: Objective, chart: Chart, options: SolverOptions
    ) -> None:
        self.objective, self.chart, self.options = objective, chart, options
        self.model, self.space = objective.model, chart.space
        self.capped = False

    def start_at(self, params: Array) -> None:
        model, free = self.model, self.chart.free
        self.chart.origin, self.origin = params, params[free]
        D = finite(model.jacobian(params)) @ self.chart.tangent(params)
        size = positive(root_diagonal(model.pilot(params)))
        effect = column_norms(D / size[:, None])
        self.scale = np.where(
            effect > 0, 1 / positive(effect), positive(np.abs(self.origin))
        )
        if isinstance(model, FunctionModel) and not model.rough:
            self.scale = np.minimum(self.scale, positive(model.differences.reach[free]))
        self.ones = np.ones(len(free))
        self.bounds = optimize.Bounds(
            (self.space.lower[free] - self.origin) / self.scale + 1,
            (self.space.upper[free] - self.origin) / self.scale + 1,
        )
        # The criterion's size under sampling noise alone.
        C = self.objective.whitener(params)
        self.noise = float(np.linalg.norm(C * size) / np.sqrt(model.rows.n)) or 1.0

    def params(self, x: Array) -> Array:
        free = self.chart.free
        values = self.origin + (x - 1) * self.scale
        return self.chart.expand(
            np.clip(values, self.space.lower[free], self.space.upper[free])
        )

    def residual(self, x: Array) -> Array:
        params = self.params(x)
        if not self.space.contains(params):
            return np.full(len(self.objective.C), np.nan)
        return self.objective.residual(params) / self.noise

    def value(self, x: Array) -> float:
        residual = self.residual(x)
        return float(residual @ residual) if np.isfinite(residual).all() else 1e100

    def jacobian(self, x: Array, accuracy: Accuracy = "precise") -> Array:
        params = self.params(x)
        D = self.objective.slope(self.chart, params, accuracy) @ self.chart.tangent(
            params
        )
        return self.objective.whitener(params) @ D * (self.scale / self.noise)

    def least_squares(self, method: str, accuracy: Accuracy) -> Array:
        rough, max_iter = self.model.rough, self.options.max_iter
        # Near the minimum `refine` converges faster; if it failed, go all the way.
        enough = 0.02 if rough or accuracy == "fast" else max(self.options.tol, 1e-6)
        calls = 0

        def jacobian(x: Array) -> Array:
            nonlocal calls
            # The start's precise Jacobian is known already.
            J = self.jacobian(x, "precise" if (x == 1).all() else accuracy)
            residual, calls = self.residual(x), calls + 1
            Q = np.linalg.qr(J[:, J.any(axis=0)])[0]
            gain = np.linalg.norm(Q.T @ residual)
            exact = np.linalg.norm(residual) <= max(1e-3 * self.options.tol, 1e-9)
            finished = exact or gain <= enough * np.linalg.norm(residual)
            if finished or calls > max_iter:
                self.capped = not finished
                raise _Finished(x.copy())
            return J

        try:
            with np.errstate(all="ignore"):
                result = optimize.least_squares(
                    self.residual,
                    self.ones,
                    jacobian,
                    self.bounds,
                    method,
                    ftol=1e-5 if rough else 1e-14,
                    xtol=1e-4 if rough else 1e-13,
                    gtol=1e-15,
                    x_scale=1.0,
                    max_nfev=5 * max_iter + 20,
                )
        except _Finished as finished:
            return self.params(finished.args[0])
        self.capped = result.status == 0
        return self.params(result.x)

    def scalar(self, method: str) -> Array:
        def gradient(x: Array) -> Array:
            residual = self.residual(x)
            if not np.isfinite(residual).all():
                return np.zeros(len(x))
            return 2 * self.jacobian(x).T @ residual

        limit = self.options.max_iter * (
            1 if method in WITH_GRADIENT else len(self.ones)
        )
        result = optimize.minimize(
            self.value,
            self.ones,
            method=method,
            jac=gradient if method in WITH_GRADIENT else None,
            bounds=None if method in WITHOUT_BOUNDS else self.bounds,
            tol=1e-10,
            options={"maxfun" if method == "tnc" else "maxiter": limit},
        )
        self.capped = result.get("nit", result.nfev) >= limit
        return self.params(result.x)

    def users(self, optimizer: Callable[..., Any]) -> Array:
        free, space = self.chart.free, self.space

        def criterion(values: Any) -> float:
            return self.objective.value(
                self.chart.expand(np.asarray(values, dtype=float))
            )

        pairs = list(zip(space.lower[free], space.upper[free], strict=True))
        result = optimizer(criterion, self.origin.copy(), pairs)
        found = result[0] if isinstance(result, tuple) else getattr(result, "x", result)
        found = np.asarray(found, dtype=float)
        if found.shape != free.shape or not criterion(found) < np.inf:
            raise ValueError(
                f"`optimizer` must return the {len(free)} free parameters, or a result "
                f"with them as `x`, where the moments are finite; got {found!r}."
            )
        return self.chart.expand(found)

    def simplex(self, now: Assessment) -> Array:
        """Search a step function's fine structure, in standard errors."""
        assert isinstance(self.model, FunctionModel)
        line, wide = now.line, self.model.differences.wide_steps
        loose = [j for j in line.relations if not self.model.differences.idle[j]]
        unit = np.eye(len(line.params))
        directions = np.hstack(
            [
                unit[:, line.columns] @ matrix_root(now.covariance).T,
                (unit * wide)[:, loose],
            ]
        )
        directions = finite(directions)
        count, space = directions.shape[1], self.space
        if not count:
            return line.params

        def at(t: Array) -> Array:
            moved = np.clip(line.params + directions @ t, space.lower, space.upper)
            return self.chart.project(moved)

        def value(t: Array) -> float:
            params = at(t)
            return (
                self.objective.value(params) / self.noise**2
                if space.contains(params)
                else np.inf
            )

        corners = np.vstack([np.zeros(count), 0.5 * np.eye(count)])
        options = {"initial_simplex": corners, "xatol": 0.01, "fatol": np.inf}
        options["maxiter"] = min(self.options.max_iter, 40 * count)
        result = optimize.minimize(
            value, corners[0], method="nelder-mead", options=options
        )
        return at(result.x) if result.fun < value(corners[0]) else line.params

    def inspect(self, params: Array, thorough: bool) -> None:
        if isinstance(self.model, FunctionModel):
            self.model.inspect(params, thorough)

    def automatic(self, params: Array, method: str) -> Assessment:
        objective, chart, tol = self.objective, self.chart, self.options.tol
        for attempt in range(4):
            rough = self.model.rough
            self.start_at(params)
            params = self.least_squares(method, "precise" if attempt else "fast")
            if not rough and not self.capped:
                params = refine(objective, chart, params, tol).line.params
            elif not self.capped:
                params = self.simplex(assess(objective, chart, params))
            self.inspect(params, thorough=True)
            now = assess(objective, chart, params)
            slack = self.slack if attempt or rough else max(tol, 1e-6)
            if self.capped or (self.model.rough == rough and not now.lagging(slack)):
                break
        return now

    @property
    def slack(self) -> float:
        return ROUGH_SLACK if self.model.rough else max(SMOOTH_SLACK, self.options.tol)

    def approach(self, params: Array) -> Array:
        """Come near under balanced weights, if some moments dwarf the others.

        The criterion is then a narrow, bent valley that a search crawls along.
        """
        last = np.full(self.model.width, np.inf)
        for _ in range(10):
            size = self.model.size(params)
            pull = column_norms(self.objective.C) * size
            if (
                pull.max() < UNBALANCED * pull[pull > 0].min()
                or (size > last / 10).all()
            ):
                break
            weights = np.diag((pull > 0) / size)[pull > 0]
            balanced = LocalSearch(
                Objective(self.model, weights), self.chart, self.options
            )
            balanced.start_at(params)
            params, last = balanced.least_squares("trf", "precise"), size
            if balanced.capped:
                break
        return params

    def run(self, params: Array) -> Assessment:
        optimizer = self.options.optimizer
        self.inspect(params, thorough=False)
        if optimizer == "auto" and not self.model.linear:
            params = min(params, self.approach(params), key=self.objective.value)
        if optimizer in ("auto", "differential-evolution", *LEAST_SQUARES):
            return self.automatic(
                params, str(optimizer) if optimizer in LEAST_SQUARES else "trf"
            )
        self.start_at(params)
        params = (
            self.users(optimizer) if callable(optimizer) else self.scalar(optimizer)
        )
        self.inspect(params, thorough=True)
        if callable(optimizer) or self.capped or self.model.rough:
            return assess(self.objective, self.chart, params)
        return refine(self.objective, self.chart, params, self.options.tol)


def solve(
    objective: Objective, space: ParameterSpace, start: Array, options: SolverOptions
) -> Solution:
    model, chart = objective.model, Chart(space, start)
    start = chart.origin
    if not len(chart.free):
        return Solution(start, objective.value(start))
    closed_form = space.restriction is None or space.restriction.func is None
    if model.linear and closed_form and not objective.updating:
        line = linearise(model, chart, start, objective.C)
        line.params = chart.project(start - line.H @ model.mean(start))
        residual = objective.C @ model.mean(line.params)
        return Solution(line.params, float(residual @ residual), line=line)
    if not (space.contains(start) and objective.value(start) < np.inf):
        return Solution(start, np.inf, chart.free.tolist())
    search = LocalSearch(objective, chart, options)
    now = search.run(start)
    params, lagging = now.line.params, now.lagging(search.slack)
    if np.array_equal(params, start) and not now.line.rank and now.residual.any():
        lagging = chart.free.tolist()
    value = float(now.residual @ now.residual)
    return Solution(params, value, lagging, search.capped, model.rough)
