"""Attributes that few fits are asked for, derived on first use.

A fit keeps their parts as plain values in `_working_`. Pickles of earlier releases
hold the attributes themselves.
"""

from functools import cached_property
from typing import Any

import numpy as np

from skgmm._results.fit import Fit
from skgmm._results.state import FittedState
from skgmm._utils.linalg import (
    RANK_TOLERANCE,
    Array,
    finite,
    sandwich,
    whiten,
    worst_case,
)
from skgmm.covariance._base import LongRunCovariance


def moment_errors(
    D: Array, S: Array, H: Array, to_raw: Array, n: int, worst: bool
) -> Array:
    """Return the mean moments' standard errors, from (I - DH) S (I - DH)' / n."""
    remainder = to_raw - (to_raw @ finite(D)) @ H
    after = np.vecdot(remainder @ S, remainder)
    if worst:
        after = worst_case(remainder, S).diagonal()
    # A moment that the fit sets to zero has no variance left but rounding.
    before = np.vecdot(to_raw @ S, to_raw)
    return np.sqrt(np.where(after > RANK_TOLERANCE * np.abs(before), after, 0) / n)


def working_parts(fit: Fit, D: Array, S: Array, H: Array) -> dict[str, Any]:
    """Return `_working_`, given the Jacobian, S and H of all moments."""
    problem, long_run = fit.problem, fit.long_run
    cov, basis = problem.settings.covariance, problem.model.basis
    rule, estimator = None, long_run.estimator
    if cov.ours and estimator is None:
        estimator, details = cov.estimator._copy(), long_run.details
        if cov.equivariant:
            details = estimator._in_raw_basis(details, basis)
        rule = long_run.S, long_run.tuning, details, [*long_run.notes], cov.center
    return {
        "all": (D, S, H, problem.full.basis.to_raw),
        "fitted": (basis.positions, basis.to_work),
        "compressed": problem.model.compressed,
        "estimator": estimator,
        "rule": rule,
    }


class MomentMatrices:
    _state_: FittedState
    _working_: dict[str, Any]

    def _parts(self, name: str) -> dict[str, Any]:
        if "_working_" not in vars(self):
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}"
            )
        return self._working_

    @cached_property
    def moment_std_errors_(self) -> Array:
        """The standard errors of the mean moments."""
        D, S, H, to_raw = self._parts("moment_std_errors_")["all"]
        return moment_errors(D, S, H, to_raw, self._state_.n, self._state_.worst_case)

    @cached_property
    def moment_covariance_(self) -> Array:
        """S, the long-run covariance of the moments."""
        _, S, _, to_raw = self._parts("moment_covariance_")["all"]
        return sandwich(to_raw, S)

    @cached_property
    def weight_matrix_(self) -> Array:
        """W, the last weight."""
        parts = self._parts("weight_matrix_")
        (positions, to_work), count = parts["fitted"], len(parts["all"][-1])
        if parts["compressed"]:
            return np.eye(count)
        root = np.zeros((len(self._state_.C), count))
        root[:, positions] = self._state_.C @ to_work
        return root.T @ root

    @cached_property
    def covariance_estimator_(self) -> Any:
        """The covariance estimator, as if it had been fitted to the moments."""
        parts = self._parts("covariance_estimator_")
        if parts["rule"] is None:
            return parts["estimator"]
        S, tuning, details, notes, center = parts["rule"]
        raw = sandwich(self._state_.to_raw, S)
        whitening = whiten(S).matrix @ parts["fitted"][1]
        estimator = parts["estimator"]._copy()
        estimator._store(
            LongRunCovariance(raw, tuning, details, notes), whitening, center
        )
        return estimator
