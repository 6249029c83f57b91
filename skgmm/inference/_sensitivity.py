"""Which moments an estimate leans on."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._meta.wrappers import split
from skgmm._results.state import FittedState
from skgmm._results.table import Table
from skgmm._utils.linalg import (
    Array,
    column_norms,
    independent_columns,
    left_inverse,
    positive,
    root_diagonal,
    sandwich,
    whiten,
    worst_case,
)
from skgmm._utils.validation import choose


def _by_moment(estimator: Any, values: Array, title: str) -> Table:
    columns = dict(zip(estimator.param_names_, values, strict=True))
    return Table(estimator.moment_names_, columns, title)


def sensitivity(
    estimator: Any, *, standardize: bool = False, to: str = "moments"
) -> Table:
    """Tabulate the estimator's ``sensitivity()`` with its names.

    Parameters
    ----------
    estimator : fitted estimator or pipeline
        The fit.
    standardize : bool, default=False
        Whether to give standard errors of the estimate per standard error of
        the moment or value.
    to : {"moments", "calibrated"}, default="moments"
        What the estimates respond to.

    Returns
    -------
    Table
        A row for each moment or calibrated value, and a column for each parameter.

    References
    ----------
    Andrews, Gentzkow and Shapiro (2017).
    """
    final = split(estimator)[1]
    values = final.sensitivity(standardize, to=to)
    title = "Standardised sensitivity" if standardize else "Sensitivity"
    if choose("to", to, ["moments", "calibrated"]) == "moments":
        return _by_moment(final, values, f"{title} of estimates to moments")
    names = [final.param_names_[j] for j in final._state_.calibrated]
    columns = dict(zip(final.param_names_, values, strict=True))
    return Table(names, columns, f"{title} of estimates to calibrated values")


def _errors(state: FittedState, kept: Array) -> Array:
    """Return standard errors, up to a factor, from some of the fitted moments."""
    S, tangent, scale = (state.S, state.tangent, positive(root_diagonal(state.S)))
    raw = (state.to_raw[kept] * scale).T
    span = np.linalg.qr(raw[:, independent_columns(raw, 1e-12).kept])[0].T / scale
    inverse = left_inverse(state.C.T)
    inverse_weight = S if state.efficient else inverse.T @ inverse
    C = whiten(sandwich(span, inverse_weight)).matrix @ span
    norms = column_norms(state.D / scale[:, None])
    columns, relations = independent_columns(span @ state.D, 1e-10, norms)
    if len(C) < len(columns):
        return np.full(len(tangent), np.inf)
    H = tangent[:, columns] @ left_inverse(C @ state.D[:, columns]) @ C
    errors = root_diagonal((worst_case if state.worst_case else sandwich)(H, S))
    lost = [j for dropped, partners in relations.items() for j in (dropped, *partners)]
    errors[tangent[:, lost].any(axis=1)] = np.inf
    return errors


def std_error_growth(estimator: Any) -> Table:
    """Tabulate how much each standard error grows when a moment is dropped.

    The Jacobian and S stay at their fitted values. The inverse of the weight
    loses that moment's row and column, so efficient GMM stays efficient and 2SLS
    stays 2SLS. Under an inefficient weight a ratio can be below one.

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
    fitted, state = np.flatnonzero(final.fitted_moments_), final._state_
    base = _errors(state, fitted >= 0)
    base = np.where((final.std_errors_ > 0) & (base > 0), base, np.nan)
    ratios = np.array(
        [_errors(state, fitted != i) / base for i in range(len(final.moment_names_))]
    )
    return _by_moment(
        final, ratios.T, "Standard error without a moment, over that with it"
    )
