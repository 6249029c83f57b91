"""What summaries and comparisons show, in each format."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from models import iv, normal_sample, normal_smm

from skgmm import DynamicPanelGMM, GMMRegressor
from skgmm.datasets import load_mroz, make_dynamic_panel, make_iv
from skgmm.exceptions import DataWarning
from skgmm.inference import Table, compare, first_stage

X, y = make_iv(random_state=0)
MROZ = load_mroz(as_frame=True).frame
OLS = GMMRegressor(formula="lwage ~ exper + expersq + educ").fit(MROZ)
GMM = GMMRegressor(
    formula="lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
).fit(MROZ)
NAMES = ["<b>", "a_b & 5%", "$", "[0,1)", "größe|*x*"]
ODD = GMMRegressor(endogenous="<b>", instruments="$").fit(
    pd.DataFrame(X, columns=NAMES), pd.Series(y, name="#y{")
)


def lines_of(table, names):
    return [line for line in str(table).splitlines() if line.split(" ")[0] in names]


@pytest.mark.parametrize("scale", [1, 1e-5, 1e7])
def test_decimal_points_line_up_and_keep_the_errors_digits(scale):
    fit = GMMRegressor().fit(X * [1, scale, 1, 1, 1], y)
    rows = lines_of(fit.summary(), fit.param_names_)
    assert (
        len({tuple(m.start() for m in re.finditer(r"\.", row))[2:4] for row in rows})
        == 1
    )
    shown = np.array([row.split()[1:3] for row in rows], float)
    assert (
        0.01 * fit.std_errors_ > np.abs(shown - np.c_[fit.params_, fit.std_errors_]).T
    ).all()
    if scale == 1:
        assert (
            len({tuple(m.start() for m in re.finditer(r"\.", row)) for row in rows})
            == 1
        )


def test_small_p_values_and_digits():
    assert lines_of(OLS.summary(), ["educ"])[0].split()[4] == "<0.001"
    assert "p < 0.001" in repr(OLS.wald_test({"educ": 0}))
    assert (
        lines_of(GMM.summary(digits=6), ["educ"])[0].split()[1]
        == f"{GMM.params_[-1]:.8f}"
    )
    assert OLS.summary()["educ", "pvalue"] < 1e-10
    assert "e-" not in str(GMM.summary()).replace("stage", "").replace("ple-", "")


def test_a_summary_leads_with_what_people_look_for():
    text = str(GMM.summary())
    F = f"First-stage F = {first_stage(GMM, MROZ).kleibergen_paap_f:.2f}"
    places = [
        text.index(s) for s in ("lwage", "428", "expersq", "J test", F, "Weighting")
    ]
    assert places == sorted(places)
    smm = str(normal_smm().fit(normal_sample()).summary())
    assert re.search(r"data +model +moment +std_error +t", smm)


def test_the_effective_f_in_a_summary_is_that_of_the_first_stage():
    weak, w = (
        make_iv(strength=0.15, heteroskedastic=True, random_state=0),
        1 + np.arange(500) % 3,
    )
    fit = iv(weight_type="sampling", bandwidth=2).fit(*weak, w)
    expected = first_stage(fit, *weak, sample_weight=w).effective_f
    assert float(
        re.search(r"effective F = ([\d.]+)", str(fit.summary()))[1]
    ) == pytest.approx(expected, rel=1e-3)


def test_names_stay_text_in_every_format():
    for table in (ODD.summary(), compare({"<i>": ODD, "x_2": ODD}, stars=True)):
        assert all(name in str(table) for name in ["<b>", "a_b & 5%", "#y{"])
        html, latex, markdown = table.to_html(), table.to_latex(), table.to_markdown()
        assert not re.search("<[bi]>", html + markdown)
        assert "&lt;b&gt;" in html
        assert r"a\_b \& 5\%" in latex
        assert "$" not in latex.replace(r"\$", "")
        assert "{[}0,1)" in latex
        assert r"größe\|\*x\*" in markdown
    assert list(ODD.summary().to_frame().index) == ODD.param_names_
    assert len(str(Table(["a\nb"], {"c": [1.0]})).splitlines()) == 3


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(tmp_path):
    body = ODD.summary().to_latex() + compare([ODD, GMM], stars=True).to_latex()
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(head + body + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)
    assert (tmp_path / "t.pdf").exists()


def test_compare_sets_estimates_over_their_errors():
    fits = [GMMRegressor(exogenous=[0, 1]).fit(X, y), iv().fit(X, y)]
    column = compare(fits, digits=3).to_frame()["(2)"].tolist()
    assert column[2:6] == [
        f"{fits[1].params_[1]:#.3g}",
        f"({fits[1].std_errors_[1]:#.3g})",
        "",
        "",
    ]


def test_compare_chooses_orders_renames_and_stars():
    table = compare(
        [OLS, GMM],
        stars=[0.07, 0.001],
        decimals=2,
        drop="exper*",
        order="educ",
        rename={"educ": "School"},
    )
    assert table.index[:4] == ["School", "", "const", ""]
    assert list(table["(1)"][:2]) + list(table["(2)"][:1]) == [
        "0.11**",
        "(0.01)",
        "0.06*",
    ]
    assert "* p < 0.07, ** p < 0.001" in table.notes[0]
    latex = pickle.loads(pickle.dumps(table)).to_latex()
    assert [latex.count(rf"\{rule}rule") for rule in ("top", "mid", "bottom")] == [
        1,
        2,
        1,
    ]
    assert "rule" not in table.to_latex(booktabs=False)
    shared = compare(
        [OLS, iv().fit(X, y)], keep=["x0", "educ"], rename={"x0": "x", "educ": "x"}
    )
    assert shared.index[:3] == ["x", "", "Observations"]


def test_compare_has_rows_for_effects_clusters_and_tests():
    frame = make_dynamic_panel(random_state=0)
    within = GMMRegressor(formula="y ~ x | unit", clusters="unit").fit(frame)
    panel = DynamicPanelGMM(
        dependent="y", entity="unit", time="time", exogenous="x"
    ).fit(frame)
    table = compare([within, panel, GMM], extra={"Note": ["a", None, 0.5]}).to_frame()
    assert table.loc["unit fixed effects"].tolist() == ["yes", "yes", "no"]
    assert table.loc["Clustered by"].tolist() == ["unit", "unit", ""]
    assert table.loc["Clusters", "(1)"] == "500"
    assert table.loc["AR(2) p-value", "(2)"] == f"{panel.ar_test(2).pvalue:.3f}"
    assert table.loc["Note"].tolist() == ["a", "", "0.5000"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "edcu"}, "Did you mean 'educ'"),
        ({"rename": {"exper": "educ"}}, "one name"),
        ({"extra": {"a": [1]}}, "a value for each"),
        ({"stars": [5]}, "`stars`"),
    ],
)
def test_compare_names_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        compare([OLS, GMM], **options)


def test_further_draws_that_are_not_used_draw_a_warning():
    with pytest.warns(DataWarning, match="`n_covariance_draws` is not used"):
        normal_smm(n_covariance_draws=50).fit(normal_sample())
    normal_smm(n_covariance_draws=50, covariance_source="simulation").fit(
        normal_sample()
    )
