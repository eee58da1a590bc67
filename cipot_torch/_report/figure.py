"""The report as one figure."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .contents import Contents, horizons_of
from .layout import heading
from .records import Horizon
from .tables import when

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {"raw": "tab:orange", "calibrated": "tab:blue"}
IDEAL: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1}
KEY = "Lines: smooth calibration curves. Points: risk groups. Bands and bars: 95%."
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for a user's words
_STYLES = {"raw": ("--", "s"), "calibrated": ("-", "o")}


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
    horizons = horizons_of(report)
    decided = [own for own in horizons if own.net_benefit][-1:]
    panels = len(horizons) + bool(report.shares) + len(decided)
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = blank((3.7 * columns, 0.6 + 3.9 * rows), shown)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[6, 1] * rows)
    places = ((2 * row, column) for row in range(rows) for column in range(columns))
    for entry, (row, column) in zip(horizons, places):
        ax = figure.add_subplot(grid[row, column])
        calibration(
            ax, figure.add_subplot(grid[row + 1, column], sharex=ax), entry, report.time_unit
        )
    others = (figure.add_subplot(grid[row : row + 2, column]) for row, column in places)
    if report.shares:
        pp(next(others), report.shares)
    for entry in decided:
        decisions(next(others), entry.net_benefit or {}, when(entry.at, report.time_unit))
    head = heading(report).removesuffix(".")
    figure.suptitle(f"{head}\n{KEY}" if horizons else head, fontsize="medium", **_PLAIN)
    return figure


def pp(ax: "Axes", shares: dict[str, list[float]]) -> None:
    ax.plot([0, 1], [0, 1], **IDEAL)
    for side in (side for side in COLOURS if side in shares):
        ax.plot(shares["level"], shares[side], _STYLES[side][0], color=COLOURS[side], label=side)
    ax.set(xlabel="predicted survival at the event", ylabel="share of subjects at or below it")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_title("Whole curves (P-P plot)", fontsize="medium")
    ax.legend(loc="upper left", frameon=False, fontsize="small")


def decisions(ax: "Axes", found: dict[str, list[float]], time: str) -> None:
    thresholds = found["threshold"]
    for side in (side for side in COLOURS if side in found):
        ax.plot(thresholds, found[side], _STYLES[side][0], color=COLOURS[side], label=side)
    ax.plot(thresholds, found["all"], color="0.55", linewidth=1, label="treat all")
    ax.plot(thresholds, [0] * len(thresholds), **IDEAL, label="treat none")
    top = max(1e-4, *(max(own) for name, own in found.items() if name != "threshold"))
    ax.set(xlabel="threshold of risk", ylabel="net benefit", ylim=(-0.25 * top, 1.08 * top))
    ax.margins(x=0)
    ax.xaxis.set_major_formatter(_as_percent)
    ax.set_title(f"Treating by the risk at {time}", fontsize="medium", **_PLAIN)
    ax.legend(loc="upper right", frameon=False, fontsize="small")


def _as_percent(risk: float, _: object) -> str:
    return f"{100 * risk:.3g}%"


def calibration(ax: "Axes", below: "Axes", entry: Horizon, unit: str | None) -> None:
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
    ax.set_title(
        f"By {when(entry.at, unit)} ({entry.events:,} events)", fontsize="medium", **_PLAIN
    )
    ax.tick_params(labelbottom=False)
    ax.legend(
        loc="best",
        frameon=False,
        fontsize="small",
        borderpad=0,
        handlelength=1.4,
        handletextpad=0.4,
    )
    for axis in (ax.yaxis, below.xaxis):
        axis.set_major_formatter(_as_percent)
    below.set(xlabel="predicted risk", ylabel="subjects", yticks=[])
    below.spines[["top", "right", "left"]].set_visible(False)
