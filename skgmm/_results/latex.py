"""Text as LaTeX: escapes, chosen mathematics, rules and captions."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from skgmm._utils.validation import as_list, listing, suggest

_ESCAPED = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read these two as its argument.
    "[": "{[}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return rf"\ensuremath{{\{name.lower() if letter.islower() else name.title()}}}"


# pdflatex stops at Greek letters and most signs. These it has a command for.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_SIGNS = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty"}
_SIGNS |= {"√": r"\surd", "∑": r"\sum", "∆": r"\Delta", "∂": r"\partial", "∈": r"\in"}
_SIGNS |= {"\N{MINUS SIGN}": "-", "\N{PRIME}": "'"}
_TABLE = str.maketrans(
    _ESCAPED
    | {letter: _greek(letter) for letter in _GREEK}
    | {sign: rf"\ensuremath{{{command}}}" for sign, command in _SIGNS.items()}
    | {c: rf"\textsuperscript{{{i}}}" for i, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {c: rf"\textsubscript{{{i}}}" for i, c in enumerate("₀₁₂₃₄₅₆₇₈₉")}
)


def escape_latex(text: str) -> str:
    return text.translate(_TABLE)


def _mathematics(source: Any) -> str:
    """Keep what lies between dollar signs, or all if there are none, as mathematics."""
    parts = re.split(r"(?<!\\)\$", source) if isinstance(source, str) else []
    parts = ["", source, ""] if len(parts) == 1 else parts
    if len(parts) % 2 == 0 or not all(parts[1::2]) or not source.isprintable():
        raise ValueError(
            '`math` needs text with dollar signs in pairs, or none, such as r"\\beta" '
            f'or r"Patience $\\beta$"; got {source!r}. Mind the r before the quotes.'
        )
    return "".join(
        # A bare % or & would end the row or the cell.
        "$" + re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", part) + "$"
        if i % 2
        else escape_latex(part.replace(r"\$", "$"))
        for i, part in enumerate(parts)
    )


def with_math(math: Any, shown: list[str]) -> Callable[[str], str]:
    """Return what escapes all texts, but those of `shown` that `math` names."""
    pairs = (
        math.items() if isinstance(math, Mapping) else [(k, k) for k in as_list(math)]
    )
    marked = {}
    for name, source in pairs:
        if name not in shown:
            raise ValueError(
                f"`math` names {name!r}, which the table does not show. Take whole "
                f"names as they are after `rename`, such as {listing(shown[:4])}."
                + suggest(name, shown)
            )
        marked[name] = _mathematics(source)
    return lambda text: marked.get(text) or escape_latex(text)


def with_booktabs(text: str) -> str:
    text = re.sub(r"(\\begin\{tabular\}.*\n)\\hline", r"\1\\toprule", text)
    text = text.replace("\\hline\n\\end{tabular}", "\\bottomrule\n\\end{tabular}")
    return text.replace(r"\hline", r"\midrule")


def as_float(text: str, caption: Any, label: Any, escape: Callable[[str], str]) -> str:
    """Put the text in a table environment, if it has a caption."""
    if caption is None and label is None:
        return text
    if not (isinstance(caption, str) and caption):
        raise ValueError(
            f"`caption` must be some text; got {caption!r}. A `label` needs one too, "
            "since only a table with a caption has a number to refer to."
        )
    head = rf"\caption{{{' '.join(escape(caption).split())}}}"
    if label is not None:
        if not (isinstance(label, str) and re.fullmatch(r"[\w:./+ -]+", label)):
            raise ValueError(
                "`label` must be a key of letters, digits and : . / + - _, such as "
                f'"tab:wages"; got {label!r}.'
            )
        head += f"\n\\label{{{label}}}"
    # A grid that is wider than the text then stands out into both margins alike.
    grid = r"(?s)\\begin\{tabular\}.*?\\end\{tabular\}"
    text = re.sub(grid, r"\\makebox[\\linewidth]{%\n\g<0>}", text)
    lines = [r"\begin{table}[htbp]", r"\centering", head, r"\smallskip\small", text]
    return "\n".join(lines) + "\\end{table}\n"
