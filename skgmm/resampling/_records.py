"""Fits to resamples, each reduced to a record: estimates, standard errors and J."""

from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec, Resample
from skgmm._data.frames import take_rows
from skgmm._data.pipeline import takes_lags
from skgmm._data.reading import weight_values
from skgmm._data.rows import Rows, read_weights
from skgmm._gmm.problem import Problem
from skgmm._meta.refit import Refit
from skgmm._meta.wrappers import fit_copy
from skgmm._results.fit import fit_problem
from skgmm._results.postestimation import fitted_j
from skgmm._utils.linalg import Array
from skgmm.exceptions import ConvergenceWarning


def unconverged(notes: Any) -> str:
    reason = next(note for note in notes if isinstance(note, ConvergenceWarning))
    return f"Not converged: {reason}"


def estimate_record(params: Array, errors: Array, j: float, usable: Array) -> Any:
    """Give NaN to the parameters that a resample does not determine, as of dummies."""
    if len(errors) != len(usable) or not np.isfinite(errors[usable]).any():
        return "No parameter is identified in the resample."
    params = np.where(usable & np.isnan(errors), np.nan, params)
    return [*params.tolist(), *errors.tolist(), float(j)]


def record(problem: Problem, usable: Array) -> Any:
    """Return a problem's record, or why it has none. `usable` errors must be finite."""
    fit = fit_problem(problem)
    if not fit.converged:
        return unconverged(fit.notes)
    return estimate_record(fit.params, fit.std_errors, fit.j()[0], usable)


def repeat_rows(
    X: Any, y: Any, sample_weight: Any, spec: DataSpec
) -> tuple[Any, Any, Any]:
    """Turn frequency weights into repeated rows, and drop rows of weight zero."""
    if sample_weight is None:
        return X, y, None
    table, named = Columns(X), isinstance(sample_weight, str)
    weights = weight_values(table, sample_weight)
    assert weights is not None
    if spec.drop:
        weights[np.isnan(weights)] = 0
    rows = Rows(table.length, **read_weights(weights, spec.weight_type, table.length))
    if rows.counts is None:
        return X, y, sample_weight if named else rows.scale
    if takes_lags(spec, table):
        # Its rows must stay, since others take their lags from them.
        if rows.counts.max() == 1:
            return X, y, sample_weight
        raise ValueError(
            "The bootstrap cannot repeat rows by `sample_weight` where `formula` takes "
            'lags. Use weight_type="sampling", or make the lags as columns of X.'
        )
    if rows.counts.max() > 1 and (spec.by_unit or spec.entity is not None):
        raise ValueError(
            "The bootstrap cannot repeat a panel's units by `sample_weight`. Use "
            'weight_type="sampling", or repeat them yourself under new labels.'
        )
    index, repeated = rows.repeated()
    table = table.take(index)
    if named and rows.scale is None:
        table = table.replacing(table.names.index(sample_weight), np.ones(len(index)))
    return table.native, take_rows(y, index), sample_weight if named else repeated.scale


def refit_record(
    refit: Refit, index: Array, resample: Resample, seed: int | None
) -> Any:
    usable = np.isfinite(refit.fitted.std_errors_)
    if not refit.fitted._overrides("fit"):
        # The same numbers as `fit`, without the attributes that nobody reads.
        return record(refit.problem(index, resample, seed), usable)
    fit = fit_copy(refit.fitted, refit.reusing(resample, seed), *refit.rows(index))[0]
    if not fit.converged_:
        return unconverged(fit.warnings_)
    return estimate_record(
        fit.params_, fit.std_errors_, fitted_j(fit._state_)[0], usable
    )
