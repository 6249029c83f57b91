"""What the estimators share that match a model's moments to the data's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.dataset import Dataset
from skgmm._gmm.problem import Problem
from skgmm._nonlinear.function_estimator import FunctionEstimator
from skgmm._results.estimates import Estimates, delta_method
from skgmm._results.fit import Fit
from skgmm._results.origin import origin_of
from skgmm._results.points_tried import evaluations_table
from skgmm._smm.assembly import simulated_model
from skgmm._smm.published import published_model
from skgmm._smm.reported import read_reported
from skgmm._smm.simulate import Held, solver_near
from skgmm._smm.simulated_model import SimulatedModel
from skgmm._smm.simulation_options import Identity, LearntSimulation, SimulationOptions
from skgmm._smm.trials import simulable_rows
from skgmm.base import MomentModel
from skgmm.base._spec import Published, Reuse, Spec
from skgmm.base._to_problem import problem_from
from skgmm.storage import option_defaults


@dataclass(repr=False, eq=False, kw_only=True)
class MatchingEstimator(FunctionEstimator):
    undefined: Any = ()
    max_evaluations: int | None = None
    n_covariance_draws: int | None = None
    checkpoint: Any = None

    if TYPE_CHECKING:
        moment_func_: Any = field(init=False)

    def _own_options(self, identity: Identity) -> SimulationOptions:
        raise NotImplementedError

    def _learnt(self) -> LearntSimulation:
        return LearntSimulation(
            self._names(),
            self.params_,
            getattr(self, "instruments_", None),
            getattr(self, "conditional_", False),
            self.moment_func_,
            getattr(self, "_statistics_", None),
            self.n_samples_,
            bool(np.isfinite(self.std_errors_).all()),
            self._held_,
        )

    def __getstate__(self) -> dict[str, Any]:
        # A solution may be huge, and only public classes and arrays are stored.
        return {k: v for k, v in super().__getstate__().items() if k != "_held_"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "params_" in state:
            self._held_ = Held()

    def make_attributes(self, fit: Fit) -> dict[str, Any]:
        attributes, model = super().make_attributes(fit), fit.problem.full
        if not isinstance(model, SimulatedModel):
            return attributes | {"_held_": Held()}
        tried = {key: model.simulated_at(key) for key in model.runs.tried}
        return attributes | {
            "evaluations_": evaluations_table(fit, tried, model.data_means()),
            "_held_": Held.after(model.runs, fit.params, fit.covariance),
        }

    def make_spec(self, **options: Any) -> Spec[SimulationOptions]:
        own = self._options("max_evaluations checkpoint")
        identity = Identity(self.get_params(deep=False), option_defaults(self))
        own["own"] = self._own_options(identity)
        own["shares_checkpoint"] = "_varied" in vars(self)
        own |= {
            "center": True,
            "costly": True,
            "warm_starts": own["own"].solve is not None,
        }
        chosen = (self.clusters, self.kernel, self.bandwidth, self.covariance)
        if all(option is None for option in chosen):
            own["clusters"] = self.entity
        return super().make_spec(**own | options)

    def select_rows(self, data: Dataset, settings: Spec[SimulationOptions]) -> Dataset:
        return simulable_rows(data, settings, None if data.training else self._learnt())

    def make_model(
        self, data: Dataset, settings: Spec[SimulationOptions]
    ) -> MomentModel:
        return simulated_model(
            data, settings, None if data.training else self._learnt()
        )

    def _problem(
        self, X: Any, y: Any, sample_weight: Any, reuse: Reuse | None = None
    ) -> Problem:
        if not isinstance(X, Published):
            return super()._problem(X, y, sample_weight, reuse)
        settings = self.make_spec().resolved(reuse)
        return problem_from(None, published_model(X, settings), settings)

    def fit_moments(
        self,
        values: Any,
        cov: Any = None,
        n_samples: int | None = None,
        std_errors: Any = None,
        *,
        correlations: str = "auto",
    ) -> Self:
        """Fit to moments that come without their data, as published ones do.

        Tests, profiles and plots of this fit then take no X. A simulator must be
        unconditional, and gets None as X. Its noise is measured across further draws.

        Parameters
        ----------
        values : array-like, dict, Series, data frame or Estimates
            The moments, in the model's order, or any of them by label.
            :class:`~skgmm.inference.Estimates` bring their own covariance.
        cov : array-like of shape (n_moments, n_moments), default=None
            The covariance of `values` themselves, whose diagonal holds their
            squared standard errors. That is S / n, not S. A data frame is matched to
            ``moment_names_`` by its labels.
        n_samples : int, default=None
            The size of the sample behind them, and by default of a simulated one.
            Without it ``n_samples_`` is None, S is `cov` itself, and a simulator needs
            `simulation_length` unless `shocks` are an array or "rng".
        std_errors : array-like or table like `values`, default=None
            Their standard errors, in place of `cov`.
        correlations : {"auto", "known", "unknown", "independent"}, default="auto"
            "unknown" gives the largest standard errors and p-values that any
            correlations of the moments could. "independent" takes them to be zero.
            "auto" is "known" with a covariance, and "unknown" with `std_errors`.

        Returns
        -------
        self
        """
        exact = self.make_spec().own.exact
        given = read_reported(values, cov, n_samples, std_errors, correlations, exact)
        self._solve(self._problem(given, None, None))
        self._published_ = given._asdict()
        return self

    def counterfactual(self, func: Callable[..., Any]) -> Estimates:
        """Estimate what the model implies, with standard errors.

        The model is solved about once more for each parameter, or twice if a result
        jumps as a simulated share does. The errors count the noise of every parameter,
        calibrated ones too, but not that of the draws in `func`: give it many.

        Parameters
        ----------
        func : callable
            ``func(params, solution)`` returns what a function in `delta_method` may.
            It gets the parameters as the model's functions do, and the result of
            `solve_func` there, or None without that. Its shocks must be fixed.

        Returns
        -------
        Estimates
            With ``estimate``, ``std_errors``, ``cov`` and ``conf_int``.
        """
        check_is_fitted(self)
        if not callable(func):
            raise TypeError(
                f"`func` must be a function (params, solution); got {func!r}. For "
                "text, use delta_method."
            )
        solve = solver_near(self.make_spec().own, self._learnt())
        return delta_method(self._parameter_results(), func, origin_of(self), solve)
