"""Plots, in the manner of scikit-learn's Display classes. They need matplotlib."""

from skgmm.plot._criteria import (
    BandwidthDisplay,
    ConfidenceSetDisplay,
    ObjectiveDisplay,
)
from skgmm.plot._fits import EstimatesDisplay, MomentFitDisplay, SensitivityDisplay
from skgmm.plot._margin_curves import MarginsDisplay
from skgmm.plot._points import EvaluationsDisplay
from skgmm.plot._resampling import BootstrapDisplay, CoverageDisplay
from skgmm.plot._searches import MomentSearchDisplay, SearchDisplay
from skgmm.plot._time_series import PricingErrorDisplay, StabilityDisplay
from skgmm.storage import publish as _publish

__all__ = [
    "BandwidthDisplay",
    "BootstrapDisplay",
    "ConfidenceSetDisplay",
    "CoverageDisplay",
    "EstimatesDisplay",
    "EvaluationsDisplay",
    "MarginsDisplay",
    "MomentFitDisplay",
    "MomentSearchDisplay",
    "ObjectiveDisplay",
    "PricingErrorDisplay",
    "SearchDisplay",
    "SensitivityDisplay",
    "StabilityDisplay",
]

_publish(globals())
