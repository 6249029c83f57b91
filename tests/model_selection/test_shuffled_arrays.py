"""Shuffled folds are noticed in arrays too, which have no index to show them."""

import numpy as np
import pytest
from models import iv
from scipy.signal import lfilter
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score

from skgmm._data.succession import note_picked, succession
from skgmm._utils.warnings import Diagnostics
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.exceptions import DataWarning
from skgmm.model_selection import MomentSearchCV

SHUFFLED = KFold(shuffle=True, random_state=0)


def test_only_shuffled_folds_of_a_series_draw_the_warning():
    X, y = make_time_series_iv(400, autocorrelation=0.8, random_state=1)
    model = iv(bandwidth=7, scoring="moments")
    cross_val_score(model, X, y, cv=KFold(), error_score="raise")
    cross_val_score(iv(scoring="moments"), X, y, cv=SHUFFLED, error_score="raise")
    with pytest.raises(DataWarning, match="shuffled folds"):
        cross_val_score(model, X, y, cv=SHUFFLED, error_score="raise")


def test_a_search_of_moments_knows_its_own_folds():
    search = MomentSearchCV(iv(bandwidth=3), {"instruments": [[1, 2]]}, "held-out")
    search.set_params(estimator__exogenous=[]).fit(*make_iv(400, random_state=0))
    with pytest.warns(DataWarning, match="shuffled folds"):
        search.set_params(cv=SHUFFLED).fit(*make_iv(400, random_state=0))


def share_noticed(rho, volatility, folds):
    rng, found = np.random.default_rng(0), []
    for _ in range(50):
        size = np.exp(lfilter([volatility], [1, -0.98], rng.normal(size=400)))
        X = lfilter([1], [1, -rho], rng.normal(size=(5, 400)) * size).T
        notes = Diagnostics()
        for train, test in folds.split(X):
            note_picked(X[test], succession(X[train]), notes)
        found.append(bool(notes))
    return np.mean(found)


@pytest.mark.parametrize("rho", [0, 0.8, 1])
@pytest.mark.parametrize("volatility", [0, 0.15])
def test_blocks_of_trending_or_volatile_series_are_seldom_mistaken(rho, volatility):
    for folds in (KFold(), TimeSeriesSplit(3)):
        assert share_noticed(rho, volatility, folds) < 0.05


def test_shuffled_folds_of_a_persistent_series_are_mostly_noticed():
    assert share_noticed(0.8, 0, SHUFFLED) > 0.9
