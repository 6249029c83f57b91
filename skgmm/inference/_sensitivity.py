"""Which moments an estimate leans on."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._estimators.pipelines import split
from skgmm._linalg import (
    Array,
    independent_columns,
    left_inverse,
    matrix_root,
    positive,
    root_diagonal,
    sandwich,
    whiten,
)
from skgmm._results.table import Table


def _by_moment(estimator: Any, values: Array, title: str) -> Table:
    columns = dict(zip(estimator.param_names_, values, strict=True))
    return Table(estimator.moment_names_, columns, title)


def sensitivity(estimator: Any, *, standardize: bool = False) -> Table:
    """Tabulate the estimator's ``sensitivity()`` with its names.

    Parameters
    ----------
    estimator : fitted estimator or pipeline
        The fit.
    standardize : bool, default=False
        Whether to give standard errors of the estimate per standard error of
        the moment.

    Returns
    -------
    Table
        A row for each moment and a column for each parameter.
    """
    final = split(estimator)[1]
    title = "Standardised sensitivity" if standardize else "Sensitivity"
    return _by_moment(
        final, final.sensitivity(standardize), f"{title} of estimates to moments"
    )


def _errors(estimator: Any, kept: Array) -> Array:
    state, block = estimator._state_, np.ix_(kept, kept)
    S, tangent = estimator.moment_covariance_[block], state["tangent"]
    C = (
        whiten(S).matrix
        if state["efficient"]
        else matrix_root(estimator.weight_matrix_[block])
    )
    D = np.nan_to_num(estimator.jacobian_[kept]) @ tangent
    columns, relations = independent_columns(
        D / positive(root_diagonal(S))[:, None], 1e-9
    )
    if len(C) < len(columns):
        return np.full(len(tangent), np.inf)
    errors = root_diagonal(
        sandwich(tangent[:, columns] @ left_inverse(C @ D[:, columns]) @ C, S)
    )
    lost = [j for dropped, partners in relations.items() for j in (dropped, *partners)]
    errors[tangent[:, lost].any(axis=1)] = np.inf
    return errors


def std_error_growth(estimator: Any) -> Table:
    """Tabulate how much each standard error grows when a moment is dropped.

    The Jacobian and S stay at their fitted values. An efficient weight is
    re-formed from the remaining moments; any other loses that row and column,
    and can then give a ratio below one.

    Parameters
    ----------
    estimator : fitted estimator or pipeline
        The fit.

    Returns
    -------
    Table
        For each moment and parameter, the standard error without the moment over
        that with it. Infinite where the parameter is then not identified.
    """
    final = split(estimator)[1]
    check_is_fitted(final)
    fitted = np.flatnonzero(final.fitted_moments_)
    base = np.where(final.std_errors_ > 0, _errors(final, fitted), np.nan)
    ratios = np.array(
        [
            _errors(final, fitted[fitted != i]) / base
            for i in range(len(final.moment_names_))
        ]
    )
    return _by_moment(
        final, ratios.T, "Standard error without a moment, over that with it"
    )
