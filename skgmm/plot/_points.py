"""The course of a fit's search."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._meta.wrappers import split
from skgmm._results.points_tried import CRITERION
from skgmm._utils.linalg import Array
from skgmm._utils.validation import locate
from skgmm.plot._display import Display, plain


@dataclass(eq=False)
class EvaluationsDisplay(Display):
    """The criterion at each point that a fit tried, in order or against a parameter.

    Ticks along the top mark the points that have no criterion.

    Parameters
    ----------
    criterion : ndarray of shape (n_evaluations,)
        g'Wg under the last weight; NaN where the model is undefined.
    param : str, default=None
        The parameter along the x axis. None shows the order, and the best so far.
    values : ndarray of shape (n_evaluations,), default=None
        That parameter's values.
    """

    criterion: Array
    param: str | None = None
    values: Array | None = None

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, param: Any = None, ax: Any = None
    ) -> Self:
        """Plot a fit's ``evaluations_``. This solves no model.

        Parameters
        ----------
        estimator : estimator or pipeline
            A fitted estimator that has ``evaluations_``.
        param : name or index, default=None
            A parameter to plot the criterion against.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        EvaluationsDisplay
        """
        check_is_fitted(final := split(estimator)[1])
        if (table := getattr(final, "evaluations_", None)) is None:
            raise ValueError(
                f"This {type(final).__name__} has no `evaluations_`. Pass an "
                "SMMEstimator or a MinimumDistance, and fit it again if an earlier "
                "release stored it."
            )
        if param is None:
            return cls(table[CRITERION]).plot(ax)
        j = locate("param", [param], final.param_names_, "parameter")[0]
        return cls(table[CRITERION], final.param_names_[j], table[j]).plot(ax)

    def _draw(self, ax: Any) -> None:
        criterion, order = self.criterion, np.arange(1, len(self.criterion) + 1)
        x = order if self.values is None else self.values
        ax.plot(x, criterion, ".", color="0.6", label="tried")
        if self.values is None:
            ax.step(x, np.fmin.accumulate(criterion), where="post", label="best so far")
        elif not np.isnan(criterion).all():
            best = np.nanargmin(criterion)
            ax.plot(x[best], criterion[best], "o", label="best")
        if (lacking := np.isnan(criterion)).any():
            top, edge = np.full(lacking.sum(), 0.98), ax.get_xaxis_transform()
            ax.plot(x[lacking], top, "|", c="C3", transform=edge, label="no criterion")
        if (criterion > 0).any():
            ax.set_yscale("log")
        label = "Evaluation" if self.param is None else plain(self.param)
        ax.set(xlabel=label, ylabel="g'Wg")
        ax.legend()
