"""Hypotheses and functions of the parameters as text, which is parsed and never run.

A parameter's name can hold any character, so the text is first cut into tokens in
every way that is grammatical. It is accepted if there is exactly one.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skgmm._data.syntax import outer
from skgmm._utils.linalg import Array
from skgmm._utils.spelling import Spellings
from skgmm._utils.validation import listing

FUNCTIONS = {
    name: getattr(special if name in ("expit", "logit", "ndtr", "ndtri") else np, name)
    for name in (
        *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "square", "abs"),
        *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh"),
        *("expit", "logit", "ndtr", "ndtri"),
    )
}
UNARY = FUNCTIONS | {"negative": np.negative}
BINARY: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply}
BINARY |= {"/": np.divide, "^": np.power}
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "^": 4}

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_CALL = re.compile(r"(?:np\.|numpy\.)?(\w+)\s*\(")
_SIGN = re.compile(r"\*\*|==|[-+*/^=,)]")
_DIGIT_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9])")
_SPACE = re.compile(r"\s*")
_OPERAND_END = re.compile(r"(?<=\S)(?=\s*(?:[-+*/^=,)]|\Z))")

# A parameter's position, a number, or a sign or function.
Token = int | float | str


class _State(NamedTuple):
    """What decides how a reading can go on."""

    wants_operand: bool = True
    depth: int = 0
    has_parameter: bool = False
    after_number: bool = False


def _splits_a_number(text: str, i: int, state: _State) -> bool:
    return state.after_number and bool(_DIGIT_COMMA.match(text, i))


def _parameters(text: str, i: int, names: Spellings) -> Iterator[tuple[int, int]]:
    """Yield each parameter whose name starts at `i`, with where it ends."""
    # A term as it was typed may have more spaces than its name.
    limit = i + 2 * names.longest + 20
    for match in _OPERAND_END.finditer(text, i + 1):
        if match.start() > limit:
            return
        span = text[i : match.start()]
        quoted = len(span) > 1 and span[0] == span[-1] == "`"
        for j in (names.find(span[1:-1]) if quoted else []) or names.find(span):
            yield j, match.start()


def _moves(
    text: str, i: int, state: _State, names: Spellings
) -> Iterator[tuple[Token, int, _State]]:
    """Yield each token that can stand at `i`, its end, and the state after it."""
    depth = state.depth
    if not state.wants_operand:
        if match := _SIGN.match(text, i):
            sign = {"**": "^", "==": "="}.get(match[0], match[0])
            if sign == ")" and depth:
                yield sign, match.end(), _State(False, depth - 1, state.has_parameter)
            elif _splits_a_number(text, i, state):
                return
            elif sign in BINARY or (sign != ")" and not depth):
                yield sign, match.end(), _State(True, depth, state.has_parameter)
        return
    for j, end in _parameters(text, i, names):
        yield j, end, _State(False, depth, True)
    if (match := _NUMBER.match(text, i)) and _OPERAND_END.match(text, match.end()):
        yield (
            float(match[0]),
            match.end(),
            _State(False, depth, state.has_parameter, True),
        )
    if (match := _CALL.match(text, i)) and match[1] in FUNCTIONS:
        yield match[1], match.end(), state._replace(depth=depth + 1)
    if text[i] == "(":
        yield "(", i + 1, state._replace(depth=depth + 1)
    if text[i] in "+-":
        yield "negative" if text[i] == "-" else "", i + 1, state


def _unwound(chain: Any) -> list[Token]:
    tokens = []
    while chain:
        chain, token = chain
        tokens.append(token)
    return [token for token in reversed(tokens) if token != ""]


def _why_unread(text: str, i: int, states: list[_State], names: Spellings) -> str:
    """Say what stopped the reading that got furthest, to `i`."""
    rest, wants_operand = text[i:], any(state.wants_operand for state in states)
    if not rest and not wants_operand:
        closed = any(not state.depth for state in states)
        return "it names no parameter." if closed else "a bracket is not closed."
    if not rest:
        return "it ends where a parameter or a number should follow."
    if any(_splits_a_number(text, i, state) for state in states):
        return (
            "a comma stands between digits. Write numbers as 1000 or 1.5, with no "
            "thousands separator or decimal comma, and put a space after a comma that "
            "separates equations."
        )
    cuts = (k for k, character in outer(rest) if character in "+-*/^=,)")
    word = rest[: next((k for k in cuts if k and rest[k - 1] != ":"), None)].strip()
    if re.search("[<>]|!=", rest[: len(word) + 1]):
        return "it can hold equations, but no inequality."
    if not wants_operand or _SIGN.match(rest):
        return f"{rest!r} cannot follow {text[:i].strip()!r}."
    word = word.strip("`")
    hint = names.suggest(word)
    if not hint and (call := _CALL.match(word)) and call[1] not in ("I", "C"):
        hint = f" Nor is {call[1]!r} among the functions ({', '.join(FUNCTIONS)})."
    return f"{word!r} is not among the parameters ({listing(names.names)}).{hint}"


def _whole_term(text: str, names: Spellings) -> list[int]:
    """Find text that is one term, such as "x^2", and so no function of another."""
    if any(sign in "+-*/=," for _, sign in outer(text.replace("**", "^"))):
        return []
    return [j for j in names.find(text) if ("np." in names.names[j]) == ("np." in text)]


def _tokens(option: str, text: str, names: Spellings) -> list[Token]:
    """Return the one grammatical way to cut the text."""
    text = text.strip()
    if text[:1] != "`" and len(whole := _whole_term(text, names)) == 1:
        return [whole[0]]
    # Two readings of each beginning are enough to tell that there are several.
    reached: dict[int, dict[_State, list[Any]]] = {0: {_State(): [()]}}
    for i in range(len(text)):
        for state, chains in reached.get(i, {}).items():
            for token, end, after in _moves(text, i, state, names):
                space = _SPACE.match(text, end)
                assert space is not None
                known = reached.setdefault(space.end(), {}).setdefault(after, [])
                known += [(chain, token) for chain in chains][: 2 - len(known)]
    ends = reached.get(len(text), {})
    done = (ends.get(_State(False, 0, True, last), []) for last in (False, True))
    readings = [_unwound(chain) for chains in done for chain in chains][:2]
    if len(readings) == 1:
        return readings[0]
    if not readings:
        why = _why_unread(text, max(reached), list(reached[max(reached)]), names)
        raise ValueError(f"`{option}` cannot read {text!r}: {why}")
    first, second = (_written(tokens, names.names) for tokens in readings)
    raise ValueError(
        f"In `{option}`, {text!r} has two readings: {first!r} and {second!r}. Put the "
        "parameters' names in backticks, as these do."
    )


def _written(tokens: list[Token], names: Sequence[str]) -> str:
    def word(token: Token) -> str:
        if not isinstance(token, str):
            if isinstance(token, int):
                return f"`{names[token]}`"
            return f"{token}0" if str(token) in names else str(token)
        if token in FUNCTIONS:
            return f"{token}("
        return {"negative": "-", "(": "(", ")": ")"}.get(token, f" {token} ")

    return "".join(map(word, tokens))


def _postfix(tokens: list[Token]) -> tuple[Token, ...]:
    """Put each operation after its operands, by Dijkstra's shunting yard."""
    out: list[Token] = []
    waiting: list[str] = []
    for token in tokens:
        if not isinstance(token, str):
            out.append(token)
        elif token == ")":
            while waiting[-1] in PRECEDENCE:
                out.append(waiting.pop())
            if (opening := waiting.pop()) != "(":
                out.append(opening)
        else:
            # Powers group from the right, and the other operations from the left.
            least = PRECEDENCE[token] + (token == "^") if token in BINARY else np.inf
            while waiting and PRECEDENCE.get(waiting[-1], 0) >= least:
                out.append(waiting.pop())
            waiting.append(token)
    return (*out, *reversed(waiting))


def _linear_step(sign: str, a: Array, b: Array) -> Array | None:
    """Combine two rows of coefficients, whose last entries are constants."""
    if sign in "+-":
        return BINARY[sign](a, b)
    if b[:-1].any():
        return a[-1] * b if sign == "*" and not a[:-1].any() else None
    if sign != "^":
        return BINARY[sign](a, b[-1])
    if a[:-1].any():
        return a if b[-1] == 1 else None
    return np.append(a[:-1], a[-1] ** b[-1])


@dataclass(frozen=True)
class Expression:
    """A function of the parameters, as its `steps` in postfix order."""

    text: str
    steps: tuple[Token, ...]

    def __call__(self, params: Array) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if not isinstance(step, str):
                    stack.append(params[step] if isinstance(step, int) else step)
                elif step in UNARY:
                    stack[-1] = UNARY[step](stack[-1])
                else:
                    stack[-2:] = [BINARY[step](*stack[-2:])]
        return stack[0]

    def coefficients(self, count: int) -> Array | None:
        """Return the slopes of `count` parameters and the constant, if it is linear."""
        stack: list[Array] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                row = np.zeros(count + 1)
                if isinstance(step, int):
                    row[step] = 1
                elif not isinstance(step, str):
                    row[-1] = step
                elif step == "negative":
                    row -= stack.pop()
                elif step in UNARY:
                    if stack[-1][:-1].any():
                        return None
                    row[-1] = UNARY[step](stack.pop()[-1])
                elif (combined := _linear_step(step, *stack[-2:])) is None:
                    return None
                else:
                    row, stack = combined, stack[:-2]
                stack.append(row)
        return stack[0]


def _cut(tokens: list[Token], sign: str) -> list[list[Token]]:
    cuts = [i for i, token in enumerate(tokens) if token == sign]
    ends = zip([-1, *cuts], [*cuts, len(tokens)], strict=True)
    return [tokens[a + 1 : b] for a, b in ends]


def parse_function(option: str, text: str, names: Spellings) -> Expression:
    tokens = _tokens(option, text, names)
    if "=" in tokens or "," in tokens:
        raise ValueError(
            f"`{option}` takes one expression in each text, such as '-b / (2*c)'; got "
            f"{text!r}. Pass several as a list, and test equations with wald_test."
        )
    return Expression(text, _postfix(tokens))


def parse_equations(option: str, text: str, names: Spellings) -> list[Expression]:
    """Return what is zero under the equations. One without "=" is zero itself."""
    found = []
    for equation in _cut(_tokens(option, text, names), ","):
        if not any(isinstance(token, int) for token in equation):
            raise ValueError(
                f"`{option}` cannot read {text!r}: commas separate equations, and one "
                "of these names no parameter. Write numbers as 1000 or 1.5, with no "
                "thousands separator or decimal comma."
            )
        *sides, last = map(_postfix, _cut(equation, "="))
        found += [(*side, *last, "-") for side in sides] or [last]
    return [Expression(text, steps) for steps in found]
