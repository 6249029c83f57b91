"""Variances that allow for an estimated weight, and for moments that are false."""

from dataclasses import replace

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._gmm.cue import (
    UpdatingObjective,
    covariance_derivative,
    decorrelated_jacobian,
)
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.murphy_topel import total_long_run
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.protocols import (
    AdditivelySeparable,
    ConstantJacobian,
    InstrumentedResiduals,
    least_squares,
    noise_factor,
)
from skgmm._gmm.weighting import Weight
from skgmm._optimize.sensitivity_matrix import StandardisedCoordinates, linearise
from skgmm._utils.linalg import Array, column_norms, positive


class Corrections:
    """Derivatives of the whole procedure, taken around the estimate.

    With `tangent`, the mean moments count as linear there, and are evaluated no more.
    """

    def __init__(self, at: PointEstimate, tangent: bool = False) -> None:
        self.problem, self.tangent = at.problem, tangent
        self.history = at.history
        self.sensitivity = at.sensitivity
        self.model, self.g, self.long_run = at.problem.model, at.history.g, at.long_run
        self.weight, self.params = at.history.weight, at.params
        self.weighting = at.problem.settings.weighting
        self.near = StandardisedCoordinates(self.g, at.sensitivity)
        self.noise_factor = noise_factor(self.model)
        self.rows_vary = not isinstance(self.model, AdditivelySeparable)

    def _rule(self, weight: Weight) -> CovarianceEstimator:
        """Return the covariance rule behind an estimated weight."""
        assert weight.long_run is not None
        return self.problem.settings.weight_covariance.frozen(weight.long_run)

    def _pull(self, weight: Weight, params: Array) -> Array:
        """Return W g."""
        return weight.C.T @ (weight.C @ self.model.mean(params))

    def _covariance_slope(self, v: Array) -> Array:
        """Differentiate S v where the weight was taken, by the local coordinates."""
        if self.problem.constant_covariance:
            return np.zeros((len(v), self.sensitivity.rank))
        cov, at = self._rule(self.weight), self.weight.at
        if (
            isinstance(self.model, ConstantJacobian)
            and cov.quadratic
            and at is not None
        ):
            return covariance_derivative(self.model, at, cov, v) @ self.near.directions
        return self.near.derivative(
            lambda p: total_long_run(self.model, self.g, p, cov).S @ v, self.weight.at
        )

    def _updated_hessian(self) -> Array:
        """Return half the Hessian of the CUE's objective."""
        assert self.weight.long_run is not None
        cov, rao_term = self._rule(self.weight), self.weight.long_run.rao_term
        objective = UpdatingObjective(
            self.model, cov, self.g, self.weight.C, None, rao_term
        )
        return self.near.hessian(objective.value) / 2

    def windmeijer(self, H: Array) -> Array:
        """Add to H the moments' effect on the estimate through the weight.

        With F the derivative of the estimate in the parameters behind the weight,
        this is H + F H1 after two steps (Windmeijer 2005), and (I - F)^-1 H after
        iterating.
        """
        model, near, weight = self.model, self.near, self.weight
        if weight.kind == "updated":
            # Newey and Windmeijer (2009) use the objective's own curvature.
            moves = near.directions * near.step
            cov = self._rule(weight)
            D = decorrelated_jacobian(model, cov, self.params, moves) / near.step
            score = (weight.C @ D).T @ weight.C
            return near.directions @ np.linalg.solve(self._updated_hessian(), score)
        F = self.sensitivity.H @ self._covariance_slope(self._pull(weight, self.params))
        if self.weighting == "iterated":
            feedback = np.eye(self.sensitivity.rank) - near.coordinates(F)
            return near.directions @ np.linalg.solve(feedback, near.coordinates(H))
        if not F.any():
            return H
        first = self.history.steps[0]
        sensitivity = first.solution.sensitivity or linearise(
            self.g, self.sensitivity.free, first.solution.params, first.weight.C
        )
        return H + F @ near.coordinates(sensitivity.H)

    def with_leverage(self, H: Array) -> Array:
        """Return S from moments that have their own pull on the estimate undone.

        Row i becomes g_i + (D_i - D) H h_i / n, with h_i its row of K G. To first
        order this is the jackknife that deletes one row, cluster or kernel window.
        """
        model, near = self.model, self.near
        cov = self.problem.settings.covariance.frozen(self.long_run)
        if not (cov.smooths and self.rows_vary and self.noise_factor == 1):
            return self.long_run.S - self.long_run.calibrated
        # Under a kernel, each copy of a repeated row has its own neighbours.
        index, rows = cov.seen(model.rows)
        G = np.array(model.moments(self.params).array()[index])
        pulls = cov.prepare(G @ near.coordinates(H).T / rows.n, rows)[1]
        centre, step = near.stencil(None)
        for t, pull in zip(step * np.eye(self.sensitivity.rank), pulls.T, strict=True):
            ahead, behind = (model.moments(near.at(s, centre)) for s in (t, -t))
            slope = (ahead.array() - behind.array())[index]
            G += (slope - rows.mean(slope)) * (pull / (2 * step))[:, None]
        absorbs = model.absorber.constant if model.absorber else model.n_absorbed
        if absorbs and isinstance(model, InstrumentedResiduals):
            # Absorbed effects hold a constant, which pulls too.
            U = rows.scaled(model.residuals(self.params)[index])
            pulls = rows.scaled(cov.prepare(U, rows)[1])
            linear = least_squares(model, self.params)
            Z = linear.loadings(np.eye(G.shape[1]))[index]
            if (root := linear.root) is not None:
                mean = np.average(root**2, weights=model.rows.weights)
                pulls = pulls * (root[index, None] / mean)
            G += np.einsum("nm,nmq->nq", pulls / rows.n, Z)
        return cov.apply(MomentMatrix.of(G), rows).S

    def _weight_rows(
        self, weight: Weight, at: Array | None, v: Array, B: Array
    ) -> Array | float:
        """Return each row's share of B' W^-1 v."""
        model = self.model
        if weight.long_run is None or at is None:
            return model.first_weight_rows(weight.kind, v, B)
        cov = self._rule(weight)
        if cov.homoskedastic and isinstance(model, InstrumentedResiduals):
            return model.homoskedastic_rows(at, v, B)
        if not cov.quadratic:
            raise ValueError(
                'variance="misspecification-robust" needs a weight that is a sum over '
                "rows. Use a robust, cluster, cosine or kernel `weight_covariance` "
                'without prewhitening, or weighting="one-step".'
            )
        series = model.moments(at).array() @ np.column_stack([v, B])
        plain, smooth = cov.prepare(series, model.rows)
        shares = (plain[:, 1:] * smooth[:, :1] + plain[:, :1] * smooth[:, 1:]) / 2
        return shares * (self.noise_factor or 1.0)

    def _scores(self, weight: Weight, params: Array, D: Array) -> Array:
        """Return each row's effect on the first-order conditions D' W g."""
        model, v = self.model, self._pull(weight, params)
        B = weight.C.T @ (weight.C @ D)
        scores = model.moments(params).array() @ B
        if self.rows_vary:
            scores += self.near.derivative(
                lambda p: model.moments(p).array() @ v, params
            )
        return scores - self._weight_rows(weight, weight.at, v, B)

    def _fixed_weight(
        self, weight: Weight, params: Array
    ) -> tuple[Array, Array, Array]:
        """Return the scores, their Hessian and the Jacobian, in local coordinates."""
        model, v = self.model, self._pull(weight, params)
        if self.tangent:
            D = self.sensitivity.D @ self.near.directions
        else:
            D = self.near.derivative(model.mean, params)
        hessian = (weight.C @ D).T @ (weight.C @ D)
        if not (self.tangent or (self.g.linear and self.problem.space.flat)):
            hessian = hessian + self.near.hessian(lambda p: v @ model.mean(p), params)
        scores = self._scores(weight, params, D)
        if weight.kind == "variances":
            shares, slope = self._through_variances(weight, params, D)
            scores, hessian = scores - shares, hessian - slope
        return scores, hessian, D

    def _through_variances(
        self, weight: Weight, params: Array, D: Array
    ) -> tuple[Array, Array]:
        """Return how rows and parameters move D' W g through a diagonal weight."""
        model, to_raw = self.model, self.model.basis.to_raw
        cov = replace(self.problem.settings.weight_covariance, center=True)
        if not (cov := cov.frozen(model.long_run(params, cov))).quadratic:
            raise ValueError(
                'With initial_weight="diagonal", variance="misspecification-robust" '
                "needs a robust, cluster, cosine or kernel `weight_covariance` without "
                'prewhitening. Change that, or set variance="sandwich".'
            )
        inverse = np.square(column_norms(weight.C.T) / positive(column_norms(to_raw.T)))
        B = (inverse**2 * (to_raw @ model.mean(params)))[:, None] * (to_raw @ D)

        def variances(point: Array) -> Array:
            return np.vecdot(to_raw @ model.long_run(point, cov).S, to_raw)

        plain, smooth = cov.prepare(model.raw_moments(params), model.rows)
        return (plain * smooth) @ B, B.T @ self.near.derivative(variances, params)

    def influence(self) -> Array:
        """Return each row's effect on the estimate, in local coordinates."""
        weight, params, near = self.weight, self.params, self.near
        v = self._pull(weight, params)
        if weight.kind == "updated":
            D = near.derivative(self.model.mean) - self._covariance_slope(v)
            own = near.derivative(lambda p: self._weight_rows(weight, p, v, v[:, None]))
            scores = self._scores(weight, params, D) - own[:, 0] / 2
            return np.linalg.solve(self._updated_hessian(), scores.T).T
        scores, hessian, D = self._fixed_weight(weight, params)
        if weight.kind == "estimated" and not self.problem.constant_covariance:
            through_weight = (weight.C @ D).T @ (weight.C @ self._covariance_slope(v))
            if self.weighting == "iterated":
                hessian = hessian - through_weight
            else:
                first = self.history.steps[0]
                earlier, curvature, _ = self._fixed_weight(
                    first.weight, first.solution.params
                )
                scores = (
                    scores + np.linalg.solve(curvature, earlier.T).T @ through_weight.T
                )
        return np.linalg.solve(hessian, scores.T).T

    def misspecification_robust(self) -> tuple[Array, Array]:
        """Return bread and meat from each row's influence (Hansen and Lee 2021)."""
        model, cov = self.model, self.problem.settings.covariance.frozen(self.long_run)
        if cov.homoskedastic or self.noise_factor is None:
            raise ValueError(
                'variance="misspecification-robust" needs moments with rows and a '
                'robust covariance. Pass "homoskedastic" as `weight_covariance` '
                "instead; in SMM use row contributions and plain draws."
            )
        centred = replace(cov, center=True)
        S = centred.apply(MomentMatrix.of(self.influence()), model.rows).S
        return self.near.directions, S * self.noise_factor


def row_influence(at: PointEstimate) -> Array:
    """Return n times each row's effect on the estimate, rows by parameters."""
    form = at.problem.settings.variance
    if form == "misspecification-robust" and at.sensitivity.rank:
        found = Corrections(at)
        return -found.influence() @ found.near.directions.T
    return -at.problem.model.moments(at.params).array() @ at.sensitivity.H.T
