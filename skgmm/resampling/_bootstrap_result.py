"""What a bootstrap returns."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from skgmm._results.numbers import number, p_clause
from skgmm._results.table import Table
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_level, choose

INTERVALS = ["studentized", "equal-tailed", "percentile", "bca"]
# A parameter that more of the resamples lack has no bootstrap distribution. A dummy
# for one cluster or row is absent from over a third of them.
MOST_LOST = 0.2


def read_interval(method: object) -> str:
    spelt = (
        method.lower().replace("ised", "ized") if isinstance(method, str) else method
    )
    return choose("method", spelt, INTERVALS)


@dataclass(repr=False)
class BootstrapResult:
    """Bootstrap draws, and the standard errors, intervals and J test they give.

    Attributes
    ----------
    params, fitted_std_errors : ndarray of shape (n_params,)
        The estimates from the whole sample, and their analytic standard errors.
    param_names : list of str
        Their names.
    draws, std_error_draws : ndarray of shape (n_successes, n_params)
        Each resample's estimates and analytic standard errors. NaN where it does not
        determine a parameter, as when it lacks the rows of a dummy.
    j_statistic : float
        The whole sample's J; NaN if the model is just identified.
    j_draws : ndarray of shape (n_successes,)
        Each resample's J.
    acceleration : ndarray of shape (n_params,)
        The BCa constant, from the skewness of the estimates' influence function.
    method : str
        How resamples were drawn.
    block_length : float or None
        The blocks' length, or their mean length in the stationary bootstrap.
    failures : dict
        The number of each failed resample, and the reason.
    """

    params: Array
    fitted_std_errors: Array
    param_names: list[str]
    draws: Array
    std_error_draws: Array
    j_statistic: float
    j_draws: Array
    acceleration: Array
    method: str
    block_length: float | None
    failures: dict[int, str]
    _remarks: list[str] = field(default_factory=list)

    @property
    def n_failed(self) -> int:
        """Number of resamples that failed or did not converge."""
        return len(self.failures)

    @property
    def std_errors(self) -> Array:
        """Standard deviations of the draws; NaN for an unidentified parameter."""
        errors = np.full(len(self.params), np.nan)
        if len(self.draws) > 1:
            usable = self._usable()
            errors[usable] = np.nanstd(self.draws[:, usable], axis=0, ddof=1)
        return errors

    def _usable(self) -> Array:
        lost = np.isnan(self.draws).sum(axis=0) > MOST_LOST * len(self.draws)
        return np.flatnonzero(~(np.isnan(self.fitted_std_errors) | lost))

    @property
    def j_pvalue(self) -> float:
        """Share of resamples, with the sample itself, whose J is as large."""
        if np.isnan(self.j_statistic) or not len(self.j_draws):
            return np.nan
        return float(
            (1 + np.sum(self.j_draws >= self.j_statistic)) / (1 + len(self.j_draws))
        )

    def conf_int(self, level: float = 0.95, method: str = "studentized") -> Array:
        """Return bootstrap confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            Their coverage.
        method : str, default="studentized"
            "studentized" takes a quantile of the resamples' absolute t
            statistics, and "equal-tailed" two quantiles of the signed ones.
            "percentile" takes quantiles of the draws, and "bca" corrects those
            for bias and skewness.

        Returns
        -------
        ndarray of shape (n_params, 2)
            Lower and upper limits.
        """
        method, alpha = read_interval(method), 1 - check_level(level)
        if (len(self.draws) + 1) * alpha < 1 - 1e-9:
            raise ValueError(
                f"{len(self.draws)} successful resamples are too few for "
                f"level={level}. Raise `n_resamples`, and see `failures`."
            )
        limits = np.full((len(self.params), 2), np.nan)
        for j in self._usable().tolist():
            fixed = self.fitted_std_errors[j] == 0
            limits[j] = self.params[j] if fixed else self._interval(j, alpha, method)
        return limits

    def _interval(self, j: int, alpha: float, method: str) -> Array:
        def quantile(values: Array, levels: object) -> Array:
            # The order statistic (B + 1) p, which is exact for a pivot.
            return np.quantile(values, np.asarray(levels), method="weibull")

        kept = ~np.isnan(self.draws[:, j])
        draws = self.draws[kept, j]
        centre = self.params[j]
        error = self.fitted_std_errors[j]
        tails = np.array([alpha / 2, 1 - alpha / 2])
        ratios = (draws - centre) / np.maximum(
            self.std_error_draws[kept, j], 1e-100 * error
        )
        if method == "studentized":
            return centre + error * quantile(np.abs(ratios), 1 - alpha) * np.array(
                [-1, 1]
            )
        if method == "equal-tailed":
            return centre - error * quantile(ratios, tails[::-1])
        if method == "bca":
            bias = ndtri((np.sum(draws < centre) + 0.5) / (len(draws) + 1))
            z = bias + ndtri(tails)
            tails = ndtr(bias + z / (1 - self.acceleration[j] * z))
        return quantile(draws, tails)

    def summary(self, level: float = 0.95, method: str = "studentized") -> Table:
        """Tabulate the estimates with bootstrap standard errors and intervals.

        Parameters
        ----------
        level, method
            As in ``conf_int``.

        Returns
        -------
        Table
        """
        columns = {"estimate": self.params, "analytic_error": self.fitted_std_errors}
        columns["std_error"] = self.std_errors
        notes = [
            f"{len(self.draws)} resamples succeeded and {self.n_failed} failed.",
            *self._remarks,
        ]
        if (len(self.draws) + 1) * (1 - check_level(level)) >= 1 - 1e-9:
            columns["lower"], columns["upper"] = self.conf_int(level, method).T
            notes.insert(0, f"{100 * level:g}% {method} intervals.")
        if not np.isnan(self.j_pvalue):
            notes.append(
                f"J = {number(self.j_statistic)}, bootstrap {p_clause(self.j_pvalue)}"
            )
        blocks = (
            ""
            if self.block_length is None
            else f", block length {self.block_length:.3g}"
        )
        return Table(
            self.param_names, columns, f"Bootstrap: {self.method}{blocks}", notes
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
