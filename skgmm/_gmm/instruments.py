"""Instruments, which turn residuals into moments."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skgmm._data.design import Design
from skgmm._data.rows import Rows, block_slices
from skgmm._gmm.basis import Basis
from skgmm._utils.linalg import (
    Array,
    identity,
    independent_columns,
    invert_upper,
    left_inverse,
    triangular_factor,
    whiten,
)
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import IdentificationWarning


class Instruments:
    """Residuals U are n by m, and Sigma is their m by m covariance."""

    basis: Basis
    rows: Rows
    # The fitted OptimalInstruments behind them, if there is one.
    learnt: Any = None

    @property
    def only_constant(self) -> bool:
        return False

    def moments(self, U: Array, part: slice) -> Array:
        """Return the moments of some rows, whose residuals are U."""
        raise NotImplementedError

    def mean(self, U: Array) -> Array:
        """Return the mean moments, without forming their rows."""
        raise NotImplementedError

    def covariance(self, Sigma: Array) -> Array:
        """Return S for residuals whose covariance is the same in every row."""
        raise NotImplementedError

    def project(self, B: Array, part: slice | None = None) -> Array:
        """Return the n by m by k array P such that moments @ B = sum of U * P."""
        raise NotImplementedError

    def select(self, positions: Array) -> "Instruments":
        """Return the instruments of some of the moments."""
        raise NotImplementedError

    def whitener(self, variances: Array) -> Array:
        """Return the factor of the weight (Z'Z/n)^-1 / variance, block by block."""
        return whiten(self.covariance(np.diag(variances))).matrix

    def redundant(self, skip: Sequence[str] = ()) -> Diagnostics:
        """Name instruments that repeat others, apart from those in `skip`."""
        return Diagnostics()


class _Block:
    """One list of a design's columns, and its working basis.

    In an ill-conditioned design, `mix` makes the independent columns orthonormal.
    """

    def __init__(self, design: Design, columns: tuple[int, ...]) -> None:
        places, count = np.array(columns, np.intp), len(columns)
        R = design.factor.take(places, axis=1)
        self.kept, self.relations = list(range(count)), dict[int, list[int]]()
        self.mix: Array | None = None
        to_work = identity(count)
        from_work, self.factor = to_work.copy(), R
        if not design.well_conditioned:
            norms = design.rounding[places]
            self.kept, self.relations = independent_columns(R, design.tolerance, norms)
            self.mix = invert_upper(triangular_factor(R[:, self.kept])).T
            to_work = self.mix @ to_work[self.kept]
            coefficients = left_inverse(R[:, self.kept]) @ R
            coefficients[:, self.kept] = np.eye(len(self.kept))
            from_work = (triangular_factor(R[:, self.kept]) @ coefficients).T
            self.factor = R @ to_work.T
        chosen = [columns[i] for i in self.kept] if self.relations else [*columns]
        contiguous = chosen and chosen == list(range(chosen[0], chosen[-1] + 1))
        self.index = slice(chosen[0], chosen[-1] + 1) if contiguous else chosen
        self.to_raw, self.to_work = from_work, to_work
        self.to_demeaned = from_work[self.kept] if self.relations else from_work.copy()
        if count and columns[0] == 0:
            # The constant is the first working instrument, times a number.
            shift, unit = design.shift.take(places), from_work[0, 0]
            self.to_raw[:, 0] += shift * unit
            self.to_work[:, 0] -= to_work.dot(shift)
            means = design.factor[0, self.index][1:]
            self.to_demeaned[1:, 0] -= means * (unit / R[0, 0])

    def values(self, design_block: Array) -> Array:
        chosen = design_block[self.index]
        return chosen if self.mix is None else self.mix @ chosen


def _diagonal(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def _joined(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


class ColumnInstruments(Instruments):
    """A list of a design's columns for each residual. Column 0 is the constant."""

    def __init__(
        self,
        design: Design,
        lists: Sequence[Sequence[int]],
        names: list[str],
        positions: Array | None = None,
        n_all: int | None = None,
    ) -> None:
        if design.shifted and any(len(c) and c[0] != 0 for c in lists):
            found = design.row_major
            design = Design(design.columns, design.rows, False, None, lambda: found)
        self.design, self.rows = design, design.rows
        self.lists = [tuple(columns) for columns in lists]
        self._distinct = {c: _Block(design, c) for c in dict.fromkeys(self.lists)}
        self.blocks = blocks = [self._distinct[columns] for columns in self.lists]
        self.owner = np.arange(len(blocks)).repeat([len(b.kept) for b in blocks])
        self._starts = [0, *accumulate(map(len, self.lists))]
        self.factor = _joined([block.factor for block in blocks])
        kept = [
            s + i for s, b in zip(self._starts, blocks, strict=False) for i in b.kept
        ]
        self.basis = Basis(
            names,
            np.arange(len(names)) if positions is None else positions,
            n_all or len(names),
            np.array(kept, dtype=np.intp),
            _diagonal([block.to_raw for block in blocks]),
            _diagonal([block.to_work for block in blocks]),
            _diagonal([block.to_demeaned for block in blocks]),
        )

    @property
    def only_constant(self) -> bool:
        return self.design.width == 1

    def _values(self, design_block: Array) -> list[Array]:
        values = {c: block.values(design_block) for c, block in self._distinct.items()}
        return [values[columns] for columns in self.lists]

    @cached_property
    def _whole(self) -> list[Array]:
        return self._values(self.design.whole())

    def values(self) -> list[Array]:
        """Return each residual's working instruments, a row for each."""
        return self._whole

    def reading(self, design: Design) -> "ColumnInstruments":
        """Return the same combinations of another design's columns."""
        twin = copy(self)
        twin.design = design
        vars(twin).pop("_whole", None)
        return twin

    def _at(self, part: slice) -> list[Array]:
        if self.design.sparse:
            return self._values(self.design.block(part))
        return [Z[:, part] for Z in self._whole]

    def _multiply(
        self, values: list[Array], U: Array, part: slice, spare: bool = False
    ) -> Array:
        """With `spare`, the instruments' values may be overwritten."""
        if self.rows.scale is not None:
            U = U * self.rows.scale[part, None]
        if len(values) == 1:
            out = values[0] if spare else None
            return np.multiply(values[0], U[:, 0], out=out, order="C").T
        G, start = np.empty((len(self.owner), len(U)), np.result_type(U, float)), 0
        for Z, u in zip(values, U.T, strict=True):
            np.multiply(Z, u, out=G[start : start + len(Z)])
            start += len(Z)
        return G.T

    def moments(self, U: Array, part: slice) -> Array:
        return self._multiply(
            self._at(slice(*part.indices(self.rows.length)[:2])), U, part
        )

    def linear_moments(self, coefficients: Array, part: slice) -> Array:
        """Return moments whose residuals combine the design's own columns."""
        block = self.design.block(part)
        U = coefficients.T.dot(block).T
        return self._multiply(self._values(block), U, part, spare=not self.design.held)

    def direct_squares(self, coefficients: Array) -> Callable[[], Array] | None:
        """Return what gives G'G for those moments, if it can be had without G."""
        design, block = self.design, self.blocks[0]
        if design.row_major is None or len(self.blocks) > 1 or block.mix is not None:
            return None
        return lambda: design.squares(coefficients[:, 0])[block.index][:, block.index]

    def mean(self, U: Array) -> Array:
        if self.rows.weights is not None:
            U = U * self.rows.weights[:, None]
        sums = [
            np.concatenate(
                [Z @ u for Z, u in zip(self._at(part), U[part].T, strict=True)]
            )
            for part in self.design.parts()
        ]
        return sum(sums[1:], sums[0]) / self.rows.n

    @cached_property
    def _gram(self) -> Array:
        return self.factor.T.dot(self.factor)

    def covariance(self, Sigma: Array) -> Array:
        each = Sigma if len(Sigma) == 1 else Sigma[self.owner[:, None], self.owner]
        return each * self._gram

    def whitener(self, variances: Array) -> Array:
        if not (self.design.well_conditioned and variances.tolist() == [1]):
            return super().whitener(variances)
        return invert_upper(self.design.factor_of(self.lists[0])).T

    def project(self, B: Array, part: slice | None = None) -> Array:
        if part is not None:
            values = self._values(self.design.block(part))
            each = [Z.T @ B[self.owner == a] for a, Z in enumerate(values)]
            return each[0][:, None] if len(each) == 1 else np.stack(each, axis=1)
        P = np.empty((self.rows.length, len(self.lists), B.shape[1]))
        for some in block_slices(self.rows.length, self.design.width):
            P[some] = self.project(B, some)
        return P

    def select(self, positions: Array) -> "ColumnInstruments":
        chosen = set(positions.tolist())
        lists = [
            [column for i, column in enumerate(columns) if start + i in chosen]
            for start, columns in zip(self._starts, self.lists, strict=False)
        ]
        names = [self.basis.names[i] for i in positions]
        return ColumnInstruments(self.design, lists, names, positions, self.basis.n_all)

    def redundant(self, skip: Sequence[str] = ()) -> Diagnostics:
        notes = Diagnostics()
        for start, block in zip(self._starts, self.blocks, strict=False):
            for dropped, partners in block.relations.items():
                name, *others = (
                    self.basis.names[start + i] for i in [dropped, *partners]
                )
                if name in skip:
                    continue
                cause = (
                    f"is collinear with {listing(others)}"
                    if others
                    else "is constant or absorbed"
                )
                notes.add(
                    IdentificationWarning,
                    f"The instrument {name!r} {cause}, so it adds nothing and is "
                    "left out of the weight and the degrees of freedom. Remove it "
                    "from `instruments`.",
                )
        return notes


class MatrixInstruments(Instruments):
    """A q by m matrix for each row, which multiplies the row's m residuals."""

    def __init__(self, A: Array, rows: Rows, basis: Basis, learnt: Any = None) -> None:
        self.A, self.rows, self.basis, self.learnt = A, rows, basis, learnt

    def moments(self, U: Array, part: slice) -> Array:
        G = np.einsum("nqm,nm->nq", self.A[part], U)
        return G if self.rows.scale is None else G * self.rows.scale[part, None]

    def mean(self, U: Array) -> Array:
        return self.rows.mean(self.moments(U, slice(None)))

    def covariance(self, Sigma: Array) -> Array:
        weights = self.rows.weights
        left = self.A if weights is None else self.A * weights[:, None, None]
        return np.tensordot(left @ Sigma, self.A, axes=([0, 2], [0, 2])) / self.rows.n

    def project(self, B: Array, part: slice | None = None) -> Array:
        return self.A[part or slice(None)].mT @ B

    def select(self, positions: Array) -> "MatrixInstruments":
        basis = Basis.plain(self.basis.names, positions)
        return MatrixInstruments(self.A[:, positions], self.rows, basis)
