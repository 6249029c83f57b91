"""The order of rows in time, and what is doubtful about it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.dates import cyclic_position, may_be_dates, readings
from skgmm._data.frames import as_series
from skgmm._data.labels import category_order, encode
from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

# A step this many times the shortest is a gap. Months and weeks vary by less.
GAP = 1.4
# A fold whose row numbers skip more often than this was drawn at random.
SHUFFLED_SHARE = 0.25
# A gap is taken for a held-out fold if it is this long, and one of at most so many.
SHORTEST_FOLD, MOST_FOLDS = 5, 20
# Steps are whole multiples of the shortest if they miss one by less than this.
UNEVEN = 0.2
# A mean step of so many times the shortest suggests that dates are irregular.
SPARSE = 3
CONVERT = "Convert it to dates, numbers or an ordered categorical."


class Periods(NamedTuple):
    """Distinct labels in time order, and each row's place among them.

    `gaps` are the places after which periods are absent. It is None if the labels
    do not say when they are, and `ambiguous` if they could be dates in another order.
    """

    labels: Array
    codes: Array
    gaps: Array | None
    ambiguous: bool = False
    # Where the labels lie on a line, if they say so.
    places: Array | None = None


def _gaps(positions: Array) -> Array:
    steps = np.diff(positions)
    return np.flatnonzero(steps > GAP * steps.min()) if len(steps) else steps


def in_steps(positions: Array) -> tuple[Array, Array]:
    """Return the steps in units of the shortest, and which are no whole number."""
    steps = np.diff(positions)
    steps = steps / steps.min() if len(steps) else steps
    return steps, np.abs(steps - steps.round()) > UNEVEN


def _local_times(labels: Any, codes: Array) -> list[Array]:
    """Return the readings of dates in a time zone, by the calendar of that zone."""
    series = as_series(labels)
    if series is None or not getattr(series.dtype, "time_zone", None):
        return []
    some = np.unique(codes, return_index=True)[1]
    return readings(series.dt.replace_time_zone(None).to_numpy()[some])


def read_periods(title: str, labels: Any, notes: Diagnostics) -> Periods:
    distinct, codes = encode(title, labels, notes)
    if (order := category_order(labels)) is not None:
        rank = {label: i for i, label in enumerate(order)}
        places = np.array([rank[p] for p in distinct])
        # Categories that were made from the data lack an absent period too.
        rising = [p for p in readings(distinct) if (np.diff(p) > 0).all()]
        even = [p for p in rising if not in_steps(p)[1].any()]
        if even and not len(_gaps(places)):
            places = min(even, key=lambda p: len(_gaps(p)))
        return Periods(distinct, codes, _gaps(places), places=places)
    found = readings(distinct) + _local_times(labels, codes)
    if not found:
        return Periods(distinct, codes, None, may_be_dates(distinct))
    if any(isinstance(label, str) for label in distinct[:1]):
        # A coarse reading, such as the month of each day, tells fewer labels apart.
        ranks = [np.unique(positions, return_inverse=True)[1] for positions in found]
        finest = max(ranks, key=np.max)
        if any(r.max() == finest.max() and (r != finest).any() for r in ranks):
            return Periods(distinct, codes, None, True)
        some = np.unique(finest, return_index=True)[1]
        distinct, codes, found = distinct[some], finest[codes], [p[some] for p in found]
    rising = [p for p in found if (np.diff(p) > 0).all()]
    places = min(rising, key=lambda p: len(_gaps(p)), default=np.arange(len(distinct)))
    return Periods(distinct, codes, _gaps(places), _wraps(distinct, codes), places)


def _wraps(labels: Array, codes: Array) -> bool:
    """Tell whether periods without a year may run past its end, or a century's."""
    first, last = (cyclic_position(label) for label in labels[[0, -1]])
    if first is None or last is None or len(labels) < 3:
        return False
    (start, cycle), (end, _) = first, last
    if start == 0 and end >= cycle - 1 and len(labels) < (cycle if cycle < 100 else 50):
        return True
    # With the whole cycle present, only the order of the rows can show it.
    steps = np.diff(codes) % len(labels)
    turned = codes[0] > 0 and codes[-1] == codes[0] - 1 and steps.max() <= 1
    return bool(turned and cycle < 100 and end >= cycle - 1)


def _dates(title: str, periods: Periods, notes: Diagnostics) -> Array:
    """Number each row's period in units of the shortest step."""
    note_text(title, periods, notes)
    if periods.places is None:
        return periods.codes
    steps, uneven = in_steps(periods.places)
    if uneven.any():
        raise ValueError(
            f"{title} has uneven steps, the first after "
            f"{periods.labels[np.argmax(uneven)]}, so the length of a lag is unknown. "
            "Number the periods with whole numbers, of which some are consecutive."
        )
    steps = steps.round()
    if len(steps) and (np.median(steps) > 1 or steps.mean() > SPARSE):
        first, second = periods.labels[np.argmin(steps) :][:2]
        notes.add(
            DataWarning,
            f"{title} has its shortest step from {first} to {second}, and `lags` "
            f"counts such periods. But its steps average {steps.mean():.3g} "
            "periods, so the lags may pair few rows. Correct any irregular dates, or "
            "give `time` as the year or the wave's number.",
        )
    return np.append(0, np.cumsum(steps)).astype(np.intp)[periods.codes]


def read_rows(
    length: int,
    clusters: Sequence[Array],
    time: tuple[str, Any] | None,
    fields: dict[str, Any],
    notes: Diagnostics,
    lags: int | None = None,
) -> tuple[Array | None, Rows]:
    """Return the order that sorts rows by time, if needed, and the sorted rows.

    `clusters` are codes, and `time` comes with the words that name it in messages.
    `fields` are the other fields of `Rows`. With `lags`, the rows get their `dates`.
    """
    if time is None:
        return None, Rows(length, tuple(clusters), **fields)
    found = read_periods(*time, notes)
    distinct, codes = found[:2]
    if lags is not None:
        fields = fields | {"dates": _dates(time[0], found, notes) if lags else codes}
    periods = codes if len(distinct) < length else None
    rows = Rows(length, tuple(clusters), periods, **fields)
    if (codes[1:] >= codes[:-1]).all():
        return None, rows
    order = np.argsort(codes, kind="stable")
    return order, rows.take(order)


def _lacks_one_fold(periods: Periods) -> bool:
    """Tell whether the one gap has the length and the place of a fold of KFold."""
    if periods.places is None or periods.gaps is None or len(periods.gaps) != 1:
        return False
    steps, before = np.diff(periods.places), periods.gaps[0] + 1
    length = steps.max() / steps.min() - 1
    sides = np.array([before, len(periods.labels) - before])
    folds = np.maximum(np.round(sides / length), 1)
    # Folds differ by a row, and in a panel they may begin within a period.
    whole = (np.abs(sides - folds * length) <= folds + 1).all()
    return bool(whole and length >= SHORTEST_FOLD and folds.sum() < MOST_FOLDS)


def _note_gaps(title: str, periods: Periods, notes: Diagnostics) -> None:
    gaps = periods.gaps
    # Leaving out a fold makes one gap, which touches few lags.
    if gaps is not None and len(gaps) and not _lacks_one_fold(periods):
        notes.add(
            DataWarning,
            f"{title} has gaps ({len(gaps)}, the first after "
            f"{periods.labels[gaps[0]]}). Lags are counted over the periods that are "
            "present, as if there were no gaps. Fill them, or number the periods "
            "consecutively to accept this. In a search, shuffled folds make gaps.",
        )


def note_spacing(title: str, labels: Any, notes: Diagnostics) -> None:
    """Check the `time` column of a model that takes lags."""
    periods = read_periods(title, labels, notes)
    note_text(title, periods, notes)
    _note_gaps(title, periods, notes)


def note_text(title: str, periods: Periods, notes: Diagnostics) -> None:
    """Refuse, or warn of, text whose order in time is in doubt."""
    shown = ", ".join(map(repr, periods.labels[:3].tolist()))
    if periods.ambiguous:
        raise ValueError(
            f"{title} holds labels, such as {shown}, that do not read as dates in "
            f"exactly one way, so the order of the rows is unknown. {CONVERT} Give "
            "years in full."
        )
    if periods.gaps is None and len(periods.labels) > 2:
        notes.add(
            DataWarning,
            f"{title} holds text, which is put in the order {shown}, ..., "
            f"{periods.labels[-1]!r}. That may not be the order in time, and no "
            f"absent period can be seen. {CONVERT}",
        )


def index_periods(index: Any) -> Periods | None:
    """Return the dates in a pandas index, if one of its levels holds any."""
    levels = () if index is None else map(index.get_level_values, range(index.nlevels))
    dated = [v for v in levels if v.dtype.kind == "M" or hasattr(v, "to_timestamp")]
    if len(dated) != 1 or dated[0].hasnans:
        return None
    return read_periods("The index", dated[0].to_series(), Diagnostics())


def note_index(index: Any, notes: Diagnostics, serial: bool = True) -> None:
    """Check the date index of rows whose lags are taken in the given order."""
    if (periods := index_periods(index)) is None:
        return
    repeated = len(periods.labels) < len(periods.codes)
    if repeated and not serial:
        return  # a function can take its lags within the units
    if repeated or (np.diff(periods.codes) < 0).any():
        how = "repeat, as in a panel" if repeated else "are not in increasing order"
        notes.add(
            DataWarning,
            f"The dates in the index of X {how}, but lags are taken from row to row. "
            "Name that index level in `time`, or reset the index to keep this order.",
        )
    _note_gaps("The date index of X", periods, notes)


def note_shuffled(index: Any, notes: Diagnostics) -> None:
    """Check that held-out rows follow one another, as a serial covariance needs."""
    numbered = index is not None and index.dtype.kind in "iu"
    if numbered and len(index) > 1:
        steps = np.diff(np.asarray(index, dtype=np.int64))
        gaps = read_periods("The index", np.asarray(index), Diagnostics()).gaps
        assert gaps is not None
        skips = max(len(gaps), int(np.sum(np.sign(steps) != np.sign(steps[0]))))
        numbered = skips > SHUFFLED_SHARE * len(steps)
    if numbered:
        notes.add(
            DataWarning,
            "The held-out rows do not follow one another, as in shuffled folds or a "
            "halving search. That breaks the serial correlation that the covariance "
            "is scored on. Use KFold without shuffling.",
        )
