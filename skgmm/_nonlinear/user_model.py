"""NonlinearGMM's functions, bound to a data set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._callables.alignment import BoundFunction, Placed
from skgmm._callables.arguments import (
    explaining,
    function_input,
    function_target,
    with_checked_dummies,
)
from skgmm._callables.calling import (
    check_callable,
    check_rows,
    read_jacobian,
    read_output,
)
from skgmm._callables.incomplete import usable_rows
from skgmm._callables.probing import check_within_units, depends_on_order
from skgmm._callables.row_function import RowFunction
from skgmm._data.categorical import with_dummies
from skgmm._data.dataset import Dataset, densified, in_given_order, require_y
from skgmm._data.frames import pandas_index
from skgmm._data.matching import places
from skgmm._data.pipeline import prepare
from skgmm._data.time import index_periods
from skgmm._gmm.model import MomentModel
from skgmm._gmm.residuals import ResidualModel
from skgmm._gmm.row_model import RowModel
from skgmm._nonlinear.conditional_moments import (
    ConditionalMoments,
    instrument_columns,
    with_instrument_values,
)
from skgmm._nonlinear.starts import (
    Learnt,
    least_squares_start,
    near_start,
    read_parameters,
)
from skgmm._utils.linalg import Array
from skgmm.base._spec import Spec


@dataclass(frozen=True)
class Functions:
    """NonlinearGMM's own options, checked."""

    moments: Callable[..., Any] | None
    residuals: Callable[..., Any] | None
    predict: Callable[..., Any] | None
    instruments: Any
    constant: bool

    def __post_init__(self) -> None:
        check_callable("moment_func", self.moments, "(params, X, y)")
        check_callable("residual_func", self.residuals, "(params, X, y)")
        check_callable("predict_func", self.predict, "(params, X)")
        if self.moments is not None and self.residuals is not None:
            raise ValueError("Give `moment_func` or `residual_func`, but not both.")
        if self.moments is not None and (
            self.instruments is not None or not self.constant
        ):
            raise ValueError(
                "`moment_func` returns finished moments, so `instruments` and "
                "`instrument_constant` do not apply. Use `residual_func` with them."
            )

    @property
    def default(self) -> bool:
        return self.moments is None and self.residuals is None and self.predict is None


def _linear(params: Array, X: Array) -> Array:
    return params[0] + X @ params[1:]


def _prediction_error(
    predict: BoundFunction, y: Any, params: Array, param_names: Sequence[str]
) -> Placed:
    prediction, given, rows = predict(params, param_names)
    observed, names = read_output(y, "y")
    if prediction.ndim > observed.ndim and prediction.shape[-1] == 1:
        prediction = prediction[..., 0]
    if (
        prediction.shape[1:] != observed.shape[1:]
        or not 0 < prediction.size <= observed.size
    ):
        raise ValueError(
            f"`predict_func` must return the shape of y, {observed.shape}; got "
            f"{prediction.shape}."
        )
    if not prediction.ndim:
        return Placed(prediction, None)
    names = names if observed.ndim == 2 else None
    if names and given and set(names) & set(given):
        prediction = prediction[:, places("predict_func", given, names, "outcome")]
    own = observed[-len(prediction) :] if rows is None else observed[rows]
    return Placed(own - prediction, names, rows)


@dataclass(frozen=True)
class UserModel:
    """The functions of a spec. New data come with what the fit `learnt`."""

    spec: Spec[Functions]
    learnt: Learnt | None

    def _input(self, data: Dataset) -> Any:
        if self.spec.own.default:
            return data.X.matrix(data.features)
        labels = [j for j in data.labels if j < data.X.width and data.declared is None]
        return function_input(data, labels, False)

    def _prediction(self, X: Any) -> BoundFunction:
        return BoundFunction("predict_func", self.spec.own.predict or _linear, X)

    def _function(
        self, data: Dataset, X: Any, y: Any
    ) -> tuple[str, Callable[..., Placed]]:
        own = self.spec.own
        for option, func in [
            ("moment_func", own.moments),
            ("residual_func", own.residuals),
        ]:
            if func is not None:
                return option, BoundFunction(option, func, X, y)
        require_y(data, "Or give `moment_func` or `residual_func`.")
        return "predict_func", partial(_prediction_error, self._prediction(X), y)

    def _trial(self, data: Dataset) -> tuple[Array, Array]:
        """Return each row's residuals and instruments, and whether it has any."""
        data = with_checked_dummies(data)
        X = self._input(data)
        option, func = self._function(data, X, function_target(data, arrays=False))
        space, start = read_parameters(self.spec.parameters, X, self.learnt)
        with explaining(data):
            result = func(near_start(space, start), space.names)
        check_rows(result.values.shape, data.X.length, option)
        return with_instrument_values(result, self.spec.own.instruments, data, X)

    def _instruments(self, data: Dataset) -> list[int]:
        instruments = self.spec.own.instruments
        X = self._input(with_dummies(data)) if callable(instruments) else None
        return instrument_columns(instruments, data, X)

    def select_rows(self, data: Dataset) -> Dataset:
        if self.spec.own.default:
            return data.complete()
        if sparse.issparse(data.X.native):
            try:
                self._trial(data)
            except (AttributeError, LookupError, TypeError, ValueError):
                data = densified(data)  # the functions were written for arrays
        data = usable_rows(data, self._trial, self._instruments)
        if data.entity is not None and data.training:
            check_within_units(data, self._trial)
        if data.lagged or data.resampled or data.spec.serial:
            return data
        # Lags would make gaps in the dates matter.
        dated = data.time is not None or index_periods(pandas_index(data.X.native))
        return replace(data, lagged=bool(dated) and depends_on_order(data, self._trial))

    def model(self, data: Dataset) -> MomentModel:
        own, jacobian = self.spec.own, self.spec.parameters.jacobian
        data = with_checked_dummies(data)
        X, y = self._input(data), function_target(data, arrays=False)
        option, func = self._function(data, X, y)
        default = least_squares_start(data) if own.default else None
        space, start = read_parameters(self.spec.parameters, X, self.learnt, default)
        with explaining(data):
            rows = RowFunction(
                option, func, data, space, start, "m" if own.moments else "u"
            )
        if callable(jacobian) and data.usable is not None:
            raise ValueError(
                '`jacobian` averages over all rows, but missing="drop" leaves some out '
                "after their lags are formed. Set jacobian=None."
            )
        if own.moments is not None:
            return RowModel(
                rows, read_jacobian(jacobian, X, y, rows.names, space.names)
            )
        make = partial(
            ResidualModel, rows.values, len(rows.names), space=space, start=start
        )
        residuals = ConditionalMoments(
            make,
            rows.names,
            rows.length,
            data,
            X,
            y,
            own.constant,
            jacobian,
            space.names,
            rows.placed,
        )
        instruments = own.instruments
        if default and instruments is None:
            instruments = [data.X.key(data.X.names[j]) for j in data.features]
        return residuals.model(
            instruments, self.spec, self.learnt and self.learnt.instruments
        )

    def predictor(self, data: Dataset, learnt: Learnt) -> Callable[[Array], Array]:
        """Return the prediction for each given row, by the parameters."""

        def bound(data: Dataset) -> BoundFunction:
            return self._prediction(self._input(with_checked_dummies(data)))

        def trial(data: Dataset) -> tuple[Array, Array]:
            func = bound(data)
            with explaining(data):
                result = func(learnt.params, learnt.names)
            return result.spread(data.X.length), result.present(data.X.length)

        def select_rows(data: Dataset) -> Dataset:
            if self.spec.own.default:
                return data.complete()
            return usable_rows(data, trial, lambda _: [])

        data = prepare(data, select_rows)
        func = bound(data)

        def predict(params: Array) -> Array:
            with explaining(data):
                values, _, rows = result = func(params, learnt.names)
            if data.usable is not None:
                values[~data.usable[result.positions(data.X.length)]] = np.nan
            return in_given_order(values, data, rows)

        return predict
