"""Any names, order of rows and frame library give the same fit."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import assert_same_fit, panel

from skgmm import DynamicPanelGMM, GMMRegressor

pytestmark = pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
F = panel(firms=30)[["y", "x", "w", "z0", "region", "firm", "year"]]
TERMS = [
    "{w}^2",
    "np.exp({w} / 3)",
    "scale({w}):{region}",
    "I({w} > {z0}.mean())",
    "bs({z0}, df=3)",
    "C({region}, Treatment('north'))",
    "i({year}, {w}, ref=2003)",
    "L1.{z0}",
    "D.np.abs({w})",
    "{z0}.rolling(2).max()",
]
LIBRARIES = [
    pd.DataFrame.copy,
    pd.DataFrame.convert_dtypes,
    pl.from_pandas,
    pa.table,
    lambda f: pa.table(f).to_pandas(types_mapper=pd.ArrowDtype),
]
AWKWARD = ["x:w", "L1.x", "I", "np", "C", "1", "0", ".", "a^b", "for", "v0", "'", '"']
AWKWARD += ["~", "|", "[", ")", "{", "\\", "a b", "a_b", "const", "D", "_column", "%"]
LETTERS = st.characters(codec="utf-8", exclude_characters="`\0")
NAMES = st.lists(
    st.sampled_from(AWKWARD) | st.text(LETTERS, min_size=1, max_size=4),
    min_size=F.shape[1],
    max_size=F.shape[1],
    unique=True,
)
SETTINGS = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def disguised(names, library, seed):
    order = np.random.default_rng(seed).permutation(len(F))
    frame = F.iloc[order].reset_index(drop=True).set_axis(names, axis=1)
    return library(frame), dict(zip(F, names, strict=True)), order


@SETTINGS
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(["", "| {firm}", "| {region}^{year}", "| {firm}[{year}]"]),
    NAMES,
    st.sampled_from(LIBRARIES),
    st.integers(0, 9),
)
@pytest.mark.slow
def test_a_formula_is_the_same_in_any_disguise(terms, effects, names, library, seed):
    text = "{y} - {z0} ~ {x} + " + " + ".join(terms) + effects
    model = GMMRegressor(formula=text.format(**{c: c for c in F}))
    right = model.set_params(entity="firm", time="year").fit(F)
    frame, name, order = disguised(names, library, seed)
    formula = text.format(**{c: f"`{new}`" for c, new in name.items()})
    fit = GMMRegressor(formula=formula, entity=name["firm"], time=name["year"])
    assert_allclose(fit.fit(frame).predict(frame), right.predict(F)[order], 1e-6, 1e-8)
    assert fit.n_samples_ == right.n_samples_
    assert_allclose(fit.std_errors_, right.std_errors_, 1e-6)


@SETTINGS
@given(NAMES, st.sampled_from(LIBRARIES), st.integers(0, 9))
@pytest.mark.slow
def test_a_dynamic_panel_is_the_same_in_any_disguise(names, library, seed):
    def model(name):
        terms = [name["x"], f"L1.`{name['w']}`", f"D.np.abs(`{name['z0']}`)"]
        roles = {"entity": name["firm"], "time": name["year"], "dependent": name["y"]}
        return DynamicPanelGMM(exogenous=terms, collapse=True, **roles)

    frame, name, _ = disguised(names, library, seed)
    assert_same_fit(model(name).fit(frame), model({c: c for c in F}).fit(F), 1e-6)


@SETTINGS
@given(st.text("xwy+-*:^/()[]|~.`' 012ILD,{}", max_size=12))
def test_any_text_is_a_fit_or_a_clear_error(text):
    try:
        fit = GMMRegressor(formula=f"y ~ {text}", entity="firm", time="year").fit(F)
    except ValueError as error:
        refusal = str(error)
    else:
        assert np.isfinite(fit.params_).all()
        return
    assert "`" in refusal or "regressor" in refusal or "column" in refusal


@SETTINGS
@given(
    st.lists(
        st.lists(
            st.sampled_from(["x", "w", "region", "C(half)", "C(late)"]),
            min_size=1,
            max_size=3,
            unique=True,
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(["0", "1"]),
)
@pytest.mark.slow
def test_categories_are_coded_as_formulaic_codes_them(terms, intercept):
    frame = F.assign(half=F.firm % 2, late=1 * (F.year > 2003))
    text = " + ".join([intercept, *map(":".join, terms)])
    matrix = formulaic.model_matrix(text, frame).rename(columns={"Intercept": "const"})
    fit = GMMRegressor(formula=f"y ~ {text}").fit(frame)
    assert sorted(fit.param_names_) == sorted(matrix)
    assert_allclose(fit.predict(frame), matrix[fit.param_names_] @ fit.params_)
