"""The options of a search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

LEAST_SQUARES = ["trf", "dogbox", "lm"]
WITH_GRADIENT = ["l-bfgs-b", "bfgs", "cg", "newton-cg", "tnc", "slsqp", "trust-constr"]
WITHOUT_GRADIENT = ["nelder-mead", "powell", "cobyla", "cobyqa"]
WITHOUT_BOUNDS = ["lm", "bfgs", "cg", "newton-cg"]
OPTIMIZERS = [
    "auto",
    "derivative-free",
    "differential-evolution",
    *LEAST_SQUARES,
    *WITH_GRADIENT,
    *WITHOUT_GRADIENT,
]


@dataclass(frozen=True)
class OptimizerOptions:
    """The options of a search, checked."""

    max_iter: int
    tol: float
    optimizer: str | Callable[..., Any] = "auto"
    n_starts: int = 1
    n_jobs: int | None = None
    seed: int = 0
    verbose: bool = False
    # Whether "auto" should spare evaluations, and how many a fit may make.
    derivative_free: bool = False
    budget: int | None = None
