"""Displays draw the numbers that they are given."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from models import iv, normal_sample, normal_smm
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score

from skgmm import GMMRegressor, MinimumDistance, plot
from skgmm.datasets import make_iv
from skgmm.inference import distance_test, robust_confidence_set
from skgmm.metrics import precision_scorer
from skgmm.model_selection import MomentSearchCV
from skgmm.resampling import bootstrap, monte_carlo

plt.switch_backend("agg")
NAME = r"$\frac{$ <b>"
X, y = make_iv(200, random_state=0)
X = pd.DataFrame(X, columns=[NAME, "_a", "b", "c", "d"])
FIT = iv().fit(X, y)


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    # Rendering fails on a name that is taken for mathematics.
    figure.canvas.draw()
    plt.close("all")


def test_estimates(ax):
    models = {"_gmm": FIT, "$ols$": GMMRegressor(exogenous="b").fit(X, y)}
    display = plot.EstimatesDisplay.from_estimators(models, level=0.9, ax=ax)
    bars = np.array(ax.collections[0].get_segments()[:2])
    assert_allclose(bars[:, :, 0], FIT.conf_int(0.9))
    assert len(ax.get_legend().get_texts()) == 2
    assert display.ax_ is ax
    assert display.plot().figure_ is not ax.figure


def test_estimates_of_functions_stand_beside_fits(ax):
    doubled = FIT.delta_method(lambda p: {"const": 2 * p[0], "slope": p[1]})
    display = plot.EstimatesDisplay.from_estimators([FIT, doubled], level=0.9, ax=ax)
    assert display.params == ["const", NAME, "slope"]
    assert_allclose(display.values[1, 0], 2 * display.values[0, 0])
    assert_allclose(display.values[1, 2, 1:], FIT.conf_int(0.9)[1])
    assert np.isnan(display.values[1, 1]).all()


def test_moment_fit(ax):
    fit = normal_smm(moments=[0, 1]).fit(normal_sample())
    plot.MomentFitDisplay.from_estimator(fit, ax=ax)
    fitted, unfitted = (
        container[0].get_xdata().astype(float) for container in ax.containers
    )
    assert_allclose(fitted, [0, 0], atol=1e-3)
    assert_allclose(
        unfitted, [fit.moment_means_[2] / np.sqrt(fit.moment_covariance_[2, 2] / 500)]
    )


@pytest.mark.parametrize(("criterion", "sign"), [("risk", -1), ("held-out", 1)])
def test_moment_search(ax, criterion, sign):
    search = MomentSearchCV(iv(), "forward", criterion).fit(X, y)
    plot.MomentSearchDisplay.from_search(search, n_best=3, ax=ax)
    best = np.sort(search.cv_results_["mean_test_score"])[:-4:-1]
    assert_allclose(ax.containers[0][0].get_xdata().astype(float), sign * best)
    assert ax.get_yticklabels()[0].get_text() == ", ".join(
        search.best_params_["moments"]
    )


def test_evaluations(ax):
    fit = normal_smm(start={NAME: 0, "sigma": 1}).fit(normal_sample())
    plot.EvaluationsDisplay.from_estimator(fit, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), fit.evaluations_["criterion"])
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(fit.objective_)
    plot.EvaluationsDisplay.from_estimator(fit, param=NAME, ax=ax)
    assert_allclose(ax.lines[3].get_xdata(), fit.params_[0], rtol=1e-4)
    plot.EvaluationsDisplay(np.array([2, np.nan, 1])).plot(ax)
    assert ax.lines[-1].get_xdata() == [2]
    with pytest.raises(ValueError, match="no `evaluations_`"):
        plot.EvaluationsDisplay.from_estimator(FIT)


def test_any_search_with_folds(ax):
    grid = {"bandwidth": [0, 4, 16]}
    search = GridSearchCV(iv(scoring="precision"), grid, cv=3).fit(X, y)
    plot.SearchDisplay.from_search(search, ax=ax)
    means, first = (search.cv_results_[f"{k}_test_score"] for k in ("mean", "split0"))
    assert_allclose(ax.containers[0][0].get_xdata().astype(float), means - means.max())
    assert_allclose(ax.lines[0].get_xdata()[::3], first - first[search.best_index_])
    assert ax.get_yticklabels()[1].get_text() == "bandwidth: 4"
    with pytest.raises(ValueError, match='criterion="held-out"'):
        plot.SearchDisplay.from_search(MomentSearchCV(iv(), "forward").fit(X, y))


def test_sensitivity(ax):
    plot.SensitivityDisplay.from_estimator(FIT, ax=ax)
    assert_allclose(ax.images[0].get_array(), FIT.sensitivity(standardize=True).T)


def test_a_profile_is_j_plus_the_distance_statistic(ax):
    plot.ObjectiveDisplay.from_estimator(
        FIT, X, y, params=NAME, limits=[(0.5, 1.5)], n_points=3, ax=ax
    )
    expected = FIT.j_test().statistic + distance_test(FIT, X, y, {NAME: 0.5}).statistic
    assert_allclose(ax.lines[0].get_xydata()[0], [0.5, expected])


def test_contours_are_lowest_at_the_estimate(ax):
    display = plot.ObjectiveDisplay.from_estimator(
        FIT, X, y, params=[0, 1], n_points=9, profile=False, ax=ax
    )
    assert (
        display.values[4, 4]
        == display.values.min()
        == pytest.approx(FIT.j_test().statistic)
    )


def test_bandwidths(ax):
    display = plot.BandwidthDisplay.from_estimator(iv(), X, y, bandwidths=[0, 4], ax=ax)
    model = iv(bandwidth=4)
    assert ax.lines[0].get_ydata()[1] == model.fit(X, y).std_errors_[1]
    assert (
        display.score_ax_.lines[0].get_ydata()[1]
        == cross_val_score(model, X, y, scoring=precision_scorer).mean()
    )


def test_confidence_sets(ax):
    found = robust_confidence_set(FIT, X, y)
    plot.ConfidenceSetDisplay.from_result(found, ax=ax)
    (shade,) = ax.patches
    assert_allclose(
        [shade.get_x(), shade.get_x() + shade.get_width()], found.intervals[0]
    )
    empty = plot.ConfidenceSetDisplay.from_result(
        robust_confidence_set(FIT, X, y + X.b - X.c)
    )
    assert "empty" in empty.ax_.get_legend().get_title().get_text()


def test_bootstrap(ax):
    result = bootstrap(FIT, X, y, n_resamples=99, random_state=0)
    plot.BootstrapDisplay.from_result(result, method="percentile", ax=ax)
    assert_allclose(
        [line.get_xdata()[0] for line in ax.lines[-2:]],
        result.conf_int(method="percentile")[1],
    )


def test_coverage(ax):
    study = monte_carlo(
        iv(),
        lambda rng: make_iv(100, random_state=rng),
        [0, 1],
        n_replications=20,
        bootstrap={"n_resamples": 19},
        random_state=0,
    )
    plot.CoverageDisplay.from_result(study, ax=ax)
    for container, key in zip(
        ax.containers, ("coverage", "bootstrap_coverage"), strict=True
    ):
        assert_allclose(container[0].get_xdata().astype(float), 100 * study[key])


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"skgmm\[plot\]"):
        plot.SensitivityDisplay.from_estimator(FIT)


@pytest.mark.slow
def test_labels_do_not_overlap_in_a_figure_of_a_displays_own(ax):
    rows, columns = (
        [f"moment {i}" for i in range(40)],
        [f"shares[{j}]" for j in range(13)],
    )
    ones = np.ones(40)
    for display in (
        plot.MomentFitDisplay([f"{r}\n1 vs 2" for r in rows], ones, ones, ones > 0),
        plot.SensitivityDisplay(np.ones((13, 40)), columns, rows, True),
        plot.EstimatesDisplay(["a"], rows, np.ones((1, 40, 3)), 0.95),
    ):
        display.plot().figure_.draw_without_rendering()
        for labels in display.ax_.get_xticklabels(), display.ax_.get_yticklabels():
            boxes = [label.get_window_extent() for label in labels]
            assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        plt.close(display.figure_)
        assert_allclose(
            display.plot(ax).figure_.get_size_inches(), plt.rcParams["figure.figsize"]
        )


def test_an_arrays_name_chooses_its_estimates(ax):
    fit = MinimumDistance(lambda p: [p["c"], *p["b"]], start={"c": 0, "b": np.ones(2)})
    fit.fit_moments([1, 2, 3], np.eye(3))
    display = plot.EstimatesDisplay.from_estimators(fit, params="b", ax=ax)
    assert display.params == ["b[0]", "b[1]"]
