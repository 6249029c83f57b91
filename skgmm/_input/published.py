"""Moments and their covariance, as a paper reports them."""

from typing import Any

import numpy as np

from skgmm._input.functions import read_output
from skgmm._linalg import Array, whiten


def read_published(values: Any, cov: Any) -> tuple[list[str] | None, Array, Array]:
    data, names = read_output(values, "values")
    data = np.atleast_1d(data)
    if data.ndim != 1 or not np.isfinite(data).all():
        raise ValueError(
            f"`values` must hold one finite number per moment; got {values!r}."
        )
    if names is not None and hasattr(cov, "loc") and set(names) == set(cov.columns):
        cov = cov.loc[names, names]
    V = np.atleast_2d(np.asarray(cov, dtype=float))
    if V.shape != (len(data),) * 2:
        raise ValueError(
            f"`cov` must have shape {(len(data),) * 2}; got {V.shape}. If only "
            "standard errors are published, np.diag(se**2) takes the moments to be "
            "uncorrelated."
        )
    if (
        not (np.isfinite(V).all() and np.allclose(V, V.T, atol=0))
        or whiten(V).indefinite
    ):
        raise ValueError("`cov` must be finite, symmetric and positive semi-definite.")
    return names, data, V
