"""What the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._calibrators.base import Calibrator
from .._report.figure import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = pyplot().subplots(layout="constrained")
    return ax


def line_style(side: str, calibrator: Calibrator | None) -> str:
    """Raw lines are dashed if there are calibrated ones beside them."""
    return "--" if side == "raw" and calibrator is not None else "-"
