"""A display of a search over moments."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, listing
from skgmm.plot._display import Display, name_rows


@dataclass(eq=False)
class MomentSearchDisplay(Display):
    """The best sets of moments, with two standard errors of their gap to the first.

    Parameters
    ----------
    names : list of str
        The sets, best first.
    values, margins : ndarray of shape (n_sets,)
        Their mean squared errors or held-out scores, and the bars' half widths.
    criterion : {"risk", "held-out"}
        Which of those the values are.
    """

    names: list[str]
    values: Array
    margins: Array
    criterion: str

    @classmethod
    def from_search(cls, search: Any, *, n_best: int = 12, ax: Any = None) -> Self:
        """Plot a fitted :class:`~skgmm.model_selection.MomentSearchCV`.

        Parameters
        ----------
        search : MomentSearchCV
            The search.
        n_best : int, default=12
            How many sets to show.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        MomentSearchDisplay
        """
        check_is_fitted(search)
        results = search.cv_results_
        scores, risk = results["mean_test_score"], "split0_test_score" not in results
        order = np.argsort(results["rank_test_score"], kind="stable")
        order = order[np.isfinite(scores[order])][: check_count("n_best", n_best)]
        return cls(
            [listing(results["moment_names"][i], 6).replace("'", "") for i in order],
            -scores[order] if risk else scores[order],
            2 * results["gap_std_error"][order],
            "risk" if risk else "held-out",
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        rows, risk = np.arange(len(self.names)), self.criterion == "risk"
        ax.errorbar(self.values, rows, xerr=self.margins, fmt="o", capsize=3)
        ax.axvline(self.values[0], color="black", linewidth=1, zorder=0)
        name_rows(ax, self.names)
        if risk and self.values[-1] > 10 * self.values[0] > 0:
            ax.set_xscale("log")
        ax.set_xlabel("Mean squared error" if risk else "Held-out score")
