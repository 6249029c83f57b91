"""Partially linear models, whose controls a cross-fitted learner removes."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
import sklearn
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_options import read_restrictions
from skgmm._data.dataset import Dataset, complete_for, learning, require_y
from skgmm._data.frames import take_rows
from skgmm._data.reading import weight_values
from skgmm._dml.cross_fit import CrossFit, cross_fit
from skgmm._dml.folds import check_cv, counted_rows
from skgmm._dml.learners import nested_params, with_params
from skgmm._dml.partialled_model import PartialledModel, Targets
from skgmm._dml.role_columns import (
    check_controls,
    columns_of,
    control_table,
    find_roles,
    with_unused,
)
from skgmm._results.fit import Fit, fit_problem
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.table import Table
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, check_flag
from skgmm._utils.warnings import emit
from skgmm.base import MomentEstimator, MomentModel
from skgmm.base._comparable import fit_notes
from skgmm.base._spec import Reuse, Spec
from skgmm.base._to_problem import problem_from

# The attributes that the model of later data takes over from the fit.
LEARNT = "treatment_ instruments_ controls_ learners_ learner_rmse_ learner_r2_"


class Own(NamedTuple):
    """The estimator's own options, and X and y as they were passed, for `cv`."""

    learner: Any
    treatment: Any
    instruments: Any
    controls: Any
    cv: Any
    n_repeats: int
    X: Any = None
    y: Any = None


@dataclass(repr=False, eq=False)
class PartiallyLinearGMM(RegressorMixin, MomentEstimator):
    """The effect of treatments, with controls that any regressor learns.

    The model is y = treatment @ params + g(controls) + error, for an unknown g. The
    learner predicts y, each treatment and each instrument from the controls, always
    for rows that it has not seen. Linear GMM on the residuals gives the estimate. This
    is double machine learning, and the defaults equal DoubleML's on the same folds.

    Most fits need only `learner`, `treatment` and `random_state`. Add `instruments` for
    an endogenous treatment, `controls` if X has other columns, and `clusters` if rows
    are correlated.

    Parameters
    ----------
    learner : regressor, pipeline or dict
        It is cloned for each column and fold, and gets the controls with X's names and
        types. A dict has one for each of "y" (or "outcome"), "treatment" and
        "instruments", or for a column by its name. A classifier may serve a 0/1
        column, with its ``predict_proba``.
    treatment : column or list of columns
        The regressors whose coefficients are estimated.
    random_state : int, Generator or RandomState, default=None
        Seeds the folds, and any learner or splitter that has no seed of its own.
    instruments : column or list of columns, default=None
        At least one for each treatment. None takes the treatments as exogenous.
    controls : column or list of columns, default=None
        None takes every column that has no other role.
    clusters
        For correlated rows, as in :class:`~skgmm.GMMRegressor`.
    cv : int, splitter or iterable of (train, test), default=5
        A number draws folds at random, of whole `clusters`; under a kernel they are
        blocks of time. A splitter gets the clusters as groups. Positions are those in
        the X that is passed, and the test sets must hold each row once.
    n_repeats : int, default=1
        How often to draw the folds. Each row's predictions are averaged over them.
    n_jobs : int, default=None
        Number of workers that fit the learners.
    weighting : str, default="one-step"
        As in :class:`GMMRegressor`. The default is 2SLS on the residuals.
    missing : {"raise", "drop", "keep"}, default="raise"
        "keep" passes missing controls on to the learner.
    scoring : {None, "precision", "r2", "moments"}, default=None
        What ``score`` is. None is R².
    time, kernel, bandwidth, covariance, weight_covariance, weight_type
        As in :class:`GMMRegressor`. Weights also go to the learner's ``fit``.
    categorical, k_class, fuller, initial_weight, moments, scored_moments, restrictions
        As in :class:`GMMRegressor`.
    variance, inference, leverage, max_iter, tol
        As in :class:`GMMRegressor`.

    Attributes
    ----------
    params_, coef_, std_errors_ : ndarray of shape (n_treatments,)
        The effects, and their standard errors. The attributes of the moments and of
        the covariance are those of :class:`GMMRegressor`.
    treatment_, instruments_, controls_ : list of str
        The columns that took each role.
    learner_rmse_, learner_r2_ : dict
        The held-out root mean squared error and R² of y, each treatment and each
        instrument, by name.
    learners_ : dict
        Each of those columns' fitted learners, as a list of repeats of lists of folds.
    repeat_params_, repeat_std_errors_ : ndarray of shape (n_repeats, n_treatments)
        What each repeat gives alone.

    References
    ----------
    Robinson (1988); Chernozhukov and others (2018).

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import KFold
    >>> from skgmm import PartiallyLinearGMM
    >>> from skgmm.datasets import load_mroz
    >>> X, y = load_mroz(return_X_y=True, as_frame=True)
    >>> model = PartiallyLinearGMM(
    ...     Ridge(), "educ", ["motheduc", "fatheduc"], ["exper", "expersq"], KFold(5)
    ... ).fit(X, y)
    >>> print(model.params_.round(3), model.std_errors_.round(3))
    [0.063] [0.034]
    """

    learner: Any
    treatment: Any
    instruments: Any = None
    controls: Any = None
    cv: Any = 5
    _: KW_ONLY
    n_repeats: int = 1
    n_jobs: int | None = None
    random_state: Any = None
    weighting: str = "one-step"
    k_class: str | float | None = None
    fuller: float = 1.0
    max_iter: int = 1000
    tol: float = 1e-10

    _scores: ClassVar[tuple[str, ...]] = "precision", "r2", "moments"

    if TYPE_CHECKING:
        learners_: dict[str, list[list[Any]]] = field(init=False)
        learner_rmse_: dict[str, float] = field(init=False)
        learner_r2_: dict[str, float] = field(init=False)
        _cross_fit_: dict[str, Any] = field(init=False)
        _shift_: Array = field(init=False)

    def __setattr__(self, name: str, value: Any) -> None:
        # A generator of splits could serve once, and be neither cloned nor pickled.
        spent = name == "cv" and isinstance(value, Iterator)
        super().__setattr__(name, list(value) if spent else value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # Instruments give up fit for consistency, and a learner may predict little.
        tags.regressor_tags.poor_score = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options by name.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add those of the learners, such as ``learner__y__alpha``.

        Returns
        -------
        dict
        """
        nested = deep and isinstance(self.learner, Mapping)
        return super().get_params(deep) | (
            nested_params(self.learner) if nested else {}
        )

    def set_params(self, **params: Any) -> Self:
        """Set options, and those of the learners. A dict of learners is copied first.

        Parameters
        ----------
        **params
            The values by name, such as ``cv`` or ``learner__y__alpha``.

        Returns
        -------
        self
        """
        learner = params.get("learner", self.learner)
        keys = [key for key in params if key.startswith("learner__")]
        if keys and isinstance(learner, Mapping):
            params["learner"] = with_params(learner, {k: params.pop(k) for k in keys})
        return super().set_params(**params)

    def make_spec(self, **options: Any) -> Spec[Any]:
        self._scoring()
        if callable(self.restrictions):
            raise ValueError(
                "A partially linear model takes `restrictions` as text, as a dict or "
                "as (R, r). Test a function with `wald_test`."
            )
        roles = self.treatment, self.instruments, self.controls
        count = check_count("n_repeats", self.n_repeats)
        own = Own(self.learner, *roles, check_cv(self.cv), count)
        given = self._options("k_class fuller") | {"own": own}
        return super().make_spec(**given | options)

    def _data(
        self, X: Any, y: Any, sample_weight: Any, reuse: Reuse | None
    ) -> tuple[Dataset, Spec[Any]]:
        data, spec = super()._data(X, y, sample_weight, reuse)
        return data, replace(spec, own=spec.own._replace(X=X, y=y))

    def select_rows(self, data: Dataset, settings: Spec[Any]) -> Dataset:
        if data.training:
            data = learning(data, roles=find_roles(data, settings.own))
        used = [j for columns in data.learnt["roles"].values() for j in columns]
        return data if data.spec.missing == "keep" else complete_for(data, used, True)

    def make_model(self, data: Dataset, settings: Spec[Any]) -> MomentModel:
        targets = Targets.of(data)
        check_controls(data)
        if (given := settings.parameters.restrictions) is not None:
            names = targets.named("treatment")
            read_restrictions(given, names, linear_for="A partially linear model")
        if data.training:
            targets.check_rank(counted_rows(data))
            fit, repeats = cross_fit(data, settings, *targets)
            model = PartialledModel(data, settings, targets, fit.predictions)
            model.learn(data, fit, repeats)
            return model
        predictions = CrossFit(**self._cross_fit_).expected_of(data)
        model = PartialledModel(data, settings, targets, predictions, self._shift_)
        model.learnt = self._options(f"{LEARNT} _cross_fit_ _shift_")
        return model

    def make_attributes(self, fit: Fit) -> dict[str, Any]:
        data, model, fits = fit.problem.data, fit.problem.full, [fit]
        settings: Any = fit.problem.settings
        assert data is not None
        assert isinstance(model, PartialledModel)
        if model.repeats is not None and len(model.repeats) > 1:
            each = (
                PartialledModel(data, settings, model.named, p) for p in model.repeats
            )
            fits = [fit_problem(problem_from(data, own, settings)) for own in each]
        return super().make_attributes(fit) | {
            "repeat_params_": np.array([own.params for own in fits]),
            "repeat_std_errors_": np.array([own.std_errors for own in fits]),
        }

    def _diagnostics(self) -> list[HypothesisTest | Table]:
        columns = {
            "learner": [_title(each[0][0]) for each in self.learners_.values()],
            "held-out RMSE": [*self.learner_rmse_.values()],
            "held-out R2": [*self.learner_r2_.values()],
        }
        return [self.j_test(), Table([*self.learners_], columns, "Held-out errors")]

    def _prediction(self, X: Any, memo: Any = None) -> NoReturn:
        raise ValueError(
            "`return_std` and `margins` need the error of the `learner`'s predictions, "
            "which is unknown. A treatment's slope is its entry of `params_`; for "
            "functions of those, use `delta_method`."
        )

    def predict(self, X: Any, return_std: bool = False) -> Array:
        """Return treatment @ params + g(controls), by the mean of all folds' learners.

        Parameters
        ----------
        X : array-like or data frame
            With the columns of the fit. A frame needs only the treatments and controls.
        return_std : bool, default=False
            True is refused, since the learners' error is unknown.

        Returns
        -------
        ndarray of shape (n_samples,)
            Under ``missing="drop"``, NaN for a row that lacks a value.
        """
        if check_flag("return_std", return_std):
            self._prediction(X)
        check_is_fitted(self)
        names, roles = (
            [*getattr(self, "feature_names_in_", ())],
            self._reading_["roles"],
        )
        used = roles["treatment"] + roles["controls"]
        X = with_unused(X, names, [names[j] for j in used if j < len(names)])
        data, fit = self.read_data(X), CrossFit(**self._cross_fit_)
        treated, controls = (columns_of(data, r) for r in ("treatment", "controls"))
        data.X.check_finite(treated, missing_ok=data.spec.drop)
        check_controls(data)
        values = np.full(data.X.length, np.nan)
        lacking = data.X.missing(treated + controls * data.spec.drop)
        if len(rows := np.flatnonzero(~lacking)):
            table = take_rows(control_table(data), rows)
            unseen = np.full((len(fit.folds), len(rows)), -1)
            means = fit.averaged(table, unseen, 1 + len(treated))
            left = data.X.matrix(treated, checked=False)[rows] - means[:, 1:]
            values[rows] = means[:, 0] + left @ self.params_
        return values

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
        """Return the R² of ``predict``, or what `scoring` names.

        Parameters
        ----------
        X, y, sample_weight : array-like
            Held-out data, as in ``fit``. Rows without a prediction are left out.

        Returns
        -------
        float
            Higher is better.
        """
        if self._scoring() in MomentEstimator._scores:
            return MomentEstimator.score(self, X, y, sample_weight)
        check_is_fitted(self)
        data = self.read_data(X, self._paired(X, y))
        if self.scoring is None:
            emit(fit_notes(self, data.spec.serial, "r2"))
        weights = weight_values(data.X, self._weights(sample_weight, "The score"))
        observed = require_y(data).matrix([0], checked=not data.spec.drop)[:, 0]
        weights = np.ones(len(observed)) if weights is None else weights
        table = np.array([observed, self.predict(X), weights])
        table = table[:, ~np.isnan(table).any(axis=0)] if data.spec.drop else table
        return float(sklearn.metrics.r2_score(*table[:2], sample_weight=table[2]))


def _title(learner: Any) -> str:
    """Name a learner's class, or that of a pipeline's last step."""
    steps = getattr(learner, "steps", None)
    return type(learner).__name__ if steps is None else _title(steps[-1][1])
