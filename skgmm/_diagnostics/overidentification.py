"""Signs that there is no J test, or that it cannot be trusted in this sample."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from skgmm._diagnostics.checked_fit import Fit
from skgmm._diagnostics.clusters import UNEVEN
from skgmm._gmm.protocols import noise_factor
from skgmm._utils.linalg import left_inverse
from skgmm.exceptions import CovarianceWarning, GMMWarning, SingularCovarianceWarning

# Textbook results run short below this many effective observations per moment.
FEW_PER_MOMENT, FEW_IN_ALL = 20, 50
# Larger samples are not searched for heavy tails, which then seldom matter.
LONGEST_SEARCHED = 20_000
# Tails are heavy at this multiple of the normal's kurtosis.
HEAVY_TAILS = 2


def are_few(observations: float, moments: int) -> bool:
    return observations < max(FEW_PER_MOMENT * moments, FEW_IN_ALL)


def too_few_units(fit: Fit) -> bool:
    """Tell whether S is singular because it sums over so few clusters or periods."""
    model, cov = fit.problem.model, fit.problem.settings.covariance
    count, kind = fit.units
    needed = model.width - fit.long_run.n_exact
    structured = not model.rows.clusters and (kind == "rows" or not cov.equivariant)
    return count - cov.center < needed and not structured


def largest_j(fit: Fit) -> float:
    """Return the bound on J under an uncentred S: the number of independent sums."""
    cov = fit.problem.settings.covariance
    if cov.center or not cov.frozen(fit.long_run).quadratic:
        return np.inf
    rows = fit.problem.model.rows
    count, kind = fit.units
    if kind != "periods":
        return np.inf if kind == "cosine terms" else count
    weights = cov.lag_weights(rows, fit.long_run)
    # Both ends of the sample add about one window.
    return min(count, count / max(2 * weights.sum() - 1, 1) + 1)


def few_units(fit: Fit) -> Iterator[GMMWarning]:
    model, settings = fit.problem.model, fit.problem.settings
    count, kind = fit.units
    if kind == "rows":
        return
    df = model.width - fit.sensitivity.rank
    if too_few_units(fit):
        one_step = (
            "" if settings.weighting == "one-step" else ', or weighting="one-step"'
        )
        yield SingularCovarianceWarning(
            f"There are too few {kind} ({count}) for the moments ({model.width}), so "
            "their covariance is singular and there is no J test. Use fewer "
            f"instruments or more {kind}{one_step}."
        )
    elif df > 0 and special.chdtri(df, 0.05) >= count >= largest_j(fit):
        yield CovarianceWarning(
            f"J cannot exceed the number of {kind} ({count}), so with {df} degrees of "
            "freedom it can never reject at the 5% level. Use fewer instruments, or "
            'inference="finite-sample".'
        )


def _kurtosis(fit: Fit) -> float:
    """Return that of the moments which J tests, as a multiple of the normal's."""
    model, rows = fit.problem.model, fit.problem.model.rows
    C, moments = fit.whitener.matrix, model.moments(fit.params)
    if rows.groups is None:
        G, counts = moments.array(), rows.counts
    else:
        G, counts = moments.group_sums(rows.groups, rows.counts), None
    # Take from the whitened moments their part along the Jacobian.
    A = C @ fit.sensitivity.D @ fit.sensitivity.tangent
    E = (C - A @ (left_inverse(A) @ C)) @ G.T
    shares = np.full(len(G), 1 / len(G)) if counts is None else counts / counts.sum()
    E -= (E @ shares)[:, None]
    sizes, df = np.square(E, out=E).sum(axis=0), len(C) - A.shape[1]
    second, fourth = shares @ sizes, shares @ (sizes * sizes)
    return float(fourth / second**2 * df / (df + 2)) if second > 0 else 1.0


def j_doubt(fit: Fit) -> str:
    """Say why J may not keep its size, if there is a sign of that."""
    model, rows, size = fit.problem.model, fit.problem.model.rows, fit.degrees[0]
    df = fit.whitener.rank - fit.sensitivity.rank
    if df < 1:
        return ""
    if are_few(size, model.width) and not fit.variance.options.finite_sample:
        return f"{size:.0f} effective observations are few for {model.width} moments"
    for codes, count in zip(rows.clusters, rows.cluster_counts, strict=True):
        sizes = np.bincount(codes, rows.weights)
        equal = sizes.sum() ** 2 / (sizes @ sizes)
        if equal < min(UNEVEN * count, FEW_IN_ALL):
            return f"the clusters are so unequal that they count as {equal:.1f}"
    searchable = noise_factor(model) is not None and rows.length <= LONGEST_SEARCHED
    if fit.problem.settings.covariance.homoskedastic or not searchable:
        return ""
    kurtosis = _kurtosis(fit)
    needed = max(FEW_PER_MOMENT * df, 2 * FEW_IN_ALL)
    if kurtosis > HEAVY_TAILS and size / kurtosis < needed:
        return f"the moments have {kurtosis:.1f} times the normal's kurtosis"
    return ""
