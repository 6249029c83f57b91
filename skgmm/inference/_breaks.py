"""The statistics for a break at each of some dates."""

from dataclasses import replace
from typing import cast

import numpy as np

from skgmm._data.data_spec import Resample
from skgmm._data.rows import MomentMatrix, group_sums
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import AdditivelySeparable, Regression
from skgmm._meta.refit import Refit
from skgmm._optimize.sensitivity_matrix import StandardisedCoordinates
from skgmm._optimize.space import independent_rows
from skgmm._results.fit import Fit, fit_problem
from skgmm._smm.unconditional import UnconditionalModel
from skgmm._utils.linalg import Array, complement, sandwich, symmetric, whiten
from skgmm._utils.warnings import Diagnostics
from skgmm._variance.corrections import row_influence
from skgmm._variance.small_sample import ReferenceDistribution
from skgmm.covariance._robust import ClusterCovariance

# A part with a smaller share of the information on some direction does not identify it.
NO_SHARE = 1e-6


def _quadratic_form(gap: Array, V: Array) -> float:
    found = whiten(V) if np.isfinite(V).all() and len(V) else None
    if found is None or found.singular:
        return np.nan
    return float(np.sum(np.square(found.matrix @ gap)))


class Breaks:
    """`codes` has each row's period, and `dates` the first periods after a break."""

    def __init__(
        self,
        refit: Refit,
        problem: Problem,
        codes: Array,
        dates: Array,
        tested: list[int],
    ) -> None:
        self.refit, self.problem, self.model = refit, problem, problem.model
        self.codes, self.dates, self.rows = codes, dates, problem.model.rows
        self.fit = fit = fit_problem(problem)
        self.cov, self.notes = (
            problem.settings.covariance.frozen(fit.long_run),
            Diagnostics(),
        )
        # An S that is the same in both parts, and that their rows do not estimate.
        self.S = fit.long_run.S if self.cov.homoskedastic else None
        model = self.model
        self.simulated = False
        if isinstance(model, UnconditionalModel) and model.options.simulated_covariance:
            self.S, self.simulated = model.from_simulations(fit.params).S, True
        self.segment = np.searchsorted(dates, codes, "right")
        self.shares = self._before(np.ones((len(codes), 1)))[:, 0]
        tested = [j for j in tested or range(len(fit.params)) if fit.std_errors[j] > 0]
        self.tested = [
            tested[i] for i in independent_rows(fit.sensitivity.tangent[tested])
        ]
        if not self.tested:
            raise ValueError("`params` are fixed, or not identified. Test others.")
        self.df, self.extra = len(self.tested), fit.whitener.rank - fit.sensitivity.rank

    def _calibrated(self, statistic: float, degrees: tuple[float, float]) -> float:
        """Return the chi-squared with Hotelling's p, if finite-sample or by design."""
        if not statistic >= 0:
            return statistic
        options = self.problem.settings.variance_options
        reference = ReferenceDistribution(options, degrees)
        if self.cov.by_design:
            return reference.wald(statistic, self.df, degrees[1]).as_chi2()
        return reference.criterion(statistic, self.df).as_chi2()

    def _before(self, A: Array) -> Array:
        """Return the sum of the rows before each date, over n."""
        return (
            group_sums(self.rows.counted(A), self.segment).cumsum(axis=0)[:-1]
            / self.rows.n
        )

    def _variance(self, A: Array, null: bool = True) -> Array:
        """Return the covariance of these rows' mean, which is zero under the `null`."""
        cov, rows = self.cov.for_pairs(), self.rows
        # A part can have few clusters. Centred on their own mean, or on those of the
        # strata, they give a statistic with far heavier tails than chi-squared.
        if null and cov.by_design:
            cov = CovarianceEstimator(ClusterCovariance(), False)
            rows = replace(rows, clusters=(cast(Array, rows.groups),))
        elif null and (rows.clusters or cov.related):
            cov = replace(cov, center=False)
        return cov.apply(MomentMatrix.of(A), rows).S / rows.n

    def _G(self, params: Array) -> Array:
        return self.model.moments(params).array()

    def lm(self) -> tuple[Array, Array]:
        """Compare the parts' estimates one step from the fit, at its residuals."""
        fit, rows = self.fit, self.rows
        near = StandardisedCoordinates(fit.history.g, fit.sensitivity)
        A, R = near.coordinates(fit.sensitivity.H), near.directions[self.tested]
        G, same = self._G(fit.params), np.eye(len(A))
        scores = G @ A.T
        scores -= rows.scaled(np.ones((len(G), 1))) * rows.mean(scores)
        # Each part's share of the Jacobian.
        shares = self.shares[:, None, None] * same
        if not (fit.history.g.nonsmooth or isinstance(self.model, AdditivelySeparable)):
            shares = near.derivative(lambda p: self._before(self._G(p) @ A.T))
        values = np.full(len(self.dates), np.nan)
        both, totals = np.stack([shares, same - shares], axis=1), self._before(scores)
        least = np.linalg.svd(both, compute_uv=False).min(axis=(1, 2))
        usable = np.flatnonzero(least >= NO_SHARE)
        inverses = R @ np.linalg.inv(both[usable])
        for i, (first, second) in zip(usable, inverses, strict=True):
            M, total = shares[i], totals[i]
            if self.S is not None:
                V = sandwich(A, self.S) / rows.n
                V = (first @ M @ V @ first.T) + second @ (same - M) @ V @ second.T
            else:
                early = (self.segment <= i)[:, None]
                V = self._variance(
                    np.where(early, scores @ first.T, -scores @ second.T)
                )
            values[i] = _quadratic_form((first + second) @ total, symmetric(V))
        return values, self._overidentifying(G)

    def _overidentifying(self, G: Array) -> Array:
        """Return the sum of the parts' J, with the Jacobian and S of all rows."""
        fit, rows, C = self.fit, self.rows, self.fit.whitener.matrix
        if not self.extra:
            return np.zeros(len(self.dates))
        E = G @ C.T @ complement(C @ fit.sensitivity.D @ fit.sensitivity.tangent)
        first, s = self._before(E), self.shares
        second = rows.mean(E) - first
        if self.simulated or not (rows.clusters or self.cov.related):
            return rows.n * (
                np.vecdot(first, first) / s + np.vecdot(second, second) / (1 - s)
            )
        early = ((self.segment <= i)[:, None] for i in range(len(s)))
        return np.array(
            [
                _quadratic_form(gap, self._variance(np.hstack([E * part, E * ~part])))
                for gap, part in zip(np.hstack([first, second]), early, strict=True)
            ]
        )

    def _part(self, index: Array) -> Fit | None:
        """Fit some rows of the moments, if they identify what all rows do."""
        data, rows = self.problem.data, self.rows.take(index)
        assert data is not None
        if rows.n <= self.model.width or min(rows.cluster_counts, default=2) < 2:
            return None
        if isinstance(self.model, Regression) and not data.lagged:
            problem = self.refit.problem(data.positions[index], Resample(rows))
        elif data.equations:
            # A formula's lags need the rows that they used up.
            problem = self.refit.problem(
                self.refit.everything(), Resample(None, (index, rows))
            )
        else:
            problem = self.refit.problem(
                data.positions, Resample(data.rows, (index, rows))
            )
        fit = fit_problem(problem)
        if len(self.dates) == 1:
            self.notes.merge(type(n)(f"In one part: {n}") for n in fit.notes)
        return fit if fit.converged else None

    def wald(self) -> tuple[Array, Array]:
        """Compare fits to the two parts."""
        values, others = np.full((2, len(self.dates)), np.nan)
        # Clusters, declared places and simulation draws are shared by both parts.
        related = self.rows.clusters or self.cov.columns
        shared = bool(related) or isinstance(self.model, AdditivelySeparable)
        for i, date in enumerate(self.dates):
            parts = (
                np.flatnonzero(self.codes < date),
                np.flatnonzero(self.codes >= date),
            )
            if (first := self._part(parts[0])) is None or (
                second := self._part(parts[1])
            ) is None:
                continue
            V = (first.covariance + second.covariance)[np.ix_(self.tested, self.tested)]
            if self.S is not None and self.simulated:
                before, after = (
                    sandwich(fit.sensitivity.H[self.tested], self.S) / fit.history.g.n
                    for fit in (first, second)
                )
                V = before + after
            elif shared and np.isfinite(V).all():
                moves = np.zeros((self.rows.length, self.df))
                for fit, index, sign in zip(
                    (first, second), parts, (1, -1), strict=True
                ):
                    own, share = (
                        row_influence(fit)[:, self.tested],
                        fit.history.g.n / self.rows.n,
                    )
                    own = own - fit.problem.model.rows.mean(own)
                    moves[index] = own * sign * np.sqrt(fit.variance.factor) / share
                V = self._variance(moves, null=False)
            statistic = _quadratic_form((first.params - second.params)[self.tested], V)
            each = [fit.variance.distribution.df or 0 for fit in (first, second)]
            df = min(each) if shared else sum(each)
            values[i] = self._calibrated(statistic, (df, df))
            if first.j()[1] == second.j()[1] == self.extra:
                others[i] = first.j()[0] + second.j()[0]
        return values, self._overidentifying(
            self._G(self.fit.params)
        ) if shared else others
