"""A fit as fitted attributes: public classes and plain arrays."""

from typing import Any

import numpy as np

from skgmm._callables.parameter_names import structure_of
from skgmm._data.dataset import Dataset
from skgmm._diagnostics.checks import Report, report
from skgmm._gmm.gel import RHO
from skgmm._gmm.model import MomentModel
from skgmm._gmm.murphy_topel import reported_slopes, total_long_run
from skgmm._gmm.singular import long_run_at
from skgmm._optimize.evaluations import within_budget
from skgmm._results.conventions import conventions
from skgmm._results.fit import Fit
from skgmm._results.moment_matrices import working_parts
from skgmm._results.state import FittedState
from skgmm._utils.linalg import Array, sandwich, whiten
from skgmm.covariance._score import distinct_moments


def all_moments(fit: Fit) -> tuple[Array, Array, Array, Array]:
    """Return the mean, Jacobian, S and H of all moments, in their working basis."""
    params, model, full = fit.params, fit.problem.model, fit.problem.full
    g, S = fit.history.g, fit.long_run.S
    if full is not model:
        g = full.mean_function()
        # The fit's own points serve the other moments too, unless those have more
        # jumps.
        found = fit.history.g
        if found.interpolation is not None and found.nonsmooth:
            g = g.assuming(True, found.interpolation)
        with within_budget() as inspection:
            g.inspect(params, thorough=True)
        if inspection.spent:
            g = g.assuming(found.nonsmooth, found.interpolation)
        cov = fit.problem.settings.covariance.frozen(fit.long_run)
        S = total_long_run(full, g, params, cov).S
    D = g.full_jacobian(params, reported_slopes(full, g, params))
    if full is model:
        return fit.mean, D, S, fit.sensitivity.H
    to_fitted = model.basis.to_work @ full.basis.to_raw[model.basis.positions]
    return g(params), D, S, fit.sensitivity.H @ to_fitted


def _score_state(fit: Fit, S_all: Array) -> dict[str, Any]:
    """Return what the held-out score needs, the same whichever moments are fitted."""
    problem, params = fit.problem, fit.params
    scored = problem.subset(problem.scored)
    if scored is problem.model:
        S = fit.long_run.filled - fit.long_run.calibrated
        singular = fit.whitener.singular
    else:
        exact = fit.long_run.exact is not None or problem.model.calibration is not None
        reuse = scored is problem.full and not (fit.long_run.tuning or exact)
        cov = problem.settings.covariance
        S = S_all
        if not reuse:
            long_run = long_run_at(problem, params, cov, model=scored)
            S = long_run.filled - long_run.calibrated
        singular = whiten(S).singular
    return score_basis(scored, params, S, singular)


def score_basis(
    scored: MomentModel, params: Array, S: Array, singular: bool
) -> dict[str, Array]:
    """Return the scored moments' triangular basis, its diagonal, and S in it."""
    to_work, kept = scored.basis.to_work, scored.basis.kept
    if singular:
        distinct = distinct_moments(scored.redundancy(params), scored.rows.n)
        S = S[np.ix_(distinct, distinct)]
        to_work = to_work[distinct]
        kept = kept[distinct]
    pivots = to_work[np.arange(len(kept)), kept]
    return {"to_work": to_work, "pivots": pivots, "S": S}


def _cluster_names(data: Dataset | None) -> tuple[str, ...]:
    if data is None:
        return ()
    ways = data.cluster_columns or ([] if data.entity is None else [[data.entity]])
    return tuple("^".join(data.X.names[j] for j in way) for way in ways)


def _state(fit: Fit, found: Report, words: dict[str, str], S_all: Array) -> FittedState:
    problem, sensitivity, basis = fit.problem, fit.sensitivity, fit.problem.model.basis
    variance, (_, (a, b), df, own) = fit.variance, fit.variance.distribution
    space, influence = problem.space, -sensitivity.H.dot(basis.to_work)
    if problem.model is not problem.full:
        fitted, influence = influence, np.zeros((len(fit.params), basis.n_all))
        influence[:, basis.positions] = fitted
    return FittedState(
        n=problem.model.rows.n,
        mean=fit.mean,
        D=sensitivity.D.dot(sensitivity.tangent),
        S=fit.long_run.filled,
        C=fit.weight.C,
        efficient=fit.efficient,
        to_raw=basis.to_raw,
        tangent=sensitivity.tangent,
        influence=influence,
        bread=variance.bread,
        meat=variance.meat,
        inference=problem.settings.inference,
        df=df,
        degrees=(float(a), float(b)),
        few_clusters=found.too_few_units,
        units=fit.units[1],
        largest_j=found.largest_j,
        reference=variance.homoskedastic,
        worst_case=fit.long_run.worst_case,
        n_absorbed=problem.model.n_absorbed,
        satterthwaite=own and (*own,),
        likelihood=kind if (kind := problem.settings.weighting) in RHO else None,
        other_j=fit.other_j(),
        j_doubt=found.j_doubt,
        remarks=found.remarks,
        cluster_names=_cluster_names(problem.data),
        cluster_counts=tuple(problem.model.rows.cluster_counts),
        first_stages=tuple(stage[:4] for stage in fit.first_stages),
        robust_f=tuple(stage.robust() for stage in fit.first_stages),
        conventions=words,
        plain=sandwich(sensitivity.H, problem.model.plain_covariance(fit.params)),
        structure=structure_of(space.names),
        bounds=(space.lower, space.upper),
        calibrated=tuple(space.calibrated),
        follows=space.calibration and space.calibrated_moves(fit.params),
        score_positions=problem.scored,
        **{f"score_{key}": A for key, A in _score_state(fit, S_all).items()},
    )


def fitted_attributes(fit: Fit) -> dict[str, Any]:
    problem, history, params = fit.problem, fit.history, fit.params
    model, full = problem.model, problem.full
    basis, to_raw = model.basis, full.basis.to_raw
    mean_all, D_all, S_all, H_all = all_moments(fit)
    found = report(fit)
    words = conventions(fit, found.curvature)
    df = fit.variance.distribution.df_of(fit.variance.bread)
    weighted, means = fit.weight.C.dot(fit.mean), to_raw.dot(mean_all)
    fitted = np.zeros(basis.n_all, dtype=bool)
    fitted[basis.positions] = True
    state = _state(fit, found, words, S_all)
    attributes = {
        "params_": params,
        "param_names_": list(problem.space.names),
        "cov_params_": fit.covariance,
        "std_errors_": fit.std_errors,
        "param_df_": np.full(len(params), np.inf if df is None else df),
        "moment_names_": list(full.basis.names),
        "fitted_moments_": fitted,
        "moment_means_": means,
        "jacobian_": to_raw.dot(D_all),
        "bandwidth_": fit.long_run.tuning.get("bandwidth_"),
        "objective_": float(weighted.dot(weighted)),
        "n_samples_": model.n_observations or None,
        "converged_": fit.converged,
        "n_iter_": len(history.steps),
        "history_": [
            {
                "params": step.solution.params,
                "objective": step.solution.value,
                "bandwidth": step.weight.long_run
                and step.weight.long_run.tuning.get("bandwidth_"),
            }
            for step in history.steps
        ],
        "warnings_": found.warnings,
        "_reading_": {} if problem.data is None else problem.data.learnt,
        "_seed_": problem.settings.seed,
        "_state_": state,
        "_working_": working_parts(fit, D_all, S_all, H_all),
    }
    if history.k_class is not None:
        attributes["kappa_"] = history.k_class.kappa
    if state.likelihood is not None:
        attributes["multipliers_"] = multipliers = np.zeros(basis.n_all)
        if history.likelihood is not None:
            multipliers[basis.positions] = (
                history.likelihood.multipliers @ basis.to_work
            )
    if not history.g.linear:
        attributes["optima_"] = {
            "params": np.array([o.solution.params for o in history.optima]),
            "objective": np.array([o.solution.value for o in history.optima]),
            "n_starts": np.array([o.n_starts for o in history.optima]),
            "converged": np.array([not o.solution.unconverged for o in history.optima]),
        }
    if problem.data is not None:
        attributes["n_features_in_"] = problem.data.X.width
        if problem.data.X.named:
            attributes["feature_names_in_"] = np.array(
                problem.data.X.keys, dtype=object
            )
    return attributes | full.attributes(params, means)
