"""One linear equation with its exogenous regressors partialled out."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._core.linear import LinearModel
from skgmm._core.problem import Problem
from skgmm._core.weighting import WeightingLoop
from skgmm._linalg import Array, independent_columns, left_inverse, whiten
from skgmm._rows import MomentRows


class ReducedForm:
    """`Y` holds y and the endogenous regressors, and `z` the excluded instruments.

    `E` is what z leaves of Y. Rows carry the root of any sampling weights.
    `tuned` is the estimator's covariance at 2SLS, whose bandwidth is kept.
    """

    def __init__(self, problem: Problem, equation: int = 0) -> None:
        model = problem.model
        assert isinstance(model, LinearModel)
        design, self.rows = model.design, model.rows
        columns, block = (
            model.instruments.lists[equation],
            model.instruments.blocks[equation],
        )
        own = np.flatnonzero(model.owner == equation)
        exogenous = [c for c in model.columns[own] if c in columns]
        self.endogenous = [j for j in own if model.columns[j] not in columns]
        self.names = [model.param_names[j] for j in self.endogenous]
        R, whole = design.factor, design.block(slice(0, self.rows.length)).T
        exogenous = [exogenous[i] for i in self._independent(design, exogenous)]
        excluded = [
            columns[i] for i in block.kept if columns[i] not in model.columns[own]
        ]
        if self.rows.scale is not None:
            whole = whole * np.sqrt(self.rows.scale)[:, None]

        def partial(chosen: list[Any]) -> Array:
            return whole[:, chosen] - whole[:, exogenous] @ (
                left_inverse(R[:, exogenous]) @ R[:, chosen]
            )

        self.z = partial(excluded)
        self.Y = partial([model.targets[equation], *model.columns[self.endogenous]])
        self.n, self.n_instruments = self.rows.n, len(block.kept)
        self.zz, self.M = self.cross(self.z, self.z), self.cross(self.z, self.Y)
        self.z_whitener = whiten(self.zz).matrix
        self.E = self.Y - self.z @ (self.z_whitener.T @ (self.z_whitener @ self.M))
        self.rule = problem.settings.rule
        first = replace(problem.settings, weighting="one-step", initial_weight="auto")
        params = WeightingLoop(replace(problem, settings=first)).run().params
        self.tuned = model.spread(params, self.rule)
        self.rule = self.rule.frozen(self.tuned)
        self.degrees = self.rule.degrees(self.rows, self.tuned)

    @staticmethod
    def _independent(design: Any, columns: list[int]) -> list[int]:
        return independent_columns(
            design.factor[:, columns], design.tolerance, design.norms[columns]
        ).kept

    def cross(self, A: Array, B: Array) -> Array:
        return self.rows.counted(A).T @ B / self.n

    def covariance(self, z: Array, E: Array) -> Array:
        """Return the S of the moments z times each column of E in turn."""
        if self.rule.homoskedastic:
            return np.kron(self.cross(E, E), self.cross(z, z))
        rule = self.rule if E.shape[1] == 1 else self.rule.for_pairs()
        G = (E[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        return rule.apply(MomentRows.of(G), self.rows).S
