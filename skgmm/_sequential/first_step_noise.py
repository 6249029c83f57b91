"""How the noise of earlier steps reaches the last (Newey 1984; Murphy and Topel 1985).

With D the slope of a step's mean moments in an earlier step's parameters, and h the
influence on those, each row adds D h to its own share of the mean moments.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skgmm._meta.influences import Influences, merged_counts
from skgmm._meta.sample import Sample
from skgmm._sequential.generated import Data
from skgmm._sequential.moved import Moved
from skgmm._sequential.steps import Step, with_step
from skgmm._utils.linalg import Array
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


class Chain:
    """The steps of a fitted `SequentialGMM`, on the data of its fit."""

    def __init__(self, estimator: Any, data: Data, purpose: str) -> None:
        self.estimator, self.data = estimator, data
        self.steps: list[Step] = estimator._steps(data)
        self.samples = [Sample(fit, *own[:3], purpose) for fit, own in self.steps]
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
            model = later._problem_for(later._as_fitted(), *own[:3]).full
            raw = model.basis.to_raw @ model.mean(later.params_)
            found.append(sample.problem.full.basis.to_work @ raw)
        return np.concatenate(found)

    def _refuse_unseen_noise(self, j: int, moved: Moved, H: Array) -> None:
        """Refuse what the later steps depend on beside this one's parameters."""
        here = np.concatenate(
            [s.problem.full.mean(s.fit.params_) for s in self.samples[j + 1 :]]
        )
        errors = np.concatenate([s.fit.std_errors_ for s in self.samples[j + 1 :]])

        def differs(fit: Any) -> bool:
            change = np.abs(H @ (self._later_means(j, fit) - here))
            return bool((change > UNMOVED * np.where(errors > 0, errors, np.inf)).any())

        if differs(moved.to(moved.fit.params_)):
            raise ValueError(
                "`generate` gave two different results for the same fit and X, so it "
                "draws random numbers or keeps a state. Seed its generator inside it."
            )
        if "fixed_effects_" in vars(moved.fit) and differs(moved.in_effects()):
            raise ValueError(
                "`generate` passes on the first step's absorbed effects "
                f"{listing(moved.fit.fixed_effects_)}, whose noise cannot be counted. "
                "Absorb them in `second` too, or fit them as dummies, with C(...) or "
                "`categorical`."
            )

    def slopes(self, notes: Diagnostics, quick: bool) -> tuple[Array, Array]:
        """Return the maps from `h` to the last step's mean moments and its estimate.

        The first leaves out that step's own part. `quick` takes one-sided differences.
        """
        sizes = np.cumsum([0, *(len(part.extra) for part in self.parts)])
        each = [full_sensitivity(sample) for sample in self.samples]
        direct, D = np.zeros((sizes[-1],) * 2), np.zeros((each[-1].shape[1], sizes[-1]))
        for j, sample in enumerate(self.samples[:-1]):
            moved, H = Moved(sample), block_diag(*each[j + 1 :])
            if not quick:
                self._refuse_unseen_noise(j, moved, H)
            means = partial(self._means_at, j, moved)
            R = sample.fit._parameter_results().slopes(means, costly=quick)
            R[:, np.isnan(sample.fit.std_errors_)] = 0
            self._check(R, sample.fit, notes)
            own = slice(sizes[j], sizes[j + 1])
            direct[own.stop :, own], D[:, own] = H @ R, R[-len(D) :]
        total = np.linalg.inv(np.eye(len(direct)) - direct)
        return D @ total, total[sizes[-2] :]

    def _means_at(self, j: int, moved: Moved, params: Array) -> Array:
        return self._later_means(j, moved.to(params))

    @staticmethod
    def _check(R: Array, fit: Any, notes: Diagnostics) -> None:
        if (bad := ~np.isfinite(R).all(axis=0)).any():
            raise ValueError(
                "What `generate` returns must be finite for all first steps near the "
                f"estimate, and is not as {listing(np.array(fit.param_names_)[bad])} "
                "moves. Keep it within its range, as np.clip does."
            )
        if not R.any():
            notes.add(
                DataWarning,
                f"The second step does not change with the estimates of {type(fit).__name__}, so "
                "its errors lack their noise. In `generate`, use the fit that it is "
                "given, through `predict` or `params_`, and fit nothing anew.",
            )
