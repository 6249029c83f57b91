"""Too few clusters, rows or periods behind a standard error."""

from collections.abc import Iterator

import numpy as np

from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.checked_fit import Fit, Remark
from skgmm._gmm.protocols import InstrumentedResiduals, LinearIV, least_squares
from skgmm._utils.linalg import Array, positive, sandwich
from skgmm._utils.validation import listing
from skgmm.exceptions import CovarianceWarning, GMMWarning, SingularCovarianceWarning

# A parameter's effective clusters are few below these, and below this share of all.
FEW_CLUSTERS, HOPELESS_CLUSTERS, UNEVEN = 15, 2.5, 0.5
# A variance that omits this share of itself gives an error that is 12% too small.
UNDERSTATED = 0.25


def fitted_exactly(fit: Fit) -> Iterator[GMMWarning]:
    """Name the parameters whose variance lacks the noise of a row or a cluster."""
    if (usual := fit.variance.homoskedastic) is None:
        return
    H = fit.sensitivity.H
    long_run = fit.long_run
    names = np.array(fit.problem.space.names)
    rao_term = long_run.rao_term
    omitted = 0.0 if rao_term is None else np.square(H @ rao_term).sum(axis=1)
    understated = omitted > UNDERSTATED * sandwich(H, long_run.S).diagonal()
    understated &= ~np.isnan(fit.std_errors) & (usual.diagonal() > 0)
    unit = fit.units[1].split()[0][:-1]
    for chosen, outcome in [
        (names[fit.variance.vanished], "zero up to rounding, and are withheld"),
        (names[understated], "too small"),
    ]:
        if len(chosen):
            yield SingularCovarianceWarning(
                f"The standard errors of {listing(chosen)} are {outcome}: "
                f"dummies fit a {unit} exactly, so its own noise does not show in the "
                "residuals. The other parameters are not affected. Use `absorb` for "
                "effects that are of no interest, or merge the categories."
            )


def negative_variance(fit: Fit) -> Iterator[GMMWarning]:
    """Name the variances that a multiway sum makes negative, unless S warned of it."""
    negative, names = fit.variance.negative, fit.problem.space.names
    if not negative or len(fit.problem.model.rows.clusters) < 2:
        return
    if any("indefinite" in str(note) for note in fit.notes):
        return
    yield SingularCovarianceWarning(
        f"The variance of {listing(names[j] for j in negative)} is negative, so there "
        "is no standard error. Multiway clustering subtracts the variance within the "
        "clusters' intersections, and with few clusters that sum can be indefinite. "
        "Give `clusters` one column at a time, and report the largest standard error."
    )


def effective_clusters(fit: Fit, codes: Array) -> Array:
    """Return (sum w)² / sum w², for each cluster's share w of a parameter's variance.

    This is Carter, Schnepel and Steigerwald's (2017) count, for independent errors.
    """
    model, rows, H = fit.problem.model, fit.problem.model.rows, fit.sensitivity.H
    assert isinstance(model, InstrumentedResiduals)
    loadings = least_squares(model, fit.params).loadings
    H = H / positive(np.abs(H).max(axis=1, keepdims=True))

    def squares(part: slice) -> Array:
        P = loadings(H.T, slice(*part.indices(rows.length)[:2]))
        P = np.square(P, out=P).sum(axis=1) if P.shape[1] > 1 else np.square(P[:, 0])
        return P if rows.scale is None else P * rows.scale[part, None] ** 2

    w = MomentMatrix(rows.length, len(H), squares).group_sums(codes, rows.counts)
    total = w.sum(axis=0)
    return np.where(total > 0, total**2 / positive(np.vecdot(w.T, w.T)), np.inf)


def few_effective_clusters(fit: Fit) -> Iterator[GMMWarning]:
    model, rows = fit.problem.model, fit.problem.model.rows
    if not (rows.clusters and isinstance(model, InstrumentedResiduals)):
        return
    names = np.array(fit.problem.space.names)
    each = [effective_clusters(fit, codes) for codes in rows.clusters]
    effective, count = np.min(each, axis=0), min(rows.cluster_counts)
    few = (fit.std_errors > 0) & (effective < min(FEW_CLUSTERS, UNEVEN * count))
    if (rao_term := fit.long_run.rao_term) is not None:
        # Dummies that fit a cluster exactly have a warning of their own.
        omitted = np.square(fit.sensitivity.H @ rao_term).sum(axis=1) / rows.n
        few &= omitted < UNDERSTATED * fit.std_errors**2
    hopeless = few & (effective < HOPELESS_CLUSTERS)
    degrees = fit.variance.distribution.own
    wild = isinstance(model, LinearIV)
    other = "skgmm.inference.wild_test" if wild else "skgmm.resampling.bootstrap"
    remedy = f'Use inference="finite-sample"{f", or {other}" * wild}.'
    if degrees is not None:
        few = hopeless = hopeless & (degrees.param_df < 2)
        remedy = f"Only more such clusters help; compare {other}."
    for chosen, outcome, category in [
        (hopeless, "no interval can be trusted", CovarianceWarning),
        (few & ~hopeless, "these intervals may be too short", Remark),
    ]:
        if chosen.any():
            yield category(
                f"The effective number of clusters for {listing(names[chosen])} is as "
                f"low as {effective[chosen].min():.1f} of {count}, as when few are "
                f"treated or one is large, so {outcome}. {remedy}"
            )
