"""The first-stage F of each linear equation."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.problem import Problem
from skgmm._gmm.steps import take_steps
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

    `moments()` gives those, whitened, times the standardised first-stage residual of
    the weakest combination of the endogenous regressors.
    """

    f: float
    n_instruments: int
    moments: Callable[[], MomentMatrix]


@runtime_checkable
class FirstStages(Protocol, metaclass=ByClass):
    """The model's equations may have endogenous regressors."""

    def equation_names(self) -> list[str]:
        """Return the equations' names; a single one has none."""

    def endogenous(self, equation: int) -> list[int]:
        """Return the parameters of an equation's endogenous regressors."""

    def strength(self, equation: int) -> Strength | None:
        """Return how strong an equation's first stage is, if it has one."""


class FirstStageF(NamedTuple):
    """Some endogenous regressors, their excluded instruments, and those's strength."""

    names: str
    n_instruments: int
    f: float
    effective_f: float | None


def two_stage_long_run(problem: Problem) -> LongRunCovariance:
    """Return S at 2SLS, whose bandwidth all first-stage statistics take."""
    first = take_steps(problem.using(weighting="one-step", initial_weight="auto"))
    return problem.model.long_run(first.params, problem.settings.covariance)


def _effective_f(at: PointEstimate, strength: Strength) -> float:
    """Return Montiel Olea and Pflueger's (2013) F, in the weakest direction."""
    rows, tuned = at.problem.model.rows, at.long_run
    tuned = two_stage_long_run(at.problem) if tuned.tuning else tuned
    cov = at.problem.settings.covariance.frozen(tuned)
    noise = np.trace(cov.for_pairs().apply(strength.moments(), rows).S)
    if rows.clusters:
        count = min(rows.cluster_counts)
        noise *= (rows.n - 1) / rows.n * count / max(count - 1, 1)
    return float(strength.f * strength.n_instruments / noise) if noise > 0 else np.inf


def crowded_f(count: int) -> float:
    """Return the F at which 2SLS is off by a standard error times the endogeneity."""
    return (count - 1) ** 2 / count if count >= MANY_INSTRUMENTS else 0


def first_stages(at: PointEstimate) -> list[FirstStageF]:
    model, found = at.problem.model, list[FirstStageF]()
    if not isinstance(model, FirstStages) or at.problem.space.restriction is not None:
        return found
    for equation in range(len(model.equation_names())):
        if (strength := model.strength(equation)) is None:
            continue
        f, count, _ = strength
        columns = model.endogenous(equation)
        # The effective F takes a pass over the data, so only where it could be low.
        doubtful = f < 2 * max(WEAK_F, crowded_f(count)) * _design_effect(at, columns)
        robust = doubtful and not at.problem.settings.covariance.homoskedastic
        names = listing(at.problem.space.names[j] for j in columns)
        effective = _effective_f(at, strength) if robust else None
        found.append(FirstStageF(names, count, f, effective))
    return found


def _design_effect(at: PointEstimate, columns: list[int]) -> float:
    """Return how many times the variance exceeds the homoskedastic one, at least 1."""
    H = at.sensitivity.H.take(columns, axis=0)
    own, usual = (
        np.vecdot(H.dot(S), H).tolist()
        for S in (at.long_run.S, at.history.g.noise(at.params))
    )
    return max(1.0, *(a / (b if b > 0 else 1) for a, b in zip(own, usual, strict=True)))
