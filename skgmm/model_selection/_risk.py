"""Each set's squared error, over samples of which the truth is known."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skgmm._data.resample import Resampler, automatic_block_length, by_periods
from skgmm._data.rows import MomentMatrix
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.murphy_topel import total_long_run
from skgmm._gmm.protocols import AdditivelySeparable, noise_factor
from skgmm._optimize.walls import brought_in
from skgmm._results.attributes import all_moments
from skgmm._results.fit import Fit
from skgmm._smm.replicas import Replica, replicas
from skgmm._smm.simulated_model import SimulatedModel
from skgmm._smm.unconditional import SummaryStatistics, UnconditionalModel
from skgmm._utils.linalg import Array, finite, matrix_root
from skgmm.exceptions import GMMWarning, IdentificationWarning
from skgmm.model_selection._linearised import Linearised, row_jacobians

# With this share of noise in the Jacobian, a first-stage F is below about 10.
OVERFITTED = 0.1


def of_data(fit: Fit) -> Linearised:
    """Return the data as the only sample."""
    (mean, D, S, _), N = all_moments(fit), fit.sensitivity.tangent
    return Linearised(
        fit.problem, fit.params, N, mean[None], (finite(D) @ N)[None], S[None]
    )


def simulates(fit: Fit) -> bool:
    model = fit.problem.full
    return isinstance(model, SimulatedModel) and model.can_replicate


def moved(fit: Fit, data: Linearised, params: Array) -> Linearised:
    """Linearise a simulated model afresh, unless it is undefined at `params`."""
    problem = fit.problem
    params = brought_in(problem.space, fit.params, params)
    g = problem.full.mean_function().assuming(fit.history.g.nonsmooth)
    if not np.isfinite(g(params)).all():
        return data
    D = finite(g.jacobian(params, "fast")) @ data.tangent
    return replace(data, params=params, means=g(params)[None], D=D[None])


def _resamples(
    fit: Fit, cov: CovarianceEstimator, count: int, jacobians: list[Array]
) -> Iterator[Replica]:
    """Resample rows, clusters or blocks; append each resample's own Jacobian."""
    model, rng = fit.problem.full, np.random.default_rng(fit.problem.settings.seed)
    if isinstance(model, SummaryStatistics):
        resampler = model.source().resampler(cov)[0]
        for _ in range(count):
            yield model.source().compute(*resampler.draw(rng)), None
        return
    G, rows = model.moments(fit.params).array(), model.rows
    slopes = (
        None if isinstance(model, AdditivelySeparable) else row_jacobians(fit, model)
    )
    source, rows = (np.arange(len(G)), rows) if rows.counts is None else rows.repeated()
    G = G[source]
    G = G - rows.scaled(np.ones((len(G), 1))) * G.mean(axis=0)
    resampler = Resampler(rows, "cluster" if rows.clusters else "pairs")
    if cov.serial:
        length = automatic_block_length(by_periods(G, rows), False)
        resampler = Resampler(rows, "moving-block", np.ceil(length))
    for _ in range(count):
        index, drawn = resampler.draw(rng)
        if slopes is not None:
            times = np.bincount(source[index], minlength=len(slopes))
            jacobians.append(np.tensordot(times, slopes, 1) / len(index))
        own = MomentMatrix.of(G[index])
        S = None if cov.homoskedastic else cov.apply(own, drawn, model.basis).S
        yield G[index].mean(axis=0), S


def samples(fit: Fit, data: Linearised, count: int) -> Linearised:
    """Return samples in which `data.params` is the truth."""
    model, settings, jacobians = fit.problem.full, fit.problem.settings, list[Array]()
    cov = settings.weight_covariance
    cov = cov.frozen(fit.weight.long_run or fit.long_run)
    if isinstance(model, SimulatedModel) and model.can_replicate:
        drawn = list(replicas(model, data.params, cov, count))
    else:
        drawn = list(_resamples(fit, cov, count, jacobians))
    if 2 * len(drawn) < count:
        raise ValueError(
            'The model is undefined in most further samples. Use criterion="held-out".'
        )
    means = np.array([mean for mean, _ in drawn])
    inflation, outside = noise_factor(model) or 1.0, np.zeros(data.S.shape[1:])
    if not simulates(fit):
        means = finite(means - np.nanmean(means, axis=0))
        if isinstance(model, UnconditionalModel) and not model.options.exact:
            # Another resample stands in for the noise of the fit's draws.
            means += np.sqrt(model.rows.n / model.n_terms) * np.roll(means, 1, axis=0)
    elif isinstance(model, UnconditionalModel):
        # The chosen fit will have these same draws, with whatever luck is in them.
        means = finite(means - model.data_means() + model.mean(data.params))
    if model.calibration is not None:
        g = model.mean_function().assuming(fit.history.g.nonsmooth)
        outside = outside + total_long_run(model, g, data.params, cov).calibrated
        root = matrix_root(outside / model.rows.n)
        rng = np.random.default_rng(settings.seed)
        means = means + rng.standard_normal((len(means), len(root))) @ root
    S = [data.S[0] if own is None else inflation * own + outside for _, own in drawn]
    D = np.array(jacobians) if jacobians else data.D
    return replace(data, means=means, D=D, S=np.array(S))


def overfitted(
    drawn: Linearised, data: Linearised, positions: list[int]
) -> Iterator[GMMWarning]:
    """Warn if the resamples' fits lean on the noise in their own Jacobians."""
    if len(drawn.D) == 1 or (found := drawn.sensitivity(positions)) is None:
        return
    kept = np.linalg.eigvals(np.median(found[0] @ data.D, axis=0)).real
    if kept.min() < 1 - OVERFITTED:
        yield IdentificationWarning(
            "The chosen moments overfit, as many weak instruments do. Resamples take "
            'that fit for the truth, so "risk" misses much of its bias. Use '
            'criterion="held-out".'
        )
