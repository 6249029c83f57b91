"""Fits inside replications, which report their troubles and do not warn."""

from typing import Any

from sklearn.base import clone

from skgmm._core.problem import Problem
from skgmm._estimators.base import MomentEstimator
from skgmm.covariance._base import replace_fitted_state
from skgmm.exceptions import ConvergenceWarning


def for_replications(estimator: MomentEstimator) -> Any:
    """Clone an estimator without the options that belong to one long fit."""
    quiet = {"n_jobs": 1, "verbose": False, "checkpoint": None}
    copy = clone(estimator)
    return copy.set_params(
        **{key: value for key, value in quiet.items() if hasattr(copy, key)}
    )


def fit_quietly(estimator: MomentEstimator, problem: Problem) -> Any:
    replace_fitted_state(estimator, estimator._attributes(problem))
    return estimator


def unconverged(problem: Problem) -> str:
    reasons = [
        str(note) for note in problem.notes if isinstance(note, ConvergenceWarning)
    ]
    return f"Not converged: {reasons[0]}" if reasons else ""
