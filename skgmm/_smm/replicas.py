"""Samples from a fitted model, read as its data were."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._smm.simulated_model import SimulatedModel
from skgmm._smm.solutions import Undefined
from skgmm._smm.statistics import RESAMPLES_PER_MOMENT, BootstrappedStatistics
from skgmm._smm.unconditional import SummaryStatisticsModel
from skgmm._utils.linalg import Array

# A sample's side of the moments, or their whole if they pair rows; and its S, if any.
Replica = tuple[Array, Array | None]


def _statistics_of(model: SimulatedModel, sample: Any, *resample: Any) -> Array:
    return model.runs.func.moments(sample, *resample).values.ravel()


def _of_statistics(model: SummaryStatisticsModel, sample: Any) -> Replica:
    values, source = _statistics_of(model, sample), model.statistics
    assert isinstance(source, BootstrappedStatistics)
    if source.only_preliminary or source.contrast or len(sample) != model.rows.length:
        return values, None
    own = replace(
        source,
        compute=partial(_statistics_of, model, sample),
        n_resamples=min(source.n_resamples, RESAMPLES_PER_MOMENT * (len(values) + 1)),
        once=lambda what, params, compute: compute(),
        _cache={},
    )
    with suppress(ValueError):  # most resamples lack a cell
        return values, own.preliminary()
    return values, None


def _of_rows(
    model: SimulatedModel, sample: Any, params: Array, cov: CovarianceEstimator
) -> Replica:
    G, rows = model.moments_of(sample, params)
    shared = cov.homoskedastic or model.options.simulated_covariance
    if rows is None or shared or not np.isfinite(G).all():
        return G.mean(axis=0), None
    centred = replace(cov, center=True)
    return G.mean(axis=0), centred.apply(MomentMatrix.of(G), rows, model.basis).S


def replicas(
    model: SimulatedModel, params: Array, cov: CovarianceEstimator, count: int
) -> Iterator[Replica]:
    """Simulate samples as long as the data, leaving out any that are undefined."""
    for sample in model.samples(params, count):
        with suppress(Undefined):
            if isinstance(model, SummaryStatisticsModel):
                yield _of_statistics(model, sample)
            else:
                yield _of_rows(model, sample, params, cov)
