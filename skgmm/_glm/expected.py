"""The expected outcome of new rows, where a fit determines it."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._glm.links import LINKS
from skgmm._linear.prediction import (
    Coefficients,
    linear_index,
    linear_prediction,
    named_like_fit,
)
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import emit
from skgmm.base._predictions import Curve, LinearPrediction
from skgmm.exceptions import DataWarning


def _with_relations(fit: Any) -> Coefficients | None:
    if "_relations_" not in vars(fit):
        return None
    own, relations = Coefficients.of(fit), fit._relations_
    return Coefficients(
        np.vstack([own.coef, relations["coef"]]),
        np.append(own.intercept, relations["intercept"]),
        {n: np.hstack([v, relations["effects"][n]]) for n, v in own.effects.items()},
    )


def _offset(fit: Any, X: Columns) -> Array:
    columns = X.locate("offset", X.key(fit._reading_["offset"]))
    X.check_finite(columns, missing_ok=fit.make_spec().data.drop)
    return X.matrix(columns, checked=False)[:, 0]


def _rest(fit: Any, X: Any, found: Array, wanted: Any) -> Array:
    """Return the offset, and NaN where what was `found` breaks a relation."""
    rest = np.zeros(len(found))
    if found.shape[1] > 1:
        broken = np.abs(found[:, 1:]) > fit._relations_["limits"]
        rest[broken.any(axis=1)] = np.nan
        if (broken := broken[np.ones(len(rest), bool) & wanted]).any():
            names = [*compress(fit.omitted_, broken.any(axis=0))]
            cause = f"the omitted {listing(names)}" if names else "undetermined effects"
            message = (
                f"The means of {broken.any(axis=1).sum()} rows depend on {cause}, as "
                "those of separated rows do. Their predictions are NaN, and the score "
                "leaves them out."
            )
            emit([DataWarning(message)], 5)
    if "offset" in fit._reading_:
        rest += _offset(fit, named_like_fit(fit, X))
    return rest


def predicted_index(fit: Any, X: Any, y: Any = None, wanted: Any = True) -> Array:
    """Return the index with its offset, and NaN where the fit leaves it open."""
    found = linear_prediction(fit, X, y, wanted, _with_relations(fit))
    found = found.reshape(len(found), -1)
    return found[:, 0] + _rest(fit, X, found, wanted)


def expected_outcome(fit: Any, X: Any, y: Any = None, wanted: Any = True) -> Array:
    index = predicted_index(fit, X, y, wanted)
    with np.errstate(over="ignore"):
        mean = LINKS[fit._link_].mean(index)
    if count := np.count_nonzero(np.isinf(mean) & wanted):
        raise ValueError(
            f"The mean overflows in {count} rows of X, whose index reaches "
            f"{np.nanmax(index):g}. Check that the regressors and any `offset` are in "
            "the units of the fit."
        )
    return mean


def linked_index(fit: Any, X: Any, memo: Any) -> LinearPrediction:
    """Return `expected_outcome` as a function of the parameters."""
    own, found = linear_index(fit, X, memo, _with_relations(fit))
    rest, link = own.rest + _rest(fit, X, found, True)[:, None], LINKS[fit._link_]
    return replace(own, rest=rest, link=Curve(link.mean, link.slope, link.bend))
