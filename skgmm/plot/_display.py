"""What all displays share."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from skgmm._utils.validation import optional_import

# Thousands of labels would make a figure that is too large to render.
LARGEST_INCHES = 60


def pyplot() -> Any:
    return optional_import("matplotlib.pyplot", "skgmm.plot", "plot")


def plain(name: str) -> str:
    """Keep a user's name from being read as mathematics, or hidden from a legend."""
    text = name.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def name_rows(ax: Any, names: Iterable[str]) -> None:
    """Label one row per name, from the top down."""
    labels = [plain(name) for name in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _inches(ax: Any, labels: Iterable[Any]) -> Any:
    """Return the largest width and height of some labels."""
    sizes = [label.get_window_extent().size for label in labels]
    return np.max([(0, 0), *sizes], axis=0) / ax.figure.dpi


def name_columns(ax: Any, names: Iterable[str]) -> None:
    """Label one column per name, and turn the labels if they are crowded."""
    labels = [plain(name) for name in names]
    ax.set_xticks(range(len(labels)), labels)
    # The rows' labels may yet take their room from the columns.
    room = ax.bbox.width / ax.figure.dpi - _inches(ax, ax.get_yticklabels())[0]
    if 1.1 * len(labels) * _inches(ax, ax.get_xticklabels())[0] > room:
        ax.tick_params(axis="x", labelrotation=90)


def _grow(ax: Any, n_rows: float, n_columns: int) -> None:
    """Enlarge a figure until its named rows and columns have room."""
    row, column = _inches(ax, ax.get_yticklabels()), _inches(ax, ax.get_xticklabels())
    width = row[0] + max(n_columns * (column[0] + 0.08), 2.5) + 1.5
    height = column[1] + n_rows * (row[1] + 0.06) + 0.9
    size = np.minimum((width, height), LARGEST_INCHES)
    ax.figure.set_size_inches(np.maximum(ax.figure.get_size_inches(), size))


class Display:
    def _grid(self) -> tuple[float, int]:
        """Return the numbers of named rows and columns that need room."""
        return 0, 0

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def plot(self, ax: Any = None) -> Self:
        """Draw the stored values, and set ``ax_`` and ``figure_``.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure, large enough for the labels.

        Returns
        -------
        self
        """
        if own := ax is None:
            ax = pyplot().subplots(layout="constrained")[1]
        self._draw(ax)
        if own and any(grid := self._grid()):
            _grow(ax, *grid)
        self.ax_, self.figure_ = ax, ax.figure
        return self
