"""Moments and their precision as a paper reports them, checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.frames import as_frame, is_numbered, pandas_index
from skgmm._data.matching import axis_labels, by_labels
from skgmm._results.estimates import Estimates
from skgmm._smm.cells import Cells
from skgmm._smm.layout import Entry, Layout, bare_cells, entries, spelled
from skgmm._utils.linalg import Array, whiten
from skgmm._utils.validation import check_count, choose, listing
from skgmm.base._spec import Published

CORRELATIONS = ["auto", "known", "unknown", "independent"]


def _places(axis: Any, cells: list[Entry]) -> list[int] | None:
    """Return where each cell stands on an axis, if that has just their labels."""
    labels = spelled(axis)
    for k, wanted in enumerate(
        zip(*((c.spellings[0], c.bare) for c in cells), strict=True), 1
    ):
        found = {label[k]: j for j, label in enumerate(labels)}
        if found.keys() == set(wanted) and len(found) == len(labels) == len(cells):
            return [found[text] for text in wanted]
    return None


def _aligned(cov: Any, cells: list[Entry]) -> Array | None:
    """Return a frame in the order of the values, if it has their own labels."""
    if (frame := as_frame(cov)) is None or len(frame) != len(frame.columns):
        return None
    if not any(cell.spellings[1:] for cell in cells):
        return None
    V, index = np.asarray(cov, dtype=float), pandas_index(cov)
    axes = [cov.columns] * 2 if index is None else [index, cov.columns]
    if index is not None and np.allclose(V, V.T, atol=0):
        # An axis that was left to be numbered follows the other.
        axes = [b if is_numbered(a) else a for a, b in (axes, axes[::-1])]
    rows, columns = (_places(axis, cells) for axis in axes)
    return V[np.ix_(rows, columns)] if rows and columns else None


def _from_errors(table: Cells, std_errors: Any, values: Any) -> Array:
    if isinstance(table, Layout):
        if any(entry.repeats for entry in entries(values, [], "values")):
            table = replace(table, flat=True)  # in the order that `cov` takes
        errors = table.matched(std_errors, "std_errors")
    elif (own := bare_cells(values, "values")) and own.keys() <= (
        given := bare_cells(std_errors, "std_errors")
    ).keys():
        errors = np.array([given[label] for label in own])
    else:
        labelled = any(axis_labels(std_errors))
        fits = labelled or not table.names or np.ndim(std_errors) < 2
        if not fits or not (labelled or np.size(std_errors) == len(table.counts)):
            raise ValueError(
                f"`std_errors` must have the labels of `values`, or be a vector of "
                f"their length, {len(table.counts)}; got {std_errors!r}."
            )
        # No standard error is zero for being absent.
        table = replace(table, counts=[False] * len(table.counts))
        errors = table.read(std_errors, "std_errors")
    if not (np.isfinite(errors) & (errors >= 0)).all():
        raise ValueError(
            "`std_errors` must hold a finite number, zero or more, for each of "
            f"`values`; got {std_errors!r}."
        )
    return np.diag(errors**2)


def _from_covariance(names: list[str] | None, cov: Any, values: Any, q: int) -> Array:
    if names is not None:
        cov = by_labels("cov", cov, (names, "moment"), (names, "moment"), square=True)
    V = np.atleast_2d(np.asarray(cov, dtype=float))
    if V.shape != (q, q) and V.ndim == 2 and len(V) == len(V.T):
        # It may have a row for both entries of a symmetric table's pairs.
        kept = [not entry.repeats for entry in entries(values, [], "values")]
        V = V[np.ix_(kept, kept)] if (len(kept), sum(kept)) == (len(V), q) else V
    if V.shape != (q, q):
        raise ValueError(
            f"`cov` must have shape {(q, q)}; got {V.shape}. If only standard errors "
            "are published, pass them as `std_errors`."
        )
    return V


def read_reported(
    values: Any,
    cov: Any,
    n_samples: Any,
    std_errors: Any,
    correlations: Any,
    exact: bool,
) -> Published:
    """Check the arguments of `fit_moments`. An `exact` model takes a `Layout`."""
    correlations = choose("correlations", correlations, CORRELATIONS)
    n = None if n_samples is None else check_count("n_samples", n_samples, 2)
    df = np.inf
    if isinstance(values, Estimates):
        df = np.inf if values.df is None else float(np.min(values.df))
        if cov is not None or std_errors is not None:
            raise ValueError(
                "`values` are Estimates, which bring their own covariance. Leave `cov` "
                "and `std_errors` unset."
            )
        if len(set(values.index)) < len(values):
            raise ValueError("The names of `values` must differ from each other.")
        cov, named = values.cov, dict(zip(values.index, values.estimate, strict=True))
        if not np.isfinite(values.std_errors).all():
            raise ValueError(
                "`values` are Estimates of which some have no standard error. Leave "
                "those out."
            )
        if np.isnan(cov).any():
            if correlations == "known":
                raise ValueError(
                    "`values` are worst-case Estimates, which hold no correlations. "
                    "Leave `correlations` unset."
                )
            cov, std_errors = None, values.std_errors
        # These are what `delta_method` calls results without names.
        unnamed = values.index == [f"f{j}" for j in range(len(values))]
        values = values.estimate if unnamed else named
    if (cov is None) == (std_errors is None):
        raise ValueError(
            "Give the precision of `values` once: as `cov`, or as `std_errors`."
        )
    if cov is None and correlations == "known":
        raise ValueError(
            '`std_errors` hold no correlations, so correlations="known" needs `cov`. '
            'If the moments come from separate samples, use "independent".'
        )
    table = Layout.of(values, [], "values") if exact else Cells.of(values, [])
    data, names = table.read(values, "values"), table.names
    if not (len(data) and np.isfinite(data).all()):
        raise ValueError(
            f"`values` must hold one finite number per moment; got {values!r}."
        )
    labels = axis_labels(std_errors if cov is None else cov)[-1:]
    own = list(bare_cells(values, "values"))
    cells = [c for c in entries(values, [], "values") if not (exact and c.repeats)]
    if (aligned := _aligned(cov, cells)) is not None:
        cov = aligned
    if names is None and labels and labels[0] and len(labels[0]) == len(data):
        names = own if set(own) == set(labels[0]) else labels[0]
        if (
            names is not own
            and any(axis_labels(values))
            and all(map(str.isdigit, names))
        ):
            raise ValueError(
                f"`values` have the labels {listing(own)}, but their precision has "
                f"{listing(names)}. Give both the same, or pass arrays."
            )
        table = Layout.named(names) if exact else table
    if cov is None:
        V = _from_errors(table, std_errors, values)
        correlations = "unknown" if correlations == "auto" else correlations
    else:
        V = _from_covariance(names, cov, values, len(data))
    if correlations in ("unknown", "independent"):
        V = np.diag(V.diagonal())
    if (
        not (np.isfinite(V).all() and np.allclose(V, V.T, atol=0))
        or whiten(V).indefinite
    ):
        raise ValueError("`cov` must be finite, symmetric and positive semi-definite.")
    layout = dict(vars(table)) if exact else None
    unknown = correlations == "unknown"
    given = Published(data, names, V.copy(), n, unknown, layout, None if exact else own)
    return given._replace(df=df) if np.isfinite(df) and not unknown else given
