"""The bootstrap of a `SequentialGMM`, which refits every step to each resample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._data.data_spec import Resample
from skgmm._data.frames import pandas_index, take_rows
from skgmm._data.resample import Resampler
from skgmm._gmm.j_test import general_j
from skgmm._gmm.protocols import Simulated
from skgmm._meta.wrappers import split, unwrap
from skgmm._sequential.first_step_noise import Chain, total_influence
from skgmm._sequential.generated import Data
from skgmm._sequential.nesting import fit_step, is_sequential
from skgmm._sequential.step_labels import read_labels
from skgmm._utils.linalg import Array, column_norms, solve_exactly
from skgmm._utils.warnings import Diagnostics, silence
from skgmm.base._spec import Reuse
from skgmm.resampling._plan import Plan
from skgmm.resampling._records import estimate_record, repeat_rows, unconverged
from skgmm.resampling._schemes import Scheme


def _drawn(data: Data, index: Array) -> tuple[Any, Any, Any]:
    """Return these rows, each copy under a label of its own."""
    X, y, weights = (take_rows(each, index) for each in data[:3])
    if (labels := pandas_index(X)) is not None:
        # The named levels of an index may serve as columns.
        X = X.set_index(np.arange(len(index)), append=any(labels.names))
        y = y.set_axis(X.index) if hasattr(y, "iloc") else y
    return X, y, weights if isinstance(weights, str | None) else np.asarray(weights)


@dataclass(frozen=True)
class Refitted(Scheme):
    """`source` has the places in X of the rows that the `resampler` draws from."""

    fitted: Any
    data: Data
    source: Array
    resampler: Resampler

    def one(self, rng: np.random.Generator) -> Any:
        index, rows = self.resampler.draw(rng)
        reuse = Reuse(
            int(rng.integers(2**62)), resample=Resample(rows), replication=True
        )
        fit = fit_step(self.fitted, *_drawn(self.data, self.source[index]), reuse)
        if not fit.converged_:
            return unconverged(fit.warnings_)
        # In the population that is resampled, the moments' mean is the sample's.
        state, whole = fit._state_, self.fitted
        centre = solve_exactly(state.to_raw, whole.moment_means_[whole.fitted_moments_])
        j = general_j(state.mean - centre, state.D, state.S, state.n)[0]
        usable = np.isfinite(whole.std_errors_)
        return estimate_record(fit.params_, fit.std_errors_, j, usable)


class StepsPlan(Plan):
    """Pipelines keep their transformers as they were fitted to the whole sample."""

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any,
        seed: int,
        reseed: bool = False,
    ) -> None:
        final: Any = split(estimator)[1]
        final._require_rows(X, "The bootstrap")
        final.make_spec()
        first = split(final._unfitted_steps()[0])[1]
        X, y, weights = repeat_rows(X, y, sample_weight, first.make_spec().data)
        if pandas_index(X) is not None and X.index.has_duplicates:
            X, y, weights = _drawn(Data.of(X, y, weights), np.arange(len(X)))
        _, X, y = unwrap(estimator, X, y, weights)
        reuse = Reuse(
            seed if reseed else getattr(final, "_seed_", seed), replication=True
        )
        self.fitted, self.notes = fit_step(final, X, y, weights, reuse), Diagnostics()
        self.given = Data.of(X, y, weights)
        with silence():
            self.chain = chain = Chain(self.fitted, self.given, "The bootstrap")
        self.data = read_labels(self.given, chain.steps, chain.used, chain.counts)
        self.data.rows.require_exchangeable()
        self.rows, self.statistics = self.data.rows, None
        self.problem = chain.samples[-1].problem
        self.influence = (chain.h @ self.fitted._slopes_.T)[self.data.positions]

    def is_linear(self) -> bool:
        return False

    def _uses_neighbours(self) -> bool:
        for sample in self.chain.samples:
            data, model = sample.problem.data, sample.problem.full
            assert data is not None
            if (
                data.lagged
                or data.entity is not None
                or model.rows.length < data.rows.length
            ):
                return True
        simulated = any(
            isinstance(s.problem.full, Simulated) for s in self.chain.samples
        )
        order = np.random.default_rng(0).permutation(self.data.positions)
        shuffled = Data.of(*_drawn(self.given, order))
        with silence():
            steps = self.fitted._steps(shuffled)
            after = total_influence(steps, self.fitted._slopes_, len(order))
        before = (self.chain.h @ self.fitted._slopes_.T)[order]
        # Shocks are dealt by position, and so change with the order.
        return not (
            simulated or (np.abs(after - before) <= 1e-5 * column_norms(before)).all()
        )

    def scheme(self, method: str, block_length: float | None, seed: int) -> Scheme:
        if any(hasattr(fit, "learners_") for fit, _ in self.chain.steps):
            raise ValueError(
                "The bootstrap of a SequentialGMM cannot cross-fit a `learner` within "
                "a resample. Use the fit's own standard errors."
            )
        if self._uses_neighbours():
            raise ValueError(
                "The bootstrap of a SequentialGMM draws rows of X, and here a step has "
                "`entity`, or it or `generate` uses the rows beside a row. Make such "
                "lags as columns of X, or use the fit's own standard errors."
            )
        resampler = Resampler(self.rows, method, block_length or 1.0)
        return Refitted(self.fitted, self.given, self.data.positions, resampler)


def plan_of(estimator: Any) -> type[Plan]:
    return StepsPlan if is_sequential(split(estimator)[1]) else Plan
