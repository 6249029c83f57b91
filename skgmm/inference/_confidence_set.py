"""Confidence sets from inverting a test that is robust to weak identification."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from skgmm._callables.parameter_names import locate_params
from skgmm._gmm.protocols import Reweighted
from skgmm._meta.wrappers import problem_of
from skgmm._results.fit import fit_problem
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_level, choose
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.exceptions import ConvergenceWarning
from skgmm.inference._weak import TESTS, WeakTester, endogenous_columns

# A costly model is tested at these distances from the estimate, in standard errors.
WALK = 2.5 * 1.6 ** np.arange(14)
# The walk ends at a p-value this many times below the level, or at a second rejection.
DECISIVE = 10
# An end is refined up to so often, until a test's z is this near its critical value.
REFINEMENTS, NEAR_END = 3, 0.1


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of a parameter that a test does not reject.

    ``value in result`` tells whether it holds a value.

    Attributes
    ----------
    intervals : list of (float, float)
        Its pieces in order. An end may be infinite, and the list empty.
    param, test : str
        The parameter and the test.
    level : float
        The coverage.
    grid, pvalues : ndarray
        The values that were tested, and the outcomes.
    note : str
        What limits the search, if anything.
    """

    intervals: list[tuple[float, float]]
    param: str
    test: str
    level: float
    grid: Array = field(repr=False)
    pvalues: Array = field(repr=False)
    note: str = ""

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected, which speaks against the model."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether all ends are finite."""
        return bool(np.isfinite(self.intervals).all())

    @property
    def is_disjoint(self) -> bool:
        """Whether the set has several pieces."""
        return len(self.intervals) > 1

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = " or ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.intervals)
        traits = ["unbounded"] * (not self.is_bounded) + ["disjoint"] * self.is_disjoint
        text = f"{100 * self.level:g}% {self.test} set for {self.param}: "
        text += pieces or "empty"
        return (
            text
            + (f" ({', '.join(traits)})" if traits else "")
            + (f". {self.note}" if self.note else "")
        )


def _accepted(
    pvalue: Callable[[float], float], grid: Array, alpha: float, tolerance: float
) -> tuple[list[tuple[float, float]], Array, Array]:
    """Return the runs where pvalue >= alpha, with the points tried and their values."""
    tried = {x: pvalue(x) for x in grid}
    tried = {x: p for x, p in tried.items() if not np.isnan(p)}
    xs, ps = np.array(list(tried)), np.array(list(tried.values()))
    # A piece or a hole can be narrower than the grid, around a peak or a dip.
    for i in range(1, len(xs) - 1):
        sign = -1 if ps[i] < alpha else 1
        if sign * ps[i] < min(sign * ps[i - 1], sign * ps[i + 1]):
            options = {"xatol": 1e-4 * (xs[i + 1] - xs[i - 1])}
            best = optimize.minimize_scalar(
                lambda x, sign=sign: sign * np.nan_to_num(pvalue(x)),
                bounds=(xs[i - 1], xs[i + 1]),
                options=options,
            )
            tried[best.x] = sign * best.fun
    xs = np.array(sorted(tried))
    ps = np.array([tried[x] for x in xs])
    inside = ps >= alpha

    def excess(x: float) -> float:
        return float(np.nan_to_num(tried[x] if x in tried else pvalue(x))) - alpha

    ends = [
        optimize.brentq(excess, xs[i], xs[i + 1], xtol=tolerance * (xs[i + 1] - xs[i]))
        for i in np.flatnonzero(inside[1:] != inside[:-1])
    ]
    return _pieces(ends, inside), xs, ps


def _pieces(ends: list[float], inside: Array) -> list[tuple[float, float]]:
    ends = (
        [-np.inf] * bool(inside[:1].any()) + ends + [np.inf] * bool(inside[-1:].any())
    )
    return list(zip(ends[::2], ends[1::2], strict=True))


def _walked(
    pvalue: Callable[[float], float], centre: float, sides: Array, alpha: float
) -> tuple[list[tuple[float, float]], Array, Array]:
    """As `_accepted`, from few tests: go along each side until it is well rejected."""
    tried = {centre: pvalue(centre)}
    for side in sides:
        last = tried[centre]
        for x in side:
            tried[x] = p = tried[x] if x in tried else pvalue(x)
            if not p >= min(last, alpha / DECISIVE if last >= alpha else alpha):
                break
            last = p
    for refinement in range(REFINEMENTS + 1):
        xs = np.array(sorted(x for x, p in tried.items() if not np.isnan(p)))
        ps = np.array([tried[x] for x in xs])
        # On this scale a test is about linear in the parameter.
        z = special.ndtri(np.maximum(ps, 1e-100) / 2) - special.ndtri(alpha / 2)
        i = np.flatnonzero((z[1:] >= 0) != (z[:-1] >= 0))
        ends = xs[i] + (xs[i + 1] - xs[i]) * z[i] / (z[i] - z[i + 1])
        if refinement < REFINEMENTS:
            far = np.minimum(np.abs(z[i]), np.abs(z[i + 1])) > NEAR_END
            tried |= {x: pvalue(x) for x in ends[far]}
    return _pieces(list(ends), z >= 0), xs, ps


def _whole_line(tester: WeakTester, centre: float, error: float) -> Array:
    assert tester.linear is not None
    form = tester.linear.form
    variances = form.rows.cross(form.Y, form.Y).diagonal()
    slopes = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 103)[1:-1])
    scale, far = np.sqrt(variances[0] / variances[1]), np.logspace(2, 12, 6)
    return np.unique(
        centre
        + np.hstack([error * slopes, 1.01 * scale * slopes, scale * far, -scale * far])
    )


def robust_confidence_set(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    param: Any = None,
    *,
    test: str = "anderson-rubin",
    level: float = 0.95,
    grid: Any = None,
    sample_weight: Any = None,
) -> ConfidenceSet:
    """Find the values of one parameter that a robust test does not reject.

    With weak instruments the set can be unbounded or disjoint, and with false
    moments empty. It is reported as it is. Other parameters are fitted by CUE at
    each value, and must be strongly identified.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not, whose covariance is used. It is not changed.
    X, y : array-like, default=None
        The data, as in ``fit``. Leave them out after ``fit_moments``.
    param : name or index, default=None
        The parameter. None takes the only endogenous coefficient or parameter.
    test : {"anderson-rubin", "kleibergen", "clr"}, default="anderson-rubin"
        The test to invert.
    level : float, default=0.95
        The coverage.
    grid : array-like, default=None
        Values to search between; ends are then refined. None searches the whole
        line for one endogenous regressor, and otherwise up to 1000 standard
        errors around the estimate, within `bounds`. After a derivative-free
        search, and for counts and shares, it stops on each side once values are
        clearly rejected.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    ConfidenceSet

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import make_iv
    >>> from skgmm.inference import robust_confidence_set
    >>> X, y = make_iv(strength=0.0, random_state=0)
    >>> model = GMMRegressor(endogenous=[0], instruments=[1, 2, 3, 4])
    >>> robust_confidence_set(model, X, y).is_bounded
    False
    """
    test, alpha = choose("test", test, TESTS), 1 - check_level(level)
    problem = problem_of(estimator, X, y, sample_weight)
    space, names = problem.space, problem.space.names
    columns = (
        locate_params("param", param, names)
        or endogenous_columns(problem)
        or range(len(names))
    )
    if len(columns) != 1:
        raise ValueError(f"Choose one parameter as `param`, from {names}.")
    j = columns[0]
    tester, troubles = WeakTester(problem, [j], test), Diagnostics()
    fit = fit_problem(tester.problem if tester.costly else problem, tester.g)
    centre, error = fit.params[j], np.sqrt(fit.covariance[j, j])
    error = error if error > 0 else abs(centre) or 1.0
    complete = grid is None and tester.linear is not None
    walking = grid is None and fit.history.g.interpolation is not None
    # Far out a few rows make up an exponential mean, and no test can reject anything.
    nearby = grid is None and isinstance(problem.model, Reweighted)
    if complete:
        grid = _whole_line(tester, centre, error)
    elif grid is None:
        grid = centre + error * np.sinh(np.linspace(-7.6, 7.6, 39))
    grid = np.unique(
        np.clip(np.asarray(grid, dtype=float), space.lower[j], space.upper[j])
    )
    if len(grid) < 2 or not np.isfinite(grid).all():
        raise ValueError("`grid` must hold at least 2 finite values within `bounds`.")
    unsettled = []

    @cache
    def pvalue(value: float) -> float:
        troubles.clear()
        try:
            result = tester(np.array([value]), troubles).pvalue
        except (FloatingPointError, ValueError):
            # Far out the model may be undefined; near the estimate that is a fault.
            if abs(value - centre) < error and tester.linear is not None:
                raise
            return np.nan
        if troubles and result < alpha and abs(value - centre) < 10 * error:
            unsettled.append(value)
        return result

    sides = centre + error * np.outer([-1, 1], WALK)
    sides = np.clip(sides, space.lower[j], space.upper[j])
    if nearby:
        grid = _walked(pvalue, centre, sides, alpha)[1]
    if walking:
        intervals, tried, pvalues = _walked(pvalue, centre, sides, alpha)
    else:
        tolerance = (
            1e-13 if tester.linear else 1e-2 if fit.history.g.nonsmooth else 1e-5
        )
        intervals, tried, pvalues = _accepted(pvalue, grid, alpha, tolerance)
    if not len(tried):
        tester(np.array([centre]), troubles)
        raise ValueError(
            "The test is not defined anywhere on `grid`. Choose other values."
        )
    notes = Diagnostics(problem.notes)
    if unsettled:
        limited = problem.settings.optimizer.budget is not None
        remedy = "Raise `max_evaluations`" if limited else "Set `bounds`"
        notes.add(
            ConvergenceWarning,
            f"The other parameters did not converge at {len(unsettled)} rejected "
            f"values of {names[j]!r}, such as {unsettled[0]:.6g}, so the set may be "
            f"too small. {remedy}.",
        )
    emit(notes)
    intervals = [
        (float(max(low, space.lower[j])), float(min(high, space.upper[j])))
        for low, high in intervals
    ]
    note = ""
    if not complete:
        note = f"Searched from {tried[0]:.6g} to {tried[-1]:.6g}"
        note += (
            "."
            if np.isfinite(intervals).all()
            else "; an infinite end means no rejection that far."
        )
    return ConfidenceSet(intervals, names[j], test, level, tried, pvalues, note)
