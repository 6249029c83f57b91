"""Finding the estimator inside a pipeline or a search."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skgmm._core.problem import Problem
from skgmm._estimators.base import MomentEstimator


def split(estimator: Any) -> tuple[list[Pipeline], MomentEstimator]:
    """Return the transforming stages, outermost first, and the final estimator."""
    stages = []
    while not isinstance(estimator, MomentEstimator):
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            stages += [estimator[:-1]] if len(estimator) > 1 else []
            estimator = estimator[-1]
        else:
            raise TypeError(
                "`estimator` must be an skgmm estimator, or a pipeline that ends in "
                f"one; got {type(estimator).__name__}."
            )
    return stages, estimator


def named_estimators(estimators: Any) -> dict[str, Any]:
    """Read one estimator, a list or a dict as a dict."""
    if isinstance(estimators, Mapping):
        named = {str(name): estimator for name, estimator in estimators.items()}
    else:
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        named = {f"({i})": estimator for i, estimator in enumerate(listed, 1)}
    if not named:
        raise ValueError("`estimators` is empty. Give at least one.")
    return named


def is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def unwrap(
    estimator: Any, X: Any, y: Any, refit: bool = False
) -> tuple[MomentEstimator, Any]:
    """Return the final estimator and X as it gets it. Nothing given is changed."""
    stages, final = split(estimator)
    refit = refit or not is_fitted(final)
    for stage in stages:
        X = clone(stage).fit_transform(X, y) if refit else transform(stage, X)
    return final, X


def transform(stage: Pipeline, X: Any) -> Any:
    # Step by step, since a pipeline of stateless steps can look unfitted.
    for _, step in stage.steps:
        X = X if step is None or isinstance(step, str) else step.transform(X)
    return X


def problem_of(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Problem:
    """Read data for a tool. A fitted SMM keeps its shocks, but no checkpoint."""
    final, X = unwrap(estimator, X, y)
    seed = getattr(final, "_seed_", None)
    if getattr(final, "checkpoint", None) is not None:
        final = clone(final).set_params(checkpoint=None)
    job = final._job(seed)
    return final._problem(final._sample(X, y, sample_weight, job), job)
