"""Displays of searches."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, listing
from skgmm.model_selection._cv_results import fold_scores, standard_error
from skgmm.plot._display import Display, name_rows

# A gap in log density beyond this would hide the others on a linear scale.
WIDE_GAP = 20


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

    def _grid(self) -> tuple[float, int]:
        return len(self.names), 0

    def _draw(self, ax: Any) -> None:
        rows, risk = np.arange(len(self.names)), self.criterion == "risk"
        ax.errorbar(self.values, rows, xerr=self.margins, fmt="o", capsize=3)
        ax.axvline(self.values[0], color="black", linewidth=1, zorder=0)
        name_rows(ax, self.names)
        if risk and self.values[-1] > 10 * self.values[0] > 0:
            ax.set_xscale("log")
        ax.set_xlabel("Mean squared error" if risk else "Held-out score")


def _short(value: Any) -> str:
    if isinstance(value, list | tuple | range):
        return listing(value, 5).replace("'", "")
    return str(getattr(value, "__name__", value))


@dataclass(eq=False)
class SearchDisplay(Display):
    """Each candidate's score in each fold, less that of the best candidate.

    A fold's level is the same for all candidates, so the gaps show the spread that
    matters. A bar is two standard errors of the mean gap, to each side.

    Parameters
    ----------
    names : list of str
        The candidates.
    gaps : ndarray of shape (n_candidates, n_folds)
        Their scores less the best candidate's. NaN where a fit failed.
    """

    names: list[str]
    gaps: Array

    @classmethod
    def from_search(cls, search: Any, *, scorer: str = "score", ax: Any = None) -> Self:
        """Plot a cross-validated search.

        Parameters
        ----------
        search : GridSearchCV, RandomizedSearchCV or MomentSearchCV
            A fitted search with folds.
        scorer : str, default="score"
            Which entry to show, if the search has a dict of scorers.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        SearchDisplay
        """
        check_is_fitted(search, "cv_results_")
        scores = fold_scores(search.cv_results_, scorer).T
        best = np.nan_to_num(scores.mean(axis=1), nan=-np.inf).argmax()
        names = [
            "; ".join(f"{k.split('__')[-1]}: {_short(v)}" for k, v in own.items())
            for own in search.cv_results_["params"]
        ]
        return cls(names, scores - scores[best]).plot(ax)

    def _grid(self) -> tuple[float, int]:
        return len(self.names), 0

    def _draw(self, ax: Any) -> None:
        rows, folds = np.arange(len(self.gaps)), self.gaps.shape[1]
        margins = 2 * standard_error(self.gaps)
        ax.plot(self.gaps.ravel(), rows.repeat(folds), ".", color="0.6")
        ax.errorbar(self.gaps.mean(axis=1), rows, xerr=margins, fmt="o", capsize=3)
        ax.axvline(0, color="black", linewidth=1, zorder=0)
        failed = [bool(np.isnan(gaps).any()) for gaps in self.gaps]
        name_rows(
            ax, (n + " (failed)" * f for n, f in zip(self.names, failed, strict=True))
        )
        if np.nanmin(self.gaps) < -WIDE_GAP:
            ax.set_xscale("symlog")
        ax.set_xlabel("Score less the best, by fold")
