"""What every model gives the engine: moments as a function of the parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from skgmm._data.absorption import Absorber
from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.basis import Basis
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._optimize.evaluations import EvaluationBudget
from skgmm._optimize.nonlinear_function import NonlinearFunction, SmoothFunction
from skgmm._optimize.space import Calibration, ParameterSpace
from skgmm._optimize.vector_function import Cached, VectorFunction
from skgmm._utils.linalg import Array
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import GMMWarning


class MomentModel:
    """Moments as a function of the parameters, on one data set.

    This is what an estimator's ``make_model`` returns. It is complete when built,
    and no fit changes it. :class:`FunctionModel` makes one from a function.
    """

    # All methods work in the working basis. A subclass gives `_mean` and `_moments`.

    # Parameters of each equation that were partialled out, and use up rows.
    n_absorbed = 0
    absorber: Absorber | None = None
    # Where a row of moments sums rows of the data: each of those's row, or -1.
    members: Array | None = None
    # Whether the raw moments are so many that the working ones are only the
    # combinations that matter, under the identity as the raw moments' weight.
    compressed = False
    # For advice: whether the user can steer a nonlinear search, and what else than
    # instruments gives the moments.
    takes_start, moments_from = True, "moments"
    # Whether the moments are known to be smooth, and `derivative` to be right.
    smooth = False

    def __init__(
        self,
        basis: Basis,
        rows: Rows,
        space: ParameterSpace,
        start: Array,
        derivative: Any = None,
        notes: Sequence[GMMWarning] = (),
    ) -> None:
        self.basis, self.rows, self.space, self.start = basis, rows, space, start
        # None, "complex-step", "jax", or a function for all raw moments' Jacobian.
        self.derivative, self.notes = derivative, tuple(notes)
        # Subtracted from every row, so that a bootstrap sample's moments hold.
        self.offset: Array | None = None

    def _replace(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        vars(twin).pop("_means", None)
        return twin

    @property
    def width(self) -> int:
        return len(self.basis.kept)

    @property
    def calibration(self) -> Calibration | None:
        # Parameters fixed at estimates from other data, whose noise adds to S.
        return self.space.calibration

    @property
    def n_equations(self) -> int:
        return 1

    @property
    def n_observations(self) -> int:
        return self.rows.n

    @property
    def n_terms(self) -> float:
        # Each observed or simulated row can make a nonsmooth mean jump.
        return self.rows.n

    def select(self, positions: Array) -> Self:
        """Return the model of some of the moments, given in increasing order."""
        return self._replace(
            basis=Basis.plain(self.basis.names, positions), offset=None
        )

    def recentred(self, raw_means: Array) -> Self:
        """Return the model of the moments less `raw_means` (Hall and Horowitz)."""
        return self._replace(
            offset=self.basis.to_work @ raw_means[self.basis.positions]
        )

    def _mean(self, params: Array) -> Array:
        raise NotImplementedError

    def _moments(self, params: Array) -> MomentMatrix:
        raise NotImplementedError

    @cached_property
    def _means(self) -> Cached:
        return Cached(self._quiet_mean)

    def _quiet_mean(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._mean(params)

    def mean(self, params: Array) -> Array:
        """Return g, the mean of the moments."""
        mean = self._means(params)
        return mean if self.offset is None else mean - self.offset

    def moments(self, params: Array) -> MomentMatrix:
        """Return G, with one row per observation."""
        G = self._moments(params)
        return G if self.offset is None else G.minus(self.offset)

    def raw_moments(self, params: Array) -> Array:
        """Return G for the moments as the user wrote them."""
        return self.moments(params).array() @ self.basis.to_raw.T

    def shares(self, params: Array, B: Array) -> tuple[Array, Array | None]:
        """Return each row's part of the sum of G @ B, and its place in the data.

        Without places they are the last rows.
        """
        values = self.moments(params).times(B).array()
        return self.rows.counted(values), self.rows.places

    def observed(self, params: Array) -> Array:
        """Return the part of G that involves no simulation."""
        return self.raw_moments(params)

    def _jacobian(self, params: Array) -> Array:
        return self.basis.to_work @ self.derivative(params)[self.basis.positions]

    def mean_function(self) -> VectorFunction:
        """Return g for a new search, which will learn its own derivative steps."""
        return (SmoothFunction if self.smooth else NonlinearFunction)(
            self._means,
            self.offset,
            self.preliminary,
            (self.rows.n, self.width),
            self.n_terms,
            self.space,
            self._jacobian if callable(self.derivative) else self.derivative,
            self.evaluation_budget(),
            self.looks_single(),
        )

    def looks_single(self) -> bool:
        """Tell whether a costly function's results point to single precision."""
        return False

    def evaluation_budget(self) -> EvaluationBudget | None:
        """Return what keeps count of evaluations, if they are costly."""
        return None

    def preliminary(self, params: Array) -> Array:
        """Return G'G / n, a cheap stand-in for S that sets scales and tolerances."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(self.moments(params).second_moments(self.rows))

    def plain_covariance(self, params: Array) -> Array:
        """Return a simple S for independent rows, which no option changes."""
        return self.preliminary(params)

    def redundancy(self, params: Array) -> Array:
        """Return second moments that are singular only for redundant moments."""
        return self.preliminary(params)

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        """Estimate S, the long-run covariance of G's rows."""
        if cov.homoskedastic:
            raise ValueError(
                'covariance="homoskedastic" needs a model with residuals and '
                "instruments, and these moments are given whole. Leave `covariance` "
                "unset for the robust one."
            )
        return cov.apply(self.moments(params), self.rows, self.basis)

    def homoskedastic_S(self, params: Array, g: VectorFunction) -> Array | None:
        """Return an S of the usual size, which no dummy makes singular, if known."""
        return None

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        """Return the kind of the weight W that `name` asks for, and C with C'C = W."""
        if name != "auto":
            raise ValueError(
                f"initial_weight={name!r} needs data moments, which only SMMEstimator "
                "and MinimumDistance have. Use 'auto', 'identity', 'diagonal' or an "
                "array."
            )
        return "identity", np.eye(self.width)

    def first_weight_rows(self, kind: str, v: Array, B: Array) -> Array | float:
        """Return each row's share of B' W^-1 v, for a first weight of this kind."""
        return 0.0

    def leverage_kurtosis(self, params: Array) -> float:
        """Return how many rows count as one in S, where they weigh the same errors."""
        return 1.0

    def diagnostics(self) -> list[GMMWarning]:
        """Return what is doubtful about the fitted moments."""
        return []

    def conventions(self) -> dict[str, str]:
        """Return the model's own lines of a summary."""
        return {}

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        """Return the model's own fitted attributes: public classes and plain arrays."""
        return {}
