"""Displays of a factor model's pricing errors, and of a test for a break."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._factor.factor_model import LinearFactorModel
from skgmm._meta.wrappers import split
from skgmm._results.hypothesis import critical_value
from skgmm._utils.linalg import Array
from skgmm.inference import StabilityTest
from skgmm.plot._display import Display, plain

# Beyond so many, only the assets that are priced worst are named.
MOST_NAMES = 10


@dataclass(eq=False)
class PricingErrorDisplay(Display):
    """Assets' mean returns against those that a factor model predicts.

    Parameters
    ----------
    names : list of str
        The assets.
    predicted, realized : ndarray of shape (n_assets,)
        Their mean returns. The difference is the alpha.
    margins : ndarray of shape (n_assets,)
        Half the width of each alpha's interval.
    """

    names: list[str]
    predicted: Array
    realized: Array
    margins: Array

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Plot a fitted :class:`~skgmm.LinearFactorModel`.

        Parameters
        ----------
        estimator : LinearFactorModel or pipeline
            The fit.
        level : float, default=0.95
            Level of the bars.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        PricingErrorDisplay
        """
        fit: Any = split(estimator)[1]
        if not isinstance(fit, LinearFactorModel):
            raise TypeError(
                f"`estimator` must be a LinearFactorModel; got {type(fit).__name__}."
            )
        check_is_fitted(fit)
        margins = critical_value(level, None) * fit.alphas_std_errors_
        predicted = fit.mean_returns_ - fit.alphas_
        return cls(fit.asset_names_, predicted, fit.mean_returns_, margins).plot(ax)

    def _draw(self, ax: Any) -> None:
        x, y = self.predicted, self.realized
        ax.errorbar(x, y, yerr=self.margins, fmt="o", elinewidth=0.8)
        ax.axline((x.mean(), x.mean()), slope=1, color="0.5", linewidth=1, zorder=0)
        for i in np.argsort(-np.abs(y - x))[:MOST_NAMES]:
            ax.annotate(
                plain(self.names[i]),
                (x[i], y[i]),
                (4, 2),
                textcoords="offset points",
                size="small",
            )
        ax.set(xlabel="Predicted mean return", ylabel="Realised mean return")


@dataclass(eq=False)
class StabilityDisplay(Display):
    """The statistic for a break at each date, with the 5% critical value.

    Parameters
    ----------
    dates : list
        The first period after each break.
    statistics : ndarray of shape (n_dates,)
        The statistic there.
    critical_value : float
        That of the largest statistic.
    """

    dates: list[Any]
    statistics: Array
    critical_value: float

    @classmethod
    def from_result(cls, result: StabilityTest, *, ax: Any = None) -> Self:
        """Plot the result of :func:`~skgmm.inference.stability_test`.

        Parameters
        ----------
        result : StabilityTest
            The test.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        StabilityDisplay
        """
        return cls(result.dates, result.statistics, result.critical_value).plot(ax)

    def _draw(self, ax: Any) -> None:
        dates, best = self.dates, int(np.nanargmax(self.statistics))
        if not (isinstance(dates[0], int | float) or hasattr(dates[0], "year")):
            dates = [plain(str(date)) for date in dates]
        ax.plot(dates, self.statistics, marker="o", markevery=[best])
        ax.axhline(
            self.critical_value, color="0.3", linestyle="--", label="5% critical value"
        )
        if isinstance(dates[0], str):
            ax.set_xticks(dates[:: len(dates) // 6 + 1])
        ax.set(
            xlabel="First period after the break", ylabel="Statistic", ylim=(0, None)
        )
        ax.legend()
