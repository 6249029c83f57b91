"""The kurtosis that J's note prints, against Mardia's."""

import numpy as np
import pytest
import statsmodels.api as sm
from models import iv, with_labels
from scipy import linalg

from skgmm.covariance import ClusterCovariance, RobustCovariance
from skgmm.datasets import make_iv


def mardia(E):
    """Return the multivariate kurtosis over the normal's, which is d (d + 2)."""
    E, d = E - E.mean(axis=0), E.shape[1]
    distances = [e @ np.linalg.solve(E.T @ E / len(E), e) for e in E]
    return np.mean(np.square(distances)) / (d * (d + 2))


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("count", [2, 4, 6])
def test_the_note_gives_the_kurtosis_of_the_moments_that_j_tests(count, size):
    X, _ = make_iv(200 * size, n_instruments=count, random_state=0)
    y = X[:, 0] + np.random.default_rng(1).normal(size=len(X)) ** 3
    if size == 1:
        options = {"covariance": RobustCovariance(center=True)}
    else:
        options = {"covariance": ClusterCovariance(center=True), "clusters": count + 1}
    fit = iv(
        instruments=range(1, count + 1), exogenous=[], weighting="iterated", **options
    ).fit(with_labels(X, size), y)
    R, Z = sm.add_constant(X[:, :1]), sm.add_constant(X[:, 1:])
    G = (Z * (y - R @ fit.params_)[:, None]).reshape(200, size, -1).sum(axis=1)
    # J tests the combinations of moments that no parameter can move.
    expected = mardia(G @ linalg.null_space(R.T @ Z))
    assert f"have {expected:.1f} times the normal's kurtosis" in fit.j_test().note
