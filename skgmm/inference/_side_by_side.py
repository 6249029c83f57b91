"""Fits and estimates as the columns of one table or plot, with rows in common."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._factor.methods import DiscountFactor
from skgmm._meta.wrappers import named_estimators, split
from skgmm._results.estimates import Estimates
from skgmm._results.origin import last_step, origin_of, term_of
from skgmm._utils.linalg import Array
from skgmm._utils.spelling import term_key


class Column(NamedTuple):
    """`rows` has each estimate's row. `fit` is None for mere `Estimates`."""

    fit: Any
    estimates: Estimates
    origin: dict[str, Any]
    rows: list[str]

    @property
    def unidentified(self) -> Array:
        """Mark the estimates that are missing, or as arbitrary as a start."""
        table = self.estimates
        named = np.isin(table.index, self.origin.get("unidentified", []))
        return np.isnan(table.estimate) | (named & np.isnan(table.std_errors))


def _read(label: str, given: Any) -> Column:
    if isinstance(given, Estimates):
        names = [*map(str, given.index)]
        if len(set(names)) < len(names):
            raise ValueError(
                f"In `estimators`, two estimates of {label!r} have one name, so they "
                "would share a row. Give each its own."
            )
        return Column(None, given, given._origin or {}, names)
    try:
        fit = split(given)[1]
    except TypeError:
        raise TypeError(
            "`estimators` must hold fitted skgmm estimators, pipelines that end in "
            f"one, or Estimates; {label!r} is a {type(given).__name__}. For other "
            "results, make an inference.Estimates(names, estimate, cov, df)."
        ) from None
    check_is_fitted(fit)
    table = fit._parameter_results().table(0.95)
    return Column(fit, table, origin_of(fit), [*table.index])


def _has_loadings(column: Column) -> bool:
    model = column.fit and column.origin["conventions"].get("Model")
    return bool(model) and model.startswith(DiscountFactor.title)


def _with_premia(column: Column) -> Column:
    """Give a discount factor's rows to its premia, and new ones to its loadings."""
    fit, own = column.fit, column.estimates
    rows = [*fit.risk_premia_names_, *(f"{name} (loading)" for name in column.rows)]
    errors = np.append(fit.risk_premia_std_errors_, own.std_errors)
    df, count = own.df, len(fit.risk_premia_)
    if isinstance(df, np.ndarray):
        df = np.append(np.full(count, df.min()), df)
    values = np.append(fit.risk_premia_, own.estimate)
    table = Estimates(rows, values, np.diag(errors**2), df)
    lost = [*compress(rows, np.isnan(errors))] if column.unidentified.any() else []
    return Column(fit, table, column.origin | {"unidentified": lost}, rows)


def _share_rows(column: Column, known: dict[tuple[str, ...], str]) -> Column:
    """Give a regression's terms the spelling that an earlier column has for them."""
    fit = last_step(column.fit)
    if not (hasattr(fit, "coef_") or hasattr(fit, "_panel_")):
        return column  # a colon in other names need not mean a product
    rows, taken = [], set(column.rows)
    for name in column.rows:
        prefix, term = term_of(fit, name)
        first = known.setdefault((prefix, *term_key(term)), name)
        rows.append(name if first in taken else first)
        taken.add(first)
    return column._replace(rows=rows)


def read_columns(estimators: Any) -> dict[str, Column]:
    """Read one fit or `Estimates`, or a list or dict of them."""
    columns = {k: _read(k, given) for k, given in named_estimators(estimators).items()}
    others = {n for c in columns.values() if not _has_loadings(c) for n in c.rows}
    known: dict[tuple[str, ...], str] = {}
    for label, column in columns.items():
        clash = _has_loadings(column) and others.intersection(column.rows)
        columns[label] = _with_premia(column) if clash else _share_rows(column, known)
    return columns


def row_spellings(columns: dict[str, Column]) -> dict[str, str]:
    """Return the row of each name. The rows themselves come first, in order."""
    found = {row: row for column in columns.values() for row in column.rows}
    for column in columns.values():
        for name, row in zip(column.estimates.index, column.rows, strict=True):
            found.setdefault(str(name), row)
    return found
