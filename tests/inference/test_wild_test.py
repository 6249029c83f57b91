"""The wild bootstrap with the null imposed, against refitting every draw."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from models import iv, nonlinear_iv, with_labels
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skgmm import GMMRegressor
from skgmm.datasets import make_iv
from skgmm.inference import wild_test

X, y = make_iv(80, strength=0.4, heteroskedastic=True, random_state=0)
G, T = np.repeat(np.arange(8), [2, 3, 5, 7, 9, 12, 17, 25]), np.arange(80) % 4
DATA = np.column_stack([X, G, T])


def literal(endogenous, effects, R, r, w):
    """Return the statistic and p-value over all 256 draws, for [w, x] and dummies."""
    root = np.sqrt(w)[:, None]
    D = (
        np.hstack([np.ones((80, 1))] + [pd.get_dummies(DATA[:, a]) for a in effects])
        * root
    )
    M = np.eye(80) - D @ np.linalg.pinv(D)
    A, Y = M @ (root * X[:, [1, 0]]), M @ (root[:, 0] * y)
    Z = M @ (root * X[:, 1:]) if endogenous else A
    P = Z @ np.linalg.pinv(Z)

    def wald(A, Y):
        A, Y = M @ A, M @ Y
        H = np.linalg.pinv(P @ A)
        scores = R @ (H * (Y - A @ H @ Y)) @ (G[:, None] == np.arange(8))
        gap = R @ H @ Y - r
        return gap @ np.linalg.solve(scores @ scores.T, gap)

    b, bread = np.linalg.pinv(P @ A) @ Y, np.linalg.inv(A.T @ P @ A)
    b -= bread @ R.T @ np.linalg.solve(R @ bread @ R.T, R @ b - r)
    u = Y - A @ b
    fitted = Z @ np.linalg.lstsq(np.column_stack([Z, u]), A)[0][:-1]
    draws = []
    for signs in product([-1, 1], repeat=8):
        v = np.array(signs)[G]
        drawn = fitted + v[:, None] * (A - fitted)
        draws.append(wald(drawn, drawn @ b + v * u))
    return wald(A, Y), np.mean(np.array(draws) >= wald(A, Y) * (1 - 1e-9))


@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize("effects", [[], [5], [5, 6], [6]], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow_cases
def test_it_equals_refitting_every_draw(endogenous, effects, weighted):
    roles = {"exogenous": [1], "endogenous": [0], "instruments": [2, 3, 4]}
    model = GMMRegressor(
        **(roles if endogenous else {"exogenous": [1, 0]}),
        clusters=5,
        absorb=effects or None,
        weight_type="sampling",
    )
    w = np.exp(np.sin(np.arange(80)) * weighted)
    for R, r in [(np.array([[0.5, 1.0]]), [0.9]), (np.eye(2), [0.1, 1.2])]:
        padded = R if effects else np.insert(R, 0, 0, axis=1)
        test = wild_test(
            model, DATA, y, (padded, r), multipliers="rademacher", sample_weight=w
        )
        assert_allclose(
            [test.statistic, test.pvalue], literal(endogenous, effects, R, r, w)
        )
        assert f"{'2SLS' if endogenous else 'OLS'}, null imposed; all 256" in repr(test)


@pytest.mark.parametrize(
    "model", [iv(exogenous=[], clusters=5), GMMRegressor(exogenous=[0])]
)
def test_the_interval_holds_what_is_not_rejected(model):
    X, y = make_iv(80, strength=2, random_state=0)

    def test(value):
        return wild_test(model, with_labels(X, 8), y, {"x0": value}, n_resamples=999)

    low, high = pickle.loads(pickle.dumps(test(0))).conf_int(0.9)
    step = 1e-3 * (high - low)
    assert min(test(low + step).pvalue, test(high - step).pvalue) > 0.1
    assert max(test(low - step).pvalue, test(high + step).pvalue) <= 0.1


@pytest.mark.slow
def test_a_large_sample_agrees_with_the_wald_test_and_weak_instruments_do_not():
    X, y = make_iv(3000, random_state=0)
    model = iv(weighting="one-step", clusters=5).fit(data := with_labels(X, 10), y)
    test = wild_test(make_pipeline(FunctionTransformer(), model), data, y, {"x0": 1})
    assert test.statistic == pytest.approx(model.wald_test({"x0": 1}).statistic)
    assert_allclose(
        test.conf_int(), model.conf_int()[1], atol=0.15 * model.std_errors_[1]
    )
    weak = make_iv(100, strength=0, random_state=0)
    assert np.isinf(wild_test(iv(), *weak, {"x0": 1}, n_resamples=199).conf_int()).all()


@pytest.mark.parametrize("clusters", [None, 5])
def test_counts_are_repeated_rows(clusters):
    model, counts = iv(exogenous=[], clusters=clusters), np.arange(80) % 3
    rows, null = np.repeat(np.arange(80), counts), {"x0": 1}
    ours = wild_test(
        model, DATA, y, null, sample_weight=counts, multipliers="rademacher"
    )
    repeated = wild_test(model, DATA[rows], y[rows], null, multipliers="rademacher")
    assert_allclose(
        [ours.statistic, ours.pvalue], [repeated.statistic, repeated.pvalue]
    )


@pytest.mark.parametrize(
    ("model", "restrictions", "message"),
    [
        (nonlinear_iv(), {"x0": 1}, "one linear equation"),
        (iv(kernel="bartlett"), {"x0": 1}, "independent rows or `clusters` in one way"),
        (iv(clusters=[5, 6]), {"x0": 1}, "in one way"),
        (iv(), lambda p: p[0], "linear `restrictions`"),
        (iv(), None, "linear `restrictions`"),
        (iv(restrictions={"x0": 1}), {"x0": 1}, "cannot be tested"),
        (GMMRegressor(clusters=6), (np.eye(7)[:5], 0), "has rank 3"),
    ],
)
def test_what_it_cannot_test_is_refused(model, restrictions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        wild_test(model, DATA, y, restrictions)
    with pytest.raises(ValueError, match="needs one restriction"):
        wild_test(iv(), X, y, {"const": 0, "x0": 1}, n_resamples=9).conf_int()
