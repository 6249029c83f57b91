"""One factor of a formula, such as x, np.log(L1.x) or I(a > b), as a syntax tree.

A column enters the tree as a string in a call, so that no name is ever read as code.
"""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import groupby
from typing import Any

from skgmm._data.syntax import closing

COLUMN, LAG, DIFFERENCE = "_column", "_lag", "_difference"
# Stata's operators, as in L2.x, F.x, D.x and LD.x.
OPERATORS = re.compile(r"(?:[LFDlfd]\d*)+\.")
# Functions and methods whose value in one row comes from the rows beside it.
SHIFTS = {"lag", "l", "f", "d", "shift", "diff", LAG, DIFFERENCE}
WINDOWS = SHIFTS | {
    *("pct_change", "rolling", "ewm", "expanding", "ffill", "bfill", "interpolate"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "nancumsum", "nancumprod"),
    *("cumulative_sum", "cumulative_prod", "accumulate", "roll", "gradient", "flip"),
    *("convolve", "correlate", "ediff1d", "unwrap"),
}
# Those that ask whether a value is missing, and those that put another in its place.
TESTS = {"isnan", "isna", "isnull", "notna", "notnull", "isfinite"}
FILLS = {"nan_to_num", "fillna", "combine_first"}
MODULES = {"np", "contr"}
# Names that may stand without a call and are no column, unless X has them.
_KNOWN = {*dir(builtins), *keyword.kwlist, "log", "exp", "Inf", "TRUE", "FALSE"}
_KNOWN |= {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
# R's operators. As Python's words, & and | bind less tightly than a comparison.
_SYMBOLS = {"^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!": " not "}
_SYMBOLS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_R_NAMES = {"as.factor": "C", "factor": "C", "is.na": "isna"}
_LAMBDA = re.compile(r"lambda\s+(\w[\w\s,]*):")
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN = re.compile(
    r"""[rRbB]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]*)`|"""
    rf"{NUMBER}|(?P<word>\w[\w.]*)|\.[\w.]*|%in%|%/%|%%|&&|\|\||!=|.",
    re.DOTALL,
)


def _column_at(text: str, start: int, names: Collection[str]) -> tuple[str, int] | None:
    """Return the longest column that the text names here, and where that ends."""
    token = _TOKEN.match(text, start)
    if token is None or token.lastgroup is None:
        return None
    if token.lastgroup == "quoted":
        return token["quoted"], token.end()
    parts = token["word"].split(".")
    # The last part of x.clip(0) is a method, and df in df=4 an argument.
    used = re.match(r"\s*(\(|=(?!=))", text[token.end() :])
    for count in range(len(parts) - bool(used), 0, -1):
        name = ".".join(parts[:count])
        if name in names and not (name in MODULES and len(parts) > 1):
            return name, start + len(name)
    return None


def _operator_at(text: str, start: int, names: Collection[str]) -> str | None:
    """Return the L2. that starts here, unless it belongs to the name of a column."""
    if not (found := OPERATORS.match(text, start)):
        return None
    if (column := _column_at(text, start, names)) is None:
        return found[0]
    rest = found.end()
    applies = (
        _column_at(text, rest, names)
        or OPERATORS.match(text, rest)
        or text.startswith("np.", rest)
    )
    return found[0] if column[1] < rest and applies else None


@dataclass
class _Translator:
    """Turns an expression into Python. `local` has the arguments of its lambdas."""

    names: Collection[str]
    local: set[str] = field(default_factory=set)

    def operand(self, text: str, start: int) -> tuple[str, int]:
        """Return the column, call or lag that starts here, and where it ends."""
        letters = ""
        while operator := _operator_at(text, start, self.names):
            letters, start = letters + operator.upper(), start + len(operator)
        if letters:
            source, end = self.operand(text, start)
            steps = re.findall(r"([LFD])(\d*)", letters)[::-1]
            # Two lags in a row are one, and need no row between them.
            for differenced, run in groupby(steps, lambda step: step[0] == "D"):
                count = sum(int(n or 1) * (-1 if sign == "F" else 1) for sign, n in run)
                name = DIFFERENCE if differenced else LAG
                source = f"{name}({source}, {count})" if count else source
            return source, end
        if column := _column_at(text, start, self.names):
            quoted = ", quoted=True" * (text[start] == "`")
            return f"{COLUMN}({column[0]!r}{quoted})", column[1]
        token = _TOKEN.match(text, start)
        if token is None or not token["word"]:
            raise ValueError("Write the lag of a sum as lag(x + w), or as L1.x + L1.w.")
        word, end = token["word"], token.end()
        is_call = text[end:].lstrip().startswith("(")
        word = _R_NAMES.get(word, word) if is_call else word
        head = word.split(".")[0]
        if is_call and (head == word or head in _KNOWN | MODULES):
            opening = text.index("(", end)
            end = closing(text, opening)
            return word + self.source(text[opening:end]), end
        if head in MODULES or word in _KNOWN or re.match(r"\s*=(?!=)", text[end:]):
            return word, end
        # A column that X lacks may be y. Otherwise an error will name it.
        name = word.rpartition(".")[0] if is_call else word
        return f"{COLUMN}({name!r})", start + len(name)

    def source(self, text: str) -> str:
        pieces, start = [], 0
        self.local |= set(re.findall(r"\bfor\s+(\w+)\s+in\b", text))
        while token := _TOKEN.match(text, start):
            piece, end = _SYMBOLS.get(token[0], token[0]), token.end()
            if bound := _LAMBDA.match(text, start):
                self.local |= set(re.findall(r"\w+", bound[1]))
                piece, end = bound[0], bound.end()
            elif token.lastgroup and token[0].split(".")[0] not in self.local:
                piece, end = self.operand(text, start)
            pieces.append(piece)
            start = end
        return "".join(pieces).strip()


def called(node: Any) -> str:
    """Return the name of the function or method that a node calls, if it is a call."""
    func = getattr(node, "func", None)
    return getattr(func, "id", None) or getattr(func, "attr", "")


def column_of(node: Any) -> str | None:
    """Return the column that a node stands for, if it is one."""
    named = called(node) in (COLUMN, "Q") and len(node.args) == 1
    return str(node.args[0].value) if named and hasattr(node.args[0], "value") else None


def receiver(node: Any) -> Any:
    """Return what a call works on: the object of a method, or the first argument."""
    owner = root = getattr(node.func, "value", None)
    while isinstance(root, ast.Attribute):
        root = root.value
    if owner is None or getattr(root, "id", "") in MODULES:
        return node.args[0] if node.args else None
    return owner


def is_window(node: Any) -> bool:
    """Tell whether a node's value in one row comes from the rows beside it."""
    if isinstance(node, ast.Subscript):
        of_text = getattr(node.value, "attr", "") == "str"
        return isinstance(node.slice, ast.Slice) and not of_text
    if called(node) not in ("apply", "transform", "pipe", "agg"):
        return called(node) in WINDOWS
    inside = (inner for argument in node.args for inner in ast.walk(argument))
    return any(
        str(getattr(n, "attr", getattr(n, "value", ""))) in WINDOWS for n in inside
    )


def _lags(node: Any) -> list[int]:
    """Return the lags that a call takes of what it works on. A window starts at 0."""
    name = called(node)
    if name not in SHIFTS:
        return [0]
    given = node.args[receiver(node) in node.args :] + [k.value for k in node.keywords]
    try:
        count = int(ast.literal_eval(given[0])) if given else 1
    except (TypeError, ValueError):
        return [0]
    if name == DIFFERENCE:
        return list(range(count + 1))
    return [0, count] if name in ("d", "diff") else [-count if name == "f" else count]


def _reads(node: ast.AST, lag: int) -> Iterator[tuple[str, int]]:
    if (name := column_of(node)) is not None:
        yield name, lag
        return
    lags = _lags(node)
    for child in ast.iter_child_nodes(node):
        for step in lags:
            yield from _reads(child, lag + step)


class _AsTyped(ast.NodeTransformer):
    """Undoes the translation, in one standard spelling."""

    def visit_Call(self, node: Any) -> ast.AST:
        if (kind := called(node)) == COLUMN:
            name = node.args[0].value
            return ast.Name(f"`{name}`" if node.keywords else name)
        if kind not in (LAG, DIFFERENCE):
            return self.generic_visit(node)
        count = ast.literal_eval(node.args[1])
        prefix = f"L{count}" if count > 0 else f"F{-count}"
        prefix = prefix if kind == LAG else "D" if count == 1 else f"D{count}"
        return ast.Name(f"{prefix}.{name_of(node.args[0])}")

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(
            lambda a, b: ast.BinOp(a, symbol, b), map(self.visit, node.values)
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        symbol = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(symbol, self.visit(node.operand))


def name_of(node: ast.AST) -> str:
    """Return a node's text. A column alone needs no backticks."""
    if called(node) == COLUMN:
        return str(column_of(node))
    if "_name" not in vars(node):
        vars(node)["_name"] = ast.unparse(_AsTyped().visit(copy.deepcopy(node)))
    return vars(node)["_name"]


@dataclass(frozen=True)
class Factor:
    """Two factors are equal if their `source` is, which is the tree's standard text."""

    source: str
    tree: ast.expr = field(compare=False)

    @classmethod
    def of(cls, tree: ast.expr) -> "Factor":
        plain = copy.deepcopy(tree)
        for node in ast.walk(plain):
            if isinstance(node, ast.Call) and called(node) == COLUMN:
                node.keywords = []
        return cls(ast.unparse(plain), tree)

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls.of(ast.Call(ast.Name(COLUMN), [ast.Constant(name)], []))

    @classmethod
    def parse(cls, text: str, names: Collection[str]) -> "Factor":
        source = _Translator(names).source(text)
        try:
            return cls.of(ast.parse(f"({source})", mode="eval").body)
        except SyntaxError:
            ranged = " For several lags write L(1/3).x." * bool(
                re.search(r"\d:\d", text)
            )
            raise ValueError(f"{text!r} is no valid expression.{ranged}") from None

    @cached_property
    def name(self) -> str:
        return name_of(self.tree)

    @cached_property
    def column(self) -> str | None:
        """The column that this factor is, if it is no more than that."""
        return column_of(self.tree) if called(self.tree) == COLUMN else None

    @cached_property
    def reads(self) -> list[tuple[str, int]]:
        """Each column that it reads, with the lag at which it does."""
        return list(dict.fromkeys(_reads(self.tree, 0)))

    @cached_property
    def lagged(self) -> bool:
        return any(map(is_window, ast.walk(self.tree)))

    @cached_property
    def needed(self) -> list[str]:
        """The columns in which a missing value is not handled by the factor itself."""
        aware = [n for n in ast.walk(self.tree) if called(n) in TESTS | FILLS]
        handled = {name for node in aware for name, _ in _reads(node, 0)}
        return [name for name, _ in self.reads if name not in handled]

    def unlagged(self) -> tuple["Factor", int]:
        """Split L2.np.log(x), or np.log(L2.x), into np.log(x) and 2."""
        lag = min((lag for _, lag in self.reads), default=0)
        if not lag:
            return self, 0
        tree = _without_lag(copy.deepcopy(self.tree), lag)
        found = Factor.of(ast.parse(ast.unparse(tree), mode="eval").body)
        same = found.reads == [(name, own - lag) for name, own in self.reads]
        return (found, lag) if same else (self, 0)


def _without_lag(tree: Any, lag: int) -> Any:
    class Earlier(ast.NodeTransformer):
        def visit_Call(self, node: Any) -> Any:
            if called(node) not in (LAG, "lag", "l", "f", "shift"):
                return self.generic_visit(node)
            left, inner = lag - _lags(node)[0], receiver(node)
            return _without_lag(inner, left) if left else inner

    return Earlier().visit(tree)
