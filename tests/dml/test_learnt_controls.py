"""PartiallyLinearGMM against a literal cross-fit, and on its own rows and new ones."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    Ridge,
    RidgeClassifier,
)
from sklearn.metrics import r2_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from skgmm import GMMRegressor, PartiallyLinearGMM, inference
from skgmm.covariance import SurveyCovariance
from skgmm.exceptions import DataWarning, IdentificationWarning
from skgmm.model_selection import MomentSearchCV
from skgmm.resampling import bootstrap

N, CONTROLS, Z = 240, ["a", "b"], ["z1", "z2", "z3"]
FOLDS = PredefinedSplit(np.arange(N) % 3)


def sample(seed=0, n=N):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 5)), columns=CONTROLS + Z)
    error, noise = rng.normal(size=(2, n))
    X["d"] = X["a"] + X[Z].sum(axis=1) + error + noise
    X["e"] = X["z1"] - X["z2"] + rng.normal(size=n)
    return X, (X["d"] + X["a"] + error).rename("out")


X, Y = sample()


def model(learner=None, treatment="d", instruments=None, **options):
    options = {"controls": CONTROLS, "cv": FOLDS} | options
    learner = Ridge(5) if learner is None else learner
    return PartiallyLinearGMM(learner, treatment, instruments, **options)


def residuals(table, learner=None, cv=FOLDS, **options):
    learner = Ridge(5) if learner is None else learner
    return table.apply(
        lambda c: c - cross_val_predict(learner, X[CONTROLS], c, cv=cv, **options)
    )


def assert_same(fit, other):
    assert_allclose(fit.params_, other.params_, 1e-8)
    assert_allclose(fit.std_errors_, other.std_errors_, 1e-8)


class Spy(RegressorMixin, BaseEstimator):
    """Remembers its rows, and fails if it is asked of one."""

    def fit(self, X, y):
        self.rows_, self.mean_ = X.index, y.mean()
        return self

    def predict(self, X):
        assert not X.index.isin(self.rows_).any()
        return np.full(len(X), self.mean_)


def left_out(fit, frame=X):
    """Return the rows that each of the first repeat's spies did not see."""
    return [frame.drop(spy.rows_) for spy in fit.learners_["d"][0]]


@pytest.mark.parametrize(
    "options",
    [{"weighting": "two-step"}, {"k_class": "liml", "inference": "finite-sample"}],
)
@pytest.mark.slow_cases
def test_it_is_gmm_on_the_residuals(options):
    left = residuals(X.assign(out=Y))
    fit = model(None, ["d", "e"], Z, **options).fit(X, Y)
    roles = {"endogenous": ["d", "e"], "instruments": Z, "exogenous": []}
    peer = GMMRegressor(**roles, fit_intercept=False, **options).fit(left, left["out"])
    assert_same(fit, peer)
    assert_allclose(fit.j_test().statistic, peer.j_test().statistic, 1e-8)
    assert fit.learner_r2_["e"] == pytest.approx(r2_score(X["e"], X["e"] - left["e"]))
    assert f"{np.sqrt(np.mean(left['out'] ** 2)):.3f}" in str(fit.summary())


def test_the_first_stage_has_a_constant_that_is_no_moment():
    w = np.random.default_rng(1).uniform(0.5, 2, N)
    left = residuals(X.assign(out=Y), params={"sample_weight": w / w.mean()})
    fit = model(None, ["d", "e"], Z, weight_type="sampling").fit(X, Y, w)
    peer = GMMRegressor(
        formula="out ~ 0 + [d + e ~ one + z1 + z2 + z3]",
        weighting="one-step",
        weight_type="sampling",
    ).fit(left.assign(one=1.0), sample_weight=w)
    assert_same(fit, peer)
    assert (fit.j_test().df, fit.moment_names_) == (1, Z)


def test_a_classifier_gives_probabilities_and_a_dict_gives_each_column_its_own():
    frame = X.assign(d=X["d"] > 0)
    learners = {"outcome": Ridge(5), "treatment": Ridge(5), "d": LogisticRegression()}
    fit = model(learners, ["d", "e"]).fit(frame, Y)
    left = residuals(X.assign(out=Y))
    chances = cross_val_predict(
        learners["d"], X[CONTROLS], frame["d"], cv=FOLDS, method="predict_proba"
    )
    left["d"] = frame["d"] - chances[:, 1]
    assert_same(fit, GMMRegressor(fit_intercept=False).fit(left[["d", "e"]], left.out))
    with pytest.raises(ValueError, match="`learner`.*no predict_proba"):
        model(learners | {"d": RidgeClassifier()}).fit(frame, Y)


@pytest.mark.parametrize("read", [pd.DataFrame, pl.from_pandas])
def test_learners_get_the_controls_by_name_and_type(read):
    frame = X[["d", "a"]].assign(town=np.resize(list("pqrs"), N))
    coding = make_column_transformer(
        (OneHotEncoder(sparse_output=False, drop="first"), ["town"]),
        remainder="passthrough",
    )
    peer = model(controls=None).fit(pd.get_dummies(frame, drop_first=True), Y)
    for each in (
        model(make_pipeline(coding, Ridge(5)), controls=None),
        model(controls=None, categorical="town"),
    ):
        assert_same(each.fit(read(frame), Y.to_numpy()), peer)
    with pytest.raises(ValueError, match="'town'.*`categorical`"):
        model(controls=None).fit(read(frame), Y.to_numpy())


def test_missing_controls_are_refused_kept_or_dropped():
    frame, filled = X.assign(a=X["a"].mask(X.index < 9)), X.copy()
    filled.loc[:8, "a"] = 0
    learner = make_pipeline(SimpleImputer(strategy="constant"), Ridge(5))
    with pytest.raises(ValueError, match='missing="keep"'):
        model(learner).fit(frame, Y)
    assert_same(model(learner, missing="keep").fit(frame, Y), model().fit(filled, Y))
    fit = model(missing="drop").fit(frame, Y)
    assert_array_equal(np.isnan(fit.predict(frame)), X.index < 9)
    assert fit.score(frame, Y) == pytest.approx(fit.score(X[9:], Y[9:]))


def test_positions_are_those_of_the_users_rows():
    frame = X.assign(t=np.random.default_rng(0).permutation(N))
    y, kept = Y.mask(X.index % 7 == 0), X.index % 7 > 0
    fit = model(cv=FOLDS.split(), time="t", missing="drop").fit(frame, y)
    peer = model(cv=PredefinedSplit(FOLDS.test_fold[kept])).fit(X[kept], Y[kept])
    assert_same(fit, peer)
    assert_same(clone(fit).fit(frame, y), peer)  # the generator is not spent
    assert_allclose(fit.influence(frame, y)[kept], peer.influence(X[kept], Y[kept]))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow_cases
def test_weights_reach_the_steps_of_a_searched_pipeline(routing):
    counts = np.random.default_rng(0).integers(0, 4, N)
    rows, steps = np.arange(N).repeat(counts), make_pipeline(StandardScaler(), Ridge())
    search = GridSearchCV(steps, {"ridge__alpha": [50]}, cv=2)
    with config_context(enable_metadata_routing=routing):
        fit = model({"y": search, "treatment": steps}).fit(X, Y, counts)
    learners = {"y": clone(steps).set_params(ridge__alpha=50), "treatment": steps}
    peer = model(learners, cv=PredefinedSplit(rows % 3))
    assert_same(fit, peer.fit(X.iloc[rows], Y.iloc[rows]))


@pytest.mark.parametrize(
    ("cv", "clusters"), [(3, ["g"]), (GroupKFold(3), ["g"]), (2, ["g", "h"])]
)
def test_folds_keep_clusters_whole(cv, clusters):
    frame = X.assign(g=X.index // 8, h=X.index % 20)
    fit = model(Spy(), cv=cv, clusters=clusters, random_state=0).fit(frame, Y)
    for spy in fit.learners_["d"][0]:
        seen = frame.loc[spy.rows_]
        assert len(seen) == frame[clusters].isin(seen.to_dict("list")).all(axis=1).sum()
        assert all(seen[way].nunique() < frame[way].nunique() for way in clusters)


def test_folds_keep_a_surveys_psus_whole():
    frame = X[["d", "a"]].assign(s=X.index % 4, p=X.index % 3)
    fit = model(Spy(), controls=None, cv=4, covariance=SurveyCovariance("s", "p")).fit(
        frame, Y
    )
    assert fit.controls_ == ["a"]
    for part in left_out(fit, frame):
        assert part.value_counts(["s", "p"]).tolist() == [20, 20, 20]


def test_labels_are_no_controls_and_a_kernel_takes_blocks_of_time():
    frame = X[["d", "a"]].assign(t=np.random.default_rng(0).permutation(N) // 2, w=1)
    fit = model(Spy(), controls=None, cv=3, time="t", bandwidth=2).fit(frame, Y, "w")
    assert fit.controls_ == ["a"]
    spans = [(part["t"].min(), part["t"].max()) for part in left_out(fit, frame)]
    assert spans == [(0, 39), (40, 79), (80, 119)]


@pytest.mark.parametrize("cv", [3, KFold(3, shuffle=True)])
def test_repeats_average_the_predictions(cv):
    fit = model(Spy(), cv=cv, n_repeats=3, random_state=0).fit(X, Y)
    each = []
    for spies in fit.learners_["d"]:
        splits = [(spy.rows_, X.index.drop(spy.rows_)) for spy in spies]
        each.append(residuals(X[["d"]].assign(out=Y), DummyRegressor(), splits))
    peers = [
        GMMRegressor(fit_intercept=False).fit(left[["d"]], left["out"])
        for left in [*each, sum(each) / 3]
    ]
    assert_same(fit, peers.pop())
    assert_allclose(fit.repeat_params_, [peer.params_ for peer in peers])
    assert_allclose(fit.repeat_std_errors_, [peer.std_errors_ for peer in peers])
    assert len(np.unique(fit.repeat_params_.round(10))) == 3


@pytest.mark.parametrize("cv", [3, KFold(3, shuffle=True)])
def test_an_unseeded_fit_keeps_its_residuals_and_tools_repeat_them(cv, monkeypatch):
    # Rounded, so that equal rows lie in different folds.
    frame, y = (X / 3).round(), (Y / 3).round()
    fit = model(ExtraTreeRegressor(max_features=1), cv=cv, n_repeats=2).fit(frame, y)
    fit = pickle.loads(pickle.dumps(fit))
    again = inference.distance_test(fit, frame, y, {"d": fit.params_[0]})
    assert again.statistic == pytest.approx(0, abs=1e-12)
    monkeypatch.delattr(ExtraTreeRegressor.__base__, "fit")
    for rows in (X.index, X.index[::-1]):
        h = fit.influence(frame.loc[rows], y[rows]).to_numpy()
        assert_allclose([h.sum(), np.linalg.norm(h)], [0, *fit.std_errors_], atol=1e-12)


def test_no_learner_is_asked_of_a_row_that_it_saw():
    fit, new = model(Spy()).fit(X, Y), sample(1)
    G = fit.moment_contributions(X, Y)
    for name in ("a", "d"):
        moved = fit.moment_contributions(X.assign(**{name: X[name] + 1e-7}), Y)
        assert_allclose(moved, G, atol=1e-5)
    assert_allclose(fit.moment_contributions(X, Y + 1e-7), G, atol=1e-5)
    mixed = (
        pd.concat([a, b], ignore_index=True) for a, b in zip((X, Y), new, strict=True)
    )
    assert_allclose(fit.moment_contributions(*mixed)[:N], G)


def test_new_rows_get_the_mean_of_all_learners():
    fit, (new, y) = model().fit(X, Y), sample(1)
    u, v = (
        later
        - np.mean(
            [
                Ridge(5).fit(X.loc[t, CONTROLS], own[t]).predict(new[CONTROLS])
                for t, _ in FOLDS.split()
            ],
            axis=0,
        )
        for own, later in [(Y, y), (X["d"], new["d"])]
    )
    error = u - fit.params_[0] * v
    assert_allclose(fit.moment_contributions(new, y)[:, 0], v * error)
    assert_allclose(fit.predict(new), y - error)
    assert fit.score(new, y) == pytest.approx(r2_score(y, y - error))


@pytest.mark.parametrize("options", [{}, {"clusters": "g", "leverage": "hc2"}])
def test_the_bootstrap_resamples_the_residuals(options):
    frame, tree = X.assign(g=X.index % 60), DecisionTreeRegressor(random_state=0)
    left = residuals(X[["d"]].assign(out=Y), tree).assign(g=frame["g"])
    peer = GMMRegressor(exogenous="d", fit_intercept=False, **options)
    found, expected = (
        bootstrap(*given, n_resamples=20, random_state=0).std_errors
        for given in [(model(tree, **options), frame, Y), (peer, left, left["out"])]
    )
    assert_allclose(found, expected)


def test_workers_change_nothing():
    alone = model(ExtraTreeRegressor(), cv=3, n_repeats=2, random_state=0)
    with parallel_config("threading"):
        assert_same(clone(alone).set_params(n_jobs=2).fit(X, Y), alone.fit(X, Y))


def test_a_learner_may_show_predict_only_once_fitted():
    fit = model(StackingRegressor([("ridge", Ridge())], cv=2)).fit(X, Y)
    assert_allclose(fit.params_, model().fit(X, Y).params_, 0.02)


ROWS = np.arange(N)
FIRMS = X.assign(firm=ROWS // 8, id=ROWS // 8, name=(ROWS // 8).astype(str))
DUMMIES = pd.get_dummies(FIRMS["name"])


def encoding(column):
    coder = OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(make_column_transformer((coder, [column])), Ridge())


@pytest.mark.parametrize("folds", [{"clusters": "firm"}, {"bandwidth": 2}])
@pytest.mark.parametrize(
    "options",
    [
        {"controls": ["a", "firm"], "categorical": "firm"},
        {"controls": ["name"], "learner": make_pipeline(OneHotEncoder(), Ridge())},
        {"controls": ["id"], "learner": encoding("id")},
        {"controls": [*DUMMIES]},
    ],
)
def test_levels_that_folds_hold_out_whole_are_refused(options, folds):
    with pytest.raises(ValueError, match="100% .* '(firm|name|id|0)'.*demean"):
        model(cv=3, **options, **folds).fit(FIRMS.join(DUMMIES), Y)


def test_a_few_unseen_levels_warn_and_a_clusters_measurements_do_not():
    frame = FIRMS.assign(rare=ROWS < 8, size=ROWS // 8 * 1.5)
    with pytest.warns(DataWarning, match="3% .* controls 'rare' that"):
        model(cv=3, controls=["size", "rare"], clusters="firm").fit(frame, Y)


def test_no_fold_holds_a_whole_stratum():
    frame, survey = (
        FIRMS.join(DUMMIES).assign(p=ROWS % 2),
        SurveyCovariance("name", "p"),
    )
    fit = model(Spy(), cv=2, covariance=survey).fit(frame, Y)
    for part in left_out(fit, frame):
        assert part.value_counts("name").tolist() == [4] * 30
    with pytest.warns(DataWarning, match="'0'.* only 2 to 4 clusters"):
        model(cv=2, controls=[*DUMMIES], covariance=survey).fit(frame, Y)


@pytest.mark.parametrize("roles", [(["d", "up", "down"],), ("d", ["z1", "up", "down"])])
def test_a_dummy_trap_is_refused_whatever_the_learner(roles):
    frame = X.assign(up=X["e"] > 0, down=X["e"] <= 0)
    with pytest.raises(ValueError, match="'down' is collinear with 'up' and a const"):
        model(ExtraTreeRegressor(), *roles).fit(frame, Y)


def test_options_reach_into_a_copy_of_a_dict_of_learners():
    given = {"y": Ridge(1), "treatment": Spy()}
    fit = model(given).set_params(learner__y__alpha=5, learner__treatment=Ridge(5))
    assert_same(fit.fit(X, Y), model().fit(X, Y))
    assert (fit.get_params()["learner__y__alpha"], given["y"].alpha) == (5, 1)
    assert isinstance(given["treatment"], Spy)
    with pytest.raises(ValueError, match="'learner__alpha'.*is a dict"):
        fit.set_params(learner__alpha=1)


def test_a_categorical_columns_name_is_a_key_for_its_dummies():
    learners = {"y": Ridge(), "k": DummyRegressor(), "k[2]": Ridge()}
    fit = model(learners, "k", categorical="k").fit(X.assign(k=ROWS // 80), Y)
    kinds = [type(fit.learners_[name][0][0]) for name in fit.treatment_]
    assert kinds == [DummyRegressor, Ridge]


def test_a_learners_group_splitter_gets_the_clusters():
    search = GridSearchCV(Ridge(), {"alpha": [5]}, cv=GroupKFold(2))
    folds, firms = PredefinedSplit(ROWS // 120), ROWS[120:] // 8
    fit = model(make_pipeline(search), cv=folds, clusters="firm").fit(FIRMS, Y)
    peer = clone(search).fit(X[CONTROLS][120:], Y[120:], groups=firms)
    assert fit.learners_["out"][0][0][-1].best_score_ == pytest.approx(peer.best_score_)
    with pytest.raises(ValueError, match="from `clusters`"):
        model(search).fit(X, Y)


@pytest.mark.parametrize("read", [pd.DataFrame, pl.from_pandas])
def test_predict_needs_only_the_treatments_and_controls(read):
    frame = X.assign(k=ROWS // 120, g=ROWS, w=1)
    fit = model(None, "d", ["z1", "k"], categorical="k", clusters="g")
    fit.fit(read(frame), Y.to_numpy(), "w")
    few = read(X[["b", "d", "a"]].assign(other=1))
    assert_allclose(fit.predict(few), fit.predict(read(frame)))
    with pytest.raises(ValueError, match="missing:\n- a"):
        fit.predict(read(X[["b", "d"]]))


def test_dates_and_a_name_for_y_are_refused_by_name():
    with pytest.raises((TypeError, ValueError), match="'t' are not numbers"):
        model(controls=["a", "t"]).fit(X.assign(t=ROWS.astype("datetime64[s]")), Y)
    with pytest.raises(ValueError, match=r"Pass X\['e'\]"):
        model().fit(X, "e")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": Ridge}, "`learner` must be"),
        ({"learner": {"y": Ridge()}}, "lacks the keys 'treatment'"),
        ({"learner": {"y": Ridge(), "treatmnt": Ridge()}}, "'treatmnt'.*'treatment'"),
        ({"learner": {"y": Ridge(), "outcome": Ridge()}}, "both"),
        ({"learner": LogisticRegression()}, "'out' is a classifier"),
        ({"learner": KNeighborsRegressor()}, "takes no `sample_weight`"),
        (
            {"learner": StackingRegressor([("a", make_pipeline(Ridge()))])},
            "`sample_weight` to a pipeline",
        ),
        ({"treatment": None}, "`treatment` has none"),
        ({"controls": []}, "`controls` has none"),
        ({"controls": ["a", "d"]}, "two roles"),
        ({"controls": None}, "'out' is y"),
        ({"treatment": ["d", "e"], "instruments": "z1"}, "at least 2 `instruments`"),
        ({"cv": 1}, "`cv` must"),
        ({"cv": N + 1}, "`cv` asks for"),
        ({"cv": ROWS % 3}, "PredefinedSplit"),
        ({"cv": [(ROWS[:9], ROWS + 1)]}, "pair of positions"),
        ({"cv": ShuffleSplit(random_state=0)}, "each row of X once"),
        ({"cv": [(ROWS, ROWS[:99]), (ROWS, ROWS[99:])]}, "own test rows"),
        ({"cv": GroupKFold()}, "groups from `clusters`"),
        ({"cv": KFold(3), "clusters": "g"}, "rows from the `clusters`"),
        ({"n_repeats": 2}, "`n_repeats` needs"),
        ({"n_repeats": 2, "cv": 3, "bandwidth": 1}, "`n_repeats` needs"),
        ({"restrictions": np.sum}, "`restrictions`"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(**options).fit(X.assign(out=Y, g=ROWS % 40), Y, 1 + ROWS % 2)


def test_tools_that_cannot_work_say_so():
    frame = X.drop(columns="e")
    fit = model(None, "d", Z, controls=None).fit(frame, Y)
    with pytest.raises(ValueError, match="`return_std`"):
        fit.predict(frame, return_std=True)
    with pytest.raises(ValueError, match="`margins`"):
        inference.margins(fit, frame)
    with pytest.raises(ValueError, match="List the `controls`"):
        MomentSearchCV(fit, {"instruments": [Z[:1], Z]}).fit(frame, Y)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
def test_doubtful_fits_warn():
    frame = X.assign(d=X["a"] - X["b"])
    with pytest.warns(IdentificationWarning, match="predict 'd' almost perfectly"):
        model().fit(frame, Y)
    assert np.isnan(model(LinearRegression()).fit(frame, Y).std_errors_).all()
    with pytest.warns(DataWarning, match="misses its mean"):
        model(Ridge(fit_intercept=False)).fit(X.assign(d=X["d"] + 5), Y)
    cells = (X[["a", "b", "d"]].assign(out=Y) > 0).value_counts().reset_index()
    with pytest.warns(DataWarning, match="table of counts"):
        model(cv=3).fit(cells, cells["out"], "count")


def confounded(rng, n):
    """The design of the manual's study."""
    controls, (v, error) = rng.normal(size=(n, 5)), rng.normal(size=(2, n))
    a, b, c = controls.T[:3]
    d = np.sin(2 * a) + np.abs(b) + v
    return np.column_stack([d, controls]), d + np.sin(2 * a) + np.abs(b) + c / 2 + error


@pytest.mark.slow
def test_boosting_covers_where_least_squares_fails():
    rng = np.random.default_rng(0)
    learner = HistGradientBoostingRegressor(max_iter=25, max_depth=3, learning_rate=0.3)
    models = PartiallyLinearGMM(learner, 0, cv=3, random_state=rng), GMMRegressor()
    covered = [
        [
            abs(m.fit(*data).params_[j] - 1) < 1.96 * m.std_errors_[j]
            for j, m in enumerate(models)
        ]
        for data in (confounded(rng, 500) for _ in range(40))
    ]
    learnt, linear = np.mean(covered, axis=0)
    assert learnt > 0.8 > 0.1 > linear


@pytest.mark.slow
def test_j_has_the_mean_of_its_degrees_of_freedom():
    fit = model(LinearRegression(), 5, [2, 3, 4], controls=[0, 1], cv=KFold(2))
    j = [fit.fit(*map(np.array, sample(i))).j_test().statistic for i in range(200)]
    assert np.mean(j) == pytest.approx(2, abs=3.3 * 2 / np.sqrt(200))


def test_the_bootstrap_keeps_the_folds_or_refuses():
    with pytest.raises(ValueError, match="`sample_weight`"):
        bootstrap(model(cv=3), X, Y, sample_weight=1 + ROWS % 2)
    steps = make_pipeline(StandardScaler().set_output(transform="pandas"), model())
    with pytest.warns(DataWarning, match="held fixed"):
        assert np.isfinite(bootstrap(steps, X, Y, n_resamples=9).std_errors).all()


def test_an_unnamed_outcome_among_the_controls_is_refused():
    with pytest.raises(ValueError, match="'copy' is y"):
        model(controls=None).fit(X[["d", "a"]].assign(copy=Y), Y.to_numpy())
