"""How evenly the scores fall: each subject's survival probability at the observed time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._calibrators.base import Calibrator
from .._inputs.arrays import ArrayLike
from .._inputs.metrics import read_groups
from .._inputs.options import MOST_LEVELS, read_count
from .._report.comparison import compare
from .._report.figure import COLOURS, IDEAL
from .._report.whole_curves import pp_line
from ..metrics._calibration import flatness
from ._axes import axes_or_new, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR_PADDING = 0.08  # the share of a bin that stays empty at each of its edges


def pp_plot(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    calibrator: Calibrator | None = None,
    *,
    group: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    covariate: ArrayLike | None = None,
    resolution: float | None = None,
    ax: Axes | None = None,
    features: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Axes:
    """Draw the share of scores at or below each level. A calibrated model is on the diagonal.

    Args:
        curves: [N, T] chances that the event has not happened, with one subject in each
            row. With `times` [N, T] it may be one row [T] for all.
        times: [T] or [N, T], the ascending times of those columns, in the unit of the
            durations.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        calibrator: a fitted calibrator, whose results are shown beside the raw curves.
        group: [N] labels, or a mapping from names to masks, for a line each.
        covariate: [N], for a `LocalCiPOT` that was fitted with it.
        resolution: as in a calibrator; by default that of `calibrator`, or 0.
        ax: the matplotlib axes to draw on; by default new ones.
        features: [N, F] or a data frame, for an `AutoCiPOT` that was fitted with it.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The axes.
    """
    comparison = compare(
        curves, times, calibrator, group, covariate, features, resolution=resolution
    )
    all_curves = comparison.values  # also of the subjects who do not count
    comparison, outcomes, counted = comparison.observed(event, duration, weight, entry)
    scores_by_side = comparison.scores(outcomes)
    groups: dict[Any, Any] = {None: slice(None)}
    if group is not None:
        groups = read_groups(group, all_curves, counted)
    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], **IDEAL)
    lines = []
    for number, (name, rows) in enumerate(groups.items()):
        for side, scores in scores_by_side.items():
            levels, shares = pp_line(scores.select(rows))
            lines += ax.plot(
                levels,
                shares,
                color=COLOURS[side] if group is None else f"C{number}",
                linestyle=line_style(side, calibrator),
                label=side if group is None else f"{name}, {side}",
            )
    ax.set(xlabel="level", ylabel="share of scores at or below it", xlim=(0, 1), ylim=(0, 1))
    # A group's name is text: no formula between dollar signs, no hiding for a leading underscore.
    legend = ax.legend(lines, ["-"] * len(lines))
    for text, line in zip(legend.get_texts(), lines):
        text.set(text=line.get_label(), parse_math=False, usetex=False)
    return ax


def d_calibration(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    calibrator: Calibrator | None = None,
    *,
    bins: int = 10,
    group: ArrayLike | None = None,
    covariate: ArrayLike | None = None,
    resolution: float | None = None,
    ax: Axes | None = None,
    features: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Axes:
    """The histogram of scores, which is flat for a calibrated model, with the test's p-value.

    Args:
        curves: [N, T] chances that the event has not happened, with one subject in each
            row. With `times` [N, T] it may be one row [T] for all.
        times: [T] or [N, T], the ascending times of those columns, in the unit of the
            durations.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        calibrator: a fitted calibrator, whose results are shown beside the raw curves.
        bins: their number.
        group: [N] labels, which a `GroupCiPOT` needs.
        covariate: [N], for a `LocalCiPOT` that was fitted with it.
        resolution: as in a calibrator; by default that of `calibrator`, or 0.
        ax: the matplotlib axes to draw on; by default new ones.
        features: [N, F] or a data frame, for an `AutoCiPOT` that was fitted with it.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The axes.
    """
    bins = read_count("bins", bins, 2, MOST_LEVELS)
    comparison = compare(
        curves, times, calibrator, group, covariate, features, resolution=resolution
    )
    comparison, outcomes, _ = comparison.observed(event, duration, weight, entry)
    scores_by_side = comparison.scores(outcomes)
    ax = axes_or_new(ax)
    width = (1 - 2 * _BAR_PADDING) / bins / len(scores_by_side)
    for number, (side, scores) in enumerate(scores_by_side.items()):
        test = flatness(scores, bins)
        left_edges = (np.arange(bins) + _BAR_PADDING) / bins + number * width
        heights = test.histogram.tolist()
        label = f"{side}, p = {test.p_value:.2g}"
        ax.bar(left_edges, heights, width, align="edge", color=COLOURS[side], label=label)
    ax.axhline(float(test.histogram.sum()) / bins, **IDEAL)
    ax.margins(y=0.25)
    ax.set(xlabel="survival probability at the observed time", ylabel="subjects", xlim=(0, 1))
    ax.legend()
    return ax
