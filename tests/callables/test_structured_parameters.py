"""Named and structured parameters, against closed forms and hand-made transforms."""

import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.special import ndtr, ndtri, softmax
from sklearn.base import clone

from skgmm import NonlinearGMM, SMMEstimator, inference, resampling
from skgmm.base import FunctionModel, MomentEstimator
from skgmm.exceptions import BoundaryWarning
from skgmm.metrics import make_precision_scorer
from skgmm.model_selection import MomentSearchCV
from skgmm.parameters import Increasing, PositiveDefinite, Simplex

LOWER = np.tril_indices(3)


def correlated(rho, n=800, seed=0):
    V = np.outer([1, 3, 0.2], [1, 3, 0.2]) * (rho + (1 - rho) * np.eye(3))
    return np.random.default_rng(seed).multivariate_normal([1, 2, 3], V, n)


def normal_moments(p, X, y):
    assert type(p) is dict
    assert_array_equal(p["V"], p["V"].T)
    np.linalg.cholesky(p["V"])
    e = X - p["mean"]
    return np.column_stack([e, (e[:, :, None] * e[:, None] - p["V"])[:, *LOWER]])


def normal_model(**options):
    start = {"mean": np.zeros(3), "V": PositiveDefinite(np.eye(3))}
    return NonlinearGMM(normal_moments, start=start, **options)


def mixture_moments(p, X, y):
    assert p["w"].min() > 0
    assert p["w"].sum() == pytest.approx(1, abs=1e-12)
    cuts = np.linspace(-3, 3, 7)
    return (cuts >= X) - p["w"] @ ndtr(cuts - np.array([[-2], [0], [2]]))


def mixture(shares, n=2000, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.choice([-2, 0, 2], n, p=shares) + rng.normal(size=n))[:, None]


def mixture_model(**options):
    return NonlinearGMM(
        mixture_moments, start={"w": Simplex([0.2, 0.2, 0.6])}, **options
    )


@pytest.mark.parametrize("optimizer", ["auto", "derivative-free", "l-bfgs-b"])
@pytest.mark.parametrize("rho", [0.3, 0.995])
@pytest.mark.slow_cases
def test_a_covariance_matrix_is_the_sample_s(rho, optimizer):
    X = correlated(rho)
    fit = normal_model(optimizer=optimizer).fit(X)
    assert fit.param_names_[2:6] == ["mean[2]", "V[0,0]", "V[1,0]", "V[1,1]"]
    assert_allclose(fit.named_params_["V"], np.cov(X.T, bias=True), rtol=1e-5)
    e = X - X.mean(axis=0)
    rows = np.column_stack([e, (e[:, :, None] * e[:, None])[:, *LOWER]])
    assert_allclose(fit.std_errors_, rows.std(axis=0) / np.sqrt(len(X)), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "cue"},
        {"inference": "finite-sample"},
        {"variance": "misspecification-robust"},
        {"weighting": "el"},
    ],
    ids=str,
)
@pytest.mark.slow_cases
def test_shares_are_those_of_a_model_without_the_last(options):
    def by_hand(p, X, y):
        return mixture_moments({"w": np.append(p, 1 - p.sum())}, X, y)

    X = mixture([0.5, 0.4, 0.1])
    fit = mixture_model(**options).fit(X)
    other = NonlinearGMM(by_hand, start=fit.params_[:2], **options).fit(X)
    N = np.array([[1, 0], [0, 1], [-1, -1]])
    assert_allclose(fit.params_[:2], other.params_, rtol=1e-6)
    assert_allclose(fit.cov_params_, N @ other.cov_params_ @ N.T, rtol=1e-4)
    assert_allclose(fit.sensitivity(), N @ other.sensitivity(), rtol=1e-4, atol=1e-8)
    assert_allclose(fit.influence(X), other.influence(X) @ N.T, rtol=1e-3, atol=1e-8)
    assert_allclose(fit.moment_std_errors_, other.moment_std_errors_, rtol=1e-4)
    assert fit.j_test().df == other.j_test().df == 5
    assert fit.j_test().statistic == pytest.approx(other.j_test().statistic, rel=1e-5)


@pytest.mark.slow
def test_tools_take_every_share_by_name():
    def logits(p, X, y):
        return mixture_moments({"w": softmax([0, *p])}, X, y)

    X = mixture([0.5, 0.4, 0.1])
    fit, other = mixture_model().fit(X), NonlinearGMM(logits, start=[0, 0]).fit(X)
    for test in inference.distance_test, inference.lm_test:
        ours = test(fit, X, None, {"w[2]": 0.12})
        theirs = test(other, X, None, lambda p: softmax([0, *p])[2] - 0.12)
        assert (ours.df, theirs.df) == (1, 1)
        assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-4)
    assert inference.distance_test(fit, X, None, {"w": [0.5, 0.4, 0.1]}).df == 2
    assert fit.wald_test({"w": 1 / 3}).df == 2
    wanted = other.delta_method(lambda p: np.exp(p[1])).std_errors
    for odds in (
        "w[2] / w[0]",
        lambda p: p["w"][2] / p["w"][0],
        lambda p: p["w[2]"] / p["w[0]"],
    ):
        assert_allclose(fit.delta_method(odds).std_errors, wanted, rtol=1e-5)
    low, high = inference.robust_confidence_set(fit, X, param="w[2]").intervals[0]
    assert low < fit.params_[2] < high
    drawn = resampling.bootstrap(fit, X, n_resamples=60, random_state=0)
    assert_allclose(drawn.std_errors, fit.std_errors_, rtol=0.35)


@pytest.mark.parametrize("optimizer", ["auto", "derivative-free"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow_cases
def test_a_share_of_zero_is_found_and_named(sign, optimizer):
    X = sign * (mixture([0.6, 0.4, 0]) * 0.9 - 0.3)
    X[:3, 0] = sign * np.array([1.5, 2.5, 3.5])
    model = mixture_model(weighting="one-step", optimizer=optimizer)
    with pytest.warns(BoundaryWarning, match=rf"w\[{1 + sign}\]"):
        fit = model.set_params(inference="finite-sample").fit(X)
    cuts = np.linspace(-3, 3, 7)
    A, b = ndtr(cuts - np.array([[-2], [0], [2]])).T, (cuts >= X).mean(axis=0)
    wanted = optimize.nnls(np.vstack([A, [1e5] * 3]), np.append(b, 1e5))[0]
    assert fit.converged_
    assert_allclose(fit.params_, wanted, atol=1e-5)
    assert np.isfinite(fit.std_errors_).all()
    assert np.isfinite(fit.delta_method(lambda p: p["w"] ** 2).std_errors).all()


@pytest.mark.parametrize("optimizer", ["auto", "derivative-free"])
@pytest.mark.slow_cases
def test_a_singular_matrix_is_the_nearest_one(optimizer):
    def moments(p, X, y):
        np.linalg.cholesky(p["V"])
        return X - p["V"].ravel()

    target = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    X = target.ravel() + np.random.default_rng(0).normal(size=(500, 9))
    start = {"V": PositiveDefinite(np.diag([3, 1, 0.2]))}
    model = NonlinearGMM(
        moments, start=start, weighting="one-step", optimizer=optimizer
    )
    with pytest.warns(BoundaryWarning, match="'V'.*singular"):
        fit = model.fit(X)
    mean = X.mean(axis=0).reshape(3, 3)
    values, vectors = np.linalg.eigh((mean + mean.T) / 2)
    assert fit.converged_
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    assert_allclose(fit.named_params_["V"], nearest, atol=1e-4)


def test_cuts_that_would_cross_are_pooled():
    def moments(p, X, y):
        assert (np.diff(p["cuts"]) > 0).all()
        return X - p["cuts"]

    X = [0, 2, 1, 0.9, 3] + np.random.default_rng(0).normal(size=(500, 5))
    start = {"cuts": Increasing([-5, -4, 0, 7, 8])}
    with pytest.warns(BoundaryWarning, match="'cuts'.*coincide"):
        fit = NonlinearGMM(moments, start=start, weighting="one-step").fit(X)
    assert fit.converged_
    wanted = optimize.isotonic_regression(X.mean(axis=0)).x
    assert_allclose(fit.params_, wanted, atol=1e-5)


def ordered(p, shocks, X):
    assert (np.diff(p["cuts"]) > 0).all()
    return np.searchsorted(p["cuts"], shocks)


@pytest.mark.parametrize("bounds", [None, {"cuts": (-3, 3)}])
@pytest.mark.slow
def test_simulated_cuts_from_many_starts(bounds):
    cuts = np.array([-1, -0.3, -0.2, 1])
    X = ordered({"cuts": cuts}, np.random.default_rng(0).normal(size=3000), None)[
        :, None
    ]
    start = {"cuts": Increasing([-2, -1, 1, 2])}
    options = {"start": start, "bounds": bounds, "n_starts": 4, "random_state": 1}
    fit = SMMEstimator(ordered, lambda X, y: np.arange(4) >= X, **options).fit(X)
    below = (np.arange(4) >= X).mean(axis=0)
    density = np.exp(-(ndtri(below) ** 2) / 2) / np.sqrt(2 * np.pi)
    errors = np.sqrt(1.05 * below * (1 - below) / len(X)) / density
    assert (np.abs(fit.params_ - ndtri(below)) < errors).all()
    assert_allclose(fit.std_errors_, errors, rtol=0.15)
    assert fit.optima_["n_starts"].sum() == 4
    assert set(np.unique(fit.simulate(random_state=0))) == {0, 1, 2, 3, 4}


@pytest.mark.slow
def test_whole_arrays_take_bounds_and_restrictions():
    X = correlated(0.3)
    bounds = {"mean": (None, [5, 1.5, 5]), "V[1, 1]": (0.5, 8)}
    with pytest.warns(BoundaryWarning, match=r"mean\[1\]=1.5, V\[1,1\]=8"):
        normal_model(bounds=bounds, weighting="one-step").fit(X)
    fit = normal_model(restrictions={"mean": [1, 2, 3]}).fit(X)
    assert_array_equal(fit.named_params_["mean"], [1, 2, 3])
    assert fit.wald_test("V[1,0] = V[2, 0]").df == 1
    G = fit.moment_contributions(X, params={"mean": 0, "V": np.eye(3)})
    assert_allclose(G[:, :3], X)
    # The start breaks the matrix under this restriction, so it is moved.
    fit = normal_model(restrictions={"V[1,0]": 1.1}).fit(X)
    assert fit.params_[4] == 1.1


def test_plain_numbers_come_as_a_dict_on_request():
    def predict(p, X):
        assert list(p) == ["b", "a", "r"]
        return p["a"] + p["b"] * X[:, 0] + p["r"]

    X, y = correlated(0.3)[:, :1], correlated(0.3)[:, 1]
    options = {
        "instruments": [0],
        "calibrated": {"r": (0.5, 0.1)},
        "named_params": True,
    }
    fit = NonlinearGMM(predict_func=predict, start={"b": 0, "a": 0}, **options).fit(
        X, y
    )
    slope, level = np.polyfit(X[:, 0], y, 1)
    assert fit.named_params_ == pytest.approx({"b": slope, "a": level - 0.5, "r": 0.5})
    assert_allclose(fit.predict(X), level + slope * X[:, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["w[0]", "w[2]"])
def test_a_calibrated_share_passes_its_noise_on(name):
    def by_hand(p, X, y):
        shares = [p[0], 1 - p.sum(), p[1]]
        return mixture_moments({"w": np.array(shares)[order]}, X, y)

    X, order = mixture([0.3, 0.4, 0.3]), [2, 0, 1] if name == "w[0]" else [0, 1, 2]
    fit = mixture_model(calibrated={name: (0.3, 0.02)}, weighting="iterated").fit(X)
    options = {"calibrated": {"given": (0.3, 0.02)}, "weighting": "iterated"}
    other = NonlinearGMM(by_hand, start={"free": 0.3}, **options).fit(X)
    N = np.array([[1, 0], [-1, -1], [0, 1]])[order]
    assert_allclose(fit.cov_params_, N @ other.cov_params_ @ N.T, rtol=1e-5)
    wanted = N @ other.sensitivity(to="calibrated")
    assert_allclose(fit.sensitivity(to="calibrated"), wanted, rtol=1e-5)


def test_pickles_hold_public_classes_and_clones_refit():
    X = correlated(0.3)
    fit = normal_model(n_starts=2, n_jobs=2, random_state=0).fit(X)
    results = fit, fit.summary(), fit.delta_method(lambda p: p["V"])
    data = pickle.dumps(results)
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("skgmm._")]
    again = pickle.loads(data)[0]
    assert_array_equal(again.named_params_["V"], fit.named_params_["V"])
    assert again.score(X) == fit.score(X)
    assert_allclose(clone(again).fit(X).params_, fit.params_)


def test_a_subclass_s_function_keeps_to_structure_and_restrictions():
    seen = []

    class Mixture(MomentEstimator):
        def make_model(self, data, settings):
            def moments(p):
                seen.append(p["w"][2])
                return mixture_moments(p, data.X.native, None)

            return FunctionModel(moments, data, {"w": Simplex([0.4, 0.5, 0.1])})

    X, options = mixture([0.5, 0.4, 0.1]), {"restrictions": {"w[2]": 0.1}}
    fit, wanted = Mixture(**options).fit(X), mixture_model(**options).fit(X)
    assert_allclose(fit.params_, wanted.params_, rtol=1e-6)
    assert set(seen) == {0.1}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Simplex([0.5, 0.6]), "add up to one, not to 1.1"),
        (lambda: Simplex([1, 0]), "positive shares"),
        (lambda: Increasing([0, 0]), "each above"),
        (lambda: Increasing([0, np.nan]), "finite numbers"),
        (lambda: PositiveDefinite([[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: PositiveDefinite([[1, 2], [2, 1]]), "positive definite"),
        (lambda: PositiveDefinite(-np.eye(2)), "positive definite"),
    ],
)
def test_a_start_without_its_structure_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": Simplex([0.5, 0.5])}, "Simplex needs `start` as a dict"),
        ({"start": [0, 1], "named_params": True}, "`named_params` needs `start`"),
        ({"start": {"w": [1, 2], "w[0]": 1}}, r"'w\[0\]' twice"),
        (
            {"start": {"w": [1, 2]}, "bounds": {"w": [(0, 3), (1, 4)]}},
            "could be a pair",
        ),
        ({"bounds": {"w": [(0, 1)] * 3}}, "one pair"),
        ({"restrictions": {"w": [0.5, 0.5]}}, r"array of shape \(3,\)"),
        ({"restrictions": {"w[0]": 0.7, "w[1]": 0.7}}, "outside `bounds`"),
    ],
)
def test_unclear_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mixture_model().set_params(**options).fit(mixture([0.5, 0.4, 0.1]))


def test_a_point_without_its_structure_is_refused():
    fit = mixture_model().fit(X := mixture([0.5, 0.4, 0.1]))
    with pytest.raises(ValueError, match="'w' must stay a Simplex"):
        fit.moment_contributions(X, params={"w[0]": 0.9})


@pytest.mark.slow
def test_an_arrays_name_stands_for_its_entries_in_every_tool():
    X, names = correlated(0.3, n=120), ["b[0]", "b[1]"]
    fit = NonlinearGMM(
        lambda p, X, y: np.column_stack([X - [*p["b"], p["c"]], X[:, 0] ** 2 - 2]),
        start={"c": 0.0, "b": np.zeros(2)},
        random_state=0,
    ).fit(X)

    def study(truth):
        return resampling.monte_carlo(
            fit,
            lambda rng: (rng.permutation(X)[:90], None),
            truth,
            n_replications=2,
            random_state=0,
        )

    for tool in (
        lambda p: inference.anderson_rubin_test(fit, X, params=p),
        lambda p: inference.kleibergen_test(fit, X, params=p),
        study,
    ):
        assert str(tool({"b": [1, 2]})) == str(tool({"b[0]": 1, "b[1]": 2}))
    for tool in (
        lambda p: make_precision_scorer(p)(fit, X),
        lambda p: inference.compare([fit], keep=p),
        lambda p: inference.compare([fit], drop=p),
        lambda p: inference.stability_test(fit, X, params=p, break_at=60),
        lambda p: (
            MomentSearchCV(fit, [[0, 1, 2], [0, 1, 2, 3]], params=p).fit(X).best_score_
        ),
    ):
        assert str(tool("b")) == str(tool(names))
