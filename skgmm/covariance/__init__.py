"""Estimators of S, the long-run covariance of a matrix of moments."""

from skgmm.covariance._cosine import CosineCovariance
from skgmm.covariance._factor import FactorCovariance
from skgmm.covariance._hac import HACCovariance
from skgmm.covariance._robust import ClusterCovariance, RobustCovariance
from skgmm.covariance._spatial import SpatialCovariance
from skgmm.covariance._survey import SurveyCovariance
from skgmm.covariance._var import VARCovariance
from skgmm.storage import publish as _publish

__all__ = [
    "ClusterCovariance",
    "CosineCovariance",
    "FactorCovariance",
    "HACCovariance",
    "RobustCovariance",
    "SpatialCovariance",
    "SurveyCovariance",
    "VARCovariance",
]

_publish(globals())
