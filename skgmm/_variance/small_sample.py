"""The small-sample factor, and the distributions to which tests are referred."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skgmm._gmm.j_test import weighted_j
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.problem import Problem
from skgmm._gmm.variance_options import VarianceOptions
from skgmm._utils.linalg import Array
from skgmm._utils.warnings import Diagnostics
from skgmm._variance.satterthwaite import Satterthwaite
from skgmm.exceptions import CovarianceWarning


class Statistic(NamedTuple):
    """Under the null, `value` is chi-squared on `df`, or F if there is a `second`."""

    value: float
    df: int
    second: float | None = None

    @property
    def pvalue(self) -> float:
        if self.second is None:
            return float(special.chdtrc(self.df, self.value)) if self.df else np.nan
        return float(special.fdtrc(self.df, self.second, self.value))

    def as_chi2(self) -> float:
        """Return the chi-squared value with the same p-value."""
        if self.second is None:
            return self.value
        return float(special.chdtri(self.df, np.maximum(self.pvalue, 1e-300)))


def _hotelling(value: float, df: int, a: float, b: float) -> Statistic:
    """Refer a quadratic form in the inverse of S, where a S is Wishart on b."""
    second = b - df + 1
    return Statistic(value * second / (a * df) if second > 0 else np.nan, df, second)


class ReferenceDistribution(NamedTuple):
    """`degrees` is (a, b) of S, and `df` that of t and F; None means normal.

    `own` replaces `df` where each parameter has its own degrees of freedom.
    """

    options: VarianceOptions
    degrees: tuple[float, float]
    df: float | None = None
    own: Satterthwaite | None = None

    def criterion(
        self, value: float, df: int, j: float = 0, df_j: int = 0
    ) -> Statistic:
        """Refer the efficient criterion, or its rise above a J on `df_j` degrees."""
        if not self.options.finite_sample:
            return Statistic(value, df)
        return _hotelling(value, df, self.degrees[0] + j, self.degrees[1] - df_j)

    def wald(self, value: float, df: int, second: float | None = None) -> Statistic:
        """Refer a quadratic form in the variance, which may have its own `second`."""
        if second is not None:
            return _hotelling(value, df, second, second)
        if self.df is None:
            return Statistic(value, df)
        if self.options.dof:
            return Statistic(value / df, df, self.df)
        return _hotelling(value, df, self.df, self.df)

    def df_of(self, bread: Array, R: Array | None = None) -> Array | float | None:
        """Return the degrees of freedom of R @ params, by default of the parameters."""
        if self.own is None:
            return self.df
        each = self.own.param_df if R is None else self.own.each(R, bread)
        return np.where(each > 0, each, self.df or self.degrees[1])


def counts_clusters(problem: Problem) -> bool:
    """Tell whether S sums over clusters. A row that sums a unit's rows is one."""
    model, cov = problem.model, problem.settings.covariance
    return bool(model.rows.clusters) or (model.members is not None and cov.independent)


def design_df(at: PointEstimate) -> float | None:
    """Return the degrees of freedom of a survey's design, if S rests on one."""
    by_design = at.problem.settings.covariance.by_design and not at.long_run.label
    return at.degrees[1] if by_design else None


def small_sample(
    at: PointEstimate, options: VarianceOptions, unbiased: bool, notes: Diagnostics
) -> tuple[float | None, float]:
    """Return the degrees of freedom of t, and the factor on the variance.

    "dof" is n / (n - k), or (n - 1) / (n - k) G / (G - 1) with G clusters.
    "finite-sample" is (a + J) / (b - (q - k)), after Hwang and Sun (2017). A variance
    that is `unbiased` already has the a / b in that. A survey's has its factor too: it
    takes t on the design's degrees of freedom, which "dof" lowers by k - 1.
    """
    settings, model, rank = at.problem.settings, at.problem.model, at.sensitivity.rank
    if (df := design_df(at)) is not None and not options.finite_sample:
        lost = options.dof * max(rank / model.n_equations + model.n_absorbed - 1, 0)
        if df > lost:
            return df - lost, 1.0
        notes.add(
            CovarianceWarning,
            f"The design has {df:g} degrees of freedom (PSUs less strata)"
            + f', of which inference="dof" takes {lost:g}' * bool(lost)
            + ", so there are no standard errors. "
            + ("Leave `inference` unset." if df else "Merge strata."),
        )
        return np.nan, np.nan
    if options.asymptotic:
        return None, 1.0
    rows, n, (a, b) = model.rows, model.rows.n, at.degrees
    if options.dof:
        n = model.n_observations
        residual = n - rank / model.n_equations - model.n_absorbed
        df, factor = residual, n / max(residual, 1)
        if counts_clusters(at.problem):
            df, factor = b, (n - 1) / max(residual, 1) * a / b
        elif settings.covariance.serial and rows.periods is not None:
            df = rows.n_periods - 1
        df, factor = df if residual >= 1 else 0, 1.0 if unbiased else factor
    else:
        statistic, extra = 0.0, 0
        # One equation's homoskedastic weight is known up to its scale.
        scalar = settings.covariance.homoskedastic and model.n_equations == 1
        if at.efficient and not (at.history.exact or scalar):
            statistic, extra = weighted_j(at.mean, at.weight.C, n, rank)
        df = b - extra
        factor = (a + statistic) / df if df > 0 else np.nan
        if unbiased:
            factor *= b / a
        elif model.n_absorbed > 1 and not settings.covariance.homoskedastic:
            # The effects' leverage is not among the rows' own, so take its mean.
            df = df if n > model.n_absorbed else 0
            factor *= n / max(n - model.n_absorbed, 1)
    if df > 0:
        return df, factor
    notes.add(
        CovarianceWarning,
        f"inference={settings.inference!r} leaves no degrees of freedom with "
        f"{model.width} moments, {rank} parameters and {a:.3g} effective "
        "observations, so there are no standard errors. Use fewer moments"
        + ("." if settings.weighting == "one-step" else ', or weighting="one-step".'),
    )
    return np.nan, np.nan
