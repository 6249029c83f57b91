"""Separation, against a literal linear programme on dense dummies."""

import numpy as np
import pytest
import reference_cases
from scipy.optimize import linprog

from skgmm._data import separation
from skgmm._data.level_basis import Regressors
from skgmm._data.rows import compact
from skgmm._data.separation import find_separation


def dummies(codes, regressors, n):
    blocks = [
        np.eye(c.max() + 1)[c] * x[:, None]
        for c, given in zip(codes, regressors, strict=True)
        for x in given.matrix(n).T
    ]
    return np.column_stack([np.empty((n, 0)), *blocks])


def literal(A, side):
    """Maximise the sum of t, with 0 <= t <= 1 and t <= side * z."""
    n, p = A.shape
    out = side != 0
    found = linprog(
        np.append(np.zeros(p), -np.ones(n)),
        np.hstack([-side[:, None] * A, np.eye(n)]),
        np.zeros(n),
        np.hstack([A, np.zeros((n, n))])[~out],
        np.zeros(n - out.sum()),
        [(None, None)] * p + [(0, 1)] * n,
    )
    assert found.success
    return found.x[p:] > 0.5


def rank(A):
    return np.linalg.matrix_rank(A, tol=1e-8) if A.size else 0


def design(rng, n_effects, outcome):
    """Draw small whole numbers, so that the literal answer is beyond doubt."""
    n, k = rng.choice([3, 8, 15, 30, 60]), rng.integers(0, 6)
    side = -(rng.random(n) < rng.uniform(0.2, 0.9)).astype(int)
    if outcome != "count":
        side[(side == 0) & (rng.random(n) < (1 if outcome == "binary" else 0.8))] = 1
    codes, regressors = [], []
    for _ in range(n_effects):
        levels = rng.integers(0, rng.integers(1, n // 3 + 2), n)
        codes.append(np.unique(levels, return_inverse=True)[1])
        count = rng.choice([0, 0, 0, 0, 1, 2])
        slopes = tuple(rng.integers(-2, 4, (count, n)).astype(float))
        regressors.append(Regressors(slopes, not count or rng.random() < 0.7))
    D = dummies(codes, regressors, n)
    X = np.ones((int(not n_effects and rng.random() < 0.8), n))
    for kind in rng.integers(0, 5, k):
        rare = (rng.random(n) < 0.15) * rng.integers(-1, 4, n)
        mixed = rng.integers(-1, 2, len(X)) @ X + D @ rng.integers(-1, 2, D.shape[1])
        options = rng.integers(-20, 21, n), rare != 0, rare * side, mixed
        X = np.vstack([X, [*options, mixed + rare * side][kind]])
    return X, side, codes, regressors


def disguised(rng, X, codes, regressors, how):
    """Return columns and slopes with the same spans, but for rounding."""
    if how == "plain":
        return X, regressors
    own = not codes and len(X) > 0 and (X[0] == 1).all()
    constant = own or any(given.constant for given in regressors)
    far = how == "far"
    origins = constant * far * rng.choice([0, 1990, 1e5], (len(X), 1))
    scales = rng.uniform(1, 2, (len(X), 1)) * 10.0 ** rng.integers(-9, 9, (len(X), 1))
    X = np.vstack([X[: int(own)], ((X + origins) * scales)[int(own) :]])
    regressors = [
        Regressors(
            tuple((x + 1990 * far * g.constant) * 0.37e4 for x in g.slopes), g.constant
        )
        for g in regressors
    ]
    return X.astype(np.float32).astype(float) if how == "single" else X, regressors


def check(seed, n_effects, outcome, how):
    rng = np.random.default_rng(seed)
    X, side, codes, regressors = design(rng, n_effects, outcome)
    D = dummies(codes, regressors, len(side))
    given, slopes = disguised(rng, X, codes, regressors, how)
    found = find_separation(given, side, codes, slopes)
    rows = literal(np.hstack([D, X.T]), side)
    np.testing.assert_array_equal(found.rows, rows, f"seed {seed}")
    ranks = [rank(np.hstack([D, X[:j].T])[~rows]) for j in range(len(X) + 1)]
    assert found.spanned == np.flatnonzero(np.diff(ranks) == 0).tolist(), seed
    assert found.relations.shape == (len(X), len(found.spanned))
    np.testing.assert_array_equal(
        found.relations[found.spanned], np.eye(len(found.spanned))
    )
    for relation in found.relations.T if not rows.all() else ():
        z = (relation @ given)[~rows]
        left = z - D[~rows] @ np.linalg.lstsq(D[~rows], z)[0]
        size = (np.abs(relation) @ np.abs(given)).max()
        assert np.abs(left).max() <= size * (1e-6 if how == "single" else 1e-9), seed
        if how != "far":
            # No column can be spared from the relation.
            A = np.hstack([D, X[relation != 0].T])[~rows]
            assert rank(A) == rank(D[~rows]) + np.count_nonzero(relation) - 1, seed
    return rows.any()


MODELS = [(n, "count") for n in range(4)] + [(0, "binary"), (0, "share")]
HOW = ["plain", "scaled", "far", "single"]


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize(("n_effects", "outcome"), MODELS)
@pytest.mark.slow_cases
def test_small_designs_agree_with_a_literal_programme(n_effects, outcome, how):
    start = 100 * HOW.index(how)
    some = [check(start + seed, n_effects, outcome, how) for seed in range(20)]
    assert any(some)


@pytest.mark.parametrize(("seed", "how"), [(249, "plain"), (342, "single")])
def test_rows_that_differ_by_rounding_do_not_cancel(seed, how):
    assert check(seed, 0, "binary", how)


def panel(rng, kind):
    """Return effects whose levels few rows connect."""
    worker, year = np.divmod(np.arange(300), 5)
    spell = np.cumsum((rng.random(300) < 0.3) | (year == 0))
    firm = compact(rng.integers(0, 20, 301)[spell])
    i, j, t = np.indices((10, 10, 3)).reshape(3, -1)
    codes = {
        "none": [],
        "gravity": [3 * i + t, 3 * j + t, 10 * i + j],
        "years": [worker, firm, year],
    }.get(kind, [worker, firm])
    regressors = [Regressors()] * len(codes)
    if kind == "slopes":
        regressors[0] = Regressors((rng.normal(size=300),))
    return codes, regressors


@pytest.mark.parametrize("kind", ["none", "firms", "years", "gravity", "slopes"])
@pytest.mark.slow_cases
def test_panels_agree_with_a_literal_programme(kind):
    rng, counts = np.random.default_rng(0), []
    for _ in range(6):
        codes, regressors = panel(rng, kind)
        side = -(rng.random(300) < rng.uniform(0.2, 0.8)).astype(int)
        rare = (rng.random((2, 300)) < 0.02) * rng.exponential(size=(2, 300))
        X = np.vstack([rng.normal(size=300), rare[0], rare[1] * side])
        X = rng.normal(size=(3, 3)) @ X
        found = find_separation(X, side, codes, regressors)
        rows = literal(np.hstack([dummies(codes, regressors, 300), X.T]), side)
        np.testing.assert_array_equal(found.rows, rows)
        counts.append(rows.sum())
    assert any(counts)


@pytest.mark.parametrize("model", ["logit", "one effect", "two effects"])
def test_large_data_are_judged_in_all_rows(model):
    """A sample of the rows misses both rare columns, of which one separates."""
    rng, n = np.random.default_rng(0), 60_000
    codes = [np.arange(n) // 30, rng.integers(0, 50, n)]
    codes = codes[: ["logit", "one effect", "two effects"].index(model)]
    side = np.where(rng.random(n) < 0.4, -1, int(model == "logit"))
    low, other = np.flatnonzero(side < 0), np.flatnonzero(side >= 0)
    X = np.vstack([np.ones(n), rng.normal(size=(2, n)), np.zeros((2, n))])
    X[3, [low[7], other[500]]] = 1
    X[4, low[[100, 9000]]] = 1
    X[4] += 3 * X[2]
    X = X[bool(codes) :]
    regressors = [Regressors()] * len(codes)
    found = find_separation(X, side, codes, regressors)
    assert np.flatnonzero(found.rows).tolist() == low[[100, 9000]].tolist()
    assert found.spanned == [len(X) - 1]
    np.testing.assert_allclose(found.relations[-4:, 0], [0, -3, 0, 1])
    found = find_separation(X[:-1], side, codes, regressors)
    assert not found.rows.any()
    assert found.relations.shape == (len(X) - 1, 0)


@pytest.mark.parametrize("n", [50, 50_000])
def test_one_overlapping_pair_prevents_separation(n):
    x = np.sort(np.random.default_rng(0).normal(size=n))
    X, side = np.vstack([np.ones(n), x]), np.where(np.arange(n) < n // 2, -1, 1)
    assert find_separation(X, side, [], []).rows.all()
    pair = [n // 2 - 1, n // 2]
    X[1, pair] = x[pair].mean()
    assert np.flatnonzero(~find_separation(X, side, [], []).rows).tolist() == pair
    X[1, pair[0]] += 1e-7
    assert not find_separation(X, side, [], []).rows.any()


@pytest.mark.parametrize("upper", [0, 1])
def test_an_outlier_is_not_separated(upper):
    rng = np.random.default_rng(0)
    X = np.vstack([np.ones(200), rng.normal(size=200)])
    side = np.where(rng.random(200) < 0.5, -1, upper)
    X[1, np.argmin(side)] = 1e12
    found = find_separation(X, side, [], [])
    assert not found.rows.any()
    assert not found.spanned


def test_gravity_agrees_with_the_iterative_rectifier():
    cases = [c for c in reference_cases.load_further("poisson") if "gravity" in c["id"]]
    if not cases:
        pytest.skip("needs the reference data")
    case = cases[0]
    frame = reference_cases.data(case)
    codes = [frame[name].factorize()[0] for name in case["absorb"]]
    side = -(frame[case["y"]] == 0).to_numpy(int)
    X = frame[case["exog"]].to_numpy(float).T
    found = find_separation(X, side, codes, [Regressors()] * 2)
    assert np.flatnonzero(found.rows).tolist() == case["expected"]["dropped_rows"]
    assert [case["exog"][j] for j in found.spanned] == ["embargo", "tariff"]


@pytest.mark.slow
def test_a_sample_clears_three_large_effects_only_if_none_separate(monkeypatch):
    rng, verdicts = np.random.default_rng(0), []
    i, j, t = np.indices((90, 90, 4)).reshape(3, -1)
    codes, judge = [i * 4 + t, j * 4 + t, i * 90 + j], separation._determines_effects

    def spy(*given):
        verdicts.append(judge(*given))
        return verdicts[-1]

    for small in [0, 4, 4, 4]:
        # A few countries trade little, and only with each other.
        among, apart = (i < small) & (j < small), (i < small) != (j < small)
        side = -1 * (apart | (rng.random(len(t)) < np.where(among, 0.6, 0.1)))
        model = rng.normal(size=(1, len(t))), side, codes, [Regressors()] * 3
        monkeypatch.setattr(separation, "_determines_effects", spy)
        found = find_separation(*model).rows
        monkeypatch.setattr(separation, "_determines_effects", lambda *_: False)
        assert found.tolist() == find_separation(*model).rows.tolist()
    assert set(verdicts) == {True, False}
