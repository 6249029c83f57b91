"""Quotes and brackets in a formula's text, and the syntax of interacted labels."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_LABEL_CALL = re.compile(r"(?:C|factor|as\.factor)\((.*)\)", re.DOTALL)


def outer(text: str) -> Iterator[tuple[int, str]]:
    """Yield the characters outside quotes and brackets, the outermost of those too."""
    depth, quote = 0, ""
    for i, character in enumerate(text):
        if quote or character in "`'\"":
            quote = "" if character == quote else quote or character
            continue
        depth -= character in ")]}"
        if not depth:
            yield i, character
        depth += character in "([{"


def closing(text: str, start: int) -> int:
    """Return the end of the bracket that opens at `start`."""
    for i, character in outer(text[start:]):
        if character in ")]}":
            return start + i + 1
    raise ValueError(f"The bracket or a quote in {text[start:]!r} is not closed.")


def split(text: str, separators: str) -> list[str]:
    """Cut text at any of these characters, outside quotes and brackets."""
    cuts = [i for i, character in outer(text) if character in separators]
    ends = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[a + 1 : b].strip() for a, b in ends]


def unquoted(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] == "`"
    return text[1:-1] if quoted else text


class Effect(NamedTuple):
    """A level for each combination of `labels`, which are names of columns.

    Each level has a coefficient on each of `slopes`, and perhaps a `constant`.
    """

    labels: tuple[str, ...]
    slopes: tuple[str, ...] = ()
    constant: bool = True


def parse_effect(text: str) -> Effect:
    """Read a, a^b, a:b, C(a), a[x, w], or a[[x]] for slopes alone."""
    text, slopes, constant = text.strip(), [], True
    opening = [i for i, character in outer(text) if character == "["]
    if len(opening) == 1 and opening[0] and text.endswith("]"):
        text, inside = text[: opening[0]], text[opening[0] + 1 : -1].strip()
        constant = not (inside.startswith("[") and inside.endswith("]"))
        slopes = split(inside if constant else inside[1:-1], ",")
    labels = [
        call[1].strip() if (call := _LABEL_CALL.fullmatch(part)) else part
        for part in split(text, "^:")
    ]
    return Effect(tuple(map(unquoted, labels)), tuple(map(unquoted, slopes)), constant)
