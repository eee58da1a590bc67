"""Every snippet runs, in order on its page, and every link leads somewhere."""

import re
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

from benchmarks.paper import summary

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", [name for name, found in SNIPPETS.items() if found])
def test_snippets_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for snippet in SNIPPETS[name]:
        exec(compile(snippet, name, "exec"), names)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_experiments_tables_come_from_the_results_files():
    results = ROOT / "benchmarks" / "results"
    tables = {
        name: pd.read_csv(results / f"{name}.csv", dtype={"setting": str})
        for name in ("paper", "ablations", "subgroups")
    }
    page = (ROOT / "docs" / "experiments.md").read_text("utf-8")
    missing = {title for title, body in summary.sections(tables).items() if body not in page}
    assert missing == {"Cal_margin by data set"}
