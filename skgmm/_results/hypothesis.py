"""The result of a test, and critical values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skgmm._results.numbers import DIGITS, number, p_clause
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_level
from skgmm._variance.small_sample import Statistic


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
