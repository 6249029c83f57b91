"""Instruments that are weak, or many and weak."""

from collections.abc import Iterator

import numpy as np

from skgmm._diagnostics.checked_fit import Fit, Remark
from skgmm._diagnostics.instrument_strength import WEAK_F, FirstStages, crowded_f
from skgmm.exceptions import GMMWarning, IdentificationWarning


def _for_many(fit: Fit, unbiased: bool) -> str:
    """Name the options that allow for many instruments, and are not yet set."""
    model, finite = fit.problem.model, fit.variance.options.finite_sample
    assert isinstance(model, FirstStages)
    # A system has named equations. Only a single linear one has a `k_class`.
    single = fit.history.g.linear and not any(model.equation_names())
    estimator = 'k_class="fuller"' if single else 'weighting="cue"'
    lacking = [estimator] * (not unbiased) + ['inference="finite-sample"'] * (
        not finite
    )
    return f"{' with '.join(lacking)}, or "


def weak_instruments(fit: Fit) -> Iterator[GMMWarning]:
    for names, count, f, effective, _ in fit.first_stages:
        robust, crowded = f if effective is None else effective, crowded_f(count)
        figure = (
            f"{'first-stage' if effective is None else 'Cragg-Donald'} F is {f:.3g}"
        )
        figure += f" (effective F {robust:.3g})" * (effective is not None)
        unbiased = fit.problem.settings.weighting in ("cue", "el", "et") or (
            fit.history.k_class is not None and fit.history.k_class.estimated
        )
        if unbiased and fit.variance.options.finite_sample:
            # These allow for many instruments, whose small strengths add up.
            f, robust = (1 + (F - 1) * np.sqrt(count) for F in (f, robust))
            crowded = 0
        many = bool(min(f, robust) < crowded)
        if not (many or robust < WEAK_F):
            continue
        # In a system, the other equations lend strength.
        severe = many or (
            fit.problem.model.n_equations == 1 and min(f, 2 * robust) < WEAK_F / 2
        )
        remedy = _for_many(fit, unbiased) if many else ""
        yield (IdentificationWarning if severe else Remark)(
            f"The instruments for {names} are {'many and ' * many}weak: with {count} "
            f"of them the {figure}. Estimates may be biased, and intervals unreliable. "
            f"Use {remedy}skgmm.inference.robust_confidence_set."
        )
