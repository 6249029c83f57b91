"""From a fitted estimator and held-out rows to a score, with its warnings."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from skgmm._callables.parameter_names import locate_params
from skgmm._data.columns import Columns
from skgmm._data.frames import pandas_index
from skgmm._data.succession import note_picked
from skgmm._data.time import note_shuffled
from skgmm._gmm.problem import Problem
from skgmm._utils.validation import choose
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._comparable import (
    default_notes,
    fold_notes,
    moment_notes,
    precision_notes,
    statistics_notes,
)
from skgmm.base._later_data import LaterData
from skgmm.base._precision import HeldOut, claim_of
from skgmm.covariance._score import MINIMUM_ROWS, finite_moments, held_out_score
from skgmm.exceptions import GMMWarning


def held_out_problem(
    fitted: Any, X: Any, y: Any, sample_weight: Any, notes: Iterable[GMMWarning]
) -> Problem:
    """Return the problem of the rows to score, and give the score's warnings."""
    reuse, notes = fitted._as_fitted(), Diagnostics(notes)
    fitted._require_rows(X, "The score", held_out=True)
    if (length := Columns(X).length) < MINIMUM_ROWS:
        raise ValueError(
            f"The held-out score needs at least {MINIMUM_ROWS} rows; the test fold "
            f"has {length}. Use fewer, larger folds."
        )
    if (spec := fitted.make_spec().data).serial:
        note_shuffled(pandas_index(X) if spec.time is None else None, notes)
        note_picked(X, vars(fitted).get("_succession_"), notes)
    weights = fitted._weights(sample_weight, "The score", 4)
    problem = fitted._problem_for(reuse, X, y, weights)
    emit([*notes, *fold_notes(fitted), *statistics_notes(fitted, problem.full)], 3)
    return problem


class Scores(LaterData):
    scoring: str | None
    # What `scoring` may name.
    _scores: ClassVar[tuple[str, ...]] = "precision", "moments"

    def _scoring(self) -> str | None:
        if self.scoring is None:
            return None
        return choose("scoring", self.scoring, self._scores, "None")

    def _moment_score(self, X: Any, y: Any, sample_weight: Any) -> float:
        model = held_out_problem(self, X, y, sample_weight, moment_notes(self)).full
        with np.errstate(all="ignore"):
            G = model.raw_moments(self.params_)
        state = self._state_
        G = finite_moments(G[:, state.score_positions])
        basis = state.score_to_work, state.score_pivots, state.score_S
        return held_out_score(G, model.rows, *basis)

    def _precision(self, X: Any, y: Any, sample_weight: Any, params: Any) -> float:
        problem = held_out_problem(self, X, y, sample_weight, precision_notes(self))
        columns = locate_params("params", params, self.param_names_)
        held_out = HeldOut(problem.full, problem.settings.covariance)
        return held_out.precision(claim_of(self, problem.full), columns)

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
        """Return the held-out score that `scoring` names.

        "precision" is that of :func:`skgmm.metrics.precision_scorer`, which searches
        should use. None and "moments" are that of :func:`skgmm.metrics.moment_scorer`.

        Parameters
        ----------
        X, y : array-like
            Held-out data, as in ``fit``.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights, of the kind that `weight_type` names.

        Returns
        -------
        float
            Higher is better.
        """
        if self._scoring() == "precision":
            return self._precision(X, y, sample_weight, None)
        if self.scoring is None:
            emit(default_notes(self, "the moments' own", "moments"))
        return self._moment_score(X, y, sample_weight)
