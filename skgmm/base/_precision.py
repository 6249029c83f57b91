"""The precision score: are the parameters as precise on new rows as a fit claims?"""

from typing import Any, NamedTuple

import numpy as np

from skgmm._data.rows import Rows
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._gmm.protocols import (
    AdditivelySeparable,
    Simulated,
    noise_factor,
    own_instruments,
)
from skgmm._optimize.evaluations import within_budget
from skgmm._optimize.sensitivity_matrix import sensitivity_matrix
from skgmm._optimize.vector_function import ROUNDING, VectorFunction
from skgmm._utils.linalg import Array, finite, positive, sandwich
from skgmm._utils.validation import listing
from skgmm._utils.warnings import emit
from skgmm.covariance._score import as_units, block_means, finite_moments
from skgmm.exceptions import BoundaryWarning, DataWarning

# Block lengths, as powers of the number of rows. Short ones are less noisy, and long
# ones see more serial correlation.
BLOCK_POWERS = 1 / 3, 1 / 2, 2 / 3
# A one-sided 95% bound. A search would otherwise pick whatever is noisy and lucky.
Z = 1.645
# Below this share of the training Jacobian, its logarithm goes on as a straight line.
LOW_SLOPE = 1 / 3
# Simulate this many times the training rows.
FRESH_ROWS = 10
# The score of a parameter without a valid standard error. It is finite so that a
# failure which all candidates share, such as a dummy's, leaves their order as it is.
NO_PRECISION = -1e6
# The loss for a fit on a bound. It is far beyond the gaps among useful candidates. A
# larger one would let a useless candidate beat a good one that a fold or two put there.
ON_BOUND = -10


class Claim(NamedTuple):
    """What a fit to `n` rows says. `influence` and `misfit` apply to all raw moments.

    `misfit` is W g, the combination in which the fit missed its moments the most.
    `calibrated` is the part of the `variances` that comes from other data. `plain`
    is proportional to the estimate's covariance for independent rows, at any bandwidth.
    """

    params: Array
    n: int
    variances: Array
    calibrated: Array
    plain: Array
    influence: Array
    misfit: Array
    on_bound: bool


def _variances(fitted: Any) -> Array:
    """Return the squared standard errors, but without finite-sample corrections.

    Those undo the kernel's bias, which the held-out blocks still have. A bandwidth that
    is too short would then match them best.
    """
    state, variances = fitted._state_, np.square(fitted.std_errors_)
    if state.inference != "finite-sample" or hasattr(fitted, "kappa_"):
        return variances
    H = state.tangent @ sensitivity_matrix(state.C, state.D)
    return np.where(variances > 0, sandwich(H, state.S).diagonal() / state.n, variances)


def claim_of(fitted: Any, model: MomentModel) -> Claim:
    """Return the claim of a fitted estimator, of which `model` has new rows."""
    state, misfit = fitted._state_, np.zeros(model.basis.n_all)
    if len(state.C) > state.D.shape[1]:
        v = state.C.T @ (state.C @ state.mean)
        misfit[fitted.fitted_moments_] = np.linalg.lstsq(state.to_raw.T, v)[0]
    own = len(state.meat) - len(model.space.calibrated)
    return Claim(
        fitted.params_,
        state.n,
        _variances(fitted),
        sandwich(state.bread[:, own:], state.meat[own:, own:]).diagonal(),
        finite(fitted.cov_params_) if state.plain is None else state.plain,
        state.influence,
        misfit,
        any(isinstance(note, BoundaryWarning) for note in fitted.warnings_),
    )


def _block_variance(units: Array, rows: Rows) -> Array:
    """Return each column's long-run mean square. Clusters need no blocks."""
    powers = (0,) if rows.clusters or rows.blocks else BLOCK_POWERS
    blocks = (block_means(units, power) for power in powers)
    return np.mean([np.square(means).mean(axis=0) for means in blocks], axis=0)


def bounded_variances(h: Array, rows: Rows, n: int) -> Array:
    """Return upper bounds on the columns' long-run variances in `n` rows like these."""
    units = as_units(h, rows)
    squares, count = np.square(units), len(units) * n / rows.n
    doubt = squares.std(axis=0) / positive(squares.mean(axis=0)) / np.sqrt(count)
    return _block_variance(units, rows) * (1 + Z * doubt)


class HeldOut:
    """A model on new rows, which judges claims. Each B combines its raw moments."""

    def __init__(self, model: MomentModel, covariance: CovarianceEstimator) -> None:
        self.model, self.rows, self.covariance = model, model.rows, covariance
        self._g: VectorFunction | None = None

    def values(self, params: Array, B: Array) -> Array:
        """Return G B."""
        return self.model.moments(params).times(self.model.basis.to_raw.T @ B).array()

    def slopes(self, params: Array, b: Array, direction: Array) -> Array:
        """Return the derivative of each row of G b in a direction."""
        if self._g is None:
            self._g = self.model.mean_function()
            self._g.inspect(params, thorough=True)
        return self._g.directional_derivative(
            lambda p: self.values(p, b[:, None])[:, 0],
            params,
            self.model.space,
            direction,
        )

    def long_run(self, params: Array) -> Array:
        """Return S, for statistics that have no rows to form blocks of."""
        S = self.model.long_run(params, self.covariance).S
        return sandwich(self.model.basis.to_raw, S)

    def simulated(self, params: Array, n: int) -> list[tuple[Array, Rows]]:
        """Return the moments of fresh samples, to judge a fit to `n` rows."""
        if not isinstance(self.model, Simulated):
            return []
        return self.model.fresh_moments(params, FRESH_ROWS * n)

    def _measured(self, claim: Claim, B: Array) -> tuple[Array, float]:
        """Return upper bounds on G B's long-run variances, and its last column's t."""
        h, rows = finite_moments(self.values(claim.params, B)), self.rows
        if len(h) < rows.length:
            spread = sandwich(B.T, self.long_run(claim.params)).diagonal()
            return spread, h[0, -1] * np.sqrt(rows.n / positive(spread)[-1])
        mean, variances = rows.mean(h[:, -1]), bounded_variances(h, rows, claim.n)
        spread = _block_variance(as_units(h[:, -1:] - mean, rows), rows)
        t = mean * np.sqrt(rows.n / (spread[0] or np.inf))
        return variances * (noise_factor(self.model) or 1.0), t

    def _simulated_variances(self, claim: Claim, B: Array) -> Array | float:
        """Return the long-run variances in fresh samples, which have the tails."""
        samples = [(G @ B, rows) for G, rows in self.simulated(claim.params, claim.n)]
        if not samples:
            return 0.0
        mean = np.mean([h.mean(axis=0) for h, _ in samples], axis=0)
        each = [
            _block_variance(as_units(h - mean, rows), rows)
            if len(h) == rows.length
            else rows.n * np.square(h[0] - mean)
            for h, rows in samples
        ]
        return np.mean(each, axis=0) * (noise_factor(self.model) or 1.0)

    def _log_slopes(self, claim: Claim, scored: Array) -> Array:
        """Return the log of a lower bound on the held-out Jacobian over the fit's."""
        slopes, rows = np.ones(len(scored)), self.rows
        for i, j in enumerate(scored.tolist()):
            # The parameter moves by one, and the others as they do along with it.
            direction = claim.plain[j] / claim.plain[j, j]
            a = -self.slopes(claim.params, claim.influence[j], direction)
            spread = as_units((a - rows.mean(a))[:, None], rows).std()
            slopes[i] = rows.mean(a) - Z * spread / np.sqrt(claim.n)
        above = np.maximum(slopes, LOW_SLOPE)
        return np.log(above) + (slopes - above) / LOW_SLOPE

    def _total(self, terms: Array, params: Array, scored: Array) -> float:
        """Add up the parameters' scores. Beside endogenous ones, controls count as one.

        A bias towards least squares shrinks the residuals, and so every control's
        variance. The median passes over rare dummies.
        """
        names, moments = (
            np.array(self.model.space.names)[scored],
            self.model.basis.names,
        )
        own = np.isin(names, own_instruments(self.model))
        if own.all() or not own.any():
            return float(terms.sum())
        controls = self.values(params, np.equal.outer(moments, names[own]) * 1.0)
        sizes = np.abs(controls).max(axis=0)
        if len(absent := names[own][sizes <= ROUNDING * sizes.max()]) > 1:
            message = (
                f"The held-out rows have none of {listing(absent)}, which makes the "
                "score noisy. Give make_precision_scorer the parameters of interest, "
                "and shuffle the folds unless the rows are in time order."
            )
            emit([DataWarning(message)], 4)
        return float(terms[~own].sum() + np.median(terms[own]))

    def precision(self, claim: Claim, columns: list[int]) -> float:
        """Return the score of the parameters in `columns`, or of all if it is empty."""
        chosen = np.array(columns or range(len(claim.params)))
        lost = np.isnan(claim.variances[chosen])
        # Fixed and calibrated parameters owe nothing to these moments.
        scored = chosen[~lost & claim.influence[chosen].any(axis=1)]
        scored = scored[
            (claim.variances[scored] > 0) & (claim.plain[scored, scored] > 0)
        ]
        if columns and not (len(scored) or lost.any()):
            raise ValueError(
                "`params` names only fixed or calibrated parameters, which no moments "
                "estimate. Name a free one."
            )
        B = np.column_stack([*claim.influence, claim.misfit])
        log_slopes = np.zeros(len(scored))
        with np.errstate(all="ignore"):
            measured, t = self._measured(claim, B)
            measured = np.maximum(measured, self._simulated_variances(claim, B))
            if not isinstance(self.model, AdditivelySeparable):
                with within_budget():
                    log_slopes = self._log_slopes(claim, scored)
        V = claim.variances[scored]
        found = measured[scored] / claim.n + claim.calibrated[scored]
        density = -(np.log(2 * np.pi * V) + found / V) / 2
        # A slope below one widens the errors by its inverse, and biases the estimate
        # by about as much, which residuals at that estimate cannot show.
        overfit = -2 * log_slopes
        # A misfit that recurs in new rows widens all errors, like a Birge ratio.
        misfit = np.log(max(t / Z, 1.0))
        total = self._total(density - overfit - misfit, claim.params, scored)
        return total + NO_PRECISION * int(lost.sum()) + ON_BOUND * claim.on_bound
