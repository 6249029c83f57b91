"""The joint covariance of several fits, from their influences side by side."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skgmm._data.columns import Columns
from skgmm._data.reading import order_notes
from skgmm._meta.influences import Orthonormal, merged_counts
from skgmm._meta.same_rows import match_rows
from skgmm._results.attributes import _cluster_names
from skgmm._results.estimates import Estimates
from skgmm._utils.linalg import NO_VARIANCE, Array, finite, matrix_root
from skgmm._utils.validation import check_flag, listing
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._influence import covariance_of_sums
from skgmm.exceptions import CovarianceWarning
from skgmm.inference._stacked_fits import (
    Entry,
    common_dependence,
    given_dependence,
    joint_labels,
    read_entries,
)

SAME_COUNTS = 'Give them the same frequency weights, or set weight_type="sampling".'


class _Sandwich(NamedTuple):
    """A variance below `floor` is rounding. `words` say how it was estimated."""

    bread: Array
    meat: Array
    floor: Array
    df: Array
    words: str
    origin: dict[str, Any] | None = None


def _own(entry: Entry) -> _Sandwich:
    """Return a fit's own covariance."""
    results = entry.results()
    state, df = results.state, results.table(0.95).df
    if state.worst_case:
        raise ValueError(
            f"{entry.name!r} has worst-case errors, and no covariance to stack. Fit it "
            "with `cov`, or with `correlations`."
        )
    floor = np.zeros(len(results.params))
    df = floor + (np.inf if df is None else df)
    return _Sandwich(state.bread, finite(state.meat), floor, df, "")


def _joint(
    entries: list[Entry], options: dict[str, Any], index: Any, notes: Diagnostics
) -> _Sandwich:
    inherited = options["clusters"] is None and options["covariance"] is None
    places = [*match_rows({e.name: Columns(e.X) for e in entries}, index).values()]
    parts = [entry.influences() for entry in entries]
    length = 1 + max(rows.max() for rows in places)
    used, counts = merged_counts(
        [*zip(parts, places, strict=True)], length, SAME_COUNTS
    )
    if inherited:
        dependence = common_dependence(entries, options["time"])
    else:
        dependence = given_dependence(entries, **options)
    labels = joint_labels(dependence, entries, parts, places, inherited)
    data, cov = dependence.read(labels, used, counts), dependence.covariance
    for entry, rows in zip(entries, places, strict=True):
        entry.require_whole_units(data, rows)
    bases = [Orthonormal.of(part.h) for part in parts]
    terms = [np.zeros((length, basis.Q.shape[1])) for basis in bases]
    for wide, basis, rows in zip(terms, bases, places, strict=True):
        wide[rows] = basis.Q
    long_run = covariance_of_sums(np.hstack(terms), data, cov)
    notes.merge([*data.X.notes, *long_run.notes])
    notes.merge(order_notes(data, True) if dependence.spec.serial else ())
    B, start = [basis.B for basis in bases], 0
    for j, entry in enumerate(entries if inherited else ()):
        own = slice(start, start := start + B[j].shape[1])
        B[j] = entry.own_bread(parts[j], bases[j], long_run.S[own, own])
    extra = block_diag(*(matrix_root(part.extra).T for part in parts))
    bread = np.hstack([block_diag(*B), extra])
    meat = block_diag(long_run.S, np.eye(extra.shape[1]))
    words = (
        f"Covariance: {cov.describe(data.rows, long_run)}; {data.rows.n} observations"
    )
    df = np.full(
        len(bread), cov.degrees(data.rows, long_run)[1] if cov.by_design else np.inf
    )
    if inherited:
        df = np.concatenate([entry.df() for entry in entries])
    elif corrected := [e.name for e in entries if e.is_corrected()]:
        words += f"; without the small-sample corrections of {listing(corrected)}"
    floor = NO_VARIANCE * np.vecdot(bread, bread) / counts.max()
    origin = {"n": data.rows.n, "cluster_counts": data.rows.cluster_counts}
    origin["cluster_names"] = _cluster_names(data)
    return _Sandwich(bread, meat, floor, df, words + ".", origin)


def stack(
    fits: Mapping[str, Any],
    clusters: Any = None,
    covariance: Any = None,
    independent: bool = False,
    *,
    time: Any = None,
    index: Any = None,
) -> Estimates:
    """Join several fits, for tests and functions of the parameters of all.

    Rows are matched by their index, so the samples may overlap in any way. By default
    the fits must allow for the same dependence, and each keeps its own standard errors.
    Homoskedastic ones become robust.

    Parameters
    ----------
    fits : dict
        From a name to ``(fit, X)``, ``(fit, X, y)`` or ``(fit, X, y, sample_weight)``:
        a fitted estimator or pipeline, with the data of its fit. Any other object with
        ``params_`` and an ``influence`` method serves too.
    clusters : column or list of columns, default=None
        As in :class:`~skgmm.GMMRegressor`. This or `covariance` replaces the fits' own
        options, and gives the plain sandwich, with no small-sample corrections.
    covariance : "robust" or covariance object, default=None
        Such as ``HACCovariance(bandwidth=4)``.
    independent : bool, default=False
        Whether the samples are unrelated. No rows are matched then, and a fit or
        :class:`Estimates` may stand alone, without data.
    time : column, default=None
        Orders the rows for a kernel. None takes that of the fits.
    index : column or list of columns, default=None
        Columns that identify a row, in place of the pandas index.

    Returns
    -------
    Estimates
        Named as ``"a.educ"``, with ``cov``, ``wald_test`` and ``delta_method``.

    References
    ----------
    Newey and McFadden (1994).

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import stack
    >>> frame = load_mroz(as_frame=True).frame
    >>> ols = GMMRegressor(formula="lwage ~ educ").fit(frame)
    >>> iv = GMMRegressor(formula="lwage ~ [educ ~ fatheduc]").fit(frame)
    >>> joint = stack({"ols": (ols, frame), "iv": (iv, frame)})
    >>> print(round(joint.wald_test("ols.educ = iv.educ").pvalue, 2))
    0.13
    """
    options = {"clusters": clusters, "covariance": covariance, "time": time}
    entries, notes = read_entries(fits), Diagnostics()
    if not check_flag("independent", independent):
        blocks = [_joint([e.with_data() for e in entries], options, index, notes)]
    else:
        own = clusters is None and covariance is None
        blocks = [
            _own(e)
            if own and e.has_own_covariance()
            else _joint([e.with_data()], options, None, notes)
            for e in entries
        ]
    bread, meat = (block_diag(*(block[i] for block in blocks)) for i in (0, 1))
    floor, df = (np.concatenate([block[i] for block in blocks]) for i in (2, 3))
    names = [f"{e.name}.{name}" for e in entries for name in e.param_names()]
    if len(set(names)) < len(names):
        raise ValueError(
            "The names in `fits` give two parameters one name. Change one."
        )
    variances = np.vecdot(bread @ meat, bread)
    lost = np.concatenate([entry.lacks_errors() for entry in entries])
    if (vanished := (variances < floor) & ~lost).any():
        notes.add(
            CovarianceWarning,
            f"The variance of {listing(np.array(names)[vanished])} is negative or "
            "zero, so there is no standard error. Use more clusters, cluster one way, "
            "or take a Bartlett kernel.",
        )
    variances[lost | vanished] = np.nan
    common: Any = df if len(set(df)) > 1 else None if np.isinf(df[0]) else float(df[0])
    values = np.concatenate([entry.params() for entry in entries])
    # Only "dof" takes the plain F. Any other t goes with Hotelling's.
    plain = covariance is None and all(e.inference() == "dof" for e in entries)
    inference = "dof" if plain else "finite-sample"
    result = Estimates._of_sandwich(
        names, values, variances, (bread, meat), common, inference
    )
    result._origin = (not independent and blocks[0].origin) or {}
    origins = {entry.name: entry.origin() for entry in entries}
    result._origin["converged"] = all(
        o.get("converged", True) for o in origins.values()
    )
    result._origin["unidentified"] = [
        f"{key}.{name}"
        for key, o in origins.items()
        for name in o.get("unidentified", ())
    ]
    result.notes = ["The samples are taken to be independent."] * independent
    result.notes += [*dict.fromkeys(block.words for block in blocks if block.words)]
    for entry in entries:
        notes.merge(entry.doubts())
    result.notes += map(str, notes)
    emit(notes)
    return result
