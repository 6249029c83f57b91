"""The fixed effects of new rows, as far as a fit determines them."""

from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec
from skgmm._data.effect_reading import (
    effect_columns,
    learnt_effects,
    read_effect,
    read_regressors,
    term_names,
)
from skgmm._data.labels import match_levels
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


def _sums(fit: Any, X: Columns, values: dict[str, Array]) -> tuple[Array, list[str]]:
    """Return each row's sum of effects, and the causes of any NaN."""
    effects, places, causes = learnt_effects(fit._reading_), [], []
    total = np.zeros((X.length, next(iter(values.values())).shape[1]))
    for (name, effect), terms in zip(effects.items(), term_names(effects), strict=True):
        found, codes = read_effect(X, effect)
        known = match_levels(found, list(fit.fixed_effects_[terms[0]]))
        place, Z = known[codes], read_regressors(X, effect).matrix(X.length)
        for term, z in zip(terms, Z.T, strict=True):
            total += values[term][place] * z[:, None]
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
    return total, causes


def predicted_effects(
    fit: Any, spec: DataSpec, X: Columns, wanted: Array, values: dict[str, Array]
) -> Array:
    """Return the `wanted` rows' sums of effects, and NaN in the others."""
    used = effect_columns(X, fit._reading_)
    rows = np.flatnonzero(wanted & ~X.missing(used) if spec.drop else wanted)
    total = np.full((X.length, next(iter(values.values())).shape[1]), np.nan)
    if not len(rows):
        return total
    total[rows], causes = _sums(fit, X.take(rows), values)
    if causes:
        message = (
            f"{np.isnan(total[rows, 0]).sum()} rows have no fixed effect, since "
            f"{', and '.join(causes)}. Their predictions are NaN, and the score leaves "
            "them out."
        )
        emit([DataWarning(message)], 3)
    return total
