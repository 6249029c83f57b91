"""What the checks look at, and what they give beside warnings."""

from functools import cached_property

from skgmm._diagnostics.instrument_strength import FirstStageF, first_stages
from skgmm._gmm.j_test import j_statistic
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._utils.linalg import Array, root_diagonal
from skgmm._utils.record import record
from skgmm._variance.variance import Variance
from skgmm.exceptions import GMMWarning


class Remark(GMMWarning):
    """A diagnostic too mild to warn of. Only the summary shows it."""


@record
class Fit(PointEstimate):
    """An estimate with its variance, and all warnings, the problem's among them."""

    variance: Variance
    converged: bool = True

    @property
    def covariance(self) -> Array:
        return self.variance.covariance

    @property
    def std_errors(self) -> Array:
        return root_diagonal(self.variance.covariance)

    @cached_property
    def units(self) -> tuple[int, str]:
        """The number of terms in S, and their kind."""
        problem = self.problem
        return problem.settings.covariance.units(problem.model.rows, self.long_run)

    @cached_property
    def first_stages(self) -> list[FirstStageF]:
        return first_stages(self)

    def j(self) -> tuple[float, int]:
        """Return J in its default form, and its degrees of freedom."""
        D, S = self.sensitivity.D @ self.sensitivity.tangent, self.long_run.filled
        parts = self.mean, D, S, self.weight.C, self.efficient, self.history.g.n
        statistic, df, _ = j_statistic(*parts)
        return self.other_j().get("auto", statistic), df

    def other_j(self) -> dict[str, float]:
        """Return the forms of J that need more than the estimate.

        Steps beyond the second make J too small for its finite-sample distribution.
        """
        history, forms = self.history, {}
        if history.likelihood is not None:
            forms = {"lr": history.likelihood.lr, "lm": history.likelihood.lm}
        further = (
            len(history.steps) > 2
            and not self.problem.settings.covariance.homoskedastic
        )
        if further and self.efficient and self.variance.options.finite_sample:
            forms["auto"] = history.g.n * history.steps[1].solution.value
        return forms
