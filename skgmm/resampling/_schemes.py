"""How bootstrap replications are drawn."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._data.data_spec import Resample
from skgmm._data.resample import Members, Resampler
from skgmm._data.rows import Rows
from skgmm._gmm.problem import Problem
from skgmm._gmm.settings import Settings
from skgmm._gmm.stacked import Batch, fit_batch
from skgmm._linear.batched_resamples import Batches
from skgmm._linear.reduced_form import WildResamples
from skgmm._meta.refit import Refit
from skgmm._optimize.space import Calibration
from skgmm._results.fit import fit_problem
from skgmm._utils.linalg import NO_VARIANCE, Array
from skgmm._utils.threads import map_in_threads, one_thread
from skgmm._utils.validation import listing
from skgmm.resampling._pipelines import RefittedStages
from skgmm.resampling._records import record, refit_record
from skgmm.resampling._runner import attempt

# With fewer clusters, signs alone give too few distinct resamples (Webb 2023).
FEW_CLUSTERS = 12
SIX_POINTS = np.sqrt([0.5, 1.0, 1.5]).repeat(2) * np.tile([1, -1], 3)


class Scheme:
    """Turns generators into records, `unit` of them at a time."""

    unit = 1

    def one(self, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def __call__(self, generators: list[np.random.Generator]) -> list[Any]:
        return [attempt(self.one, rng) for rng in generators]


@dataclass(frozen=True)
class Resampled(Scheme):
    """Draws rows of X, or with `of_moments` rows of the moment matrix.

    `source` puts the user's rows in time order, and `rows` describes them then; it
    is None if each fit is to read its own. `offset` is the mean of the moments in
    the population that is resampled.
    """

    refit: Refit
    source: Array
    rows: Rows | None
    resampler: Resampler
    offset: Array
    stages: RefittedStages | None
    of_moments: bool
    fresh_shocks: bool
    # The rows of X in each row of moments, where that sums several.
    members: Members | None = None
    calibration: Calibration | None = None

    def one(self, rng: np.random.Generator) -> Any:
        refit, source, offset = self.refit, self.source, self.offset
        index, rows = self.resampler.draw(rng)
        changed: list[str] = []
        if self.stages is not None:
            used_up = len(source) - self.resampler.rows.length
            drawn_rows = (
                index + used_up
                if self.members is None
                else self.members.gather(index + 1)[0]
            )
            X, y, changed = self.stages(source[drawn_rows])
            refit = replace(refit, X=X, y=y)
            if np.any(offset):
                # The population's moments change with the transformers.
                whole = refit.problem(source, Resample(self.rows))
                means = whole.full.basis.to_raw @ whole.full.mean(
                    fit_problem(whole).params
                )
                offset = offset + means - refit.fitted.moment_means_
        if (earlier := self.calibration) is not None:
            # They come from other data, which a resample would have changed too.
            drawn = earlier._replace(
                values=rng.multivariate_normal(earlier.values, earlier.cov)
            )
            refit = replace(refit, reuse=refit.reuse._replace(calibration=drawn))
        seed = int(rng.integers(2**62)) if self.fresh_shocks else None
        if self.of_moments:
            found = refit_record(
                refit, source, Resample(self.rows, (index, rows), offset), seed
            )
        else:
            found = refit_record(
                refit, source[index], Resample(self.rows and rows, None, offset), seed
            )
        return _without(found, changed, refit.fitted) if changed else found


def _without(found: Any, changed: list[str], fitted: Any) -> Any:
    """Blank the coefficients of columns that a refitted pipeline made differently."""
    if not hasattr(fitted, "coef_"):
        return f"The pipeline gives other variables as the columns {listing(changed)}."
    names = fitted.param_names_
    for j, name in enumerate([] if isinstance(found, str) else names):
        if any(name == column or name.endswith(f":{column}") for column in changed):
            found[j] = found[len(names) + j] = np.nan
    return found


@dataclass(frozen=True)
class Batched(Scheme):
    """Gives the records of `plain` for many resamples at once.

    `factor` is the small-sample factor of the whole sample. The halves of a unit
    share the threads that BLAS may use.
    """

    plain: Resampled
    batches: Batches
    settings: Settings
    factor: float
    unit, threaded = 250, True

    def _batch(self, generators: list[np.random.Generator]) -> Batch:
        resampler, cov = self.plain.resampler, self.settings.covariance
        rows, method = resampler.rows, resampler.method
        by_rows = method == "pairs" and cov.independent
        if not (by_rows or (method == "cluster" and len(rows.clusters) == 1)):
            return self.batches.of_draws(
                [resampler.draw(rng) for rng in generators], cov
            )
        n = rows.length if by_rows else rows.cluster_counts[0]
        counts = np.empty((len(generators), n))
        for row, rng in zip(counts, generators, strict=True):
            row[:] = np.bincount(rng.integers(n, size=n), minlength=n)
        make = self.batches.of_rows if by_rows else self.batches.of_clusters
        return make(counts, cov.center)

    def __call__(self, generators: list[np.random.Generator]) -> list[Any]:
        half = self.unit // 2
        halves = [generators[i : i + half] for i in range(0, len(generators), half)]
        found = [*map_in_threads(self._records, halves)]
        if None not in found:
            return [record for records in found for record in records]
        # Some resample lost a column or a variance, which the general fit can name.
        seeds: Any = (rng.bit_generator.seed_seq for rng in generators)
        with one_thread():
            return self.plain([np.random.default_rng(seed) for seed in seeds])

    def _records(self, generators: list[np.random.Generator]) -> list[Any] | None:
        try:
            batch = self._batch(generators)
            params, V, j = fit_batch(batch, self.settings.weighting == "two-step")
            variances = np.einsum("bkk->bk", V) * self.factor
        except ValueError:
            variances = np.zeros(1)
        if not (variances > NO_VARIANCE * self.plain.refit.fitted.std_errors_**2).all():
            return None
        if self.settings.variance_options.dof:
            # The factor's part that depends on a resample's own number of rows.
            rows, k = self.plain.resampler.rows, params.shape[1]
            own, whole = (
                (n - bool(rows.clusters)) / (n - k) for n in (batch.n, rows.n)
            )
            variances *= (own / whole)[:, None]
        return np.column_stack([params, np.sqrt(variances), j]).tolist()


@dataclass(frozen=True)
class Wild(Scheme):
    """Multiplies the residuals of each row or cluster, numbered by `groups`."""

    problem: Problem
    resamples: WildResamples
    groups: Array
    usable: Array

    def one(self, rng: np.random.Generator) -> Any:
        count = int(self.groups.max()) + 1
        values = SIX_POINTS if count < FEW_CLUSTERS else [-1.0, 1.0]
        model = self.resamples(rng.choice(values, count)[self.groups])
        return record(replace(self.problem, full=model, model=model), self.usable)
