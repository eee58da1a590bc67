"""What all figures share: matplotlib itself, the colours, and users' words as plain text."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {"raw": "tab:orange", "calibrated": "tab:blue"}
DASHES = {"raw": "--", "calibrated": "-"}
MARKERS = {"raw": "s", "calibrated": "o"}
MARKER_SIZE = 3.5
IDEAL: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1}
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # for a user's words


def matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or the `plots` extra.") from None


def blank(size: tuple[float, float], shown: bool = False) -> "Figure":
    """Unless it is to be `shown`, pyplot does not know of it, and no window opens."""
    make = matplotlib("pyplot").figure if shown else matplotlib("figure").Figure
    return make(figsize=size, layout="constrained")


def can_draw(text: str) -> bool:
    """Whether the fonts in use have each of its letters."""
    fonts = matplotlib("font_manager")
    missing = set(map(ord, text))
    for family in fonts.FontProperties().get_family():
        file = fonts.findfont(fonts.FontProperties(family=[family]))
        missing -= fonts.get_font(file).get_charmap().keys()
    return not missing


def name_in_legend(artist: Any, name: str) -> None:
    """Have `legend` show this name as it is, now and when more is drawn on the same axes."""
    artist.set_label(name)
    artist.cipot_name = name


def legend(ax: "Axes", **options: Any) -> None:
    """A legend in which our names are text: `$` starts no formula, and `_` hides nothing."""
    ours = [
        part for part in (*ax.lines, *ax.containers, *ax.patches) if hasattr(part, "cipot_name")
    ]
    labelled, _ = ax.get_legend_handles_labels()
    others = [part for part in labelled if not hasattr(part, "cipot_name")]
    handles: list[Any] = [*ours, *others]
    box = ax.legend(handles, ["-"] * len(handles), **options)
    for text, handle in zip(box.get_texts(), handles):
        text.set(text=handle.get_label(), **(AS_TYPED if hasattr(handle, "cipot_name") else {}))
