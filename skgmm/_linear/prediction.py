"""Predictions of a fitted linear estimator, from as few columns as it needs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec
from skgmm._data.dataset import Dataset, NoRowsLeft, in_given_order, require_y
from skgmm._data.frames import count_rows
from skgmm._data.outcomes import read_target
from skgmm._data.pipeline import with_derived
from skgmm._data.reading import weight_values
from skgmm._data.rows import Rows
from skgmm._linear.predicted_effects import predicted_effects, remembered_effects
from skgmm._utils.linalg import Array, finite
from skgmm.base._predictions import LinearPrediction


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


class _Regressors(NamedTuple):
    """Where `table` has the columns that were at `needed` in the fit.

    `given` is X for the effects to read, and `data` says how the rows were ordered.
    """

    table: Columns
    present: list[int]
    needed: list[int]
    coefficients: Array
    given: Columns
    data: Dataset | None


def _regressors(fit: Any, spec: DataSpec, X: Any, y: Any, coef: Array) -> _Regressors:
    listed = (j for columns in fit._columns_["equations"] for j in columns if j >= 0)
    needed = [*dict.fromkeys(listed)]
    if fit._columns_.get("by_name"):
        given = named_like_fit(fit, X)
        data = _with_derived(fit, spec, given, y, "endogenous")
        present = data.X.latest(fit.coef_names_)
        return _Regressors(data.X, present, needed, coef, given, data)
    needed.sort()
    table, present = _by_position(fit, spec, Columns(X), needed)
    given = named_like_fit(fit, X) if "absorb" in fit._reading_ else table
    return _Regressors(table, present, needed, coef[..., needed], given, None)


def _without_effects(spec: DataSpec, found: _Regressors, intercept: Any) -> Array:
    with np.errstate(invalid="ignore"):
        values = found.table.times(found.present, found.coefficients.T) + intercept
    if not np.isfinite(values).all():
        found.table.check_finite(found.present, missing_ok=spec.drop)
    return values if found.data is None else in_given_order(values, found.data)


def linear_prediction(
    fit: Any, X: Any, y: Any = None, wanted: Any = True, by: Coefficients | None = None
) -> Array:
    """Predict. Rows that are not `wanted` get no fixed effect, and no warning."""
    check_is_fitted(fit)
    spec, by = fit.make_spec().data, by or Coefficients.of(fit)
    try:
        found = _regressors(fit, spec, X, y, by.coef)
    except NoRowsLeft:
        return np.full((count_rows(X), *by.coef.shape[:-1]), np.nan)
    values = _without_effects(spec, found, by.intercept)
    if "absorb" not in fit._reading_:
        return values
    wanted = wanted & ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    effects = predicted_effects(fit, spec, found.given, wanted, by.effects)[0]
    return values + effects.reshape(values.shape)


def _design(found: _Regressors, length: int) -> Any:
    """Return the regressors and a constant in X's rows, with 0 for a missing value."""
    table, data = found.table, found.data
    views = [view.reshape(table.length, -1) for view in table.views(found.present)]
    views.append(np.ones((table.length, 1)))
    rows = np.arange(length) if data is None else data.positions
    if any(map(sparse.issparse, views)):
        cells = sparse.hstack([sparse.coo_array(v * 1.0) for v in views], format="coo")
        entries = finite(cells.data), (rows[cells.row], cells.col)
        return sparse.csr_array(entries, shape=(length, cells.shape[1]))
    design = np.zeros((length, len(found.present) + 1))
    design[rows] = np.hstack(views)
    design[np.isnan(design)] = 0
    return design


def linear_index(
    fit: Any, X: Any, memo: Any, by: Coefficients | None = None
) -> tuple[LinearPrediction, Array]:
    """Return the prediction as a function of the parameters, and `linear_prediction`.

    The first results `by` other coefficients must be the fit's own.
    """
    check_is_fitted(fit)
    spec, equations = fit.make_spec().data, fit._columns_["equations"]
    memo = {} if memo is None else memo
    by = by or Coefficients.of(fit)
    found = _regressors(fit, spec, X, None, by.coef)
    values = _without_effects(spec, found, by.intercept)
    values, effects, dummies = values.reshape(len(values), -1), np.zeros(1), None
    if "absorb" in fit._reading_:
        wanted = np.isfinite(values).sum(axis=1) > 0
        effects, dummies = remembered_effects(
            fit, spec, found.given, wanted, by.effects, memo
        )
    rest = (0 * values + effects)[:, : len(equations)]
    place = {j: i for i, j in enumerate([*found.needed, -1])}
    rows = np.array([place[j] for columns in equations for j in columns], np.intp)
    owners = np.arange(len(equations)).repeat([*map(len, equations)])
    omitted = [*fit._reading_.get("omitted", ())]
    places = np.delete(rows, omitted), np.delete(owners, omitted)
    coefficients = np.zeros((len(place), len(equations)))
    coefficients[places] = fit.params_
    design = _design(found, len(rest))
    return LinearPrediction(
        design, coefficients, places, rest, dummies
    ), values + effects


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
