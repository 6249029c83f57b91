"""How tools reach the estimator inside a pipeline, a search or a subclass."""

from collections.abc import Mapping
from typing import Any

import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from skgmm._gmm.problem import Problem
from skgmm._meta.transformers import (
    Stage,
    TargetTransformer,
    Transformers,
    fit_stages,
    has_fixed_folds,
)
from skgmm._utils.warnings import emit, silence
from skgmm.base import MomentEstimator
from skgmm.base._overrides import own_fit
from skgmm.base._spec import Published, Reuse
from skgmm.exceptions import DataWarning


def split(estimator: Any) -> tuple[list[Stage], MomentEstimator]:
    """Return the transforming stages, outermost first, and the final estimator."""
    stages: list[Stage] = []
    while not isinstance(estimator, MomentEstimator):
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, sklearn.pipeline.Pipeline):
            stages += [Transformers(estimator[:-1])] if len(estimator) > 1 else []
            estimator = estimator[-1]
        elif isinstance(estimator, sklearn.compose.TransformedTargetRegressor):
            stages.append(TargetTransformer(estimator))
            estimator = getattr(estimator, "regressor_", estimator.regressor)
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
    estimator: Any, X: Any, y: Any, sample_weight: Any = None
) -> tuple[MomentEstimator, Any, Any]:
    """Return the final estimator, and training data as it gets them in a fit."""
    stages, final = split(estimator)
    if not is_fitted(final):
        return final, *fit_stages(stages, X, y, sample_weight)[1:]
    for stage in stages:
        if not (steps := stage.cross_fitted()):
            X, y = stage.apply(X, y)
            continue
        _, X, y = stage.fit(X, y, sample_weight)
        if not all(map(has_fixed_folds, steps)):
            message = (
                "TargetEncoder draws new folds in each fit_transform, so this tool "
                "sees other columns than the fit did. Give it fixed folds, as with a "
                "seed."
            )
            emit([DataWarning(message)], 3)
    return final, X, y


def with_bandwidth(estimator: Any, bandwidth: Any) -> Any:
    """Return an unfitted copy of an estimator or a pipeline, with this bandwidth."""
    copy = clone(estimator)
    final: Any = split(copy)[1]
    while hasattr(final, "second_weight"):  # the last step's kernel serves all
        final = split(final.second)[1]
    option = "bandwidth" if final.covariance is None else "covariance__bandwidth"
    final.set_params(**{option: bandwidth})
    return copy


def with_shocks_of(estimator: MomentEstimator) -> Reuse:
    """Return what makes a tool's own fit repeat the estimator's, if that is fitted."""
    memory = getattr(getattr(estimator, "_held_", None), "memory", None)
    return Reuse(getattr(estimator, "_seed_", None), memory=memory)


def _fresh(estimator: MomentEstimator, reuse: Reuse) -> Any:
    """Return a copy to fit, which keeps what was learnt only if that is reused."""
    return clone(estimator) if reuse.learnt is None else estimator._copy()


def fit_copy(
    estimator: MomentEstimator, reuse: Reuse, X: Any, y: Any, sample_weight: Any
) -> tuple[Any, Problem]:
    """Return a copy, fitted in silence, and the problem that it solved."""
    copy = _fresh(estimator, reuse)
    with silence():
        if copy._overrides("fit"):
            return own_fit(copy, reuse, X, y, sample_weight)
        problem = copy._problem_for(reuse, X, y, sample_weight)
        return copy._solve(problem), problem


def problem_through_fit(
    estimator: MomentEstimator, reuse: Reuse, X: Any, y: Any, sample_weight: Any
) -> Problem:
    """Return the problem that `fit` would solve. A subclass's `fit` is run for it."""
    if estimator._overrides("fit") and not isinstance(X, Published):
        return fit_copy(estimator, reuse, X, y, sample_weight)[1]
    return _fresh(estimator, reuse)._problem_for(reuse, X, y, sample_weight)


def problem_of(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Problem:
    """Return the problem of any estimator or pipeline, which is not changed."""
    final = split(estimator)[1]
    X = final._given(X, y, sample_weight, "This tool")
    if not isinstance(X, Published):
        sample_weight = final._weights(sample_weight, "This tool", 3)
        final, X, y = unwrap(estimator, X, y, sample_weight)
    return problem_through_fit(final, with_shocks_of(final), X, y, sample_weight)
