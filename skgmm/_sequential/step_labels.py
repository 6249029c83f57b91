"""The clusters, periods or places of the rows of all steps."""

from contextlib import suppress

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset
from skgmm._meta.dependence import Dependence
from skgmm._meta.same_rows import both_given
from skgmm._sequential.generated import Data
from skgmm._sequential.nesting import Step
from skgmm._utils.linalg import Array


def dependence_of(steps: list[Step]) -> Dependence:
    """Return the last step's, if that allows for all that the others do."""
    *earlier, last = (Dependence.of(fit) for fit, _ in steps)
    for other in earlier:
        kernels = other.covariance.windowed and last.covariance.windowed
        kernels &= other.spec.time in (None, last.spec.time)
        if other.relates_rows and str(other) != str(last) and not kernels:
            raise ValueError(
                f"`first` has {other}, and `second` has {last}. The errors follow "
                "`second`, so give it the `clusters`, `covariance` or `time` that "
                "holds for both, and `first` the same or none."
            )
    return last


def labels_of(given: Data, steps: list[Step]) -> Columns:
    """Return a table with the labels of all rows of X, in its order."""
    dependence, own = dependence_of(steps), steps[-1].data
    if np.array_equal(own.places, given.places):
        return Columns(own.X)
    spec = dependence.spec
    if spec.serial and spec.time is None and (np.diff(own.places) < 0).any():
        raise ValueError(
            "`generate` reorders the rows, and a kernel needs one order. Keep X's, or "
            "name the column of dates in `time`."
        )
    if len(own.places) == len(given.places):
        return Columns(own.X).take(np.argsort(own.places))
    X, made, pairs = (
        Columns(given.X),
        Columns(own.X),
        (own.places, np.arange(len(own.places))),
    )
    with suppress(ValueError):
        columns = zip(dependence.columns(X), dependence.columns(made), strict=True)
        values = (both_given(X.raw(i), made.raw(j), pairs) for i, j in columns)
        if dependence.is_by_name() and all(np.array_equal(*two) for two in values):
            return X
    raise ValueError(
        f"`generate` leaves out rows, whose labels for {dependence} must then come "
        "from X. Add those columns to X, keep them as they are, and give them to "
        "`second` by name."
    )


def read_labels(given: Data, steps: list[Step], used: Array, counts: Array) -> Dataset:
    return dependence_of(steps).read(labels_of(given, steps), used, counts)
