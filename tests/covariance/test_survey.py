"""The survey covariance, against its literal formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skgmm import DynamicPanelGMM, GMMRegressor, SMMEstimator, inference
from skgmm._data.rows import MomentMatrix
from skgmm.covariance import ClusterCovariance, SpatialCovariance, SurveyCovariance
from skgmm.datasets import make_dynamic_panel, make_iv
from skgmm.exceptions import CovarianceWarning, SingularCovarianceWarning
from skgmm.model_selection import MomentSearchCV

RNG, N = np.random.default_rng(0), 240
X, y = make_iv(N, as_frame=True, random_state=0)
ROLES = {"exogenous": [], "endogenous": "x", "instruments": list(X.columns[1:])}
# Six strata of five PSUs, whose labels repeat. Stratum "a" is sampled in full.
CELL = RNG.permutation(N) % 30
X = X.assign(
    stratum=np.array([*"abcdef"])[CELL // 5],
    psu=CELL % 5,
    size=5 + CELL // 5 * 3,
    weight=RNG.integers(20, 90, N),
)
DESIGN = SurveyCovariance("stratum", "psu", "size")
LONELY = X.assign(psu=X["psu"].mask(X["stratum"] == "c", 0))


def literal(h, frame, remedy=None):
    frame = frame.assign(
        **{f"h{j}": column for j, column in enumerate(np.asarray(h).T)}
    )
    totals = frame.groupby(["stratum", "psu"]).sum().filter(regex=r"^h\d")
    V = 0
    for name, part in totals.groupby("stratum"):
        m, size = len(part), frame.loc[frame["stratum"] == name, "size"].iloc[0]
        if m > 1:
            V += (1 - m / size) * m * part.cov().to_numpy()
        elif remedy == "centered":
            gap = (part - totals.mean()).to_numpy()
            V += (1 - m / size) * gap.T @ gap
    return V * (6 / 5 if remedy == "scaled" else 1)


@pytest.mark.parametrize("remedy", ["certainty", "centered", "scaled"])
def test_lonely_psus(remedy):
    G = RNG.normal(1, 1, (N, 2))
    survey = SurveyCovariance(lonely_psu=remedy, center=False)
    survey.fit(G, strata=LONELY["stratum"], psu=LONELY["psu"], fpc=LONELY["size"])
    assert_allclose(survey.covariance_ * N, literal(G, LONELY, remedy))
    assert (survey.n_strata_, survey.n_psus_, survey.df_) == (6, 26, 20)


def test_the_smoother_gives_s_over_two_stages():
    survey = SurveyCovariance(
        "stratum", ["psu", "row"], ["size", "rows"], lonely_psu="adjust"
    )
    model = GMMRegressor(**ROLES, covariance=survey)
    frame = LONELY.assign(row=np.arange(N), rows=50)
    rows = model.make_problem(frame, y, X["weight"] * (CELL != 7)).model.rows
    G = RNG.normal(1, 1, (N, 2))
    S = survey._estimate(MomentMatrix.of(G), rows, {}).S
    assert_allclose(rows.counted(G).T @ survey._smooth(G, rows, {}) / rows.n, S)


@pytest.mark.parametrize("options", [{}, {"absorb": "stratum"}, {"time": "psu"}])
@pytest.mark.parametrize("lacking", ["weight", "x", None])
def test_dropped_rows_stay_in_the_design(options, lacking):
    # One PSU has no row left, and stratum "f" only one PSU.
    out = (CELL == 7) | (CELL > 25)
    frame = X.assign(weight=X["weight"] * ~out)
    if lacking:
        frame = X.assign(**{lacking: X[lacking].mask(out)})
    model = GMMRegressor(**ROLES, covariance=DESIGN, missing="drop", **options)
    h = model.fit(frame, y, "weight").influence(frame, y)
    assert_allclose(model.cov_params_, literal(h, X))
    assert_allclose(model.param_df_, 25 - 6)


def test_the_design_gives_the_weight_and_the_tests():
    model = GMMRegressor(**ROLES, covariance=DESIGN).fit(X, y, "weight")
    assert model.n_samples_ == N
    first = model.moment_contributions(X, y, model.history_[0]["params"])
    S = literal(first * (X[["weight"]] / X["weight"].mean()).to_numpy(), X) / N
    assert_allclose(model.weight_matrix_, np.linalg.inv(S))

    low, high = np.asarray(model.conf_int()).T
    assert_allclose(high - low, 2 * stats.t.ppf(0.975, 24) * model.std_errors_)
    gap = model.params_ - [0, 1]
    adjusted = gap @ np.linalg.solve(model.cov_params_, gap) * 23 / (24 * 2)
    test = model.wald_test(["const = 0", "x = 1"])
    assert test.pvalue == pytest.approx(stats.f.sf(adjusted, 2, 23))
    stage = inference.first_stage(model, X, y)
    assert_allclose(stage.pvalue, stats.f.sf(stage.wald / 4, 4, 24))


def test_a_panel_samples_its_units():
    frame = make_dynamic_panel(60, 5, random_state=0)
    model = DynamicPanelGMM(
        dependent="y", entity="unit", time="time", weighting="one-step"
    )
    clustered = model.fit(frame).cov_params_
    model.set_params(covariance=SurveyCovariance(psu="unit")).fit(frame)
    assert_allclose(model.cov_params_, clustered * 60 / 59)
    with pytest.raises(ValueError, match="a row cannot be a PSU"):
        model.set_params(covariance=SurveyCovariance()).fit(frame)


def test_a_panels_ar_test_is_the_clustered_one():
    frame = make_dynamic_panel(90, 4, random_state=0).eval("g = unit // 3")
    frame = frame.assign(lat=frame["g"], lon=0)

    def z(covariance, **options):
        roles = {"dependent": "y", "entity": "unit", "time": "time", "collapse": True}
        model = DynamicPanelGMM(**roles, covariance=covariance, **options)
        return model.fit(frame).ar_test(1).statistic

    clustered = z(ClusterCovariance(center=True), clusters="g")
    assert_allclose(z(SpatialCovariance(cutoff=0, center=True)), clustered)
    assert_allclose(z(SurveyCovariance(psu="g")), clustered * np.sqrt(29 / 30))
    with pytest.raises(ValueError, match="cannot take `lags`"):
        z(SpatialCovariance(lags=1))


def test_stability_allows_for_few_psus():
    frame = X.assign(cell=CELL, late=1.0 * (np.arange(N) >= 120))

    def test(break_at=None, **way):
        model = GMMRegressor(exogenous="x", **way)
        return inference.stability_test(model, frame, y, break_at)

    clustered = test(clusters="cell").statistics
    assert_allclose(test(covariance=DESIGN).statistics, clustered)
    assert_allclose(
        test(clusters="cell", inference="finite-sample").statistics, clustered
    )
    # At a known date it is the design's adjusted F test of the interactions.
    frame["slope"] = frame["late"] * frame["x"]
    both = GMMRegressor(exogenous=["x", "late", "slope"], covariance=DESIGN)
    expected = both.fit(frame, y).wald_test(["late = 0", "slope = 0"]).pvalue
    assert_allclose(test(120, covariance=DESIGN).pvalue, expected)


def test_folds_may_leave_a_stratum_one_psu():
    model = GMMRegressor(**ROLES, covariance=DESIGN)
    sets = {"instruments": [ROLES["instruments"][:1], ROLES["instruments"]]}
    search = MomentSearchCV(model, sets, "held-out").fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_estimator_.covariance.lonely_psu == DESIGN.lonely_psu == "raise"
    with pytest.raises(ValueError, match=r"only one PSU.*folds"):
        search.fit(LONELY, y)


def test_long_labels_stay_apart():
    plain, long = (
        GMMRegressor(**ROLES, covariance=DESIGN).fit(X.assign(psu=X["psu"] + add), y)
        for add in (0, 10**18)
    )
    assert_allclose(long.std_errors_, plain.std_errors_)


def test_the_correction_spares_the_noise_of_simulations():
    def variance(size):
        model = SMMEstimator(
            lambda params, shocks, X: params[0] + shocks,
            lambda X, y: np.asarray(X),
            start=[0],
            n_simulations=1,
            covariance=SurveyCovariance(fpc="size"),
            random_state=0,
        )
        return model.fit(X[["x"]].assign(size=size)).cov_params_.item()

    assert variance(N + 1) == pytest.approx(1 / N, rel=0.5)
    with pytest.raises(ValueError, match="`fpc` would shrink the noise"):
        SMMEstimator(covariance=SurveyCovariance(fpc="size")).fit(
            X[["x"]].assign(size=999), y
        )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONELY, {}, "one PSU in the stratum 'c'.*`lonely_psu`"),
        (X.assign(size=0.1), {}, "not a sampling fraction"),
        (X.assign(size=X["size"] + (CELL == 7)), {}, "varies within the stratum 'b'"),
        (X.assign(stratum=None), {}, "'stratum'.* is missing"),
        (X, {"weight_type": "frequency"}, "are sampling weights"),
        (X, {"clusters": "psu"}, "name that column in `psu`"),
        (X, {"covariance": SurveyCovariance(psu=["stratum", "psu"])}, "every stage"),
        (X, {"covariance": SurveyCovariance(["stratum", "psu"])}, "one column"),
    ],
)
def test_wrong_input_is_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        GMMRegressor(**ROLES, **{"covariance": DESIGN} | options).fit(frame, y)


def test_alone_it_needs_the_values_that_it_names():
    with pytest.raises(ValueError, match=r"fit\(G, strata=...\)"):
        SurveyCovariance("stratum").fit(X[["x"]])


def test_a_design_without_variance_or_degrees_warns():
    model = GMMRegressor(exogenous="x", covariance=DESIGN)
    with pytest.warns(SingularCovarianceWarning, match="no sampling variance"):
        assert not model.fit(X.assign(size=5), y).std_errors_.any()
    model.set_params(absorb="cell", inference="dof")
    with pytest.warns(CovarianceWarning, match="design has 24 degrees of freedom"):
        assert np.isnan(model.fit(X.assign(cell=CELL), y).std_errors_).all()
