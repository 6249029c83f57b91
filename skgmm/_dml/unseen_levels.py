"""Levels of the controls that a fold holds out whole, so that no learner knows them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.labels import label_values, own_levels
from skgmm._data.rows import crossed
from skgmm._dml.folds import Split, counted_rows
from skgmm._dml.learners import encoded_columns
from skgmm._dml.role_columns import row_keys
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm.exceptions import DataWarning

# The shares of rows with such a level from which a fit warns, and is refused.
DOUBTED, REFUSED = 0.01, 0.25
# Text with this many distinct values to a row is prose, and no label.
PROSE = 0.9
# Up to so many clusters in a level, their residuals are strongly related.
FEW = 4


def _levels(data: Dataset, encoded: set[str]) -> Iterator[tuple[str, Array]]:
    """Yield the name and the codes of each control that is a label or a dummy."""
    X, used = data.X, counted_rows(data)
    for j in data.learnt["roles"]["controls"]:
        raw = X.raw(j)
        values = label_values(raw)[used]
        declared = j in X.dummies or X.names[j] in encoded or bool(own_levels(raw))
        if not declared and values.dtype.kind in "fiubMm":
            # Spare the sorting of plain measurements.
            values = values[~np.isnan(values)]
            others = values[values != values[:1]]
            if (others != others[:1]).any():
                continue
        codes = np.unique(row_keys(X, [j]), return_inverse=True)[1]
        count = len(np.unique(codes[used]))
        text = any(isinstance(value, str) for value in values[:100])
        # A dummy has two values, and may be missing.
        if declared or count <= (PROSE * used.sum() if text else 3):
            yield X.names[j], codes


def _note_few_clusters(data: Dataset, levels: dict[str, Array], groups: Array) -> None:
    """Warn of levels whose few clusters predict each other, and so share errors."""
    rows, few = np.flatnonzero(counted_rows(data)), {}
    for name, codes in levels.items():
        first = np.unique(crossed(codes, groups)[rows], return_index=True)[1]
        counts = np.bincount(codes[rows[first]])[codes[rows]]
        if (found := (counts > 1) & (counts <= FEW)).any():
            few[name] = found
    if np.any([*few.values()], axis=0).mean() >= REFUSED:
        data.X.notes.add(
            DataWarning,
            f"Many levels of the controls {listing(few)} have only 2 to {FEW} clusters "
            "or PSUs. These predict each other, so standard errors may be far too "
            "small. Set `clusters` to those levels, and demean all columns and y "
            "within them in place of these controls.",
        )


def check_levels(
    data: Dataset, learners: list[Any], repeats: list[list[Split]], groups: Array | None
) -> None:
    """Warn of, or refuse, held-out rows with a level that their training rows lack."""
    splits = [split for own in repeats for split in own]
    names, unseen = [], np.zeros((len(splits), data.X.length), bool)
    levels = dict(_levels(data, encoded_columns(learners)))
    if groups is not None:
        _note_few_clusters(data, levels, groups)
    for name, codes in levels.items():
        new = [test & (np.bincount(codes, train) == 0)[codes] for train, test in splits]
        if np.any(new):
            names.append(name)
            unseen |= new
    share = np.average(unseen.sum(axis=0), weights=data.weights) / len(repeats)
    message = (
        f"{share:.0%} of held-out rows have a level of the controls {listing(names)} "
        "that their training rows lack, so its effect is not removed, which biases the "
        "estimate. Folds hold out whole clusters, PSUs or blocks of time, if there are "
        "any. In place of dummies for those, control for each one's means of the "
        "treatments, instruments and controls, or demean all columns and y within each "
        "first. Merge levels that are merely rare."
    )
    if share >= REFUSED:
        raise ValueError(message)
    if share >= DOUBTED:
        data.X.notes.add(DataWarning, message)
