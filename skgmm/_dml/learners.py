"""All contact with the user's learners: which serves a column, and how it is fitted."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import sklearn
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter

from skgmm._data.frames import take_rows
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, listing, suggest

KEYS = ["y", "outcome", "treatment", "instruments"]


def _checked(learner: Any, name: str, values: Array) -> Any:
    # Asked of the class, since some learners show `predict` only once they are fitted.
    if not all(hasattr(type(learner), m) for m in ("fit", "predict", "get_params")):
        raise TypeError(
            "`learner` must be a scikit-learn regressor such as Ridge(), with its "
            f"parentheses, or a dict of them; got {learner!r} for {name!r}."
        )
    if _classifies(learner) and not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"The `learner` of {name!r} is a classifier, but that column is not 0/1. "
            "Give it a regressor, as in learner={'y': ..., 'treatment': ...}."
        )
    return learner


def _classifies(learner: Any) -> bool:
    tagged = hasattr(learner, "__sklearn_tags__")
    return is_classifier(learner) if tagged else hasattr(learner, "predict_proba")


def learners_for(
    given: Any, roles: dict[str, str], sources: dict[str, str], values: Array
) -> list[Any]:
    """Return the learner of each column of `values`, which `roles` has by name.

    `sources` names the categorical column of each dummy.
    """
    if not isinstance(given, Mapping):
        given = dict.fromkeys(roles.values(), given)
    valid = [*dict.fromkeys([*KEYS, *(sources.get(n, n) for n in roles), *roles])]
    if unknown := [key for key in given if key not in valid]:
        raise ValueError(
            f"`learner` has the unknown keys {listing(unknown)}. It takes "
            f"{listing(valid)}.{suggest(unknown[0], valid)}"
        )
    if "y" in given and "outcome" in given:
        raise ValueError("`learner` has both 'y' and 'outcome'. Keep one.")
    given = {"y" if key == "outcome" else key: value for key, value in given.items()}
    named = given.keys() - KEYS
    keys = [
        next((key for key in (name, sources.get(name, name)) if key in named), role)
        for name, role in roles.items()
    ]
    if lacking := [key for key in dict.fromkeys(keys) if key not in given]:
        raise ValueError(f"`learner` lacks the keys {listing(lacking)}. Add them.")
    each = zip(keys, roles, values.T, strict=True)
    return [_checked(given[key], name, column) for key, name, column in each]


def nested_params(learners: Mapping[str, Any]) -> dict[str, Any]:
    """Return a dict's learners and their options, named as in ``get_params``."""
    found = {}
    for key, learner in learners.items():
        found[f"learner__{key}"] = learner
        if hasattr(type(learner), "get_params"):
            found |= {
                f"learner__{key}__{k}": v for k, v in learner.get_params().items()
            }
    return found


def with_params(learners: Mapping[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a dict of learners, with those of `nested_params` changed."""
    learners, left = dict(learners), dict(params)
    for key, learner in learners.items():
        learners[key], start = left.pop(f"learner__{key}", learner), f"learner__{key}__"
        own = {
            k.removeprefix(start): left.pop(k) for k in [*left] if k.startswith(start)
        }
        if own:
            learners[key] = clone(learners[key]).set_params(**own)
    if left:
        raise ValueError(
            f"Invalid parameters {listing(left)}: `learner` is a dict, so name one of "
            f"its keys {listing(learners)} first, as in learner__y__alpha."
        )
    return learners


def encoded_columns(learners: list[Any]) -> set[str]:
    """Return the columns that a ColumnTransformer gives by name to an encoder."""
    return {
        name
        for learner in learners
        for part in learner.get_params().values()
        if isinstance(part, sklearn.compose.ColumnTransformer)
        for _, step, columns in part.transformers
        if not isinstance(step, str)
        and any(key.split("__")[-1] == "categories" for key in step.get_params())
        for name in as_list(columns)
        if isinstance(name, str)
    }


def _weight_arguments(learner: Any) -> list[str]:
    """Return the arguments of `fit` that take weights to a learner and its steps."""
    if isinstance(learner, sklearn.pipeline.Pipeline):
        return [
            f"{name}__{argument}"
            for i, (name, step) in enumerate(learner.steps, 1)
            if i == len(learner)
            or (hasattr(step, "fit") and has_fit_parameter(step, "sample_weight"))
            for argument in _weight_arguments(step)
        ]
    members = [member for _, member in getattr(learner, "estimators", ())]
    if any(
        hasattr(member, "fit") and _weight_arguments(member) != ["sample_weight"]
        for member in [*members, getattr(learner, "final_estimator", None)]
    ):
        raise ValueError(
            f"{type(learner).__name__} cannot pass `sample_weight` to a pipeline among "
            "its estimators. Put the transformers before it, in one pipeline, or fit "
            "without weights."
        )
    if has_fit_parameter(learner, "sample_weight"):
        return ["sample_weight"]
    if inspect.getfullargspec(inspect.unwrap(learner.fit)).varkw:
        # Searches and other wrappers pass their arguments on.
        inner = getattr(learner, "estimator", getattr(learner, "regressor", None))
        return ["sample_weight"] if inner is None else _weight_arguments(inner)
    raise ValueError(
        f"{type(learner).__name__} takes no `sample_weight`. Use one "
        "that does, or fit without weights."
    )


def _seeded(learner: Any, seed: int) -> Any:
    """Return a clone whose unseeded parts have a seed, so that tools can repeat it."""
    learner, rng = clone(learner), np.random.default_rng(seed)
    for key, value in learner.get_params().items():
        if key.split("__")[-1] == "random_state" and value is None:
            learner.set_params(**{key: int(rng.integers(2**31))})
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            value.random_state = int(rng.integers(2**31))
    return learner


def _split_by(learner: Any, groups: Array, target: Array) -> None:
    """Give a learner, or a pipeline's last step, the folds of its group splitter."""
    while isinstance(learner, sklearn.pipeline.Pipeline):
        learner = learner[-1]
    routing = getattr(getattr(learner, "cv", None), "get_metadata_routing", None)
    if routing is not None and routing().consumes("split", ["groups"]):
        # Few learners take groups in `fit`, but all take a list of splits.
        learner.set_params(cv=list(learner.cv.split(target, target, groups)))


def expected(learner: Any, controls: Any) -> Array:
    """Return a fitted learner's estimate of its column's mean."""
    if not _classifies(learner):
        values = np.asarray(learner.predict(controls), dtype=float)
    elif hasattr(learner, "predict_proba"):
        values = learner.predict_proba(controls) @ learner.classes_
    else:
        raise ValueError(
            f"{type(learner).__name__} has no predict_proba, and predicted classes are "
            "no means. Use a classifier that has it, or a regressor."
        )
    if values.size != controls.shape[0] or not np.isfinite(values).all():
        raise ValueError(
            f"{type(learner).__name__} must predict one finite number for each row, "
            "and does not. Check it, and the controls."
        )
    return values.ravel()


def fit_fold(
    learner: Any,
    controls: Any,
    values: Array,
    weights: Array | None,
    groups: Array | None,
    split: tuple[Array, Array],
    seed: int,
) -> tuple[Any, Array]:
    """Return a clone fitted to the training rows, and what it expects of the others."""
    (train, test), learner = map(np.flatnonzero, split), _seeded(learner, seed)
    target = values[train].astype(int if _classifies(learner) else float)
    if groups is not None:
        _split_by(learner, groups[train], target)
    routed = {}
    if weights is not None and (weights[train] != 1).any():
        routed = dict.fromkeys(_weight_arguments(learner), weights[train])
    # The arguments are named for their steps, which metadata routing would refuse.
    with sklearn.config_context(enable_metadata_routing=False if routed else None):
        learner.fit(take_rows(controls, train), target, **routed)
    return learner, expected(learner, take_rows(controls, test))
