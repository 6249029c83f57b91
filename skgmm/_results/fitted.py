"""A finished estimation as fitted attributes: public classes and plain arrays."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._core.diagnosis import too_few_clusters
from skgmm._core.engine import Estimate
from skgmm._core.functions import FunctionModel
from skgmm._core.simulated import SimulatedModel
from skgmm._core.spread import is_builtin
from skgmm._linalg import Array, finite, root_diagonal, sandwich, whiten
from skgmm._results.conventions import conventions
from skgmm.covariance._score import distinct_moments


def _fitted_covariance(result: Estimate, S: Array) -> Any:
    rule, spread, basis = (
        result.problem.settings.rule,
        result.spread,
        result.problem.model.basis,
    )
    if not is_builtin(rule.estimator):
        return spread.estimator
    details = spread.details
    if rule.equivariant:
        details = rule.estimator._in_raw_basis(details, basis)
    estimator = copy.copy(rule.estimator)
    raw = replace(spread, S=S, details=details)
    estimator._store(raw, result.whitener.matrix @ basis.to_work, rule.center)
    return estimator


def _all_moments(result: Estimate) -> tuple[Array, Array, Array, Array]:
    """Return the mean, Jacobian, S and H of all moments, in their working basis."""
    problem, params = result.problem, result.params
    model, full = problem.model, problem.full
    if full is model:
        return (
            model.mean(params),
            model.full_jacobian(params),
            result.spread.S,
            result.line.H,
        )
    if isinstance(full, FunctionModel):
        full.inspect(params, thorough=True)
    spread = full.spread(params, problem.settings.rule.frozen(result.spread))
    to_fitted = model.basis.to_work @ full.basis.to_raw[model.basis.positions]
    return (
        full.mean(params),
        full.full_jacobian(params),
        spread.S,
        result.line.H @ to_fitted,
    )


def _yardstick(result: Estimate, S_all: Array) -> dict[str, Array]:
    """Return what the held-out score needs, the same whichever moments are fitted."""
    problem, params = result.problem, result.params
    scored = problem.subset(problem.scored)
    if scored is problem.model:
        S, singular = result.spread.S, result.whitener.singular
    else:
        reuse = scored is problem.full and not result.spread.tuning
        S = S_all if reuse else scored.spread(params, problem.settings.rule).S
        singular = whiten(S).singular
    to_work, kept = scored.basis.to_work, scored.basis.kept
    if singular:
        distinct = distinct_moments(scored.redundancy(params), scored.rows.n)
        S, to_work, kept = (
            S[np.ix_(distinct, distinct)],
            to_work[distinct],
            kept[distinct],
        )
    # The basis is triangular, so these entries give its determinant.
    pivots = to_work[np.arange(len(kept)), kept]
    return {"positions": problem.scored, "to_work": to_work, "pivots": pivots, "S": S}


def _moment_errors(D: Array, S: Array, H: Array, to_raw: Array, n: int) -> Array:
    """Return the standard error of each mean moment, given that they were fitted."""
    remainder = to_raw - (to_raw @ finite(D)) @ H
    after = np.vecdot(remainder @ S, remainder)
    # A moment that the fit sets to zero has no variance left but rounding.
    before = np.vecdot(to_raw @ S, to_raw)
    return np.sqrt(np.where(after > 1e-12 * before, after, 0) / n)


def j_state(result: Estimate) -> dict[str, Any]:
    """Return the working-basis arrays that every form of J is computed from."""
    return {
        "mean": result.problem.model.mean(result.params),
        "D": result.line.D @ result.line.tangent,
        "S": result.spread.S,
        "C": result.weight.C,
        "efficient": result.efficient,
    }


def fitted_attributes(result: Estimate) -> dict[str, Any]:
    problem, path, params = result.problem, result.path, result.params
    model, full, n = problem.model, problem.full, problem.model.rows.n
    basis, to_raw, names = model.basis, full.basis.to_raw, problem.space.names
    mean_all, D_all, S_all, H_all = _all_moments(result)
    S_raw, weighted = sandwich(to_raw, S_all), result.weight.C @ model.mean(params)
    root = np.zeros((len(result.weight.C), basis.n_all))
    root[:, basis.positions] = result.weight.C @ basis.to_work
    influence = np.zeros((len(params), basis.n_all))
    influence[:, basis.positions] = -result.line.H @ basis.to_work
    fitted = np.zeros(basis.n_all, dtype=bool)
    fitted[basis.positions] = True
    S_fitted = S_raw if full is model else sandwich(basis.to_raw, result.spread.S)
    attributes = {
        "params_": params,
        "param_names_": names,
        "cov_params_": result.covariance,
        "std_errors_": root_diagonal(result.covariance),
        "moment_names_": full.basis.names,
        "fitted_moments_": fitted,
        "moment_means_": to_raw @ mean_all,
        "moment_std_errors_": _moment_errors(D_all, S_all, H_all, to_raw, n),
        "jacobian_": to_raw @ D_all,
        "weight_matrix_": root.T @ root,
        "moment_covariance_": S_raw,
        "covariance_estimator_": _fitted_covariance(result, S_fitted),
        "bandwidth_": result.spread.tuning.get("bandwidth_"),
        "objective_": float(weighted @ weighted),
        "n_samples_": n,
        "converged_": path.converged,
        "n_iter_": len(path.steps),
        "history_": [
            {
                "params": step.solution.params,
                "objective": step.solution.value,
                "bandwidth": step.weight.spread
                and step.weight.spread.tuning.get("bandwidth_"),
            }
            for step in path.steps
        ],
        "warnings_": list(problem.notes),
        "_state_": {
            **j_state(result),
            "influence": influence,
            "bread": result.bread,
            "meat": result.meat,
            "to_raw": basis.to_raw,
            "tangent": result.line.tangent,
            "few_clusters": too_few_clusters(problem),
            "inference": problem.settings.inference,
            "degrees": tuple(map(float, result.degrees)),
            "df": result.df,
            "yardstick": _yardstick(result, S_all),
            "conventions": conventions(result),
        },
    }
    if isinstance(model, FunctionModel):
        optima = [(o.solution, o.n_starts) for o in path.optima] or [
            (path.steps[-1].solution, 1)
        ]
        attributes["optima_"] = {
            "params": np.array([solution.params for solution, _ in optima]),
            "objective": np.array([solution.value for solution, _ in optima]),
            "n_starts": np.array([count for _, count in optima]),
            "converged": np.array([not solution.lagging for solution, _ in optima]),
        }
    if isinstance(full, SimulatedModel):
        attributes["data_moments_"] = data = full.data_means()
        attributes["simulated_moments_"] = data - attributes["moment_means_"]
    return attributes | problem.attributes
