"""Predictions of a fitted linear estimator, from as few columns as it needs."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec
from skgmm._data.dataset import Dataset, in_given_order, require_y
from skgmm._data.outcomes import read_target
from skgmm._data.pipeline import with_derived
from skgmm._data.reading import weight_values
from skgmm._data.rows import Rows
from skgmm._linear.predicted_effects import predicted_effects
from skgmm._utils.linalg import Array


def _by_position(
    fit: Any, spec: DataSpec, table: Columns, needed: list[int]
) -> tuple[Columns, list[int]]:
    """Return X, and where it has the columns that were at `needed` in the fit."""
    columns, width = fit._columns_, fit.n_features_in_
    names = fit._column_names()
    if table.width < width and names and table.labelled:
        if all(names[j] in table.names for j in needed):
            return table, [table.names.index(names[j]) for j in needed]
    elif table.width < width:
        spare = set(columns["instruments"]) - set(needed)
        for layout in (needed, [j for j in range(width) if j not in spare]):
            if len(layout) == table.width:
                return table, [layout.index(j) for j in needed]
    table = fit._columns_like_fit(table)
    if not (table.labelled or spec.drop):
        unused = set(range(width)) - set(needed) - set(columns["labels"])
        table.check_finite(sorted(unused))
    return table, needed


def named_like_fit(fit: Any, X: Any) -> Columns:
    """Return X with the names of the fit. A frame may lack columns, an array not."""
    table = Columns(X)
    return table if table.labelled else fit._columns_like_fit(table)


def _with_derived(fit: Any, spec: DataSpec, X: Columns, y: Any, part: str) -> Dataset:
    """Return the data with the dummies, or with one part of the formulas."""
    target = None if y is None else read_target(y, X, fit._reading_.get("y", ()))
    data = Dataset(X, target, Rows(X.length), {}, spec, False, learnt=fit._reading_)
    return with_derived(data, y, (part,))


class Coefficients(NamedTuple):
    """A row of `coef`, an `intercept` and a column of each effect, for each result."""

    coef: Array
    intercept: Any
    effects: dict[str, Array]

    @classmethod
    def of(cls, fit: Any) -> "Coefficients":
        effects = {
            name: np.array([*values.values()]).reshape(len(values), -1)
            for name, values in getattr(fit, "fixed_effects_", {}).items()
        }
        return cls(fit.coef_, fit.intercept_, effects)


def linear_prediction(
    fit: Any, X: Any, y: Any = None, wanted: Any = True, by: Coefficients | None = None
) -> Array:
    """Predict. Rows that are not `wanted` get no fixed effect, and no warning."""
    check_is_fitted(fit)
    coef, intercept, effects = by or Coefficients.of(fit)
    needed = sorted({j for listed in fit._columns_["equations"] for j in listed} - {-1})
    absorbed, data, spec = "absorb" in fit._reading_, None, fit.make_spec().data
    if fit._columns_.get("by_name"):
        given = named_like_fit(fit, X)
        data = _with_derived(fit, spec, given, y, "endogenous")
        table, coefficients = data.X, coef
        present = table.latest(fit.coef_names_)
    else:
        table, present = _by_position(fit, spec, Columns(X), needed)
        given, coefficients = (
            named_like_fit(fit, X) if absorbed else table,
            coef[..., needed],
        )
    with np.errstate(invalid="ignore"):
        values = table.times(present, coefficients.T) + intercept
    if not np.isfinite(values).all():
        table.check_finite(present, missing_ok=spec.drop)
    values = values if data is None else in_given_order(values, data)
    if not absorbed:
        return values
    wanted = wanted & ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    sums = predicted_effects(fit, spec, given, wanted, effects)
    return values + sums.reshape(values.shape)


def observed_outcomes(
    fit: Any, spec: DataSpec, X: Any, y: Any, sample_weight: Any
) -> tuple[Array, Any]:
    """Return what `linear_prediction` predicts, and the rows' weights."""
    table, targets = Columns(X), fit._columns_.get("outcomes")
    weights = weight_values(table, sample_weight)
    if targets is None and max(fit._columns_["targets"]) < fit.n_features_in_:
        table = fit._columns_like_fit(table)
        return table.matrix(fit._columns_["targets"], checked=False), weights
    if targets is None:
        names = fit._reading_.get("y", ())
        target = None if y is None else read_target(y, table, names)
        outcomes = require_y(Dataset(table, target, Rows(0), {}, spec))
        return outcomes.matrix(range(outcomes.width), checked=False), weights
    data = _with_derived(fit, spec, named_like_fit(fit, X), y, "targets")
    columns = data.X.latest(targets)
    return in_given_order(data.X.matrix(columns, checked=False), data), weights
