"""Dummies for the columns that `categorical` names."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, learning
from skgmm._data.frames import take_rows
from skgmm._data.labels import (
    encode,
    is_missing,
    match_levels,
    own_levels,
    plain_labels,
)
from skgmm._data.reading import titled
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


def unseen_error(title: str, unseen: list[Any], levels: list[Any]) -> ValueError:
    return ValueError(
        f"{title} has the levels {listing(unseen)}, which the fit did not see; it saw "
        f"{listing(levels)}. Merge rare levels, or keep every level in each fold."
    )


def _codes(X: Columns, j: int, levels: Any, strict: bool) -> tuple[list[Any], Array]:
    """Return a column's levels and each row's place among them, or -1 if missing."""
    title, labels = titled(X, "categorical", j)
    present, codes = np.flatnonzero(~is_missing(labels)), np.full(X.length, -1)
    if not len(present):
        return levels or [None, None], codes
    distinct, places = encode(title, take_rows(labels, present), X.notes)
    found = plain_labels(distinct)
    if levels is None and (own := own_levels(labels)) is not None:
        levels = [*dict.fromkeys(found[i] for i in match_levels(own, found) if i >= 0)]
    known = match_levels(found, levels or found)
    if strict and (known < 0).any():
        raise unseen_error(title, [found[i] for i in np.flatnonzero(known < 0)], levels)
    codes[present] = known[places]
    return levels or found, codes


def with_dummies(data: Dataset, strict: bool = True) -> Dataset:
    """Add a sparse dummy for each level of the categories. A missing level is NaN.

    So is one that the fit did not see, unless it is `strict`ly refused.
    """
    if not (columns := data.categorical):
        return data
    X, learnt = data.X, dict(data.learnt.get("levels", {}))
    for j in columns:
        name = X.names[j]
        learnt[name], codes = _codes(X, j, learnt.get(name), strict)
        count, ones = len(learnt[name]), np.where(codes < 0, np.nan, 1.0)
        cells = ones, codes % count, np.arange(X.length + 1)
        block = sparse.csr_array(cells, shape=(X.length, count))
        if data.spec.missing == "keep" and (codes < 0).any():
            block = np.where(codes[:, None] < 0, np.nan, block.toarray())
        names = [f"{name}[{level}]" for level in learnt[name]]
        if taken := set(names).intersection(X.names[: X.width]):
            raise ValueError(
                f"X has the columns {listing(sorted(taken))}, which are also the names "
                f"of dummies of the `categorical` column {name!r}. Rename or drop them."
            )
        X = X.adding(names, block, j)
    return learning(replace(data, X=X), levels=learnt)
