"""A user's simulator, bound to one data set."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._callables.arguments import function_input, function_target, input_columns
from skgmm._callables.calling import read_output
from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset
from skgmm._data.frames import as_frame, is_numbered, pandas_index
from skgmm._smm.sample_labels import SampleLabels, renumbered
from skgmm._smm.shocks import Draws
from skgmm._smm.simulation_options import SimulationOptions
from skgmm._smm.solutions import Solutions, Undefined, call_model, is_nan
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


def _shown(data: Dataset) -> list[int]:
    """Return the labels that functions see: a panel's unit and period."""
    return (
        []
        if data.entity is None
        else [j for j in (data.entity, data.time) if j is not None]
    )


def sample_labels(data: Dataset | None) -> SampleLabels:
    if data is None:
        return SampleLabels([], {})
    X, shown = data.X, _shown(data)
    order = input_columns(data, shown)
    hidden = {
        j: role for j, role in data.labels.items() if j not in order and j < X.width
    }
    hidden |= {data.time: "time"} if data.time in hidden else {}
    entity, time = [*map(order.index, shown), None, None][:2]
    return SampleLabels(X.names[: X.width], hidden, entity, time)


def _in_rows_of(X: Any, output: Any) -> Any:
    """Put a pandas result in the order of X, if its index has the same labels."""
    if isinstance(output, Mapping):
        return {key: _in_rows_of(X, part) for key, part in output.items()}
    own, index = pandas_index(X), pandas_index(output)
    # Rows 0, 1, 2, ... are what a result gets that was made from an array.
    if own is None or index is None or index.equals(own) or is_numbered(index):
        return output
    same = len(index) == len(own) and index.is_unique and own.is_unique
    return output.loc[own] if same and index.isin(own).all() else output


def _in_columns_of(like: Any, sample: Any) -> Any:
    """Put a frame's columns in the data's order, followed by any others."""
    order, given = ([str(key) for key in f.columns] for f in (like, sample))
    shared = [name for name in order if name in given]
    others = [name for name in given if name not in order]
    if given == order or not shared:
        return sample
    if others and len(shared) < len(order):
        moved = any(order.index(name) != given.index(name) for name in shared)
        if moved and len(given) == len(order):
            raise ValueError(
                f"`simulator` returned the columns {listing(given)}, which match the "
                f"data's {listing(order)} neither by name nor by position. Give them "
                "the data's names."
            )
        return sample
    return sample[:, [given.index(name) for name in shared + others]]


def make_simulator(
    options: SimulationOptions, data: Dataset | None, conditional: bool, expected: bool
) -> "Simulator":
    """Bind a simulator to X as the user's functions get it; `named` completes it."""
    X, like, labels = None, None, sample_labels(data)
    if data is not None and options.default:
        X, labels = data.X.matrix(data.features), sample_labels(None)
    elif data is not None:
        X = function_input(data, _shown(data), floats=not conditional)
        X = X if data.entity is None else renumbered(X)
    if data is not None:
        like = function_target(data, arrays=True) if conditional else X
    missing = "raise" if data is None else data.spec.missing
    reads_y = options.exact and options.moment_func is not None
    y = function_target(data, arrays=True) if data is not None and reads_y else None
    return Simulator(options, X, like, conditional, labels, expected, missing, y)


@dataclass(frozen=True)
class Simulator:
    """Makes samples like `like`: y in a conditional model, and otherwise X.

    With `expected`, it calls `expected_moment_func`, whose outputs are no samples.
    """

    options: SimulationOptions
    X: Any
    like: Any
    conditional: bool
    labels: SampleLabels
    expected: bool = False
    missing: str = "raise"
    # The data's y, for an exact model's statistics.
    y: Any = None
    param_names: list[str] = field(default_factory=list)
    solutions: Solutions | None = None

    def named(self, names: list[str]) -> "Simulator":
        """Return the simulator of these parameters, ready to solve the model."""
        options, solutions = self.options, None
        if options.solve is not None:
            solutions = Solutions(options.solve, names, options.undefined)
        return replace(self, param_names=names, solutions=solutions)

    @cached_property
    def unused(self) -> list[Any]:
        """The data's columns with missing values, which a sample may have too."""
        if self.like is None or (self.conditional and self.missing != "keep"):
            return []
        flat = len(self.like.shape) == 1
        table = Columns(np.reshape(self.like, (-1, 1)) if flat else self.like)
        return [key for j, key in enumerate(table.keys) if table.missing([j]).any()]

    @property
    def option(self) -> str:
        return "expected_moment_func" if self.expected else "simulator"

    def outputs(self, params: Array, draws: Draws) -> Iterator[Any]:
        """Yield what the function returns for each draw."""
        func = (self.expected and self.options.expected) or self.options.simulator

        def call(shocks: Any) -> Any:
            solved = (
                {} if self.solutions is None else {"solution": self.solutions(params)}
            )
            output = call_model(
                self.option,
                func,
                shocks,
                self.X,
                params=params,
                names=self.param_names,
                undefined=self.options.undefined,
                **solved,
            )
            if is_nan(output):
                raise Undefined(
                    f"`{self.option}` returned non-finite values (NaN or infinity)."
                )
            return _in_rows_of(self.X, output) if self.conditional else output

        if not self.options.vectorized:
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

    def shaped(self, output: Any) -> Any:
        """Drop the burn-in, and give a sample the form of the data."""
        burn_in, labels, frame = self.options.burn_in, self.labels, as_frame(self.like)
        like_X = not self.conditional and self.like is not None
        if like_X and labels.entity is not None:
            if isinstance(output, Mapping):
                output = (
                    np.column_stack(list(output.values()))
                    if frame is None
                    else nw.from_dict(
                        dict(output), backend=frame.implementation
                    ).to_native()
                )
            output = np.reshape(output, (-1, 1)) if np.ndim(output) == 1 else output
            return labels.with_panel(labels.without_hidden(output), self.like)
        if isinstance(output, Mapping) and frame is not None:
            values, given = read_output(output, self.option)
            if values.ndim == 2 and given is not None:
                keys = {str(key): key for key in frame.columns}
                own = {keys.get(n, n): v for n, v in zip(given, values.T, strict=True)}
                output = nw.from_dict(own, backend=frame.implementation).to_native()
        if like_X and labels.hidden and len(getattr(output, "shape", ())) == 2:
            output = labels.without_hidden(output)
        if frame is not None and (table := as_frame(output)) is not None:
            return _in_columns_of(frame, table)[burn_in:].to_native()
        sample = read_output(output, self.option)[0]
        if sample.ndim not in (1, 2) or len(sample) <= burn_in:
            raise ValueError(
                f"`simulator` must return one simulated sample, with a row for each of "
                f"its shocks (`burn_in` is {burn_in}); got shape {sample.shape}."
            )
        sample = sample[burn_in:].reshape(len(sample) - burn_in, -1)
        if self.conditional and len(sample) != len(self.X):
            raise ValueError(
                f"A conditional `simulator` must return y for the {len(self.X)} rows "
                f"of X; got {len(sample)}. Pass conditional=False if it simulates X."
            )
        if self.like is None:
            return sample[:, 0] if self.conditional and sample.shape[1] == 1 else sample
        like = self.like
        width = like.shape[1] if len(like.shape) == 2 else 1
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
        return map(self.shaped, self.outputs(params, draws))
