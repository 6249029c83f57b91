"""What the options say of the data, and what a resample says of its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array


@dataclass(frozen=True)
class DataSpec:
    """The options that the pipeline reads. Columns are as the user gave them."""

    clusters: Any = None
    time: Any = None
    entity: Any = None
    weight_type: str = "auto"
    missing: str = "raise"
    categorical: Any = None
    columns: Any = None
    # The columns whose values a covariance estimator needs.
    covariance_columns: tuple[str | int, ...] = ()
    # Each equation's formula by its name; a single one has the name "".
    formulas: Mapping[str, Any] = field(default_factory=dict)
    intercept: bool = True
    absorb: Any = None
    singletons: str = "drop"
    absorbed_dof: str = "nonnested"
    # Whether the order of the rows enters a covariance.
    serial: bool = False
    # Whether the model lays its rows out by `entity` and `time`, and sums each unit's.
    by_unit: bool = False
    # Passed on unread, for a `FunctionModel`, whose function must keep to them.
    restrictions: Any = None
    offset: Any = None
    # For a spatial or survey covariance: the `blocks` of `Rows`, and how many lags it
    # counts by their `dates`.
    blocks: Callable[[Rows], Array] | None = None
    lags: int | None = None

    @property
    def drop(self) -> bool:
        return self.missing == "drop"


class Resample(NamedTuple):
    """What a bootstrap says of the X that it passes, beyond X's own columns.

    `rows` describes rows that are complete and in order already. Where moments use
    neighbouring rows, `drawn_moments` are drawn in place of X's. `offset` is the
    moments' mean in the population that the rows were drawn from.
    """

    rows: Rows | None = None
    drawn_moments: tuple[Array, Rows] | None = None
    offset: Array | None = None
