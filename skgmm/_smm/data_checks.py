"""Signs in the data that a simulated model's moments or their S will mislead."""

import numpy as np

from skgmm._callables.calling import names_argument
from skgmm._data.columns import Columns
from skgmm._data.dataset import MISSING, Dataset
from skgmm._gmm.settings import Settings
from skgmm._smm.sample_moments import Observed, SampleMoments
from skgmm._utils.linalg import Array, positive
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import CovarianceWarning, DataWarning

# A series with a first autocorrelation above this, which leaves it the information of
# fewer independent draws than this, is too short for any kernel or block.
PERSISTENT, FEWEST_INDEPENDENT = 0.9, 25


def _too_persistent(series: Array) -> Array:
    centred = series - series.mean(axis=0)
    squares = np.vecdot(centred.T, centred.T)
    # From the squared changes, so that a trend counts as the unit root that it is like.
    rho = 1 - np.square(np.diff(centred, axis=0)).sum(axis=0) / (2 * positive(squares))
    independent = len(series) * (1 - rho) / (1 + rho)
    return (squares > 0) & (rho > PERSISTENT) & (independent < FEWEST_INDEPENDENT)


def _note_persistence(
    data: Dataset, moments: SampleMoments, observed: Observed, notes: Diagnostics
) -> None:
    simulator = moments.simulator
    if observed.has_rows:
        kind, series, names = "moments", observed.values, observed.names
    else:
        table = Columns(simulator.like)
        numeric = [j for j in range(table.width) if table.is_numeric(j)]
        kind, series = "columns", table.matrix(numeric, checked=False)
        names = [table.names[j] for j in numeric]
    if len(slow := np.flatnonzero(_too_persistent(series))):
        notes.add(
            CovarianceWarning,
            f"The {kind} {listing(names[j] for j in slow)} trend, or are too "
            "persistent for a kernel or a block bootstrap in a sample this short, so "
            'standard errors may be far off. Use covariance_source="simulation", or '
            "difference or filter the data to make them stationary.",
        )


def _note_sorting(
    data: Dataset, moments: SampleMoments, observed: Observed, notes: Diagnostics
) -> None:
    """Warn if a panel is sorted in a way that unlabelled simulations may not be."""
    order, means = (
        np.argsort(data.positions, kind="stable"),
        observed.values.mean(axis=0),
    )
    if (np.diff(order) > 0).all():
        return
    if data.entity is None:
        given = moments.statistics(order).reshape(-1, len(means)).mean(axis=0)
        if np.allclose(
            given, means, rtol=1e-7, atol=1e-12 * np.abs(observed.values).max()
        ):
            return
        notes.add(
            DataWarning,
            "`time` sorts the data by period, and the moments depend on that order, "
            "but simulated samples are read in the order in which they come. For a "
            "panel, name its unit in `entity`. Otherwise sort X by `time` to accept "
            "this.",
        )
    elif moments.simulator.labels.borrows():
        notes.add(
            DataWarning,
            "The data are sorted by `entity` and `time`, and `simulator` returns no "
            "labels, so its rows are taken to be in that order too. Return the labels, "
            "or sort X in this way to accept it.",
        )


def _note_holes(data: Dataset, moments: SampleMoments, notes: Diagnostics) -> None:
    """Warn if rows were dropped from within the units whose statistics are taken."""
    panel = moments.simulator.labels.arrange(moments.simulator.X)[1]
    if panel is None or names_argument(moments.func, "panel"):
        return
    if data.time is None or np.count_nonzero(panel.history == 0) > len(panel.firsts):
        notes.add(
            DataWarning,
            "Dropping incomplete rows leaves gaps within the units of `entity`. If "
            "`moment_func` takes lags or differences, they jump across those. Set "
            'missing="keep" and let it skip NaN, or drop the rows yourself to accept '
            "this.",
        )


def check_data(
    data: Dataset, moments: SampleMoments, observed: Observed, settings: Settings
) -> Diagnostics:
    notes, simulator = Diagnostics(), moments.simulator
    if MISSING in data.dropped and not observed.has_rows:
        _note_holes(data, moments, notes)
    if simulator.conditional:
        return notes
    if data.entity is not None or data.rows.periods is not None:
        _note_sorting(data, moments, observed, notes)
    elif (
        settings.serial or data.time is not None
    ) and not simulator.options.simulated_covariance:
        _note_persistence(data, moments, observed, notes)
    return notes
