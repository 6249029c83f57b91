"""From a data set to the model of a dynamic panel."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._data.dataset import Dataset, learning
from skgmm._data.grid import Grid
from skgmm._data.labels import is_nested
from skgmm._data.rows import Rows
from skgmm._panel.instrument_matrix import PanelDesign, equations_of
from skgmm._panel.lags import PanelOptions, PanelRoles, read_panel_roles
from skgmm._panel.panel_model import PanelModel
from skgmm._panel.role_terms import Term, Terms, ready_made_lags
from skgmm._utils.linalg import Array


def _outcome(data: Dataset, dependent: Any) -> tuple[Dataset, Any]:
    """Return the data with any y among X's columns, and the key of the outcome."""
    X, y = data.X, data.y
    name = dependent if dependent is not None or y is None else y.names[0]
    name = "y" if dependent is None and y is not None and y.anonymous else name
    if y is not None and y.width > 1:
        raise ValueError(f"This model takes a y of one column; got {y.width}.")
    is_term = isinstance(dependent, str) and dependent not in X.names
    is_term = is_term and bool(re.search(r"[(.`*/^-]", dependent))
    if is_term and data.learnt.get("outcome_is_term", y is None):
        return learning(data, outcome_is_term=True), dependent
    if not data.training:
        name = data.learnt["outcome"]
    if y is not None and isinstance(name, str) and name not in X.names:
        return replace(data, X=X.adding([name], y.matrix([0], checked=False))), name
    if name is None or (not data.training and name not in X.names):
        raise ValueError(
            "The estimator requires y to be passed, but the target y is None. Pass it, "
            "or name its column of X in `dependent`."
        )
    return data, name if data.training else X.key(name)


def _dependent(reader: Terms, key: Any) -> Term:
    found, X, y = reader.read("dependent", key), reader.data.X, reader.data.y
    if len(found) != 1 or found[0].lag:
        raise ValueError(
            f"`dependent` takes one column or term, without a lag; got {key!r}."
        )
    column = found[0].column
    if y is not None and not np.array_equal(X.numeric(column), y.numeric(0), True):
        raise ValueError(
            f"y differs from the `dependent` column {X.names[column]!r} of X. Pass "
            "only one of them."
        )
    return found[0]


@dataclass(frozen=True)
class PanelData:
    """Data on their grid. New data come with what the fit `learnt`."""

    data: Dataset
    grid: Grid
    roles: PanelRoles
    learnt: dict[str, Any] | None
    reader: Terms

    @classmethod
    def of(
        cls, data: Dataset, options: PanelOptions, learnt: dict[str, Any] | None
    ) -> "PanelData":
        assert data.entity is not None
        assert data.time is not None
        entity, time = data.entity, data.time
        data, outcome = _outcome(data, options.dependent)
        grid = Grid.of(data.X, entity, time, learnt and learnt["places"])
        grid.require_memory(8.0 * grid.shape[0] * sum(grid.shape))
        reader = Terms(data, grid, data.spec.drop)
        roles = read_panel_roles(reader, options, _dependent(reader, outcome))
        X = reader.data.X
        panel = cls(reader.data, replace(grid, X=X), roles, learnt, reader)
        X.check_finite(roles.columns, missing_ok=True)
        X.check_finite(panel._given(roles.columns), missing_ok=data.spec.drop)
        return panel

    def _given(self, columns: list[int]) -> list[int]:
        """Leave out the columns of terms, which lack the rows that a lag uses up."""
        return [
            j for j in columns if j not in self.reader.reads or j < self.data.X.width
        ]

    def check_all_but_outcome(self) -> None:
        X, reader = self.data.X, self.reader
        outcome = {name for name, _ in reader.variables(self.roles.dependent)}
        columns = self.roles.columns[1:]
        read = {n for j in columns for n, _ in reader.reads.get(j, ())} - outcome
        numbers = [j for j in map(X.names.index, sorted(read)) if X.holds_numbers(j)]
        X.check_finite(self._given(columns) + numbers)

    def unit_rows(self) -> Rows:
        """Return the units' clusters and weights, which their rows must share."""
        rows, unit, firsts = self.data.rows, self.grid.unit, self.grid.firsts()
        if not all(is_nested(unit, codes) for codes in rows.clusters):
            raise ValueError(
                "`clusters` must hold whole units, but some unit of `entity` lies in "
                "two. For shocks that are common to a period, use time_effects=True."
            )
        if rows.weights is not None and not is_nested(unit, rows.weights):
            raise ValueError(
                "`sample_weight` changes within a unit of `entity`. Give all of a "
                "unit's rows one weight."
            )
        for key, values in rows.columns.items():
            if not is_nested(unit, values):
                raise ValueError(
                    f"The `covariance` column {key!r} changes within a unit, but the "
                    "moments have one row for each unit of `entity`. Give it one value."
                )
        return rows.take(firsts)

    def levels(self) -> list[Array]:
        """Return y, the regressors and the outside instruments, by period and unit."""
        roles, grid, learnt = self.roles, self.grid, self.learnt
        terms = [roles.dependent, *roles.regressors, *roles.instruments]
        levels = [grid.values(*term) for term in terms]
        if learnt is not None and roles.time_effects:
            # Other periods have no effect to go by.
            known = [grid.places[label] for label in learnt["periods"]]
            levels[0][np.setdiff1d(np.arange(grid.shape[0]), known)] = np.nan
        return levels

    def model(self, clustered: bool, roles: PanelRoles | None = None) -> PanelModel:
        """Return the moments of these roles, or of the fit's own."""
        data, grid, learnt = self.data, self.grid, self.learnt or {}
        wanted, roles = (
            None if roles else learnt.get("instruments"),
            roles or self.roles,
        )
        levels = self.levels()
        has = equations_of(~np.isnan(np.sum(levels, axis=0)), roles)
        if not has[: grid.shape[0]].any():
            raise ValueError(
                f"No unit has two complete rows{' in a row' * (not roles.orthogonal)} "
                f"once lags are taken, in {data.X.length} samples of {grid.shape[0]} "
                "periods. Check `entity` and `time`, or use shorter lags. "
                + grid.describe_step()
            )
        units = np.flatnonzero(has.any(axis=0))
        members = np.full(grid.shape[1], -1)
        members[units] = np.arange(len(units))
        rows = self.unit_rows().take(units)
        # A unit with a frequency weight stands for several independent ones.
        if clustered and not rows.clusters and rows.n == len(units):
            rows = replace(rows, clusters=(np.arange(len(units)),))
        if (drawn := data.resample.drawn_moments) is not None:
            units, rows = units[drawn[0]], drawn[1]
        if data.training and rows.length < 2:
            raise ValueError(
                "A dynamic panel needs at least 2 units of `entity`; got 1."
            )
        design = PanelDesign(grid, roles, levels, units, learnt.get("dated"), wanted)
        known = learnt or self.dynamics()
        return PanelModel(
            design, rows, members[grid.unit], grid.period, known, data.learnt
        )

    def dynamics(self) -> dict[str, Any]:
        """Sort the parameters into lags of the outcome, and those of each variable."""
        roles, X = self.roles, self.data.X
        origins = ready_made_lags(self.grid, roles.regressors, roles.dependent)
        outcome = {name for name, _ in self.reader.variables(roles.dependent)}
        read = {
            term: {name for name, _ in self.reader.variables(origin)}
            for term, origin in origins.items()
        }
        own_lags, variables, other = {}, dict[str, list[int]](), []
        for i, term in enumerate(roles.regressors, roles.constant):
            column, lag = origins[term]
            if column == roles.dependent.column:
                own_lags[i] = lag
            elif outcome <= read[term] or (
                term.column in self.reader.windows
                and any(read[term] & read[t] for t in read if t.column != term.column)
            ):
                other.append(term.name(X))
            else:
                variables.setdefault(X.names[column], []).append(i)
        return {"own_lags": own_lags, "variables": variables, "of_outcome": other}
