"""GMM for moments or residuals that a user's function gives."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sklearn.utils.metaestimators import available_if

from skgmm._callables.autodiff import differentiated
from skgmm._data.dataset import Dataset, NoRowsLeft
from skgmm._data.frames import count_rows
from skgmm._nonlinear.function_estimator import FunctionEstimator
from skgmm._nonlinear.starts import Learnt
from skgmm._nonlinear.user_model import Functions, UserModel
from skgmm._utils.validation import check_flag
from skgmm.base import MomentModel
from skgmm.base._predictions import FunctionPrediction, with_errors
from skgmm.base._spec import Spec


@dataclass(repr=False, eq=False)
class NonlinearGMM(FunctionEstimator):
    """GMM for any moment conditions, given as a function.

    Give one of `moment_func`, `residual_func` and `predict_func`. With none,
    the model is linear, with all columns as regressors and instruments. In each
    function `params` is a 1-D array or a dict, X is as you passed it but sorted by
    `time` and read-only, and y may be None. A pandas result is matched to X by its
    index. Any other with fewer rows than X, as lags make, belongs to the last rows. A
    data frame or dict names its columns.

    Most fits need only one function, `start`, and `instruments` for a residual or a
    prediction. Add `bounds` to limit the search, `columns` if X has missing values, and
    `clusters` or `kernel` if rows are correlated.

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
    start : dict, array-like or callable, default=None
        Starting values; a dict names the parameters. If any of its values is an array,
        or a structure from :mod:`skgmm.parameters`, the functions get a dict like it.
        A callable gets X and returns any of these.
    instruments : list, dict, callable or OptimalInstruments, default=None
        The complete list of columns, or their selector; a dict with a list for each
        residual; a function of X that returns n by q by m matrices; or
        :class:`~skgmm.moments.OptimalInstruments`. None is the constant alone.
    bounds : dict or list of pairs, default=None
        Lower and upper limits, with None for no limit. The name of an array sets those
        of all its entries. The functions see no value outside them, or outside
        `restrictions`.
    columns : column or list of columns, default=None
        The columns of X that the functions read. They get only these, in this order,
        and missing values count in these, in `instruments` and in y alone. None gives
        them all of X, and finds by trial which missing values they need.
    clusters, kernel
        For correlated rows, as in :class:`~skgmm.GMMRegressor`.
    instrument_constant : bool, default=True
        Whether lists of instruments gain a constant.
    named_params : bool, default=False
        Whether the functions get a dict even if `start` holds only numbers.
    calibrated : dict or Estimates, default=None
        Parameters held at estimates from independent data, as
        ``{name: (value, std_error)}``. Those that `start` does not name follow
        the others in `params`. Their noise enters the weight, the errors and J.
    jacobian : None, "jax", "complex-step" or callable, default=None
        None takes finite differences, and "jax" the exact derivatives of functions
        that are written in JAX. ``jacobian(params, X, y)`` returns the q by k
        derivative of the moments' mean. Each is checked at the estimate.
    optimizer : str or callable, default="auto"
        "auto" solves least squares in the whitened moments, and handles step
        functions. "derivative-free" does so with few evaluations. Otherwise a SciPy
        method's name; "differential-evolution", which needs finite bounds; or
        ``optimizer(objective, start, bounds)``, which returns the minimiser over
        the free parameters.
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
    entity : column, default=None
        The unit of a panel. The functions then get the rows by unit, and by `time`
        within each. Their lags must stay within a unit. It does not set `clusters`.
    bandwidth, covariance, time, weight_type
        How their covariance is estimated, as in :class:`GMMRegressor`.
    categorical : column or list of columns, default=None
        As in :class:`GMMRegressor`. Functions get dummies in a category's place.
    missing : {"raise", "drop", "keep"}, default="raise"
        What happens to rows that lack a value which the functions read. With "keep"
        they see every row, handle NaN themselves, and must return finite numbers.
    moments, scored_moments, restrictions, variance, inference, leverage
        As in :class:`GMMRegressor`, which also lists the shared attributes.
    max_iter : int, default=500
        Limit on weighting steps, and on the optimiser's iterations in each.
    tol : float, default=1e-8
        Iteration ends once the estimate moves by less, in standard errors.
    scoring : {None, "precision", "moments"}, default=None
        What ``score`` is. Searches should use "precision", which is
        :func:`~skgmm.metrics.precision_scorer`.

    Attributes
    ----------
    named_params_ : dict
        The estimates as a dict like `start`.
    optima_ : dict of ndarray
        The distinct optima, best first: their "params" and "objective", how
        many "n_starts" reached each, and whether it "converged".

    References
    ----------
    Hansen (1982); Hansen and Singleton (1982); Hansen and Lee (2021).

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

    moment_func: Callable[..., Any] | None = None
    _: KW_ONLY
    residual_func: Callable[..., Any] | None = None
    predict_func: Callable[..., Any] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = (
            self.moment_func is None and self.residual_func is None
        )
        return tags

    def _can_predict(self) -> bool:
        given = self.moment_func is not None or self.residual_func is not None
        if self.predict_func is None and given:
            raise AttributeError("`predict` needs `predict_func`.")
        return True

    def _learnt(self) -> Learnt:
        return Learnt(self._names(), self.params_, getattr(self, "instruments_", None))

    def _bound(self, data: Dataset, settings: Spec[Functions]) -> UserModel:
        return UserModel(settings, None if data.training else self._learnt())

    def make_spec(self, **options: Any) -> Spec[Functions]:
        moments, residuals, predict = (
            differentiated(self.jacobian, option, getattr(self, option))
            for option in ("moment_func", "residual_func", "predict_func")
        )
        constant = check_flag("instrument_constant", self.instrument_constant)
        own = Functions(moments, residuals, predict, self.instruments, constant)
        return super().make_spec(**{"own": own} | options)

    def select_rows(self, data: Dataset, settings: Spec[Functions]) -> Dataset:
        return self._bound(data, settings).select_rows(data)

    def make_model(self, data: Dataset, settings: Spec[Functions]) -> MomentModel:
        return self._bound(data, settings).model(data)

    @available_if(_can_predict)
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return `predict_func` at the estimate.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            With the columns of the fit.
        return_std : bool, default=False
            Whether to return each prediction's standard error too.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            In the order of X's rows; NaN for rows that lags use up.
        std : ndarray of the same shape
            With `return_std`. It is that of the estimated mean, and not of an outcome.
        """
        values = self._prediction(X).func(self.params_)
        return with_errors(self, values, X, return_std)

    def _prediction(self, X: Any, memo: Any = None) -> FunctionPrediction:
        reuse, spec = self._as_fitted(), self.make_spec()
        try:
            data = self._read(X, None, None, spec, reuse)
            func = self._bound(data, spec).predictor(data, self._learnt())
        except NoRowsLeft:
            return FunctionPrediction.of_no_row(count_rows(X), self.params_)
        return FunctionPrediction(func, self.params_)
