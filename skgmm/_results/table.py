"""Tables that print as text, Markdown, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from skgmm._results.latex import as_float, escape_latex, with_booktabs, with_math
from skgmm._results.numbers import DIGITS, cells, on_the_point
from skgmm._utils.validation import check_count, locate, optional_import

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


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|$#~]", r"\\\g<0>", html.escape(text, quote=False))


Escape = Callable[[str], str]
ESCAPES: dict[str, Escape] = {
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
    _booktabs = False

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

    def _column(
        self, texts: list[str], style: str, escape: Escape
    ) -> tuple[list[str], str]:
        """Return a column's cells in a style, and how they are aligned."""
        if not any(re.match(r"[-(<\d]|n/a|inf", text) for text in texts):
            return [*map(escape, texts)], "left"
        texts = on_the_point(texts, PAD) if style == "simple" else texts
        return [*map(escape, texts)], "right"

    def _grid(self, style: str, digits: int, escape: Escape) -> str:
        from tabulate import tabulate  # slow to import, and no fit needs it

        columns = [self._column(c, style, escape) for c in cells(self.columns, digits)]
        names = [
            [escape(" ".join(str(name).splitlines())) for name in each]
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

    def _shown(
        self,
        style: str,
        paragraph: Callable[[list[str]], str],
        escape: Escape | None = None,
    ) -> list[str]:
        escape = escape or ESCAPES[style]
        return [
            part._grid(style, self.digits, escape)
            if isinstance(part, Table)
            else paragraph([*map(escape, part)])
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

    def _texts(self) -> list[str]:
        """Return the names, cells and lines that are shown."""
        found: list[Any] = []
        for part in self._parts():
            if isinstance(part, Table):
                found += [*part.index, *part.columns]
                found += chain(*cells(part.columns, self.digits))
            else:
                found += part
        return [*dict.fromkeys(filter(None, map(str, found)))]

    def to_latex(
        self,
        booktabs: bool | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        math: Any = None,
    ) -> str:
        r"""Return the table as LaTeX, with all text escaped but what `math` names.

        Parameters
        ----------
        booktabs : bool, default=None
            Whether to use the rules of that package. Nothing else needs a package. By
            default only a :class:`Comparison` does.
        caption : str, default=None
            Puts the table and its notes in a ``table`` environment with this caption.
        label : str, default=None
            The key for ``\ref``. It needs a `caption`.
        math : dict or list of str, default=None
            From a name, as the table shows it, to the mathematics to put in its place,
            as in ``{"beta": r"\beta"}``. A list names those that are written as
            mathematics already. Where there are dollar signs, only what lies between
            them is mathematics. A whole cell, note or caption can be named too.

        Returns
        -------
        str
        """
        shown = [] if math is None else self._texts()
        escape = with_math(
            math, [*shown, caption] if isinstance(caption, str) else shown
        )
        style = "{{\\footnotesize\\raggedright {}\\par}}" if caption else "{}"

        def paragraph(lines: list[str]) -> str:
            return style.format("\\par\n".join(lines))

        parts = self._shown("latex_raw", paragraph, escape)
        text = "".join(f"{part}\\par\\smallskip\n" for part in parts)
        if self._booktabs if booktabs is None else booktabs:
            text = with_booktabs(text)
        return as_float(text, caption, label, escape)

    def to_frame(self) -> Any:
        """Return the table as a pandas data frame."""
        pandas = optional_import("pandas", "to_frame", "examples")
        return pandas.DataFrame(self.columns, index=self.index)
