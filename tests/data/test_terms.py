"""A term means what it says, against columns made by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit, panel
from sklearn.base import clone

from skgmm import GMMRegressor
from skgmm.exceptions import DataWarning, IdentificationWarning

F = panel().reset_index(drop=True)
F = F.assign(size=np.exp(F["z0"] / 3) + 1, a=F["z1"] > 0, b=F["z2"] > 0)
F["wave"] = [f"wave {t - 1994}" for t in F["year"]]
F["day"] = [f"15/{12 - (t - 2000)}/{t}" for t in F["year"]]


def fitted(formula, frame=F, **options):
    return GMMRegressor(formula=formula, **options).fit(frame)


def by_hand(y, *columns):
    return GMMRegressor().fit(np.column_stack(columns).astype(float), np.asarray(y))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("w^2", F.w**2),
        ("w**3", F.w**3),
        ("size^0.5", F["size"] ** 0.5),
        ("size^-1", 1 / F["size"]),
        ("log(size)^2", np.log(F["size"]) ** 2),
        ("(w - 3)^2", (F.w - 3) ** 2),
        ("(w / size)^2", (F.w / F["size"]) ** 2),
        ("z0:w^2", F.z0 * F.w**2),
        ("I(2 * w^2 + 1)", 2 * F.w**2 + 1),
        ("I(a + b)", 1 * F.a + F.b),
        ("I(a - b)", 1 * F.a - F.b),
        ("np.add(a, b)", 1 * F.a + F.b),
        ("np.exp(a)", np.exp(1.0 * F.a)),
        ("I(-a)", -1 * F.a),
        ("I((w > 0) + (z0 > 0))", 1 * (F.w > 0) + (F.z0 > 0)),
        ("I(a & year > 2003)", F.a & (F.year > 2003)),
        ("I(w > 0 | !b)", (F.w > 0) | ~F.b),
        ("I(2001 < year <= 2004)", F.year.between(2002, 2004)),
        ("I(region %in% c('east', 'west'))", F.region != "north"),
        ("I(wave >= 'wave 9')", F.year >= 2003),
        ("I(day > '31/12/2003')", F.year > 2003),
        ("wave.between('wave 8', 'wave 11')", F.year.between(2002, 2005)),
        ("exp10(w / 9)", 10 ** (F.w / 9)),
        ("w.apply(lambda x: x**2)", F.w**2),
        ("w.sort_values()", F.w),
    ],
)
def test_a_term_is_computed_as_it_is_written(term, values):
    assert_same_fit(fitted(f"y ~ x + {term}"), by_hand(F.y, F.x, values))


def test_a_power_of_a_sum_of_terms_is_their_pairs():
    assert fitted("y ~ (x + w)^2").param_names_ == ["const", "x", "w", "x:w"]


@pytest.mark.parametrize(
    ("left", "values"),
    [
        ("y - w", F.y - F.w),
        ("y / size", F.y / F["size"]),
        ("100 * y", 100 * F.y),
        ("-y", -F.y),
        ("y + 1", F.y + 1),
        ("(y + w) / 2", (F.y + F.w) / 2),
        ("y^2", F.y**2),
        ("y > 1", 1.0 * (F.y > 1)),
    ],
)
def test_the_left_side_is_arithmetic(left, values):
    fit, right = fitted(f"{left} ~ x"), by_hand(values, F.x)
    assert_same_fit(fit, right)
    assert fit.score(F) == pytest.approx(right.score(F[["x"]].to_numpy(), values))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y + w / size ~ x", "several outcomes"),
        ("y ~ x + x:x", "write x\\^2"),
        ("y ~ x * x", "write x\\^2"),
        ("y ~ 2:x", "I\\(2 \\* x\\)"),
        ("y ~ w * (x - 12)", "I\\(x - 12\\)"),
        ("y ~ w * (x - 1)", "I\\(x - 12\\)"),
        ("y ~ x - 12", "I\\(x - 12\\)"),
        ("y ~ x + y", "on the right side too"),
        ("y ~ region^2", "cannot be evaluated"),
        ("y ~ I(a ^ b)", "a != b"),
        ("y ~ I(region == 1)", "text with a number"),
        ("y ~ I(year == '2003')", "text with a number"),
        ("y ~ year.isin(['2003'])", "text with a number"),
        ("y ~ x.mean()", "one value for each row"),
        ("y ~ offset(w)", "no function 'offset'"),
        ("y ~ . - regoin", "'regoin'"),
        ("y ~ np.log(w)", "undefined"),
        ("y ~ np.log(year - 2000)", "log of zero"),
        ("y ~ np.log(`w", "not closed"),
    ],
)
def test_what_has_no_one_meaning_is_refused(formula, words):
    with pytest.raises(ValueError, match=words):
        fitted(formula)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x - w", "I\\(a - b\\)"),
        ("y ~ z0:(x - w)", "I\\(a - b\\)"),
        ("y ~ x + C(w > 99)", "one level"),
        ("y ~ np.log(w)", "undefined"),
    ],
)
def test_nothing_is_lost_in_silence(formula, words):
    with pytest.warns(DataWarning, match=words):
        fitted(formula, missing="drop")


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.median(x)) / np.std(x))",
        "I(size / size.sum())",
        "I(x > x.quantile(0.3))",
        "x.clip(*x.quantile([0.1, 0.9]))",
        "np.digitize(x, x.quantile([0.3, 0.6]))",
        "I(center(x) * (center(x) > 0))",
        "I(x - x.groupby(region).transform('mean'))",
        "I(x - x.groupby([region, a]).transform('median'))",
        "I(x - firm.map(x.groupby(firm).mean()))",
    ],
)
def test_a_statistic_is_that_of_the_fit(term):
    stored = pickle.dumps(fit := fitted(f"y ~ {term}"))
    assert b"pandas" not in stored
    for rows in (F.nlargest(20, "x").index, [7]):
        assert_allclose(pickle.loads(stored).predict(F.loc[rows]), fit.predict(F)[rows])


def test_a_new_group_gets_its_own_statistic():
    early, late = F[F.firm < 20], F[F.firm >= 20]
    fit = fitted("y ~ x.groupby(firm).transform('mean')", early)
    means = late.groupby("firm").x.transform("mean")
    assert_allclose(fit.predict(late), fit.params_[0] + fit.params_[1] * means)


def test_a_rank_cannot_be_kept():
    fit = fitted("y ~ x.rank()")
    assert np.isfinite(fit.predict(F)).all()
    with pytest.warns(DataWarning, match="rows that are given"):
        fit.predict(F[:30])


@pytest.mark.parametrize(
    "filled", ["np.nan_to_num(w)", "w.fillna(0)", "np.where(np.isnan(w), 0, w)"]
)
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_term_may_handle_missing_values(filled, missing):
    frame = F.assign(w=F.w.mask(F.firm < 5))
    fit = fitted(f"y ~ {filled} + w.isna()", frame, missing=missing)
    assert_same_fit(fit, by_hand(F.y, frame.w.fillna(0), frame.w.isna()))


@pytest.mark.parametrize(
    "term", ["I(w > 0)", "w.between(0, 1)", "np.where(w > 0, 1, 0)"]
)
def test_a_comparison_hides_no_missing_value(term):
    frame = F.assign(w=F.w.mask(F.firm < 5))
    fit = fitted(f"y ~ {term} + np.nan_to_num(w)", frame, missing="drop")
    assert fit.n_samples_ == frame.w.count()


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas, pa.table])
def test_long_codes_stay_apart(convert):
    code = (F.year + 10**17).astype("Int64").mask(F.firm == 3)
    frame, options = convert(F.assign(code=code)), {"missing": "drop"}
    for text in ("C({})", "i({})", "C({} % 4)", "I({} == {}.max())"):
        right = fitted("y ~ " + text.format("year", "year"), F[F.firm != 3])
        found = fitted("y ~ " + text.format("code", "code"), frame, **options)
        assert_same_fit(found, right)


@pytest.mark.parametrize(
    ("first", "second"),
    [(int, str), (str, int), ("category", float), (float, "category")],
)
def test_levels_are_matched_however_they_are_stored(first, second):
    for formula in ("y ~ C(weight)", "y ~ i(weight, x, ref=2)", "y ~ x | weight"):
        fit = fitted(formula, given := F.astype({"weight": first}))
        assert_allclose(fit.predict(F.astype({"weight": second})), fit.predict(given))


def test_a_column_stays_what_it_was_in_the_fit():
    typed = F.astype({"year": "category"})
    for given, other in ((typed, F), (F, typed)):
        fit = fitted("y ~ year", given)
        assert_allclose(fit.predict(other), fit.predict(given))
    fit = fitted("y ~ C(a)")
    assert_allclose(fit.predict(F.astype({"a": int})), fit.predict(F))


def test_a_term_and_a_column_of_its_name_stay_apart():
    frame = F.assign(**{"x:w": F.z0, "np.log(size)": F.z1})
    fit = fitted("y ~ np.log(size) + `np.log(size)` + x:w", frame)
    columns = np.log(F["size"]), F.z1, F.x * F.w
    right = by_hand(F.y, *columns)
    assert_same_fit(fit, right)
    assert fit.param_names_[1:] == ["np.log(size)", "`np.log(size)`", "x:w"]
    assert_allclose(fit.predict(frame), right.predict(np.column_stack(columns)))


@pytest.mark.parametrize(
    "name", ["Sepal.Length", "yield", "lambda", "I", "log", "np", "µ", "L1.x", "D", "c"]
)
def test_a_name_needs_no_backticks_to_be_a_column(name):
    text = "y ~ {0} + np.log({0}) + I({0}^2) + scale({0}):x"
    fit = fitted(text.format(name), F.rename(columns={"size": name}))
    assert_same_fit(fit, fitted(text.format("size")))


def test_a_level_may_start_with_underscores():
    frame = F.assign(region="__" + F.region)
    assert_same_fit(fitted("y ~ region", frame), fitted("y ~ region"))


@pytest.mark.parametrize("form", ["{}%", "${}", "\N{MINUS SIGN}{}", "{} 000,5", "({})"])
def test_numbers_as_text_are_named(form):
    with pytest.warns(DataWarning, match="as text"):
        fitted("y ~ v", F.assign(v=[form.format(i % 20) for i in range(len(F))]))


def test_numbers_with_one_label_are_named():
    age = pd.Categorical([{39: "39 or more"}.get(v, v) for v in F.firm])
    with pytest.warns(DataWarning, match="'39 or more'"):
        fitted("y ~ age", F.assign(age=age))
    with pytest.raises(ValueError, match="#DIV/0!"):
        fitted("y ~ x", F.assign(y=F.y.astype(str).mask(F.index == 7, "#DIV/0!")))


@pytest.mark.parametrize("rest", ["| firm + year", "+ C(firm) + C(year)"])
def test_a_term_has_the_precision_of_its_column(rest):
    gdp = ((F.firm + 1.5) * (F.year - 1997.5) * 1.1234567).astype("float32")
    with pytest.warns(IdentificationWarning, match="gdp"):
        fit = fitted(f"y ~ x + np.log(gdp) {rest}", F.assign(gdp=gdp))
    assert np.isnan(fit.std_errors_[fit.param_names_.index("np.log(gdp)")])


def test_dates_are_levels_or_refused():
    days = pd.to_datetime(F.year.astype(str))
    for date in (days, days.dt.date, days.dt.to_period("Y")):
        frame = F.assign(date=date)
        assert_same_fit(fitted("y ~ C(date)", frame), fitted("y ~ C(year)"))
        assert_same_fit(fitted("y ~ date.dt.year", frame), fitted("y ~ year"))
        with pytest.raises(ValueError, match="'date'.*C\\(...\\)"):
            fitted("y ~ date", frame)


def test_a_clone_says_if_coef_is_in_another_order():
    model, X = GMMRegressor(formula="~ w + x"), F[["x", "w"]]
    assert model.fit(X, F.y).coef_names_ == ["w", "x"]
    with pytest.warns(DataWarning, match="coef_"):
        clone(model).fit(X, F.y)


def test_a_role_takes_no_term_and_suggests_no_other_model():
    for key in ("D.x", "np.log(size)", "x^2"):
        with pytest.raises(ValueError, match="no terms") as caught:
            GMMRegressor(exogenous=key).fit(F, F.y)
        assert "Did you mean" not in str(caught.value)


def test_quarters_of_years_are_exact():
    frame = F.assign(t=F.year + F.firm % 4 / 4)
    fit = fitted("y ~ t + t^2 + t^3", frame)
    right = fitted("y ~ poly(t, 3)", frame)
    assert_allclose(fit.predict(frame), right.predict(frame), atol=1e-4)


@pytest.mark.parametrize("more", ["I(x / size):w", "I(x / size)^2"])
def test_an_endogenous_term_of_two_columns_is_so_in_other_terms(more):
    fit = fitted(f"y ~ w + size + {more} + [I(x / size) ~ z0 + z1 + z2 + z1:w + z1^2]")
    assert fit.exogenous_ == ["w", "size"]


def test_a_constant_is_compared_in_the_precision_of_its_column():
    frame = F.assign(s=(F.firm % 6 / 10).astype("float32"), k=F.firm % 6)
    for ours, theirs in [
        ("I(s > 0.3)", "I(k > 3)"),
        ("I(0.3 == s)", "I(k == 3)"),
        ("s.isin([0.1, 0.3])", "k.isin([1, 3])"),
        ("i(s, ref=0.3)", "i(k, ref=3)"),
    ]:
        assert_same_fit(fitted(f"y ~ {ours}", frame), fitted(f"y ~ {theirs}", frame))


def test_statistics_count_repeated_rows():
    model = GMMRegressor(formula="y ~ I(x > x.median()) + scale(w) + bs(z0, df=5)")
    counts = np.where(F.x > 1, 5, 1)
    right = clone(model).fit(F.loc[F.index.repeat(counts)])
    assert_same_fit(model.fit(F, sample_weight=counts), right)


@pytest.mark.parametrize("effects", ["", "| firm"])
def test_single_precision_is_seen_in_any_rows(effects):
    frame = panel(firms=1100, years=4, share=1)
    a, b = (frame[c].astype("float32") * (frame.year == 2001) for c in ("x", "w"))
    frame = frame.assign(a=a, b=b, c=a + b).astype({"a": float, "b": float, "c": float})
    with pytest.warns(IdentificationWarning, match="collinear"):
        fit = fitted(f"y ~ a + b + c {effects}", frame)
    assert np.isnan(fit.std_errors_[-3:]).all()


@pytest.mark.parametrize("stored", [int, float, "Int64"])
@pytest.mark.parametrize(
    "text",
    [
        *("zip.astype(str)", "zip.astype('string')", "zip.map(str)", "zip.apply(str)"),
        *("zip.astype('category').astype(str)", "zip.astype('category').map(str)"),
        *("zip.transform(str)", "zip.map(lambda v: str(v)[:9])"),
    ],
)
def test_numbers_made_text_are_categories_without_a_decimal_point(text, stored):
    codes = np.array([501, 2134, 2135, 90210])[F.firm % 4]
    frame = F.assign(zip=pd.Series(codes).astype(stored))
    assert_allclose(
        fitted(f"y ~ {text}", frame).predict(F.assign(zip=codes)),
        fitted("y ~ C(zip)", frame).predict(frame),
    )
    area = fitted(f"y ~ {text}.str.zfill(5).str[:2]", frame)
    assert [name[-3:-1] for name in area.param_names_[1:]] == ["02", "90"]
    one = fitted(f"y ~ I({text} == '501')", frame)
    assert_allclose(one.params_, by_hand(F.y, codes == 501).params_)


@pytest.mark.parametrize(
    "term",
    [
        "np.char.zfill(zip.to_numpy().astype(str), 5).astype('U1')",
        "I([str(v).zfill(5)[0] for v in zip])",
        "I(zip.astype(str).str.len() == 5)",
    ],
)
def test_other_ways_to_the_text_of_a_number(term):
    frame = F.assign(zip=np.array([2139, 20001, 20002])[F.firm % 3])
    fit, right = fitted(f"y ~ {term}", frame), by_hand(F.y, frame.zip > 9999)
    assert_allclose(fit.params_, right.params_)
    assert_allclose(fit.predict(frame[:3]), fit.predict(frame)[:3])


def test_text_that_was_given_keeps_its_decimal_point():
    frame = F.assign(version=np.array(["1.0", "1", "2.0"])[F.firm % 3])
    for term in ("version.astype(str)", "version.str.strip()"):
        assert len(fitted(f"y ~ {term}", frame).params_) == 3


def test_rows_that_all_lack_a_value_are_predicted_as_nan():
    fit = fitted("y ~ np.exp(x)", missing="drop")
    assert np.isnan(fit.predict(F[:2].assign(x=np.nan))).tolist() == [True, True]


@pytest.mark.parametrize("text", ["h.astype(str)", "h.map(str)"])
def test_fractions_keep_their_text_even_in_rows_that_are_whole(text):
    frame = F.assign(h=np.array([1, 1.5, 2, 2.5])[F.firm % 4])
    fit, whole = fitted(f"y ~ {text}.str[-1]", frame), frame.h % 1 == 0
    assert_allclose(fit.params_, by_hand(F.y, ~whole).params_)
    assert_allclose(fit.predict(frame[whole]), fit.params_[0])
