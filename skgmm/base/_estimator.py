"""The course of every fit: spec, data, model, problem, engine, attributes."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_options import read_params
from skgmm._data.columns import Columns
from skgmm._data.data_spec import Resample
from skgmm._data.dataset import Dataset, densified
from skgmm._data.fixed_effects import Screen
from skgmm._data.frames import count_rows
from skgmm._data.outcomes import paired_by_position
from skgmm._data.pipeline import prepare, with_derived, with_effect_labels
from skgmm._data.reading import read_dataset
from skgmm._data.rows import Rows
from skgmm._data.succession import succession
from skgmm._gmm.gel import implied_probabilities
from skgmm._gmm.model import MomentModel
from skgmm._gmm.problem import Problem
from skgmm._results.attributes import fitted_attributes
from skgmm._results.fit import Fit, fit_problem
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import emit
from skgmm.base._influence import influence_of_rows, labelled_influence
from skgmm.base._options import DEFAULTS, SHARED, Options
from skgmm.base._overrides import own_problem
from skgmm.base._scoring import Scores
from skgmm.base._spec import Published, Reuse, Spec, read_spec
from skgmm.base._to_problem import problem_from


class Withheld:
    """Stands for an inherited option that an estimator does not take."""

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return None
        raise AttributeError(f"{owner.__name__} has no such option.")


@dataclass(repr=False, eq=False, kw_only=True)
class MomentEstimator(Scores):
    """Base class of every estimator. A subclass defines ``make_model``.

    The constructor takes the options that all estimators share, as
    :class:`~skgmm.GMMRegressor` describes them. A subclass adds its own as the
    fields of a dataclass, or in a constructor that names those it offers. It may also
    override ``make_spec``, ``select_rows`` and ``make_attributes``.
    """

    weighting: str = "two-step"
    initial_weight: Any = "auto"
    weight_covariance: Any = None
    kernel: Any = None
    bandwidth: float | str | None = None
    covariance: Any = None
    clusters: Any = None
    time: Any = None
    weight_type: str = "auto"
    missing: str = "raise"
    categorical: Any = None
    moments: Any = None
    scored_moments: Any = None
    restrictions: Any = None
    variance: str = "sandwich"
    inference: str = "asymptotic"
    leverage: str | None = None
    max_iter: int = 500
    tol: float = 1e-8
    scoring: str | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self, "missing", None) in ("drop", "keep")
        return tags

    def __sklearn_clone__(self) -> Self:
        # A search sets each candidate's options on a clone. Scores warn of those that
        # they cannot compare, and clones do not share one `checkpoint` file.
        twin = super().__sklearn_clone__()
        twin._varied = ()
        return twin

    def set_params(self, **params: Any) -> Self:
        """Set options, and those of options that are estimators.

        Parameters
        ----------
        **params
            The values by name, such as ``bandwidth`` or ``covariance__bandwidth``.

        Returns
        -------
        self
        """
        super().set_params(**params)
        if "_varied" in vars(self):
            self._varied: tuple[str, ...] = tuple(
                name.split("__")[0] for name in params
            )
        return self

    def make_spec(self, **options: Any) -> Spec[Any]:
        """Read and check the options, once for each problem.

        Override this to hand further options to the shared pipeline, as in
        ``super().make_spec(formula=self.formula, **options)``.

        Parameters
        ----------
        **options
            Values in place of the estimator's own shared options, and any of `formula`,
            `fit_intercept`, `absorb`, `singletons` and `absorbed_dof`, as in
            :class:`~skgmm.GMMRegressor`; `columns`, which become ``data.features``; and
            `center`, to centre the moments' covariance.

        Returns
        -------
        object
            The frozen value that the other methods get as `settings`.
        """
        own = Options(*map(getattr, repeat(self), SHARED, DEFAULTS))
        return read_spec(own._replace(**options))

    def _options(self, names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names.split()}

    def select_rows(self, data: Dataset, settings: Spec[Any]) -> Dataset:
        """Return the rows that the model can use, unless a formula decides that.

        Override this in a model that reads only some columns, so that missing values
        elsewhere cost no rows.

        Parameters
        ----------
        data : Dataset
            The data in time order, before `categorical` and `absorb`.
        settings : object
            As in ``make_model``.

        Returns
        -------
        Dataset
            By default ``data.complete()``.
        """
        return data.complete()

    def make_model(self, data: Dataset, settings: Spec[Any]) -> MomentModel:
        """Return the moments of a data set. This must not change the estimator.

        Parameters
        ----------
        data : Dataset
            The data, checked and in time order.
        settings : object
            The shared options, checked. ``settings.seed`` is the integer with
            which to seed anything random.

        Returns
        -------
        MomentModel
        """
        raise NotImplementedError(f"{type(self).__name__} must define make_model.")

    def make_attributes(self, fit: Fit) -> dict[str, Any]:
        """Return the fitted attributes by name. Override this to add your own.

        Parameters
        ----------
        fit : object
            The solution, with ``params``, ``covariance`` and the ``problem``.

        Returns
        -------
        dict
        """
        return fitted_attributes(fit)

    def make_problem(self, X: Any, y: Any = None, sample_weight: Any = None) -> Problem:
        """Turn data into the problem that ``fit`` solves, and every tool starts from.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As in ``fit``.

        Returns
        -------
        Problem
        """
        return self._problem(X, y, sample_weight)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the parameters and their covariance.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            All that describes a row: regressors, instruments and labels.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            The target, if the model has one.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Weights of the kind that `weight_type` names, or their column of X.

        Returns
        -------
        self
        """
        return self._solve(self.make_problem(X, y, sample_weight))

    def read_data(self, X: Any, y: Any = None) -> Dataset:
        """Read new data as the fit read its own, for methods such as ``predict``.

        Parameters
        ----------
        X, y : array-like
            Data with the columns of the fit.

        Returns
        -------
        Dataset
            With the rows in the order in which they were given. Only a formula sorts or
            drops any, which ``in_given_order`` undoes.
        """
        columns, spec = self._columns_like_fit(X), self.make_spec().data
        as_given = Resample(Rows(columns.length))
        data = read_dataset(columns, y, None, spec, self._reading_, as_given)
        parts = ("endogenous",) if y is None else ("targets", "endogenous")
        return with_derived(with_effect_labels(data), y, parts)

    def _read(
        self, X: Any, y: Any, sample_weight: Any, spec: Spec[Any], reuse: Reuse | None
    ) -> Dataset:
        """Return the data with their labels and weights, before any are prepared."""
        _, learnt, resample, *_ = reuse or Reuse()
        columns = Columns(X) if learnt is None else self._columns_like_fit(X)
        columns.takes_dummies = hasattr(self, "categorical")
        if sparse.issparse(columns.native) and not get_tags(self).input_tags.sparse:
            raise TypeError(
                f"{type(self).__name__} takes no sparse X. Use X.toarray()."
            )
        y = self._paired(X, y)
        data = read_dataset(columns, y, sample_weight, spec.data, learnt, resample)
        return densified(data) if "dense" in data.learnt else data

    def _paired(self, X: Any, y: Any) -> Any:
        """Return y, which a clone may get permuted by scikit-learn."""
        return paired_by_position(X, y) if "_varied" in vars(self) else y

    def _data(
        self, X: Any, y: Any, sample_weight: Any, reuse: Reuse | None
    ) -> tuple[Dataset, Spec[Any]]:
        """Return what ``make_model`` gets."""
        spec = self.make_spec().resolved(reuse)
        data = self._read(X, y, sample_weight, spec, reuse)
        select_rows = partial(self.select_rows, settings=spec)
        return prepare(data, select_rows, self._screen(data, spec)), spec

    def _screen(self, data: Dataset, spec: Spec[Any]) -> Screen | None:
        """Return what leaves out the rows that say nothing of the model, if any may."""
        return None

    def _problem(
        self, X: Any, y: Any, sample_weight: Any, reuse: Reuse | None = None
    ) -> Problem:
        data, spec = self._data(X, y, sample_weight, reuse)
        if data.training and data.rows.n < 2:
            raise ValueError(f"A fit needs at least 2 rows; got {data.rows.n} sample.")
        return problem_from(data, self.make_model(data, spec), spec)

    def _overrides(self, *methods: str) -> bool:
        """Tell whether a subclass has its own version of any of these methods."""
        cls = type(self)
        return any(getattr(cls, m) is not getattr(MomentEstimator, m) for m in methods)

    def _problem_for(self, reuse: Reuse, X: Any, y: Any, sample_weight: Any) -> Problem:
        """Return ``make_problem``'s problem, as a tool or a score needs it."""
        if self._overrides("make_problem") and not isinstance(X, Published):
            return own_problem(self, reuse, X, y, sample_weight)
        return self._problem(X, y, sample_weight, reuse)

    def _as_fitted(self) -> Reuse:
        """Return what new data keep of this fit: what it learnt, and its shocks."""
        check_is_fitted(self)
        return Reuse(self._seed_, self._reading_)

    def _solve(self, problem: Problem) -> Self:
        attributes = self.make_attributes(fit_problem(problem))
        data = problem.data
        if "_varied" in vars(self) and data and data.spec.serial and data.time is None:
            attributes["_succession_"] = succession(data.X.native)
        # A warning may be set to raise, so give them before anything is stored.
        if attributes["warnings_"]:
            emit(attributes["warnings_"], 2)
        self._replace_fitted(attributes)
        return self

    def moment_contributions(
        self, X: Any = None, y: Any = None, params: Any = None
    ) -> Array:
        """Return the moment matrix G, whose mean the fit brings near zero.

        Parameters
        ----------
        X, y : array-like
            Data, as in ``fit``. After ``fit_moments``, None takes its moments.
        params : array-like or dict, default=None
            Where to evaluate the moments. None takes the estimate, and a dict
            changes only the parameters that it names.

        Returns
        -------
        ndarray of shape (n_rows, n_moments)
            All moments, fitted or not, with rows sorted by `time`. In SMM they
            are data minus simulation, and statistics without rows make one row.
        """
        check_is_fitted(self)
        changes = {} if params is None else params
        at = read_params("params", changes, self._names(), self.params_)
        if X is None:
            X = self._given(X, y, None, "`moment_contributions`")
        self._require_rows(X, "`moment_contributions`", held_out=True)
        reuse = self._as_fitted()._replace(unlimited=params is not None)
        model = self._problem_for(reuse, X, y, None).full
        with np.errstate(all="ignore"):
            return model.raw_moments(at)

    def influence(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> Any:
        """Return each row's share of the estimate's error.

        To first order, ``params_ - truth`` is the sum of these rows `h`, and leaving
        a row out moves the estimate by minus its own. For independent rows ``h.T @ h``
        is the plain sandwich, without small-sample corrections. With clusters, sum
        the rows of each first.

        Parameters
        ----------
        X, y, sample_weight : array-like
            The data of the fit. A row with a frequency weight gets the sum over its
            copies.

        Returns
        -------
        ndarray or data frame of shape (n_samples, n_params)
            In X's order, and with its index if X is a pandas frame. Zero in a row that
            was left out, and NaN for a parameter without a standard error. The noise
            of unconditional simulations and of calibrated parameters is in no row.
        """
        check_is_fitted(self)
        weights = self._weights(sample_weight, "`influence`")
        self._require_rows(X, "`influence`")
        return labelled_influence(self._influence(X, y, weights), X, self)

    def _influence(self, X: Any, y: Any, sample_weight: Any) -> Array:
        problem = self._problem_for(self._as_fitted(), X, y, sample_weight)
        kappa, length = getattr(self, "kappa_", None), count_rows(X)
        return influence_of_rows(problem, self._state_, self.params_, kappa, length)

    def implied_probabilities(
        self, X: Any, y: Any = None, sample_weight: Any = None
    ) -> Array:
        """Return the probabilities under which the fitted moments hold exactly.

        They are as near to equal as `weighting`, "el" or "et", can make them.

        Parameters
        ----------
        X, y, sample_weight : array-like
            Data, as in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,)
            One for each row of ``moment_contributions``. They add up to one.
        """
        check_is_fitted(self)
        if (kind := self._state_.likelihood) is None:
            raise ValueError('Implied probabilities need weighting="el" or "et".')
        weights = self._weights(sample_weight, "implied_probabilities")
        problem = self._problem_for(self._as_fitted(), X, y, weights)
        tuning = {"bandwidth_": self.history_[-1]["bandwidth"] or 0}
        cov = replace(problem.settings.weight_covariance, tuning=tuning)
        return implied_probabilities(problem.model, cov, kind, self.params_)
