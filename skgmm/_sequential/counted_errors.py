"""The last step's attributes, with errors that count the steps before it."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, take
from skgmm._data.rows import Rows
from skgmm._meta.dependence import Dependence
from skgmm._meta.influences import Orthonormal
from skgmm._results.attributes import _moment_errors
from skgmm._sequential.first_step_noise import Chain, full_sensitivity
from skgmm._utils.linalg import Array, finite, matrix_root, regress, sandwich
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.base._influence import covariance_of_sums, moments_of_rows
from skgmm.exceptions import CovarianceWarning


def dependence_of(chain: Chain) -> Dependence:
    """Return the last step's, if that allows for all that the others do."""
    *earlier, last = (Dependence.of(fit) for fit, _ in chain.steps)
    for other in earlier:
        kernels = other.covariance.windowed and last.covariance.windowed
        if other.relates_rows and str(other) != str(last) and not kernels:
            raise ValueError(
                f"`first` has {other}, and `second` has {last}. The errors follow "
                "`second`, so give it the `clusters` or `covariance` that holds for "
                "both, and `first` the same or none."
            )
    return last


def labels_of(chain: Chain, dependence: Dependence) -> Columns:
    """Return a table with the labels of all rows of X, in its order."""
    own, every = chain.steps[-1].data, chain.data.places
    if np.array_equal(own.places, every):
        return Columns(own.X)
    spec = dependence.spec
    if spec.serial and spec.time is None and (np.diff(own.places) < 0).any():
        raise ValueError(
            "`generate` reorders the rows, and a kernel needs one order. Keep X's, or "
            "name the column of dates in `time`."
        )
    if len(own.places) == len(every):
        return Columns(own.X).take(np.argsort(own.places))
    X = Columns(chain.data.X)
    try:
        found = dependence.is_by_name() and dependence.columns(X) is not None
    except ValueError:
        found = False
    if not found:
        raise ValueError(
            f"`generate` leaves out rows, whose labels for {dependence} must then come "
            "from X. Add those columns to X, and give them to `second` by name."
        )
    return X


def _rows(chain: Chain, dependence: Dependence, drawn: Rows | None) -> Dataset:
    """Read the labels. In a resample each copy of a cluster has its own, in `drawn`."""
    data = dependence.read(labels_of(chain, dependence), chain.used, chain.counts)
    if drawn is None:
        return data
    order = np.argsort(data.positions)
    return take(data, order, drawn.take(data.positions[order]))


def counted_attributes(
    chain: Chain,
    to_moments: Array,
    to_params: Array,
    drawn: Rows | None,
    notes: Diagnostics,
) -> dict[str, Any]:
    """Return the attributes that differ from the last step's own."""
    sample, part, (fit, own) = chain.samples[-1], chain.parts[-1], chain.steps[-1]
    dependence, state, full = dependence_of(chain), fit._state_, sample.problem.full
    data, cov, basis = (
        _rows(chain, dependence, drawn),
        dependence.covariance,
        full.basis,
    )

    G = chain.widened(
        moments_of_rows(sample.problem, fit.params_, sample.length), own.places
    )
    long_run = covariance_of_sums(G + chain.h @ to_moments.T, data, cov, basis)
    cov, words = cov.frozen(long_run), cov.describe(data.rows, long_run)
    S = state.n * (long_run.S + sandwich(to_moments, chain.extra))
    if part.extra.any():
        # Draws and calibrated values have their part in the step's own S.
        S += sandwich(basis.to_work, fit.moment_covariance_)
        S -= state.n * covariance_of_sums(G, data, cov, basis).S
    to_fitted = regress(state.to_raw, basis.to_raw[fit.fitted_moments_])
    D, H = basis.to_work @ finite(fit.jacobian_), -full_sensitivity(sample)

    # The bread stays the step's own, on which its degrees of freedom rest.
    h, extra = Orthonormal.of(chain.h @ to_params.T), sandwich(to_params, chain.extra)
    rows, others = (
        regress(state.bread, B) for B in (part.correction @ h.B, matrix_root(extra).T)
    )
    meat = sandwich(rows, covariance_of_sums(h.Q, data, cov).S) + others @ others.T
    V = sandwich(state.bread, meat)
    lost = np.isnan(fit.std_errors_)
    if (negative := (V.diagonal() < 0) & ~lost).any():
        notes.add(
            CovarianceWarning,
            f"With the first step's noise, the variance of {listing(np.array(fit.param_names_)[negative])} is negative. Cluster one "
            "way, or take a Bartlett kernel.",
        )
    V[lost | negative] = V[:, lost | negative] = np.nan

    notes.merge(long_run.notes)
    said = {"Covariance": words}
    said["Variance"] = (
        f"{state.conventions['Variance']}; with the noise of the first step"
    )
    state = replace(
        state,
        S=sandwich(to_fitted, S),
        meat=meat,
        efficient=False,
        likelihood=None,
        other_j={},
        cluster_counts=tuple(data.rows.cluster_counts),
        conventions=state.conventions | said,
    )
    return {
        "cov_params_": V,
        "std_errors_": np.sqrt(V.diagonal()),
        "moment_covariance_": sandwich(basis.to_raw, S),
        "moment_std_errors_": _moment_errors(D, S, H, basis.to_raw, state.n, False),
        "bandwidth_": long_run.tuning.get("bandwidth_"),
        "_state_": state,
        "_slopes_": to_params,
    }
