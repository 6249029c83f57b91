"""The syntax of a formula: its outcome, roles and absorbed effects.

Brackets and bars are read here, and the terms between them by formulaic.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from skgmm._data.syntax import Effect, outer, parse_effect, split

EXAMPLE = '"y ~ w + [x ~ z]" or "y ~ w | firm + year | x ~ z"'
# Calls whose value in one row comes from other rows.
LAGS = re.compile(r"\b(lag|shift|diff|pct_change|rolling|roll|cumsum|cumprod)\s*\(")
_HOLE = "__instrumented__"


def _brackets(text: str) -> tuple[str, list[str]]:
    """Take each [endogenous ~ instruments] out of a formula."""
    marks = [i for i, character in outer(text) if character in "[]"]
    found: list[str] = []
    for start, stop in reversed(list(zip(marks[::2], marks[1::2], strict=False))):
        if len(split(text[start + 1 : stop], "~")) > 1:
            found.insert(0, text[start + 1 : stop])
            text = text[:start] + _HOLE + text[stop + 1 :]
    return text, found


def factor_variables(factor: Any, names: Sequence[str] | None) -> list[str]:
    """Return the columns that a factor reads; without `names`, all that could be."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    found = re.findall(r"`([^`]*)`", factor.expr)
    tree = ast.parse(re.sub(r"`[^`]*`", "_", factor.expr), mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in functions:
            found += [node.id] * (
                node.id != "np" if names is None else node.id in names
            )
    quoted = [c.args[0] for c in calls if getattr(c.func, "id", "") == "Q" and c.args]
    return found + [str(q.value) for q in quoted if isinstance(q, ast.Constant)]


def variables(
    terms: Sequence[Any], names: Sequence[str] | None, lags: bool = True
) -> list[str]:
    """Return the columns that terms read; without `lags`, in their own row only."""
    factors = [
        f for term in terms for f in term.factors if lags or not LAGS.search(f.expr)
    ]
    return list(dict.fromkeys(v for f in factors for v in factor_variables(f, names)))


@dataclass(frozen=True)
class Formula:
    """Each role holds terms of formulaic. The intercept is none of them."""

    text: str
    targets: list[Any]
    exogenous: list[Any]
    endogenous: list[Any]
    instruments: list[Any]
    intercept: bool
    absorb: list[Effect]
    # Instruments that are made from an endogenous variable.
    doubtful: list[str]

    @property
    def lagged(self) -> bool:
        return bool(LAGS.search(self.text))


def _terms(text: str, dot: list[str] | None = None) -> tuple[list[Any], bool]:
    """Return the terms of one sum, and whether it keeps the intercept.

    The columns that a `dot` stands for are data, and never enter the parsed text.
    """
    import formulaic

    context = {} if dot is None else {"__formulaic_variables_available__": dot}
    terms = list(formulaic.Formula(text or "1", _context=context))
    return [t for t in terms if str(t) != "1"], any(str(t) == "1" for t in terms)


def _endogenous_variables(
    endogenous: list[Any], others: list[Any], names: Sequence[str]
) -> set[str]:
    """In x:w the endogenous variable is the one that no exogenous term stands for."""
    each = [set(variables([term], names, lags=False)) for term in endogenous]
    alone = {name for used in each if len(used) == 1 for name in used}
    vouched = set(variables(others, names, lags=False))
    return alone.union(*(used - vouched for used in each if not used & alone))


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
    targets = _terms(sides[0][0])[0]
    endogenous, instruments = (
        _terms(" + ".join(pair[side] for pair in sides[1:]))[0] for side in (0, 1)
    )
    if stages and not endogenous:
        raise ValueError(f"A first stage names no endogenous term, as in {EXAMPLE}.")
    used = variables(targets + endogenous + instruments, names)
    used += [name for effect in absorb for name in effect.labels + effect.slopes]
    terms, intercept = _terms(sides[0][1], [n for n in spare if n not in used])
    terms = [term for term in terms if str(term) != _HOLE]
    if any(_HOLE in str(term) for term in terms):
        raise ValueError(
            "Write an interaction inside the brackets: [x + x:w ~ z + z:w]."
        )
    inside = _endogenous_variables(endogenous, terms + instruments, names)

    def is_endogenous(term: Any) -> bool:
        return bool(inside.intersection(variables([term], names, lags=False)))

    endogenous += [t for t in terms if is_endogenous(t) and t not in endogenous]
    exogenous = [term for term in terms if term not in endogenous]
    instruments = [term for term in instruments if term not in exogenous]
    doubtful = [str(term) for term in instruments if is_endogenous(term)]
    return Formula(
        text, targets, exogenous, endogenous, instruments, intercept, absorb, doubtful
    )


def parse_formula(text: Any, names: Sequence[str], spare: Sequence[str]) -> Formula:
    """Read a formula over columns of these names. A dot stands for the `spare` ones."""
    from formulaic.errors import FormulaicError

    if not isinstance(text, str):
        raise ValueError(f"`formula` must be text such as {EXAMPLE}; got {text!r}.")
    try:
        return _parse(text, tuple(names), tuple(spare))
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The `formula` {text!r} cannot be read. {reason}") from error
