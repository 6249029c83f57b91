"""The GMM criterion, as a least-squares problem in whitened moments."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from skgmm._core.functions import Remembered
from skgmm._core.linear import LinearModel
from skgmm._core.linearisation import Linearisation
from skgmm._core.model import Accuracy, MomentModel
from skgmm._core.space import Chart
from skgmm._core.spread import CovarianceRule
from skgmm._linalg import (
    Array,
    cholesky_if_sound,
    column_norms,
    finite,
    invert_upper,
    sandwich,
    triangular_factor,
)


class Objective:
    """The squared length of C @ mean(params), for a fixed C with C'C = W."""

    updating = False

    def __init__(self, model: MomentModel, C: Array) -> None:
        self.model, self.C = model, C
        self.observer: Callable[[float], None] | None = None

    def afresh(self) -> "Objective":
        return Objective(self.model.afresh(), self.C)

    def whitener(self, params: Array) -> Array:
        return self.C

    def residual(self, params: Array) -> Array:
        if not np.isfinite(params).all():
            return np.full(len(self.C), np.nan)
        mean = self.model.mean(params)
        if not (np.abs(mean) < 1e150).all():
            return np.full(len(self.C), np.nan)
        residual = self.whitener(params) @ mean
        if self.observer is not None:
            self.observer(float(residual @ residual))
        return residual

    def value(self, params: Array) -> float:
        residual = self.residual(params)
        return float(residual @ residual) if np.isfinite(residual).all() else np.inf

    def slope(
        self, chart: Chart, params: Array, accuracy: Accuracy = "precise"
    ) -> Array:
        """Return D such that D' W mean is half the gradient."""
        return finite(self.model.jacobian(params, accuracy))


class UpdatingObjective(Objective):
    """The continuously updated criterion, within the space that C spans."""

    updating = True

    def __init__(self, model: MomentModel, C: Array, rule: CovarianceRule) -> None:
        super().__init__(model, C)
        self.rule = rule
        self._whiteners = Remembered(self._whiten)

    def afresh(self) -> "UpdatingObjective":
        return UpdatingObjective(self.model.afresh(), self.C, self.rule)

    def _whiten(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            S = sandwich(self.C, self.model.spread(params, self.rule).S)
            sound = cholesky_if_sound(S, 1e14)
        return np.full(self.C.shape, np.nan) if sound is None else sound[1].T @ self.C

    def whitener(self, params: Array) -> Array:
        return self._whiteners(params)

    def _linear_drift(self, model: LinearModel, params: Array, v: Array) -> Array:
        """Return half the gradient of v' S v, in one pass over the data."""
        rows, whole = model.rows, model.design.block(slice(0, model.rows.length))
        P = rows.scaled(model.instruments.project(v[:, None])[:, :, 0])
        a = np.einsum("nm,nm->n", P, model.residuals(params))[:, None]
        if model.offset is not None:
            a = a - model.offset @ v
        smooth = rows.counted(self.rule.prepare(a, rows)[1])
        if self.rule.center:
            smooth = smooth - rows.counted(np.ones_like(smooth)) * smooth.sum() / rows.n
        slopes = model.slopes(np.eye(len(params)))
        return np.tensordot(whole @ (P * smooth), slopes, axes=2) / rows.n

    def _drift(self, chart: Chart, params: Array, v: Array, reach: Array) -> Array:
        model = self.model
        if isinstance(model, LinearModel) and self.rule.quadratic:
            return self._linear_drift(model, params, v)
        drift = np.zeros(len(params))
        for j in np.flatnonzero(reach):
            ends, values = [], []
            for sign in (1, -1):
                point = params.copy()
                point[j] += sign * (1.0 if model.rough else 1e-3) / reach[j]
                if not (
                    chart.space.contains(point) and np.isfinite(model.mean(point)).all()
                ):
                    point = params
                ends.append(point[j])
                values.append(v @ model.spread(point, self.rule).S @ v)
            if ends[0] != ends[1]:
                drift[j] = (values[0] - values[1]) / (ends[0] - ends[1]) / 2
        return drift

    def slope(
        self, chart: Chart, params: Array, accuracy: Accuracy = "precise"
    ) -> Array:
        D = super().slope(chart, params, accuracy)
        C, mean = self.whitener(params), self.model.mean(params)
        residual = C @ mean
        if not residual @ residual > 0:
            return D
        reach = column_norms(C @ D) * np.sqrt(self.model.rows.n)
        drift = self._drift(chart, params, C.T @ residual, reach)
        return D - np.outer(mean, drift) / (residual @ residual)


def limited_information(model: LinearModel, line: Linearisation) -> Array:
    """Return LIML, the global minimum of one equation's homoskedastic criterion."""
    A = np.hstack([model.coefficients(line.params), model.slopes(line.tangent)[:, 0]])
    # Orthonormal combinations make this an ordinary symmetric eigenproblem.
    inverse = invert_upper(triangular_factor(model.design.factor @ A))
    Z = model.instruments.whitener(np.ones(1)) @ model.instruments.factor.T
    explained = Z @ (model.design.factor @ A @ inverse)
    weights = inverse @ eigh(explained.T @ explained, subset_by_index=[0, 0])[1][:, 0]
    return line.params + line.tangent @ (weights[1:] / weights[0])
