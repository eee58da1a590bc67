"""Pictures of calibration, raw beside calibrated. They need matplotlib: the `plots` extra.

Each function takes the raw curves and an optional calibrator, draws on `ax` or on new axes, and
returns the axes. `group`, `covariate`, `features` and `resolution` are as in `evaluate`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._calibrators.base import Calibrator
from ._inputs.arrays import ArrayLike, to_tensor
from ._inputs.metrics import read_groups
from ._inputs.options import MOST_LEVELS, read_count, read_number, read_unit
from ._report.comparison import compare
from ._report.figure import COLOURS, IDEAL, decisions, pyplot
from ._report.horizons import decision_curves, usual_thresholds
from ._report.tables import when
from ._statistics.outcomes import Outcomes
from ._statistics.risk_tables import cohort_weights, snap_one
from ._support.tensors import mean_of, on_host
from ._support.warnings import warn
from .metrics._calibration import flatness, level_values, mean_excess
from .metrics._net_benefit import read_thresholds
from .metrics._observed import observe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["d_calibration", "decision_curve", "pp_plot", "predicted_vs_observed", "survival_curves"]


def survival_curves(
    curves: ArrayLike,
    times: ArrayLike,
    calibrator: Calibrator | None = None,
    *,
    subjects: ArrayLike | None = None,
    group: ArrayLike | None = None,
    covariate: ArrayLike | None = None,
    ax: Axes | None = None,
    features: ArrayLike | None = None,
    cause: int | None = None,
) -> Axes:
    """Draw curves before and after calibration.

    Args:
        curves: [N, T] chances that the event has not happened, with one subject in each
            row. With `times` [N, T] it may be one row [T] for all.
        times: [T] or [N, T], the ascending times of those columns, in the unit of the
            durations.
        calibrator: a fitted calibrator, whose results are shown beside the raw curves.
        subjects: the rows to draw; by default five, from high risk to low.
        group: [N] labels, which a `GroupCiPOT` needs.
        covariate: [N], for a `LocalCiPOT` that was fitted with it.
        ax: the matplotlib axes to draw on; by default new ones.
        features: [N, F] or a data frame, for an `AutoCiPOT` that was fitted with it.
        cause: under competing risks, the cause whose incidence is drawn, from 1 on.

    Returns:
        The axes.
    """
    comparison = compare(curves, times, calibrator, group, covariate, features, cause=cause)
    count = len(comparison.values)
    if subjects is None:
        ranked = comparison.values.float().mean(1).argsort().cpu()
        subjects = ranked[(torch.arange(1, 10, 2, device="cpu") * count // 10).unique()[:count]]
    rows = to_tensor("subjects", subjects).flatten()
    if rows.dtype != torch.int64 or not len(rows) or rows.min() < 0 or rows.max() >= count:
        raise ValueError(f"`subjects` must be row numbers below {count}, got {rows[:9].tolist()}.")
    ax, rows = _axes(ax), rows.to(comparison.values.device)
    end = comparison.curves.select(rows).times.max()
    at = end * torch.linspace(0, 1, 300, device=end.device)
    for side, predictions in comparison.sides.items():
        values = predictions.select(rows).survival(at[None]).cpu()
        values = values if cause is None else 1 - values
        ax.set_prop_cycle(None)
        ax.plot(at.tolist(), values.T.numpy(), linestyle=_dashes(side, calibrator))
        ax.plot([], [], color="0.2", linestyle=_dashes(side, calibrator), label=side)
    title = "survival probability" if cause is None else f"chance of cause {cause}"
    ax.set(xlabel="time", ylabel=title, ylim=(-0.02, 1.02))
    ax.legend()
    return ax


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
    everyone = comparison.values
    comparison, outcomes, counted = comparison.observed(event, duration, weight, entry)
    scores = comparison.scores(outcomes)
    groups: dict[Any, Any] = {None: slice(None)}
    if group is not None:
        groups = read_groups(group, everyone, counted)
    levels, ax, lines = level_values(49, scores["raw"]), _axes(ax), []
    ax.plot([0, 1], [0, 1], **IDEAL)
    for number, (name, rows) in enumerate(groups.items()):
        for side, own in scores.items():
            shares = mean_excess(own.select(rows), levels) + levels
            lines += ax.plot(
                [0, *levels.tolist(), 1],
                [0, *shares.tolist(), 1],
                color=COLOURS[side] if group is None else f"C{number}",
                linestyle=_dashes(side, calibrator),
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
    scores = comparison.scores(outcomes)
    ax, width = _axes(ax), 0.84 / bins / len(scores)
    for number, (side, own) in enumerate(scores.items()):
        result = flatness(own, bins)
        left = (np.arange(bins) + 0.08) / bins + number * width
        label = f"{side}, p = {result.p_value:.2g}"
        ax.bar(
            left, result.histogram.tolist(), width, align="edge", color=COLOURS[side], label=label
        )
    ax.axhline(float(result.histogram.sum()) / bins, **IDEAL)
    ax.margins(y=0.25)
    ax.set(xlabel="survival probability at the observed time", ylabel="subjects", xlim=(0, 1))
    ax.legend()
    return ax


def predicted_vs_observed(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    at: float,
    calibrator: Calibrator | None = None,
    *,
    bins: int = 10,
    group: ArrayLike | None = None,
    covariate: ArrayLike | None = None,
    ax: Axes | None = None,
    features: ArrayLike | None = None,
    cause: int | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Axes:
    """Mean predicted against Kaplan-Meier survival at `at`, in quantile bins of the prediction.

    Bars are 95% log-log intervals. A bin whose follow-up ends before `at` is left out.

    Args:
        curves: [N, T] chances that the event has not happened, with one subject in each
            row. With `times` [N, T] it may be one row [T] for all.
        times: [T] or [N, T], the ascending times of those columns, in the unit of the
            durations.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        at: one time within follow-up.
        calibrator: a fitted calibrator, whose results are shown beside the raw curves.
        bins: their number.
        group: [N] labels, which a `GroupCiPOT` needs.
        covariate: [N], for a `LocalCiPOT` that was fitted with it.
        ax: the matplotlib axes to draw on; by default new ones.
        features: [N, F] or a data frame, for an `AutoCiPOT` that was fitted with it.
        cause: as in `evaluate`.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The axes.
    """
    at, bins = read_number("at", at), read_count("bins", bins, 1, MOST_LEVELS)
    comparison = compare(curves, times, calibrator, group, covariate, features, cause=cause)
    comparison, outcomes, _ = comparison.observed(event, duration, weight, entry)
    at = snap_one(at, outcomes)
    points = {
        side: _binned(own.survival(outcomes.duration.new_tensor([[at]]))[:, 0], outcomes, at, bins)
        for side, own in comparison.sides.items()
    }
    ax = _axes(ax)
    for side, (predicted, observed, low, high) in points.items():
        bars = torch.stack([observed - low, high - observed]).clamp(min=0).tolist()
        style: dict[str, Any] = {"fmt": "o", "markersize": 4, "linewidth": 1, "capsize": 2}
        ax.errorbar(
            predicted.tolist(), observed.tolist(), bars, color=COLOURS[side], label=side, **style
        )
    start = min(values.min().item() for values in points.values())
    ax.plot([start, 1], [start, 1], **IDEAL)
    ax.set(xlabel=f"predicted survival at {at:g}", ylabel="Kaplan-Meier survival")
    if cause is not None:
        ax.set(xlabel=f"predicted chance of no cause {cause} by {at:g}", ylabel="Aalen-Johansen")
    ax.legend()
    return ax


def decision_curve(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    at: float,
    calibrator: Calibrator | None = None,
    *,
    thresholds: ArrayLike | None = None,
    group: ArrayLike | None = None,
    covariate: ArrayLike | None = None,
    ax: Axes | None = None,
    time_unit: str | None = None,
    features: ArrayLike | None = None,
    cause: int | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Axes:
    """Draw the net benefit of treating by the raw or the calibrated risk, everyone, or nobody.

    At each threshold, the highest line is the best policy. See `metrics.net_benefit`.

    Args:
        curves: [N, T] chances that the event has not happened, with one subject in each
            row. With `times` [N, T] it may be one row [T] for all.
        times: [T] or [N, T], the ascending times of those columns, in the unit of the
            durations.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        at: one time within follow-up.
        calibrator: a fitted calibrator, whose results are shown beside the raw curves.
        thresholds: [M] risks from 0 to below 1; by default up to the highest predictions.
        group: [N] labels, which a `GroupCiPOT` needs.
        covariate: [N], for a `LocalCiPOT` that was fitted with it.
        ax: the matplotlib axes to draw on; by default new ones.
        time_unit: a word such as "years", for the title.
        features: [N, F] or a data frame, for an `AutoCiPOT` that was fitted with it.
        cause: as in `evaluate`.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The axes.
    """
    comparison = compare(curves, times, calibrator, group, covariate, features, cause=cause)
    comparison, outcomes, _ = comparison.observed(event, duration, weight, entry)
    at = snap_one(read_number("at", at), outcomes)
    query, outcomes = outcomes.duration.new_tensor([[at]]), outcomes.on_host()
    survival = {
        k: side.survival(query)[:, 0].cpu().double() for k, side in comparison.sides.items()
    }
    with on_host():
        if observe(outcomes, at) is None:
            raise ValueError(
                f"`at` must be within follow-up, which ends at {outcomes.duration.max():g}."
            )
        top = max(float(1 - own.min()) for own in survival.values())
        levels = usual_thresholds(top) if thresholds is None else read_thresholds(thresholds)
        found = decision_curves(survival, outcomes, at, levels.flatten().sort().values)
    decisions(ax := _axes(ax), found, when(at, read_unit(time_unit)))
    return ax


def _binned(predicted: Tensor, outcomes: Outcomes, at: float, bins: int) -> Tensor:
    """[4, bins]: mean prediction, Kaplan-Meier estimate, and its bounds. Ties share a bin."""
    places = torch.arange(1, bins, device=predicted.device) * len(predicted) // bins
    edges = predicted.sort().values[places]
    groups = read_groups(torch.searchsorted(edges, predicted.contiguous(), right=True), predicted)
    points = [
        [
            mean_of(predicted[rows], cohort_weights(outcomes.select(rows), at)).item(),
            *_observed(outcomes.select(rows), at),
        ]
        for rows in groups.values()
    ]
    kept = [point for point in points if len(point) == 4]
    if not kept:
        raise ValueError(
            f"`at` must be within follow-up, which ends at {outcomes.duration.max():g}."
        )
    if len(kept) < len(points):
        left_out = f"{len(points) - len(kept)} of {len(points)} bins are left out"
        warn(f"{left_out}: their follow-up ends before {at:g}.")
    return torch.tensor(kept, dtype=torch.float64, device="cpu").T


def _observed(outcomes: Outcomes, at: float) -> list[float]:
    """The observed survival at `at` with its bounds, or nothing if it is unknown."""
    seen = observe(outcomes.on_host(), at)
    return [] if seen is None else [1 - seen.risk, 1 - seen.interval[1], 1 - seen.interval[0]]


def _dashes(side: str, calibrator: Calibrator | None) -> str:
    return "--" if side == "raw" and calibrator is not None else "-"


def _axes(ax: Axes | None) -> Axes:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax
