"""The syntax of a formula: its outcome, roles, terms and absorbed effects.

formulaic works out the algebra of the terms. It sees a symbol in place of each factor.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from skgmm._data.expression import NUMBER, Factor
from skgmm._data.syntax import Effect, closing, outer, parse_effect, split

EXAMPLE = '"y ~ w + [x ~ z]" or "y ~ w | firm + year | x ~ z"'
LAG_RANGE = re.compile(r"([LlFf])\((-?\d+)[/:](-?\d+)\)\.")
_POWER = re.compile(rf"\s*(?:\^|\*\*)\s*(-?{NUMBER}|\([-+*/\d.\s]+\))")
ARITHMETIC = "Put a term with a number in I(...), as in I(2 * x) or I(x - 12)."
_HOLE = "__instrumented__"

Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def reads(terms: Iterable[Term]) -> list[tuple[str, int]]:
    """Return each column that terms read, with the lag at which they do."""
    return list(dict.fromkeys(r for factor in factors_of(terms) for r in factor.reads))


def variables(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(name for name, _ in reads(terms)))


@dataclass(frozen=True)
class Formula:
    """Each role holds terms. The intercept is none of them."""

    text: str
    targets: list[Term]
    exogenous: list[Term]
    endogenous: list[Term]
    instruments: list[Term]
    intercept: bool
    absorb: list[Effect]
    # Instruments that are made from an endogenous variable.
    doubtful: list[str]
    # Terms after a minus that were not there to be removed.
    idle: list[Term]

    @cached_property
    def lagged(self) -> bool:
        terms = self.targets + self.exogenous + self.endogenous + self.instruments
        return any(factor.lagged for factor in factors_of(terms))


def _factor_end(text: str, start: int) -> int:
    """Return the end of a name, with the calls and attributes that follow it."""
    i = start
    while i < len(text):
        if text[i] == "`" and (i == start or text[i - 1] == "."):
            if not (i := text.find("`", i + 1) + 1):
                raise ValueError("A backtick is not closed.")
        elif text[i] in "([" or (text[i] == "{" and i == start):
            i = closing(text, i)
        elif text[i] in "._" or (text[i].isalnum() or f"a{text[i]}".isidentifier()):
            i += 1
        else:
            break
    return i


def _is_crossing(group: str) -> bool:
    """Tell (a + b + c)^2, which is all pairs of terms, from a power of arithmetic."""
    parts = split(group, "+-")
    summed = len(parts) > 1 and len(split(group, "-")) == 1
    numbers = any(re.fullmatch(NUMBER, part) for part in parts)
    return "." in parts or (summed and not numbers) or bool(LAG_RANGE.match(group))


@dataclass
class Sums:
    """Reads sums of terms over columns of these `names`."""

    names: Collection[str]
    factors: list[Factor] = field(default_factory=list)
    idle: list[Term] = field(default_factory=list)

    def _symbol(self, factor: Factor) -> str:
        if factor not in self.factors:
            self.factors.append(factor)
        return f"v{self.factors.index(factor)}"

    def _factor(self, text: str) -> Factor:
        if text.startswith("{"):
            return Factor.parse(text[1:-1], self.names)
        factor = Factor.parse(text, self.names)
        # A bare word is a column, even if Python has a use for it.
        return factor if factor.reads or "(" in text else Factor.of_column(text)

    def _symbols(self, text: str, power: str | None) -> str:
        """Return the symbol of a factor, or for L(1/3).x the sum of three."""
        texts = [text]
        if span := LAG_RANGE.match(text):
            first, last = sorted((int(span[2]), int(span[3])))
            sign = 1 if span[1] in "Ll" else -1
            texts = [
                f"{'F' if sign * k < 0 else 'L'}{abs(k)}.{text[span.end() :]}"
                for k in range(first, last + 1)
            ]
        if power is not None:
            texts = [
                f"I({t[1:-1].join('()') if t[0] == '{' else t}^{power})" for t in texts
            ]
        symbols = [self._symbol(self._factor(text)) for text in texts]
        return f"({' + '.join(symbols)})" if span else f" {symbols[0]} "

    def _algebra(self, text: str, dot: Sequence[str], nested: bool = False) -> str:
        """Return a sum with symbols in place of its factors."""
        out, i = "", 0
        while i < len(text):
            grouped = text[i] in "(["
            end = closing(text, i) if grouped else _factor_end(text, i)
            piece, power = text[i:end], _POWER.match(text, end)
            if grouped and not (power and not _is_crossing(piece[1:-1].strip())):
                out += f"({self._algebra(piece[1:-1], dot, True)})"
            elif piece == ".":
                symbols = [self._symbol(Factor.of_column(name)) for name in dot]
                out += f"({' + '.join(symbols) or 'v - v'})"
            elif re.fullmatch(NUMBER, piece):
                before = out.rstrip()
                intercept = piece in ("0", "1") and not (
                    nested and before.endswith("-")
                )
                if not (intercept or before.endswith(("^", "**"))):
                    raise ValueError(ARITHMETIC)
                out += piece
            elif not piece:
                end = i + (4 if text.startswith("%in%", i) else 1)
                out += text[i:end]
            else:
                out += self._symbols(piece, power[1] if power else None)
                end = power.end() if power else end
            i = end
        self._note_idle(out)
        return out

    def _terms(self, algebra: str) -> tuple[list[Term], bool]:
        import formulaic

        try:
            terms = list(formulaic.Formula(algebra if algebra.strip() else "1"))
        except (formulaic.errors.FormulaicError, AttributeError, StopIteration):
            raise ValueError(
                "Terms are joined by +, -, *, : and /. Put other arithmetic in I(...), "
                "and a name with other signs or spaces in backticks."
            ) from None
        found = [[f.expr for f in term.factors] for term in terms if str(term) != "1"]
        if not all(re.fullmatch(r"v\d+", f) for term in found for f in term):
            raise ValueError(ARITHMETIC)
        made = [tuple(self.factors[int(f[1:])] for f in term) for term in found]
        return made, len(found) < len(terms)

    def _note_idle(self, algebra: str) -> None:
        for i in [i for i, character in outer(algebra) if character == "-"]:
            if re.search(r"v\d", removed := split(algebra[i + 1 :], "+-")[0]):
                present = {*map(frozenset, self._terms(algebra[:i])[0])}
                terms = self._terms(removed)[0]
                self.idle += [t for t in terms if frozenset(t) not in present]

    def read(self, text: str, dot: Sequence[str] = ()) -> tuple[list[Term], bool]:
        """Return the terms of one sum, and whether it keeps the intercept."""
        algebra = self._algebra(text, dot)
        if twice := re.search(r"(v\d+)\s*[*:]\s*\1\b", algebra):
            name = self.factors[int(twice[1][1:])].name
            raise ValueError(f"A term has {name!r} twice. For a square, write x^2.")
        return self._terms(algebra)

    def outcomes(self, text: str) -> list[Term]:
        """Read the left side: arithmetic, or several outcomes with + between them."""
        parts = [part for part in split(text, "+") if part]
        whole = [_factor_end(part, 0) == len(part) for part in parts]
        numbers = any(re.fullmatch(NUMBER, part) for part in parts)
        if all(whole) and not numbers:
            return list(dict.fromkeys((self._factor(part),) for part in parts))
        if len(parts) > 1 and not numbers:
            raise ValueError(
                "On the left, + stands between several outcomes. Put each outcome, or "
                "else the whole sum, in I(...)."
            )
        return [(Factor.parse(text, self.names),)]


def _brackets(text: str) -> tuple[str, list[str]]:
    """Take each [endogenous ~ instruments] out of a formula."""
    marks = [i for i, character in outer(text) if character in "[]"]
    found: list[str] = []
    for start, stop in reversed(list(zip(marks[::2], marks[1::2], strict=False))):
        if len(split(text[start + 1 : stop], "~")) > 1:
            found.insert(0, text[start + 1 : stop])
            text = f"{text[:start]} {_HOLE} {text[stop + 1 :]}"
    return text, found


def _endogeneity(endogenous: list[Term], others: list[Term]) -> Callable[[Term], bool]:
    """Return the test of whether a term holds an endogenous term or variable.

    In x:w that variable is the one that no exogenous term stands for.
    """
    each = [set(reads([term])) for term in endogenous]

    def holds_term(term: Term) -> bool:
        return any(used <= set(reads([term])) for used in each if used)

    # In D.x it is the later of the two values.
    alone = {min(used) for used in each if len({name for name, _ in used}) == 1}
    vouched = set(reads(term for term in others if not holds_term(term)))
    inside = alone.union(*(used - vouched for used in each if not used & alone))
    return lambda term: holds_term(term) or not inside.isdisjoint(reads([term]))


def _without(terms: list[Term], others: list[Term]) -> list[Term]:
    unwanted = {*map(frozenset, others)}
    return [term for term in terms if frozenset(term) not in unwanted]


@lru_cache(maxsize=32)
def _parse(text: str, names: Sequence[str], spare: Sequence[str]) -> Formula:
    rest, stages = _brackets(text)
    main, *bars = split(rest, "|")
    bars = [b[1:-1] if re.fullmatch(r"\(.*~.*\)", b) else b for b in bars]
    stages += [bar for bar in bars if len(split(bar, "~")) > 1]
    effects = [bar for bar in bars if len(split(bar, "~")) == 1]
    sides = [split(part, "~") for part in (main, *stages)]
    if len(effects) > 1 or any(len(pair) != 2 or not pair[1] for pair in sides):
        raise ValueError(f"It must look like {EXAMPLE}.")
    absorb = [parse_effect(e) for bar in effects for e in split(bar, "+") if e != "0"]
    sums = Sums(frozenset(names))
    targets = sums.outcomes(sides[0][0])
    endogenous, instruments = (
        sums.read(" + ".join(pair[side] for pair in sides[1:]))[0] for side in (0, 1)
    )
    if stages and not endogenous:
        raise ValueError(f"A first stage names no endogenous term, as in {EXAMPLE}.")
    used = variables(targets + endogenous + instruments)
    used += [name for effect in absorb for name in effect.labels + effect.slopes]
    terms, intercept = sums.read(sides[0][1], [n for n in spare if n not in used])
    terms = _without(terms, [(Factor.of_column(_HOLE),)])
    if _HOLE in variables(terms):
        raise ValueError(
            "Write an interaction inside the brackets: [x + x:w ~ z + z:w]."
        )
    for term in set(targets).intersection(terms + endogenous + instruments):
        raise ValueError(f"The outcome {term_name(term)!r} is on the right side too.")
    is_endogenous = _endogeneity(endogenous, terms + instruments)
    endogenous += _without([*filter(is_endogenous, terms)], endogenous)
    exogenous = _without(terms, endogenous)
    instruments = _without(instruments, exogenous)
    doubtful = [term_name(term) for term in instruments if is_endogenous(term)]
    # A dot leaves out the columns that have another role, which may be removed again.
    dotted = "." in split(sides[0][1].replace("(", "").replace(")", ""), "+-*:^")
    idle = [t for t in sums.idle if not (dotted and set(variables([t])) <= {*names})]
    roles = targets, exogenous, endogenous, instruments
    return Formula(text, *roles, intercept, absorb, doubtful, idle)


def parse_formula(text: Any, names: Sequence[str], spare: Sequence[str]) -> Formula:
    """Read a formula over columns of these names. A dot stands for the `spare` ones."""
    if not isinstance(text, str):
        raise ValueError(f"`formula` must be text such as {EXAMPLE}; got {text!r}.")
    try:
        return _parse(text, tuple(names), tuple(spare))
    except ValueError as error:
        raise ValueError(f"The `formula` {text!r} cannot be read. {error}") from None
