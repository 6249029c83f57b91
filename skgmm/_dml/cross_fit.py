"""Cross-fitted learners, and what they expect of their own rows and of new ones."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.dataset import Dataset, require_y
from skgmm._data.frames import take_rows
from skgmm._dml.folds import cluster_codes, counted_rows, fold_labels, make_splits
from skgmm._dml.learners import expected, fit_fold, learners_for
from skgmm._dml.role_columns import (
    columns_of,
    control_table,
    mixed,
    row_keys,
    text_columns,
)
from skgmm._dml.unseen_levels import check_levels
from skgmm._utils.linalg import Array
from skgmm._utils.parallel import parallel_map
from skgmm._utils.validation import listing
from skgmm.base._spec import Spec


class CrossFit(NamedTuple):
    """What the learners of y, the treatments and the instruments found.

    A fit stores these fields as a dict. `learners` has each column's by repeat and
    fold. `folds` is repeats by rows, with -1 for a row of weight zero. `predictions` is
    rows by columns: out of fold, and averaged over the repeats. `keys` has digests of
    each row's controls, its other columns of X, and its y.
    """

    learners: dict[str, list[list[Any]]]
    folds: Array
    kind: str
    predictions: Array
    keys: Array

    def averaged(
        self, controls: Any, folds: Array, columns: int | None = None
    ) -> Array:
        """Predict each row by its folds' learners, or by all where its fold is -1."""
        learners = [*self.learners.values()][:columns]
        total = np.zeros((controls.shape[0], len(learners)))
        for repeat, labels in enumerate(folds):
            count = len(learners[0][repeat])
            for fold in range(count):
                if len(rows := np.flatnonzero((labels == fold) | (labels < 0))):
                    part = take_rows(controls, rows)
                    each = [expected(own[repeat][fold], part) for own in learners]
                    total[rows] += (each / np.where(labels[rows] < 0, count, 1)).T
        return total / len(folds)

    def _twins(self, keys: Array) -> Array:
        """Return the row of the fit that each of these is, or -1."""
        if keys.shape == self.keys.shape:
            same = (keys == self.keys).all(axis=1)
            # A derivative moves one column, and a pipeline may round X anew.
            if same[:2].all() or same[2]:
                return np.arange(keys.shape[1])
        new, known = reduce(mixed, keys), reduce(mixed, self.keys)
        order, own = np.argsort(known, kind="stable"), np.argsort(new, kind="stable")
        known, new, twins = known[order], new[own], np.full(len(new), -1)
        start, stop = (np.searchsorted(known, new, side) for side in ("left", "right"))
        # Equal rows may lie in different folds, so copies take these in turn.
        turn, found = np.arange(len(new)) - np.searchsorted(new, new), stop > start
        twins[own[found]] = order[start[found] + turn[found] % (stop - start)[found]]
        return twins

    def expected_of(self, data: Dataset) -> Array:
        """Return the predictions for later data, each by learners that never saw it."""
        twins = self._twins(keys := _keys(data))
        if data.resampled and (twins < 0).any():
            raise ValueError(
                "These resampled rows are not those of the fit, so their residuals are "
                "unknown. Move a pipeline's transformers into `learner`."
            )
        folds = np.where(twins < 0, -1, self.folds[:, twins])
        values = self.predictions[twins]
        stored = (folds[0] >= 0) & (keys[0] == self.keys[0, twins])
        if len(rest := np.flatnonzero(~stored & counted_rows(data))):
            controls = take_rows(control_table(data), rest)
            values[rest] = self.averaged(controls, folds[:, rest])
        return values


def _keys(data: Dataset) -> Array:
    others = columns_of(data, "treatment") + columns_of(data, "instruments")
    return np.array(
        [
            row_keys(data.X, columns_of(data, "controls")),
            row_keys(data.X, others),
            row_keys(require_y(data), [0]),
        ]
    )


def cross_fit(
    data: Dataset, settings: Spec[Any], roles: dict[str, str], values: Array
) -> tuple[CrossFit, Array]:
    """Learn each column of `values`. Also return each repeat's own predictions."""
    X, used = data.X, counted_rows(data)
    sources = {X.names[i]: X.names[j] for j, own in X.dummies.items() for i in own}
    given = learners_for(settings.own.learner, roles, sources, values[used])
    splitting, seeding = np.random.default_rng(settings.seed).spawn(2)
    repeats, kind = make_splits(data, settings, splitting)
    groups = min(cluster_codes(data, settings), key=np.max, default=None)
    check_levels(data, given, repeats, groups)
    controls, names = control_table(data), [*roles]
    jobs = [
        (repeat, a, split, int(seeding.integers(2**62)))
        for repeat, splits in enumerate(repeats)
        for split in splits
        for a in range(len(names))
    ]
    tasks = (
        (given[a], controls, values[:, a], data.weights, groups, split, seed)
        for _, a, split, seed in jobs
    )
    learners: dict[str, list[list[Any]]] = {n: [[] for _ in repeats] for n in names}
    each = np.zeros((len(repeats), *values.shape))
    try:
        done = list(parallel_map(fit_fold, tasks, settings.n_jobs))
    except (ValueError, TypeError) as error:
        failure = ValueError if isinstance(error, ValueError) else TypeError
        message = f"`learner` failed on a fold: {error}{_hint(data, error)}"
        raise failure(message) from error
    for (repeat, a, (_, test), _), (learner, found) in zip(jobs, done, strict=True):
        learners[names[a]][repeat].append(learner)
        each[repeat, test, a] = found
    folds = np.array([*map(fold_labels, repeats)])
    return CrossFit(learners, folds, kind, each.mean(axis=0), _keys(data)), each


def _hint(data: Dataset, error: Exception) -> str:
    if "'groups'" in str(error):
        return (
            "\nOnly the `cv` of the learner itself, or of a pipeline's last step, gets "
            "groups. They come from `clusters`."
        )
    if not (text := text_columns(data.X, columns_of(data, "controls"))):
        return ""
    return (
        f"\nThe controls {listing(data.X.names[j] for j in text)} are not numbers. If "
        "the learner does not encode them, name them in `categorical`, or convert "
        "them, such as dates to a count of days."
    )
