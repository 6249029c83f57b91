"""What users stored with any release still opens, whole."""

import io
import json
import pickle
import shutil

import numpy as np
import pytest
import stored_state
from numpy.testing import assert_allclose

import skgmm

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
    return fits, json.loads((folder / "expected.json").read_text())


@RELEASES
def test_pickles_give_the_numbers_they_gave(folder):
    fits, expected = opened(folder)
    for name, fit in fits.items():
        assert_allclose(
            stored_state.evidence(*fit), expected[name], rtol=1e-8, err_msg=name
        )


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


def test_this_release_stores_only_public_classes_and_no_data(tmp_path):
    assert (stored_state.FOLDER / skgmm.__version__).is_dir()
    stored_state.store(tmp_path)
    assert opened(tmp_path)[0].keys() >= set(skgmm.covariance.__all__)
    X, y = skgmm.datasets.make_iv(20_000, random_state=0)
    for make in (stored_state.iv, stored_state.nonlinear_iv, stored_state.smm_iv):
        assert len(pickle.dumps(make().fit(X, y))) < y.nbytes / 10
