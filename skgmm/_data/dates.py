"""Periods, however they are written, as positions on a line.

A reading gives each label a position. Labels can have several, as 01/02/2024 has.
"""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from skgmm._data.labels import natural_key
from skgmm._utils.linalg import Array

_NAMES = "january february march april may june july august september october november"
MONTHS = {
    name[:length]: number
    for number, name in enumerate([*_NAMES.split(), "december"], 1)
    for length in (3, 4, 9)
}
# Numbers in this range can be years.
YEARS = 1000, 2999
# A market closes for at most this many working days on end, on this share of days.
LONGEST_HOLIDAY, HOLIDAY_SHARE = 4, 0.06
YEAR_END = {"12-24", "12-25", "12-26", "12-31", "01-01", "01-02"}
CLOCK = r"(?<=\S)[\st,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?\s*(?:([ap])\.?m\.?)?$"


def _lacks_only_holidays(days: Array) -> bool:
    """Tell whether few working days are absent, Christmas or New Year among them."""
    days = np.sort(days)
    steps = np.busday_count(days[:-1], days[1:])
    breaks = steps > 1
    if not breaks.any() or steps.min() != 1 or breaks.mean() > HOLIDAY_SHARE:
        return False
    absent = {str(day)[5:] for day in np.busday_offset(days[:-1][breaks], 1)}
    return steps.max() <= 1 + LONGEST_HOLIDAY and bool(absent & YEAR_END)


def _date_readings(dates: Array) -> Iterator[Array]:
    """Count dates in months, working days, days and their own unit."""
    yield dates.astype("datetime64[M]").astype(np.int64)
    days = dates.astype("datetime64[D]")
    if np.is_busday(days).all():
        working = np.busday_count(days.min(), days)
        yield working
        if _lacks_only_holidays(days):
            yield np.argsort(np.argsort(working))
    yield days.astype(np.int64)
    yield dates.astype(np.int64)


def _datetime_readings(moments: list[Any]) -> Iterator[Array]:
    """Days are those of the local calendar, but hours run on when clocks change."""
    if getattr(moments[0], "tzinfo", None) is not None:
        yield np.array([moment.timestamp() for moment in moments])
        moments = [moment.replace(tzinfo=None) for moment in moments]
    yield from _date_readings(np.array(moments, dtype="datetime64[us]"))


def _within_year(years: Array, parts: Array) -> Iterator[Array]:
    """Read a year and a number as a half, quarter, month or week of that year."""
    if not (years.min() >= YEARS[0] and years.max() <= YEARS[1] and parts.min() >= 1):
        return
    yield from (years * n + parts for n in (2, 4, 12) if parts.max() <= n)
    if parts.max() <= 53:
        with suppress(ValueError):
            pairs = zip(years.tolist(), parts.tolist(), strict=True)
            monday = datetime.date.fromisocalendar
            yield np.array([monday(y, w, 1).toordinal() for y, w in pairs])
        yield years * 52 + parts


def _number_readings(values: Array) -> Iterator[Array]:
    """Read numbers as they are, and as 19801, 198001, 19800131, 1980.1 or 1980.01."""
    yield values
    if not (values.min() > YEARS[0] and values.max() < 1e4 * YEARS[1]):
        return
    for digits in (1, 2):
        scaled = values * (1 if values.max() > YEARS[1] else 10**digits)
        whole = np.round(scaled).astype(np.int64)
        if np.abs(scaled - whole).max() < 0.05:
            yield from _within_year(*np.divmod(whole, 10**digits))
    if values.min() > 1e4 * YEARS[0] and (values == np.round(values)).all():
        with suppress(ValueError):
            days = [datetime.date.fromisoformat(str(int(day))) for day in values]
            yield from _datetime_readings(days)


def _full_years(years: list[str]) -> Array:
    """Give years of two digits the centuries that keep them closest together."""
    values = np.array([int(year) for year in years])
    if {len(year) for year in years} == {4}:
        return values
    if {len(year) for year in years} != {2}:
        raise ValueError
    seen = np.unique(values)
    first = seen[np.argmax(np.diff(seen, prepend=seen[-1] - 100))]
    values = values + 100 * (values < first)
    return values + (1900 if values.max() > 68 else 2000)


def _period_readings(texts: list[str]) -> Iterator[Array]:
    """Read 2024Q1, Q1 2024, 1Q24, 2024m1, 2024:1 and the fiscal year 1980-81."""
    for pattern in (
        r"(?:fy\W*)?(?P<year>\d{4}|\d\d(?=\W*[qh]))\W*[hsqmw]?\W*(?P<part>\d\d?)",
        r"[hsqmw](?P<part>\d\d?)\W+(?:fy\W*)?(?P<year>\d{4}|\d\d)",
        r"(?P<part>\d)[hq]\W*(?P<year>\d{4}|\d\d)",
    ):
        found: list[Any] = [re.fullmatch(pattern, text) for text in texts]
        if all(found):
            with suppress(ValueError):
                years = _full_years([match["year"] for match in found])
                yield from _within_year(
                    years, np.array([int(m["part"]) for m in found])
                )
    found = [re.fullmatch(r"\D*(\d{4})\W+(?:\d\d)?(\d\d)", text) for text in texts]
    if all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in found):
        yield np.array([int(match[1]) for match in found])


def _split_clock(text: str) -> tuple[list[str], float]:
    """Return the words and numbers of a date, and the seconds since midnight."""
    seconds = 0.0
    if clock := re.search(CLOCK, text):
        hour = (
            int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        )
        seconds = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        text = text[: clock.start()]
    return re.findall(
        r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    ), seconds


def _small(field: str, months: bool = False) -> int:
    if months and field in MONTHS:
        return MONTHS[field]
    if len(field) > 2:
        raise ValueError
    return int(field)


def _calendar_readings(texts: list[str]) -> Iterator[Array]:
    """Read year, month and day in each order that makes every label a date."""
    fields, seconds = zip(*map(_split_clock, texts), strict=True)
    for order in ("ymd", "dmy", "mdy", "ym", "my", "dm", "md", "m"):
        with suppress(ValueError):
            parts = [dict(zip(order, row, strict=True)) for row in fields]
            years = _full_years([part.get("y", "2000") for part in parts]).tolist()
            moments = [
                datetime.datetime(y, _small(p["m"], True), _small(p.get("d", "1")))
                + datetime.timedelta(seconds=s)
                for y, p, s in zip(years, parts, seconds, strict=True)
            ]
            yield from _datetime_readings(moments)


def _text_readings(labels: list[Any]) -> list[Array]:
    texts = [str(label).strip().lower() for label in labels]
    short = [re.fullmatch(r"(?:fy|y|year)?\W*(\d\d)", text) for text in texts]
    years = [match[1] for match in short if match]
    # Only a new century can lie between 99 and 00, if most years are absent.
    if all(short) and min(years) < "10" < "90" <= max(years):
        full = _full_years(years)
        if np.ptp(full) < 50:
            return [full]
    with suppress(TypeError, ValueError):
        return list(_number_readings(np.array([float(label) for label in labels])))
    with suppress(TypeError, ValueError):
        moments = [datetime.datetime.fromisoformat(text.upper()) for text in texts]
        return list(_datetime_readings(moments))
    if found := list(_period_readings(texts)) or list(_calendar_readings(texts)):
        return found
    keys = [natural_key(text) for text in texts]
    if all(len(key) == 3 and key[::2] == keys[0][::2] for key in keys):
        return [np.array([key[1] for key in keys])]
    return []


def readings(labels: Array) -> list[Array]:
    """Return each way to place distinct labels in time; none if they are only names."""
    first = labels[0]
    if labels.dtype.kind == "M":
        return list(_date_readings(labels))
    if labels.dtype.kind in "fiubm":
        return list(_number_readings(labels.astype(float)))
    if hasattr(first, "ordinal"):
        return [np.array([period.ordinal for period in labels])]
    if all(isinstance(label, datetime.date) for label in labels):
        return list(_datetime_readings(labels.tolist()))
    return _text_readings(labels.tolist())


def cyclic_position(label: Any) -> tuple[int, int] | None:
    """Place a month, quarter, week or short year in its cycle, and give its length."""
    text = str(label).strip().lower()
    if text in MONTHS:
        return MONTHS[text] - 1, 12
    if part := re.fullmatch(r"(q|quarter|m|month|w|wk|week)\W*(\d\d?)", text):
        return int(part[2]) - 1, {"q": 4, "m": 12, "w": 52}[part[1][0]]
    short = not isinstance(label, str) and re.fullmatch(r"\d\d?(\.0)?", text)
    return (int(label), 100) if short else None


def may_be_dates(labels: Array) -> bool:
    """Tell whether unreadable text has years that sorting it would scramble."""
    keys = [natural_key(str(label).strip()) for label in labels]
    years = [[YEARS[0] <= n <= YEARS[1] for n in key[1::2]] for key in keys]
    same_words = all(key[::2] == keys[0][::2] for key in keys)
    return any(map(any, years)) and not (same_words and all(y[0] for y in years))
