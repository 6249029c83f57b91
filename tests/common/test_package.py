"""The data sets, the examples, the manual's code, and what importing loads."""

import doctest
import importlib.util
import re
import runpy
import subprocess
import sys
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import skgmm
from skgmm import GMMRegressor, datasets

ROOT = Path(__file__).resolve().parents[2]
plt.switch_backend("agg")


def example(name):
    spec = importlib.util.spec_from_file_location(
        name, ROOT / "examples" / f"{name}.py"
    )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


CLASSIC, PRICING, STRUCTURAL = map(
    example, ["classic_moments", "asset_pricing", "structural_smm"]
)


@pytest.mark.parametrize("case", CLASSIC.EXACT, ids=lambda case: case.__name__)
def test_classic_estimators_are_gmm(case):
    fit, expected = case(np.random.default_rng(0))
    assert_allclose(fit.params_, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "case",
    [
        *CLASSIC.STATISTICAL,
        PRICING.linear_factor_model,
        PRICING.consumption_capm,
        *STRUCTURAL.CASES,
    ],
    ids=lambda case: case.__name__,
)
@pytest.mark.slow
def test_examples_recover_their_true_parameters(case):
    assert_recovers(*case(np.random.default_rng(0)))


def assert_recovers(fit, truth):
    assert fit.converged_
    assert (np.abs(fit.params_ - truth) < 3.3 * fit.std_errors_).all()
    assert (fit.std_errors_ < np.abs(truth) / 5).all()
    j, calibrated = fit.j_test(), getattr(fit, "calibrated", None) or {}
    assert j.df == len(fit.moment_names_) - len(truth) + len(calibrated)
    assert j.pvalue > 0.001 if j.df else abs(j.statistic) < 1e-8


def test_the_production_function_recovers_its_elasticities():
    fit = example("production_function").production_function(np.random.default_rng(0))
    assert_allclose(
        fit.delta_method(["last:l", "last:k"]).estimate, [0.6, 0.3], atol=0.015
    )


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem
)
@pytest.mark.slow
def test_examples_run_and_are_indexed(script, tmp_path, monkeypatch, capsys):
    assert script.name in (ROOT / "examples" / "README.md").read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    if script.stem == "dask_cluster":  # its workers import the main module
        output = subprocess.check_output([sys.executable, script], text=True)
    else:
        made = runpy.run_path(str(script), run_name="__main__")
        output = capsys.readouterr().out
        if script.stem in ("firm_investment", "life_cycle"):  # too slow to fit twice
            assert_recovers(made["fit"], np.array([*made["TRUTH"].values()]))
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert output


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```py" in page.read_text()
]


# A search would take a candidate's warning, which tests raise, for a failed fit.
@pytest.mark.filterwarnings("ignore:The instruments for 'x' are many")
@pytest.mark.filterwarnings("error::sklearn.exceptions.FitFailedWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow_cases("tutorial|smm|extending|structural|replications")
def test_the_manuals_code_runs_and_prints_what_it_shows(
    page, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.S
    ):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(
            shown, printed, doctest.NORMALIZE_WHITESPACE
        ), printed
    plt.close("all")


PUBLIC = {
    name: getattr(module, name)
    for module in [skgmm, *(getattr(skgmm, n) for n in skgmm.__all__ if n.islower())]
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_every_public_name_is_in_the_manual():
    pages = [page for page in ROOT.glob("docs/*.md") if page.name != "api.md"]
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in pages)))
    assert not PUBLIC.keys() - words


def test_every_citation_is_in_the_references():
    page = (ROOT / "docs" / "methods.md").read_text().split("\n## References\n")[1]
    listed = " ".join(page.split()).split("- ")
    texts = [
        path.read_text()
        for path in [*ROOT.glob("skgmm/**/*.py"), *ROOT.glob("docs/*.md")]
    ]
    cited = set(
        re.findall(r"([A-Z][\w-]{2,})(?:'s)? \(?((?:19|20)\d\d)[);,]", " ".join(texts))
    )
    assert len(cited) > 50
    assert not {
        c for c in cited if not any(c[0] in entry and c[1] in entry for entry in listed)
    }


@pytest.mark.slow
def test_importing_loads_no_optional_library():
    code = (
        "import sys, sklearn.base, sklearn.model_selection, sklearn.decomposition\n"
        "before = set(sys.modules)\n"
        "import skgmm\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "skgmm" in loaded
    assert not {
        "pandas",
        "matplotlib",
        "dask",
        "distributed",
        "polars",
        "tabulate",
    } & set(loaded)


@pytest.mark.parametrize(
    ("load", "peer"),
    [
        (datasets.load_us_macro, sm.datasets.macrodata),
        (datasets.load_grunfeld, sm.datasets.grunfeld),
    ],
)
def test_data_sets_equal_their_source(load, peer):
    bunch, source = load(as_frame=True), peer.load_pandas().data
    assert bunch.frame.to_dict("list") == source.to_dict("list")
    X, y = load(return_X_y=True)
    assert X.shape == bunch.data.shape
    assert np.array_equal(y, source[bunch.target_names[0]])
    assert "Public domain" in bunch.DESCR


@pytest.mark.parametrize(
    "options", [{}, {"clusters": 20}, {"bandwidth": 1}, {"kernel": "bartlett"}], ids=str
)
@pytest.mark.slow
def test_a_memory_map_is_fitted_without_a_copy(options, tmp_path):
    X, y = datasets.make_iv(600_000, n_instruments=19, random_state=0)
    X = np.column_stack([X, np.arange(len(X)) % 500])
    np.save(tmp_path / "X.npy", X)
    model = GMMRegressor(
        endogenous=0, instruments=range(1, 20), exogenous=[], **options
    )
    mapped, expected = (
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        model.fit(X, y).params_,
    )
    tracemalloc.start()
    params = model.fit(mapped, y).params_
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(params, expected)
    assert peak < X.nbytes / (3 if "clusters" in options else 8 if options else 21)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        s
        for s in sorted(ROOT.glob("examples/benchmarks/*.py"))
        if "__main__" in s.read_text()
    ],
    ids=lambda script: script.stem,
)
@pytest.mark.filterwarnings("ignore")
def test_benchmarks_run_at_a_tiny_size_and_their_answers_agree(
    script, tmp_path, monkeypatch, capsys
):
    # At this size, workers would take longer to start than to work.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    monkeypatch.syspath_prepend(script.parent)
    if script.stem == "speed":  # its workers import the benchmarks' modules
        output = subprocess.check_output([sys.executable, *sys.argv], text=True)
    else:
        runpy.run_path(str(script), run_name="__main__")
        output = capsys.readouterr().out
    assert re.search(r"\d", output)
