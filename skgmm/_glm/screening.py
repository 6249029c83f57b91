"""Outcomes that a link can reach, and the rows and regressors that separation takes."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset, learning, without
from skgmm._data.level_basis import Regressors
from skgmm._data.roles import Roles
from skgmm._data.rows import compact
from skgmm._data.separation import find_separation
from skgmm._glm.links import Link
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import listing
from skgmm.exceptions import IdentificationWarning

SEPARATED = "separated"
# Variances of variances hold the fourth power of the outcome.
LARGEST_OUTCOME = 1e60
# Over this range of the index, means differ by more than floating point can square.
WIDEST_OFFSET = 300.0


def check_range(y: Array, link: Link, name: str) -> None:
    if count := np.count_nonzero((y < 0) | (y > link.upper)):
        needs, remedy = "at least 0", "For an outcome of either sign use GMMRegressor."
        if link.name != "log":
            needs = "between 0 and 1"
            remedy = 'Divide percentages by 100, or for counts use link="log".'
        raise ValueError(
            f"With link={link.name!r} the outcome {name!r} must be {needs}, but "
            f"{count} rows are not; it runs from {y.min():g} to {y.max():g}. {remedy}"
        )


def outcome(data: Dataset, roles: Roles, link: Link) -> Array:
    """Return y, if the link's mean can come near it."""
    y, names = data.target(), data.X.names
    name = names[roles.y] if roles.y < len(names) else "y"
    check_range(y, link, name)
    if not (y > 0).any() or not (y < link.upper).any():
        raise ValueError(
            f"The outcome {name!r} is {y[0]:g} in all {len(y)} rows, which the mean of "
            f"link={link.name!r} only approaches, so there is no estimate. Check the "
            "outcome, and the rows that were chosen."
        )
    if not 1 / LARGEST_OUTCOME < y.max() < LARGEST_OUTCOME:
        raise ValueError(
            f"The outcome {name!r} reaches {y.max():g}, whose powers would overflow or "
            "vanish in floating point. Rescale it, which changes only the constant."
        )
    return y


def offset_values(data: Dataset) -> Array:
    if "offset" not in data.learnt:
        return np.zeros(data.X.length)
    name = data.learnt["offset"]
    offset = data.X.matrix([data.X.names.index(name)])[:, 0]
    if np.ptp(offset) > WIDEST_OFFSET:
        raise ValueError(
            f"The `offset` {name!r} runs from {offset.min():g} to {offset.max():g}, so "
            "the mean would overflow. It is added to the index as it is: for an "
            "exposure, such as a population, give its logarithm."
        )
    return offset


def regressor_values(data: Dataset, intercept: bool, columns: list[int]) -> Array:
    """Return any constant and these columns, as the rows of one array."""
    shape = intercept + len(columns), data.X.length
    remedy = "Move columns of dummies to `absorb`."
    require_memory(4.0 * shape[0] * shape[1], f"{shape[0]:,} regressors", remedy)
    values = data.X.matrix(columns).T
    return np.vstack([np.ones(shape[1]), values]) if intercept else values


def without_omitted(roles: Roles, data: Dataset) -> Roles:
    """Return the roles of the regressors that the fit has kept."""
    omitted = data.learnt["omitted"]
    every = [-1] * roles.intercept + roles.exogenous + roles.endogenous
    gone = {every[j] for j in omitted}
    return replace(
        roles,
        intercept=roles.intercept and -1 not in gone,
        exogenous=[j for j in roles.exogenous if j not in gone],
        endogenous=[j for j in roles.endogenous if j not in gone],
    )


def _learning_omitted(
    data: Dataset, roles: Roles, spanned: list[int], relations: Array, separated: int
) -> Dataset:
    """Record each omitted regressor's relation, by its place among the regressors."""
    columns = roles.exogenous + roles.endogenous
    names = ["const"] * roles.intercept + [data.X.names[j] for j in columns]
    omitted = {int(j): r.tolist() for j, r in zip(spanned, relations.T, strict=True)}
    causes = []
    for j, relation in zip(spanned, relations.T, strict=True):
        others = [names[i] for i in np.flatnonzero(relation) if i != j]
        cause = "is absorbed by the effects" if "absorb" in data.learnt else "is zero"
        cause = f"is collinear with {listing(others)}" if others else cause
        causes.append(f"{names[j]!r} {cause}")
    if causes:
        rows = (
            f"{separated} rows are separated: the model predicts their outcomes "
            "perfectly, so they are left out. In the others, "
        )
        more = f", and so are {len(causes) - 5} more" * (len(causes) > 5)
        found = (
            f"{rows if separated else 'In these data, '}{'; '.join(causes[:5])}{more}."
        )
        if len(causes) == len(names):
            raise ValueError(f"{found} No regressor is left. Add one that varies.")
        data.X.notes.add(
            IdentificationWarning,
            f"{found} Such a regressor has no finite or unique coefficient, so it is "
            "omitted, and any that it is collinear with take up its effect. See "
            "`omitted_`. Remove it, with any rows that it predicts.",
        )
    return learning(data, omitted=omitted, separated=separated)


def _check_instruments(
    data: Dataset, roles: Roles, side: Array, effects: tuple[list[Any], ...]
) -> None:
    """Object to instruments that separate rows: their moments cannot be zero."""
    Z = regressor_values(data, roles.intercept, roles.exogenous + roles.instruments)
    rows, _, relations = find_separation(Z, side, *effects)
    if not rows.any():
        return
    involved = np.count_nonzero(relations[-len(roles.instruments) :], axis=1)
    names = listing(data.X.names[j] for j in compress(roles.instruments, involved))
    message = (
        f"The instruments {names} separate {rows.sum()} rows, whose outcomes are all "
        "at a limit, so no parameters can meet their moments. Remove or merge those "
        "`instruments`."
    )
    if len(roles.instruments) <= len(roles.endogenous):
        raise ValueError(message)
    data.X.notes.add(IdentificationWarning, message)


def without_separated(
    data: Dataset,
    codes: list[Array],
    effects: list[Regressors],
    roles: Roles,
    link: Link,
    held_out: bool,
) -> tuple[Dataset, Array]:
    """Leave out the separated rows, and in a fit learn which regressors go with them.

    Rows that are `held_out` are separated only by the effects, or as the fit's were.
    """
    y = outcome(data, roles, link)
    side = (y == link.upper).astype(np.int8) - (y == 0)
    X = regressor_values(data, roles.intercept, roles.exogenous + roles.endogenous)
    if held_out:
        X = X[np.reshape([*data.learnt["omitted"].values()], (-1, len(X))).any(axis=0)]
    separated, spanned, relations = find_separation(X, side, codes, effects)
    if separated.all():
        raise ValueError(
            "Every row is separated: the regressors predict all outcomes perfectly, so "
            "there is no finite estimate. Use fewer regressors, or more rows."
        )
    data, kept = without(data, separated, SEPARATED), ~separated
    if not data.training:
        return data, kept
    data = _learning_omitted(data, roles, spanned, relations, int(separated.sum()))
    if roles.instruments:
        rest = [compact(c[kept]) for c in codes], [e.take(kept) for e in effects]
        _check_instruments(data, without_omitted(roles, data), side[kept], rest)
    return data, kept
