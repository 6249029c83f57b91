"""A fitted dynamic panel on new data: predictions, residuals and the held-out score."""

from dataclasses import replace

import numpy as np

from skgmm._data.grid import shifted
from skgmm._data.rows import group_sums
from skgmm._panel.instrument_matrix import equations_of, transformed
from skgmm._panel.panel_data import PanelData
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning


def _fitted(panel: PanelData, params: Array, notes: Diagnostics) -> Array:
    """Return the constant, x'b and the period's effect, by period and unit."""
    roles, grid, learnt = panel.roles, panel.grid, panel.learnt
    assert learnt is not None
    fitted = np.full(grid.shape, params[0] if roles.constant else 0.0)
    params = params[roles.constant :]
    for term, coefficient in zip(roles.regressors, params, strict=False):
        fitted += coefficient * grid.values(*term)
    if roles.time_effects:
        effects = np.full(grid.shape[0], np.nan)
        effects[[grid.places[label] for label in learnt["periods"]]] = 0
        dated = [grid.places[label] for label in learnt["dated"]]
        effects[dated] = params[len(roles.regressors) :]
        lacking = np.isnan(effects) & ~np.isnan(fitted).all(axis=1)
        if unseen := [label for label, t in grid.places.items() if lacking[t]]:
            notes.add(
                DataWarning,
                f"The fit has no time effect for the periods {listing(unseen)}, so "
                "their predictions are NaN. To forecast, set time_effects=False.",
            )
        fitted += effects[:, None]
    return fitted


def residuals(
    panel: PanelData, params: Array, equation: str, notes: Diagnostics
) -> Array:
    """Return each row's residual in one of the equations."""
    grid, orthogonal = panel.grid, panel.roles.orthogonal and equation == "transformed"
    U = grid.values(*panel.roles.dependent) - _fitted(panel, params, notes)
    if equation == "levels":
        return grid.by_row(U)
    usable = ~np.isnan(U)
    moved = transformed(np.nan_to_num(U)[:, None], usable, orthogonal)[:, 0]
    has = equations_of(
        usable, replace(panel.roles, system=False, orthogonal=orthogonal)
    )
    # The model dates a forward orthogonal deviation one period late.
    return grid.by_row(shifted(np.where(has, moved, np.nan), -orthogonal))


def one_step_ahead(panel: PanelData, params: Array, notes: Diagnostics) -> Array:
    """Return the fitted value, plus the unit's mean residual so far."""
    grid, learnt, fitted = panel.grid, panel.learnt, _fitted(panel, params, notes)
    assert learnt is not None
    errors = grid.values(*panel.roles.dependent) - fitted
    # After a gap, time effects have a new base, which the residuals before it lack.
    bases = [grid.places[t] for t in learnt["periods"] if t not in learnt["dated"]]
    starts = sorted(bases)[1:] if panel.roles.time_effects else []
    for part, U in zip(np.split(fitted, starts), np.split(errors, starts), strict=True):
        counts = np.cumsum(~np.isnan(U), axis=0)
        means = np.nancumsum(U, axis=0) / np.where(counts, counts, np.nan)
        part += shifted(means, 1)
    return grid.by_row(fitted)


def held_out_score(panel: PanelData, params: Array) -> float:
    """Return minus the mean of g_i'W g_j over pairs of distinct units or clusters.

    This is unbiased for the criterion at the moments' true mean. With i = j it would
    hold the residuals' variance too, and so reward a bias towards least squares.
    """
    model = panel.model(True, panel.roles.for_score())
    rows, C = model.rows, model.pattern_whitener()
    G = model.moments(params[panel.roles.constant :]).array() @ C.T
    weights = np.ones(rows.length) if rows.weights is None else rows.weights
    units = np.arange(rows.length) if rows.groups is None else rows.groups
    sums, sizes = (group_sums(A, units) for A in (rows.counted(G), weights[:, None]))
    if not (pairs := sizes.sum() ** 2 - np.square(sizes).sum()) > 0:
        raise ValueError(
            "The held-out score needs at least 2 units or clusters. Use fewer, larger "
            "folds."
        )
    return float((np.square(sums).sum() - np.square(sums.sum(axis=0)).sum()) / pairs)
