"""The report as one figure, and the panels that the saved page and `plots` share with it."""

import importlib
import itertools
import math
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .contents import Contents, horizons_of
from .layout import heading
from .records import Cell, Horizon
from .tables import when

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {"raw": "tab:orange", "calibrated": "tab:blue"}
IDEAL: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1}
KEY = "Lines: smooth calibration curves. Points: risk groups. Bands and bars: 95%."
HEIGHT_RATIOS = [6, 1]  # of a calibration plot and the histogram below it

_DASHES = {"raw": "--", "calibrated": "-"}
_MARKERS = {"raw": "s", "calibrated": "o"}
_MARKER_SIZE = 3.5
_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # for a user's words

_MOST_COLUMNS = 3
# In inches:
_PANEL_WIDTH = 3.7
_PANEL_HEIGHT = 3.9
_TITLE_HEIGHT = 0.6


def _matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or the `plots` extra.") from None


def pyplot() -> ModuleType:
    return _matplotlib("pyplot")


def blank(size: tuple[float, float], shown: bool = False) -> "Figure":
    """Unless it is to be `shown`, pyplot does not know of it, and no window opens."""
    make = pyplot().figure if shown else _matplotlib("figure").Figure
    return make(figsize=size, layout="constrained")


def draw(report: Contents, shown: bool = True) -> "Figure":
    """A panel for each horizon, the P-P plot, and the last horizon's decision curve."""
    if not (report.shares or report.horizons):
        raise ValueError(
            "This report lacks what a plot needs. Call `evaluate` again, with horizons."
        )
    unit = report.time_unit
    horizons = horizons_of(report)
    last_decided = [horizon for horizon in horizons if horizon.net_benefit][-1:]
    panels = len(horizons) + (1 if report.shares else 0) + len(last_decided)
    columns = 2 if panels == 4 else min(panels, _MOST_COLUMNS)  # four make a square
    rows = math.ceil(panels / columns)
    figure = blank((_PANEL_WIDTH * columns, _TITLE_HEIGHT + _PANEL_HEIGHT * rows), shown)

    # Each panel has two rows of the grid. Only a horizon's panel uses them apart.
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=HEIGHT_RATIOS * rows)
    free_places = itertools.product(range(0, 2 * rows, 2), range(columns))

    def whole_panel() -> "Axes":
        row, column = next(free_places)
        return figure.add_subplot(grid[row : row + 2, column])

    for horizon in horizons:
        row, column = next(free_places)
        above = figure.add_subplot(grid[row, column])
        below = figure.add_subplot(grid[row + 1, column], sharex=above)
        calibration(above, below, horizon, unit)
    if report.shares:
        pp(whole_panel(), report.shares)
    for horizon in last_decided:
        decisions(whole_panel(), horizon.net_benefit or {}, when(horizon.at, unit))
    title = f"{heading(report)}\n{KEY}" if horizons else heading(report)
    figure.suptitle(title, fontsize="medium", **_AS_TYPED)
    return figure


def pp(ax: "Axes", shares: dict[str, list[float]]) -> None:
    """Draw a report's `shares`."""
    ax.plot([0, 1], [0, 1], **IDEAL)
    _draw_sides(ax, shares["level"], shares)
    ax.set(xlabel="predicted survival at the event", ylabel="share of subjects at or below it")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_title("Whole curves (P-P plot)", fontsize="medium")
    ax.legend(loc="upper left", frameon=False, fontsize="small")


def decisions(ax: "Axes", net_benefit: dict[str, list[float]], time: str) -> None:
    """Draw the result of `decision_curves`."""
    thresholds = net_benefit["threshold"]
    _draw_sides(ax, thresholds, net_benefit)
    ax.plot(thresholds, net_benefit["all"], color="0.55", linewidth=1, label="treat all")
    ax.plot(thresholds, [0] * len(thresholds), **IDEAL, label="treat none")
    peaks = [max(curve) for policy, curve in net_benefit.items() if policy != "threshold"]
    top = max(1e-4, *peaks)
    ax.set(xlabel="threshold of risk", ylabel="net benefit", ylim=(-0.25 * top, 1.08 * top))
    ax.margins(x=0)
    ax.xaxis.set_major_formatter(_as_percent)
    ax.set_title(f"Treating by the risk at {time}", fontsize="medium", **_AS_TYPED)
    ax.legend(loc="upper right", frameon=False, fontsize="small")


def calibration(above: "Axes", below: "Axes", horizon: Horizon, unit: str | None) -> None:
    """Draw observed against predicted risk `above`, and the predictions' histogram `below`."""
    highest_risks = []
    for name, side in horizon.sides.items():
        colour = COLOURS[name]
        key = name if side.ici is None else f"{name}, mean gap {side.ici:.1%}"
        marker: dict[str, Any] = {"marker": _MARKERS[name], "markersize": _MARKER_SIZE}
        above.plot([], [], _DASHES[name], **marker, color=colour, label=key)
        if curve := side.curve:
            above.plot(curve["predicted"], curve["observed"], _DASHES[name], color=colour)
            above.fill_between(
                curve["predicted"],
                curve["low"],
                curve["high"],
                color=colour,
                alpha=0.18,
                linewidth=0,
            )
            highest_risks += curve["observed"]
        for cell in side.risk_groups or [horizon.overall]:
            highest_risks.append(_draw_cell(above, cell.judged, name))
        edges = side.spread["edges"]
        bin_width = edges[1]
        density = [count / bin_width for count in side.spread["subjects"]]
        below.stairs(density, edges, fill=True, color=colour, alpha=0.45)
        highest_risks.append(edges[-1])

    top = min(1.0, 1.04 * max(highest_risks))
    above.plot([0, top], [0, top], **IDEAL)
    above.set(xlim=(0, top), ylim=(0, top), ylabel="observed risk")
    title = f"By {when(horizon.at, unit)} ({horizon.events:,} events)"
    above.set_title(title, fontsize="medium", **_AS_TYPED)
    above.tick_params(labelbottom=False)
    above.legend(
        loc="best",
        frameon=False,
        fontsize="small",
        borderpad=0,
        handlelength=1.4,
        handletextpad=0.4,
    )
    above.yaxis.set_major_formatter(_as_percent)
    below.xaxis.set_major_formatter(_as_percent)
    below.set(xlabel="predicted risk", ylabel="subjects", yticks=[])
    below.spines[["top", "right", "left"]].set_visible(False)


def _draw_cell(ax: "Axes", cell: Cell, side: str) -> float:
    """Draw a point with its bar, if the risk was observed. Returns the top of the bar, or 0."""
    if cell.observed is None or not cell.observed_interval:
        return 0.0
    low, high = cell.observed_interval
    ax.errorbar(
        cell.predicted(side),
        cell.observed,
        [[max(0, cell.observed - low)], [max(0, high - cell.observed)]],
        fmt=_MARKERS[side],
        markersize=_MARKER_SIZE,
        linewidth=0.8,
        color=COLOURS[side],
    )
    return high


def _draw_sides(ax: "Axes", positions: list[float], lines: dict[str, list[float]]) -> None:
    for side, colour in COLOURS.items():
        if side in lines:
            ax.plot(positions, lines[side], _DASHES[side], color=colour, label=side)


def _as_percent(risk: float, _position: object) -> str:
    return f"{100 * risk:.3g}%"
