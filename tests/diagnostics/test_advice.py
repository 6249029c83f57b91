"""Warnings advise only what the estimator can follow, and figures agree."""

import re

import numpy as np
import pandas as pd
import pytest

from skgmm import GMMRegressor, LinearFactorModel, SystemGMM
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.exceptions import ConvergenceWarning
from skgmm.inference import first_stage

pytestmark = pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
RNG = np.random.default_rng(0)


def said(fit):
    return " ".join(map(str, fit.warnings_))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clusters": "g"},
        {"clusters": ["g", "h"], "inference": "dof"},
        {"clusters": "g", "absorb": "h"},
        {"kernel": "bartlett"},
        {"kernel": "parzen", "weighting": "iterated", "initial_weight": "identity"},
    ],
)
def test_the_summary_has_the_effective_f_of_first_stage(options):
    X, y = make_time_series_iv(300, strength=0.1, as_frame=True, random_state=0)
    X = X.assign(g=np.arange(300) // 15, h=np.arange(300) % 25)
    model = GMMRegressor(formula="y ~ [x ~ z0 + z1 + z2]", **options).fit(X, y)
    text = " ".join(str(model.summary(digits=8)).split())
    shown = float(re.search(r"effective F = ([\d.]+)", text)[1])
    assert shown == pytest.approx(first_stage(model, X, y).effective_f, rel=1e-6)


def test_too_few_clusters_name_what_the_model_has():
    X, g = RNG.normal(size=(200, 12)), np.arange(200)[:, None] % 8
    Y = X[:, :1] * np.arange(12) + RNG.normal(size=(200, 12))
    words = said(GMMRegressor(clusters=12).fit(np.hstack([X, g]), Y[:, 0]))
    assert "at most 7 of them" in words
    assert not re.search("instruments|weighting|J test", words)
    factors = LinearFactorModel(clusters=1).fit(np.hstack([X[:, :1], g]), Y)
    assert "Use fewer assets or more clusters." in said(factors)


def test_many_instruments_name_the_options_that_are_not_set():
    X, y = make_iv(200, n_instruments=30, strength=0.05, as_frame=True, random_state=0)
    formula = f"y ~ [x ~ {' + '.join(X.columns[1:])}]"
    frame = pd.concat([X, y], axis=1)
    for model, remedy in [
        (GMMRegressor(formula=formula), 'k_class="fuller" with inference='),
        (GMMRegressor(formula=formula, k_class="fuller"), "inference="),
        (GMMRegressor(formula=formula, inference="finite-sample"), 'k_class="fuller",'),
        (SystemGMM({"only": formula}), 'weighting="cue" with'),
    ]:
        assert f"Use {remedy}" in said(model.fit(frame))


def test_a_model_without_a_start_is_not_told_to_improve_it():
    F = RNG.normal(1, 1, (200, 1))
    R = F * [1, 2, 3, 4] + RNG.normal([1, -1, 1, -1], size=(200, 4))
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`, or check"):
        fit = LinearFactorModel(method="gmm", weighting="cue", max_iter=1).fit(F, R)
    assert not re.search("`start`|`bounds`", said(fit))
