"""The working basis of the moments."""

from collections.abc import Sequence

import numpy as np

from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_square_memory
from skgmm._utils.record import record


@record
class Basis:
    """How the engine's working moments relate to the user's raw ones.

    Working moments are well conditioned and free of duplicated instruments:
    raw = to_raw @ work, and work = to_work @ raw. `positions` places the raw
    moments among all `n_all`, and `kept` places the working ones among the raw.
    `to_demeaned` gives the moments of demeaned instruments, for bandwidth rules.
    """

    names: list[str]
    positions: Array
    n_all: int
    kept: Array
    to_raw: Array
    to_work: Array
    to_demeaned: Array | None = None

    @classmethod
    def plain(cls, all_names: Sequence[str], positions: Array | None = None) -> "Basis":
        """Work with the raw moments themselves."""
        if positions is None:
            require_square_memory(len(all_names))
            positions = np.arange(len(all_names))
        names, same = [all_names[i] for i in positions.tolist()], np.eye(len(positions))
        return cls(names, positions, len(all_names), np.arange(len(names)), same, same)
