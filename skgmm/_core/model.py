"""The interface between a model's moments and the engine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from skgmm._linalg import Array, positive, root_diagonal
from skgmm._options import Notes
from skgmm._rows import MomentRows, Rows
from skgmm.covariance._base import Spread, require_square_memory

if TYPE_CHECKING:
    from skgmm._core.spread import CovarianceRule

Accuracy = Literal["fast", "precise"]


@dataclass(frozen=True)
class Basis:
    """How the engine's working moments relate to the user's raw ones.

    Working moments are well conditioned and free of duplicated instruments:
    raw = to_raw @ work, and work = to_work @ raw. `positions` places the raw
    moments among all `n_all`, and `kept` places the working ones among the raw.
    """

    names: list[str]
    positions: Array
    n_all: int
    kept: Array
    to_raw: Array
    to_work: Array
    to_demeaned: Array | None = None

    @classmethod
    def plain(cls, all_names: Sequence[str], positions: Array | None = None) -> "Basis":
        if positions is None:
            require_square_memory(len(all_names))
            positions = np.arange(len(all_names))
        names, same = [all_names[i] for i in positions.tolist()], np.eye(len(positions))
        return cls(names, positions, len(all_names), np.arange(len(names)), same, same)


class MomentModel:
    """Moments as a function of the parameters, in the working basis."""

    basis: Basis
    rows: Rows
    # Subtracted from every row, so that a bootstrap sample's moments hold.
    offset: Array | None = None
    # Whether small-step derivatives mislead, as for a step function.
    rough = False
    linear = False
    # Whether the Jacobian is known to have full rank everywhere.
    surely_identified = False
    constant_covariance = False
    # Whether the derivative differs from row to row.
    rows_vary = True
    # Relative error of the Jacobian, below which columns count as dependent.
    jacobian_error = 1e-8
    # The ratio of S to the covariance of the rows, or None if there is none.
    noise_factor: float | None = 1.0

    @property
    def width(self) -> int:
        return len(self.basis.kept)

    def _mean(self, params: Array) -> Array:
        raise NotImplementedError

    def _moments(self, params: Array) -> MomentRows:
        raise NotImplementedError

    def jacobian(self, params: Array, accuracy: Accuracy = "precise") -> Array:
        """Return the mean derivative. Columns of fixed parameters may be zero."""
        raise NotImplementedError

    def full_jacobian(self, params: Array) -> Array:
        return self.jacobian(params)

    def steps(self, params: Array) -> Array:
        """Return a step for each parameter that suits a central difference."""
        raise NotImplementedError

    def select(self, positions: Array) -> "MomentModel":
        """Return the model of some of the moments, given in increasing order."""
        raise NotImplementedError

    def afresh(self) -> "MomentModel":
        """Return the model without what earlier searches taught it."""
        return self

    def recentre(self, raw_means: Array) -> None:
        self.offset = self.basis.to_work @ raw_means[self.basis.positions]

    def mean(self, params: Array) -> Array:
        mean = self._mean(params)
        return mean if self.offset is None else mean - self.offset

    def moments(self, params: Array) -> MomentRows:
        G = self._moments(params)
        return G if self.offset is None else G.minus(self.offset)

    def raw_moments(self, params: Array) -> Array:
        return self.moments(params).array() @ self.basis.to_raw.T

    def pilot(self, params: Array) -> Array:
        """Return a cheap stand-in for S, which only sets scales and tolerances."""
        return self.moments(params).second_moments(self.rows)

    def redundancy(self, params: Array) -> Array:
        """Return second moments that are singular only for redundant moments."""
        return self.pilot(params)

    def size(self, params: Array) -> Array:
        return positive(root_diagonal(self.pilot(params)))

    def column_sizes(self, tangent: Array) -> Array | None:
        """Return the sizes against which rounding in the Jacobian is judged."""
        return None

    def spread(self, params: Array, rule: "CovarianceRule") -> Spread:
        if rule.homoskedastic:
            return Spread(self.homoskedastic(params))
        return rule.apply(self.moments(params), self.rows, self.basis)

    def homoskedastic(self, params: Array) -> Array:
        raise ValueError(
            'covariance="homoskedastic" needs a model with residuals and '
            "instruments. Use `residual_func`, or the default robust covariance."
        )

    def natural_weight(self, rule: "CovarianceRule") -> tuple[str, Array]:
        """Return the kind of the "auto" weight W, and C with C'C = W."""
        return "identity", np.eye(self.width)

    def named_weight(self, name: str, rule: "CovarianceRule") -> Array:
        raise ValueError(
            f"initial_weight={name!r} needs data moments, which only SMMEstimator "
            "has. Use 'auto', 'identity' or an array."
        )

    def weight_rows(self, kind: str, C: Array, v: Array, B: Array) -> Array | float:
        """Return each row's share of B' W^-1 v, for a first-step weight."""
        return 0.0

    def noise_columns(self, params: Array) -> list[int]:
        """Return the parameters whose derivative is only simulation noise."""
        return []

    def check(self, params: Array, notes: Notes) -> None:
        """Report what is doubtful about the model at its estimate."""
