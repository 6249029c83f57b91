"""The first stage of a linear equation, and the wild resamples built on it."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, orth

from skgmm._data.design import Design
from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.instrument_strength import Strength
from skgmm._gmm.instruments import ColumnInstruments
from skgmm._linear.linear_model import Equation, LinearModel
from skgmm._utils.linalg import (
    EPS,
    Array,
    column_norms,
    complement,
    independent_columns,
    invert_upper,
    left_inverse,
    positive,
    sandwich,
    triangular_factor,
    whiten,
)

# Below this, a direction that restrictions leave free is rounding error.
FREE = 1e-10


def endogenous_columns(model: LinearModel, equation: int) -> list[int]:
    """Return an equation's parameters whose regressors are not its instruments."""
    start = sum(len(e.regressors) for e in model.equations[:equation])
    own, listed = (
        model.equations[equation].regressors,
        model.instruments.lists[equation],
    )
    return [j for j, column in enumerate(own, start) if column not in listed]


@lru_cache(maxsize=16)
def _first_stage_columns(
    regressors: tuple[int, ...], listed: tuple[int, ...], kept: tuple[int, ...]
) -> tuple[list[int], int, int]:
    """Order a first stage: exogenous, excluded, endogenous. Count the last two."""
    columns = [listed[i] for i in kept]
    excluded = [c for c in columns if c not in regressors]
    endogenous = [c for c in regressors if c not in listed]
    order = [c for c in columns if c in regressors] + excluded + endogenous
    return order, len(excluded), len(endogenous)


def _restricted(
    model: LinearModel, equation: int, instruments: list[int], tangent: Array
) -> tuple[Array, int, int]:
    """Order a first stage of the combinations of columns that stay free.

    An exogenous regressor whose coefficient is fixed becomes an excluded instrument.
    """
    design, own = model.design, model.owner == equation
    norms = positive(design.norms)[:, None]
    free = np.zeros((design.width, tangent.shape[1]))
    np.add.at(free, model.columns[own], tangent[own])
    free = orth(free * norms / positive(column_norms(free * norms)), FREE)
    _, sizes, turn = np.linalg.svd(np.delete(free, instruments, axis=0))
    endogenous, exogenous = np.split(free @ turn.T, [(sizes > FREE).sum()], axis=1)
    excluded = np.eye(design.width)[:, instruments] @ complement(exogenous[instruments])
    A = np.hstack([exogenous, excluded, endogenous]) / norms
    A[0] += design.shift @ A
    return A, excluded.shape[1], endogenous.shape[1]


def strength(
    model: LinearModel, equation: int, tangent: Array | None
) -> Strength | None:
    """Measure a first stage without a pass over the data; None if there is none."""
    listed, kept = (
        model.instruments.lists[equation],
        model.instruments.blocks[equation].kept,
    )
    regressors, q = model.equations[equation].regressors, len(kept)
    order, excluded, endogenous = _first_stage_columns(regressors, listed, (*kept,))
    basis = None
    if tangent is not None and endogenous:
        basis, excluded, endogenous = _restricted(model, equation, order[:q], tangent)
    if not 0 < endogenous <= excluded:
        return None
    design, rows = model.design, model.rows
    R = (
        design.factor_of(order)
        if basis is None
        else triangular_factor(design.factor @ basis)
    )
    T = R[q - excluded :, q:]
    C = whiten(T.T.dot(T)).matrix
    if len(C) < endogenous:
        return None
    # The canonical correlations, the weakest last.
    left, correlations, right, _ = lapack.dgesvd(T[:excluded].dot(C.T))
    share, df = float(correlations[-1]) ** 2, model.rows.n - q - model.n_absorbed
    unexplained = max(1 - share, EPS)

    def moments(B: Array) -> MomentMatrix:
        # In R's order: the first stage's residual, and the instruments' combinations.
        own = np.zeros((len(R), 1 + B.shape[1]))
        own[q:, 0] = x = right[-1].dot(C) / math.sqrt(unexplained)
        own[:q, 0], own[q - excluded : q, 1:] = -R[:q, q:].dot(x), B
        own[:q] = invert_upper(R[:q, :q]).dot(own[:q])
        if basis is None:
            A = np.zeros((design.width, own.shape[1]))
            A[order] = own
        else:
            A = basis @ own

        def block(part: slice) -> Array:
            values = design.times(A, part).T
            v = values[0] if rows.scale is None else values[0] * rows.scale[part]
            return (values[1:] * v).T

        def squares() -> Array:
            return sandwich(A[:, 1:].T, design.squares(A[:, 0]))

        direct = design.row_major is not None and design.well_conditioned
        return MomentMatrix(
            rows.length, B.shape[1], block, None, squares if direct else None
        )

    f, directions = share / unexplained * df / excluded, left[:, endogenous - 1 :]
    return Strength(f, excluded, moments, directions, df) if df > 0 else None


class ReducedForm:
    """One equation's Y = z Pi + E, with the exogenous regressors partialled out.

    `Y` holds y and the endogenous regressors, and `z` the excluded instruments.
    `M` is z'Y / n, and `z_whitener` factors the inverse of z'z / n.
    """

    def __init__(self, model: LinearModel, equation: int) -> None:
        design, self.rows, self.n = model.design, model.rows, model.rows.n
        listed = model.instruments.lists[equation]
        kept = model.instruments.blocks[equation].kept
        regressors = model.equations[equation].regressors
        self.endogenous = endogenous_columns(model, equation)
        self.names = [model.space.names[j] for j in self.endogenous]
        R = design.factor
        given = [c for c in regressors if c in listed]
        distinct = independent_columns(
            R[:, given], design.tolerance, design.rounding[given]
        )
        exogenous = [given[i] for i in distinct.kept]
        inverse = left_inverse(R[:, exogenous])

        def partial(chosen: list[int]) -> Array:
            A = np.eye(design.width)[:, chosen]
            A[exogenous] -= inverse @ R[:, chosen]
            return design.times(A)

        outcomes = [model.targets[equation], *model.columns[self.endogenous]]
        self.z = partial([listed[i] for i in kept if listed[i] not in regressors])
        self.Y = partial(outcomes)
        # What is left of each column of Y is rounding error below this size.
        self.rounding = design.tolerance * design.rounding[outcomes]
        self.n_instruments = len(kept) + model.n_absorbed
        self.M = self.rows.cross(self.z, self.Y)
        self.z_whitener = whiten(self.rows.cross(self.z, self.z)).matrix
        self.E = self.Y - self.z @ (self.z_whitener.T @ (self.z_whitener @ self.M))
        left = np.sqrt(self.rows.cross(self.E, self.E).diagonal())
        self.E[:, left <= self.rounding] = 0


class WildResamples:
    """Samples with the structural and first-stage residuals multiplied alike.

    That keeps their correlation, and so the endogeneity (Davidson and MacKinnon 2010).
    """

    def __init__(self, model: LinearModel, params: Array) -> None:
        self.model, self.params, self.U = model, params, model.residuals(params)
        self.values = model.design.whole() + model.design.shift[:, None]
        forms = (ReducedForm(model, a) for a in range(model.n_equations))
        self.first_stage = {
            j: v
            for form in forms
            for j, v in zip(form.endogenous, form.E.T[1:], strict=True)
        }

    def __call__(self, multipliers: Array) -> LinearModel:
        """Return the model of the sample with one multiplier for each row."""
        model, lists = self.model, self.model.instruments.lists
        kept = dict.fromkeys([0, *(c for listed in lists for c in listed)])
        place = {c: i for i, c in enumerate(kept)}
        columns, equations = [self.values[c] for c in kept][1:], []
        for a in range(model.n_equations):
            y, regressors = multipliers * self.U[:, a], []
            for j in np.flatnonzero(model.owner == a).tolist():
                x = self.values[model.columns[j]]
                if j in self.first_stage:
                    x = x + (multipliers - 1) * self.first_stage[j]
                    columns.append(x)
                regressors.append(
                    len(columns) if j in self.first_stage else place[model.columns[j]]
                )
                y = y + self.params[j] * x
            columns.append(y)
            equations.append(Equation(len(columns), tuple(regressors)))
        if model.absorber is not None:
            made = len(kept) - 1
            columns[made:] = model.absorber.residuals(np.array(columns[made:]))
        design, basis = Design(columns, model.rows, model.design.shifted), model.basis
        placed = [[place[c] for c in listed] for listed in lists]
        instruments = ColumnInstruments(
            design, placed, basis.names, basis.positions, basis.n_all
        )
        return LinearModel(
            instruments, equations, model.space.names, model.n_absorbed, model.absorber
        )
