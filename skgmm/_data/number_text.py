"""The text that a term makes of whole numbers: 501, although formulas hold 501.0.

`as_in_fit` is told whether all of these numbers are whole, and answers for the fit's.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from skgmm._data.operators import dtype_kind
from skgmm._data.series import is_categorical

AsInFit = Callable[[bool], bool]


def as_integers(values: Any, as_in_fit: AsInFit) -> Any:
    """Return a column as a function of one value at a time should see it."""
    import pandas as pd

    if dtype_kind(values) != "f":
        return values
    numbers = values.astype(float).tolist()
    if not as_in_fit(all(v.is_integer() or np.isnan(v) for v in numbers)):
        return values
    whole = [int(v) if v.is_integer() else v for v in numbers]
    return pd.Series(whole, values.index, object)


def _texts(values: Any) -> list[str]:
    if dtype_kind(values) not in ("O", "U", "T"):
        return []
    labels = np.ravel(values.dtype.categories if is_categorical(values) else values)
    return [*dict.fromkeys(v for v in labels.tolist() if isinstance(v, str))]


def without_points(made: Any, given: list[Any], as_in_fit: AsInFit) -> Any:
    """Drop the ".0" from text that a call `made` of the numbers that it was `given`."""
    import pandas as pd

    if not (texts := _texts(made)) or np.ndim(made) != 1:
        return made
    decimals = [text for text in texts if re.fullmatch(r"-?\d+\.\d+", text)]
    short = {text: text[:-2] for text in decimals if text.endswith(".0")}
    if not short or any(map(_texts, given)) or not as_in_fit(decimals == [*short]):
        return made
    found = pd.Series(made).map(lambda text: short.get(text, text))
    return found.to_numpy(made.dtype) if isinstance(made, np.ndarray) else found
