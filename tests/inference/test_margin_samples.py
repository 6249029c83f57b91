"""Which rows and values a margin averages over, and what its errors need of them."""

import numpy as np
import pytest
from counts import visits
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import GeneralizedLinearGMM, GMMRegressor, NonlinearGMM, SMMEstimator
from skgmm.exceptions import CovarianceWarning, IdentificationWarning
from skgmm.inference import margins

DATA = visits()


def fit(formula, frame=DATA, **options):
    return GeneralizedLinearGMM(formula=formula, **options).fit(frame)


def assert_same(found, expected):
    assert_allclose(found.estimate, expected.estimate, 1e-6)
    assert_allclose(found.std_errors, expected.std_errors, 1e-6)


@pytest.mark.parametrize("column", ["y", "z0", "group"])
@pytest.mark.slow_cases
def test_rows_that_the_fit_dropped_are_left_out(column):
    holed = DATA.assign(**{column: DATA[column].mask(DATA["w"] > 0.5)})
    model = fit("y ~ w + [x ~ z0]", holed, missing="drop", clusters="group")
    assert_same(margins(model, holed), margins(model, holed.dropna()))
    new = DATA[["w", "x"]]
    assert margins(model, new, kind="mean").estimate == pytest.approx(
        model.predict(new).mean()
    )


@pytest.mark.parametrize("formula", ["y ~ x + C(c)", "y ~ x + C(c) | b"])
@pytest.mark.parametrize("hole", [{"y": np.nan}, {"x": np.nan}, {"weight": 0.0}])
@pytest.mark.slow_cases
def test_a_level_that_only_dropped_rows_have_is_no_obstacle(formula, hole):
    frame = DATA.astype({"y": float})
    frame.loc[:9, ["c", *hole]] = [7, *hole.values()]
    model = GeneralizedLinearGMM(
        formula=formula, missing="drop", weight_type="sampling"
    )
    found = margins(model.fit(frame, sample_weight="weight"), frame)
    rest = frame[10:]
    assert_same(found, margins(model.fit(rest, sample_weight="weight"), rest))


def test_a_y_that_cannot_say_which_rows_to_drop_is_refused():
    X, y = DATA[["w", "x"]], DATA["y"].mask(DATA["w"] > 1)
    model = GeneralizedLinearGMM(missing="drop").fit(X, y)
    assert "without an outcome are in the average" in margins(model, X).notes[0]
    with pytest.raises(ValueError, match="rows|samples"):
        margins(model, X, y=y[:9])


@pytest.mark.parametrize("term", ["C(b > 2)", "I(year > 2009)", "np.where(c, 1, 0)"])
def test_a_dummy_that_is_made_from_numbers_gets_its_share(term):
    model = fit(f"y ~ x + {term}")
    found = margins(model, DATA, kind="mean", at="means")
    assert found.estimate == pytest.approx(np.exp(np.log(model.predict(DATA)).mean()))


def test_a_label_in_a_formula_is_not_averaged():
    frame = DATA.assign(centre=DATA.groupby("a")["x"].transform("mean"))
    made, given = (
        margins(fit(f"y ~ x + {term}", frame), frame, "x", at="means")
        for term in ("x.groupby(a).transform('mean')", "centre")
    )
    assert_same(made, given)


@pytest.mark.parametrize("jump", ["I(v == 0)", "I(v > 0)"])
@pytest.mark.slow_cases
def test_rows_on_a_jump_take_the_slope_beside_it(jump):
    frame = DATA.assign(v=DATA["x"].clip(0))
    model = fit(f"y ~ v + {jump}", frame)
    expected = model.params_[1] * frame["y"].mean()
    assert margins(model, frame, "v").estimate == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_a_margin_that_some_rows_lack_is_not_the_mean_of_the_others():
    frame = DATA.assign(v=DATA["x"].clip(0), old=1 * (DATA["a"] < 5))
    with pytest.warns(IdentificationWarning, match="in up to"):
        assert np.isnan(margins(fit("y ~ np.sqrt(v)", frame), frame).estimate).all()
    with pytest.warns(IdentificationWarning, match="absorbed"):
        model = fit("y ~ old + x | a", frame)
    with pytest.warns(IdentificationWarning, match="in up to"):
        found = margins(model, frame, kind="mean", at={"old": [0, 1]})
    assert np.isnan(found.estimate).all()


def test_homoskedastic_errors_count_a_regressors_link_to_the_residual():
    model = GMMRegressor(formula="y ~ [x ~ z0]", covariance="homoskedastic")
    frame = visits(5000)
    frame["y"] = 3 * frame["x"] - 2 * (frame["x"] - frame["z0"] / 2)
    found = margins(model.fit(frame), frame, kind="mean", unconditional=True)
    # The mean prediction is the mean of y.
    assert_allclose(found.std_errors, frame["y"].sem(), 0.02)


def test_clusters_that_hide_the_effects_noise_are_pointed_out():
    model = fit("y ~ w + x | a", clusters="a")
    with pytest.warns(CovarianceWarning, match="whole levels.*unconditional=True"):
        margins(model, DATA, kind="mean", at={"x": 0})
    assert "whole levels" in margins(model, DATA).notes[0]
    assert not margins(model, DATA, unconditional=True).notes


def test_a_kernel_needs_the_rows_in_the_fits_order():
    model = fit("y ~ w + x", bandwidth=5)
    assert margins(model, DATA, unconditional=True).std_errors.all()
    with pytest.raises(ValueError, match="order must be the same"):
        margins(model, DATA.sort_values("x"), unconditional=True)


def test_at_refuses_a_column_without_effect():
    with pytest.raises(ValueError, match="'z0' in `at` does not enter"):
        margins(fit("y ~ w + [x ~ z0]"), DATA, at={"z0": 1})


def test_a_step_that_works_in_place_changes_no_margin():
    X, y = DATA[["w", "x"]].to_numpy(copy=True), DATA["y"]
    found = []
    for copy in (True, False):
        model = make_pipeline(StandardScaler(copy=copy), GeneralizedLinearGMM())
        found.append(margins(model.fit(X.copy(), y), X, at={1: [0, 1]}))
    assert_same(*found)


def test_whole_numbers_that_index_the_parameters_are_a_category():
    model = NonlinearGMM(
        predict_func=lambda params, X: params[X["c"]],
        instruments=lambda X: np.eye(3)[X["c"]],
        start=[1, 1, 1],
    ).fit(DATA[["c"]], DATA["y"])
    means = DATA.groupby("c")["y"].mean().to_numpy()
    assert_allclose(margins(model, DATA[["c"]]).estimate, means[1:] - means[0], 1e-6)


def test_simulated_choices_have_no_elasticity():
    X, y = DATA[["weight"]].to_numpy(), DATA["s"] > 0.5
    model = SMMEstimator(
        lambda params, shocks, X: params[0] * X[:, 0] + shocks > 0,
        lambda X, y: y,
        start=[0.1],
        n_simulations=5,
        random_state=0,
    ).fit(X, y)
    with pytest.raises(ValueError, match="Use kind='slope'"):
        margins(model, X, kind="elasticity")
