"""Subclasses with a `fit` or a `make_problem` of their own, which tools must follow.

Those methods take data alone. So what a tool has to say reaches their parent's through
a copy of the estimator, which is made here and nowhere else.
"""

from typing import Any

from skgmm._gmm.problem import Problem
from skgmm.base._spec import Reuse


def _reusing(estimator: Any, reuse: Reuse) -> Any:
    twin = estimator._copy()

    def problem(
        X: Any, y: Any, sample_weight: Any, own: Reuse | None = None
    ) -> Problem:
        return type(twin)._problem(twin, X, y, sample_weight, own or reuse)

    twin._problem = problem
    return twin


def own_problem(estimator: Any, reuse: Reuse, *data: Any) -> Problem:
    """Return what the subclass's `make_problem` makes."""
    return _reusing(estimator, reuse).make_problem(*data)


def own_fit(
    estimator: Any, reuse: Reuse, X: Any, y: Any, sample_weight: Any
) -> tuple[Any, Problem]:
    """Return a copy that the subclass's `fit` has fitted, and the problem it solved."""
    twin, problems = _reusing(estimator, reuse), []

    def solve(problem: Problem) -> Any:
        problems.append(problem)
        return type(twin)._solve(twin, problem)

    twin._solve = solve
    # A subclass's `fit` need not take weights.
    twin.fit(
        X, y, **({} if sample_weight is None else {"sample_weight": sample_weight})
    )
    del twin._problem, twin._solve
    if not problems:
        raise TypeError(
            f"{type(estimator).__name__}.fit must call its parent's fit on itself, so "
            "that tools can find the problem that it solves."
        )
    return twin, problems[-1]
