"""The fixed effects of new rows, as far as a fit determines them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._data.absorption import Absorber
from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec
from skgmm._data.effect_reading import (
    effect_columns,
    learnt_effects,
    read_effect,
    read_regressors,
    term_names,
)
from skgmm._data.labels import label_values, match_levels
from skgmm._data.level_basis import Regressors
from skgmm._data.reduced_system import InseparableEffects
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import emit
from skgmm.exceptions import DataWarning

# A sum that is this small beside its terms is zero.
ROUNDING = 1e-11


def _breaks(relations: Array, Z: Array) -> Array:
    """Tell which rows of Z break a relation that held in all of their level."""
    terms = relations * Z[:, :, None]
    return (np.abs(terms.sum(axis=1)) > ROUNDING * np.abs(terms).sum(axis=1)).any(
        axis=1
    )


def _sums(
    fit: Any, X: Columns, values: dict[str, Array]
) -> tuple[Array, list[str], list[tuple[Array, Array]]]:
    """Return each row's sum of effects, the causes of any NaN, and the sum's terms.

    A term is each row's place among the values of all effects, and their multiplier.
    """
    start, parts = 0, []
    effects, places, causes = learnt_effects(fit._reading_), [], []
    total = np.zeros((X.length, next(iter(values.values())).shape[1]))
    for (name, effect), terms in zip(effects.items(), term_names(effects), strict=True):
        found, codes = read_effect(X, effect)
        known = match_levels(found, list(fit.fixed_effects_[terms[0]]))
        place, Z = known[codes], read_regressors(X, effect).matrix(X.length)
        for term, z in zip(terms, Z.T, strict=True):
            total += values[term][place] * z[:, None]
            parts.append((start + np.maximum(place, 0), z))
            start += len(values[term])
        total[place < 0] = np.nan
        places.append(place)
        if unseen := [found[i] for i in np.flatnonzero(known < 0)]:
            causes.append(
                f"the fit did not see the levels {listing(unseen, 5)} of {name!r}"
            )
        relations = fit._effect_relations_.get(name) if effect.slopes else None
        if relations is None:
            continue
        if (beyond := _breaks(relations[place], Z) & (place >= 0)).any():
            total[beyond] = np.nan
            levels = listing([found[i] for i in np.unique(codes[beyond])], 5)
            causes.append(
                f"the fit had too few values of {listing(effect.slopes)} for slopes in "
                f"the levels {levels} of {name!r}"
            )
    if groups := fit._effect_groups_:
        apart = groups[0][places[0]] != groups[1][places[1]]
        apart &= np.min(places, 0) >= 0
        if apart.any():
            total[apart] = np.nan
            causes.append("no rows of the fit connect some pairs of levels")
    return total, causes, parts


def predicted_effects(
    fit: Any,
    spec: DataSpec,
    X: Columns,
    wanted: Array,
    values: dict[str, Array],
    with_dummies: bool = False,
) -> tuple[Array, Any]:
    """Return the `wanted` rows' sums of effects, NaN in the others, and their dummies.

    Those have a column for each value in `fixed_effects_`, and in each row with a
    value one entry for each term.
    """
    used = effect_columns(X, fit._reading_)
    rows = np.flatnonzero(wanted & ~X.missing(used) if spec.drop else wanted)
    total = np.full((X.length, next(iter(values.values())).shape[1]), np.nan)
    shape = X.length, sum(map(len, values.values()))
    if not len(rows):
        return total, sparse.csr_array(shape)
    X, length = X.take(rows) if len(rows) < X.length else X, X.length
    total[rows], causes, parts = _sums(fit, X, values)
    if causes:
        message = (
            f"{np.isnan(total[rows, 0]).sum()} rows have no fixed effect, since "
            f"{', and '.join(causes)}. Their predictions are NaN, and the score leaves "
            "them out."
        )
        emit([DataWarning(message)], 3)
    if not with_dummies:
        return total, None
    columns, entries = (np.column_stack(A).ravel() for A in zip(*parts, strict=True))
    ends = np.bincount(rows + 1, minlength=length + 1).cumsum() * len(parts)
    return total, sparse.csr_array((entries, columns, ends), shape=shape)


def _same(new: Array, old: Array) -> bool:
    try:
        return np.array_equal(
            new, old, equal_nan=new.dtype.kind == old.dtype.kind == "f"
        )
    except TypeError:  # pandas' NA is neither equal nor unequal
        return False


def remembered_effects(
    fit: Any,
    spec: DataSpec,
    X: Columns,
    wanted: Array,
    values: dict[str, Array],
    memo: dict[str, Any],
) -> tuple[Array, Any]:
    """Return the sums and dummies, from the `memo` if X has the same labels."""
    key = [wanted, *(label_values(X.raw(j)) for j in effect_columns(X, fit._reading_))]
    if "key" not in memo or not all(map(_same, key, memo["key"])):
        memo.update(
            key=key, found=predicted_effects(fit, spec, X, wanted, values, True)
        )
    return memo["found"]


def effect_solver(
    fit: Any, dummies: Any, rows: Array, weights: Array
) -> Callable[[Array], Array | None]:
    """Return the map from c to D (D'WD)^- c, for the `dummies` D of the fit's `rows`.

    It gives None if the rows do not determine c' times the effects.
    """
    effects = learnt_effects(fit._reading_)
    D, names = dummies[rows], term_names(effects)
    columns, entries = (A.reshape(len(rows), -1).T for A in (D.indices, D.data))
    codes, regressors, places, start = [], [], [], 0
    for effect, terms in zip(effects.values(), names, strict=True):
        levels, own = np.unique(columns[start], return_inverse=True)
        slopes = entries[start + effect.constant : start + len(terms)]
        count = len(fit.fixed_effects_[terms[0]])
        codes.append(own)
        regressors.append(Regressors(tuple(slopes), effect.constant))
        places.append(levels[:, None] + count * np.arange(len(terms)))
        start += len(terms)
    absorber, sizes = Absorber(codes, weights[rows], regressors), abs(D).T

    def solve(c: Array) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                v = absorber.spread([c[place] for place in places])
        except InseparableEffects:
            return None
        moved, out = weights[rows] * v, np.zeros(len(weights))
        terms = sizes @ np.abs(moved) + np.abs(c)
        out[rows] = v
        return out if np.abs(D.T @ moved - c).sum() <= 1e-6 * terms.sum() else None

    return solve
