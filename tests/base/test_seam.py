"""One path: a user's estimator on the shared pipeline, and no ways around it."""

import ast
import re
import sys
import types
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from models import iv
from numpy.testing import assert_allclose
from panels import assert_same_fit, panel

import skgmm
from skgmm import GMMRegressor, inference
from skgmm.base import MomentEstimator
from skgmm.base._options import DEFAULTS
from skgmm.datasets import make_iv
from skgmm.resampling import bootstrap

ROOT = Path(__file__).parents[2]
SOURCES = sorted(Path(skgmm.__file__).parent.rglob("*.py"))


def from_the_manual():
    page = (ROOT / "docs" / "extending.md").read_text()
    module = sys.modules["seam"] = types.ModuleType("seam")
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        if "class " in code:
            exec(code.split("\nfrom skgmm.datasets")[0], vars(module))
    return module


MANUAL = from_the_manual()
FRAME = panel().assign(
    w=lambda f: f["w"].mask(f.index % 31 == 4), t=lambda f: range(len(f))
)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ center(w) + region + [x ~ z0]", {}),
        ("y ~ lag(w) + [x ~ z0]", {"time": "t"}),
        ("y ~ w | firm + year | x ~ z0", {"inference": "dof"}),
        ("y ~ w | firm | x ~ z0", {"clusters": "firm", "inference": "dof"}),
    ],
)
@pytest.mark.slow_cases
def test_a_new_estimator_reads_formulas_as_the_built_in_one_does(formula, options):
    new, ours = (
        kind(formula=formula, missing="drop", **options).fit(FRAME)
        for kind in (MANUAL.SimpleIV, GMMRegressor)
    )
    assert new.param_names_ == ours.param_names_
    assert_same_fit(new, ours, 1e-6)
    assert_allclose(new.influence(FRAME), ours.influence(FRAME), atol=1e-8)
    draws = (
        bootstrap(m, FRAME, n_resamples=3, random_state=0).draws for m in (new, ours)
    )
    assert_allclose(*draws, rtol=1e-5)
    if "|" not in formula:
        data = new.read_data(FRAME[::-1])
        values = new.params_[0] + data.columns()[0] @ new.params_[1:]
        assert_allclose(data.in_given_order(values), ours.predict(FRAME[::-1]), 1e-6)


def test_a_new_estimator_chooses_its_rows_and_attributes():
    @dataclass(repr=False, eq=False, kw_only=True)
    class Narrow(MANUAL.ExpectileRegressor):
        def make_spec(self, **options):
            return super().make_spec(columns=["x"], **options)

        def select_rows(self, data, settings):
            return data.complete(["x", "w"])

        def make_attributes(self, fit):
            return super().make_attributes(fit) | {"slope_": fit.params[1]}

    fit, used = Narrow(missing="drop").fit(FRAME, FRAME["y"]), FRAME.dropna()
    assert fit.slope_ == pytest.approx(np.polyfit(used["x"], used["y"], 1)[0])
    gaps = FRAME.assign(x=FRAME["w"])
    assert np.array_equal(np.isnan(fit.predict(gaps)), gaps["x"].isna())


def test_a_subclasss_own_option_is_not_taken_for_ours():
    @dataclass(repr=False, eq=False, kw_only=True)
    class Labelled(MANUAL.ExpectileRegressor):
        formula: str = "whatever it means to me"

    assert Labelled().fit(*make_iv(50, random_state=0)).converged_


@pytest.mark.parametrize("name", [n for n in skgmm.__all__ if not n.islower()])
def test_every_attribute_of_a_new_estimator_is_an_option(name):
    required = {"PartiallyLinearGMM": (None, 0), "SequentialGMM": (iv(), iv(), None)}
    model = getattr(skgmm, name)(*required.get(name, ()))
    public = (n for n in dir(model) if not n.startswith("_") and hasattr(model, n))
    values = {n for n in public if not callable(getattr(model, n))}
    assert values <= model.get_params().keys()


def test_the_spec_knows_each_shared_option_by_the_same_default():
    options = MomentEstimator().get_params()
    del options["scoring"]  # which no fit reads
    assert options.items() <= DEFAULTS._asdict().items()


@pytest.mark.slow
def test_no_code_reads_frames_or_addresses():
    banned = {"_getframe", "currentframe", "f_back", "f_locals", "ctypes", "as_strided"}
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            name = getattr(node, "attr", None) or getattr(node, "id", None)
            assert name not in banned, path
            assert not (isinstance(node, ast.Name) and name == "id"), path


def test_no_two_files_share_a_name():
    names = [path.stem.lstrip("_") for path in SOURCES if path.stem != "__init__"]
    assert len(set(names)) == len(names)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit, X, y: iv(exogenous="x0", endogenous=None).fit(X, y),
        lambda fit, X, y: fit.score(X, y),
        lambda fit, X, y: fit.influence(X, y),
        lambda fit, X, y: skgmm.metrics.moment_scorer(fit, X, y),
        lambda fit, X, y: inference.first_stage(fit, X, y),
        lambda fit, X, y: bootstrap(fit, X, y, n_resamples=2),
    ],
)
def test_a_warning_points_to_the_users_line(use):
    X, y = make_iv(50, random_state=0)
    fit = iv().fit(X, y, 1 + np.arange(50) % 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use(fit, X, y)
    assert {warning.filename for warning in caught} == {__file__}
