"""The values that a costly function has given, and derivatives made from them."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skgmm._utils.linalg import Array, positive

# In a fit of slopes, points nearer than this share of the radius weigh no more.
NEAREST = 0.4


class BudgetSpent(Exception):
    """A function may be evaluated at no further point. It ends `within_budget`."""


_LIMITED = ContextVar("limited", default=False)


class within_budget:
    """A block that is abandoned at the first evaluation beyond the budget.

    A budget binds nowhere else, so code that cannot do without a value always gets it.
    """

    spent = False

    def __enter__(self) -> "within_budget":
        self._token = _LIMITED.set(True)
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> bool:
        _LIMITED.reset(self._token)
        self.spent = isinstance(error, BudgetSpent)
        return self.spent


def refuse_evaluation() -> None:
    """Abandon the innermost block that is `within_budget`, if there is one."""
    if _LIMITED.get():
        raise BudgetSpent


class EvaluationBudget(Protocol):
    """Whatever pays for evaluations."""

    def prepare(self, points: list[Array]) -> None:
        """Get the values at these points ready, all at once if that is faster."""

    def count(self, points: Iterable[Array]) -> None:
        """Record points that another process has evaluated."""


class Evaluations:
    """A function that keeps every value. With a budget, each one is costly."""

    def __init__(
        self, func: Callable[[Array], Array], evaluation_budget: EvaluationBudget | None
    ) -> None:
        self.func, self.evaluation_budget = func, evaluation_budget
        self.values: dict[bytes, Array] = {}

    def __call__(self, params: Array) -> Array:
        if params.dtype.kind == "c":
            return self.func(params)
        if (key := params.tobytes()) not in self.values:
            self.values[key] = self.func(params)
        return self.values[key]

    def many(self, points: list[Array]) -> Array:
        """Return the values at several points, as rows."""
        if self.evaluation_budget is not None:
            self.evaluation_budget.prepare(
                [p for p in points if p.tobytes() not in self.values]
            )
        return np.array([self(point) for point in points])

    def merge(self, values: dict[bytes, Array]) -> None:
        self.values |= values
        if self.evaluation_budget is not None:
            self.evaluation_budget.count(map(np.frombuffer, values))

    def defined(self) -> tuple[Array, Array]:
        """Return the points with finite values, and those values, as rows."""
        points = np.array([np.frombuffer(key) for key in self.values])
        values = np.array(list(self.values.values()))
        kept = (np.abs(values) < 1e150).all(axis=1)
        return points[kept], values[kept]


def slope_weights(offsets: Array, count: int) -> tuple[Array, Array, Array]:
    """Fit a linear model through a centre, to the `count` points nearest to it.

    `offsets` are in units of the radius of interest. A point's error grows with its
    squared distance, so that is what it is divided by. Return the points used, their
    weighted offsets, and A such that the slopes are (their changes)' A.
    """
    squares = np.square(offsets).sum(axis=1)
    used = np.argsort(squares, kind="stable")[: count + 1]
    used = used[squares[used] > 0]
    weights = 1 / (NEAREST**2 + squares[used])
    design = offsets[used] * weights[:, None]
    return used, design, weights[:, None] * np.linalg.pinv(design, rcond=1e-10).T


@dataclass(frozen=True)
class InterpolationSet:
    """A Jacobian at `centre`, as the sum over `points` of value times `weights`.

    Moving a parameter from the centre by its entry of `steps` gives one of the points.
    The Jacobian serves wherever `ruler` measures at most one from the centre. `chords`
    are the ends and middles of long steps nearby, which show the function's bend.
    """

    centre: Array
    points: list[Array]
    weights: Array
    steps: Array
    ruler: Array
    chords: tuple[tuple[Array, Array, Array], ...] = ()
    # Whether the points were not chosen for this Jacobian.
    makeshift: bool = False

    @classmethod
    def between(
        cls, centre: Array, pairs: list[tuple[Array, Array]], steps: Array, ruler: Array
    ) -> "InterpolationSet":
        """Fit the Jacobian to the differences within pairs of points."""
        unit = positive(np.abs(steps))
        moves = np.array([(a - b) / unit for a, b in pairs]).reshape(-1, len(centre))
        A = np.linalg.pinv(moves, rcond=1e-10).T / unit
        points = [a for a, _ in pairs] + [b for _, b in pairs]
        return cls(centre, points, np.vstack([A, -A]), steps, ruler)

    @classmethod
    def among(cls, centre: Array, points: Array) -> "InterpolationSet":
        """Fit the Jacobian to whichever points there are."""
        unit = positive(np.ptp(points, axis=0))
        distances = np.sort(np.linalg.norm((points - centre) / unit, axis=1))
        unit = unit * (distances[min(2 * len(centre), len(distances) - 1)] or 1.0)
        used, _, A = slope_weights((points - centre) / unit, 4 * len(centre))
        weights = np.vstack([A, -A.sum(axis=0)]) / unit
        steps, anywhere = unit * A.any(axis=0), np.zeros((1, len(centre)))
        return cls(centre, [*points[used], centre], weights, steps, anywhere, (), True)

    def serves(self, params: Array) -> bool:
        return bool(np.linalg.norm(self.ruler @ (params - self.centre)) <= 1)

    def jacobian(self, func: Callable[[Array], Array]) -> Array:
        here = func(self.centre)
        changes = np.array([func(point) - here for point in self.points])
        return changes.reshape(-1, len(here)).T @ self.weights
