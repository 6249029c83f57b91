"""What all estimators share: the course of a fit, and the methods that follow it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from skgmm._core.engine import estimate
from skgmm._core.model import MomentModel
from skgmm._core.problem import Problem, Settings
from skgmm._core.solver import SolverOptions
from skgmm._core.space import ParameterSpace
from skgmm._input.parameters import read_params
from skgmm._input.sample import Sample, read_sample
from skgmm._input.settings import read_settings
from skgmm._input.table import Table
from skgmm._linalg import Array, root_diagonal
from skgmm._options import Notes, check_count, check_number, locate
from skgmm._results import postestimation
from skgmm._results.fitted import fitted_attributes
from skgmm._results.hypothesis import Estimates, HypothesisTest
from skgmm._results.summary import Summary
from skgmm._rows import Rows
from skgmm.covariance._base import replace_fitted_state
from skgmm.covariance._score import MINIMUM_ROWS, block_means, log_density


@dataclass
class Job:
    """One use of an estimator's options on data.

    `learnt` is a fitted estimator whose moment builders are reused. With `at`,
    the model is only evaluated there and not fitted; `start` replaces the user's.
    """

    settings: Settings
    seed: int
    notes: Notes
    learnt: Any = None
    at: Array | None = None
    start: Array | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)


@dataclass
class Built:
    model: MomentModel
    space: ParameterSpace
    start: Array
    n_equations: int = 1


class MomentEstimator(BaseEstimator):
    """Subclasses give `_build`, which turns a sample into a moment model."""

    clusters: Any
    time: Any
    moments: Any
    scored_moments: Any
    weight_type: str
    max_iter: int
    tol: float
    params_: Array
    param_names_: list[str]
    cov_params_: Array
    std_errors_: Array
    moment_covariance_: Array
    n_features_in_: int
    n_samples_: int
    _state_: dict[str, Any]
    _always_centre = False

    def _build(self, sample: Sample, job: Job) -> Built:
        raise NotImplementedError

    def _solver(self, seed: int) -> SolverOptions:
        return SolverOptions(
            check_count("max_iter", self.max_iter), check_number("tol", self.tol)
        )

    def _new_seed(self) -> int:
        return 0

    def _job(self, seed: int | None = None, **fields: Any) -> Job:
        notes, seed = Notes(), self._new_seed() if seed is None else seed
        settings = read_settings(self, self._solver(seed), self._always_centre, notes)
        return Job(settings, seed, notes, **fields)

    def _sample(
        self, X: Any, y: Any, sample_weight: Any, job: Job, **options: Any
    ) -> Sample:
        serial = job.settings.rule.serial or job.settings.weight_rule.serial
        notes = job.notes if serial and job.at is None else None
        sample = read_sample(
            X,
            y,
            sample_weight,
            self.weight_type,
            self.clusters,
            self.time,
            notes,
            **options,
        )
        if job.at is None and sample.rows.n < 2:
            raise ValueError(
                f"A fit needs at least 2 rows; got {sample.rows.n} sample."
            )
        return sample

    def _require_y(self, sample: Sample, why: str = "") -> Table:
        if sample.y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                f"None. {why}"
            )
        return sample.y

    def _problem(self, sample: Sample, job: Job) -> Problem:
        job.attributes["n_features_in_"] = sample.X.width
        if sample.X.named:
            job.attributes["feature_names_in_"] = np.array(sample.X.names, dtype=object)
        return self._assemble(self._build(sample, job), job)

    def _assemble(self, built: Built, job: Job) -> Problem:
        full, names = built.model, built.model.basis.names

        def positions(option: str, keys: Any) -> Array:
            found = (
                range(len(names))
                if keys is None
                else locate(option, keys, names, "moment")
            )
            if not found:
                raise ValueError(
                    f"`{option}` is empty. Name some moments, or use None for all."
                )
            return np.array(sorted(found))

        scored = positions("scored_moments", self.scored_moments)
        problem = Problem(
            full,
            full,
            built.space,
            built.start,
            job.settings,
            scored,
            built.n_equations,
            job.notes,
            job.attributes,
            job.remarks,
        )
        if self.moments is not None:
            problem.model = problem.subset(positions("moments", self.moments))
        return problem

    def _attributes(self, problem: Problem) -> dict[str, Any]:
        return fitted_attributes(estimate(problem))

    def _fit(self, problem: Problem) -> Self:
        attributes = self._attributes(problem)
        # A warning may be set to raise, so give them before anything is stored.
        problem.notes.emit()
        replace_fitted_state(self, attributes)
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the parameters and their covariance.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            All that describes a row: regressors, instruments and labels.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            The target, if the model has one.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights, of the kind that `weight_type` names.

        Returns
        -------
        self
        """
        job = self._job()
        return self._fit(self._problem(self._sample(X, y, sample_weight, job), job))

    def _table_like_fit(self, X: Any) -> Table:
        """Read X, and check that it has the columns of the fit."""
        check_is_fitted(self)
        table = X if isinstance(X, Table) else Table(X)
        if not hasattr(self, "n_features_in_"):
            return table
        names = list(getattr(self, "feature_names_in_", []))
        if table.width != self.n_features_in_ or names != (
            table.names if table.named else []
        ):
            validate_data(self, table.native, reset=False, skip_check_array=True)
            if table.named and names:
                raise ValueError(f"X must have the columns {names}; got {table.names}.")
            table.names = names or table.names
        return table

    def _evaluate(
        self, X: Any, y: Any, sample_weight: Any, params: Any = None, fewest: int = 1
    ) -> tuple[Array, Rows]:
        """Return all moments of new data, with what the fit learnt held fixed."""
        table = self._table_like_fit(X)
        if table.length < fewest:
            raise ValueError(
                f"The held-out score needs at least {fewest} rows; the test fold has "
                f"{table.length}. Use fewer, larger folds."
            )
        at = self.params_
        if params is not None:
            at = read_params("params", params, self.param_names_, self.params_)
        job = self._job(getattr(self, "_seed_", 0), learnt=self, at=at)
        model = self._build(self._sample(table, y, sample_weight, job), job).model
        with np.errstate(all="ignore"):
            return model.raw_moments(at), model.rows

    def _moment_score(self, X: Any, y: Any, sample_weight: Any) -> float:
        G, rows = self._evaluate(X, y, sample_weight, fewest=MINIMUM_ROWS)
        yardstick = self._state_["yardstick"]
        G = G[:, yardstick["positions"]]
        if not np.isfinite(G).all():
            raise ValueError(
                "The held-out moments are not finite at the fitted parameters. Check "
                "that the model is defined for every row, or set `bounds`."
            )
        G = G @ yardstick["to_work"].T
        blocks = G * np.sqrt(rows.n) if len(G) < rows.length else block_means(G, rows)
        return log_density(blocks, yardstick["S"]) + float(
            np.log(np.abs(yardstick["pivots"])).sum()
        )

    def moment_contributions(self, X: Any, y: Any = None, params: Any = None) -> Array:
        """Return the moment matrix G, whose mean the fit brings near zero.

        Parameters
        ----------
        X, y : array-like
            Data, as in ``fit``.
        params : array-like or dict, default=None
            Where to evaluate the moments. None takes the estimate, and a dict
            changes only the parameters that it names.

        Returns
        -------
        ndarray of shape (n_rows, n_moments)
            All moments, fitted or not, with rows sorted by `time`. In SMM they
            are data minus simulation, and statistics without rows make one row.
        """
        return self._evaluate(X, y, None, params)[0]

    def summary(self, level: float = 0.95) -> Summary:
        """Return the fit's conventions, estimates, moments, J test and warnings.

        Parameters
        ----------
        level : float, default=0.95
            Level of the confidence intervals.

        Returns
        -------
        Summary
            Prints as text, and has ``to_latex``, ``to_html`` and ``to_frame``.
        """
        check_is_fitted(self)
        return Summary(self, level)

    def conf_int(self, level: float = 0.95) -> Array:
        """Return Wald confidence intervals, normal or t as `inference` says.

        Parameters
        ----------
        level : float, default=0.95
            Their coverage.

        Returns
        -------
        ndarray of shape (n_params, 2)
            Lower and upper limits.
        """
        check_is_fitted(self)
        estimates = Estimates(
            self.param_names_, self.params_, self.cov_params_, self._state_["df"]
        )
        return estimates.conf_int(level)

    def j_test(self, form: str = "auto") -> HypothesisTest:
        """Test the overidentifying restrictions.

        Parameters
        ----------
        form : {"auto", "last-weight", "final", "general"}, default="auto"
            "last-weight" is n g'Wg, and "final" uses the inverse of S at the
            estimate. "general" uses the covariance of the fitted moments, and
            holds under any weight. "auto" takes "last-weight" where W estimates
            the inverse of the inference covariance, and otherwise "general".

        Returns
        -------
        HypothesisTest
            Chi-squared, or F under finite-sample inference.
        """
        check_is_fitted(self)
        return postestimation.j_test(self, form)

    def wald_test(self, restrictions: Any) -> HypothesisTest:
        """Test linear or nonlinear restrictions on the parameters.

        Parameters
        ----------
        restrictions : dict, tuple or callable
            ``{name: value}``, ``(R, r)`` for ``R @ params = r``, or a function
            of the parameter array that is zero under the null.

        Returns
        -------
        HypothesisTest
            Chi-squared, or F under dof and finite-sample inference.
        """
        check_is_fitted(self)
        return postestimation.wald_test(self, restrictions)

    def delta_method(self, func: Callable[[Array], Any]) -> Estimates:
        """Estimate a smooth function of the parameters, with standard errors.

        Parameters
        ----------
        func : callable
            Takes the parameter array; returns a number, an array or a dict.

        Returns
        -------
        Estimates
            With ``estimate``, ``std_errors``, ``cov`` and ``conf_int``.
        """
        check_is_fitted(self)
        return postestimation.delta_method(self, func)

    def sensitivity(self, standardize: bool = False) -> Array:
        """Return how each estimate moves with each moment.

        This is -(D'WD)^-1 D'W, after Andrews, Gentzkow and Shapiro. If the
        moments' true mean is `m` and not zero, the bias is ``sensitivity() @ m``.

        Parameters
        ----------
        standardize : bool, default=False
            Whether to give standard errors of the estimate per standard error
            of the moment.

        Returns
        -------
        ndarray of shape (n_params, n_moments)
            Zero for moments that are not fitted; NaN for unidentified parameters.
        """
        check_is_fitted(self)
        errors = self.std_errors_[:, None]
        sensitivity = np.where(np.isnan(errors), np.nan, self._state_["influence"])
        if not standardize:
            return sensitivity
        moment_errors = root_diagonal(self.moment_covariance_) / np.sqrt(
            self.n_samples_
        )
        return sensitivity * moment_errors / np.where(errors == 0, 1, errors)
