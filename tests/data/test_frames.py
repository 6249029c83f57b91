"""Arrow, polars and pandas hold the same data in different ways."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit, panel
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.model_selection import permutation_test_score
from sklearn.preprocessing import StandardScaler

from skgmm import GMMRegressor, SystemGMM
from skgmm.exceptions import DataWarning

F = panel().reset_index(drop=True)


def arrow_backed(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


def chunked(frame):
    return pa.concat_tables([pa.table(frame[:100]), pa.table(frame[100:])])


def string_views(frame):
    return pl.from_pandas(frame).to_arrow(compat_level=pl.CompatLevel.newest())


LIBRARIES = [pa.table, chunked, arrow_backed, pl.from_pandas, string_views]


@pytest.mark.parametrize("convert", LIBRARIES)
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("column", ["region", "weight"])
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ w + g"},
        {"formula": "y ~ w | g"},
        {"formula": "y ~ w", "clusters": "g"},
        {"exogenous": ["w", "g"], "categorical": "g"},
    ],
    ids=["term", "absorbed", "clusters", "categorical"],
)
def test_a_null_among_categories_is_missing(convert, ordered, column, options):
    labels = F[column].mask(F.index % 7 == 0).convert_dtypes()
    frame = F.assign(g=pd.Categorical(labels, ordered=ordered))
    if convert in (pl.from_pandas, string_views) and column == "weight":
        options = (
            options | {"categorical": "g"}
            if "+" in options.get("formula", "")
            else options
        )
    model, y = GMMRegressor(missing="drop", **options), F.y.to_numpy()
    right = GMMRegressor(**options).fit(frame.dropna(), frame.dropna().y)
    assert_same_fit(model.fit(convert(frame), y), right)
    with pytest.raises(ValueError, match="NaN"):
        model.set_params(missing="raise").fit(convert(frame), y)


@pytest.mark.parametrize("convert", LIBRARIES)
def test_dates_keep_their_time_zone(convert):
    dates = pd.date_range("2000-01-01", periods=len(F), freq="MS", tz="Europe/Berlin")
    frame = F.assign(date=dates, month=dates.month)
    fit = GMMRegressor(formula="y ~ C(date.dt.month) + I(date >= '2010-01-01')")
    right = GMMRegressor(formula="y ~ C(month) + late").fit(
        frame.assign(late=F.index >= 120)
    )
    assert_same_fit(fit.fit(convert(frame)), right)


def test_polars_categories_are_sorted_unless_they_have_an_order():
    frame, order = (
        pl.from_pandas(F.sort_values("region", ascending=False)),
        ["west", "east", "north"],
    )
    for dtype, names in [
        (pl.Categorical, ["north", "west"]),
        (pl.Enum(order), order[1:]),
    ]:
        fit = GMMRegressor(formula="y ~ region").fit(frame.cast({"region": dtype}))
        assert fit.param_names_[1:] == [f"region[T.{name}]" for name in names]


@pytest.mark.parametrize(
    "other",
    ["São\N{NO-BREAK SPACE}Paulo", "Sa\N{COMBINING TILDE}o Paulo", "\ufeffSão Paulo"],
)
def test_labels_that_look_alike_are_one(other):
    clean = F.assign(region=F.region.replace("west", "São Paulo"))
    mixed = clean.assign(
        region=clean.region.mask((F.region == "west") & (F.x > 0), other)
    )
    for formula in ("y ~ x + region", "y ~ x | region"):
        right = GMMRegressor(formula=formula).fit(clean)
        with pytest.warns(DataWarning, match="spells"):
            assert_same_fit(GMMRegressor(formula=formula).fit(mixed), right)
        assert_allclose(right.predict(mixed), right.predict(clean))


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas])
def test_several_outcomes_are_matched_by_name(convert):
    X, Y = F[["z0", "z1"]].to_numpy(), F[["y", "x"]]
    fit, turned = GMMRegressor().fit(X, convert(Y)), convert(Y[["x", "y"]])
    assert fit.score(X, turned) == fit.score(X, Y.to_numpy())
    assert_allclose(fit.influence(X, turned), fit.influence(X, Y))
    with pytest.raises(ValueError, match="y must have the columns 'y', 'x'"):
        fit.score(X, F[["y", "w"]])


def test_an_index_among_the_options_is_stored_as_a_list():
    columns = F.columns[:2]
    for model in (
        GMMRegressor(exogenous=columns, absorb=F.columns[5:6]).fit(F, F.y),
        SystemGMM({"a": {"y": "y", "exogenous": columns}}).fit(F),
    ):
        stored = pickle.dumps(model)
        assert b"pandas" not in stored
        assert_allclose(pickle.loads(stored).predict(F), model.predict(F))


def test_a_permutation_test_takes_a_pandas_outcome():
    def scores(y):
        return permutation_test_score(GMMRegressor(), F[["w"]], y, n_permutations=3)[1]

    with pytest.warns(DataWarning, match="matched by position"):
        assert_allclose(scores(F.y), scores(F.y.to_numpy()))


def test_meta_estimators_pass_missing_rows_and_a_renamed_outcome():
    X = F[["w", "z0"]].mask(F.x > 3)
    selector = SequentialFeatureSelector(GMMRegressor(missing="drop"), cv=2)
    assert selector.fit(X, -F.w + 0.1 * F.z1).get_support().tolist() == [True, False]
    inner = GMMRegressor(formula="y ~ w")
    model = TransformedTargetRegressor(inner, transformer=StandardScaler())
    with config_context(transform_output="pandas"):
        found = model.fit(F[["w"]], F.y).predict(F[["w"]])
    assert_allclose(np.ravel(found), inner.fit(F).predict(F))
