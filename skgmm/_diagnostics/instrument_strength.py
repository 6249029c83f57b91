"""The first-stage F of each linear equation."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.problem import Problem
from skgmm._gmm.steps import take_steps
from skgmm._utils.linalg import FULL_RANK_INFLATION, NO_VARIANCE, Array, stable_cholesky
from skgmm._utils.protocol import ByClass
from skgmm._utils.validation import listing
from skgmm.covariance._base import LongRunCovariance

# Instruments are weak below the usual F. They are very weak below half of it, or a
# robust F of a quarter.
WEAK_F = 10
# With fewer instruments than this, their number is not the trouble.
MANY_INSTRUMENTS = 10


class Strength(NamedTuple):
    """Cragg and Donald's F, and the number of excluded instruments.

    `moments(B)` gives those, whitened and times B, times the standardised first-stage
    residual of the weakest combination of the endogenous regressors. `directions` has
    the instruments' combination that explains it, then those that explain no regressor.
    `df` is the residuals'.
    """

    f: float
    n_instruments: int
    moments: Callable[[Array], MomentMatrix]
    directions: Array
    df: int


@runtime_checkable
class FirstStages(Protocol, metaclass=ByClass):
    """The model's equations may have endogenous regressors."""

    def equation_names(self) -> list[str]:
        """Return the equations' names; a single one has none."""

    def endogenous(self, equation: int) -> list[int]:
        """Return the parameters of an equation's endogenous regressors."""

    def strength(self, equation: int, tangent: Array | None) -> Strength | None:
        """Return how strong an equation's first stage is, if it has one.

        Under restrictions, the parameters move only along the columns of `tangent`.
        """


class FirstStageF(NamedTuple):
    """Some endogenous regressors, their excluded instruments, and those's strength.

    `robust()` gives Kleibergen and Paap's F, at the cost of a pass over the data.
    """

    names: str
    n_instruments: int
    f: float
    effective_f: float | None
    robust: Callable[[], float | None]


def two_stage_long_run(problem: Problem) -> LongRunCovariance:
    """Return S at 2SLS, whose bandwidth all first-stage statistics take."""
    first = take_steps(problem.using(weighting="one-step", initial_weight="auto"))
    return problem.model.long_run(first.params, problem.settings.covariance)


def wald_factor(cov: CovarianceEstimator, rows: Rows, df: int) -> float:
    """Return the small-sample factor of a first stage with `df` residual degrees."""
    if rows.clusters:
        count = min(rows.cluster_counts)
        return df / (rows.n - 1) * max(count - 1, 1) / count
    return 1.0 if cov.by_design else df / rows.n


class _Robust:
    """A first stage under the fit's covariance, in its weakest direction."""

    def __init__(self, at: PointEstimate, strength: Strength) -> None:
        self.at, self.strength = at, strength
        self.cov, self.rows = at.problem.settings.covariance, at.problem.model.rows

    def _tuned(self) -> LongRunCovariance:
        at, (first, *later) = self.at, self.at.history.steps
        if not at.long_run.tuning:
            return at.long_run
        # Most fits have S at 2SLS already.
        known = later[0].weight.long_run if later else at.long_run
        same = at.problem.settings.weight_covariance is self.cov
        if known is not None and same and first.weight.kind == "instruments":
            return known
        return two_stage_long_run(at.problem)

    def _long_run(self, B: Array) -> Array:
        cov = self.cov.frozen(self._tuned()).for_pairs()
        return cov.apply(self.strength.moments(B), self.rows).S

    def _f(self, quadratic: float) -> float:
        """Scale Cragg and Donald's F, for which the form is one."""
        df, rows = self.strength.df, self.rows
        scale = wald_factor(self.cov, rows, df) * rows.n / df
        return float(self.strength.f * quadratic * scale)

    def effective_f(self) -> float:
        """Return Montiel Olea and Pflueger's (2013) F."""
        count = self.strength.n_instruments
        noise = self._long_run(np.eye(count)).trace()
        return self._f(count / noise) if noise > 0 else np.inf

    def wald_f(self) -> float | None:
        """Return Kleibergen and Paap's (2006) F, unless S is singular or unsuited."""
        # Other covariances may be made for the width of the model's own moments.
        if not self.cov.equivariant or self.cov.overridden:
            return None
        f, count, _, directions, df = self.strength
        if f * count * NO_VARIANCE >= df:
            return np.inf  # the first stage is exact
        S = self._long_run(directions)
        factors = stable_cholesky(S, FULL_RANK_INFLATION)
        if factors is None or min(S.diagonal().tolist()) <= NO_VARIANCE:
            return None
        return self._f(np.vdot(factors[1][0], factors[1][0]))


def crowded_f(count: int) -> float:
    """Return the F at which 2SLS is off by a standard error times the endogeneity."""
    return (count - 1) ** 2 / count if count >= MANY_INSTRUMENTS else 0


def first_stages(at: PointEstimate) -> list[FirstStageF]:
    model, found = at.problem.model, list[FirstStageF]()
    if not isinstance(model, FirstStages):
        return found
    tangent = None if at.problem.space.restriction is None else at.sensitivity.tangent
    for equation in range(len(model.equation_names())):
        if (strength := model.strength(equation, tangent)) is None:
            continue
        f, count, measured = strength.f, strength.n_instruments, _Robust(at, strength)
        columns = model.endogenous(equation)
        columns = [j for j in columns if tangent is None or tangent[j].any()]
        # The effective F takes a pass over the data, so only where it could be low.
        doubtful = f < 2 * max(WEAK_F, crowded_f(count)) * _design_effect(at, columns)
        robust = doubtful and not at.problem.settings.covariance.homoskedastic
        names = listing(at.problem.space.names[j] for j in columns)
        effective = measured.effective_f() if robust else None
        found.append(FirstStageF(names, count, f, effective, measured.wald_f))
    return found


def _design_effect(at: PointEstimate, columns: list[int]) -> float:
    """Return how many times the variance exceeds the homoskedastic one, at least 1."""
    H = at.sensitivity.H.take(columns, axis=0)
    own = np.vecdot(H.dot(at.long_run.S), H).tolist()
    usual = np.vecdot(H.dot(at.history.g.noise(at.params)), H).tolist()
    return max(1.0, *(a / (b if b > 0 else 1) for a, b in zip(own, usual, strict=True)))
