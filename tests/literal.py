"""Textbook formulas that the literal tests share. Nothing here uses the package."""

import numpy as np
import pytest
from scipy import stats


def form(vector, matrix):
    """Return v' M^-1 v."""
    return vector @ np.linalg.solve(matrix, vector)


def linear_gmm(y, X, Z, total):
    """Minimise u'Z total^-1 Z'u. Return the estimate and the minimum."""
    A = X.T @ Z @ np.linalg.inv(total)
    beta = np.linalg.solve(A @ Z.T @ X, A @ Z.T @ y)
    return beta, form(Z.T @ (y - X @ beta), total)


def assert_chi2(test, statistic, df, rel=1e-7):
    assert (test.distribution, test.df, test.df_denominator) == ("chi2", df, None)
    assert test.statistic == pytest.approx(statistic, rel=rel)
    expected = stats.chi2.sf(test.statistic, df)
    assert test.pvalue == pytest.approx(expected, rel=1e-9, abs=0)


def assert_f(test, statistic, df, denominator, rel=1e-7):
    assert (test.distribution, test.df) == ("F", df)
    assert test.df_denominator == pytest.approx(denominator, rel=1e-9)
    assert test.statistic == pytest.approx(statistic, rel=rel)
    expected = stats.f.sf(test.statistic, df, denominator)
    assert test.pvalue == pytest.approx(expected, rel=1e-8, abs=0)
