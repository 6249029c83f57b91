"""Whether a search from some start would have ended at a known minimum."""

import numpy as np

from skgmm._optimize.evaluations import InterpolationSet
from skgmm._optimize.nonlinear_function import NonlinearFunction
from skgmm._optimize.objective import Objective
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.trust_region import sampling_ruler
from skgmm._utils.linalg import Array, column_norms, finite, positive

# Where a moment is a parabola, the criterion has two minima. From the ridge between
# them, a Gauss-Newton step with the slope at one covers this share of the way to it.
RIDGE = 0.5
# A start counts as explored up to this multiple of how far searches have come from.
EXPLORED = 2.0
# Points within so many standard errors share their basin.
NEAR = 2.0


def shares_basin(
    objective: Objective, free: FreeParameters, minimum: Array, start: Array
) -> bool:
    """Judge by the values at hand, and outside their range by that at the start."""
    func, columns = objective.func, free.columns
    assert isinstance(func, NonlinearFunction)
    points = func.evaluations.defined()[0]
    served = func.served(minimum) or InterpolationSet.among(minimum, points)
    ruler = sampling_ruler(func, minimum)
    A = ruler @ finite(served.jacobian(func)) @ free.tangent(minimum)
    norms = positive(column_norms(A))
    H = np.linalg.pinv(A / norms) / norms[:, None] @ ruler

    def leads_here(point: Array, singly: Array | None = None) -> bool:
        way, step = (point - minimum)[columns], H @ (func(point) - func(minimum))
        length = np.sum(np.square(A @ way))
        along = (A @ way) @ (A @ step) > RIDGE * length
        each = singly is None or (step * way > RIDGE * way**2)[singly[columns]].all()
        return bool(along and each) or bool((np.abs(way) * norms < NEAR).all())

    basin = np.array([minimum, *filter(leads_here, points)])
    far = np.abs(start - minimum) > EXPLORED * np.abs(basin - minimum).max(axis=0)
    # Models are often alike on both sides of zero.
    far |= ~(basin * start >= 0).any(axis=0)
    if not far.any() and start.tobytes() not in func.evaluations.values:
        return True
    if (value := objective.value(start)) == np.inf:
        return True  # no search could begin there
    return value >= objective.value(minimum) and leads_here(start, far)
