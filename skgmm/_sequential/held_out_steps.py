"""The precision score of the last step, with the noise of those before it."""

from typing import Any

import numpy as np

from skgmm._callables.parameter_names import locate_params
from skgmm._data.columns import Columns
from skgmm._data.reading import weight_values
from skgmm._sequential.first_step_noise import total_influence
from skgmm._sequential.generated import Data
from skgmm._sequential.step_labels import read_labels
from skgmm._utils.linalg import Array, positive
from skgmm.base._comparable import precision_notes
from skgmm.base._precision import Claim, HeldOut, bounded_variances, claim_of
from skgmm.base._scoring import held_out_problem


class _HeldOutSteps(HeldOut):
    """The `variances` are those of the estimate, as all steps' rows show them."""

    variances: Array

    def _measured(self, claim: Claim, B: Array) -> tuple[Array, float]:
        return np.append(claim.n * self.variances, 0), super()._measured(claim, B)[1]


def held_out_precision(fitted: Any, data: Data, params: Any) -> float:
    steps = fitted._steps(data)
    (first, _), (last, own) = steps[0], steps[-1]
    problem = held_out_problem(last, own.X, own.y, own.weights, precision_notes(last))
    h = total_influence(steps, fitted._slopes_, len(data.places))
    counts = weight_values(Columns(data.X), data.weights)
    if counts is None or first.make_spec().data.weight_type == "sampling":
        counts = np.ones(len(h))
    labelled = read_labels(data, steps, np.any(h, axis=1), positive(counts))
    rows, n = labelled.rows, fitted._n_rows_
    h = h[labelled.positions]
    h = h if rows.counts is None else h / rows.counts[:, None]
    held_out = _HeldOutSteps(problem.full, problem.settings.covariance)
    held_out.variances = n * bounded_variances(h, rows, n)
    calibrated = claim_of(last, problem.full).calibrated
    claim = claim_of(fitted, problem.full)._replace(calibrated=calibrated)
    return held_out.precision(claim, locate_params("params", params, last.param_names_))
