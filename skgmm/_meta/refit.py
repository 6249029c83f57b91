"""A fitted estimator's problem on some rows of its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._data.data_spec import Resample
from skgmm._data.frames import count_rows, take_rows
from skgmm._gmm.problem import Problem
from skgmm._meta.wrappers import problem_through_fit
from skgmm._utils.linalg import Array
from skgmm.base._spec import Reuse


@dataclass(frozen=True)
class Refit:
    """A fitted estimator and its data, ready to be fitted to some of their rows."""

    fitted: Any
    X: Any
    y: Any
    sample_weight: Any
    # How each fit differs from the user's own, but for its rows.
    reuse: Reuse = Reuse()  # noqa: RUF009

    def everything(self) -> Array:
        return np.arange(count_rows(self.X))

    def rows(self, index: Array) -> list[Any]:
        return [take_rows(data, index) for data in (self.X, self.y, self.sample_weight)]

    def reusing(self, resample: Resample, seed: int | None = None) -> Reuse:
        """Keep what the fit learnt, and without a `seed` its shocks too."""
        own, learnt = self.fitted._as_fitted()[:2]
        seed = own if seed is None else seed
        return self.reuse._replace(seed=seed, learnt=learnt, resample=resample)

    def problem(
        self, index: Array, resample: Resample, seed: int | None = None
    ) -> Problem:
        reuse = self.reusing(resample, seed)
        return problem_through_fit(self.fitted, reuse, *self.rows(index))
