"""The equations of a dynamic panel and their instruments, in blocks of units.

A unit has one equation for each period of the transformed model, and in a system one
more for each period in levels. Most instruments belong to one equation alone, so the
instrument matrix is kept equation by equation, without its zeros.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.columns import constant_name
from skgmm._data.grid import Grid, shifted
from skgmm._data.labels import label_text
from skgmm._data.rows import block_slices
from skgmm._panel.lags import PanelRoles
from skgmm._panel.role_terms import Term
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory

# Up to this many numbers, blocks are kept and not made again for each pass.
HELD = 2**23
# More instruments than this are refused, unless there are units to match.
MOST_INSTRUMENTS = 1500


def transformed(A: Array, usable: Array, orthogonal: bool) -> Array:
    """Remove each unit's effect from periods by columns by units, zero if unusable.

    A forward orthogonal deviation is dated one period late, like a difference.
    """
    out = np.zeros(A.shape)
    if not orthogonal:
        np.subtract(A[1:], A[:-1], out=out[1:])
        out[1:] *= (usable[1:] & usable[:-1])[:, None]
        return out
    # Measured from one of its own values, a constant becomes exactly zero.
    first = np.take_along_axis(A, usable.argmax(axis=0)[None, None], axis=0)[0]
    total, count = np.zeros(A.shape[1:]), np.zeros(A.shape[2])
    for t in range(len(A) - 1, 0, -1):
        total, count = total + (A[t] - first) * usable[t], count + usable[t]
        out[t] = A[t - 1] - first - total / np.maximum(count, 1)
        out[t] *= np.sqrt(count / (count + 1)) * usable[t - 1]
    return out


def equations_of(usable: Array, roles: PanelRoles) -> Array:
    """Tell which equations each unit has."""
    later = np.logical_or.accumulate(usable[::-1])[::-1] if roles.orthogonal else usable
    moved = np.zeros_like(usable)
    moved[1:] = usable[:-1] & later[1:]
    return np.vstack([moved, usable]) if roles.system else moved


def linked_periods(usable: Array, roles: PanelRoles) -> Array:
    """Tell which periods an equation compares with an earlier one.

    The others are the base of the time dummies: the first, and the first after a gap.
    """
    # A system's equation in levels compares across units too.
    usable = np.max(usable, axis=1, keepdims=True) if roles.system else usable
    before = np.zeros_like(usable)
    before[1:] = usable[:-1]
    if roles.system or roles.orthogonal:
        before = np.logical_or.accumulate(before)
    return np.max(usable & before, axis=1)


class Instrument(NamedTuple):
    """`sources` maps equations to rows of the lags' table; or a `column` is used."""

    name: str
    group: str
    sources: dict[int, int]
    column: int | None = None


class Block(NamedTuple):
    """Some units, along the last axis. `columns` is equations by columns by units."""

    columns: Array
    instruments: list[Array]


class PanelDesign:
    """The columns are y, the regressors, and then any outside instruments.

    `dated` has the periods that get a dummy, and `wanted` the instruments' names; a
    fit finds both, and new data take the fit's.
    """

    def __init__(
        self,
        grid: Grid,
        roles: PanelRoles,
        levels: list[Array],
        units: Array,
        dated: list[Any] | None = None,
        wanted: list[str] | None = None,
    ) -> None:
        self.roles, self.grid, X, T = roles, grid, grid.X, grid.shape[0]
        self.levels = np.stack([A.take(units, axis=1) for A in levels], axis=1)
        self.usable = ~np.isnan(self.levels).any(axis=1)
        np.copyto(self.levels, 0, where=~self.usable[:, None])
        self.has = equations_of(self.usable, roles)
        self.label = {t: label for label, t in grid.places.items()}
        self.text = {t: label_text(label) for t, label in self.label.items()}
        if dated is None:
            present = np.flatnonzero(linked_periods(self.usable, roles)).tolist()
            dated = [self.label[t] for t in present if roles.time_effects]
        self.dated, self.dummies = dated, [grid.places[label] for label in dated]
        names = [term.name(X) for term in roles.regressors]
        self.names = [constant_name(names)] * roles.constant + names
        self.names += [f"{grid.time_name}_{self.text[t]}" for t in self.dummies]
        self.places_in_time, self.variables = grid.places, X.names
        self.width = 1 + len(self.names) + len(roles.instruments)
        moved = transformed(np.eye(T)[:, None], np.ones((T, T), bool), roles.orthogonal)
        self.M = moved[:, 0]
        self.table = np.empty((T * len(roles.lags) * (1 + roles.system), len(units)))
        found = [*self._own(grid), *self._lags(grid, units)]
        if wanted is None:
            found = [z for z in found if self._is_present(z)]
        else:
            by_name = {z.name: z for z in found}
            found = [by_name.get(name, Instrument(name, "", {})) for name in wanted]
        if len(found) > max(MOST_INSTRUMENTS, 2 * len(units)) and wanted is None:
            raise ValueError(
                f"There would be {len(found):,} instruments for {len(units):,} units. "
                "So many give nearly the biased estimate of least squares, and take "
                "long. Set collapse=True, or limit the lags in `gmm_instruments`."
            )
        require_memory(
            8.0 * len(found) ** 2,
            f"The covariance of {len(found):,} instruments and its factors",
            "Set collapse=True, or limit the lags in `gmm_instruments`.",
        )
        self.instruments = found
        self.places = {
            r: self._places(r) for r in np.flatnonzero(self.has.any(axis=1)).tolist()
        }
        size = len(self.has) * self.width + sum(len(p[0]) for p in self.places.values())
        self._held: dict[tuple[int, int], Block] = {}
        self._holds = size * len(units) <= HELD

    @property
    def n_units(self) -> int:
        return self.usable.shape[1]

    def varies(self, term: Term) -> bool:
        """Tell whether a term changes within some unit, be its rows used or not."""
        values = np.ma.masked_invalid(self.grid.values(*term))
        return bool(np.ma.ptp(values, axis=0).any())

    def _own(self, grid: Grid) -> Iterator[Instrument]:
        """Yield the columns that instrument themselves, and outside instruments."""
        roles, T, k = self.roles, len(self.M), len(self.names)
        moved, levels = list(range(T)), list(range(T, len(self.has)))

        def own(name: str, group: str, j: int, rows: list[int]) -> Instrument:
            return Instrument(name, group, dict.fromkeys(rows, 0), j)

        if roles.constant:
            yield own(self.names[0], "const", 1, levels)
        split = {" (transformed equation)": moved, " (levels equation)": levels}
        for suffix, rows in (split if roles.split else {"": moved + levels}).items():
            for j in range(roles.constant, roles.constant + len(roles.exogenous)):
                yield own(self.names[j] + suffix, "exog", 1 + j, rows)
            for j, term in enumerate(roles.instruments, 1 + k):
                yield own(term.name(grid.X) + suffix, "instruments", j, rows)
        for j, t in enumerate(self.dummies, k - len(self.dummies)):
            rows = np.flatnonzero(self.M[:, t]).tolist()
            rows *= roles.dummies_in_both or not roles.system
            yield own(self.names[j], "time", 1 + j, rows + [T + t] * roles.system)

    def _lags(self, grid: Grid, units: Array) -> Iterator[Instrument]:
        """Fill the table of levels and differences, and yield their lags."""
        roles, T = self.roles, len(self.M)

        def spread(name: str, group: str, sources: dict[int, int]) -> list[Instrument]:
            if roles.collapse:
                return [Instrument(name, group, sources)]
            return [
                Instrument(
                    f"{name}[{self.text.get(r % T, f'+{r % T}')}]", group, {r: row}
                )
                for r, row in sources.items()
            ]

        taken, later = {term.name(grid.X) for term in roles.exogenous}, []
        taken |= {term.name(grid.X) for term in roles.instruments}
        for i, (column, (first, last)) in enumerate(roles.lags.items()):
            values, name = grid.values(column)[:, units], grid.X.names[column]
            self.table[i * T : (i + 1) * T] = values
            for lag in range(first, T if last is None else min(last + 1, T)):
                sources = {t: i * T + t - lag for t in range(lag, T)}
                label = f"L{lag}.{name}"
                label += " (level)" * (label in taken and roles.collapse)
                yield from spread(label, f"gmm:{name}", sources)
            if roles.system:
                start, lag = (len(roles.lags) + i) * T, first - 1
                change = shifted(values - shifted(values, 1), lag)
                self.table[start : start + T] = change
                prefix = "F1." if lag < 0 else f"L{lag}." * bool(lag)
                sources = {T + t: start + t for t in range(T)}
                later += spread(f"{prefix}D.{name}", "levels", sources)
        np.copyto(self.table, 0, where=np.isnan(self.table))
        yield from later

    def _is_present(self, z: Instrument) -> bool:
        return z.column is not None or any(
            np.any(self.table[row], where=self.has[r]) for r, row in z.sources.items()
        )

    def _places(self, r: int) -> tuple[Array, list[int], list[int]]:
        """Return an equation's instruments, with their columns and then their rows."""
        found = [(i, z) for i, z in enumerate(self.instruments) if r in z.sources]
        columns = [z.column for _, z in found if z.column is not None]
        rows = [z.sources[r] for _, z in found if z.column is None]
        return np.array([i for i, _ in found], np.intp), columns, rows

    def in_levels(self, part: slice) -> Array:
        """Return all columns of some units: periods by columns by units."""
        given, usable = self.levels[..., part], self.usable[:, part]
        A, start = np.zeros((len(usable), self.width, usable.shape[1])), 1
        A[:, 0] = given[:, 0]
        if self.roles.constant:
            A[:, 1], start = usable, 2
        k, end = len(self.roles.regressors), 1 + len(self.names)
        A[:, start : start + k], A[:, end:] = given[:, 1 : 1 + k], given[:, 1 + k :]
        A[self.dummies, np.arange(start + k, end)] = usable[self.dummies]
        return A

    def block(self, part: slice) -> Block:
        key = part.indices(self.n_units)[:2]
        if key in self._held:
            return self._held[key]
        A, has = self.in_levels(part), self.has[:, part]
        moved = transformed(A, self.usable[:, part], self.roles.orthogonal)
        A = np.concatenate([moved, A]) if self.roles.system else moved
        instruments = [
            np.concatenate([A[r, columns], self.table[rows, part] * has[r]])
            for r, (_, columns, rows) in self.places.items()
        ]
        found = Block(A, instruments)
        if self._holds:
            self._held[key] = found
        return found

    def parts(self) -> Iterator[slice]:
        return block_slices(self.n_units, len(self.instruments))

    def pieces(self, part: slice) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each equation, its instruments' numbers and values, and its columns."""
        block = self.block(part)
        for (r, place), Z in zip(self.places.items(), block.instruments, strict=True):
            yield r, place[0], Z, block.columns[r, : 1 + len(self.names)]

    def error_pattern(self) -> Array:
        """Return H, the equations' covariance were the errors white and no effects."""
        M, kind = self.M, self.roles.first_weight
        if kind == "identity":
            return np.eye(len(self.has))
        H = (M @ M.T).round(12)
        cross = M * (kind == "auto")
        return (
            np.block([[H, cross], [cross.T, np.eye(len(M))]])
            if self.roles.system
            else H
        )
