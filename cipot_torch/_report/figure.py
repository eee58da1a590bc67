"""The report as one figure, and the panels that the saved page and `plots` share with it."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from . import group_figure
from .contents import Contents, horizons_of
from .drawing import (
    AS_TYPED,
    COLOURS,
    DASHES,
    IDEAL,
    MARKER_SIZE,
    MARKERS,
    blank,
    legend,
    name_in_legend,
)
from .layout import heading
from .records import Cell, Horizon, Side
from .tables import percent, when

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KEY = "Lines: smooth calibration curves. Points: risk groups. Bands and bars: 95%."
HEIGHT_RATIOS = [6, 1]  # of a calibration plot and the histogram below it

_USUAL_STYLES = {
    side: {"color": COLOURS[side], "linestyle": DASHES[side], "label": side} for side in COLOURS
}
_HEADROOM = 1.08  # of a decision curve's axis over its peak
_CROWDED = 0.2  # if half of a side's subjects lie within this share of an axis, it is stretched
_TICKS_APART = 0.11  # at least, as a share of a stretched axis
_TICK_DECADES = 4

_MOST_COLUMNS = 3
# In inches:
_PANEL_WIDTH = 3.7
_PANEL_HEIGHT = 3.9
_TITLE_HEIGHT = 0.6


def draw(report: Contents, shown: bool = True) -> "Figure":
    """A panel for each horizon, the P-P plot, and the last horizon's decisions and groups."""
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
    heights = [_TITLE_HEIGHT + _PANEL_HEIGHT * rows]
    has_groups = bool(horizons and horizons[-1].group_measures)
    if has_groups:
        heights.append(group_figure.height(report, horizons[-1]))
    whole_figure = blank((_PANEL_WIDTH * columns, sum(heights)), shown)
    figure: Any = whole_figure
    if has_groups:
        figure, lower_part = figure.subfigures(2, height_ratios=heights)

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
    whole_figure.suptitle(title, fontsize="medium", **AS_TYPED)
    if has_groups:
        group_figure.draw(lower_part, report, horizons[-1])
    return whole_figure


def pp(ax: "Axes", shares: dict[str, list[float]]) -> None:
    """Draw a report's `shares`."""
    ax.plot([0, 1], [0, 1], **IDEAL)
    _draw_sides(ax, shares["level"], shares, _USUAL_STYLES)
    ax.set(xlabel="predicted survival at the event", ylabel="share of subjects at or below it")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_title("Whole curves (P-P plot)", fontsize="medium")
    ax.legend(loc="upper left", frameon=False, fontsize="small")


def decisions(
    ax: "Axes",
    net_benefit: dict[str, list[float]],
    time: str,
    styles: dict[str, dict[str, Any]] | None = None,
) -> None:
    """Draw the result of `decision_curves`, perhaps beside another model's.

    `styles` has matplotlib's "color", "linestyle" and "label" for each side.
    """
    thresholds = net_benefit["threshold"]
    is_first = all(line.get_label() != "treat all" for line in ax.lines)
    earlier_top = 0 if is_first else ax.get_ylim()[1] / _HEADROOM
    _draw_sides(ax, thresholds, net_benefit, styles or _USUAL_STYLES)
    (treat_all,) = ax.plot(thresholds, net_benefit["all"], color="0.55", linewidth=1)
    (treat_none,) = ax.plot(thresholds, [0] * len(thresholds), **IDEAL)
    if is_first:
        treat_all.set_label("treat all")
        treat_none.set_label("treat none")
    peaks = [max(curve) for policy, curve in net_benefit.items() if policy != "threshold"]
    top = max(1e-4, earlier_top, *peaks)
    ax.set(
        xlabel="threshold of risk",
        ylabel="net benefit in 100 subjects",
        ylim=(-0.25 * top, _HEADROOM * top),
    )
    ax.margins(x=0)
    ax.yaxis.set_major_formatter(_in_a_hundred)
    ax.xaxis.set_major_formatter(_as_percent)
    ax.set_title(f"Treating by the risk at {time}", fontsize="medium", **AS_TYPED)
    legend(ax, loc="upper right", frameon=False, fontsize="small")


def calibration(above: "Axes", below: "Axes", horizon: Horizon, unit: str | None) -> None:
    """Draw observed against predicted risk `above`, and the predictions' histogram `below`."""
    highest_risks = []
    for name, side in horizon.sides.items():
        colour = COLOURS[name]
        key = name if side.ici is None else f"{name}, mean gap {percent(side.ici)}"
        marker: dict[str, Any] = {"marker": MARKERS[name], "markersize": MARKER_SIZE}
        above.plot([], [], DASHES[name], **marker, color=colour, label=key)
        if curve := side.curve:
            above.plot(curve["predicted"], curve["observed"], DASHES[name], color=colour)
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
    is_crowded = min(map(_median_risk, horizon.sides.values())) < _CROWDED * top
    if is_crowded:
        _stretch_low_risks(above, below, top)
    above.set(xlim=(0, top), ylim=(0, top), ylabel="observed risk")
    title = f"By {when(horizon.at, unit)} ({horizon.events:,} events)"
    above.set_title(title, fontsize="medium", **AS_TYPED)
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
    scales = " (square-root scales)" if is_crowded else ""
    below.set(xlabel=f"predicted risk{scales}", ylabel="subjects", yticks=[])
    below.spines[["top", "right", "left"]].set_visible(False)


def _median_risk(side: Side) -> float:
    """The upper edge of the histogram's bin that holds the median prediction."""
    counts = np.cumsum(side.spread["subjects"])
    return side.spread["edges"][1 + np.searchsorted(counts, counts[-1] / 2)]


def _stretch_low_risks(above: "Axes", below: "Axes", top: float) -> None:
    """Square-root scales up to `top`. They keep the diagonal, and can show a risk of 0."""
    functions = (_signed_root, _signed_square)
    above.set_yscale("function", functions=functions)
    below.set_xscale("function", functions=functions)
    highest_decade = math.floor(math.log10(top))
    ticks: list[float] = []
    for decade in range(highest_decade, highest_decade - _TICK_DECADES, -1):
        for digit in (5, 2, 1):
            risk = digit * 10.0**decade
            place = math.sqrt(risk / top)
            is_clear = not ticks or math.sqrt(ticks[-1] / top) - place >= _TICKS_APART
            if _TICKS_APART <= place <= 1 and is_clear:
                ticks.append(risk)
    ascending = [0, *reversed(ticks)]
    above.set_yticks(ascending)
    below.set_xticks(ascending)
    below.tick_params(axis="x", labelsize="small")
    above.tick_params(axis="y", labelsize="small")


def _signed_root(values: Any) -> Any:
    return np.sign(values) * np.sqrt(np.abs(values))


def _signed_square(values: Any) -> Any:
    return values * np.abs(values)


def _draw_cell(ax: "Axes", cell: Cell, side: str) -> float:
    """Draw a point with its bar, if the risk was observed. Returns the top of the bar, or 0."""
    if cell.observed is None or not cell.observed_interval:
        return 0.0
    low, high = cell.observed_interval
    ax.errorbar(
        cell.predicted(side),
        cell.observed,
        [[max(0, cell.observed - low)], [max(0, high - cell.observed)]],
        fmt=MARKERS[side],
        markersize=MARKER_SIZE,
        linewidth=0.8,
        color=COLOURS[side],
    )
    return high


def _draw_sides(
    ax: "Axes",
    positions: list[float],
    lines: dict[str, list[float]],
    styles: dict[str, dict[str, Any]],
) -> None:
    for side, style in styles.items():
        if side in lines:
            (line,) = ax.plot(positions, lines[side], **style)
            name_in_legend(line, style["label"])


def _in_a_hundred(share: float, _position: object) -> str:
    return f"{100 * share:z.3g}"


def _as_percent(risk: float, _position: object) -> str:
    return f"{100 * risk:.3g}%"
