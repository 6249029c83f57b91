"""A table of unlike fits and estimates needs no editing."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from models import euler_gmm, iv, normal_sample, normal_smm, uneven_panel
from sklearn.base import clone

from skgmm import (
    DynamicPanelGMM,
    GeneralizedLinearGMM,
    GMMRegressor,
    LinearFactorModel,
    SystemGMM,
)
from skgmm.datasets import make_dynamic_panel, make_euler, make_iv
from skgmm.inference import (
    Estimates,
    Table,
    compare,
    first_stage,
    margins,
    select_moments,
    sensitivity,
    stack,
    std_error_growth,
)
from skgmm.resampling import bootstrap

pytestmark = pytest.mark.filterwarnings("ignore::skgmm.exceptions.GMMWarning")
FRAME = uneven_panel()


def fitted(formula, **options):
    return GMMRegressor(formula=formula, **options).fit(FRAME)


OLS = fitted("y ~ e + x", clusters="firm")
IV = fitted("y ~ x + [e ~ z]", clusters="firm")


def formats(table):
    return [str(table), table.to_markdown(), table.to_html(), table.to_latex()]


def cells(table, row, column):
    at = table.index.index(row)
    return [*table[column][at : at + 2]]


def test_estimates_stand_beside_fits():
    counts = GeneralizedLinearGMM(formula="g ~ e + C(year)").fit(FRAME)
    smm = normal_smm().fit(normal_sample())
    given = {
        "margins": margins(counts, FRAME, "e"),
        "stack": (joint := stack({"ols": (OLS, FRAME), "iv": (IV, FRAME)})),
        "gap": joint.delta_method({"e": "iv.e - ols.e"}),
        "policy": smm.counterfactual(lambda p, _: {"cv": p[1] / p[0]}),
        "print": Estimates(["e"], [2.0], [[1.0]], df=3),
    }
    given = pickle.loads(pickle.dumps(given))
    table = compare(
        {"IV": IV} | given, rename={"slope(e)": "e"}, decimals=4, stars=True
    )
    for name, row in [("margins", "e"), ("stack", "ols.const"), ("policy", "cv")]:
        value, error = cells(table, row, name)
        assert value.rstrip("*") == f"{given[name].estimate[0]:.4f}"
        assert error == f"({given[name].std_errors[0]:.4f})"
    assert cells(table, "e", "print") == ["2.0000", "(1.0000)"]  # by t, not by z
    frame = table.to_frame()
    assert [*frame.loc["Observations"]] == ["240"] * 4 + ["500", ""]
    assert [*frame.loc["Clusters"]] == ["30", "", "30", "30", "", ""]
    assert [*frame.loc["year fixed effects"]] == ["no", "yes", "", "", "no", ""]
    assert (frame.loc["First-stage F"] != "").tolist() == [True] + [False] * 5
    assert (frame != "").any(axis=1).all()
    assert f"stack: {joint.notes[0]}" in table.notes


def test_extra_fills_a_row_that_is_there():
    given = [OLS, Estimates(["e"], [2.0], [[1.0]], None)]
    table = compare(given, extra={"Observations": [None, 99], "Own": [np.nan, 0.5]})
    assert table.to_frame().loc["Observations"].tolist() == ["240", "99"]
    assert table.to_frame().loc["Own"].tolist() == ["", "0.5000"]


def test_what_is_no_result_is_refused():
    with pytest.raises(TypeError, match="'b' is a Summary.*Estimates"):
        compare({"a": OLS, "b": OLS.summary()})
    with pytest.raises(ValueError, match="one name"):
        compare(Estimates(["a", "a"], [1.0, 2.0], np.eye(2), None))


def test_one_term_in_two_orders_is_one_row():
    fits = [fitted("y ~ x:w + C(ind):z"), fitted("y ~ w:x + z:C(ind)")]
    assert compare(fits).index == compare(fits[0]).index
    for names in ({"w:x": "both"}, {"x:w": "both", "w:x": "both"}):
        table = compare(fits, keep=[*names], rename=names, decimals=6)
        assert table.index[:3] == ["both", "", "Observations"]
        assert table["both", "(2)"] == f"{fits[1].params_[1]:.6f}"


def test_an_equations_name_is_no_factor():
    one, two = SystemGMM({"x": "x ~ w + z:e"}), SystemGMM({"w": "w ~ x + e:z"})
    same = SystemGMM({"x": "x ~ e:z"})
    rows = compare([fit.fit(FRAME) for fit in (one, two, same)], stats=[]).index
    assert rows[::2] == ["x:const", "x:w", "x:z:e", "w:const", "w:x", "w:e:z"]


def test_loadings_do_not_stand_among_premia():
    rng = np.random.default_rng(0)
    F = rng.normal(0.6, 2, (300, 1))
    R = F * np.linspace(0.5, 2, 6) + rng.normal(size=(300, 6))
    fits = [LinearFactorModel(method=m).fit(F, R) for m in ("two-pass", "sdf")]
    table, sdf = compare(fits, decimals=5), fits[1]
    premium = f"{sdf.risk_premia_[0]:.5f}", f"({sdf.risk_premia_std_errors_[0]:.5f})"
    assert cells(table, "x0", "(2)") == [*premium]
    assert table["x0 (loading)", "(2)"] == f"{sdf.params_[0]:.5f}"
    assert compare(sdf, decimals=5)["x0", "(1)"] == f"{sdf.params_[0]:.5f}"


def test_what_is_not_estimated_is_marked():
    absorbed = fitted("y ~ x + ind | firm")
    joint = stack({"a": (absorbed, FRAME)})
    twins, held = fitted("y ~ x + I(2 * x)"), fitted("y ~ x", restrictions={"x": 1})
    table = compare([absorbed, joint, twins, held], decimals=3, notes=False)
    assert table["ind", "(1)"] == table["a.ind", "(2)"] == table["x", "(3)"] == "n.i."
    assert cells(table, "x", "(4)") == ["1.000", "(fixed)"]
    assert (table.to_frame() != "").any(axis=1).all()
    assert table.notes[1] == "n.i.: not identified."


def test_a_failed_search_is_said_even_without_notes():
    fit = euler_gmm(max_iter=1).fit(make_euler(random_state=0))
    table = compare([OLS, fit, fit.delta_method("1 / discount")], notes=False)
    assert table.notes[-1] == "The search did not converge in (2), (3)."


def test_rows_that_nothing_fills_are_left_out_but_can_be_named():
    table = compare(OLS, drop="J*", rename={"First-stage F": "F"})
    assert table.index == compare(OLS).index
    assert table.index[6:] == ["Observations", "Clustered by", "Clusters"]


def awkward_tables():
    X, y = make_iv(60, random_state=0)
    twins, sample = fitted("y ~ x + ind + I(2 * x) | firm"), normal_sample(100)
    panel = DynamicPanelGMM(dependent="y", entity="unit", time="time", exogenous="x")
    fits = [
        twins,
        IV,
        GMMRegressor(inference="dof").fit(X[:6], y[:6]),
        fitted("y ~ x", restrictions={"x": 1, "const": 0}),
        fitted("e ~ C(ind)", clusters="ind"),
        few := fitted("y ~ [e ~ z + w + x + k + s + g]", clusters="ind"),
        normal_smm(bounds={"sigma": (1.5, 3)}, start={"mu": 0, "sigma": 2}).fit(sample),
        normal_smm(start={"mu": 0, "sigma": 1, "idle": 1}).fit(sample),
        normal_smm(calibrated={"sigma": (1, 0)}).fit(sample),
        panel.fit(make_dynamic_panel(50, 3, random_state=0)),
    ]
    yield compare(fits, stats="all", stars=True)
    for fit in fits:
        yield from (fit.summary(), sensitivity(fit, standardize=True))
    yield from (first_stage(few, FRAME), panel.difference_in_hansen())
    yield from (margins(twins, FRAME), twins.delta_method("x + 1"))
    yield bootstrap(twins, FRAME, n_resamples=20, random_state=0).summary()
    yield std_error_growth(IV)
    yield select_moments(
        iv(instruments=[1, 2], exogenous=[]), X, y, [["const"], [0, 1]]
    )


@pytest.mark.slow
def test_no_table_shows_nan():
    for table in awkward_tables():
        for text in formats(table):
            assert not re.search(r"(?i)\bnan\b|= +[(,]", text), text


def test_a_missing_number_is_blank_but_stays_missing():
    table = Table(["a", "b"], {"x": [np.nan, np.nan], "pvalue": [0.5, np.nan]})
    assert [line.split() for line in str(table).splitlines()[2:]] == [
        ["a", "0.500"],
        ["b", "n/a"],
    ]
    assert table.to_frame()["x"].isna().all()


NAMES = {"e": "beta", "x": r"Share in % of $\alpha_1$", "const": "γ_0 & co"}  # noqa: RUF001
PAPER = compare({r"\ell^2": OLS, "$x$": IV}, rename=NAMES, stats="r2", stars=True)
MATH = {"beta": r"\beta", NAMES["x"]: NAMES["x"], r"\ell^2": r"\ell^2 < 5%"}


def test_only_chosen_names_are_mathematics():
    latex = PAPER.to_latex(math=MATH)
    grid = [[c.strip() for c in line.split(" & ")] for line in latex.splitlines()]
    assert grid[2][1] == r"$\ell^2 < 5\%$"
    assert grid[2][2].startswith(r"\$x\$")
    assert [row[0] for row in grid[4:10:2]] == [
        r"\ensuremath{\gamma}\_0 \& co",
        r"$\beta$",
        r"Share in \% of $\alpha_1$",
    ]
    assert "$" not in PAPER.to_latex().replace(r"\$", "")
    assert r"$\ell^2$" in PAPER.to_latex(math=[r"\ell^2"])
    assert r"$\mu$" in OLS.summary().to_latex(math={"const": r"\mu"})


def test_a_caption_makes_a_float():
    latex = PAPER.to_latex(caption="Pay & $y$", label="tab:pay_1")
    assert latex.startswith(r"\begin{table}")
    assert latex.endswith("\\end{table}\n")
    assert "\\caption{Pay \\& \\$y\\$}\n\\label{tab:pay_1}" in latex
    assert r"\caption{On $y$}" in PAPER.to_latex(caption="On $y$", math="On $y$")
    assert "{table}" not in PAPER.to_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": "tab:a"}, "`caption`.*`label` needs one"),
        ({"caption": "A", "label": "a}%"}, "`label`"),
        ({"math": {"betta": "b"}}, "Did you mean 'beta'"),
        ({"math": {"beta": "$b"}}, "in pairs"),
        ({"math": {"beta": "\beta"}}, "Mind the r"),
        ({"math": True}, "`math` names True"),
    ],
)
def test_to_latex_names_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        PAPER.to_latex(**options)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_a_papers_table_compiles(tmp_path):
    body = PAPER.to_latex(caption="Pay & 5%", label="tab:pay_1", math=MATH)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(head + body + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)
    assert r"\newlabel{tab:pay_1}{{1}" in (tmp_path / "t.aux").read_text()


def test_a_series_in_extra_goes_by_its_labels():
    extra = {
        "named": pd.Series({"iv": "b", "ols": "a"}),
        "listed": pd.Series(["a", "b"]),
        "gap": pd.Series([pd.NA, 3], dtype="Int64"),
    }
    frame = compare({"ols": OLS, "iv": IV}, extra=extra).to_frame()
    assert frame.loc[[*extra]].to_numpy().tolist() == [["a", "b"]] * 2 + [["", "3"]]
    with pytest.raises(ValueError, match="`extra` must give 'own' a value"):
        compare({"ols": OLS, "iv": IV}, extra={"own": {"OLS": 1, "IV": 2}})


@pytest.mark.parametrize(
    ("stem", "year", "firm"),
    [
        ("year_", "yes", "no"),
        ("year", "yes", "no"),
        ("d", "?", "?"),
        ("yea_", "?", "no"),
    ]
    + [("x", "no", "no"), ("region_", "no", "no")],
)
def test_hidden_dummies_of_ones_own_are_never_denied(stem, year, firm):
    made = pd.get_dummies(FRAME["year"], stem, "", drop_first=True, dtype=float)
    own = GMMRegressor().fit(made.assign(e=FRAME["e"]), FRAME["y"])
    fits = [fitted("y ~ e | firm + year"), own]
    table = compare(fits, keep="e", notes=False)
    assert [table[f"{n} fixed effects", "(2)"] for n in ("year", "firm")] == [
        year,
        firm,
    ]
    assert ("say yes or no in `extra`" in table.notes[-1]) == (year == "?")
    extra = {"year fixed effects": [None, "yes"], "firm fixed effects": [None, "no"]}
    assert "?" not in str(compare(fits, keep="e", extra=extra, notes=False))


def test_dummies_without_names_are_never_denied():
    made = np.column_stack([FRAME["e"], pd.get_dummies(FRAME["year"], drop_first=True)])
    fits = [fitted("y ~ e | year"), GMMRegressor().fit(made, FRAME["y"])]
    assert compare(fits, keep=["e", "x0"])["year fixed effects", "(2)"] == "?"


def test_effects_that_get_one_name_share_a_row():
    fits = [fitted("y ~ e | firm"), fitted("y ~ e | ind"), OLS]
    rename = dict.fromkeys(["firm fixed effects", "ind fixed effects"], "Unit effects")
    frame = compare(fits, rename=rename).to_frame()
    assert frame.loc["Unit effects"].tolist() == ["yes", "yes", "no"]
    with pytest.raises(ValueError, match="two rows of statistics the name 'N'"):
        compare(fits, rename={"Observations": "N", "Clusters": "N"})


def test_signs_in_names_become_commands():
    name = "age ≥ 65, β₁ ≈ \N{MINUS SIGN}∞"
    latex = compare(OLS, rename={"x": name}).to_latex()
    assert latex.isascii()
    assert r"age \ensuremath{\geq} 65, \ensuremath{\beta}\textsubscript{1}" in latex


@pytest.mark.parametrize(
    "term", ["year.astype(str)", "C(year.map(str))", 'year.astype("category")']
)
def test_years_in_another_type_are_year_effects(term):
    table = compare([fitted("y ~ e | year"), fitted(f"y ~ e + {term}")], keep="e")
    assert table.index[2:4] == ["year fixed effects", "Observations"]
    assert table["year fixed effects", "(2)"] == "yes"


def test_hidden_slopes_are_not_denied_and_weights_are_named():
    fits = [fitted("y ~ e | ind[[x]]"), fitted("y ~ e + C(ind):x")]
    fits.append(clone(OLS).set_params(weight_type="sampling").fit(FRAME, None, "s"))
    table = compare(fits, keep="e")
    assert [*table.to_frame().loc["ind[[x]] fixed effects"]] == ["yes", "?", "no"]
    assert "Weights in (3): sampling." in table.notes
