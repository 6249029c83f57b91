"""What the optimisers see of a problem: a noisy vector function and its Jacobian."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from skgmm._optimize.derivatives import CalibratedDerivatives, Differentiable
from skgmm._optimize.evaluations import Evaluations, InterpolationSet
from skgmm._optimize.saturation import Plateau
from skgmm._optimize.space import ParameterSpace
from skgmm._utils.linalg import (
    Array,
    Independence,
    column_norms,
    independent_columns,
    positive,
    root_diagonal,
)

Accuracy = Literal["fast", "precise"]
# What is left of a sum is rounding error below this share of its terms.
ROUNDING = 1e-13
# An output whose noise is below this share of its terms has been solved for exactly.
NOISELESS = 1e-7


class Cached:
    """A function of the parameters that keeps its latest results, in `budget` bytes."""

    def __init__(self, func: Callable[[Array], Array], budget: int = 2**25) -> None:
        self.func, self.budget = func, budget
        self._results = OrderedDict[bytes, Array]()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_results": OrderedDict()}

    def __call__(self, params: Array) -> Array:
        if params.dtype.kind == "c":
            return self.func(params)
        result = self._results.pop(params.tobytes(), None)
        if result is None:
            result = self.func(params)
        self.remember(params, result)
        return result

    def remember(self, params: Array, result: Array) -> None:
        self._results[params.tobytes()] = result
        if len(self._results) > min(max(2, self.budget // max(result.nbytes, 1)), 512):
            with suppress(KeyError):  # other threads may have emptied it
                self._results.popitem(last=False)


class VectorFunction(Differentiable):
    """A mean of `n` noisy terms, with `width` outputs, to be brought near zero.

    `noise(params)` is roughly the covariance of one term. It sets scales and
    tolerances, never results. In a `nonsmooth` function some outputs jump.
    """

    n: int
    width: int
    noise: Callable[[Array], Array]
    linear = False
    # So many terms can make the mean jump.
    n_jumps = 1.0
    # The values of a function whose evaluations are paid for.
    costly: Evaluations | None = None
    # Whether small steps failed only at a start, where the cause may not be jumps.
    provisional = False
    # The latest Jacobian of a derivative-free search.
    interpolation: InterpolationSet | None = None
    # Where wide steps are needed only for parameters whose effect has died out.
    plateau: Plateau | None = None
    _calibrated: CalibratedDerivatives | None = None

    def __call__(self, params: Array) -> Array:
        raise NotImplementedError

    def size(self, params: Array) -> Array:
        """Return each output's standard deviation across terms."""
        return positive(root_diagonal(self.noise(params)))

    def jacobian(self, params: Array, accuracy: Accuracy = "precise") -> Array:
        """Return the derivative. Columns of fixed parameters may be zero."""
        raise NotImplementedError

    def served(self, params: Array) -> InterpolationSet | None:
        """Return the points of a derivative-free search, if they serve here."""
        found = self.interpolation
        return found if found is not None and found.serves(params) else None

    def full_jacobian(self, params: Array, known: dict[int, Array]) -> Array:
        """Return the derivative to report, with the `known` columns."""
        return self.jacobian(params)

    def calibrated_jacobian(
        self,
        mean: Callable[[Array], Array],
        params: Array,
        space: ParameterSpace,
        errors: Array,
        wide: bool = False,
    ) -> Array:
        """Differentiate in the fixed parameters that have standard `errors`.

        `mean` is this function, called so that no search learns of these points.
        `wide` asks for steps that are safe before its smoothness is known.
        """
        found = self._calibrated
        if found is None or found.func != mean:
            found = self._calibrated = CalibratedDerivatives(
                mean, self.size, space, self.n, self.n_jumps, self.costly
            )
        found.mixed |= self.mixed
        found.differences.digits = self.digits
        test = not (wide or self.linear or self._wholly_stepped)
        D = found.jacobian(params, errors, wide or self.nonsmooth, test)
        return np.broadcast_to(D, (self.width, len(params)))

    @property
    def mixed(self) -> bool:
        """Whether the Jacobian has smooth entries beside those that span jumps."""
        return False

    @property
    def _wholly_stepped(self) -> bool:
        """Whether to look for no smooth entries, since that would cost evaluations."""
        return self.nonsmooth and self.costly is not None and not self.mixed

    def jumps(self, params: Array) -> Array:
        """Return which entries of the Jacobian span jumps, outputs by parameters."""
        return np.zeros((self.width, len(params)), dtype=bool)

    def independent(self, params: Array, D: Array, N: Array, C: Array) -> Independence:
        """Find the columns of D N that are independent, given what C weighs."""
        raise NotImplementedError

    def _scaled(self, size: Array, DN: Array, C: Array) -> Array:
        """Return a Jacobian with rows of unit noise, in the directions that C keeps."""
        if len(C) == self.width:
            return DN / size[:, None]
        return C @ DN / positive(column_norms((C * size).T))[:, None]

    def reach(self) -> Array | None:
        """Return how far each parameter can move before the function bends much."""
        return None

    def wide_steps(self) -> Array:
        """Return the wide steps: zero where a parameter changes nothing."""
        raise NotImplementedError

    def inspect(self, params: Array, thorough: bool) -> None:
        """Find out whether the function is nonsmooth around `params`."""

    def inspect_end(self, params: Array, start: Array) -> None:
        """Find out whether the search from `start` has ended on a plateau."""

    def wrong_columns(self, params: Array) -> list[int]:
        """Return the parameters in which a given derivative is wrong."""
        return []

    def afresh(self) -> Self:
        """Return the function without what earlier searches learnt of it."""
        return self

    def assuming(
        self, nonsmooth: bool, interpolation: InterpolationSet | None = None
    ) -> Self:
        """Return the function, with what another search found out about it."""
        same = nonsmooth == self.nonsmooth and interpolation is self.interpolation
        if same and not self.provisional:
            return self
        twin = copy.copy(self)
        twin.nonsmooth, twin.interpolation = nonsmooth, interpolation
        twin.provisional = False
        return twin


@dataclass
class LinearFunction(VectorFunction):
    """`level + D @ params - target`.

    Rounding in D's columns is `tolerance` times their `norms`, and `units` is a
    natural step in each parameter. `full_rank` saves the test of D's rank.
    """

    level: Array
    D: Array
    target: Array | None
    n: int
    noise: Callable[[Array], Array]
    sizes: Array
    norms: Array
    units: Array
    tolerance: float
    full_rank: bool
    linear = True

    def __post_init__(self) -> None:
        self.width = len(self.level)

    def __call__(self, params: Array) -> Array:
        value = self.level + self.D.dot(params)
        return value if self.target is None else value - self.target

    def size(self, params: Array) -> Array:
        return self.sizes

    def jacobian(self, params: Array, accuracy: Accuracy = "precise") -> Array:
        return self.D

    def steps(self, params: Array) -> Array:
        return self.units

    def independent(self, params: Array, D: Array, N: Array, C: Array) -> Independence:
        if self.full_rank and len(C) == self.width:
            return Independence(list(range(N.shape[1])), {})
        A = self._scaled(self.sizes, D @ N, C)
        return independent_columns(A, self.tolerance, self.norms @ np.abs(N))
