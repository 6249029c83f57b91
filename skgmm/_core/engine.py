"""One fit: weight, solve, and work out the estimate's variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skgmm._core.corrections import Corrections
from skgmm._core.diagnosis import diagnose, unidentified
from skgmm._core.linearisation import Linearisation, linearise
from skgmm._core.overidentification import weighted_j
from skgmm._core.problem import Problem
from skgmm._core.space import Chart, Restriction
from skgmm._core.weighting import Path, WeightingLoop
from skgmm._core.weights import Weight, estimated_weight, invert_spread
from skgmm._linalg import Array, Whitener, finite, left_inverse, root_diagonal, sandwich
from skgmm.covariance._base import Spread
from skgmm.exceptions import CovarianceWarning, WeightWarning


@dataclass
class Estimate:
    """`efficient` says that the weight estimates the inverse of `spread`.

    The estimate's covariance is `bread @ meat @ bread.T`; in factors it keeps
    its digits when parameters are nearly collinear. `factor` is the small-sample
    factor in it, and `df` that of t and F, or None for normal inference.
    `degrees` is the covariance rule's (a, b).
    """

    problem: Problem
    path: Path
    line: Linearisation
    weight: Weight
    spread: Spread
    whitener: Whitener
    efficient: bool
    degrees: tuple[float, float]
    bread: Array
    meat: Array
    df: float | None = None
    factor: float = 1.0

    @property
    def params(self) -> Array:
        return self.path.params

    @cached_property
    def covariance(self) -> Array:
        covariance = sandwich(self.bread, self.meat)
        lost = unidentified(self.problem, self.line)
        lost += np.flatnonzero(~(covariance.diagonal() >= 0)).tolist()
        if lost:
            covariance[lost] = covariance[:, lost] = np.nan
        return covariance


def _solve(problem: Problem) -> tuple[Path, Linearisation]:
    model, earlier = problem.model, len(problem.notes)
    path = WeightingLoop(problem).run()
    if path.steps[-1].solution.line is not None:
        return path, path.steps[-1].solution.line
    noise = model.noise_columns(path.params)
    if noise and (path.params[noise] != problem.start[noise]).any():
        # The search used them to fit simulation noise, at the others' cost.
        back = path.params.copy()
        back[noise] = problem.start[noise]
        if np.isfinite(model.mean(back)).all() and model.noise_columns(back) == noise:
            held = problem.restricted(
                Restriction(np.eye(len(back))[noise], back[noise])
            )
            path = WeightingLoop(held).run()
            problem.notes[earlier:] = held.notes
    D = finite(model.jacobian(path.params))
    D[:, noise] = 0
    chart = Chart(problem.space, path.params)
    return path, linearise(model, chart, path.params, path.weight.C, D)


def estimate(problem: Problem) -> Estimate:
    model, settings, notes = problem.model, problem.settings, problem.notes
    path, line = _solve(problem)
    params, weight = path.params, path.weight
    one_rule = settings.weight_rule is settings.rule
    current = weight.kind == "updated" or model.constant_covariance
    if one_rule and current and weight.spread is not None:
        spread = weight.spread
    else:
        spread = model.spread(params, settings.rule)
    whitener = invert_spread(model, spread, notes)
    if path.exact and settings.weighting != "one-step":
        # Any weight gives this estimate, so report the one that was asked for.
        weight = Weight(whitener.matrix, "estimated", spread, params)
        if not one_rule:
            weight = estimated_weight(model, settings.weight_rule, params, notes)
    efficient = one_rule and weight.spread is not None
    degrees = settings.rule.degrees(model.rows, spread)
    if settings.rule.homoskedastic:
        degrees = model.rows.n, model.rows.n - max(line.rank / problem.n_equations, 1)
    result = Estimate(
        problem,
        path,
        line,
        weight,
        spread,
        whitener,
        efficient,
        degrees,
        line.H,
        spread.S,
    )
    if line.rank:
        result.bread, result.meat = _variance(result)
    _adjust_for_sample_size(result)
    result.meat = result.meat * (result.factor / model.rows.n)
    diagnose(problem, path, line, root_diagonal(result.covariance))
    return result


def _only_the_weight_is_noisy(result: Estimate) -> bool:
    """Tell whether finite-sample inference needs the rows' effect on the weight.

    Where S does not depend on the parameters, Windmeijer's term and leverage are
    both zero, yet the weight is still estimated from the same rows as the mean.
    """
    model, settings = result.problem.model, result.problem.settings
    return (
        (settings.inference, settings.variance) == ("finite-sample", "sandwich")
        and model.constant_covariance
        and model.noise_factor is not None
        and settings.weight_rule.quadratic
        and result.path.weight.spread is not None
        and not result.path.exact
    )


def _variance(result: Estimate) -> tuple[Array, Array]:
    """Return the bread and the meat of n times the estimate's covariance."""
    problem, path, line = result.problem, result.path, result.line
    settings = problem.settings
    H, S, form = line.H, result.spread.S, settings.variance
    if form == "misspecification-robust" or _only_the_weight_is_noisy(result):
        return Corrections(problem, path, line).misspecification_robust(result.spread)
    weight = result.weight
    if form == "efficient" and not path.exact and result.whitener.rank >= line.rank:
        C = result.whitener.matrix
        H = line.tangent @ (left_inverse(C @ (line.D @ line.tangent)) @ C)
    elif form == "last-weight" and weight.spread is not None:
        S = weight.spread.S
    elif form == "last-weight":
        H = line.tangent @ left_inverse(weight.C @ (line.D @ line.tangent))
        S = np.eye(len(weight.C))
    if form != "sandwich" and not result.efficient:
        errors = root_diagonal(sandwich(H, S))
        right = root_diagonal(sandwich(line.H, result.spread.S))
        if not np.allclose(errors, right, rtol=0.01, atol=0):
            problem.notes.add(
                WeightWarning,
                f"variance={form!r} is right only if the weight is the inverse of the "
                "moments' covariance, and this one is not. Use variance='sandwich', "
                "or efficient weighting.",
            )
    if settings.inference == "finite-sample":
        corrections = Corrections(problem, path, line)
        if weight.spread is not None and not path.exact:
            H = corrections.windmeijer(H)
        if form != "last-weight":
            S = corrections.with_leverage(result.spread, H)
    return H, S


def _adjust_for_sample_size(result: Estimate) -> None:
    problem, rank = result.problem, result.line.rank
    settings, model, rows = problem.settings, problem.model, problem.model.rows
    if settings.inference == "asymptotic":
        return
    n, (a, b) = rows.n, result.degrees
    if settings.inference == "dof":
        residual = n - rank / problem.n_equations
        df, factor = residual, n / max(residual, 1)
        if rows.clusters:
            df, factor = b, (n - 1) / max(residual, 1) * a / b
        elif settings.rule.serial and rows.periods is not None:
            df = rows.n_periods - 1
        df = df if residual >= 1 else 0
    else:
        statistic, extra = 0.0, 0
        if result.efficient and not result.path.exact:
            statistic, extra = weighted_j(
                model.mean(result.params), result.weight.C, n, rank
            )
        df = b - extra
        factor = (a + statistic) / df if df > 0 else np.nan
    if df <= 0:
        df = factor = np.nan
        problem.notes.add(
            CovarianceWarning,
            f"inference={settings.inference!r} leaves no degrees of freedom with "
            f"{model.width} moments, {rank} parameters and {a:.3g} effective "
            "observations, so there are no standard errors. Use fewer moments, or "
            'weighting="one-step".',
        )
    result.df, result.factor = df, factor
