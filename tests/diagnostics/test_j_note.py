"""The note that doubts J: its figures, and that it follows the test's size."""

import re

import numpy as np
import pytest
from models import iv
from scipy import linalg

from skgmm import LinearFactorModel, NonlinearGMM
from skgmm.covariance import CosineCovariance, RobustCovariance
from skgmm.datasets import make_iv, make_time_series_iv


def noted(fit):
    return "unreliable" in fit.j_test().note


def test_the_note_gives_the_skewness_of_the_moments_that_j_tests():
    fit = NonlinearGMM(lambda p, X, y: X - p[0], start=[0])
    H = np.random.default_rng(0).gamma(0.05, size=(300, 3)) * [1, 10, 100]
    G = H - H.mean(axis=0)
    E = G @ linalg.null_space(np.ones((1, 3)))
    mardia = np.mean((E @ np.linalg.solve(E.T @ E / 300, E.T)) ** 3)
    assert f"Mardia's measure is {mardia:.3g}" in fit.fit(G).j_test().note


@pytest.mark.parametrize("inference", ["asymptotic", "finite-sample"])
def test_clean_samples_get_no_note(inference):
    for seed in range(5):
        small = make_iv(100, heteroskedastic=True, random_state=seed)
        assert not noted(iv(inference=inference).fit(*small))
        serial = make_time_series_iv(2000, autocorrelation=0.8, random_state=seed)
        assert not noted(iv(inference=inference, bandwidth=15).fit(*serial))


def market(rng):
    F = rng.normal(0.6, 2, (120, 2))
    return F, F @ rng.uniform(0, 1.5, (2, 20)) + rng.normal(size=(120, 20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sample"),
    [
        (LinearFactorModel(), market),
        (iv(covariance=CosineCovariance(10)), lambda r: make_iv(random_state=r)),
        (
            iv(instruments=range(1, 21), covariance=RobustCovariance(center=True)),
            lambda r: make_iv(100, n_instruments=20, strength=2, random_state=r),
        ),
    ],
)
def test_the_note_gives_about_the_true_size(model, sample):
    rng = np.random.default_rng(0)
    tests = [model.fit(*sample(rng)).j_test() for _ in range(400)]
    said = [int(re.search(r"rejects about (\d+)%", t.note)[1]) / 100 for t in tests]
    rejected = np.mean([test.pvalue < 0.05 for test in tests])
    assert rejected > 0.1
    assert rejected == pytest.approx(np.mean(said), rel=0.3)
