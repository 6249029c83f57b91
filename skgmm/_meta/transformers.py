"""The steps before an estimator: a pipeline's transformers, and those of y."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from sklearn import get_config
from sklearn.base import clone

from skgmm._utils.validation import is_integer


def _nested(step: Any, fitted: bool) -> Iterator[Any]:
    """Yield a transformer and all those within it, as given or as fitted."""
    yield step
    for name in ("steps", "transformer_list", "transformers"):
        listed = getattr(step, name, ())
        # A fitted ColumnTransformer holds copies, and its remainder after them.
        copies = getattr(step, f"{name}_", listed)[: len(listed)] if fitted else listed
        for _, inner, *_ in copies:
            yield from _nested(inner, fitted)


def has_fixed_folds(encoder: Any) -> bool:
    splitter = encoder.cv if hasattr(encoder.cv, "split") else encoder
    seeded = is_integer(getattr(splitter, "random_state", None))
    return seeded or getattr(splitter, "shuffle", False) is False


@dataclass(frozen=True)
class Transformers:
    """A pipeline without its last step."""

    pipeline: Any

    def cross_fitted(self) -> list[Any]:
        """Return the steps whose `transform` would leak y into the training rows."""
        steps = self.pipeline.get_params().values()
        return [
            step
            for step in steps
            if isinstance(step, sklearn.preprocessing.TargetEncoder)
        ]

    def fit(self, X: Any, y: Any, sample_weight: Any) -> tuple["Stage", Any, Any]:
        """Return a fitted copy, and the data that it passes on."""
        pipeline, routed = clone(self.pipeline), {}
        if sample_weight is not None and get_config()["enable_metadata_routing"]:
            wanted = pipeline.get_metadata_routing().consumes(
                "fit_transform", ["sample_weight"]
            )
            routed = dict.fromkeys(wanted, sample_weight)
        return Transformers(pipeline), pipeline.fit_transform(X, y, **routed), y

    def apply(self, X: Any, y: Any) -> tuple[Any, Any]:
        # Step by step, since a pipeline of stateless steps can look unfitted.
        for _, step in self.pipeline.steps:
            X = X if step is None or isinstance(step, str) else step.transform(X)
        return X, y

    def keeping_levels(self) -> "Stage":
        """Return a copy whose encoders keep their categories when it is refitted."""
        copy = clone(self.pipeline)
        for new, old in zip(
            _nested(copy, False), _nested(self.pipeline, True), strict=False
        ):
            if isinstance(
                new,
                sklearn.preprocessing.OneHotEncoder
                | sklearn.preprocessing.OrdinalEncoder,
            ) and hasattr(old, "categories_"):
                new.set_params(categories=old.categories_)
        return Transformers(copy)


@dataclass(frozen=True)
class TargetTransformer:
    """What a TransformedTargetRegressor does to y."""

    wrapper: Any

    def cross_fitted(self) -> list[Any]:
        return []

    def fit(self, X: Any, y: Any, sample_weight: Any) -> tuple["Stage", Any, Any]:
        wrapper = clone(self.wrapper).set_params(
            regressor=sklearn.dummy.DummyRegressor()
        )
        stage = TargetTransformer(wrapper.fit(np.zeros((len(y), 1)), y))
        return stage, *stage.apply(X, y)

    def apply(self, X: Any, y: Any) -> tuple[Any, Any]:
        values = np.asarray(y, dtype=float)
        out = self.wrapper.transformer_.transform(values.reshape(len(values), -1))
        return X, np.asarray(out).reshape(values.shape)

    def keeping_levels(self) -> "Stage":
        return self


Stage = Transformers | TargetTransformer


def fit_stages(
    stages: list[Stage], X: Any, y: Any, sample_weight: Any = None
) -> tuple[list[Stage], Any, Any]:
    """Return fitted copies of the stages, and the data that the estimator gets."""
    fitted = []
    for stage in stages:
        stage, X, y = stage.fit(X, y, sample_weight)
        fitted.append(stage)
    return fitted, X, y


def apply_stages(stages: list[Stage], X: Any, y: Any) -> tuple[Any, Any]:
    for stage in stages:
        X, y = stage.apply(X, y)
    return X, y
