"""Signs that there is no J test, or that it cannot be trusted in this sample."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from skgmm._diagnostics.checked_fit import Fit
from skgmm._diagnostics.clusters import UNEVEN
from skgmm._gmm.protocols import InstrumentedResiduals, Linear, noise_factor
from skgmm._utils.linalg import complement, whiten
from skgmm._utils.protocol import ByClass
from skgmm.exceptions import CovarianceWarning, GMMWarning, SingularCovarianceWarning

# Textbook results run short below this many effective observations per moment.
FEW_PER_MOMENT, FEW_IN_ALL = 20, 50
# J is doubted where a 5% test would reject more often than this.
LARGEST_SIZE = 0.1
# Unequal clusters matter if they count as fewer than so many equal ones.
FEW_EQUAL = 20
# Larger samples are not searched for skewness, which then seldom matters, nor are more
# moments, whose sample skewness is mostly noise.
LONGEST_SEARCHED, WIDEST_SEARCHED = 20_000, 20
# Mardia's skewness for each moment and row: in all, and without each row's own term.
SKEWED, SHARED = 0.06, 0.005


@runtime_checkable
class HasGaps(Protocol, metaclass=ByClass):
    """Some of the model's moments may rest on only a part of the rows."""

    def short_series(self) -> str:
        """Say which do, if that matters."""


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
    if cov.center or cov.by_design or not cov.frozen(fit.long_run).quadratic:
        return np.inf
    rows = fit.problem.model.rows
    count, kind = fit.units
    if kind != "periods":
        return np.inf if kind == "cosine terms" else count
    weights = cov.lag_weights(rows, fit.long_run)
    # Both ends of the sample add about one window.
    return min(count, count / max(2 * weights.sum() - 1, 1) + 1)


def _instrumented(fit: Fit) -> bool:
    return isinstance(fit.problem.model, InstrumentedResiduals | Linear)


def few_units(fit: Fit) -> Iterator[GMMWarning]:
    model, settings = fit.problem.model, fit.problem.settings
    count, kind = fit.units
    if kind == "rows" or (settings.covariance.by_design and not fit.long_run.S.any()):
        return
    df, width = model.width - fit.sensitivity.rank, len(model.basis.names)
    source = "instruments" if _instrumented(fit) else model.moments_from
    if too_few_units(fit) and df < 1:
        yield SingularCovarianceWarning(
            f"There are too few {kind} ({count}) for the parameters ({model.width}), "
            "so their covariance is singular, and a Wald test can take at most "
            f"{count - 1} of them at once. Use more {kind} or fewer parameters."
        )
    elif too_few_units(fit):
        weighs = settings.weighting not in ("one-step", "k-class")
        one_step = ', or weighting="one-step"' * weighs
        yield SingularCovarianceWarning(
            f"There are too few {kind} ({count}) for the moments ({width}), so "
            "their covariance is singular and there is no J test. Use fewer "
            f"{source} or more {kind}{one_step}."
        )
    elif df > 0 and special.chdtri(df, 0.05) >= count >= largest_j(fit):
        yield CovarianceWarning(
            f"J cannot exceed the number of {kind} ({count}), so with {df} degrees of "
            f"freedom it can never reject at the 5% level. Use fewer {source}, or "
            'inference="finite-sample".'
        )


def _size(fit: Fit, df: int) -> float:
    """Return how often a 5% test rejects, if J follows Hotelling's distribution."""
    a, b = fit.degrees
    critical = special.chdtri(df, 0.05)
    if fit.variance.options.finite_sample and b >= df:
        critical = special.fdtri(df, b - df + 1, 0.95) * a * df / (b - df + 1)
    kurtosis = fit.problem.model.leverage_kurtosis(fit.params)
    a, second = a / kurtosis, b / kurtosis - df + 1
    if second <= 0:
        return 1.0
    return float(special.fdtrc(df, second, critical * second / (a * df)))


def _skewness(fit: Fit) -> float:
    """Return Mardia's (1970) skewness of the moments that J tests, if it matters."""
    model, rows = fit.problem.model, fit.problem.model.rows
    C, moments = fit.whitener.matrix, model.moments(fit.params)
    if rows.groups is None:
        G, counts = moments.array(), rows.counts
    else:
        G, counts = moments.group_sums(rows.groups, rows.counts), None
    n = len(G) if counts is None else counts.sum()
    shares = np.full(len(G), 1 / n) if counts is None else counts / n
    # J tests the whitened moments' part that no parameter can move.
    E = complement(C @ fit.sensitivity.D @ fit.sensitivity.tangent).T @ C @ G.T
    E -= (E @ shares)[:, None]
    E = whiten(E * shares @ E.T).matrix @ E
    skewness = sum(np.square(E * (e * shares) @ E.T).sum() for e in E)
    # Lone outliers of either sign only make J smaller. Skewness shows in pairs of rows.
    own, unit = shares @ np.square(E).sum(axis=0) ** 3 / n, n * len(E)
    matters = skewness > SKEWED * unit and skewness - own > SHARED * unit
    return float(skewness) if matters else 0.0


def j_doubt(fit: Fit) -> str:
    """Say why J may reject a true model far too often, if there is a sign of that."""
    model, rows = fit.problem.model, fit.problem.model.rows
    cov, df = fit.problem.settings.covariance, fit.whitener.rank - fit.sensitivity.rank
    if df < 1 or cov.homoskedastic:
        return ""
    # An uncentred S grows with the mean that J tests, which holds J down.
    if largest_j(fit) == np.inf and (cov.equivariant or not cov.ours):
        if (size := _size(fit, df)) > LARGEST_SIZE:
            if isinstance(model, HasGaps) and (short := model.short_series()):
                return (
                    f"{short}, and with {model.width} moments a 5% test rejects about "
                    f"{size:.0%}; test without the shortest"
                )
            plain = not fit.variance.options.finite_sample
            return (
                f"{fit.degrees[0]:.0f} effective observations are few for "
                f"{model.width} moments, and a 5% test rejects about {size:.0%}"
                + '; inference="finite-sample" does better'
                * plain
            )
        for codes, count in zip(rows.clusters, rows.cluster_counts, strict=True):
            sizes = np.bincount(codes, rows.weights)
            equal = sizes.sum() ** 2 / (sizes @ sizes)
            if equal < min(UNEVEN * count, FEW_EQUAL):
                return f"the clusters are so unequal that they count as {equal:.1f}"
    # Instruments of either sign keep J near its size, even with very skewed errors.
    small = rows.length <= LONGEST_SEARCHED and df <= WIDEST_SEARCHED
    searched = small and noise_factor(model) is not None and not _instrumented(fit)
    if searched and (skewness := _skewness(fit)):
        return f"the moments are skewed (Mardia's measure is {skewness:.3g})"
    return ""
