"""The criterion over one parameter, and the interval that it gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from skgmm._callables.parameter_names import locate_params
from skgmm._meta.wrappers import problem_of
from skgmm._optimize.objective import Objective
from skgmm._optimize.restriction import Restriction
from skgmm._results.table import Table
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, check_level
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.exceptions import ConvergenceWarning
from skgmm.inference._nested import CommonWeight
from skgmm.inference._walk import Walk

# In standard errors: the default grid's reach, and that of the search for an end.
REACH, FARTHEST = 3.0, 1000.0
# An end is found once the root of the criterion's rise is this near its target: in a
# cheap model, a costly one, and a costly one with jumps.
EXACT, SMOOTH, NONSMOOTH = 1e-7, 1e-2, 1e-1
TRIALS = 40
ENDS = {
    "bound": "is the parameter's bound, which is not rejected",
    "open": f"is open: nothing is rejected within {FARTHEST:g} standard errors",
    "undefined": "is where the model ceases to be defined, and is not rejected",
    "unknown": "was not found within `max_evaluations`",
}


class Profile(Table):
    """A profiled criterion and its interval, as :func:`profile` returns them.

    As a table it has the columns "value", "criterion", "statistic" and "pvalue".
    ``value in result`` tells whether the interval holds a value.

    Attributes
    ----------
    param : str
        The parameter.
    grid, criterion, pvalues : ndarray of shape (n_points,)
        Its values, the least n g'Wg at each, and the distance test's p-value. They are
        NaN where the model is undefined.
    params : ndarray of shape (n_points, n_params)
        All parameters at each of those minima.
    estimate, minimum : float
        Where the criterion is least, and its value there.
    interval : (float, float)
        The values around `estimate` that the distance test does not reject.
    ends : (str, str)
        What each end is: a "crossing" of `threshold`; a "bound"; "open", and so
        infinite; "undefined", at the edge of where the model is; or "unknown".
    threshold, level : float
        The criterion at a crossing, and the interval's coverage.
    """

    param: str
    grid: Array
    criterion: Array
    pvalues: Array
    params: Array
    estimate: float
    minimum: float
    interval: tuple[float, float]
    ends: tuple[str, str]
    threshold: float
    level: float

    def __contains__(self, value: float) -> bool:
        return self.interval[0] <= value <= self.interval[1]


def _end(
    excess: Callable[[float], float],
    known: dict[float, float],
    first: float,
    room: float,
    tolerance: float,
) -> tuple[float, str]:
    """Find the least distance, in standard errors, at which `excess` reaches zero.

    It is about linear, and `known` at some distances, of which zero is one.
    """
    for _ in range(TRIALS):
        outer = min((t for t in known if not known[t] < 0), default=np.inf)
        *before, inner = sorted(t for t in known if t < outer)
        low, high = known[inner], known.get(outer, np.nan)
        if outer == np.inf:
            if inner >= min(room, FARTHEST):
                return (room, "bound") if inner >= room else (np.inf, "open")
            t = first
            if before:
                slope = (low - known[before[-1]]) / (inner - before[-1])
                ahead = -low / slope if slope > 0 else np.inf
                if -low < tolerance and ahead < 3 * tolerance and inner + ahead < room:
                    return inner + ahead, "crossing"
                t = inner + min(max(ahead, tolerance), max(inner, first))
            t = min(t, room, FARTHEST)
        elif np.isnan(high):
            if outer - inner < max(tolerance, 1e-4):
                return inner, "undefined"
            t = (inner + outer) / 2
        else:
            t = inner + (outer - inner) * low / (low - high)
            if min(-low, high, outer - inner) < tolerance:
                return t, "crossing"
            # The secant of the last two trials is faster, while it stays inside.
            (a, f), (b, h) = list(known.items())[-2:]
            secant = b - h * (b - a) / (h - f) if h != f else np.nan
            t = secant if inner < secant < outer else t
        known[t] = excess(t)
    return (np.inf, "open") if outer == np.inf else (outer, "crossing")


class _Profiler:
    """The profile of parameter j around the minimum under an efficient weight."""

    def __init__(self, common: CommonWeight, j: int) -> None:
        self.common, self.j, self.n = common, j, common.model.rows.n
        space, self.centre = common.problem.space, common.larger.params
        self.minimum, self.error = common.larger.value, common.result.std_errors[j]
        self.bounds = space.lower[j], space.upper[j]
        held = Restriction.fixing(len(self.centre), [j], self.centre[[j]])
        self.form = common.form(common.C, space.restricted(held))
        options = common.problem.settings.optimizer
        objective, errors = Objective(common.g, common.C), np.array([self.error])
        self.walk = Walk(objective, space, self.centre, [j], errors, options)

    def test(self, value: float) -> Any:
        return self.common.referred("", value - self.minimum, 1, self.form)

    def critical_rise(self, level: float) -> float:
        def excess(rise: float) -> float:
            return self.test(self.minimum + rise / self.n).pvalue - (1 - level)

        if np.isnan(excess(1.0)):
            raise ValueError(
                "`inference` leaves the distance test no degrees of freedom. Use fewer "
                "moments."
            )
        high = 16.0
        while excess(high) > 0:
            high *= 4
        return optimize.brentq(excess, 0, high, xtol=1e-12) / self.n

    def end(self, side: int, rise: float) -> tuple[float, str]:
        walk, centre, bound = self.walk, self.centre[self.j], self.bounds[side > 0]
        step = side * walk.errors[0]

        def excess(value: float) -> float:
            return 2 * (np.sqrt(np.maximum(value - self.minimum, 0) / rise) - 1)

        def at(t: float) -> float:
            return excess(walk.at(np.clip([centre + t * step], *self.bounds))[1])

        seen = (((p.params[self.j] - centre) / step, p.value) for p in walk.points)
        known = {0.0: -2.0} | {t: excess(value) for t, value in seen if t > 0}
        if walk.g.nonsmooth:
            # A rejection short of an accepted value is a search that jumps stopped.
            last = max(t for t in known if known[t] < 0)
            known = {t: z for t, z in known.items() if t >= last or z < 0}
        tolerance = NONSMOOTH if walk.g.nonsmooth else SMOOTH
        tolerance = tolerance if walk.g.costly or walk.g.nonsmooth else EXACT
        t, kind = _end(at, known, 2.0, (bound - centre) / step, tolerance)
        if kind == "undefined" and walk.spent:
            return np.nan, "unknown"
        return float(bound if kind == "bound" else centre + t * step), kind

    def lower_point(self) -> Array | None:
        """Return a point that is clearly below the minimum, if the walk met one."""
        best, g = min(self.walk.points, key=lambda point: point.value), self.walk.g
        slack = (1.0 if g.nonsmooth else 1e-2) / self.n
        return best.params if best.value < self.minimum - slack else None


def _grid(grid: Any, n_points: int, profiler: _Profiler) -> Array:
    (low, high), centre = profiler.bounds, profiler.centre[profiler.j]
    if grid is None:
        reach = REACH * profiler.walk.errors[0]
        ends = max(centre - reach, low), min(centre + reach, high)
        grid = np.linspace(*ends, n_points)
        # Rounding must not make the fit's own point a new one.
        return np.where(np.abs(grid - centre) < 1e-9 * reach, centre, grid)
    if ((grid < low) | (grid > high)).any():
        raise ValueError(f"`grid` must lie within the `bounds`, {low:g} to {high:g}.")
    return grid


def note_troubles(walk: Walk, notes: Diagnostics) -> None:
    if walk.spent:
        notes.add(
            ConvergenceWarning,
            "The profile ran out of `max_evaluations`, and is blank at the points that "
            "were left. Raise it, or set it to None.",
        )
    if walk.unsettled:
        notes.add(
            ConvergenceWarning,
            f"The other parameters did not converge at {len(walk.unsettled)} points of "
            f"the profile, such as {walk.unsettled[0].round(6).tolist()}, so it may be "
            "too high there. Raise `max_iter`, or set `bounds`.",
        )


def profile(
    estimator: Any,
    X: Any = None,
    name: Any = None,
    *,
    y: Any = None,
    level: float = 0.95,
    grid: Any = None,
    n_points: int = 9,
    sample_weight: Any = None,
) -> Profile:
    """Minimise the criterion at each value of one parameter, and invert it.

    The interval holds the values that :func:`distance_test` does not reject. It
    follows a criterion that is not quadratic, as a Wald interval cannot. As in that
    test, the weight is the efficient one even if the fit's is not, and the least
    criterion is then not at ``params_``.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not. It is not changed.
    X : array-like, default=None
        The data, as in ``fit``. After ``fit_moments`` leave it out, as in
        ``profile(fit, "beta")`` or ``profile(fit, name="beta")``.
    name : name or index, default=None
        The parameter. None takes the only free one.
    y : array-like, default=None
        As in ``fit``.
    level : float, default=0.95
        The interval's coverage.
    grid : array-like, default=None
        The values at which to report the criterion. The interval is searched for
        beyond and between them.
    n_points : int, default=9
        Without a `grid`, so many values span three standard errors on each side.
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    Profile

    Examples
    --------
    >>> from skgmm import MinimumDistance
    >>> from skgmm.inference import profile
    >>> model = MinimumDistance(lambda params: params**3, start={"side": 1})
    >>> fit = model.fit_moments([8.0], std_errors=[3.0])
    >>> [round(end, 2) for end in profile(fit, "side").interval]
    [1.28, 2.4]
    """
    if name is None and isinstance(X, str):
        X, name = None, X
    level, count = check_level(level), check_count("n_points", n_points, 2)
    if grid is not None:
        grid = np.asarray(grid, dtype=float)
        if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all():
            raise ValueError(
                "`grid` must be a list of finite values. For a number of them, use "
                "`n_points`."
            )
    if np.size(name) > 1:
        raise ValueError("`name` must be one parameter. Pass y by keyword.")
    problem = problem_of(estimator, X, y, sample_weight)
    space, names = problem.space, problem.space.names
    chosen = locate_params("name", name, names) or space.movable.tolist()
    if len(chosen) != 1:
        raise ValueError(f"Choose one parameter as `name`, from {names}.")
    space.refuse_fixed("name", np.eye(len(names))[chosen])
    common = CommonWeight(problem, sparing=True)
    for last in (False, False, True):
        profiler = _Profiler(common, chosen[0])
        values, rise = _grid(grid, count, profiler), profiler.critical_rise(level)
        # The ends come first, so that the Jacobians that are paid for lie there.
        for side in (-1, 1):
            profiler.end(side, rise)
        params, minima = profiler.walk.along(values[:, None])
        (low, left), (high, right) = (profiler.end(side, rise) for side in (-1, 1))
        if (lower := profiler.lower_point()) is None or last:
            break
        common.larger = common.minimise(common.C, space, lower)
        common.notes.add(
            ConvergenceWarning,
            "The profile found a lower criterion than the fit did, and is measured "
            "from there. Refit with that `start`, or raise `n_starts`.",
        )
    note_troubles(profiler.walk, common.notes)
    emit(common.notes)

    tests, n = [profiler.test(value) for value in minima], profiler.n
    pvalues = np.array([test.pvalue for test in tests])
    columns = {"value": values, "criterion": n * minima}
    columns |= {"statistic": np.array([t.statistic for t in tests]), "pvalue": pvalues}
    param = names[profiler.j]
    ends = ", ".join(
        "unknown" if np.isnan(end) else f"{end:.6g}" for end in (low, high)
    )
    notes = [f"{100 * level:g}% interval for {param}: [{ends}]"]
    sides = {"lower": left, "upper": right}
    notes += [f"The {side} end {ENDS[k]}." for side, k in sides.items() if k in ENDS]
    slack = 0.1 * profiler.walk.errors[0]
    if (
        (pvalues > 1 - level) & ((values < low - slack) | (values > high + slack))
    ).any():
        notes.append("Some values beyond the interval are not rejected either.")
    if not common.result.efficient:
        notes.append("The weight is the efficient one, and not the fit's.")
    index = [str(i) for i in range(len(values))]
    result = Profile(index, columns, f"Profile of {param}", notes)
    vars(result).update(
        param=param,
        grid=values,
        criterion=n * minima,
        pvalues=pvalues,
        params=params,
        estimate=float(profiler.centre[profiler.j]),
        minimum=n * profiler.minimum,
        interval=(low, high),
        ends=(left, right),
        threshold=n * (profiler.minimum + rise),
        level=level,
    )
    return result
