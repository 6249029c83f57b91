"""The second step's data, as `generate` makes them."""

from typing import Any, NamedTuple, Self

import numpy as np

from skgmm._callables.calling import call, protected
from skgmm._data.columns import Columns
from skgmm._data.frames import as_frame, count_rows, pandas_index, take_rows
from skgmm._data.reading import weight_values
from skgmm._meta.same_rows import are_identical, conflicts
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing

KEEP_INDEX = "Keep X's index, as X.assign(...) and X[mask] do"


class Data(NamedTuple):
    """What a step is fitted to, and each row's place in the X of the first."""

    X: Any
    y: Any
    weights: Any
    places: Array

    @classmethod
    def of(cls, X: Any, y: Any, weights: Any) -> Self:
        table = Columns(X)
        return cls(table.native, y, weights, np.arange(table.length))


def _places(X: Any, new: Any) -> Array:
    ours, theirs, length = pandas_index(X), pandas_index(new), count_rows(X)
    if ours is None or theirs is None or ours.equals(theirs):
        if count_rows(new) != length:
            raise ValueError(
                f"`generate` returned {count_rows(new)} rows for {length} rows of X, "
                "and only a pandas index can say which they are. Return every row, "
                "and leave some out by a `second_weight` of zero, or by NaN and "
                'missing="drop".'
            )
        return np.arange(length)
    if ours.has_duplicates or theirs.has_duplicates:
        raise ValueError(
            "`generate` changes the rows, and the index repeats labels, so they cannot "
            "be matched to X's. Give X a unique index, and return no row twice."
        )
    alike = ours.names == theirs.names
    if not alike or ((places := ours.get_indexer(theirs)) < 0).any():
        raise ValueError(f"`generate` returned an index that X lacks. {KEEP_INDEX}.")
    return places


def generated(generate: Any, first: Any, X: Any) -> tuple[Any, Array]:
    """Return the user's table, and its rows' places in X. It may write to its own X."""
    own = X.copy() if isinstance(X, np.ndarray) else protected(X)
    new = call("generate", lambda: generate(first, own))
    if len(getattr(new, "shape", ())) != 2:
        raise TypeError(
            "`generate` must return the second step's X, as in X.assign(residual=...); "
            f"got {type(new).__name__}."
        )
    return new, _places(X, new)


def _weights_in(table: Columns, column: Any) -> tuple[int, Array]:
    if not isinstance(column, str):
        raise TypeError(
            f"`second_weight` must be a column's name; got {type(column).__name__}."
        )
    j = table.locate("second_weight", column)[0]
    return j, table.numeric(j)


def check_generated(generate: Any, first: Any, data: Data, column: Any) -> None:
    """Refuse random columns, rows under wrong labels, and weights that count twice."""
    new, places = generated(generate, first, data.X)
    X, new = Columns(data.X), Columns(new)
    if not are_identical(new, Columns(generated(generate, first, data.X)[0])):
        raise ValueError(
            "`generate` gave two different results for the same fit and X, so it draws "
            "random numbers or keeps a state. Seed its generator inside it."
        )
    if not (np.array_equal(places, data.places) or {*X.keys} & {*new.keys}):
        raise ValueError(
            "`generate` returned another index than X's and none of its columns, so "
            f"its rows may be groups, or be numbered anew. {KEEP_INDEX}, and some "
            "columns."
        )
    if found := conflicts(X, new, (places, np.arange(len(places)))):
        raise ValueError(
            f"The rows that `generate` returned differ from X's in {listing(found)}, "
            f"as after sorting and reset_index. {KEEP_INDEX}, and give a new name to a "
            "column that you change."
        )
    if column is None or not isinstance(data.weights, str):
        return
    j = X.locate("sample_weight", data.weights)[0]
    doubled = generated(generate, first, X.replacing(j, 2 * X.numeric(j)).native)[0]
    once, twice = (_weights_in(table, column)[1] for table in (new, Columns(doubled)))
    if once.shape == twice.shape and np.allclose(2 * once, twice, 1e-9, 0, True):
        raise ValueError(
            f"`second_weight` holds {data.weights!r} already, and `sample_weight` "
            "would multiply it by that again. Leave it out in `generate`."
        )


def _without(X: Any, name: Any) -> Any:
    frame = as_frame(X)
    return (
        X
        if frame is None or name not in frame.columns
        else frame.drop(name).to_native()
    )


def second_data(
    new: Any, places: Array, given: Data, column: Any, in_pipeline: bool
) -> Data:
    """Carry y and the weights over. The generated `column` multiplies those."""
    y, weights = given.y, given.weights
    if not np.array_equal(places, given.places):
        y = take_rows(y, places)
        weights = weights if np.isscalar(weights) else take_rows(weights, places)
    if column is None:
        return Data(new, y, weights, places)
    j, values = _weights_in(table := Columns(new), column)
    if (own := weight_values(Columns(given.X), given.weights)) is not None:
        values = values * own[places]
        new = table.replacing(j, values).native
    if isinstance(weights, str) and weights != column:
        new = _without(new, weights)  # or it would pass for a regressor
    # A pipeline would transform the column too.
    return (
        Data(_without(new, column), y, values, places)
        if in_pipeline
        else Data(new, y, column, places)
    )
