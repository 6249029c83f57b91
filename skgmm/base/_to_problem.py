"""From a model and its spec to the problem that the engine solves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._callables.parameter_options import read_restrictions
from skgmm._data.dataset import Dataset
from skgmm._data.reading import order_notes
from skgmm._gmm.model import MomentModel
from skgmm._gmm.problem import Problem
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing, locate
from skgmm.base._spec import Spec
from skgmm.exceptions import DataWarning, GMMWarning


def _takes_lags(data: Dataset, model: MomentModel) -> bool:
    """Tell whether a row's moments use the rows beside it, as yet unchecked."""
    # A panel's lags go by period, and a formula has checked its own.
    if data.entity is not None or data.equations:
        return False
    return data.lagged or model.rows.length < data.rows.length


def _coded_measurements(data: Dataset, spec: Spec[Any]) -> Iterator[GMMWarning]:
    """Warn where a user's covariance gets codes for what look like coordinates."""
    X = data.X
    for cov in (spec.covariance, spec.weight_covariance):
        if not (cov.overridden and cov.accepts("clusters")):
            continue
        alone = [way[0] for way in data.cluster_columns if len(way) == 1]
        numeric = [j for j in alone if X.holds_numbers(j)]
        if measured := [X.names[j] for j in numeric if (X.numeric(j) % 1).any()]:
            yield DataWarning(
                f"`clusters` holds labels, so {type(cov.estimator).__name__} gets "
                f"{listing(measured)} as codes 0, 1, 2, ..., and not as values. For "
                "values such as coordinates, leave `clusters` unset and give the class "
                "a method required_columns() that returns, say, {'coordinates': "
                "['lat', 'lon']}."
            )


def _positions(option: str, keys: Any, names: list[str]) -> Array:
    if keys is None:
        return np.arange(len(names))
    if found := locate(option, keys, names, "moment"):
        return np.array(sorted(found))
    raise ValueError(f"`{option}` is empty. Name some moments, or use None for all.")


def problem_from(data: Dataset | None, full: MomentModel, spec: Spec[Any]) -> Problem:
    names, space, notes = full.basis.names, full.space, spec.notes
    if spec.weighting in ("el", "et") and len(full.rows.clusters) > 1:
        raise ValueError(
            f"weighting={spec.weighting!r} needs one-way `clusters`; got "
            f'{len(full.rows.clusters)} ways. Use "cue".'
        )
    if space.restriction is None and spec.parameters.restrictions is not None:
        restriction = read_restrictions(spec.parameters.restrictions, space.names)
        space = replace(space, restriction=restriction)
    if data is not None:
        notes += (*data.X.notes,)
        if data.training and data.rows.clusters:
            notes += (*_coded_measurements(data, spec),)
        if not data.resampled and (data.spec.serial or _takes_lags(data, full)):
            notes += (*order_notes(data, data.spec.serial),)
    scored = _positions("scored_moments", spec.scored_moments, names)
    problem = Problem(
        data, full, full, space, full.start, spec, scored, notes + full.notes
    )
    if spec.moments is not None:
        problem = problem.fitting(_positions("moments", spec.moments, names))
    offset = None if data is None else data.resample.offset
    return problem if offset is None else problem.recentred(offset)
