"""What tests need to know of estimates that are no single fit's."""

from typing import Any, NamedTuple

import numpy as np

from skgmm._gmm.variance_options import VarianceOptions
from skgmm._utils.linalg import Array, sandwich
from skgmm._variance.small_sample import ReferenceDistribution


class _Fewest(NamedTuple):
    """Gives a combination of estimates the fewest degrees of freedom among them."""

    param_df: Array

    def each(self, R: Array, bread: Array) -> Array:
        return np.fmin.reduce(np.where(R != 0, self.param_df, np.inf), axis=1)

    def joint(self, R: Array, bread: Array) -> float | None:
        fewest = float(self.each(R, bread).min())
        return fewest if np.isfinite(fewest) else None


class SamplingError(NamedTuple):
    """The part of a `FittedState` that `wald_test` and `delta_method` read."""

    bread: Array
    meat: Array
    df: Array | float | None
    inference: str
    worst_case: bool
    bounds: None = None

    @property
    def tangent(self) -> Array:
        return self.bread

    @property
    def reference(self) -> Array:
        """The covariance if nothing cancelled, beside which a variance is rounding."""
        return sandwich(self.bread, np.diag(np.abs(self.meat.diagonal())))

    @property
    def distribution(self) -> ReferenceDistribution:
        options, degrees = VarianceOptions(self.inference), (np.inf, np.inf)
        if not isinstance(self.df, np.ndarray):
            return ReferenceDistribution(options, degrees, self.df)
        own: Any = _Fewest(self.df)
        return ReferenceDistribution(options, degrees, None, own)
