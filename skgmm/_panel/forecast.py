"""A fitted dynamic panel on new data: predictions, and the held-out score."""

import numpy as np

from skgmm._data.rows import group_sums
from skgmm._panel.panel_data import PanelData
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning


def one_step_ahead(panel: PanelData, params: Array, notes: Diagnostics) -> Array:
    """Return x'b and the period's effect, plus the unit's mean residual so far."""
    roles, grid, learnt = panel.roles, panel.grid, panel.learnt
    assert learnt is not None
    params, fitted = params[roles.system :], np.zeros(grid.shape)
    for term, coefficient in zip(roles.regressors, params, strict=False):
        fitted += coefficient * grid.values(term)
    if roles.time_effects:
        effects = np.full(grid.shape[0], np.nan)
        known = [grid.places[label] for label in learnt["periods"]]
        effects[known] = np.append(0, params[len(roles.regressors) :])
        lacking = np.isnan(effects) & ~np.isnan(fitted).all(axis=1)
        if unseen := [label for label, t in grid.places.items() if lacking[t]]:
            notes.add(
                DataWarning,
                f"The fit has no time effect for the periods {listing(unseen)}, so "
                "their predictions are NaN. To forecast, set time_effects=False.",
            )
        fitted += effects[:, None]
    residuals = grid.values(roles.dependent) - fitted
    counts = np.cumsum(~np.isnan(residuals), axis=0)
    means = np.nancumsum(residuals, axis=0) / np.where(counts, counts, np.nan)
    fitted[0], fitted[1:] = np.nan, fitted[1:] + means[:-1]
    return grid.by_row(fitted)


def held_out_score(panel: PanelData, params: Array) -> float:
    """Return minus the mean of g_i'W g_j over pairs of distinct units or clusters.

    This is unbiased for the criterion at the moments' true mean. With i = j it would
    hold the residuals' variance too, and so reward a bias towards least squares.
    """
    model = panel.model(True, panel.roles.for_score())
    rows, C = model.rows, model.pattern_whitener()
    G = model.moments(params[panel.roles.system :]).array() @ C.T
    weights = np.ones(rows.length) if rows.weights is None else rows.weights
    units = np.arange(rows.length) if rows.groups is None else rows.groups
    sums, sizes = (group_sums(A, units) for A in (rows.counted(G), weights[:, None]))
    if not (pairs := sizes.sum() ** 2 - np.square(sizes).sum()) > 0:
        raise ValueError(
            "The held-out score needs at least 2 units or clusters. Use fewer, larger "
            "folds."
        )
    return float((np.square(sums).sum() - np.square(sums.sum(axis=0)).sum()) / pairs)
