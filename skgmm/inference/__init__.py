"""Tests and diagnostics that take an estimator, or a pipeline that ends in one."""

from skgmm._results.estimates import Estimates
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.summary import Summary
from skgmm._results.table import Table
from skgmm.inference._compare import Comparison, compare
from skgmm.inference._confidence_set import ConfidenceSet, robust_confidence_set
from skgmm.inference._first_stage import FirstStage, first_stage
from skgmm.inference._margins import margins
from skgmm.inference._nested import c_test, distance_test, lm_test
from skgmm.inference._profile import Profile, profile
from skgmm.inference._selection import MomentSelection, select_moments
from skgmm.inference._sensitivity import sensitivity, std_error_growth
from skgmm.inference._stability import StabilityTest, stability_test
from skgmm.inference._stack import stack
from skgmm.inference._weak import anderson_rubin_test, clr_test, kleibergen_test
from skgmm.inference._wild import WildTest, wild_test
from skgmm.storage import publish as _publish

__all__ = [
    "Comparison",
    "ConfidenceSet",
    "Estimates",
    "FirstStage",
    "HypothesisTest",
    "MomentSelection",
    "Profile",
    "StabilityTest",
    "Summary",
    "Table",
    "WildTest",
    "anderson_rubin_test",
    "c_test",
    "clr_test",
    "compare",
    "distance_test",
    "first_stage",
    "kleibergen_test",
    "lm_test",
    "margins",
    "profile",
    "robust_confidence_set",
    "select_moments",
    "sensitivity",
    "stability_test",
    "stack",
    "std_error_growth",
    "wild_test",
]

_publish(globals())
