"""A user's simulator and moment function, bound to one data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._core.shocks import Draws
from skgmm._input.functions import (
    Shape,
    calling,
    check_finite_moments,
    check_repeatable,
    check_rows,
    protected,
    read_output,
)
from skgmm._input.table import as_frame, take_rows
from skgmm._linalg import Array
from skgmm._options import describe_point

Output = tuple[Array, list[str] | None]


def _is_finite(sample: Any) -> bool:
    frame = as_frame(sample)
    values = (
        sample if frame is None else frame.select(nw.selectors.numeric()).to_numpy()
    )
    return bool(np.isfinite(values).all())


@dataclass
class Simulator:
    """Makes samples like `like`: y in a conditional model, and otherwise X."""

    func: Callable[..., Any]
    X: Any
    like: Any
    conditional: bool
    burn_in: int
    vectorized: bool
    param_names: list[str]
    option: str = "simulator"

    def outputs(self, params: Array, draws: Draws) -> Iterator[Any]:
        def call(shocks: Any) -> Any:
            with calling(self.option, self.param_names, params):
                return self.func(params.copy(), shocks, protected(self.X))

        if not self.vectorized:
            yield from map(call, draws)
            return
        # Draws that are not stored come in batches, to bound the memory.
        size = len(draws) if draws.held is not None else 20
        for start in range(0, len(draws), size):
            batch = draws[start : start + size]
            outputs = call(batch.stacked())
            if np.ndim(outputs) < 2 or len(outputs) != len(batch):
                raise ValueError(
                    f"With vectorized=True, `{self.option}` must return one entry per "
                    f"simulation along its first axis: {len(batch)} here; got shape "
                    f"{np.shape(outputs)}."
                )
            yield from outputs

    def _shaped(self, output: Any) -> Any:
        if as_frame(output) is not None and as_frame(self.like) is not None:
            return as_frame(output)[self.burn_in :].to_native()
        sample, names = read_output(output, self.option)
        if sample.ndim not in (1, 2) or len(sample) <= self.burn_in:
            raise ValueError(
                f"`simulator` must return one simulated sample, with a row for each of "
                f"its shocks (`burn_in` is {self.burn_in}); got shape {sample.shape}."
            )
        sample = sample[self.burn_in :].reshape(len(sample) - self.burn_in, -1)
        if self.conditional and len(sample) != len(self.X):
            raise ValueError(
                f"A conditional `simulator` must return y for the {len(self.X)} rows "
                f"of X; got {len(sample)}. Pass conditional=False if it simulates X."
            )
        if self.like is None:
            return sample[:, 0] if self.conditional and sample.shape[1] == 1 else sample
        like, frame = self.like, as_frame(self.like)
        width = like.shape[1] if len(like.shape) == 2 else 1
        if frame is not None and names is not None and np.ndim(output) != 1:
            return nw.from_numpy(
                sample, names, backend=frame.implementation
            ).to_native()
        if sample.shape[1] != width and self.conditional:
            raise ValueError(
                f"`simulator` must return a sample like y, with {width} columns; got "
                f"shape {sample.shape}. Pass conditional=False if it simulates X."
            )
        if sample.shape[1] != width:
            # It may leave out columns that `moment_func` does not read.
            return sample
        if frame is None:
            return sample[:, 0] if len(like.shape) == 1 else sample
        columns = dict(zip(frame.columns, sample.T, strict=True))
        return nw.from_dict(columns, backend=frame.implementation).to_native()

    def samples(self, params: Array, draws: Draws) -> Iterator[Any]:
        return map(self._shaped, self.outputs(params, draws))


class MomentFunction:
    """`moment_func` on the data, and on samples that stand in for them.

    Statistics without rows are held as a matrix of one row.
    """

    def __init__(self, func: Callable[..., Any], simulator: Simulator) -> None:
        self.func, self.simulator = func, simulator
        self.expected = simulator.option == "expected_moment_func"
        self.has_rows = False
        self.n_rows = 0 if simulator.like is None else len(simulator.like)

    def of_sample(self, sample: Any, index: Array | None = None) -> Output:
        X, y = (
            (self.simulator.X, sample) if self.simulator.conditional else (sample, None)
        )
        if index is not None:
            X, y = take_rows(X, index), take_rows(y, index)
        with calling("moment_func"):
            value = self.func(protected(X), protected(y))
        return read_output(value, "moment_func")

    def _matrix(self, values: Array) -> Array:
        return (
            values.reshape(len(values), -1) if self.has_rows else values.reshape(1, -1)
        )

    def observed(self, prefix: str) -> tuple[Array, list[str]]:
        sample = self.simulator.like
        values, names = self.of_sample(sample)
        n = len(sample)
        self.has_rows = values.ndim == 2 and (len(values) > 1 or n == 1)
        if values.ndim == 1 and len(values) > n / 2 and n > 1:
            # One moment with rows, unless its length stays put on less data.
            shorter = self.of_sample(sample, np.arange(n - 1))[0]
            self.has_rows = shorter.shape != values.shape
            names = None if self.has_rows else names
        if self.has_rows or values.ndim > 2:
            check_rows(values.shape, n, "moment_func")
        data = self._matrix(values)
        self.names = names or [f"{prefix}{j}" for j in range(data.shape[1])]
        self._given_names = names
        check_finite_moments(data, self.names, "moment_func", "for the data")
        return data, self.names

    def published(
        self, names: list[str] | None, count: int, params: Array, draws: Draws
    ) -> list[str]:
        """Take the moments' form from a simulated sample, there being no data."""
        if self.expected:
            values, own = read_output(
                next(self.simulator.outputs(params, draws[:1])), "expected_moment_func"
            )
        else:
            values, own = self.of_sample(
                next(self.simulator.samples(params, draws[:1]))
            )
        self.has_rows = values.ndim == 2 or values.size != count
        own = None if self.has_rows and values.ndim == 1 else own
        self._given_names = own
        self.names = own or names or [f"m{j}" for j in range(count)]
        return self.names

    def _outputs(self, params: Array, draws: Draws) -> Iterator[Output | None]:
        simulator = self.simulator
        if self.expected:
            for output in simulator.outputs(params, draws):
                values, names = read_output(output, simulator.option)
                yield (
                    values[simulator.burn_in :]
                    if self.has_rows and values.ndim
                    else values,
                    names,
                )
            return
        for sample in simulator.samples(params, draws):
            self.n_rows = len(sample)
            # A count or a rank would hide a sample that is not finite.
            yield self.of_sample(sample) if _is_finite(sample) else None

    def begin(self, params: Array, draws: Draws, data: Array, fitting: bool) -> Array:
        """Check the first simulation, and return its contributions."""
        simulator, option = self.simulator, self.simulator.option
        where = f"at the start, {describe_point(simulator.param_names, params)}"
        output = next(self._outputs(params, draws[:1]))
        if output is None:
            raise ValueError(
                f"`simulator` returned non-finite values (NaN or infinity) {where}. "
                "Choose a `start` where the model is defined."
            )
        values, names = output
        if self.expected and not simulator.conditional:
            self.has_rows = values.ndim == 2 or values.size != data.shape[1]
        first = self._matrix(values)
        paired = simulator.conditional and len(data) > 1
        same_names = (
            None in (names, self._given_names)
            or values.ndim == 1
            or names == self.names
        )
        if (
            first.shape[1] != data.shape[1]
            or (paired and len(first) != len(data))
            or not same_names
        ):
            raise ValueError(
                f"The simulated moments from `{option}` have shape {values.shape}, "
                f"but the data's have shape {data.shape} ({self.names}). They must be "
                "the same moments, in the same order."
            )
        self.shape = Shape(
            option if self.expected else "moment_func", np.atleast_1d(values), names
        )
        check_finite_moments(first, self.names, self.shape.option, where)
        if fitting:
            remedy = (
                'Take all randomness from the `shocks` argument, or use shocks="rng".'
            )
            check_repeatable(first, next(self(params, draws[:1])), option, remedy)
        return first

    def __call__(self, params: Array, draws: Draws) -> Iterator[Array]:
        for output in self._outputs(params, draws):
            if output is None:
                yield self._matrix(np.full(self.shape.shape, np.nan))
            else:
                values = self.shape.conform(np.atleast_1d(output[0]), output[1])
                yield self._matrix(values)

    def statistics(self, index: Array) -> Array:
        return self.of_sample(self.simulator.like, index)[0].ravel()

    def shuffled_means(self) -> Array:
        """Return the data's moments with the rows in a random order."""
        sample = self.simulator.like
        values = self.of_sample(
            sample, np.random.default_rng(0).permutation(len(sample))
        )[0]
        return values.reshape(-1, len(self.names)).mean(axis=0)

    def contrast(self, params: Array, draws: Draws) -> Callable[[Array], Array]:
        """Return data less simulated statistics on the same rows, as a function."""
        samples = list(self.simulator.samples(params, draws))

        def compute(index: Array) -> Array:
            simulated = [self.of_sample(sample, index)[0].ravel() for sample in samples]
            difference = self.statistics(index) - np.mean(simulated, axis=0)
            return difference / np.sqrt(1 + 1 / len(samples))

        return compute
