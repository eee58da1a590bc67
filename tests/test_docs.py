"""Every snippet runs, in order on its page, and every link leads somewhere."""

import re
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from matplotlib import pyplot

from benchmarks.paper import summary

from .helpers import close
from .standin import trainer_options
from .torchsurv_support import BLOCKED, HAS_TORCHSURV

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HOST_ONLY = r"torch\.export|pycox|lifelines|sksurv|xgboost|hazardous|Momentum"
ON_THE_CPU = {}
SNIPPETS = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.filterwarnings(
    "ignore:::pytorch_lightning",
    "ignore::FutureWarning",
    "ignore:::torchtuples",
    "ignore::DeprecationWarning",  # of the ONNX exporter's own calls
)
@pytest.mark.parametrize(
    "name",  # one worker has a page, and so runs it on the CPU once
    [
        pytest.param(name, marks=pytest.mark.xdist_group(name))
        for name in SNIPPETS
        if SNIPPETS[name]
    ],
)
def test_snippets_run(name, tmp_path, monkeypatch, device):
    if is_blocked(SNIPPETS[name][0]):
        pytest.skip(f"The page builds on its first snippet, and {BLOCKED}")
    if name == "tutorial.md" and device.type != "cpu":
        pytest.skip("The tutorial's curves come from scikit-survival, which runs on the CPU alone.")
    monkeypatch.chdir(tmp_path)
    if name not in ON_THE_CPU:
        ON_THE_CPU[name] = run(name, torch.device("cpu"))
    if device.type != "cpu":
        tensors = run(name, device)
        if device.type == "standin":  # which draws the CPU's random numbers
            for key, tensor in tensors.items():
                close(tensor, ON_THE_CPU[name][key], 2e-3, 2e-3)
    blocked = sum(map(is_blocked, SNIPPETS[name]))
    if blocked:
        pytest.skip(f"{blocked} of the {len(SNIPPETS[name])} snippets did not run: {BLOCKED}")
    assert ON_THE_CPU[name]


def is_blocked(snippet):
    return "from torchsurv" in snippet and not HAS_TORCHSURV


def run(name, device):
    """The page's tensors. A Trainer runs on `device`; other snippets have it as their default."""
    names = {"__name__": __name__}
    trainer = pl.Trainer
    options = trainer_options(device)
    if device.type == "standin" and name != "lightning.md":  # the page that uses checkpoints
        options["enable_checkpointing"] = False
    with mock.patch.object(pl, "Trainer", lambda **given: trainer(**given, **options)):
        for snippet in SNIPPETS[name]:
            if is_blocked(snippet) or (device.type != "cpu" and re.search(HOST_ONLY, snippet)):
                continue
            home = torch.device("cpu") if re.search("Trainer|DataLoader", snippet) else device
            names |= {k: v.to(home) for k, v in names.items() if isinstance(v, torch.Tensor)}
            with nullcontext() if home.type == "cpu" else home:
                torch.manual_seed(0)
                exec(compile(snippet, name, "exec"), names)
    pyplot.close("all")
    return {key: value.detach() for key, value in names.items() if isinstance(value, torch.Tensor)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_summary_of_the_experiments_comes_from_the_results_files():
    results = ROOT / "benchmarks" / "results"
    tables = {
        name: pd.read_csv(results / f"{name}.csv", dtype={"setting": str})
        for name in ("paper", "training", "ablations", "subgroups")
    }
    expected = "\n".join(
        f"## {name}\n\n{body}\n" for name, body in summary.sections(tables).items()
    )
    assert (results / "summary.md").read_text("utf-8") == expected
