"""Searches that end where the moments have no solution, as under separation."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from skgmm._diagnostics.checked_fit import Fit
from skgmm._optimize.evaluations import within_budget
from skgmm._utils.linalg import Array, column_norms, positive, root_diagonal
from skgmm._utils.validation import describe_point, listing
from skgmm.exceptions import ConvergenceWarning, GMMWarning

# Changes of the moments are measured in what one typical row adds to them. Below these
# a slope is worth a look, and below the last a change counts as none.
FLAT = 30.0, 3.0, 0.3, 1e-3
# Noise that has fallen to this share is that of an exact fit.
NOTHING = 1e-6
# On a plateau, going on changes the moments this many times less than going back.
ONE_SIDED = 20.0
# A criterion that rises by less than this share of itself, or of what chance adds to
# it, has not turned.
LEVEL = 0.05
# A moment this many standard errors from zero is not met.
UNMET = 3.0
# The search's way is doubled so often to find the edge of a plateau.
DOUBLINGS = 10


class _Plateaus:
    """Looks along parts of the search's `way` for where the moments stop changing."""

    def __init__(self, fit: Fit, way: Array) -> None:
        self.fit, self.way = fit, way
        self.g = g = fit.history.g
        self.free = fit.sensitivity.free
        self.lost = np.isnan(fit.std_errors)[self.free.columns]
        singular = fit.long_run.homoskedastic_S is not None or fit.whitener.singular
        self.degenerate = singular or bool(self.lost.any())
        # A costly function is evaluated again only if the fit gives cause.
        self.thorough = g.costly is None or self.degenerate
        size, exact = root_diagonal(g.noise(fit.params)), False
        if self.thorough:
            # Rows that are predicted perfectly have lost their noise on the way.
            start = root_diagonal(g.noise(fit.problem.start))
            exact = bool((size < NOTHING * start).all())
            self.degenerate |= exact
            size = np.fmax(size, start)
        self.unit = positive(size) / g.n
        self.slopes = fit.sensitivity.D @ self.free.tangent(fit.params) * way
        self.slopes /= self.unit[:, None]
        # Wide differences reach back over the plateau's edge, and so hide it.
        self.blurred = self.degenerate and (g.nonsmooth or exact) and g.costly is None

    def candidates(self) -> Iterator[Array]:
        """Yield shares of the way: single parameters, combinations, and all of it."""
        moved, each = self.way != 0, np.eye(len(self.way))
        if not self.thorough:
            return
        weak = self.lost | (column_norms(self.slopes) < FLAT[0]) | self.blurred
        yield from each[moved & weak]
        if moved.sum() < 2:
            return
        _, sizes, turn = np.linalg.svd(self.slopes[:, moved], full_matrices=False)
        for count in {np.count_nonzero(sizes < limit) for limit in FLAT} - {0}:
            yield each[:, moved] @ turn[-count:].T @ turn[-count:].sum(axis=1)
        flat = np.linalg.norm(self.slopes.sum(axis=1)) < UNMET * np.sqrt(self.g.n)
        if flat or self.blurred:
            yield moved * 1.0

    def _change(self, point: Array) -> tuple[float, Array]:
        mean = self.g(self.free.expand(point))
        return float(np.linalg.norm((mean - self.fit.mean) / self.unit)), mean

    def lies_along(self, shares: Array) -> bool:
        """Tell whether the moments fit as well further on, but not further back."""
        fit, columns, move = self.fit, self.free.columns, shares * self.way
        here, space = fit.params[columns], fit.problem.space
        box = space.lower[columns], space.upper[columns]
        on, back = (np.clip(here + t * move, *box) for t in (1, -1))
        if (on - here) @ move < 0.1 * move @ move:
            return False  # a bound stopped it, which has a warning of its own
        # Only a slope that has died down takes a function beyond where the search went.
        slope = 0.0 if self.blurred else np.linalg.norm(self.slopes @ shares)
        if not (loss := self._change(back)[0]) > max(3 * slope, 1):
            return False
        (gain, ahead), C = self._change(on), fit.weight.C
        now = np.sum((C @ fit.mean) ** 2)
        chance = 0 if fit.history.exact else np.sum(C @ fit.long_run.S * C) / self.g.n
        level = np.sum((C @ ahead) ** 2) - now <= LEVEL * max(now, chance)
        flat = (level and gain < 1) or (self.degenerate and gain < FLAT[-1])
        return bool(flat and ONE_SIDED * gain < loss)

    def is_endless(self, shares: Array) -> bool:
        """Tell whether the moments change one way, and however far out not the other.

        The start shows no loss if the other parameters predict the same rows well.
        """
        columns, space = self.free.columns, self.fit.problem.space
        here, move = self.fit.params[columns], shares * np.where(self.way, self.way, 1)

        def change(t: float) -> float:
            point = here + t * move
            inside = (space.lower[columns] <= point) & (point <= space.upper[columns])
            return self._change(point)[0] if inside.all() else np.nan

        for t in 2.0 ** np.arange(DOUBLINGS):
            ahead, behind = change(t), change(-t)
            if not np.minimum(ahead, behind) < FLAT[-1]:
                return False
            if max(ahead, behind) > 1:
                return change(4 * t if ahead < behind else -4 * t) < FLAT[-1]
        return False


def runaways(fit: Fit) -> list[int]:
    """Return the parameters that are on their way to infinity."""
    columns = fit.sensitivity.free.columns
    way = (fit.params - fit.problem.start)[columns]
    found = np.zeros(len(columns), dtype=bool)
    # A model that fails out there, or a budget that is spent, shows nothing more.
    with suppress(Exception), within_budget(), np.errstate(all="ignore"):
        plateaus = _Plateaus(fit, way)
        for shares in plateaus.candidates():
            part = np.abs(shares) > 0.3 * np.abs(shares).max()
            if not found[part].any() and plateaus.lies_along(shares):
                found |= part
        if plateaus.g.costly is None:
            moving = np.isin(columns, fit.history.steps[-1].solution.unconverged)
            for j in np.flatnonzero((plateaus.lost | moving) & ~found):
                found[j] = plateaus.is_endless(np.eye(len(way))[j])
    return columns[found].tolist()


def _unmet(fit: Fit) -> list[int]:
    """Return the moments that as many parameters failed to bring to zero."""
    g, last = fit.history.g, fit.history.steps[-1].solution
    stuck = fit.sensitivity.relations or (last.unconverged and not last.capped)
    space = fit.problem.space
    bounded = (fit.params == space.lower) | (fit.params == space.upper)
    if not stuck or g.width != len(fit.sensitivity.free.columns) or bounded.any():
        return []
    basis = fit.problem.model.basis
    spread = root_diagonal(basis.to_raw @ fit.long_run.S @ basis.to_raw.T)
    gaps = np.abs(basis.to_raw @ fit.mean) * np.sqrt(g.n)
    return np.flatnonzero((gaps > UNMET * spread) & (spread > 0)).tolist()


def no_solution(fit: Fit) -> Iterator[GMMWarning]:
    names, model = fit.problem.space.names, fit.problem.model
    if fit.history.g.linear:
        return
    lost = listing(names[j] for j in fit.sensitivity.relations)
    lost = f" At the point reached, {lost} is not identified." if lost else ""
    if found := runaways(fit):
        where = describe_point([names[j] for j in found[:12]], fit.params[found[:12]])
        yield ConvergenceWarning(
            f"There is no finite estimate of {listing(names[j] for j in found)}: the "
            f"search stopped at {where}, and the moments fit as well further out, so "
            "these values and their standard errors mean nothing. The cause is "
            "separation, where regressors predict some outcomes perfectly, or data "
            "that the model cannot reach. Drop such a regressor with the rows that it "
            f"predicts, check the model, or try a `start` nearer the data.{lost}"
        )
    elif unmet := _unmet(fit):
        stuck = fit.sensitivity.relations or fit.history.steps[-1].solution.unconverged
        yield ConvergenceWarning(
            f"No value of {listing(names[j] for j in stuck)} was found that brings the "
            f"moments {listing(model.basis.names[i] for i in unmet)} to zero, though "
            "there are as many parameters as moments. The model may have no solution "
            "in these data. Check that it can reach them, or try another `start`."
            + lost
        )
