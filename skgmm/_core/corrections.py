"""Variances that allow for an estimated weight, and for moments that are false."""

import numpy as np

from skgmm._core.joint import decorrelated_jacobian
from skgmm._core.linearisation import Linearisation, Neighbourhood, linearise
from skgmm._core.objective import UpdatingObjective
from skgmm._core.problem import Problem
from skgmm._core.residuals import InstrumentedModel
from skgmm._core.spread import CovarianceRule
from skgmm._core.weighting import Path
from skgmm._core.weights import Weight
from skgmm._linalg import Array
from skgmm._rows import MomentRows
from skgmm.covariance._base import Spread


class Corrections:
    """Derivatives of the whole procedure, taken around the estimate."""

    def __init__(self, problem: Problem, path: Path, line: Linearisation) -> None:
        self.problem, self.model, self.path, self.line = (
            problem,
            problem.model,
            path,
            line,
        )
        self.near = Neighbourhood(self.model, line)
        self.weighting = problem.settings.weighting
        self.weight, self.params = path.weight, path.params

    def _rule(self, weight: Weight) -> CovarianceRule:
        assert weight.spread is not None
        return self.problem.settings.weight_rule.frozen(weight.spread)

    def _pull(self, weight: Weight, params: Array) -> Array:
        return weight.C.T @ (weight.C @ self.model.mean(params))

    def _spread_slope(self, v: Array) -> Array:
        """Differentiate S v where the weight was taken, by the local coordinates."""
        if self.model.constant_covariance:
            return np.zeros((len(v), self.line.rank))
        rule = self._rule(self.weight)
        return self.near.derivative(
            lambda p: self.model.spread(p, rule).S @ v, self.weight.at
        )

    def _updated_hessian(self) -> Array:
        objective = UpdatingObjective(
            self.model, self.weight.C, self._rule(self.weight)
        )
        return self.near.hessian(objective.value) / 2

    def windmeijer(self, H: Array) -> Array:
        """Add to H the moments' effect on the estimate through the weight."""
        model, near, weight = self.model, self.near, self.weight
        if weight.kind == "updated":
            # Newey and Windmeijer's form: the criterion's own curvature.
            moves = near.directions * near.step
            D = (
                decorrelated_jacobian(model, self._rule(weight), self.params, moves)
                / near.step
            )
            score = (weight.C @ D).T @ weight.C
            return near.directions @ np.linalg.solve(self._updated_hessian(), score)
        F = self.line.H @ self._spread_slope(self._pull(weight, self.params))
        if self.weighting == "iterated":
            feedback = np.eye(self.line.rank) - near.coordinates(F)
            return near.directions @ np.linalg.solve(feedback, near.coordinates(H))
        if not F.any():
            return H
        first = self.path.steps[0]
        line = first.solution.line or linearise(
            model, self.line.chart, first.solution.params, first.weight.C
        )
        return H + F @ near.coordinates(line.H)

    def with_leverage(self, spread: Spread, H: Array) -> Array:
        """Return S from moments that have their own pull on the estimate undone.

        To first order this is the jackknife that deletes one row, cluster or
        kernel window. Centring already allows for the average pull.
        """
        model, near = self.model, self.near
        rule = self.problem.settings.rule.frozen(spread)
        if not (rule.quadratic and model.rows_vary and model.noise_factor == 1):
            return spread.S
        G = np.array(model.moments(self.params).array())
        influence = G @ near.coordinates(H).T / model.rows.n
        pulls = rule.prepare(influence, model.rows)[1]
        for t, pull in zip(near.step * np.eye(self.line.rank), pulls.T, strict=True):
            slope = (
                model.moments(near.at(t)).array() - model.moments(near.at(-t)).array()
            )
            G += (slope - model.rows.mean(slope)) * (pull / (2 * near.step))[:, None]
        return rule.apply(MomentRows.of(G), model.rows).S

    def _weight_rows(
        self, weight: Weight, at: Array | None, v: Array, B: Array
    ) -> Array | float:
        """Return each row's share of B' W^-1 v."""
        model = self.model
        if weight.spread is None or at is None:
            return model.weight_rows(weight.kind, weight.C, v, B)
        rule = self._rule(weight)
        if rule.homoskedastic:
            assert isinstance(model, InstrumentedModel)
            return model.homoskedastic_rows(at, v, B)
        if not rule.quadratic:
            raise ValueError(
                'variance="misspecification-robust" needs a weight that is a sum over '
                "rows. Use a robust, cluster, cosine or kernel `weight_covariance` "
                'without prewhitening, or weighting="one-step".'
            )
        series = model.moments(at).array() @ np.column_stack([v, B])
        plain, smooth = rule.prepare(series, model.rows)
        shares = (plain[:, 1:] * smooth[:, :1] + plain[:, :1] * smooth[:, 1:]) / 2
        return shares * (model.noise_factor or 1.0)

    def _scores(self, weight: Weight, params: Array, D: Array) -> Array:
        """Return each row's effect on the first-order conditions D' W g."""
        model, v = self.model, self._pull(weight, params)
        B = weight.C.T @ (weight.C @ D)
        scores = model.moments(params).array() @ B
        if model.rows_vary:
            scores += self.near.derivative(
                lambda p: model.moments(p).array() @ v, params
            )
        return scores - self._weight_rows(weight, weight.at, v, B)

    def _fixed_weight(
        self, weight: Weight, params: Array
    ) -> tuple[Array, Array, Array]:
        """Return the scores, their Hessian and the Jacobian, in local coordinates."""
        model, v = self.model, self._pull(weight, params)
        D = self.near.derivative(model.mean, params)
        hessian = (weight.C @ D).T @ (weight.C @ D)
        restriction = self.problem.space.restriction
        if not model.linear or (
            restriction is not None and restriction.func is not None
        ):
            hessian = hessian + self.near.hessian(lambda p: v @ model.mean(p), params)
        return self._scores(weight, params, D), hessian, D

    def _influence(self) -> Array:
        """Return each row's effect on the estimate, in local coordinates."""
        weight, params, near = self.weight, self.params, self.near
        v = self._pull(weight, params)
        if weight.kind == "updated":
            D = near.derivative(self.model.mean) - self._spread_slope(v)
            own = near.derivative(lambda p: self._weight_rows(weight, p, v, v[:, None]))
            scores = self._scores(weight, params, D) - own[:, 0] / 2
            return np.linalg.solve(self._updated_hessian(), scores.T).T
        scores, hessian, D = self._fixed_weight(weight, params)
        if weight.kind == "estimated" and not self.model.constant_covariance:
            through_weight = (weight.C @ D).T @ (weight.C @ self._spread_slope(v))
            if self.weighting == "iterated":
                hessian = hessian - through_weight
            else:
                first = self.path.steps[0]
                earlier, curvature, _ = self._fixed_weight(
                    first.weight, first.solution.params
                )
                scores = (
                    scores + np.linalg.solve(curvature, earlier.T).T @ through_weight.T
                )
        return np.linalg.solve(hessian, scores.T).T

    def misspecification_robust(self, spread: Spread) -> tuple[Array, Array]:
        model, rule = self.model, self.problem.settings.rule
        if rule.homoskedastic or model.noise_factor is None:
            raise ValueError(
                'variance="misspecification-robust" needs moments with rows and a '
                'robust covariance. Pass "homoskedastic" as `weight_covariance` '
                "instead; in SMM use row contributions and plain draws."
            )
        centred = CovarianceRule(rule.estimator, True, spread.tuning)
        S = centred.apply(MomentRows.of(self._influence()), model.rows).S
        return self.near.directions, S * model.noise_factor
