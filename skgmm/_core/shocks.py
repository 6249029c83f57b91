"""Random shocks for simulators: plain, antithetic or Sobol, and always repeatable."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skgmm._core.search import sobol_points
from skgmm._linalg import Array
from skgmm._memory import require_memory

# Independent streams of draws that one seed gives.
FIT, COVARIANCE, NOISE, PREDICT = range(4)
BITS = 2**30


def read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, tuple | list):
        value = tuple(read_only(item) for item in value)
    elif isinstance(value, dict):
        value = {key: read_only(item) for key, item in value.items()}
    elif hasattr(value, "columns") or hasattr(value, "index"):
        value = copy.deepcopy(value)
    return value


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
    mirrored = False

    def _unit(self, size: Any) -> Any:
        return 1 - self._plain(size) if self.mirrored else self._plain(size)


class _Sobol(_Steered):
    """Spreads points over the rows of one draw, or over the draws of each row."""

    place: tuple[int, int] | None = None
    used = 0

    def _unit(self, size: Any) -> Any:
        shape = tuple(np.atleast_1d(() if size is None else size).astype(int))
        if max(shape, default=0) < 16:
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
        sequence = np.random.SeedSequence(
            self.seed, spawn_key=(stream, index // self.unit)
        )
        bits = np.random.PCG64(sequence)
        if self.reduction == "antithetic":
            mirror = _Antithetic(bits)
            mirror.mirrored = bool(index % 2)
            return mirror
        if self.reduction == "sobol":
            sobol = _Sobol(bits)
            sobol.place = (index % self.count, self.count) if self.per_row else None
            return sobol
        return np.random.Generator(bits)

    def draw(self, stream: int, index: int) -> Any:
        rng = self.generator(stream, index)
        if self.make is None:
            return rng
        shocks = self.make(rng, self.n_rows)
        return shocks if self.order is None else shocks[self.order]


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
        return read_only(
            self.held if isinstance(self.held, np.ndarray) else np.stack(list(self))
        )

    def hold(self) -> "Draws":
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
