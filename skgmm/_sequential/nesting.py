"""Fitting, listing and replacing the steps within pipelines and nested estimators."""

from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.base import clone

from skgmm._data.frames import count_rows
from skgmm._meta.same_rows import require_same_rows
from skgmm._meta.transformers import Transformers
from skgmm._meta.wrappers import fit_copy, split, unwrap
from skgmm._sequential.generated import Data
from skgmm.base import MomentEstimator
from skgmm.base._spec import Reuse

# The attributes that a sequence of steps takes from its last.
ESTIMATES = "params_", "coef_", "intercept_", "fixed_effects_"


class Step(NamedTuple):
    """A fit with one set of moments, and its data."""

    fit: Any
    data: Data


def is_sequential(estimator: Any) -> bool:
    return hasattr(estimator, "_steps")


def is_pipeline(estimator: Any) -> bool:
    return not isinstance(estimator, MomentEstimator) and isinstance(
        estimator, sklearn.pipeline.Pipeline
    )


def _ending_in(pipeline: Any, final: Any, head: Any = None) -> Any:
    steps = pipeline.steps[:-1] if head is None else head.steps
    return type(pipeline)([*steps, (pipeline.steps[-1][0], final)])


def check_step(option: str, step: Any) -> Any:
    """Return the estimator that a step is, or that it ends in."""
    while is_pipeline(step):
        step = step[-1]
    if not isinstance(step, MomentEstimator):
        raise TypeError(
            f"`{option}` must be an skgmm estimator, or a pipeline that ends in one; "
            f"got {type(step).__name__}. For a logit or a probit use "
            "GeneralizedLinearGMM, and for other learners PartiallyLinearGMM. Put a "
            "search around the whole SequentialGMM."
        )
    return step


def fresh(step: Any) -> Any:
    """Return a clone that is a search's candidate only if the original is one."""
    copy = clone(step)
    new, old = (split(each)[1].__dict__ for each in (copy, step))
    del new["_varied"]
    if old.get("_varied"):
        new["_varied"] = old["_varied"]
    return copy


def kept_of(fit: Any) -> dict[str, Any]:
    """Return what a fit learnt, less a formula's group means, which must move."""
    transforms = fit._reading_.get("transforms", {})
    kept = {key: state for key, state in transforms.items() if "groups" not in state}
    return fit._reading_ | {"transforms": kept}


def fit_step(step: Any, X: Any, y: Any, weights: Any, reuse: Reuse | None) -> Any:
    """Return the step, fitted. In a resample it is a fit, and keeps what it learnt."""
    again = reuse is not None and reuse.resample is not None
    if is_pipeline(step):
        head = step[:-1]
        if len(head) and again:
            X = Transformers(head).apply(X, y)[0]
        elif len(head):
            stage, X, _ = Transformers(head).fit(X, y, weights)
            head = stage.pipeline  # type: ignore[union-attr]
        return _ending_in(step, fit_step(step[-1], X, y, weights, reuse), head)
    if reuse is None:
        # A subclass's `fit` need not take weights.
        return step.fit(X, y, **({} if weights is None else {"sample_weight": weights}))
    if is_sequential(step):
        return step._copy()._fit(X, y, weights, reuse)
    if again:
        reuse = reuse._replace(learnt=kept_of(step))
    return fit_copy(step, reuse, X, y, weights)[0]


def steps_of(estimator: Any, data: Data) -> list[Step]:
    """Return the fits within a fitted estimator, in their order."""
    final, X, y = unwrap(estimator, *data[:3])
    require_same_rows(data.X, X)
    if not is_sequential(final):
        return [Step(final, data._replace(X=X, y=y))]
    inner = final._steps(Data(X, y, data.weights, np.arange(count_rows(X))))
    return [
        Step(fit, own._replace(places=data.places[own.places])) for fit, own in inner
    ]


def fits_of(estimator: Any) -> list[Any]:
    final = split(estimator)[1]
    if not is_sequential(final):
        return [final]
    return fits_of(vars(final)["first_"]) + fits_of(vars(final)["second_"])


def estimates_of(estimator: Any) -> dict[str, Any]:
    found = vars(split(estimator)[1])
    return {name: found[name] for name in ESTIMATES if name in found}


def with_step(estimator: Any, j: int, fit: Any) -> Any:
    """Return a copy of a fitted estimator that has `fit` as its j-th step."""
    if is_pipeline(estimator):
        return _ending_in(estimator, with_step(estimator[-1], j, fit))
    if not is_sequential(estimator):
        return fit
    if j < (before := len(fits_of(estimator.first_))):
        return estimator._copy(first_=with_step(estimator.first_, j, fit))
    second = with_step(estimator.second_, j - before, fit)
    return estimator._copy(second_=second, **estimates_of(second))
