"""The data of one fit: labelled columns, with rows in time order."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import column_or_1d

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec, Resample
from skgmm._data.frames import pandas_index
from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory

MISSING = "with missing values"


class NoRowsLeft(ValueError):
    """Every row has been left out."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """X, y and weights, checked once, with their labels and in time order.

    An estimator's ``make_model`` gets one. It cannot be changed.

    Attributes
    ----------
    training : bool
        False for held-out data and resamples, where the estimator is fitted
        already and should keep what it learnt.
    """

    X: Columns
    y: Columns | None
    rows: Rows
    # The columns that hold labels or weights, and the option that says so.
    labels: dict[int, str]
    spec: DataSpec
    training: bool = True
    # The user's row behind each row, if they differ.
    source: Array | None = None
    # How y was passed: as a "series", an unlabelled "vector" or a "table".
    y_form: str = "vector"
    time: int | None = None
    entity: int | None = None
    # The columns of each way of clustering.
    cluster_columns: tuple[list[int], ...] = ()
    # The columns that the option `columns` names.
    declared: list[int] | None = None
    # Plain values that new data are read with: categories, a formula's knots.
    learnt: dict[str, Any] = field(default_factory=dict)
    # How many of the user's rows were left out, by reason.
    dropped: dict[str, int] = field(default_factory=dict)
    # Whether a row's moments are known to use other rows. Incomplete rows then stay
    # in X, so that lags are right, and `usable` says whose moments count.
    lagged: bool = False
    usable: Array | None = None
    resample: Resample = Resample()  # noqa: RUF009
    # What was guessed in reading the data, as lines of a summary.
    conventions: dict[str, str] = field(default_factory=dict)
    # The `Roles` that formulas give, and the absorbed `Effects`.
    equations: tuple[Any, ...] = ()
    effects: Any = None
    # The data before rows without labels or weights were left out, as lags need them.
    unfiltered: "Dataset | None" = None

    @property
    def resampled(self) -> bool:
        # Then the rows are complete and in order already.
        return self.resample.rows is not None

    @property
    def categorical(self) -> list[int]:
        # The columns that the option names, or those that it named in the fit.
        if self.training:
            return self.X.locate("categorical", self.spec.categorical)
        names = self.X.names
        return [names.index(n) for n in self.learnt.get("levels", {}) if n in names]

    @property
    def index(self) -> Any:
        """The rows' pandas index, or else their positions in the given X."""
        index = pandas_index(self.X.native)
        return self.positions if index is None else index

    @property
    def positions(self) -> Array:
        """Each row's position in the given X."""
        return np.arange(self.X.length) if self.source is None else self.source

    @property
    def features(self) -> list[int]:
        """Positions of a formula's regressors, or of the columns without labels."""
        X = self.X
        if self.equations:
            return self.equations[0].exogenous + self.equations[0].endogenous
        if self.declared is not None:
            return X.expand(j for j in self.declared if j not in self.labels)
        own = {j for j in range(X.width) if j not in self.labels}
        return X.expand(sorted(own | X.dummies.keys()))

    @property
    def intercept(self) -> bool:
        """Whether a model needs a constant: no formula or `absorb` has removed it."""
        if self.equations:
            return self.equations[0].intercept
        return self.spec.intercept and not self.absorbs_constant

    @property
    def absorbs_constant(self) -> bool:
        # Effects with slopes alone leave the model its intercept.
        return len(self.learnt.get("absorb", ())) > len(
            self.learnt.get("slopes_alone", ())
        )

    @property
    def weights(self) -> Array | None:
        """The rows' weights, for starting values. Moments are weighted for you."""
        return self.rows.weights

    def columns(self, keys: Any = None) -> tuple[Array, list[str]]:
        """Return columns of X as finite floats, and their names.

        Parameters
        ----------
        keys : column or list of columns, default=None
            Names or positions. None takes `features`.

        Returns
        -------
        values : ndarray of shape (n_samples, n_columns)
        names : list of str
        """
        X = self.X
        found = self.features if keys is None else X.expand(X.locate("columns", keys))
        # New rows may lack values, and then get no prediction.
        lenient = self.spec.drop and not self.training
        values = X.matrix(found, checked=not lenient)
        X.check_finite(found if lenient else (), missing_ok=True)
        return values, [X.names[j] for j in found]

    def instruments(self) -> tuple[Array, list[str]]:
        """Return a formula's exogenous regressors and then its excluded instruments.

        Without a formula these are the `features`.

        Returns
        -------
        values : ndarray of shape (n_samples, n_instruments)
        names : list of str
        """
        if not self.equations:
            return self.columns()
        found = self.equations[0].exogenous + self.equations[0].instruments
        return self.X.matrix(found), [self.X.names[j] for j in found]

    def target(self) -> Array:
        """Return y, or a formula's outcome, as finite floats.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        outcomes = [e.y for e in self.equations if 0 <= e.y < len(self.X.names)]
        if len(outcomes) > 1:
            raise ValueError(f"This model takes one outcome; got {len(outcomes)}.")
        if outcomes:
            return self.X.matrix(outcomes)[:, 0]
        y = require_y(self)
        if y.width > 1:
            raise ValueError(f"This model takes a y of one column; got {y.width}.")
        return column_or_1d(y.matrix([0]), warn=self.y_form == "table")

    def partial_out(self, values: Array) -> Array:
        """Return values less the fixed effects of `absorb`, if there are any.

        Parameters
        ----------
        values : ndarray of shape (n_samples,) or (n_samples, n_columns)

        Returns
        -------
        ndarray of the same shape
        """
        if self.effects is None:
            return values
        columns = np.reshape(values, (len(values), -1)).T
        return self.effects.absorber.residuals(columns).T.reshape(np.shape(values))

    def complete(self, columns: Any = None, *, target: bool = True) -> "Dataset":
        """Return the rows that a model of these columns can use.

        Under ``missing="drop"`` they are the complete ones. Where levels are learnt,
        rows of weight zero go too.

        Parameters
        ----------
        columns : column or list of columns, default=None
            Names or positions. None takes `features`, less any that hold text.
        target : bool, default=True
            Whether the model reads y too.

        Returns
        -------
        Dataset
        """
        if not self.spec.drop:
            return complete_for(self, [], target)
        X = self.X
        if columns is not None:
            return complete_for(self, X.locate("columns", columns), target)
        numeric = [j for j in self.features if X.holds_numbers(j)]
        return complete_for(self, numeric + self.categorical, target)

    def in_given_order(self, values: Array) -> Array:
        """Return values for these rows as values for the rows of the X that was given.

        Parameters
        ----------
        values : ndarray of shape (n_samples, ...)

        Returns
        -------
        ndarray
            In X's order, with NaN for the rows that were left out.
        """
        return in_given_order(np.asarray(values), self)


def require_y(data: Dataset, remedy: str = "") -> Columns:
    if data.y is None:
        raise ValueError(
            f"The estimator requires y to be passed, but the target y is None. {remedy}"
        )
    return data.y


def take(data: Dataset, index: Array, rows: Rows) -> Dataset:
    """Return the rows at `index`, which `rows` describes."""
    y = None if data.y is None else data.y.take(index)
    X, source = data.X.take(index), data.positions[index]
    usable = None if data.usable is None else data.usable[index]
    return replace(data, X=X, y=y, rows=rows, source=source, usable=usable)


def counting(data: Dataset, reason: str, count: int) -> Dataset:
    """Record that some more rows are left out."""
    total = data.dropped.get(reason, 0) + int(count)
    return replace(data, dropped=data.dropped | {reason: total}) if count else data


def without(data: Dataset, unwanted: Array, reason: str) -> Dataset:
    """Leave out the rows of a mask, and count them under `reason`."""
    if not unwanted.any():
        return data
    kept = np.flatnonzero(~unwanted)
    if not len(kept):
        raise NoRowsLeft(
            f"No row is left without those {reason}. Check the columns that the model "
            "uses."
        )
    return counting(take(data, kept, data.rows.take(kept)), reason, unwanted.sum())


def complete_rows(
    data: Dataset, columns: Iterable[int], target: bool = True
) -> Dataset:
    """Under missing="drop", leave out the rows that lack these columns of X, or y."""
    if data.resampled or not data.spec.drop:
        return data
    lacking = data.X.missing(columns)
    if target and data.y is not None:
        lacking |= data.y.missing(range(data.y.width))
    return without(data, lacking, MISSING)


def weighted_rows(data: Dataset) -> Dataset:
    """Leave out the rows of weight zero, so that no level is learnt from them."""
    counts = data.rows.counts
    if counts is None or data.resampled or data.lagged:
        return data
    return without(data, counts == 0, "of weight zero")


def refuse_keep(data: Dataset) -> None:
    if data.spec.missing == "keep":
        raise ValueError(
            'missing="keep" is for functions of your own that handle NaN themselves, '
            'and this model has none. Use "drop".'
        )


def complete_for(data: Dataset, columns: Iterable[int], target: bool) -> Dataset:
    """Return the rows for a model that needs a value in each of these columns."""
    refuse_keep(data)
    data = complete_rows(data, columns, target)
    return weighted_rows(data) if data.categorical else data


def learning(data: Dataset, **values: Any) -> Dataset:
    """Record what new data must be read with."""
    return replace(data, learnt=data.learnt | values)


def densified(data: Dataset) -> Dataset:
    """Make a sparse X dense, for functions that need it so."""
    X = data.X
    if not sparse.issparse(X.native):
        return data
    remedy = "Write the model's functions for a sparse X, or use fewer columns."
    require_memory(2.0 * X.length * X.width, "A dense copy of X", remedy)
    return learning(replace(data, X=X.holding(X.native.toarray())), dense=True)


def expanded(data: Dataset) -> Dataset:
    """Repeat each row by its frequency weight."""
    return data if data.rows.counts is None else take(data, *data.rows.repeated())


def moment_rows(
    data: Dataset, length: int, option: str, placed: Array | None = None
) -> tuple[Array | None, Rows]:
    """Return which rows of a function's result to use, and their description.

    Its `length` rows belong to the `placed` rows of the data, or else to the last.
    """
    index = None
    if data.usable is not None:
        placed = np.arange(-length, 0) + data.X.length if placed is None else placed
        index = np.flatnonzero(data.usable[placed])
        placed = placed[index]
    if data.resample.drawn_moments is not None:
        drawn, rows = data.resample.drawn_moments
        return drawn if index is None else index[drawn], rows
    if placed is None:
        return None, data.rows.tail(length, option)
    return index, replace(data.rows.take(placed), places=placed)


def drawn_rows(data: Dataset) -> Dataset:
    """Return the rows whose moments were drawn, where no moment needs other rows."""
    if (drawn := data.resample.drawn_moments) is None:
        return data
    resample = data.resample._replace(drawn_moments=None)
    return replace(take(data, *drawn), resample=resample)


def in_given_order(values: Array, data: Dataset, placed: Array | None = None) -> Array:
    """Undo the sorting and dropping of rows. Those without a value become NaN."""
    length = data.X.length
    if not values.ndim or len(values) > length:
        raise ValueError(
            f"A prediction needs one entry per row of X; got shape {values.shape}."
        )
    placed = np.arange(length - len(values), length) if placed is None else placed
    out = np.full((length + sum(data.dropped.values()), *values.shape[1:]), np.nan)
    out[data.positions[placed]] = values
    return out
