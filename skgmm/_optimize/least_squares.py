"""Searches with derivatives, SciPy's or a user's, from one starting point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from skgmm._optimize.objective import Objective
from skgmm._optimize.optimality import Assessment
from skgmm._optimize.optimizer_options import (
    WITH_GRADIENT,
    WITHOUT_BOUNDS,
    OptimizerOptions,
)
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import Accuracy
from skgmm._utils.linalg import (
    Array,
    column_norms,
    finite,
    matrix_root,
    positive,
    root_diagonal,
)

# Ratio of weighted outputs' sizes beyond which they are first balanced.
UNBALANCED = 1e5
# Least squares hands over to `refine` once a step would remove this share of the
# residual, since `refine` converges faster from there.
HANDOVER = 0.02
# Stands for an undefined objective, since some SciPy methods fail on infinity.
UNDEFINED = 1e100


class _Finished(Exception):
    """Ends a SciPy search whose next step would gain nothing."""


class LocalSearch:
    """Searches run on free parameters, scaled so that one unit moves the outputs.

    The start is the vector of ones, which gives SciPy's relative tolerances and
    first trust radius the same meaning in any units.
    """

    def __init__(
        self, objective: Objective, free: FreeParameters, options: OptimizerOptions
    ) -> None:
        self.objective, self.free, self.options = objective, free, options
        self.func, self.space = objective.func, free.space
        self.capped = False

    def start_at(self, params: Array) -> None:
        """Put the ones at `params`, and measure the scales there."""
        func, free = self.func, self.free.columns
        self.start, self.origin = params, params[free]
        D = finite(func.jacobian(params)) @ self.free.tangent(params)
        size = positive(root_diagonal(func.noise(params)))
        effect = column_norms(D / size[:, None])
        self.scale = np.where(
            effect > 0, 1 / positive(effect), positive(np.abs(self.origin))
        )
        if (reach := func.reach()) is not None:
            self.scale = np.minimum(self.scale, positive(reach[free]))
        self.ones = np.ones(len(free))
        self.bounds = optimize.Bounds(
            (self.space.lower[free] - self.origin) / self.scale + 1,
            (self.space.upper[free] - self.origin) / self.scale + 1,
        )
        # The residual's length under sampling noise alone.
        C = self.objective.whitener(params)
        self.noise = float(np.linalg.norm(C * size) / np.sqrt(func.n)) or 1.0

    def params(self, x: Array) -> Array:
        """Return the parameters at a scaled point."""
        free = self.free.columns
        values = self.origin + (x - 1) * self.scale
        return self.free.expand(
            np.clip(values, self.space.lower[free], self.space.upper[free]), self.start
        )

    def residual(self, x: Array) -> Array:
        """Return the residual at a scaled point, in units of its noise."""
        params = self.params(x)
        if not self.space.contains(params):
            return np.full(len(self.objective.C), np.nan)
        return self.objective.residual(params) / self.noise

    def value(self, x: Array) -> float:
        """Return the residual's squared length."""
        residual = self.residual(x)
        return float(residual @ residual) if np.isfinite(residual).all() else UNDEFINED

    def jacobian(self, x: Array, accuracy: Accuracy = "precise") -> Array:
        """Return the residual's derivative at a scaled point."""
        params = self.params(x)
        D = self.objective.slope(self.space, params, accuracy) @ self.free.tangent(
            params
        )
        return self.objective.whitener(params) @ D * (self.scale / self.noise)

    def least_squares(self, method: str, accuracy: Accuracy) -> Array:
        """Run SciPy's trust-region least squares until little is left to gain."""
        nonsmooth, max_iter = self.func.nonsmooth, self.options.max_iter
        # If `refine` has failed, go all the way.
        enough = (
            HANDOVER if nonsmooth or accuracy == "fast" else max(self.options.tol, 1e-6)
        )
        calls = 0
        # SciPy moves a start off its bounds, which can take it through a wall.
        inner = self.params(np.clip(1, self.bounds.lb + 1e-9, self.bounds.ub - 1e-9))
        walled_in = self.free.walled and not self.space.contains(inner)
        if walled_in or not np.isfinite(self.residual(self.ones)).all():
            return self.start  # or it is at the edge of where a restriction can be met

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
                    ftol=1e-5 if nonsmooth else 1e-14,
                    xtol=1e-4 if nonsmooth else 1e-13,
                    gtol=1e-15,
                    x_scale=1.0,
                    max_nfev=5 * max_iter + 20,
                )
        except _Finished as finished:
            return self.params(finished.args[0])
        self.capped = result.status == 0
        return self.params(result.x)

    def scalar(self, method: str) -> Array:
        """Run a method of `scipy.optimize.minimize` on the squared length."""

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
        """Run a user's optimiser on the free parameters, in their own units."""
        free, space = self.free.columns, self.space

        def criterion(values: Any) -> float:
            return self.objective.value(
                self.free.expand(np.asarray(values, dtype=float), self.start)
            )

        pairs = list(zip(space.lower[free], space.upper[free], strict=True))
        result = optimizer(criterion, self.origin.copy(), pairs)
        found = result[0] if isinstance(result, tuple) else getattr(result, "x", result)
        found = np.asarray(found, dtype=float)
        if found.shape != free.shape or not criterion(found) < np.inf:
            raise ValueError(
                f"`optimizer` must return the {len(free)} free parameters, or a result "
                f"with them as `x`, where the objective is finite; got {found!r}."
            )
        return self.free.expand(found, self.start)

    def simplex(self, now: Assessment) -> Array:
        """Search a nonsmooth function's steps by Nelder-Mead, in standard errors."""
        sensitivity, wide = now.sensitivity, self.func.wide_steps()
        loose = [j for j in sensitivity.relations if wide[j] != 0]
        unit = np.eye(len(sensitivity.params))
        directions = np.hstack(
            [
                unit[:, sensitivity.columns] @ matrix_root(now.covariance).T,
                (unit * wide)[:, loose],
            ]
        )
        directions = finite(directions)
        count, space = directions.shape[1], self.space
        if not count:
            return sensitivity.params

        def at(t: Array) -> Array:
            moved = np.clip(
                sensitivity.params + directions @ t, space.lower, space.upper
            )
            return self.free.project(moved)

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
        return at(result.x) if result.fun < value(corners[0]) else sensitivity.params

    def retreat(self, now: Assessment, slack: float) -> Array | None:
        """Return a lower point on the way back, if the search overshot onto a plateau.

        Beyond the data an indicator is flat, so bisect for the edge of the plateau.
        """
        params = now.sensitivity.params
        way = self.free.origin - params
        way[now.sensitivity.columns[now.remaining <= slack]] = 0
        if self.func.costly is not None or not way.any():
            return None
        level, flat, higher = self.objective.value(params), 0.0, 1.0
        for _ in range(20):
            point = self.free.project(params + (t := (flat + higher) / 2) * way)
            value = (
                self.objective.value(point) if self.space.contains(point) else np.inf
            )
            if value < level * (1 - 1e-6):
                return point
            flat, higher = (t, higher) if value <= level else (flat, t)
        return None

    def approach(self, params: Array) -> Array:
        """Come near under balanced weights, if some outputs dwarf the others.

        The objective is then a narrow, bent valley that a search crawls along.
        """
        last = np.full(self.func.width, np.inf)
        for _ in range(10):
            size = self.func.size(params)
            pull = column_norms(self.objective.C) * size
            if (
                pull.max() < UNBALANCED * pull[pull > 0].min()
                or (size > last / 10).all()
            ):
                break
            weights = np.diag((pull > 0) / size)[pull > 0]
            balanced = LocalSearch(
                Objective(self.func, weights), self.free, self.options
            )
            balanced.start_at(params)
            params, last = balanced.least_squares("trf", "precise"), size
            if balanced.capped:
                break
        return params
