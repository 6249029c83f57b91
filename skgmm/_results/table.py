"""Tables that print as text, Markdown, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from skgmm._results.numbers import DIGITS, cells, on_the_point
from skgmm._utils.validation import check_count, locate, optional_import

_LATEX = {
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
# Stands for a space that must not be stripped.
PAD = "\ue000"
# It sets no colour, so that it suits light and dark pages.
STYLE = (
    "<style>.skgmm table{border-collapse:collapse;border-block:2px solid;margin:.8em 0;"
    "color:inherit;font-variant-numeric:tabular-nums}.skgmm td,.skgmm "
    "th{padding:.1em .7em;"
    "white-space:nowrap}.skgmm thead,.skgmm tbody{border-bottom:1px solid}"
    ".skgmm sup{display:inline-block;width:0;line-height:0}</style>"
)


def escape_latex(text: str) -> str:
    return re.sub(r"[^\w ]|_", lambda match: _LATEX.get(match[0], match[0]), text)


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|$#~]", r"\\\g<0>", html.escape(text, quote=False))


ESCAPES: dict[str, Callable[[str], str]] = {
    "simple": str,
    "pipe": escape_markdown,
    "unsafehtml": html.escape,
    "latex_raw": escape_latex,
}


class Table:
    """Named rows and columns of results.

    ``table["name"]`` is a column as an array, and ``table["row", "name"]`` one
    entry. A table prints as text and shows as HTML in a notebook. Only what is
    shown is rounded.

    Parameters
    ----------
    index : sequence of str
        Names of the rows.
    columns : dict
        Each column's name and values.
    title : str, default=""
        Shown above the table.
    notes : sequence of str, default=()
        Shown below it.
    digits : int, default=4
        Raise it to show more decimals. It can be set later, as an attribute.
    """

    digits = DIGITS
    # The number of rows above a rule across the table, if it has one.
    _rule = 0

    def __init__(
        self,
        index: Sequence[str],
        columns: Mapping[str, Any],
        title: str = "",
        notes: Iterable[str] = (),
        digits: int = DIGITS,
    ) -> None:
        self.index, self.columns = list(index), dict(columns)
        self.title, self.notes = title, list(notes)
        self.digits = check_count("digits", digits)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return self[key[1]][locate("row", [key[0]], self.index, "row")[0]]
        names = list(self.columns)
        return np.asarray(self.columns[names[locate("key", [key], names, "column")[0]]])

    def _parts(self) -> list["Table | list[str]"]:
        """Return the grids and paragraphs that are shown, in order."""
        return [[self.title] * bool(self.title), self, self.notes]

    def _column(self, texts: list[str], style: str) -> tuple[list[str], str]:
        """Return a column's cells in a style, and how they are aligned."""
        if all(not re.match(r"[-(<\d]|nan|inf|$", text) for text in texts):
            return [*map(ESCAPES[style], texts)], "left"
        texts = on_the_point(texts, PAD) if style == "simple" else texts
        return [*map(ESCAPES[style], texts)], "right"

    def _grid(self, style: str, digits: int) -> str:
        from tabulate import tabulate  # slow to import, and no fit needs it

        columns = [self._column(c, style) for c in cells(self.columns, digits)]
        names = [
            [ESCAPES[style](" ".join(str(name).splitlines())) for name in each]
            for each in (self.index, self.columns)
        ]
        text = tabulate(
            zip(names[0], *(texts for texts, _ in columns), strict=True),
            ["", *names[1]],
            style,
            disable_numparse=True,
            colalign=["left", *(align for _, align in columns)] if len(self) else None,
        )
        lines = [line.replace(PAD, " ").rstrip() for line in text.split("\n")]
        # Each style's lines above the first row, and its rule.
        rules = {
            "simple": (2, "".join(lines[1:2])),
            "latex_raw": (4, r"\hline"),
            "unsafehtml": (5, "</tbody><tbody>"),
        }
        if 0 < self._rule < len(self) and style in rules:
            lines.insert(rules[style][0] + self._rule, rules[style][1])
        return "\n".join(lines)

    def _shown(self, style: str, paragraph: Callable[[list[str]], str]) -> list[str]:
        return [
            part._grid(style, self.digits)
            if isinstance(part, Table)
            else paragraph([*map(ESCAPES[style], part)])
            for part in self._parts()
            if isinstance(part, Table) or part
        ]

    def __repr__(self) -> str:
        def wrapped(lines: list[str]) -> str:
            return "\n".join(
                textwrap.fill(line, 88, subsequent_indent="    ") for line in lines
            )

        return "\n\n".join(self._shown("simple", wrapped))

    def _repr_html_(self) -> str:
        parts = self._shown("unsafehtml", lambda lines: f"<p>{'<br>'.join(lines)}</p>")
        # The other classes keep notebooks from reading a $ in a name as mathematics.
        classes = "skgmm tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}">{STYLE}{"".join(parts)}</div>'

    def to_html(self) -> str:
        """Return the table as HTML."""
        return self._repr_html_()

    def to_markdown(self) -> str:
        """Return the table as Markdown."""
        return "\n\n".join(self._shown("pipe", "  \n".join))

    def to_latex(self, booktabs: bool = False) -> str:
        """Return the table as LaTeX.

        Parameters
        ----------
        booktabs : bool, default=False
            Whether to use the rules of that package. Nothing else needs a package.

        Returns
        -------
        str
        """
        parts = self._shown("latex_raw", "\\par\n".join)
        text = "".join(f"{part}\\par\\smallskip\n" for part in parts)
        if not booktabs:
            return text
        text = re.sub(r"(\\begin\{tabular\}.*\n)\\hline", r"\1\\toprule", text)
        text = text.replace("\\hline\n\\end{tabular}", "\\bottomrule\n\\end{tabular}")
        return text.replace(r"\hline", r"\midrule")

    def to_frame(self) -> Any:
        """Return the table as a pandas data frame."""
        pandas = optional_import("pandas", "to_frame", "examples")
        return pandas.DataFrame(self.columns, index=self.index)
