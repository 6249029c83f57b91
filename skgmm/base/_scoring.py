"""From a fitted estimator and held-out rows to a score, with its warnings."""

from collections.abc import Iterable
from typing import Any

from skgmm._callables.parameter_names import locate_params
from skgmm._data.columns import Columns
from skgmm._data.frames import pandas_index
from skgmm._data.succession import note_picked
from skgmm._data.time import note_shuffled
from skgmm._gmm.problem import Problem
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._comparable import fold_notes, precision_notes, statistics_notes
from skgmm.base._precision import HeldOut, claim_of
from skgmm.covariance._score import MINIMUM_ROWS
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


def precision_score(
    fitted: Any, X: Any, y: Any, sample_weight: Any, params: Any = None
) -> float:
    if hasattr(fitted, "_precision"):  # it has several sets of moments
        return fitted._precision(X, y, sample_weight, params)
    problem = held_out_problem(fitted, X, y, sample_weight, precision_notes(fitted))
    columns = locate_params("params", params, fitted.param_names_)
    held_out = HeldOut(problem.full, problem.settings.covariance)
    return held_out.precision(claim_of(fitted, problem.full), columns)
