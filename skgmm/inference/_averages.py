"""Each row's term in a margin, its mean by group, and that mean's derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skgmm._data.frames import dense
from skgmm._utils.linalg import EPS, Array, finite, positive
from skgmm.base._predictions import Curve, LinearPrediction

# From a link and some indices to the rows' terms, and their derivative in each index.
Rule = Callable[..., tuple[Array, list[Array]]]


def mean(link: Curve, index: Array) -> tuple[Array, list[Array]]:
    return link.mean(index), [link.slope(index)]


def difference(link: Curve, base: Array, new: Array) -> tuple[Array, list[Array]]:
    return link.mean(new) - link.mean(base), [-link.slope(base), link.slope(new)]


def log_difference(link: Curve, base: Array, new: Array) -> tuple[Array, list[Array]]:
    before, after = link.mean(base), link.mean(new)
    return np.log(after / before), [-link.slope(base) / before, link.slope(new) / after]


def slope(link: Curve, index: Array, change: Array) -> tuple[Array, list[Array]]:
    first = link.slope(index)
    return first * change, [link.bend(index) * change, first]


def elasticity(
    x: Array, link: Curve, index: Array, change: Array
) -> tuple[Array, list[Array]]:
    level = link.mean(index)
    rate, bend = link.slope(index) / level, link.bend(index) / level
    return rate * change * x, [(bend - rate**2) * change * x, rate * x]


class Groups(NamedTuple):
    """Each row's group and weight. A row that is left out has the weight zero."""

    labels: list[dict[str, Any]]
    codes: Array
    weights: Array

    def shares(self, rows: Array) -> Array:
        """Return the weights of some rows, as shares of their group's."""
        weights = self.weights * rows
        return weights / positive(np.bincount(self.codes, weights))[self.codes]

    def matrix(self, values: Array) -> Any:
        """Return a sparse matrix with each row's value in its group's row."""
        rows = np.flatnonzero(values)
        shape = len(self.labels), len(values)
        return sparse.csr_array((values[rows], (self.codes[rows], rows)), shape=shape)

    def means(self, values: Array) -> Array:
        """Return for each row the mean of its group."""
        shares = self.shares(np.isfinite(values))
        return np.bincount(self.codes, shares * finite(values))[self.codes]


class Averages(NamedTuple):
    """Margins, with their gradients in the parameters and in the absorbed effects.

    `sizes` are the terms that a gradient is a sum of. `terms` has each row's own part
    in the sampling error, and `lost` counts the rows that have none.
    """

    values: Array
    outcomes: Array
    gradient: Array
    sizes: Array
    effects: Any
    terms: Any
    lost: Array

    @classmethod
    def stacked(cls, parts: Sequence["Averages"]) -> "Averages":
        def stack(blocks: Sequence[Any]) -> Any:
            if sparse.issparse(blocks[0]):
                return sparse.vstack(blocks, format="csr")
            return None if blocks[0] is None else np.concatenate(blocks)

        return cls(*map(stack, zip(*parts, strict=True)))


def averaged(
    fit: Any,
    rule: Rule,
    parts: Sequence[Any],
    outcome: int,
    groups: Groups,
    at_means: bool,
    unconditional: bool,
) -> Averages:
    """Average a rule of the predictions in `parts`, for one outcome.

    `at_means` averages a linear index first, which gives each dummy its share.
    """
    first, indices = parts[0], [part.index[:, outcome] for part in parts]
    linear, known = isinstance(first, LinearPrediction), np.isfinite(indices).all(0)
    if at_means and linear:
        indices = [groups.means(np.where(known, index, np.nan)) for index in indices]
    with np.errstate(all="ignore"):
        terms, slopes = rule(first.link, *indices)
    shares = groups.shares(known & np.isfinite(terms))
    kept, A = shares > 0, groups.matrix(shares)
    values = A @ finite(terms)

    def at(params: Array) -> Array:
        with np.errstate(all="ignore"):
            found = rule(first.link, *(p.at(params)[:, outcome] for p in parts))[0]
        return A @ np.where(kept, found, 0)

    effects = None
    if linear:
        pairs = [
            (groups.matrix(shares * finite(s)), part)
            for s, part in zip(slopes, parts, strict=True)
        ]
        gradient = first.in_params(sum(dense(B @ p.design) for B, p in pairs), outcome)
        sizes = sum(dense(abs(B) @ abs(p.design)) for B, p in pairs)
        sizes = first.in_params(sizes, outcome)
        gradient[np.abs(gradient) < 100 * EPS * sizes] = 0
        if first.dummies is not None:
            effects = sum(B @ p.dummies for B, p in pairs)
    else:
        gradient = fit._parameter_results().slopes(at)
        sizes = np.abs(gradient)
    own = None
    if unconditional:
        own = groups.matrix(shares * finite(terms - values[groups.codes]))
    # The mean of the other rows would be that of another population.
    lost = np.bincount(groups.codes, (groups.weights > 0) & ~kept)
    values[(np.diff(A.indptr) == 0) | (lost > 0)] = np.nan
    outcomes = np.full(len(values), outcome)
    return Averages(values, outcomes, gradient, sizes, effects, own, lost)
