"""The bundled data sets."""

import csv
from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skgmm._utils.linalg import Array
from skgmm._utils.validation import optional_import


def _column(texts: tuple[str, ...], keep_text: bool) -> Array:
    try:
        return np.array(texts, dtype=float)
    except ValueError:
        return (
            np.array(texts) if keep_text else np.unique(texts, return_inverse=True)[1]
        )


def _load(name: str, target: str, return_X_y: bool, as_frame: bool) -> Any:
    folder = files("skgmm.datasets") / "data"
    header, *rows = csv.reader((folder / f"{name}.csv").read_text("utf-8").splitlines())
    texts = zip(*rows, strict=True)
    columns = {
        key: _column(text, as_frame) for key, text in zip(header, texts, strict=True)
    }
    features = [key for key in header if key != target]
    frame = None
    if as_frame:
        frame = optional_import("pandas", "as_frame=True", "examples").DataFrame(
            columns
        )
        X, y = frame[features], frame[target]
    else:
        X, y = np.column_stack([columns[key] for key in features]), columns[target]
    if return_X_y:
        return X, y
    return Bunch(
        data=X,
        target=y,
        feature_names=features,
        target_names=[target],
        frame=frame,
        DESCR=(folder / f"{name}.txt").read_text("utf-8"),
    )


def load_mroz(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load Mroz's wages and schooling of 428 working women.

    The target is the log wage. ``DESCR`` lists the columns and credits the source.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(data, target)``.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data``, ``target``, ``feature_names``, ``target_names``,
        ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from skgmm.datasets import load_mroz
    >>> load_mroz().data.shape
    (428, 12)
    """
    return _load("mroz", "lwage", return_X_y, as_frame)


def load_us_macro(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load US quarterly macroeconomic series, 1959 to 2009.

    The target is inflation. ``DESCR`` lists the columns and credits the source.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(data, target)``.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data``, ``target``, ``feature_names``, ``target_names``,
        ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from skgmm.datasets import load_us_macro
    >>> load_us_macro().data.shape
    (203, 13)
    """
    return _load("us_macro", "infl", return_X_y, as_frame)


def load_grunfeld(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load Grunfeld's panel of 11 firms over 20 years.

    The target is investment. ``DESCR`` lists the columns and credits the source.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(data, target)``.
    as_frame : bool, default=False
        Whether to return pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data``, ``target``, ``feature_names``, ``target_names``,
        ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from skgmm.datasets import load_grunfeld
    >>> load_grunfeld().data.shape
    (220, 4)
    """
    return _load("grunfeld", "invest", return_X_y, as_frame)
