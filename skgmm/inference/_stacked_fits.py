"""What `stack` is given: the fits, their data, and the labels that they share."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset
from skgmm._data.frames import check_aligned, count_rows, pandas_index
from skgmm._data.interactions import read_cells
from skgmm._data.labels import is_nested, label_values
from skgmm._data.panel import index_levels
from skgmm._meta.dependence import Dependence
from skgmm._meta.influences import Influences, Orthonormal, influences_of, nearest_map
from skgmm._meta.same_rows import both_given, common_rows, overlaps
from skgmm._meta.wrappers import split
from skgmm._results.estimates import Estimates, Results
from skgmm._results.origin import origin_of
from skgmm._utils.linalg import Array, finite, sandwich
from skgmm._utils.validation import listing, optional_import
from skgmm.base import MomentEstimator
from skgmm.exceptions import ConvergenceWarning, GMMWarning


class Entry(NamedTuple):
    """`fit` is the `estimator`, or the last step of it."""

    name: str
    fit: Any
    estimator: Any
    X: Any = None
    y: Any = None
    weights: Any = None

    @property
    def ours(self) -> bool:
        return isinstance(self.fit, MomentEstimator)

    def with_data(self) -> Self:
        if isinstance(self.fit, Estimates) or "_published_" in vars(self.fit):
            raise ValueError(
                f"{self.name!r} has no rows, so it can join only a stack with "
                "independent=True, and without `clusters` or `covariance`."
            )
        if self.X is None:
            raise ValueError(
                f"{self.name!r} needs the data of its fit. Give it as (fit, X, y), or "
                "set independent=True if the samples are unrelated."
            )
        return self

    def has_own_covariance(self) -> bool:
        return self.ours or isinstance(self.fit, Estimates)

    def results(self) -> Results:
        return self.fit._parameter_results() if self.ours else self.fit._results()

    def params(self) -> Array:
        given = isinstance(self.fit, Estimates)
        return np.ravel(self.fit.estimate if given else self.fit.params_)

    def param_names(self) -> list[str]:
        if isinstance(self.fit, Estimates):
            return self.fit.index
        labels = pandas_index(self.fit.params_)
        numbered = [f"p{j}" for j in range(len(self.params()))]
        own = numbered if labels is None else labels
        return [*map(str, getattr(self.fit, "param_names_", own))]

    def origin(self) -> dict[str, Any]:
        """Return what a table says of the fit; nothing for another package's."""
        if isinstance(self.fit, Estimates):
            return self.fit._origin or {}
        return origin_of(self.fit) if self.ours else {}

    def lacks_errors(self) -> Array:
        if self.has_own_covariance():
            return np.isnan(self.results().std_errors)
        return np.zeros(len(self.params()), dtype=bool)

    def df(self) -> Array:
        return getattr(self.fit, "param_df_", np.full(len(self.params()), np.inf))

    def inference(self) -> str:
        return self.results().state.inference if self.has_own_covariance() else ""

    def is_corrected(self) -> bool:
        if not self.ours:
            return False
        options = self.fit.make_spec().variance_options
        return options != type(options)("asymptotic")

    def doubts(self) -> Iterator[GMMWarning]:
        if not getattr(self.fit, "converged_", True):
            yield ConvergenceWarning(
                f"The fit {self.name!r} did not converge, so its estimates and errors "
                "are unreliable. See its `warnings_`."
            )

    def influences(self) -> Influences:
        data = self.X, self.y, self.weights
        if self.ours:
            return influences_of(self.estimator, *data, f"In `fits`, {self.name!r}")
        given = 3 if self.weights is not None else 1 if self.y is None else 2
        h = self.fit.influence(*data[:given])
        check_aligned(self.X, h, "influence")
        if (
            hasattr(h, "iloc")
            and h.ndim == 2
            and {*map(str, h)} == {*self.param_names()}
        ):
            h = h.rename(columns=str)[self.param_names()]
        h = np.asarray(h, dtype=float)
        shape = count_rows(self.X), len(self.params())
        if h.shape != shape or not np.isfinite(h).all():
            raise ValueError(
                f"The `influence` of {self.name!r} must be finite, with a row for each "
                f"row of X and a column for each parameter: {shape}; got {h.shape}."
            )
        return Influences.plain(self.X, h)

    def own_bread(self, part: Influences, basis: Orthonormal, S: Array) -> Array:
        """Return the B for which B S B' is the fit's own covariance, less `extra`."""
        cov = self.fit.make_spec().covariance if self.ours else None
        # All fits' rows show more of a survey's design than one fit's do.
        if cov is None or cov.homoskedastic or cov.by_design:
            return part.correction @ basis.B
        state = self.fit._state_
        own = sandwich(basis.inverse @ state.bread, finite(state.meat))
        return basis.B @ nearest_map(S, own - sandwich(basis.inverse, part.extra))

    def require_whole_units(self, data: Dataset, places: Array) -> None:
        """Refuse to split a panel's units, since only their sums are independent."""
        if not self.ours or data.spec.covariance_columns:
            return
        if not (spec := self.fit.make_spec().data).by_unit:
            return
        X = Columns(self.X)
        entity = X.locate("entity", index_levels(X, spec.entity, spec.time)[0])
        own, rows = common_rows(places, data.positions)
        units = read_cells(X.take(own), "entity", entity)[0]
        if not any(is_nested(units, way[rows]) for way in data.rows.clusters):
            raise ValueError(
                f"In {self.name!r} only the sums over units are independent. Give "
                f"`clusters` that hold whole units, such as {X.names[entity[0]]!r}."
            )


def _entry(name: str, given: Any) -> Entry:
    estimator, *data = given if isinstance(given, tuple | list) and given else [given]
    if len(data) > 3:
        raise ValueError(
            f"In `fits`, {name!r} takes (fit, X, y, sample_weight) at most; got "
            f"{1 + len(data)} entries."
        )
    own = hasattr(estimator, "influence") and hasattr(estimator, "params_")
    if own or isinstance(estimator, Estimates):
        return Entry(name, estimator, estimator, *data)
    try:
        fit = split(estimator)[1]
    except TypeError:
        raise TypeError(
            f"In `fits`, {name!r} must be (fit, X, y), with a fitted skgmm estimator, "
            "a pipeline that ends in one, or an object with `params_` and "
            f"`influence`; got {type(estimator).__name__}."
        ) from None
    check_is_fitted(fit, msg=f"In `fits`, {name!r} is not fitted. Call `fit` first.")
    return Entry(name, fit, estimator, *data)


def read_entries(fits: Any) -> list[Entry]:
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(
            "`fits` must be a dict such as {'a': (fit, X, y), 'b': (other, X2)}; got "
            f"{'an empty one' if fits == {} else type(fits).__name__}."
        )
    if len(set(map(str, fits))) < len(fits):
        raise ValueError("Two names in `fits` are the same as text. Change one.")
    return [_entry(str(name), given) for name, given in fits.items()]


def common_dependence(entries: list[Entry], time: Any) -> Dependence:
    """Return the dependence that all fits allow for, with the widest bandwidth."""
    fits = {entry.name: entry.fit for entry in entries if entry.ours}
    each = {name: Dependence.of(fit) for name, fit in fits.items()}
    if len({*map(str, each.values())}) > 1:
        said = "; ".join(f"{name!r} has {found}" for name, found in each.items())
        raise ValueError(
            f"The fits allow for different dependence among rows: {said}. Give `stack` "
            "the `clusters` or the `covariance` that holds for all."
        )
    found = next(iter(each.values()), Dependence.given(None, None, None))
    if time is not None:
        found = found.by_time(time)
    widths = [fit.bandwidth_ for fit in fits.values() if fit.bandwidth_ is not None]
    return (
        found.with_bandwidth(max(widths)) if widths and found.covariance.ours else found
    )


def given_dependence(
    entries: list[Entry], clusters: Any, covariance: Any, time: Any
) -> Dependence:
    found = Dependence.given(clusters, covariance, None)
    if found.covariance.homoskedastic:
        raise ValueError(
            'Influences give no homoskedastic `covariance`. Use "robust", which holds '
            "in that case too."
        )
    if time is None and found.needs_time:
        own = {e.fit.make_spec().data.time for e in entries if e.ours} - {None}
        if len(own) > 1:
            raise ValueError(f"The fits differ in `time`: {listing(own)}. Name one.")
        time = next(iter(own), None)
    return found if time is None else found.by_time(time)


def _labelled_tables(
    dependence: Dependence, choices: list[list[Any]], places: list[Array]
) -> list[tuple[Columns, list[int], Array]]:
    """Return, for each fit that has the labels, its table and their columns in it."""
    found, errors = [], []
    for tables, rows in zip(choices, places, strict=True):
        for table in map(Columns, tables):
            try:
                found.append((table, dependence.columns(table), rows))
                break
            except ValueError as error:
                errors.append(error)
    if not found:
        raise errors[0]
    return found


def _recodes(dependence: Dependence, given: Any, made: Any) -> bool:
    """Tell whether a pipeline has only renamed the clusters, in a way of its own."""
    if given is made or dependence.spec.clusters is None or not dependence.is_by_name():
        return False
    try:
        old, new = (
            [read_cells(X, "clusters", [j])[0] for j in dependence.columns(X)]
            for X in (Columns(given), Columns(made))
        )
    except ValueError:
        return False
    return all(map(is_nested, old + new, new + old))


def joint_labels(
    dependence: Dependence,
    entries: list[Entry],
    parts: list[Influences],
    places: list[Array],
    inherited: bool,
) -> Columns:
    """Return a table with the labels of all rows, in the order of their places."""
    choices = [[e.X, p.X] for e, p in zip(entries, parts, strict=True)]
    if inherited:
        # A fit's own options name the columns that its pipeline has made.
        choices = [two if _recodes(dependence, *two) else two[::-1] for two in choices]
    found = _labelled_tables(dependence, choices, places)
    for a, b, pairs in overlaps([rows for *_, rows in found]):
        (A, ours, _), (B, theirs, _) = found[a], found[b]
        for i, j in zip(ours, theirs, strict=True):
            if not np.array_equal(*both_given(A.raw(i), B.raw(j), pairs)):
                raise ValueError(
                    "Rows with the same index have different labels in "
                    f"{A.names[i]!r}. Give every X the same labels, and the index of "
                    "the whole data."
                )
    unordered = any((np.diff(rows) < 0).any() for rows in places)
    if unordered and dependence.spec.serial and dependence.spec.time is None:
        raise ValueError(
            "A kernel needs one order of all rows, and the fits' data have none. Name "
            "the column of dates in `time`, or sort each X by its index."
        )
    every = np.arange(1 + max(rows.max() for rows in places))
    for table, _, rows in found:
        if np.array_equal(rows, every):
            return table
    if not dependence.is_by_name():
        raise ValueError(
            "Where samples differ, `clusters`, `time` and `covariance` must give their "
            "columns by name, and not by position."
        )
    pandas = optional_import("pandas", "stack", "examples")
    pieces = [
        pandas.DataFrame({X.names[j]: _values(X, j) for j in columns}, rows)
        for X, columns, rows in found
    ]
    joined = pandas.concat(pieces).groupby(level=0).first().reindex(every)
    return Columns(joined if joined.shape[1] else every[:, None])


def _values(X: Columns, j: int) -> Any:
    """Return a column without its index. One of pandas keeps its categories."""
    raw = X.raw(j)
    return raw.array if hasattr(raw, "iloc") else label_values(raw)
