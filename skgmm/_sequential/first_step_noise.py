"""How the noise of earlier steps reaches the last (Newey 1984; Murphy and Topel 1985).

With D the slope of a step's mean moments in an earlier step's parameters, and h the
influence on those, each row adds D h to its own share of the mean moments.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skgmm._data.columns import Columns
from skgmm._dml.variables import row_keys
from skgmm._meta.influences import Influences, merged_counts
from skgmm._meta.sample import Sample
from skgmm._sequential.generated import Data
from skgmm._sequential.moved import Moved
from skgmm._sequential.steps import Step, with_step
from skgmm._utils.linalg import Array, finite, root_diagonal
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.base._influence import sensitivity
from skgmm.exceptions import DataWarning

# A change of fewer standard errors is the absorber's tolerance.
UNMOVED = 1e-5


def full_sensitivity(sample: Sample) -> Array:
    """Return how the estimate moves with the working moments, fitted or not."""
    problem, state = sample.problem, sample.fit._state_
    if problem.full is problem.model:
        return sensitivity(problem, state)
    return state.influence @ problem.full.basis.to_raw


def _refuse_generated_controls(fit: Any, *tables: Any) -> None:
    controls = fit._reading_["roles"]["controls"]
    moved, given = (row_keys(Columns(X), controls) for X in tables)
    if len(moved) == len(given) and (moved != given).any():
        raise ValueError(
            "`generate` makes one of the `controls`, and the first step's noise cannot "
            "be followed through a `learner`. Leave it out, or make it a `treatment`."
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
        self.used, self.counts = merged_counts(pairs, len(data.places))
        self.h = np.hstack([self.widened(part.h, rows) for part, rows in pairs])
        self.extra = block_diag(*(part.extra for part in self.parts))

    def widened(self, terms: Array, places: Array) -> Array:
        """Return a step's terms with a row for each of X's."""
        wide = np.zeros((len(self.used), terms.shape[1]))
        wide[places] = terms
        return wide

    def _later_means(self, j: int, fit: Any) -> Array:
        """Return the mean moments of the steps after the j-th, if that were `fit`."""
        steps, found = with_step(self.estimator, j, fit)._steps(self.data), []
        for (later, own), sample in zip(
            steps[j + 1 :], self.samples[j + 1 :], strict=True
        ):
            if hasattr(later, "learners_"):
                _refuse_generated_controls(later, own.X, sample.X)
            model = later._problem_for(later._as_fitted(), *own[:3]).full
            raw = model.basis.to_raw @ model.mean(later.params_)
            found.append(sample.problem.full.basis.to_work @ raw)
        return np.concatenate(found)

    def _refuse_passed_effects(self, j: int, moved: Moved, H: Array) -> None:
        """Refuse later steps that move with this one's absorbed effects."""
        later = self.samples[j + 1 :]
        here = np.concatenate([s.problem.full.mean(s.fit.params_) for s in later])
        errors = np.concatenate([s.fit.std_errors_ for s in later])
        change = np.abs(H @ (self._later_means(j, moved.in_effects()) - here))
        if (change > UNMOVED * np.where(errors > 0, errors, np.inf)).any():
            raise ValueError(
                "`generate` passes on the first step's absorbed effects "
                f"{listing(moved.fit.fixed_effects_)}, whose noise cannot be counted. "
                "Absorb them in `second` too, or fit them as dummies, with C(...) or "
                "`categorical`."
            )

    def _moment_slopes(self, j: int, H: Array, quick: bool) -> Array:
        """Differentiate the later steps' mean moments in this one's parameters."""
        moved, later = Moved(self.samples[j]), self.samples[j + 1 :]
        if "fixed_effects_" in vars(moved.fit) and not quick:
            self._refuse_passed_effects(j, moved, H)
        # The means are near zero, but round as their terms do.
        sizes = [
            root_diagonal(s.problem.full.preliminary(s.fit.params_)) for s in later
        ]
        R = moved.fit._parameter_results().slopes(
            lambda p: np.concatenate(sizes) + self._later_means(j, moved.to(p)),
            costly=quick,
        )
        R[:, np.isnan(moved.fit.std_errors_)] = 0
        if (bad := ~np.isfinite(R).all(axis=0)).any():
            raise ValueError(
                "What `generate` returns must be finite for all first steps near the "
                "estimate, and is not as "
                f"{listing(np.array(moved.fit.param_names_)[bad])} moves. Keep it "
                "within its range, as np.clip does."
            )
        return R

    def slopes(self, notes: Diagnostics, quick: bool) -> tuple[Array, Array]:
        """Return the maps from `h` to the last step's mean moments and its estimate.

        The first leaves out that step's own part. `quick` takes one-sided differences.
        """
        sizes = np.cumsum([0, *(len(part.extra) for part in self.parts)])
        each = [full_sensitivity(sample) for sample in self.samples]
        direct, D = np.zeros((sizes[-1],) * 2), np.zeros((each[-1].shape[1], sizes[-1]))
        for j, sample in enumerate(self.samples[:-1]):
            H, own = block_diag(*each[j + 1 :]), slice(sizes[j], sizes[j + 1])
            R = self._moment_slopes(j, H, quick)
            direct[own.stop :, own], D[:, own] = H @ R, R[-len(D) :]
            if not R.any():
                notes.add(
                    DataWarning,
                    "The later steps do not change with the estimates of "
                    f"{type(sample.fit).__name__}, so the errors lack their noise. In "
                    "`generate`, use the fit that it is given, through `predict` or "
                    "`params_`, and fit nothing anew.",
                )
        total = np.linalg.inv(np.eye(len(direct)) - direct)
        return D @ total, total[sizes[-2] :]


def total_influence(steps: list[Step], slopes: Array, length: int) -> Array:
    """Return the influences of any rows, which need not be the fit's."""
    ends = np.cumsum([len(fit.params_) for fit, _ in steps[:-1]])
    h = np.zeros((length, len(slopes)))
    for (fit, own), R in zip(steps, np.split(slopes, ends, axis=1), strict=True):
        h[own.places] += finite(np.asarray(fit.influence(*own[:3]))) @ R.T
    return h
