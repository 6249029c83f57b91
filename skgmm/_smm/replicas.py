"""Samples from a fitted model, read as its data were."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._smm.conditional import ConditionalModel
from skgmm._smm.shocks import REPLICAS, Draws
from skgmm._smm.simulated_model import SimulatedModel
from skgmm._smm.solutions import Undefined
from skgmm._smm.statistics import RESAMPLES_PER_MOMENT, BootstrappedStatistics
from skgmm._smm.unconditional import SummaryStatisticsModel
from skgmm._utils.linalg import Array

# A sample's side of the moments, or their whole if they pair rows; and its S, if any.
Replica = tuple[Array, Array | None]


def can_replicate(model: SimulatedModel) -> bool:
    """Tell whether further draws would be like the data, which weights are not."""
    drawable = model.runs.draws.shocks is not None and model.options.expected is None
    return drawable and model.rows.weights is None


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
    G, rows = model.runs.func.moments(sample).values, model.rows
    G = G.reshape(len(G), -1)
    if isinstance(model, ConditionalModel):
        differences = G[model.index] - model.data + model.residuals(params)
        G = model.instruments.moments(differences, slice(None))
    # Clusters and periods can be taken over only by a sample of the same length.
    alike = len(G) == rows.length or (rows.groups is None and not rows.columns)
    own = alike and not (cov.homoskedastic or model.options.simulated_covariance)
    if not (own and np.isfinite(G).all()):
        return G.mean(axis=0), None
    rows = rows if len(G) == rows.length else Rows(len(G))
    centred = replace(cov, center=True)
    return G.mean(axis=0), centred.apply(MomentMatrix.of(G), rows, model.basis).S


def replicas(
    model: SimulatedModel, params: Array, cov: CovarianceEstimator, count: int
) -> Iterator[Replica]:
    """Simulate samples as long as the data, leaving out any that are undefined."""
    simulator, shocks = model.runs.func.simulator, model.runs.draws.plain().shocks
    assert shocks is not None
    shocks = replace(shocks, n_rows=len(simulator.X) + model.options.burn_in)
    for i in range(count):
        with suppress(Undefined):
            draws = Draws(shocks, REPLICAS, range(i, i + 1))
            sample = next(simulator.samples(params, draws))
            if isinstance(model, SummaryStatisticsModel):
                yield _of_statistics(model, sample)
            else:
                yield _of_rows(model, sample, params, cov)
