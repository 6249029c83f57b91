"""What a table says of the fit behind some estimates."""

import re
from itertools import compress
from typing import Any

from skgmm._results.combinations import idle_directions
from skgmm._results.state import FittedState
from skgmm._utils.spelling import factors

# How a covariance's description starts, and the word for an F under it.
KINDS = {
    "clustered": "clustered",
    "HAC": "HAC",
    "equal-weighted": "HAC",
    "VAR": "HAC",
    "spatial": "spatial",
    "survey": "survey",
}
_CODED = re.compile(r"C\((?:`([^`]+)`|([\w.]+))(?:,.*)?\)")
_CONVERTED = re.compile(r"\.(astype|map|apply)\((str|'(str|string|category)')\)")


def first_stage_fs(state: FittedState) -> list[tuple[float, str]]:
    """Return each first stage's F and its kind, which is the covariance's if it can."""
    said = state.conventions.get("Covariance", "")
    kind = next((v for k, v in KINDS.items() if said.startswith(k)), "robust")
    robust = state.robust_f or [None] * len(state.first_stages)
    return [
        (stage[2], "Cragg-Donald, not robust")
        if f is None
        else (f, f"Kleibergen-Paap, {kind}")
        for stage, f in zip(state.first_stages, robust, strict=True)
    ]


def last_step(fit: Any) -> Any:
    """Return the fit that read the columns of a fit in steps."""
    while hasattr(fit, "second_") or hasattr(fit, "steps"):
        fit = fit.second_ if hasattr(fit, "second_") else fit[-1]
    return fit


def term_of(fit: Any, name: str) -> tuple[str, str]:
    """Split a regressor's name into its equation's prefix, if any, and its term."""
    equations = getattr(fit, "exogenous_", None)
    for equation in equations if isinstance(equations, dict) else ():
        if name.startswith(prefix := f"{equation}:"):
            return prefix, name.removeprefix(prefix)
    return "", name


def _dummies(fit: Any) -> dict[str, list[str]]:
    """Return the regressors that code each category, named as an absorbed one is."""
    reading, variables = getattr(fit, "_reading_", {}), {}
    for factor in [*reading.get("categories", ()), *reading.get("levels", ())]:
        coded = _CODED.fullmatch(plain := _CONVERTED.sub("", factor))
        variables[f"{factors(factor)[0]}["] = (coded[1] or coded[2]) if coded else plain
    for event in reading.get("events", {}).values():
        # Several references pool their levels, which fixed effects do not.
        if not event["times"] and event["names"].count(None) < 2:
            variables[f"{event['axis']}::"] = event["axis"]
    if not variables:
        return {}
    found: dict[str, list[str]] = {}
    for name in [*fit.param_names_, *getattr(fit, "controls_", ())]:
        own = [
            next((v for start, v in variables.items() if part.startswith(start)), "")
            for part in factors(term_of(fit, name)[1])
        ]
        if all(own):
            found.setdefault("^".join(own), []).append(name)
    return found


def origin_of(fit: Any) -> dict[str, Any]:
    """Describe a fit's sample and conventions, in plain values that can be stored."""
    state, last = fit._state_, last_step(fit)
    panel, outcome = getattr(last, "_panel_", None), getattr(fit, "_outcome_", {})
    effects = getattr(fit, "fixed_effects_", ()) if panel is None else panel["effects"]
    weights = re.search(r"with (\w+) weights", state.conventions["Observations"])
    return {
        "n": fit.n_samples_,
        "mean": outcome.get("mean", ()),
        "cluster_names": state.cluster_names,
        "cluster_counts": state.cluster_counts,
        "effects": [*effects],
        "dummies": _dummies(last),
        "regressors": [*fit.param_names_],
        "unidentified": [*compress(fit.param_names_, map(any, idle_directions(fit)))],
        "conventions": state.conventions | {"Weights": weights and weights[1]},
        "warnings": [*map(str, fit.warnings_)],
        "converged": fit.converged_,
    }
