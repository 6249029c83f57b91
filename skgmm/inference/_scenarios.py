"""Predictions for the rows of X with other values in some columns."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skgmm._data.columns import Columns
from skgmm._data.frames import as_series, take_rows
from skgmm._data.labels import encode, is_missing, match_levels, plain_labels
from skgmm._data.pipeline import prepare
from skgmm._meta.transformers import Stage, apply_stages
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics, silence
from skgmm.base._predictions import Prediction, prediction_of


def read_levels(X: Columns, j: int) -> tuple[list[Any], Array]:
    """Return a column's distinct values, and each row's place among them or -1."""
    present, codes = np.flatnonzero(~X.missing([j])), np.full(X.length, -1)
    if not len(present):
        return [], codes
    labels = take_rows(X.raw(j), present)
    distinct, codes[present] = encode(X.title(j), labels, Diagnostics())
    return plain_labels(distinct), codes


def read_numbers(X: Columns, j: int) -> Array | None:
    """Return a column as floats, or None if it holds anything but numbers."""
    try:
        return np.asarray(X.numeric(j), dtype=float)
    except (TypeError, ValueError):
        return None


@dataclass(frozen=True, eq=False)
class Scenario:
    """X as it enters the `stages` before a fitted estimator."""

    stages: list[Stage]
    fit: Any
    X: Columns
    memo: dict[str, Any] = field(default_factory=dict)

    @property
    def inner(self) -> Any:
        # A step may transform its input in place.
        X = deepcopy(self.X.native) if self.stages else self.X.native
        return apply_stages(self.stages, X, None)[0]

    def evaluated(self) -> Prediction:
        """Return the prediction, with the warnings that `predict` would give."""
        prediction = prediction_of(self.fit, self.inner, self.memo)
        if len(prediction.index) != self.X.length:
            raise ValueError(
                f"Margins need a prediction for each of the {self.X.length} rows of X; "
                f"got {len(prediction.index)}."
            )
        return vars(self).setdefault("prediction", prediction)

    @cached_property
    def prediction(self) -> Prediction:
        # Warnings would be of rows that the user never gave.
        with silence(), np.errstate(all="ignore"):
            return self.evaluated()

    def holding(self, j: int, values: Any) -> Self:
        """Return the scenario with an array or a series in column j."""
        X, native = self.X, self.X.native
        if X.frame is not None:
            if (series := as_series(values)) is None:
                return replace(self, X=X.replacing(j, values))
            native = X.frame.with_columns(series.alias(X.keys[j])).to_native()
        elif sparse.issparse(native):
            parts = native[:, :j], sparse.csr_array(values[:, None]), native[:, j + 1 :]
            native = type(native)(sparse.hstack(parts, format="csr"))
        else:
            native = native.astype(np.result_type(native, values))
            native[:, j] = values
        return replace(self, X=X.holding(native))

    def copying(self, j: int, rows: Array) -> Self:
        """Return the scenario in which column j has the values of these rows."""
        return self.holding(j, take_rows(self.X.raw(j), rows))

    def setting(self, j: int, value: Any) -> Self:
        """Return the scenario with one value in column j, in its type if it can."""
        X = self.X
        if np.ndim(value) or is_missing(np.array([value], object))[0]:
            raise ValueError(
                f"`at` needs a value or a list of values for {X.names[j]!r}; got "
                f"{value!r}."
            )
        if read_numbers(X, j) is not None:
            if not isinstance(value, Real | np.bool_) or np.isinf(float(value)):
                raise ValueError(
                    f"{X.title(j)} holds numbers, so `at` needs finite numbers for it; "
                    f"got {value!r}."
                )
            with np.errstate(invalid="ignore"):
                same = np.array(value).astype(X.numeric(j).dtype)
            exact = same.item() == value
            return self.holding(j, np.full(X.length, same if exact else float(value)))
        levels, codes = read_levels(X, j)
        if (place := match_levels([value], levels)[0]) >= 0:
            return self.copying(j, np.full(X.length, np.argmax(codes == place)))
        if X.frame is None:
            return self.holding(j, np.full(X.length, value, object))
        backend = X.frame.implementation
        series = nw.new_series(X.keys[j], [value] * X.length, backend=backend)
        return self.holding(j, series.to_native())


def with_complete_rows(
    given: Scenario, y: Any, sample_weight: Any, notes: list[str]
) -> tuple[Scenario, Array | bool]:
    """Find the rows that a fit would keep, if X and y are as in a fit.

    The others may have levels or values that cannot be predicted. Unless lags need
    them, they become copies of a row that is kept.
    """
    fit, X = given.fit, given.X
    spec = fit.make_spec().resolved(reuse := fit._as_fitted())
    if not spec.data.drop and sample_weight is None:
        return given, True
    try:
        with silence():
            data = fit._read(given.inner, y, sample_weight, spec, reuse)
            data = replace(data, spec=replace(data.spec, singletons="keep"))
            data = prepare(data, partial(fit.select_rows, settings=spec))
    except (LookupError, TypeError, ValueError):
        if y is not None and spec.data.drop:
            raise
        if spec.data.drop and X.length > fit.n_samples_:
            notes.append(
                "Rows without an outcome are in the average. To leave them out as the "
                "fit did, pass its X and `y`."
            )
        return given, True  # rows to predict need no outcome
    rows = data.positions if data.usable is None else data.positions[data.usable]
    kept = np.bincount(rows, minlength=X.length) > 0
    if kept.all() or data.lagged or not hasattr(fit, "coef_"):
        return given, kept
    copies = take_rows(X.native, np.where(kept, np.arange(X.length), rows[0]))
    return replace(given, X=Columns(copies)), kept
