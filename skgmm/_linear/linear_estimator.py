"""What the estimators of one and of several linear equations share."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import sklearn
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_options import read_restrictions
from skgmm._data.categorical import with_dummies
from skgmm._data.dataset import Dataset, complete_for
from skgmm._data.roles import ROLES, Roles, check_roles, note_endogenous_products
from skgmm._linear.equations import EquationsModel
from skgmm._linear.prediction import linear_index, linear_prediction, observed_outcomes
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import emit
from skgmm.base import MomentEstimator, MomentModel
from skgmm.base._comparable import fit_notes
from skgmm.base._predictions import LinearPrediction, with_errors
from skgmm.base._spec import Spec
from skgmm.exceptions import DataWarning


@dataclass(repr=False, eq=False, kw_only=True)
class LinearEstimator(MomentEstimator):
    formula: Any = None
    entity: Any = None
    fit_intercept: bool = True
    absorb: Any = None
    singletons: str = "drop"
    absorbed_dof: str = "nonnested"
    max_iter: int = 1000
    tol: float = 1e-10

    _scores: ClassVar[tuple[str, ...]] = "precision", "r2", "moments"

    if TYPE_CHECKING:
        coef_: Array = field(init=False)
        intercept_: Any = field(init=False)
        _columns_: dict[str, Any] = field(init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _system(self, data: Dataset) -> list[Roles]:
        """Return the equations that the options for roles describe."""
        raise NotImplementedError

    def make_spec(self, **options: Any) -> Spec[Any]:
        self._scoring()
        if callable(self.restrictions):
            raise ValueError(
                "A linear model takes `restrictions` as text, as a dict or as (R, r). "
                "For a function, use NonlinearGMM."
            )
        own = self._options(
            "formula entity fit_intercept absorb singletons absorbed_dof"
        )
        return super().make_spec(**own | options)

    def select_rows(self, data: Dataset, settings: Spec[Any]) -> Dataset:
        if not data.spec.drop:
            return data.complete()
        whole = with_dummies(data, strict=False)
        system = self._system(whole)
        uses_y = any(roles.y >= len(whole.X.names) for roles in system)
        return complete_for(data, _sources(whole, system), uses_y)

    def make_model(self, data: Dataset, settings: Spec[Any]) -> MomentModel:
        restricted = settings.parameters.restrictions is not None
        system = [
            check_roles(roles, data.X.width, restricted)
            for roles in data.equations or self._system(data)
        ]
        if settings.weighting == "k-class" and len(system) > 1:
            raise ValueError(
                "`k_class` takes one equation. Fit each column of y alone."
            )
        model = EquationsModel(data, system)
        if restricted:
            given = settings.parameters.restrictions
            read_restrictions(given, model.space.names, linear_for="A linear model")
        self._note_roles(data, system[0])
        return model

    def _note_roles(self, data: Dataset, roles: Roles) -> None:
        by_default = getattr(self, "exogenous", ()) is None and not data.equations
        if by_default and data.training:
            note_endogenous_products(data.X, roles)
        if data.training and data.equations and "_varied" in vars(self):
            _note_coefficient_order(data, roles)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the expected outcome, with any fixed effects and offset.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame
            With all the columns of the fit, or without the instruments, or with
            the regressors alone. An array keeps their order, and with effects or an
            offset needs every column.
        return_std : bool, default=False
            Whether to return each prediction's standard error too. Absorbed effects
            rule that out.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_equations)
            NaN, with a warning, for a row whose fixed effect the fit did not see or
            that is separated; and under ``missing="drop"`` for one without a regressor.
        std : ndarray of the same shape
            With `return_std`. It is that of the estimated mean, and not of an outcome.
        """
        return with_errors(self, self._expected_outcome(X), X, return_std)

    def _prediction(self, X: Any, memo: Any = None) -> LinearPrediction:
        return linear_index(self, X, memo)[0]

    def _working(self, model: Any) -> tuple[Array, Array | float]:
        """Return the residuals, and how fast they fall as the index rises."""
        return model.residuals(self.params_), 1.0

    def _expected_outcome(self, X: Any, y: Any = None, wanted: Any = True) -> Array:
        return linear_prediction(self, X, y, wanted)

    def _share_explained(
        self, observed: Array, predicted: Array, weights: Any
    ) -> float:
        return float(
            sklearn.metrics.r2_score(observed, predicted, sample_weight=weights)
        )

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
        """Return R², averaged over the equations, or what `scoring` names.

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
            return super().score(X, y, sample_weight)
        check_is_fitted(self)
        spec = self.make_spec().data
        if self.scoring is None:
            emit(fit_notes(self, spec.serial, self._scores[1]))
        y = self._paired(X, y)
        observed, weights = observed_outcomes(
            self, spec, X, y, self._weights(sample_weight, "The score")
        )
        # A formula has refused missing values already, but for those of its lags.
        checked = bool(spec.formulas and self._columns_.get("outcomes"))
        kept = ~(np.isnan(observed).any(axis=1) & (spec.drop or checked))
        if weights is not None:
            kept &= (weights != 0) & ~(np.isnan(weights) & spec.drop)
        # Rows that do not count need no warning of their effects.
        own = type(self).predict is LinearEstimator.predict
        predicted = self._expected_outcome(X, y, kept) if own else self.predict(X)
        predicted = predicted.reshape(len(predicted), -1)
        kept &= ~np.isnan(predicted).any(axis=1)
        if not kept.any():
            raise ValueError(
                "No row can be predicted, so there is no score. With folds that hold "
                'out whole levels of `absorb`, use scoring="precision".'
            )
        weights = None if weights is None else weights[kept]
        return self._share_explained(observed[kept], predicted[kept], weights)


def _note_coefficient_order(data: Dataset, roles: Roles) -> None:
    """Warn in a clone, which a selector of scikit-learn may read by position."""
    used, columns = roles.exogenous + roles.endogenous, [*range(data.X.width)]
    if used != columns and sorted(used) == columns:
        data.X.notes.add(
            DataWarning,
            "With a formula, `coef_` follows its terms, and here X has the same "
            "columns in another order. SelectFromModel and RFE would confuse them. "
            "Give both one order.",
        )


def has_outcome(formula: Any) -> bool:
    return isinstance(formula, str) and not formula.lstrip().startswith("~")


def _sources(data: Dataset, system: list[Roles]) -> list[int]:
    """Return the columns of X that the equations read; for a dummy, its category's."""
    source = {i: j for j, dummies in data.X.dummies.items() for i in dummies}
    used = [j for roles in system for role in ROLES for j in getattr(roles, role)]
    used += [roles.y for roles in system if roles.y < len(data.X.names)]
    return sorted({source.get(j, j) for j in used})
