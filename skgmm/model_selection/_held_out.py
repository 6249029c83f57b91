"""The precision score of any set of moments, without a fit in each fold."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import sklearn

from skgmm._data.rows import Rows
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import AdditivelySeparable, Simulated
from skgmm._gmm.singular import long_run_at
from skgmm._optimize.walls import brought_in
from skgmm._results.fit import Fit
from skgmm._utils.linalg import (
    Array,
    column_norms,
    finite,
    independent_columns,
    positive,
    root_diagonal,
    sandwich,
)
from skgmm._utils.validation import check_count, is_integer
from skgmm.base._precision import Claim, HeldOut
from skgmm.covariance._base import LongRunCovariance
from skgmm.model_selection._linearised import UNIDENTIFIED, Linearised, row_jacobians

Samples = list[tuple[Array, Rows]]


def splits(
    cv: Any, problem: Problem, X: Any, y: Any, groups: Any
) -> Iterator[tuple[Array, Array]]:
    """Follow a splitter, or cut the rows in time order and keep clusters whole."""
    if not (cv is None or is_integer(cv)):
        yield from sklearn.model_selection.check_cv(cv).split(X, y, groups)
        return
    assert problem.data is not None
    count, data = 5 if cv is None else check_count("cv", cv, 2), problem.data
    codes = data.rows.groups
    if groups is not None:
        codes = np.unique(np.asarray(groups)[data.positions], return_inverse=True)[1]
    codes = np.arange(data.rows.length) if codes is None else codes
    if codes.max() < count - 1:
        raise ValueError(
            f"`cv` asks for {count} folds, of only {codes.max() + 1} rows, clusters "
            "or periods. Use fewer."
        )
    for held in np.array_split(np.arange(codes.max() + 1), count):
        test = np.isin(codes, held)
        yield np.sort(data.positions[~test]), np.sort(data.positions[test])


class _SimulatedOnce(HeldOut):
    """Held-out rows that are simulated at one fit alone, and moved along its slopes."""

    def __init__(
        self, fit: Fit, data: Linearised, test: Problem, fresh: Samples
    ) -> None:
        super().__init__(model := test.full, test.settings.covariance)
        self.origin, self.fresh = data.params, fresh
        self.G = model.raw_moments(data.params)
        if isinstance(model, AdditivelySeparable):
            J = data.problem.full.basis.to_raw @ data.D
        else:
            J = model.basis.to_raw @ row_jacobians(fit, model)
        self.J = J @ np.linalg.pinv(data.tangent)

    def values(self, params: Array, B: Array) -> Array:
        return (self.G + self.J @ (params - self.origin)) @ B

    def slopes(self, params: Array, b: Array, direction: Array) -> Array:
        return self.J @ direction @ b

    @cached_property
    def _S(self) -> Array:
        return super().long_run(self.origin)

    def long_run(self, params: Array) -> Array:
        return self._S

    def simulated(self, params: Array, n: int) -> Samples:
        return self.fresh


class Fold:
    """A simulated model is read at the fit's estimate alone, and moved along its D."""

    def __init__(
        self, fit: Fit, data: Linearised, train: Problem, test: Problem, fresh: Samples
    ) -> None:
        self.train, model, params = train, train.full, data.params
        self.constant: LongRunCovariance | None = None
        if isinstance(model, Simulated):
            D = model.basis.to_work @ data.problem.full.basis.to_raw @ data.D[0]
            self.test: HeldOut = _SimulatedOnce(fit, data, test, fresh)
            self.constant = self._long_run(params)
        else:
            g = model.mean_function()
            g.inspect(params, thorough=True)
            D = finite(g.jacobian(params)) @ data.tangent
            self.test = HeldOut(test.full, test.settings.covariance)
        cov = train.settings.weight_covariance
        S = long_run_at(train, params, cov, model=model).filled
        # A fold can lack a rare dummy, whose coefficient then stays where it is.
        A = D / positive(root_diagonal(S))[:, None]
        kept = independent_columns(A / positive(column_norms(A)), UNIDENTIFIED).kept
        stacks = (A[None] for A in (model.mean(params), D[:, kept], S))
        self.line = Linearised(train, params, data.tangent[:, kept], *stacks)

    def _long_run(self, params: Array) -> LongRunCovariance:
        train = self.train
        return long_run_at(train, params, train.settings.covariance, model=train.full)

    def _claim(self, H: Array, C: Array) -> Claim | None:
        """Return what a fit would claim, unless the model is undefined there."""
        line, space, model = self.line, self.train.space, self.train.full
        mean, n, to_work = line.means[0], model.rows.n, model.basis.to_work
        free = line.params - line.tangent @ H @ mean
        params = brought_in(space, line.params, free)
        at = line.params if self.constant else params
        if not np.isfinite(model.mean(at)).all():
            return None
        long_run, influence = self.constant or self._long_run(at), -line.tangent @ H
        overidentified = np.count_nonzero(C.any(axis=1)) > len(H)
        misfit = C.T @ C @ (mean - line.D[0] @ H @ mean) * overidentified
        outside = np.zeros_like(long_run.S) + long_run.calibrated
        variances = sandwich(influence, long_run.filled).diagonal() / n
        return Claim(
            params,
            n,
            np.where(variances < 0, np.nan, variances),
            sandwich(influence, outside).diagonal() / n,
            sandwich(influence, model.plain_covariance(at)),
            influence @ to_work,
            misfit @ to_work,
            bool((params != free).any()),
        )

    def score(self, positions: list[int], columns: list[int]) -> float:
        """Score some parameters; NaN if these moments give no estimate."""
        found = self.line.sensitivity(positions)
        claim = found and self._claim(found[0][0], found[1][0])
        if claim is None:
            return np.nan
        with np.errstate(all="ignore"):
            held = self.test.values(claim.params, claim.influence.T)
        return (
            self.test.precision(claim, columns) if np.isfinite(held).all() else np.nan
        )
