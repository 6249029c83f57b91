"""A fit as it would be with other estimates, so that all its attributes follow them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skgmm._meta.fit_sample import Sample
from skgmm._results.fit import Fit, fit_problem
from skgmm._utils.linalg import Array, finite

# Effects move by this share of their spread, which keeps a mean within its range.
NUDGE = 0.01


class Moved:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.fit: Any = sample.fit

    @cached_property
    def _solved(self) -> Fit:
        return fit_problem(replace(self.sample.problem, start=self.fit.params_))

    def _attributes(self, params: Array) -> dict[str, Any]:
        fit, owner = self.fit, type(self.fit).make_attributes.__module__
        if owner.startswith(("skgmm.base", "skgmm._smm", "skgmm._panel")):
            # The model gives all that depends on the estimates, and far more cheaply.
            model = self.sample.problem.full
            means = model.basis.to_raw @ model.mean(params)
            found = model.attributes(params, means) | {"moment_means_": means}
            held = {"_held_": type(fit._held_)()} if hasattr(fit, "_held_") else {}
            return found | held | {"params_": params}
        history = self._solved.history
        last = history.steps[-1]
        last = replace(last, solution=replace(last.solution, params=params))
        history = replace(history, steps=(*history.steps[:-1], last))
        return fit.make_attributes(replace(self._solved, history=history))

    def to(self, params: Array) -> Any:
        attributes, sample = self._attributes(params), self.sample
        twin = self.fit._copy(**attributes)
        if twin._overrides("fit"):
            # A subclass may derive attributes of its own, once its parent has fitted.
            twin._solve = lambda _: vars(twin).update(attributes) or twin
            weights = (
                {} if sample.weights is None else {"sample_weight": sample.weights}
            )
            twin.fit(sample.X, sample.y, **weights)
            del twin._solve
        return twin

    def in_effects(self) -> Any:
        """Return the fit with each absorbed effect moved a little, at random."""
        rng, moved = np.random.default_rng(0), {}
        for name, effect in self.fit.fixed_effects_.items():
            values = np.array([*effect.values()])
            size = NUDGE * (finite(values).std() or 1.0)
            values = values + size * rng.normal(size=values.shape)
            moved[name] = dict(zip(effect, values, strict=True))
        return self.fit._copy(fixed_effects_=moved)
