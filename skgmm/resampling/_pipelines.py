"""A pipeline's transformers, refitted to each resample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._data.columns import Columns
from skgmm._data.frames import take_rows
from skgmm._meta.transformers import Stage, apply_stages, fit_stages
from skgmm._utils.linalg import Array, column_norms, finite, positive

# A refitted column that correlates less with the original is another variable.
SAME_COLUMN = 0.7


def _correlations(A: Array, B: Array) -> Array:
    """Return each column's correlation with its twin; one if neither varies."""
    A, B = (finite(M) - finite(M).mean(axis=0) for M in (A, B))
    sizes = column_norms(A), column_norms(B)
    still = (sizes[0] == 0) & (sizes[1] == 0)
    return np.vecdot(A.T, B.T) / positive(sizes[0] * sizes[1]) + still


@dataclass(frozen=True)
class RefittedStages:
    """The stages, the data that they are given, and the X that they `made` of it."""

    stages: list[Stage]
    X: Any
    y: Any
    sample_weight: Any
    made: Any

    def __call__(self, index: Array) -> tuple[Any, Any, list[str]]:
        """Fit the stages to a resample, and apply them to all rows.

        Return X and y, and the names of the columns that now mean something else.
        """
        drawn = (
            take_rows(data, index) for data in (self.X, self.y, self.sample_weight)
        )
        X, y = apply_stages(fit_stages(self.stages, *drawn)[0], self.X, self.y)
        if sparse.issparse(X):
            return X, y, []
        old, new = Columns(self.made), Columns(X)
        if old.names != new.names:
            raise ValueError(
                "The pipeline gives other columns for this resample than for the whole "
                "sample, so their coefficients cannot be compared."
            )
        numeric = [j for j in range(old.width) if old.holds_numbers(j)]
        if old.frame is None and old.native.dtype.kind != "f":
            numeric = []
        values = new.matrix(numeric, checked=False)
        alike = _correlations(old.matrix(numeric, checked=False), values)
        # A principal component's sign is arbitrary.
        for i in np.flatnonzero(alike <= -SAME_COLUMN):
            new = new.replacing(numeric[i], -values[:, i])
        changed = np.flatnonzero(np.abs(alike) < SAME_COLUMN)
        return new.native, y, [old.names[numeric[i]] for i in changed]
