"""The report as one figure."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from .contents import Contents, horizons_of
from .records import Horizon

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {"raw": "tab:orange", "calibrated": "tab:blue"}
IDEAL: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1}
_STYLES = {"raw": ("--", "s"), "calibrated": ("-", "o")}


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or the `plots` extra.") from None
    return pyplot


def draw(report: Contents) -> "Figure":
    if not report.shares:
        raise ValueError("This report was saved without what a plot needs. Call `evaluate` again.")
    panels = len(report.horizons) + 1
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = pyplot().figure(figsize=(3.7 * columns, 0.6 + 3.9 * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[6, 1] * rows)
    sides = [side for side in COLOURS if side in report.shares]
    for number, entry in enumerate(horizons_of(report)):
        row, column = divmod(number, columns)
        ax = figure.add_subplot(grid[2 * row, column])
        _horizon(ax, figure.add_subplot(grid[2 * row + 1, column], sharex=ax), entry)
    row, column = divmod(panels - 1, columns)
    ax = figure.add_subplot(grid[2 * row : 2 * row + 2, column])
    ax.plot([0, 1], [0, 1], **IDEAL)
    for side in sides:
        ax.plot(
            report.shares["level"],
            report.shares[side],
            _STYLES[side][0],
            color=COLOURS[side],
            label=side,
        )
    ax.set(xlabel="predicted survival at the event", ylabel="share of subjects at or below it")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_title("Whole curves (P-P plot)", fontsize="medium")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    key = "Lines: smooth calibration curves. Points: risk groups. Bands and bars: 95%."
    head = f"{report.subjects:,} subjects, {report.events:,} events"
    figure.suptitle(f"{head}\n{key}" if report.horizons else head, fontsize="medium")
    return figure


def _horizon(ax: "Axes", below: "Axes", entry: Horizon) -> None:
    top = 0.0
    for side, found in entry.sides.items():
        colour, (dashes, marker) = COLOURS[side], _STYLES[side]
        title = side if found.ici is None else f"{side}, mean gap {found.ici:.1%}"
        ax.plot([], [], dashes, marker=marker, markersize=3.5, color=colour, label=title)
        if curve := found.curve:
            ax.plot(curve["predicted"], curve["observed"], dashes, color=colour)
            band = curve["predicted"], curve["low"], curve["high"]
            ax.fill_between(*band, color=colour, alpha=0.18, linewidth=0)
            top = max(top, *curve["observed"])
        for cell in (own.judged for own in found.risk_groups or [entry.overall]):
            if (seen := cell.observed) is not None and cell.observed_interval:
                (low, high), predicted = cell.observed_interval, getattr(cell, side)
                bars = [[max(0, seen - low)], [max(0, high - seen)]]
                ax.errorbar(
                    predicted, seen, bars, fmt=marker, markersize=3.5, linewidth=0.8, color=colour
                )
                top = max(top, high)
        spread = found.spread
        density = [count / spread["edges"][1] for count in spread["subjects"]]
        below.stairs(density, spread["edges"], fill=True, color=colour, alpha=0.45)
        top = max(top, spread["edges"][-1])
    top = min(1.0, 1.04 * top)
    ax.plot([0, top], [0, top], **IDEAL)
    ax.set(xlim=(0, top), ylim=(0, top), ylabel="observed risk")
    ax.set_title(f"By time {entry.at:.4g} ({entry.events:,} events)", fontsize="medium")
    ax.tick_params(labelbottom=False)
    ax.legend(loc="best", frameon=False, fontsize="small")
    for axis in (ax.yaxis, below.xaxis):
        axis.set_major_formatter(lambda risk, _: f"{100 * risk:.3g}%")
    below.set(xlabel="predicted risk", ylabel="subjects", yticks=[])
    below.spines[["top", "right", "left"]].set_visible(False)
