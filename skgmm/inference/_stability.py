"""Tests for a break in the parameters, or in the overidentifying moments."""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from skgmm._callables.parameter_names import locate_params
from skgmm._data.frames import pandas_index
from skgmm._data.labels import label_text, match_levels, plain_label, plain_labels
from skgmm._data.reading import titled
from skgmm._data.time import index_periods, read_periods
from skgmm._gmm.problem import Problem
from skgmm._meta.refit import Refit
from skgmm._meta.wrappers import fit_copy, split, unwrap, with_shocks_of
from skgmm._results.hypothesis import HypothesisTest, chi2_test
from skgmm._smm.unconditional import SummaryStatistics
from skgmm._utils.distributions import supremum_tail
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_number, choose
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.inference._breaks import Breaks

# A longer sample is tested at so many evenly spaced dates.
MOST_DATES = 1000


@dataclass(frozen=True, repr=False)
class StabilityTest(HypothesisTest):
    """The result of :func:`stability_test`, with the attributes of any test.

    Attributes
    ----------
    break_at : label
        The first period after the break: as given, or where the statistic is largest.
    dates : list
        The periods that were tried.
    statistics : ndarray of shape (n_dates,)
        The statistic at each; NaN where a part does not identify the parameters.
    critical_value : float
        What the statistic must exceed to reject at the 5% level.
    overidentifying : HypothesisTest
        Hall and Sen's test that the overidentifying moments hold in both parts.
    """

    break_at: Any = None
    dates: list[Any] = field(default_factory=list)
    statistics: Array = field(default_factory=lambda: np.empty(0), compare=False)
    critical_value: float = np.nan
    overidentifying: HypothesisTest | None = None

    def __repr__(self) -> str:
        other = self.overidentifying
        return super().__repr__() + (f"\n{other}" if other and other.df else "")


class Timeline(NamedTuple):
    """The periods in order, and the period of each row of moments."""

    labels: list[Any]
    codes: Array

    def _next_after(self, label: Any) -> int:
        """Place a date or a number that falls between periods, such as a holiday."""
        values = [*self.labels, label]
        if hasattr(values[0], "year") and not isinstance(label, Real):
            values = [np.datetime64(str(day)[:19], "us") for day in values]
        elif not all(isinstance(value, Real) for value in values):
            return -1
        *periods, wanted = values
        return bisect_left(periods, wanted) if sorted(periods) == periods else -1

    def find(self, label: Any) -> int:
        """Return the first period of the second part."""
        place = match_levels([plain_label(label)], self.labels)[0]
        if place < 0:
            with suppress(TypeError, ValueError):
                place = self._next_after(label)
        if not 0 < place < len(self.labels):
            raise ValueError(
                f"`break_at` must be a period after the first, from {self.labels[1]} "
                f"to {self.labels[-1]}; got {label!r}. Periods are the values of "
                "`time`, else the labels of the index, else the rows' numbers."
            )
        return int(place)


def _timeline(problem: Problem) -> Timeline:
    data, model = problem.data, problem.model
    assert data is not None
    if model.members is not None or isinstance(model, SummaryStatistics):
        raise TypeError(
            "stability_test needs moments with a row for each period or observation. "
            "Those of a dynamic panel, and statistics without rows, have none. Fit the "
            "two parts apart, or add interactions with a dummy for the later one."
        )
    index = pandas_index(data.X.native)
    if data.time is not None:
        labels, codes = read_periods(*titled(data.X, "time", data.time), Diagnostics())[
            :2
        ]
    elif (dated := index_periods(index)) is not None:
        labels, codes = dated[:2]
    elif data.entity is not None:
        raise ValueError("stability_test needs the `time` of a panel. Name its column.")
    else:
        labels, codes = np.asarray(data.index), np.arange(data.X.length)
    if problem.repeats_rows:
        codes = codes[data.rows.repeated()[0]]
    places = model.rows.places
    codes = codes[len(codes) - model.rows.length :] if places is None else codes[places]
    present, codes = np.unique(codes, return_inverse=True)
    return Timeline(plain_labels(labels[present]), codes)


def _candidates(codes: Array, problem: Problem, trim: float) -> Array:
    """Return the periods before which between `trim` and 1 - `trim` of the rows lie."""
    if not 0 < check_number("trim", trim) < 0.5:
        raise ValueError(f"`trim` must lie between 0 and 0.5; got {trim!r}.")
    shares = (
        np.cumsum(np.bincount(codes, problem.model.rows.counts)) / problem.model.rows.n
    )
    dates = 1 + np.flatnonzero(np.abs(shares - 0.5) <= 0.5 - trim + 1e-12)
    if not len(dates):
        raise ValueError(
            f"No period leaves trim={trim} of the rows on each side. Lower it."
        )
    return dates[
        np.linspace(0, len(dates) - 1, min(len(dates), MOST_DATES)).round().astype(int)
    ]


def stability_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    break_at: Any = None,
    *,
    params: Any = None,
    trim: float = 0.15,
    form: str = "auto",
    sample_weight: Any = None,
) -> StabilityTest:
    """Test whether the parameters are the same before and after a date.

    Without a date this is Andrews's test: the largest statistic over the dates, with a
    p-value that allows for the search. Rows are in the order of the estimator's `time`,
    else of a date index, else as given.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not. It is not changed.
    X, y : array-like
        The data, as in ``fit``.
    break_at : label, default=None
        The first period after the break: a value of `time`, else a label of the
        index, else a row's number. A date between two periods stands for the later.
    params : names or indices, default=None
        The parameters to test, while the others may change. None takes all.
    trim : float, default=0.15
        The share of the rows at each end that is not searched.
    form : {"auto", "wald", "lm"}, default="auto"
        "wald" fits each part anew. "lm" takes one Gauss-Newton step from the fit to
        all rows, and keeps its size far better over many dates. "auto" is "wald" at a
        known date and "lm" otherwise.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    StabilityTest

    References
    ----------
    Andrews and Fair (1988); Andrews (1993); Hall and Sen (1999).

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.inference import stability_test
    >>> X, y = make_iv(400, random_state=0)
    >>> y[300:] += 2
    >>> model = GMMRegressor(endogenous=0, instruments=[1, 2, 3, 4])
    >>> test = stability_test(model, X, y)
    >>> test.pvalue < 0.001, abs(test.break_at - 300) < 20
    (True, True)
    """
    form = choose("form", form, ["auto", "wald", "lm"])
    split(estimator)[1]._require_rows(X, "stability_test")
    sample_weight = split(estimator)[1]._weights(sample_weight, "stability_test")
    final, X, y = unwrap(estimator, X, y, sample_weight)
    fitted, problem = fit_copy(final, with_shocks_of(final), X, y, sample_weight)
    line, known = _timeline(problem), break_at is not None
    dates = (
        np.array([line.find(break_at)])
        if known
        else _candidates(line.codes, problem, trim)
    )
    tested = locate_params("params", params, problem.space.names)
    breaks = Breaks(
        Refit(fitted, X, y, sample_weight), problem, line.codes, dates, tested
    )
    wald = form == "wald" or (form == "auto" and known)
    values, others = breaks.wald() if wald else breaks.lm()
    labels, usable = [line.labels[t] for t in dates], np.isfinite(values)
    if not usable.any():
        raise ValueError(
            "The rows before, or those after, do not identify the parameters "
            f"{'at `break_at`' if known else 'at any date'}, as with period dummies or "
            "too few rows or clusters. Remove such regressors, or absorb them."
        )
    notes = Diagnostics(fitted.warnings_)
    notes.merge(breaks.notes)
    best, df, extra = int(np.nanargmax(values)), breaks.df, breaks.extra
    name, other = "Wald" if wald else "LM", "Hall-Sen test"
    if known:
        test = chi2_test(
            f"{name} stability test", values[0], df, f"break at {label_text(labels[0])}"
        )
        overidentifying = chi2_test(other, others[0], 2 * extra)
        critical = special.chdtri(df, 0.05)
    else:
        shares, note = breaks.shares[usable], f"largest at {label_text(labels[best])}"
        note += f"; {(~usable).sum()} dates not identified" * (not usable.all())
        pvalue = supremum_tail(values[best], df, shares)
        test = HypothesisTest(
            float(values[best]),
            df,
            pvalue,
            f"Sup-{name} stability test",
            "supremum",
            note=note,
        )
        top = float(np.fmax.reduce(others))
        pvalue = (
            supremum_tail(top, extra, shares, extra) if extra and top > 0 else np.nan
        )
        overidentifying = HypothesisTest(top, 2 * extra, pvalue, other, "supremum")
        critical = optimize.brentq(
            lambda x: supremum_tail(x, df, shares) - 0.05, df, 3 * df + 30, xtol=1e-3
        )
    if np.isnan(overidentifying.pvalue):
        why = "a part has too few rows" if extra else "no overidentifying restrictions"
        overidentifying = replace(overidentifying, note=why)
    emit(notes)
    return StabilityTest(
        **vars(test),
        break_at=labels[best],
        dates=labels,
        statistics=values,
        critical_value=float(critical),
        overidentifying=overidentifying,
    )
