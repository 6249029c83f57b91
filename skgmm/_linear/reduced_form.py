"""The first stage of a linear equation, and the wild resamples built on it."""

import numpy as np
from scipy.linalg import lapack

from skgmm._data.design import Design
from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.instrument_strength import Strength
from skgmm._gmm.instruments import ColumnInstruments
from skgmm._linear.linear_model import Equation, LinearModel
from skgmm._utils.linalg import (
    EPS,
    Array,
    independent_columns,
    invert_upper,
    left_inverse,
    whiten,
)


def endogenous_columns(model: LinearModel, equation: int) -> list[int]:
    """Return an equation's parameters whose regressors are not its instruments."""
    start = sum(len(e.regressors) for e in model.equations[:equation])
    own, listed = (
        model.equations[equation].regressors,
        model.instruments.lists[equation],
    )
    return [j for j, column in enumerate(own, start) if column not in listed]


def strength(model: LinearModel, equation: int) -> Strength | None:
    """Measure a first stage without a pass over the data; None if there is none."""
    endogenous = model.columns[endogenous_columns(model, equation)].tolist()
    listed, regressors = (
        model.instruments.lists[equation],
        model.equations[equation].regressors,
    )
    kept = [listed[i] for i in model.instruments.blocks[equation].kept]
    excluded, q = [c for c in kept if c not in regressors], len(kept)
    if not 0 < len(endogenous) <= len(excluded):
        return None
    order = [c for c in kept if c in regressors] + excluded + endogenous
    R = model.design.factor_of(order)
    T = R[q - len(excluded) :, q:]
    C = whiten(T.T @ T).matrix
    if len(C) < len(endogenous):
        return None
    explained = T[: len(excluded)] @ C.T
    shares, turn, _ = lapack.dsyev(explained.T @ explained)
    share, df = max(shares[0], 0.0), model.rows.n - q - model.n_absorbed
    f = share / max(1 - share, EPS) * df / len(excluded)

    def moments(B: Array) -> MomentMatrix:
        design, rows, inverse = model.design, model.rows, invert_upper(R[:q, :q])
        x = C.T @ turn[:, 0] / np.sqrt(max(1 - share, EPS))
        A = np.zeros((design.width, 1 + B.shape[1]))
        A[order, 0] = np.append(-inverse @ R[:q, q:] @ x, x)
        A[order[:q], 1:] = inverse[:, -len(excluded) :] @ B

        def block(part: slice) -> Array:
            values = A.T @ design.block(part)
            v = values[0] if rows.scale is None else values[0] * rows.scale[part]
            return (values[1:] * v).T

        return MomentMatrix(rows.length, B.shape[1], block)

    return Strength(float(f), len(excluded), moments, explained, df) if df > 0 else None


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
            equations.append(Equation(len(columns), regressors))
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
