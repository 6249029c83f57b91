"""The ways in which a term can be typed, such as "I(x^2)" for "I(x ** 2)"."""

import difflib
import re
from collections.abc import Sequence
from functools import cached_property

_PIECES = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|\[[^][]*\]|::|\w+|\s+|.""", re.DOTALL)
_POWER = re.compile(r"([^\W\d][\w.]*)\s*(?:\^|\*\*)\s*(\d[\d.]*)")
_LAG_CALL = re.compile(r"lag\(([^,]+?)(?:,(\d+))?\)")
_OPERATOR = re.compile(r"(?<![\w.`])(?:[LFD]\d*\.)+")
_NUMPY = re.compile(r"(?<![\w.`])(?:np|numpy)\.(?=\w+\()")
_ENTRY = re.compile(r"(\w+)(\[[\d\s,]+\])")
_WORDS = re.compile(r"([^\W\d_]+)")


def factors(term: str) -> list[str]:
    """Split an interaction at its colons, and space each call in one way."""
    found, depth = [""], 0
    for piece in _PIECES.findall(term):
        depth += (piece == "(") - (piece == ")")
        if piece == ":" and not depth:
            found.append("")
        elif depth <= 0:
            found[-1] += piece
        elif not piece.isspace():
            text = piece[0] == '"' and len(piece) > 1
            found[-1] += f"'{piece[1:-1]}'" if text else {"^": "**"}.get(piece, piece)
    return [factor.strip() for factor in found]


def _standard(factor: str) -> str:
    if re.fullmatch("`[^`]*`", factor):
        return factor[1:-1]
    if entry := _ENTRY.fullmatch(factor):
        factor = entry[1] + "".join(entry[2].split())
    if power := _POWER.fullmatch(factor):
        factor = f"I({power[1]}**{power[2]})"
    if lag := _LAG_CALL.fullmatch(factor):
        factor = f"L{lag[2] or 1}.{lag[1]}"
    factor = _OPERATOR.sub(lambda m: re.sub(r"(?<!\d)\.", "1.", m[0]), factor)
    return _NUMPY.sub("", factor)


def term_key(term: str) -> tuple[str, ...]:
    """Return what all spellings of a term share, in whatever order its factors come."""
    return tuple(sorted(map(_standard, factors(term))))


def _is_slip(typed: str, name: str) -> bool:
    """Tell a misspelt word from another lag, level, power or transform."""
    ours, theirs = (_WORDS.split(text.lower()) for text in (typed, name))
    if len(ours) != len(theirs) or ours[::2] != theirs[::2]:
        return False
    return all(
        a == b
        or (
            a[0] == b[0]
            and abs(len(a) - len(b)) < 2
            and difflib.SequenceMatcher(None, a, b).ratio() >= 0.75
        )
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


class Spellings:
    """Finds parameters or moments by their names, or by their terms as typed."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self.longest = names, max(map(len, names), default=0)
        self.exact = {name: j for j, name in reversed(list(enumerate(names)))}

    @cached_property
    def _n_prefixes(self) -> int:
        """One if the names are a system's, whose first part is no factor."""
        parts = [factors(name) for name in self.names]
        if any(len(part) < 2 for part in parts):
            return 0
        several = len({part[0] for part in parts}) > 1
        return int(several or any(part[1:] == ["const"] for part in parts))

    def _key(self, term: str) -> tuple[str, ...]:
        parts, n = factors(term), self._n_prefixes
        return (*parts[:n], *sorted(map(_standard, parts[n:])))

    @cached_property
    def _by_key(self) -> dict[tuple[str, ...], list[int]]:
        found: dict[tuple[str, ...], list[int]] = {}
        for name, j in self.exact.items():
            found.setdefault(self._key(name), []).insert(0, j)
        return found

    def find(self, typed: str) -> list[int]:
        """Return the position of this very name, or of all that it may spell."""
        if typed in self.exact:
            return [self.exact[typed]]
        return self._by_key.get(self._key(typed), [])

    def suggest(self, typed: str) -> str:
        """Offer the one name that `typed` misspells."""
        near = [name for name in self.names if _is_slip(typed, name)]
        return f" Did you mean {near[0]!r}?" if len(near) == 1 else ""
