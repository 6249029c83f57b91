"""What some models can do beyond giving moments. The engine asks nothing else."""

from typing import Any, Protocol, Self, runtime_checkable

from skgmm._data.absorption import Absorber
from skgmm._data.rows import Rows
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.vector_function import VectorFunction
from skgmm._utils.linalg import Array
from skgmm._utils.protocol import ByClass
from skgmm._utils.warnings import Diagnostics


@runtime_checkable
class Homoskedastic(Protocol, metaclass=ByClass):
    """The moments have an S for errors of equal variance."""

    def homoskedastic_pair(self, params: Array, ahead: Array, behind: Array) -> Array:
        """Return the homoskedastic S of [g(params), g(ahead) - g(behind)]."""


class LeastSquares(Protocol):
    """Residuals and loadings that are alike in variance, as leverage needs them.

    Each row's dummies are multiplied by its `root`, if there is one.
    """

    @property
    def absorber(self) -> Absorber | None: ...

    @property
    def root(self) -> Array | None: ...

    def residuals(self, params: Array) -> Array: ...

    def loadings(self, B: Array, part: slice | None = None) -> Array: ...


@runtime_checkable
class InstrumentedResiduals(Homoskedastic, Protocol):
    """Moments are instruments times residuals, so they have a homoskedastic S."""

    def residuals(self, params: Array) -> Array:
        """Return U, with a row for each observation and a column for each equation."""

    def loadings(self, B: Array, part: slice | None = None) -> Array:
        """Return P, rows by equations by k, such that G @ B sums U * P by equation."""

    def homoskedastic(self, params: Array) -> Array:
        """Return S for residuals whose covariance is the same in every row."""

    def homoskedastic_rows(self, params: Array, v: Array, B: Array) -> Array:
        """Return each row's effect on B' S v."""


@runtime_checkable
class Reweighted(Protocol, metaclass=ByClass):
    """Near a point the model is weighted least squares, as a GLM is."""

    def working(self, params: Array) -> LeastSquares:
        """Return that problem, with each row times the root of its working weight."""

    def weighs_by_variance(self) -> bool:
        """Tell whether that leaves the residuals' tails as they are."""


@runtime_checkable
class Regression(Protocol, metaclass=ByClass):
    """Regressors and instruments are columns, so a row's moments are its own."""

    def taking_as_exogenous(self, columns: list[int]) -> Self:
        """Return the model with these parameters' regressors as instruments too."""


@runtime_checkable
class Stated(Protocol, metaclass=ByClass):
    """The data's S was given, so it owes nothing to rows and its zeros are meant."""

    def stated(self) -> tuple[Array, Array]:
        """Return the data's moments and their variances."""


@runtime_checkable
class Linear(Protocol, metaclass=ByClass):
    """Moments are linear in the parameters, which gives shorter ways."""

    def materialise(self) -> None:
        """Keep the data in memory, for a fit that reads them many times."""

    def are_intercepts(self, columns: list[int]) -> bool:
        """Tell whether these parameters all multiply a constant."""

    def why_constant(self, column: int) -> str:
        """Say why the moments do not move with a parameter."""

    def covariance_slope(
        self, params: Array, cov: CovarianceEstimator, v: Array
    ) -> Array:
        """Return half the gradient of v' S v, for a quadratic rule."""


@runtime_checkable
class ConstantJacobian(Protocol, metaclass=ByClass):
    """The rows' derivatives are constant, and can be applied without forming them."""

    def row_slopes(self, v: Array) -> Array:
        """Return the derivative of G @ v, rows by parameters."""

    def summed_slopes(self, a: Array) -> Array:
        """Return the derivative of G' @ a, moments by parameters."""


@runtime_checkable
class LinearIV(InstrumentedResiduals, Protocol):
    """The residuals are columns of data times the parameters, as a k-class needs."""

    def residual_columns(self, params: Array, directions: Array) -> Array:
        """Return the first equation's residuals, and their slope in each direction."""

    def factors(self, params: Array, directions: Array) -> tuple[Array, ...]:
        """Return small factors of those columns' cross-products.

        They are the whole, C with C'C = (Z'Z/n)^-1, the part that the instruments
        explain, and the rest.
        """

    def with_columns(self, columns: Array, instruments: Array) -> MomentModel:
        """Return the model of such columns, with these instruments alone."""


@runtime_checkable
class AdditivelySeparable(Protocol, metaclass=ByClass):
    """Each row is data less a function of the parameters that all rows share."""

    def has_constant_covariance(self, centred: bool) -> bool:
        """Tell whether S is the same at all parameters."""


@runtime_checkable
class Simulated(Protocol, metaclass=ByClass):
    """Moments hold the noise of simulation draws."""

    def noise_factor(self) -> float | None:
        """Return the ratio of S to the covariance of the rows, if there is one."""

    def noise_columns(
        self, g: VectorFunction, params: Array, notes: Diagnostics
    ) -> list[int]:
        """Return the parameters whose derivative is only simulation noise."""

    def fresh_moments(self, params: Array, n: int) -> list[tuple[Array, Rows]]:
        """Return the raw G, up to a constant row, of further samples like the data.

        They have about n rows in all. There are none if draws cannot be like the data.
        """

    def n_evaluations(self) -> int:
        """Return the number of distinct parameter values that were tried."""

    def n_draws(self) -> int | None:
        """Return the number of draws, zero for a formula, or None if fixed for good."""

    def describe_draws(self) -> str:
        """Say how the draws were made, and how their noise is counted."""


def noise_factor(model: MomentModel) -> float | None:
    return model.noise_factor() if isinstance(model, Simulated) else 1.0


def least_squares(model: Any, params: Array) -> LeastSquares:
    """Return a model of `InstrumentedResiduals` as least squares near a point."""
    return model.working(params) if isinstance(model, Reweighted) else model


def own_instruments(model: MomentModel) -> list[str]:
    """Return the exogenous regressors of a regression, whose moments share a name."""
    names = model.space.names if isinstance(model, Linear | Regression) else []
    return [name for name in names if name in model.basis.names]
