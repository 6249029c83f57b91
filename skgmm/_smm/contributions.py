"""Each draw's moments, matched to those of the data."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._callables.calling import (
    Shape,
    check_finite_moments,
    check_repeatable,
    read_output,
)
from skgmm._data.frames import as_frame, small_floats
from skgmm._optimize.rounding import looks_single
from skgmm._smm.kept import Kept
from skgmm._smm.sample_moments import Observed, SampleMoments
from skgmm._smm.shocks import Draws
from skgmm._smm.simulator import Simulator
from skgmm._smm.solutions import Undefined
from skgmm._utils.linalg import Array, finite, positive
from skgmm._utils.validation import describe_point

Output = tuple[Array, list[str] | None]
# A solver that starts from its last answer repeats itself only to its tolerance. That
# is harmless below this share of the difference between two draws.
SOLVER_NOISE = 1e-2


def _is_finite(sample: Any, ignored: list[Any]) -> bool:
    if (frame := as_frame(sample)) is None:
        if ignored and sample.ndim == 1:
            return not np.isinf(sample).any()
        return sample.dtype.kind == "O" or bool(
            np.isfinite(np.delete(sample, ignored, -1) if ignored else sample).all()
        )
    numbers = frame.drop(ignored, strict=False) if ignored else frame
    if (values := small_floats(numbers.to_native())) is None:
        values = numbers.select(nw.selectors.numeric()).to_numpy()
    return bool(np.isfinite(values).all())


def _shown(
    simulator: Simulator, draws: Draws, params: Array, solution: Any
) -> int | None:
    """Return the checksum of what is simulated from a given solution."""
    given: Any = lambda _: solution  # noqa: E731
    try:
        output = next(replace(simulator, solutions=given).outputs(params, draws))
    except Exception:  # the simulation proper reports it
        return None
    return Kept(output).seal(0).checksum


class Contributions:
    """Each draw's moments, as a function of the parameters and the draws.

    It is checked on one draw at `start`. `first` holds that draw's contributions,
    and `n_rows` the length of its sample, if there is one. Solving took `seconds`.
    `totals` marks the counts and sums of samples `ratio` times as large as the data.
    They are divided by it if that is the size that `simulation_length` asks for.
    `single` says that the solution or that draw seemed to be in single precision.
    """

    def __init__(
        self, moments: SampleMoments, data: Observed, start: Array, draws: Draws, n: int
    ) -> None:
        self.moments, self.simulator = moments, moments.simulator
        self.has_rows, self.names, self.start = data.has_rows, data.names, start
        simulator, option = self.simulator, self.simulator.option
        where = f"at the start, {describe_point(simulator.param_names, start)}"
        begun = time.perf_counter()
        try:
            self.single = False
            if simulator.solutions is not None:
                simulator.solutions.shows = partial(_shown, simulator, draws[:1])
                simulator.solutions.previous = None
                self.single = looks_single(simulator.solutions(start))
            self.seconds = time.perf_counter() - begun
            (values, names), self.n_rows = next(self._outputs(start, draws[:1]))
        except Undefined as error:
            raise ValueError(
                f"{error} That is {where}. Choose a `start` where the model is defined."
            ) from error
        self.single = self.single or looks_single(values)
        length, width = data.values.shape
        if simulator.expected and not simulator.conditional:
            self.has_rows = values.ndim == 2 or values.size != width
        names = None if self.has_rows and values.ndim == 1 else names
        matched = names is not None and sorted(names) == sorted(data.names)
        order = (
            [names.index(name) for name in data.names]
            if names and matched
            else slice(None)
        )
        values = np.atleast_1d(values)[..., order]
        self.first = first = self._as_matrix(values)
        same_rows = not simulator.conditional or length in (1, len(first))
        unnamed = names is None or data.names == [f"m{j}" for j in range(width)]
        if not (first.shape[1] == width and same_rows and (matched or unnamed)):
            raise ValueError(
                f"The simulated moments from `{option}` have shape {values.shape} "
                f"({names}), but the data's have shape {data.values.shape} "
                f"({data.names}). They must be the same moments, in the same order."
            )
        option = option if simulator.expected else "moment_func"
        self.shape = Shape(option, values, data.names if matched else names)
        # Another draw may have the cell of a table that this one lacks.
        if self.has_rows or np.isinf(first).any() or np.isnan(first).all():
            check_finite_moments(first, data.names, option, where, simulator.missing)
        self.totals, self.ratio = np.zeros(width, dtype=bool), 1.0
        self._divisor: Array | None = None
        if not (self.has_rows or simulator.conditional) and self.n_rows not in (
            None,
            n,
        ):
            self._find_totals(next(simulator.samples(start, draws[:1])), n)

    def _find_totals(self, sample: Any, n: int) -> None:
        moments, like = self.moments, self.simulator.like
        size = n if like is None else moments.n_units(like)
        self.ratio = moments.n_units(sample) / size
        if self.ratio == 1:
            return
        for each in (sample,) if like is None else (sample, like):
            self.totals |= moments.totals(each)
        if self.totals.any() and self.simulator.options.length is not None:
            self._divisor = np.where(self.totals, self.ratio, 1)
            self.first = self.first / self._divisor

    def _as_matrix(self, values: Array) -> Array:
        return values.reshape(len(values) if self.has_rows else 1, -1)

    def judged(self, params: Array, result: Array) -> Array:
        """Return a result, and tell a warm solver if it is undefined."""
        solutions = self.simulator.solutions
        if solutions is not None and solutions.warm:
            lacking = ~np.isfinite(result)
            # A table may lack a cell in some draws, and data may lack some rows.
            if lacking.all(axis=0).any() or lacking.all(axis=1).any():
                solutions.reject(params)
        return result

    def check_repeatable(self, start: Array, draws: Draws) -> None:
        again, slack = next(self(start, draws[:1])), np.zeros(1)
        if len(draws) > 1 and not np.array_equal(again, self.first, equal_nan=True):
            other = next(self(start, draws[1:2]))
            if other.shape == again.shape:
                slack = SOLVER_NOISE * np.sqrt(
                    np.mean(np.square(other - again), axis=0)
                )
        remedy = (
            'Take all randomness from the `shocks` argument, or use shocks="rng". A '
            "solver with a warm start belongs in `solve_func`, or needs a tighter "
            "tolerance."
        )
        check_repeatable(
            self.first, again, self.simulator.option, remedy, finite(slack)
        )

    def _outputs(
        self, params: Array, draws: Draws
    ) -> Iterator[tuple[Output, int | None]]:
        simulator = self.simulator
        if (
            params.dtype.kind == "c"
            and simulator.options.jax
            and not simulator.expected
        ):
            yield from map(self._with_tangent, simulator.outputs(params, draws))
            return
        if not simulator.expected:
            undefined = simulator.options.undefined
            for sample in simulator.samples(params, draws):
                # A count or a rank would hide a sample that is not finite.
                if not _is_finite(sample, simulator.unused):
                    raise Undefined(
                        "`simulator` returned non-finite values (NaN or infinity)."
                    )
                if not hasattr(self, "first"):
                    self.single = self.single or looks_single(sample)
                try:
                    yield self.moments(sample)[:2], len(sample)
                except undefined as error:
                    raise Undefined(f"`moment_func` raised {error!r}.") from error
            return
        for output in simulator.outputs(params, draws):
            values, names = read_output(output, simulator.option)
            if self.has_rows and values.ndim:
                values = values[simulator.options.burn_in :]
            yield (values, names), None

    def _with_tangent(self, output: Any) -> tuple[Output, None]:
        """Carry a sample's tangent through `moment_func`, which need not be JAX's."""
        values, keys = read_output(output, "simulator")
        size, change = (finite(np.abs(v)).max(axis=0) for v in (values, values.imag))
        step = 1e-6 / ((change / positive(size)).max() or 1.0)
        sides = (values.real + sign * step * values.imag for sign in (1, -1))
        samples = (dict(zip(keys, v.T, strict=True)) if keys else v for v in sides)
        ahead, behind = (self.moments(self.simulator.shaped(v)) for v in samples)
        slope = (ahead.values - behind.values) / (2 * step)
        return ((ahead.values + behind.values) / 2 + 1j * slope, ahead.names), None

    def __call__(self, params: Array, draws: Draws) -> Iterator[Array]:
        done = 0
        while done < len(draws):
            try:
                for (values, names), _ in self._outputs(params, draws[done:]):
                    done += 1
                    yield self._conformed(np.atleast_1d(values), names)
            except Undefined:
                done += 1
                yield np.full(self.first.shape, np.nan)

    def _conformed(self, values: Array, names: list[str] | None) -> Array:
        shape, simulator = self.shape, self.simulator
        names = None if self.has_rows and values.ndim == 1 else names
        if (
            self.has_rows
            and simulator.labels.entity is not None
            and not simulator.conditional
        ):
            # The units of a simulated panel may live longer or shorter.
            shape = Shape(
                shape.option, np.empty(values.shape[:1] + shape.shape[1:]), shape.names
            )
        values = self._as_matrix(shape.conform(values, names))
        return values if self._divisor is None else values / self._divisor
