"""What the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._calibrators.base import Calibrator
from .._report.drawing import COLOURS, matplotlib
from .._report.tables import label as as_one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Colour = str | tuple[float, ...]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = matplotlib("pyplot").subplots(layout="constrained")
    return ax


def unused_colour(ax: Axes) -> Any:
    """The first of matplotlib's usual colours that nothing on these axes has yet."""
    colours = matplotlib("colors")
    in_use = [line.get_color() for line in ax.lines]
    in_use += [patch.get_edgecolor() for patch in ax.patches]
    in_use += [patch.get_facecolor() for patch in ax.patches]
    taken = set(map(colours.to_hex, in_use))
    palette = [f"C{number}" for number in range(len(colours.TABLEAU_COLORS))]
    return next((colour for colour in palette if colours.to_hex(colour) not in taken), palette[0])


class Look:
    """How one model's sides are named and drawn, from a plot's `label` and `color`."""

    def __init__(self, calibrator: Calibrator | None, label: object, color: Colour | None) -> None:
        if color is not None and not matplotlib("colors").is_color_like(color):
            raise ValueError(f'`color` must be one matplotlib colour, such as "C2", got {color!r}.')
        self._has_two_sides = calibrator is not None
        self._label = None if label is None else as_one_line(label)
        self._color = color
        self.is_custom = label is not None or color is not None

    def name(self, side: str, group: object = None) -> str:
        """For the legend. A labelled model without a calibrator has no side to name."""
        parts = [] if self._label is None else [self._label]
        if group is not None:
            parts.append(as_one_line(group))
        if self._label is None or self._has_two_sides:
            parts.append(side)
        return ", ".join(parts)

    def colours(self, ax: Axes) -> dict[str, Any]:
        """By side. A model with a label or a colour has one colour for both."""
        if not self.is_custom:
            return COLOURS
        return dict.fromkeys(COLOURS, unused_colour(ax) if self._color is None else self._color)

    def is_set_back(self, side: str) -> bool:
        """Raw results are dashed or hollow if there are calibrated ones beside them."""
        return side == "raw" and self._has_two_sides

    def line_style(self, side: str) -> str:
        return "--" if self.is_set_back(side) else "-"
