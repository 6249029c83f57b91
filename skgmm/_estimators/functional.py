"""What NonlinearGMM and SMMEstimator share: starts, solvers and instruments."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._core.design import Design
from skgmm._core.functions import ResidualModel
from skgmm._core.problem import Problem
from skgmm._core.solver import OPTIMIZERS, WITHOUT_BOUNDS, SolverOptions
from skgmm._core.space import Chart, ParameterSpace
from skgmm._core.weighting import WeightingLoop
from skgmm._estimators.base import Built, Job, MomentEstimator
from skgmm._input.functions import calling, mean_derivative, protected
from skgmm._input.instruments import constant_name, matrix_instruments, read_instruments
from skgmm._input.parameters import read_params, read_space, read_start
from skgmm._input.sample import Sample, read_sample
from skgmm._linalg import Array, independent_columns, left_inverse
from skgmm._memory import require_memory
from skgmm._options import check_count, check_flag, choose, seed_from
from skgmm._parallel import check_n_jobs
from skgmm.covariance._base import require_square_memory
from skgmm.moments._optimal import OptimalInstruments


def least_squares_start(sample: Sample) -> tuple[list[str], Array]:
    """Return the names and least-squares values of the default linear models."""
    X, y = sample.X, sample.y
    if y is None or y.width > 1:
        raise ValueError("The default linear model takes a y of one column.")
    columns = sample.features
    require_square_memory(len(columns))
    design = Design(
        [*X.matrix(columns).T, y.matrix([0])[:, 0]], sample.rows, shifted=True
    )
    R = design.raw_factor
    kept = independent_columns(R[:, :-1], design.tolerance).kept
    values = np.zeros(len(columns) + 1)
    values[kept] = left_inverse(R[:, kept]) @ R[:, -1]
    names = [X.names[j] for j in columns]
    return [constant_name(names), *names], values


class FunctionEstimator(MomentEstimator):
    instruments: Any
    instrument_constant: bool
    start: Any
    bounds: Any
    restrictions: Any
    jacobian: Any
    optimizer: Any
    n_starts: int
    n_jobs: int | None
    random_state: Any
    verbose: bool

    def _new_seed(self) -> int:
        return seed_from(self.random_state)

    def _solver(self, seed: int) -> SolverOptions:
        optimizer = self.optimizer
        if not callable(optimizer):
            optimizer = choose("optimizer", optimizer, OPTIMIZERS, "a callable")
            if optimizer in WITHOUT_BOUNDS and self.bounds is not None:
                raise ValueError(
                    f"optimizer={optimizer!r} cannot respect `bounds`. Use 'auto' or "
                    "'L-BFGS-B'."
                )
        count = check_count("n_starts", self.n_starts)
        require_memory(100.0 * count, f"{count:,} starts", "Lower `n_starts`.")
        return replace(
            super()._solver(seed),
            optimizer=optimizer,
            n_starts=count,
            n_jobs=check_n_jobs(self.n_jobs),
            seed=seed,
            verbose=bool(self.verbose),
        )

    def _space(
        self, X: Any, job: Job, default: tuple[list[str], Array] | None
    ) -> tuple[ParameterSpace, Array]:
        """Return the parameter space, and a first point that meets its restrictions."""
        job.attributes["_seed_"] = job.seed
        if job.at is not None:
            return ParameterSpace.unbounded(job.learnt.param_names_, None), job.at
        given = self.start
        if job.start is not None:
            given = dict(zip(job.learnt.param_names_, job.start, strict=True))
        if callable(given):
            with calling("start"):
                given = given(protected(X))
        if default is None:
            found, start = read_start(given)
            names = found or [f"param{j}" for j in range(len(start))]
        elif given is None:
            names, start = default
            space = read_space(names, np.full(len(names), np.nan), self.bounds, None)
            start = np.clip(start, space.lower, space.upper)
        else:
            names, start = default[0], read_params("start", given, *default)
        space = read_space(names, start, self.bounds, self.restrictions)
        return space, Chart(space, start).origin

    def _derivative(self, X: Any, y: Any, n_moments: int, n_params: int) -> Any:
        if self.jacobian is None:
            return None
        if callable(self.jacobian):
            return mean_derivative(self.jacobian, X, y, (n_moments, n_params))
        return choose("jacobian", self.jacobian, ["complex-step"], "None or a callable")

    @contextmanager
    def _explaining(self, sample: Sample) -> Iterator[None]:
        """Point to columns of text, which a function may have taken for numbers."""
        try:
            yield
        except (TypeError, ValueError) as error:
            for j in sample.X.text_columns(list(sample.labels)):
                if sample.X.looks_numeric(j):
                    sample.X.numeric(j)  # raises the usual error, chained to this one
                error.add_note(
                    f"{sample.X.title(j)} holds text or labels, not numbers."
                )
            raise

    def _instrumented(
        self,
        make: Callable[[Any, Any], ResidualModel],
        instruments: Any,
        sample: Sample,
        data: tuple[Any, Any, list[str], int],
        space: ParameterSpace,
        start: Array,
        job: Job,
    ) -> Built:
        """Give residuals their instruments. `data` is X, y, names and length."""
        X, y, names, length = data
        constant = check_flag("instrument_constant", self.instrument_constant)
        if not isinstance(instruments, OptimalInstruments):
            chosen = read_instruments(instruments, constant, sample, X, names, length)
            derivative = self._derivative(X, y, len(chosen.basis.names), len(start))
            return Built(make(chosen, derivative), space, start, len(names))
        if callable(self.jacobian):
            raise ValueError(
                "OptimalInstruments make their own moments. Leave `jacobian` unset."
            )
        derivative = self._derivative(X, y, 0, 0)
        given = instruments._conditioning(sample)[-length:]
        index, rows = sample.moment_rows(length, "residual_func")
        if job.learnt is not None:
            learnt = job.learnt.instruments_
            A = learnt._matrices(given)
        else:
            first = (
                instruments.columns
                if instruments.initial is None
                else instruments.initial
            )
            model = make(
                read_instruments(first, constant, sample, X, names, length), derivative
            )
            settings = replace(
                job.settings, initial_weight="auto", weighting="two-step"
            )
            problem = Problem(
                model,
                model,
                space,
                start,
                settings,
                model.basis.positions,
                notes=job.notes,
            )
            start = WeightingLoop(problem).run().params
            slopes = model.slopes(model.residuals, start)
            learnt = clone(instruments)
            learnt.moment_names_ = [space.names[j] for j in space.movable]
            folds = learnt._folds(rows, job.settings.rule.serial, job.seed)
            A = learnt._learn(
                given, model.residuals(start), np.stack(slopes, axis=1), folds, job.seed
            )
        job.attributes["instruments_"] = learnt
        job.remarks["Instruments"] = "estimated optimal ones, cross-fitted"
        chosen = matrix_instruments(A, learnt.moment_names_, length, index, rows)
        return Built(make(chosen, derivative), space, start, len(names))

    def _prediction_sample(self, X: Any) -> Sample:
        table = self._table_like_fit(X)
        return read_sample(
            table, None, None, self.weight_type, self.clusters, self.time, None
        )

    def _in_given_order(self, values: Array, sample: Sample) -> Array:
        length = sample.X.length
        if not values.ndim or len(values) > length:
            raise ValueError(
                f"A prediction needs one entry per row of X; got shape {values.shape}."
            )
        out = np.full((length, *values.shape[1:]), np.nan)
        order = np.arange(length) if sample.order is None else sample.order
        out[order[length - len(values) :]] = values
        return out

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the held-out score of :func:`skgmm.metrics.moment_scorer`.

        Parameters
        ----------
        X, y : array-like
            Held-out data, as in ``fit``.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights, of the kind that `weight_type` names.

        Returns
        -------
        float
            Higher is better.
        """
        return self._moment_score(X, y, sample_weight)
