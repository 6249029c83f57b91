"""The printed account of a fit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from skgmm._diagnostics.overidentification import are_few
from skgmm._results.estimates import Results
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.numbers import DIGITS, number
from skgmm._results.origin import first_stage_fs
from skgmm._results.state import FittedState
from skgmm._results.table import Table
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count
from skgmm.exceptions import GMMWarning

# Absorbing this share of the rows shortens them by over 2%.
MANY_ABSORBED = 0.05
# These stand above the estimates, and the other conventions below.
LEADING = (
    "Dependent variable",
    "Observations",
    "Model",
    "Units",
    "Periods",
    "Instruments",
)


class Contents(NamedTuple):
    """All that a summary shows of a fit."""

    title: str
    results: Results
    n_samples: int
    moment_names: list[str]
    moment_means: Array
    moment_std_errors: Array
    fitted_moments: Array
    # In SMM, the columns "data" and "model" whose difference the means are.
    matched: dict[str, Array]
    is_regression: bool
    optima: dict[str, Array] | None
    tests: list[HypothesisTest | Table]
    warnings: list[GMMWarning]


class Summarised(Protocol):
    def _summary_contents(self) -> Contents: ...


class Summary(Table):
    """A fit's estimates, tests, moments, conventions and warnings.

    As a :class:`Table` it holds the estimates, which ``to_frame`` returns.

    Attributes
    ----------
    conventions : dict
        Every choice that the numbers depend on, in words.
    moments : Table
        Each moment's mean, its standard error given the fit, and their ratio.
    optima : Table or None
        The distinct optima that a nonlinear search found.
    tables : list of Table
        The model's own: a panel's groups of instruments, a factor model's alphas.
    """

    tables: Sequence[Table] = ()
    _findings: Sequence[str] = ()
    _shows_moments = True

    def __init__(
        self, estimator: Summarised, level: float, digits: int = DIGITS
    ) -> None:
        fit, digits = estimator._summary_contents(), check_count("digits", digits)
        state, estimates = fit.results.state, fit.results.table(level)
        self.conventions = dict(state.conventions)
        self.conventions["Inference"] += f"; {100 * level:g}% intervals"
        self.moments, self.optima = _moment_table(fit), _optima_table(fit)
        self.tables = [table for table in fit.tests if isinstance(table, Table)]
        # A regression's own moments say little that J does not.
        routine = self.tables or fit.is_regression
        self._shows_moments = not (routine and fit.fitted_moments.all())
        self._findings = [
            *(test._text(digits) for test in fit.tests if not isinstance(test, Table)),
            *_first_stages(state, digits),
        ]
        notes = [
            *self._findings,
            *(f"Note: {remark}" for remark in (*_advice(fit), *state.remarks)),
            *(f"{type(note).__name__}: {note}" for note in fit.warnings),
        ]
        super().__init__(estimates.index, estimates.columns, fit.title, notes, digits)

    def _parts(self) -> list[Table | list[str]]:
        lines = {key: f"{key}: {value}" for key, value in self.conventions.items()}
        failed = ["Converged"] * (self.conventions.get("Converged") == "NO")
        lead = [lines.pop(key) for key in [*LEADING, *failed] if key in lines]
        parts: list[Table | list[str]] = [[self.title, *lead], self, [*self._findings]]
        tested = "model" in self.moments.columns or np.isfinite(self.moments["t"]).any()
        parts += [self.moments] * bool(self._shows_moments and tested)
        if self.optima is not None and len(self.optima) > 1:
            parts.append(self.optima)
        return [
            *parts,
            *self.tables,
            [*lines.values()],
            self.notes[len(self._findings) :],
        ]


def _advice(fit: Contents) -> Iterator[str]:
    """Advise on `inference`. Stored fits lack these remarks, so they are made here."""
    state = fit.results.state
    options, (a, b), _, own = state.distribution
    # In a handful of periods, a kernel's first number can exceed their count.
    effective, width = min(a, b + 1), int(fit.fitted_moments.sum())
    if own is None and not options.finite_sample and are_few(effective, width):
        yield (
            f"{effective:.0f} effective observations or clusters are few for {width} "
            "moments, so these intervals may be too short. Consider "
            'inference="finite-sample".'
        )
    many = state.n_absorbed > MANY_ABSORBED * (fit.n_samples or 0)
    if own is None and state.df is None and many:
        yield (
            f"these standard errors do not allow for the {state.n_absorbed} absorbed "
            'parameters, and may be too small. Consider inference="dof".'
        )


def _first_stages(state: FittedState, digits: int) -> Iterator[str]:
    for stage, (f, kind) in zip(state.first_stages, first_stage_fs(state), strict=True):
        names, count, plain, effective = stage
        said = [f"{count} excluded instrument{'s' * (count > 1)}", kind]
        if effective is not None:
            # A warning of weak instruments goes by these.
            said += [f"Cragg-Donald F = {number(plain, digits)}"] * (f != plain)
            said.append(f"effective F = {number(effective, digits)}")
        yield f"First-stage F = {number(f, digits)} for {names} ({'; '.join(said)})"


def _optima_table(fit: Contents) -> Table | None:
    if fit.optima is None:
        return None
    found = dict(fit.optima)
    params = dict(zip(fit.results.names, found.pop("params").T, strict=True))
    index = [f"optimum {i + 1}" for i in range(len(found["objective"]))]
    return Table(index, params | found)


def _moment_table(fit: Contents) -> Table:
    errors, means = fit.moment_std_errors, fit.moment_means
    ratio = means / np.where(errors > 0, errors, np.nan)
    columns = fit.matched | {"moment": means, "std_error": errors, "t": ratio}
    return Table(fit.moment_names, columns | {"fitted": fit.fitted_moments})
