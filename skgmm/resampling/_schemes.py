"""How one bootstrap replication is drawn and fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._core.design import Design
from skgmm._core.engine import estimate
from skgmm._core.instruments import ColumnInstruments
from skgmm._core.linear import Equation, LinearModel
from skgmm._core.problem import Problem
from skgmm._core.resample import Resampler
from skgmm._estimators.pipelines import transform
from skgmm._input.sample import Sample
from skgmm._input.table import take_rows
from skgmm._linalg import Array, left_inverse, root_diagonal
from skgmm._options import Notes
from skgmm._results.fitted import j_state
from skgmm._results.postestimation import j_statistic
from skgmm.resampling._fits import unconverged
from skgmm.resampling._runner import attempt

# With fewer clusters, signs alone give too few distinct resamples.
FEW_CLUSTERS = 12
SIX_POINTS = np.sqrt([0.5, 1.0, 1.5]).repeat(2) * np.tile([1, -1], 3)


def record(problem: Problem, usable: Array) -> Any:
    """Fit, and return the estimates, their standard errors and J as one list."""
    result = estimate(problem)
    errors = root_diagonal(result.covariance)
    if not result.path.converged:
        return unconverged(problem)
    if len(errors) != len(usable) or not np.isfinite(errors[usable]).all():
        return "A parameter is not identified in the resample."
    j = j_statistic(j_state(result), problem.model.rows.n, "auto")[0]
    return [*result.params.tolist(), *errors.tolist(), j]


class Scheme:
    def one(self, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def __call__(self, generators: list[np.random.Generator]) -> list[Any]:
        return [attempt(self.one, rng) for rng in generators]


@dataclass
class Stages:
    """A pipeline's transformers, and the user's row behind each row of the sample."""

    stages: list[Any]
    X: Any
    y: Any
    source: Array

    def refitted(self, index: Array) -> Any:
        """Fit the transformers to a resample, and apply them to all of X."""
        drawn, everything = (take_rows(self.X, self.source[index]), self.X)
        y = take_rows(self.y, self.source[index])
        for stage in map(clone, self.stages):
            drawn, everything = (
                stage.fit_transform(drawn, y),
                transform(stage, everything),
            )
        return everything


@dataclass
class Resampled(Scheme):
    """Draws rows of X, or with `of_moments` rows of the moment matrix.

    `offset` is the mean of the moments in the population that is resampled.
    """

    fitted: Any
    sample: Sample
    resampler: Resampler
    offset: Array
    stages: Stages | None
    of_moments: bool
    fresh_shocks: bool

    def _problem(self, sample: Sample, seed: int) -> Problem:
        fitted = self.fitted
        job = fitted._job(seed, learnt=fitted, start=fitted.params_)
        solver = replace(job.settings.solver, n_starts=1)
        if solver.optimizer == "differential-evolution":
            solver = replace(solver, optimizer="auto")
        job.settings = replace(job.settings, solver=solver)
        problem = fitted._problem(sample, job)
        if problem.space.names != fitted.param_names_:
            raise ValueError("The refitted pipeline gives other columns.")
        return problem

    def one(self, rng: np.random.Generator) -> Any:
        fitted, sample, offset = self.fitted, self.sample, self.offset
        index, rows = self.resampler.draw(rng)
        seed = getattr(fitted, "_seed_", 0)
        if self.stages is not None:
            X = self.stages.refitted(
                index + sample.rows.length - self.resampler.rows.length
            )
            sample = fitted._sample(
                X, self.stages.y, None, fitted._job(seed), labels_only=True
            )
            sample = sample.take(self.stages.source, self.sample.rows)
            if np.any(offset):
                # The population's moments change with the transformers.
                whole = self._problem(sample, seed)
                means = whole.full.basis.to_raw @ whole.full.mean(
                    estimate(whole).params
                )
                offset = offset + means - fitted.moment_means_
        sample = (
            replace(sample, resampled=(index, rows))
            if self.of_moments
            else sample.take(index, rows)
        )
        problem = self._problem(
            sample, int(rng.integers(2**62)) if self.fresh_shocks else seed
        )
        problem.model.recentre(offset)
        return record(problem, np.isfinite(fitted.std_errors_))


class Wild(Scheme):
    """Flips each row's or cluster's structural and first-stage residuals together."""

    def __init__(self, problem: Problem, fitted: Any, groups: Array | None) -> None:
        model = problem.model
        assert isinstance(model, LinearModel)
        self.problem, self.model, self.params = problem, model, fitted.params_
        self.usable = np.isfinite(fitted.std_errors_)
        self.groups = np.arange(model.rows.length) if groups is None else groups
        design, self.U = model.design, model.residuals(self.params)
        self.whole = design.block(slice(0, model.rows.length)) + design.shift[:, None]
        self.first_stage = {}
        for j, (a, column) in enumerate(zip(model.owner, model.columns, strict=True)):
            listed = model.instruments.lists[a]
            if column not in listed:
                kept = [listed[i] for i in model.instruments.blocks[a].kept]
                slopes = (
                    left_inverse(design.raw_factor[:, kept])
                    @ design.raw_factor[:, column]
                )
                self.first_stage[j] = self.whole[column] - slopes @ self.whole[kept]

    def one(self, rng: np.random.Generator) -> Any:
        model, count = self.model, int(self.groups.max()) + 1
        flips = rng.choice(SIX_POINTS if count < FEW_CLUSTERS else [-1.0, 1.0], count)[
            self.groups
        ]
        place = {
            c: i
            for i, c in enumerate(
                dict.fromkeys([0, *(c for z in model.instruments.lists for c in z)])
            )
        }
        columns, equations = [self.whole[c] for c in place][1:], []
        for a in range(model.n_residuals):
            y, regressors = flips * self.U[:, a], []
            for j in np.flatnonzero(model.owner == a).tolist():
                x = self.whole[model.columns[j]]
                if j in self.first_stage:
                    x = x + (flips - 1) * self.first_stage[j]
                    columns.append(x)
                regressors.append(
                    len(columns) if j in self.first_stage else place[model.columns[j]]
                )
                y = y + self.params[j] * x
            columns.append(y)
            equations.append(Equation(len(columns), [], regressors, []))
        design = Design(columns, model.rows, model.design.shifted)
        lists = [[place[c] for c in listed] for listed in model.instruments.lists]
        basis = model.basis
        instruments = ColumnInstruments(
            design, lists, basis.names, basis.positions, basis.n_all
        )
        drawn = LinearModel(instruments, equations, model.param_names)
        return record(
            replace(self.problem, full=drawn, model=drawn, notes=Notes()), self.usable
        )
