"""The later steps' mean moments, as a function of an earlier step's estimates."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skgmm._data.columns import Columns
from skgmm._data.labels import label_values
from skgmm._dml.role_columns import row_keys
from skgmm._meta.fit_sample import Sample
from skgmm._sequential.generated import Data
from skgmm._sequential.moved import Moved
from skgmm._sequential.nesting import kept_of, with_step
from skgmm._utils.linalg import Array, finite, matrix_root, root_diagonal
from skgmm._utils.validation import listing
from skgmm.base._influence import sensitivity
from skgmm.base._spec import Reuse

# In standard errors: a change that is the absorber's tolerance, and a gap between the
# tangent and the change over a standard error that no smooth function has.
UNMOVED, ROUGH = 1e-5, 0.25


def full_sensitivity(sample: Sample) -> Array:
    """Return how the estimate moves with the working moments, fitted or not."""
    problem, state = sample.problem, sample.fit._state_
    if problem.full is problem.model:
        return sensitivity(problem, state)
    return state.influence @ problem.full.basis.to_raw


def _refuse_changed_columns(fit: Any, given: Columns, moved: Columns) -> None:
    """Refuse what a later step cannot follow as the estimates move."""
    if hasattr(fit, "learners_") and given.length == moved.length:
        controls = fit._reading_["roles"]["controls"]
        if (row_keys(given, controls) != row_keys(moved, controls)).any():
            raise ValueError(
                "`generate` makes one of the `controls`, and the first step's noise "
                "cannot be followed through a `learner`. Leave it out, or make it a "
                "`treatment`."
            )
    for j in range(given.width) if given.names == moved.names else ():
        old, new = (label_values(X.raw(j)) for X in (given, moved))
        if old.dtype.kind == "O" and 2 * len({*map(str, new)} - {*map(str, old)}) > len(
            {*map(str, old)}
        ):
            raise ValueError(
                f"The labels in the generated column {given.names[j]!r} change with "
                "the first step's estimates. Keep them the same, as pd.qcut(..., "
                "labels=False) does."
            )


class LaterMoments:
    """`samples` begins with the j-th step of `estimator`, and goes on to the last.

    `H` turns the later steps' working moments into their estimates.
    """

    def __init__(
        self, estimator: Any, data: Data, j: int, samples: list[Sample]
    ) -> None:
        self.estimator, self.data, self.j = estimator, data, j
        self.moved, self.later = Moved(samples[0]), samples[1:]
        self.H = block_diag(*map(full_sensitivity, self.later))
        self.errors = finite(np.concatenate([s.fit.std_errors_ for s in self.later]))

    def _steps(self, fit: Any) -> Any:
        steps = with_step(self.estimator, self.j, fit)._steps(self.data)
        return zip(steps[self.j + 1 :], self.later, strict=True)

    def _means(self, fit: Any) -> Array:
        found = []
        for (later, own), sample in self._steps(fit):
            reuse = Reuse(later._seed_, kept_of(later))
            try:
                model = later._problem_for(reuse, *own[:3]).full
            except ValueError as error:
                raise ValueError(
                    "SequentialGMM calls `generate` with slightly other estimates too, "
                    f"and the next step cannot read what it then returns: {error}\n"
                    'For a spline of a generated column, add extrapolation="extend".'
                ) from error
            raw = model.basis.to_raw @ model.mean(later.params_)
            found.append(sample.problem.full.basis.to_work @ raw)
        return np.concatenate(found)

    def __call__(self, params: Array) -> Array:
        return self._means(self.moved.to(params))

    def _refuse_passed_effects(self) -> None:
        here = np.concatenate([s.problem.full.mean(s.fit.params_) for s in self.later])
        change = np.abs(self.H @ (self._means(self.moved.in_effects()) - here))
        if (change > UNMOVED * np.where(self.errors > 0, self.errors, np.inf)).any():
            raise ValueError(
                "The second step depends on the first step's absorbed effects "
                f"{listing(self.moved.fit.fixed_effects_)}, whose noise cannot be "
                "counted. Fit them as dummies, with C(...) or `categorical`. Or absorb "
                "them in `second` too, with the generated columns in no product or "
                "transform."
            )

    def _is_rough(self, R: Array) -> bool:
        """Tell whether R misses the change over a standard error, as near a pole."""
        fit = self.moved.fit
        axes, params = matrix_root(finite(fit.cov_params_)), fit.params_
        move = np.sign(np.cos(2.4 * np.arange(len(axes)))) @ axes / len(axes) ** 0.5
        space, steps = fit._parameter_results()._space(), []
        ends = [space.admit(params + sign * move) for sign in (1, -1)]
        if not len(axes) or ends[0] is None or ends[1] is None:
            return False
        # A function need not work far from the estimate.
        with suppress(Exception):
            steps = [*self._steps(self.moved.to(ends[0]))]
        for (later, own), sample in steps:
            _refuse_changed_columns(later, Columns(sample.X), Columns(own.X))
        with suppress(Exception):
            gap = (self(ends[0]) - self(ends[1]) - R @ (ends[0] - ends[1])) / 2
            errors = np.hypot(self.errors, np.abs(self.H @ R @ move))
            return bool((np.abs(self.H @ gap) > ROUGH * errors)[self.errors > 0].any())
        return False

    def slopes(self, quick: bool) -> Array:
        """Return the derivative. `quick` takes one-sided differences, and no checks."""
        fit = self.moved.fit
        if "fixed_effects_" in vars(fit) and not quick:
            self._refuse_passed_effects()
        # The means are near zero, but round as their terms do.
        squares = (s.problem.full.preliminary(s.fit.params_) for s in self.later)
        sizes, results = (
            np.hstack([*map(root_diagonal, squares)]),
            fit._parameter_results(),
        )
        R = results.slopes(lambda params: sizes + self(params), costly=quick)
        # No row moves a parameter that was held, as that of a redundant column is.
        held = np.isnan(fit.std_errors_) & ~fit._state_.tangent.any(axis=1)
        R[:, held] = 0
        if not quick and self._is_rough(finite(R)):
            wide = results.slopes(lambda params: sizes + self(params), wide=True)
            R = np.where(np.isfinite(wide) & ~held, wide, R)
        if (bad := ~np.isfinite(R).all(axis=0)).any():
            raise ValueError(
                "What `generate` returns must be finite for all first steps near the "
                f"estimate, and is not as {listing(np.array(fit.param_names_)[bad])} "
                "moves. Keep it within its range, as np.clip does."
            )
        return R
