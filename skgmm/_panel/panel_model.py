"""The moments of a dynamic panel: each unit's instruments times its residuals."""

from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._diagnostics.checked_fit import Fit, Remark
from skgmm._diagnostics.instrument_strength import WEAK_F
from skgmm._gmm.basis import Basis
from skgmm._gmm.cue import covariance_derivative
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.model import MomentModel
from skgmm._optimize.space import ParameterSpace
from skgmm._optimize.vector_function import LinearFunction, VectorFunction
from skgmm._panel.instrument_matrix import PanelDesign, transformed
from skgmm._utils.linalg import (
    EPS,
    FULL_RANK_INFLATION,
    Array,
    independent_columns,
    matrix_root,
    positive,
    root_diagonal,
    stable_cholesky,
    symmetric,
    whiten,
)
from skgmm.covariance._base import LongRunCovariance
from skgmm.exceptions import GMMWarning, WeightWarning

# Found from cross-products, an instrument repeats others to within this share of it.
REPEATS = 1e-6
# Beyond this sum of the lags' coefficients, a system's intervals often miss.
PERSISTENT = 0.9


def _basis(A: Array, names: list[str], positions: Array) -> Basis:
    """Leave out instruments that repeat others, as when a period has few units."""
    A, same = A[np.ix_(positions, positions)], np.eye(len(positions))
    kept, to_raw = np.arange(len(A)), same
    if stable_cholesky(A, FULL_RANK_INFLATION) is None:
        kept = np.flatnonzero(A.diagonal() > 0)
        root = matrix_root(A[np.ix_(kept, kept)])
        kept = kept[independent_columns(root, REPEATS).kept]
        C = whiten(A[np.ix_(kept, kept)]).matrix
        to_raw = A[:, kept] @ C.T @ C
        to_raw[kept] = np.eye(len(kept))
    chosen = [names[i] for i in positions]
    return Basis(chosen, positions, len(names), kept, to_raw, same[kept])


class PanelModel(MomentModel):
    """With sums over units, `A` is Z'HZ / n and `cross` is Z'[y, X] / n.

    `dynamics` sorts the parameters by variable, and `reading` is what the terms learnt.
    """

    def __init__(
        self,
        design: PanelDesign,
        rows: Rows,
        members: Array,
        periods: Array,
        dynamics: dict[str, Any],
        reading: dict[str, Any],
    ) -> None:
        self.dynamics, self.reading = dynamics, reading
        self.design, self.rows, self.members = design, rows, members
        self.periods, self.H = periods, design.error_pattern()
        self._sum_over_units()
        names, k = [z.name for z in design.instruments], len(design.names)
        basis = _basis(self.A, names, np.arange(len(names)))
        space = ParameterSpace.unbounded(design.names)
        super().__init__(basis, rows, space, np.zeros(k))

    def _sum_over_units(self) -> None:
        design, weights, T = self.design, self.rows.weights, len(self.design.M)
        q, width = len(design.instruments), 1 + len(design.names)
        A, cross, squares = (
            np.zeros((q, q)),
            np.zeros((q, width)),
            np.zeros((width,) * 2),
        )
        for part in design.parts():
            earlier = []
            for r, index, Z, columns in design.pieces(part):
                weighted = Z if weights is None else Z * weights[part]
                cross[index] += weighted @ columns.T
                earlier.append((r, index, Z))
                for s, others, values in earlier:
                    if share := self.H[r, s] * (1 + (r != s)):
                        A[index[:, None], others] += share * (weighted @ values.T)
                if r < T:
                    left = columns if weights is None else columns * weights[part]
                    squares += left @ columns.T
        if not np.isfinite(A).all():
            raise ValueError("The data are too large to square. Rescale them.")
        counts = design.has[-T:].sum(axis=0)
        total = counts.sum() if weights is None else counts @ weights
        self.A, self.cross = symmetric(A) / self.rows.n, cross / self.rows.n
        # The variance of the errors in levels is a quadratic form in these.
        self.squares = squares / (total * (self.H[T - 1, T - 1] or 1))
        self._n_observations = round(self.rows.counted(counts).sum())

    @property
    def n_observations(self) -> int:
        return self._n_observations

    @property
    def chosen(self) -> Array:
        """Return the instrument behind each working moment."""
        return self.basis.positions[self.basis.kept]

    def select(self, positions: Array) -> Self:
        basis = _basis(self.A, self.basis.names, positions)
        return self._replace(basis=basis, offset=None)

    def _mean(self, params: Array) -> Array:
        return self.cross[self.chosen] @ np.append(1, -params)

    def _moments(self, params: Array) -> MomentMatrix:
        design, chosen, a = self.design, self.chosen, np.append(1, -params)

        def block(part: slice) -> Array:
            part = slice(*part.indices(design.n_units)[:2])
            G = np.zeros((len(self.A), part.stop - part.start))
            for _, index, Z, columns in design.pieces(part):
                G[index] += Z * (a @ columns)
            G = G if len(chosen) == len(G) else G[chosen]
            return (G if self.rows.scale is None else G * self.rows.scale[part]).T

        return MomentMatrix(design.n_units, self.width, block)

    def shares(self, params: Array, B: Array) -> tuple[Array, Array]:
        """Give each equation's part to the row of its unit and period."""
        design, a, B = self.design, np.append(1, -params), self._of_all(B)
        T, members = len(design.M), cast(Array, self.members)
        cells = np.zeros((T, design.n_units, B.shape[1]))
        for part in design.parts():
            for r, index, Z, columns in design.pieces(part):
                # A forward orthogonal deviation is dated one period late.
                t = r % T - (design.roles.orthogonal and r < T)
                cells[t, part] += (Z * (a @ columns)).T @ B[index]
        if self.rows.weights is not None:
            cells *= self.rows.weights[:, None]
        places = np.flatnonzero(members >= 0)
        return cells[self.periods[places], members[places]], places

    def mean_function(self) -> LinearFunction:
        cross, levels = self.cross[self.chosen], self.design.levels
        sizes = positive(root_diagonal(self.A)[self.chosen])
        # Differences keep the rounding of the levels that they were taken of.
        norms, start = np.ones(len(cross.T)), 1 + self.design.roles.constant
        found = np.sqrt(np.einsum("tju,tju->j", levels, levels) / levels.shape[2])
        count = len(self.design.roles.regressors)
        norms[start : start + count] = found[1 : 1 + count]
        spread = positive(root_diagonal(self.squares))
        return LinearFunction(
            cross[:, 0],
            -cross[:, 1:],
            self.offset,
            self.rows.n,
            self.preliminary,
            sizes,
            norms[1:],
            spread[0] / spread[1:],
            EPS * max(1024, np.sqrt(levels.size)),
            False,
        )

    def error_variance(self, params: Array) -> float:
        a = np.append(1, -params)
        return max(float(a @ self.squares @ a), 0.0)

    def _pattern(self) -> Array:
        return self.A[np.ix_(self.chosen, self.chosen)]

    def pattern_whitener(self) -> Array:
        return whiten(self._pattern()).matrix

    def preliminary(self, params: Array) -> Array:
        return self.error_variance(params) * self._pattern()

    def homoskedastic_S(self, params: Array, g: VectorFunction) -> Array:
        return self.preliminary(params)

    def long_run(self, params: Array, cov: CovarianceEstimator) -> LongRunCovariance:
        if cov.homoskedastic:
            return LongRunCovariance(self.preliminary(params))
        return super().long_run(params, cov)

    def homoskedastic_pair(self, params: Array, ahead: Array, behind: Array) -> Array:
        a = np.array([np.append(1, -params), np.append(0, behind - ahead)])
        return np.kron(a @ self.squares @ a.T, self._pattern())

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        return f"panel, {self.design.roles.first_weight}", self.pattern_whitener()

    def _of_all(self, B: Array) -> Array:
        """Give zeros to the instruments that are not at work."""
        whole = np.zeros((len(self.A), *B.shape[1:]))
        whole[self.chosen] = B
        return whole

    def first_weight_rows(self, kind: str, v: Array, B: Array) -> Array | float:
        if not kind.startswith("panel"):
            return 0.0
        B, shares = self._of_all(np.column_stack([v, B])), []
        H = self.H[np.ix_(*[list(self.design.places)] * 2)]
        for part in self.design.parts():
            P = np.array(
                [B[index].T @ Z for _, index, Z, _ in self.design.pieces(part)]
            )
            shares.append(np.einsum("ru,rku->uk", H @ P[:, 0], P[:, 1:]))
        return self.rows.scaled(np.concatenate(shares))

    def row_slopes(self, v: Array) -> Array:
        v, slopes = self._of_all(v), np.zeros((len(self.start), self.rows.length))
        for part in self.design.parts():
            for _, index, Z, columns in self.design.pieces(part):
                slopes[:, part] -= columns[1:] * (v[index] @ Z)
        return self.rows.scaled(slopes.T)

    def summed_slopes(self, a: Array) -> Array:
        a, slopes = self.rows.scaled(a), np.zeros((len(self.A), len(self.start)))
        for part in self.design.parts():
            for _, index, Z, columns in self.design.pieces(part):
                slopes[index] -= (Z * a[part]) @ columns[1:].T
        return slopes[self.chosen]

    def covariance_slope(
        self, params: Array, cov: CovarianceEstimator, v: Array
    ) -> Array:
        return v @ covariance_derivative(self, params, cov, v) / 2

    def materialise(self) -> None:
        """Do nothing: small blocks are kept anyway, and large ones must not be."""

    def are_intercepts(self, columns: list[int]) -> bool:
        return all(self.design.roles.constant and j == 0 for j in columns)

    def why_constant(self, column: int) -> str:
        if self.squares[1 + column, 1 + column]:
            return "unrelated to the instruments"
        roles = self.design.roles
        j = column - roles.constant
        if 0 <= j < len(roles.regressors) and self.design.varies(roles.regressors[j]):
            return (
                "without any change in the rows that are left, once lags and missing "
                "values have used up theirs"
            )
        return (
            "constant within each unit, so that differencing removes it"
            + " (system=True can estimate it as `exogenous`)" * (not roles.system)
        )

    def strength(self) -> float:
        """Return a rough first-stage F, in the weakest direction of the regressors."""
        explained = self.pattern_whitener() @ self.cross[self.chosen, 1:]
        values = np.linalg.svd(explained @ whiten(self.squares[1:, 1:]).matrix.T)[1]
        excluded = max(self.width - len(values) + 1, 1)
        return float(self.rows.n * values.min(initial=np.inf) ** 2 / excluded)

    def check_fit(self, fit: Fit) -> Iterator[GMMWarning]:
        """Say if the instruments are many for the units, or weak."""
        count, n, roles = self.width, self.rows.n, self.design.roles
        if 2 * count > n:
            yield (WeightWarning if count > n else Remark)(
                f"There are {count} instruments for {n} units. So many overfit the "
                "regressors, which biases the estimates and weakens Hansen's test. Set "
                "collapse=True, or limit the lags in `gmm_instruments`."
            )
        check = "Check the intervals against skgmm.inference.robust_confidence_set"
        if roles.system:
            own_lags = list(self.dynamics["own_lags"])
            if (persistence := fit.params[own_lags].sum()) > PERSISTENT:
                yield Remark(
                    f"With a persistence of {persistence:.2f}, lagged differences are "
                    f"weak instruments for the levels. {check}."
                )
        elif (
            not (fit.sensitivity.relations or fit.problem.space.restriction)
            and (f := self.strength()) < WEAK_F / 2
        ):
            yield Remark(
                "The lagged levels are weak instruments, with a first-stage F near "
                f"{f:.2g}, which biases the estimates. {check}, or try system=True."
            )

    def differenced(self, params: Array, weights: Array) -> tuple[Array, Array]:
        """Return the residuals' differences e, and the sums of e_s times X's at t."""
        design, a = self.design, np.append(1, -params)
        T, residuals = len(design.M), np.empty(design.usable.shape)
        sums = np.zeros((T, T, len(a)))
        for part in design.parts():
            if design.roles.orthogonal:
                A = transformed(design.in_levels(part), design.usable[:, part], False)
            else:
                A = design.block(part).columns[:T]
            residuals[:, part] = e = a @ A[:, : len(a)]
            sums += (e * weights[part]) @ A[:, : len(a)].mT
        return residuals, sums.transpose(1, 0, 2)[..., 1:]

    def conventions(self) -> dict[str, str]:
        design, roles = self.design, self.design.roles
        counts = design.has[-len(design.M) :].sum(axis=0)
        present = np.flatnonzero(design.usable.any(axis=1))
        groups = [z.group for z in design.instruments]
        groups = [groups[i] for i in self.chosen]
        sizes = ", ".join(f"{g} {groups.count(g)}" for g in dict.fromkeys(groups))
        lags = ", ".join(
            f"{design.variables[j]} {first} "
            + ("and up" if last is None else f"to {last}")
            for j, (first, last) in roles.lags.items()
        )
        lags = f"; {'collapsed ' * roles.collapse}lags of {lags}" * bool(lags)
        how = "forward orthogonal deviations" if roles.orthogonal else "differences"
        return {
            "Dependent variable": design.variables[roles.dependent.column],
            "Model": f"{'system' if roles.system else 'difference'} GMM, in {how}",
            "Units": f"{self.rows.n}, with {counts.min()} to {counts.max()} rows "
            f"each (mean {counts.mean():.3g})",
            "Periods": f"{len(present)} in levels, {design.text[present[0]]} to "
            f"{design.text[present[-1]]}",
            "Instruments": f"{self.width} ({sizes}){lags}",
        }

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        design = self.design
        present = np.flatnonzero(design.usable.any(axis=1)).tolist()
        learnt = {
            "places": design.places_in_time,
            "periods": [design.label[t] for t in present],
            "dated": design.dated,
            "instruments": self.basis.names,
        }
        # The outcome in levels, in the rows that are counted as observations.
        rows = design.has[-len(design.M) :]
        if design.roles.orthogonal and not design.roles.system:
            rows = np.roll(rows, -1, axis=0)  # those equations are dated a period late
        weights = rows if self.rows.weights is None else rows * self.rows.weights
        mean = np.array([np.average(design.levels[:, 0], weights=weights)])
        return {"_panel_": self.dynamics | learnt, "_outcome_": {"mean": mean}}
