"""Optimal instruments for conditional moments, estimated by cross-fitting."""

from typing import Any

import numpy as np
import sklearn

from skgmm._data.dataset import Dataset
from skgmm._data.roles import assign_roles, labels_taken
from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array, positive
from skgmm._utils.validation import check_count
from skgmm.moments._builder import seeded
from skgmm.storage import StoredEstimator

# Share of the mean variance mixed into each prediction, which bounds the weights.
VARIANCE_FLOOR = 0.1


class OptimalInstruments(StoredEstimator):
    """The instruments E[d residual / d params | z]' Var(residual | z)^-1.

    Pass this as `instruments` to NonlinearGMM or a conditional SMMEstimator.
    After a first fit, regressions on z estimate both expectations. Each row's
    instruments come from the other folds, which keep clusters together and are
    contiguous under serial correlation. Several residuals have variances that
    depend on z, and constant correlations. The result is just identified, with
    one moment per parameter, and its standard errors hold even if the
    regressions are poor. The fitted copy is the estimator's ``instruments_``.

    Parameters
    ----------
    columns : column or list of columns
        The conditioning variables z.
    regressor : scikit-learn regressor, default=None
        Estimates the conditional expectations. None takes additive cubic
        splines with a cross-validated ridge penalty.
    cv : int, default=5
        Number of folds.
    initial : list, dict or callable, default=None
        Instruments of the first fit. None takes `columns`.

    References
    ----------
    Chamberlain (1987).
    """

    moment_names_: list[str]

    def __init__(
        self, columns: Any, regressor: Any = None, *, cv: int = 5, initial: Any = None
    ) -> None:
        self.columns = columns
        self.regressor = regressor
        self.cv = cv
        self.initial = initial

    def _conditioning(self, data: Dataset) -> Array:
        columns = assign_roles(data.X, labels_taken(data), "columns", self.columns)
        if not columns:
            raise ValueError("OptimalInstruments needs `columns` to condition on.")
        return data.X.matrix(columns, checked=False)

    def _folds(self, rows: Rows, serial: bool, seed: int) -> Array:
        groups = np.arange(rows.length) if rows.groups is None else rows.groups
        count, cv = int(groups.max()) + 1, check_count("cv", self.cv, 2)
        if cv > count:
            raise ValueError(
                f"`cv` is {cv}, but there are only {count} rows or clusters to split."
            )
        places = (
            np.arange(count)
            if serial
            else np.random.default_rng(seed).permutation(count)
        )
        return places[groups] * cv // count

    def _regression(self, Z: Array, target: Array, seed: int) -> Any:
        if np.ptp(target) <= 1e-6 * np.abs(target).max():
            return sklearn.dummy.DummyRegressor().fit(Z, target)
        if self.regressor is None:
            splines = sklearn.preprocessing.SplineTransformer(
                n_knots=4, extrapolation="constant"
            )
            return sklearn.pipeline.make_pipeline(
                splines, sklearn.linear_model.RidgeCV(np.logspace(-3, 4, 15))
            ).fit(Z, target)
        return seeded(self.regressor, seed).fit(Z, target)

    def _predict(self, models: list[Any], Z: Array) -> tuple[Array, Array]:
        """Return expected derivatives, n by k by m, and standard deviations."""
        values = np.column_stack([model.predict(Z) for model in models]) * self.scales_
        m = len(self.variances_)
        variances = np.maximum(values[:, :m], 0) * (1 - VARIANCE_FLOOR)
        deviations = np.sqrt(variances + VARIANCE_FLOOR * self.variances_)
        return values[:, m:].reshape(len(Z), -1, m), deviations

    def _combine(self, slopes: Array, deviations: Array) -> Array:
        deviations = deviations[:, None, :]
        return (slopes / deviations) @ self.precision_ / deviations

    def _learn(
        self, Z: Array, U: Array, slopes: Array, folds: Array, seed: int
    ) -> Array:
        """Fit the regressions, and return the training rows' cross-fitted matrices."""
        targets = np.hstack([U**2, slopes.reshape(len(U), -1)])
        self.scales_ = positive(np.sqrt(np.mean(targets**2, axis=0)))
        self.variances_ = positive(np.mean(U**2, axis=0))
        self.regressors_ = []
        expected, deviations = np.empty(slopes.shape), np.empty(U.shape)
        for fold in np.unique(folds):
            out = folds == fold
            models = [
                self._regression(Z[~out], t[~out], seed)
                for t in (targets / self.scales_).T
            ]
            expected[out], deviations[out] = self._predict(models, Z[out])
            self.regressors_.append(models)
        standard = U / deviations
        self.precision_ = np.linalg.pinv(standard.T @ standard / len(U), hermitian=True)
        return self._combine(expected, deviations)

    def _matrices(self, Z: Array) -> Array:
        """Return the instruments of new rows, averaged over the folds' regressions."""
        return np.mean(
            [self._combine(*self._predict(m, Z)) for m in self.regressors_], axis=0
        )
