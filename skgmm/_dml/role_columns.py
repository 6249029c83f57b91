"""The columns of a partially linear model: their roles, and their values."""

from hashlib import blake2b
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, require_y
from skgmm._data.frames import as_frame
from skgmm._data.labels import label_values
from skgmm._data.roles import assign_roles, labels_taken
from skgmm._utils.linalg import Array

KEEP = ' For a `learner` that takes NaN in its controls, set missing="keep".'


def find_roles(data: Dataset, own: Any) -> dict[str, list[int]]:
    """Return the columns of each role, before any become dummies."""
    X, coded = data.X, data.categorical
    taken = {j: role for j, role in labels_taken(data).items() if j not in coded}
    roles = {
        role: assign_roles(X, taken, role, getattr(own, role))
        for role in ("treatment", "instruments")
    }
    if own.controls is None or callable(own.controls):
        # A selector such as "all numbers" cannot know of the other roles.
        chosen = X.locate("controls", own.controls) or range(X.width)
        free = [j for j in chosen if j not in data.labels or j in coded]
        roles["controls"] = [j for j in free if j not in taken]
    else:
        roles["controls"] = assign_roles(X, taken, "controls", own.controls)
    for role in ("treatment", "controls"):
        if not roles[role]:
            raise ValueError(
                f"`{role}` has none of the columns of X (n_features={X.width}). Name "
                "some. For a model without controls, use GMMRegressor."
            )
    y = require_y(data)
    keys = row_keys(y, [0])
    for role, columns in roles.items():
        for j in columns:
            # A treatment that equals y shows in the results; such a control does not.
            suspect = X.names[j] == y.names[0] or (role == "controls" and np.ptp(keys))
            if suspect and np.array_equal(row_keys(X, [j]), keys):
                raise ValueError(
                    f"The column {X.names[j]!r} is y, and is in `{role}` too. Drop it "
                    "from X, or list the `controls` without it."
                )
    return roles


def columns_of(data: Dataset, role: str) -> list[int]:
    return data.X.expand(data.learnt["roles"][role])


def text_columns(X: Columns, columns: list[int]) -> list[int]:
    """Return the columns that do not hold plain numbers."""
    return [j for j in columns if label_values(X.raw(j)).dtype.kind not in "fiub"]


def check_controls(data: Dataset) -> None:
    X, columns = data.X, columns_of(data, "controls")
    text, strict = text_columns(X, columns), data.spec.missing == "raise"
    X.check_finite([j for j in columns if j not in text], not strict, KEEP)
    for j in text if strict else ():
        if count := np.count_nonzero(X.missing([j])):
            raise ValueError(
                f"{X.title(j)} is missing (NaN) in {count} rows. Fill them, or set "
                f'missing="drop".{KEEP}'
            )


def control_table(data: Dataset) -> Any:
    """Return the controls as the learners get them: of X's kind, with its types."""
    X, columns = data.X, columns_of(data, "controls")
    own = [j for j in columns if j < X.width]
    if X.frame is None and own == columns:
        return X.native[:, own]
    if X.frame is None or not (own == columns or X.named):
        return X.matrix(columns, checked=False)
    # Dummies and levels of the index are no columns of the frame yet.
    made = [
        nw.new_series(X.names[j], X.numeric(j), backend=X.frame.implementation)
        for j in columns
        if j >= X.width
    ]
    frame = X.frame.with_columns(*made) if made else X.frame
    return frame[:, own + [X.width + i for i in range(len(made))]].to_native()


def with_unused(X: Any, names: list[str], needed: list[str]) -> Any:
    """Give a frame with the `needed` columns all the fit's `names`, the others NaN."""
    frame = as_frame(X)
    given = set(() if frame is None else frame.columns)
    # scikit-learn requires that the fit's own columns in another order be refused.
    if not needed or given == set(names) or not given.issuperset(needed):
        return X
    blank = [nw.lit(np.nan).alias(name) for name in names if name not in needed]
    return frame.select(needed).with_columns(blank).select(names).to_native()


def row_keys(X: Columns, columns: list[int]) -> Array:
    """Return a 64-bit digest of each row's values, the same from any library."""
    keys = np.zeros(X.length, np.uint64)
    for j in columns:
        values = label_values(X.raw(j))
        if values.dtype.kind in "fiub":
            # There are several NaNs, and two zeros.
            values = np.where(np.isnan(values), np.inf, values.astype(float) + 0.0)
            bits = values.view(np.uint64)
        else:
            levels, codes = np.unique(values.astype(str), return_inverse=True)
            digests = (blake2b(v.encode(), digest_size=8).digest() for v in levels)
            bits = np.frombuffer(b"".join(digests), "<u8")[codes]
        keys = mixed(keys, bits)
    return keys


def mixed(keys: Array, bits: Array) -> Array:
    """Fold more bits into digests, so that each bit moves all of theirs."""
    keys = keys + bits + np.uint64(1)
    for _ in range(3):
        keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return keys
