"""The factors and returns that a model is fitted to."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.dataset import Dataset, drawn_rows, learning, require_y
from skgmm._data.rows import Rows
from skgmm._factor import redundancy
from skgmm._factor.redundancy import Combinations
from skgmm._factor.returns import doubtful_values
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm.exceptions import GMMWarning


class Sample(NamedTuple):
    """F and R lack the redundant columns, which the names still have.

    R is NaN where an asset has no return.
    """

    F: Array
    R: Array
    rows: Rows
    factor_names: list[str]
    asset_names: list[str]
    factors: Combinations
    assets: Combinations
    single: bool
    notes: tuple[GMMWarning, ...] = ()


def _values(data: Dataset, columns: list[int]) -> tuple[Array, list[str], Array]:
    y = require_y(data)
    F, names = replace(data, training=True).columns()
    if not names:
        raise ValueError("X has no column left for a factor. Add one.")
    R = y.matrix(columns, checked=False)
    faulty = ~np.isfinite(R) if data.spec.missing == "raise" else np.isinf(R)
    y.check_finite(
        [columns[i] for i in np.flatnonzero(faulty.any(axis=0))],
        missing_ok=data.spec.missing != "raise",
        remedy=' With missing="keep" each asset uses its own periods.',
    )
    return F, names, R


def learning_redundancy(data: Dataset, columns: list[int], traded: bool) -> Dataset:
    """Record the redundant columns, so that new data have the same moments."""
    F, names, R = _values(data, columns)
    if data.weights is not None:
        F, R = F[data.weights > 0], R[data.weights > 0]
    if len(F) > 1 and (np.ptp(F, axis=0) <= redundancy.COLLINEAR * np.abs(F[0])).all():
        raise ValueError(
            f"Every factor is constant ({listing(names)}), so there are no betas. Pass "
            "factors that vary as X."
        )
    factors = redundancy.redundant_factors(F)
    assets = redundancy.redundant_assets(F[:, factors.kept], R, traded)
    if not (factors.left_out or assets.left_out):
        return data
    return learning(data, redundant=((*factors,), (*assets,)))


def read_sample(data: Dataset, columns: list[int]) -> Sample:
    data = drawn_rows(data)
    F, names, R = _values(data, columns)
    assets = [require_y(data).names[i] for i in columns]
    of_F, of_R = (
        Combinations(*fields)
        for fields in data.learnt.get("redundant")
        or (
            Combinations.none(len(names), 1),
            Combinations.none(len(assets), len(names)),
        )
    )
    notes: list[Any] = []
    if not data.resampled:
        notes += [*doubtful_values(F, names, "X"), *doubtful_values(R, assets, "y")]
    if data.training:
        notes += redundancy.factor_notes(of_F, names)
        notes += redundancy.asset_notes(of_R, assets, [names[j] for j in of_F.kept])
    kept, single = (F[:, of_F.kept], R[:, of_R.kept]), data.y_form != "table"
    return Sample(*kept, data.rows, names, assets, of_F, of_R, single, (*notes,))
