"""Displays of what a fit has stored."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skgmm._callables.parameter_names import locate_params
from skgmm._data.dates import readings
from skgmm._data.labels import label_text
from skgmm._data.time import read_periods
from skgmm._meta.wrappers import split
from skgmm._results.hypothesis import critical_value
from skgmm._utils.linalg import Array
from skgmm._utils.validation import choose
from skgmm._utils.warnings import Diagnostics
from skgmm.inference import sensitivity
from skgmm.inference._side_by_side import read_columns, row_spellings
from skgmm.plot._display import Display, name_columns, name_rows, plain


def _events(fits: Iterable[Any]) -> dict[str, list[tuple[str | None, Any]]]:
    """Return the parameters that each i(...) of periods makes, with their periods.

    A period that is left out has None for a parameter. Fits share the periods' name.
    """
    found: dict[str, list[tuple[str | None, Any]]] = {}
    for fit in fits:
        events = fit._reading_.get("events", {})
        # Beside i(year, treated), a plain i(year) only stands for the years' effects.
        sloped = {event["axis"] for event in events.values() if event["times"]}
        events = {
            k: e for k, e in events.items() if e["times"] or e["axis"] not in sloped
        }
        axes = [event["axis"] for event in events.values()]
        relations = fit._reading_.get("omitted", {}).values()
        omitted = zip(getattr(fit, "omitted_", ()), relations, strict=True)
        # Others take up the effects of these, so their `ref` is no longer the base.
        moved = {name for name, relation in omitted if np.count_nonzero(relation) > 1}
        for term, event in events.items():
            if moved & {*event["names"]}:
                continue
            pairs = [
                (name, period)
                for name, period in zip(event["names"], event["levels"], strict=True)
                if name in [*fit.param_names_, None] and period not in (np.inf, -np.inf)
            ]
            periods = np.array([period for _, period in pairs], object)
            if any(name for name, _ in pairs) and readings(periods):
                key = event["axis"] if axes.count(event["axis"]) == 1 else term
                found[key] = list(dict.fromkeys(found.get(key, []) + pairs))
    return found


@dataclass(eq=False)
class EstimatesDisplay(Display):
    """Estimates with their intervals, across models or along an event study's periods.

    Parameters
    ----------
    models, params : list of str
        Their names.
    values : ndarray of shape (n_models, n_params, 3)
        Estimate, lower and upper limit; NaN where a model lacks the parameter.
    level : float
        The intervals' level.
    periods : list, default=None
        In an event study, the period of each parameter.
    references : list, default=()
        The periods that are left out, and drawn at zero.
    axis : str, default=""
        The name of the periods.
    """

    models: list[str]
    params: list[str]
    values: Array
    level: float
    periods: list[Any] | None = None
    references: Sequence[Any] = ()
    axis: str = ""

    @classmethod
    def from_estimators(
        cls, estimators: Any, *, params: Any = None, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Plot fitted estimators, or estimates such as margins.

        Parameters
        ----------
        estimators : fitted estimator or Estimates, or a list or dict of these
            A dict names the models.
        params : names, default=None
            The parameters to show. None takes all, or if a formula has one ``i(...)``
            of periods, those that it makes. Name the periods' column to choose one.
        level : float, default=0.95
            The intervals' level.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        EstimatesDisplay
        """
        columns = read_columns(estimators)
        rows = row_spellings(columns)
        names = list(dict.fromkeys(rows.values()))
        events = _events(c.fit for c in columns.values() if c.fit is not None)
        if params is None and len(events) == 1:
            params = next(iter(events))
        if isinstance(params, str) and params in events and params not in names:
            params = [name for name, _ in events[params] if name]
        chosen, every = locate_params("params", params, [*rows]), [*rows.values()]
        names = list(dict.fromkeys(every[j] for j in chosen)) or names
        values = np.full((len(columns), len(names), 3), np.nan)
        for block, column in zip(values, columns.values(), strict=True):
            table = column.estimates
            found = np.column_stack([table.estimate, table.conf_int(level)])
            found[column.unidentified] = np.nan
            own = dict(zip(column.rows, found, strict=True))
            for row, name in zip(block, names, strict=True):
                row[:] = own.get(name, np.nan)
        display = cls(list(columns), names, values, level)
        for axis, pairs in events.items():
            if (periods := dict(pairs)).keys() >= set(names):
                display.periods, display.axis = [periods[n] for n in names], axis
                display.references = [period for name, period in pairs if name is None]
        return display.plot(ax)

    def _draw_periods(self, ax: Any, periods: list[Any]) -> None:
        labels = [*dict.fromkeys([*periods, *self.references])]
        line = read_periods("", np.array(labels, object), Diagnostics())
        places = line.codes if line.places is None else line.places[line.codes]
        place = dict(zip(labels, places, strict=True))
        x = np.array([place[label] for label in periods], float)
        step = np.diff(np.unique(x)).min(initial=np.ptp(x) or 1)
        count = len(self.models)
        for i, (name, block) in enumerate(zip(self.models, self.values, strict=True)):
            block = np.where(np.isnan(block[:, 1:2]), np.nan, block)  # not identified
            moved = x + 0.4 * step * (i - (count - 1) / 2) / count
            errors = np.abs(block[:, 1:] - block[:, :1]).T
            ax.errorbar(
                moved, block[:, 0], errors, fmt="o", capsize=3, label=plain(name)
            )
        # A code such as -1000, for units that are never treated, is no period.
        near = [
            r for r in self.references if x.min() - step <= place[r] <= x.max() + step
        ]
        ax.plot(
            [place[r] for r in near], [0] * len(near), "o", color="0.3", mfc="white"
        )
        ax.axhline(0, color="0.6", linewidth=1, zorder=0)
        shown = sorted({*periods, *near}, key=place.__getitem__)
        shown = shown[
            :: -(-len(shown) // (12 if len(label_text(shown[-1])) < 5 else 6))
        ]
        ax.set_xticks([place[p] for p in shown], [plain(label_text(p)) for p in shown])
        ax.set_xlabel(plain(self.axis))
        ax.set_ylabel(f"Estimate and {100 * self.level:g}% interval")
        if count > 1:
            ax.legend()

    def _grid(self) -> tuple[float, int]:
        return 0 if self.periods else len(self.params) * max(
            1, 0.75 * len(self.models)
        ), 0

    def _draw(self, ax: Any) -> None:
        if self.periods is not None:
            return self._draw_periods(ax, self.periods)
        count = len(self.models)
        for i, (name, block) in enumerate(zip(self.models, self.values, strict=True)):
            rows = np.arange(len(self.params)) + 0.6 * (i - (count - 1) / 2) / count
            errors = np.abs(block[:, 1:] - block[:, :1]).T
            ax.errorbar(
                block[:, 0], rows, xerr=errors, fmt="o", capsize=3, label=plain(name)
            )
        ax.axvline(0, color="0.6", linewidth=1, zorder=0)
        name_rows(ax, self.params)
        ax.set_xlabel(f"Estimate and {100 * self.level:g}% interval")
        if count > 1:
            ax.legend()


@dataclass(eq=False)
class MomentFitDisplay(Display):
    """The data's moments against the model's, with unfitted ones marked apart.

    Moments differ in units, so each is measured from the model's value, in
    standard errors of the data's. In GMM the model's value is zero.

    Parameters
    ----------
    names : list of str
        The moments, with the data's and the model's values in SMM.
    gaps : ndarray of shape (n_moments,)
        Data less model, in standard errors.
    margins : ndarray of shape (n_moments,)
        How large a gap can be by chance, given the fit.
    fitted : ndarray of bool of shape (n_moments,)
        Which moments were fitted.
    """

    names: list[str]
    gaps: Array
    margins: Array
    fitted: Array

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Plot a fitted estimator's moments.

        Parameters
        ----------
        estimator : fitted estimator or pipeline
            The fit.
        level : float, default=0.95
            Level of the bars around the data's moments.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        MomentFitDisplay
        """
        fit: Any = split(estimator)[1]
        table = fit.summary().moments
        unit = np.sqrt(np.abs(fit.moment_covariance_.diagonal()) / fit._state_.n)
        unit = np.where(unit > 0, unit, np.nan)
        names = table.index
        if "data" in table.columns:
            # Rounding error in a moment that is zero would print as 1e-16.
            sides = [
                np.where(np.abs(table[k]) < 1e-9 * unit, 0, table[k])
                for k in ("data", "model")
            ]
            names = [
                f"{name}\n{a:.3g} vs {b:.3g}"
                for name, a, b in zip(names, *sides, strict=True)
            ]
        margins = critical_value(level, None) * table["std_error"] / unit
        return cls(names, table["moment"] / unit, margins, table["fitted"]).plot(ax)

    def _grid(self) -> tuple[float, int]:
        return len(self.names), 0

    def _draw(self, ax: Any) -> None:
        rows = np.arange(len(self.names))
        ax.axvline(0, color="black", linewidth=1, label="model")
        styles = {
            "data, fitted": (self.fitted, {"fmt": "o"}),
            "data, not fitted": (
                ~self.fitted,
                {"fmt": "s", "markerfacecolor": "white"},
            ),
        }
        for label, (chosen, style) in styles.items():
            if chosen.any():
                ax.errorbar(
                    self.gaps[chosen],
                    rows[chosen],
                    xerr=self.margins[chosen],
                    capsize=3,
                    label=label,
                    **style,
                )
        name_rows(ax, self.names)
        ax.set_xlabel("Data less model, in standard errors")
        # Every row has a bar, which a legend inside would hide.
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


@dataclass(eq=False)
class SensitivityDisplay(Display):
    """How each estimate moves with each moment, as a heat map.

    Parameters
    ----------
    values : ndarray of shape (n_params, n_moments)
        The sensitivities.
    params, moments : list of str
        Their names.
    standardized : bool
        Whether they are in standard errors.
    kind : str, default="Moment"
        What `moments` names.
    """

    values: Array
    params: list[str]
    moments: list[str]
    standardized: bool
    kind: str = "Moment"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        standardize: bool = True,
        to: str = "moments",
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's ``sensitivity()``.

        Parameters
        ----------
        estimator : fitted estimator or pipeline
            The fit.
        standardize : bool, default=True
            Whether to use standard errors as units, so that colours compare.
        to : {"moments", "calibrated"}, default="moments"
            What the estimates respond to.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        SensitivityDisplay
        """
        table = sensitivity(estimator, standardize=standardize, to=to)
        params, kind = list(table.columns), "Moment"
        if choose("to", to, ["moments", "calibrated"]) == "calibrated":
            params = [name for name in params if name not in table.index]
            kind = "Calibrated value"
        values = np.array([table.columns[name] for name in params])
        return cls(values, params, table.index, standardize, kind).plot(ax)

    def _grid(self) -> tuple[float, int]:
        return len(self.moments), len(self.params)

    def _draw(self, ax: Any) -> None:
        limit = np.abs(np.nan_to_num(self.values)).max() or 1.0
        image = ax.imshow(
            self.values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"
        )
        if self.values.size <= 120 and len(self.params) <= 10:
            for (j, i), value in np.ndenumerate(self.values):
                colour = "white" if abs(value) > 0.6 * limit else "black"
                text = f"{value:.2f}" if self.standardized else f"{value:.2g}"
                ax.text(j, i, text, ha="center", va="center", color=colour)
        name_rows(ax, self.moments)
        ax.set(xlabel="Parameter", ylabel=self.kind)
        ax.figure.colorbar(
            image,
            ax=ax,
            aspect=max(20, len(self.moments)),
            label="Standardised sensitivity" if self.standardized else "Sensitivity",
        )
        name_columns(ax, self.params)
