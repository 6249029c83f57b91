"""The options that all estimators share, checked and resolved."""

from dataclasses import dataclass
from typing import Any

from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.variance_options import VarianceOptions
from skgmm._optimize.optimizer_options import OptimizerOptions
from skgmm.exceptions import GMMWarning


@dataclass(frozen=True)
class Settings:
    """The shared options, checked. Two equal covariances are the same object."""

    weighting: str
    initial_weight: Any
    covariance: CovarianceEstimator
    weight_covariance: CovarianceEstimator
    variance: str
    inference: str
    optimizer: OptimizerOptions
    notes: tuple[GMMWarning, ...] = ()
    leverage: str | None = None
    # These count only under weighting="k-class". `fuller` is zero but for Fuller's.
    k_class: str | float = "liml"
    fuller: float = 0.0

    @property
    def seed(self) -> int:
        """The one seed of all that is random in a fit."""
        return self.optimizer.seed

    @property
    def variance_options(self) -> VarianceOptions:
        return VarianceOptions(self.inference, self.variance, self.leverage)

    @property
    def serial(self) -> bool:
        """Whether the order of the rows enters a covariance."""
        return self.covariance.serial or self.weight_covariance.serial

    @property
    def any_homoskedastic(self) -> bool:
        return self.covariance.homoskedastic or self.weight_covariance.homoskedastic
