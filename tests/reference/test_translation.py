"""The R rows of docs/translation.md, against results recorded from each call.

To record a package's results again, with Rscript on the path, run this file with the
package's name.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose

from skgmm import DynamicPanelGMM, GeneralizedLinearGMM, GMMRegressor

RECORDED = Path(__file__).with_name("translation.json")

# Young men's wages, with one row in 13 taken out to leave holes.
MEN = wage_panel.load().sort_values(["nr", "year"], ignore_index=True)
MEN = MEN[MEN.index % 13 != 5].assign(w=lambda f: 1 + f["nr"] % 4 + f["married"])
MEN = MEN.assign(wage=np.exp(MEN["lwage"]), hours=MEN["hours"] / 1000)

PANEL = {"dependent": "lwage", "entity": "nr", "time": "year"}
PANEL |= {"exogenous": ["union", "hours"]}
LD = PANEL | {"system": True, "split_instruments": True}
PGMM = "pgmm(lwage ~ union + hours + lag(lwage, 1) | lag(lwage, 2:99){}, d, {})"
PLAIN, TWO = "effect='individual'", "model='twosteps'"
ONE_STEP, NO_CONSTANT = {"weighting": "one-step"}, {"fit_intercept": False}
BY_MAN = {"clusters": "nr", "inference": "dof"}
SAMPLING = {"weight_type": "sampling"}

CALLS = {
    "plm": {
        PGMM.format("", TWO): PANEL | {"time_effects": True},
        PGMM.format("", "transformation='ld'"): LD | ONE_STEP | {"time_effects": True},
        PGMM.format("", f"transformation='ld', {TWO}"): LD | {"time_effects": True},
        PGMM.format("", f"transformation='ld', {PLAIN}"): LD | ONE_STEP | NO_CONSTANT,
        PGMM.format("", f"transformation='ld', {PLAIN}, {TWO}"): LD | NO_CONSTANT,
        PGMM.format(
            " | union + hours + married",
            f"transformation='ld', {PLAIN}, {TWO}, collapse=TRUE",
        ): LD | NO_CONSTANT | {"instruments": "married", "collapse": True},
        "pgmm(log(wage) ~ lag(log(hours), 0:1) + lag(log(wage), 1)"
        f" | lag(log(wage), 2:99), d, {PLAIN}, {TWO})": PANEL
        | {"dependent": "np.log(wage)", "exogenous": "L(0/1).np.log(hours)"},
    },
    "fixest": {
        "feols(d(lwage) ~ l(hours, 1) + f(union, 1) + d(married), d, ~nr,"
        " panel.id=~nr + year)": BY_MAN
        | {"formula": "D.lwage ~ L1.hours + F1.union + D.married"}
        | {"entity": "nr", "time": "year"},
        "feols(lwage ~ i(year, black, ref=1983) | nr + year, d, ~nr)": BY_MAN
        | {"formula": "lwage ~ i(year, black, ref=1983) | nr + year"},
        "feols(lwage ~ hours + hours^2 | nr[exper], d, ~nr, weights=~w)": BY_MAN
        | SAMPLING
        | {"formula": "lwage ~ hours + hours^2 | nr[exper]"},
        "feols(lwage ~ hours, d,"
        " vcov_cluster(~occupation^year + nr + exper, vcov_fix=FALSE))": {
            "formula": "lwage ~ hours",
            "clusters": ["occupation^year", "nr", "exper"],
            "inference": "dof",
        },
        "fepois(wage ~ union + married | nr + year, d, ~nr, weights=~w,"
        " offset=~hours, glm.tol=1e-12, fixef.tol=1e-10)": BY_MAN
        | SAMPLING
        | {"formula": "wage ~ union + married | nr + year"}
        | {"link": "log", "offset": "hours"},
        "feglm(union ~ hours + married, d, 'logit', 'hetero', glm.tol=1e-12)": {
            "formula": "union ~ hours + married",
            "link": "logit",
            "inference": "dof",
        },
    },
    "clubSandwich": {
        "lm(lwage ~ hours + union, d, weights=w)": BY_MAN
        | SAMPLING
        | {"formula": "lwage ~ hours + union", "leverage": "cr2"}
    },
}
# What is recorded of each fit `f`.
RESULTS = {
    "plm": "coef(f), sqrt(diag(vcovHC(f))), sargan(f)$statistic",
    "fixest": "coef(f), se(f)",
    "clubSandwich": "coef(f), sqrt(diag(vcovCR(f, d$nr, 'CR2')))",
}


def recorded(package, call):
    return json.loads(RECORDED.read_text())[package]["results"][call]


@pytest.mark.parametrize("call", CALLS["plm"])
def test_dynamic_panels_equal_plm(call):
    fit = DynamicPanelGMM(**CALLS["plm"][call]).fit(MEN)
    params, std_errors, j = recorded("plm", call)
    # plm has the constant after the slopes.
    order = list(range(len(params)))
    if fit.param_names_[0] == "const":
        order[:4] = [1, 2, 3, 0]
    assert_allclose(fit.params_[order], params, rtol=1e-7)
    assert_allclose(fit.std_errors_[order], std_errors, rtol=1e-7)
    if fit.weighting == "two-step":
        assert_allclose(fit.j_test().statistic, j, rtol=1e-7)


@pytest.mark.parametrize(
    ("package", "call"), [(p, c) for p in ("fixest", "clubSandwich") for c in CALLS[p]]
)
def test_regressions_equal_r(package, call):
    options = CALLS[package][call]
    weights = "w" if "weight_type" in options else None
    kind = GeneralizedLinearGMM if "link" in options else GMMRegressor
    fit = kind(**options).fit(MEN, sample_weight=weights)
    assert_allclose([fit.params_, fit.std_errors_], recorded(package, call), rtol=1e-6)


def test_a_system_without_a_constant_works_on_new_data():
    fit = DynamicPanelGMM(**LD | NO_CONSTANT).fit(MEN)
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.param_names_ == ["union", "hours", "L1.lwage"]
    follows = MEN.groupby("nr")["year"].diff() == 1
    last = MEN["lwage"].shift().where(follows)
    a, b, rho = fit.params_
    errors = MEN["lwage"] - a * MEN["union"] - b * MEN["hours"] - rho * last
    assert_allclose(fit.residuals(MEN), errors, atol=1e-12)
    assert_allclose(fit.long_run_effects().estimate, np.array([a, b]) / (1 - rho))
    # The score's moments are in differences, so it goes by the slopes alone.
    other = DynamicPanelGMM(**PANEL).fit(MEN)
    other.params_ = fit.params_
    assert fit.score(MEN) == pytest.approx(other.score(MEN))


def test_a_regressor_that_never_changes_is_split_into_one_instrument():
    options = {"exogenous": "educ", "split_instruments": False}
    whole = DynamicPanelGMM(**LD | options).fit(MEN)
    split = DynamicPanelGMM(**LD | {"exogenous": "educ"}).fit(MEN)
    assert split.n_instruments_ == whole.n_instruments_
    assert_allclose(split.cov_params_, whole.cov_params_)


def test_time_effects_need_a_systems_constant():
    with pytest.raises(ValueError, match="Set fit_intercept=True"):
        DynamicPanelGMM(**LD | NO_CONSTANT, time_effects=True).fit(MEN)


def record(package):
    with tempfile.TemporaryDirectory() as folder:
        MEN.to_csv(Path(folder, "d.csv"), index=False)
        lines = [
            f"library({package}); d <- read.csv('d.csv')",
            f"cat(format(packageVersion('{package}')))",
            "put <- function(...) for (v in list(...)) cat(sprintf('%.10g', v), ';')",
            *(f"f <- {c}; cat('\\n'); put({RESULTS[package]})" for c in CALLS[package]),
        ]
        Path(folder, "calls.R").write_text("\n".join(lines))
        output = subprocess.check_output(["Rscript", "calls.R"], cwd=folder, text=True)
    version, *rows = output.splitlines()
    results = {
        call: [[*map(float, part.split())] for part in row.split(";")[:-1]]
        for call, row in zip(CALLS[package], rows, strict=True)
    }
    known = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    known[package] = {"version": version, "results": results}
    RECORDED.write_text(json.dumps(known, indent=1) + "\n")


if __name__ == "__main__":
    record(sys.argv[1])
