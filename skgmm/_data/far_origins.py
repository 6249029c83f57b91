"""Slopes without constants, rewritten so that a far origin costs no digits.

A dummy times a timestamp is nearly the dummy. Where another effect, the host, holds the
constant of a group of levels, the variable can be centred in that group without
changing what is absorbed.
"""

from typing import NamedTuple

import numpy as np

from skgmm._data.absorption import components
from skgmm._data.level_basis import Regressors
from skgmm._utils.linalg import Array

# A mean of this many standard deviations takes half the digits of a cross-product.
FAR = 3e3


class Hosted(NamedTuple):
    """The effects to absorb. Each of `moves` is (effect, host, centred effect).

    The last is the effect itself with constants, or a further one for its groups.
    """

    codes: list[Array]
    regressors: list[Regressors]
    moves: list[tuple[int, int, int]]

    def restored(self, values: list[Array]) -> list[Array]:
        """Return the coefficients of the user's own effects."""
        values, count = list(values), len(values)
        for own, host, centred in self.moves:
            values[host][:, 0] += values[centred][self._groups(host, centred), 0]
            slopes = values[centred][self._groups(own, centred), 1:]
            values[own] = slopes if centred == own else values[own] + slopes
            count -= centred != own
        return values[:count]

    def _groups(self, fine: int, coarse: int) -> Array:
        groups = np.empty(int(self.codes[fine].max()) + 1, dtype=np.intp)
        groups[self.codes[fine]] = self.codes[coarse]
        return groups


def _is_far(x: Array, groups: Array) -> bool:
    sizes = np.bincount(groups)
    means = np.bincount(groups, x) / sizes
    spread = np.sqrt(np.bincount(groups, np.square(x - means[groups])) / sizes)
    return bool(((spread > 0) & (np.abs(means) > FAR * spread)).any())


def hosted(codes: list[Array], regressors: list[Regressors]) -> Hosted:
    """Return effects with the same span as these."""
    found = Hosted([*codes], [*regressors], [])
    hosts = [b for b, given in enumerate(regressors) if given.constant]
    for a, given in enumerate(regressors):
        if given.constant or not hosts:
            continue
        linked = {b: components(codes[a], codes[b]) for b in hosts}
        host = max(hosts, key=lambda b: linked[b][0])
        count, groups = linked[host][0], linked[host][1][codes[a]].astype(np.intp)
        if count > codes[a].max():
            found.regressors[a] = Regressors(given.slopes)
            found.moves.append((a, host, a))
        elif any(_is_far(x, groups) for x in given.slopes):
            found.moves.append((a, host, len(found.codes)))
            found.codes.append(groups)
            found.regressors.append(Regressors(given.slopes))
    return found
