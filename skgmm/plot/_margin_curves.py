"""Margins with their intervals, side by side or along a grid."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from skgmm._data.labels import label_text
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_level
from skgmm.inference._margins import Label, labelled_margins
from skgmm.plot._display import Display, name_columns, name_rows, plain


def _axis(labels: list[Label]) -> str | None:
    """Return the first column to which `at` gives several values."""
    points = [label.at for label in labels if isinstance(label.at, dict)]
    names = points[0] if points else ()
    return next((n for n in names if len({point[n] for point in points}) > 1), None)


@dataclass(eq=False)
class MarginsDisplay(Display):
    """Margins with their intervals: one row for each, or curves along a grid.

    Parameters
    ----------
    names : list of str
        What each row or curve shows.
    values : ndarray of shape (n_names, n_points, 3)
        Estimate, lower and upper limit. Without a grid there is one point.
    level : float
        The intervals' level.
    kind : str, default="slope"
        As in :func:`~skgmm.inference.margins`.
    grid : list, default=None
        The values along the curves.
    axis : str, default=""
        The column that takes those values.
    """

    names: list[str]
    values: Array
    level: float
    kind: str = "slope"
    grid: list[Any] | None = None
    axis: str = ""

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        variables: Any = None,
        *,
        kind: str = "slope",
        at: Any = None,
        by: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        unconditional: bool = False,
        level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Compute and plot margins.

        Parameters
        ----------
        estimator, X, variables, kind, at, by, y, sample_weight, unconditional
            As in :func:`~skgmm.inference.margins`. The first column with several
            values in `at` runs along the horizontal axis. Each variable, group and
            further value then has its own curve.
        level : float, default=0.95
            The intervals' level.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        MarginsDisplay
        """
        given = variables, kind, at, by, y, sample_weight, unconditional
        level = check_level(level)
        found, labels = labelled_margins(estimator, X, *given)
        rows = np.column_stack([found.estimate, found.conf_int(level)])
        if (axis := _axis(labels)) is None:
            return cls(found.index, rows[:, None], level, kind).plot(ax)
        curves: dict[str, dict[Any, Array]] = {}
        for label, row in zip(labels, rows, strict=True):
            assert isinstance(label.at, dict)
            others = {name: v for name, v in label.at.items() if name != axis}
            curves.setdefault(str(label._replace(at=others)), {})[label.at[axis]] = row
        values = np.array([[*curve.values()] for curve in curves.values()])
        grid = [*next(iter(curves.values()))]
        return cls([*curves], values, level, kind, grid, axis).plot(ax)

    def _grid(self) -> tuple[float, int]:
        return len(self.names) * (self.grid is None), 0

    def _draw_curves(self, ax: Any, grid: list[Any]) -> None:
        numbers = len(grid) > 2 and all(isinstance(value, Real) for value in grid)
        x = np.array(grid, float) if numbers else np.arange(len(grid))
        order, count = np.argsort(x), len(self.names)
        for i, (name, curve) in enumerate(zip(self.names, self.values, strict=True)):
            estimate, lower, upper = curve[order].T
            if numbers:
                (line,) = ax.plot(x[order], estimate, ".-", label=plain(name))
                color = line.get_color()
                ax.fill_between(x[order], lower, upper, color=color, alpha=0.2, lw=0)
            else:
                beside = x + 0.5 * (i - (count - 1) / 2) / count
                errors = np.array([estimate - lower, upper - estimate])
                ax.errorbar(beside, estimate, errors, fmt="o", label=plain(name))
        if not numbers:
            name_columns(ax, map(label_text, grid))
        ax.set_xlabel(plain(self.axis))
        ax.legend()

    def _draw(self, ax: Any) -> None:
        title = f"{self.kind.capitalize()}, with {100 * self.level:g}% intervals"
        if self.grid is None:
            estimate, lower, upper = self.values[:, 0].T
            errors = np.array([estimate - lower, upper - estimate])
            ax.errorbar(estimate, np.arange(len(estimate)), xerr=errors, fmt="o")
            name_rows(ax, self.names)
            ax.set_xlabel(title)
        else:
            self._draw_curves(ax, self.grid)
            ax.set_ylabel(title)
        if self.kind != "mean":
            zero = ax.axvline if self.grid is None else ax.axhline
            zero(0, color="0.6", linewidth=0.8, zorder=0)
