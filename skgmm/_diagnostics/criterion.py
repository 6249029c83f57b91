"""A criterion with wild scales, a wrong derivative, or a strong bend."""

from collections.abc import Iterator

import numpy as np

from skgmm._diagnostics.checked_fit import Fit
from skgmm._utils.linalg import finite, positive, root_diagonal, sandwich
from skgmm._utils.validation import listing
from skgmm.exceptions import ConvergenceWarning, GMMWarning, WeightWarning

# Under an identity weight, a moment this many times smaller hardly counts.
WILD_SCALES = 1e4
# A bend of this many standard errors costs a Wald interval several points of coverage.
CURVED = 0.3


def wild_scales(fit: Fit) -> Iterator[GMMWarning]:
    problem, history, basis = fit.problem, fit.history, fit.problem.model.basis
    lasting = problem.settings.weighting in ("one-step", "two-step")
    if history.exact or not lasting or history.steps[0].weight.kind != "identity":
        return
    scales = root_diagonal(sandwich(basis.to_raw, history.g.noise(history.params)))
    if not (scales > 0).any():
        return
    scales[scales == 0] = np.nan
    i, j = np.nanargmax(scales), np.nanargmin(scales)
    if scales[i] > WILD_SCALES * scales[j]:
        yield WeightWarning(
            f"The identity weight depends on units, and the scale of the moment "
            f"{basis.names[i]!r} is {scales[i] / scales[j]:.1e} times that of "
            f"{basis.names[j]!r}. Rescale the moments, or use another "
            '`initial_weight` or weighting="iterated".'
        )


def wrong_jacobian(fit: Fit) -> Iterator[GMMWarning]:
    if wrong := fit.history.g.wrong_columns(fit.params):
        remedy = "Complex steps need an analytic function: no abs, real or maximum."
        if fit.history.g.automatic:
            remedy = "JAX misses the jumps of an indicator or a choice: smooth them."
        elif callable(fit.problem.model.derivative):
            remedy = (
                "It must be the derivative of the moments' mean, one row per moment."
            )
        yield ConvergenceWarning(
            "`jacobian` disagrees with finite differences for "
            f"{listing(fit.problem.space.names[j] for j in wrong)}, so the "
            f"estimates and standard errors are wrong. {remedy} Or set jacobian=None."
        )


def makeshift_jacobian(fit: Fit) -> Iterator[GMMWarning]:
    found, steps = fit.history.g.interpolation, fit.history.steps
    if found is not None and found.makeshift and not steps[-1].solution.exhausted:
        yield ConvergenceWarning(
            f"max_evaluations={fit.problem.settings.optimizer.budget} left too few for "
            "the Jacobian, so the standard errors are rough. Raise the budget."
        )


def curvature(fit: Fit) -> str:
    """Say if the moments' bend over two standard errors moves some estimate far.

    This is Bates and Watts's (1980) curvature from parameter effects, in standard
    errors, along those long steps that the search has taken anyway.
    """
    if (g := fit.history.g).interpolation is None:
        return ""
    errors, bend = fit.std_errors, np.zeros(len(fit.params))
    for ahead, behind, middle in g.interpolation.chords:
        length = np.abs((ahead - middle) / positive(finite(errors))).max()
        shift = fit.sensitivity.H @ finite((g(ahead) + g(behind)) / 2 - g(middle))
        # Noise bends a nonsmooth function too, so short steps are not scaled up.
        scale = (2 / max(length, 2 if g.nonsmooth else 0.5)) ** 2 * (errors > 0)
        bend = np.maximum(bend, scale * np.abs(shift) / positive(finite(errors)))
    if not bend.max() > CURVED:
        return ""
    curved = np.array(fit.problem.space.names)[bend > CURVED]
    return (
        f"the criterion is far from quadratic in {listing(curved)}, by up to "
        f"{bend.max():.2g} standard errors; check Wald intervals against "
        "skgmm.inference.robust_confidence_set"
    )
