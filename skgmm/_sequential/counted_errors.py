"""The last step's attributes, with errors that count the steps before it."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.data_spec import Resample
from skgmm._data.dataset import Dataset, take
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._meta.influences import Orthonormal
from skgmm._meta.wrappers import split
from skgmm._results.moment_matrices import moment_errors
from skgmm._sequential.first_step_noise import Chain
from skgmm._sequential.generated import Data
from skgmm._sequential.later_moments import full_sensitivity
from skgmm._sequential.nesting import estimates_of
from skgmm._sequential.step_labels import dependence_of, read_labels
from skgmm._utils.linalg import Array, finite, matrix_root, sandwich, solve_exactly
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.base._influence import covariance_of_sums, moments_of_rows
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import CovarianceWarning

# The last step's attributes that the noise of the others leaves as they are.
SAME = """param_names_ coef_names_ param_df_ moment_names_ fitted_moments_ moment_means_
    jacobian_ objective_ n_samples_ n_iter_ history_ optima_ _seed_ _outcome_"""


def _moment_covariance(
    chain: Chain, slopes: Array, data: Dataset, cov: CovarianceEstimator
) -> LongRunCovariance:
    """Estimate the S of all working moments of the last step."""
    sample, (fit, own) = chain.samples[-1], chain.steps[-1]
    basis, n = sample.problem.full.basis, fit._state_.n
    G = moments_of_rows(sample.problem, fit.params_, sample.length)
    G = chain.widened(G, own.places)
    long_run = covariance_of_sums(G + chain.h @ slopes.T, data, cov, basis)
    S = n * (long_run.S + sandwich(slopes, chain.extra))
    if chain.parts[-1].extra.any():
        # Draws and calibrated values have their part in the step's own S.
        S += sandwich(basis.to_work, fit.moment_covariance_)
        S -= n * covariance_of_sums(G, data, cov.frozen(long_run), basis).S
    return replace(long_run, S=S)


def _meat(
    chain: Chain, slopes: Array, data: Dataset, cov: CovarianceEstimator
) -> Array:
    """Return the meat for the last step's own bread, which its degrees need."""
    bread, h = chain.steps[-1].fit._state_.bread, Orthonormal.of(chain.h @ slopes.T)
    rows = solve_exactly(bread, chain.parts[-1].correction @ h.B)
    others = solve_exactly(bread, matrix_root(sandwich(slopes, chain.extra)).T)
    return sandwich(rows, covariance_of_sums(h.Q, data, cov).S) + others @ others.T


def _errors(fit: Any, meat: Array, notes: Diagnostics) -> dict[str, Array]:
    V, lost = sandwich(fit._state_.bread, meat), np.isnan(fit.std_errors_)
    if (negative := (V.diagonal() < 0) & ~lost).any():
        notes.add(
            CovarianceWarning,
            "With the first step's noise, the variance of "
            f"{listing(np.array(fit.param_names_)[negative])} is negative. Cluster one "
            "way, or take a Bartlett kernel.",
        )
    V[lost | negative] = V[:, lost | negative] = np.nan
    return {"cov_params_": V, "std_errors_": np.sqrt(V.diagonal())}


def _conventions(chain: Chain, covariance: str) -> dict[str, str]:
    *earlier, last = (fit for fit, _ in chain.steps)
    words = last._state_.conventions
    return words | {
        "Covariance": covariance,
        "Variance": f"{words['Variance']}; with the noise of the first step",
        "First step": "; then ".join(
            f"{type(fit).__name__}, {len(fit.params_)} parameters, "
            f"{fit.n_samples_} observations"
            for fit in earlier
        ),
    }


def _counted(
    chain: Chain, drawn: Resample | None, notes: Diagnostics
) -> dict[str, Any]:
    """Return the attributes that differ from the last step's own."""
    sample, cov = chain.samples[-1], dependence_of(chain.steps).covariance
    fit, state, basis = sample.fit, sample.fit._state_, sample.problem.full.basis
    data = read_labels(chain.data, chain.steps, chain.used, chain.counts)
    if drawn is not None and drawn.rows is not None:
        # Each copy of a cluster counts as one of its own.
        order = np.argsort(data.positions)
        data = take(data, order, drawn.rows.take(data.positions[order]))
    to_moments, to_params = chain.slopes(notes, quick=drawn is not None)
    long_run = _moment_covariance(chain, to_moments, data, cov)
    meat, S = _meat(chain, to_params, data, cov.frozen(long_run)), long_run.S
    notes.merge(long_run.notes)
    D, H = basis.to_work @ finite(fit.jacobian_), -full_sensitivity(sample)
    return _errors(fit, meat, notes) | {
        "moment_covariance_": sandwich(basis.to_raw, S),
        "moment_std_errors_": moment_errors(D, S, H, basis.to_raw, state.n, False),
        "bandwidth_": long_run.tuning.get("bandwidth_"),
        "_slopes_": to_params,
        "_n_rows_": data.rows.n,
        "_state_": replace(
            state,
            S=sandwich(
                solve_exactly(state.to_raw, basis.to_raw[fit.fitted_moments_]), S
            ),
            meat=meat,
            efficient=False,
            likelihood=None,
            other_j={},
            cluster_counts=tuple(data.rows.cluster_counts),
            conventions=_conventions(chain, cov.describe(data.rows, long_run)),
        ),
    }


def sequential_attributes(
    estimator: Any, data: Data, drawn: Resample | None
) -> dict[str, Any]:
    """Return all fitted attributes of an estimator whose steps are fitted."""
    steps = {"first_": estimator.first_, "second_": estimator.second_}
    first, second = (split(step)[1] for step in steps.values())
    notes = Diagnostics(type(w)(f"First step: {w}") for w in vars(first)["warnings_"])
    notes.merge(vars(second)["warnings_"])
    X, weights, own = Columns(data.X), data.weights, vars(second)
    return {
        **{name: own[name] for name in SAME.split() if name in own},
        **estimates_of(second),
        **_counted(Chain(estimator, data, "SequentialGMM"), drawn, notes),
        **steps,
        **({"feature_names_in_": np.array(X.keys, dtype=object)} if X.named else {}),
        "n_features_in_": X.width,
        "converged_": vars(first)["converged_"] and own["converged_"],
        "warnings_": list(notes),
        "_reading_": {
            "weights": weights if isinstance(weights, str) else weights is not None
        },
    }
