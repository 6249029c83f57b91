"""Displays of bootstrap and Monte Carlo results."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats

from skgmm._utils.validation import locate
from skgmm.plot._display import Display, name_rows, plain
from skgmm.resampling import BootstrapResult, MonteCarloResult


@dataclass(eq=False)
class BootstrapDisplay(Display):
    """One parameter's bootstrap draws, beside its normal approximation.

    Parameters
    ----------
    result : BootstrapResult
        The bootstrap.
    param : name or index
        The parameter.
    level : float
        The interval's level.
    method : str
        The kind of interval, as in ``BootstrapResult.conf_int``.
    """

    result: BootstrapResult
    param: Any = -1
    level: float = 0.95
    method: str = "studentized"

    @classmethod
    def from_result(
        cls,
        result: BootstrapResult,
        *,
        param: Any = -1,
        level: float = 0.95,
        method: str = "studentized",
        ax: Any = None,
    ) -> Self:
        """Plot what :func:`~skgmm.resampling.bootstrap` returned.

        Parameters
        ----------
        result, param, level, method
            As in the class. By default the last parameter is shown.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        BootstrapDisplay
        """
        return cls(result, param, level, method).plot(ax)

    def _draw(self, ax: Any) -> None:
        result = self.result
        j = locate("param", [self.param], result.param_names, "parameter")[0]
        centre, error = result.params[j], result.fitted_std_errors[j]
        ax.hist(
            result.draws[:, j], bins="sqrt", density=True, color="0.75", label="draws"
        )
        if error > 0:
            grid = centre + error * np.linspace(-4, 4, 200)
            ax.plot(grid, stats.norm.pdf(grid, centre, error), label="normal")
        ax.axvline(centre, color="black", linewidth=1, label="estimate")
        label = f"{100 * self.level:g}% {self.method}"
        for i, end in enumerate(result.conf_int(self.level, self.method)[j]):
            ax.axvline(end, color="C1", linestyle="--", label=None if i else label)
        ax.set(
            xlabel=plain(result.param_names[j]),
            ylabel="Density",
            ylim=(0, 1.3 * ax.get_ylim()[1]),
        )
        ax.legend(loc="upper center", ncols=2, fontsize="small", framealpha=1)


@dataclass(eq=False)
class CoverageDisplay(Display):
    """Coverage, with two Monte Carlo standard errors, against the nominal level.

    Parameters
    ----------
    result : MonteCarloResult
        The study.
    """

    result: MonteCarloResult

    @classmethod
    def from_result(cls, result: MonteCarloResult, *, ax: Any = None) -> Self:
        """Plot what :func:`~skgmm.resampling.monte_carlo` returned.

        Parameters
        ----------
        result : MonteCarloResult
            The study.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        CoverageDisplay
        """
        return cls(result).plot(ax)

    def _grid(self) -> tuple[float, int]:
        return len(self.result.index), 0

    def _draw(self, ax: Any) -> None:
        result = self.result
        kinds = {"": "analytic", "bootstrap_": "bootstrap"}
        kinds = {
            prefix: label
            for prefix, label in kinds.items()
            if f"{prefix}coverage_error" in result.columns
        }
        for i, (prefix, label) in enumerate(kinds.items()):
            rows = np.arange(len(result)) + 0.25 * (i - (len(kinds) - 1) / 2)
            covered = result[f"{prefix}coverage"]
            error = result[f"{prefix}coverage_error"]
            ax.errorbar(
                100 * covered,
                rows,
                xerr=200 * error,
                fmt="os"[i],
                capsize=3,
                label=label,
            )
        ax.axvline(100 * result.level, color="black", linewidth=1, label="nominal")
        name_rows(ax, result.index)
        ax.set_xlabel("Coverage (%), with two Monte Carlo standard errors")
        ax.legend()
