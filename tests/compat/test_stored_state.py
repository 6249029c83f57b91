"""What users stored with any release still opens, whole."""

import copy
import inspect
import io
import json
import pickle
import shutil

import models
import numpy as np
import pandas as pd
import pytest
import stored_state
from numpy.testing import assert_allclose
from sklearn.base import clone

import skgmm
from skgmm.resampling._schemes import Batched
from skgmm.storage import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
RELEASES = pytest.mark.parametrize(
    "folder", sorted(stored_state.FOLDER.iterdir()), ids=lambda folder: folder.name
)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("skgmm") or "._" not in f"{module}.{name}"
        return super().find_class(module, name)


def opened(folder):
    fits = PublicOnly(io.BytesIO((folder / "fits.pickle").read_bytes())).load()
    fits = {
        name: (fit, pd.DataFrame(X) if isinstance(X, dict) else X, y)
        for name, (fit, X, y) in fits.items()
    }
    return fits, json.loads((folder / "expected.json").read_text())


@RELEASES
def test_pickles_give_the_numbers_they_gave(folder):
    fits, expected = opened(folder)
    for name, fit in fits.items():
        assert_allclose(
            stored_state.evidence(*fit), expected[name], rtol=1e-8, err_msg=name
        )


@RELEASES
@pytest.mark.filterwarnings("ignore:The score is R²")
@pytest.mark.filterwarnings("ignore:SpatialCovariance got no `coordinates`")
@pytest.mark.slow
def test_stored_estimators_print_clone_and_refit(folder):
    fits, expected = opened(folder)
    for name, (fit, X, y) in fits.items():
        assert repr(fit).startswith(type(fit).__name__)
        assert fit.get_params().keys() >= inspect.signature(type(fit)).parameters.keys()
        score, again = fit.score(X, y), pickle.loads(pickle.dumps(fit))
        refits = [clone(fit).fit(X, y), copy.copy(fit).fit(X, y)]
        if "step function" in str(getattr(fit, "summary", str)()):
            # Searches may end on any of the many steps around the minimum.
            for other in refits:
                assert (abs(other.params_ - fit.params_) < 0.2 * fit.std_errors_).all()
                assert_allclose(other.std_errors_, fit.std_errors_, rtol=0.05)
            refits = []
        if getattr(fit, "inference", "") == "finite-sample" and folder.name == "0.1.0":
            # Its intervals did not allow enough for leverage.
            for other in refits:
                assert_allclose(other.params_, fit.params_, rtol=1e-6)
                assert_allclose(
                    other.conf_int(),
                    fit.conf_int(),
                    atol=0.1 * np.ptp(fit.conf_int(), axis=1).min(),
                )
            refits = []
        for other in (again, *refits):
            assert other.score(X, y) == pytest.approx(score, rel=1e-6)
            numbers = stored_state.evidence(other, X, y)
            assert_allclose(numbers, expected[name], rtol=1e-5, atol=1e-9, err_msg=name)


def test_an_option_added_since_takes_its_default():
    state = models.iv(bandwidth=3).__getstate__()
    del state["inference"], state["exogenous"]
    old = object.__new__(skgmm.GMMRegressor)
    old.__setstate__(state)
    assert vars(old) == vars(models.iv(bandwidth=3))


@pytest.mark.parametrize(
    "kind", [skgmm.GMMRegressor, skgmm.covariance.HACCovariance, skgmm.moments.Powers]
)
def test_a_newer_format_is_refused_by_number(kind):
    newer = kind()
    newer._format_version = 99
    with pytest.raises(ValueError, match=f"version 99.*up to {FORMAT_VERSION}"):
        pickle.loads(pickle.dumps(newer))


def test_results_are_stored_under_public_names():
    X, y = skgmm.datasets.make_iv(100, random_state=0)
    fit, tools = models.iv().fit(X, y), skgmm.inference
    results = [
        fit.summary(),
        fit.j_test(),
        tools.first_stage(fit, X, y),
        tools.robust_confidence_set(fit, X, y),
        skgmm.resampling.bootstrap(fit, X, y, n_resamples=20),
    ]
    assert repr(PublicOnly(io.BytesIO(pickle.dumps(results))).load()) == repr(results)


@RELEASES
def test_checkpoints_resume_without_repeating_work(folder, tmp_path, monkeypatch):
    _, X, y = opened(folder)[0]["GMMRegressor"]
    calls = []

    def simulator(params, shocks, X):
        calls.append(1)
        return models.location_scale(params, shocks, X)

    stored_state.checkpointed_fit(tmp_path / "new", X, simulator=simulator)
    fresh, calls = len(calls), []
    stored_state.checkpointed_fit(
        shutil.copy(folder / "fit.checkpoint", tmp_path), X, simulator=simulator
    )
    # Three draws check that the model is the same. A later file sees that this
    # simulator is other code, and also checks the ends of each parameter's range.
    checks = 3 if folder.name.startswith(("0.1.", "0.2.")) else 13
    assert len(calls) == checks < fresh / 3

    # The first batch checks that the problem is the same.
    calls, batch = [], Batched.__call__
    monkeypatch.setattr(Batched, "unit", 3)
    monkeypatch.setattr(
        Batched, "__call__", lambda *args: calls.append(1) or batch(*args)
    )
    stored_state.checkpointed_bootstrap(
        shutil.copy(folder / "bootstrap.checkpoint", tmp_path), X, y
    )
    assert len(calls) == 1


@RELEASES
def test_checkpoints_resume(folder, tmp_path):
    fits, expected = opened(folder)
    _, X, y = fits["GMMRegressor"]
    copies = [
        shutil.copy(folder / f"{name}.checkpoint", tmp_path)
        for name in ("fit", "bootstrap")
    ]
    assert_allclose(
        stored_state.checkpointed_fit(copies[0], X).params_,
        expected["fit.checkpoint"],
        rtol=1e-4,
    )
    assert np.array_equal(
        stored_state.checkpointed_bootstrap(copies[1], X, y).draws,
        expected["bootstrap.checkpoint"],
    )


@pytest.mark.parametrize("name", stored_state.FURTHER_CHECKPOINTS)
@pytest.mark.parametrize(
    "release", sorted(p.parent.name for p in stored_state.FOLDER.glob("*/steps.*"))
)
@pytest.mark.slow_cases
def test_searches_and_studies_resume(release, name, tmp_path):
    folder = shutil.copytree(stored_state.FOLDER / release, tmp_path / "old")
    fits, expected = opened(folder)
    X, run = fits["GMMRegressor"][1], stored_state.FURTHER_CHECKPOINTS[name]
    files, calls = set(folder.iterdir()), []

    def simulator(params, shocks, X):
        calls.append(1)
        return models.location_scale(params, shocks, X)

    options = {} if name.startswith("study") else {"simulator": simulator}
    assert_allclose(run(folder / name, X, **options), expected[name], rtol=1e-6)
    assert set(folder.iterdir()) == files
    resumed, calls = len(calls), []
    run(tmp_path / name, X, **options)
    assert resumed <= len(calls) / 5


@pytest.mark.slow
def test_this_release_stores_only_public_classes_and_no_data(tmp_path):
    assert (stored_state.FOLDER / skgmm.__version__).is_dir()
    stored_state.store(tmp_path)
    estimators = {name for name in skgmm.__all__ if not name.islower()}
    assert opened(tmp_path)[0].keys() >= estimators | set(skgmm.covariance.__all__)
    X, y = skgmm.datasets.make_iv(20_000, random_state=0)
    for make in (stored_state.iv, stored_state.nonlinear_iv, stored_state.smm_iv):
        assert len(pickle.dumps(make().fit(X, y))) < y.nbytes / 10
