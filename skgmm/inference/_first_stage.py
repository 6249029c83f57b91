"""How strongly the instruments move the endogenous regressors."""

from typing import Any

import numpy as np
from scipy import special, stats

from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.instrument_strength import two_stage_long_run, wald_factor
from skgmm._gmm.problem import Problem
from skgmm._linear.equations import Equations
from skgmm._linear.reduced_form import ReducedForm
from skgmm._meta.wrappers import problem_of
from skgmm._results.hypothesis import chi2_test
from skgmm._results.table import Table
from skgmm._utils.linalg import (
    NO_VARIANCE,
    Array,
    null_directions,
    regress,
    sandwich,
    whiten,
    without_rounding,
)
from skgmm._utils.validation import locate
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.exceptions import SingularCovarianceWarning

# The effective F's critical value is for a bias of this share of its worst case.
TOLERATED_BIAS = 0.1


class FormCovariance:
    """Estimates S for instruments times residuals, with the bandwidth of 2SLS."""

    def __init__(self, problem: Problem, form: ReducedForm) -> None:
        tuned = two_stage_long_run(problem)
        self.form, self.cov = form, problem.settings.covariance.frozen(tuned)
        self.degrees = self.cov.degrees(form.rows, tuned)
        self.label = self.cov.describe(form.rows, tuned)

    def __call__(self, z: Array, E: Array) -> Array:
        """Return the S of the moments z times each column of E in turn."""
        form = self.form
        T = np.kron(form.rows.cross(E, E), form.rows.cross(z, z))
        if self.cov.homoskedastic:
            return T
        cov = self.cov if E.shape[1] == 1 else self.cov.for_pairs()
        G = (E[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        S = cov.apply(MomentMatrix.of(form.rows.scaled(G)), form.rows).S
        V = null_directions(S, T)
        return without_rounding(S, T, V) if V.size else S


class FirstStage(Table):
    """Instrument strength, as :func:`first_stage` returns it.

    As a :class:`Table` it has a row for each endogenous regressor.

    Attributes
    ----------
    partial_r2, shea_r2 : ndarray
        Each regressor's R² on the excluded instruments, and Shea's version, which
        discounts what the other endogenous regressors take up.
    wald, f, pvalue : ndarray
        Each regressor's Wald statistic for the excluded instruments, its F form
        with a small-sample factor, and the p-value of that F.
    cragg_donald_f : float
        The smallest-eigenvalue F, which assumes homoskedastic errors.
    kleibergen_paap_f : float
        Its version under `covariance`.
    kleibergen_paap_lm : HypothesisTest
        Tests the null that the equation is underidentified.
    effective_f, effective_f_critical : float
        Montiel Olea and Pflueger's F, and their simplified 5% critical value for
        a bias of 10%. NaN with several endogenous regressors.
    covariance : str
        The covariance behind all but the R² and Cragg-Donald.
    """

    def __init__(self, form: ReducedForm, covariance: FormCovariance) -> None:
        self._measure(form, covariance)
        robust, critical = self.kleibergen_paap_f, self.effective_f_critical
        notes = [
            f"Cragg-Donald F = {self.cragg_donald_f:.6g} (homoskedastic)",
            "Kleibergen-Paap F: none (the covariance is singular)"
            if np.isnan(robust)
            else f"Kleibergen-Paap F = {robust:.6g} ({self.covariance})",
            repr(self.kleibergen_paap_lm),
        ]
        if not np.isnan(self.effective_f):
            against = f", against {critical:.4g} for a 10% bias at the 5% level"
            notes.append(
                f"Effective F = {self.effective_f:.4g}"
                f"{'' if np.isnan(critical) else against} ({self.covariance})"
            )
        columns = {
            name: getattr(self, name)
            for name in ("partial_r2", "shea_r2", "f", "pvalue")
        }
        super().__init__(
            form.names, columns, f"First stage; F is {self.covariance}", notes
        )

    def _measure(self, form: ReducedForm, covariance: FormCovariance) -> None:
        n, rows, z = form.n, form.rows, form.z
        x, v, count = form.Y[:, 1:], form.E[:, 1:], z.shape[1]
        residual_df, second = n - form.n_instruments, float(n - form.n_instruments)
        factor = wald_factor(covariance.cov, rows, residual_df)
        if rows.clusters:
            second = min(rows.cluster_counts) - 1
        elif covariance.cov.by_design:
            second = covariance.degrees[1]
        self.covariance = covariance.label

        def statistic(z: Array, a: Array, e: Array) -> float:
            if form.rows.cross(e, e) <= NO_VARIANCE * form.rows.cross(a, a):
                return np.inf  # the first stage is exact
            whitener = whiten(covariance(z, e[:, None]))
            value = n * np.sum(np.square(whitener.matrix @ form.rows.cross(z, a)))
            return np.nan if whitener.singular else float(value)

        xx, explained = form.rows.cross(x, x), form.z_whitener @ form.M[:, 1:]
        fitted = explained.T @ explained
        self.partial_r2 = fitted.diagonal() / xx.diagonal()
        # Each regressor's fitted value, less what those of the others explain.
        others = [np.delete(explained, j, axis=1) for j in range(x.shape[1])]
        own = [e - E @ regress(E, e) for e, E in zip(explained.T, others, strict=True)]
        self.shea_r2 = np.linalg.inv(xx).diagonal() * np.square(own).sum(axis=1)
        self.wald = np.array(
            [statistic(z, a, e) for a, e in zip(x.T, v.T, strict=True)]
        )
        self.f = self.wald * factor / count
        self.pvalue = special.fdtrc(count, second, self.f)

        x_whitener = whiten(xx).matrix
        left, correlations, right = np.linalg.svd(explained @ x_whitener.T)
        weakest, d = correlations[-1] ** 2, x_whitener.T @ right[-1]
        rest = z @ (form.z_whitener.T @ left[:, x.shape[1] - 1 :])
        left_over = form.rows.cross(v @ d, v @ d)
        ratio = weakest / left_over if left_over > NO_VARIANCE else np.inf
        self.cragg_donald_f = float(ratio * residual_df / count)
        self.kleibergen_paap_f = statistic(rest, x @ d, v @ d) * factor / count
        lm = statistic(rest, x @ d, x @ d)
        self.kleibergen_paap_lm = chi2_test(
            "Kleibergen-Paap LM", lm, rest.shape[1], self.covariance
        )

        self.effective_f = self.effective_f_critical = np.nan
        if x.shape[1] > 1:
            return
        values = np.linalg.eigvalsh(sandwich(form.z_whitener, covariance(z, v)))
        if self.wald[0] == np.inf:
            self.effective_f = np.inf
        elif values.sum() > 0:
            total, shift = values.sum(), 1 / TOLERATED_BIAS
            self.effective_f = float(n * fitted[0, 0] / total * factor)
            df = (
                total**2
                * (1 + 2 * shift)
                / (values @ values + 2 * shift * total * values[-1])
            )
            self.effective_f_critical = float(stats.ncx2.ppf(0.95, df, shift * df) / df)


def first_stage(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    equation: Any = None,
    sample_weight: Any = None,
) -> FirstStage:
    """Measure the strength of a linear model's instruments.

    Parameters
    ----------
    estimator : GMMRegressor, SystemGMM or pipeline
        The model, fitted or not, whose covariance is used. It is not changed.
    X, y : array-like
        The data, as in ``fit``.
    equation : name or index, default=None
        Which equation of a system.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    FirstStage

    References
    ----------
    Cragg and Donald (1993); Kleibergen and Paap (2006); Montiel Olea and Pflueger
    (2013).

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.inference import first_stage
    >>> model = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4])
    >>> first_stage(model, *make_iv(random_state=0)).effective_f > 50
    True
    """
    problem = problem_of(estimator, X, y, sample_weight)
    if not isinstance(model := problem.model, Equations):
        raise TypeError("first_stage needs a linear model: GMMRegressor or SystemGMM.")
    names = model.equation_names()
    if equation is None and len(names) > 1:
        raise ValueError(f"Choose an `equation` of the system: one of {names}.")
    form = model.reduced_form(
        0 if equation is None else locate("equation", [equation], names, "equation")[0]
    )
    independent = not whiten(form.rows.cross(form.Y[:, 1:], form.Y[:, 1:])).singular
    if not form.names or form.z.shape[1] < len(form.names) or not independent:
        raise ValueError(
            "first_stage needs `endogenous` regressors that are not collinear, and "
            f"at least as many `instruments`; got {len(form.names)} and "
            f"{form.z.shape[1]}."
        )
    result = FirstStage(form, FormCovariance(problem, form))
    notes = Diagnostics(problem.notes)
    if np.isnan(result.wald).any():
        notes.add(
            SingularCovarianceWarning,
            "The covariance of the first stage is singular, so its robust F is "
            "withheld. This happens with fewer clusters than instruments, or with "
            "instruments that are dummies for clusters or single rows. Use finer "
            "clusters, or fewer instruments.",
        )
    emit(notes)
    return result
