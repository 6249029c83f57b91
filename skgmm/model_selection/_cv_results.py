"""Reading the results of any search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing


def fold_scores(results: Mapping[str, Any], scorer: str) -> Array:
    """Return the scores in ``cv_results_``, folds by candidates."""
    keys = [
        k for k in results if k.startswith("split") and k.endswith(f"_test_{scorer}")
    ]
    if keys:
        return np.array([results[key] for key in keys], dtype=float)
    known = [k.removeprefix("split0_test_") for k in results if "split0_test_" in k]
    if not known:
        raise ValueError('The search has no folds. Use criterion="held-out".')
    raise ValueError(
        f"The search has no scorer {scorer!r}. Set `scorer` to one of {listing(known)}."
    )


def standard_error(scores: Array) -> Array:
    """Return the standard error of the mean over the last axis: folds or samples."""
    return scores.std(axis=-1) / np.sqrt(max(scores.shape[-1] - 1, 1))
