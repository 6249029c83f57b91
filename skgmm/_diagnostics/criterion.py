"""A criterion with wild scales, a wrong derivative, or a strong bend."""

from collections.abc import Iterator

import numpy as np

from skgmm._diagnostics.checked_fit import Fit
from skgmm._optimize.optimizer_options import LARGE
from skgmm._utils.linalg import (
    Array,
    column_norms,
    finite,
    left_inverse,
    positive,
    root_diagonal,
    sandwich,
)
from skgmm._utils.validation import listing
from skgmm.exceptions import (
    ConvergenceWarning,
    GMMWarning,
    IdentificationWarning,
    WeightWarning,
)

# Under an identity weight, a moment this many times smaller hardly counts.
WILD_SCALES = 1e4
# Bends of so many standard errors cost a Wald interval some coverage, or much.
CURVED, VERY_CURVED = 0.3, 0.7
# Noise of this share makes a standard error 13% too small. It takes so many moments
# beyond the parameters to measure it, and with fewer it does little harm.
NOISY, SPARE_MOMENTS = 0.25, 10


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


def _bends(fit: Fit) -> Array:
    """Return how far the moments' bend over two standard errors moves each estimate.

    This is Bates and Watts's (1980) curvature from parameter effects, in standard
    errors, along those long steps that the search has taken anyway.
    """
    g, errors, bend = fit.history.g, fit.std_errors, np.zeros(len(fit.params))
    for ahead, behind, middle in g.interpolation.chords if g.interpolation else ():
        length = np.abs((ahead - middle) / positive(finite(errors))).max()
        shift = fit.sensitivity.H @ finite((g(ahead) + g(behind)) / 2 - g(middle))
        # Noise bends a nonsmooth function too, so short steps are not scaled up.
        scale = (2 / max(length, 2 if g.nonsmooth else 0.5)) ** 2 * (errors > 0)
        bend = np.maximum(bend, scale * np.abs(shift) / positive(finite(errors)))
    return bend


def _noise_shares(fit: Fit) -> Array:
    """Return the share of each estimate's precision that is noise in the Jacobian.

    Jumps add as much noise to a second difference as to a first. What of it the true
    slopes cannot absorb passes for information, as with many weak instruments.
    """
    g, sensitivity, C = fit.history.g, fit.sensitivity, fit.weight.C
    found, N = g.interpolation, sensitivity.tangent
    spare = len(C) - sensitivity.rank
    if found is None or not (g.nonsmooth and found.chords) or spare < SPARE_MOMENTS:
        return np.zeros(len(N))
    unit = positive(np.abs(found.steps))
    moves = np.array([(ahead - middle) / unit for ahead, _, middle in found.chords])
    seconds = finite(np.array([(g(a) + g(b)) / 2 - g(m) for a, b, m in found.chords]))
    noise = C @ (seconds.T @ np.linalg.pinv(moves).T / unit)[:, sensitivity.columns]
    A = C @ sensitivity.D @ N
    inverse = left_inverse(A)
    influence = N @ inverse
    left = (noise - A @ (inverse @ noise)) @ inverse @ influence.T
    return np.square(column_norms(left) / positive(column_norms(influence.T)))


def unreliable_errors(fit: Fit) -> Iterator[GMMWarning]:
    """Name the estimates whose standard errors rest on noise, or on a strong bend.

    With few parameters the summary has the bend, where it is easily checked.
    """
    if fit.history.g.interpolation is None:
        return
    noisy = (_noise_shares(fit) > NOISY) & (fit.std_errors > 0)
    bent = (_bends(fit) > VERY_CURVED) & (fit.sensitivity.rank >= LARGE)
    if not (noisy | bent).any():
        return
    cause, remedy = "the criterion is far from quadratic there", "Add moments that"
    if noisy.any():
        cause = f"jumps in the moments pass for information, or {cause}"
        remedy = "Raise `n_simulations`, add moments that"
    names = np.array(fit.problem.space.names)[noisy | bent]
    yield IdentificationWarning(
        f"The standard errors of {listing(names, len(names))} are likely too small: "
        f"the moments determine these weakly, and {cause}. {remedy} tell them apart, "
        "or report skgmm.inference.robust_confidence_set for them."
    )


def curvature(fit: Fit) -> str:
    """Say if the criterion is far from quadratic."""
    if fit.history.g.interpolation is None:
        return ""
    if not (bend := _bends(fit)).max(initial=0.0) > CURVED:
        return ""
    curved = np.array(fit.problem.space.names)[bend > CURVED]
    return (
        f"the criterion is far from quadratic in {listing(curved)}, by up to "
        f"{bend.max():.2g} standard errors; check Wald intervals against "
        "skgmm.inference.robust_confidence_set"
    )
