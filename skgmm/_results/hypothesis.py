"""Test results, and estimates with their standard errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from skgmm._results.numbers import DIGITS, number, p_clause
from skgmm._results.table import Table
from skgmm._utils.linalg import Array, sandwich
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import check_level
from skgmm._variance.small_sample import Statistic

# Up to this many estimates, their covariance is formed at once.
FEW = 200


@dataclass(frozen=True)
class HypothesisTest:
    """The result of any test.

    Attributes
    ----------
    statistic : float
        The value that is compared with `distribution`.
    df : int
        Degrees of freedom; those of the numerator for an F distribution.
    pvalue : float
        NaN if there is nothing to test, as for J in a just-identified model.
    name : str
        Which test this is.
    distribution : str
        "chi2", "F", "normal", "conditional" for the CLR test, "worst-case",
        "bootstrap", "supremum" or "weighted chi2".
    df_denominator : float or None
        Second degrees of freedom of an F distribution.
    note : str
        The form of the statistic, or why there is none.
    """

    statistic: float
    df: int
    pvalue: float
    name: str = ""
    distribution: str = "chi2"
    df_denominator: float | None = None
    note: str = ""

    def __repr__(self) -> str:
        return self._text(DIGITS)

    def _text(self, digits: int) -> str:
        if np.isnan(self.pvalue):
            return f"{self.name}: none ({self.note})"
        second = (
            ""
            if self.df_denominator is None
            else f", {round(self.df_denominator, 1):.10g}"
        )
        law = f"{self.distribution}({self.df}{second})"
        law = "z" if self.distribution == "normal" else law
        value, p = number(self.statistic, digits), p_clause(self.pvalue, digits)
        text = f"{self.name}: {law} = {value}, {p}"
        return f"{text} ({self.note})" if self.note else text


def hypothesis_test(name: str, statistic: Statistic, note: str = "") -> HypothesisTest:
    value, df, second = statistic
    if second is None:
        return HypothesisTest(float(value), df, statistic.pvalue, name, note=note)
    if not second > 0:
        note = "too few effective observations"
        return HypothesisTest(np.nan, df, np.nan, name, note=note)
    return HypothesisTest(
        float(value), df, statistic.pvalue, name, "F", float(second), note
    )


def chi2_test(name: str, statistic: float, df: int, note: str = "") -> HypothesisTest:
    return hypothesis_test(name, Statistic(statistic, df), note)


def critical_value(level: float, df: Array | float | None) -> Any:
    upper = (1 + check_level(level)) / 2
    return special.ndtri(upper) if df is None else special.stdtrit(df, upper)


class Estimates(Table):
    """Estimates with standard errors, as ``delta_method`` returns them.

    Parameters
    ----------
    names : list of str
        What each estimate is of.
    estimate : ndarray of shape (m,)
        The estimates.
    cov : ndarray of shape (m, m)
        Their covariance.
    df : float, ndarray of shape (m,) or None
        Degrees of freedom of the t distribution; None for the normal.
    level : float, default=0.95
        Level of the intervals in the table.

    Attributes
    ----------
    std_errors : ndarray of shape (m,)
        Roots of the diagonal of `cov`.
    """

    _sandwich: tuple[Array, tuple[Array, Array] | None]

    def __init__(
        self,
        names: list[str],
        estimate: Array,
        cov: Array,
        df: Array | float | None,
        level: float = 0.95,
    ) -> None:
        self.estimate, self.cov, self.df = estimate, cov, df
        self._tabulate(names, cov.diagonal(), level)

    @classmethod
    def _of_sandwich(
        cls,
        names: list[str],
        estimate: Array,
        variances: Array,
        parts: tuple[Array, Array] | None,
        df: Array | float | None,
    ) -> Self:
        """Take the covariance as its bread and meat, or None if it is unknown."""
        self = cls.__new__(cls)
        self.estimate, self._sandwich = estimate, (variances, parts)
        if len(estimate) <= FEW:
            return cls(names, estimate, self.cov, df)
        self.df = df
        self._tabulate(names, variances, 0.95)
        return self

    @cached_property
    def cov(self) -> Array:
        """The covariance, which for many estimates is formed when first read."""
        variances, parts = self._sandwich
        count, unknown = len(variances), np.isnan(variances)
        require_memory(
            3.0 * count**2,
            f"The covariance of {count:,} estimates",
            "Use `std_errors`, or estimate fewer values at once.",
        )
        V = np.full((count, count), np.nan) if parts is None else sandwich(*parts)
        V[unknown] = V[:, unknown] = np.nan
        np.fill_diagonal(V, variances)
        return V

    def _tabulate(self, names: list[str], variances: Array, level: float) -> None:
        estimate, df = self.estimate, self.df
        self.std_errors = np.sqrt(np.maximum(variances, 0))
        ratio = estimate / np.where(self.std_errors > 0, self.std_errors, np.nan)
        tail = (
            special.ndtr(-np.abs(ratio))
            if df is None
            else special.stdtr(df, -np.abs(ratio))
        )
        lower, upper = self.conf_int(level).T
        columns: dict[str, Any] = {"estimate": estimate, "std_error": self.std_errors}
        columns |= {"z" if df is None else "t": ratio}
        columns |= {"df": df} if isinstance(df, np.ndarray) else {}
        super().__init__(
            names, columns | {"pvalue": 2 * tail, "lower": lower, "upper": upper}
        )

    def conf_int(self, level: float = 0.95) -> Array:
        """Return lower and upper confidence limits, one row per estimate."""
        half = critical_value(level, self.df) * self.std_errors
        return np.column_stack([self.estimate - half, self.estimate + half])
