"""The held-out score of any set of moments, without a fit in each fold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sklearn

from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Simulated
from skgmm._gmm.singular import long_run_at
from skgmm._results.attributes import score_basis
from skgmm._utils.linalg import Array, finite, whiten
from skgmm._utils.validation import check_count, is_integer
from skgmm.covariance._score import held_out_score
from skgmm.model_selection._linearised import Linearised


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


class Fold:
    """A simulated model is read at the fit's estimate alone, and moved along its D."""

    def __init__(self, data: Linearised, train: Problem, test: Problem) -> None:
        self.train, self.test, model = train, test.full, train.full
        self.simulated, params = isinstance(model, Simulated), data.params
        if self.simulated:
            self.slope = data.problem.full.basis.to_raw @ data.D[0]
            D = model.basis.to_work @ self.slope
            self.G, self.basis = self.test.raw_moments(params), self._basis(params)
        else:
            g = model.mean_function()
            g.inspect(params, thorough=True)
            D = finite(g.jacobian(params)) @ data.tangent
        S = long_run_at(
            train, params, train.settings.weight_covariance, model=model
        ).filled
        stacks = (A[None] for A in (model.mean(params), D, S))
        self.line = Linearised(train, params, data.tangent, *stacks)

    def _basis(self, params: Array) -> dict[str, Array]:
        scored = self.train.subset(self.train.scored)
        long_run = long_run_at(
            self.train, params, self.train.settings.covariance, model=scored
        )
        S = long_run.filled - long_run.calibrated
        return score_basis(scored, params, S, whiten(S).singular)

    def score(self, positions: list[int]) -> float:
        line, space = self.line, self.train.space
        params = np.clip(line.estimates(positions)[0], space.lower, space.upper)
        if np.isnan(params).any():
            return np.nan
        if self.simulated:
            step = np.linalg.lstsq(line.tangent, params - line.params)[0]
            G, basis = self.G + self.slope @ step, self.basis
        else:
            with np.errstate(all="ignore"):
                G = self.test.raw_moments(params)
            if not (
                np.isfinite(G).all() and np.isfinite(self.train.full.mean(params)).all()
            ):
                return np.nan
            basis = self._basis(params)
        return held_out_score(G[:, self.train.scored], self.test.rows, **basis)
