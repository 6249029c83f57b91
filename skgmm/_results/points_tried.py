"""The points that a search has tried, as a table."""

from collections.abc import Mapping

import numpy as np

from skgmm._results.fit import Fit
from skgmm._results.table import Table
from skgmm._utils.linalg import Array

CRITERION = "criterion"


def evaluations_table(
    fit: Fit, tried: Mapping[bytes, Array | None], data: Array
) -> Table:
    """Tabulate the model's raw moments at each point's bytes, against those of `data`.

    None stands for moments that only the search knows, as another process made them.
    """
    problem, basis = fit.problem, fit.problem.model.basis
    names, searched = problem.space.names, fit.history.g.costly
    points, moments = [], np.full((len(tried), len(data)), np.nan)
    for row, (key, values) in zip(moments, tried.items(), strict=True):
        # A complex step is twice as long.
        points.append(np.frombuffer(key).reshape(len(names), -1)[:, 0])
        if values is not None:
            row[:] = values.real
        elif searched is not None and key in searched.values:
            gap = basis.to_raw @ searched.values[key]
            row[basis.positions] = data[basis.positions] - gap
    offset = 0 if problem.model.offset is None else problem.model.offset
    with np.errstate(all="ignore"):
        gaps = (data - moments)[:, basis.positions] @ basis.to_work.T - offset
        criterion = np.square(gaps @ fit.weight.C.T).sum(axis=1)
    if (held := problem.space.calibration) is not None:
        # Steps in calibrated parameters are for standard errors, and no candidates.
        at = [names.index(name) for name in held.names]
        criterion[(np.array(points)[:, at] != fit.params[at]).any(axis=1)] = np.nan
    columns: dict[str, Array] = {}
    for kind, labels, values in (
        ("parameter", names, np.array(points)),
        ("moment", problem.full.basis.names, moments),
    ):
        for name, column in zip(labels, values.T, strict=True):
            while name in columns or name == CRITERION:
                name = f"{name} ({kind})"
            columns[name] = column
    columns[CRITERION] = np.where(np.isfinite(criterion), criterion, np.nan)
    return Table([str(i) for i in range(len(tried))], columns, "Evaluations")
