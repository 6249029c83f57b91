"""Which columns of X move the predictions, and whether as numbers or as categories.

Pipelines and users' functions do not say, so the columns are changed to find out.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skgmm._data.columns import Columns
from skgmm._data.data_spec import Resample
from skgmm._data.effect_reading import learnt_effects
from skgmm._data.frames import as_series
from skgmm._data.labels import label_values
from skgmm._data.reading import read_dataset
from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array
from skgmm.base._predictions import LinearPrediction, Prediction
from skgmm.inference._scenarios import Scenario, read_levels, read_numbers

# Up to this many values, a column is a category if any of them has its own effect.
FEW = 20
GOLDEN = (5**0.5 - 1) / 2


class Variable(NamedTuple):
    """A column. One with `levels` is compared with the first of them.

    It is `coded` if it can take no value between these. `obstacle` says why it has no
    margin. A `regressor` moves more than an offset or an absorbed effect.
    """

    column: int
    name: str
    levels: list[Any] | None = None
    coded: bool = False
    regressor: bool = True
    obstacle: str = ""


def scattered(length: int) -> Array:
    """Return numbers that cover [0, 1) evenly, and have no period."""
    return np.arange(length) * GOLDEN % 1


def _differ(A: Any, B: Any) -> Array:
    """Tell which rows differ by more than the order of a sum could make them."""
    if sparse.issparse(A):
        return np.ravel((abs(A - B) > 1e-13 * abs(A)).sum(axis=1)) > 0
    return ~np.isclose(A, B, rtol=1e-13, atol=0, equal_nan=True).all(axis=1)


def _moved(before: Prediction, after: Prediction) -> tuple[Array, Array]:
    """Return the rows whose regressors differ, and those whose prediction does."""
    if isinstance(before, LinearPrediction) and isinstance(after, LinearPrediction):
        regressors = _differ(before.design, after.design)
        return regressors, regressors | _differ(before.rest, after.rest)
    return (_differ(before.index, after.index),) * 2


def _fitted_levels(given: Scenario, name: str) -> list[Any] | None:
    """Return the levels that the fit made dummies for, with the base first."""
    if given.stages:
        return None
    learnt, params = given.fit._reading_, given.fit.param_names_
    if name in learnt.get("levels", {}):
        return list(learnt["levels"][name])
    pattern = re.compile(rf"[Ci]\(`?{re.escape(name)}`?[,)]")
    for factor, levels in learnt.get("categories", {}).items():
        if factor != name and not pattern.match(factor):
            continue
        own = [any(f"{factor}[T.{v}]" in p for p in params) for v in levels]
        own = learnt.get("events", {}).get(factor, {}).get("names", own)
        base = next((i for i, dummy in enumerate(own) if not dummy), 0)
        return [levels[base], *levels[:base], *levels[base + 1 :]]
    return None


def label_names(given: Scenario) -> set[str]:
    """Return the columns that label rows, and are no variables unless asked for."""
    fit, inner = given.fit, Columns(given.inner)
    if given.stages and not inner.labelled:
        return set()
    names = {name for e in learnt_effects(fit._reading_).values() for name in e.labels}
    if isinstance(given.prediction, LinearPrediction):
        return names  # the others are regressors, or move nothing
    inner, rows = fit._columns_like_fit(inner), Resample(Rows(inner.length))
    data = read_dataset(inner, None, None, fit.make_spec().data, fit._reading_, rows)
    return names | {inner.names[j] for j in data.labels}


def _trials(given: Scenario, j: int, levels: Any) -> list[tuple[Scenario, Array]]:
    """Return scenarios that give other values to some rows, each with those rows."""
    X, everywhere = given.X, np.ones(given.X.length, bool)
    present = np.flatnonzero(~X.missing([j]))
    values = label_values(X.raw(j))[present]
    if not (unlike := values != values[:1]).any():
        if levels is None and len(values) and read_numbers(X, j) is not None:
            x = float(values[0])
            levels = [0, 1] if x in (0, 1) else [x * 1.001]
        return [(given.setting(j, level), everywhere) for level in (levels or [])[:2]]
    own, other = np.arange(X.length), np.arange(X.length)
    other[present] = np.where(unlike, present[0], present[unlike.argmax()])
    half = scattered(X.length) < 0.5
    return [(given.copying(j, np.where(h, other, own)), h) for h in (half, ~half)]


def _is_coded(given: Scenario, j: int, x: Array) -> bool:
    """Tell whether numbers are refused just beside their values, or all count alike."""
    distinct = np.unique(x[np.isfinite(x)])
    if len(distinct) > max(FEW, len(x) / 2) and (distinct % 1).any():
        return False
    gap = np.diff(distinct).min() if len(distinct) > 1 else abs(distinct[0]) or 1.0
    rows = x > distinct[0] if len(distinct) > 1 else np.isfinite(x)
    step = max(1e-6 * gap, 1e-12 * np.abs(distinct).max()) * rows
    step = step if len(distinct) > 1 else -step
    try:
        here, near, far = (given.holding(j, x - k * step).prediction for k in range(3))
    except (LookupError, TypeError, ValueError):
        return True
    jumps = _moved(here, near)[0][rows & np.isfinite(here.index).all(axis=1)]
    enough = jumps.any() if len(distinct) <= FEW else jumps.all()
    return bool(enough and not _moved(near, far)[0].any())


def is_stepped(given: Scenario, j: int, x: Array) -> bool:
    """Tell whether numbers enter by steps or as labels alone, as in I(x > 2)."""
    values = np.unique(x[np.isfinite(x)])
    # Inwards, and between the values, where neither an end nor a step lies.
    step = 0.01 * np.diff(values).min(initial=1.0) * np.where(x > values[0], -1, 1)
    step *= np.maximum(1, 1e-9 * np.abs(values).max() / np.abs(step))
    near, far = (given.holding(j, x + k * step).prediction for k in (1, 1 + GOLDEN))
    return not _moved(near, far)[1].any()


def examine(given: Scenario, j: int, label: bool = False) -> Variable | None:
    """Describe a column, or return None if the predictions do not depend on it."""
    X = given.X
    found, levels = Variable(j, X.names[j]), _fitted_levels(given, X.names[j])
    if j >= X.width:
        return found._replace(obstacle="is in the index; make it a column")
    regressor = used = spills = False
    try:
        for trial, rows in _trials(given, j, levels):
            regressors, moved = _moved(given.prediction, trial.prediction)
            regressor |= bool(regressors.any())
            used, spills = used or bool(moved.any()), spills or bool(moved[~rows].any())
    except (LookupError, TypeError, ValueError) as error:
        obstacle = f"cannot be changed ({error})"
        return found._replace(coded=True, obstacle=obstacle)
    if not used:
        return None
    found, x = found._replace(regressor=regressor), read_numbers(X, j)
    series = as_series(X.raw(j))
    if (
        levels is None
        and not label
        and series is not None
        and series.dtype.is_temporal()
    ):
        return found._replace(coded=True, obstacle="holds dates")
    if levels is None and (x is None or label or _is_coded(given, j, x)):
        levels = read_levels(X, j)[0]
    if levels is not None:
        found = found._replace(levels=levels, coded=True)
    elif x is not None and np.isin(x[~np.isnan(x)], (0, 1)).all():
        found = found._replace(levels=[0, 1])
    if spills:
        obstacle = "also moves the predictions of other rows, as a lag or a mean does"
    else:
        obstacle = "has one value in X" * (len(found.levels or "01") < 2)
    return found._replace(obstacle=obstacle)


def regressors(given: Scenario) -> list[Variable]:
    """Return the columns that the predictions depend on, less the labels."""
    X, labels = given.X, label_names(given)
    names = X.names[: X.width]
    if not given.stages and isinstance(given.prediction, LinearPrediction):
        learnt = given.fit._reading_
        slopes = [name for e in learnt_effects(learnt).values() for name in e.slopes]
        if X.labelled and "variables" in learnt:
            names = [n for n in learnt["variables"] + slopes if n in X.names]
    wanted = [X.names.index(n) for n in dict.fromkeys(names) if n not in labels]
    return [found for j in wanted if (found := examine(given, j)) is not None]
