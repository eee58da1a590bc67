"""Plots from the results files."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .scoring import METHODS
from .summary import COMPARED, LEVELS, pooled_shares

_HUES = ["gray", "orange", "red", "brown", "green", "blue", "purple", "cyan"]
COLOURS = {method: f"tab:{hue}" for method, hue in zip(METHODS, _HUES, strict=True)}


def draw(tables: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    figures = {}
    for metric in COMPARED:
        runs = tables["paper"].dropna(subset=metric)
        if len(runs):
            figures[f"violins_{metric}"] = _violins(runs, metric)
    if "subgroups" in tables:
        figures["subgroups"] = _subgroups(pooled_shares(tables["subgroups"]))
    return figures


def _violins(runs: pd.DataFrame, metric: str) -> Figure:
    """A panel for each data set, and a violin over splits for each model and method."""
    datasets = runs.groupby("dataset", sort=False)
    columns = min(2, len(datasets))
    rows = -(-len(datasets) // columns)
    figure = Figure(figsize=(8 * columns, 0.6 + 2.4 * rows), layout="constrained")
    for number, (name, dataset) in enumerate(datasets, 1):
        ax = figure.add_subplot(rows, columns, number)
        _panel(ax, dataset, metric)
        ax.set_title(name, parse_math=False)
    patches = [Patch(color=colour, label=method) for method, colour in COLOURS.items()]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches))
    return figure


def _panel(ax: Axes, runs: pd.DataFrame, metric: str) -> None:
    logarithmic = metric in ("cal_margin", "cal_ws", "mae_po")

    def scaled(values: pd.Series) -> np.ndarray:
        return np.log10(values.clip(lower=1e-12)) if logarithmic else values.to_numpy()

    floor = runs.loc[runs["model"] == "KM", metric]
    if metric == "cal_margin" and len(floor):
        ax.axhline(np.log10(floor.mean()), color="k", linestyle="--", linewidth=0.8, label="KM")
        ax.legend(loc="lower right", fontsize="small")
    models = runs[runs["model"] != "KM"].groupby("model", sort=False)
    for place, (_, model) in enumerate(models):
        for method, values in model.groupby("method")[metric]:
            position = place + (METHODS.index(method) + 1) / (len(METHODS) + 1) - 0.5
            heights = scaled(values)
            if np.ptp(heights) > 0:
                shape = ax.violinplot(heights, [position], widths=0.1, showextrema=False)
                shape["bodies"][0].set(color=COLOURS[method], alpha=0.8)  # type: ignore[index]
            ax.plot(position, heights.mean(), "_", color="k", markersize=5)
    ax.set_xticks(range(len(models)), [name for name, _ in models], fontsize="small")
    ax.set_ylabel(f"log10 {metric}" if logarithmic else metric)


def _subgroups(shares: Mapping[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(4.5 * len(shares), 4), layout="constrained")
    for ax, (name, table) in zip(figure.subplots(1, len(shares), squeeze=False)[0], shares.items()):
        ax.axhline(0, color="k", linestyle=":", linewidth=1)
        for method, colour in COLOURS.items():
            ax.plot(
                LEVELS, table.loc[method] - LEVELS, "o-", color=colour, label=method, markersize=3
            )
        ax.set(xlabel="level", ylabel="share of scores at or below it, less the level")
        ax.set_title(name, parse_math=False)
    figure.axes[0].legend()
    return figure
