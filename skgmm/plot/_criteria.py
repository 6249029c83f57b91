"""Displays of a criterion over a range of parameters or bandwidths."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import sklearn

from skgmm._callables.parameter_names import locate_params
from skgmm._meta.wrappers import problem_of, split, with_bandwidth
from skgmm._optimize.objective import Objective
from skgmm._results.fit import fit_problem
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, locate
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.inference import ConfidenceSet, Profile
from skgmm.inference._profile import note_troubles
from skgmm.inference._walk import Walk
from skgmm.metrics import precision_scorer
from skgmm.plot._display import Display, plain, pyplot


@dataclass(eq=False)
class ObjectiveDisplay(Display):
    """The criterion n g'Wg over one parameter, or its contours over two.

    Parameters
    ----------
    params : list of str
        The one or two parameters.
    grids : list of ndarray
        Their values.
    values : ndarray
        The criterion, with one axis per parameter; NaN where it is undefined.
    estimate : ndarray
        Their estimates.
    result : Profile, default=None
        The profile whose interval to shade, if any.
    """

    params: list[str]
    grids: list[Array]
    values: Array
    estimate: Array
    result: Profile | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        params: Any,
        limits: Any = None,
        n_points: int = 25,
        profile: bool = True,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the criterion under the fit's last weight.

        Parameters
        ----------
        estimator : estimator or pipeline
            The model, fitted or not. It is not changed.
        X, y : array-like, default=None
            The data, as in ``fit``. Leave them out after ``fit_moments``.
        params : one or two names or indices
            The parameters to vary.
        limits : list of pairs, default=None
            A range for each. None takes four standard errors, within `bounds`.
        n_points : int, default=25
            Grid points for each.
        profile : bool, default=True
            Whether to minimise over the other parameters, or hold them fixed.
        sample_weight : array-like, default=None
            As in ``fit``.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        ObjectiveDisplay
        """
        pyplot()
        problem = problem_of(estimator, X, y, sample_weight)
        space = problem.space
        chosen = locate_params("params", params, problem.space.names)
        if len(chosen) not in (1, 2):
            raise ValueError(f"`params` must name one or two of {space.names}.")
        fit = fit_problem(problem)
        centre, errors = fit.params[chosen], fit.std_errors[chosen]
        if limits is None:
            half = np.where(errors > 0, 4 * errors, np.maximum(np.abs(centre), 1))
            limits = np.clip(
                [centre - half, centre + half], space.lower[chosen], space.upper[chosen]
            ).T
        if np.size(limits) != 2 * len(chosen):
            raise ValueError(
                "`limits` must hold one (lower, upper) pair for each of `params`; "
                f"got {limits}."
            )
        count = check_count("n_points", n_points, 2)
        grids = [
            np.linspace(low, high, count) for low, high in np.reshape(limits, (-1, 2))
        ]
        objective = Objective(fit.history.g, fit.weight.C)

        nodes, notes = np.array(list(product(*grids))), Diagnostics(fit.notes)
        if profile:
            options = problem.settings.optimizer
            walk = Walk(objective, space, fit.params, chosen, errors, options)
            values = walk.along(nodes)[1]
            walk.unsettled.clear()  # far from the estimate that is common, and shows
            note_troubles(walk, notes)
        elif tied := [space.names[j] for j in chosen if j not in space.movable]:
            raise ValueError(
                f"profile=False cannot move {tied[0]!r} alone, since it is fixed or "
                "follows from the other parameters. Choose another, or profile=True."
            )
        else:
            points = np.tile(fit.params, (len(nodes), 1))
            points[:, chosen] = nodes
            values = np.array([objective.value(point) for point in points])
        values = np.where(values < np.inf, values, np.nan) * problem.model.rows.n
        values = values.reshape([count] * len(grids))
        emit(notes)
        return cls([space.names[j] for j in chosen], grids, values, centre).plot(ax)

    @classmethod
    def from_result(cls, result: Profile, *, ax: Any = None) -> Self:
        """Plot what :func:`~skgmm.inference.profile` returned, with its interval.

        Parameters
        ----------
        result : Profile
            The profile.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        ObjectiveDisplay
        """
        order, estimate = np.argsort(result.grid), np.array([result.estimate])
        grids, values = [result.grid[order]], result.criterion[order]
        return cls([result.param], grids, values, estimate, result).plot(ax)

    def _draw_interval(self, ax: Any, result: Profile) -> None:
        shown = np.append(self.grids[0], result.interval)
        shown = shown[np.isfinite(shown)]
        ax.axhline(result.threshold, color="0.4", linewidth=1, linestyle="--")
        ax.axvspan(
            *np.clip(result.interval, shown.min(), shown.max()),
            alpha=0.15,
            linewidth=0,
            label=f"{100 * result.level:g}% interval"
            + ", open" * ("open" in result.ends),
        )

    def _draw(self, ax: Any) -> None:
        ax.set_xlabel(plain(self.params[0]))
        if self.result is not None:
            self._draw_interval(ax, self.result)
        if len(self.params) == 1:
            ax.plot(self.grids[0], self.values)
            ax.axvline(self.estimate[0], color="black", linestyle=":", label="estimate")
            ax.set_ylabel("n g'Wg")
        else:
            levels = np.unique(np.nanquantile(self.values, np.linspace(0, 1, 10) ** 2))
            contours = ax.contour(
                *self.grids, self.values.T, levels[1:-1], cmap="copper"
            )
            ax.clabel(contours, fmt="%.3g")
            ax.plot(*self.estimate, "k+", markersize=10, label="estimate")
            ax.set(ylabel=plain(self.params[1]), title="n g'Wg")
        ax.legend()


@dataclass(eq=False)
class BandwidthDisplay(Display):
    """A standard error and the held-out score against the bandwidth.

    Parameters
    ----------
    param : str
        The parameter.
    bandwidths, std_errors, scores : ndarray
        Each bandwidth, the standard error from all the data, and the mean score.
    """

    param: str
    bandwidths: Array
    std_errors: Array
    scores: Array

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        bandwidths: Any = (0, 1, 3, 7, 15, 31),
        param: Any = -1,
        cv: Any = None,
        n_jobs: int | None = None,
        ax: Any = None,
    ) -> Self:
        """Refit and cross-validate a model at each bandwidth.

        Parameters
        ----------
        estimator : estimator or pipeline
            The model. It is not changed.
        X, y : array-like
            The data, in time order.
        bandwidths : list of float, default=(0, 1, 3, 7, 15, 31)
            The values to try.
        param : name or index, default=-1
            Whose standard error to show.
        cv : splitter, default=None
            None takes five contiguous folds.
        n_jobs : int, default=None
            Processes for the folds.
        ax : matplotlib Axes, default=None
            Where to draw. The score gets a second y axis, ``score_ax_``.

        Returns
        -------
        BandwidthDisplay
        """
        pyplot()
        split(estimator)[1]._require_rows(X, "BandwidthDisplay")
        errors, scores = [], []
        for bandwidth in bandwidths:
            model = with_bandwidth(estimator, bandwidth)
            final = split(model)[1]
            folds = sklearn.model_selection.cross_val_score(
                model,
                X,
                y,
                scoring=precision_scorer,
                cv=cv or sklearn.model_selection.KFold(5),
                n_jobs=n_jobs,
                error_score="raise",
            )
            model.fit(X, y)
            j = locate("param", [param], final.param_names_, "parameter")[0]
            errors.append(final.std_errors_[j])
            scores.append(folds.mean())
        return cls(
            final.param_names_[j],
            np.asarray(bandwidths),
            np.array(errors),
            np.array(scores),
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        places, self.score_ax_ = np.arange(len(self.bandwidths)), ax.twinx()
        ax.plot(places, self.std_errors, "o-", color="C0")
        ax.set_ylabel(f"Standard error of {plain(self.param)} (solid)", color="C0")
        self.score_ax_.plot(places, self.scores, "s--", color="C1")
        self.score_ax_.set_ylabel("Held-out score (dashed)", color="C1")
        ax.axvline(np.argmax(self.scores), color="0.6", linestyle=":", zorder=0)
        ax.set_xticks(places, map(str, self.bandwidths))
        ax.set_xlabel("Bandwidth; the dotted line marks the best score")


@dataclass(eq=False)
class ConfidenceSetDisplay(Display):
    """A robust test's p-values, and the confidence set that they give.

    Parameters
    ----------
    result : ConfidenceSet
        The set.
    limits : pair of float or None
        The range to show. None takes one around the set's finite ends.
    """

    result: ConfidenceSet
    limits: tuple[float, float] | None = None

    @classmethod
    def from_result(
        cls,
        result: ConfidenceSet,
        *,
        limits: tuple[float, float] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot what :func:`~skgmm.inference.robust_confidence_set` returned.

        Parameters
        ----------
        result, limits
            As in the class.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        ConfidenceSetDisplay
        """
        return cls(result, limits).plot(ax)

    def _range(self) -> tuple[float, float]:
        ends = np.ravel(self.result.intervals)
        ends = ends[np.isfinite(ends)]
        if len(ends) < 2:
            ends = np.append(ends, np.quantile(self.result.grid, [0.3, 0.7]))
        margin = np.ptp(ends) * (0.4 if self.result.is_bounded else 1.5)
        return ends.min() - margin, ends.max() + margin

    def _draw(self, ax: Any) -> None:
        result, (low, high) = self.result, self.limits or self._range()
        ax.plot(result.grid, result.pvalues, label=f"{result.test} test")
        ax.axhline(1 - result.level, color="black", linewidth=1, linestyle=":")
        label = f"{100 * result.level:g}% set" + (
            "" if result.is_bounded else ", unbounded"
        )
        for i, piece in enumerate(result.intervals):
            ax.axvspan(
                *np.clip(piece, low, high),
                alpha=0.15,
                linewidth=0,
                label=None if i else label,
            )
        ax.set(
            xlim=(low, high),
            ylim=(0, 1.2),
            xlabel=plain(result.param),
            ylabel="p-value",
        )
        ax.legend(
            title="The set is empty" if result.is_empty else None,
            fontsize="small",
            loc="upper right",
        )
