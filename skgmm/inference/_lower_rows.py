"""The rows of a comparison that stand below its estimates."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from skgmm._results.numbers import fixed, number, p_value
from skgmm._results.origin import first_stage_fs, last_step
from skgmm._utils.linalg import EPS
from skgmm._utils.validation import as_list, listing, suggest
from skgmm.inference._side_by_side import Column

# Stands for all rows of fixed effects.
EFFECTS = "Fixed effects"
UNSURE = "?"
# Of two answers for one row, the later counts.
ANSWERS = ["", "no", UNSURE, "yes"]
FIRST_STAGE = "First-stage F"
# Each name in `stats` has its rows, and other spellings as `_plain` leaves them.
STATS = {
    "effects": ([EFFECTS], "fe fes fixef absorb absorbed"),
    "observations": (["Observations"], "n obs nobs nsamples nobservations"),
    "clusters": (["Clustered by", "Clusters"], "cluster nclusters nclust"),
    "mean": (
        ["Mean of outcome"],
        "my ymean meany outcomemean meanoutcome depmean depvarmean meandepvar meandv "
        "dvmean meanofdependentvariable",
    ),
    "r2": (["R²"], "rsq rsquare rsquared"),
    "within_r2": (["Within R²"], "wr2 r2w r2within rsquaredwithin withinrsquared"),
    "first_stage_f": ([FIRST_STAGE], "firststage ivf ivwald kpf widstat"),
    "instruments": (["Instruments"], "ninstruments"),
    "ar": (["AR(1) p-value", "AR(2) p-value"], "artest artests"),
    "j": (["J", "J p-value"], "jtest jstat hansen hansenj overid"),
}
ROWS = [row for rows, _ in STATS.values() for row in rows]
DEFAULT = [row for row in ROWS if row not in ("Mean of outcome", "R²", "Within R²")]


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).lower().replace("²", "2"))


def chosen_rows(stats: Any) -> list[str]:
    """Return the rows that `stats` names, in its order."""
    if stats is None or isinstance(stats, bool):
        return [] if stats is False else DEFAULT
    known = {_plain(row): [row] for row in ROWS} | {"default": DEFAULT, "all": ROWS}
    known |= {"ar1": ["AR(1) p-value"], "ar2": ["AR(2) p-value"]}
    for name, (rows, others) in STATS.items():
        known |= dict.fromkeys([_plain(name), *others.split()], rows)
    for name in as_list(stats):
        if _plain(name) not in known:
            raise ValueError(
                f"`stats` must name some of {listing([*STATS, 'default', 'all'])}; got "
                f"{name!r}.{suggest(name, STATS)} Give other statistics in `extra`."
            )
    return [*dict.fromkeys(r for name in as_list(stats) for r in known[_plain(name)])]


def _cells_of(effect: str) -> frozenset[str]:
    return frozenset(effect.split("^"))


def _visible(column: Column, shown: set[str]) -> set[str]:
    own = zip(column.estimates.index, column.rows, strict=True)
    return {name for name, row in own if row in shown}


def _stems(names: Iterable[str]) -> Counter[str]:
    """Count the numbered names: "year" for year_1990, and "d" for d81."""
    numbered = (re.fullmatch(r"(?:\w+__)?(.+?)_?\d+(\.0)?", name) for name in names)
    return Counter(found[1] for found in numbered if found)


def _has_effect(column: Column, effect: str, shown: set[str]) -> str:
    """Answer yes or no, unless hidden regressors may be dummies under another name."""
    if "effects" not in (origin := column.origin):
        return ""
    known = map(_cells_of, [*origin["effects"], *origin["dummies"]])
    if _cells_of(effect) in known or _stems(origin["regressors"])[effect] > 1:
        return "yes"
    hidden = {*origin["regressors"]} - _visible(column, shown) if column.fit else ()
    words = {*re.findall(r"\w+", effect)}
    if "[" in effect and any(words <= {*re.findall(r"\w+", name)} for name in hidden):
        return UNSURE  # as C(firm):year is, beside firm[year]
    # Columns that the user called x1, x2 and x3 are controls.
    usual = [*"xzwv"] * hasattr(last_step(column.fit), "feature_names_in_")
    for stem, count in _stems(hidden).items():
        letters = ".*".join(map(re.escape, stem.lower()))
        vague = len(stem) < 3 or re.search(letters, effect.lower())
        if count > 2 and vague and stem.lower() not in usual:
            return UNSURE
    return "no"


def effect_rows(columns: list[Column], shown: set[str]) -> dict[str, list[str]]:
    """Return a row for each effect that is absorbed, or whose dummies are not shown."""
    effects: dict[frozenset[str], str] = {}
    for column in columns:
        visible = _visible(column, shown)
        hidden = [
            effect
            for effect, names in column.origin.get("dummies", {}).items()
            if len(names) > 1 and visible.isdisjoint(names)
        ]
        for effect in [*column.origin.get("effects", ()), *hidden]:
            effects.setdefault(_cells_of(effect), effect)
    return {
        f"{effect} fixed effects": [_has_effect(c, effect, shown) for c in columns]
        for effect in effects.values()
    }


def weakest_f(column: Column) -> tuple[float, str] | None:
    """Return the least first-stage F of a fit's equations, and what kind it is."""
    if column.fit is None or not (found := first_stage_fs(column.fit._state_)):
        return None
    f, kind = min(found)
    return f, kind + "; the least of the equations" * (len(found) > 1)


def _explained(fit: Any, key: str, decimals: int) -> str:
    """Write each equation's R², against the mean square that `key` names."""
    outcome = getattr(fit, "_outcome_", {})
    # A constant outcome varies by rounding alone.
    if key not in outcome or (outcome[key] <= (32 * EPS * outcome["mean"]) ** 2).any():
        return ""
    return ", ".join(fixed(v, decimals) for v in 1 - outcome["residual"] / outcome[key])


def statistics(
    column: Column, write: Callable[[float], str], digits: int, decimals: int | None
) -> dict[str, str]:
    """Return a column's entries in `ROWS`. Only a fit has those of its quality."""
    origin, fit = column.origin, column.fit
    counts = origin.get("cluster_counts", ())
    found = {
        "Observations": str(origin.get("n") or ""),
        "Clustered by": ", ".join(origin.get("cluster_names", ())) * bool(counts),
        "Clusters": ", ".join(map(str, counts)),
        "Mean of outcome": ", ".join(map(write, origin.get("mean", ()))),
    }
    if fit is None:
        return found
    decimals = max(digits - 1, 2) if decimals is None else decimals
    found["R²"] = _explained(fit, "total", decimals)
    found["Within R²"] = _explained(fit, "within", decimals)
    if weakest := weakest_f(column):
        found[FIRST_STAGE] = number(weakest[0], 3)
    if hasattr(fit, "_panel_"):
        found["Instruments"] = str(fit.n_instruments_)
        for order in (1, 2):
            found[f"AR({order}) p-value"] = p_value(fit.ar_test(order).pvalue, digits)
    if not np.isnan((j := fit.j_test()).pvalue):
        found |= {"J": write(j.statistic), "J p-value": p_value(j.pvalue, digits)}
    return found
