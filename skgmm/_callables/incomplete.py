"""Which rows a user's function can do without, where values are missing.

A function of each row alone, or of statistics of the sample, gets the complete rows.
One that takes lags gets all rows, so that no lag jumps across a hole, and the results
that need an empty cell are left out afterwards.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from skgmm._callables.probing import (
    RELIES,
    REORDERED,
    ROUNDING,
    EmptyCells,
    Evaluate,
    Probe,
    depends_on_order,
    differ,
    empty_cells,
)
from skgmm._data.dataset import MISSING, Dataset, complete_rows, learning, take, without
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm.exceptions import DataWarning

KEEP = ' If your function handles NaN itself, set missing="keep".'
# Empty cells whose reach is followed, one at a time.
FOLLOWED = 5
# Stretches of rows that are changed in turn. A lag cannot reach three of them.
STRETCHES = 5


_differ = partial(differ, share=REORDERED)


def _refuse(data: Dataset, columns: list[EmptyCells]) -> None:
    """Raise for infinity, and unless they are dropped or kept for missing values."""
    allowed = data.spec.missing != "raise"
    for column in columns:
        table = getattr(data, column.side)
        if column.numeric:
            table.check_finite([column.j], allowed, KEEP * (not allowed))
        elif not allowed:
            raise ValueError(
                f"{table.title(column.j)} is missing in {column.empty.sum()} rows. "
                f'Fill them, or set missing="drop" to leave them out.{KEEP}'
            )


def _lacking(data: Dataset, columns: list[EmptyCells]) -> Array:
    return np.any([np.zeros(data.X.length, bool), *(c.empty for c in columns)], axis=0)


def _rowwise_results(
    complete: Dataset, evaluate: Evaluate, shuffle: bool
) -> Array | None:
    """Tell which rows have a result; None if one is NaN or depends on their order."""
    try:
        result, present = evaluate(complete)
    except RELIES:
        if not shuffle:
            raise
        return None  # it needs every row, as a balanced panel's reshaping does
    lags = np.isnan(result[present]).any()
    return (
        None if lags or (shuffle and depends_on_order(complete, evaluate)) else present
    )


def _lost_to_lags(probe: Probe, lacking: Array) -> Array:
    """Return the rows that are NaN whatever their values, unlike undefined ones."""
    data = probe.filled
    order = np.random.default_rng(0).permutation(data.X.length)
    for side in ("X", "y") if data.y else ("X",):
        table = getattr(data, side)
        skipped = [*data.labels, *data.categorical] if side == "X" else []
        for j in (j for j in range(table.width) if j not in skipped):
            # Whole numbers may be the ids that lags are taken within.
            if table.holds_numbers(j) and np.nansum(table.numeric(j) % 1.0):
                table = table.replacing(j, table.numeric(j).astype(float)[order])
        data = replace(data, **{side: table})
    return lacking & np.isnan(probe.evaluate(data)[0][lacking]).any(axis=1).all()


def _stand_alone(probe: Probe, lacking: Array) -> bool:
    """Tell whether the other rows have results without these, as without lags."""
    kept, data = np.flatnonzero(~lacking), probe.filled
    if not len(kept):
        return True
    return not np.isnan(probe.evaluate(take(data, kept, data.rows.take(kept)))[0]).any()


def _reaches_far(probe: Probe, column: EmptyCells) -> bool:
    """Tell whether a column enters a statistic of the sample, or a recursion.

    Through the first, cells far apart move the same row. Through the second, their
    effect fades away and never ends.
    """
    n, moved, fading = len(column.empty), np.zeros(len(probe.result)), 0
    length = max(min(column.empty.sum(), n // (4 * STRETCHES)), 1)
    for start in np.arange(STRETCHES) * n // STRETCHES:
        sources = np.array([column.filled] * 2)
        sources[:, start : start + length] = column.some_levels(2)[:, None]
        low, high = (probe.trial(column, source) for source in sources)
        moved += (much := _differ(low, high))
        fading += int(np.count_nonzero(differ(low, high, ROUNDING) & ~much) > 2)
    return bool(max(moved.max(), fading) > STRETCHES / 2)


def _passes_one_way(probe: Probe, column: EmptyCells, own: Array) -> bool | None:
    """Tell a lag from a group's statistic, in which all rows play the same part.

    None says that no single empty cell was seen to move a complete row.
    """

    def at_extremes(*rows: int) -> Iterator[Array]:
        for levels in product(column.some_levels(2), repeat=len(rows)):
            source = column.filled.copy()
            source[list(rows)] = levels
            yield probe.trial(column, source)

    found = None
    for i in np.flatnonzero(column.empty)[:FOLLOWED]:
        for j in np.flatnonzero(_differ(*at_extremes(i)) & ~own)[:1]:
            neither, second, first, _ = at_extremes(i, j)
            by_j, exchanged = _differ(neither, second), _differ(first, second)
            by_j[j] = exchanged[[i, j]] = False
            if by_j[i] or (by_j.any() and not exchanged.any()):
                return False
            found = True
    return found


def _skips(data: Dataset, evaluate: Evaluate, read: list[EmptyCells]) -> bool:
    """Tell whether incomplete rows change the others' results no more than absent ones.

    So it is with a group's first value, for which pandas passes over NaN. Emptying
    every other row too exposes a lag that seldom matters.
    """
    own, rows = _lacking(data, read), np.arange(data.X.length)
    for emptied in (np.zeros_like(own), rows % 2 == 0, rows % 2 == 1):
        holed, kept = data, np.flatnonzero(~(own | emptied))
        for column in read:
            source = np.where(emptied, column.empty.argmax(), rows)
            holed = column.taken_from(holed, source)
        try:
            whole = evaluate(holed)[0][kept]
            alone = evaluate(take(data, kept, data.rows.take(kept)))[0]
        except RELIES:
            return False
        if not np.isfinite(alone).all() or _differ(whole, alone).any():
            return False
    return True


def _usable(
    data: Dataset, probe: Probe, read: list[EmptyCells], rowwise: bool
) -> Dataset:
    """Return the complete rows, or all rows with the `usable` results marked."""
    own, present = _lacking(data, read), probe.present
    lacking = present & np.isnan(probe.result).any(axis=1)
    lost = _lost_to_lags(probe, lacking) if lacking.any() else lacking
    if rowwise:
        # A function that sorts its rows takes lags whatever their order.
        moves_others = (probe.changed & ~own).any()
        ways = [
            _passes_one_way(probe, c, own)
            for c in read
            if moves_others and len(c.levels) > 1
        ]
        lagged = True in ways or not (False in ways or present.all())
    else:
        lagged = not present.all() or depends_on_order(probe.filled, probe.evaluate)
        # Lags leave NaN where the neighbour is, and not where a row's own values fail.
        lagged = lagged or bool(lost.any() and not _stand_alone(probe, lacking))
        lagged = lagged or not lacking.any()
    if not lagged or (read and _skips(data, probe.evaluate, read)):
        return without(data, own, MISSING)
    return _with_lags(replace(data, lagged=True), probe, read, lost)


def _with_lags(
    data: Dataset, probe: Probe, read: list[EmptyCells], lost: Array
) -> Dataset:
    """Mark the results that need no empty cell, unless those reach too far."""
    own, present = _lacking(data, read), probe.present
    for column in read:
        sum(probe.fill(column, 2))
    # A resample repeats the long search only if that told the fit anything new.
    if not data.resampled or data.learnt.get("banded", True):
        before = probe.changed.sum()
        for column in read:
            sum(probe.search(column))
        data = learning(data, banded=bool(probe.changed.sum() > before))

    needs, varied = probe.changed, [c for c in read if len(c.levels) > 1]
    passed_on = np.count_nonzero(needs & ~own)
    if (
        passed_on > max((present & ~own).sum() / 2, 10 * own.sum())
        or (read and (needs | ~present).all())
        or (passed_on and any(_reaches_far(probe, column) for column in varied))
    ):
        return without(data, own, MISSING)
    for column in read:
        data = column.taken_from(data, column.filled)
    return replace(data, usable=~(needs | lost))


def _candidates(data: Dataset) -> list[EmptyCells]:
    """Return the columns with empty cells that a function could be reading."""
    columns = set(range(data.X.width)) - {*data.labels, *data.categorical}
    if not data.resampled:
        return empty_cells(data, columns)
    # The whole sample has shown which are needed.
    read = data.learnt.get("read", ()) if data.spec.drop else ()
    return [c for c in empty_cells(data, columns) if c.name in read] if read else []


def _reporting(data: Dataset, verdicts: dict[str, bool | None]) -> Dataset:
    """Record what the trials found, and warn where they could not tell."""
    if not verdicts or data.resampled:
        return data
    found = {
        words: [name for name, verdict in verdicts.items() if verdict is value]
        for value, words in [(True, "read"), (False, "not needed"), (None, "in doubt")]
    }
    if doubtful := found["in doubt"]:
        data.X.notes.add(
            DataWarning,
            "Trials cannot tell whether your function needs the missing values in "
            f"{listing(doubtful)}: it seems to use them, but no value that was tried "
            "changed its result. Their rows are kept, and a comparison counts NaN as "
            "false. Name the columns that it reads in `columns`, or set "
            'missing="keep".',
        )
    said = "; ".join(f"{listing(names)} {as_}" for as_, names in found.items() if names)
    line = {"Columns with missing values": f"{said} (by trial; declare `columns`)"}
    data = (
        learning(data, read=found["read"], spared=found["in doubt"])
        if data.training
        else data
    )
    return replace(data, conventions=data.conventions | line)


def _declared(data: Dataset, others: Sequence[int] = ()) -> list[EmptyCells]:
    """Return the declared columns, and y, that have empty cells."""
    found = empty_cells(data, {*(data.declared or ()), *others} - {*data.categorical})
    _refuse(data, found)
    return found


def _by_trial(
    data: Dataset, evaluate: Evaluate, verdicts: dict[str, bool | None]
) -> tuple[list[EmptyCells], Probe | None]:
    """Return the columns whose empty cells a function needs, and add to `verdicts`."""
    if not (empty := _candidates(data)):
        return [], None
    probe = Probe(data, evaluate, empty)
    found = {column: probe.reads(column) for column in empty}
    if not data.training:
        # A few new rows offer few values to try, so a doubt counts against them.
        spared = data.learnt.get("spared", ())
        found |= {c: c.name not in spared for c in empty if found[c] is None}
    for column, verdict in found.items():
        if verdict or verdicts.get(column.name, False) is False:
            verdicts[column.name] = verdict
    _refuse(data, read := [column for column in empty if found[column]])
    return read, probe


def usable_rows(
    data: Dataset,
    evaluate: Evaluate | None,
    instruments: Callable[[Dataset], list[int]],
    whole: Evaluate | None = None,
) -> Dataset:
    """Refuse or leave out the rows whose result needs a value that is missing.

    `instruments` gives the columns that count beside any declared ones. A function that
    needs `whole` rows of X, as a simulator does, loses its rows before lags are formed.
    """
    if data.spec.missing == "keep":
        _declared(replace(data, y=None) if data.declared is None else data)
        return data
    data = complete_rows(data, data.categorical, False)
    verdicts: dict[str, bool | None] = {}
    if whole is not None:
        read = (
            _by_trial(data, whole, verdicts)[0]
            if data.declared is None
            else _declared(data)
        )
        data = complete_rows(data, [c.j for c in read if c.side == "X"], False)
    while evaluate is not None:
        if data.declared is None:
            read, probe = _by_trial(data, evaluate, verdicts)
        else:
            complete = without(data, _lacking(data, _declared(data)), MISSING)
            read, probe = _declared(data, instruments(complete)), None
        if not data.spec.drop:
            break
        own, length = _lacking(data, read), data.X.length
        complete = without(data, own, MISSING)
        present = _rowwise_results(complete, evaluate, bool(read))
        if present is not None and not (read and (probe or not present.all())):
            data = complete
            break
        data = _usable(
            data, probe or Probe(data, evaluate, read), read, present is not None
        )
        # Lags that were formed on the complete rows alone have lost rows of their own.
        if not (data.lagged and data.X.length < length):
            break
    return _reporting(data, verdicts)
