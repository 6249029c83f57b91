"""A bandwidth that is too long for the sample."""

from collections.abc import Iterator

from skgmm._diagnostics.checked_fit import Fit
from skgmm.exceptions import CovarianceWarning, GMMWarning

# Beyond this share of the periods, a 95% interval from the normal covers under 90%.
# So few lags are harmless in any sample that has a use for a kernel.
LONG_SHARE, FEW_LAGS = 1 / 5, 4


def longest_bandwidth(periods: int) -> int:
    return max(int(LONG_SHARE * periods), FEW_LAGS)


def long_bandwidth(fit: Fit) -> Iterator[GMMWarning]:
    settings, periods = fit.problem.settings, fit.problem.model.rows.n_periods
    bandwidth = fit.long_run.tuning.get("bandwidth_") or 0
    longest = longest_bandwidth(periods)
    by_rule = isinstance(getattr(settings.covariance.estimator, "bandwidth", 0), str)
    if bandwidth <= longest or by_rule:
        return
    if not settings.variance_options.finite_sample:
        yield CovarianceWarning(
            f"`bandwidth` is {bandwidth:g}, too long for {periods} periods: standard "
            f"errors are then noisy, and mostly too small. Use at most {longest}, or "
            'inference="finite-sample". In a search, end the grid there, or take '
            "longer training folds: KFold's, not TimeSeriesSplit's."
        )
