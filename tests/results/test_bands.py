"""Simultaneous bands and the tests of `Estimates`, against exact distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skgmm import GMMRegressor
from skgmm.datasets import load_mroz
from skgmm.inference import Estimates


def equicorrelated(count, rho, df=None):
    errors = np.arange(1.0, count + 1)
    V = (rho + (1 - rho) * np.eye(count)) * np.outer(errors, errors)
    return Estimates([f"b{j}" for j in range(count)], np.zeros(count), V, df)


def critical(estimates, level=0.95, **options):
    return estimates.conf_int(level, simultaneous=True, **options)[0, 1]


@pytest.mark.parametrize(
    ("count", "rho", "level"), [(2, 0.5, 0.9), (12, 0.8, 0.95), (8, 0, 0.99)]
)
def test_the_band_covers_all_at_its_level(count, rho, level):
    c = critical(equicorrelated(count, rho), level)

    def given(common):
        ends = (np.array([-c, c]) - np.sqrt(rho) * common) / np.sqrt(1 - rho)
        return np.diff(stats.norm.cdf(ends))[0] ** count * stats.norm.pdf(common)

    assert 1 - integrate.quad(given, -9, 9)[0] == pytest.approx(1 - level, rel=0.02)


def test_a_t_band_allows_for_the_common_denominator():
    c = critical(equicorrelated(5, 0, df=6))
    covered = stats.chi(6, scale=6**-0.5).expect(
        lambda s: (2 * stats.norm.cdf(c * s) - 1) ** 5
    )
    assert 1 - covered == pytest.approx(0.05, rel=0.02)


def test_limits_of_the_band():
    assert critical(equicorrelated(4, 1)) == pytest.approx(stats.norm.ppf(0.975))
    assert critical(equicorrelated(4, 0), params="b0") == pytest.approx(
        stats.norm.ppf(0.975)
    )
    unknown = np.where(np.eye(4), np.diag([1, 4, 0, np.nan]), np.nan)
    band = Estimates(list("abcd"), np.zeros(4), unknown, None).conf_int(
        simultaneous=True
    )
    assert_allclose(
        band[:, 1], stats.norm.ppf(1 - 0.025 / 2) * np.array([1, 2, 0, np.nan])
    )


def test_a_fit_and_its_estimates_agree():
    frame = load_mroz(as_frame=True).frame
    formula = "lwage ~ educ + exper + expersq"
    for inference in "asymptotic", "dof":
        fit = GMMRegressor(formula=formula, clusters="age", inference=inference).fit(
            frame
        )
        names = ["exper", "expersq"]
        made = fit.delta_method(names)
        band = fit.conf_int(params="exper*", simultaneous=True)
        assert_allclose(band, made.conf_int(simultaneous=True))
        assert (band[:, 1] > fit.conf_int()[2:, 1]).all()
        for estimates in made, Estimates(names, made.estimate, made.cov, made.df):
            assert estimates.wald_test(names).pvalue == pytest.approx(
                fit.wald_test(names).pvalue
            )
            peak = "-exper / (2*expersq)"
            assert_allclose(
                estimates.delta_method(peak).conf_int(),
                fit.delta_method(peak).conf_int(),
            )
    with pytest.raises(ValueError, match="`params` names 'year.'"):
        fit.conf_int(params="year*")
