"""The simulated method of moments."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.arguments import with_checked_dummies
from skgmm._callables.parameter_options import read_params
from skgmm._data.dataset import Dataset, NoRowsLeft, in_given_order
from skgmm._data.frames import count_rows
from skgmm._optimize.optimizer_options import FINE_TOL
from skgmm._smm.matching_estimator import MatchingEstimator
from skgmm._smm.simulate import simulated_mean, simulated_sample, solution_of
from skgmm._smm.simulation_options import Identity, SimulationOptions, read_options
from skgmm._utils.validation import check_count, seed_from
from skgmm.base._predictions import FunctionPrediction, with_errors
from skgmm.base._spec import Spec


@dataclass(repr=False, eq=False)
class SMMEstimator(MatchingEstimator):
    """Match moments of the data to those of a simulated model.

    Shocks are drawn once and held fixed. Standard errors and J include the
    simulation noise. The functions see neither `clusters` nor, without `entity`,
    `time`. With no functions the model is linear with Gaussian errors.

    Most fits need only `simulator`, `moment_func`, `start` and `random_state`. Give
    `bounds`, set `shocks` unless each row takes one normal draw, and raise
    `n_simulations` for less noise. A costly model adds `solve_func` and `checkpoint`,
    and a time series `kernel`.

    Parameters
    ----------
    simulator : callable, default=None
        ``simulator(params, shocks, X)`` returns one simulated sample. In an
        unconditional model that is a sample like X, where a vector counts as one
        column. In a conditional one it is y for the given X.
    moment_func : callable or builder, default=None
        ``moment_func(X, y)`` returns n by q contributions, or statistics: a list,
        or a dict or table whose cells are matched by label. It gets the data, and
        each simulated sample in their place. If it names `sample_weight`, it also
        gets their sampling weights. A builder from
        :mod:`skgmm.moments` is cloned and learns from the training data alone.
        None matches means and variances, given X if the model is conditional.
    start, bounds
        As in :class:`NonlinearGMM`. A dict names the parameters.
    random_state : int, Generator or RandomState, default=None
        Seeds the shocks and everything else that is random.
    shocks : str, callable or array-like, default="normal"
        "normal" or "uniform", one per row; ``shocks(rng, n_rows)``; an array
        with one entry per simulation along its first axis, which may be an integer
        seed or a JAX key; or "rng", for a generator that is reseeded alike at every
        call.
    n_simulations : int, default=None
        Simulated samples. None takes 20, or the length of an array of shocks.
    solve_func : callable, default=None
        ``solve_func(params)`` solves the model, once for each value of the
        parameters. `simulator` gets the result as the keyword `solution`. If it
        names `previous`, it gets an earlier solution to start from, or None.
    checkpoint : path, default=None
        A file that stores each simulation. It serves a killed fit, fits with other
        bounds, starts, weights, `moments` or inference, and the tools. Other data,
        functions or shocks are refused, except that clones and tools then get a file
        of their own beside it.
    kernel
        For correlated rows, as in :class:`~skgmm.GMMRegressor`.
    expected_moment_func : callable, default=None
        ``expected_moment_func(params, shocks, X)`` returns an unbiased estimate
        of the model's contributions, in place of `simulator`.
    undefined : exception class or tuple of them, default=()
        Errors that mean "no solution here". Like NaN, they make the search back off.
    entity : column, default=None
        The unit of a panel. Every sample reaches `moment_func` with this column
        and `time`, sorted by both. Units are the default clusters.
    max_evaluations : int, default=None
        The most parameter values to try. A fit that reaches it keeps its best
        point and warns; with a `checkpoint`, the next fit goes on from there.
    conditional : bool or "auto", default="auto"
        Whether y is simulated given X. "auto" means: if y is passed.
    instruments, instrument_constant
        Multiply conditional contributions, as in :class:`NonlinearGMM`.
    simulation_length : int, default=None
        Rows of each sample in an unconditional model. None takes those of X.
        Statistics that are counts or sums are scaled to the size of the data.
    burn_in : int, default=0
        Further rows that are simulated first and then dropped.
    vectorized : bool, default=False
        Whether `simulator` takes the shocks of many simulations at once, along
        the first axis, and returns their samples likewise.
    variance_reduction : {None, "antithetic", "sobol"}, default=None
        Steers the generator's ``random``, ``uniform``, ``standard_normal`` and
        ``normal``. The smaller noise is measured and enters the standard errors.
    covariance_source : {"data", "simulation"}, default="data"
        "data" takes S from the contributions, or for statistics without rows
        from a bootstrap that follows `clusters`, `time` and the kernel.
        "simulation" takes it from a second set of draws at the estimate.
    n_covariance_draws : int, default=None
        Bootstrap resamples (1000 by default) or further draws (200 by default), where
        S needs either.
    named_params, calibrated, jacobian, optimizer, n_starts, verbose
        As in :class:`NonlinearGMM`. The moments are data minus simulation. "auto"
        is "derivative-free" if they are nonsmooth or all parameters are bounded.
    n_jobs : int, default=None
        Processes for the starts, or else for several points or the draws at one,
        once those take 0.1 seconds. Results do not depend on it.
    weighting, initial_weight, weight_covariance
        As in :class:`GMMRegressor`. `initial_weight` may also be "percent", for
        errors relative to the data moments, or "diagonal", for their inverse
        variances, which is what "auto" means without instruments.
    bandwidth, covariance, clusters, time, weight_type
        How their covariance is estimated, as in :class:`GMMRegressor`.
    columns, categorical, missing
        As in :class:`NonlinearGMM`. An unconditional sample is like the `columns`,
        followed by any `entity` and `time` that they lack.
    moments, scored_moments, restrictions, variance, inference, leverage
        As in :class:`GMMRegressor`, which also lists the shared attributes.
    max_iter : int, default=500
        Limit on weighting steps, and on the optimiser's iterations in each.
    tol : float or "auto", default="auto"
        The search ends once the estimate would move by less, in standard errors.
        "auto" is 1e-4, but 0.1 with ten or more free parameters and still more
        moments. Below 0.01, a search over step functions also goes on for longer.
    scoring : {None, "precision", "moments"}, default=None
        What ``score`` is. Searches should use "precision", which is
        :func:`~skgmm.metrics.precision_scorer`.

    Attributes
    ----------
    data_moments_, simulated_moments_ : ndarray of shape (n_moments,)
        The two sides of ``moment_means_``.
    moment_func_ : builder or None
        The fitted moment builder, if there is one.
    n_evaluations_ : int
        The distinct parameter values that were tried, standard errors included.
    evaluations_ : Table
        A row for each of those, in order: the parameters, the simulated moments, and
        the "criterion" g'Wg under the last weight, on the scale of ``objective_``.
    solution_ : object
        What `solve_func` returns at the estimate, or None without it. It is not
        pickled, but solved for again when it is needed.
    conditional_ : bool
        Whether the model is conditional.
    optima_ : dict of ndarray
        As in :class:`NonlinearGMM`.

    References
    ----------
    McFadden (1989); Duffie and Singleton (1993); Gourieroux and Monfort (1996); Cartis
    and Roberts (2019).

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import SMMEstimator
    >>> X = np.random.default_rng(0).normal(1.0, 2.0, size=(5000, 1))
    >>> model = SMMEstimator(
    ...     lambda params, shocks, X: params[0] + params[1] * shocks,
    ...     lambda X, y: np.column_stack([X, X**2, X**3]),
    ...     start={"mu": 0, "sigma": 1},
    ...     random_state=0,
    ... )
    >>> model.fit(X).params_.round(1)
    array([1., 2.])
    """

    simulator: Callable[..., Any] | None = None
    moment_func: Any = None
    _: KW_ONLY
    expected_moment_func: Callable[..., Any] | None = None
    solve_func: Callable[..., Any] | None = None
    conditional: bool | str = "auto"
    shocks: Any = "normal"
    n_simulations: int | None = None
    simulation_length: int | None = None
    burn_in: int = 0
    vectorized: bool = False
    variance_reduction: str | None = None
    covariance_source: str = "data"
    tol: float | str = "auto"  # type: ignore[assignment]

    if TYPE_CHECKING:
        conditional_: bool = field(init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._is_default() or self.conditional is True
        return tags

    def _is_default(self) -> bool:
        return self.simulator is None and self.expected_moment_func is None

    def _can_predict(self) -> bool:
        if not getattr(self, "conditional_", self.conditional):
            raise AttributeError("`predict` needs a conditional model. Use `simulate`.")
        if self.simulator is None and not self._is_default():
            raise AttributeError("`predict` needs `simulator`.")
        return True

    @property
    def solution_(self) -> Any:
        """What `solve_func` returns at the estimate; None without that function."""
        check_is_fitted(self)
        return solution_of(self.make_spec().own, self._learnt())

    def _own_options(self, identity: Identity) -> SimulationOptions:
        every = {
            name: getattr(self, name) for name in SMMEstimator.__dataclass_fields__
        }
        return read_options(every, identity)

    def make_spec(self, **options: Any) -> Spec[SimulationOptions]:
        if self._is_default() and self.tol == "auto":
            options = {"tol": FINE_TOL} | options  # a linear model is cheap at any size
        return super().make_spec(**options)

    def _new_rows(self, X: Any) -> Dataset:
        return with_checked_dummies(self._data(X, None, None, self._as_fitted())[0])

    @available_if(_can_predict)
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the simulated mean of y given X.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            With the columns of the fit.
        return_std : bool, default=False
            Whether to return each prediction's standard error too. It leaves
            out the noise of these draws.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            A mean over at least 200 draws. Every row gets the same ones, unless
            the simulator carries shocks from row to row.
        std : ndarray of the same shape
            With `return_std`. It is that of the estimated mean, and not of an outcome.
        """
        values = self._prediction(X).func(self.params_)
        return with_errors(self, values, X, return_std)

    def _prediction(self, X: Any, memo: Any = None) -> FunctionPrediction:
        try:
            data = self._new_rows(X)
        except NoRowsLeft:
            return FunctionPrediction.of_no_row(count_rows(X), self.params_)
        options, learnt = self.make_spec().own, self._learnt()
        mean = simulated_mean(options, learnt, data, self._seed_, memo is not None)
        return FunctionPrediction(
            lambda params: in_given_order(mean(params), data), self.params_, True
        )

    def simulate(
        self,
        X: Any = None,
        *,
        n_samples: int | None = None,
        random_state: Any = None,
        params: Any = None,
    ) -> Any:
        """Draw one sample from the fitted model.

        Parameters
        ----------
        X : array-like or data frame, default=None
            Passed to the simulator. A conditional model needs it.
        n_samples : int, default=None
            Rows of an unconditional sample. None takes those of X or of the fit.
        random_state : int, Generator or RandomState, default=None
            Seeds fresh shocks, or picks one entry from an array of shocks.
        params : array-like or dict, default=None
            Where to simulate. None takes the estimate, and a dict changes only the
            parameters that it names.

        Returns
        -------
        ndarray or data frame
            y in a conditional model, and otherwise a sample like X.
        """
        check_is_fitted(self)
        if self.conditional_ and (X is None or n_samples is not None):
            raise ValueError(
                "A conditional model simulates y for given rows: pass X alone."
            )
        if self.simulator is None and not self._is_default():
            raise ValueError("`simulate` needs `simulator`.")
        data = None if X is None else self._new_rows(X)
        own = self.n_samples_ or self.simulation_length or 1
        length = own if data is None else data.X.length
        length = length if n_samples is None else check_count("n_samples", n_samples)
        learnt = self._learnt()
        changes = {} if params is None else params
        at = read_params("params", changes, learnt.names, learnt.params)
        sample = simulated_sample(
            self.make_spec().own, learnt, data, length, seed_from(random_state), at
        )
        if data is None or not self.conditional_:
            return sample
        return in_given_order(np.asarray(sample), data)
