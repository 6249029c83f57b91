"""HC2, HC3, CR2 and CV3, and their degrees of freedom, against dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import iv, nonlinear_iv, normal_sample, normal_smm, smm_iv, uneven_panel
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skgmm import GMMRegressor, NonlinearGMM, SystemGMM
from skgmm._variance import leverage
from skgmm.exceptions import CovarianceWarning
from skgmm.moments import Quantiles
from skgmm.resampling import bootstrap

pytestmark = pytest.mark.filterwarnings("ignore:The effective number of clusters")
rng, N = np.random.default_rng(0), 90
DATA = pd.DataFrame(rng.lognormal(0, 0.7, (N, 4)), columns=["w", "z0", "z1", "z2"])
DATA["x"] = DATA[["z0", "z1", "z2"]].sum(axis=1) + rng.normal(size=N) / 2
DATA["g"] = rng.permutation(
    np.repeat(np.arange(12), [1, 2, 2, 3, 4, 5, 6, 7, 9, 12, 15, 24])
)
DATA["t"], DATA["h"] = rng.permutation(N) % 4, rng.permutation(N) % 15
y = DATA["x"] + DATA["w"] * rng.normal(size=N)
ROLES = {"exogenous": "w", "endogenous": "x", "instruments": ["z0", "z1", "z2"]}


def literal(fit, power, groups, absorb, weights, alike=False):
    """Return the covariance, and for each unit the matrix B with score B'e."""
    root = np.sqrt(weights / weights.mean())[:, None]
    D = root * np.hstack([np.empty((N, 0))] + [pd.get_dummies(DATA[a]) for a in absorb])
    within = np.eye(N) - D @ np.linalg.pinv(D)
    table = DATA.assign(const=1.0, y=y)
    X, Z, Y = (
        within @ (root * table[names].to_numpy())
        for names in (fit.param_names_, fit.moment_names_, ["y"])
    )
    used = Z @ fit.weight_matrix_ @ Z.T @ X
    loadings, u = used @ np.linalg.inv(X.T @ used), Y[:, 0] - X @ fit.params_
    M, scores, forms = within - used @ np.linalg.pinv(used), [], []
    if alike:  # the errors have one variance before they are weighted
        M, loadings, u = root * M / root.T, root * loadings, u / root[:, 0]
    for rows in (groups == g for g in np.unique(groups)):
        values, vectors = np.linalg.eigh(M[:, rows].T @ M[:, rows])
        kept = values > 1e-9
        a = (
            vectors[:, kept]
            * values[kept] ** -power
            @ vectors[:, kept].T
            @ loadings[rows]
        )
        scores.append(u[rows] @ a)
        forms.append(M[:, rows] @ a)
    return np.transpose(scores) @ scores, np.array(forms)


def hotelling_df(forms, R):
    P = forms @ R.T
    P = P @ np.linalg.inv(np.linalg.cholesky(np.einsum("gns,gnt->st", P, P))).T
    gram = np.einsum("gns,hnt->ghst", P, P)
    total = np.einsum("ghst,ghts->", gram, gram) + np.einsum("ghss,ghtt->", gram, gram)
    return len(R) * (len(R) + 1) / total


@pytest.mark.parametrize("kind", ["hc2", "hc3"])
@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("absorb", [[], ["g"], ["t"], ["g", "t", "h"]], ids=str)
@pytest.mark.parametrize("case", ["2sls", "two-step", "weighted"])
def test_errors_and_tests_equal_the_dense_formulas(
    kind, clusters, absorb, case, monkeypatch
):
    weights = np.exp(np.sin(np.arange(N)) * (case == "weighted"))
    model = GMMRegressor(
        leverage=kind,
        clusters=clusters,
        absorb=absorb or None,
        singletons="keep",
        weighting="two-step" if case == "two-step" else "one-step",
        weight_type="sampling",
        **ROLES,
    )
    fit = pickle.loads(pickle.dumps(clone(model).fit(DATA, y, weights)))
    groups = DATA["g"].to_numpy() if clusters else np.arange(N)
    alike = (kind, clusters) == ("hc2", "g")
    V, forms = literal(fit, 0.5 if kind == "hc2" else 1, groups, absorb, weights, alike)
    V *= 11 / 12 if (kind, clusters) == ("hc3", "g") else 1
    assert_allclose(fit.cov_params_, V, rtol=1e-7)
    unit = np.eye(len(V))
    df = [hotelling_df(forms, row[None]) for row in unit]
    assert_allclose(fit.param_df_, df, rtol=1e-6)
    half = stats.t.ppf(0.975, df) * fit.std_errors_
    assert_allclose(fit.conf_int()[:, 1], fit.params_ + half, rtol=1e-6)

    R = unit[-2:]
    eta, wald = (
        hotelling_df(forms, R),
        R @ fit.params_ @ np.linalg.solve(V[-2:, -2:], R @ fit.params_),
    )
    expected = stats.f.sf(wald * (eta - 1) / (2 * eta), 2, eta - 1)
    assert fit.wald_test((R, 0)).pvalue == pytest.approx(expected, rel=1e-5)
    difference = fit.delta_method(lambda p: p[-1] - p[-2])
    assert_allclose(difference.df, hotelling_df(forms, R[1:] - R[:1]), rtol=1e-6)

    monkeypatch.setattr(leverage, "MOST_JOINT", 0)
    assert_allclose(model.fit(DATA, y, weights).param_df_, df, rtol=1e-6)
    assert model.wald_test((R, 0)).df_denominator == pytest.approx(np.mean(df[-2:]) - 1)


# From clubSandwich 0.5.8, on lm(weights = s) with dummies: the standard errors and
# degrees of freedom of coef_test, and the F and its denominator's of Wald_test.
CLUB = {
    "": [
        0.10892696364,
        0.07583800033,
        20.220537943,
        15.539555261,
        134.89607397,
        17.27257436,
    ],
    "| firm + year": [
        0.10549146094,
        0.07576611949,
        12.95975681,
        12.93813649,
        130.72513339,
        12.440207966,
    ],
    "| firm[w] + ind^year": [
        0.17858280295,
        0.11834907835,
        7.3092472863,
        11.12493433,
        86.454251306,
        8.2007249741,
    ],
}


@pytest.mark.parametrize("effects", CLUB)
def test_weighted_cr2_equals_clubsandwich(effects):
    frame = uneven_panel()
    # Rows of weight zero take no part.
    frame = pd.concat([frame, frame[::7].assign(s=0.0, y=9.0)], ignore_index=True)
    options = {"clusters": "firm", "leverage": "cr2", "weight_type": "sampling"}
    model = GMMRegressor(formula=f"y ~ x + e {effects}", **options)
    test = model.fit(frame, sample_weight="s").wald_test({"x": 0, "e": 0})
    found = *model.std_errors_[-2:], *model.param_df_[-2:]
    assert_allclose([*found, test.statistic, test.df_denominator], CLUB[effects])

    formulas = {"a": f"z ~ s {effects}", "b": model.formula}
    system = SystemGMM(formula=formulas, **options).fit(frame, sample_weight="s")
    assert_allclose(system.conf_int()[-2:], model.conf_int()[-2:])
    if not effects:
        plain = GMMRegressor(exogenous=["x", "e"], **options)
        assert_allclose(plain.fit(frame, frame["y"], "s").conf_int(), model.conf_int())


@pytest.mark.parametrize("clusters", ["g", ["g", "h"]], ids=str)
@pytest.mark.filterwarnings("ignore:.*indefinite")
def test_cv3_is_the_cluster_jackknife(clusters):
    model = GMMRegressor(exogenous=["w", "x"], clusters=clusters, leverage="cv3")
    X = sm.add_constant(DATA[["w", "x"]]).to_numpy()

    def jackknife(groups):
        each = [np.linalg.lstsq(X[groups != g], y[groups != g])[0] for g in set(groups)]
        gaps = each - model.params_
        return gaps.T @ gaps * (len(each) - 1) / len(each)

    model.fit(DATA, y)
    V = jackknife(DATA["g"])
    if clusters != "g":
        V += jackknife(DATA["h"]) - jackknife(DATA["g"] * 99 + DATA["h"])
    assert_allclose(model.cov_params_, V)


@pytest.mark.parametrize(
    "options", [{"leverage": "hc2"}, {"inference": "finite-sample"}], ids=str
)
@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SingularCovarianceWarning")
@pytest.mark.slow_cases
def test_other_ways_of_writing_a_model_agree(options, clusters):
    def agree(a, b, k=2):
        assert_allclose(a.conf_int()[-k:], b.conf_int()[-k:], rtol=1e-6)

    options = options | {"clusters": clusters}
    model = GMMRegressor(absorb="h", **ROLES, **options)
    counts = np.arange(N) % 3
    rows = np.repeat(np.arange(N), counts)
    agree(clone(model).fit(DATA, y, counts), model.fit(DATA.iloc[rows], y.iloc[rows]))

    ols = GMMRegressor(exogenous=["w", "x"], **options).fit(DATA, y)
    dummies = GMMRegressor(formula="~ C(h) + w + x", **options).fit(DATA, y)
    agree(dummies, clone(ols).set_params(absorb="h").fit(DATA, y))

    def normal_equations(params, X, y):
        A = np.column_stack([np.ones(len(X)), X["w"], X["x"]])
        return A * (np.asarray(y) - A @ params)[:, None]

    agree(
        NonlinearGMM(normal_equations, start=[0, 0, 0], **options).fit(DATA, y), ols, 3
    )
    nonlinear = NonlinearGMM(
        predict_func=lambda p, X: p[0] + p[1] * X["w"] + p[2] * X["x"],
        instruments=["w", "z0", "z1", "z2"],
        start=[0, 0, 0],
        **options,
    )
    agree(nonlinear.fit(DATA, y), GMMRegressor(**ROLES, **options).fit(DATA, y), 3)
    far = DATA.assign(w=DATA["w"] * 1e-4 + 100, x=DATA["x"] + 1e5)
    agree(clone(ols).fit(far, y), ols, 1)


@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("absorb", [None, "h"])
def test_a_system_of_separate_equations_gets_each_ones_own(clusters, absorb):
    options = {"leverage": "hc2", "clusters": clusters, "absorb": absorb}
    equations = {
        "a": {"y": "z0", "exogenous": ["w"]},
        "b": {"y": "z1", "exogenous": ["x"]},
    }
    data = DATA.assign(z0=DATA["z0"] * 1e3)
    system = SystemGMM(equations, **options).fit(data)
    each = [
        GMMRegressor(exogenous=e["exogenous"], **options).fit(data, data[e["y"]])
        for e in equations.values()
    ]
    assert_allclose(system.conf_int(), np.vstack([fit.conf_int() for fit in each]))


def test_poisson_regression_gets_the_leverage_of_a_glm():
    counts = np.random.default_rng(0).poisson(np.exp(0.5 * DATA["w"]))
    X = sm.add_constant(DATA[["w"]]).to_numpy()
    glm = sm.GLM(counts, X, sm.families.Poisson()).fit(tol=1e-12)
    scores = X * (glm.resid_response / (1 - glm.get_hat_matrix_diag()))[:, None]
    fit = NonlinearGMM(
        predict_func=lambda p, X: np.exp(p[0] + p[1] * X["w"]),
        instruments=["w"],
        start=[0, 0.5],
        leverage="hc3",
    ).fit(DATA, counts)
    expected = glm.cov_params() @ scores.T @ scores @ glm.cov_params()
    assert_allclose(fit.cov_params_, expected, rtol=1e-5)


@pytest.mark.slow
def test_moments_without_residuals_come_near_the_jackknife():
    def moments(params, X, y):
        Z = np.column_stack([np.ones(len(X)), X["z0"] + X["z1"] + X["z2"]])
        return Z * np.asarray(y - params[0] - params[1] * X["x"])[:, None]

    model = NonlinearGMM(moments, start=[0, 0], clusters="g")
    each = [
        clone(model).fit(DATA[DATA.g != g], y[DATA.g != g]).params_ for g in range(12)
    ]
    fit = model.set_params(leverage="cv3").fit(DATA, y)
    jackknife = np.sqrt(np.square(each - fit.params_).sum(axis=0) * 11 / 12)
    assert_allclose(fit.std_errors_, jackknife, rtol=0.03)


def test_simulated_models_take_it_too():
    X = normal_sample(40)
    plain, fit = (normal_smm(leverage=kind).fit(X) for kind in (None, "hc2"))
    assert_allclose(fit.cov_params_, plain.cov_params_ * 40 / 39, rtol=1e-6)
    assert_allclose(fit.param_df_, 39)
    X = DATA[["x", "w", "z0", "z1", "z2"]].to_numpy()
    ours, linear = (make(leverage="hc2").fit(X, y) for make in (smm_iv, iv))
    assert_allclose(ours.param_df_, linear.param_df_, rtol=0.25)


def test_fixed_parameters_leave_the_others_alone():
    options = {"leverage": "cr2", "clusters": "g"}
    alone = GMMRegressor(exogenous=["x"], **options).fit(DATA, y - DATA["w"])
    fixed = GMMRegressor(
        exogenous=["w", "x"], restrictions={"w": 1}, moments=["const", "x"], **options
    )
    assert_allclose(fixed.fit(DATA, y).conf_int(), np.insert(alone.conf_int(), 1, 1, 0))
    assert "CR2, t with Satterthwaite" in str(fixed.summary())
    assert_allclose(fixed.summary()["df"], fixed.param_df_)
    assert np.isinf(GMMRegressor().fit(DATA, y).param_df_).all()


def test_the_bootstrap_studentises_each_resample_alike():
    X = DATA[["w"]]
    plain, ours = (
        bootstrap(GMMRegressor(leverage=kind), X, y, n_resamples=20, random_state=0)
        for kind in (None, "hc3")
    )
    assert (ours.std_error_draws > plain.std_error_draws).all()


def test_effects_too_many_for_exact_leverage(monkeypatch):
    model = GMMRegressor(exogenous="x", absorb=["t", "h"], inference="finite-sample")
    exact = clone(model).fit(DATA, y)
    monkeypatch.setattr(leverage, "MOST_COLUMNS", 2)
    assert_allclose(model.fit(DATA, y).std_errors_, exact.std_errors_, rtol=0.05)
    monkeypatch.setattr("skgmm._data.effect_basis.DENSE", 2)
    with pytest.raises(ValueError, match="`leverage` needs a column for each of 4 lev"):
        model.set_params(leverage="hc2").fit(DATA, y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (iv(leverage="hc4"), "`leverage` must be"),
        (iv(leverage="hc2", kernel="bartlett"), "adjusts the robust or the clustered"),
        (iv(leverage="hc2", covariance="homoskedastic"), "adjusts the robust"),
        (nonlinear_iv(leverage="hc2", variance="last-weight"), "does not apply"),
        (normal_smm(Quantiles([0.2, 0.8]), leverage="hc2"), "needs moments with rows"),
    ],
)
def test_what_it_cannot_adjust_is_refused(model, message):
    X = DATA.to_numpy()
    with pytest.raises(ValueError, match=message):
        model.fit(*((X[:, :1],) if hasattr(model, "simulator") else (X, y)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"inference": "finite-sample"}, {"absorb": ["g", "t"]}], ids=str
)
def test_two_treated_clusters_draw_a_warning_with_their_effective_number(options):
    g, t = np.divmod(np.arange(400), 10)
    u = np.random.default_rng(0).normal(size=400)
    model = GMMRegressor(clusters="g", exogenous="d", **options)

    def fit(treated):
        return model.fit(
            pd.DataFrame({"g": g, "t": t, "d": (g < treated) * (t > 4.0)}), u
        )

    with pytest.warns(
        CovarianceWarning, match=r"for 'd' is as low as 2\.\d of 40.*wild"
    ):
        fit(2)
    assert ("effective number" in str(fit(5).summary())) == ("inference" not in options)
    assert "effective number" not in str(fit(20).summary())


def test_a_negative_two_way_variance_is_named():
    rng = np.random.default_rng(88)
    frame = pd.DataFrame(rng.normal(size=(2, 200)).T, columns=["y", "x"])
    frame["a"], frame["b"] = rng.integers(0, 6, (2, 200))
    frame["f"], frame["ab"] = np.arange(200) // 5, 6 * frame["a"] + frame["b"]
    model = GMMRegressor(formula="y ~ x | f", leverage="cv3")
    a, b, ab = (
        model.set_params(clusters=way).fit(frame).cov_params_.item()
        for way in ("a", "b", "ab")
    )
    assert a + b - ab < 0
    with pytest.warns(UserWarning, match="'x' is negative.*one column at a time"):
        model.set_params(clusters=["a", "b"]).fit(frame)
    assert np.isnan(model.std_errors_).all()
    assert len(model.warnings_) == 1
