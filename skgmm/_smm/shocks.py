"""Random shocks for simulators: plain, antithetic or Sobol, and always repeatable."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from skgmm._callables.calling import as_numbers, read_only
from skgmm._data.dataset import Dataset
from skgmm._optimize.multistart import sobol_points
from skgmm._smm.simulation_options import LearntSimulation, SimulationOptions
from skgmm._utils.checkpoint import is_key_array
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import choose

# Independent streams of draws that one seed gives.
FIT, COVARIANCE, NOISE, PREDICT, REPLICAS = range(5)
# The digits of a Sobol point, and the fewest points that are worth spreading.
BITS, FEWEST_POINTS = 2**30, 16
DEFAULT_SIMULATIONS = 20


class _Steered(np.random.Generator):
    """A generator whose uniform and normal draws all come from `_unit`."""

    def _unit(self, size: Any) -> Any:
        raise NotImplementedError

    def _plain(self, size: Any) -> Any:
        return np.random.Generator.random(self, size) + 2.0**-55

    def random(self, size: Any = None) -> Any:  # type: ignore[override]
        return self._unit(size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast(low, high).shape if size is None else size
        return low + np.subtract(high, low) * self._unit(size)

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        return ndtri(np.minimum(self._unit(size), 1 - 2.0**-53))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast(loc, scale).shape if size is None else size
        return loc + scale * self.standard_normal(size)


class _Antithetic(_Steered):
    """Gives u in one draw of a pair, and 1 - u in the other."""

    def __init__(self, bits: Any, mirrored: bool) -> None:
        super().__init__(bits)
        self.mirrored = mirrored

    def _unit(self, size: Any) -> Any:
        return 1 - self._plain(size) if self.mirrored else self._plain(size)


class _Sobol(_Steered):
    """Spreads points over the rows of one draw, or over the draws of each row."""

    def __init__(self, bits: Any, place: tuple[int, int] | None) -> None:
        super().__init__(bits)
        self.place, self.used = place, 0

    def _unit(self, size: Any) -> Any:
        shape = tuple(np.atleast_1d(() if size is None else size).astype(int))
        if max(shape, default=0) < FEWEST_POINTS:
            return self._plain(size)
        axis = int(np.argmax(shape))
        length, width = shape[axis], int(np.prod(shape)) // shape[axis]
        seed = int(self.integers(2**62))
        if self.place is None:
            # In their own order Sobol points would look serially correlated.
            points = self.permutation(sobol_points(length, width, seed))
            digits = (points * BITS).astype(np.int64)
        else:
            index, count = self.place
            point = sobol_points(count, self.used + width, seed)[index, self.used :]
            self.used = (self.used + width) % 1024
            digits = (point * BITS).astype(np.int64) ^ self.integers(
                BITS, size=(length, width)
            )
        rest = shape[:axis] + shape[axis + 1 :]
        return np.moveaxis(((digits + 0.5) / BITS).reshape(length, *rest), 0, axis)


@dataclass(frozen=True)
class Shocks:
    """How to make the shocks of draw number `index` in a stream.

    `make(rng, n_rows)` returns them; None hands the generator itself on. With
    `per_row`, Sobol points spread over each row's `count` draws. `order` deals
    the rows of independent shocks out in an order that the data set.
    """

    make: Callable[[np.random.Generator, int], Any] | None
    n_rows: int
    count: int
    seed: int
    reduction: str | None = None
    per_row: bool = False
    order: Array | None = None

    @property
    def unit(self) -> int:
        """Return how many consecutive draws depend on each other."""
        if self.reduction == "antithetic":
            return 2
        return self.count if self.reduction == "sobol" and self.per_row else 1

    def generator(self, stream: int, index: int) -> np.random.Generator:
        """Return the generator of one draw, which depends on no other draw."""
        sequence = np.random.SeedSequence(
            self.seed, spawn_key=(stream, index // self.unit)
        )
        bits = np.random.PCG64(sequence)
        if self.reduction == "antithetic":
            return _Antithetic(bits, bool(index % 2))
        if self.reduction == "sobol":
            return _Sobol(
                bits, (index % self.count, self.count) if self.per_row else None
            )
        return np.random.Generator(bits)

    def draw(self, stream: int, index: int) -> Any:
        rng = self.generator(stream, index)
        if self.make is None:
            return rng
        shocks = self.make(rng, self.n_rows)
        return shocks if self.order is None else shocks[self.order]

    def is_steered(self) -> bool:
        """Tell whether any variance reduction changes the shocks, if that shows."""
        if self.reduction is None or self.make in (None, _normal, _uniform):
            return True
        plain = replace(self, reduction=None).draw(FIT, 0)
        own = self.draw(FIT, int(self.reduction == "antithetic"))
        return not (isinstance(own, np.ndarray) and np.array_equal(own, plain))


@dataclass(frozen=True)
class Draws:
    """Some draws of a stream. They are made when read, unless they are `held`."""

    shocks: Shocks | None
    stream: int
    indices: range
    held: Any = None

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Any]:
        if self.held is not None:
            return (read_only(entry) for entry in self.held)
        assert self.shocks is not None
        return (read_only(self.shocks.draw(self.stream, i)) for i in self.indices)

    def __getitem__(self, part: slice) -> "Draws":
        held = None if self.held is None else self.held[part]
        return Draws(self.shocks, self.stream, self.indices[part], held)

    @property
    def key(self) -> str:
        scheme = "given" if self.shocks is None else self.shocks.reduction
        return f"{scheme} {self.stream} {self.indices.start}-{self.indices.stop}"

    def plain(self) -> "Draws":
        """Return draws like these, without variance reduction."""
        if self.shocks is None:
            return self
        return Draws(replace(self.shocks, reduction=None), self.stream, self.indices)

    def stacked(self) -> Array:
        """Return the draws along the first axis of one array."""
        whole = isinstance(self.held, np.ndarray) or is_key_array(self.held)
        return read_only(self.held if whole else _stack(list(self)))

    def materialise(self) -> "Draws":
        """Make the draws once, for a fit that reads them many times."""
        if self.shocks is None or self.shocks.make is None:
            return self
        what = f"{len(self):,} simulations of {self.shocks.n_rows:,} rows"
        remedy = (
            'Lower `n_simulations` or `simulation_length`, or use shocks="rng", '
            "which stores nothing."
        )
        require_memory(float(len(self)) * self.shocks.n_rows, what, remedy)
        draws = iter(self)
        first = next(draws)
        if not isinstance(first, np.ndarray):
            return Draws(self.shocks, self.stream, self.indices, [first, *draws])
        require_memory(float(len(self)) * first.size, what, remedy)
        held = np.empty((len(self), *first.shape), first.dtype)
        held[0] = first
        for index, entry in enumerate(draws, 1):
            held[index] = entry
        return Draws(self.shocks, self.stream, self.indices, held)


def _normal(rng: np.random.Generator, n_rows: int) -> Array:
    return rng.standard_normal(n_rows)


def _uniform(rng: np.random.Generator, n_rows: int) -> Array:
    return rng.random(n_rows)


MAKERS: dict[str, Callable[..., Array] | None] = {
    "normal": _normal,
    "uniform": _uniform,
    "rng": None,
}


def _canonical_order(data: Dataset) -> Array:
    """Rank rows by their content, so that shuffling them leaves each its shocks."""
    X, y = data.X, data.y
    assert y is not None
    # Ranks, and a sum that ignores the columns' order, keep this free of units.
    key = np.zeros(X.length, dtype=np.int64)
    for j in filter(X.is_numeric, data.features):
        if np.isfinite(values := X.numeric(j)).all():  # or else the model ignores it
            key += (1e6 * np.sqrt(rankdata(values))).astype(np.int64)
    return np.argsort(np.lexsort([key, *y.matrix(range(y.width), checked=False).T]))


def _stack(entries: list[Any]) -> Any:
    if is_key_array(entries[0]):
        return import_module("jax.numpy").stack(entries)
    return np.stack(entries)


def _as_given(shocks: Any) -> Any:
    """Return shocks as one array, of their own type of number."""
    if isinstance(shocks, np.ndarray) or is_key_array(shocks):
        return shocks
    listed = isinstance(shocks, list | tuple | range) and len(shocks)
    if listed and is_key_array(shocks[0]):
        return _stack(list(shocks))
    if listed and all(type(seed) is int for seed in shocks):
        return np.array(shocks, dtype=object)  # they may have any number of digits
    with suppress(TypeError, ValueError):
        if (array := np.array(shocks)).dtype.kind in "iuf":
            return array
    return as_numbers(shocks, "shocks")


def _given(
    options: SimulationOptions,
    n_rows: int,
    stream: int,
    learnt: LearntSimulation | None,
) -> Draws:
    """Check an array of shocks."""
    shocks = options.shocks
    array = _as_given(shocks)
    seeds = is_key_array(array) or array.dtype.kind in "iuO"
    if (
        array.ndim < 2 - seeds
        or not len(array)
        or not (seeds or np.isfinite(array).all())
    ):
        raise ValueError(
            "An array of `shocks` must be finite, with one entry per simulation along "
            "its first axis, such as (n_simulations, n_rows), or hold one integer seed "
            f"for each; got shape {array.shape}."
        )
    if options.n_simulations not in (None, len(array)) or options.reduction:
        raise ValueError(
            f"An array of `shocks` fixes the draws: {len(array)} along its first "
            "axis. Leave `n_simulations` and `variance_reduction` unset."
        )
    per_row = learnt is not None and array.shape[1:2] == (learnt.n_samples,)
    if learnt and per_row and learnt.conditional and n_rows != array.shape[1]:
        # New rows borrow the shocks of the rows that were fitted.
        array = array[:, np.arange(n_rows) % array.shape[1]]
    listed = not is_key_array(array) and array.dtype.kind == "O"
    return Draws(None, stream, range(len(array)), list(array) if listed else array)


def read_shocks(
    options: SimulationOptions,
    n_rows: int,
    seed: int,
    stream: int,
    learnt: LearntSimulation | None,
    dealt_to: Dataset | None = None,
    per_row: bool = False,
) -> Draws:
    """Return the draws. Independent shocks go to `dealt_to`'s rows by their content."""
    make, count = options.shocks, options.n_simulations
    if not (isinstance(make, str) or callable(make)):
        return _given(options, n_rows, stream, learnt)
    count = count or DEFAULT_SIMULATIONS
    require_memory(
        20.0 * count + n_rows,
        f"{count:,} simulations of {n_rows:,} rows",
        "Lower `n_simulations` or `simulation_length`.",
    )
    reduction = options.reduction
    if reduction == "antithetic" and count % 2:
        raise ValueError(
            f"Antithetic draws come in pairs: make `n_simulations` even; got {count}."
        )
    if isinstance(make, str):
        make = MAKERS[choose("shocks", make, MAKERS, "a callable or an array")]
    if make is None and options.vectorized:
        raise ValueError('vectorized=True needs arrays of shocks, so not shocks="rng".')
    order = None
    if (
        make in (_normal, _uniform)
        and dealt_to is not None
        and dealt_to.X.length == n_rows
    ):
        order = _canonical_order(dealt_to)
    shocks = Shocks(make, n_rows, count, seed, reduction, per_row, order)
    return Draws(shocks, stream, range(count))
