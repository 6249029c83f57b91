"""The efficient method of moments: an auxiliary model's scores at its estimate."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy
from scipy import optimize

from skgmm._callables.calling import as_numbers, call, check_rows
from skgmm._callables.parameter_options import read_space, read_start
from skgmm._optimize.differences import Differences, bounded_difference
from skgmm._utils.linalg import Array, positive, regress
from skgmm._utils.validation import check_count
from skgmm.covariance._autoregression import lagged
from skgmm.moments._builder import MomentBuilder, unequal, variables, with_history


class VARScores(MomentBuilder):
    """EMM moments from a Gaussian vector autoregression with a constant.

    These are the residuals times the regressors and times each other, at the
    training estimate. They span the same space as the likelihood's scores.

    Parameters
    ----------
    order : int, default=1
        Number of lags.
    columns : column or list of columns, default=None
        As in :class:`Powers`.

    Attributes
    ----------
    mean_, coef_, covariance_ : ndarray
        The variables' means, the coefficients of the constant and the demeaned
        lags, and the residuals' covariance.
    """

    def __init__(self, order: int = 1, *, columns: Any = None) -> None:
        self.order = order
        self.columns = columns

    def _regression(self, values: Array) -> tuple[Array, Array]:
        values = values - self._learnt("mean_")
        order = check_count("order", self.order, 0)
        past = lagged(values, order)
        return np.column_stack([np.ones(len(past)), past]), values[order:]

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        values = variables(X, y, self.columns, panel)[0]
        weights = (
            np.ones(len(values))
            if sample_weight is None
            else np.array(sample_weight, float)
        )
        self.mean_ = np.average(values, 0, unequal(weights))
        past, present = self._regression(values)
        weights = (
            weights if panel is None else weights * (panel.history >= self.order)
        )[self.order :]
        self.coef_ = regress(past, present, unequal(weights))
        residuals = present - past @ self.coef_
        self.covariance_ = (residuals.T * weights) @ residuals / weights.sum()
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        values, names = variables(X, y, self.columns, panel)
        past, present = self._regression(values)
        residuals = (present - past @ self.coef_).T
        labels = ["const"] + [
            f"{n}(-{lag})" for lag in range(1, self.order + 1) for n in names
        ]
        moments = {
            f"{name}:{label}": residual * column
            for name, residual in zip(names, residuals, strict=True)
            for label, column in zip(labels, past.T, strict=True)
        }
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            product = residuals[i] * residuals[j] - self.covariance_[i, j]
            moments[f"cov({names[i]}, {names[j]})"] = product
        return {name: with_history(m, self.order, panel) for name, m in moments.items()}


def _garch(params: Array, series: Array, panel: Any = None) -> tuple[Array, Array]:
    """Return log densities and their scores, for a series of variance near one."""
    if panel is not None:
        spells = np.split(series, np.flatnonzero(panel.history == 0)[1:])
        parts = [_garch(params, spell) for spell in spells]
        return np.hstack([p[0] for p in parts]), np.hstack([p[1] for p in parts])
    mu, omega, alpha, beta = params
    error = series - mu

    def recurse(drive: Array, first: float) -> Array:
        return scipy.signal.lfilter([1.0], [1.0, -beta], np.append(first, drive[:-1]))

    variance = recurse(omega + alpha * error**2, 1.0)
    drives = (-2 * alpha * error, np.ones(len(error)), error**2, variance)
    surprise = (error**2 / variance - 1) / (2 * variance)
    scores = np.array([surprise * recurse(drive, 0.0) for drive in drives])
    scores[0] += error / variance
    return -(np.log(variance) + error**2 / variance) / 2, scores


class GARCHScores(MomentBuilder):
    """EMM moments from a Gaussian GARCH(1,1) with a constant mean.

    The variance is omega + alpha e(t-1)^2 + beta h(t-1), and starts at the
    training variance. Scores are those of the standardised series.

    Parameters
    ----------
    columns : column, default=None
        The one series. None takes y in a conditional model, and otherwise X.

    Attributes
    ----------
    location_, scale_ : float
        The training mean and standard deviation.
    params_ : ndarray of shape (4,)
        mu, omega, alpha and beta of the standardised series, by maximum likelihood.
    """

    def __init__(self, *, columns: Any = None) -> None:
        self.columns = columns

    def _series(self, X: Any, y: Any, panel: Any) -> Array:
        values, names = variables(X, y, self.columns, panel)
        if len(names) != 1:
            raise ValueError(
                f"GARCHScores takes one series; got {names}. Choose one in `columns`."
            )
        return values[:, 0]

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        series, weights = self._series(X, y, panel), unequal(sample_weight)
        self.location_ = float(np.average(series, 0, weights))
        self.scale_ = (
            float(np.sqrt(np.average((series - self.location_) ** 2, 0, weights)))
            or 1.0
        )
        series = (series - self.location_) / self.scale_

        def loss(params: Array) -> tuple[Any, Array]:
            densities, scores = _garch(params, series, panel)
            return -np.average(densities, 0, weights), -np.average(scores, 1, weights)

        bounds = [(None, None), (1e-6, None), (1e-4, 1), (0, 0.9999)]
        fits = [
            optimize.minimize(
                loss, [0, 0.9 - beta, 0.1, beta], jac=True, bounds=bounds, tol=1e-13
            )
            for beta in (0.4, 0.85)
        ]
        self.params_ = min(fits, key=lambda fit: fit.fun).x
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        series = (self._series(X, y, panel) - self._learnt("location_")) / self.scale_
        names = [f"garch {name}" for name in ("mu", "omega", "alpha", "beta")]
        return dict(zip(names, _garch(self.params_, series, panel)[1], strict=True))


class DensityScores(MomentBuilder):
    """EMM moments from your own auxiliary log density.

    Its likelihood is maximised on the training data, and the scores there are
    taken by central differences.

    Parameters
    ----------
    log_density : callable
        ``log_density(params, X, y)`` returns one log density per row.
    start : dict or array-like
        Starting values of the auxiliary parameters.
    bounds : dict or list of pairs, default=None
        Their limits.

    Attributes
    ----------
    params_ : ndarray
        The auxiliary estimate.
    param_names_ : list of str
        Its names.
    steps_ : ndarray
        The differences' steps.

    References
    ----------
    Gallant and Tauchen (1996).
    """

    def __init__(
        self, log_density: Callable[..., Any], start: Any, *, bounds: Any = None
    ) -> None:
        self.log_density = log_density
        self.start = start
        self.bounds = bounds

    def _densities(self, params: Array, X: Any, y: Any) -> Array:
        values = call("log_density", self.log_density, X, y, params=params)
        values = np.squeeze(as_numbers(values, "log_density"))
        check_rows(values.shape, len(X), "log_density")
        return values

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        names, start = read_start(self.start)
        space = read_space(names, start, self.bounds, None)
        if not np.isfinite(self._densities(start, X, y)).all():
            raise ValueError("`log_density` is not finite at `start`. Choose another.")
        scale, weights = positive(np.abs(start)), unequal(sample_weight)

        def loss(x: Array) -> float:
            densities = self._densities(x * scale, X, y)
            value = -np.average(
                densities, 0, None if weights is None else weights[-len(densities) :]
            )
            return float(value) if np.isfinite(value) else 1e100

        bounds = optimize.Bounds(space.lower / scale, space.upper / scale)
        coarse = optimize.minimize(
            loss, start / scale, method="Nelder-Mead", bounds=bounds
        )
        fine = optimize.minimize(
            loss, coarse.x, jac="3-point", bounds=bounds, tol=1e-14
        )
        self.params_ = min(coarse, fine, key=lambda fit: fit.fun).x * scale
        # Log densities have no units, so one is the size to judge steps against.
        differences = Differences(
            lambda params: self._densities(params, X, y),
            lambda _: np.ones(1),
            space.lower,
            space.upper,
        )
        differences.precise(self.params_, np.arange(len(start)))
        self.param_names_, self.steps_ = space.names, 10 * differences.steps
        self._bounds_ = space.lower, space.upper
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        def densities(params: Array) -> Array:
            return self._densities(params, X, y)

        bounds = self._learnt("_bounds_")
        return {
            f"score {name}": bounded_difference(
                densities, self.params_, j, self.steps_[j], *bounds
            )
            for j, name in enumerate(self.param_names_)
        }
