"""An effect's constant and slopes, made orthogonal within each of its levels."""

from typing import NamedTuple

import numpy as np

from skgmm._utils.linalg import EPS, Array, positive


class Regressors(NamedTuple):
    """The variables on which each level has a slope, and whether it has a constant."""

    slopes: tuple[Array, ...] = ()
    constant: bool = True

    @property
    def width(self) -> int:
        return self.constant + len(self.slopes)

    def take(self, index: Array) -> "Regressors":
        return Regressors(tuple(x[index] for x in self.slopes), self.constant)

    def matrix(self, length: int) -> Array:
        return np.column_stack([np.ones(length)] * self.constant + [*self.slopes])


class Term(NamedTuple):
    """A column for each level: its dummy times `values`, which None leaves as it is.

    `size` is each column's weighted sum of squares, or one where it is `empty`.
    """

    codes: Array
    values: Array | None
    weighted: Array | None
    size: Array
    empty: Array

    def sums(self, x: Array) -> Array:
        return np.bincount(
            self.codes, x if self.weighted is None else x * self.weighted
        )

    def totals(self, x: Array) -> Array:
        """Return the sums of an x that carries its weights already."""
        return np.bincount(self.codes, x if self.values is None else x * self.values)

    def coefficients(self, x: Array) -> Array:
        return self.sums(x) / self.size

    def times(self, coefficients: Array) -> Array:
        fitted = coefficients.take(self.codes, axis=0)
        if self.values is not None:
            fitted *= self.values
        return fitted

    def unit(self) -> Array:
        """Return each row's entry in its column, scaled to length one."""
        return self.times(self.size**-0.5)


class LevelBasis(NamedTuple):
    """In level l, term j is the regressors times `change[l, :, j]`."""

    terms: list[Term]
    change: Array

    @classmethod
    def of(cls, codes: Array, given: Regressors, weights: Array | None) -> "LevelBasis":
        """Apply Gram and Schmidt's method twice, so that a far origin costs no digits.

        A slope variable that adds only rounding error to a level is empty there.
        """
        counts = np.bincount(codes, weights)
        terms, errors = [], []
        if given.constant:
            terms.append(Term(codes, None, weights, positive(counts), counts == 0))
            errors.append(np.zeros(len(counts)))
        change = np.tile(np.eye(given.width), (len(counts), 1, 1))

        def squares(x: Array) -> Array:
            return np.bincount(codes, x * x if weights is None else x * x * weights)

        for j, slope in enumerate(given.slopes, given.constant):
            x = np.array(slope, dtype=float)
            error = 32 * EPS * np.sqrt(squares(x))
            for i in [*range(j)] * 2:
                found = terms[i].coefficients(x)
                x -= terms[i].times(found)
                change[:, :, j] -= found[:, None] * change[:, :, i]
                error += np.abs(found) * errors[i]
            size = squares(x)
            if (empty := size <= error**2).any():
                x[empty[codes]], size[empty] = 0, 1
            terms.append(
                Term(codes, x, x if weights is None else x * weights, size, empty)
            )
            errors.append(error)
        return cls(terms, change)

    @property
    def n_levels(self) -> int:
        return len(self.change)

    @property
    def n_columns(self) -> int:
        return self.n_levels * len(self.terms)

    @property
    def rank(self) -> int:
        return sum(int(np.count_nonzero(~term.empty)) for term in self.terms)

    def relations(self) -> Array:
        """Return `change` for the empty terms alone: what is zero in a whole level."""
        return self.change * np.column_stack([t.empty for t in self.terms])[:, None]
