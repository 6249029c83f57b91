"""The manual's links, and its tables of the options that combine."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from skgmm import GMMRegressor, covariance, datasets
from skgmm.exceptions import SingularCovarianceWarning, WeightWarning

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *ROOT.glob("docs/*.md")]


def anchors(page):
    headings = re.findall(r"^##? (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_every_link_leads_to_a_page_and_its_heading():
    # Sphinx does not see the two READMEs, and the quick tests do not run it.
    broken = []
    for page in PAGES:
        text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
        for path, anchor in re.findall(r"\]\((?!http|gallery/)([^)#]*)#?(.*?)\)", text):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert not broken


def cells(corner):
    """Yield the options of each cell's row and column, and the cell's text."""
    page = (ROOT / "docs" / "standard-errors.md").read_text()
    table = re.search(rf"^\| {corner} \|.*?\n\n", page, re.S | re.M)[0]
    header, _, *rows = (line[2:-2].split(" | ") for line in table.strip().splitlines())
    for row in rows:
        for column, cell in zip(header[1:], row[1:], strict=True):
            if column.startswith("`"):
                yield row[0].strip("`"), column.strip("`"), cell


X, y = datasets.make_iv(300, as_frame=True, random_state=0)
X = X.assign(firm=X.index // 10, year=X.index % 20, region=X.index // 50)
X["lat"], X["lon"] = np.random.default_rng(0).uniform(30, 50, (2, 300))
SIZES = {"n": 300, "k": 2, "T": 20, "d": 30 - 6}


def fit(*options):
    options = eval(f"dict({', '.join(options)})", vars(covariance).copy())
    roles = {"endogenous": "x", "exogenous": [], "instruments": [1, 2, 3, 4]}
    return GMMRegressor(**roles, **options).fit(X, y)


@pytest.mark.parametrize("table", ["covariance", "variance"])
def test_options_combine_as_the_tables_say(table):
    found = list(cells(table))
    assert len(found) >= 25
    for row, column, cell in found:
        if cell == "one-step only":
            assert np.isfinite(
                fit(row, column, "weighting='one-step'").std_errors_
            ).all()
        if cell in ("refused", "one-step only"):
            with pytest.raises(ValueError, match=r"leverage|variance"):
                fit(row, column)
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            if row.startswith("clusters=["):  # whose S is often indefinite
                warnings.simplefilter("ignore", SingularCovarianceWarning)
            model = fit(row, column)
        said = (row, column, cell)
        assert [w.category for w in caught] == [WeightWarning] * (cell == "warns"), said
        assert np.isfinite(model.std_errors_).all(), said
        first, second = model.param_df_
        if cell == "normal":
            assert first == second == np.inf, said
        elif cell == "own t":
            assert first != second, said
        elif cell == "t":
            assert first == second < np.inf, said
        elif cell.startswith("t("):
            sizes = SIZES | {"c": 20 if "year" in row else 30}
            assert first == second == eval(cell[1:], sizes), said
        elif cell == "as sandwich":
            assert np.array_equal(model.std_errors_, fit(column).std_errors_), said
        else:
            assert cell in ("yes", "warns"), said
