"""Builders of moments for SMMEstimator, and estimated optimal instruments."""

from skgmm.moments._builder import Instrumented, MomentBuilder, MomentUnion
from skgmm.moments._descriptive import Autocovariances, BinShares, Powers, Quantiles
from skgmm.moments._indirect import IndirectInference, RegressionMoments
from skgmm.moments._likelihood_scores import DensityScores, GARCHScores, VARScores
from skgmm.moments._optimal import OptimalInstruments
from skgmm.storage import publish as _publish

__all__ = [
    "Autocovariances",
    "BinShares",
    "DensityScores",
    "GARCHScores",
    "IndirectInference",
    "Instrumented",
    "MomentBuilder",
    "MomentUnion",
    "OptimalInstruments",
    "Powers",
    "Quantiles",
    "RegressionMoments",
    "VARScores",
]

_publish(globals())
