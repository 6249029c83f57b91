"""The tests of a factor model's alphas against their definitions."""

import numpy as np
import pytest
import statsmodels.api as sm
from literal import assert_chi2, assert_f, form
from scipy import integrate, linalg, stats
from statsmodels.multivariate.manova import MANOVA

from skgmm import LinearFactorModel
from skgmm.exceptions import IdentificationWarning


def market(T, N, K):
    rng = np.random.default_rng(0)
    F = rng.normal(0.5, 1, (T, K))
    return F, 0.1 + F @ rng.normal(0.7, 1, (K, N)) + rng.normal(size=(T, N))


@pytest.mark.parametrize(("T", "N", "K"), [(60, 5, 1), (80, 9, 3)])
def test_grs_equals_its_formula_and_the_multivariate_test_of_the_intercepts(T, N, K):
    F, R = market(T, N, K)
    design = sm.add_constant(F)
    coefficients = np.linalg.lstsq(design, R)[0]
    E = R - design @ coefficients
    sharpe = form(F.mean(axis=0), np.atleast_2d(np.cov(F.T, bias=True)))
    grs = (T - N - K) / N * form(coefficients[0], E.T @ E / T) / (1 + sharpe)
    test = LinearFactorModel(method="time-series").fit(F, R).grs_test()
    assert_f(test, grs, N, T - N - K)
    wilks = MANOVA(R, design).mv_test()["x0"]["stat"].loc["Wilks' lambda"]
    assert_f(test, wilks["F Value"], wilks["Num DF"], wilks["Den DF"])


def test_the_time_series_j_is_the_robust_wald_test_of_the_alphas():
    F, R = market(300, 6, 2)
    design = sm.add_constant(F)
    inverse = np.linalg.pinv(design)
    moves = inverse[0][:, None] * (R - design @ inverse @ R)
    test = LinearFactorModel(method="time-series").fit(F, R).j_test()
    assert_chi2(test, form(inverse[0] @ R, moves.T @ moves), 6)


def test_hansen_jagannathan_refers_to_its_weighted_chi_squares():
    F, R = market(300, 4, 2)
    second, D = R.T @ R / 300, R.T @ F / 300
    root = linalg.sqrtm(np.linalg.inv(second))
    G = R * (1 - F @ np.linalg.lstsq(root @ D, root @ R.mean(axis=0))[0])[:, None]
    statistic = 300 * form(G.mean(axis=0), second)
    left = root @ linalg.null_space((root @ D).T)
    a, b = np.linalg.eigvalsh(left.T @ G.T @ G @ left / 300)

    # Two normals are a radius and a uniform angle, and the radius squared is chi2(2).
    def tail(angle):
        return stats.chi2.sf(
            statistic / (a * np.cos(angle) ** 2 + b * np.sin(angle) ** 2), 2
        )

    test = LinearFactorModel(method="sdf").fit(F, R).hj_test()
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    assert test.pvalue == pytest.approx(integrate.quad(tail, 0, np.pi)[0] / np.pi)


@pytest.mark.parametrize(
    ("method", "moments"),
    [
        ("two-pass", [1, 2, 4]),
        ("sdf", [1, 2, 4]),
        ("time-series", [0, 2, 3, 5]),
        ("gmm", [1, 2, 3, 4, 5, 7, 8, 9, 11, 12]),
    ],
)
def test_grs_tests_the_assets_in_moments(method, moments):
    F, R = market(400, 6, 1)
    if method != "sdf":
        R[:100, 0] = np.nan
    fit = LinearFactorModel(method=method, moments=moments, missing="keep").fit(F, R)
    alone = LinearFactorModel().fit(F, R[:, [1, 2, 4]]).grs_test()
    assert_f(fit.grs_test(), alone.statistic, 3, 396)


def test_a_mean_left_out_of_moments_is_named():
    model = LinearFactorModel(method="time-series")
    with pytest.warns(IdentificationWarning, match="'x1' is not identified: the mom"):
        model.set_params(moments=[0, 2, 3]).fit(*market(200, 4, 2))
    model.set_params(moments=[0, 1]).fit(*market(200, 4, 2))
    assert "none (no asset" in str(model.grs_test())


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SingularCovarianceWarning")
def test_hansen_jagannathan_says_when_the_periods_are_too_few():
    model = LinearFactorModel(method="sdf")
    for N in (60, 100):
        assert "none (too few periods" in str(model.fit(*market(60, N, 1)).hj_test())
    assert "little or no power" in model.fit(*market(60, 50, 1)).hj_test().note
    assert "power" not in model.fit(*market(60, 5, 1)).hj_test().note
    model.set_params(moments=range(5))
    assert model.fit(*market(60, 100, 1)).hj_test().df == 4


def test_the_note_on_j_names_the_short_assets():
    F, R = market(600, 12, 2)
    R[:-24, :2] = np.nan
    model = LinearFactorModel(missing="keep")
    note = model.fit(F, R).j_test().note
    assert "'y0', 'y1' have returns in as few as 24 of the 600 periods" in note
    model.set_params(moments=range(2, 12))
    assert "unreliable" not in model.fit(F, R).j_test().note
