"""Functions that are computed in single precision, and the steps that suit them.

Close up, such a function is a staircase. Unlike a step function it lies on a smooth
curve to about seven digits, so it is recognised by how it moves, whatever its type.
Changes are in units of each output's size.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from skgmm._utils.linalg import Array, finite, positive


class Digits(NamedTuple):
    """What depends on a function's rounding error."""

    # A value's relative error, and the change that a step aims at, near its cube root.
    rounding: float
    target: float
    # Smaller changes, and smaller second differences, are rounding error.
    no_change: float
    no_bend: float
    # A step is too wide beyond this change, or this second difference per change, and
    # is then cut to give that much.
    wide_change: float
    wide_bend: float
    aimed_bend: float
    # A slope with less relative error is good enough; one with more is unresolved.
    good_error: float
    bad_error: float
    # The first and the smallest step, as shares of the parameter.
    first_step: float
    smallest_step: float
    # Sizes are at least this share of the terms that cancel in an output.
    cancellation: float
    # The relative error of a Jacobian, within which its columns count as dependent.
    dependent: float
    # In standard errors: the steps for a search's gradient and for a variance's terms,
    # and how finely a minimum can be told.
    gradient_step: float
    error_step: float
    resolution: float


DOUBLE = Digits(
    1e-15, 3e-5, 1e-14, 1e-13, 1e-3, 3e-4, 1e-4, 1e-7, 1e-3, 2e-5, 1e-11, 1e-4, 1e-8,
    gradient_step=1e-3, error_step=1e-2, resolution=0.0,
)  # fmt: skip
SINGLE = Digits(
    1e-7, 2e-3, 1e-7, 3e-6, 3e-2, 3e-2, 1e-2, 2e-4, 2e-2, 3e-3, 1e-5, 5e-2, 5e-5,
    gradient_step=0.1, error_step=0.3, resolution=5e-3,
)  # fmt: skip
# The change over which a curve is looked for, and the places on the way: so irregular
# that no counts of jumps keep to it. The first is too near for single precision.
SPAN, PLACES = 5e-4, np.array([2e-5, 0.41, 0.97, 1.43, 2.0])
# On a curve, an output misses by less than this share of its change, and this share
# of what jumps would leave.
ON_CURVE, OF_JUMPS = 0.02, 0.2
# Double precision gives the slope at the first place to within this share.
MISSED = 0.03


def looks_single(value: Any) -> bool:
    """Tell whether arrays hold fractions that fill single precision and no more."""
    if isinstance(value, Mapping | tuple | list):
        items = list(value.values() if isinstance(value, Mapping) else value)
        return any(looks_single(item) for item in items[:20])
    if hasattr(value, "columns"):
        return looks_single([value[name] for name in list(value.columns)[:20]])
    if not hasattr(value, "dtype") or "float" not in str(value.dtype).lower():
        return False
    try:
        values = np.asarray(value).ravel()[-2000:].astype(float)
    except (RuntimeError, TypeError, ValueError):  # such as an array on a device
        return "32" in str(value.dtype)
    with np.errstate(all="ignore"):
        digits = np.frexp(values)[0]
        filled = (digits * 2**24 % 1 == 0) & (digits * 2**16 % 1 > 0) & (values % 1 > 0)
    return bool(filled.sum() > values.size / 100)


def is_single(
    func: Callable[[Array], Array],
    params: Array,
    D: Array,
    size: Array,
    room: Array,
    n_jumps: float,
    seen: bool,
) -> bool:
    """Tell whether outputs follow a curve, but not closely.

    D need only be rough. `room` is how far each parameter can move, with its sign. If
    single precision was `seen`, a curve is enough: a mean hides its terms' rounding.
    """
    effect = np.abs(finite(D) / size[:, None]).max(axis=0)
    move = np.minimum(SPAN / positive(effect), 0.02 * np.maximum(np.abs(params), 1))
    move = np.maximum(move, 1e-4 * np.abs(params))
    move *= np.sqrt(1 + np.cos(2.4 * np.arange(len(params))) ** 2)
    move = np.minimum(move, np.abs(room) / 4) * np.sign(room)
    here, missed = func(params), 0.0 if seen else MISSED
    tiny, first = ((func(params + t * move) - here) / size for t in PLACES[:2])
    near, far = tiny / PLACES[0], first / PLACES[1]
    # Where effects cancel, the bend alone makes the two slopes differ.
    coarse = (np.abs(near - far) >= missed * np.abs(far)) & (np.abs(far) > SPAN / 20)
    if not coarse.any():
        return False
    changes = np.array([(func(params + t * move) - here) / size for t in PLACES[2:]])
    changes = np.vstack([first, changes])[:, coarse]
    if not np.isfinite(changes).all():
        return False
    powers = PLACES[1:, None] ** [1, 2]
    fitted = np.linalg.lstsq(powers, changes)[0]
    gaps, slope = np.abs(changes - powers @ fitted).max(axis=0), np.abs(fitted[0])
    allowed = np.minimum(ON_CURVE * slope, OF_JUMPS * np.sqrt(slope / n_jumps) / 3)
    rounded = np.abs(near[coarse] - fitted[0]) >= missed * slope
    return bool(np.mean((gaps < allowed) & rounded) > 0.5)
