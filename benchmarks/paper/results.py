"""The results files, and the tables and plots that are made from them."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from baselines import MODELS

from . import figures, summary
from .files import write_whole
from .scoring import METRICS, Row

RUN = ["dataset", "model", "split"]
FILES = ("paper", "training", "ablations", "subgroups")


def write(folder: Path, rows: Mapping[str, list[Row]], datasets: Sequence[str]) -> None:
    order = {"dataset": list(datasets), "model": list(MODELS)}
    for name in FILES:
        path = folder / f"{name}.csv"
        if not rows.get(name):
            path.unlink(missing_ok=True)  # an earlier run's file would be summarised with this one
            continue
        table = pd.DataFrame(rows[name]).sort_values(
            RUN, key=lambda c: c.map(order[c.name].index) if c.name in order else c, kind="stable"
        )
        if name == "paper":
            table = table.reindex(columns=[*RUN, "method", *METRICS])
        # A spreadsheet would run a name that starts like a formula.
        table["dataset"] = table["dataset"].str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
        write_whole(path, partial(table.to_csv, index=False, float_format="%.5g"))


def summarize(folder: Path) -> str:
    """Write summary.md and the plots from the files in `folder`, and return the summary."""
    names = [
        name for name in FILES if name in ("paper", "training") or (folder / f"{name}.csv").exists()
    ]
    tables = {
        name: pd.read_csv(
            folder / f"{name}.csv",
            dtype={"dataset": str, "setting": str},
            keep_default_na=False,
            na_values=[""],
        )
        for name in names
    }
    text = "\n".join(f"## {title}\n\n{body}\n" for title, body in summary.sections(tables).items())
    write_whole(folder / "summary.md", lambda path: path.write_text(text, encoding="utf-8"))
    for name, figure in figures.draw(tables).items():
        write_whole(folder / f"{name}.png", partial(figure.savefig, dpi=80))
    return text
