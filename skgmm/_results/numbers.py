"""Numbers as text, with as many digits as a reader can use. NaN is left blank."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

DIGITS = 4
UNKNOWN = "n/a"
# These columns are in the units of "std_error", and share its decimals.
WITH_ERRORS = {
    "estimate",
    "lower",
    "upper",
    "moment",
    "data",
    "model",
    "alpha",
    "risk premium",
}
# A column takes common decimals unless its entries differ by more powers of ten.
MOST_EXTRA = 5


def number(value: float, digits: int = DIGITS) -> str:
    """Write so many significant digits, with an exponent only for extreme values."""
    if np.isnan(value):
        return ""
    text = f"{value + 0.0:.{digits - 1}e}"
    if not np.isfinite(value) or not -7 < (power := int(text.split("e")[1])) < 12:
        return text
    return f"{value + 0.0:.{max(digits - 1 - power, 0)}f}"


def fixed(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:z.{decimals}f}" if abs(value) < 1e12 else f"{value:.2e}"


def p_value(value: float, digits: int = DIGITS) -> str:
    decimals = max(digits - 1, 2)
    least = 10.0**-decimals
    return f"<{least:.{decimals}f}" if value < least else fixed(value, decimals)


def p_clause(value: float, digits: int = DIGITS) -> str:
    text = p_value(value, digits)
    return f"p < {text[1:]}" if text[0] == "<" else f"p = {text}"


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _decimals(values: Any, digits: int) -> int | None:
    """Return the decimals that give the smallest value its digits, if all can."""
    sizes = np.abs([v for v in values if _is_float(v) and np.isfinite(v) and v])
    if not len(sizes):
        return None
    low, high = np.floor(np.log10([sizes.min(), sizes.max()]))
    return (
        max(int(digits - 1 - low), 0) if high - low <= MOST_EXTRA and low > -9 else None
    )


def _cell(value: Any, name: str, digits: int, decimals: int | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not _is_float(value):
        return "" if value is None else str(value)
    if name.endswith("pvalue"):
        return p_value(value, digits)
    if name in ("z", "t", "df"):
        return fixed(value, 1 if name == "df" else max(digits - 2, 1))
    return number(value, digits) if decimals is None else fixed(value, decimals)


def cells(columns: Mapping[str, Any], digits: int) -> list[list[str]]:
    """Write each column. The smallest standard error gets one digit less than asked."""
    shared = _decimals(columns.get("std_error", ()), max(digits - 1, 1))
    found = []
    for name, values in columns.items():
        decimals = _decimals(values, max(digits - 1, 1))
        if shared is not None and (name in WITH_ERRORS or name.endswith("std_error")):
            decimals = shared
        found.append([_cell(value, name, digits, decimals) for value in values])
    first = [*next(iter(columns.values()), ())]
    for i, row in enumerate(zip(*found, strict=True)):
        # A bare name would look like a heading. Rows of text are their maker's affair.
        if not any(row) and _is_float(first[i]):
            found[0][i] = UNKNOWN
    return found


def on_the_point(column: list[str], space: str) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    heads = [re.match(r"[-(<]*\d+", text) for text in column]
    tails = [
        len(text) - head.end() if head else 0
        for text, head in zip(column, heads, strict=True)
    ]
    if not any("." in text for text, head in zip(column, heads, strict=True) if head):
        return column
    longest = max(tails)
    return [
        text + space * (longest - tail) * bool(head or text.endswith("inf"))
        for text, tail, head in zip(column, tails, heads, strict=True)
    ]
