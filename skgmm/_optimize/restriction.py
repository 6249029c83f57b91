"""Equations that the parameters must meet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._optimize.differences import differentiate
from skgmm._utils.linalg import Array, column_norms, positive


@dataclass(frozen=True)
class Restriction:
    """`matrix @ params = target`, or `func(params) = 0`, made of other `parts`."""

    matrix: Array | None = None
    target: Array | None = None
    func: Callable[[Array], Array] | None = None
    parts: tuple["Restriction", ...] = ()

    @classmethod
    def fixing(cls, count: int, columns: Any, values: Array) -> "Restriction":
        """Hold some of `count` parameters at given values."""
        return cls(np.eye(count)[columns], values)

    def __call__(self, params: Array) -> Array:
        if self.func is not None:
            return self.func(params)
        assert self.matrix is not None
        return self.matrix @ params - self.target

    def jacobian(self, params: Array) -> Array:
        if self.matrix is not None:
            return self.matrix
        return differentiate(self, params, positive(np.abs(params)))

    def also(self, other: "Restriction | None") -> "Restriction":
        """Return the restriction that both hold."""
        if other is None:
            return self
        if self.func is None and other.func is None:
            return Restriction(
                np.vstack([np.asarray(self.matrix), np.asarray(other.matrix)]),
                np.hstack([np.asarray(self.target), np.asarray(other.target)]),
            )
        return Restriction(
            func=lambda params: np.hstack([self(params), other(params)]),
            parts=(self, other),
        )

    def with_fixed(self, params: Array) -> Array:
        """Give fixed parameters their values, which solving for them may round."""
        for part in self.parts:
            part.with_fixed(params)
        if self.matrix is not None and self.target is not None:
            alone = np.count_nonzero(self.matrix, axis=1) == 1
            rows, columns = np.nonzero(self.matrix * alone[:, None])
            params[columns] = self.target[rows] / self.matrix[rows, columns] + 0.0
        return params


class Retraction:
    """The way back onto curved restrictions, after a small step off them.

    Solving for chosen parameters fails where the surface turns parallel to those, as a
    circle does. The shortest way back fails nowhere. Lengths are relative to `origin`,
    and the parameters that are `held` stay.
    """

    def __init__(
        self, restriction: Restriction, origin: Array, held: list[int]
    ) -> None:
        self.restriction, self.origin = restriction, origin
        self.scale = positive(np.abs(origin))
        self.scale[held] = 0
        # The parameters that no linear part fixes outright.
        self.columns = np.flatnonzero(np.isnan(restriction.with_fixed(origin * np.nan)))

    def _inverse(self, R: Array) -> Array:
        sizes = positive(column_norms((R * self.scale).T))
        inverse = np.linalg.pinv(R * self.scale / sizes[:, None], 1e-9)
        return self.scale[:, None] * inverse / sizes

    def project(self, params: Array) -> Array:
        """Take Gauss-Newton steps of least length; NaN if they do not settle."""
        lengths: list[float] = []
        for _ in range(50):
            # A Jacobian costs many calls, so it serves while the steps shrink fast.
            if not lengths or lengths[-1] > [1.0, *lengths][-2] / 10:
                if not np.isfinite(R := self.restriction.jacobian(params)).all():
                    break
                inverse = self._inverse(R)
            params = params - (step := inverse @ self.restriction(params))
            lengths.append(np.abs(step / positive(np.abs(params) + self.scale)).max())
            # Rounding may stop the steps from shrinking any further.
            if not lengths[-1] > (1e-13 if len(lengths) < 20 else 1e-10):
                return self.restriction.with_fixed(params)
        return params * np.nan

    def tangent(self, params: Array) -> Array:
        """Return the derivative of `project` in the `columns`."""
        R = self.restriction.jacobian(params)
        return (np.eye(len(params)) - self._inverse(R) @ R)[:, self.columns]
