"""A fitted index in terms of X's columns, and what new rows must meet to have one."""

from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.fixed_effects import Effects
from skgmm._data.roles import Roles
from skgmm._glm.links import Link
from skgmm._glm.screening import offset_values, regressor_values
from skgmm._linear.equation_columns import (
    effect_attributes,
    effect_terms,
    equation_columns,
)
from skgmm._utils.linalg import Array

# A relation is broken beyond these shares of its regressor's spread, and of its size.
SPREAD, SIZE = 1e-7, 1e-12
# The same for a relation among effects of unit size.
UNDETERMINED = 1e-6


def fitted_index(
    data: Dataset, roles: Roles, link: Link, params: Array, index: Array
) -> dict[str, Any]:
    """Return the attributes. `roles` has the omitted regressors too.

    Each of those has a relation: a combination of the regressors and effects that is
    zero in the rows of the fit. The index of a row that breaks one is not determined.
    """
    layout, effects = equation_columns(data, [roles], with_outcomes=False), data.effects
    omitted = data.learnt["omitted"]
    every = np.zeros(len(layout.params))
    every[np.setdiff1d(np.arange(len(every)), [*omitted])] = params
    B = np.array([every, *omitted.values()])
    attributes = layout.attributes(every) | {
        "omitted_": [layout.params[j] for j in omitted],
        "n_separated_": data.learnt["separated"],
        "_link_": link.name,
    }
    if effects is None and not omitted:
        return attributes
    whole = data if effects is None else effects.whole
    X = regressor_values(whole, roles.intercept, roles.exogenous + roles.endogenous)
    gaps, terms, own = -(B @ X), {}, X[[*omitted]]
    limits = SPREAD * np.ptp(own, axis=1) + SIZE * np.abs(own).max(axis=1)
    if effects is not None:
        with np.errstate(divide="ignore"):
            # Singletons are fitted exactly.
            fitted = link.inverse(whole.target())
        fitted[effects.kept], rows = index, np.arange(len(fitted))
        gaps[0] += fitted - offset_values(whole)
        if drawn := _random_effects(effects):
            B, limits = np.vstack([B, 0 * every]), np.append(limits, UNDETERMINED)
            gaps = np.vstack([gaps, effects.sums(drawn, rows)[:, 0]])
        values = effects.solve(gaps.T)
        attributes |= effect_attributes(effects, values, layout.single)
        for found, given in zip(values, drawn, strict=False):
            found[..., -1:] -= given
        terms = {name: v[:, 1:] for name, v in effect_terms(effects, values).items()}
        if len(limits):
            gaps[len(omitted) + 1 :] = 0
            gaps = gaps - effects.sums(values, rows).T
    if len(limits):
        each = [layout.attributes(relation) for relation in B[1:]]
        attributes["_relations_"] = {
            "coef": np.array([found["coef_"] for found in each]),
            "intercept": np.array([found["intercept_"] for found in each]),
            "effects": terms,
            "limits": limits + 10 * np.abs(gaps[1:]).max(axis=1),
        }
    return attributes


def _random_effects(effects: Effects) -> list[Array]:
    """Return random values, unless the graph of the levels shows what is determined.

    Less their own fit they are one more relation, which every undetermined row breaks.
    """
    if len(effects.codes) < 3 - any(given.slopes for given in effects.regressors):
        return []
    rng, drawn = np.random.default_rng(0), []
    for levels, given in zip(effects.levels, effects.regressors, strict=True):
        sizes = [1.0] * given.constant + [np.ptp(x) or 1.0 for x in given.slopes]
        drawn.append((rng.normal(size=(len(levels), given.width)) / sizes)[..., None])
    return drawn
