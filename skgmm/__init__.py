"""The generalized and simulated method of moments as scikit-learn estimators."""

from skgmm import (
    base,
    covariance,
    datasets,
    exceptions,
    inference,
    metrics,
    model_selection,
    moments,
    parameters,
    plot,
    resampling,
)
from skgmm._dml.partially_linear import PartiallyLinearGMM
from skgmm._factor.factor_model import LinearFactorModel
from skgmm._glm.generalized_linear import GeneralizedLinearGMM
from skgmm._linear.regressor import GMMRegressor
from skgmm._linear.system import SystemGMM
from skgmm._nonlinear.nonlinear_gmm import NonlinearGMM
from skgmm._panel.dynamic_panel import DynamicPanelGMM
from skgmm._sequential.sequential_gmm import SequentialGMM
from skgmm._smm.minimum_distance import MinimumDistance
from skgmm._smm.smm_estimator import SMMEstimator
from skgmm.storage import publish as _publish

__version__ = "0.3.0"
__all__ = [
    "DynamicPanelGMM",
    "GMMRegressor",
    "GeneralizedLinearGMM",
    "LinearFactorModel",
    "MinimumDistance",
    "NonlinearGMM",
    "PartiallyLinearGMM",
    "SMMEstimator",
    "SequentialGMM",
    "SystemGMM",
    "base",
    "covariance",
    "datasets",
    "exceptions",
    "inference",
    "metrics",
    "model_selection",
    "moments",
    "parameters",
    "plot",
    "resampling",
]

_publish(globals())
