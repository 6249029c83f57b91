"""Empirical likelihood and exponential tilting (Newey and Smith 2004).

The estimate minimises, over the parameters, the maximum over l of the sum of
rho(l'u_t). The u_t are rows, clusters' sums, or moving sums (Smith 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import fft

from skgmm._data.rows import MomentMatrix, Rows, group_sums
from skgmm._gmm.cue import UpdatingObjective
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.evaluations import within_budget
from skgmm._optimize.objective import Objective
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import Accuracy, VectorFunction
from skgmm._utils.linalg import Array, whiten
from skgmm.covariance._base import by_period

# Newton's method ends after so many steps, or at this gain per observation.
NEWTON_STEPS, NEWTON_GAIN = 200, 1e-26
# A window ends where its weights fall below this share of the largest.
WINDOW_END = 1e-3


def _empirical(v: Array) -> tuple[Array, Array, Array]:
    return np.log1p(-v), 1 / (1 - v), 1 / (1 - v) ** 2


def _tilting(v: Array) -> tuple[Array, Array, Array]:
    return -np.expm1(v), np.exp(v), np.exp(v)


# Each gives rho, and minus its first two derivatives.
RHO = {"el": _empirical, "et": _tilting}


def _window(weights: Array) -> Array:
    """Return f whose autocovariances are the kernel's weights, with sum f = sum f²."""
    if np.allclose(np.diff(weights[weights > 0], 2), 0) and weights[-1] < 1:
        return np.ones(round(2 * weights.sum() - 1))  # the Bartlett kernel
    spectrum = 2 * fft.rfft(weights, 8 * len(weights)).real - 1
    half = fft.irfft(np.sqrt(spectrum.clip(0)))[: len(weights)]
    half = half[: np.flatnonzero(np.abs(half) > WINDOW_END * half[0])[-1] + 1]
    f = np.concatenate([half[:0:-1], half])
    return f * (f.sum() / (f @ f))


class Observations:
    """What counts as one observation. Each row is in `overlap` of them."""

    def __init__(self, rows: Rows, cov: CovarianceEstimator) -> None:
        self.rows, self.window, self.counts = rows, None, rows.counts
        self.overlap = 1.0
        if cov.serial:
            if rows.counts is not None:
                raise ValueError(
                    "Empirical likelihood and exponential tilting under a kernel take "
                    "no frequency weights or weights of zero in `sample_weight`. "
                    "Repeat or drop the rows."
                )
            self.window = _window(cov.estimator._weights(rows, cov.tuning))
            self.overlap = float(self.window.sum())
        elif rows.clusters:
            self.counts = np.sign(np.bincount(rows.clusters[0], rows.counts))

    def sums(self, G: MomentMatrix) -> Array:
        if self.window is not None:
            return scipy.signal.convolve(by_period(G, self.rows), self.window[:, None])
        if self.rows.clusters:
            return group_sums(self.rows.counted(G.array()), self.rows.clusters[0])
        return G.array()

    def of_rows(self, weights: Array) -> Array:
        """Return the rows' weights that give the same weighted sum of the moments."""
        codes = self.rows.clusters[0] if self.rows.clusters else None
        if self.window is not None:
            weights = (
                scipy.signal.correlate(weights, self.window, "valid") / self.overlap
            )
            codes = self.rows.periods
        return weights if codes is None else weights[codes]


class Tilt(NamedTuple):
    """The multipliers, twice the sum of rho, and each observation's -rho'."""

    multipliers: Array
    statistic: float
    weights: Array


def tilt(U: Array, counts: Array | None, kind: str, C: Array) -> Tilt | None:
    """Maximise by Newton's method; None if zero is outside the convex hull of U.

    C whitens U roughly, so that a direction with no variance can be told.
    """
    U, counts = U @ C.T, np.ones(len(U)) if counts is None else counts
    multipliers, v, size = np.zeros(len(C)), np.zeros(len(U)), counts.sum()
    rho, first, second = RHO[kind](v)
    for _ in range(NEWTON_STEPS):
        hessian = (U.T * (counts * second)) @ U / size
        if not np.isfinite(hessian).all():
            return None
        root = whiten(hessian, np.ones(len(C))).matrix
        pull = root @ ((counts * first) @ U) / size
        step, gain = -root.T @ pull, pull @ pull
        for shrink in 0.5 ** np.arange(50):
            v = U @ (multipliers + shrink * step) * (counts > 0)
            with np.errstate(all="ignore"):
                trial = RHO[kind](v)
            # A tiny gain drowns in the rounding of the sum.
            if counts @ (trial[0] - rho) / size >= shrink * gain / 10 - 1e-15:
                break
        else:
            return None
        multipliers, (rho, first, second) = multipliers + shrink * step, trial
        if gain < NEWTON_GAIN:
            return Tilt(C.T @ multipliers, max(2 * counts @ rho, 0.0), first)
        if v.max() <= 0 < -v.min():
            return None  # a plane separates zero from every observation
    return None


class GELFit(NamedTuple):
    """The tests at an estimate, and S and D under the implied probabilities."""

    multipliers: Array
    lr: float
    lm: float
    S: Array
    D: Array


class GELObjective(UpdatingObjective):
    """The likelihood ratio over n, as the CUE's residual at another length."""

    def __init__(
        self,
        kind: str,
        model: MomentModel,
        cov: CovarianceEstimator,
        func: VectorFunction,
        C: Array,
        observer: Callable[[float], None] | None = None,
        rao_term: Array | None = None,
    ) -> None:
        super().__init__(model, cov, func, C, observer, rao_term)
        self.kind, self.observations = kind, Observations(model.rows, cov)
        self.n = model.rows.n * self.observations.overlap

    def afresh(self) -> "GELObjective":
        parts = self.kind, self.model, self.cov, self.func.afresh(), self.C
        return GELObjective(*parts, None, self.rao_term)

    def _tilt(self, params: Array) -> Tilt | None:
        with np.errstate(all="ignore"):
            U = self.observations.sums(self.model.moments(params))
            return tilt(U, self.observations.counts, self.kind, self.C)

    def _whiten(self, params: Array) -> Array:
        C, found = super()._whiten(params), self._tilt(params)
        if found is None:
            return C * np.nan
        length = np.sum(np.square(C @ self.func(params)))
        return C * np.sqrt(found.statistic / self.n / length) if found.statistic else C

    def _weighted_jacobian(
        self, space: ParameterSpace, params: Array, D: Array, weights: Array
    ) -> Array:
        model, extra = self.model, self.observations.of_rows(weights) - 1

        def change(point: Array) -> Array:
            return model.rows.mean(model.moments(point).array() * extra[:, None])

        return D + self.differences(change, space, params, D, D.shape)

    def slope(
        self, space: ParameterSpace, params: Array, accuracy: Accuracy = "precise"
    ) -> Array:
        """By the envelope theorem, half the gradient is -D'l for the weighted D."""
        D, found = Objective.slope(self, space, params, accuracy), self._tilt(params)
        C, mean = self.whitener(params), self.func(params)
        residual = C @ mean
        if found is None or not residual @ residual > 0:
            return D
        D = self._weighted_jacobian(space, params, D, found.weights)
        gap = D.T @ (found.multipliers + C.T @ residual)
        return D - np.outer(mean, gap) / (residual @ residual)

    def at(self, space: ParameterSpace, params: Array) -> GELFit:
        found, seen = self._tilt(params), self.observations
        assert found is not None
        weights = found.weights / np.average(found.weights, weights=seen.counts)
        U = seen.sums(self.model.moments(params))
        S = (U.T * (weights if seen.counts is None else weights * seen.counts)) @ U
        D = Objective.slope(self, space, params)
        with within_budget():
            D = self._weighted_jacobian(space, params, D, weights)
        return GELFit(
            found.multipliers,
            found.statistic / seen.overlap,
            float(found.multipliers @ S @ found.multipliers / seen.overlap),
            S / self.n,
            D,
        )


OUTSIDE_HULL = (
    "Zero lies outside the convex hull of the moments {where}, so no probabilities on "
    "the observations make the moments hold. The model may be false, or have too many "
    'moments for the observations or clusters. Use fewer, or weighting="cue".'
)


def implied_probabilities(
    model: MomentModel, cov: CovarianceEstimator, kind: str, params: Array
) -> Array:
    """Return the rows' probabilities under which the moments' mean is zero."""
    seen, C = Observations(model.rows, cov), whiten(model.preliminary(params)).matrix
    found = tilt(seen.sums(model.moments(params)), seen.counts, kind, C)
    if found is None:
        raise ValueError(OUTSIDE_HULL.format(where="of these data"))
    weights = model.rows.counted(model.rows.scaled(seen.of_rows(found.weights)))
    return weights / weights.sum()
