"""The options of a search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
# In standard errors: what tol="auto" stands for, up to and from LARGE free parameters.
FINE_TOL, LARGE_TOL, LARGE = 1e-4, 0.1, 10
# From this tolerance on, a search takes no further Jacobian to find its last digits.
LOOSE_TOL = 0.01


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
    # Whether `tol` gives way to LARGE_TOL in a large problem.
    auto_tol: bool = False

    @property
    def loose(self) -> bool:
        return self.tol >= LOOSE_TOL

    def for_size(self, n_free: int, n_outputs: int) -> "OptimizerOptions":
        """Settle tol="auto". An exact root takes few steps more, so it is found."""
        large = self.auto_tol and LARGE <= n_free < n_outputs
        return replace(self, tol=LARGE_TOL) if large else self
