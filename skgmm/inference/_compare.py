"""Several fits side by side, as in a paper."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from skgmm._callables.parameter_names import matching_params
from skgmm._results.numbers import UNKNOWN, fixed, number, on_the_point
from skgmm._results.table import PAD, Escape, Table
from skgmm._utils.validation import as_list, check_count, listing, locate
from skgmm.inference._lower_rows import (
    ANSWERS,
    EFFECTS,
    FIRST_STAGE,
    ROWS,
    UNSURE,
    chosen_rows,
    effect_rows,
    statistics,
    weakest_f,
)
from skgmm.inference._side_by_side import Column, read_columns, row_spellings

STARS = (0.1, 0.05, 0.01)
RAISED = {
    "unsafehtml": "<sup>{}</sup>",
    "latex_raw": r"\rlap{{\textsuperscript{{{}}}}}",
}
UNIDENTIFIED = "n.i."
LEGEND = {
    UNIDENTIFIED: "not identified",
    f"({UNKNOWN})": "no standard error",
    UNSURE: "hidden regressors may be these dummies; say yes or no in `extra`",
}
CONVENTIONS = (
    "Dependent variable",
    "Calibrated",
    "Weights",
    "Weighting",
    "Covariance",
    "Variance",
    "Inference",
)


class Comparison(Table):
    """The result of :func:`compare`: a :class:`Table` whose entries are text."""

    _booktabs = True

    def _column(
        self, texts: list[str], style: str, escape: Escape
    ) -> tuple[list[str], str]:
        if style == "simple":
            above = on_the_point(texts[: self._rule], PAD)
            width = max(map(len, above), default=0)
            above = [t.rjust(width, PAD) if re.search(r"\d", t) else t for t in above]
            return above + texts[self._rule :], "center"
        if style not in RAISED:
            return [*map(escape, texts)], "right"
        bare = [re.sub(r"(?<=\d)\*+$", "", text) for text in texts]
        stars = [text[len(start) :] for text, start in zip(texts, bare, strict=True)]
        return [
            escape(text) + RAISED[style].format(marks) * bool(marks)
            for text, marks in zip(bare, stars, strict=True)
        ], "center"


def _matching(option: str, keys: Any, rows: dict[str, str]) -> list[str]:
    """Return the rows of the names that are given, or that match a pattern with a *."""
    found = matching_params(option, keys, names := [*rows], "row")
    return [*dict.fromkeys(rows[names[j]] for j in found)]


def _estimates(
    column: Column, write: Callable[[float], str], levels: list[float]
) -> Iterator[list[str]]:
    """Yield each estimate with its stars, and what stands below it."""
    table = column.estimates
    each = table.estimate, table.std_errors, table["pvalue"], column.unidentified
    for value, error, p, lost in zip(*each, strict=True):
        below = "fixed" if error == 0 else write(error) or UNKNOWN
        stars = "*" * sum(p < level for level in levels)
        yield [UNIDENTIFIED, ""] if lost else [write(value) + stars, f"({below})"]


def _upper_rows(
    above: dict[str, dict[str, list[str]]], shown: list[str], new: dict[str, str]
) -> list[tuple[str, list[str]]]:
    """Return the rows of estimates and of their errors, under their new names."""
    columns = []
    for label, own in above.items():
        columns.append({new.get(row, row): own[row] for row in shown if row in own})
        if len(columns[-1]) < len(own.keys() & shown):
            raise ValueError(f"`rename` gives two parameters of {label!r} one name.")
    return [
        (title, [own.get(name, ["", ""])[i] for own in columns])
        for name in dict.fromkeys(new.get(row, row) for row in shown)
        for i, title in enumerate([name, ""])
    ]


def _merged(
    below: dict[str, list[str]], new: dict[str, str]
) -> list[tuple[str, list[str]]]:
    """Rename the lower rows. Effects that get one name share a row."""
    rows: dict[str, list[str]] = {}
    for row, cells in below.items():
        if (name := new.get(row, row)) not in rows:
            rows[name] = cells
        elif {*rows[name], *cells} <= {*ANSWERS}:
            pairs = zip(rows[name], cells, strict=True)
            rows[name] = [max(pair, key=ANSWERS.index) for pair in pairs]
        else:
            raise ValueError(
                f"`rename` gives two rows of statistics the name {name!r}."
            )
    return [*rows.items()]


def _by_column(name: str, values: Any, labels: list[str]) -> list[Any]:
    """Return a row of `extra`. A dict or a series goes by the columns' names."""
    if hasattr(values, "items"):
        named = {str(key): value for key, value in values.items()}
        if named.keys() & labels:
            values = [*map(named.get, labels)]
        elif isinstance(values, Mapping):
            values = []  # unlike a series, it has no order to fall back on
    if len(values := as_list(values)) != len(labels):
        raise ValueError(
            f"`extra` must give {name!r} a value for each of {listing(labels)}."
        )
    return values


def _with_extra(
    rows: list[tuple[str, list[str]]],
    extra: Mapping[str, Any],
    labels: list[str],
    write: Callable[[float], str],
) -> list[tuple[str, list[str]]]:
    """Add the user's rows, or write into those that have their names."""
    rows, known = [*rows], dict(rows)
    for name, values in extra.items():
        if name not in known:
            rows.append((name, known.setdefault(name, [""] * len(labels))))
        for j, value in enumerate(_by_column(name, values, labels)):
            if value is not None:
                real = isinstance(value, float | np.floating)
                text = write(value) if real else str(value)
                known[name][j] = "" if text in ("<NA>", "NaT") else text
    return rows


def _said_once(said: dict[str, Any], count: int) -> Iterator[tuple[str, str]]:
    """Yield each distinct text, and which columns it is about if not all `count`."""
    for text in dict.fromkeys(filter(None, said.values())):
        labels = [label for label, own in said.items() if own == text]
        yield text, f" in {', '.join(labels)}" if len(labels) < count else ""


def _legend(
    columns: dict[str, Column], levels: list[float], cells: set[str], has_f: bool
) -> Iterator[str]:
    """Yield what a reader needs to know, even without `notes`."""
    stars = ", ".join(f"{'*' * i} p < {level:g}" for i, level in enumerate(levels, 1))
    yield f"Standard errors in parentheses. {stars}".strip()
    if marks := [f"{k.strip('()')}: {v}." for k, v in LEGEND.items() if k in cells]:
        yield " ".join(marks)
    if has_f:
        kinds = {k: f[1] for k, column in columns.items() if (f := weakest_f(column))}
        for kind, where in _said_once(kinds, len(kinds)):
            yield f"{FIRST_STAGE}{where}: {kind}."
    if failed := [k for k, c in columns.items() if not c.origin.get("converged", True)]:
        yield f"The search did not converge in {', '.join(failed)}."


def _notes(columns: dict[str, Column]) -> Iterator[str]:
    """Yield the conventions, each said once, and the warnings."""
    for key in CONVENTIONS:
        said = {k: c.origin.get("conventions", {}).get(key) for k, c in columns.items()}
        for text, where in _said_once(said, len(columns)):
            yield f"{key}{where}: {text}."
    users: dict[str, list[str]] = {}
    for label, column in columns.items():
        for text in [*column.origin.get("warnings", ()), *column.estimates.notes]:
            users.setdefault(text, []).append(label)
    yield from (f"{', '.join(labels)}: {text}" for text, labels in users.items())


def compare(
    estimators: Any,
    *,
    digits: int = 4,
    decimals: int | None = None,
    stars: Any = False,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    rename: Mapping[str, str] | None = None,
    stats: Any = None,
    extra: Mapping[str, Any] | None = None,
    notes: bool = True,
) -> Comparison:
    """Set fits and other estimates side by side, with standard errors under them.

    Below the estimates come rows for fixed effects, observations, clusters and tests.
    A row that no column has an entry for is left out.

    Parameters
    ----------
    estimators : list or dict of fitted estimators, pipelines or Estimates
        A dict names the columns. :class:`Estimates` come from :func:`margins`,
        :func:`stack`, ``delta_method`` and ``counterfactual``.
    digits : int, default=4
        Significant digits.
    decimals : int, default=None
        A fixed number of decimals, in place of `digits`.
    stars : bool or list of float, default=False
        Levels below which a p-value earns one more star. True is 0.1, 0.05 and 0.01.
    keep : names, default=None
        The parameters to show, in this order. A * in a name matches any text.
    drop : names, default=None
        Parameters, or rows below them, to leave out.
    order : names, default=None
        Parameters to put first.
    rename : dict, default=None
        New names of any rows. Parameters of different fits that get one name share a
        row. The other options take the old names.
    stats : str or list of str, default=None
        The rows below the estimates, in this order: some of "effects",
        "observations", "clusters", "mean" (the outcome's), "r2", "within_r2",
        "first_stage_f", "instruments", "ar" and "j"; or "all". None or "default" takes
        all but the mean and the R², so ``["default", "r2"]`` adds one.
    extra : dict, default=None
        Rows of your own, each with a value for each column, or a dict or series by
        column. Under the name that a row below the estimates is shown with, values
        replace its own.
    notes : bool, default=True
        Whether to list each fit's conventions and warnings.

    Returns
    -------
    Comparison
        Prints as text, and has ``to_markdown``, ``to_html``, ``to_latex`` and
        ``to_frame``.
    """
    columns, chosen = read_columns(estimators), chosen_rows(stats)
    digits = check_count("digits", digits)
    places = None if decimals is None else check_count("decimals", decimals, 0)
    levels = [] if stars is False else STARS if stars is True else as_list(stars)
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise ValueError(
            f"`stars` must be True, False or levels such as [0.05]; got {stars!r}."
        )
    levels = sorted(levels, reverse=True)

    def write(value: float) -> str:
        return number(value, digits) if places is None else fixed(value, places)

    params, listed = row_spellings(columns), [*columns.values()]
    # An option may name a row that this table turns out not to have.
    possible = [*effect_rows(listed, set()), *(row for row in ROWS if row != EFFECTS)]
    known = params | {row: row for row in possible if row not in params}
    dropped = set()
    for key in as_list(drop):
        found = _matching("drop", [key], known)
        # A pattern for the years' dummies spares the row that stands for them.
        dropped |= {r for r in found if r in params or r in ROWS} or {*found}
    new = {
        [*known.values()][locate("rename", [old], [*known], "row")[0]]: name
        for old, name in (rename or {}).items()
    }
    shown = [*params.values()] if keep is None else _matching("keep", keep, params)
    shown = [*(n for n in _matching("order", order, params) if n in shown), *shown]
    shown = [*dict.fromkeys(n for n in shown if n not in dropped)]

    above = {
        label: dict(zip(column.rows, _estimates(column, write, levels), strict=True))
        for label, column in columns.items()
    }
    upper = [row for row in _upper_rows(above, shown, new) if any(row[1])]
    each = [statistics(column, write, digits, places) for column in listed]
    below: dict[str, list[str]] = {}
    for row in chosen:
        if row == EFFECTS:
            below |= effect_rows(listed, {*shown})
        else:
            below[row] = [own.get(row, "") for own in each]
    below = {row: v for row, v in below.items() if any(v) and row not in dropped}
    given = {} if extra is None else extra
    rows = upper + _with_extra(_merged(below, new), given, [*columns], write)

    used = {cell for _, cells in rows for cell in cells}
    said = [*_legend(columns, levels, used, FIRST_STAGE in below)]
    table = Comparison(
        [name for name, _ in rows],
        {label: [cells[j] for _, cells in rows] for j, label in enumerate(columns)},
        notes=[*said, *(_notes(columns) if notes else ())],
    )
    table._rule = len(upper)
    return table
