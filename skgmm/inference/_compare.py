"""Several fits side by side, as in a paper."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_names import matching_params
from skgmm._meta.wrappers import named_estimators, split
from skgmm._results.numbers import fixed, number, on_the_point, p_value
from skgmm._results.table import PAD, Table
from skgmm._utils.validation import as_list, check_count, listing, locate

STARS = (0.1, 0.05, 0.01)
RAISED = {
    "unsafehtml": "<sup>{}</sup>",
    "latex_raw": r"\rlap{{\textsuperscript{{{}}}}}",
}


class Comparison(Table):
    """The result of :func:`compare`: a :class:`Table` whose entries are text."""

    def _column(self, texts: list[str], style: str) -> tuple[list[str], str]:
        if style == "simple":
            above = on_the_point(texts[: self._rule], PAD)
            width = max(map(len, above), default=0)
            return [t.rjust(width, PAD) for t in above] + texts[self._rule :], "center"
        if style not in RAISED:
            return super()._column(texts, style)[0], "right"
        bare = [re.sub(r"(?<=\d)\*+$", "", text) for text in texts]
        stars = [text[len(start) :] for text, start in zip(texts, bare, strict=True)]
        return [
            text + RAISED[style].format(marks) * bool(marks)
            for text, marks in zip(super()._column(bare, style)[0], stars, strict=True)
        ], "center"

    def to_latex(self, booktabs: bool = True) -> str:
        """Return the table as LaTeX.

        Parameters
        ----------
        booktabs : bool, default=True
            Whether to use the rules of that package. Nothing else needs a package.

        Returns
        -------
        str
        """
        return super().to_latex(booktabs)


def _matching(option: str, keys: Any, names: list[str]) -> list[str]:
    """Return the names that are given, or that match a pattern with a *."""
    return [names[j] for j in matching_params(option, keys, names, "row")]


def _estimates(
    fit: Any, write: Callable[[float], str], levels: list[float]
) -> dict[str, list[str]]:
    table = fit._parameter_results().table(0.95)
    return {
        name: [
            write(value) + "*" * sum(p < level for level in levels),
            f"({write(error)})",
        ]
        for name, value, error, p in zip(
            table.index, fit.params_, fit.std_errors_, table["pvalue"], strict=True
        )
    }


def _statistics(fit: Any, write: Callable[[float], str], digits: int) -> dict[str, str]:
    state, panel = fit._state_, getattr(fit, "_panel_", None)
    effects = getattr(fit, "fixed_effects_", ()) if panel is None else panel["effects"]
    found = {f"{name} fixed effects": "yes" for name in effects}
    found["Observations"] = str(fit.n_samples_ or "")
    if state.cluster_counts:
        found["Clustered by"] = ", ".join(state.cluster_names)
        found["Clusters"] = ", ".join(map(str, state.cluster_counts))
    if state.first_stages:
        found["First-stage F"] = number(
            min(stage[2] for stage in state.first_stages), 3
        )
    if panel is not None:
        found["Instruments"] = str(fit.n_instruments_)
        tests = {f"AR({order}) p-value": fit.ar_test(order).pvalue for order in (1, 2)}
        found |= {name: p_value(p, digits) for name, p in tests.items() if p >= 0}
    j = fit.j_test()
    tested = not np.isnan(j.pvalue)
    return found | {
        "J": write(j.statistic) * tested,
        "J p-value": p_value(j.pvalue, digits) * tested,
    }


def _notes(fits: dict[str, Any]) -> list[str]:
    """Return the conventions, each said once, and the warnings."""
    notes = []
    for key in (
        "Dependent variable",
        "Weighting",
        "Covariance",
        "Variance",
        "Inference",
    ):
        users: dict[str, list[str]] = {}
        for label, fit in fits.items():
            if said := fit._state_.conventions.get(key):
                users.setdefault(said, []).append(label)
        for said, labels in users.items():
            where = f" in {', '.join(labels)}" if len(labels) < len(fits) else ""
            notes.append(f"{key}{where}: {said}.")
    if any(fit._state_.first_stages for fit in fits.values()):
        notes.append(
            "The first-stage F is Cragg and Donald's, for errors of equal variance."
        )
    return notes + [
        f"{label}: {w}" for label, fit in fits.items() for w in fit.warnings_
    ]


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
    extra: Mapping[str, Any] | None = None,
    notes: bool = True,
) -> Comparison:
    """Set fits side by side, with standard errors under the estimates.

    Below the estimates come rows for fixed effects, observations, clusters and tests.

    Parameters
    ----------
    estimators : list or dict of fitted estimators or pipelines
        A dict names the columns.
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
    extra : dict, default=None
        Rows of your own, each with a value for each fit.
    notes : bool, default=True
        Whether to list each fit's conventions and warnings.

    Returns
    -------
    Comparison
        Prints as text, and has ``to_markdown``, ``to_html``, ``to_latex`` and
        ``to_frame``.
    """
    fits = {name: split(e)[1] for name, e in named_estimators(estimators).items()}
    for fit in fits.values():
        check_is_fitted(fit)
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

    above = [_estimates(fit, write, levels) for fit in fits.values()]
    below = [_statistics(fit, write, digits) for fit in fits.values()]
    params, rows = (
        [*dict.fromkeys(n for own in part for n in own)] for part in (above, below)
    )
    rows.sort(key=lambda row: (not row.endswith("effects"), row.startswith("J")))
    new, dropped = dict(rename or {}), _matching("drop", drop, params + rows)
    locate("rename", list(new), params + rows, "row")
    shown = params if keep is None else _matching("keep", keep, params)
    shown = [*(n for n in _matching("order", order, params) if n in shown), *shown]
    shown, rows = (
        [*dict.fromkeys(n for n in part if n not in dropped)] for part in (shown, rows)
    )
    labels, columns = [*dict.fromkeys(new.get(name, name) for name in shown)], {}
    for label, own, other in zip(fits, above, below, strict=True):
        named = {new.get(name, name): own[name] for name in shown if name in own}
        if len(named) < len(own.keys() & shown):
            raise ValueError(f"`rename` gives two parameters of {label!r} one name.")
        columns[label] = [cell for name in labels for cell in named.get(name, ["", ""])]
        columns[label] += [
            other.get(row, "no" * row.endswith("effects")) for row in rows
        ]
    for name, values in (extra or {}).items():
        values = (
            [values.get(k) for k in fits]
            if isinstance(values, Mapping)
            else as_list(values)
        )
        if len(values) != len(fits):
            raise ValueError(
                f"`extra` must give {name!r} a value for each of {listing(fits)}."
            )
        for column, value in zip(columns.values(), values, strict=True):
            column.append(
                write(value)
                if isinstance(value, float)
                else ""
                if value is None
                else str(value)
            )
    legend = ", ".join(f"{'*' * i} p < {level:g}" for i, level in enumerate(levels, 1))
    said = [
        f"Standard errors in parentheses. {legend}".strip(),
        *(_notes(fits) if notes else ()),
    ]
    index = [cell for name in labels for cell in (name, "")]
    table = Comparison(
        [*index, *(new.get(row, row) for row in rows), *(extra or ())],
        columns,
        notes=said,
    )
    table._rule = len(index)
    return table
