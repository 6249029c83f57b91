"""The one course from labelled rows to the data that a model gets.

    order -> absorbed labels -> formulas, or complete rows and dummies
          -> separated rows -> fixed effects

Only the choice of rows differs between estimators, since only they know what they read.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from skgmm._data.categorical import with_dummies
from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec
from skgmm._data.dataset import (
    Dataset,
    complete_rows,
    drawn_rows,
    learning,
    refuse_keep,
    weighted_rows,
)
from skgmm._data.effect_reading import effect_columns, learning_effects
from skgmm._data.fixed_effects import Screen, with_effects
from skgmm._data.formula import Formula, parse_formula
from skgmm._data.reading import in_date_order, in_panel_order, read_dataset
from skgmm._data.terms import with_terms


def _in_order(data: Dataset) -> Dataset:
    if data.resampled or data.spec.by_unit:
        return data
    if data.entity is not None:
        data = in_panel_order(data, data.entity)
    return in_date_order(data) if data.spec.serial else data


def _formulas(data: Dataset) -> dict[str, Formula]:
    given = data.y.names if data.y is not None and data.y.labelled else []
    names = data.learnt.get("variables", data.X.names + given)
    return {
        name: parse_formula(text, names, data.learnt["spare"])
        for name, text in data.spec.formulas.items()
    }


def takes_lags(spec: DataSpec, X: Columns) -> bool:
    """Tell whether any formula uses the rows beside a row."""
    return any(
        parse_formula(text, X.names, ()).lagged for text in spec.formulas.values()
    )


def _absorbed(data: Dataset) -> list[int]:
    return list(effect_columns(data.X, data.learnt))


def _learning_effects(data: Dataset) -> Dataset:
    """Record the effects to absorb, and the columns that a formula's dot stands for."""
    data = (
        data if data.spec.absorb is None else learning_effects(data, data.spec.absorb)
    )
    if not data.spec.formulas:
        return data
    names, absorbed = data.X.names, _absorbed(data)
    spare = [names[j] for j in data.features if j not in absorbed]
    data = learning(data, spare=spare, categorical=[names[j] for j in data.categorical])
    effects = [formula.absorb for formula in _formulas(data).values()]
    if any(set(absorb) != set(effects[0]) for absorb in effects):
        raise ValueError(
            "Every equation's formula must absorb the same effects. Name them "
            "once, in `absorb`."
        )
    return learning_effects(data, effects[0])


def with_effect_labels(data: Dataset) -> Dataset:
    """Mark the absorbed columns as labels."""
    if "absorb" not in data.learnt:
        return data
    return replace(data, labels=effect_columns(data.X, data.learnt) | data.labels)


def prepare(
    data: Dataset,
    select_rows: Callable[[Dataset], Dataset],
    screen: Screen | None = None,
) -> Dataset:
    """Return the data for a model. Without formulas, it says which rows it can use."""
    data = _in_order(data)
    data = with_effect_labels(_learning_effects(data) if data.training else data)
    effects = _absorbed(data) if "absorb" in data.learnt else []
    formulas = _formulas(data)
    # A lag needs the row before, whatever else that lacks.
    if effects and not any(formula.lagged for formula in formulas.values()):
        data = complete_rows(data, effects, False)
    if formulas:
        refuse_keep(data)
        data = with_terms(data, formulas)
    else:
        data = with_dummies(select_rows(data))
    if effects:
        return with_effects(weighted_rows(complete_rows(data, effects, False)), screen)
    if screen is None:
        return drawn_rows(data) if formulas else data
    data = screen(weighted_rows(data), [], [])[0]
    if data.resample.drawn_moments is None:
        return data
    return screen(drawn_rows(data), [], [])[0]


def with_derived(data: Dataset, y: Any, parts: Sequence[str]) -> Dataset:
    """Give rows to predict the fit's dummies, or these parts of its formulas."""
    if not (formulas := _formulas(data)):
        return with_dummies(data)
    if any(formula.lagged for formula in formulas.values()):
        # Rows to predict need their place in time, and no other label.
        spec = replace(data.spec, clusters=None, covariance_columns=())
        data = _in_order(read_dataset(data.X, y, None, spec, data.learnt))
    return with_terms(data, formulas, parts, predicting=True)
