"""One- and two-step GMM on many linear problems at once, as stacks of matrices."""

from collections.abc import Callable
from typing import NamedTuple

from skgmm._gmm.j_test import weighted_j
from skgmm._gmm.problem import Problem
from skgmm._optimize.sensitivity_matrix import sensitivity_matrix
from skgmm._utils.linalg import Array, sandwich, whiten_each
from skgmm.covariance import ClusterCovariance, HACCovariance, RobustCovariance


class Batch(NamedTuple):
    """Problems whose mean moments are `level + D @ change`, along the first axis.

    `first` is the inverse of the first weight, and `covariance(change, mean)` gives S.
    The parameters are `origin + to_params @ change`.
    """

    n: Array
    level: Array
    D: Array
    first: Array
    covariance: Callable[[Array, Array], Array]
    origin: Array
    to_params: Array


def can_batch(problem: Problem) -> bool:
    """Tell whether `fit_batch` does what the problem's settings ask for."""
    settings = problem.settings
    return (
        problem.space.restriction is None
        and type(settings.covariance.estimator)
        in (RobustCovariance, ClusterCovariance, HACCovariance)
        and settings.weight_covariance is settings.covariance
        and settings.weighting in ("one-step", "two-step")
        and settings.variance == "sandwich"
        and isinstance(settings.initial_weight, str)
        and settings.initial_weight == "auto"
        and not settings.variance_options.corrected
    )


def fit_batch(batch: Batch, two_step: bool) -> tuple[Array, Array, Array]:
    """Return each problem's estimate, H S H' / n and J; raise if one is singular.

    After one step too, J is the minimum under the inverse of S.
    """

    def step(S: Array) -> tuple[Array, Array, Array, Array]:
        C = whiten_each(S)
        H = sensitivity_matrix(C, batch.D)
        change = -(H @ batch.level[..., None])[..., 0]
        mean = batch.level + (batch.D @ change[..., None])[..., 0]
        return H, change, mean, batch.n * weighted_j(mean, C, 1, 0)[0]

    H, change, mean, j = step(batch.first)
    S = batch.covariance(change, mean)
    if batch.D.shape[1] > batch.D.shape[2]:
        *second, j = step(S)
        if two_step:
            H, change, mean = second
            S = batch.covariance(change, mean)
    V = sandwich(batch.to_params @ H, S) / batch.n[:, None, None]
    return batch.origin + change @ batch.to_params.T, V, j
