"""GMM for moments or residuals that a user's function gives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from skgmm._core.functions import Remembered, ResidualModel, RowModel
from skgmm._estimators.base import Built, Job
from skgmm._estimators.functional import (
    FunctionEstimator,
    least_squares_start,
)
from skgmm._input.functions import (
    RowFunction,
    calling,
    check_callable,
    protected,
    read_output,
)
from skgmm._input.sample import Sample
from skgmm._linalg import Array


def _linear(params: Array, X: Array) -> Array:
    return params[0] + X @ params[1:]


def _prediction_error(
    predict: Callable[..., Any], params: Array, X: Any, y: Any
) -> Any:
    prediction = read_output(predict(params, X), "predict_func")[0]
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
    errors = (
        observed[len(observed) - len(prediction) :] - prediction
        if prediction.ndim
        else 0
    )
    return dict(zip(names, np.transpose(errors), strict=True)) if names else errors


class NonlinearGMM(FunctionEstimator):
    """GMM for any moment conditions, given as a function.

    Give one of `moment_func`, `residual_func` and `predict_func`. With none,
    the model is linear, with all columns as regressors and instruments. In each
    function `params` is a 1-D array, X is as you passed it but sorted by `time`
    and read-only, and y may be None. A result with fewer rows than X, as lags
    make, belongs to the last rows. A data frame or dict names its columns.

    Parameters
    ----------
    moment_func : callable, default=None
        ``moment_func(params, X, y)`` returns the n by q moment matrix.
    residual_func : callable, default=None
        ``residual_func(params, X, y)`` returns n, or n by m, residuals. Each is
        multiplied by a constant and by the instruments.
    predict_func : callable, default=None
        ``predict_func(params, X)``, which ``predict`` calls. Alone, it defines
        the residual as y less the prediction.
    instruments : list, dict, callable or OptimalInstruments, default=None
        The complete list of columns; a dict with a list for each residual; a
        function of X that returns n by q by m matrices; or
        :class:`~skgmm.moments.OptimalInstruments`. None is the constant alone.
    instrument_constant : bool, default=True
        Whether lists of instruments gain a constant.
    start : dict, array-like or callable, default=None
        Starting values; a dict names the parameters. A callable gets X and
        returns either.
    bounds : dict or list of pairs, default=None
        Lower and upper limits, with None for no limit.
    jacobian : None, "complex-step" or callable, default=None
        None takes finite differences. ``jacobian(params, X, y)`` returns the q
        by k derivative of the moments' mean, and is checked at the estimate.
    optimizer : str or callable, default="auto"
        "auto" solves least squares in the whitened moments, and handles step
        functions. Otherwise a SciPy method's name; "differential-evolution",
        which needs finite bounds; or ``optimizer(objective, start, bounds)``,
        which returns the minimiser over the free parameters.
    n_starts : int, default=1
        Starting points: `start`, and Sobol points within the bounds or, where
        there are none, around `start`.
    n_jobs : int, default=None
        Processes for the starts. Results do not depend on it.
    random_state : int, Generator or RandomState, default=None
        Seeds the starts and differential evolution.
    verbose : bool, default=False
        Whether to show progress.
    weighting, initial_weight, weight_covariance
        How the moments are weighted, as in :class:`GMMRegressor`.
    kernel, bandwidth, covariance, clusters, time, weight_type
        How their covariance is estimated, as in :class:`GMMRegressor`.
    moments, scored_moments, restrictions, variance, inference
        As in :class:`GMMRegressor`, which also lists the shared attributes.
    max_iter : int, default=500
        Limit on weighting steps, and on the optimiser's iterations in each.
    tol : float, default=1e-8
        Iteration ends once the estimate moves by less, in standard errors.

    Attributes
    ----------
    optima_ : dict of ndarray
        The distinct optima, best first: their "params" and "objective", how
        many "n_starts" reached each, and whether it "converged".

    Examples
    --------
    >>> from skgmm import NonlinearGMM
    >>> def mean_and_variance(params, X, y):
    ...     error = X[:, 0] - params[0]
    ...     return {"mean": error, "variance": error**2 - params[1]}
    >>> model = NonlinearGMM(mean_and_variance, start={"mu": 0, "v": 1})
    >>> model.fit([[1.0], [2.0], [6.0], [7.0]]).params_.round(6)
    array([4. , 6.5])
    """

    def __init__(
        self,
        moment_func: Callable[..., Any] | None = None,
        *,
        residual_func: Callable[..., Any] | None = None,
        predict_func: Callable[..., Any] | None = None,
        instruments: Any = None,
        instrument_constant: bool = True,
        start: Any = None,
        bounds: Any = None,
        jacobian: Any = None,
        optimizer: str | Callable[..., Any] = "auto",
        n_starts: int = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        weighting: str = "two-step",
        initial_weight: Any = "auto",
        kernel: Any = None,
        bandwidth: float | str | None = None,
        covariance: Any = None,
        weight_covariance: Any = None,
        clusters: Any = None,
        time: Any = None,
        weight_type: str = "frequency",
        moments: Any = None,
        scored_moments: Any = None,
        restrictions: Any = None,
        variance: str = "sandwich",
        inference: str = "asymptotic",
        max_iter: int = 500,
        tol: float = 1e-8,
    ) -> None:
        self.moment_func = moment_func
        self.residual_func = residual_func
        self.predict_func = predict_func
        self.instruments = instruments
        self.instrument_constant = instrument_constant
        self.start = start
        self.bounds = bounds
        self.jacobian = jacobian
        self.optimizer = optimizer
        self.n_starts = n_starts
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.weighting = weighting
        self.initial_weight = initial_weight
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.covariance = covariance
        self.weight_covariance = weight_covariance
        self.clusters = clusters
        self.time = time
        self.weight_type = weight_type
        self.moments = moments
        self.scored_moments = scored_moments
        self.restrictions = restrictions
        self.variance = variance
        self.inference = inference
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = (
            self.moment_func is None and self.residual_func is None
        )
        return tags

    def _is_default(self) -> bool:
        return all(
            f is None for f in (self.moment_func, self.residual_func, self.predict_func)
        )

    def _can_predict(self) -> bool:
        if self.predict_func is None and not self._is_default():
            raise AttributeError("`predict` needs `predict_func`.")
        return True

    def _function(self, sample: Sample) -> tuple[str, Callable[..., Any]]:
        check_callable("moment_func", self.moment_func, "(params, X, y)")
        check_callable("residual_func", self.residual_func, "(params, X, y)")
        check_callable("predict_func", self.predict_func, "(params, X)")
        if self.moment_func is None:
            if self.residual_func is not None:
                return "residual_func", self.residual_func
            self._require_y(sample, "Or give `moment_func` or `residual_func`.")
            return "predict_func", partial(
                _prediction_error, self.predict_func or _linear
            )
        if self.residual_func is not None:
            raise ValueError("Give `moment_func` or `residual_func`, but not both.")
        if self.instruments is not None or not self.instrument_constant:
            raise ValueError(
                "`moment_func` returns finished moments, so `instruments` and "
                "`instrument_constant` do not apply. Use `residual_func` with them."
            )
        return "moment_func", self.moment_func

    def _data(self, sample: Sample) -> Any:
        if self._is_default():
            return sample.X.matrix(sample.features)
        return sample.X.for_functions(list(sample.labels), drop=False, floats=False)

    def _build(self, sample: Sample, job: Job) -> Built:
        option, func = self._function(sample)
        X, y = (
            self._data(sample),
            sample.target_for_functions(False),
        )
        default, instruments = None, self.instruments
        if self._is_default():
            default = least_squares_start(sample)
            if instruments is None:
                instruments = sample.features
        space, start = self._space(X, job, default)
        function = RowFunction(option, func, X, y, space.names)
        with self._explaining(sample):
            first, names = function.begin(
                start, "m" if self.moment_func else "u", job.at is None
            )
        function.index, rows = sample.moment_rows(len(first), option)
        values = Remembered(function)
        if function.index is None:
            values.remember(start, first)
        if self.moment_func is not None:
            derivative = self._derivative(X, y, len(names), len(start))
            return Built(RowModel(values, names, rows, space, derivative), space, start)

        def model(instruments: Any, derivative: Any) -> ResidualModel:
            return ResidualModel(values, len(names), instruments, space, derivative)

        data = (X, y, names, len(first))
        return self._instrumented(model, instruments, sample, data, space, start, job)

    @available_if(_can_predict)
    def predict(self, X: Any) -> Array:
        """Return `predict_func` at the estimate.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            With the columns of the fit.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            In the order of X's rows; NaN for rows that lags use up.
        """
        sample = self._prediction_sample(X)
        data = protected(self._data(sample))
        with calling("predict_func", self.param_names_, self.params_):
            value = (self.predict_func or _linear)(self.params_.copy(), data)
        return self._in_given_order(read_output(value, "predict_func")[0], sample)
