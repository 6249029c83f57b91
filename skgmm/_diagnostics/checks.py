"""The table of checks, and all that they find in a fit."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from skgmm._diagnostics import clusters, criterion, identification, overidentification
from skgmm._diagnostics.checked_fit import Fit, Remark
from skgmm._diagnostics.kernel_width import long_bandwidth
from skgmm._diagnostics.no_solution import no_solution
from skgmm._diagnostics.weak_instruments import weak_instruments
from skgmm._utils.protocol import ByClass
from skgmm.exceptions import GMMWarning

# Every solved problem has its "estimate" checked, also each of a bootstrap's. The
# checks for a "report" may take a pass over the data, so only `fit` runs them.
Stage = Literal["estimate", "report"]


@runtime_checkable
class ChecksFit(Protocol, metaclass=ByClass):
    """The model has checks that need the fit, beyond its `diagnostics()`."""

    def check_fit(self, fit: Fit) -> Iterable[GMMWarning]:
        """Yield warnings, and a `Remark` for each note in the summary."""


def _of_moments(fit: Fit) -> Iterable[GMMWarning]:
    return fit.problem.model.diagnostics()


def _of_family(fit: Fit) -> Iterable[GMMWarning]:
    model = fit.problem.model
    return model.check_fit(fit) if isinstance(model, ChecksFit) else ()


def _degenerate(fit: Fit) -> Iterable[GMMWarning]:
    """A fit without a solution lacks some variance too, but for that reason."""
    return [*no_solution(fit)] or [
        *clusters.fitted_exactly(fit),
        *([*clusters.negative_variance(fit)] or identification.without_variance(fit)),
    ]


# Warnings are given in this order.
CHECKS: dict[Stage, list[Callable[[Fit], Iterable[GMMWarning]]]] = {
    "estimate": [
        _degenerate,
        _of_moments,
        criterion.wrong_jacobian,
        criterion.makeshift_jacobian,
        identification.unidentified,
        identification.on_bounds,
        identification.beside_undefined,
        criterion.wild_scales,
        overidentification.few_units,
        identification.rival_optima,
    ],
    "report": [
        clusters.few_effective_clusters,
        long_bandwidth,
        weak_instruments,
        criterion.unreliable_errors,
        _of_family,
    ],
}


def diagnose(fit: Fit, stage: Stage) -> list[GMMWarning]:
    return [found for check in CHECKS[stage] for found in check(fit)]


class Report(NamedTuple):
    """All warnings of a fit, and what its summary and its J test should add."""

    warnings: list[GMMWarning]
    remarks: tuple[str, ...]
    curvature: str
    j_doubt: str
    too_few_units: bool
    largest_j: float


def report(fit: Fit) -> Report:
    found = diagnose(fit, "report")
    return Report(
        [*fit.notes, *(note for note in found if not isinstance(note, Remark))],
        tuple(str(note) for note in found if isinstance(note, Remark)),
        criterion.curvature(fit),
        overidentification.j_doubt(fit),
        overidentification.too_few_units(fit),
        overidentification.largest_j(fit),
    )
