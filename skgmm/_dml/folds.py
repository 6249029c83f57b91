"""The splits of a cross-fit: drawn, or read from `cv` and checked."""

from collections.abc import Iterator
from copy import deepcopy
from itertools import product
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.labels import encode
from skgmm._data.rows import compact
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, check_count, is_integer
from skgmm._utils.warnings import silence
from skgmm.base._spec import Spec

# Masks of the rows to learn from, and of those to predict.
Split = tuple[Array, Array]


def check_cv(cv: Any) -> Any:
    if is_integer(cv):
        return check_count("cv", cv, 2)
    if isinstance(cv, str | type) or not (hasattr(cv, "split") or np.iterable(cv)):
        raise ValueError(
            "`cv` must be a number of folds, a splitter such as KFold(), or a list of "
            f"(train, test) pairs; got {cv!r}. For each row's fold, use "
            "PredefinedSplit(labels)."
        )
    return cv


def counted_rows(data: Dataset) -> Array:
    """Tell which rows have weight. No learner sees the others."""
    weights = data.weights
    return np.ones(data.rows.length, bool) if weights is None else weights > 0


def cluster_codes(data: Dataset, settings: Spec[Any]) -> tuple[Array, ...]:
    """Return the codes of each way of clustering. A survey's first stage is one."""
    cov, groups = settings.covariance, data.rows.groups
    if cov.by_design and "psu" in cov.columns and groups is not None:
        return (groups,)
    return data.rows.clusters


def _strata(data: Dataset, settings: Spec[Any]) -> Array | None:
    cov = settings.covariance
    if not (cov.by_design and "strata" in cov.columns):
        return None
    values = data.rows.columns[as_list(cov.columns["strata"])[0]]
    return encode("`strata`", values, data.X.notes)[1]


def _drawn(
    count: int,
    ways: tuple[Array, ...],
    strata: Array | None,
    used: Array,
    rng: np.random.Generator | None,
) -> Iterator[Split]:
    """Deal out whole units, or without `rng` cut them into blocks.

    With several ways, a cell is predicted from the rows that share none of its folds.
    """
    labels = np.full((len(ways), len(used)), -1)
    for label, way in zip(labels, ways, strict=True):
        codes = compact(way[used])
        if (units := int(codes.max()) + 1) < count:
            raise ValueError(
                f"`cv` asks for {count} folds, of only {units} rows, clusters or "
                "periods. Use fewer."
            )
        folds = np.arange(units) * count // units
        if rng is not None and strata is not None:
            # Dealt in turn, stratum by stratum, so that no fold holds a whole one.
            own = np.empty(units, np.intp)
            own[codes] = rng.permutation(strata.max() + 1)[strata[used]]
            folds[np.lexsort((rng.random(units), own))] = np.arange(units) % count
        elif rng is not None:
            folds = rng.permutation(folds)
        label[used] = folds[codes]
    for cell in product(range(count), repeat=len(ways)):
        inside = np.equal(labels.T, cell)
        yield used & ~inside.any(axis=1), inside.all(axis=1)


def _times_listed(index: Any, length: int) -> Array:
    index = np.asarray(index)
    if index.dtype == bool and index.shape == (length,):
        return index
    whole = index.ndim == 1 and (index.dtype.kind in "iu" or not len(index))
    if not (whole and ((index >= 0) & (index < length)).all()):
        raise ValueError(
            f"Each split of `cv` must be a pair of positions among the {length} rows "
            "of X, counted from 0. For each row's fold, use PredefinedSplit(labels). "
            "Where the rows change, as in a search, give a number or a splitter."
        )
    return np.bincount(index.astype(np.intp), minlength=length)


def _of_splitter(cv: Any, given: tuple[Any, ...], seed: int, first: bool) -> Any:
    """Run a copy of a splitter, with our seed unless it is the first run of its own."""
    cv = deepcopy(cv)
    if hasattr(cv, "random_state") and (cv.random_state is None or not first):
        cv.random_state = seed
    try:
        with silence():  # KFold would warn that it ignores the groups
            return list(cv.split(*given))
    except ValueError as error:
        raise ValueError(
            f"`cv` cannot split these rows: {error} A splitter gets X and y as they "
            "were passed, and its groups from `clusters`."
        ) from error


def _read(pairs: Any, data: Dataset, length: int, used: Array) -> Iterator[Split]:
    """Turn positions in the user's X into masks of the rows that are left."""
    tested = np.zeros(len(used), np.intp)
    for pair in pairs:
        parts = pair if len(as_list(pair)) == 2 else (None, None)
        train, test = (_times_listed(p, length)[data.positions] * used for p in parts)
        tested += test
        yield train > 0, test > 0
    if (tested != used).any():
        raise ValueError(
            "The test sets of `cv` must hold each row of X once, but "
            f"{np.sum(tested < used)} rows are in none and {np.sum(tested > 1)} in "
            "several. Use folds such as KFold's, and `n_repeats` to repeat them."
        )


def _check(train: Array, test: Array, clusters: tuple[Array, ...]) -> None:
    if not train.any():
        raise ValueError("A split of `cv` has no row to learn from. Use more folds.")
    if leaked := np.count_nonzero(train & test):
        raise ValueError(
            f"A split of `cv` trains on {leaked} of its own test rows, which defeats "
            "cross-fitting. Keep them apart."
        )
    if any(np.isin(codes[test], codes[train]).any() for codes in clusters):
        raise ValueError(
            "A split of `cv` trains on rows from the `clusters` (or a survey's PSUs) "
            "that it tests. Give a number of folds, or GroupKFold(), to keep them "
            "whole."
        )


def fold_labels(splits: list[Split]) -> Array:
    """Return the split that tests each row, or -1."""
    labels = np.full(len(splits[0][1]), -1, np.int32)
    for fold, (_, test) in enumerate(splits):
        labels[test] = fold
    return labels


def make_splits(
    data: Dataset, settings: Spec[Any], rng: np.random.Generator
) -> tuple[list[list[Split]], str]:
    """Return the splits of each repeat, and what kind they are."""
    own, used, clusters = (
        settings.own,
        counted_rows(data),
        cluster_codes(data, settings),
    )
    cv, periods = own.cv, data.rows.periods
    length = data.X.length + sum(data.dropped.values())
    rows, groups, kind = np.arange(len(used)), None, "as `cv` gives them"
    blocks = data.spec.serial and not clusters
    if is_integer(cv):
        kind = "of whole clusters, at random" if clusters else "at random"
        kind = "in blocks of time" if blocks else kind
    elif clusters:
        groups = np.full(length, -1)
        groups[data.positions] = min(clusters, key=np.max)
    repeats: list[list[Split]] = []
    for _ in range(own.n_repeats):
        if is_integer(cv):
            ways = clusters or (periods if blocks and periods is not None else rows,)
            found = _drawn(
                cv, ways, _strata(data, settings), used, None if blocks else rng
            )
        else:
            given, seed = (own.X, own.y, groups), int(rng.integers(2**31))
            splitter = hasattr(cv, "split")
            pairs = _of_splitter(cv, given, seed, not repeats) if splitter else cv
            found = _read(pairs, data, length, used)
        repeats.append([(train, test) for train, test in found if test.any()])
        for split in repeats[-1]:
            _check(*split, clusters)
    tests = {frozenset(test.tobytes() for _, test in splits) for splits in repeats}
    if len(tests) == 1 < own.n_repeats:
        raise ValueError(
            f"`n_repeats` needs splits that vary, and these folds ({kind}) are the "
            "same each time. Set n_repeats=1, or give a `cv` that shuffles."
        )
    return repeats, kind
