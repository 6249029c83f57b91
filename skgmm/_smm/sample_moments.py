"""A user's moment function, on the data and on the samples that stand in for them.

Statistics without rows are held as a matrix of one row.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from skgmm._callables.alignment import BoundFunction, Placed
from skgmm._callables.calling import call, check_finite_moments, check_rows
from skgmm._data.columns import Columns
from skgmm._data.frames import as_frame, count_rows, take_rows
from skgmm._data.labels import encode, is_missing, is_nested, label_values
from skgmm._data.panel import Panel
from skgmm._data.rows import Rows
from skgmm._smm.cells import Cells, row_labels
from skgmm._smm.layout import Layout
from skgmm._smm.sample_labels import relabelled, renumbered
from skgmm._smm.shocks import Draws
from skgmm._smm.simulator import Simulator
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics
from skgmm.moments._builder import moment_keywords

# A labelled result is a table of statistics if it has at most this many rows, or if
# this many observations go into each. Otherwise its rows are units, such as firms.
TABLE_ROWS, CELL_SIZE = 60, 30


@dataclass(frozen=True)
class Observed:
    """The data's moments. Their rows belong to the `placed` ones, or else the last."""

    values: Array
    names: list[str]
    has_rows: bool
    placed: Array | None = None


def _in_panel(result: Placed, panel: Panel) -> Placed:
    """Place a panel's contributions, and leave out the rows that lags use up."""
    n, (values, names, rows) = len(panel.unit), result
    lags, uneven = divmod(n - len(values), len(firsts := panel.firsts))
    if rows is None and len(values) == len(firsts):
        rows = firsts
    elif rows is None and lags and not uneven:
        rows = np.flatnonzero(np.arange(n) - firsts[panel.unit] >= lags)
    if rows is not None and len(rows) != len(values):
        rows = None
    if (
        len(values) == n
        and (lacking := np.asarray(np.isnan(values.reshape(n, -1)).any(axis=1))).any()
        and panel.lost_to_lags(lacking)
    ):
        values, rows = values[~lacking], np.flatnonzero(~lacking)
    return Placed(values, names, rows)


@dataclass(frozen=True)
class SampleMoments:
    """`moment_func` as a function of one sample, real or simulated.

    `weights` are the data's. `table` is set if it gives statistics, and `ids` are then
    the columns that name units, which a resample must rename.
    """

    func: Callable[..., Any]
    simulator: Simulator
    weights: Array | None = None
    table: Cells | None = None
    ids: tuple[int, ...] = ()
    # Which of its named columns to keep, if not all.
    chosen: list[str] | None = None
    _seen: dict[int, Any] = field(default_factory=dict)

    @property
    def kind(self) -> type[Cells]:
        return Layout if self.simulator.options.exact else Cells

    def _arguments(
        self, sample: Any, index: Array | None, rows: Rows | None
    ) -> tuple[Callable[..., Any], Any, Any, Panel | None]:
        simulator = self.simulator
        X, y = (simulator.X, sample) if simulator.conditional else (sample, simulator.y)
        # A conditional model simulates for the data's rows, which keep their weights.
        weights = (
            self.weights if simulator.conditional or sample is simulator.like else None
        )
        if index is not None:
            X, y, weights = (take_rows(data, index) for data in (X, y, weights))
        if rows is not None:
            weights = rows.scale
            X = (
                relabelled(X, list(self.ids), simulator.labels.time, rows)
                if self.ids
                else X
            )
        order, panel = simulator.labels.arrange(X)
        if order is not None:
            X, y, weights = (take_rows(data, order) for data in (X, y, weights))
        func = partial(self.func, **moment_keywords(self.func, X, weights, panel))
        return func, X if panel is None else renumbered(X), y, panel

    def raw(
        self, sample: Any, index: Array | None = None, rows: Rows | None = None
    ) -> Any:
        """Return the function's own result, for a sample or a resample of it."""
        func, X, y, _ = self._arguments(sample, index, rows)
        return call("moment_func", func, X, y)

    def __call__(
        self, sample: Any, index: Array | None = None, rows: Rows | None = None
    ) -> Placed:
        if self.table is not None:
            return Placed(
                self.table.read(self.raw(sample, index, rows)), self.table.names
            )
        func, X, y, panel = self._arguments(sample, index, rows)
        result = BoundFunction("moment_func", func, X, y, seen=self._seen)()
        if self.chosen is not None and result.names is not None:
            columns = [result.names.index(name) for name in self.chosen]
            result = Placed(result.values[:, columns], self.chosen, result.rows)
        return (
            result
            if panel is None or not result.values.ndim
            else _in_panel(result, panel)
        )

    def gives_statistics(self, sample: Any, value: Any) -> bool:
        """Tell whether a result is statistics, not a row per observation or unit."""
        n, panel = count_rows(sample), self._arguments(sample, None, None)[3]
        parts = list(value.values()) if isinstance(value, Mapping) else [value]
        if not parts or any(isinstance(p, Mapping) or not np.ndim(p) for p in parts):
            return True
        first = min(parts, key=len)
        m, flat = len(first), np.ndim(first) == 1 and not isinstance(value, Mapping)

        def keeps_its_length(index: Array) -> bool:
            other = self.raw(sample, index)
            return m == min(
                map(len, other.values() if isinstance(other, Mapping) else [other])
            )

        if m > n / 2 or np.shape(first)[1:2] > (n / 2,):
            return flat and n > 1 and keeps_its_length(np.arange(n - 1))
        if panel is not None and m == len(panel.firsts):
            return keeps_its_length(np.flatnonzero(panel.unit > 0))
        if flat or m == 1 or max(map(len, parts)) > n / 2:
            return flat or m == 1
        if row_labels(first, self._columns(sample))[0] is not None:
            return m <= TABLE_ROWS or n / m >= CELL_SIZE
        try:
            return keeps_its_length(np.arange(n // 2)) or keeps_its_length(
                np.arange(0, n, 2)
            )
        except (LookupError, ValueError):  # it relies on the number of rows
            return m <= TABLE_ROWS and n / m >= CELL_SIZE

    def _columns(self, sample: Any) -> list[Any]:
        frame = as_frame(self.simulator.X if self.simulator.conditional else sample)
        return [] if frame is None else frame.columns

    def fitted_to(self, sample: Any) -> "SampleMoments":
        """Return the function, once it has shown on this sample what it gives."""
        value = self.raw(sample)
        if not self.gives_statistics(sample, value):
            return self
        return replace(self, table=self.kind.of(value, self._columns(sample)))

    def only(self, names: list[str]) -> "SampleMoments":
        """Return the function of just these of its named moments."""
        if (table := self.table) is None:
            return replace(self, chosen=names)
        counts = dict(zip(table.names or (), table.counts, strict=True))
        return replace(
            self, table=replace(table, names=names, counts=[counts[n] for n in names])
        )

    def observed(self, usable: Array | None = None) -> Observed:
        """Return the data's moments, which must be finite in the `usable` rows."""
        sample, has_rows = self.simulator.like, self.table is None
        values, given, placed = result = self(sample)
        n = count_rows(sample)
        if has_rows and placed is None:
            check_rows(values.shape, n, "moment_func")
        data = values.reshape(len(values) if has_rows else 1, -1)
        given = None if has_rows and values.ndim == 1 else given
        names = given or [f"m{j}" for j in range(data.shape[1])]
        used = (
            data
            if usable is None or not has_rows
            else data[usable[result.positions(n)]]
        )
        check_finite_moments(
            used, names, "moment_func", "for the data", self.simulator.missing
        )
        return Observed(data, names, has_rows, placed)

    def id_columns(self, observed: Observed, rows: Rows) -> tuple[int, ...]:
        """Return the columns that only name units within clusters, as ids do."""
        simulator = self.simulator
        X = simulator.X if simulator.conditional else simulator.like
        if simulator.labels.entity is not None or not rows.clusters:
            return tuple(simulator.labels.shown[:1])
        table, found = Columns(X), []
        for j in range(table.width):
            values = label_values(table.raw(j))
            fractional = values.dtype.kind == "f" and np.any(values % 1)
            if fractional or is_missing(values).any():
                continue
            codes = encode("", values, Diagnostics())[1]
            if not any(is_nested(codes, clusters) for clusters in rows.clusters):
                continue
            renamed = table.replacing(j, 1 + 2 * (codes.max() - codes)).native
            twin = replace(
                simulator,
                X=renamed,
                like=simulator.like if simulator.conditional else renamed,
            )
            with suppress(LookupError, TypeError, ValueError):
                other = replace(self, simulator=twin)(twin.like).values
                found += [j] * np.allclose(other, observed.values[0], rtol=1e-9, atol=0)
        return tuple(found)

    def statistics(self, index: Array, rows: Rows | None = None) -> Array:
        """Return the statistics of some rows of the data, which `rows` describes."""
        return self(self.simulator.like, index, rows).values.ravel()

    def totals(self, sample: Any) -> Array | bool:
        """Tell which statistics are counts or sums: those that double with the rows."""
        n = count_rows(sample)
        copy, index = np.divmod(np.arange(2 * n), n)
        once = self(sample).values.ravel()
        try:
            twice = self(sample, index, Rows(2 * n, (copy,))).values.ravel()
            gap = np.abs(twice - 2 * once)
        except (LookupError, ValueError):  # it relies on the number of rows
            return False
        # A count of events over time may gain or lose one where the copies meet.
        whole = (once % 1 == 0) & (twice % 1 == 0) & (once >= 10)
        return (once != 0) & (gap <= np.where(whole, 2, 1e-9 * np.abs(once)))

    def n_units(self, sample: Any) -> int:
        """Return a sample's number of rows, or of units if it is a panel."""
        panel = self._arguments(sample, None, None)[3]
        return count_rows(sample) if panel is None else len(panel.firsts)

    def shuffled_means(self, width: int) -> Array:
        """Return the data's moments with the rows in a random order."""
        order = np.random.default_rng(0).permutation(len(self.simulator.like))
        return self.statistics(order).reshape(-1, width).mean(axis=0)

    def contrast(self, params: Array, draws: Draws) -> Callable[[Array, Rows], Array]:
        """Return data less simulated statistics on the same rows, as a function."""
        samples = list(self.simulator.samples(params, draws))

        def compute(index: Array, rows: Rows) -> Array:
            simulated = [self(sample, index, rows).values for sample in samples]
            difference = self.statistics(index, rows) - np.mean(simulated, axis=0)
            return difference / np.sqrt(1 + 1 / len(samples))

        return compute
