"""The builder protocol, and builders that combine others."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skgmm._callables.calling import names_argument, read_only, read_output
from skgmm._data.columns import Columns
from skgmm._data.panel import Panel
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_flag, listing
from skgmm.storage import StoredEstimator


def takes_weights(func: Any) -> bool:
    return names_argument(func, "sample_weight")


def moment_keywords(
    func: Any, X: Any, sample_weight: Array | None, panel: Panel | None
) -> dict[str, Any]:
    """Return the weights and the panel, if a function or builder names them."""
    extra: dict[str, Any] = {"panel": panel} if names_argument(func, "panel") else {}
    if takes_weights(func):
        extra["sample_weight"] = (
            np.ones(len(X)) if sample_weight is None else read_only(sample_weight)
        )
    return extra


def call_moments(
    func: Any,
    X: Any,
    y: Any,
    sample_weight: Array | None = None,
    panel: Panel | None = None,
) -> Any:
    """Call a function or builder that is a part of a builder."""
    return func(X, y, **moment_keywords(func, X, sample_weight, panel))


def unequal(sample_weight: Any) -> Array | None:
    """Return weights as an array, or None if they are all the same."""
    weights = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
    return None if weights is None or not np.ptp(weights) else weights


def with_history(column: Array, lags: int, panel: Panel | None) -> Array:
    """In a panel, pad a column that starts `lags` late, and blank rows without them."""
    if panel is None:
        return column
    return np.where(panel.history < lags, np.nan, np.append(np.zeros(lags), column))


def variables(
    X: Any, y: Any, columns: Any, panel: Panel | None = None
) -> tuple[Array, list[str]]:
    """Return the chosen columns of X; by default y, or all of X if there is no y."""
    labels = [] if panel is None else panel.labels
    if y is not None and columns is None:
        if np.ndim(y) == 1:
            return np.asarray(y, dtype=float)[:, None], ["y"]
        table, labels = Columns(y, "y"), []
    else:
        table = Columns(X)
    chosen = [j for j in range(table.width) if j not in labels]
    chosen = chosen if columns is None else table.locate("columns", columns)
    values = table.matrix(chosen, checked=False)
    if not np.isfinite(values).all():
        kept = ' A builder cannot skip NaN, so missing="keep" needs your own function.'
        table.check_finite(chosen, remedy=kept)
    return values, [table.names[j] for j in chosen]


def named_columns(value: Any, prefix: str) -> dict[str, Any]:
    """Read any moment function's result as a dict of columns or of numbers."""
    if isinstance(value, Mapping):
        return dict(value)
    values, names = read_output(value, "moment_func")
    values = np.atleast_1d(values)
    return dict(
        zip(
            names or [f"{prefix}{j}" for j in range(values.shape[-1])],
            values.T,
            strict=True,
        )
    )


class MomentBuilder(StoredEstimator):
    """Base class of named, clonable moment functions.

    A builder is called as ``builder(X, y)`` and returns a dict of columns, or of
    numbers for statistics without rows. ``fit`` learns from the training data
    whatever must then stay fixed across simulated and held-out samples.
    ``a + b`` joins two builders. To write one, define ``__call__``, and ``fit``
    if it learns. Either gets `sample_weight` if it names that argument.
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the training data.

        Parameters
        ----------
        X : array-like or data frame
            The data, without the `time` and `clusters` columns.
        y : array-like, default=None
            The outcome of a conditional model.

        Returns
        -------
        self
        """
        return self

    def __call__(self, X: Any, y: Any = None) -> dict[str, Any]:
        raise NotImplementedError

    def __add__(self, other: Any) -> "MomentUnion":
        parts = [
            b.builders if isinstance(b, MomentUnion) else [b] for b in (self, other)
        ]
        return MomentUnion([*parts[0], *parts[1]])

    def _learnt(self, attribute: str) -> Any:
        if not hasattr(self, attribute):
            raise NotFittedError(
                f"This {type(self).__name__} learns from data, so call its `fit` "
                "first. With fit_moments there are none: give its settings "
                "explicitly."
            )
        return getattr(self, attribute)


def seeded(estimator: Any, seed: int) -> Any:
    """Clone an estimator, and fix every `random_state` that it leaves unset."""
    estimator = clone(estimator)
    options = estimator.get_params()
    unset = [
        key for key in options if key.endswith("random_state") and options[key] is None
    ]
    return estimator.set_params(**dict.fromkeys(unset, seed % 2**31))


def _fitted(builder: Any, *data: Any) -> Any:
    if hasattr(builder, "fit"):
        builder = clone(builder, safe=False)
        call_moments(builder.fit, *data)
    return builder


def _mean(column: Any, weights: Array | None, panel: Panel | None) -> Any:
    if not np.ndim(column):
        return column
    column = np.asarray(column)
    kept = slice(None) if panel is None else ~np.isnan(column)
    return np.average(
        column[kept], weights=None if weights is None else weights[-len(column) :][kept]
    )


class MomentUnion(MomentBuilder):
    """The moments of several builders side by side, as ``a + b`` gives.

    If any are statistics without rows, the others are averaged to join them.

    Parameters
    ----------
    builders : list
        Builders, or functions ``(X, y)`` that return a dict or a 2-D array.

    Examples
    --------
    >>> from skgmm.moments import Autocovariances, Powers
    >>> list((Powers([1]) + Autocovariances([0, 1]))([[1.0], [2.0], [4.0]]))
    ['x0', 'acov(x0, 0)', 'acov(x0, 1)']
    """

    def __init__(self, builders: list[Any]) -> None:
        self.builders = builders

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        self.builders_ = [
            _fitted(builder, X, y, sample_weight, panel) for builder in self.builders
        ]
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        moments: dict[str, Any] = {}
        for i, builder in enumerate(getattr(self, "builders_", self.builders)):
            part = named_columns(
                call_moments(builder, X, y, sample_weight, panel), f"part{i}_m"
            )
            statistics = not all(np.ndim(column) for column in part.values())
            if (
                statistics
                and unequal(sample_weight) is not None
                and not takes_weights(builder)
            ):
                raise ValueError(
                    f"The statistics {listing(part)} cannot take sampling weights, "
                    "unless their function applies them. Give it the argument "
                    "`sample_weight`."
                )
            if repeated := moments.keys() & part.keys():
                raise ValueError(
                    f"Two `builders` give the moments {listing(repeated)}. Keep one."
                )
            moments |= part
        if all(np.ndim(column) for column in moments.values()):
            return moments
        weights = unequal(sample_weight)
        return {name: _mean(column, weights, panel) for name, column in moments.items()}


class Instrumented(MomentBuilder):
    """Another builder's contributions, each times some columns of X.

    Parameters
    ----------
    builder : builder or callable
        Gives contributions with rows.
    instruments : column or list of columns
        The columns of X that multiply them.
    constant : bool, default=True
        Whether to keep the contributions themselves too.

    Examples
    --------
    >>> from skgmm.moments import Instrumented, Powers
    >>> list(Instrumented(Powers([1]), [0])([[1.0], [2.0]], [3.0, 4.0]))
    ['y', 'y:x0']
    """

    def __init__(
        self, builder: Any, instruments: Any, *, constant: bool = True
    ) -> None:
        self.builder = builder
        self.instruments = instruments
        self.constant = constant

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> Self:
        self.builder_ = _fitted(self.builder, X, y, sample_weight, panel)
        return self

    def __call__(
        self, X: Any, y: Any = None, sample_weight: Any = None, panel: Any = None
    ) -> dict[str, Any]:
        Z, labels = variables(X, None, self.instruments)
        moments = {}
        for name, column in named_columns(
            call_moments(
                getattr(self, "builder_", self.builder), X, y, sample_weight, panel
            ),
            "m",
        ).items():
            if not np.ndim(column):
                raise ValueError(
                    f"Instruments need rows to multiply, and {name!r} has none."
                )
            if check_flag("constant", self.constant):
                moments[name] = column
            for label, z in zip(labels, Z[len(Z) - len(column) :].T, strict=True):
                moments[f"{name}:{label}"] = column * z
        return moments
