"""How the noise of earlier steps reaches the last (Newey 1984; Murphy and Topel 1985).

With D the slope of a step's mean moments in an earlier step's parameters, and h the
influence on those, each row adds D h to its own share of the mean moments.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from skgmm._data.columns import Columns
from skgmm._meta.fit_sample import Sample
from skgmm._meta.influences import Influences, merged_counts, plain_influence
from skgmm._meta.same_rows import are_identical
from skgmm._sequential.generated import Data
from skgmm._sequential.later_moments import LaterMoments
from skgmm._sequential.nesting import Step
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

SAMPLING = (
    "Give both steps one `weight_type`. With `second_weight` that must be "
    '"sampling"; repeat any rows that stand for several.'
)


class Chain:
    """The steps of a fitted `SequentialGMM`, on the data of its fit."""

    def __init__(self, estimator: Any, data: Data, purpose: str) -> None:
        self.estimator, self.data = estimator, data
        self.steps: list[Step] = estimator._steps(data)
        self.samples = [
            Sample(fit, own.X, own.y, own.weights, purpose) for fit, own in self.steps
        ]
        self.parts = [Influences.of(sample) for sample in self.samples]
        places = [own.places for _, own in self.steps]
        pairs = [*zip(self.parts, places, strict=True)]
        self.used, self.counts = merged_counts(pairs, len(data.places), SAMPLING)
        self.h = np.hstack([self.widened(part.h, rows) for part, rows in pairs])
        self.extra = block_diag(*(part.extra for part in self.parts))

    def widened(self, terms: Array, places: Array) -> Array:
        """Return a step's terms with a row for each of X's."""
        wide = np.zeros((len(self.used), terms.shape[1]))
        wide[places] = terms
        return wide

    def slopes(self, notes: Diagnostics, quick: bool) -> tuple[Array, Array]:
        """Return the maps from `h` to the last step's mean moments and its estimate.

        The first leaves out that step's own part. `quick` takes one-sided differences.
        """
        sizes = np.cumsum([0, *(len(part.extra) for part in self.parts)])
        direct = np.zeros((sizes[-1],) * 2)
        D = np.zeros((self.samples[-1].problem.full.width, sizes[-1]))
        for j, sample in enumerate(self.samples[:-1]):
            later = LaterMoments(self.estimator, self.data, j, self.samples[j:])
            R, own = later.slopes(quick), slice(sizes[j], sizes[j + 1])
            direct[own.stop :, own], D[:, own] = later.H @ R, R[-len(D) :]
            # Steps that get X as it is are meant to stand side by side.
            if not (
                R.any()
                or are_identical(Columns(self.samples[-1].X), Columns(self.data.X))
            ):
                notes.add(
                    DataWarning,
                    "The later steps do not change with the estimates of "
                    f"{type(sample.fit).__name__}, so the errors lack their noise. In "
                    "`generate`, use the fit that it is given, through `predict` or "
                    "`params_`, and fit nothing anew. Name generated weights in "
                    "`second_weight`.",
                )
        same = np.eye(len(direct))
        total = solve_triangular(same - direct, same, lower=True)
        return D @ total, total[sizes[-2] :]


def total_influence(steps: list[Step], slopes: Array, length: int) -> Array:
    """Return the influences of any rows, which need not be the fit's."""
    ends = np.cumsum([len(fit.params_) for fit, _ in steps[:-1]])
    h = np.zeros((length, len(slopes)))
    for (fit, own), R in zip(steps, np.split(slopes, ends, axis=1), strict=True):
        h[own.places] += plain_influence(fit, own.X, own.y, own.weights) @ R.T
    return h
