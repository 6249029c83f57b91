"""Tests that hold whatever the correlations of the moments are."""

import numpy as np

from skgmm._results.hypothesis import HypothesisTest, chi2_test
from skgmm._results.postestimation import worst_case_test
from skgmm._utils.linalg import Array, regress, root_diagonal


def misfit(C: Array, D: Array) -> Array:
    """Return Q, such that g'Qg is the criterion once moves along D have lowered it."""
    left = C - C @ D @ regress(C @ D, C) if D.size else C
    return left.T @ left


def bounded_test(
    name: str, statistic: float, df: int, Q: Array, S: Array
) -> HypothesisTest:
    """Refer n g'Qg to its largest tail, where S gives only the variances of g."""
    errors = root_diagonal(S)
    form = Q * np.outer(errors, errors)
    largest_mean = min(np.abs(form).sum(), len(S) * np.linalg.norm(form, 2))
    if df == 1:
        return chi2_test(name, statistic / largest_mean, 1, "worst case")
    return worst_case_test(name, statistic, df, largest_mean)
