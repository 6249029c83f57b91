"""The columns and equations that formulas make of a data set.

What they learn (centres, knots, categories) is kept as plain values, so that new data
get the same columns and a pickle holds no objects of formulaic or pandas.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.coding import Coder, Named
from skgmm._data.columns import is_number
from skgmm._data.dataset import (
    MISSING,
    Dataset,
    complete_rows,
    expanded,
    learning,
    require_y,
    weighted_rows,
    without,
)
from skgmm._data.effect_reading import effect_columns, learnt_effects, read_effect
from skgmm._data.factors import Factors, note_numbers_as_text, with_history
from skgmm._data.formula import Formula, Term, factors_of, term_name, variables
from skgmm._data.outcomes import check_outcome, with_outcome
from skgmm._data.roles import Roles
from skgmm._data.series import is_categorical
from skgmm._data.values import NO_LAG
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import emit
from skgmm.exceptions import DataWarning

WITHOUT_LAGS = "without their lags"
MOST_REPEATED = 2_000_000


def _counting_rows(data: Dataset, terms: list[Term]) -> Factors | None:
    """Learn from the rows as often as their frequency weights say, if they have any."""
    if data.rows.n <= data.rows.length:
        return None
    if data.rows.n > MOST_REPEATED:
        data.X.notes.add(
            DataWarning,
            "The weights count too many rows to repeat, so centres, knots and "
            "statistics in `formula` take each row once. To weight them, make those "
            "terms as columns of X.",
        )
        return None
    repeated = Factors.of(expanded(data), "formula", terms)
    return Factors.of(learning(data, **repeated.learnt), "formula", terms)


def _evaluated(
    data: Dataset, formulas: Sequence[Formula], terms: list[Term], targets: bool
) -> tuple[Dataset, Factors]:
    """Return the data with the formulas' outcomes, and the factors in their rows."""
    source = with_history(data) if data.lagged else data
    whole = source is data
    for formula in formulas if targets or data.lagged else ():
        data = with_outcome(data, formula)
        source = data if whole else with_outcome(source, formula)
        absent = {*variables(formula.targets)} - {*data.X.names}
        if not targets and (absent := absent & {*variables(terms)}):
            raise ValueError(
                f"`formula` takes lags of the outcome {listing(absent)}, so "
                "predictions need it as a column of X. Add it."
            )
    if not data.lagged:
        # Centres and knots are those of the rows that are used.
        needed = dict.fromkeys(name for f in factors_of(terms) for name in f.needed)
        columns = data.X.locate("formula", [*needed])
        needs_y = targets and not all(formula.targets for formula in formulas)
        source = data = weighted_rows(complete_rows(data, columns, needs_y))
    factors = Factors.of(source, "formula", terms)
    if data.training and not data.lagged and factors.learnt["transforms"]:
        factors = _counting_rows(data, terms) or factors
    if whole:
        return data, factors
    order = np.argsort(source.positions)
    rows = order[np.searchsorted(source.positions, data.positions, sorter=order)]
    return data, factors.take(rows)


def _usable(
    data: Dataset, factors: Factors, needs_y: bool, predicting: bool
) -> tuple[Dataset, Factors]:
    """Leave out the rows that lack a factor, or anything else that the model needs."""
    X, drop, cause = data.X, data.spec.drop, factors.cause(data.X.length)
    weighed = (
        True if data.rows.counts is None or data.resampled else data.rows.counts > 0
    )
    factors.check(X, drop, weighed)
    if cause.all() and (cause == NO_LAG).any():
        step = "" if factors.grid is None else f" {factors.grid.describe_step()}"
        step = step if data.training else " Pass the earlier periods too."
        raise ValueError(f"No row has all the lags that `formula` takes.{step}")
    if weighed is True and not (predicting or data.lagged or cause.any()):
        return data, factors
    lacking = cause > NO_LAG
    if predicting:
        lacking |= factors.with_levels(data.learnt.get("lost", {}), X.length)
    if drop and data.lagged and not predicting:
        lacking |= X.missing(effect_columns(X, data.learnt))
    if drop and data.lagged and needs_y:
        lacking |= require_y(data).missing(range(require_y(data).width))
    kept = np.ones(X.length, bool)
    for reason, unwanted in [
        ("of weight zero", np.zeros(X.length, bool) | np.logical_not(weighed)),
        (WITHOUT_LAGS, cause == NO_LAG),
        (MISSING, lacking),
    ]:
        data, kept = without(data, unwanted[kept], reason), kept & ~unwanted
    return data, factors if kept.all() else factors.take(np.flatnonzero(kept))


def _check_terms(data: Dataset, formula: Formula, factors: Factors) -> None:
    X = data.X
    if formula.idle:
        X.locate("formula", variables(formula.idle))
        idle = listing(map(term_name, formula.idle))
        X.notes.add(
            DataWarning,
            f"A minus in `formula` removes a term, and {idle} is none of the terms "
            "before it. For a difference, write I(a - b).",
        )
    for factor in factors_of(
        formula.exogenous + formula.endogenous + formula.instruments
    ):
        if (
            factor.column is not None
            and factor.column not in data.learnt["categorical"]
        ):
            note_numbers_as_text(X, factor, factors.values[factor].data)


def _require_numbers(data: Dataset, formula: Formula, factors: Factors) -> None:
    for (factor,) in formula.targets:
        values = factors.values[factor].data
        if is_categorical(values) or np.ndim(values) != 1:
            levels = values.cat.categories if is_categorical(values) else []
            such = next((f", such as {v!r}" for v in levels if not is_number(v)), "")
            raise ValueError(
                f"The outcome {factor.name!r} in `formula` must be numbers, and not "
                f"text or categories{such}. Convert it."
            )


def _roles(
    coder: Coder, formula: Formula, parts: Sequence[str], intercept: bool
) -> dict[str, list[tuple[Term, Named]]]:
    """Return the columns of each role that `parts` asks for."""
    found = {}
    for role in parts:
        terms = getattr(formula, role)
        # After the exogenous terms, so that those are coded alike beside any others.
        before = [] if role == "targets" else formula.exogenous
        if terms or role == "endogenous":
            columns = coder.columns(before + terms, intercept)
            found[role] = [(term, columns[term]) for term in terms]
            if before and "exogenous" not in found:
                found["exogenous"] = [(term, columns[term]) for term in before]
    return found


def with_terms(
    data: Dataset,
    formulas: dict[str, Formula],
    parts: Sequence[str] = ("targets", "endogenous", "instruments"),
    predicting: bool = False,
) -> Dataset:
    """Add the formulas' columns and equations. Exogenous terms come with any role."""
    listed = list(formulas.values())
    roles = parts if parts == ("targets",) else ("exogenous", *parts)
    terms = [term for f in listed for role in roles for term in getattr(f, role)]
    if needs_y := "targets" in parts and not all(f.targets for f in listed):
        require_y(data, 'Or name the outcome in `formula`, before the "~".')
    data = replace(data, lagged=any(formula.lagged for formula in listed))
    given = data.X.length
    data, factors = _evaluated(data, listed, terms, "targets" in parts)
    levels = factors.levels() if data.training and data.lagged else {}
    data, factors = _usable(data, factors, needs_y, predicting)
    for formula in listed if "targets" in parts else ():
        _require_numbers(data, formula, factors)
    for formula in listed if data.training else ():
        _check_terms(data, formula, factors)
    if predicting and factors.relative and given != data.learnt.get("length", given):
        message = (
            f"In `formula`, {listing(factors.relative)} is computed from the rows that "
            "are given, and not from those of the fit. Make it a column of X."
        )
        emit([DataWarning(message)], 5)
    data, learnt = _with_equations(data, formulas, factors, parts)
    if not data.training:
        return data
    # Levels that only the rows without lags have, as the first year, get no prediction.
    kept = {name: set(learnt["categories"][name]) for name in levels}
    lost = {name: [v for v in levels[name] if v not in kept[name]] for name in levels}
    learnt |= {"lost": lost} if any(lost.values()) else {}
    learnt |= {"length": given} if factors.relative else {}
    return learning(data, variables=variables(terms), **learnt)


def _with_equations(
    data: Dataset, formulas: dict[str, Formula], factors: Factors, parts: Sequence[str]
) -> tuple[Dataset, dict[str, Any]]:
    """Return the data with the terms' columns and their roles, and what they learnt."""

    def effects() -> list[Array]:
        held = [e for e in learnt_effects(data.learnt).values() if e.constant]
        return [read_effect(data.X, effect)[1] for effect in held]

    coder, absorbed = factors.coder(data, effects), data.absorbs_constant
    constants = {n: data.spec.intercept and f.intercept for n, f in formulas.items()}
    made: dict[tuple[str, str], list[tuple[Term, Named]]] = {}
    for name, formula in formulas.items():
        roles = _roles(coder, formula, parts, constants[name] or absorbed)
        made |= {(name, role): columns for role, columns in roles.items()}
    learnt = factors.learnt | coder.learning()
    flat = [pair for columns in made.values() for pair in columns]
    X, places = replace(factors, learnt=learnt).adding(data.X, flat)
    whole, each = replace(data, X=X), iter(places)
    found = {key: [j for _ in made[key] for j in next(each)] for key in made}
    equations = []
    for name, formula in formulas.items():
        intercept = constants[name] and not absorbed
        equations += _equations(whole, name, formula, found, intercept)
    return replace(whole, equations=tuple(equations)), learnt


def _equations(
    data: Dataset,
    name: str,
    formula: Formula,
    found: dict[tuple[str, str], list[int]],
    intercept: bool,
) -> list[Roles]:
    X, y = data.X, data.y
    exogenous, endogenous, instruments, targets = (
        found.get((name, role), [])
        for role in ("exogenous", "endogenous", "instruments", "targets")
    )
    check_outcome(data, formula, targets)
    outcomes = {j: X.names[j] for j in targets}
    if not formula.targets and y is not None:
        outcomes = {len(X.names) + a: y.names[a] for a in range(y.width)}
    if name and len(outcomes) > 1:
        raise ValueError(f"The formula of the equation {name!r} needs one outcome.")
    if formula.doubtful:
        X.notes.add(
            DataWarning,
            f"The instruments {listing(formula.doubtful)} in `formula` are made from "
            "an endogenous variable, so they are unlikely to be valid. If they are, "
            "add them to X as columns.",
        )
    return [
        Roles(
            name or (label if len(outcomes) > 1 else ""),
            j,
            exogenous,
            endogenous,
            instruments,
            intercept,
        )
        # New rows have regressors, but need no outcome.
        for j, label in (outcomes or {-1: ""}).items()
    ]
