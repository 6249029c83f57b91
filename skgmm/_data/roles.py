"""Which columns are regressors and instruments in a linear equation."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset
from skgmm._data.frames import dense
from skgmm._utils.validation import check_flag, listing
from skgmm.exceptions import DataWarning

ROLES = ("exogenous", "instruments", "endogenous")
# Rows on which a column is first compared with products of others.
GLANCE = 16


@dataclass(frozen=True)
class Roles:
    """One equation. Columns of y are numbered on from all those of X."""

    name: str
    y: int
    exogenous: list[int]
    endogenous: list[int]
    instruments: list[int]
    intercept: bool

    def __hash__(self) -> int:
        return hash((self.y, *self.exogenous, *self.endogenous, *self.instruments))


def labels_taken(data: Dataset) -> dict[int, str]:
    """Return the columns whose role rules out another."""
    shared = ("sample_weight", "covariance", "slope", "offset")
    return {j: role for j, role in data.labels.items() if role not in shared}


def assign_roles(
    X: Columns, taken: dict[int, str], option: str, keys: Any
) -> list[int]:
    """Find an option's columns, and record them in `taken`."""
    return _claim(X, taken, option, X.expand(X.locate(option, keys)))


def _claim(
    X: Columns, taken: dict[int, str], option: str, columns: list[int]
) -> list[int]:
    for j in columns:
        if j in taken:
            raise ValueError(
                f"The column {X.names[j]!r} is given two roles, `{taken[j]}` and "
                f"`{option}`. Keep one; for both, add a copy of the column to X."
                + (
                    " Exogenous regressors are their own instruments already."
                    if {taken[j], option} == {"exogenous", "instruments"}
                    else ""
                )
            )
        taken[j] = option
    return columns


def with_base_level(X: Columns, columns: list[int]) -> list[int]:
    """Give the first categorical column its base level too, in place of a constant."""
    for place, j in enumerate(columns):
        for base, *others in X.dummies.values():
            if others[:1] == [j] and base not in columns:
                return [*columns[:place], base, *columns[place:]]
    return columns


def check_roles(roles: Roles, n_features: int, restricted: bool) -> Roles:
    where = f"In the equation {roles.name!r}: " if roles.name else ""
    needed, given = len(roles.endogenous), len(roles.instruments)
    if given < needed and not restricted:
        raise ValueError(
            f"{where}{needed} endogenous columns need at least {needed} instruments; "
            f"got {given}. Add columns to `instruments`."
        )
    if not (roles.intercept or roles.exogenous or roles.endogenous):
        raise ValueError(
            f"{where}No regressor is left among the columns (n_features={n_features}). "
            "Name some, or set fit_intercept=True without `absorb`."
        )
    return roles


def read_roles(
    data: Dataset, name: str, y: int, options: dict[str, Any], rest_is_exogenous: bool
) -> Roles:
    X, taken, given = data.X, labels_taken(data), options.get("exogenous")
    if y < len(X.names):
        _claim(X, taken, "y", [y])
    exogenous = [] if callable(given) else assign_roles(X, taken, "exogenous", given)
    endogenous = assign_roles(X, taken, "endogenous", options.get("endogenous"))
    instruments = assign_roles(X, taken, "instruments", options.get("instruments"))
    if callable(given):
        # A selector such as "all numbers" cannot know of the other roles.
        chosen = X.expand(X.locate("exogenous", given))
        exogenous = [j for j in chosen if j not in taken and j not in data.labels]
    elif given is None and rest_is_exogenous:
        exogenous = [j for j in data.features if j not in taken]
    intercept = check_flag("fit_intercept", options["fit_intercept"])
    if data.absorbs_constant:
        intercept = False
    elif not intercept and X.dummies:
        if (whole := with_base_level(X, exogenous)) != exogenous:
            exogenous = whole
        else:
            endogenous = with_base_level(X, endogenous)
            instruments = with_base_level(X, instruments)
    return Roles(name, y, exogenous, endogenous, instruments, intercept)


def _named_as_product(name: str, factor: str, names: list[str]) -> bool:
    """Tell whether a name is like "x w", "x^2", "x:w" or a spline's "x_sp_0"."""
    if name == factor:
        return False
    parts = [re.sub(r"\^\d+$", "", part) for part in re.split(r"[ :*]+", name)]
    product = factor in parts and all(part in names for part in parts)
    return product or bool(re.fullmatch(rf"{re.escape(factor)}_sp_\d+", name))


def _equal_to_products(
    X: Columns, factors: list[int], others: list[int]
) -> Iterator[tuple[int, int]]:
    """Yield each factor with those of `others` that are it times itself or another."""
    columns, count = factors + others, len(factors)
    step = max(X.length // GLANCE, 1)
    some = np.column_stack([dense(v[::step]) for v in X.views(columns)]).astype(float)
    with np.errstate(all="ignore"):
        sums, products = some.sum(axis=0)[count:], some[:, :count].T @ some
        near = (
            np.abs(products[..., None] - sums) < 1e-6 * np.abs(some).sum(axis=0)[count:]
        )
        for j, b, a in zip(*near.nonzero(), strict=True):
            a += count
            fresh = a != b and not np.array_equal(some[:, a], some[:, j])
            if fresh and (b == j or b >= count):
                whole, x, w = (X.numeric(columns[i]) * 1.0 for i in (a, j, b))
                if np.allclose(whole, x * w, rtol=1e-6, atol=0):
                    yield factors[j], columns[a]


def note_endogenous_products(X: Columns, roles: Roles) -> None:
    """Warn of regressors that are exogenous by default, but made of endogenous ones."""
    held = X.is_frame or isinstance(X.native, np.ndarray)
    plain = [j for j in roles.exogenous if j < X.width and held]
    searched = plain and roles.endogenous and X.length >= GLANCE
    equal = list(_equal_to_products(X, roles.endogenous, plain)) if searched else []
    names = X.names
    for j in roles.endogenous:
        alike = (i for i in roles.exogenous if names[j] in names[i])
        found = [i for i in alike if _named_as_product(names[i], names[j], names)] or [
            product for factor, product in equal if factor == j
        ]
        if found:
            X.notes.add(
                DataWarning,
                f"The columns {listing(X.names[i] for i in found)} are made from the "
                f"endogenous {X.names[j]!r}, but are taken as exogenous, which biases "
                "the estimates. List them in `endogenous`, with instruments of their "
                "own, or name the `exogenous` columns to accept this.",
            )
