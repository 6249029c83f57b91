"""What all displays share."""

from collections.abc import Iterable
from typing import Any, Self

from skgmm._utils.validation import optional_import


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


class Display:
    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def plot(self, ax: Any = None) -> Self:
        """Draw the stored values, and set ``ax_`` and ``figure_``.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        self
        """
        if ax is None:
            ax = pyplot().subplots(layout="constrained")[1]
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self
