"""The way back onto curved restrictions, for a point that a small step took off them.

Solving for chosen parameters fails where the surface turns parallel to those, as a
circle does. The shortest way back fails nowhere.
"""

from typing import TYPE_CHECKING

import numpy as np

from skgmm._utils.linalg import Array, column_norms, positive

if TYPE_CHECKING:
    from skgmm._optimize.space import Restriction


class Retraction:
    """Lengths are relative to `origin`, and the parameters that are `held` stay."""

    def __init__(
        self, restriction: "Restriction", origin: Array, held: list[int]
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
