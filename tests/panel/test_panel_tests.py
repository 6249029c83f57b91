"""A dynamic panel's specification tests against sums over units, written out."""

import numpy as np
import pytest
from literal import assert_chi2, linear_gmm
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skgmm import DynamicPanelGMM
from skgmm.datasets import make_dynamic_panel

N, T = 150, 6
PANEL = make_dynamic_panel(N, T, random_state=0).sort_values(["unit", "time"])
PANEL["z"] = PANEL["x"] + np.random.default_rng(1).normal(size=N * T)


def unit(rows):
    """Return one unit's differenced outcome and regressors, and its instruments."""
    y, x, z = rows[["y", "x", "z"]].to_numpy().T
    dy, dx, dz = np.diff([y, x, z])
    levels = linalg.block_diag(*(y[: t - 1] for t in range(2, T)))
    Z = np.column_stack([levels, dx[1:], dz[1:]])
    return dy[1:], np.column_stack([dx[1:], dy[:-1]]), Z


YS, XS, ZS = zip(*(unit(rows) for _, rows in PANEL.groupby("unit")), strict=True)
y, X, Z = np.concatenate(YS), np.vstack(XS), np.vstack(ZS)
# Differences of white noise of variance one have this covariance.
H = linalg.toeplitz([2, -1, 0, 0])
PATTERN = sum(z.T @ H @ z for z in ZS)


def residuals(beta):
    return (y - X @ beta).reshape(N, T - 2)


def spread(beta):
    return sum(np.outer(u @ z, u @ z) for u, z in zip(residuals(beta), ZS, strict=True))


FIRST, CRITERION = linear_gmm(y, X, Z, PATTERN)
S = spread(FIRST)


def fit(**options):
    roles = {"dependent": "y", "entity": "unit", "time": "time", "exogenous": "x"}
    return DynamicPanelGMM(**roles, instruments="z", **options).fit(PANEL)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("steps", ["one-step", "two-step", "corrected"])
def test_arellano_bond_statistics_and_their_two_sided_p_values(steps, order):
    total = PATTERN if steps == "one-step" else S
    beta, A = linear_gmm(y, X, Z, total)[0], X.T @ Z @ np.linalg.inv(total)
    bread = np.linalg.solve(A @ Z.T @ X, A)
    V = bread @ S @ bread.T
    if steps == "corrected":
        model = fit()
        V = model.cov_params_  # the tests use the reported variance
    elif steps == "two-step":
        model = fit(variance="last-weight")
    else:
        model = fit(weighting="one-step")
    products, slope, cross = [], 0, 0
    for u, x, z in zip(residuals(beta), XS, ZS, strict=True):
        products.append(u[:-order] @ u[order:])
        slope = slope + u[:-order] @ x[order:]
        cross = cross + u @ z * products[-1]
    variance = np.square(products).sum() - 2 * slope @ bread @ cross + slope @ V @ slope
    expected, test = sum(products) / np.sqrt(variance), model.ar_test(order)
    assert test.distribution == "normal"
    assert_allclose(test.statistic, expected, rtol=1e-8)
    assert_allclose(test.pvalue, stats.chi2.sf(expected**2, 1), rtol=1e-6)


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
def test_sargan_hansen_and_the_difference_in_hansen(weighting):
    model = fit(weighting=weighting)
    assert Z.shape[1] == 12
    assert_chi2(model.sargan_test(), CRITERION / np.mean(residuals(FIRST) ** 2 / 2), 10)
    hansen = linear_gmm(y, X, Z, S)[1]
    assert_chi2(model.j_test(), hansen, 10)
    table = model.difference_in_hansen()
    for group, kept in [("exog", [*range(10), 11]), ("gmm:y", [10, 11])]:
        rest, df = (
            linear_gmm(y, X, Z[:, kept], S[np.ix_(kept, kept)])[1],
            12 - len(kept),
        )
        assert_chi2(model.difference_in_hansen(group), hansen - rest, df)
        assert_allclose(
            [table[group, key] for key in ("j_excluding", "statistic", "df", "pvalue")],
            [rest, hansen - rest, df, stats.chi2.sf(hansen - rest, df)],
            atol=1e-9,
        )
