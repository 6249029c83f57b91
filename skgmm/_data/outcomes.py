"""A formula's outcome, which X or y may hold."""

from dataclasses import replace

import numpy as np

from skgmm._data.dataset import Dataset
from skgmm._data.formula import Formula, variables
from skgmm._utils.validation import listing


def with_outcome(data: Dataset, formula: Formula) -> Dataset:
    """Let y stand for the formula's outcome variable, if X has no such column."""
    X, y = data.X, data.y
    if y is None or not formula.targets:
        return data
    given = y.names[: y.width] if y.labelled else []
    wanted = [name for name in variables(formula.targets) if name not in X.names]
    # scikit-learn calls a column "x0" if it has no name.
    if len(wanted) == y.width == 1 and given in ([], ["y"], ["x0"], wanted):
        return replace(data, X=X.adding(wanted, y.matrix([0], checked=False)))
    chosen = [name for name in wanted if name in given]
    values = y.matrix([given.index(name) for name in chosen], checked=False)
    return replace(data, X=X.adding(chosen, values))


def check_outcome(data: Dataset, formula: Formula, targets: list[int]) -> None:
    """Refuse a y that is neither the outcome nor the variable that it is made of."""
    X, y = data.X, data.y
    if y is None or not targets:
        return
    given = y.matrix(range(y.width), checked=False)
    raw = [X.names.index(name) for name in variables(formula.targets)]
    named = [
        X.names.index(n) for n in y.names[: y.width] if y.labelled and n in X.names
    ]
    for columns in (targets, raw, named if {*named} <= {*raw} else []):
        same = len(columns) == y.width and all(map(X.is_numeric, columns))
        if same and np.allclose(given, X.matrix(columns, False), 1e-6, 0, True):
            return
    raise ValueError(
        f"y differs from {listing(X.names[j] for j in targets)}, the outcome in "
        '`formula`. Pass X alone, or start the formula at "~" to use y.'
    )
