"""Variances that undo each unit's leverage, and their degrees of freedom.

See MacKinnon and White (1985), Bell and McCaffrey (2002), and Pustejovsky and Tipton
(2018).
"""

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from skgmm._data.effect_basis import n_dense
from skgmm._data.rows import group_sums
from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.protocols import noise_factor
from skgmm._utils.linalg import Array, positive, sandwich, whiten
from skgmm._variance.hat import Blocks, Hat, hat_matrix
from skgmm._variance.satterthwaite import Satterthwaite
from skgmm._variance.small_sample import counts_clusters
from skgmm._variance.weighted_clusters import AdjustedClusters
from skgmm.covariance._robust import groupings

# The power of 1 - leverage that divides a residual. HC2 is unbiased if all errors have
# one variance, and HC3 is conservative whatever they have.
POWERS = {"hc2": 0.5, "hc3": 1.0}
# Finite-sample inference goes halfway on to HC3, as far as leverage exceeds its mean.
FURTHER = 0.25
# A leverage this near to one, or to zero, is that up to rounding.
ROUNDING = 1e-9
# Limits on the joint distribution of the variances: its parameters, and its work.
MOST_JOINT, JOINT_WORK = 32, 2e9
# Finite-sample inference spends at most so many numbers on absorbed dummies, and so
# many columns. Beyond that it takes their mean leverage.
MOST_NUMBERS, MOST_COLUMNS = 3e7, 1000


def _stretch(values: Array, power: float) -> Array:
    """Return (1 - leverage)^-power, and zero where a unit is fitted exactly."""
    room = 1 - values
    return np.where(room > ROUNDING, np.maximum(room, ROUNDING) ** -power, 0.0)


def _meat(hat: Hat, power: float) -> Array:
    if hat.adjusted is not None:
        return hat.adjusted.scores.T @ hat.adjusted.scores
    k = hat.bread.shape[1]
    meat = np.zeros((k, k))
    for b in hat.blocks:
        along = np.einsum("gkr,gk->gr", b.vectors, b.scores)
        along *= _stretch(b.values, power) - 1
        scores = b.scores[:, :k] + np.einsum("gkr,gr->gk", b.vectors[:, :k], along)
        meat += (scores.T * b.counts) @ scores
    return meat


def _mean_leverage(hat: Hat) -> float:
    total = count = 0.0
    for b in hat.blocks:
        inside = (b.values > ROUNDING) & (b.values < 1 - ROUNDING)
        total += b.counts @ (b.values * inside).sum(axis=1)
        count += b.counts @ inside.sum(axis=1)
    return total / (count or 1.0)


def _products(A: Array, B: Array, counts: Array, level: Array | None = None) -> Array:
    """Sum (A_g'A_h)[a, c] (B_g'B_h)[b, d] over pairs of units g, h of one level."""
    (units, m, p), n = A.shape, B.shape[1]
    A, B = A.reshape(units, -1), B.reshape(units, -1)
    if level is not None:
        pairs = (A * counts[:, None])[:, :, None] * B[:, None]
        M = group_sums(pairs.reshape(units, -1), level)
    elif p == 1 and units < m:
        return (counts @ ((A @ A.T) * (B @ B.T)) @ counts).reshape(1, 1, 1, 1)
    else:
        M = (A.T * counts) @ B
    M = M.reshape(-1, m, p, n, p).transpose(0, 1, 3, 2, 4).reshape(-1, p * p)
    return (M.T @ M).reshape(p, p, p, p)


def _moments(blocks: list[Blocks], power: float, C: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of C' meat C, for independent standard normals.

    Unit g adds the square of a_g'M e, with M = I - QQ' and a_g its stretched loadings.
    The covariance of two units' terms is [g = h] a_g'a_g - t_g't_h, for t = Q'a.
    """
    k, p = C.shape
    mean, F, parts = np.zeros(p * p), np.zeros((p * p,) * 2), []
    for b in blocks:
        stretch = _stretch(b.values, power)
        W = np.einsum("gkr,kp->grp", b.vectors[:, :k], C, optimize=p > 1)
        t = W * (stretch * b.values)[..., None]
        own, shared = (
            np.einsum("gra,grc->gac", left, right).reshape(len(W), -1)
            for left, right in [(t, W * (stretch * (1 - b.values))[..., None]), (t, t)]
        )
        mean += b.counts @ own
        F += (own.T * b.counts) @ own - (shared.T * b.counts) @ shared
        parts.append(b.vectors * t if t.shape[1] == 1 else b.vectors @ t)
    T, counts = np.concatenate(parts), np.concatenate([b.counts for b in blocks])
    common, private = np.split(T, [T.shape[1] - blocks[0].n_own], axis=1)
    F = F.reshape(p, p, p, p).transpose(0, 2, 1, 3) + _products(common, common, counts)
    if (level := blocks[0].level) is not None:
        mixed = _products(private, common, counts, level)
        F += mixed + mixed.transpose(1, 0, 3, 2)
        F += _products(private, private, counts, level)
    return mean.reshape(p, p), F + F.transpose(0, 1, 3, 2)


def _weighted_moments(found: AdjustedClusters, C: Array) -> tuple[Array, Array]:
    """Return what `_moments` does, for CR2 under sampling weights."""
    p, ones = C.shape[1], np.ones(len(found.own))
    plus, minus = found.plus @ C, found.minus @ C
    shared = (plus.mT @ plus - minus.mT @ minus).reshape(-1, p * p)
    own = (C.T @ found.own @ C).reshape(-1, p * p) + shared
    F = (own.T @ own - shared.T @ shared).reshape(p, p, p, p).transpose(0, 2, 1, 3)
    mixed = _products(plus, minus, ones)
    F = F + _products(plus, plus, ones) + _products(minus, minus, ones)
    F -= mixed + mixed.transpose(1, 0, 3, 2)
    return own.sum(axis=0).reshape(p, p), F + F.transpose(0, 1, 3, 2)


def _satterthwaite(hat: Hat, power: float) -> Satterthwaite:
    k = hat.bread.shape[1]
    if hat.adjusted is None:
        moments = partial(_moments, hat.blocks, power)
        units = sum(len(b.counts) for b in hat.blocks)
        width = hat.blocks[0].scores.shape[1]
    else:
        moments = partial(_weighted_moments, hat.adjusted)
        units, width = hat.adjusted.plus.shape[:2]
    if 0 < k <= MOST_JOINT and (units + k * k) * (width * k) ** 2 <= JOINT_WORK:
        return Satterthwaite.of(hat.bread, *moments(np.eye(k)))
    each = [moments(row[:, None]) for row in hat.bread]
    mean, spread = np.array([[m.item(), v.item()] for m, v in each]).T
    return Satterthwaite(np.where(mean > 0, 2 * mean**2 / positive(spread), np.nan))


def _weighted_cr2(at: PointEstimate) -> bool:
    """Tell whether to take the errors as alike, and not the rows times root weights."""
    rows = at.problem.model.rows
    weighted = rows.scale is not None and bool(rows.clusters)
    return weighted and at.problem.settings.leverage == "hc2"


def _units(at: PointEstimate) -> list[tuple[int, Array | None]]:
    """Return each grouping of S with its sign; None stands for the rows themselves."""
    rows = at.problem.model.rows
    if not rows.clusters:
        return [(1, None)]
    plain = rows.counts is None and not _weighted_cr2(at)
    return [
        (sign, None if plain and np.bincount(codes).max() == 1 else codes)
        for sign, codes in groupings(rows)
    ]


def undoes_leverage(at: PointEstimate) -> bool:
    """Tell whether the hat matrix serves: as `leverage` demands, or if it is cheap."""
    settings, model = at.problem.settings, at.problem.model
    has_rows = settings.covariance.independent and noise_factor(model) is not None
    has_effects = model.absorber is not None or not model.n_absorbed
    if settings.leverage is not None:
        if not has_rows:
            raise ValueError(
                "`leverage` needs moments with rows. In SMM use row contributions, "
                "plain draws and the data's covariance."
            )
        if not has_effects:
            raise ValueError(
                f"`leverage` needs the levels of the {model.n_absorbed} absorbed "
                "effects, and this model gives only their number. Remove it and use "
                'inference="finite-sample", which takes their mean leverage.'
            )
        return True
    if not (has_rows and has_effects):
        return False
    count = max(n_dense(model.absorber, codes) for _, codes in _units(at))
    numbers = count * model.rows.length * model.n_equations**2
    return count <= MOST_COLUMNS and numbers <= MOST_NUMBERS


def _as_altered(at: PointEstimate, H: Array) -> Array:
    """Carry into H what a user's subclass of our covariance did to S."""
    model, cov = at.problem.model, at.problem.settings.covariance
    if at.long_run.estimator is None:
        return H
    S = cov.estimator._long_run(model.moments(at.params), model.rows, cov.center).S
    C = whiten(S * noise_factor(model)).matrix
    values, vectors = np.linalg.eigh(
        sandwich(C, at.long_run.S - at.long_run.calibrated)
    )
    change = vectors * (np.sqrt(values.clip(0)) - 1) @ vectors.T
    return H + noise_factor(model) * H @ S @ C.T @ change @ C


def adjusted(at: PointEstimate, H: Array) -> tuple[Array, Array, Satterthwaite]:
    """Return the bread, meat and degrees of `leverage`, or of finite-sample inference.

    Multiway clusters adjust each term, and take the ways' fewest degrees of freedom.
    """
    kind, rows = at.problem.settings.leverage, at.problem.model.rows
    H = _as_altered(at, H)
    power, terms, degrees = POWERS[kind or "hc2"], [], []
    for i, (sign, codes) in enumerate(_units(at)):
        hat = hat_matrix(at, H, codes, _weighted_cr2(at))
        factor = sign * (noise_factor(at.problem.model) or 1.0)
        if kind is None:
            factor *= (1 - _mean_leverage(hat)) ** (2 * FURTHER)
        elif kind == "hc3" and counts_clusters(at.problem):
            count = (
                rows.n
                if codes is None
                else np.count_nonzero(np.bincount(codes, rows.counts))
            )
            factor *= (count - 1) / count
        terms.append((hat.bread, factor * _meat(hat, power + FURTHER * (kind is None))))
        degrees += (
            [_satterthwaite(hat, power)] if i < max(len(rows.clusters), 1) else []
        )
    if len(terms) == 1:
        return *terms[0], degrees[0]
    breads, meats = zip(*terms, strict=True)
    bread, meat = np.hstack(breads), block_diag(*meats)
    return bread, meat, Satterthwaite(np.fmin.reduce([d.param_df for d in degrees]))
