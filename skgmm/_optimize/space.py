"""The parameters that a fit may choose among: bounds and restrictions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skgmm._optimize.restriction import Restriction, Retraction
from skgmm._utils.linalg import (
    Array,
    column_norms,
    identity,
    independent_columns,
    positive,
    regress,
)
from skgmm._utils.record import record
from skgmm._utils.validation import listing

# Scaled to length one, a restriction that others reproduce this well repeats them.
REPEATED = 1e-9
# Restrictions are met if they are off by this share of the terms that cancel.
MET = 1e-7
# Newton's method has converged at this relative step, as the next is its square.
NEWTON_STEP = 1e-10


def _balanced(R: Array) -> Array:
    """Scale R's columns and then its rows to length one."""
    R = R / positive(column_norms(R))
    return R / positive(column_norms(R.T))[:, None]


def independent_rows(R: Array) -> list[int]:
    """Return the restrictions that no earlier ones imply."""
    return independent_columns(_balanced(R).T, REPEATED).kept


class Calibration(NamedTuple):
    """Parameters that are fixed at earlier estimates, and the covariance of those."""

    names: list[str]
    values: Array
    cov: Array


@record
class ParameterSpace:
    """Named parameters, with their bounds and restrictions, and any calibrated ones.

    No `margins` may be negative. A space that is `enforced` has a `chart`.
    """

    names: list[str]
    lower: Array
    upper: Array
    restriction: Restriction | None = None
    calibration: Calibration | None = None
    margins: Callable[[Array], Array] | None = None
    chart: "FreeParameters | Retraction | None" = None

    @classmethod
    def unbounded(cls, names: list[str]) -> "ParameterSpace":
        infinite = np.full(len(names), np.inf)
        return cls(names, -infinite, infinite)

    def restricted(self, restriction: Restriction) -> "ParameterSpace":
        return replace(self, restriction=restriction.also(self.restriction))

    @property
    def flat(self) -> bool:
        """Whether all restrictions are linear."""
        return self.restriction is None or self.restriction.func is None

    def enforced(self, start: Array, costly: bool = False) -> "ParameterSpace":
        """Return the space whose functions are called only where restrictions hold.

        Its calibrated parameters are fixed too, though their derivatives move them. A
        `costly` function is spared the steps across a curved restriction.
        """
        chart = None if self.restriction is None else FreeParameters(self, start)
        space = replace(self, chart=chart)
        if chart and self.restriction and not (self.flat or costly):
            back = Retraction(self.restriction, chart.origin, self.calibrated)
            space = replace(self, chart=back)
        if self.calibration is None:
            return space
        values = self.calibration.values
        return space.restricted(Restriction.fixing(len(start), self.calibrated, values))

    @cached_property
    def calibrated(self) -> list[int]:
        given = [] if self.calibration is None else self.calibration.names
        return [self.names.index(name) for name in given]

    def admit(self, params: Array) -> Array | None:
        """Return the point at which to call a user's function, or None if inadmissible.

        A step in a free parameter takes along those that restrictions tie to it. So
        derivatives are along the restrictions, and zero outside the chart's columns.
        """
        if params.dtype.kind == "c":
            if (real := self.admit(params.real)) is None:
                return None
            return real + 1j * (self.along(np.eye(len(real)), real) @ params.imag)
        if self.chart is not None:
            point = self.chart.project(params)
            # A point that meets them already stays as it is, to the last digit.
            params = params if np.allclose(point, params, 1e-14, 0) else point
        return params if self.contains(params) else None

    def along(self, D: Array, params: Array) -> Array:
        """Turn partial derivatives into those of a function behind `admit`."""
        if self.chart is None:
            return D
        found = np.zeros_like(D)
        found[:, self.chart.columns] = D @ self.chart.tangent(params)
        return found

    def calibrated_moves(self, params: Array) -> Array:
        """Return how all parameters follow each calibrated one, by restrictions."""
        return self.along(np.eye(len(params)), params)[:, self.calibrated]

    @cached_property
    def movable(self) -> Array:
        """Return the parameters in which to differentiate."""
        free = self.varying if self.chart is None else self.chart.columns
        return np.setdiff1d(free, self.calibrated) if self.calibration else free

    @cached_property
    def varying(self) -> Array:
        """Return the parameters that no linear restriction fixes outright."""
        if self.restriction is None or self.restriction.matrix is None:
            return np.arange(len(self.names))
        free = FreeParameters(self, np.zeros(len(self.names)))
        return np.flatnonzero(free.tangent(free.origin).any(axis=1))

    def refuse_fixed(self, option: str, R: Array) -> None:
        """Refuse a hypothesis about held parameters alone, or about calibrated ones."""
        if self.restriction is None:
            return
        held = R[~R[:, self.varying].any(axis=1)].any(axis=0)
        names = [self.names[j] for j in np.flatnonzero(held)]
        given = [] if self.calibration is None else self.calibration.names
        if calibrated := [name for name in names if name in given]:
            raise ValueError(
                f"`{option}` cannot test {listing(calibrated)}, which `calibrated` "
                "holds at an outside estimate. Move it to `start` to estimate it here."
            )
        if names:
            raise ValueError(
                f"`{option}` cannot be tested: the estimator imposes the value of "
                f"{listing(names)} already. Test it on an unrestricted fit."
            )
        along = R if self.chart is None else self.along(R, self.chart.origin)
        if linked := [self.names[j] for j in self.calibrated if along[:, j].any()]:
            raise ValueError(
                f"`{option}` involves {listing(linked)}, whose noise as `calibrated` "
                "this tool cannot count. Use wald_test, conf_int or delta_method."
            )

    def contains(self, params: Array) -> bool:
        """Tell whether a point lies within the bounds and the margins."""
        if not ((self.lower <= params) & (params <= self.upper)).all():
            return False
        if self.margins is None:
            return True
        return bool(np.isfinite(params).all() and (self.margins(params) >= 0).all())


class FreeParameters:
    """Free parameters as coordinates; the restrictions determine the others.

    `origin` is a point near the given one that meets the restrictions.
    """

    def __init__(self, space: ParameterSpace, params: Array) -> None:
        self.space, self.restriction = space, space.restriction
        self.columns, self.origin = np.arange(len(params)), params
        if self.restriction is None:
            return
        nonlinear = self.restriction.func is not None
        params = self._approach(params) if nonlinear else params
        R = self.restriction.jacobian(params)
        self._rows = independent_rows(R)
        # Solve for unbounded parameters first: the optimiser can bound only free ones.
        bounded = np.isfinite(space.lower) | np.isfinite(space.upper)
        pull = (
            column_norms(R * positive(np.abs(params)))
            if nonlinear
            else np.arange(len(params))
        )
        last = np.isin(self.columns, space.calibrated)
        # A function behind a chart has derivatives only in that chart's columns.
        loose = np.isin(self.columns, space.chart.columns if space.chart else [])
        order = np.lexsort((-pull, bounded, last, loose))
        kept = independent_columns(_balanced(R[self._rows])[:, order], REPEATED).kept
        self._solved = order[kept]
        self.columns = np.setdiff1d(self.columns, self._solved)
        self.origin = self.project(params)
        slack = MET * (np.abs(R) @ np.abs(self.origin)) + 1e-12 * column_norms(R.T)
        if not (np.abs(self.restriction(self.origin)) <= slack).all():
            raise ValueError(
                "No parameters were found that meet all `restrictions`. Remove the "
                "ones that contradict others, or give a `start` that meets them."
            )

    @cached_property
    def walled(self) -> bool:
        """Whether the search has limits beyond the bounds of the free parameters."""
        space = self.space
        if space.margins is not None or self.restriction is None:
            return space.margins is not None
        tied = np.intersect1d(self._solved, space.varying)
        return bool(np.isfinite([space.lower[tied], space.upper[tied]]).any())

    def _approach(self, params: Array) -> Array:
        """Take damped Gauss-Newton steps towards a nonlinear restriction."""
        assert self.restriction is not None
        for attempt in range(50):
            gap, R = self.restriction(params), self.restriction.jacobian(params)
            if not (
                np.isfinite(R).all() and np.isfinite(gap).all() and R.any(axis=1).all()
            ):
                if attempt:
                    break
                # A start such as zero is often a singular point of the restriction.
                params = params + 0.1 * positive(np.abs(params))
                continue
            step = regress(R, gap)
            for _ in range(30):
                if np.linalg.norm(self.restriction(params - step)) < np.linalg.norm(
                    gap
                ):
                    break
                step = step / 2
            else:
                break
            params = params - step
        return params

    def project(self, params: Array) -> Array:
        """Keep the free parameters and solve for the rest; NaN if that fails."""
        params = params.copy()
        if self.restriction is None or not len(solved := self._solved):
            return params
        if self.restriction.func is None:
            params[solved] = 0
        for _ in range(30):
            block = self.restriction.jacobian(params)[self._rows][:, solved]
            try:
                step = np.linalg.solve(block, self.restriction(params)[self._rows])
            except np.linalg.LinAlgError:
                break
            params[solved] -= step
            small = np.abs(step) <= NEWTON_STEP * np.abs(params[solved]) + 1e-300
            if self.restriction.func is None or small.all():
                return self.restriction.with_fixed(params)
            if not np.isfinite(step).all():
                break
        else:
            if np.abs(step).max() <= 1e-12 * np.abs(params).max():
                return self.restriction.with_fixed(params)
        return np.full(len(params), np.nan)

    def expand(self, free_values: Array, origin: Array | None = None) -> Array:
        """Return all parameters, solving for the others from `origin` on."""
        params = (self.origin if origin is None else origin).copy()
        params[self.columns] = free_values
        return self.project(params)

    def tangent(self, params: Array) -> Array:
        """Return the derivative of all parameters with respect to the free ones."""
        if self.restriction is None:
            return identity(len(params))
        N = np.eye(len(params))[:, self.columns]
        if len(self._solved) and len(self.columns):
            R = self.restriction.jacobian(params)[self._rows]
            N[self._solved] = -np.linalg.solve(R[:, self._solved], R[:, self.columns])
        return N
