"""Classical minimum distance."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from skgmm._callables.autodiff import differentiated
from skgmm._callables.calling import check_callable
from skgmm._smm.exact import themselves
from skgmm._smm.matching_estimator import MatchingEstimator
from skgmm._smm.simulation_options import Identity, SimulationOptions, read_options
from skgmm._smm.smm_estimator import SMMEstimator
from skgmm.base._estimator import Withheld
from skgmm.storage import option_defaults


@dataclass(repr=False, eq=False)
class MinimumDistance(MatchingEstimator):
    """Match statistics of the data to a formula for them, with no simulation.

    This suits covariance structures and impulse responses. ``fit`` computes the
    statistics, and ``fit_moments`` takes them ready.

    Most fits need only `model_func`, `moment_func` and `start`. With many statistics,
    set ``weighting="one-step"``.

    Parameters
    ----------
    model_func : callable, default=None
        ``model_func(params)`` returns the statistics that the model implies. It is
        called once at each point. Where it and the data both have labels, they are
        matched by those, and entries that the data lack are left out. Otherwise it
        must have the statistics' shape. None makes each statistic a parameter.
    moment_func : callable or builder, default=None
        ``moment_func(X, y)`` returns n by q contributions, whose means are matched, or
        statistics: an array, a dict, a Series or a data frame. A symmetric matrix
        counts each distinct entry once. The covariance of statistics comes from a
        bootstrap that follows `clusters`, `time` and the kernel. None matches the
        means of X's columns.
    start
        As in :class:`NonlinearGMM`. A dict names the parameters.
    weighting, initial_weight, weight_covariance
        As in :class:`SMMEstimator`. The default is optimal minimum distance.
        "one-step" weighs by the inverse variances, or with "identity" equally.
    n_covariance_draws : int, default=None
        Resamples of that bootstrap. None takes 1000, or 20 for each statistic.
    undefined, max_evaluations, checkpoint, entity
        As in :class:`SMMEstimator`.
    named_params, bounds, calibrated, jacobian, optimizer, n_starts, verbose
        As in :class:`SMMEstimator`. The moments are data minus model.
    n_jobs : int, default=None
        Processes for the starts, or for several points once one takes 0.1 seconds.
    random_state : int, Generator or RandomState, default=0
        Seeds the bootstrap and further starts.
    kernel, bandwidth, covariance, clusters, time, weight_type
        How the statistics' covariance is estimated, as in :class:`GMMRegressor`.
    columns, categorical, missing
        As in :class:`NonlinearGMM`.
    moments, scored_moments, restrictions, variance, inference, leverage
        As in :class:`GMMRegressor`, which also lists the shared attributes.
    max_iter, tol, scoring
        As in :class:`NonlinearGMM`.

    Attributes
    ----------
    data_moments_, model_moments_ : ndarray of shape (n_moments,)
        The two sides of ``moment_means_``.
    moment_func_ : builder or None
        The fitted moment builder, if there is one.
    n_evaluations_ : int
        The calls of `model_func`, those for standard errors included.
    evaluations_ : Table
        A row for each of those, as in :class:`SMMEstimator`.
    optima_ : dict of ndarray
        As in :class:`NonlinearGMM`.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import MinimumDistance
    >>> model = MinimumDistance(
    ...     lambda params: params[0] * params[1] ** np.arange(4),
    ...     start={"impact": 1, "decay": 0.5},
    ... )
    >>> model.fit_moments([2.0, 1.62, 1.27, 1.03], 0.01 * np.eye(4)).params_.round(1)
    array([2. , 0.8])
    """

    model_func: Callable[..., Any] | None = None
    moment_func: Any = None
    _: KW_ONLY
    random_state: Any = 0

    # No row has a residual of its own for these to multiply.
    instruments: ClassVar[Any] = Withheld()  # type: ignore[misc]
    instrument_constant: ClassVar[Any] = Withheld()  # type: ignore[misc]

    def _require_rows(self, X: Any, user: str, held_out: bool = False) -> None:
        # Nothing ties the statistics of new rows to those that were published.
        super()._require_rows(X, user)

    def _own_options(self, identity: Identity) -> SimulationOptions:
        check_callable("model_func", self.model_func, "(params)")
        func, defaults = self.model_func or themselves, option_defaults(SMMEstimator())
        every = {name: getattr(self, name, value) for name, value in defaults.items()}
        every |= {
            "expected_moment_func": differentiated(self.jacobian, "model_func", func),
            "shocks": np.zeros((1, 1)),
            "conditional": False,
        }
        return replace(read_options(every, identity), exact=True)
